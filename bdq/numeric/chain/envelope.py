"""A formula of the state at high levels: its smooth pieces, and bounds on its growth."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import gmpy2
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.bounds.enclosure import scaled_enclosure
from bdq.arithmetic.bounds.pieces import spans, supremum
from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Scalar, scalar
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.series.exponentials import by_base, has_infinity
from bdq.core.errors import PrecisionError
from bdq.numeric.chain.far import FarJumps, period_in, point_of
from bdq.rules.jumps import Phase, Signs, TooLow, cases, summed
from bdq.rules.rules import Terms
from bdq.symbols import n


def merged(expression: sp.Expr) -> sp.Expr:
    """With powers such as 0.7^n (1/0.7)^n multiplied out, which intervals would not see through."""
    return sp.Add(*(factor * base**n for base, factor in by_base(expression, n).items()))


class Profile:
    """Terms at high levels, in these phases. Its ``period`` is also one of the terms."""

    def __init__(self, far: FarJumps, phases: list[Phase], terms: Terms) -> None:
        self.rules = far.rules
        self.terms = terms
        axis = far.axis
        formulas = (formula for term in terms for formula in (term.value, *term.tests))
        self.period = math.lcm(far.period, period_in(far.rules, formulas))
        shifts = range(0, self.period, far.period)
        self.phases = [(*x[:axis], x[axis] + shift, *x[axis + 1 :]) for x in phases for shift in shifts]

    def piece(self, signs: Signs) -> dict[Phase, sp.Expr] | None:
        """By phase, a formula in the quotient n, for as long as the signs hold."""
        forms = {}
        try:
            for phase in self.phases:
                where = point_of(self.rules, phase, self.period)
                summands = []
                for value, tests, over in self.terms:
                    for (case,), span in cases((value,), tests, over, *where, signs):
                        summands.append(summed(case, span))
                forms[phase] = merged(sp.Add(*summands))
        except TooLow:
            return None
        return forms


class _Bound(NamedTuple):
    """|f| ≤ factor · n^power · exp(growth · n), from the first quotient to the last."""

    factor: Scalar
    power: Scalar
    growth: Scalar
    first: int
    last: int | None


class TermBounds:
    """Bounds on terms from the level ``start`` on, which is the given one, or a little higher."""

    def __init__(self, profile: Profile, level: int) -> None:
        self.profile = profile
        self.period = profile.period
        self.start = max(-(-level // self.period), 2) * self.period

    def _pieces(self) -> Iterator[tuple[sp.Expr, int, int | None]]:
        """Each formula that holds in some phase, from one quotient to another. An unknown one is infinite."""
        first: int | None = self.start // self.period
        while first is not None:
            signs = Signs(first)
            forms = self.profile.piece(signs)
            for form in {sp.oo} if forms is None else set(forms.values()) - {0}:
                yield form, first, signs.end and signs.end - 1
            first = signs.end

    @cached_property
    def _bounds(self) -> list[_Bound]:
        bounds = []
        for form, first, last in self._pieces():
            factor, (growth, power, logs, _) = scaled_enclosure(form, first, last)
            size = INFINITY if has_infinity(form) else abs(factor).high * 2 ** max(-logs, 0)
            if last is None and not size < INFINITY:
                raise PrecisionError(f"bdq finds no bound on {form} for large n, so it cannot sum it.")
            bounds.append(_Bound(size, scalar(power + max(logs, 0)), value_of(sp.sympify(growth)), first, last))
        return bounds

    def highest(self, scale: int) -> Scalar:
        """A bound from above, which is 0 or more. Below the level ``scale``, short ranges keep the intervals tight."""
        cuts = [4**k for k in range(scale.bit_length() // 2 + 1)]
        bounds = [mpfr(0)]
        for form, first, last in self._pieces():
            bounds += [INFINITY] if has_infinity(form) else [supremum(form, *x) for x in spans(first, last, cuts)]
        return max(bounds)

    @property
    def growth(self) -> Scalar:
        """The terms grow no faster than exp(growth · level) level^degree."""
        return max((x.growth / self.period for x in self._bounds if x.last is None and x.growth > 0), default=mpfr(0))

    @property
    def degree(self) -> int:
        """The power of the level in that bound."""
        return max([0, *(math.ceil(x.power) for x in self._bounds if x.last is None and x.growth >= 0)])

    def peak(self, degree: int, growth: Scalar) -> Scalar:
        """A bound on |f|/(level^degree exp(growth · level)), for a growth of 0 or more."""
        peaks = [mpfr(0)]
        for factor, power, piece_growth, first, last in self._bounds:
            power = power - degree
            decay = growth * self.period - piece_growth
            if last is None and (decay < 0 or (decay == 0 and power > 0)):
                return INFINITY
            candidates = [first, last or first]
            if decay > 0:  # The maximum of n^power exp(-decay n), kept within the range.
                candidates.append(min(max(power / decay, first), last or INFINITY))
            highest = max(mpfr(x) ** power * gmpy2.exp(-decay * x) for x in candidates)
            peaks.append(2 * factor * highest * (2 * self.period) ** max(-degree, 0))
        return max(peaks)
