"""A special value never costs the general formula, and a condition holds on its boundary too."""

from fractions import Fraction
from itertools import accumulate
from operator import mul

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath
from bdq.results import worked
from bdq.symbolic.birth_death.steady.cases import Case
from bdq.symbolic.derivation import Derived
from bdq.symbols import n, z

HALF = sp.Rational(1, 2)
BALKING = BirthDeath("lam if n == 0 else lam*(1-q)", "mu")


def at(formula, **values):
    return formula.subs({x: sp.Rational(str(values[x.name])) for x in formula.free_symbols})


def plain_law(birth, death, top):
    weights = list(accumulate((Fraction(birth(k)) / death(k + 1) for k in range(top)), mul, initial=Fraction(1)))
    return [weight / sum(weights) for weight in weights]


def test_the_slotted_queue_has_its_textbook_law():
    formulas = BirthDeath("a if n == 0 else a*(1-b)", "b*(1-a)").derive()
    assert at(formulas.p(n), n=1, a=0.3, b=0.5) == sp.Rational(12, 35)
    assert [at(formulas.p(n), n=k, a=0.3, b=1) for k in range(3)] == [sp.Rational(7, 10), sp.Rational(3, 10), 0]
    assert str(formulas.condition) == "a < b"


@settings(max_examples=3, deadline=None, derandomize=True)
@given(
    threshold=st.integers(1, 3),
    servers=st.integers(1, 2),
    slowing=st.booleans(),
    q=st.sampled_from([Fraction(1, 3), Fraction(1)]),
    load=st.sampled_from([Fraction(1), Fraction(3, 2)]),
)
def test_balking_has_the_law_of_its_rates(threshold, servers, slowing, q, load):
    later = "lam*(1-q)/(n+1)" if slowing else "lam*(1-q)"
    model = BirthDeath(f"lam if n < {threshold} else {later}", f"min(n, {servers})*mu", servers=servers, capacity="K")
    law = plain_law(
        lambda k: load if k < threshold else load * (1 - q) / (k + 1 if slowing else 1), lambda k: min(k, servers), 5
    )
    formula = model.derive().p(n)
    for state, expected in enumerate(law):
        assert float(at(formula, n=state, rho=load, q=q, K=5)) == pytest.approx(float(expected), rel=1e-12, abs=0)


def test_the_moran_model_has_the_law_of_its_rates():
    birth, death = "(N-n)*(r*n*(1-u) + v*(N-n))", "n*((N-n)*(1-v) + r*n*u)"
    r, u, v = 2, Fraction(1, 4), Fraction(3, 4)
    law = plain_law(
        lambda k: (5 - k) * (r * k * (1 - u) + v * (5 - k)), lambda k: k * ((5 - k) * (1 - v) + r * k * u), 5
    )
    value = at(BirthDeath(birth, death).derive(r=r).p(n), n=2, N=5, u=u, v=v)
    assert float(value) == pytest.approx(float(law[2]), rel=1e-12)


def test_a_mixture_of_times_between_arrivals_has_its_mean():
    arrivals = bdq.Renewal(bdq.HyperExponential(["p", "1-p"], ["a", "b"]))
    mean = bdq.Queue(arrivals, bdq.Exponential("mu")).derive().evaluate(p=0.5, a=1, b=3, mu=2).Ls
    assert mean == pytest.approx(0.75 / (1 - (3 - 2**0.5) / 2), rel=1e-12)


def test_a_generating_function_has_a_branch_where_its_ratio_is_one():
    formula = BirthDeath("lam*(1-q)", "mu", capacity="K").derive().pgf(z)
    assert at(formula, z=2, rho=1, q=HALF, K=2) == sp.Rational(12, 7)


def crashing(*_):
    raise ZeroDivisionError


def miscalculating(self, *_):
    return Derived(sp.Integer(7), [self.points])


@pytest.mark.parametrize("branch", [crashing, miscalculating])
def test_a_failed_branch_leaves_the_general_formula_and_no_number(monkeypatch, branch):
    monkeypatch.setattr(Case, "_branch", branch)
    formulas = BALKING.derive()
    assert at(formulas.p(n), n=1, rho=HALF, q=HALF) == sp.Rational(3, 10)
    assert at(formulas.p(n), n=1, rho=HALF, q=1) is sp.nan
    assert formulas.evaluate(rho=0.5, q=1).p(1) == pytest.approx(1 / 3, rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("birth", "death", "values", "is_stable"),
    [
        ("lam*(1-q) if n == 0 else lam", "mu", {"rho": 2, "q": 1}, True),
        ("lam*(1-q) if n == 0 else lam", "mu", {"rho": 2, "q": HALF}, False),
        ("lam if n < T else lam*(1-q) if n < U else lam", "mu", {"rho": 2, "q": 1, "T": 2, "U": 3}, True),
        ("lam if n < T else lam*(1-q) if n < U else lam", "mu", {"rho": 2, "q": 1, "T": 2, "U": 2}, False),
        ("lam*(n-a)^2", "mu*n^2", {"rho": 2, "a": 3}, True),
        ("lam*(n-a)^2", "mu*n^2", {"rho": 2, "a": 2.5}, False),
        ("lam", "mu*(1 + 2/sqrt(n))", {"rho": 1}, True),  # The weights fall like exp(-4 √n).
        ("lam*(1 + 1/sqrt(n+1))", "mu", {"rho": 1}, False),
        ("lam", "mu*(1 + (1-b)*sqrt(n))", {"rho": 2, "b": 1}, False),
        ("lam*(2 + (-1)^n)*(n+1)", "mu*sqrt(3)*(n+a)", {"rho": 1, "a": 1}, False),  # They fall like 1/n.
        ("lam*(2 + (-1)^n)*(n+1)", "mu*sqrt(3)*(n+a)", {"rho": 1, "a": 2}, True),
        ("lam*q^n", "mu*q^n", {"rho": 2, "q": 4}, False),  # They fall, but two jumps in three go up.
        ("lam*q^n", "mu*q^n", {"rho": 1, "q": 4}, True),
        ("lam*(n+1)^4", "mu*n^3*(n+a)", {"rho": 1, "a": 2}, False),  # Σ 1/(λ(n) w(n)) is like Σ n^(a-4).
        ("lam*(n+1)^4", "mu*n^3*(n+a)", {"rho": 1, "a": 3}, True),
    ],
)
def test_a_condition_is_right_on_its_boundary(birth, death, values, is_stable):
    assert bool(at(BirthDeath(birth, death).derive().condition, **values)) is is_stable


@pytest.mark.parametrize(
    "passage",
    [
        BirthDeath("lam", "mu*(1-q) if n == 2 else mu").busy_period(),
        bdq.Chain("state n in 0..2\nstart 1\n1 -> 0 at c\n1 -> 2 at a\n2 -> 0 at b*(1-q)").first_passage(1, 0),
    ],
)
def test_a_finite_mean_is_not_claimed_where_a_passage_gets_stuck(passage):
    assumptions = passage.derive().assumptions
    assert at(assumptions, q=HALF, a=1, b=1, c=1)
    assert not at(assumptions, q=1, a=1, b=1, c=1)


def test_a_probability_has_a_derivative_where_the_rates_depend_on_n():
    slope = BALKING.derive()["diff(p(n), q)"]
    assert at(slope, n=1, rho=HALF, q=HALF) == sp.Rational(2, 25)  # Of (1 + q)/(4 + 2q).


def test_a_transform_may_have_a_symbol_for_its_start():
    transform = BirthDeath("lam", "n*mu").transient("i").laplace().derive().Ls
    assert at(transform, i=3, lam=2, mu=1, s=1) == sp.Rational(5, 2)  # Of 2 + exp(-t).


def test_a_step_that_was_never_tried_is_withheld(monkeypatch):
    monkeypatch.setattr(worked._Checker, "_holds", lambda *_: False)
    with pytest.raises(bdq.NoClosedForm, match="could not be checked"):
        BALKING.derive().steps()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "said", "unsaid"),
    [
        (BirthDeath("lam*2^n", "mu*2^n"), "does not explode", "and a steady state exists"),
        (BirthDeath("lam", "n*mu", servers=None, abandon="theta").waiting(), "Nobody waits", "must wait"),
        (BirthDeath(0, "n*mu").first_passage("N", 0), "It is exponential", "quadratic"),
        (BirthDeath("m", 9).waiting("siro"), "Let j count", "Let m count"),
        (bdq.Queue(bdq.Renewal(bdq.Deterministic(1)), bdq.Exponential("mu")).waiting(), "who must wait", "own"),
    ],
)
def test_steps_claim_only_what_is_true_of_the_model(model, said, unsaid):
    text = str(model.derive().steps())
    assert said in text
    assert unsaid not in text
