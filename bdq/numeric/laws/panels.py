"""A law of time cut into panels, on each of which its density and its survival function are polynomials.

Times are counted in rounds of the uniformizing clock. The polynomials are Taylor's, and each panel is so narrow that
Cauchy's estimate bounds the rest relative to the density. So the integral of any non-negative function against
them keeps its relative accuracy, however fast that function changes.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import accumulate
from typing import NamedTuple

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.precision import real, working
from bdq.laws.distributions import Deterministic, Empirical, Gamma, Law, LogNormal, Pareto, Uniform, Weibull

_AT_ONCE = 8  # Panels between two looks at whether the rest matters.
_NARROWEST = 2000  # A narrower density would need too many panels.

Floor = Callable[[Scalar], Scalar]


class Panel(NamedTuple):
    """The rows of ``weights`` are the density and the survival function, in powers of a variable from -1 to 1.

    ``atom`` is the probability of the panel's end.
    """

    width: Scalar
    weights: Array
    atom: Scalar = 0


class Stretch(NamedTuple):
    """Panels in a row, and the time at which they end."""

    panels: list[Panel]
    end: Scalar


def _flat(width: Scalar, survival: Scalar, atom: Scalar = 0) -> Panel:
    return Panel(width, np.array([[mpfr(0)], [survival]]), atom)


def terms_for(bits: int) -> int:
    """Of the polynomials. Fewer would need more panels."""
    return bits // 3 + 3


class Atoms:
    """A law with finitely many values. Like the other two kinds, it has `partial` moments and a `stretch` of panels."""

    start = 0  # Up to here there are no panels, since the density may have a pole at 0.

    def __init__(self, times: Array, shares: Array) -> None:
        self.times, self.shares = times, shares

    def partial(self, order: int, time: Scalar) -> Scalar:
        """E[X^order; X > time]"""
        later = self.times > time
        return sum(self.shares[later] * self.times[later] ** order, mpfr(0))

    def stretch(self, time: Scalar) -> Stretch:
        first, panels = int((self.times <= (time or -1)).sum()), []
        for k in range(first, min(first + 16 * _AT_ONCE, len(self.times))):
            panels.append(_flat(self.times[k] - time, self.shares[k:].sum(), self.shares[k]))
            time = self.times[k]
        return Stretch(panels, time)


class Flat:
    """The uniform law, which is one stretch."""

    start = 0

    def __init__(self, low: Scalar, width: Scalar) -> None:
        self.low, self.width = low, width

    def partial(self, order: int, time: Scalar) -> Scalar:
        return mpfr(0)

    def stretch(self, time: Scalar) -> Stretch:
        weights = np.array([[1 / self.width, mpfr(0)], [mpfr(0.5), mpfr(-0.5)]])
        return Stretch([_flat(self.low, mpfr(1)), Panel(self.width, weights)], self.low + self.width)


class Smooth:
    """A density exp(height + power L - bend L² - exp(steepness L)), where L = log(x/unit).

    A panel that ends at x may have the error ``floor(x)``, if that is more than its relative bound.
    """

    def __init__(self, law: Law, rate: Scalar, bits: int, start: Scalar, floor: Floor) -> None:
        self.law, self.bits, self.floor, self.start = law, bits, floor, 0 if isinstance(law, Pareto) else start
        self.bend = self.steepness = mpfr(0)
        first, second = map(value_of, law._shape_and_rate if isinstance(law, Gamma) else law._parts)
        self.shape, self.unit, self.power, height = first, second * rate, first - 1, gmpy2.log(abs(first))
        if isinstance(law, Gamma):
            self.unit, self.steepness, height = rate / second, mpfr(1), -gmpy2.lngamma(first)
        elif isinstance(law, Weibull):
            self.steepness = first
        elif isinstance(law, Pareto):
            self.power = -first - 1
        else:
            self.shape, self.unit, self.power, self.bend = second, gmpy2.exp(first) * rate, mpfr(-1), 0.5 / second**2
            height = -gmpy2.log(second * gmpy2.sqrt(2 * gmpy2.const_pi()))
        self.height = height - gmpy2.log(self.unit)
        # The series of the derivatives of log(1 + u), of its square, and of (1 + u)^steepness.
        orders = range(1, terms_for(bits))
        harmonic = accumulate((1 / mpfr(k) for k in orders), initial=mpfr(0))
        self._slopes = (
            np.array([mpfr(-1) ** (k + 1) for k in orders]),
            np.array([2 * (-1) ** k * x for k, x in zip(orders, harmonic, strict=False)]),
            np.cumprod([(self.steepness - k + 1) / max(k - 1, 1) for k in orders]),
        )

    def partial(self, order: int, time: Scalar, *, below: bool = False) -> Scalar:
        """E[X^order; X > time], or over the smaller times."""
        shape, ratio, factor = self.shape, time / self.unit, self.unit**order
        if isinstance(self.law, Pareto):
            return factor * shape * ratio ** (order - shape) / (shape - order)
        if isinstance(self.law, LogNormal):
            gap = (gmpy2.log(ratio) / shape - order * shape) / gmpy2.sqrt(2)
            return factor * gmpy2.exp((order * shape) ** 2 / 2) * gmpy2.erfc(-gap if below else gap) / 2
        is_gamma = isinstance(self.law, Gamma)
        index, edge = (shape + order, ratio) if is_gamma else (1 + order / shape, ratio**shape)
        with working(gmpy2.get_context().precision + 16) as ctx:
            ends = (0, real(edge)) if below else (real(edge), ctx.inf)
            return factor * scalar(ctx.gammainc(real(index), *ends)) / (gmpy2.gamma(shape) if is_gamma else 1)

    def _about(self, centre: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The logarithm of the density, and the factors of L and of the exponential, with L taken from here."""
        place = gmpy2.log(centre / self.unit)
        hazard = gmpy2.exp(self.steepness * place) if self.steepness else mpfr(0)
        value = self.height + self.power * place - self.bend * place**2 - hazard
        return value, self.power - 2 * self.bend * place, hazard

    def _fits(self, low: Scalar, width: Scalar) -> bool:
        value, power, hazard = self._about(centre := low + width / 2)
        half, tolerance = width / 2 / centre, -(self.bits + 2) * math.log(2)

        def spread(radius: Scalar) -> Scalar:
            """How far the logarithm of the density moves in a complex disc of this relative radius."""
            reach = -gmpy2.log1p(-radius)
            curve = gmpy2.expm1(self.steepness * reach) - self.steepness * reach
            return abs(power - hazard * self.steepness) * reach + self.bend * reach**2 + hazard * curve

        own, floor = spread(half), gmpy2.log(self.floor(low + width) / width) - value
        if own > max(1.5, floor - tolerance):  # The polynomial would cancel.
            return False
        radii = {min(half * x, mpfr(0.85)) for x in (3, 8, 16, 40)}
        rest = min(spread(x) + (terms_for(self.bits) - 1) * gmpy2.log(half / x) + 1 for x in radii)
        return rest <= max(tolerance - own, floor)

    def _polynomial(self, low: Scalar, width: Scalar) -> Array:
        value, power, hazard = self._about(centre := low + width / 2)
        slopes = power * self._slopes[0] - self.bend * self._slopes[1] - hazard * self._slopes[2]
        found = np.full(len(slopes), gmpy2.exp(value))
        for k in range(1, len(found)):
            found[k] = slopes[:k] @ found[k - 1 :: -1] / k
        return found * (width / 2 / centre) ** np.arange(len(found))

    def stretch(self, time: Scalar) -> Stretch:
        if not time:
            return Stretch([_flat(self.unit, mpfr(1))], self.unit)
        pieces, width = [], ldexp(1, gmpy2.frexp(time)[0] - 1)
        for _ in range(_AT_ONCE):
            with scalars(64):
                while not self._fits(time, width):
                    width = ldexp(width, -1)
            pieces.append((width, self._polynomial(time, width)))
            time, width = time + width, min(2 * width, ldexp(1, gmpy2.frexp(time + width)[0] - 1))
        panels, survival = [], self.partial(0, time)
        for width, density in reversed(pieces):
            primitive = density * (width / 2) / np.arange(1, len(density) + 1)
            panels.append(Panel(width, np.array([[*density, mpfr(0)], [survival + primitive.sum(), *-primitive]])))
            survival = survival + 2 * primitive[::2].sum()
        return Stretch(panels[::-1], time)


@lru_cache(maxsize=256)
def narrowness(law: Law) -> float:
    """Of a smooth density, the mean squared over the variance. It is infinite for a law that has no panels."""
    if (
        not isinstance(law, Deterministic | Empirical | Uniform | Gamma | LogNormal | Weibull | Pareto)
        or law._is_instant
    ):
        return math.inf
    ratio = law._moment(2) / law._moment(1) ** 2
    if ratio in (1, sp.oo) or isinstance(law, Empirical | Uniform):
        return 0
    found = float(1 / value_of(ratio - 1))
    return found if found <= _NARROWEST else math.inf


def panelled(law: Law, rate: Scalar, bits: int, start: Scalar, floor: Floor) -> Atoms | Flat | Smooth:
    """A law of finite `narrowness`, at the present precision."""
    if isinstance(law, Empirical):
        return Atoms(values_of(law._parts[0]) * rate, values_of(law._parts[1]))
    if law._moment(2) == law._moment(1) ** 2:
        return Atoms(np.array([value_of(law._moment(1)) * rate]), np.array([mpfr(1)]))
    if isinstance(law, Uniform):
        return Flat(value_of(law._parts[0]) * rate, value_of(law._parts[1] - law._parts[0]) * rate)
    return Smooth(law, rate, bits, start, floor)
