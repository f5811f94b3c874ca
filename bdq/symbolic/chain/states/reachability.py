"""Which states a chain can reach, for all thresholds that have one order and given remainders.

A set of states is a few ranges of levels for each phase and each remainder of the level. It grows by the chain's
moves until it is closed. A loop that can be made from a run of levels as long as its own height can be repeated to the
end of its range, by induction. So a range of symbolic length takes a few rounds, and the result is exact.
"""

from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator
from functools import cached_property

import sympy as sp

from bdq.core.parameters import Values
from bdq.rules.jumps import Phase, Undecided
from bdq.symbolic.chain.states.moves import Levels, Move, SignedMoves, shifted

Row = tuple[Phase, int]  # A phase, and a remainder of the level modulo the period.
Run = tuple[Row, Levels]  # The levels of a row from one of them to another.
State = tuple[Phase, sp.Expr]

_MAX_ROUNDS = 150  # For one row.
_MAX_ANCHORS = 12


class Reachability:
    """``remainders`` holds each threshold's remainder modulo the period. A set of states is a list of runs."""

    def __init__(self, moves: SignedMoves, period: int, remainders: Values) -> None:
        self.moves, self.period, self.remainders = moves, period, remainders
        self.order = moves.order
        self._verdicts: dict[sp.Expr, bool] = {}

    def _is_ordered(self, lower: sp.Expr, upper: sp.Expr) -> bool:
        """Whether lower ≤ upper."""
        if upper is sp.oo or lower is sp.oo:
            return upper is sp.oo
        gap = upper - lower
        if gap not in self._verdicts:
            self._verdicts[gap] = self.order.holds(gap)
        return self._verdicts[gap]

    def _residue(self, level: sp.Expr) -> int:
        """The remainder of a level modulo the period, from those of the thresholds in it."""
        if self.period == 1:
            return 0
        terms = level.as_coefficients_dict()
        if not all(factor.is_Integer and (x == 1 or x in self.remainders) for x, factor in terms.items()):
            raise Undecided(f"the remainder of {level}")
        return int(level.xreplace(self.remainders)) % self.period

    def _aligned(self, levels: Levels, residue: int) -> Levels:
        """From the first of these levels that has the remainder to the last."""
        first, last = levels
        first += (residue - self._residue(first)) % self.period
        if last is not sp.oo:
            last -= (self._residue(last) - residue) % self.period
        return first, last

    def runs(self, phase: Phase, levels: Levels) -> list[Run]:
        """All states of a phase on a range of levels."""
        runs = (((phase, residue), self._aligned(levels, residue)) for residue in range(self.period))
        return [(row, ends) for row, ends in runs if self._is_ordered(*ends)]

    def _part(self, run: Run, levels: Levels) -> Levels | None:
        """The levels of a run that lie in a range, if there are any."""
        (_, residue), (first, last) = run
        low, high = self._aligned(levels, residue)
        if not (self._is_ordered(low, last) and self._is_ordered(first, high) and self._is_ordered(low, high)):
            return None
        return first if self._is_ordered(low, first) else low, last if self._is_ordered(last, high) else high

    def _image(self, run: Run, move: Move) -> list[Run]:
        """Where a move leads from a run. A loop is made as often as it can be."""
        part = self._part(run, move.levels)
        if part is None:
            return []
        if move.is_reset:
            return self.runs(move.target, move.landings)
        first, last = shifted(part, move.step)
        row = move.target, self._residue(first)
        if row == run[0]:
            lowest, highest = self._aligned(move.landings, row[1])
            is_upward = self._is_ordered(sp.S.Zero, move.step)
            if is_upward and self._is_ordered(first - self.period, part[1]):
                last = highest
            if not is_upward and self._is_ordered(part[0] - self.period, last):
                first = lowest
        return [(row, (first, last))]

    def _merged(self, known: list[Levels], new: Levels) -> Levels | None:
        """Put a range among the known ones of its row. The result is the range that then holds it, if that is new."""
        first, last = new
        if any(self._is_ordered(low, first) and self._is_ordered(last, high) for low, high in known):
            return None
        for low, high in list(known):
            if self._is_ordered(low - self.period, last) and self._is_ordered(first - self.period, high):
                known.remove((low, high))
                first = low if self._is_ordered(low, first) else first
                last = high if self._is_ordered(last, high) else last
        known.append((first, last))
        return first, last

    @cached_property
    def _all_moves(self) -> list[Move]:
        """The loops come first. Each is repeated until it keeps the remainder of the level."""
        loops = []
        for path in (path for paths in self.moves.cycles for path in paths):
            height = sp.Add(*(move.step for move in path))
            times = next(k for k in range(1, self.period + 1) if self._residue(k * height) == 0)
            loops.append(self.moves.joined(path * times))
        return list(dict.fromkeys([*filter(None, loops), *self.moves.single]))

    def _closure(self, seeds: Iterable[Run], moves: Iterable[Move]) -> list[Run]:
        """The least set that holds the seeds and that no move leaves."""
        outgoing = defaultdict(list)
        for move in moves:
            outgoing[move.source].append(move)
        known: dict[Row, list[Levels]] = defaultdict(list)
        rounds: Counter[Row] = Counter()
        pending: deque[Run] = deque()

        def add(runs: Iterable[Run]) -> None:
            for row, levels in runs:
                if grown := self._merged(known[row], levels):
                    pending.append((row, grown))

        add(seeds)
        while pending:
            run = row, levels = pending.popleft()
            if levels not in known[row]:  # It has grown since, and waits for its turn as a longer run.
                continue
            for move in outgoing[row[0]]:
                add(self._image(run, move))
            rounds[row] += 1
            if rounds[row] > _MAX_ROUNDS:
                raise Undecided("the pattern of the levels that the chain reaches")
        return [(row, levels) for row, ranges in known.items() for levels in ranges]

    def after(self, seeds: Iterable[Run]) -> list[Run]:
        """The states that can be reached from these, which are among them."""
        return self._closure(seeds, self._all_moves)

    def before(self, seeds: Iterable[Run]) -> list[Run]:
        """The states from which one of these can be reached."""
        return self._closure(seeds, (move.reversed() for move in self._all_moves))

    def without(self, runs: list[Run], others: list[Run]) -> list[Run]:
        """The states of one set that are not in another."""
        for row, levels in others:
            runs = [rest for run in runs for rest in (self._around(run, levels) if run[0] == row else [run])]
        return runs

    def _around(self, run: Run, levels: Levels) -> Iterator[Run]:
        """The parts of a run below and above a range."""
        row, (first, last) = run
        part = self._part(run, levels)
        if part is None:
            yield run
            return
        if not self._is_ordered(part[0], first):
            yield row, (first, part[0] - self.period)
        if not self._is_ordered(last, part[1]):
            yield row, (part[1] + self.period, last)

    def single(self, state: State) -> list[Run]:
        """The set of one state."""
        phase, level = state
        return [((phase, self._residue(level)), (level, level))]

    def ends(self, runs: list[Run]) -> list[State]:
        """The first and the last state of each run, the lowest first."""
        states = {(phase, level) for (phase, _), levels in runs for level in levels if level is not sp.oo}
        return sorted(states, key=lambda state: (state[1].xreplace(self.moves.sample), state[0], str(state[1])))

    def needs(self, runs: list[Run]) -> list[sp.Expr]:
        """What the moves from these states take to be positive. It raises if they are not known."""
        needs: list[sp.Expr] = []
        for run in runs:
            for stretch in self.moves.stretches[run[0][0]]:
                if (stretch.needs or stretch.obstacle) and self._part(run, stretch.levels):
                    if stretch.obstacle:
                        raise Undecided(stretch.obstacle)
                    needs += stretch.needs
        return list(dict.fromkeys(needs))

    @cached_property
    def reached(self) -> list[Run]:
        return self.after(self.single((self.moves.start_phase, self.moves.start_level)))

    def basin(self, likely: list[Run]) -> tuple[State, list[Run]] | None:
        """A state to which all the reached ones lead, and all states that lead to it.

        The start then reaches just one closed class, that of this state. It is looked for among the ``likely`` states.
        """
        candidates = self.without(self.reached, self.without(self.reached, likely))
        for _ in range(_MAX_ANCHORS):
            if not candidates:
                break
            anchor = self.ends(candidates)[0]
            basin = self.before(self.single(anchor))
            if not self.without(self.reached, basin):
                return anchor, basin
            candidates = self.without(candidates, basin)
        return None
