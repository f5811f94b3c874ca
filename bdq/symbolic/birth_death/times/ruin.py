"""Which of two ends a chain reaches first, and when: the gambler's ruin with any rates.

Count the states from the lower end, and let r(k) = Π μ(j)/λ(j) over j = 1 ... k. The chance of the lower end from x
is Σ_(k≥x) r(k)/Σ r(k). So r is the weight of a birth-death chain of its own, with the roles of the rates exchanged.
Without an upper end, the lower one is certain unless that sum converges.
"""

import sympy as sp

from bdq.core.ends import Ends
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import flat
from bdq.symbolic.algebra.tidy import Tidy, size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.birth_death.steady.waiting import TimeFormulas
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbolic.birth_death.times.transforms import for_each_sign
from bdq.symbolic.derivation import check_order
from bdq.symbols import n


def odds_of(rates: Rates, ends: Ends) -> Rates:
    """The rates of the chain whose weights are the odds r(k)."""
    birth = rates.death.xreplace({n: n + ends.low + 1})
    death = rates.birth.xreplace({n: n + ends.low})
    capacity = sp.oo if ends.high is None else ends.high - ends.low - 1
    return Rates(birth, death, ONE, capacity, ZERO)


class Ruin(TimeFormulas):
    """The measures of a passage between two ends, on the chain of the odds. ``start`` counts from the lower end.

    ``is_target`` has 1 or 0 for the lower and for the upper end. An end that is no target traps the chain for good.
    """

    def __init__(
        self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool, start: sp.Expr, is_target: sp.Tuple
    ) -> None:
        super().__init__(rates, layout, tidy, open_sums)
        self.start = start
        self.is_target = is_target
        self.index = fresh_index(*rates.parts, start)

    def explosion(self) -> sp.Basic:
        """The odds are no chain that runs in time. Only their sum matters."""
        return sp.false

    def p_ends(self, lower: sp.Expr, upper: sp.Expr) -> sp.Expr:
        """lower · P(the lower end comes first) + upper · P(the upper end comes first)"""
        if lower == upper:
            return lower

        def form(index: int) -> sp.Expr:
            falls = self.total(ONE, self.start, index)
            return self.per(lower * falls + upper * (self.total() - falls), self.total())

        return self.by_piece(self.start, form, smooth=True)

    def _model_rates(self) -> tuple[sp.Expr, sp.Expr]:
        """The model's birth and death rates, by the distance from the lower end. They must be one piece."""
        if len(self.pieces) != 1 or self.top != self.rates.capacity:
            raise NoClosedForm(
                "With rates that change at thresholds, give the ends and the thresholds as small numbers."
            )
        return self.pieces[0].death, self.pieces[0].birth.xreplace({n: n - 1})

    def _solutions(self, source: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """At ``index``, the solutions of QM = source and of QM = 0 that start from 0, with the steps 0 and 1."""
        birth, _ = self._model_rates()
        state = self.index
        k = fresh_index(state, source, *self.rates.parts, self.start)
        j = fresh_index(k, state, source, *self.rates.parts, self.start)
        term = source.xreplace({state: j}) / (birth.xreplace({n: j}) * self.weight(0, j))
        inner_sum = self.sum_over(term, j, ONE, k + 1)
        particular = flat(self.sum_over(self.weight(0, k) * inner_sum, k, ZERO, state))
        homogeneous = flat(self.sum_over(self.weight(0, k), k, ZERO, state))
        return particular, homogeneous

    def moment(self, order: sp.Expr) -> sp.Expr:
        """The k-th moment M solves QM = -k M', where M' is the one before, and is 0 at both ends.

        So M is a constant times the homogeneous solution, less the particular one. A symbol stands for each constant.
        """
        check_order(order)
        in_any_state = at_start = ONE
        constants: dict[sp.Symbol, sp.Expr] = {}
        for k in range(1, order + 1):
            if in_any_state.has(sp.Sum):
                raise NoClosedForm("bdq cannot close the sums in this moment. Give the ends as small numbers.")
            particular, homogeneous = self._solutions(k * in_any_state)
            numerator, denominator = (x.xreplace({self.index: self.top + 1}) for x in (particular, homogeneous))
            scaled = numerator * homogeneous - particular * denominator
            at_start = self.tidy.quotient(scaled.xreplace({self.index: self.start}), denominator)
            constant = sp.Dummy(positive=True)
            constants[constant] = self.tidy.quotient(numerator, denominator).xreplace(constants)
            in_any_state = constant * homogeneous - particular
        moment = at_start.xreplace(constants)
        return self.tidy.finish(sp.factor(moment)) if moment.is_rational_function() and size(moment) < 300 else moment

    def mean(self) -> sp.Expr:
        return self.moment(ONE)

    def var(self) -> sp.Expr:
        second_moment = self.moment(sp.Integer(2))
        mean = self.mean()
        variance = second_moment - mean**2
        return self.tidy.finish(sp.factor(variance)) if mean.is_polynomial(*self.region.integer_symbols) else variance

    def lst(self, rate: sp.Expr) -> sp.Expr:
        """The solution of the recurrence that is ``is_target`` at the two ends, by Cramer's rule."""
        start, end = self.start, self.top + 1

        def formula(recurrence: Recurrence) -> sp.Expr:
            u, v = recurrence.solutions(*self._model_rates(), ZERO, end)
            if u is None or v is None:
                raise NoClosedForm(
                    "bdq finds no closed form for this transform. Give the ends as small numbers, or use solve()."
                )
            lower, upper, determinant = (
                u(a) * v(b) - v(a) * u(b) for a, b in ((start, end), (ZERO, start), (ZERO, end))
            )
            return self.tidy.finish((self.is_target[0] * lower + self.is_target[1] * upper) / determinant)

        return for_each_sign(self, formula, rate, start)

    def _spectral(self, time: sp.Expr, power: int) -> sp.Expr:
        """The density for the power 0, and its integral from this time on for 1, as a sum over the eigenvectors.

        The rates must be constant. Then the eigenvectors are sines.
        """
        birth, death = self._model_rates()
        if birth.has(n) or death.has(n):
            raise NoClosedForm(
                "bdq finds no closed form for this distribution. Give the ends as small numbers, or use solve()."
            )
        start, end = self.start, self.top + 1
        k = fresh_index(self.index, time, *self.rates.parts, self.start)
        load = sp.cancel(birth / death)
        geometric_mean = sp.sqrt(birth * death)
        angle = sp.pi * k / end
        decay = birth + death - 2 * geometric_mean * sp.cos(angle)
        sides = self.is_target[0] * load ** (-start / 2) - self.is_target[1] * (-1) ** k * load ** ((end - start) / 2)
        term = sides * sp.sin(angle) * sp.sin(angle * start) * sp.exp(-decay * time) / decay**power
        return self.tidy.finish(2 * geometric_mean / end * sp.Sum(term, (k, 1, end - 1)))

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self._spectral(time, 0)

    def sf(self, time: sp.Expr) -> sp.Expr:
        return 1 - self.p_ends(*self.is_target) + self._spectral(time, 1)

    def cdf(self, time: sp.Expr) -> sp.Expr:
        return self.p_ends(*self.is_target) - self._spectral(time, 1)
