"""The sheets of an Excel workbook as rows of text, with each number as its format shows it."""

import math
import zipfile
import zlib
from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from typing import Any
from xml.etree.ElementTree import ParseError

from bdq.core.errors import Error, ModelError
from bdq.study.audit.figures import Stored, Unreadable
from bdq.study.audit.number_formats import formatted
from bdq.study.audit.xlsx import MAX_SHEETS, Area, SavedCell, Sheet, Workbook, cell_name

Row = tuple[int, list[str]]  # With the number of its line.

# These limits hold for all the sheets that are read together.
MAX_FILLED = 30_000
MAX_SPANNED = 250_000  # The cells of the rows that hold something, and those of them that ranges cover.
MAX_CHARACTERS = 1_000_000
_LONGEST_CELL = 32_767  # As in Excel.
_KEPT_GAP = 3  # In a sheet that is too wide, a run of empty columns shrinks to this.
_DAMAGE = (zipfile.BadZipFile, zlib.error, ParseError, LookupError, ValueError, ArithmeticError, EOFError, RuntimeError)


class _SheetReader:
    """Turns saved cells into text, and counts the work."""

    def __init__(self, book: Workbook) -> None:
        try:
            import openpyxl
        except ImportError:
            raise Error("An .xlsx file needs openpyxl. Install it with: pip install openpyxl") from None
        self.book = book
        self.builtin_formats = openpyxl.styles.numbers.BUILTIN_FORMATS
        self.is_date_format = cache(openpyxl.styles.numbers.is_date_format)
        self.asks_for_calculation = book.asks_for_calculation
        self.filled = 0
        self.spanned = 0
        self.characters = 0

    def rows(self, sheet: Sheet) -> list[Row]:
        """The rows that hold something, all of one length. A merged cell stands in each place that it covers."""
        self.filled += len(sheet.cells)
        if self.filled > MAX_FILLED:
            raise self.book.too_large(f"{MAX_FILLED:,} filled cells")
        cells = self._with_array_formulas(sheet)
        has_results = any(x.has_formula and x.value.strip("0.") for x in cells)
        texts = {(x.row, x.column): self._text(x, has_results) for x in cells}
        texts = {place: text for place, text in texts.items() if text}
        lines = sorted({row for row, _ in texts})
        columns = self._columns({column for _, column in texts}, len(lines))
        self._span(len(lines) * len(columns))
        for area in sheet.reformatted:
            for place in self._covered(area, lines, columns):
                if isinstance(texts.get(place), Stored):
                    name = cell_name(*place)
                    texts[place] = Unreadable(f"A conditional format sets the digits of {name}. Save the sheet as CSV.")
        for area in sheet.merged:
            texts |= dict.fromkeys(self._covered(area, lines, columns), texts.get((area.top, area.left), ""))
        self.characters += sum(len(x) for x in texts.values() if not isinstance(x, Unreadable))
        if self.characters > MAX_CHARACTERS:
            raise self.book.too_large(f"{MAX_CHARACTERS:,} characters in its cells")
        return [(row, [texts.get((row, column), "") for column in columns]) for row in lines]

    def _with_array_formulas(self, sheet: Sheet) -> list[SavedCell]:
        """The cells, with all those that an array formula fills counted as formulas."""
        lines = sorted({x.row for x in sheet.cells})
        columns = sorted({x.column for x in sheet.cells})
        filled = {place for area in sheet.arrays for place in self._covered(area, lines, columns)}
        return [x._replace(has_formula=True) if (x.row, x.column) in filled else x for x in sheet.cells]

    def _columns(self, filled: set[int], height: int) -> list[int]:
        """All columns up to the last that is filled. If those are too many, most empty ones are left out."""
        width = max(filled, default=0)
        if height * width <= MAX_SPANNED // 10:
            return list(range(1, width + 1))
        return sorted({k for column in filled for k in range(max(1, column - _KEPT_GAP), column + 1)})

    def _span(self, count: int) -> None:
        self.spanned += count
        if self.spanned > MAX_SPANNED:
            raise self.book.too_large(f"{MAX_SPANNED:,} cells in the rows and columns that it uses")

    def _covered(self, area: Area, lines: list[int], columns: list[int]) -> Iterator[tuple[int, int]]:
        """The places of an area that lie in these rows and columns."""
        rows_within = lines[bisect_left(lines, area.top) : bisect_right(lines, area.bottom)]
        columns_within = columns[bisect_left(columns, area.left) : bisect_right(columns, area.right)]
        self._span(max(1, len(rows_within)) * max(1, len(columns_within)))
        return ((row, column) for row in rows_within for column in columns_within)

    def _format(self, cell: SavedCell) -> str:
        code = self.book.formats[cell.style] if cell.style < len(self.book.formats) else 0
        return (self.builtin_formats.get(code) if isinstance(code, int) else code) or "General"

    def _text(self, cell: SavedCell, has_results: bool) -> str:
        """``has_results`` says that some formula of the sheet has a saved value other than 0."""
        if len(cell.value) > _LONGEST_CELL:
            raise self.book.too_large(f"{_LONGEST_CELL:,} characters in the cell {cell.name}")
        if cell.kind == "s":
            return cell.value
        cure = "Open the workbook in a spreadsheet, recalculate it, and save it."
        if not cell.value:
            return Unreadable(f"The formula in {cell.name} has no saved value. {cure}")
        code = self._format(cell)
        if cell.kind == "d" or self.is_date_format(code):
            return Unreadable(f"The cell {cell.name} holds a date or a time. Format it as a number, and retype it.")
        number = float(cell.value)
        if not math.isfinite(number):
            return str(number)
        # A program that cannot work formulas out, such as XlsxWriter, saves 0 for them and asks for a calculation.
        may_be_placeholder = cell.has_formula and number == 0 and self.asks_for_calculation
        if may_be_placeholder and not has_results:
            return Unreadable(f"The formula in {cell.name} was never worked out: its 0 is a placeholder. {cure}")
        text = formatted(Decimal(f"{number:.15g}"), code)  # Excel keeps 15 digits.
        if may_be_placeholder and isinstance(text, Stored):
            text.doubt = f"The formula in {cell.name} may never have been worked out, since it shows 0. {cure}"
        return text


def sheets_of(data: bytes, path: Any, name: str | None) -> dict[str, list[Row]]:
    """The rows of the sheet of this name, or of every visible one."""
    try:
        book = Workbook(data, path)
        reader = _SheetReader(book)
        entries = [x for x in book.entries if (x.title.lower() == name.lower() if name else x.is_visible)]
        if name and not entries:
            raise ModelError(f"{path} has no sheet '{name}'. Its sheets are {[x.title for x in book.entries]}.")
        if len(entries) > MAX_SHEETS:
            raise book.too_large(f"{MAX_SHEETS} sheets")
        return {x.title: reader.rows(book.sheet(x, MAX_FILLED)) for x in entries}
    except Error:
        raise
    except _DAMAGE:
        raise ModelError(f"The workbook {path} is damaged or cut short. Save it again, as .xlsx or CSV.") from None
