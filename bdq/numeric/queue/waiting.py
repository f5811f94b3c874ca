"""The law of a wait for one server with any laws, from the transform that `workload` gives.

Where the laws are made of atoms and flat pieces, the cdf is a finite sum of power series, one from each kink on. A
vacation may then be phase-type too. Other laws are inverted by the Fourier series with Euler's summation (Abate and
Whitt), again kink by kink. Where the kinks are many, and so each is of a high order, it is inverted as a whole.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpc, mpfr, mpq

from bdq.arithmetic.agreement import agreed
from bdq.arithmetic.arrays import MACHINE_BITS, Array, Numbers, Scalar, below_range, ldexp, scalar, scalars
from bdq.arithmetic.exact import value_of
from bdq.arithmetic.instants import as_fraction
from bdq.arithmetic.intervals import INFINITY
from bdq.arithmetic.precision import FLOAT_BITS
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.parameters import show
from bdq.core.progress import progress
from bdq.laws.distributions import Law
from bdq.laws.phases import order_of, stage_parts
from bdq.markov.random_time import RandomTime
from bdq.markov.uniformization import MAX_SECONDS
from bdq.numeric.queue import law_transforms as laws
from bdq.numeric.queue.routes import check_bits
from bdq.numeric.queue.signals import NOW, Series, Values
from bdq.numeric.queue.support import Support
from bdq.numeric.queue.workload import Workload

MAX_ORDER = 20
_FEW_KINKS, _SOME_KINKS, _MANY_KINKS = 16, 100, 20_000
_SERIES_SECONDS = 20
_MAX_SPAN = 100_000  # Of a power series, in events of the fastest rate.
_SEPARATING_BITS = (0, 1024, 4096)


def derivative_at_zero(values_at: Callable[[Array], Array], order: int, unit: Scalar, accuracy: int) -> Scalar:
    """A moment, as a difference of its transform at points so close to 0 that no later term shows."""
    with scalars((order + 3) * accuracy):
        step = ldexp(1 / unit, -accuracy)
        values = values_at(np.arange(1, order + 2) * step)
        return sum((-1) ** k * math.comb(order, k) * x for k, x in enumerate(values)) / step**order


def check_order(order: Any) -> int:
    if order > MAX_ORDER:
        raise ModelError(f"For this time, the order of a moment must be at most {MAX_ORDER}.")
    return int(order)


def _no_inversion() -> PrecisionError:
    return PrecisionError(
        "With a scipy distribution, a wait has its moments and its transform, but inverting that would cost "
        "too many digits. Use one of bdq's own laws, or simulate()."
    )


def _too_late(time: mpq) -> PrecisionError:
    return PrecisionError(
        f"The law of this time at t = {mpfr(time):.3g} would take more than {MAX_SECONDS} seconds. "
        "Ask for an earlier time or fewer digits, or use simulate()."
    )


class GeneralWait(RandomTime):
    def __init__(self, workload: Workload, with_service: bool) -> None:
        self.workload, self.with_service, self.layout = workload, with_service, workload.layout
        self.top, self.phases = workload.steady.top, self.layout.phases
        self._at_hand: dict[tuple[sp.Expr, int, int], tuple[Scalar, Scalar]] = {}
        self._supports: dict[int, Support] = {}

    @cached_property
    def _nobody_waits(self) -> bool:
        may_wait = self.workload.steady.measure("p_wait", (), FLOAT_BITS)  # This refuses a queue that nobody enters.
        if self.workload.service._is_instant:
            return self.workload.vacation is None
        return self.top == 1 and not may_wait

    def _whole(self, points: Array, transform: Callable[[Law], Array], accuracy: int) -> Array:
        """The transform of the cdf, where the laws have these values."""
        signals = Values(NOW, points, lambda law: {NOW: transform(law)})
        return self.workload.transform(signals, accuracy, self.with_service)[NOW][:, 0]

    def mean(self, bits: int) -> Scalar:
        return scalar(self.workload.steady.measure("Ws" if self.with_service else "Wq", (), self._within(bits)))

    def _within(self, bits: int) -> int:
        return min(bits, FLOAT_BITS) if check_bits(self.layout, 0) else bits

    def moment(self, order: Any, bits: int) -> Scalar:
        order, needed = check_order(order), int(order) + (self.top is None)
        if not order:
            return mpfr(1)
        if self._nobody_waits and (not self.with_service or self.workload.service._is_instant):
            return mpfr(0)
        if any(law._moment(needed) is sp.oo for law in self.workload.laws):
            return INFINITY
        unit = max(self.typical(), self._longest_mean)

        def read(accuracy: int) -> Scalar:
            def values(points: Array) -> Array:
                return points * self._whole(points, partial(laws.near_zero, s=points, order=needed), accuracy)

            return derivative_at_zero(values, order, unit, accuracy)

        return agreed(read, bits, scale=unit**order)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        def read(accuracy: int) -> Scalar:
            with scalars(accuracy + 32):  # The nudge keeps s off the points at which the equations read 0/0.
                point = value_of(s) * (1 + ldexp(1, -bits - 24))
                signals = Values(
                    NOW, np.array([point]), lambda law: {NOW: np.array([laws.at_real(law, point, accuracy)])}
                )
                return point * self.workload.transform(signals, accuracy, with_service=False)[NOW][0, 0]

        if not s:
            return mpfr(1)
        transform = mpfr(1) if self._nobody_waits else agreed(read, bits + 1, scale=1)
        if self.with_service:
            with scalars(bits + 64):
                transform *= laws.at_real(self.workload.service, value_of(s), bits + 8)
                if bits > MACHINE_BITS and not transform:
                    raise below_range()
        return min(transform, mpfr(1))

    @cached_property
    def _longest_mean(self) -> Scalar:
        """Of the service and the vacation, or 1 if they take no time."""
        with scalars(64):
            return max(value_of(law._moment(1)) for law in self.workload.laws) or mpfr(1)

    @cached_property
    def _unit(self) -> Scalar:
        with scalars(64):
            mean = self.mean(FLOAT_BITS)
            return mean if 0 < mean < INFINITY else self._longest_mean

    def typical(self) -> Scalar:
        return self._unit

    def var(self, bits: int) -> Scalar:
        """The customer's own service is independent of the wait, so their variances add up."""
        if not self.with_service:
            return super().var(bits)
        service = self.workload.service
        if service._moment(2) is sp.oo:
            return INFINITY
        return GeneralWait(self.workload, with_service=False).var(bits + 1) + value_of(service._variance)

    def _support(self, time_bits: int) -> Support:
        if check_bits(self.layout, 0):
            raise _no_inversion()
        if time_bits not in self._supports:
            workload = self.workload
            self._supports[time_bits] = Support(workload.backlogs, workload.service, self.with_service, time_bits)
        return self._supports[time_bits]

    def longest(self) -> Scalar:
        return mpfr(self._support(gmpy2.get_context().precision).longest)

    def _jump_between(self, low: Scalar, high: Scalar) -> Scalar:
        last = (self._kinks(mpq(high), _MANY_KINKS, gmpy2.get_context().precision) or [NOW])[-1]
        return mpfr(last) if last >= low else high

    @cached_property
    def _growth(self) -> Scalar:
        """A bound on the poles of each part of the transform."""
        processes = self.layout.arrivals.parts
        with scalars(53):
            return 2 * max(value_of(-row[k]) for x in processes for k, row in enumerate(x._matrices[0]))

    def _kinks(self, time: mpq, most: int, time_bits: int) -> list[mpq] | None:
        """Up to this time. None if they are more than so many."""
        steps = [as_fraction(x, time_bits) for x in laws.delays(self.workload.service) if x != 0]
        firsts = [as_fraction(x, time_bits) for law in self.workload.laws[1:] for x in laws.delays(law)]
        kinks = {x for x in (NOW, *firsts) if x <= time}
        newest = set(kinks)
        for _ in range(most if self.top is None else self.top + 1):
            newest = {x + step for x in newest for step in steps if x + step <= time} - kinks
            kinks |= newest
            if len(kinks) > most:
                return None
            if not newest:
                break
        return sorted(kinks)

    @cached_property
    def _has_rational_delays(self) -> bool:
        return all(delay.is_Rational for law in self.workload.laws for delay in laws.delays(law))

    def _separating_bits(self, time: sp.Expr) -> int:
        """The ``time_bits`` from which on the time equals a kink exactly, or lies on its true side of it."""
        if time.is_Rational and self._has_rational_delays:
            return 0
        for time_bits in _SEPARATING_BITS:
            instant = as_fraction(time, time_bits)
            margin = instant / 2 ** (time_bits + 64)
            kinks = self._support(time_bits).ends().union(self._kinks(instant + margin, _MANY_KINKS, time_bits) or ())
            if not any(0 < abs(kink - instant) <= margin for kink in kinks):
                return time_bits
        raise PrecisionError(
            f"bdq cannot tell whether t = {show(time)} is a sum of the times in the laws, where the law of the wait "
            "may jump: they agree to over 1,000 digits. If it is, write it as that sum."
        )

    def _seconds(self, kinks: int, terms: int, precision: int) -> float:
        atoms = len(laws.delays(self.workload.service))
        work = (self.top or self.layout.batch) * (atoms + 2 + self.phases) * self.phases
        return kinks * terms * (work * Numbers(object, precision).seconds + 4e-6 * (self.top or 1))

    def _by_series(self, time: mpq, accuracy: int, time_bits: int) -> tuple[Scalar, Scalar] | None:
        smooth = [law for law in self.workload.laws if not laws.is_polynomial(law)]
        if self.workload.service in smooth or not all(map(order_of, smooth)):
            return None
        speed = max((value_of(-row[k]) for law in smooth for k, row in enumerate(stage_parts(law)[1])), default=0)
        power, factors = laws.leading_parts(self.workload.service, time_bits)
        span = float(time * (self._growth + 2 * speed + (2 * factors.get(NOW, 0) if power else 0)))
        if span > _MAX_SPAN or (kinks := self._kinks(time, _MANY_KINKS, time_bits)) is None:
            return None
        terms, size = 4 + (power and min(len(kinks), 4 * accuracy) * self.layout.batch), 0.0
        for count in range(1, 10**6):
            size, terms = size + math.log2(max(span, 1e-300) / count), terms + 1
            if size < -accuracy:
                break
        accuracy += int(1.5 * span) // 32 * 32
        if self._seconds(len(kinks), terms, accuracy) > _SERIES_SECONDS:
            return None
        with scalars(accuracy + 64):
            signal = self.workload.transform(Series(time, terms, time_bits), accuracy, self.with_service)
            cdf = pdf = mpfr(0)
            for delay, series in signal.items():
                gap = mpfr(time - delay)
                weights = np.cumprod([mpfr(1), *(gap / k for k in range(1, terms - 1))])
                cdf, pdf = cdf + series[1:, 0] @ weights, pdf + series[2:, 0] @ weights[:-1]
            return cdf, pdf

    def _by_euler(
        self,
        values_at: Callable[[Array, int], Array],
        time: mpq,
        accuracy: int,
        growth: Scalar,
        ripple: Scalar,
        kinks: int,
    ) -> tuple[Scalar, Scalar]:
        """The inverse of a transform and its derivative, for a function that may grow at this rate."""
        if max(growth, ripple) * time > _MAX_SPAN * 100:
            raise _too_late(time)
        depth = accuracy + int(1.5 * growth * time)
        order = depth * 5 // 8 + 4
        first, precision = order + math.ceil(float(ripple * time) / math.pi), depth * 3 // 2 + 32
        if 8 * self._seconds(kinks, first + order, precision) > MAX_SECONDS:
            raise _too_late(time)
        with scalars(precision):
            damping = growth + mpfr(accuracy * math.log(2) / 2) / time
            points = np.array([mpc(damping, gmpy2.const_pi() * k / time) for k in range(first + order + 1)])
            shares = list(accumulate(math.comb(order, k) for k in range(order)))[::-1]
            weights = np.array([0.5, *[1] * first, *(ldexp(mpfr(x), -order) for x in shares)]) * (-1) ** np.arange(
                len(points)
            )
            values = values_at(points, precision) * weights * (gmpy2.exp(damping * time) / time)
            return values.sum().real, (values * points).sum().real

    def _by_inversion(self, time: mpq, accuracy: int, most: int, time_bits: int) -> tuple[Scalar, Scalar]:
        own, kinks = self.workload.laws, self._kinks(time, most, time_bits)
        is_smooth = not any(x for law in own for x in laws.delays(law))
        if time and (kinks is None or is_smooth):

            def whole(points: Array, precision: int) -> Array:
                def transform(law: Law) -> Array:
                    parts = laws.parts_at(law, points, time_bits)
                    return sum(x * laws.exponentials(-points * delay) for delay, x in parts.items())

                return self._whole(points, transform, precision)

            return self._by_euler(whole, time, accuracy, 0, max(map(laws.ripple, own)), 1)
        ripple = max((laws.ripple(x) for x in own if not any(laws.delays(x))), default=0)
        found = []
        for count, delay in enumerate(progress(kinks or (), len(kinks or ()), "kink"), 1):

            def part(points: Array, precision: int, delay: mpq = delay) -> Array:
                signals = Values(delay, points, partial(laws.parts_at, points=points, time_bits=time_bits))
                signal = self.workload.transform(signals, precision, self.with_service)
                return signal[delay][:, 0] if delay in signal else points * 0

            if delay < time:
                found.append(self._by_euler(part, time - delay, accuracy, self._growth, ripple, count**2))
            else:
                with scalars(accuracy + 32):
                    signal = self.workload.transform(Series(time, 3, time_bits), accuracy, self.with_service)
                found.append(tuple(signal[time][1:, 0]) if time in signal else (mpfr(0), mpfr(0)))
        with scalars(2 * accuracy + int(3 * self._growth * time)):
            return sum(x for x, _ in found), sum(x for _, x in found)

    def pdf(self, time: sp.Expr, bits: int) -> Scalar:
        return self._at_exactly("pdf", time, bits)

    def cdf(self, time: sp.Expr, bits: int) -> Scalar:
        return self._at_exactly("cdf", time, bits)

    def sf(self, time: sp.Expr, bits: int) -> Scalar:
        return self._at_exactly("sf", time, bits)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        return self._at_exactly(name, sp.Rational(int(time.numerator), int(time.denominator)), bits)

    def _cdf_and_pdf(self, time: sp.Expr, accuracy: int, most: int, separating_bits: int) -> tuple[Scalar, Scalar]:
        """Irrational times are rounded below all the bits that the parts of the transform cancel."""
        key = time, most, accuracy
        if key not in self._at_hand:
            with scalars(accuracy):
                span = min(self._growth * as_fraction(time), _MAX_SPAN)
                time_bits = separating_bits + 2 * accuracy + int(3 * span)
                instant = as_fraction(time, time_bits)
                by_series = self._by_series(instant, accuracy, time_bits)
                self._at_hand[key] = by_series or self._by_inversion(instant, accuracy, most, time_bits)
        return self._at_hand[key]

    def _at_exactly(self, name: str, time: sp.Expr, bits: int) -> Scalar:
        """The pdf, cdf or sf."""
        if time is sp.oo or (self._nobody_waits and not self.with_service):
            return mpfr(name == "cdf")
        if check_bits(self.layout, 0):
            raise _no_inversion()
        time_bits = self._separating_bits(time)
        instant = as_fraction(time, time_bits)
        support = self._support(time_bits)
        if support.is_zero(name, instant):
            return mpfr(0)
        if name != "pdf" and support.is_zero("sf" if name == "cdf" else "cdf", instant):
            return mpfr(1)

        def read(most: int, accuracy: int) -> Scalar:
            cdf, pdf = self._cdf_and_pdf(time, accuracy, most, time_bits)
            if name == "pdf":
                return INFINITY if pdf > ldexp(1, laws.ENDLESS_BITS // 2) else pdf
            with scalars(accuracy + 32):
                return cdf if name == "cdf" else 1 - cdf

        scale = max(self._growth, 1 / self._longest_mean) if name == "pdf" else 1
        try:
            value = agreed(partial(read, _FEW_KINKS), bits, scale)
        except PrecisionError:  # The inversion as a whole is quick, but a kink may be too sharp for it.
            if len(self._kinks(instant, _SOME_KINKS, time_bits) or ()) <= _FEW_KINKS:
                raise
            value = agreed(partial(read, _SOME_KINKS), bits, scale)
        value = max(value, mpfr(0))
        return value if name == "pdf" else min(value, mpfr(1))
