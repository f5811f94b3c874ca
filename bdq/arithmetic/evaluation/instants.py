"""Fractions that stand for exact times, so that times which add up to each other still do.

Rounded one by one, √2, 1 + √2 and 3√2 lose their ties. So a time is first written as a sum of rational multiples of
irrational factors, and only those factors are rounded. That map is linear over the rationals, and so keeps every tie
that expanding shows.
"""

from functools import lru_cache
from hashlib import blake2b

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.evaluation.exact import exact
from bdq.core.errors import PrecisionError

SEPARATING_BITS = (0, 1024, 4096)  # Times that are unequal, and too close at each of these, are not told apart.
_MAX_EXPANDED_POWER = 12


def _expanded(time: sp.Expr) -> sp.Expr:
    """The time as a sum, with no root in a denominator, and with logarithms of primes."""
    powers_of_sums = (x.exp for x in time.atoms(sp.Pow) if x.base.is_Add and x.exp.is_Rational)
    if sum(abs(power) for power in powers_of_sums) > _MAX_EXPANDED_POWER:
        return time
    return sp.expand(sp.expand_log(sp.radsimp(time), factor=True))


def _rounded_apart(factor: sp.Expr, bits: int) -> mpq:
    """The factor, rounded. Its last digits come from its formula, so that rounding alone makes no two times equal."""
    rounded = exact(factor, bits)
    if factor.is_Rational:
        return rounded
    fingerprint = int.from_bytes(blake2b(sp.srepr(factor).encode(), digest_size=8).digest())
    magnitude = rounded.numerator.bit_length() - rounded.denominator.bit_length()
    return rounded + fingerprint * mpq(2) ** (magnitude - bits - 256)


@lru_cache(maxsize=4096)
def _irrational_as_fraction(time: sp.Expr, bits: int) -> mpq:
    total = mpq(0)
    for term in sp.Add.make_args(_expanded(time)):
        multiple, factor = term.as_coeff_Mul(rational=True)
        total += exact(multiple, bits) * _rounded_apart(factor, bits)
    rounded = _rounded_apart(time, bits)
    terms_cancel = abs(total - rounded) > abs(rounded) / 2 ** (bits + 128)
    return rounded if terms_cancel else total


def as_fraction(time: sp.Expr, bits: int = 0) -> mpq:
    """A rational time itself, and an irrational one within a relative 2^-(bits + 128).

    Only fractions that were made with the same ``bits`` keep their ties.

    Examples
    --------
    >>> as_fraction(1 / (sp.sqrt(2) - 1)) + as_fraction(sp.sqrt(8)) == 1 + 3 * as_fraction(sp.sqrt(2))
    True
    """
    return exact(time, bits) if time.is_Rational else _irrational_as_fraction(time, bits)


def is_before(time: sp.Expr, other: sp.Expr) -> bool:
    """Whether one number is less than another, as exact numbers."""
    if time is sp.oo or other is sp.oo:
        return time is not sp.oo
    for bits in SEPARATING_BITS:
        left, right = as_fraction(time, bits), as_fraction(other, bits)
        is_exact = left == right or (time.is_Rational and other.is_Rational)
        if is_exact or abs(left - right) > abs(left) / 2 ** (bits + 64):
            return left < right
    raise PrecisionError(
        f"bdq cannot tell whether {time} equals {other}: they agree to over 1,000 digits. If so, write them alike."
    )
