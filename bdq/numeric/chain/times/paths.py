"""The law of a chain at a time t, by uniformization on a truncation of its states.

What passes the last level is lost, so a truncation gives each probability up to the mass that it has lost. This is
the finite state projection of Munsky and Khammash (2006). A subclass chooses the truncations and bounds what the
lost paths could add: `transient.Paths` does so from the rules, and `birth_death.walk.BirthDeathWalk` from two rates.
"""

from typing import NamedTuple, Protocol

import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import MACHINE_BITS, SCALARS, Array, Numbers, Scalar, below_range, ldexp
from bdq.arithmetic.numbers.balls import DOUBLES, Ball
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.shared import Shared
from bdq.markov.finite_chain import DONE, LOST, MAX_STATES, FiniteChain, State, too_many_states
from bdq.markov.uniformization import UNDERFLOW_BITS, Evolution
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.truncated import StateWeights
from bdq.rules.rules import Rules, Terms
from bdq.rules.until import ENDED


def accuracy_of(numbers: Numbers) -> int:
    """The correct bits to ask of uniformization while `refined` tries this type of number."""
    if numbers == DOUBLES:
        return FLOAT_BITS + 4
    return numbers.bits - 32 if numbers.is_big else MACHINE_BITS


def in_range(value: Ball) -> Ball:
    """The same ball. One that rests on probabilities below the range of ``mpfr`` is refused."""
    if 0 < value.most < ldexp(1, -UNDERFLOW_BITS * 9 // 10):
        raise below_range()
    return value


class LawInTime(Protocol):
    def at(self, time: mpq) -> list[Scalar]:
        """The probabilities of `LOST`, of `DONE`, and then of the other states."""


class LawOnTruncation(NamedTuple):
    """The probabilities of the states of a truncation, and that of having left it."""

    weights: StateWeights
    lost: Ball

    @property
    def level(self) -> int:
        """The last level of the truncation."""
        return self.weights.space.box.top or 0

    def values(self, terms: Terms) -> TermValues:
        space = self.weights.space
        return TermValues(space.rules, terms, space.points)

    def mean(self, values: TermValues) -> Ball:
        """The mean of a formula of the state, in which the lost paths count as 0."""
        return in_range(self.weights.of(values))


def _absorbing_row(space: Space) -> int | None:
    """The row of the state in which a chain from `until` stops, if there is one."""
    if space.rules.symbols[-1] != ENDED:
        return None
    rows = np.flatnonzero(space.points[:, -1])
    return int(rows[0]) if len(rows) and rows[0] not in space.sources else None


class TruncatedPaths:
    """A chain from its start, at any time. With ``settles``, a late time may be answered by the steady state."""

    def __init__(self, rules: Rules, *, settles: bool = False) -> None:
        self.rules = rules
        self.settles = settles
        self.known = Shared()

    def space(self, doublings: int) -> Space:
        """The truncation after it has been made longer so many times."""
        raise NotImplementedError

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        """The rows of the space in which the chain may start, and their probabilities."""
        return space.find(np.array([self.rules.start], np.int64)), np.array([mpfr(1)])

    def lost_at_start(self, top: int, order: int) -> Scalar:
        """The probability of a start above the top, weighted by this power of how far above it lies."""
        return mpfr(0)

    def law_at(self, space: Space, time: mpq, numbers: Numbers) -> LawOnTruncation:
        """The law on a truncation at a time. It is kept, and later times start from it."""
        bits = accuracy_of(numbers)
        key = LawOnTruncation, space.box.top, time, bits
        return self.known.get_or_make(key, lambda: self._law(space, time, bits))

    def _law(self, space: Space, time: mpq, bits: int) -> LawOnTruncation:
        if space.size > MAX_STATES:
            raise too_many_states()
        key = Evolution, space.box.top, bits
        evolution, rows = self.known.get_or_make(key, lambda: self._evolution(space, bits))
        lost, done, *masses = evolution.at(time)
        probabilities = SCALARS.zeros(space.size)
        probabilities[rows] = masses
        if (absorbing := _absorbing_row(space)) is not None:
            probabilities[absorbing] = done
        relative = ldexp(1, -bits)
        underflow = ldexp(1, -NEGLIGIBLE_BITS) if bits <= MACHINE_BITS and time else 0
        return LawOnTruncation(StateWeights(space, probabilities, SCALARS, relative, underflow), Ball(lost, underflow))

    def _evolution(self, space: Space, bits: int) -> tuple[LawInTime, np.ndarray]:
        """The chain on a truncation, and the row in the space of each of its states after `LOST` and `DONE`."""
        # States are numbered along the longest coordinate, so that the generator is a narrow band.
        shortest_first = np.argsort(np.ptp(space.points, axis=0), kind="stable")
        order = np.lexsort(space.points.T[shortest_first])
        names: list[State] = [(0, rank) for rank in np.argsort(order).tolist()]
        names.append(LOST)  # A move out of the space has the target -1.
        if (absorbing := _absorbing_row(space)) is not None:
            names[absorbing] = DONE

        rates, unit = space.rates(SCALARS)
        moves: dict[State, list[tuple[State, Scalar]]] = {name: [] for name in names}
        for source, target, rate in zip(space.sources.tolist(), space.targets.tolist(), rates * unit, strict=True):
            moves[names[source]].append((names[target], rate))

        rows, chances = self.initial(space, bits + 4)
        initial = {names[row]: chance for row, chance in zip(rows.tolist(), chances, strict=True)}
        initial[LOST] = self.lost_at_start(space.box.top or 0, 0)
        chain = FiniteChain(initial, moves.__getitem__)
        ranks = [rank for _, rank in chain.states[2:]]
        return Evolution(chain, bits, settles=self.settles), order[ranks]
