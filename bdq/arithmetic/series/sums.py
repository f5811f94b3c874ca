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


def numbers_in(keys: set[sp.Symbol], scope: Scope) -> dict[sp.Symbol, sp.Rational]:
    values = {key: scope.values[key] for key in keys}
    return {key: rational(real(x(context().prec + GUARD)) if callable(x) else x) for key, x in values.items()}


def _long_sum(expression: sp.Sum, scope: Scope, low: int, high: int | None) -> Value | None:
    """Through `Series`, if the terms keep their sign or alternate."""
    index = expression.limits[0][0]
    known = {key: scope.values[key] for key in expression.function.free_symbols - {index}}
    numbers = numbers_in(set(known), scope)
    stand_ins = {key: sp.Dummy(positive=True) for key in known}
    carried, weight, ratio = split_term(expression.function.xreplace(stand_ins | {index: n}))
    back = {stand_ins[key]: value for key, value in numbers.items()}
    weight, ratio = substitute(weight, back), substitute(ratio, back)
    inner = {stand_ins[key]: value for key, value in known.items()}
    first = compiled(carried)(Scope(inner | {n: mpq(low)}, scope.bits))
    signs = [first_not_positive(sign * ratio, low, high and high - 1) is None for sign in (1, -1)]
    weighs = any(first_not_positive(sign * weight, low, high, zeros=True) is None for sign in (1, -1))
    if not (any(signs) and weighs and rounded(first).value):
        return None
    correct = context().prec - 24
    if signs[0]:
        return multiply([first, as_value(Series(ratio, low, high).sum(weight, low, high), correct)])
    series = Series(-ratio, low, high)
    total, size = series.sum(weight, low, high, alternate=True), series.sum(weight, low, high)
    lost = context().mag(size) - context().mag(total) if total else correct
    return multiply([first, Approximate((-1) ** low * total or size, max(0, correct - lost))])


def _termwise(expression: sp.Sum, body: Node, scope: Scope, low: int, high: int | None) -> Value:
    """A sum with special functions of its index, until a series above its terms bounds the rest."""
    index, ctx = expression.limits[0][0], context()
    values: list[Value] = []
    size, check, failures = ctx.zero, max(low, 2), 0
    for state in range(low, low + _MAX_TERMWISE):
        values.append(body(Scope({**scope.values, index: mpq(state)}, scope.bits)))
        size += (last := abs(rounded(values[-1]).value))
        if state == high:
            return add(values)
        if state >= check and last <= (goal := ctx.ldexp(size, -ctx.prec - 8)):
            numbers = numbers_in(expression.function.free_symbols - {index}, scope)
            later = {index: state + sp.Dummy(integer=True, positive=True)}
            if not last and expression.function.xreplace(numbers | later) == 0:  # As Bessel functions are at 0.
                return add(values)
            if is_negligible(expression.function, index, numbers, state + 1, high, ctx.ldexp(goal, 8)):
                return add(values)
            check, failures = state + (state - low) // 4 + 4, failures + 1
            if failures >= _MAX_FAILURES and (high is None or high - low >= _MAX_TERMWISE):
                raise PrecisionError("bdq finds no bound on the rest of this sum. Use solve().")
    raise PrecisionError(f"This sum needs more than {_MAX_TERMWISE:,} terms, or its rest has no bound. Use solve().")


def _sum_or_product(expression: sp.Sum | sp.Product) -> Node:
    *inner, (index, first, last) = expression.limits
    body = compiled(expression.func(expression.function, *inner) if inner else expression.function)
    lower, upper = compiled(first), compiled(last)
    termwise = isinstance(expression, sp.Sum) and any(x.has(index) for x in expression.function.atoms(*SPECIAL))

    def node(scope: Scope) -> Value:
        low, top = int(lower(scope)), upper(scope)
        high = None if type(top) is Approximate else int(top)
        if termwise and (high is None or high - low > _TERM_BY_TERM):
            return _termwise(expression, body, scope, low, high)
        if isinstance(expression, sp.Sum) and (high is None or high - low > _TERM_BY_TERM):
            total = _long_sum(expression, scope, low, high)
            if total is not None:
                return total
            if high is None:
                return _termwise(expression, body, scope, low, high)
        if high is None or high - low > MAX_TERMS:
            raise PrecisionError(f"This sum or product has more than {MAX_TERMS:,} terms. Use solve().")
        values = [body(Scope({**scope.values, index: mpq(k)}, scope.bits)) for k in range(low, high + 1)]
        return add(values) if isinstance(expression, sp.Sum) else multiply(values)

    @lru_cache(maxsize=8)
    def constant(bits: int, *precision: object) -> Value:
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
