"""Formulas of models with thresholds, against exact fractions."""

import random
from fractions import Fraction

import pytest
import sympy as sp
from generated import generate, hold_against_fractions
from helpers import assert_close, exact_law, sparingly, value_of
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath
from bdq.symbolic.algebra.terms import ProductTerm
from bdq.symbolic.birth_death.steady.formulas import SteadyFormulas
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbols import n, rho

seeds = st.integers(0, 10**6)


@pytest.mark.slow
@sparingly(6)
@given(seeds)
def test_generated_models_agree_with_fractions_on_a_whole_grid(seed):
    hold_against_fractions(seed)


@sparingly(8)
@given(seeds)
def test_renaming_parameters_changes_nothing_but_the_names(seed):
    rng = random.Random(seed)
    made, found = generate(rng, most=2), []
    for names in made.names(rng), made.names(rng):
        formulas = made.model(names).derive()
        back = {sp.Symbol(name, positive=True): sp.Symbol(key, positive=True) for key, name in names.items()}
        tests = [x.xreplace(back) for x in sp.And.make_args(formulas.assumptions)]
        values = {"lam": 3, "mu": 2, "x0": 0.7, "x1": 1.3} | {f"w{k}": 3 + 2 * k for k in range(4)}
        point = {sp.Symbol(key, positive=True): sp.Rational(str(x)) for key, x in values.items()}
        holds = sp.And(*tests).subs(point)
        found.append((len(tests), holds, value_of(formulas.p0.xreplace(back), **values) if holds else 0))
    assert found[0][:2] == found[1][:2]
    assert_close(found[0][2], found[1][2], 1e-25)


def law_of(birth, death, top):
    return exact_law([Fraction(birth(k)) for k in range(top)], [Fraction(death(k + 1)) for k in range(top)])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "values", "law"),
    [
        (
            BirthDeath("lam*min(2,42-n)", "n*mu"),
            {"lam": 20, "mu": 1},
            law_of(lambda k: 20 * min(2, 42 - k), lambda k: k, 42),
        ),
        (
            BirthDeath("lam if n<=N else p*lam", "min(n,c)*mu", servers="c", capacity="K"),
            {"lam": 4, "mu": 1, "p": 0.5, "N": 2, "c": 6, "K": 9},
            law_of(lambda k: 4 if k <= 2 else 2, lambda k: min(k, 6), 9),
        ),
        (
            BirthDeath("lam*min(w,30-n)", "n*mu", capacity="K"),
            {"lam": 3, "mu": 2, "w": 5, "K": 50},
            law_of(lambda k: 3 * min(5, 30 - k), lambda k: 2 * k, 30),
        ),
        (
            BirthDeath("lam", "min(n,c)*mu", servers="c", abandon="alpha"),
            {"lam": 3, "mu": 1, "c": 4, "alpha": 2},
            law_of(lambda k: 3, lambda k: min(k, 4) + 2 * max(k - 4, 0), 60),
        ),
        (BirthDeath("lam*(4-n)", "mu"), {"lam": 3, "mu": 2}, law_of(lambda k: 3 * (4 - k), lambda k: 2, 4)),
        (
            BirthDeath("lam if n < a else 0 if n < b else lam", "mu", capacity=6),
            {"lam": 3, "mu": 2, "a": 2, "b": 2},
            law_of(lambda k: 3, lambda k: 2, 6),
        ),
        (
            BirthDeath("lam", "min(n*mu, nu)", capacity=8),
            {"lam": 3, "mu": 2, "nu": 5},
            law_of(lambda k: 3, lambda k: min(2 * k, 5), 8),
        ),
    ],
)
def test_each_state_has_its_exact_probability(model, values, law):
    formula = model.derive().p(n)
    for state in 0, 1, 3, 4:
        assert_close(value_of(formula, n=state, **values), law[state], 1e-25)


def test_a_vanishing_coefficient_has_its_branch_and_its_condition():
    formulas = BirthDeath("lam", "mu+(n-1)*xi*(1-q)").derive()
    assert_close(value_of(formulas.Ls, lam=1, mu=2, xi=3, q=1), 1, 1e-25)
    q = sp.Symbol("q", positive=True)
    assert [formulas.condition.subs({q: x, rho: 2}) for x in (1, sp.S.Half)] == [False, True]
    law = law_of(lambda k: Fraction(3, k + 1), lambda k: 2 * k, 4)
    loss = law[4] / 5 / sum(p / (k + 1) for k, p in enumerate(law))
    formula = BirthDeath("lam/(n+1)", "mu+(n-1)*theta", capacity="K").derive().loss
    assert_close(value_of(formula, lam=3, mu=2, theta=2, K=4), loss, 1e-25)


def test_a_queue_has_a_branch_where_two_rates_are_equal():
    formula = bdq.Queue(bdq.Poisson("a if n < 2 else b"), bdq.Deterministic(1), capacity=3).derive().p0
    first = sp.exp(-1)  # M/D/1/3 at a load of 1: the departures leave 0, 1, 2 in the ratio 1 : e - 1 : e² - 2e.
    assert_close(value_of(formula, a=1, b=1), 1 / (1 + (1 - first) / first**2), 1e-25)


def test_the_assumptions_say_that_a_threshold_is_whole():
    formulas = BirthDeath("lam", "mu1 if n<k else mu2").derive()
    k = sp.Symbol("k", positive=True)
    assert [formulas.assumptions.subs(k, x) for x in (3, sp.Rational(5, 2))] == [True, False]
    assert "assuming k is whole" in str(formulas)
    assert_close(formulas.evaluate(lam=1, mu1=3, mu2=2, k=2.5).p0, Fraction(9, 14))


@pytest.mark.parametrize("model", [BirthDeath("lam*(4-n)", "mu"), BirthDeath("3 if n < a else 1", "2 if n < b else 5")])
def test_steps_reach_littles_law(model):
    assert "Little's law" in str(model.derive().steps())


def test_an_error_in_a_faint_piece_is_seen(monkeypatch):
    honest = SteadyFormulas.p0
    monkeypatch.setattr(SteadyFormulas, "p0", lambda self: honest(self) * (1 + self.firsts[-1] / self.total()))
    with pytest.raises(bdq.NoClosedForm, match="failed its check"):
        _ = BirthDeath("lam*min(2,42-n)", "n*mu").derive().p0


def test_the_proof_refuses_a_wrong_piece_and_a_wrong_product(monkeypatch):
    until, at, model = Layout.until, ProductTerm.at, BirthDeath("lam if n < 900 else lam/2", "n*mu")
    with monkeypatch.context() as patch:
        patch.setattr(Layout, "until", lambda self, end, *rates: until(self, end + 1, *rates))
        with pytest.raises(bdq.NoClosedForm, match="failed their proof"):
            model.derive()
    monkeypatch.setattr(ProductTerm, "at", lambda self, state: at(self, state) * (2 if self.low else 1))
    with pytest.raises(bdq.NoClosedForm, match="failed their proof"):
        model.derive()


def test_formulas_that_are_all_withheld_print_the_reason():
    formulas = BirthDeath("lam/(n + 1)", "n*mu").transient(0).laplace().derive()
    assert "no closed form" in str(formulas) + formulas._repr_latex_()
    with pytest.raises(bdq.NoClosedForm, match="no formula to show"):
        bdq.latex(formulas)


@pytest.mark.parametrize(("birth", "start"), [("lam*max(n - 2, 0)", 9), ("lam*max(3 - n, 0)", 40)])
def test_a_clipped_rate_is_not_taken_for_a_linear_one(birth, start):
    with pytest.raises(bdq.NoClosedForm, match="linear"):
        BirthDeath(birth, "n*mu").transient(start).derive()


@pytest.mark.slow
@pytest.mark.parametrize("load", [1, 2, Fraction(3, 2)])
def test_large_thresholds_keep_their_special_values(load):
    law = exact_law([load] * 700 + [Fraction(load, 2)] * 300, [1] * 1000)
    mean = bdq.BirthDeath("lam if n < 700 else lam/2", "mu", capacity=1000).derive().Ls
    assert_close(value_of(mean, rho=load), sum(k * x for k, x in enumerate(law)))
