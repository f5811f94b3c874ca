"""`evaluate` reads the formulas where no solver reaches, and refuses what makes no sense."""

import math

import pytest

import bdq
from bdq import BirthDeath, Chain, Poisson, Queue, catalog

WALK = Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at mu")
THINNED = Chain("state n in 0..K\nn -> n+1 at lam*(1-q)\nn -> n-1 at mu")
JUMPING = Chain("state n in 0..2\nn -> n+2 at a*(1-q)\nn -> n-1 at b")
HUGE = 10**9


@pytest.mark.parametrize(
    ("model", "values", "measure", "expected"),
    [
        (catalog["Retrials"], {"rho": "0.999999", "theta": 1}, "Ls", 0.999999 * 1.999999e6),
        (catalog["N-policy"], {"rho": 0.5, "N": HUGE}, "Ls", 1 + (HUGE - 1) / 2),
        (THINNED, {"rho": 1, "q": 0.5, "K": HUGE}, "Ls", 1),
        (THINNED, {"rho": 0.5, "q": 0, "K": HUGE}, "Ls", 1),
        (WALK.first_passage("N", 0), {"rho": 0.5, "N": HUGE}, "mean", 2 * HUGE),
        (WALK.first_passage("N", 0), {"rho": 1, "N": HUGE}, "mean", math.inf),
        (BirthDeath("lam*q^n", "mu"), {"rho": 0.5, "q": 0}, "Ls", 1 / 3),
        (BirthDeath("lam*(n^2 - a*n + b)", "mu*n^2"), {"rho": 2, "a": 2, "b": 1}, "p0", 1 / 3),
        (
            BirthDeath("a*(1 + sin(t))", "n").transient(0),
            {"a": 1, "t": 10**12},
            "Ls",
            1 + (math.sin(1e12) - math.cos(1e12)) / 2,
        ),
    ],
)
def test_a_formula_is_read_at_extreme_values(model, values, measure, expected):
    assert model.derive().evaluate(**values)[measure] == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (catalog["N-policy"], {"rho": 1, "N": HUGE}),
        (catalog["M/M/c"].waiting(), {"rho": 2, "c": 2}),
        (Queue(Poisson("lam"), bdq.Deterministic(1)).busy_period(), {"lam": 1}),
    ],
)
def test_an_unstable_model_is_refused_with_its_condition(model, values):
    with pytest.raises(bdq.UnstableError, match="It is stable if"):
        model.derive().evaluate(**values)


@pytest.mark.parametrize(
    ("model", "values", "words"),
    [
        (catalog["M/M/c"], {"rho": 1, "c": 2.5}, "whole number"),
        (catalog["N-policy"], {"rho": 0.5, "N": 2.5}, "not whole"),
        (catalog["Retrials"], {"rho": 0.5, "theta": -1}, "negative"),
        (catalog["Batch arrivals"], {"rho": 0.1, "q": 1.5}, "negative"),
        (THINNED, {"rho": 1, "q": 1.5, "K": HUGE}, "negative"),
        (JUMPING.transient(0), {"a": 1, "b": 1, "q": 2, "t": 1}, "negative"),
        (BirthDeath("lam*(1-q)", "mu").busy_period(), {"rho": 1, "q": 2}, "negative"),
        (BirthDeath("lam*(1-q)", "n*mu").transient(0), {"rho": 1, "q": 2, "t": 1}, "negative"),
        (BirthDeath("lam*(1-q)", "n*mu").transient(0).laplace(), {"rho": 1, "q": 2, "s": 1}, "negative"),
        (BirthDeath("1 + a*sin(t)", "n").transient(0), {"a": 2, "t": 10}, "negative"),
        (BirthDeath("lam", "n*mu").transient("i"), {"rho": 1, "i": 1.5, "t": 1}, "whole number"),
        (BirthDeath("lam", "n*mu").transient(0), {"rho": 1, "t": -1}, "0 or more"),
        (Queue(Poisson("a - n"), bdq.Exponential(1), capacity=3), {"a": 1.5}, "0 or more"),
        (Queue(Poisson(1), bdq.Erlang("k", 9)), {"k": 2.5}, "whole number"),
    ],
)
def test_senseless_values_are_refused(model, values, words):
    formulas = model.derive()
    with pytest.raises(bdq.ModelError, match=words):
        formulas.evaluate(**values)
