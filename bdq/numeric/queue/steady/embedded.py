"""The chain of (level, mode, phase) at the starts of services and vacations. It serves for any laws.

With a limit on services, the *mode* counts those so far, and the last mode is the vacation.
"""

import math
from collections.abc import Callable

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, ldexp, scalar
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS, SAFE, SAFE_BITS
from bdq.core.shared import Shared
from bdq.laws.distributions import Law
from bdq.laws.levels import Levels, Staircase
from bdq.laws.occupancy import Occupancy
from bdq.markov.state_reduction import by_levels
from bdq.numeric.queue.pure_birth import PureBirth
from bdq.numeric.queue.steady.kernels import Kernel
from bdq.numeric.queue.steady.measures import Weights

RowAt = Callable[[int], Array]


class OutOfRange(Exception):
    """Machine numbers cannot hold this queue."""


def _assembled(served: Array | None, rested: Array | None, changes: Array, zeros: Callable[..., Array]) -> Array:
    """The probabilities from the (mode, phase) of a level to those of all levels from the one below on, side by side.

    ``served`` and ``rested`` say where a service and a vacation end, and ``changes`` what the next mode is.
    At level 0 there is no service.
    """
    modes = len(changes)
    if served is not None and modes == 1:
        return served.reshape(len(served), -1)
    assert rested is not None
    m = len(rested)
    served_levels = 0 if served is None else served.shape[1]
    rested_levels = rested.shape[1] + 1
    row = zeros(modes, m, max(served_levels, rested_levels), modes, m)
    for mode, next_mode in zip(*np.nonzero(changes), strict=True):
        share = changes[mode, next_mode : next_mode + 1]
        if mode == modes - 1:
            resting_modes = slice(None) if served is None else mode
            row[resting_modes, :, 1:rested_levels, next_mode] = rested * share
        elif served is not None:
            row[mode, :, :served_levels, next_mode] = served * share
    return row.reshape(modes * m, -1)


def _has_deep_valley(exponents: np.ndarray) -> bool:
    """Whether the weights fall to where they may have felt underflow, and then rise again."""
    has_fallen = np.maximum.accumulate(exponents) - exponents > SAFE_BITS
    will_rise = np.maximum.accumulate(exponents[::-1])[::-1] - exponents > 30
    return bool((has_fallen & will_rise).any())


class EmbeddedChain:
    """Call `solve` at the precision of ``numbers``.

    It then sets ``weights``, the stationary weights by level, and ``span``, the number of levels that hold any.
    """

    def __init__(self, layout: Levels, numbers: Numbers, shared: Shared) -> None:
        self.layout = layout
        self.numbers = numbers
        self.births = PureBirth(layout, layout.capacity)
        self.service = Kernel(self.births, layout.service, 1, layout.last, numbers, shared)
        self.changes = numbers.array(values_of(layout.mode_changes()))
        self.has_underflowed = False  # Whether a step down is so unlikely that it may have.
        self.vacation = None
        if layout.vacation is not None:
            resting = PureBirth(layout, layout.capacity - 1)
            last_start = layout.last if layout.is_limited else 0
            self.vacation = Kernel(resting, layout.vacation, 0, last_start, numbers, shared)

    def _off_row(self, level: int) -> Array:
        """The kernel's row of a vacation. An idle server is looked at after each tick of the uniformizing clock."""
        if self.vacation is not None:
            return self.vacation.row(level)
        m = self.layout.phases
        steps = self.births.steps(0, self.births.rate)
        row = self.numbers.zeros(2, m, max(steps) + 1, m)
        for step, matrix in steps.items():
            row[0, :, step] = self.numbers.array(matrix)
        row[1, :, 0] = self.numbers.eye(m)
        return row

    def row(self, level: int) -> Array:
        """The transition probabilities from this level to those from the one below on."""
        served = self.service.row(level)[0] if level else None
        rested = self._off_row(level)[0] if self.layout.is_limited or not level else None
        if served is not None and not self.numbers.is_deep and served[:, 0].max() < SAFE:
            self.has_underflowed = True
        return _assembled(served, rested, self.changes, self.numbers.zeros)

    def _stationary(self, row_at: RowAt, last: int) -> tuple[Array, np.ndarray]:
        """The stationary weights by level, each with a binary exponent, by state reduction."""
        numbers = self.numbers
        size = self.layout.modes * self.layout.phases
        vector, links = by_levels(row_at, last, size, numbers.zeros)
        weights = numbers.zeros(len(links) + 1, size)
        exponents = np.zeros(len(links) + 1, np.int64)
        exponent = 0
        for level in range(len(links), -1, -1):
            if not numbers.is_deep:
                _, shift = math.frexp(vector.max())
                vector = numbers.scaled(vector, -shift)
                exponent += shift
            weights[level] = vector
            exponents[level] = exponent
            if level:
                vector = vector @ links[level - 1]
        return weights, exponents

    def solve(self, row_at: RowAt | None = None, last: int | None = None) -> Occupancy:
        """The occupancy. An unlimited queue passes the rows of its chain censored to the levels up to ``last``."""
        layout, numbers = self.layout, self.numbers
        with np.errstate(over="ignore", invalid="ignore"):
            weights, exponents = self._stationary(row_at or self.row, layout.last if last is None else last)
        if not numbers.is_deep:
            if not weights.max() < math.inf:
                raise OutOfRange
            if not layout.is_homogeneous and (self.has_underflowed or _has_deep_valley(exponents)):
                raise OutOfRange
        self.weights = weights
        self.span = int((exponents > exponents.max() - NEGLIGIBLE_BITS).sum())

        by_mode = weights.reshape(len(weights), layout.modes, -1)
        served = by_mode[:, : max(layout.modes - 1, 1)].sum(axis=1)
        served[0] = served[0] * 0
        rested = by_mode[:, -1].copy() if layout.is_limited else served * 0
        rested[0] = by_mode[0].sum(axis=0)
        service_starts = self._under_one_scale(served, exponents)
        off_starts = self._under_one_scale(rested, exponents)

        ends, busy = self._ends_and_times(service_starts, self.service.row, self._means(layout.service))
        one_tick = Weights(numbers.array([1]), 1 / self.births.rate)
        off_means = self._means(layout.vacation) if layout.vacation else one_tick
        returns, off = self._ends_and_times(off_starts, self._off_row, off_means)
        departures = Weights(np.roll(ends.values, -1, axis=0), ends.scale)
        return Occupancy(busy, off, departures, returns, (service_starts, off_starts), self.has_underflowed)

    def _under_one_scale(self, values: Array, exponents: np.ndarray) -> Weights:
        """The weights of levels that each have their own binary exponent."""
        numbers = self.numbers
        if numbers.is_deep or not values.any():
            return Weights(values, mpfr(1))
        magnitudes = exponents + numbers.exponents(values.max(axis=1))
        largest = int(magnitudes[(values != 0).any(axis=1)].max())
        shifts = np.clip(exponents - largest, -20_000, 20_000).astype(np.int32)
        return Weights(numbers.flushed(numbers.scaled(values, shifts[:, None])), ldexp(1, largest))

    def _means(self, laws: Staircase[Law]) -> Weights:
        """The mean time of the task at each level."""
        means = [value_of(law._moment(1)) for law in laws.parts]
        unit = min((mean for mean in means if mean), default=mpfr(1))
        if not self.numbers.is_deep and gmpy2.log2(max(means) / unit + 1) > 200:
            raise OutOfRange
        return Weights(self.numbers.array([mean / unit for mean in means])[laws.index], unit)

    def _ends_and_times(self, starts: Weights, row_at: RowAt, means: Weights) -> tuple[Weights, Weights]:
        """The flow of ends, and the time, that these starts lead to."""
        m = self.layout.phases
        totals = self.numbers.zeros(2, (self.layout.top + 1) * m)
        factors = self.numbers.zeros(2, 1, m)
        for level in np.flatnonzero(starts.values.any(axis=1)).tolist():
            factors[0] = starts.values[level]
            factors[1] = starts.values[level] * means.values[level]
            from_level = (factors @ row_at(level).reshape(2, m, -1))[:, 0]
            totals[:, level * m : level * m + from_level.shape[1]] += from_level
        ends, times = self.numbers.flushed(totals).reshape(2, -1, m)
        return Weights(ends, starts.scale), Weights(times, starts.scale * scalar(means.scale))
