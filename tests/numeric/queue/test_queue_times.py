import math

import pytest
from helpers import assert_close
from hypothesis import given, settings
from hypothesis import strategies as st
from queues import ADMISSIONS, ARRIVALS, BATCHES, matrices

import bdq

MM1K = bdq.Queue(bdq.Poisson(2), bdq.Exponential(3), capacity=6)


def test_the_wait_in_m_m_1_k_is_a_mixture_of_erlangs():
    weights = [(2 / 3) ** n for n in range(6)]
    for t in (0, 0.5, 40):
        longer = sum(
            w * math.exp(-3 * t) * (3 * t) ** k / math.factorial(k) for n, w in enumerate(weights) for k in range(n)
        )
        assert_close(MM1K.waiting().solve().sf(t), longer / sum(weights))


@pytest.mark.slow
@settings(max_examples=12)
@given(
    matrices(),
    st.sampled_from(ADMISSIONS),
    st.sampled_from(["20", "20 + 4n", "20 + 4min(n, 2)"]),
    st.sampled_from([{}, {"vacation": bdq.Exponential("5 + n"), "limit": {0: 0.5, 2: 0.5}}]),
)
def test_the_mean_times_are_littles(D, admission, rate, options):
    queue = bdq.Queue(bdq.BMAP(D), bdq.Erlang(2, rate), buffer=3, admission=admission, **options)
    result = queue.solve()
    assert_close(queue.waiting().solve().mean, result.Wq)
    assert_close(queue.sojourn().solve().mean, result.Ws)
    assert_close(queue.busy_period().solve().mean, result.busy_period)
    assert_close(queue.waiting().solve().sf(0), result.p_wait)


@pytest.mark.slow
def test_the_distribution_of_a_wait_agrees_with_simulation():
    waiting = bdq.Queue(BATCHES, bdq.Erlang(2, "12 + 2n"), buffer=6).waiting()
    run, true = waiting.simulate(60_000, rng=2), waiting.solve()
    for name in ("cdf(0)", "cdf(0.2)", "sf(0.6)", "var"):
        assert abs(run[name].value - true[name]) < 2 * (run[name].interval[1] - run[name].value)


def test_transients_and_passages_are_those_of_the_birth_death_chain():
    chain = bdq.BirthDeath(2, 3, capacity=6)
    assert_close(MM1K.transient(6).solve(30, t=0.7).p(1), chain.transient(6).solve(30, t=0.7).p(1), 1e-29)
    for ends in ((0, 6), (4, 1)):
        assert_close(MM1K.first_passage(*ends).solve().var, chain.first_passage(*ends).solve().var)


def test_a_transient_settles_to_the_steady_state():
    queue = bdq.Queue(BATCHES, bdq.Erlang(2, "15 + n"), buffer=4)
    assert_close(queue.transient(3).solve(t=500).Ls, queue.solve().Ls)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda: bdq.Queue(ARRIVALS, bdq.Deterministic(0.1), buffer=3).transient().solve(t=1),
            r"Deterministic\(0.1\) is none",
        ),
        (lambda: bdq.Queue(ARRIVALS, bdq.Deterministic("1/(5 + min(n, 3))")).waiting().solve(), "depend on n"),
        (lambda: MM1K.sojourn("lcfs"), "lcfs"),
        (lambda: MM1K.first_passage(0, 7).solve(), "cannot be reached"),
    ],
)
def test_what_lies_outside_the_class_is_refused_by_name(ask, message):
    with pytest.raises(bdq.ModelError, match=message):
        ask()
