"""Tables of measures over a grid of parameters."""

from collections.abc import Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

from bdq.core.errors import Error, ModelError, nearest
from bdq.core.expressions import symbol
from bdq.core.frozen import Frozen
from bdq.core.parameters import number, show
from bdq.core.shared import Shared
from bdq.core.tokens import canonical
from bdq.export.grid import Cell, Grid, Words
from bdq.export.numbers import Rounding
from bdq.export.printing import to_latex, value_latex
from bdq.export.text import PathLike, deliver_text
from bdq.models.base import is_unlimited
from bdq.numeric.precision import bits_for, deliver
from bdq.study.cells import Row, compute, row_bits, solution_at
from bdq.study.points import Measures, Models, Point, Study, grid

_SHOWN_ROWS = 30


class UnknownColumnError(ModelError, KeyError):
    __str__ = ModelError.__str__  # KeyError would put the message in quotes.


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
    """
    bits = bits_for(digits)
    study = Study(models, measures)
    swept, settings = grid(params)
    points = study.points(settings)
    return Table(["model"] * study.named + swept, study.columns, points, compute(points, bits, executor), digits)


class Table(Frozen):
    """The result of `table`. ``table[name]`` is a column as a list, with ``None`` for an unstable point.

    The exports take ``decimals`` or ``significant``, and every digit is correctly rounded: a cell
    that lies too close to a rounding boundary is worked out again. Each returns its text, or writes
    it to a path given first.
    """

    digits: int | None
    _keys: list[str]
    _formulas: dict[str, str]
    _points: list[Point]
    _rows: list[Row]

    def __init__(
        self,
        keys: list[str],
        formulas: dict[str, str],
        points: list[Point],
        rows: list[Row],
        digits: int | None,
    ) -> None:
        self._set(_keys=keys, _formulas=formulas, _points=points, _rows=rows, digits=digits)

    @property
    def columns(self) -> list[str]:
        """The names of the columns: the model, the swept parameters, the measures."""
        return [*self._keys, *self._formulas]

    def __len__(self) -> int:
        return len(self._rows)

    __iter__ = None  # Indexing is by the name of a column.

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> list[Any]:
        if name in self._formulas:
            index = list(self._formulas).index(name)
            return [None if row[index] is None else deliver(row[index], self.digits) for row in self._rows]
        if name in self._points[0].given or name in self._keys:
            return [point.given.get(name, point.name) for point in self._points]
        hint = nearest(str(name), map(str, self.columns))
        raise UnknownColumnError(f"There is no column {name!r}.{hint} The columns are {self.columns}.")

    def _heading(self, name: str, names: Mapping[str, str] | None = None) -> Words:
        if name in self._formulas:
            query = self._points[0].queries[list(self._formulas).index(name)]
            return Words(name, query.latex(names)) if type(name) is str and name == query.text else Words(_text(name))
        key = symbol(canonical(name))
        return (
            Words(name, to_latex(key, names))
            if any(key in x.values for x in self._points) or len(name) < 2
            else Words(name)
        )

    def _grid(
        self,
        decimals: int | None = None,
        significant: int | None = None,
        names: Mapping[str, str] | None = None,
        most: int | None = None,
    ) -> Grid:
        if decimals is None and significant is None:
            decimals, significant = (4, None) if self.digits is None else (None, self.digits)
        rounding, bits = Rounding(decimals, significant), bits_for(self.digits)
        rows = []
        for point, row in list(zip(self._points, self._rows, strict=True))[:most]:
            keys = [_label(point.given[key]) if key in point.given else Words(_text(point.name)) for key in self._keys]
            rows.append([*keys, *_rounded(point, row, rounding, row_bits(point, bits))])
        return Grid([self._heading(name, names) for name in self.columns], rows)

    def to_latex(
        self,
        path: PathLike | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        decimals: int | None = None,
        significant: int | None = None,
        symbols: Mapping[str, str] | None = None,
        long: bool | None = None,
    ) -> Any:
        r"""A ``booktabs`` table, with 4 decimals by default.

        A caption or a label makes it a float. With more than 40 rows, or with ``long=True``, it is a
        ``longtable``. ``symbols`` maps names of parameters and measures to your own LaTeX.

        Examples
        --------
        >>> import bdq
        >>> print(bdq.table(bdq.catalog["MM1"], ["mu*Ws"], rho=[0.5]).to_latex(decimals=2))
        \begin{tabular}{cc}
        \toprule
        $\rho$ & $\mu W_s$ \\
        \midrule
        $0.5$ & $2.00$ \\
        \bottomrule
        \end{tabular}
        """
        return deliver_text(self._grid(decimals, significant, symbols).latex(caption, label, long), path)

    def to_csv(
        self, path: PathLike | None = None, *, decimals: int | None = None, significant: int | None = None
    ) -> Any:
        """Comma-separated values, with 10 significant digits by default."""
        if decimals is None and significant is None:
            significant = self.digits or 10
        return deliver_text(self._grid(decimals, significant).csv(), path)

    def to_markdown(
        self, path: PathLike | None = None, *, decimals: int | None = None, significant: int | None = None
    ) -> Any:
        """A Markdown table, with 4 decimals by default."""
        return deliver_text(self._grid(decimals, significant).markdown(), path)

    def to_text(
        self, path: PathLike | None = None, *, decimals: int | None = None, significant: int | None = None
    ) -> Any:
        """Aligned plain text, with 4 decimals by default."""
        return deliver_text(self._grid(decimals, significant).text(), path)

    def to_pandas(self) -> Any:
        """A ``pandas.DataFrame`` of the unrounded columns. pandas shows an unstable point as missing."""
        try:
            import pandas
        except ImportError:
            raise Error("to_pandas needs pandas. Install it with: pip install pandas") from None
        return pandas.DataFrame({name: self[name] for name in self.columns})

    def _more(self) -> str:
        return f"... and {len(self) - _SHOWN_ROWS} more rows" if len(self) > _SHOWN_ROWS else ""

    def __str__(self) -> str:
        return self.to_text().rstrip("\n")

    def __repr__(self) -> str:
        return (self._grid(most=_SHOWN_ROWS).text() + self._more()).rstrip("\n")

    def _repr_html_(self) -> str:
        return self._grid(most=_SHOWN_ROWS).html() + self._more()


def _text(name: Any) -> str:
    return name if isinstance(name, str) else str(name)


def _label(value: Any) -> Words:
    """The value of a parameter, as it was given."""
    if is_unlimited(value):
        return Words("inf", r"\infty")
    try:
        exact = number(value, "a parameter")
    except ModelError:
        return Words(_text(value))
    return Words(show(exact), value_latex(exact))


def _rounded(point: Point, row: Row, rounding: Rounding, bits: int) -> list[Cell]:
    cells: list[Cell] = []
    solution = None
    for query, value in zip(point.queries, row, strict=True):
        cell = None if value is None else rounding.certain(value, bits)
        if cell is None and value is not None:
            solution = solution or solution_at(point, Shared())
            cell = rounding.correctly(partial(solution._query, query, extra=point.values), bits)
        cells.append(cell)
    return cells
