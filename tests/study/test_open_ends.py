"""Searches whose range begins where the model has no value, or whose model is slow beyond floats."""

import math

import pytest

import bdq

ERLANG_B, MMC = bdq.catalog["Erlang B"], bdq.catalog["M/M/c"]


def erlang_b(servers, load):
    loss = 1.0
    for k in range(1, servers + 1):
        loss = load * loss / (k + load * loss)
    return loss


@pytest.mark.parametrize("span", [(0, 10**6), range(40), range(0, 40, 4), bdq.Between(0, 18)])
def test_find_leaves_out_0_servers(span):
    values = span if isinstance(span, range) else range(40)
    assert bdq.find(ERLANG_B, "loss <= 0.01", rho=10, c=span) == next(c for c in values if erlang_b(c, 10) <= 0.01)


def test_an_end_that_is_left_out_is_not_where_the_condition_fails():
    assert bdq.find(ERLANG_B, "loss > 0.01", rho=10, c=(0, 100)) == 17
    assert bdq.find(ERLANG_B, "loss <= 0.95", rho=10, c=(0, 1)) == 1


def test_the_option_servers_may_begin_at_0():
    queue = bdq.Queue(bdq.Poisson(10), bdq.Exponential(1), buffer=0)
    assert bdq.find(queue, "loss <= 0.01", servers=(0, 30)) == 18
    best = min(range(1, 20), key=lambda c: c + 100 * erlang_b(c, 10))
    assert bdq.optimize(queue, "servers + 100*loss", servers=range(20)).best == {"servers": best}


def test_a_continuous_parameter_that_is_refused_below_1_is_not_taken_for_a_count():
    with pytest.raises(bdq.ModelError):
        bdq.find(bdq.BirthDeath("x - 1", "5"), "Ls >= 1", x=(0, 5))


@pytest.mark.parametrize("span", [range(25), bdq.Between(0, 24)])
def test_optimize_leaves_out_0_servers_and_says_what_it_searched(span):
    best = bdq.optimize(ERLANG_B, "c + 100*loss", rho=10, c=span)
    assert best.best["c"] == min(range(1, 25), key=lambda c: c + 100 * erlang_b(c, 10))
    assert bdq.optimize(ERLANG_B, "c + loss", rho=10, c=span).boundary == ("c >= 1",)


def test_a_0_that_makes_sense_stays_and_other_bad_values_are_refused():
    assert bdq.optimize(bdq.catalog["M/M/1/K"], "K + loss", rho=1, K=range(4)).best == {"K": 0}
    for values in ([-1, 0, 1], [0, 1.5]):
        with pytest.raises(bdq.ModelError, match="servers"):
            bdq.optimize(MMC, "c + Ls", rho=0.5, c=values)


@pytest.mark.slow
def test_a_target_that_is_the_limit_at_an_open_end_is_refused():
    """Five servers serve fewer than 5 of 10 arrivals, so more than half abandon."""
    with pytest.raises(bdq.ModelError, match="No theta"):
        bdq.find(bdq.catalog["Erlang A"], "p_abandon <= 0.5", lam=10, mu=1, c=5, theta=(0, 100))


@pytest.mark.slow
@pytest.mark.parametrize("relation", [">=", "="])
def test_a_time_is_found_where_a_rate_varies(relation):
    """The mean of M(t)/M/inf solves m' = 1 + sin(t) - m."""
    model = bdq.BirthDeath("1 + sin(t)", "n").transient(0)
    time = bdq.find(model, f"Ls {relation} 1.69", t=(8, 8.6))
    mean = 1 + (math.sin(time) - math.cos(time) - math.exp(-time)) / 2
    slope = 1 + math.sin(time) - mean
    assert abs(mean - 1.69) / slope < 1e-10 * time
    assert relation == "=" or mean >= 1.69


def test_an_optimum_may_lie_at_a_0_that_a_constraint_sets():
    queue = bdq.BirthDeath("2 + a", "4")
    best = bdq.optimize(queue, "Ls", a=bdq.Between(-1, 1), subject_to="a >= 0")
    assert (best.best, best.cost, best.boundary) == ({"a": 0}, 1, ("a >= 0",))
    near = bdq.optimize(queue, "(1000000*a - 1)^2 + 1", a=bdq.Between(-1, 1), subject_to="a >= 0")
    assert near.best["a"] == pytest.approx(1e-6, rel=1e-10)
