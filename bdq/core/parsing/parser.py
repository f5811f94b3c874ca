"""A recursive-descent parser from text to sympy. No text is ever executed.

::

    formula     = sum ["if" condition "else" formula]
    condition   = conjunction {"or" conjunction}
    conjunction = comparison {"and" comparison}
    comparison  = "not" comparison | sum {relation sum}
    sum         = product {("+" | "-") product}
    product     = signed {("*" | "/" | "%" | nothing) signed}
    signed      = ("+" | "-" | "√") signed | atom ["!"] ["^" signed]
    atom        = number | name | call | "(" formula ")" | "(" condition ")" | LaTeX

As an atom, a condition counts as 1 or 0. Only such a value makes a comparison without a relation.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from decimal import Decimal
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError, nearest
from bdq.core.expressions import AnySign, from_decimal, substitute, symbol
from bdq.core.parsing.latex_input import LatexReader
from bdq.core.parsing.reader import Reader
from bdq.core.parsing.tokens import GREEK, Token, tokenize

MAX_LENGTH = 10_000
MAX_DEPTH = 40

# A name's function, with the least and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int, int]] = {
    "min": (sp.Min, 2, 10),
    "max": (sp.Max, 2, 10),
    "log": (sp.log, 1, 2),
    "ln": (sp.log, 1, 1),
    "abs": (sp.Abs, 1, 1),
    "ceil": (sp.ceiling, 1, 1),
    "mod": (sp.Mod, 2, 2),
    **{name: (getattr(sp, name), 2, 2) for name in ("binomial", "besseli", "lowergamma")},
    **{name: (getattr(sp, name), 1, 1) for name in ("exp", "sqrt", "floor", "ceiling", "factorial", "erf")},
    **{name: (getattr(sp, name), 1, 1) for name in ("sinh", "cosh", "tanh", "sin", "cos", "atan", "atanh")},
}
_RELATIONS = {"<": sp.Lt, "<=": sp.Le, ">": sp.Gt, ">=": sp.Ge, "==": sp.Eq, "!=": sp.Ne}
_LOGIC = {*_RELATIONS, "and", "or", "not"}
_STEPPED = re.compile(r"(?:\w+[+-])*(?P<function>\w+)\(\d+\) ?(?!(?:if|else|and|or|for|at)\b)[^\W\d]")

Access = tuple[str, tuple[Any, ...]]
"""A name with its arguments. ``waiting.sf(2)`` is the two steps ``("waiting", ()), ("sf", (2,))``."""


class Reference(sp.Symbol):
    """A measure that a formula names. Its name is the text that was written."""

    __slots__ = ()


def indicator(condition: sp.Basic) -> sp.Expr:
    return sp.Piecewise((1, condition), (0, True))


class Parser(Reader):
    """Reads one text.

    ``values`` and ``calls`` are the names of measures without and with arguments. Each one that is
    read becomes a `Reference`, whose steps are kept in ``references``. The arguments of the ``verbatim`` calls
    stay text, for the model to read. A name among the ``definitions`` stands for the formula with that text.
    """

    keywords: Collection[str] = ("if", "else", "and", "or", "not")
    _tested: Token | None = None  # The latest token at which a condition may begin.

    def __init__(
        self,
        text: str,
        values: Collection[str] = (),
        calls: Collection[str] = (),
        verbatim: Collection[str] = (),
        definitions: Mapping[str, str] | None = None,
    ) -> None:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"A formula may have {MAX_LENGTH} characters; this one has {len(text)}.")
        self.values, self.calls, self.verbatim, self.definitions = values, calls, verbatim, definitions or {}
        super().__init__(text, tokenize(text))
        self.depth = 0
        self.references: dict[Reference, tuple[Access, ...]] = {}
        self.expanded: list[str] = []  # The definitions that were put in, once for each time.
        self.within: tuple[str, ...] = ()
        self.named: list[str] = []  # The parameters that the text itself names, once for each time.

    def read(self) -> sp.Expr:
        """The whole text as a formula."""
        result = self.formula()
        self.finish()
        if result.has(sp.zoo, sp.nan, sp.I):
            raise self.fail("This divides by zero or has no real value.", self.tokens[0])
        return result

    def vanished(self, value: sp.Basic) -> frozenset[sp.Symbol]:
        """The parameters that the text names and that its ``value`` has lost, as x is lost in 0*x, x - x or x^0.

        Whoever knows which names are valid must check these too.
        """
        arguments = [x for steps in self.references.values() for _, args in steps for x in args]
        formulas = [value, *(x for x in arguments if isinstance(x, sp.Basic))]
        formulas = [substitute(x, {}) if x.has(AnySign) else x for x in formulas]  # As x > 0 is lost without a value.
        kept = {x.name for formula in formulas for x in formula.free_symbols}
        return frozenset(symbol(name) for name in self.named if name not in kept)

    def finish(self) -> None:
        if self.next.kind != "end":
            cure = " Write decimals with a point." if self.next.text == "," else ""
            raise self.fail(f"Expected an operator or the end of the formula.{cure}")

    def since(self, first: Token) -> str:
        return self.text[first.start : self.last.end]

    @contextmanager
    def nested(self) -> Iterator[None]:
        if self.depth >= MAX_DEPTH:
            raise self.fail(f"The formula is nested more than {MAX_DEPTH} levels deep.")
        self.depth += 1
        try:
            yield
        finally:
            self.depth -= 1

    def quantity(self) -> sp.Expr:
        """A formula, or a condition that counts as 1 or 0, up to the end of the text or of the present bracket."""
        self._tested = self.next
        return indicator(self.condition()) if self.is_condition(self.position) else self.formula()

    def formula(self) -> sp.Expr:
        branches = []
        value = self.sum()
        while self.take("if"):
            branches.append((value, self.condition()))
            self.expect("else")
            value = self.sum()
        return sp.Piecewise(*branches, (value, True)) if branches else value

    def condition(self) -> sp.Basic:
        groups = [[self.comparison()]]
        while word := self.take("and", "or"):
            if word.text == "or":
                groups.append([])
            groups[-1].append(self.comparison())
        return sp.Or(*(sp.And(*group) for group in groups))

    def scan(self, position: int) -> tuple[set[str], int]:
        """The tokens outside brackets from here on, and the place of the comma, bracket or end that stops them."""
        depth, found = 0, set()
        while (token := self.tokens[position]).kind != "end" and (depth or token.text not in (",", ")")):
            if not depth:
                found.add(token.text)
            depth, position = depth + (token.text == "(") - (token.text == ")"), position + 1
        return found, position

    def is_condition(self, position: int) -> bool:
        found = self.scan(position)[0]
        return "if" not in found and not found.isdisjoint(_LOGIC)

    def comparison(self) -> sp.Basic:
        with self.nested():
            if self.take("not"):
                return sp.Not(self.comparison())
            self._tested = self.next
            first, left, parts = self.next, self.sum(), []
            while relation := self.take(*_RELATIONS):
                if relation.text in ("==", "!=") and self.is_stepped():
                    raise self.fail("This looks like a range, as 0(1)c does. Write it as 0 <= n <= c.")
                right = self.sum()
                parts.append(self.make(first, _RELATIONS[relation.text], left, right))
                left = right
            if not parts and left in (0, 1) and first.kind != "number":  # A condition that sympy has decided.
                return sp.sympify(left == 1)
            if not parts and isinstance(left, sp.Piecewise) and {value for value, _ in left.args} == {0, 1}:
                return left.args[0][1] if left == indicator(left.args[0][1]) else sp.Eq(left, 1)
            if not parts:
                raise self.fail("Expected a comparison here, such as n < 3.")
            return sp.And(*parts)

    def is_stepped(self) -> bool:
        """Whether a range such as 0(1)c comes next. It would be read as a product."""
        match = _STEPPED.match(self.text, self.next.start)
        return match is not None and match["function"] not in (*FUNCTIONS, *self.calls)

    def factor_follows(self) -> bool:
        token = self.next
        return token.text in ("(", "√") or (token.kind == "name" and token.text not in self.keywords)

    def product(self) -> sp.Expr:
        first, value = self.next, self.signed()
        while True:
            if self.take("*") or self.factor_follows():
                value *= self.signed()
            elif self.take("%"):
                value = self.make(first, sp.Mod, value, self.signed())
            elif self.next.text == "/":
                above = self.since(first)
                self.expect("/")
                below = self.next
                value /= self.signed()
                if self.factor_follows():
                    raise self.ambiguous(f"{above}/", below)
            else:
                return value

    def ambiguous(self, before: str, first: Token) -> ModelError:
        left, rest = self.since(first), self.next
        while self.factor_follows():
            self.signed()
        right = self.since(rest)
        return self.fail(f"This is ambiguous. Write {before}({left}*{right}) or ({before}{left})*{right}.", first)

    def signed(self) -> sp.Expr:
        with self.nested():
            first = self.next
            if sign := self.take("+", "-", "√"):
                value = self.signed()
                return {"+": value, "-": -value}[sign.text] if sign.text != "√" else self.make(sign, sp.sqrt, value)
            base = self.atom()
            if self.take("!"):
                base = self.make(first, sp.factorial, base)
            written = self.since(first)
            if not self.take("^"):
                return base
            above = self.next
            natural = first.text == "e" and base == self.parameter("e")
            if natural and not self.within and "e" in self.named:  # It is the constant, and no parameter.
                self.named.remove("e")
            if above.text in ("+", "-"):
                after = self.tokens[self.position + 1]
                is_number = after.kind == "number" and after.start == above.end
                if after.text in ("+", "-") or (above.text == "+" and written.endswith(")") and not is_number):
                    raise self.fail("This sign is no exponent. For the positive part of x, write max(x, 0).")
            exponent = self.signed()
            loose = above.text != "(" and self.factor_follows()
            touches = self.next.start == self.last.end
            if loose and (natural or (touches and self.next.text == "n")):  # e^-a n and q^2n, but not n^2mu
                raise self.ambiguous(f"{written}^", above)
            return self.make(first, sp.exp, exponent) if natural else self.make(first, sp.Pow, base, exponent)

    def atom(self) -> sp.Expr:
        token = self.next
        if self.take("("):
            inner = self.quantity()
            self.expect(")")
            return inner
        if token.kind == "latex":
            self.position += 1
            if self.next.text in ("(", "."):
                raise self.fail("Expected an operator after the LaTeX.")
            return LatexReader(self, token, FUNCTIONS).read(may_test=token is self._tested)
        if token.kind not in ("number", "name") or token.text in self.keywords:
            raise self.fail("Expected a number, a name or a bracket here.")
        self.position += 1
        return self.make(token, from_decimal, Decimal(token.text)) if token.kind == "number" else self.name(token)

    def parameter(self, name: str) -> sp.Symbol:
        return symbol(name)

    def defined(self, token: Token) -> sp.Expr:
        if token.text in self.within:
            raise self.fail(f"The definition of '{token.text}' leads back to itself.", token)
        self.expanded.append(token.text)
        if sum(len(self.definitions[name]) for name in self.expanded) > MAX_LENGTH:
            raise self.fail(f"With its definitions put in, this has more than {MAX_LENGTH} characters.", token)
        inner, text = copy(self), self.definitions[token.text]
        inner.text, inner.tokens, inner.position, inner.within = text, tokenize(text), 0, (*self.within, token.text)
        value = inner.quantity()
        inner.finish()
        return value

    def name(self, token: Token) -> sp.Expr:
        name, called = token.text, self.next.text == "("
        if name in self.definitions and not (called and (name in self.calls or name in FUNCTIONS)):
            return self.defined(token)
        if name in (self.calls if called else self.values):
            return self.reference(token)
        if name in FUNCTIONS or (called and name.lower() in FUNCTIONS):
            function, least, most = FUNCTIONS[name.lower()]
            if not called:
                raise self.fail(f"{name} is a function: write {name}(...).", token)
            args = self.arguments()
            if not least <= len(args) <= most or any(isinstance(arg, str) for arg in args):
                count = str(least) if least == most else f"{least} to {most}"
                raise self.fail(f"{name} takes {count} {'numbers' if most > 1 else 'number'}.", token)
            return self.make(token, function, *args)
        stem = re.split("[_0-9]", name)[0]
        touches = called and self.next.start == token.end
        if self.next.text == "." or (touches and len(stem) > 1 and stem not in GREEK.values()):
            hint = nearest(name, [*FUNCTIONS, *self.calls]) or (
                f" For a product, write {name}*(...)." if called else ""
            )
            raise self.fail(f"There is no function or measure '{name}'.{hint}", token)
        if called:
            self.refuse_argument(token)
        if name == "pi":
            return sp.pi
        if not self.within:
            self.named.append(name)
        return self.parameter(name)

    def refuse_argument(self, token: Token) -> None:
        """Nobody writes P(0) for P times 0, or pi(2) for 2 pi. The bracket that comes next holds an argument."""
        inside = self.tokens[self.position + 1]
        if inside.kind != "number" or self.tokens[self.position + 2].text != ")":
            return
        if Decimal(inside.text) == 0 or (token.text == "pi" and inside.text.isdigit()):
            name, number = token.text, inside.text
            is_probability = name in ("P", "pi") and "p" in self.calls
            hint = f" The probability of {number} in the system is p({number})." if is_probability else ""
            message = f"There is no function or measure '{name}'.{hint} For a product, write {name}*{number}."
            raise self.fail(message, token)

    def arguments(self) -> tuple[Any, ...]:
        args: list[Any] = []
        self.expect("(")
        while not self.take(")"):
            if args:
                self.expect(",")
            quoted = self.take(self.next.text) if self.next.kind == "text" else None
            args.append(quoted.text[1:-1] if quoted else self.formula())
        return tuple(args)

    def texts(self) -> tuple[str, ...]:
        """The arguments as they were written, without any quotes around one."""
        self.expect("(")
        texts: list[str] = []
        while not self.take(")"):
            if texts:
                self.expect(",")
            first, end = self.next, self.scan(self.position)[1]
            if end == self.position:
                raise self.fail("Expected an argument here.")
            is_quoted, self.position = first.kind == "text" and end == self.position + 1, end
            texts.append(first.text[1:-1] if is_quoted else self.since(first))
        return tuple(texts)

    def refer(self, name: str, args: tuple[Any, ...]) -> Reference:
        """The measure of this name, with arguments that have been read."""
        reference = Reference(f"{name}({', '.join(map(str, args))})" if args else name, real=True)
        self.references[reference] = ((name, args),)
        return reference

    def reference(self, first: Token) -> Reference:
        steps, name = [], first.text
        while True:
            read = self.texts if name in self.verbatim else self.arguments
            steps.append((name, read() if self.next.text == "(" else ()))
            if not self.take("."):
                break
            if self.next.kind != "name":
                raise self.fail("Expected the name of a measure here.")
            name = self.next.text
            self.position += 1
        reference = Reference(self.since(first), real=True)
        self.references[reference] = tuple(steps)
        return reference
