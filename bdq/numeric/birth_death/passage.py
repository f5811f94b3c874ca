"""First passages of a birth-death chain."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.pieces import first_not_positive
from bdq.arithmetic.evaluation.evaluate import holds
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.core.branches import as_piecewise
from bdq.core.ends import Ends
from bdq.core.errors import ModelError, PrecisionError
from bdq.markov.absorption import AbsorptionTime
from bdq.markov.finite_chain import MAX_STATES, too_many_states
from bdq.numeric.birth_death.passage_moments import descent
from bdq.numeric.birth_death.product_form import ProductForm
from bdq.numeric.birth_death.reachable import RateTable, ReachableStates
from bdq.numeric.birth_death.walk import Far, Walk
from bdq.rules.rates import Rates
from bdq.symbols import n

_POWER_TAIL = 50_000  # States. Where the law falls like a power, more of them gain too few digits.


class Downward(Walk):
    """A passage to a lower state. With ``escapes``, the chain may never come back."""

    def __init__(self, reachable: ReachableStates, start: int, target: int, top: int | None, *, escapes: bool) -> None:
        super().__init__(reachable, start, Ends(target), top)
        self.floor, self.escapes = target, escapes

    @cached_property
    def _odds(self) -> ProductForm:
        """The weights Π μ(j)/λ(j) from the target on. Their tails are the chances of getting back, as in ruin."""
        return _product_form(self.reachable.death, self.floor + 1, self.reachable.birth, self.floor, None)

    def returns(self, state: int, bits: int = 8) -> Scalar:
        """The probability of ever reaching the target from a state."""
        if not self.escapes:
            return mpfr(1)
        return scalar(self._odds.measure("tail", (sp.Integer(state - self.floor),), bits))

    def ending(self, level: int) -> Scalar:
        return self.returns(level + 1)

    def density(self, level: int, lost: Scalar) -> Scalar:
        return lost * self.ending(level) * RateTable(self.reachable.death)[self.floor + 1]


def _product_form(birth: sp.Expr, first: int, death: sp.Expr, before: int, top: int | None) -> ProductForm:
    """The chain whose state 0 has the birth rate of the state ``first`` and the death rate of ``before``."""
    capacity = sp.oo if top is None else sp.Integer(top - first)
    moved = birth.xreplace({n: n + first}), death.xreplace({n: n + before})
    return ProductForm(ReachableStates(Rates(*moved, sp.S.One, capacity, sp.S.Zero)), is_queue=False)


class DownwardTime(AbsorptionTime):
    """The time of a passage downwards. Its moments need no chain."""

    process: Downward

    def mean(self, bits: int) -> Scalar:
        """The step down from the start takes Σ w(k)/(μ(start) w(start)), summed from the start on."""
        if not self.moments:
            return INFINITY
        reachable, start, target = self.process.reachable, self.process.start, self.process.floor
        if start - target > MAX_STATES:
            raise too_many_states()
        births, deaths = RateTable(reachable.birth), RateTable(reachable.death)
        above = _product_form(reachable.birth, start, reachable.death, start, reachable.top)
        total = step = 1 / (scalar(above.measure("p0", (), bits + 8)) * deaths[start])
        for state in range(start - 1, target, -1):
            total += (step := (1 + births[state] * step) / deaths[state])
        return total

    def moment(self, order: Any, bits: int) -> Scalar:
        if order == 1:
            return self.mean(bits)
        if not order or order > self.moments:
            return super().moment(order, bits)
        walk = self.process
        level, place = walk.level(bits, mpq(0)), walk.start - walk.floor - 1
        with scalars(bits + 96):
            while level <= (MAX_STATES if self.moments == math.inf else _POWER_TAIL):
                lower, upper, _ = descent(walk.reachable, walk.floor, level, int(order))
                if upper[place] - lower[place] <= ldexp(lower[place], -bits - 2):
                    return lower[place]
                level = 2 * level + 8
        raise PrecisionError(
            f"The moment of order {order} of this passage cannot be bounded to these digits within {level // 2:,} "
            "states. Give a capacity, or use derive().evaluate() if the model has formulas."
        )

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if s == 0 and self.process.escapes:
            return self.process.returns(self.process.start, bits)
        return super().lst(s, bits)

    def p_end(self, test: sp.Basic, bits: int) -> Scalar:
        return self.p_finite(bits) if holds(test, {n: sp.Integer(self.process.floor)}) else mpfr(0)


def _leads_to(rates: Rates, start: int, target: int | None) -> bool:
    if target is None or target > rates.capacity:
        return False
    rate, first, last = (rates.birth, start, target - 1) if target > start else (rates.death, target + 1, start)
    return first_not_positive(as_piecewise(rate), first, last) is None


def passage(rates: Rates, start: int, ends: Ends) -> AbsorptionTime:
    """The time from the start to the nearer end. One that cannot be reached plays no part."""
    if start in ends or not (_leads_to(rates, start, ends.low) and _leads_to(rates, start, ends.high)):
        is_up = ends.low is None or _leads_to(rates, start, ends.high)
        return _one_way(rates, start, ends.high if is_up else ends.low)
    reachable = ReachableStates(
        replace(rates, capacity=sp.Integer(ends.high - 1)), start, drains=False, target=ends.low
    )
    return AbsorptionTime(Walk(reachable, start, ends, ends.high))


def _one_way(rates: Rates, start: int, target: int) -> AbsorptionTime:
    """The time from start to target. Only the states that the chain can visit on the way have a say."""
    if target > rates.capacity:
        raise ModelError(f"The target, {target}, is above the capacity, {rates.capacity}.")
    if target == start:
        reachable = ReachableStates(Rates(*map(sp.Integer, (1, 1, 1, start, 0))), start)
        return AbsorptionTime(Walk(reachable, start, Ends(start, start)))
    if target > start:
        reachable = ReachableStates(replace(rates, capacity=sp.Integer(target - 1)), start, drains=False)
        if not reachable.blocks:
            raise ModelError(f"The target, {target}, cannot be reached: the birth rate is 0 at n = {reachable.top}.")
        ends = first_not_positive(reachable.birth, reachable.bottom, start - 1) is None
        walk = Walk(reachable, start, Ends(high=target), target)
        return AbsorptionTime(walk, moments=math.inf if ends else 0, ends=ends)
    reachable = ReachableStates(rates, start, drains=False, target=target)
    if reachable.bottom != target:
        raise ModelError(f"The target, {target}, cannot be reached: the death rate is 0 at n = {reachable.bottom}.")
    if (trap := first_not_positive(reachable.death, start + 1, reachable.top)) is not None:
        return DownwardTime(Downward(reachable, start, target, trap, escapes=False), moments=0, ends=False)
    if reachable.top is not None:
        return DownwardTime(Downward(reachable, start, target, None, escapes=False))
    far = Far(reachable, start)
    walk = Downward(reachable, start, target, None, escapes=far.escapes)
    return DownwardTime(walk, moments=far.moments, ends=not far.escapes)
