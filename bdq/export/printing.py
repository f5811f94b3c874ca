"""Expressions as text and as LaTeX, with the positive terms of a sum first."""

import re
from collections.abc import Mapping
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from bdq.arithmetic.roots import FixedPoint, Radical, Root
from bdq.core.parameters import show
from bdq.core.parsing.tokens import GREEK, canonical
from bdq.core.states import Variable
from bdq.export.text import latex_text
from bdq.symbols import lam, mu, n

Names = Mapping[str, str] | None  # The user's own LaTeX, by the name of a parameter or a measure.


def ordered_terms(expression: sp.Expr) -> list[sp.Expr]:
    """sympy's order, except that a sum does not start with a minus sign if it need not."""
    terms = expression.as_ordered_terms()
    first = next((term for term in terms if not term.could_extract_minus_sign()), terms[0])
    indices = [x for x in terms if x.is_Symbol and x.name in ("n", "k")]
    if indices and terms[0].could_extract_minus_sign():  # n - c + 1
        first = indices[0]
    elif terms[-1].is_Number and terms[-1] > 0 and terms[0].could_extract_minus_sign():
        first = terms[-1]
    terms.remove(first)
    return [first, *terms]


def _is_indicator(expression: sp.Piecewise) -> bool:
    return expression.has(Variable) and [value for value, _ in expression.args] == [1, 0]


class _Text(StrPrinter):
    def _as_ordered_terms(self, expression: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return ordered_terms(expression)

    def _print_Piecewise(self, expression: sp.Piecewise) -> str:
        if _is_indicator(expression):
            return f"({self._print(expression.args[0][1])})"
        tests = ("" if test == sp.true else f" if {self._print(test)}" for _, test in expression.args)
        cases = (self._print(value) + test for (value, _), test in zip(expression.args, tests, strict=True))
        return "(" + " else ".join(cases) + ")"

    def _print_Relational(self, relation: Any) -> str:
        relation = _parameter_first(relation)
        return f"{self._print(relation.lhs)} {relation.rel_op} {self._print(relation.rhs)}"

    def _print_And(self, test: sp.And | sp.Or) -> str:
        parts = (
            f"({self._print(x)})" if isinstance(x, sp.And | sp.Or) else self._print(x) for x in sp.ordered(test.args)
        )
        return f" {type(test).__name__.lower()} ".join(parts)

    _print_Or = _print_And

    def _print_MatrixBase(self, matrix: sp.MatrixBase) -> str:
        return self._print(matrix.tolist())

    def _print_Contains(self, test: sp.Contains) -> str:
        return f"{self._print(test.args[0])} is whole"

    def _print_Min(self, expression: sp.Expr) -> str:
        return f"{type(expression).__name__.lower()}({self.stringify(expression.args, ', ')})"

    _print_Max = _print_Min


def _parameter_first(relation: Any) -> Any:
    """n < c rather than c > n."""
    if relation.has(Variable):
        return relation if relation.lhs.has(Variable) else relation.reversed
    right = {x.name for x in relation.rhs.free_symbols}
    swap = right & {"n", "z", "rho"} and not any(x.name in "nz" for x in relation.lhs.free_symbols)
    return relation.reversed if swap or relation.lhs.is_number else relation


def is_tall_inverse(expression: sp.Basic) -> bool:
    """Whether it is 1 over a sum that holds fractions or sums, for which [ ... ]^-1 is usual."""
    if not (expression.is_Pow and expression.exp == -1 and isinstance(expression.base, sp.Add | sp.Sum)):
        return False
    return any(x.has(sp.Sum) or sp.fraction(x)[1] != 1 for x in sp.Add.make_args(expression.base))


def _under_one_root(product: sp.Mul) -> sp.Expr:
    """√(λt) for √λ √t, above and below the line."""
    factors = list(product.args)
    for power in sp.S.Half, -sp.S.Half:
        roots = [x for x in factors if x.is_Pow and x.exp == power and x.base.is_Symbol and x.base.is_nonnegative]
        if roots[1:]:
            factors = [x for x in factors if x not in roots]
            factors.append(sp.Pow(sp.Mul(*(x.base for x in roots)), power, evaluate=False))
    if len(factors) == len(product.args):
        return product
    return sp.Mul._from_args(factors)


class _Latex(LatexPrinter):
    def _as_ordered_terms(self, expression: sp.Expr, order: Any = None) -> list[sp.Expr]:
        return ordered_terms(expression)

    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        names = self._settings["symbol_names"]
        return names[symbol.name] if symbol.name in names else symbol_latex(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_Label(self, label: sp.Symbol) -> str:
        return self._settings["symbol_names"].get(label.name) or rf"\text{{{latex_text(label.name)}}}"

    def _print_Piecewise(self, expression: sp.Piecewise) -> str:
        if _is_indicator(expression):
            return rf"\mathbf{{1}}_{{\{{{self._print(expression.args[0][1])}\}}}}"
        return super()._print_Piecewise(expression)

    def _print_Relational(self, relation: Any) -> str:
        return super()._print_Relational(_parameter_first(relation))

    def _print_Mul(self, expression: sp.Mul) -> str:
        """nμ and (n + 1)λ, as the field writes them."""
        if (merged := _under_one_root(expression)) is not expression:
            return self._print(merged)
        rates = [x for x in expression.args if x in (lam, mu)]
        counts = [x for x in expression.args if x.free_symbols == {n} and x.is_polynomial(n)]
        others = [x for x in expression.args if x not in rates + counts]
        if len(rates) != 1 or len(counts) != 1 or not all(x.is_Function or (x.is_Integer and x > 0) for x in others):
            return re.sub(r"(?<=[\w}]) (?=\\mathit|\\?[a-zA-Z]+!)", r"\\, ", super()._print_Mul(expression))
        factors = [*(x for x in others if x.is_Integer), *counts, *rates, *(x for x in others if not x.is_Integer)]
        return " ".join(self._bracketed(x, sp.Add) for x in factors)

    def _print_Pow(self, expression: sp.Pow) -> str:
        base = expression.base
        if base.is_Symbol and "^" in self._print(base) and expression.exp.is_positive and expression.exp != sp.S.Half:
            return rf"\left({self._print(base)}\right)^{{{self._print(expression.exp)}}}"
        if is_tall_inverse(expression):
            return rf"\left[{self._print(base)}\right]^{{-1}}"
        return super()._print_Pow(expression)

    def _print_factorial(self, expression: sp.Expr, exp: str | None = None) -> str:
        text = super()._print_factorial(expression)
        return text if exp is None else rf"\left({text}\right)^{{{exp}}}"

    def _print_RisingFactorial(self, expression: sp.Expr, exp: str | None = None) -> str:
        symbol = rf"\left({self._print(expression.args[0])}\right)_{{{self._print(expression.args[1])}}}"
        return symbol if exp is None else f"{symbol}^{{{exp}}}"

    def _print_FallingFactorial(self, expression: sp.Expr, exp: str | None = None) -> str:
        symbol = rf"\left({self._print(expression.args[0])}\right)^{{\underline{{{self._print(expression.args[1])}}}}}"
        return symbol if exp is None else rf"\left({symbol}\right)^{{{exp}}}"

    def _print_And(self, expression: sp.And) -> str:
        return r",\ ".join(self._bracketed(x, sp.Or) for x in sp.ordered(expression.args))

    def _print_Or(self, expression: sp.Or) -> str:
        return r" \text{ or } ".join(self._bracketed(x, sp.And) for x in sp.ordered(expression.args))

    def _bracketed(self, expression: sp.Basic, kind: type) -> str:
        text = self._print(expression)
        return rf"\left({text}\right)" if isinstance(expression, kind) else text

    def _print_Order(self, expression: sp.Order) -> str:
        return rf"O\left({self._print(expression.expr)}\right)"


_GREEK = {name: name for name in GREEK.values()} | {"lam": "lambda"}


def symbol_latex(name: str) -> str:
    r"""``lam_1`` and ``lam1`` as ``\lambda_{1}``. A word is set as one name, not as a product of letters."""

    def word(part: str) -> str:
        if part[:1] == "-" and part[1:].isdigit():
            return part
        if part in _GREEK:
            return "\\" + _GREEK[part]
        plain = part.isascii() and part.isalnum()
        if plain and (len(part) == 1 or part.isdigit()):
            return part
        return rf"\mathit{{{part}}}" if plain else rf"\text{{{latex_text(part)}}}"

    stem, _, index = name.partition("_")
    if not index:
        stem = name.rstrip("0123456789") or name
        index = name[len(stem) :]
    return word(stem) + (f"_{{{word(index)}}}" if index else "")


def by_name(expression: sp.Basic) -> sp.Basic:
    """A root takes its place among the symbols of a product."""
    roots = expression.atoms(Radical, Root, FixedPoint) if isinstance(expression, sp.Basic) else ()
    return expression.xreplace({x: x.symbol for x in roots}) if roots else expression


def to_text(expression: sp.Basic) -> str:
    return _Text().doprint(by_name(expression))


def to_latex(expression: sp.Basic, names: Names = None) -> str:
    """``names`` gives the LaTeX of symbols, by name."""
    known = {canonical(name): latex for name, latex in (names or {}).items()}
    return _Latex({"symbol_names": known, "ln_notation": True}).doprint(by_name(expression))


def value_latex(value: sp.Expr) -> str:
    """The value of a parameter: a decimal where there is a short one."""
    return to_latex(value) if not value.is_Rational or "/" in (text := show(value)) else decimal_latex(text)


def decimal_latex(text: str) -> str:
    mantissa, _, exponent = text.partition("e")
    if not exponent:
        return mantissa
    return ("" if mantissa == "1" else rf"{mantissa} \times ") + f"10^{{{int(exponent)}}}"
