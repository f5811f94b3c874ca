"""Short ways to write a polynomial in a root of f. Modulo f, it equals a p/q for each split of the degree of f."""

from contextlib import suppress
from functools import lru_cache

import sympy as sp

from bdq.symbolic.algebra.factored import Budget, Factored, Field, TooLong, null_space

_WORK = 400_000


@lru_cache(maxsize=1024)
def shortest_quotient(bracket: sp.Expr, root: sp.Symbol, polynomial: sp.Expr) -> sp.Expr:
    """Both are polynomials in the root and in other symbols."""
    field = Field(bracket.free_symbols | polynomial.free_symbols, Budget(_WORK))
    best, x, zero = field(bracket), field(root), field(sp.S.Zero)
    with suppress(TooLong):
        lead, *modulus = map(field, sp.Poly(polynomial, root).all_coeffs())
        degree, inverse = len(modulus), -(lead**-1)

        def step(rest: list[Factored], constant: Factored) -> list[Factored]:
            """rest · root + constant, modulo f. The highest power comes first."""
            return [own + rest[0] * inverse * c for own, c in zip([*rest[1:], constant], modulus, strict=True)]

        multiples = [[zero] * degree]
        for coefficient in sp.Poly(bracket, root).all_coeffs():
            multiples[0] = step(multiples[0], field(coefficient))
        for below in range(degree):
            rows = [{k: own[m] for k, own in enumerate(multiples)} for m in range(below)]
            q = null_space(rows, range(below + 1), field)[0].items()
            top = field.sum([c * multiples[k][m] * x ** (degree - 1 - m) for k, c in q for m in range(below, degree)])
            best = min(best, top.factored() * field.sum([c * x**k for k, c in q]) ** -1, key=len)
            multiples.append(step(multiples[-1], zero))
    return best.as_expr()
