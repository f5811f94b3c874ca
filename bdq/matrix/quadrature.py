"""The counts γ_r of laws for which they have no closed form, as integrals over u = log(Λt)."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.core.errors import PrecisionError
from bdq.laws.foreign import Scipy
from bdq.numeric.arrays import Array, Scalar, scalar

_MAX_NODES = 2_000_000
_MAX_PANELS = 20_000


def _edge(inside: Callable[[Scalar], bool], start: Scalar, step: Scalar) -> Scalar:
    """A point just beyond the interval around ``start`` in which ``inside`` holds."""
    while inside(start + step):
        start, step = start + step, 2 * step
    for _ in range(12):
        step /= 2
        start += step * inside(start + step)
    return start + step


def _trapezoid(
    density: Callable[[Scalar], Scalar], shape: Callable[[Scalar], tuple[Scalar, Scalar]], centre: Scalar, strip: Scalar
) -> Iterator[Scalar]:
    """γ_r for a concave log-density of u, with ``shape`` its slope and curvature.

    The integrand is analytic where |Im u| < strip, so the error of the trapezoidal rule falls
    exponentially with the step (Trefethen and Weideman, 2014).
    """
    depth = gmpy2.get_context().precision * math.log(2) + 8

    def window(r: int, side: int) -> tuple[Scalar, Scalar]:
        """Where the integrand for r has died out on this side, and its curvature at the mode."""
        mode = min(centre, gmpy2.log(r + 1))
        for _ in range(4):
            slope, width = r - gmpy2.exp(mode) + shape(mode)[0], 1 / gmpy2.sqrt(gmpy2.exp(mode) + shape(mode)[1])
            sign = 1 if slope > 0 else -1
            mode = _edge(lambda u, s=sign: s * (r - gmpy2.exp(u) + shape(u)[0]) > 0, mode, sign * min(width, strip))  # type: ignore[misc]
        curvature = gmpy2.exp(mode) + shape(mode)[1]
        floor = r * mode - gmpy2.exp(mode) + density(mode) - depth
        step = side * min(1 / gmpy2.sqrt(curvature), strip)
        return _edge(lambda u: r * u - gmpy2.exp(u) + density(u) > floor, mode, step), curvature

    low = 0
    while True:
        high = low + (12 + int(math.sqrt(low * depth)) if low else 2)
        (left, bend), (right, other) = window(low, -1), window(high, 1)
        curvature = max(bend, other) + 1
        height = min(gmpy2.sqrt(depth / curvature), strip)
        step = 2 * math.pi * height / (depth + 0.8 * curvature * height**2)
        if (right - left) / step > _MAX_NODES:
            raise PrecisionError("This law is too widely spread for its integrals. Choose a less extreme shape.")
        nodes = [left + k * step for k in range(int((right - left) / step) + 2)]
        means = np.array([gmpy2.exp(u) for u in nodes])
        terms = np.array([gmpy2.exp(low * u - x + density(u)) for u, x in zip(nodes, means, strict=True)])
        factor = step / gmpy2.factorial(low)
        for r in range(low, high):
            yield factor * terms.sum()
            terms, factor = terms * means, factor / (r + 1)
        low = high


def log_normal(centre: Scalar, sigma: Scalar) -> Iterator[Scalar]:
    bend, offset = 1 / sigma**2, gmpy2.log(sigma * gmpy2.sqrt(2 * gmpy2.const_pi()))
    return _trapezoid(
        lambda u: -((u - centre) ** 2) * bend / 2 - offset, lambda u: ((centre - u) * bend, bend), centre, mpfr(0.9)
    )


def weibull(power: Scalar, centre: Scalar) -> Iterator[Scalar]:
    offset = gmpy2.log(power)

    def shape(u: Scalar) -> tuple[Scalar, Scalar]:
        hazard = gmpy2.exp(power * (u - centre))
        return power * (1 - hazard), power**2 * hazard

    def density(u: Scalar) -> Scalar:
        return offset + power * (u - centre) - gmpy2.exp(power * (u - centre))

    return _trapezoid(density, shape, centre, mpfr(0.9) / max(power, 1))


def _adaptive(integrand: Callable[[Array], Array], edges: Array) -> Array | None:
    """The integral of each row by Gauss's rule, with panels halved until none of them changes."""
    nodes, weights = np.polynomial.legendre.leggauss(12)

    def rule(left: Array, width: Array) -> Array:
        values = integrand((left[:, None] + width[:, None] * (nodes + 1) / 2).ravel())
        return values.reshape(len(values), len(left), -1) @ weights * width / 2

    left, width = edges[:-1], np.diff(edges)
    coarse, total, size = rule(left, width), 0, 0
    while len(left) < _MAX_PANELS and width.min() > 1e-18:
        halves = rule(np.concatenate([left, left + width / 2]), np.tile(width / 2, 2))
        fine = halves[:, : len(left)] + halves[:, len(left) :]
        allowed = 3e-15 * (size + abs(fine).sum(axis=1)) + 1e-318
        rough = (abs(fine - coarse) > allowed[:, None]).any(axis=0)
        total, size = total + fine[:, ~rough].sum(axis=1), size + abs(fine[:, ~rough]).sum(axis=1)
        if not rough.any():
            return total
        left, width = np.concatenate([left[rough], (left + width / 2)[rough]]), np.tile(width[rough] / 2, 2)
        coarse = halves[:, np.tile(rough, 2)]
    return None


def foreign(law: Scipy, rate: float, low: int, high: int) -> tuple[list[Scalar], Scalar, Scalar]:
    """γ_r for low ≤ r < high, P(count ≥ high) and E[(count - high)+], from a scipy distribution.

    By parts, each is an integral of the distribution function, which is tamer than the density.
    """
    from scipy.special import gammainc

    if high - low > 64:
        blocks = [foreign(law, rate, first, min(first + 64, high)) for first in range(low, high, 64)]
        return [x for block in blocks for x in block[0]], *blocks[-1][1:]
    frozen, mean = law._parts[0], float(law._moment(1)) * rate
    r = np.arange(low, high)[:, None]
    factorials = np.cumsum(np.log(np.maximum(np.arange(high), 1).astype(np.longdouble)))[low:, None]

    def integrand(u: Array) -> Array:
        x = np.exp(u.astype(np.longdouble))
        poisson, times = np.exp(r * u.astype(np.longdouble) - x - factorials), x.astype(float) / rate
        cdf, sf = frozen.cdf(times), frozen.sf(times)
        # Some distributions give no number far out in a tail.
        cdf, sf = np.where(np.isnan(cdf), x > mean, cdf), np.where(np.isnan(sf), x < mean, sf)
        terms = poisson * (x - r) * np.where(early, cdf, -sf)
        reached = gammainc(high, x.astype(float))
        return np.vstack([terms, poisson[-1] * x * sf, reached * x * sf, (1 - reached) * x * sf])

    with np.errstate(all="ignore"):
        early = (frozen.cdf(r / rate) < 0.5) | (r == 0)
        marks: Any = np.array([*frozen.support(), *frozen.ppf([1e-9, 0.01, 0.25, 0.5, 0.75, 0.99])]) * rate
        if not hasattr(frozen, "pdf"):
            marks = np.arange(frozen.support()[0], min(frozen.support()[1], frozen.support()[0] + 5000) + 1) * rate
        marks = np.log([*marks[(marks > 0) & np.isfinite(marks)], *np.linspace(low + 1, 2 * high, 12)])
        far = 2.0 ** np.arange(-1, 10)
        edges = np.unique(np.clip([*marks, *(marks.min() - far), *(marks.max() + far)], -690, 690))
        found = _adaptive(integrand, edges)
    if found is not None:
        *terms, tail, excess, rest = found
        if mean - rest > 1e-3 * mean:  # The integral would reach too far out, and this difference is safe.
            excess = mean - rest
        if abs(excess + rest - mean) <= 1e-11 * mean:
            return [scalar(max(x, 0)) for x in terms], scalar(tail), scalar(excess)
    raise PrecisionError(f"scipy does not give {law!r} accurately enough for 10 digits. Use one of bdq's own laws.")
