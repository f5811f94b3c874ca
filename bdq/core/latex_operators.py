r"""The operators, conditions and cases of a LaTeX formula.

::

    sum     = product {("+" | "-") product}
    product = factor {("\cdot" | "/" | "\bmod" | nothing) factor}
    factor  = ("+" | "-") factor | atom ["!"] ["^" argument]
"""

from typing import Any

import sympy as sp

from bdq import symbols
from bdq.core.latex_cursor import Cursor
from bdq.core.tokens import Token

RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "=": sp.Eq, "!=": sp.Ne}
ITERATED = {r"\sum": (sp.Sum, sp.Add), r"\prod": (sp.Product, sp.Mul)}
_ENDS = (r"\}", "\\\\", r"\rvert", r"\rfloor", r"\rceil", r"\bmod", r"\over", r"\choose")


class Operators(Cursor):
    """Operators, conditions and cases."""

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

    def bound(self) -> sp.Expr:
        return sp.oo if self.take(r"\infty") else self.sum()

    def condition(self) -> sp.Basic:
        groups = [[self.comparison()]]
        while self.ahead(2)[1:] not in (["\\\\"], [r"\end{cases}"]) and (word := self.take("and", ",", "or")):
            if word.text == "or":
                groups.append([])
            groups[-1].append(self.comparison())
        return sp.Or(*(sp.And(*group) for group in groups))

    def comparison(self) -> sp.Basic:
        if self.next.text == "(" and self.closing()[1] & {*RELATIONS, "and", "or"}:
            with self.host.nested():
                self.advance()
                test = self.condition()
            self.expect(")")
            return test
        first, left, parts = self.next, self.sum(), []
        while relation := self.take(*RELATIONS):
            right = self.bound()
            parts.append(self.make(first, RELATIONS[relation.text], left, right))
            left = right
        if not parts:
            raise self.fail(r"Expected a comparison here, such as 1 \le n \le c.", first)
        return sp.And(*parts)

    def cases(self, first: Token) -> sp.Expr:
        branches = []
        while not self.take(r"\end{cases}"):
            value = self.sum()
            self.take(",")
            self.expect("&")
            self.take("if")
            branches.append((value, sp.true if self.take("else") else self.condition()))
            self.take(",", ".", ";")
            if self.next.text != r"\end{cases}":
                self.expect("\\\\")
        if not _always(sp.Or(*(test for _, test in branches))):
            raise self.fail(r"These cases may leave a gap. End them with a row for \text{otherwise}.", first)
        return sp.Piecewise(*branches[:-1], (branches[-1][0], True))


def _always(test: sp.Basic) -> bool:
    """Whether this is proved for all values: by its logic, or else on the whole numbers n."""
    relations = test.atoms(sp.core.relational.Relational)
    if test == sp.true or not 0 < len(relations) <= 8:
        return bool(test == sp.true)
    if all(x.lhs == symbols.n and x.rhs.is_Rational for x in (y.canonical for y in relations)):
        near = {max(0, sp.floor(x.canonical.rhs) + step) for x in relations for step in (-1, 0, 1)}
        return all(test.subs(symbols.n, k) == sp.true for k in near)  # It is constant between these.
    return not sp.satisfiable(~test.xreplace({x: _in_signs(x) for x in relations}))


def _in_signs(relation: Any) -> sp.Basic:
    """A relation in terms of two truth values: whether a difference is negative, and otherwise whether it is 0."""
    if (relation.lhs - relation.rhs).could_extract_minus_sign():
        relation = relation.reversed
    below, zero = (sp.Symbol(f"{relation.lhs - relation.rhs} {x}") for x in "<=")
    forms = {"<": below, "<=": below | zero, "==": ~below & zero}
    return (forms | {">=": ~forms["<"], ">": ~forms["<="], "!=": ~forms["=="]})[relation.rel_op]
