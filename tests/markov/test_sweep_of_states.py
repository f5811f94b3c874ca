import numpy as np
import pytest

from bdq.arithmetic.numbers.arrays import scalars
from bdq.arithmetic.numbers.balls import DOUBLES
from bdq.markov.sweep import Sweep


@pytest.mark.parametrize("moves", [20, 60, 300])  # From many small classes to a single one.
def test_a_sweep_gives_the_inverse_of_the_generator(moves):
    rng, size = np.random.default_rng(moves), 30
    sources, targets = rng.integers(size, size=(2, moves))
    rates, exits, vector = rng.random(moves), rng.random(size) / 10, rng.random(size)
    T = np.zeros((size, size))
    np.add.at(T, (sources, targets), rates)
    times = np.linalg.inv(np.diag(T.sum(axis=1) + exits) - T)
    with scalars(128):
        matrix = Sweep(rng.integers(5, size=(size, 2)), sources, targets).fundamental_matrix(rates, exits, DOUBLES)
        np.testing.assert_allclose(matrix.right(vector), times @ vector, rtol=1e-11)
        np.testing.assert_allclose(matrix.left(vector), vector @ times, rtol=1e-11)
