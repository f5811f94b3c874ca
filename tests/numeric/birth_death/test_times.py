from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from helpers import assert_close, value_of
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath, catalog
from bdq.symbols import mu, rho, t

rates = st.fractions(Fraction(1, 10), 5, max_denominator=10)
MM1 = catalog["MM1"]


@given(
    st.lists(st.tuples(rates, rates), min_size=2, max_size=7),
    st.integers(1, 3),
    st.sampled_from([0, Fraction(1, 3)]),
    st.sampled_from(["fcfs", "lcfs", "siro"]),
)
def test_the_mean_is_littles_under_every_discipline(pairs, servers, abandon, discipline):
    queue = BirthDeath.from_rates(*zip(*pairs, strict=True), servers=servers, abandon=abandon)
    steady = queue.solve(25)
    assert_close(queue.sojourn(discipline).solve(25).mean, steady.Ws, 1e-24)
    assert_close(queue.waiting(discipline).solve(25).mean, steady.Wq, 1e-24)
    assert_close(queue.waiting(discipline).solve(25).sf(0), steady.p_wait, 1e-24)


@pytest.mark.parametrize("discipline", ["fcfs", "lcfs", "siro", "ps"])
@pytest.mark.parametrize(
    "queue", [catalog["III"], BirthDeath("lam", "mu if n < 4 else 3mu"), BirthDeath("lam", "min(n,2)*mu", servers=2)]
)
def test_the_mean_is_littles_without_a_capacity(queue, discipline):
    assert_close(queue.sojourn(discipline).solve(rho=1.2).mean, queue.solve(rho=1.2).Ws)


def test_the_variances_are_the_textbooks_and_rank_fcfs_random_lcfs():
    """Second moments of the M/M/1 wait: Kleinrock, Queueing Systems II, and Takács (1963)."""
    load = Fraction(7, 10)
    second = 2 * load / (1 - load) ** 2
    expected = {"fcfs": second, "siro": second / (1 - load / 2), "lcfs": second / (1 - load)}
    for discipline, moment in expected.items():
        assert_close(MM1.waiting(discipline).solve(30, rho=load).moment(2), moment, 1e-29)
    variances = [catalog["M/M/c/K"].waiting(x).solve(rho=2.5, c=3, K=12).var for x in expected]
    assert variances == sorted(set(variances))
    assert_close(MM1.sojourn("ps").solve(rho=load).var, (2 + load) / (2 - load) / (1 - load) ** 2)


def test_later_arrivals_speed_a_customer_up():
    """With a total rate of nμ shared equally, each stay is exponential whatever the others do."""
    assert_close(catalog["I"].sojourn("ps").solve(30, lam=3, mu=2).sf(4), sp.exp(-8), 1e-29)


def test_the_erlang_c_wait_is_exponential_beyond_its_atom():
    wait = catalog["M/M/c"].waiting()
    for result in wait.solve(rho=1, c=2), wait.derive().evaluate(rho=1, c=2):
        assert_close(result.sf(500), mpmath.exp(-500) / 3)
        assert_close(result.cdf(0), Fraction(2, 3))
        assert_close(result.lst(1), Fraction(5, 6))
        assert_close(result.quantile(0.99), mpmath.log(mpmath.mpf(100) / 3))
        assert result.quantile(0.5) == 0


def test_the_sojourn_of_several_servers_has_its_special_case():
    """At ρ = c - 1 the wait and the service decay at the same rate."""
    stay = catalog["M/M/c"].sojourn()
    for load in "1", "1.5":
        assert_close(value_of(stay.derive(c=2).pdf(t), rho=load, lam=load, mu=1, t=2), stay.solve(rho=load, c=2).pdf(2))


def test_quantiles_are_right_in_both_tails():
    result = MM1.sojourn().solve(30, lam=1, mu=2)
    for q in sp.Rational(1, 10**20), sp.Rational(1, 2), 1 - sp.Rational(1, 10**20):
        assert_close(result.quantile(q), -sp.log(1 - q), 1e-29)


def test_the_busy_period_of_mm1_has_its_bessel_density():
    result = MM1.busy_period().solve(30, lam=1, mu=4)
    assert_close(result.pdf(2), sp.exp(-10) * sp.besseli(1, 8), 1e-29)
    formulas = MM1.busy_period().derive()
    assert (formulas.mean, formulas.condition) == (1 / (mu * (1 - rho)), rho < 1)
    assert_close(result.var, value_of(formulas.var, lam=1, mu=4), 1e-29)


def test_an_overloaded_busy_period_may_never_end():
    result = MM1.busy_period().solve(rho=2)
    assert result.mean == result.quantile(0.6) == MM1.busy_period().derive().evaluate(rho=2).mean == float("inf")
    assert_close(result.sf(1e9), 0.5)


def test_passages_upwards_agree_with_the_gamblers_ruin():
    assert_close(value_of(MM1.first_passage(0, "K").derive().mean, lam=1, mu=1, K=10), 55)
    assert_close(MM1.first_passage(0, 200).solve(rho=0.5).mean, 2 * (2**201 - 202))
    assert_close(BirthDeath("n", "n").first_passage(1, 5).solve().lst(0), 0.2)
    assert BirthDeath("lam", 0).first_passage(0, 3).derive().var == 3 / bdq.symbols.lam**2


@pytest.mark.parametrize(("start", "target"), [(1, 0), (4, 2), (1, 4)])
@pytest.mark.parametrize("name", ["I", "III", "M/M/1/K"])
def test_passage_formulas_agree_with_the_chain(name, start, target):
    passage, values = catalog[name].first_passage(start, target), {"rho": 3, **({"K": 6} if "K" in name else {})}
    assert_close(passage.derive().evaluate(25, **values).var, passage.solve(25, **values).var, 1e-24)


def test_times_are_columns_of_a_table():
    table = bdq.table(MM1, ["sojourn.var", "waiting.sf(2)", "waiting('lcfs').mean"], rho=[0.5, 2])
    assert table["sojourn.var"] == [4.0, None]
    assert_close(table["waiting.sf(2)"][0], mpmath.exp(-1) / 2)
    assert r"\Pr(W > 2)" in table.to_latex()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: MM1.waiting("ps"), "nobody waits"),
        (lambda: MM1.sojourn("lcsf"), "Did you mean 'lcfs'"),
        (lambda: catalog["Erlang A"].sojourn("ps").solve(rho=1, c=1, theta=1), "abandon"),
        (lambda: BirthDeath("3-n", 1).first_passage(0, 5).solve(), "cannot be reached"),
        (lambda: MM1.sojourn("siro").derive().pdf(t), "solve"),
        (lambda: MM1.sojourn().solve(rho=1), "steady state"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused_by_name(ask, message):
    with pytest.raises(bdq.Error, match=message):
        ask()


def test_a_transform_has_a_branch_where_its_sum_is_special():
    formula = bdq.BirthDeath("lam", "mu", capacity="K").sojourn().derive().lst(bdq.symbols.s)
    # At s = lam - mu, each of the K terms of the geometric sum is mu/lam.
    assert_close(value_of(formula, lam=3, mu=1, s=2, K=4), Fraction(4, 3) / (1 + 3 + 9 + 27))
