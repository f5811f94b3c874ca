"""The formulas of a first passage, each from the method that suits it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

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
from bdq.symbolic.birth_death.times.passage import to_one_target
from bdq.symbolic.birth_death.times.ruin import Ruin, odds_of
from bdq.symbolic.birth_death.times.time_steps import PassageNumbers, Solve, passage_steps, ruin_steps, step_numbers
from bdq.symbolic.birth_death.times.transient import TransientDerivation
from bdq.symbolic.birth_death.times.walks import TransientLaw
from bdq.symbolic.derivation import Checked, Derivation, Derived, WorkedCase, infinite_mean, joined
from bdq.symbolic.results import with_roots
from bdq.symbolic.small_chain import SmallPassage, TooLarge
from bdq.symbols import n, t


class Stuck(Exception):
    """At some values, the chain can reach a state from which the passage never ends."""


class PassageDerivation(Derivation):
    """The formulas of a passage from the start to its ends. ``solve`` gives the same passage in numbers.

    With one end, ``is_target`` is None and the ``cases`` are those of `PassageFormulas`. With two they are those of
    `Ruin`, and ``is_target`` has 1 or 0 for each end.
    """

    is_passage = True

    def __init__(self, rates: Rates, start: sp.Expr, ends: Ends, solve: Solve, is_target: Ends | None = None) -> None:
        self.rates = rates
        self.start = start
        self.ends = ends
        self.solve = solve
        self.is_target = is_target
        self.in_numbers: Callable[[sp.Basic], sp.Basic] = lambda test: test  # A Chain has its own name for n.
        self.cases = self._cases(in_load=True)
        self.condition = self.cases.condition if is_target is None else sp.sympify(is_target == (1, 1))
        self.integer_symbols = self.cases.integer_symbols
        self.points = self.cases.points
        self.assumptions = self.cases.assumptions

    def _validate(self, point: Values) -> PassageNumbers:
        """The passage in numbers. Raises `Stuck` if it has one end, and may reach a state with no way to that."""
        time = self._numbers_at(point)
        if self.is_target is None and not time.ends and not time.can_end:
            raise Stuck
        return time

    def covers(self, values: Values) -> bool:
        """Whether the numbers agree with the condition here. A rate of 0 may make the passage another one."""
        try:
            return bool(self._numbers_at(values).is_stable == is_met(self.condition, values))
        except Error:
            return False

    def _numbers_at(self, point: Values) -> PassageNumbers:
        """The passage in numbers. A parameter that the renumbered chain has lost may take any value."""
        values = dict.fromkeys(self.rates.parameters, sp.Integer(2)) | point
        ends = Ends(*(x if x is None else int(x.xreplace(values)) for x in self.ends))
        return self.solve(self.rates.at(values), int(self.start.xreplace(values)), ends)

    def _cases(self, *, in_load: bool) -> Cases:
        if self.is_target is None:
            return to_one_target(self.rates, self.start, self.ends, self._validate, in_load)
        return self._ruin(in_load)

    @cached_property
    def _cases_in_rates(self) -> Cases:
        """The cases in lam and mu, which read better beside s or t than the load does."""
        return self._cases(in_load=False)

    def _ruin(self, in_load: bool = True) -> Cases:
        """The cases of the chain of the odds, with the start strictly between the ends."""
        low, high = self.ends
        height = self.start - low
        states = [self.start, low, height - 1]
        if high is not None:
            states += [high, high - self.start - 1]
            if self.rates.capacity is not sp.oo:
                states.append(self.rates.capacity - high)
        return Cases(
            odds_of(self.rates, self.ends),
            Ruin,
            self._validate,
            tuple(states),
            (height, sp.Tuple(*(self.is_target or (1, 0)))),
            in_load,
            reached=height,
            above_zero=False,
            below_capacity=False,
        )

    @cached_property
    def _escape(self) -> Cases:
        """The cases of the odds for a passage down. Their condition is that it may never end."""
        odds = self._ruin()
        is_wider = odds.integer_symbols <= self.integer_symbols and self.cases.plan.region.implies(
            *odds.plan.region.gaps
        )
        if odds.condition.has(sp.Sum) or not is_wider:
            raise NoClosedForm("It is not clear for which values this passage is certain to end. Use solve().")
        return odds

    def _end_probability(self, test: sp.Basic) -> Derived:
        """The probability that the passage ends, and does so in a state n that meets the test."""
        lower, upper = (ZERO if x is None else indicator(sp.sympify(test.xreplace({n: x}))) for x in self.ends)
        if self.is_target is not None:
            lower, upper = lower * self.is_target[0], upper * self.is_target[1]
            if lower.is_number and upper.is_number:
                return self.cases.measure("p_ends", (lower, upper))
            falls = self.cases.measure("p_ends", (ONE, ZERO)).formula
            rises = self.cases.measure("p_ends", (ZERO, ONE)).formula
            return Derived(lower * falls + upper * rises, self.points)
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
        """pdf, cdf or sf from the transient, if the chain never leaves the target's side again. Otherwise None."""
        birth, death = self.rates.birth, self.rates.death
        low, high = self.ends
        zero_absorbs = low == 0 and birth.xreplace({n: 0}) == 0
        never_returns = death == 0 if low is None else birth == 0 or zero_absorbs
        if self.is_target is not None or self.start in self.ends or not never_returns:
            return None
        rates = replace(self.rates, capacity=sp.oo) if 0 in (birth, death) else self.rates
        try:
            transient = TransientDerivation(rates, self.start, time)
        except NoClosedForm:
            return None

        def cdf(law: TransientLaw) -> sp.Expr:
            if low is None:
                return law.tail(high)
            return law.p0() if low == 0 else 1 - law.tail(low + 1)

        def sf(law: TransientLaw) -> sp.Expr:
            return 1 - cdf(law)

        def pdf(law: TransientLaw) -> sp.Expr:
            if low == 0 and isinstance(law, Linear):
                density = sp.powsimp(sp.factor(law.p0().diff(t)))
                return transient.tidy.finish(shortest([density, sp.factor_terms(density)]))
            last, rate = (high - 1, birth) if low is None else (low + 1, death)
            return rate.xreplace({n: last}) * law.p(last)

        derived = transient.derived({"pdf": pdf, "cdf": cdf, "sf": sf}[name])
        formula = derived.formula.replace(lambda x: x.is_Relational, self._decided)
        at_special_values = tuple([self.points[0][0] | point for point in group] for group in derived.points[:-1])
        return Derived(formula, self.points, at_special_values)

    def _decided(self, test: sp.Basic) -> sp.Basic:
        """A comparison of whole numbers, as true or false if the assumptions decide it."""
        region = self.cases.plan.region
        gap = sp.expand(test.lhs - test.rhs)
        if not region.is_whole(gap):
            return test
        parts = {-1: region.also(-gap - 1), 0: region.also(gap, -gap), 1: region.also(gap - 1)}
        verdicts = {test.func(sign, 0) for sign, part in parts.items() if not part.is_empty}
        return verdicts.pop() if len(verdicts) == 1 else test

    def _at_time_zero(self, name: str) -> sp.Expr:
        """pdf, cdf or sf at the time 0. The density is the rate of a first move that ends the passage."""
        moves = (-1, self.rates.death), (1, self.rates.birth)
        total = ZERO
        for end, is_target, (step, rate) in zip(self.ends, self.is_target or (1, 1), moves, strict=True):
            if end is None or not is_target:
                continue
            if name == "pdf":
                total += sp.Piecewise((rate.xreplace({n: self.start}), sp.Eq(self.start + step, end)), (0, True))
            else:
                total += sp.Piecewise((ONE, sp.Eq(self.start, end)), (0, True))
        return 1 - total if name == "sf" else total

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        if name in ("p_finite", "p_end") or (name == "lst" and args == (0,)):
            return self._end_probability(args[0] if name == "p_end" else sp.true)
        if name not in OF_ANY_TIME:
            return infinite_mean(name, args) if self.condition is sp.false else self.cases.measure(name, args)
        if name != "lst" and args == (0,):
            return Derived(self._at_time_zero(name), self.points)
        derived = None if name == "lst" else self._by_transient(name, args[0])
        if derived is None:
            derived = self._cases_in_rates.measure(name, args)
        unstable = ([x for x in points if not is_met(self.condition, x)] for points in self.points)
        return derived._replace(edges=(*derived.edges, *unstable))

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        return self.measure(name, (self.in_numbers(args[0]),))

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        points = [x for x in self.points[0] if is_met(self.condition, x)] or self.points[0]
        if self.start in self.ends:
            return
        if self.is_target is None:
            steps = passage_steps(self, self.cases.common_top(), points, checked)
        else:
            rises = self.cases.measure("p_ends", (ZERO, ONE)).formula
            steps = ruin_steps(self, rises, checked)
        yield WorkedCase(with_roots(steps, points[0]), points, numbers=step_numbers(self.rates, self.ends, self.solve))


def _reachable(rates: Rates, ends: Ends) -> Ends:
    """Two ends, without one that the chain plainly cannot reach."""
    if rates.birth == 0 or (ends.high - rates.capacity).is_positive:
        return Ends(low=ends.low)
    return Ends(high=ends.high) if rates.death == 0 else ends


def _between_two_ends(rates: Rates, start: sp.Expr, ends: Ends, solve: Solve, is_target: Ends) -> Derivation:
    """By the matrix of a small chain, or else as the gambler's ruin."""
    targets = Ends(*(end if counts else None for end, counts in zip(ends, is_target, strict=True)))
    with suppress(TooLarge):
        return _small_passage(rates, start, targets)
    return PassageDerivation(rates, start, ends, solve, is_target)


def first_passage(rates: Rates, start: sp.Expr, ends: Ends, solve: Solve) -> Derivation:
    """The derivation that suits a passage: step by step to one end, as the gambler's ruin, or by a small matrix."""
    if start not in ends and None not in ends:
        ends = _reachable(rates, ends)
        if None not in ends:
            return _between_two_ends(rates, start, ends, solve, is_target=Ends(1, 1))
    may_die_out = ends.low is None and rates.birth.xreplace({n: 0}) == 0 and rates.death.xreplace({n: 1}) != 0
    if not may_die_out or start == 0:
        with suppress(Stuck):
            return PassageDerivation(rates, start, ends, solve)
    if may_die_out:
        return _between_two_ends(rates, start, Ends(ZERO, ends.high), solve, is_target=Ends(0, 1))
    with suppress(TooLarge):
        return _small_passage(rates, start, ends)
    raise NoClosedForm(
        "The chain can get stuck on the way. bdq has formulas for that if the state 0 absorbs, or if the chain "
        "is small. Use solve()."
    )


def _small_passage(rates: Rates, start: sp.Expr, ends: Ends) -> SmallPassage:
    rules = rates.as_rules(start)
    return SmallPassage(rules, sp.Or(*(sp.Eq(rules.symbols[0], x) for x in ends if x is not None)))
