"""How time and memory grow with the buffer."""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

from cases import queue
from peers import D0, D1
from timing import Line, digits, timed

import bdq


def _flows(law: Any, capacity: int, precision: int | None) -> tuple[Any, Any]:
    result = queue(law, capacity).solve(precision)
    return result.utilization, result[f"lam_eff * {law._moment(1)}"] if precision else result.lam_eff * law.mean


def _peak(work: Any) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _tenfold(name: str, law: Any, large: int, precision: int | None, most: float) -> Iterator[Line]:
    works = [partial(_flows, law, size, precision) for size in (large, large // 10)]
    (slow, pair), (fast, _) = map(timed, works)
    work, peer, agree = f"{name}, {large:,} places", f"{large // 10:,} places", digits(*pair, precision or 15)
    yield Line(
        work, slow, peer, fast, most, f"flows balance to {agree} digits", agree >= (precision or 10), at_most=True
    )
    yield Line("its memory", _peak(works[0]), peer, _peak(works[1]), 12, "", True, at_most=True, unit="MB")


def growth() -> Iterator[Line]:
    yield from _tenfold("MAP/E₂", bdq.Erlang(2, 8.01), 1_000_000, None, 12)
    yield from _tenfold("MAP/E₂ at 50 digits", bdq.Erlang(2, 8.01), 10_000, 50, 12)
    yield from _tenfold("MAP/Gamma", bdq.Gamma(2.5, 10.01), 30_000, None, 100)


def sweep() -> Iterator[Line]:
    def model() -> Any:
        return bdq.Queue(bdq.MAP(D0, D1), bdq.LogNormal(-4, 2), buffer="N")

    sizes = range(5, 101)
    mine, found = timed(lambda: bdq.table(model(), "loss", N=sizes)["loss"])
    theirs, other = timed(lambda: [model().solve(N=size).loss for size in sizes])
    agree = min(map(digits, found, other))
    yield Line(
        "MAP/LogNormal, 96 buffers in a table", mine, "one by one", theirs, 1, f"agree to {agree} digits", agree >= 10
    )


GROWTH = [growth, sweep]
