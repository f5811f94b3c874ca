"""Sums and truncations stop only on a bound: second modes, periods and the ends of the range of numbers."""

import math
from fractions import Fraction

import mpmath
import pytest
import sympy as sp
from generated import hold_against_long_sum
from helpers import assert_close, sparingly, value_of
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath, catalog
from bdq.arithmetic.bounds.enclosure import enclosure
from bdq.core.parameters import formula
from bdq.symbols import n


@pytest.mark.slow
@sparingly(2)
@given(st.integers(0, 10**6))
def test_two_distant_modes_or_a_period_agree_with_a_long_sum(seed):
    hold_against_long_sum(seed)


OPERATIONS = ["{}+{}", "{}-{}", "{}*{}", "{}/(1+{}^2)", "log(2+{}^2)", "exp(-{}^2)", "sqrt(abs({}))", "sin({})"]
OPERATIONS += ["tanh({})", "min({},{})"]
leaves = st.sampled_from(["n", "(n+1)", "3", "1/7", "(n-40)", "0.9^n", "(n%3)", "floor(n/4)", "sqrt(2)"])
formulas = st.recursive(
    leaves,
    lambda inner: st.builds(
        str.format,
        st.sampled_from(OPERATIONS),
        *[inner.map("({})".format)] * 2,
    ),
    max_leaves=5,
)


@given(formulas, st.integers(0, 100), st.sampled_from([0, 3, 50, None]))
def test_an_enclosure_holds_every_value(text, low, length):
    expression = formula(text, "a formula")
    bounds = enclosure(expression, low, None if length is None else low + length)
    for step in (0, 1, 2, 17, 50, 300) if length is None else {0, length // 2, length}:
        value = float(expression.subs(n, low + step).evalf(30))
        assert float(bounds.low) - 1e-14 * abs(value) <= value <= float(bounds.high) + 1e-14 * abs(value)


def test_terms_that_dip_and_rise_again_are_all_summed():
    with mpmath.workdps(40):
        weights = [mpmath.mpf(1)]
        for k in range(9000):
            weights.append(weights[-1] * 6000 * (k + 1) / (k + 1001) ** 2)
        mean = sum(k * w for k, w in enumerate(weights)) / sum(weights)
    assert_close(BirthDeath("lam*(n+1)", "mu*(n+b)^2").derive().evaluate(lam=6000, mu=1, b=1000).Ls, mean)


@pytest.mark.parametrize("birth", ["10*lam if n%5==0 else lam", lambda k: 6.246 if k % 5 == 0 else 0.6246])
def test_a_whole_period_decides_stability(birth):
    load = Fraction("0.6246")
    period = 1 + sum(10 * load**k for k in range(1, 5))
    values = {"lam": load} if isinstance(birth, str) else {}
    assert_close(BirthDeath(birth, 1).solve(**values).p0, (1 - 10 * load**5) / period)


def test_a_period_that_rises_is_unstable():
    with pytest.raises(bdq.UnstableError):
        BirthDeath("10*lam if n%5==0 else lam", 1).solve(lam=0.631)


def test_a_sum_without_a_bound_is_refused():
    with pytest.raises(bdq.PrecisionError, match="no bound"):
        BirthDeath("0.9 + 0.5sin(n)", 1).solve()


def test_a_power_tail_has_its_mean_busy_period():
    assert_close(BirthDeath("n+1", "n+3").busy_period().solve(30).mean, Fraction(1, 2), 1e-29)


def test_a_transient_counts_the_rare_paths_that_run_far():
    """From 60 on, births are fast, and z^n lifts those few paths above all others."""
    birth = "1 if n < 60 else 3000 if n < 400 else 0"
    found = BirthDeath(birth, 0).transient().solve(t=1).pgf(2)

    def given_the_time_left(left):
        """E[2^N], where N is 60 and a Poisson count, but at most 400."""
        full = mpmath.gammainc(340, 0, 3000 * left, regularized=True)
        return full + mpmath.exp(3000 * left) * mpmath.gammainc(340, 6000 * left, regularized=True) / 2**340

    with mpmath.workdps(20):
        edges = [0, 0.4, 0.6, *mpmath.linspace(0.7, 0.96, 14)]
        share = mpmath.quad(
            lambda x: x**59 * mpmath.exp(-x) * given_the_time_left(1 - x), edges, method="gauss-legendre"
        )
        assert_close(found, share * 2**400 / mpmath.factorial(59))


def test_a_batched_table_bounds_flows_that_grow_fast():
    model, loads = BirthDeath("lam*(n+1)^14", "mu*n^14"), [0.001 * k for k in range(1, 101)]
    found = bdq.table(model, "lam_eff", rho=loads)["lam_eff"]
    for k in 0, 49, 99:
        load = Fraction(k + 1, 1000)
        assert_close(found[k], (1 - load) * sum((j + 1) ** 14 * load ** (j + 1) for j in range(90)))


@pytest.mark.parametrize(
    ("passage", "values", "rates"),
    [
        (BirthDeath("lam*n", 0).first_passage(1, 10), {"lam": 1}, range(1, 10)),
        (BirthDeath("lam*n", 0).first_passage(1, "K"), {"lam": 2, "K": 4}, [2, 4, 6]),
        (BirthDeath(0, "n*mu").first_passage("N", 0), {"mu": 2, "N": 5}, [2, 4, 6, 8, 10]),
        (BirthDeath(0, "n*(n-1)/2").first_passage(4, 1), {}, [1, 3, 6]),
        (BirthDeath("1/(n-1)", "max(0, 3-n)").first_passage(3, 5), {}, [Fraction(1, 2), Fraction(1, 3)]),
    ],
)
def test_only_the_states_on_the_way_count_in_a_passage(passage, values, rates):
    mean, variance = (sum(Fraction(1) / rate**k for rate in rates) for k in (1, 2))
    result, derived = passage.solve(30, **values), passage.derive()
    for found in (result.mean, result.var), (value_of(x, **values) for x in (derived.mean, derived.var)):
        for one, expected in zip(found, (mean, variance), strict=True):
            assert_close(one, expected, 1e-25)


def test_a_trap_above_the_start_leaves_a_chance_of_ending():
    result = BirthDeath(1, "2 if n < 3 else 0").busy_period().solve()
    assert result.mean == math.inf
    assert_close(result.lst(0), Fraction(6, 7))  # The gambler's ruin.


def test_a_quantile_inside_the_atom_is_zero():
    queue = BirthDeath("lam", "min(n,256)/(1285+15.36*min(n,256))", servers=256, capacity=2816)
    assert queue.waiting().solve(lam=0.045).quantile(0.99) == 0


def test_a_queue_in_time_gives_each_state_when_read_first():
    later = bdq.Queue(bdq.Poisson(1), bdq.Exponential(2), capacity=5).transient(0)
    twin = BirthDeath(1, 2, capacity=5).transient(0).solve(t=1)
    assert_close(later.solve(t=1).p(2), twin.p(2))
    assert_close(later.solve(25, t=1).tail(3), twin.tail(3))


def test_a_value_beyond_the_floats_warns():
    with pytest.warns(UserWarning, match="digits="):
        assert catalog["M/M/inf"].solve(rho=800).busy_period == math.inf
    assert_close(catalog["M/M/inf"].busy_period().solve(20, rho=800).mean, (sp.exp(800) - 1) / 800, 1e-19)


@pytest.mark.parametrize(
    ("model", "measure", "params"),
    [
        (BirthDeath(1, 0, capacity=1).transient(), "p0", {"t": [1e9]}),
        (bdq.Queue(bdq.Poisson("1e-3000"), bdq.Exponential(1), buffer="N"), "loss", {"N": [120_000]}),
    ],
)
def test_a_value_below_all_numbers_is_not_printed_as_zero(model, measure, params):
    with pytest.raises(bdq.PrecisionError, match="range"):
        bdq.table(model, measure, **params).to_text()


def yule(z, t=1):
    return z * mpmath.exp(-t) / (1 - z * (1 - mpmath.exp(-t)))


@pytest.mark.parametrize(
    ("rates", "start", "z", "true"),
    [
        (("5", "n"), 0, 100, mpmath.exp(5 * 99 * (1 - mpmath.exp(-1)))),
        (("n", "0"), 2, 1.2, yule(1.2) ** 2),
        (("n", "0"), 2, 1.001, yule(1.001) ** 2),
        (("n", "0"), 1, 1.5, yule(1.5)),
        (("n", "0"), 1, -1.2, yule(-1.2)),
        (("n", "0"), 1, 0, 0),
        (("300-n", "0"), 0, 4, (4 - 3 * mpmath.exp(-1)) ** 300),
    ],
)
def test_a_transient_generating_function_counts_probabilities_that_underflow(rates, start, z, true):
    assert_close(BirthDeath(*rates).transient(start=start).solve(t=1).pgf(z), true, 1e-10)


@pytest.mark.parametrize("z", [2, -2, 0, 0.5])
def test_a_queue_has_a_transient_generating_function_everywhere(z):
    Q = mpmath.matrix([[-1, 1, 0], [2, -3, 1], [0, 2, -2]])
    queue = bdq.Queue(bdq.Poisson(1), bdq.Exponential(2), capacity=2)
    assert_close(queue.transient().solve(t=1).pgf(z), sum(mpmath.expm(Q)[0, k] * z**k for k in range(3)))


@pytest.mark.parametrize(("rates", "z"), [(("n", "0"), 1.6), (("n", "0"), 3), (("0.5*n+1", "n"), 4)])
def test_a_transient_generating_function_is_refused_beyond_its_radius(rates, z):
    question = BirthDeath(*rates).transient(start=1)
    for result in (question.solve(t=1), question.derive().evaluate(t=1)):
        with pytest.raises(bdq.PrecisionError, match="may diverge"):
            result.pgf(z)


@pytest.mark.parametrize("size", [20, 30, 100])
def test_sympy_evaluates_a_sum_of_small_terms(size):
    p0 = BirthDeath("(M-n)*lam", "mu").derive().p0
    point = {x: size if x.name == "M" else sp.Rational(1, 50) for x in p0.free_symbols}
    true = 1 / sum(Fraction(math.perm(size, k), 50**k) for k in range(size + 1))
    assert_close(float(p0.subs(point).evalf()), true, 1e-14)
    assert_close(float(p0.evalf(subs=point)), true, 1e-14)


def test_evaluate_gives_an_exact_zero():
    model = BirthDeath("lam", "min(n,c)*mu", servers="c", capacity="K", abandon="th")
    assert model.derive().evaluate(lam=2, mu=1, th=0.3, c=3, K=3).Lq == 0
