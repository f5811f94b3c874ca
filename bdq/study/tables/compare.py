"""The same measures by different routes or models, side by side."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from bdq.arithmetic.numbers.precision import Real, bits_for, deliver, real, working
from bdq.arithmetic.numbers.underflow import SAFE
from bdq.core.errors import Error, ModelError, NoClosedForm, UndefinedError, UnstableError, builtin
from bdq.core.parameters import Values
from bdq.core.progress import busy, progress
from bdq.core.shared import Shared
from bdq.core.threads import exclusive
from bdq.export.grid import Cell, Grid, Words
from bdq.export.numbers import Printed, Rounding
from bdq.export.printing import Names
from bdq.export.tabular import Tabular, dash_note
from bdq.results.formulas import Evaluation, Formulas
from bdq.results.protocol import Solvable
from bdq.results.query import Query
from bdq.results.simulation import Estimate, Simulation, generator
from bdq.results.solution import Solution
from bdq.study.tables.cells import solution_at
from bdq.study.tables.points import Measures, Models, Point, Study, grid
from bdq.study.tables.table import is_formula, label_of, parameter_heading

Row = tuple[Point, str, Query, dict[str, Any]]  # A measure at a point, with its entry for each route.
_NO_ANSWER = (UnstableError, UndefinedError, NoClosedForm)
_SIMULATED, _AGREEMENT = "simulation", "digits"


@dataclass(frozen=True)
class _Entry:
    """A value, and the way to more of its digits."""

    value: Real
    compute: Callable[[int], Real]


def _formulas(model: Solvable, sizes: Values) -> Formulas | None:
    try:
        return Formulas(model, sizes)
    except Error:
        return None


def _routes(point: Point, bits: int, derived: Shared) -> Iterator[tuple[str, Solution]]:
    solution = solution_at(point, Shared())

    def is_negligible(state: int) -> bool:
        return solution.tail(state) < max(2.0 ** (-2 * bits), SAFE)

    for name, model, fixed in point.model._routes(solution._values, is_negligible):
        if fixed is None:
            yield name, solution if model is point.model else Solution(model, {}, None, Shared())
        elif formulas := derived.get_or_make((model, frozenset(fixed.items())), partial(_formulas, model, fixed)):
            yield name, Evaluation(formulas, solution._values, None)


def _agreement(values: list[Real], digits: int) -> int | None:
    if len(values) < 2:
        return None
    with working(4 * digits + 64) as ctx:
        low, high = real(min(values)), real(max(values))
        if low == high or ctx.isinf(high) or ctx.isinf(low):
            return digits * (low == high)
        return max(0, min(digits, math.floor(-ctx.log10((high - low) / max(-low, high)))))


class Comparison(Tabular):
    """The result of `compare`: a row for each measure at each point, and a column for each route.

    The column ``digits`` counts the significant digits on which all computed values of a row agree.
    """

    _rounding = Rounding(significant=10)
    _keys: list[str]
    _rows: list[Row]

    def __init__(self, keys: list[str], rows: list[Row], digits: int | None, note: list[str]) -> None:
        self._set(_keys=keys, _rows=rows, digits=builtin(digits), _note=note)

    @property
    def _routes(self) -> list[str]:
        names = dict.fromkeys(name for *_, entries in self._rows for name in entries)
        return sorted(names, key=lambda x: x.endswith(_SIMULATED))

    @property
    def columns(self) -> list[str]:
        return [*self._keys, "measure", *self._routes, _AGREEMENT]

    def __len__(self) -> int:
        return len(self._rows)

    def _column(self, name: str) -> list[Any] | None:
        if name in self._keys or name == "measure":
            return [builtin(heading if name == "measure" else point.given[name]) for point, heading, *_ in self._rows]
        if name == _AGREEMENT:
            computed = ([x.value for x in entries.values() if isinstance(x, _Entry)] for *_, entries in self._rows)
            return [_agreement(values, self.digits or 10) for values in computed]
        found = [entries.get(name) for *_, entries in self._rows]
        values = [deliver(x.value, self.digits) if isinstance(x, _Entry) else x for x in found]
        return values if name in self._routes else None

    def _cells(self, rounding: Rounding, names: Names, most: int | None) -> Grid:
        def cell(entry: Any) -> Cell:
            if isinstance(entry, Estimate):
                return Words(repr(entry), entry._latex())
            return entry and rounding.correctly(entry.compute, bits_for(self.digits))

        rows: list[list[Cell]] = []
        for (point, heading, query, entries), digits in list(zip(self._rows, self[_AGREEMENT], strict=True))[:most]:
            measure = Words(heading, query.latex(names) if is_formula(heading, query) else None)
            values = [cell(entries.get(name)) for name in self._routes]
            labels = [label_of(point.given[x]) for x in self._keys]
            rows.append([*labels, measure, *values, None if digits is None else Printed(str(digits))])
        keys = [parameter_heading(key, [self._rows[0][0]], names) for key in self._keys]
        return Grid([*keys, *map(Words, self.columns[len(keys) :])], rows)


@busy("comparing")
@exclusive
def compare(
    models: Models,
    measures: Measures = None,
    *,
    digits: int | None = None,
    customers: int | None = None,
    rng: Any = None,
    **params: Any,
) -> Comparison:
    """The same measures by different routes or models, with the digits that agree.

    Parameters
    ----------
    models : model, dict or function
        For one model, each route that applies: the closed form, the direct sum, and the
        matrix-analytic solution. For a dict of named models, each one's solution.
    measures, digits, **params
        As for `table`.
    customers, rng : optional
        With either, a simulation is added, as from ``simulate``.

    Examples
    --------
    >>> import bdq
    >>> bdq.compare(bdq.catalog["II"], ["p0", "Ws"], rho=2)
    measure   closed form    direct sum  matrix-analytic  digits
    -------  ------------  ------------  ---------------  ------
         p0  0.1353352832  0.1353352832     0.1353352832      10
         Ws  2.313035285   2.313035285      2.313035285       10
    """
    if isinstance(models, list | tuple):
        models = {f"model {k}": model for k, model in enumerate(models, 1)}
    bits, study, (swept, settings) = bits_for(digits), Study(models, measures), grid(params)
    points, simulates = study.points(settings), customers is not None or rng is not None
    source, derived = generator(rng), Shared()
    rows: list[Row] = [
        (point, heading, query, {})
        for point in points[: len(settings)]
        for heading, query in zip(study.columns, point.queries, strict=True)
    ]
    reasons: dict[Any, tuple[Any, Error]] = {}
    for index, point in enumerate(progress(points, len(points), "point")):
        first = index % len(settings) * len(study.columns)
        own = rows[first : first + len(study.columns)]
        if str(point.name) in (*swept, "measure", _AGREEMENT):
            raise ModelError(f"A model cannot be called '{point.name}': another column has that name.")
        try:
            routes = [(str(point.name), solution_at(point, Shared()))] if study.named else _routes(point, bits, derived)
            solutions: list[tuple[str, Any]] = list(routes)
            if simulates:
                run = Simulation(point.model, solution_at(point, Shared())._values, customers or 100_000, source, None)
                solutions.append((f"{point.name} {_SIMULATED}" if study.named else _SIMULATED, run))
        except _NO_ANSWER as error:
            reasons.setdefault((point.name, type(error)), (point.name, error))
            continue
        for name, solution in solutions:
            for (*_, entries), text in zip(own, study.columns.values(), strict=True):
                try:
                    query = Query(text, solution.model, point.values)
                    if isinstance(solution, Simulation):
                        entries[name] = None if query.slopes else solution._query(query, point.values)
                    else:
                        compute = partial(solution._query, query, extra=point.values)
                        entries[name] = _Entry(compute(bits), compute)
                except _NO_ANSWER as error:
                    reasons.setdefault((point.name, type(error)), (point.name, error))
                    entries[name] = None
                except ModelError:
                    if solution.model == point.model:
                        raise
    comparison = Comparison(swept, rows, digits, dash_note("a missing value", reasons.values()) if reasons else [])
    comparison._set(_inputs=tuple({file for point in points for file in point.model._inputs}))
    return comparison
