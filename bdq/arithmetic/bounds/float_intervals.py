"""Interval arithmetic on arrays of floats. An end that is NaN says that the value may not exist."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import numpy as np

from bdq.arithmetic.evaluation.floats import LIBRARY, Bounded
from bdq.arithmetic.numbers.arrays import Array
from bdq.arithmetic.numbers.underflow import FAINT


def _below(end: Array) -> Array:
    """A little less, and 0, infinite or so far inside the range of floats that no product of two leaves it."""
    end = np.minimum(end, 1 / FAINT)
    end = end - 2 * LIBRARY * abs(end)
    return np.where(abs(end) < FAINT, -FAINT * (end < 0), np.where(end < -1 / FAINT, -np.inf, end))


@dataclass(frozen=True, slots=True)
class Intervals:
    """An infinite end is never attained, so 0 times it is 0. Use them with numpy's floating-point warnings off."""

    low: Array
    high: Array

    @staticmethod
    def around(low: Array, high: Array) -> "Intervals":
        """From ends that have been rounded, but have the right signs."""
        is_void = np.isnan(low) | np.isnan(high)
        return Intervals(_below(np.where(is_void, np.nan, low)), 0 - _below(np.where(is_void, np.nan, -high)))

    @staticmethod
    def of(x: Bounded) -> "Intervals":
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
        pairs = ((x, y) for x in (self.low, self.high) for y in (other.low, other.high))
        ends = [np.where(((x == 0) & np.isinf(y)) | (np.isinf(x) & (y == 0)), 0, x * y) for x, y in pairs]
        return Intervals.around(reduce(np.minimum, ends), reduce(np.maximum, ends))

    def __or__(self, other: "Intervals") -> "Intervals":
        return Intervals(np.minimum(self.low, other.low), np.maximum(self.high, other.high))

    def rising(self, function: Callable[[Array], Array]) -> "Intervals":
        """A function that does not fall, and does not underflow."""
        return Intervals.around(function(self.low), function(self.high))

    def exp(self) -> "Intervals":
        return Intervals.around(np.exp(self.low), np.maximum(np.exp(self.high), FAINT))

    def log(self) -> "Intervals":
        return Intervals(np.where(self.low > 0, self.low, np.nan), self.high).rising(np.log)

    def within(self, most: float) -> "Intervals":
        """Given that no value is larger than this in size."""
        return Intervals(np.maximum(self.low, -most), np.minimum(self.high, most))

    def power(self, exponent: "Intervals") -> "Intervals":
        """Of a base that is positive, or else not negative under a positive exponent."""
        exists = (self.low > 0) | ((self.low == 0) & (exponent.low > 0))
        logarithm = Intervals(np.where(exists, self.low, np.nan), np.maximum(self.high, FAINT)).rising(np.log)
        return (logarithm * exponent).exp()
