"""A chain at a time t, with bounds from its rules on what a truncation loses.

For an unbounded formula, Hölder's inequality bounds what the lost paths add, from their probability and a higher
moment of the level. That moment is bounded by a function V with QV ≤ cV, whose mean grows at most like exp(ct).
"""

import math
from collections.abc import Callable

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import exact, values_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Ball
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.core.errors import PrecisionError, UnstableError
from bdq.markov.uniformization import MAX_SECONDS
from bdq.numeric.chain.drift import check_constant, drift_function
from bdq.numeric.chain.envelope import Profile, TermBounds
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.steady import ChainSolver
from bdq.numeric.chain.times.paths import LawOnTruncation, TruncatedPaths
from bdq.numeric.chain.truncated import EVERYWHERE
from bdq.rules.restarted import StartLaw
from bdq.rules.rules import Rule, Rules, Term, Terms

_DRAINED_STATES = 4000  # Once so many have drained, a truncation that holds the chain is too long to step through.

StepWeight = Callable[[sp.Expr], sp.Expr]
"""The weight of a move, from its step in the level."""


class Paths(TruncatedPaths):
    """The chain from its start, on the states that `Reach` finds. A subclass may start it from a law."""

    def __init__(self, reach: Reach, *, settles: bool = False) -> None:
        super().__init__(reach.rules, settles=settles)
        self.reach = reach
        self._falling = self.rules  # Those whose ways down can be relied on.

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        return space.find(self.reach.seeds(None)), np.array([mpfr(1)])

    def space(self, doublings: int) -> Space:
        reach = self.reach
        if not (reach.phases and doublings):
            return reach.space
        top = reach.top << doublings
        return self.known.get_or_make((Space, top), lambda: reach.window(top, reach.phases, reach.seeds(top)))

    def _law(self, space: Space, time: mpq, bits: int) -> LawOnTruncation:
        law = super()._law(space, time, bits)
        if space.size > _DRAINED_STATES and not any(law.weights.values) and not self._may_settle():
            raise PrecisionError(
                f"Long before t = {mpfr(time):.3g}, the chain has passed the level {space.box.top:,}. Following it "
                f"on would take more than {MAX_SECONDS} seconds. Ask for an earlier time, or give the level an end."
            )
        return law

    def _may_settle(self) -> bool:
        """Whether a higher truncation can be shown to hold the chain for good."""
        far, phases = self.reach.far, self.reach.phases
        try:
            if far.is_constant(phases):
                check_constant(far, phases)
            else:
                drift_function(far, phases, self.reach.top)
        except (UnstableError, PrecisionError):
            return False
        return True

    def total(self, terms: Terms, time: mpq, numbers: Numbers, doublings: int) -> Ball:
        """The mean of a formula of the state at a time, with the errors of rounding and of the truncation."""
        reach = self.reach
        law = self.law_at(self.space(doublings), time, numbers)
        values = law.values(terms)
        mean = law.mean(values)
        if not (reach.phases and law.lost):
            return mean
        if law.lost.value > 2.0**-20 and doublings > 3:
            self._moment(1, time)  # It refuses a chain that may explode.
        envelope = TermBounds(Profile(reach.far, reach.phases, terms), law.level)
        nearby = TermValues(self.rules, terms, reach.band(reach.phases, law.level, envelope.start))
        below_envelope = (values.largest + nearby.largest) * law.lost.most
        return mean + law.lost.causing(below_envelope + self._beyond(envelope, law.lost.most, time))

    def _beyond(self, envelope: TermBounds, lost: Scalar, time: mpq) -> Scalar:
        """A bound on what the lost paths add where they end above the top, by Hölder's inequality."""
        if growth := envelope.growth:
            base = sp.Rational(float(gmpy2.exp(growth * 1.25))).limit_denominator(2**40)
            return envelope.peak(0, growth * 1.125) * lost**0.09 * self._exponential(base, time) ** 0.91
        if degree := envelope.degree:
            return envelope.peak(degree, 0) * lost**0.75 * self._moment(4 * degree, time) ** 0.25
        return envelope.peak(0, 0) * lost

    def _step(self, rule: Rule) -> sp.Expr:
        axis = self.reach.far.axis
        return rule.target[axis] - self.rules.symbols[axis]

    def _growth(self, up: Terms, down: Terms, time: mpq, scale: int = 0) -> Scalar:
        """The factor exp(ct) by which the mean of V can grow, where the terms bound QV/V and c bounds the terms."""
        reach = self.reach
        if self.lost_at_start(reach.top, 0):
            raise PrecisionError("The rate at which this time ends has no bound, and bdq needs one for its density.")
        envelope = TermBounds(Profile(reach.far, reach.phases, up + down), reach.top)
        points = np.concatenate([reach.space.points, reach.band(reach.phases, reach.top, envelope.start)])
        rate = max(TermValues(self.rules, up, points).largest, envelope.highest(scale))
        return gmpy2.exp(rate * time)

    def _ups(self, weight: StepWeight) -> Terms:
        """The rate of the moves upwards, each times its weight."""

        def term(rule: Rule) -> Term:
            step = self._step(rule)
            return Term(weight(step), (sp.Gt(step, 0, evaluate=False),))

        return self.rules.flow(term)

    def _downs(self, weight: StepWeight) -> Terms:
        """The same downwards. Leaving such a move out keeps a bound, so only those of a fixed length count."""

        def term(rule: Rule) -> Term:
            step = self._step(rule)
            return Term(weight(step) if step.is_Integer and step < 0 else sp.S.Zero)

        return self._falling.flow(term)

    def _moment(self, order: int, time: mpq) -> Scalar:
        """A bound on the mean of level^order, from V = (level + a)^order. A large a keeps the growth of V slow."""

        def bound() -> Scalar:
            reach = self.reach
            level = self.rules.coordinates[reach.far.axis]
            speed = TermValues(self.rules, self._ups(lambda step: step), reach.space.points).largest
            shift = sp.Integer(2) ** math.ceil(gmpy2.log2(64 * order * (reach.top + speed * time)))
            height = level.symbol + shift - min(level.low, 0)
            up = self._ups(lambda step: shift * ((1 + step / shift) ** order - 1) / height)
            down = self._downs(lambda step: order * step / height + (order * step / height) ** 2 / 2)
            growth = self._growth(up, down, time, 8 * int(shift))
            if growth == INFINITY:
                raise PrecisionError(
                    f"The chain may explode: {level.symbol} rises so fast that bdq finds no bound on it. "
                    "Give it an end."
                )
            return scalar(height.xreplace({level.symbol: reach.top})) ** order * growth

        return self.known.get_or_make((order, time), bound)

    def _exponential(self, base: sp.Rational, time: mpq) -> Scalar:
        """A bound on the mean of base^level, from V = base^level."""

        def change(step: sp.Expr) -> sp.Expr:
            return base**step - 1

        growth = self._growth(self._ups(change), self._downs(change), time)
        if growth == INFINITY:
            raise PrecisionError(
                "This mean may be infinite by this time: bdq finds no bound on it. Give the level an end."
            )
        return scalar(base) ** self.reach.top * growth


class PathsFrom(Paths):
    """The chain from a law on the states of one level."""

    def __init__(self, rules: Rules, law: StartLaw, *, settles: bool = False) -> None:
        self.start_law = law
        points = np.array(list(law), np.int64)
        first = tuple(map(sp.Integer, points[0]))
        super().__init__(Reach(rules.from_state(first), lambda top: points), settles=settles)

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        return space.find(self.reach.seeds(None)), values_of(list(self.start_law.values()))


class AtTime(ChainSolver):
    """The measures of a chain at one time. ``rules`` are those at this time, if they vary."""

    def __init__(self, paths: Paths, time: sp.Expr, rules: Rules | None = None) -> None:
        self.paths = paths
        self.rules = rules or paths.rules
        self.time = time
        self.is_truncated = bool(paths.reach.phases) and time != 0

    def total(self, terms: Terms, numbers: Numbers, doublings: int) -> Ball:
        if terms == EVERYWHERE:
            return Ball(mpfr(1))
        return self.paths.total(terms, exact(self.time, numbers.bits), numbers, doublings)
