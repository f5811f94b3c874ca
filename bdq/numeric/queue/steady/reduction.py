"""A finite queue with phase-type laws that change at few levels, as blocks for cyclic reduction.

Levels are grouped, as many as the largest batch, so that the chain is block tridiagonal.
"""

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Numbers, runs_of
from bdq.arithmetic.numbers.underflow import FAINT
from bdq.laws.levels import Levels
from bdq.laws.occupancy import Occupancy
from bdq.markov.cyclic_reduction import Blocks, cyclic_reduction
from bdq.numeric.queue.phase_type import OFF, PhaseTypeChain, Task
from bdq.numeric.queue.steady.kernels import stages
from bdq.numeric.queue.steady.measures import Weights


def task_count(layout: Levels) -> int:
    """Of a queue whose laws are all phase-type."""
    orders, count = [stages(law) or 0 for law in layout.laws], len(layout.service.parts)
    return sum(orders[:count]) * max(layout.modes - 1, 1) + sum(orders[count:])


def group_codes(layout: Levels) -> np.ndarray:
    """For each group of levels, a code that it shares with its neighbours if their rates are the same."""
    width = max(layout.batch, 1)
    groups = layout.top // width + 1
    cuts = [np.array([1, layout.capacity - width, layout.capacity - 1, layout.capacity, layout.top + 1])]
    cuts += [np.flatnonzero(np.diff(x.index)) + 1 for x in (layout.arrivals, layout.service, layout.vacation) if x]
    changes = np.zeros(groups, bool)
    for shift in (-1, 0, 1, width, width + 1):
        changes[np.clip((np.concatenate(cuts) + shift) // width, 0, groups - 1)] = True
    return np.cumsum(changes)


def blocks_of(markov: PhaseTypeChain, tasks: list[Task], group: int) -> Blocks:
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


def by_task(markov: PhaseTypeChain, numbers: Numbers) -> Weights:
    """The stationary weights by (level, task, phase). An idle server is in the first task's place."""
    layout, tasks = markov.layout, markov.tasks()
    codes = group_codes(layout)
    blocks = {int(codes[low]): blocks_of(markov, tasks, low) for low, _ in runs_of(codes)}
    weights, scale = cyclic_reduction(codes, blocks, numbers)
    return Weights(weights.reshape(-1, len(tasks), layout.phases)[: layout.top + 1], scale)


def reduce(layout: Levels, numbers: Numbers) -> Occupancy:
    markov = PhaseTypeChain(layout)
    return occupancy(markov, by_task(markov, numbers), numbers)


def occupancy(markov: PhaseTypeChain, weights: Weights, numbers: Numbers) -> Occupancy:
    tasks = markov.tasks()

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
    return Occupancy(busy, off, departures, returns, faint=not numbers.is_deep and off.values.max() < FAINT)
