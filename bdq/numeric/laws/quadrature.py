"""Poisson counts and Laplace transforms without a closed form, by the trapezoidal rule over the logarithm of the time.

The integrands are analytic in a strip about the real axis, so the error of the rule falls exponentially with its step
(Trefethen and Weideman, 2014).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpc, mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp
from bdq.core.errors import PrecisionError

MAX_SPREAD = 20  # Of the logarithm of the time. The nodes and their digits both grow with it.
_MAX_NODES = 2_000_000
_MAX_WORK = 60_000_000  # Nodes times points.

exponentials = np.frompyfunc(gmpy2.exp, 1, 1)


class LogTime(NamedTuple):
    """The log-concave density of log X. Its functions take the *gap*, log X less the mode."""

    mode: Scalar
    log_density: Callable[[Scalar], Scalar]
    slope_and_curvature: Callable[[Scalar], tuple[Scalar, Scalar]]  # The first derivative, and minus the second.
    reach_below: Scalar  # The gaps at which the log-density has fallen by `working_depth`.
    reach_above: Scalar
    count_strip: Scalar  # The half-widths of the strips on which the two rules may rely.
    transform_strip: Scalar
    growth_in_strip: Callable[[Scalar], Scalar]  # A bound on the rise of the log-density at this imaginary part.
    is_too_wide: bool  # Whether the spread of log X is beyond `MAX_SPREAD`.


def working_depth() -> float:
    """-log of the relative size that is negligible at the present precision."""
    return gmpy2.get_context().precision * math.log(2) + 8


def too_wide() -> PrecisionError:
    return PrecisionError(
        f"This law is too widely spread for its integrals. Choose a LogNormal with sigma up to {MAX_SPREAD}, "
        f"a Weibull with a shape from {1 / MAX_SPREAD} on, or fewer digits."
    )


def _edge(is_inside: Callable[[Scalar], bool], start: Scalar, step: Scalar) -> Scalar:
    """A point just beyond the interval around ``start`` in which the test holds, by doubling and then bisection."""
    while is_inside(start + step):
        start += step
        step *= 2
    for _ in range(12):
        step /= 2
        if is_inside(start + step):
            start += step
    return start + step


class _CountIntegrand:
    """r! γ_r is the integral of exp(r u - exp(u)) times the density of u = log(rate X). It is log-concave."""

    def __init__(self, log_time: LogTime, rate: Scalar) -> None:
        self.log_time = log_time
        self.centre = log_time.mode + gmpy2.log(rate)

    def logarithm(self, r: int, u: Scalar) -> Scalar:
        return r * u - gmpy2.exp(u) + self.log_time.log_density(u - self.centre)

    def slope_and_curvature(self, r: int, u: Scalar) -> tuple[Scalar, Scalar]:
        slope, curvature = self.log_time.slope_and_curvature(u - self.centre)
        mean = gmpy2.exp(u)
        return r - mean + slope, mean + curvature

    def _rises(self, r: int, direction: int, u: Scalar) -> bool:
        slope, _ = self.slope_and_curvature(r, u)
        return direction * slope > 0

    def _step(self, curvature: Scalar) -> Scalar:
        return min(1 / gmpy2.sqrt(curvature), self.log_time.count_strip)

    def end(self, r: int, side: int, depth: float) -> tuple[Scalar, Scalar]:
        """The u at which the logarithm has fallen by ``depth`` on this side of its mode, and the mode's curvature."""
        mode = min(self.centre, gmpy2.log(r + 1))
        for _ in range(4):
            slope, curvature = self.slope_and_curvature(r, mode)
            direction = 1 if slope > 0 else -1
            mode = _edge(partial(self._rises, r, direction), mode, direction * self._step(curvature))
        _, curvature = self.slope_and_curvature(r, mode)
        floor = self.logarithm(r, mode) - depth
        end = _edge(lambda u: self.logarithm(r, u) > floor, mode, side * self._step(curvature))
        return end, curvature


def poisson_terms(log_time: LogTime, rate: Scalar) -> Iterator[Scalar]:
    """The probabilities γ_0, γ_1, … of so many Poisson events during the time. A run of them shares its nodes."""
    integrand = _CountIntegrand(log_time, rate)
    depth = working_depth()
    low = 0
    while True:
        high = low + (12 + int(math.sqrt(low * depth)) if low else 2)
        left, left_curvature = integrand.end(low, -1, depth)
        right, right_curvature = integrand.end(high, 1, depth)
        curvature = max(left_curvature, right_curvature) + 1
        strip = min(gmpy2.sqrt(depth / curvature), log_time.count_strip)
        step = 2 * math.pi * strip / (depth + 0.8 * curvature * strip**2)
        if (right - left) / step > _MAX_NODES:
            raise too_wide()
        nodes = [left + k * step for k in range(int((right - left) / step) + 2)]
        means = np.array([gmpy2.exp(u) for u in nodes])
        log_densities = [log_time.log_density(u - integrand.centre) for u in nodes]
        terms = exponentials(low * np.array(nodes) - means + log_densities)
        factor = step / gmpy2.factorial(low)
        for r in range(low, high):
            yield factor * terms.sum()
            terms = terms * means
            factor /= r + 1
        low = high


def laplace_transform(log_time: LogTime, points: Array) -> Array | None:
    """E[exp(-sX)] at points that go up a vertical line in even steps from the real axis. None if that takes too long.

    The variable is v, where log X = origin + v - exp(-v), so that the integrand falls double exponentially towards 0.
    """
    depth = working_depth()
    damping = points[0].real
    farthest = abs(points[-1])
    strip = 0.8 * min(gmpy2.asin(damping / farthest), 0.7, log_time.transform_strip)
    # The multiples of a step in floats would be rounded, and so no longer evenly spaced.
    step = mpfr(2 * math.pi * strip / (depth + log_time.growth_in_strip(strip)))

    origin = min(log_time.mode, -gmpy2.log(farthest)) - 3
    first = -gmpy2.log(2 + log_time.reach_below)
    if log_time.mode - origin > log_time.reach_above + 2:
        first = max(first, log_time.mode - origin - log_time.reach_below - 1)
    last = min(log_time.mode + log_time.reach_above, gmpy2.log(depth / damping)) - origin + 1
    node_count = int((last - first) / step) + 2
    if node_count * len(points) > _MAX_WORK:
        return None

    nodes = np.array([first + k * step for k in range(max(node_count, 1))])
    compressions = exponentials(-nodes)
    gaps = origin + nodes - compressions - log_time.mode
    densities = exponentials(np.array([log_time.log_density(gap) for gap in gaps]))
    times = exponentials(gaps + log_time.mode)
    terms = densities * (1 + compressions) * step * exponentials(-damping * times)

    matters = terms > ldexp(1, -gmpy2.get_context().precision - 16)
    terms = terms[matters]
    rotations = exponentials(-(points[1] - points[0]) * times[matters])  # From one point to the next.
    values = []
    for _ in points:
        values.append(mpc(terms.sum()))
        terms = terms * rotations
    return np.array(values)
