"""A formula such as 1/(n - 2)! is 0 where a part of it is infinite, and changes its sign where that ends."""

import mpmath
import pytest
import sympy as sp
from helpers import assert_close

from bdq import BirthDeath, Chain, catalog
from bdq.arithmetic.bounds.signs import sign_changes
from bdq.symbols import n


@pytest.mark.parametrize(
    ("formula", "changes"),
    [
        (1 / sp.factorial(n - 2), {2}),
        (1 / sp.factorial(3 - n), {4}),
        (1 / (1 + sp.factorial(n - 7)), {7}),
        (sp.exp(-sp.factorial(n - 2)), {2}),
        (2 ** -sp.factorial(n - 2), {2}),
        (1 / sp.factorial(n / 2 - 3), {1, 2, 3, 4, 5}),
        (sp.exp(-(sp.log(n) ** 2)), {1}),
        (1 / (1 + sp.log((n - 5) ** 2) ** 2), {5, 6}),
        (sp.exp(-sp.atanh(1 / (n + 1))), {1}),
    ],
)
def test_the_changes_of_sign_include_the_ends_of_poles(formula, changes):
    assert changes <= set(sign_changes(formula, 0, None))


@pytest.mark.parametrize(
    ("model", "values", "formula", "mean"),
    [
        ("M/M/inf", {"rho": 3}, "n!/(n-2)!", 9),
        ("M/M/1", {"rho": 0.5}, "1/(n-2)!", sp.exp(sp.S.Half) / 8),
        ("M/M/1/K", {"rho": 1, "K": 3}, "n!/(n-2)!", 2),
        ("M/M/1", {"rho": 0.5}, "1/(3-n)!", sum(1 / sp.factorial(3 - k) / 2 ** (k + 1) for k in range(4))),
    ],
)
def test_a_mean_counts_the_states_beside_the_poles(model, values, formula, mean):
    assert_close(catalog[model].solve(**values).E(formula), mean)


def test_a_mean_counts_the_states_after_the_logarithm_of_zero():
    terms = (mpmath.exp(-(mpmath.log(k) ** 2)) / 2 ** (k + 1) for k in range(1, 60))
    assert_close(catalog["M/M/1"].solve(rho=0.5).E("exp(-log(n)^2)"), sum(terms))


def test_births_end_at_the_first_pole_of_a_divisor():
    weights = [1, sp.Rational(1, 6), *[sp.Rational(1, 12)] * 3]
    assert_close(BirthDeath("1/(3-n)!", 1).solve().p0, 1 / sum(weights))


def test_a_mean_counts_the_states_between_poles():
    terms = (mpmath.rgamma(k / 2 - 2) / 2 ** (k + 1) for k in range(60))
    assert_close(catalog["M/M/1"].solve(rho=0.5).E("1/(n/2-3)!"), sum(terms))


def test_a_term_whose_exponent_fits_no_machine_word_underflows():
    chain = Chain("state n in 0..29\nn -> n+1 at 1\nn -> n-1 at 1")
    assert_close(chain.solve().E("exp(-n!)"), sum(mpmath.exp(-mpmath.factorial(k)) for k in range(9)) / 30)
