"""The correct bits of a special function allow for the error of each argument by itself."""

import mpmath
import pytest
import sympy as sp
from helpers import assert_close

from bdq.arithmetic.evaluation.evaluate import evaluate


@pytest.mark.parametrize("digits", [20, 30, 40])
def test_a_function_of_a_difference_that_cancels_keeps_its_bits(digits):
    """rf(x, k) = Γ(x + k)/Γ(x), and here x + k is next to the pole at 0."""
    x, k = -sp.sqrt(2), sp.sqrt(2) * (1 + sp.Rational(1, 10**digits))
    with mpmath.workdps(40):
        expected = mpmath.gamma(mpmath.sqrt(2) / 10**digits) / mpmath.gamma(-mpmath.sqrt(2))
    assert_close(evaluate(sp.rf(x, k, evaluate=False), {}, 50), expected, 1e-14)


def test_an_argument_that_rounds_onto_a_pole_gives_a_finite_value():
    """atanh(1 - y) = log(2/y - 1)/2"""
    assert_close(evaluate(sp.atanh(1 - sp.exp(-200)), {}, 50), 100 + sp.log(2) / 2, 1e-14)


def test_an_irrational_argument_on_a_pole_gives_infinity():
    one = sp.sin(1) ** 2 + sp.cos(1) ** 2
    assert evaluate(sp.atanh(one, evaluate=False), {}, 50) == mpmath.inf
