"""The solver of a queue without a buffer limit.

Its formulas subtract, so each value is worked out at rising precisions until two of them agree.
"""

from collections.abc import Callable
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.core.errors import ModelError, PrecisionError, UnstableError
from bdq.core.parameters import show
from bdq.laws.system import System, at_level
from bdq.matrix.blocks import value_of
from bdq.matrix.elapsed import elapsed_density
from bdq.matrix.embedded import OutOfRange
from bdq.matrix.generating import Generating, censored, layout_to
from bdq.matrix.layout import MAX_LEVELS, afford, arrival_runs, settling_level
from bdq.matrix.measures import Measures
from bdq.matrix.routes import check_bits, embedded_cost
from bdq.numeric.arrays import MACHINE_BITS, Array, Numbers, Scalar, ldexp, scalars
from bdq.numeric.precision import Real, real, until_accurate

_EPOCHS = {"p": "arbitrary", "p_arrival": "arrival", "p_departure": "departure", "p_vacation_end": "vacation"}
_ZERO_BITS = 1500  # What is still noise this far down is taken to be 0.
MAX_ORDER = 20
MAX_STATE = 1_000_000


def natural_top(system: System) -> int | None:
    """The level at which arrivals cease, if there is one."""
    runs, top = arrival_runs(system, MAX_LEVELS)
    return top if top < MAX_LEVELS and runs[-1][0] >= top else None


def load_of(system: System, level: int) -> sp.Expr:
    """The time that the server needs per unit time at a high level, forced vacations included."""
    time = at_level(system.service, level, "service time")._moment(1)
    if system.vacation is not None and system.limit._mean is not sp.oo:
        time += at_level(system.vacation, level, "vacation")._moment(1) / system.limit._mean
    return at_level(system.arrivals, level, "arrival process")._rate * time


def _threshold(system: System) -> int:
    parts: list[tuple[Any, int, str]] = [(system.arrivals, 0, "arrival process"), (system.service, 1, "service time")]
    parts += [(system.vacation, 0, "vacation")] * (not system.limit._is_exhaustive)
    levels = [2]
    for part, first, what in parts:
        if (level := settling_level(part, first, what)) is None or level > 1000:
            raise ModelError(
                f"The {what} never stops changing with n, or only beyond n = 1000, and an unlimited queue needs that. "
                "Give a buffer, or let the dependence end, as in min(n, 20)."
            )
        levels.append(level)
    return max(levels)


class Unlimited:
    top = None

    def __init__(self, system: System) -> None:
        self.system, self.threshold = system, _threshold(system)
        load = load_of(system, self.threshold)
        with scalars(256):
            if load == 1 or value_of(load - 1) >= 0:
                forced = "" if system.limit._mean is sp.oo else ", with the vacations that the limit forces,"
                raise UnstableError(
                    f"There is no steady state: the load{forced} is {float(load):.8g}, "
                    "and it must be below 1. Lower the arrival rate, or give a buffer."
                )
            self._spare = int(-gmpy2.log2(value_of(1 - load)))
        self.layout = layout_to(system, self.threshold)
        if self.layout.modes * self.layout.phases > 200:
            raise PrecisionError("An unlimited queue can have at most 200 pairs of a phase and a number served so far.")
        self._exact: dict[tuple[int, int], Generating] = {}
        self._heads: tuple[Measures, int, int] | None = None

    def _at(self, accuracy: int, read: Callable[[Generating], Any], order: int = 2) -> Any:
        precision = accuracy + 32 + 16 * max(order, 2)  # The moment of an order cancels like rounds^(order + 1).
        with scalars(precision):
            if (accuracy, precision) not in self._exact:
                tolerance = ldexp(1, -48 if check_bits(self.layout, 0) else -accuracy)
                self._exact[accuracy, precision] = Generating(self.system, self.threshold, tolerance)
            return read(self._exact[accuracy, precision])

    def _first_accuracy(self, bits: int) -> int:
        return (bits + self._spare + 47) // 32 * 32

    def _settled(self, read: Callable[[Generating], Scalar], bits: int, order: int = 2) -> Scalar:
        if check_bits(self.layout, bits) and self._spare > 10:
            raise PrecisionError("So close to a load of 1, a scipy distribution leaves fewer than 10 digits.")
        accuracy = self._first_accuracy(bits)
        before = self._at(accuracy, read, order)
        while True:
            accuracy = (accuracy * 4 // 3 + 31) // 32 * 32
            value = self._at(accuracy, read, order)
            with scalars(accuracy):
                if value == before or abs(value - before) <= ldexp(abs(value), -bits - 4):
                    return value
                if accuracy > bits + _ZERO_BITS:
                    if abs(value) < ldexp(1, -_ZERO_BITS):
                        return mpfr(0)
                    raise PrecisionError("The formulas of this unlimited queue cancel too far. Give it a buffer.")
            before = value

    def _head(self, level: int, bits: int) -> tuple[Measures, int]:
        """Measures that are right, up to a factor, as far as this level, and their precision."""
        if level > MAX_STATE:
            raise ModelError(f"The value of n is {level:,}; for an unlimited queue it must be at most {MAX_STATE:,}.")
        if self._heads is None or self._heads[1] <= level or self._heads[2] < bits:
            last = max(
                level + 1,
                self.threshold + 1,
                16,
                self._heads[1] * 3 // 2 if self._heads and self._heads[1] <= level else 0,
            )
            numbers = Numbers.for_bits(bits, 8 * last + 512)
            G = self._at(self._first_accuracy(bits), lambda exact: exact.G)
            with scalars(numbers.precision):
                layout = layout_to(self.system, last)
                afford(*embedded_cost(layout, numbers))
                try:
                    self._heads = Measures(layout, censored(layout, G, last, numbers)[1]), last, bits
                except OutOfRange:
                    return self._head(level, MACHINE_BITS + 1)
        return self._heads[0], self._heads[2] + 64

    def _scaled(self, epoch: str, level: int, bits: int, read: Callable[[Measures, int], Any]) -> Any:
        share = self._settled(lambda exact: exact.share(epoch), bits)
        head, precision = self._head(level, bits)
        with scalars(precision):
            return read(head, precision) * (share / head.off.between(0, 1).sum())

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        return list(
            self._scaled(epoch, last, bits, lambda x, _: np.stack([x.weights_at(epoch, k) for k in range(last + 1)]))
        )

    def elapsed_density(self, level: int, time: sp.Expr, bits: int) -> list[Scalar]:
        return list(self._scaled("arbitrary", level, bits, lambda x, p: elapsed_density(x, level, time, p) * x.time))

    def _sums(self, lows: tuple[int, ...], end: int, bits: int) -> Array:
        """The probabilities of the levels from each of ``lows`` to before ``end``."""
        return self._scaled("arbitrary", end, bits, lambda head, _: np.array([head.time_between(k, end) for k in lows]))

    def _tail(self, level: int, bits: int) -> Real:
        def by_difference(precision: int) -> tuple[Real, float]:
            (below,) = self._sums((0,), level, precision)
            with scalars(precision + 32):
                value = max(1 - below, ldexp(1, -precision))
                return real(value), precision + gmpy2.frexp(value)[0] - 2

        if bits <= MACHINE_BITS:  # Machine numbers do for a large tail, and for one that falls off fast.
            value, correct = by_difference(MACHINE_BITS)
            if correct >= bits:
                return value
            for more in (64, 512, 4096):
                total, end = self._sums((level, level + more * 3 // 4), level + more, bits)
                if end <= ldexp(total, -bits - 8):
                    return real(total if total > 2.0**-1022 else 0)
        return until_accurate(by_difference, bits + 4, 10_000 + bits)

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        if name.startswith("loss") or (name == "Lq_vacation" and self.system.vacation is None):
            return real(0)
        if name in _EPOCHS:
            epoch, level = _EPOCHS[name], int(args[0])
            value = self._scaled(epoch, level, bits, lambda head, _: head.weights_at(epoch, level).sum())
            return real(value * 0 if bits <= MACHINE_BITS and value < 2.0**-1022 else value)
        if name == "tail":
            return self._tail(int(args[0]), bits)
        if name == "moment" and args[0] > MAX_ORDER:
            raise ModelError(f"For an unlimited queue, the order of a moment must be at most {MAX_ORDER}.")
        if name == "pgf":
            if abs(args[0]) > 1:
                raise ModelError(f"The value of z is {show(args[0])}; for an unlimited queue it must be from -1 to 1.")
            if args[0] in (0, 1):
                name, args = ("moment", (sp.S.Zero,)) if args[0] else ("p0", ())
        return real(
            self._settled(lambda exact: getattr(exact, name)(*args), bits, int(args[0]) if name == "moment" else 2)
        )
