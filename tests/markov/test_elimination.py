"""The eliminations of finite chains keep the relative accuracy of every entry. The reference is exact."""

import itertools

import numpy as np
import pytest
from gmpy2 import mpfr, mpq
from helpers import sparingly
from hypothesis import given
from hypothesis import strategies as st
from plain_chains import (
    as_big,
    assert_entries,
    closed_sets,
    generators,
    inverse,
    irreducible,
    minus_generator,
    random_rates,
    solve,
    stationary_law,
)

from bdq import PrecisionError
from bdq.arithmetic.numbers.arrays import Numbers, scalars
from bdq.markov import gth, state_reduction
from bdq.markov.cyclic_reduction import cyclic_reduction
from bdq.markov.finite_chain import DONE, FiniteChain
from bdq.markov.nested_dissection import Dissection, FundamentalMatrix
from bdq.markov.regeneration import Sparse, cycle

DOUBLES = Numbers(np.float64, 128)
BIG = Numbers(object, 128)
TOLERANCE = {DOUBLES: 1e-13, BIG: 1e-35}
number_types = st.sampled_from([DOUBLES, BIG])


def random_exits(rng, size):
    exits = random_rates(rng, size, density=0.2)
    exits[rng.integers(size)] += 1
    return exits


def normalised(weights):
    return weights.ravel() / weights.sum()


@given(generators, st.integers(1, 12), number_types)
def test_gth_inverts_a_stiff_generator(rng, size, numbers):
    rates, exits = irreducible(rng, size), random_exits(rng, size)
    with_loops = rates + np.diag(random_rates(rng, size))
    with scalars(128):
        times = gth.fundamental_matrix(numbers.array(with_loops), numbers.array(exits))
    assert_entries(times, inverse(minus_generator(rates, exits)), TOLERANCE[numbers])


@pytest.mark.parametrize(("count", "size"), [(1, 3), (1, 25), (3, 8), (2, 9), (2, 19)])
def test_gth_inverts_a_stack_by_halves(count, size):
    rng = np.random.default_rng(size)
    rates = np.array([irreducible(rng, size) for _ in range(count)])
    exits = np.array([random_exits(rng, size) for _ in range(count)])
    expected = [inverse(minus_generator(*problem)) for problem in zip(rates, exits, strict=True)]
    assert_entries(gth.fundamental_matrices(rates.astype(float), exits.astype(float)), expected, 1e-13)


@given(generators, st.integers(2, 9))
def test_gth_gives_the_law_of_the_first_closed_class(rng, size):
    rates = random_rates(rng, size, size, density=0.25)
    first = sorted(min(closed_sets(rates), key=max))
    expected = np.zeros(size, object)
    expected[first] = stationary_law(rates[np.ix_(first, first)])
    assert_entries(normalised(gth.stationary(rates.astype(float))), expected, 1e-13)
    with pytest.raises(gth.Closed) as closed:
        gth.fundamental_matrix(rates.astype(float), np.zeros(size))
    assert closed.value.state == first[-1]


@given(generators, st.integers(2, 9))
def test_state_reduction_gives_the_stationary_law_in_any_order(rng, size):
    rates = irreducible(rng, size)
    with scalars(64):
        chain = FiniteChain({(0, 0): mpfr(1)}, lambda x: (((0, k), mpfr(rates[x[1], k])) for k in range(size)))
        law = state_reduction.stationary(chain, (2 + rng.permutation(size)).tolist())
    assert_entries(law, [0, 0, *stationary_law(rates)], 1e-16)


@given(generators, st.integers(1, 3), st.integers(2, 4), st.sampled_from([0, 1, 10**9]))
def test_the_resolvent_solves_from_both_sides(rng, blocks, width, s):
    size = blocks * width
    block_of = np.arange(size) // width
    rates = irreducible(rng, size) * (block_of[:, None] >= block_of)
    exits = random_rates(rng, size)
    right = random_rates(rng, size)

    def moves(state):
        source = state[0] * width + state[1]
        yield DONE, mpfr(exits[source])
        yield from ((divmod(target, width), mpfr(rates[source, target])) for target in range(size))

    matrix = minus_generator(rates, exits + s)
    with scalars(64):
        chain = FiniteChain({divmod(k, width): mpfr(1) for k in range(size)}, moves)
        resolvent = state_reduction.Resolvent(chain, mpfr(s))
        column = resolvent.solve([mpfr(0), mpfr(7), *as_big(right)])
        row = resolvent.left([mpfr(0), mpfr(0), *as_big(right)])
    assert_entries(column, [0, 7, *solve(matrix, right + 7 * exits)], 1e-16)
    times = solve(matrix.T, right)
    assert_entries(row, [0, times @ exits, *times], 1e-16)


def test_the_resolvent_gives_the_chance_of_absorption_beside_a_trap():
    moves = {(0, 0): [((0, 1), 1)], (0, 1): [((0, 0), 5)], (0, 2): [((0, 0), 3), (DONE, 1)]}
    with scalars(64):
        chain = FiniteChain({(0, 2): mpfr(1)}, lambda x: [(target, mpfr(rate)) for target, rate in moves[x]])
        chances = state_reduction.Resolvent(chain, mpfr(0)).solve([mpfr(x) for x in (0, 1, 0, 0, 0)])
    assert chances == [0, 1, 0, 0, 0.25]


@given(generators, st.integers(1, 3), st.integers(1, 5))
def test_a_chain_that_steps_down_is_solved_by_levels(rng, size, last):
    level = np.arange((last + 1) * size) // size
    jumps = level - level[:, None]
    longest = rng.integers(1, 4, last + 1)
    rates = random_rates(rng, len(level), len(level)) * ((jumps >= -1) & (jumps <= longest[level, None]))
    padded = np.pad(rates.astype(float), ((0, 0), (size, 0)))

    def row_at(n):
        return padded[n * size : (n + 1) * size, n * size : (n + 2 + longest[n]) * size]

    top, links = state_reduction.by_levels(row_at, last, size, np.zeros)
    weights = [top]
    for link in reversed(links):
        weights.insert(0, weights[0] @ link)
    assert_entries(normalised(np.array(weights)), stationary_law(rates), 1e-13)


@given(generators, st.lists(st.integers(1, 6), max_size=3), number_types)
def test_cyclic_reduction_solves_runs_of_equal_blocks(rng, runs, numbers):
    codes = np.repeat(np.arange(len(runs) + 2), [1, *runs, 1])
    blocks = random_rates(rng, len(runs) + 2, 3, 2, 2)
    blocks[0, 0] = blocks[-1, 2] = 0
    rates = np.zeros((2 * len(codes), 2 * len(codes) + 4), object)
    for group, code in enumerate(codes):
        rates[2 * group : 2 * group + 2, 2 * group : 2 * group + 6] = np.hstack(blocks[code])
    with scalars(128):
        weights, _ = cyclic_reduction(codes, dict(enumerate(map(tuple, as_big(blocks)))), numbers)
        assert_entries(normalised(weights), stationary_law(rates[:, 2:-2]), TOLERANCE[numbers])


def test_cyclic_reduction_keeps_weights_that_span_more_than_the_floats():
    """M/M/1/2000 at the load 4 has weights from 1 to 4^2000."""
    with scalars(128):
        blocks = as_big(np.array([[0, 0, 4], [1, 0, 4], [1, 0, 0]], object).reshape(3, 3, 1, 1))
        codes = np.repeat([0, 1, 2], [1, 1999, 1])
        weights, _ = cyclic_reduction(codes, dict(enumerate(map(tuple, blocks))), DOUBLES)
    law = [mpq(3 * 4**n, 4**2001 - 1) for n in range(1600, 2001)]
    assert_entries(normalised(weights)[1600:], law, 1e-13)


def grid_chain(rng, shape):
    """Points in a random order, and rates between neighbours, of a few far jumps, and perhaps of resets."""
    points = rng.permutation(list(itertools.product(*map(range, shape))))
    size = len(points)
    distances = abs(points[:, None] - points).sum(axis=2)
    has_move = (distances == 1) | (rng.random((size, size)) < 1 / size**2)
    has_move[:, 0] |= rng.random() < 0.5
    np.fill_diagonal(has_move, False)
    return points, random_rates(rng, size, size, choices=[1, 3, 10**6]) * has_move


@pytest.mark.parametrize("shape", [(1,), (3, 4), (45,), (6, 7), (2, 17), (3, 3, 4)])
@sparingly(8)
@given(generators, number_types)
def test_nested_dissection_solves_from_both_sides(shape, rng, numbers):
    points, rates = grid_chain(rng, shape)
    exits, vector = random_exits(rng, len(points)), random_exits(rng, len(points))
    sources, targets = np.nonzero(rates)
    plan = Dissection(points, sources, targets)
    assert len(plan.stages) > 1 or len(points) <= 16
    with scalars(128):
        matrix = FundamentalMatrix(plan, numbers.array(rates[sources, targets]), numbers.array(exits), numbers)
        column, row = matrix.right(numbers.array(vector)), matrix.left(numbers.array(vector))
    assert_entries(column, solve(minus_generator(rates, exits), vector), TOLERANCE[numbers])
    assert_entries(row, solve(minus_generator(rates, exits).T, vector), TOLERANCE[numbers])


def test_nested_dissection_refuses_what_would_take_too_long():
    sources, targets = np.nonzero(1 - np.eye(300))
    with pytest.raises(PrecisionError, match="300 states"):
        Dissection(np.arange(300)[:, None], sources, targets).afford(Numbers(object, 100_000))


def sparse_chain(points, rates, losses):
    sources, targets = np.nonzero(rates)
    plan = Dissection(points, sources, targets)
    return Sparse(plan, sources, targets, rates[sources, targets].astype(float), losses.astype(float), DOUBLES)


@sparingly(3)
@given(generators, st.integers(0, 19))
def test_the_times_in_a_cycle_are_stationary_weights(rng, guess):
    points, rates = grid_chain(rng, (4, 5))
    with scalars(128):
        weights = cycle(sparse_chain(points, rates / 2**20, np.zeros(20)), guess).weights
    assert_entries(normalised(weights), stationary_law(rates), 1e-13)


@sparingly(3)
@given(generators, st.integers(0, 19))
def test_a_cycle_ends_by_a_return_or_a_loss(rng, guess):
    points, rates = grid_chain(rng, (4, 5))
    losses = random_exits(rng, 20) > 0
    with scalars(128):
        path = cycle(sparse_chain(points, rates / 2**20, losses / 2**20), guess)
    exits = losses + rates[:, path.reference]
    exits[path.reference] += 2**20  # The loop at the reference.
    rates[:, path.reference] = 0
    matrix = minus_generator(rates, exits)
    assert_entries(path.times, solve(matrix, np.full(20, 2**20, object)), 1e-13)
    assert_entries(path.escapes, solve(matrix, losses.astype(int).astype(object)), 1e-13)


@pytest.mark.parametrize("size", [10, 200])
def test_a_reference_that_is_hardly_ever_reached_is_replaced(size):
    """With 200 states, the time to reach the state 0 overflows."""
    rates = np.eye(size, k=1) + np.eye(size, k=-1) / 1024
    with scalars(128), np.errstate(all="ignore"):
        path = cycle(sparse_chain(np.arange(size)[:, None], rates, np.zeros(size)), 0)
    assert path.reference == size - 1
    assert_entries(path.weights[-10:] / path.weights[-1], [mpq(1, 1024**k) for k in range(9, -1, -1)], 1e-13)
