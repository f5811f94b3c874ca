"""Precision control.

Solvers are asked for a number of correct *bits*. Scalars are mpmath numbers of a context that
belongs to the calling thread, so that ``mpmath.mp`` is never touched and exponents never overflow.
"""

import math
import numbers
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import gmpy2
import mpmath
from mpmath import libmp

from bdq.arithmetic.numbers.acceptance import Retry, until_accepted
from bdq.arithmetic.numbers.portable import portable
from bdq.core.errors import ModelError, PrecisionError, warn

Real = Any  # An mpf. mpmath has no types to name.

FLOAT_BITS = 36  # 1.5e-11, inside the promised 1e-10
ZERO_BITS = 1500  # What still cancels to these 450 further digits is taken to be 0.
MAX_DIGITS = 10_000
MAX_BITS = 400_000
GUARD = 32

_local = threading.local()


def context() -> mpmath.MPContext:
    """The calling thread's mpmath context."""
    if not hasattr(_local, "context"):
        _local.context = mpmath.MPContext()
    return _local.context


@contextmanager
def working(bits: int) -> Iterator[mpmath.MPContext]:
    """The thread's context, at this precision for the length of the block."""
    ctx = context()
    before = ctx.prec
    ctx.prec = bits
    try:
        yield ctx
    finally:
        ctx.prec = before


def bits_for(digits: int | None) -> int:
    """The correct bits that ``digits=`` asks for."""
    if digits is None:
        return FLOAT_BITS
    if isinstance(digits, bool) or not isinstance(digits, numbers.Integral) or not 1 <= digits <= MAX_DIGITS:
        raise ModelError(f"digits is {digits!r:.40}; give a whole number from 1 to {MAX_DIGITS}, or None.")
    return max(FLOAT_BITS, math.ceil(digits * math.log2(10)) + 8)


def real(value: Any) -> Real:
    """An integer, rational, float, mpf or mpfr as a number of the thread's context."""
    ctx = context()
    if isinstance(value, gmpy2.mpfr):  # Its own _mpf_ is not normalised at 0.
        if not gmpy2.is_finite(value):
            return ctx.mpf(float(value))
        mantissa, exponent = value.as_mantissa_exp()
        return ctx.make_mpf(libmp.from_man_exp(mantissa, int(exponent)))
    if hasattr(value, "_mpf_"):
        return ctx.make_mpf(value._mpf_)
    if isinstance(value, float):
        return ctx.make_mpf(libmp.from_float(value))
    if hasattr(value, "_mpc_"):
        return ctx.make_mpc(value._mpc_)
    return ctx.make_mpf(libmp.from_rational(int(value.numerator), int(value.denominator), ctx.prec, "n"))


def deliver(value: Real, digits: int | None) -> float | mpmath.mpf:
    """What the user gets: a float, or with ``digits`` an mpf."""
    if digits is None:
        if type(value) is float:
            return value
        rounded = libmp.to_float(value._mpf_, rnd="n")
        if math.isinf(rounded) and value._mpf_[1]:
            shown = libmp.to_str(value._mpf_, 6)
            warn(f"The value {shown} is finite, but beyond the range of floats, and reads as inf. Give digits=15.")
        return rounded
    return portable(real(value), digits)


def until_accurate(compute: Callable[[int], tuple[Real, float]], bits: int, most: int = MAX_BITS) -> Real:
    """The value of ``compute(precision)``, once it reports ``bits`` correct bits beside it.

    The precision rises by the bits that are missing, or doubles while next to none is correct, up to ``most``.
    """

    def test(precision: int, result: tuple[Real, float]) -> Real | Retry[int]:
        value, correct = result
        if correct >= bits:
            return value
        if precision >= most:
            raise CancellationError(
                f"Terms cancel beyond {most * 3 // 10} digits, so no digit of the result can be guaranteed."
            )
        raised = precision + int(bits - correct) + 8 if correct > 4 else 2 * precision + 64
        return Retry(min(raised, most))

    return until_accepted(compute, test, bits)


class CancellationError(PrecisionError):
    """Terms cancel beyond the highest working precision: the result may be exactly 0."""
