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
    depth, spare, deepest = bits + 14, bits + 18, bits + ZERO_BITS  # The step is 2^-depth, the noise 2^-spare.
    doubts, unit, before = 0, None, None
    while depth <= 4 * deepest and spare <= 8 * deepest:
        step, accuracy = scale / 2**depth, depth + spare
        centre = real(function(sp.S.Zero, accuracy))
        if not context().isfinite(centre):
            raise UndefinedError(f"There is no {what}: the value is infinite there. Choose values where it is finite.")
        found = {sign: _side(function, sign * step, accuracy) for sign in signs}
        sides = {sign: x for sign, x in found.items() if isinstance(x, list)}
        with working(accuracy + 32) as ctx:
            size = max(abs(x) for side in ([centre], *sides.values()) for x in side)
            if not sides or ctx.isinf(size):
                doubts, depth = doubts + 1, 2 * depth + 64
                if doubts < _DOUBTS:
                    continue
                why = "The value is infinite there." if sides else found[1]
                raise (UndefinedError if sides else ModelError)(f"There is no {what}, nor a value next to it. {why}")
            h = real(step)
            pairs = [((far - centre) / (x * h), 3 * (near - centre) / (x * h)) for x, (far, near) in sides.items()]
            quotients = [x for pair in pairs for x in pair]
            value, largest = ctx.fsum(x for _, x in pairs) / len(pairs), max(map(abs, quotients))
            noise, spread = ctx.ldexp(6 * size / h, -accuracy), max(quotients) - min(quotients)
            unit = unit or (abs(centre) / max(real(scale), 1) if centre else largest)
            goal = ctx.ldexp(abs(value), -bits - 4)
            is_zero = largest + noise <= ctx.ldexp(unit, -deepest)
            if is_zero or spread + noise <= goal:
                if len(sides) == len(signs) or doubts:
                    return ctx.zero if is_zero else value
                doubts, depth = 1, 2 * depth + 64  # The end may be near, and not here.
                continue
            if spread <= 4 * noise:  # Rounding hides the rest.
                spare = spare + ctx.mag(noise / goal) + 4 if abs(value) > 4 * noise else _more(spare, deepest)
                continue
            is_kink = spread > 1000 * (noise + max(abs(far - near) for far, near in pairs))
            grows = before is not None and largest > 1000 * before
            doubts, before = doubts + (is_kink or grows), largest + noise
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
                depth += max(0, ctx.mag(spread / goal)) + 4
                spare += max(0, ctx.mag(noise / goal) + 4)
            elif is_kink or grows:
                depth = 2 * depth + 64
            else:  # The derivative is far smaller than these quotients, and may be 0.
                depth = _more(depth, deepest)
                spare = max(spare, min(depth + 16, deepest + 32))
    raise PrecisionError(f"No two steps agree on the {what}. Try derive(), or a value beside this one.")


def _more(bits: int, deepest: int) -> int:
    """Several times as many, with a stop at just enough to tell 0."""
    return min(4 * bits, deepest + 32) if bits < deepest + 32 else bits * 3 // 2
