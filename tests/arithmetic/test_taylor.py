"""Taylor polynomials of formulas in the time, against mpmath's values of the formulas themselves."""

import mpmath
import pytest
import sympy as sp
from gmpy2 import mpfr
from hypothesis import given
from hypothesis import strategies as st

from bdq import ModelError
from bdq.arithmetic.evaluation.taylor import GUARD, Singular, expanded, steps_of
from bdq.arithmetic.numbers.arrays import scalars
from bdq.symbols import t

BITS = 60
FUNCTIONS = [sp.sin, sp.cos, sp.tanh, sp.atan, sp.erf, lambda x: sp.exp(-x), lambda x: x**3, lambda x: 2**x]
FUNCTIONS += [lambda x: sp.log(2 + x**2), lambda x: 1 / (1 + x**2), lambda x: sp.cbrt(1 + x**2)]
FUNCTIONS += [lambda x: sp.sinh(x / 2), lambda x: sp.atanh(sp.sin(x) / 2)]
functions = st.sampled_from(FUNCTIONS)
arguments = st.sampled_from([t, 1 - t, t**2 / 3, sp.sqrt(2) * t])


def as_mpf(value):
    numerator, denominator = value.as_integer_ratio()
    return mpmath.mpf(int(numerator)) / int(denominator)


def assert_follows(series, start, step, function):
    """The error is below 2^-BITS of the sum of the terms' sizes, all along the step."""
    with mpmath.workdps(60):
        terms = [as_mpf(x) for x in series]
        for x in mpmath.linspace(0, 1, 4):
            value = sum(term * x**k for k, term in enumerate(terms))
            assert abs(value - function(as_mpf(start) + as_mpf(step) * x)) <= sum(map(abs, terms)) / 2**BITS


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_coefficients_are_the_scaled_derivatives(function):
    formula = function(t**2 / 3 + t)
    with scalars(BITS + GUARD):
        series = expanded(formula, mpfr(0.5), mpfr(2) ** -8, BITS)
    with mpmath.workdps(40):
        expected = mpmath.taylor(sp.lambdify(t, formula, "mpmath"), 0.5, 4)
        for k, coefficient in enumerate(expected):
            assert mpmath.almosteq(as_mpf(series[k]) * 256**k, coefficient, 1e-30)


@given(functions, functions, functions, arguments, st.sampled_from([sp.Add, sp.Mul]))
def test_the_steps_cover_the_time_and_follow_the_formula(outer, inner, other, argument, join):
    formula = join(outer(inner(argument)), other(t))
    true = sp.lambdify(t, formula, "mpmath")
    with scalars(BITS + GUARD):
        reached = mpfr(0.25)
        for start, step, series in steps_of(formula, reached, mpfr(0.75), BITS):
            assert start == reached
            assert_follows(series, start, step, true)
            reached = start + step
        assert reached == 0.75


def test_a_symbol_with_a_slope_is_its_integral():
    y = sp.Dummy()
    with scalars(BITS + GUARD):
        series = expanded(sp.exp(-y), mpfr(0), mpfr(0.125), BITS, {y: (mpfr(1), sp.cos(t))})
    assert_follows(series, mpfr(0), mpfr(0.125), lambda time: mpmath.exp(-1 - mpmath.sin(time)))


def test_a_step_too_near_a_complex_pole_is_refused():
    with scalars(BITS + GUARD):
        assert expanded(1 / (1 + t**2), mpfr(0), mpfr(1), BITS) is None


def test_steps_stop_at_a_pole():
    with scalars(16 + GUARD), pytest.raises(Singular) as singular:
        list(steps_of(1 / (1 - t), mpfr(0), mpfr(2), 16))
    assert singular.value.time == pytest.approx(1)


def test_a_function_without_a_recurrence_is_named():
    with scalars(BITS + GUARD), pytest.raises(ModelError, match="gamma"):
        expanded(sp.gamma(t), mpfr(1), mpfr(0.125), BITS)
