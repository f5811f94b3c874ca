"""Finding the table in a file: its headings, what stands above them, and the way its parameters run."""

from collections.abc import Callable, Iterator
from itertools import zip_longest
from typing import Any, NamedTuple

from bdq.core.errors import ModelError
from bdq.study.audit.figures import is_dash, is_number
from bdq.study.audit.sheets import Reading, Row, read_file

_SEARCHED = 200  # Headings are sought in this many rows and columns.
MAX_COLUMNS = 1000
_BENEATH = 6  # A heading has a number or a dash within this many rows.


class TableLayout(NamedTuple):
    """A table with its parameters running down. If it was turned to that end, ``lines`` has each column's line."""

    above: list[Row]
    headings: list[str]
    rows: list[Row]
    reading: Reading
    lines: list[int]

    def place(self, line: int, column: int, label: str) -> str:
        if self.lines:
            return f"In row {self.lines[column]}, '{label}', column {line}"
        return f"In row {line}, column '{label}'"

    def check_width(self, row: Row, used: list[int]) -> None:
        """Refuse a row whose cells may have slipped to other columns."""
        line, cells = row
        is_spaced, width = self.reading.separator == " ", len(self.headings)
        if self.lines:
            sizes = [len(x) for number, x in self.reading.rows if number in [self.lines[k] for k in used]]
            if is_spaced and len(set(sizes)) > 1:
                raise ModelError("The rows differ in length. Put a dash in each empty cell, or separate them by tabs.")
        elif any(map(is_number, cells[width:])) or (is_spaced and len(cells) <= max(used)):
            cure = "Give each column a heading, and put a cell that holds the separator in quotation marks."
            if is_spaced:
                cure = "Separate the cells by tabs or semicolons, so that it is clear where each belongs."
            raise ModelError(f"Row {line} has {len(cells)} cells under {width} headings. {cure}")


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _headings(rows: list[Row], is_known: Callable[[str], bool]) -> tuple[tuple[float, int], int]:
    """The merit and the place of the row with the most known headings over numbers, and else the most words."""
    best, place, has_body = (0.0, 0), 0, False
    for k, (_, cells) in enumerate(rows[:_SEARCHED]):
        beneath = [x for _, x in rows[k + 1 : k + 1 + _BENEATH]]
        words = {
            cell
            for column, cell in enumerate(cells[:_SEARCHED])
            if cell and any(is_number(cell_at(x, column)) or is_dash(cell_at(x, column)) for x in beneath)
        }
        words = {x for x in words if not is_dash(x) and (not is_number(x) or (not has_body and is_known(x)))}
        known = sum(map(is_known, words))
        excess = len(cells) - max(map(len, beneath), default=0)  # The words of a title run on beyond the table.
        merit = max(known - max(0, excess - 1) / 2, known / 100), len(words)
        numbers = sum(map(is_number, cells))
        is_nearer = merit >= best and not has_body and not (numbers and best[0])
        if numbers <= len(words) and (merit[0] > best[0] or is_nearer):
            best, place, has_body = merit, k, False
        elif numbers and best[1]:
            has_body = True
    return best, place


def _layouts(reading: Reading, is_known: Callable[[str], bool]) -> Iterator[tuple[tuple[float, int], TableLayout]]:
    rows = reading.rows
    merit, k = _headings(rows, is_known)
    if merit[1]:
        yield merit, TableLayout(rows[:k], rows[k][1], rows[k + 1 :], reading, [])
    notes = [x for x in rows if len(set(filter(None, x[1]))) < 2]
    rows = [x for x in rows if len(set(filter(None, x[1]))) > 1]
    columns = [(k, list(x)) for k, x in enumerate(zip_longest(*(x for _, x in rows), fillvalue=""), 1) if any(x)]
    merit, k = _headings(columns, is_known)
    if merit[0]:
        above = [(line, [max(cells)]) for line, cells in notes]
        yield merit, TableLayout(above, columns[k][1], columns[k + 1 :], reading, [line for line, _ in rows])


def find_table(path: Any, is_known: Callable[[str], bool]) -> TableLayout:
    """The reading in which most headings are known. ``is_known`` tells a parameter or a measure from other words."""
    found = [x for reading in read_file(path) for x in _layouts(reading, is_known)]
    if not found:
        raise ModelError(f"{path} holds no table. It needs a row of headings, and rows of numbers beneath.")
    least = min(2, max(merit[0] for merit, _ in found))
    tables = (x for merit, x in found if merit[0] >= least > 0 and (not x.lines or len(x.rows) > 1))
    if len(sheets := list(dict.fromkeys(x.reading.sheet for x in tables))) > 1:
        raise ModelError(f"The sheets {sheets} each hold a table. Name one after the file: {path}#{sheets[0]}")
    best = max(found, key=lambda x: (x[1].reading.sheet in sheets, x[0][0], not x[1].lines, x[0][1] * (not x[0][0])))[1]
    if sum(map(bool, best.headings)) > MAX_COLUMNS:
        raise ModelError(f"The table in {path} has more than {MAX_COLUMNS:,} headings. Split it, or remove some.")
    return best
