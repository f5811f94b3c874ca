"""The chain of (level, mode, phase) at the starts of services and vacations. It serves for any laws."""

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


class OutOfRange(Exception):
    """Machine numbers cannot hold this queue."""


def _assembled(served: Array | None, rested: Array | None, changes: Array, zeros: Callable[..., Array]) -> Array:
    """From the (mode, phase) of a level to those of all levels from the one below on, side by side.

    ``served`` and ``rested`` say where a service and a vacation end. At level 0 there is no service.
    """
    modes = len(changes)
    if served is not None and modes == 1:
        return served.reshape(len(served), -1)
    assert rested is not None
    m = len(rested)
    row = zeros(modes, m, max(0 if served is None else served.shape[1], rested.shape[1] + 1), modes, m)
    for mode, after in zip(*np.nonzero(changes), strict=True):
        if mode == modes - 1:
            row[slice(None) if served is None else mode, :, 1 : rested.shape[1] + 1, after] = (
                rested * changes[mode, after : after + 1]
            )
        elif served is not None:
            row[mode, :, : served.shape[1], after] = served * changes[mode, after : after + 1]
    return row.reshape(modes * m, -1)


class EmbeddedChain:
    """Call `solve` at the precision of ``numbers``."""

    def __init__(self, layout: Levels, numbers: Numbers, shared: Shared) -> None:
        self.layout, self.numbers = layout, numbers
        self.births = PureBirth(layout, layout.capacity)
        self.service = Kernel(self.births, layout.service, 1, layout.last, numbers, shared)
        self.changes = numbers.array(values_of(layout.mode_changes()))
        self.vacation = None
        self.faint = False  # Whether a step down is so unlikely that it may have underflowed.
        if layout.vacation is not None:
            resting = PureBirth(layout, layout.capacity - 1)
            self.vacation = Kernel(resting, layout.vacation, 0, layout.last * layout.is_limited, numbers, shared)

    def _off_row(self, level: int) -> Array:
        """An idle server is looked at after each tick of the uniformizing clock."""
        if self.vacation is not None:
            return self.vacation.row(level)
        steps, m = self.births.steps(0, self.births.rate), self.layout.phases
        row = self.numbers.zeros(2, m, max(steps) + 1, m)
        for step, matrix in steps.items():
            row[0, :, step] = self.numbers.array(matrix)
        row[1, :, 0] = self.numbers.eye(m)
        return row

    def row(self, level: int) -> Array:
        served = self.service.row(level)[0] if level else None
        rested = self._off_row(level)[0] if self.layout.is_limited or not level else None
        if served is not None and not self.numbers.is_deep and served[:, 0].max() < SAFE:
            self.faint = True
        return _assembled(served, rested, self.changes, self.numbers.zeros)

    def _starts(self, row_at: Callable[[int], Array], last: int) -> tuple[Array, np.ndarray]:
        """The stationary weights by level, each with a binary exponent."""
        numbers, size = self.numbers, self.layout.modes * self.layout.phases
        (vector, links), exponent = by_levels(row_at, last, size, numbers.zeros), 0
        weights, exponents = numbers.zeros(len(links) + 1, size), np.zeros(len(links) + 1, np.int64)
        for level in range(len(links), -1, -1):
            if not numbers.is_deep:
                shift = math.frexp(vector.max())[1]
                vector, exponent = numbers.scaled(vector, -shift), exponent + shift
            weights[level], exponents[level] = vector, exponent
            vector = vector @ links[level - 1] if level else vector
        return weights, exponents

    def solve(self, row_at: Callable[[int], Array] | None = None, last: int | None = None) -> Occupancy:
        """The occupancy. An unlimited queue passes the rows of its chain censored to the levels up to ``last``."""
        layout, numbers = self.layout, self.numbers
        with np.errstate(over="ignore", invalid="ignore"):
            weights, exponents = self._starts(row_at or self.row, layout.last if last is None else last)
        if not numbers.is_deep:
            dip = np.maximum.accumulate(exponents) - exponents > SAFE_BITS
            rise = np.maximum.accumulate(exponents[::-1])[::-1] - exponents > 30
            if not weights.max() < math.inf or (not layout.is_homogeneous and (self.faint or (dip & rise).any())):
                raise OutOfRange
        self.weights, self.span = weights, int((exponents > exponents.max() - NEGLIGIBLE_BITS).sum())
        by_mode = weights.reshape(len(weights), layout.modes, -1)
        served = by_mode[:, : max(layout.modes - 1, 1)].sum(axis=1)
        rested = by_mode[:, -1].copy() if layout.is_limited else served * 0
        served[0], rested[0] = served[0] * 0, by_mode[0].sum(axis=0)
        starts = self._common(served, exponents), self._common(rested, exponents)
        ends, busy = self._spread(starts[0], self.service.row, self._means(layout.service))
        means = self._means(layout.vacation) if layout.vacation else Weights(numbers.array([1]), 1 / self.births.rate)
        returns, off = self._spread(starts[1], self._off_row, means)
        departures = Weights(np.roll(ends.values, -1, axis=0), ends.scale)
        return Occupancy(busy, off, departures, returns, starts, self.faint)

    def _common(self, values: Array, exponents: np.ndarray) -> Weights:
        """The weights under one scale."""
        if self.numbers.is_deep or not values.any():
            return Weights(values, mpfr(1))
        top = int((exponents + self.numbers.exponents(values.max(axis=1)))[(values != 0).any(axis=1)].max())
        shifts = np.clip(exponents - top, -20_000, 20_000).astype(np.int32)
        return Weights(self.numbers.flushed(self.numbers.scaled(values, shifts[:, None])), ldexp(1, top))

    def _means(self, laws: Staircase[Law]) -> Weights:
        means = [value_of(law._moment(1)) for law in laws.parts]
        unit = min((x for x in means if x), default=mpfr(1))
        if not self.numbers.is_deep and gmpy2.log2(max(means) / unit + 1) > 200:
            raise OutOfRange
        return Weights(self.numbers.array([x / unit for x in means])[laws.index], unit)

    def _spread(self, starts: Weights, row_at: Callable[[int], Array], means: Weights) -> tuple[Weights, Weights]:
        """The flow of ends, and the time, that these starts lead to."""
        m = self.layout.phases
        found = self.numbers.zeros(2, (self.layout.top + 1) * m)
        factors = self.numbers.zeros(2, 1, m)
        for level in np.flatnonzero(starts.values.any(axis=1)).tolist():
            factors[0], factors[1] = starts.values[level], starts.values[level] * means.values[level]
            part = (factors @ row_at(level).reshape(2, m, -1))[:, 0]
            found[:, level * m : level * m + part.shape[1]] += part
        ends, times = self.numbers.flushed(found).reshape(2, -1, m)
        return Weights(ends, starts.scale), Weights(times, starts.scale * scalar(means.scale))
