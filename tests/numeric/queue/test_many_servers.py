"""BMAP/PH/c, against a chain that lists each server."""

from fractions import Fraction as F

import numpy as np
import pytest
import scipy.linalg
from helpers import assert_close, sparingly
from hypothesis import given
from hypothesis import strategies as st
from queues import ADMISSIONS, ARRIVALS, BATCHES, matrices

import bdq
from bdq import Queue

IDLE = -1


@st.composite
def two_stages(draw):
    first = draw(st.sampled_from([0, 0.25, 1]))
    onward, back, early, late = (draw(st.integers(low, 6)) for low in (0, 0, 1, 1))
    return np.array([first, 1 - first]), np.array([[-onward - early, onward], [back, -back - late]])


def explored(starts, moves):
    """The states, and the generator on them. A move to None leaves them."""
    states, edges = list(starts), []
    for source, state in enumerate(states):
        for target, rate in moves(state):
            if rate > 0:
                states += [] if target is None or target in states else [target]
                edges.append((source, None if target is None else states.index(target), rate))
    generator = np.zeros((len(states), len(states)))
    for source, target, rate in edges:
        generator[source, source] -= rate
        if target is not None:
            generator[source, target] += rate
    return states, generator


class Listed:
    """A state is (waiting, stages of the servers, arrival phase)."""

    def __init__(self, D, law, servers, capacity, admission):
        self.D, (self.alpha, self.S), self.capacity, self.admission = D, law, capacity, admission
        self.states, generator = explored([(0, (IDLE,) * servers, 0)], self.moves)
        generator[:, 0] = 1
        self.law = np.linalg.solve(generator.T, np.eye(len(generator))[0])

    def filled(self, waiting, stages):
        if not waiting or IDLE not in stages:
            return [((waiting, stages), 1)]
        k = stages.index(IDLE)
        starts = (((*stages[:k], j, *stages[k + 1 :]), x) for j, x in enumerate(self.alpha) if x)
        return [(state, x * y) for own, x in starts for state, y in self.filled(waiting - 1, own)]

    def services(self, waiting, stages):
        for k, stage in enumerate(stages):
            if stage != IDLE:
                yield (waiting, (*stages[:k], 1 - stage, *stages[k + 1 :])), self.S[stage, 1 - stage]
                for state, x in self.filled(waiting, (*stages[:k], IDLE, *stages[k + 1 :])):
                    yield state, -self.S[stage].sum() * x

    def number(self, state):
        return state[0] + sum(x != IDLE for x in state[1])

    def admitted(self, state, size):
        room = self.capacity - self.number(state)
        whole = size <= room or (self.admission == "complete" and room > 0)
        return size if whole else room if self.admission == "partial" else 0

    def moves(self, state):
        waiting, stages, phase = state
        yield from (((*after, phase), x) for after, x in self.services(waiting, stages))
        for size, matrix in enumerate(self.D):
            for after, share in self.filled(waiting + self.admitted(state, size), stages):
                yield from (((*after, k), x * share) for k, x in enumerate(matrix[phase]))

    def tail_of_wait(self, time):
        starts, total = {}, 0
        for state, chance in zip(self.states, self.law, strict=True):
            for size, matrix in enumerate(self.D):
                for place in range(self.admitted(state, size)):
                    total += (flow := chance * matrix[state[2]].sum())
                    for after, share in self.filled(state[0] + place + 1, state[1]):
                        if after[0]:
                            starts[after] = starts.get(after, 0) + flow * share
        if not starts:
            return 0
        _, generator = explored(starts, lambda x: ((y if y[0] else None, rate) for y, rate in self.services(*x)))
        return np.array(list(starts.values())) @ scipy.linalg.expm(generator * time)[: len(starts)].sum(axis=1) / total


@sparingly(2)
@given(matrices(), two_stages(), st.integers(2, 3), st.integers(0, 3), st.sampled_from(ADMISSIONS))
def test_counted_servers_agree_with_listed_ones(D, law, servers, buffer, admission):
    service = bdq.PhaseType(*(x.tolist() for x in law))
    queue = Queue(bdq.BMAP(D.tolist()), service, servers=servers, buffer=buffer, admission=admission)
    plain, result, wait = Listed(D, law, servers, servers + buffer, admission), queue.solve(), queue.waiting().solve()
    numbers = np.array(list(map(plain.number, plain.states)))
    assert_close(wait.sf(0.25), plain.tail_of_wait(0.25), 1e-8)
    assert_close(result.p_wait, plain.tail_of_wait(0), 1e-8)
    assert_close(result.Ls, plain.law @ numbers, 1e-8)
    assert_close(result.p(servers), plain.law[numbers == servers].sum(), 1e-8)
    assert_close(wait.moment(1), result.Lq / result.lam_eff)


@pytest.mark.slow
def test_an_unlimited_queue_agrees_with_a_long_buffer():
    service = bdq.HyperExponential([0.3, 0.7], [10, 40])
    queues = [Queue(BATCHES, service, servers=3, buffer=buffer) for buffer in (None, 100)]
    results = [x.solve() for x in queues]
    for measure in "Lq", "p_wait", "var", "p_arrival(4)", "p_departure(4)", "busy_period":
        assert_close(*(x[measure] for x in results))
    times = [x.sojourn().solve() for x in queues]
    for measure in "moment(1)", "sf(0.2)":
        assert_close(*(x[measure] for x in times))


def test_the_loss_of_many_servers_is_erlangs_for_any_law():
    loss = F(1)
    for k in range(1, 51):
        loss = 40 * loss / (k + 40 * loss)
    assert_close(Queue(bdq.Poisson(40), bdq.Erlang(2, 2), servers=50, buffer=0).solve().loss, loss)


@pytest.mark.parametrize(
    ("queue", "name", "rate"),
    [
        (Queue(bdq.Poisson(1), bdq.Deterministic(1.5), servers=2), "M/D/2", 1),
        (Queue(ARRIVALS, bdq.Exponential(4), servers=2, vacation=bdq.Exponential(1)), "no vacations", 4),
        (Queue(bdq.Renewal(bdq.Uniform(0, 2)), bdq.Deterministic(0.5)), "GI/D/1", 1),
    ],
)
def test_a_queue_without_a_method_is_refused_by_name_and_simulated(queue, name, rate):
    with pytest.raises(bdq.ModelError, match=rf"{name}.*simulate\(\)"):
        queue.solve()
    low, high = queue.simulate(20_000, rng=2).lam_eff.interval
    assert low < rate < high


def test_an_overloaded_queue_without_a_method_is_not_simulated():
    with pytest.raises(bdq.UnstableError, match=r"1\.25"):
        Queue(bdq.Poisson(1), bdq.Deterministic(2.5), servers=2).simulate(1000)


def test_a_simulation_of_several_servers_covers_the_exact_wait():
    wait = Queue(BATCHES, bdq.Erlang(2, 10), servers=3, buffer=4).waiting()
    low, high = wait.simulate(40_000, rng=2).sf(0.1).interval
    assert low < wait.solve().sf(0.1) < high


def test_forced_vacations_count_as_load():
    with pytest.raises(bdq.UnstableError, match=r"5\.5"):
        Queue(bdq.Poisson(1), bdq.Deterministic(1), servers=2, vacation=bdq.Deterministic(5), limit=1).simulate(1000)
