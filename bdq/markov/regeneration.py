"""The stationary weights of a sparse chain, as the mean times in each state between two visits to a reference.

What underflows on the way acts like a tiny change of the rates. Its effect is bounded by the times that the chain
needs to reach the reference, so a likely state is chosen for that.
"""

from typing import NamedTuple

import numpy as np

from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Imprecise, underflow_of
from bdq.markov.nested_dissection import Dissection, FundamentalMatrix
from bdq.markov.sweep import Sweep, SweptMatrix

_QUICK = 2.0**40  # A reference that is reached within so many of the shortest stays is good enough.


class Sparse(NamedTuple):
    """A chain as a list of moves, with rates of at most 1. ``losses`` are the rates at which it leaves its states."""

    plan: Dissection | Sweep
    sources: np.ndarray
    targets: np.ndarray
    rates: Array
    losses: Array
    numbers: Numbers

    def until(self, reference: int) -> FundamentalMatrix | SweptMatrix:
        """The fundamental matrix of the chain that stops at its next visit to the reference.

        The reference gets a loop at the rate 1, so that it has an exit in any case. That changes no ratio of weights.
        """
        returns = self.targets == reference
        exits = self.losses.copy()
        np.add.at(exits, self.sources[returns], self.rates[returns])
        exits[reference] += 1
        rates = np.where(returns, self.numbers.cast(0), self.rates)
        return self.plan.fundamental_matrix(rates, exits, self.numbers)

    def likely_state(self) -> int:
        """Where the chain spends most of a long exponential time, from a uniform start. Nothing here can overflow."""
        matrix = self.plan.fundamental_matrix(self.rates, self.losses + 1 / _QUICK, self.numbers)
        return int(np.argmax(matrix.left(self.losses * 0 + 1)))


def underflow_in(numbers: Numbers, size: int, longest: Scalar) -> Scalar:
    """A bound on what underflow takes from any mean time or chance, where no stay is longer than ``longest``."""
    return underflow_of(numbers) * size**2 * max(longest, 1) ** 3


class Cycle:
    """The path from the reference until it returns there, or is lost.

    ``weights`` are its mean times in each state. From each state, ``times`` are the mean times until it ends, and
    ``escapes`` the probabilities that it ends by a loss. ``underflow`` bounds the absolute error of any of these.
    """

    def __init__(self, chain: Sparse, reference: int) -> None:
        matrix = chain.until(reference)
        start = chain.numbers.zeros(chain.plan.size)
        ones = start + 1
        start[reference] += 1
        self.reference = reference
        self.weights = matrix.left(start)
        self.times = matrix.right(ones)
        self.escapes = matrix.right(chain.losses) if chain.losses.any() else chain.losses
        self.underflow = underflow_in(chain.numbers, chain.plan.size, scalar(self.times.max()))

    @property
    def mode(self) -> int:
        """The state with the largest weight."""
        return int(np.argmax(self.weights))


def cycle(chain: Sparse, guess: int) -> Cycle:
    """The cycle from the guessed reference if all states reach that quickly, and else from a likelier one."""
    try:
        first = Cycle(chain, guess)
    except Imprecise:
        first = Cycle(chain, chain.likely_state())
    if first.times.max() <= _QUICK or first.mode == first.reference:
        return first
    return Cycle(chain, first.mode)
