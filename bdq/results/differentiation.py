"""The derivative of a formula with branches.

A branch for one value, such as ρ = 1, says nothing of the slope there. That is the limit of the general slope.
Where two ranges meet, where the formula is infinite, and where no limit is found, the derivative gets no branch.
"""

from collections.abc import Callable
from functools import partial

import sympy as sp
from sympy.core.relational import Relational

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.symbolic.algebra.limit import BINDING, is_void, limit
from bdq.symbolic.algebra.tidy import shortest, size
from bdq.symbolic.special import attempt
from bdq.symbols import lam, mu, rho

_MAX_LIMIT = 3000  # The size of a formula whose limit is taken.
_MAX_FACTORED = 250

Branches = list[tuple[sp.Expr, sp.Basic]]


def _refusal(why: str) -> NoClosedForm:
    return NoClosedForm(f"bdq finds no closed form for this derivative: {why}. Use solve().")


def _branches(formula: sp.Expr) -> Branches:
    hidden = {x: sp.Dummy() for x in formula.atoms(*BINDING)}  # Their conditions speak of their own index.
    folded = sp.piecewise_fold(formula.xreplace(hidden)) if formula.has(sp.Piecewise) else formula
    folded = folded.xreplace({key: x for x, key in hidden.items()})
    return [tuple(x) for x in folded.args] if isinstance(folded, sp.Piecewise) else [(folded, sp.true)]


def _each(function: Callable[[sp.Expr], sp.Expr], branches: Branches) -> Branches:
    return [(sp.nan if is_void(value) else function(value), test) for value, test in branches if test != sp.false]


def _limit(formula: sp.Expr, key: sp.Symbol, root: sp.Expr) -> sp.Expr:
    """nan where none is found, so that the general derivative stands, without this value."""
    value = attempt(partial(limit, formula, key, root)) if size(formula) <= _MAX_LIMIT else None
    return sp.nan if value is None else value


def _short(formula: sp.Expr) -> sp.Expr:
    formula = sp.powsimp(formula, combine="exp")  # sympy writes the derivative of x^k with 1/x.
    if size(formula) > _MAX_FACTORED or formula.has(*BINDING):
        return formula
    calls = {x: sp.Dummy() for x in formula.atoms(sp.Function, sp.Pow) if not (x.is_Pow and x.exp.is_Rational)}
    plain = formula.xreplace(calls)
    if len(plain.free_symbols) > 6:
        return formula
    forms = [sp.factor(plain), *([sp.Add(*map(sp.factor, plain.args))] if plain.is_Add else [])]
    back = {key: x for x, key in calls.items()}
    return shortest([formula, *(sp.powsimp(x.xreplace(back), combine="exp") for x in forms)])


class Derivative:
    """``formula`` is the derivative, or nan if there is none. ``limits`` are the values at which a limit was taken."""

    def __init__(self, formula: sp.Expr, by: sp.Symbol, integer_symbols: set[sp.Symbol]) -> None:
        self.by, self.integer_symbols = by, integer_symbols
        self.speeds = {lam: {lam: 1, rho: 1 / mu}, rho: {lam: mu, rho: 1}, mu: {mu: 1, rho: -rho / mu}}.get(by, {by: 1})
        self.limits: list[Values] = []
        if formula.has(rho):  # A limit must move lam and rho together.
            formula = formula.xreplace({lam: rho * mu})
        formula = formula.replace(self._has_corner, lambda x: x.rewrite(sp.Piecewise, deep=False))
        if any(self._moves(x) for inner in formula.atoms(*BINDING) for x in inner.atoms(Relational)):
            raise _refusal(f"the terms of a sum change their form with {by}")
        if any(x.has(*self.speeds) and x.has(sp.Piecewise) for x in formula.atoms(sp.Product)):
            raise _refusal(f"{by} stands in a product whose factors change their form")
        tests = sorted(filter(self._moves, formula.atoms(Relational)), key=sp.default_sort_key)
        equal = [x for x in tests if isinstance(x, sp.Eq | sp.Ne)]
        seams = [sp.Eq(*x.args).canonical for x in tests if x not in equal]
        special = [x for x in dict.fromkeys(sp.Eq(*x.args).canonical for x in equal) if x not in seams]
        general = formula.xreplace({x: sp.sympify(isinstance(x, sp.Ne)) for x in equal})
        branches = self._with_limits(_each(self._plain, _branches(general)), special, {})
        self.formula = _assembled(_each(_short, branches), seams)

    def _has_corner(self, part: sp.Basic) -> bool:
        return isinstance(part, sp.Min | sp.Max | sp.Abs) and part.has(*self.speeds)

    def _moves(self, test: Relational) -> bool:
        return test.has(*self.speeds) and sp.expand(self._plain(test.lhs - test.rhs)) != 0

    def _plain(self, formula: sp.Expr) -> sp.Expr:
        formula = formula.replace(
            lambda x: isinstance(x, sp.rf) and x.has(*self.speeds),
            lambda x: sp.gamma(x.args[0] + x.args[1]) / sp.gamma(x.args[0]),
        )
        found = sp.Add(*(speed * formula.diff(key) for key, speed in self.speeds.items() if formula.has(key)))
        if found.has(sp.Derivative, sp.Subs, sp.meijerg):
            raise _refusal(f"{self.by} stands in a function, or at the end of a sum, that has no known derivative")
        return found

    def _solved(self, equation: sp.Eq) -> tuple[sp.Symbol, sp.Expr] | None:
        keys = sorted(
            equation.free_symbols - self.integer_symbols, key=lambda x: (x not in self.speeds, x != rho, x.name)
        )
        for key in keys:
            if (equation.lhs - equation.rhs).is_rational_function(key) and len(roots := sp.solve(equation, key)) == 1:
                return key, roots[0]
        return None

    def _with_limits(self, branches: Branches, special: list[sp.Basic], path: Values) -> Branches:
        """``path`` holds the special values that have been put in already."""
        if not special:
            return branches
        first, *rest = special
        solved = self._solved(first)
        if solved is None:
            return [(sp.nan, first), *self._with_limits(branches, rest, path)]
        key, root = solved
        here = {x: value.subs(key, root) for x, value in path.items()} | {key: root}
        close = _each(lambda x: _limit(x, key, root), [(x, test.subs(key, root)) for x, test in branches])
        if not all(is_void(x) for x, _ in close):
            self.limits.append(here)
        others = [x for x in dict.fromkeys(x.subs(key, root) for x in rest) if isinstance(x, sp.Eq)]
        own = [(x, first & test) for x, test in self._with_limits(close, others, here)]
        return own + self._with_limits(branches, rest, path)


def _assembled(branches: Branches, seams: list[sp.Basic]) -> sp.Expr:
    kept: Branches = []
    gaps = list(seams)
    for value, test in branches:
        if is_void(value):
            gaps.append(test)
            continue
        is_open = isinstance(test, sp.Lt | sp.Gt)
        own = [x for x in gaps if not (is_open and x == sp.Eq(*test.args).canonical)]
        kept.append((value, sp.And(test, *map(sp.Not, own))))
    return sp.Piecewise(*kept) if any(test != sp.false for _, test in kept) else sp.nan
