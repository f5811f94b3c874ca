"""A law of time cut into panels, on each of which its density and its survival function are polynomials.

Times are counted in rounds of the uniformizing clock. The polynomials are Taylor's, and each panel is so narrow that
Cauchy's estimate bounds the rest relative to the density. So the integral of any non-negative function against
them keeps its relative accuracy, however fast that function changes.
"""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalars

_RUN_LENGTH = 8  # Panels between two looks at whether the rest matters.

ErrorFloor = Callable[[Scalar], Scalar]
"""From the time at which a panel ends, the absolute error in its probability that is negligible."""


class Panel(NamedTuple):
    """The rows of ``polynomials`` are the density and the survival function, in powers of a variable from -1 to 1.

    ``atom`` is the probability of the panel's end.
    """

    width: Scalar
    polynomials: Array
    atom: Scalar = 0


class PanelRun(NamedTuple):
    """Panels in a row, and the time at which they end."""

    panels: list[Panel]
    end: Scalar


def polynomial_terms(bits: int) -> int:
    """The number of terms of a panel's polynomials, for this accuracy. Fewer would need more panels."""
    return bits // 3 + 3


def _without_density(width: Scalar, survival: Scalar, atom: Scalar = 0) -> Panel:
    return Panel(width, np.array([[mpfr(0)], [survival]]), atom)


class Panels:
    """The panels of a law, run by run. Before ``start`` there are none, since the density may have a pole at 0."""

    start: Scalar = 0

    def run_from(self, time: Scalar) -> PanelRun:
        """The next panels from ``start``, or from the end of a run."""
        raise NotImplementedError

    def moment_above(self, order: int, time: Scalar) -> Scalar:
        """E[X^order; X > time], where the time is a positive ``start`` or the end of a run."""
        raise NotImplementedError

    def moment_before_start(self, order: int) -> Scalar:
        """E[X^order; X ≤ start], for a positive ``start``."""
        raise NotImplementedError


class AtomPanels(Panels):
    """A law with finitely many values. Each panel reaches from one to the next."""

    def __init__(self, times: Array, shares: Array) -> None:
        self.times = times
        self.shares = shares

    def run_from(self, time: Scalar) -> PanelRun:
        first = int((self.times <= time).sum()) if time else 0  # An atom at 0 has a panel of no width.
        panels = []
        for k in range(first, min(first + 16 * _RUN_LENGTH, len(self.times))):
            panels.append(_without_density(self.times[k] - time, self.shares[k:].sum(), self.shares[k]))
            time = self.times[k]
        return PanelRun(panels, time)

    def moment_above(self, order: int, time: Scalar) -> Scalar:
        is_later = self.times > time
        return sum(self.shares[is_later] * self.times[is_later] ** order, mpfr(0))


class UniformPanels(Panels):
    """The uniform law, which is a single run of two panels."""

    def __init__(self, low: Scalar, width: Scalar) -> None:
        self.low = low
        self.width = width

    def run_from(self, time: Scalar) -> PanelRun:
        density = [1 / self.width, mpfr(0)]
        survival = [mpfr(0.5), mpfr(-0.5)]
        panels = [_without_density(self.low, mpfr(1)), Panel(self.width, np.array([density, survival]))]
        return PanelRun(panels, self.low + self.width)

    def moment_above(self, order: int, time: Scalar) -> Scalar:
        return mpfr(0)


class LogDensity(NamedTuple):
    """The time over ``unit`` has the density exp(height + power L - bend L² - exp(steepness L)), at exp(L).

    A ``steepness`` of 0 leaves the last term out. With ``starts_at_unit`` the density is 0 for negative L.
    """

    unit: Scalar
    height: Scalar
    power: Scalar
    bend: Scalar = 0
    steepness: Scalar = 0
    starts_at_unit: bool = False


class SmoothPanels(Panels):
    """Panels from ``start`` on, each with ``bits`` correct or with an error below the ``floor``.

    ``partial_moment(order, edge, below)`` is that of `SmoothNumerics`.
    """

    def __init__(
        self,
        density: LogDensity,
        partial_moment: Callable[[int, Scalar, bool], Scalar],
        bits: int,
        start: Scalar,
        floor: ErrorFloor,
    ) -> None:
        self.density = density
        self.partial_moment = partial_moment
        self.bits = bits
        self.start = 0 if density.starts_at_unit else start
        self.floor = floor
        self._height = density.height - gmpy2.log(density.unit)
        # The Taylor series in u of the derivatives of log(1 + u), of its square, and of (1 + u)^steepness.
        orders = range(1, polynomial_terms(bits))
        harmonic_numbers = accumulate((1 / mpfr(k) for k in orders), initial=mpfr(0))
        self._log_slope = np.array([mpfr(-1) ** (k + 1) for k in orders])
        self._square_slope = np.array([2 * (-1) ** k * h for k, h in zip(orders, harmonic_numbers, strict=False)])
        self._power_slope = np.cumprod([(mpfr(density.steepness) - k + 1) / max(k - 1, 1) for k in orders])

    def moment_above(self, order: int, time: Scalar) -> Scalar:
        unit = self.density.unit
        return unit**order * self.partial_moment(order, time / unit, False)

    def moment_before_start(self, order: int) -> Scalar:
        unit = self.density.unit
        return unit**order * self.partial_moment(order, self.start / unit, True)

    def _about(self, centre: Scalar) -> tuple[Scalar, Scalar, Scalar]:
        """The log-density at this time, and the factors of L and of exp(steepness L) if L is counted from there."""
        density = self.density
        place = gmpy2.log(centre / density.unit)
        hazard = gmpy2.exp(density.steepness * place) if density.steepness else mpfr(0)
        log_value = self._height + density.power * place - density.bend * place**2 - hazard
        return log_value, density.power - 2 * density.bend * place, hazard

    def _is_narrow_enough(self, low: Scalar, width: Scalar) -> bool:
        """Whether Cauchy's estimate, on the best of four discs, shows the Taylor polynomial to be accurate here."""
        steepness, bend = self.density.steepness, self.density.bend
        centre = low + width / 2
        log_value, power, hazard = self._about(centre)

        def variation(radius: Scalar) -> Scalar:
            """A bound on the change of the log-density in a complex disc of this radius, relative to the centre."""
            reach = -gmpy2.log1p(-radius)
            beyond_linear = gmpy2.expm1(steepness * reach) - steepness * reach
            return abs(power - hazard * steepness) * reach + bend * reach**2 + hazard * beyond_linear

        half_width = width / 2 / centre
        log_tolerance = -(self.bits + 2) * math.log(2)
        log_floor = gmpy2.log(self.floor(low + width) / width) - log_value
        on_panel = variation(half_width)
        if on_panel > max(1.5, log_floor - log_tolerance):  # The polynomial would cancel.
            return False
        degree = polynomial_terms(self.bits) - 1
        radii = {min(half_width * factor, mpfr(0.85)) for factor in (3, 8, 16, 40)}
        log_remainder = min(variation(radius) + degree * gmpy2.log(half_width / radius) + 1 for radius in radii)
        return log_remainder <= max(log_tolerance - on_panel, log_floor)

    def _density_polynomial(self, low: Scalar, width: Scalar) -> Array:
        """The Taylor coefficients of the density f in the panel's variable, from f' = f (log f)'."""
        centre = low + width / 2
        log_value, power, hazard = self._about(centre)
        slope = power * self._log_slope - self.density.bend * self._square_slope - hazard * self._power_slope
        coefficients = np.full(len(slope), gmpy2.exp(log_value))
        for k in range(1, len(coefficients)):
            coefficients[k] = slope[:k] @ coefficients[k - 1 :: -1] / k
        return coefficients * (width / 2 / centre) ** np.arange(len(coefficients))

    def run_from(self, time: Scalar) -> PanelRun:
        """The widths are powers of 2. The survival function is added up from the far end, so nothing cancels."""
        if not time:
            return PanelRun([_without_density(self.density.unit, mpfr(1))], self.density.unit)
        pieces = []
        width = power_of_two_below(time)
        for _ in range(_RUN_LENGTH):
            with scalars(64):
                while not self._is_narrow_enough(time, width):
                    width = ldexp(width, -1)
            pieces.append((width, self._density_polynomial(time, width)))
            time += width
            width = min(2 * width, power_of_two_below(time))
        panels = []
        survival = self.moment_above(0, time)
        for width, density in reversed(pieces):
            integral = density * (width / 2) / np.arange(1, len(density) + 1)  # From the centre, without its 0.
            polynomials = np.array([[*density, mpfr(0)], [survival + integral.sum(), *-integral]])
            panels.append(Panel(width, polynomials))
            survival += 2 * integral[::2].sum()
        return PanelRun(panels[::-1], time)


def power_of_two_below(value: Scalar) -> Scalar:
    """The largest power of 2 that is at most this positive value."""
    exponent, _ = gmpy2.frexp(value)
    return ldexp(1, exponent - 1)
