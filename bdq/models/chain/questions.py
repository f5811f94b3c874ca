"""Questions about time for a `Chain`, whose states have several coordinates."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import sympy as sp
from numpy.random import Generator

from bdq.core.definitions import Solver
from bdq.core.ends import Ends
from bdq.core.errors import Error, NoClosedForm, PrecisionError, UnstableError
from bdq.core.measures import CHAIN_TRANSIENT, time_measures
from bdq.core.parameters import Values
from bdq.core.shared import Shared
from bdq.core.states import Vocabulary, parameters_in
from bdq.export.equations import Equation
from bdq.export.printing import to_text
from bdq.models.asked import Asked
from bdq.models.question import Question
from bdq.models.targets import condition_of, symbolic_ends
from bdq.models.times import BusyPeriod, ToTarget
from bdq.models.transients import AtTimes, refuse_time, time_of, timeless
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.steady import Steady
from bdq.numeric.chain.times.passage import BusyPaths, FirstPassage, Passage
from bdq.numeric.chain.times.transient import AtTime, Paths
from bdq.results.protocol import Description
from bdq.results.query import Query
from bdq.rules.restarted import restarted
from bdq.rules.rules import Rules
from bdq.simulation import chain, runs
from bdq.simulation.sample import Run
from bdq.simulation.traces import Draw
from bdq.symbolic.birth_death.times.first_passage import PassageDerivation
from bdq.symbolic.chain.birth_death import AsBirthDeath, has_usual_service, in_numbers, number_of, rates_of
from bdq.symbolic.derivation import Derivation
from bdq.symbolic.small_chain import SmallLaw, SmallPassage, TooLarge
from bdq.symbols import t


def _argument(state: tuple[sp.Expr, ...]) -> str:
    entries = [str(x) if x.is_Integer else repr(to_text(x)) for x in state]
    return entries[0] if len(entries) == 1 else f"({', '.join(entries)})"


def _shown(state: tuple[sp.Expr, ...]) -> sp.Basic:
    return state[0] if len(state) == 1 else sp.Tuple(*state)


class _FromState(Question):
    start: tuple[sp.Expr, ...]

    def _start_at(self, queue: Any, start: Any) -> None:
        self._set(start=queue._rules.start if start is None else queue._vocabulary.state(start, "the start"))

    @property
    def _vocabulary(self) -> Vocabulary:
        return self.queue._vocabulary

    def _state_values(self, name: str, args: tuple[sp.Basic, ...], values: Values) -> tuple[sp.Basic, ...]:
        return self.queue._state_values(name, args, values)

    def _rules(self, values: Values) -> Rules:
        return self.queue._at(values).from_state(self.queue._rules.state(self.start, values))

    def _symbolic(self, values: Values) -> Rules:
        return self.queue._symbolic(values).from_state(self.queue._rules.state(self.start, values))

    def _first(self, values: Values) -> sp.Expr:
        """The number of the start, in a birth-death process."""
        rules = self.queue._rules.at(values)
        return number_of(rules).xreplace({rules.symbols[0]: self.queue._rules.state(self.start, values)[0]})

    def _integer_symbols(self) -> set[sp.Symbol]:
        return self.queue._integer_symbols() | (self._symbols - self.queue._symbols - {t})


class ChainTransient(_FromState, AtTimes):
    """See `Chain.transient`."""

    _shown = ("p0", "Ls", "var"), ("p0", "Ls", "var")

    def __init__(self, queue: Any, start: Any) -> None:
        self._start_at(queue, start)
        places = [*self.start, *(end for x in queue._rules.coordinates for end in (x.low, x.high))]
        places += [x for rule in queue._rules.rules for x in (*rule.source, *rule.target, *(rule.over or ()))]
        refuse_time(parameters_in(*places), "only rates and conditions may vary: ranges and states")
        if not queue._has_customers:
            self._set(_shown=(queue._law, queue._law))
        self._ask(queue, CHAIN_TRANSIENT, *parameters_in(*self.start), t)
        self._set(_definitions=queue._definitions)
        self._set(_definitions={name: queue._definitions[name] for name in self._usable()})

    def _caution(self, measure: str) -> None:
        self.queue._caution(measure)

    def _usable(self) -> Iterator[str]:
        """The user's own measures that need nothing of the steady state."""
        for name in self._definitions:
            with suppress(Error):
                Query(name, self, self._symbols).require(self._symbols)
                yield name

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start}

    def _state_arguments(self, name: str, args: tuple[Any, ...]) -> tuple[sp.Basic, ...]:
        return self.queue._state_arguments(name, args)

    def _at_time(self, values: Values, shared: Shared, key: Hashable) -> Solver:
        def paths() -> Paths:
            reach = Reach(rules := self._rules(values))
            if self.start == self.queue._rules.start:
                self.queue._warn_of_idle_rules(values, rules, reach)
            self.queue._warn_of_negative_customers(rules, reach)
            return Paths(reach, settles=True)

        return AtTime(shared.get_or_make(key, paths), time_of(values))

    def _at_exponential_time(self, values: Values, mean: sp.Expr) -> Solver:
        try:
            return Steady(restarted(self._rules(values), 1 / mean), lambda reach: None)
        except UnstableError:
            raise PrecisionError("The level grows too fast for a bound on this transform. Give it an end.") from None

    def _sample(self, values: Values, rng: Generator, times: Draw, count: int) -> Run:
        return Run(chain.sample_at(chain.Walker(self._rules(values)), rng, times, count), None)

    def _derived(self, values: Values, question: str, **at: sp.Expr) -> Derivation:
        with suppress(TooLarge):
            if not rates_of(self.queue._rules.at(values)) or not has_usual_service(self.queue._rules.at(values)):
                return SmallLaw(self._symbolic(values), **at)
        inner = getattr(self.queue._time_derivations(values), question)(self._first(values), *at.values())
        if isinstance(inner, SmallLaw):
            return SmallLaw(self._symbolic(values), **at)
        return AsBirthDeath(self.queue._general(values), inner)

    def _derivation(self, values: Values) -> Derivation:
        return self._derived(timeless(values), "transient", time=time_of(values))

    def _transform(self, values: Values, rate: sp.Expr) -> Derivation:
        return self._derived(values, "laplace", rate=rate)

    def _description(self) -> Description:
        start = _shown(self.start)
        words = "We follow the chain from the state {} at the time 0."
        return Asked(self.queue._description(), words, start, more=[Equation("X(0)", start)])

    def __repr__(self) -> str:
        return f"{self.queue!r}.transient(start={_argument(self.start)})"


class ChainPassage(_FromState, ToTarget):
    """See `Chain.first_passage`."""

    def __init__(self, queue: Any, start: Any, target: Any) -> None:
        self._start_at(queue, start)
        self._set(target=condition_of(queue._vocabulary, target))
        self._ask(queue, time_measures("T", "passage", "end"), *parameters_in(*self.start, self.target))

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return FirstPassage(self._rules(values), self.queue._rules.formula(self.target, values))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        self.queue._check_run(self, values)
        target = self.queue._rules.formula(self.target, values)
        return Run(chain.passages(chain.Walker(self._rules(values)), rng, target, count), None)

    def _derivation(self, values: Values) -> Derivation:
        rules = self.queue._rules.at(values)
        target = self.queue._rules.formula(self.target, values)
        if rates_of(rules):
            start = self._first(values)
            ends = symbolic_ends(start, in_numbers(rules, target))
            derivation = self.queue._time_derivations(values).passage(start, ends)
            if isinstance(derivation, PassageDerivation):
                derivation.in_numbers = partial(in_numbers, rules)
                return derivation
        return SmallPassage(self._symbolic(values), target)

    def _description(self) -> Description:
        words = "We study the time from the state {} until {}."
        return Asked(self.queue._description(), words, _shown(self.start), self.target, draws_law=False)

    def __repr__(self) -> str:
        return f"{self.queue!r}.first_passage({_argument(self.start)}, {to_text(self.target)!r})"


class ChainBusyPeriod(BusyPeriod):
    """See `Chain.busy_period`."""

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return Passage(BusyPaths(self.queue._solver(values, shared)))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        walker = self.queue._walker(values)
        events = walker.watching(sp.Not(walker.rules.is_idle), walker.runs(rng)())
        # The run may start within a busy period, so the first is left out too.
        return Run(runs.busy_periods(events, count, warmup + 1), None)

    def _derivation(self, values: Values) -> Derivation:
        rules = self.queue._rules.at(values)
        if not (rates_of(rules) and has_usual_service(rules)) or not self._ends_up_at_zero(rules, values):
            raise NoClosedForm(
                "bdq finds no formulas for this busy period beyond its mean, the measure busy_period. Use solve()."
            )
        return self.queue._time_derivations(values).passage(sp.S.One, Ends(sp.S.Zero))

    def _ends_up_at_zero(self, rules: Rules, values: Values) -> bool:
        """Whether the busy periods are, for all values, those of the chain that starts empty."""
        if rules.customers.xreplace(dict(zip(rules.symbols, rules.start, strict=True))) == 0:
            return True
        steady = self.queue._derivation(values)
        is_reduced = isinstance(steady, AsBirthDeath) and steady.reduction.proviso is sp.true
        return is_reduced and has_usual_service(steady.rules)
