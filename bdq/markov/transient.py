"""The law of a chain's level at a time t. The level is the second entry of each state.

A truncation gives each probability up to the mass that it has lost (Munsky and Khammash, 2006). For a mean, the
process bounds what the lost paths could add.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.arrays import Scalar, ldexp, scalar
from bdq.arithmetic.exact import by_parity, exact
from bdq.arithmetic.precision import FLOAT_BITS, Real, real
from bdq.arithmetic.underflow import NEGLIGIBLE_BITS, SMALLEST
from bdq.core.definitions import Solver
from bdq.markov.truncation import Truncation, Truncations, Underflowed

Law = dict[int, Scalar]
Weight = Callable[[int], Any]
Bound = Callable[[Scalar, int, mpq], Scalar]  # What the lost probability could add, from it, the level and the time.


class TransientSolver(Solver):
    """Each measure is a method, to be called through `measure`."""

    def __init__(self, truncations: Truncations, time: sp.Expr) -> None:
        self.truncations, self.process, self.time = truncations, truncations.process, time
        self._complete: Law | None = None  # A law that has lost nothing that a float could show.

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        return real(getattr(self, name)(*args, bits))

    def _law(self, cut: Truncation, time: mpq) -> tuple[Law, Scalar]:
        """The law of the number, and the probability that the truncation has lost."""
        known = cut.memo.get("law")
        if known is None or known[0] != time:
            law: Law = {}
            lost, _, *masses = cut.law(time)
            for state, mass in zip(cut.chain.states[2:], masses, strict=True):
                law[state[1]] = law[state[1]] + mass if state[1] in law else mass
            known = cut.memo["law"] = time, (law, lost)
        if known[1][1] <= ldexp(1, -NEGLIGIBLE_BITS):
            self._complete = known[1][0]
        return known[1]

    def _read(self, value: Callable[[Law], Scalar], size: Weight, error: Bound, bits: int, least: int = 0) -> Scalar:
        """``size(level)`` is the largest weight that the value gives to a probability up to that level."""
        time = exact(self.time, bits)

        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            law, lost = self._law(cut, time)
            found, hidden = value(law), ldexp(1, -NEGLIGIBLE_BITS) if cut.underflows and time else 0
            if hidden * size(cut.level) > ldexp(max(abs(found), SMALLEST), -bits - 4):
                raise Underflowed
            lost = lost if cut.is_whole else max(lost, hidden)
            return found, lost and error(lost, cut.level, time)

        return self.truncations.read(reading, bits, time, least)

    def _mean(self, f: Weight, size: Weight, error: Bound, bits: int) -> Scalar:
        return self._read(lambda law: gmpy2.fsum([f(k) * mass for k, mass in law.items()]), size, error, bits)

    def _power(self, order: int, lost: Scalar, level: int, time: mpq) -> Scalar:
        return lost * self.process.power_bound(level, time, order)

    def _exponential(self, base: mpq, lost: Scalar, level: int, time: mpq) -> Scalar:
        return self.process.exponential_bound(base, lost, level, time)

    def _damped(self, base: mpq, lost: Scalar, level: int, time: mpq) -> Scalar:
        """What the lost paths add to a generating function inside the unit disc."""
        return lost

    def p(self, state: sp.Integer, bits: int) -> Scalar:
        number, time = int(state), exact(self.time, bits)
        if self._complete is not None and bits <= FLOAT_BITS:
            value = self._complete.get(number, 0)
            return value if value > SMALLEST else mpfr(0)

        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            law, lost = self._law(cut, time)
            value = law.get(number, mpfr(0))
            if lost <= ldexp(value, -bits - 2) or number > cut.level:
                return value, lost if self.process.top is None or number <= self.process.top else mpfr(0)
            known = cut.memo.get("chances")
            if known is None or known[0] != time:
                known = cut.memo["chances"] = time, self.process.chances(cut.level, time)
            return value, lost * known[1][number]

        return self.truncations.read(reading, bits, time, number + number // 4 + 8)

    def p0(self, bits: int) -> Scalar:
        return self.p(sp.S.Zero, bits)

    def tail(self, state: sp.Integer, bits: int) -> Scalar:
        first = int(state)

        def error(lost: Scalar, *_: Any) -> Scalar:
            return lost if self.process.top is None or first <= self.process.top else mpfr(0)

        def total(law: Law) -> Scalar:
            return gmpy2.fsum([x for k, x in law.items() if k >= first])

        return min(self._read(total, lambda _: 1, error, bits, first + first // 4 + 8), mpfr(1))

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        power = int(order)
        return self._mean(lambda k: k**power, lambda k: k**power, partial(self._power, power), bits)

    def Ls(self, bits: int) -> Scalar:
        return self.moment(sp.S.One, bits)

    def var(self, bits: int) -> Scalar:
        def spread(law: Law) -> Scalar:
            # About the mode, the square of the mean is never much larger than the variance.
            mode = max(law, key=law.__getitem__)
            mean = gmpy2.fsum([(k - mode) * mass for k, mass in law.items()])
            return gmpy2.fsum([(k - mode - mean) ** 2 * mass for k, mass in law.items()])

        return self._read(spread, lambda k: k**2, lambda lost, *where: self._power(2, 4 * lost, *where), bits)

    def pgf(self, z: sp.Expr, bits: int) -> Scalar:
        def part(parity: int | None, wanted: int) -> Scalar:
            x = abs(exact(z, wanted + 32))

            def weight(level: int) -> Scalar:
                return scalar(x) ** level if parity in (None, level % 2) else 0

            if x <= 1:
                return self._mean(weight, lambda _: 1, partial(self._damped, x), wanted)
            return self._mean(weight, lambda k: scalar(x) ** k, partial(self._exponential, x), wanted)

        return by_parity(part, z, bits) if z else self.p0(bits)
