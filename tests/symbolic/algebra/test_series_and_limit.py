"""Truncated series and limits at 0/0, against sympy's `series` and against mpmath close to the special value."""

import mpmath
import pytest
import sympy as sp

from bdq.symbolic.algebra.limit import limit
from bdq.symbolic.algebra.truncated_series import TruncatedSeries

x, a = sp.symbols("x a", positive=True)
K = sp.Symbol("K", integer=True, positive=True)
F, G = sp.exp(a * x) + 1, sp.log(1 + x)

OPERATIONS = {  # With the first unknown power, given five terms of each.
    "sum": (lambda f, g: f + g, 5),
    "difference": (lambda f, g: 3 - f - g - a, 5),
    "product": (lambda f, g: f * g * a, 5),
    "quotient": (lambda f, g: g / f / a, 5),
    "pole": (lambda f, g: f / g, 3),
    "cube": (lambda f, g: g**3, 7),
    "double pole and constant": (lambda f, g: g**-2 + 1, 2),
}


def assert_starts_like(series, formula):
    expected = sp.series(formula, x, 0, series.end).removeO()
    terms = sp.Add(*(series.coefficient(k) * x**k for k in range(-3, series.end)))
    assert sp.expand(terms - expected) == 0


@pytest.mark.parametrize("name", OPERATIONS)
def test_arithmetic_keeps_just_the_terms_that_are_known(name):
    operation, end = OPERATIONS[name]
    f, g = (TruncatedSeries.taylor(y, x, 0, 5).without_leading_zeros(sp.factor) for y in (F, G))
    series = operation(f, g)
    assert series.end == end
    assert_starts_like(series, operation(F, G))
    with pytest.raises(IndexError):
        series.coefficient(end)


@pytest.mark.parametrize(("outer_terms", "inner_terms"), [(4, 4), (3, 5), (5, 3)])
def test_a_series_in_a_series_is_that_of_the_composition(outer_terms, inner_terms):
    outer = TruncatedSeries.taylor(1 / x, x, 2, outer_terms)
    series = outer.of_increment(TruncatedSeries.taylor(F, x, 0, inner_terms))
    assert series.end == min(outer_terms, inner_terms)
    assert_starts_like(series, 1 / F)


def test_no_series_is_divided_by_an_unknown_or_vanishing_first_term():
    for divisor in TruncatedSeries([]), TruncatedSeries([0, 1]):
        with pytest.raises(ZeroDivisionError):
            TruncatedSeries([1, 1]) / divisor


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ((1 - x) / (1 - x ** (K + 1)), sp.S.One),
        (x / (1 - x) - (K + 1) * x ** (K + 1) / (1 - x ** (K + 1)), sp.S.One),
        ((sp.exp(-a) - sp.exp(-x)) / (x - a), a),
        ((x**K / sp.factorial(K) - K ** (K - 1) / sp.factorial(K - 1)) / (x - K), K),
        ((sp.sin(x) - x + x**3 / 6) / x**5, sp.S.Zero),
    ],
)
def test_a_limit_is_the_value_close_by(formula, value):
    point = {a: sp.Rational(3, 7), K: sp.Integer(5)}
    with mpmath.workdps(200):
        close = mpmath.mpf(value.subs(point).evalf(200)) + mpmath.mpf(10) ** -25
        expected = sp.lambdify(x, formula.subs(point), "mpmath")(close)
        assert abs(limit(formula, x, value).subs(point).evalf(40) / expected - 1) < 1e-20


def test_a_zero_a_pole_and_a_branch_point_are_told_apart():
    assert limit((1 - x**K) ** 2 / (1 - x), x, sp.S.One) == 0
    assert limit((1 - x**K) / (1 - x) ** 2, x, sp.S.One) is sp.nan
    assert limit(sp.sqrt(1 - x) / sp.sqrt(1 - x**2), x, sp.S.One) is None
