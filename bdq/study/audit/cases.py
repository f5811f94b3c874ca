"""The cases of a printed formula, and the values of a parameter at which it passes from one to another."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from bdq.core.errors import ModelError
from bdq.core.expressions import substitute
from bdq.core.parameters import Values

_LARGEST = 1000  # Beyond this value of a parameter, a model may take long to solve.
_MAX_DEGREE = 20
_SPREAD = tuple(map(sp.Rational, ("1/100", "1", "7", "12", "100")))  # For a comparison that cannot be solved.


class FormulaCase(NamedTuple):
    """One branch of a formula. The ``indicator`` is a formula that is 0 unless the branch is taken."""

    condition: sp.Basic
    indicator: sp.Expr


def cases_in(expression: sp.Basic) -> Iterator[FormulaCase]:
    """Every branch, also of those that stand inside a branch or in a finite sum."""
    if isinstance(expression, sp.Piecewise):
        earlier: list[sp.Basic] = []
        for value, test in expression.args:
            is_reached = sp.And(test, *map(sp.Not, earlier))
            for inner in list(cases_in(value)) or [FormulaCase(sp.true, sp.S.One)]:
                indicator = sp.Piecewise(*((0, x) for x in earlier), (inner.indicator, test), (0, True))
                yield FormulaCase(is_reached & inner.condition, indicator)
            earlier.append(test)
    elif isinstance(expression, sp.Sum | sp.Product):
        for inner in cases_in(expression.function):
            limits = [x for x in expression.limits if x[2] is not sp.oo or inner.indicator.has(x[0])]
            if all(high is not sp.oo for _, _, high in limits):
                yield FormulaCase(inner.condition, sp.Sum(inner.indicator, *limits) if limits else inner.indicator)
    else:
        for part in expression.args:
            yield from cases_in(part)


def switches_in(expression: sp.Basic) -> Iterator[sp.Expr]:
    """The differences whose signs choose a branch, or the value of ``min``, ``max`` or ``abs``."""
    if isinstance(expression, sp.Sum | sp.Product):
        last_term = {index: high for index, _, high in expression.limits if high is not sp.oo}
        yield from (x.xreplace(last_term) for x in switches_in(expression.function))
        return
    if isinstance(expression, Relational):
        yield expression.lhs - expression.rhs
    elif isinstance(expression, sp.Min | sp.Max):
        yield from (first - second for first, second in combinations(expression.args, 2))
    elif isinstance(expression, sp.Abs):
        yield expression.args[0]
    for part in expression.args:
        yield from switches_in(part)


def signs(switches: list[sp.Expr], values: Values) -> tuple[int | None, ...]:
    """The sign of each switch, or None where it has none."""

    def sign(switch: sp.Expr) -> int | None:
        with suppress(ModelError, TypeError):
            return int(sp.sign(substitute(switch, values)))
        return None

    return tuple(map(sign, switches))


def _roots(expression: sp.Expr, variable: sp.Symbol) -> list[sp.Expr] | None:
    """The real zeros and poles of a rational function of low degree. For any other function, None."""
    powers = (x.exp for x in expression.atoms(sp.Pow))
    if any(x.is_Number and abs(x) > _MAX_DEGREE for x in powers) or not expression.is_rational_function(variable):
        return None
    roots = []
    for part in expression.as_numer_denom():
        polynomial = sp.Poly(part, variable)
        if polynomial.degree() > _MAX_DEGREE:
            return None
        roots += sp.roots(polynomial, cubics=False, quartics=False, filter="R")
    return roots


def values_around(switch: sp.Expr, key: sp.Symbol, values: Values, *, is_whole: bool) -> list[sp.Expr]:
    """Values of one parameter, 0 or more, at which the switch is 0, and on each side of those."""
    variable = sp.Dummy(real=True)
    try:
        roots = _roots(substitute(switch, values | {key: variable}), variable)
    except (ModelError, sp.PolynomialError):
        roots = None
    if roots is None:
        candidates = [x for x in _SPREAD if x.is_Integer or not is_whole]
    elif is_whole:
        candidates = [sp.floor(root) + step for root in roots for step in (0, 1, -1)]
    else:
        candidates = [root * sp.Rational(share, 20) for root in roots for share in (20, 21, 19)]
    return [x for x in candidates if 0 <= x <= _LARGEST]
