"""The totals of a queue with one server, from the time that it spends at each level and phase.

The weights may be numbers or exact formulas. Each total is a sum of non-negative terms.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from bdq.arithmetic.numbers.arrays import Array
from bdq.core.definitions import SteadyState, ratio
from bdq.laws.admission import Admitting, Count
from bdq.laws.levels import Levels
from bdq.laws.system import no_vacations

Total = Any  # A number of the solver's type, or an exact formula.


class ByLevel(Protocol):
    """Weights by level and phase."""

    @property
    def values(self) -> Array: ...

    def total(self, factors: Array | None = None) -> Total:
        """The sum, with a factor for each level."""

    def between(self, low: int, high: int | None = None) -> Array:
        """By phase, the sum over the levels from low to before high."""


@dataclass(frozen=True)
class Occupancy:
    """Times and flows, up to one common factor.

    ``busy`` and ``off`` are the time with and without a service. ``departures`` is the flow of
    completions by the level left behind, and ``returns`` the flow of ends of vacations. ``starts``
    holds the flows of starts of services and of vacations, where the route has them. With
    ``off_underflowed``, the time off may have lost its digits to underflow.
    """

    busy: ByLevel
    off: ByLevel
    departures: ByLevel
    returns: ByLevel
    starts: Any = None
    off_underflowed: bool = False


class QueueState(SteadyState):
    """``serving`` and ``resting`` are the arrivals during a service and otherwise. ``resumes`` is the chance that a
    vacation which ends with somebody waiting is followed by a service.
    """

    def __init__(
        self, layout: Levels, occupancy: Occupancy, serving: Admitting, resting: Admitting, resumes: Total
    ) -> None:
        self.layout = layout
        self.occupancy = occupancy
        self.serving = serving
        self.resting = resting
        self.resumes = resumes
        self.levels = np.arange(len(occupancy.busy.values))
        self._totals: dict[str, Total] = {}

    def _sum(self, factors: Array | None = None) -> Total:
        return self.occupancy.busy.total(factors) + self.occupancy.off.total(factors)

    def _flow(self, busy: Count, off: Count | None = None) -> Total:
        """The flow of ``count(size of the batch, number admitted)``, during services and otherwise."""
        sides = (self.occupancy.busy, self.serving, busy), (self.occupancy.off, self.resting, off or busy)
        return sum(
            (weights.between(*run) @ kind.flow(count)).sum()
            for weights, arrivals, count in sides
            for run, kind in zip(arrivals.runs, arrivals.kinds, strict=True)
            if run[0] < len(weights.values)
        )

    def divisor(self, epoch: str) -> Total:
        """The total weight at an epoch."""
        if epoch == "vacation" and self.layout.vacation is None:
            raise no_vacations()
        if epoch not in self._totals:
            totals = {
                "arbitrary": self._sum,
                "arrival": lambda: self._flow(lambda *_: 1),
                "departure": self.occupancy.departures.total,
                "vacation": self.occupancy.returns.total,
            }
            self._totals[epoch] = totals[epoch]()
        return self._totals[epoch]

    def time_between(self, low: int, high: int | None = None) -> Array:
        return self.occupancy.busy.between(low, high) + self.occupancy.off.between(low, high)

    def weights_at(self, epoch: str, level: int) -> Array:
        """By phase, the weight of a level at an epoch."""
        if epoch == "departure":
            return self.occupancy.departures.between(level, level + 1)
        if epoch == "vacation":
            return self.occupancy.returns.between(level, level + 1)
        time = self.time_between(level, level + 1)
        if epoch == "arbitrary":
            return time
        kind = self.serving.kind_of[min(level, self.layout.top)]
        return time @ self.serving.kinds[kind].flow(lambda *_: 1)

    def probability(self, epoch: str, level: int) -> Total:
        return self.per(self.weights_at(epoch, level).sum(), self.divisor(epoch))

    def time(self) -> Total:
        return self.divisor("arbitrary")

    def empty(self) -> Total:
        return self.time_between(0, 1).sum()

    def on(self) -> Total:
        return self.occupancy.busy.total()

    work = used = on

    def off(self) -> Total:
        return self.occupancy.off.total()

    def present(self) -> Total:
        return self._sum(self.levels)

    def waiting_busy(self) -> Total:
        return self.occupancy.busy.total(np.maximum(self.levels - 1, 0))

    def waiting_off(self) -> Total:
        return self.occupancy.off.total(self.levels)

    def waiting(self) -> Total:
        return self.waiting_busy() + self.waiting_off()

    def admitted(self) -> Total:
        return self._flow(lambda size, admitted: admitted)

    served = admitted

    def blocked(self) -> Total:
        return self._flow(lambda size, admitted: size - admitted)

    def abandoned(self) -> Total:
        return self.time() * 0

    def delayed(self) -> Total:
        at_once = int(self.layout.vacation is None)
        return self._flow(lambda size, admitted: admitted, lambda size, admitted: max(admitted - at_once, 0))

    def cycles(self) -> Total:
        if self.layout.vacation is None:
            return self._flow(lambda *_: 0, lambda size, admitted: admitted > 0)
        return self.occupancy.returns.between(1).sum() * self.resumes

    def tail(self, level: int) -> Total:
        return self.per(self.time_between(int(level)).sum(), self.time())

    def _mean(self, factors: Array) -> Total:
        return self.per(self._sum(factors), self.time())

    def moment(self, order: int) -> Total:
        return self._mean(self.levels.astype(np.int64 if order <= 2 else object) ** int(order))

    Lq_busy = ratio("waiting_busy", "time")
    Lq_vacation = ratio("waiting_off", "time")

    def _share_of_batches(self, count: Count) -> Total:
        flow = self._flow(count)
        return flow and self.per(flow, self.divisor("arrival"))

    def loss_first(self) -> Total:
        return self._share_of_batches(lambda size, admitted: admitted == 0)

    def loss_last(self) -> Total:
        return self._share_of_batches(lambda size, admitted: admitted < size)


EPOCHS = {"p": "arbitrary", "p_arrival": "arrival", "p_departure": "departure", "p_vacation_end": "vacation"}
