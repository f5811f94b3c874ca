"""Where a formula reads 0/0, as when two roots coincide. The stationary law is continuous, so the limit holds there."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.numbers.precision import working
from bdq.core.parameters import Values
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.chain.algebra import Algebra
from bdq.symbolic.chain.stationary import Stationary

_MAX_ORDER = 8
_MAX_DEPTH = 3
_MAX_TERMS = 40  # Of a bracket whose zeros are looked for. At one of a longer bracket, `evaluate` derives again.
_LONGEST = 10_000  # Marks of a formula, likewise.
_TRIED = 10


class Branch(NamedTuple):
    """A formula, the values of symbols at which it holds, and points at which to check that."""

    formula: sp.Expr
    where: Values
    points: list[Values]


def _denominators(formula: sp.Expr) -> list[sp.Expr]:
    pairs = (x.as_base_exp() for x in sp.Mul.make_args(formula))
    return [base for base, times in pairs if base.is_Add and times.is_Integer and times < 0]


def limit(formula: sp.Expr, symbol: sp.Symbol, value: sp.Expr, algebra: Algebra) -> sp.Expr | None:
    """Each factor gives way to the first term of its Taylor series. None if the formula has a pole, or no gap."""
    orders, factors = [], []
    for base, times in (
        x.as_base_exp() if x.is_Pow and x.exp.is_Integer else (x, 1) for x in sp.Mul.make_args(formula)
    ):
        order = 0
        while algebra.are_zero([base.xreplace({symbol: value})]):
            if (order := order + 1) > _MAX_ORDER:
                return None
            base = base.diff(symbol) / order
        orders.append(order * times)
        factors.append(base.xreplace({symbol: value}) ** times)
    found = sp.Mul(*factors)
    if min(orders) >= 0 or sum(orders) < 0 or found.has(sp.Derivative, sp.Subs, sp.nan, sp.zoo):
        return None
    return algebra.simple(found) if not sum(orders) else sp.S.Zero


class Limits:
    def __init__(self, stationary: Stationary, algebra: Algebra) -> None:
        self.stationary, self.algebra = stationary, algebra
        related = {x for relation in algebra.relations for x in relation.symbols}
        self.roots = {
            x.symbols[0]: x.polynomial for x in stationary.roots.named.values() if x.symbols[0] not in related
        }
        self.fixed, self.domain = related.union(stationary.structure.wholes), stationary.domain
        self.fractions = [x for x in self.roots if x in stationary.inner_roots and algebra.point[x] > 0]
        for root in self.fractions:
            self.domain = self.domain.with_fraction(root)

    def with_roots(self, point: Values) -> Values:
        """A point nearby, at which the roots are rational."""
        with working(64):
            values = {x: self.stationary.roots.values(polynomial, point)[0] for x, polynomial in self.roots.items()}
            return point | {x: sp.Rational(f"{float(y.real):.4g}") for x, y in values.items()}

    def may_split(self, formula: sp.Expr) -> bool:
        return any(True for _ in self._divisors(formula))

    def _divisors(self, formula: sp.Expr) -> Iterator[sp.Expr]:
        """A bracket with a power such as rho^K can be 0 only where two of the ratios meet."""
        if size(formula) > _LONGEST:
            return
        bases = [x for x in _denominators(formula) if len(x.args) <= _MAX_TERMS or not x.is_polynomial()]
        if not all(x.is_polynomial() for x in bases):
            pairs = (pair for x in self.stationary.spectra for pair in combinations([sp.S.One, *x.ratios], 2))
            gaps = self.algebra.simplified([left - right for left, right in pairs])
            bases += [base for x in gaps if x != 0 for base in _denominators(1 / x)]
        yield from (x for x in dict.fromkeys(bases) if x.is_polynomial() and not self.domain.sign(x))

    def _special(self, divisor: sp.Expr, branch: Branch) -> Iterator[tuple[sp.Symbol, sp.Expr, list[Values]]]:
        """A symbol, the value of it at which the divisor is 0, and stable points with that value."""
        free = (x for x in divisor.free_symbols - self.fixed if not x.is_integer and not divisor.diff(x).has(x))
        for symbol in sorted(free, key=lambda x: (x not in self.roots, x in self.domain.symbols, x.name)):
            value, found = sp.factor(sp.expand(symbol * divisor.diff(symbol) - divisor) / divisor.diff(symbol)), []
            for point in branch.points[:_TRIED]:
                point = dict.fromkeys(value.free_symbols, sp.Rational(2, 5)) | point
                for key, own in (symbol, value), *reversed(branch.where.items()), *self.algebra.changes.items():
                    point[key] = sp.sympify(own.xreplace(point))
                is_sound = all(x.is_finite and x.is_real for x in point.values()) and point[symbol] != 0
                is_inside = is_sound and all(0 < point[x] < 1 for x in self.fractions)
                if (
                    is_inside
                    and self.stationary.domain.holds_at(point)
                    and ((symbol.is_real and point[symbol] > 0) or symbol in self.roots)
                ):
                    found.append(point)
            if found and not value.free_symbols & (self.fixed - set(self.stationary.structure.wholes)):
                yield symbol, value, found

    def branches(self, branch: Branch) -> list[Branch]:
        """The most special one comes first, and the given one last."""
        found = []
        for divisor in self._divisors(branch.formula) if len(branch.where) < _MAX_DEPTH else ():
            divisor = sp.numer(sp.factor(divisor.xreplace(branch.where))) if branch.where else divisor
            for symbol, value, points in self._special(divisor, branch):
                if (own := limit(branch.formula, symbol, value, self.algebra)) is not None:
                    found += self.branches(Branch(own, branch.where | {symbol: value}, points))
                break
        return [*found, branch]
