"""Exact numbers at a working precision, and differences that are worked out as finely as they cancel."""

from collections.abc import Callable

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq
from numpy.typing import ArrayLike

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.arithmetic.numbers.precision import Real, context
from bdq.core.errors import PrecisionError

_MAX_EXPONENT = 10**8  # Of 2. GMP aborts the process at a fraction that it cannot hold.


def exact(value: sp.Expr, bits: int) -> mpq:
    """A number as a fraction. An irrational one is rounded far below ``bits``."""
    if value.is_Rational:
        return mpq(int(value.p), int(value.q))
    mantissa, exponent = evaluate(abs(value), {}, bits // 64 * 64 + 256).man_exp
    if abs(exponent) > _MAX_EXPONENT:
        raise PrecisionError(f"The number {value} is too large or too small to work with. Change the unit of time.")
    return int(sp.sign(value)) * mpq(mantissa) * mpq(2) ** int(exponent)


def value_of(number: sp.Expr) -> Scalar:
    """An exact number at the present precision."""
    return mpfr(exact(number, gmpy2.get_context().precision))


def values_of(rows: ArrayLike) -> Array:
    """`value_of` each entry of an array, or of nested lists."""
    return np.frompyfunc(value_of, 1, 1)(np.array(rows, dtype=object))


def by_parity(part: Callable[[int | None, int], Real], z: sp.Expr, bits: int) -> Real:
    """A generating function at z, from ``part(parity, bits)``: its sum at |z| over even, odd or all n."""
    if z >= 0:
        return part(None, bits)
    even, odd = sp.symbols("even odd")
    values = {even: lambda wanted: part(0, wanted), odd: lambda wanted: part(1, wanted)}
    return evaluate(even - odd, values, bits, 8 * bits + 2000)


def variance(moment: Callable[[int, int], Real], bits: int) -> Real:
    """The variance from ``moment(k, bits)``, with the moments as precise as the subtraction needs."""
    if not context().isfinite(moment(2, bits + 8)):
        return context().inf
    first, second = sp.symbols("first second")
    values = {first: lambda wanted: moment(1, wanted + 4), second: lambda wanted: moment(2, wanted + 4)}
    return evaluate(second - first**2, values, bits)
