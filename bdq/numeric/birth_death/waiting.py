"""One admitted customer of a birth-death queue, followed until service or abandonment ends the stay.

Later arrivals change the total service rate, and so this customer's own speed. A state therefore
holds the number in the system beside the customer's place, except where that number cannot matter.
"""

import math
from collections.abc import Iterator
from copy import copy
from functools import cached_property

import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.pieces import cuts_of, smooth, spans, supremum
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalar
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import working
from bdq.core.branches import as_piecewise
from bdq.markov.absorption import AbsorptionTime
from bdq.markov.finite_chain import DONE, LOST, MAX_STATES, MISSED, FiniteChain, State, too_many_states
from bdq.numeric.birth_death.passage_moments import Envelope, descent
from bdq.numeric.birth_death.product_form import ProductForm
from bdq.numeric.birth_death.reachable import RateTable
from bdq.symbols import n

Move = tuple[State, Scalar]


class TaggedCustomer:
    """A state is (0, n) in service. While waiting it is, with n in the system:

    - ``fcfs``: (place in the line, n);
    - ``lcfs``: (1 + those who wait and came earlier, n);
    - ``siro``: (1, n).
    """

    def __init__(self, steady: ProductForm, discipline: str, *, with_service: bool) -> None:
        self.steady, self.reachable = steady, steady.reachable
        self.discipline, self.with_service = discipline, with_service
        self.top, self.gives_up = steady.top, DONE
        self.servers = None if discipline == "ps" else steady.servers
        self._levels: dict[int, int] = {}
        steady.measure("p_departure", (sp.S.Zero,), 8)  # This refuses a queue that nobody enters.

    def level(self, bits: int, time: mpq) -> int:
        if bits not in self._levels:
            self._levels[bits] = self._reach(bits)
        return self._levels[bits]

    def _reach(self, bits: int) -> int:
        """A state above which lies a negligible share even of those who wait."""

        def tail(state: int) -> Scalar:
            return scalar(self.steady.measure("tail", (sp.Integer(state),), 16))

        low = 0 if self.with_service else min(self.servers or 0, self.top or MAX_STATES)
        small, step = ldexp(tail(low), -bits - 24), 8
        while tail(low + step) > small and step <= MAX_STATES:
            step += step // 4
        return low + step

    @cached_property
    def _has_own_speed(self) -> bool:
        """Whether everyone in service is served at the same rate, whatever the number in the system."""
        service, servers = self.reachable.service, self.servers
        speed = smooth(service, 1).xreplace({n: 1})
        for low, high in spans(1, self.top, cuts_of(service) | {(servers or 0) + 1}):
            gap = smooth(service, low) - speed * (n if servers is None or low <= servers else servers)
            if sp.expand(gap.xreplace({n: low}) if low == high else gap) != 0:
                return False
        return True

    @cached_property
    def _enough(self) -> int | None:
        """A number of customers behind, beyond which more of them change nothing."""
        reachable = self.reachable
        if self.discipline == "fcfs" and self._has_own_speed:
            return 0
        rates = [reachable.service, *([reachable.birth] if self.discipline == "lcfs" else [])]
        last = max(1, *(cut for rate in rates for cut in (0, *cuts_of(rate))))
        constant = reachable.abandon == 0 and not any(smooth(rate, last).has(n) for rate in rates)
        alone = self.servers == 1 or self._has_own_speed or not self.with_service
        return last if constant and alone and (self.discipline == "fcfs" or self.top is None) else None

    def chain(self, level: int) -> FiniteChain:
        births, services = RateTable(self.reachable.birth), RateTable(self.reachable.service)
        patience, servers, enough = RateTable(self.reachable.abandon)[0], self.servers or level + 1, self._enough
        if enough is None and self.discipline in ("fcfs", "lcfs") and (level - servers) ** 2 > 2 * MAX_STATES:
            raise too_many_states()

        def served(number: int) -> State:
            return DONE if not self.with_service else (0, 1 if self._has_own_speed else number)

        def arrival(place: int, number: int) -> Iterator[Move]:
            if number != self.top:
                yield (place, number + 1) if number < level else LOST, births[number]

        def in_service(number: int) -> Iterator[Move]:
            busy = min(number, servers)
            yield DONE, services[number] / busy
            if not self._has_own_speed and (enough is None or servers > 1 or number <= enough):
                yield from arrival(0, number)
                yield (0, number - 1), services[number] * (busy - 1) / busy + patience * (number - busy)

        def first_come(place: int, number: int) -> Iterator[Move]:
            behind, ahead = number - servers - place, services[number] + patience * (place - 1)
            yield (place - 1, number - 1) if place > 1 else served(number - 1), ahead
            yield (place, number - 1), patience * behind
            if enough is None or behind < enough:
                yield from arrival(place, number)

        def last_come(earlier: int, number: int) -> Iterator[Move]:
            later = number - servers - earlier
            yield (earlier, number - 1) if later else served(number - 1), services[number] + patience * later
            yield (earlier - 1, number - 1), patience * (earlier - 1)
            yield from arrival(earlier, number)

        def random_order(_: int, number: int) -> Iterator[Move]:
            line = number - servers
            yield served(number - 1), services[number] / line
            yield (1, number - 1), (services[number] / line + patience) * (line - 1)
            yield from arrival(1, number)

        def moves(state: State) -> Iterator[Move]:
            if not state[0]:
                return in_service(state[1])
            waiting = {"fcfs": first_come, "lcfs": last_come, "siro": random_order}[self.discipline]
            return iter([(self.gives_up, patience), *waiting(*state)])

        def entry(number: int) -> State:
            if number <= servers:
                return served(number)
            if self.discipline == "lcfs" and enough is not None:
                number = min(number, servers + enough)
            return 1 if self.discipline == "siro" else number - servers, number

        initial: dict[State, Scalar] = {}
        mass = scalar(self.steady.measure("p_departure", (sp.S.Zero,), births.bits - 32))
        deaths = RateTable(self.reachable.death)
        for number in range(1, level + 1):
            initial[entry(number)] = initial.get(entry(number), mpfr(0)) + mass
            mass = mass * births[number] / deaths[number] if number < level else mass
        if level != self.top:
            beyond = served(level + 1) if self._all_alike else LOST
            initial[beyond] = initial.get(beyond, mpfr(0)) + self._entering(level, 0, births.bits - 32)
        return FiniteChain(initial, moves)

    @property
    def _nobody_waits(self) -> bool:
        return self.servers is None or (self.top is not None and self.top <= self.servers)

    @property
    def _all_alike(self) -> bool:
        """Whether the time does not depend on what the customer finds."""
        return self._nobody_waits and (not self.with_service or self._has_own_speed)

    def _entering(self, level: int, power: int, bits: int) -> Scalar:
        """The mean of (N/level)^power over the admitted, where one who makes N ≤ level counts as 0."""
        with working(bits + 32):
            weight = self.reachable.birth * (n + 1) ** power
            total = self.steady.total(weight, level, None if self.top is None else self.top - 1)
            return scalar(total / self.steady.admitted()) / mpfr(level) ** power

    def ending(self, level: int) -> Scalar:
        return mpfr(1)

    def density(self, level: int, lost: Scalar) -> Scalar:
        """The customer leaves at most at the total death rate μ(N).

        N starts with the density μ(n)/λ* against its steady law. By Cauchy and Schwarz, the mean of μ(N) over the
        states above M is then at most √(E[μ²] E[μ²; N > M])/λ* at any time.
        """
        death = self.reachable.death
        if (fastest := supremum(death, 1, self.top)) < INFINITY:
            return lost * fastest
        with working(64) as ctx:
            squares = self.steady.total(death**2, 1) * self.steady.total(death**2, 4 * level + 1)
            return lost * supremum(death, 1, 4 * level) + scalar(ctx.sqrt(squares) / self.steady.admitted())

    def remaining(self, level: int, order: int) -> Scalar:
        """A bound on a moment of the time that is left to a customer who has passed the level, or enters above it."""
        if self._all_alike:
            return mpfr(0)
        size, power = self._longest_wait(level, order)
        if self.with_service:
            served = self.reachable.service / as_piecewise(sp.Min(n, self.servers or sp.oo))
            size = 2**order * (size + math.factorial(order) * _longest(served, 1, self.top) ** order)
            if size == INFINITY:
                size, power = descent(self.reachable, 0, level, order)[2]
        above = self._entering(level, 0, 32)
        return size * max((1 + mpfr(1) / level) ** power, above and self._entering(level, power, 32) / above)

    def _longest_wait(self, level: int, order: int) -> Envelope:
        """A wait is over when patience is, when all who were ahead have left, or when the queue is empty."""
        if self.servers is None or self._nobody_waits:
            return Envelope(mpfr(0))
        if patience := RateTable(self.reachable.abandon)[0]:
            return Envelope(math.factorial(order) / patience**order)
        step = _longest(self.reachable.service, self.servers + 1, self.top) if self.discipline == "fcfs" else INFINITY
        if step < INFINITY:
            return Envelope(((level + order) * step) ** order, order)
        return descent(self.reachable, self.servers, max(level, self.servers + 1), order)[2]


def _longest(rate: sp.Expr, low: int, high: int | None) -> Scalar:
    """A bound on 1/rate."""
    least = -supremum(-rate, low, high)
    return 1 / least if least > 0 else INFINITY


class WaitingTime(AbsorptionTime):
    """The time of a `TaggedCustomer` customer."""

    process: TaggedCustomer

    @cached_property
    def _until_served(self) -> AbsorptionTime:
        customer = copy(self.process)
        customer.gives_up = MISSED
        return AbsorptionTime(customer, moments=0, ends=False)

    def served_within(self, time: sp.Expr, bits: int) -> Scalar:
        return (self if self.process.reachable.abandon == 0 else self._until_served).cdf(time, bits)
