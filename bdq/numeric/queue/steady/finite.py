"""The solver of a finite queue: it keeps the occupancy at the best accuracy asked for so far."""

from typing import Any

import gmpy2
import sympy as sp

from bdq.arithmetic.evaluation.exact import by_parity, value_of
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array, Numbers, Scalar, below_range, ldexp, left_range, scalars
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real
from bdq.arithmetic.numbers.underflow import SAFE_BITS, SMALLEST
from bdq.core.definitions import Solver
from bdq.core.shared import Shared
from bdq.laws.levels import Levels
from bdq.laws.occupancy import EPOCHS
from bdq.numeric.queue.steady import routes
from bdq.numeric.queue.steady.elapsed import elapsed_density
from bdq.numeric.queue.steady.measures import FiniteMeasures

_PERIODS = ("busy_period", "idle_period", "cycle", "p_vacation_end", "Lq_vacation")


class Finite(Solver):
    def __init__(self, layout: Levels, shared: Shared) -> None:
        self.layout, self.shared, self.top = layout, shared, layout.top
        self._best: tuple[FiniteMeasures, int, bool] | None = None
        routes.prefers_reduction(layout, Numbers.for_bits(FLOAT_BITS))  # What is too large is refused at once.

    def measures(self, bits: int, *, starts: bool = False) -> tuple[FiniteMeasures, int]:
        """The measures, and the precision at which to read them."""
        if self._best is None or self._best[1] < bits or (starts and self._best[0].found.starts is None):
            with scalars(64):
                found, correct = routes.solve(self.layout, bits, self.shared, starts=starts)
                is_extreme = left_range()
            with scalars(correct + 64):
                self._best = FiniteMeasures(self.layout, found), correct, is_extreme
        return self._best[0], self._best[1] + 64

    def _readable(self, bits: int, needs_off: bool) -> tuple[FiniteMeasures, int]:
        found = self.measures(bits)
        return self.measures(MACHINE_BITS + 1) if needs_off and found[0].found.faint else found

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        if name == "pgf":
            return self._pgf(args[0], bits)
        measures, precision = self._readable(bits, name in _PERIODS)
        with scalars(precision):
            value = measures.probability(EPOCHS[name], int(*args)) if name in EPOCHS else getattr(measures, name)(*args)
            is_lost = gmpy2.is_nan(value) or (bits > MACHINE_BITS and not gmpy2.is_regular(value))
            if is_lost and (left_range() or (self._best and self._best[2])):
                raise below_range()
            # Near underflow, machine numbers have lost digits. Whoever needs them asks again for more bits.
            has_scale = name == "p0" and not measures.found.faint
            return real(value * 0 if precision <= MACHINE_BITS + 64 and value < SMALLEST and not has_scale else value)

    def _pgf(self, z: sp.Expr, bits: int) -> Real:
        lifts = abs(z) > 1  # Powers of z lift what has underflowed.
        if lifts and routes.scipy_law(self.layout):
            # A law from scipy has floats only. They do if all that may have underflowed stays negligible.
            measures, precision = self.measures(bits)
            with scalars(precision):
                base = value_of(abs(z))
                lifts = ldexp(base**self.top * (self.top + 1), bits - SAFE_BITS) > measures.power_sum(base)

        def part(parity: int | None, wanted: int) -> Real:
            measures, precision = self.measures(max(wanted, MACHINE_BITS + 1) if lifts else wanted)
            with scalars(precision):
                return real(measures.power_sum(value_of(abs(z)), parity))

        return by_parity(part, z, bits)

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        measures, precision = self._readable(bits, epoch == "vacation")
        with scalars(precision):
            total = measures.divisor(epoch)
            return [measures.per(measures.weights_at(epoch, level), total) for level in range(last + 1)]

    def elapsed_density(self, level: int, time: sp.Expr, bits: int) -> list[Scalar]:
        measures, precision = self.measures(bits, starts=True)
        with scalars(precision):
            return list(elapsed_density(measures, level, time, precision))
