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

_MAX_KEPT_ENTRIES = 30_000_000  # For the second pass. Beyond that, rows are worked out again.
_MAX_CHUNK_ENTRIES = 2_000_000
_LAWS_AT_ONCE = 48


class Chunk(NamedTuple):
    """The rows for the starts from ``low`` to before ``high``, and how many entries they hold."""

    low: int
    high: int
    row: Callable[[int], Array]
    size: int


class _StageArrays(NamedTuple):
    """For each of several phase-type laws: alpha, S, the exit rates and the mean, in units of 1/Λ."""

    alpha: Array
    S: Array
    exits: Array
    means: Array


def stages(law: Law) -> int | None:
    """The order of a law that is given as phase-type. A plain Gamma always takes the general route."""
    return None if type(law) is Gamma else order_of(law)


def _trimmed(row: Array) -> Array:
    """The row without the highest levels, where it is 0."""
    used = np.flatnonzero(row.any(axis=(0, 1, 3)))
    return row[:, :, : used[-1] + 1 if len(used) else 1]


class Kernel:
    """The rows for starts from ``first`` to ``last``, worked out a `Chunk` at a time by the cheapest of three ways."""

    def __init__(
        self, births: PureBirth, laws: Staircase[Law], first: int, last: int, numbers: Numbers, shared: Shared
    ) -> None:
        self.births = births
        self.laws = laws
        self.last = last
        self.numbers = numbers
        self.shared = shared
        self.phases = births.phases
        self._chunks: tuple[Chunk, ...] = ()

        orders = [stages(law) or 10**6 for law in laws.parts]
        starts = last - first + 1
        is_shifted = len(births.processes) == 1 and starts > 2 * births.batch + 1 and births.places > births.batch
        is_small = max(orders) * self.phases <= (24 if numbers.is_big else 64)
        if is_small and (not is_shifted or len(orders) > 8 or starts < 100):
            self._chunk_from = self._by_stages
        elif is_shifted:
            self._chunk_from = self._backward
        else:
            self._chunk_from = self._forward

    def row(self, level: int) -> Array:
        for chunk in reversed(self._chunks):
            if chunk.low <= level < chunk.high:
                return chunk.row(level)
        if sum(chunk.size for chunk in self._chunks) > _MAX_KEPT_ENTRIES:
            self._chunks = ()
        chunk = self._chunk_from(level)
        self._chunks = (*self._chunks, chunk)
        return chunk.row(level)

    def _chunk_end(self, low: int, most_starts: int) -> int:
        row_entries = min(self.births.top - low + 1, 8000) * self.phases**2
        starts = max(1, min(most_starts, _MAX_CHUNK_ENTRIES // row_entries))
        return min(self.last + 1, low + starts)

    def _forward(self, low: int) -> Chunk:
        """By uniformization forward in time from a few starts together, each with its own law."""
        births, numbers, m = self.births, self.numbers, self.phases
        high = self._chunk_end(low, min(3 * low + 4, 32))
        starts = high - low
        levels = births.top - low + 1
        tick = births.tick(numbers, low, births.top, forward=True)
        drift = births.recurrent(numbers, low, births.top).forward_drift
        start = numbers.zeros(starts * m, levels * m)
        np.fill_diagonal(start, numbers.cast(1))
        laws = [self.laws[level] for level in range(low, high)]
        averages = mix(tick, drift, start.reshape(starts, -1), laws, births.uniformization_rate(low), numbers)
        averages = averages.reshape(starts, 2, m, levels, m)
        rows = [_trimmed(averages[k, :, :, k:]) for k in range(starts)]
        return Chunk(low, high, lambda level: rows[level - low], averages.size)

    def _backward(self, low: int) -> Chunk:
        """By uniformization backward in time, where the arrivals are the same at every level.

        Rows are then shifts of each other until they near the top. So only the columns of the last level that is
        free of the top, and of those above it, are needed.
        """
        births, law_codes = self.births, self.laws.index
        changes = low + 1 + np.flatnonzero(np.diff(law_codes[low : self.last + 1]))
        high = int(changes[_LAWS_AT_ONCE - 1]) if len(changes) >= _LAWS_AT_ONCE else self.last + 1
        codes = sorted({int(law_codes[low]), *law_codes[changes[: _LAWS_AT_ONCE - 1]].tolist()})
        last_free = births.places - births.batch
        columns_by_law = self._shared_columns(
            needed=births.top - min(low, last_free) + 1,
            width=births.top - last_free + 1,
            laws=[self.laws.parts[code] for code in codes],
        )
        tables = {}
        for code, columns in zip(codes, columns_by_law, strict=True):
            lowest_used = np.flatnonzero(columns.any(axis=(0, 2, 3, 4)))[0]
            near_top = columns[:, lowest_used:]
            into_last_free = near_top[:, : near_top.shape[1] - births.top + last_free, :, 0]
            free_row = into_last_free[:, ::-1].transpose(0, 2, 1, 3)
            tables[code] = near_top, np.ascontiguousarray(free_row)

        def row(level: int) -> Array:
            near_top, free_row = tables[int(law_codes[level])]
            place = near_top.shape[1] - 1 - (births.top - level)
            if place < 0:
                return free_row
            up_to_last_free = free_row[:, :, : max(0, last_free - level + 1)]
            above = near_top[:, place, :, max(1, level - last_free) :]
            return np.concatenate([up_to_last_free, above], axis=2)

        return Chunk(low, high, row, columns_by_law.size)

    def _shared_columns(self, needed: int, width: int, laws: list[Law]) -> Array:
        """`_columns` for at least ``needed`` levels, or for all from which machine numbers are not yet 0."""
        births = self.births
        key = births.processes[0], births.admission, width, *laws, self.numbers
        least = needed if self.numbers.is_deep else min(needed, 1024 + 4 * births.batch)
        columns = self.shared.get_or_make(key, lambda: self._columns(least, width, laws))
        while columns.shape[2] < needed and columns[:, :, : births.batch].any():
            # A sweep over the buffer gets ever more in advance.
            levels = max(least, min(2 * columns.shape[2], needed + 4000))
            columns = self._columns(levels, width, laws)
            self.shared[key] = columns
        return columns

    def _columns(self, levels: int, width: int, laws: list[Law]) -> Array:
        """For each law, both halves of a row from each of the highest ``levels`` levels to the highest ``width``."""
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

        averages = mix(tick, drift, start.reshape(1, -1), laws, births.rate, numbers)
        averages = averages.reshape(len(laws), 2, *start.shape)[..., :-1]
        return averages.reshape(len(laws), 2, levels, m, width, m)

    def _by_stages(self, low: int) -> Chunk:
        """For phase-type laws, from the mean time in each (level, stage, phase)."""
        numbers, m = self.numbers, self.phases
        high = self._chunk_end(low, 512)
        laws = self._stage_arrays(low, high)
        times_by_gain = self._times_in_stages(low, laws)
        # A time in a stage ends the task at its exit rate, and is a share of the mean.
        factors = np.stack([laws.exits, laws.exits * 0 + 1 / laws.means[:, None]], axis=1)[:, None]
        table = numbers.zeros(high - low, 2, m, len(times_by_gain), m)
        for gain, times in enumerate(times_by_gain):
            table[: len(times), :, :, gain] = (factors[: len(times)] @ times).transpose(0, 2, 1, 3)
        table = numbers.flushed(table)
        top = self.births.top
        return Chunk(low, high, lambda level: table[level - low, :, :, : top - level + 1], table.size)

    def _times_in_stages(self, low: int, laws: _StageArrays) -> list[Array]:
        """By levels gained, the mean times by (start, first phase, stage, phase). Each follows from the lower ones."""
        births, numbers, m = self.births, self.numbers, self.phases
        starts, order = laws.alpha.shape
        first_kind = births.kind_of[low]
        kind_of = births.kind_of[low:] - first_kind
        steps = sorted({step for bands in births.bands for step in bands})
        bands = numbers.zeros(kind_of[-1] + 1, len(steps), m, m)
        filled_kinds = 0
        # For each start, the fundamental matrix of the kind of level that it has reached.
        fundamentals = numbers.zeros(starts, order * m, order * m)
        solved_kinds = np.full(starts, -1)
        inflows = {0: (laws.alpha[:, None, :, None] * numbers.eye(m)[:, None]).reshape(starts, m * order, m)}

        times_by_gain: list[Array] = []
        while inflows and len(times_by_gain) < len(kind_of):
            gain = len(times_by_gain)
            kinds = kind_of[gain : gain + starts]
            count = len(kinds)  # The higher starts have reached the top.
            for kind in range(filled_kinds, kinds[-1] + 1):
                for step, band in births.bands[kind + first_kind].items():
                    bands[kind, steps.index(step)] = numbers.array(band / births.rate)
            filled_kinds = kinds[-1] + 1
            changed = np.flatnonzero(kinds != solved_kinds[:count])
            if len(changed):
                solved_kinds[changed] = kinds[changed]
                fundamentals[changed] = self._fundamentals(laws.S[changed], laws.exits[changed], bands[kinds[changed]])

            inflow = inflows.pop(gain)[:count] if gain in inflows else numbers.zeros(count, m * order, m)
            times = numbers.flushed(inflow.reshape(count, m, -1) @ fundamentals[:count])
            times_by_gain.append(times.reshape(count, m, order, m))
            if not times.any():
                continue
            for place, step in enumerate(steps[1:], 1):
                flow = times.reshape(count, -1, m) @ bands[kinds, place]
                target = gain + step
                inflows[target] = inflows[target][:count] + flow if target in inflows else flow
        return times_by_gain

    def _fundamentals(self, S: Array, exits: Array, bands: Array) -> Array:
        """For each law and its bands, the mean times in each (stage, phase) until the task ends or the level rises."""
        numbers, m = self.numbers, self.phases
        count, order = exits.shape
        stage_moves = S[:, :, None, :, None] * numbers.eye(m)[:, None]
        phase_moves = bands[:, 0, None, :, None] * numbers.eye(order)[:, None, :, None]
        rates = (stage_moves + phase_moves).reshape(count, order * m, -1)
        leaving = exits[:, :, None] + bands[:, 1:].sum(axis=(1, 3))[:, None]
        return fundamental_matrix(rates.transpose(1, 2, 0), leaving.reshape(count, -1).T).transpose(2, 0, 1)

    def _stage_arrays(self, low: int, high: int) -> _StageArrays:
        """The laws of these starts, padded to one order."""
        codes, code_of_start = np.unique(self.laws.index[low:high], return_inverse=True)
        laws = [self.laws.parts[code] for code in codes]
        order = max(stages(law) or 0 for law in laws)
        rate = self.births.rate
        alpha = np.full((len(laws), order), mpfr(0))
        S = np.full((len(laws), order, order), mpfr(0))
        exits = np.full((len(laws), order), mpfr(1))
        for k, law in enumerate(laws):
            law_alpha, law_S, law_exits = map(values_of, stage_parts(law))
            size = len(law_alpha)
            alpha[k, :size] = law_alpha
            S[k, :size, :size] = law_S / rate
            exits[k, :size] = law_exits / rate
        means = [value_of(law._moment(1)) * rate for law in laws]
        return _StageArrays(*(self.numbers.array(values)[code_of_start] for values in (alpha, S, exits, means)))
