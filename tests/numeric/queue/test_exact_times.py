"""Atoms are compared as exact numbers, and a small value is resolved, however much cancels on the way to it."""

import math

import mpmath
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import Deterministic, Empirical, Exponential, Poisson, Queue, Renewal, Uniform


def close(value):
    return pytest.approx(value, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("service", "time"),
    [("sqrt(2)", "sqrt(2)"), ("pi/3", "pi/3"), ("log(4)", "2*log(2)"), ("1/(1 + sqrt(2))", "sqrt(2) - 1")],
)
def test_an_irrational_atom_is_counted_from_its_very_time_on(service, time):
    stay = Queue(Poisson(0.5), Deterministic(service)).sojourn().solve()
    assert stay.cdf(time) == close(1 - float(sp.sympify(service)) / 2)
    assert stay.cdf(f"{time} - 1e-200") == 0


def test_times_that_round_alike_are_told_apart():
    stay = Queue(Poisson(0.5), Deterministic(1)).sojourn().solve()
    assert stay.cdf(["exp(-1e-100)", "exp(1e-100)"]) == [0, 0.5]
    with pytest.raises(bdq.PrecisionError, match="cannot tell whether"):
        stay.cdf("sin(1)^2 + cos(1)^2")


def erlangs_formula(load, time):
    """The sf and the pdf of the wait in M/D/1 with services of 1."""
    ctx = mpmath.MPContext()
    ctx.dps = 1000
    rate, t = (ctx.mpf(x.p) / x.q for x in (load, time))
    cdf = pdf = 0
    for k in range(int(time) + 1):
        x = rate * (k - t)
        weight = (1 - rate) * ctx.exp(-x) / math.factorial(k)
        cdf += weight * x**k
        pdf += weight * rate * (x**k - (k * x ** (k - 1) if k else 0))
    return float(1 - cdf), float(pdf)


@given(st.integers(1, 70), st.integers(0, 7), st.sampled_from(["1", "sqrt(2)", "10**20*pi", "log(3)/10**20"]))
def test_the_wait_in_light_traffic_follows_erlangs_formula(exponent, halves, service):
    load, time, unit = sp.Rational(3, 10**exponent), sp.Rational(halves, 2), sp.sympify(service)
    wait = Queue(Poisson(load / unit), Deterministic(unit)).waiting().solve()
    sf, pdf = erlangs_formula(load, time)
    assert wait.sf(time * unit) == close(sf)
    assert wait.pdf(time * unit) == close(pdf / float(unit))


RARE = Poisson("1e-80")


@pytest.mark.parametrize(
    ("model", "measure", "leading_term"),
    [
        (Queue(Poisson("1e-50"), Deterministic(1)).waiting(), "pdf(1.5)", 5e-101),
        (Queue(Poisson("1e-40"), Deterministic(1)).busy_period(), "var", 1e-40),
        (Queue(RARE, Deterministic(1)).sojourn(), "var", 1e-80 / 3),
        (Queue(RARE, Deterministic(1), buffer=2).sojourn(), "var", 1e-80 / 3),
        (Queue(Poisson("1e-300"), Deterministic(1)), "Wq", 5e-301),
        # A second customer comes within the rest of the vacation, or within the service.
        (Queue(RARE, Deterministic(1), vacation=Deterministic(2)).busy_period(), "var", 2e-80),
        (Queue(RARE, Deterministic(1), vacation=Deterministic(2)), "idle_period", 1e80),
        # All of three services end within one gap, each at a uniform time, and the rest of the gap is idle.
        (Queue(Renewal(Deterministic("1e-60")), Exponential(1), capacity=3), "idle_period", 1e-60 / 4),
    ],
)
def test_what_cancels_is_resolved(model, measure, leading_term):
    assert model.solve()[measure] == close(leading_term)


def test_the_variance_of_a_narrow_law_is_resolved():
    assert bdq.LogNormal(0, 1e-100).var == close(1e-200)
    assert Renewal(bdq.LogNormal(0, 1e-100)).scv == close(1e-200)


@pytest.mark.parametrize(
    ("model", "zeros"),
    [
        (Queue(Poisson(0.5), Deterministic(1)).sojourn(), ["cdf(0.9)", "pdf(0.9)"]),
        (Queue(Poisson(1), Deterministic("sqrt(2)"), buffer=2).sojourn(), ["sf(sqrt(18))", "pdf(sqrt(18))"]),
        (Queue(Poisson(0.1), Uniform(1, 2), vacation=Exponential(1)).sojourn(), ["cdf(1)", "pdf(1)"]),
        (Queue(Poisson(1), Empirical([1, 2]), buffer=0).sojourn(), ["pdf(1)", "pdf(1.5)"]),
        (Queue(Poisson(1).batched(3), Deterministic(1), buffer=2, admission="reject").waiting(), ["pdf(0.5)"]),
        (Queue(Poisson(1), Deterministic("1 + sqrt(2)"), buffer=0).sojourn(), ["var"]),
        (Queue(Poisson(1), Deterministic(0)), ["Ls", "Wq", "var", "tail(9)"]),
        (Queue(Poisson(1), Deterministic(0), vacation=Deterministic(1)).busy_period(), ["var"]),
    ],
)
def test_what_is_zero_by_structure_is_zero_at_any_digits(model, zeros):
    result = model.solve(digits=30)
    assert [result[measure] for measure in zeros] == [0] * len(zeros)


def test_no_service_has_lasted_for_its_whole_length():
    result = Queue(Poisson(0.5), Deterministic("log(4)"), buffer=1).solve()
    assert result.elapsed_density(1, "2*log(2)") == [0]
    assert result.elapsed_density(1, "2*log(2) - 1e-200") == [close(result.elapsed_density(1, 0)[0] / 2)]
