"""The ways to split a file into cells: CSV, TSV, Markdown, aligned text, a LaTeX tabular or a workbook."""

import csv
import io
import os
import re
from collections import Counter
from typing import Any, NamedTuple

from bdq.core.errors import ModelError
from bdq.core.files import OLD_OFFICE, ZIP, decoded, located, read_bytes
from bdq.study.audit.figures import BRACED, is_number, plain
from bdq.study.audit.workbooks import Row, sheets_of

# Among spaces, the parts of 1.2 × 10^-5, of 12 %, of c = 2 and of Ws (min) stay together.
_WORD = re.compile(r'"[^"]*"|(?:\s?[×x·*]\s?(?=10)|\s?=\s?|\s(?=%|[(\[][^\d\s]|[(\[]1/)|\S)+')
_PHRASE = re.compile(r"\S+(?:(?!(?<=\d)\s(?!\d{3}\b)\d)\s\S+)*")  # One space parts two numbers, but not 2 000.


class Reading(NamedTuple):
    """One way to split the file. Where spaces are the ``separator``, an empty cell leaves no trace."""

    rows: list[Row]
    separator: str = ""
    sheet: str = ""


def _latex_rows(text: str) -> list[Row]:
    def blank(match: re.Match[str]) -> str:
        return "\n" * match.group().count("\n")

    text = re.sub(r"(?<!\\)%.*", "", text)
    starts = list(
        re.finditer(rf"\\begin\{{(tabular[*x]?|longtable|array)\}}\s*(?:\[\w\])?(?:\s*{BRACED}){{1,2}}", text)
    )
    if len(starts) > 1:
        raise ModelError(f"The file holds {len(starts)} tables. Put the one to check in a file of its own.")
    if starts and re.search(r"@\{\$?\{?(?:[.,]|\\cdot)", starts[0][0]):
        raise ModelError("The tabular splits its numbers at the decimal mark, with @{.}. Write each in one cell.")
    captions = re.finditer(rf"\\caption\*?(?:\[[^]]*\])?({BRACED})", text)
    titles = [(text.count("\n", 0, x.start()) + 1, [f"Table: {x[1]}"]) for x in captions if "=" in x[1]]
    if starts:
        body = text[starts[0].end() :].split(rf"\end{{{starts[0][1]}}}")[0]
        text = "\n" * text.count("\n", 0, starts[0].end()) + body
    rules = (
        rf"\\(?:hline|(?:top|mid|bottom)rule|addlinespace|end(?:first|last)?(?:head|"
        rf"foot))(?:\[[^]]*\])?|\\(?:cline|cmidrule(?:\(\w*\))?|caption|label|noalign|rowcolor(?:\[\w+\])?){BRACED}"
    )
    text = re.sub(rf"\\multicolumn\{{(\d\d?)\}}{BRACED}({BRACED})", lambda x: "&".join([x[2]] * int(x[1])), text)
    text = re.sub(r"(?s)\\begin\{cases\}.*?\\end\{cases\}", lambda x: re.sub(r"&|\\\\", " ", x[0]), text)
    rows, line = [], 1
    for row in re.split(r"\\\\(?:\[[^]]*\])?|\\tabularnewline", re.sub(rules, blank, text)):
        rows.append((line + row[: len(row) - len(row.lstrip())].count("\n"), re.split(r"(?<!\\)&", row)))
        line += row.count("\n")
        for k, cell in enumerate(rows[-1][1]):
            if upward := re.search(r"\\multirow\{-(\d+)", cell):  # It is written in the last of its rows.
                for _, cells in rows[-int(upward[1]) :]:
                    cells[k : k + 1] = [cell]
    return titles + rows


def _separated_rows(text: str, separator: str) -> list[Row]:
    if separator in "\t|":  # A lone quotation mark repeats the cell above.
        text = re.sub(rf'(?m)(?:^|(?<=[{separator}])) *" *(?=[{separator}])', "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return [(reader.line_num, row) for row in reader]
    except csv.Error:
        return []


def _spaced_rows(text: str, cell: re.Pattern[str]) -> list[Row]:
    """Where the full rows are aligned, a shorter one has its cells placed under theirs."""
    lines = [list(cell.finditer(x)) for x in text.expandtabs().split("\n")]
    body = [x for x in lines if any(is_number(plain(found[0])) for found in x)]
    sizes = Counter(len(x) for x in body if 2 * sum(is_number(plain(found[0])) for found in x) > len(x))
    full = [x for x in body if len(x) == max(sizes, default=0)]
    spans = [(min(x.start() for x in column), max(x.end() for x in column)) for column in zip(*full, strict=True)]
    rows = []
    for line, found in enumerate(lines, 1):
        if len(found) == len(spans) + 1 and found[0][0] == "#":  # numpy and gnuplot put headings in a comment.
            del found[0]
        cells = [x[0] for x in found]
        if 0 < len(found) < len(spans) and "  " in found[0].string:
            under = [[k for k, (start, end) in enumerate(spans) if x.start() < end and start < x.end()] for x in found]
            placed = {places[0]: x for places, x in zip(under, cells, strict=True) if len(places) == 1}
            cells = [placed.get(k, "") for k in range(len(spans))] if len(placed) == len(cells) else cells
        rows.append((line, cells))
    return rows


def _text_readings(text: str) -> list[Reading]:
    if re.search(r"\\begin\{(tabular|longtable|array)|&.*\\\\", text):
        return [Reading(_latex_rows(text))]
    text = re.sub(r'\A"?sep=."?', "", text).translate(str.maketrans("│┃║，；", "|||,;"))
    readings = [Reading(_separated_rows(text, x), x) for x in "\t;|," if x in text]
    if len(re.findall(r"(?m)^ *\|.*\| *$", text)) > 1:  # Between bars, spaces only pad the cells.
        return readings
    return readings + [Reading(_spaced_rows(text, cell), " ") for cell in (_PHRASE, _WORD)]


def file_and_sheet(path: Any) -> tuple[Any, str | None]:
    """``("book.xlsx", "name")`` for ``book.xlsx#name``, unless a file has that whole name."""
    named = re.fullmatch(r"(?is)(.*\.xls[xm])#(.+)", os.fspath(path) if isinstance(path, os.PathLike) else str(path))
    if named and not os.path.lexists(located(path)):
        return named[1], named[2]
    return path, None


def read_file(path: Any) -> list[Reading]:
    """Every reading of the file, in plain cells and without rules and empty rows. ``book.xlsx#name`` is one sheet."""
    path, name = file_and_sheet(path)
    data = read_bytes(path, "table")
    if data.startswith(ZIP):
        sheets = sheets_of(data, path, name)
        readings = [Reading(rows, sheet=title) for title, rows in sheets.items()]
    elif data.startswith(OLD_OFFICE):
        raise ModelError(f"{path} is an old or a locked workbook or document. Save the table as .xlsx or CSV.")
    elif re.match(r"(?i)\s*<(?:\?xml|!doctype|html|table)", text := decoded(data, path)):
        raise ModelError(f"{path} is HTML or XML. Open it in a spreadsheet, and save the table as .xlsx or CSV.")
    else:
        readings = _text_readings(text)
    for reading in readings:
        rows = [(line, [plain(cell) for cell in cells]) for line, cells in reading.rows]
        reading.rows[:] = [
            x for x in rows if not all(re.fullmatch(r"[-=+:\u2500-\u257f]{3,}|:?-*:|:-+|", y) for y in x[1])
        ]
    return readings
