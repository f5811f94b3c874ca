"""The measures of a birth-death chain at a time t.

The law and the measures are those of the chain's engine. This file gives each measure its first truncation, and its
bound on what the lost paths add.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Numbers, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.balls import Ball, refined
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.arithmetic.series.means import mean_from
from bdq.core.definitions import Solver
from bdq.core.parsing.parser import indicator
from bdq.numeric.birth_death.lost_paths import LostPaths
from bdq.numeric.birth_death.walk import NUMBER_IN_SYSTEM, BirthDeathWalk
from bdq.numeric.chain.steady import Measures
from bdq.numeric.chain.times.paths import LawOnTruncation, in_range
from bdq.numeric.chain.truncated import EVERYWHERE
from bdq.rules.rules import Terms

LostShare = Callable[[Scalar, int], Scalar]
"""A bound on what the lost paths add to a mean, from their probability and the level that they have passed."""

_ONE_BY_ONE = 8  # After so many probabilities from one truncation, all the others are read too.
_QUICK = 2e7  # So many states times steps take a tenth of a second, and then serve every later question.


class WalkAtTime(Solver):
    """Each measure is a method, to be called through `measure`."""

    reads_states = True
    bounds: type[LostPaths] = LostPaths

    def __init__(self, walk: BirthDeathWalk, time: sp.Expr) -> None:
        self.walk = walk
        self.time = time
        self.lost_paths = self.bounds(walk, exact(time, 64))
        self._floats: dict[int, Scalar] = {}
        self._negligible_from: int | None = None  # From this number on, no float could show a probability.
        self._reads: Counter[int] = Counter()

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        return real(getattr(self, name)(*args, bits))

    def _law(self, level: int, numbers: Numbers) -> LawOnTruncation:
        """The law on the states up to a level."""
        return self.walk.law_at(self.walk.space_up_to(level), exact(self.time, numbers.bits), numbers)

    def _first_level(self, bits: int) -> int:
        """A guess at a level above which less than 2^-bits of the probability lies."""
        return self.walk.level_by(self.lost_paths.time, bits)

    def _point_of_no_return(self, number: int, bits: int) -> int | None:
        """A level from which a path gets back to this number in time with a probability below 2^-bits.

        None unless its truncation is much quicker than the one which holds nearly all the probability.
        """
        walk = self.walk
        highest = self._highest_quick_level(_rounded(bits))
        number = max(number, walk.reachable.bottom)
        gap = max(walk.start - number, 0) + 32
        while number + gap <= highest:
            if self.lost_paths.return_chance(number, number + gap) < ldexp(1, -bits - 16):
                return number + gap
            gap += gap // 2
        return None

    def _highest_quick_level(self, bits: int) -> int:
        """The highest level whose truncation saves much work against `_first_level`, or 0."""
        walk = self.walk
        level = self._first_level(bits)
        if level < walk.start + 64:
            return 0
        with scalars(64):
            high = level - 1
            middle = (level + 3 * walk.start) // 4
            high_drift = walk.births[high] - walk.deaths[high]
            middle_drift = walk.births[middle] - walk.deaths[middle]
            if walk.top is None and high_drift > 2 * middle_drift > 0:
                return 4 * level  # Where the drift grows, the law has a long tail, which the guess falls far short of.
            steps = (walk.births[high] + walk.deaths[high]) * self.lost_paths.time
            work = level * steps * (1 if bits <= MACHINE_BITS else 100)
            return level // 3 if work > _QUICK else 0

    def _refined(
        self, reading: Callable[[LawOnTruncation], Ball], bits: int, *, first: int | None = None, needed: int = 0
    ) -> Scalar:
        """A value with this many correct bits, from longer truncations and wider numbers as its errors demand.

        ``first`` is a level to start from in place of `_first_level`, and ``needed`` the lowest one that can tell.
        """
        accuracy = _rounded(bits)
        levels = self.walk.levels(first or self._first_level(accuracy), needed, accuracy)
        level = 0

        def on_truncation(numbers: Numbers, doublings: int) -> Ball:
            nonlocal level
            level = levels(doublings)
            law = self._law(level, numbers)
            return reading(law._replace(lost=Ball(mpfr(0))) if level == self.walk.top else law)

        value = refined(on_truncation, bits)
        self.walk.remember(level, accuracy)
        return value

    def _measures(self, law: LawOnTruncation, lost_share: LostShare) -> Measures:
        """The measures on one truncation, for those whose every total has this bound."""
        missing = law.lost.causing(lost_share(law.lost.most, law.level)) if law.lost else law.lost

        def total(terms: Terms) -> Ball:
            return Ball(mpfr(1)) if terms == EVERYWHERE else law.mean(law.values(terms)) + missing

        return Measures(self.walk.rules, total)

    def _is_never_reached(self, number: int) -> bool:
        return self.walk.top is not None and number > self.walk.top

    def p(self, state: sp.Integer, bits: int) -> Scalar:
        """It reads one entry of the law, and for floats soon all of them, since a law is often read state by state."""
        number = int(state)
        bottom = self.walk.reachable.bottom
        if number < bottom or self._is_never_reached(number):
            return mpfr(0)
        if bits <= FLOAT_BITS:
            if number in self._floats:
                return self._floats[number]
            if self._negligible_from is not None and number >= self._negligible_from:
                return mpfr(0)

        def reading(law: LawOnTruncation) -> Ball:
            weights, lost = law
            if bits <= FLOAT_BITS:
                self._reads[law.level] += 1
                if self._reads[law.level] == _ONE_BY_ONE:
                    self._keep_floats(law)
            if number > law.level:
                return lost.causing(lost.most)
            value = weights.values[number - bottom]
            missing = lost.most
            if missing > ldexp(value, -bits - 2):
                missing *= self.lost_paths.return_chance(number, law.level)
            return in_range(Ball(value, value * weights.relative + weights.absolute)) + lost.causing(missing)

        first = self._point_of_no_return(number, bits)
        return min(self._refined(reading, bits, first=first, needed=_beyond(number)), mpfr(1))

    def _keep_floats(self, law: LawOnTruncation) -> None:
        """Store all the probabilities that this truncation gives to the accuracy of floats."""
        weights = law.weights
        lost = law.lost.most
        chances = self.lost_paths.known_chances.get(law.level)
        allowed = ldexp(1, -FLOAT_BITS - 1) - weights.relative
        floats = {}
        for number, value in enumerate(weights.values, self.walk.reachable.bottom):
            error = weights.absolute + (lost if chances is None else lost * chances[number])
            if value + error < SMALLEST:
                floats[number] = mpfr(0)
            elif error <= value * allowed:
                floats[number] = min(value, mpfr(1))
        self._floats = self._floats | floats
        if lost < SMALLEST:
            self._negligible_from = law.level + 1

    def p0(self, bits: int) -> Scalar:
        return self.p(sp.S.Zero, bits)

    def tail(self, state: sp.Integer, bits: int) -> Scalar:
        """The sum from the state on, or, if much has run away for good, 1 less the probability below the state."""
        number = int(state)
        if number <= self.walk.reachable.bottom:
            return mpfr(1)
        if self._is_never_reached(number):
            return mpfr(0)

        def returning(lost: Scalar, level: int) -> Scalar:
            return lost * self.lost_paths.return_chance(number - 1, level)

        def reading(law: LawOnTruncation) -> Ball:
            above = self._measures(law, lambda lost, level: lost).tail(state)
            if above.missing <= ldexp(above.value, -bits - 2) or number > law.level:
                return above
            below = self._measures(law, returning).Pr(sp.Lt(NUMBER_IN_SYSTEM, state, evaluate=False))
            complement = Ball(mpfr(1), ldexp(1, -gmpy2.get_context().precision)) - below
            is_better = complement.missing < above.missing and complement.rounding < complement.value / 2
            return complement if is_better else above

        first = self._point_of_no_return(number - 1, bits + 4)
        return min(self._refined(reading, bits, first=first, needed=_beyond(number)), mpfr(1))

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        if not order:
            return mpfr(1)

        def lost_share(lost: Scalar, level: int) -> Scalar:
            return lost * self.lost_paths.power_bound(int(order), level)

        return self._refined(lambda law: self._measures(law, lost_share).moment(order), bits)

    def Ls(self, bits: int) -> Scalar:
        return self.moment(sp.S.One, bits)

    def var(self, bits: int) -> Scalar:
        def lost_share(lost: Scalar, level: int) -> Scalar:
            """The centre m of the squares is below the level, and (N - m)² ≤ N² + m²."""
            return 2 * lost * self.lost_paths.power_bound(2, level)

        return self._refined(lambda law: self._measures(law, lost_share).var(), bits)

    def pgf(self, z: sp.Expr, bits: int) -> Scalar:
        if z in (0, 1):
            return mpfr(1) if z else self.p0(bits)
        size = abs(exact(z, bits + 32))

        def lost_share(lost: Scalar, level: int) -> Scalar:
            if size > 1:
                return self.lost_paths.exponential_bound(size, lost, level)
            chances = self.lost_paths.return_chances(level)
            return lost * max(scalar(size) ** number * chance for number, chance in enumerate(chances))

        first = self._point_of_no_return(int(bits / (1 - size)), bits) if size < 1 else None
        return self._refined(lambda law: self._measures(law, lost_share).pgf(z), bits, first=first)

    def E(self, value: sp.Expr, bits: int) -> Real:
        """From the measures above, which bound the rest of a sum also where the rates are Python functions."""
        is_endless = self.walk.top is None and self.time != 0
        return mean_from(self.measure, value, bits, is_endless=is_endless)

    def Pr(self, condition: sp.Basic, bits: int) -> Real:
        return self.E(indicator(condition), bits)


def _rounded(bits: int) -> int:
    """The bits for which a truncation is chosen. Questions that ask for about as many share it."""
    return FLOAT_BITS + 4 if bits <= FLOAT_BITS + 4 else (bits + 31) // 32 * 32


def _beyond(number: int) -> int:
    """A level that lies far enough above a number for a truncation to tell its probability."""
    return number + number // 4 + 8
