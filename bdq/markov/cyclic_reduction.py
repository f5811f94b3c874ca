"""Cyclic reduction of a finite block tridiagonal chain (Bini, Latouche and Meini, 2005).

Each pass watches the chain on every other group of states only, which is block tridiagonal again. Equal groups
are reduced once, in big numbers, so the passes take a time that grows like the logarithm of the length and lose
no digit. Only the way back, which is linear, uses arrays.
"""

from functools import cache

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp, runs_of
from bdq.markov.gth import fundamental_matrix, stationary

Blocks = tuple[Array, Array, Array]  # The rates to the group below, within the group, and to the one above.
Link = tuple[int, int, Array | None, Array | None]

_HEADROOM = 480


def _halve(codes: np.ndarray, blocks: dict[int, Blocks]) -> tuple[np.ndarray, dict[int, Blocks], list[Link]]:
    """Remove the odd groups. A link gives a run of even groups their shares of the neighbours' weights."""

    @cache
    def times(code: int) -> Array:
        down, local, up = blocks[code]
        return fundamental_matrix(local, down.sum(axis=1) + up.sum(axis=1))

    padded, count = np.concatenate([[-1], codes, [-1, -1]]), (len(codes) + 1) // 2
    left, own, right = (padded[k : k + 2 * count : 2] for k in range(3))
    runs = runs_of(left + own + np.where(right < 0, 2 * codes[-1] + 9, right))  # Codes never decrease.
    reduced, links = {}, []
    for index, (low, high) in enumerate(runs):
        down, local, up = blocks[own[low]]
        below = above = None
        if left[low] >= 0:
            below = down @ times(left[low])
            down, local = below @ blocks[left[low]][0], local + below @ blocks[left[low]][2]
        if right[low] >= 0:
            above = up @ times(right[low])
            up, local = above @ blocks[right[low]][2], local + above @ blocks[right[low]][0]
        reduced[index] = down, local, up
        links.append((low, high, below, above))
    return np.repeat(np.arange(len(runs)), [high - low for low, high in runs]), reduced, links


def cyclic_reduction(codes: np.ndarray, blocks: dict[int, Blocks], numbers: Numbers) -> tuple[Array, Scalar]:
    """The stationary weights by group and state, and their scale. ``codes`` never fall, and name the blocks."""
    passes = []
    while len(codes) > 1:
        count = len(codes)
        codes, blocks, links = _halve(codes, blocks)
        growth = max(x.max() for link in links for x in link[2:] if x is not None)
        passes.append((count, links, 1 + 2 * len(blocks[0][0]) * growth))
    weights, scale = stationary(blocks[codes[0]][1])[None], mpfr(1)
    while True:
        # Machine numbers take over once the passes that are left can neither overflow nor revive an underflow.
        if weights.dtype != numbers.dtype and np.prod([x[2] for x in passes]) < ldexp(1, _HEADROOM):
            scale = ldexp(weights.max(), -_HEADROOM)
            weights = numbers.array(weights / scale)
        if not passes:
            break
        count, links, _ = passes.pop()
        cast = numbers.array if weights.dtype != object else lambda x: x
        filled = np.full((count, weights.shape[1]), weights[0, 0] * 0, weights.dtype)
        filled[::2] = weights
        for low, high, below, above in links:
            for matrix, side in ((below, -1), (above, 1)):
                if matrix is not None:
                    filled[2 * low + side : 2 * high + side - 1 : 2] += weights[low:high] @ cast(matrix)
        weights = filled
    return weights, scale
