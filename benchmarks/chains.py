"""A `Chain` beside a generator that is built in Python and given to scipy, and how its time grows."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import coo_array, linalg
from timing import Line, digits, timed

import bdq

TWO_BUFFERS = """
    state a in 0..K, b in 0..M
    customers = a + b
    (a, b) -> (a+1, b)   at lam
    (a, b) -> (a-1, b+1) at mu1
    (a, b) -> (a, b-1)   at mu2
"""
DISASTERS = """
    state n in 0..K, server in {up, down}
    (n, server) -> (n+1, server) at 1
    (n, up) -> (n-1, up)         at 1.01
    (n, up) -> (0, down)         at 1/K^2
    (n, down) -> (n, up)         at 0.5
"""


def sparse_law(size: int) -> np.ndarray:
    """Of the two buffers, by a and b. The equation of the first state gives way to a weight of 1 there."""
    rows, columns, rates = [0], [0], [1.0]
    for a in range(size + 1):
        for b in range(size + 1):
            for x, y, rate in (a + 1, b, 1), (a - 1, b + 1, 1.25), (a, b - 1, 1.1):
                if 0 <= x <= size and 0 <= y <= size:
                    source = a * (size + 1) + b
                    for row, value in (x * (size + 1) + y, rate), (source, -rate):
                        if row:
                            rows.append(row)
                            columns.append(source)
                            rates.append(value)
    weights = linalg.spsolve(coo_array((rates, (rows, columns))).tocsc(), np.eye(1, (size + 1) ** 2)[0])
    return (weights / weights.sum()).reshape(size + 1, -1)


def unit() -> float:
    """U, the yardstick for work that has no peer. It is timed anew beside each case."""
    return timed(lambda: sparse_law(200))[0]


def beside_unit(work: str, own: Callable[[], float], most: float, what: str, true: Any) -> Line:
    mine, found = timed(own)
    right = digits(found, true)
    return Line(work, mine, "U", unit(), most, f"digits of {what}: {right}", right >= 10, at_most=True)


def _buffers(size: int, precision: int | None = None) -> Any:
    result = bdq.Chain(TWO_BUFFERS).solve(precision, lam=1, mu1=1.25, mu2=1.1, K=size, M=size)
    _ = result.Ls
    return result


def _retrials() -> tuple[float, float]:
    result = bdq.catalog["Retrials, c servers"].solve(lam=45, mu=1, theta=0.5, c=50)
    return result.Ls, result.utilization


def chain() -> Iterator[Line]:
    """The true probabilities come from big numbers."""
    (theirs, law), (own, result), exact = (
        timed(lambda: sparse_law(200)),
        timed(lambda: _buffers(200)),
        _buffers(200, 20),
    )
    states = [(a, b) for a in range(0, 201, 10) for b in range(0, 201, 10)]
    true = [exact.state(x) for x in states]
    right = [min(map(digits, found, true)) for found in (map(result.state, states), (law[x] for x in states))]
    answers = f"fewest digits of 441 probabilities: {right[0]} and {right[1]}"
    yield Line("two buffers, 40,401 states", own, "U", theirs, 2, answers, right[0] >= 10, at_most=True)
    yield beside_unit("retrials, 50 servers", lambda: _retrials()[1], 4, "the utilization", 0.9)


def _disasters(size: int) -> tuple[float, float]:
    result = bdq.Chain(DISASTERS).solve(K=size)
    down = result.Pr("server == down")
    return down * 0.5, (1 - down) / size**2


def _vacations(load: str) -> tuple[float, float]:
    result = bdq.catalog["Multiple vacations"].solve(rho=load, theta=0.5)
    return result.Ls, result["rho/(1 - rho) + 2rho"]


def chain_growth() -> Iterator[Line]:
    cases = [
        (_disasters, f"resets, {x:,} levels", x, f"{x // 10:,} levels", x // 10, 12) for x in (5000, 50_000, 500_000)
    ]
    cases.append((_vacations, "vacations at a load of 1 - 1e-12", "1 - 1e-12", "a load of 0.9", "0.9", 4))
    for solve, work, large, peer, small, most in cases:
        (slow, pair), (fast, _) = (timed(partial(solve, x)) for x in (large, small))
        agree = digits(*pair)
        yield Line(work, slow, peer, fast, most, f"an identity holds to {agree} digits", agree >= 10, at_most=True)


def _headline(model: Any, sizes: dict[str, int]) -> Any:
    formulas = model.derive(**sizes)
    return [formulas[x] for x in model._headline] and formulas


def chain_formulas() -> Iterator[Line]:
    times, is_right = {}, True
    for name, model in ((name, x) for name, x in bdq.catalog.items() if isinstance(x, bdq.Chain)):
        sizes = {x: value for x, value in {"c": 2, "s": 2, "S": 5}.items() if x in model.parameters}
        times[name], formulas = timed(partial(_headline, model, sizes), 1)
        values = {x: {"lam": 0.1, "N": 4, "b": 3}.get(x, 0.6) for x in model.parameters if x not in sizes}
        is_right &= digits(formulas.evaluate(**values).Ws, model.solve(**values, **sizes).Ws) >= 10
    slowest = max(times, key=times.__getitem__)
    answers = f"{slowest}; all {len(times)} take {sum(times.values()):.2g} s"
    yield Line("formulas of the slowest chain", times[slowest], "the limit", 10, 1, answers, is_right, at_most=True)


CHAINS = [chain, chain_growth, chain_formulas]
