"""The steady state of a queue with phase-type laws, from the solvers of a chain. Several servers have no other."""

import math
from collections.abc import Callable

import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Numbers
from bdq.arithmetic.numbers.balls import DOUBLES, Ball
from bdq.arithmetic.numbers.precision import Real
from bdq.core.errors import TooManyStates, UnstableError
from bdq.laws.phases import HyperExponential, stage_parts
from bdq.laws.system import System, at_level, no_vacations, overloaded
from bdq.numeric.chain.space import MAX_STATES, Space
from bdq.numeric.chain.steady import Measures, StationaryLaw, Steady
from bdq.rules.rules import SERVICE, Rule, Term
from bdq.rules.staged import PHASE, N, StagedQueue

_FIRST_WINDOW = 16  # An endless chain is searched up to this level at least.
_MAX_SEARCHED = 200_000  # States that are found one by one, where the ranges hold more than `MAX_STATES`.
_MAX_PHASES = 4000  # The matrix R would take a quarter of an hour.
_MAX_STARTS = 10_000
_HIGH_LEVEL = 10**6  # The arrival rate of an overloaded queue is read here.


def _equal(left: sp.Expr, right: sp.Expr | int) -> sp.Basic:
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


class _QueueMeasures(Measures):
    """The measures that a `Queue` has beyond those of a chain. The totals are named in core/definitions.py."""

    def _arrival_flow(self, term: Callable[[Rule], Term]) -> Ball:
        """The flow of the batches, admitted or not, each times the term of its rule."""
        return self.total(self.rules.flow(lambda rule: term(rule) if rule.event.batch else Term(sp.S.Zero)))

    def _share_of_batches(self, tests: Callable[[Rule], list[sp.Basic]]) -> Ball:
        """The share of the batches for which all tests hold."""
        chosen = self._arrival_flow(lambda rule: Term(sp.S.One, tuple(tests(rule))))
        return self.per(chosen, self._arrival_flow(lambda _: Term(sp.S.One)))

    def admitted(self) -> Ball:
        return self._arrival_flow(lambda rule: Term(self.rules.gain(rule)))

    def blocked(self) -> Ball:
        return self._arrival_flow(lambda rule: Term(rule.event.batch - self.rules.gain(rule)))

    def delayed(self) -> Ball:
        last_taken = sp.Max(N, self.rules.servers)  # Those who are admitted to later places wait.
        return self._arrival_flow(lambda rule: Term(sp.Max(0, N + self.rules.gain(rule) - last_taken)))

    def served(self) -> Ball:
        return self.admitted()

    def work(self) -> Ball:
        return self._of(self.rules.serving)

    def abandoned(self) -> Ball:
        return Ball(mpfr(0))

    def Lq_vacation(self) -> Ball:
        return Ball(mpfr(0))

    def Lq_busy(self) -> Ball:
        return self.Lq()

    def loss_first(self) -> Ball:
        return self._share_of_batches(lambda rule: [_equal(self.rules.gain(rule), 0)])

    def loss_last(self) -> Ball:
        return self._share_of_batches(lambda rule: [sp.Lt(self.rules.gain(rule), rule.event.batch, evaluate=False)])

    def p_arrival(self, level: sp.Expr, phase: sp.Expr | None = None) -> Ball:
        """The chance that a batch finds this level, and leaves the arrivals in this phase."""

        def tests(rule: Rule) -> list[sp.Basic]:
            in_phase = [] if phase is None else [_equal(self.rules.after(rule, PHASE), phase)]
            return [_equal(N, level), *in_phase]

        return self._share_of_batches(tests)

    def p_departure(self, level: sp.Expr, phase: sp.Expr | None = None) -> Ball:
        """The chance that a departure leaves this level behind, in this phase."""
        in_phase = [] if phase is None else [_equal(PHASE, phase)]
        tests = (_equal(N, level + 1), *in_phase)
        departures = self.rules.flow(lambda rule: Term(sp.Integer(rule.event == SERVICE), tests))
        return self.per(self.total(departures), self.admitted())

    def p_arbitrary(self, level: sp.Expr, phase: sp.Expr) -> Ball:
        return self.Pr(_equal(N, level), _equal(PHASE, phase))

    def p_vacation(self, *_: sp.Expr) -> Ball:
        raise no_vacations()

    p_vacation_end = p_vacation


class StagedSteady(Steady):
    """The steady state of a staged queue. ``top`` is the highest level, or None."""

    measures = _QueueMeasures

    def __init__(self, queue: StagedQueue) -> None:
        try:
            super().__init__(queue.rules, lambda reach: None)
        except UnstableError:
            system = queue.system
            arrival_rate = at_level(system.arrivals, _HIGH_LEVEL, "arrival process")._rate
            raise overloaded(arrival_rate * system.service._moment(1) / system.servers) from None
        top = queue.rules.coordinates[0].high
        self.top = None if top is sp.oo else int(top)

    def law(self, numbers: Numbers, doublings: int) -> StationaryLaw:
        return super().law(self.space.numbers_for(numbers), doublings)

    def _guess(self, space: Space, numbers: Numbers, doublings: int) -> int:
        is_first = numbers == self.space.numbers_for(DOUBLES) and not doublings
        return 0 if is_first else super()._guess(space, numbers, doublings)

    def joint(self, epoch: str, last: int, bits: int) -> list[list[Real]]:
        """The law at an epoch, with a row for each level up to the last and a column for each arrival phase."""
        phases = [sp.Integer(phase) for phase in range(self.rules.coordinates[1].high + 1)]
        levels = map(sp.Integer, range(last + 1))
        return [[self.measure(f"p_{epoch}", (level, phase), bits) for phase in phases] for level in levels]
