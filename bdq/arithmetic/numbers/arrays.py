"""Arrays of floats or of big numbers, behind one interface, so that each algorithm is written once.

Scalars are always gmpy2's ``mpfr``, whose exponents do not overflow. Arrays hold the cheapest type
that leaves the wanted bits: doubles, long doubles where the platform has them, or ``mpfr`` objects.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real
from bdq.arithmetic.numbers.underflow import FLUSHED
from bdq.core.errors import PrecisionError

Array = Any  # A numpy array of one of the three types.
Scalar = Any  # An mpfr.

MACHINE_BITS = FLOAT_BITS + 8  # Above this many wanted bits, nothing may underflow either.
LONG_BITS = 64  # Of long doubles. What stands in for them is counted on for as many, so as to have the same limits.
_PLAIN = {mpfr, mpq, float, int}


@contextmanager
def scalars(precision: int) -> Iterator[None]:
    """``mpfr`` arithmetic at this precision, in this thread, for the length of the block."""
    widest = gmpy2.context(precision=precision, emin=gmpy2.get_emin_min(), emax=gmpy2.get_emax_max())
    outer = gmpy2.get_context()
    with widest, np.errstate(under="ignore"):
        yield
        outer.underflow = outer.underflow or left_range()


def left_range() -> bool:
    """Whether a result in the present block of `scalars` has been too small or too large even for ``mpfr``."""
    return bool(gmpy2.get_context().underflow or gmpy2.get_context().overflow)


def below_range() -> PrecisionError:
    return PrecisionError(
        "This value needs numbers below 1e-200000000, where the range of gmpy2's numbers ends. "
        "Ask for a less extreme one, or use derive().evaluate() if the model has formulas."
    )


def scalar(value: Real) -> Scalar:
    """Any real number as an ``mpfr`` of the present precision."""
    if type(value) in _PLAIN:
        return mpfr(value)
    if isinstance(value, np.longdouble):
        if not np.isfinite(value):
            return mpfr(float(value))
        fraction, exponent = np.frexp(value)
        high = float(fraction)
        return ldexp(mpfr(high) + float(fraction - high), int(exponent))
    if isinstance(value, float | int):
        return mpfr(value)
    if hasattr(value, "_mpf_"):
        negative, mantissa, exponent, _ = value._mpf_
        return ldexp(mpfr(-mantissa if negative else mantissa), exponent) if mantissa else mpfr(float(value))
    return mpfr(mpq(int(value.numerator), int(value.denominator)))


def ldexp(value: Scalar, exponent: int) -> Scalar:
    """value · 2^exponent. A result beyond the range of ``mpfr`` is 0 or infinite, which `left_range` reports."""
    if type(value) is not mpfr:
        value = mpfr(value)
    try:
        return gmpy2.mul_2exp(value, int(exponent)) if exponent >= 0 else gmpy2.div_2exp(value, int(-exponent))
    except OverflowError:  # The exponent fits no machine word.
        return value * gmpy2.exp2(mpfr(exponent)) if value else value


def runs_of(codes: np.ndarray) -> list[tuple[int, int]]:
    """The spans (first, one past the last) over which the codes are equal."""
    edges = [0, *(np.flatnonzero(codes[1:] != codes[:-1]) + 1).tolist(), len(codes)]
    return list(pairwise(edges)) if len(codes) else []


def _long_double(value: Scalar) -> np.longdouble:
    exponent, fraction = gmpy2.frexp(value)
    high = float(fraction)
    return np.ldexp(np.longdouble(high) + float(fraction - high), max(exponent, -20_000))


@dataclass(frozen=True)
class Numbers:
    """A type for arrays. ``precision`` is that of the scalars that go with it.

    ``shallow`` big numbers stand in for long doubles. They drop what would underflow, which keeps arrays short.
    """

    dtype: type
    precision: int
    shallow: bool = False

    @staticmethod
    def for_bits(bits: int, growth: float = 1, *, shallow: bool = False) -> "Numbers":
        """The cheapest type that keeps ``bits`` when rounding errors grow by this factor."""
        needed = bits + math.log2(max(growth, 1))
        if bits <= MACHINE_BITS:
            for dtype in np.float64, np.longdouble:
                if needed <= np.finfo(dtype).nmant + 1:
                    return Numbers(dtype, 128)
            if shallow and needed <= LONG_BITS:
                return Numbers(object, 128, shallow=True)
        return Numbers(object, (int(needed) + 8) // 64 * 64 + 64)

    @property
    def is_big(self) -> bool:
        return self.dtype is object

    @property
    def is_deep(self) -> bool:
        """Whether nothing underflows."""
        return self.is_big and not self.shallow

    @property
    def bits(self) -> int:
        """The length of a mantissa that may be counted on."""
        if self.shallow:
            return LONG_BITS
        return self.precision if self.is_big else int(np.finfo(self.dtype).nmant) + 1

    @property
    def seconds(self) -> float:
        """Roughly what one multiplication and addition costs inside an array."""
        if self.is_big:
            return 2e-7 * (1 + (self.precision / 700) ** 1.6)
        return 1e-9 if self.bits == 53 else 5e-9

    @property
    def tiny(self) -> float:
        """The size below which an entry counts as 0."""
        return 0 if self.is_deep else FLUSHED

    def flushed(self, values: Array) -> Array:
        """The array without what has underflowed, which is slow and has few digits."""
        return values if self.is_deep else self.kept(values, ~(abs(np.asarray(values)) < self.tiny))

    def kept(self, values: Array, where: np.ndarray) -> Array:
        """The array with 0 in all other places."""
        return np.where(where, values, mpfr(0) if self.is_big else 0)

    def scaled(self, values: Array, exponents: np.ndarray | int) -> Array:
        """The values times 2 to these powers."""
        return (np.frompyfunc(ldexp, 2, 1) if self.is_big else np.ldexp)(values, exponents)

    def exponents(self, values: Array) -> np.ndarray:
        """The binary exponent of each entry, as ``frexp`` gives it."""
        return np.array([gmpy2.frexp(x)[0] for x in values]) if self.is_big else np.frexp(values)[1]

    def joined(self, parts: Sequence[Array]) -> Array:
        """The parts, concatenated along the last axis."""
        return np.concatenate(parts, axis=-1)

    def dot(self, left: Array, right: Array) -> Array:
        """The scalar products of the columns with the same number."""
        return (left * right).sum(axis=0) if self.is_big else np.einsum("mp,mp->p", left, right)

    def cast(self, value: Real) -> Scalar:
        """One number as an entry of an array."""
        value = value if type(value) is mpfr else scalar(value)
        if self.is_big:
            return value
        return float(value) if self.dtype is np.float64 else _long_double(value)

    def array(self, values: Array) -> Array:
        entries = np.array(values, dtype=object)
        if self.dtype is np.float64 and set(map(type, entries.flat)) == {mpfr}:
            return entries.astype(float)
        return np.array([self.cast(x) for x in entries.flat], dtype=self.dtype).reshape(entries.shape)

    def zeros(self, *shape: int) -> Array:
        return np.full(shape, mpfr(0), dtype=object) if self.is_big else np.zeros(shape, self.dtype)

    def eye(self, size: int) -> Array:
        matrix = self.zeros(size, size)
        np.fill_diagonal(matrix, self.cast(1))
        return matrix

    def sparse(self, sources: Array, targets: Array, values: Array) -> Callable[[Array], Array]:
        """The map from columns v to the columns Σ v[source] value, by target.

        Every target must occur, and so must the last source.
        """
        if not self.is_big:
            from scipy.sparse import csr_array

            return csr_array((values, (targets, sources))).__matmul__
        order = np.argsort(targets, kind="stable")
        sources = sources[order]
        values = values[order]
        _, starts = np.unique(targets[order], return_index=True)
        return lambda v: np.add.reduceat((v[sources].T * values).T, starts)


SCALARS = Numbers(object, 128)
"""For arrays of scalars, which have whatever the present precision is."""
