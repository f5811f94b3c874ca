"""Waiting and sojourn times as formulas.

Under FCFS, with c servers of constant speed μ, a customer who finds n ≥ c waits for n - c + 1
completions at the rate cμ. The wait is a mixture of Erlang laws, and each of its measures is one of
the chain's sums with a further weight. At any other speed, Little's law still gives the mean.
"""

from functools import cached_property
from typing import Any

import sympy as sp

from bdq.core.definitions import no_variation
from bdq.core.errors import NoClosedForm
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.poles import can_vanish
from bdq.symbolic.algebra.tidy import shortest
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, SteadyFormulas, WeightSums
from bdq.symbolic.derivation import check_order, no_quantile
from bdq.symbols import n

TIME = sp.Dummy("t", positive=True)


def _root(square: sp.Expr) -> sp.Expr:
    """The square root of a product whose brackets are positive."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(square))
    outside = sp.Mul(*(base ** int(times / 2) for base, times in powers if times.is_Integer))
    top, bottom = sp.fraction(square / outside**2)
    return outside * sp.sqrt(top) / sp.sqrt(bottom)


class TimeFormulas(WeightSums):
    """The measures of a random time that follow from its others."""

    def std(self) -> sp.Expr:
        return _root(self.var())

    def quantile(self, q: sp.Expr) -> sp.Expr:
        raise no_quantile()

    def cv(self) -> sp.Expr:
        if self.mean() == 0:
            raise no_variation(0)
        finish = self.tidy.finish
        return shortest([finish(self.std() / self.mean()), _root(finish(self.var() / self.mean() ** 2))])


class WaitingFormulas(TimeFormulas):
    """Each measure is a method."""

    def __init__(self, *args: Any, discipline: str, with_service: bool) -> None:
        super().__init__(*args)
        self.steady, self.discipline, self.with_service = SteadyFormulas(*args), discipline, with_service
        self.servers = self.rates.servers
        self.single = with_service and self.servers == 1  # Then the service is one more stage of the wait.

    @cached_property
    def speed(self) -> sp.Expr:
        """The rate of one server."""
        speed = self.pieces[0].death.xreplace({n: ONE}) if self.pieces else ONE
        for piece in self.pieces:
            busy = [] if self._is_free(piece.end) else [self.servers]
            if not busy or not self.region.implies(piece.low + 1 - self.servers):
                busy.append(n)
            state = {n: piece.end} if piece.end - piece.low == 1 else {}
            deaths = (speed * x + self.rates.abandon * (n - x) for x in busy)
            if any(sp.expand((piece.death - x).xreplace(state)) != 0 for x in deaths):
                raise NoClosedForm("Beyond the mean, bdq's formulas need servers of constant speed. Use solve().")
        return speed

    def _is_free(self, state: sp.Expr) -> bool:
        """Whether nobody waits in this state."""
        return self.servers is sp.oo or (self.servers != 1 and self.region.implies(self.servers - state))

    @cached_property
    def rate(self) -> sp.Expr:
        """The rate of the stages."""
        return self.speed * (1 if self.servers is sp.oo else self.servers)

    @property
    def stages(self) -> sp.Expr:
        return n + 1 if self.single or self.servers is sp.oo else n - self.servers + 1

    @property
    def has_queue(self) -> bool:
        """Whether an admitted customer may have to wait."""
        return self.servers is not sp.oo and (self.servers == 1 or self.precedes(self.servers, self.top))

    def mixed(self, f: sp.Expr) -> sp.Expr:
        """Σ f(n) λ(n) w(n) over the arrivals that go through stages."""
        if self.single:
            return self.flow(f)
        if not self.has_queue:
            return ZERO
        if self.servers == 1:
            return self.flow(f, ONE, 0) if self.top != 1 else ZERO
        return self.flow(f, self.servers, self.index_of(self.servers))

    @property
    def _then_served(self) -> bool:
        return self.with_service and not self.single

    def given(self, order: int) -> sp.Expr:
        """A moment of the time in the stages, for a customer who finds n."""
        return sp.expand_func(sp.rf(self.stages, order)) / self.rate**order

    def _moment(self, order: int) -> sp.Expr:
        """Times the admitted flow."""

        def own(k: int) -> sp.Expr:
            return self.mixed(self.given(k)) if k else self.flow()

        if not self._then_served:
            return own(order)
        return sp.Add(*(sp.ff(order, order - k) * own(k) / self.speed ** (order - k) for k in range(order + 1)))

    def mean(self) -> sp.Expr:
        steady = self.steady.fresh()
        steady.notes = self.notes
        return steady.Ws() if self.with_service else steady.Wq()

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        return self.mean() if order == 1 else self.per(self._moment(int(order)), self.flow())

    def var(self) -> sp.Expr:
        if not self._then_served:
            return self.tidy.variance(self._moment(2), self._moment(1), self.flow())
        first, second = (self.mixed(self.given(k)) for k in (1, 2))
        return self.tidy.variance(second, first, self.flow()) + self.tidy.finish(self.speed**-2)

    def lst(self, s: sp.Expr) -> sp.Expr:
        if s == 0:
            return ONE
        stage = self.rate / (self.rate + s)
        # At a special s the sum has another form, which shows only if the value goes in first.
        x = sp.factor(stage) if not s.is_Symbol and sp.factor(stage).is_positive else sp.Dummy(positive=True)
        staged = self.mixed(x**self.stages).xreplace({x: stage} if x.is_Dummy else {})
        transform = self.per(staged + self.flow() - self.mixed(ONE), self.flow())
        return transform * self.tidy.finish(self.speed / (self.speed + s)) if self._then_served else transform

    @property
    def erlang_density(self) -> sp.Expr:
        """Without its factor rate exp(-rate t)."""
        return (self.rate * TIME) ** (self.stages - 1) / sp.factorial(self.stages - 1)

    def _density(self) -> sp.Expr:
        """Of the stages, times the admitted flow."""
        return self.rate * sp.exp(-self.rate * TIME) * self.mixed(self.erlang_density)

    def _exponential(self) -> tuple[sp.Expr, sp.Expr] | None:
        """(weight, decay), if the density of the stages is weight exp(-decay t)."""
        parts = combination(self._density())
        if not parts:
            return ZERO, self.rate + self.speed
        slopes = {sp.cancel(sp.expand_log(sp.log(key), force=True).diff(TIME)) for key in parts}
        if len(slopes) > 1 or any(x.has(TIME) for x in (*slopes, *parts.values())):
            return None
        return sp.Add(*(value * key.xreplace({TIME: ZERO}) for key, value in parts.items())), -slopes.pop()

    def _served_density(self) -> sp.Expr:
        """The density of the wait convolved with that of the service, times the admitted flow."""
        service = self.speed * sp.exp(-self.speed * TIME)
        if exponential := self._exponential():
            weight, gap = exponential[0], sp.factor(exponential[1] - self.speed)
            self.notes.nonzero.update(can_vanish(gap) if gap != 0 else ())
            waited = weight * (TIME if gap == 0 else (1 - sp.exp(-gap * TIME)) / gap)
        else:
            self.notes.nonzero.update(can_vanish(self.servers - 1))
            gamma = sp.lowergamma(self.stages, (self.rate - self.speed) * TIME, evaluate=False)
            growth = (self.servers / (self.servers - 1)) ** self.stages
            waited = self.mixed(growth * gamma / sp.factorial(self.stages - 1))
        return service * (self.flow() - self.mixed(ONE) + waited)

    def _at(self, amount: sp.Expr, time: sp.Expr) -> sp.Expr:
        formula = self.per(amount, self.flow())
        if time == 0:
            return sp.limit(formula, TIME, 0) if formula.xreplace({TIME: time}).has(sp.nan) else formula.subs(TIME, 0)
        return formula.xreplace({TIME: time})

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self._at(self._served_density() if self._then_served else self._density(), time)

    def sf(self, time: sp.Expr) -> sp.Expr:
        if exponential := self._exponential():
            staged = exponential[0] / exponential[1] * sp.exp(-exponential[1] * TIME)
        else:
            staged = self.mixed(sp.uppergamma(self.stages, self.rate * TIME) / sp.factorial(self.stages - 1))
        # A customer in service leaves at the rate `speed`, so the density counts those in service.
        return self._at(staged + (self._served_density() / self.speed if self._then_served else 0), time)

    def cdf(self, time: sp.Expr) -> sp.Expr:
        return 1 - self.sf(time)

    def served_within(self, time: sp.Expr) -> sp.Expr:
        return ONE if time is sp.oo else self.cdf(time)

    def quantile(self, q: sp.Expr) -> sp.Expr:
        exponential = None if self._then_served else self._exponential()
        if exponential is None:
            return super().quantile(q)
        if exponential[0] == 0:
            return ZERO
        logarithm = sp.log(self.sf(ZERO) / (1 - q)) if q != 1 else sp.oo
        return (logarithm if self.single else sp.Max(logarithm, 0)) * self.tidy.quotient(ONE, exponential[1])
