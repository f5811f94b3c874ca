"""Reading a published table from a file: CSV, TSV, Markdown, aligned text or a LaTeX tabular."""

import csv
import io
import re
import unicodedata
from decimal import Decimal
from typing import Any, NamedTuple

from bdq.core.errors import ModelError
from bdq.core.files import decoded, read_bytes

Row = tuple[int, list[str]]  # With the number of its line.

_DASH = re.compile(r"[-–—―−]+|n/?a|\.\.\.?|…", re.IGNORECASE)
_STYLES = "operatorname|boldsymbol|bm|bf|it|rm|emph|num|left|right|displaystyle|q?quad"
_SIGNS = {"times": "×", "cdot": "·", "infty": "∞", "ast|star": "*", "prime": "'", "%": "%", "leq?": "≤", "geq?": "≥"}
_NUMBER = re.compile(
    r"""(?P<mantissa>[-+]?(?:\d{1,3}(?:[ ']\d{3})+|[1-9]\d{0,2}(?:,\d{3})+(?=\.\d)
    |[1-9]\d{0,2}(?:\.\d{3})+(?=,\d)|\d*)(?:[.,]\d*)?)(?<=[\d.,])\s*
    (?:(?:[eEdD]|[×x*·]\s*10\s*\^?|(?=\([-+]\d+\)))\s*\(?(?P<exponent>[-+]?\d{1,6})\)?)?\s*(?P<unit>(?![\d.,]).*)""",
    re.VERBOSE,
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # Thousands or decimals: the other cells decide.
_BRACED = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"


class Figure(NamedTuple):
    """A number as printed, with all its digits, and the formula that follows it, as in 0.9498λ."""

    value: Decimal
    unit: str


def plain(cell: str) -> str:
    """A cell without LaTeX's markup, and with ordinary letters and signs."""
    cell = re.sub(rf"\\(?:[hv]?phantom|[hv]space\*?|cellcolor|color|textcolor|footnote|tnote){_BRACED}", "", cell)
    cell = re.sub(rf"\\(?:multicolumn|multirow){_BRACED}{_BRACED}", "", cell)
    cell = re.sub(rf"\\[dt]?frac\s*({_BRACED})\s*({_BRACED})", r"(\1)/(\2)", cell)
    cell = re.sub(rf"\\(?:math|text)[a-z]*|\\(?:{_STYLES})(?![a-z])", "", cell)
    for command, sign in _SIGNS.items():
        cell = re.sub(rf"\\(?:{command})(?![a-z])", sign, cell)
    cell = re.sub(r"\\[,;:! ()]|[${}]", "", re.sub(r"\\([a-zA-Z]+)", r" \1 ", cell)).replace("\\", "").replace("~", " ")
    cell = re.sub(r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", r"^\g<0>", cell)
    cell = "".join(x for x in unicodedata.normalize("NFKC", cell) if unicodedata.category(x) != "Cf")
    return " ".join(cell.replace("−", "-").replace("∗", "*").split())


def is_dash(cell: str) -> bool:
    return bool(_DASH.fullmatch(cell))


def printed(cell: str, decimal_comma: bool) -> Figure | None:
    cell = re.sub(r"^\(\s*([\d.,]+)\s*\)(?=\s*\S)", r"\1", re.sub(r"^–(?=[\d.])", "-", cell))
    match = _NUMBER.fullmatch(cell)
    if match is None or not re.search(r"\d", match["mantissa"]):
        return None
    digits = re.sub(r"[ ']", "", match["mantissa"])
    if decimal_comma and _GROUPED.fullmatch(digits):
        digits = digits.replace(".", "")
    is_point = "," in digits and ("." not in digits or digits.rindex(",") > digits.rindex("."))
    if is_point and ("." in digits or decimal_comma or not _GROUPED.fullmatch(digits)):
        digits = digits.replace(".", "").replace(",", ".")
    digits, unit, exponent = digits.replace(",", ""), match["unit"], int(match["exponent"] or 0)
    if digits.count(".") > 1:
        return None
    return Figure(Decimal(f"{digits}e{exponent - 2 * (unit == '%')}"), "" if unit == "%" else unit)


def _text(path: Any) -> str:
    data = read_bytes(path, "table")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"%PDF")):
        raise ModelError(f"{path} is a workbook or a PDF. Save the table as CSV, and check that.")
    return decoded(data, path)


def _latex_rows(text: str) -> list[Row]:
    def blank(match: re.Match[str]) -> str:
        return "\n" * match.group().count("\n")

    text = re.sub(r"(?<!\\)%.*", "", text)
    starts = list(
        re.finditer(rf"\\begin\{{(tabular[*x]?|longtable|array)\}}\s*(?:\[\w\])?(?:\s*{_BRACED}){{1,2}}", text)
    )
    if len(starts) > 1:
        raise ModelError(f"The file holds {len(starts)} tables. Put the one to check in a file of its own.")
    if starts:
        body = text[starts[0].end() :].split(rf"\end{{{starts[0][1]}}}")[0]
        text = "\n" * text.count("\n", 0, starts[0].end()) + body
    rules = (
        rf"\\(?:hline|(?:top|mid|bottom)rule|addlinespace|end(?:first|last)?(?:head|"
        rf"foot))(?:\[[^]]*\])?|\\(?:cline|cmidrule(?:\(\w*\))?|caption|label|noalign|rowcolor){_BRACED}"
    )
    rows, line = [], 1
    for row in re.split(r"\\\\(?:\[[^]]*\])?|\\tabularnewline", re.sub(rules, blank, text)):
        rows.append((line + row[: len(row) - len(row.lstrip())].count("\n"), re.split(r"(?<!\\)&", row)))
        line += row.count("\n")
    return rows


def _separated_rows(text: str, separator: str) -> list[Row]:
    if separator == " ":
        return [(k, re.split(r"\s+", x.strip())) for k, x in enumerate(text.split("\n"), 1)]
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error:
        return []


def _is_figure(cell: str) -> bool:
    return is_dash(cell) or cell in ("∞", "inf") or printed(cell, False) is not None


def _table(rows: list[Row]) -> list[Row]:
    """The headings and then the body, without titles, notes, rules and empty rows or columns."""
    rows = [(line, [plain(cell) for cell in cells]) for line, cells in rows]
    rows = [(line, cells) for line, cells in rows if not all(re.fullmatch(r":?(-{3,}|=+)?:?", x) for x in cells)]

    def figures(cells: list[str]) -> int:
        return sum(map(_is_figure, cells))

    counts = ((figures(cells), sum(map(bool, cells)), len(cells)) for _, cells in rows)
    body = [k for k, found in enumerate(counts) if found[0] >= 2 or found == (1, 2, 2)]
    if not body:
        return []
    first_cells = [next(filter(None, rows[k][1])) for k in body]
    is_turned = not any(map(_is_figure, first_cells)) and (not body[0] or sum(map(bool, rows[body[0] - 1][1])) < 2)
    if not is_turned:
        # A title such as "Table 2, 2006" may look like a row, but the body is as wide as its last row.
        body = [k for k in body if k and 2 * figures(rows[k][1]) >= figures(rows[body[-1]][1])] or [0]
    start = body[0] - (not is_turned)
    if start < 0:
        return []
    head = rows[start]
    kept = [head, *(x for x in rows[start + 1 :] if x[1] != head[1] and (sum(map(bool, x[1])) > 1 or figures(x[1])))]
    width = max(len(cells) for _, cells in kept)
    used = [k for k in range(width) if any(cells[k : k + 1] not in ([], [""]) for _, cells in kept)]
    kept = [(line, [(cells + [""] * width)[k] for k in used]) for line, cells in kept]
    if is_turned:
        return [(k, list(cells)) for k, cells in enumerate(zip(*(cells for _, cells in kept), strict=True), 1)]
    return kept


def read_sheet(path: Any) -> tuple[list[str], list[Row], bool]:
    """The headings, the rows, and whether a comma is the decimal mark."""
    text = _text(path)
    if re.search(r"\\begin\{(tabular|longtable|array)|&.*\\\\", text):
        readings = [_latex_rows(text)]
    else:
        text = re.sub(r'\A"?sep=."?', "", text)
        readings = [_separated_rows(text, separator) for separator in "\t;|, "]

    tables = [table for table in map(_table, readings) if len(table) > 1]
    if not tables:
        raise ModelError(f"{path} holds no table. It needs a row of headings, and rows of numbers beneath.")
    # The right separator gives every column a heading.
    (_, headings), *rows = next((table for table in tables if all(table[0][1])), tables[0])
    cells = [cell for _, row in rows for cell in row]
    matches = (re.search(r"([.,])\d+(?![\d.,])", cell) for cell in cells if not _GROUPED.fullmatch(cell))
    marks = {found[1] for found in matches if found}
    return headings, rows, marks == {","} or (not marks and not any("." in cell for cell in cells))
