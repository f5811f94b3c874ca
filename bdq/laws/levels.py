"""Which arrival process and which laws hold at each level, that is, at each number in the system."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import sympy as sp

from bdq.arithmetic.bounds.pieces import cuts_of, smooth, spans
from bdq.core.branches import as_piecewise
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.expressions import Called
from bdq.laws.arrivals import MAX_BATCH, Arrivals
from bdq.laws.described import Described
from bdq.laws.distributions import Law
from bdq.laws.system import System, at_level
from bdq.symbols import n

D = TypeVar("D", bound=Described)

MAX_LEVELS = 20_000_000
MAX_DISTINCT = 1_000_010 + MAX_BATCH
MAX_MODES = 3000
_PROBED = 1000


def check_batch(size: int) -> None:
    if size > MAX_BATCH:
        raise ModelError(
            f"A batch brings {size:,} customers, and bdq follows at most {MAX_BATCH:,} of one. "
            "Count the customers in larger units, or give a buffer that cuts such a batch off."
        )


def _stretches(part: Described, first: int, last: int | None) -> Iterator[tuple[int, int | None, bool]]:
    """Spans of levels, and whether the part is the same all through each."""
    if part._symbols - {n}:  # Parameters are left, for a derivation.
        yield first, last, n not in part._symbols
        return
    formulas = [as_piecewise(x) for x in part._formulas if x.has(n)]
    for low, high in spans(first, last, set().union(*map(cuts_of, formulas))):
        yield low, high, not any(smooth(x, low).has(n) for x in formulas)


def pieces(part: D, first: int, last: int, what: str) -> Iterator[tuple[int, D]]:
    """The part at each level, as pairs of the last level of a run and what holds there."""
    for low, end, is_constant in _stretches(part, first, last):
        high = last if end is None else end
        if is_constant:
            yield high, at_level(part, low, what)
        else:
            for level in range(low, high + 1):
                if level == low + _PROBED and high - low > MAX_DISTINCT:
                    raise ModelError(f"The {what} differs at more than a million levels. Lower the buffer.")
                yield level, at_level(part, level, what)


def settling_level(part: Described, first: int, what: str) -> int | None:
    """A level from which on the part stays the same. A Python function can only be probed."""
    *_, (low, _, is_constant) = _stretches(part, first, None)
    if is_constant:
        return low
    if low > _PROBED or not any(x.has(Called) for x in part._formulas):
        return None
    at_level(part, first, what)  # A function that fails at once is refused for that.
    try:
        final = at_level(part, 10**6, what)
        probes = [*(int(_PROBED * 1.1**k) for k in range(72, 0, -1)), *range(_PROBED, first - 1, -1)]
        level = next((x + 1 for x in probes if at_level(part, x, what) != final), first)
    except ModelError:
        return None
    return level if level < _PROBED else None


@dataclass(frozen=True)
class Staircase(Generic[D]):
    """``parts[index[level]]`` holds at a level. Levels outside those asked for get the nearest part."""

    parts: list[D]
    index: np.ndarray

    @staticmethod
    def of(runs: list[tuple[int, D]], levels: int) -> "Staircase[D]":
        known: dict[D, int] = {}
        codes = [known.setdefault(part, len(known)) for _, part in runs]
        ends = [*(high + 1 for high, _ in runs[:-1]), levels]
        return Staircase(list(known), np.repeat(np.array(codes, np.int32), np.diff(ends, prepend=0)))

    def code(self, level: int) -> int:
        return int(self.index[min(level, len(self.index) - 1)])

    def __getitem__(self, level: int) -> D:
        return self.parts[self.code(level)]


def _reach(low: int, high: int, process: Arrivals, places: int, admission: str) -> int:
    """A level that no arrival at the levels from low to high passes, or 0 if none is let in."""
    batch = max(process._matrices)
    if low >= places or not batch:
        return 0
    return min(min(high, places - 1) + batch, places + batch * (admission == "complete"))


def arrival_runs(system: System, capacity: int, start: int = 0) -> tuple[list[tuple[int, Arrivals]], int]:
    """The arrival processes up to the highest level that can be reached, and that level."""
    runs: list[tuple[int, Arrivals]] = []
    top, low = start, 0
    for high, process in pieces(system.arrivals, 0, capacity + MAX_BATCH, "arrival process"):
        runs.append((high, process))
        top = max(top, _reach(low, high, process, capacity, system.admission))
        if high >= top:
            break
        if (low := high + 1) == _PROBED and capacity > MAX_DISTINCT and len(runs) == _PROBED:
            break
    return runs, top


class Levels:
    """A system with numbers for its parameters and a finite capacity.

    ``top`` is the highest level, and ``last`` the highest at which a service or vacation can start.
    In the embedded chain, ``modes`` counts the service modes, and one more for a vacation unless
    service is exhaustive. At level 0, every mode is a vacation or the idle server. ``start`` is a
    level at which the queue is set going.
    """

    def __init__(self, system: System, capacity: int, start: int = 0) -> None:
        self.system, self.capacity = system, capacity
        runs, self.top = arrival_runs(system, capacity, start)
        if self.top > MAX_LEVELS:
            raise ModelError(
                f"A queue with {self.top:,} places is beyond memory; the limit is {MAX_LEVELS:,}. "
                "For an unlimited queue, leave the buffer out."
            )
        if runs[-1][0] < self.top:
            raise ModelError("The arrivals differ at more than a million levels, or a batch exceeds 100,000.")
        self.arrivals = Staircase.of(runs, self.top + 1)
        orders = {len(process._matrices[0]) for process in self.arrivals.parts}
        if len(orders) > 1:
            raise ModelError("The number of arrival phases cannot depend on n.")
        self.phases = orders.pop()
        self.batch = max(max(process._matrices) for process in self.arrivals.parts)
        self.is_limited = system.vacation is not None and not system.limit._is_exhaustive
        self.modes = len(system.limit._modes) + 1 if self.is_limited else 1
        # A service starts after another, or at whatever level the idle time or a vacation has led to.
        resting = [(0, runs[0][1])] if system.vacation is None else runs
        lows, places = [0, *(high + 1 for high, _ in resting)], capacity - (system.vacation is not None)
        reaches = (_reach(low, *run, places, system.admission) for low, run in zip(lows, resting, strict=False))
        self.last = max(self.top - 1, start, *reaches)
        self.service = self._laws(system.service, 1, max(self.last, 1), "service time")
        self.vacation = None
        if system.vacation is not None:
            self.vacation = self._laws(system.vacation, 0, self.last * self.is_limited, "vacation")
        system.check_vacation()

    def _laws(self, law: Law, first: int, last: int, what: str) -> Staircase[Law]:
        return Staircase.of(list(pieces(law, first, last, what)), last + 1)

    @property
    def laws(self) -> list[Law]:
        return [*self.service.parts, *(self.vacation.parts if self.vacation else ())]

    @property
    def is_homogeneous(self) -> bool:
        return all(x is None or len(x.parts) == 1 for x in (self.arrivals, self.service, self.vacation))

    def mode_changes(self) -> list[list[sp.Expr]]:
        """The probabilities of the next mode. The last row is for the end of a vacation."""
        if not self.is_limited:
            return [[sp.S.One]]
        if self.modes > MAX_MODES + 1:
            raise PrecisionError(
                f"To solve this queue, bdq would count {self.modes - 1:,} services between two vacations, and it can "
                f"count {MAX_MODES:,}. Lower the limit, give limit=None for exhaustive service, or use simulate()."
            )
        rule, rows = self.system.limit, [[sp.S.Zero] * self.modes for _ in range(self.modes)]
        for row, mode in zip(rows, rule._modes, strict=False):
            row[mode.after], row[-1] = mode.go_on, mode.stop
        rows[-1][0], rows[-1][-1] = 1 - rule._skip, rule._skip
        return rows
