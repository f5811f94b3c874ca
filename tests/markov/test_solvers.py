"""The solvers of plain chains, against a linear solve in rationals."""

import numpy as np
import sympy as sp
from gmpy2 import mpfr
from helpers import assert_close
from hypothesis import given
from hypothesis import strategies as st

from bdq.arithmetic.numbers.arrays import Numbers, scalars
from bdq.markov import gth, state_reduction
from bdq.markov.cyclic_reduction import cyclic_reduction
from bdq.markov.finite_chain import FiniteChain

rates = st.sampled_from([1, 3, 10**6, 10**12])


def squares(size):
    return st.lists(rates, min_size=size**2, max_size=size**2).map(lambda x: np.reshape(x, (size, size)))


def exact_law(matrix):
    Q = sp.Matrix(matrix) - sp.diag(*(sum(map(int, row)) for row in matrix))
    (weights,) = Q.T.to_DM().to_field().nullspace().to_Matrix().tolist()
    return [x / sum(weights) for x in weights]


def assert_law(weights, matrix):
    for found, true in zip(weights, exact_law(matrix), strict=True):
        assert_close(float(found / sum(weights)), true, 1e-13)


@given(squares(5), st.permutations(range(2, 7)))
def test_elimination_is_accurate_in_any_order(matrix, order):
    np.fill_diagonal(matrix, 0)
    assert_law(gth.stationary(matrix.astype(float)).ravel(), matrix)
    with scalars(64):
        chain = FiniteChain({(0, 0): mpfr(1)}, lambda x: (((0, k), mpfr(int(matrix[x[1], k]))) for k in range(5)))
        law = dict(zip(chain.states, state_reduction.stationary(chain, order), strict=True))
        assert_law([law[0, k] for k in range(5)], matrix)


@given(squares(2), squares(2), st.integers(2, 7))
def test_cyclic_reduction_takes_plain_blocks(down, up, levels):
    local = np.array([[0, 2], [5, 0]])
    matrix = sum(np.kron(np.eye(levels, k=k, dtype=int), x) for k, x in ((-1, down), (0, local), (1, up)))
    with scalars(128):
        big = np.vectorize(lambda x: mpfr(int(x)), otypes=[object])
        kinds = [(0 * down, local, up), (down, local, up), (down, local, 0 * up)]
        blocks = {code: tuple(map(big, kind)) for code, kind in enumerate(kinds)}
        weights, _ = cyclic_reduction(np.array([0, *[1] * (levels - 2), 2]), blocks, Numbers.for_bits(36))
    assert_law(weights.ravel()[: 2 * levels], matrix)
