"""Where a formula divides by zero, as that of M/M/1/K does at rho = 1."""

from collections.abc import Iterator
from functools import lru_cache

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.core.errors import Error
from bdq.core.parameters import Values
from bdq.symbolic.algebra.regions import Region, plain_sign, sign_of
from bdq.symbolic.algebra.terms import WRITTEN_OUT
from bdq.symbols import mu, rho


@lru_cache(maxsize=8192)
def can_vanish(value: sp.Expr) -> list[sp.Expr]:
    """The polynomial factors of a value that may be 0 for positive parameters."""
    divisors = []
    for base, _ in (x.as_base_exp() for x in sp.Mul.make_args(sp.numer(sp.together(value)))):
        # A high power is that of a threshold. As with rho^K, the sum that brought it has noted its own divisors.
        if any(x.exp.is_Integer and x.exp > 2 * WRITTEN_OUT for x in base.atoms(sp.Pow)):
            continue
        if base.is_Add and base.free_symbols and base.is_polynomial() and not plain_sign(base):
            expanded = sp.expand(base)  # Its symbols may cancel.
            factors = sp.factor_list(expanded)[1] if expanded.free_symbols else []
            divisors += [x for x, _ in factors if not plain_sign(x)]
    return divisors


def denominators(formula: sp.Basic) -> set[sp.Expr]:
    """What the formula divides by, or takes the logarithm of."""
    bases = {x.base for x in formula.atoms(sp.Pow) if x.exp.could_extract_minus_sign()}
    return bases | {x.args[0] for x in formula.atoms(sp.log)}


def is_singular(formula: sp.Basic, point: Values) -> bool:
    """Whether a denominator is 0 at a point. One that is not cannot be 0 all along the special value there."""
    for base in denominators(formula):
        values = dict.fromkeys(base.free_symbols, sp.Integer(7)) | point
        try:
            if not evaluate(base, leaves(values), 8, most=600):
                return True
        except Error:
            return True
    return False


def special_values(divisor: sp.Expr, region: Region, keys: tuple[sp.Symbol, ...]) -> Iterator[Values]:
    """For each parameter in turn, its value at which the divisor is 0. The best one to name comes first."""
    if sign_of(divisor, region.integer_symbols):
        return

    def rank(key: sp.Symbol) -> tuple[bool | int, ...]:
        is_safe = bool(sign_of(sp.LC(divisor, key), region.integer_symbols))
        place = keys.index(key) if key in keys else 0
        return key in region.integer_symbols, not is_safe, key in keys, key != rho, key == mu, place

    for key in sorted(divisor.free_symbols, key=rank):
        polynomial = sp.Poly(divisor, key)
        if polynomial.degree() == 1 or len(polynomial.terms()) == 2:
            lead, *_, constant = polynomial.all_coeffs()
            value = sp.root(sp.factor(-constant / lead), polynomial.degree())
            if constant != 0 and (key not in region.integer_symbols or region.is_whole(value)):
                yield {key: value}
