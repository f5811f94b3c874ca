"""The sheets of an Excel workbook, with each number as its format shows it."""

import datetime
import io
import operator
import re
import warnings
import zipfile
from decimal import ROUND_HALF_UP, Context, Decimal
from typing import Any

from bdq.core.errors import Error, ModelError
from bdq.study.figures import Stored, Unreadable

MAX_UNPACKED = 100_000_000
MAX_CELLS = 2_000_000
_GENERAL_WIDTH = 11  # Excel's General format shows this many characters at most.
_PIECE = re.compile(r'"[^"]*"|\[[^]]*\]|[\\_*].|(?i:general)|[0#?.,]*[0#?][0#?.,]*(?:[eE][-+][0#]+)?|.')
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq, "<>": operator.ne}


def _fixed(value: Decimal, most: int, least: int) -> str:
    """Rounded as Excel rounds, to ``most`` decimals, of which trailing zeros beyond the ``least`` are dropped."""
    rounded = value.quantize(Decimal(1).scaleb(-most), ROUND_HALF_UP, Context(prec=most + 400))
    whole, _, decimals = f"{rounded:f}".partition(".")
    return f"{whole}.{decimals.rstrip('0').ljust(least, '0')}".rstrip(".")


def _scientific(value: Decimal, most: int, least: int, step: int = 1) -> str:
    power = value.adjusted() // step * step if value else 0
    if Decimal(_fixed(value.scaleb(-power), most, least)) >= 10**step:
        power += step
    return f"{_fixed(value.scaleb(-power), most, least)}E{power:+03}"


def _general(value: Decimal) -> str:
    if len(text := f"{value.normalize():f}") <= _GENERAL_WIDTH:
        return text
    if -4 <= value.adjusted() < _GENERAL_WIDTH:
        return _fixed(value, max(0, _GENERAL_WIDTH - 2 - max(0, value.adjusted())), 0)
    return _scientific(value, 5, 0)


def _digits(value: Decimal, pattern: str) -> str:
    """A value by a pattern such as ``#,##0.00`` or ``0.0E+00``. Each comma at the end divides by a thousand."""
    mantissa, is_scientific, _ = pattern.upper().partition("E")
    whole, _, decimals = mantissa.replace(",", "").partition(".")
    places = len(decimals), decimals.rfind("0") + 1
    if is_scientific:
        return _scientific(value, *places, step=max(1, len(whole)))
    power = 3 * (len(mantissa) - len(mantissa.rstrip(",")))
    return _fixed(value.scaleb(-power), *places) + (f"E+{power:02}" if power else "")


def _section(value: Decimal, code: str) -> list[str]:
    """The part of a format that holds for this value: by its condition, or for positive, negative and zero in turn."""
    sections: list[list[str]] = [[]]
    for piece in _PIECE.findall(code):
        if piece == ";":
            sections.append([])
        else:
            sections[-1].append(piece)
    tests = [re.search(r"\[([<>]?=|<>|[<>])\s*(-?\d*\.?\d+(?:[eE][-+]?\d+)?)\]", "".join(x)) for x in sections]
    if any(tests):
        pairs = zip(sections, tests, strict=True)
        return next((x for x, test in pairs if not test or _TESTS[test[1]](value, Decimal(test[2]))), ["General"])
    place = 0 if value > 0 else 1 if value < 0 else 2
    return sections[place if place < len(sections) else 0]


def shown(value: Decimal, code: str) -> str:
    """A number as this format shows it, without thousands marks, currency signs and padding."""
    pieces = _section(value, code)
    places = [k for k, x in enumerate(pieces) if re.match(r"[.,]*[0#]|(?i:general)|\?+\.", x)]
    sign, size = "-" * (value < 0), abs(value)
    if len(places) > 1 or "/" in pieces or "@" in pieces:  # A fraction or a pattern of digits claims no decimals.
        return sign + _general(size)
    words = (x.strip('"\\') for x in pieces[places[0] + 1 if places else 0 :] if x[0] not in "[_*?")
    after = re.sub(r"[$€£¥₹()]", "", "".join(words)).strip()
    if not places:
        return after
    size, pattern = size * 100 ** pieces.count("%"), pieces[places[0]]
    return sign + (_general(size) if pattern.lower() == "general" else _digits(size, pattern)) + after


def _text(cell: Any, is_formula: bool) -> str:
    value = cell.value
    if value is None and is_formula and cell.data_type == "n":
        return Unreadable(
            f"The formula in {cell.coordinate} has no saved value. Open the workbook in a spreadsheet, and save it."
        )
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return Unreadable(f"The cell {cell.coordinate} holds a date or a time. Format it as a number, and retype it.")
    if isinstance(value, list):  # Rich text. Without its markup, a footnote's mark would be one more digit.
        is_raised = (hasattr(x, "font") and x.font.vertAlign == "superscript" for x in value)
        return "".join(f"<sup>{x}</sup>" if up else str(x) for x, up in zip(value, is_raised, strict=True))
    if isinstance(value, bool) or not isinstance(value, int | float) or not Decimal(value).is_finite():
        return "" if value is None else str(value)
    number = Decimal(f"{value:.15g}")  # Excel keeps 15 digits.
    code = cell.number_format or "General"
    if name := re.match(r'([^0#?;[]+=)[ "\\]*(?:[0#]|(?i:general))', code):  # A format such as "c = "0 is a setting.
        return re.sub(r'["\\]', "", name[1]) + f" {number:f}"
    text = Stored(shown(number, code) or shown(number, "General"))
    text.value = number / 100 if text.endswith("%") and "%" not in _section(number, code) else number
    return text


def _rows(sheet: Any, formulas: Any) -> list[list[str]]:
    cells = {key: _text(x, formulas.cell(*key).data_type == "f") for key, x in sheet._cells.items()}
    cells = {key: text for key, text in cells.items() if text}  # Formats may reach to the end of the sheet.
    height, width = (max((key[k] for key in cells), default=0) for k in (0, 1))
    if height * width > MAX_CELLS:
        raise ModelError(f"The sheet '{sheet.title}' spans more than {MAX_CELLS} cells. Copy the table to a new one.")
    for area in sheet.conditional_formatting:
        if any(rule.dxf and rule.dxf.numFmt for rule in area.rules):
            for key, text in cells.items():
                if isinstance(text, Stored) and (place := sheet.cell(*key).coordinate) in area:
                    cells[key] = Unreadable(f"A conditional format sets the digits of {place}. Save the sheet as CSV.")
    for span in sheet.merged_cells.ranges:
        cells |= dict.fromkeys(span.cells, cells.get((span.min_row, span.min_col), ""))
    return [[cells.get((row, column), "") for column in range(1, width + 1)] for row in range(1, height + 1)]


def sheets_of(data: bytes, path: Any, name: str | None) -> dict[str, list[list[str]]]:
    """The rows of the sheet of this name, or of every visible one."""
    damaged = ModelError(f"The workbook {path} is damaged or cut short. Save it again, as .xlsx or CSV.")
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile:
        raise damaged from None
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", x.filename) for x in parts):
        raise ModelError(f"{path} is a document or a workbook other than .xlsx. Save the table as .xlsx or CSV.")
    if sum(x.file_size for x in parts) > MAX_UNPACKED:
        raise ModelError(f"The workbook {path} is too large. Copy the table to a new one.")
    try:
        import openpyxl
    except ImportError:
        raise Error("An .xlsx file needs openpyxl. Install it with: pip install openpyxl") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They speak of features that would be lost in saving.
            values = openpyxl.load_workbook(io.BytesIO(data), data_only=True, rich_text=True)
            formulas = openpyxl.load_workbook(io.BytesIO(data))
    except Exception:  # openpyxl has no error class of its own for a bad file.
        raise damaged from None
    sheets = [x for x in values.worksheets if (x.title.lower() == name.lower() if name else x.sheet_state == "visible")]
    if name and not sheets:
        raise ModelError(f"{path} has no sheet '{name}'. Its sheets are {values.sheetnames}.")
    return {x.title: _rows(x, formulas[x.title]) for x in sheets}
