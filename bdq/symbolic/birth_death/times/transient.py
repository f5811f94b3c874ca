"""The number in the system at a time t, as formulas: which law applies, and its special values."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import Listed
from bdq.core.parameters import Values
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.poles import can_vanish, special_values
from bdq.symbolic.algebra.primitives import thresholds_of
from bdq.symbolic.algebra.regions import sign_of
from bdq.symbolic.algebra.terms import is_polynomial
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.cases import refuse_functions
from bdq.symbolic.birth_death.steady.layout import Plan
from bdq.symbolic.birth_death.steady.samples import Samples
from bdq.symbolic.birth_death.steady.thresholds import linear_root
from bdq.symbolic.birth_death.times.linear import GROWTH, Linear, VaryingLinear
from bdq.symbolic.birth_death.times.walks import (
    ONE,
    ZERO,
    BoundedWalk,
    OneWay,
    OneWayTransform,
    Reflected,
    TransientLaw,
)
from bdq.symbolic.derivation import Derivation, Derived, equation, in_rho, joined
from bdq.symbolic.draws import by_role
from bdq.symbols import lam, mu, n, rho, t

_LATEST_CHECK = 12  # A later switch of the rates would take long to reach in numbers.


def no_law() -> NoClosedForm:
    return NoClosedForm(
        "bdq has transient formulas for linear rates, a*n + b and c*n, whose factors may depend on t; for constant "
        "rates; for pure birth and pure death; and for a chain of a few states, once its sizes and thresholds have "
        "values. For these rates, use solve()."
    )


def _is_linear(rate: sp.Expr) -> bool:
    if rate.has(t):
        return (
            not any(x.has(n) for x in rate.atoms(sp.core.relational.Relational, sp.Min, sp.Max, sp.Abs, Listed))
            and rate.diff(n, 2) == 0
        )
    return is_polynomial(rate) and sp.degree(rate, n) <= 1


def _is_smooth(rate: sp.Expr) -> bool:
    return not rate.has(t) and rate.is_rational_function(n)


class TransientDerivation(Derivation):
    """``kind`` names the law."""

    def __init__(self, rates: Rates, start: sp.Expr, time: sp.Expr) -> None:
        refuse_functions(rates)
        change = in_rho(rates.parameters)
        rates, self.start, self.time = rates.at(change), start, time
        self.in_rates: Values = {rho: lam / mu} if change else {}
        self.birth, self.death = self._smooth(rates)
        self.capacity, self.kind = rates.capacity, self._kind(rates.capacity)
        # A death rate of 0 is welcome here, and has no say in which parameters are whole.
        shape = self._shape() if self.birth.has(t) or self.death.has(t) else rates.birth
        shape = ONE if self.birth == 0 else shape
        self.plan = Plan(replace(rates, birth=shape, service=n, servers=ONE, abandon=ZERO), (start,), start)
        self.wholes, self.assumptions = set(self.plan.wholes), self.plan.assumptions
        layout, *more = self.plan.layouts()
        if layout is None or more:
            raise no_law()
        if self.kind is not Linear and layout.top != rates.capacity and shape.xreplace({n: 0}) != 0:
            raise no_law()
        if self.kind is Linear and (own := self._shape()).diff(n).is_negative:
            end = linear_root(own)  # A finite source must run dry in a whole state, at or above the start.
            if not (layout.region.is_whole(end) and layout.region.implies(end - start)):
                raise no_law()
        if self.kind is not Linear and rates.capacity is not sp.oo:
            self.top = rates.capacity
        others = self.plan.parameters | rates.parameters | time.free_symbols | {mu for _ in change}
        self.keys = by_role(others, sp.Tuple(*rates.parts, start))
        self._points = [self._soon(point, k) for k, point in enumerate(Samples(layout, self.keys).general()[:16])]
        self.points = [self._points]
        light = min(self._points, key=lambda point: point.get(rho, 0))
        self.tidy = Tidy({**light, GROWTH: sp.Rational(9 if self.death != 0 else 11, 10), t: ONE}, bool(change))

    def _soon(self, point: Values, k: int) -> Values:
        """Early times, low starts and simple powers of t, at which even an overloaded chain is quick to check."""
        powers = (x for x in sp.Tuple(self.birth, self.death).atoms(sp.Pow) if x.base.has(t))
        exponents = set().union(*(x.exp.free_symbols for x in powers)) - self.wholes - {n, t}
        point = point | {key: sp.Rational(3, 2) + (k + j) % 3 for j, key in enumerate(self.keys) if key in exponents}
        low = {key: sp.Integer((k + 2) % 4) for key in self.start.free_symbols - self.plan.rates.parameters}
        low = low if self.kind in (Linear, Reflected) else {}
        return point | low | {key: sp.Rational(k % 3 + 2, 23) for key in self.time.free_symbols & {t}}

    def _smooth(self, rates: Rates) -> tuple[sp.Expr, sp.Expr]:
        birth, death = rates.birth, rates.death
        if rates.capacity == 1:
            birth, death = birth.xreplace({n: 0}) * (1 - n), death.xreplace({n: 1}) * n
        elif isinstance(birth, sp.Max) and 0 in birth.args and len(birth.args) == 2:
            birth = sp.Add(*birth.args) if sp.Add(*birth.args).diff(n).is_negative else birth
        return sp.cancel(birth) if _is_smooth(birth) else birth, death if death.has(t) else sp.expand(death)

    def _shape(self) -> sp.Expr:
        """A linear birth rate without its factors that depend on the time, as far as its zero goes."""
        if not self.birth.has(t):
            return self.birth
        slope = self.birth.diff(n)
        offset = ONE if slope == 0 else sp.cancel(self.birth.xreplace({n: 0}) / slope)
        return -offset - n if not offset.has(t) and offset.could_extract_minus_sign() else n + 1

    def _kind(self, capacity: sp.Expr) -> type[TransientLaw]:
        birth, death = self.birth, self.death
        ends = capacity is sp.oo or sp.expand(birth.xreplace({n: capacity})) == 0
        if ends and _is_linear(birth) and _is_linear(death) and death.subs(n, 0) == 0:
            return Linear
        if not (_is_smooth(birth) and _is_smooth(death)):
            raise no_law()
        if 0 in (birth, death):
            rate = birth + death
            gap = sp.factor(rate.xreplace({n: n + 2}) - rate.xreplace({n: n + 1}))
            first = sp.factor(rate.xreplace({n: 1}) - rate.xreplace({n: 0})) if death == 0 else gap
            if gap == 0 or sign_of(gap, frozenset()) == sign_of(first, frozenset()) != 0:
                return OneWay
        elif not birth.has(n) and not death.has(n) and not (capacity.is_Integer and capacity < 4):
            return Reflected if capacity is sp.oo else BoundedWalk
        raise no_law()

    def _one_way(self, kind: type[OneWay]) -> OneWay:
        way = (-1, ZERO) if self.birth == 0 else (1, self.capacity)
        return kind((self.birth + self.death).xreplace(self.in_rates), self.start, *way, self.plan.region)

    @cached_property
    def laws(self) -> list[tuple[TransientLaw, Values]]:
        """The general law, after those at special values such as lam = mu."""
        if self.kind is Reflected:
            return [(Reflected(self.birth, self.death, self.start, self.in_rates), {})]
        if self.kind is OneWay:
            return [(self._one_way(OneWay), {})]
        law: Callable[[sp.Expr, sp.Expr], TransientLaw]
        if self.kind is BoundedWalk:

            def law(birth: sp.Expr, death: sp.Expr) -> BoundedWalk:
                return BoundedWalk(
                    (birth, death, self.capacity), self.start, self.plan.region, self.tidy, self.in_rates
                )
        else:
            kind = VaryingLinear if self.birth.has(t) or self.death.has(t) else Linear
            law = partial(kind, start=self.start, plan=self.plan, tidy=self.tidy, in_rates=self.in_rates)
        general = law(self.birth, self.death)
        own = general.divisors if isinstance(general, Linear) else [self.birth - self.death]
        divisors = dict.fromkeys(x for part in own for x in can_vanish(part))
        changes = [x for divisor in divisors for x in islice(special_values(divisor, self.plan.region, self.keys), 1)]
        changes = [x for x in changes if all(value.is_positive is not False for value in x.values())]
        return [*((law(self.birth.xreplace(x), self.death.xreplace(x)), x) for x in changes), (general, {})]

    def pde(self) -> sp.Eq:
        law = self.laws[-1][0]
        if not isinstance(law, Linear):
            raise NoClosedForm("bdq gives an equation for G(z, t) only if the rates are linear. Read p(n) instead.")
        return law.pde()

    def _later(self) -> tuple[list[Values], ...]:
        """Points just after each switch of the rates."""
        switches = thresholds_of(sp.Tuple(self.birth, self.death)) or [] if self.time == t else []
        later = ([p | {t: x.xreplace(p) + sp.Rational(1, 7)} for p in self._points[:3]] for x in switches)
        return tuple([p for p in points if p[t].is_number and p[t] < _LATEST_CHECK] for points in later)

    def derived(self, read: Callable[[TransientLaw], sp.Expr]) -> Derived:
        pairs, points = [], []
        for law, change in self.laws:
            pairs.append((read(law).subs(t, self.time), equation(change)))
            points.append([p | {key: value.xreplace(p) for key, value in change.items()} for p in self._points])
        return Derived(joined(pairs), points, self._later())

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        return self.derived(lambda law: getattr(law, name)(*args))


class OneWayLaplace(TransientDerivation):
    """The Laplace transform of pure birth or pure death. ``time`` is its variable."""

    def _kind(self, capacity: sp.Expr) -> type[TransientLaw]:
        if not _is_smooth(self.birth + self.death):
            raise NoClosedForm(
                "Unless the rates are rational in n, bdq finds this transform only for a small chain. Use solve()."
            )
        return OneWay

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        formula = getattr(self._one_way(OneWayTransform), name)(*args)
        return Derived(self.tidy.finish(formula).xreplace({S: self.time}), self.points)
