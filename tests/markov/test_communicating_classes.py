"""The classes of a chain, against a breadth-first search from every state."""

import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from plain_chains import closed_sets, generators, random_rates, reachable

from bdq.markov import classes, gth

sizes = st.integers(1, 14)


def sparse_rates(rng, size):
    return random_rates(rng, size, size, density=1.5 / size)


def moves_of(rates):
    """Each move twice, as two rules may give it."""
    return [np.tile(ends, 2) for ends in np.nonzero(rates)]


@given(generators, sizes, st.integers(0, 3))
def test_a_distance_is_the_fewest_moves_from_any_start(rng, size, count):
    rates, starts = sparse_rates(rng, size), rng.integers(size, size=count)
    searches = [reachable(rates, start) for start in starts.tolist()]
    expected = [min((moves.get(state, math.inf) for moves in searches), default=math.inf) for state in range(size)]
    assert classes.distances(size, *moves_of(rates), starts).tolist() == expected


@given(generators, sizes)
def test_states_share_a_class_if_they_lead_to_each_other(rng, size):
    rates = sparse_rates(rng, size)
    leads = np.array([np.isin(range(size), list(reachable(rates, state))) for state in range(size)])
    labels = classes.communicating(size, *moves_of(rates))
    assert ((labels[:, None] == labels) == (leads & leads.T)).all()


@given(generators, sizes)
def test_a_closed_class_is_never_left(rng, size):
    rates = sparse_rates(rng, size)
    labels, closed = classes.closed_classes(size, *moves_of(rates))
    assert {frozenset(np.flatnonzero(labels == label)) for label in closed} == closed_sets(rates)


@given(generators, sizes)
def test_a_class_of_a_dense_block_with_an_exit_is_not_closed(rng, size):
    rates, has_exit = sparse_rates(rng, size), rng.random(size) < 0.2
    expected = sorted(sorted(states) for states in closed_sets(rates) if not has_exit[list(states)].any())
    assert [states.tolist() for states in gth.closed_classes(rates, has_exit)] == expected
