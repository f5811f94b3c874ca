"""Which of infinitely many states a chain can reach, and to which of them it keeps returning.

The low levels are searched state by state. A path that climbs through more levels than there are phases repeats a
phase, so it can climb for ever: the phases at the top of a window of that height are those of all high levels.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bdq.arithmetic.bounds.enclosure import enclosure
from bdq.arithmetic.evaluation.tabulate import distinct
from bdq.core.errors import ModelError, PrecisionError
from bdq.markov.classes import closed_classes, communicating
from bdq.numeric.chain.far import FarJumps
from bdq.numeric.chain.space import MAX_STATES, SEARCHED, Box, Space, explore
from bdq.rules.jumps import Jump, Phase
from bdq.rules.rules import Rules

Seeds = Callable[[int | None], np.ndarray]
"""The states in which a chain may start, up to a level or a little beyond it."""

_UNDECIDED = 1000  # Levels. Where the rules at high levels are undecided, a chain must end at about this height.
_WINDOW = 200_000  # States. A higher window is taken only if a threshold needs it.


def graph_of(far: FarJumps, phases: list[Phase]) -> tuple[int, np.ndarray, np.ndarray]:
    """The number of the phases, and the sources and targets of the jumps between them."""
    places = {phase: k for k, phase in enumerate(phases)}
    pairs = [(places[x], places[y]) for x, y, _ in far.links(phases) if y in places]
    sources, targets = np.array(pairs, np.int64).reshape(-1, 2).T
    return len(phases), sources, targets


def _step_and_stride(jump: Jump) -> tuple[int, int]:
    """The step of a bounded jump, or 0; and the distance between the steps of an unbounded one, or 0."""
    if jump.is_bounded:
        return int(jump.step), 0
    if jump.span:
        return 0, int(jump.step.diff(jump.span.symbol))
    return 0, 1


def _cycle_period(far: FarJumps, phases: list[Phase]) -> int:
    """The period with which the levels repeat that the phases can be in, as when all steps are even."""
    classes = dict(zip(phases, communicating(*graph_of(far, phases)), strict=True))
    heights: dict[Phase, int] = {}
    period = far.period
    for first in phases:
        pending = [] if first in heights else [first]
        divisor = 0
        heights.setdefault(first, 0)
        while pending:
            for source, target, jump in far.links([pending.pop()]):
                if classes[source] == classes[target]:
                    if target not in heights:
                        pending.append(target)
                    fixed_step, stride = _step_and_stride(jump)
                    height = heights[source] + fixed_step
                    cycle_rise = height - heights.setdefault(target, height)
                    divisor = math.gcd(divisor, cycle_rise, stride)
        period = math.lcm(period, divisor or 1)
    return period


class Reach:
    """``space`` holds the states up to the level ``top``, and ``phases`` those above. A finite chain has none."""

    def __init__(
        self, rules: Rules, seeds: Seeds | None = None, period: int = 1, top: int = 0, *, most_phases: int = MAX_STATES
    ) -> None:
        self._most_phases = most_phases
        self.rules = rules
        start = np.array([[int(x) for x in rules.start]])
        self.seeds: Seeds = seeds or (lambda top: start)
        self.phases: list[Phase] = []
        if rules.level is None:
            self.top = 0
            self.space = explore(rules, self.seeds(None))
            return
        self.far = FarJumps(rules, period)
        self.top = max(int(start[0, rules.level]), top) + 16
        while not self._is_complete():
            pass

    def _is_complete(self) -> bool:
        """Whether a search up to the top finds nothing new. If not, the top, the period or the phases are extended."""
        far = self.far
        seeds = self.seeds(self.top)
        space = self.space = self.window(self.top, self.phases, seeds)
        above = np.concatenate([space.landings[~space.is_inner], seeds[~space.box.holds(seeds)]])
        if not len(above) and not self.phases:
            return True
        leaving = self._phases_of(above)
        if len(leaving) > self._most_phases:
            raise PrecisionError(
                f"The levels of this chain have {len(leaving):,} phases, and bdq finds the matrix R for at most "
                f"{self._most_phases:,}. Narrow the ranges, or give the level an end."
            )
        try:
            phases = far.closure([*self.phases, *leaving])
            seen = far.closure(self._phases_of(space.points[space.levels >= far.threshold]))
            needed = self._height(phases, seen)
        except PrecisionError:
            if self.top > _UNDECIDED or above[:, far.axis].max(initial=0) > 4 * _UNDECIDED:
                raise
            phases = []
            needed = 4 * self.top  # The chain may yet end by itself.
        if phases and far.longest_step(phases) > MAX_STATES:
            raise Box(self.rules, needed).too_large()
        if needed > self.top:
            self.top = min(needed, 8 * self.top)
            self.phases = []
            if space.size > SEARCHED and (box := Box(self.rules, self.top)).size > MAX_STATES:
                raise box.too_large()  # A search among so many would give up too.
        elif (period := _cycle_period(far, phases)) != far.period:
            self.far = FarJumps(self.rules, period)
            self.phases = []
        elif phases != self.phases:
            self.phases = phases
        else:
            return True
        return False

    def _phases_of(self, points: np.ndarray) -> list[Phase]:
        """The different phases of these states, in order."""
        residues = points.copy()
        residues[:, self.far.axis] %= self.far.period
        if not len(residues):
            return []
        rows = distinct(list(residues.T))[0]
        return sorted(map(tuple, residues[rows].tolist()))

    def group(self, phases: list[Phase]) -> int:
        """The number of levels in a group: the least multiple of the period that no bounded jump passes over."""
        return -(-self.far.longest_step(phases) // self.far.period) * self.far.period

    def _height(self, phases: list[Phase], seen: list[Phase]) -> int:
        """A top high enough that a path which climbs to it repeats a phase."""
        far = self.far
        count = len({*phases, *seen})
        ended = (x for x in self.space.moves if not (x.rule.over and x.rule.over.high.is_infinite))
        entries = (x.targets[self.space.levels[x.sources] < far.threshold, far.axis] for x in ended)
        base = max(far.threshold, int(self.rules.start[far.axis]), *(int(x.max(initial=0)) for x in entries))
        margin = 3 * self.group(phases)
        climb = count * far.longest_step([*phases, *seen])
        return base + margin + min(climb, _WINDOW // count)

    def band(self, phases: list[Phase], low: int, high: int) -> np.ndarray:
        """The states of these phases, from one level to another."""
        axis = self.far.axis
        period = self.far.period
        levels = np.arange(low, high + 1)
        points = np.array(phases, np.int64).reshape(len(phases), len(self.rules.coordinates))
        places, rows = np.nonzero(levels[:, None] % period == points[:, axis])
        points = points[rows]
        points[:, axis] = levels[places]
        return points

    def _returns(self, phases: list[Phase], top: int) -> np.ndarray:
        """The states in which the chain may come back from above the top."""
        far = self.far
        bands = [self.band(phases, top - 2 * self.group(phases) + 1, top)]
        for _, target, jump in far.links(phases):
            if not jump.is_bounded and not jump.span:
                lowest_landing = enclosure(jump.level, top // far.period, None).low
                lowest = max(lowest_landing, int(self.rules.coordinates[far.axis].low))
                bands.append(self.band([target], int(min(lowest, top + 1)), top))
        return np.concatenate(bands)

    def window(self, top: int, phases: list[Phase], seeds: np.ndarray) -> Space:
        """The states up to a top that can be reached from the seeds, or by coming back from above it."""
        low_seeds = seeds[seeds[:, self.far.axis] <= top]
        return explore(self.rules, np.concatenate([low_seeds, self._returns(phases, top)]), top, self.far.period)

    @cached_property
    def graph(self) -> tuple[int, np.ndarray, np.ndarray]:
        """The moves in the window, with one more node for all the higher states of each phase."""
        space = self.space
        size = space.size
        if not self.phases:
            return size, space.sources, space.targets
        nodes = {phase: size + k for k, phase in enumerate(self.phases)}

        def nodes_of(points: np.ndarray) -> np.ndarray:
            return np.array([nodes[self.far.phase(x)] for x in points.tolist()], np.int64)

        targets = space.targets.copy()
        returns = self._returns(self.phases, self.top)
        targets[~space.is_inner] = nodes_of(space.landings[~space.is_inner])
        _, phase_sources, phase_targets = graph_of(self.far, self.phases)
        sources = np.concatenate([space.sources, phase_sources + size, nodes_of(returns)])
        targets = np.concatenate([targets, phase_targets + size, space.find(returns)])
        return size + len(nodes), sources, targets

    def recurrent(self) -> tuple[Space, list[Phase]]:
        """The one closed class: its states in the window, and its phases above it."""
        classes, closed = closed_classes(*self.graph)
        if len(closed) > 1:
            of_states = classes[: self.space.size]
            firsts = np.sort(np.unique(of_states, return_index=True)[1][closed])
            shown = [f"({self.rules.vocabulary.show(x)})" for x in self.space.points[firsts[:8]]]
            count = f"{len(closed)} or more" if self.phases else len(closed)
            more = ", ..." if len(closed) > 8 else ""
            raise ModelError(
                f"The chain has {count} closed classes of states, so where it "
                f"ends up is a matter of chance, and it has no one steady state. A state of each: {', '.join(shown)}"
                f"{more}. Ask for transient() or first_passage(), or add a rule that leads out."
            )
        is_kept = classes == closed[0]
        phases = [x for x, kept in zip(self.phases, is_kept[self.space.size :], strict=True) if kept]
        return self.space.only(is_kept[: self.space.size]), phases
