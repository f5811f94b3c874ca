"""Seeded random chains, and their textbook solutions by dense linear algebra in fractions."""

from fractions import Fraction

import numpy as np
from gmpy2 import mpfr, mpq
from hypothesis import strategies as st

from bdq.arithmetic.numbers.arrays import scalar

generators = st.integers(0, 2**32).map(np.random.default_rng)
STIFF = [1, 3, 10**6, 10**12]  # With such rates, an elimination that subtracts loses all the digits of a double.


def random_rates(rng, *shape, density=1.0, choices=STIFF):
    """An array of Python integers, of which about this share is not 0."""
    return (rng.choice(choices, shape) * (rng.random(shape) < density)).astype(object)


def irreducible(rng, size, density=0.3):
    """Rates between states, with a cycle through all of them."""
    rates = random_rates(rng, size, size, density=density)
    order = rng.permutation(size)
    rates[order, np.roll(order, 1)] += 1
    np.fill_diagonal(rates, 0)
    return rates


def as_big(values):
    return np.frompyfunc(mpfr, 1, 1)(values)


def minus_generator(rates, exits=0):
    """-T, where T has these rates off its diagonal and rows that sum to -exits."""
    return np.diag(rates.sum(axis=1) + exits) - rates


def solve(matrix, right):
    """The x with matrix · x = right, by Gauss-Jordan elimination in fractions."""
    size = len(matrix)
    table = np.frompyfunc(mpq, 1, 1)(np.column_stack([matrix, right]))
    for k in range(size):
        pivot = k + np.flatnonzero(table[k:, k])[0]
        table[[k, pivot]] = table[[pivot, k]]
        table[k] /= table[k, k]
        for row in np.flatnonzero(table[:, k]):
            if row != k:
                table[row, k:] -= table[row, k] * table[k, k:]
    return table[:, size:].reshape(np.shape(right))


def inverse(matrix):
    return solve(matrix, np.eye(len(matrix), dtype=object))


def stationary_law(rates):
    """From the balance equations, with the last one replaced by the normalisation."""
    equations = minus_generator(rates).T
    equations[-1] = 1
    return solve(equations, np.eye(len(rates), dtype=object)[-1])


def reachable(rates, start):
    """The states that a path from the start can visit, each with the fewest moves to it."""
    moves = {start: 0}
    queue = [start]
    for state in queue:
        for target in np.flatnonzero(rates[state]).tolist():
            if target not in moves:
                moves[target] = moves[state] + 1
                queue.append(target)
    return moves


def closed_sets(rates):
    """The closed classes, by their definition: each state that can be reached from a member leads back to it."""
    reach = [set(reachable(rates, state)) for state in range(len(rates))]
    return {frozenset(ahead) for state, ahead in enumerate(reach) if all(state in reach[other] for other in ahead)}


def _fraction(value):
    return Fraction(*map(int, (value if isinstance(value, mpq | mpfr) else scalar(value)).as_integer_ratio()))


def assert_entries(computed, expected, tolerance):
    """Every entry is right to this relative error, so a 0 is exact."""
    assert np.shape(computed) == np.shape(expected)
    assert np.size(expected)
    for x, y in zip(np.ravel(computed), np.ravel(expected), strict=True):
        assert abs(_fraction(x) - _fraction(y)) <= Fraction(tolerance) * abs(_fraction(y)), (x, float(y))
