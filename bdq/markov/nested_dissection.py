"""State reduction of a large sparse chain on a grid, in the order of nested dissection (George, 1973).

The grid is halved again and again. The states along a cut are removed after those on its two sides, so new rates
arise only between the borders of a piece. Each piece is a dense block for `gth`, and pieces of one size go through
numpy together. This is the multifrontal method (Duff and Reid, 1983), and nothing in it is subtracted.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bdq.arithmetic.numbers.arrays import Array, Numbers
from bdq.arithmetic.numbers.balls import Imprecise
from bdq.core.errors import PrecisionError
from bdq.core.progress import progress
from bdq.markov import gth

MAX_SECONDS = 600  # By estimate, so that a refusal is immediate and repeatable.
MAX_BYTES = 8 * 2**30
_LEAF = 3  # Pieces of up to 2 to this power states are not cut further.
_KEY_BITS = 52
_CACHED = 2**16  # The entries of one batch of blocks. More would not stay in the cache.


def _keys(points: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each point, the side that it takes of each cut, as bits. A cut goes across the coordinate with most room."""
    offsets = points - points.min(axis=0)
    left = [int(x).bit_length() for x in offsets.max(axis=0)]
    keys = np.zeros(len(points), np.int64)
    for _ in range(min(sum(left), _KEY_BITS)):
        axis = max((k for k in range(len(left)) if left[k]), key=lambda k: 2 ** left[k] / jumps[k])
        left[axis] -= 1
        keys <<= 1
        keys |= offsets[:, axis] >> left[axis] & 1
    return keys


def _heights(points: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keys, and for each state how many of their last bits its piece spans.

    Of the two ends of a move, one must lie in the highest cut that the move crosses. A hub, such as the target of a
    reset, takes that part for all its moves.
    """
    degrees = np.bincount(sources, minlength=len(points)) + np.bincount(targets, minlength=len(points))
    to_hub, from_hub = degrees[targets] > 2 * degrees[sources] + 8, degrees[sources] > 2 * degrees[targets] + 8
    plain = ~(to_hub | from_hub)
    jumps = np.array([abs(column[sources] - column[targets]).max(initial=1, where=plain) for column in points.T])
    keys = _keys(points, jumps)
    ends = np.where(to_hub | (plain & (keys[targets] > keys[sources])), targets, sources)
    heights = np.full(len(points), _LEAF if len(points) > 16 else _KEY_BITS)
    np.maximum.at(heights, ends, np.frexp((keys[sources] ^ keys[targets]).astype(float))[1].astype(heights.dtype))
    return keys, heights


class _Batch(NamedTuple):
    """Pieces of about one size. By piece, ``inner`` and ``border`` list states, filled up with a dummy state."""

    pieces: np.ndarray
    inner: np.ndarray
    border: np.ndarray


class Dissection:
    """The order of elimination. Inside, states are numbered in that order, and so are the pieces."""

    def __init__(self, points: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> None:
        self.size = size = len(points)
        keys, heights = _heights(points, sources, targets)
        names = heights << _KEY_BITS | keys >> heights
        self.order = np.argsort(names, kind="stable")
        self.rank = np.empty(size, np.int64)
        self.rank[self.order] = np.arange(size)
        self.sources, self.targets = self.rank[sources], self.rank[targets]
        is_first = np.diff(names[self.order], prepend=-1) != 0
        self.piece, self.firsts = np.cumsum(is_first) - 1, np.append(np.flatnonzero(is_first), size)
        self.stage = np.cumsum(np.diff(heights[self.order][self.firsts[:-1]], prepend=-1) != 0) - 1
        self._find_borders()
        self.stages = [list(self._batches(np.flatnonzero(self.stage == k))) for k in range(self.stage[-1] + 1)]

    def _find_borders(self) -> None:
        """``borders`` holds piece · size + state, sorted. A border passes on to the first piece in it, the parent."""
        size, waiting, found = self.size, defaultdict(list), []
        self.parent = np.full(len(self.stage), -1)

        def pass_on(pieces: np.ndarray, states: np.ndarray) -> None:
            kept = self.piece[states] != pieces
            pairs = (pieces * size + states)[kept]
            for stage, rows in _by_value(self.stage[pieces[kept]]):
                waiting[stage].append(pairs[rows])

        pass_on(self.piece[np.minimum(self.sources, self.targets)], np.maximum(self.sources, self.targets))
        for stage in range(self.stage[-1] + 1):
            pairs = np.sort(np.concatenate([np.zeros(0, np.int64), *waiting.pop(stage, [])]))
            found.append(pairs := pairs[np.diff(pairs, prepend=-1) != 0])
            pieces, states = np.divmod(pairs, size)
            is_first = np.diff(pieces, prepend=-1) != 0
            self.parent[pieces[is_first]] = self.piece[states[is_first]]
            pass_on(self.parent[pieces], states)
        self.borders = np.concatenate(found)
        self.border_firsts = np.searchsorted(self.borders, np.arange(len(self.stage) + 1) * size)

    def _batches(self, pieces: np.ndarray) -> Iterator[_Batch]:
        counts = [firsts[pieces + 1] - firsts[pieces] for firsts in (self.firsts, self.border_firsts)]
        sizes = _by_value((2 * np.log2(np.maximum(sum(counts), 8))).astype(int))
        for rows in (
            x for size, own in sizes for x in np.array_split(own, min(len(own), (len(own) << size) // _CACHED + 1))
        ):
            own, steps = pieces[rows], [np.arange(x[rows].max()) for x in counts]
            inner = np.where(steps[0] < counts[0][rows, None], self.firsts[own, None] + steps[0], self.size)
            states = self.borders.take(self.border_firsts[own, None] + steps[1], mode="clip") % self.size
            yield _Batch(own, inner, np.where(steps[1] < counts[1][rows, None], states, self.size))

    def afford(self, numbers: Numbers) -> None:
        shapes = [(*x.inner.shape, x.border.shape[1]) for stage in self.stages for x in stage]
        work = sum(count * inner * (inner + border) ** 2 for count, inner, border in shapes)
        fronts = max(sum(len(x) * (x.shape[1] + y.shape[1]) ** 2 for _, x, y in stage) for stage in self.stages)
        entries = sum(count * inner * (inner + 2 * border) for count, inner, border in shapes) + 3 * fronts
        seconds = work * numbers.seconds * (0.1 if numbers.bits == 53 else 1)
        size = entries * (96 + numbers.bits // 8 if numbers.is_big else np.dtype(numbers.dtype).itemsize)
        if seconds > MAX_SECONDS or size > MAX_BYTES:
            raise PrecisionError(
                f"Solving these {self.size:,} states to {numbers.bits * 3 // 10} working digits would take about "
                f"{seconds:.2g} seconds and {size / 2**30:.2g} GiB, since blocks of {max(x[1] for x in shapes):,} "
                "states hang together. Narrow the ranges, or ask for fewer digits or a less extreme value."
            )


def _by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each different small number, with the places where it stands."""
    order, counts = np.argsort(values.astype(np.int16), kind="stable"), np.bincount(values)
    ends = np.cumsum(counts)
    return ((int(x), order[ends[x] - counts[x] : ends[x]]) for x in np.flatnonzero(counts))


class FundamentalMatrix:
    """N = (-T)^-1, the mean times before an exit, for the moves that the dissection was made for."""

    def __init__(self, plan: Dissection, rates: Array, exits: Array, numbers: Numbers) -> None:
        plan.afford(numbers)
        self.plan, self.numbers = plan, numbers
        self.steps: list[tuple[_Batch, Array, Array, Array]] = []
        self._lay_out()
        owners = plan.piece[np.minimum(plan.sources, plan.targets)]
        rows, columns = self._places(owners, plan.sources), self._places(owners, plan.targets)
        spots = self._offsets[owners] + rows * self._widths[owners] + columns
        moves = dict(_by_value(plan.stage[owners]))
        updates: dict[int, list[tuple[np.ndarray, np.ndarray, Array]]] = defaultdict(list)
        exits = self._sorted(exits)
        for stage, batches in enumerate(progress(plan.stages, len(plan.stages), "stage")):
            fronts = numbers.zeros(self._totals[stage])
            if stage in moves:
                np.add.at(fronts, spots[moves[stage]], rates[moves[stage]])
            for parents, border, new in updates.pop(stage, []):
                places = self._places(parents[:, None], border)
                starts = self._offsets[parents, None] + places * self._widths[parents, None]
                np.add.at(fronts, (starts[:, :, None] + places[:, None, :]).ravel(), new.ravel())
            for batch in batches:
                first, width = self._offsets[batch.pieces[0]], self._widths[batch.pieces[0]]
                own = fronts[first : first + len(batch.pieces) * width**2].reshape(-1, width, width)
                new, parents = self._remove(batch, own, exits), plan.parent[batch.pieces]
                for later, rows in _by_value(np.where(parents < 0, 0, plan.stage[parents])):
                    if later:
                        updates[later].append((parents[rows], batch.border[rows], new[rows]))

    def _lay_out(self) -> None:
        """The blocks of one stage lie side by side in one array. Each has its inner states first."""
        self._offsets, self._widths, self._inners = np.zeros((3, len(self.plan.stage)), np.int64)
        self._totals = []
        for batches in self.plan.stages:
            total = 0
            for pieces, inner, border in batches:
                width = inner.shape[1] + border.shape[1]
                self._offsets[pieces] = total + np.arange(len(pieces)) * width**2
                self._widths[pieces], self._inners[pieces] = width, inner.shape[1]
                total += len(pieces) * width**2
            self._totals.append(total)

    def _places(self, pieces: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The rows of states in the blocks of these pieces. The dummy state has no rates, so any row will do."""
        plan = self.plan
        outer = np.searchsorted(plan.borders, pieces * plan.size + states) - plan.border_firsts[pieces]
        places = np.where(states < plan.firsts[pieces + 1], states - plan.firsts[pieces], self._inners[pieces] + outer)
        return np.where(states == plan.size, 0, places)

    def _remove(self, batch: _Batch, fronts: Array, exits: Array) -> Array:
        """The new rates between the states of the borders."""
        size, exits[-1] = batch.inner.shape[1], self.numbers.cast(1)
        onward, own = fronts[:, :size, size:], exits[batch.inner]
        try:
            times = gth.fundamental_matrices(fronts[:, :size, :size], own + onward.sum(axis=2))
        except gth.Closed:
            raise Imprecise from None
        shares = fronts[:, size:, :size] @ times
        np.add.at(exits, batch.border.ravel(), (shares @ own[:, :, None]).ravel())
        self.steps.append((batch, times, shares, times @ onward))
        return fronts[:, size:, size:] + shares @ onward

    def _sorted(self, vector: Array) -> Array:
        return np.concatenate([vector[self.plan.order], self.numbers.zeros(1)])

    def _solve(self, vector: Array, steps: list[tuple[_Batch, Array, Array, Array]]) -> Array:
        x = self._sorted(vector)
        for batch, _, shares, _ in steps:
            np.add.at(x, batch.border.ravel(), (shares @ x[batch.inner][:, :, None]).ravel())
        for batch, times, _, ends in reversed(steps):
            x[batch.inner] = (times @ x[batch.inner][:, :, None] + ends @ x[batch.border][:, :, None])[:, :, 0]
        if not (self.numbers.is_big or np.isfinite(x).all()):
            raise Imprecise
        return x[self.plan.rank]

    def right(self, rewards: Array) -> Array:
        """N · rewards: from each state, the mean reward before an exit."""
        return self._solve(rewards, self.steps)

    def left(self, entries: Array) -> Array:
        """entries · N: the mean time in each state."""
        turned = [(batch, times.mT, ends.mT, shares.mT) for batch, times, shares, ends in self.steps]
        return self._solve(entries, turned)
