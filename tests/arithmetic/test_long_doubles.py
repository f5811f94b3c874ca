"""On Windows and on Apple silicon, long doubles are plain doubles. The answers are the same there."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from gmpy2 import mpq
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

from bdq import BirthDeath, Deterministic, Poisson, Queue
from bdq.arithmetic.numbers.arrays import scalars
from bdq.arithmetic.numbers.compensated import Compensated, for_steps

numbers = st.builds(lambda x, e: x * Fraction(2) ** e, st.fractions(-1, 1, max_denominator=10**9), st.integers(-70, 70))


@pytest.fixture(autouse=True)
def no_long_doubles(monkeypatch):
    monkeypatch.setattr(np, "longdouble", np.float64)


def assert_near(pairs, terms):
    for found, own in zip(pairs.tolist(), terms, strict=True):
        assert abs(mpq(found) - sum(own)) <= sum(map(abs, own)) / 2**70


@given(st.lists(st.tuples(numbers, numbers, st.integers(0, 2)), min_size=3, max_size=12), st.integers(1, 10**6))
def test_pairs_of_doubles_keep_seventy_bits(rows, count):
    kind, targets = Compensated(), np.array([0, 1, 2, *(x[2] for x in rows[3:])])
    with scalars(400):
        left, right = (kind.array([x[k] for x in rows]) for k in (0, 1))
        assert_near(left + right, [(a, b) for a, b, _ in rows])
        assert_near(left - abs(right), [(a, -abs(b)) for a, b, _ in rows])
        assert_near(left * right / count, [(a * b / count,) for a, b, _ in rows])
        assert_near(kind.dot(left[:, None], right[:, None]), [[a * b for a, b, _ in rows]])
        sums = [[a * b for (a, b, _), target in zip(rows, targets, strict=True) if target == k] for k in range(3)]
        assert_near(kind.sparse(np.arange(len(rows)), targets, left)(right), sums)


def test_many_steps_take_pairs_and_not_big_numbers():
    assert [for_steps(40, 10**k).bits for k in (3, 5, 9)] == [53, 64, 128]


def test_a_long_transient_keeps_its_poisson_law():
    result = BirthDeath("lam", "n*mu").transient().solve(lam=900, mu=1, t=3)
    with mpmath.workdps(40):
        mean = 900 * (1 - mpmath.exp(-3))
        for k in (100, 850, 1000):
            assert_close(result.p(k), mpmath.exp(-mean) * mean**k / mpmath.factorial(k), 1e-13)


def test_four_thousand_busy_servers_have_their_mean():
    assert_close(BirthDeath("lam", "n*mu").transient().solve(lam=4000, mu=1, t=5).Ls, -4000 * math.expm1(-5))


@pytest.mark.slow
def test_a_buffer_with_weight_on_every_level_is_solved():
    """At a load of 1, the loss of M/D/1/K is 1/(2K - 1/3), up to terms that fall geometrically in K."""
    assert_close(Queue(Poisson(1), Deterministic(1), capacity=17_000).solve().loss, 1 / (2 * 17_000 - 1 / 3))


def test_varying_rates_go_on_in_pairs():
    result = BirthDeath("30 + 15*sin(t)", "n").transient().solve(t=12)
    with mpmath.workdps(40):
        mean = 30 * (1 - mpmath.exp(-12)) + 7.5 * (mpmath.sin(12) - mpmath.cos(12) + mpmath.exp(-12))
        assert_close(result.Ls, mean, 1e-12)
        assert_close(result.p0, mpmath.exp(-mean), 1e-12)
