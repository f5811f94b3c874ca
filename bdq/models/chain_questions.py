"""Questions about time for a `Chain`, whose states have several coordinates."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import sympy as sp
from numpy.random import Generator

from bdq.core.definitions import Solver
from bdq.core.errors import Error, NoClosedForm, UnstableError
from bdq.core.measures import CHAIN_TRANSIENT, time_measures
from bdq.core.parameters import Values
from bdq.core.rules import Rules
from bdq.core.shared import Shared
from bdq.core.states import Vocabulary, parameters_in
from bdq.core.tokens import split_outside
from bdq.export.equations import Equation
from bdq.export.printing import to_text
from bdq.models.descriptions import Asked
from bdq.models.questions import Question, refuse_time, time_of
from bdq.numeric.chain.passage import BusyPaths, Passage, until
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.transient import AtTime, Paths
from bdq.results.protocol import Description, Solvable
from bdq.results.query import Query
from bdq.simulation import chain, runs
from bdq.simulation.sample import Run
from bdq.symbolic.chain.birth_death import AsBirthDeath, first_hit, has_usual_service, in_numbers, number_of
from bdq.symbolic.derivation import Derivation
from bdq.symbols import t


def _argument(state: tuple[sp.Expr, ...]) -> str:
    entries = [str(x) if x.is_Integer else repr(to_text(x)) for x in state]
    return entries[0] if len(entries) == 1 else f"({', '.join(entries)})"


def _shown(state: tuple[sp.Expr, ...]) -> sp.Basic:
    return state[0] if len(state) == 1 else sp.Tuple(*state)


class _FromState(Question):
    queue: Any  # A Chain, which imports this file.
    start: tuple[sp.Expr, ...]

    def _start_at(self, queue: Any, start: Any) -> None:
        self._set(start=queue._rules.start if start is None else queue._vocabulary.state(start, "the start"))

    def _at(self, values: Values) -> Rules:
        return self.queue._at(values).from_state(self.queue._rules.state(self.start, values))

    def _first(self, values: Values) -> sp.Expr:
        """The number of the start, in a birth-death process."""
        rules = self.queue._rules.at(values)
        return number_of(rules).xreplace({rules.symbols[0]: self.queue._rules.state(self.start, values)[0]})

    def _wholes(self) -> set[sp.Symbol]:
        return self.queue._wholes() | (self._symbols - self.queue._symbols - {t})


class ChainTransient(_FromState):
    """See `Chain.transient`."""

    _shown = ("p0", "Ls", "var"), ("p0", "Ls", "var")

    def __init__(self, queue: Any, start: Any) -> None:
        self._start_at(queue, start)
        refuse_time(queue._symbols | parameters_in(*self.start))
        self._ask(queue, CHAIN_TRANSIENT, *parameters_in(*self.start), t)
        self._set(_definitions=queue._definitions)
        self._set(_definitions={name: queue._definitions[name] for name in self._usable()})

    def _usable(self) -> Iterator[str]:
        """The user's own measures that need nothing of the steady state."""
        for name in self._definitions:
            with suppress(Error):
                Query(name, self, self._symbols).require(self._symbols)
                yield name

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start}

    @property
    def _steady(self) -> Solvable:
        return self

    @property
    def _vocabulary(self) -> Vocabulary:
        return self.queue._vocabulary

    def _state_arguments(self, name: str, args: tuple[Any, ...]) -> tuple[sp.Basic, ...]:
        return self.queue._state_arguments(name, args)

    def _state_values(self, name: str, args: tuple[sp.Basic, ...], values: Values) -> tuple[sp.Basic, ...]:
        return self.queue._state_values(name, args, values)

    def _solver(self, values: Values, shared: Shared) -> Solver:
        def paths() -> Paths:
            reach = Reach(rules := self._at(values))
            if self.start == self.queue._rules.start:
                self.queue._warn_of_idle_rules(values, rules, reach)
            return Paths(reach, settles=True)

        key = self, frozenset(item for item in values.items() if item[0] != t)
        return AtTime(shared.get_or_make(key, paths), time_of(values))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        with suppress(*self.queue._unsolved):
            self._solver(values, Shared())
        return Run(chain.sample_at(chain.Walker(self._at(values)), rng, float(time_of(values)), count), None)

    def _derivation(self, values: Values) -> Derivation:
        times = self.queue._time_derivations(values)
        return AsBirthDeath(self.queue._general(values), times.transient(self._first(values), values.get(t, t)))

    def _description(self) -> Description:
        start = _shown(self.start)
        words = "We follow the chain from the state {} at the time 0."
        return Asked(self.queue._description(), words, start, more=[Equation("X(0)", start)])

    def __repr__(self) -> str:
        return f"{self.queue!r}.transient({_argument(self.start)})"


def _target(vocabulary: Vocabulary, target: Any) -> sp.Basic:
    """A condition. A state stands for itself, and in a chain of several coordinates a number for the customers."""
    is_test = isinstance(target, sp.logic.boolalg.Boolean) and not isinstance(target, sp.Expr)
    if is_test or (isinstance(target, str) and any(x in target for x in "<>=≤≥≠")):
        return vocabulary.formula(target, "the target", condition=True)
    is_state = isinstance(target, tuple | list) or len(split_outside(str(target).strip()[1:-1], ",")) > 1
    if is_state or (len(vocabulary.coordinates) == 1 and str(target).strip() not in vocabulary.definitions):
        pairs = zip(vocabulary.coordinates, vocabulary.state(target, "the target"), strict=True)
        return sp.And(*(sp.Eq(x.symbol, value) for x, value in pairs))
    if isinstance(target, str) and not target.strip().isdigit():
        return vocabulary.formula(target, "the target", condition=True)
    return sp.Eq(vocabulary.formula("customers", "customers"), vocabulary.formula(target, "the target"))


class ChainPassage(_FromState):
    """See `Chain.first_passage`."""

    target: sp.Basic

    def __init__(self, queue: Any, start: Any, target: Any) -> None:
        self._start_at(queue, start)
        self._set(target=_target(queue._vocabulary, target))
        self._ask(queue, time_measures("T"), *parameters_in(*self.start, self.target))

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start, "target": self.target}

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return Passage(Paths(Reach(until(self._at(values), self.queue._rules.formula(self.target, values)))))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        with suppress(*self.queue._unsolved):
            if not self._solver(values, Shared()).is_stable:
                raise UnstableError("The mean of this passage time is infinite, so a simulation would not end.")
        target = self.queue._rules.formula(self.target, values)
        return Run(chain.passages(chain.Walker(self._at(values)), rng, target, count), None)

    def _derivation(self, values: Values) -> Derivation:
        times, start = self.queue._time_derivations(values), self._first(values)
        target = in_numbers(self.queue._rules.at(values), self.queue._rules.formula(self.target, values))
        return times.passage(start, first_hit(start, target))

    def _description(self) -> Description:
        words = "We study the time from the state {} until {}."
        return Asked(self.queue._description(), words, _shown(self.start), self.target, draws_law=False)

    def __repr__(self) -> str:
        return f"{self.queue!r}.first_passage({_argument(self.start)}, {to_text(self.target)!r})"


class ChainBusyPeriod(Question):
    """See `Chain.busy_period`."""

    queue: Any

    def __init__(self, queue: Any) -> None:
        self._ask(queue, time_measures("B"))

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue}

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return Passage(BusyPaths(self.queue._solver(values, shared)))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        walker = self.queue._walker(values)
        events = walker.watching(sp.Not(walker.rules.is_idle), walker.runs(rng)())
        # The run may start within a busy period, so the first is left out too.
        return Run(runs.busy_periods(events, count, warmup + 1), None)

    def _derivation(self, values: Values) -> Derivation:
        if not has_usual_service(self.queue._rules.at(values)):
            raise NoClosedForm(
                "This busy period has no formulas beyond its mean, the measure busy_period. Use solve()."
            )
        return self.queue._time_derivations(values).passage(sp.S.One, sp.S.Zero)

    def _description(self) -> Description:
        return Asked(self.queue._description(), "We study the busy period.", draws_law=False)

    def __repr__(self) -> str:
        return f"{self.queue!r}.busy_period()"
