"""Samples for questions about time: of single customers in one long run, or of many short runs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from numpy.random import Generator

from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.core.progress import progress
from bdq.simulation.intervals import spread
from bdq.simulation.sample import BATCHES, MAX_QUIET, PIECES, Kind, ratios
from bdq.simulation.steady import of_number
from bdq.simulation.traces import ABANDONMENT, DEPARTURE, Events, stream

T = TypeVar("T")


class Observed:
    """Times, or with ``whole`` numbers in the system, in the order in which they were seen."""

    def __init__(self, values: Iterable[float], count: int, kind: Kind, *, whole: bool = False) -> None:
        self.values = np.fromiter(progress(islice(values, count), count, "sample"), float)
        if len(self.values) < count:
            raise UndefinedError("No customer ever enters the queue, so there is nothing to simulate.")
        self.size, self.kind, self.whole = count, kind, whole
        self._edges = np.arange(BATCHES * PIECES + 1) * count // (BATCHES * PIECES)
        self.memory = spread(self._mean(self.values)).correlation

    def estimates(self, name: str, argument: Any) -> np.ndarray:
        values, x = self.values, argument or 0
        if self.whole:
            pieces = np.split(values.astype(np.intp), self._edges[1:-1])
            return of_number(name, argument, [np.bincount(piece) for piece in pieces])
        if name == "pdf":
            raise ModelError("A simulation does not estimate a density. Ask for cdf(t) or sf(t).")
        estimates: dict[str, Callable[[], np.ndarray]] = {
            "mean": lambda: self._mean(values),
            "var": self._variance,
            "std": lambda: np.sqrt(self._variance()),
            "cv": self._variation,
            "moment": lambda: self._mean(values**x),
            "cdf": lambda: self._mean(values <= x),
            "sf": lambda: self._mean(values > x),
            "lst": lambda: self._mean(np.exp(-x * values)),
            "quantile": lambda: self._quantile(x),
        }
        return estimates[name]()

    def _mean(self, terms: np.ndarray) -> np.ndarray:
        return ratios(np.add.reduceat(terms, self._edges[:-1], dtype=float), np.diff(self._edges))

    def _variance(self) -> np.ndarray:
        centred = self.values - self.values.mean()
        return np.maximum(self._mean(centred**2) - self._mean(centred) ** 2, 0)

    def _variation(self) -> np.ndarray:
        mean = self._mean(self.values)
        if not mean.all():
            raise ZeroDivisionError
        return np.sqrt(self._variance()) / mean

    def _quantile(self, level: float) -> np.ndarray:
        """A sample quantile is too rough for the jackknife, so it follows the cdf there, along a secant."""
        value = np.quantile(self.values, level)
        shares = self._mean(self.values <= value)
        reach = spread(shares)
        low, high = max(level - reach.above, 0), min(level + reach.below, 1)
        slope = np.ptp(np.quantile(self.values, [low, high])) / (high - low) if high > low else 0
        return value + slope * (shares[0] - shares)


def bounded(events: Iterator[T]) -> Iterator[T]:
    for event in islice(events, MAX_QUIET):  # noqa: UP028 (closing this must not close the run)
        yield event
    if next(events, None):
        raise PrecisionError(f"One run took more than {MAX_QUIET:,} events. Use solve().")


def numbers_at(run: Callable[[], Events], start: int, time: float, count: int) -> Observed:
    def one() -> int:
        level = start
        for moment, after, _, _ in bounded(run()):
            if moment > time:
                break
            level = after
        return level

    return Observed(iter(one, None), count, "short", whole=True)


def passages(run: Callable[[], Events], start: int, target: int, count: int) -> Observed:
    def one() -> float:
        if start == target:
            return 0.0
        for time, level, _, _ in bounded(run()):
            if level >= target if target > start else level <= target:
                return time
        raise UndefinedError(f"A run came to rest without reaching {target}. Use solve().")

    return Observed(iter(one, None), count, "descent" if target < start else "short")


def busy_periods(events: Events, count: int, warmup: int) -> Observed:
    def periods() -> Iterator[float]:
        while (start := next((time for time, _, busy, _ in bounded(events) if busy), None)) is not None:
            yield next(time for time, _, busy, _ in bounded(events) if not busy) - start

    return Observed(islice(periods(), warmup, None), count, "descent")


def customer_times(
    events: Events, discipline: str, with_service: bool, rng: Generator, count: int, warmup: int
) -> Observed:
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
                if with_service:
                    yield time - came
            elif (quiet := quiet + 1) > MAX_QUIET:
                return
            waiting.extend([time] * (level - len(waiting) - len(serving)))
            while len(serving) < (level if discipline == "ps" else busy):
                serving.append(take(waiting, discipline))
                if not with_service:
                    yield time - serving[-1]

    return Observed(islice(times(), warmup, None), count, "customer")
