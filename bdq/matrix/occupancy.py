"""What each route finds, and from which every measure is read."""

from dataclasses import dataclass
from typing import NamedTuple

import gmpy2
import numpy as np

from bdq.numeric.arrays import Array, Scalar, scalar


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


@dataclass(frozen=True)
class Occupancy:
    """Times and flows, up to one common factor.

    ``busy`` and ``off`` are the time with and without a service. ``departures`` is the flow of
    completions by the level left behind, and ``returns`` the flow of ends of vacations. ``starts``
    holds the flows of starts of services and of vacations, where the route has them. With ``faint``,
    the time off has underflowed.
    """

    busy: Weights
    off: Weights
    departures: Weights
    returns: Weights
    starts: tuple[Weights, Weights] | None = None
    faint: bool = False
