"""State reduction of a chain whose moves mostly go one way, one state at a time.

Nested dissection treats each move as if it went both ways, and works on dense blocks. A chain that passes through
stages, or never returns to a state, stays far sparser if the directions are kept. Its communicating classes make the
generator block triangular, and each class is swept from its highest level down.
"""

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Imprecise
from bdq.markov.classes import communicating
from bdq.markov.finite_chain import DONE, MAX_STATES, FiniteChain, State, too_many_states
from bdq.markov.state_reduction import Resolvent


class Sweep:
    """The order of elimination, in place of a `Dissection`. The first coordinate of the points is the level."""

    def __init__(self, points: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> None:
        self.size = len(points)
        self.sources = sources
        self.targets = targets
        classes = communicating(self.size, sources, targets)
        if (classes[targets] > classes[sources]).any():  # scipy does not promise this order.
            classes = np.zeros(self.size, np.int64)
        is_hub = 2 * np.bincount(targets, minlength=self.size) > self.size  # As the target of a reset, which goes last.
        self.order = np.lexsort([-points[:, 0], is_hub, classes])
        ranks = np.argsort(self.order)
        self.names: list[State] = list(zip(classes.tolist(), ranks.tolist(), strict=True))

    def afford(self, numbers: Numbers) -> None:
        """Refuse a chain that is too large."""
        if self.size > MAX_STATES:
            raise too_many_states()

    def fundamental_matrix(self, rates: Array, exits: Array, numbers: Numbers) -> "SweptMatrix":
        """N = (-T)^-1, from the rate of each move and the rate of the exit from each state."""
        self.afford(numbers)
        moves = {name: [(DONE, scalar(rate))] for name, rate in zip(self.names, exits, strict=True)}
        for source, target, rate in zip(self.sources.tolist(), self.targets.tolist(), rates, strict=True):
            moves[self.names[source]].append((self.names[target], scalar(rate)))
        chain = FiniteChain(dict.fromkeys(self.names, mpfr(1)), moves.__getitem__)
        return SweptMatrix(Resolvent(chain, mpfr(0)), self.order, numbers)


class SweptMatrix:
    """The mean times N before an exit. They are worked out in scalars, and returned in the given type of number."""

    def __init__(self, resolvent: Resolvent, order: np.ndarray, numbers: Numbers) -> None:
        self.resolvent = resolvent
        self.order = order
        self.numbers = numbers

    def right(self, rewards: Array) -> Array:
        """N · rewards: from each state, the mean reward before an exit."""
        return self._by_state(self.resolvent.solve(self._in_order(rewards)))

    def left(self, entries: Array) -> Array:
        """entries · N: the mean time in each state."""
        return self._by_state(self.resolvent.left(self._in_order(entries)))

    def _in_order(self, vector: Array) -> list[Scalar]:
        """As the resolvent takes a vector: in the order of elimination, after two zeros for absorption."""
        return [mpfr(0), mpfr(0), *map(scalar, vector[self.order])]

    def _by_state(self, solution: list[Scalar]) -> Array:
        vector = self.numbers.zeros(len(self.order))
        vector[self.order] = self.numbers.array(solution[2:])
        if not (np.abs(vector) < np.inf).all():  # A rate that leads out has underflowed, or a time has overflowed.
            raise Imprecise
        return vector
