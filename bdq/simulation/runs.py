"""Samples for questions about time: of single customers in one long run, or of many short runs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.random import Generator

from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.core.progress import progress
from bdq.simulation.sample import BATCHES, MAX_QUIET
from bdq.simulation.steady import of_number
from bdq.simulation.traces import ABANDONMENT, DEPARTURE, Events, stream


class Observed:
    """Times, or with ``whole`` numbers in the system, in the order in which they were seen."""

    def __init__(self, values: Iterable[float], count: int, *, whole: bool = False) -> None:
        seen = np.fromiter(progress(islice(values, count), count, "sample"), float)
        if len(seen) < count:
            raise UndefinedError("No customer ever enters the queue, so there is nothing to simulate.")
        self.batches, self.size, self.whole = np.array_split(seen, BATCHES), count, whole

    def measure(self, name: str, argument: float | None, without: int | None) -> float:
        values = np.concatenate([batch for k, batch in enumerate(self.batches) if k != without])
        if self.whole:
            return of_number(name, argument, np.bincount(values.astype(np.intp)) / len(values))
        if name == "pdf":
            raise ModelError("A simulation does not estimate a density. Ask for cdf(t) or sf(t).")
        x = argument or 0
        if name == "quantile":
            # A sample quantile is too rough for the jackknife. This stand-in gives the batches' own spread.
            own = [np.quantile(batch, x) for batch in self.batches]
            shift = 0 if without is None else (np.mean(own) - own[without]) / (BATCHES - 1)
            return float(np.quantile(np.concatenate(self.batches), x) + shift)
        estimates: dict[str, Callable[[], Any]] = {
            "mean": values.mean,
            "var": values.var,
            "std": values.std,
            "cv": lambda: float(values.std()) / float(values.mean()),
            "moment": lambda: (values**x).mean(),
            "cdf": lambda: (values <= x).mean(),
            "sf": lambda: (values > x).mean(),
            "lst": lambda: np.exp(-x * values).mean(),
        }
        return float(estimates[name]())


def _bounded(events: Events) -> Events:
    for event in islice(events, MAX_QUIET):  # noqa: UP028 (closing this must not close the run)
        yield event
    if next(events, None):
        raise PrecisionError(f"One run took more than {MAX_QUIET:,} events. Use solve().")


def numbers_at(run: Callable[[], Events], start: int, time: float, count: int) -> Observed:
    def one() -> int:
        level = start
        for moment, after, _, _ in _bounded(run()):
            if moment > time:
                break
            level = after
        return level

    return Observed(iter(one, None), count, whole=True)


def passages(run: Callable[[], Events], start: int, target: int, count: int) -> Observed:
    def one() -> float:
        if start == target:
            return 0.0
        for time, level, _, _ in _bounded(run()):
            if level >= target if target > start else level <= target:
                return time
        raise UndefinedError(f"A run came to rest without reaching {target}. Use solve().")

    return Observed(iter(one, None), count)


def busy_periods(events: Events, count: int, warmup: int) -> Observed:
    def periods() -> Iterator[float]:
        while (start := next((time for time, _, busy, _ in _bounded(events) if busy), None)) is not None:
            yield next(time for time, _, busy, _ in _bounded(events) if not busy) - start

    return Observed(islice(periods(), warmup, None), count)


def stays(events: Events, discipline: str, with_service: bool, rng: Generator, count: int, warmup: int) -> Observed:
    """Each customer is followed by the time of arrival. Those in service are equally likely to finish."""
    uniform = stream(rng.random)

    def take(line: deque[float], order: str) -> float:
        if order != "siro":
            return line.popleft() if order == "fcfs" else line.pop()
        time = line[index := int(uniform() * len(line))]
        del line[index]
        return time

    def times() -> Iterator[float]:
        waiting: deque[float] = deque()
        serving: deque[float] = deque()
        quiet = 0
        for time, level, busy, what in events:
            if what == ABANDONMENT:
                yield time - take(waiting, "siro")
            elif what == DEPARTURE:
                came, quiet = take(serving, "siro"), 0
                yield from [time - came] * with_service
            elif (quiet := quiet + 1) > MAX_QUIET:
                return
            waiting.extend([time] * (level - len(waiting) - len(serving)))
            while len(serving) < (level if discipline == "ps" else busy):
                serving.append(take(waiting, discipline))
                yield from [time - serving[-1]] * (not with_service)

    return Observed(islice(times(), warmup, None), count)
