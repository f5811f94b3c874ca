"""The description of a `Chain` that every solver starts from, and the totals that its measures are made of."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import sympy as sp

from bdq.core.definitions import SteadyState
from bdq.core.errors import ModelError, UndefinedError, nearest
from bdq.core.expressions import substitute
from bdq.core.parameters import Values, check_whole, show
from bdq.core.states import Coordinate, Index, Tests, Variable, Vocabulary, parameters_in, put


class Term(NamedTuple):
    """A formula of the state: ``value`` where the ``tests`` hold and 0 elsewhere, summed ``over`` an index."""

    value: sp.Expr
    tests: Tests = ()
    over: Index | None = None


Terms = tuple[Term, ...]  # Their sum.
StateLaw = dict[tuple[int, ...], sp.Expr]  # The exact probability of each state.

Total: TypeAlias = Any  # A number with bounds, or a formula: whatever a solver or a derivation adds up.


class EventKind(Enum):
    """What a move means for the customers."""

    ARRIVAL = auto()  # A move of the arrival process. It may bring nobody, and only change the phase.
    SERVICE = auto()  # A service ends, and its customer leaves.
    RENEGING = auto()  # A waiting customer, chosen at random, leaves.
    OTHER = auto()  # Any other move, and a move whose meaning is not stated.


class Event(NamedTuple):
    """The kind of a rule's moves. An arrival offers ``batch`` customers, of whom the rule may admit fewer."""

    kind: EventKind = EventKind.OTHER
    batch: int = 0


OTHER = Event()
SERVICE = Event(EventKind.SERVICE)
RENEGING = Event(EventKind.RENEGING)


def arrival(batch: int) -> Event:
    return Event(EventKind.ARRIVAL, batch)


class Rule(NamedTuple):
    """The moves from ``source`` to ``target`` at a ``rate``, where the ``guard`` holds, for each value of an index.

    ``source`` holds a coordinate's symbol where any value matches. ``line``, ``text`` and the ``spots`` of the rate
    and the target in that text serve for messages. A rule that no user wrote has the line 0.
    """

    name: str
    source: tuple[sp.Expr, ...]
    target: tuple[sp.Expr, ...]
    rate: sp.Expr
    guard: Tests
    over: Index | None
    line: int
    text: str
    spots: dict[str, tuple[int, int]]
    event: Event = OTHER

    @property
    def formulas(self) -> tuple[sp.Basic, ...]:
        return *self.source, *self.target, self.rate, *self.guard, *(self.over or ())


def new_rule(
    source: Sequence[sp.Expr | int],
    target: Sequence[sp.Expr | int],
    rate: sp.Expr,
    *guard: sp.Basic,
    event: Event = OTHER,
) -> Rule:
    """A rule that bdq writes itself, with no name and no text."""
    tests = tuple(test for test in guard if test is not sp.true)
    return Rule("", tuple(map(sp.sympify, source)), tuple(map(sp.sympify, target)), rate, tests, None, 0, "", {}, event)


@dataclass(frozen=True)
class Rules:
    """A Markov chain as a table of transitions, with the formulas that count its customers and its servers.

    As written, formulas hold labels and `Parameter`s. After `at`, they hold numbers and the usual symbols.

    A rewrite sets ``is_one_way`` if few of its moves have a move back, as along stages. That changes no answer: it
    tells the solvers which order of elimination is cheaper.
    """

    vocabulary: Vocabulary
    coordinates: tuple[Coordinate, ...]
    rules: tuple[Rule, ...]
    start: tuple[sp.Expr, ...]
    customers: sp.Expr
    serving: sp.Expr
    servers: sp.Expr
    is_one_way: bool = False

    @cached_property
    def symbols(self) -> tuple[Variable, ...]:
        return tuple(x.symbol for x in self.coordinates)

    @cached_property
    def level(self) -> int | None:
        """The place of the unlimited coordinate."""
        return next((k for k, x in enumerate(self.coordinates) if x.high is sp.oo), None)

    @property
    def parameters(self) -> frozenset[sp.Symbol]:
        ends = (end for x in self.coordinates for end in (x.low, x.high))
        formulas = (formula for rule in self.rules for formula in rule.formulas)
        return parameters_in(*ends, *formulas, *self.start, self.customers, self.serving, self.servers)

    def formula(self, expression: sp.Basic, values: Values) -> sp.Basic:
        """A formula as the user wrote it, with numbers for its labels and values for its parameters."""
        return put(self.vocabulary.coded(expression), values)

    def state(self, entries: Sequence[sp.Expr], values: Values) -> tuple[sp.Expr, ...]:
        """The same for the entries of a state."""
        pairs = zip(entries, self.vocabulary.coordinates, strict=True)
        return tuple(put(self.vocabulary.place(x, coordinate), values) for x, coordinate in pairs)

    def at(self, values: Values) -> "Rules":
        """The chain with values for its parameters. Senseless ranges, servers and starts are refused."""

        def formula(expression: sp.Basic) -> sp.Basic:
            return self.formula(expression, values)

        def rule_at(rule: Rule) -> Rule:
            try:
                source = self.state(rule.source, values)
                target = self.state(rule.target, values)
                index = rule.over and Index(*map(formula, rule.over))
                guard = tuple(map(formula, rule.guard))
                rate = formula(rule.rate)
            except ModelError as error:
                raise ModelError(f"Line {rule.line}: {error}") from None
            for value in source:
                if value.is_number and not value.is_Integer:
                    raise ModelError(f"Line {rule.line}: the left side asks for {show(value)}, which is not whole.")
            return rule._replace(source=source, target=target, rate=rate, guard=guard, over=index)

        coordinates = tuple(x._replace(low=formula(x.low), high=formula(x.high)) for x in self.coordinates)
        _check_ranges(coordinates)
        customers, serving, servers = map(formula, (self.customers, self.serving, self.servers))
        rules = tuple(map(rule_at, self.rules))
        if servers.is_number and not servers > 0:
            error = UndefinedError if servers == 0 else ModelError
            raise error(f"The value of servers is {show(servers)}; it must be above 0.")
        if servers is not sp.oo:
            check_whole(servers, "servers")
        chain = Rules(self.vocabulary, coordinates, rules, (), customers, serving, servers)
        return chain.from_state(self.state(self.start, values))

    def substituted(self, values: Values) -> "Rules":
        """The chain after `at`, with values for some of the symbols that were left."""

        def each(formulas: Iterable[sp.Basic]) -> tuple[sp.Basic, ...]:
            return tuple(substitute(formula, values) for formula in formulas)

        def rule_at(rule: Rule) -> Rule:
            return rule._replace(
                source=each(rule.source),
                target=each(rule.target),
                guard=each(rule.guard),
                rate=substitute(rule.rate, values),
                over=rule.over and Index(*each(rule.over)),
            )

        coordinates = tuple(
            x._replace(low=substitute(x.low, values), high=substitute(x.high, values)) for x in self.coordinates
        )
        rules = tuple(map(rule_at, self.rules))
        customers, serving, servers = each((self.customers, self.serving, self.servers))
        return Rules(self.vocabulary, coordinates, rules, each(self.start), customers, serving, servers)

    def from_state(self, start: tuple[sp.Expr, ...]) -> "Rules":
        """The same chain with another start, which must lie within the ranges."""
        for value, (name, low, high, _) in zip(start, self.coordinates, strict=True):
            if value.is_number and not (value.is_Integer and sp.And(low <= value, value <= high) is not sp.false):
                span = f"from {low} on" if high is sp.oo else f"from {low} to {high}"
                raise ModelError(f"The start has {name} = {show(value)}; it must be a whole number {span}.")
        return replace(self, start=start)

    def tests(self, rule: Rule) -> Tests:
        """The conditions under which a rule applies: its source matches, and its guard holds."""
        return *_matching(self.symbols, rule.source), *rule.guard

    def inside(self, rule: Rule) -> Tests:
        """The conditions under which a rule's target lies within the ranges. Otherwise the move is blocked."""
        pairs = zip(self.coordinates, rule.target, strict=True)
        return tuple(test for x, value in pairs if not x.labels for test in _in_range(x.symbol, x.low, x.high, value))

    def after(self, rule: Rule, expression: sp.Basic) -> sp.Basic:
        """A formula of the state, at the rule's target."""
        used = _symbols_in(expression)
        changes = tuple((old, new) for old, new in zip(self.symbols, rule.target, strict=True) if old in used)
        return _replaced(expression, changes)

    def gain(self, rule: Rule) -> sp.Expr:
        """The change in the number of customers by a move of this rule."""
        return _difference(self.after(rule, self.customers), self.customers)

    def flow(self, weight: Callable[[Rule], Term], *, blocked: bool = False) -> Terms:
        """The rate of the moves that happen, or of those that are blocked, each times its weight."""
        terms = []
        for rule in self.rules:
            value, weight_tests, _ = weight(rule)
            if value == 0:
                continue
            inside = self.inside(rule)
            # A blocked move is counted once, at the first end that it passes.
            cases = [(*inside[:k], sp.Not(test)) for k, test in enumerate(inside)] if blocked else [inside]
            for case in cases:
                tests = (*self.tests(rule), *case, *weight_tests)
                if not any(test is sp.false for test in tests):
                    terms.append(Term(value * rule.rate, tuple(x for x in tests if x is not sp.true), rule.over))
        return tuple(terms)

    def _added(self, rule: Rule) -> Term:
        """The gain of customers, where it is positive."""
        gain = self.gain(rule)
        return Term(gain, (sp.Not(_at_least(-gain, 0)),))

    @cached_property
    def admitted(self) -> Terms:
        """The rate at which customers enter, in each state."""
        return self.flow(self._added)

    @cached_property
    def blocked(self) -> Terms:
        """The rate of the customers whom blocked moves would have brought."""
        return self.flow(self._added, blocked=True)

    @cached_property
    def is_idle(self) -> sp.Basic:
        return _at_least(-self.serving, 0)

    @cached_property
    def busy_starts(self) -> Terms:
        """The rate of the moves from a state in which nobody is served to one in which somebody is."""
        return self.flow(lambda rule: Term(sp.S.One, (self.is_idle, sp.Not(self.after(rule, self.is_idle)))))

    def check_name(self, name: str) -> None:
        """Refuse a name that no rule has."""
        names = [rule.name for rule in self.rules if rule.name]
        if name not in names:
            listing = f"The names are {', '.join(dict.fromkeys(names))}." if names else f"Begin one with '{name}:'."
            raise ModelError(f"No rule is named '{name}'.{nearest(name, names)} {listing}")


# Many rules share a source or a target, and the points of a table share most of their rules.
_remembered = lru_cache(maxsize=4096, typed=True)


@_remembered
def _matching(symbols: tuple[Variable, ...], source: tuple[sp.Expr, ...]) -> Tests:
    """The tests that a state matches the source of a rule."""
    return tuple(sp.Eq(x, value, evaluate=False) for x, value in zip(symbols, source, strict=True) if x != value)


@_remembered
def _in_range(symbol: Variable, low: sp.Expr, high: sp.Expr, value: sp.Expr) -> Tests:
    """The tests that a coordinate's new value lies in its range. A fixed step can pass only one of the ends."""
    if value == symbol:
        return ()
    step = value - symbol
    gaps = []
    if not (step.is_Number and step > 0):
        gaps.append(value - low)
    if high is not sp.oo and not (step.is_Number and step < 0):
        gaps.append(high - value)
    return tuple(_at_least(gap, 0) for gap in gaps)


@_remembered
def _difference(left: sp.Expr, right: sp.Expr) -> sp.Expr:
    return left - right


@_remembered
def _symbols_in(expression: sp.Basic) -> frozenset[sp.Basic]:
    return frozenset(expression.free_symbols)


@_remembered
def _replaced(expression: sp.Basic, changes: tuple[tuple[Variable, sp.Expr], ...]) -> sp.Basic:
    """Many rules make the same changes, and sympy takes long to rebuild a min or a comparison."""
    return expression.xreplace(dict(changes))


def _at_least(value: sp.Expr, bound: int) -> sp.Basic:
    """The test value ≥ bound. sympy takes long to find that it cannot decide a comparison."""
    return sp.Ge(value, bound, evaluate=bool(value.is_Number))


def _check_ranges(coordinates: tuple[Coordinate, ...]) -> None:
    for name, low, high, _ in coordinates:
        ends = [low] if high is sp.oo else [low, high]
        is_fractional = any(end.is_number and not end.is_Integer for end in ends)
        if is_fractional or (low.is_number and high.is_number and low > high):
            raise ModelError(
                f"The range of {name} is {show(low)}..{show(high)}; its ends must be whole, the lower one first."
            )
    endless = [x.symbol.name for x in coordinates if x.high is sp.oo]
    if len(endless) > 1:
        raise ModelError(f"At most one coordinate can be unlimited, and {' and '.join(endless)} are.")


class ChainState(SteadyState):
    """The measures of a law on the states. A subclass gives `total`, in any type that `SteadyState` takes."""

    rules: Rules

    def total(self, terms: Terms) -> Total:
        """Σ weight(state) terms(state)"""
        raise NotImplementedError

    def _of(self, value: sp.Expr | int, *tests: sp.Basic) -> Total:
        """The total of a value over the states in which the tests hold."""
        return self.total((Term(sp.sympify(value), tests),))

    def time(self) -> Total:
        return self._of(1)

    def empty(self) -> Total:
        return self._of(1, sp.Eq(self.rules.customers, 0, evaluate=False))

    def on(self) -> Total:
        return self._of(1, sp.Not(self.rules.is_idle))

    def off(self) -> Total:
        return self._of(1, self.rules.is_idle)

    def present(self) -> Total:
        return self._of(self.rules.customers)

    def waiting(self) -> Total:
        return self._of(self.rules.customers - self.rules.serving)

    def admitted(self) -> Total:
        return self.total(self.rules.admitted)

    def blocked(self) -> Total:
        return self.total(self.rules.blocked)

    def cycles(self) -> Total:
        return self.total(self.rules.busy_starts)

    def utilization(self) -> Total:
        serving, servers = self.rules.serving, self.rules.servers
        return self.E(sp.S.Zero) if servers is sp.oo else self.per(self._of(serving), self._of(servers))

    def E(self, value: sp.Expr, *tests: sp.Basic) -> Total:
        return self.per(self._of(value, *tests), self.time())

    def Pr(self, *tests: sp.Basic) -> Total:
        return self.E(sp.S.One, *tests)

    def p(self, number: sp.Expr) -> Total:
        return self.Pr(sp.Eq(self.rules.customers, number, evaluate=False))

    def tail(self, number: sp.Expr) -> Total:
        return self.Pr(sp.Ge(self.rules.customers, number, evaluate=False))

    def moment(self, order: sp.Expr) -> Total:
        return self.E(self.rules.customers**order)

    def pgf(self, z: sp.Expr) -> Total:
        return self.E(z**self.rules.customers) if z != 0 else self.p0()

    def rate(self, name: sp.Basic) -> Total:
        named = self.rules.flow(lambda rule: Term(sp.Integer(rule.name == str(name))))
        return self.per(self.total(named), self.time())

    def _matching(self, coordinates: Sequence[Coordinate], values: Sequence[sp.Expr]) -> Iterator[sp.Basic]:
        return (sp.Eq(x.symbol, value, evaluate=False) for x, value in zip(coordinates, values, strict=True))

    def state(self, *values: sp.Expr) -> Total:
        return self.Pr(*self._matching(self.rules.vocabulary.coordinates, values))

    def partial_pgf(self, z: sp.Expr, *values: sp.Expr) -> Total:
        level = self.rules.vocabulary.level
        others = [x for x in self.rules.vocabulary.coordinates if x != level]
        tests = tuple(self._matching(others, values))
        return self.E(z**level.symbol, *tests) if z != 0 else self.Pr(sp.Eq(level.symbol, 0), *tests)
