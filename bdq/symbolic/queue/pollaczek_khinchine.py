"""Formulas for an unlimited queue with Poisson batches: Pollaczek and Khinchine's, and their decomposition.

With θ(z) = Σ λ_k (1 - z^k), the service transform B and the load ρ, the number in the system has the
generating function (1 - ρ)(1 - z) B(θ)/(B(θ) - z). Exhaustive vacations with the transform V multiply
it by (1 - V(θ))/(E[V] θ) (Fuhrmann and Cooper, 1985).
"""

from functools import cached_property

import sympy as sp
from sympy.functions.combinatorial.numbers import stirling

from bdq.core.definitions import SteadyState
from bdq.core.errors import NoClosedForm
from bdq.laws.distributions import Law, Pareto
from bdq.laws.system import System, no_vacations
from bdq.symbolic.algebra.truncated_series import TruncatedSeries
from bdq.symbols import n, s, z

MAX_STATE = 12
MAX_ORDER = 6


def transform_of(law: Law) -> sp.Expr:
    transform = law._transform()
    if transform is None:
        raise NoClosedForm(f"bdq knows no closed form for the transform of {law!r}. Use solve().")
    return transform


def check_low_order(order: sp.Expr) -> None:
    if not order.is_Integer or order > MAX_ORDER:
        raise NoClosedForm(
            f"Here bdq has a formula for moment(k) for each whole k up to {MAX_ORDER} only. Use solve()."
        )


class PollaczekKhinchine(SteadyState):
    """Each measure is a method.

    ``rates`` holds the rate of the batches of each size, ``batches`` their sum, and ``rate`` that of the customers.
    ``meanings`` holds the moment for which each name in the formulas stands.
    """

    def __init__(self, system: System) -> None:
        matrices = system.arrivals._matrices
        self.service, self.vacation = system.service, system.vacation
        self.laws = [self.service, *filter(None, [self.vacation])]
        obstacles = {
            "arrivals with phases": len(matrices[0]) > 1,
            "rates or laws that depend on n": any(n in x._symbols for x in [system.arrivals, *self.laws]),
            "limited service": not system.limit._is_exhaustive,
            "a Pareto shape without a value": any(
                isinstance(x, Pareto) and not x._parts[0].is_number for x in self.laws
            ),
        }
        for obstacle in filter(obstacles.get, obstacles):
            cure = "Give the shape to derive(), or use" if "Pareto" in obstacle else "Use"
            raise NoClosedForm(f"bdq finds no closed form for an unlimited queue with {obstacle}. {cure} solve().")
        self.rates = {size: matrix[0][0] for size, matrix in matrices.items() if size}
        self.batches = sp.factor(sp.Add(*self.rates.values()))
        self.rate = sp.factor(system.arrivals._rate)
        self.inputs = sp.Tuple(*filter(None, (law._transform() for law in self.laws)))
        self.meanings: dict[sp.Symbol, sp.Expr] = {}
        self._names: dict[sp.Expr, sp.Symbol] = {}
        self.load = self.rate * self._moment(self.service, 1)

    def measure(self, name: str, *args: sp.Expr) -> sp.Expr:
        return getattr(self, name)(*args)

    def _moment(self, law: Law, order: int) -> sp.Expr:
        """A moment goes through the algebra under a name, which keeps the textbook's shape."""
        value = law._moment(order)
        if value.is_Rational or value.is_Symbol or value is sp.oo:
            return value
        name = self._names.setdefault(value, sp.Dummy(positive=True))
        self.meanings[name] = value
        return name

    @cached_property
    def condition(self) -> sp.Basic:
        return sp.factor_terms(self.load.xreplace(self.meanings)) < 1

    def _theta(self, point: sp.Expr) -> sp.Expr:
        return sp.factor_terms(sp.Add(*(rate * (1 - point**size) for size, rate in self.rates.items())))

    def pgf(self, point: sp.Expr) -> sp.Expr:
        if point == 1:
            return sp.S.One
        theta = self._theta(point)
        service = transform_of(self.service).subs(s, theta)
        value = (1 - self.load) * (1 - point) * service / (service - point)
        if self.vacation is not None:
            value *= (1 - transform_of(self.vacation).subs(s, theta)) / (self._moment(self.vacation, 1) * theta)
        return sp.factor(value) if value.is_rational_function() else value

    def _moment_series(self, law: Law, order: int) -> TruncatedSeries:
        """The moment generating function of a law, up to the power ``order``."""
        return TruncatedSeries(self._moment(law, k) / sp.factorial(k) for k in range(order + 1))

    def _pgf_series(self, centre: int, length: int) -> TruncatedSeries:
        """The first terms of the generating function in z - centre: at 1 from moments, at 0 from the transforms."""
        needed = length + centre  # At 1, the quotients lose a term.
        point = TruncatedSeries.taylor(z, z, centre, needed)
        theta = TruncatedSeries.taylor(self._theta(z), z, centre, needed)

        def arrivals_during(law: Law) -> TruncatedSeries:
            if centre == 1:
                return self._moment_series(law, length).of_increment(-theta)
            return TruncatedSeries.taylor(transform_of(law), s, self.batches, needed).of_increment(theta)

        def quotient(top: TruncatedSeries, bottom: TruncatedSeries) -> TruncatedSeries:
            """At the centre 1, both start with 0."""
            return top.from_power(centre) / bottom.from_power(centre)

        service = arrivals_during(self.service)
        series = quotient((1 - point) * service, service - point)
        if self.vacation is not None:
            series *= quotient((1 - arrivals_during(self.vacation)) / self._moment(self.vacation, 1), theta)
        return series * (1 - self.load)

    def _probabilities_up_to(self, state: sp.Expr) -> list[sp.Expr]:
        """p(0), ..., p(state)"""
        if not state.is_Integer or state > MAX_STATE:
            raise NoClosedForm(
                f"Here bdq has a formula for p(n) for each whole n up to {MAX_STATE} only. Use pgf(z) or solve()."
            )
        return self._pgf_series(0, int(state) + 1).coefficients

    def p(self, state: sp.Expr) -> sp.Expr:
        return self.p0() if state == 0 else self._probabilities_up_to(state)[-1]

    p_arrival = p

    def p_departure(self, state: sp.Expr) -> sp.Expr:
        law = self._probabilities_up_to(state)
        flows = (x * rate for k, x in enumerate(law) for size, rate in self.rates.items() if size > state - k)
        return sp.Add(*flows) / self.rate

    def p_vacation_end(self, state: sp.Expr) -> sp.Expr:
        if self.vacation is None:
            raise no_vacations()
        self._probabilities_up_to(state)
        return transform_of(self.vacation).subs(s, self._theta(z)).diff(z, state).subs(z, 0) / sp.factorial(state)

    def tail(self, state: sp.Expr) -> sp.Expr:
        return 1 - sp.Add(*self._probabilities_up_to(state)[:-1])

    def moment(self, order: sp.Expr) -> sp.Expr:
        """From the factorial moments, by Stirling's numbers of the second kind."""
        check_low_order(order)
        if any(law._moment(order + 1) is sp.oo for law in self.laws):
            return sp.oo
        series = self._pgf_series(1, int(order) + 1)
        return sp.Add(*(stirling(order, k) * sp.factorial(k) * x for k, x in enumerate(series.coefficients)))

    def var(self) -> sp.Expr:
        second = self.moment(sp.Integer(2))
        return second if second is sp.oo else second - self.Ls() ** 2

    def waiting(self) -> sp.Expr:
        if (mean := self.moment(sp.S.One)) is sp.oo:
            return mean
        forced = self.Lq_vacation() / (1 - self.load)
        return sp.factor(mean - self.load - forced) + forced

    def Lq_vacation(self) -> sp.Expr:
        if self.vacation is None:
            return sp.S.Zero
        second = self._moment(self.vacation, 2)
        return (
            second if second is sp.oo else (1 - self.load) * self.rate * second / (2 * self._moment(self.vacation, 1))
        )

    def Lq_busy(self) -> sp.Expr:
        return sp.oo if self.Lq() is sp.oo else self.Lq() - self.Lq_vacation()

    def quotient(self, top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
        """Per customer, the terms of a sum stay apart, as in a textbook."""
        return sp.Add(*(x / bottom for x in sp.Add.make_args(top))) if bottom == self.rate else top / bottom

    def time(self) -> sp.Expr:
        return sp.S.One

    def empty(self) -> sp.Expr:
        return self.cycles() / self.batches

    def on(self) -> sp.Expr:
        return self.load

    work = used = on

    def off(self) -> sp.Expr:
        return 1 - self.load

    def present(self) -> sp.Expr:
        return self.load + self.waiting()

    def admitted(self) -> sp.Expr:
        return self.rate

    served = admitted

    def blocked(self) -> sp.Expr:
        return sp.S.Zero

    loss_first = loss_last = abandoned = blocked

    def delayed(self) -> sp.Expr:
        return self.rate - self.cycles() if self.vacation is None else self.rate

    def cycles(self) -> sp.Expr:
        if self.vacation is None:
            return self.off() * self.batches
        return self.off() * (1 - transform_of(self.vacation).subs(s, self.batches)) / self._moment(self.vacation, 1)
