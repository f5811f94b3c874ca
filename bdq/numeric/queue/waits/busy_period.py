"""The busy period of an unlimited queue with any laws, from Takács's equation in its matrix form.

The time to work off one customer has the transform G(s) = E exp((D(G(s)) - s) X), by phases, where X is a service
time and D(z) = Σ D_k z^k. Newton's method solves that. A busy period starts with a batch, or with all who came during
a vacation.
"""

from collections.abc import Callable
from functools import cached_property

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq
from numpy.polynomial.polynomial import polyval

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
from bdq.numeric.queue.steady.unlimited import Unlimited
from bdq.numeric.queue.waits.waiting import check_order, derivative_at_zero
from bdq.numeric.queue.waits.workload import Workload

_MAX_PHASES = 8


class _Takacs:
    """Takács's equation at the present precision, for s up to ``largest_s``. With an ``order``, all s are next to 0."""

    def __init__(self, workload: Workload, largest_s: Scalar, order: int | None) -> None:
        self.workload = workload
        self.order = order
        self.bits = gmpy2.get_context().precision - 16
        process = workload.layout.arrivals.parts[0]
        self.matrices = {size: values_of(matrix) for size, matrix in process._matrices.items()}
        self.identity = np.eye(len(self.matrices[0]), dtype=int)
        self.rate = 2 * (largest_s - self.matrices[0].diagonal().min())
        self._weights = {
            law: numerics_of(law).poisson_weights(self.rate, self.bits, deep=False) for law in workload.laws
        }
        self._terms: dict[tuple[Law, int], list[Scalar]] = {}
        self._inverse_jacobian: Array | None = None

    def _law_transform(self, law: Law, s: Scalar) -> Scalar:
        if self.order is not None and abs(s) < ldexp(self.rate, -self.bits // (2 * self.order + 8)):
            return numerics_of(law).taylor_transform(s, self.order)
        return numerics_of(law).transform(s, self.bits)

    def average(self, law: Law, generator: Array) -> Array:
        """E exp(generator X), by uniformization. Once the powers fall by one factor, the transform sums the rest."""
        if len(generator) == 1:
            return np.array([[self._law_transform(law, -generator[0, 0])]])
        step = self.identity + generator / self.rate
        power = self.identity * mpfr(1)
        total = 0
        weights: list[Scalar] = []
        for low, high in blocks_of_rounds(1e-5 * len(step) ** 2):
            if (law, low) not in self._terms:
                self._terms[law, low], _ = self._weights[law].block(low, high)
            *block, tail = self._terms[law, low]
            for weight in block:
                total = total + weight * power
                power = power @ step
            weights += block
            size = power.sum()
            if tail * size <= ldexp(np.sum(total), -self.bits):
                return total
            next_power = power @ step
            factor = next_power.sum() / size
            if abs(next_power - factor * power).max() <= ldexp(size, 8 - self.bits):
                rest = self._law_transform(law, self.rate * (1 - factor)) - polyval(factor, np.array(weights))
                return total + power * (rest / factor**high)
        raise AssertionError  # The blocks go on until they are refused.

    def generator(self, G: Array) -> Array:
        """D(G), by Horner's rule."""
        total = G * 0
        for size in range(max(self.matrices), -1, -1):
            total = total @ G + self.matrices.get(size, 0)
        return total

    def _residual(self, G: Array, s: Scalar) -> Array:
        return (self.average(self.workload.service, self.generator(G) - s * self.identity) - G).ravel()

    def solved(self, s: Scalar, G: Array) -> Array:
        """G(s) by Newton's method, from a guess below it or next to it. A Jacobian is kept while it gains many bits."""
        previous_size = INFINITY
        for _ in range(self.bits):
            residual = self._residual(G, s)
            size = abs(residual).max()
            if size <= ldexp(abs(G).max(), 12 - self.bits):
                return G
            if self._inverse_jacobian is None or size > ldexp(previous_size, -16):
                nudge = -ldexp(1, -self.bits // 2)
                units = np.eye(G.size, dtype=int).reshape(-1, *G.shape)
                changes = np.stack([residual - self._residual(G + nudge * unit, s) for unit in units])
                self._inverse_jacobian = inverses(changes / nudge)
            G = G + (residual @ self._inverse_jacobian).reshape(G.shape)
            previous_size = size
        raise PrecisionError("The transform of this busy period does not settle. Use simulate().")

    def transform(self, G: Array, boundary: Array) -> Scalar:
        """The transform of the busy period: the mean of G(s) to the power of the number that starts it."""
        D0 = self.matrices[0]
        vacation = self.workload.vacation
        if vacation is None:
            return (boundary @ (self.generator(G) - D0)).sum() / -(boundary @ D0).sum()
        nobody_comes = self.average(vacation, D0)
        worked_off = self.average(vacation, self.generator(G)) - nobody_comes
        return (boundary @ worked_off).sum() / (boundary @ (self.identity - nobody_comes)).sum()


class GeneralBusyPeriod(RandomTime):
    """``distribution`` gives the same time as that of a chain, or raises the reason why it cannot."""

    def __init__(self, workload: Workload, distribution: Callable[[], RandomTime]) -> None:
        assert isinstance(workload.steady, Unlimited)
        self.workload = workload
        self.steady = workload.steady
        self.layout = workload.layout
        self.top = None
        self.distribution = distribution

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

    def moment(self, order: sp.Integer | int, bits: int) -> Scalar:
        if self.layout.phases > _MAX_PHASES and order > 1:
            return self._chain.moment(order, bits)
        order = check_order(order)
        if not order:
            return mpfr(1)
        if any(law._moment(order) is sp.oo for law in self.workload.laws):
            return INFINITY
        if self.workload.service._is_instant:
            return mpfr(0)
        if order == 1 and not self.steady.is_foreign:
            with scalars(bits + 64):  # A variance asks for more bits than the present precision has.
                return scalar(self.steady.measure("busy_period", (), bits))

        def read(wanted: int) -> Scalar:
            accuracy = wanted + self._rare_bits

            def values(points: Array) -> Array:
                takacs = _Takacs(self.workload, mpfr(0), order)
                boundary = self.workload.boundary(accuracy)
                G = self.steady.generating(accuracy).G if self.layout.phases > 1 else np.array([[mpfr(1)]])
                return np.array([takacs.transform(takacs.solved(s, G), boundary) for s in points])

            return derivative_at_zero(values, order, self.typical(), accuracy)

        return agreed(read, bits, scale=self.typical() ** order)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if self.layout.phases > _MAX_PHASES:
            return self._chain.lst(s, bits)

        def read(wanted: int) -> Scalar:
            accuracy = wanted + self._rare_bits
            with scalars(accuracy + 32):
                point = value_of(s)
                takacs = _Takacs(self.workload, point, None)
                G = takacs.solved(point, takacs.identity * mpfr(0))
                return takacs.transform(G, self.workload.boundary(accuracy))

        return agreed(read, bits, scale=1) if s else mpfr(1)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        return self._chain._at(name, time, bits)
