"""The derivative of a function that can be had to any accuracy, from difference quotients.

The steps are exact, and the values have known errors, so rounding is bounded. The error of the step itself is taken
to be small where two steps on each side give the same quotient.
"""

from collections.abc import Callable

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


def derivative(function: Function, scale: sp.Rational, bits: int, what: str, *, rightward: bool = False) -> Real:
    """The derivative at a shift of 0, with ``bits`` correct bits. Steps are small beside ``scale``.

    Where the function ends, the derivative is that of the side which it has. ``what`` names it in errors.
    """
    signs = (1,) if rightward else (1, -1)
    step_bits = bits + 14  # The step is the scale times 2^-step_bits.
    noise_bits = bits + 18  # The values have so many more correct bits than that.
    zero_bits = bits + ZERO_BITS  # A derivative below 2^-zero_bits of the unit is 0.
    doubts = 0
    unit = None
    earlier_largest = None
    while step_bits <= 4 * zero_bits and noise_bits <= 8 * zero_bits:
        step = scale / 2**step_bits
        accuracy = step_bits + noise_bits
        centre = real(function(sp.S.Zero, accuracy))
        if not context().isfinite(centre):
            raise UndefinedError(f"There is no {what}: the value is infinite there. Choose values where it is finite.")
        outcomes = {sign: _side(function, sign * step, accuracy) for sign in signs}
        sides = {sign: x for sign, x in outcomes.items() if isinstance(x, list)}
        with working(accuracy + 32) as ctx:
            size = max(abs(x) for side in ([centre], *sides.values()) for x in side)
            if not sides or ctx.isinf(size):
                doubts += 1
                step_bits = _far_shorter(step_bits)
                if doubts < _DOUBTS:
                    continue
                if sides:
                    raise UndefinedError(f"There is no {what}, nor a value next to it. The value is infinite there.")
                raise ModelError(f"There is no {what}, nor a value next to it. {outcomes[1]}")
            h = real(step)
            pairs = [((far - centre) / (x * h), 3 * (near - centre) / (x * h)) for x, (far, near) in sides.items()]
            quotients = [x for pair in pairs for x in pair]
            value = ctx.fsum(near for _, near in pairs) / len(pairs)
            largest = max(map(abs, quotients))
            noise = ctx.ldexp(6 * size / h, -accuracy)
            spread = max(quotients) - min(quotients)
            unit = unit or (abs(centre) / max(real(scale), 1) if centre else largest)
            goal = ctx.ldexp(abs(value), -bits - 4)
            is_zero = largest + noise <= ctx.ldexp(unit, -zero_bits)
            if is_zero or spread + noise <= goal:
                if len(sides) == len(signs) or doubts:
                    return ctx.zero if is_zero else value
                doubts = 1  # The end may be near, and not here.
                step_bits = _far_shorter(step_bits)
                continue
            if spread <= 4 * noise:  # Rounding hides the rest.
                if abs(value) > 4 * noise:
                    noise_bits += ctx.mag(noise / goal) + 4
                else:
                    noise_bits = _more(noise_bits, zero_bits)
                continue
            is_kink = spread > 1000 * (noise + max(abs(far - near) for far, near in pairs))
            grows = earlier_largest is not None and largest > 1000 * earlier_largest
            earlier_largest = largest + noise
            if is_kink or grows:
                doubts += 1
            if doubts >= _DOUBTS and is_kink:
                right, left = (ctx.nstr(x if abs(x) > 1e-9 * spread else ctx.zero, 6) for _, x in pairs)
                raise UndefinedError(
                    f"There is no {what}: the slope is {left} to the left and {right} to the right."
                    " Choose a value beside this kink."
                )
            if doubts >= _DOUBTS and grows:
                raise UndefinedError(
                    f"There is no {what}: it jumps there, or is infinitely steep. Choose a value beside it."
                )
            if spread < abs(value) / 16:  # The error is in proportion to the step.
                step_bits += max(0, ctx.mag(spread / goal)) + 4
                noise_bits += max(0, ctx.mag(noise / goal) + 4)
            elif is_kink or grows:
                step_bits = _far_shorter(step_bits)
            else:  # The derivative is far smaller than these quotients, and may be 0.
                step_bits = _more(step_bits, zero_bits)
                noise_bits = max(noise_bits, min(step_bits + 16, zero_bits + 32))
    raise PrecisionError(f"No two steps agree on the {what}. Try derive(), or a value beside this one.")


def _far_shorter(step_bits: int) -> int:
    return 2 * step_bits + 64


def _more(bits: int, zero_bits: int) -> int:
    """Several times as many bits, with a stop at just enough to tell 0."""
    return min(4 * bits, zero_bits + 32) if bits < zero_bits + 32 else bits * 3 // 2
