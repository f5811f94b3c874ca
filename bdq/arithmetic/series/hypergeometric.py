"""The series pFq(a; b; x) = Σ Π(a)_k/Π(b)_k x^k/k!, summed until a bound covers the rest.

mpmath's ``hyper`` stops where the terms first become small, although they may rise again.
"""

import math
from itertools import zip_longest

import gmpy2
import sympy as sp
from gmpy2 import mpc, mpfr, mpq

from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.precision import CancellationError, Real, context, real, until_accurate
from bdq.arithmetic.series.positive_series import Series
from bdq.core.errors import PrecisionError
from bdq.symbols import n

_FEW = 20_000  # Terms, after which a positive series is summed faster as a `Series`.
_MANY = 1_000_000


def rational(value: mpq | Real) -> sp.Rational:
    """An mpq or an mpf, exactly."""
    if isinstance(value, mpq):
        return sp.Rational(int(value.numerator), int(value.denominator))
    mantissa, exponent = abs(value).man_exp
    return sp.Integer(int(mantissa) * int(context().sign(value))) * sp.Integer(2) ** int(exponent)


def _largest_ratio(above: list[Scalar], below: list[Scalar], x: Scalar, k: int) -> Scalar:
    """A bound on the ratio of neighbouring terms from the k-th on."""
    tops = sorted(abs(a) + k for a in above)
    bottoms = sorted(b.real + k for b in below)
    if len(tops) > len(bottoms) or bottoms[0] <= 0:
        return math.inf
    return abs(x) * math.prod(1 / b if a is None else max(a / b, 1) for a, b in zip_longest(tops, bottoms))


def _as_scalar(number: Real) -> Scalar:
    return mpc(scalar(number.real), scalar(number.imag)) if number.imag else scalar(number.real)


def _term_by_term(above: list[Real], below: list[Real], x: Real, most: int) -> Real | None:
    """The sum, or None if it needs more than ``most`` terms."""

    def attempt(precision: int) -> tuple[Real | None, float]:
        with scalars(precision + 64):
            tops = [_as_scalar(a) for a in above]
            bottoms = [*map(_as_scalar, below), mpfr(1)]
            point = _as_scalar(x)
            term = total = size = mpfr(1)
            for k in range(most):
                top = math.prod([a + k for a in tops], start=point)
                if not top:
                    break
                bottom = math.prod([b + k for b in bottoms])
                if not bottom:
                    raise ZeroDivisionError
                term = term * top / bottom
                total += term
                size += abs(term)
                if k % 8 == 7 and abs(term) < ldexp(size, -precision - 8):
                    ratio = _largest_ratio(tops, bottoms, point, k)
                    if abs(term) < (1 - ratio) * ldexp(size, -precision - 8):
                        break
            else:
                return None, math.inf
            lost = gmpy2.log2(size / abs(total)) if total else precision
            return real(total.real), precision + 6 - lost

    try:
        return until_accurate(attempt, context().prec, 8 * context().prec + 20_000)
    except CancellationError:
        raise PrecisionError("The terms of a hypergeometric series cancel too far. Use solve().") from None


def hypergeometric(above: list[Real], below: list[Real], x: Real) -> Real:
    """pFq(above; below; x) at the working precision. Complex parameters come in conjugate pairs."""
    positive = not x.imag and x.real > 0 and all(p.imag or p.real > 0 for p in above + below)
    ends = any(not a.imag and a.real <= 0 and context().isint(a) for a in above)
    converges = len(above) <= len(below) or (len(above) == len(below) + 1 and abs(x) < 1)
    if ends or converges:
        total = _term_by_term(above, below, x, _FEW if positive else _MANY)
        if total is not None:
            return total
    if len(above) == 2 and not below and not x.imag and x.real < 0:  # Tricomi's U, whose series this stands for.
        return context().hyp2f0(*above, x)
    if not positive:
        raise PrecisionError("A hypergeometric series does not converge at these values, or too slowly. Use solve().")

    def rising(parameters: list[Real]) -> sp.Expr:
        pairs = ((n + rational(p.real)) ** 2 + rational(p.imag) ** 2 for p in parameters if p.imag > 0)
        return sp.Mul(*(n + rational(p.real) for p in parameters if not p.imag), *pairs)

    ratio = rational(x.real) * rising(above) / (rising(below) * (n + 1))
    return Series(ratio, 0, None).sum(sp.S.One, 0, None)
