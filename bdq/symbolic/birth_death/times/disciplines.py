"""The moments of a wait in another order than that of arrival, where the rates are constant while anyone waits.

Let m count a customer and the others who wait, and let services end at the rate R. In random order, the k-th moment
x(m) solves (λ + R) x(m) = λ x(m + 1) + R (1 - 1/m) x(m - 1) + k x'(m), where x' is the moment before it. The
solution is a polynomial. So is that for the sojourn under processor sharing, whose equation is the same.
The last to come waits for a busy period, whatever m is.
"""

from functools import cached_property
from typing import NoReturn

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.birth_death.steady.waiting import TIME, WaitingFormulas
from bdq.symbolic.birth_death.times.walks import Reflected
from bdq.symbols import n, t

PLACE = sp.Symbol("m", integer=True, positive=True)


class OtherOrder(WaitingFormulas):
    """The measures of a wait or a sojourn in random order, last come first served, or under processor sharing."""

    def __init__(
        self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool, *, discipline: str, with_service: bool
    ) -> None:
        super().__init__(rates, layout, tidy, open_sums, discipline=discipline, with_service=with_service)
        self.service_is_stage = discipline == "ps"

    @cached_property
    def queue_rates(self) -> tuple[sp.Expr, sp.Expr]:
        """λ and R. Raises `NoClosedForm` unless they are the same in all states in which an arrival waits."""
        if self.pieces and self.top is sp.oo:
            last = self.pieces[-1]
            first_wait = ZERO if self.service_is_stage else self.servers
            if not sp.Tuple(last.birth, last.death).has(n) and self.region.implies(first_wait - last.low):
                return last.birth, last.death
        raise NoClosedForm(
            f"Beyond the mean, bdq has formulas for '{self.discipline}' only if the rates are constant while "
            "customers wait, without a capacity or abandonment. Use solve()."
        )

    def _busy_period_moment(self, order: int) -> sp.Expr:
        """From R e = s (1 + e) + λ e (1 + e), power by power, where 1 + e generates the moments."""
        birth, death = self.queue_rates
        terms = [ONE]
        for k in range(1, order + 1):
            lower_terms = terms[k - 1] + birth * sp.Add(*(terms[j] * terms[k - j] for j in range(1, k)))
            terms.append(sp.factor(lower_terms / (death - birth)))
        return sp.factorial(order) * terms[-1]

    def by_place(self, order: int) -> sp.Expr:
        """A moment of the time that is left, in m = `PLACE`. The k-th is m + 1 times a polynomial of k coefficients."""
        if self.discipline == "lcfs":
            return self._busy_period_moment(order)
        birth, death = self.queue_rates
        m = PLACE
        moment = ONE
        for k in range(1, order + 1):
            unknowns = sp.symbols(f"x:{k}", cls=sp.Dummy)
            polynomial = sp.Add(*(unknown * m**j for j, unknown in enumerate(unknowns)))
            leaving = (birth + death) * (m + 1) * polynomial
            after_arrival = birth * (m + 2) * polynomial.xreplace({m: m + 1})
            after_service = death * (m - 1) * polynomial.xreplace({m: m - 1})
            residual = leaving - after_arrival - after_service - k * moment
            (solution,) = sp.linsolve(sp.Poly(residual, m).coeffs(), unknowns)
            moment = sp.factor((m + 1) * polynomial.xreplace(dict(zip(unknowns, solution, strict=True))))
        return moment

    def conditional_moment(self, order: int) -> sp.Expr:
        return self.by_place(order).xreplace({PLACE: self.stages}) if self.service_is_stage or self.has_queue else ZERO

    def _refuse(self) -> NoReturn:
        raise NoClosedForm(
            f"Under '{self.discipline}', bdq has no formula for this measure. Read the moments, or use solve()."
        )

    def lst(self, s: sp.Expr) -> sp.Expr:
        if self.discipline != "lcfs":
            self._refuse()
        birth, death = self.queue_rates
        busy = (birth + death + s - sp.sqrt((birth + death + s) ** 2 - 4 * birth * death)) / (2 * birth)
        waits = self.per(self.over_staged(ONE), self.flow())
        served = self.speed / (self.speed + s) if self.with_service else ONE
        return self.tidy.finish((1 - waits + waits * busy) * served) if s != 0 else ONE

    def _busy_period(self) -> tuple[sp.Expr, Reflected]:
        """The probability of a wait, and the walk whose first passage to 0 is that wait."""
        if self.discipline != "lcfs" or self.with_service:
            self._refuse()
        return self.per(self.over_staged(ONE), self.flow()), Reflected(*self.queue_rates, ONE, {})

    def pdf(self, time: sp.Expr) -> sp.Expr:
        waits, walk = self._busy_period()
        density = walk.hitting_density().xreplace({t: TIME}) if time != 0 else self.queue_rates[1]
        return self.tidy.finish(waits * density).xreplace({TIME: time})

    def sf(self, time: sp.Expr) -> sp.Expr:
        waits, walk = self._busy_period()
        return waits * (1 - self.tidy.finish(walk.hitting_chance()).xreplace({t: time}))

    def quantile(self, q: sp.Expr) -> sp.Expr:
        self._refuse()
