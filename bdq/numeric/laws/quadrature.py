"""The counts γ_r of laws for which they have no closed form, as integrals over u = log(Λt)."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar, scalars
from bdq.core.errors import PrecisionError
from bdq.laws.foreign import Scipy
from bdq.laws.masses import LONG, SCALE, Long

_MAX_NODES = 2_000_000
_MAX_SPREAD = 20  # Of the logarithm of the time. The nodes and their digits both grow with it.
_UNDERFLOW = 800  # A Poisson probability below e to minus this is not followed.
_RESTART = 32  # Terms per run of the recurrence, so that none starts from an underflow.


def _too_wide() -> PrecisionError:
    return PrecisionError(
        f"This law is too widely spread for its integrals. Choose a LogNormal with sigma up to {_MAX_SPREAD}, "
        f"a Weibull with a shape from {1 / _MAX_SPREAD} on, or fewer digits."
    )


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
            raise _too_wide()
        nodes = [left + k * step for k in range(int((right - left) / step) + 2)]
        means = np.array([gmpy2.exp(u) for u in nodes])
        terms = np.array([gmpy2.exp(low * u - x + density(u)) for u, x in zip(nodes, means, strict=True)])
        factor = step / gmpy2.factorial(low)
        for r in range(low, high):
            yield factor * terms.sum()
            terms, factor = terms * means, factor / (r + 1)
        low = high


def log_normal(centre: Scalar, sigma: Scalar) -> Iterator[Scalar]:
    if sigma > _MAX_SPREAD:
        raise _too_wide()
    bend, offset = 1 / sigma**2, gmpy2.log(sigma * gmpy2.sqrt(2 * gmpy2.const_pi()))
    return _trapezoid(
        lambda u: -((u - centre) ** 2) * bend / 2 - offset, lambda u: ((centre - u) * bend, bend), centre, mpfr(0.9)
    )


def weibull(power: Scalar, centre: Scalar) -> Iterator[Scalar]:
    if float(power) < 1 / _MAX_SPREAD:
        raise _too_wide()
    offset = gmpy2.log(power)

    def shape(u: Scalar) -> tuple[Scalar, Scalar]:
        hazard = gmpy2.exp(power * (u - centre))
        return power * (1 - hazard), power**2 * hazard

    def density(u: Scalar) -> Scalar:
        return offset + power * (u - centre) - gmpy2.exp(power * (u - centre))

    return _trapezoid(density, shape, centre, mpfr(0.9) / max(power, 1))


def _cuts(low: int, high: int) -> Array:
    """Means between which the logarithm of a Poisson probability of low to high events changes by at most 16."""
    found = [float(high)]
    for side, r in ((1, high), (-1, low)):
        x = float(high)
        while x > 1e-25 and ((x - r) * side < 0 or x - r - r * math.log(x / max(r, 1)) < _UNDERFLOW):
            slope = min(max(abs(x - low), abs(x - high)), 40 * math.sqrt(x) + _UNDERFLOW)
            x *= math.exp(side * min(15 / max(slope, 4 * math.sqrt(x)), 0.7))
            found.append(x)
    return np.sort(found)


def _poisson(r: int, means: Array, masses: Array) -> Array:
    """Each mass times the probability of r events, whose exponent is taken about the mode, where it does not cancel."""
    with scalars(128):
        height = LONG.cast(gmpy2.exp(r * gmpy2.log(r) - r - gmpy2.lngamma(r + 1)) if r else 1)
    logs = np.where(2 * means > r, np.log1p((means - r) / r), np.log(means / r)) if r else 0
    roots = np.exp((r * logs - (means - r)) / 2)  # The probability alone could underflow.
    return height * masses * roots * roots


def _beyond(high: int, means: Array, masses: Array) -> tuple[Any, Any]:
    """P(count ≥ high) and E[(count - high)+] for a mixture of Poisson counts, each summed from its smaller side."""
    steps = 12 * math.isqrt(high) + 60  # Over so many, the terms fall by e^-50 or more.
    above, first = means >= high, _poisson(high, means, masses)
    tail, excess = masses[above].sum(), masses[above] @ (means[above] - high)
    matters = first > 1e-25 * max(first.max(), min(tail, excess))
    x, term = means[matters & ~above], first[matters & ~above]
    for k in range(steps if len(x) else 0):
        tail, excess = tail + (total := term.sum()), excess + k * total
        term = term * x / (high + k + 1)
    x, term = means[matters & above], first[matters & above]
    for k in range(1, min(steps, high + 1) if len(x) else 0):
        term = term * (high - k + 1) / x
        tail, excess = tail - (total := term.sum()), excess + k * total
    return tail, excess


@lru_cache(maxsize=256)
def _foreign(law: Scipy, rate: Any, low: int, high: int) -> Array:
    """An unlimited queue asks for the same counts at several precisions."""
    law._check_known(float((high + 12 * math.sqrt(high) + 60) / rate))
    with np.errstate(all="ignore"):
        times, masses, _ = law._points(_cuts(low, high) / rate)
        means, terms = times * rate, []
        for first in range(low, high, _RESTART):
            last = min(first + _RESTART, high)
            near = (means >= first - 45 * math.sqrt(first)) & (means < last + 45 * math.sqrt(last) + 2 * _UNDERFLOW)
            x, term = means[near], _poisson(first, means[near], masses[near])
            # Later terms only favour the greater means, so what is negligible below the peak stays so.
            if len(x):
                matters = (term > 1e-25 * term.max()) | (x >= x[term.argmax()])
                x, term = x[matters], term[matters]
            for r in range(first, last):
                terms.append(term.sum())
                term = term * x / (r + 1)
        return np.array([*terms, *_beyond(high, means, masses)], dtype=Long)


def foreign(law: Scipy, rate: Scalar, low: int, high: int) -> tuple[list[Scalar], Scalar, Scalar]:
    """γ_r for low ≤ r < high, P(count ≥ high) and E[(count - high)+], as sums over the masses of a scipy law."""
    *terms, tail, excess = (ldexp(scalar(x), -SCALE) for x in _foreign(law, LONG.cast(rate), low, high))
    return terms, tail, excess
