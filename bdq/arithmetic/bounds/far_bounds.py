"""Bounds on formulas over all states from N on, for many values of the parameters at once, in floats.

The rules are those of `scaled`. The exponents of a scale are formulas in the parameters, and the intervals are arrays
with a row for each point. A scale is 1 at n = N, so that the interval beside it stays within the range of floats.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from bdq.arithmetic.bounds.float_intervals import Intervals
from bdq.arithmetic.bounds.scaled import Scaled, StateRange, slope_in_n, varies
from bdq.arithmetic.evaluation.floats import Bounded, FloatScope, Unsupported, bounded, chosen
from bdq.arithmetic.numbers.intervals import Unbounded
from bdq.symbols import n


class RelativeScale(NamedTuple):
    """exp(growth·(n - N)) (n/N)^power (log n/log N)^logs"""

    growth: sp.Expr = sp.S.Zero
    power: sp.Expr = sp.S.Zero
    logs: sp.Expr = sp.S.Zero

    def times(self, other: "RelativeScale", exponent: sp.Expr | int = 1) -> "RelativeScale":
        """This scale times a power of the other."""
        return _times(self, other, exponent)


@lru_cache(maxsize=1024)
def _times(scale: RelativeScale, other: RelativeScale, exponent: sp.Expr | int) -> RelativeScale:
    return RelativeScale(*(sp.expand_mul(x + y * exponent) for x, y in zip(scale, other, strict=True)))


ScaledIntervals = Scaled[Intervals, RelativeScale]
_LINEAR = RelativeScale(power=sp.S.One)
_LOGARITHMIC = RelativeScale(logs=sp.S.One)


class _PointsDiffer(Exception):
    """A comparison holds at some points only, so they must be taken in two groups."""

    def __init__(self, comparison: bool | np.ndarray) -> None:
        super().__init__()
        self.holds = np.ravel(comparison)


class Far(StateRange[Intervals, RelativeScale]):
    """The states from ``first`` ≥ 3 on. Without ``scales``, the intervals are plain, which suits some sums better."""

    def __init__(self, scope: FloatScope, first: int, *, scales: bool) -> None:
        self.scope = {**scope, n: Bounded.rounded(np.float64(first))}
        self.first = self.between(first, first)
        unit = RelativeScale()
        state = Scaled(self.first, _LINEAR) if scales else Scaled(self.between(first, np.inf), unit)
        super().__init__(unit, state)

    def quotient(self, top: sp.Expr, bottom: sp.Expr) -> Intervals:
        """Bounds on top/bottom. They exist only where the divisor is positive."""
        numerator = self.scaled(top)
        denominator = self.scaled(bottom)
        factor = numerator.factor * denominator.factor.power(self.between(-1, -1))
        return self.flattened(Scaled(factor, numerator.scale.times(denominator.scale, -1)))

    def between(self, low: float, high: float) -> Intervals:
        return Intervals(np.float64(low), np.float64(high))

    def constant(self, expression: sp.Expr) -> Intervals:
        """If the formula holds n after all, this is its value in the first state."""
        return Intervals.of(bounded(expression, self.scope))

    def decide(self, comparison: bool | np.ndarray) -> bool:
        if np.all(comparison):
            return True
        if np.any(comparison):
            raise _PointsDiffer(comparison)
        return False

    def over(self, scale: RelativeScale) -> Intervals:
        """Each factor of a scale outgrows the next: n - N ≥ N log(n/N) ≥ N log(N) log(log n/log N).

        So the scale stays on one side of 1 if the partial sums of its exponents, with these weights, have one sign.
        """
        by_growth = self.constant(scale.growth)
        with_power = by_growth * self.first + self.constant(scale.power)
        with_logs = with_power * self.first.log() + self.constant(scale.logs)
        sums = by_growth | with_power | with_logs
        return Intervals(np.where(sums.low >= 0, 1.0, 0.0), np.where(sums.high <= 0, 1.0, np.inf))

    def grows(self, scale: RelativeScale) -> bool:
        return not self.decide(self.over(scale).high == 1)

    def log_of_scale(self, scale: RelativeScale) -> tuple[Intervals, list[ScaledIntervals]]:
        """gn - gN + p log n - p log N + l log(log n/log N)"""
        terms = []
        if scale.growth != 0:
            terms.append(Scaled(self.constant(scale.growth) * self.first, _LINEAR))
        if scale.power != 0:
            terms.append(Scaled(self.constant(scale.power) * self.first.log(), _LOGARITHMIC))
        offset = self.constant(scale.logs) * self.between(0, np.inf)
        for term in terms:
            offset += -term.factor
        return offset, terms

    def scaled_power(self, base: sp.Expr, exponent: sp.Expr) -> ScaledIntervals | None:
        if not varies(exponent):
            factor, scale = self.scaled(base)
            if exponent.is_Integer and exponent.is_even:
                factor = abs(factor)
            return Scaled(factor.power(self.constant(exponent)), self.unit.times(scale, exponent))
        slope = None if varies(base) else slope_in_n(exponent)
        if slope is None:
            return None
        at_first = (self.plain(base).log() * self.constant(exponent)).exp()
        return Scaled(at_first, RelativeScale(growth=slope * sp.log(base)))

    def extreme(self, expression: sp.Min | sp.Max) -> ScaledIntervals:
        """An argument that is the extreme one in all states keeps its scale, as n - c does in max(n - c, 0)."""
        winning_sign = 1 if isinstance(expression, sp.Max) else -1
        for candidate in expression.args:
            rivals = (other for other in expression.args if other != candidate)
            if all(self.sign(candidate - rival) == winning_sign for rival in rivals):
                return self.scaled(candidate)
        return super().extreme(expression)

    def gamma_like(self, function: sp.Expr) -> ScaledIntervals:
        """Only a factorial has bounds here: x! ≥ 2^(x - 1) from x = 2 on."""
        if not isinstance(function, sp.factorial):
            raise Unbounded
        least = self.plain(function.args[0]).low
        return self.unscaled(Intervals.around(np.where(least >= 2, 2 ** (least - 1), np.nan), np.inf))


def far_bounds(bound: Callable[[Far], Intervals], scope: FloatScope, count: int, first: int) -> Intervals:
    """The tighter ends that ``bound`` gives with plain and with scaled intervals, a row for each of ``count`` points.

    Raises `Unsupported` for a function that has no bounds in floats.
    """
    low, high = np.full((2, count, 1), np.nan)
    pending = [(np.arange(count), scales) for scales in (False, True)]
    while pending:
        rows, scales = pending.pop()
        try:
            bounds = bound(Far(chosen(scope, rows), first, scales=scales))
        except Unbounded:
            raise Unsupported from None
        except _PointsDiffer as split:
            pending.append((rows[split.holds], scales))
            pending.append((rows[~split.holds], scales))
        else:
            low[rows] = np.fmax(low[rows], bounds.low)
            high[rows] = np.fmin(high[rows], bounds.high)
    return Intervals(low, high)
