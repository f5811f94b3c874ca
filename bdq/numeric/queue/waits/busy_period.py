"""The busy period of an unlimited queue with any laws, from Takács's equation in its matrix form.

The time to work off one customer has the transform G(s) = E exp((D(G(s)) - s) X), by phases, where X is a service
time and D(z) = Σ D_k z^k. Newton's method solves that. A busy period starts with a batch, or with all who came during
a vacation.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.agreement import agreed
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Law
from bdq.markov.random_time import RandomTime
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.inverses import inverses
from bdq.numeric.laws.mixing import blocks_of_rounds
from bdq.numeric.queue.waits.waiting import check_order, derivative_at_zero
from bdq.numeric.queue.waits.workload import Workload

_MAX_PHASES = 8


class _Takacs:
    """At the present precision, for rates s up to ``most``. With an ``order``, all s are next to 0."""

    def __init__(self, workload: Workload, most: Scalar, order: int | None) -> None:
        self.workload, self.order, self.bits = workload, order, gmpy2.get_context().precision - 16
        self.matrices = {size: values_of(x) for size, x in workload.layout.arrivals.parts[0]._matrices.items()}
        self.rate, self.eye = 2 * (most - self.matrices[0].diagonal().min()), np.eye(len(self.matrices[0]), dtype=int)
        self._weights = {
            law: numerics_of(law).poisson_weights(self.rate, self.bits, deep=False) for law in workload.laws
        }
        self._blocks: dict[tuple[Law, int], tuple[list[Scalar], list[Scalar]]] = {}
        self._slope: Array = None

    def _scalar(self, law: Law, s: Scalar) -> Scalar:
        if self.order is not None and abs(s) < ldexp(self.rate, -self.bits // (2 * self.order + 8)):
            return numerics_of(law).taylor_transform(s, self.order)
        return numerics_of(law).transform(s, self.bits)

    def average(self, law: Law, generator: Array) -> Array:
        """E exp(generator X), by uniformization. Once the powers fall by one factor, the transform sums the rest."""
        if len(generator) == 1:
            return np.array([[self._scalar(law, -generator[0, 0])]])
        step, power, total = self.eye + generator / self.rate, self.eye * mpfr(1), 0
        weights: list[Scalar] = []
        for low, high in blocks_of_rounds(1e-5 * len(step) ** 2):
            if (law, low) not in self._blocks:
                self._blocks[law, low] = self._weights[law].block(low, high)
            *own, rest = self._blocks[law, low][0]
            for weight in own:
                total, power = total + weight * power, power @ step
            weights += own
            after, size = power @ step, power.sum()
            if rest * size <= ldexp(np.sum(total), -self.bits):
                return total
            if abs(after - (factor := after.sum() / size) * power).max() <= ldexp(size, 8 - self.bits):
                rest = self._scalar(law, self.rate * (1 - factor)) - np.polynomial.polynomial.polyval(
                    factor, np.array(weights)
                )
                return total + power * (rest / factor**high)
        raise AssertionError

    def generator(self, G: Array) -> Array:
        total = G * 0
        for size in range(max(self.matrices), -1, -1):
            total = total @ G + self.matrices.get(size, 0)
        return total

    def _residual(self, G: Array, s: Scalar) -> Array:
        return (self.average(self.workload.service, self.generator(G) - s * self.eye) - G).ravel()

    def solved(self, s: Scalar, G: Array) -> Array:
        """From a first guess below the solution, or next to it. A slope is kept for as long as it gains many digits."""
        last = INFINITY
        for _ in range(self.bits):
            residual = self._residual(G, s)
            if (size := abs(residual).max()) <= ldexp(abs(G).max(), 12 - self.bits):
                return G
            if self._slope is None or size > ldexp(last, -16):
                nudge = -ldexp(1, -self.bits // 2)
                units = np.eye(G.size, dtype=int).reshape(-1, *G.shape)
                self._slope = inverses(np.stack([residual - self._residual(G + nudge * x, s) for x in units]) / nudge)
            G, last = G + (residual @ self._slope).reshape(G.shape), size
        raise PrecisionError("The transform of this busy period does not settle. Use simulate().")

    def transform(self, G: Array, boundary: Array) -> Scalar:
        hidden, vacation = self.matrices[0], self.workload.vacation
        if vacation is None:
            return (boundary @ (self.generator(G) - hidden)).sum() / -(boundary @ hidden).sum()
        nobody = self.average(vacation, hidden)
        return (boundary @ (self.average(vacation, self.generator(G)) - nobody)).sum() / (
            boundary @ (self.eye - nobody)
        ).sum()


class GeneralBusyPeriod(RandomTime):
    """``distribution`` gives the same time as that of a chain, or raises the reason why it cannot."""

    def __init__(self, workload: Workload, distribution: Callable[[], RandomTime]) -> None:
        self.workload, self.layout, self.top, self.distribution = workload, workload.layout, None, distribution
        self.steady: Any = workload.steady

    @cached_property
    def _chain(self) -> RandomTime:
        return self.distribution()

    @cached_property
    def _rare_bits(self) -> int:
        """The bits that cancel in the chance that somebody comes during a vacation, if that is rare."""
        vacation = self.workload.vacation
        if vacation is None:
            return 0
        with scalars(64):
            arrivals = value_of(self.layout.arrivals.parts[0]._rate * vacation._moment(1))
            return max(0, -gmpy2.get_exp(arrivals))

    def typical(self) -> Scalar:
        return scalar(self.steady.measure("busy_period", (), FLOAT_BITS))

    def moment(self, order: Any, bits: int) -> Scalar:
        if self.layout.phases > _MAX_PHASES and order > 1:
            return self._chain.moment(order, bits)
        if not (order := check_order(order)) or any(law._moment(order) is sp.oo for law in self.workload.laws):
            return INFINITY if order else mpfr(1)
        if self.workload.service._is_instant:
            return mpfr(0)
        if order == 1 and not self.steady._is_foreign:
            with scalars(bits + 64):  # A variance asks for more bits than the present precision has.
                return scalar(self.steady.measure("busy_period", (), bits))

        def read(wanted: int) -> Scalar:
            accuracy = wanted + self._rare_bits

            def values(points: Array) -> Array:
                takacs, boundary = _Takacs(self.workload, mpfr(0), order), self.workload.boundary(accuracy)
                G = self.steady.exact(accuracy).G if self.layout.phases > 1 else np.array([[mpfr(1)]])
                return np.array([takacs.transform(takacs.solved(s, G), boundary) for s in points])

            return derivative_at_zero(values, order, self.typical(), accuracy)

        return agreed(read, bits, scale=self.typical() ** order)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if self.layout.phases > _MAX_PHASES:
            return self._chain.lst(s, bits)

        def read(wanted: int) -> Scalar:
            accuracy = wanted + self._rare_bits
            with scalars(accuracy + 32):
                takacs = _Takacs(self.workload, rate := value_of(s), None)
                return takacs.transform(takacs.solved(rate, takacs.eye * mpfr(0)), self.workload.boundary(accuracy))

        return agreed(read, bits, scale=1) if s else mpfr(1)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        return self._chain._at(name, time, bits)
