"""Correctly rounded decimal digits, and their text and LaTeX."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import gmpy2
import mpmath

from bdq.arithmetic.numbers.zeros import NearZero
from bdq.core.errors import ModelError, PrecisionError, quoted

MAX_PRINTED = 10_000
_NO_UNDERFLOW = 48  # With fewer bits a solver may work in floats, and its 0 may stand for a tiny value.
_TIE_BITS = 1500  # A value that agrees with a tie to 450 further digits is taken to be that tie.


@dataclass(frozen=True)
class Printed:
    """A decimal ``mantissa`` such as ``"-1.250"``, times ten to the ``exponent`` if there is one."""

    mantissa: str
    exponent: int | None = None

    def text(self) -> str:
        return self.mantissa if self.exponent is None else f"{self.mantissa}e{self.exponent:+03d}"

    def latex(self) -> str:
        mantissa = self.mantissa.replace("inf", r"\infty")
        return mantissa if self.exponent is None else rf"{mantissa} \times 10^{{{self.exponent}}}"


@dataclass(frozen=True)
class Rounding:
    """A number of ``decimals`` or of ``significant`` digits. Ties round away from zero."""

    decimals: int | None = None
    significant: int | None = None

    def __post_init__(self) -> None:
        if self.decimals is not None and self.significant is not None:
            raise ModelError("Give decimals or significant, not both.")
        name, least = ("significant", 1) if self.decimals is None else ("decimals", 0)
        count = getattr(self, name)
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or not least <= int(count) <= MAX_PRINTED:
            raise ModelError(f"{name} is {quoted(count)}; give a whole number from {least} to {MAX_PRINTED}.")

    @property
    def places(self) -> int:
        return int(self.significant if self.decimals is None else self.decimals)  # type: ignore[arg-type]

    def exactly(self, value: gmpy2.mpq, shift: int = 0) -> Printed:
        """The digits of ``value * 10**shift``."""
        if not value:
            return Printed(_fixed(0, self.decimals or 0))
        sign, size = "-" if value < 0 else "", abs(value)
        power = gmpy2.num_digits(size.numerator) - gmpy2.num_digits(size.denominator) + 1
        while size < gmpy2.mpq(10) ** power:
            power -= 1
        if self.decimals is not None and not shift:
            whole = _nearest(size, self.decimals)
            # Powers of ten take over before fewer than two significant digits would be left.
            if 10 ** min(1, self.decimals // 3) <= whole < 10 ** (self.decimals + 12):
                return Printed(sign + _fixed(whole, self.decimals))
        digits = self.places if self.decimals is None else max(self.places, 2)
        whole = _nearest(size, digits - 1 - power)
        if whole == 10**digits:
            whole, power = whole // 10, power + 1
        if self.decimals is None and not shift and -4 <= power < digits:
            return Printed(sign + _fixed(whole, digits - 1 - power))
        return Printed(sign + _fixed(whole, digits - 1), power + shift)

    def certain(self, value: Any, bits: int) -> Printed | None:
        """The digits of an mpf with this many correct bits, or None if its error could change them."""
        low, high = self._bounds(value, bits)
        return low if low == high and (value or bits >= _NO_UNDERFLOW) else None

    def _bounds(self, value: Any, bits: int) -> tuple[Printed, Printed]:
        negative, mantissa, exponent, length = value._mpf_
        if not mantissa:
            special = Printed("-inf" if negative else "inf") if exponent else self.exactly(gmpy2.mpq(0))
            return special, special
        shift = 0
        if abs(exponent + length) > 4000:  # Too far out to hold as a fraction.
            lib = mpmath.libmp
            shift = (exponent + length) * 30103 // 100000
            precision = bits + 40 + abs(shift).bit_length()
            scale = lib.mpf_pow_int(lib.from_int(10), -shift, precision)
            negative, mantissa, exponent, length = lib.mpf_mul(value._mpf_, scale, precision)
        exact = gmpy2.mpq(-mantissa if negative else mantissa) * gmpy2.mpq(2) ** exponent
        error = exact / 2**bits
        return self.exactly(exact - error, shift), self.exactly(exact + error, shift)

    def _longer(self) -> "Rounding":
        places = min(self.places + 1, MAX_PRINTED)
        return Rounding(significant=places) if self.decimals is None else Rounding(decimals=places)

    def correctly(self, compute: Callable[[int], Any], bits: int) -> Printed:
        """The digits of a number that ``compute(bits)`` gives with that many correct bits.

        If it lies too near a tie for all the bits that can be had, the digit of the tie is shown too.
        """
        needed, longer = (self.places + 13) * 10 // 3, None
        while True:
            try:
                value = compute(bits)
            except NearZero:  # It lies far below the range of floats, and shows as they do.
                return self.exactly(gmpy2.mpq(0))
            except PrecisionError:
                if longer is None:
                    raise
                return longer
            low, high = self._bounds(value, bits)
            if (low == high and (value or bits >= _NO_UNDERFLOW)) or bits >= needed + _TIE_BITS:
                return high
            longer = self._longer().certain(value, bits)
            if bits > needed + 100:
                try:
                    compute(4 * bits)
                except PrecisionError:
                    return high
            if bits <= _NO_UNDERFLOW - 8 and value and self.places < 12:
                bits += 4  # A few more bits mostly decide, and floats still have them.
            else:
                bits = max(needed + 30, 4 * bits) if bits > needed else needed + 30


def _nearest(value: gmpy2.mpq, decimals: int) -> int:
    scaled = value * gmpy2.mpq(10) ** decimals
    return (2 * scaled.numerator + scaled.denominator) // (2 * scaled.denominator)


def _fixed(whole: int, decimals: int) -> str:
    digits = gmpy2.mpz(whole).digits().rjust(decimals + 1, "0")
    return f"{digits[:-decimals]}.{digits[-decimals:]}" if decimals else digits
