"""Where a search looks: the points at which it probes a range, and the point halfway between two of them."""

import math
import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import sympy as sp

from bdq.arithmetic.numbers.precision import FLOAT_BITS, GUARD, bits_for, deliver, real, working
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.parameters import number, show

TWO = sp.Integer(2)
_EVEN_STEPS = 16
_DENSE_STEPS = 256
_SPARSE_STEPS = 32  # For the orders of magnitude that are far from every scale of the model.
_NEAR_OCTAVES = 12  # Within so many doublings of a scale, each doubling is probed.
_SHORT = 128  # A range of so many whole numbers can be tried in full.


def octave(x: sp.Rational) -> int:
    """log2|x|, to within 1."""
    return int(x.p).bit_length() - int(x.q).bit_length()


def scales_of(values: Iterable[Any]) -> list[int]:
    """The octaves of 1 and of the numbers among these values. Measures tend to change where a parameter passes them."""
    scales = [0]
    for value in values:
        with suppress(ModelError):  # An option, such as admission="reject".
            if size := number(value, "a parameter"):
                scales.append(octave(size if size.is_Rational else sp.Rational(size.evalf(10))))
    return scales


def simplest(low: sp.Rational, high: sp.Rational) -> sp.Rational:
    """The fraction with the least denominator from ``low`` to ``high``, by continued fractions."""
    if low <= 0 <= high:
        return sp.S.Zero
    if high < 0:
        return -simplest(-high, -low)
    integer_symbols = []
    while math.ceil(low) > high:
        integer_symbols.append(math.floor(low))
        low, high = 1 / (high - integer_symbols[-1]), 1 / (low - integer_symbols[-1])
    fraction = sp.Integer(math.ceil(low))
    for whole in reversed(integer_symbols):
        fraction = whole + 1 / fraction
    return fraction


def returned(x: sp.Rational, digits: int | None) -> tuple[Any, sp.Rational]:
    """A value as the user gets it, and the exact number that bdq reads if the user hands that back."""
    with working(bits_for(digits) + GUARD):
        if digits is None and x != 0 and not sys.float_info.min <= abs(real(x)) <= sys.float_info.max:
            raise PrecisionError(f"The answer, {show(x)}, is beyond the range of floats. Give digits=15.")
        value = deliver(real(x), digits)
    return value, number(value, "the answer")


def nudges(digits: int | None) -> list[sp.Rational]:
    """Relative steps by which an answer may be moved: 0, and from its last place up to the error that it may have."""
    bits = bits_for(digits)
    last_place = 52 if digits is None else bits + 16
    return [sp.S.Zero, *(TWO**-k for k in range(last_place, bits, -3))]


def are_far_apart(left: sp.Rational, right: sp.Rational) -> bool:
    """Whether two numbers of one sign differ in their order of magnitude."""
    return bool(left * right >= 0 and max(abs(left), abs(right)) > 8 * min(abs(left), abs(right)))


def _geometric_middle(left: sp.Rational, right: sp.Rational) -> sp.Rational:
    return sp.sign(left) * TWO ** ((octave(left) + octave(right)) // 2)


def _sparse(first: int, last: int) -> range:
    return range(first, last + 1, max(1, (last - first) // _SPARSE_STEPS))


@dataclass(frozen=True)
class WholeAxis:
    """The whole numbers from ``low`` to ``high``, ``step`` apart."""

    low: sp.Integer
    high: sp.Integer
    step: int = 1

    @property
    def _steps(self) -> int:
        return int(self.high - self.low) // self.step

    @property
    def is_short(self) -> bool:
        return self._steps <= _SHORT

    def _values(self, indices: Iterable[int]) -> list[sp.Rational]:
        return [self.low + self.step * index for index in sorted(set(indices)) if 0 <= index <= self._steps]

    def probes(self) -> list[sp.Rational]:
        """From the low end in growing steps, since small queues are the cheap ones. Likewise from 0."""
        offsets = [*range(8), *(int(1.5**k) for k in range(5, 70))]
        offsets += [2**k for k in _sparse(41, self._steps.bit_length())]
        indices = [*offsets, self._steps - 1, self._steps]
        if self.low < 0:
            zero = int(-self.low) // self.step
            indices += [zero + sign * offset for offset in offsets for sign in (-1, 1)]
        return self._values(indices)

    def dense_probes(self) -> list[sp.Rational]:
        return self._values(self._steps * k // _DENSE_STEPS for k in range(_DENSE_STEPS + 1))

    def middle(self, left: sp.Rational, right: sp.Rational) -> sp.Rational:
        is_wide = left * right > 0 and are_far_apart(left, right)
        centre = _geometric_middle(left, right) if is_wide else (left + right) / 2
        return left + self.step * max(1, (centre - left) // self.step)

    def is_closed(self, left: sp.Rational, right: sp.Rational, more_bits: int = 0) -> bool:
        return bool(right - left <= self.step)


@dataclass(frozen=True)
class RealAxis:
    """All numbers from ``low`` to ``high``, to be told apart to ``bits`` bits. ``scales`` are from `scales_of`."""

    low: sp.Rational
    high: sp.Rational
    bits: int
    scales: list[int]
    is_short = False

    @property
    def tolerance(self) -> sp.Rational:
        """The relative width of a closed bracket."""
        return TWO ** -(self.bits + 2)

    @property
    def smallest(self) -> sp.Rational:
        """A search towards 0 ends here: below every float, and with ``digits`` far below."""
        return TWO ** (-1100 if self.bits <= FLOAT_BITS else -14_000)

    @property
    def _top(self) -> int:
        return octave(max(abs(self.low), abs(self.high)))

    @property
    def _bottom(self) -> int:
        """The lowest octave that is probed without a reason."""
        if self.low * self.high > 0:
            return octave(min(abs(self.low), abs(self.high)))
        return min(self._top - _NEAR_OCTAVES, min(self.scales) - 4)

    def is_negligible(self, distance: sp.Rational) -> bool:
        """Whether a distance from 0 lies far below every scale of the search."""
        return octave(distance) < self._bottom - self.bits

    def _within(self, shares: Iterable[sp.Rational], octaves: Iterable[int]) -> list[sp.Rational]:
        points = {self.low + (self.high - self.low) * share for share in shares}
        points |= {sign * TWO**k for k in octaves for sign in (-1, 0, 1)}
        return sorted(x for x in points if self.low <= x <= self.high)

    def probes(self) -> list[sp.Rational]:
        """Even steps, closer ones next to the ends, and powers of 2."""
        shares = [sp.Rational(k, _EVEN_STEPS) for k in range(_EVEN_STEPS + 1)]
        if self.low != 0:
            shares += [TWO**-k for k in range(6, 15, 2)]
        if self.high != 0:
            shares += [1 - TWO**-6]
        centres = (self._bottom, self._top, *self.scales)
        near = (centre + k for centre in centres for k in range(-_NEAR_OCTAVES, _NEAR_OCTAVES + 1))
        octaves = [k for k in near if self._bottom <= k < self._top - 2]
        return self._within(shares, [*octaves, *_sparse(self._bottom, self._top - 3)])

    def dense_probes(self) -> list[sp.Rational]:
        shares = (sp.Rational(k, _DENSE_STEPS) for k in range(_DENSE_STEPS + 1))
        deeper = [*range(self._bottom - 40, self._bottom), *_sparse(-1000, self._bottom - 40)]
        return self._within(shares, deeper)

    def middle(self, left: sp.Rational, right: sp.Rational) -> sp.Rational:
        """On a logarithmic scale if the two are far apart. Towards 0, the steps grow."""
        if 0 in (left, right):
            other = left + right
            closer = abs(other) / 2 ** max(1, (self._bottom - octave(other)) // 2)
            return sp.sign(other) * max(closer, self.smallest)
        return _geometric_middle(left, right) if are_far_apart(left, right) else (left + right) / 2

    def is_closed(self, left: sp.Rational, right: sp.Rational, more_bits: int = 0) -> bool:
        if 0 in (left, right):
            return bool(right - left <= self.smallest)
        return bool(right - left <= min(abs(left), abs(right)) * self.tolerance / 2**more_bits)


Axis = WholeAxis | RealAxis
