"""What the times of all tagged customers share: where they begin, and the atom of a wait at 0.

A customer's time is the passage of the tagged chain that `until` has stopped. It starts where the admissions of the
steady state lead, each admitted customer counting alike.
"""

from collections.abc import Callable, Iterator

import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import SCALARS, Array, Scalar
from bdq.markov.random_time import RandomTime
from bdq.numeric.chain.moves import Moves, moves_from
from bdq.numeric.chain.space import Space
from bdq.rules.tagged import TaggedCustomer
from bdq.rules.until import meets

Chance = Callable[[int], Scalar]  # A probability, with so many correct bits.


def _with_zero(points: np.ndarray) -> np.ndarray:
    """The states with one more coordinate, which is 0."""
    return np.column_stack([points, np.zeros(len(points), np.int64)])


def admissions(customer: TaggedCustomer, points: np.ndarray) -> Iterator[Moves]:
    """The moves from these states of the queue into the stopped chain, of the customers whose time is not 0."""
    entries = customer.entries
    for moves in moves_from(entries, _with_zero(points), None, 0):
        if isinstance(moves, Moves):
            is_over = meets(entries, customer.is_over, moves.targets)
            followed = moves.take(np.flatnonzero(~is_over))
            if len(followed.sources):
                yield followed._replace(targets=_with_zero(followed.targets))


def entry_flows(customer: TaggedCustomer, points: np.ndarray, weights: Array, space: Space) -> tuple[np.ndarray, Array]:
    """The rows of the space in which customers begin, and their flows, where the queue's states have these weights."""
    flows = np.full(space.size + 1, mpfr(0))  # The last entry takes those who begin outside the space.
    for moves in admissions(customer, points):
        rates = moves.states.values(moves.rate).array(SCALARS)
        np.add.at(flows, space.find(moves.targets), weights[moves.sources] * rates)
    rows = np.flatnonzero(flows[:-1])
    return rows, flows[rows]


class Wait(RandomTime):
    """The mixture of 0, for those who are served at once, and of the ``delay`` of the others, if there are any.

    Both probabilities are given, since either may be too small to be had from the other.
    """

    def __init__(self, p_at_once: Chance, p_delayed: Chance, delay: RandomTime | None) -> None:
        self.p_at_once = p_at_once
        self.p_delayed = p_delayed
        self.delay = delay

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        if not order:
            return mpfr(1)
        if self.delay is None:
            return mpfr(0)
        return self.p_delayed(bits + 2) * self.delay.moment(order, bits)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if self.delay is None or s == 0:
            return mpfr(1)
        return self.p_at_once(bits + 2) + self.p_delayed(bits + 2) * self.delay.lst(s, bits)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        if self.delay is None:
            return mpfr(name == "cdf")
        value = self.p_delayed(bits + 2) * self.delay._at(name, time, bits)
        if name == "cdf":
            value += self.p_at_once(bits + 2)
        return value if name == "pdf" else min(value, mpfr(1))

    def typical(self) -> Scalar:
        return mpfr(1) if self.delay is None else self.delay.typical()
