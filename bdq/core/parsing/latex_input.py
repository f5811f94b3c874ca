"""Formulas in LaTeX: their symbols, brackets, functions and sums. What could be read in two ways is refused."""

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import sympy as sp

from bdq import symbols
from bdq.core.expressions import fresh_index, from_decimal
from bdq.core.parsing.latex_conditions import RELATIONS, Conditions
from bdq.core.parsing.latex_cursor import BRACKETS, Host
from bdq.core.parsing.latex_names import MEASURES, twin
from bdq.core.parsing.latex_operators import ITERATED
from bdq.core.parsing.latex_tokens import subscripted
from bdq.core.parsing.tokens import Token, canonical

MAX_TERMS = 200  # Sums with numbers for limits are written out, up to this many terms in one formula.
Functions = Mapping[str, tuple[Callable[..., Any], int, int]]

_FENCES = {r"\lvert": (r"\rvert", sp.Abs), r"\lfloor": (r"\rfloor", sp.floor), r"\lceil": (r"\rceil", sp.ceiling)}
_FENCES["|"] = ("|", sp.Abs)


def _is_small_polynomial(term: sp.Expr, index: sp.Symbol) -> bool:
    """Whether its sum has a closed form that is quick to find."""
    powers = [x.exp for x in term.atoms(sp.Pow) if x.base.has(index)]
    is_plain = term.is_polynomial(index) and not term.has(sp.Sum, sp.Product, sp.Piecewise)
    return bool(is_plain and sp.Mul(*powers) <= 12 and sp.count_ops(term) <= 20)


class LatexReader(Conditions):
    """Reads the LaTeX that one token of the host's text spans."""

    def __init__(self, host: Host, formula: Token, functions: Functions) -> None:
        super().__init__(host, formula)
        self.functions, self.terms = functions, 0
        self.indices: dict[str, sp.Expr] = {}
        self.spent: set[str] = set()  # The indices of sums that have ended.

    def read(self, *, may_test: bool) -> sp.Expr:
        """The whole formula. If it ``may_test``, it may be a condition, which counts as 1 or 0."""
        depth, is_test = 0, False
        for token in self.tokens:
            depth += (token.text in ("{", r"\begin{cases}")) - (token.text in ("}", r"\end{cases}"))
            is_test |= not depth and token.text in (*RELATIONS, r"\in", r"\notin")
        value = sp.Piecewise((1, self.condition()), (0, True)) if is_test and may_test else self.sum()
        if self.next.text in RELATIONS:
            raise self.fail("Expected a formula, not a relation. Give one side of it alone.")
        if self.next.kind != "end":
            raise self.fail("Expected an operator or the end of the formula.")
        return value

    def atom(self) -> sp.Expr:
        first = self.next
        if first.text in BRACKETS:
            return self.bracket()
        if self.take_all("{", "}", "_") or self.take("_"):
            return self.hypergeometric(first)
        if first.text == "{":
            return self.group()
        if first.kind == "end" or (first.kind == "mark" and not self.factor_follows() and first.text != "|"):
            raise self.fail("Expected a number, a name or a bracket here.")
        self.advance()
        if first.kind == "number":
            return self.make(first, from_decimal, Decimal(first.text))
        if first.kind != "letter" and first.text.lstrip("\\") in self.functions.keys() - {"sqrt"}:
            return self.function(first)
        return self.name(first) if first.kind != "mark" or first.text == r"\Pr" else self.command(first)

    def command(self, first: Token) -> sp.Expr:
        if first.text == r"\frac":
            above, begin = self.ahead(2), self.after_script(self.position - 1)
            below = [x.text for x in self.tokens[begin : self.after_script(begin - 1)]]
            if "d" in above and below[:2] == ["{", "d"] and below[3:4] in (["}"], ["^"]) and not {"+", "-"} & {*below}:
                raise self.fail("This looks like a derivative, which bdq does not read. Write out its value.", first)
            return self.argument() / self.argument()
        if first.text == r"\binom":
            return self.make(first, sp.binomial, self.argument(), self.argument())
        if first.text == r"\sqrt":
            degree = self.bracket() if self.next.text == "[" else sp.Integer(2)
            radicand = self.argument() if self.next.kind != "number" else self.script()
            if radicand.is_negative:
                raise self.fail("This is the root of a negative number. Take the sign out of it.", first)
            return self.make(first, sp.Pow, radicand, 1 / degree)
        if first.text in _FENCES:
            (closer, function), value = _FENCES[first.text], self.sum()
            self.expect(closer)
            return self.make(first, function, value)
        if first.text in ITERATED:
            return self.iterated(first)
        if first.text == r"\begin{cases}":
            return self.cases(first)
        if first.text in (r"\mathbf", r"\mathbb") and self.take_all("{", "1", "}", "_", "{", r"\{"):
            test = self.condition()
            self.expect(r"\}")
            self.expect("}")
            return sp.Piecewise((1, test), (0, True))
        if first.text == r"\infty":
            raise self.fail(r"\infty can only be the upper limit of a sum, or end a comparison.", first)
        cure = r"Write the terms as a \sum or a \prod." if "dots" in first.text else "Write it out in other terms."
        raise self.fail(f"bdq does not read {first.text} in a formula. {cure}", first)

    def bracket(self) -> sp.Expr:
        first, value = self.advance(), self.sum()
        self.expect(BRACKETS[first.text])
        return self.make(first, sp.rf, value, self.script()) if first.text == "(" and self.take("_") else value

    def group(self) -> sp.Expr:
        """Braces do not show in print, so they may not do the work of brackets."""
        is_alone = not self.position or self.last.text in (*BRACKETS, "{", ";")
        has_terms = bool(self.closing()[1] & {"+", "-"})
        first, value = self.advance(), self.sum()
        if word := self.take(r"\over", r"\choose"):
            other, has_terms = self.sum(), False
            value = value / other if word.text == r"\over" else self.make(first, sp.binomial, value, other)
        self.expect("}")
        is_alone &= self.next.text in (*BRACKETS.values(), "}", "", "+", "-")
        if (has_terms and not is_alone) or (self.next.text in ("^", "!") and value.is_Mul and not word):
            raise self.fail("Braces do not show in print, so this is ambiguous. Write brackets.", first)
        return value

    def arguments(self) -> list[sp.Expr]:
        if self.next.text not in BRACKETS:
            raise self.fail("Expected arguments in brackets here.")
        closer = BRACKETS[self.advance().text]
        args = self.entries()
        self.expect(closer)
        return args

    def entries(self) -> list[sp.Expr]:
        found = [self.sum()]
        while self.take(","):
            found.append(self.sum())
        return found

    def function(self, first: Token) -> sp.Expr:
        function, least, most = self.functions[first.text.lstrip("\\")]
        base = [self.script()] if first.text == r"\log" and self.take("_") else []
        power = self.power(first)
        if self.next.text in BRACKETS:
            args = self.arguments()
            if len(args) == 1 and self.next.text in ("^", "!"):
                raise self.fail("It is ambiguous whether this acts on the function or its argument. Add brackets.")
        elif self.next.text == "{" and self.ahead(2)[-1] in BRACKETS and self.is_wrapped():
            self.advance()
            args = self.arguments()
            self.expect("}")
        else:
            args = [self.factor()]
            is_function = self.next.text.lstrip("\\") in self.functions.keys() - {"sqrt"}
            if (self.factor_follows() and not is_function) or self.next.text == "/":
                raise self.fail("It is ambiguous where the argument ends. Put it in brackets.", first)
        if not least <= len(args) <= (1 if function is sp.log else most):
            raise self.fail(f"{first.text} takes {'one argument' if least == 1 else 'several arguments'}.", first)
        return self.make(first, sp.Pow, self.make(first, function, *args, *base), power)

    def power(self, first: Token) -> sp.Expr:
        """The exponent between a function's name and its argument, or 1."""
        is_marked = self.ahead(3)[1:] == ["{", "("]
        power = self.script() if self.take("^") else sp.S.One
        if power.could_extract_minus_sign() or (is_marked and power != 1):
            raise self.fail("This may be a power, an inverse or a derivative. Write (...)^{...} for a power.", first)
        return power

    def is_wrapped(self) -> bool:
        """Whether the next braces hold one bracket and no more."""
        outer = self.closing()[0]
        self.position += 1
        inner = self.closing()[0]
        self.position -= 1
        return inner + 1 == outer

    def hypergeometric(self, first: Token) -> sp.Expr:
        counts = [self.script()]
        if not self.take_all("F", "_"):
            raise self.fail("Expected a hypergeometric function here, such as {}_1F_1(a; b; x).", first)
        counts.append(self.script())
        self.expect("(")
        lists, is_stacked = [], self.take(r"\begin{matrix}")
        for end in ("\\\\", r"\end{matrix}") if is_stacked else (";", ";"):
            is_empty = self.take(end) or self.take_all("-", end)
            lists.append([] if is_empty else self.entries())
            if not is_empty:
                self.expect(end)
        if is_stacked:
            self.expect(";")
        argument = self.sum()
        self.expect(")")
        if [len(x) for x in lists] != counts:
            raise self.fail(f"This needs {counts[0]} upper and {counts[1]} lower parameters.", first)
        return self.make(first, sp.hyper, *lists, argument)

    def iterated(self, first: Token) -> sp.Expr:
        """A sum or a product, which reaches to the next + or - outside brackets."""
        if not (self.take_all("_", "{") and self.next.kind == "letter" and self.ahead(2)[1] == "="):
            raise self.fail(f"Give both limits, as in {first.text}_{{k=0}}^{{c-1}}.", first)
        name, _, low = self.advance().text, self.advance(), self.sum()
        if not self.take_all("}", "^"):
            raise self.fail(f"Give both limits, as in {first.text}_{{k=0}}^{{c-1}}.", first)
        high = sp.oo if self.take(r"\infty") or self.take_all("{", r"\infty", "}") else self.script()
        if any(x.is_integer is False for x in (low, high) if x is not sp.oo):
            raise self.fail("The limits must be whole numbers.", first)
        low, high = sp.ceiling(low), sp.floor(high)
        (symbolic, written_out), outer, begin = ITERATED[first.text], self.indices, self.position

        def body(value: sp.Expr) -> sp.Expr:
            self.position, self.indices = begin, outer | {name: value}
            found = self.product(name if symbolic is sp.Product else None, is_body=True)
            self.indices = outer
            return found

        if low.is_Integer and high.is_Integer and 0 <= high - low < MAX_TERMS - self.terms:
            self.terms += int(high - low) + 1
            value = written_out(*(body(sp.Integer(k)) for k in range(int(low), int(high) + 1)))
        else:
            sign = {"nonnegative": True} if low.is_nonnegative else {}
            term = body(dummy := sp.Dummy(integer=True, **sign))
            index = sp.Symbol(fresh_index(term, low, high).name, integer=True, **sign)
            value = symbolic(term.xreplace({dummy: index}), (index, low, high))
            if symbolic is sp.Sum and high is not sp.oo and _is_small_polynomial(term, dummy):
                value = sp.summation(term, (dummy, low, high))
            if (high - low).is_negative:
                value = written_out()
            elif isinstance(value, symbolic) and not value.free_symbols:
                raise self.fail(f"This is a constant with more than {MAX_TERMS} terms. Give its value.", first)
            elif high is not sp.oo and not (high - low + 1).is_nonnegative:
                # sympy would count the terms between reversed limits negatively.
                value = sp.Piecewise((value, high >= low), (written_out(), True))
        self.spent.add(name)
        return value

    def name(self, first: Token) -> sp.Expr:
        name, host = first.text.lstrip("\\"), self.host
        self.subscript_first()
        if self.next.text == "_":
            return self.indexed(first)
        if MEASURES.get(f"{name}^*") in host.values and (self.take_all("^", "*") or self.take_all("^", "{", "*", "}")):
            return host.refer(MEASURES[f"{name}^*"], ())
        if self.next.text in BRACKETS and name not in self.indices and (value := self.call(first)) is not None:
            return value
        if self.next.text == "^" and name in ("Gamma", "gamma", *host.calls) and name not in self.indices:
            begin, self.position = self.position, self.after_script(self.position)
            if self.next.text in BRACKETS and (value := self.call(first)) is not None:
                end, self.position = self.position, begin
                power, self.position = self.power(first), end
                return self.make(first, sp.Pow, value, power)
            self.position = begin
        if host.text.startswith(r"\operatorname", first.start) or first.text == r"\Pr":
            raise self.fail(f"There is no function or measure '{name}' here.", first)
        if name == "e" and name not in (*self.indices, *self.state, *host.definitions):
            if host.text.startswith(r"\mathit", first.start):
                return self.symbol(name, first)
            if self.next.text == "^" or first.kind == "word":
                return sp.E
        self.refuse_call(first)
        return self.symbol(name, first)

    def call(self, first: Token) -> sp.Expr | None:
        """The function or measure that a name before a bracket stands for, if any."""
        name, host, (end, marks) = first.text.lstrip("\\"), self.host, self.closing()
        inside = self.tokens[self.position + 1 : end]
        if len(inside) == 1 and (measure := MEASURES.get(f"{name}[{inside[0].text}]")) in host.values:
            self.position = end + 1
            return host.refer(str(measure), ())
        if name in host.verbatim:
            if self.indices or not inside or any(x.text == "N" for x in inside):
                raise self.fail("Within this measure, write the state as n, and use no index of a sum.", first)
            start, self.position = self.next.end, end + 1
            text = host.text[start : self.last.start].strip().removesuffix(r"\right")
            return host.refer(name, (inside[0].text if len(inside) == 1 else f"${text}$",))
        if (measure := "pgf" if name == "G" else name) in host.calls and measure not in host.values:
            return self.measure(first, measure, self.arguments())
        if name == "Gamma" or (name == "gamma" and "," in marks):
            args = self.arguments()
            if len(args) > 2:
                raise self.fail("This function takes one or two arguments.", first)
            if len(args) == 1 and args[0].is_integer and args[0].is_positive:  # The solvers bound factorials.
                return self.make(first, sp.factorial, args[0] - 1)
            incomplete = sp.lowergamma if name == "gamma" else sp.uppergamma
            return self.make(first, incomplete if len(args) == 2 else sp.gamma, *args)
        return None

    def measure(self, first: Token, name: str, args: list[sp.Expr]) -> sp.Expr:
        if any(x.has(sp.Dummy) for x in args):
            raise self.fail(f"A sum of measures needs numbers for limits, and at most {MAX_TERMS} terms.", first)
        return self.host.refer(name, tuple(args))

    def refuse_call(self, first: Token) -> None:
        r"""``\mu(n+1)`` is a product. In ``\mu(n)`` no product needs the brackets, so it may be a function."""
        if self.next.text != "(":
            return
        end, marks = self.closing()
        is_needed = marks & {"+", "-"} or self.tokens[end + 1].text in ("^", "!", "_")
        is_needed = is_needed and self.ahead(3) != ["(", "0", ")"]
        is_word = first.kind == "word" and len(first.text) > 1 and self.touches
        if "," in marks or is_word or (not is_needed and (self.touches or end == self.position + 2)):
            raise self.fail(r"This looks like a function that bdq does not know. For a product, write \cdot.", first)

    def indexed(self, first: Token) -> sp.Expr:
        """A name with a subscript: a Bessel function, a probability, or one parameter."""
        begin, (index, end) = self.position, subscripted(self.tokens, self.position) or ("", self.position)
        name, host = f"{first.text}_{index}", self.host
        is_own = name in host.definitions or twin(name) in host.definitions
        after = self.after_script(begin)
        after = self.after_script(after) if self.tokens[after].text == "^" else after
        if first.text == "I" and not is_own and self.tokens[after].text in BRACKETS:
            self.advance()
            order, power, argument = self.script(), self.power(first), self.arguments()
            if len(argument) != 1:
                raise self.fail("A Bessel function takes one argument.", first)
            return self.make(first, sp.Pow, self.make(first, sp.besseli, order, *argument), power)
        if first.text in ("p", "P") and "p" in host.calls and not is_own and MEASURES.get(name) not in host.values:
            self.advance()
            value = self.measure(first, "p", [self.script()])
        else:
            parts = {x.text for x in self.tokens[begin:end]} if len(index) < 3 or "_" in index else set()
            if not index or parts & {"n", "t", *self.indices, *(k for k, x in self.state.items() if x.is_integer)}:
                self.advance()
                message = "A subscript is part of a name, so it cannot vary, and takes braces if it is long."
                raise self.fail(f"{message} Write out the formula that this stands for.", first)
            self.position = end
            if self.last.text != "}" and self.last.text.isalpha() and host.text[self.last.end :][:1].islower():
                raise self.fail("This is ambiguous. Put the whole subscript in braces.", first)
            name = MEASURES[name] if MEASURES.get(name) in host.values and not is_own else name
            value = self.symbol(twin(name) if twin(name) in (*self.state, *host.definitions) else name, first)
        self.refuse_call(first)
        return value

    def symbol(self, name: str, first: Token) -> sp.Expr:
        if name in self.indices:
            return self.indices[name]
        is_own = name in (*self.state, *self.host.definitions)
        if name in self.spent and name != symbols.n.name and not is_own:
            raise self.fail(f"The sum over {name} ends at the + or - before this. Put its terms in brackets.", first)
        if name == "e" and first.kind == "letter" and not is_own:
            raise self.fail(r"This e is ambiguous. Write \mathrm{e} for 2.718..., or \mathit{e} for a name.", first)
        if name in self.host.values and not is_own:
            return self.host.refer(name, ())
        return self.host.name(Token("name", canonical(name), first.start, self.last.end))
