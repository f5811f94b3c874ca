"""Each rewrite of rules against a generator that is written out state by state."""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import sympy as sp
from helpers import assert_close
from queues import ADMISSIONS, D0, D1, brute_force

import bdq
from bdq.arithmetic.numbers.arrays import scalars
from bdq.arithmetic.numbers.balls import DOUBLES
from bdq.core.states import NUMBER
from bdq.laws.levels import Levels
from bdq.numeric.chain.space import explore
from bdq.numeric.chain.times.waits import entry_flows
from bdq.rules.rules import RENEGING, SERVICE, Rules, arrival, new_rule
from bdq.rules.staged import ManyServers, N, OneServer
from bdq.rules.tagged import TaggedCustomer
from bdq.rules.transits import with_transits
from bdq.rules.until import until

BATCHES = [np.array(D0), np.array(D1) / 2, np.zeros((2, 2)), np.array(D1) / 2]


def generator_of(space):
    """The dense generator of a space. Moves that leave it count on the diagonal."""
    with scalars(128):
        rates, unit = space.rates(DOUBLES)
    Q = np.zeros((space.size, space.size + 1))
    np.add.at(Q, (space.sources, space.targets), rates * float(unit))
    return Q[:, :-1] - np.diag(Q.sum(axis=1))


def space_of(rules, top=None):
    return explore(rules, np.array([rules.start], np.int64), top)


def written_out(starts, moves):
    """The states that the moves reach, and their generator. A move to None is an exit."""
    states = list(starts)
    for state in states:
        states += {target for target, rate in moves(state) if rate and target is not None} - set(states)
    Q = np.zeros((len(states), len(states)))
    for row, state in enumerate(states):
        for target, rate in moves(state):
            Q[row, row] -= rate
            if rate and target is not None:
                Q[row, states.index(target)] += rate
    return states, Q


def stationary(Q):
    return np.linalg.solve(np.column_stack([np.ones(len(Q)), Q[:, 1:]]).T, np.eye(len(Q))[0])


def lumped(keys, law):
    masses = defaultdict(float)
    for key, mass in zip(keys, law, strict=True):
        masses[key] += mass
    return masses


def assert_same_law(law, expected):
    assert law.keys() == expected.keys()
    for key, mass in expected.items():
        assert_close(law[key], mass, 1e-8)


@pytest.mark.parametrize("admission", ADMISSIONS)
@pytest.mark.parametrize("limit", ["no vacations", None, {0: 0.25, 2: 0.5, 3: 0.25}])
def test_one_staged_server_has_the_law_of_the_plain_chain(admission, limit):
    options = {} if limit == "no vacations" else {"vacation": bdq.Erlang(2, "9 + n"), "limit": limit}
    arrivals = bdq.BMAP([x.tolist() for x in BATCHES])
    system = bdq.Queue(arrivals, bdq.Erlang(2, "20 + 3n"), capacity=4, admission=admission, **options)._at({})
    layout = Levels(system, 4)
    space = space_of(OneServer(layout, sp.Integer(layout.top)).rules)
    keys = [(n, phase, bool(n and mode)) for n, phase, mode, _ in space.points.tolist()]
    vacation = (lambda n: 9 + n) if options else None
    expected, _ = brute_force(BATCHES, lambda n: 20 + 3 * n, 4, admission, vacation, options.get("limit"))
    assert_same_law(lumped(keys, stationary(generator_of(space))), expected)


def test_servers_counted_by_stage_have_the_law_of_named_servers():
    shares, rates = (0.25, 0.75), (1, 5)

    def filled(waiting, stages):
        if not waiting or None not in stages:
            return [((waiting, stages), 1)]
        free = stages.index(None)
        return [
            (state, share * chance)
            for stage, share in enumerate(shares)
            for state, chance in filled(waiting - 1, (*stages[:free], stage, *stages[free + 1 :]))
        ]

    def moves(state):
        waiting, stages = state
        room = 1 - waiting + stages.count(None)
        yield from ((target, 2 * chance) for target, chance in filled(waiting + min(2, room), stages))
        for server, stage in enumerate(stages):
            if stage is not None:
                after = filled(waiting, (*stages[:server], None, *stages[server + 1 :]))
                yield from ((target, rates[stage] * chance) for target, chance in after)

    states, Q = written_out([(0, (None,) * 3)], moves)
    expected = lumped([(w + 3 - x.count(None), 0, x.count(0)) for w, x in states], stationary(Q))
    queue = bdq.Queue(bdq.Poisson(2).batched({2: 1}), bdq.HyperExponential(shares, rates), servers=3, buffer=1)
    space = space_of(ManyServers(queue._at({})).rules)
    assert_same_law(lumped(map(tuple, space.points.tolist()), stationary(generator_of(space))), expected)


def test_a_start_above_the_end_of_arrivals_is_served_by_the_law_of_its_level():
    queue = bdq.Queue(bdq.Poisson("max(3 - n, 0)"), bdq.Exponential("min(n, 10)"))
    # Each step down from n takes the mean time 1/n.
    assert_close(queue.first_passage(8, 5).solve().mean, 1 / 8 + 1 / 7 + 1 / 6)


def test_a_passage_that_can_fall_below_a_gap_in_the_arrivals_may_never_end():
    passage = bdq.Queue(bdq.Poisson("0 if n == 2 else 1"), bdq.Exponential(2), capacity=8).first_passage(4, 7).solve()
    assert_close(passage.p_finite, (2**2 - 1) / (2**5 - 1))  # The gambler's ruin between 2 and 7.
    assert passage.mean == float("inf")


SERVERS, CAPACITY, PATIENCE = 2, 6, 0.5


def listed_customers(discipline, with_service):
    """The first two moments of the time in a queue with pairs, a service rate 1 + n, and reneging.

    A state lists those in service and those in the line, with True for the tagged customer.
    """

    def settled(serving, line):
        if len(serving) == SERVERS or not line:
            is_over = True not in (serving + line if with_service else line)
            return [(None if is_over else (serving, line), 1)]
        picks = {"fcfs": [0], "lcfs": [len(line) - 1], "siro": range(len(line))}[discipline]
        return [
            (state, chance / len(picks))
            for k in picks
            for state, chance in settled((*serving, line[k]), line[:k] + line[k + 1 :])
        ]

    def moves(state):
        serving, line = state
        number = len(serving + line)
        events = [(serving, line + (False,) * min(2, CAPACITY - number), 2)]
        events += [(serving[:k] + serving[k + 1 :], line, (1 + number) / SERVERS) for k in range(len(serving))]
        events += [(serving, line[:k] + line[k + 1 :], PATIENCE) for k in range(len(line))]
        speed = SERVERS / len(serving)  # A lone server has the whole rate.
        for new_serving, new_line, rate in events:
            rate *= speed if len(new_serving) < len(serving) else 1
            yield from ((target, rate * chance) for target, chance in settled(new_serving, new_line))

    def numbers(n):
        return [(min(n + 2, CAPACITY), 2), (n - 1, n and 1 + n + PATIENCE * max(n - SERVERS, 0))]

    levels, Q = written_out([0], numbers)
    flows = defaultdict(float)
    for n, mass in zip(levels, stationary(Q), strict=True):
        admitted = min(2, CAPACITY - n)
        for place in range(admitted):
            line = (False,) * max(n - SERVERS, 0) + tuple(k == place for k in range(admitted))
            for state, chance in settled((False,) * min(n, SERVERS), line):
                flows[state] += 2 * mass * chance
    flows.pop(None, None)
    states, T = written_out(flows, moves)
    return moments(np.array([flows.get(state, 0) for state in states]), T)


def moments(flows, T):
    times = np.linalg.solve(-T, np.ones(len(T)))
    return flows @ times, 2 * flows @ np.linalg.solve(-T, times)


@pytest.mark.parametrize(("discipline", "with_service"), list(product(["fcfs", "lcfs", "siro"], [False, True])))
def test_a_tagged_customer_has_the_time_of_one_in_a_list(discipline, with_service):
    serving = sp.Min(N, SERVERS)
    table = (
        new_rule([N], [sp.Min(N + 2, CAPACITY)], sp.Integer(2), event=arrival(2)),
        new_rule([N], [N - 1], 1 + N, event=SERVICE),
        new_rule([N], [N - 1], (N - serving) / 2, event=RENEGING),
    )
    coordinates = (NUMBER.level._replace(high=sp.Integer(CAPACITY)),)
    queue = Rules(NUMBER, coordinates, table, (sp.S.Zero,), N, serving, sp.Integer(SERVERS))
    steady = space_of(queue)
    customer = TaggedCustomer(queue, discipline, with_service)
    stopped = until(customer.rules, customer.is_over)
    behind = range(-with_service, 1 if discipline == "siro" else CAPACITY)
    seeds = [(n, k, 0) for n in range(1, CAPACITY + 1) for k in behind if k < 0 or k < n - SERVERS]
    space = explore(stopped, np.array(seeds))
    with scalars(128):
        rows, entering = entry_flows(customer, steady.points, stationary(generator_of(steady)), space)
    flows = np.zeros(space.size)
    flows[rows] = entering
    running = space.points[:, -1] == 0
    ours = moments(flows[running], generator_of(space)[np.ix_(running, running)])
    for moment, expected in zip(ours, listed_customers(discipline, with_service), strict=True):
        assert_close(moment, expected)


@pytest.mark.parametrize(
    ("jump", "landing"), [("n + k", lambda n, k: n + k), ("n + 2k", lambda n, k: n + 2 * k), ("max(n - k, 0)", None)]
)
def test_outside_its_transits_a_chain_has_its_geometric_jumps(jump, landing):
    top = 9
    landing = landing or (lambda n, k: max(n - k, 0))
    chain = bdq.Chain(f"state n in 0..\nn -> {jump} at 3*(1/4)^k for k in 1..\nn -> n+1 at 1\nn -> n-1 at 9")
    stepped = with_transits(chain._at({}))
    space = space_of(replace(stepped, start=(sp.S.Zero, sp.S.Zero)), top)
    Q = generator_of(space)
    real = space.points[:, -1] == 0
    through = Q[np.ix_(real, ~real)] @ np.linalg.solve(-Q[np.ix_(~real, ~real)], Q[np.ix_(~real, real)])
    watched = Q[np.ix_(real, real)] + through
    for source, target in product(range(top + 1), repeat=2):
        if source != target:
            jumps = sum(3 / 4**k for k in range(1, 60) if landing(source, k) == target)
            assert_close(watched[source, target], jumps + (target == source + 1) + 9 * (target == source - 1))
