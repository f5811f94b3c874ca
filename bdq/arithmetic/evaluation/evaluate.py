"""Evaluating sympy expressions to a guaranteed number of bits.

An expression is compiled once into nested closures, which work in the arithmetic of `approximate`. The whole is
evaluated again at a higher precision until enough correct bits are left.
"""

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any, TypeAlias

import sympy as sp
from gmpy2 import mpq
from mpmath.libmp import NoConvergence

from bdq.arithmetic.evaluation import approximate
from bdq.arithmetic.evaluation.approximate import (
    EQUAL_BITS,
    Approximate,
    RoundedZero,
    TooCoarse,
    Value,
    apply,
    as_value,
    difference,
    index_of,
    sign,
)
from bdq.arithmetic.numbers.precision import (
    GUARD,
    MAX_BITS,
    ZERO_BITS,
    CancellationError,
    Real,
    context,
    real,
    until_accurate,
    working,
)
from bdq.arithmetic.numbers.zeros import NearZero
from bdq.core.errors import Error, ModelError, PrecisionError, UndefinedError
from bdq.core.expressions import AnySign, Called, Listed
from bdq.core.parameters import number
from bdq.symbols import n

Leaf: TypeAlias = mpq | Callable[[int], Real]
"""The value of a symbol: a fraction, or a function from the wanted bits to a number."""


@dataclass
class Scope:
    """One evaluation: the symbols' values, and the bits to ask of them.

    ``adjust``, if given, is applied to the value of each part of the formula.
    """

    values: Mapping[sp.Symbol, Leaf]
    bits: int
    memo: dict[sp.Basic, Value] = field(default_factory=dict)
    adjust: Callable[[Value], Value] | None = None


Node = Callable[[Scope], Any]
"""A compiled expression. That of a number gives a `Value`, and that of a condition a truth value."""
Operation = Callable[[list[Value]], Value]


def _bessel_i(order: Real, x: Real) -> Real:
    return context().besseli(order, x, maxterms=10**6)


_OPERATIONS: dict[type, Operation] = {
    sp.Add: approximate.add,
    sp.Mul: approximate.multiply,
    sp.Pow: lambda args: approximate.power(*args),
    sp.exp: lambda args: approximate.exponential(*args),
    sp.factorial: lambda args: approximate.factorial(*args),
    sp.Min: partial(approximate.extreme, -1),
    sp.Max: partial(approximate.extreme, 1),
    sp.Abs: lambda args: approximate.absolute(*args),
    sp.floor: lambda args: approximate.floor(*args),
    sp.ceiling: lambda args: approximate.ceiling(*args),
    sp.Mod: lambda args: approximate.remainder(*args),
    sp.And: all,
    sp.Or: any,
    sp.Not: lambda args: not args[0],
    sp.ITE: lambda args: args[1] if args[0] else args[2],
    sp.besseli: partial(apply, _bessel_i),
}
_FUNCTIONS_IN_MPMATH = {  # Only those whose names differ from sympy's.
    sp.uppergamma: "gammainc",
    sp.rf: "rf",
    sp.ff: "ff",
    sp.Ei: "ei",
    sp.Shi: "shi",
    sp.Chi: "chi",
    sp.elliptic_k: "ellipk",
    sp.elliptic_e: "ellipe",
}
_CONSTANTS_IN_MPMATH = {sp.pi: "pi", sp.E: "e", sp.EulerGamma: "euler", sp.oo: "inf", -sp.oo: "ninf", sp.I: "j"}
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}

EXTENSIONS: dict[type, Callable[[sp.Basic], Node]] = {}
"""Compilers for kinds of expression that need more than their arguments' values, such as sums."""


def _symbol(symbol: sp.Symbol) -> Node:
    def node(scope: Scope) -> Value:
        leaf = scope.values[symbol]
        if not callable(leaf):
            return leaf
        try:
            return as_value(real(leaf(scope.bits)), scope.bits)
        except NearZero:
            return Approximate(context().ldexp(1, -ZERO_BITS), 0)

    return node


def _undefined(scope: Scope) -> Value:
    raise ZeroDivisionError


def _constant(expression: sp.Basic) -> Node:
    if expression.is_Rational:
        value = mpq(int(expression.p), int(expression.q))
        return lambda scope: value
    if expression in (sp.true, sp.false):
        return lambda scope: bool(expression)
    if expression not in _CONSTANTS_IN_MPMATH:
        return _undefined
    name = _CONSTANTS_IN_MPMATH[expression]
    return lambda scope: Approximate(+getattr(context(), name), context().prec)


def _piecewise(expression: sp.Piecewise) -> Node:
    branches = [(compiled(value), compiled(condition)) for value, condition in expression.args]

    def node(scope: Scope) -> Value:
        for value, condition in branches:
            if condition(scope):
                return value(scope)
        raise ZeroDivisionError

    return node


def _called(expression: Called) -> Node:
    """A user's Python function of the state. A float that it returns is read as the decimal that it prints as."""
    function = expression.args[0].function
    argument = compiled(expression.args[1])

    def node(scope: Scope) -> Value:
        state = index_of(argument(scope))
        try:
            result = function(state)
        except Error:
            raise
        except Exception as error:
            kind = PrecisionError if isinstance(error, OverflowError) else ModelError
            raise kind(f"The rate function failed at n = {state}: {error!r}.") from error
        if type(result) is int:
            return mpq(result)
        if type(result) is float and math.isfinite(result):
            return mpq(repr(result))
        return compiled(number(result, f"the rate function at n = {state}"))(scope)

    return node


def _listed(expression: Listed) -> Node:
    """An entry of a list of rates, and 0 beyond its ends."""
    entries = expression.args[0].args
    index = compiled(expression.args[1])

    def node(scope: Scope) -> Value:
        place = index_of(index(scope))
        return compiled(entries[place])(scope) if 0 <= place < len(entries) else mpq(0)

    return node


def _comparison(expression: sp.Basic) -> Node:
    left, right = map(compiled, expression.args)
    relation = _RELATIONS[expression.rel_op]
    return lambda scope: relation(sign(difference(left(scope), right(scope))), 0)


def _operation_of(expression: sp.Basic) -> Operation:
    kind = type(expression)
    if kind in _OPERATIONS:
        return _OPERATIONS[kind]
    name = _FUNCTIONS_IN_MPMATH.get(kind, kind.__name__)
    if isinstance(expression, sp.Function) and hasattr(context(), name):
        return lambda args: apply(getattr(context(), name), args)
    raise ModelError(f"bdq cannot evaluate {kind.__name__}, as in {expression}.")


def _application(expression: sp.Basic) -> Node:
    """An operation that needs only the values of its arguments."""
    parts = [compiled(arg) for arg in expression.args]
    operation = _operation_of(expression)

    def node(scope: Scope) -> Value:
        args = [part(scope) for part in parts]
        if scope.adjust is None:
            return operation(args)
        try:
            return scope.adjust(operation(args))
        except RoundedZero:
            return mpq(0)

    return node


def _remembered(expression: sp.Basic, node: Node) -> Node:
    """The node of a costly part, which is worked out once however often it stands in a formula."""

    def recall(scope: Scope) -> Value:
        if expression not in scope.memo:
            scope.memo[expression] = node(scope)
        return scope.memo[expression]

    return recall


@lru_cache(maxsize=8192)
def compiled(expression: sp.Basic) -> Node:
    """The expression as a function of a `Scope`."""
    kind = type(expression)
    if expression.is_Symbol:
        return _symbol(expression)
    if not expression.args:
        return _constant(expression)
    if kind in EXTENSIONS:
        return _remembered(expression, EXTENSIONS[kind](expression))
    if kind is Called:
        return _called(expression)
    if kind is Listed:
        return _listed(expression)
    if kind is AnySign:
        return compiled(expression.args[0])
    if kind is sp.Piecewise:
        return _piecewise(expression)
    if kind is sp.Contains:  # In the integers.
        return compiled(sp.Eq(sp.floor(expression.args[0]), expression.args[0]))
    if expression.is_Relational:
        return _comparison(expression)
    if kind is sp.besseli:
        return _remembered(expression, _application(expression))
    return _application(expression)


def run(node: Node, values: Mapping[sp.Symbol, Leaf], bits: int, most: int = MAX_BITS) -> Real:
    """An exact mpq or truth value, or else a number with ``bits`` correct bits. The precision rises up to ``most``."""

    def attempt(precision: int) -> tuple[Real, float]:
        with working(max(precision, 53) + GUARD) as ctx:
            try:
                result = node(Scope(values, precision + 4))
            except TooCoarse:
                return None, 0
            if type(result) is not Approximate:
                return result, math.inf
            if result.correct < bits:
                return result
            if ctx.isnan(result.value) or abs(result.value.imag) > ctx.ldexp(abs(result.value), -bits):
                raise ZeroDivisionError
            return result.value.real, result.correct

    try:
        return until_accurate(attempt, bits, most)
    except ZeroDivisionError as error:  # The nodes raise it wherever a formula has no real value.
        raise UndefinedError("The formula divides by zero or has no real value here.") from error
    except NoConvergence as error:
        raise PrecisionError("A special function does not converge at these values.") from error


def leaves(values: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, Leaf]:
    """Exact sympy numbers as the values of a `Scope`."""

    def leaf(value: sp.Expr) -> Leaf:
        return mpq(int(value.p), int(value.q)) if value.is_Rational else lambda bits: evaluate(value, {}, bits)

    return {key: leaf(value) for key, value in values.items()}


def evaluate(expression: sp.Expr, values: Mapping[sp.Symbol, Leaf], bits: int, most: int = MAX_BITS) -> Real:
    """The value of an expression, with ``bits`` correct bits."""
    result = run(compiled(expression), values, bits, most)
    with working(max(bits, 53) + GUARD):
        return real(result)


def evaluate_assuming_zeros(expression: sp.Expr, values: Mapping[sp.Symbol, Leaf], bits: int) -> Real:
    """As `evaluate`, but a part of the formula that cancels `ZERO_BITS` beyond ``bits`` is taken to be 0.

    That is an assumption, which lets an identity read as 0. The rest is worked out from there: at x = 1, max(x, 1)
    is 1, and 1/(x - 1) has no value. Where what has been dropped could change a value other than 0, it is refused.
    """
    most = bits + ZERO_BITS
    with suppress(CancellationError):
        return evaluate(expression, values, bits, most)

    def with_remainders(share: int) -> Real:
        """The value if each part that has cancelled is this share of the size that it may have."""

        def adjust(value: Value) -> Value:
            if type(value) is Approximate and value.correct < bits:
                return as_value(share * abs(value.value), context().prec)
            return value

        def node(_: Scope) -> Value:
            with working(max(most + GUARD, EQUAL_BITS)):
                return compiled(expression)(Scope(values, most + 4, adjust=adjust))

        return real(run(node, values, bits, most=bits))

    with working(max(bits, 53) + GUARD) as ctx:
        value = with_remainders(0)
        if value and abs(with_remainders(1) - value) > ctx.ldexp(abs(value), -bits):
            raise CancellationError(f"Terms cancel beyond {most * 3 // 10} digits, and the result depends on the rest.")
        return value


def holds(condition: sp.Basic, values: Mapping[sp.Symbol, sp.Expr]) -> bool:
    """Whether a comparison is true at exact values."""
    return bool(run(compiled(sp.sympify(condition, strict=True)), leaves(values), 8))


class Sequence:
    """An expression in n alone, ready to be evaluated at many n."""

    def __init__(self, expression: sp.Expr) -> None:
        self.expression = expression
        self._node = compiled(expression)
        self._rational = is_rational(expression)

    def exact_or_close(self, state: int, bits: int) -> Real:
        """An mpq where the value is rational, else a number with ``bits`` correct bits."""
        values = {n: mpq(state)}
        if self._rational:
            try:
                return self._node(Scope(values, bits))
            except ZeroDivisionError:
                pass  # `run` words the error.
        return run(self._node, values, bits)

    def __call__(self, state: int) -> Real:
        """The value at the thread's working precision."""
        return real(self.exact_or_close(state, context().prec))

    def sign(self, state: int) -> int:
        return run(lambda scope: sign(self._node(scope)), {n: mpq(state)}, 8)


def is_rational(expression: sp.Expr, degree: int = 40) -> bool:
    """Whether this is a ratio of polynomials in n, of modest degree, with rational coefficients."""
    if expression.is_Pow:
        times = abs(expression.exp)
        return bool(times.is_Integer and times <= degree and is_rational(expression.base, degree // times))
    if expression.is_Add or expression.is_Mul:
        return all(is_rational(arg, degree) for arg in expression.args)
    return bool(expression.is_Rational or expression == n)
