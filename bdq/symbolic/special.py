"""Special values, at which a general formula divides by zero. None of them may cost the general formula.

A special value gets a branch of its own. Where that cannot be worked out, or fails its check, the general formula
stands with the value excluded, so that it has no value there, and never a wrong one.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.core.parameters import Values
from bdq.symbolic.derivation import Derived

T = TypeVar("T")


def attempt(work: Callable[[], T]) -> T | None:
    """The result of some work at a special value, or None if it fails.

    The algebra meets 0/0 there, which sympy reports by errors of many kinds.
    """
    try:
        return work()
    except Exception:
        return None


def excluding(formula: sp.Expr, equations: Iterable[sp.Basic]) -> sp.Expr:
    """The formula, with no value where one of the equations holds."""
    elsewhere = sp.And(*map(sp.Not, equations))
    if elsewhere is sp.true:
        return formula
    pairs = formula.args if isinstance(formula, sp.Piecewise) else [(formula, sp.true)]
    return sp.Piecewise(*((value, test & elsewhere) for value, test in pairs))


def without_branches(derived: Derived, completed: Callable[[Values], Values]) -> Derived | None:
    """The general formula alone, and the points at which it claims to hold. None if there is no special branch.

    ``completed`` gives a point a value for every parameter. A branch for one state, such as n = 0, is not special.
    """
    if not isinstance(derived.formula, sp.Piecewise):
        return None
    tests = sp.Tuple(*(test for _, test in derived.formula.args))
    equations = [x for x in sp.ordered(tests.atoms(sp.Eq)) if not any(y.is_integer for y in x.free_symbols)]
    if not equations:
        return None

    def is_special(point: Values) -> bool:
        values = completed(point)
        return any(x.free_symbols <= values.keys() and holds(x, values) for x in equations)

    def general(groups: Iterable[list[Values]]) -> list[list[Values]]:
        kept = ([point for point in group if not is_special(point)] for group in groups)
        return [group for group in kept if group]

    formula = derived.formula.xreplace(dict.fromkeys(equations, sp.false))
    points = general(derived.points)
    if not points or formula is sp.nan:
        return None
    return Derived(excluding(formula, equations), points, tuple(general(derived.edges)))
