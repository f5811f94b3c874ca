"""Expansions for small rho.

Where each step up costs a factor of rho, the first few states decide the first few coefficients.
The expansion is then taken of the model cut off at those states, whatever its closed form is like.
"""

import numbers
from typing import TYPE_CHECKING

import sympy as sp

from bdq.core.errors import Error, ModelError, NoClosedForm
from bdq.core.expressions import substitute
from bdq.core.parameters import LOAD, complete_load
from bdq.models.query import Query
from bdq.models.solution import Solution
from bdq.numeric.evaluate import evaluate, leaves
from bdq.numeric.precision import real, working
from bdq.symbols import lam, mu, rho

if TYPE_CHECKING:
    from bdq.models.formulas import Formulas

MAX_ORDER = 16
_LIGHT = sp.Rational(1, 10**30)


def _expanded(expression: sp.Expr, order: int) -> sp.Expr:
    expression = expression.xreplace({lam: rho * mu})
    try:
        found = sp.series(expression, rho, 0, order).removeO()
    except (NotImplementedError, ValueError, TypeError, sp.PoleError) as error:
        raise NoClosedForm("This measure has no expansion in powers of rho. Use solve().") from error
    terms = sp.collect(sp.expand(found), rho, evaluate=False)
    return sp.Add(*(power * sp.factor(coefficient) for power, coefficient in terms.items()))


def expansion(formulas: "Formulas", query: Query, order: int) -> sp.Expr:
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or not 1 <= order <= MAX_ORDER:
        raise ModelError(f"order is {order!r}; give a whole number from 1 to {MAX_ORDER}.")
    model, fixed, order = formulas.model, formulas._fixed, int(order)
    if not model._symbols & {lam, rho} or fixed.keys() & {lam, rho}:
        raise ModelError("An expansion for small rho needs a model in which lam or rho is still a parameter.")
    if thresholds := sorted(map(str, formulas._derivation.wholes)):
        raise ModelError(
            f"The expansion depends on {', '.join(thresholds)}. Fix it first: derive({thresholds[0]}=...)."
        )
    unit = {mu: fixed.get(mu, mu if mu in model._symbols else sp.S.One)}
    for states in (order + 3, 2 * order + 8):
        short = model._truncated(fixed, states)
        if short is None:
            whole = formulas._query(query)
        else:
            own = Query(query.text, short)
            own.require(model._symbols | LOAD)
            parts = {
                key: x.model._derivation({}).measure(x.measure.name, x.args).formula for key, x in own.parts.items()
            }
            whole = substitute(own.expression, fixed).xreplace(parts)
        result = _expanded(whole.xreplace({lam: rho * mu}).xreplace(unit), order)
        if _is_right(formulas, query, result, order, unit[mu]):
            return result + sp.O(rho**order)
    raise NoClosedForm(f"No expansion of {query.text} in powers of rho passed its check. Use solve().")


def _is_right(formulas: "Formulas", query: Query, result: sp.Expr, order: int, unit: sp.Expr) -> bool:
    """Whether the error at a very light load is as small as the order says."""
    values = formulas._verifier.values(formulas._derivation.points[0][0])
    others = {key: value for key, value in values.items() if key not in LOAD}
    values = complete_load(others | {rho: _LIGHT, mu: substitute(unit, values)})
    bits = 100 * (order + 4)
    try:
        true = Solution(formulas.model, values, None)._query(query, bits)
        found = evaluate(result, leaves(values), bits)
    except Error:
        return False
    with working(bits):
        return abs(real(true) - found) <= real(_LIGHT) ** (order - 0.4)
