"""The states that a chain can reach, up to some level, and the moves between them."""

import itertools
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.tabulate import LARGEST
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar
from bdq.core.errors import ModelError, PrecisionError, TooManyStates
from bdq.markov.classes import distances
from bdq.markov.nested_dissection import Dissection
from bdq.markov.regeneration import Sparse
from bdq.markov.sweep import Sweep
from bdq.numeric.chain.moves import Fault, Moves, moves_from
from bdq.rules.rules import Rules
from bdq.rules.until import ENDED

MAX_STATES = 2_200_000  # Of all combinations of the coordinates' values.
SEARCHED = 1_000_000  # Among more combinations, a search follows so many states,
_WAVES = 2000  # through so many moves in a row.


class Box:
    """All combinations of the coordinates' values, with the level up to ``top``."""

    def __init__(self, rules: Rules, top: int | None) -> None:
        ends = [(int(x.low), int((top or 0) if x.high is sp.oo else x.high)) for x in rules.coordinates]
        for (name, *_), pair in zip(rules.coordinates, ends, strict=True):
            if max(map(abs, pair)) >= LARGEST:
                raise ModelError(f"The values of {name} go beyond 10^18. Narrow its range, or shorten the jumps.")
        self.top = top
        self.lows, self.highs = np.array(ends).T
        self.shape = [high - low + 1 for low, high in ends]
        self.size = math.prod(self.shape)

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each state lies below the upper ends."""
        return (points <= self.highs).all(axis=1)

    def keys(self, points: np.ndarray) -> np.ndarray:
        """Numbers that rise with the states, in the order of a dictionary."""
        keys = np.zeros(len(points), np.int64 if self.size < LARGEST else object)
        for column, low, count in zip(points.T, self.lows, self.shape, strict=True):
            keys = keys * count + (column - low).astype(keys.dtype, copy=False)
        return keys

    def too_large(self) -> Exception:
        """The error for a box with too many states."""
        if self.top is not None:
            return PrecisionError(
                f"This question needs the levels up to {self.top:,}, which hold more than {MAX_STATES:,} states. "
                "Lower the load, the time or the thresholds, ask for a less extreme value, or give the level an end."
            )
        return TooManyStates(
            f"The ranges hold {self.size:,} states, and many of them can be reached. bdq solves up to {MAX_STATES:,}. "
            "Narrow the ranges, or leave the end of one open, as in 0.."
        )


class Space:
    """``points`` lists states in order. The moves lead from ``sources`` to ``targets``, where -1 is outside."""

    def __init__(self, rules: Rules, box: Box, points: np.ndarray, moves: Iterable[Moves], depth: int = 0) -> None:
        self.rules = rules
        self.box = box
        self.points = points
        self.moves = [x for x in moves if len(x.sources)]
        self.size = len(points)
        self._keys = box.keys(points)
        self.depth = max(depth, int(np.ptp(points, axis=0).clip(0, len(points)).sum()))
        self.sources = np.concatenate([np.zeros(0, np.int64), *(x.sources for x in self.moves)])
        self.landings = np.concatenate([points[:0], *(x.targets for x in self.moves)])
        self.targets = self.find(self.landings)
        self.is_inner = self.targets >= 0

    def find(self, points: np.ndarray) -> np.ndarray:
        """The rows of these states, or -1."""
        keys = self.box.keys(np.minimum(points, self.box.highs))
        rows = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
        return np.where((self._keys[rows] == keys) & self.box.holds(points), rows, -1)

    @property
    def levels(self) -> np.ndarray:
        return self.points[:, self.rules.level]

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The sources and the targets of the moves that stay inside."""
        return self.sources[self.is_inner], self.targets[self.is_inner]

    @cached_property
    def plan(self) -> Dissection | Sweep:
        """The order in which the states are eliminated."""
        kind = Sweep if self.rules.is_one_way else Dissection
        return kind(self.points, *self.edges)

    def numbers_for(self, numbers: Numbers) -> Numbers:
        """The type in which to eliminate. A sweep works in scalars in any case, so one serves all machine numbers."""
        return Numbers(object, numbers.precision) if self.rules.is_one_way and not numbers.is_big else numbers

    def only(self, is_kept: np.ndarray) -> "Space":
        """The space of some of the states. Moves to the others now lead outside."""
        if is_kept.all():
            return self
        rows = np.cumsum(is_kept) - 1
        moves = (x.take(np.flatnonzero(is_kept[x.sources])) for x in self.moves)
        renamed = (x._replace(sources=rows[x.sources]) for x in moves)
        return Space(self.rules, self.box, self.points[is_kept], renamed, self.depth)

    def rates(self, numbers: Numbers) -> tuple[Array, Scalar]:
        """The rate of each move, in multiples of the largest, and that unit."""
        tables = [x.states.values(x.rate) for x in self.moves]
        unit = max((x.largest for x in tables), default=mpfr(1))
        return np.concatenate([numbers.zeros(0), *(x.array(numbers, unit) for x in tables)]), unit

    def chain(self, numbers: Numbers) -> tuple[Sparse, Scalar]:
        """The moves with their rates in multiples of the largest, and that unit."""
        rates, unit = self.rates(numbers)
        losses = numbers.zeros(self.size)
        np.add.at(losses, self.sources[~self.is_inner], rates[~self.is_inner])
        return Sparse(self.plan, *self.edges, rates[self.is_inner], losses, numbers), unit

    @property
    def growth(self) -> int:
        """How far rounding errors can add up: those of all the rates on the way to a state."""
        return 4 * self.depth + 64


def _searched(rules: Rules, box: Box, seeds: np.ndarray, spare: int) -> np.ndarray:
    """The states that can be reached, by breadth-first search, for ranges that hold far more states than that."""
    seen: set[int] = set()
    waves: list[np.ndarray] = []
    wave = seeds
    # The stages of a finite queue make long ways through few states, so only the number of states limits its search.
    for _ in itertools.count() if rules.is_one_way and box.top is None else range(_WAVES):
        rows = {key: row for row, key in enumerate(box.keys(wave).tolist()) if key not in seen}
        if not rows:
            points = np.concatenate(waves)
            return points[np.argsort(box.keys(points))]
        seen.update(rows)
        if len(seen) > SEARCHED:
            break
        wave = wave[list(rows.values())]
        waves.append(wave)
        targets = [x.targets for x in moves_from(rules, wave, box.top, spare) if isinstance(x, Moves)]
        wave = np.concatenate([wave[:0], *targets])
        wave = wave[box.holds(wave)]
    raise box.too_large()


def _candidates(rules: Rules, box: Box, seeds: np.ndarray, spare: int) -> np.ndarray:
    """States in order, among which are all that can be reached. A finite chain from `until` has one that has ended."""
    has_one_end = box.top is None and rules.symbols[-1] == ENDED
    shape = [*box.shape[:-1], 1] if has_one_end else box.shape
    if math.prod(shape) > MAX_STATES:
        return _searched(rules, box, seeds, spare)
    points = np.indices(shape).reshape(len(shape), -1).T + box.lows
    return np.insert(points, 1, [*box.lows[:-1], 1], axis=0) if has_one_end else points


def explore(rules: Rules, seeds: np.ndarray, top: int | None = None, spare: int = 0) -> Space:
    """What can be reached from the seeds without passing the level ``top``. The rules must make sense there."""
    box = Box(rules, top)
    points = _candidates(rules, box, seeds, spare)
    results = list(moves_from(rules, points, top, spare))
    space = Space(rules, box, points, (x for x in results if isinstance(x, Moves)))
    steps = distances(space.size, *space.edges, space.find(seeds))
    faults = [x for x in results if isinstance(x, Fault) and (steps[x.sources] < np.inf).any()]
    if faults:  # The one nearest to the start is named, and a plain rate before an endless sum.
        fault = min(faults, key=lambda x: (steps[x.sources].min(), x.formula.has(sp.Sum)))
        raise fault.error(rules, points, int(np.argmin(steps[fault.sources])))
    space.depth = max(space.depth, int(steps[steps < np.inf].max()))
    return space.only(steps < np.inf)
