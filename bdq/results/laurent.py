"""The limit of a formula that reads 0/0, by arithmetic on the first terms of Laurent series.

sympy's own ``limit`` and ``series`` take minutes where an exponent is a symbol.
"""

from collections import defaultdict
from functools import cache, reduce
from typing import NamedTuple

import sympy as sp

BINDING = (sp.Sum, sp.Product, sp.Integral, sp.Lambda)
_LENGTHS = (3, 5, 8, 12)


class _Lost(Exception):
    """More terms are needed, or there is no such series."""


class _Terms(NamedTuple):
    """The coefficients from the power ``order`` on. The first is not 0, and later ones than these are not known."""

    order: int
    known: list[sp.Expr]


def is_void(value: sp.Expr) -> bool:
    """Whether this is infinite or has no value. The end of a sum may be infinite."""
    return bool(value.xreplace({x: sp.Dummy() for x in value.atoms(*BINDING)}).has(sp.oo, -sp.oo, sp.zoo, sp.nan))


def _reduced(value: sp.Expr) -> sp.Expr:
    """In lowest terms, with (c + 1)! and c^(c + 1) written by c! and c^c, so that a 0 shows."""

    def plain(part: sp.Expr) -> sp.Expr:
        if part.is_Add or part.is_Mul:
            return part.func(*map(plain, part.args))
        if isinstance(part, sp.factorial) and (shift := part.args[0].as_coeff_Add()[0]).is_Integer and abs(shift) < 20:
            rest = part.args[0] - shift
            return keys[sp.factorial(rest)] * sp.expand_func(sp.rf(rest + 1, shift))
        if part.is_Pow and (shift := part.exp.as_coeff_Add()[0]).is_Integer and shift and abs(shift) < 50:
            return plain(part.base) ** shift * plain(part.base ** (part.exp - shift))
        return part if part.is_Atom else keys[part]

    keys: dict[sp.Expr, sp.Dummy] = defaultdict(sp.Dummy)
    return sp.factor(plain(value)).xreplace({key: part for part, key in keys.items()})


def _stripped(order: int, known: list[sp.Expr]) -> _Terms:
    while known and (first := _reduced(known[0])) == 0:
        order, known = order + 1, known[1:]
    return _Terms(order, [first, *known[1:]] if known else [])


def _sum(parts: list[_Terms]) -> _Terms:
    low, high = min(x.order for x in parts), min(x.order + len(x.known) for x in parts)
    return _stripped(low, [sp.Add(*(x.known[k - x.order] for x in parts if k >= x.order)) for k in range(low, high)])


def _product(left: _Terms, right: _Terms) -> _Terms:
    a, b = left.known, right.known
    known = [sp.Add(*(a[j] * b[k - j] for j in range(k + 1))) for k in range(min(len(a), len(b)))]
    return _Terms(left.order + right.order, known)


def _power(base: _Terms, exponent: int) -> _Terms:
    """From f (f^e)' = e f' f^e."""
    if not (a := base.known):
        raise _Lost
    known = [a[0] ** exponent]
    for k in range(1, len(a)):
        known.append(sp.Add(*((exponent * j - k + j) * a[j] * known[k - j] / (k * a[0]) for j in range(1, k + 1))))
    return _Terms(base.order * exponent, known)


def _expansion(formula: sp.Expr, key: sp.Symbol, root: sp.Expr, length: int) -> _Terms:
    @cache
    def terms(part: sp.Expr) -> _Terms:
        if part.is_Add:
            return _sum([terms(x) for x in part.args])
        if part.is_Mul:
            return reduce(_product, map(terms, part.args))
        if part.is_Pow and part.exp.is_Integer:
            return _power(terms(part.base), int(part.exp))
        known = []
        for k in range(length):
            known.append(part.subs(key, root) / sp.factorial(k))
            part = sp.powsimp(part.diff(key), combine="exp")
        if any(map(is_void, known)):
            raise _Lost
        return _stripped(0, known)

    return terms(formula)


def limit(formula: sp.Expr, key: sp.Symbol, root: sp.Expr) -> sp.Expr | None:
    """The limit as ``key`` tends to ``root``. It is nan at a pole, and None if it is not found."""
    for length in _LENGTHS:
        try:
            order, known = _expansion(formula, key, root, length)
        except _Lost:
            continue
        if order > 0:
            return sp.S.Zero
        if known:
            return known[0] if order == 0 else sp.nan
    return None
