"""The number in the system at a time t, as formulas: which law applies, and its special values."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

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
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.layout import Layout, Plan
from bdq.symbolic.birth_death.steady.samples import Samples
from bdq.symbolic.birth_death.steady.thresholds import linear_root
from bdq.symbolic.birth_death.times.linear import GROWTH, Linear, VaryingLinear
from bdq.symbolic.birth_death.times.walks import (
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


def _no_formula() -> NoClosedForm:
    return NoClosedForm(
        "bdq has transient formulas for linear rates, a*n + b and c*n, whose factors may depend on t; for constant "
        "rates; for pure birth and pure death; and for a chain of a few states, once its sizes and thresholds have "
        "values. For these rates, use solve()."
    )


def _is_linear(rate: sp.Expr) -> bool:
    """Whether a rate is an + b, where a and b may depend on the time."""
    if not rate.has(t):
        return is_polynomial(rate) and sp.degree(rate, n) <= 1
    branching = rate.atoms(sp.core.relational.Relational, sp.Min, sp.Max, sp.Abs, Listed)
    return not any(part.has(n) for part in branching) and rate.diff(n, 2) == 0


def _is_smooth(rate: sp.Expr) -> bool:
    """Whether a rate is a rational function of n that does not depend on the time."""
    return not rate.has(t) and rate.is_rational_function(n)


class TransientDerivation(Derivation):
    """The formulas of a transient at a ``time``. ``kind`` is the class of `TransientLaw` that suits the rates."""

    def __init__(self, rates: Rates, start: sp.Expr, time: sp.Expr) -> None:
        refuse_functions(rates)
        change = in_rho(rates.parameters)
        rates = rates.at(change)
        self.start = start
        self.time = time
        self.in_rates: Values = {rho: lam / mu} if change else {}
        self.birth, self.death = self._smooth_rates(rates)
        self.varies_in_time = self.birth.has(t) or self.death.has(t)
        self.capacity = rates.capacity
        self.kind = self._kind(rates.capacity)
        self.plan = self._plan(rates)
        self.integer_symbols = set(self.plan.integer_symbols)
        self.assumptions = self.plan.assumptions
        layout = self._only_layout()
        if self.kind is not Linear:
            self.top = rates.capacity

        parameters = self.plan.parameters | rates.parameters | time.free_symbols | ({mu} if change else set())
        self.keys = by_role(parameters, sp.Tuple(*rates.parts, start))
        samples = Samples(layout, self.keys).general()[:16]
        self._points = [self._cheap_point(point, k) for k, point in enumerate(samples)]
        self.points = [self._points]
        lightest = min(self._points, key=lambda point: point.get(rho, 0))
        typical_growth = sp.Rational(9 if self.death != 0 else 11, 10)
        self.tidy = Tidy({**lightest, GROWTH: typical_growth, t: ONE}, bool(change))

    def _plan(self, rates: Rates) -> Plan:
        """The plan of the birth rate alone. The death rate may be 0, and has no say in which parameters are whole."""
        birth = rates.birth
        if self.birth == 0:
            birth = ONE
        elif self.varies_in_time:
            birth = self._birth_without_time()
        return Plan(replace(rates, birth=birth, service=n, servers=ONE, abandon=ZERO), (self.start,), self.start)

    def _only_layout(self) -> Layout:
        """The plan's layout. Raises `NoClosedForm` if it has several, or if the chain ends where the law does not."""
        layout, *others = self.plan.layouts()
        if layout is None or others:
            raise _no_formula()
        if self.kind is not Linear:
            if layout.top != self.capacity and self.plan.rates.birth.xreplace({n: 0}) != 0:
                raise _no_formula()
            return layout
        birth = self._birth_without_time()
        if birth.diff(n).is_negative:  # A finite source must run dry in a whole state, at or above the start.
            end = linear_root(birth)
            if not (layout.region.is_whole(end) and layout.region.implies(end - self.start)):
                raise _no_formula()
        return layout

    def _cheap_point(self, point: Values, k: int) -> Values:
        """The k-th point with an early time, a low start and simple powers of t. Even an overload is quick to check."""
        point = dict(point)
        powers_of_time = (x for x in sp.Tuple(self.birth, self.death).atoms(sp.Pow) if x.base.has(t))
        exponents = set().union(*(power.exp.free_symbols for power in powers_of_time)) - self.integer_symbols - {n, t}
        for position, key in enumerate(self.keys):
            if key in exponents:
                point[key] = sp.Rational(3, 2) + (k + position) % 3
        if self.kind in (Linear, Reflected):
            for key in self.start.free_symbols - self.plan.rates.parameters:
                point[key] = sp.Integer((k + 2) % 4)
        if t in self.time.free_symbols:
            point[t] = sp.Rational(k % 3 + 2, 23)
        return point

    def _smooth_rates(self, rates: Rates) -> tuple[sp.Expr, sp.Expr]:
        """The birth and death rates. Those of two states are written as linear, and max(M - n, 0) as M - n."""
        birth, death = rates.birth, rates.death
        if rates.capacity == 1:
            birth = birth.xreplace({n: 0}) * (1 - n)
            death = death.xreplace({n: 1}) * n
        elif isinstance(birth, sp.Max) and 0 in birth.args and len(birth.args) == 2:
            unclipped = sp.Add(*birth.args)
            if unclipped.diff(n).is_negative:
                birth = unclipped
        if _is_smooth(birth):
            birth = sp.cancel(birth)
        return birth, death if death.has(t) else sp.expand(death)

    def _birth_without_time(self) -> sp.Expr:
        """A rate that does not depend on the time, and falls to 0 in the same state as the linear birth rate."""
        if not self.birth.has(t):
            return self.birth
        slope = self.birth.diff(n)
        offset = ONE if slope == 0 else sp.cancel(self.birth.xreplace({n: 0}) / slope)
        return -offset - n if not offset.has(t) and offset.could_extract_minus_sign() else n + 1

    def _kind(self, capacity: sp.Expr) -> type[TransientLaw]:
        """The class of law for the rates. A one-way walk needs rates that are constant or strictly monotone."""
        birth, death = self.birth, self.death
        needs_no_wall = capacity is sp.oo or sp.expand(birth.xreplace({n: capacity})) == 0
        if needs_no_wall and _is_linear(birth) and _is_linear(death) and death.subs(n, 0) == 0:
            return Linear
        if not (_is_smooth(birth) and _is_smooth(death)):
            raise _no_formula()
        if 0 in (birth, death):
            rate = birth + death
            gap = sp.factor(rate.xreplace({n: n + 2}) - rate.xreplace({n: n + 1}))
            first_gap = sp.factor(rate.xreplace({n: 1}) - rate.xreplace({n: 0})) if death == 0 else gap
            if gap == 0 or sign_of(gap, frozenset()) == sign_of(first_gap, frozenset()) != 0:
                return OneWay
        elif not birth.has(n) and not death.has(n) and not (capacity.is_Integer and capacity < 4):
            return Reflected if capacity is sp.oo else BoundedWalk
        raise _no_formula()

    def _one_way(self, kind: type[OneWay]) -> OneWay:
        step, end = (-1, ZERO) if self.birth == 0 else (1, self.capacity)
        return kind((self.birth + self.death).xreplace(self.in_rates), self.start, step, end, self.plan.region)

    def _law(self, birth: sp.Expr, death: sp.Expr) -> BoundedWalk | Linear:
        """The law with these rates, for the kinds that have special values."""
        region = self.plan.region
        if self.kind is BoundedWalk:
            return BoundedWalk(birth, death, self.capacity, self.start, region, self.tidy, self.in_rates)
        kind = VaryingLinear if self.varies_in_time else Linear
        return kind(birth, death, self.start, region, self.tidy, self.in_rates)

    @cached_property
    def laws(self) -> list[tuple[TransientLaw, Values]]:
        """Each law with its special values, such as lam = mu. The general law comes last, with none."""
        if self.kind is Reflected:
            return [(Reflected(self.birth, self.death, self.start, self.in_rates), {})]
        if self.kind is OneWay:
            return [(self._one_way(OneWay), {})]
        general = self._law(self.birth, self.death)
        divisors = general.divisors if isinstance(general, Linear) else [self.birth - self.death]
        laws: list[tuple[TransientLaw, Values]] = []
        for factor in dict.fromkeys(factor for divisor in divisors for factor in can_vanish(divisor)):
            change = next(iter(special_values(factor, self.plan.region, self.keys)), None)
            if change is not None and all(value.is_positive is not False for value in change.values()):
                laws.append((self._law(self.birth.xreplace(change), self.death.xreplace(change)), change))
        return [*laws, (general, {})]

    def pde(self) -> sp.Eq:
        law = self.laws[-1][0]
        if not isinstance(law, Linear):
            raise NoClosedForm("bdq gives an equation for G(z, t) only if the rates are linear. Read p(n) instead.")
        return law.pde()

    def _after_switches(self) -> tuple[list[Values], ...]:
        """For each time at which the rates switch, points just after it."""
        if self.time != t:
            return ()
        groups = []
        for switch in thresholds_of(sp.Tuple(self.birth, self.death)) or []:
            later = [point | {t: switch.xreplace(point) + sp.Rational(1, 7)} for point in self._points[:3]]
            groups.append([point for point in later if point[t].is_number and point[t] < _LATEST_CHECK])
        return tuple(groups)

    def derived(self, read: Callable[[TransientLaw], sp.Expr]) -> Derived:
        """One formula from what ``read`` gives for each of the laws."""
        pairs, points = [], []
        for law, change in self.laws:
            pairs.append((read(law).subs(t, self.time), equation(change)))
            points.append([p | {key: value.xreplace(p) for key, value in change.items()} for p in self._points])
        return Derived(joined(pairs), points, self._after_switches())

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
