"""Smooth curves for a report: more points between the values of a table."""

import math
import time
from dataclasses import replace
from itertools import pairwise
from typing import Any

from bdq.core.errors import Error
from bdq.core.expressions import symbol
from bdq.core.parameters import accepted, is_unlimited, number
from bdq.core.parsing.tokens import canonical
from bdq.export.charts import Chart, Curve
from bdq.export.printing import Names
from bdq.models.base import Model
from bdq.study.tables.table import Table, table
from bdq.symbols import t

_PIECES = 32  # A curve is smooth when no piece is longer than its range over this.
_SECONDS = 3.0  # Of processor time. A slow model gets fewer points.


def _is_whole(model: Model, name: str, values: list[Any]) -> bool:
    if not all(x.is_Integer for x in values):
        return False
    key = symbol(canonical(name))
    return key in model._integer_symbols() or (key not in accepted(model._symbols) | {t} and name != "abandon")


def denser(model: Model, results: Table, name: str, seconds: float) -> Table:
    """The table with rows between its values of one parameter. It took ``seconds`` to work out."""
    params: dict[str, Any] = dict(results._points[0].given)
    params |= {key: list({repr(x): x for x in results[key]}.values()) for key in results._keys}
    given = [(number(x, name), row) for x, row in zip(results[name], results._rows, strict=True) if not is_unlimited(x)]
    values = sorted({x for x, _ in given})
    if _is_whole(model, name, values):
        return results
    stable = {x for x, row in given if any(cell is not None for cell in row)}
    pieces = [pair for pair in pairwise(values) if stable.issuperset(pair)]
    points, rows, began = list(results._points), list(results._rows), time.thread_time()
    each = seconds / len(params[name])
    while pieces := [(a, b) for a, b in pieces if (b - a) * _PIECES > max(stable) - min(stable)]:
        if time.thread_time() - began + each * len(pieces) > _SECONDS:
            break
        middles, before = [(a + b) / 2 for a, b in pieces], time.thread_time()
        params[name] = middles
        try:
            more = table(model, results._formulas, **params)
        except Error:  # The model takes no values in between.
            break
        each = (time.thread_time() - before) / len(pieces)
        points, rows = points + more._points, rows + more._rows
        pieces = [half for (a, b), x in zip(pieces, middles, strict=True) for half in ((a, x), (x, b))]
    return Table(results._keys, results._formulas, points, rows, None)


def smoothed(chart: Chart, dense: Table, measures: list[str], names: Names) -> Chart:
    """A table's chart, drawn through the rows of the denser table and marked at its own."""

    def joined(coarse: Curve, fine: Curve) -> Curve:
        own = dict(zip(coarse.xs, coarse.shown(), strict=True))
        gaps = [(a, b) for a, b in pairwise(own) if math.isnan(own[a]) or math.isnan(own[b])]
        ys = [None if any(a < x < b for a, b in gaps) else y for x, y in zip(fine.xs, fine.ys, strict=True)]
        return replace(coarse, xs=fine.xs, ys=ys, marked=[k for k, x in enumerate(fine.xs) if x in own])

    fine = dense._chart(measures, chart.x.text, names=names)
    if len(fine.curves[0].xs) == len(chart.curves[0].xs):
        return chart
    return replace(chart, curves=[joined(*pair) for pair in zip(chart.curves, fine.curves, strict=True)], whole=False)
