"""The Laplace transform of a law, as a sum of parts exp(-s delay) b(s), in which no b has a delay of its own.

Each delay is a time at which the law has an atom or a kink. It is held as the fraction that
`as_fraction` makes with ``time_bits``.
"""

import math

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpc, mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.evaluation.instants import as_fraction
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar
from bdq.arithmetic.numbers.precision import real, working
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Gamma, Law, LogNormal, Pareto, Uniform, Weibull
from bdq.laws.phases import HyperExponential, PhaseType, stage_parts
from bdq.numeric.laws.poisson_weights import PoissonWeights

Parts = dict[mpq, Array]  # By delay.

ENDLESS_BITS = 10**7  # 2 to this power stands for an infinite density, which may be multiplied by 0.
_NOW = mpq(0)
_MAX_WORK = 60_000_000
exponentials = np.frompyfunc(gmpy2.exp, 1, 1)


def at_real(law: Law, s: Scalar, bits: int) -> Scalar:
    """The transform is the chance of no event of a Poisson clock."""
    return PoissonWeights(law, s, bits, deep=False).block(0, 1)[0][0] if s else mpfr(1)


def near_zero(law: Law, s: Array, order: int) -> Array:
    """Its Taylor polynomial."""
    return sum(value_of(law._moment(k)) * (-s) ** k / math.factorial(k) for k in range(order + 1))


def delays(law: Law) -> tuple[sp.Expr, ...]:
    """The exact times of the atoms and the kinks."""
    if law._atoms is not None:
        return law._atoms.times
    if isinstance(law, Uniform):
        return law._parts
    return (law._parts[1] if isinstance(law, Pareto) else sp.S.Zero,)


def is_polynomial(law: Law) -> bool:
    """Whether each part is a constant over a power of s."""
    return law._atoms is not None or isinstance(law, Uniform)


def leading_parts(law: Law, time_bits: int) -> tuple[int, Parts]:
    """(q, c), where each part tends to c[delay]/s^q as s grows: the value and the slope just after each delay."""
    times = [as_fraction(delay, time_bits) for delay in delays(law)]
    if law._atoms is not None:
        shares: Parts = {}
        for time, share in zip(times, law._atoms.shares, strict=True):
            shares[time] = shares.get(time, 0) + value_of(share)
        return 0, shares
    if isinstance(law, Uniform):
        low, high = times
        return 1, {low: mpfr(1 / (high - low)), high: mpfr(1 / (low - high))}
    if isinstance(law, PhaseType):
        alpha, _, exits = map(values_of, stage_parts(law))
        return 1, {_NOW: alpha @ exits}
    if isinstance(law, Pareto):
        return 1, {times[0]: value_of(law._parts[0] / law._parts[1])}
    if isinstance(law, LogNormal):
        return 1, {_NOW: mpfr(0)}
    shape, rate = law._shape_and_rate if isinstance(law, Gamma) else (law._parts[0], 1 / law._parts[1])
    return 1, {_NOW: value_of(rate) if shape == 1 else ldexp(1, ENDLESS_BITS) if shape < 1 else mpfr(0)}


def longest(law: Law, time_bits: int) -> Scalar:
    return as_fraction(delays(law)[-1], time_bits) if is_polynomial(law) else gmpy2.inf()


def ripple(law: Law) -> Scalar:
    """A frequency beyond which sums of such times have no waves to speak of, apart from their kinks."""
    if isinstance(law, PhaseType):
        stages = law._stages[1]
        is_plain = isinstance(law, HyperExponential) or len(stages) < 3
        return 0 if is_plain else 4 * max(float(-row[k]) for k, row in enumerate(stages)) / math.sqrt(len(stages))
    if isinstance(law, Pareto) or is_polynomial(law):
        return 8 / min((value_of(x) for x in delays(law) if x != 0), default=math.inf)
    mean, variance = value_of(law._moment(1)), value_of(law._moment(2) - law._moment(1) ** 2)
    return 6 / gmpy2.sqrt(variance) if 2 * variance < mean**2 else 0


def inverses(matrices: Array) -> Array:
    """Of a stack of matrices, by Gauss and Jordan. The points s are never special, so no pivot is 0."""
    size = matrices.shape[-1]
    work = np.concatenate([matrices, matrices * 0 + np.eye(size, dtype=int)], axis=-1)
    for k in range(size):
        row = work[..., k, :] / work[..., k, k, None]
        work = work - work[..., k, None] * row[..., None, :]
        work[..., k, :] = row
    return work[..., size:]


def _by_quadrature(law: LogNormal | Weibull, points: Array) -> Array:
    """The trapezoidal rule in v, where the time is x₀ exp(v - exp(-v)). The points are as in `parts_at`."""
    depth, first, second = gmpy2.get_context().precision * math.log(2) + 8, *map(value_of, law._parts)
    damping, highest, is_normal = points[0].real, abs(points[-1]), isinstance(law, LogNormal)
    centre = first if is_normal else gmpy2.log(second)
    strip = 0.8 * min(gmpy2.asin(damping / highest), 0.7, second * gmpy2.sqrt(depth) if is_normal else 1.2 / first)
    step = 2 * math.pi * strip / (depth + ((strip / second) ** 2 if is_normal else 4))
    origin = min(centre, -gmpy2.log(highest)) - 3
    reach = second * gmpy2.sqrt(2 * depth) if is_normal else gmpy2.log(depth + 8) / first
    low = -gmpy2.log(2 + (reach if is_normal else depth / first))
    low = (
        max(low, centre - origin - (reach if is_normal else depth / first) - 1) if centre - origin > reach + 2 else low
    )
    count = int((min(centre + reach, gmpy2.log(depth / damping)) - origin + 1 - low) / step) + 2
    if count * len(points) > _MAX_WORK:
        raise PrecisionError(f"The transform of {law!r} takes too long at this time. Ask for an earlier one.")
    places = np.array([low + k * step for k in range(max(count, 1))])
    bends = exponentials(-places)
    gaps = origin + places - bends - centre
    if is_normal:
        weights = exponentials(-((gaps / second) ** 2) / 2) / (second * gmpy2.sqrt(2 * gmpy2.const_pi()))
    else:
        weights = first * exponentials(first * gaps - exponentials(first * gaps))
    times = exponentials(gaps + centre)
    terms, turns, found = weights * (1 + bends) * step * exponentials(-damping * times), None, []
    is_felt = terms > ldexp(1, -gmpy2.get_context().precision - 16)
    terms, turns = terms[is_felt], exponentials(-(points[1] - points[0]) * times[is_felt])
    for _ in points:
        found.append(mpc(terms.sum()))
        terms = terms * turns
    return np.array(found)


def _pareto(shape: Scalar, z: mpc) -> mpc:
    with working(gmpy2.get_context().precision + 16) as ctx:
        point = ctx.mpc(real(z.real), real(z.imag))
        value = ctx.exp(point) * ctx.expint(real(shape) + 1, point)
        return shape * mpc(scalar(value.real), scalar(value.imag))


def parts_at(law: Law, points: Array, time_bits: int) -> Parts:
    """At complex points on a vertical line, in even steps from the real axis."""
    if is_polynomial(law):
        power, factors = leading_parts(law, time_bits)
        return {delay: factor / points**power for delay, factor in factors.items()}
    if isinstance(law, Gamma):
        shape, rate = map(value_of, law._shape_and_rate)
        return {_NOW: (rate / (rate + points)) ** shape}
    if isinstance(law, PhaseType):
        alpha, S, exits = map(values_of, stage_parts(law))
        return {_NOW: alpha @ inverses(points[:, None, None] * np.eye(len(S), dtype=int) - S) @ exits}
    if isinstance(law, Pareto):
        shape, least = map(value_of, law._parts)
        return {as_fraction(law._parts[1], time_bits): np.array([_pareto(shape, least * x) for x in points])}
    assert isinstance(law, LogNormal | Weibull)
    return {_NOW: _by_quadrature(law, points)}
