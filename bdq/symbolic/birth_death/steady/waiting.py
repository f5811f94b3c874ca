"""Waiting and sojourn times as formulas.

Under FCFS, with c servers of constant speed μ, a customer who finds n ≥ c waits for n - c + 1
completions at the rate cμ. The wait is a mixture of Erlang laws, and each of its measures is one of
the chain's sums with a further weight. At any other speed, Little's law still gives the mean.
"""

from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bdq.core.definitions import no_variation
from bdq.core.errors import NoClosedForm
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.poles import can_vanish
from bdq.symbolic.algebra.tidy import Tidy, shortest
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, SteadyFormulas, WeightSums
from bdq.symbolic.birth_death.steady.layout import Layout, Piece
from bdq.symbolic.derivation import check_order, no_quantile
from bdq.symbols import n

TIME = sp.Dummy("t", positive=True)


def _square_root(square: sp.Expr) -> sp.Expr:
    """The square root of a product whose brackets are positive, with even powers taken outside."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(square))
    outside = sp.Mul(*(base ** int(exponent / 2) for base, exponent in powers if exponent.is_Integer))
    numerator, denominator = sp.fraction(square / outside**2)
    return outside * sp.sqrt(numerator) / sp.sqrt(denominator)


class _Exponential(NamedTuple):
    """The function weight · exp(-decay t)."""

    weight: sp.Expr
    decay: sp.Expr


class TimeFormulas(WeightSums):
    """The measures of a random time that follow from its others."""

    def std(self) -> sp.Expr:
        return _square_root(self.var())

    def quantile(self, q: sp.Expr) -> sp.Expr:
        raise no_quantile()

    def cv(self) -> sp.Expr:
        if self.mean() == 0:
            raise no_variation(0)
        finish = self.tidy.finish
        return shortest([finish(self.std() / self.mean()), _square_root(finish(self.var() / self.mean() ** 2))])


class WaitingFormulas(TimeFormulas):
    """The measures of the wait of an admitted customer, or ``with_service`` of the sojourn.

    A stage is one of the completions that the customer waits for. Private methods give their values times the admitted
    flow Σ λ(n) w(n), by which each measure divides at the end.
    """

    def __init__(
        self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool, *, discipline: str, with_service: bool
    ) -> None:
        super().__init__(rates, layout, tidy, open_sums)
        self.steady = SteadyFormulas(rates, layout, tidy, open_sums)
        self.discipline = discipline
        self.with_service = with_service
        self.servers = rates.servers
        self.service_is_stage = with_service and self.servers == 1

    @cached_property
    def speed(self) -> sp.Expr:
        """The rate μ of one server. Raises `NoClosedForm` unless the death rates are those of a constant speed."""
        speed = self.pieces[0].death.xreplace({n: ONE}) if self.pieces else ONE
        for piece in self.pieces:
            only_state = {n: piece.end} if piece.end - piece.low == 1 else {}
            for busy in self._busy_servers(piece):
                death = speed * busy + self.rates.abandon * (n - busy)
                if sp.expand((piece.death - death).xreplace(only_state)) != 0:
                    raise NoClosedForm("Beyond the mean, bdq's formulas need servers of constant speed. Use solve().")
        return speed

    def _busy_servers(self, piece: Piece) -> list[sp.Expr]:
        """The forms that min(n, c) may take on a piece."""
        if self.servers is sp.oo or (self.servers != 1 and self.region.implies(self.servers - piece.end)):
            return [n]
        return [self.servers] if self.region.implies(piece.low + 1 - self.servers) else [self.servers, n]

    @cached_property
    def rate(self) -> sp.Expr:
        """The rate of the stages."""
        return self.speed * (1 if self.servers is sp.oo else self.servers)

    @property
    def stages(self) -> sp.Expr:
        """The number of stages of a customer who finds n."""
        return n + 1 if self.service_is_stage or self.servers is sp.oo else n - self.servers + 1

    @property
    def has_queue(self) -> bool:
        """Whether an admitted customer may have to wait."""
        return self.servers is not sp.oo and (self.servers == 1 or self.precedes(self.servers, self.top))

    def over_staged(self, f: sp.Expr) -> sp.Expr:
        """Σ f(n) λ(n) w(n) over the arrivals that go through stages."""
        if self.service_is_stage:
            return self.flow(f)
        if not self.has_queue:
            return ZERO
        if self.servers == 1:
            return self.flow(f, ONE, 0) if self.top != 1 else ZERO
        return self.flow(f, self.servers, self.index_of(self.servers))

    @property
    def _service_follows(self) -> bool:
        """Whether a service comes after the stages, at another rate than theirs."""
        return self.with_service and not self.service_is_stage

    def conditional_moment(self, order: int) -> sp.Expr:
        """A moment of the time in the stages, for a customer who finds n."""
        return sp.expand_func(sp.rf(self.stages, order)) / self.rate**order

    def _moment(self, order: int) -> sp.Expr:
        """A moment of the stages, or by the binomial theorem one of their sum with the service."""

        def of_stages(k: int) -> sp.Expr:
            return self.over_staged(self.conditional_moment(k)) if k else self.flow()

        if not self._service_follows:
            return of_stages(order)
        return sp.Add(*(sp.ff(order, order - k) * of_stages(k) / self.speed ** (order - k) for k in range(order + 1)))

    def mean(self) -> sp.Expr:
        """By Little's law."""
        steady = self.steady.fresh()
        steady.notes = self.notes
        return steady.Ws() if self.with_service else steady.Wq()

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        return self.mean() if order == 1 else self.per(self._moment(int(order)), self.flow())

    def var(self) -> sp.Expr:
        if not self._service_follows:
            return self.tidy.variance(self._moment(2), self._moment(1), self.flow())
        first, second = (self.over_staged(self.conditional_moment(k)) for k in (1, 2))
        return self.tidy.variance(second, first, self.flow()) + self.tidy.finish(self.speed**-2)

    def lst(self, s: sp.Expr) -> sp.Expr:
        if s == 0:
            return ONE
        stage = self.rate / (self.rate + s)
        # At a special s the sum has another form, which shows only if the value goes in first.
        x = sp.factor(stage) if not s.is_Symbol and sp.factor(stage).is_positive else sp.Dummy(positive=True)
        staged = self.over_staged(x**self.stages).xreplace({x: stage} if x.is_Dummy else {})
        transform = self.per(staged + self.flow() - self.over_staged(ONE), self.flow())
        return transform * self.tidy.finish(self.speed / (self.speed + s)) if self._service_follows else transform

    @property
    def erlang_density(self) -> sp.Expr:
        """The density of the stages of a customer who finds n, without its factor rate · exp(-rate t)."""
        return (self.rate * TIME) ** (self.stages - 1) / sp.factorial(self.stages - 1)

    def _density(self) -> sp.Expr:
        """The density of the time in the stages."""
        return self.rate * sp.exp(-self.rate * TIME) * self.over_staged(self.erlang_density)

    def _exponential(self) -> _Exponential | None:
        """The density of the stages, if it is one exponential function, as for a geometric number of them."""
        parts = combination(self._density())
        if not parts:
            return _Exponential(ZERO, self.rate + self.speed)  # Nobody waits. Any decay but the speed will do.
        slopes = {sp.cancel(sp.expand_log(sp.log(function), force=True).diff(TIME)) for function in parts}
        if len(slopes) > 1 or any(x.has(TIME) for x in (*slopes, *parts.values())):
            return None
        weight = sp.Add(*(factor * function.xreplace({TIME: ZERO}) for function, factor in parts.items()))
        return _Exponential(weight, -slopes.pop())

    def _served_density(self) -> sp.Expr:
        """The density of the wait convolved with that of the service."""
        service = self.speed * sp.exp(-self.speed * TIME)
        if exponential := self._exponential():
            gap = sp.factor(exponential.decay - self.speed)
            self.notes.nonzero.update(can_vanish(gap) if gap != 0 else ())
            waited = exponential.weight * (TIME if gap == 0 else (1 - sp.exp(-gap * TIME)) / gap)
        else:
            self.notes.nonzero.update(can_vanish(self.servers - 1))
            gamma = sp.lowergamma(self.stages, (self.rate - self.speed) * TIME, evaluate=False)
            growth = (self.servers / (self.servers - 1)) ** self.stages
            waited = self.over_staged(growth * gamma / sp.factorial(self.stages - 1))
        return service * (self.flow() - self.over_staged(ONE) + waited)

    def _at(self, amount: sp.Expr, time: sp.Expr) -> sp.Expr:
        """An amount in `TIME` over the admitted flow, at this time. At 0 it is the limit from above."""
        formula = self.per(amount, self.flow())
        if time == 0:
            return sp.limit(formula, TIME, 0) if formula.xreplace({TIME: time}).has(sp.nan) else formula.subs(TIME, 0)
        return formula.xreplace({TIME: time})

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self._at(self._served_density() if self._service_follows else self._density(), time)

    def sf(self, time: sp.Expr) -> sp.Expr:
        if exponential := self._exponential():
            staged = exponential.weight / exponential.decay * sp.exp(-exponential.decay * TIME)
        else:
            staged = self.over_staged(sp.uppergamma(self.stages, self.rate * TIME) / sp.factorial(self.stages - 1))
        # A customer in service leaves at the rate `speed`, so the density counts those in service.
        return self._at(staged + (self._served_density() / self.speed if self._service_follows else 0), time)

    def cdf(self, time: sp.Expr) -> sp.Expr:
        return 1 - self.sf(time)

    def served_within(self, time: sp.Expr) -> sp.Expr:
        return ONE if time is sp.oo else self.cdf(time)

    def quantile(self, q: sp.Expr) -> sp.Expr:
        exponential = None if self._service_follows else self._exponential()
        if exponential is None:
            return super().quantile(q)
        if exponential.weight == 0:
            return ZERO
        logarithm = sp.log(self.sf(ZERO) / (1 - q)) if q != 1 else sp.oo
        return (logarithm if self.service_is_stage else sp.Max(logarithm, 0)) * self.tidy.quotient(
            ONE, exponential.decay
        )
