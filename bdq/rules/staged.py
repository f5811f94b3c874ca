"""A queue with phase-type laws as the rules of a chain, by the method of stages.

A state is the number in the system, the phase of the arrivals, and the coordinates of the servers' work.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import accumulate, combinations_with_replacement, product

import numpy as np
import sympy as sp

from bdq.core.expressions import Listed
from bdq.core.states import NUMBER, Coordinate, Vocabulary, variable
from bdq.laws.distributions import Law
from bdq.laws.levels import Levels, Staircase
from bdq.laws.phases import stage_parts
from bdq.laws.system import System, at_level
from bdq.rules.rules import OTHER, SERVICE, Event, Rule, Rules, StateLaw, arrival, new_rule
from bdq.symbols import n

N = NUMBER.level.symbol
PHASE = variable("phase")
MODE = variable("mode")
STAGE = variable("stage")
ZERO, ONE = sp.S.Zero, sp.S.One
VACATION, FIRST_MODE = 0, 1  # Values of `MODE`.


@lru_cache(maxsize=256)
def admitted(size: int, room: sp.Expr, admission: str) -> sp.Expr:
    """How many customers of a batch are let in, where ``room`` places are free."""
    if room is sp.oo or not size:
        return sp.Integer(size)
    if admission == "partial":
        return sp.Min(size, room, evaluate=False)
    needed = size if admission == "reject" else 1
    return sp.Piecewise((size, room >= needed), (0, True))


@lru_cache(maxsize=256)
def _at_most(value: sp.Expr, bound: int) -> sp.Expr:
    """The lesser of the two. sympy takes long to find that it cannot tell which."""
    return sp.Min(value, bound)


class StagedQueue:
    """A queue as a chain. Its ``rules`` start from the empty system."""

    rules: Rules
    system: System

    def fresh_work(self, level: int) -> StateLaw:
        """The law of the work's coordinates, if all work has just begun with this number in the system."""
        raise NotImplementedError

    def initial_law(self, level: int) -> StateLaw:
        """The law of the state at the start from a level: the work is fresh, and the arrival phase is stationary."""
        phase_law = at_level(self.system.arrivals, level, "arrival process")._algebra[0].to_Matrix()
        work_law = self.fresh_work(level)
        return {
            (level, phase, *work): phase_chance * work_chance
            for phase, phase_chance in enumerate(phase_law)
            for work, work_chance in work_law.items()
            if phase_chance != 0
        }

    def _chain(self, top: sp.Expr, phases: int, work: list[Coordinate], rules: list[Rule], serving: sp.Expr) -> Rules:
        coordinates = (Coordinate(N, ZERO, top), Coordinate(PHASE, ZERO, sp.Integer(phases - 1)), *work)
        empty = tuple(map(sp.Integer, next(iter(self.initial_law(0)))))
        return Rules(Vocabulary(coordinates), coordinates, tuple(rules), empty, N, serving, self.system.servers)


class ManyServers(StagedQueue):
    """Several servers with one law of service. The work is the number of servers in each stage.

    The stage in which most services start has no coordinate, since its count follows from the others.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.servers = int(system.servers)
        self.alpha, self.S, self.exits = stage_parts(system.service)
        self.main_stage = max(range(len(self.alpha)), key=self.alpha.__getitem__)
        self.counted_stages = [stage for stage in range(len(self.alpha)) if stage != self.main_stage]
        self.counts = [variable(f"stage{stage}") for stage in self.counted_stages]

        busy = _at_most(N, self.servers)
        rules = [*self._arrivals(), *self._services(busy)]
        if len(self.counts) > 2:
            # Most combinations of the counts are no states, and their moves would fill the memory.
            is_state = sp.Add(*self.counts) <= self.servers
            rules = [rule._replace(guard=(is_state, *rule.guard)) for rule in rules]

        matrices = system.arrivals._matrices
        overshoot = max(max(matrices) - 1, 0) if system.admission == "complete" else 0
        work = [Coordinate(count, ZERO, system.servers) for count in self.counts]
        self.rules = self._chain(system.capacity + overshoot, len(matrices[0]), work, rules, busy)

    def fresh_work(self, level: int) -> StateLaw:
        """The multinomial law of the counts, with the probabilities alpha."""
        services = min(level, self.servers)
        first_stages = [stage for stage, share in enumerate(self.alpha) if share != 0]
        law = {}
        for stages in combinations_with_replacement(first_stages, services):
            ways = math.factorial(services) // math.prod(math.factorial(stages.count(x)) for x in set(stages))
            counts = tuple(map(stages.count, self.counted_stages))
            law[counts] = ways * sp.Mul(*(self.alpha[stage] for stage in stages))
        return law

    def _arrivals(self) -> Iterator[Rule]:
        system = self.system
        for size, matrix in system.arrivals._matrices.items():
            level = N + admitted(size, system.capacity - N, system.admission)
            outcomes = list(self._counts_after_batch(size, level))
            for phase, new_phase in _phase_changes(len(matrix), size):
                rate = matrix[phase][new_phase].xreplace({n: N})
                if rate == 0:
                    continue
                source = (N, phase, *self.counts)
                for counts, chance, test in outcomes:
                    yield new_rule(source, (level, new_phase, *counts), chance * rate, test, event=arrival(size))

    def _counts_after_batch(self, size: int, level: sp.Expr) -> Iterator[tuple[list[sp.Expr], sp.Expr, sp.Basic]]:
        """The counts once a batch has raised the number to ``level``, each with its chance and its condition."""
        if not size or self.alpha[self.main_stage] == 1:
            yield self.counts, ONE, sp.true
            return
        starting = _at_most(level, self.servers) - _at_most(N, self.servers)
        for services in range(min(size, self.servers) + 1):
            for added, chance in self.fresh_work(services).items():
                counts = [count + more for count, more in zip(self.counts, added, strict=True)]
                yield counts, chance, sp.Eq(starting, services, evaluate=False)

    def _counts_after_move(self, old: int, new: int | None) -> list[sp.Expr]:
        """The counts once a server has gone from one stage to another, or with None has become idle."""
        pairs = zip(self.counts, self.counted_stages, strict=True)
        return [count + int(stage == new) - int(stage == old) for count, stage in pairs]

    def _services(self, busy: sp.Expr) -> Iterator[Rule]:
        source = (N, PHASE, *self.counts)
        counts = dict(zip(self.counted_stages, self.counts, strict=True))
        counts[self.main_stage] = busy - sp.Add(*self.counts)
        for stage, exit_rate in enumerate(self.exits):
            for new_stage, rate in enumerate(self.S[stage]):
                if new_stage != stage and rate != 0:
                    target = (N, PHASE, *self._counts_after_move(stage, new_stage))
                    yield new_rule(source, target, counts[stage] * rate)
            if exit_rate == 0:
                continue
            ending = counts[stage] * exit_rate
            target = (N - 1, PHASE, *self._counts_after_move(stage, None))
            yield new_rule(source, target, ending, self.servers >= N, event=SERVICE)
            for new_stage, share in enumerate(self.alpha):
                if share != 0:
                    target = (N - 1, PHASE, *self._counts_after_move(stage, new_stage))
                    yield new_rule(source, target, ending * share, self.servers < N, event=SERVICE)


def _phase_changes(phases: int, size: int) -> Iterator[tuple[int, int]]:
    """The entries of the matrix D_size that are rates of moves: all but the diagonal of D_0."""
    return ((old, new) for old, new in product(range(phases), repeat=2) if size or old != new)


def _listed(values: Sequence[sp.Expr | int], index: sp.Expr) -> sp.Expr:
    """The formula ``values[index]``."""
    if len(set(values)) == 1:
        return sp.sympify(values[0])
    return Listed(sp.Tuple(*values), index)


def settled_level(staircase: Staircase) -> int:
    """The lowest level from which on the same law, or the same arrival process, holds."""
    changes = np.flatnonzero(np.diff(staircase.index))
    return int(changes[-1]) + 1 if len(changes) else 0


def _by_level(staircase: Staircase, values: Sequence[sp.Expr | int], level: sp.Expr) -> sp.Expr:
    """A formula in the level, from one of the ``values`` for each part of the staircase."""
    settled = settled_level(staircase)
    final = sp.sympify(values[staircase.code(settled)])
    if len(set(values)) == 1 or not settled:
        return final
    earlier = _listed([values[code] for code in staircase.index[:settled]], level)
    return sp.Piecewise((earlier, level < settled), (final, True))


class _Stages:
    """The stages of all laws of a service, or of a vacation, numbered in one row: the values of `STAGE`."""

    def __init__(self, laws: Staircase[Law]) -> None:
        self.laws = laws
        parts = [stage_parts(law) for law in laws.parts]
        self.alphas = [alpha for alpha, _, _ in parts]
        self.generators = [S for _, S, _ in parts]
        *self.offsets, self.count = accumulate(map(len, self.alphas), initial=0)
        self.exit_rate = _listed([rate for _, _, exits in parts for rate in exits], STAGE)

    def changes(self) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """The next stage within a law, and the rate of going there. All moves of one length make one formula."""
        rates_by_step: dict[int, list[sp.Expr]] = {}
        for offset, S in zip(self.offsets, self.generators, strict=True):
            for old, row in enumerate(S):
                for new, rate in enumerate(row):
                    if new != old and rate != 0:
                        if new - old not in rates_by_step:
                            rates_by_step[new - old] = [ZERO] * self.count
                        rates_by_step[new - old][offset + old] = rate
        return ((STAGE + step, _listed(rates, STAGE)) for step, rates in rates_by_step.items())

    def beginnings(self, level: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """The stages in which a time may begin, and their chances, as formulas in the level at that moment."""
        for place in range(max(map(len, self.alphas))):
            chances = [alpha[place] if place < len(alpha) else ZERO for alpha in self.alphas]
            chance = _by_level(self.laws, chances, level)
            if chance != 0:
                yield _by_level(self.laws, [offset + place for offset in self.offsets], level), chance


class OneServer(StagedQueue):
    """One server, with vacations and with laws that depend on the level. The work is a mode and a stage.

    The mode is `VACATION`, or a mode of the limit on services. The stage also tells which law was fixed at the start
    of the service or the vacation. Without vacations, the server is idle at the level 0, and rests in the stage 0.

    ``top`` is the highest level that matters. If it is infinite, the layout must reach the level from which on
    nothing changes, and its capacity is ignored.
    """

    def __init__(self, layout: Levels, top: sp.Expr) -> None:
        self.system = layout.system
        self.layout = layout
        self.capacity = sp.oo if top is sp.oo else sp.Integer(layout.capacity)
        self.service = _Stages(layout.service)
        self.vacation = _Stages(layout.vacation) if layout.vacation else None
        self.serving = _at_most(MODE if self.vacation else N, 1)

        rules = [*self._arrivals(), *self._services(), *self._vacations()]
        lowest_mode = VACATION if self.vacation else FIRST_MODE
        highest_mode = len(self.system.limit._modes) if layout.is_limited else FIRST_MODE
        stages = max(self.service.count, self.vacation.count if self.vacation else 0)
        work = [
            Coordinate(MODE, sp.Integer(lowest_mode), sp.Integer(highest_mode)),
            Coordinate(STAGE, ZERO, sp.Integer(stages - 1)),
        ]
        chain = self._chain(top, layout.phases, work, rules, self.serving)
        self.rules = replace(chain, is_one_way=top is not sp.oo)

    def fresh_work(self, level: int) -> StateLaw:
        if level:
            return {(FIRST_MODE, int(stage)): chance for stage, chance in self.service.beginnings(sp.Integer(level))}
        if self.vacation:
            return {(VACATION, int(stage)): chance for stage, chance in self.vacation.beginnings(ZERO)}
        return {(FIRST_MODE, 0): ONE}

    def _arrivals(self) -> Iterator[Rule]:
        processes = self.layout.arrivals
        for size in sorted({size for process in processes.parts for size in process._matrices}):
            matrices = [process._matrices.get(size) for process in processes.parts]
            outcomes = list(self._after_batch(size))
            for phase, new_phase in _phase_changes(self.layout.phases, size):
                rate = _by_level(processes, [D[phase][new_phase] if D else ZERO for D in matrices], N)
                if rate == 0:
                    continue
                for level, work, chance, test in outcomes:
                    target = (level, new_phase, *work)
                    yield new_rule((N, phase, MODE, STAGE), target, rate * chance, test, event=arrival(size))

    def _after_batch(self, size: int) -> Iterator[tuple[sp.Expr, Sequence[sp.Expr | int], sp.Expr, sp.Basic]]:
        """The level and the work after a batch, each with its chance and its condition."""
        admission = self.system.admission
        places = self.capacity
        if self.vacation and places is not sp.oo:
            places += self.serving - 1  # Nobody can take the place of an absent server.
        level = N + admitted(size, places - N, admission)
        if self.vacation or not size:
            yield level, (MODE, STAGE), ONE, sp.true
            return
        yield level, (MODE, STAGE), ONE, N >= 1
        first_level = admitted(size, places, admission)
        for work, chance in self.fresh_work(int(first_level)).items():
            yield first_level, work, chance, N <= 0

    def _services(self) -> Iterator[Rule]:
        is_serving = (MODE if self.vacation else N) >= 1
        for stage, rate in self.service.changes():
            yield new_rule((N, PHASE, MODE, STAGE), (N, PHASE, MODE, stage), rate, is_serving)
        next_mode, go_on, stop = sp.Integer(FIRST_MODE), ONE, ZERO
        if self.layout.is_limited:
            modes = self.system.limit._modes
            next_mode = _listed([FIRST_MODE + mode.after for mode in modes], MODE - FIRST_MODE)
            go_on = _listed([mode.go_on for mode in modes], MODE - FIRST_MODE)
            stop = _listed([mode.stop for mode in modes], MODE - FIRST_MODE)
        yield from self._ends(SERVICE, is_serving, self.service.exit_rate, next_mode, go_on, stop)

    def _vacations(self) -> Iterator[Rule]:
        if not self.vacation:
            return
        is_away = MODE <= VACATION
        for stage, rate in self.vacation.changes():
            yield new_rule((N, PHASE, MODE, STAGE), (N, PHASE, MODE, stage), rate, is_away)
        skip = self.system.limit._skip
        yield from self._ends(OTHER, is_away, self.vacation.exit_rate, sp.Integer(FIRST_MODE), 1 - skip, skip)

    def _ends(
        self, event: Event, test: sp.Basic, rate: sp.Expr, next_mode: sp.Expr, go_on: sp.Expr, stop: sp.Expr
    ) -> Iterator[Rule]:
        """The rules that end a service or a vacation, at this rate where the test holds.

        If customers are left, the server serves in ``next_mode`` with the chance ``go_on``, and takes a vacation
        with the chance ``stop``.
        """
        level = N - 1 if event == SERVICE else N

        def ending(work: Sequence[sp.Expr | int], chance: sp.Expr, condition: sp.Basic) -> Rule:
            return new_rule((N, PHASE, MODE, STAGE), (level, PHASE, *work), rate * chance, test, condition, event=event)

        for work, chance in self.fresh_work(0).items():
            yield ending(work, chance, level <= 0)
        if go_on != 0:
            for stage, chance in self.service.beginnings(level):
                yield ending((next_mode, stage), go_on * chance, level >= 1)
        if self.vacation and stop != 0:
            for stage, chance in self.vacation.beginnings(level):
                yield ending((VACATION, stage), stop * chance, level >= 1)
