"""The evaluation of ``Sum``, ``Product`` and ``hyper``. Importing this module teaches it to `evaluate`."""

from functools import lru_cache

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.bounds.pieces import first_not_positive
from bdq.arithmetic.evaluation.approximate import Approximate, Value, add, apply, as_value, multiply, rounded
from bdq.arithmetic.evaluation.evaluate import EXTENSIONS, Node, Scope, compiled, evaluate
from bdq.arithmetic.numbers.precision import GUARD, Real, context, portable, real
from bdq.arithmetic.series.hypergeometric import hypergeometric, rational
from bdq.arithmetic.series.majorants import SPECIAL, is_negligible, split_term
from bdq.arithmetic.series.positive_series import MAX_TERMS, Series
from bdq.core.errors import Error, PrecisionError
from bdq.core.expressions import substitute
from bdq.symbols import n

_TERM_BY_TERM = 2000
_MAX_TERMWISE = 50_000
_MAX_FAILURES = 10  # Searches for a bound on the rest. By the last, there are some ten times the terms that matter.


def numbers_in(symbols: set[sp.Symbol], scope: Scope) -> dict[sp.Symbol, sp.Rational]:
    """The values of these symbols as fractions. Those that are not exact have more than the working precision."""
    numbers = {}
    for symbol in symbols:
        leaf = scope.values[symbol]
        numbers[symbol] = rational(real(leaf(context().prec + GUARD)) if callable(leaf) else leaf)
    return numbers


def _by_ratio(expression: sp.Sum, scope: Scope, low: int, high: int | None) -> Value | None:
    """The sum as a `Series`, from the ratio of its terms. None unless they keep their sign or alternate."""
    index = expression.limits[0][0]
    parameters = expression.function.free_symbols - {index}
    stand_ins = {symbol: sp.Dummy(positive=True) for symbol in parameters}  # One of them may be n.
    carried, weight, ratio = split_term(expression.function.xreplace(stand_ins | {index: n}))
    numbers = {stand_ins[symbol]: value for symbol, value in numbers_in(parameters, scope).items()}
    weight = substitute(weight, numbers)
    ratio = substitute(ratio, numbers)
    values = {stand_ins[symbol]: scope.values[symbol] for symbol in parameters}
    first = compiled(carried)(Scope(values | {n: mpq(low)}, scope.bits))
    keeps_sign, alternates = (first_not_positive(sign * ratio, low, high and high - 1) is None for sign in (1, -1))
    weight_keeps_sign = any(first_not_positive(sign * weight, low, high, zeros=True) is None for sign in (1, -1))
    if not ((keeps_sign or alternates) and weight_keeps_sign and rounded(first).value):
        return None
    correct = context().prec - 24
    if keeps_sign:
        return multiply([first, as_value(Series(ratio, low, high).sum(weight, low, high), correct)])
    series = Series(-ratio, low, high)
    total = series.sum(weight, low, high, alternate=True)
    size = series.sum(weight, low, high)
    lost = context().mag(size) - context().mag(total) if total else correct
    return multiply([first, Approximate((-1) ** low * total or size, max(0, correct - lost))])


def _termwise(expression: sp.Sum, body: Node, scope: Scope, low: int, high: int | None) -> Value:
    """The sum term by term, until a majorant bounds the rest. It serves where the terms hold special functions."""
    ctx = context()
    index = expression.limits[0][0]
    terms: list[Value] = []
    size = ctx.zero
    next_search = max(low, 2)
    failures = 0
    for state in range(low, low + _MAX_TERMWISE):
        terms.append(body(Scope({**scope.values, index: mpq(state)}, scope.bits)))
        if state == high:
            return add(terms)
        last = abs(rounded(terms[-1]).value)
        size += last
        if state >= next_search and last <= ctx.ldexp(size, -ctx.prec - 8):
            numbers = numbers_in(expression.function.free_symbols - {index}, scope)
            later = {index: state + sp.Dummy(integer=True, positive=True)}
            if not last and expression.function.xreplace(numbers | later) == 0:  # As Bessel functions are at 0.
                return add(terms)
            if is_negligible(expression.function, index, numbers, state + 1, high, ctx.ldexp(size, -ctx.prec)):
                return add(terms)
            next_search = state + (state - low) // 4 + 4
            failures += 1
            if failures >= _MAX_FAILURES and (high is None or high - low >= _MAX_TERMWISE):
                raise PrecisionError("bdq finds no bound on the rest of this sum. Use solve().")
    raise PrecisionError(f"This sum needs more than {_MAX_TERMWISE:,} terms, or its rest has no bound. Use solve().")


def _sum_or_product(expression: sp.Sum | sp.Product) -> Node:
    *inner, (index, first, last) = expression.limits
    body = compiled(expression.func(expression.function, *inner) if inner else expression.function)
    lower, upper = compiled(first), compiled(last)
    is_sum = isinstance(expression, sp.Sum)
    has_ratio = is_sum and not any(x.has(index) for x in expression.function.atoms(*SPECIAL))

    def node(scope: Scope) -> Value:
        low = int(lower(scope))
        end = upper(scope)
        high = None if type(end) is Approximate else int(end)
        if is_sum and (high is None or high - low > _TERM_BY_TERM):
            total = _by_ratio(expression, scope, low, high) if has_ratio else None
            if total is not None:
                return total
            if high is None or not has_ratio:
                return _termwise(expression, body, scope, low, high)
        if high is None or high - low > MAX_TERMS:
            raise PrecisionError(f"This sum or product has more than {MAX_TERMS:,} terms. Use solve().")
        values = [body(Scope({**scope.values, index: mpq(k)}, scope.bits)) for k in range(low, high + 1)]
        return add(values) if is_sum else multiply(values)

    @lru_cache(maxsize=8)
    def constant(bits: int, *precision: object) -> Value:
        """Without symbols, the value depends only on the bits, the thread's context and its precision."""
        return node(Scope({}, bits))

    return node if expression.free_symbols else lambda scope: constant(scope.bits, context(), context().prec)


def _hyper(expression: sp.hyper) -> Node:
    parts = [compiled(part) for part in (*expression.ap, *expression.bq, expression.argument)]
    count = len(expression.ap)

    def function(*args: Real) -> Real:
        return hypergeometric(list(args[:count]), list(args[count:-1]), args[-1])

    return lambda scope: apply(function, [part(scope) for part in parts])


def _lower_gamma(expression: sp.lowergamma) -> Node:
    parts = [compiled(part) for part in expression.args]

    def function(a: Real, x: Real) -> Real:
        return x**a * context().exp(-x) * hypergeometric([context().one], [a + 1], x) / a

    return lambda scope: apply(function, [part(scope) for part in parts])


def evalf_of(formula: sp.Expr, bits: int) -> sp.Float | None:
    """`evaluate`, as sympy's ``evalf`` asks for it."""
    if formula.free_symbols:
        return None
    try:
        value = evaluate(formula.xreplace({x: sp.Rational(x) for x in formula.atoms(sp.Float)}), {}, bits, bits + 4000)
    except Error:  # sympy also asks at values that make no sense. The formula then stays as it is.
        return None
    return sp.Float(portable(value), precision=bits)


class Sum(sp.Sum):
    """The sum in a formula that users get. sympy's own ``evalf`` stops at the first term that is small beside 1."""

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return evalf_of(self, prec)


EXTENSIONS.update(dict.fromkeys((Sum, sp.Sum, sp.Product), _sum_or_product))
EXTENSIONS.update({sp.hyper: _hyper, sp.lowergamma: _lower_gamma})
