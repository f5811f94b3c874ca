"""Unlimited queues with many phases, stiff rates, a heavy tail or a long limit."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import mpmath
import numpy as np
import peers
from chains import beside_unit
from timing import Line, digits, timed

import bdq


def queue_erlang_arrivals() -> Iterator[Line]:
    """In GI/M/1, L_s is ρ/(1 - σ), where σ is the transform of the time between arrivals at μ(1 - σ)."""
    from line_solver.api.mam.qbd import qbd_mapmap1

    arrivals, service = (16 * (np.eye(20, k=1) - np.eye(20)), 16 * np.eye(20, k=-19)), (-np.eye(1), np.eye(1))
    own, found = timed(lambda: bdq.Queue(bdq.Renewal(bdq.Erlang(20, 16)), bdq.Exponential(1)).solve().Ls)
    theirs, other = timed(lambda: float(qbd_mapmap1(arrivals, service)[1]))
    with mpmath.workdps(30):
        true = 4 / (1 - mpmath.findroot(lambda x: (16 / (17 - x)) ** 20 - x, 0.5)) / 5
    right = digits(found, true), digits(other, true)
    answers = f"digits of L_s: {right[0]} and {right[1]}"
    yield Line("E₂₀/M/1", own, "line-solver's `qbd_mapmap1`", theirs, 3, answers, right[0] >= 10, at_most=True)


def _switching(rate: float, service: Any) -> float:
    return bdq.Queue(bdq.MMPP([[-rate, rate], [rate, -rate]], [1, 3]), service).solve().Ls


def queue_stiff_arrivals() -> Iterator[Line]:
    """The true values come by the other route, for general laws."""
    for rate in (10**4, 10**6):
        own, true = partial(_switching, rate, bdq.Exponential(3)), _switching(rate, bdq.Gamma(1, 3))
        yield beside_unit(f"MMPP/M/1, switching at the rate {rate:,}", own, 2, "L_s", true)


def queue_heavy_tail() -> Iterator[Line]:
    """The variance of M/G/1 follows from three moments of the service time."""
    with mpmath.workdps(30):
        load, second, third = (mpmath.exp(8 * k * (k - 1)) / 2**k for k in (1, 2, 3))
        waiting = second / (2 * (1 - load))
        true = third / (3 * (1 - load)) + waiting**2 + (3 - 2 * load) * waiting + load * (1 - load)
    queue = partial(bdq.Queue, bdq.Poisson(0.5), bdq.LogNormal(-8, 4))
    yield beside_unit("M/G/1, lognormal with σ = 4", lambda: queue().solve().var, 2, "the variance", true)


def _lognormal_wait(Q: np.ndarray, rates: np.ndarray) -> float:
    """For LogNormal(-0.5, 1) and a symmetric Q: G by plain iteration on eigenvalues, and then the mean workload."""
    size, normal = len(Q), np.arange(-10, 10, 0.05)
    times, weights = np.exp(normal - 0.5), np.exp(-(normal**2) / 2)
    G, law = np.full((size, size), 1 / size), np.full(size, 1 / size)
    for _ in range(600):
        values, vectors = np.linalg.eig(Q + rates[:, None] * (G - np.eye(size)))
        G = (vectors * (np.exp(np.outer(values, times)) @ weights) @ np.linalg.inv(vectors)).real
        G /= G.sum(axis=1, keepdims=True)
    load = law @ rates
    idle = (1 - load) * np.linalg.matrix_power(G, 2**14)[0]
    slope = np.linalg.solve((Q - law).T, idle - law * (1 - rates))
    slope -= law * (slope @ (1 - rates) + np.e * load / 2) / (1 - load)
    return float(-slope @ rates / load)


def queue_many_phases() -> Iterator[Line]:
    """The phase walks at random along 30 rates, of which the highest brings a load of 1."""
    Q, rates = np.eye(30, k=1) + np.eye(30, k=-1), np.arange(1, 31) / 30
    Q -= np.diag(Q.sum(axis=1))

    def own() -> float:
        return bdq.Queue(bdq.MMPP(Q, rates), bdq.LogNormal(-0.5, 1)).solve().Wq

    yield beside_unit("MMPP/G/1, 30 phases, lognormal", own, 20, "W_q", _lognormal_wait(Q, rates))


def _limited(buffer: int | None) -> float:
    arrivals, rest = bdq.MAP(peers.D0, peers.D1), bdq.Gamma(2.5, 10)
    return bdq.Queue(arrivals, bdq.Deterministic(0.1), buffer=buffer, vacation=rest, limit=20).solve().Ls


def queue_long_limit() -> Iterator[Line]:
    """The true value is that of a long buffer."""
    yield beside_unit("MAP/D/1, gamma vacations, a limit of 20", partial(_limited, None), 4, "L_s", _limited(200))


QUEUES = [queue_erlang_arrivals, queue_stiff_arrivals, queue_heavy_tail, queue_many_phases, queue_long_limit]
