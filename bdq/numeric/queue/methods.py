"""Which method answers a question about a `Queue`. A combination without one is refused by its name."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import sympy as sp

from bdq.arithmetic.evaluation.instants import is_before
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.definitions import Solver, above_capacity, nobody_enters
from bdq.core.ends import Ends
from bdq.core.errors import ModelError
from bdq.core.shared import Shared
from bdq.laws.arrivals import renewal_of
from bdq.laws.distributions import Deterministic, Gamma
from bdq.laws.foreign import Scipy
from bdq.laws.levels import Levels, check_batch
from bdq.laws.phases import order_of
from bdq.laws.system import System, overloaded
from bdq.markov.finite_chain import MAX_STATES, too_many_states
from bdq.markov.random_time import RandomTime
from bdq.numeric.chain.times.dynamics import Dynamics
from bdq.numeric.chain.times.passage import BusyPaths, FirstPassage, Never, OutOfReach, Passage
from bdq.numeric.queue.confirmed import Confirmed
from bdq.numeric.queue.many_servers import StagedSteady, check_size
from bdq.numeric.queue.renewal import RenewalQueue
from bdq.numeric.queue.steady.finite import Finite
from bdq.numeric.queue.steady.unlimited import Unlimited, natural_top, threshold_of
from bdq.numeric.queue.times import customer_time
from bdq.numeric.queue.waits.busy_period import GeneralBusyPeriod
from bdq.numeric.queue.waits.waiting import GeneralWait
from bdq.numeric.queue.waits.workload import Workload
from bdq.rules.restarted import StartLaw
from bdq.rules.rules import Rules
from bdq.rules.staged import ManyServers, OneServer, StagedQueue, settled_level
from bdq.rules.tagged import TaggedCustomer
from bdq.rules.until import reaching
from bdq.symbols import n


def no_method(system: System, question: str, needs: str) -> ModelError:
    return ModelError(f"bdq has no exact method for {question} of {system.kendall}: {needs}. Use simulate().")


def _capacity(system: System) -> int | None:
    """The capacity, or None. Where arrivals cease by themselves, it is one that blocks nobody."""
    if system.capacity is not sp.oo:
        return int(system.capacity)
    top = natural_top(system)
    return None if top is None else top + 2


def _one_server(system: System, shared: Shared) -> Finite | Unlimited:
    capacity = _capacity(system)
    return Unlimited(system) if capacity is None else Finite(Levels(system, capacity), shared)


def _check_load(system: System) -> None:
    """Refuse a load of 1 or more. This holds for any queue, so one without a method is not simulated in vain."""
    arrivals, service = system.arrivals, system.service
    renewal = renewal_of(arrivals)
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
    """The chain of a queue with several servers. A passage upwards ends at its ``target``."""
    if system.vacation is not None or n in system.service._symbols or order_of(system.service) is None:
        raise no_method(system, question, "several servers need one phase-type law of service, and no vacations")
    ends = (target, natural_top(system) if system.capacity is sp.oo else int(system.capacity))
    check_size(system, min((x for x in ends if x is not None), default=None))
    return ManyServers(system)


def _renewal(system: System, question: str) -> RenewalQueue:
    """The solver of GI/M/c, with or without a capacity."""
    renewal = renewal_of(system.arrivals)
    service = system.service
    is_exponential = isinstance(service, Gamma) and order_of(service) == 1 and n not in service._symbols
    if renewal is None or renewal.sizes or system.vacation is not None or not is_exponential:
        needs = "such times between arrivals need exponential service at one rate, single arrivals and no vacations"
        raise no_method(system, question, needs)
    top = None if system.capacity is sp.oo else int(system.capacity)
    return RenewalQueue(renewal.law, renewal.speed, 1 / service._moment(1), int(system.servers), top)


def _confirmed(system: System, make: Callable[[System], Solver]) -> Solver:
    """The solver that ``make`` gives. With a law from scipy, it works each value out twice."""
    solver = make(system)
    if renewal := renewal_of(system.arrivals):
        laws = [renewal.law]
    else:
        laws = solver.layout.laws if hasattr(solver, "layout") else []
    for law in laws:
        if isinstance(law, Scipy):
            return Confirmed(solver, system, make, law)
    return solver


def steady_solver(system: System, shared: Shared) -> Solver:
    """The solver of the steady state, by the number of servers and the kind of arrivals."""

    def make(queue: System) -> Solver:
        if queue.servers == 1 and not renewal_of(queue.arrivals):
            return _one_server(queue, shared)
        _check_load(queue)
        if renewal_of(queue.arrivals):
            return _renewal(queue, "the steady state")
        return StagedSteady(_many_servers(queue, "the steady state"))

    return _confirmed(system, make)


def _staged(system: System, question: str, start: int = 0, target: int | None = None) -> StagedQueue:
    """The queue as a chain that can be set going at the level ``start``. A passage upwards ends at its ``target``."""
    if renewal_of(system.arrivals):
        raise no_method(system, question, "that needs phase-type laws")
    if start > system.capacity:
        raise above_capacity("start", start, system.capacity)
    if system.servers != 1:
        return _many_servers(system, question, target)
    capacity = _capacity(system)
    if capacity is None or (system.capacity is sp.oo and start > capacity - 2):
        threshold = threshold_of(system)
        layout = Levels(replace(system, admission="partial"), threshold + 1, start=threshold)
        check_batch(layout.batch)
        _check_stages(layout, question)
        return OneServer(layout, sp.oo)
    layout = Levels(system, capacity, start)
    _check_stages(layout, question)
    top = layout.top if target is None else min(layout.top, target + layout.batch)
    if top * layout.phases > MAX_STATES:
        raise too_many_states()
    return OneServer(layout, sp.Integer(top))


def _check_stages(layout: Levels, question: str) -> None:
    for law in layout.laws:
        if order_of(law) is None:
            raise no_method(layout.system, question, f"that needs phase-type laws, and {law!r} is none")


def _steady_with_customers(queue: StagedQueue) -> StagedSteady:
    """The steady state, for a question that has no answer if nobody is ever admitted."""
    steady = StagedSteady(queue)
    if not steady.read(lambda measures: measures.lam_eff(), FLOAT_BITS + 1):
        raise nobody_enters()
    return steady


def _staged_customer(queue: StagedQueue, with_service: bool) -> RandomTime:
    """In the order of arrival, later customers matter only as long as their number can change a law."""
    enough = 0
    alone = None
    if isinstance(queue, OneServer):
        layout = queue.layout
        settled = max(1, *(settled_level(laws) for laws in (layout.service, layout.vacation) if laws))
        enough = settled - 1
        stages = order_of(layout.service[1]) or 1
        if settled**2 * layout.top * layout.phases * stages > 4 * MAX_STATES:  # A quarter of these are states, or more.
            raise too_many_states()
    else:
        alone = {(1, 0, *work): chance for work, chance in queue.fresh_work(1).items()}
    customer = TaggedCustomer(queue.rules, "fcfs", with_service, enough, alone)
    return customer_time(_steady_with_customers(queue), customer)


def _has_plain_work(steady: Finite | Unlimited) -> bool:
    """Whether the work ahead of a customer is the rest of one task, and whole services of one law."""
    layout = steady.layout
    varies = len(layout.service.parts) > 1 or (steady.top is None and len(layout.arrivals.parts) > 1)
    return not (varies or layout.is_limited)


class QueueTimes(Dynamics):
    """Hands each question about time to the chain of the staged queue, or to a method for general laws."""

    def __init__(self, system: System) -> None:
        self.system = system

    def started(self, start: int) -> tuple[Rules, StartLaw]:
        queue = _staged(self.system, "the transient", start)
        return queue.rules, queue.initial_law(start)

    def passage(self, start: int, ends: Ends) -> RandomTime:
        queue = _staged(self.system, "a passage", start, ends.high)
        top = queue.rules.coordinates[0].high
        if isinstance(queue, OneServer) and ends.low is None and ends.high is not None and ends.high > top:
            raise ModelError(f"The target, {ends.high}, cannot be reached: the system holds {top} at most.")
        try:
            return FirstPassage(queue.rules, reaching(ends, queue.rules.customers), queue.initial_law(start))
        except OutOfReach:
            if isinstance(queue, OneServer):  # The target lies within the capacity.
                return Never()
            raise

    def busy_period(self) -> Any:
        def by_stages() -> RandomTime:
            queue = _staged(self.system, "the law of the busy period")
            return Passage(BusyPaths(_steady_with_customers(queue)))

        def make(system: System) -> RandomTime:
            steady = _one_server(system, Shared())
            if steady.top is None and _has_plain_work(steady):
                return GeneralBusyPeriod(Workload(steady), by_stages)
            return by_stages()

        if renewal_of(self.system.arrivals) or self.system.servers != 1:
            return by_stages()
        return _confirmed(self.system, make)

    def customer(self, discipline: str, with_service: bool) -> Any:
        def make(system: System) -> RandomTime:
            if renewal_of(system.arrivals):
                return _renewal(system, "the wait").customer(with_service)
            if system.servers != 1:
                return _staged_customer(_staged(system, "the wait"), with_service)
            steady = _one_server(system, Shared())
            if steady.top is not None and all(map(order_of, steady.layout.laws)):
                return _staged_customer(_staged(system, "the wait"), with_service)
            if not _has_plain_work(steady):
                needs = "with a limit on services, or with laws that depend on n, it needs a buffer and phase-type laws"
                raise no_method(system, "the wait", needs)
            return GeneralWait(Workload(steady), with_service)

        return _confirmed(self.system, make)
