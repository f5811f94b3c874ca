"""Transforms of functions of time, kept apart by delay, so that each piece of them is smooth.

A *signal* is Σ exp(-s delay) x(s), for the delays up to a horizon. Each x is an array by (term, phase). Its terms are
the coefficients of a series in 1/s, or the values at some points s.
"""

import heapq
from collections.abc import Callable, Mapping

import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import values_of
from bdq.arithmetic.numbers.arrays import Array
from bdq.laws.distributions import Law
from bdq.laws.phases import order_of, stage_parts
from bdq.numeric.laws.base import Parts
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.inverses import inverses

Signal = dict[mpq, Array]
Near = list[
    tuple[int, Array, Array]
]  # The terms of an equation that have no delay: a power of 1/s, a factor, a matrix.

NOW = mpq(0)


def added(*signals: Signal) -> Signal:
    found: Signal = {}
    for signal in signals:
        for delay, x in signal.items():
            found[delay] = found[delay] + x if delay in found else x
    return found


def dot(signal: Signal, matrix: Array) -> Signal:
    return {delay: x @ matrix for delay, x in signal.items()}


class Signals:
    """A subclass says what the terms are."""

    def __init__(self, horizon: mpq) -> None:
        self.horizon = horizon

    def constant(self, vector: Array, power: int) -> Signal:
        """vector/s^power"""
        raise NotImplementedError

    def _parts(self, law: Law) -> tuple[int, Parts]:
        """A power of 1/s that all parts have, and the factors."""
        raise NotImplementedError

    def _over_s(self, x: Array, power: int) -> Array:
        return x

    def _divisor(self, near: Near) -> Callable[[Array], Array]:
        """The map from y to the x with x (s + Σ near) = y."""
        raise NotImplementedError

    def _product(self, left: Signal, right: Parts) -> Signal:
        pairs = ((a + b, x, y) for a, x in left.items() for b, y in right.items())
        return added(*({delay: x * y} for delay, x, y in pairs if delay <= self.horizon))

    def times(self, signal: Signal, law: Law) -> Signal:
        power, parts = self._parts(law)
        return {delay: self._over_s(x, power) for delay, x in self._product(signal, parts).items()}

    def solved(self, right: Signal, matrices: Mapping[int, Array], law: Law) -> Signal:
        """The X with X (s + Σ matrices[k] B^k) = right, where B is the law's transform."""
        power, parts = self._parts(law)
        powers: list[Parts] = [{NOW: mpfr(1)}]
        while len(powers) <= max(matrices):
            powers.append(self._product(powers[-1], parts))
        terms = [(delay, k * power, x, matrix) for k, matrix in matrices.items() for delay, x in powers[k].items()]
        divide = self._divisor([x[1:] for x in terms if not x[0]])
        pending, delays, found = dict(right), sorted(right), {}
        while delays:
            delay = heapq.heappop(delays)
            found[delay] = x = divide(pending.pop(delay))
            for more, shift, factor, matrix in terms:
                if more and (later := delay + more) <= self.horizon:
                    if later not in pending:
                        heapq.heappush(delays, later)
                    pending[later] = pending.get(later, 0) - self._over_s(x, shift) * factor @ matrix
        return found


class Series(Signals):
    """The term k is the coefficient of 1/s^k, whose inverse is t^(k-1)/(k-1)!."""

    def __init__(self, horizon: mpq, terms: int, time_bits: int) -> None:
        super().__init__(horizon)
        self.terms, self.time_bits = terms, time_bits

    def constant(self, vector: Array, power: int) -> Signal:
        return {NOW: np.outer(np.arange(self.terms) == power, vector)}

    def _parts(self, law: Law) -> tuple[int, Parts]:
        return numerics_of(law).leading_parts(self.time_bits)

    def times(self, signal: Signal, law: Law) -> Signal:
        """The transform of a phase-type law is Σ α S^k exits/s^(k+1)."""
        if not order_of(law):
            return super().times(signal, law)
        alpha, S, exits = map(values_of, stage_parts(law))

        def product(x: Array) -> Array:
            found, stages = x * 0, np.outer(x[0], alpha)
            for k in range(1, len(x)):
                found[k], stages = stages @ exits, stages @ S + np.outer(x[k], alpha)
            return found

        return {delay: product(x) for delay, x in signal.items()}

    def _over_s(self, x: Array, power: int) -> Array:
        return np.concatenate([x[:power] * 0, x[: max(len(x) - power, 0)]]) if power else x

    def _divisor(self, near: Near) -> Callable[[Array], Array]:
        matrices: dict[int, Array] = {}
        for shift, factor, matrix in near:
            matrices[shift] = matrices.get(shift, 0) + factor * matrix

        def divide(y: Array) -> Array:
            x = y * 0
            for k in range(int(np.argmax(y.any(axis=1))), len(y) - 1):
                x[k + 1] = y[k] - sum(x[k - shift] @ matrix for shift, matrix in matrices.items() if shift <= k)
            return x

        return divide


class Values(Signals):
    """At these ``points``, where ``parts`` gives the transforms of the laws."""

    def __init__(self, horizon: mpq, points: Array, parts: Callable[[Law], Parts]) -> None:
        super().__init__(horizon)
        self.points, self.parts, self._known = points[:, None], parts, dict[Law, Parts]()

    def constant(self, vector: Array, power: int) -> Signal:
        return {NOW: vector / self.points**power}

    def _parts(self, law: Law) -> tuple[int, Parts]:
        if law not in self._known:
            self._known[law] = {delay: x[:, None] for delay, x in self.parts(law).items()}
        return 0, self._known[law]

    def _divisor(self, near: Near) -> Callable[[Array], Array]:
        total = self.points[:, :, None] * np.eye(len(near[0][2]), dtype=int)
        inverse = inverses(sum((np.reshape(factor, (-1, 1, 1)) * matrix for _, factor, matrix in near), total))
        return lambda y: (y[:, :, None] * inverse).sum(axis=1)
