"""Evaluating sympy expressions to a guaranteed number of bits.

An expression is compiled once into nested closures. Rational arithmetic stays exact. Every other
value carries an estimate of its correct bits, which sums and ill-conditioned functions lower, and
the whole is evaluated again at a higher precision until enough bits are left.
"""

import math
import operator
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

import gmpy2
import sympy as sp
from gmpy2 import mpq
from mpmath.libmp import NoConvergence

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
from bdq.core.expressions import Called, Listed
from bdq.core.parameters import number
from bdq.symbols import n

_EXACT_BITS = 20_000  # Powers and factorials beyond this size are rounded.
_EQUAL_BITS = 2000  # At this working precision, a comparison that still cancels is a tie.
_MAX_MAGNITUDE = 20_000  # exp(x) is refused for x beyond 2 to this power.


class Approximate(NamedTuple):
    value: Real
    correct: float


Value = Any  # An mpq or an Approximate.


@dataclass
class Scope:
    """One evaluation. A symbol's value is an mpq, or a function from wanted bits to a number.

    ``settle``, if given, has the last word on the value of each part of the formula.
    """

    values: Mapping[sp.Symbol, Any]
    bits: int
    memo: dict[Any, Value] = field(default_factory=dict)
    settle: Callable[[Value], Value] | None = None


Node = Callable[[Scope], Value]


class TooCoarse(Exception):
    """The working precision is too low to go on, as when a divisor has no correct bit."""


class _RoundedZero(TooCoarse):
    """A function is 0 at a rounded argument, as log is at 1."""


def rounded(value: Value) -> Approximate:
    return value if type(value) is Approximate else Approximate(real(value), context().prec)


def _ordered(number: Real) -> Real:
    """A number that is about to be compared or rounded, which a complex one and NaN cannot be."""
    if number.imag or context().isnan(number):
        raise ZeroDivisionError
    return number.real


def index_of(value: Value) -> int:
    """A state, or a limit of a sum, which only an exact number can be."""
    if type(value) is Approximate:
        raise ZeroDivisionError
    return int(value)


def add(terms: list[Value]) -> Value:
    inexact = [term for term in terms if type(term) is Approximate]
    exact = sum((term for term in terms if type(term) is not Approximate), mpq(0))
    if not inexact:
        return exact
    ctx = context()
    if exact:
        inexact.append(rounded(exact))
    total = ctx.fsum(term.value for term in inexact)
    if not ctx.isfinite(total):
        return Approximate(total, ctx.prec)
    error = max(ctx.mag(term.value) - int(term.correct) for term in inexact if term.value)
    correct = ctx.mag(total) - error - math.log2(len(inexact)) if total else 0
    # With no correct bit, a bound on the size stands in for the value, so that a larger sum can absorb it.
    return Approximate(total, correct) if correct >= 1 else Approximate(ctx.ldexp(1, error + 2), 0)


def multiply(factors: list[Value]) -> Value:
    exact = math.prod((x for x in factors if type(x) is not Approximate), start=mpq(1))
    inexact = [x for x in factors if type(x) is Approximate]
    if not inexact or (not exact and all(context().isfinite(x.value) for x in inexact)):
        return exact
    correct = min(context().prec, *(x.correct for x in inexact)) - math.log2(len(inexact))
    return Approximate(math.prod((x.value for x in inexact), start=real(exact)), max(correct, 0))


def size(value: mpq) -> int:
    return value.numerator.bit_length() + value.denominator.bit_length()


def power(base: Value, exponent: Value) -> Value:
    ctx = context()
    if type(exponent) is not Approximate and exponent == 0:
        return mpq(1)
    if type(base) is not Approximate:
        if base == 1 or (base == 0 and _ordered(rounded(exponent).value) > 0):
            return base
        if base == 0:
            raise ZeroDivisionError
        if type(exponent) is not Approximate and abs(exponent.numerator) * size(base) <= _EXACT_BITS:
            if exponent.denominator == 1:
                return base**exponent.numerator
            if base > 0 and exponent.denominator < 100:
                (top, clean), (bottom, also) = (gmpy2.iroot(x, exponent.denominator) for x in base.as_integer_ratio())
                if clean and also:
                    return mpq(top, bottom) ** exponent.numerator
    whole = type(exponent) is not Approximate and exponent.denominator == 1
    b, e = rounded(base), rounded(exponent)
    if b.correct < 8 and not (whole and exponent > 0):
        raise TooCoarse
    if not ctx.isfinite(b.value):
        return settled(b.value**e.value, b.correct)
    _check_magnitude(e.value)
    spread = max(0, ctx.mag(e.value))
    correct = b.correct - spread
    if not whole:
        correct = min(correct, e.correct - spread - abs(ctx.mag(b.value)).bit_length())
    return Approximate(b.value ** (int(exponent) if whole else e.value), max(correct, 0))


def settled(value: Real, correct: float) -> Value:
    """A computed number as a `Value`, where 0 is known to be exact."""
    return Approximate(value, correct) if value else mpq(0)


def _check_magnitude(value: Real) -> None:
    if context().isfinite(value) and context().mag(value) > _MAX_MAGNITUDE:
        raise PrecisionError("An exponent is too large to work with.")


def _off_poles(function: Callable[..., Real], points: list[Real]) -> Real:
    """The value of a special function. mpmath reports a pole as a ValueError."""
    try:
        return function(*points)
    except Error:
        raise
    except ValueError as error:
        raise ZeroDivisionError from error


def apply(function: Callable[..., Real], args: list[Value]) -> Value:
    """A special function. Its sensitivity to inexact arguments is measured by nudging them."""
    ctx = context()
    inexact = [x for x in args if type(x) is Approximate]
    correct = min([ctx.prec, *(x.correct for x in inexact)])
    if correct < 16:
        raise TooCoarse
    step = int(correct) - 8
    with working(ctx.prec + min(_EXACT_BITS, sum(size(x) for x in args if type(x) is not Approximate))):
        points = [rounded(x).value for x in args]
        for point in points:
            _check_magnitude(point)
        value = _off_poles(function, points)
        if not inexact or not ctx.isfinite(value):
            return settled(value, correct)
        if not value:
            raise _RoundedZero
        nudge = 1 - ctx.ldexp(1, -step)
        nudged = [x * nudge if type(arg) is Approximate else x for x, arg in zip(points, args, strict=True)]
        change = _off_poles(function, nudged) / value - 1
    return Approximate(value, max(0, correct - 1 - (max(0, ctx.mag(change) + step) if change else 0)))


def sign(value: Value) -> int:
    if type(value) is not Approximate:
        return gmpy2.sign(value)
    if value.correct >= 2:
        return int(context().sign(_ordered(value.value)))
    if context().prec < _EQUAL_BITS:
        raise TooCoarse
    return 0  # Two sides that agree to 600 digits count as equal.


def _difference(left: Value, right: Value) -> Value:
    return add([left, multiply([mpq(-1), right])])


def _floor(value: Value) -> mpq:
    if type(value) is not Approximate:
        return mpq(value.numerator // value.denominator)
    if value.correct < context().mag(value.value) + 8:
        raise TooCoarse
    close = mpq(int(context().nint(_ordered(value.value))))
    return close - (sign(_difference(value, close)) < 0)


def _factorial(value: Value) -> Value:
    if type(value) is not Approximate and value.denominator == 1 and value <= 300:
        return mpq(gmpy2.fac(value.numerator)) if value >= 0 else Approximate(context().inf, context().prec)
    return apply(context().factorial, [value])


def _pick(wanted: int, values: list[Value]) -> Value:
    best = values[0]
    for value in values[1:]:
        if sign(_difference(value, best)) == wanted:
            best = value
    return best


def _exponential(value: Value) -> Value:
    if type(value) is not Approximate and not value:
        return mpq(1)
    x = rounded(value)
    _check_magnitude(x.value)
    spread = max(0, context().mag(x.value)) if context().isfinite(x.value) else 0
    if x.correct < spread + 2 and context().mag(x.value) > -8:
        raise TooCoarse
    gain = max(0, -context().mag(x.value))
    return settled(context().exp(x.value), min(context().prec, x.correct - spread + gain))


def _negated(value: Value) -> Value:
    return multiply([mpq(-1), value])


_OPERATIONS: dict[type, Callable[[list[Value]], Value]] = {
    sp.Add: add,
    sp.Mul: multiply,
    sp.Pow: lambda x: power(*x),
    sp.exp: lambda x: _exponential(*x),
    sp.factorial: lambda x: _factorial(*x),
    sp.Min: lambda x: _pick(-1, x),
    sp.Max: lambda x: _pick(1, x),
    sp.Abs: lambda x: multiply([mpq(sign(x[0])), x[0]]),
    sp.floor: lambda x: _floor(*x),
    sp.ceiling: lambda x: -_floor(_negated(*x)),
    sp.Mod: lambda x: _difference(x[0], multiply([x[1], _floor(multiply([x[0], power(x[1], mpq(-1))]))])),
    sp.And: all,
    sp.Or: any,
    sp.Not: lambda x: not x[0],
    sp.ITE: lambda x: x[1] if x[0] else x[2],
    sp.besseli: lambda x: apply(lambda v, y: context().besseli(v, y, maxterms=10**6), x),
}
_IN_MPMATH = {sp.uppergamma: "gammainc", sp.rf: "rf", sp.ff: "ff", sp.Ei: "ei", sp.Shi: "shi", sp.Chi: "chi"}
_IN_MPMATH |= {sp.elliptic_k: "ellipk", sp.elliptic_e: "ellipe"}
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_RELATIONS |= {"==": operator.eq, "!=": operator.ne}

EXTENSIONS: dict[type, Callable[[Any], Node]] = {}
"""Compilers for kinds of expression that need more than their arguments' values, such as sums."""


def _symbol(key: sp.Symbol) -> Node:
    def node(scope: Scope) -> Value:
        value = scope.values[key]
        if not callable(value):
            return value
        try:
            return settled(real(value(scope.bits)), scope.bits)
        except NearZero:  # With no correct bit, a bound on the size stands in for the value.
            return Approximate(context().ldexp(1, -ZERO_BITS), 0)

    return node


def _constant(expression: sp.Basic) -> Node:
    if expression.is_Rational:
        value = mpq(int(expression.p), int(expression.q))
        return lambda scope: value
    if expression in (sp.true, sp.false):
        return lambda scope: bool(expression)
    names = {sp.pi: "pi", sp.E: "e", sp.EulerGamma: "euler", sp.oo: "inf", -sp.oo: "ninf", sp.I: "j"}
    if expression not in names:
        return _piecewise([])
    return lambda scope: Approximate(+getattr(context(), names[expression]), context().prec)


def _piecewise(pairs: list[tuple[Node, Node]]) -> Node:
    def node(scope: Scope) -> Value:
        for value, condition in pairs:
            if condition(scope):
                return value(scope)
        raise ZeroDivisionError

    return node


def _called(expression: Called) -> Node:
    function, argument = expression.args[0].function, compiled(expression.args[1])

    def node(scope: Scope) -> Value:
        state = index_of(argument(scope))
        try:
            result = function(state)
        except Error:
            raise
        except Exception as error:
            kind = PrecisionError if isinstance(error, OverflowError) else ModelError
            raise kind(f"The rate function failed at n = {state}: {error!r}.") from error
        if type(result) is int or (type(result) is float and math.isfinite(result)):
            return mpq(result if type(result) is int else repr(result))
        return compiled(number(result, f"the rate function at n = {state}"))(scope)

    return node


def remembered(expression: sp.Basic, node: Node) -> Node:
    """A costly part that stands several times in a formula is worked out once."""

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
        return remembered(expression, EXTENSIONS[kind](expression))
    if kind is Called:
        return _called(expression)
    if kind is Listed:
        entries, index = expression.args[0].args, compiled(expression.args[1])

        def entry(scope: Scope) -> Value:
            place = index_of(index(scope))
            return compiled(entries[place])(scope) if 0 <= place < len(entries) else mpq(0)

        return entry
    if kind is sp.Piecewise:
        return _piecewise([(compiled(value), compiled(condition)) for value, condition in expression.args])
    if kind is sp.Contains:  # In the whole numbers.
        return compiled(sp.Eq(sp.floor(expression.args[0]), expression.args[0]))
    parts = [compiled(arg) for arg in expression.args]
    if expression.is_Relational:
        holds = _RELATIONS[expression.rel_op]
        return lambda scope: holds(sign(_difference(parts[0](scope), parts[1](scope))), 0)
    if kind in _OPERATIONS:
        operation = _OPERATIONS[kind]
    elif isinstance(expression, sp.Function) and hasattr(context(), name := _IN_MPMATH.get(kind, kind.__name__)):

        def operation(args: list[Value]) -> Value:
            return apply(getattr(context(), name), args)
    else:
        raise ModelError(f"bdq cannot evaluate {kind.__name__}, as in {expression}.")

    def node(scope: Scope) -> Value:
        args = [part(scope) for part in parts]
        if scope.settle is None:
            return operation(args)
        try:
            return scope.settle(operation(args))
        except _RoundedZero:
            return mpq(0)

    return remembered(expression, node) if kind is sp.besseli else node


def run(node: Node, values: Mapping[sp.Symbol, Any], bits: int, most: int = MAX_BITS) -> Any:
    """An exact mpq or truth value, or else a number with ``bits`` correct bits."""

    def attempt(precision: int) -> tuple[Any, float]:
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


def leaves(values: Mapping[sp.Symbol, sp.Expr]) -> dict[sp.Symbol, Any]:
    """Exact sympy numbers as the values of a `Scope`."""

    def leaf(value: sp.Expr) -> Any:
        return mpq(int(value.p), int(value.q)) if value.is_Rational else lambda bits: evaluate(value, {}, bits)

    return {key: leaf(value) for key, value in values.items()}


def evaluate(expression: sp.Expr, values: Mapping[sp.Symbol, Any], bits: int, most: int = MAX_BITS) -> Real:
    """The value of an expression, with ``bits`` correct bits."""
    result = run(compiled(expression), values, bits, most)
    with working(max(bits, 53) + GUARD):
        return real(result)


def evaluate_assuming_zeros(expression: sp.Expr, values: Mapping[sp.Symbol, Any], bits: int) -> Real:
    """As `evaluate`, but a part of the formula that cancels `ZERO_BITS` beyond ``bits`` is taken to be 0.

    That is an assumption, which lets an identity read as 0. The rest is worked out from there: at x = 1, max(x, 1)
    is 1, and 1/(x - 1) has no value. Where what has been dropped could change a value other than 0, it is refused.
    """
    most = bits + ZERO_BITS
    with suppress(CancellationError):
        return evaluate(expression, values, bits, most)

    def with_remainders(share: int) -> Real:
        """The value if each part that has cancelled is this share of the size that it may have."""

        def settle(value: Value) -> Value:
            if type(value) is Approximate and value.correct < bits:
                return settled(share * abs(value.value), context().prec)
            return value

        def node(_: Scope) -> Value:
            with working(max(most + GUARD, _EQUAL_BITS)):
                return compiled(expression)(Scope(values, most + 4, settle=settle))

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

    def exact_or_close(self, state: int, bits: int) -> Any:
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
