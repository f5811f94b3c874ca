"""A first passage to one target, as formulas.

States are renumbered so that one derivation serves both directions: births lead away from the target, and deaths
towards it. The state 0 is the start of a short passage, and next to the target of a long one. The step down from j
takes m(j) = Σ_{k≥j} w(k)/(μ(j) w(j)) on average, and its second moment is 2 Σ_{k≥j} μ(k) w(k) m(k)²/(μ(j) w(j)).
The steps are independent.
"""

from collections.abc import Callable
from dataclasses import replace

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
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.cases import Cases
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.birth_death.steady.waiting import TIME, TimeFormulas
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbolic.birth_death.times.step_moments import StepMoments
from bdq.symbolic.birth_death.times.transforms import Side, for_each_sign, is_listed, step_back
from bdq.symbolic.birth_death.times.walks import Reflected
from bdq.symbolic.derivation import check_order
from bdq.symbols import lam, mu, n, rho, t


def to_one_target(
    rates: Rates, start: sp.Expr, ends: Ends, validate: Callable[[Values], object], in_load: bool
) -> Cases:
    """The cases of a passage to its only end, on the renumbered chain."""
    downward = ends.low is not None
    if downward:
        target, step = ends.low, 1
        away, towards = rates.birth, rates.death
    else:
        target, step = ends.high, -1
        away, towards = rates.death, rates.birth
        if (target - rates.capacity).is_positive:
            raise above_capacity("target", target, rates.capacity)
    distance = sp.expand(step * (start - target))
    origin = start if is_short(distance) else target + step
    if away == 0 and not is_short(distance) and not downward:  # The steps are then summed in their natural order.
        origin, step = start, 1

    old_state = {n: origin + step * n}
    renumbered = Rates(away.xreplace(old_state), towards.xreplace(old_state), ONE, ZERO, ZERO)
    if distance != 0 and away != 0:
        last = rates.capacity - origin if downward else origin
        if last.is_negative:
            raise above_capacity("start", start, rates.capacity)
        renumbered = replace(renumbered, capacity=last)

    states = [distance, start, target]
    if rates.capacity is not sp.oo:
        states += [rates.capacity, rates.capacity - (start if downward else target)]
    between = [origin - step * j for j in range(1, distance)] if is_short(distance) else []
    on_the_way = sp.Tuple(*((away.xreplace({n: state}), towards.xreplace({n: state})) for state in between))
    return Cases(
        renumbered,
        PassageFormulas,
        validate,
        tuple(states),
        (distance, on_the_way),
        in_load,
        reached=ZERO if is_short(distance) or away == 0 else distance - 1,
        above_zero=False,
        below_capacity=downward and away != 0,
    )


def is_short(distance: sp.Expr) -> bool:
    """Whether the steps of a passage are few enough to be written out one by one."""
    return bool(distance.is_Integer and distance <= WRITTEN_OUT)


class PassageFormulas(TimeFormulas):
    """The measures of a passage over a ``distance``.

    ``on_the_way`` has the birth and death rates in the states -1, -2, ... of a short passage.
    """

    unconditional = OF_ANY_TIME

    def __init__(
        self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool, distance: sp.Expr, on_the_way: sp.Tuple
    ) -> None:
        super().__init__(rates, layout, tidy, open_sums)
        self.distance = distance
        self.on_the_way = on_the_way
        self.index = fresh_index(*rates.parts, distance)
        self.is_short = is_short(distance)

    def rates_at(self, state: sp.Expr | int) -> tuple[sp.Expr, sp.Expr]:
        """The birth and death rates in a state. A minimum of whole numbers is worked out, if its least is certain."""
        state = sp.sympify(state)
        anywhere = Region(self.region.integer_symbols)

        def least(*candidates: sp.Expr) -> sp.Expr:
            if all(map(anywhere.is_whole, candidates)):
                for candidate in candidates:
                    if anywhere.implies(*(other - candidate for other in candidates)):
                        return candidate
            return sp.Min(*candidates)

        rates = self.on_the_way[-state - 1] if state.is_negative else sp.Tuple(self.rates.birth, self.rates.death)
        birth, death = rates.xreplace({n: state}).replace(sp.Min, least)
        return birth, death

    def critical_factors(self) -> list[sp.Expr]:
        """Also those at whose zeros a step towards the target cannot be taken."""
        rates = [piece.death.xreplace({n: piece.low + 1}) for piece in self.pieces]
        rates += [self.rates_at(0)[1], *(towards for _, towards in self.on_the_way)]
        factors = (factor for rate in rates for factor in can_vanish(rate))
        return list(dict.fromkeys([*super().critical_factors(), *factors]))

    def _solve_steps(self, total: Callable[[], sp.Expr], source: Callable[[int], sp.Expr]) -> dict[int, sp.Expr]:
        """x(j) = Σ_{k≥j} source(k) w(k)/(μ(j) w(j)) for the states j of a short passage.

        It is found step by step, from the end of a short chain, or else from the ``total`` over all k ≥ 0.
        """
        if self.top.is_Integer and self.top <= WRITTEN_OUT:
            first = int(self.top)
            steps = {first: source(first) / self.rates_at(first)[1]}
        else:
            first = 0
            steps = {0: total() / self.rates_at(0)[1]}
        for j in range(first - 1, -self.distance, -1):
            birth, death = self.rates_at(j)
            steps[j] = flat((source(j) + birth * steps[j + 1]) / death)
        return steps

    def _means(self) -> dict[int, sp.Expr]:
        """m(j) for the states j of a short passage."""
        return self._solve_steps(self.total, lambda _: ONE)

    def _tail_mean(self, piece: int) -> sp.Expr:
        """m at the state ``index`` of a piece. Its first state may have the death rate of the piece before."""
        flow = self.pieces[piece].death.xreplace({n: self.index}) * self.weight(piece, self.index)
        return flat(self.total(ONE, self.index, piece) / flow)

    def _square_term(self, piece: int) -> sp.Expr:
        """μ w m² at the state ``index`` of a piece."""
        death = self.pieces[piece].death.xreplace({n: self.index})
        return death * self.weight(piece, self.index) * self._tail_mean(piece) ** 2

    def _sum_of_squares(self) -> sp.Expr:
        """Σ μ(k) w(k) m(k)² over all states."""
        total = self.total() ** 2 / self.rates_at(0)[1]
        for k, piece in enumerate(self.pieces):
            total += self.sum_over(self._square_term(k), self.index, piece.low + 1, piece.end + 1)
        return total

    def require_one_piece(self) -> None:
        """Raises `NoClosedForm` unless the whole way of a long passage lies on one piece."""
        is_uniform = len(self.pieces) == 1 and self.region.implies(self.top - self.distance + 1)
        if not is_uniform or sp.expand(self.pieces[0].death.xreplace({n: 0}) - self.rates_at(0)[1]) != 0:
            raise NoClosedForm("With rates that change at thresholds, give the start and the target as small numbers.")

    def _without_return(self, power: int) -> sp.Expr:
        """Σ μ(j)^-power: the mean for 1 and the variance for 2, if no way leads back and each step is exponential."""
        return self.tidy.quotient(
            self.sum_over(self.rates_at(self.index)[1] ** -power, self.index, ZERO, self.distance)
        )

    def mean(self) -> sp.Expr:
        if self.is_short:
            means = self._means() if self.distance else {}
            return self.tidy.quotient(sp.Add(*(means[-j] for j in range(self.distance))))
        if self.rates.birth == 0:
            return self._without_return(1)
        self.require_one_piece()
        return self.tidy.quotient(self.sum_over(self._tail_mean(0), self.index, ZERO, self.distance))

    def var(self) -> sp.Expr:
        if self.distance == 0:
            return ZERO
        if self.is_short:
            means = self._means()
            half_second_moments = self._solve_steps(self._sum_of_squares, lambda j: self.rates_at(j)[1] * means[j] ** 2)
            variances = (2 * half_second_moments[-j] - means[-j] ** 2 for j in range(self.distance))
            return self.tidy.quotient(sp.Add(*variances))
        if self.rates.birth == 0:
            return self._without_return(2)
        self.require_one_piece()
        low = fresh_index(self.index, *self.rates.parts, self.distance, self._square_term(0))
        flow = self.pieces[0].death.xreplace({n: low}) * self.weight(0, low)
        half_second_moment = self.sum_over(self._square_term(0), self.index, low, self.top + 1) / flow
        if half_second_moment.has(sp.Sum):
            raise NoClosedForm(
                "bdq cannot close the sums in this variance. Give the start and the target as small numbers."
            )
        steps = 2 * half_second_moment.xreplace({low: self.index}) - self._tail_mean(0) ** 2
        return self.tidy.quotient(self.sum_over(steps, self.index, ZERO, self.distance))

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        if order > 2:
            return StepMoments(self, int(order)).moment() if self.distance != 0 else ZERO
        if order == 2:
            return self.var() + self.mean() ** 2
        return self.mean() if order == 1 else ONE

    def _way_continues_piece(self) -> bool:
        """Whether the rates on the way of a short passage are those of the first piece."""
        birth, death = self.pieces[0].birth, self.pieces[0].death
        pairs = [(death.xreplace({n: -j}), self.rates_at(-j)[1]) for j in range(self.distance)]
        pairs += [(birth.xreplace({n: -j}), self.rates_at(-j)[0]) for j in range(1, self.distance)]
        return all(sp.expand(x - y) == 0 for x, y in pairs)

    def _transform(self, recurrence: Recurrence) -> sp.Expr:
        """The transform f(start)/f(target), in `S` and the recurrence's roots."""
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
        if not self.is_short or (self.pieces and not is_listed(self.pieces[0]) and self._way_continues_piece()):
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
        return for_each_sign(self, self._transform, rate, self.distance, self.on_the_way)

    def _rational_transform(self) -> sp.Expr | None:
        """The transform, if the chain has a few states only. Otherwise None."""
        is_small = self.is_short and all(map(is_listed, self.pieces))
        return self._transform(Recurrence(self.region, {}, self.index, self.tidy.point)) if is_small else None

    def _walk(self) -> Reflected:
        """The walk with the chain's rates. Raises `NoClosedForm` unless those are the same beyond the target."""
        is_constant = len(self.pieces) == 1 and not sp.Tuple(self.pieces[0].birth, self.pieces[0].death).has(n)
        if not (is_constant and self.top is sp.oo and (not self.is_short or self._way_continues_piece())):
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
        if (transform := self._rational_transform()) is not None:
            return self._inverse(transform, time)
        return self._walk().hitting_density().xreplace({t: time})

    def cdf(self, time: sp.Expr) -> sp.Expr:
        if (transform := self._rational_transform()) is not None:
            return self._inverse(transform / S, time)
        return self._walk().hitting_chance().xreplace({t: time})

    def sf(self, time: sp.Expr) -> sp.Expr:
        return 1 - self.cdf(time)
