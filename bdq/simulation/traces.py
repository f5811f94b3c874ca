"""The events of one run of a queue, from a given number in the system.

An event is (time since the event before, number in the system after it, servers at work after it, what happened).
What happened is the size of the batch offered, or one of the negative codes.

At one instant, services end first, in the order in which they started, or a vacation ends. The server then starts its
next task, and only after that do customers arrive.
"""

import math
from bisect import bisect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import accumulate, chain, count
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy.random import Generator

from bdq.core.definitions import above_capacity
from bdq.core.errors import ModelError
from bdq.laws.arrivals import Arrivals, General, renewal_of
from bdq.laws.distributions import Law
from bdq.laws.levels import check_batch
from bdq.laws.system import System, at_level
from bdq.simulation.clock import Clock, Ticks, as_float, whole_numbers
from bdq.simulation.hazards import needs
from bdq.simulation.sample import Needs
from bdq.symbols import n

DEPARTURE, ABANDONMENT, RETURN = -1, -2, -3

Event = tuple[Ticks, int, int, int]
Events = Iterator[Event]
Draw = Callable[[], Any]  # The next of many numbers: a float, a number of ticks, or an exact time that is given.
Moves = list[tuple[Ticks, list[float], list[tuple[int, int]]]]

_GRAINS = 2.0**80  # A standard exponential time is drawn as a whole number of grains, of which so many make 1.


class Trace(NamedTuple):
    """``events(rng, n)`` is one run from n in the system.

    After a departure, ``leaver`` says how many of those in service had started before the one who left.
    No run has more than ``top`` in the system. With a ``clock``, times are in its ticks.
    """

    events: Callable[[Generator, int], Events]
    servers: float = 1
    needs: Needs | None = None
    leaver: Callable[[], int] | None = None
    top: float = math.inf
    clock: Clock | None = None


class _Lazy(dict[Any, Any]):
    def __init__(self, make: Callable[[Any], Any]) -> None:
        self.make = make

    def __missing__(self, key: Any) -> Any:
        return self.setdefault(key, self.make(key))


def stream(draw: Callable[[int], np.ndarray]) -> Draw:
    """Random numbers one by one, drawn in blocks that grow."""
    return chain.from_iterable(draw(1 << min(k, 13)).tolist() for k in count(5)).__next__


def birth_death_trace(
    rates_at: Callable[[int], tuple[float, float]], servers: float, capacity: float, abandon: float
) -> Trace:
    def thresholds(level: int) -> tuple[float, float, float]:
        birth, service = rates_at(level)
        return birth, birth + service, birth + service + abandon * max(level - servers, 0)

    known = _Lazy(thresholds)
    sources = _Lazy(lambda rng: (stream(rng.standard_exponential), stream(rng.random)))

    def trace(rng: Generator, level: int) -> Events:
        if level > capacity:
            raise above_capacity("start", level, int(capacity))
        exponential, uniform = sources[rng]
        while True:
            birth, served, total = known[level]
            if not total:
                return
            elapsed = exponential() / total
            choice = uniform() * total
            if choice < birth:
                level, what = level + (level < capacity), 1
            else:
                level, what = level - 1, DEPARTURE if choice < served else ABANDONMENT
            yield elapsed, level, level if level < servers else int(servers), what

    return Trace(trace, servers, top=capacity)


def _table(process: Arrivals, clock: Clock) -> Moves:
    """By phase: the ticks per grain until its next event, cumulative chances, and each outcome's phase and batch."""
    table = []
    for phase in range(len(process._matrices[0])):
        moves = [
            (as_float(rate), (target, size))
            for size, matrix in process._matrices.items()
            for target, rate in enumerate(matrix[phase])
            if rate != 0 and (size or target != phase)
        ]
        total = math.fsum(rate for rate, _ in moves)
        chances = list(accumulate(rate / total for rate, _ in moves))[:-1]
        pace = clock.ticks(1 / total / _GRAINS) if total else math.inf
        table.append((pace, chances, [outcome for _, outcome in moves]))
    return table


def _renewals(renewal: General) -> Moves:
    sizes = renewal.sizes or ((1, 1),)
    chances = list(accumulate(float(share) for _, share in sizes))[:-1]
    return [(1, chances, [(0, int(size)) for size, _ in sizes])]


def _first_atoms(system: System) -> Iterator[sp.Expr]:
    """The atoms of the laws, at the lowest level that uses each."""
    renewal = renewal_of(system.arrivals)
    if renewal and renewal.law._atoms:
        yield from (time / renewal.speed for time in renewal.law._atoms.times)
    for law, level, what in (system.service, 1, "service time"), (system.vacation, 0, "vacation"):
        with suppress(ModelError):  # A run may never need the law at this level.
            if law is not None and (atoms := at_level(law, level, what)._atoms):
                yield from atoms.times


def queue_trace(system: System) -> Trace:
    """Several servers take their vacations together, once the last of them has stopped."""
    renewal, servers, latest = renewal_of(system.arrivals), int(system.servers), [0]
    clock = Clock(_first_atoms(system))

    def table_of(process: Arrivals) -> Moves:
        table = _renewals(renewal) if renewal else _table(process, clock)
        batch = max((size for _, _, outcomes in table for _, size in outcomes), default=0)
        check_batch(batch if system.admission == "complete" else int(min(batch, system.capacity)))
        return table

    tables = _Lazy(table_of)
    arrivals = _Lazy(lambda level: tables[at_level(system.arrivals, level, "arrival process")])
    capacity, admission, rests = float(system.capacity), system.admission, system.vacation is not None
    arrivals_vary = n in system.arrivals._symbols
    system.check_vacation()

    def phases_at(level: int) -> list[float]:
        law = [1] if renewal else at_level(system.arrivals, level, "arrival process")._algebra[0].to_Matrix()
        return list(accumulate(map(float, law)))[:-1]

    def sources(rng: Generator) -> tuple[Any, ...]:
        streams = _Lazy(lambda law: stream(clock.sampler(law, rng)))

        def by_level(law: Law | None, what: str) -> _Lazy:
            return _Lazy(lambda level: streams[at_level(law, level, what)] if law else lambda: math.inf)

        laws = by_level(system.service, "service time"), by_level(system.vacation, "vacation")
        if renewal:
            gaps = stream(clock.sampler(renewal.law, rng, renewal.speed))
        else:
            gaps = stream(lambda size: whole_numbers(rng.standard_exponential(size) * _GRAINS + 1))
        return gaps, stream(rng.random), stream(partial(system.limit._draw, rng)), *laws

    known, first_phases = _Lazy(sources), _Lazy(phases_at)

    def trace(rng: Generator, level: int) -> Events:
        if level > capacity:
            raise above_capacity("start", level, int(capacity))
        gap, uniform, limit, service, vacation = known[rng]
        never = math.inf
        table = arrivals[level]
        time = reported = 0  # The present, and the time of the last event that was yielded.
        left = 0.0  # The services that may still start before a vacation.
        phase = bisect(first_phases[level], uniform())
        while not left:
            left = limit()
        ends: list[Ticks] = []  # Of the services, in the order of their starts.

        def start() -> Ticks:
            """As many services as can, or else a vacation. The result is the time of the next end."""
            nonlocal left
            busy = len(ends)
            while left and busy < level and busy < servers:
                ends.append(time + service[level]())
                busy += 1
                left -= 1
            if busy == 1:  # The usual case, in which calling min would cost a tenth of a run.
                return ends[0]
            return min(ends) if busy else time + vacation[level]()

        finish = start()
        event = gap() * table[phase][0]
        while True:
            if event < finish:
                time = event
                _, chances, outcomes = table[phase]
                phase, what = outcomes[bisect(chances, uniform())]
                event = time + gap() * table[phase][0]
                if not what:
                    continue
                is_away = rests and not ends
                room = capacity - level - servers * is_away
                if what <= room or (room > 0 and admission == "complete"):
                    level += what
                elif room > 0 and admission == "partial":
                    level += int(room)
                if level and not is_away and len(ends) < servers:
                    finish = start()
            elif finish == never or (not level and event == never):
                return
            else:
                time = finish
                if ends:
                    place = latest[0] = ends.index(finish)
                    del ends[place]
                    level -= 1
                    what = DEPARTURE
                else:
                    left, what = limit(), RETURN
                finish = start()
            # The time to the next event has no memory, so it may be drawn anew.
            if arrivals_vary and arrivals[level] is not table:
                table = arrivals[level]
                event = time + gap() * table[phase][0]
            yield time - reported, level, len(ends), what
            reported = time

    top = math.inf if admission == "complete" else capacity
    return Trace(trace, servers, partial(needs, system), None if servers == 1 else lambda: latest[0], top, clock)
