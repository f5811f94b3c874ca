"""When the sum of a `ProductTerm` converges. Each condition is necessary and sufficient, also on its boundary."""

import math
from collections import defaultdict
from collections.abc import Iterator
from itertools import product

import sympy as sp
from sympy.core.relational import Relational

from bdq.arithmetic.evaluation.periods import is_erratic, period_of, residues
from bdq.core.expressions import fresh_index
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm, below, is_polynomial, polynomial_factors
from bdq.symbols import n

_MAX_GAPS = 6  # Of two conditions whose signs are tried in all combinations.


def _below_or_tied(left: sp.Expr, right: sp.Expr | int, if_tied: sp.Basic) -> sp.Basic:
    """left < right, or the two are equal and a further test holds. A comparison that the tie decides is left out."""
    gap = sp.expand(left - right)
    for test in if_tied.atoms(Relational):
        if test.has(sp.Sum):
            continue
        margin = test.lhs - test.rhs
        at_tie = (sp.expand(margin + times * gap) for times in (-2, -1, 1, 2))
        value = next((x for x in at_tie if x.is_Rational), None)
        if value is not None:
            if_tied = if_tied.xreplace({test: test.func(value, 0)})
    return sp.Or(below(left, right), sp.And(sp.Eq(left, right), if_tied))


def convergence(term: ProductTerm) -> sp.Basic:
    """When Σ u(n) converges: the ratio test, and Gauss's test where the ratio tends to 1.

    The ratio is taken to be scale · n^degree · (1 + drift/n + O(1/n²)), times its exponential factors.
    """
    falling = sum(term.falling.values(), sp.S.Zero)
    degree = sum(term.rising.values(), falling)
    scale = term.scale * (-1) ** falling
    drift = sp.Add(*(a * times for a, times in term.rising.items()), *(-b * times for b, times in term.falling.items()))
    for base, times in polynomial_factors(term.rest) if term.rest != 1 else ():
        if not is_polynomial(base) or times.has(n):
            return _by_limits(term)
        lead, following = sp.Poly(base, n).all_coeffs()[:2]
        degree += times * sp.degree(base, n)
        scale *= lead**times
        drift += times * following / lead
    condition = _below_or_tied(scale, 1, below(sp.expand(drift), -1))
    condition = _below_or_tied(degree, 0, condition)
    for order in range(1, 1 + max((sp.degree(e, n) for e in term.growth.values()), default=0)):
        base = sp.Mul(*(b ** sp.Poly(e, n).nth(order) for b, e in term.growth.items()))
        rate = sp.expand_log(sp.log(base))
        left, right = (rate, 0) if not rate.has(sp.log) or rate.is_number else (base, 1)
        condition = _below_or_tied(left, right, condition)
    return condition


def _by_limits(term: ProductTerm) -> sp.Basic:
    """The ratio test, and Raabe's where the ratio tends to 1. What these leave open is put as the definition itself."""
    period = period_of(term.ratio)
    ratio = sp.combsimp(term.ratio) if term.ratio.has(sp.factorial) else term.ratio  # The limit would not end.
    if 1 < period <= WRITTEN_OUT:
        ratio = sp.Mul(*residues(ratio, period))  # Each period brings this factor.
    if not ratio.has(n):
        return below(ratio, 1)
    index = fresh_index(term.ratio, term.low)
    by_definition = sp.Lt(sp.Sum(term.at(index), (index, term.low, sp.oo)), sp.oo, evaluate=False)
    limit = _limit(ratio)
    if limit is None:
        return by_definition
    if limit is sp.oo:
        return sp.false
    if sp.Eq(limit, 1) is sp.false:
        return below(limit, 1)
    drift = _limit(n * (ratio / limit - 1))
    if drift is None:
        return _below_or_tied(limit, 1, by_definition)
    if drift.is_infinite:
        return _below_or_tied(limit, 1, drift < 0)
    at_minus_one = sp.false if ratio.is_rational_function(n) else by_definition  # By Gauss's test.
    return _below_or_tied(limit, 1, _below_or_tied(drift, -1, at_minus_one))


def _limit(expression: sp.Expr) -> sp.Expr | None:
    """The limit as n grows. None unless one is found that holds for all values of the parameters."""
    if is_erratic(expression) or _has_open_race(expression):
        return None
    x = sp.Dummy(positive=True)
    try:
        limit = sp.limit(expression.xreplace({n: x}), x, sp.oo)
    except (NotImplementedError, ValueError, TypeError, sp.PoleError):
        return None
    if limit in (sp.oo, -sp.oo):
        return limit
    return None if limit.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.Limit, sp.AccumBounds, sp.Piecewise) else limit


def _has_open_race(expression: sp.Expr) -> bool:
    """Whether the parameters may decide which part grows fastest, as in n^a + n or 1 + q^n. sympy would guess."""
    powers = [x.as_base_exp() for x in expression.atoms(sp.Pow, sp.exp) if x.has(n)]
    if any(exponent.has(n) and base.free_symbols - {n} for base, exponent in powers):
        return True
    open_powers = [(base, exponent) for base, exponent in powers if exponent.free_symbols - {n}]
    if not open_powers:
        return False
    rest = expression.xreplace({base**exponent: sp.Dummy() for base, exponent in open_powers})
    exponent = open_powers[0][1].xreplace({n: sp.Dummy(positive=True)})
    if len(open_powers) > 1 or not (exponent.is_positive or exponent.is_negative):
        return True
    return rest.has(n) and not open_powers[0][1].has(n)  # An exponential beats any power.


def leading_coefficients(ratio: sp.Expr) -> Iterator[sp.Expr]:
    """The coefficients on which the growth of a ratio may rest: if one is 0, a lower term takes over."""
    for base, exponent in polynomial_factors(ratio):
        if exponent.has(n) and not base.has(n):
            continue
        if is_polynomial(base):
            yield sp.LC(base, n)
            continue
        for total in sp.ordered(x for x in base.atoms(sp.Add) if x.has(n)):
            coefficients = defaultdict(list)
            for summand in total.args:
                coefficient, shape = summand.as_independent(n, as_Add=False)
                coefficients[shape].append(coefficient)
            yield from (sp.Add(*parts) for shape, parts in coefficients.items() if shape != 1)


def growth_of(rate: sp.Expr) -> float:
    """A power d such that the rate is O(n^d) for all values of the parameters. Infinite if none is proven."""
    if not rate.has(n) or isinstance(rate, sp.sin | sp.cos):
        return 0
    if rate == n:
        return 1
    if isinstance(rate, sp.Piecewise):
        return max(growth_of(value) for value, _ in rate.args)
    if isinstance(rate, sp.Add | sp.Min | sp.Max | sp.Abs | sp.floor | sp.ceiling):
        return max(0, *map(growth_of, rate.args))
    if isinstance(rate, sp.Mod):
        return growth_of(rate.args[1])
    if rate.is_Mul:
        return sum(map(growth_of, rate.args))
    if isinstance(rate, sp.log):
        return growth_of(rate.args[0]) / 8 if _exceeds_a_constant(rate.args[0]) else math.inf
    base, exponent = rate.as_base_exp()
    if exponent.is_Rational and exponent > 0 and base != rate:
        return float(exponent) * growth_of(base)
    if base == -1 or (exponent.is_nonpositive and base.is_number and base >= 1):
        return 0
    if exponent.is_nonpositive and not exponent.has(n) and _exceeds_a_constant(base):
        is_plain = exponent.is_Rational and is_polynomial(base) and sp.LC(base, n).is_positive
        return float(exponent * sp.degree(base, n)) if is_plain else 0
    return math.inf


def _exceeds_a_constant(value: sp.Expr) -> bool:
    """Whether a value stays away from 0 as n grows."""
    constant, rest = value.as_independent(n, as_Add=True)
    return bool(value == n or (constant.is_positive and rest.is_nonnegative))


def are_exclusive(first: sp.Basic, second: sp.Basic) -> bool:
    """Whether two conditions never hold together, as their comparisons alone show: rho < 1 and 1 < rho."""
    both = sp.And(first, second)
    if both.has(sp.Sum):
        return False
    gaps = {test: _gap(test) for test in both.atoms(Relational)}
    distinct = list({gap for gap, _ in gaps.values()})
    if len(distinct) > _MAX_GAPS:
        return False
    for choice in product((-1, 0, 1), repeat=len(distinct)):
        signs = dict(zip(distinct, choice, strict=True))
        if both.xreplace({test: test.func(signs[gap] * side, 0) for test, (gap, side) in gaps.items()}) is not sp.false:
            return False
    return True


def _gap(test: Relational) -> tuple[sp.Expr, int]:
    """The difference of the two sides without its positive factors, as a standard form and a sign."""
    factors = sp.Mul.make_args(sp.factor(test.lhs - test.rhs))
    side = (-1) ** sum(bool(x.is_negative) for x in factors)
    gap = sp.Mul(*(x for x in factors if not (x.is_positive or x.is_negative)))
    return (-gap, -side) if gap.could_extract_minus_sign() else (gap, side)
