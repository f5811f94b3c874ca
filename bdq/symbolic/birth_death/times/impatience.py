"""Waiting and sojourn times under FCFS with abandonment, as in Erlang A.

A customer in the place m would be served after V, a sum of exponential times with the rates cμ + jθ for j < m. Then
exp(-θV) has a beta law with the parameters A = cμ/θ and m. The wait is the lesser of V and the patience, so all
measures follow from E[exp(-σV); V > t].
"""

from functools import cached_property

import sympy as sp

from bdq.core.expressions import fresh_index
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.terms import WRITTEN_OUT
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.birth_death.steady.waiting import WaitingFormulas
from bdq.symbolic.birth_death.times.step_moments import coefficient
from bdq.symbolic.derivation import no_quantile

_W = sp.Dummy("w", positive=True)  # 1 - exp(-θt)


class Impatient(WaitingFormulas):
    """The measures of a wait or a sojourn that abandonment may end, at the rate ``theta``.

    Private methods give their values times the admitted flow.
    """

    def __init__(
        self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool, *, discipline: str, with_service: bool
    ) -> None:
        super().__init__(rates, layout, tidy, open_sums, discipline=discipline, with_service=with_service)
        self.service_is_stage = False
        self.theta = rates.abandon

    def _beta_parameter(self, discount: sp.Expr) -> sp.Expr:
        """(cμ + σ)/θ for the discount σ, which is A for σ = 0."""
        return sp.expand((self.rate + discount) / self.theta)

    def _beta_density(self, w: sp.Expr) -> sp.Expr:
        """The density of V for a customer who finds n, without its factor θ exp(-cμt), at w = 1 - exp(-θt)."""
        return sp.rf(self._beta_parameter(ZERO), self.stages) * w ** (self.stages - 1) / sp.factorial(self.stages - 1)

    @cached_property
    def _mixture(self) -> sp.Expr:
        """That density, mixed over what an arrival finds."""
        return self.over_staged(self._beta_density(_W))

    @cached_property
    def _exponential_mixture(self) -> tuple[sp.Expr, sp.Expr] | None:
        """(C, y) if the mixture is C exp(yw), and otherwise None."""
        parts = combination(self._mixture)
        slopes = {sp.cancel(key.diff(_W) / key) for key in parts}
        if len(slopes) != 1 or any(x.has(_W) for x in (*slopes, *parts.values())) or 0 in slopes:
            return None
        return self._mixture.xreplace({_W: ZERO}), slopes.pop()

    def _offered_density(self, time: sp.Expr) -> sp.Expr:
        """The density of V."""
        return self.theta * sp.exp(-self.rate * time) * self._mixture.xreplace({_W: 1 - sp.exp(-self.theta * time)})

    def _tail_transform(self, discount: sp.Expr, time: sp.Expr) -> sp.Expr:
        """E[exp(-σV); V > t] for the discount σ: an incomplete gamma function, or a mixture of finite sums."""
        if time is sp.oo:
            return ZERO
        if discount == 0 and time == 0:
            return self.over_staged(ONE)
        a = self._beta_parameter(discount)
        x = sp.exp(-self.theta * time)
        if self._exponential_mixture:
            factor, y = self._exponential_mixture
            return factor * sp.exp(y) * y**-a * sp.lowergamma(a, y * x, evaluate=not (a.is_number and a > WRITTEN_OUT))
        j = self._inner_index(discount, time)
        beyond = sp.Sum(sp.rf(a, j) * (1 - x) ** j / sp.factorial(j), (j, 0, self.stages - 1)) if time != 0 else ONE
        return x**a * self.over_staged(self._offered_transform(a) * beyond)

    def _inner_index(self, *others: sp.Expr) -> sp.Symbol:
        """An index for a sum inside the chain's sums."""
        return fresh_index(fresh_index(*self.rates.parts, *others), *self.rates.parts, *others)

    def _offered_transform(self, a: sp.Expr) -> sp.Expr:
        """E[exp(-σV)] for a customer who finds n, where a = (cμ + σ)/θ."""
        undiscounted = self._beta_parameter(ZERO)
        if sp.expand(a - undiscounted) == 1:
            return undiscounted / (undiscounted + self.stages)
        return sp.rf(undiscounted, self.stages) / sp.rf(a, self.stages)

    def _taylor(self, order: int) -> sp.Expr:
        """The coefficient of (-s)^order in E[exp(-(θ + s) V); V > 0]."""
        a = self._beta_parameter(self.theta)
        j = self._inner_index()
        if not order:
            return self._tail_transform(self.theta, ZERO)
        if self._exponential_mixture:
            factor, y = self._exponential_mixture
            series = sp.hyper([a] * (order + 1), [a + 1] * (order + 1), -y)
            return factor * sp.exp(y) * series / (a * (a * self.theta) ** order)
        from_cumulants = coefficient(sp.exp, lambda k: sp.Sum((a + j) ** -k, (j, 0, self.stages - 1)) / k, order)
        return self.over_staged(self._offered_transform(a) * from_cumulants) / self.theta**order

    def _transform(self, s: sp.Expr, served: sp.Expr, admitted: sp.Expr) -> sp.Expr:
        """The transform of the time, from ``served`` = E[exp(-sW); served] and the admitted flow."""
        service = self.speed / (self.speed + s) if self.with_service else ONE
        return (admitted - served) * self.theta / (self.theta + s) + served * service

    def _served(self, discount: sp.Expr, time: sp.Expr = sp.oo) -> sp.Expr:
        """E[exp(-σW); served by the time t]"""
        with_patience = discount + self.theta
        return (
            self.flow()
            - self.over_staged(ONE)
            + self._tail_transform(with_patience, ZERO)
            - self._tail_transform(with_patience, time)
        )

    def lst(self, s: sp.Expr) -> sp.Expr:
        return self.per(self._transform(s, self._served(s), self.flow()), self.flow()) if s != 0 else ONE

    def _moment(self, order: int) -> sp.Expr:
        """A derivative of the transform at s = 0. Symbols stand for the Taylor coefficients while it is taken."""
        admitted, *terms = sp.symbols(f"x:{order + 2}", cls=sp.Dummy)
        series = self._transform(S, sp.Add(*(x * (-S) ** k for k, x in enumerate(terms))), admitted)
        moment = sp.expand((-1) ** order * series.diff(S, order).xreplace({S: ZERO}))
        known = {x: self._taylor(k) if k else self._served(ZERO) for k, x in enumerate(terms) if moment.has(x)}
        return moment.xreplace(known | {admitted: self.flow()})

    def var(self) -> sp.Expr:
        return self.moment(sp.Integer(2)) - self.mean() ** 2

    def _waiting(self, time: sp.Expr) -> sp.Expr:
        """The probability that the customer still waits at this time."""
        return sp.exp(-self.theta * time) * self._tail_transform(ZERO, time)

    def _in_service(self, time: sp.Expr) -> sp.Expr:
        """The probability that the customer is in service at this time, if the service counts."""
        return sp.exp(-self.speed * time) * self._served(-self.speed, time) if self.with_service else ZERO

    def sf(self, time: sp.Expr) -> sp.Expr:
        return self.per(self._waiting(time) + self._in_service(time), self.flow())

    def pdf(self, time: sp.Expr) -> sp.Expr:
        if self.with_service:
            ending = self.speed * self._in_service(time)
        else:
            ending = sp.exp(-self.theta * time) * self._offered_density(time)
        return self.per(self.theta * self._waiting(time) + ending, self.flow())

    def served_within(self, time: sp.Expr) -> sp.Expr:
        return self.per(self._served(ZERO, time), self.flow())

    def quantile(self, q: sp.Expr) -> sp.Expr:
        raise no_quantile()
