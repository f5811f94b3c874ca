"""All that is known of a chain before its law: its phases and stretches, its blocks, and when it is stable.

The phases and their ranges are guessed from one instance of the parameters. `Structure.scope` says for which values
that guess is proven.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import cached_property

import sympy as sp

from bdq.core.definitions import no_blocks
from bdq.core.errors import Error, ModelError, NoClosedForm
from bdq.core.parameters import LOAD, Values
from bdq.core.states import Variable, parameters_in
from bdq.rules.jumps import Jump, Phase, Undecided
from bdq.rules.rules import Rules
from bdq.rules.transits import with_transits
from bdq.symbolic.algebra.factored import TooLong
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.chain.shapes.algebra import Algebra
from bdq.symbolic.chain.shapes.linear_rates import Jumps
from bdq.symbolic.chain.shapes.sequences import ONE, ZERO
from bdq.symbolic.chain.shapes.spectrum import matrix_of
from bdq.symbolic.chain.stability import Stability
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbolic.chain.states.layout import (
    ChainLayout,
    Survey,
    SurveyedStates,
    TooManyToList,
    axis_of,
    instances,
    ranges_of,
    sizes_in,
    thresholds_in,
)
from bdq.symbolic.chain.states.moves import SignedMoves
from bdq.symbolic.chain.states.order import Order
from bdq.symbolic.chain.states.reachability import Reachability, Run
from bdq.symbolic.chain.states.scope import ProvenScope, all_remainders
from bdq.symbols import n

Claim = Callable[[Reachability], bool]  # Whether something is proven of the states that a chain reaches.


def giving(symbols: list[sp.Symbol]) -> str:
    return f"derive({', '.join(f'{x}=...' for x in symbols)})"


def _free_factors(rate: sp.Expr) -> Iterator[sp.Expr]:
    """The factors of a rate that are the same in every state. Each is taken to be positive as it is written."""
    for factor in sp.Mul.make_args(rate):
        if isinstance(factor, sp.Piecewise):
            yield from (x for value, _ in factor.args for x in _free_factors(value))
        elif (base := factor.as_base_exp()[0]).is_Add and not base.has(Variable):
            yield base


class Structure:
    """``rules`` have symbols for their parameters. ``survey`` finds the states at values of them."""

    def __init__(self, rules: Rules, survey: Survey) -> None:
        self.rules = rules
        self.axis = axis_of(rules)
        if n in rules.parameters:
            raise NoClosedForm(f"In formulas, n is the level. Rename the parameter n, or give {giving([n])}.")
        if sizes := sizes_in(rules):
            is_lowest = rules.coordinates[self.axis].low.has(*sizes)
            subject = "The ranges of this chain" if is_lowest else "The phases of this chain"
            raise NoClosedForm(f"{subject} depend on {', '.join(map(str, sizes))}. Give {giving(sizes)}.")
        self.integer_symbols = [x for x in thresholds_in(rules) if x not in LOAD]
        self.reals = sorted(rules.parameters.difference(self.integer_symbols), key=str)
        self.valid = self._where_positive(Domain(tuple(self.reals)), with_transits(rules) or rules)
        self.sample, self.support = self._surveyed(survey)
        self.instance = {x: self.sample[x] for x in self.integer_symbols}
        self.stepped = (self.support.in_steps and with_transits(rules)) or rules
        with self.refusing():
            self.order = Order(Region(frozenset(self.integer_symbols)), self.valid, self.instance)
            self.layout = ChainLayout(self.stepped, ranges_of(self.support, self.axis, self.instance), self.order)

    def copy(self) -> "Structure":
        """With an order of its own, which may come to know more."""
        other = copy(self)
        other.order = copy(self.order)
        other.layout = copy(self.layout)
        other.layout.order = other.order
        return other

    def _where_positive(self, domain: Domain, rules: Rules) -> Domain:
        """The part of a domain in which each bracket of a rate, such as 1 - q, is positive."""
        for factor in (x for rule in rules.rules for x in _free_factors(rule.rate) if not x.has(*self.integer_symbols)):
            domain = domain.where_positive(factor)
        return domain

    def _surveyed(self, survey: Survey) -> tuple[Values, SurveyedStates]:
        """The first instance of the parameters at which the states can be listed, and those states."""
        failure = None
        for instance in instances(self.rules, self.integer_symbols):
            for point in self.valid.points(instance, 4):
                try:
                    return point, survey(point)
                except TooManyToList as error:
                    raise NoClosedForm(f"{error} Use solve().") from None
                except Error as error:
                    failure = failure or error
        is_certain = not self.rules.parameters or any(rule.rate.is_negative for rule in self.rules.rules)
        if isinstance(failure, ModelError) and is_certain:
            raise failure
        raise NoClosedForm(f"bdq finds no values at which to list the states of this chain. {failure or ''}".strip())

    def _cure(self, symbols: list[sp.Symbol]) -> str:
        return f"Values may help, as in {giving(symbols)}. Otherwise use solve()." if symbols else "Use solve()."

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Each refusal names the parameters whose values may help."""
        try:
            yield
        except Undecided as error:
            reason = error.args[0]
            named = [x for x in (*self.integer_symbols, *self.reals) if re.search(rf"\b{re.escape(x.name)}\b", reason)]
            cure = self._cure(named or self.integer_symbols or self.reals)
            raise NoClosedForm(f"bdq finds no formula, because of {reason}. {cure}") from None
        except TooLong:
            advice = "A large threshold is easier as a symbol than as a number."
            raise NoClosedForm(
                f"The formulas of this chain are too long for bdq to work out. {advice} {self._cure(self.reals)}"
            ) from None
        except NoClosedForm as error:
            if "solve()" in str(error) or "derive(" in str(error):
                raise
            raise NoClosedForm(f"{error} {self._cure(self.integer_symbols or self.reals)}") from None

    def is_recurrent(self, phase: Phase, level: sp.Expr) -> bool:
        """Above the levels that were listed, every state is taken to be."""
        state = (*phase[: self.axis], int(level.xreplace(self.instance)), *phase[self.axis + 1 :])
        return state in self.support.states or state[self.axis] > self._highest

    @cached_property
    def _highest(self) -> int:
        return max(x[self.axis] for x in self.support.states)

    @cached_property
    def far(self) -> Jumps:
        """The jumps at high levels, from every phase that can be reached there."""
        order = copy(self.order)
        start = order.spans((x.low for parts in self.layout.stretches.values() for x in parts), ZERO, sp.oo)[-1][0]
        with self.refusing():
            layout = ChainLayout(self.stepped, dict.fromkeys(sorted(self.support.reached), (start, sp.oo)), order)
        return {phase: parts[-1].jumps for phase, parts in layout.stretches.items()}

    @property
    def tail(self) -> Jumps:
        """The jumps at high levels from the phases that the chain keeps returning to."""
        return {phase: self.far[phase] for phase in sorted(self.support.endless)}

    def _has_far_jumps(self, states: Reachability) -> bool:
        """Whether the chain reaches the high levels in just the phases of `far`, and has its jumps there."""
        endless = {phase for (phase, _), (_, last) in states.reached if last is sp.oo}
        if endless != self.support.reached:
            return False
        values = states.order.region.equalities()
        pairs = ((states.moves.stretches[phase][-1].jumps, self.far[phase]) for phase in endless)
        return all(_jumps_at(left, values) == _jumps_at(right, values) for left, right in pairs)

    def _guessed(self, states: Reachability) -> list[Run]:
        return [run for phase, levels in self.layout.ranges.items() for run in states.runs(phase, levels)]

    def basin(self, states: Reachability) -> list[Run] | None:
        """All states that lead to the chain's closed class, if it reaches only one, and that is the guessed one."""
        guessed = self._guessed(states)
        anchored = states.basin(guessed) if self._has_far_jumps(states) else None
        if anchored is None:
            return None
        anchor, basin = anchored
        recurrent = states.after(states.single(anchor))
        endless = {phase for (phase, _), (_, last) in recurrent if last is sp.oo}
        return basin if endless == self.support.endless and not states.without(recurrent, guessed) else None

    def is_as_guessed(self, states: Reachability) -> bool:
        return self.basin(states) is not None

    def proven(self, claim: Claim, order: Order) -> ProvenScope:
        """Where a claim holds, with the thresholds in the order of the instance and far enough apart."""
        order = copy(order)
        moves = SignedMoves(self.stepped, order, self.sample)
        domain = order.domain
        proven = []
        refusals = []
        for remainders in all_remainders(self.instance, moves.period):
            states = Reachability(moves, moves.period, remainders)
            try:
                if claim(states):
                    for need in states.needs(states.reached):
                        domain = domain if need in domain.positives else domain.where_positive(need)
                    proven.append(remainders)
            except Undecided as error:
                refusals.append(error)
        if not proven:
            raise refusals[0] if refusals else NoClosedForm("bdq cannot prove which states this chain reaches.")
        return ProvenScope(order.region, domain, moves.period, tuple(proven))

    def holds_in(self, claim: Claim, scope: ProvenScope, order: Order) -> bool:
        """Whether a claim holds for another order of the thresholds too, with nothing more taken for granted."""
        moves = SignedMoves(self.stepped, order, self.sample)
        for remainders in scope.remainders_in(order.region):
            states = Reachability(moves, scope.period, remainders)
            if not claim(states) or not set(states.needs(states.reached)) <= set(scope.domain.positives):
                return False
        return True

    @cached_property
    def scope(self) -> ProvenScope:
        """Where the phases, their ranges and the far jumps are the guessed ones, for thresholds far apart."""
        with self.refusing():
            return self.proven(self.is_as_guessed, self.order)

    @cached_property
    def widest_scope(self) -> ProvenScope:
        return self.scope.widened(lambda order: self.holds_in(self.is_as_guessed, self.scope, order))

    @cached_property
    def _far_scope(self) -> ProvenScope:
        """Where the far jumps are the guessed ones. A chain that runs off may have no closed class to guess."""
        with suppress(NoClosedForm):
            return self.scope
        with self.refusing():
            return self.proven(self._has_far_jumps, self.order)

    @cached_property
    def stability(self) -> Stability:
        """The theorems of stability, applied to the far jumps."""
        with self.refusing():
            return Stability(self.far, self.support.endless, self._far_scope.domain, Algebra(self.sample))

    def drifts(self) -> list[sp.Expr] | None:
        """The mean rates up and down, if the rates end up constant and the phases form one class."""
        tail = self.tail
        algebra = Algebra(self.sample)
        jumps = [(phase, x) for phase, leaving in tail.items() for x in leaving]
        if (
            self.stepped is not self.rules
            or len(self.stability.classes) > 1
            or self.support.endless != self.support.reached
            or any(x.rate.has(n) or x.step.has(n) for _, x in jumps)
        ):
            return None
        solutions = algebra.null_space(list(matrix_of(tail, ONE).values()), list(tail))
        if len(solutions) != 1:
            return None
        shares = solutions[0]
        flows = [(shares.get(phase, 0) * x.rate * x.step, algebra.value(x.step) > 0) for phase, x in jumps]
        up = sp.Add(*(flow for flow, is_up in flows if is_up))
        down = -sp.Add(*(flow for flow, is_up in flows if not is_up))
        total = sp.Add(*shares.values())
        return algebra.simplified([up / total, down / total])

    @cached_property
    def condition(self) -> sp.Basic:
        """The condition of stability, exact in `scope`. It is false only if no thresholds make the chain stable."""
        with self.refusing():
            if self.stability.condition is not sp.false:
                _ = self.scope
                return self.stability.condition
            scope = self.proven(self._has_far_jumps, self.order)
            where = scope.widened(lambda order: self.holds_in(self._has_far_jumps, scope, order)).on_thresholds
            if where is not sp.true:
                raise NoClosedForm(f"This chain has no steady state where {where}.")
            return sp.false

    @cached_property
    def stable(self) -> Domain:
        """Where the drift alone shows the chain to be stable."""
        if self.stability.sufficient is sp.false:
            _ = self.condition  # If there is none, its refusal says why.
        domain = self.scope.domain
        for margin in self.stability.margins:
            domain = domain.where_positive(margin)
        return domain

    def inner_region(self, region: Region) -> Region:
        """With no threshold at its least value, as far as there is room."""
        return region.preferring([(x - 2,) for x in region.gaps] + [(x - 3,) for x in self.integer_symbols])

    @cached_property
    def has_blocks(self) -> bool:
        """Whether the level ends up moving by one, or being reset, at constant rates."""
        with suppress(NoClosedForm):
            jumps = [x for leaving in self.tail.values() for x in leaving]
            is_plain = all(not x.rate.has(n) and (x.step in (-1, 0, 1) or not x.level.has(n)) for x in jumps)
            return bool(jumps) and is_plain and self.stepped is self.rules
        return False

    def blocks(self) -> list[sp.ImmutableMatrix]:
        """The repeating blocks of the generator: up, local and down."""
        if not self.has_blocks:
            raise no_blocks()
        phases = list(self.tail)
        blocks = {step: sp.zeros(len(phases)) for step in (1, 0, -1)}
        for row, jump in ((k, jump) for k, leaving in enumerate(self.tail.values()) for jump in leaving):
            blocks[0][row, row] -= jump.rate
            if jump.level.has(n):
                blocks[int(jump.step)][row, phases.index(jump.phases[0])] += jump.rate
        return list(map(sp.ImmutableMatrix, blocks.values()))

    def assumptions(self, scope: ProvenScope) -> sp.Basic:
        """That a value in a state is whole goes without saying."""
        rules = self.rules
        values = [x for rule in rules.rules for x in (*rule.source, *rule.target)]
        counts = parameters_in(*values, *rules.start, *(x.high for x in rules.coordinates))
        integer_symbols = (sp.Contains(x, sp.S.Integers) for x in self.integer_symbols if x not in counts)
        return sp.And(*integer_symbols, scope.on_thresholds, scope.on_rates)

    @property
    def unproven_scope(self) -> ProvenScope:
        """The order of the instance. It serves for points at which to check what holds for any values."""
        return ProvenScope(self.order.region, self.valid, 1, (dict.fromkeys(self.integer_symbols, ZERO),))


def _jumps_at(jumps: tuple[Jump, ...], values: Values) -> dict[tuple[sp.Expr, Phase], sp.Expr]:
    """The rate to each level and phase, with values for some thresholds."""
    rates: dict[tuple[sp.Expr, Phase], sp.Expr] = defaultdict(int)
    for jump in jumps:
        rates[sp.expand(jump.level.xreplace(values)), jump.phases[0]] += jump.rate.xreplace(values)
    return {key: rate for key, total in rates.items() if (rate := sp.expand(total)) != 0}
