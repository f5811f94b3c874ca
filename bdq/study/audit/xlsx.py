"""The parts of an .xlsx file (ECMA-376, SpreadsheetML), read within fixed limits on work.

A few kilobytes of such a file can describe billions of cells. openpyxl's loader builds them all, for merged ranges,
links and comments alike, so bdq reads the few parts that it needs itself, and leaves every range a range.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring

from bdq.core.errors import ModelError

MAX_UNPACKED = 30_000_000  # Bytes, in all the parts that are read.
MAX_MARKUP = 1_000_000  # Tags and attributes in them. A cell has about seven.
MAX_RANGES = 50_000
MAX_SHEETS = 250
_MAX_FORMAT = 255  # Excel allows no longer number format.
_CELL = re.compile(r"\$?([A-Za-z]{1,3})\$?(\d{1,7})")
_LAST_ROW, _LAST_COLUMN = 1_048_576, 16_384


class Area(NamedTuple):
    """A range of cells, with its ends. Rows and columns count from 1."""

    top: int
    left: int
    bottom: int
    right: int


class SheetEntry(NamedTuple):
    title: str
    is_visible: bool
    part: str


class SavedCell(NamedTuple):
    """``kind`` is n for a number, d for a date and s for any text. ``value`` is empty if none was saved."""

    row: int
    column: int
    kind: str
    value: str
    style: int
    has_formula: bool

    @property
    def name(self) -> str:
        return cell_name(self.row, self.column)


class Sheet(NamedTuple):
    """``reformatted`` are the areas in which a conditional format may set the digits.

    ``arrays`` are those that one formula fills. Only the first cell of each holds that formula.
    """

    cells: list[SavedCell]
    merged: list[Area]
    reformatted: list[Area]
    arrays: list[Area]


def cell_name(row: int, column: int) -> str:
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{row}"


def _place(name: str) -> tuple[int, int]:
    """The row and the column of a cell such as B7."""
    match = _CELL.fullmatch(name)
    if match is None:
        raise ValueError(name)
    column = 0
    for letter in match[1].upper():
        column = 26 * column + ord(letter) - ord("A") + 1
    return int(match[2]), column


def _area(reference: str) -> Area:
    """The area of B7, of B7:C9, of the columns B:C, or of the rows 7:9."""
    first, _, last = reference.replace("$", "").partition(":")
    if first.isdigit():
        return Area(int(first), 1, int(last), _LAST_COLUMN)
    if first.isalpha():
        return Area(*_place(f"{first}1"), *_place(f"{last}{_LAST_ROW}"))
    return Area(*_place(first), *_place(last or first))


def _text_of(string: Element) -> str:
    """A string with its raised parts marked. Without that, a footnote's mark would be one more digit."""
    pieces = [string.findtext("{*}t", "")]
    for run in string.iterfind("{*}r"):
        text = run.findtext("{*}t", "")
        is_raised = run.find("{*}rPr/{*}vertAlign[@val='superscript']") is not None
        pieces.append(f"<sup>{text}</sup>" if is_raised else text)
    return "".join(pieces)


def _namespace(root: Element) -> str:
    return root.tag[: root.tag.find("}") + 1]


class Workbook:
    """A damaged file raises whatever zipfile, the XML parser or a look-up does."""

    def __init__(self, data: bytes, path: object) -> None:
        self.path = path
        self.archive = zipfile.ZipFile(io.BytesIO(data))
        self.unpacked = 0
        self.markup = 0
        self.ranges = 0
        main = next((x for x in self.archive.namelist() if re.fullmatch(r"xl/workbook\d*\.xml", x)), None)
        if main is None:
            raise ModelError(f"{path} is a document or a workbook other than .xlsx. Save the table as .xlsx or CSV.")
        self.root = self._read(main)
        self.relations = list(self._read(f"xl/_rels/{posixpath.basename(main)}.rels"))

    def too_large(self, limit: str) -> ModelError:
        return ModelError(
            f"The workbook {self.path} is too large: it has more than {limit}. Name the sheet with the table, "
            "as in book.xlsx#Sheet1, or copy the table to a new workbook."
        )

    def _read(self, part: str) -> Element:
        if self.archive.getinfo(part).compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError(part)  # No spreadsheet writes another kind, and zipfile would unpack it without a bound.
        with self.archive.open(part) as stream:
            content = stream.read(MAX_UNPACKED - self.unpacked + 1)
        self.unpacked += len(content)
        self.markup += content.count(b"<") + content.count(b"=")
        if self.unpacked > MAX_UNPACKED:
            raise self.too_large(f"{MAX_UNPACKED // 10**6} MB of contents")
        if self.markup > MAX_MARKUP:
            raise self.too_large(f"{MAX_MARKUP:,} pieces of markup")
        if b"<!DOCTYPE" in content.replace(b"\0", b""):  # Its entities could multiply the text.
            raise ValueError(part)
        return fromstring(content)

    def _parts(self, kind: str) -> dict[str, str]:
        """The paths of the parts of one kind, by the names under which the workbook refers to them."""
        relations = (x for x in self.relations if x.get("Type", "").endswith(f"/{kind}"))
        return {x.attrib["Id"]: posixpath.normpath(posixpath.join("/xl", x.attrib["Target"]))[1:] for x in relations}

    def _optional(self, kind: str) -> Element:
        """The one part of this kind, or an empty one."""
        present = set(self._parts(kind).values()).intersection(self.archive.namelist())
        return self._read(min(present)) if present else Element(kind)

    @property
    def asks_for_calculation(self) -> bool:
        """Whether the program that wrote the file saved it without working out the formulas."""
        settings = {name: value for x in self.root.iterfind("{*}calcPr") for name, value in x.items()}
        is_skipped = any(settings.get(name) in ("0", "false") for name in ("calcOnSave", "calcCompleted"))
        return is_skipped or settings.get("fullCalcOnLoad") in ("1", "true")

    @cached_property
    def entries(self) -> list[SheetEntry]:
        """The sheets of cells. A chart may have a sheet too."""
        parts = self._parts("worksheet")
        entries = []
        for sheet in self.root.iterfind("{*}sheets/{*}sheet"):
            key = next((value for name, value in sheet.items() if name.endswith("}id")), None)
            if key in parts:
                entries.append(SheetEntry(sheet.attrib["name"], sheet.get("state", "visible") == "visible", parts[key]))
        return entries

    @cached_property
    def _strings(self) -> list[Element]:
        return self._optional("sharedStrings").findall("{*}si")

    @cached_property
    def _styles(self) -> Element:
        return self._optional("styles")

    @cached_property
    def formats(self) -> list[str | int]:
        """For each style, the code of its number format, or the number of a built-in one."""
        formats = self._styles.iterfind("{*}numFmts/{*}numFmt")
        codes = {int(x.attrib["numFmtId"]): x.get("formatCode", "") for x in formats}
        if any(len(code) > _MAX_FORMAT for code in codes.values()):
            raise self.too_large(f"{_MAX_FORMAT} characters in a number format")
        numbers = [int(x.get("numFmtId", 0)) for x in self._styles.iterfind("{*}cellXfs/{*}xf")]
        return [codes.get(number, number) for number in numbers]

    @cached_property
    def _conditional_number_formats(self) -> set[str]:
        styles = enumerate(self._styles.iterfind("{*}dxfs/{*}dxf"))
        return {str(k) for k, style in styles if style.find("{*}numFmt") is not None}

    def sheet(self, entry: SheetEntry, most_cells: int) -> Sheet:
        """A sheet. If it has more than ``most_cells`` filled cells, the reading stops at the first of those."""
        root = self._read(entry.part)
        cells = list(islice(self._cells(root), most_cells + 1))
        merged = [x.attrib["ref"] for x in root.iterfind("{*}mergeCells/{*}mergeCell")]
        reformatted: list[str] = []
        for area in root.iterfind("{*}conditionalFormatting"):
            if any(rule.get("dxfId") in self._conditional_number_formats for rule in area):
                reformatted += area.attrib["sqref"].split()
        arrays = [x.get("ref", "") for x in root.iter(f"{_namespace(root)}f") if x.get("t") == "array"]
        self.ranges += len(merged) + len(reformatted) + len(arrays)
        if self.ranges > MAX_RANGES:
            raise self.too_large(f"{MAX_RANGES:,} ranges that are merged, formatted or filled together")
        return Sheet(cells, *([_area(x) for x in ranges if x] for ranges in (merged, reformatted, arrays)))

    def _cells(self, root: Element) -> Iterator[SavedCell]:
        """The cells with a value or a formula. A row or a cell without a name follows the one before."""
        prefix = _namespace(root)
        texts: dict[int, str] = {}
        row = 0
        for line in root.iterfind("{*}sheetData/{*}row"):
            row = int(float(line.get("r", row + 1)))
            name, skipped = f"A{row}", -1  # The last name that was given, and the cells since.
            for cell in line:
                name, skipped = (cell.attrib["r"], 0) if "r" in cell.attrib else (name, skipped + 1)
                if not len(cell):
                    continue
                kind = cell.get("t", "n")
                value = cell.findtext(f"{prefix}v", "")
                if kind == "inlineStr":
                    value = "".join(map(_text_of, cell.findall(f"{prefix}is")))
                elif kind == "s" and value:
                    if int(value) not in texts:
                        texts[int(value)] = _text_of(self._strings[int(value)])
                    value = texts[int(value)]
                elif kind == "b" and value:
                    value = str(value != "0")
                has_formula = cell.find(f"{prefix}f") is not None
                if value or has_formula:
                    own_row, column = _place(name)
                    style = int(cell.get("s") or 0)
                    kind = kind if kind in ("n", "d") else "s"
                    yield SavedCell(own_row, column + skipped, kind, value, style, has_formula)
