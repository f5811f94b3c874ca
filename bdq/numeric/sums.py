"""The evaluation of ``Sum``, ``Product`` and ``hyper``. Importing this module teaches it to `evaluate`."""

from collections.abc import Callable
from typing import Any

import sympy as sp
from gmpy2 import mpq
from mpmath.libmp import NoConvergence

from bdq.core.errors import PrecisionError
from bdq.core.expressions import substitute
from bdq.numeric.evaluate import (
    EXTENSIONS,
    Approximate,
    Node,
    Scope,
    Sequence,
    Value,
    add,
    apply,
    compiled,
    multiply,
    rounded,
    settled,
)
from bdq.numeric.precision import GUARD, Real, context, real
from bdq.numeric.series import MAX_TERMS, Series, shifted
from bdq.symbols import n

_TERM_BY_TERM = 2000
TERMWISE = (sp.besseli, sp.uppergamma, sp.lowergamma, sp.hyper, sp.Sum)
"""A sum with one of these in its index has no ratio to analyse. Its terms are added until they die out."""


def _rational(value: Any) -> sp.Rational:
    if isinstance(value, mpq):
        return sp.Rational(int(value.numerator), int(value.denominator))
    mantissa, exponent = abs(value).man_exp
    return sp.Integer(int(mantissa) * int(context().sign(value))) * sp.Integer(2) ** int(exponent)


def _split(term: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A term in n as (w, f, r): it is w·f, and r = w(n+1)/w(n) holds no factorial and no product."""
    carried, weight, ratio = [], [], []
    for factor in sp.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if not base.has(n):
            step = base ** sp.expand(shifted(exponent) - exponent)
        elif isinstance(base, sp.Product) and not exponent.has(n):
            (index, _, last), *_ = base.limits
            step = base.function.xreplace({index: last + 1}) ** exponent
        elif isinstance(base, sp.factorial | sp.gamma | sp.binomial | sp.rf | sp.ff) and not exponent.has(n):
            step = sp.combsimp(shifted(base) / base) ** exponent
        else:
            weight.append(factor)
            continue
        carried.append(factor)
        ratio.append(step)
    return sp.Mul(*carried), sp.Mul(*weight), sp.Mul(*ratio)


def _long_sum(expression: sp.Sum, scope: Scope, low: int, high: int | None) -> Value | None:
    """A sum of positive terms, through `Series`."""
    index = expression.limits[0][0]
    bits = context().prec + GUARD
    known = {key: scope.values[key] for key in expression.function.free_symbols - {index}}
    numbers = {key: _rational(real(x(bits)) if callable(x) else x) for key, x in known.items()}
    stand_ins = {key: sp.Dummy(positive=True) for key in known}
    carried, weight, ratio = _split(expression.function.xreplace(stand_ins | {index: n}))
    back = {stand_ins[key]: value for key, value in numbers.items()}
    weight, ratio = substitute(weight, back), substitute(ratio, back)
    inner = {stand_ins[key]: value for key, value in known.items()}
    first = compiled(carried)(Scope(inner | {n: mpq(low)}, scope.bits))
    if high is not None and high - low < MAX_TERMS // 10 and (weight != 1 or not rounded(first).value):
        return None  # Nothing says that the terms are positive, and there are few enough to add them all.
    correct = context().prec - 24
    if Sequence(ratio).sign(low) >= 0:
        return multiply([first, settled(Series(ratio, low, high).sum(weight, low, high), correct)])
    series = Series(-ratio, low, high)
    total, size = series.sum(weight, low, high, alternate=True), series.sum(weight, low, high)
    lost = context().mag(size) - context().mag(total) if total else correct
    return multiply([first, Approximate((-1) ** low * total or size, max(0, correct - lost))])


def _dying_out(term: Callable[[int], Value], low: int, high: int | None) -> Value:
    """A sum whose terms rise to one peak and then fall for good."""
    values: list[Value] = []
    peak, quiet = context().zero, 0
    while quiet < 4 and (high is None or low + len(values) <= high):
        if len(values) > MAX_TERMS // 20:
            raise PrecisionError(f"This sum needs more than {MAX_TERMS // 20:,} terms. Use solve().")
        values.append(term(low + len(values)))
        size = abs(rounded(values[-1]).value)
        peak = max(peak, size)
        quiet = quiet + 1 if size <= context().ldexp(peak, -context().prec - 8) else 0
    return add(values)


def _sum_or_product(expression: sp.Sum | sp.Product) -> Node:
    *inner, (index, first, last) = expression.limits
    body = compiled(expression.func(expression.function, *inner) if inner else expression.function)
    lower, upper = compiled(first), compiled(last)
    termwise = isinstance(expression, sp.Sum) and any(x.has(index) for x in expression.function.atoms(*TERMWISE))

    def node(scope: Scope) -> Value:
        low, top = int(lower(scope)), upper(scope)
        high = None if type(top) is Approximate else int(top)
        if termwise and (high is None or high - low > _TERM_BY_TERM):
            return _dying_out(lambda k: body(Scope({**scope.values, index: mpq(k)}, scope.bits)), low, high)
        if isinstance(expression, sp.Sum) and (high is None or high - low > _TERM_BY_TERM):
            total = _long_sum(expression, scope, low, high)
            if total is not None:
                return total
        if high is None or high - low > MAX_TERMS:
            raise PrecisionError(f"This product has more than {MAX_TERMS:,} factors.")
        values = [body(Scope({**scope.values, index: mpq(k)}, scope.bits)) for k in range(low, high + 1)]
        return add(values) if isinstance(expression, sp.Sum) else multiply(values)

    return node


def _series(above: list[Real], below: list[Real], x: Real) -> Real:
    """pFq with positive terms, where mpmath gives up or extrapolates without a bound on the error."""

    def rising(parameters: list[Real]) -> sp.Expr:
        upper_half = [p for p in parameters if p.imag > 0]
        pairs = ((n + _rational(p.real)) ** 2 + _rational(p.imag) ** 2 for p in upper_half)
        return sp.Mul(*(n + _rational(p.real) for p in parameters if not p.imag), *pairs)

    ratio = _rational(x) * rising(above) / (rising(below) * (n + 1))
    return Series(ratio, 0, None).sum(sp.S.One, 0, None)


def _hypergeometric(above: list[Real], below: list[Real], x: Real) -> Real:
    positive = x > 0 and all(p.imag or p.real > 0 for p in above + below)
    if positive and len(above) == len(below) + 1 and x > 0.8 and (len(above) > 2 or x == 1):
        return _series(above, below, x)
    try:
        return context().hyper(above, below, x, maxterms=20_000)
    except (NoConvergence, ValueError):
        if not positive:
            raise
        return _series(above, below, x)


def _hyper(expression: sp.hyper) -> Node:
    parts = [compiled(part) for part in (*expression.ap, *expression.bq, expression.argument)]
    count = len(expression.ap)

    def function(*args: Real) -> Real:
        return _hypergeometric(list(args[:count]), list(args[count:-1]), args[-1])

    return lambda scope: apply(function, [part(scope) for part in parts])


def _lower_gamma(expression: sp.lowergamma) -> Node:
    parts = [compiled(part) for part in expression.args]

    def function(a: Real, x: Real) -> Real:
        return x**a * context().exp(-x) * _hypergeometric([context().one], [a + 1], x) / a

    return lambda scope: apply(function, [part(scope) for part in parts])


EXTENSIONS.update({sp.Sum: _sum_or_product, sp.Product: _sum_or_product})
EXTENSIONS.update({sp.hyper: _hyper, sp.lowergamma: _lower_gamma})
