"""Large tables in floats, worked out for all rows at once where that is safe."""

from itertools import groupby

import numpy as np

from bdq.arithmetic.floats import Bounded, Unsupported, bounded
from bdq.arithmetic.precision import FLOAT_BITS
from bdq.core.expressions import symbol
from bdq.core.parameters import LOAD, is_unlimited, number
from bdq.core.tokens import canonical
from bdq.study.points import Point
from bdq.symbols import lam, mu, rho

LEAST = 100  # Fewer rows do not repay the preparation.


def _column(points: list[Point], name: str) -> Bounded:
    given = [point.given[name] for point in points]
    if all(type(x) in (float, int, np.float64, np.int64) and abs(x) < 2**53 for x in given):
        return Bounded.rounded(np.array(given, dtype=float)[:, None])
    exact = [None if is_unlimited(x) else number(x, f"the parameter '{name}'") for x in given]
    values = np.array(
        [np.nan if x is None or (x != 0 and float(x).is_integer() != bool(x.is_Integer)) else float(x) for x in exact]
    )
    return Bounded.rounded(values[:, None])


def _rows(points: list[Point]) -> list[list[float] | None]:
    model, queries, known = points[0].model, points[0].queries, points[0].values
    parts = [part for query in queries for part in query.parts.values()]
    if not parts or any(query.slopes for query in queries) or (batch := model._batch()) is None:
        raise Unsupported
    if any(
        x.model != model or x.measure.name not in batch.measures or not all(k.is_Integer for k in x.args) for x in parts
    ):
        raise Unsupported
    scope = {key: _column(points, name) for name in points[0].given if (key := symbol(canonical(name))) in known}
    if scope.keys() >= LOAD:
        raise Unsupported  # The three must agree exactly.
    if LOAD & scope.keys() == {rho}:
        scope[mu] = Bounded.rounded(np.ones((len(points), 1)))
    for key, formula in ((lam, rho * mu), (mu, lam / rho), (rho, lam / mu)):
        if key not in scope and formula.free_symbols <= scope.keys():
            scope[key] = bounded(formula, scope)
    requests = list(dict.fromkeys((x.measure.name, tuple(map(int, x.args))) for x in parts))
    found = dict(zip(requests, batch.solve(scope, len(points), requests), strict=True))
    good, columns = np.ones((len(points), 1), bool), []
    for value, _ in scope.values():
        good &= (value > 1e-100) & (value < 1e100)
    for query in queries:
        own = {key: found[x.measure.name, tuple(map(int, x.args))] for key, x in query.parts.items()}
        value, error = bounded(query.expression, scope | own)
        good &= np.isfinite(value) & (error <= abs(value) * 2.0**-FLOAT_BITS)
        columns.append(np.broadcast_to(value, good.shape))
    return [row if fine else None for row, fine in zip(np.hstack(columns).tolist(), good[:, 0].tolist(), strict=True)]


def swept(points: list[Point]) -> list[list[float] | None]:
    """For each point a row of floats with the promised accuracy, or None."""
    rows: list[list[float] | None] = []
    for _, group in groupby(points, key=lambda point: id(point.model)):
        members = list(group)
        try:
            with np.errstate(all="ignore"):
                rows += _rows(members) if len(members) >= LEAST else [None] * len(members)
        except Unsupported:
            rows += [None] * len(members)
    return rows
