"""First passages of a birth-death chain.

One upwards, or between two ends, is the passage of a finite chain. One downwards may stray to any height: the product
form gives its mean and the chance of ever arriving, and `passage_moments` its other moments, also for a power tail.
"""

import math
from dataclasses import replace
from functools import cached_property

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.pieces import first_not_positive
from bdq.arithmetic.evaluation.evaluate import holds
from bdq.arithmetic.numbers.arrays import Numbers, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.balls import Ball
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.branches import as_piecewise
from bdq.core.ends import Ends
from bdq.core.errors import ModelError, PrecisionError
from bdq.markov.finite_chain import MAX_STATES, too_many_states
from bdq.numeric.birth_death.far_rates import FarRates
from bdq.numeric.birth_death.passage_moments import descent
from bdq.numeric.birth_death.product_form import ProductForm
from bdq.numeric.birth_death.reachable import RateTable, ReachableStates
from bdq.numeric.birth_death.walk import NUMBER_IN_SYSTEM, BirthDeathWalk, rules_between
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.times.absorption import Absorption
from bdq.numeric.chain.times.passage import FirstPassage
from bdq.rules.rates import Rates
from bdq.rules.until import reaching, until
from bdq.symbols import n

_POWER_TAIL = 50_000  # States. Where the law falls like a power, more of them gain too few digits.
_LEAST_LOG_ODDS = 0.3  # Of a step. Where the drift is weaker, a first truncation stays short, and grows if it must.


def _product_form(birth: sp.Expr, first: int, death: sp.Expr, before: int, top: int | None) -> ProductForm:
    """The chain whose state 0 has the birth rate of the state ``first`` and the death rate of ``before``."""
    capacity = sp.oo if top is None else sp.Integer(top - first)
    rates = Rates(birth.xreplace({n: n + first}), death.xreplace({n: n + before}), sp.S.One, capacity, sp.S.Zero)
    return ProductForm(ReachableStates(rates), is_queue=False)


class DownwardWalk(BirthDeathWalk):
    """The paths until they reach the lowest state, or else a ``trap``, from which no death leads down."""

    def __init__(self, reachable: ReachableStates, start: int, trap: int | None) -> None:
        self.target = reachable.bottom
        rules = rules_between(reachable, start, self.target, None)
        if trap is not None:
            is_free = sp.Lt(NUMBER_IN_SYSTEM, trap, evaluate=False)
            rules = replace(rules, rules=tuple(rule._replace(guard=(is_free, *rule.guard)) for rule in rules.rules))
        super().__init__(reachable, start, until(rules, reaching(Ends(self.target), NUMBER_IN_SYSTEM)))
        if trap is not None:
            self.top = trap

    def first_level(self, bits: int) -> int:
        """A guess at a level that is passed and left again with a probability below 2^-bits."""

        def log_odds(state: int, stride: int) -> Scalar:
            return max(abs(gmpy2.log(self.deaths[state + 1] / self.births[state])), _LEAST_LOG_ODDS)

        return self.known.get_or_make(("level", bits), lambda: self.climb(bits, log_odds))

    def space(self, doublings: int) -> Space:
        return self.space_up_to(self.levels(self.first_level(FLOAT_BITS + 4))(doublings))


class DownwardTime(Absorption):
    """The time of a passage downwards. ``moments`` of it are finite, and with ``escapes`` the chain may run away."""

    paths: DownwardWalk

    def __init__(self, reachable: ReachableStates, start: int) -> None:
        trap = first_not_positive(reachable.death, start + 1, reachable.top)
        super().__init__(DownwardWalk(reachable, start, trap), can_end=trap is None)
        self.reachable = reachable
        self.start = start
        self.target = reachable.bottom
        self.escapes = False
        self.moments = math.inf if trap is None else 0
        if trap is None and reachable.top is None:
            far = FarRates(reachable, start)
            self.escapes = far.escapes
            self.moments = far.moments
        self.ends = self.can_end and not self.escapes
        self.is_stable = self.moments > 0

    @cached_property
    def _ruin(self) -> ProductForm:
        """The weights Π μ(j)/λ(j) from the target on. Their tails are the chances of getting back, as in ruin."""
        return _product_form(self.reachable.death, self.target + 1, self.reachable.birth, self.target, None)

    def _arrival_chance(self, state: int, bits: int) -> Scalar:
        """The probability of ever reaching the target from a state, for a chain that escapes."""
        return scalar(self._ruin.measure("tail", (sp.Integer(state - self.target),), bits))

    def _return_chance(self, top: int, s: sp.Expr) -> Scalar:
        return self._arrival_chance(top + 1, 8) if self.escapes else mpfr(1)

    def _distribution(self, name: str, time: mpq, numbers: Numbers, doublings: int) -> Ball:
        """A lost path counts as one that has not ended. Only those that ever come back make that an error."""
        law = self.paths.law_at(self.paths.space(doublings), time, numbers)
        value = law.mean(law.values(self._terms[name]))
        if law.level == self.paths.top or not law.lost:
            return value
        missing = law.lost.most * self._return_chance(law.level, sp.S.Zero)
        last_step = self.paths.deaths[self.target + 1]
        if name == "pdf":
            missing *= last_step
        elif name == "cdf":
            missing *= min(time * last_step, 1)
        else:
            value += law.lost + Ball(mpfr(0), law.lost.value * law.weights.relative)
        return value + law.lost.causing(missing)

    def mean(self, bits: int) -> Scalar:
        """The step down from the start takes Σ w(k)/(μ(start) w(start)), summed from the start on."""
        if not self.moments:
            return INFINITY
        reachable, start = self.reachable, self.start
        if start - self.target > MAX_STATES:
            raise too_many_states()
        births = RateTable(reachable.birth)
        deaths = RateTable(reachable.death)
        above = _product_form(reachable.birth, start, reachable.death, start, reachable.top)
        step = 1 / (scalar(above.measure("p0", (), bits + 8)) * deaths[start])
        total = step
        for state in range(start - 1, self.target, -1):
            step = (1 + births[state] * step) / deaths[state]
            total += step
        return total

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        if not order:
            return mpfr(1)
        if order > self.moments:
            return INFINITY
        if order == 1:
            return self.mean(bits)
        level = self.paths.first_level(bits)
        place = self.start - self.target - 1
        with scalars(bits + 96):
            while level <= (MAX_STATES if self.moments == math.inf else _POWER_TAIL):
                lower, upper, _ = descent(self.reachable, self.target, level, int(order))
                if upper[place] - lower[place] <= ldexp(lower[place], -bits - 2):
                    return lower[place]
                level = 2 * level + 8
        raise PrecisionError(
            f"The moment of order {order} of this passage cannot be bounded to these digits within {level // 2:,} "
            "states. Give a capacity, or use derive().evaluate() if the model has formulas."
        )

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if s == 0 and self.escapes:
            return self._arrival_chance(self.start, bits)
        return super().lst(s, bits)

    def p_end(self, test: sp.Basic, bits: int) -> Scalar:
        return self.p_finite(bits) if holds(test, {n: sp.Integer(self.target)}) else mpfr(0)


def _leads_to(rates: Rates, start: int, target: int | None) -> bool:
    """Whether all the rates on the straight way from the start to a target are positive."""
    if target is None or target > rates.capacity:
        return False
    if target > start:
        return first_not_positive(as_piecewise(rates.birth), start, target - 1) is None
    return first_not_positive(as_piecewise(rates.death), target + 1, start) is None


def _finite_passage(reachable: ReachableStates, start: int, ends: Ends) -> FirstPassage:
    """The time until one of the ends, of which the higher one is given."""
    if ends.high - reachable.bottom > MAX_STATES:
        raise too_many_states()
    return FirstPassage(rules_between(reachable, start, *ends), reaching(ends, NUMBER_IN_SYSTEM))


def _below(rates: Rates, start: int, ends: Ends) -> ReachableStates:
    """The states that the chain can visit before it reaches one of the ends. No others have a say."""
    return ReachableStates(replace(rates, capacity=sp.Integer(ends.high - 1)), start, drains=False, target=ends.low)


def passage(rates: Rates, start: int, ends: Ends) -> Absorption:
    """The time from the start to the nearer end. One that cannot be reached plays no part."""
    leads_up = _leads_to(rates, start, ends.high)
    if start not in ends and leads_up and _leads_to(rates, start, ends.low):
        return _finite_passage(_below(rates, start, ends), start, ends)
    target = ends.high if ends.low is None or leads_up else ends.low
    if target > rates.capacity:
        raise ModelError(f"The target, {target}, is above the capacity, {rates.capacity}.")
    if target == start:  # No rate matters.
        at_rest = Rates(sp.S.Zero, sp.S.Zero, sp.S.One, sp.oo, sp.S.Zero)
        return _finite_passage(ReachableStates(at_rest, start, drains=False), start, Ends(start, start))
    if target > start:
        reachable = _below(rates, start, Ends(high=target))
        if not reachable.blocks:
            raise ModelError(f"The target, {target}, cannot be reached: the birth rate is 0 at n = {reachable.top}.")
        return _finite_passage(reachable, start, Ends(high=target))
    reachable = ReachableStates(rates, start, drains=False, target=target)
    if reachable.bottom != target:
        raise ModelError(f"The target, {target}, cannot be reached: the death rate is 0 at n = {reachable.bottom}.")
    return DownwardTime(reachable, start)
