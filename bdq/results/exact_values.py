"""The exact value of a measure at one point, from its closed form. It can prove a tie, which no rounded value can."""

from functools import cached_property

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import MAX_FACTORIAL, substitute
from bdq.core.parameters import Values
from bdq.results.formulas import Formulas
from bdq.results.protocol import Solvable
from bdq.results.query import Part, Slope
from bdq.results.slope_formulas import slope_formula
from bdq.symbolic.derivation import Derivation

_MAX_VALUE_BITS = 160  # Of a parameter. Longer ones arise deep in a search, and can stall a derivation.
_MAX_TERMS = 1000  # Of a sum that is written out.
_MAX_OPERATIONS = 200  # In an irrational number that is brought over one denominator.


class _PointFormulas(Formulas):
    """Formulas for one measure, with a value for every parameter. They are checked like any others."""

    _measure: str

    def __init__(self, model: Solvable, values: Values, measure: str) -> None:
        self._set(_measure=measure)
        super().__init__(model, values)

    @cached_property
    def _derivation(self) -> Derivation:
        return self.model._derivation_at_point(self._fixed, self._measure)


def _refuse_long(values: Values) -> None:
    for key, value in values.items():
        if value.is_Rational and max(abs(value.p), value.q) >> _MAX_VALUE_BITS:
            raise NoClosedForm(f"The value of {key} has too many digits to put into a formula.")


def exact_measure(part: Part, model_values: Values, values: Values) -> sp.Expr:
    """``values`` holds the model's parameters and those of the arguments. Without a closed form, an error is raised."""
    _refuse_long(model_values)
    arguments = part.args if part.measure.of_state else part.numbers(values)
    formula = _PointFormulas(part.model, model_values, part.measure.name)._read(part.measure, arguments)
    return substitute(formula, values)


def exact_slope(slope: Slope, model_values: Values, values: Values) -> sp.Expr:
    """As `exact_measure`, for a derivative."""
    _refuse_long(model_values)
    return substitute(slope_formula(Formulas(slope.query.model, model_values), slope), values)


def written_out(number: sp.Expr) -> sp.Expr:
    """The same number with its finite sums added up and its terms collected, so that 0 shows as 0."""
    if number.is_Rational:
        return number
    number = _added_up(number)
    if number.is_Rational or sp.count_ops(number) > _MAX_OPERATIONS:
        return number
    if any(power.base.is_Add and abs(power.exp) > 8 for power in number.atoms(sp.Pow) if power.exp.is_Rational):
        return number
    numerator, denominator = number.as_numer_denom()
    return sp.expand(numerator) / denominator


def _added_up(expression: sp.Expr) -> sp.Expr:
    if isinstance(expression, sp.Sum) and len(expression.limits) == 1:
        index, first, last = expression.limits[0]
        if (last - first).is_Integer and 0 <= last - first <= _MAX_TERMS:
            terms = (substitute(expression.function, {index: first + step}) for step in range(last - first + 1))
            return sp.Add(*map(_added_up, terms))
    if isinstance(expression, sp.factorial) and expression.args[0].is_Integer and expression.args[0] <= MAX_FACTORIAL:
        return sp.factorial(expression.args[0])
    if expression.is_Add or expression.is_Mul or expression.is_Pow:
        return expression.func(*map(_added_up, expression.args))
    return expression
