"""The steady state of a finite queue in numbers, from the weights that a route has found."""

from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Scalar, scalar
from bdq.laws.levels import Levels
from bdq.laws.occupancy import Occupancy, QueueState
from bdq.numeric.queue.pure_birth import PureBirth


class Weights(NamedTuple):
    """Weights by level and phase: ``values`` times ``scale``, which may lie outside the range of floats."""

    values: Array
    scale: Scalar

    def total(self, factors: Array | None = None) -> Scalar:
        """The sum, with a factor for each level."""
        sums = self.values.sum(axis=1)
        if factors is None:
            return scalar(sums.sum()) * self.scale
        if factors.dtype != object and sums.dtype != object:
            return scalar((sums * factors).sum()) * self.scale
        return gmpy2.fsum([scalar(sums[k]) * factors.item(k) for k in np.flatnonzero(sums)]) * self.scale

    def between(self, low: int, high: int | None = None) -> Array:
        """By phase, the scalar sum over the levels from low to before high."""
        part = self.values[low:high]
        return np.array([scalar(column.sum()) * self.scale for column in part.T])


class FiniteMeasures(QueueState):
    """Each measure is a method, to be called at the precision at which this was made."""

    infinity = gmpy2.inf()
    serving: PureBirth
    resting: PureBirth

    def __init__(self, layout: Levels, occupancy: Occupancy) -> None:
        serving = PureBirth(layout, layout.capacity)
        resting = PureBirth(layout, layout.capacity - 1) if layout.vacation else serving
        super().__init__(layout, occupancy, serving, resting, value_of(1 - layout.system.limit._skip))

    def tail(self, level: int) -> Scalar:
        return min(super().tail(level), mpfr(1))

    def power_sum(self, base: Scalar, parity: int | None = None) -> Scalar:
        """Σ p_n base^n, over all n or over those of one parity."""
        powers = [base**level if parity in (None, level % 2) else mpfr(0) for level in range(len(self.levels))]
        return self._mean(np.array(powers))

    def var(self) -> Scalar:
        # About the level nearest to the mean, the square of the mean is at most the variance.
        gaps = self.levels - int(gmpy2.rint(self.Ls()))
        mean_gap = self._mean(np.maximum(gaps, 0)) - self._mean(np.maximum(-gaps, 0))
        return self._mean(gaps**2) - mean_gap**2
