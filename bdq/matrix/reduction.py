"""Cyclic reduction, for phase-type laws that change at few levels (Bini, Latouche and Meini, 2005).

Levels are grouped so that the chain is block tridiagonal. Each pass removes every other group.
Equal groups are reduced once, in big numbers, so the passes take a time that grows like the
logarithm of the buffer and lose no digit. Only the way back, which is linear, uses arrays.
"""

from functools import cache

import numpy as np
from gmpy2 import mpfr

from bdq.matrix.births import runs_of
from bdq.matrix.blocks import inverse, stationary
from bdq.matrix.layout import Layout
from bdq.matrix.markov import OFF, Markov, Task
from bdq.matrix.occupancy import Occupancy, Weights
from bdq.numeric.arrays import Array, Numbers, ldexp

Blocks = tuple[Array, Array, Array]  # The rates to the group below, within the group, and to the one above.
Link = tuple[int, int, Array | None, Array | None]

_HEADROOM = 480


def group_codes(layout: Layout) -> np.ndarray:
    """For each group of levels, a code that it shares with its neighbours if their rates are the same."""
    width = max(layout.batch, 1)
    groups = layout.top // width + 1
    cuts = [np.array([1, layout.capacity - width, layout.capacity - 1, layout.capacity, layout.top + 1])]
    cuts += [np.flatnonzero(np.diff(x.index)) + 1 for x in (layout.arrivals, layout.service, layout.vacation) if x]
    changes = np.zeros(groups, bool)
    for shift in (-1, 0, 1, width, width + 1):
        changes[np.clip((np.concatenate(cuts) + shift) // width, 0, groups - 1)] = True
    return np.cumsum(changes)


def _blocks(markov: Markov, tasks: list[Task], group: int) -> Blocks:
    layout, width, m = markov.layout, max(markov.layout.batch, 1), markov.layout.phases
    # The idle server has no task of its own, and takes the first one's place at level 0.
    place = {Task(OFF, 0, 0): 0} | {task: k for k, task in enumerate(tasks)}
    rates = np.full((width, len(tasks), m, 3 * width, len(tasks), m), mpfr(0))
    for offset, k, phase in np.ndindex(width, len(tasks), m):
        level, task = group * width + offset, tasks[k]
        if not level and not k and layout.vacation is None:
            task = Task(OFF, 0, 0)
        if level > layout.top or (not level and task.mode != OFF):  # Never entered, but it must have a way out.
            lower = max(level - 1, 0)
            moves = [(lower, next(markov.begin(lower))[0], phase, mpfr(1))]
        else:
            moves = list(markov.moves(level, task, phase))
        for target, after, new, rate in moves:
            rates[offset, k, phase, target - (group - 1) * width, place[after], new] += rate
    down, local, up = rates.reshape(width * len(tasks) * m, 3, -1).transpose(1, 0, 2)
    return down, local, up


def _halve(codes: np.ndarray, blocks: dict[int, Blocks]) -> tuple[np.ndarray, dict[int, Blocks], list[Link]]:
    """Remove the odd groups. A link gives a run of even groups their shares of the neighbours' weights."""

    @cache
    def times(code: int) -> Array:
        down, local, up = blocks[code]
        return inverse(local, down.sum(axis=1) + up.sum(axis=1))

    padded, count = np.concatenate([[-1], codes, [-1, -1]]), (len(codes) + 1) // 2
    left, own, right = (padded[k : k + 2 * count : 2] for k in range(3))
    runs = runs_of(left + own + np.where(right < 0, 2 * codes[-1] + 9, right))  # Codes never decrease.
    reduced, links = {}, []
    for index, (low, high) in enumerate(runs):
        down, local, up = blocks[own[low]]
        below = above = None
        if left[low] >= 0:
            below = down @ times(left[low])
            down, local = below @ blocks[left[low]][0], local + below @ blocks[left[low]][2]
        if right[low] >= 0:
            above = up @ times(right[low])
            up, local = above @ blocks[right[low]][2], local + above @ blocks[right[low]][0]
        reduced[index] = down, local, up
        links.append((low, high, below, above))
    return np.repeat(np.arange(len(runs)), [high - low for low, high in runs]), reduced, links


def by_task(markov: Markov, numbers: Numbers) -> Weights:
    """The stationary weights by (level, task, phase). An idle server is in the first task's place."""
    layout, tasks = markov.layout, markov.tasks()
    codes = group_codes(layout)
    blocks = {int(codes[low]): _blocks(markov, tasks, low) for low, _ in runs_of(codes)}
    passes = []
    while len(codes) > 1:
        count = len(codes)
        codes, blocks, links = _halve(codes, blocks)
        growth = max(x.max() for link in links for x in link[2:] if x is not None)
        passes.append((count, links, 1 + 2 * len(blocks[0][0]) * growth))
    weights, scale = stationary(blocks[codes[0]][1])[None], mpfr(1)
    while True:
        # Machine numbers take over once the passes that are left can neither overflow nor revive an underflow.
        if weights.dtype != numbers.dtype and np.prod([x[2] for x in passes]) < ldexp(1, _HEADROOM):
            scale = ldexp(weights.max(), -_HEADROOM)
            weights = numbers.array(weights / scale)
        if not passes:
            break
        count, links, _ = passes.pop()
        cast = numbers.array if weights.dtype != object else lambda x: x
        filled = np.full((count, weights.shape[1]), weights[0, 0] * 0, weights.dtype)
        filled[::2] = weights
        for low, high, below, above in links:
            for matrix, side in ((below, -1), (above, 1)):
                if matrix is not None:
                    filled[2 * low + side : 2 * high + side - 1 : 2] += weights[low:high] @ cast(matrix)
        weights = filled
    return Weights(weights.reshape(-1, len(tasks), layout.phases)[: layout.top + 1], scale)


def reduce(layout: Layout, numbers: Numbers) -> Occupancy:
    markov = Markov(layout)
    tasks, weights = markov.tasks(), by_task(markov, numbers)

    def summed(factors: list[mpfr]) -> Weights:
        unit = max(factors) or mpfr(1)
        parts = (weights.values[:, k] * numbers.cast(x / unit) for k, x in enumerate(factors) if x)
        return Weights(sum(parts, numbers.zeros(*weights.values[:, 0].shape)), weights.scale * unit)

    busy, off = (summed([mpfr((task.mode == OFF) == side) for task in tasks]) for side in (False, True))
    ends, returns = (summed([markov.exit_rate(x) * ((x.mode == OFF) == side) for x in tasks]) for side in (False, True))
    if markov.layout.vacation is None:
        off.values[0] = busy.values[0]
    busy.values[0] = ends.values[0] = busy.values[0] * 0
    departures = Weights(np.roll(ends.values, -1, axis=0), ends.scale)
    return Occupancy(busy, off, departures, returns, faint=not numbers.is_big and off.values.max() < 2.0**-400)
