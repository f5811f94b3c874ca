import math
import tracemalloc

import numpy as np
import pytest
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st
from queues import ADMISSIONS, ARRIVALS, BATCHES, brute_force, matrices

import bdq

LIMITS = st.sampled_from([None, {1: 1}, {3: 1}, {0: 0.25, 1: 0.25, 2: 0.5}])


@given(
    matrices(),
    st.integers(4, 6),
    st.sampled_from(ADMISSIONS),
    LIMITS,
    st.sampled_from([bdq.Erlang, bdq.Gamma]),
    st.integers(0, 1),
)
def test_vacations_give_the_law_of_the_whole_chain(D, capacity, admission, limit, law, slope):
    options = {"capacity": capacity, "admission": admission, "vacation": law(2, f"9 + {slope}n"), "limit": limit}
    result = bdq.Queue(bdq.BMAP(D), law(2, f"25 + {slope}n"), **options).solve()
    joint, loss = brute_force(D, lambda n: 25 + slope * n, capacity, admission, lambda n: 9 + slope * n, limit)
    assert_close(result.Lq_vacation, sum(n * x for (n, _, busy), x in joint.items() if not busy), 1e-9)
    assert_close(result.Lq_busy, sum((n - 1) * x for (n, _, busy), x in joint.items() if busy), 1e-9)
    assert_close(result.loss, loss, 1e-8)
    assert_close(result.busy_period / result.cycle, result.utilization)
    assert_close(result.joint("vacation").sum(), 1)


@pytest.mark.parametrize("buffer", [400, None])
def test_the_textbook_waiting_times_with_vacations(buffer):
    lam, b, b2, v, v2 = 0.5, 0.6, 0.36, 0.5, 2.5 * 3.5 / 25

    def wait(limit):
        queue = bdq.Queue(
            bdq.Poisson(lam), bdq.Deterministic(b), buffer=buffer, vacation=bdq.Gamma(2.5, 5), limit=limit
        )
        return queue.solve().Wq

    assert_close(wait(None), lam * b2 / (2 * (1 - lam * b)) + v2 / (2 * v))
    assert_close(wait(1), lam * (b2 + 2 * b * v + v2) / (2 * (1 - lam * (b + v))) + v2 / (2 * v))


@pytest.mark.parametrize("buffer", [2, 3, 9, None])
@pytest.mark.parametrize("limit", [None, 1])
def test_flow_balances_when_a_finite_source_runs_dry_during_a_vacation(buffer, limit):
    options = {"buffer": buffer, "vacation": bdq.Deterministic(1), "limit": limit}
    result = bdq.Queue(bdq.Poisson("3 - n"), bdq.Deterministic(0.25), **options).solve()
    assert_close(result.lam_eff / 4, result.utilization)


def test_a_bernoulli_schedule_is_a_geometric_limit():
    def solved(limit):
        return bdq.Queue(BATCHES, bdq.Deterministic(0.05), buffer=5, vacation=bdq.Uniform(0, 0.2), limit=limit).solve()

    geometric = {k: f"0.75 * 0.25^{min(k, 24) - 1}" if k < 24 else "0.25^23" for k in range(1, 25)}
    for name in ("Ls", "loss", "cycle"):
        assert_close(solved(bdq.Bernoulli(0.25))[name], solved(geometric)[name])


def test_exhaustive_vacations_repeat_until_somebody_has_come():
    result = bdq.Queue(bdq.Poisson(2), bdq.Exponential(5), buffer=4, vacation=bdq.Deterministic(0.3)).solve()
    assert_close(result.idle_period, 0.3 / (1 - math.exp(-0.6)))
    assert_close(result.p_vacation_end(2), math.exp(-0.6) * 0.18)


@pytest.mark.slow
def test_a_long_limit_fits_in_memory():
    limit = dict.fromkeys(range(1, 21), 0.05)
    tracemalloc.start()
    try:
        result = bdq.Queue(
            ARRIVALS, bdq.Deterministic(0.1), buffer=200, vacation=bdq.Gamma(2.5, 5), limit=limit
        ).solve()
        assert_close(result.utilization, 0.4)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(("limit", "message"), [(0, "always 0"), ({1: 0.5, 2: 0.3}, "0.8, not 1"), (1.5, "whole")])
def test_a_senseless_limit_is_refused(limit, message):
    with pytest.raises(bdq.ModelError, match=message):
        bdq.Queue(ARRIVALS, bdq.Exponential(9), buffer=3, vacation=bdq.Exponential(1), limit=limit)


def test_the_best_policy_is_the_least_of_the_papers_cost():
    queue = bdq.Queue(BATCHES, bdq.Deterministic(0.05), buffer="N", vacation=bdq.Gamma(2.5, 10), limit="L")
    cost = bdq.vacation_cost(holding=3, off=2, on=5, startup=1, shutdown=0.5, lost=4)

    def by_hand(N, L):
        x = queue.solve(N=N, L=L)
        running = 3 * x.Ls + 2 * (1 - x.utilization) + 5 * x.utilization
        return running + 1.5 / (x.busy_period + x.idle_period) + 4 * BATCHES.rate * x.loss

    costs = {(N, L): by_hand(N, L) for N in range(2, 9) for L in (1, 4)}
    found = bdq.optimize(queue, cost, N=range(2, 9), L=[1, 4])
    assert (found["N"], found["L"]) == tuple(found.best.values()) == min(costs, key=costs.get)
    assert np.allclose(found.table["cost"], list(costs.values()), rtol=1e-10, atol=0)
