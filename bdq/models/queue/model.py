"""Queues with general times: batch Markovian or renewal arrivals, any service, vacations and several servers."""

from collections.abc import Callable
from typing import Any

import sympy as sp

from bdq.core.branches import as_piecewise, conditions
from bdq.core.definitions import Solver
from bdq.core.errors import ModelError, PrecisionError, check_choice, quoted
from bdq.core.measures import HEADLINE, QUEUE, STEADY
from bdq.core.parameters import Values, check_whole, constant, is_unlimited, show, unstable_at
from bdq.core.shared import Shared
from bdq.laws.arrivals import Arrivals, Poisson
from bdq.laws.described import part_text
from bdq.laws.foreign import read_law
from bdq.laws.levels import pieces
from bdq.laws.limits import EXHAUSTIVE, Limit, LimitRule
from bdq.laws.phases import order_of
from bdq.laws.system import ADMISSIONS, System
from bdq.models.question import Question
from bdq.models.queue.description import QueueDescription
from bdq.models.queue_model import QueueModel
from bdq.models.times import DISCIPLINES, BusyPeriod
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.numeric.chain.times.dynamics import Dynamics
from bdq.numeric.queue.methods import QueueTimes, steady_solver
from bdq.results.protocol import Description, Route
from bdq.results.queue_solution import QueueSolution
from bdq.rules.rates import Rates
from bdq.simulation.hazards import check_pace
from bdq.simulation.traces import Trace, queue_trace
from bdq.symbolic.birth_death.derivations import SteadyDerivation
from bdq.symbolic.derivation import Derivation, TimeDerivations
from bdq.symbolic.queue.derivation import QueueDerivation, QueueTimeDerivations
from bdq.symbols import n


class Queue(QueueModel):
    """A queue with general times, with or without a buffer limit: BMAP/G/1 with vacations, BMAP/PH/c or GI/M/c.

    Parameters
    ----------
    arrivals : arrival process
        Such as `Poisson` or `MAP`. In its formulas, n is the present number in the system.
    service : law
        Such as `Erlang` or `Deterministic`, a ``scipy.stats`` distribution, or a function from
        n to a law. n is the number in the system as the service starts, the customer included.
    servers : formula, default 1
        With several, `solve` needs phase-type service.
    buffer, capacity : formula, optional
        The waiting places, or the places in all: ``capacity = buffer + servers``. Neither is unlimited.
    admission : {"partial", "complete", "reject"}
        A batch that does not fit fills the free places, enters whole if one is free, or is lost whole.
    vacation : law, optional
        The server leaves whenever the system is empty or the limit is reached. n is the number in the
        system as the vacation starts. During it, the system has ``buffer`` places.
    limit : whole number, dict or `Bernoulli`, optional
        The most services between two vacations, or ``{limit: probability}``. By default, no limit.

    Examples
    --------
    >>> import bdq
    >>> arrivals = bdq.MAP([[-6.5, 1], [3.5, -5.5]], [[3.5, 2], [0.5, 1.5]])
    >>> link = bdq.Queue(arrivals, bdq.Erlang(2, rate="5 + n/5"), buffer="N")
    >>> round(link.solve(N=30).loss, 8)
    0.00165157
    """

    _method = "matrix-analytic"
    _unsolved = (ModelError, PrecisionError)
    _refusals = {  # noqa: RUF012
        name: f"A Queue serves in the order of arrival, 'fcfs'. For '{name}', use a BirthDeath."
        for name in DISCIPLINES[1:]
    }
    _system: System
    _has_buffer: bool  # Then a sweep over the servers keeps the buffer, and otherwise the capacity.

    def __init__(
        self,
        arrivals: Arrivals,
        service: Any,
        *,
        servers: Any = 1,
        buffer: Any = None,
        capacity: Any = None,
        admission: str = "partial",
        vacation: Any = None,
        limit: Any = None,
    ) -> None:
        if not isinstance(arrivals, Arrivals):
            raise ModelError(
                f"Cannot read the arrivals: {quoted(arrivals)} is no arrival process. "
                "Give one such as bdq.Poisson(rate), bdq.MAP(D0, D1) or bdq.Renewal(law)."
            )
        check_choice(admission, "admission rule", ADMISSIONS)
        rule = _limit_rule(limit)
        if vacation is None and rule != EXHAUSTIVE:
            raise ModelError("A limit says when the server takes a vacation, so it needs vacation=... too.")
        if is_unlimited(servers):
            raise ModelError("A Queue needs a finite number of servers. For M/M/∞, use a BirthDeath.")
        servers = check_whole(constant(servers, "servers"), "servers", 1)
        places = _places(buffer, capacity, servers)
        rest = None if vacation is None else read_law(vacation, "the vacation", 0)
        system = System(arrivals, read_law(service, "the service time", 1), places, admission, rest, rule, servers)
        _check_places(system)
        in_laws = arrivals._symbols | system.service._symbols | (rest._symbols if rest else set())
        means = ("Ls", "Lq", "lam_eff", "Ws", "Wq", "utilization")
        self._declare(
            system.parameters,
            QUEUE,
            headline=(*HEADLINE, *([] if places is sp.oo else ["loss"])),
            listed=("p0", *means, "var", "pgf(z)") if places is sp.oo else ("p0", "p(n)", *means, "loss"),
            options=("servers", "buffer", "capacity", "admission", "limit"),
            sizes=frozenset(places.free_symbols | set(rule._sizes)) - in_laws - servers.free_symbols,
        )
        self._set(_system=system, _has_buffer=buffer is not None)

    def solve(self, /, digits: int | None = None, **params: Any) -> QueueSolution:
        """The measures as numbers: floats, or with ``digits`` mpmath numbers with that many correct digits."""
        return QueueSolution(self, self._values(params), digits)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self._system, name) for name in self._system.__dataclass_fields__}

    def _with(self, **options: Any) -> "Queue":
        """The queue with other options. One that was given a buffer keeps it, unless it gets a capacity."""
        unset: dict[str, Any] = {}
        if "buffer" in options or (self._has_buffer and "capacity" not in options):
            unset = {"capacity": None, "buffer": self._system.capacity - self._system.servers}
        return Queue(**self._arguments() | unset | options)

    def _at(self, values: Values) -> System:
        system = self._system.at(values)
        _check_places(system)
        return system

    def _solver(self, values: Values, shared: Shared) -> Solver:
        with unstable_at(values):
            return steady_solver(self._at(values), shared)

    def _derivation(self, values: Values) -> QueueDerivation:
        return QueueDerivation(self._at(values))

    def _derivation_at_point(self, values: Values, measure: str) -> Derivation:
        """M/M/c/K is a birth-death process, whose formulas have no limit on the servers or the capacity."""
        system = self._at(values)
        arrivals, service, servers = system.arrivals, system.service, system.servers
        is_exponential = n not in service._symbols and order_of(service) == 1
        if not (isinstance(arrivals, Poisson) and is_exponential and system.vacation is None and measure in STEADY):
            return self._derivation(values)
        departures = sp.Min(n, servers) / service._moment(1)
        rates = Rates(arrivals._matrices[1][0][0], departures, servers, system.capacity, sp.S.Zero)
        return SteadyDerivation(rates, ReachableStates)

    def busy_period(self) -> Question:
        """The time from the start of work until the server stops, in the steady state.

        Examples
        --------
        >>> import bdq
        >>> bdq.Queue(bdq.Poisson(1), bdq.Exponential(2), buffer=1).busy_period().solve().mean
        0.75
        """
        return BusyPeriod(self)

    def _dynamics(self, values: Values) -> Dynamics:
        return QueueTimes(self._at(values))

    def _has_batches(self, values: Values, level: int) -> bool:
        processes = (x for _, x in pieces(self._at(values).arrivals, 0, level - 1, "arrival process"))
        return any(x.rate != x.batch_rate for x in processes)

    def _time_derivations(self, values: Values) -> TimeDerivations:
        return QueueTimeDerivations(self._at(values))

    def _routes(self, values: Values, is_negligible: Callable[[int], bool]) -> list[Route]:
        return [Route("closed form", self, {x: values[x] for x in self._integer_symbols()}), Route(self._method, self)]

    def _trace(self, values: Values) -> Trace:
        return queue_trace(self._at(values))

    def _steady_trace(self, values: Values) -> Trace:
        trace = super()._steady_trace(values)
        check_pace(self._at(values))
        return trace

    def _integer_symbols(self) -> set[sp.Symbol]:
        """The parameters that count something: those in sizes, and in thresholds on n."""
        system = self._system
        formulas = [x for part in (system.arrivals, system.service, system.vacation) if part for x in part._formulas]
        tests = [test for formula in formulas for test in conditions(as_piecewise(formula))]
        counts = sp.Tuple(*tests, system.capacity, system.servers, *system.limit._sizes)
        return counts.free_symbols & self._symbols

    def _unusual(self) -> dict[str, Any]:
        """The options that differ from their defaults, for printing."""
        options = {"buffer": self._system.capacity - self._system.servers, **self._arguments()}
        names = [] if self._system.servers == 1 else ["servers"]
        options = {name: options[name] for name in (*names, "buffer", "admission", "vacation", "limit")}
        return {name: x for name, x in options.items() if x not in (sp.oo, "partial", None, EXHAUSTIVE)}

    def _description(self) -> Description:
        return QueueDescription(self._system, self._unusual())

    def __repr__(self) -> str:
        options = "".join(f", {name}={part_text(value)}" for name, value in self._unusual().items())
        return f"Queue({self._system.arrivals!r}, {self._system.service!r}{options})"


def _limit_rule(limit: Any) -> LimitRule:
    if isinstance(limit, LimitRule):
        return limit
    return EXHAUSTIVE if is_unlimited(limit) else Limit(limit)


def _places(buffer: Any, capacity: Any, servers: sp.Expr) -> sp.Expr:
    """The capacity, from the buffer or the capacity that the user gave."""
    if buffer is not None and capacity is not None:
        raise ModelError("Give buffer or capacity, not both: capacity is buffer + servers.")
    if is_unlimited(buffer) and is_unlimited(capacity):
        return sp.oo
    if capacity is None:
        return check_whole(constant(buffer, "buffer"), "buffer") + servers
    return check_whole(constant(capacity, "capacity"), "capacity", 1)


def _check_places(system: System) -> None:
    buffer = system.capacity - system.servers
    if buffer.is_number and buffer is not sp.oo and not (buffer.is_Integer and buffer >= 0):
        raise ModelError(
            f"The buffer is {show(buffer)} and the capacity {show(system.capacity)}; "
            "the buffer must be a whole number, 0 or more."
        )
