"""A series above one whose terms hold special functions of the index, to bound what is left of that.

Each such function has a bound on its ratio at neighbouring indices. For I(v + 1, x)/I(v, x) it is
x/(v + √(v² + x²)), since the ratio falls with v and I(v - 1, x) - I(v + 1, x) = 2v I(v, x)/x.
"""

from functools import lru_cache

import sympy as sp

from bdq.arithmetic.bounds.enclosure import enclosure
from bdq.arithmetic.bounds.gammas import GAMMA_LIKE, gamma_ratio
from bdq.arithmetic.bounds.tails import rest
from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.arithmetic.numbers.arrays import scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import Real
from bdq.arithmetic.series.positive_series import shifted
from bdq.core.expressions import substitute
from bdq.core.parameters import Values
from bdq.symbols import n

SPECIAL = (sp.besseli, sp.uppergamma, sp.lowergamma, sp.hyper, sp.Sum)
"""A sum with one of these in its index has no ratio that is a plain formula."""


class _NoBound(Exception):
    """No majorant is known for this term."""


@lru_cache(maxsize=1024)
def split_term(term: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """A term in n as (w, f, r): it is w·f, and r = w(n+1)/w(n) holds no factorial and no product."""
    carried, weight, ratio = [], [], []
    for factor in sp.Mul.make_args(term):
        base, exponent = factor.as_base_exp()
        if not base.has(n):
            step = base ** sp.expand(shifted(exponent) - exponent)
        elif isinstance(base, sp.Product) and not exponent.has(n):
            (index, _, last), *_ = base.limits
            step = base.function.xreplace({index: last + 1}) ** exponent
        elif isinstance(base, GAMMA_LIKE) and not exponent.has(n):
            step = gamma_ratio(base) ** exponent
        else:
            weight.append(factor)
            continue
        carried.append(factor)
        ratio.append(step)
    return sp.Mul(*carried), sp.Mul(*weight), sp.Mul(*ratio)


def _is_special(expression: sp.Expr) -> bool:
    return any(x.has(n) for x in expression.atoms(*SPECIAL))


def _products(term: sp.Expr) -> list[sp.Expr]:
    """The term with those brackets multiplied out that hold special functions."""
    if term.is_Add:
        return [product for part in term.args for product in _products(part)]
    for factor in sp.Mul.make_args(term):
        base, times = factor.as_base_exp()
        if base.is_Add and times.is_Integer and times > 0 and _is_special(base):
            others = sp.Mul(*(x for x in sp.Mul.make_args(term) if x != factor), base ** (times - 1))
            return [product for part in base.args for product in _products(part * others)]
    return [term]


class _Majorant:
    """Bounds on terms in the states from low to high, at these values of the parameters."""

    def __init__(self, values: Values, low: int, high: int | None) -> None:
        self.values, self.low, self.high = values, low, high

    def _require(self, *positive: sp.Expr) -> None:
        """Give up unless these formulas are proven to be positive."""
        if not all(enclosure(substitute(x, self.values), self.low, self.high).low > 0 for x in positive):
            raise _NoBound

    def _require_rising(self, order: sp.Expr, argument: sp.Expr, least: int = 0) -> None:
        """Give up unless the order is n plus a constant, and above the least, at a fixed positive argument."""
        if order.diff(n) != 1 or argument.has(n):
            raise _NoBound
        self._require(order - least, argument)

    def _special(self, function: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """(c, r), where |F(n)| ≤ c |F(low)| r(low) ... r(n - 1)."""
        if isinstance(function, sp.hyper):
            return self._hypergeometric(function)
        if isinstance(function, sp.Sum):
            return self._inner_sum(function)
        order, x = function.args
        if isinstance(function, sp.besseli):
            if order.diff(n) == -1 and order.is_integer:
                order = -order
            self._require_rising(order, x)
            return sp.S.One, x / (order + sp.sqrt(order**2 + x**2))
        self._require_rising(order, x, 1)
        return sp.S.One, sp.Min(order, x) if isinstance(function, sp.lowergamma) else order + x

    def _hypergeometric(self, function: sp.hyper) -> tuple[sp.Expr, sp.Expr]:
        """As `_special`. In a series of positive terms, the ratio is at most the largest ratio of two terms."""
        spread = self._euler_spread(function)
        if spread is not None:
            return spread, sp.S.One
        self._require(*function.ap, *function.bq, function.argument)
        above = [a for a in function.ap if a.has(n)]
        below = [b for b in function.bq if b.has(n)]
        for parameter in (*above, *below):
            self._require_rising(parameter, function.argument)
        if len(above) > len(below):
            raise _NoBound
        return sp.S.One, sp.Mul(*(sp.Max(b / a, 1) for a, b in zip(above, below, strict=False)))

    def _euler_spread(self, function: sp.hyper) -> sp.Expr | None:
        """The ratio of the largest to the least value of a ₁F₁ or ₂F₁ whose series has terms of both signs.

        By Euler's integral, F(c, p; q; x) with q > p > 0 is the mean of (1 - xT)^-c for a T between 0 and 1, and
        F(p; q; x) that of exp(xT). None if the function has another form, or positive terms, whose bound is closer.
        """
        moving = [p for p in function.ap if p.has(n)]
        fixed = [substitute(c, self.values) for c in function.ap if not c.has(n)]
        x = substitute(function.argument, self.values)
        if len(moving) != 1 or len(fixed) > 1 or len(function.bq) != 1 or not all(y.is_real for y in (x, *fixed)):
            return None
        if x.has(n) or all(y > 0 for y in (x, *fixed)) or (fixed and x >= 1):
            return None
        self._require(moving[0], sp.expand(function.bq[0] - moving[0]))
        return sp.Max(1 - x, 1 / (1 - x)) ** abs(fixed[0]) if fixed else sp.exp(abs(x))

    def _inner_sum(self, total: sp.Sum) -> tuple[sp.Expr, sp.Expr]:
        """As `_special`, for a sum one of whose limits is n plus a constant."""
        ((index, first, last),) = total.limits
        if total.function.has(n) or sorted([first.diff(n), last.diff(n) if last.is_finite else 0]) != [0, 1]:
            raise _NoBound
        _, weight, ratio = split_term(total.function.xreplace({index: n}))
        ratio *= shifted(weight) / weight
        if last.has(n):  # Terms of one sign: the sum is at least its last one.
            start = int(substitute(first, self.values))
            if enclosure(substitute(ratio, self.values), start, None).low < 0:
                raise _NoBound
            return sp.S.One, 1 + ratio.xreplace({n: last})
        ratio = ratio.xreplace({n: first})  # A tail lies between its first term and a geometric series.
        step = enclosure(substitute(ratio, self.values), self.low, self.high)
        if not 0 <= step.low <= step.high < 0.999:
            raise _NoBound
        return sp.Integer(1000), ratio

    def of(self, term: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        """(w, f, r), where a product is at most |f(n) w(low) r(low) ... r(n - 1)|."""
        special = [x for x in sp.Mul.make_args(term) if _is_special(x)]
        carried, weight, ratio = split_term(sp.Mul(*(x for x in sp.Mul.make_args(term) if x not in special)))
        for base, times in (x.as_base_exp() for x in special):
            if not (isinstance(base, SPECIAL) and times.is_Rational and times > 0):
                raise _NoBound
            slack, step = self._special(base)
            carried *= (slack * base) ** times
            ratio *= step**times
        return carried, substitute(weight, self.values), substitute(ratio, self.values)


def is_negligible(term: sp.Expr, index: sp.Symbol, values: Values, low: int, high: int | None, goal: Real) -> bool:
    """Whether the terms from low to high are proven to sum to at most the goal."""
    names = {key: sp.Symbol(f"~{key.name}", **key.assumptions0) for key in values}  # One of them may be n.
    values = {names[key]: value for key, value in values.items()}
    products = _products(term.xreplace(names | {index: n}))
    for product in products:
        try:
            carried, weight, ratio = _Majorant(values, low, high).of(product)
        except _NoBound:
            return False
        first = abs(evaluate(carried, leaves(values | {n: sp.Integer(low)}), 16))
        with scalars(64):
            allowed = scalar(goal / first / len(products)) if first else INFINITY
            if rest(ratio, weight, low, high, allowed) == INFINITY:
                return False
    return True
