"""What the readers of plain text and of LaTeX share: a place among the tokens, errors that mark it, and sums."""

from collections.abc import Callable
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError
from bdq.core.expressions import build_for_any_sign
from bdq.core.parsing.tokens import Token, underline


class Reader:
    def __init__(self, text: str, tokens: list[Token]) -> None:
        self.text, self.tokens, self.position = text, tokens, 0

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    @property
    def last(self) -> Token:
        return self.tokens[self.position - 1]

    def advance(self) -> Token:
        self.position += 1
        return self.last

    def take(self, *texts: str) -> Token | None:
        return self.advance() if self.next.text in texts else None

    def expect(self, text: str) -> None:
        if not self.take(text):
            raise self.fail(f"Expected '{text}' here.")

    def fail(self, message: str, first: Token | None = None) -> ModelError:
        """An error at the next token, or at all that was read since ``first``."""
        last = self.last if first else self.next
        return underline(self.text, (first or last).start, last.end, message)

    def make(self, first: Token, function: Callable[..., Any], *args: Any) -> Any:
        try:
            return build_for_any_sign(function, *args)
        except ModelError as error:
            raise self.fail(str(error), first) from None

    def product(self) -> sp.Expr:
        raise NotImplementedError

    def sum(self) -> sp.Expr:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign.text == "+" else -self.product())
        return sp.Add(*terms)
