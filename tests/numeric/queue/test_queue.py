import math
import pickle

import mpmath
import numpy as np
import pytest
import scipy.stats
from helpers import assert_close, rows
from hypothesis import given
from hypothesis import strategies as st
from queues import ADMISSIONS, ARRIVALS, BATCHES, D0, D1, brute_force, matrices

import bdq

MEASURES = ["p0", "Ls", "var", "Wq", "loss", "loss_first", "loss_last", "p_wait", "busy_period", "p_departure(1)"]
SMALL = {"D": matrices(), "capacity": st.integers(1, 6), "admission": st.sampled_from(ADMISSIONS)}


def assert_same(left, right, measures=MEASURES, tolerance=1e-10):
    for name in measures:
        assert_close(left[name], right[name], tolerance)


def test_banerjees_table_to_its_eight_decimals():
    result = bdq.Queue(ARRIVALS, bdq.Erlang(2, "5 + n/5"), buffer=30).solve()
    for epoch, first in (("departure", 0), ("arbitrary", 1), ("arrival", 1)):
        joint = result.joint(epoch)
        for row in rows("banerjee_table1.csv"):
            found = joint[int(row["waiting"]) + first]
            printed = [float(row[f"{epoch}_{column}"]) for column in (1, 2, "sum")]
            assert np.abs([*found, found.sum()] - np.array(printed)).max() <= 1e-8
    assert round(result.Wq, 8) == 3.68459597


@given(**SMALL, law=st.sampled_from([bdq.Erlang, bdq.Gamma]), slope=st.integers(0, 2))
def test_the_joint_law_is_that_of_the_whole_chain(D, capacity, admission, law, slope):
    result = bdq.Queue(bdq.BMAP(D), law(2, f"15 + {slope}n"), capacity=capacity, admission=admission).solve()
    joint, loss = brute_force(D, lambda n: 15 + slope * n, capacity, admission)
    for (n, phase), found in np.ndenumerate(result.joint()):
        assert found == pytest.approx(joint[n, phase, True] + joint[n, phase, False], rel=1e-9, abs=1e-14)
    assert_close(result.loss, loss, 1e-8)


@given(**SMALL, law=st.sampled_from([bdq.Deterministic(0.1), bdq.Pareto(1.5, 0.02), bdq.Weibull(0.7, 0.1)]))
def test_flow_balances_and_the_phase_keeps_its_own_law(D, capacity, admission, law):
    process = bdq.BMAP(D)
    result = bdq.Queue(process, law, capacity=capacity, admission=admission).solve()
    assert_close(result.utilization / law.mean, process.rate * (1 - result.loss))
    assert np.abs(result.joint().sum(axis=0) @ D.sum(axis=0)).max() < 1e-12
    assert_close(result.joint("arrival").sum(), 1)


@given(st.sampled_from(["lam", "lam/(n+1)", "lam*(n+1)", "lam*max(3-n, 0)"]), st.integers(1, 40), st.integers(-6, 3))
def test_exponential_service_is_a_birth_death_queue(birth, capacity, power):
    queue = bdq.Queue(bdq.Poisson(birth), bdq.Exponential(2), capacity=capacity).solve(lam=10.0**power)
    chain = bdq.BirthDeath(birth, 2, capacity=capacity).solve(lam=10.0**power)
    assert_same(
        queue, chain, [x for x in MEASURES if "loss_" not in x] + ["idle_period", "mu_eff", "pgf(-7)", "tail(2)"]
    )


@pytest.mark.slow
@given(D=matrices(), buffer=st.integers(0, 25), admission=SMALL["admission"], digits=st.sampled_from([None, 30]))
def test_the_general_route_agrees_with_the_phase_type_one(D, buffer, admission, digits):
    laws = bdq.Gamma(3, 60), bdq.Erlang(3, 60)
    left, right = (bdq.Queue(bdq.BMAP(D), x, buffer=buffer, admission=admission).solve(digits) for x in laws)
    assert_same(left, right, tolerance=1e-29 if digits else 1e-10)


def _log_normal(t):
    return mpmath.npdf(mpmath.log(t), -1, 2) / t


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "density", "points"),
    [
        (bdq.LogNormal(-1, 2), _log_normal, [0, *(4.0**k for k in range(-20, 5))]),
        (bdq.Weibull(3, 2), lambda t: 3 * t**2 / 8 * mpmath.exp(-(t**3) / 8), range(13)),
        (bdq.Pareto(2.5, 1), lambda t: 2.5 * t**-3.5, [1, 2, 5, 10, 30, 100]),
        (bdq.Uniform(1, 3), lambda t: 0.5, [1, 3]),
    ],
)
def test_a_general_law_gives_the_textbook_recursion_to_30_digits(law, density, points):
    with mpmath.workdps(45):
        a = [
            mpmath.quad(lambda t, k=k: density(t) * mpmath.exp(-t) * t**k, points) / math.factorial(k) for k in range(3)
        ]
        weights = [mpmath.mpf(1)]
        for j in range(3):
            weights.append((weights[j] - a[j] - sum(weights[k] * a[j - k + 1] for k in range(1, j + 1))) / a[0])
        expected = [x / sum(weights) for x in weights]
    for found, true in zip(
        bdq.Queue(bdq.Poisson(1), law, capacity=4).solve(30).p_departure(range(4)), expected, strict=True
    ):
        assert_close(found, true, 1e-29)


@pytest.mark.parametrize(
    ("frozen", "law"),
    [
        (scipy.stats.lognorm(2, scale=math.exp(-5)), bdq.LogNormal(-5, 2)),
        (scipy.stats.gamma(0.5, scale=0.02), bdq.Gamma(0.5, 50)),
        (scipy.stats.uniform(0.02, 0.05), bdq.Uniform(0.02, 0.07)),
        (scipy.stats.randint(0, 3), bdq.Empirical([0, 1, 2])),
    ],
)
def test_a_scipy_law_works_in_floats_only(frozen, law):
    queue = bdq.Queue(BATCHES, frozen, buffer=30)
    assert_same(queue.solve(), bdq.Queue(BATCHES, law, buffer=30).solve())
    with pytest.raises(bdq.PrecisionError, match="floats only"):
        _ = queue.solve(digits=30).loss


def test_laws_of_different_kinds_mix_across_n():
    def queue(two_stages):
        laws = {1: bdq.HyperExponential([0.5, 0.5], [4, 40]), 2: two_stages, 3: bdq.Deterministic(0.1)}
        return bdq.Queue(BATCHES, lambda n: laws.get(n, bdq.Exponential(9)), buffer=8).solve()

    assert_same(queue(bdq.PhaseType([1, 0], "[-7 7; 0 -7]")), queue(bdq.Gamma(2, 7)))


@pytest.mark.parametrize("law", [bdq.Exponential, lambda rate: bdq.Gamma(1, rate)])
@pytest.mark.parametrize(("load", "capacity"), [(0.1, 280), (50, 3000), (1e-70, 3), (1, 2000)])
def test_tiny_and_huge_values_keep_their_digits(law, load, capacity):
    found = bdq.Queue(bdq.Poisson(load), law(1), capacity=capacity).solve()
    assert_same(
        found, bdq.BirthDeath(load, 1, capacity=capacity).solve(), ["loss", "Ls", "var", "Wq", "idle_period", "p0"]
    )


def test_mass_beyond_a_deep_dip_is_found():
    found = bdq.Queue(bdq.Poisson("1e-9 if n < 40 else 10"), bdq.Exponential(1), capacity=420).solve()
    assert_same(found, bdq.BirthDeath("1e-9 if n < 40 else 10", 1, capacity=420).solve(), ["p0", "Ls"])


def test_without_a_buffer_only_the_mean_service_time_matters():
    for law in (bdq.Deterministic(2), bdq.Pareto(2, 1), bdq.Empirical([0, 1, 5])):
        assert_close(bdq.Queue(bdq.Poisson(3), law, buffer=0).solve().loss, 6 / 7)


def test_a_batch_may_exceed_the_capacity():
    def solved(admission):
        return bdq.Queue(bdq.Poisson(1).batched({5: 1}), bdq.Exponential(1), capacity=2, admission=admission).solve()

    assert solved("reject").loss == 1
    assert solved("complete").p(6) > 0 == solved("complete").p(7)
    assert_close(solved("partial").loss, 1 - (1 - 1 / 4) / 5)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"vacation": bdq.Erlang(2, 9), "limit": 2}])
def test_the_elapsed_density_integrates_to_the_joint_law(options):
    process = bdq.NProcess([1, 0], [[-4, 4], [0, -4]], rates=[3, 0], renewals={1: 0.5, 2: 0.5})
    result = bdq.Queue(process, bdq.HyperExponential([0.5, 0.5], [8, 12]), capacity=3, **options).solve()
    nodes, weights = np.polynomial.laguerre.laggauss(24)
    for n, expected in enumerate(result.joint("arbitrary")):
        found = (weights * np.exp(nodes) / 10) @ result.elapsed_density(n, nodes / 10)
        assert found == pytest.approx(expected, rel=1e-7, abs=0)


def test_any_entry_and_the_buffer_can_be_swept():
    queue = bdq.Queue(bdq.MAP([["-a - 3", 1], D0[1]], [["a", 2], D1[1]]), bdq.Deterministic(0.2), buffer="N")
    found = bdq.table(queue, "loss", a=[1, 3.5], N=[0, 40, 7, 90])["loss"][4:]
    for loss, buffer in zip(found, [0, 40, 7, 90], strict=True):
        assert_close(loss, bdq.Queue(ARRIVALS, bdq.Deterministic(0.2), buffer=buffer).solve(30).loss)


def test_models_and_results_survive_pickling():
    queue = bdq.Queue(BATCHES, bdq.Uniform(0, "b"), buffer=3, vacation=bdq.Deterministic(1), limit={1: 0.5, 2: 0.5})
    assert pickle.loads(pickle.dumps(queue)) == queue
    assert pickle.loads(pickle.dumps(queue.solve(b=0.1))).loss == queue.solve(b=0.1).loss


def test_compare_shows_three_routes():
    found = bdq.compare(bdq.catalog["II"], ["Ls", "p0"], rho=2, digits=25)
    assert found.columns == ["measure", "closed form", "direct sum", "matrix-analytic", "digits"]
    assert found["digits"] == [25, 25]
    assert_close(found["matrix-analytic"][0], 2, 1e-25)


def test_compare_counts_the_digits_on_which_models_agree():
    models = {"finite": bdq.BirthDeath(1, 2, capacity=19), "unlimited": bdq.BirthDeath(1, 2)}
    assert bdq.compare(models, "p0")["digits"] == [6]  # They differ by 2^-20.


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: bdq.Queue(3, bdq.Exponential(1)), "no arrival process"),
        (lambda: bdq.Queue(ARRIVALS, 0.2), "is no law"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential(1), buffer=2, capacity=3), "not both"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential(1), buffer=-1), "0 or more"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential(1), buffer="N").solve(N=2.5), "buffer is 2.5"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential(1), admission="rejected"), "Did you mean 'reject'"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Pareto(1, 1), buffer=3), "infinite"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential("4 - n"), buffer=9).solve(), "at n = 4"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential(1), buffer=10**12).solve(), "beyond memory"),
        (lambda: bdq.Queue(ARRIVALS, bdq.Exponential(9), buffer=3).solve().joint("departures"), "Did you mean"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(bdq.ModelError, match=message):
        make()
