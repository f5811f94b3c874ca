"""Bounds on what is left of a series Σ f(n) w(n), where w(n + 1)/w(n) is a formula in n."""

from functools import lru_cache

import gmpy2
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.bounds.enclosure import enclosure, scaled_enclosure
from bdq.arithmetic.bounds.signs import FARTHEST
from bdq.arithmetic.numbers.arrays import Scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY, PRECISION

_MAX_RANGES = 3000


def _endless(ratio: sp.Expr, weight: sp.Expr, low: int, high: int | None) -> Scalar:
    """The sum from low on, over w(low), if one geometric series lies above it."""
    factor, scale = scaled_enclosure(weight, low, high)
    step = (abs(enclosure(ratio, low, high)) * scale.step(low)).high
    return (abs(factor) * scale.at(low)).high / (1 - step) if step < 1 else INFINITY


def rest(ratio: sp.Expr, weight: sp.Expr, low: int, high: int | None, goal: Scalar) -> Scalar:
    """A bound on Σ |f(n) w(n)/w(low)| from low ≥ 2 to high. It is infinite unless one below ``goal`` is found.

    The states are taken in ranges, short where the ratio varies much, until the rest is below a geometric series.
    """
    with scalars(PRECISION):
        total, height, length = mpfr(0), mpfr(2), 1  # The factor 2 covers the rounding here.
        for _ in range(_MAX_RANGES):
            if high is not None and low > high:
                return total
            if total + (last := height * _endless(ratio, weight, low, high)) <= goal:
                return total + last
            while True:
                length = length if high is None else min(length, high - low + 1)
                step = abs(enclosure(ratio, low, low + length - 1))
                if length == 1 or step.high < 0.01 or _is_tight(step.low, step.high):
                    break
                length //= 2
            growth = step.high**length
            count = min(length, 1 / (1 - step.high)) if step.high < 1 else length * growth
            total += height * count * abs(enclosure(weight, low, low + length - 1)).high
            if not total <= goal or low > FARTHEST:
                break
            low, height, length = low + length, gmpy2.next_above(height * growth), 4 * length
    return INFINITY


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
            if (bound := _endless(ratio, weight, state, None)) < INFINITY:
                return state, bound
            factor, scale = scaled_enclosure(weight, state, None)
            if abs(factor).low > 0 and (abs(enclosure(ratio, state, None)) * scale.step(state)).low >= 1:
                return state, INFINITY
            state *= max(4, state // 1000)
    return None
