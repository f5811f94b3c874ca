"""The moments of a wait in another order than that of arrival, where the rates are constant while anyone waits.

Let m count a customer and the others who wait, and let services end at the rate R. In random order, the k-th moment
x(m) solves (λ + R) x(m) = λ x(m + 1) + R (1 - 1/m) x(m - 1) + k x'(m), where x' is the moment before it. The
solution is a polynomial. So is that for the sojourn under processor sharing, whose equation is the same.
The last to come waits for a busy period, whatever m is.
"""

from functools import cached_property
from typing import Any, NoReturn

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.waiting import TIME, WaitingFormulas
from bdq.symbolic.birth_death.times.walks import Reflected
from bdq.symbols import n, t

PLACE = sp.Symbol("m", integer=True, positive=True)


class OtherOrder(WaitingFormulas):
    """Each measure is a method."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        self.service_is_stage = self.discipline == "ps"

    @cached_property
    def far(self) -> tuple[sp.Expr, sp.Expr]:
        """λ and R"""
        last, first = self.pieces[-1] if self.pieces else None, ZERO if self.service_is_stage else self.servers
        if (
            not last
            or self.top is not sp.oo
            or sp.Tuple(last.birth, last.death).has(n)
            or not self.region.implies(first - last.low)
        ):
            raise NoClosedForm(
                f"Beyond the mean, bdq has formulas for '{self.discipline}' only if the rates are constant while "
                "customers "
                "wait, without a capacity or abandonment. Use solve()."
            )
        return last.birth, last.death

    def by_place(self, order: int) -> sp.Expr:
        (birth, death), m = self.far, PLACE
        if self.discipline == "lcfs":  # From R e = s (1 + e) + λ e (1 + e), where 1 + e generates the moments.
            terms = [ONE]
            for k in range(1, order + 1):
                known = terms[k - 1] + birth * sp.Add(*(terms[j] * terms[k - j] for j in range(1, k)))
                terms.append(sp.factor(known / (death - birth)))
            return sp.factorial(order) * terms[-1]
        moment = ONE
        for k in range(1, order + 1):
            unknowns = sp.symbols(f"x:{k}", cls=sp.Dummy)
            factor = sp.Add(*(x * m**j for j, x in enumerate(unknowns)))
            own, above, below = (factor.xreplace({m: m + j}) for j in (0, 1, -1))
            rest = (birth + death) * (m + 1) * own - birth * (m + 2) * above - death * (m - 1) * below - k * moment
            (solution,) = sp.linsolve(sp.Poly(rest, m).coeffs(), unknowns)
            moment = sp.factor((m + 1) * factor.xreplace(dict(zip(unknowns, solution, strict=True))))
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
        birth, death = self.far
        busy = (birth + death + s - sp.sqrt((birth + death + s) ** 2 - 4 * birth * death)) / (2 * birth)
        waits = self.per(self.over_staged(ONE), self.flow())
        served = self.speed / (self.speed + s) if self.with_service else ONE
        return self.tidy.finish((1 - waits + waits * busy) * served) if s != 0 else ONE

    def _busy(self) -> tuple[sp.Expr, Reflected]:
        if self.discipline != "lcfs" or self.with_service:
            self._refuse()
        return self.per(self.over_staged(ONE), self.flow()), Reflected(*self.far, ONE, {})

    def pdf(self, time: sp.Expr) -> sp.Expr:
        waits, walk = self._busy()
        density = walk.hitting_density().xreplace({t: TIME}) if time != 0 else self.far[1]
        return self.tidy.finish(waits * density).xreplace({TIME: time})

    def sf(self, time: sp.Expr) -> sp.Expr:
        waits, walk = self._busy()
        return waits * (1 - self.tidy.finish(walk.hitting_chance()).xreplace({t: time}))

    def quantile(self, q: sp.Expr) -> sp.Expr:
        self._refuse()
