"""The steady-state measures of a finite queue. Each is a ratio of sums of non-negative terms."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.core.errors import UndefinedError
from bdq.laws.system import no_vacations
from bdq.matrix.births import Births
from bdq.matrix.blocks import value_of
from bdq.matrix.layout import Layout
from bdq.matrix.occupancy import Occupancy, Weights
from bdq.numeric.arrays import Array, Scalar

Count = Callable[[int, int], int]


def per(amount: Any, flow: Scalar) -> Any:
    if not flow:
        raise UndefinedError("No customer ever enters the queue, so this measure has no value.")
    return amount / flow


class Measures:
    """Each measure is a method, to be called at the precision at which this was made."""

    def __init__(self, layout: Layout, found: Occupancy) -> None:
        self.layout, self.found, self.busy, self.off = layout, found, found.busy, found.off
        self._divisors: dict[str, Scalar] = {}
        self.levels = np.arange(len(found.busy.values))
        self.serving = Births(layout, layout.capacity)
        self.resting = Births(layout, layout.capacity - 1) if layout.vacation else self.serving

    @cached_property
    def time(self) -> Scalar:
        return self.busy.total() + self.off.total()

    def time_between(self, low: int, high: int) -> Scalar:
        return (self.busy.between(low, high) + self.off.between(low, high)).sum()

    def _mean(self, factors: Array) -> Scalar:
        return (self.busy.total(factors) + self.off.total(factors)) / self.time

    @staticmethod
    def _flow_in(weights: Weights, births: Births, count: Count) -> Scalar:
        runs = [
            (run, kind) for run, kind in zip(births.runs, births.kinds, strict=True) if run[0] < len(weights.values)
        ]
        return gmpy2.fsum([(weights.between(*run) @ kind.flow(count)).sum() for run, kind in runs])

    def _flow(self, count: Count) -> Scalar:
        """The flow of ``count(size of the batch, number admitted)``."""
        return self._flow_in(self.busy, self.serving, count) + self._flow_in(self.off, self.resting, count)

    @cached_property
    def _admitted(self) -> Scalar:
        return self._flow(lambda size, admitted: admitted)

    @cached_property
    def _batches(self) -> Scalar:
        return self._flow(lambda size, admitted: 1)

    @cached_property
    def _cycles(self) -> Scalar:
        """The flow of starts of busy periods."""
        if self.layout.vacation is None:
            return self._flow_in(self.off, self.resting, lambda size, admitted: admitted > 0)
        return self.found.returns.between(1).sum() * value_of(1 - self.layout.system.limit._skip)

    def divisor(self, epoch: str) -> Scalar:
        if epoch == "vacation" and self.layout.vacation is None:
            raise no_vacations()
        flows = {"departure": self.found.departures, "vacation": self.found.returns}
        return self.time if epoch == "arbitrary" else self._batches if epoch == "arrival" else flows[epoch].total()

    def weights_at(self, epoch: str, level: int) -> Array:
        """By phase, the weight of a level at an epoch."""
        if epoch in ("departure", "vacation"):
            return (self.found.departures if epoch == "departure" else self.found.returns).between(level, level + 1)
        time = self.busy.between(level, level + 1) + self.off.between(level, level + 1)
        if epoch == "arbitrary":
            return time
        return time @ self.serving.kinds[self.serving.kind_of[min(level, self.layout.top)]].flow(lambda *_: 1)

    def joint(self, epoch: str, level: int) -> Array:
        if epoch not in self._divisors:
            self._divisors[epoch] = self.divisor(epoch)
        return per(self.weights_at(epoch, level), self._divisors[epoch])

    def p(self, level: sp.Integer) -> Scalar:
        return self.joint("arbitrary", int(level)).sum()

    def p0(self) -> Scalar:
        return self.p(sp.S.Zero)

    def p_arrival(self, level: sp.Integer) -> Scalar:
        return self.joint("arrival", int(level)).sum()

    def p_departure(self, level: sp.Integer) -> Scalar:
        return self.joint("departure", int(level)).sum()

    def p_vacation_end(self, level: sp.Integer) -> Scalar:
        return self.joint("vacation", int(level)).sum()

    def tail(self, level: sp.Integer) -> Scalar:
        return min(self.time_between(int(level), len(self.levels)) / self.time, mpfr(1))

    def power_sum(self, base: Scalar, parity: int | None = None) -> Scalar:
        """Σ p_n base^n, over all n or over those of one parity."""
        powers = np.array([base**k if parity in (None, k % 2) else mpfr(0) for k in range(len(self.levels))])
        return self._mean(powers)

    def moment(self, order: sp.Integer) -> Scalar:
        return self._mean(self.levels.astype(np.int64 if order <= 2 else object) ** int(order))

    def Ls(self) -> Scalar:
        return self.moment(sp.S.One)

    def var(self) -> Scalar:
        # About the level nearest to the mean, the square of the mean is at most the variance.
        gaps = self.levels - int(gmpy2.rint(self.Ls()))
        return self._mean(gaps**2) - (self._mean(np.maximum(gaps, 0)) - self._mean(np.maximum(-gaps, 0))) ** 2

    def Lq_busy(self) -> Scalar:
        return self.busy.total(np.maximum(self.levels - 1, 0)) / self.time

    def Lq_vacation(self) -> Scalar:
        return self.off.total(self.levels) / self.time

    def Lq(self) -> Scalar:
        return self.Lq_busy() + self.Lq_vacation()

    def lam_eff(self) -> Scalar:
        return self._admitted / self.time

    def Ws(self) -> Scalar:
        return per(self.Ls(), self.lam_eff())

    def Wq(self) -> Scalar:
        return per(self.Lq(), self.lam_eff())

    def utilization(self) -> Scalar:
        return self.busy.total() / self.time

    def mu_eff(self) -> Scalar:
        return 1 / per(self.busy.total(), self._admitted)

    def loss_rate(self) -> Scalar:
        return self._flow(lambda size, admitted: size - admitted) / self.time

    def loss(self) -> Scalar:
        lost = self.loss_rate()
        return lost and lost / (lost + self.lam_eff())

    def loss_first(self) -> Scalar:
        return self._batches and self._flow(lambda size, admitted: admitted == 0) / self._batches

    def loss_last(self) -> Scalar:
        return self._batches and self._flow(lambda size, admitted: admitted < size) / self._batches

    def p_wait(self) -> Scalar:
        served_at_once = int(self.layout.vacation is None)
        waiting = self._flow_in(self.busy, self.serving, lambda size, admitted: admitted)
        waiting += self._flow_in(self.off, self.resting, lambda size, admitted: max(admitted - served_at_once, 0))
        return per(waiting, self._admitted)

    def p_abandon(self) -> Scalar:
        return per(mpfr(0), self._admitted)

    def busy_period(self) -> Scalar:
        return per(self.busy.total(), self._cycles)

    def idle_period(self) -> Scalar:
        return self.off.total() / self._cycles if self._cycles else gmpy2.inf()

    def cycle(self) -> Scalar:
        return self.time / self._cycles if self._cycles else gmpy2.inf()
