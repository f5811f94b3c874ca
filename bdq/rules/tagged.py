"""One admitted customer of a queue, followed through the queue's rules. Its wait is a passage of the new chain.

The *line* holds the customers who are not in service, in the order in which they would be served. One more
coordinate, `BEHIND`, counts those in the line behind the tagged customer. The kind of each rule's event says what its
moves do to the line:

- Those who arrive join the end of the line under ``"fcfs"``, and its head under ``"lcfs"``.
- A service that ends is that of each customer in service with the same chance.
- A customer who reneges is each one of the line with the same chance.
- Whenever more are served, those at the head of the line start. Under ``"siro"`` the line has no order, so nobody
  counts as behind, and each one starts with the same chance.

When the customer's time is over, the chain jumps to a state without customers, and stays there.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bdq.core.states import Coordinate, Index, Tests, variable
from bdq.rules.rules import EventKind, Rule, Rules, StateLaw

BEHIND = variable("~behind")
IN_SERVICE = sp.S.NegativeOne  # The value of `BEHIND` once the customer's service has begun.
_LATER_IN_BATCH = variable("~later")
ZERO, ONE = sp.S.Zero, sp.S.One


class _Outcome(NamedTuple):
    """One way in which a move of the queue can go for the customer: with a chance, where the tests hold."""

    target: tuple[sp.Expr, ...]
    chance: sp.Expr = ONE
    tests: Tests = ()


def _above(left: sp.Expr, right: sp.Expr | int) -> sp.Basic:
    """The test left > right. sympy takes long to find that it cannot decide one."""
    return sp.Gt(left, right, evaluate=False)


@dataclass(frozen=True)
class TaggedCustomer:
    """The rewrite of a ``queue`` whose number of customers is a coordinate, and whose rules state their events.

    The customer is followed until the service starts, or ``with_service`` until it ends. Two facts about the queue
    make the chain smaller, where the caller knows them:

    - Once ``enough`` customers wait behind, more of them change nothing. They are left out of the state.
    - The length of a service depends on nothing around it. Then it is followed in an otherwise empty system, which
      starts in the law ``alone``. This also serves where the stage of the customer's server is not in the state.
    """

    queue: Rules
    discipline: str
    with_service: bool
    enough: int | None = None
    alone: StateLaw | None = None

    @cached_property
    def rules(self) -> Rules:
        """The chain while the customer's time lasts. It has no meaningful start: see `entries`."""
        moves = [move for rule in self.queue.rules for move in (*self._while_waiting(rule), *self._in_service(rule))]
        return self._chain(moves)

    @cached_property
    def entries(self) -> Rules:
        """The admissions: a move for each customer of a batch, to the state in which that customer's time begins.

        Their sources are the states of the queue, with any value of `BEHIND`.
        """
        return self._chain([move for rule in self.queue.rules if rule.event.batch for move in self._entering(rule)])

    @property
    def is_over(self) -> sp.Basic:
        """The target of the passage."""
        return sp.Le(self.queue.customers, 0, evaluate=False)

    @property
    def _final_state(self) -> tuple[sp.Expr, ...]:
        return *(coordinate.low for coordinate in self.queue.coordinates), ZERO

    @property
    def _axis(self) -> int:
        """The place of the number of customers among the coordinates."""
        return self.queue.symbols.index(self.queue.customers)

    @cached_property
    def _line(self) -> sp.Expr:
        return self.queue.customers - self.queue.serving

    def _chain(self, moves: Sequence[Rule]) -> Rules:
        if self.discipline == "siro":
            most_behind = ZERO
        elif self.enough is None:
            most_behind = self.queue.coordinates[self._axis].high
        else:
            most_behind = sp.Integer(self.enough)
        behind = Coordinate(BEHIND, IN_SERVICE if self.with_service else ZERO, most_behind)
        coordinates = (*self.queue.coordinates, behind)
        return replace(
            self.queue, coordinates=coordinates, rules=tuple(moves), start=self._final_state, is_one_way=True
        )

    def _moves(self, rule: Rule, tests: Tests, outcomes: Sequence[_Outcome]) -> Iterator[Rule]:
        """A rule of the queue where the tests hold, parted by its outcomes."""
        guard = (*tests, *rule.guard, *self.queue.inside(rule))
        for outcome in outcomes:
            if outcome.chance != 0:
                yield rule._replace(
                    source=(*rule.source, BEHIND),
                    target=outcome.target,
                    rate=rule.rate * outcome.chance,
                    guard=(*guard, *outcome.tests),
                )

    def _entering(self, rule: Rule) -> Iterator[Rule]:
        index = Index(_LATER_IN_BATCH, ZERO, self.queue.gain(rule) - 1)
        behind = _LATER_IN_BATCH + self._line if self.discipline == "lcfs" else _LATER_IN_BATCH
        return self._moves(rule._replace(over=index), (), self._waits_or_starts(rule, behind))

    def _while_waiting(self, rule: Rule) -> Iterator[Rule]:
        if self._line == 0:
            return iter(())
        tests: Tests = (_above(BEHIND, IN_SERVICE), _above(self._line, BEHIND))
        if rule.event.kind is EventKind.RENEGING:
            return self._moves(rule, tests, self._reneging(rule))
        behind = BEHIND
        if rule.event.kind is EventKind.ARRIVAL and self.discipline == "fcfs":
            if self.enough == 0:
                return iter(())
            if self.enough is not None:
                tests += (_above(sp.Integer(self.enough), BEHIND),)
            behind += self.queue.gain(rule)
        return self._moves(rule, tests, self._waits_or_starts(rule, behind))

    def _reneging(self, rule: Rule) -> list[_Outcome]:
        """The one who leaves is the customer, or is behind, or is ahead."""
        ahead = self._line - 1 - BEHIND
        return [
            _Outcome(self._final_state, 1 / self._line),
            _Outcome((*rule.target, BEHIND - 1), BEHIND / self._line),
            _Outcome((*rule.target, BEHIND), ahead / self._line),
        ]

    def _waits_or_starts(self, rule: Rule, behind: sp.Expr) -> list[_Outcome]:
        """After a move that leaves this many behind, the customer is still in the line or starts service."""
        line_after = self.queue.after(rule, self._line)
        if self.discipline == "siro":
            candidates = self._line + self.queue.gain(rule) if rule.event.batch else self._line
            waits = _Outcome((*rule.target, ZERO), line_after / candidates)
            return [waits, *self._starting(rule, (candidates - line_after) / candidates, ())]
        is_waiting = _above(line_after, behind)
        waits = _Outcome(self._in_line(rule.target, behind), tests=(is_waiting,))
        if line_after == self._line and behind == BEHIND:
            return [waits]
        return [waits, *self._starting(rule, ONE, (sp.Le(line_after, behind, evaluate=False),))]

    def _in_line(self, state: tuple[sp.Expr, ...], behind: sp.Expr) -> tuple[sp.Expr, ...]:
        """The state with so many behind, less those beyond `enough`."""
        if self.enough is None or behind == BEHIND:
            return *state, behind
        kept = sp.Min(behind, self.enough, evaluate=False) if self.enough else ZERO
        entries = list(state)
        entries[self._axis] -= behind - kept
        return *entries, kept

    def _starting(self, rule: Rule, chance: sp.Expr, tests: Tests) -> list[_Outcome]:
        """Where a move leads that starts the customer's service."""
        if not self.with_service:
            return [_Outcome(self._final_state, chance, tests)]
        if self.alone is None:
            return [_Outcome((*rule.target, IN_SERVICE), chance, tests)]
        return [
            _Outcome((*map(sp.Integer, state), IN_SERVICE), chance * share, tests)
            for state, share in self.alone.items()
        ]

    def _in_service(self, rule: Rule) -> Iterator[Rule]:
        if not self.with_service:
            return iter(())
        serving = self.queue.serving
        tests: Tests = (_above(ZERO, BEHIND), _above(serving, 0))
        if rule.event.kind is EventKind.ARRIVAL:
            if self.alone is not None or self.enough == 0:
                return iter(())
            if self.enough is not None:
                tests += (_above(sp.Integer(self.enough), self._line),)
        stays = (*rule.target, BEHIND)
        if rule.event.kind is not EventKind.SERVICE:
            return self._moves(rule, tests, [_Outcome(stays)])
        if self.alone is not None or self.queue.servers == 1:
            return self._moves(rule, tests, [_Outcome(self._final_state)])
        outcomes = [_Outcome(self._final_state, 1 / serving), _Outcome(stays, (serving - 1) / serving)]
        return self._moves(rule, tests, outcomes)
