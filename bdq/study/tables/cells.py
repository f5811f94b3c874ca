"""Working out the cells of a study, here or on an executor."""

from collections.abc import Iterator
from concurrent.futures import Executor

from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real
from bdq.core.errors import ModelError, UndefinedError, UnstableError, quoted
from bdq.core.parameters import accepted
from bdq.core.progress import progress
from bdq.core.shared import Shared
from bdq.core.threads import exclusive, waiting
from bdq.results.solution import Solution
from bdq.study.tables.points import Point
from bdq.study.tables.sweep import swept

Row = list[Real | float | None]  # A float comes from a sweep, and has the accuracy promised for floats.
_CHUNKS = 64


def solution_at(point: Point, shared: Shared) -> Solution:
    parts = (part.model._symbols for query in point.queries for part in query.parts.values())
    own = accepted(point.model._symbols.union(*parts))
    return Solution(point.model, {key: value for key, value in point.values.items() if key in own}, None, shared)


def row_bits(point: Point, bits: int) -> int:
    return max(bits, min((part.model._cheap_bits for x in point.queries for part in x.parts.values()), default=64) - 8)


def rows(points: list[Point], bits: int) -> Iterator[Row]:
    """The cells at each point. An unstable or undefined one is None."""
    solution, shared = None, Shared()
    for point in points:
        # Neighbours that differ only in a parameter of the formulas, such as t in sf(t), share their work.
        if solution is None or solution.model != point.model or not solution._values.items() <= point.values.items():
            solution = solution_at(point, shared)
        row: Row = []
        for query in point.queries:
            try:
                row.append(solution._query(query, row_bits(point, bits), point.values))
            except (UnstableError, UndefinedError):
                row.append(None)
        yield row


@exclusive
def _chunk(points: list[Point], bits: int) -> list[Row]:
    return list(rows(points, bits))


def compute(points: list[Point], bits: int, executor: Executor | None) -> list[Row]:
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures.Executor, not {quoted(executor)}.")
    known = swept(points) if bits <= FLOAT_BITS and executor is None else [None] * len(points)
    left = [point for point, row in zip(points, known, strict=True) if row is None]
    for point in left:
        _ = point.values  # A bad value is refused before any long work.
    others = iter(_one_by_one(left, bits, executor))
    return [next(others) if row is None else list(row) for row in known]


def _one_by_one(points: list[Point], bits: int, executor: Executor | None) -> list[Row]:
    if executor is None:
        return list(progress(rows(points, bits), len(points), "row"))
    size = -(-len(points) // _CHUNKS)
    with waiting():
        futures = [executor.submit(_chunk, points[first : first + size], bits) for first in range(0, len(points), size)]
        try:
            return list(progress((row for future in futures for row in future.result()), len(points), "row"))
        finally:
            for future in futures:
                future.cancel()
