"""Expansions for small rho.

Where each step up costs a factor of rho, the first few states decide the first few coefficients.
The expansion is then taken of the model cut off at those states, whatever its closed form is like.
"""

import numbers
from collections import defaultdict
from collections.abc import Callable

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.arithmetic.numbers.precision import real, working
from bdq.arithmetic.roots import Radical, Root
from bdq.core.errors import Error, ModelError, NoClosedForm, quoted
from bdq.core.expressions import substitute
from bdq.core.parameters import LOAD, Values, complete_load
from bdq.results.query import Query
from bdq.results.solution import Solution
from bdq.results.verify import Verifier
from bdq.symbolic.derivation import Derivation
from bdq.symbols import lam, mu, rho

MAX_ORDER = 16
_LIGHT = sp.Rational(1, 10**30)


def _root_series(root: Radical | Root, order: int) -> sp.Expr:
    """Of a root that is simple at rho = 0. Each of Newton's steps, with the slope held, gains a power of rho."""
    x, found = sp.Dummy(), sp.S.Zero
    if isinstance(root, Radical):
        value = root.args[1]
        radicals = [y for y in value.atoms(sp.Pow) if y.exp == sp.S.Half]
        if len(radicals) != 1:
            raise _no_expansion()
        radical = radicals[0]
        polynomial = (x - value) * (x - value.xreplace({radical: -radical}))
        found = sp.factor(value.xreplace({radical: sp.sqrt(sp.factor(radical.base.subs(rho, 0)))}).subs(rho, 0))
    else:
        polynomial = root.polynomial(x) if root.args[1] == 1 else x**2
    polynomial, at_rest = sp.numer(sp.cancel(sp.together(polynomial))), {x: found, rho: sp.S.Zero}
    slope = sp.factor(polynomial.diff(x).xreplace(at_rest))
    if slope == 0 or not found.is_rational_function() or sp.cancel(polynomial.xreplace(at_rest)) != 0:
        raise _no_expansion()
    for power in range(1, order + 1):
        error = sp.diff(polynomial.xreplace({x: found}), rho, power).xreplace({rho: sp.S.Zero}) / sp.factorial(power)
        found -= sp.factor(error / slope) * rho**power
    return found


def _taylor(expression: sp.Expr, order: int) -> sp.Expr:
    """Of a rational function, by long division. sympy's own series takes minutes where there are several parameters."""
    top, bottom = (sp.Poly(x, rho) for x in sp.fraction(sp.together(expression)))
    lowest, found = min(k for (k,) in bottom.monoms()), list[sp.Expr]()
    for k in range(order + lowest):
        known = sp.Add(*(x * bottom.nth(lowest + k - j) for j, x in enumerate(found)))
        found.append(sp.factor((top.nth(k) - known) / bottom.nth(lowest)))
    return sp.Add(*(x * rho ** (k - lowest) for k, x in enumerate(found)))


def _by_primes(coefficient: sp.Expr) -> sp.Expr:
    """Factored. sympy does not cancel 6^a against 2^a, so each such power is split into those of primes."""
    keys: dict[tuple[int, sp.Expr], sp.Dummy] = defaultdict(sp.Dummy)

    def split(power: sp.Pow) -> sp.Expr:
        times, exponent = power.exp.as_coeff_Mul()
        return sp.Mul(*(keys[x, exponent] ** (k * times) for x, k in sp.factorrat(power.base).items()))

    plain = sp.factor(
        coefficient.replace(lambda x: x.is_Pow and x.base.is_Rational and x.base > 0 and not x.exp.is_number, split)
    )
    return plain.xreplace({key: sp.Pow(*pair) for pair, key in keys.items()})


def _no_expansion() -> NoClosedForm:
    return NoClosedForm("bdq finds no expansion of this measure in powers of rho. Use solve().")


def _expanded(expression: sp.Expr, order: int) -> sp.Expr:
    expression = expression.xreplace({lam: rho * mu})
    roots = {x: _root_series(x, order + 1) for x in expression.atoms(Radical, Root)}
    expression = expression.xreplace(roots)
    if roots and expression.is_rational_function(rho):
        return _taylor(expression, order)
    try:
        found = sp.series(expression, rho, 0, order).removeO()
    except (NotImplementedError, ValueError, TypeError, sp.PoleError) as error:
        raise _no_expansion() from error
    terms = sp.collect(sp.expand(found), rho, evaluate=False)
    return sp.Add(*(power * _by_primes(coefficient) for power, coefficient in terms.items()))


def expansion(
    verifier: Verifier, derivation: Derivation, query: Query, order: int, derive: Callable[[Query], sp.Expr]
) -> sp.Expr:
    if isinstance(order, bool) or not isinstance(order, numbers.Integral) or not 1 <= order <= MAX_ORDER:
        raise ModelError(f"order is {quoted(order)}; give a whole number from 1 to {MAX_ORDER}.")
    model, fixed, order = verifier.model, verifier.fixed, int(order)
    if not model._symbols & {lam, rho} or fixed.keys() & {lam, rho}:
        raise ModelError("An expansion for small rho needs a model in which lam or rho is still a parameter.")
    if thresholds := sorted(map(str, derivation.integer_symbols)):
        raise ModelError(
            f"The expansion depends on {', '.join(thresholds)}. Fix it first: derive({thresholds[0]}=...)."
        )
    unit = {mu: fixed.get(mu, mu if mu in model._symbols else sp.S.One)}
    for states in (order + 3, 2 * order + 8):
        if query.slopes or (options := derivation.first_states(states)) is None:
            whole = derive(query)
        else:
            own = Query(query.text, model._with(**options), model._symbols)
            own.require(model._symbols | LOAD)
            parts = {
                key: x.model._derivation({}).measure(x.measure.name, x.args).formula for key, x in own.parts.items()
            }
            whole = substitute(own.expression, fixed).xreplace(parts)
        result = _expanded(whole.xreplace({lam: rho * mu}).xreplace(unit), order)
        if _is_right(verifier, derivation.points[0][0], query, result, order, unit[mu]):
            return result + sp.O(rho**order)
    raise NoClosedForm(f"No expansion of {query.text} in powers of rho passed its check. Use solve().")


def _is_right(verifier: Verifier, point: Values, query: Query, result: sp.Expr, order: int, unit: sp.Expr) -> bool:
    """Whether the error at a very light load is as small as the order says."""
    values = verifier.values(point)
    others = {key: value for key, value in values.items() if key not in LOAD}
    values = complete_load(others | {rho: _LIGHT, mu: substitute(unit, values)})
    bits = 100 * (order + 4)
    try:
        true = Solution(verifier.model, values, None)._query(query, bits)
        found = evaluate(result, leaves(values), bits)
    except Error:
        return False
    with working(bits):
        return abs(real(true) - found) <= real(_LIGHT) ** (order - 0.4)
