"""The steady state on a finite class of states, or on the low levels of an endless one.

A truncation ends each cycle that passes its top, so its weights are too low. All that they miss is earned between
passing the top and the next visit to the reference, and a drift function bounds that.
"""

from collections.abc import Callable
from functools import cached_property

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Ball, rounding_of
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.markov.regeneration import Cycle, cycle
from bdq.numeric.chain.drift import DriftFunction
from bdq.numeric.chain.envelope import Profile, TermBounds
from bdq.numeric.chain.far import FarJumps
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.space import Space
from bdq.rules.jumps import Phase
from bdq.rules.rules import Rules, Term, Terms

EVERYWHERE = (Term(sp.S.One),)


def crossing(rules: Rules, level: int, weight: Callable[[sp.Expr], sp.Expr]) -> Terms:
    """The rate of the moves that end above a level, each weighted by a function of how far."""
    axis = rules.level or 0
    return rules.flow(lambda x: Term(weight(x.target[axis] - level), (sp.Gt(x.target[axis], level, evaluate=False),)))


class StateWeights:
    """Weights on the states of a space, each with a relative and an absolute error."""

    def __init__(self, space: Space, values: Array, numbers: Numbers, relative: Scalar, absolute: Scalar) -> None:
        self.space = space
        self.values = values
        self.numbers = numbers
        self.relative = relative
        self.absolute = absolute

    def of(self, values: TermValues) -> Ball:
        """Σ weight(state) value(state), with its error from rounding."""
        signed, size = values.total(self.values, self.numbers)
        return Ball(signed, size * self.relative + self.absolute * self.space.size * values.largest)

    def total(self, terms: Terms) -> Ball:
        return self.of(TermValues(self.space.rules, terms, self.space.points))


class FiniteLaw:
    """Stationary weights, as the mean times in each state between two visits to a likely one, such as ``guess``."""

    def __init__(self, space: Space, numbers: Numbers, guess: int) -> None:
        chain, self.unit = space.chain(numbers)
        self.cycle: Cycle = cycle(chain, guess)
        relative = rounding_of(numbers, space.growth)
        self.space = space
        self.weights = StateWeights(space, self.cycle.weights, numbers, relative, self.cycle.underflow)

    def total(self, terms: Terms, doublings: int) -> Ball:
        return self.weights.total(terms)

    def up_to(self, level: int | None) -> tuple[np.ndarray, Array, Ball]:
        """States, their weights, and the errors of the least of these."""
        kept = slice(None) if level is None or self.space.rules.level is None else self.space.levels <= level
        values = self.weights.values[kept]
        least = scalar(values.min())
        return self.space.points[kept], values, Ball(least, least * self.weights.relative + self.weights.absolute)


class _Excess:
    """What a truncation misses of a reward that is at most ``low`` up to the function's level, and κ V above it."""

    def __init__(self, law: "TruncatedLaw", function: DriftFunction, is_steep: bool) -> None:
        space, rules, z, level = law.space, law.space.rules, function.z, function.level
        top = space.box.top or 0
        # A root of V has a negative drift too, by Jensen's inequality. It is taken so flat that the top costs little.
        share = sp.S.One if is_steep else min(sp.S.One, sp.Rational(2, 2 ** int((z - 1) * top).bit_length()))
        upper = 1 + share * (z - 1)
        lower = z if share == 1 else 1 + share * (z - 1) / z
        self.function = function
        self.growth = gmpy2.log(scalar(lower))
        self.speed = function.speed * scalar(share)
        is_low = space.levels <= level
        height = function.spread ** scalar(share)
        escape = scalar(law.cycle.escapes[is_low].max()) + law.cycle.underflow
        if top <= level or escape > 0.5:
            self.per_low = self.per_high = INFINITY
            return
        # From any state, the chain spends at most this time at the low levels before it reaches the reference.
        stay = 2 * (scalar(law.cycle.times[is_low].max()) + law.cycle.underflow) / law.unit
        entering = TermValues(rules, crossing(rules, level, upper.__pow__), space.points[is_low]).largest
        lost_value = law.weights.total(crossing(rules, top, upper.__pow__)).most
        self.per_low = law.lost.most * stay
        values = self.per_low * entering * scalar(upper) ** level + lost_value * scalar(upper) ** top
        self.per_high = values * height / self.speed

    def of(self, low: Scalar, envelope: TermBounds) -> Scalar:
        high = envelope.peak(-self.function.slowing, self.growth)
        return (low and low * self.per_low) + (high and high * self.per_high)


class TruncatedLaw(FiniteLaw):
    """``functions(growth)`` gives a drift function that rises faster than exp(growth · level)."""

    def __init__(
        self,
        space: Space,
        numbers: Numbers,
        guess: int,
        far: FarJumps,
        phases: list[Phase],
        functions: Callable[[Scalar], DriftFunction],
    ) -> None:
        super().__init__(space, numbers, guess)
        self.far = far
        self.phases = phases
        self.functions = functions
        self.lost = self.weights.total(crossing(space.rules, space.box.top or 0, lambda _: sp.S.One))
        self._excesses: dict[Scalar, _Excess] = {}

    def _excess(self, growth: Scalar) -> _Excess:
        if growth not in self._excesses:
            self._excesses[growth] = _Excess(self, self.functions(growth), bool(growth))
        return self._excesses[growth]

    def _missing(self, terms: Terms) -> Scalar:
        """A bound on what the truncation leaves out of the total of these terms."""
        profile = Profile(self.far, self.phases, terms)
        space = self.space
        envelope = TermBounds(profile, self.functions(0).level)
        excess = self._excess(envelope.growth)
        if excess.function.level > envelope.start:
            envelope = TermBounds(profile, excess.function.level)
        if envelope.start > (space.box.top or 0):
            return INFINITY
        low = TermValues(space.rules, terms, space.points[space.levels <= envelope.start]).largest
        # A long period leaves some levels between that of the function and the start of the envelope.
        between = low * self._missing_time if low and envelope.start > excess.function.level else 0
        return excess.of(low, envelope) + between

    @cached_property
    def _missing_time(self) -> Scalar:
        """The same for the total time."""
        envelope = TermBounds(Profile(self.far, self.phases, EVERYWHERE), self.functions(0).level)
        return self._excess(0).of(mpfr(1), envelope)

    def total(self, terms: Terms, doublings: int) -> Ball:
        values = TermValues(self.space.rules, terms, self.space.points)
        truncated_sum = self.weights.of(values)
        if values.largest and all(x.value.is_number and not x.over for x in terms):  # As for any probability.
            return truncated_sum + self.lost.causing(self._missing_time * sum(abs(value_of(x.value)) for x in terms))
        return truncated_sum + self.lost.causing(self._missing(terms))

    def up_to(self, level: int | None) -> tuple[np.ndarray, Array, Ball]:
        points, values, least = super().up_to(level)
        is_short = (self.space.box.top or 0) < (level or 0)
        return points, values, least + self.lost.causing(INFINITY if is_short else self._missing_time)
