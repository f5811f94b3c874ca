"""The solver of a queue with a law from scipy, which is known to the accuracy of floats only.

How far a measure magnifies the law's errors depends on the load, the buffer and the measure. So the
queue is solved again with each such law shaken by its doubts, and a value is given only if both agree.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np
import sympy as sp

from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.core.definitions import Solver
from bdq.core.errors import PrecisionError
from bdq.laws.arrivals import Arrivals, renewal_of
from bdq.laws.distributions import Deterministic, Exponential, Law
from bdq.laws.foreign import Scipy, replaced
from bdq.laws.system import System
from bdq.numeric.queue.steady.routes import check_scipy_bits

Exact = Any  # A solver that takes the law as it is.


def _exponential(law: Scipy) -> Law:
    return Exponential(1 / law._moment(1)) if law._moment(1) else Deterministic(0)


def _changed(process: Arrivals, change: Callable[[Scipy], Law]) -> Arrivals:
    if not renewal_of(process):
        return process
    inner, *others = process._parts
    other = object.__new__(type(process))
    other._adopt(_changed(inner, change) if others else replaced(inner, change), *others)
    return other


class Confirmed(Solver):
    def __init__(self, solver: Exact, system: System, make: Callable[[System], Exact], law: Scipy) -> None:
        self.solver, self.system, self.make, self.law, self.top = (
            solver,
            system,
            make,
            law,
            getattr(solver, "top", None),
        )

    def _with(self, change: Callable[[Scipy], Law]) -> Exact:
        service, vacation = self.system.service, self.system.vacation
        laws: dict[str, Any] = {
            "service": replaced(service, change),
            "vacation": vacation and replaced(vacation, change),
        }
        return self.make(replace(self.system, arrivals=_changed(self.system.arrivals, change), **laws))

    @cached_property
    def _shaken(self) -> Exact:
        return self._with(Scipy._shaken)

    @cached_property
    def _plain(self) -> Exact:
        """Any number of arrivals can fall within any positive time, so this queue has the same exact zeros."""
        return self._with(_exponential)

    def _confirmed(self, read: Callable[[Exact], Any], bits: int) -> Any:
        check_scipy_bits(self.law, bits)
        found, other = read(self.solver), read(self._shaken)
        with scalars(128):
            for pair in zip(*(np.array(x, dtype=object).flat for x in (found, other)), strict=True):
                value, shaken = map(scalar, pair)
                if value == shaken or max(abs(value), abs(shaken)) < 2 * SMALLEST:
                    continue
                if not (gmpy2.is_finite(value) and abs(value - shaken) <= ldexp(abs(value), -bits)):
                    raise PrecisionError(
                        f"This value magnifies the rounding errors of {self.law!r} too far for its digits to be "
                        "guaranteed. Use one of bdq's own laws."
                    )
        return found

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        if bits > MACHINE_BITS:
            value = self.measure(name, args, FLOAT_BITS)
            if not value and not self._plain.measure(name, args, MACHINE_BITS + 1):
                return value
        return self._confirmed(lambda solver: solver.measure(name, args, bits), bits)

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        return self._confirmed(lambda solver: solver.joint(epoch, last, bits), bits)

    def elapsed_density(self, level: int, time: sp.Expr, bits: int) -> list[Scalar]:
        return self._confirmed(lambda solver: solver.elapsed_density(level, time, bits), bits)
