"""Means of factorials, binomial coefficients and gamma functions, and the bounds that they rest on."""

import math

import mpmath
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq.arithmetic.bounds.enclosure import enclosure, scaled_enclosure
from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.symbols import n

HALF_LOADED = {
    "BirthDeath": bdq.BirthDeath(1, 2),
    "Chain": bdq.Chain("state n in 0..\nn -> n+1 at 1\nn -> n-1 at 2"),
    "Queue": bdq.Queue(bdq.Poisson(1), bdq.Exponential(2)),
}
# With p(n) = 2^-(n+1), each is half of a known power series at 1/2.
MEANS = [
    ("5^n/n!", math.exp(2.5) / 2),
    ("(-3)^n/n!", math.exp(-1.5) / 2),
    ("(2^n - 3)/n!", (math.e - 3 * math.exp(0.5)) / 2),
    ("8^n/(2n)!", math.cosh(2) / 2),
    ("binomial(2n, n)/4^n", math.sqrt(2) / 2),
    ("binomial(7, n)", 1.5**7 / 2),
    ("binomial(n + 4, n)", 16),
    (sp.gamma(n + sp.S.Half) / sp.factorial(n), math.sqrt(2 * math.pi) / 2),
    (2**n / sp.gamma(n / 2 + 1), math.e * math.erfc(-1) / 2),
]


@pytest.mark.parametrize("kind", HALF_LOADED)
@pytest.mark.parametrize(("formula", "mean"), MEANS, ids=str)
def test_a_mean_with_factorials_is_its_power_series(kind, formula, mean):
    assert HALF_LOADED[kind].solve().E(formula) == pytest.approx(mean, rel=1e-10, abs=0)


def test_the_mean_of_a_factorial_is_finite_only_under_a_fast_enough_law():
    assert bdq.BirthDeath(1, 2).solve().E("n!") == math.inf
    assert bdq.BirthDeath(1, "2n").solve().E("n!") == pytest.approx(2 * math.exp(-0.5), rel=1e-10)


def test_a_mean_that_grows_exponentially_is_bounded_by_the_generating_function():
    poisson_mean = -math.expm1(-2) / 2
    true = mpmath.exp(poisson_mean) * mpmath.besseli(0, 2 * poisson_mean)
    result = bdq.BirthDeath(1, "2n").transient(0).solve(t=1)
    assert result.E("binomial(2n, n)") == pytest.approx(float(true), rel=1e-10)


LINES = st.builds(lambda a, b: sp.Rational(a, 2) * n + sp.Rational(b, 2), st.integers(1, 6), st.integers(1, 9))
FACTORS = st.one_of(
    LINES.map(sp.gamma),
    LINES.map(lambda x: 1 / sp.factorial(x)),
    st.builds(lambda x, y: sp.binomial(x + y, x), LINES, LINES),
    st.builds(lambda x, y: x**-y, LINES, LINES),
    st.integers(2, 40).map(lambda base: base**n),
)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(FACTORS, min_size=1, max_size=3), st.integers(2, 60), st.integers(0, 40), st.booleans())
def test_enclosures_hold_the_values(factors, low, offset, is_endless):
    formula, state = sp.Mul(*factors), low + offset
    high = None if is_endless else state + 5
    value = mpmath.mpf(formula.evalf(30, subs={n: state}))
    factor, scale = scaled_enclosure(formula, low, high)
    for bounds in (enclosure(formula, low, high), factor * scale.at(state)):
        assert mpmath.mpf(str(bounds.low)) <= value * (1 + 1e-12)
        assert value * (1 - 1e-12) <= mpmath.mpf(str(bounds.high))


def test_a_sum_of_kummer_functions_of_a_negative_argument_stops():
    k = sp.Dummy(integer=True, nonnegative=True)
    # F(k + 1; k + 2; -3)/(k + 1) is the integral of t^k exp(-3t) from 0 to 1.
    total = sp.Sum(sp.hyper([k + 1], [k + 2], -3) / sp.factorial(k + 1), (k, 0, sp.oo))
    assert float(evaluate(total, {}, 50)) == pytest.approx(-math.expm1(-2) / 2, rel=1e-12)


def test_a_formula_without_a_bound_is_summed_only_over_a_law_that_ends():
    with pytest.raises(bdq.PrecisionError, match="no bound"):
        HALF_LOADED["Queue"].solve().E("n!")
    short = bdq.Queue(bdq.Poisson(1), bdq.Exponential(1), buffer=2)
    assert short.solve().E("n!") == pytest.approx((1 + 1 + 2 + 6) / 4, rel=1e-10)
