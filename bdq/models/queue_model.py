"""A queue, with the questions about time that it can be asked."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, ClassVar

import sympy as sp
from numpy.random import Generator

from bdq.core.errors import PrecisionError, UnstableError
from bdq.core.parameters import Values
from bdq.core.shared import Shared
from bdq.models.base import Model
from bdq.models.question import Question
from bdq.models.times import CustomerTime, NumberPassage, ToTarget
from bdq.models.transients import Transient, refuse_time
from bdq.numeric.chain.times.dynamics import Dynamics
from bdq.rules.rules import Rules
from bdq.simulation.sample import Run
from bdq.simulation.steady import steady_sample
from bdq.simulation.traces import Trace
from bdq.symbolic.derivation import TimeDerivations


class QueueModel(Model):
    """A queue. A subclass gives `_trace` and `_dynamics`, which answer all the questions about time."""

    _questions = ("transient", "sojourn", "waiting", "busy_period", "first_passage")
    _verbatim: ClassVar[tuple[str, ...]] = ("first_passage",)
    _unsolved: tuple[type[Exception], ...] = (PrecisionError,)  # These limit the solver, and no simulation.
    _refusals: Mapping[str, str] = {}  # The disciplines that make no sense here, each with the reason.

    def transient(self, start: Any = 0) -> Transient:
        """The number in the system at the time ``t``, a further parameter, from ``start`` at time 0.

        The rates of a `BirthDeath` may depend on ``t``.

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

    def sojourn(self, discipline: str = "fcfs") -> CustomerTime:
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

    def waiting(self, discipline: str = "fcfs") -> CustomerTime:
        """The time until an admitted customer's service starts, or the customer abandons.

        Examples
        --------
        >>> import bdq
        >>> round(bdq.BirthDeath("lam", "mu").waiting().solve(lam=1, mu=2).quantile(0.9), 6)
        1.609438
        """
        return CustomerTime(self, discipline, False)

    def busy_period(self) -> Question:
        """The time from an arrival at the empty system until it is empty again.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath("lam", "mu").busy_period().derive().var
        (rho + 1)/(mu**2*(1 - rho)**3)
        """
        return NumberPassage(self, 1, 0)

    def first_passage(self, start: Any, target: Any) -> NumberPassage:
        """The time from ``start`` customers until there are ``target`` for the first time.

        ``target`` may also be a list of numbers, or a condition such as ``"n == 0 or n >= K"``.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath(1, 1).first_passage(0, 4).solve().mean
        10.0
        >>> bdq.BirthDeath(1, 1).first_passage(1, [0, 4]).solve().p_end(4)
        0.25
        """
        return NumberPassage(self, start, target)

    def _at(self, values: Values) -> object:
        """The description that its solvers start from. Making it refuses senseless sizes and laws."""
        return None

    def _check_values(self, values: Values) -> None:
        self._at(values)

    def _trace(self, values: Values) -> Trace:
        """The events of one simulated run."""
        raise NotImplementedError

    def _dynamics(self, values: Values) -> Dynamics:
        """The numeric answers to questions about time. A `Dynamics` needs only the rules and the law of the start."""
        raise NotImplementedError

    def _has_batches(self, values: Values, level: int) -> bool:
        """Whether the number can rise by more than one, at some level below this."""
        return False

    def _check_time(self) -> None:
        """Refuse a t wherever a transient cannot have it."""
        refuse_time(self._symbols, f"a {type(self).__name__}")

    def _as_rules(self, values: Values, start: sp.Expr) -> Rules:
        """The model as a table of transitions. One that lets its rates depend on t needs this."""
        raise NotImplementedError

    def _time_derivations(self, values: Values) -> TimeDerivations:
        return TimeDerivations(type(self).__name__)

    def _check_run(self, model: Model, values: Values) -> None:
        """Refuse to simulate what the solver refuses. ``model`` is this queue, or a question about it."""
        with suppress(*self._unsolved):
            if not model._solver(values, Shared()).is_stable and isinstance(model, ToTarget):
                raise UnstableError("This passage has an infinite mean, so a simulation would not end. Use solve().")

    def _steady_trace(self, values: Values) -> Trace:
        trace = self._trace(values)
        self._check_run(self, values)
        return trace

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self._steady_trace(values)
        return Run(steady_sample(trace, rng, count, warmup), trace.needs)
