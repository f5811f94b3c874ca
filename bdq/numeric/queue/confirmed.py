"""The solver of a queue with a law from scipy, which is known to the accuracy of floats only.

How far a measure magnifies the law's errors depends on the load, the buffer and the measure. So the
queue is solved again with each such law shaken by its doubts, and a value is given only if both agree.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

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

Unconfirmed = Any  # A solver of any kind that takes the law as it is.

_Result = TypeVar("_Result")


def _exponential(law: Scipy) -> Law:
    """The exponential law with the same mean."""
    return Exponential(1 / law._moment(1)) if law._moment(1) else Deterministic(0)


def _changed(process: Arrivals, change: Callable[[Scipy], Law]) -> Arrivals:
    """The process, with this change to a law from scipy between its arrivals."""
    if not renewal_of(process):
        return process
    inner, *others = process._parts
    changed = object.__new__(type(process))
    changed._adopt(_changed(inner, change) if others else replaced(inner, change), *others)
    return changed


class Confirmed(Solver):
    """``make`` builds a solver of the same kind for another system, and ``law`` is the one that refusals name."""

    def __init__(self, solver: Unconfirmed, system: System, make: Callable[[System], Unconfirmed], law: Scipy) -> None:
        self.solver = solver
        self.system = system
        self.make = make
        self.law = law
        self.top = getattr(solver, "top", None)

    def _with(self, change: Callable[[Scipy], Law]) -> Unconfirmed:
        """The solver of the queue with this change to each law from scipy."""
        system = self.system
        arrivals = _changed(system.arrivals, change)
        service = replaced(system.service, change)
        vacation = None if system.vacation is None else replaced(system.vacation, change)
        return self.make(replace(system, arrivals=arrivals, service=service, vacation=vacation))

    @cached_property
    def _shaken(self) -> Unconfirmed:
        return self._with(Scipy._shaken)

    @cached_property
    def _with_exponential_laws(self) -> Unconfirmed:
        """Any number of arrivals can fall within any positive time, so this queue has the same exact zeros."""
        return self._with(_exponential)

    def _confirmed(self, read: Callable[[Unconfirmed], _Result], bits: int) -> _Result:
        """What is read from the solver, if each number in it agrees with the shaken solver's on so many bits."""
        check_scipy_bits(self.law, bits)
        result = read(self.solver)
        values = np.array(result, dtype=object).flat
        shaken_values = np.array(read(self._shaken), dtype=object).flat
        with scalars(128):
            for value, shaken in zip(map(scalar, values), map(scalar, shaken_values), strict=True):
                if value == shaken or max(abs(value), abs(shaken)) < 2 * SMALLEST:
                    continue
                if not (gmpy2.is_finite(value) and abs(value - shaken) <= ldexp(abs(value), -bits)):
                    raise PrecisionError(
                        f"This value magnifies the rounding errors of {self.law!r} too far for its digits to be "
                        "guaranteed. Use one of bdq's own laws."
                    )
        return result

    def measure(self, name: str, args: tuple[sp.Expr, ...], bits: int) -> Real:
        if bits > MACHINE_BITS:
            value = self.measure(name, args, FLOAT_BITS)
            if not value and not self._with_exponential_laws.measure(name, args, MACHINE_BITS + 1):
                return value
        return self._confirmed(lambda solver: solver.measure(name, args, bits), bits)

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        return self._confirmed(lambda solver: solver.joint(epoch, last, bits), bits)

    def elapsed_density(self, level: int, time: sp.Expr, bits: int) -> list[Scalar]:
        return self._confirmed(lambda solver: solver.elapsed_density(level, time, bits), bits)
