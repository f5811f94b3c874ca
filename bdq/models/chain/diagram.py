"""Which states and transitions of a chain its diagram shows: the first levels, and those around each threshold."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise

import sympy as sp

from bdq.core.parameters import Values
from bdq.export.diagram import Arrow, Cell
from bdq.export.printing import Names, to_latex
from bdq.rules.jumps import Jump, Phase
from bdq.symbolic.chain.balance import Equations
from bdq.symbolic.chain.shapes.sequences import at_level

_MOST_ROWS = 7
_MOST_COLUMNS = 10
_SIZES = 2  # Of a jump that has a range of them.


def state_latex(state: tuple[sp.Expr, ...], names: Names) -> str:
    entries = [to_latex(x, names) for x in state]
    return entries[0] if len(entries) == 1 else f"({', '.join(entries)})"


class Sketch:
    """None among the ``columns`` or the ``rows`` stands for those left out."""

    def __init__(self, equations: Equations, names: Names) -> None:
        self.equations, self.layout, self.names = equations, equations.layout, names
        phases: list[Phase | None] = list(self.layout.ranges)
        self.rows = phases if len(phases) <= _MOST_ROWS else [*phases[:3], None, *phases[-2:]]
        self.columns = self._columns()
        self.has_ranges = any(x.span for own in self.layout.stretches.values() for part in own for x in part.jumps)

    def _number(self, level: sp.Expr) -> sp.Expr:
        return sp.sympify(level.xreplace(self.equations.structure.instance))

    def _columns(self) -> list[sp.Expr | None]:
        stretches = [x for own in self.layout.stretches.values() for x in own]
        low, high = (
            min((x.low for x in stretches), key=self._number),
            max((x.high for x in stretches), key=self._number),
        )
        cuts = {x.low for x in stretches} | {x.high + 1 for x in stretches if x.high is not sp.oo}
        steps = [abs(x.step) for own in stretches for x in own.jumps if x.step.is_Integer and own.low != own.high]
        for first, near in (
            (max(4, min(max(steps, default=0) + 2, 6)), (-2, -1, 0)),
            (3, (-1, 0)),
            (2, (-1, 0)),
        ):
            wanted = {low + k for k in range(first)} | {x + k for x in cuts for k in near}
            levels = sorted(
                (x for x in wanted if 0 <= self._number(x - low) <= self._number(high - low)), key=self._number
            )
            found: list[sp.Expr | None] = [low]
            for left, right in pairwise([*levels, high + 1]):
                found += [right] if right - left == 1 else [left + 1, right] if right - left == 2 else [None, right]
            if len(found) <= _MOST_COLUMNS + 1:
                break
        return found[:-1]

    def _exists(self, phase: Phase, level: sp.Expr) -> bool:
        return self.layout.stretch_at(phase, level) is not None and self.equations.is_recurrent(phase, level)

    def _cell(self, phase: Phase, level: sp.Expr) -> Cell:
        below = max(k for k, x in enumerate(self.columns) if x is not None and self._number(level - x) >= 0)
        return below + (self.columns[below] != level), self.rows.index(phase if phase in self.rows else None)

    def _is_shown(self, cell: Cell) -> bool:
        return self.columns[cell[0]] is not None and self.rows[cell[1]] is not None

    def _moves(self, jump: Jump, level: sp.Expr) -> Iterator[tuple[sp.Expr, sp.Expr]]:
        """Each landing with its rate."""
        sizes: list[Values] = [{}]
        if jump.span:
            k, low, high = (at_level(x, level) for x in jump.span)
            sizes = [{k: low + j} for j in range(_SIZES) if self._number(high - low) >= j]
        for size in sizes:
            yield sp.expand(at_level(jump.level, level).xreplace(size)), at_level(jump.rate, level).xreplace(size)

    def _sources(self) -> Iterator[tuple[Phase, sp.Expr]]:
        """Those that are shown, and their neighbours."""
        levels = dict.fromkeys(x + k for k in (0, 1, -1) for x in self.columns if x is not None)
        return ((phase, x) for x in levels for phase in self.layout.ranges if self._exists(phase, x))

    def states(self) -> dict[Cell, str]:
        cells = {self._cell(*x) for x in self._sources()} | {cell for arrow in self.arrows() for cell in arrow[:2]}
        return {
            (column, row): r"\cdots"
            if (level := self.columns[column]) is None
            else r"\vdots"
            if self.rows[row] is None
            else to_latex(self.layout.written(level), self.names)
            for column, row in sorted(cells)
        }

    def arrows(self) -> list[Arrow]:
        found: dict[tuple[Cell, Cell], str] = {}
        for phase, level in self._sources():
            rates: dict[tuple[Phase, sp.Expr], sp.Expr] = defaultdict(int)
            stretch = self.layout.stretch_at(phase, level)
            for jump in stretch.jumps if stretch else ():
                for landing, rate in self._moves(jump, level):
                    rates[jump.phases[0], landing] += rate
            moves = ((target, rate) for target, rate in rates.items() if rate != 0)
            for target, rate in sorted(moves, key=lambda pair: abs(self._number(pair[0][1] - level))):
                cells = self._cell(phase, level), self._cell(*target)
                if cells[0] != cells[1] and any(map(self._is_shown, cells)):
                    found.setdefault(cells, to_latex(self.equations.short(rate), self.names))
        return [Arrow(*cells, rate) for cells, rate in found.items()]

    def headings(self) -> dict[int, str]:
        states = ((k, self.layout.state(x)) for k, x in enumerate(self.rows) if x is not None)
        shown = {row for _, row in self.states()}
        return {k: state_latex(x, self.names) for k, x in states if x and k in shown}
