"""The stationary weights of a sparse chain, as the mean times in each state between two visits to a reference.

What underflows on the way acts like a tiny change of the rates. Its effect is bounded by the times that the chain
needs to reach the reference, so a likely state is chosen for that.
"""

from typing import NamedTuple

import numpy as np

from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Imprecise, underflow_of
from bdq.markov.nested_dissection import Dissection, FundamentalMatrix

_QUICK = 2.0**40  # A reference that is reached within so many of the shortest stays is good enough.


class Sparse(NamedTuple):
    """A chain in one type of number, with rates of at most 1. ``losses`` are the rates out of its states."""

    plan: Dissection
    sources: np.ndarray
    targets: np.ndarray
    rates: Array
    losses: Array
    numbers: Numbers

    def until(self, reference: int) -> FundamentalMatrix:
        """For the chain that stops at its next visit to the reference. A loop there changes no ratio of weights."""
        back, exits = self.targets == reference, self.losses.copy()
        np.add.at(exits, self.sources[back], self.rates[back])
        exits[reference] += 1
        return FundamentalMatrix(self.plan, np.where(back, self.numbers.cast(0), self.rates), exits, self.numbers)

    def likely_state(self) -> int:
        """Where the chain spends most of a long but limited time. Nothing in this can overflow."""
        matrix = FundamentalMatrix(self.plan, self.rates, self.losses + 1 / _QUICK, self.numbers)
        return int(np.argmax(matrix.left(self.losses * 0 + 1)))


def underflow_in(numbers: Numbers, size: int, longest: Scalar) -> Scalar:
    """A bound on what underflow takes from any mean time or chance, where no stay is longer than ``longest``."""
    return underflow_of(numbers) * size**2 * max(longest, 1) ** 3


class Cycle:
    """``weights`` are the times within one cycle. From each state, ``times`` are those until it ends, and ``escapes``
    the chances that it ends by a loss. ``underflow`` bounds the absolute error of any of these.
    """

    def __init__(self, chain: Sparse, reference: int) -> None:
        matrix, start = chain.until(reference), chain.numbers.zeros(chain.plan.size)
        self.times = matrix.right(start + 1)
        start[reference] += 1
        self.reference, self.weights = reference, matrix.left(start)
        self.escapes = matrix.right(chain.losses) if chain.losses.any() else chain.losses
        self.underflow = underflow_in(chain.numbers, chain.plan.size, scalar(self.times.max()))

    @property
    def mode(self) -> int:
        return int(np.argmax(self.weights))


def cycle(chain: Sparse, guess: int) -> Cycle:
    try:
        found = Cycle(chain, guess)
    except Imprecise:
        found = Cycle(chain, chain.likely_state())
    return found if found.times.max() <= _QUICK or found.mode == found.reference else Cycle(chain, found.mode)
