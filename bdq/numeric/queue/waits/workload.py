"""The wait for one server under FCFS, as a transform: what is left of the present task, and whole services.

Without a limit, the work V that an arrival finds solves V(s) (s + Σ D_k B(s)^k) = s y, where y is the time idle by
phase (Lucantoni, 1991). With vacations the right side is e (1 - V*(s)), where e is the flow of their starts.
With a buffer, ω_n(s) is the transform of the rest of the task at the level n, and A is the generator of the arrivals
during it. Then ω (s + A) = ends - starts B(s), which is solved level by level. Everything is divided by s, so that the
result is the transform of the cdf.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array
from bdq.core.definitions import nobody_enters
from bdq.laws.admission import Admission
from bdq.laws.distributions import Law
from bdq.numeric.queue.pure_birth import PureBirth
from bdq.numeric.queue.steady.finite import Finite
from bdq.numeric.queue.steady.routes import scipy_law
from bdq.numeric.queue.steady.unlimited import Unlimited
from bdq.numeric.queue.waits.signals import Signal, Signals, added, dot


def _places(kind: Admission) -> Iterator[tuple[int, Array]]:
    """For each place in a batch, from 0 on, the rate by phase at which a customer in it is let in."""
    for place in range(max(map(kind.admitted, kind.matrices))):
        yield place, kind.flow(lambda size, admitted, place=place: admitted > place).sum(axis=1)[:, None]  # type: ignore[misc]


class Backlog(NamedTuple):
    """The rest of a ``task``, which is None for an idle server, and then so many whole ``services``, or any more."""

    task: Law | None
    services: int
    is_endless: bool = False


class Workload:
    """Its methods work at the present precision, from a steady state that has ``accuracy`` correct bits."""

    def __init__(self, steady: Finite | Unlimited) -> None:
        self.steady, self.layout = steady, steady.layout
        self.service: Law = self.layout.service.parts[0]
        self.vacation = self.layout.vacation.parts[0] if self.layout.vacation else None
        self.laws = [self.service, *filter(None, [self.vacation])]

    def boundary(self, accuracy: int) -> Array:
        """Without a limit: y, or with vacations e."""
        steady: Any = self.steady
        weights = steady.boundary(accuracy) if self.layout.phases > 1 else np.array([mpfr(1)])
        spare = (1 - steady.load) / (self.vacation._moment(1) if self.vacation else 1)
        return weights * (value_of(spare) / weights.sum())

    def _unlimited(self, signals: Signals, accuracy: int) -> dict[int, Signal]:
        process, boundary = self.layout.arrivals.parts[0], self.boundary(accuracy)
        matrices = {size: values_of(x) for size, x in process._matrices.items()}
        right = signals.constant(boundary, int(bool(self.vacation)))
        if self.vacation:
            right = added(right, signals.times(signals.constant(-boundary, 1), self.vacation))
        work, rate = signals.solved(right, matrices, self.service), value_of(process._rate)
        if not rate:
            raise nobody_enters()
        return {place: dot(work, x / rate) for place, x in _places(Admission(matrices, max(matrices), "partial"))}

    def _during(
        self, signals: Signals, law: Law, births: PureBirth, times: Any, ends: Array
    ) -> Iterator[tuple[int, Signal]]:
        """For each level at which somebody may come during a task: ω/s."""
        inflows: dict[int, Signal] = {}
        flows: dict[int, Array] = {}
        for level in range(self.layout.top + 1):
            bands, time = births.bands[births.kind_of[level]], times.between(level, level + 1)
            own, onward = bands[0].copy(), {step: x for step, x in bands.items() if step}
            np.fill_diagonal(own, -sum(x.sum(axis=1) for x in bands.values()))
            flow, inflow = flows.pop(level, 0) + time @ own, inflows.pop(level, {})
            if onward and time.any():
                starts = signals.times(signals.constant(flow - ends[level], 1), law)
                found = signals.solved(added(signals.constant(ends[level], 1), starts, inflow), {0: own}, law)
                yield level, found
                for step, matrix in onward.items():
                    flows[level + step] = flows.get(level + step, 0) + time @ matrix
                    inflows[level + step] = added(inflows.get(level + step, {}), dot(found, -matrix))

    def _finite(self, signals: Signals, accuracy: int) -> dict[int, Signal]:
        layout, steady = self.layout, self.steady
        assert isinstance(steady, Finite)
        found = steady.measures(MACHINE_BITS if scipy_law(layout) else accuracy)[0].found
        serving, levels = PureBirth(layout, layout.capacity), range(layout.top + 1)
        resting = PureBirth(layout, layout.capacity - 1) if self.vacation else serving
        ends = [found.departures.between(max(k - 1, 0), k) for k in levels]
        seen = [
            (x, level - 1, serving.kinds[serving.kind_of[level]], found.busy, level)
            for level, x in self._during(signals, self.service, serving, found.busy, ends)
        ]
        if self.vacation:
            off = self._during(
                signals, self.vacation, resting, found.off, [found.returns.between(k, k + 1) for k in levels]
            )
        else:
            off = iter([(0, signals.constant(found.off.between(0, 1), 1))])
        seen += [(x, level, resting.kinds[resting.kind_of[level]], found.off, level) for level, x in off]
        by_services: dict[int, Signal] = {}
        admitted = mpfr(0)
        for signal, ahead, kind, times, level in seen:
            for place, rates in _places(kind):
                by_services[ahead + place] = added(by_services.get(ahead + place, {}), dot(signal, rates))
                admitted += (times.between(level, level + 1) @ rates).sum()
        if not admitted:
            raise nobody_enters()
        return {count: {delay: x / admitted for delay, x in signal.items()} for count, signal in by_services.items()}

    @cached_property
    def backlogs(self) -> set[Backlog]:
        """What an admitted customer can find. Without a buffer limit, an endless backlog stands for all longer ones."""
        if not isinstance(self.steady, Finite):
            first = Backlog(self.vacation, 0)
            return {first} if self.service._is_instant else {first, Backlog(self.service, 0, is_endless=True)}
        layout = self.layout
        occupancy = self.steady.measures(MACHINE_BITS + 1)[0].found  # Nothing is subtracted, and nothing underflows.
        backlogs = set()
        for is_serving, times in (True, occupancy.busy), (False, occupancy.off):
            task = self.service if is_serving else self.vacation
            births = PureBirth(layout, layout.capacity - bool(self.vacation and not is_serving))
            for level in range(layout.top + 1):
                for place, rates in _places(births.kinds[births.kind_of[level]]):
                    if (times.between(level, level + 1) @ rates).any():
                        backlogs.add(Backlog(task, level - is_serving + place))
        if not backlogs:
            raise nobody_enters()
        return backlogs

    def transform(self, signals: Signals, accuracy: int, with_service: bool) -> Signal:
        """By Horner's rule over the number of whole services ahead."""
        parts = (self._finite if isinstance(self.steady, Finite) else self._unlimited)(signals, accuracy)
        total: Signal = {}
        for count in range(max(parts), -1, -1):
            total = added(signals.times(total, self.service), parts.get(count, {}))
        return signals.times(total, self.service) if with_service else total
