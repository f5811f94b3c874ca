"""Queues with one server, batch Markovian arrivals, general service and vacations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import sympy as sp

from bdq.core.branches import as_piecewise, conditions
from bdq.core.definitions import Solver
from bdq.core.errors import ModelError, PrecisionError, nearest
from bdq.core.measures import QUEUE
from bdq.core.parameters import Values, check_whole, constant, is_unlimited, show
from bdq.core.shared import Shared
from bdq.laws.arrivals import Arrivals
from bdq.laws.described import part_text
from bdq.laws.foreign import read_law
from bdq.laws.levels import Levels
from bdq.laws.limits import EXHAUSTIVE, Limit, Rule
from bdq.laws.phases import order_of
from bdq.laws.system import ADMISSIONS, System
from bdq.models.descriptions import QueueDescription
from bdq.models.question import Question
from bdq.models.queue_model import QueueModel
from bdq.models.times import DISCIPLINES, BusyPeriod
from bdq.numeric.dynamics import Dynamics
from bdq.numeric.queue.confirmed import Confirmed
from bdq.numeric.queue.finite import Finite
from bdq.numeric.queue.routes import check_bits
from bdq.numeric.queue.times import QueueDynamics
from bdq.numeric.queue.unlimited import Unlimited, natural_top
from bdq.results.protocol import Description, Route
from bdq.results.queue_solution import QueueSolution
from bdq.simulation.traces import Trace, queue_trace
from bdq.symbolic.queue.derivation import QueueDerivation


class Queue(QueueModel):
    """A queue with one server: BMAP/G/1, with or without a buffer limit and vacations.

    Parameters
    ----------
    arrivals : arrival process
        Such as `Poisson` or `MAP`. In its formulas, n is the present number in the system.
    service : law
        Such as `Erlang` or `Deterministic`, a ``scipy.stats`` distribution, or a function from
        n to a law. n is the number in the system as the service starts, the customer included.
    buffer, capacity : formula, optional
        The waiting places, or the places in all: ``capacity = buffer + 1``. Neither is unlimited.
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

    def __init__(
        self,
        arrivals: Arrivals,
        service: Any,
        *,
        buffer: Any = None,
        capacity: Any = None,
        admission: str = "partial",
        vacation: Any = None,
        limit: Any = None,
    ) -> None:
        if not isinstance(arrivals, Arrivals):
            raise ModelError(
                f"Cannot read the arrivals: {arrivals!r:.40} is no arrival process. "
                "Give one such as bdq.Poisson(rate), bdq.MAP(D0, D1) or bdq.Renewal(law)."
            )
        if not isinstance(admission, str) or admission not in ADMISSIONS:
            hint = nearest(str(admission), ADMISSIONS)
            raise ModelError(f"There is no admission rule {admission!r:.40}.{hint} Choose from {ADMISSIONS}.")
        rule = limit if isinstance(limit, Rule) else EXHAUSTIVE if is_unlimited(limit) else Limit(limit)
        if vacation is None and rule != EXHAUSTIVE:
            raise ModelError("A limit says when the server takes a vacation, so it needs vacation=... too.")
        places = _places(buffer, capacity)
        rest = None if vacation is None else read_law(vacation, "the vacation", 0)
        system = System(arrivals, read_law(service, "the service time", 1), places, admission, rest, rule)
        shared = arrivals._symbols | system.service._symbols | (rest._symbols if rest else set())
        means = ("Ls", "Lq", "lam_eff", "Ws", "Wq", "utilization")
        self._declare(
            system.parameters,
            QUEUE,
            headline=("p0", "Ls", "Lq", "Ws", "Wq", "lam_eff", "utilization", *([] if places is sp.oo else ["loss"])),
            listed=("p0", *means, "var", "pgf(z)") if places is sp.oo else ("p0", "p(n)", *means, "loss"),
            options=("buffer", "capacity", "admission", "limit"),
            sizes=frozenset(places.free_symbols | set(rule._sizes)) - shared,
        )
        self._set(_system=system)

    def solve(self, /, digits: int | None = None, **params: Any) -> QueueSolution:
        """The measures as numbers: floats, or with ``digits`` mpmath numbers with that many correct digits."""
        return QueueSolution(self, self._values(params), digits)

    def _arguments(self) -> dict[str, Any]:
        return {name: getattr(self._system, name) for name in self._system.__dataclass_fields__}

    def _with(self, **options: Any) -> "Queue":
        unset: dict[str, Any] = {"capacity": None} if "buffer" in options else {}
        return Queue(**self._arguments() | unset | options)

    def _at(self, values: Values) -> System:
        system = self._system.at(values)
        if system.capacity is not sp.oo:
            _check_places(system.capacity)
        return system

    def _solver(self, values: Values, shared: Shared) -> Solver:
        def make(system: System) -> Finite | Unlimited:
            capacity = _capacity(system)
            return Unlimited(system) if capacity is None else Finite(Levels(system, capacity), shared)

        system = self._at(values)
        solver = make(system)
        return Confirmed(solver, system, make) if check_bits(solver.layout, 0) else solver

    def _derivation(self, values: Values) -> QueueDerivation:
        return QueueDerivation(self._at(values))

    def busy_period(self) -> Question:
        """The time from the start of work until the server stops, in the steady state.

        Examples
        --------
        >>> import bdq
        >>> bdq.Queue(bdq.Poisson(1), bdq.Exponential(2), buffer=1).busy_period().solve().mean
        0.75
        """
        return BusyPeriod(self)

    def _markov(self, values: Values, start: int) -> Levels:
        """The layout, if questions about time can be answered."""
        system = self._at(values)
        capacity = _capacity(system)
        if capacity is None or (start > capacity - 2 and system.capacity is sp.oo):
            raise ModelError("Questions about time need a finite buffer, and this Queue is unlimited. Give buffer=...")
        if start > capacity:
            raise ModelError(f"The start, {start}, is above the capacity, {capacity}.")
        layout = Levels(system, capacity, start)
        for law in (x for x in layout.laws if order_of(x) is None):
            raise ModelError(
                f"Questions about time need phase-type laws, and {law!r} is none. "
                "Use Exponential, Erlang, HyperExponential or PhaseType, or else simulate()."
            )
        return layout

    def _dynamics(self, values: Values) -> Dynamics:
        return QueueDynamics(partial(self._markov, values))

    def _routes(self, values: Values, is_negligible: Callable[[int], bool]) -> list[Route]:
        return [Route("closed form", self, {x: values[x] for x in self._wholes()}), Route(self._method, self)]

    def _trace(self, values: Values) -> Trace:
        return queue_trace(self._at(values))

    def _wholes(self) -> set[sp.Symbol]:
        system = self._system
        formulas = [x for part in (system.arrivals, system.service, system.vacation) if part for x in part._formulas]
        thresholds = sp.Tuple(*(test for x in formulas for test in conditions(as_piecewise(x)))).free_symbols
        return thresholds.union(system.capacity.free_symbols, system.limit._sizes) & self._symbols

    def _unusual(self) -> dict[str, Any]:
        options = {"buffer": self._system.capacity - 1, **self._arguments()}
        options = {name: options[name] for name in ("buffer", "admission", "vacation", "limit")}
        return {name: x for name, x in options.items() if x not in (sp.oo, "partial", None, EXHAUSTIVE)}

    def _description(self) -> Description:
        return QueueDescription(self._system, self._unusual())

    def __repr__(self) -> str:
        options = "".join(f", {name}={part_text(value)}" for name, value in self._unusual().items())
        return f"Queue({self._system.arrivals!r}, {self._system.service!r}{options})"


def _places(buffer: Any, capacity: Any) -> sp.Expr:
    if buffer is not None and capacity is not None:
        raise ModelError("Give buffer or capacity, not both: capacity is buffer + 1.")
    if is_unlimited(buffer) and is_unlimited(capacity):
        return sp.oo
    if capacity is None:
        return check_whole(constant(buffer, "buffer"), "buffer") + 1
    return check_whole(constant(capacity, "capacity"), "capacity", 1)


def _capacity(system: System) -> int | None:
    """Where arrivals cease by themselves, a capacity that blocks nobody."""
    if system.capacity is not sp.oo:
        return int(system.capacity)
    top = natural_top(system)
    return None if top is None else top + 2


def _check_places(capacity: sp.Expr) -> None:
    if capacity.is_number and not (capacity.is_Integer and capacity >= 1):
        raise ModelError(
            f"The buffer is {show(capacity - 1)} and the capacity {show(capacity)}; "
            "the buffer must be a whole number, 0 or more."
        )
