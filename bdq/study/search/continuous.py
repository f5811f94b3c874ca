"""The best point of a grid and of ranges together: scan each setting, descend, and polish the winners."""

from concurrent.futures import Executor
from contextlib import suppress
from itertools import product
from typing import Any, NamedTuple

from bdq.arithmetic.numbers.precision import FLOAT_BITS, bits_for, working
from bdq.core.errors import Error, PrecisionError, UndefinedError, UnstableError
from bdq.core.progress import progress
from bdq.study.search.certainty import MeasuredFormula, UndecidedError, difference
from bdq.study.search.feasible import rounded_feasible, simplest_place
from bdq.study.search.polish import Infeasible, Polished, polish
from bdq.study.search.problem import Problem
from bdq.study.search.ranking import undecided_costs
from bdq.study.search.scan import Rough, axes, valleys
from bdq.study.search.spacing import scales_of
from bdq.study.tables.cells import compute
from bdq.study.tables.points import Point

_CLOSE = 1e-4  # Minima whose costs in floats are relatively this close are all polished.
_TIE_BITS = (128, 512)


class Scan(NamedTuple):
    points: list[Point]
    rows: list[Any]
    minima: list[Rough]


def scanned(problems: list[Problem], executor: Executor | None) -> Scan:
    ranges = problems[0].ranges
    fixed = {repr(x): x for problem in problems for name, x in problem.setting.items() if name not in ranges}
    lines = axes(list(ranges.values()), min(scales_of(fixed.values())))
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


class Winner(NamedTuple):
    """A minimum, with the values of its continuous parameters as they are returned."""

    problem: Problem
    polished: Polished
    rounded: list[Any]


def best_of(minima: list[Rough], digits: int | None) -> Winner:
    """The least of the minima, and of equal ones the first. If it cannot be pinned down, the reason is raised."""
    bits = bits_for(digits)
    candidates: dict[int, Winner] = {}
    failures: list[tuple[Rough, Error]] = []
    for index, rough in sorted(enumerate(minima), key=lambda pair: pair[1].cost):
        rivals = [x.polished.cost for x in candidates.values()]
        rivals += [x.cost for x, why in failures if not isinstance(why, Infeasible)]
        if all(rough.cost - rough.doubt - _CLOSE * abs(rough.cost) <= cost for cost in rivals):
            try:
                polished = polish(rough, bits)
                candidates[index] = Winner(rough.problem, polished, rounded_feasible(rough.problem, polished, digits))
            except Error as error:
                failures.append((rough, error))
    least = min((x.polished.cost for x in candidates.values()), default=None)
    for rough, failure in failures:
        if least is None or (rough.cost - rough.doubt <= least and not isinstance(failure, Infeasible)):
            raise failure
    return candidates[_lowest(minima, {index: candidates[index].polished for index in sorted(candidates)}, bits)]


def _lowest(minima: list[Rough], polished: dict[int, Polished], bits: int) -> int:
    """The index of the least cost. Costs that agree within their errors are polished further."""
    finer = [more for more in _TIE_BITS if more > bits + 32]
    while True:
        with working(8 * max(bits, *_TIE_BITS)):
            ceiling = min(x.cost + x.error for x in polished.values())
            tied = [index for index, x in polished.items() if x.cost - x.error <= ceiling]
        first, *others = [(minima[index].problem, polished[index]) for index in tied]
        if all(_are_equal(first, other, bits) for other in others):
            return tied[0]
        if not finer:
            break
        bits = finer.pop(0)
        try:
            polished = {index: polish(minima[index], bits) for index in tied}
        except PrecisionError:
            break
    raise undecided_costs(*(problem.point(minimum.place) for problem, minimum in (first, others[0])))


def _are_equal(first: tuple[Problem, Polished], second: tuple[Problem, Polished], bits: int) -> bool:
    """Whether two minima that agree within their errors are exactly equal at the simplest places that they may have.

    Their active constraints must be, too. Costs that vanish at different places count as equal.
    """
    minima = first[1], second[1]
    places = [simplest_place(minimum.place, bits) for minimum in minima]
    if places[0] != places[1] and not any(minimum.cost for minimum in minima):
        return True
    left, right = first[0].point(places[0]), second[0].point(places[1])
    active = {k for minimum in minima for k in minimum.active}
    with suppress(UndecidedError, UnstableError, UndefinedError):
        pairs = [(MeasuredFormula(left, left.queries[0]), MeasuredFormula(right, right.queries[0]))]
        for column in (1 + 2 * k + side for k in sorted(active) for side in (0, 1)):
            pairs.append((MeasuredFormula(left, left.queries[column]), MeasuredFormula(right, right.queries[column])))
        return not any(difference(one, other, one.read(), other.read()) for one, other in pairs)
    return False
