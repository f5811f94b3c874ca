"""Which of two ends a chain reaches first, and when: the gambler's ruin with any rates.

Count the states from the lower end, and let r(k) = Π μ(j)/λ(j) over j = 1 ... k. The chance of the lower end from x
is Σ_(k≥x) r(k)/Σ r(k). So r is the weight of a birth-death chain of its own, with the roles of the rates exchanged.
Without an upper end, the lower one is certain unless that sum converges.
"""

from typing import Any

import sympy as sp

from bdq.core.ends import Ends
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import flat
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, SteadyFormulas
from bdq.symbolic.birth_death.steady.waiting import TimeFormulas
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbolic.birth_death.times.transforms import in_each_case
from bdq.symbolic.derivation import check_order
from bdq.symbols import n


def odds_of(rates: Rates, ends: Ends) -> Rates:
    birth, death = rates.death.xreplace({n: n + ends.low + 1}), rates.birth.xreplace({n: n + ends.low})
    return Rates(birth, death, ONE, sp.oo if ends.high is None else ends.high - ends.low - 1, ZERO)


class Ruin(TimeFormulas):
    """Each measure is a method. ``counts`` has a 1 for each end, the lower and the upper, at which the passage ends."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args[:4])
        self.steady, (self.start, self.counts) = SteadyFormulas(*args[:4]), args[4:]
        self.index = fresh_index(*self.rates.parts, self.start)

    def explosion(self) -> sp.Basic:
        """The odds are no chain that runs in time. Only their sum matters."""
        return sp.false

    def p_ends(self, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
        """The chances of the two ends, with these weights."""
        if lower == upper:
            return lower

        def form(index: int) -> sp.Expr:
            falls = self.total(ONE, self.start, index)
            return self.per(lower * falls + upper * (self.total() - falls), self.total())

        return self.by_piece(self.start, form, smooth=True)

    def _uniform(self) -> tuple[sp.Expr, sp.Expr]:
        """The model's own birth and death rates, by the distance from the lower end."""
        if len(self.pieces) != 1 or self.top != self.rates.capacity:
            raise NoClosedForm(
                "With rates that change at thresholds, give the ends and the thresholds as small numbers."
            )
        return self.pieces[0].death, self.pieces[0].birth.xreplace({n: n - 1})

    def _sums_from(self, source: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """At ``index``, the solutions of QM = source and of QM = 0 that start from 0, with the steps 0 and 1."""
        birth, x = self._uniform()[0], self.index
        k = fresh_index(x, source, *self.rates.parts, self.start)
        j = fresh_index(k, x, source, *self.rates.parts, self.start)
        gathered = self.sum_over(source.xreplace({x: j}) / (birth.xreplace({n: j}) * self.weight(0, j)), j, ONE, k + 1)
        slow, scale = (flat(self.sum_over(self.weight(0, k) * f, k, ZERO, x)) for f in (gathered, ONE))
        return slow, scale

    def moment(self, order: sp.Expr) -> sp.Expr:
        """Each moment M solves QM = -k M', where M' is the one before, and is 0 at both ends."""
        check_order(order)
        found, moment, slopes = ONE, ONE, dict[sp.Symbol, sp.Expr]()
        for k in range(1, order + 1):
            if found.has(sp.Sum):
                raise NoClosedForm("bdq cannot close the sums in this moment. Give the ends as small numbers.")
            slow, scale = self._sums_from(k * found)
            top, bottom = (x.xreplace({self.index: self.top + 1}) for x in (slow, scale))
            moment = self.tidy.quotient((top * scale - slow * bottom).xreplace({self.index: self.start}), bottom)
            slopes[key := sp.Dummy(positive=True)] = self.tidy.quotient(top, bottom).xreplace(slopes)
            found = key * scale - slow
        moment = moment.xreplace(slopes)
        return self.tidy.finish(sp.factor(moment)) if moment.is_rational_function() and size(moment) < 300 else moment

    def mean(self) -> sp.Expr:
        return self.moment(ONE)

    def var(self) -> sp.Expr:
        second, first = self.moment(sp.Integer(2)), self.mean()
        return (
            self.tidy.finish(sp.factor(second - first**2))
            if first.is_polynomial(*self.region.wholes)
            else second - first**2
        )

    def lst(self, rate: sp.Expr) -> sp.Expr:
        x, end = self.start, self.top + 1

        def formula(recurrence: Recurrence) -> sp.Expr:
            u, v = recurrence.solutions(*self._uniform(), ZERO, end)
            if u is None or v is None:
                raise NoClosedForm(
                    "bdq finds no closed form for this transform. Give the ends as small numbers, or use solve()."
                )
            lower, upper, whole = (u(a) * v(b) - v(a) * u(b) for a, b in ((x, end), (ZERO, x), (ZERO, end)))
            return self.tidy.finish((self.counts[0] * lower + self.counts[1] * upper) / whole)

        return in_each_case(self, formula, rate, x)

    def _spectral(self, time: sp.Expr, power: int) -> sp.Expr:
        """With constant rates, the eigenvectors are sines. Each term of the density is divided by its rate^power."""
        birth, death = self._uniform()
        if birth.has(n) or death.has(n):
            raise NoClosedForm(
                "bdq finds no closed form for this distribution. Give the ends as small numbers, or use solve()."
            )
        x, end, k = self.start, self.top + 1, fresh_index(self.index, time, *self.rates.parts, self.start)
        load, mean, angle = sp.cancel(birth / death), sp.sqrt(birth * death), sp.pi * k / end
        decay = birth + death - 2 * mean * sp.cos(angle)
        sides = self.counts[0] * load ** (-x / 2) - self.counts[1] * (-1) ** k * load ** ((end - x) / 2)
        term = sides * sp.sin(angle) * sp.sin(angle * x) * sp.exp(-decay * time) / decay**power
        return self.tidy.finish(2 * mean / end * sp.Sum(term, (k, 1, end - 1)))

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self._spectral(time, 0)

    def sf(self, time: sp.Expr) -> sp.Expr:
        return 1 - self.p_ends(*self.counts) + self._spectral(time, 1)

    def cdf(self, time: sp.Expr) -> sp.Expr:
        return self.p_ends(*self.counts) - self._spectral(time, 1)
