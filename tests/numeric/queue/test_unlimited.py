import math
from fractions import Fraction

import pytest
from helpers import assert_close
from queues import ARRIVALS, BATCHES

import bdq

MEASURES = ["p0", "Ls", "var", "Wq", "p(7)", "tail(30)", "p_arrival(3)", "p_departure(4)", "busy_period", "p_wait"]
MEASURES += ["pgf(0.7)", "moment(3)", "Lq_vacation"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arrivals", "service", "options"),
    [
        (ARRIVALS, bdq.Deterministic(0.2), {}),
        (BATCHES, bdq.Gamma(2.5, "40 + 3min(n, 4)"), {}),
        (ARRIVALS.scaled("9 if n < 3 else 2"), bdq.Erlang(2, 10), {}),
        (ARRIVALS, lambda n: bdq.Deterministic(0.3) if n < 3 else bdq.Erlang(2, 20), {}),
        (ARRIVALS, bdq.Erlang(2, 20), {"vacation": bdq.Deterministic(0.3)}),
        (ARRIVALS, bdq.Uniform(0, 0.1), {"vacation": bdq.Gamma(1.5, "20 + min(n, 2)"), "limit": {0: 0.2, 2: 0.8}}),
        (ARRIVALS, bdq.Erlang(2, 20), {"vacation": bdq.Deterministic(0.1), "limit": bdq.Bernoulli(0.4)}),
        (bdq.Poisson(1).batched({2: 1}), bdq.Deterministic(0.1), {"vacation": bdq.Deterministic(0.1), "limit": 2}),
    ],
)
def test_finite_buffers_converge_to_the_unlimited_queue(arrivals, service, options):
    small, large, unlimited = (bdq.Queue(arrivals, service, buffer=x, **options).solve() for x in (6, 200, None))
    assert abs(small.Ls - unlimited.Ls) > abs(large.Ls - unlimited.Ls)
    for name in MEASURES:
        assert_close(unlimited[name], large[name])


@pytest.mark.parametrize("load", ["0.999", "0.999999999", "1e-12"])
@pytest.mark.parametrize(("law", "second"), [(bdq.Deterministic(1), 1), (bdq.Pareto(2.5, 0.6), Fraction(9, 5))])
def test_pollaczek_and_khinchine_at_extreme_loads(load, law, second):
    rho = Fraction(load)
    assert_close(bdq.Queue(bdq.Poisson(load), law).solve(40).Lq, rho**2 * second / (2 * (1 - rho)), 1e-40)


def test_phases_that_change_nothing_leave_a_heavy_tail_as_it_is():
    result = bdq.Queue(bdq.MMPP("[-1 1; 2 -2]", [0.5, 0.5]), bdq.LogNormal(-2, 2)).solve()
    assert_close(result.Wq, 0.5 * math.exp(4))


def test_an_infinite_moment_is_inf():
    lighter, heavier = (bdq.Queue(ARRIVALS, bdq.Pareto(shape, 0.05)).solve() for shape in (2.5, 1.5))
    assert lighter.Ls < lighter.var == heavier.Ls == heavier.Wq == math.inf
    assert_close(heavier.p0, 1 - 4 * 0.15)


def test_limited_service_is_unstable_below_a_load_of_one():
    with pytest.raises(bdq.UnstableError, match=r"load.* is 1\.2,"):
        bdq.Queue(ARRIVALS, bdq.Deterministic(0.2), vacation=bdq.Exponential(5), limit=2).solve()


def test_a_dependence_on_n_must_settle_or_end_the_arrivals():
    with pytest.raises(bdq.ModelError, match="never stops changing"):
        bdq.Queue(ARRIVALS, bdq.Exponential("5 + n")).solve()
    assert_close(bdq.Queue(bdq.Poisson("5 - n"), bdq.Exponential(4)).solve().Ls, bdq.BirthDeath("5 - n", 4).solve().Ls)


def test_a_table_sweeps_up_to_no_limit():
    for queue, name in (
        (bdq.Queue(bdq.Poisson(1), bdq.Exponential(2)), "buffer"),
        (bdq.Queue(bdq.Poisson(1), bdq.Exponential(2), buffer="N"), "N"),
    ):
        assert bdq.table(queue, "p0", **{name: [0, 1, None]})["p0"] == pytest.approx([2 / 3, 4 / 7, 1 / 2], rel=1e-10)


def test_a_far_state_of_many_phases_has_all_its_digits():
    """The stages of a Coxian law that all end the service at the same rate make up M/M/1."""
    stages = [[-2 if j == k else int(j == k + 1) for j in range(29)] for k in range(28)] + [[0] * 28 + [-1]]
    found = bdq.Queue(bdq.Poisson(0.5), bdq.PhaseType([1] + [0] * 28, stages)).solve(digits=30).p(100_000)
    assert_close(found, Fraction(1, 2**100_001), 1e-29)
