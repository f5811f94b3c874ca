"""Samples for questions about time: of single customers in one long run, or of many short runs."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

import numpy as np
import sympy as sp
from numpy.random import Generator

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.core.ends import Ends
from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.core.progress import progress
from bdq.simulation.clock import Clock, Ticks
from bdq.simulation.intervals import spread
from bdq.simulation.sample import BATCHES, MAX_QUIET, PIECES, Kind, Sample, ratios
from bdq.simulation.steady import of_number
from bdq.simulation.traces import ABANDONMENT, DEPARTURE, Draw, Events, Trace, stream
from bdq.symbols import n

T = TypeVar("T")
Marked = tuple[Ticks, int]
Meets = Callable[[sp.Basic, np.ndarray], Any]

_MAX_NUMBER = 2_000_000  # Each piece of a run has a count for every number up to its highest.


def _numbers_meet(test: sp.Basic, numbers: np.ndarray) -> list[bool]:
    return [holds(test, {n: sp.Integer(int(k))}) for k in numbers]


def _unless_underflowed(estimates: np.ndarray) -> np.ndarray:
    """Estimates of something that is known to be positive."""
    if estimates[0] < np.finfo(float).tiny:
        raise PrecisionError("This estimate is too small for a float. Choose another unit of time.")
    return estimates


class Observed:
    """Times, or with ``whole`` numbers in the system, in the order in which they were seen.

    Each comes with a mark: the state in which a passage ended, or whether a customer was served.
    ``meets`` gives the truth of a condition in the states with some marks. With a ``clock``, the times come in its
    ticks, and are kept exactly beside their rounded ``values``.
    """

    def __init__(
        self,
        seen: Iterable[Marked],
        count: int,
        kind: Kind,
        *,
        whole: bool = False,
        meets: Meets = _numbers_meet,
        clock: Clock | None = None,
    ) -> None:
        fields = [("time", object if clock else float), ("mark", np.int64)]
        pairs = np.fromiter(progress(islice(seen, count), count, "sample"), np.dtype(fields))
        self._ticks, self.marks = pairs["time"], pairs["mark"]
        self._clock, self.meets = clock, meets
        self.values = self._rounded(self._ticks)
        if len(self.values) < count:
            raise UndefinedError("No customer ever enters the queue, so there is nothing to simulate.")
        self.size, self.kind, self.whole = count, kind, whole
        self._edges = np.arange(BATCHES * PIECES + 1) * count // (BATCHES * PIECES)
        self.memory = spread(self._mean(self.values)).correlation

    def _rounded(self, ticks: np.ndarray) -> np.ndarray:
        return np.asarray(ticks / self._clock.per_unit if self._clock else ticks, dtype=float)

    def _at_most(self, time: sp.Expr | float) -> np.ndarray:
        """Which times are at most this one. A float is compared with the rounded ``values``."""
        if self._clock is None or isinstance(time, float) or time is sp.oo:
            return self.values <= float(time)
        return self._ticks <= self._clock.ticks(time)

    def estimates(self, name: str, argument: Any) -> np.ndarray:
        values, x = self.values, argument or 0
        if self.whole:
            if values.max() > _MAX_NUMBER:
                raise PrecisionError(f"A simulation tallies at most {_MAX_NUMBER:,} in the system. Use solve().")
            pieces = np.split(values.astype(np.intp), self._edges[1:-1])
            return of_number(name, argument, [np.bincount(piece) for piece in pieces])
        if name == "pdf":
            raise ModelError("A simulation does not estimate a density. Ask for cdf(t) or sf(t).")
        estimates: dict[str, Callable[[], np.ndarray]] = {
            "mean": lambda: self._mean(values),
            "var": self._variance,
            "std": self._deviation,
            "cv": self._variation,
            "moment": lambda: self._moment(x),
            "cdf": lambda: self._mean(self._at_most(argument)),
            "sf": lambda: self._mean(~self._at_most(argument)),
            "lst": lambda: self._mean(np.exp(-x * values)),
            "quantile": lambda: self._quantile(x),
            "p_finite": lambda: self._mean(np.isfinite(values)),
            "p_end": lambda: self._mean(self._ends_with(*argument)),
            "served_within": lambda: self._mean(self._at_most(argument) & (self.marks > 0)),
        }
        return estimates[name]()

    def _ends_with(self, test: sp.Basic) -> np.ndarray:
        marks, places = np.unique(self.marks, return_inverse=True)
        return np.array(self.meets(test, marks), bool)[places]

    def _mean(self, terms: np.ndarray) -> np.ndarray:
        return ratios(np.add.reduceat(terms, self._edges[:-1], dtype=float), np.diff(self._edges))

    def _moment(self, order: float) -> np.ndarray:
        moments = self._mean(self.values**order)
        return _unless_underflowed(moments) if self.values.any() else moments

    def _variance(self) -> np.ndarray:
        deviations = self._deviation()
        return _unless_underflowed(deviations**2) if deviations.any() else deviations

    def _deviation(self) -> np.ndarray:
        # The median is within one standard deviation of the mean, and is a time of the sample, so it is exact.
        middle = self.size // 2
        median = self._ticks[np.argpartition(self.values, middle)[middle]]
        centred = self._rounded(self._ticks - median)
        unit = np.abs(centred).max() or 1.0  # The square of a time itself may be beyond the range of floats.
        scaled = centred / unit
        return unit * np.sqrt(np.maximum(self._mean(scaled**2) - self._mean(scaled) ** 2, 0))

    def _variation(self) -> np.ndarray:
        mean = self._mean(self.values)
        if not mean.all():
            raise ZeroDivisionError
        return self._deviation() / mean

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


class ScaledSample:
    """A sample whose estimates are all multiplied by a factor."""

    def __init__(self, sample: Sample, factor: float) -> None:
        self.size, self.kind, self.memory = sample.size, sample.kind, sample.memory
        self.sample, self.factor = sample, factor

    def estimates(self, name: str, argument: Any) -> np.ndarray:
        return self.factor * self.sample.estimates(name, argument)


def numbers_at(trace: Trace, rng: Generator, start: int, times: Draw, count: int) -> Observed:
    """The number in the system at the ``times``, after all the events of that instant."""
    in_ticks = lru_cache(maxsize=1)(trace.clock.ticks if trace.clock else float)

    def one() -> Marked:
        level, remaining = start, in_ticks(times())
        for elapsed, after, _, _ in bounded(trace.events(rng, start)):
            remaining -= elapsed
            if remaining < 0:
                break
            level = after
        return level, 0

    return Observed(iter(one, None), count, "short", whole=True)


def passages(trace: Trace, rng: Generator, start: int, ends: Ends, count: int) -> Observed:
    def one() -> Marked:
        time = 0
        if ends.holds(start):
            return time, start
        for elapsed, level, _, _ in bounded(trace.events(rng, start)):
            time += elapsed
            if ends.holds(level):
                return time, level
        raise UndefinedError("A run came to rest without reaching the target. Use solve().")

    return Observed(iter(one, None), count, "descent" if ends.high is None else "short", clock=trace.clock)


def busy_periods(events: Events, count: int, warmup: int, clock: Clock | None = None) -> Observed:
    def periods() -> Iterator[Marked]:
        while any(busy for _, _, busy, _ in bounded(events)):
            length = 0
            for elapsed, _, busy, _ in bounded(events):
                length += elapsed
                if not busy:
                    break
            else:
                raise UndefinedError("A run came to rest before its busy period ended. Use solve().")
            yield length, 0

    return Observed(islice(periods(), warmup, None), count, "descent", clock=clock)


def customer_times(
    trace: Trace, rng: Generator, discipline: str, with_service: bool, count: int, warmup: int
) -> Observed:
    """Each customer is followed by the time of arrival. Without a ``leaver``, any in service is as likely to finish."""
    leaver = trace.leaver
    uniform = stream(rng.random)

    def take(line: deque[float], order: str) -> float:
        if order != "siro":
            return line.popleft() if order == "fcfs" else line.pop()
        time = line[index := int(uniform() * len(line))]
        del line[index]
        return time

    def times() -> Iterator[Marked]:
        waiting: deque[float] = deque()
        serving: deque[float] = deque()
        time = quiet = 0
        for elapsed, level, busy, what in trace.events(rng, 0):
            # The time starts anew in an empty system, so that floats lose no short stay beside a long run.
            time = time + elapsed if waiting or serving else 0
            if what == ABANDONMENT:
                yield time - take(waiting, "siro"), 0
            elif what == DEPARTURE:
                serving.rotate(-(place := leaver() if leaver else 0))
                came, quiet = take(serving, "fcfs" if leaver else "siro"), 0
                serving.rotate(place)
                if with_service:
                    yield time - came, 1
            elif (quiet := quiet + 1) > MAX_QUIET:
                return
            waiting.extend([time] * (level - len(waiting) - len(serving)))
            while len(serving) < (level if discipline == "ps" else busy):
                serving.append(take(waiting, discipline))
                if not with_service:
                    yield time - serving[-1], 1

    return Observed(islice(times(), warmup, None), count, "customer", clock=trace.clock)
