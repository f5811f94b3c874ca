"""The limit of a formula at a special value where it reads 0/0, from the first term of its Laurent series.

sympy's own ``limit`` and ``series`` take minutes where an exponent is a symbol.
"""

from collections import defaultdict
from functools import cache, reduce
from operator import add, mul

import sympy as sp

from bdq.symbolic.algebra.truncated_series import Simplifier, TruncatedSeries

BINDING = (sp.Sum, sp.Product, sp.Integral, sp.Lambda)  # The expressions that bind a variable.
_LENGTHS = (3, 5, 8, 12)  # The numbers of terms that are tried, one after the other.
_MAX_FACTORIAL_SHIFT = 20
_MAX_EXPONENT_SHIFT = 50


def is_void(value: sp.Expr) -> bool:
    """Whether this is infinite or has no value. The end of a sum may be infinite."""
    outside_sums = value.xreplace({x: sp.Dummy() for x in value.atoms(*BINDING)})
    return bool(outside_sums.has(sp.oo, -sp.oo, sp.zoo, sp.nan))


def _in_lowest_terms(value: sp.Expr) -> sp.Expr:
    """The value factored, with (c + 1)! and c^(c + 1) written by c! and c^c, so that a 0 shows."""
    names: dict[sp.Expr, sp.Dummy] = defaultdict(sp.Dummy)

    def rational(part: sp.Expr) -> sp.Expr:
        if part.is_Add or part.is_Mul:
            return part.func(*map(rational, part.args))
        if isinstance(part, sp.factorial):
            shift, rest = part.args[0].as_coeff_Add()
            if shift.is_Integer and abs(shift) < _MAX_FACTORIAL_SHIFT:
                return names[sp.factorial(rest)] * sp.expand_func(sp.rf(rest + 1, shift))
        if part.is_Pow:
            shift, rest = part.exp.as_coeff_Add()
            if shift.is_Integer and 0 < abs(shift) < _MAX_EXPONENT_SHIFT:
                return rational(part.base) ** shift * rational(part.base**rest)
        return part if part.is_Atom else names[part]

    factored = sp.factor(rational(value))
    return factored.xreplace({name: part for part, name in names.items()})


def _laurent_series(
    formula: sp.Expr, symbol: sp.Symbol, value: sp.Expr, length: int, simplify: Simplifier
) -> TruncatedSeries:
    """The series in symbol - value, by arithmetic on ``length`` Taylor terms of each function in the formula.

    It is a ZeroDivisionError if these terms of a divisor all cancel, or if a function has no Taylor series.
    """

    @cache
    def series_of(part: sp.Expr) -> TruncatedSeries:
        if part.is_Add:
            return reduce(add, map(series_of, part.args)).without_leading_zeros(simplify)
        if part.is_Mul:
            return reduce(mul, map(series_of, part.args))
        if part.is_Pow and part.exp.is_Integer:
            return series_of(part.base) ** int(part.exp)
        taylor = TruncatedSeries.taylor(part, symbol, value, length)
        if any(map(is_void, taylor.coefficients)):
            raise ZeroDivisionError(part)
        return taylor.without_leading_zeros(simplify)

    return series_of(formula)


def limit(
    formula: sp.Expr, symbol: sp.Symbol, value: sp.Expr, simplify: Simplifier = _in_lowest_terms
) -> sp.Expr | None:
    """The limit as the symbol tends to the value. It is nan at a pole, and None if it is not found.

    ``simplify`` must turn each coefficient that is identically 0 into 0.
    """
    for length in _LENGTHS:
        try:
            series = _laurent_series(formula, symbol, value, length, simplify)
        except ZeroDivisionError:
            continue
        if series.order > 0:
            return sp.S.Zero
        if series.coefficients:
            return series.coefficient(0) if series.order == 0 else sp.nan
    return None
