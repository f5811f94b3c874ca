"""The random times of a queue: of a customer, of a passage and of a busy period."""

from typing import Any

import sympy as sp
from numpy.random import Generator

from bdq.core.definitions import Solver, above_capacity
from bdq.core.ends import Ends
from bdq.core.errors import ModelError, check_choice
from bdq.core.measures import time_measures
from bdq.core.parameters import Values, is_list, unstable_at
from bdq.core.shared import Shared
from bdq.core.states import parameters_in
from bdq.export.printing import to_latex, to_text
from bdq.models.asked import Asked
from bdq.models.question import Question, as_argument, whole
from bdq.models.targets import condition_of, entries, is_condition, is_one_state, lapses, nearest_ends, symbolic_ends
from bdq.results.protocol import Description
from bdq.simulation import runs
from bdq.simulation.sample import Run
from bdq.symbolic.derivation import Derivation

DISCIPLINES = ("fcfs", "lcfs", "siro", "ps")


class CustomerTime(Question):
    """See `QueueModel.sojourn` and `QueueModel.waiting`."""

    discipline: str
    with_service: bool

    def __init__(self, queue: Any, discipline: Any, with_service: bool) -> None:
        name = str(discipline).lower()
        name = {"fifo": "fcfs", "lifo": "lcfs", "random": "siro"}.get(name, name)
        check_choice(name if isinstance(discipline, str) else discipline, "discipline", DISCIPLINES)
        if name == "ps" and not with_service and name not in queue._refusals:
            raise ModelError("Under processor sharing ('ps') nobody waits. Ask for sojourn('ps') instead.")
        if name in queue._refusals:
            raise ModelError(queue._refusals[name])
        symbol = ("T" if with_service else "W") + (rf"_{{\mathrm{{{name.upper()}}}}}" if name != "fcfs" else "")
        self._set(discipline=name, with_service=with_service)
        self._ask(queue, time_measures(symbol) if with_service else time_measures(symbol, "wait"))

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "discipline": self.discipline, "with_service": self.with_service}

    def _solver(self, values: Values, shared: Shared) -> Solver:
        with unstable_at(values):
            return self.queue._dynamics(values).customer(self.discipline, self.with_service)

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self.queue._steady_trace(values)
        times = runs.customer_times(trace, rng, self.discipline, self.with_service, count, warmup)
        return Run(times, trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        return self.queue._time_derivations(values).customer(self.discipline, self.with_service)

    def _description(self) -> Description:
        what = "sojourn" if self.with_service else "waiting"
        words = f"We study the {what} time of an admitted customer under {self.discipline.upper()}."
        return Asked(self.queue._description(), words)

    def __repr__(self) -> str:
        return f"{self.queue!r}.{'sojourn' if self.with_service else 'waiting'}({self.discipline!r})"


class ToTarget(Question):
    """A first passage. The argument of ``p_end`` is held as a condition on the state."""

    _shown = Question._shown[0], (*Question._shown[1], "p_finite")
    start: Any
    target: sp.Basic

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue, "start": self.start, "target": self.target}

    def _are_several(self, name: str, argument: Any) -> bool:
        return is_list(argument) and not is_one_state(self._vocabulary, argument)

    def _state_arguments(self, name: str, args: tuple[Any, ...]) -> tuple[sp.Basic, ...]:
        if not args:
            raise ModelError("Write this measure as p_end(state).")
        return (condition_of(self._vocabulary, args[0] if len(args) == 1 else args, "the state in p_end"),)


class NumberPassage(ToTarget):
    """See `QueueModel.first_passage` and `QueueModel.busy_period`. ``target`` is a number, a tuple or a condition."""

    start: sp.Expr

    def __init__(self, queue: Any, start: Any, target: Any) -> None:
        start = whole(start, "the start")
        listed = None if is_condition(target) else entries(target)
        if is_condition(target) or any(map(is_condition, listed or ())):
            target = condition_of(self._vocabulary, target)
        else:
            numbers = list(dict.fromkeys(whole(x, "the target") for x in listed or [target]))
            target = numbers[0] if len(numbers) == 1 else sp.Tuple(*numbers)
        way = rf"T_{{{to_latex(start)} \to {to_latex(target)}}}" if isinstance(target, sp.Expr) else "T"
        self._set(start=start, target=target)
        measures = time_measures("B" if (start, target) == (1, 0) else way, "passage", "end")
        self._ask(queue, measures, *parameters_in(start, target))

    def _integer_symbols(self) -> set[sp.Symbol]:
        return self.queue._integer_symbols() | parameters_in(self.start, self.target)

    def _at(self, values: Values) -> tuple[sp.Expr, sp.Basic]:
        """The start, and a tuple of numbers or a condition on n."""
        start = whole(self.start, "the start", values)
        if is_condition(self.target):
            return start, self._state_values("Pr", (self.target,), values)[0]
        return start, sp.Tuple(*(whole(x, "the target", values) for x in entries(self.target) or [self.target]))

    def _ends(self, values: Values) -> tuple[int, Ends]:
        start, target = self._at(values)
        if not is_condition(target):
            return int(start), Ends.among(int(start), list(map(int, target)))
        ends = nearest_ends(int(start), target)
        if ends.high not in (None, start) and self.queue._has_batches(values, ends.high) and lapses(target, ends.high):
            raise ModelError(
                f"A batch can jump over n = {ends.high} to a number that does not meet the target. "
                f"Write 'n >= {ends.high}' if that ends the passage too, or use a Chain if it does not."
            )
        return int(start), ends

    def _solver(self, values: Values, shared: Shared) -> Solver:
        return self.queue._dynamics(values).passage(*self._ends(values))

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self.queue._trace(values)
        start, ends = self._ends(values)
        self.queue._check_run(self, values)
        if ends.low is None and ends.high > trace.top:
            raise above_capacity("target", ends.high, int(trace.top))
        return Run(runs.passages(trace, rng, start, ends, count), trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        start, target = self._at(values)
        return self.queue._time_derivations(values).passage(start, symbolic_ends(start, target))

    def _description(self) -> Description:
        targets = entries(self.target) or [self.target]
        until = "{}" if is_condition(self.target) else "there are " + " or ".join(["{}"] * len(targets))
        words = f"We study the time from {{}} customers until {until}."
        return Asked(self.queue._description(), words, self.start, *targets, draws_law=False)

    def __repr__(self) -> str:
        if is_condition(self.target):
            target = repr(to_text(self.target))
        elif listed := entries(self.target):
            target = f"[{', '.join(map(as_argument, listed))}]"
        else:
            target = as_argument(self.target)
        return f"{self.queue!r}.first_passage({as_argument(self.start)}, {target})"


class BusyPeriod(Question):
    """The busy period of a queue in which it may start with a batch, in any phase, or after a vacation."""

    def __init__(self, queue: Any) -> None:
        self._ask(queue, time_measures("B", "passage"))

    def _arguments(self) -> dict[str, Any]:
        return {"queue": self.queue}

    def _solver(self, values: Values, shared: Shared) -> Solver:
        with unstable_at(values):
            return self.queue._dynamics(values).busy_period()

    def _run(self, values: Values, rng: Generator, count: int, warmup: int) -> Run:
        trace = self.queue._steady_trace(values)
        return Run(runs.busy_periods(trace.events(rng, 0), count, warmup, trace.clock), trace.needs)

    def _derivation(self, values: Values) -> Derivation:
        return self.queue._time_derivations(values).busy_period()

    def _description(self) -> Description:
        return Asked(self.queue._description(), "We study the busy period.", draws_law=False)

    def __repr__(self) -> str:
        return f"{self.queue!r}.busy_period()"
