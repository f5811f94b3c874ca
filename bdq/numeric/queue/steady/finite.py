"""The solver of a finite queue: it keeps the occupancy at the best accuracy asked for so far."""

from typing import NamedTuple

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

_DIVIDED_BY_TIME_OFF = ("busy_period", "idle_period", "cycle", "p_vacation_end", "Lq_vacation")


class _Solved(NamedTuple):
    """Measures with so many correct bits, and whether their work has left the range of ``mpfr``."""

    measures: FiniteMeasures
    bits: int
    has_left_range: bool


class Finite(Solver):
    def __init__(self, layout: Levels, shared: Shared) -> None:
        self.layout = layout
        self.shared = shared
        self.top = layout.top
        self._best: _Solved | None = None
        routes.prefers_reduction(layout, Numbers.for_bits(FLOAT_BITS))  # What is too large is refused at once.

    def measures(self, bits: int, *, starts: bool = False) -> tuple[FiniteMeasures, int]:
        """The measures, and the precision at which to read them. With ``starts``, they hold the flows of starts."""
        best = self._best
        if best is None or best.bits < bits or (starts and best.measures.occupancy.starts is None):
            with scalars(64):
                occupancy, correct = routes.solve(self.layout, bits, self.shared, starts=starts)
                has_left_range = left_range()
            with scalars(correct + 64):
                best = self._best = _Solved(FiniteMeasures(self.layout, occupancy), correct, has_left_range)
        return best.measures, best.bits + 64

    def _readable(self, bits: int, needs_off: bool) -> tuple[FiniteMeasures, int]:
        """`measures`, in numbers that do not underflow if the time off is needed and has done so."""
        measures, precision = self.measures(bits)
        if needs_off and measures.occupancy.off_underflowed:
            return self.measures(MACHINE_BITS + 1)
        return measures, precision

    def measure(self, name: str, args: tuple[sp.Expr, ...], bits: int) -> Real:
        if name == "pgf":
            return self._pgf(args[0], bits)
        measures, precision = self._readable(bits, name in _DIVIDED_BY_TIME_OFF)
        with scalars(precision):
            value = measures.probability(EPOCHS[name], int(*args)) if name in EPOCHS else getattr(measures, name)(*args)
            is_lost = gmpy2.is_nan(value) or (bits > MACHINE_BITS and not gmpy2.is_regular(value))
            if is_lost and (left_range() or (self._best and self._best.has_left_range)):
                raise below_range()
            # Near underflow, machine numbers have lost digits. Whoever needs them asks again for more bits.
            is_from_floats = precision <= MACHINE_BITS + 64
            has_scale = name == "p0" and not measures.occupancy.off_underflowed
            if is_from_floats and value < SMALLEST and not has_scale:
                return real(value * 0)
            return real(value)

    def _pgf(self, z: sp.Expr, bits: int) -> Real:
        underflow_matters = abs(z) > 1  # Powers of z lift what has underflowed.
        if underflow_matters and routes.scipy_law(self.layout):
            # A law from scipy has floats only. They do if all that may have underflowed stays negligible.
            measures, precision = self.measures(bits)
            with scalars(precision):
                base = value_of(abs(z))
                most_lifted = ldexp(base**self.top * (self.top + 1), bits - SAFE_BITS)
                underflow_matters = most_lifted > measures.power_sum(base)

        def power_sum(parity: int | None, wanted: int) -> Real:
            measures, precision = self.measures(max(wanted, MACHINE_BITS + 1) if underflow_matters else wanted)
            with scalars(precision):
                return real(measures.power_sum(value_of(abs(z)), parity))

        return by_parity(power_sum, z, bits)

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        measures, precision = self._readable(bits, epoch == "vacation")
        with scalars(precision):
            total = measures.divisor(epoch)
            return [measures.per(measures.weights_at(epoch, level), total) for level in range(last + 1)]

    def elapsed_density(self, level: int, time: sp.Expr, bits: int) -> list[Scalar]:
        measures, precision = self.measures(bits, starts=True)
        with scalars(precision):
            return list(elapsed_density(measures, level, time, precision))
