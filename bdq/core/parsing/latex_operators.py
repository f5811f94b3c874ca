r"""The operators of a LaTeX formula.

::

    sum     = product {("+" | "-") product}
    product = factor {("\cdot" | "/" | "\bmod" | nothing) factor}
    factor  = ("+" | "-") factor | atom ["!"] ["^" argument]
"""

import sympy as sp

from bdq.core.parsing.latex_cursor import Cursor
from bdq.core.parsing.tokens import Token

ITERATED = {r"\sum": (sp.Sum, sp.Add), r"\prod": (sp.Product, sp.Mul)}
_ENDS = (r"\}", "\\\\", r"\rvert", r"\rfloor", r"\rceil", r"\bmod", r"\over", r"\choose", r"\in", r"\notin")


class Operators(Cursor):
    """Products, quotients, powers and factorials."""

    def atom(self) -> sp.Expr:
        raise NotImplementedError

    def factor_follows(self) -> bool:
        kind, text = self.next[:2]
        is_command = text.startswith("\\") and text not in _ENDS and not text.startswith(r"\end")
        return kind in ("number", "letter", "word") or text in ("(", "[", "{") or is_command

    def product(self, index: str | None = None, *, is_body: bool = False) -> sp.Expr:
        r"""``is_body`` of a \sum or a \prod; ``index`` is that of a \prod."""
        first, value, doubtful = self.next, self.factor(), None
        while (sign := self.take("*", "/", r"\bmod")) or self.factor_follows():
            begin, start, before = self.position, self.next, self.last
            if (
                not sign
                and start.kind == "number"
                and (before.kind == "number" or (self.touches and before.kind != "mark"))
            ):
                raise self.fail(r"This number is ambiguous. Write a product with \cdot, or a subscript with _.")
            if not sign and before.kind == "number" and self.is_numeric_fraction():
                raise self.fail(r"This may be a mixed number. Write + or \cdot before the fraction.")
            if not sign:
                self.check_juxtaposition()
            factor = self.factor()
            divides = sign is not None and sign.text != "*"
            if divides and (self.factor_follows() or (is_body and start.text in ITERATED)):
                raise self.fail(r"It is ambiguous what divides what. Write \frac{...}{...}, or add brackets.", first)
            if any(x.text == index for x in self.tokens[begin : self.position]):
                doubtful = None
            elif index and (sign or type(factor) is not sp.Symbol or first.text == r"\frac"):
                doubtful = doubtful or start
            if sign and sign.text == r"\bmod":
                value = self.make(first, sp.Mod, value, factor)
            else:
                value = value / factor if divides else value * factor
        if doubtful:
            raise self.fail(r"It is ambiguous whether this belongs to the \prod. Add brackets.", doubtful)
        return value

    def check_juxtaposition(self) -> None:
        """Refuse what comes next if it stands beside the last factor and may be no factor itself."""
        is_number_in_brackets = self.ahead(3)[::2] == ["(", ")"] and self.tokens[self.position + 1].kind == "number"
        if is_number_in_brackets and ("quad" in self.gap or "hspace" in self.gap):
            raise self.fail(r"This looks like the number of an equation. Remove it, or write \cdot for a product.")

    def is_numeric_fraction(self) -> bool:
        texts = [x for x in self.ahead(7) if x not in ("{", "}")]
        is_short = len(texts) > 1 and texts[1].isdigit() and self.ahead(2)[1] != "{"
        return texts[0] == r"\frac" and (is_short or (len(texts) == 3 and "".join(texts[1:]).isdigit()))

    def factor(self) -> sp.Expr:
        with self.host.nested():
            first = self.next
            if sign := self.take("+", "-"):
                return self.factor() if sign.text == "+" else -self.factor()
            value = self.atom()
            if self.take("!"):
                value = self.make(first, sp.factorial, value)
            if not self.take("^"):
                return value
            if first.text in ("(", "[") and (self.take("+") or self.take_all("{", "+", "}")):
                return self.make(first, sp.Max, value, sp.S.Zero)
            for command, function in ((r"\underline", sp.ff), (r"\overline", sp.rf)):
                if self.take_all("{", command):
                    value = self.make(first, function, value, self.script())
                    self.expect("}")
                    return value
            if self.ahead(5)[:2] == ["{", "("] and self.ahead(5)[3:] == [")", "}"]:
                raise self.fail("This may be a power, a derivative or a factorial. For a power, drop the brackets.")
            exponent = self.script()
            return self.make(first, sp.exp, exponent) if value is sp.E else self.make(first, sp.Pow, value, exponent)

    def script(self) -> sp.Expr:
        """An exponent or an index. TeX would raise only the 2 of x^23, which is seldom meant."""
        first = self.next
        if first.kind == "number" and (len(first.text) > 1 or self.host.text[first.end : first.end + 1] == "n"):
            raise self.fail("This is ambiguous. Put the whole exponent or index in braces.")
        return self.argument()

    def argument(self) -> sp.Expr:
        """What TeX takes for an argument: a group in braces, or one token."""
        if self.take("{"):
            value = self.sum()
            self.expect("}")
            return value
        self.split_digit()
        if self.next.kind == "number" and len(self.next.text) == 1:
            return sp.Integer(self.advance().text)
        if self.next.kind not in ("letter", "word"):
            raise self.fail("Expected an argument in braces here.")
        return self.symbol(self.next.text, self.advance())

    def symbol(self, name: str, first: Token) -> sp.Expr:
        raise NotImplementedError
