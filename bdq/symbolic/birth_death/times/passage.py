"""A first passage to one target, as formulas.

States are renumbered so that one derivation serves both
directions: births lead away from it and deaths towards it. The state 0 is the start of a short passage, and
next to the target of a long one. The step down from j
takes m(j) = Σ_{k≥j} w(k)/(μ(j) w(j)) on average, and its second moment is 2 Σ_{k≥j} μ(k) w(k) m(k)²/(μ(j) w(j)).
The steps are independent.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import sympy as sp

from bdq.core.definitions import above_capacity
from bdq.core.ends import Ends
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index
from bdq.core.measures import OF_ANY_TIME
from bdq.core.parameters import Values
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import flat
from bdq.symbolic.algebra.inversion import S, inverse_laplace
from bdq.symbolic.algebra.poles import can_vanish
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm
from bdq.symbolic.birth_death.steady.cases import Cases
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.waiting import TIME, TimeFormulas
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbolic.birth_death.times.step_moments import StepMoments
from bdq.symbolic.birth_death.times.transforms import Side, in_each_case, is_listed, step_back
from bdq.symbolic.birth_death.times.walks import Reflected
from bdq.symbolic.derivation import check_order
from bdq.symbols import lam, mu, n, rho, t


def one_way(rates: Rates, start: sp.Expr, ends: Ends, validate: Callable[[Values], Any], in_load: bool) -> Cases:
    downward = ends.low is not None
    target = ends.low if downward else ends.high
    if not downward and (target - rates.capacity).is_positive:
        raise above_capacity("target", target, rates.capacity)
    distance = sp.expand(start - target if downward else target - start)
    away, towards = (rates.birth, rates.death) if downward else (rates.death, rates.birth)
    step = 1 if downward else -1
    origin = start if _is_short(distance) else target + step
    last = rates.capacity - origin if downward else origin
    if away == 0 and not _is_short(distance):  # The steps are then summed in their natural order.
        origin, step = origin if downward else start, 1
    state = {n: origin + step * n}
    moved = Rates(away.xreplace(state), towards.xreplace(state), ONE, ZERO, ZERO)
    if distance != 0 and away != 0:
        if last.is_negative:
            raise above_capacity("start", start, rates.capacity)
        moved = replace(moved, capacity=last)
    sizes = [] if rates.capacity is sp.oo else [rates.capacity, rates.capacity - (start if downward else target)]
    way = (origin - step * j for j in range(1, distance if _is_short(distance) else 0))
    ahead = sp.Tuple(*((away.xreplace({n: x}), towards.xreplace({n: x})) for x in way))
    reached = ZERO if _is_short(distance) or away == 0 else distance - 1
    states = (distance, start, target, *sizes)
    options = {"reached": reached, "above_zero": False, "below_capacity": downward and away != 0}
    return Cases(moved, PassageFormulas, validate, states, (distance, ahead), in_load, **options)


def _is_short(distance: sp.Expr) -> bool:
    return bool(distance.is_Integer and distance <= WRITTEN_OUT)


class PassageFormulas(TimeFormulas):
    """Each measure is a method."""

    unconditional = OF_ANY_TIME

    def __init__(self, *args: Any) -> None:
        super().__init__(*args[:4])
        self.distance, self.ahead = args[4:]  # The rates in the states -1, -2, ... of a short passage.
        self.index, self.is_short = fresh_index(*self.rates.parts, self.distance), _is_short(self.distance)

    def rates_at(self, state: Any) -> tuple[sp.Expr, sp.Expr]:
        state, plain = sp.sympify(state), Region(self.region.wholes)

        def least(*args: sp.Expr) -> sp.Expr:
            whole = all(map(plain.is_whole, args))
            return next((x for x in args if whole and plain.implies(*(y - x for y in args))), sp.Min(*args))

        own = self.ahead[-state - 1] if state.is_negative else sp.Tuple(self.rates.birth, self.rates.death)
        birth, death = own.xreplace({n: state}).replace(sp.Min, least)
        return birth, death

    def critical_factors(self) -> list[sp.Expr]:
        """Also those at whose zeros a step towards the target cannot be taken."""
        rates = [piece.death.xreplace({n: piece.low + 1}) for piece in self.pieces]
        rates += [self.rates_at(0)[1], *(towards for _, towards in self.ahead)]
        factors = (factor for rate in rates for factor in can_vanish(rate))
        return list(dict.fromkeys([*super().critical_factors(), *factors]))

    def _steps(self, total: Callable[[], sp.Expr], own: Callable[[int], sp.Expr]) -> dict[int, sp.Expr]:
        """x(j) = Σ_{k≥j} own(k) w(k)/(μ(j) w(j)), back from the end of a short chain or from the whole sum."""
        if self.top.is_Integer and self.top <= WRITTEN_OUT:
            first = int(self.top)
            steps = {first: own(first) / self.rates_at(first)[1]}
        else:
            first, steps = 0, {0: total() / self.rates_at(0)[1]}
        for j in range(first - 1, -self.distance, -1):
            birth, death = self.rates_at(j)
            steps[j] = flat((own(j) + birth * steps[j + 1]) / death)
        return steps

    def _means(self) -> dict[int, sp.Expr]:
        return self._steps(self.total, lambda _: ONE)

    def _tail_mean(self, piece: int) -> sp.Expr:
        """m at the state ``index`` of a piece. Its first state may have the death rate of the piece before."""
        flow = self.pieces[piece].death.xreplace({n: self.index}) * self.weight(piece, self.index)
        return flat(self.total(ONE, self.index, piece) / flow)

    def _square(self, piece: int) -> sp.Expr:
        """μ w m² at the state ``index`` of a piece."""
        death = self.pieces[piece].death.xreplace({n: self.index})
        return death * self.weight(piece, self.index) * self._tail_mean(piece) ** 2

    def _squares(self) -> sp.Expr:
        """Σ μ(k) w(k) m(k)² over all states."""
        total = self.total() ** 2 / self.rates_at(0)[1]
        for k, piece in enumerate(self.pieces):
            total += self.sum_over(self._square(k), self.index, piece.low + 1, piece.end + 1)
        return total

    def require_one_piece(self) -> None:
        """A long way must lie on one piece."""
        is_uniform = len(self.pieces) == 1 and self.region.implies(self.top - self.distance + 1)
        if not is_uniform or sp.expand(self.pieces[0].death.xreplace({n: 0}) - self.rates_at(0)[1]) != 0:
            raise NoClosedForm("With rates that change at thresholds, give the start and the target as small numbers.")

    def _direct(self, power: int) -> sp.Expr:
        """With no way back, the steps are exponential."""
        return self.tidy.quotient(
            self.sum_over(self.rates_at(self.index)[1] ** -power, self.index, ZERO, self.distance)
        )

    def mean(self) -> sp.Expr:
        if self.is_short:
            means = self._means() if self.distance else {}
            return self.tidy.quotient(sp.Add(*(means[-j] for j in range(self.distance))))
        if self.rates.birth == 0:
            return self._direct(1)
        self.require_one_piece()
        return self.tidy.quotient(self.sum_over(self._tail_mean(0), self.index, ZERO, self.distance))

    def var(self) -> sp.Expr:
        if self.distance == 0:
            return ZERO
        if self.is_short:
            means = self._means()
            halves = self._steps(self._squares, lambda j: self.rates_at(j)[1] * means[j] ** 2)
            return self.tidy.quotient(sp.Add(*(2 * halves[-j] - means[-j] ** 2 for j in range(self.distance))))
        if self.rates.birth == 0:
            return self._direct(2)
        self.require_one_piece()
        low = fresh_index(self.index, *self.rates.parts, self.distance, self._square(0))
        flow = self.pieces[0].death.xreplace({n: low}) * self.weight(0, low)
        half = self.sum_over(self._square(0), self.index, low, self.top + 1) / flow
        if half.has(sp.Sum):
            raise NoClosedForm(
                "bdq cannot close the sums in this variance. Give the start and the target as small numbers."
            )
        steps = 2 * half.xreplace({low: self.index}) - self._tail_mean(0) ** 2
        return self.tidy.quotient(self.sum_over(steps, self.index, ZERO, self.distance))

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        if order > 2:
            return StepMoments(self, int(order)).moment() if self.distance != 0 else ZERO
        return ONE if order == 0 else self.mean() if order == 1 else self.var() + self.mean() ** 2

    def _continues(self) -> bool:
        """Whether the rates on the way of a short passage are those of the first piece."""
        birth, death = self.pieces[0].birth, self.pieces[0].death
        pairs = [(death.xreplace({n: -j}), self.rates_at(-j)[1]) for j in range(self.distance)]
        pairs += [(birth.xreplace({n: -j}), self.rates_at(-j)[0]) for j in range(1, self.distance)]
        return all(sp.expand(x - y) == 0 for x, y in pairs)

    def _transform(self, recurrence: Recurrence) -> sp.Expr:
        """f(start)/f(target)"""
        if self.distance == 0:
            return ONE
        if not self.is_short and self.rates.birth == 0:
            rate = self.rates.death
            if rate.has(sp.Piecewise, sp.Min, sp.Max):
                return sp.Product((rate / (rate + S)).xreplace({n: self.index}), (self.index, 0, self.distance - 1))
            return self.tidy.quotient(ProductTerm(sp.factor(rate / (rate + S)), ZERO, self.region).at(self.distance))
        if not self.is_short:
            self.require_one_piece()
        side = Side(self.pieces, recurrence)
        if not self.is_short or (self.pieces and not is_listed(self.pieces[0]) and self._continues()):
            if is_listed(self.pieces[0]):
                raise NoClosedForm("For this transform, give the start and the target as small numbers.")
            start, target = (ZERO, -self.distance) if self.is_short else (self.distance - 1, -ONE)
            return self.tidy.quotient(side.solutions[0](start), side.solutions[0](target))
        value, flow = side.value, side.flow
        for j in range(self.distance):
            birth = self.rates_at(-j - 1)[0] if j + 1 < self.distance else ZERO
            value, flow = step_back(value, flow, self.rates_at(-j)[1], birth)
        return self.tidy.quotient(side.value, value)

    def lst(self, rate: sp.Expr) -> sp.Expr:
        return in_each_case(self, self._transform, rate, self.distance, self.ahead)

    def _rational(self) -> sp.Expr | None:
        """The transform, if the way leads through a few states only."""
        is_small = self.is_short and all(map(is_listed, self.pieces))
        return self._transform(Recurrence(self.region, {}, self.index, self.tidy.point)) if is_small else None

    def _walk(self) -> Reflected:
        """The free walk, if the rates are the same in all states beyond the target."""
        is_constant = len(self.pieces) == 1 and not sp.Tuple(self.pieces[0].birth, self.pieces[0].death).has(n)
        if not (is_constant and self.top is sp.oo and (not self.is_short or self._continues())):
            raise NoClosedForm(
                "bdq finds no closed form for the inverse of this transform. Read lst(s), or use solve()."
            )
        if not self.is_short:
            self.require_one_piece()
        in_rates = {rho: lam / mu} if self.tidy.restore_lam else {}
        return Reflected(self.pieces[0].birth, self.pieces[0].death, self.distance, in_rates)

    def _inverse(self, transform: sp.Expr, time: sp.Expr) -> sp.Expr:
        return self.tidy.finish(inverse_laplace(transform, TIME)).xreplace({TIME: time})

    def pdf(self, time: sp.Expr) -> sp.Expr:
        if (transform := self._rational()) is not None:
            return self._inverse(transform, time)
        return self._walk().hitting_density().xreplace({t: time})

    def cdf(self, time: sp.Expr) -> sp.Expr:
        if (transform := self._rational()) is not None:
            return self._inverse(transform / S, time)
        return self._walk().hitting_chance().xreplace({t: time})

    def sf(self, time: sp.Expr) -> sp.Expr:
        return 1 - self.cdf(time)
