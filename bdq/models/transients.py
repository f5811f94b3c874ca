"""A queue at a time t, and the Laplace transform of that."""

from collections.abc import Collection, Hashable
from itertools import repeat
from typing import Any, Self

import sympy as sp
from numpy.random import Generator

from bdq.core.definitions import Solver
from bdq.core.errors import ModelError
from bdq.core.measures import TRANSIENT, transformed
from bdq.core.parameters import Values, show
from bdq.core.shared import Shared
from bdq.core.states import Vocabulary
from bdq.export.equations import Equation
from bdq.models.asked import Asked
from bdq.models.question import Question, as_argument, whole
from bdq.numeric.chain.times.transform import Transformed
from bdq.numeric.chain.times.varying import varying_solver
from bdq.results.protocol import Description, Solvable
from bdq.rules.rules import Rules
from bdq.simulation import runs
from bdq.simulation.sample import Run
from bdq.simulation.thinning import thinned_sample
from bdq.simulation.traces import Draw, stream
from bdq.symbolic.derivation import Derivation
from bdq.symbols import s, t


def time_of(values: Values) -> sp.Expr:
    """The value of t, which must not be negative. A derivation may leave it a symbol."""
    if (time := values.get(t, t)).is_number and time < 0:
        raise ModelError(f"The value of t is {show(time)}; a time must be 0 or more.")
    return time


def refuse_time(symbols: Collection[sp.Symbol], where: str) -> None:
    if t in symbols:
        raise ModelError(f"In a transient, t is the time, and {where} cannot depend on it. Rename that parameter.")


def timeless(values: Values) -> Values:
    """The values of all parameters but t."""
    return {key: value for key, value in values.items() if key != t}


class AtTimes(Question):
    """A transient. A subclass gives the hooks below, for rates that are the same at all times but in `_rules`."""

    _variable = t

    def laplace(self) -> "Laplace":
        """The Laplace transform over ``t`` of each measure but the variance, with the parameter ``s`` in its place.

        Examples
        --------
        >>> import bdq
        >>> transform = bdq.BirthDeath("lam", "n*mu").transient(start=0).laplace()
        >>> transform.derive().Ls
        lam/(s*(mu + s))
        >>> round(transform.solve(lam=1, mu=2, s=0.5).p0, 6)
        1.353362
        """
        return Laplace(self)

    @property
    def _steady(self) -> Solvable:
        return self

    @property
    def _varies(self) -> bool:
        return t in self.queue._symbols

    def _rules(self, values: Values) -> Rules:
        """The chain from its start, with the time left in its rates."""
        raise NotImplementedError

    def _at_time(self, values: Values, shared: Shared, key: Hashable) -> Solver:
        """The solver at the time t. Work that serves all times is kept in ``shared``, under ``key``."""
        raise NotImplementedError

    def _at_exponential_time(self, values: Values, mean: sp.Expr) -> Solver:
        """The solver for the law after an exponential time with this mean."""
        raise NotImplementedError

    def _sample(self, values: Values, rng: Generator, times: Draw, count: int) -> Run:
        """``count`` simulated states, each at a time drawn from ``times``."""
        raise NotImplementedError

    def _transform(self, values: Values, rate: sp.Expr) -> Derivation:
        """The derivation of the Laplace transform at s = ``rate``."""
        raise NotImplementedError

    def _solver(self, values: Values, shared: Shared) -> Solver:
        key = self, frozenset(timeless(values).items())
        if self._varies:
            return varying_solver(self._rules(timeless(values)), time_of(values), shared.get_or_make(key, Shared))
        return self._at_time(values, shared, key)

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        self.queue._check_run(self, values)
        if self._varies:
            return Run(thinned_sample(self._rules(timeless(values)), rng, time_of(values), count), None)
        return self._sample(values, rng, repeat(time_of(values)).__next__, count)


class Transient(AtTimes):
    """See `QueueModel.transient`."""

    _shown = ("p0", "Ls", "var"), ("pgf(z)", "p0", "p(n)", "Ls", "var")
    start: sp.Expr

    def __init__(self, queue: Any, start: Any) -> None:
        self._set(start=whole(start, "the start"))
        refuse_time(self.start.free_symbols, "the start")
        queue._check_time()
        self._ask(queue, TRANSIENT, self.start, t)

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start}

    def _first(self, values: Values) -> sp.Expr:
        return whole(self.start, "the start", values)

    def _rules(self, values: Values) -> Rules:
        return self.queue._as_rules(values, self._first(values))

    def _at_time(self, values: Values, shared: Shared, key: Hashable) -> Solver:
        solvers = shared.get_or_make(key, lambda: self.queue._dynamics(values).in_time(int(self._first(values))))
        return solvers(time_of(values))

    def _at_exponential_time(self, values: Values, mean: sp.Expr) -> Solver:
        return self.queue._dynamics(values).at_exponential_time(int(self._first(values)), mean)

    def _sample(self, values: Values, rng: Generator, times: Draw, count: int) -> Run:
        trace = self.queue._trace(values)
        start = int(self._first(values))
        return Run(runs.numbers_at(trace, rng, start, times, count), trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        return self.queue._time_derivations(timeless(values)).transient(self._first(values), time_of(values))

    def _transform(self, values: Values, rate: sp.Expr) -> Derivation:
        return self.queue._time_derivations(values).laplace(self._first(values), rate)

    def _description(self) -> Description:
        words = "We follow the number in the system from {} customers at the time 0."
        return Asked(self.queue._description(), words, self.start, more=[Equation("N(0)", self.start)])

    def __repr__(self) -> str:
        return f"{self.queue!r}.transient(start={as_argument(self.start)})"


class Laplace(Question):
    """See `AtTimes.laplace`."""

    _variable = s
    transient: AtTimes

    def __init__(self, transient: AtTimes) -> None:
        if transient._varies:
            raise ModelError("A Laplace transform needs rates that do not depend on t. Solve the transient itself.")
        if s in transient._symbols:
            raise ModelError("In a Laplace transform, s is the variable, and this model has an s too. Rename that.")
        headline, listed = (tuple(x for x in part if x != "var") for part in transient._shown)
        symbols = transient._symbols - {t} | {s}
        measures = transformed(transient._measures)
        self._declare(
            symbols, measures, headline=headline, listed=listed, options=transient._options, sizes=transient._sizes
        )
        self._set(transient=transient, queue=transient.queue, _method=transient._method)

    def _arguments(self) -> dict[str, Any]:
        return {"transient": self.transient}

    def _with(self, **options: Any) -> Self:
        return type(self)(self.transient._with(**options))

    def _integer_symbols(self) -> set[sp.Symbol]:
        return self.transient._integer_symbols()

    @property
    def _steady(self) -> Solvable:
        return self

    @property
    def _vocabulary(self) -> Vocabulary:
        return self.transient._vocabulary

    def _state_arguments(self, name: str, args: tuple[Any, ...]) -> tuple[sp.Basic, ...]:
        return self.transient._state_arguments(name, args)

    def _state_values(self, name: str, args: tuple[sp.Basic, ...], values: Values) -> tuple[sp.Basic, ...]:
        return self.transient._state_values(name, args, values)

    def _rate(self, values: Values) -> sp.Expr:
        if (rate := values.get(s, s)).is_nonpositive:
            raise ModelError(f"The value of s is {show(rate)}; a Laplace transform needs one above 0.")
        return rate

    def _solver(self, values: Values, shared: Shared) -> Solver:
        mean = 1 / self._rate(values)
        return Transformed(self.transient._at_exponential_time(values, mean), mean)

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        self.queue._check_run(self, values)
        mean = float(1 / self._rate(values))
        sample, needs = self.transient._sample(values, rng, stream(lambda size: rng.exponential(mean, size)), count)
        return Run(runs.ScaledSample(sample, mean), needs)

    def _derivation(self, values: Values) -> Derivation:
        return self.transient._transform(values, self._rate(values))

    def _description(self) -> Description:
        words = "A star marks the Laplace transform over the time, at {}."
        return Asked(self.transient._description(), words, s, draws_law=False)

    def __repr__(self) -> str:
        return f"{self.transient!r}.laplace()"
