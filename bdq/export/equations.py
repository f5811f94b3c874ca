"""Displayed equations that fit the page: long sums break, and long brackets get names."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import sympy as sp

from bdq.export.printing import Names, by_name, is_tall_inverse, ordered_terms, to_latex

LINE = 56.0  # In widths of a digit. A line of LaTeX's article class holds 69 of them at 10 pt, 66 at 12 pt.

_WIDE_LEFT = 20  # A wider left side gets a line of its own, if the right sides need the room.


class Equation(NamedTuple):
    """``left`` and ``remark`` are LaTeX. An empty ``left`` continues the equation above."""

    left: str
    right: sp.Basic
    remark: str = ""


def _group(latex: str, start: int) -> tuple[str, int]:
    """The argument that starts here, and the position after it."""
    while latex[start : start + 1] == " ":
        start += 1
    if latex[start : start + 1] != "{":
        token = re.match(r"\\[a-zA-Z]+|.?", latex[start:])
        assert token
        return token.group(), start + token.end()
    depth = 0
    for match in re.finditer(r"(?<!\\)[{}]", latex[start:]):
        depth += 1 if match.group() == "{" else -1
        if depth == 0:
            return latex[start + 1 : start + match.start()], start + match.end()
    return latex[start + 1 :], len(latex)


_WIDTHS = dict.fromkeys("+-", 2.45) | dict.fromkeys("=<>", 2.7) | dict.fromkeys("(),", 0.9) | dict.fromkeys("!.", 0.6)
_WIDTHS |= {r"\left": 0.6, r"\right": 0.5, r"\sum": 3.6, r"\prod": 3.2, r"\sqrt": 1.9, r"\quad": 2.0, " ": 0.0}
_WIDTHS |= dict.fromkeys((r"\le", r"\leq", r"\ge", r"\geq", r"\neq", r"\cdot", r"\times"), 2.6)
_WIDTHS |= dict.fromkeys((r"\operatorname", r"\mathrm", r"\mathit", r"\text", r"\limits", "{", "}"), 0.0)
_WIDTHS |= dict.fromkeys((r"\displaystyle", r"\underline", r"\middle"), 0.0)


def width(latex: str, script: bool = False) -> float:
    """An estimate of how wide this LaTeX is set, in widths of a digit."""
    total, position = 0.0, 0
    while position < len(latex):
        token, after = (latex[position], position + 1) if latex[position] != "\\" else _group(latex, position)
        if token in (r"\frac", r"\dfrac", r"\cfrac", r"\binom"):
            top, after = _group(latex, after)
            bottom, after = _group(latex, after)
            total += max(width(top, script), width(bottom, script)) + (3 if token == r"\binom" else 0.5)
        elif token in "^_":
            inner, after = _group(latex, after)
            total += 0.8 * width(inner, True)
        elif token == r"\begin":
            _, after = _group(latex, after)
            end = (latex + r"\end{}").index(r"\end", after)  # A row may cut an inner one short.
            total += 2 + max(width(row, script) for row in latex[after:end].split("\\\\"))
            after = _group(latex, end + 4)[1] if end < len(latex) else end
        elif token in _WIDTHS:
            total += min(1.6, _WIDTHS[token]) if script else _WIDTHS[token]
        elif token[1:] in ("exp", "ln", "log", "min", "max", "sinh", "cosh", "tanh", "sin", "cos", "Pr"):
            total += len(token) - 0.7
        else:
            total += 1.0 if token.isdigit() else 1.65 if token.isupper() or token in "mw" else 1.15
        position = after
    return total


class _Fitter:
    def __init__(
        self, equations: list[Equation], names: Mapping[str, str], parts: dict[sp.Expr, str], notebook: bool
    ) -> None:
        self.names, self.notebook = dict(names), notebook
        taken = {x.name for row in equations for x in row.right.atoms(sp.Symbol)} | set(names.values())
        self.stem = next((x for x in "ACDFHJ" if not any(name.startswith(x) for name in taken)), r"\mathcal{A}")
        self.pending: list[Equation] = []
        self.parts = parts
        self._printed: dict[sp.Basic, str] = {}
        self.left_break = ""  # Where the left sides are wide, all rows start flush left, and this may follow one.

    def latex(self, expression: sp.Basic) -> str:
        if isinstance(expression, sp.MatrixBase):
            return to_latex(expression, self.names)
        if expression not in self._printed:
            self._printed[expression] = to_latex(expression, self.names)
        return self._printed[expression]

    def width(self, expression: sp.Basic) -> float:
        return width(self.latex(expression))

    def name(self, part: sp.Expr) -> sp.Symbol:
        if part not in self.parts:
            self.parts[part] = f"{self.stem}_{{{len(self.parts) + 1}}}"
            self.pending.append(Equation(self.parts[part], part))
        name = f"~part{list(self.parts).index(part) + 1}"
        self.names[name] = self.parts[part]
        return sp.Symbol(name)

    def shortened(self, term: sp.Expr, room: float) -> sp.Expr:
        """The term with names for its widest brackets, until it fits."""
        while self.width(term) > room:
            bound = {x for part in term.atoms(sp.Sum, sp.Product) for x in part.variables}
            kinds = sp.Add, sp.Sum, sp.hyper, sp.Piecewise, sp.exp
            parts = (x for x in sp.preorder_traversal(term) if isinstance(x, kinds) and x != term)
            inner = [x for x in parts if not x.free_symbols & bound and self.width(x) > 6]
            if not inner and term.is_Mul and len(term.args) > 2:
                half = sp.Mul(*term.args[: len(term.args) // 2 + 1])
                return self.shortened(self.name(half) * sp.Mul(*term.args[len(term.args) // 2 + 1 :]), room)
            if not inner:
                break
            widest = max(inner, key=self.width)
            term = term.xreplace({widest: self.name(widest)})
        return term

    def lines(self, expression: sp.Basic, room: float) -> list[str]:
        if isinstance(expression, sp.MatrixBase) and not self.notebook:
            columns = (max(map(self.width, expression.col(k))) + 2 for k in range(expression.cols))
            text = self.latex(expression)
            return [rf"\resizebox{{0.85\linewidth}}{{!}}{{${text}$}}" if sum(columns) > LINE else text]
        if self.width(expression) <= room or not isinstance(expression, sp.Expr):
            return [self.latex(expression)]
        if is_tall_inverse(expression) and expression.base.is_Add:
            lines = self.lines(expression.base, room - 4)
            lines[0] = rf"\Bigg[ {lines[0]}"
            return [*lines[:-1], rf"{lines[-1]} \Bigg]^{{-1}}"]
        lines = [""]
        for index, term in enumerate(ordered_terms(expression) if expression.is_Add else [expression]):
            minus = term.could_extract_minus_sign()
            body = self.shortened(-term if minus else term, room - 5)
            text = ("- " if minus else "+ " if index else "") + (
                rf"\left({self.latex(body)}\right)" if body.is_Add else self.latex(body)
            )
            if lines[-1] and width(lines[-1] + text) > room - 2:
                lines.append("")
            lines[-1] = f"{lines[-1]} {text}" if lines[-1] else text
        return lines

    def _first_row(self, left: str, right: str, remark: str, room: float) -> str:
        if not self.left_break:
            return f"{left} &= {right}"
        return f"&{left} {self.left_break * (width(left + right + remark) + 2 > room)}= {right}"

    def rows(self, equation: Equation, room: float) -> Iterator[str]:
        cases = [(equation.right, equation.remark)]
        if isinstance(equation.right, sp.Piecewise):
            cases = [
                (value, r"\text{otherwise}" if test == sp.true else r"\text{if } " + self.latex(test))
                for value, test in equation.right.args
            ]
            widths = [max(self.width(x) for x, _ in cases), max(width(x) for _, x in cases)]
            if sum(widths) + 5 <= room:
                body = r" \\[2ex] ".join(rf"\displaystyle {self.latex(x)} & {test}" for x, test in cases)
                yield self._first_row(equation.left, rf"\begin{{cases}} {body} \end{{cases}}", "", room)
                return
        for value, remark in cases:
            first, *more = self.lines(value, room)
            rows = [
                self._first_row(equation.left, first, remark * (not more), room),
                *(rf"&\quad {{}}{line}" for line in more),
            ]
            if remark and width([first, *more][-1]) + width(remark) + 5 > room:
                rows.append(rf"&\qquad {remark}")
            elif remark:
                rows[-1] += rf" \quad {remark}"
            yield from rows


def display(
    equations: list[Equation], names: Names = None, *, notebook: bool = False, parts: dict[sp.Expr, str] | None = None
) -> str:
    """The equations in one ``align*``, or for a notebook in one ``aligned``.

    ``parts`` holds the brackets that earlier displays have named, and gains those that this one names.
    """
    equations = [x._replace(right=by_name(x.right)) for x in equations]
    fitter = _Fitter(equations, names or {}, {} if parts is None else parts, notebook)
    line, left = 1.5 * LINE if notebook else LINE, max(4, *(width(row.left) for row in equations))
    room = line - left - 3
    if left > _WIDE_LEFT and any(fitter.width(row.right) + width(row.remark) > room for row in equations):
        fitter.left_break, room = "\\\\" + "*" * (not notebook) + "\n&\\quad ", line - 6
    rows: list[str] = []
    for equation, following in zip(equations, [*equations[1:], None], strict=True):
        rows += fitter.rows(equation, room)
        while fitter.pending and (following is None or following.left):  # Never inside a chain of equalities.
            rows += fitter.rows(fitter.pending.pop(0), room)
    body = " \\\\\n".join(rows)
    if notebook:
        return f"$\\displaystyle\\begin{{aligned}}\n{body}\n\\end{{aligned}}$"
    return f"\\begin{{align*}}\n{body}\n\\end{{align*}}\n"


class Verbatim(sp.Symbol):
    """Finished LaTeX, standing where an expression is expected."""

    __slots__ = ()

    def _latex(self, printer: Any) -> str:
        return self.name
