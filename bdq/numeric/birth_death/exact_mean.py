"""Whether a mean over the product form of a birth-death chain is 0, decided in fractions."""

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.bounds.signs import fraction
from bdq.arithmetic.evaluation.evaluate import Sequence, is_rational
from bdq.arithmetic.series.means import pieces_of
from bdq.numeric.birth_death.reachable import SmoothRange
from bdq.symbols import n

_MAX_STATES = 5000


def _tail(value: sp.Expr, ratio: sp.Expr, first: int) -> mpq | None:
    """Σ f(n) w(n)/w(first) from a state on, if it telescopes (Gosper) and the weights fall at least geometrically.

    With w(n + 1)/w(n) = P(n)/Q(n), a polynomial g with f(n) = g(n) Q(n - 1) - g(n + 1) P(n) makes each term the
    difference of T(n) = g(n) Q(n - 1) w(n) and T(n + 1).
    """
    if not (is_rational(value) and value.is_polynomial(n) and is_rational(ratio)):
        return None
    above, below = (part.as_expr() for part in fraction(ratio))
    limit = sp.limit(above / below, n, sp.oo)
    if not limit < 1:
        return None
    unknowns = sp.symbols(f"g:{max(sp.degree(value, n), 0) + 1}", cls=sp.Dummy)
    g = sp.Add(*(coefficient * n**power for power, coefficient in enumerate(unknowns)))
    factor = g * below.subs(n, n - 1)
    residual = sp.Poly(factor - g.subs(n, n + 1) * above - value, n)
    for solution in sp.linsolve(residual.all_coeffs(), unknowns):
        total = factor.subs(n, first).subs(dict(zip(unknowns, solution, strict=True)))
        if total.is_Rational:
            return mpq(int(total.p), int(total.q))
    return None


def mean_is_zero(value: sp.Expr, stretches: list[SmoothRange]) -> bool | None:
    """Whether Σ value(n) w(n) is 0. None if the terms are no fractions or too many, or their tail has no exact sum."""
    last = stretches[-1]
    last_piece, last_cut, _ = pieces_of(value)[-1]
    end = max(last.low, last_cut) if last.high is None else last.high + 1
    if end > _MAX_STATES:
        return None
    values = Sequence(value)
    total = mpq(0)
    weight = mpq(1)
    for stretch in stretches:
        ratios = Sequence(stretch.ratio)
        for state in range(stretch.low, end if stretch.high is None else stretch.high + 1):
            term = values.exact_or_close(state, 8)
            ratio = mpq(0) if state == last.high else ratios.exact_or_close(state, 8)
            if not (isinstance(term, mpq) and isinstance(ratio, mpq)):
                return None
            total += weight * term
            weight *= ratio
    if last.high is not None or last_piece == 0:
        return total == 0
    tail = _tail(last_piece, last.ratio, end)
    return None if tail is None else total + weight * tail == 0
