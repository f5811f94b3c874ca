"""Where one service or vacation leads, from each level at which it may start.

A row has the shape (2, phase at the start, levels gained, phase). Its first half is the law at the
end of the activity, and its second half the share of the activity's time spent in each state.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Array, Numbers
from bdq.core.shared import Shared
from bdq.laws.distributions import Gamma, Law
from bdq.laws.levels import Staircase
from bdq.laws.phases import order_of, stage_parts
from bdq.markov.gth import fundamental_matrix
from bdq.numeric.laws.mixing import mix
from bdq.numeric.queue.pure_birth import PureBirth

Rows = Callable[[int], Array]

_KEPT = 30_000_000  # Entries kept for the second pass. Beyond that, rows are worked out again.
_LAWS_AT_ONCE = 48


class Chunk(NamedTuple):
    """The rows for the starts from ``low`` to before ``high``, and how many entries they hold."""

    low: int
    high: int
    rows: Rows
    size: int


def stages(law: Law) -> int | None:
    """The order of a law that is given as phase-type. A plain Gamma always takes the general route."""
    return None if type(law) is Gamma else order_of(law)


def _trimmed(row: Array) -> Array:
    used = np.flatnonzero(row.any(axis=(0, 1, 3)))
    return row[:, :, : used[-1] + 1 if len(used) else 1]


class Kernel:
    """The rows for starts from ``first`` to ``last``, worked out some at a time."""

    def __init__(
        self, births: PureBirth, laws: Staircase[Law], first: int, last: int, numbers: Numbers, shared: Shared
    ) -> None:
        self.births, self.laws, self.last = births, laws, last
        self.numbers, self.shared, self.phases = numbers, shared, births.phases
        self._chunks: tuple[Chunk, ...] = ()
        orders = [stages(law) or 10**6 for law in laws.parts]
        starts = last - first + 1
        is_shifted = len(births.processes) == 1 and starts > 2 * births.batch + 1 and births.places > births.batch
        is_small = max(orders) * self.phases <= (24 if numbers.is_big else 64)
        if is_small and (not is_shifted or len(orders) > 8 or starts < 100):
            self._method = self._by_stages
        else:
            self._method = self._backward if is_shifted else self._forward

    def row(self, level: int) -> Array:
        for chunk in reversed(self._chunks):
            if chunk.low <= level < chunk.high:
                return chunk.rows(level)
        if sum(chunk.size for chunk in self._chunks) > _KEPT:
            self._chunks = ()
        chunk = Chunk(level, *self._method(level))
        self._chunks = (*self._chunks, chunk)
        return chunk.rows(level)

    def _chunk_end(self, low: int, most: int) -> int:
        return min(
            self.last + 1, low + max(1, min(most, 2_000_000 // (min(self.births.top - low + 1, 8000) * self.phases**2)))
        )

    def _forward(self, low: int) -> tuple[int, Rows, int]:
        """Follow a few starts together, each with its own law."""
        high, m, numbers = self._chunk_end(low, min(3 * low + 4, 32)), self.phases, self.numbers
        starts, levels = high - low, self.births.top - low + 1
        tick = self.births.tick(numbers, low, self.births.top, forward=True)
        start = numbers.zeros(starts * m, levels * m)
        np.fill_diagonal(start, numbers.cast(1))
        laws = [self.laws[level] for level in range(low, high)]
        drift = self.births.recurrent(numbers, low, self.births.top).forward_drift
        found = mix(tick, drift, start.reshape(starts, -1), laws, self.births.uniformization_rate(low), numbers)
        found = found.reshape(starts, 2, m, levels, m)
        rows = [_trimmed(found[k, :, :, k:]) for k in range(starts)]
        return high, lambda level: rows[level - low], found.size

    def _backward(self, low: int) -> tuple[int, Rows, int]:
        """With the same arrivals at every level, rows are shifts of each other until they near the top.

        So only the columns of the last level that is free of the top, and of those above it, are needed.
        """
        births, index = self.births, self.laws.index
        changes = np.flatnonzero(np.diff(index[low : self.last + 1]))
        high = low + 1 + int(changes[_LAWS_AT_ONCE - 1]) if len(changes) >= _LAWS_AT_ONCE else self.last + 1
        codes = sorted({int(index[low]), *index[low + 1 + changes[: _LAWS_AT_ONCE - 1]].tolist()})
        laws, free = [self.laws.parts[code] for code in codes], births.places - births.batch
        found = self._shared_columns(births.top - min(low, free) + 1, births.top - free + 1, laws)
        tables = {}
        for code, columns in zip(codes, found, strict=True):
            used = np.flatnonzero(columns.any(axis=(0, 2, 3, 4)))
            near = columns[:, used[0] :]
            inner = near[:, : near.shape[1] - births.top + free, :, 0][:, ::-1].transpose(0, 2, 1, 3)
            tables[code] = near, np.ascontiguousarray(inner)

        def rows(level: int) -> Array:
            near, inner = tables[int(index[level])]
            place = near.shape[1] - 1 - (births.top - level)
            if place < 0:
                return inner
            edge = near[:, place, :, max(1, level - free) :]
            return np.concatenate([inner[:, :, : max(0, free - level + 1)], edge], axis=2)

        return high, rows, found.size

    def _shared_columns(self, needed: int, width: int, laws: list[Law]) -> Array:
        """`_columns` for at least ``needed`` levels, or for all from which machine numbers are not yet 0."""
        births = self.births
        key = births.processes[0], births.admission, width, *laws, self.numbers
        least = needed if self.numbers.is_deep else min(needed, 1024 + 4 * births.batch)
        columns = self.shared.get_or_make(key, lambda: self._columns(least, width, laws))
        while columns.shape[2] < needed and columns[:, :, : births.batch].any():
            # A sweep over the buffer gets ever more in advance.
            columns = self._columns(max(least, min(2 * columns.shape[2], needed + 4000)), width, laws)
            self.shared[key] = columns
        return columns

    def _columns(self, levels: int, width: int, laws: list[Law]) -> Array:
        """From each of the highest ``levels`` levels to each of the highest ``width``."""
        m, numbers = self.phases, self.numbers
        births = self.births.highest(levels)
        tick = births.tick(numbers, 0, levels - 1, forward=False)
        targets = births.recurrent(numbers, levels - width, levels - 1)
        # One more column follows the probability of not yet being in a closed class.
        start = numbers.zeros(levels * m, width * m + 1)
        start[-width * m :, :-1] = numbers.eye(width * m)
        start[births.recurrent(numbers, 0, levels - 1).transient.ravel(), -1] = numbers.cast(1)

        def drift(flat: Array) -> Array:
            columns = flat.reshape(start.shape)
            moving = np.repeat(columns[:, -1:, None], width, axis=1)
            bound = targets.drift(columns[:, :-1].reshape(-1, width, m), moving)
            return np.hstack([bound.reshape(levels * m, -1), numbers.zeros(levels * m, 1)]).reshape(1, -1)

        found = mix(tick, drift, start.reshape(1, -1), laws, births.rate, numbers)
        return found.reshape(len(laws), 2, *start.shape)[..., :-1].reshape(len(laws), 2, levels, m, width, m)

    def _by_stages(self, low: int) -> tuple[int, Rows, int]:
        """For phase-type laws, the time in each (stage, phase) of a level follows from the levels below."""
        births, numbers, m = self.births, self.numbers, self.phases
        high = self._chunk_end(low, 512)
        codes, which = np.unique(self.laws.index[low:high], return_inverse=True)
        alpha, S, exits, means = (x[which] for x in self._stage_arrays([self.laws.parts[code] for code in codes]))
        order, sizes = alpha.shape[1], sorted({step for bands in births.bands for step in bands})
        bands = numbers.zeros(births.kind_of[-1] - births.kind_of[low] + 1, len(sizes), m, m)
        kind_of, filled = births.kind_of[low:] - births.kind_of[low], 0
        inverses, current = numbers.zeros(high - low, order * m, order * m), np.full(high - low, -1)
        pending = {0: (alpha[:, None, :, None] * numbers.eye(m)[:, None]).reshape(high - low, m * order, m)}
        found: list[Array] = []
        while pending:
            kinds = kind_of[len(found) : len(found) + high - low]
            count = len(kinds)
            if not count:
                break
            for kind in range(filled, filled := kinds[-1] + 1):
                for step, matrix in births.bands[kind + births.kind_of[low]].items():
                    bands[kind, sizes.index(step)] = numbers.array(matrix / births.rate)
            if len(new := np.flatnonzero(kinds != current[:count])):
                own, current[new] = bands[kinds[new]], kinds[new]
                rates = S[new][:, :, None, :, None] * numbers.eye(m)[:, None]
                rates = rates + own[:, 0, None, :, None] * numbers.eye(order)[:, None, :, None]
                leaving = exits[new][:, :, None] + own[:, 1:].sum(axis=(1, 3))[:, None]
                solved = fundamental_matrix(
                    rates.reshape(len(new), order * m, -1).transpose(1, 2, 0), leaving.reshape(len(new), -1).T
                )
                inverses[new] = solved.transpose(2, 0, 1)
            entering = pending.pop(len(found), None)
            entering = numbers.zeros(count, m * order, m) if entering is None else entering[:count]
            times = numbers.flushed(entering.reshape(count, m, -1) @ inverses[:count])
            for place, step in enumerate(sizes if times.any() else ()):
                if step:
                    onward, target = times.reshape(count, -1, m) @ bands[kinds, place], len(found) + step
                    pending[target] = pending[target][:count] + onward if target in pending else onward
            found.append(times.reshape(count, m, order, m))
        table = numbers.zeros(high - low, 2, m, len(found), m)
        readers = np.stack([exits, exits * 0 + 1 / means[:, None]], axis=1)[:, None]
        for gained, times in enumerate(found):
            table[: len(times), :, :, gained] = (readers[: len(times)] @ times).transpose(0, 2, 1, 3)
        table = numbers.flushed(table)
        return high, lambda level: table[level - low, :, :, : births.top - level + 1], table.size

    def _stage_arrays(self, laws: list[Law]) -> list[Array]:
        """alpha, S, the exit rates and the mean of each law, padded to one order, in units of 1/Λ."""
        order, rate = max(stages(law) or 0 for law in laws), self.births.rate
        alpha, S = np.full((len(laws), order), mpfr(0)), np.full((len(laws), order, order), mpfr(0))
        exits = alpha + 1
        for k, law in enumerate(laws):
            start, matrix, ending = map(values_of, stage_parts(law))
            size = len(start)
            alpha[k, :size], S[k, :size, :size], exits[k, :size] = start, matrix / rate, ending / rate
        return [self.numbers.array(x) for x in (alpha, S, exits, [value_of(law._moment(1)) * rate for law in laws])]
