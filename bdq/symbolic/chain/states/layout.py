"""For each phase of a chain, the stretches of levels on which its jumps are one formula, and the balance equations.

A *phase* is a state with 0 in place of the level. Which states the chain keeps returning to is read off one instance
of it. That is only a guess, which `bdq.symbolic.chain.states.reachability` then proves.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.core.parsing.parser import indicator
from bdq.core.states import Variable, label, parameters_in
from bdq.rules.jumps import Jump, Phase, Sign, Undecided, cases, summed
from bdq.rules.rules import Rules
from bdq.symbolic.chain.states.order import Order, stretches
from bdq.symbols import n

MAX_PHASES = 60
MAX_PASSED = 4 * MAX_PHASES  # With the phases that the chain only passes through.
SOURCE = sp.Dummy("k", integer=True)  # The level from which a flow comes.


class TooManyToList(NoClosedForm):
    """Other values of the parameters would be no smaller."""


class SurveyedStates(NamedTuple):
    """Of one instance: the recurrent ``states`` up to some level, the phases in which they go on for ever, and all
    phases that can be ``reached`` at high levels. With ``in_steps``, geometric jumps go through states of transit.
    """

    states: set[tuple[int, ...]]
    endless: set[Phase]
    reached: set[Phase]
    in_steps: bool


Survey = Callable[[Values], SurveyedStates]


class PhaseStretch(NamedTuple):
    """The levels of one phase on which its jumps are one formula in n."""

    low: sp.Expr
    high: sp.Expr
    jumps: tuple[Jump, ...]

    @property
    def is_long(self) -> bool:
        return not sp.expand(self.high - self.low).is_Integer


class Flow(NamedTuple):
    """Σ rate · π(`SOURCE`, phase), from the first level to the last."""

    phase: Phase
    rate: sp.Expr
    first: sp.Expr
    last: sp.Expr


def axis_of(rules: Rules) -> int:
    """The unlimited coordinate, or else the first with a symbolic end, or the one that stands for the level."""
    if rules.level is not None:
        return rules.level
    with_symbolic_end = (k for k, x in enumerate(rules.coordinates) if x.high.free_symbols)
    return next(with_symbolic_end, rules.vocabulary.coordinates.index(rules.vocabulary.level))


def places_in(formulas: Collection[sp.Basic]) -> list[sp.Basic]:
    """The parts of formulas that compare the state with something."""
    kinds = sp.core.relational.Relational, sp.Min, sp.Max, sp.Mod
    return [x for formula in formulas for x in formula.atoms(*kinds) if x.has(Variable)]


def thresholds_in(rules: Rules) -> list[sp.Symbol]:
    """The parameters that count levels or servers. Those that end a range come last."""
    places = [*rules.start, rules.servers, *places_in([rules.customers, rules.serving])]
    for rule in rules.rules:
        places += [*rule.source, *rule.target, *(rule.over or ()), *places_in(rule.formulas)]
    ends = parameters_in(*(end for x in rules.coordinates for end in (x.low, x.high)))
    return sorted(parameters_in(*places) | ends, key=lambda x: (x in ends, x.name.isupper(), x.name))


def sizes_in(rules: Rules) -> list[sp.Symbol]:
    """The parameters on which the phases depend."""
    axis = axis_of(rules)
    level = rules.symbols[axis]
    others = [k for k in range(len(rules.coordinates)) if k != axis]
    places = [x for k in others for x in (*rules.coordinates[k][1:3], rules.start[k])]
    for rule in rules.rules:
        for state in rule.source, rule.target:
            places += [state[k] for k in others if not state[k].has(level)]
        places += [x for x in places_in(rule.formulas) if not x.has(level)]
        places += rule.over or ()
    return sorted(parameters_in(*places, rules.coordinates[axis].low), key=str)


def _without_zero_powers(rate: sp.Expr) -> sp.Expr:
    """At q = 0, a geometric jump has one size."""
    return rate.xreplace({x: indicator(sp.Eq(x.exp, 0)) for x in rate.atoms(sp.Pow) if x.base == 0})


class ChainLayout:
    """``ranges`` holds the first and the last level of each phase."""

    def __init__(
        self, rules: Rules, ranges: Mapping[Phase, tuple[sp.Expr, sp.Expr]], order: Order, *, families: bool = False
    ) -> None:
        """Only with ``families`` may a jump have a range of sizes."""
        self.rules = rules
        self.ranges = ranges
        self.order = order
        self.axis = axis_of(rules)
        self._families = families
        self._tests = [(*rules.tests(rule), *rules.inside(rule)) for rule in rules.rules]
        self.stretches = {phase: self._stretches(phase, *ends) for phase, ends in ranges.items()}

    def point(self, phase: Phase, level: sp.Expr) -> Values:
        """The values of the coordinates in a state."""
        return dict(zip(self.rules.symbols, map(sp.Integer, phase), strict=True)) | {
            self.rules.symbols[self.axis]: level
        }

    def state(self, phase: Phase, level: sp.Expr | None = None) -> tuple[sp.Expr, ...]:
        """As a user writes it, with labels. Without a level, the other coordinates alone."""
        pairs = zip(self.rules.vocabulary.coordinates, phase, strict=False)
        entries = [label(x.labels[value]) if x.labels else sp.Integer(value) for x, value in pairs]
        if level is None:
            return *entries[: self.axis], *entries[self.axis + 1 :]
        return *entries[: self.axis], self.written(level), *entries[self.axis + 1 :]

    @property
    def labels(self) -> tuple[str, ...]:
        """Those of the levels, in a chain whose coordinates all have labels."""
        return self.rules.coordinates[self.axis].labels

    def written(self, level: sp.Expr) -> sp.Expr:
        return label(self.labels[level]) if self.labels else level

    def jumps(self, phase: Phase, level: sp.Expr, sign: Sign) -> tuple[Jump, ...]:
        """The jumps from a phase at a level, with the rates to each target added up. ``sign`` decides comparisons."""
        rates: dict[Jump, sp.Expr] = defaultdict(int)
        for rule, tests in zip(self.rules.rules, self._tests, strict=True):
            for (rate, *target), span in cases(
                (_without_zero_powers(rule.rate), *rule.target), tests, rule.over, self.point(phase, level), level, sign
            ):
                if rate == 0:
                    continue
                landing = sp.expand(target[self.axis])
                target[self.axis] = sp.S.Zero
                if span and not landing.has(span.symbol):
                    rate = summed(rate, span)
                    span = None
                level_slope = landing.diff(n)
                size_slope = landing.diff(span.symbol) if span else 1
                if level_slope not in (0, 1) or size_slope not in (1, -1) or (span and not self._families):
                    raise Undecided(f"the long jumps on line {rule.line}")
                if not all(x.is_Integer for x in target) or not self.order.region.is_whole(landing):
                    raise Undecided(f"the target on line {rule.line}")
                jump = Jump(sp.S.One, landing, sp.expand(landing - level), (tuple(map(int, target)),), span)
                rates[jump] += rate if jump.step != 0 or jump.phases != (phase,) else 0
        return tuple(jump._replace(rate=rate) for jump, rate in rates.items() if rate != 0)

    def _stretches(self, phase: Phase, low: sp.Expr, high: sp.Expr) -> list[PhaseStretch]:
        """The stretches of a phase, with neighbours joined where one formula serves both."""
        merged: list[PhaseStretch] = []
        for stretch in map(PhaseStretch._make, stretches(lambda *x: self.jumps(phase, *x), low, high, self.order)):
            while merged and (joined := _joined(merged[-1], stretch)):
                stretch = joined
                merged.pop()
            merged.append(stretch)
        return merged

    def stretch_at(self, phase: Phase, level: sp.Expr) -> PhaseStretch | None:
        """The stretch that holds a state, or None if the phase does not have this level."""
        holds = self.order.holds
        return next((x for x in self.stretches.get(phase, ()) if holds(level - x.low) and holds(x.high - level)), None)

    @cached_property
    def incoming(self) -> dict[Phase, list[tuple[Phase, PhaseStretch, Jump]]]:
        """Every phase, also one that only a wrong guess would lead to."""
        incoming: dict[Phase, list[tuple[Phase, PhaseStretch, Jump]]] = {phase: [] for phase in self.ranges}
        for phase, parts in self.stretches.items():
            for stretch, jump in ((x, jump) for x in parts for jump in x.jumps):
                incoming.setdefault(jump.phases[0], []).append((phase, stretch, jump))
        return incoming

    def regions(self, phase: Phase, seams: Mapping[Phase, Collection[sp.Expr]] = {}) -> list[tuple[sp.Expr, sp.Expr]]:
        """Ranges of levels with one balance equation, none of whose terms passes one of the seams."""
        cuts = [
            *seams.get(phase, ()),
            *(x for part in self.stretches.get(phase, ()) for x in (part.low, part.high + 1)),
        ]
        for source, (low, high, _), jump in self.incoming[phase]:
            ends = [jump.level.xreplace({jump.span.symbol: jump.span.low})] if jump.span else [jump.level]
            if jump.span and jump.span.high is not sp.oo:
                ends.append(sp.expand(jump.level.xreplace({jump.span.symbol: jump.span.high})))
            for end in (x for x in ends if not x.has(n)):
                cuts += [end, end + 1]
            for end in (x for x in ends if x.has(n)):
                cuts += [end.xreplace({n: x}) for x in (low, high + 1, *seams.get(source, ())) if x is not sp.oo]
        return self.order.spans(cuts, *self.rules.coordinates[self.axis][1:3])

    def balance(self, phase: Phase, low: sp.Expr, level: sp.Expr) -> tuple[sp.Expr, list[Flow]]:
        """The rate out of a state, and the flows into it. ``level`` is low, or n for the region that starts there."""
        stretch = self.stretch_at(phase, low)
        flows = []
        leaving = sp.Add(*(jump.total() for jump in stretch.jumps)).xreplace({n: level}) if stretch else sp.S.Zero
        for source, (first, last, _), jump in self.incoming[phase]:
            rate, landing = (x.xreplace({n: SOURCE}) for x in (jump.rate, jump.level))
            gaps = [level - landing, landing - level]
            if jump.span:
                k, *ends = (x.xreplace({n: SOURCE}) for x in jump.span)
                size = sp.expand(k - (landing - level) / landing.diff(k))
                rate = rate.xreplace({k: size})
                gaps = [size - ends[0]]
                if ends[1] is not sp.oo:
                    gaps.append(ends[1] - size)
            if (sources := self._sources(gaps, first, last, low)) is not None:
                flows.append(Flow(source, rate, *sources))
        return sp.sympify(leaving), flows

    def _sources(
        self, gaps: list[sp.Expr], first: sp.Expr, last: sp.Expr, low: sp.Expr
    ) -> tuple[sp.Expr, sp.Expr] | None:
        """The levels from first to last at which each gap is 0 or more."""

        def holds(gap: sp.Expr) -> bool:
            return self.order.holds(sp.sympify(gap.xreplace({n: low})))

        for gap in map(sp.expand, gaps):
            slope = gap.diff(SOURCE)
            bound = gap.xreplace({SOURCE: sp.S.Zero})
            if slope == 0 and not holds(gap):
                return None
            if slope == 1 and holds(-bound - first):
                first = -bound
            if slope == -1 and holds(last - bound):
                last = bound
        return (first, last) if holds(last - first) else None


def _joined(lower: PhaseStretch, upper: PhaseStretch) -> PhaseStretch | None:
    """Two neighbours as one, if the formulas of one of them hold on both."""

    def at(stretch: PhaseStretch, level: sp.Expr) -> dict[tuple[object, ...], sp.Expr]:
        rates: dict[tuple[object, ...], sp.Expr] = defaultdict(int)
        for jump in stretch.jumps:  # Two jumps may be the same one at this level.
            rates[sp.expand(jump.level.xreplace({n: level})), jump.phases, jump.span] += jump.rate.xreplace({n: level})
        return {key: rate for key, total in rates.items() if (rate := sp.expand(total)) != 0}

    for kept, other in (upper, lower), (lower, upper):
        level = other.low if other.low == other.high else n
        is_general = all(x.level.has(n) or x.step.has(n) for x in kept.jumps) and (kept.jumps or not other.jumps)
        if is_general and at(kept, level) == at(other, level):
            return PhaseStretch(lower.low, upper.high, kept.jumps)
    return None


def ranges_of(support: SurveyedStates, axis: int, instance: Values) -> dict[Phase, tuple[sp.Expr, sp.Expr]]:
    """The levels of each phase, with those near a threshold of the instance written by its symbol."""
    levels = defaultdict(list)
    for state in support.states:
        levels[(*state[:axis], 0, *state[axis + 1 :])].append(state[axis])
    if len(levels) > MAX_PHASES:
        raise NoClosedForm(f"The chain has {len(levels)} phases, and bdq derives for {MAX_PHASES} at most.")

    def written(level: int) -> sp.Expr:
        anchors = [(sp.S.Zero, 0), *instance.items()]
        anchors += [(x + y, instance[x] + instance[y]) for x in instance for y in instance]
        symbol, value = min(anchors, key=lambda pair: abs(pair[1] - level))
        return symbol + level - value

    return {
        x: (written(min(phase_levels)), sp.oo if x in support.endless else written(max(phase_levels)))
        for x, phase_levels in sorted(levels.items())
    }


def instances(rules: Rules, thresholds: list[sp.Symbol]) -> Iterator[Values]:
    """Values of the thresholds that lie far from each other and from every number in the rules.

    They come in two orders, as even numbers and then as odd ones.
    """
    parts = [x for rule in rules.rules for x in (*rule.source, *rule.target, *places_in(rule.formulas))]
    unit = 20 + 4 * int(max(map(abs, sp.Tuple(0, *parts, *rules.start).atoms(sp.Integer))))
    if thresholds and unit * 3 ** len(thresholds) > 20_000:
        raise NoClosedForm("The chain has too many thresholds, or too high ones, for one formula.")
    orders = dict.fromkeys([tuple(thresholds), (*thresholds[-2::-1], *thresholds[-1:]), tuple(thresholds[::-1])])
    for remainder in (0, 1) if thresholds else (0,):
        for order in orders:
            yield {x: sp.Integer(unit * 3**k + remainder) for k, x in enumerate(order)}
