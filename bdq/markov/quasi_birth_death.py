"""The matrix R of a quasi-birth-death process, and the sum of its powers, without a subtraction.

Cyclic reduction (Bini, Latouche and Meini, 2005) watches the chain on every other level, again and again, so the passes
grow like the logarithm of the longest excursions. Each inverse comes from `gth`, and every entry keeps its digits.
"""

import numpy as np

from bdq.arithmetic.numbers.arrays import Array, Numbers, ldexp
from bdq.arithmetic.numbers.balls import Imprecise
from bdq.markov import gth

STEP_ERROR = 16  # The rounding errors that one factor R brings.


class Diverges(Exception):
    """The powers of a matrix grow without bound."""


def _times(rates: Array, exits: Array) -> Array:
    try:
        return gth.fundamental_matrices(rates[None], exits[None])[0]
    except gth.Closed:
        raise Imprecise from None


def rate_matrix(blocks: Array, exits: Array, numbers: Numbers) -> Array:
    """Neuts's R: the time at the next level, per unit of time at this one.

    The blocks are (down, local, up), and ``exits`` are the rates of resets.
    """
    down, local, up = blocks
    size, first_up, first_down = len(local), up, down.sum(axis=1)
    lowest, lowest_exits = local, exits
    for count in range(numbers.bits + 2 * size.bit_length() + 16):
        # An entry that is still 0 after excursions of size² levels is 0 for good.
        least = lowest[lowest > 0].min(initial=1) * numbers.cast(ldexp(1, -numbers.bits))
        if not up.any() or (2**count > size**2 and up.max() * size < least):
            return first_up @ _times(lowest, first_down + lowest_exits)
        times = _times(local, down.sum(axis=1) + up.sum(axis=1) + exits)
        above, below = up @ times, down @ times
        back, lost = above @ down, above @ exits
        lowest, lowest_exits = lowest + back, lowest_exits + lost
        down, local, up, exits = below @ down, local + back + below @ up, above @ up, exits + lost + below @ exits
    raise Imprecise


class Powers:
    """Products with powers of R, by its repeated squares."""

    def __init__(self, R: Array) -> None:
        self.R, self._squares = R, [R]

    def advanced(self, vector: Array, steps: int) -> Array:
        """vector · R^steps"""
        for _ in range(steps if steps <= len(self.R) else 0):
            vector, steps = vector @ self.R, steps - 1
        for bit in range(steps.bit_length()):
            if bit == len(self._squares):
                self._squares.append(self._squares[-1] @ self._squares[-1])
            vector = vector @ self._squares[bit] if steps >> bit & 1 else vector
        return vector

    def rows(self, vector: Array, first: int, count: int) -> Array:
        """vector · R^k for so many k from the first on, one in each row."""
        rows = [self.advanced(vector, first)[None]]
        while len(rows) < min(count, 64):
            rows.append(rows[-1] @ self.R)
        found = np.concatenate(rows)
        while len(found) < count:
            found = np.concatenate([found, self.advanced(found, len(found))])
        return found[:count]


def geometric_sum(matrix: Array, numbers: Numbers) -> tuple[Array, int]:
    """I + M + M² + ..., and the number of terms taken, by which errors in M may grow.

    If the next as many terms add less than a share ε to every entry, all the rest adds less than ε/(1 - ε).
    """
    total, small = numbers.eye(len(matrix)), numbers.cast(ldexp(1, -numbers.bits))
    for count in range(numbers.bits - 12):
        more = total @ matrix
        if more.diagonal().max(initial=0) > numbers.cast(ldexp(1, count + 1)):
            raise Diverges  # Some power has an entry above 2 on its diagonal.
        if not (numbers.is_big or np.isfinite(more).all()):
            break
        if (more <= total * small).all():
            return total, 2**count
        total, matrix = total + more, matrix @ matrix
    raise Imprecise
