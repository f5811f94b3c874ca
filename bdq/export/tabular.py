"""The exports that every table-like result has."""

import html
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bdq.core.errors import Error, UnknownKeyError, nearest, quoted
from bdq.core.frozen import Frozen
from bdq.core.parsing.tokens import GREEK
from bdq.core.progress import busy
from bdq.export.grid import Grid
from bdq.export.numbers import Rounding
from bdq.export.printing import Names
from bdq.export.text import PathLike, deliver_text, one_line

_SHOWN_ROWS = 30
MOST_REASONS = 4


def dash_note(meaning: str, reasons: Iterable[tuple[object, Error]]) -> list[str]:
    """What a dash means, and the errors behind dashes, each with the name of its model or column if it needs one."""
    lines = (one_line(str(error) if name is None else f"{name}: {error}") for name, error in reasons)
    spelt = (line.translate(str.maketrans(GREEK)) for line in lines)  # print() must work in every code page.
    return [f"A dash marks {meaning}.", *list(dict.fromkeys(spelt))[:MOST_REASONS]]


class Tabular(Frozen):
    """``table[name]`` is a column as a list.

    The exports take ``decimals`` or ``significant``, and every digit is correctly rounded: a cell
    that lies too close to a rounding boundary is worked out again. Each returns its text, or writes
    it to a path given first.
    """

    digits: int | None = None
    _rounding = Rounding(decimals=4)  # For floats, unless the export says otherwise.
    _note: Any = ()  # Lines that say why there are dashes. They are displayed, and never exported.
    _inputs: tuple[Path, ...] = ()  # The files that it was made from. No export writes over one.

    @property
    def columns(self) -> list[str]:
        """The names of the columns."""
        raise NotImplementedError

    def __len__(self) -> int:
        raise NotImplementedError

    def _column(self, name: str) -> list[Any] | None:
        raise NotImplementedError

    def _cells(self, rounding: Rounding, names: Names, most: int | None) -> Grid:
        raise NotImplementedError

    __iter__ = None  # Indexing is by the name of a column.

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> list[Any]:
        if (column := self._column(name)) is None:
            hint = nearest(str(name), map(str, self.columns))
            raise UnknownKeyError(f"There is no column {quoted(name)}.{hint} The columns are {self.columns}.")
        return column

    @busy("rounding the table")
    def _grid(
        self, decimals: int | None = None, significant: int | None = None, names: Names = None, most: int | None = None
    ) -> Grid:
        if decimals is None and significant is None:
            return self._cells(self._rounding if self.digits is None else Rounding(None, self.digits), names, most)
        return self._cells(Rounding(decimals, significant), names, most)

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
        r"""A ``booktabs`` table.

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
        return deliver_text(self._grid(decimals, significant, symbols).latex(caption, label, long), path, self._inputs)

    def to_csv(
        self, path: PathLike | None = None, *, decimals: int | None = None, significant: int | None = None
    ) -> Any:
        """Comma-separated values, with 10 significant digits by default."""
        if decimals is None and significant is None:
            significant = self.digits or 10
        return deliver_text(self._grid(decimals, significant).csv(), path, self._inputs)

    def to_markdown(
        self, path: PathLike | None = None, *, decimals: int | None = None, significant: int | None = None
    ) -> Any:
        """A Markdown table."""
        return deliver_text(self._grid(decimals, significant).markdown(), path, self._inputs)

    def to_text(
        self, path: PathLike | None = None, *, decimals: int | None = None, significant: int | None = None
    ) -> Any:
        """Aligned plain text."""
        return deliver_text(self._grid(decimals, significant).text(), path, self._inputs)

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
        return "\n".join([self.to_text().rstrip("\n"), *self._note])

    def __repr__(self) -> str:
        return "\n".join([(self._grid(most=_SHOWN_ROWS).text() + self._more()).rstrip("\n"), *self._note])

    def _repr_html_(self) -> str:
        note = "<br>".join(html.escape(line).replace("$", "<span>$</span>") for line in self._note)
        return self._grid(most=_SHOWN_ROWS).html() + self._more() + (note and f"<p>{note}</p>")
