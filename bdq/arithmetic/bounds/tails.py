"""Bounds on the rest of a series Σ f(n) w(n), with formulas for the ``weight`` f and ``ratio`` w(n + 1)/w(n)."""

from functools import lru_cache

import gmpy2
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.bounds.enclosure import enclosure, scaled_enclosure
from bdq.arithmetic.bounds.signs import FARTHEST
from bdq.arithmetic.numbers.arrays import Scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY, PRECISION

_MAX_RANGES = 3000


def _geometric_bound(ratio: sp.Expr, weight: sp.Expr, low: int, high: int | None) -> Scalar:
    """A bound on Σ |f(n) w(n)/w(low)| from low to high by one geometric series, or infinity if none lies above it."""
    factor, scale = scaled_enclosure(weight, low, high)
    step = (abs(enclosure(ratio, low, high)) * scale.step(low)).high
    return (abs(factor) * scale.at(low)).high / (1 - step) if step < 1 else INFINITY


def rest(ratio: sp.Expr, weight: sp.Expr, low: int, high: int | None, goal: Scalar) -> Scalar:
    """A bound on Σ |f(n) w(n)/w(low)| from low ≥ 2 to high. It is infinite unless one below ``goal`` is found.

    The states are taken in ranges, short where the ratio varies much, until the rest is below a geometric series.
    """
    with scalars(PRECISION):
        total = mpfr(0)
        height = mpfr(2)  # A bound on w in the state low. The factor 2 covers the rounding here.
        length = 1
        for _ in range(_MAX_RANGES):
            if high is not None and low > high:
                return total
            with_rest = total + height * _geometric_bound(ratio, weight, low, high)
            if with_rest <= goal:
                return with_rest
            if high is not None:
                length = min(length, high - low + 1)
            length, step = _tight_range(ratio, low, length)
            growth = step**length
            sum_of_powers = min(length, 1 / (1 - step)) if step < 1 else length * growth
            total += height * sum_of_powers * abs(enclosure(weight, low, low + length - 1)).high
            if not total <= goal or low > FARTHEST:
                break
            low += length
            height = gmpy2.next_above(height * growth)
            length *= 4
    return INFINITY


def _tight_range(ratio: sp.Expr, low: int, length: int) -> tuple[int, Scalar]:
    """The length, halved until the ratio is small or varies little on so many states, and a bound on it there."""
    while True:
        step = abs(enclosure(ratio, low, low + length - 1))
        if length == 1 or step.high < 0.01 or _is_tight(step.low, step.high):
            return length, step.high
        length //= 2


def _is_tight(low: Scalar, high: Scalar) -> bool:
    return bool(0 < low <= high < INFINITY and gmpy2.log(high / low) <= abs(gmpy2.log(high)) / 2 + 1e-4)


@lru_cache(maxsize=1024)
def ratio_test(ratio: sp.Expr, weight: sp.Expr, low: int) -> tuple[int, Scalar] | None:
    """A state from which on |f(n) w(n)| is below a geometric series, and the sum of that over w(state).

    The sum is infinite if the terms never fall from that state on. None says that neither can be shown.
    """
    state = max(low, 2)
    with scalars(PRECISION):
        while state < FARTHEST**2:
            bound = _geometric_bound(ratio, weight, state, None)
            if bound < INFINITY:
                return state, bound
            factor, scale = scaled_enclosure(weight, state, None)
            if abs(factor).low > 0 and (abs(enclosure(ratio, state, None)) * scale.step(state)).low >= 1:
                return state, INFINITY
            state *= max(4, state // 1000)
    return None
