"""What the solvers need of a law of time: its Poisson counts, its Laplace transform and its panels.

The transform is held as a sum of *parts* exp(-s delay) b(s), in which no b has a delay. Each delay is a time at which
the law has an atom or a kink. It is held as the fraction that `as_fraction` makes with ``time_bits``.
"""

import math
from collections.abc import Iterator

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.evaluation.instants import as_fraction
from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.laws.distributions import Law
from bdq.numeric.laws.panels import ErrorFloor, Panels
from bdq.numeric.laws.poisson_weights import ExactWeights, PoissonWeights

Parts = dict[mpq, Array]
"""The factor b of each part of a transform, by its delay."""

NO_DELAY = mpq(0)
POLE_BITS = 10**7  # 2 to this power stands for an infinite density, which may be multiplied by 0.


class LawNumerics:
    """The numerics of one law, at the present precision. `families` has a subclass for each family of laws."""

    is_polynomial = False
    """Whether each part of the transform is a constant over a power of s."""

    is_log_concave = False
    """Whether log X has a log-concave density, and the tails of its counts are best added term by term."""

    max_lost_bits = math.inf
    """The limit on the extra precision of `poisson_terms`, for a law whose cost rises steeply with it."""

    def __init__(self, law: Law) -> None:
        self.law = law

    # The number of events of a Poisson process during the time.

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        """The probabilities γ_0, γ_1, … of so many events. They must be read at the precision of this call."""
        raise NotImplementedError

    def lost_bits(self, rate: Scalar) -> int:
        """The bits that `poisson_terms` loses to cancellation."""
        return 0

    def seconds_per_term(self) -> float:
        """An estimate of the time that one of the `poisson_terms` takes."""
        return 1e-5

    def poisson_weights(self, rate: Scalar, bits: int, *, deep: bool) -> PoissonWeights:
        """The γ_r and their tails, each with ``bits`` correct. Without ``deep``, tails below all floats may be 0."""
        return ExactWeights(self, rate, bits, deep=deep)

    # The Laplace transform E[exp(-sX)].

    def transform(self, s: Scalar, bits: int) -> Scalar:
        """The transform at a real s ≥ 0. It is the probability of no event of a Poisson process with the rate s."""
        if not s:
            return mpfr(1)
        terms, _ = self.poisson_weights(s, bits, deep=False).block(0, 1)
        return terms[0]

    def taylor_transform(self, s: Array, order: int) -> Array:
        """The transform's Taylor polynomial about 0, from the moments up to this order."""
        return sum(value_of(self.law._moment(k)) * (-s) ** k / math.factorial(k) for k in range(order + 1))

    def transform_parts(self, points: Array, time_bits: int) -> Parts:
        """The parts at complex points, which go up a vertical line in even steps from the positive real axis."""
        raise NotImplementedError

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        """(q, c), where each part tends to c[delay]/s^q as s grows.

        So c holds the atoms if q is 0, and the jumps of the density if q is 1.
        """
        raise NotImplementedError

    def delays(self) -> tuple[sp.Expr, ...]:
        """The exact times of the atoms and the kinks, in rising order."""
        return (sp.S.Zero,)

    def longest(self, time_bits: int) -> Scalar:
        """The upper end of the support."""
        return as_fraction(self.delays()[-1], time_bits) if self.is_polynomial else gmpy2.inf()

    def bandwidth(self) -> Scalar:
        """An angular frequency above which the law of a sum of such times hardly oscillates, apart from its kinks.

        A Fourier series must reach it before its convergence is accelerated.
        """
        raise NotImplementedError

    # The density as polynomials, for `doubling`.

    def narrowness(self) -> float:
        """A measure of how many panels the law needs. It is infinite for a law that has none."""
        return math.inf

    def panels(self, rate: Scalar, bits: int, start: Scalar, floor: ErrorFloor) -> Panels:
        """The panels of the law of rate·X, if its `narrowness` is finite. See `SmoothPanels` for the arguments."""
        raise NotImplementedError
