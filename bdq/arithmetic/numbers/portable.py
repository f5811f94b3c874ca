"""The mpf that leaves a solver."""

import math
import re
from decimal import Decimal

import mpmath
from mpmath import libmp


class Portable(mpmath.mpf):
    """An mpf that is pickled exactly and prints its ``digits``, whatever ``mpmath.mp.dps`` is.

    Arithmetic on it gives a plain mpf, at mpmath's own precision.
    """

    digits: int | None = None

    def __reduce__(self) -> tuple[object, ...]:
        """mpmath 1.4 would round to the global precision."""
        return from_parts, (tuple(map(int, self._mpf_)), self.digits)

    def __str__(self) -> str:
        return libmp.to_str(self._mpf_, self.digits or mpmath.mp.dps)

    def __repr__(self) -> str:
        return str(self) if mpmath.mp.pretty else f"mpf('{self}')"

    def __format__(self, spec: str) -> str:
        """As for a float. Without a precision, all the digits are shown."""
        if not spec:
            return str(self)
        _, mantissa, _, length = self._mpf_
        if not mantissa:  # 0, infinite or NaN
            return format(float(self), spec)
        if re.search(r"\.\d", spec):  # The held value is rounded, and not its rounded digits once more.
            return format(Decimal(libmp.to_str(self._mpf_, length + 20)), spec)
        return format(Decimal(str(self)), spec)

    def __round__(self, decimals: int | None = None) -> "float | Portable":
        """A float, as for any mpf, unless that could not hold the digits."""
        if decimals is None or decimals < 0 or not self._mpf_[1] or math.isinf(self):
            return round(float(self), decimals)
        text = format(self, f".{decimals}f")
        count = len(text.replace(".", "").lstrip("-0"))
        if count <= 15:
            return float(text)
        parts = libmp.from_str(text, libmp.dps_to_prec(count) + 8, libmp.round_nearest)
        return from_parts(parts, min(count, self.digits or count))


def from_parts(parts: tuple[int, ...], digits: int | None = None) -> Portable:
    """From the sign, the mantissa, the exponent and the length in bits."""
    value = object.__new__(Portable)
    sign, mantissa, exponent, length = parts
    value._mpf_ = sign, libmp.MPZ(mantissa), exponent, length
    value.digits = digits
    return value


def portable(value: mpmath.mpf, digits: int | None = None) -> Portable:
    """The same number, unrounded."""
    return from_parts(value._mpf_, digits)
