"""Steady-state measures as ratios of what one long run has tallied."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.random import Generator

from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.core.errors import PrecisionError, UndefinedError
from bdq.core.parsing.parser import indicator
from bdq.core.progress import progress
from bdq.simulation.intervals import spread
from bdq.simulation.sample import BATCHES, MAX_QUIET, PIECES, Kind, ratios, split
from bdq.simulation.traces import ABANDONMENT, DEPARTURE, RETURN, Events, Trace

Tally = dict[str, np.ndarray]

_RATIOS = {
    "p": ("time", "time"),
    "p_arrival": ("batches", "batches"),
    "p_departure": ("leaving", "leaving"),
    "p_vacation_end": ("returns", "returns"),
    "Ls": ("present", "time"),
    "Lq": ("waiting", "time"),
    "Lq_busy": ("waiting_busy", "time"),
    "Lq_vacation": ("waiting_off", "time"),
    "lam_eff": ("admitted", "time"),
    "Ws": ("present", "admitted"),
    "Wq": ("waiting", "admitted"),
    "utilization": ("used", "time"),
    "mu_eff": ("served", "work"),
    "loss": ("lost", "offered"),
    "loss_rate": ("lost", "time"),
    "loss_first": ("first", "batches"),
    "loss_last": ("last", "batches"),
    "p_wait": ("delayed", "admitted"),
    "p_abandon": ("abandoned", "admitted"),
    "busy_period": ("on", "cycles"),
    "idle_period": ("off", "cycles"),
    "cycle": ("time", "cycles"),
}


def _tally(rows: np.ndarray, trace: Trace) -> Tally:
    """Everything by level. The first row is the event before those that count."""
    _, level, busy, _ = rows[:-1].T
    elapsed, after, working, what = rows[1:].T
    time = elapsed / float(trace.clock.per_unit) if trace.clock else elapsed
    comes, offered = what > 0, np.maximum(what, 0)
    admitted = (after - level) * comes
    amounts = {
        "time": time,
        "present": time * level,
        "waiting": time * (level - busy),
        "waiting_busy": time * (level - busy) * (busy > 0),
        "waiting_off": time * level * (busy == 0),
        "work": time * busy,
        "used": time * busy / trace.servers,
        "on": time * (busy > 0),
        "off": time * (busy == 0),
        "cycles": (busy == 0) & (working > 0),
        "batches": comes,
        "offered": offered,
        "admitted": admitted,
        "lost": offered - admitted,
        "first": comes & (admitted == 0),
        "last": admitted < offered,
        "delayed": admitted - (working - busy) * comes,
        "served": what == DEPARTURE,
        "abandoned": what == ABANDONMENT,
        "returns": what == RETURN,
    }
    index = level.astype(np.intp)
    by_level = {name: np.bincount(index, amounts[name]) for name in ("time", "batches", "returns")}
    by_level["leaving"] = np.bincount(after.astype(np.intp), (what == DEPARTURE) | (what == ABANDONMENT))
    return {name: np.array([x.sum()], float) for name, x in amounts.items()} | by_level


def _added(tallies: list[Tally]) -> Tally:
    total = {name: np.zeros(max(len(x[name]) for x in tallies)) for name in tallies[0]}
    for tally in tallies:
        for name, values in tally.items():
            total[name][: len(values)] += values
    return total


def _pieces(events: Events, batches: list[list[int]], trace: Trace) -> Iterator[Tally]:
    """A tally for each number of customers. Within a batch, a piece that gets too many leaves fewer to the next."""
    rows = np.zeros((1, 4))
    empty = _tally(rows, trace)
    for sizes in batches:
        wanted = 0
        for size in sizes:
            tally, quiet, wanted = empty, 0, wanted + size
            while wanted > 0:
                if len(rows) == 1:
                    fresh = np.fromiter(chain.from_iterable(islice(events, min(3 * wanted + 1000, 50_000))), float)
                    if not len(fresh):
                        raise UndefinedError("No customer ever comes, so there is nothing to simulate.")
                    rows = np.concatenate([rows, fresh.reshape(-1, 4)])
                offered = np.cumsum(np.maximum(rows[1:, 3], 0))
                count = min(int(np.searchsorted(offered, wanted)) + 1, len(offered))
                more = _tally(rows[: count + 1], trace)
                tally = more if tally is empty else _added([tally, more])
                rows, wanted = rows[count:], wanted - int(offered[count - 1])
                if (quiet := 0 if offered[count - 1] else quiet + count) > MAX_QUIET:
                    raise PrecisionError(f"More than {MAX_QUIET:,} events passed without a customer. Use solve().")
            yield tally


class SteadySample:
    kind: Kind = "steady"

    def __init__(self, tallies: list[Tally]) -> None:
        self._tallies = tallies
        self.size = int(sum(x["offered"][0] for x in tallies))
        if sum(x["time"].any() for x in tallies) < 2:
            raise UndefinedError("All the customers of this run came in one or two batches. Simulate far more of them.")
        self.memory = spread(self.estimates("Ls", None)).correlation

    def estimates(self, name: str, argument: Any) -> np.ndarray:
        if name not in _RATIOS:
            return of_number(name, argument, [x["time"] for x in self._tallies])
        top, bottom = _RATIOS[name]
        levels = slice(None) if argument is None else slice(int(argument), int(argument) + 1)
        return ratios([x[top][levels].sum() for x in self._tallies], [x[bottom].sum() for x in self._tallies])


def of_number(name: str, argument: Any, weights: list[np.ndarray]) -> np.ndarray:
    """The estimates of a measure of the number in the system, from each piece's weights by level."""
    levels, x = np.arange(max(map(len, weights)), dtype=float), argument or 0

    def mean(factors: np.ndarray) -> np.ndarray:
        return ratios([(row * factors[: len(row)]).sum() for row in weights], [row.sum() for row in weights])

    if name in ("E", "Pr"):
        formula = Sequence(argument[0] if name == "E" else indicator(argument[0]))
        seen = {k for row in weights for k in np.flatnonzero(row).tolist()}
        return mean(np.array([float(formula.exact_or_close(k, 53)) if k in seen else 0 for k in range(len(levels))]))
    if name == "var":
        centred = levels - mean(levels)[0]
        return mean(centred**2) - mean(centred) ** 2
    factors = {
        "p": lambda: levels == x,
        "p0": lambda: levels == 0,
        "tail": lambda: levels >= x,
        "pgf": lambda: x**levels,
        "moment": lambda: levels**x,
        "Ls": lambda: levels,
    }
    return mean(factors[name]())


def steady_sample(trace: Trace, rng: Generator, count: int, warmup: int) -> SteadySample:
    batches = [[warmup], *(split(size, PIECES) for size in split(count, BATCHES))]
    pieces = _pieces(trace.events(rng, 0), batches, trace)
    return SteadySample(list(progress(pieces, 1 + BATCHES * PIECES, "piece"))[1:])
