"""Building sympy expressions without letting one exhaust the machine.

sympy works out ``9**9**9`` and ``factorial(10**9)`` exactly as soon as they are written, so the
parser and every substitution of parameters go through `build`.
"""

import re
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import sympy as sp

from bdq import symbols
from bdq.core.errors import ModelError

MAX_NUMBER_DIGITS = 4000  # Python refuses to print an integer much longer than this.
MAX_EXPONENT = 10_000
MAX_FACTORIAL = 1000
_CHOICES = (sp.Abs, sp.Min, sp.Max, sp.core.relational.Relational)


def symbol(name: str) -> sp.Symbol:
    """The one symbol that bears this name in formulas."""
    return getattr(symbols, name) if name in symbols.__all__ else sp.Symbol(name, positive=True)


def fresh_index(*expressions: sp.Basic) -> sp.Symbol:
    """A summation index whose name none of the expressions uses."""
    taken = {x.name for expression in expressions for x in expression.atoms(sp.Symbol)}
    names = [*"kjmr", *(f"k{count}" for count in range(len(taken) + 1))]
    return sp.Symbol(next(name for name in names if name not in taken), integer=True, nonnegative=True)


def fresh_name(stems: tuple[str, ...], *expressions: sp.Basic, skip: int = 0) -> str:
    """The first of these names, or a later one, that no symbol of the expressions bears, even with an index."""
    taken = {re.split("[_0-9]", x.name)[0] for expression in expressions for x in expression.atoms(sp.Symbol)}
    return [x for x in (*stems, *(stems[0] + "x" * k for k in range(1, 99))) if x not in taken][skip]


def from_decimal(value: Decimal) -> sp.Rational:
    """The exact value of a finite decimal."""
    if abs(value.adjusted()) > MAX_NUMBER_DIGITS or len(value.as_tuple().digits) > MAX_NUMBER_DIGITS:
        raise ModelError(f"The number {value:.3e} needs more than {MAX_NUMBER_DIGITS} digits.")
    return sp.Rational(*value.as_integer_ratio())


def too_large(base: sp.Expr, exponent: sp.Expr) -> bool:
    """Whether the exact value of this power has too many digits."""
    coefficient = base.as_coeff_Mul()[0] if not base.is_Pow else base.base
    if not (exponent.is_Rational and coefficient.is_Rational):
        return False
    bits = max(abs(int(coefficient.p)), int(coefficient.q)).bit_length() - 1
    return bool(bits * abs(exponent) > 10 * MAX_NUMBER_DIGITS / 3)


def build(function: Callable[..., Any], *args: Any) -> sp.Expr:
    """``function(*args)``, refused if its exact value would be enormous."""
    if function is sp.Pow:
        base, exponent = args
        whole = exponent.as_coeff_Add()[0]
        if too_large(base, whole) or (base not in (0, 1) and abs(whole) > MAX_EXPONENT):
            raise ModelError(f"This power is too large to work with: the exponent is {whole.evalf(3)}.")
    elif function is sp.exp and args[0].is_Rational and args[0] > 10**9:
        raise ModelError("This exponential is too large to work with.")
    elif function is sp.exp and args[0].has(sp.log):  # sympy turns exp(k*log(x)) into x**k.
        if any(abs(term.as_coeff_Mul()[0]) > MAX_EXPONENT for term in sp.Add.make_args(args[0])):
            raise ModelError("This exponential is too large to work with.")
    elif function in (sp.factorial, sp.gamma, sp.binomial, sp.lowergamma):
        size = args[-1] if function is sp.binomial else args[0]
        if size.is_Rational and abs(size) > MAX_FACTORIAL:
            raise ModelError(f"A factorial of a number above {MAX_FACTORIAL} is too large to work with.")
    try:
        return function(*args)
    except ModelError:
        raise
    except (TypeError, ValueError, ZeroDivisionError) as error:  # min(1/0, n), n % 0, sqrt(-1) < n
        shown = ", ".join(map(str, args))
        raise ModelError(f"{function.__name__}({shown}) has no real value.") from error


class AnySign(sp.Function):
    """A parameter whose sign waits for its value. Symbols are positive, so sympy would read ``abs(a)`` as ``a``."""

    is_commutative = True
    is_real = True

    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        return None if value.is_Symbol else value

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.One

    def _sympystr(self, printer: Any) -> str:
        return printer._print(self.args[0])

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return printer._print(self.args[0]) + (f"^{{{exp}}}" if exp else "")


def _choices(expression: sp.Basic) -> int:
    """How many values its comparisons, ``min``, ``max`` and ``abs`` choose among."""
    return sum(len(part.args) for part in sp.preorder_traversal(expression) if isinstance(part, _CHOICES))


def build_for_any_sign(function: Callable[..., Any], *args: Any) -> sp.Expr:
    """`build`, without deciding a choice by the sign of a parameter, which may yet be given as 0 or less."""
    result = build(function, *args)
    is_root = function is sp.sqrt or (function is sp.Pow and args[1].is_Rational and not args[1].is_Integer)
    if not is_root and not (isinstance(function, type) and issubclass(function, _CHOICES)):
        return result
    names = sp.Tuple(*args).free_symbols - {symbols.t, symbols.z}
    unsigned = {x: AnySign(x) for x in names if type(x) is sp.Symbol and x.is_positive}
    if not unsigned or (type(result) is function and result.args == args):
        return result
    careful = build(function, *(sp.sympify(x).xreplace(unsigned) for x in args))
    return careful if _choices(careful) > _choices(result) else result


def substitute(expression: sp.Basic, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Basic:
    """Put values in for symbols, all at once. A parameter that gets none is from then on taken to be positive."""
    if not expression.args:
        return values.get(expression, expression)
    if isinstance(expression, AnySign):
        return substitute(expression.args[0], values)
    args = [substitute(arg, values) for arg in expression.args]
    if all(new is old for new, old in zip(args, expression.args, strict=True)):
        return expression
    return build(expression.func, *args)


class Callback(sp.Atom):
    """A user's Python function, held inside an expression."""

    __slots__ = ("function",)
    function: Callable[[int], Any]

    def __new__(cls, function: Callable[[int], Any]) -> "Callback":
        self = super().__new__(cls)
        self.function = function
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return (self.function,)

    def _hashable_content(self) -> tuple[int]:
        return (id(self.function),)

    def _sympystr(self, printer: Any) -> str:
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() else "f"


class Called(sp.Function):
    """``Called(Callback(f), n)`` is ``f(n)``: a rate that only numbers can be drawn from."""

    is_commutative = True
    is_real = True
    is_number = False

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.args[0])}({printer._print(self.args[1])})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return rf"f\left({printer._print(self.args[1])}\right)" + (f"^{{{exp}}}" if exp else "")


class Listed(sp.Function):
    """``Listed(Tuple(a, b, ...), k)`` is entry ``k`` of the list, and 0 outside it."""

    is_commutative = True
    is_real = True

    @classmethod
    def eval(cls, entries: sp.Tuple, index: sp.Expr) -> sp.Expr | None:
        if not index.is_Integer:
            return None
        return entries[int(index)] if 0 <= index < len(entries) else sp.S.Zero

    def _shown(self, printer: Any, dots: str) -> str:
        entries = self.args[0]
        shown = [printer._print(x) for x in entries[:8]]
        return ", ".join(shown if len(entries) <= 8 else [*shown[:6], dots, printer._print(entries[-1])])

    def _sympystr(self, printer: Any) -> str:
        return f"[{self._shown(printer, '...')}]"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return r"\left(" + self._shown(printer, r"\dots") + r"\right)"
