"""The chain of (level, mode, phase) at the starts of services and vacations, for any laws.

It steps down one level at a time. Levels are removed from the bottom: with the levels below n
gone, x_n = x_(n+1) · Down · N_n, where N_n counts the visits to level n before the chain passes it.
"""

import math
from collections.abc import Callable

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.core.progress import progress
from bdq.core.shared import Shared
from bdq.laws.distributions import Law
from bdq.matrix.births import Births
from bdq.matrix.blocks import Closed, inverse, stationary, value_of, values_of
from bdq.matrix.kernels import Kernel
from bdq.matrix.layout import Layout, Staircase
from bdq.matrix.occupancy import Occupancy, Weights
from bdq.numeric.arrays import Array, Numbers, ldexp, scalar

_DEEP = 900  # Bits below which what underflowed in a kernel might have mattered.


class OutOfRange(Exception):
    """Machine numbers cannot hold this queue."""


class Embedded:
    """Call `solve` at the precision of ``numbers``."""

    def __init__(self, layout: Layout, numbers: Numbers, shared: Shared) -> None:
        self.layout, self.numbers = layout, numbers
        self.births = Births(layout, layout.capacity)
        self.service = Kernel(self.births, layout.service, 1, layout.last, numbers, shared)
        self.changes = numbers.array(values_of(layout.mode_changes()))
        self.vacation = None
        if layout.vacation is not None:
            resting = Births(layout, layout.capacity - 1)
            self.vacation = Kernel(resting, layout.vacation, 0, layout.last * layout.is_limited, numbers, shared)

    def _off_row(self, level: int) -> Array:
        """An idle server is looked at after each tick of the uniformizing clock."""
        if self.vacation is not None:
            return self.vacation.row(level)
        steps, m = self.births.steps[0], self.layout.phases
        row = self.numbers.zeros(2, m, max(steps) + 1, m)
        for step, matrix in steps.items():
            row[0, :, step] = self.numbers.array(matrix)
        row[1, :, 0] = self.numbers.eye(m)
        return row

    def row(self, level: int) -> Array:
        """From the states of a level to those of all levels from the one below on, side by side."""
        modes, m = self.layout.modes, self.layout.phases
        if level and modes == 1:
            return self.service.row(level)[0].reshape(m, -1)
        served = self.service.row(level)[0] if level else self.numbers.zeros(m, 1, m)
        rested = self._off_row(level)[0]
        row = self.numbers.zeros(modes, m, max(served.shape[1], rested.shape[1] + 1), modes, m)
        for mode, after in zip(*np.nonzero(self.changes), strict=True):
            if mode == modes - 1:
                rows = mode if level else slice(None)
                row[rows, :, 1 : rested.shape[1] + 1, after] = rested * self.changes[mode, after]
            elif level:
                row[mode, :, : served.shape[1], after] = served * self.changes[mode, after]
        return row.reshape(modes * m, -1)

    def _starts(self, row_at: Callable[[int], Array], last: int) -> tuple[Array, np.ndarray, bool]:
        """The stationary weights by level, each with a binary exponent, and whether a step down is faint."""
        numbers, size = self.numbers, self.layout.modes * self.layout.phases
        links, row, faint = [], row_at(0)[:, size:], False
        for level in progress(range(last + 1), last + 1, "level"):
            local, onward = row[:, :size], row[:, size : (last - level + 1) * size]
            exits = onward.sum(axis=1) if onward.size else numbers.zeros(size)
            try:
                visits = inverse(local, exits)
            except Closed:
                break
            above = row_at(level + 1)
            faint = faint or (not numbers.is_big and above[:, :size].max() < 2.0**-_DEEP)
            links.append(above[:, :size] @ visits)
            row, own = links[-1] @ onward, above[:, size:]
            if own.shape[1] > row.shape[1]:
                row, own = own.copy(), row
            row[:, : own.shape[1]] += own
        weights, exponents = numbers.zeros(len(links) + 1, size), np.zeros(len(links) + 1, np.int64)
        vector, exponent = stationary(local, exits), 0
        for level in range(len(links), -1, -1):
            if not numbers.is_big:
                shift = math.frexp(vector.max())[1]
                vector, exponent = np.ldexp(vector, -shift), exponent + shift
            weights[level], exponents[level] = vector, exponent
            vector = vector @ links[level - 1] if level else vector
        return weights, exponents, faint

    def solve(self, row_at: Callable[[int], Array] | None = None, last: int | None = None) -> Occupancy:
        """The occupancy. An unlimited queue passes the rows of its chain censored to the levels up to ``last``."""
        layout, numbers = self.layout, self.numbers
        with np.errstate(over="ignore", invalid="ignore"):
            weights, exponents, faint = self._starts(row_at or self.row, layout.last if last is None else last)
        if not numbers.is_big:
            dip = np.maximum.accumulate(exponents) - exponents > _DEEP
            rise = np.maximum.accumulate(exponents[::-1])[::-1] - exponents > 30
            if not np.isfinite(weights).all() or (not layout.is_homogeneous and (faint or (dip & rise).any())):
                raise OutOfRange
        self.span = int((exponents > exponents.max() - 1100).sum())
        by_mode = weights.reshape(len(weights), layout.modes, -1)
        served = by_mode[:, : max(layout.modes - 1, 1)].sum(axis=1)
        rested = by_mode[:, -1].copy() if layout.is_limited else served * 0
        served[0], rested[0] = served[0] * 0, by_mode[0].sum(axis=0)
        starts = self._common(served, exponents), self._common(rested, exponents)
        ends, busy = self._spread(starts[0], self.service.row, self._means(layout.service))
        means = self._means(layout.vacation) if layout.vacation else Weights(numbers.array([1]), 1 / self.births.rate)
        returns, off = self._spread(starts[1], self._off_row, means)
        departures = Weights(np.roll(ends.values, -1, axis=0), ends.scale)
        return Occupancy(busy, off, departures, returns, starts, faint)

    def _common(self, values: Array, exponents: np.ndarray) -> Weights:
        """The weights under one scale."""
        if self.numbers.is_big or not values.any():
            return Weights(values, mpfr(1))
        top = int((exponents + np.frexp(values.max(axis=1))[1])[values.any(axis=1)].max())
        shifts = np.clip(exponents - top, -20_000, 20_000).astype(np.int32)
        return Weights(self.numbers.flushed(np.ldexp(values, shifts[:, None])), ldexp(1, top))

    def _means(self, laws: Staircase[Law]) -> Weights:
        means = [value_of(law._moment(1)) for law in laws.parts]
        unit = min((x for x in means if x), default=mpfr(1))
        if not self.numbers.is_big and gmpy2.log2(max(means) / unit + 1) > 200:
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
