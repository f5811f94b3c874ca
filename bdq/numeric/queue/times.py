"""Questions about time for a finite queue with phase-type laws.

A state is (customers ahead of a tagged one, level, mode, law, stage, phase).
"""

from collections.abc import Callable, Iterator
from functools import partial

import gmpy2
import numpy as np

from bdq.arithmetic.numbers.arrays import Scalar
from bdq.core.definitions import nobody_enters
from bdq.core.ends import ENDLESS, Ends
from bdq.core.errors import ModelError
from bdq.laws.levels import Levels
from bdq.laws.phases import order_of
from bdq.markov import gth
from bdq.markov.absorption import AbsorptionTime
from bdq.markov.finite_chain import DONE, MAX_STATES, FiniteChain, State, too_many_states
from bdq.markov.state_reduction import stationary
from bdq.numeric.dynamics import Dynamics, Trajectory, Whole
from bdq.numeric.queue.phase_type import OFF, PhaseTypeChain, Task

Distribution = dict[State, Scalar]


class Rules:
    """The moves of the queue, with scalars of the present precision."""

    def __init__(self, layout: Levels) -> None:
        if layout.top * layout.phases > MAX_STATES:
            raise too_many_states()
        self.chain = PhaseTypeChain(layout)

    def begin(self, level: int) -> Distribution:
        """A task has just begun, and the arrival phase is in its own steady state."""
        serving = self.chain.serving
        phases = gth.stationary(sum(serving.kinds[serving.kind_of[level]].matrices.values()))
        tasks, law = self.chain.begin(level), phases / phases.sum()
        return {(0, level, *task, phase): share * weight for task, share in tasks for phase, weight in enumerate(law)}

    def moves(self, state: State) -> Iterator[tuple[State, Scalar]]:
        for level, task, phase, rate in self.chain.moves(*_parts(state)):
            yield (0, level, *task, phase), rate

    def entering(self, flows: Callable[[State], Iterator[tuple[State, Scalar]]]) -> Distribution:
        """The law of where these flows lead in the steady state."""
        chain = FiniteChain(self.begin(0), self.moves)
        # From the top down, a task's states go before those in which it began, so few new rates arise.
        order = sorted(range(2, len(chain)), key=lambda k: -chain.states[k][1])
        law: Distribution = {}
        for state, time in zip(chain.states, stationary(chain, order), strict=True):
            for target, rate in flows(state) if time else ():
                law[target] = law.get(target, 0) + time * rate
        if not (total := gmpy2.fsum(law.values())):
            raise nobody_enters()
        return {state: flow / total for state, flow in law.items()}


def _parts(state: State) -> tuple[int, Task, int]:
    return state[1], Task(*state[2:5]), state[5]


def _is_off(state: State) -> bool:
    return state[2] == OFF


class QueueDynamics(Dynamics):
    """``levels(start)`` gives the levels, with room for that start."""

    def __init__(self, levels: Callable[[int], Levels]) -> None:
        self.levels = levels

    def trajectory(self, start: int, ends: Ends = ENDLESS) -> Trajectory:
        layout = self.levels(start)
        if ends.low is None and ends.high is not None and ends.high > layout.top:
            raise ModelError(f"The target, {ends.high}, cannot be reached: the system holds {layout.top} at most.")
        return Trajectory(partial(Rules, layout), start, ends, layout.top)

    def busy_period(self) -> AbsorptionTime:
        """From the start of work, in the steady state, until the server stops."""
        layout = self.levels(0)

        def build() -> FiniteChain:
            rules = Rules(layout)
            starts = rules.entering(lambda x: (move for move in rules.moves(x) if _is_off(x) and not _is_off(move[0])))
            return FiniteChain(starts, lambda x: ((DONE if _is_off(y) else y, rate) for y, rate in rules.moves(x)))

        return AbsorptionTime(Whole(build))

    def customer(self, discipline: str, with_service: bool) -> AbsorptionTime:
        """Under FCFS. Later arrivals are followed for as long as they can change a law."""
        layout = self.levels(0)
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

        def build() -> FiniteChain:
            rules = Rules(layout)

            def joins(state: State) -> Iterator[tuple[State, Scalar]]:
                for target, after, new, rate in rules.chain.arrivals(*_parts(state)):
                    yield from ((tagged(ahead, target, after, new), rate) for ahead in range(state[1], target))

            def moves(state: State) -> Iterator[tuple[State, Scalar]]:
                own = rules.chain.work if state[5] < 0 else rules.chain.moves
                for target, after, new, rate in own(*_parts(state)):
                    yield tagged(state[0] - (target < state[1]), target, after, new), rate

            return FiniteChain(rules.entering(joins), moves)

        return AbsorptionTime(Whole(build))
