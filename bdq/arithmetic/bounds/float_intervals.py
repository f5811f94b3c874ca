"""Interval arithmetic on arrays of floats. An end that is NaN says that the value may not exist."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bdq.arithmetic.evaluation.floats import LIBRARY, Bounded, erf
from bdq.arithmetic.numbers.arrays import Array
from bdq.arithmetic.numbers.intervals import Unbounded
from bdq.arithmetic.numbers.underflow import SAFE_FACTOR

# Functions that neither fall nor underflow, by their names in MPFR, each with a bound on its size.
_RISING: dict[str, tuple[Callable[[Array], Array], float]] = {
    "tanh": (np.tanh, 1),
    "erf": (erf, 1),
    "atan": (np.arctan, 2),
    "sinh": (np.sinh, np.inf),
    "cosh": (np.cosh, np.inf),  # From 0 on.
    "log": (np.log, np.inf),
    "rint_floor": (np.floor, np.inf),
    "rint_ceil": (np.ceil, np.inf),
}


def _below(end: Array) -> Array:
    """A lower bound on a rounded number: 0, -∞, or so far inside the range of floats that no product leaves it."""
    end = np.minimum(end, 1 / SAFE_FACTOR)
    end = end - 2 * LIBRARY * abs(end)
    end = np.where(end < -1 / SAFE_FACTOR, -np.inf, end)
    return np.where(abs(end) < SAFE_FACTOR, -SAFE_FACTOR * (end < 0), end)


def _product_of_ends(x: Array, y: Array) -> Array:
    is_zero_times_infinity = ((x == 0) & np.isinf(y)) | (np.isinf(x) & (y == 0))
    return np.where(is_zero_times_infinity, 0, x * y)


@dataclass(frozen=True, slots=True)
class Intervals:
    """An infinite end is never attained, so 0 times it is 0. Use them with numpy's floating-point warnings off."""

    low: Array
    high: Array

    @staticmethod
    def around(low: Array, high: Array) -> "Intervals":
        """From ends that have been rounded, but have the right signs."""
        is_void = np.isnan(low) | np.isnan(high)
        low = np.where(is_void, np.nan, low)
        high = np.where(is_void, np.nan, high)
        return Intervals(_below(low), 0 - _below(-high))

    @staticmethod
    def of(x: Bounded) -> "Intervals":
        """From values with bounds on their errors."""
        error = np.where(np.isfinite(x.error), 2 * x.error, np.nan)
        wide = Intervals.around(x.value - error, x.value + error)
        return Intervals(np.where(error == 0, x.value, wide.low), np.where(error == 0, x.value, wide.high))

    def __add__(self, other: "Intervals") -> "Intervals":
        return Intervals.around(self.low + other.low, self.high + other.high)

    def __neg__(self) -> "Intervals":
        return Intervals(0 - self.high, 0 - self.low)

    def __abs__(self) -> "Intervals":
        return Intervals(np.maximum(np.maximum(self.low, -self.high), 0), np.maximum(self.high, -self.low))

    def __mul__(self, other: "Intervals") -> "Intervals":
        ends = [_product_of_ends(x, y) for x in (self.low, self.high) for y in (other.low, other.high)]
        return Intervals.around(reduce(np.minimum, ends), reduce(np.maximum, ends))

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def minimum(self, other: "Intervals") -> "Intervals":
        return Intervals(np.minimum(self.low, other.low), np.minimum(self.high, other.high))

    def maximum(self, other: "Intervals") -> "Intervals":
        return Intervals(np.maximum(self.low, other.low), np.maximum(self.high, other.high))

    def rising(self, name: str) -> "Intervals":
        """The values of the function of this name, which must not fall on these intervals."""
        if name not in _RISING:
            raise Unbounded
        function, size = _RISING[name]
        values = Intervals.around(function(self.low), function(self.high))
        return Intervals(np.maximum(values.low, -size), np.minimum(values.high, size))

    def exp(self) -> "Intervals":
        return Intervals.around(np.exp(self.low), np.maximum(np.exp(self.high), SAFE_FACTOR))

    def log(self) -> "Intervals":
        return Intervals(np.where(self.low > 0, self.low, np.nan), self.high).rising("log")

    def power(self, exponent: "Intervals") -> "Intervals":
        """A power of a base that is positive, or else not negative under a positive exponent."""
        exists = (self.low > 0) | ((self.low == 0) & (exponent.low > 0))
        base = Intervals(np.where(exists, self.low, np.nan), np.maximum(self.high, SAFE_FACTOR))
        return (base.rising("log") * exponent).exp()

    def remainder(self, modulus: "Intervals") -> "Intervals":
        """The remainder of a division by a positive modulus."""
        return self._where_defined(np.where(modulus.low > 0, 0, np.nan), modulus.high)

    def wave(self, name: str) -> "Intervals":
        """The sine or the cosine."""
        return self._where_defined(-1.0, 1.0)

    def _where_defined(self, low: Array, high: Array) -> "Intervals":
        """These ends at the points where this value exists, and NaN at the others."""
        is_void = np.isnan(self.low) | np.isnan(self.high)
        return Intervals(np.where(is_void, np.nan, low), np.where(is_void, np.nan, high))
