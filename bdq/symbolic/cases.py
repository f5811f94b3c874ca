"""One formula for a birth-death model, from its formulas for each order of thresholds and each special value."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import NoClosedForm, UndefinedError, UnstableError
from bdq.core.expressions import Called
from bdq.core.parameters import Values
from bdq.core.rates import Rates
from bdq.symbolic.layout import Plan
from bdq.symbolic.steady import Chain
from bdq.symbolic.sums import Notes
from bdq.symbolic.terms import below
from bdq.symbolic.tidy import Tidy
from bdq.symbols import lam, mu, n, rho, s, t, z


class Derived(NamedTuple):
    """A formula, with candidate points for checking it: one list for each of its cases."""

    formula: sp.Expr
    points: list[list[Values]]


def refuse_functions(rates: Rates) -> None:
    if any(part.has(Called) for part in rates.parts):
        raise NoClosedForm(
            "A rate that is a Python function gives numbers only. Use solve(), or write the rate as a formula."
        )


def in_rho(parameters: frozenset[sp.Symbol]) -> Values:
    """The substitution that brings rho into formulas, wherever it can stand."""
    return {lam: rho * mu} if lam in parameters and parameters & {mu, rho} else {}


def special_value(divisor: sp.Expr, wholes: set[sp.Symbol]) -> tuple[sp.Symbol, sp.Expr] | None:
    """A parameter and a positive value of it at which the divisor is 0."""
    for key in sorted(divisor.free_symbols, key=lambda x: (x != z, x != rho, x in wholes, x.name)):
        if divisor.is_polynomial(key) and sp.degree(divisor, key) == 1:
            slope, constant = sp.Poly(divisor, key).all_coeffs()
            return key, sp.factor(-constant / slope)
    return None


def joined(pairs: list[tuple[sp.Expr, Any]]) -> sp.Expr:
    """A Piecewise without nesting, and without cases that say the same."""
    if len({value for value, _ in pairs}) == 1:
        return pairs[0][0]
    flat = []
    for value, condition in pairs:
        inner = value.args if isinstance(value, sp.Piecewise) else [(value, True)]
        flat += [(part, sp.And(condition, test)) for part, test in inner]
    return sp.Piecewise(*flat)


class Cases:
    """Derives the measures of one kind of `Chain`."""

    def __init__(self, rates: Rates, kind: Callable[..., Chain], states: tuple[sp.Expr, ...] = ()) -> None:
        refuse_functions(rates)
        change = in_rho(rates.parameters)
        self.rates, self.kind, self.restore_lam = rates.at(change), kind, bool(change)
        self.states = tuple(state.xreplace(change) for state in states)
        self.plan = Plan(self.rates, self.states)
        self.wholes = self.plan.wholes
        self.layouts = self.plan.layouts(frozenset({mu} if change else ()))
        self._specials: dict[tuple[sp.Symbol, sp.Expr], Cases] = {}

    @cached_property
    def chains(self) -> list[Chain]:
        chains = []
        for layout, points in self.layouts.items():
            light = min(points[:6], key=lambda point: point.get(rho, 0))
            tidy = Tidy({z: sp.Rational(1, 2), n: sp.S.One, t: sp.S.One, s: sp.S.One, **light}, self.restore_lam)
            chains.append(self.kind(self.rates, layout, self.wholes, tidy, *self.states))
        return chains

    @property
    def points(self) -> list[list[Values]]:
        return list(self.layouts.values())

    @cached_property
    def condition(self) -> sp.Basic:
        """When the model is stable."""
        conditions = {chain.convergence() for chain in self.chains}
        if len(conditions) > 1:
            return sp.Or(*(sp.And(chain.layout.condition, chain.convergence()) for chain in self.chains))
        tidy = self.chains[0].tidy
        return conditions.pop().replace(lambda x: x.is_Mul, tidy.finish)

    @cached_property
    def assumptions(self) -> sp.Basic:
        """What the formulas take for granted about the thresholds."""
        only = next(iter(self.layouts)).condition if len(self.layouts) == 1 else sp.true
        return sp.And(self.plan.assumptions, only)

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        state = sp.Dummy("state", integer=True, nonnegative=True)  # Inside, n is the index of the sums.
        if any(arg.has(n) for arg in args):
            formula, points = self.measure(name, tuple(arg.xreplace({n: state}) for arg in args))
            return Derived(formula.xreplace({state: n}), points)
        args = tuple(arg.xreplace({lam: rho * mu} if self.restore_lam else {}) for arg in args)
        pairs, divisors = [], set()
        for chain in self.chains:
            chain.notes = Notes()
            value = getattr(chain, name)(*args)
            finite = sp.And(*(below(decay + degree, -1) for decay, degree in chain.notes.decay.items()))
            finite = sp.true if finite == self.condition else finite
            pairs.append((sp.Piecewise((value, finite), (sp.oo, True)), chain.layout.condition))
            divisors |= chain.notes.nonzero
        general, points = joined(pairs), self.points
        specials = []
        for (key, value), derived in self._at_special_values(general, divisors, name, args):
            specials.append((derived.formula, sp.Eq(key, value)))
            points = points + [[p | {key: value.xreplace(p)} for p in group] for group in derived.points]
        return Derived(joined([*specials, (general, True)]), points)

    def _at_special_values(
        self, general: sp.Expr, divisors: set[sp.Expr], name: str, args: tuple[sp.Expr, ...]
    ) -> Iterator[tuple[tuple[sp.Symbol, sp.Expr], Derived]]:
        """The measure derived again wherever the general formula divides by zero."""
        for divisor in sorted(divisors, key=sp.default_sort_key):
            special = special_value(divisor, self.wholes)
            if special is None or special[1].is_positive is False:
                continue
            change = dict([special])
            if self.condition.xreplace(change) is sp.false or not self._is_singular(general, change):
                continue
            if special not in self._specials:
                self._specials[special] = Cases(
                    self.rates.at(change), self.kind, tuple(x.xreplace(change) for x in self.states)
                )
                self._specials[special].restore_lam = self.restore_lam
            try:
                yield special, self._specials[special].measure(name, tuple(x.xreplace(change) for x in args))
            except (UndefinedError, UnstableError):
                continue

    def _is_singular(self, formula: sp.Expr, change: Values) -> bool:
        bases = {x.base for x in formula.atoms(sp.Pow) if x.exp.is_negative} | {
            x.args[0] for x in formula.atoms(sp.log)
        }
        back = {lam: rho * mu} if self.restore_lam else {}
        return any(sp.expand(base.xreplace(back).xreplace(change)) == 0 for base in bases)
