"""All that is known of a chain before its law: its phases and stretches, its blocks, and when it is stable."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from functools import cached_property

import sympy as sp

from bdq.core.definitions import no_blocks
from bdq.core.errors import Error, ModelError, NoClosedForm
from bdq.core.parameters import LOAD, Values
from bdq.core.rules import Rules
from bdq.core.states import Variable, parameters_in
from bdq.laws.jumps import Phase, Undecided
from bdq.laws.transits import with_transits
from bdq.symbolic.birth_death.layout import inequality
from bdq.symbolic.chain.algebra import Algebra
from bdq.symbolic.chain.domain import Domain
from bdq.symbolic.chain.layout import (
    ChainLayout,
    Support,
    Survey,
    axis_of,
    instances,
    ranges_of,
    sizes_in,
    thresholds_in,
)
from bdq.symbolic.chain.linear_rates import Jumps
from bdq.symbolic.chain.order import Order
from bdq.symbolic.chain.sequences import ONE, ZERO
from bdq.symbolic.chain.spectrum import classes_of, matrix_of
from bdq.symbolic.factored import TooLong
from bdq.symbolic.regions import Region
from bdq.symbolic.terms import degree_in_n
from bdq.symbols import n

_DRAWS = 24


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
        self.rules, self.axis = rules, axis_of(rules)
        if n in rules.parameters:
            raise NoClosedForm(f"In formulas, n is the level. Rename the parameter n, or give {giving([n])}.")
        if sizes := sizes_in(rules):
            raise NoClosedForm(
                f"The phases of this chain depend on {', '.join(map(str, sizes))}. Give {giving(sizes)}."
            )
        self.wholes = [x for x in thresholds_in(rules) if x not in LOAD]
        self.reals = sorted(rules.parameters.difference(self.wholes), key=str)
        self.valid = self._where_positive(Domain(tuple(self.reals)), with_transits(rules) or rules)
        self.sample, self.support = self._surveyed(survey)
        self.instance = {x: self.sample[x] for x in self.wholes}
        self.stepped = (self.support.in_steps and with_transits(rules)) or rules
        with self.refusing():
            self.order = Order(Region(frozenset(self.wholes)), self.valid, self.instance)
            self.layout = ChainLayout(self.stepped, ranges_of(self.support, self.axis, self.instance), self.order)
        for rate in (x.rate for own in self.layout.stretches.values() for stretch in own for x in stretch.jumps):
            if not rate.has(n, *self.wholes) and rate.xreplace(self.sample).is_positive:
                self.valid = self.valid.where_positive(rate)

    def copy(self) -> "Structure":
        """With an order of its own, which may come to know more."""
        other = copy(self)
        other.order, other.layout = copy(self.order), copy(self.layout)
        other.layout.order = other.order
        return other

    def _where_positive(self, domain: Domain, rules: Rules) -> Domain:
        for factor in (x for rule in rules.rules for x in _free_factors(rule.rate) if not x.has(*self.wholes)):
            domain = domain.where_positive(factor)
        return domain

    def _surveyed(self, survey: Survey) -> tuple[Values, Support]:
        failure = None
        for instance in instances(self.rules, self.wholes):
            for point in self.valid.points(instance, 4):
                try:
                    return point, survey(point)
                except Error as error:
                    failure = failure or error
        is_certain = not self.rules.parameters or any(rule.rate.is_negative for rule in self.rules.rules)
        if isinstance(failure, ModelError) and is_certain:
            raise failure
        raise NoClosedForm(f"bdq finds no values at which to list the states of this chain. {failure or ''}".strip())

    @contextmanager
    def refusing(self) -> Iterator[None]:
        """Each refusal says which values would help."""
        wholes = (
            f" Give {giving(self.wholes)}, or use solve()." if self.wholes else " No values would help: use solve()."
        )
        try:
            yield
        except Undecided as error:
            raise NoClosedForm(f"bdq finds no formula, because of {error.args[0]}.{wholes}") from None
        except TooLong:
            cure = f"Give values for some parameters, as in {giving(self.reals)}, or use" if self.reals else "Use"
            raise NoClosedForm(
                f"The formulas of this chain are too long to work out. {cure} solve(). "
                "A large threshold is easier as a symbol than as a number."
            ) from None
        except NoClosedForm as error:
            raise (
                error if "solve()" in str(error) or "derive(" in str(error) else NoClosedForm(f"{error}{wholes}")
            ) from None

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
        start = order.spans((x.low for own in self.layout.stretches.values() for x in own), ZERO, sp.oo)[-1][0]
        with self.refusing():
            layout = ChainLayout(self.stepped, dict.fromkeys(sorted(self.support.reached), (start, sp.oo)), order)
        return {phase: own[-1].jumps for phase, own in layout.stretches.items()}

    @property
    def tail(self) -> Jumps:
        """Those of the phases that the chain keeps returning to."""
        return {phase: self.far[phase] for phase in sorted(self.support.endless)}

    def _margin(self, jumps: Jumps, algebra: Algebra) -> sp.Expr:
        """How much faster the level falls than it rises, up to a positive factor, with the phases frozen far out."""
        if any(degree_in_n(x.rate) is sp.oo for own in jumps.values() for x in own):
            raise NoClosedForm("The rates at high levels are not rational in the level.")
        if resets := [x.rate for own in jumps.values() for x in own if not x.level.has(n)]:
            if _leading(sp.Add(*resets))[0] < 0:
                raise NoClosedForm("The rate of the resets falls with the level.")
            return ONE
        (shares,) = algebra.null_space(list(matrix_of(jumps, ONE).values()), list(jumps))
        flows = [shares[phase] * x.rate * x.step for phase, own in jumps.items() for x in own]
        degree, margin = _leading(algebra.simple(-sp.Add(*flows)))
        if margin != 0 and degree < max(_leading(x)[0] for x in flows if x != 0):
            raise NoClosedForm("At high levels the drift is small beside the rates, so it does not decide stability.")
        return margin

    def drifts(self) -> list[sp.Expr] | None:
        """The mean rates up and down, if the rates end up constant and the phases form one class."""
        tail, algebra = self.tail, Algebra(self.sample)
        jumps = [(phase, x) for phase, own in tail.items() for x in own]
        if (
            self.stepped is not self.rules
            or len(self.margins) > 1
            or any(x.rate.has(n) or x.step.has(n) for _, x in jumps)
        ):
            return None
        if len(found := algebra.null_space(list(matrix_of(tail, ONE).values()), list(tail))) != 1:
            return None
        shares = found[0]
        flows = [(shares.get(phase, 0) * x.rate * x.step, algebra.value(x.step) > 0) for phase, x in jumps]
        sums = (side * sp.Add(*(x for x, is_up in flows if is_up == (side == 1))) for side in (1, -1))
        return algebra.simplified([x / sp.Add(*shares.values()) for x in sums])

    @cached_property
    def margins(self) -> list[sp.Expr]:
        """The chain is stable where all of these are positive."""
        with self.refusing():
            far, algebra = self.far, Algebra(self.sample)
            classes = ({x: far[x] for x in own} for own in classes_of(far))
            closed = (
                x for x in classes if all(y.phases[0] in x or not y.level.has(n) for own in x.values() for y in own)
            )
            return [self._margin(x, algebra) for x in closed]

    @cached_property
    def condition(self) -> sp.Basic:
        return sp.And(*map(self.valid.inequality, self.margins))

    @cached_property
    def stable(self) -> Domain:
        domain = self.valid
        for margin in self.margins:
            domain = domain.where_positive(margin)
        return domain

    def points(self, domain: Domain, region: Region) -> list[Values]:
        wholes = region.least(tuple(self.wholes))
        return [] if wholes is None else list(domain.points(wholes, _DRAWS))

    def roomy(self, region: Region) -> Region:
        """With no threshold at its least value."""
        return region.also(*(x - 2 for x in region.gaps), *(x - 3 for x in self.wholes))

    @cached_property
    def has_blocks(self) -> bool:
        with suppress(NoClosedForm):
            jumps = [x for own in self.tail.values() for x in own]
            is_plain = all(not x.rate.has(n) and (x.step in (-1, 0, 1) or not x.level.has(n)) for x in jumps)
            return bool(jumps) and is_plain and self.stepped is self.rules
        return False

    def blocks(self) -> list[sp.ImmutableMatrix]:
        """Up, local and down."""
        if not self.has_blocks:
            raise no_blocks()
        phases = list(self.tail)
        found = {step: sp.zeros(len(phases)) for step in (1, 0, -1)}
        for row, jump in ((k, jump) for k, own in enumerate(self.tail.values()) for jump in own):
            found[0][row, row] -= jump.rate
            if jump.level.has(n):
                found[int(jump.step)][row, phases.index(jump.phases[0])] += jump.rate
        return list(map(sp.ImmutableMatrix, found.values()))

    def assumptions(self, region: Region, domain: Domain) -> sp.Basic:
        """That a value in a state is whole goes without saying."""
        rules = self.rules
        values = [x for rule in rules.rules for x in (*rule.source, *rule.target)]
        counts = parameters_in(*values, *(x.high for x in rules.coordinates))
        wholes = (sp.Contains(x, sp.S.Integers) for x in self.wholes if x not in counts)
        plain = Domain(domain.symbols)
        gaps = map(inequality, region.beyond(Region(region.wholes)))
        return sp.And(*wholes, *gaps, *map(plain.inequality, domain.positives))


def _leading(value: sp.Expr) -> tuple[int, sp.Expr]:
    """The degree of a rational function of n, and its leading coefficient."""
    if not value.has(n):
        return 0, value
    top, bottom = (sp.Poly(x, n) for x in sp.fraction(sp.together(value)))
    return top.degree() - bottom.degree(), top.LC() / bottom.LC()
