"""The matrix R of a quasi-birth-death process, and the sum of its powers, without a subtraction.

Cyclic reduction (Bini, Latouche and Meini, 2005) watches the chain on every other level, again and again, so the passes
grow like the logarithm of the longest excursions. Each inverse comes from `gth`, and every entry keeps its digits.
"""

import numpy as np

from bdq.arithmetic.numbers.arrays import Array, Numbers, ldexp
from bdq.arithmetic.numbers.balls import Imprecise
from bdq.markov import gth

STEP_ERROR = 16  # The rounding errors that one factor R brings.
_SINGLE_ROWS = 64  # So many rows are made one at a time, and later ones by doubling.


class Diverges(Exception):
    """The powers of a matrix grow without bound."""


def _mean_times(rates: Array, exits: Array) -> Array:
    """The fundamental matrix. A class that seems closed has lost its exit to underflow."""
    try:
        return gth.fundamental_matrices(rates[None], exits[None])[0]
    except gth.Closed:
        raise Imprecise from None


def rate_matrix(blocks: Array, exits: Array, numbers: Numbers) -> Array:
    """Neuts's R: the time at the next level before the chain returns, per unit of time at this one.

    The blocks are (down, local, up), and ``exits`` are the rates of resets. The diagonal of ``local`` is ignored.
    Raises `Imprecise` if the excursions are too long for these numbers.
    """
    first_down, local, first_up = blocks
    down, up = first_down, first_up
    size = len(local)
    # The lowest level keeps its own block and exits, since the chain stops when it goes down from there.
    lowest = local
    lowest_exits = exits
    epsilon = numbers.cast(ldexp(1, -numbers.bits))
    for passes in range(numbers.bits + 2 * size.bit_length() + 16):
        negligible = lowest[lowest > 0].min(initial=1) * epsilon
        # An entry that is still 0 after excursions of size² levels is 0 for good.
        if not up.any() or (2**passes > size**2 and up.max() * size < negligible):
            return first_up @ _mean_times(lowest, first_down.sum(axis=1) + lowest_exits)
        times = _mean_times(local, down.sum(axis=1) + up.sum(axis=1) + exits)
        above = up @ times
        below = down @ times
        back_from_above = above @ down
        exits_above = above @ exits
        lowest = lowest + back_from_above
        lowest_exits = lowest_exits + exits_above
        local = local + back_from_above + below @ up
        exits = exits + exits_above + below @ exits
        down = below @ down
        up = above @ up
    raise Imprecise


class MatrixPowers:
    """Products with powers of R, by its repeated squares."""

    def __init__(self, R: Array) -> None:
        self.R = R
        self._squares = [R]

    def advanced(self, vector: Array, steps: int) -> Array:
        """vector · R^steps"""
        if steps <= len(self.R):  # That is cheaper than one square.
            for _ in range(steps):
                vector = vector @ self.R
            return vector
        for bit in range(steps.bit_length()):
            if bit == len(self._squares):
                self._squares.append(self._squares[-1] @ self._squares[-1])
            if steps >> bit & 1:
                vector = vector @ self._squares[bit]
        return vector

    def rows(self, vector: Array, first: int, count: int) -> Array:
        """vector · R^k for so many k from the first on, one in each row."""
        rows = [self.advanced(vector, first)[None]]
        while len(rows) < min(count, _SINGLE_ROWS):
            rows.append(rows[-1] @ self.R)
        table = np.concatenate(rows)
        while len(table) < count:
            table = np.concatenate([table, self.advanced(table, len(table))])
        return table[:count]


def geometric_sum(matrix: Array, numbers: Numbers) -> tuple[Array, int]:
    """I + M + M² + ..., and the number of terms taken, by which errors in M may grow.

    Each step doubles the number of terms. If the new ones add less than a share ε to every entry, all the rest adds
    less than ε/(1 - ε). Raises `Diverges`, or `Imprecise` where these numbers cannot tell.
    """
    total = numbers.eye(len(matrix))
    epsilon = numbers.cast(ldexp(1, -numbers.bits))
    power = matrix
    for doublings in range(numbers.bits - 12):
        new_terms = total @ power
        if new_terms.diagonal().max(initial=0) > numbers.cast(ldexp(1, doublings + 1)):
            raise Diverges  # Some power has an entry above 2 on its diagonal.
        if not (numbers.is_big or np.isfinite(new_terms).all()):
            break
        if (new_terms <= total * epsilon).all():
            return total, 2**doublings
        total = total + new_terms
        power = power @ power
    raise Imprecise
