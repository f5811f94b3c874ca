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
from bdq.laws.distributions import Law
from bdq.laws.system import System
from bdq.symbolic.algebra.inversion import S, inverse_laplace
from bdq.symbolic.derivation import Checked, no_quantile
from bdq.symbolic.queue.pollaczek_khinchine import (
    MAX_ORDER,
    PollaczekKhinchine,
    composed,
    product,
    quotient_of,
    transform_of,
)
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
        if not order.is_Integer or order > MAX_ORDER:
            raise NoClosedForm(
                f"Here bdq has a formula for moment(k) for each whole k up to {MAX_ORDER} only. Use solve()."
            )
        return self._time_moment(int(order)) if order else ONE

    def mean(self) -> sp.Expr:
        return self._time_moment(1)

    def var(self) -> sp.Expr:
        return second if (second := self._time_moment(2)) is sp.oo else second - self.mean() ** 2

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

    def _series_of(self, law: Law, order: int) -> list[sp.Expr]:
        return [self._moment(law, k) / sp.factorial(k) for k in range(order + 1)]

    def _by_batch(self, weights: dict[int, sp.Expr], series: list[sp.Expr]) -> list[sp.Expr]:
        """Σ weights[k] series^k"""
        outer = [sp.Add(*(x * sp.binomial(k, j) for k, x in weights.items())) for j in range(len(series))]
        return composed(outer, [ZERO, *series[1:]])


class Wait(_FromLaws):
    """Each measure is a method."""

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
        service = self._series_of(self.service, order + 1)
        work = self._by_batch(self.rates, service)
        found = quotient_of([1 - self.load, *[ZERO] * order], [1 - self.load, *(-x for x in work[2:])])
        found = product(found, self._by_batch(self.ahead, service))
        if self.vacation is not None:
            rest = self._series_of(self.vacation, order + 1)
            found = product(found, [x / rest[1] for x in rest[1:]])
        return sp.expand_mul(
            sp.factorial(order) * (product(found, service) if self.with_service else found)[order], deep=False
        )

    def _transform(self) -> sp.Expr:
        service = transform_of(self.service).xreplace({s: S})
        found = (
            (1 - self.load) * S / (S - self._theta(service)) * sp.Add(*(x * service**k for k, x in self.ahead.items()))
        )
        if self.vacation is not None:
            found *= (1 - transform_of(self.vacation).xreplace({s: S})) / (S * self._moment(self.vacation, 1))
        return (found * service if self.with_service else found).xreplace(self.meanings)

    def steps(self, checked: Checked) -> Iterator[Step]:
        B, V, x, load = sp.Function("B")(s), sp.Function("V")(s), sp.Symbol("X"), self.load.xreplace(self.meanings)
        is_single, prose = list(self.rates) == [1], "Let {B} be the transform of a service time {X}. "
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
        prose += "The customer's own service follows. " * self.with_service + "So the transform is {general}."
        formulas = {"B": B, "V": V, "X": x, "load": load, "general": general * (B if self.with_service else 1), "s": s}
        yield Step("Pollaczek and Khinchine's formula", prose, formulas | {"condition": self.condition})
        yield law_step("", "For this law of service, that is", checked, ("lst", s))
        prose = "Multiplying out and comparing the powers of {s} gives each moment from the lower ones"
        lines: tuple[Line, ...] = ()
        if is_single and self.vacation is None and not self.with_service:
            moments = [ONE, quantity("mean"), *(quantity("moment", k) for k in (2, 3))]
            for k in (x for x in (1, 2, 3) if self.service._moment(x + 1) is not sp.oo):
                terms = (
                    sp.binomial(k, j) * self.service._moment(j + 1) / (j + 1) * moments[k - j] for j in range(1, k + 1)
                )
                lines += (Line((moments[k], self.rate / (1 - load) * sp.Add(*terms))),)
        yield Step("Takács's recurrence", prose + (":" if lines else "."), formulas, lines)
        yield law_step("", "The mean agrees with Little's law:", checked, ("mean",), ("var",))
        yield law_step("The distribution", "The transform is rational, and its poles give", checked, ("sf", t))


class Busy(_FromLaws):
    """Each measure is a method. The work of one customer has the transform G(s) = B(s + θ(G(s)))."""

    def _time_moment(self, order: int) -> sp.Expr:
        if any(law._moment(order) is sp.oo for law in self.laws):
            return sp.oo
        one = [ONE]
        for k in range(1, order + 1):  # The new coefficient stands on the right with the factor ρ.
            brought = self._by_batch(self.rates, [*one, ZERO])
            inner = [ZERO, brought[1] + 1, *brought[2:]]
            one.append(sp.factor(composed(self._series_of(self.service, k), inner)[k] / (1 - self.load)))
        brought = self._by_batch(self.rates, one)
        if self.vacation is None:
            return sp.factorial(order) * brought[order] / self.batches
        came = composed(self._series_of(self.vacation, order), [ZERO, *brought[1:]])[order]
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
