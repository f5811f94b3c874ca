"""The matrices R and G, against their plain fixed-point iterations in 200 bits, and sums of powers in fractions."""

import numpy as np
import pytest
from gmpy2 import mpfr, mpq
from helpers import sparingly
from hypothesis import given
from hypothesis import strategies as st
from plain_chains import as_big, assert_entries, generators, inverse, minus_generator, random_rates

from bdq.arithmetic.numbers.arrays import Numbers, scalars
from bdq.arithmetic.numbers.balls import Imprecise
from bdq.markov.g_matrix import g_matrix
from bdq.markov.quasi_birth_death import Diverges, MatrixPowers, geometric_sum, rate_matrix

DOUBLES = Numbers(np.float64, 128)
BIG = Numbers(object, 128)
TOLERANCE = {DOUBLES: 1e-13, BIG: 1e-35}
number_types = st.sampled_from([DOUBLES, BIG])


def least_solution(function, size):
    """The limit of X, f(X), f(f(X)), ... from X = 0."""
    with scalars(200):
        matrix = as_big(np.zeros((size, size)))
        for _ in range(5000):
            matrix, before = function(matrix), matrix
            if (abs(matrix - before) <= 1e-45 * matrix).all():
                return matrix
    raise AssertionError("The reference does not converge.")


@given(generators, st.integers(1, 4), number_types)
def test_r_is_the_least_solution_of_its_quadratic_equation(rng, size, numbers):
    """Neuts's iteration R = (Up + R² Down)(-Local)^-1, for a chain that drifts down in every phase."""
    up = random_rates(rng, size, size, density=0.6, choices=[1, 2, 1000])
    local = random_rates(rng, size, size, density=0.5)
    down = random_rates(rng, size, size, density=0.5, choices=[1, 50]) + np.diag(3 * up.sum(axis=1) + 1)
    exits = random_rates(rng, size, density=0.3, choices=[1, 5])
    times = inverse(minus_generator(local, up.sum(axis=1) + down.sum(axis=1) + exits))
    expected = least_solution(lambda R: (up + R @ R @ down) @ times, size)
    with scalars(128):
        R = rate_matrix(numbers.array([down, local, up]), numbers.array(exits), numbers)
    assert_entries(R, expected, TOLERANCE[numbers])


def test_r_of_a_queue_in_heavy_traffic_is_its_load():
    with scalars(128):
        R = rate_matrix(BIG.array([[[10**12]], [[0]], [[10**12 - 1]]]), BIG.zeros(1), BIG)
    assert_entries(R, [[1 - mpq(1, 10**12)]], 1e-34)


def substochastic(rng, size):
    """Fractions that doubles hold exactly, in rows that sum to less than 1."""
    return random_rates(rng, size, size, density=0.7, choices=[1, 30, 63]) * mpq(1, 256)


@given(generators, st.integers(1, 4), st.integers(0, 40), st.sampled_from([1, 5, 70, 140]))
def test_repeated_squares_give_the_powers_of_r(rng, size, first, count):
    R = substochastic(rng, size) + np.eye(size, dtype=object) * mpq(1, 2)
    rows = [random_rates(rng, size)]
    while len(rows) < first + count:
        rows.append(rows[-1] @ R)
    assert_entries(MatrixPowers(R.astype(float)).rows(rows[0].astype(float), first, count), rows[first:], 1e-12)


@given(generators, st.integers(1, 4), number_types)
def test_the_geometric_sum_is_the_inverse_of_one_minus_the_matrix(rng, size, numbers):
    matrix = substochastic(rng, size)
    with scalars(128):
        total, _ = geometric_sum(numbers.array(matrix), numbers)
    assert_entries(total, inverse(np.eye(size, dtype=object) - matrix), TOLERANCE[numbers])


@pytest.mark.parametrize(("entry", "verdict"), [(1.001, Diverges), (1.0, Imprecise)])
def test_a_geometric_sum_that_does_not_converge_gives_no_value(entry, verdict):
    with scalars(128), pytest.raises(verdict):
        geometric_sum(np.array([[0, entry], [1, 0]]), DOUBLES)


@sparingly(2)
@given(generators, st.integers(1, 4), st.integers(2, 4), st.booleans())
def test_g_is_the_least_solution_of_its_power_series(rng, size, degree, has_guess):
    """The blocks A_k lead k - 1 levels up, and in every phase the mean step is downward."""
    weights = random_rates(rng, degree + 1, size, size, density=0.7, choices=[1, 2, 9])
    weights[0] += 1 + degree * weights[2:].sum(axis=(0, 2))[:, None]
    blocks = weights * mpq(1) / weights.sum(axis=(0, 2))[:, None]

    def image(G, tolerance=None):
        terms = blocks if G.dtype == object else blocks.astype(float)
        total = terms[-1]
        for block in terms[-2::-1]:
            total = block + total @ G
        return total

    with scalars(128):
        G = g_matrix(size, image, mpfr(2) ** -110, np.eye(size) if has_guess else None)
    assert_entries(G, least_solution(image, size), 1e-29)
