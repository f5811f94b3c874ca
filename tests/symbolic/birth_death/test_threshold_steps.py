"""Chapters of chains with thresholds, and closed forms that an author would know."""

from fractions import Fraction as F

import mpmath
import pytest
import sympy as sp
from helpers import assert_close, value_of

import bdq
from bdq import BirthDeath, catalog
from bdq.symbols import lam, mu, n, rho, t


@pytest.mark.slow
def test_the_chapter_of_mmck_is_the_textbooks():
    text = str(catalog["M/M/c/K"].derive().steps())
    assert "r for the load per server, rho/c" in text
    assert "r*rho**c*(1 - r**(K - c)*((1 - r)*(K - c) + 1))*p0/((1 - r)**2*factorial(c))" in text
    for line in "lam_eff = lam*(1 - p(K))", "Ls = Lq + lam_eff/mu", "Wq = Lq/lam_eff\n":
        assert line in text
    assert "var" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        catalog["M/M/c"],
        catalog["Erlang A"],
        BirthDeath("lam*min(M, M + S - n)", "mu*min(n, c)", servers="c", capacity="M + S"),
        BirthDeath("lam if n < c else b*lam", "mu*min(n, c)", servers="c", capacity="K", abandon="theta"),
    ],
)
def test_the_usual_chapters_need_no_nameless_helpers(model):
    assert "A_{1}" not in model.derive().steps().to_latex()


def test_special_functions_are_defined_once():
    text = str(catalog["Erlang A"].derive().steps())
    assert text.count("is the rising factorial") == text.count("is the lower incomplete gamma function") == 1


def test_what_an_arrival_finds_has_the_symbol_of_arrivals():
    text = catalog["M/M/1/K"].sojourn().derive().steps().to_latex()
    assert r"\frac{p^{-}_{n}}{1 - P_{\mathrm{loss}}}" in text
    assert "p^{+}" not in text


def test_a_notebook_shows_the_general_case_alone():
    text = catalog["M/M/c/K"].derive()._repr_latex_()
    assert text.count(r"\rho = c") == 1
    assert r"W_q &= \frac{L_q}{\lambda^{*}}" in text


@pytest.mark.parametrize(
    ("formula", "latex"),
    [
        (n * sp.factorial(n), r"n\, n!"),
        (sp.factorial(n) ** 2, r"\left(n!\right)^{2}"),
        (sp.sqrt(lam * t), r"\sqrt{\lambda t}"),
        (1 / (1 + lam / mu), r"\left[\frac{\lambda}{\mu} + 1\right]^{-1}"),
    ],
)
def test_formulas_are_set_as_in_print(formula, latex):
    assert bdq.latex(formula) == latex


def test_symbols_reach_inside_a_law():
    assert r"\Lambda" in bdq.latex(bdq.Queue(bdq.Poisson("lam"), bdq.Deterministic(1)), symbols={"lam": r"\Lambda"})


def test_discouraged_and_impatient_customers_give_a_bessel_function():
    formula = BirthDeath("lam/(n+1)", "mu", abandon="theta").derive().p0
    assert not formula.has(sp.hyper, sp.Sum)
    assert_close(value_of(formula, lam=3, mu=2, theta=4), 1 / mpmath.hyp0f1(0.5, 0.75))


def test_a_beta_binomial_law_closes():
    formula = BirthDeath("(N-n)*(n+a)", "n*(N-n+b)").derive().p0
    assert not formula.has(sp.Sum)
    assert_close(value_of(formula, N=3, a=2, b=5), F(5 * 6 * 7, 7 * 8 * 9))


def test_periodic_rates_are_stable_if_one_period_is():
    assert BirthDeath("lam if n % 2 == 0 else 2*lam", "mu").derive().condition == (rho**2 < sp.Rational(1, 2))


def test_a_series_has_no_huge_base():
    series = BirthDeath("lam", "n^a*mu").derive().series("Ls").removeO()
    assert series.atoms(sp.Integer) <= {-2, -1, 1, 2}
    assert_close(value_of(series.coeff(rho, 2), a=3), F(1, 4) - 1)


def test_a_rising_rate_gives_no_falling_factorial_of_a_negative_number():
    formula = BirthDeath("lam", "(n - a)*mu").derive().p(n)
    assert not formula.has(sp.ff)
    assert_close(value_of(formula, rho=2, a=0.5, n=2), 4 / 0.75 / mpmath.hyp1f1(1, 0.5, 2))


def test_a_chapter_gives_a_long_variance_only_if_it_is_asked_for():
    texts = [bdq.report(catalog["M/M/c"], measures=x, c=2, rho=[1]) for x in (["Ls"], ["Ls", "var"])]
    assert ["Written out in full" in x for x in texts] == [False, True]
