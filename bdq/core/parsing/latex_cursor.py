"""A place in a LaTeX formula, and the steps that a reader takes from it."""

from collections.abc import Callable, Collection, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

import sympy as sp

from bdq.core.expressions import MAX_FACTORIAL
from bdq.core.parsing.latex_tokens import latex_tokens
from bdq.core.parsing.reader import Reader
from bdq.core.parsing.tokens import Token

BRACKETS = {"(": ")", "[": "]", r"\{": r"\}"}


class Host(Protocol):
    """The parser in whose text the LaTeX stands. It gives the names their meaning."""

    text: str
    values: Collection[str]
    calls: Collection[str]
    verbatim: Collection[str]
    definitions: Mapping[str, str]

    def name(self, token: Token) -> sp.Expr: ...
    def refer(self, name: str, args: tuple[Any, ...]) -> sp.Expr: ...
    def nested(self) -> AbstractContextManager[None]: ...


class Cursor(Reader):
    def __init__(self, host: Host, formula: Token) -> None:
        self.state: Mapping[str, sp.Symbol] = getattr(host, "known", {})  # The coordinates and labels of a chain.
        names = {*self.state, *host.definitions, *host.values, *host.calls}
        super().__init__(host.text, latex_tokens(host.text, formula.start, formula.end, names))
        self.host = host

    @property
    def gap(self) -> str:
        """The space before the next token, as it was written."""
        return self.host.text[self.last.end : self.next.start]

    @property
    def touches(self) -> bool:
        """Whether no space stands before the next token."""
        return self.gap in ("", r"\left")

    def ahead(self, count: int) -> list[str]:
        return [x.text for x in self.tokens[self.position : self.position + count]]

    def take(self, *marks: str) -> Token | None:
        return super().take(*marks) if self.next.kind == "mark" else None

    def take_all(self, *texts: str) -> bool:
        found = self.ahead(len(texts)) == list(texts)
        self.position += len(texts) * found
        return found

    def make(self, first: Token, function: Callable[..., Any], *args: Any) -> Any:
        if function in (sp.rf, sp.ff, sp.uppergamma) and any(x.is_Rational and abs(x) > MAX_FACTORIAL for x in args):
            raise self.fail(f"A factorial of a number above {MAX_FACTORIAL} is too large to work with.", first)
        return super().make(first, function, *args)

    def closing(self) -> tuple[int, set[str]]:
        """The position of the bracket that closes the next token, and the marks directly within the two."""
        depth, marks = 0, set[str]()
        for position in range(self.position, len(self.tokens) - 1):
            text = self.tokens[position].text
            depth += (text in (*BRACKETS, "{")) - (text in (*BRACKETS.values(), "}"))
            if not depth:
                return position, marks
            if depth == 1 and self.tokens[position].kind == "mark" and position > self.position + 1:
                marks.add(text)
        raise self.fail("This bracket is never closed.")

    def after_script(self, position: int) -> int:
        """The position after the ``^`` or ``_`` at this one, and its argument."""
        here, self.position = self.position, min(position + 1, len(self.tokens) - 2)
        end = self.closing()[0] if self.next.text == "{" else self.position
        self.position = here
        return end + 1

    def subscript_first(self) -> None:
        """Turn the ``^2_1`` that comes next into ``_1^2``."""
        if self.next.text == "^" and self.tokens[middle := self.after_script(self.position)].text == "_":
            end = self.after_script(middle)
            self.tokens[self.position : end] = self.tokens[middle:end] + self.tokens[self.position : middle]

    def split_digit(self) -> None:
        r"""Make one digit the next token, as TeX does in ``\frac12``."""
        kind, text, start, end = self.next
        if kind == "number" and len(text) > 1 and text.isdigit():
            halves = [Token(kind, text[0], start, start + 1), Token(kind, text[1:], start + 1, end)]
            self.tokens[self.position : self.position + 1] = halves
