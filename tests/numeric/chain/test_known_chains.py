"""Chains whose answers are known in closed form, at the edges of each method."""

import math
from fractions import Fraction as F

import mpmath
import numpy as np
import pytest
from helpers import assert_close, big

import bdq
from bdq import Chain, catalog

SINGLE = Chain("state n in 0..K\nn -> n+1 at lam\nn -> n-1 at mu")
RETRIALS, VACATIONS, BATCHES = (catalog[x] for x in ("Retrials", "Multiple vacations", "Batch arrivals"))
TANDEM = Chain("""
    state a in 0..K, b in 0..K
    (a, b) -> (a+1, b) at 1
    (a, b) -> (a-1, b+1) at 4
    (a, b) -> (a, b-1) at 5
""")


@pytest.mark.parametrize(
    ("name", "params", "Ls"),
    [
        ("Retrials", {"theta": 0.5}, "lam*(lam + theta)/(theta*(mu - lam))"),
        ("Retrials, c servers", {"theta": 0.5, "c": 1}, "lam*(lam + theta)/(theta*(mu - lam))"),
        ("Multiple vacations", {"theta": 0.3}, "lam/(mu - lam) + lam/theta"),
        (
            "Single vacation",
            {"theta": 0.3},
            "lam/(mu - lam) + lam/theta*lam*(lam + theta)/(lam^2 + lam theta + theta^2)",
        ),
        ("Working vacations", {"theta": 0.3, "nu": 3}, "lam/(mu - lam)"),
        ("N-policy", {"N": 7}, "lam/(mu - lam) + (N - 1)/2"),
        ("Set-up", {"alpha": 0.3}, "lam/(mu - lam) + lam/alpha"),
        ("Breakdowns", {"alpha": 1, "beta": 4}, "lam*(25 + mu)/(5*(4mu - 5lam))"),
        ("Catastrophes", {"xi": 1}, "sqrt(3) - 1"),
        ("Batch arrivals", {"q": 0.25}, "lam/((1 - q)*(mu*(1 - q) - lam))"),
        ("Bulk service", {"b": 2}, "(sqrt(11/3) - 1)/(3 - sqrt(11/3))"),
        ("(s, S) inventory", {"s": 0, "S": 4, "beta": 0.4}, "lam/(mu - lam)"),
        ("Unequal servers", {"mu1": 3, "mu2": 3}, "2(1/3)/(1 - 1/9)"),
    ],
)
@pytest.mark.parametrize("digits", [None, 30])
def test_the_catalog_has_the_means_of_the_literature(name, params, Ls, digits):
    result = catalog[name].solve(digits, lam=2, mu=3, **params)
    assert_close(result.Ls, result[Ls], 1e-29 if digits else 1e-10)


@pytest.mark.parametrize("gap", [F(1, 10**9), F(1, 10**40)])
def test_a_load_near_one_keeps_its_digits(gap):
    assert_close(VACATIONS.solve(rho=1 - gap, theta=0.5).Ls, (1 - gap) / gap + 2 * (1 - gap))
    assert_close(BATCHES.solve(lam=F(3, 4) - gap, mu=1, q=0.25).Ls, (F(3, 4) - gap) / (F(3, 4) * gap))


def test_geometric_services_near_a_load_of_one():
    """The law is geometric, with the ratio r that balances the flows over a level: λ = μ r/(1 - qr)."""
    chain = Chain("state n in 0..\nn -> n+1 at lam\nn -> max(n-k, 0) at 0.5^k for k in 1..")
    rate = 2 - F(1, 10**12)
    ratio = rate / (1 + rate / 2)
    assert_close(chain.solve(lam=rate).Ls, ratio / (1 - ratio))


@pytest.mark.parametrize(
    ("chain", "params", "drift"),
    [
        (VACATIONS, {"rho": 1, "theta": 1}, r"drift is \+0\."),
        (BATCHES, {"lam": 1, "mu": 1, "q": 0.5}, r"rises by 2 and falls by 1 .* drift is \+1\."),
        (catalog["Breakdowns"], {"lam": 1 + F(1, 10**30), "mu": 2, "alpha": 1, "beta": 1}, r"drift is \+1e-30"),
        (RETRIALS, {"rho": 1.5, "theta": 1}, r"drift is \+0\.5"),
        (RETRIALS, {"rho": 1, "theta": 1}, r"drift is \+"),
        (Chain("state n in 0..\nn -> n+1 at 2n + 1\nn -> n-1 at n"), {}, r"drift is \+1001"),
    ],
)
def test_an_unstable_chain_is_refused_with_its_drift(chain, params, drift):
    with pytest.raises(bdq.UnstableError, match=drift):
        chain.solve(**params)


def test_a_power_tail_is_not_guessed_at():
    with pytest.raises(bdq.PrecisionError, match="cannot decide"):
        Chain("state n in 0..\nn -> n+1 at n + 1\nn -> n-1 at n + 3").solve()


def test_a_late_turn_of_the_drift_is_seen():
    """The chain is quiet up to n = 300, and almost all its weight lies near 2000."""
    births, deaths = "1 if n < 300 else 4 if n < 2000 else 1/n", "2"
    chain = Chain(f"state n in 0..\nn -> n+1 at {births}\nn -> n-1 at {deaths}")
    assert_close(chain.solve().Ls, bdq.BirthDeath(births, deaths).solve().Ls)


def test_far_probabilities_keep_their_digits():
    with mpmath.workdps(40):
        rho, order = big(F(3, 5)), big(F(6, 5))  # π(n, busy) is negative binomial.
        for state, digits in (1300, None), (2500, 20):
            expected = (
                rho ** (state + 1) * mpmath.rf(order + 1, state) / mpmath.factorial(state) * (1 - rho) ** (order + 1)
            )
            assert_close(RETRIALS.solve(digits, rho=0.6, theta=0.5).state(state, "busy"), expected)
        assert_close(SINGLE.solve(lam=2, mu=1, K=3000).p(2000), mpmath.mpf(2) ** -1001)
        assert_close(SINGLE.solve(rho=1 - F(1, 10**9), K=None).tail(10**10), (1 - big(F(1, 10**9))) ** 10**10)
    assert RETRIALS.solve(rho=0.6, theta=0.5).p(10**9) == 0


def test_two_wells_that_floats_cannot_connect():
    """The chance to cross from one to the other is 2^-1500, and by symmetry each holds half."""
    chain = Chain("state n in 0..3001\nn -> n+1 at 1 if n <= 1500 else 2\nn -> n-1 at 2 if n <= 1500 else 1")
    assert_close(chain.solve().Pr("n <= 1500"), F(1, 2))


def test_a_wide_grid_has_its_product_form():
    """Jackson's theorem holds but for the blocking, which is below 1e-36 here."""
    result = TANDEM.solve(K=60)
    for a, b in (0, 0), (20, 3), (1, 20):
        assert_close(result.state(a, b), F(3, 4) * F(4, 5) / 4**a / 5**b)


def test_what_cannot_happen_is_exactly_zero():
    pairs = Chain("state n in 0..\nn -> n+2 at 1\nn -> n-2 at n")
    assert pairs.solve(30).p(7) == pairs.solve(30).Pr("n % 2 == 1") == 0
    assert_close(pairs.solve().Ls, 1)
    assert catalog["N-policy"].solve(30, rho=0.5, N=4).Pr("n >= 4 and server == off") == 0
    assert VACATIONS.solve(30, rho=0.5, theta=1).loss == 0


def test_a_chain_that_ends_by_itself_or_in_a_corner_of_its_ranges():
    assert_close(Chain("state n in 0..\nn -> n+1 at 40 - n\nn -> n-1 at n").solve().Ls, 20)
    closed = Chain("""
        state a in 0..N, b in 0..N, c in 0..N, d in 0..N
        start (3, 0, 0, 0)
        (a, b, c, d) -> (a-1, b+1, c, d) at 1
        (a, b, c, d) -> (a, b-1, c+1, d) at 1
        (a, b, c, d) -> (a, b, c-1, d+1) at 1
        (a, b, c, d) -> (a+1, b, c, d-1) at 1
    """)
    assert_close(closed.solve(N=10**6).state(1, 1, 0, 1), F(1, 20))


def test_means_beyond_polynomials():
    result = SINGLE.solve(rho=0.5, K=None)
    assert_close(result.E("1/(n+1)"), math.log(2))
    assert_close(result.pgf(1.5), 2)
    assert (result.pgf(2.5), result.E("n - 1")) == (math.inf, 0)
    assert_close(RETRIALS.solve(rho=0.5, theta=0.5).partial_pgf(1.5, "idle"), 1)


def test_the_blocks_and_r_solve_neuts_equation():
    result = catalog["Working vacations"].solve(lam=1, mu=2, nu=0.8, theta=0.5)
    (up, local, down), R = result.blocks, result.R
    assert result.blocks.phases == (("slow",), ("fast",))
    assert (up.tolist(), local.tolist(), down.tolist()) == (
        [[1, 0], [0, 1]],
        [[-2.3, 0.5], [0, -3]],
        [[0.8, 0], [0, 2]],
    )
    assert abs(up + R @ local + R @ R @ down).max() < 1e-14
    levels = [np.array([result.state(k, x) for x in ("slow", "fast")]) for k in (5, 6)]
    assert levels[0] @ R == pytest.approx(levels[1], rel=1e-10)
    with pytest.raises(bdq.ModelError, match="no repeating blocks"):
        _ = RETRIALS.solve(rho=0.5, theta=1).R


def test_transients_with_known_laws():
    linear = Chain("state n in 0..\nn -> n+1 at 2n\nn -> n-1 at n").transient(1).solve(t=2)
    assert_close(linear.Ls, math.exp(2))
    assert_close(linear.p0, (math.exp(2) - 1) / (2 * math.exp(2) - 1))
    counting = Chain("state n in 0..\nn -> n+k at 0.5^k for k in 1..").transient().solve(30, t=3)
    assert_close(counting.var, 18, 1e-29)
    assert_close(RETRIALS.transient().solve(rho=0.6, theta=0.5, t=10**6).Ls, 3.3)
    with pytest.raises(bdq.PrecisionError, match="explode"):
        _ = Chain("state n in 0..\nn -> n+1 at (n+1)^2").transient().solve(t=2).Ls


def test_passages_that_may_never_end():
    ruin = SINGLE.first_passage(3, 0)
    overloaded, critical = ruin.solve(rho=2, K=None), ruin.solve(rho=1, K=None)
    assert (overloaded.mean, overloaded.quantile(0.5), critical.mean, critical.lst(0)) == (math.inf,) * 3 + (1,)
    assert_close(overloaded.lst(0), F(1, 8))
    stuck = Chain("state n in 0..2\nstart 1\n1 -> 0 at 1\n1 -> 2 at 3").first_passage(1, "n == 2").solve()
    assert stuck.mean == math.inf
    assert_close(stuck.lst(0), F(3, 4))
    with pytest.raises(bdq.ModelError, match="cannot be reached"):
        ruin.queue.first_passage(0, 9).solve(rho=1, K=3)


def test_a_busy_period_after_a_vacation_is_a_sum_of_plain_ones():
    """It starts with a geometric number of customers, of mean 3 and variance 6. Each has the mean 1 and variance 3."""
    busy = VACATIONS.busy_period().solve(lam=1, mu=2, theta=0.5)
    assert_close(busy.mean, 3)
    assert_close(busy.var, 3 * 3 + 6)
    plain = (4 - math.sqrt(8)) / 2
    assert_close(busy.lst(1), plain / (3 - 2 * plain))
    assert_close(RETRIALS.busy_period().solve(25, lam=1, mu=2, theta=1).sf(3), mpmath.mpf(math.exp(-6)), 1e-14)


@pytest.mark.parametrize(
    ("model", "params", "measures"),
    [
        (
            RETRIALS,
            {"rho": 0.5, "theta": 1},
            ["Ls", "Wq", "rate(retry)", "state(1, busy)", "utilization", "busy_period"],
        ),
        (Chain(str(BATCHES).replace("0..\n", "0..5\n")), {"rho": 0.6, "q": 0.4}, ["loss", "lam_eff", "E(sqrt(n))"]),
        (VACATIONS.transient((2, "away")), {"rho": 2, "theta": 1, "t": 1}, ["var", "partial_pgf(0.5, busy)"]),
        (VACATIONS.first_passage((2, "away"), "n == 0"), {"rho": 0.3, "theta": 1}, ["mean", "sf(3)"]),
        (VACATIONS.busy_period(), {"rho": 0.3, "theta": 1}, ["mean", "cdf(1)"]),
    ],
)
def test_a_simulation_agrees_with_the_solver(model, params, measures):
    run, result = model.simulate(20_000, rng=3, **params), model.solve(**params)
    for measure in measures:
        low, high = run[measure].interval
        assert abs(run[measure].value - result[measure]) < high - low < 0.25 * result[measure]


def test_a_condition_may_compare_the_state_with_rho():
    queue = bdq.Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at mu")
    assert_close(queue.solve(rho=0.5).Pr("n > rho"), 0.5)


def test_a_guarded_mean_needs_no_value_outside_its_guard():
    """Σ (1 - ρ) ρⁿ/n = -(1 - ρ) ln(1 - ρ)"""
    queue = bdq.Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at mu")
    assert_close(queue.solve(rho=0.5).E("1/n if n > 0 else 0"), math.log(2) / 2)


def test_a_generating_function_of_half_the_level():
    """The customers are k for the levels 2k - 1 and 2k."""
    pairs = bdq.Chain("state n in 0..\ncustomers = ceil(n/2)\nn -> n+1 at 1\nn -> n-1 at 2")
    assert_close(pairs.solve().pgf(-0.5), 1 / 2 + 3 / 2 * (-1 / 8) / (1 + 1 / 8))


def test_more_in_service_than_there_are_servers_is_a_warning():
    with pytest.warns(UserWarning, match="'serving' is above 'servers'"):
        bdq.Chain("state n in 0..3\nserving = n\nn -> n+1 at 1\nn -> n-1 at n").solve()


def test_a_plot_takes_a_measure_that_matplotlib_cannot_typeset():
    axes = bdq.table(bdq.catalog["Breakdowns"], ["E(n % 2)"], lam=[0.1, 0.2], mu=1, alpha=1, beta=2).plot()
    axes.figure.canvas.draw()
    assert axes.get_ylabel() == "E(n % 2)"
