"""The time until a chain from `until` is absorbed, which has a phase-type law (Neuts, 1981).

With the initial law α and the mean times N before absorption, the k-th moment is k! α N^k 1. The transform is the
probability of absorption before a further exit at the rate s, and the distribution is the chain's transient.
"""

import math
from contextlib import suppress
from functools import cached_property

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp, scalar
from bdq.arithmetic.numbers.balls import Ball, refined, rounding_of
from bdq.core.errors import PrecisionError
from bdq.markov.classes import distances
from bdq.markov.random_time import RandomTime
from bdq.markov.regeneration import underflow_in
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.times.paths import TruncatedPaths
from bdq.rules.rules import Term, Terms
from bdq.rules.until import ENDED


class Absorbed:
    """The fundamental matrix N of one truncation, in one type of number, with a further exit at the rate ``s``.

    Times are in multiples of 1/``unit``. By state, ``endings`` are the rates of absorption, and ``escapes`` the
    probabilities of passing the top first. ``can_end`` says that a way leads from every state to absorption.
    """

    def __init__(self, paths: TruncatedPaths, space: Space, numbers: Numbers, s: sp.Expr, *, can_end: bool) -> None:
        self.space = space
        self.numbers = numbers
        chain, self.unit = space.chain(numbers)
        is_running = space.points[:, -1] == 0
        absorbing = int(np.argmin(is_running))

        is_ending = chain.targets == absorbing
        self.endings = numbers.zeros(space.size)
        np.add.at(self.endings, chain.sources[is_ending], chain.rates[is_ending])

        exits = chain.losses + numbers.cast(value_of(s) / self.unit)
        if not s and not can_end:  # A state from which no way leads out might as well be an exit.
            ways_out = np.append(space.sources[~space.is_inner], absorbing)
            sources, targets = space.edges
            exits[distances(space.size, targets, sources, ways_out) == np.inf] += 1
        self.matrix = chain._replace(losses=exits).until(absorbing)
        self.escapes = self.matrix.right(chain.losses)
        self._powers = [numbers.zeros(space.size) + is_running.astype(int)]
        self.longest = scalar(self.power(1).max())

        start_bits = numbers.bits - 9
        self.rows, self.chances = paths.initial(space, start_bits)
        start_error = ldexp(1, -start_bits) if self.chances[0] != 1 else 0
        self.relative = rounding_of(numbers, space.growth) + start_error
        self.underflow = underflow_in(numbers, space.size, self.longest)

    def power(self, order: int) -> Array:
        """N^order 1, by state."""
        while len(self._powers) <= order:
            self._powers.append(self.matrix.right(self._powers[-1]))
        return self._powers[order]

    def mean(self, values: Array, order: int = 0) -> Ball:
        """order! α values in the user's unit of time, for values that took ``order`` further products with N."""
        total = gmpy2.fsum([scalar(x) * chance for x, chance in zip(values[self.rows], self.chances, strict=True)])
        error = (order + 1) * (total * self.relative + self.underflow * max(self.longest, 1) ** order)
        return Ball(total, error) * (math.factorial(order) / self.unit**order)


class Absorption(RandomTime):
    """The transform and the distribution of the time. A subclass gives its moments, and bounds the lost paths."""

    def __init__(self, paths: TruncatedPaths, *, can_end: bool, is_instant: bool = False) -> None:
        self.paths = paths
        self.can_end = can_end
        self.is_instant = is_instant

    def _return_chance(self, top: int, s: sp.Expr) -> Scalar:
        """A bound on the transform at s of the time that is left to a path which has passed the top."""
        return mpfr(1)

    def _distribution(self, name: str, time: mpq, numbers: Numbers, doublings: int) -> Ball:
        """The pdf, cdf or sf from one truncation. `_terms` has each as a formula of the state."""
        raise NotImplementedError

    def _absorbed(self, numbers: Numbers, doublings: int, s: sp.Expr = sp.S.Zero) -> Absorbed:
        space = self.paths.space(doublings)
        numbers = space.numbers_for(numbers)

        def factored() -> Absorbed:
            return Absorbed(self.paths, space, numbers, s, can_end=self.can_end)

        return self.paths.known.get_or_make((Absorbed, numbers, doublings, s), factored)

    def _lost(self, truncation: Absorbed) -> Ball:
        """The probability of passing the top, or of a start above it."""
        top = truncation.space.box.top or 0
        return truncation.mean(truncation.escapes) + Ball(self.paths.lost_at_start(top, 0))

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if self.is_instant or (s == 0 and self.ends):
            return mpfr(1)

        def reading(numbers: Numbers, doublings: int) -> Ball:
            truncation = self._absorbed(numbers, doublings, s)
            transform = truncation.mean(truncation.matrix.right(truncation.endings))
            top = truncation.space.box.top
            if top is None or (truncation.space.is_inner.all() and not self.paths.lost_at_start(top, 0)):
                return transform
            lost = self._lost(truncation)
            return transform + lost.causing(lost.most * self._return_chance(top, s))

        return refined(reading, bits)

    @cached_property
    def _terms(self) -> dict[str, Terms]:
        ending = self.paths.rules.flow(lambda rule: Term(rule.target[-1]))
        return {"cdf": (Term(ENDED),), "sf": (Term(1 - ENDED),), "pdf": ending}

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        if (self.is_instant or not time) and name != "pdf":
            is_certain = self.is_instant if name == "cdf" else not self.is_instant
            return mpfr(is_certain)
        value = refined(lambda numbers, doublings: self._distribution(name, time, numbers, doublings), bits)
        return value if name == "pdf" else min(value, mpfr(1))

    def typical(self) -> Scalar:
        with suppress(PrecisionError):
            if self.is_stable:
                return self.mean(8)
        return mpfr(1)
