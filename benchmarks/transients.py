"""Transients of birth-death queues. The true values are Poisson's law and Kendall's."""

from collections.abc import Iterator
from typing import Any

import mpmath
import peers
from chains import beside_unit
from timing import Line, digits, timed

import bdq


def _infinite_servers() -> Any:
    return bdq.BirthDeath(1000, "n").transient().solve(t=1)


def _one_by_one() -> list[float]:
    result = _infinite_servers()
    return [result.p(k) for k in range(1501)]


def transient() -> Iterator[Line]:
    theirs, other = timed(lambda: peers.dense_transient(1500))
    with mpmath.workdps(30):
        mean = 1000 * (1 - mpmath.exp(-1))
        true = [mpmath.exp(-mean) * mean**k / mpmath.factorial(k) for k in range(1501)]
    ways = {"transient law, n ≤ 1500": lambda: _infinite_servers().p(range(1501)), "the same, one by one": _one_by_one}
    for work, own in ways.items():
        mine, found = timed(own)
        right = [min(map(digits, law, true)) for law in (found, other)]
        answers = f"fewest digits of a p(n): {right[0]} and {right[1]}"
        yield Line(work, mine, "`scipy.linalg.expm`", theirs, 20, answers, right[0] >= 10)


def transient_growth() -> Iterator[Line]:
    def own() -> float:
        return bdq.BirthDeath("2n", "n").transient(1).solve(t=5).p0

    yield beside_unit("λₙ = 2n, μₙ = n at t = 5", own, 2, "p₀", 1 / (2 + 1 / mpmath.expm1(5)))


TRANSIENTS = [transient, transient_growth]
