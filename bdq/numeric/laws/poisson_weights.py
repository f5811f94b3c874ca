"""The *count*: the number of events of a Poisson process during a random time.

With the rate Λ and the law H, the probability of r events is γ_r = ∫ exp(-Λt) (Λt)^r/r! dH(t).
These are the weights with which uniformization treats any law exactly.
"""

from collections.abc import Iterator
from itertools import accumulate, islice
from typing import NamedTuple, Protocol

import gmpy2
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalars
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Law

_UNDERFLOW_DEPTH = NEGLIGIBLE_BITS + 60  # A tail below 2 to minus this is 0 for floats, however large the count.


class Counts(NamedTuple):
    """γ_r for low ≤ r < high, the ``tail`` P(count ≥ high) and the ``excess`` E[(count - high)+]."""

    terms: list[Scalar]
    tail: Scalar
    excess: Scalar


class PoissonWeights:
    """The law of the count, block by block. `LawNumerics.poisson_weights` makes one."""

    def block(self, low: int, high: int) -> tuple[list[Scalar], list[Scalar]]:
        """γ_r and P(count > r) for low ≤ r < high. Each list ends with the sum of all its later terms."""
        terms, tail, excess = self._counts(low, high)
        tails_downward = list(accumulate(reversed(terms[1:]), initial=tail))
        return [*terms, tail], [*reversed(tails_downward), excess]

    def _counts(self, low: int, high: int) -> Counts:
        raise NotImplementedError


class TermSource(Protocol):
    """The part of `LawNumerics` that gives the γ_r at any precision."""

    law: Law
    is_log_concave: bool
    max_lost_bits: float

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]: ...

    def lost_bits(self, rate: Scalar) -> int: ...


class _Sequence(NamedTuple):
    """The γ_r so far and the iterator of the rest, at a precision that resolves tails down to 2^-depth."""

    depth: int
    precision: int
    mean: Scalar
    terms: list[Scalar]
    later_terms: Iterator[Scalar]

    def up_to(self, high: int) -> list[Scalar]:
        """The list of the terms, with at least ``high`` of them."""
        self.terms.extend(islice(self.later_terms, max(0, high - len(self.terms))))
        return self.terms


class ExactWeights(PoissonWeights):
    """Weights with ``bits`` correct. A tail is 1 less the terms, so the precision must reach down to its size."""

    def __init__(self, source: TermSource, rate: Scalar, bits: int, *, deep: bool) -> None:
        self.source = source
        self.rate = rate
        self.bits = bits
        self.deep = deep
        self._sequence: _Sequence | None = None

    def _counts(self, low: int, high: int) -> Counts:
        sequence = self._sequence or self._new_sequence(64)
        self._sequence = None  # An interruption ends a generator, so it is put back only after the work.
        while (counts := self._resolved(sequence, low, high)) is None:
            depth = sequence.depth * 3 if self.deep else min(sequence.depth * 5, _UNDERFLOW_DEPTH)
            sequence = self._new_sequence(depth)
        self._sequence = sequence
        return counts

    def _resolved(self, sequence: _Sequence, low: int, high: int) -> Counts | None:
        """The counts, or None if their tail lies below the depth of the sequence."""
        with scalars(sequence.precision):
            terms = sequence.up_to(high)[:high]
            tail = 1 - gmpy2.fsum(terms)
            earlier_tails = list(accumulate(terms, mpfr.__sub__, initial=mpfr(1)))[1:]
            excess = sequence.mean - gmpy2.fsum(earlier_tails)
            if not sequence.mean or min(tail, excess) > ldexp(1, -sequence.depth):
                return Counts(terms[low:], tail, excess)
            if self.source.is_log_concave and (sums := self._summed_tail(sequence, high)):
                return Counts(terms[low:], *sums)
            if not self.deep and sequence.depth >= _UNDERFLOW_DEPTH:
                zero = mpfr(0)
                return Counts([max(term, zero) for term in terms[low:]], max(tail, zero), max(excess, zero))
        return None

    def _summed_tail(self, sequence: _Sequence, high: int) -> tuple[Scalar, Scalar] | None:
        """The tail and the excess term by term, or None if the terms fall slowly. It spares an integral more precision.

        The law is log-concave in log t, so s_r = r - (r + 1) γ_(r+1)/γ_r never falls. Once it is 2
        or more, summing j (j + 1) γ_(j+1) ≤ j (j - 2) γ_j gives Σ_(j>r) j γ_j ≤ r² γ_r.
        """
        tail = excess = mpfr(0)
        for r in range(high, 4 * high + 4 * self.bits):
            term, next_term = sequence.up_to(r + 2)[r : r + 2]
            tail += term
            excess += (r - high) * term
            bound_holds = (r + 1) * next_term <= (r - 2) * term
            if bound_holds and term * r**2 < ldexp(excess, -self.bits - 4):
                return tail, excess
        return None

    def _mean(self) -> Scalar:
        return value_of(self.source.law._moment(1)) * self.rate

    def _new_sequence(self, depth: int) -> _Sequence:
        bits_of_mean = int(gmpy2.ceil(gmpy2.log2(2 + self._mean())))
        lost = bits_of_mean + self.source.lost_bits(self.rate)
        if lost > self.source.max_lost_bits:
            raise PrecisionError(
                f"The number of events during {self.source.law!r} would need {lost * 3 // 10:,} further digits. "
                "Choose a less extreme shape, or a scale nearer to the other times in the queue."
            )
        precision = self.bits + depth + 48 + lost
        with scalars(precision):
            return _Sequence(depth, precision, self._mean(), [], self.source.poisson_terms(self.rate))
