"""The formulas of a first passage, each from the method that suits it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import sympy as sp

from bdq.core.ends import Ends
from bdq.core.errors import Error, NoClosedForm
from bdq.core.measures import OF_ANY_TIME
from bdq.core.parameters import Values
from bdq.core.parsing.parser import indicator
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.tidy import shortest
from bdq.symbolic.birth_death.steady.cases import Cases, is_met
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.times.linear import Linear
from bdq.symbolic.birth_death.times.passage import one_way
from bdq.symbolic.birth_death.times.ruin import Ruin, odds_of
from bdq.symbolic.birth_death.times.time_steps import Solve, passage_steps, ruin_steps, step_numbers
from bdq.symbolic.birth_death.times.transient import TransientDerivation
from bdq.symbolic.birth_death.times.walks import TransientLaw
from bdq.symbolic.derivation import Checked, Derivation, Derived, WorkedCase, infinite_mean, joined
from bdq.symbolic.results import with_roots
from bdq.symbolic.small_chain import SmallPassage, TooLarge
from bdq.symbols import n, t


class Stuck(Exception):
    """At some values, the chain can reach a state from which the passage never ends."""


class PassageDerivation(Derivation):
    """``cases`` are those of a passage one way, or of `Ruin`, where ``counts`` says which ends are targets."""

    is_passage = True

    def __init__(self, rates: Rates, start: sp.Expr, ends: Ends, solve: Solve, counts: Ends | None = None) -> None:
        self.rates, self.start, self.ends, self.solve, self.counts = rates, start, ends, solve, counts
        self.in_numbers: Callable[[sp.Basic], sp.Basic] = lambda test: test  # A Chain has its own name for n.
        self.cases = self._cases(in_load=True)
        self.condition = self.cases.condition if counts is None else sp.sympify(counts == (1, 1))
        self.wholes, self.points, self.assumptions = self.cases.wholes, self.cases.points, self.cases.assumptions

    def _validate(self, point: Values) -> Any:
        time = self._time_at(point)
        if self.counts is None and not time.ends and time.process.top is not None:
            raise Stuck
        return time

    def covers(self, values: Values) -> bool:
        """A rate of 0 may make the passage another one, which is certain or not against the condition."""
        try:
            return bool(self._time_at(values).is_stable == is_met(self.condition, values))
        except Error:
            return False

    def _time_at(self, point: Values) -> Any:
        values = dict.fromkeys(self.rates.parameters, sp.Integer(2)) | point
        ends = Ends(*(x if x is None else int(x.xreplace(values)) for x in self.ends))
        return self.solve(self.rates.at(values), int(self.start.xreplace(values)), ends)

    def _cases(self, *, in_load: bool) -> Cases:
        if self.counts is None:
            return one_way(self.rates, self.start, self.ends, self._validate, in_load)
        return self._ruin(in_load)

    @cached_property
    def _in_rates(self) -> Cases:
        """Beside s or t, the rates read better than the load."""
        return self._cases(in_load=False)

    def _ruin(self, in_load: bool = True) -> Cases:
        (low, high), capacity = self.ends, self.rates.capacity
        states = [self.start, low, self.start - low - 1]
        states += (
            [] if high is None else [high, high - self.start - 1, *([] if capacity is sp.oo else [capacity - high])]
        )
        extras = self.start - low, sp.Tuple(*(self.counts or (1, 0)))
        options = {"reached": self.start - low, "above_zero": False, "below_capacity": False}
        return Cases(odds_of(self.rates, self.ends), Ruin, self._validate, tuple(states), extras, in_load, **options)

    @cached_property
    def _escape(self) -> Cases:
        odds, region = self._ruin(), self.cases.plan.region
        is_wider = set(odds.wholes) <= set(self.wholes) and region.implies(*odds.plan.region.gaps)
        if odds.condition.has(sp.Sum) or not is_wider:
            raise NoClosedForm("It is not clear for which values this passage is certain to end. Use solve().")
        return odds

    def _chance(self, test: sp.Basic) -> Derived:
        lower, upper = (ZERO if x is None else indicator(sp.sympify(test.xreplace({n: x}))) for x in self.ends)
        if self.counts is not None:
            parts = (self.cases.measure("p_ends", own) for own in ((ONE, ZERO), (ZERO, ONE)))
            lower, upper = lower * self.counts[0], upper * self.counts[1]
            if lower.is_number and upper.is_number:
                return self.cases.measure("p_ends", (lower, upper))
            return Derived(lower * next(parts).formula + upper * next(parts).formula, self.points)
        weight = upper if self.ends.low is None else lower
        if self.condition is sp.true or weight == 0 or self._escape.condition is sp.false:
            return Derived(weight, self.points)
        odds = self._escape
        chance = odds.measure("p_ends", (ONE, ZERO)).formula
        formula = joined([(chance, odds.condition), (ONE, sp.true)]) if odds.condition is not sp.true else chance
        escaping = [[x for x in points if is_met(odds.condition, x)] for points in odds.points]
        if not any(escaping):
            raise NoClosedForm(
                "bdq finds no values at which to check the chance that this passage never ends. Use solve()."
            )
        return Derived(weight * formula, [*self.points, *filter(None, escaping)])

    def _by_transient(self, name: str, time: sp.Expr) -> Derived | None:
        """Where the chain never leaves the target's side again, the distribution is that of the transient."""
        birth, death, (low, high) = self.rates.birth, self.rates.death, self.ends
        is_final = death == 0 if low is None else birth == 0 or (low == 0 and birth.xreplace({n: 0}) == 0)
        if self.counts is not None or self.start in self.ends or not is_final:
            return None
        try:
            later = TransientDerivation(
                replace(self.rates, capacity=sp.oo) if 0 in (birth, death) else self.rates, self.start, time
            )
        except NoClosedForm:
            return None

        def read(law: TransientLaw) -> sp.Expr:
            if name != "pdf":
                ended = law.tail(high) if low is None else law.p0() if low == 0 else 1 - law.tail(low + 1)
                return ended if name == "cdf" else 1 - ended
            if low == 0 and isinstance(law, Linear):
                density = sp.powsimp(sp.factor(law.p0().diff(t)))
                return later.tidy.finish(shortest([density, sp.factor_terms(density)]))
            last, rate = (high - 1, birth) if low is None else (low + 1, death)
            return rate.xreplace({n: last}) * law.p(last)

        formula, points, _ = later.derived(read)
        decided = formula.replace(lambda x: x.is_Relational, self._decided)
        return Derived(decided, self.points, tuple([self.points[0][0] | x for x in own] for own in points[:-1]))

    def _decided(self, test: sp.Basic) -> sp.Basic:
        region, gap = self.cases.plan.region, sp.expand(test.lhs - test.rhs)
        if not region.is_whole(gap):
            return test
        verdicts = {
            test.func(k, 0)
            for k, own in ((-1, [-gap - 1]), (0, [gap, -gap]), (1, [gap - 1]))
            if not region.also(*own).is_empty
        }
        return verdicts.pop() if len(verdicts) == 1 else test

    def _at_once(self, name: str) -> sp.Expr:
        """At the time 0, the density is the rate of a first move that ends the passage."""
        sides = zip(self.ends, self.counts or (1, 1), (-1, 1), (self.rates.death, self.rates.birth), strict=True)
        pairs = [
            (rate.xreplace({n: self.start}) if name == "pdf" else ONE, sp.Eq(self.start + step * (name == "pdf"), end))
            for end, counts, step, rate in sides
            if end is not None and counts
        ]
        total = sp.Add(*(sp.Piecewise(pair, (0, True)) for pair in pairs))
        return 1 - total if name == "sf" else total

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        if name in ("p_finite", "p_end") or (name == "lst" and args == (0,)):
            return self._chance(args[0] if name == "p_end" else sp.true)
        if name not in OF_ANY_TIME:
            return infinite_mean(name, args) if self.condition is sp.false else self.cases.measure(name, args)
        if name != "lst" and args == (0,):
            return Derived(self._at_once(name), self.points)
        found = (name != "lst" and self._by_transient(name, args[0])) or self._in_rates.measure(name, args)
        unstable = ([x for x in points if not is_met(self.condition, x)] for points in self.points)
        return found._replace(edges=(*found.edges, *unstable))

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        return self.measure(name, (self.in_numbers(args[0]),))

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        points = [x for x in self.points[0] if is_met(self.condition, x)] or self.points[0]
        if self.start in self.ends:
            return
        if self.counts is None:
            tops = {case.layout.top for case in self.cases.cases}
            steps = passage_steps(self, tops.pop() if len(tops) == 1 else None, points, checked)
        else:
            steps = ruin_steps(self, partial(self.cases.measure, "p_ends", (ZERO, ONE))().formula, checked)
        yield WorkedCase(with_roots(steps, points[0]), points, numbers=step_numbers(self.rates, self.ends, self.solve))


def first_passage(rates: Rates, start: sp.Expr, ends: Ends, solve: Solve) -> Derivation:
    if start not in ends and None not in ends:  # An end that cannot be reached plays no part.
        too_high = (ends.high - rates.capacity).is_positive
        ends = Ends(ends.low) if rates.birth == 0 or too_high else Ends(high=ends.high) if rates.death == 0 else ends
    general: Callable[[], Any] = partial(PassageDerivation, rates, start, ends, solve, Ends(1, 1))
    if start in ends or None in ends:
        absorbs = ends.low is None and rates.birth.xreplace({n: 0}) == 0 and rates.death.xreplace({n: 1}) != 0
        with suppress(Stuck):
            if not absorbs or start == 0:
                return PassageDerivation(rates, start, ends, solve)
        if not absorbs:
            with suppress(TooLarge):
                return _small(rates, start, ends)
            raise NoClosedForm(
                "The chain can get stuck on the way. bdq has formulas for that if the state 0 absorbs, or if the chain "
                "is small. Use solve()."
            )
        general = partial(PassageDerivation, rates, start, Ends(ZERO, ends.high), solve, Ends(0, 1))
    with suppress(TooLarge):
        return _small(rates, start, ends)
    return general()


def _small(rates: Rates, start: sp.Expr, ends: Ends) -> SmallPassage:
    rules = rates.as_rules(start)
    return SmallPassage(rules, sp.Or(*(sp.Eq(rules.symbols[0], x) for x in ends if x is not None)))
