"""Formulas for the wait and the busy period of an unlimited queue with Poisson batches.

With θ(z) = Σ λ_k (1 - z^k), the work that a batch finds has the transform (1 - ρ) s/(s - θ(B(s))), which is Pollaczek
and Khinchine's. Exhaustive vacations add the rest of one, and a customer also waits for those ahead in the batch.
Comparing powers of s gives Takács's recurrence for the moments.
"""

from collections.abc import Iterator

import sympy as sp

from bdq.core.definitions import no_variation
from bdq.core.errors import NoClosedForm
from bdq.export.steps import Line, Step, quantity
from bdq.laws.system import System
from bdq.symbolic.algebra.inversion import S, inverse_laplace
from bdq.symbolic.algebra.truncated_series import TruncatedSeries
from bdq.symbolic.derivation import Checked, no_quantile
from bdq.symbolic.queue.pollaczek_khinchine import PollaczekKhinchine, check_low_order, transform_of
from bdq.symbolic.results import law_step
from bdq.symbols import s, t

ONE, ZERO = sp.S.One, sp.S.Zero


class TimeMeasures:
    """The measures of a time that follow from its moments and its transform, at `S`."""

    def _time_moment(self, order: int) -> sp.Expr:
        raise NotImplementedError

    def _transform(self) -> sp.Expr:
        raise NotImplementedError

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_low_order(order)
        return self._time_moment(int(order)) if order else ONE

    def mean(self) -> sp.Expr:
        return self._time_moment(1)

    def var(self) -> sp.Expr:
        second = self._time_moment(2)
        return second if second is sp.oo else second - self.mean() ** 2

    def std(self) -> sp.Expr:
        return sp.sqrt(sp.factor(self.var()))

    def cv(self) -> sp.Expr:
        if self.mean() in (0, sp.oo):
            raise no_variation(self.mean())
        return self.std() / self.mean()

    def p_finite(self) -> sp.Expr:
        return ONE

    def lst(self, rate: sp.Expr) -> sp.Expr:
        return self._transform().xreplace({S: rate}) if rate != 0 else ONE

    def _inverse(self, transform: sp.Expr, time: sp.Expr) -> sp.Expr:
        if not transform.is_rational_function(S):
            raise NoClosedForm(
                "bdq inverts this transform only if the laws are phase-type, with numbers for their stages. Read "
                "lst(s), or use solve()."
            )
        return inverse_laplace(transform, time)

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self._inverse(self._transform(), time)

    def sf(self, time: sp.Expr) -> sp.Expr:
        return self._inverse((1 - self._transform()) / S, time)

    def cdf(self, time: sp.Expr) -> sp.Expr:
        return ONE if time is sp.oo else 1 - self.sf(time)

    served_within = cdf

    def quantile(self, q: sp.Expr) -> sp.Expr:
        raise no_quantile()


class _FromLaws(TimeMeasures, PollaczekKhinchine):
    """Series hold the coefficients of moment generating functions."""

    def _by_batch(self, weights: dict[int, sp.Expr], series: TruncatedSeries) -> TruncatedSeries:
        """Σ weights[k] series^k, by the binomial theorem, for a series that starts with 1."""
        binomials = (sp.Add(*(x * sp.binomial(k, j) for k, x in weights.items())) for j in range(series.end))
        return TruncatedSeries(binomials).of_increment(series)


class WaitFormulas(_FromLaws):
    """Each measure is a method. ``ahead[k]`` is the chance that k of a customer's own batch are served before."""

    def __init__(self, system: System, with_service: bool) -> None:
        super().__init__(system)
        self.with_service = with_service
        sizes = range(max(self.rates, default=0))
        self.ahead = {
            k: sp.cancel(sp.Add(*(x for size, x in self.rates.items() if size > k)) / self.rate) for k in sizes
        }

    def _time_moment(self, order: int) -> sp.Expr:
        if any(law._moment(order + 1) is sp.oo for law in self.laws):
            return sp.oo
        service = self._moment_series(self.service, order + 1)
        brought = self._by_batch(self.rates, service)
        idle = TruncatedSeries([1 - self.load] + [ZERO] * order)
        work_met = idle / (idle - brought.from_power(2).shifted(-1))
        time = work_met * self._by_batch(self.ahead, service)
        if self.vacation is not None:
            vacation = self._moment_series(self.vacation, order + 1)
            time *= vacation.from_power(1).shifted(-1) / vacation.coefficient(1)
        if self.with_service:
            time *= service
        return sp.expand_mul(sp.factorial(order) * time.coefficient(order), deep=False)

    def _transform(self) -> sp.Expr:
        service = transform_of(self.service).xreplace({s: S})
        ahead = sp.Add(*(x * service**k for k, x in self.ahead.items()))
        transform = (1 - self.load) * S / (S - self._theta(service)) * ahead
        if self.vacation is not None:
            transform *= (1 - transform_of(self.vacation).xreplace({s: S})) / (S * self._moment(self.vacation, 1))
        if self.with_service:
            transform *= service
        return transform.xreplace(self.meanings)

    def steps(self, checked: Checked) -> Iterator[Step]:
        B, V = sp.Function("B")(s), sp.Function("V")(s)
        load = self.load.xreplace(self.meanings)
        is_single = list(self.rates) == [1]
        prose = "Let {B} be the transform of a service time {X}. "
        prose += "While the server works, the work in the system falls at the rate 1, and each arrival adds to it. "
        prose += "It has" if self.condition is sp.true else "If {condition}, it has"
        prose += " a steady state, which Poisson " + ("arrivals" if is_single else "batches")
        prose += " find, and the server works for the share {load} of the time. "
        general = (1 - load) * s / (s - self._theta(B)) * sp.Add(*(y * B**k for k, y in self.ahead.items()))
        if not is_single:
            prose += "A customer also waits for those ahead in the same batch. "
        if self.vacation is not None:
            prose += "Vacations, with the transform {V}, add the rest of one to the wait. "
            general *= (1 - V) / (s * self.vacation._moment(1))
        if self.with_service:
            prose += "The customer's own service follows. "
            general *= B
        prose += "So the transform is {general}."
        formulas = {"B": B, "V": V, "X": sp.Symbol("X"), "load": load, "general": general, "s": s}
        yield Step("Pollaczek and Khinchine's formula", prose, formulas | {"condition": self.condition})
        yield law_step("", "For this law of service, that is", checked, ("lst", s))
        prose = "Multiplying out and comparing the powers of {s} gives each moment from the lower ones"
        is_plain = is_single and self.vacation is None and not self.with_service
        lines = tuple(self._recurrence(load)) if is_plain else ()
        yield Step("Takács's recurrence", prose + (":" if lines else "."), formulas, lines)
        yield law_step("", "The mean agrees with Little's law:", checked, ("mean",), ("var",))
        yield law_step("The distribution", "The transform is rational, and its poles give", checked, ("sf", t))

    def _recurrence(self, load: sp.Expr) -> Iterator[Line]:
        """Takács's recurrence for the first three moments of the wait in M/G/1, as far as they are finite."""
        moments = [ONE, quantity("mean"), quantity("moment", 2), quantity("moment", 3)]
        for k in (1, 2, 3):
            if self.service._moment(k + 1) is sp.oo:
                return
            terms = (
                sp.binomial(k, j) * self.service._moment(j + 1) / (j + 1) * moments[k - j] for j in range(1, k + 1)
            )
            yield Line((moments[k], self.rate / (1 - load) * sp.Add(*terms)))


class Busy(_FromLaws):
    """Each measure is a method. The work of one customer has the transform G(s) = B(s + θ(G(s)))."""

    def _time_moment(self, order: int) -> sp.Expr:
        if any(law._moment(order) is sp.oo for law in self.laws):
            return sp.oo
        coefficients = [ONE]  # Of the time to work off one customer.
        for k in range(1, order + 1):  # The new coefficient stands on the right with the factor ρ.
            brought = self._by_batch(self.rates, TruncatedSeries([*coefficients, ZERO]))
            argument = brought + TruncatedSeries.taylor(s, s, 0, k + 1)
            right_side = self._moment_series(self.service, k).of_increment(argument)
            coefficients.append(sp.factor(right_side.coefficient(k) / (1 - self.load)))
        brought = self._by_batch(self.rates, TruncatedSeries(coefficients))
        if self.vacation is None:
            return sp.factorial(order) * brought.coefficient(order) / self.batches
        came = self._moment_series(self.vacation, order).of_increment(brought).coefficient(order)
        return sp.factorial(order) * came / (1 - transform_of(self.vacation).subs(s, self.batches))

    def _transform(self) -> sp.Expr:
        G = sp.Dummy("G")
        gap = sp.numer(sp.together(G - transform_of(self.service).xreplace({s: S + self._theta(G)})))
        if not gap.is_polynomial(G) or sp.degree(gap, G) != 2:
            raise NoClosedForm(
                "bdq finds no closed form for the transform of this busy period, a root of Takács's equation. Use "
                "solve()."
            )
        a, b, c = sp.Poly(gap, G).all_coeffs()
        b, c = sp.factor(b / a), c / a
        theta = self._theta(sp.together(-b - sp.sqrt(sp.together(b**2 - 4 * c))) / 2)  # The smaller root.
        if self.vacation is None:
            return sp.together(1 - theta / self.batches).xreplace(self.meanings)
        rest = transform_of(self.vacation)
        nobody = rest.xreplace({s: self.batches})
        return ((rest.xreplace({s: theta}) - nobody) / (1 - nobody)).xreplace(self.meanings)

    def steps(self, checked: Checked) -> Iterator[Step]:
        G, B = sp.Function("G")(s), sp.Function("B")
        prose = "Let {B} be the transform of a service time, and {G} that of the time to work off one customer. Each "
        prose += "customer who comes during that service brings another such time, so {equation}."
        equation = sp.Eq(G, B(s + self._theta(G)), evaluate=False)
        yield Step("Takács's equation", prose, {"B": B(s), "G": G, "equation": equation})
        prose = "A busy period works off all who are there as it starts. "
        prose += "The" if self.condition is sp.true else "If {condition}, the"
        formulas = {"zero": sp.Eq(s, 0, evaluate=False), "condition": self.condition}
        yield law_step("Moments", prose + " derivatives at {zero} give", checked, ("mean",), ("var",), **formulas)
