from fractions import Fraction

import pytest
import sympy as sp
from helpers import assert_close, exact_law, rows, value_of
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath, catalog
from bdq.symbolic.birth_death.steady.formulas import SteadyFormulas
from bdq.symbols import lam, mu, n, rho, z

c, K, k, r = sp.symbols("c K k r", positive=True)
THESIS = rows("narayanan_formulas.csv")
STEADY = [row for row in THESIS if "." not in row["quantity"]]


@pytest.mark.slow
@pytest.mark.parametrize("name", dict.fromkeys(row["model"] for row in STEADY))
def test_thesis_formulas_are_right_named_and_short(name):
    formulas = catalog[name].derive()
    for row in (row for row in STEADY if row["model"] == name):
        found, printed = formulas[row["quantity"]], sp.sympify(row["formula"])
        assert_close(value_of(found, lam=1.1, mu=1.7, n=3), value_of(printed, lam=1.1, mu=1.7, n=3), 1e-25)
        assert not found.has(sp.Sum, sp.hyper, sp.exp_polar, sp.Float, sp.rf, sp.Piecewise)
        assert sp.count_ops(found) <= 1.3 * sp.count_ops(printed) + 2, found


def test_the_forms_are_those_that_an_author_prints():
    root = sp.sqrt(rho)
    third = catalog["III"].derive()
    assert third.Ls == root * sp.besseli(1, 2 * root) / sp.besseli(0, 2 * root)
    assert third.p(n) == rho**n / (sp.factorial(n) ** 2 * sp.besseli(0, 2 * root))
    assert third.Ws == 1 / mu
    assert catalog["V"].derive().p0 == 1 / sp.cosh(root)
    assert catalog["C2"].derive().p(n) == (1 - rho) * rho**n
    assert catalog["MM1"].derive().tail(n) == rho**n
    assert catalog["M/M/c"].derive().lam_eff == lam
    assert catalog["I"].derive().pgf(z) == sp.exp(rho * (z - 1))


@pytest.mark.parametrize(
    ("model", "condition"),
    [
        (catalog["III"], sp.true),
        (catalog["BIV"], rho < 2),
        (catalog["M/M/c"], rho < c),
        (catalog["C1"], (rho < 1) | (sp.Eq(rho, 1) & (k < r))),
        (BirthDeath("lam*k^n", "mu"), (k < 1) | (sp.Eq(k, 1) & (rho < 1))),
    ],
)
def test_stability_conditions(model, condition):
    assert model.derive().condition == condition


def test_special_values_have_their_own_branch():
    formulas = catalog["M/M/1/K"].derive()
    assert formulas.Ls.subs(rho, 1) == K / 2
    assert_close(value_of(formulas.pgf(z), rho=2, z=0.5, K=3), Fraction(4, 15), 1e-25)
    assert_close(value_of(catalog["C1"].derive().Ls, rho=1, k=1, r=3), 1, 1e-25)  # p(n) ∝ 1/((n+1)(n+2)(n+3))


FINITE = {
    "M/M/c/K": ({"c": 2, "K": 5}, lambda k: 3, lambda k: 2 * min(k, 2), 5),
    "Erlang B": ({"c": 4}, lambda k: 3, lambda k: 2 * k, 4),
    "Engset": ({"c": 3, "M": 7}, lambda k: 3 * (7 - k), lambda k: 2 * k, 3),
    "Machine repair": ({"c": 2, "M": 6}, lambda k: 3 * (6 - k), lambda k: 2 * min(k, 2), 6),
}


@pytest.mark.parametrize("name", FINITE)
def test_textbook_models_agree_with_exact_fractions(name):
    params, birth, death, top = FINITE[name]
    law = exact_law(map(birth, range(top)), map(death, range(1, top + 1)))
    formulas = catalog[name].derive()
    offered = sum(birth(k) * p for k, p in enumerate(law))
    expected = {
        "p(2)": law[2],
        "Ls": sum(k * p for k, p in enumerate(law)),
        "loss": birth(top) * law[top] / offered,
    }
    for measure, value in expected.items():
        assert_close(value_of(formulas[measure], lam=3, mu=2, **params), value, 1e-25)


def test_erlang_a_has_no_false_pole_where_patience_equals_service():
    assert_close(value_of(catalog["Erlang A"].derive().p0, lam=3, mu=1, theta=1, c=1), sp.exp(-3), 1e-25)


@pytest.mark.parametrize(("a", "b"), [(2, 5), (5, 2), (3, 4)])
def test_thresholds_may_lie_in_any_order(a, b):
    formula = BirthDeath("3 if n < a else 1", "2 if n < b else 5").derive().p0
    law = exact_law([3 if k < a else 1 for k in range(60)], [2 if k < b else 5 for k in range(1, 61)])
    assert_close(value_of(formula, a=a, b=b), law[0], 1e-25)


def test_evaluation_outside_the_assumptions_derives_again():
    formulas = catalog["M/M/c/K"].derive()
    assert formulas.assumptions == (c <= K)
    assert_close(formulas.evaluate(rho=2, c=5, K=3).p0, Fraction(3, 19))


@pytest.mark.parametrize(
    ("birth", "death", "term"),
    [
        ("lam*exp(-n/2)", "mu", lambda k: sp.exp(-sp.Rational(k * (k - 1), 4))),
        ("lam", "mu*sqrt(n)", lambda k: 1 / sp.sqrt(sp.factorial(k))),
        ("lam/(n^3+n+1)", "mu", lambda k: sp.S.One / sp.prod(sp.Integer(j**3 + j + 1) for j in range(k))),
    ],
)
def test_other_rates_give_an_honest_sum_that_evaluates(birth, death, term):
    formulas = BirthDeath(birth, death).derive()
    expected = 1 / sum(term(k).evalf(40) / 2**k for k in range(60))
    assert formulas.p0.has(sp.Sum)
    assert_close(formulas.evaluate(rho=0.5, digits=30).p0, expected, 1e-29)
    assert_close(value_of(formulas.p0, rho=0.5), expected, 1e-25)


offsets = st.sampled_from(["", "*(n+1)", "*(n+3)", "*(2n+1)", "/(n+2)", "/(2n+3)", "*(n+1/3)/(n+1)"])


@pytest.mark.slow
@settings(max_examples=12)
@given(offsets, st.sampled_from(["*n", "*(n+2)", "*(2n-1)", "*n^2"]), st.sampled_from([None, 9]))
def test_any_rational_rates_agree_with_a_direct_sum(up, down, capacity):
    model = BirthDeath("lam" + up, "mu" + down, capacity=capacity)
    births, deaths = (sp.sympify("1" + x.replace("2n", "2*n")) for x in (up, down))
    top = capacity or 90
    law = exact_law(
        [Fraction(str(births.subs("n", k))) / 5 for k in range(top)],
        [Fraction(str(deaths.subs("n", k + 1))) for k in range(top)],
    )
    assert_close(value_of(model.derive().Lq, rho=0.2), sum(max(k - 1, 0) * p for k, p in enumerate(law)), 1e-20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure", "order", "expected"),
    [
        ("II", "mu*Ws", 3, 1 + rho / 2 + rho**2 / 12),
        ("AIV", "mu*Ws", 3, 1 + rho / 3 + rho**2 / 18),
        ("BIII", "Ls", 4, rho - rho**2 / 2 + rho**3 / 3),
        ("AII", "mu*Ws", 3, 1 + rho / 4 + rho**2 / 48),
    ],
)
def test_small_rho_expansions(name, measure, order, expected):
    assert catalog[name].derive().series(measure, order=order) == expected + sp.O(rho**order)


def test_parameters_given_are_put_in_first():
    assert catalog["M/M/c"].derive(lam=3, mu=2, c=2).Ls == sp.Rational(24, 7)
    assert catalog["MM1"].derive(mu="2lam").Ws == 1 / lam
    assert catalog["MM1"].derive(mu=2).evaluate(rho=0.5).Ws == 1
    with pytest.raises(bdq.ModelError, match="cannot change"):
        catalog["MM1"].derive(mu=2).evaluate(lam=1, mu=3)
    with pytest.raises(bdq.UnstableError, match="rho < 1"):
        catalog["MM1"].derive(rho=2)


def test_a_wrong_formula_is_withheld(monkeypatch):
    monkeypatch.setattr(SteadyFormulas, "Ls", lambda self: rho / (1 - rho) + rho**20)
    with pytest.raises(bdq.NoClosedForm, match="failed its check"):
        _ = catalog["MM1"].derive().Ls


def test_a_python_function_points_to_solve():
    with pytest.raises(bdq.NoClosedForm, match="solve"):
        BirthDeath(lambda n: 1, 2).derive()
