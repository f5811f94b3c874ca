"""Formulas for an unlimited queue with Poisson batches: Pollaczek and Khinchine's, and their decomposition.

With θ(z) = Σ λ_k (1 - z^k), the service transform B and the load ρ, the number in the system has the
generating function (1 - ρ)(1 - z) B(θ)/(B(θ) - z). Exhaustive vacations with the transform V multiply
it by (1 - V(θ))/(E[V] θ) (Fuhrmann and Cooper, 1985).
"""

from functools import cached_property

import sympy as sp

from bdq.core.definitions import SteadyState
from bdq.core.errors import NoClosedForm
from bdq.laws.distributions import Law, Pareto
from bdq.laws.system import System, no_vacations
from bdq.symbols import n, s, z

MAX_STATE = 12
MAX_ORDER = 6


def transform_of(law: Law) -> sp.Expr:
    transform = law._transform()
    if transform is None:
        raise NoClosedForm(f"bdq knows no closed form for the transform of {law!r}. Use solve().")
    return transform


def product(left: list[sp.Expr], right: list[sp.Expr]) -> list[sp.Expr]:
    return [sp.Add(*(left[j] * right[k - j] for j in range(k + 1))) for k in range(min(len(left), len(right)))]


def quotient_of(left: list[sp.Expr], right: list[sp.Expr]) -> list[sp.Expr]:
    found: list[sp.Expr] = []
    for k, term in enumerate(left[: len(right)]):
        found.append(sp.factor((term - sp.Add(*(x * right[k - j] for j, x in enumerate(found)))) / right[0]))
    return found


def composed(outer: list[sp.Expr], inner: list[sp.Expr]) -> list[sp.Expr]:
    """Σ outer[k] inner^k, where the series ``inner`` starts with 0."""
    total = [sp.S.Zero] * len(outer)
    for term in reversed(outer):
        total = product(total, inner)
        total[0] += term
    return total


class PollaczekKhinchine(SteadyState):
    """Each measure is a method."""

    def __init__(self, system: System) -> None:
        matrices, self.service, self.vacation = system.arrivals._matrices, system.service, system.vacation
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
        self.batches, self.rate = sp.factor(sp.Add(*self.rates.values())), sp.factor(system.arrivals._rate)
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

    def _series(self, centre: int, terms: int) -> list[sp.Expr]:
        """The Taylor series of the generating function: at 1 from moments, at 0 from the transforms."""
        theta = [self._theta(z).diff(z, k).subs(z, centre) / sp.factorial(k) for k in range(terms + 1)]

        def of(law: Law) -> list[sp.Expr]:
            orders = range(terms + 1)
            if centre:
                slopes = [(-1) ** k * self._moment(law, k) for k in orders]
            else:
                slopes = [transform_of(law).diff(s, k).subs(s, self.batches) for k in orders]
            return composed([x / sp.factorial(k) for k, x in enumerate(slopes)], [sp.S.Zero, *theta[1:]])

        def quotient(top: list[sp.Expr], bottom: list[sp.Expr]) -> list[sp.Expr]:
            return quotient_of(top[centre:], bottom[centre:])[:terms]  # At 1, both start with 0.

        point = [sp.Integer(centre), sp.S.One, *[sp.S.Zero] * terms]
        service, gap = of(self.service), [int(not k) - x for k, x in enumerate(point)]
        found = quotient(product(gap, service), [x - y for x, y in zip(service, point, strict=False)])
        if self.vacation is not None:
            rest = [(int(not k) - x) / self._moment(self.vacation, 1) for k, x in enumerate(of(self.vacation))]
            found = product(found, quotient(rest, theta))
        return [(1 - self.load) * x for x in found]

    def _first(self, state: sp.Expr) -> list[sp.Expr]:
        if not state.is_Integer or state > MAX_STATE:
            raise NoClosedForm(
                f"Here bdq has a formula for p(n) for each whole n up to {MAX_STATE} only. Use pgf(z) or solve()."
            )
        return self._series(0, int(state) + 1)

    def p(self, state: sp.Expr) -> sp.Expr:
        return self.p0() if state == 0 else self._first(state)[-1]

    p_arrival = p

    def p_departure(self, state: sp.Expr) -> sp.Expr:
        law = self._first(state)
        flows = (x * rate for k, x in enumerate(law) for size, rate in self.rates.items() if size > state - k)
        return sp.Add(*flows) / self.rate

    def p_vacation_end(self, state: sp.Expr) -> sp.Expr:
        if self.vacation is None:
            raise no_vacations()
        self._first(state)
        return transform_of(self.vacation).subs(s, self._theta(z)).diff(z, state).subs(z, 0) / sp.factorial(state)

    def tail(self, state: sp.Expr) -> sp.Expr:
        return 1 - sp.Add(*self._first(state)[:-1])

    def moment(self, order: sp.Expr) -> sp.Expr:
        if not order.is_Integer or order > MAX_ORDER:
            raise NoClosedForm(
                f"Here bdq has a formula for moment(k) for each whole k up to {MAX_ORDER} only. Use solve()."
            )
        if any(law._moment(order + 1) is sp.oo for law in self.laws):
            return sp.oo
        stirling = sp.functions.combinatorial.numbers.stirling
        return sp.Add(
            *(stirling(order, k) * sp.factorial(k) * x for k, x in enumerate(self._series(1, int(order) + 1)))
        )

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
