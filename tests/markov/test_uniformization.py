"""Uniformization, by each of its routes, against mpmath's matrix exponential and against known laws."""

import mpmath
import numpy as np
import pytest
from gmpy2 import mpfr, mpq
from helpers import sparingly
from hypothesis import given
from hypothesis import strategies as st

from bdq.arithmetic.numbers.arrays import scalars
from bdq.core.errors import PrecisionError
from bdq.markov.finite_chain import DONE, LOST, FiniteChain
from bdq.markov.uniformization import Evolution, weighted_powers


def chain_of(moves, start=0):
    """``moves(k)`` maps each target of the state k to its rate. A target is a number, DONE or LOST."""

    def named(state):
        return (((0, k) if isinstance(k, int) else k, mpfr(rate)) for k, rate in moves(state[1]).items())

    return FiniteChain({(0, start): mpfr(1)}, named)


def assert_entries(law, expected, bits):
    for value, true in zip(law, expected, strict=True):
        assert abs(mpmath.mpf(str(value)) - true) <= mpmath.ldexp(true, -bits)


@sparingly(2)
@given(
    st.lists(st.sampled_from([1, 3, 1000]), min_size=16, max_size=16),
    st.sampled_from([mpq(1, 10**9), mpq(1, 3), mpq(40)]),
    st.sampled_from([40, 100]),
)
def test_every_entry_of_the_law_is_that_of_the_matrix_exponential(rates, time, bits):
    rates = np.reshape(rates, (4, 4)).tolist()
    with scalars(256), mpmath.workprec(300):
        chain = chain_of(lambda j: dict(enumerate(rates[j])))
        Q = mpmath.matrix(rates) - mpmath.diag([sum(row) for row in rates])
        expected = mpmath.expm(Q * int(time.numerator) / int(time.denominator))[0, :]
        assert_entries(Evolution(chain, bits).at(time)[2:], expected, bits)


@pytest.mark.parametrize("times", [[300], [100, 300, 250]])
def test_a_long_line_of_states_has_poissons_law_in_both_tails_whatever_was_asked_before(times):
    with scalars(128), mpmath.workprec(128):
        evolution = Evolution(chain_of(lambda k: {k + 1 if k < 700 else LOST: 1}), 40)
        for time in times:
            lost, _, *law = evolution.at(mpq(time))
        expected = [mpmath.exp(-time) * mpmath.mpf(time) ** k / mpmath.factorial(k) for k in range(701)]
        assert_entries(law, expected, 40)
        assert_entries([lost], [mpmath.gammainc(701, 0, time, regularized=True)], 40)


@pytest.mark.parametrize("settles", [False, True])
def test_a_late_time_gives_the_stationary_law(settles):
    with scalars(128), mpmath.workprec(128):
        chain = chain_of(lambda k: {min(k + 1, 9): 1, max(k - 1, 0): 2})
        law = Evolution(chain, 40, settles=settles).at(mpq(10**15))
        assert_entries(law[2:], [mpmath.mpf(2) ** (9 - k) / 1023 for k in range(10)], 40)


def test_a_drained_chain_has_the_chances_of_the_gamblers_ruin():
    with scalars(128), mpmath.workprec(128):
        chain = chain_of(lambda k: {k + 1 if k < 9 else LOST: 1, k - 1 if k > 1 else DONE: 1}, start=3)
        lost, done, *others = Evolution(chain, 40).at(mpq(10**12))
        assert_entries([lost, done], [mpmath.mpf(3) / 10, mpmath.mpf(7) / 10], 40)
        assert not any(others)


def test_work_that_would_take_too_long_is_refused_before_it_starts():
    with scalars(256), pytest.raises(PrecisionError, match="seconds"):
        Evolution(chain_of(lambda k: {min(k + 1, 5000): 1, max(k - 1, 0): 1}), 200).at(mpq(10**7))


def test_weighted_powers_sum_a_polynomial_in_the_step():
    matrix = np.array([[0.5, 0.25], [0.5, 0.75]])
    vector = np.array([1.0, 0.0])
    weights = np.linspace(1, 2, 150)
    total, last = weighted_powers(matrix.__matmul__, vector, weights)
    powers = [np.linalg.matrix_power(matrix, k) @ vector for k in range(151)]
    np.testing.assert_allclose(total, weights @ powers[:-1], rtol=1e-13, atol=0)
    np.testing.assert_allclose(last, powers[-1], rtol=1e-13, atol=0)
