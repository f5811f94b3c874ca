"""Where a formula reads 0/0, as when two roots coincide. The stationary law is continuous, so the limit holds there."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.numbers.precision import working
from bdq.core.parameters import Values
from bdq.symbolic.algebra.limit import limit
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.chain.shapes.algebra import Algebra
from bdq.symbolic.chain.stationary import Stationary

_MAX_DEPTH = 3  # Of special values within special values.
_MAX_TERMS = 40  # Of a bracket whose zeros are looked for. At one of a longer bracket, `evaluate` derives again.
_MAX_SIZE = 10_000  # The `size` of a formula, likewise.
_POINTS_TRIED = 10


class Branch(NamedTuple):
    """A formula, the values of symbols at which it holds, and points at which to check that."""

    formula: sp.Expr
    where: Values
    points: list[Values]


def _denominators(formula: sp.Expr) -> list[sp.Expr]:
    pairs = (x.as_base_exp() for x in sp.Mul.make_args(formula))
    return [base for base, times in pairs if base.is_Add and times.is_Integer and times < 0]


def _limit_at_gap(formula: sp.Expr, symbol: sp.Symbol, value: sp.Expr, algebra: Algebra) -> sp.Expr | None:
    """The limit of a product whose denominator is 0 at the value. None if it is not 0, or no finite limit is found."""

    def zero_or_same(coefficient: sp.Expr) -> sp.Expr:
        return sp.S.Zero if algebra.are_zero([coefficient]) else coefficient

    vanishing, regular, has_gap = [], [], False
    for factor in sp.Mul.make_args(formula):
        base, times = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
        base_there = base.xreplace({symbol: value})
        if algebra.are_zero([base_there]):
            vanishing.append(factor)
            has_gap = has_gap or times < 0
        else:
            regular.append(base_there**times)
    if not has_gap:
        return None
    quotient = limit(sp.Mul(*vanishing), symbol, value, zero_or_same)
    if quotient is None or sp.Tuple(quotient, *regular).has(sp.Derivative, sp.Subs, sp.nan, sp.zoo):
        return None
    return algebra.simple(sp.Mul(quotient, *regular))


class Limits:
    """Splits a formula of a stationary law into its general branch and its limits at special values.

    ``roots`` holds the polynomial of each root that may vary by itself, and ``fractions`` those that lie in (0, 1).
    """

    def __init__(self, stationary: Stationary, algebra: Algebra) -> None:
        self.stationary, self.algebra = stationary, algebra
        related = {x for relation in algebra.relations for x in relation.symbols}
        self.roots = {
            x.symbols[0]: x.polynomial for x in stationary.roots.named.values() if x.symbols[0] not in related
        }
        self.fixed = related.union(stationary.structure.integer_symbols)
        self.fractions = [x for x in self.roots if x in stationary.inner_roots and algebra.point[x] > 0]
        self.domain = stationary.domain
        for root in self.fractions:
            self.domain = self.domain.with_fraction(root)

    def with_roots(self, point: Values) -> Values:
        """A point nearby, at which the roots are rational."""
        with working(64):
            values = {x: self.stationary.roots.values(polynomial, point)[0] for x, polynomial in self.roots.items()}
            return point | {x: sp.Rational(f"{float(y.real):.4g}") for x, y in values.items()}

    def may_split(self, formula: sp.Expr) -> bool:
        """Whether the formula divides by something that may be 0."""
        return any(True for _ in self._divisors(formula))

    def _divisors(self, formula: sp.Expr) -> Iterator[sp.Expr]:
        """The polynomials of unknown sign at whose zeros the formula may divide by 0.

        A bracket with a power such as rho^K can be 0 only where two of the ratios meet.
        """
        if size(formula) > _MAX_SIZE:
            return
        bases = [x for x in _denominators(formula) if len(x.args) <= _MAX_TERMS or not x.is_polynomial()]
        if not all(x.is_polynomial() for x in bases):
            pairs = (pair for x in self.stationary.spectra for pair in combinations([sp.S.One, *x.ratios], 2))
            gaps = self.algebra.simplified([left - right for left, right in pairs])
            bases += [base for x in gaps if x != 0 for base in _denominators(1 / x)]
        yield from (x for x in dict.fromkeys(bases) if x.is_polynomial() and not self.domain.sign(x))

    def _stable_points(self, symbol: sp.Symbol, value: sp.Expr, branch: Branch) -> list[Values]:
        """The points of the branch, moved to the special value, at which the chain is still stable."""
        changes = [(symbol, value), *reversed(branch.where.items()), *self.algebra.changes.items()]
        points = []
        for start in branch.points[:_POINTS_TRIED]:
            point = dict.fromkeys(value.free_symbols, sp.Rational(2, 5)) | start
            for key, formula in changes:
                point[key] = sp.sympify(formula.xreplace(point))
            if not all(x.is_finite and x.is_real for x in point.values()) or point[symbol] == 0:
                continue
            if not all(0 < point[x] < 1 for x in self.fractions) or not self.stationary.domain.holds_at(point):
                continue
            if symbol in self.roots or (symbol.is_real and point[symbol] > 0):
                points.append(point)
        return points

    def _special_value(self, divisor: sp.Expr, branch: Branch) -> tuple[sp.Symbol, sp.Expr, list[Values]] | None:
        """A symbol, the value of it at which the divisor is 0, and stable points with that value."""
        related = self.fixed - set(self.stationary.structure.integer_symbols)
        linear = (x for x in divisor.free_symbols - self.fixed if not x.is_integer and not divisor.diff(x).has(x))
        for symbol in sorted(linear, key=lambda x: (x not in self.roots, x in self.domain.symbols, x.name)):
            slope = divisor.diff(symbol)
            value = sp.factor(sp.expand(symbol * slope - divisor) / slope)
            points = self._stable_points(symbol, value, branch)
            if points and not value.free_symbols & related:
                return symbol, value, points
        return None

    def branches(self, branch: Branch) -> list[Branch]:
        """The branch with all its limits. The most special one comes first, and the given one last."""
        if len(branch.where) >= _MAX_DEPTH:
            return [branch]
        special_branches = []
        for divisor in self._divisors(branch.formula):
            if branch.where:
                divisor = sp.numer(sp.factor(divisor.xreplace(branch.where)))
            special = self._special_value(divisor, branch)
            if special is None:
                continue
            symbol, value, points = special
            formula = _limit_at_gap(branch.formula, symbol, value, self.algebra)
            if formula is not None:
                special_branches += self.branches(Branch(formula, branch.where | {symbol: value}, points))
        return [*special_branches, branch]
