"""Waiting and sojourn times under FCFS with abandonment, as in Erlang A.

A customer in the place m would be served after V, a sum of exponential times with the rates cμ + jθ for j < m. Then
exp(-θV) has a beta law with the parameters A = cμ/θ and m. The wait is the lesser of V and the patience, so all
measures follow from E[exp(-σV); V > t].
"""

from functools import cached_property
from typing import Any

import sympy as sp

from bdq.core.expressions import fresh_index
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.terms import WRITTEN_OUT
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.waiting import WaitingFormulas
from bdq.symbolic.birth_death.times.step_moments import coefficient
from bdq.symbolic.derivation import no_quantile

_W = sp.Dummy("w", positive=True)  # 1 - exp(-θt)


class Impatient(WaitingFormulas):
    """Each measure is a method. Helpers give their values times the admitted flow."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.service_is_stage, self.theta = False, self.rates.abandon

    def _order(self, discount: sp.Expr) -> sp.Expr:
        return sp.expand((self.rate + discount) / self.theta)

    def beta_density(self, w: sp.Expr) -> sp.Expr:
        """Of V, without its factor θ exp(-cμt)."""
        return sp.rf(self._order(ZERO), self.stages) * w ** (self.stages - 1) / sp.factorial(self.stages - 1)

    @cached_property
    def _mixture(self) -> sp.Expr:
        return self.over_staged(self.beta_density(_W))

    @cached_property
    def _closed(self) -> tuple[sp.Expr, sp.Expr] | None:
        """(C, y), if the mixture of these densities is C exp(yw)."""
        parts = combination(self._mixture)
        slopes = {sp.cancel(key.diff(_W) / key) for key in parts}
        if len(slopes) != 1 or any(x.has(_W) for x in (*slopes, *parts.values())) or 0 in slopes:
            return None
        return self._mixture.xreplace({_W: ZERO}), slopes.pop()

    def virtual_density(self, time: sp.Expr) -> sp.Expr:
        return self.theta * sp.exp(-self.rate * time) * self._mixture.xreplace({_W: 1 - sp.exp(-self.theta * time)})

    def late(self, discount: sp.Expr, time: sp.Expr) -> sp.Expr:
        """E[exp(-σV); V > t]"""
        a, x = self._order(discount), sp.exp(-self.theta * time)
        if time is sp.oo or (discount, time) == (0, 0):
            return ZERO if time is sp.oo else self.over_staged(ONE)
        if self._closed:
            factor, y = self._closed
            return factor * sp.exp(y) * y**-a * sp.lowergamma(a, y * x, evaluate=not (a.is_number and a > WRITTEN_OUT))
        j = self._inner(discount, time)
        beyond = sp.Sum(sp.rf(a, j) * (1 - x) ** j / sp.factorial(j), (j, 0, self.stages - 1)) if time != 0 else ONE
        return x**a * self.over_staged(self._discounted(a) * beyond)

    def _inner(self, *others: sp.Expr) -> sp.Symbol:
        return fresh_index(fresh_index(*self.rates.parts, *others), *self.rates.parts, *others)

    def _discounted(self, a: sp.Expr) -> sp.Expr:
        first = self._order(ZERO)
        return (
            first / (first + self.stages)
            if sp.expand(a - first) == 1
            else sp.rf(first, self.stages) / sp.rf(a, self.stages)
        )

    def _taylor(self, order: int) -> sp.Expr:
        """The coefficient of (-s)^order in E[exp(-(θ + s) V); V > 0]."""
        a, j = self._order(self.theta), self._inner()
        if not order:
            return self.late(self.theta, ZERO)
        if self._closed:
            factor, y = self._closed
            series = sp.hyper([a] * (order + 1), [a + 1] * (order + 1), -y)
            return factor * sp.exp(y) * series / (a * (a * self.theta) ** order)
        cumulants = coefficient(sp.exp, lambda k: sp.Sum((a + j) ** -k, (j, 0, self.stages - 1)) / k, order)
        return self.over_staged(self._discounted(a) * cumulants) / self.theta**order

    def _transform(self, s: sp.Expr, served: sp.Expr, whole: sp.Expr) -> sp.Expr:
        """From E[exp(-sW); served]."""
        service = self.speed / (self.speed + s) if self.with_service else ONE
        return (whole - served) * self.theta / (self.theta + s) + served * service

    def _served(self, discount: sp.Expr, time: sp.Expr = sp.oo) -> sp.Expr:
        """E[exp(-σW); served by the time t]"""
        own = discount + self.theta
        return self.flow() - self.over_staged(ONE) + self.late(own, ZERO) - self.late(own, time)

    def lst(self, s: sp.Expr) -> sp.Expr:
        return self.per(self._transform(s, self._served(s), self.flow()), self.flow()) if s != 0 else ONE

    def _moment(self, order: int) -> sp.Expr:
        whole, *terms = sp.symbols(f"x:{order + 2}", cls=sp.Dummy)
        series = self._transform(S, sp.Add(*(x * (-S) ** k for k, x in enumerate(terms))), whole)
        moment = sp.expand((-1) ** order * series.diff(S, order).xreplace({S: ZERO}))
        known = {x: self._taylor(k) if k else self._served(ZERO) for k, x in enumerate(terms) if moment.has(x)}
        return moment.xreplace(known | {whole: self.flow()})

    def var(self) -> sp.Expr:
        return self.moment(sp.Integer(2)) - self.mean() ** 2

    def _waiting(self, time: sp.Expr) -> sp.Expr:
        return sp.exp(-self.theta * time) * self.late(ZERO, time)

    def _in_service(self, time: sp.Expr) -> sp.Expr:
        return sp.exp(-self.speed * time) * self._served(-self.speed, time) if self.with_service else ZERO

    def sf(self, time: sp.Expr) -> sp.Expr:
        return self.per(self._waiting(time) + self._in_service(time), self.flow())

    def pdf(self, time: sp.Expr) -> sp.Expr:
        if self.with_service:
            ending = self.speed * self._in_service(time)
        else:
            ending = sp.exp(-self.theta * time) * self.virtual_density(time)
        return self.per(self.theta * self._waiting(time) + ending, self.flow())

    def served_within(self, time: sp.Expr) -> sp.Expr:
        return self.per(self._served(ZERO, time), self.flow())

    def quantile(self, q: sp.Expr) -> sp.Expr:
        raise no_quantile()
