"""The measures of a random time that follow from its moments, its transform and its distribution."""

from functools import partial
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.evaluation.exact import exact, variance
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real
from bdq.core.definitions import Solver, no_variation
from bdq.core.errors import PrecisionError

_NOW = mpq(0)


class RandomTime(Solver):
    """Each measure is a method, to be called through `measure`. A subclass gives the first four."""

    ends = True  # Whether the time is finite for certain.

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        """E[T^order], which may be infinite."""
        raise NotImplementedError

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        """The Laplace-Stieltjes transform E[exp(-sT)], in which a time that never ends counts as 0."""
        raise NotImplementedError

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        """The pdf, cdf or sf."""
        raise NotImplementedError

    def typical(self) -> Scalar:
        """A time from which to search for a quantile."""
        raise NotImplementedError

    def longest(self) -> Scalar:
        """The least time that is never exceeded."""
        return gmpy2.inf()

    def _jump_between(self, low: Scalar, high: Scalar) -> Scalar:
        """The time at which the cdf jumps, or any other, in a bracket that is narrow enough."""
        return high

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        with scalars(bits + 64):
            return real(getattr(self, name)(*args, bits))

    def mean(self, bits: int) -> Scalar:
        return self.moment(1, bits)

    def var(self, bits: int) -> Scalar:
        return scalar(variance(lambda k, wanted: self.measure("moment", (k,), wanted), bits))

    def std(self, bits: int) -> Scalar:
        return gmpy2.sqrt(self.var(bits))

    def cv(self, bits: int) -> Scalar:
        mean = self.mean(bits + 2)
        if not 0 < mean < gmpy2.inf():
            raise no_variation(float(mean))
        return self.std(bits + 2) / mean

    def pdf(self, time: sp.Expr, bits: int) -> Scalar:
        return mpfr(0) if time is sp.oo else self._at("pdf", exact(time, bits), bits)

    def cdf(self, time: sp.Expr, bits: int) -> Scalar:
        return self.p_finite(bits) if time is sp.oo else self._at("cdf", exact(time, bits), bits)

    def sf(self, time: sp.Expr, bits: int) -> Scalar:
        if time is not sp.oo:
            return self._at("sf", exact(time, bits), bits)
        chance = sp.Symbol("chance")
        return scalar(0 if self.ends else evaluate(1 - chance, {chance: partial(self.measure, "p_finite", ())}, bits))

    def p_finite(self, bits: int) -> Scalar:
        return mpfr(1) if self.ends else min(self.lst(sp.S.Zero, bits), mpfr(1))

    def served_within(self, time: sp.Expr, bits: int) -> Scalar:
        """The probability that service starts by this time. Where only service ends a wait, that is the cdf."""
        return self.cdf(time, bits)

    def _is_in_atom(self, share: mpq, bits: int) -> bool:
        """Whether Pr(T = 0) is at least this share. Only at the very edge of the atom does that need many digits."""
        for wanted in (FLOAT_BITS, bits + 90):
            with scalars(wanted + 64):
                gap = self._at("sf", _NOW, wanted) - (1 - share)
                if abs(gap) > ldexp(1 - share, 8 - wanted):
                    return gap < 0
        return share > 2.0**-64 or self._at("cdf", _NOW, bits + 90) >= share

    def quantile(self, q: sp.Expr, bits: int) -> Scalar:
        """Newton's method on the logarithm of the smaller tail, kept inside a bracket."""
        share = exact(q, bits)
        if not share or self._is_in_atom(share, bits):
            return mpfr(0)
        if share == 1:
            return self.longest()
        if share >= self.lst(sp.S.Zero, bits + 60):
            return gmpy2.inf()
        name = "cdf" if share < 0.5 else "sf"
        goal = min(share, 1 - share)
        sign = 1 if name == "cdf" else -1
        low = mpfr(0)
        high = gmpy2.inf()
        wanted = FLOAT_BITS + 4
        time = self.typical()
        for _ in range(400 + 2 * bits):
            with scalars(max(wanted, bits) + 32):
                if high - low <= ldexp(low, -bits - 4):
                    return self._jump_between(low, high)
                value, slope = (self._at(x, mpq(time), wanted) for x in (name, "pdf"))
                miss = gmpy2.log(value / goal) * sign
                is_met = abs(miss) <= ldexp(mpfr(1), 4 - wanted)
                if is_met and not slope and wanted < bits + 90:  # On a flat stretch, more digits must tell the side.
                    wanted = bits + 90
                    continue
                if not (is_met and slope):
                    low, high = (time, high) if miss < 0 and not is_met else (low, time)
                sensitivity = value / (slope * time) if slope and value else gmpy2.inf()
                step = -miss * sensitivity
                guess = time * (gmpy2.exp(step) if sign > 0 else 1 + step)
                if is_met and slope:
                    needed = bits + 2 + max(0, gmpy2.frexp(sensitivity)[0])
                    if wanted >= needed:
                        return guess
                    time = guess
                    wanted = needed
                elif low < guess < min(high, 4 * time):
                    time = guess
                elif gmpy2.is_infinite(high):
                    time = 4 * time
                else:
                    time = gmpy2.sqrt(low * high) or high / 16
        raise PrecisionError(f"The search for the quantile at q = {float(share)} does not settle.")
