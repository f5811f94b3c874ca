"""The number of events of a Poisson clock during a random time.

With the clock's rate Λ and the law H, the probability of r events is γ_r = ∫ exp(-Λt) (Λt)^r/r! dH(t).
These are the weights with which uniformization treats any law exactly.
"""

import math
from collections.abc import Iterator
from itertools import accumulate, count, islice
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.precision import real, working
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Deterministic, Empirical, Gamma, Law, LogNormal, Pareto, Uniform, Weibull
from bdq.laws.foreign import Scipy
from bdq.laws.phases import PhaseType, stage_parts
from bdq.markov.gth import fundamental_matrix
from bdq.numeric.laws import quadrature

FAINT = NEGLIGIBLE_BITS + 60  # A tail that far down is 0 for machine numbers, however large the count.
_MAX_LOST_BITS = {LogNormal: 1100, Weibull: 1100, Pareto: 20_000}  # These laws cost far more with more bits.


def _poisson(mean: Scalar) -> Iterator[Scalar]:
    """Also for an array of means."""
    term = np.frompyfunc(gmpy2.exp, 1, 1)(-mean)
    for r in count(1):
        yield term
        term = term * mean / r


def _gamma(shape: Scalar, ratio: Scalar) -> Iterator[Scalar]:
    term, share = gmpy2.exp(-shape * gmpy2.log1p(ratio)), ratio / (1 + ratio)
    for r in count():
        yield term
        term = term * share * (shape + r) / (r + 1)


def _phase_type(law: PhaseType, rate: Scalar) -> Iterator[Scalar]:
    alpha, S, exits = map(values_of, stage_parts(law))
    times = fundamental_matrix(S, exits + rate)
    while True:
        alpha = alpha @ times
        yield alpha @ exits
        alpha = alpha * rate


def _uniform(low: Scalar, high: Scalar) -> Iterator[Scalar]:
    for left, right in zip(accumulate(_poisson(low)), accumulate(_poisson(high)), strict=True):
        yield (left - right) / (high - low)


def _pareto(shape: Scalar, least: Scalar) -> Iterator[Scalar]:
    with working(gmpy2.get_context().precision + 16) as ctx:
        term = shape * scalar(ctx.expint(real(shape) + 1, real(least)))
    for r, poisson in enumerate(_poisson(least)):
        yield term
        term = ((r - shape) * term + shape * poisson) / (r + 1)


def _terms(law: Law, rate: Scalar) -> Iterator[Scalar]:
    """γ_0, γ_1, ..., to be drawn at the precision at which this was called."""
    if isinstance(law, PhaseType):
        return _phase_type(law, rate)
    if isinstance(law, Gamma):
        shape, own = map(value_of, law._shape_and_rate)
        return _gamma(shape, rate / own)
    if isinstance(law, Empirical):
        times, shares = map(values_of, law._parts)
        return (shares @ terms for terms in _poisson(times * rate))
    first, second = value_of(law._parts[0]), value_of(law._parts[-1])
    if isinstance(law, Deterministic) or (isinstance(law, Uniform) and law._parts[0] == law._parts[1]):
        return _poisson(first * rate)
    if isinstance(law, Uniform):
        return _uniform(first * rate, second * rate)
    if isinstance(law, Pareto):
        return _pareto(first, second * rate)
    if isinstance(law, LogNormal):
        return quadrature.log_normal(first + gmpy2.log(rate), second) if second else _poisson(gmpy2.exp(first) * rate)
    assert isinstance(law, Weibull)
    return quadrature.weibull(first, gmpy2.log(second * rate))


def seconds_per_weight(law: Law) -> float:
    """Roughly, at the present precision. An integral needs ever more nodes, and more yet for a steep Weibull law."""
    if not isinstance(law, LogNormal | Weibull):
        return 1e-5
    steepness = max(float(law._parts[0]), 2) if isinstance(law, Weibull) else 1
    return 3e-4 * steepness * (gmpy2.get_context().precision / 128) ** 2


def _guard(law: Law, rate: Scalar) -> int:
    """The bits that the terms lose to cancellation."""
    if isinstance(law, Uniform) and (width := value_of(law._parts[1] - law._parts[0])):
        return int(gmpy2.log2(1 + (value_of(law._parts[1]) + 1 / rate) / width))
    if isinstance(law, Pareto):
        shape, least = value_of(law._parts[0]), value_of(law._parts[1]) * rate
        return int(min(shape * gmpy2.log2(2 + least), 2 * least + shape))
    return 0


def _balanced(
    terms: list[Scalar], tail: Scalar, excess: Scalar, mass: Scalar, mean: Scalar
) -> tuple[list[Scalar], Scalar, Scalar]:
    """Terms known in floats, tilted within their rounding so that they have exactly this mass and this mean.

    They are then the counts of some law close by, so formulas that subtract do not magnify their rounding.
    """
    if not tail:
        return terms, tail, excess
    weights, places = np.array([*terms, tail]), np.array([*range(len(terms)), len(terms) + excess / tail])
    total = weights.sum()
    centre = weights @ places / total
    gaps = places - centre
    if not (spread := weights @ gaps**2):
        return terms, tail, excess
    factors = mass / total + gaps * (mean - mass * centre) / spread
    if abs(factors - 1).max() > 1e-10:  # So far out, the law is not known that well.
        return terms, tail, excess
    return list(weights[:-1] * factors[:-1]), tail * factors[-1], excess * factors[-1]


class _Drawn(NamedTuple):
    """The terms so far and the source of the rest, at a precision that resolves tails down to 2^-depth."""

    depth: int
    precision: int
    mean: Scalar
    terms: list[Scalar]
    source: Iterator[Scalar]

    def up_to(self, high: int) -> list[Scalar]:
        self.terms.extend(islice(self.source, max(0, high - len(self.terms))))
        return self.terms


class PoissonWeights:
    """The law of the count, with ``bits`` correct in every term. Without ``deep``, faint tails are 0."""

    def __init__(self, law: Law, rate: Scalar, bits: int, *, deep: bool) -> None:
        self.law, self.rate, self.bits, self.deep = law, rate, bits, deep
        self._drawn: _Drawn | None = None
        self._rests: dict[int, tuple[Scalar, Scalar]] = {}

    def block(self, low: int, high: int) -> tuple[list[Scalar], list[Scalar]]:
        """γ_r and P(count > r) for low ≤ r < high. Each list ends with the sum of all its later terms."""
        if isinstance(self.law, Scipy):
            terms, tail, excess = self._foreign(self.law, low, high)
        else:
            terms, tail, excess = self._exact(low, high)
        return [*terms, tail], [*list(accumulate(terms[:0:-1], initial=tail))[::-1], excess]

    def _foreign(self, law: Scipy, low: int, high: int) -> tuple[list[Scalar], Scalar, Scalar]:
        found = quadrature.foreign(law, self.rate, low, high)
        if rest := self._rests.get(low) if low else (mpfr(1), value_of(law._moment(1)) * self.rate):
            found = _balanced(*found, *rest)
        self._rests[high] = found[1:]
        return found

    def _exact(self, low: int, high: int) -> tuple[list[Scalar], Scalar, Scalar]:
        """The tails are differences, so the precision grows until it covers them."""
        # An interruption ends a generator, so the source is put back only after the work.
        drawn, self._drawn = self._drawn or self._fresh(64), None
        while (found := self._resolved(drawn, low, high)) is None:
            drawn = self._fresh(drawn.depth * 3 if self.deep else min(drawn.depth * 5, FAINT))
        self._drawn = drawn
        return found

    def _resolved(self, drawn: _Drawn, low: int, high: int) -> tuple[list[Scalar], Scalar, Scalar] | None:
        with scalars(drawn.precision):
            terms = drawn.up_to(high)[:high]
            tail = 1 - gmpy2.fsum(terms)
            excess = drawn.mean - gmpy2.fsum(list(accumulate(terms, mpfr.__sub__, initial=mpfr(1)))[1:])
            if not drawn.mean or min(tail, excess) > ldexp(1, -drawn.depth):
                return terms[low:], tail, excess
            if isinstance(self.law, LogNormal | Weibull) and (sums := self._summed(drawn, high)):
                return terms[low:], *sums
            if not self.deep and drawn.depth >= FAINT:
                return [max(x, mpfr(0)) for x in terms[low:]], max(tail, mpfr(0)), max(excess, mpfr(0))
        return None

    def _summed(self, drawn: _Drawn, high: int) -> tuple[Scalar, Scalar] | None:
        """The tails term by term, if they fall fast: for an integral, more precision is dear.

        These laws are log-concave in log t, so s_r = r - (r + 1) γ_(r+1)/γ_r never falls. Once it is 2
        or more, summing j (j + 1) γ_(j+1) ≤ j (j - 2) γ_j gives Σ_(j>r) j γ_j ≤ r² γ_r.
        """
        tail = excess = mpfr(0)
        for r in range(high, 4 * high + 4 * self.bits):
            term, following = drawn.up_to(r + 2)[r : r + 2]
            tail, excess = tail + term, excess + (r - high) * term
            if (r + 1) * following <= (r - 2) * term and term * r**2 < ldexp(excess, -self.bits - 4):
                return tail, excess
        return None

    def _fresh(self, depth: int) -> _Drawn:
        size = int(gmpy2.ceil(gmpy2.log2(2 + value_of(self.law._moment(1)) * self.rate)))
        lost = size + _guard(self.law, self.rate)
        if lost > _MAX_LOST_BITS.get(type(self.law), math.inf):
            raise PrecisionError(
                f"The number of events during {self.law!r} would need {lost * 3 // 10:,} further digits. "
                "Choose a less extreme shape, or a scale nearer to the other times in the queue."
            )
        precision = self.bits + depth + 48 + lost
        with scalars(precision):
            return _Drawn(depth, precision, value_of(self.law._moment(1)) * self.rate, [], _terms(self.law, self.rate))
