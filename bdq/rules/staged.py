"""A queue with phase-type laws as the rules of a chain. Its coordinates are the number, the arrival phase and the work.

One server's work is its task. Of several servers, those in each stage are counted, but for the stage in which most
services start: that count follows from the others.
"""

import math
from collections.abc import Iterator
from itertools import combinations_with_replacement, groupby
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.states import NUMBER, Coordinate, Vocabulary, variable
from bdq.laws.levels import Levels
from bdq.laws.phases import stage_parts
from bdq.laws.system import System, at_level
from bdq.rules.rules import Rule, Rules
from bdq.symbols import n

N, PHASE, TASK = NUMBER.level.symbol, variable("phase"), variable("task")
ZERO, ONE = sp.S.Zero, sp.S.One
SERVICE = "service"  # The name of the rules that end one. Those of arrivals are named for the size of the batch.
Law = dict[tuple[int, ...], sp.Expr]  # Exact probabilities.


def _rule(name: str, source: tuple[Any, ...], target: tuple[Any, ...], rate: sp.Expr, *guard: sp.Basic) -> Rule:
    tests = tuple(x for x in guard if x is not sp.true)
    return Rule(name, tuple(map(sp.sympify, source)), tuple(map(sp.sympify, target)), rate, tests, None, 0, "", {})


def _entries(matrix: Any) -> Iterator[tuple[int, int, sp.Expr]]:
    return ((j, k, x) for j, row in enumerate(matrix) for k, x in enumerate(row) if x != 0)


class AsChain:
    """``rules`` start from the empty system."""

    rules: Rules
    system: System

    def _work(self, level: int) -> Law:
        """Of the work, as fresh tasks begin."""
        raise NotImplementedError

    def begin(self, level: int) -> Law:
        """The arrival phase is in its own steady state."""
        phases = at_level(self.system.arrivals, level, "arrival process")._algebra[0].to_Matrix()
        pairs = ((k, x, work, y) for k, x in enumerate(phases) for work, y in self._work(level).items())
        return {(level, k, *work): x * y for k, x, work, y in pairs if x != 0}

    def _finish(self, top: Any, phases: int, work: list[Coordinate], rules: list[Rule], serving: sp.Expr) -> None:
        coordinates = (Coordinate(N, ZERO, sp.sympify(top)), Coordinate(PHASE, ZERO, sp.Integer(phases - 1)), *work)
        start = tuple(map(sp.Integer, next(iter(self.begin(0)))))
        self.rules = Rules(Vocabulary(coordinates), coordinates, tuple(rules), start, N, serving, self.system.servers)


class ManyServers(AsChain):
    def __init__(self, system: System) -> None:
        self.system, self.servers = system, int(system.servers)
        self.alpha, self.S, self.exits = stage_parts(system.service)
        self.first = max(range(len(self.alpha)), key=self.alpha.__getitem__)
        self.others = [k for k in range(len(self.alpha)) if k != self.first]
        self.counts = [variable(f"stage{k}") for k in self.others]
        matrices, busy = system.arrivals._matrices, sp.Min(N, self.servers)
        rules = [*self._arrivals(matrices), *self._services(busy)]
        if (
            len(self.counts) > 2
        ):  # Most combinations of the counts are no states, and their moves would fill the memory.
            is_state = sp.Add(*self.counts) <= self.servers
            rules = [rule._replace(guard=(is_state, *rule.guard)) for rule in rules]
        top = system.capacity + (max(max(matrices) - 1, 0) if system.admission == "complete" else 0)
        self._finish(top, len(matrices[0]), [Coordinate(x, ZERO, system.servers) for x in self.counts], rules, busy)

    def spread(self, count: int) -> Law:
        """Of the counts, for so many fresh services."""
        found = {}
        for stages in combinations_with_replacement([k for k, x in enumerate(self.alpha) if x != 0], count):
            ways = math.factorial(count) // math.prod(math.factorial(stages.count(k)) for k in set(stages))
            found[tuple(map(stages.count, self.others))] = ways * sp.Mul(*(self.alpha[k] for k in stages))
        return found

    def _work(self, level: int) -> Law:
        return self.spread(min(level, self.servers))

    def admitted(self, size: int) -> sp.Expr:
        room, admission = self.system.capacity - N, self.system.admission
        if room is sp.oo or not size:
            return sp.Integer(size)
        if admission == "partial":
            return sp.Min(size, room)
        return sp.Piecewise((size, room >= (size if admission == "reject" else 1)), (0, True))

    def _moved(self, changes: Any) -> list[sp.Expr]:
        return [x + change for x, change in zip(self.counts, changes, strict=True)]

    def _arrivals(self, matrices: dict[int, Any]) -> Iterator[Rule]:
        c, is_plain = self.servers, self.alpha[self.first] == 1
        for size, matrix in matrices.items():
            after = N + self.admitted(size)
            starts = sp.Min(after, c) - sp.Min(N, c)
            cases = (
                [(0, sp.true)]
                if is_plain or not size
                else [(k, sp.Eq(starts, k, evaluate=False)) for k in range(min(size, c) + 1)]
            )
            for j, k, rate in (x for x in _entries(matrix) if size or x[0] != x[1]):
                for count, test in cases:
                    for changes, share in self.spread(count).items():
                        own = share * rate.xreplace({n: N})
                        yield _rule(str(size), (N, j, *self.counts), (after, k, *self._moved(changes)), own, test)

    def _services(self, busy: sp.Expr) -> Iterator[Rule]:
        source = N, PHASE, *self.counts

        def moved(old: int, new: int | None) -> list[sp.Expr]:
            return self._moved([(k == new) - (k == old) for k in self.others])

        for stage, ending in enumerate(self.exits):
            count = busy - sp.Add(*self.counts) if stage == self.first else self.counts[self.others.index(stage)]
            for new, rate in enumerate(self.S[stage]):
                if new != stage and rate != 0:
                    yield _rule("", source, (N, PHASE, *moved(stage, new)), count * rate)
            options = [(None, ONE, self.servers >= N), *((k, x, self.servers < N) for k, x in enumerate(self.alpha))]
            for next_stage, share, test in options:
                if share * ending != 0:
                    yield _rule(
                        SERVICE, source, (N - 1, PHASE, *moved(stage, next_stage)), count * ending * share, test
                    )


class _Task(NamedTuple):
    """The mode of a vacation, or of the idle server, is -1."""

    mode: int
    law: Any
    stage: int


class OneServer(AsChain):
    """Without a capacity. The layout reaches a level from which nothing changes."""

    def __init__(self, layout: Levels, threshold: int) -> None:
        self.system, self.layout, self.tasks = layout.system, layout, dict[_Task, int]()

        def kind(level: int) -> tuple[Any, ...]:
            return level > 0, *(x and x[level] for x in (layout.arrivals, layout.service, layout.vacation))

        firsts = [next(levels) for _, levels in groupby(range(threshold + 1), kind)]
        self.runs = list(zip(firsts, [*firsts[1:], None], strict=True))
        for level in firsts:
            for mode in range(layout.modes):
                self._starting(level, mode)
        self.mode_changes = layout.mode_changes()
        rules = [*self._arrivals(), *(x for task in list(self.tasks) for x in self._moves(task))]
        serving = sp.Piecewise((0, sp.Or(*(sp.Eq(TASK, k) for x, k in self.tasks.items() if x.mode < 0))), (1, True))
        self._finish(sp.oo, layout.phases, [Coordinate(TASK, ZERO, sp.Integer(len(self.tasks) - 1))], rules, serving)

    def _starting(self, level: int, mode: int) -> dict[int, sp.Expr]:
        layout = self.layout
        is_off = not level or (layout.is_limited and mode == layout.modes - 1)
        laws = layout.vacation if is_off else layout.service
        law = laws and laws[level]
        shares = stage_parts(law)[0] if law else (ONE,)
        tasks = (_Task(-1 if is_off else mode, law, k) for k in range(len(shares)))
        places = [self.tasks.setdefault(x, len(self.tasks)) for x in tasks]
        return {place: share for place, share in zip(places, shares, strict=True) if share != 0}

    def _work(self, level: int) -> Law:
        return {(task,): share for task, share in self._starting(level, 0).items()}

    def _within(self, level: sp.Expr, low: int, end: int | None) -> Iterator[sp.Basic]:
        yield from [level >= low] if low else []
        yield from [] if end is None else [level < end]

    def _arrivals(self) -> Iterator[Rule]:
        for low, end in self.runs:
            for size, matrix in self.layout.arrivals[low]._matrices.items():
                wakes = size and not low and self.layout.vacation is None
                for j, k, rate in (x for x in _entries(matrix) if size or x[0] != x[1]):
                    for task, share in (self._starting(size, 0) if wakes else {TASK: ONE}).items():
                        yield _rule(
                            str(size), (N, j, TASK), (N + size, k, task), rate * share, *self._within(N, low, end)
                        )

    def _moves(self, task: _Task) -> Iterator[Rule]:
        if task.law is None:
            return
        (_, S, exits), source = stage_parts(task.law), (N, PHASE, self.tasks[task])
        for stage, rate in enumerate(S[task.stage]):
            if stage != task.stage and rate != 0:
                yield _rule("", source, (N, PHASE, self.tasks[task._replace(stage=stage)]), rate)
        left = N - int(task.mode >= 0)
        for mode, chance in enumerate(self.mode_changes[task.mode]):
            for low, end in self.runs if chance * exits[task.stage] != 0 else ():
                for after, share in self._starting(low, mode).items():
                    rate = exits[task.stage] * chance * share
                    yield _rule(
                        SERVICE * (task.mode >= 0), source, (left, PHASE, after), rate, *self._within(left, low, end)
                    )
