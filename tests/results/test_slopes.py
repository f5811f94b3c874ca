"""diff(formula, parameter), in numbers and in formulas."""

import pickle
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from hypothesis import given, seed
from hypothesis import strategies as st
from scipy import stats

import bdq
from bdq.symbols import lam, mu, rho
from tests.helpers import assert_close, exact_law, sparingly, value_of

MM1 = bdq.BirthDeath("lam", "mu")
MM1K = bdq.BirthDeath("lam", "mu", capacity="K")
CAPPED = bdq.BirthDeath("min(lam, 2)", "mu")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("diff(Ls, lam)", mu / (mu - lam) ** 2),
        ("diff(Ls, mu)", -lam / (mu - lam) ** 2),
        ("diff(Ls, rho)", mu**2 / (mu - lam) ** 2),
        ("diff(mu*W + 3*p0, lam)", mu / (mu - lam) ** 2 - 3 / mu),
        ("lam/Ls*diff(Ls, lam)", mu / (mu - lam)),
        ("diff(diff(Ls, lam), mu)", -(mu + lam) / (mu - lam) ** 3),
        ("diff(waiting.sf(2), mu)", sp.diff(lam / mu * sp.exp(2 * (lam - mu)), mu)),
        ("diff(lam_eff, mu)", sp.S.Zero),
    ],
)
def test_slopes_of_mm1_are_those_of_the_textbook_formulas(text, expected):
    true, formulas = value_of(expected, lam=2, mu=3), MM1.derive()
    assert_close(MM1.solve(lam=2, mu=3)[text], true)
    assert_close(MM1.solve(lam=2, mu=3, digits=25)[text], true, 1e-25)
    assert_close(formulas.evaluate(lam=2, mu=3)[text], true)
    assert_close(value_of(formulas[text], lam=2, mu=3), true, 1e-25)


@seed(1)
@sparingly(2)
@given(st.lists(st.tuples(*[st.integers(1, 9)] * 3), min_size=1, max_size=5), st.integers(-30, 30))
def test_a_slope_is_a_covariance_with_the_score(levels, power):
    """With births a + b*x, d log w(n)/dx is the sum of b/(a + b*x) below n."""
    x, size = Fraction(10) ** power, len(levels)
    law = exact_law([a + b * x for a, b, _ in levels], [death for *_, death in levels])
    scores = [sum(b / (a + b * x) for a, b, _ in levels[:n]) for n in range(size + 1)]
    mean = sum(n * p for n, p in enumerate(law))
    birth = " ".join(f"{a} + {b}*x if n == {n} else" for n, (a, b, _) in enumerate(levels))
    death = " ".join(f"{rate} if n == {n} else" for n, (*_, rate) in enumerate(levels, 1))
    found = bdq.BirthDeath(f"{birth} 0", f"{death} 1", capacity=size).solve(x=x)["diff(Ls, x)"]
    assert_close(found, sp.Rational(sum((n - mean) * p * scores[n] for n, p in enumerate(law))))


def test_a_slope_far_below_its_measure_keeps_its_digits():
    loss = (1 - lam / mu) * (lam / mu) ** 300 / (1 - (lam / mu) ** 301)
    expected = (-lam * loss).diff(mu).subs({lam: 1, mu: 2})
    assert_close(MM1K.solve(K=300, lam=1, mu=2)["diff(lam_eff, mu)"], expected)
    assert_close(MM1.solve(lam="1e-600", mu=1)["diff(p0, lam)"], -1)


def test_the_slope_at_a_maximum_is_zero():
    assert MM1.solve(rho=0.5)["diff(p(1), lam)"] == 0


def test_ends_of_ranges_have_the_slope_of_one_side():
    assert_close(MM1.solve(lam=0, mu=2)["diff(Ls, lam)"], 0.5)
    assert_close(MM1.solve(lam="1 - 10^-40", mu=1)["diff(Ls, lam)"], 1e80)
    assert_close(bdq.BirthDeath("1 - q", 2).solve(q=1)["diff(Ls, q)"], -0.5)


def test_the_branch_at_a_load_of_one_is_the_limit_of_the_slope():
    # rho dLs/drho is the variance, here of the uniform law on 0, ..., 4.
    assert value_of(MM1K.derive()["diff(Ls, lam)"], K=4, lam=3, mu=3) == value_of(2 / mu, mu=3)
    fixed = MM1K.derive(K=4, rho=1)
    assert fixed["diff(Ls, mu)"] == -2
    assert_close(fixed.evaluate()["diff(Ls, mu)"], -2)


def test_a_transient_has_slopes_in_time_and_at_equal_rates():
    infinite = bdq.BirthDeath("lam", "n*mu").transient(0)
    assert_close(infinite.solve(lam=3, mu=2, t=1)["diff(Ls, t)"], 3 * sp.exp(-2))
    extinct = bdq.BirthDeath("n*lam", "n*mu").transient(1).derive()["diff(p0, lam)"]
    with mpmath.workdps(60):
        expected = mpmath.diff(lambda x: mpmath.expm1(2 * x - 2) / (x * mpmath.exp(2 * x - 2) - 1), 1, h=1e-15)
    assert_close(value_of(extinct, lam=1, mu=1, t=2), expected, 1e-20)


def test_a_named_root_is_differentiated_through_its_equation():
    # Ls = r/(1 - r), where lam = mu (r + r^2 + r^3), so that r = 1/2 at lam = 7/8.
    model, expected = bdq.catalog["Bulk service"], sp.Rational(16, 11)
    assert_close(model.solve(b=3, lam=0.875, mu=1)["diff(Ls, lam)"], expected)
    assert_close(value_of(model.derive(b=3)["diff(Ls, lam)"], lam=0.875, mu=1), expected, 1e-25)


def test_the_slope_of_md1_follows_from_pollaczek_and_khinchine():
    model = bdq.Queue(bdq.Poisson("lam"), bdq.Deterministic("d"))
    expected = (rho + rho**2 / (2 - 2 * rho)).diff(rho).subs(rho, sp.S.Half)
    assert_close(model.solve(lam=1, d=0.5)["diff(Ls, d)"], expected)
    assert_close(value_of(model.derive()["diff(Ls, d)"], lam=1, d=0.5), expected, 1e-25)


def test_a_kink_has_no_slope_and_its_neighbours_have():
    with pytest.raises(bdq.ModelError, match=r"3\.0 to the left and 0\.0 to the right"):
        CAPPED.solve(lam=2, mu=3)["diff(Ls, lam)"]
    with pytest.raises(bdq.ModelError, match="kink"):
        CAPPED.derive(lam=2, mu=3)["diff(Ls, lam)"]
    assert_close(CAPPED.solve(lam="2 - 10^-40", mu=3)["diff(Ls, lam)"], 3)
    assert CAPPED.solve(lam="2 + 10^-40", mu=3)["diff(Ls, lam)"] == 0
    assert_close(value_of(CAPPED.derive()["diff(Ls, lam)"], lam=1, mu=3), 0.75)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("diff(Ls, K)", "whole values only"),
        ("diff(Ls, lamb)", "Did you mean 'lam'"),
        ("diff(Ls, 2)", "no parameter"),
        ("diff(Ls)", r"diff\(formula, parameter\)"),
        ("diff(Lz, lam)", "no measure or parameter 'Lz'"),
        ("diff(" * 5 + "Ls" + ", lam)" * 5, "At most 4"),
    ],
)
def test_a_senseless_derivative_is_refused(text, words):
    for result in (MM1K.solve(K=3, rho=0.5), MM1K.derive()):
        with pytest.raises(bdq.ModelError, match=words):
            result[text]


def test_what_has_no_slope_or_too_few_digits_is_refused():
    with pytest.raises(bdq.ModelError, match="jumps"):
        bdq.BirthDeath("lam if lam < 2 else 1", 3).solve(lam=2)["diff(Ls, lam)"]
    with pytest.raises(bdq.ModelError, match="infinite"):
        MM1.busy_period().solve(rho=1)["diff(mean, lam)"]
    with pytest.raises(bdq.PrecisionError, match="floats only"):
        bdq.Queue(bdq.Poisson("lam"), stats.gamma(2), buffer=2).solve(lam=1)["diff(Ls, lam)"]
    with pytest.raises(bdq.ModelError, match="simulation gives no derivatives"):
        MM1.simulate(rho=0.5, customers=1000, rng=1)["diff(Ls, lam)"]
    with pytest.raises(bdq.ModelError, match="no parameter of the model"):
        bdq.table(lambda lam: bdq.BirthDeath(lam, "mu"), ["diff(lam*Ws, lam)"], lam=[1], mu=2)


def test_a_rate_in_a_threshold_is_no_count():
    # One place to wait, and rates a and 2a: the weights are 1, 1/a and 1/(2a^2).
    model, a = bdq.BirthDeath(1, "min(n*a, 5)", capacity=2), sp.Symbol("a")
    queue = bdq.Queue(bdq.Poisson(1), bdq.Exponential("min(n*a, 5)"), buffer=1)
    assert_close(model.solve(a=2)["diff(p0, a)"], (1 / (1 + 1 / a + 1 / (2 * a**2))).diff(a).subs(a, 2))
    # A service of the Queue keeps the rate that it began with, which here is always a.
    assert_close(queue.solve(a=2)["diff(p0, a)"], (1 / (1 + 1 / a + 1 / a**2)).diff(a).subs(a, 2))


def test_several_servers_have_a_slope_where_the_load_equals_their_number():
    # Weights 1, 2, 2, 2 at rho = 2, and rho dp(K)/drho = p(K) (K - Ls).
    model = bdq.BirthDeath("lam", "min(n, c)*mu", servers="c", capacity="K")
    found = value_of(model.derive()["diff(loss, rho)"], c=2, K=3, lam=2, mu=1)
    assert_close(found, sp.Rational(2, 7) * (3 - sp.Rational(12, 7)) / 2, 1e-25)


def test_a_parameter_called_diff_wins():
    assert_close(bdq.BirthDeath("diff", 2).solve(diff=1)["diff*Ls"], 1)


def test_a_solution_with_slopes_can_be_pickled():
    result = MM1.solve(rho=0.5)
    assert result["diff(Ls, lam)"] == pickle.loads(pickle.dumps(result))["diff(Ls, lam)"]


def test_a_long_table_holds_slopes_under_their_symbols():
    loads = [k / 101 for k in range(1, 101)]
    found = bdq.table(MM1, ["diff(Ls, lam)"], rho=loads)
    for load, slope in zip(loads, found["diff(Ls, lam)"], strict=True):
        assert_close(slope, 1 / (1 - load) ** 2)
    latex = bdq.table(MM1, ["diff(Ls, lam)", "diff(diff(p0, mu), mu)"], rho=[0.5]).to_latex()
    assert r"\partial L_s/\partial \lambda" in latex
    assert r"\partial^{2} p_{0}/\partial \mu^{2}" in latex


def test_a_slope_has_a_series():
    series = bdq.catalog["MM1"].derive().series("diff(Ls, rho)").removeO()
    assert series == 1 + 2 * bdq.symbols.rho + 3 * bdq.symbols.rho**2


def test_the_slope_of_a_ratio_of_rising_factorials_holds_at_whole_values():
    formula = bdq.BirthDeath("(N-n)*(M-n)", "n*(n+b)", capacity="N").derive()["diff(p0, b)"]
    expected = mpmath.diff(lambda b: 1 / mpmath.hyp2f1(-4, -7, b + 1, 1), 1)
    assert_close(value_of(formula, b=1, N=4, M=7), expected)


def test_a_slope_inside_periodic_factors_is_refused():
    with pytest.raises(bdq.NoClosedForm, match="solve"):
        bdq.BirthDeath("lam", "mu if n % 2 == 0 else nu").derive()["diff(Ls, nu)"]
