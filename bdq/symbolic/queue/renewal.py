"""Formulas for GI/M/1. An arrival finds n with the probability (1 - σ) σⁿ, where σ = A*(μ(1 - σ))."""

from collections.abc import Iterator

import sympy as sp
from sympy.core.symbol import Str
from sympy.functions.combinatorial.numbers import stirling

from bdq.arithmetic.roots import FixedPoint
from bdq.core.definitions import SteadyState
from bdq.core.expressions import fresh_name
from bdq.export.steps import Line, Step, quantity
from bdq.laws.arrivals import General, Renewal, renewal_of
from bdq.laws.distributions import Gamma
from bdq.laws.phases import order_of
from bdq.laws.system import System, no_vacations
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.derivation import Checked, check_order
from bdq.symbolic.queue.pollaczek_khinchine import transform_of
from bdq.symbolic.queue.times import TimeMeasures
from bdq.symbolic.results import law_step
from bdq.symbols import n, s, t

ONE, ZERO = sp.S.One, sp.S.Zero


def renewals_in(system: System) -> General | None:
    """The arrivals, if the queue is GI/M/1 and they are not Poisson."""
    arrivals, service = system.arrivals, system.service
    if system.capacity is not sp.oo or system.vacation is not None or n in arrivals._symbols | service._symbols:
        return None
    if not isinstance(service, Gamma) or order_of(service) != 1:
        return None
    is_renewal = isinstance(arrivals, Renewal) and order_of(arrivals._parts[0]) != 1
    renewal = General(arrivals._parts[0]) if is_renewal else renewal_of(arrivals)
    return renewal if renewal and not renewal.sizes else None


def _load(ratio: sp.Expr) -> sp.Expr:
    """The ratio in factors, unless a bracket turns negative, as in a mixture with the weights p and 1 - p."""
    factored = sp.factor(ratio)
    return sp.together(ratio) if factored.could_extract_minus_sign() else factored


class RenewalFormulas(SteadyState):
    """Each measure is a method."""

    infinity = sp.oo

    def __init__(self, system: System) -> None:
        renewal = renewals_in(system)
        assert renewal is not None
        self.mu = 1 / system.service._moment(1)
        self.rate = renewal.rate
        self.inputs = transform_of(renewal.law)
        self.load = _load(self.rate / self.mu)
        self.sigma = sp.Dummy(positive=True)
        x = sp.Dummy("x", positive=True)
        image = self.inputs.xreplace({s: self.mu * (1 - x) / renewal.speed})
        self.root = FixedPoint(Str(fresh_name(("sigma", "xi", "omega"), *system.parameters)), sp.Lambda(x, image))
        self.meanings = {self.sigma: self.root}
        self.condition = self.load < 1

    def measure(self, name: str, *args: sp.Expr) -> sp.Expr:
        return getattr(self, name)(*args)

    def time(self) -> sp.Expr:
        return ONE

    def empty(self) -> sp.Expr:
        return 1 - self.load

    def on(self) -> sp.Expr:
        return self.load

    def present(self) -> sp.Expr:
        return self.load / (1 - self.sigma)

    def waiting(self) -> sp.Expr:
        return self.sigma * self.present()

    def admitted(self) -> sp.Expr:
        return self.rate

    def blocked(self) -> sp.Expr:
        return ZERO

    def delayed(self) -> sp.Expr:
        return self.rate * self.sigma

    def cycles(self) -> sp.Expr:
        return self.rate * (1 - self.sigma)

    def p_arrival(self, state: sp.Expr) -> sp.Expr:
        return (1 - self.sigma) * self.sigma**state

    off = empty
    work = used = on
    served = admitted
    p_departure = p_arrival
    Lq_busy = waiting
    loss_first = loss_last = abandoned = Lq_vacation = blocked

    def p_vacation_end(self, state: sp.Expr) -> sp.Expr:
        raise no_vacations()

    def p(self, state: sp.Expr) -> sp.Expr:
        return sp.Piecewise((self.empty(), sp.Eq(state, 0)), (self.load * self.p_arrival(state - 1), True))

    def tail(self, state: sp.Expr) -> sp.Expr:
        return sp.Piecewise((ONE, sp.Eq(state, 0)), (self.load * self.sigma ** (state - 1), True))

    def pgf(self, z: sp.Expr) -> sp.Expr:
        return self.empty() + self.load * (1 - self.sigma) * z / (1 - self.sigma * z)

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        terms = (
            stirling(order, k) * sp.factorial(k) * self.sigma ** (k - 1) / (1 - self.sigma) ** k
            for k in range(1, order + 1)
        )
        return self.load * sp.Add(*terms) if order else ONE

    def var(self) -> sp.Expr:
        return self.moment(sp.Integer(2)) - self.present() ** 2

    def _opening(self) -> Step:
        prose = "Between two arrivals only services end, at the rate {mu}. So the numbers that arrivals find form a "
        prose += "Markov chain. " + ("Its" if self.condition is sp.true else "If {condition}, its")
        prose += " balance equations have a geometric solution:"
        line = Line((quantity("p_arrival", n), self.p_arrival(n).xreplace(self.meanings)), (ZERO, sp.oo))
        return Step("What an arrival finds", prose, {"mu": self.mu, "condition": self.condition}, (line,))

    def steps(self, checked: Checked) -> Iterator[Step]:
        yield self._opening()
        prose = "Each level is entered from below as often as it is left downwards. That gives the law at any time:"
        line = Line((self.mu * quantity("p", n), self.rate * quantity("p_arrival", n - 1)), (ONE, sp.oo))
        yield Step("An arbitrary time", prose, {}, (line, Line((quantity("p0"), self.empty()))))
        yield law_step("Means", "Summing, and by Little's law,", checked, ("Ls",), ("Lq",), ("Ws",), ("Wq",))


class GeometricWait(TimeMeasures, RenewalFormulas):
    """A geometric number of exponential times is exponential."""

    def __init__(self, system: System, with_service: bool) -> None:
        super().__init__(system)
        self.share = ONE if with_service else self.sigma  # The chance that the time is not 0.
        self.decay = self.mu * (1 - self.sigma)

    def _time_moment(self, order: int) -> sp.Expr:
        return self.share * sp.factorial(order) / self.decay**order

    def _transform(self) -> sp.Expr:
        return 1 - self.share + self.share * self.decay / (self.decay + S)

    def sf(self, time: sp.Expr) -> sp.Expr:
        return self.share * sp.exp(sp.Mul(-1, time, self.decay))

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self.decay * self.sf(time)

    def quantile(self, q: sp.Expr) -> sp.Expr:
        return sp.Max(sp.log(self.share / (1 - q)), 0) / self.decay if q != 1 else sp.oo

    def steps(self, checked: Checked) -> Iterator[Step]:
        yield self._opening()
        if self.share == 1:
            title, prose = "The sojourn", "The services ahead and the customer's own are"
        else:
            title, prose = "The wait", "For a customer who must wait, the services ahead are"
        prose += " a geometric number of exponential times. Their sum is exponential again, so"
        yield law_step(title, prose, checked, ("sf", t), ("mean",), ("var",))
