"""Queues for the tests, and a solver that shares nothing with bdq: the whole chain, state by state."""

from collections import defaultdict

import numpy as np
from hypothesis import strategies as st

import bdq

D0, D1 = [[-6.5, 1], [3.5, -5.5]], [[3.5, 2], [0.5, 1.5]]
ARRIVALS = bdq.MAP(D0, D1)
BATCHES = ARRIVALS.batched({1: 0.5, 2: 0.25, 5: 0.25})
ADMISSIONS = ("partial", "complete", "reject")


@st.composite
def matrices(draw):
    """[D0, D1, ...] with whole rates and one class of phases."""
    order, sizes = draw(st.integers(1, 3)), draw(st.integers(1, 3))
    entries = draw(st.lists(st.integers(0, 4), min_size=(sizes + 1) * order**2, max_size=(sizes + 1) * order**2))
    found = np.array(entries).reshape(sizes + 1, order, order)
    found[1] += np.roll(np.eye(order, dtype=int), 1, axis=1)
    found[0] -= np.diag(found.sum(axis=(0, 2)))
    return found


def brute_force(D, rate, capacity, admission, vacation=None, limit=None):
    """Service and vacation have two stages, each of a rate that depends on n at their start.

    The limit is drawn in advance and counted down. Returns {(n, phase, is busy): probability}, and the loss.
    """

    def rest(n):
        return "off", vacation and vacation(n), 0, 0

    def moves(n, phase, task):
        kind, speed, stage, left = task
        places = capacity - (kind == "off" and vacation is not None)
        for size, matrix in enumerate(D):
            fits = n + size <= places or (admission == "complete" and n < places)
            after = n + size if fits else places if admission == "partial" else n
            wakes = after and kind == "off" and vacation is None
            for target, x in enumerate(matrix[phase]):
                if x > 0:
                    yield (after, target, ("on", rate(after), 0, np.inf) if wakes else task), x, size, after - n
        if speed and not stage:
            yield (n, phase, (kind, speed, 1, left)), speed, 0, 0
        elif speed:
            n -= kind == "on"
            for left, share in {task[3] - 1: 1}.items() if kind == "on" else (limit or {np.inf: 1}).items():
                yield (n, phase, ("on", rate(n), 0, left) if n and left else rest(n)), speed * share, 0, 0

    states, edges = [(0, 0, rest(0))], []
    index = {states[0]: 0}
    for state in states:
        for target, *numbers in moves(*state):
            if target not in index:
                index[target] = len(states)
                states.append(target)
            edges.append((index[state], index[target], *numbers))
    generator = np.zeros((len(states), len(states)))
    for source, target, x, *_ in edges:
        generator[source, target] += x
        generator[source, source] -= x
    generator[:, 0] = 1
    law, joint = np.linalg.solve(generator.T, np.eye(len(states))[0]), defaultdict(float)
    for (n, phase, task), mass in zip(states, law, strict=True):
        joint[n, phase, task[0] == "on"] += mass
    lost = sum(law[source] * x * (size - admitted) for source, _, x, size, admitted in edges)
    return joint, lost / sum(law[source] * x * size for source, _, x, size, _ in edges)
