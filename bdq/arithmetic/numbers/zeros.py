"""A mean whose positive and negative parts cancel. It is 0 only if exact arithmetic shows that."""

from bdq.arithmetic.numbers.precision import FLOAT_BITS, ZERO_BITS, Real, context
from bdq.core.errors import PrecisionError

_FOR_A_FLOAT = FLOAT_BITS + 8  # A formula of measures in floats asks each of them for a few more bits.


class NearZero(PrecisionError):
    """A value lies below 2^-`ZERO_BITS` in size, and it is not known to be 0."""

    def __str__(self) -> str:
        return (
            f"This value lies within 1e-{ZERO_BITS * 3 // 10} of 0, and bdq cannot show that it is exactly 0, so it "
            "has no digits to give. Read it without digits=, or from derive()."
        )


def depth_for(size: Real, bits: int) -> int:
    """The precision at which a sum of terms of this size, if it still cancels, is `NearZero`."""
    is_large = context().isfinite(size) and size > 1
    return bits + ZERO_BITS + (context().mag(size) if is_large else 0)


def near_zero(bits: int) -> int:
    """Such a value underflows as a float. With more bits, it is refused."""
    if bits > _FOR_A_FLOAT:
        raise NearZero
    return 0
