"""With phase-type laws, a queue is a continuous-time Markov chain on (level, task, phase)."""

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


Move = tuple[int, Task, int, Scalar]


class PhaseTypeChain:
    """The moves of the chain, with scalars of the present precision."""

    def __init__(self, layout: Levels) -> None:
        self.layout = layout
        self.serving = PureBirth(layout, layout.capacity)
        self.resting = PureBirth(layout, layout.capacity - 1) if layout.vacation else self.serving
        self.changes = values_of(layout.mode_changes())
        self._stages: dict[Law, tuple[Array, ...]] = {}

    def _law(self, off: bool, code: int) -> tuple[Array, ...]:
        """alpha, S and the exit rates. An idle server is in a stage that never ends."""
        laws = self.layout.vacation if off else self.layout.service
        if laws is None:
            return [mpfr(1)], [[mpfr(0)]], [mpfr(0)]
        law = laws.parts[code]
        if law not in self._stages:
            self._stages[law] = tuple(map(values_of, stage_parts(law)))
        return self._stages[law]

    def tasks(self) -> list[Task]:
        layout = self.layout
        kinds = [(mode, code) for mode in range(max(layout.modes - 1, 1)) for code in range(len(layout.service.parts))]
        kinds += [(OFF, code) for code in range(len(layout.vacation.parts) if layout.vacation else 0)]
        return [Task(mode, code, k) for mode, code in kinds for k in range(self.order(mode, code))]

    def order(self, mode: int, code: int) -> int:
        return len(self._law(mode == OFF, code)[0])

    def exit_rate(self, task: Task) -> Scalar:
        return self._law(task.mode == OFF, task.law)[2][task.stage]

    def begin(self, level: int, mode: int = 0) -> Iterator[tuple[Task, Scalar]]:
        """The task that starts at a level, where ``mode`` is one of the embedded chain's."""
        off = not level or (self.layout.is_limited and mode == self.layout.modes - 1)
        laws = self.layout.vacation if off else self.layout.service
        code = laws.code(level) if laws else 0
        for stage, share in enumerate(self._law(off, code)[0]):
            if share:
                yield Task(OFF if off else mode, code, stage), share

    def arrivals(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        births = self.resting if task.mode == OFF else self.serving
        for step, matrix in births.bands[births.kind_of[level]].items():
            wakes = step and task.mode == OFF and self.layout.vacation is None
            for target, rate in enumerate(matrix[phase]):
                if rate:
                    for after, share in self.begin(step) if wakes else [(task, 1)]:
                        yield level + step, after, target, rate * share

    def stages(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        for stage, rate in enumerate(self._law(task.mode == OFF, task.law)[1][task.stage]):
            if rate > 0:
                yield level, task._replace(stage=stage), phase, rate

    def work(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        """The moves of the server: to another stage, or to the next task."""
        yield from self.stages(level, task, phase)
        exits = self._law(task.mode == OFF, task.law)[2]
        left = level - (task.mode != OFF)
        for mode, chance in enumerate(self.changes[task.mode] if exits[task.stage] else ()):
            for after, share in self.begin(left, mode) if chance else ():
                yield left, after, phase, exits[task.stage] * chance * share

    def moves(self, level: int, task: Task, phase: int) -> Iterator[Move]:
        yield from self.arrivals(level, task, phase)
        yield from self.work(level, task, phase)
