"""Short ways to write a polynomial in a root of f. Modulo f, it equals a p/q for each split of the degree of f."""

from contextlib import suppress
from functools import lru_cache

import sympy as sp

from bdq.symbolic.algebra.elimination import null_space
from bdq.symbolic.algebra.factored import Budget, Factored, Field, TooLong

_WORK = 400_000


@lru_cache(maxsize=1024)
def shortest_quotient(bracket: sp.Expr, root: sp.Symbol, polynomial: sp.Expr) -> sp.Expr:
    """The quotient p/q with the fewest terms that equals the bracket wherever the polynomial f is 0.

    Both are polynomials in the root and in other symbols. As in Padé's approximation, the coefficients of a q of the
    degree d are chosen so that the d highest coefficients of q · bracket modulo f are 0. What is left is p.
    """
    field = Field(bracket.free_symbols | polynomial.free_symbols, Budget(_WORK))
    best = field(bracket)
    x = field(root)
    with suppress(TooLong):
        lead, *modulus = map(field, sp.Poly(polynomial, root).all_coeffs())
        degree = len(modulus)
        scale = -(lead**-1)

        def horner_step(remainder: list[Factored], constant: Factored) -> list[Factored]:
            """remainder · root + constant, modulo f. The highest power comes first."""
            shifted = [*remainder[1:], constant]
            return [entry + remainder[0] * scale * c for entry, c in zip(shifted, modulus, strict=True)]

        remainder = [field.zero] * degree
        for coefficient in sp.Poly(bracket, root).all_coeffs():
            remainder = horner_step(remainder, field(coefficient))
        multiples = [remainder]  # root^k · bracket, modulo f.
        for d in range(degree):
            rows = [{k: multiple[m] for k, multiple in enumerate(multiples)} for m in range(d)]
            q = null_space(rows, range(d + 1), field)[0].items()
            top = field.sum(c * multiples[k][m] * x ** (degree - 1 - m) for k, c in q for m in range(d, degree))
            quotient = top.factored() / field.sum(c * x**k for k, c in q)
            if quotient.terms < best.terms:
                best = quotient
            multiples.append(horner_step(multiples[-1], field.zero))
    return best.as_expr()
