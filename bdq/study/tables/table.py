"""Tables of measures over a grid of parameters."""

from collections.abc import Iterable
from concurrent.futures import Executor
from functools import cached_property, partial
from typing import Any

from bdq.arithmetic.numbers.precision import FLOAT_BITS, bits_for, deliver, real
from bdq.core.errors import Error, ModelError, builtin
from bdq.core.expressions import symbol
from bdq.core.parameters import is_unlimited, number, show
from bdq.core.parsing.tokens import canonical
from bdq.core.progress import busy
from bdq.core.shared import Shared
from bdq.core.threads import exclusive
from bdq.export.charts import Chart, Curve
from bdq.export.grid import Cell, Grid, Words
from bdq.export.numbers import Printed, Rounding
from bdq.export.printing import Names, decimal_latex, to_latex, value_latex
from bdq.export.tabular import MOST_REASONS, Tabular, dash_note
from bdq.export.text import Latex
from bdq.results.query import Query
from bdq.study.tables.cells import Row, compute, row_bits, solution_at
from bdq.study.tables.points import Measures, Models, Point, Study, grid
from bdq.study.tables.sweep import printed


@busy("working out the table")
@exclusive
def table(
    models: Models,
    measures: Measures = None,
    *,
    digits: int | None = None,
    executor: Executor | None = None,
    **params: Any,
) -> "Table":
    """Measures over a grid of parameter values.

    Parameters
    ----------
    models : model, dict or function
        One model, a dict of named ones, or a function from parameters to a model.
    measures : list or dict, optional
        Formulas of measures and parameters, such as ``"mu*Ws"``, or ``{heading: formula}``.
    digits : int, optional
        The number of correct digits in the columns, as mpmath numbers. By default, floats.
    executor : concurrent.futures.Executor, optional
        Where to work out the rows.
    **params
        A value or a sequence of values for each parameter. The sequences span the grid. Options of
        the model, such as ``capacity``, can be swept in the same way.

    Examples
    --------
    >>> import bdq
    >>> bdq.table(bdq.catalog["MM1"], ["p0", "mu*Ws"], rho=[0.5, 0.9, 1.1])
    rho      p0    mu*Ws
    ---  ------  -------
    0.5  0.5000   2.0000
    0.9  0.1000  10.0000
    1.1       -        -
    A dash marks a measure that has no value.
    There is no steady state at lam = 1.1, mu = 1, rho = 1.1: the queue grows without bound. It is stable if rho < 1.
    """
    bits = bits_for(digits)
    study = Study(models, measures)
    swept, settings = grid(params)
    points = study.points(settings)
    return Table(
        ["model", *swept] if study.named else swept, study.columns, points, compute(points, bits, executor), digits
    )


class Table(Tabular):
    """The result of `table`: the model, the swept parameters and the measures. An unstable point is ``None``.

    Exports have 4 decimals by default, or with ``digits`` that many significant digits.
    """

    _keys: list[str]
    _formulas: dict[str, str]
    _points: list[Point]
    _rows: list[Row]
    _dash = "a measure that has no value"

    def __init__(
        self, keys: list[str], formulas: dict[str, str], points: list[Point], rows: list[Row], digits: int | None
    ) -> None:
        self._set(_keys=keys, _formulas=formulas, _points=points, _rows=rows, digits=builtin(digits))
        self._set(_inputs=tuple({file for point in points for file in point.model._inputs}))

    @property
    def columns(self) -> list[str]:
        return [*self._keys, *map(builtin, self._formulas)]

    def __len__(self) -> int:
        return len(self._rows)

    def _column(self, name: str) -> list[Any] | None:
        if name in self._formulas:
            index = list(self._formulas).index(name)
            return [None if row[index] is None else deliver(row[index], self.digits) for row in self._rows]
        if name in self._points[0].given or name in self._keys:
            return [builtin(point.given.get(name, point.name)) for point in self._points]
        return None

    @cached_property
    @busy("explaining the dashes")
    def _note(self) -> list[str]:
        """For each model and each pattern of dashes, the first dash is worked out again for its error."""
        firsts: dict[Any, Point] = {}
        for point, row in zip(self._points, self._rows, strict=True):
            if gaps := tuple(k for k, x in enumerate(row) if x is None):
                firsts.setdefault((point.name, gaps), point)
        reasons = []
        for (name, gaps), point in list(firsts.items())[:MOST_REASONS]:
            try:
                solution = solution_at(point, Shared())
                solution._set(_warns=False)
                solution._query(point.queries[gaps[0]], FLOAT_BITS, point.values)
            except Error as error:
                reasons.append((name, error))
        return dash_note(self._dash, reasons) if firsts else []

    def _heading(self, name: str, names: Names = None) -> Words:
        if name in self._formulas:
            query = self._points[0].queries[list(self._formulas).index(name)]
            return Words(name, query.latex(names)) if is_formula(name, query) else Words(_text(name))
        return parameter_heading(name, self._points, names)

    def _cells(self, rounding: Rounding, names: Names, most: int | None) -> Grid:
        bits = bits_for(self.digits)
        points, rows = self._points[:most], []
        proven: Iterable[list[Printed | None]] = ([None] * len(x.queries) for x in points)
        if any(type(x) is float for row in self._rows[:most] for x in row):
            proven = printed(points, rounding)
        for point, row, known in zip(points, self._rows[:most], proven, strict=True):
            keys = [
                label_of(point.given[key]) if key in point.given else Words(_text(point.name)) for key in self._keys
            ]
            rows.append([*keys, *_rounded(point, row, known, rounding, bits)])
        return Grid([self._heading(name, names) for name in self.columns], rows)

    def _chart(self, measures: Any = None, x: str | None = None, log: bool | None = None, names: Names = None) -> Chart:
        chosen = (
            list(self._formulas) if measures is None else [measures] if isinstance(measures, str) else list(measures)
        )
        columns = {name: self[name] for name in chosen}
        axes = [key for key in self._keys if all(label_of(v).math for v in self[key])]
        x = x or max(axes[::-1], key=lambda key: len(set(map(repr, self[key]))), default=None)
        if x is None:
            raise ModelError("A plot needs a parameter that is swept over numbers, as in rho=[0.1, 0.5, 0.9].")
        places = [None if is_unlimited(v) else float(v if x in self._formulas else number(v, x)) for v in self[x]]
        groups: dict[tuple[Words, ...], list[int]] = {}
        others = {key: self[key] for key in self._keys if (key != x and x not in self._formulas) or key == "model"}
        others = {key: values for key, values in others.items() if len(set(map(repr, values))) > 1}
        for row in sorted((k for k, v in enumerate(places) if v is not None), key=lambda k: places[k] or 0):
            label = tuple(self._setting(key, values[row], names) for key, values in others.items())
            groups.setdefault(label, []).append(row)
        curves = []
        for name, column in columns.items():
            query = self._points[0].queries[list(self._formulas).index(name)] if name in self._formulas else None
            is_loss = query is not None and query.text.startswith("loss") and any(column)
            for label, rows in groups.items():
                heading = [self._heading(name, names)] if len(columns) > 1 or not label else []
                ys = [None if column[k] is None else float(column[k]) for k in rows]
                curves.append(
                    Curve([*heading, *label], [places[k] or 0 for k in rows], ys, is_loss if log is None else log)
                )
        whole = all(v is None or v.is_integer() for v in places)
        return Chart(self._heading(x, names), [self._heading(name, names) for name in chosen[:4]], curves, whole)

    def _setting(self, key: str, value: Any, names: Names) -> Words:
        heading, label = self._heading(key, names), label_of(value)
        if key == "model" or label.math is None:
            return Words(_text(value))
        return Words(f"{key} = {label.text}", heading.math and f"{heading.math} = {label.math}")

    def plot(self, ax: Any = None, *, measures: Any = None, x: str | None = None, log: bool | None = None) -> Any:
        """Draw the measures against a swept parameter, and return the matplotlib axes.

        Parameters
        ----------
        ax : matplotlib axes, optional
        measures : list of str, optional
            The columns to draw. By default, all.
        x : str, optional
            By default, the parameter with the most values. The others tell the curves apart.
        log : bool, optional
            Whether the vertical axis is logarithmic. By default it is for losses.

        Examples
        --------
        >>> import bdq
        >>> bdq.table(bdq.catalog["M/M/1/K"], "loss", rho=[0.5, 0.9], K=range(1, 30)).plot().get_yscale()
        'log'
        """
        return self._chart(measures, x, log).draw(ax)


class Costs(Table):
    """The cost at each point that `optimize` has tried."""

    _dash = "a point that has no cost or misses a constraint"


def parameter_heading(name: str, points: list[Point], names: Names) -> Words:
    key = symbol(canonical(name))
    return Words(name, to_latex(key, names) if len(name) < 2 or any(key in x.values for x in points) else None)


def is_formula(heading: Any, query: Query) -> bool:
    """Whether a heading is the column's own formula, and so is typeset as mathematics."""
    return not isinstance(heading, Latex) and heading == query.text


def _text(name: Any) -> str:
    return name if isinstance(name, Latex) else str(name)


def label_of(value: Any) -> Words:
    """The value of a parameter, as it was given."""
    if is_unlimited(value):
        return Words("inf", r"\infty")
    if isinstance(value, float) and abs(value) > 1e-300 and value % 1 > 0:  # It is the decimal that it prints as.
        return Words(text := repr(float(value)), decimal_latex(text))
    try:
        exact = number(value, "a parameter")
    except ModelError:
        return Words(_text(value))
    return Words(show(exact), value_latex(exact))


def _rounded(point: Point, row: Row, known: list[Printed | None], rounding: Rounding, bits: int) -> list[Cell]:
    """The cells of a row, of which some may be ``known`` from a sweep."""
    cells: list[Cell] = []
    solution = None
    for query, value, cell in zip(point.queries, row, known, strict=True):
        if cell is None and value is not None:
            own = row_bits(point, bits)
            cell = rounding.certain(real(value), FLOAT_BITS if type(value) is float else own)
            if cell is None:
                solution = solution or solution_at(point, Shared())
                cell = rounding.correctly(partial(solution._query, query, extra=point.values), own)
        cells.append(None if value is None else cell)
    return cells
