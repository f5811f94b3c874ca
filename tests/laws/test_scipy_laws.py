"""Laws from scipy, against integrals by mpmath and against bdq's own equal laws."""

import math

import mpmath
import numpy as np
import pytest
from helpers import assert_close
from mpmath import exp, inf, mpf
from queues import ARRIVALS
from scipy import stats

import bdq

needs_new_classes = pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="scipy is older than 1.16")

# A law, its survival function, and the points between which that is smooth.
SURVIVALS = [
    (stats.gompertz(1), lambda t: exp(-mpmath.expm1(t)), [0, 1, 3, 6]),
    (stats.exponpow(2), lambda t: exp(-mpmath.expm1(t**2)), [0, 1, 3]),
    (stats.fisk(7), lambda t: 1 / (1 + t**7), [0, 1, 2, inf]),
    (stats.invweibull(6), lambda t: -mpmath.expm1(-(t**-6)), [0, 1, 2, inf]),
    (stats.halfnorm(loc=1), lambda t: mpmath.erfc(max(t - 1, 0) / mpmath.sqrt(2)), [0, 1, 4, 20]),
    (stats.triang(0.25, scale=4), lambda t: 1 - t**2 / 4 if t < 1 else (4 - t) ** 2 / 12, [0, 1, 4]),
    (stats.arcsine(), lambda t: 2 * mpmath.acos(mpmath.sqrt(t)) / mpmath.pi, [0, 0.5, 1]),
    (stats.powerlaw(0.25, loc=2), lambda t: 1 - max(t - 2, 0) ** 0.25, [0, 2, 3]),
    (
        stats.rv_histogram(([3, 0, 1], [0, 1, 9, 10]), density=False),
        lambda t: 1 - 3 * t / 4 if t < 1 else mpf(1) / 4 if t < 9 else (10 - t) / 4,
        [0, 1, 9, 10],
    ),
]


@pytest.mark.parametrize(("frozen", "survival", "points"), SURVIVALS)
def test_pollaczek_and_khinchine_hold_with_integrals_by_mpmath(frozen, survival, points):
    with mpmath.workdps(25):
        first, second, third = (mpmath.quad(lambda t, k=k: k * t ** (k - 1) * survival(t), points) for k in (1, 2, 3))
        rate, z = mpf(1) / 4, mpf(1) / 2
        load, transform = rate * first, 1 - rate * (1 - z) * mpmath.quad(lambda t: exp(-t / 8) * survival(t), points)
        waiting = rate**2 * second / (2 * (1 - load))
        variance = rate**3 * third / (3 * (1 - load)) + waiting**2 + (3 - 2 * load) * waiting + load * (1 - load)
        pgf = (1 - load) * (1 - z) * transform / (transform - z)
    result = bdq.Queue(bdq.Poisson(0.25), frozen).solve()
    for found, expected in [(result.Lq, waiting), (result.var, variance), (result.pgf(0.5), pgf)]:
        assert_close(found, expected)


def assert_same(frozen, law, names, arrivals=ARRIVALS, **options):
    found, expected = (bdq.Queue(arrivals, x, **options).solve() for x in (frozen, law))
    for name in names:
        assert_close(found[name], expected[name])


@pytest.mark.parametrize(
    ("frozen", "law"),
    [(stats.gamma(0.5, scale=0.1), bdq.Gamma(0.5, 10)), (stats.randint(0, 5), bdq.Empirical(range(5)))],
)
def test_the_laws_by_phase_agree_with_those_of_an_equal_law(frozen, law):
    found, expected = (bdq.Queue(ARRIVALS, x, buffer=6).solve() for x in (frozen, law))
    np.testing.assert_allclose(found.joint("departure"), expected.joint("departure"), rtol=1e-10)
    times = [0, 0.3, 3, 5]
    np.testing.assert_allclose(found.elapsed_density(7, times), expected.elapsed_density(7, times), rtol=1e-10)


def test_a_high_moment_is_not_taken_from_scipy():
    assert_same(stats.lognorm(1.5), bdq.LogNormal(0, 1.5), ["moment(4)"], bdq.Poisson(0.1))


def test_a_moment_is_infinite_exactly_where_the_tail_says_so():
    result = bdq.Queue(bdq.Poisson(0.25), stats.invweibull(2.2)).solve()
    assert_close(result.Wq, 0.25 * math.gamma(1 - 2 / 2.2) / (2 * (1 - 0.25 * math.gamma(1 - 1 / 2.2))))
    assert result.var == math.inf
    assert bdq.Queue(bdq.Poisson(0.25), stats.invweibull(2)).solve().Wq == math.inf
    assert_same(stats.pareto(2.01), bdq.Pareto(2.01, 1), ["Wq"], bdq.Poisson(0.25))
    with pytest.raises(bdq.ModelError, match="infinite"):
        bdq.Queue(bdq.Poisson(1), stats.halfcauchy(), buffer=3)


def test_a_tail_that_is_no_plain_power_is_refused():
    total = float(mpmath.expint(2, 2))

    class Borderline(stats.rv_continuous):
        def _pdf(self, x):
            """Its second moment is finite, but no range of floats shows that."""
            return 1 / (x**3 * np.log(x) ** 2 * total)

    with pytest.raises(bdq.PrecisionError, match="order 2"):
        _ = bdq.Queue(bdq.Poisson(0.1), Borderline(a=math.e)).solve().Wq


def test_a_rare_second_mode_beyond_a_gap_counts():
    class Rare(stats.rv_continuous):
        def _pdf(self, x):
            return (1 - 1e-9) * np.exp(-x) + 1e-9 * stats.norm.pdf(x, 1e4, 100)

        def _cdf(self, x):
            return (1e-9 - 1) * np.expm1(-x) + 1e-9 * stats.norm.cdf(x, 1e4, 100)

    first, second = 1 - 1e-9 + 1e-5, 2 - 2e-9 + 0.10001
    assert_close(bdq.Queue(bdq.Poisson(0.5), Rare(a=0)).solve().Wq, second / (4 - 2 * first))


def test_discrete_laws_may_be_shifted_or_heavy():
    table = stats.rv_discrete(values=([0.05, 0.3], [0.75, 0.25]))
    assert_same(table, bdq.Empirical([0.05, 0.05, 0.05, 0.3]), ["loss", "Ls"], buffer=20)
    assert_same(stats.randint(0, 3, loc=0.1), bdq.Empirical([0.1, 1.1, 2.1]), ["p0", "Ls"], buffer=5)
    result = bdq.Queue(bdq.Poisson(0.5), stats.zipf(4)).solve()
    load = mpmath.zeta(3) / mpmath.zeta(4) / 2
    assert_close(result.Wq, mpmath.zeta(2) / mpmath.zeta(4) / (4 * (1 - load)))
    assert result.var == math.inf


@pytest.mark.parametrize("load", [1e-9, 0.5, 0.999])
def test_small_values_and_extreme_loads_keep_their_digits(load):
    result = bdq.Queue(bdq.Poisson(load), stats.expon()).solve()
    assert_close(result.Lq, load**2 / (1 - load))
    assert_close(result.tail(20), load**20)
    assert_close(result.pgf(0.5), (1 - load) / (1 - load / 2))


def test_a_value_that_magnifies_the_rounding_of_the_law_is_refused():
    with pytest.raises(bdq.PrecisionError, match="magnifies"):
        _ = bdq.Queue(bdq.Poisson("0.99999999"), stats.expon()).solve().Ls


def test_a_generating_function_that_lifts_an_underflow_is_refused():
    result = bdq.Queue(bdq.Poisson(0.01), stats.expon(), buffer=200).solve()
    assert_close(result.pgf(2), 0.99 / 0.98)
    with pytest.raises(bdq.PrecisionError):
        result.pgf(200)


def test_only_an_exact_zero_is_given_beyond_floats():
    result = bdq.Queue(bdq.Poisson(0.01), stats.expon(), buffer=200).solve(digits=20)
    assert result.p(300) == 0
    with pytest.raises(bdq.PrecisionError, match="floats only"):
        _ = result.loss


@pytest.mark.slow
def test_a_function_of_n_may_return_the_same_law_anew():
    def theirs(n):
        return stats.gamma(2, scale=1 / (10 * min(n, 2)))

    assert_same(theirs, bdq.Gamma(2, "10min(n, 2)"), ["Ls"], bdq.Poisson(5))


@pytest.mark.slow
@needs_new_classes
def test_the_new_classes_are_laws():
    gamma, exponential = stats.make_distribution(stats.gamma), stats.make_distribution(stats.expon)()
    mixture = stats.Mixture([exponential / 10, exponential * 4], weights=[0.75, 0.25])
    for new, law in [
        (stats.Uniform(a=0, b=0.3), bdq.Uniform(0, 0.3)),
        (2 * stats.Uniform(a=0, b=0.1) + 0.1, bdq.Uniform(0.1, 0.3)),
        (gamma(a=0.5) / 4, bdq.Gamma(0.5, 4)),
        (stats.exp(stats.Normal(mu=-2, sigma=0.5)), bdq.LogNormal(-2, 0.5)),
        (stats.truncate(stats.Normal(), 0, 0.5), stats.truncnorm(0, 0.5)),
        (mixture, bdq.HyperExponential([0.75, 0.25], [10, 0.25])),
        (stats.Binomial(n=2, p=0.5), bdq.Empirical([0, 1, 1, 2])),
    ]:
        assert_same(new, law, ["Ls", "loss"], buffer=10)
        queue = bdq.Queue(ARRIVALS, new, buffer=10)
        assert "\n" not in repr(queue)
        assert queue.simulate(customers=5000, rng=1).utilization.value == pytest.approx(queue.solve().utilization, 0.2)
    assert repr(bdq.Queue(bdq.Poisson(1), stats.Uniform(a=0, b=0.3))) == "Queue(Poisson(1), Uniform(a=0.0, b=0.3))"
    with pytest.raises(bdq.ModelError, match="parameters"):
        bdq.Queue(ARRIVALS, stats.Uniform)
    with pytest.raises(bdq.ModelError, match="negative"):
        bdq.Queue(ARRIVALS, stats.Normal())


def test_a_scipy_law_keeps_what_lies_beyond_the_range_of_doubles():
    """The type of the masses is fixed on import, so it takes --no-long-doubles to try plain doubles here."""
    loss = bdq.Queue(bdq.Poisson(6e-8), stats.gamma(2.5, scale=4e6), capacity=300).solve().loss
    assert_close(loss, bdq.Queue(bdq.Poisson(0.6), bdq.Gamma(2.5, 2.5), capacity=300).solve().loss)
    away = bdq.Queue(bdq.Poisson(1), bdq.Deterministic(0.1), capacity=300, vacation=stats.uniform(750, 200)).solve()
    with mpmath.workdps(30):  # Every vacation begins in an empty system.
        assert_close(away.p_vacation_end(250), mpmath.gammainc(251, 750, 950, regularized=True) / 200)


def test_a_tie_that_floats_cannot_decide_is_printed_in_full():
    """In M/M/1 at a load of 0.744, the mean wait is 93/32."""
    assert bdq.table(bdq.Queue(bdq.Poisson(0.744), stats.expon()), "Wq").to_text().split()[-1] == "2.90625"
