from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq.core.parameters import formula
from bdq.symbols import lam, mu, n, rho

a, c, N, E, beta, gamma = sp.symbols("a c N E beta gamma", positive=True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2n", 2 * n),
        ("(n+1)lam", (n + 1) * lam),
        ("λ/(n+1)²", lam / (n + 1) ** 2),
        ("nμ", n * mu),
        ("n·µ − ρ", n * mu - rho),
        ("lambda/n!", lam / sp.factorial(n)),
        ("n^2mu", n**2 * mu),
        ("2**-n", 2**-n),
        ("-n^2", -(n**2)),
        ("2^3^2", 512),
        ("0.1 + 1e-3", sp.Rational(101, 1000)),
        ("N*E + beta(n+1) + gamma", N * E + beta * (n + 1) + gamma),
        ("lam e^(-a n)", lam * sp.exp(-a * n)),
        ("mu√n", mu * sp.sqrt(n)),
        ("min(n, c)mu", sp.Min(n, c) * mu),
        ("lam/[2(n+1)]", lam / (2 * n + 2)),
        (
            "a if n < c else 2 if (n ≥ 7 and n != 9) else 3",
            sp.Piecewise((a, n < c), (2, (n >= 7) & sp.Ne(n, 9)), (3, True)),
        ),
        ("1 if 2 < n <= 5 else 0", sp.Piecewise((1, (n > 2) & (n <= 5)), (0, True))),
    ],
)
def test_text_is_read_as_people_write_it(text, expected):
    assert formula(text, "it") == expected


@pytest.mark.parametrize(
    "tenth",
    [
        0.1,
        "0.1",
        "1/10",
        Fraction(1, 10),
        Decimal("0.1"),
        np.float64(0.1),
        np.float32(0.1),
        mpmath.mpf(0.1),
        sp.Float(0.1),
    ],
)
def test_a_decimal_means_what_it_says(tenth):
    assert formula(tenth, "it") == sp.Rational(1, 10)


@pytest.mark.filterwarnings("error")
def test_a_raised_dot_multiplies_and_warns_where_it_looks_like_a_decimal_point():
    products = {"2 · 3": 6, "2·10^3": 2000, "2·10²": 200, "2^2·3": 12, "2·1.5": 3, "2·3!": 12}
    assert {x: formula(x, "it") for x in products} == products
    with pytest.warns(UserWarning, match=r"write 1\.5"):
        assert formula("1·5", "it") == 5


def test_symbols_are_matched_by_name():
    x, k = sp.symbols("lambda n")
    assert formula(x / (k + 0.5), "it") == lam / (n + sp.Rational(1, 2))


def test_an_ambiguous_quotient_is_refused_with_both_readings():
    with pytest.raises(bdq.ModelError, match=r"lam/\(2\*n\) or \(lam/2\)\*n"):
        bdq.BirthDeath("lam/2n", "mu")


def test_a_syntax_error_is_underlined():
    with pytest.raises(bdq.ModelError) as caught:
        bdq.BirthDeath("lam", "mu +* n")
    assert str(caught.value).splitlines()[1:] == ["    mu +* n", "        ^"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9^9^9^9", "too large"),
        ("1e999999999", "digits"),
        ("(10^9)!", "too large"),
        ("exp(10^20*log(2))", "too large"),
        ("(" * 400 + "n" + ")" * 400, "nested"),
        ("-" * 400 + "n", "nested"),
        ("n+" * 9000 + "1", "characters"),
        ("__import__('os')", "cannot hold"),
        ("n.real", "no function"),
        ("sqr(n)", "Did you mean 'sqrt'"),
        ("1/0", "divides by zero"),
        ("0,5", "decimals with a point"),
        ("q^2n", "ambiguous"),
        ("", "Expected a number"),
        ("1 if n else 2", "comparison"),
    ],
)
def test_bad_text_is_refused_with_its_cause(text, cause):
    with pytest.raises(bdq.ModelError, match=cause):
        bdq.BirthDeath(text, "mu")


def test_a_tower_built_from_parameters_is_refused():
    with pytest.raises(bdq.ModelError, match="too large"):
        bdq.BirthDeath("a^a^a^a", 1).solve(a=9)


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"n()+-*/^!<=,.²√%0 ", "lam", "2", "9", " if ", " else ", "min", "log"]), max_size=12))
def test_any_text_gives_an_expression_or_a_model_error(words):
    try:
        assert isinstance(formula("".join(words), "it"), sp.Expr)
    except bdq.ModelError as error:
        assert "^" in str(error)
