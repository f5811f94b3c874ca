"""Cyclic reduction of a finite block tridiagonal chain (Bini, Latouche and Meini, 2005).

Each pass watches the chain on every other group of states only, which is block tridiagonal again. Equal groups
are reduced once, in big numbers, so the passes take a time that grows like the logarithm of the length and lose
no digit. Only the way back, which is linear, uses arrays.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp, runs_of
from bdq.markov.gth import fundamental_matrix, stationary

Blocks = tuple[Array, Array, Array]  # The rates to the group below, within the group, and to the one above.

_HEADROOM = 480  # In machine numbers, the largest weight starts at 2 to this power, and may grow by as much again.
_NO_GROUP = -1  # The code of what lies beyond the ends.


class _Link(NamedTuple):
    """The weights of the groups 2k with low ≤ k < high, times these matrices, add to those of their neighbours."""

    low: int
    high: int
    below: Array | None
    above: Array | None


class _Pass(NamedTuple):
    """The way back to so many ``groups``, on which the largest weight grows at most by the factor ``growth``."""

    groups: int
    links: list[_Link]
    growth: Scalar


def _halve(codes: np.ndarray, blocks: dict[int, Blocks]) -> tuple[np.ndarray, dict[int, Blocks], list[_Link]]:
    """The codes and the blocks of the chain that is watched on the even groups, and the links to the odd ones."""

    @cache
    def times(code: int) -> Array:
        down, local, up = blocks[code]
        return fundamental_matrix(local, down.sum(axis=1) + up.sum(axis=1))

    count = (len(codes) + 1) // 2
    padded = np.concatenate([[_NO_GROUP], codes, [_NO_GROUP, _NO_GROUP]])
    lower, even, upper = (padded[k : k + 2 * count : 2] for k in range(3))
    # Codes never fall, so the sum of three changes wherever one of them does.
    runs = runs_of(lower + even + np.where(upper == _NO_GROUP, codes[-1] + 1, upper))
    reduced = {}
    links = []
    for code, (low, high) in enumerate(runs):
        down, local, up = blocks[even[low]]
        below = above = None
        if lower[low] != _NO_GROUP:
            further, _, back = blocks[lower[low]]
            below = down @ times(lower[low])
            down = below @ further
            local = local + below @ back
        if upper[low] != _NO_GROUP:
            back, _, further = blocks[upper[low]]
            above = up @ times(upper[low])
            up = above @ further
            local = local + above @ back
        reduced[code] = down, local, up
        links.append(_Link(low, high, below, above))
    return np.repeat(np.arange(len(runs)), [high - low for low, high in runs]), reduced, links


def _with_odd_groups(weights: Array, step: _Pass, numbers: Numbers) -> Array:
    """The weights of all groups, from those of the even ones."""
    filled = np.full((step.groups, weights.shape[1]), weights[0, 0] * 0, weights.dtype)
    filled[::2] = weights
    for low, high, below, above in step.links:
        for matrix, side in (below, -1), (above, 1):
            if matrix is None:
                continue
            if weights.dtype != object:
                matrix = numbers.array(matrix)
            filled[2 * low + side : 2 * high + side - 1 : 2] += weights[low:high] @ matrix
    return filled


def cyclic_reduction(codes: np.ndarray, blocks: dict[int, Blocks], numbers: Numbers) -> tuple[Array, Scalar]:
    """Stationary weights by group and state, in the type of ``numbers``, and the unit in which they are given.

    The k-th group has the rates ``blocks[codes[k]]``, in big numbers. The codes are not negative, and never fall.
    """
    passes = []
    while len(codes) > 1:
        count = len(codes)
        codes, blocks, links = _halve(codes, blocks)
        largest = max(matrix.max() for link in links for matrix in (link.below, link.above) if matrix is not None)
        size = len(blocks[0][0])
        passes.append(_Pass(count, links, 1 + 2 * size * largest))
    _, local, _ = blocks[codes[0]]
    weights = stationary(local)[None]
    unit = mpfr(1)
    while True:
        # Machine numbers take over once the passes that are left can neither overflow nor revive an underflow.
        if weights.dtype != numbers.dtype and np.prod([step.growth for step in passes]) < ldexp(1, _HEADROOM):
            unit = ldexp(weights.max(), -_HEADROOM)
            weights = numbers.array(weights / unit)
        if not passes:
            return weights, unit
        weights = _with_odd_groups(weights, passes.pop(), numbers)
