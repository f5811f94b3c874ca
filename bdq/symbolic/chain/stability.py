"""When a chain with an unlimited level is stable, from its jumps at high levels, whose rates are rational in n.

The phases from which a reset comes within a bounded mean time need no condition, and a jump to one counts as a
reset. In each other phase, only the jumps with the fastest growing rates are left as n grows. They make up the *limit
chain*, whose rates are constant. Three results are used, and no condition is given where they leave a gap.

1. If the level drifts down in each closed class of the limit chain, the chain is stable: z^n·v(phase) is a Foster
   function of its jumps, and the times between them grow at most like a power of n. This is Neuts's (1981) condition
   where the rates are constant.
2. If it drifts up in a class from which neither a reset nor another class can be reached, the chain escapes.
3. If the drift of such a class is 0, the terms in 1/n decide: Lamperti's criterion, which Lo and Wade (2015) give
   for chains with phases. With the drift c/n and the variance σ² of the level, and with times between jumps of the
   order n^k, the probabilities fall like n^(2c/σ² + k). A class that the chain only passes
   through needs less: it must be sure to come down, which it is if 2c ≤ σ².
"""

from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.rules.jumps import Jump, Phase
from bdq.symbolic.algebra.terms import degree_in_n
from bdq.symbolic.chain.shapes.algebra import Algebra, Linear
from bdq.symbolic.chain.shapes.linear_rates import Jumps
from bdq.symbolic.chain.shapes.sequences import ONE, ZERO
from bdq.symbolic.chain.shapes.spectrum import classes_of, matrix_of
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbols import lam, n

_LONGEST = 120  # Operations, of a condition for a drift of 0.


class Growth(NamedTuple):
    """A rate at high levels: n^degree · (leading + following/n + ...)."""

    degree: int
    leading: sp.Expr
    following: sp.Expr


def growth_of(rate: sp.Expr) -> Growth:
    """The first two terms of a rational rate for large n."""
    if not rate.has(n):
        return Growth(0, rate, ZERO)
    if degree_in_n(rate) is sp.oo:
        raise NoClosedForm("The rates at high levels are not rational in the level.")
    top, bottom = (sp.Poly(x, n) for x in sp.fraction(sp.together(rate)))
    a, b = (*top.all_coeffs(), ZERO)[:2]
    c, d = (*bottom.all_coeffs(), ZERO)[:2]
    return Growth(top.degree() - bottom.degree(), a / c, (b * c - a * d) / c**2)


def _is_reset(jump: Jump) -> bool:
    return not jump.level.has(n)


def _following(jumps: Jumps, phases: list[Phase]) -> list[Phase]:
    """The phases that can be reached from these without a reset."""
    reached = list(phases)
    for phase in reached:
        reached += {x.phases[0] for x in jumps[phase] if not _is_reset(x)}.difference(reached)
    return sorted(reached)


def _is_soon_reset(jumps: Jumps, phases: list[Phase]) -> bool:
    """Whether the mean time to a reset stays bounded as n grows, from each of these phases, which lead to no others.

    That time, with the level held still, is then a Foster function, if no rate grows faster than n. The phases are
    eliminated without a subtraction, so the degrees of the rates in n are enough.
    """
    degrees: dict[Phase, dict[Phase | None, int]] = {phase: {} for phase in phases}  # None stands for a reset.
    for phase in phases:
        for jump in jumps[phase]:
            degree, target = growth_of(jump.rate).degree, None if _is_reset(jump) else jump.phases[0]
            if target is not None and degree > 1:
                return False
            degrees[phase][target] = max(degree, degrees[phase].get(target, degree))
    times = dict.fromkeys(phases, 0)  # The degree of the time spent in eliminated phases, for each unit in this one.
    for phase, row in degrees.items():
        row.pop(phase, None)
        if not row:
            return False
        leaving = max(row.values())
        times[phase] -= leaving
        for target in row:
            row[target] -= leaving
        for other, entries in degrees.items():
            if (entering := entries.pop(phase, None)) is not None:
                times[other] = max(times[other], entering + times[phase])
                for target, share in row.items():
                    entries[target] = max(entering + share, entries.get(target, entering + share))
    return max(times.values()) <= 0


class LimitClass(NamedTuple):
    """A closed class of the limit chain: its stationary ``shares`` up to a factor, and minus its drift under them.

    One that ``is_passed`` has no weight in the steady state.
    """

    shares: Linear
    margin: sp.Expr
    is_passed: bool


class Stability:
    """``far`` holds the jumps at high levels, and their rates are positive in ``domain``.

    The chain keeps returning to the high levels of the ``recurrent`` phases.
    """

    def __init__(self, far: Jumps, recurrent: set[Phase], domain: Domain, algebra: Algebra) -> None:
        self.recurrent = recurrent
        self.domain, self.algebra = domain, algebra
        self.soon_reset = {
            phase for phases in classes_of(far) if _is_soon_reset(far, _following(far, phases)) for phase in phases
        }
        self.jumps = {
            phase: tuple(x._replace(level=ZERO) if x.phases[0] in self.soon_reset else x for x in jumps)
            for phase, jumps in far.items()
            if phase not in self.soon_reset
        }
        self.degrees = {
            phase: max((growth_of(x.rate).degree for x in jumps), default=0) for phase, jumps in self.jumps.items()
        }
        self.limit = {phase: self._terms(phase, 0) for phase in self.jumps}
        self.classes = [self._solved(phases) for phases in classes_of(self.limit) if self._is_closed(phases)]

    @property
    def is_constant(self) -> bool:
        return not any(x.rate.has(n) for jumps in self.jumps.values() for x in jumps)

    def _terms(self, phase: Phase, order: int) -> tuple[Jump, ...]:
        """The jumps with the coefficient of n^(degree - order) for a rate, for the order 0 or 1."""
        terms = []
        for jump in self.jumps[phase]:
            degree, *coefficients = growth_of(jump.rate)
            place = order - (self.degrees[phase] - degree)
            if place >= 0:
                terms.append(jump._replace(rate=coefficients[place]))
        return tuple(terms)

    def _is_closed(self, phases: list[Phase]) -> bool:
        return all(not _is_reset(x) and x.phases[0] in phases for phase in phases for x in self.limit[phase])

    def _solved(self, phases: list[Phase]) -> LimitClass:
        """The stationary shares of a closed class of the limit chain, and its drift."""
        jumps = {phase: self.limit[phase] for phase in phases}
        (shares,) = self.algebra.null_space(list(matrix_of(jumps, ONE).values()), phases)
        drift = sp.Add(*(shares[phase] * x.rate * x.step for phase in phases for x in jumps[phase]))
        margin = self.algebra.simple(-drift)
        if margin == 0 and any(x.rate.has(n) for phase in _following(self.jumps, phases) for x in self.jumps[phase]):
            raise NoClosedForm("At high levels the drift is small beside the rates, so it does not decide stability.")
        return LimitClass(shares, margin, self.recurrent.isdisjoint(phases))

    @property
    def margins(self) -> list[sp.Expr]:
        """The chain is stable where all of these are positive."""
        return [x.margin for x in self.classes]

    @property
    def sufficient(self) -> sp.Basic:
        """A downward drift in each class, or the exact condition in one that the chain only passes through."""
        conditions = []
        for limit in self.classes:
            conditions.append(self.domain.inequality(limit.margin))
            if limit.is_passed:
                with suppress(NoClosedForm):
                    conditions[-1] = self._condition_of(limit)
        return sp.And(*conditions)

    @cached_property
    def condition(self) -> sp.Basic:
        """The chain is stable if and only if this holds."""
        return sp.And(*(self._condition_of(x) for x in self.classes if self.domain.sign(x.margin) != 1))

    def _gap(self, reason: str) -> NoClosedForm:
        """The refusal of an exact condition, with the sufficient one."""
        downward = sp.And(*map(self.domain.inequality, self.margins))
        known = "" if downward is sp.false else f" The chain is stable if {downward}."
        return NoClosedForm(f"bdq finds no exact condition of stability, because {reason}.{known} Use solve().")

    def _condition_of(self, limit: LimitClass) -> sp.Basic:
        """When one closed class of the limit chain leaves the chain stable."""
        downward = self.domain.inequality(limit.margin)
        if downward is sp.true:
            return downward
        phases = _following(self.jumps, list(limit.shares))
        has_reset = any(_is_reset(x) for phase in phases for x in self.jumps[phase])
        has_other_class = any(x is not limit and x.shares.keys() <= set(phases) for x in self.classes)
        if has_reset or has_other_class:
            raise self._gap("a way out of a rise of the level becomes ever rarer, and may or may not come in time")
        is_constant = not any(x.rate.has(n) for phase in phases for x in self.jumps[phase])
        if self.domain.sign(limit.margin) == -1:
            return downward
        without_drift = sp.sympify(limit.is_passed) if is_constant else self._without_drift(limit, phases)
        lower, upper = downward.args or (ZERO, limit.margin)
        if without_drift is sp.true:
            return sp.Le(lower, upper)
        return sp.Or(downward, sp.And(sp.Eq(lower, upper), without_drift))

    def _gains(self, limit: LimitClass, phases: list[Phase]) -> Linear:
        """How much higher the level ends up from each phase, beyond its drift, by Poisson's equation."""
        rows = []
        for phase in phases:
            row: Linear = defaultdict(int, {"drift": -ONE})
            for jump in self.limit[phase]:
                row["one"] += jump.rate * jump.step
                row[jump.phases[0]] += jump.rate
                row[phase] -= jump.rate
            rows.append(row)
        rows.append({min(limit.shares): ONE})
        (gains,) = self.algebra.null_space(rows, ["one", "drift", *phases])
        return defaultdict(int, gains)

    def _without_drift(self, limit: LimitClass, phases: list[Phase]) -> sp.Basic:
        """When the chain is stable although the limit chain has the drift 0."""
        power = -min(self.degrees[phase] for phase in limit.shares)
        if power < -2 or any(-self.degrees[phase] > power + 1 for phase in phases):
            raise self._gap("the rates grow too unevenly to tell what happens at a drift of 0")
        gains = self._gains(limit, phases)

        def mean(order: int, exponent: int) -> sp.Expr:
            terms = (
                share * x.rate * (x.step + gains[x.phases[0]] - gains[phase]) ** exponent
                for phase, share in limit.shares.items()
                for x in self._terms(phase, order)
            )
            return sp.Add(*terms)

        drift, variance = mean(1, 1), mean(0, 2)
        if limit.is_passed:
            return self._comes_down(self.algebra.simple(2 * drift - variance), limit.margin)
        if power >= -1 and self._signs_at_zero(drift, limit.margin) <= {0, 1}:
            return sp.false
        excess = self.algebra.simple(2 * drift + (power + 1) * variance)
        signs = self._signs_at_zero(excess, limit.margin)
        if signs <= {0, 1} or signs == {-1}:
            return sp.sympify(signs == {-1})
        if sp.count_ops(excess) > _LONGEST:
            raise self._gap("the case of a drift of 0 is too long to state")
        return self.domain.inequality(-excess)

    def _comes_down(self, excess: sp.Expr, margin: sp.Expr) -> sp.Basic:
        """When 2c - σ² is 0 or less, given that the margin is 0."""
        signs = self._signs_at_zero(excess, margin)
        if signs <= {-1, 0} or signs == {1}:
            return sp.sympify(signs != {1})
        return ~self.domain.inequality(excess)

    def _sign(self, value: sp.Expr) -> int | None:
        """None if it is not proven."""
        value = self.algebra.simple(value)
        return 0 if value == 0 else self.domain.sign(value) or None

    def _signs_at_zero(self, value: sp.Expr, margin: sp.Expr) -> set[int | None]:
        """The signs of a value where the margin is 0: one for each factor of the margin that can be."""
        if (sign := self._sign(value)) is not None:
            return {sign}
        factors = (x.as_base_exp()[0] for x in sp.Mul.make_args(sp.numer(margin)))
        return {self._sign_at_zero(value, x) for x in factors if not self.domain.sign(x)}

    def _sign_at_zero(self, value: sp.Expr, factor: sp.Expr) -> int | None:
        """Where the factor is 0, a parameter in which it is linear is a formula in the others."""
        for symbol in sorted(factor.free_symbols, key=lambda x: (x != lam, x.name)):
            slope = factor.diff(symbol)
            if slope.has(symbol) or not self.domain.sign(slope):
                continue
            if (sign := self._sign(value.xreplace({symbol: symbol - factor / slope}))) is not None:
                return sign
        return None
