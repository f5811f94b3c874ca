"""The derivative of a function that can be had to any accuracy, from difference quotients.

The steps are exact, and the values have known errors, so rounding is bounded. The error of the step itself is taken
to be small where two steps on each side give the same quotient.
"""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.numbers.precision import ZERO_BITS, Real, context, real, working
from bdq.core.errors import ModelError, PrecisionError, UndefinedError, UnstableError

Function = Callable[[sp.Rational, int], Real]  # From a shift of the variable, and the bits wanted.

_DOUBTS = 3  # Ever shorter steps at which a kink, a jump or an edge must show before it is believed.


def _side(function: Function, step: sp.Rational, bits: int) -> list[Real] | Exception:
    """The values at a step and at a third of it, or why there are none."""
    try:
        return [real(function(shift, bits)) for shift in (step, step / 3)]
    except PrecisionError:
        raise
    except (ModelError, UnstableError) as error:
        return error


class _Quotients(NamedTuple):
    """The difference quotients at one step and at a third of it. All errors are absolute."""

    pairs: list[tuple[Real, Real]]  # For each side, the right one first: at the step, and at its third.
    value: Real  # The estimate of the derivative: the mean over the sides, at the shorter step.
    largest: Real  # In absolute value.
    noise: Real  # A bound on the rounding error of each.
    spread: Real  # From the least to the greatest.

    def show_kink(self) -> bool:
        """Whether the two sides differ by far more than the rounding and the step explain."""
        step_error = max(abs(far - near) for far, near in self.pairs)
        return self.spread > 1000 * (self.noise + step_error)

    def kink_error(self, what: str) -> UndefinedError:
        """The error that states the slope on each side."""
        ctx = context()
        slopes = [near if abs(near) > 1e-9 * self.spread else ctx.zero for _, near in self.pairs]
        right, left = (ctx.nstr(slope, 6) for slope in slopes)
        return UndefinedError(
            f"There is no {what}: the slope is {left} to the left and {right} to the right."
            " Choose a value beside this kink."
        )


def _quotients(centre: Real, sides: dict[int, list[Real]], step: sp.Rational, size: Real, accuracy: int) -> _Quotients:
    """The one-sided quotients, from values that are at most ``size`` and have ``accuracy`` correct bits."""
    ctx = context()
    h = real(step)
    pairs = [((far - centre) / (sign * h), 3 * (near - centre) / (sign * h)) for sign, (far, near) in sides.items()]
    quotients = [x for pair in pairs for x in pair]
    return _Quotients(
        pairs,
        value=ctx.fsum(near for _, near in pairs) / len(pairs),
        largest=max(map(abs, quotients)),
        noise=ctx.ldexp(6 * size / h, -accuracy),
        spread=max(quotients) - min(quotients),
    )


class _Search:
    """The search for a step, and an accuracy of the values, at which the difference quotients agree."""

    def __init__(self, function: Function, scale: sp.Rational, bits: int, what: str, signs: tuple[int, ...]) -> None:
        self.function = function
        self.scale = scale
        self.bits = bits
        self.what = what
        self.signs = signs
        self.step_bits = bits + 14  # The step is the scale times 2^-step_bits.
        self.noise_bits = bits + 18  # The values have so many more correct bits than that.
        self.zero_bits = bits + ZERO_BITS  # A derivative below 2^-zero_bits of the unit is 0.
        self.doubts = 0
        self.unit: Real | None = None
        self.earlier_largest: Real | None = None

    def is_exhausted(self) -> bool:
        return self.step_bits > 4 * self.zero_bits or self.noise_bits > 8 * self.zero_bits

    def attempt(self) -> Real | None:
        """The derivative, if the present step settles it. Otherwise None, and the next step and accuracy are set."""
        step = self.scale / 2**self.step_bits
        accuracy = self.step_bits + self.noise_bits
        centre = real(self.function(sp.S.Zero, accuracy))
        if not context().isfinite(centre):
            raise UndefinedError(
                f"There is no {self.what}: the value is infinite there. Choose values where it is finite."
            )
        outcomes = {sign: _side(self.function, sign * step, accuracy) for sign in self.signs}
        sides = {sign: x for sign, x in outcomes.items() if isinstance(x, list)}
        with working(accuracy + 32) as ctx:
            size = max(abs(x) for side in ([centre], *sides.values()) for x in side)
            if sides and not ctx.isinf(size):
                return self._accepted(_quotients(centre, sides, step, size, accuracy), centre)
            self.doubts += 1
            self.step_bits = _far_shorter(self.step_bits)
            if self.doubts < _DOUBTS:
                return None
            if sides:
                raise UndefinedError(f"There is no {self.what}, nor a value next to it. The value is infinite there.")
            raise ModelError(f"There is no {self.what}, nor a value next to it. {outcomes[1]}")

    def _accepted(self, quotients: _Quotients, centre: Real) -> Real | None:
        """The derivative, if the quotients agree to the bits wanted or are all negligible. Otherwise None."""
        ctx = context()
        if not self.unit:
            self.unit = abs(centre) / max(real(self.scale), 1) if centre else quotients.largest
        goal = ctx.ldexp(abs(quotients.value), -self.bits - 4)
        is_zero = quotients.largest + quotients.noise <= ctx.ldexp(self.unit, -self.zero_bits)
        if is_zero or quotients.spread + quotients.noise <= goal:
            if len(quotients.pairs) == len(self.signs) or self.doubts:
                return ctx.zero if is_zero else quotients.value
            self.doubts = 1  # The end may be near, and not here.
            self.step_bits = _far_shorter(self.step_bits)
        elif quotients.spread <= 4 * quotients.noise:  # Rounding hides the rest.
            self._raise_accuracy(quotients, goal)
        else:
            self._shorten_step(quotients, goal)
        return None

    def _raise_accuracy(self, quotients: _Quotients, goal: Real) -> None:
        """Ask for values whose rounding leaves the quotients within the absolute error ``goal``."""
        if abs(quotients.value) > 4 * quotients.noise:
            self.noise_bits += context().mag(quotients.noise / goal) + 4
        else:
            self.noise_bits = _more(self.noise_bits, self.zero_bits)

    def _shorten_step(self, quotients: _Quotients, goal: Real) -> None:
        """Choose a step at which the quotients may agree within ``goal``. A kink or a jump that persists is refused."""
        ctx = context()
        is_kink = quotients.show_kink()
        grows = self.earlier_largest is not None and quotients.largest > 1000 * self.earlier_largest
        self.earlier_largest = quotients.largest + quotients.noise
        if is_kink or grows:
            self.doubts += 1
        if self.doubts >= _DOUBTS and is_kink:
            raise quotients.kink_error(self.what)
        if self.doubts >= _DOUBTS and grows:
            raise UndefinedError(
                f"There is no {self.what}: it jumps there, or is infinitely steep. Choose a value beside it."
            )
        if quotients.spread < abs(quotients.value) / 16:  # The error is in proportion to the step.
            self.step_bits += max(0, ctx.mag(quotients.spread / goal)) + 4
            self.noise_bits += max(0, ctx.mag(quotients.noise / goal) + 4)
        elif is_kink or grows:
            self.step_bits = _far_shorter(self.step_bits)
        else:  # The derivative is far smaller than these quotients, and may be 0.
            self.step_bits = _more(self.step_bits, self.zero_bits)
            self.noise_bits = max(self.noise_bits, min(self.step_bits + 16, self.zero_bits + 32))


def derivative(function: Function, scale: sp.Rational, bits: int, what: str, *, rightward: bool = False) -> Real:
    """The derivative at a shift of 0, with ``bits`` correct bits. Steps are small beside ``scale``.

    Where the function ends, the derivative is that of the side which it has. ``what`` names it in errors.
    """
    signs = (1,) if rightward else (1, -1)
    search = _Search(function, scale, bits, what, signs)
    while not search.is_exhausted():
        value = search.attempt()
        if value is not None:
            return value
    raise PrecisionError(f"No two steps agree on the {what}. Try derive(), or a value beside this one.")


def _far_shorter(step_bits: int) -> int:
    return 2 * step_bits + 64


def _more(bits: int, zero_bits: int) -> int:
    """Several times as many bits, with a stop at just enough to tell 0."""
    return min(4 * bits, zero_bits + 32) if bits < zero_bits + 32 else bits * 3 // 2
