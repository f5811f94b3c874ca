"""One class of numerics for each family of laws. A new family adds its class here, marked with `_serves`."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import accumulate, count
from typing import TypeVar

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpc, mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.evaluation.instants import as_fraction
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar
from bdq.arithmetic.numbers.precision import real, working
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Atoms, Gamma, Law, LogNormal, Pareto, Uniform, Weibull
from bdq.laws.foreign import Scipy
from bdq.laws.phases import HyperExponential, PhaseType, stage_parts
from bdq.markov.gth import fundamental_matrix
from bdq.numeric.laws import quadrature
from bdq.numeric.laws.base import NO_DELAY, POLE_BITS, LawNumerics, Parts
from bdq.numeric.laws.inverses import inverses
from bdq.numeric.laws.panels import AtomPanels, ErrorFloor, LogDensity, Panels, SmoothPanels, UniformPanels
from bdq.numeric.laws.poisson_weights import PoissonWeights
from bdq.numeric.laws.quadrature import LogTime, exponentials
from bdq.numeric.laws.scipy_weights import ScipyWeights

_MAX_NARROWNESS = 2000  # A narrower density would need too many panels.

_Family = TypeVar("_Family", bound=type[LawNumerics])
_FAMILIES: dict[type, type[LawNumerics]] = {}


def numerics_of(law: Law) -> LawNumerics:
    """The numerics of a law without parameters. A law with finitely many values needs no class for its family."""
    if (atoms := law._atoms) is not None:
        return AtomNumerics(law, atoms)
    family = next(kind for kind in type(law).__mro__ if kind in _FAMILIES)
    return _FAMILIES[family](law)


def _serves(family: type[Law]) -> Callable[[_Family], _Family]:
    """Mark a class as the numerics of this family of laws, and of its subclasses."""

    def register(numerics: _Family) -> _Family:
        _FAMILIES[family] = numerics
        return numerics

    return register


def _poisson_probabilities(mean: Scalar) -> Iterator[Scalar]:
    """The probabilities of 0, 1, … events in a Poisson law, or in one for each of an array of means."""
    probability = exponentials(-mean)
    for events in count(1):
        yield probability
        probability = probability * mean / events


def _bandwidth_of_kinks(delays: tuple[sp.Expr, ...]) -> Scalar:
    """A little more than the angular frequency of the shortest positive delay."""
    return 8 / min((value_of(delay) for delay in delays if delay != 0), default=math.inf)


def _density_at_zero(shape: sp.Expr, rate: sp.Expr) -> Scalar:
    """The limit at 0 of a density that starts like t^(shape - 1), and is exponential if the shape is 1."""
    if shape == 1:
        return value_of(rate)
    return ldexp(1, POLE_BITS) if shape < 1 else mpfr(0)


def _incomplete_gamma(index: Scalar, edge: Scalar, below: bool) -> Scalar:
    """∫ y^(index - 1) exp(-y) dy, below or above the edge."""
    with working(gmpy2.get_context().precision + 16) as ctx:
        limits = (0, real(edge)) if below else (real(edge), ctx.inf)
        return scalar(ctx.gammainc(real(index), *limits))


@lru_cache(maxsize=256)
def _mean_squared_over_variance(law: Law) -> float:
    ratio = law._moment(2) / law._moment(1) ** 2
    return 0 if ratio is sp.oo else float(1 / value_of(ratio - 1))


class PolynomialNumerics(LawNumerics):
    """A law made of atoms or of flat pieces. Its transform is exactly its `leading_parts`."""

    is_polynomial = True

    def transform_parts(self, points: Array, time_bits: int) -> Parts:
        power, factors = self.leading_parts(time_bits)
        return {delay: factor / points**power for delay, factor in factors.items()}

    def bandwidth(self) -> Scalar:
        return _bandwidth_of_kinks(self.delays())

    def narrowness(self) -> float:
        return math.inf if self.law._is_instant else 0


class AtomNumerics(PolynomialNumerics):
    """`Deterministic`, `Empirical`, and a law of any family that has shrunk to a point."""

    def __init__(self, law: Law, atoms: Atoms) -> None:
        super().__init__(law)
        self.atoms = atoms

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        """A mixture of Poisson laws."""
        times, shares = map(values_of, self.atoms)
        if len(times) == 1:
            return _poisson_probabilities(times[0] * rate)
        return (shares @ probabilities for probabilities in _poisson_probabilities(times * rate))

    def delays(self) -> tuple[sp.Expr, ...]:
        return self.atoms.times

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        masses: Parts = {}
        for time, share in zip(*self.atoms, strict=True):
            delay = as_fraction(time, time_bits)
            masses[delay] = masses.get(delay, 0) + value_of(share)
        return 0, masses

    def panels(self, rate: Scalar, bits: int, start: Scalar, floor: ErrorFloor) -> Panels:
        times, shares = map(values_of, self.atoms)
        return AtomPanels(times * rate, shares)


@_serves(Uniform)
class UniformNumerics(PolynomialNumerics):
    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        """γ_r is the fall of the Poisson cdf at r between the two ends, over their distance."""
        low, high = (value_of(end) * rate for end in self.law._parts)
        at_low = accumulate(_poisson_probabilities(low))
        at_high = accumulate(_poisson_probabilities(high))
        return ((left - right) / (high - low) for left, right in zip(at_low, at_high, strict=True))

    def lost_bits(self, rate: Scalar) -> int:
        low, high = self.law._parts
        return int(gmpy2.log2(1 + (value_of(high) + 1 / rate) / value_of(high - low)))

    def delays(self) -> tuple[sp.Expr, ...]:
        return self.law._parts

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        low, high = (as_fraction(end, time_bits) for end in self.law._parts)
        density = mpfr(1 / (high - low))
        return 1, {low: density, high: -density}

    def panels(self, rate: Scalar, bits: int, start: Scalar, floor: ErrorFloor) -> Panels:
        low, high = self.law._parts
        return UniformPanels(value_of(low) * rate, value_of(high - low) * rate)


@_serves(PhaseType)
class PhaseTypeNumerics(LawNumerics):
    law: PhaseType

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        """γ_r = α (rate N)^r N exits, where N = (rate I - S)⁻¹ is found without a subtraction."""
        entering, S, exits = map(values_of, stage_parts(self.law))
        N = fundamental_matrix(S, exits + rate)
        while True:
            times = entering @ N
            yield times @ exits
            entering = times * rate

    def transform_parts(self, points: Array, time_bits: int) -> Parts:
        """α (sI - S)⁻¹ exits"""
        alpha, S, exits = map(values_of, stage_parts(self.law))
        resolvents = inverses(points[:, None, None] * np.eye(len(S), dtype=int) - S)
        return {NO_DELAY: alpha @ resolvents @ exits}

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        alpha, _, exits = map(values_of, stage_parts(self.law))
        return 1, {NO_DELAY: alpha @ exits}

    def bandwidth(self) -> Scalar:
        """At worst the law is an Erlang law with the fastest rate. Two stages cannot oscillate."""
        _, S = self.law._stages
        if len(S) < 3:
            return 0
        fastest = max(float(-row[k]) for k, row in enumerate(S))
        return 4 * fastest / math.sqrt(len(S))


@_serves(HyperExponential)
class HyperExponentialNumerics(PhaseTypeNumerics):
    def bandwidth(self) -> Scalar:
        return 0


class SmoothNumerics(LawNumerics):
    """A law whose density has the form of a `LogDensity`."""

    def log_density(self, rate: Scalar) -> LogDensity:
        """The density of rate·X."""
        raise NotImplementedError

    def partial_moment(self, order: int, edge: Scalar, below: bool) -> Scalar:
        """E[Y^order; Y > edge], or over Y ≤ edge, where Y is the time in the unit of `log_density`."""
        raise NotImplementedError

    def bandwidth(self) -> Scalar:
        """Only a law that is much narrower than the exponential makes waves, which are as wide as its peak."""
        mean = value_of(self.law._moment(1))
        variance = value_of(self.law._moment(2) - self.law._moment(1) ** 2)
        return 6 / gmpy2.sqrt(variance) if 2 * variance < mean**2 else 0

    def narrowness(self) -> float:
        narrowness = _mean_squared_over_variance(self.law)
        return narrowness if narrowness <= _MAX_NARROWNESS else math.inf

    def panels(self, rate: Scalar, bits: int, start: Scalar, floor: ErrorFloor) -> Panels:
        return SmoothPanels(self.log_density(rate), self.partial_moment, bits, start, floor)


@_serves(Gamma)
class GammaNumerics(SmoothNumerics):
    law: Gamma

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        """The negative binomial law."""
        shape, gamma_rate = map(value_of, self.law._shape_and_rate)
        odds = rate / gamma_rate
        event_first = odds / (1 + odds)
        term = gmpy2.exp(-shape * gmpy2.log1p(odds))
        for r in count():
            yield term
            term = term * event_first * (shape + r) / (r + 1)

    def transform_parts(self, points: Array, time_bits: int) -> Parts:
        shape, rate = map(value_of, self.law._shape_and_rate)
        return {NO_DELAY: (rate / (rate + points)) ** shape}

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        return 1, {NO_DELAY: _density_at_zero(*self.law._shape_and_rate)}

    def log_density(self, rate: Scalar) -> LogDensity:
        shape, gamma_rate = map(value_of, self.law._shape_and_rate)
        return LogDensity(unit=rate / gamma_rate, height=-gmpy2.lngamma(shape), power=shape - 1, steepness=mpfr(1))

    def partial_moment(self, order: int, edge: Scalar, below: bool) -> Scalar:
        shape = value_of(self.law._shape_and_rate[0])
        return _incomplete_gamma(shape + order, edge, below) / gmpy2.gamma(shape)


@_serves(Pareto)
class ParetoNumerics(SmoothNumerics):
    max_lost_bits = 20_000

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        """γ_0 is a generalized exponential integral, and integration by parts gives each term from the last."""
        shape, scale = map(value_of, self.law._parts)
        least_mean = scale * rate
        with working(gmpy2.get_context().precision + 16) as ctx:
            term = shape * scalar(ctx.expint(real(shape) + 1, real(least_mean)))
        for r, probability in enumerate(_poisson_probabilities(least_mean)):
            yield term
            term = ((r - shape) * term + shape * probability) / (r + 1)

    def lost_bits(self, rate: Scalar) -> int:
        """The recurrence subtracts while r is below the shape."""
        shape, scale = map(value_of, self.law._parts)
        least_mean = scale * rate
        return int(min(shape * gmpy2.log2(2 + least_mean), 2 * least_mean + shape))

    def delays(self) -> tuple[sp.Expr, ...]:
        return (self.law._parts[1],)

    def transform_parts(self, points: Array, time_bits: int) -> Parts:
        """shape exp(z) E_(shape + 1)(z), where z = scale s."""
        shape, scale = map(value_of, self.law._parts)
        values = []
        with working(gmpy2.get_context().precision + 16) as ctx:
            for point in scale * points:
                z = ctx.mpc(real(point.real), real(point.imag))
                value = ctx.exp(z) * ctx.expint(real(shape) + 1, z)
                values.append(shape * mpc(scalar(value.real), scalar(value.imag)))
        return {as_fraction(self.law._parts[1], time_bits): np.array(values)}

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        shape, scale = self.law._parts
        return 1, {as_fraction(scale, time_bits): value_of(shape / scale)}

    def bandwidth(self) -> Scalar:
        return _bandwidth_of_kinks(self.delays())

    def log_density(self, rate: Scalar) -> LogDensity:
        shape, scale = map(value_of, self.law._parts)
        return LogDensity(unit=scale * rate, height=gmpy2.log(shape), power=-shape - 1, starts_at_unit=True)

    def partial_moment(self, order: int, edge: Scalar, below: bool) -> Scalar:
        assert not below  # The panels begin at 0, so nothing lies below them.
        shape = value_of(self.law._parts[0])
        return shape * edge ** (order - shape) / (shape - order)


class QuadratureNumerics(SmoothNumerics):
    """A law whose counts and transform have no closed form, and are integrals over the logarithm of the time."""

    is_log_concave = True
    max_lost_bits = 1100

    def log_time(self) -> LogTime:
        """The density of log X."""
        raise NotImplementedError

    def poisson_terms(self, rate: Scalar) -> Iterator[Scalar]:
        log_time = self.log_time()
        if log_time.is_too_wide:
            raise quadrature.too_wide()
        return quadrature.poisson_terms(log_time, rate)

    def seconds_per_term(self) -> float:
        """More bits need more nodes, and make each node dearer."""
        return 3e-4 * (gmpy2.get_context().precision / 128) ** 2

    def transform_parts(self, points: Array, time_bits: int) -> Parts:
        values = quadrature.laplace_transform(self.log_time(), points)
        if values is None:
            raise PrecisionError(f"The transform of {self.law!r} takes too long at this time. Ask for an earlier one.")
        return {NO_DELAY: values}


@_serves(LogNormal)
class LogNormalNumerics(QuadratureNumerics):
    def log_time(self) -> LogTime:
        mu, sigma = map(value_of, self.law._parts)
        curvature = 1 / sigma**2
        log_divisor = gmpy2.log(sigma * gmpy2.sqrt(2 * gmpy2.const_pi()))
        depth = quadrature.working_depth()
        reach = sigma * gmpy2.sqrt(2 * depth)
        return LogTime(
            mode=mu,
            log_density=lambda gap: -(gap**2) * curvature / 2 - log_divisor,
            slope_and_curvature=lambda gap: (-gap * curvature, curvature),
            reach_below=reach,
            reach_above=reach,
            count_strip=mpfr(0.9),
            transform_strip=sigma * gmpy2.sqrt(depth),
            growth_in_strip=lambda strip: (strip / sigma) ** 2,
            is_too_wide=sigma > quadrature.MAX_SPREAD,
        )

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        return 1, {NO_DELAY: mpfr(0)}

    def log_density(self, rate: Scalar) -> LogDensity:
        mu, sigma = map(value_of, self.law._parts)
        height = -gmpy2.log(sigma * gmpy2.sqrt(2 * gmpy2.const_pi()))
        return LogDensity(unit=gmpy2.exp(mu) * rate, height=height, power=mpfr(-1), bend=0.5 / sigma**2)

    def partial_moment(self, order: int, edge: Scalar, below: bool) -> Scalar:
        sigma = value_of(self.law._parts[1])
        score = (gmpy2.log(edge) / sigma - order * sigma) / gmpy2.sqrt(2)
        return gmpy2.exp((order * sigma) ** 2 / 2) * gmpy2.erfc(-score if below else score) / 2


@_serves(Weibull)
class WeibullNumerics(QuadratureNumerics):
    def log_time(self) -> LogTime:
        shape, scale = map(value_of, self.law._parts)
        log_shape = gmpy2.log(shape)
        depth = quadrature.working_depth()

        def slope_and_curvature(gap: Scalar) -> tuple[Scalar, Scalar]:
            hazard = gmpy2.exp(shape * gap)
            return shape * (1 - hazard), shape**2 * hazard

        return LogTime(
            mode=gmpy2.log(scale),
            log_density=lambda gap: log_shape + shape * gap - gmpy2.exp(shape * gap),
            slope_and_curvature=slope_and_curvature,
            reach_below=depth / shape,
            reach_above=gmpy2.log(depth + 8) / shape,
            count_strip=mpfr(0.9) / max(shape, 1),
            transform_strip=1.2 / shape,
            growth_in_strip=lambda strip: 4,
            is_too_wide=float(shape) < 1 / quadrature.MAX_SPREAD,
        )

    def seconds_per_term(self) -> float:
        """A steep law has a narrow strip, and so needs more nodes."""
        return max(float(self.law._parts[0]), 2) * super().seconds_per_term()

    def leading_parts(self, time_bits: int) -> tuple[int, Parts]:
        shape, scale = self.law._parts
        return 1, {NO_DELAY: _density_at_zero(shape, 1 / scale)}

    def log_density(self, rate: Scalar) -> LogDensity:
        shape, scale = map(value_of, self.law._parts)
        return LogDensity(unit=scale * rate, height=gmpy2.log(shape), power=shape - 1, steepness=shape)

    def partial_moment(self, order: int, edge: Scalar, below: bool) -> Scalar:
        shape = value_of(self.law._parts[0])
        return _incomplete_gamma(1 + order / shape, edge**shape, below)


@_serves(Scipy)
class ScipyNumerics(LawNumerics):
    """A law that is known in floats only. It has counts and a real transform, but no complex one and no panels."""

    law: Scipy

    def poisson_weights(self, rate: Scalar, bits: int, *, deep: bool) -> PoissonWeights:
        return ScipyWeights(self.law, rate)
