"""Questions about time, written once for any Markov model. The second entry of a state is the number in the system."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import partial
from typing import Protocol, Self

import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.arithmetic.numbers.arrays import Scalar
from bdq.core.definitions import Solver
from bdq.core.ends import ENDLESS, Ends
from bdq.markov.absorption import AbsorptionTime, Whole
from bdq.markov.finite_chain import DONE, LOST, MISSED, FiniteChain, State
from bdq.markov.laplace import AtExponentialTime
from bdq.markov.random_time import RandomTime
from bdq.markov.transient import TransientSolver
from bdq.markov.truncation import Truncations
from bdq.markov.uniformization import Evolution
from bdq.numeric.chain import dynamics
from bdq.symbols import n

__all__ = ["Dynamics", "Trajectory", "Whole"]


class MarkovRules(Protocol):
    """A model's chain, with rates of the precision at which this was made."""

    def begin(self, level: int) -> Mapping[State, Scalar]:
        """The law of the state in which a run from this number starts."""

    def moves(self, state: State) -> Iterable[tuple[State, Scalar]]: ...


class Trajectory:
    """The number in the system from ``start``, until it reaches or jumps over one of its ``ends``.

    ``top`` is the highest number that matters. Without one, a subclass guesses a `level` and bounds what a
    truncation loses.
    """

    def __init__(self, rules: Callable[[], MarkovRules], start: int, ends: Ends, top: int | None) -> None:
        self.rules, self.start, self.ends, self.top = rules, start, ends, top
        self._test: sp.Basic = sp.true

    def level(self, bits: int, time: mpq) -> int:
        return self.top or 0

    def point_of_no_return(self, number: int, bits: int, time: mpq) -> int | None:
        """A level from above which few paths come back to this number in time, where `level` would be slow."""
        return None

    def ending_with(self, test: sp.Basic) -> Self:
        """The same, where an end counts only if its number n meets a condition."""
        other = copy(self)
        other._test = test
        return other

    def _end(self, number: int) -> State:
        return DONE if self._test is sp.true or holds(self._test, {n: sp.Integer(number)}) else MISSED

    def chain(self, level: int) -> FiniteChain:
        rules, start = self.rules(), self.start

        def place(state: State) -> State:
            return self._end(state[1]) if self.ends.holds(state[1]) else LOST if state[1] > level else state

        initial = {self._end(start): mpfr(1)} if self.ends.holds(start) else rules.begin(start)
        return FiniteChain(initial, lambda state: ((place(x), rate) for x, rate in rules.moves(state)))


class Dynamics(dynamics.Dynamics):
    """A model at one point, in time. `trajectory` is enough for transients, passages and busy periods."""

    def trajectory(self, start: int, ends: Ends = ENDLESS) -> Trajectory:
        raise NotImplementedError

    def in_time(self, start: int) -> Callable[[sp.Expr], Solver]:
        """The solver for each time. They share their work."""
        return self._transient(Truncations(self.trajectory(start), partial(Evolution, settles=True)))

    def _transient(self, truncations: Truncations) -> Callable[[sp.Expr], Solver]:
        return partial(TransientSolver, truncations)

    def at_exponential_time(self, start: int, mean: sp.Expr) -> Solver:
        """The law after an exponential time with this mean."""
        return TransientSolver(Truncations(self.trajectory(start), AtExponentialTime), mean)

    def passage(self, start: int, ends: Ends) -> RandomTime:
        return AbsorptionTime(self.trajectory(start, ends))
