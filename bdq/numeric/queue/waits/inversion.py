"""The cdf and the pdf of a wait at one working accuracy, by inverting the transform that `workload` gives.

Where the laws are made of atoms and flat pieces, the cdf is a finite sum of power series, one from each kink on. A
vacation may then be phase-type too. Other laws are inverted by the Fourier series with Euler's summation (Abate and
Whitt), again kink by kink. Where the kinks are many, and so each is of a high order, it is inverted as a whole.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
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
from bdq.numeric.laws.base import NO_DELAY, Parts
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.quadrature import exponentials
from bdq.numeric.queue.waits.signals import PointSignals, SeriesSignals
from bdq.numeric.queue.waits.workload import Workload

MANY_KINKS = 20_000
_SERIES_SECONDS = 20
_MAX_SPAN = 100_000  # Of a power series, in events of the fastest rate.


def _too_late(time: mpq) -> PrecisionError:
    return PrecisionError(
        f"The law of this time at t = {mpfr(time):.3g} would take more than {MAX_SECONDS} seconds. "
        "Ask for an earlier time or fewer digits, or use simulate()."
    )


def _exponential_terms(span: float, accuracy: int) -> int:
    """The least k for which span^k/k! lies below 2^-accuracy."""
    k = 0
    log_term = 0.0
    while log_term >= -accuracy:
        k += 1
        log_term += math.log2(max(span, 1e-300) / k)
    return k


def _parts_at(points: Array, time_bits: int, law: Law) -> Parts:
    return numerics_of(law).transform_parts(points, time_bits)


class Inversion:
    """The law of the wait or the sojourn. Times are fractions that `as_fraction` has made with ``time_bits``."""

    def __init__(self, workload: Workload, with_service: bool) -> None:
        self.workload = workload
        self.with_service = with_service
        self.layout = workload.layout
        self.top = workload.steady.top
        self._results: dict[tuple[sp.Expr, int, int], tuple[Scalar, Scalar]] = {}

    def whole(self, points: Array, transform: Callable[[Law], Array], accuracy: int) -> Array:
        """The transform of the cdf at these points, where those of the laws have these values."""
        signals = PointSignals(NO_DELAY, points, lambda law: {NO_DELAY: transform(law)})
        return self.workload.transform(signals, accuracy, self.with_service)[NO_DELAY][:, 0]

    @cached_property
    def growth(self) -> Scalar:
        """A bound on the poles of each part of the transform, by Gershgorin's theorem."""
        hidden = [process._matrices[0] for process in self.layout.arrivals.parts]
        with scalars(53):
            return 2 * max(value_of(-row[k]) for D0 in hidden for k, row in enumerate(D0))

    def kinks(self, time: mpq, most: int, time_bits: int) -> list[mpq] | None:
        """The sums of delays up to this time, at which the cdf may not be smooth. None if they exceed ``most``."""
        service, *vacations = map(numerics_of, self.workload.laws)
        steps = [as_fraction(delay, time_bits) for delay in service.delays() if delay != 0]
        firsts = [as_fraction(delay, time_bits) for vacation in vacations for delay in vacation.delays()]
        kinks = {kink for kink in (NO_DELAY, *firsts) if kink <= time}
        newest = set(kinks)
        for _ in range(most if self.top is None else self.top + 1):
            newest = {kink + step for kink in newest for step in steps if kink + step <= time} - kinks
            kinks |= newest
            if len(kinks) > most:
                return None
            if not newest:
                break
        return sorted(kinks)

    def _seconds(self, kinks: int, terms: int, precision: int) -> float:
        """An estimate of the time for a signal with so many delays and terms."""
        phases = self.layout.phases
        delays = len(numerics_of(self.workload.service).delays())
        products = (self.top or self.layout.batch) * (delays + 2 + phases) * phases
        return kinks * terms * (products * Numbers(object, precision).seconds + 4e-6 * (self.top or 1))

    def _by_series(self, time: mpq, accuracy: int, time_bits: int) -> tuple[Scalar, Scalar] | None:
        """The cdf and the pdf as power series from each kink. None if the laws have none, or if that is slow."""
        smooth = [law for law in self.workload.laws if not numerics_of(law).is_polynomial]
        if self.workload.service in smooth or not all(map(order_of, smooth)):
            return None
        stage_rates = [value_of(-row[k]) for law in smooth for k, row in enumerate(stage_parts(law)[1])]
        power, factors = numerics_of(self.workload.service).leading_parts(time_bits)
        density_at_zero = factors.get(NO_DELAY, 0) if power else 0
        span = float(time * (self.growth + 2 * max(stage_rates, default=0) + 2 * density_at_zero))
        if span > _MAX_SPAN:
            return None
        kinks = self.kinks(time, MANY_KINKS, time_bits)
        if kinks is None:
            return None
        terms = 4 + _exponential_terms(span, accuracy)
        if power:  # Each service with a density adds a power of 1/s.
            terms += min(len(kinks), 4 * accuracy) * self.layout.batch
        accuracy += int(1.5 * span) // 32 * 32
        if self._seconds(len(kinks), terms, accuracy) > _SERIES_SECONDS:
            return None
        with scalars(accuracy + 64):
            signal = self.workload.transform(SeriesSignals(time, terms, time_bits), accuracy, self.with_service)
            cdf = pdf = mpfr(0)
            for delay, series in signal.items():
                elapsed = mpfr(time - delay)
                monomials = np.cumprod([mpfr(1), *(elapsed / k for k in range(1, terms - 1))])
                cdf += series[1:, 0] @ monomials
                pdf += series[2:, 0] @ monomials[:-1]
            return cdf, pdf

    def _by_euler(
        self,
        values_at: Callable[[Array, int], Array],
        time: mpq,
        accuracy: int,
        growth: Scalar,
        bandwidth: Scalar,
        kinks: int,
    ) -> tuple[Scalar, Scalar]:
        """The inverse of a transform and its derivative, for a function that may grow at this rate.

        The Fourier series is added up beyond the ``bandwidth``, and then its partial sums are averaged binomially.
        """
        if max(growth, bandwidth) * time > _MAX_SPAN * 100:
            raise _too_late(time)
        depth = accuracy + int(1.5 * growth * time)
        averaged_terms = depth * 5 // 8 + 4
        plain_terms = averaged_terms + math.ceil(float(bandwidth * time) / math.pi)
        terms = plain_terms + averaged_terms
        precision = depth * 3 // 2 + 32
        if 8 * self._seconds(kinks, terms, precision) > MAX_SECONDS:
            raise _too_late(time)
        with scalars(precision):
            damping = growth + mpfr(accuracy * math.log(2) / 2) / time
            points = np.array([mpc(damping, gmpy2.const_pi() * k / time) for k in range(terms + 1)])
            binomial_sums = list(accumulate(math.comb(averaged_terms, k) for k in range(averaged_terms)))
            euler_weights = [ldexp(mpfr(total), -averaged_terms) for total in reversed(binomial_sums)]
            signs = (-1) ** np.arange(len(points))
            weights = np.array([0.5, *[1] * plain_terms, *euler_weights]) * signs
            values = values_at(points, precision) * weights * (gmpy2.exp(damping * time) / time)
            return values.sum().real, (values * points).sum().real

    def _whole_at(self, time_bits: int, points: Array, precision: int) -> Array:
        """The transform of the cdf, with all its delays."""

        def transform(law: Law) -> Array:
            parts = _parts_at(points, time_bits, law)
            return sum(part * exponentials(-points * delay) for delay, part in parts.items())

        return self.whole(points, transform, precision)

    def _part_at(self, delay: mpq, time_bits: int, points: Array, precision: int) -> Array:
        """The part with this delay in the transform of the cdf."""
        signals = PointSignals(delay, points, partial(_parts_at, points, time_bits))
        signal = self.workload.transform(signals, precision, self.with_service)
        return signal[delay][:, 0] if delay in signal else points * 0

    def _jumps_at(self, kink: mpq, accuracy: int, time_bits: int) -> tuple[Scalar, Scalar]:
        """The jumps of the cdf and of the pdf, from the first terms of the part with this delay."""
        with scalars(accuracy + 32):
            signal = self.workload.transform(SeriesSignals(kink, 3, time_bits), accuracy, self.with_service)
        if kink not in signal:
            return mpfr(0), mpfr(0)
        return signal[kink][1, 0], signal[kink][2, 0]

    def _by_fourier_series(self, time: mpq, accuracy: int, most_kinks: int, time_bits: int) -> tuple[Scalar, Scalar]:
        """The cdf and the pdf, kink by kink, or as a whole if there are none or too many."""
        laws = [numerics_of(law) for law in self.workload.laws]
        undelayed = [law for law in laws if not any(law.delays())]
        kinks = self.kinks(time, most_kinks, time_bits)
        if time and (kinks is None or len(undelayed) == len(laws)):
            bandwidth = max(law.bandwidth() for law in laws)
            return self._by_euler(partial(self._whole_at, time_bits), time, accuracy, 0, bandwidth, 1)

        bandwidth = max((law.bandwidth() for law in undelayed), default=0)
        kinks = kinks or []
        pieces = []
        for count, delay in enumerate(progress(kinks, len(kinks), "kink"), 1):
            if delay < time:
                part = partial(self._part_at, delay, time_bits)
                pieces.append(self._by_euler(part, time - delay, accuracy, self.growth, bandwidth, count**2))
            else:
                pieces.append(self._jumps_at(time, accuracy, time_bits))
        with scalars(2 * accuracy + int(3 * self.growth * time)):
            return sum(cdf for cdf, _ in pieces), sum(pdf for _, pdf in pieces)

    def cdf_and_pdf(self, time: sp.Expr, accuracy: int, most_kinks: int, separating_bits: int) -> tuple[Scalar, Scalar]:
        """Both at one accuracy. Irrational times are rounded below all bits that the parts of the transform cancel."""
        key = time, most_kinks, accuracy
        if key not in self._results:
            with scalars(accuracy):
                span = min(self.growth * as_fraction(time), _MAX_SPAN)
                time_bits = separating_bits + 2 * accuracy + int(3 * span)
                instant = as_fraction(time, time_bits)
                by_series = self._by_series(instant, accuracy, time_bits)
                self._results[key] = by_series or self._by_fourier_series(instant, accuracy, most_kinks, time_bits)
        return self._results[key]
