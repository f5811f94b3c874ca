"""Where the minima roughly are: a scan of the ranges, and scipy's optimisers from each of its valleys."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.errors import ModelError, PrecisionError
from bdq.study.search.certainty import UndecidedError
from bdq.study.search.problem import Place, Problem, constraint_sign
from bdq.study.search.spacing import TWO, octave

_STEPS = {1: 32, 2: 10, 3: 5, 4: 4, 5: 3}  # For each range, by the number of ranges.
_STARTS = 8
_MET = 1e-7  # The relative gap up to which a constraint counts as met in floats.
_WALL = 1e6  # What scipy is told where the model has no answer.


@dataclass(frozen=True)
class Rough:
    """A minimum in floats. ``cell`` holds the steps of the scan there."""

    problem: Problem
    place: Place
    cost: float
    doubt: float  # By how much the cost may be off.
    cell: tuple[float, ...]
    near: tuple[int, ...]  # The constraints that may be active.
    at_edge: bool  # Whether a point without an answer lies next to it.


def axis(low: sp.Rational, high: sp.Rational, steps: int, scale: int = 0) -> list[sp.Rational]:
    """Even steps, and a logarithmic scale where one of them would skip orders of magnitude.

    That is next to 0, and reaches well below 2^scale, the size of the smallest parameter.
    """
    step = (high - low) / steps
    points = {low + k * step for k in range(steps + 1)}
    distances = [step / 3**k for k in range(1, 3 + steps // 3)]
    distances += _small_distances(distances[-1], scale, steps)
    if low >= 0:
        points |= {low + x for x in distances if low < 2 * x}
    elif high <= 0:
        points |= {high - x for x in distances if -high < 2 * x}
    else:
        points |= {sign * x for x in distances for sign in (-1, 0, 1) if low < sign * x < high}
    return sorted(points)


def _small_distances(below: sp.Rational, scale: int, count: int) -> list[sp.Rational]:
    """Powers of 2 from just under 2^scale up to ``below``: close ones near that scale, and about ``count`` in all."""
    first, end = scale - 3, octave(below) - 1
    near = range(first, min(first + count, end), 2)
    far = range(first + count, end, max(2, 2 * (end - first - count) // count))
    return [TWO**k for k in (*near, *far)]


def axes(ranges: Sequence[tuple[sp.Rational, sp.Rational]], scale: int) -> list[list[sp.Rational]]:
    if len(ranges) not in _STEPS:
        raise ModelError(f"{len(ranges)} continuous parameters are too many to scan. Search {max(_STEPS)} at most.")
    return [axis(low, high, _STEPS[len(ranges)], scale) for low, high in ranges]


def _floats(problem: Problem, row: Sequence[Any] | None) -> list[float] | None:
    if row is None or any(x is None for x in row):
        return None
    found = [float(x) for x in row]
    if problem.sign * found[0] == -math.inf:
        raise ModelError("The cost is infinite at some point of the ranges, so it has no optimum. Narrow them.")
    return [min(max(x, -1e300), 1e300) for x in found] if math.isfinite(found[0]) else None


def _relative(problem: Problem, row: list[float]) -> list[float]:
    """The gaps in units of the right sides, and logarithmic far from 0, as suits a loss of 1e-9."""
    gaps = problem.signed(row)[1:]
    return [math.asinh(min(max(gap / (abs(row[2 + 2 * k]) or 1), -1e300), 1e300)) for k, gap in enumerate(gaps)]


class _Descent:
    """The search from one point of the scan, in units of the scan's steps there."""

    def __init__(self, problem: Problem, start: Place, cell: list[float], unit: float, varying: list[int]) -> None:
        self.problem, self.start, self.cell, self.unit, self.varying = problem, start, cell, unit, varying
        self.ends = list(problem.ranges.values())
        self.limits = np.array([[float(end - x) for end in ends] for x, ends in zip(start, self.ends, strict=True)])
        self.limits /= np.array(cell)[:, None]
        self.seen: dict[tuple[float, ...], list[float] | None] = {}
        self.level = 0.0

    def place(self, u: Sequence[float]) -> Place:
        places = (x + sp.Rational(float(v * step)) for x, v, step in zip(self.start, u, self.cell, strict=True))
        return tuple(
            low if v <= limits[0] else high if v >= limits[1] else min(max(x, low), high)
            for x, v, limits, (low, high) in zip(places, u, self.limits, self.ends, strict=True)
        )

    def at(self, u: Any) -> list[float] | None:
        """The cost and the relative gaps."""
        if (key := tuple(map(float, u))) not in self.seen:
            try:
                row = _floats(self.problem, self.problem.row(self.place(key), FLOAT_BITS))
            except PrecisionError:  # So close to instability that the solver gives up.
                row = None
            self.seen[key] = row and [self.problem.sign * row[0], *_relative(self.problem, row)]
        return self.seen[key]

    def scaled(self, u: Any) -> np.ndarray:
        if not np.isfinite(u).all() or (found := self.at(u)) is None:
            return np.full(1 + len(self.problem.constraints), _WALL)
        return np.array([math.asinh((found[0] - self.level) / self.unit), *found[1:]])

    def slopes(self, u: np.ndarray) -> np.ndarray:
        columns = []
        for k, step in enumerate(1e-5 * np.eye(len(u))):
            ends = [v if self.at(v) else u for v in (np.clip(u + x, *self.limits.T) for x in (-step, step))]
            columns.append((self.scaled(ends[1]) - self.scaled(ends[0])) / (ends[1][k] - ends[0][k] or 1))
        return np.array(columns).T.copy()

    def rank(self, u: Any) -> tuple[float, float]:
        """Feasible points first, and of those the cheapest."""
        if (found := self.at(u)) is None:
            return math.inf, math.inf
        excess = sum(x.excess(gap) for x, gap in zip(self.problem.constraints, found[1:], strict=True))
        return excess if excess > _MET else 0, found[0]

    def is_at_edge(self, u: Any, reach: float) -> bool:
        return any(row is None and np.abs(np.subtract(v, u)).max() < reach for v, row in self.seen.items())

    def run(self) -> Rough | None:
        from scipy import optimize

        minimize: Any = optimize.minimize
        rules: Any = [
            {
                "type": "eq" if self.problem.constraints[k].relation == "=" else "ineq",
                "fun": lambda u, k=k: -self.scaled(u)[1 + k],
                "jac": lambda u, k=k: -self.slopes(u)[1 + k],
            }
            for k in self.varying
        ]
        u = np.zeros(len(self.start))
        self.level = self.rank(u)[1]
        for reach in 2.0 ** np.arange(16):  # A box that grows keeps the search in its own valley.
            box = np.clip(u[:, None] + [-reach, reach], self.limits[:, :1], self.limits[:, 1:])
            result = minimize(
                lambda u: self.scaled(u)[0],
                u,
                jac=lambda u: self.slopes(u)[0],
                method="SLSQP",
                bounds=box.tolist(),
                constraints=rules,
                options={"ftol": 1e-11, "maxiter": 40},
            )
            u = np.array(min(self.seen, key=self.rank))
            if not ((np.abs(box - u[:, None]) < 1e-4) & (box != self.limits)).any():
                break
        if not self.rank(u)[0] and (not result.success or self.is_at_edge(u, 0.05)):
            # At a kink or at the edge of stability, slopes mislead. Nelder and Mead's method needs none.
            inward = np.where(u + 0.02 < self.limits[:, 1], 0.02, -0.02)
            options: Any = {"initial_simplex": [u, *(u + np.diag(inward))], "xatol": 1e-6, "fatol": math.inf}
            minimize(
                lambda u: _WALL if self.rank(u)[0] else self.scaled(u)[0],
                u,
                method="Nelder-Mead",
                bounds=self.limits.tolist(),
                options=options,
            )
        best = min(self.seen, key=self.rank)
        if self.rank(best)[0]:
            return None
        gaps, slopes = self.scaled(best)[1:], np.abs(self.slopes(np.array(best))[1:]).sum(axis=1)
        near = tuple(k for k in self.varying if abs(gaps[k]) <= 1e-3 * slopes[k] + _MET)
        edge = self.is_at_edge(best, 1e-4)
        cost = self.rank(best)[1]
        return Rough(
            self.problem, self.place(best), cost, 1e-5 * self.unit + 1e-6 * abs(cost), tuple(self.cell), near, edge
        )


def _breaks_strict(problem: Problem, place: Sequence[sp.Rational], row: Any, index: int) -> bool:
    """Whether a strict constraint, whose sides are equal as floats, is certainly broken."""
    try:
        return problem.constraints[index].sign * constraint_sign(problem.point(place), row, index) >= 0
    except UndecidedError:
        return False


def valleys(problem: Problem, lines: list[list[sp.Rational]], rows: Sequence[Sequence[Any] | None]) -> list[Rough]:
    """The minima reached from the scan's local minima: of the cost where it is feasible, of the excess elsewhere."""
    indices = product(*(range(len(line)) for line in lines))
    exact_rows = dict(zip(indices, rows, strict=True))
    known = {index: floats for index, row in exact_rows.items() if (floats := _floats(problem, row))}
    gaps = {index: _relative(problem, row) for index, row in known.items()}
    varying = [k for k in range(len(problem.constraints)) if len({row[k] for row in gaps.values()}) > 1]
    ranks = {}
    for index, row in known.items():
        excess = [x.excess(gap) for x, gap in zip(problem.constraints, gaps[index], strict=True)]
        for k, constraint in enumerate(problem.constraints):
            if constraint.is_strict and gaps[index][k] == 0:
                place = [line[i] for line, i in zip(lines, index, strict=True)]
                excess[k] = _breaks_strict(problem, place, exact_rows[index], k)
        if any(x > _MET for k, x in enumerate(excess) if k not in varying):
            return []  # The grid's own parameters break a constraint.
        ranks[index] = sum(excess[k] for k in varying), problem.sign * row[0], index

    def neighbours(index: tuple[int, ...]) -> list[tuple[int, ...]]:
        moved = ((*index[:k], i + move, *index[k + 1 :]) for k, i in enumerate(index) for move in (-1, 1))
        return [x for x in moved if x in ranks]

    starts = sorted((x for x in ranks if all(ranks[x] < ranks[y] for y in neighbours(x))), key=lambda x: ranks[x][1])
    feasible, others = ([x for x in starts if bool(ranks[x][0]) is flag][:_STARTS] for flag in (False, True))
    minima = []
    for index in feasible + others:
        start = tuple(line[i] for line, i in zip(lines, index, strict=True))
        cell = [float(max(np.diff(line[max(i - 1, 0) : i + 2]))) for line, i in zip(lines, index, strict=True)]
        cost = ranks[index][1]
        unit = min(filter(None, (abs(ranks[x][1] - cost) for x in neighbours(index))), default=abs(cost) or 1)
        with np.errstate(all="ignore"):
            minima.append(_Descent(problem, start, cell, max(unit, 1e-3 * abs(cost)), varying).run())
    return [x for x in minima if x]
