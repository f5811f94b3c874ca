"""Questions about time for a finite queue with phase-type laws, as chains for the general solvers.

A state is (customers ahead of a tagged one, level, mode, law, stage, phase).
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.core.shared import Shared
from bdq.laws.phases import order_of
from bdq.matrix.blocks import inverse, stationary
from bdq.matrix.embedded import Embedded
from bdq.matrix.layout import Layout
from bdq.matrix.markov import OFF, Markov, Task
from bdq.matrix.measures import per
from bdq.matrix.reduction import by_task
from bdq.matrix.routes import reduces
from bdq.numeric.arrays import Numbers, Scalar
from bdq.numeric.chains import DONE, MAX_STATES, Chain, State, too_many_states

Law = dict[State, Scalar]
Occupied = Iterator[tuple[int, Task, int, Scalar]]


@dataclass(frozen=True)
class Whole:
    """A process that needs no truncation."""

    layout: Layout
    build: Callable[[Markov], Chain]

    @property
    def top(self) -> int:
        return 1

    def level(self, bits: int, time: mpq) -> int:
        return 1

    def chain(self, level: int) -> Chain:
        if self.layout.top * self.layout.phases > MAX_STATES:
            raise too_many_states()
        return self.build(Markov(self.layout))


def _walk(markov: Markov, initial: Law, ends: Callable[[int, Task], bool]) -> Chain:
    def moves(state: State) -> Iterator[tuple[State, Scalar]]:
        for level, task, phase, rate in markov.moves(state[1], Task(*state[2:5]), state[5]):
            yield DONE if ends(level, task) else (0, level, *task, phase), rate

    return Chain(initial, moves)


def _fresh(markov: Markov, level: int) -> Law:
    """A task has just begun, and the arrival phase is in its own steady state."""
    phases = stationary(sum(markov.serving.kinds[markov.serving.kind_of[level]].matrices.values()))
    return {
        (0, level, *task, phase): share * weight / phases.sum()
        for task, share in markov.begin(level)
        for phase, weight in enumerate(phases)
    }


def from_start(layout: Layout, start: int) -> Whole:
    return Whole(layout, lambda markov: _walk(markov, _fresh(markov, start), lambda *_: False))


def passage(layout: Layout, start: int, target: int) -> Whole:
    def arrived(level: int, task: Task) -> bool:
        return level >= target if target > start else level <= target

    return Whole(layout, lambda x: _walk(x, {DONE: mpfr(1)} if start == target else _fresh(x, start), arrived))


def _steady(markov: Markov) -> Occupied:
    """The stationary weight of each state, by the cheaper route."""
    layout, numbers = markov.layout, Numbers(object, gmpy2.get_context().precision)
    if not reduces(layout, numbers):
        yield from _spread(markov, numbers)
        return
    tasks = markov.tasks()
    for (level, k, phase), weight in np.ndenumerate(by_task(markov, numbers).values):
        if weight:
            yield level, tasks[k] if level or layout.vacation else Task(OFF, 0, 0), phase, weight


def _spread(markov: Markov, numbers: Numbers) -> Occupied:
    """The embedded chain's starts, spread over the stages level by level."""
    layout, m = markov.layout, markov.layout.phases
    chain = Embedded(layout, numbers, Shared())
    chain.solve()
    entering: list[dict[tuple[int, int], Law]] = [defaultdict(dict) for _ in range(layout.top + 1)]

    def enter(level: int, task: Task, phase: int, flow: Scalar) -> None:
        block = entering[level][task.mode, task.law]
        block[task.stage, phase] = block.get((task.stage, phase), 0) + flow

    for level, row in enumerate(chain.weights):
        for state, weight in enumerate(row):
            for task, share in markov.begin(level, state // m) if weight else ():
                if task.mode == OFF and layout.vacation is None:
                    yield level, task, state % m, weight / chain.births.rate
                else:
                    enter(level, task, state % m, weight * share)
    for level, blocks in enumerate(entering):
        for (mode, law), flows in blocks.items():
            states = [(Task(mode, law, k), phase) for k in range(markov.order(mode, law)) for phase in range(m)]
            rates, exits = np.full((len(states),) * 2, mpfr(0)), np.array([markov.exit_rate(x) for x, _ in states])
            onward = []
            for k, (task, phase) in enumerate(states):
                for target, after, new, rate in (
                    *markov.arrivals(level, task, phase),
                    *markov.stages(level, task, phase),
                ):
                    if target == level:
                        rates[k, after.stage * m + new] += rate
                    else:
                        exits[k] += rate
                        onward.append((k, target, after, new, rate))
            times = np.array([flows.get((task.stage, phase), 0) for task, phase in states]) @ inverse(rates, exits)
            for k, target, after, new, rate in onward:
                enter(target, after, new, times[k] * rate)
            yield from ((level, *state, time) for state, time in zip(states, times, strict=True) if time)


def _normalised(flows: Iterator[tuple[State, Scalar]]) -> Law:
    law: Law = {}
    for state, flow in flows:
        law[state] = law[state] + flow if state in law else flow
    total = gmpy2.fsum(law.values())
    per(0, total)
    return {state: flow / total for state, flow in law.items()}


def busy_period(layout: Layout) -> Whole:
    """From the start of work, in the steady state, until the server stops."""

    def build(markov: Markov) -> Chain:
        flows = (
            ((0, target, *after, new), time * rate)
            for level, task, phase, time in _steady(markov)
            for target, after, new, rate in (markov.moves(level, task, phase) if task.mode == OFF else ())
            if after.mode != OFF
        )
        return _walk(markov, _normalised(flows), lambda level, task: task.mode == OFF)

    return Whole(layout, build)


def stay(layout: Layout, with_service: bool) -> Whole:
    """An admitted customer under FCFS. Later arrivals are followed for as long as they can change a law."""
    changes = [np.flatnonzero(np.diff(x.index)) for x in (layout.service, layout.vacation) if x]
    settled = max([1, *(int(x[-1]) + 1 for x in changes if len(x))])

    if settled**2 * layout.top * layout.phases * (order_of(layout.service.parts[0]) or 1) > 4 * MAX_STATES:
        raise too_many_states()

    def tagged(ahead: int, level: int, task: Task, phase: int) -> State:
        if ahead < 0 or (not ahead and task.mode != OFF and not with_service):
            return DONE
        if level - ahead >= settled or (not ahead and task.mode != OFF):
            return ahead, min(ahead + settled, layout.top), *task, -1
        return ahead, level, *task, phase

    def build(markov: Markov) -> Chain:
        def moves(state: State) -> Iterator[tuple[State, Scalar]]:
            ahead, level, task, phase = state[0], state[1], Task(*state[2:5]), state[5]
            for target, after, new, rate in (markov.work if phase < 0 else markov.moves)(level, task, phase):
                yield tagged(ahead - (target < level), target, after, new), rate

        flows = (
            (tagged(ahead, target, after, new), time * rate)
            for level, task, phase, time in _steady(markov)
            for target, after, new, rate in markov.arrivals(level, task, phase)
            for ahead in range(level, target)
        )
        return Chain(_normalised(flows), moves)

    return Whole(layout, build)
