"""Runs of a `Chain`, from its rules alone. What can happen in a state is worked out when a run first gets there."""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import accumulate, chain, count, islice
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from gmpy2 import mpq
from numpy.random import Generator

from bdq.arithmetic.evaluation.evaluate import compiled, run
from bdq.arithmetic.series.indexed import for_large_index
from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.core.progress import progress
from bdq.rules.rules import Rule, Rules
from bdq.simulation.intervals import spread
from bdq.simulation.runs import Marked, Observed, bounded
from bdq.simulation.sample import BATCHES, MAX_QUIET, PIECES, Kind, ratios, split
from bdq.simulation.traces import Draw, Events, stream
from bdq.symbols import n

State = tuple[int, ...]
_PILOT = 50_000  # If so many events bring no customer, a run counts events instead.


class Outcome(NamedTuple):
    """What a rule does in a state. A blocked move leaves the state as it was, and ``offered`` customers are lost."""

    source: int
    target: int
    name: str
    offered: float
    is_blocked: bool


class Walker:
    """States and outcomes are known by their places in ``states`` and ``outcomes``."""

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self._numbers: dict[State, int] = {}
        self.states: list[State] = []
        self.outcomes: list[Outcome] = []
        self._choices: list[Any] = []
        self._series: dict[sp.Expr, float] = {}
        self.shares: dict[int, Callable[[float], float]] = {}  # By time, the chance that an outcome is kept.
        self.start = self._number(tuple(map(int, rules.start)))

    def _number(self, state: State) -> int:
        if state not in self._numbers:
            self._numbers[state] = len(self.states)
            self.states.append(state)
            self._choices.append(None)
        return self._numbers[state]

    def _scope(self, state: State) -> dict[sp.Symbol, mpq]:
        return dict(zip(self.rules.symbols, map(mpq, state), strict=True))

    def values(self, formula: sp.Basic, numbers: Any) -> np.ndarray:
        """A formula, or a condition as 1 or 0, in these states."""
        return np.array([float(_value(formula, self._scope(self.states[k]))) for k in numbers])

    def _outcome(self, source: int, rule: Rule, scope: dict[sp.Symbol, mpq]) -> tuple[float, int] | None:
        """The rate and the outcome for one value of the index, unless nothing happens."""
        if not all(_value(x, scope) for x in self.rules.tests(rule)):
            return None
        values, where = [_value(x, scope) for x in rule.target], self.rules.vocabulary.show(self.states[source])
        is_inside = all(x.low <= int(y) <= x.high for x, y in zip(self.rules.coordinates, values, strict=True))
        after = dict(zip(self.rules.symbols, values, strict=True))
        gain = float(_value(self.rules.customers, after) - _value(self.rules.customers, scope))
        if not (is_inside or gain > 0) or not (rate := float(_value(rule.rate, scope))):
            return None
        if rate < 0 or any(x % 1 for x in values):
            raise ModelError(f"Line {rule.line}: at {where}, the rate is negative or the target is not whole.")
        target = self._number(tuple(map(int, values))) if is_inside else source
        self.outcomes.append(Outcome(source, target, rule.name, max(gain, 0), not is_inside))
        return rate, len(self.outcomes) - 1

    def _rest(self, source: int, rule: Rule, low: int) -> tuple[int, float, Callable[[float], int]]:
        """From which value of an endless index on its rates are one series; their sum; and how to draw from them."""
        k, scope = rule.over.symbol, self._scope(self.states[source])  # type: ignore[union-attr]
        point = dict(zip(self.rules.symbols, map(sp.Integer, self.states[source]), strict=True))
        own = (x.xreplace(point) for x in (rule.rate, *self.rules.tests(rule)))
        (rate, *tests), turns = for_large_index(tuple(map(sp.sympify, own)), k)
        first = max([low, *(math.floor(x) + 1 for x in turns)])
        series = sp.Sum(rate, (k, first, sp.oo)) if rate != 0 and sp.false not in tests else sp.S.Zero
        if series not in self._series:
            self._series[series] = float(_value(series, {}))
        sums = [0.0]
        found: list[int] = []

        def draw(share: float) -> int:
            while sums[-1] <= share * (1 - 1e-12):
                at = scope | {k: mpq(first + len(found))}
                sums.append(sums[-1] + float(_value(rule.rate, at)))
                found.append((self._outcome(source, rule, at) or (0, self._nothing(source)))[1])
            return found[bisect(sums, share * (1 - 1e-12)) - 1]

        return first, self._series[series], draw

    def _nothing(self, source: int) -> int:
        self.outcomes.append(Outcome(source, source, "", 0, True))
        return len(self.outcomes) - 1

    def _choices_in(self, source: int) -> tuple[list[float], list[Any]]:
        """Cumulative rates from 0 on, and for each an outcome or a way to draw one."""
        scope, found = self._scope(self.states[source]), []
        for rule in self.rules.rules:
            if rule.over is None:
                found.append(self._outcome(source, rule, scope))
            elif all(_value(x, scope) for x in self.rules.tests(rule) if not x.has(rule.over.symbol)):
                k, low = rule.over.symbol, math.ceil(_value(rule.over.low, scope))
                if rule.over.high is sp.oo:
                    end, rate, draw = self._rest(source, rule, low)
                    found.append((rate, draw) if rate else None)  # type: ignore[arg-type]
                else:
                    end = math.floor(_value(rule.over.high, scope)) + 1
                found += [self._outcome(source, rule, scope | {k: mpq(x)}) for x in range(low, end)]
        pairs = list(filter(None, found))
        return list(accumulate((rate for rate, _ in pairs), initial=0.0)), [outcome for _, outcome in pairs]

    def runs(self, rng: Generator) -> Callable[..., Iterator[tuple[float, int]]]:
        """Each call gives one run from the start, up to a time if it names one.

        An event is the time since the one before, and its outcome.
        """
        exponential, uniform = stream(rng.standard_exponential), stream(rng.random)
        known, outcomes, shares = self._choices, self.outcomes, self.shares

        def events(end: float = math.inf) -> Iterator[tuple[float, int]]:
            time = elapsed = 0.0
            state = self.start
            while True:
                if (choices := known[state]) is None:
                    choices = known[state] = self._choices_in(state)
                sums, options = choices
                if not options:
                    return
                step = exponential() / sums[-1]
                time += step
                elapsed += step
                share = uniform() * sums[-1]
                outcome = options[place := bisect(sums, share, hi=len(options)) - 1]
                if type(outcome) is not int:
                    outcome = outcome(share - sums[place])
                if time > end:
                    return
                if outcome not in shares or uniform() < shares[outcome](time):
                    state = outcomes[outcome][1]
                    yield elapsed, outcome
                    elapsed = 0.0

        return events

    def watching(self, test: sp.Basic, events: Iterator[tuple[float, int]]) -> Events:
        """The events, with 1 or 0 for the condition in place of both the number and the servers at work."""
        holds: dict[int, int] = {}
        for elapsed, outcome in events:
            if (state := self.outcomes[outcome].target) not in holds:
                holds[state] = int(self.values(test, [state])[0])
            yield elapsed, holds[state], holds[state], 0


def _value(formula: sp.Basic, scope: dict[sp.Symbol, Any]) -> Any:
    return run(compiled(formula), scope, 53)


class ChainSample:
    """For each piece of a run, the time in each state that it saw, and how often each outcome came."""

    def __init__(self, walker: Walker, pieces: list[tuple[np.ndarray, ...]], size: int, kind: Kind) -> None:
        self.walker, self.rules, self.pieces, self.size, self.kind = walker, walker.rules, pieces, size, kind
        self._seen = np.unique(np.concatenate([x[0] for x in pieces]))
        self.memory = spread(self.estimates("Ls", None)).correlation

    def _by_state(self, formula: sp.Basic) -> np.ndarray:
        values = np.zeros(len(self.walker.states))
        values[self._seen] = self.walker.values(formula, self._seen)
        return values

    def _time(self, values: Any = None) -> list[float]:
        return [(times if values is None else times * values[states]).sum() for states, times, _, _ in self.pieces]

    def _count(self, weight: Callable[[Outcome], Any]) -> list[float]:
        weights = np.array([weight(x) for x in self.walker.outcomes], float)
        return [(counts * weights[outcomes]).sum() for _, _, outcomes, counts in self.pieces]

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return ratios(self._time(values), self._time())

    def _of_state(self, name: str, args: tuple[Any, ...]) -> np.ndarray:
        every, level = self.rules.vocabulary.coordinates, self.rules.vocabulary.level
        if name == "rate" and self.kind != "steady":
            raise ModelError("A simulation of a transient does not estimate a rate. Ask for E(...) of that rate.")
        if name == "rate":
            return ratios(self._count(lambda x: x.name == str(args[0]) and not x.is_blocked), self._time())
        if name in ("E", "Pr"):
            return self._mean(self._by_state(args[0].xreplace({n: level.symbol})))
        others = every if name == "state" else [x for x in every if x != level]
        test = sp.And(*(sp.Eq(x.symbol, y) for x, y in zip(others, args[name != "state" :], strict=True)))
        powers = 1 if name == "state" else float(args[0]) ** self._by_state(level.symbol)
        return self._mean(self._by_state(test) * powers)

    def estimates(self, name: str, argument: Any) -> np.ndarray:
        if isinstance(argument, tuple):
            return self._of_state(name, argument)
        number, x = self._by_state(self.rules.customers), argument or 0
        if name == "var":
            centred = number - self._mean(number)[0]
            return self._mean(centred**2) - self._mean(centred) ** 2
        factors = {"p": lambda: number == x, "p0": lambda: number == 0, "tail": lambda: number >= x}
        factors |= {"pgf": lambda: x**number, "moment": lambda: number**x, "Ls": lambda: number}
        if name in factors:
            return self._mean(factors[name]())
        serving, servers = self._by_state(self.rules.serving), self._by_state(self.rules.servers)
        admitted, offered = self._count(lambda x: x.offered * (not x.is_blocked)), self._count(lambda x: x.offered)
        cycles = self._count(lambda x: serving[x.source] <= 0 < serving[x.target])
        pairs = {
            "Lq": (self._time(number - serving), self._time()),
            "lam_eff": (admitted, self._time()),
            "Ws": (self._time(number), admitted),
            "Wq": (self._time(number - serving), admitted),
            "utilization": (self._time(serving * np.isfinite(servers)), self._time(np.nan_to_num(servers, posinf=1))),
            "loss": (self._count(lambda x: x.offered * x.is_blocked), offered),
            "busy_period": (self._time(serving > 0), cycles),
            "idle_period": (self._time(serving <= 0), cycles),
        }
        return ratios(*pairs[name])


def _tallied(states: np.ndarray, times: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, ...]:
    seen, places = np.unique(states, return_inverse=True)
    return seen, np.bincount(places, times), *np.unique(outcomes, return_counts=True)


def steady_sample(walker: Walker, rng: Generator, customers: int, warmup: int) -> ChainSample:
    events, outcomes = walker.runs(rng)(), walker.outcomes
    pilot = list(islice(events, _PILOT))
    counts_events = not any(outcomes[x].offered for _, x in pilot)
    events, wanted, pieces = chain(pilot, events), 0.0, []
    sizes = [warmup, *(x for size in split(customers, BATCHES) for x in split(size, PIECES))]
    for size in progress(sizes, len(sizes), "piece"):
        seen, times, wanted, quiet = [], [], wanted + size, 0
        for elapsed, outcome in events if wanted > 0 else ():
            seen.append(outcome)
            times.append(elapsed)
            offered = 1 if counts_events else outcomes[outcome][3]
            wanted, quiet = wanted - offered, 0 if offered else quiet + 1
            if wanted <= 0:
                break
            if quiet > MAX_QUIET:
                raise PrecisionError(f"More than {MAX_QUIET:,} events passed without a customer. Use solve().")
        if wanted > 0:
            raise UndefinedError("The chain comes to rest, so there is no long run to simulate. Ask for transient().")
        sources = np.array([outcomes[x][0] for x in seen], np.int64)
        pieces.append(_tallied(sources, np.array(times), np.array(seen, np.int64)))
    return ChainSample(walker, pieces[1:], customers, "steady")


def sample_at(walker: Walker, rng: Generator, times: Draw, runs: int) -> ChainSample:
    events = walker.runs(rng)
    end = lru_cache(maxsize=1)(float)

    def one() -> int:
        state = walker.start
        for _, outcome in bounded(events(end(times()))):
            state = walker.outcomes[outcome].target
        return state

    states = np.fromiter(progress((one() for _ in range(runs)), runs, "sample"), np.int64)
    pieces = [_tallied(x, np.ones(len(x)), x[:0]) for x in np.array_split(states, BATCHES * PIECES)]
    return ChainSample(walker, pieces, runs, "short")


def passages(walker: Walker, rng: Generator, target: sp.Basic, runs: int) -> Observed:
    events, holds = walker.runs(rng), {walker.start: bool(walker.values(target, [walker.start])[0])}

    def times() -> Iterator[Marked]:
        for _ in count():
            time, state, own = 0.0, walker.start, bounded(events())
            while not holds[state]:
                elapsed, outcome = next(own, (0.0, -1))
                time += elapsed
                if outcome < 0:
                    raise UndefinedError("A run came to rest without reaching the target. Use solve().")
                if (state := walker.outcomes[outcome].target) not in holds:
                    holds[state] = bool(walker.values(target, [state])[0])
            yield time, state

    return Observed(times(), runs, "descent", meets=walker.values)
