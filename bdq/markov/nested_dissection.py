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
_UNCUT = 16  # A chain of up to so many states is one piece.


def _keys(points: np.ndarray, jumps: np.ndarray) -> np.ndarray:
    """For each point, the side that it takes of each cut, as bits, with the first cut in the highest.

    A cut halves the coordinate whose range is longest, measured in its longest jump.
    """
    offsets = points - points.min(axis=0)
    uncut_bits = [int(x).bit_length() for x in offsets.max(axis=0)]
    keys = np.zeros(len(points), np.int64)
    for _ in range(min(sum(uncut_bits), _KEY_BITS)):
        axes = [axis for axis, bits in enumerate(uncut_bits) if bits]
        axis = max(axes, key=lambda k: 2 ** uncut_bits[k] / jumps[k])
        uncut_bits[axis] -= 1
        keys <<= 1
        keys |= offsets[:, axis] >> uncut_bits[axis] & 1
    return keys


def _keys_and_heights(points: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's key, and the height of its piece in the tree of cuts: how many of the keys' last bits that spans.

    Of the two ends of a move, one must lie in the highest cut that the move crosses. A hub, such as the target of a
    reset, takes that part for all its moves.
    """
    size = len(points)
    degrees = np.bincount(sources, minlength=size) + np.bincount(targets, minlength=size)
    to_hub = degrees[targets] > 2 * degrees[sources] + 8
    from_hub = degrees[sources] > 2 * degrees[targets] + 8
    is_local = ~(to_hub | from_hub)
    jumps = np.array([abs(column[sources] - column[targets]).max(initial=1, where=is_local) for column in points.T])
    keys = _keys(points, jumps)
    end_in_cut = np.where(to_hub | (is_local & (keys[targets] > keys[sources])), targets, sources)
    _, highest_cut = np.frexp((keys[sources] ^ keys[targets]).astype(float))
    heights = np.full(size, _LEAF if size > _UNCUT else _KEY_BITS)
    np.maximum.at(heights, end_in_cut, highest_cut.astype(heights.dtype))
    return keys, heights


def _starts_run(values: np.ndarray) -> np.ndarray:
    """Whether each number, none of which is negative, differs from the one before it."""
    return np.diff(values, prepend=-1) != 0


def _by_value(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each different small number, with the places where it stands."""
    order = np.argsort(values.astype(np.int16), kind="stable")
    counts = np.bincount(values)
    ends = np.cumsum(counts)
    for value in np.flatnonzero(counts):
        yield int(value), order[ends[value] - counts[value] : ends[value]]


class _Batch(NamedTuple):
    """Pieces of about one size. By piece, ``inner`` and ``border`` list states, filled up with a dummy state."""

    pieces: np.ndarray
    inner: np.ndarray
    border: np.ndarray

    @property
    def width(self) -> int:
        """The number of states in the dense block, the *front*, of each piece."""
        return self.inner.shape[1] + self.border.shape[1]


class Dissection:
    """An order of elimination for the states at these points of a grid, with moves from ``sources`` to ``targets``.

    ``order`` lists the caller's states in that order, and ``rank`` is its inverse. All other attributes number the
    states by rank. A *piece* is a run of states that are removed together, and its *border* holds the later states to
    which they are then joined. A *stage* holds the pieces of one height, no two of which are joined.
    """

    def __init__(self, points: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> None:
        self.size = len(points)
        keys, heights = _keys_and_heights(points, sources, targets)
        piece_names = heights << _KEY_BITS | keys >> heights
        self.order = np.argsort(piece_names, kind="stable")
        self.rank = np.empty(self.size, np.int64)
        self.rank[self.order] = np.arange(self.size)
        self.sources = self.rank[sources]
        self.targets = self.rank[targets]

        starts_piece = _starts_run(piece_names[self.order])
        self.piece = np.cumsum(starts_piece) - 1  # By state.
        self.firsts = np.append(np.flatnonzero(starts_piece), self.size)  # By piece, its first state.
        piece_heights = heights[self.order][starts_piece]
        self.stage = np.cumsum(_starts_run(piece_heights)) - 1  # By piece.

        self.parent, self.borders = self._parents_and_borders()
        self.border_firsts = np.searchsorted(self.borders, np.arange(len(self.stage) + 1) * self.size)
        self.stages = [list(self._batches(pieces)) for _, pieces in _by_value(self.stage)]

    def _parents_and_borders(self) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's parent or -1, and the sorted numbers piece · size + state for the states of its border.

        The parent is the first piece in the border, and inherits the rest of it.
        """
        parents = np.full(len(self.stage), -1)
        pending = defaultdict(list)  # By stage, pairs of a piece and a state, coded as in the result.

        def add_to_borders(pieces: np.ndarray, states: np.ndarray) -> None:
            is_outside = self.piece[states] != pieces
            pairs = (pieces * self.size + states)[is_outside]
            for stage, rows in _by_value(self.stage[pieces[is_outside]]):
                pending[stage].append(pairs[rows])

        add_to_borders(self.piece[np.minimum(self.sources, self.targets)], np.maximum(self.sources, self.targets))
        borders = []
        for stage in range(self.stage[-1] + 1):
            pairs = np.sort(np.concatenate([np.zeros(0, np.int64), *pending.pop(stage, [])]))
            pairs = pairs[_starts_run(pairs)]
            borders.append(pairs)
            pieces, states = np.divmod(pairs, self.size)
            is_first = _starts_run(pieces)
            parents[pieces[is_first]] = self.piece[states[is_first]]
            add_to_borders(parents[pieces], states)
        return parents, np.concatenate(borders)

    def _counts(self, pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of states in these pieces, and in their borders."""
        inner = self.firsts[pieces + 1] - self.firsts[pieces]
        border = self.border_firsts[pieces + 1] - self.border_firsts[pieces]
        return inner, border

    def _batches(self, pieces: np.ndarray) -> Iterator[_Batch]:
        """The pieces in groups whose fronts have about 2^k entries each, and together fit into the cache."""
        inner_counts, border_counts = self._counts(pieces)
        log_entries = (2 * np.log2(np.maximum(inner_counts + border_counts, 8))).astype(int)
        for k, rows in _by_value(log_entries):
            batches = min(len(rows), (len(rows) << k) // _CACHED + 1)
            yield from map(self._batch, np.array_split(pieces[rows], batches))

    def _batch(self, pieces: np.ndarray) -> _Batch:
        inner_counts, border_counts = self._counts(pieces)
        dummy = self.size
        places = np.arange(inner_counts.max())
        inner = np.where(places < inner_counts[:, None], self.firsts[pieces, None] + places, dummy)
        places = np.arange(border_counts.max())
        states = self.borders.take(self.border_firsts[pieces, None] + places, mode="clip") % self.size
        border = np.where(places < border_counts[:, None], states, dummy)
        return _Batch(pieces, inner, border)

    def fundamental_matrix(self, rates: Array, exits: Array, numbers: Numbers) -> "FundamentalMatrix":
        """N = (-T)^-1 for these rates of the moves, eliminated in this order."""
        return FundamentalMatrix(self, rates, exits, numbers)

    def afford(self, numbers: Numbers) -> None:
        """Refuse an elimination that by estimate needs more than `MAX_SECONDS` or `MAX_BYTES` in these numbers."""
        batches = [batch for stage in self.stages for batch in stage]
        products = sum(batch.inner.size * batch.width**2 for batch in batches)
        seconds = products * numbers.seconds * (0.1 if numbers.bits == 53 else 1)  # Doubles go through BLAS.
        in_factors = sum(batch.inner.size * (batch.width + batch.border.shape[1]) for batch in batches)
        in_fronts = max(sum(len(batch.pieces) * batch.width**2 for batch in stage) for stage in self.stages)
        bytes_per_entry = 96 + numbers.bits // 8 if numbers.is_big else np.dtype(numbers.dtype).itemsize
        memory = (in_factors + 3 * in_fronts) * bytes_per_entry
        if seconds > MAX_SECONDS or memory > MAX_BYTES:
            largest = max(batch.inner.shape[1] for batch in batches)
            raise PrecisionError(
                f"Solving these {self.size:,} states to {numbers.bits * 3 // 10} working digits would take about "
                f"{seconds:.2g} seconds and {memory / 2**30:.2g} GiB, since blocks of {largest:,} "
                "states hang together. Narrow the ranges, or ask for fewer digits or a less extreme value."
            )


class _Layout:
    """The places of the fronts of each stage in one flat array. A front has its inner states first."""

    def __init__(self, plan: Dissection) -> None:
        self.plan = plan
        self.offsets, self.widths, self.inner_widths = np.zeros((3, len(plan.stage)), np.int64)  # By piece.
        self.lengths = []  # By stage.
        for batches in plan.stages:
            length = 0
            for batch in batches:
                self.offsets[batch.pieces] = length + np.arange(len(batch.pieces)) * batch.width**2
                self.widths[batch.pieces] = batch.width
                self.inner_widths[batch.pieces] = batch.inner.shape[1]
                length += len(batch.pieces) * batch.width**2
            self.lengths.append(length)

    def _rows(self, pieces: np.ndarray, states: np.ndarray) -> np.ndarray:
        """The rows of states in the fronts of these pieces. The dummy state has no rates, so any row will do."""
        plan = self.plan
        in_border = np.searchsorted(plan.borders, pieces * plan.size + states) - plan.border_firsts[pieces]
        is_inner = states < plan.firsts[pieces + 1]
        rows = np.where(is_inner, states - plan.firsts[pieces], self.inner_widths[pieces] + in_border)
        return np.where(states == plan.size, 0, rows)

    def of_moves(self, pieces: np.ndarray, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """The place of each move in the front of its piece."""
        return self.offsets[pieces] + self._rows(pieces, sources) * self.widths[pieces] + self._rows(pieces, targets)

    def of_pairs(self, pieces: np.ndarray, states: np.ndarray) -> np.ndarray:
        """For each piece, the places in its front of the moves between any two states in its row of ``states``."""
        rows = self._rows(pieces[:, None], states)
        row_starts = self.offsets[pieces, None] + rows * self.widths[pieces, None]
        return row_starts[:, :, None] + rows[:, None, :]

    def fronts(self, batch: _Batch, entries: Array) -> Array:
        """The fronts of a batch as a stack of matrices, from the flat array of its stage."""
        first = self.offsets[batch.pieces[0]]
        return entries[first : first + len(batch.pieces) * batch.width**2].reshape(-1, batch.width, batch.width)


class _Factors(NamedTuple):
    """What the removal of a batch leaves for each of its pieces."""

    batch: _Batch
    times: Array  # The fundamental matrix of the inner states.
    time_ratios: Array  # The time in each inner state, per unit of time in a state of the border.
    entrances: Array  # From each inner state, the probability of entering the border in each of its states.

    def transposed(self) -> "_Factors":
        return _Factors(self.batch, self.times.mT, self.entrances.mT, self.time_ratios.mT)


class FundamentalMatrix:
    """N = (-T)^-1, the mean times before an exit, in factors. The rates are those of the plan's moves.

    Raises `Imprecise` if some states have no way out in these numbers, or if a time overflows.
    """

    def __init__(self, plan: Dissection, rates: Array, exits: Array, numbers: Numbers) -> None:
        plan.afford(numbers)
        self.plan = plan
        self.numbers = numbers
        self._factors: list[_Factors] = []
        layout = _Layout(plan)
        owners = plan.piece[np.minimum(plan.sources, plan.targets)]  # A move belongs to the piece of its earlier end.
        places = layout.of_moves(owners, plan.sources, plan.targets)
        moves_by_stage = dict(_by_value(plan.stage[owners]))
        updates: dict[int, list[tuple[np.ndarray, np.ndarray, Array]]] = defaultdict(list)
        exits = self._by_rank(exits)
        for stage, batches in enumerate(progress(plan.stages, len(plan.stages), "stage")):
            entries = numbers.zeros(layout.lengths[stage])
            if stage in moves_by_stage:
                moves = moves_by_stage[stage]
                np.add.at(entries, places[moves], rates[moves])
            for parents, border, border_rates in updates.pop(stage, []):
                np.add.at(entries, layout.of_pairs(parents, border).ravel(), border_rates.ravel())
            for batch in batches:
                border_rates = self._remove(batch, layout.fronts(batch, entries), exits)
                parents = plan.parent[batch.pieces]
                for later, rows in _by_value(np.where(parents < 0, 0, plan.stage[parents])):
                    if later:  # No parent is in the stage 0, which here stands for none.
                        updates[later].append((parents[rows], batch.border[rows], border_rates[rows]))

    def _remove(self, batch: _Batch, fronts: Array, exits: Array) -> Array:
        """Remove the inner states, add to the borders' ``exits``, and return the rates within each border."""
        size = batch.inner.shape[1]
        exits[-1] = self.numbers.cast(1)  # The dummy state must be no trap.
        inner_exits = exits[batch.inner]
        onward = fronts[:, :size, size:]
        try:
            times = gth.fundamental_matrices(fronts[:, :size, :size], inner_exits + onward.sum(axis=2))
        except gth.Closed:
            raise Imprecise from None
        time_ratios = fronts[:, size:, :size] @ times
        np.add.at(exits, batch.border.ravel(), (time_ratios @ inner_exits[:, :, None]).ravel())
        self._factors.append(_Factors(batch, times, time_ratios, times @ onward))
        return fronts[:, size:, size:] + time_ratios @ onward

    def _by_rank(self, vector: Array) -> Array:
        """The vector in the order of elimination, with a 0 for the dummy state."""
        return np.concatenate([vector[self.plan.order], self.numbers.zeros(1)])

    def _solve(self, vector: Array, factors: list[_Factors]) -> Array:
        """Forward and back substitution."""
        x = self._by_rank(vector)
        for batch, _, time_ratios, _ in factors:
            np.add.at(x, batch.border.ravel(), (time_ratios @ x[batch.inner][:, :, None]).ravel())
        for batch, times, _, entrances in reversed(factors):
            columns = times @ x[batch.inner][:, :, None] + entrances @ x[batch.border][:, :, None]
            x[batch.inner] = columns[:, :, 0]
        if not (self.numbers.is_big or np.isfinite(x).all()):
            raise Imprecise
        return x[self.plan.rank]

    def right(self, rewards: Array) -> Array:
        """N · rewards: from each state, the mean reward before an exit."""
        return self._solve(rewards, self._factors)

    def left(self, entries: Array) -> Array:
        """entries · N: the mean time in each state."""
        return self._solve(entries, [factors.transposed() for factors in self._factors])
