"""Several targets, transforms, service levels and rates that vary in time, in numbers."""

import math
from fractions import Fraction as F

import mpmath
import numpy as np
import plain_time
import pytest
import sympy as sp
from helpers import assert_close, big, sparingly
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import bdq
from bdq import BirthDeath, Chain, catalog

rates = st.fractions(F(1, 2), 4, max_denominator=3)
WALK = Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at mu")
QUEUE = bdq.Queue(bdq.Poisson("lam"), bdq.Exponential("mu"), buffer=60)


@pytest.mark.parametrize("target", [[0, 7], (7, 0, 9), "n == 0 or n >= 7", "[0, 7]"])
@pytest.mark.parametrize("model", [catalog["MM1"], WALK, QUEUE])
def test_the_gamblers_ruin_in_every_model(model, target):
    result = model.first_passage(3, target).solve(lam=1, mu=2)
    assert_close(result.p_end(7), F(7, 127))
    assert_close(result.mean, 3 - F(49, 127))
    assert (result.p_finite, result.p_end(4), result.sf(math.inf)) == (1, 0, 0)


def test_a_simulated_ruin_ends_on_both_sides():
    for model in catalog["MM1"], WALK:
        low, high = model.first_passage(1, [0, 4]).simulate(4000, rng=1, lam=1, mu=1).p_end(4).interval
        assert low < 0.25 < high


def test_survival_keeps_its_digits_near_the_critical_point():
    result = BirthDeath("lam*n", "n").first_passage(1, 0).solve(lam="1 + 1e-20")
    assert_close(result["sf(inf)"], F(1, 10**20 + 1))
    assert BirthDeath("2n", "n").first_passage(3, 0).solve().cdf(math.inf) == 0.125


def test_a_steady_state_that_absorbs_warns():
    with pytest.warns(UserWarning, match="first_passage"):
        assert BirthDeath("lam*n", "mu*n").solve(lam=2, mu=1).p0 == 1
    with pytest.warns(UserWarning, match="first_passage"):
        bdq.table(BirthDeath("lam*n", "mu*n"), "p0", rho=[k / 10 for k in range(1, 90)])


def test_two_lists_are_rates():
    assert BirthDeath([2, 1], [1, 2], servers=2) == BirthDeath.from_rates([2, 1], [1, 2], servers=2)
    with pytest.raises(bdq.ModelError, match="end at n = 2"):
        BirthDeath([2, 1], [1, 2], capacity=5)


@pytest.mark.parametrize("model", [catalog["MM1"], WALK, QUEUE])
def test_the_transform_of_mm1_is_baileys(model):
    root = (7 - sp.sqrt(17)) / 4
    result = model.transient(0).laplace().solve(lam=1, mu=2, s=0.5)
    assert_close(result.p(2), (root / 2) ** 2 / (sp.Rational(3, 2) - root))
    assert_close(result.E("n + 1"), 2 * (root / 2) / (1 - root / 2) + 2)


def test_the_transform_of_a_growing_mean_diverges_below_its_growth_rate():
    growing = BirthDeath("2n", "n").transient(1).laplace()
    assert_close(growing.solve(s=1.5).Ls, 2)
    assert growing.solve(s=1).Ls == math.inf
    assert_close(
        growing.solve(s=1).p0, mpmath.quad(lambda x: (1 - mpmath.exp(-x)) / (2 * mpmath.exp(x) - 1), [0, 5, 50])
    )


def test_the_service_level_leaves_out_those_who_give_up():
    """One server and one place: whoever waits is served by t with the chance μ (1 - exp(-(μ + θ)t))/(μ + θ)."""
    wait, waits = BirthDeath(1, 2, capacity=2, abandon=3).waiting(), F(1, 3)
    expected = 1 - waits + waits * F(2, 5) * (1 - sp.exp(-5))
    assert_close(wait.solve(25).served_within(1), expected, 1e-24)
    low, high = wait.simulate(20_000, rng=1).served_within(1).interval
    assert low < expected < high


@sparingly(2)
@given(
    st.lists(st.tuples(rates, rates), min_size=1, max_size=4),
    st.sampled_from(["1 + sin(3*t)", "sqrt(t)", "abs(t - 1)"]),
    rates,
)
def test_a_common_factor_in_time_only_changes_the_clock(pairs, factor, time):
    births, deaths = ([f"{x}*({factor})" for x in side] for side in zip(*pairs, strict=True))
    result = BirthDeath(births, deaths).transient(0).solve(t=time)
    with mpmath.workdps(30):
        x = big(time)
        clocks = {"1": x + (1 - mpmath.cos(3 * x)) / 3, "s": x**1.5 * 2 / 3, "a": (1 + (x - 1) * abs(x - 1)) / 2}
        for k, expected in enumerate(
            plain_time.law(plain_time.generator(*zip(*pairs, strict=True)), 0, clocks[factor[0]])
        ):
            assert_close(result.p(k), expected)


@sparingly(2)
@given(st.lists(st.tuples(rates, rates, rates), min_size=1, max_size=4), rates)
def test_a_rush_hour_is_a_product_of_two_exponentials(triples, time):
    calm, rush, deaths = zip(*triples, strict=True)
    births = [f"{x} if t < 1/2 else {y}" for x, y in zip(calm, rush, strict=True)]
    result = BirthDeath(births, deaths).transient(0).solve(20, t=time)
    with mpmath.workdps(30):
        before = plain_time.law(plain_time.generator(calm, deaths), 0, F(1, 2))
        law = before * mpmath.expm(plain_time.generator(rush, deaths) * big(time - F(1, 2)))
        assert_close(result.p(len(deaths)), law[len(deaths)], 1e-19)


def test_far_tails_keep_their_digits_under_a_daily_cycle():
    result = BirthDeath("3 + 3*sin(t)", "n").transient(0).solve(t=5)
    mean = 3 * (1 - sp.exp(-5)) + 3 * (sp.sin(5) - sp.cos(5) + sp.exp(-5)) / 2
    assert_close(result.Ls, mean)
    assert_close(result.p(120), sp.exp(-mean) * mean**120 / sp.factorial(120))
    assert_close(BirthDeath("1 - cos(t)", 0).transient(0).solve(t=1e-6).Ls, F(1, 10**6) - sp.sin(sp.Rational(1, 10**6)))


def test_a_chain_may_switch_a_rule_on_in_time():
    chain = Chain("state s in {up, down}\nfail: (up) -> (down) at 2t if t > 1\ncustomers = (s == down)").transient()
    assert_close(chain.solve(t=2).rate("fail"), 4 * sp.exp(-3))
    low, high = chain.simulate(4000, rng=1, t=2).p0.interval
    assert low < math.exp(-3) < high


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (
            lambda: BirthDeath("1 + 2sin(t)", 1).transient(0).solve(t=5),
            "birth rate is negative at n = 0, from about t = 3.66",
        ),
        (lambda: BirthDeath("1/(2 - t)", 1).transient(0).solve(t=5), "near t = 2"),
        (lambda: BirthDeath(1, 1, capacity="t").transient(0), "capacity cannot depend"),
        (lambda: BirthDeath("t", 1).transient(0).laplace(), "do not depend on t"),
        (lambda: BirthDeath(1, "s").transient(0).laplace(), "Rename"),
        (lambda: BirthDeath(1, 2).transient(0).laplace().solve(s=0), "above 0"),
        (lambda: BirthDeath(1, 2).first_passage(0, []), "empty"),
        (lambda: BirthDeath(1, 2).first_passage(0, "n < 0").solve(), "cannot be reached"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(ask, message):
    with pytest.raises(bdq.Error, match=message):
        ask()


@pytest.mark.parametrize(("birth", "death"), [("1", "1 + (n - 1)*t"), ("1/(1 + n*(1 - t))", "n")])
def test_a_factor_of_the_state_may_vanish_at_an_end_of_the_time(birth, death):
    up, down = (sp.lambdify(sp.symbols("n t"), sp.sympify(x)) for x in (birth, death))
    states = np.arange(20)

    def slope(time, law):
        rising, falling = law * up(states, time), law * down(states, time) * (states > 0)
        return np.roll(rising, 1) + np.roll(falling, -1) - rising - falling

    law = solve_ivp(slope, (0, 1), 1.0 * (states == 0), "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    assert_close(BirthDeath(birth, death).transient().solve(t=1).Ls, law @ states)


def test_an_endless_product_in_a_rate_asks_for_a_capacity():
    with pytest.raises(bdq.PrecisionError, match="capacity"):
        BirthDeath(1, r"\prod_{k=1}^{n} k").solve()


def test_a_condition_that_a_batch_can_skip_is_refused():
    pairs = bdq.Queue(bdq.Poisson(1).batched({2: 1}), bdq.Exponential(3))
    assert_close(pairs.first_passage(0, "n >= 1").solve().mean, 1)
    with pytest.raises(bdq.ModelError, match="can jump over n = 1"):
        pairs.first_passage(0, "n == 1").solve()


def test_the_servers_of_a_chain_are_whole():
    chain = bdq.Chain("state n in 0..\nservers = c\nn -> n+1 at 3\nn -> n-1 at min(n, c)")
    assert bdq.optimize(chain, "Ls + c", c=bdq.Between(1, 8)).best == {"c": 5}


def test_a_pure_birth_process_never_falls_however_far_it_has_run():
    result = BirthDeath("n", 0).transient(2).solve(t=30)
    assert (result.p0, result.tail(2)) == (0, 1)
    assert_close(result.p(2), math.exp(-60))
