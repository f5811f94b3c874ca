"""Waits and busy periods of one server with general laws."""

import math
from fractions import Fraction as F

import mpmath
import pytest
from helpers import assert_close, big, sparingly
from hypothesis import given
from hypothesis import strategies as st
from queues import ADMISSIONS, ARRIVALS, BATCHES, matrices
from scipy import stats

import bdq
from bdq import Deterministic, Empirical, Erlang, Exponential, Gamma, Poisson, Queue, Uniform

LAWS = {
    "deterministic": Deterministic,
    "uniform": lambda mean: Uniform(mean / 2, 3 * mean / 2),
    "empirical": lambda mean: Empirical([mean / 4, mean, 7 * mean / 4]),
    "gamma": lambda mean: Gamma(F(3, 2), F(3, 2) / mean),
    "pareto": lambda mean: bdq.Pareto(4, 3 * mean / 4),
    "erlang": lambda mean: Erlang(2, 2 / mean),
}
laws = st.sampled_from(list(LAWS.values()))
loads = st.fractions(F(1, 10), F(9, 10), max_denominator=10)


def mean_for(arrivals, load):
    return load / F(arrivals.rate).limit_denominator(100)


@pytest.mark.slow
@sparingly(2)
@given(matrices(), laws, loads, st.none() | laws, st.none() | st.integers(1, 5), st.sampled_from(ADMISSIONS))
def test_each_mean_wait_equals_littles(D, service, load, vacation, buffer, admission):
    arrivals = bdq.BMAP(D.tolist())
    mean = mean_for(arrivals, load)
    queue = Queue(arrivals, service(mean), buffer=buffer, admission=admission, vacation=vacation and vacation(2 * mean))
    steady = queue.solve()
    assert_close(queue.waiting().solve().moment(1), steady.Lq / steady.lam_eff)  # From the transform, unlike `mean`.
    assert_close(queue.sojourn().solve().moment(1), steady.Ls / steady.lam_eff)


def erlangs_cdf(rate, time):
    """Of the wait in M/D/1 with the service time 1."""
    rate, time = big(rate), big(time)
    terms = ((rate * (k - time)) ** k / math.factorial(k) * mpmath.exp(rate * (time - k)) for k in range(int(time) + 1))
    return (1 - rate) * mpmath.fsum(terms)


@sparingly(2)
@given(loads, st.fractions(0, 12, max_denominator=2))
def test_md1_is_erlangs_at_and_between_its_kinks(load, time):
    wait = Queue(Poisson(load), Deterministic(1)).waiting().solve()
    with mpmath.workdps(80):
        assert_close(wait.sf(time), 1 - erlangs_cdf(load, time))
        assert_close(
            wait.pdf(time), big(load) * (erlangs_cdf(load, time) - (time >= 1 and erlangs_cdf(load, time - 1)))
        )


def test_a_far_tail_keeps_thirty_digits():
    with mpmath.workdps(150):
        expected = 1 - erlangs_cdf(F(1, 2), 40)
        assert_close(Queue(Poisson(0.5), Deterministic(1)).waiting().solve(digits=30).sf(40), expected, 1e-29)


@pytest.mark.slow
@sparingly(5)
@given(matrices(), loads, st.booleans(), st.fractions(F(1, 4), 5, max_denominator=4))
def test_inversion_agrees_with_the_chain_of_a_long_buffer(D, load, rests, time):
    arrivals = bdq.BMAP(D.tolist())
    mean = mean_for(arrivals, load / 4)
    queue = Queue(arrivals, Erlang(2, 2 / mean), vacation=Exponential(1 / mean) if rests else None)
    long = Queue(arrivals, Erlang(2, 2 / mean), vacation=Exponential(1 / mean) if rests else None, buffer=120)
    found, expected = queue.waiting().solve(), long.waiting().solve()
    for measure in f"sf({time * mean})", f"pdf({time * mean})", "var", "lst(1)":
        assert_close(found[measure], expected[measure])


@pytest.mark.slow
@pytest.mark.parametrize("admission", ADMISSIONS)
@pytest.mark.parametrize("vacation", [None, Deterministic(0.1), Exponential(20)])
def test_the_tail_of_a_finite_wait_integrates_to_littles_mean(admission, vacation):
    queue = Queue(
        ARRIVALS.batched({1: 0.5, 2: 0.5}), Deterministic(0.1), buffer=2, admission=admission, vacation=vacation
    )
    wait, (nodes, weights) = queue.waiting().solve(), mpmath.mp.gauss_quadrature(8, "legendre")
    pieces = (
        w * wait.sf(float(k + (1 + x) / 2) / 10) / 20 for k in range(4) for x, w in zip(nodes, weights, strict=True)
    )
    rest = wait.sf(0.4)  # Only an exponential vacation lasts longer, and beyond all kinks it has no memory.
    assert_close(mpmath.fsum(pieces) + rest / 20, queue.solve().Wq, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("law", [bdq.LogNormal(-1, 0.5), bdq.Weibull(0.7, 0.3), bdq.Pareto(2.5, 0.3), Gamma(0.5, 1)])
def test_the_density_of_a_wait_starts_with_the_flow_out_of_the_idle_state(law):
    wait, idle = Queue(Poisson(1), law).waiting().solve(), 1 - law.mean
    assert_close(wait.cdf(0), idle)
    assert_close(wait.pdf(0), idle)
    assert_close(wait.cdf(1e-9), idle * (1 + 1e-9))


def test_a_pareto_wait_below_the_least_service_grows_exponentially():
    assert_close(Queue(Poisson(1), bdq.Pareto(2.5, 0.3)).waiting().solve().cdf(0.25), math.exp(0.25) / 2)


@pytest.mark.slow
def test_a_weibull_of_shape_one_is_inverted_like_an_exponential():
    assert_close(Queue(Poisson(1), bdq.Weibull(1, 0.5)).waiting().solve().sf(3), math.exp(-3) / 2)


def test_a_quantile_inverts_the_cdf():
    wait = Queue(BATCHES, Uniform(0, 0.1), buffer=4).sojourn().solve()
    assert_close(wait.cdf(wait.quantile(0.9)), 0.9)


def test_a_heavy_tail_has_an_infinite_variance():
    assert Queue(Poisson(1), bdq.Pareto(2.5, 0.3)).waiting().solve().var == math.inf


def test_a_scipy_law_has_takacss_moments_and_no_cdf():
    wait = Queue(Poisson(4), stats.gamma(2, scale=0.1)).waiting().solve()
    assert_close(wait.var, 0.6**2 + 4 * 0.024 / (3 * 0.2))
    with pytest.raises(bdq.PrecisionError, match="own laws"):
        wait.cdf(1)


def test_the_busy_period_of_md1_has_borels_law():
    busy = Queue(Poisson(0.5), Deterministic(1)).busy_period().solve()
    borel = [(k, mpmath.exp(-k / 2) * mpmath.mpf(k / 2) ** (k - 1) / math.factorial(k)) for k in range(1, 300)]
    assert_close(busy.lst(1), mpmath.fsum(p * mpmath.exp(-k) for k, p in borel))
    assert_close(busy.moment(3), mpmath.fsum(p * k**3 for k, p in borel))


@pytest.mark.slow
@sparingly(5)
@given(matrices(), loads, st.booleans())
def test_an_unlimited_queue_in_time_agrees_with_a_long_buffer(D, load, rests):
    arrivals = bdq.BMAP(D.tolist())
    mean = mean_for(arrivals, load / 4)
    queues = [
        Queue(arrivals, Erlang(2, 2 / mean), vacation=Exponential(1 / mean) if rests else None, buffer=buffer)
        for buffer in (None, 120)
    ]
    for measure in "var", "lst(1)", f"sf({mean})":
        assert_close(*(x.busy_period().solve()[measure] for x in queues))
    assert_close(*(x.transient(2).solve(t=3 * mean).Ls for x in queues))
    assert_close(*(x.first_passage(3, 0).solve().mean for x in queues))


@pytest.mark.parametrize(
    ("time", "share", "expected"),
    [
        (Queue(Poisson(0.1), Deterministic(1)).sojourn(), 0.5, 1),
        (Queue(Poisson(0.5), Deterministic(1)).sojourn(), 0.5, 1),
        (Queue(Poisson(0.1).batched({3: 1}), Deterministic(1)).waiting(), 0.4, 1),
        (Queue(Poisson(1), Empirical([1, 2]), buffer=0).sojourn(), 0.5, 1),
        (Queue(Poisson(2), Uniform(1, 2), buffer=0).sojourn(), 1e-12, 1 + 1e-12),
        (Queue(Poisson(2), Deterministic(0.3), buffer=3).waiting(), 1, 0.9),
        (Queue(Poisson(2), Uniform(1, 2), buffer=3).sojourn(), 1, 8),
        (Queue(Poisson(2), Deterministic(1), buffer=2, vacation=Deterministic(5)).waiting(), 1, 6),
        (Queue(Poisson(2).batched({3: 1}), Deterministic(1), buffer=1, admission="complete").waiting(), 1, 3),
        (Queue(Poisson(2), Deterministic(0.3)).waiting(), 1, math.inf),
    ],
)
def test_a_quantile_may_lie_in_an_atom_or_at_an_end(time, share, expected):
    assert_close(time.solve().quantile(share), expected)


def test_a_bounded_time_ends():
    assert Queue(Poisson(2), Deterministic(0.3), buffer=3).waiting().solve().sf(1e9) == 0
    assert Queue(Poisson(2), Deterministic(0.3), buffer=0).sojourn().solve().var == 0
