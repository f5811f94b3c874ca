"""``diff(formula, parameter)`` in numbers: what moves with a parameter, and what is held."""

from collections.abc import Callable
from contextlib import suppress

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.differences import derivative
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, context, portable
from bdq.core.errors import ModelError, PrecisionError, UnstableError
from bdq.core.parameters import LOAD, Values, show
from bdq.results.query import Slope
from bdq.symbols import lam, mu, rho

_NEAR = sp.Rational(1, 2**20)


def moved(values: Values, key: sp.Symbol, shift: sp.Expr) -> Values:
    """Varying lam or rho holds mu, and varying mu holds lam."""
    values = values | {key: values[key] + shift}
    if shift and key in LOAD and {lam, mu} <= values.keys():
        if key == rho:
            values[lam] = values[rho] * values[mu]
        elif values[mu] != 0:
            values[rho] = values[lam] / values[mu]
    return values


def counts(slope: Slope) -> bool:
    """Whether the parameter stands for a whole number."""
    parts = slope.query.parts.values()
    states = (x.symbols for x in parts if x.measure.argument in ("n", "k") and not x.measure.of_state)
    integer_symbols = set().union(*states, *(model._integer_symbols() for model in {x.model for x in parts}))
    return slope.by in integer_symbols - LOAD


def not_continuous(slope: Slope) -> ModelError:
    return ModelError(
        f"There is no derivative by '{slope.by}', which takes whole values only or sets a threshold."
        f" For the effect of one more, make a table of {slope.query.text} over {slope.by}."
    )


def slope_at(slope: Slope, values: Values, read: Callable[[Values, int], Real], bits: int) -> Real:
    """``read`` gives the formula that is differentiated, at any values and with any number of correct bits."""
    here = values[slope.by]
    if here is sp.oo:
        raise not_continuous(slope)
    what = f"derivative of {slope.query.text} by {slope.by} at {slope.by} = {show(here)}"

    def function(shift: sp.Rational, wanted: int) -> Real:
        try:
            return read(moved(values, slope.by, shift), wanted)
        except PrecisionError as error:
            raise PrecisionError(f"The {what} needs values with {wanted * 3 // 10} digits. {error}") from None

    scale = sp.Integer(2) ** context().mag(evaluate(here, {}, 8)) if here else sp.S.One
    if not (here.is_Integer and counts(slope)):
        return portable(derivative(function, scale, bits, what, rightward=here == 0))
    read(values, FLOAT_BITS)  # An error at the point itself is of another kind.
    with suppress(ModelError, UnstableError):  # A rate can pass for a count, as a does in min(n*a, 5).
        for shift in (_NEAR, -_NEAR):
            read(moved(values, slope.by, shift), FLOAT_BITS)
        if found := derivative(function, scale, bits, what):
            return portable(found)
    raise not_continuous(slope)
