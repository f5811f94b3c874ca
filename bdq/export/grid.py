"""A grid of headings, words and numbers as LaTeX, text, Markdown, CSV and HTML."""

import csv
import html
import io
import re
from collections.abc import Callable
from dataclasses import dataclass

from bdq.export.equations import width
from bdq.export.numbers import Printed
from bdq.export.text import Latex, csv_text, latex_label, latex_text, markdown_text, one_line

LONG_TABLE_ROWS = 40


@dataclass(frozen=True)
class Words:
    """A heading or a name. ``math`` is how it is typeset, where it is a symbol and not a user's text."""

    text: str
    math: str | None = None

    def latex(self) -> str:
        return latex_text(self.text) if self.math is None else f"${self.math}$"


Cell = Printed | Words | None  # None is a dash.


@dataclass(frozen=True)
class Grid:
    headings: list[Words]
    rows: list[list[Cell]]

    def _columns(self) -> list[list[Cell]]:
        return [[row[index] for row in self.rows] for index in range(len(self.headings))]

    def _is_numeric(self) -> list[bool]:
        return [not any(isinstance(cell, Words) and cell.math is None for cell in x) for x in self._columns()]

    def _padded(self, escape: Callable[[str], str], dash: str) -> list[list[str]]:
        """The rows, headings first, with equal widths and with decimal points one below another."""
        columns = []
        for heading, cells, numeric in zip(self.headings, self._columns(), self._is_numeric(), strict=True):
            texts = [dash if x is None else x.text() if isinstance(x, Printed) else escape(x.text) for x in cells]
            if numeric:
                parts = [_at_point(text) for text in texts]
                right = max((len(after) for _, after in parts), default=0)
                texts = [before + after.ljust(right) for before, after in parts]
            texts.insert(0, escape(heading.text))
            size = max(3, *map(len, texts))
            columns.append([text.rjust(size) if numeric else text.ljust(size) for text in texts])
        return [list(row) for row in zip(*columns, strict=True)]

    def widths(self) -> list[float]:
        """Estimates of the columns' widths in LaTeX, in widths of a digit."""

        def own(cell: Cell) -> float:
            if isinstance(cell, Words):
                return 1.1 * len(cell.text) if cell.math is None else width(cell.math)
            return 1 if cell is None else width(cell.latex())

        columns = zip(self.headings, self._columns(), strict=True)
        return [2.4 + max(map(own, [heading, *cells])) for heading, cells in columns]

    def text(self) -> str:
        head, *body = self._padded(one_line, "-")
        return "".join("  ".join(row).rstrip() + "\n" for row in [head, ["-" * len(x) for x in head], *body])

    def markdown(self) -> str:
        head, *body = self._padded(markdown_text, "–")
        rule = [
            "-" * (len(x) - 1) + (":" if numeric else "-") for x, numeric in zip(head, self._is_numeric(), strict=True)
        ]
        return "".join(f"| {' | '.join(row)} |\n" for row in [head, rule, *body])

    def csv(self) -> str:
        def field(cell: Cell) -> str:
            if isinstance(cell, Words):
                return cell.text if re.fullmatch(r"-[\d.]+(e[-+]?\d+|/\d+)?", cell.text) else csv_text(cell.text)
            return "-" if cell is None else cell.text()

        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(map(field, self.headings))
        writer.writerows(map(field, row) for row in self.rows)
        return buffer.getvalue()

    def html(self) -> str:
        def field(cell: Cell) -> str:
            if isinstance(cell, Words):
                if isinstance(cell.text, Latex):  # MathJax sets its formulas.
                    return html.escape(one_line(cell.text))
                if cell.math is None:  # The class and the span keep MathJax from reading a user's dollar signs.
                    text = html.escape(one_line(cell.text)).replace("$", "<span>$</span>")
                    return f'<span class="tex2jax_ignore mathjax_ignore">{text}</span>'
                return f"${html.escape(cell.math)}$"
            if cell is None:
                return "–"
            power = "" if cell.exponent is None else f" × 10<sup>{cell.exponent}</sup>"
            return (cell.mantissa.replace("inf", "∞") + power).replace("-", "−")

        head = "".join(f"<th>{field(cell)}</th>" for cell in self.headings)
        body = "".join(f"<tr>{''.join(f'<td>{field(cell)}</td>' for cell in row)}</tr>\n" for row in self.rows)
        return f"<table>\n<thead><tr>{head}</tr></thead>\n<tbody>\n{body}</tbody>\n</table>"

    def latex(self, caption: str | None = None, label: str | None = None, long: bool | None = None) -> str:
        """A booktabs table. Decimal points are aligned by invisible digits, so no further package is needed."""
        kinds = zip(self._columns(), self._is_numeric(), strict=True)
        columns = [
            _aligned(own) if numeric else ["--" if x is None else _latex(x) for x in own] for own, numeric in kinds
        ]
        layout = "".join("c" if numeric else "l" for numeric in self._is_numeric())
        head = [r"\toprule", " & ".join(heading.latex() for heading in self.headings) + r" \\", r"\midrule"]
        body = [" & ".join(row) + r" \\" for row in zip(*columns, strict=True)]
        titles = [] if caption is None else [rf"\caption{{{latex_text(caption)}}}"]
        if label is not None:
            titles = [*(titles or [r"\caption{}"]), rf"\label{{{latex_label(label)}}}"]
        if len(self.rows) > LONG_TABLE_ROWS if long is None else long:
            first = ["".join(titles) + r" \\"] if titles else []
            repeated = [*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"]
            lines = [rf"\begin{{longtable}}{{{layout}}}", *first, *repeated, *body, r"\end{longtable}"]
        else:
            lines = [rf"\begin{{tabular}}{{{layout}}}", *head, *body, r"\bottomrule", r"\end{tabular}"]
            if titles:
                lines = [r"\begin{table}[htbp]", r"\centering", *titles, r"\smallskip", *lines, r"\end{table}"]
        return "\n".join(lines) + "\n"


def _at_point(text: str) -> tuple[str, str]:
    match = re.match(r"-?\d+(?=[.e]|$| \\times)", text)
    return (match.group(), text[match.end() :]) if match else (text, "")


def _latex(cell: Printed | Words) -> str:
    return cell.latex() if isinstance(cell, Words) else f"${cell.latex()}$"


def _aligned(cells: list[Cell]) -> list[str]:
    parts = [None if cell is None else _at_point(_latex(cell)[1:-1]) for cell in cells]
    decimal = dict.fromkeys(part for part in parts if part and re.fullmatch(r"-?\d+", part[0]))
    left = max((before for before, _ in decimal), key=lambda x: len(x) + 0.5 * x.startswith("-"), default="")
    right = max((after for _, after in decimal), key=len, default="")

    def padded(part: tuple[str, str] | None) -> str:
        if part not in decimal:
            return "--" if part is None else f"${''.join(part)}$"
        before, after = part or ("", "")
        sign = "-" if left.startswith("-") and not before.startswith("-") else ""
        lead = sign + "0" * (len(left.lstrip("-")) - len(before.lstrip("-")))
        return "$" + (rf"\phantom{{{lead}}}" if lead else "") + _signed(before) + after + _filler(after, right) + "$"

    return [padded(part) for part in parts]


def _signed(text: str) -> str:
    return text.replace("-", "{-}")


def _filler(after: str, widest: str) -> str:
    """Invisible marks that make the part from the decimal point on as wide as the widest one."""
    (digits, _, power), (most, _, longest) = (x.partition(r" \times 10^") for x in (after, widest))
    missing = "0" * max(0, len(most) - len(digits))
    if missing and not digits:
        missing = "." + missing[1:]
    if longest and not power:
        spare = len(digits) - len(most)  # A fixed-point number may have more digits than a mantissa.
        missing += rf"{{}} \times {'10'[max(0, min(spare, 2)) :]}{{}}^{longest}"
    elif len(longest) > len(power):
        extra = longest[1:-1].replace("-", "", "-" in power)[: len(longest) - len(power)]
        missing += f"{{}}^{{{extra}}}"
    return rf"\phantom{{{missing}}}" if missing else ""
