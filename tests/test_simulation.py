import pickle

import numpy as np
import pytest
from queues import ADMISSIONS, ARRIVALS, BATCHES

import bdq

COMMON = ["p0", "p(2)", "tail(3)", "Ls", "Lq", "var", "Ws", "Wq", "lam_eff", "utilization", "mu_eff", "loss", "p_wait"]
COMMON += ["busy_period", "idle_period", "p_arrival(1)", "p_departure(1)", "2*Ls + 50*loss"]


def assert_covered(model, measures, customers=60_000, **params):
    """Each of the many true values lies within twice the 95% half-width."""
    run, true = model.simulate(customers, rng=7, **params), model.solve(**params)
    for name in measures:
        estimate = run[name]
        half = estimate.interval[1] - estimate.value
        assert abs(estimate.value - true[name]) <= 2 * half + 1e-9, name
        assert half < 0.25 * true[name], name


@pytest.mark.parametrize("admission", ADMISSIONS)
def test_deterministic_service_with_gamma_vacations_is_covered(admission):
    options = {"admission": admission, "vacation": bdq.Gamma(2.5, "10 + n"), "limit": {0: 0.2, 2: 0.3, 4: 0.5}}
    queue = bdq.Queue(BATCHES, bdq.Deterministic(0.05), buffer=7, **options)
    assert_covered(queue, [*COMMON, "loss_first", "loss_last", "Lq_busy", "Lq_vacation", "cycle", "p_vacation_end(2)"])


def test_arrivals_and_service_that_depend_on_n_are_covered():
    assert_covered(bdq.Queue(BATCHES.scaled("12/(n+1)"), bdq.Weibull(2, "0.3/n"), capacity=5), COMMON)


def test_servers_and_abandonment_are_covered():
    model = bdq.BirthDeath("3/sqrt(n+1)", "min(n, 2)", servers=2, capacity=4, abandon=0.5)
    assert_covered(model, [*COMMON, "p_abandon"])


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "siro", "ps"])
def test_sojourn_times_are_covered(discipline):
    assert_covered(
        bdq.BirthDeath(2, "2 + n/3", capacity=6).sojourn(discipline), ["mean", "var", "sf(2)", "quantile(0.9)"]
    )


def test_transients_and_passages_are_covered():
    queue = bdq.Queue(BATCHES, bdq.Erlang(2, 20), buffer=6)
    assert_covered(queue.transient(2), ["p0", "Ls", "var"], 4000, t=0.5)
    assert_covered(queue.first_passage(0, 7), ["mean", "cdf(1)"], 3000)
    assert_covered(queue.busy_period(), ["mean", "cdf(1)"], 5000)


def test_the_intervals_hold_about_95_times_in_100():
    rng, model = np.random.default_rng(3), bdq.BirthDeath(1, 2)
    intervals = [model.simulate(6000, rng).Ls.interval for _ in range(100)]
    assert 88 <= sum(low <= 1 <= high for low, high in intervals) <= 99


def test_a_loss_that_was_never_seen_is_reported_as_such():
    loss = bdq.Queue(ARRIVALS, bdq.Deterministic(0.1), buffer=60).simulate(3000, rng=1).loss
    assert (loss.observed, loss.interval, repr(loss)) == (False, (0, 0.001), "never observed in 3,000")


def test_a_seed_repeats_the_run_and_global_seeds_are_left_alone():
    before, model = np.random.get_state()[1].tolist(), bdq.catalog["II"]
    run = model.simulate(1000, 5, rho=2)
    assert run.Ls == model.simulate(1000, 5, rho=2).Ls == pickle.loads(pickle.dumps(run)).Ls
    assert run.Ls != model.simulate(1000, 6, rho=2).Ls
    assert np.random.get_state()[1].tolist() == before


def test_compare_can_include_a_simulation():
    found = bdq.compare(bdq.catalog["MM1"], "Ls", rho=0.5, customers=50_000, rng=1)
    assert abs(found["simulation"][0].value - 1) < 0.06
    assert r"\pm" in found.to_latex()


def test_what_cannot_be_simulated_is_refused():
    with pytest.raises(bdq.UnstableError):
        bdq.Queue(ARRIVALS, bdq.Deterministic(1)).simulate()
    with pytest.raises(bdq.UnstableError, match="would not end"):
        bdq.catalog["MM1"].busy_period().simulate(rho=2)
    with pytest.raises(bdq.ModelError, match="No customer"):
        bdq.catalog["MM1"].simulate(rho=0)
    with pytest.raises(bdq.ModelError, match="customers is 5"):
        bdq.catalog["MM1"].simulate(5, rho=0.5)
