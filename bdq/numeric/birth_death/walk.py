"""A birth-death chain on the engine of `numeric.chain`: its rules, and the levels at which they are truncated.

The engine's own search for states reasons on the formulas of the rates. Here the states are a range that is already
known, so a rate may be a Python function, and a threshold or a capacity may lie at 10^9.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import Scalar, scalars
from bdq.core.states import NUMBER
from bdq.markov.finite_chain import MAX_STATES, too_many_states
from bdq.numeric.birth_death.reachable import RateTable, ReachableStates
from bdq.numeric.chain.space import Space, explore
from bdq.numeric.chain.times.paths import TruncatedPaths
from bdq.rules.rates import Rates
from bdq.rules.rules import Rules

NUMBER_IN_SYSTEM = NUMBER.level.symbol
_SHORT = 2000  # Up to this level, setting a truncation up costs about as much as following it.
_FEW_STATES = 50  # So many above the start are never truncated.
_REMEMBERED = 3


def rules_between(reachable: ReachableStates, start: int, low: int | None, high: int | None) -> Rules:
    """The rules of the chain that rests in the states ``low`` and ``high``, if given. Their rates are never read.

    ``high`` takes the place of the capacity. Without it, the range of the number is left open and the capacity is a
    condition on births, so that the engine may truncate below it.
    """
    rules = Rates(reachable.birth, reachable.death, sp.S.One, sp.oo, sp.S.Zero).as_rules(sp.Integer(start))
    birth, death = rules.rules
    moving = [] if low is None else [sp.Gt(NUMBER_IN_SYSTEM, low, evaluate=False)]
    if high is not None:
        moving.append(sp.Lt(NUMBER_IN_SYSTEM, high, evaluate=False))
    rising = list(moving)
    if high is None and reachable.top is not None:
        rising.append(sp.Lt(NUMBER_IN_SYSTEM, reachable.top, evaluate=False))
    coordinate = NUMBER.level._replace(
        low=sp.Integer(reachable.bottom), high=sp.oo if high is None else sp.Integer(high)
    )
    restricted = birth._replace(guard=tuple(rising)), death._replace(guard=tuple(moving))
    return replace(rules, coordinates=(coordinate,), rules=restricted)


class BirthDeathWalk(TruncatedPaths):
    """The paths of a birth-death chain from ``start``. ``top`` is the highest state that they reach, or None."""

    def __init__(self, reachable: ReachableStates, start: int, rules: Rules | None = None) -> None:
        """``rules`` replace those of the endless chain."""
        super().__init__(rules or rules_between(reachable, start, None, None), settles=rules is None)
        self.reachable = reachable
        self.start = start
        self.top = reachable.top
        with scalars(64):
            self.births = RateTable(reachable.birth)
            self.deaths = RateTable(reachable.death)
        self._useful_levels: dict[int, list[int]] = {}

    def space_up_to(self, level: int) -> Space:
        def explored() -> Space:
            return explore(self.rules, np.array([self.rules.start], np.int64), level)

        return self.known.get_or_make((Space, level), explored)

    def levels(self, first: int, needed: int = 0, bits: int = 0) -> Callable[[int], int]:
        """The last level of a truncation, as a function of how often it has been made longer.

        It rises from ``first``, and quickly up to ``needed``. It prefers the levels that were remembered for ``bits``.
        """
        useful = self._useful_levels.get(bits, [])

        def rising() -> Iterator[int]:
            level = first
            while True:
                level = self._convenient(max(level, min(needed, 4 * level + _SHORT)), useful)
                if level > MAX_STATES:
                    raise too_many_states()
                yield level
                level += level // 2 + 8

        return lambda doublings: next(islice(rising(), doublings, None))

    def _convenient(self, level: int, useful: list[int]) -> int:
        """A level at least as high, whose truncation is whole, is at hand, or will serve later questions too."""
        if self.top is not None and level >= self.top * 2 // 3:
            return self.top
        for earlier in useful:
            if earlier >= level:
                return earlier
        if useful:  # A table over t asks for a little more each time.
            longer = max(useful[-1] * 3 // 2, min(useful[-1] * 2, _SHORT))
            level = max(level, min(longer, MAX_STATES))
        return level if self.top is None else min(level, self.top)

    def remember(self, level: int, bits: int) -> None:
        """Note a level that has answered a question with these bits."""
        useful = {level, *self._useful_levels.get(bits, [])}
        self._useful_levels[bits] = sorted(useful)[-_REMEMBERED:]

    def climb(self, bits: int, log_odds: Callable[[int, int], Scalar]) -> int:
        """The first state that is reached with odds below 2^-bits, by an estimate.

        ``log_odds(state, stride)`` are those against one step up, for so many steps from a state.
        """
        if self.top is not None and self.top - self.start < _FEW_STATES:
            return self.top
        last = self.top or MAX_STATES + 1
        state = self.start
        with scalars(64):
            total = mpfr(0)
            while total < (bits + 24) * math.log(2) and state < last:
                stride = 1 + (state - self.start) // 128
                total += stride * max(log_odds(state, stride), 0)
                state += stride
        return min(state, last)

    def level_by(self, time: mpq, bits: int) -> int:
        """A guess at the level which the chain passes before this time with a probability below 2^-bits.

        A step is unlikely if deaths outweigh births, or if drift and diffusion would take longer to get there.
        """
        clock = mpfr(0)

        def log_odds(state: int, stride: int) -> Scalar:
            nonlocal clock
            birth = self.births[state]
            death = self.deaths[state + 1]
            pace = max(birth - death, 0) + gmpy2.sqrt(birth / time)
            clock += stride / pace
            return max(gmpy2.log(death / birth), gmpy2.log(clock / time))

        if not time:
            return self.start + 1
        return self.known.get_or_make(("level", bits, time), lambda: self.climb(bits, log_odds))
