"""Large tables in floats, worked out and rounded for all rows at once where that is safe."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np
import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.evaluation.floats import EPS, Bounded, FloatScope, Unsupported, bounded
from bdq.arithmetic.numbers.arrays import Array
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.core.expressions import symbol
from bdq.core.parameters import LOAD, is_unlimited, number
from bdq.core.parsing.tokens import canonical
from bdq.core.progress import progress
from bdq.export.numbers import Printed, Rounding
from bdq.study.tables.points import Point
from bdq.symbols import lam, mu, rho

LEAST = 100  # Fewer rows do not repay the preparation.
_BLOCK = 5000  # Rows between two reports of progress.


class _Block(NamedTuple):
    """A row for each point and a column for each formula, with NaN where nothing is known."""

    values: Array
    errors: Array
    unstable: Array


def _column(points: list[Point], name: str) -> Bounded:
    """The values of a parameter, or the one value that all points share."""
    given = [point.given[name] for point in points]
    given = given[:1] if all(x is given[0] for x in given) else given
    if all(type(x) in (float, int, np.float64, np.int64) and abs(x) < 2**53 for x in given):
        values = np.array(given, dtype=float)
    else:
        exact = [None if is_unlimited(x) else number(x, f"the parameter '{name}'") for x in given]
        values = np.array(
            [np.nan if x is None or float(x).is_integer() != bool(x.is_Integer) else float(x) for x in exact]
        )
    return Bounded.rounded(values[0] if len(values) == 1 else values[:, None])


def _scope(points: list[Point]) -> FloatScope:
    known = points[0].values
    scope = {key: _column(points, name) for name in points[0].given if (key := symbol(canonical(name))) in known}
    if scope.keys() >= LOAD:
        raise Unsupported  # The three must agree exactly.
    if LOAD & scope.keys() == {rho}:
        scope[mu] = Bounded.rounded(np.float64(1))
    for key, formula in ((lam, rho * mu), (mu, lam / rho), (rho, lam / mu)):
        if key not in scope and formula.free_symbols <= scope.keys():
            scope[key] = bounded(formula, scope)
    return scope


def _solved(points: list[Point]) -> _Block:
    model, queries = points[0].model, points[0].queries
    parts = [part for query in queries for part in query.parts.values()]
    if not parts or any(query.slopes for query in queries) or (batch := model._batch()) is None:
        raise Unsupported
    if any(
        x.model != model or x.measure.name not in batch.measures or not all(k.is_Integer for k in x.args) for x in parts
    ):
        raise Unsupported
    scope = _scope(points)
    requests = list(dict.fromkeys((x.measure.name, tuple(map(int, x.arguments({})))) for x in parts))
    measures, unstable = batch.solve(scope, len(points), requests)
    found, is_plain = dict(zip(requests, measures, strict=True)), np.ones((len(points), 1), bool)
    for key, (value, _) in scope.items():
        is_plain &= ((value > 1e-100) & (value < 1e100)) | ((value == 0) & (key not in LOAD))
    values, errors = np.empty((2, len(points), len(queries)))
    for index, query in enumerate(queries):
        own = {key: found[x.measure.name, tuple(map(int, x.args))] for key, x in query.parts.items()}
        values[:, index, None], errors[:, index, None] = bounded(query.expression, {**scope, **own})
        # A formula that need not read a measure may have a value at an unstable point.
        unstable &= query.expression.has(*own) and not query.expression.has(sp.Piecewise)
    errors *= 1.001  # The bounds have been rounded too.
    is_accurate = (errors <= abs(values) * 2.0**-FLOAT_BITS) | (abs(values) + errors < SMALLEST)
    errors[(abs(values) < SMALLEST) & (values != 0)] = SMALLEST
    values[abs(values) < SMALLEST] = 0
    values[~(is_plain & is_accurate & np.isfinite(values))] = np.nan
    return _Block(values, errors, (unstable & is_plain)[:, 0])


def _blocks(points: list[Point]) -> Iterator[_Block]:
    for _, group in groupby(points, key=lambda point: id(point.model)):
        members = list(group)
        size = -(-len(members) // -(-len(members) // _BLOCK))
        for part in (members[start : start + size] for start in range(0, len(members), size)):
            unknown = np.full((len(part), len(part[0].queries)), np.nan)
            block = _Block(unknown, unknown, np.zeros(len(part), bool))
            with suppress(Unsupported), np.errstate(all="ignore"):
                block = _solved(part) if len(members) >= LEAST else block
            yield block


def swept(points: list[Point]) -> list[list[float | None] | None]:
    """For each point a row of floats with the promised accuracy, a row of None if it is unstable, or else None."""

    def rows() -> Iterator[list[float | None] | None]:
        for values, _, unstable in _blocks(points):
            gaps = np.isnan(values).any(axis=1).tolist()
            for row, is_unstable, has_gap in zip(values.tolist(), unstable.tolist(), gaps, strict=True):
                yield [None] * len(row) if is_unstable else None if has_gap else row

    return list(progress(rows(), len(points), "row")) if len(points) >= LEAST else [None] * len(points)


def _is_clear(sizes: Array, errors: Array, decimals: Array) -> Array:
    """Whether the error keeps each size well away from a tie, at this many decimals."""
    scale = 10.0**decimals
    scaled, margin = sizes * scale, (errors + 16 * EPS * sizes) * scale
    return (abs(scaled % 1 - 0.5) > margin) & (margin < 0.01)


def printed(points: list[Point], rounding: Rounding) -> Iterator[list[Printed | None]]:
    """For each point, the cells whose digits a sweep proves. Its bounds are far tighter than the promise for floats."""
    for values, errors, _ in _blocks(points):
        with np.errstate(all="ignore"):
            sizes, digits = abs(values), rounding.places if rounding.decimals is None else max(rounding.places, 2)
            is_clear = _is_clear(sizes, errors, digits - 1 - np.floor(np.log10(sizes)))
            if rounding.decimals is not None:  # A cell has these decimals, or else a power of ten.
                is_clear &= _is_clear(sizes, errors, np.float64(rounding.decimals))
        is_clear |= (values == 0) & (errors == 0)
        for row, clear in zip(values.tolist(), is_clear.tolist(), strict=True):
            yield [rounding.exactly(mpq(x)) if is_sure else None for x, is_sure in zip(row, clear, strict=True)]
