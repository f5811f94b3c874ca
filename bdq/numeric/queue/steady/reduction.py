"""A finite queue with phase-type laws that change at few levels, as blocks for cyclic reduction.

Levels are grouped, as many as the largest batch, so that the chain is block tridiagonal.
"""

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Numbers, runs_of
from bdq.arithmetic.numbers.underflow import SAFE_FACTOR
from bdq.laws.levels import Levels
from bdq.laws.occupancy import Occupancy
from bdq.markov.cyclic_reduction import Blocks, cyclic_reduction
from bdq.numeric.queue.phase_type import OFF, PhaseTypeChain, Task
from bdq.numeric.queue.steady.kernels import stages
from bdq.numeric.queue.steady.measures import Weights


def task_count(layout: Levels) -> int:
    """The number of states of the server, in a queue whose laws are all phase-type."""
    orders = [stages(law) or 0 for law in layout.laws]
    service_laws = len(layout.service.parts)
    service_modes = max(layout.modes - 1, 1)
    return sum(orders[:service_laws]) * service_modes + sum(orders[service_laws:])


def group_codes(layout: Levels) -> np.ndarray:
    """For each group of levels, a code that it shares with its neighbours if their rates are the same."""
    width = max(layout.batch, 1)
    groups = layout.top // width + 1
    cuts = [np.array([1, layout.capacity - width, layout.capacity - 1, layout.capacity, layout.top + 1])]
    for staircase in (layout.arrivals, layout.service, layout.vacation):
        if staircase:
            cuts.append(np.flatnonzero(np.diff(staircase.index)) + 1)
    changing_levels = np.concatenate(cuts)
    is_new = np.zeros(groups, bool)
    for shift in (-1, 0, 1, width, width + 1):
        is_new[np.clip((changing_levels + shift) // width, 0, groups - 1)] = True
    return np.cumsum(is_new)


def blocks_of(markov: PhaseTypeChain, tasks: list[Task], group: int) -> Blocks:
    """The rates from a group to the one below, to itself and to the one above, by (level, task, phase)."""
    layout = markov.layout
    width = max(layout.batch, 1)
    m = layout.phases
    idle = Task(OFF, 0, 0)
    # The idle server has no task of its own, and takes the first one's place at level 0.
    place_of = {idle: 0} | {task: place for place, task in enumerate(tasks)}
    rates = np.full((width, len(tasks), m, 3 * width, len(tasks), m), mpfr(0))
    for offset, place, phase in np.ndindex(width, len(tasks), m):
        level = group * width + offset
        is_idle = not level and not place and layout.vacation is None
        task = idle if is_idle else tasks[place]
        if level > layout.top or (not level and task.mode != OFF):  # Never entered, but it must have a way out.
            lower = max(level - 1, 0)
            lower_task, _ = next(markov.begin(lower))
            moves = [(lower, lower_task, phase, mpfr(1))]
        else:
            moves = list(markov.moves(level, task, phase))
        for next_level, next_task, next_phase, rate in moves:
            rates[offset, place, phase, next_level - (group - 1) * width, place_of[next_task], next_phase] += rate
    down, local, up = rates.reshape(width * len(tasks) * m, 3, -1).transpose(1, 0, 2)
    return down, local, up


def by_task(markov: PhaseTypeChain, numbers: Numbers) -> Weights:
    """The stationary weights by (level, task, phase). An idle server is in the first task's place."""
    layout = markov.layout
    tasks = markov.tasks()
    codes = group_codes(layout)
    blocks = {int(codes[low]): blocks_of(markov, tasks, low) for low, _ in runs_of(codes)}
    weights, scale = cyclic_reduction(codes, blocks, numbers)
    return Weights(weights.reshape(-1, len(tasks), layout.phases)[: layout.top + 1], scale)


def reduce(layout: Levels, numbers: Numbers) -> Occupancy:
    """The occupancy, by cyclic reduction."""
    markov = PhaseTypeChain(layout)
    return occupancy(markov, by_task(markov, numbers), numbers)


def occupancy(markov: PhaseTypeChain, weights: Weights, numbers: Numbers) -> Occupancy:
    """The times and flows, from the weights that `by_task` gives."""
    tasks = markov.tasks()

    def summed(factors: list[mpfr]) -> Weights:
        """The sum over the tasks, with a factor for each."""
        unit = max(factors) or mpfr(1)
        total = numbers.zeros(*weights.values[:, 0].shape)
        for place, factor in enumerate(factors):
            if factor:
                total = total + weights.values[:, place] * numbers.cast(factor / unit)
        return Weights(total, weights.scale * unit)

    busy = summed([mpfr(task.mode != OFF) for task in tasks])
    off = summed([mpfr(task.mode == OFF) for task in tasks])
    ends = summed([markov.exit_rate(task) * (task.mode != OFF) for task in tasks])
    returns = summed([markov.exit_rate(task) * (task.mode == OFF) for task in tasks])
    if markov.layout.vacation is None:
        off.values[0] = busy.values[0]
    busy.values[0] = ends.values[0] = busy.values[0] * 0
    departures = Weights(np.roll(ends.values, -1, axis=0), ends.scale)
    off_underflowed = not numbers.is_deep and off.values.max() < SAFE_FACTOR
    return Occupancy(busy, off, departures, returns, off_underflowed=off_underflowed)
