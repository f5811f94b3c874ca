"""Simulated times are added and compared exactly."""

import math

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bdq
from bdq import Deterministic, Empirical, Poisson, Queue, Renewal

pytestmark = pytest.mark.filterwarnings("ignore:The 95% interval")

UNITS = [
    sp.sympify(x) for x in ("1/10", "1/3", "7/10**40", "10**30/7", "sqrt(2)", "pi/10", "1/(1 + sqrt(3))", "log(6)")
]


def assert_near(estimate, true, reach=0.03):
    low, high = estimate.interval
    assert true - reach <= low <= high <= true + reach


@pytest.mark.parametrize("unit", [UNITS[0], UNITS[4], UNITS[6]])
def test_a_busy_period_of_md1_has_borels_law(unit):
    run = Queue(Poisson(1 / (2 * unit)), Deterministic(unit)).busy_period().simulate(10_000, rng=1)
    borel = [math.exp(-k / 2) * (k / 2) ** (k - 1) / math.factorial(k) for k in (1, 2, 3)]
    assert_near(run.cdf(3 * unit), sum(borel))
    assert_near(run.cdf(3 * unit - sp.Rational(1, 10**60)), sum(borel[:2]))


def test_whoever_does_not_wait_stays_for_exactly_one_service():
    run = Queue(Poisson(5), Deterministic(0.1)).sojourn().simulate(20_000, rng=1)
    assert_near(run.cdf(0.1), 0.5)
    assert run.quantile(0.25).value == 0.1


@pytest.mark.parametrize(
    ("gap", "service"),
    [(0.1, 0.3), ("sqrt(2)", "sqrt(18)"), ("log(2)", "log(8)"), ("1/(sqrt(2) - 1)", "3 + 3*sqrt(2)")],
)
def test_a_departure_frees_its_server_for_an_arrival_at_that_instant(gap, service):
    run = Queue(Renewal(Deterministic(gap)), Deterministic(service), servers=3, buffer=0).simulate(3000, rng=1)
    assert not run.loss.observed
    assert run.p(3).value == 1


def test_a_service_that_is_longer_by_a_hair_loses_every_fourth_customer():
    queue = Queue(Renewal(Deterministic(0.1)), Deterministic("0.3 + 1e-300"), servers=3, buffer=0)
    assert queue.simulate(2400, rng=1).loss.value == 0.25


def test_atoms_that_first_occur_at_higher_levels_tie():
    queue = Queue(Renewal(Deterministic(1)).batched(3), Deterministic("1/3 if n == 1 else (2*n - 3)/6"), capacity=3)
    assert not queue.simulate(3000, rng=1).loss.observed  # 1/2 + 1/6 + 1/3 = 1


def test_a_vacation_ends_before_an_arrival_at_that_instant():
    """The first customer comes as the third vacation ends, and so does every later one with the second."""
    queue = Queue(Renewal(Deterministic(0.3)), Deterministic(0.1), vacation=Deterministic(0.1))
    run = queue.waiting().simulate(300, rng=1)
    assert (run.cdf(0.1).value, run.cdf("0.1 - 1e-30").value, run.var.value) == (1, 0, 0)


def test_a_transient_includes_the_events_at_its_time():
    queue = Queue(Renewal(Deterministic(0.1)), Deterministic(7), buffer=9)
    assert queue.transient(0).simulate(300, rng=1, t=0.3).Ls.value == 3
    assert queue.transient(0).simulate(300, rng=1, t="0.3 - 1e-30").Ls.value == 2
    assert queue.first_passage(0, 3).simulate(300, rng=1).cdf(0.3).value == 1


def test_the_atoms_of_a_shifted_scipy_law_are_decimals():
    service = stats.bernoulli(0.25, loc=0.1)
    run = Queue(Poisson(1), service, buffer=0).sojourn().simulate(5000, rng=1)
    assert (run.cdf(0.09).value, run.cdf(1.1).value) == (0, 1)
    assert_near(run.cdf(0.1), 0.75)


@pytest.mark.parametrize("queue", [bdq.BirthDeath(1e-18, 1), Queue(Poisson(1e-18), bdq.Exponential(1))])
def test_short_stays_survive_beside_long_gaps(queue):
    assert_near(queue.sojourn().simulate(5000, rng=1).cdf(1), 1 - math.exp(-1))
    assert_near(queue.busy_period().simulate(5000, rng=1).cdf(1), 1 - math.exp(-1))
    assert_near(queue.simulate(5000, rng=1).Ws, 1, reach=0.1)


def test_short_stays_of_a_chain_survive_beside_long_gaps():
    chain = bdq.Chain("state n in 0..\nn -> n+1 at 1e-18\nn -> n-1 at 1")
    assert_near(chain.busy_period().simulate(5000, rng=1).cdf(1), 1 - math.exp(-1))
    assert_near(chain.simulate(5000, rng=1).Ws, 1, reach=0.1)


def test_a_variance_is_not_taken_from_a_rounded_mean():
    queue = Queue(Renewal(Deterministic(1e21)), Empirical(["1e20", "1e20 + 2"]))
    assert_near(queue.sojourn().simulate(3000, rng=1).var, 1)


@st.composite
def queues(draw):
    """A function from the unit of time to a queue whose atoms are whole numbers of that unit."""

    def law():
        times = draw(st.lists(st.integers(1, 6), min_size=1, max_size=3))
        kind = draw(st.sampled_from(["atoms", "atoms", "atoms", "uniform"]))
        if kind == "uniform":
            return lambda unit: bdq.Uniform(0, times[0] * unit)
        return lambda unit: Empirical([time * unit for time in times])

    gaps, service, vacation = law(), law(), law()
    is_poisson, rests = draw(st.booleans()), draw(st.booleans())
    options = {"servers": draw(st.integers(1, 3)), "buffer": draw(st.integers(3, 4))}
    options["limit"] = draw(st.sampled_from([None, 2])) if rests else None

    def queue(unit):
        arrivals = Poisson(1 / (8 * unit)) if is_poisson else Renewal(gaps(unit))
        return Queue(arrivals, service(unit), vacation=vacation(unit) if rests else None, **options)

    return queue


def estimates(queue, unit):
    """In the unit of time."""
    steady = queue.simulate(600, rng=3)
    values = [steady.loss, steady.Ls, steady.p_arrival(0), steady.p_wait, steady.Ws.value / float(unit)]
    values.append(queue.transient(2).simulate(300, rng=3, t=6 * unit).Ls)
    for time in queue.waiting(), queue.sojourn(), queue.first_passage(2, [1, 3]):
        run = time.simulate(300, rng=3)
        values += [*run.cdf([k * unit for k in range(9)]), run.var.value / float(unit) ** 2]
    return list(map(float, values))


@given(queues(), st.sampled_from(UNITS))
def test_a_simulation_gives_the_same_estimates_when_time_is_rescaled(queue, unit):
    assert estimates(queue(unit), unit) == pytest.approx(estimates(queue(sp.S.One), 1), rel=1e-9, abs=0)


def test_a_clockwork_queue_at_a_load_of_exactly_1_never_has_a_line():
    queue = Queue(Renewal(Deterministic("2*log(2)")), Deterministic("log(4)"))
    assert queue.simulate(300, rng=1).p(1).value == 1
