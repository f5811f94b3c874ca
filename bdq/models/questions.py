"""Questions about time. Each is a model of its own, with the same verbs as its queue."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any, ClassVar, Self

import sympy as sp
from numpy.random import Generator

from bdq.core.definitions import Solver
from bdq.core.errors import ModelError, PrecisionError, UnstableError, nearest
from bdq.core.expressions import substitute
from bdq.core.measures import TRANSIENT, Measure, time_measures
from bdq.core.parameters import Values, check_whole, constant, show
from bdq.core.shared import Shared
from bdq.export.equations import Equation
from bdq.export.printing import to_latex
from bdq.markov.transient import TransientSolver
from bdq.markov.truncation import Truncations
from bdq.models.base import Model
from bdq.models.descriptions import Asked
from bdq.numeric.dynamics import Dynamics
from bdq.results.protocol import Description, Solvable
from bdq.simulation import runs
from bdq.simulation.sample import Run
from bdq.simulation.steady import steady_sample
from bdq.simulation.traces import Trace
from bdq.symbolic.derivation import Derivation, TimeDerivations
from bdq.symbols import t

DISCIPLINES = ("fcfs", "lcfs", "siro", "ps")


class QueueModel(Model):
    """A queue. A subclass gives `_trace` and `_dynamics`, which answer all the questions about time."""

    _questions = ("transient", "sojourn", "waiting", "busy_period", "first_passage")
    # A simulation is refused as the solver would refuse it, except by these, which only limit the solver.
    _unsolved: tuple[type[Exception], ...] = (PrecisionError,)
    _refusals: Mapping[str, str] = {}  # The disciplines that make no sense here, each with the reason.

    def transient(self, start: Any = 0) -> "Transient":
        """The number in the system at the time ``t``, a further parameter, from ``start`` at time 0.

        Examples
        --------
        >>> import bdq
        >>> later = bdq.BirthDeath("lam", "n*mu").transient(start=0)
        >>> later.derive().Ls
        rho*(1 - exp(-mu*t))
        >>> round(later.solve(lam=2, mu=4, t=0.4).p0, 6)
        0.670956
        """
        return Transient(self, start)

    def sojourn(self, discipline: str = "fcfs") -> "CustomerTime":
        """The time that an admitted customer spends in the system, in the steady state.

        ``discipline`` is ``"fcfs"``, ``"lcfs"`` (not pre-emptive), ``"siro"`` (random order) or
        ``"ps"`` (processor sharing).

        Examples
        --------
        >>> import bdq
        >>> round(bdq.BirthDeath("lam", "mu").sojourn("ps").solve(lam=1, mu=2).var, 6)
        1.666667
        """
        return CustomerTime(self, discipline, True)

    def waiting(self, discipline: str = "fcfs") -> "CustomerTime":
        """The time until an admitted customer's service starts, or the customer abandons.

        Examples
        --------
        >>> import bdq
        >>> round(bdq.BirthDeath("lam", "mu").waiting().solve(lam=1, mu=2).quantile(0.9), 6)
        1.609438
        """
        return CustomerTime(self, discipline, False)

    def busy_period(self) -> "Question":
        """The time from an arrival at the empty system until it is empty again.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath("lam", "mu").busy_period().derive().var
        (rho + 1)/(mu**2*(1 - rho)**3)
        """
        return Passage(self, 1, 0)

    def first_passage(self, start: Any, target: Any) -> "Passage":
        """The time from ``start`` customers until there are ``target`` for the first time.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath(1, 1).first_passage(0, 4).solve().mean
        10.0
        """
        return Passage(self, start, target)

    def _trace(self, values: Values) -> Trace:
        raise NotImplementedError

    def _dynamics(self, values: Values) -> Dynamics:
        raise NotImplementedError

    def _time_derivations(self, values: Values) -> TimeDerivations:
        return TimeDerivations(type(self).__name__)

    def _steady_trace(self, values: Values) -> Trace:
        trace = self._trace(values)
        with suppress(*self._unsolved):
            self._solver(values, Shared())
        return trace

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self._steady_trace(values)
        return Run(steady_sample(trace.events(rng, 0), count, warmup, trace.servers), trace.needs)


class Question(Model):
    queue: QueueModel
    _shown: ClassVar[Any] = ("mean", "var", "std", "cv"), ("pdf(t)", "lst(s)", "mean", "var", "cv")

    def _ask(self, queue: QueueModel, measures: Mapping[str, Measure], *formulas: sp.Expr) -> None:
        symbols, (headline, listed) = queue._symbols.union(*(x.free_symbols for x in formulas)), self._shown
        self._declare(symbols, measures, headline=headline, listed=listed, options=queue._options, sizes=queue._sizes)
        self._set(queue=queue, _method=queue._method)

    def _with(self, **options: Any) -> Self:
        return type(self)(**self._arguments() | {"queue": self.queue._with(**options)})

    def _wholes(self) -> set[sp.Symbol]:
        states = (x for x in self._arguments().values() if isinstance(x, sp.Expr))
        return self.queue._wholes().union(*(x.free_symbols for x in states))

    @property
    def _steady(self) -> Solvable:
        return self.queue


def _state(value: Any, what: str, values: Values | None = None) -> sp.Expr:
    return check_whole(constant(value, what) if values is None else substitute(value, values), what)


def time_of(values: Values) -> sp.Expr:
    if values[t] < 0:
        raise ModelError(f"The value of t is {show(values[t])}; a time must be 0 or more.")
    return values[t]


def refuse_time(symbols: Collection[sp.Symbol]) -> None:
    if t in symbols:
        raise ModelError("In a transient, t is the time, and the rates cannot depend on it. Rename that parameter.")


def _argument(state: sp.Expr) -> str:
    return str(state) if state.is_Integer else repr(str(state))


class Transient(Question):
    """See `QueueModel.transient`."""

    _shown = ("p0", "Ls", "var"), ("pgf(z)", "p0", "p(n)", "Ls", "var")
    start: sp.Expr

    def __init__(self, queue: QueueModel, start: Any) -> None:
        self._set(start=_state(start, "start"))
        refuse_time(queue._symbols | self.start.free_symbols)
        self._ask(queue, TRANSIENT, self.start, t)

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start}

    @property
    def _steady(self) -> Solvable:
        return self

    def _solver(self, values: Values, shared: Shared) -> Solver:
        def truncations() -> Truncations:
            start = int(_state(self.start, "start", values))
            return Truncations(self.queue._dynamics(values).trajectory(start), settles=True)

        key = self, frozenset(item for item in values.items() if item[0] != t)
        return TransientSolver(shared.get_or_make(key, truncations), time_of(values))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace, start = self.queue._trace(values), int(_state(self.start, "start", values))
        with suppress(*self.queue._unsolved):
            self._solver(values, Shared())
        return Run(runs.numbers_at(lambda: trace.events(rng, start), start, float(time_of(values)), count), trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        return self.queue._time_derivations(values).transient(_state(self.start, "start", values), values.get(t, t))

    def _description(self) -> Description:
        words = "We follow the number in the system from {} customers at the time 0."
        return Asked(self.queue._description(), words, self.start, more=[Equation("N(0)", self.start)])

    def __repr__(self) -> str:
        return f"{self.queue!r}.transient(start={_argument(self.start)})"


class CustomerTime(Question):
    """See `QueueModel.sojourn` and `QueueModel.waiting`."""

    discipline: str
    with_service: bool

    def __init__(self, queue: QueueModel, discipline: Any, with_service: bool) -> None:
        name = str(discipline).lower()
        name = {"fifo": "fcfs", "lifo": "lcfs", "random": "siro"}.get(name, name)
        if name not in DISCIPLINES:
            listing = ", ".join(map(repr, DISCIPLINES))
            hint = nearest(name, DISCIPLINES)
            raise ModelError(f"There is no discipline {discipline!r}.{hint} Choose from {listing}.")
        if name == "ps" and not with_service and name not in queue._refusals:
            raise ModelError("Under processor sharing ('ps') nobody waits. Ask for sojourn('ps') instead.")
        if name in queue._refusals:
            raise ModelError(queue._refusals[name])
        symbol = ("T" if with_service else "W") + (rf"_{{\mathrm{{{name.upper()}}}}}" if name != "fcfs" else "")
        self._set(discipline=name, with_service=with_service)
        self._ask(queue, time_measures(symbol))

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "discipline": self.discipline, "with_service": self.with_service}

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return self.queue._dynamics(values).customer(self.discipline, self.with_service)

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self.queue._steady_trace(values)
        times = runs.customer_times(trace.events(rng, 0), self.discipline, self.with_service, rng, count, warmup)
        return Run(times, trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        return self.queue._time_derivations(values).customer(self.discipline, self.with_service)

    def _description(self) -> Description:
        what = "sojourn" if self.with_service else "waiting"
        words = f"We study the {what} time of an admitted customer under {self.discipline.upper()}."
        return Asked(self.queue._description(), words)

    def __repr__(self) -> str:
        return f"{self.queue!r}.{'sojourn' if self.with_service else 'waiting'}({self.discipline!r})"


class Passage(Question):
    """See `QueueModel.first_passage` and `QueueModel.busy_period`."""

    start: sp.Expr
    target: sp.Expr

    def __init__(self, queue: QueueModel, start: Any, target: Any) -> None:
        start, target = _state(start, "start"), _state(target, "target")
        symbol = "B" if (start, target) == (1, 0) else rf"T_{{{to_latex(start)} \to {to_latex(target)}}}"
        self._set(start=start, target=target)
        self._ask(queue, time_measures(symbol), start, target)

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start, "target": self.target}

    def _ends(self, values: Values) -> tuple[int, int]:
        return int(_state(self.start, "start", values)), int(_state(self.target, "target", values))

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return self.queue._dynamics(values).passage(*self._ends(values))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace, (start, target) = self.queue._trace(values), self._ends(values)
        with suppress(*self.queue._unsolved):
            if not self._solver(values, Shared()).is_stable:
                raise UnstableError("The mean of this passage time is infinite, so a simulation would not end.")
        return Run(runs.passages(lambda: trace.events(rng, start), start, target, count), trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        start, target = (_state(x, "a state", values) for x in (self.start, self.target))
        return self.queue._time_derivations(values).passage(start, target)

    def _description(self) -> Description:
        words = "We study the time from {} customers until there are {}."
        return Asked(self.queue._description(), words, self.start, self.target, draws_law=False)

    def __repr__(self) -> str:
        return f"{self.queue!r}.first_passage({_argument(self.start)}, {_argument(self.target)})"


class BusyPeriod(Question):
    """The busy period of a queue in which it may start with a batch, in any phase, or after a vacation."""

    def __init__(self, queue: QueueModel) -> None:
        self._ask(queue, time_measures("B"))

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue}

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return self.queue._dynamics(values).busy_period()

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self.queue._steady_trace(values)
        return Run(runs.busy_periods(trace.events(rng, 0), count, warmup), trace.needs)

    def _description(self) -> Description:
        return Asked(self.queue._description(), "We study the busy period.", draws_law=False)

    def __repr__(self) -> str:
        return f"{self.queue!r}.busy_period()"
