"""The moves of a queue with one server and phase-type laws, for the blocks of its steady state.

This is the chain of `rules.staged.OneServer`, on (level, task, phase). The steady state needs the moves of only the
few levels that differ, so it takes them from here, and never lists the states.
"""

from collections.abc import Iterator
from typing import NamedTuple

from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import values_of
from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.laws.distributions import Law
from bdq.laws.levels import Levels
from bdq.laws.phases import stage_parts
from bdq.numeric.queue.pure_birth import PureBirth

OFF = -1


class Task(NamedTuple):
    """What the server does: a stage of a law, in a service mode or `OFF`. The law was fixed at the start."""

    mode: int
    law: int
    stage: int


Move = tuple[int, Task, int, Scalar]  # The level, the task and the phase after it, and its rate.


class _Stages(NamedTuple):
    """A phase-type law: the initial probabilities, the generator and the rates of ending."""

    alpha: Array
    S: Array
    exits: Array


class PhaseTypeChain:
    """The moves of the chain, with scalars of the present precision."""

    def __init__(self, layout: Levels) -> None:
        self.layout = layout
        self.serving = PureBirth(layout, layout.capacity)
        self.resting = PureBirth(layout, layout.capacity - 1) if layout.vacation else self.serving
        self.mode_changes = values_of(layout.mode_changes())
        self._stages: dict[Law, _Stages] = {}

    def _law(self, mode: int, code: int) -> _Stages:
        """The law with this code in a mode. An idle server is in a stage that never ends."""
        laws = self.layout.vacation if mode == OFF else self.layout.service
        if laws is None:
            return _Stages([mpfr(1)], [[mpfr(0)]], [mpfr(0)])
        law = laws.parts[code]
        if law not in self._stages:
            self._stages[law] = _Stages(*map(values_of, stage_parts(law)))
        return self._stages[law]

    def tasks(self) -> list[Task]:
        """All stages of all services, and then those of the vacations."""
        layout = self.layout
        service_modes = range(max(layout.modes - 1, 1))
        laws = [(mode, code) for mode in service_modes for code in range(len(layout.service.parts))]
        if layout.vacation:
            laws += [(OFF, code) for code in range(len(layout.vacation.parts))]
        return [Task(mode, code, stage) for mode, code in laws for stage in range(len(self._law(mode, code).alpha))]

    def exit_rate(self, task: Task) -> Scalar:
        return self._law(task.mode, task.law).exits[task.stage]

    def begin(self, level: int, mode: int = 0) -> Iterator[tuple[Task, Scalar]]:
        """The tasks that may start at a level, with their chances. ``mode`` is one of the embedded chain's."""
        if not level or (self.layout.is_limited and mode == self.layout.modes - 1):
            mode = OFF
        laws = self.layout.vacation if mode == OFF else self.layout.service
        code = laws.code(level) if laws else 0
        for stage, share in enumerate(self._law(mode, code).alpha):
            if share:
                yield Task(mode, code, stage), share

    def moves(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        yield from self._arrivals(level, task, phase)
        yield from self._work(level, task, phase)

    def _arrivals(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        births = self.resting if task.mode == OFF else self.serving
        is_idle = task.mode == OFF and self.layout.vacation is None
        for admitted, matrix in births.bands[births.kind_of[level]].items():
            next_tasks = list(self.begin(admitted)) if is_idle and admitted else [(task, 1)]
            for new_phase, rate in enumerate(matrix[phase]):
                if rate:
                    for next_task, share in next_tasks:
                        yield level + admitted, next_task, new_phase, rate * share

    def _work(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        """The moves of the server: to another stage, or to the next task."""
        for stage, rate in enumerate(self._law(task.mode, task.law).S[task.stage]):
            if rate > 0:
                yield level, task._replace(stage=stage), phase, rate
        exit_rate = self.exit_rate(task)
        if not exit_rate:
            return
        next_level = level if task.mode == OFF else level - 1
        for mode, chance in enumerate(self.mode_changes[task.mode]):
            if chance:
                for next_task, share in self.begin(next_level, mode):
                    yield next_level, next_task, phase, exit_rate * chance * share
