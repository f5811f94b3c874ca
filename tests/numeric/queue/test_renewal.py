"""GI/M/c and GI/M/c/K."""

from fractions import Fraction as F

import mpmath
import pytest
from helpers import assert_close, big, sparingly
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import bdq
from bdq import Exponential, Queue, Renewal

gaps = st.lists(st.fractions(F(1, 4), 3, max_denominator=4), min_size=1, max_size=3)


def plain_laws(times, servers, capacity):
    """At arrivals and at any time, from the exponential of the generator of the services and its integral."""
    size = capacity + 1
    both = mpmath.zeros(2 * size)
    for k in range(size):
        both[k, k], both[k, max(k - 1, 0)], both[k, size + k] = -min(k, servers), min(k, servers), 1
    mean = sum((mpmath.expm(both * big(x)) for x in times), mpmath.zeros(2 * size)) / len(times)
    after = [min(k + 1, capacity) for k in range(size)]
    system = mpmath.matrix([[mean[after[k], j] - (j == k) if j else 1 for k in range(size)] for j in range(size)])
    found = mpmath.lu_solve(system, mpmath.eye(size)[:, 0])
    spent = [sum(found[k] * mean[after[k], size + j] for k in range(size)) for j in range(size)]
    return list(found), [x / sum(spent) for x in spent]


@sparingly(2)
@given(gaps, st.integers(1, 4), st.integers(0, 3))
def test_finite_queues_agree_with_the_embedded_chain(times, servers, buffer):
    queue = Queue(Renewal(bdq.Empirical(times)), Exponential(1), servers=servers, buffer=buffer)
    result = queue.solve()
    with mpmath.workdps(70):
        for k, (found, spent) in enumerate(zip(*plain_laws(times, servers, servers + buffer), strict=True)):
            assert_close(result.p(k), spent)
            assert_close(result.p_arrival(k), found)
    assert_close(queue.waiting().solve().moment(1), result.Lq / result.lam_eff)


@pytest.mark.slow
@sparingly(2)
@given(gaps, st.integers(1, 6))
def test_unlimited_queues_agree_with_a_long_buffer(times, servers):
    service = Exponential(2 * len(times) / (sum(times) * servers))
    queues = [Queue(Renewal(bdq.Empirical(times)), service, servers=servers, buffer=x) for x in (None, 150)]
    for measure in "p0", "p_arrival(0)", "Lq", "var", "p_wait", "tail(9)":
        assert_close(*(x.solve()[measure] for x in queues))
    assert_close(*(x.sojourn().solve().sf(1) for x in queues))
    assert_close(queues[0].waiting().solve().moment(1), queues[0].solve().Wq)


def test_dm1_has_its_root_by_lamberts_function():
    with mpmath.workdps(60):
        sigma = -mpmath.lambertw(-2 * mpmath.exp(-2)) / 2
        wait = Queue(Renewal(bdq.Deterministic(1)), Exponential(2)).waiting().solve(digits=40)
        assert_close(wait.sf(50), sigma * mpmath.exp(-100 * (1 - sigma)), 1e-39)


@pytest.mark.parametrize("servers", [3, 12])
def test_a_scipy_law_gives_the_values_of_the_same_phase_type_law(servers):
    laws = stats.gamma(2, scale=1), bdq.Erlang(2, 1)
    results = [Queue(Renewal(x), Exponential(F(1, servers)), servers=servers).solve() for x in laws]
    for measure in "Wq", "p_arrival(0)", "p(2)":
        assert_close(*(x[measure] for x in results))


def test_an_overloaded_queue_is_refused():
    with pytest.raises(bdq.UnstableError, match="load per server is 1,"):
        Queue(Renewal(bdq.Uniform(0, 1)), Exponential(1), servers=2).solve()
