"""A worked derivation: paragraphs with displayed chains of equalities."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.frozen import Frozen
from bdq.core.progress import busy
from bdq.export.equations import LINE, Equation, Verbatim, display, width
from bdq.export.printing import to_latex, to_text
from bdq.export.text import PathLike, deliver_text
from bdq.symbols import n


class Quantity(sp.Function):
    """A measure by name, with its arguments if it has any. Its LaTeX comes with the names of the symbols."""

    is_commutative = True

    @property
    def name(self) -> str:
        return self.args[0].name

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        template = printer._settings["symbol_names"][f"{self.name}()"]
        symbol = template.replace("#", ", ".join(map(printer._print, self.args[1:])))
        return symbol if exp is None else f"{{{symbol}}}^{{{exp}}}"

    def _sympystr(self, printer: Any) -> str:
        arguments = printer.stringify(self.args[1:], ", ")
        return self.name.replace("slope", "d/dt p").lstrip("~") + (arguments and f"({arguments})")


def quantity(name: str, *args: Any) -> sp.Expr:
    return Quantity(sp.core.symbol.Str(name), *args)


class Continued(sp.Function):
    """``Continued(a, b, c, d, ...)`` is the continued fraction a/(b - c/(d - ...))."""

    is_commutative = True

    @staticmethod
    def written(*terms: sp.Expr) -> sp.Expr:
        return terms[0] / (terms[1] - Continued.written(*terms[2:])) if terms[1:] else sp.Add(*terms)

    def _nested(self, show: Callable[[sp.Expr], str], fraction: str) -> str:
        text = show(self.args[-1]) if len(self.args) % 2 else ""
        for k in range(len(self.args) // 2 * 2 - 2, -1, -2):
            text = fraction % (show(self.args[k]), show(self.args[k + 1]) + (text and f" - {text}"))
        return text

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return self._nested(printer._print, r"\cfrac{%s}{%s}")

    def _sympystr(self, printer: Any) -> str:
        return self._nested(printer._print, "(%s)/(%s)")


class Line(NamedTuple):
    """All ``sides`` are equal, for n from the first of ``span`` to its last, and in other ``ranges``."""

    sides: tuple[sp.Expr, ...]
    span: tuple[sp.Expr, sp.Expr] | None = None
    ranges: tuple[tuple[sp.Symbol, sp.Expr, sp.Expr], ...] = ()

    @property
    def limits(self) -> tuple[tuple[sp.Symbol, sp.Expr, sp.Expr], ...]:
        return *([(n, *self.span)] if self.span else []), *self.ranges

    def _where(self, show: Any, sign: str, least: str) -> str:
        parts = [
            f"{show(x)} {least} {show(low)}" if high is sp.oo else f" {sign} ".join(map(show, (low, x, high)))
            for x, low, high in self.limits
        ]
        return f"({', '.join(parts)})" if parts else ""

    def equations(self, names: Mapping[str, str]) -> Iterator[Equation]:
        remark = self._where(lambda x: to_latex(x, names), r"\le", r"\ge")
        left, *others = (to_latex(x, names) for x in self.sides)
        fits = width(f"{left}={'='.join(others)}{remark}") < LINE - 12
        if len(others) > 1 and fits and not self.sides[-1].is_Piecewise:
            yield Equation(left, Verbatim(" = ".join(others)), remark)
            return
        for k, side in enumerate(self.sides[1:], 2):
            yield Equation(left if k == 2 else "", side, remark if k == len(self.sides) else "")

    def text(self) -> str:
        left, *others = map(to_text, self.sides)
        right = f"\n    {' ' * len(left)} = ".join(others)
        return f"    {left} = {right}   {self._where(to_text, '<=', '>=')}".rstrip()


def filled(prose: str, formulas: Mapping[str, sp.Basic], show: Callable[[sp.Basic], str]) -> str:
    """With each formula in the place where the prose names it in braces."""
    return re.sub(r"\{(\w+)\}", lambda field: show(formulas[field[1]]), prose)


class Step(NamedTuple):
    """``prose`` names its ``formulas`` in braces. ``title`` may be empty. ``definitions`` give names to formulas."""

    title: str
    prose: str
    formulas: Mapping[str, sp.Basic]
    lines: tuple[Line, ...] = ()
    definitions: tuple[tuple[sp.Expr, sp.Basic], ...] = ()

    @property
    def shown(self) -> tuple[Line, ...]:
        return *map(Line, self.definitions), *self.lines

    def words(self, heading: str, show: Callable[[sp.Basic], str]) -> str:
        prose = filled(self.prose, self.formulas, show)
        return heading % self.title + prose if self.title else prose

    def math(
        self, heading: str, names: Mapping[str, str], notebook: bool, parts: dict[sp.Expr, str]
    ) -> tuple[str, str]:
        equations = [x for line in self.shown for x in line.equations(names)]
        shown = display(equations, names, notebook=notebook, parts=parts) if equations else ""
        return self.words(heading, lambda x: f"${to_latex(x, names)}$".replace(r"\limits", "")), shown


class Steps(Frozen):
    """A derivation in which every equality has been checked. Print it, show it in Jupyter, or call `to_latex`."""

    _steps: tuple[Step, ...]
    _notation: Any
    _inputs: tuple[Path, ...] = ()

    def __init__(self, steps: tuple[Step, ...], notation: Any, inputs: tuple[Path, ...] = ()) -> None:
        """``notation`` turns the user's symbols into the LaTeX of all names. ``inputs`` are the model's files."""
        self._set(_steps=steps, _notation=notation, _inputs=inputs)

    def __len__(self) -> int:
        return len(self._steps)

    @busy("typesetting")
    def to_latex(self, path: PathLike | None = None, *, symbols: Mapping[str, str] | None = None) -> Any:
        """Paragraphs and ``align*`` displays. ``symbols`` maps parameters and measures to your own LaTeX."""
        names, named = self._notation(symbols), dict[sp.Expr, str]()
        parts = ("\n".join(step.math("\n\\paragraph{%s.} ", names, False, named)) for step in self._steps)
        return deliver_text("".join(parts).lstrip(), path, self._inputs)

    def __str__(self) -> str:
        blocks = ([step.words("%s. ", to_text), *(x.text() for x in step.shown)] for step in self._steps)
        return "\n\n".join(map("\n".join, blocks))

    def __repr__(self) -> str:
        return f"<Steps: {', '.join(step.title for step in self._steps if step.title)}>"

    def _repr_markdown_(self) -> str:
        names, named = self._notation(None), dict[sp.Expr, str]()
        parts = (step.math("**%s.** ", names, True, named) for step in self._steps)
        return "\n\n".join(f"{prose}\n\n${equations}$" if equations else prose for prose, equations in parts)
