"""The wait for one server under FCFS, as a transform: what is left of the present task, and whole services.

Without a limit, the work V that an arrival finds solves V(s) (s + Σ D_k B(s)^k) = s y, where y is the time idle by
phase (Lucantoni, 1991). With vacations the right side is e (1 - V*(s)), where e is the flow of their starts.
With a buffer, ω_n(s) is the transform of the rest of the task at the level n, and A is the generator of the arrivals
during it. Then ω (s + A) = ends - starts B(s), which is solved level by level. Everything is divided by s, so that the
result is the transform of the cdf.
"""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array
from bdq.core.definitions import nobody_enters
from bdq.laws.admission import Admission
from bdq.laws.distributions import Law
from bdq.laws.occupancy import ByLevel
from bdq.numeric.queue.pure_birth import PureBirth
from bdq.numeric.queue.steady.finite import Finite
from bdq.numeric.queue.steady.routes import scipy_law
from bdq.numeric.queue.steady.unlimited import Unlimited
from bdq.numeric.queue.waits.signals import Signal, Signals, added, dot


def _is_let_in(place: int, size: int, admitted: int) -> int:
    return admitted > place


def _places(kind: Admission) -> Iterator[tuple[int, Array]]:
    """For each place in a batch, from 0 on, the rate by phase at which a customer in it is let in."""
    for place in range(max(map(kind.admitted, kind.matrices))):
        yield place, kind.flow(partial(_is_let_in, place)).sum(axis=1)[:, None]


class Backlog(NamedTuple):
    """The rest of a ``task``, which is None for an idle server, and then so many whole ``services``, or any more."""

    task: Law | None
    services: int
    is_endless: bool = False


class Workload:
    """Its methods work at the present precision, from a steady state that has ``accuracy`` correct bits."""

    def __init__(self, steady: Finite | Unlimited) -> None:
        self.steady = steady
        self.layout = steady.layout
        self.service: Law = self.layout.service.parts[0]
        self.vacation = self.layout.vacation.parts[0] if self.layout.vacation else None
        self.laws = [self.service] if self.vacation is None else [self.service, self.vacation]

    def boundary(self, accuracy: int) -> Array:
        """Without a limit: y, or with vacations e."""
        assert isinstance(self.steady, Unlimited)
        weights = self.steady.boundary(accuracy) if self.layout.phases > 1 else np.array([mpfr(1)])
        total = (1 - self.steady.load) / (self.vacation._moment(1) if self.vacation else 1)
        return weights * (value_of(total) / weights.sum())

    def _unlimited(self, signals: Signals, accuracy: int) -> dict[int, Signal]:
        """By the number ahead in the customer's own batch, the signal of the work that the batch finds."""
        process = self.layout.arrivals.parts[0]
        matrices = {size: values_of(matrix) for size, matrix in process._matrices.items()}
        boundary = self.boundary(accuracy)
        if self.vacation:
            right = added(signals.constant(boundary, 1), signals.times(signals.constant(-boundary, 1), self.vacation))
        else:
            right = signals.constant(boundary, 0)
        work = signals.solved(right, matrices, self.service)
        arrival_rate = value_of(process._rate)
        if not arrival_rate:
            raise nobody_enters()
        everybody = Admission(matrices, max(matrices), "partial")
        return {place: dot(work, rates / arrival_rate) for place, rates in _places(everybody)}

    def _during(
        self, signals: Signals, law: Law, births: PureBirth, times: ByLevel, ends: list[Array]
    ) -> Iterator[tuple[int, Signal]]:
        """For each level at which somebody may come during a task: ω/s."""
        signals_from_below: dict[int, Signal] = {}
        flows_from_below: dict[int, Array] = {}
        for level in range(self.layout.top + 1):
            bands = births.bands[births.kind_of[level]]
            rising = {step: band for step, band in bands.items() if step}
            local = bands[0].copy()
            np.fill_diagonal(local, -sum(band.sum(axis=1) for band in bands.values()))
            time = times.between(level, level + 1)
            net_inflow = flows_from_below.pop(level, 0) + time @ local  # It is the ends less the starts.
            from_below = signals_from_below.pop(level, {})
            if not rising or not time.any():
                continue
            minus_starts = signals.times(signals.constant(net_inflow - ends[level], 1), law)
            right = added(signals.constant(ends[level], 1), minus_starts, from_below)
            rest = signals.solved(right, {0: local}, law)
            yield level, rest
            for step, band in rising.items():
                target = level + step
                flows_from_below[target] = flows_from_below.get(target, 0) + time @ band
                signals_from_below[target] = added(signals_from_below.get(target, {}), dot(rest, -band))

    def _finite(self, signals: Signals, accuracy: int) -> dict[int, Signal]:
        """By the number of whole services ahead, the signal of the rest of the task that a customer finds."""
        layout = self.layout
        assert isinstance(self.steady, Finite)
        measures, _ = self.steady.measures(MACHINE_BITS if scipy_law(layout) else accuracy)
        occupancy = measures.occupancy
        levels = range(layout.top + 1)
        serving = PureBirth(layout, layout.capacity)
        departures = [occupancy.departures.between(max(level - 1, 0), level) for level in levels]
        while_serving = self._during(signals, self.service, serving, occupancy.busy, departures)
        if self.vacation:
            resting = PureBirth(layout, layout.capacity - 1)
            returns = [occupancy.returns.between(level, level + 1) for level in levels]
            while_off = self._during(signals, self.vacation, resting, occupancy.off, returns)
        else:
            resting = serving
            while_off = iter([(0, signals.constant(occupancy.off.between(0, 1), 1))])

        by_services: dict[int, Signal] = {}
        admitted = mpfr(0)
        sides = (while_serving, serving, occupancy.busy, 1), (while_off, resting, occupancy.off, 0)
        for rests, births, times, in_service in sides:
            for level, rest in rests:
                for place, rates in _places(births.kinds[births.kind_of[level]]):
                    ahead = level - in_service + place
                    by_services[ahead] = added(by_services.get(ahead, {}), dot(rest, rates))
                    admitted += (times.between(level, level + 1) @ rates).sum()
        if not admitted:
            raise nobody_enters()
        return {ahead: {delay: x / admitted for delay, x in signal.items()} for ahead, signal in by_services.items()}

    @cached_property
    def backlogs(self) -> set[Backlog]:
        """What an admitted customer can find. Without a buffer limit, an endless backlog stands for all longer ones."""
        if not isinstance(self.steady, Finite):
            first = Backlog(self.vacation, 0)
            return {first} if self.service._is_instant else {first, Backlog(self.service, 0, is_endless=True)}
        layout = self.layout
        measures, _ = self.steady.measures(MACHINE_BITS + 1)  # Nothing is subtracted, and nothing underflows.
        sides = (
            (self.service, measures.serving, measures.occupancy.busy, 1),
            (self.vacation, measures.resting, measures.occupancy.off, 0),
        )
        backlogs = set()
        for task, births, times, in_service in sides:
            for level in range(layout.top + 1):
                for place, rates in _places(births.kinds[births.kind_of[level]]):
                    if (times.between(level, level + 1) @ rates).any():
                        backlogs.add(Backlog(task, level - in_service + place))
        if not backlogs:
            raise nobody_enters()
        return backlogs

    def transform(self, signals: Signals, accuracy: int, with_service: bool) -> Signal:
        """The transform of the cdf of the wait or the sojourn, by Horner's rule over the whole services ahead."""
        if isinstance(self.steady, Finite):
            by_services = self._finite(signals, accuracy)
        else:
            by_services = self._unlimited(signals, accuracy)
        total: Signal = {}
        for ahead in range(max(by_services), -1, -1):
            total = added(signals.times(total, self.service), by_services.get(ahead, {}))
        return signals.times(total, self.service) if with_service else total
