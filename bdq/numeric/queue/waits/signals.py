"""Transforms of functions of time, kept apart by delay, so that each piece of them is smooth.

A *signal* is Σ exp(-s delay) x(s), for the delays up to a horizon. Each x is an array by (term, phase). Its terms are
the coefficients of a series in 1/s, or the values at some points s.
"""

import heapq
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import values_of
from bdq.arithmetic.numbers.arrays import Array
from bdq.laws.distributions import Law
from bdq.laws.phases import order_of, stage_parts
from bdq.numeric.laws.base import NO_DELAY, Parts
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.inverses import inverses

Signal = dict[mpq, Array]


class _Coefficient(NamedTuple):
    """One summand, exp(-s delay) factor matrix/s^power, of what multiplies the unknown in an equation."""

    delay: mpq
    power: int
    factor: Array
    matrix: Array


def added(*signals: Signal) -> Signal:
    total: Signal = {}
    for signal in signals:
        for delay, x in signal.items():
            total[delay] = total[delay] + x if delay in total else x
    return total


def dot(signal: Signal, matrix: Array) -> Signal:
    return {delay: x @ matrix for delay, x in signal.items()}


class Signals:
    """The algebra of signals up to a horizon. A subclass says what the terms are."""

    def __init__(self, horizon: mpq) -> None:
        self.horizon = horizon

    def constant(self, vector: Array, power: int) -> Signal:
        """vector/s^power"""
        raise NotImplementedError

    def _parts(self, law: Law) -> tuple[int, Parts]:
        """A power of 1/s that all parts of the law's transform have, and their factors."""
        raise NotImplementedError

    def _over_s(self, x: Array, power: int) -> Array:
        """x/s^power, for a power that `_parts` has given."""
        return x

    def _divisor(self, undelayed: list[_Coefficient]) -> Callable[[Array], Array]:
        """The map from y to the x with x (s + Σ undelayed) = y."""
        raise NotImplementedError

    def _product(self, left: Signal, right: Parts) -> Signal:
        pairs = ((first + second, x, y) for first, x in left.items() for second, y in right.items())
        return added(*({delay: x * y} for delay, x, y in pairs if delay <= self.horizon))

    def times(self, signal: Signal, law: Law) -> Signal:
        """The signal times the law's transform."""
        power, parts = self._parts(law)
        return {delay: self._over_s(x, power) for delay, x in self._product(signal, parts).items()}

    def solved(self, right: Signal, matrices: Mapping[int, Array], law: Law) -> Signal:
        """The X with X (s + Σ matrices[k] B^k) = right, where B is the law's transform, in rising order of delay."""
        power, parts = self._parts(law)
        powers_of_law: list[Parts] = [{NO_DELAY: mpfr(1)}]
        while len(powers_of_law) <= max(matrices):
            powers_of_law.append(self._product(powers_of_law[-1], parts))
        coefficients = [
            _Coefficient(delay, k * power, factor, matrix)
            for k, matrix in matrices.items()
            for delay, factor in powers_of_law[k].items()
        ]
        divide = self._divisor([each for each in coefficients if not each.delay])
        delayed = [each for each in coefficients if each.delay]

        pending = dict(right)
        delays = sorted(right)
        solution = {}
        while delays:
            delay = heapq.heappop(delays)
            x = solution[delay] = divide(pending.pop(delay))
            for each in delayed:
                later = delay + each.delay
                if later > self.horizon:
                    continue
                if later not in pending:
                    heapq.heappush(delays, later)
                pending[later] = pending.get(later, 0) - self._over_s(x, each.power) * each.factor @ each.matrix
        return solution


class SeriesSignals(Signals):
    """The term k is the coefficient of 1/s^k, whose inverse is t^(k-1)/(k-1)!."""

    def __init__(self, horizon: mpq, terms: int, time_bits: int) -> None:
        super().__init__(horizon)
        self.terms = terms
        self.time_bits = time_bits

    def constant(self, vector: Array, power: int) -> Signal:
        return {NO_DELAY: np.outer(np.arange(self.terms) == power, vector)}

    def _parts(self, law: Law) -> tuple[int, Parts]:
        return numerics_of(law).leading_parts(self.time_bits)

    def times(self, signal: Signal, law: Law) -> Signal:
        """The transform of a phase-type law is Σ α S^k exits/s^(k+1)."""
        if not order_of(law):
            return super().times(signal, law)
        alpha, S, exits = map(values_of, stage_parts(law))

        def product(x: Array) -> Array:
            result = x * 0
            by_stage = np.outer(x[0], alpha)
            for k in range(1, len(x)):
                result[k] = by_stage @ exits
                by_stage = by_stage @ S + np.outer(x[k], alpha)
            return result

        return {delay: product(x) for delay, x in signal.items()}

    def _over_s(self, x: Array, power: int) -> Array:
        return np.concatenate([x[:power] * 0, x[: max(len(x) - power, 0)]]) if power else x

    def _divisor(self, undelayed: list[_Coefficient]) -> Callable[[Array], Array]:
        by_power: dict[int, Array] = {}
        for _, power, factor, matrix in undelayed:
            by_power[power] = by_power.get(power, 0) + factor * matrix

        def divide(y: Array) -> Array:
            x = y * 0
            first_term = int(np.argmax(y.any(axis=1)))
            for k in range(first_term, len(y) - 1):
                x[k + 1] = y[k] - sum(x[k - power] @ matrix for power, matrix in by_power.items() if power <= k)
            return x

        return divide


class PointSignals(Signals):
    """The terms are the values at these ``points``, where ``parts`` gives the transforms of the laws."""

    def __init__(self, horizon: mpq, points: Array, parts: Callable[[Law], Parts]) -> None:
        super().__init__(horizon)
        self.points = points[:, None]
        self.parts = parts
        self._parts_by_law: dict[Law, Parts] = {}

    def constant(self, vector: Array, power: int) -> Signal:
        return {NO_DELAY: vector / self.points**power}

    def _parts(self, law: Law) -> tuple[int, Parts]:
        if law not in self._parts_by_law:
            self._parts_by_law[law] = {delay: values[:, None] for delay, values in self.parts(law).items()}
        return 0, self._parts_by_law[law]

    def _divisor(self, undelayed: list[_Coefficient]) -> Callable[[Array], Array]:
        matrices = self.points[:, :, None] * np.eye(len(undelayed[0].matrix), dtype=int)
        for each in undelayed:
            matrices = matrices + np.reshape(each.factor, (-1, 1, 1)) * each.matrix
        inverse = inverses(matrices)
        return lambda y: (y[:, :, None] * inverse).sum(axis=1)
