"""``diff(formula, parameter)`` as a formula. Each is held against difference quotients of the solver's numbers."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, holds, leaves
from bdq.arithmetic.numbers.precision import CancellationError, context
from bdq.arithmetic.series.sums import Sum
from bdq.core.errors import Error, ModelError, NoClosedForm, PrecisionError, UndefinedError, UnstableError
from bdq.core.expressions import substitute
from bdq.core.parameters import LOAD, Values, at, complete_load, describe
from bdq.core.shared import Shared
from bdq.results.differentiation import Derivative
from bdq.results.query import Slope
from bdq.results.slopes import counts, not_continuous
from bdq.results.solution import Solution
from bdq.results.verify import POINTS_PER_CASE, agree
from bdq.symbolic.derivation import equation
from bdq.symbolic.special import excluding
from bdq.symbols import lam, mu, n, rho

Formulas = Any  # The class stands above this file.

_BITS = 48
_TRIES = 12


def slope_formula(formulas: Formulas, slope: Slope) -> sp.Expr:
    """Where the parameter was given a value, that is put in after the derivative is taken."""
    if slope.by.is_integer or counts(slope):
        raise not_continuous(slope)
    key = "diff", slope.query.text, slope.by
    if key not in formulas._known:
        general = _freed(formulas, slope.by)
        derivative = Derivative(general._query(slope.query), slope.by, general._derivation.integer_symbols)
        found = _put(general, derivative.formula, slope)
        found = _checked(general, slope, found, derivative.limits)
        if general is not formulas:
            found = _put(formulas, found, slope)
            found = _checked(formulas, slope, found, [])
        formulas._known[key] = found
    return formulas._known[key]


def _freed(formulas: Formulas, by: sp.Symbol) -> Formulas:
    """The formulas without the given values that would keep the parameter from moving alone."""
    given = formulas._given
    moving = LOAD if by in LOAD else {by}
    kept = {key: x for key, x in given.items() if key not in moving and not x.free_symbols & moving}
    held = lam if by == mu else mu
    if by in LOAD and held in given and given[held].is_number:
        kept[held] = given[held]
    if kept == given:
        return formulas
    key = "freed", frozenset(kept)
    if key not in formulas._others:
        formulas._others[key] = type(formulas)(formulas.model, kept)
    return formulas._others[key]


def _put(formulas: Formulas, formula: sp.Expr, slope: Slope) -> sp.Expr:
    """With the given values, and written as the other formulas are."""
    fixed, symbols = formulas._fixed, formulas.model._symbols
    if LOAD & fixed.keys() and rho not in fixed and rho not in symbols:
        formula = formula.xreplace({rho: lam / mu})
    formula = substitute(formula, fixed)
    if formula.has(sp.nan, sp.zoo):
        raise UndefinedError(
            f"bdq finds no formula for the derivative of {slope.query.text} by {slope.by}{at(formulas._given)}: "
            "the value is infinite, or has a kink or a special form there. Use solve(), or leave the parameter open."
        )
    return formulas._derivation.combined(formula, {lam, mu} <= symbols - fixed.keys()).replace(sp.Sum, Sum)


def _cases(formulas: Formulas, slope: Slope) -> Iterator[list[Values]]:
    """For each case of each model in the formula, points with a value for every parameter."""
    parts = slope.query.parts.values()
    integer_symbols = {
        x for part in parts if part.measure.argument in ("n", "k") or part.measure.of_state for x in part.symbols
    }
    names = sorted({slope.by, *slope.query.symbols, *formulas.model._symbols} - LOAD, key=str)
    spare = {x: sp.Integer(2) if x in integer_symbols - {slope.by} else sp.Rational(2, 5) for x in names}
    for model in dict.fromkeys(x.model for x in parts) or [formulas.model]:
        own = formulas._other(model)
        for points in own._derivation.points:
            yield [_loaded(spare | own._verifier.values(point)) for point in points[:_TRIES]]


def _loaded(values: Values) -> Values:
    for key in (mu, lam):
        if len(LOAD & values.keys()) < 2:
            values = {key: sp.Rational(7, 5)} | values
    return complete_load(values)


def _onto(values: Values, special: Values) -> Values:
    """The point, moved to special values."""
    change = {key: substitute(x, values) for key, x in special.items()}
    used = LOAD & set().union(special, *(x.free_symbols for x in special.values()))
    kept = next((pair for pair in ({lam, mu}, {rho, mu}, {lam, rho}) if used <= pair), LOAD)
    return complete_load({key: x for key, x in (values | change).items() if key in kept or key not in LOAD})


def _checked(formulas: Formulas, slope: Slope, formula: sp.Expr, limits: list[Values]) -> sp.Expr:
    """The formula, without the special values at which it could not be confirmed."""

    def verdict(points: Iterable[Values], wanted: int, special: Values) -> bool | None:
        """True if it passed, None if the derivative exists at no point, and False if the solver could not tell."""
        passes, is_undecided = 0, False
        for point in {frozenset(x.items()): x for x in points}.values():
            try:
                passes += _passes(formulas, slope, formula, point, special)
            except PrecisionError:
                is_undecided = True
            if passes == wanted:
                break
        if passes:
            return True
        return False if is_undecided else None

    def is_confirmed(wanted: int, special: Values) -> bool:
        verdicts = [verdict(points, wanted, special) for points in cases]
        return True in verdicts and False not in verdicts

    cases = list(_cases(formulas, slope))
    if not is_confirmed(POINTS_PER_CASE, {}):
        raise _failure(slope, "no values of the parameters were found at which to check each of its cases")
    unconfirmed = []
    for special in limits:
        with suppress(NoClosedForm):
            if is_confirmed(1, special):
                continue
        unconfirmed.append(equation(special))
    return excluding(formula, unconfirmed)


def _passes(formulas: Formulas, slope: Slope, formula: sp.Expr, point: Values, special: Values) -> bool:
    """False where the model has no answer. A formula that disagrees with one raises."""
    try:
        values = _onto(point, special)
        if not all(x.is_nonnegative for x in values.values()) or not holds(formulas.assumptions, values):
            return False
        parameters = {key: x for key, x in values.items() if key != n}  # In the rates, n stays the state.
        true = Solution(formulas.model, parameters, None, Shared())._slope(slope, values, _BITS)
    except (UnstableError, ModelError):
        return False
    try:
        found = evaluate(formula, leaves(values), _BITS, most=_BITS + (20_000 if true else 400))
    except CancellationError:
        found = context().zero
    except UndefinedError:
        found = context().nan
    except Error as error:
        raise _failure(slope, "it cannot be evaluated") from error
    if not agree(found, true, _BITS - 4):
        numbers = f"it gives {context().nstr(found, 12)} for {context().nstr(true, 12)}"
        raise _failure(slope, f"{numbers} at {describe(values)}")
    return True


def _failure(slope: Slope, why: str) -> NoClosedForm:
    return NoClosedForm(
        f"The formula for diff({slope.query.text}, {slope.by}) failed its check and is withheld: {why}. Use solve()."
    )
