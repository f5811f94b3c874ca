"""One round of a uniformized chain as a linear map, and the kinds of array that it may act on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Numbers
from bdq.arithmetic.numbers.limbs import LIMB_BITS, Limbs

Operator = Callable[[Array], Array]


class Arithmetic(NamedTuple):
    """A kind of array: ``dtype`` is float, complex, object for ``mpfr``, or `Limbs`."""

    dtype: type
    bits: int

    @staticmethod
    def of(numbers: Numbers) -> "Arithmetic":
        return Arithmetic(numbers.dtype, numbers.bits)

    def cast(self, values: Array) -> Array:
        """An array, or nested lists, as an array of this kind."""
        if self.dtype is Limbs:
            return Limbs.of(values, self.bits)
        if self.dtype is object:
            return np.array(values, object) * mpfr(1)
        return np.array(values, self.dtype)

    def seconds(self, rows: int, inner: int, columns: int) -> float:
        """An estimate of the time for a product of two matrices with these sizes."""
        products = rows * inner * columns
        if self.dtype is Limbs:
            limbs = self.bits // LIMB_BITS + 2
            entries = rows * (inner + columns) + inner * columns
            return limbs * (1.2e-5 + 4e-9 * entries + 3e-11 * limbs * products)
        each = Numbers(object, self.bits).seconds if self.dtype is object else 1e-10
        return 4e-6 + products * each


@dataclass(frozen=True)
class Tick:
    """One round of uniformization: ``move`` maps any number of columns, each with an entry for each of the states.

    A ``forward`` tick moves laws, and arrays hold these as rows. Otherwise it moves functions, and if it has a
    ``width``, they stay laws over the last so many entries of a state. With several ``terms``, a state
    ends in the order of a term, and the tick multiplies by a matrix of power series.
    """

    move: Operator
    states: int
    forward: bool = False
    width: int | None = 1
    terms: int = 1

    def columns(self, values: Array) -> Array:
        """An array in the form that ``move`` takes."""
        return values.reshape(-1, self.states).T if self.forward else values.reshape(self.states, -1)

    def shaped(self, columns: Array, like: Array) -> Array:
        """The inverse of `columns`."""
        return (columns.T if self.forward else columns).reshape(*like.shape)

    def __call__(self, values: Array) -> Array:
        return self.shaped(self.move(self.columns(values)), values)

    def normalized(self, matrix: Array) -> Array:
        """A stochastic matrix of this chain, with its sums put back to 1. Each squaring would double their errors."""
        if self.width is None or isinstance(matrix, Limbs):
            return matrix
        groups = self.states // self.width
        blocks = matrix.reshape(groups, self.width, groups, self.width)
        sums = blocks.sum(axis=0 if self.forward else (1, 2), keepdims=True)
        return (blocks / sums).reshape(matrix.shape)
