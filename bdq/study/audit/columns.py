"""What each cell of a published table claims: a measure's value, at the parameters that its row and column give."""

import difflib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, NamedTuple

from bdq.core.errors import ModelError, nearest
from bdq.core.expressions import symbol
from bdq.core.parameters import LOAD, is_unlimited, number
from bdq.core.parsing.tokens import canonical
from bdq.models.base import Model
from bdq.study.audit.figures import Figure, Stored, Unreadable, figure_of, fraction_of, is_dash, proven_marks
from bdq.study.audit.headings import Headings, folded, is_count, is_percent, is_rate, time_unit, without_unit
from bdq.study.audit.layout import cell_at, find_table
from bdq.study.audit.rows import DITTO, Body, is_value

_SERIAL = re.compile(r"(?i)(s[lr]?\.? ?|serial |row )?(n[or°]\.?|number)|#|serial|index|id|row|run|case|unnamed.*|")
_LETTERS = {"servers": "c s m", "capacity": "k n cap", "buffer": "k n b", "mu": "m u"}  # As papers write them.
_USUAL_MU = re.compile(r"\b(?:mu|μ) ?= ?1(?:\.0+)?(?=[).]*$|(?:,| and) ?[^\W\d]+ ?=)")
_LOAD = {x.name for x in LOAD}
_RATES = ("lam", "mu", "abandon", "lam_eff", "mu_eff")
_TIMES = ("W", "Ws", "Wq", "t")


@dataclass
class Column:
    """It holds a ``parameter``, or the ``formula`` of a measure, or neither. Its headings may fix other parameters."""

    place: int
    label: str
    unit: str
    parameter: str | None = None
    formula: str | None = None
    fixed: dict[str, str] = field(default_factory=dict)
    marks: set[str] = field(default_factory=set)


class Claim(NamedTuple):
    """``at`` holds the parameters that the file gives. ``place`` begins a message about the cell."""

    place: str
    at: dict[str, Any]
    column: Column
    cell: str
    figure: Figure | None
    line: int
    doubt: str = ""


class Mention(NamedTuple):
    """A value for the parameter ``name``. If it stands unread among the data, ``since`` is its line."""

    name: str
    place: str
    since: int | None


class PublishedTable:
    """A file's table, read against a model. ``params`` are the values that were given beside it."""

    needs_mu = False  # The audit sets it if a wrong figure depends on the default of mu.

    def __init__(self, model: Model, path: Any, params: dict[str, Any]) -> None:
        self.model, self.params = model, {canonical(name): value for name, value in params.items()}
        self.headings = Headings(model, self.params)
        self.time_units: set[str] = set()
        self.have_time_unit: set[str | int] = set()  # The names of parameters, and the places of measures.
        self.layout = layout = find_table(path, self.headings.is_known)
        self.usual = "," if layout.reading.separator == ";" else "."
        first = next((k for k, x in enumerate(layout.rows) if self._is_body(x[1])), 0)
        self.columns = self._columns([cells for _, cells in layout.rows[:first]])
        self.keys = [x for x in self.columns if x.parameter]
        self.measures = [x for x in self.columns if x.formula]
        self.used = [x.place for x in (*self.keys, *self.measures)]
        self.body = Body(layout, first, self.headings, self.used[: len(self.keys)], self.used[len(self.keys) :])
        self.data, self.unchecked_rows = self.body.data, self.body.unchecked
        self.labels = [x.place for x in self._label_columns()]
        filled = (x for x in self.columns if any(cell_at(cells, x.place) for _, cells in self.data))
        self.unchecked = [x for x in filled if x.place not in self.used + self.labels]
        self._decide_marks()
        self._fix_from_above()
        self._check_columns()
        self._settle_load()
        self.mentions = list(self._mentions())

    def _is_body(self, cells: list[str]) -> bool:
        """Whether a row is past the headings. In a row of units, 1 may stand for no unit."""
        words = [x for x in cells if x and not is_value(x) and not is_dash(x)]
        known = (k for k, x in enumerate(self.layout.headings) if self.headings.is_known(x))
        if any(map(time_unit, words)) and all(
            cell_at(cells, k) == "1" or not is_value(cell_at(cells, k)) for k in known
        ):
            return False
        is_section = len(set(filter(None, cells))) == 1 and bool(self.headings.settings(max(cells)))
        return is_section or any(is_value(x) for x in cells)

    def _columns(self, below: list[list[str]]) -> list[Column]:
        """A column is named by its own heading. Failing that, it is named by one beneath, or by its group's."""
        layout, headings, columns, names = self.layout, self.headings, [], []
        groups = layout.above[-1][1] if layout.above else []
        for k, own in enumerate(layout.headings):
            under = [cell_at(x, k) for x in below if cell_at(x, k) and cell_at(x, k) != own]
            fixed = {name: x for text in (own, *under) for name, x in headings.settings(text).items()}
            group = next(filter(None, reversed(groups[: k + 1])), "") if fixed else cell_at(groups, k)
            fixed |= headings.qualified(own)[1]
            left = next(filter(None, reversed(layout.headings[:k])), "") if fixed and not own else ""
            others = [*under, left, group] if not own or headings.settings(own) else []
            name = next(filter(headings.is_known, others), own)
            units = (x for x in under if x != name and not is_dash(x) and not headings.settings(x))
            unit = headings.unit(headings.qualified(name)[0]) or next(units, "").strip("()[] ")
            parts = [name, *(x for x in (own, *under) if x != name and (not name or headings.settings(x)))]
            if own and layout.headings.count(own) > 1 and not fixed:
                parts += under or [x for x in [cell_at(groups, k)] if not headings.settings(x)]
            columns.append(Column(k, " ".join(filter(None, parts)), unit, fixed=fixed))
            names.append(name)
        for column, (parameter, formula) in zip(columns, headings.meanings(names), strict=True):
            column.parameter, column.formula = parameter, formula
        return columns

    def _label_columns(self) -> Iterator[Column]:
        """The columns before the measures that hold nothing but settings, as where each row begins with ρ = 0.5."""
        for column in self.columns[: self.measures[0].place if self.measures else 0]:
            cells = [x for _, row in self.data if not self.body.is_section(row) and (x := cell_at(row, column.place))]
            if cells and not column.parameter and all(map(self.headings.settings, cells)):
                yield column

    def _row_settings(self, cells: list[str]) -> set[tuple[str, str]]:
        """The names and values that a row sets, for itself and for the rows beneath."""
        texts = cells if self.body.is_section(cells) else [cell_at(cells, k) for k in self.labels]
        return {pair for x in texts for pair in self.headings.settings(x).items()}

    def _mentions(self) -> Iterator[Mention]:
        """Where the file speaks of a value for a parameter that has no column."""
        keys, down = {x.parameter for x in self.keys}, "column" if self.layout.lines else "row"
        for line, cells in self.layout.above:
            names = self.headings.mentioned([_USUAL_MU.sub("", x) for x in cells] if self._is_scaled else cells)
            yield from (Mention(x, f"row {line}", None) for x in sorted(names - keys))
        data = dict(self.data)
        for line, cells in self.layout.rows:
            read = {name for name, _ in self._row_settings(cells)} if line in data else set()
            words = ["" if line in data and not read and k in self.used else x for k, x in enumerate(cells)]
            for name in sorted(self.headings.mentioned(words) - keys):
                is_break = name not in read and line > min(data, default=line)
                yield Mention(name, f"{down} {line}", line if is_break else None)

    @property
    def _is_scaled(self) -> bool:
        """Whether rho alone is given, so that a title which says that mu = 1 adds nothing."""
        return self.given & _LOAD == {"rho"}

    def has_only_rho(self, claim: Claim) -> bool:
        """Whether mu has its default of 1 at this claim."""
        return {*claim.at, *self.params} & _LOAD == {"rho"}

    def doubt(self, claim: Claim, *, is_scale_free: bool = False) -> Mention | None:
        """A mention that may give a parameter another value than the one at which this claim is judged."""
        known = {*claim.at, *self.params}
        known |= _LOAD if len(known & _LOAD) > 1 or is_scale_free else set()
        return next((x for x in self.mentions if x.name not in known or (x.since and x.since <= claim.line)), None)

    def _decide_marks(self) -> None:
        """A column's own cells decide its decimal mark; if they prove none, the rest of the table does."""
        proven = [proven_marks(cell_at(cells, x.place) for _, cells in self.data) for x in self.columns]
        self.marks = set().union(*(proven[k] for k in self.used)) or set().union(*proven)
        for column, marks in zip(self.columns, proven, strict=True):
            column.marks = marks or self.marks

    def _fix_from_above(self) -> None:
        """A setting above or beneath the table, such as c = 2, holds from its column up to the next of that name."""
        sections = {name for _, cells in self.data for name, _ in self._row_settings(cells)}
        for column in self.measures:
            if twice := column.fixed.keys() & {*sections, *(x.parameter for x in self.keys)}:
                raise ModelError(f"The parameter '{min(twice)}' is given twice, by the rows and by '{column.label}'.")
        seen: set[str] = set()
        for line, cells in [*self.layout.above, *self.body.beneath]:
            found = list(self.headings.settings_in(cells))
            for name in {name for _, name, _ in found}:
                starts = [(k, value) for k, other, value in found if other == name]
                is_unplaced = len(starts) > 1 and self.layout.reading.separator == " "
                if name in seen or is_unplaced or (name in sections and (line, cells) in self.body.beneath):
                    raise ModelError(f"It is unclear where the '{name}' of row {line} holds. Give it a column.")
                seen.add(name)
                is_title = len(starts) == 1 and not any(x.place < starts[0][0] and x.formula for x in self.columns)
                for column in self.measures:
                    values = [value for k, value in starts if k <= column.place or is_title]
                    column.fixed = ({name: values[-1]} if values else {}) | column.fixed
        for column in self.measures:
            column.fixed = {x: column.fixed[x] for x in column.fixed if all(x != y.parameter for y in self.keys)}

    @property
    def given(self) -> set[str]:
        """The names of the parameters that have values, from anywhere."""
        sections = (name for _, cells in self.data for name, _ in self._row_settings(cells))
        fixed = (name for x in self.measures for name in x.fixed)
        return {*self.params, *sections, *fixed, *(str(x.parameter) for x in self.keys)}

    @property
    def strangers(self) -> list[Column]:
        """The unchecked columns that could be parameters: they hold numbers, and do not just count the rows."""

        def is_numeric(column: Column) -> bool:
            cells = [x for _, row in self.data if (x := cell_at(row, column.place)) and not isinstance(x, Unreadable)]
            return 2 * sum(map(is_value, cells)) > len(cells)

        return [x for x in self.unchecked if is_numeric(x) and not _SERIAL.fullmatch(x.label)]

    @property
    def assumed(self) -> bool:
        """Whether an unchecked column might have been meant to replace the default of mu."""
        return self._is_scaled and bool(self.strangers)

    def hint(self) -> str:
        """Sentences on the headings that were not understood, for an error that they may have caused."""
        known = [*self.headings.parameters, *self.model._measures]
        labels = [x.label for x in self.unchecked if x.label][:5]
        if any(re.search("[?\ufffd]", x) for x in labels):
            return " A heading has lost its Greek letters. Type them again, and save the file as CSV UTF-8."
        if asides := [x for x in labels if re.search(r"[^\W\d].*(?:[(\[][^()]*\d.*[)\]]|10\^-?\d+)$", x)]:
            return f" The number in '{asides[0]}' may be a label or a scale. Remove it, or write a factor with *."
        return "".join(f" The heading '{x}' is no parameter or measure.{nearest(x, known)}" for x in labels)

    def _check_columns(self) -> None:
        if not self.measures:
            some = ", ".join(self.model._headline)
            raise ModelError(f"The table has no column of a measure, such as {some}.{self.hint()}")
        names = [*(x.parameter for x in self.keys), *self.params]
        if twice := [x for x in names if names.count(x) > 1]:
            raise ModelError(f"The parameter '{twice[0]}' is given twice, by a column and by another one or a value.")
        for column in self.measures:
            if lacking := {name for x in self.measures for name in x.fixed} - column.fixed.keys():
                raise ModelError(f"The headings give '{min(lacking)}' for some columns, and not for '{column.label}'.")
            if re.search(r"10|e-?\d", column.unit):
                raise ModelError(f"The scale '{column.unit}' of '{column.label}' can be read in two ways. Apply it.")
        for place in self.used:
            self._note_unit(self.columns[place].unit, self.columns[place])
        given = self.given
        defaults = [x for x in self.model._options if x not in given] + (["mu"] if self.assumed else [])
        defaults += ["lam"] if self.assumed else []
        for column, name in ((x, name) for x in self.strangers for name in defaults):
            word = folded(without_unit(column.label)[0])
            is_near = difflib.get_close_matches(word, [name, *self.headings.synonyms(name)], cutoff=0.75)
            if is_near or word in _LETTERS.get(name, "").split() or re.fullmatch(rf"{name}(.|[(\[].*)|.*{name}", word):
                raise ModelError(
                    f"The heading '{column.label}' is no parameter or measure, and may mean '{name}', which would keep "
                    f"its default. Head the column '{name}', or give {name}=... beside the table."
                )

    def _settle_load(self) -> None:
        """Beside lam and mu, a column of rho that is not their exact ratio is a figure to check."""
        column = next((x for x in self.keys if x.parameter == "rho"), None)
        if column is None or not self.given >= _LOAD:
            return
        settings = (self.params | x.at for x in self.claims())
        loads = ([number(x[name], name) for name in ("lam", "mu", "rho")] for x in settings if x.keys() >= _LOAD)
        if any(lam != rho * mu for lam, mu, rho in loads):
            column.parameter, column.formula, column.fixed = None, "rho", self.measures[0].fixed
            self.keys.remove(column)
            self.measures.insert(0, column)

    def _note_unit(self, unit: str, column: Column) -> None:
        """Units are never converted, so all headings and cells must count time in the same one."""
        if name := time_unit(unit):
            self.time_units.add(name)
            self.have_time_unit.add(column.parameter or column.place)
        if len(self.time_units) > 1:
            raise ModelError(f"The table counts time in {' and '.join(sorted(self.time_units))}. Use one unit.")

    def may_be_in_minutes(self, column: Column) -> bool:
        """Whether the stated units leave it open that this column counts in sixtieths of the rates' unit of time."""
        if column.place not in self.have_time_unit:
            return True
        return self.time_units <= {"minutes", "seconds"} and self.have_time_unit.isdisjoint(_RATES)

    def _without_unit(self, figure: Figure, column: Column) -> Figure:
        """A figure without the unit that it has in 0.2895 hours."""
        name = column.parameter or str(column.formula).strip("()")
        unit = figure.unit.strip("()[] ")
        is_multiple = folded(unit.lstrip("/")) in map(folded, self.headings.symbols)  # A parameter may be called h.
        if is_multiple or not (time_unit(unit) or is_count(unit)):
            return figure
        if time_unit(unit) and name in (_TIMES if is_rate(unit) else _RATES):
            kind = "a time" if is_rate(unit) else "a rate"
            raise ModelError(f"'{name}' is {kind}, so its unit cannot be '{unit}'. Give its reciprocal.")
        self._note_unit(unit, column)
        return figure._replace(unit="")

    def _figure(self, cell: str, column: Column) -> Figure | None:
        figure = figure_of(cell, column.marks, self.usual)
        if figure and figure.unit:
            figure = self._without_unit(figure, column)
        if figure and is_percent(column.unit) and not cell.endswith("%"):
            sign, digits, exponent = figure.value.as_tuple()
            return figure._replace(value=Decimal((sign, digits, int(exponent) - 2)))
        return figure

    def _value(self, name: str, cell: str, column: Column) -> str:
        """A parameter's value. In a workbook it is the number stored, from which the measures were worked out."""
        figure = self._figure(cell, column)
        scale = 100 if is_percent(column.unit) and not cell.endswith("%") else 1
        if isinstance(cell, Stored):
            if cell.doubt:
                raise ModelError(cell.doubt)
            figure = Figure(cell.value / scale, "")
        elif (exact := fraction_of(cell)) is not None:
            return str(exact / scale)
        elif (not figure or figure.unit) and re.fullmatch(r"[^a-zA-Z√∞]*\d[^a-zA-Z√]*", cell) and "**" not in cell:
            # As a formula, 0.8² with its footnote would be 0.64, and the range 0.1-0.2 a difference.
            raise ModelError(f"'{cell}' is not one number. Write the value of '{name}' alone, without any mark.")
        text = re.sub(r"(\.\d*[1-9])0+$|\.0+$", r"\1", f"{figure.value:f}") if figure and not figure.unit else cell
        if is_unlimited(text) or text.lower() == "infinity":
            if name not in self.model._options and symbol(name) not in self.model._sizes:
                raise ModelError(f"The parameter '{name}' needs a finite value.")
            return "inf"
        if name != "admission" and not re.fullmatch(r"\d{1,99}(?:\.\d{1,99})?", text, re.ASCII):
            number(text, f"the parameter '{name}'")
        return text

    def _settings(self, texts: dict[str, str]) -> dict[str, str]:
        values = {x: self._value(x, text, Column(0, "", "", x, marks=self.marks)) for x, text in texts.items()}
        for name in values.keys() & self.params.keys():
            pair = [None if is_unlimited(x) else number(x, name) for x in (values[name], self.params[name])]
            if pair[0] != pair[1]:
                raise ModelError(f"The table has {name} = {texts[name]}, and it is given as {self.params[name]}.")
        return values

    def claims(self) -> Iterator[Claim]:
        values: dict[str, str] = {}
        for line, cells in self.data:
            column = self.columns[0]
            if not (is_section := self.body.is_section(cells)):
                self.layout.check_width((line, cells), self.used)
            try:
                pairs = self._row_settings(cells)
                if len(dict(pairs)) < len(pairs):
                    raise ModelError("A second table begins here. Put each in a file of its own.")
                values |= self._settings(dict(sorted(pairs)))
                if is_section:
                    continue
                for column in self.keys:
                    name, cell = str(column.parameter), cell_at(cells, column.place)
                    if cell and cell not in DITTO:
                        values[name] = self._value(name, cell, column)
                    elif name not in values:
                        raise ModelError(f"The parameter '{name}' needs a value.")
                for column in self.measures:
                    if cell := cell_at(cells, column.place):
                        place = self.layout.place(line, column.place, column.label)
                        given = self._settings(column.fixed) | values
                        doubt = cell.doubt if isinstance(cell, Stored) else ""
                        yield Claim(place, given, column, str(cell), self._figure(cell, column), line, doubt)
            except ModelError as error:
                raise ModelError(f"{self.layout.place(line, column.place, column.label)}: {error}") from None
