"""An expression as a *combination*: a dict from products of special functions (the keys) to rational functions.

Only those coefficients are ever factored.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import product

import sympy as sp

from bdq.symbolic.algebra.factored import Field
from bdq.symbolic.algebra.terms import WRITTEN_OUT

ONE = sp.S.One
_FACTORED_UP_TO = 150  # Factoring a polynomial with more terms can take minutes.


class Combination(dict[sp.Expr, sp.Expr]):
    """It is never changed, so what follows from it can be cached."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))


@lru_cache(maxsize=20_000)
def _is_plain(expression: sp.Expr) -> bool:
    """Whether this is a rational function of the parameters, of modest degree."""
    if expression.is_Pow:
        return expression.exp.is_Integer and abs(expression.exp) <= 2 * WRITTEN_OUT and _is_plain(expression.base)
    if expression.is_Add or expression.is_Mul:
        return all(map(_is_plain, expression.args))
    return bool(expression.is_Rational or expression.is_Symbol)


def _split(factor: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A factor as a rational part and a key, so that rho^(c+1) and rho^c, or (c+1)! and c!, share a key."""
    if _is_plain(factor):
        return factor, ONE
    base, exponent = factor.as_base_exp()
    if factor.is_Pow and _is_plain(base) and base != 0:
        whole = sp.floor(exponent.as_coeff_Add()[0])
        whole -= (whole + 16) // 64 * 64  # Large exponents that lie close together share a key too.
        if base.is_Rational and not exponent.is_Rational and abs(exponent.as_coeff_Add()[0]) > WRITTEN_OUT:
            return ONE, factor
        if exponent.is_Integer:
            return ONE, factor
        return base**whole, base ** (exponent - whole)
    if isinstance(base, sp.factorial) and exponent.is_Integer:
        shift, rest = base.args[0].as_coeff_Add()
        if rest != 0 and _is_plain(rest) and rest.is_nonnegative and shift.is_Integer and 0 < shift <= 4:
            return sp.rf(rest + 1, shift) ** exponent, sp.factorial(rest) ** exponent
    return ONE, factor


@lru_cache(maxsize=20_000)
def normal(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """A product as its rational coefficient and its key."""
    special = [x for x in sp.Mul.make_args(expression) if not _is_plain(x)]
    plain = sp.Mul(*(x for x in sp.Mul.make_args(expression) if _is_plain(x)))
    merged = sp.powsimp(sp.Mul(*special), combine="exp") if len(special) > 1 else sp.Mul(*special)
    pairs = [_split(x) for x in sp.Mul.make_args(merged)]
    return plain * sp.Mul(*(x for x, _ in pairs)), sp.Mul(*(key for _, key in pairs))


def _terms(expression: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    """The expression multiplied out, as (coefficient, key) pairs."""
    if _is_plain(expression):
        return [(expression, ONE)]
    if expression.is_Add:
        return [term for arg in expression.args for term in _terms(arg)]
    factors = expression.args if expression.is_Mul else ()
    if expression.is_Pow and expression.base.is_Add and expression.exp.is_Integer and 1 < expression.exp < 5:
        factors = (expression.base,) * int(expression.exp)
    if not factors:
        return [normal(expression)]
    terms = []
    for choice in product(*(_collected(_terms(factor)) for factor in factors)):
        plain, key = normal(sp.Mul(*(key for _, key in choice)))
        terms.append((plain * sp.Mul(*(coefficient for coefficient, _ in choice)), key))
    return terms


def _collected(terms: list[tuple[sp.Expr, sp.Expr]]) -> list[tuple[sp.Expr, sp.Expr]]:
    parts = defaultdict(list)
    for coefficient, key in terms:
        parts[key].append(coefficient)
    return [(sp.Add(*coefficients), key) for key, coefficients in parts.items()]


@lru_cache(maxsize=20_000)
def factored(coefficient: sp.Expr) -> sp.Expr:
    """``sympy.factor`` for a rational function, several times faster for keeping the factors that it has."""
    if not coefficient.has(sp.Add):
        return coefficient
    product_form = Field(coefficient.free_symbols, longest=_FACTORED_UP_TO)(coefficient).factored()
    number = sp.Rational(int(product_form.number.numerator), int(product_form.number.denominator))
    rest = sp.Mul(*(base.as_expr() ** times for base, times in product_form.factors.items()))
    return sp.Mul(number, rest, evaluate=False) if rest.is_Add and number != 1 else number * rest


@lru_cache(maxsize=2000)
def combination(expression: sp.Expr) -> Combination:
    """The expression by its keys, each with a factored coefficient that is not 0."""
    pairs = ((key, factored(coefficient)) for coefficient, key in _collected(_terms(expression)))
    return Combination(sorted(((key, value) for key, value in pairs if value != 0), key=sp.default_sort_key))


@lru_cache(maxsize=2000)
def summed(parts: Combination) -> sp.Expr:
    return sp.Add(*(coefficient * key for key, coefficient in parts.items()))


def flat(expression: sp.Expr) -> sp.Expr:
    """Multiplied out as far as its special functions go."""
    return summed(combination(expression))
