"""The cdf and the pdf of a wait at one working accuracy, by inverting the transform that `workload` gives.

Where the laws are made of atoms and flat pieces, the cdf is a finite sum of power series, one from each kink on. A
vacation may then be phase-type too. Other laws are inverted by the Fourier series with Euler's summation (Abate and
Whitt), again kink by kink. Where the kinks are many, and so each is of a high order, it is inverted as a whole.
"""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpc, mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.evaluation.instants import as_fraction
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp, scalars
from bdq.core.errors import PrecisionError
from bdq.core.progress import progress
from bdq.laws.distributions import Law
from bdq.laws.phases import order_of, stage_parts
from bdq.markov.uniformization import MAX_SECONDS
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.quadrature import exponentials
from bdq.numeric.queue.waits.signals import NOW, Series, Values
from bdq.numeric.queue.waits.workload import Workload

MANY_KINKS = 20_000
_SERIES_SECONDS = 20
_MAX_SPAN = 100_000  # Of a power series, in events of the fastest rate.


def _too_late(time: mpq) -> PrecisionError:
    return PrecisionError(
        f"The law of this time at t = {mpfr(time):.3g} would take more than {MAX_SECONDS} seconds. "
        "Ask for an earlier time or fewer digits, or use simulate()."
    )


class Inversion:
    """Irrational times are fractions that `as_fraction` has made with ``time_bits``."""

    def __init__(self, workload: Workload, with_service: bool) -> None:
        self.workload, self.with_service, self.layout = workload, with_service, workload.layout
        self.top, self.phases = workload.steady.top, self.layout.phases
        self._at_hand: dict[tuple[sp.Expr, int, int], tuple[Scalar, Scalar]] = {}

    def whole(self, points: Array, transform: Callable[[Law], Array], accuracy: int) -> Array:
        """The transform of the cdf, where the laws have these values."""
        signals = Values(NOW, points, lambda law: {NOW: transform(law)})
        return self.workload.transform(signals, accuracy, self.with_service)[NOW][:, 0]

    @cached_property
    def growth(self) -> Scalar:
        """A bound on the poles of each part of the transform."""
        processes = self.layout.arrivals.parts
        with scalars(53):
            return 2 * max(value_of(-row[k]) for x in processes for k, row in enumerate(x._matrices[0]))

    def kinks(self, time: mpq, most: int, time_bits: int) -> list[mpq] | None:
        """Up to this time. None if they are more than so many."""
        steps = [as_fraction(x, time_bits) for x in numerics_of(self.workload.service).delays() if x != 0]
        firsts = [as_fraction(x, time_bits) for law in self.workload.laws[1:] for x in numerics_of(law).delays()]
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

    def _seconds(self, kinks: int, terms: int, precision: int) -> float:
        atoms = len(numerics_of(self.workload.service).delays())
        work = (self.top or self.layout.batch) * (atoms + 2 + self.phases) * self.phases
        return kinks * terms * (work * Numbers(object, precision).seconds + 4e-6 * (self.top or 1))

    def _by_series(self, time: mpq, accuracy: int, time_bits: int) -> tuple[Scalar, Scalar] | None:
        smooth = [law for law in self.workload.laws if not numerics_of(law).is_polynomial]
        if self.workload.service in smooth or not all(map(order_of, smooth)):
            return None
        speed = max((value_of(-row[k]) for law in smooth for k, row in enumerate(stage_parts(law)[1])), default=0)
        power, factors = numerics_of(self.workload.service).leading_parts(time_bits)
        span = float(time * (self.growth + 2 * speed + (2 * factors.get(NOW, 0) if power else 0)))
        if span > _MAX_SPAN or (kinks := self.kinks(time, MANY_KINKS, time_bits)) is None:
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
        own, kinks = self.workload.laws, self.kinks(time, most, time_bits)
        is_smooth = not any(x for law in own for x in numerics_of(law).delays())
        if time and (kinks is None or is_smooth):

            def whole(points: Array, precision: int) -> Array:
                def transform(law: Law) -> Array:
                    parts = numerics_of(law).transform_parts(points, time_bits)
                    return sum(x * exponentials(-points * delay) for delay, x in parts.items())

                return self.whole(points, transform, precision)

            return self._by_euler(whole, time, accuracy, 0, max(numerics_of(x).bandwidth() for x in own), 1)
        ripple = max((numerics_of(x).bandwidth() for x in own if not any(numerics_of(x).delays())), default=0)
        found = []
        for count, delay in enumerate(progress(kinks or (), len(kinks or ()), "kink"), 1):

            def part(points: Array, precision: int, delay: mpq = delay) -> Array:
                signals = Values(delay, points, lambda law: numerics_of(law).transform_parts(points, time_bits))
                signal = self.workload.transform(signals, precision, self.with_service)
                return signal[delay][:, 0] if delay in signal else points * 0

            if delay < time:
                found.append(self._by_euler(part, time - delay, accuracy, self.growth, ripple, count**2))
            else:
                with scalars(accuracy + 32):
                    signal = self.workload.transform(Series(time, 3, time_bits), accuracy, self.with_service)
                found.append(tuple(signal[time][1:, 0]) if time in signal else (mpfr(0), mpfr(0)))
        with scalars(2 * accuracy + int(3 * self.growth * time)):
            return sum(x for x, _ in found), sum(x for _, x in found)

    def cdf_and_pdf(self, time: sp.Expr, accuracy: int, most: int, separating_bits: int) -> tuple[Scalar, Scalar]:
        """Irrational times are rounded below all the bits that the parts of the transform cancel."""
        key = time, most, accuracy
        if key not in self._at_hand:
            with scalars(accuracy):
                span = min(self.growth * as_fraction(time), _MAX_SPAN)
                time_bits = separating_bits + 2 * accuracy + int(3 * span)
                instant = as_fraction(time, time_bits)
                by_series = self._by_series(instant, accuracy, time_bits)
                self._at_hand[key] = by_series or self._by_inversion(instant, accuracy, most, time_bits)
        return self._at_hand[key]
