"""A queue as a chain: the steady state and the wait with several servers, and questions about time without a limit."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalars
from bdq.arithmetic.numbers.balls import Ball
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.definitions import Solver, nobody_enters
from bdq.core.ends import Ends
from bdq.core.errors import ModelError, TooManyStates, UnstableError
from bdq.laws.phases import HyperExponential, stage_parts
from bdq.laws.system import System, at_level, no_vacations, overloaded
from bdq.markov.absorption import AbsorptionTime
from bdq.markov.finite_chain import DONE, LOST, FiniteChain, State
from bdq.markov.gth import fundamental_matrix
from bdq.markov.random_time import RandomTime
from bdq.numeric.chain.passage import BusyPaths, FirstPassage, Passage
from bdq.numeric.chain.space import MAX_STATES
from bdq.numeric.chain.steady import Measures, Steady
from bdq.numeric.chain.transient import AtTime, PathsFrom
from bdq.numeric.dynamics import Dynamics
from bdq.rules.rules import Rule, Term
from bdq.rules.staged import PHASE, SERVICE, AsChain, ManyServers, N

_FIRST_WINDOW = 16  # An endless chain is searched up to this level at least.
_MAX_SEARCHED = 200_000  # States that are found one by one, where the ranges hold more than `MAX_STATES`.
_MAX_PHASES = 4000  # The matrix R would take a quarter of an hour.
_MAX_STARTS = 10_000


def _size(rule: Rule) -> int:
    """Of the batch that a rule offers."""
    return int(rule.name) if rule.name.isdigit() else 0


def _equal(left: sp.Expr, right: Any) -> sp.Basic:
    return sp.Eq(left, right, evaluate=False)


def _combinations(things: int, kinds: int) -> int:
    """The ways to share so many things among the kinds, or some number above `MAX_STATES`."""
    fewer, more = sorted((things, kinds - 1))
    return math.comb(more + min(fewer, 32), min(fewer, 32))


def check_size(system: System, highest: int | None) -> None:
    """Refuse, before its rules are written, a chain of several servers that no solver would take.

    No number in the system above ``highest`` matters.
    """
    alpha, _, _ = stage_parts(system.service)
    stages = sum(1 for share in alpha if share != 0) if isinstance(system.service, HyperExponential) else len(alpha)
    servers = int(system.servers)
    top = max(servers + 1, _FIRST_WINDOW) if highest is None else highest
    busy = min(servers, top)
    full_level = _combinations(busy, stages)
    states = _combinations(busy, stages + 1) + (top - busy) * full_level
    is_searched = (top + 1) * min(servers + 1, MAX_STATES) ** min(len(alpha) - 1, 32) > MAX_STATES
    if stages > 1 and is_searched and states > _MAX_SEARCHED:
        raise TooManyStates(
            f"With {servers:,} servers and {stages:,} stages of service, there are more than {_MAX_SEARCHED:,} states, "
            "since the servers are counted by stage. Use fewer servers or stages, or simulate()."
        )
    if highest is None and full_level > _MAX_PHASES:
        raise TooManyStates(
            f"There are {full_level:,} ways to count {servers:,} servers by {stages:,} stages, and without a buffer "
            f"limit bdq can take {_MAX_PHASES:,}. Give a small buffer, use fewer servers or stages, or simulate()."
        )
    first_stages = sum(1 for share in alpha if share != 0)
    starts = sum(_combinations(min(size, servers), first_stages + 1) for size in system.arrivals._matrices)
    if first_stages > 1 and starts > _MAX_STARTS:
        raise TooManyStates(
            f"The services that one batch starts can fall on their first stages in more than {_MAX_STARTS:,} ways. "
            "Use smaller batches, fewer servers or fewer first stages, or simulate()."
        )


class _Measures(Measures):
    def offered(self, weight: Callable[[int, sp.Expr], Any], *tests: Callable[[Rule], sp.Basic]) -> Ball:
        """The flow of a weight on each batch, from its size and the number let in."""

        def term(rule: Rule) -> Term:
            own = weight(_size(rule), self.rules.gain(rule)) if _size(rule) else 0
            return Term(sp.sympify(own), tuple(test(rule) for test in tests))

        return self.total(self.rules.flow(term))

    def blocked(self) -> Ball:
        return self.offered(lambda size, admitted: size - admitted)

    def delayed(self) -> Ball:
        return self.offered(lambda _, admitted: sp.Max(0, N + admitted - sp.Max(N, self.rules.servers)))

    def served(self) -> Ball:
        return self.admitted()

    def work(self) -> Ball:
        return self._of(self.rules.serving)

    def abandoned(self) -> Ball:
        return Ball(mpfr(0))

    Lq_vacation = abandoned

    def Lq_busy(self) -> Ball:
        return self.Lq()

    def _of_batches(self, *tests: Callable[[Rule], sp.Basic]) -> Ball:
        return self.per(self.offered(lambda *_: 1, *tests), self.offered(lambda *_: 1))

    def loss_first(self) -> Ball:
        return self._of_batches(lambda x: _equal(self.rules.gain(x), 0))

    def loss_last(self) -> Ball:
        return self._of_batches(lambda x: sp.Lt(self.rules.gain(x), _size(x), evaluate=False))

    def p_arrival(self, level: Any, *phase: int) -> Ball:
        return self._of_batches(lambda _: _equal(N, level), *(lambda x: _equal(x.target[1], *phase) for _ in phase))

    def p_departure(self, level: Any, *phase: int) -> Ball:
        tests = _equal(N, level + 1), *(_equal(PHASE, x) for x in phase)
        return self.per(
            self.total(self.rules.flow(lambda x: Term(sp.Integer(x.name == SERVICE), tests))), self.admitted()
        )

    def p_arbitrary(self, level: Any, phase: int) -> Ball:
        return self.Pr(_equal(N, level), _equal(PHASE, phase))

    def p_vacation(self, *_: Any) -> Ball:
        raise no_vacations()

    p_vacation_end = p_vacation


class ChainQueue(Steady):
    measures = _Measures

    def __init__(self, chain: AsChain) -> None:
        self.chain, top = chain, chain.rules.coordinates[0].high
        try:
            super().__init__(chain.rules, lambda reach: None)
        except UnstableError:
            system = chain.system
            rate = at_level(system.arrivals, 10**6, "arrival process")._rate
            raise overloaded(rate * system.service._moment(1) / system.servers) from None
        self.top = None if top is sp.oo else int(top)

    def joint(self, epoch: str, last: int, bits: int) -> list[Any]:
        phases = range(int(self.rules.coordinates[1].high) + 1)
        return [
            [self.measure(f"p_{epoch}", (sp.Integer(k), sp.Integer(j)), bits) for j in phases] for k in range(last + 1)
        ]


class _Tagged:
    """A customer of several servers. A state is the place in the line with the servers' counts, or (0, own stage)."""

    def __init__(self, steady: ChainQueue, chain: ManyServers, with_service: bool) -> None:
        self.steady, self.servers, self.with_service, self.top = steady, chain, with_service, steady.top
        if not self._flow(lambda _, admitted: admitted):
            raise nobody_enters()

    def _flow(self, weight: Callable[[int, sp.Expr], Any], level: int = -1, bits: int = FLOAT_BITS + 1) -> Scalar:
        """From the levels above this one."""
        tests = [lambda _: sp.Gt(N, level, evaluate=False)] * (level >= 0)
        return self.steady.read(lambda x: x.offered(weight, *tests) / x.time(), bits)

    def _beyond(self, level: int, power: int = 0) -> Scalar:
        """The mean of (N + batch)^power over the admitted, where one who finds no more than the level counts as 0."""
        return self._flow(lambda size, admitted: admitted * (N + size) ** power, level) / self._flow(lambda _, x: x)

    @cached_property
    def _guesses(self) -> dict[int, int]:
        return {}

    def level(self, bits: int, time: mpq) -> int:
        if bits not in self._guesses:
            c, more = self.servers.servers, 16
            while self._beyond(c + more) > ldexp(self._beyond(c - 1), -bits - 16):
                more += more // 2
            self._guesses[bits] = c + more
        return self._guesses[bits]

    def chain(self, level: int) -> FiniteChain:
        own, c, bits = self.servers, self.servers.servers, gmpy2.get_context().precision - 92
        alpha, S, exits = map(values_of, (own.alpha, own.S, own.exits))
        served = {(0, k): x for k, x in enumerate(alpha)} if self.with_service else {DONE: mpfr(1)}
        spreads = {
            k: {x: value_of(y) for x, y in own.spread(k).items()}
            for k in range(min(c, max(own.system.arrivals._matrices)) + 1)
        }
        initial: dict[State, Scalar] = {} if level == self.top else {LOST: 2 * self._beyond(level)}
        total = self._flow(lambda _, admitted: admitted, bits=bits)
        points, chances = self.steady.probabilities(level, bits)
        offers: dict[tuple[int, int], list[tuple[int, Scalar]]] = {}
        for (number, phase, *counts), chance in zip(points.tolist(), chances, strict=True):
            if (number, phase) not in offers:
                matrices = at_level(own.system.arrivals, number, "arrival process")._matrices
                sizes = {k: int(own.admitted(k).xreplace({N: sp.Integer(number)})) for k in matrices if k}
                offers[number, phase] = [(x, value_of(sp.Add(*matrices[k][phase])) / total) for k, x in sizes.items()]
            free = max(c - number, 0)
            for admitted, rate in offers[number, phase]:
                entries = [(state, x * min(admitted, free)) for state, x in served.items()]
                for changes, x in spreads[free].items() if admitted > free else ():
                    after = [a + b for a, b in zip(counts, changes, strict=True)]
                    entries += [((number + k + 1 - c, *after, 0), x) for k in range(free, admitted)]
                for state, share in entries:
                    initial[state] = initial.get(state, 0) + chance * rate * share

        def moves(state: State) -> Iterator[tuple[State, Scalar]]:
            place, *counts, last = state
            if not place:
                yield from (((0, k), x) for k, x in enumerate(S[last]) if k != last)
                yield DONE, exits[last]
                return

            def moved(place: int, old: int, new: int) -> State:
                return place, *(x + (k == new) - (k == old) for k, x in zip(own.others, counts, strict=True)), 0

            for stage, count in (*zip(own.others, counts, strict=True), (own.first, c - sum(counts))):
                yield from ((moved(place, stage, k), count * x) for k, x in enumerate(S[stage]) if k != stage)
                onward = served if place == 1 else {moved(place - 1, stage, k): x for k, x in enumerate(alpha)}
                yield from ((target, count * exits[stage] * x) for target, x in onward.items())

        return FiniteChain(initial, moves)

    def ending(self, level: int) -> Scalar:
        return mpfr(1)

    def density(self, level: int, lost: Scalar) -> Scalar:
        return lost * self.servers.servers * values_of(self.servers.exits).max()

    def remaining(self, level: int, order: int) -> Scalar:
        """No stay is longer than all the services that it finds, one after another."""
        with scalars(64):
            longest = fundamental_matrix(values_of(self.servers.S), values_of(self.servers.exits)).sum(axis=1).max()
            share = self._beyond(level)
            return share and math.factorial(order) * longest**order * self._beyond(level, order) / share


class ChainDynamics(Dynamics):
    def __init__(self, chain: AsChain) -> None:
        self.chain, self.rules = chain, chain.rules

    def _begin(self, start: int) -> dict[tuple[int, ...], sp.Expr]:
        if start > (capacity := self.chain.system.capacity):
            raise ModelError(f"The start, {start}, is above the capacity, {capacity}.")
        return self.chain.begin(start)

    def in_time(self, start: int) -> Callable[[sp.Expr], Solver]:
        return partial(AtTime, PathsFrom(self.rules, self._begin(start), settles=True))

    def at_exponential_time(self, start: int, mean: sp.Expr) -> Solver:
        return Steady(self.rules.restarted(1 / mean, self._begin(start)), lambda reach: None)

    def passage(self, start: int, ends: Ends) -> RandomTime:
        tests = [*([] if ends.low is None else [ends.low >= N]), *([] if ends.high is None else [ends.high <= N])]
        return FirstPassage(self.rules, sp.Or(*tests), self._begin(start))

    def busy_period(self) -> RandomTime:
        return Passage(BusyPaths(ChainQueue(self.chain)))

    def customer(self, discipline: str, with_service: bool) -> RandomTime:
        assert isinstance(self.chain, ManyServers)
        return AbsorptionTime(_Tagged(ChainQueue(self.chain), self.chain, with_service))
