"""Arrays of about 75 bits from pairs of doubles, for the platforms whose long doubles are plain doubles.

A number is a head of 26 bits plus a small rest. The product of two heads is exact (Dekker, 1971), and so is a sum of
such products once they are rounded to a common grid (Rump, Ogita and Oishi, 2008). All else is 2^-25 times smaller,
so its rounding does not show. The pairs can do what a recurrence in time needs, and no more.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bdq.arithmetic.numbers.arrays import LONG_BITS, Array, Numbers, Scalar, scalar

_SPLITTER = 2.0**27 + 1


def _head(values: Array) -> Array:
    """The leading 26 bits, by Veltkamp's splitting."""
    scaled = values * _SPLITTER
    return scaled - (scaled - values)


class Pairs:
    """The array of the numbers ``head`` + ``rest``. numpy reads it as the nearest doubles."""

    __slots__ = ("head", "rest")
    __array_ufunc__ = None

    def __init__(self, head: Array, rest: Array) -> None:
        self.head, self.rest = head, rest

    @staticmethod
    def of(exact: "Pairs | Array", small: Array = 0.0) -> "Pairs":
        """The sum of two arrays of doubles, the second far smaller than the first."""
        if isinstance(exact, Pairs):
            return exact
        head = _head(exact + small)
        return Pairs(head, (exact - head) + small)

    def __array__(self, dtype: type | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.head + self.rest, dtype)

    def __len__(self) -> int:
        return len(self.head)

    @property
    def size(self) -> int:
        return self.head.size

    @property
    def ndim(self) -> int:
        return self.head.ndim

    def tolist(self) -> list[Scalar]:
        """A vector as scalars of the present precision."""
        return [scalar(a) + b for a, b in zip(self.head.tolist(), self.rest.tolist(), strict=True)]

    def argmax(self) -> int:
        return int(np.argmax(self.head + self.rest))

    def __getitem__(self, index: Any) -> "Pairs":
        return Pairs(self.head[index], self.rest[index])

    def __setitem__(self, index: Any, values: "Pairs") -> None:
        self.head[index], self.rest[index] = values.head, values.rest

    def __neg__(self) -> "Pairs":
        return Pairs(-self.head, -self.rest)

    def __abs__(self) -> "Pairs":
        signs = np.sign(self.head)
        return Pairs(self.head * signs, self.rest * signs)

    def __add__(self, other: "Pairs | Array") -> "Pairs":
        other = Pairs.of(other)
        total = self.head + other.head
        taken = total - self.head  # Knuth's two-sum.
        return Pairs.of(total, (self.head - (total - taken)) + (other.head - taken) + (self.rest + other.rest))

    def __sub__(self, other: "Pairs | Array") -> "Pairs":
        return self + -other

    def __mul__(self, other: "Pairs | Array") -> "Pairs":
        other = Pairs.of(other)
        return Pairs.of(self.head * other.head, self.head * other.rest + self.rest * (other.head + other.rest))

    def __truediv__(self, count: int) -> "Pairs":
        """The quotient by an integer below 2^26."""
        head = _head((self.head + self.rest) / count)
        return Pairs(head, ((self.head - head * count) + self.rest) / count)


@dataclass(frozen=True)
class Compensated(Numbers):
    """Arrays are `Pairs`. A single number that is `cast` is a plain double."""

    dtype: type = np.float64
    precision: int = 128

    @property
    def bits(self) -> int:
        return LONG_BITS

    def array(self, values: Array) -> Pairs:
        entries = np.frompyfunc(scalar, 1, 1)(np.array(values, dtype=object))
        head = _head(entries.astype(float))
        return Pairs(head, (entries - head.astype(object)).astype(float))

    def zeros(self, *shape: int) -> Pairs:
        return Pairs(np.zeros(shape), np.zeros(shape))

    def kept(self, values: Pairs, where: np.ndarray) -> Pairs:
        return Pairs(np.where(where, values.head, 0), np.where(where, values.rest, 0))

    def joined(self, parts: Sequence[Pairs]) -> Pairs:
        return Pairs(np.concatenate([x.head for x in parts], -1), np.concatenate([x.rest for x in parts], -1))

    def dot(self, left: Pairs, right: Pairs) -> Pairs:
        products = left.head * right.head
        grid = 4 * abs(products).sum(axis=0)
        on_grid = (products + grid) - grid  # Their sum is exact.
        small = (products - on_grid).sum(axis=0)
        small += np.einsum("mp,mp->p", left.head, right.rest)
        small += np.einsum("mp,mp->p", left.rest, right.head + right.rest)
        return Pairs.of(on_grid.sum(axis=0), small)

    def sparse(self, sources: Array, targets: Array, values: Pairs) -> Callable[[Pairs | Array], Pairs]:
        from scipy.sparse import csr_array

        order = np.argsort(targets, kind="stable")
        sources, targets, values = sources[order], targets[order], values[order]
        times_values = Numbers.sparse(self, sources, targets, np.asarray(values))
        times_rests = Numbers.sparse(self, sources, targets, values.rest)
        by_target = csr_array((np.ones(len(order)), (targets, np.arange(len(order)))))

        def apply(vector: Pairs | Array) -> Pairs:
            vector = Pairs.of(vector)
            products = values.head * vector.head.take(sources)
            grid = (4 * (by_target @ abs(products))).take(targets)
            on_grid = (products + grid) - grid
            small = by_target @ (products - on_grid) + times_rests(vector.head) + times_values(vector.rest)
            return Pairs.of(by_target @ on_grid, small)

        return apply


def for_steps(bits: int, growth: float) -> Numbers:
    """As `Numbers.for_bits`, for work that needs no more than `Pairs` can do."""
    numbers = Numbers.for_bits(bits, growth, shallow=True)
    return Compensated() if numbers.shallow else numbers
