"""The measures of a wait for one server with any laws, from the transform that `workload` gives.

Moments are derivatives of the transform at 0. The law at a time is 0 or 1 where `support` says so, and elsewhere it
comes from `inversion`. Both subtract, so each value is worked out until two accuracies agree.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.evaluation.instants import SEPARATING_BITS, as_fraction
from bdq.arithmetic.numbers.agreement import agreed
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array, Scalar, below_range, ldexp, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.parameters import show
from bdq.laws.distributions import Law
from bdq.markov.random_time import RandomTime
from bdq.numeric.laws.base import NO_DELAY, POLE_BITS, Parts
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.queue.steady.routes import scipy_law
from bdq.numeric.queue.waits.inversion import MANY_KINKS, Inversion
from bdq.numeric.queue.waits.signals import PointSignals
from bdq.numeric.queue.waits.support import Support
from bdq.numeric.queue.waits.workload import Workload

MAX_ORDER = 20
_FEW_KINKS = 16
_SOME_KINKS = 100


def derivative_at_zero(values_at: Callable[[Array], Array], order: int, unit: Scalar, accuracy: int) -> Scalar:
    """A moment, as a difference of its transform at points so close to 0 that no later term shows."""
    with scalars((order + 3) * accuracy):
        step = ldexp(1 / unit, -accuracy)
        values = values_at(np.arange(1, order + 2) * step)
        return sum((-1) ** k * math.comb(order, k) * value for k, value in enumerate(values)) / step**order


def check_order(order: sp.Integer | int) -> int:
    if order > MAX_ORDER:
        raise ModelError(f"For this time, the order of a moment must be at most {MAX_ORDER}.")
    return int(order)


def _no_inversion() -> PrecisionError:
    return PrecisionError(
        "With a scipy distribution, a wait has its moments and its transform, but inverting that would cost "
        "too many digits. Use one of bdq's own laws, or simulate()."
    )


class GeneralWait(RandomTime):
    """The wait under FCFS, or ``with_service`` the sojourn."""

    def __init__(self, workload: Workload, with_service: bool) -> None:
        self.workload = workload
        self.with_service = with_service
        self.layout = workload.layout
        self.top = workload.steady.top
        self.inversion = Inversion(workload, with_service)
        self._supports: dict[int, Support] = {}

    @cached_property
    def _nobody_waits(self) -> bool:
        may_wait = self.workload.steady.measure("p_wait", (), FLOAT_BITS)  # This refuses a queue that nobody enters.
        if self.workload.service._is_instant:
            return self.workload.vacation is None
        return self.top == 1 and not may_wait

    def mean(self, bits: int) -> Scalar:
        """By Little's law."""
        if scipy_law(self.layout):
            bits = min(bits, FLOAT_BITS)
        return scalar(self.workload.steady.measure("Ws" if self.with_service else "Wq", (), bits))

    def moment(self, order: sp.Integer | int, bits: int) -> Scalar:
        order = check_order(order)
        needed = order + 1 if self.top is None else order  # The moment of the tasks that this one takes.
        if not order:
            return mpfr(1)
        if self._nobody_waits and (not self.with_service or self.workload.service._is_instant):
            return mpfr(0)
        if any(law._moment(needed) is sp.oo for law in self.workload.laws):
            return INFINITY
        unit = max(self.typical(), self._longest_mean)

        def read(accuracy: int) -> Scalar:
            def values(points: Array) -> Array:
                def taylor_transform(law: Law) -> Array:
                    return numerics_of(law).taylor_transform(points, needed)

                return points * self.inversion.whole(points, taylor_transform, accuracy)

            return derivative_at_zero(values, order, unit, accuracy)

        return agreed(read, bits, scale=unit**order)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        def read(accuracy: int) -> Scalar:
            with scalars(accuracy + 32):  # The nudge keeps s off the points at which the equations read 0/0.
                point = value_of(s) * (1 + ldexp(1, -bits - 24))

                def law_transform(law: Law) -> Parts:
                    return {NO_DELAY: np.array([numerics_of(law).transform(point, accuracy)])}

                signals = PointSignals(NO_DELAY, np.array([point]), law_transform)
                return point * self.workload.transform(signals, accuracy, with_service=False)[NO_DELAY][0, 0]

        if not s:
            return mpfr(1)
        transform = mpfr(1) if self._nobody_waits else agreed(read, bits + 1, scale=1)
        if self.with_service:
            with scalars(bits + 64):
                transform *= numerics_of(self.workload.service).transform(value_of(s), bits + 8)
                if bits > MACHINE_BITS and not transform:
                    raise below_range()
        return min(transform, mpfr(1))

    @cached_property
    def _longest_mean(self) -> Scalar:
        """Of the service and the vacation, or 1 if they take no time."""
        with scalars(64):
            return max(value_of(law._moment(1)) for law in self.workload.laws) or mpfr(1)

    @cached_property
    def _typical(self) -> Scalar:
        with scalars(64):
            mean = self.mean(FLOAT_BITS)
            return mean if 0 < mean < INFINITY else self._longest_mean

    def typical(self) -> Scalar:
        return self._typical

    def var(self, bits: int) -> Scalar:
        """The customer's own service is independent of the wait, so their variances add up."""
        if not self.with_service:
            return super().var(bits)
        service = self.workload.service
        if service._moment(2) is sp.oo:
            return INFINITY
        return GeneralWait(self.workload, with_service=False).var(bits + 1) + value_of(service._variance)

    def _support(self, time_bits: int) -> Support:
        if scipy_law(self.layout):
            raise _no_inversion()
        if time_bits not in self._supports:
            workload = self.workload
            self._supports[time_bits] = Support(workload.backlogs, workload.service, self.with_service, time_bits)
        return self._supports[time_bits]

    def longest(self) -> Scalar:
        return mpfr(self._support(gmpy2.get_context().precision).longest)

    def _jump_between(self, low: Scalar, high: Scalar) -> Scalar:
        kinks = self.inversion.kinks(mpq(high), MANY_KINKS, gmpy2.get_context().precision)
        last = kinks[-1] if kinks else NO_DELAY
        return mpfr(last) if last >= low else high

    @cached_property
    def _has_rational_delays(self) -> bool:
        return all(delay.is_Rational for law in self.workload.laws for delay in numerics_of(law).delays())

    def _separating_bits(self, time: sp.Expr) -> int:
        """The ``time_bits`` from which on the time equals a kink exactly, or lies on its true side of it."""
        if time.is_Rational and self._has_rational_delays:
            return 0
        for time_bits in SEPARATING_BITS:
            instant = as_fraction(time, time_bits)
            margin = instant / 2 ** (time_bits + 64)
            kinks = self._support(time_bits).ends()
            kinks.update(self.inversion.kinks(instant + margin, MANY_KINKS, time_bits) or ())
            if not any(0 < abs(kink - instant) <= margin for kink in kinks):
                return time_bits
        raise PrecisionError(
            f"bdq cannot tell whether t = {show(time)} is a sum of the times in the laws, where the law of the wait "
            "may jump: they agree to over 1,000 digits. If it is, write it as that sum."
        )

    def pdf(self, time: sp.Expr, bits: int) -> Scalar:
        return self._at_exactly("pdf", time, bits)

    def cdf(self, time: sp.Expr, bits: int) -> Scalar:
        return self._at_exactly("cdf", time, bits)

    def sf(self, time: sp.Expr, bits: int) -> Scalar:
        return self._at_exactly("sf", time, bits)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        return self._at_exactly(name, sp.Rational(int(time.numerator), int(time.denominator)), bits)

    def _at_exactly(self, name: str, time: sp.Expr, bits: int) -> Scalar:
        """The pdf, cdf or sf."""
        if time is sp.oo or (self._nobody_waits and not self.with_service):
            return mpfr(name == "cdf")
        if scipy_law(self.layout):
            raise _no_inversion()
        time_bits = self._separating_bits(time)
        instant = as_fraction(time, time_bits)
        support = self._support(time_bits)
        if support.is_zero(name, instant):
            return mpfr(0)
        if name != "pdf" and support.is_zero("sf" if name == "cdf" else "cdf", instant):
            return mpfr(1)

        def read(most_kinks: int, accuracy: int) -> Scalar:
            cdf, pdf = self.inversion.cdf_and_pdf(time, accuracy, most_kinks, time_bits)
            if name == "pdf":
                return INFINITY if pdf > ldexp(1, POLE_BITS // 2) else pdf
            with scalars(accuracy + 32):
                return cdf if name == "cdf" else 1 - cdf

        scale = max(self.inversion.growth, 1 / self._longest_mean) if name == "pdf" else 1
        try:
            value = agreed(partial(read, _FEW_KINKS), bits, scale)
        except PrecisionError:  # The inversion as a whole is quick, but a kink may be too sharp for it.
            if len(self.inversion.kinks(instant, _SOME_KINKS, time_bits) or ()) <= _FEW_KINKS:
                raise
            value = agreed(partial(read, _SOME_KINKS), bits, scale)
        value = max(value, mpfr(0))
        return value if name == "pdf" else min(value, mpfr(1))
