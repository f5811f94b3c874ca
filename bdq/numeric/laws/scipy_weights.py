"""The Poisson counts of a law from scipy, as sums in long doubles over the point masses that stand for it."""

import math
from functools import lru_cache

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar, scalars
from bdq.laws.foreign import Scipy
from bdq.laws.masses import LONG, SCALE, Long
from bdq.numeric.laws.poisson_weights import Counts, PoissonWeights

_UNDERFLOW = 800  # A Poisson probability below e to minus this is not followed.
_RESTART = 32  # Terms per run of the recurrence, so that none starts from an underflow.


class ScipyWeights(PoissonWeights):
    """Weights with the accuracy of floats, whose sum and mean are nevertheless exact."""

    def __init__(self, law: Scipy, rate: Scalar) -> None:
        self.law = law
        self.rate = rate
        self._tail_and_excess: dict[int, tuple[Scalar, Scalar]] = {}

    def _counts(self, low: int, high: int) -> Counts:
        scaled = _scaled_counts(self.law, LONG.cast(self.rate), low, high)
        *terms, tail, excess = (ldexp(scalar(value), -SCALE) for value in scaled)
        counts = Counts(terms, tail, excess)
        if low == 0:
            counts = _tilted(counts, mpfr(1), value_of(self.law._moment(1)) * self.rate)
        elif low in self._tail_and_excess:
            counts = _tilted(counts, *self._tail_and_excess[low])
        self._tail_and_excess[high] = counts.tail, counts.excess
        return counts


def _tilted(counts: Counts, mass: Scalar, mean: Scalar) -> Counts:
    """The counts times a linear function, within their rounding, that gives them exactly this mass and this mean.

    They are then the counts of some law close by, so formulas that subtract do not magnify their rounding.
    """
    terms, tail, excess = counts
    if not tail:
        return counts
    weights = np.array([*terms, tail])
    places = np.array([*range(len(terms)), len(terms) + excess / tail])
    total = weights.sum()
    centre = weights @ places / total
    gaps = places - centre
    spread = weights @ gaps**2
    if not spread:
        return counts
    factors = mass / total + gaps * (mean - mass * centre) / spread
    if abs(factors - 1).max() > 1e-10:  # So far out, the law is not known that well.
        return counts
    return Counts(list(weights[:-1] * factors[:-1]), tail * factors[-1], excess * factors[-1])


def _cuts(low: int, high: int) -> Array:
    """Means between which the logarithm of a Poisson probability of low to high events changes by at most 16."""
    cuts = [float(high)]
    for side, events in ((1, high), (-1, low)):
        mean = float(high)
        while mean > 1e-25:
            is_past_mode = (mean - events) * side >= 0
            fall_from_mode = mean - events - events * math.log(mean / max(events, 1))
            if is_past_mode and fall_from_mode >= _UNDERFLOW:
                break
            slope = min(max(abs(mean - low), abs(mean - high)), 40 * math.sqrt(mean) + _UNDERFLOW)
            log_step = min(15 / max(slope, 4 * math.sqrt(mean)), 0.7)
            mean *= math.exp(side * log_step)
            cuts.append(mean)
    return np.sort(cuts)


def _weighted_poisson(r: int, means: Array, masses: Array) -> Array:
    """Each mass times the probability of r events, whose exponent is taken about the mode, where it does not cancel."""
    with scalars(128):
        at_mode = LONG.cast(gmpy2.exp(r * gmpy2.log(r) - r - gmpy2.lngamma(r + 1)) if r else 1)
    log_ratios = np.where(2 * means > r, np.log1p((means - r) / r), np.log(means / r)) if r else 0
    roots = np.exp((r * log_ratios - (means - r)) / 2)  # The probability alone could underflow.
    return at_mode * masses * roots * roots


def _tail_and_excess(high: int, means: Array, masses: Array) -> tuple[Scalar, Scalar]:
    """P(count ≥ high) and E[(count - high)+] for a mixture of Poisson counts, each summed from its smaller side."""
    steps = 12 * math.isqrt(high) + 60  # Over so many, the terms fall by e^-50 or more.
    is_above = means >= high
    at_high = _weighted_poisson(high, means, masses)
    tail = masses[is_above].sum()
    excess = masses[is_above] @ (means[is_above] - high)
    matters = at_high > 1e-25 * max(at_high.max(), min(tail, excess))

    small_means = means[matters & ~is_above]
    terms = at_high[matters & ~is_above]
    for k in range(steps if len(terms) else 0):
        total = terms.sum()
        tail += total
        excess += k * total
        terms = terms * small_means / (high + k + 1)

    large_means = means[matters & is_above]
    terms = at_high[matters & is_above]
    for k in range(1, min(steps, high + 1) if len(terms) else 0):
        terms = terms * (high - k + 1) / large_means
        total = terms.sum()
        tail -= total
        excess += k * total
    return tail, excess


def _run_of_terms(low: int, high: int, means: Array, masses: Array) -> list[Scalar]:
    """γ_r for a short run of r, by the recurrence of the Poisson probabilities."""
    is_near = (means >= low - 45 * math.sqrt(low)) & (means < high + 45 * math.sqrt(high) + 2 * _UNDERFLOW)
    means = means[is_near]
    terms = _weighted_poisson(low, means, masses[is_near])
    if len(means):
        # Later terms only favour the greater means, so what is negligible below the peak stays so.
        matters = (terms > 1e-25 * terms.max()) | (means >= means[terms.argmax()])
        means, terms = means[matters], terms[matters]
    sums = []
    for r in range(low, high):
        sums.append(terms.sum())
        terms = terms * means / (r + 1)
    return sums


@lru_cache(maxsize=256)  # An unlimited queue asks for the same counts at several precisions.
def _scaled_counts(law: Scipy, rate: np.floating, low: int, high: int) -> Array:
    """The terms, the tail and the excess of `Counts` in one array, times 2^SCALE."""
    law._check_known(float((high + 12 * math.sqrt(high) + 60) / rate))
    with np.errstate(all="ignore"):
        times, masses, _ = law._points(_cuts(low, high) / rate)
        means = times * rate
        terms = []
        for first in range(low, high, _RESTART):
            terms += _run_of_terms(first, min(first + _RESTART, high), means, masses)
        return np.array([*terms, *_tail_and_excess(high, means, masses)], dtype=Long)
