"""The best point of a grid and of ranges together: scan each setting, descend, and polish the winners."""

from concurrent.futures import Executor
from itertools import product
from typing import Any, NamedTuple

from bdq.arithmetic.precision import FLOAT_BITS, working
from bdq.core.errors import Error
from bdq.core.progress import progress
from bdq.study.cells import compute
from bdq.study.points import Point
from bdq.study.polish import Infeasible, Polished, polish
from bdq.study.problem import Problem
from bdq.study.scan import Rough, axes, valleys

_CLOSE = 1e-4  # Minima whose costs in floats are relatively this close are all polished.


class Scan(NamedTuple):
    points: list[Point]
    rows: list[Any]
    minima: list[Rough]


def scanned(problems: list[Problem], executor: Executor | None) -> Scan:
    lines = axes(list(problems[0].ranges.values()))
    places = list(product(*lines))
    inner = [place for place in places if all(x > 0 for x in place)]
    scan = Scan([], [], [])
    for problem in progress(iter(problems), len(problems), "setting"):
        points = {place: problem.point(place) for place in places}
        known = {}
        if any(query.parts for query in points[places[0]].queries):
            known = dict(zip(inner, compute([points[x] for x in inner], FLOAT_BITS, executor), strict=True))
        rows = [known[place] if place in known else problem.row(place, FLOAT_BITS) for place in places]
        scan.points.extend(points.values())
        scan.rows.extend(rows)
        scan.minima.extend(valleys(problem, lines, rows))
    return scan


def best_of(minima: list[Rough], bits: int) -> tuple[Problem, Polished]:
    """The least of the minima, and of equal ones the first. If it cannot be pinned down, the reason is raised."""
    polished: list[tuple[int, Polished]] = []
    failures: list[tuple[Rough, Error]] = []
    for index, rough in sorted(enumerate(minima), key=lambda pair: pair[1].cost):
        rivals = [x.cost for _, x in polished] + [x.cost for x, why in failures if not isinstance(why, Infeasible)]
        if all(rough.cost - rough.doubt - _CLOSE * abs(rough.cost) <= cost for cost in rivals):
            try:
                polished.append((index, polish(rough, bits)))
            except Error as error:
                failures.append((rough, error))
    best: tuple[Problem, Polished] | None = None
    with working(bits):
        for index, found in sorted(polished, key=lambda pair: pair[0]):
            if best is None or best[1].cost - found.cost > best[1].error + found.error:
                best = minima[index].problem, found
    for rough, failure in failures:
        if best is None or (rough.cost - rough.doubt <= best[1].cost and not isinstance(failure, Infeasible)):
            raise failure
    assert best is not None
    return best
