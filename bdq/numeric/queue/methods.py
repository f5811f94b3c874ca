"""Which method answers a question about a `Queue`. A combination without one is refused by its name."""

from collections.abc import Callable
from typing import Any

import sympy as sp

from bdq.arithmetic.evaluation.instants import is_before
from bdq.core.definitions import Solver
from bdq.core.ends import Ends
from bdq.core.errors import ModelError
from bdq.core.shared import Shared
from bdq.laws.arrivals import renewal_of
from bdq.laws.distributions import Deterministic, Gamma
from bdq.laws.foreign import Scipy
from bdq.laws.levels import Levels
from bdq.laws.phases import order_of
from bdq.laws.system import System, overloaded
from bdq.markov.random_time import RandomTime
from bdq.numeric.dynamics import Dynamics
from bdq.numeric.queue.confirmed import Confirmed
from bdq.numeric.queue.many_servers import ChainDynamics, ChainQueue, check_size
from bdq.numeric.queue.renewal import RenewalQueue
from bdq.numeric.queue.steady.finite import Finite
from bdq.numeric.queue.steady.generating import layout_to
from bdq.numeric.queue.steady.unlimited import Unlimited, natural_top, threshold_of
from bdq.numeric.queue.times import QueueDynamics
from bdq.numeric.queue.waits.busy_period import GeneralBusyPeriod
from bdq.numeric.queue.waits.waiting import GeneralWait
from bdq.numeric.queue.waits.workload import Workload
from bdq.rules.staged import ManyServers, OneServer
from bdq.symbols import n


def no_method(system: System, question: str, needs: str) -> ModelError:
    return ModelError(f"bdq has no exact method for {question} of {system.kendall}: {needs}. Use simulate().")


def _capacity(system: System) -> int | None:
    """Where arrivals cease by themselves, a capacity that blocks nobody."""
    if system.capacity is not sp.oo:
        return int(system.capacity)
    top = natural_top(system)
    return None if top is None else top + 2


def _one_server(system: System, shared: Shared) -> Finite | Unlimited:
    capacity = _capacity(system)
    return Unlimited(system) if capacity is None else Finite(Levels(system, capacity), shared)


def _check_load(system: System) -> None:
    """What holds for any queue, so that one without a method is not simulated in vain."""
    arrivals, service, renewal = system.arrivals, system.service, renewal_of(system.arrivals)
    if system.capacity is not sp.oo or n in arrivals._symbols | service._symbols:
        return
    time = service._moment(1) / system.servers
    if system.vacation is not None and n not in system.vacation._symbols and not system.limit._is_exhaustive:
        time += system.vacation._moment(1) / system.limit._mean  # The vacations that a limit forces.
    load = (renewal.rate if renewal else arrivals._rate) * time
    is_clockwork = renewal and all(isinstance(x, Deterministic) for x in (renewal.law, service))
    is_stable = not is_before(sp.S.One, load) if is_clockwork else is_before(load, sp.S.One)
    if not is_stable:
        raise overloaded(load)


def _many_servers(system: System, question: str, target: int | None = None) -> ManyServers:
    """A passage upwards ends at its ``target``."""
    if system.vacation is not None or n in system.service._symbols or order_of(system.service) is None:
        raise no_method(system, question, "several servers need one phase-type law of service, and no vacations")
    ends = (target, natural_top(system) if system.capacity is sp.oo else int(system.capacity))
    check_size(system, min((x for x in ends if x is not None), default=None))
    return ManyServers(system)


def _renewal(system: System, question: str) -> RenewalQueue:
    renewal, service = renewal_of(system.arrivals), system.service
    is_plain = isinstance(service, Gamma) and order_of(service) == 1 and n not in service._symbols
    if renewal is None or renewal.sizes or system.vacation is not None or not is_plain:
        needs = "such times between arrivals need exponential service at one rate, single arrivals and no vacations"
        raise no_method(system, question, needs)
    top = None if system.capacity is sp.oo else int(system.capacity)
    return RenewalQueue(renewal.law, renewal.speed, 1 / service._moment(1), int(system.servers), top)


def _confirmed(system: System, make: Callable[[System], Any]) -> Any:
    """With a law from scipy, each value is worked out twice."""
    solver, renewal = make(system), renewal_of(system.arrivals)
    laws = [renewal.law] if renewal else solver.layout.laws if hasattr(solver, "layout") else []
    foreign = next((x for x in laws if isinstance(x, Scipy)), None)
    return solver if foreign is None else Confirmed(solver, system, make, foreign)


def steady_solver(system: System, shared: Shared) -> Solver:
    def make(own: System) -> Any:
        if own.servers == 1 and not renewal_of(own.arrivals):
            return _one_server(own, shared)
        _check_load(own)
        if renewal_of(own.arrivals):
            return _renewal(own, "the steady state")
        return ChainQueue(_many_servers(own, "the steady state"))

    return _confirmed(system, make)


class QueueTimes(Dynamics):
    """Hands each question to the dynamics of a chain, or to a method for general laws."""

    def __init__(self, system: System) -> None:
        self.system = system

    def _markov(self, question: str, start: int = 0, target: int | None = None) -> Dynamics:
        system = self.system
        if renewal_of(system.arrivals):
            raise no_method(system, question, "that needs phase-type laws")
        if system.servers != 1:
            return ChainDynamics(_many_servers(system, question, target))
        capacity = _capacity(system)
        is_endless = capacity is None or (start > capacity - 2 and system.capacity is sp.oo)
        if capacity is None or is_endless:
            layout = layout_to(system, threshold := threshold_of(system))
        elif start > capacity:
            raise ModelError(f"The start, {start}, is above the capacity, {capacity}.")
        else:
            layout = Levels(system, capacity, start)
        for law in (x for x in layout.laws if order_of(x) is None):
            raise no_method(system, question, f"that needs phase-type laws, and {law!r} is none")
        return ChainDynamics(OneServer(layout, threshold)) if is_endless else QueueDynamics(lambda _: layout)

    def in_time(self, start: int) -> Callable[[sp.Expr], Solver]:
        return self._markov("the transient", start).in_time(start)

    def at_exponential_time(self, start: int, mean: sp.Expr) -> Solver:
        return self._markov("the transient", start).at_exponential_time(start, mean)

    def passage(self, start: int, ends: Ends) -> RandomTime:
        return self._markov("a passage", start, ends.high).passage(start, ends)

    def _is_plain(self, steady: Finite | Unlimited) -> bool:
        """Whether what is ahead of a customer is a task and whole services of one law."""
        layout = steady.layout
        varies = len(layout.service.parts) > 1 or (steady.top is None and len(layout.arrivals.parts) > 1)
        return not (varies or layout.is_limited)

    def busy_period(self) -> Any:
        def distribution() -> RandomTime:
            return self._markov("the law of the busy period").busy_period()

        def make(system: System) -> RandomTime:
            steady = _one_server(system, Shared())
            is_plain = steady.top is None and self._is_plain(steady)
            return GeneralBusyPeriod(Workload(steady), distribution) if is_plain else distribution()

        if renewal_of(self.system.arrivals) or self.system.servers != 1:
            return distribution()
        return _confirmed(self.system, make)

    def customer(self, discipline: str, with_service: bool) -> Any:
        def make(system: System) -> RandomTime:
            if renewal_of(system.arrivals):
                return _renewal(system, "the wait").customer(with_service)
            if system.servers != 1:
                return ChainDynamics(_many_servers(system, "the wait")).customer(discipline, with_service)
            steady = _one_server(system, Shared())
            if steady.top is not None and all(map(order_of, steady.layout.laws)):
                return QueueDynamics(lambda _: steady.layout).customer(discipline, with_service)
            if not self._is_plain(steady):
                needs = "with a limit on services, or with laws that depend on n, it needs a buffer and phase-type laws"
                raise no_method(system, "the wait", needs)
            return GeneralWait(Workload(steady), with_service)

        return _confirmed(self.system, make)
