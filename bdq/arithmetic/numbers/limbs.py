"""Arrays of big numbers with a fixed point, whose products are done by the matrix product of doubles.

A number is cut into whole digits, its limbs, that are so short that a long sum of their products is exact in a double.
Large matrices are then multiplied some fifty times faster than with ``mpfr`` entries. The errors are absolute.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from gmpy2 import mpfr, mpz

from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar

LIMB_BITS = 20
_MOST_TERMS = 2**14  # So many products of two limbs, each at most half the base, add up to less than 2^53.
_BASE = 2.0**LIMB_BITS


def _carried(limbs: Array) -> Array:
    """The same numbers with no limb above half the base in size. The argument is overwritten."""
    carry = np.zeros(limbs.shape[1:])
    for limb in limbs:
        limb += carry
        np.rint(np.multiply(limb, 1 / _BASE, out=carry), out=carry)
        limb -= carry * _BASE
    return np.concatenate([limbs, _carried(carry[None])]) if carry.any() else limbs


class Limbs:
    """The array Σ limbs[k] 2^(20 (k - point)). It has the few operations that uniformization needs."""

    __array_ufunc__ = None

    def __init__(self, limbs: Array, point: int) -> None:
        self.limbs, self.point = limbs, point

    @staticmethod
    def of(values: Array, bits: int) -> "Limbs":
        """From scalars or whole numbers, with at least so many bits after the point."""
        point = math.ceil(bits / LIMB_BITS)
        integers = np.frompyfunc(mpz, 1, 1)(np.array(values, object) * ldexp(1, point * LIMB_BITS))
        pair_bits = 2 * LIMB_BITS  # Two limbs are cut off at a time, and the carry parts them.
        pairs = int(abs(integers).max()).bit_length() // pair_bits
        limbs = np.zeros((2 * pairs + 2, *integers.shape))
        for k in range(pairs):
            limbs[2 * k] = integers & (2**pair_bits - 1)
            integers = integers >> pair_bits
        limbs[-2] = integers
        return Limbs(_carried(limbs), point)._trimmed()

    def scalars(self) -> Array:
        """The array in big numbers of the present precision."""
        integers: Array = 0
        for limb in self.limbs[::-1]:
            integers = integers * 2**LIMB_BITS + limb.astype(np.int64).astype(object)
        return integers * ldexp(1, -self.point * LIMB_BITS)

    def _trimmed(self) -> "Limbs":
        count = len(self.limbs)
        while count > 1 and not self.limbs[count - 1].any():
            count -= 1
        return Limbs(self.limbs[:count], self.point)

    def _padded(self, count: int) -> Array:
        missing = count - len(self.limbs)
        return np.concatenate([self.limbs, np.zeros((missing, *self.shape))]) if missing else self.limbs

    @property
    def shape(self) -> tuple[int, ...]:
        return self.limbs.shape[1:]

    @property
    def size(self) -> int:
        return self.limbs[0].size

    def any(self) -> bool:
        return self.limbs.any()

    def reshape(self, *shape: int) -> "Limbs":
        return Limbs(self.limbs.reshape(len(self.limbs), *shape), self.point)

    def __getitem__(self, index: Any) -> "Limbs":
        return Limbs(self.limbs[slice(None), *(index if isinstance(index, tuple) else [index])], self.point)

    def __add__(self, other: "Limbs") -> "Limbs":
        count = max(len(self.limbs), len(other.limbs))
        return Limbs(_carried(self._padded(count) + other._padded(count)), self.point)

    def __radd__(self, zero: int) -> "Limbs":
        """For `sum`, which starts from 0."""
        return self

    def __sub__(self, other: "Limbs") -> "Limbs":
        return self + Limbs(-other.limbs, other.point)

    def __matmul__(self, other: "Limbs") -> "Limbs":
        """Each limb of the result is one product, of the limbs side by side in reverse, with the other's stacked."""
        inner = self.shape[-1]
        left_count = len(self.limbs)
        right_count = len(other.limbs)
        if min(left_count, right_count) * inner > _MOST_TERMS:
            half = inner // 2
            return self[..., :half] @ other[..., :half, :] + self[..., half:] @ other[..., half:, :]
        left = np.concatenate(self.limbs[::-1], axis=-1)
        right = np.moveaxis(other.limbs, 0, -3).reshape(*other.shape[:-2], -1, other.shape[-1])
        # The first place serves only for rounding.
        places = range(self.point - 1, max(left_count + right_count - 1, self.point + 1))
        stack = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        limbs = np.empty((len(places), *stack, self.shape[-2], other.shape[-1]))
        for limb, place in zip(limbs, places, strict=True):
            # The right limbs from first to end - 1 have a left one with which they reach this place.
            first = max(0, place - left_count + 1)
            end = max(min(right_count, place + 1), first)
            shift = left_count - 1 - place
            columns = slice((first + shift) * inner, (end + shift) * inner)
            np.matmul(left[..., columns], right[..., first * inner : end * inner, :], out=limb)
        return Limbs(_carried(limbs)[1:], self.point)._trimmed()

    def __array_function__(self, function: Callable[..., Array], _: Any, args: Any, options: dict[str, int]) -> Any:
        if function not in (np.concatenate, np.stack):
            return NotImplemented
        parts = args[0]
        count = max(len(part.limbs) for part in parts)
        axis = options.get("axis", 0)
        if axis >= 0:
            axis += 1  # The limbs take the first axis.
        return Limbs(function([part._padded(count) for part in parts], axis=axis), self.point)


def largest(values: Array) -> Scalar:
    """The size of the largest entry, in any kind of array. Of `Limbs`, a bound that is less than four times that."""
    if not isinstance(values, Limbs):
        return scalar(abs(values).max())
    limbs = values._trimmed().limbs
    lower_limbs = 0.6 if len(limbs) > 1 else 0  # The most that they add, in units of the highest.
    return ldexp(mpfr(abs(limbs[-1]).max() + lower_limbs), (len(limbs) - 1 - values.point) * LIMB_BITS)
