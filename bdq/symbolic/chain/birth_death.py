"""A chain that is a birth-death process, with all the formulas of one."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import Error, NoClosedForm
from bdq.core.parameters import Values
from bdq.core.parsing.parser import indicator
from bdq.rules.rates import Rates
from bdq.rules.rules import ChainState, Rule, Rules, Terms
from bdq.symbolic.algebra.conditions import inequality
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.birth_death.derivations import Check, SteadyDerivation
from bdq.symbolic.birth_death.steady.cases import is_met
from bdq.symbolic.chain.derivation import ChainDerivation
from bdq.symbolic.derivation import Checked, Derivation, Derived, WorkedCase
from bdq.symbols import lam, mu, n

_OF_THE_NUMBER = ("p", "p0", "tail", "pgf", "moment", "Ls", "var", "lam_eff", "Ws", "loss")
_OF_THE_SERVICE = ("Lq", "Wq", "utilization", "busy_period", "idle_period")


def number_of(rules: Rules) -> sp.Expr:
    """The state as a number from 0 on. It is that of the customers, if that runs from either end."""
    x, low, high, _ = rules.coordinates[0]
    return rules.customers if rules.customers == high - x else x - low


def in_numbers(rules: Rules, formula: sp.Basic) -> sp.Basic:
    """A formula of the state, with n for its number."""
    x, number = rules.symbols[0], number_of(rules)
    return formula.xreplace({x: sp.expand(x + (n - number) * number.diff(x))})


def rates_of(rules: Rules) -> Rates | None:
    """If the state is one number that moves by one."""
    (_, low, high, labels), *others = rules.coordinates
    if others or labels:
        return None
    sums = {1: sp.S.Zero, -1: sp.S.Zero}
    for rule in rules.rules:
        if (step := _step(rules, rule)) not in (1, -1) or rule.over:
            return None
        tests = sp.And(*(test.func(*test.args) for test in rules.tests(rule)))
        sums[int(step)] += in_numbers(rules, sp.Piecewise((rule.rate, tests), (0, True)))
    return Rates(sums[1], sums[-1], rules.servers if has_usual_service(rules) else sp.S.One, high - low, sp.S.Zero)


def _step(rules: Rules, rule: Rule) -> sp.Expr:
    """By how much a rule changes the number of the birth-death process."""
    x = rules.symbols[0]
    return sp.expand(rule.target[0].xreplace({x: rule.source[0]}) - rule.source[0]) * number_of(rules).diff(x)


def has_usual_service(rules: Rules) -> bool:
    """Whether the number is that of the customers, who are served as far as there are servers."""
    is_served = rules.serving == sp.Min(rules.customers, rules.servers) and rules.servers.is_integer is not False
    return bool(is_served and rules.customers == number_of(rules))


class _Means(ChainState):
    """The measures of a chain, from those of the birth-death process of its number."""

    infinity = sp.oo

    def __init__(self, rules: Rules, derivation: Derivation) -> None:
        self.rules, self.derivation, self.is_steady = rules, derivation, isinstance(derivation, SteadyDerivation)
        more = rules.customers - number_of(rules)
        self.more = None if more.has(*rules.symbols) else more  # The customers beyond the number, if that is fixed.

    def _own(self, name: str, *args: sp.Expr) -> sp.Expr:
        return self.derivation.measure(name, args).formula

    def total(self, terms: Terms) -> sp.Expr:
        """The mean of the terms, as that of a formula in the number n."""
        asked = sp.Dummy(integer=True, nonnegative=True)
        value = sp.Add(*(x.value * indicator(sp.And(*(y.func(*y.args) for y in x.tests))) for x in terms))
        value = in_numbers(self.rules, value.xreplace({n: asked}))
        return self.derivation.of_state("E", (value,), self._own).formula.xreplace({asked: n})

    def _of_number(self, name: str, number: sp.Expr, below: Any) -> sp.Expr:
        return sp.Piecewise((below, number < 0), (self._own(name, n).xreplace({n: number}), True))

    def state(self, *values: sp.Expr) -> sp.Expr:
        return self._of_number("p", number_of(self.rules).xreplace({self.rules.symbols[0]: values[0]}), 0)

    def p(self, number: sp.Expr) -> sp.Expr:
        return super().p(number) if self.more is None else self._of_number("p", number - self.more, 0)

    def tail(self, number: sp.Expr) -> sp.Expr:
        return super().tail(number) if self.more is None else self._of_number("tail", number - self.more, self.time())

    def pgf(self, z: sp.Expr) -> sp.Expr:
        return super().pgf(z) if self.more is None else z**self.more * self._own("pgf", z)

    def var(self) -> sp.Expr:
        """A shift of the number leaves its variance as it is."""
        return self.moment(sp.Integer(2)) - self.Ls() ** 2 if self.more is None else self._own("var")

    def rate(self, name: sp.Basic) -> sp.Expr:
        """All steps up, and all steps down, have the same rate."""
        rules = self.rules
        chosen = [x.name == str(name) for x in rules.rules]
        is_whole = any(chosen == [_step(rules, x) == step for x in rules.rules] for step in (1, -1))
        return self._own("lam_eff") if is_whole and self.is_steady else super().rate(name)

    def vanishes(self, total: sp.Expr) -> bool:
        return bool(total == 0)

    def quotient(self, top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
        return top / bottom if self.is_steady else top  # In time the law is whole, also where it is transformed.


class Reduction(NamedTuple):
    """Where the ``proviso`` holds, a chain ends up in the birth-death process on these ``levels``, or on all.

    ``example`` has values for the thresholds that the process itself may not know, such as the start.
    """

    proviso: sp.Basic = sp.true
    example: Mapping[sp.Symbol, sp.Expr] = {}
    levels: tuple[sp.Expr, sp.Expr] | None = None

    def applied(self, rules: Rules) -> Rules:
        """The rules, with the range of the coordinate cut to these levels."""
        if self.levels is None:
            return rules
        low, high = self.levels
        return replace(rules, coordinates=(rules.coordinates[0]._replace(low=low, high=high),))

    def kept(self, points: list[Values]) -> list[Values]:
        """The points that meet the proviso, completed by the example."""
        completed = ({**self.example, **point} for point in points)
        return [point for point in completed if is_met(self.proviso, point)]

    def points(self, cases: list[list[Values]]) -> list[list[Values]]:
        """A case without points lies outside the proviso. If all do, an empty one makes the check fail."""
        kept = [points for points in map(self.kept, cases) if points]
        return kept if kept or not cases else [[]]


def starting_within(rules: Rules, steady: SteadyDerivation) -> Reduction | None:
    """The start does not matter if it is one of the states that the process reaches from 0. None if it never is."""
    start = number_of(rules).xreplace({rules.symbols[0]: rules.start[0]})
    integer_symbols = frozenset(start.free_symbols)
    gaps = []
    for layout in (case.layout for case in steady.cases):
        region = Region(layout.region.integer_symbols | integer_symbols, layout.region.gaps).also(start)
        if steady.given.capacity is not sp.oo:
            region = region.also(steady.given.capacity - start)
        if not region.implies(layout.top - start):
            gaps.append(layout.top - start)
    region = Region(frozenset(steady.integer_symbols | integer_symbols)).also(*gaps)
    example = region.also(start).least(tuple(sp.ordered(integer_symbols - steady.integer_symbols)))
    return None if example is None else Reduction(sp.And(*map(inequality, gaps)), example)


def _on_its_class(general: ChainDerivation) -> Reduction | None:
    """The range of states in which the chain ends up, if that begins at a number and cannot be missed."""
    structure = general.structure
    scope = structure.widest_scope
    ((low, high),) = structure.layout.ranges.values()
    if not low.is_Integer or low == high or structure.support.reached != structure.support.endless:
        return None
    example = scope.region.least(tuple(structure.integer_symbols)) or {}
    return Reduction(structure.assumptions(scope), example, (low, high))


def steady_derivation(rules: Rules, general: ChainDerivation, check: Check) -> Derivation:
    """The formulas of a birth-death process where the chain is one from its start, and otherwise the general ones.

    ``rules`` are those of ``general``, but may hold rho. ``check`` refuses rates that make no sense.
    """
    try:
        rates = rates_of(rules)
    except Error:
        return general
    if rates is None:
        return general
    fallback: Derivation = general
    with suppress(Error):
        steady = SteadyDerivation(rates, check)
        if (reduction := starting_within(rules, steady)) is not None:
            fallback = AsBirthDeath(general, steady, reduction)
            if reduction.proviso is sp.true:
                return fallback
    try:
        reduction = _on_its_class(general)
    except NoClosedForm:
        return fallback
    with suppress(Error):
        if reduction is not None and (rates := rates_of(reduction.applied(rules))):
            return AsBirthDeath(general, SteadyDerivation(rates, check), reduction)
    return general


class AsBirthDeath(Derivation):
    """The measures of the chain that ``general`` is about, from a derivation of the same birth-death process.

    ``reduction`` says on which states, and for which values, the chain is that process. By default it always is.
    """

    inner: Derivation

    def __init__(self, general: ChainDerivation, inner: Derivation, reduction: Reduction | None = None) -> None:
        self.general, self.inner = general, inner
        self.reduction = reduction or Reduction()
        self.rules = self.reduction.applied(general.rules)
        self.integer_symbols = inner.integer_symbols | self.reduction.example.keys()
        self.points = self.reduction.points(inner.points)
        self.top = inner.top
        self.condition = inner.condition
        self.assumptions = inner.assumptions & self.reduction.proviso

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        """The formula of a measure, with those points for its check at which the chain is the process."""
        derived = self._measure(name, args)
        edges = tuple(points for points in map(self.reduction.kept, derived.edges) if points)
        return Derived(derived.formula, self.reduction.points(derived.points), edges)

    def _measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        """The process's own measure where the two mean the same, and otherwise a mean over its law."""
        rules = self.rules
        name = (
            {"state": "p", "partial_pgf": "pgf"}.get(name, name)
            if rules.symbols[0] == number_of(rules) == rules.customers
            else name
        )
        is_shared = name in _OF_THE_NUMBER or (has_usual_service(rules) and name in _OF_THE_SERVICE)
        if is_shared and rules.customers == number_of(rules):
            return self.inner.measure(name, args)
        means = _Means(rules, self.inner)
        try:
            formula = getattr(means, name)(*args)
        except NoClosedForm:
            if means.is_steady:
                return self.general.of_state(name, args, means._own)
            raise
        return Derived(self.combined(formula, {lam, mu} <= self.rules.parameters), self.points)

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        return self.measure(name, args)

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        """Those of a birth-death queue speak of its servers, so another kind of service gets a chain's."""
        if has_usual_service(self.rules) or not isinstance(self.inner, SteadyDerivation):
            return self.inner.steps(checked) if self.rules.customers == number_of(self.rules) else iter(())
        return self.general.steps(checked)

    def blocks(self) -> tuple[list[sp.ImmutableMatrix], list[tuple[sp.Expr, ...]]]:
        return self.general.blocks()

    def rate_matrix(self) -> sp.ImmutableMatrix:
        return self.general.rate_matrix()

    def pde(self) -> sp.Eq:
        return self.inner.pde()
