import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import mpmath
import pytest
from helpers import assert_close, exact_law, rows
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath, catalog

rates = st.fractions(Fraction(1, 100), 100, max_denominator=100)


def both_routes(model, digits, **params):
    return model.solve(digits, **params), model.derive().evaluate(digits, **params)


@pytest.mark.slow
def test_every_cell_of_the_thesis_has_its_true_value():
    cells = rows("narayanan_tables.csv")
    assert len(cells) == 1205
    solutions = {}
    for row in cells:
        key = row["birth"], row["death"], row["rho"]
        if key not in solutions:
            solutions[key] = BirthDeath(row["birth"], row["death"]).solve(rho=row["rho"], digits=20)
        assert_close(solutions[key][row["quantity"]], row["value"], 1e-18)


@given(st.lists(st.tuples(rates, rates), min_size=1, max_size=8), st.integers(1, 3))
def test_a_finite_chain_agrees_with_exact_fractions(pairs, servers):
    births, deaths = zip(*pairs, strict=True)
    law = exact_law(births, deaths)
    result = BirthDeath.from_rates(births, deaths, servers=servers).solve(digits=40)
    mean = sum(k * p for k, p in enumerate(law))
    flow = sum(birth * p for birth, p in zip(births, law, strict=False))
    assert_close(result.p(len(pairs)), law[-1], 1e-40)
    assert_close(result.var, sum((k - mean) ** 2 * p for k, p in enumerate(law)), 1e-40)
    assert_close(result.Wq, sum(max(k - servers, 0) * p for k, p in enumerate(law)) / flow, 1e-40)
    assert result.p(len(pairs) + 1) == 0


@pytest.mark.parametrize("rho", ["1e-12", "0.9", "1e6"])
@pytest.mark.parametrize("digits", [None, 60])
def test_model_iii_has_bessel_values_at_any_load(rho, digits):
    with mpmath.workdps(100):
        root = mpmath.sqrt(mpmath.mpf(rho))
        mean = root * mpmath.besseli(1, 2 * root) / mpmath.besseli(0, 2 * root)
        waiting = mean - 1 + 1 / mpmath.besseli(0, 2 * root)
        variance = root**2 - mean**2
    for result in both_routes(catalog["III"], digits, rho=rho):
        for found, expected in [(result.Ls, mean), (result.Lq, waiting), (result.var, variance)]:
            assert isinstance(found, mpmath.mpf if digits else float)
            assert_close(found, expected, 10.0 ** -(digits or 10))


def test_a_poisson_law_with_a_huge_mean():
    result = catalog["I"].solve(rho=10**12, digits=30)
    assert_close(result.var, 10**12, 1e-30)
    with mpmath.workdps(60):
        assert_close(result.p0, mpmath.exp(-(10**12)), 1e-30)


@pytest.mark.parametrize("load", [4990, Fraction(1, 10**12)])
def test_five_thousand_servers_follow_erlangs_recursion(load):
    with mpmath.workdps(60):
        a, blocking = mpmath.mpf(load.numerator) / load.denominator, 1
        for k in range(1, 5001):
            blocking = a * blocking / (k + a * blocking)
        waits = 5000 * blocking / (5000 - a * (1 - blocking))
    for result in both_routes(catalog["Erlang C"], 30, rho=load, c=5000):
        assert_close(result.p_wait, waits, 1e-30)
    assert_close(catalog["Erlang B"].solve(rho=load, c=5000, digits=30).loss, blocking, 1e-30)


def test_a_load_within_a_billionth_of_one():
    rho = 1 - Fraction(1, 10**9)
    for result in both_routes(catalog["MM1"], 30, rho=0.999999999):
        assert_close(result.var, rho / (1 - rho) ** 2, 1e-30)
    # The negative binomial law, whose terms are not geometric.
    for result in both_routes(BirthDeath("(n + 2.5) lam", "n mu"), 30, rho=rho):
        assert_close(result.Ls, Fraction(5, 2) * rho / (1 - rho), 1e-30)
    with mpmath.workdps(60):
        x = mpmath.mpf(rho.numerator) / rho.denominator
        assert_close(BirthDeath("lam(n+1)/(n+2)", "mu").solve(rho=rho, digits=30).p0, -x / mpmath.log(1 - x), 1e-30)


def test_a_tail_like_a_power_has_some_infinite_moments():
    result = BirthDeath("(n+1)^3", "(n+1)^3").solve(digits=30)  # p(n) = (n + 1)^-3/ζ(3)
    with mpmath.workdps(40):
        assert_close(result.Ls, mpmath.zeta(2) / mpmath.zeta(3) - 1, 1e-30)
    assert result.var == math.inf


@pytest.mark.slow
@pytest.mark.parametrize("birth", ["1 if n < 200 else 3 if n < 700 else 1", lambda n: 3 if 200 <= n < 700 else 1])
def test_mass_beyond_a_later_threshold_is_found(birth):
    law = exact_law([3 if 200 <= k < 700 else 1 for k in range(900)], [2] * 900)
    assert_close(BirthDeath(birth, 2).solve().p0, law[0])


def test_a_smooth_hump_far_out_is_found():
    with mpmath.workdps(30):
        weights = [mpmath.mpf(1)]
        for k in range(6000):
            weights.append(weights[-1] * (1 + 5 * mpmath.exp(-(mpmath.mpf(k - 3000) ** 2) / 10**6)) / 2)
        mean = sum(k * w for k, w in enumerate(weights)) / sum(weights)
    assert_close(BirthDeath("1 + 5exp(-(n - 3000)^2/1e6)", 2).solve().Ls, mean)


def test_a_huge_overloaded_buffer_fills():
    result = catalog["M/M/1/K"].solve(rho=2, K=10**12)
    assert (result.loss, result.var, result.p0, result.busy_period) == (0.5, 2, 0, math.inf)


def test_abandonment_at_the_service_rate_gives_a_poisson_law():
    result = catalog["Erlang A"].solve(lam=6, mu=2, theta=2, c=2)
    assert_close(result.p(4), math.exp(-3) * 3**4 / 24)
    assert_close(result.p_abandon, (1 + 5 * math.exp(-3)) / 3)
    assert_close(result.pgf(-0.5), math.exp(-4.5))


def test_zero_is_allowed_where_it_makes_sense():
    for result in both_routes(catalog["Erlang A"], None, rho=0.5, c=1, theta=0):
        assert_close(result.Ls, 1)
    empty = catalog["MM1"].solve(lam=0, mu=1)
    assert (empty.p0, empty.Ls) == (1, 0)
    with pytest.raises(bdq.ModelError, match="No customer"):
        _ = empty.Ws


def test_any_two_of_lam_mu_and_rho_fix_the_third():
    for params in [{"lam": 1, "mu": 2}, {"rho": 0.5, "mu": 2}, {"λ": 1, "ρ": "1/2"}]:
        assert catalog["MM1"].solve(**params).Ws == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: catalog["MM1"].solve(lam=1), "'mu' has no value"),
        (lambda: catalog["MM1"].solve(lm=1, mu=2), "Did you mean 'lam'"),
        (lambda: catalog["MM1"].solve(lam=1, mu=2, rho=3), "disagree"),
        (lambda: catalog["MM1"].solve(rho=0.5).L_s, "Did you mean 'Ls'"),
        (lambda: catalog["MM1"].solve(rho=0.5)["mu*ws"], "Did you mean 'Ws'"),
        (lambda: catalog["MM1"].solve(rho=0.5).p(1.5), "whole number"),
        (lambda: catalog["MM1"].solve(rho=0.5, digits=10**9), "digits"),
        (lambda: catalog["MM1"].solve(rho=math.nan), "finite"),
        (lambda: catalog["M/M/c"].solve(rho=1, c=2.5), "servers is 2.5"),
        (lambda: catalog["mm1"], "Did you mean 'MM1'"),
        (lambda: BirthDeath("5.5 - n", 1).solve(), "-0.5 at n = 6"),
        (lambda: BirthDeath(1, "(n - 30000)^2").solve(), "0 at n = 30000"),
        (lambda: BirthDeath("1/n", 1).solve(), "no value at n = 0"),
        (lambda: BirthDeath(lambda n: [1, 1][n], 2).solve(), "failed at n = 2"),
        (lambda: BirthDeath.from_rates([1], [1, 2]), "1 birth rates and 2 death rates"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(bdq.ModelError, match=message):
        call()


@pytest.mark.parametrize(
    ("model", "params", "condition"),
    [
        (catalog["MM1"], {"rho": 1}, "rho < 1"),
        (catalog["M/M/c"], {"rho": 5, "c": 2}, "rho < c"),
        (BirthDeath("lam if n < 1e6 else 3lam", "mu"), {"rho": 0.5}, "rho < 1/3"),
        (BirthDeath("lam(1 + n/1e9)", "mu"), {"rho": 0.5}, "below the death rate"),
        (BirthDeath(lambda n: 1, 1), {}, "below the death rate"),
    ],
)
def test_an_unstable_model_states_its_condition(model, params, condition):
    with pytest.raises(bdq.UnstableError, match=condition):
        model.solve(**params)


def test_a_sum_out_of_reach_is_refused():
    with pytest.raises(bdq.PrecisionError, match="terms"):
        _ = BirthDeath("lam", "log(n+1)").solve(lam=90).Ls


def test_models_and_results_are_immutable_and_can_be_pickled():
    model = catalog["III"]
    for item in (model, model.solve(rho=1), model.derive()):
        with pytest.raises(AttributeError, match="immutable"):
            item.model = None
    assert pickle.loads(pickle.dumps(model)) == model
    for result in (*both_routes(model, 30, rho=1), model.derive()):
        assert result.Ls == pickle.loads(pickle.dumps(result)).Ls


def test_threads_at_mixed_precisions_do_not_disturb_each_other():
    precisions = [20, 200, 50, 100] * 2
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda digits: catalog["I"].solve(digits, rho=1).p0, precisions))
    with mpmath.workdps(250):
        assert all(abs(x * mpmath.e - 1) < mpmath.mpf(10) ** -d for x, d in zip(found, precisions, strict=True))
