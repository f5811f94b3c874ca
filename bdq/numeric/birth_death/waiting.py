"""The wait and the sojourn in a birth-death queue, as a passage of the chain with a tagged customer.

Later arrivals can change the total service rate, and so the customer's own speed. Then both the number in the system
and the number behind the customer are unlimited. The product form tells where to truncate them, and bounds what the
lost paths could add, also for a rate that is a Python function.
"""

import math
from dataclasses import replace
from functools import cached_property

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.pieces import cuts_of, smooth, spans, supremum
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.balls import Ball, refined
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS, working
from bdq.core.branches import as_piecewise
from bdq.core.states import NUMBER
from bdq.markov.finite_chain import MAX_STATES, too_many_states
from bdq.markov.random_time import RandomTime
from bdq.numeric.birth_death.passage_moments import Envelope, descent
from bdq.numeric.birth_death.product_form import ProductForm
from bdq.numeric.birth_death.reachable import RateTable
from bdq.numeric.chain.moves import Moves, moves_from
from bdq.numeric.chain.space import Box, Space
from bdq.numeric.chain.times.absorption import Absorption
from bdq.numeric.chain.times.paths import TruncatedPaths
from bdq.numeric.chain.times.waits import Wait, entry_flows
from bdq.rules.rules import RENEGING, SERVICE, Rules, StateLaw, arrival, new_rule
from bdq.rules.tagged import IN_SERVICE, TaggedCustomer
from bdq.rules.until import until
from bdq.symbols import n

N = NUMBER.level.symbol
_GAVE_UP = (sp.S.Zero,) * 3  # A state of the stopped chain that has not ended, and has no moves.


def customer_time(steady: ProductForm, discipline: str, with_service: bool) -> RandomTime:
    """The time of an admitted customer, until the service starts or ends, or the customer abandons."""
    steady.measure("p_departure", (sp.S.Zero,), 8)  # This refuses a queue that nobody enters.
    customer = _Customer(steady, discipline, with_service)
    return _Stay(customer) if with_service else _ImpatientWait(customer)


class _Customer:
    """What the rates say about a tagged customer. Under processor sharing, everybody has a server."""

    def __init__(self, steady: ProductForm, discipline: str, with_service: bool) -> None:
        self.steady = steady
        self.reachable = steady.reachable
        self.discipline = discipline
        self.with_service = with_service
        self.top = steady.top
        self.servers = None if discipline == "ps" else steady.servers
        self.nobody_waits = self.servers is None or (self.top is not None and self.top <= self.servers)
        self.followed_above = 0 if with_service else self.servers or 0  # One who makes a higher number is followed.

    @cached_property
    def tagged(self) -> TaggedCustomer:
        alone: StateLaw | None = {(1,): sp.S.One} if self.has_fixed_speed else None
        return TaggedCustomer(self._queue(), self.discipline, self.with_service, self.enough_behind, alone)

    def _queue(self) -> Rules:
        """The queue's rules. The range of the number is left open, so that it can be truncated below a capacity."""
        reachable = self.reachable
        serving = N if self.servers is None else sp.Min(N, self.servers, evaluate=False)
        has_room = sp.true if self.top is None else sp.Lt(N, self.top, evaluate=False)
        rules = [
            new_rule([N], [N + 1], reachable.birth.xreplace({n: N}), has_room, event=arrival(1)),
            new_rule([N], [N - 1], reachable.service.xreplace({n: N}), event=SERVICE),
        ]
        if reachable.abandon != 0 and not self.nobody_waits:
            rules.append(new_rule([N], [N - 1], reachable.abandon * (N - serving), event=RENEGING))
        coordinates = (NUMBER.level._replace(high=sp.oo),)
        return Rules(NUMBER, coordinates, tuple(rules), (sp.S.Zero,), N, serving, sp.sympify(self.servers or sp.oo))

    @cached_property
    def has_fixed_speed(self) -> bool:
        """Whether everyone in service is served at the same rate, whatever the number in the system."""
        service, servers = self.reachable.service, self.servers
        speed = smooth(service, 1).xreplace({n: 1})
        for low, high in spans(1, self.top, cuts_of(service) | {(servers or 0) + 1}):
            serving = n if servers is None or low <= servers else servers
            gap = smooth(service, low) - speed * serving
            if sp.expand(gap.xreplace({n: low}) if low == high else gap) != 0:
                return False
        return True

    @cached_property
    def enough_behind(self) -> int | None:
        """A number of customers behind, beyond which more of them change nothing, if there is one."""
        reachable = self.reachable
        if self.discipline == "fcfs" and self.has_fixed_speed:
            return 0
        rates = [reachable.service, reachable.birth] if self.discipline == "lcfs" else [reachable.service]
        last_cut = max(1, *(cut for rate in rates for cut in (0, *cuts_of(rate))))
        if reachable.abandon != 0 or any(smooth(rate, last_cut).has(n) for rate in rates):
            return None
        line_moves_in_service = self.with_service and self.servers != 1 and not self.has_fixed_speed
        capacity_matters = self.discipline != "fcfs" and self.top is not None
        return None if line_moves_in_service or capacity_matters else last_cut

    def share(self, weight: sp.Expr, low: int, high: int | None, bits: int) -> Scalar:
        """The mean of a weight over the admitted, where one who finds a number n outside low..high counts as 0."""
        if self.top is not None:
            high = self.top - 1 if high is None else min(high, self.top - 1)
        if high is not None and high < low:
            return mpfr(0)
        with working(bits + 32):
            return scalar(self.steady.total(self.reachable.birth * weight, low, high) / self.steady.admitted())

    def p_followed(self, bits: int) -> Scalar:
        """The probability that the time is not 0."""
        return self.share(sp.S.One, self.followed_above, None, bits) if self.followed_above else mpfr(1)

    def p_at_once(self, bits: int) -> Scalar:
        return self.share(sp.S.One, 0, self.followed_above - 1, bits)

    def density_bound(self, level: int, lost: Scalar) -> Scalar:
        """A bound on the rate at which customers leave who have passed the level, and are this share of all.

        A customer leaves at most at the total death rate μ(N). N starts with the density μ(n)/λ* against its steady
        law. By Cauchy and Schwarz, the mean of μ(N) over the states above M is then at most √(E[μ²] E[μ²; N > M])/λ*
        at any time.
        """
        death = self.reachable.death
        fastest = supremum(death, 1, self.top)
        if fastest < INFINITY:
            return lost * fastest
        far = 4 * level
        with working(64) as context:
            squares = self.steady.total(death**2, 1) * self.steady.total(death**2, far + 1)
            return lost * supremum(death, 1, far) + scalar(context.sqrt(squares) / self.steady.admitted())

    def remaining_bound(self, level: int, order: int) -> Scalar:
        """A bound on a moment of the time that is left to a customer who has passed the level, or enters above it."""
        size, power = self._wait_bound(level, order)
        if self.with_service:
            speed = self.reachable.service / as_piecewise(sp.Min(n, self.servers or sp.oo))
            service = math.factorial(order) * _mean_time_bound(speed, 1, self.top) ** order
            size = 2**order * (size + service)
            if size == INFINITY:
                size, power = descent(self.reachable, 0, level, order)[2]
        height = (1 + mpfr(1) / level) ** power
        if above := self.share(sp.S.One, level, None, 32):
            entering_height = self.share((n + 1) ** power, level, None, 32) / mpfr(level) ** power / above
            height = max(height, entering_height)
        return size * height

    def _wait_bound(self, level: int, order: int) -> Envelope:
        """A wait is over when patience is, when all who were ahead have left, or when the line is empty."""
        if self.servers is None or self.nobody_waits:
            return Envelope(mpfr(0))
        if patience := RateTable(self.reachable.abandon)[0]:
            return Envelope(math.factorial(order) / patience**order)
        if self.discipline == "fcfs":
            step = _mean_time_bound(self.reachable.service, self.servers + 1, self.top)
            if step < INFINITY:
                return Envelope(((level + order) * step) ** order, order)
        return descent(self.reachable, self.servers, max(level, self.servers + 1), order)[2]


def _mean_time_bound(rate: sp.Expr, low: int, high: int | None) -> Scalar:
    """A bound on 1/rate in the states from low to high."""
    least = -supremum(-rate, low, high)
    return 1 / least if least > 0 else INFINITY


class _CustomerPaths(TruncatedPaths):
    """The tagged chain of a customer whose time is not 0. With ``until_served``, one who abandons never ends."""

    def __init__(self, customer: _Customer, *, until_served: bool) -> None:
        rules = until(customer.tagged.rules, customer.tagged.is_over)
        if until_served:
            changed = (
                rule._replace(target=_GAVE_UP) if rule.event == RENEGING and rule.target[-1] else rule
                for rule in rules.rules
            )
            rules = replace(rules, rules=tuple(changed))
        super().__init__(rules)
        self.customer = customer
        self.until_served = until_served
        # Where everybody is served at once and alike, the customer might as well be alone.
        self.is_alone = customer.nobody_waits and customer.has_fixed_speed
        self.top = 1 if self.is_alone else customer.top

    @cached_property
    def _first_level(self) -> int:
        """A level above which the steady state has a negligible share of those who are followed."""

        def tail(state: int) -> Scalar:
            return scalar(self.customer.steady.measure("tail", (sp.Integer(state),), 16))

        low = self.customer.followed_above
        negligible = ldexp(tail(low), -FLOAT_BITS - 28)
        height = 8
        while height <= MAX_STATES and tail(low + height) > negligible:
            height += height // 4
        return low + height

    def space(self, doublings: int) -> Space:
        level = 1 if self.is_alone else self._first_level
        for _ in range(doublings):
            level += level // 2 + 8
        if self.top is not None and level >= self.top * 2 // 3:
            level = self.top
        return self.known.get_or_make((Space, level), lambda: self._space_up_to(level))

    def _space_up_to(self, level: int) -> Space:
        points = self._states(level)
        moves = (x for x in moves_from(self.rules, points, level, 0) if isinstance(x, Moves))
        return Space(self.rules, Box(self.rules, level), points, moves)

    def _states(self, level: int) -> np.ndarray:
        """The states (number, behind, ended) up to a level, in order. They fill a triangle at most."""
        customer = self.customer
        if level > MAX_STATES:
            raise too_many_states()
        numbers = np.arange(1, level + 1)
        line = np.maximum(numbers - (customer.servers or level), 0)
        most_behind = 0 if customer.discipline == "siro" else customer.enough_behind
        places = line if most_behind is None else np.minimum(line, most_behind + 1)
        if places.sum() > MAX_STATES:
            raise too_many_states()
        firsts = np.cumsum(places) - places
        behind = np.arange(places.sum()) - np.repeat(firsts, places)
        states = [np.column_stack([np.repeat(numbers, places), behind, np.zeros_like(behind)])]
        if customer.with_service:
            in_service = numbers[:1] if customer.has_fixed_speed else numbers
            states.append(np.array([(number, int(IN_SERVICE), 0) for number in in_service]))
        states.append(np.array([(0, int(self.rules.coordinates[1].low), 1)]))
        if self.until_served:
            states.append(np.array([_GAVE_UP], np.int64))
        points = np.concatenate(states)
        return points[np.lexsort(points.T[::-1])]

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        if self.is_alone:
            return np.flatnonzero(space.points[:, 0]), np.array([mpfr(1)])
        customer = self.customer
        level = space.box.top or 0
        with scalars(bits + 64):
            births = RateTable(customer.reachable.birth)
            deaths = RateTable(customer.reachable.death)
            finds_nobody = scalar(customer.steady.measure("p_departure", (sp.S.Zero,), bits + 4))
            weights = [finds_nobody / births[0]]  # The steady law, divided by the rate of admissions.
            for number in range(1, level):
                weights.append(weights[-1] * births[number - 1] / deaths[number])
            rows, flows = entry_flows(customer.tagged, np.arange(level)[:, None], np.array(weights), space)
            return rows, flows / customer.p_followed(bits + 4)

    def lost_at_start(self, top: int, order: int) -> Scalar:
        """The factor 2 covers the rounding."""

        def bound() -> Scalar:
            above = self.customer.share((n + 1 - top) ** order, top, None, 32)
            return 2 * above / self.customer.p_followed(32)

        return mpfr(0) if top == self.top else self.known.get_or_make(("lost at the start", top, order), bound)


class _Stay(Absorption):
    """The time of a customer, given that it is not 0."""

    paths: _CustomerPaths

    def __init__(self, customer: _Customer, *, until_served: bool = False) -> None:
        super().__init__(_CustomerPaths(customer, until_served=until_served), can_end=not until_served)
        self.customer = customer
        self.ends = self.is_stable = self.can_end

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        """A path that is lost at the time T, with R left to it, adds Σ C(order, k) T^(order - k) R^k over k ≥ 1."""
        order = int(order)

        def reading(numbers: Numbers, doublings: int) -> Ball:
            truncation = self._absorbed(numbers, doublings)
            moment = truncation.mean(truncation.power(order), order)
            level = truncation.space.box.top or 0
            lost = self._lost(truncation)
            if level == self.paths.top or not lost:
                return moment
            remaining = gmpy2.root(self.customer.remaining_bound(level, order), order)
            if remaining == INFINITY:
                return moment + lost.causing(INFINITY)
            missing = lost.most * remaining**order
            elapsed = truncation.escapes
            for power in range(1, order):
                elapsed = truncation.matrix.right(elapsed)
                missing += math.comb(order, power) * truncation.mean(elapsed, power).most * remaining ** (order - power)
            return moment + lost.causing(missing)

        return refined(reading, bits) if order else mpfr(1)

    def _distribution(self, name: str, time: mpq, numbers: Numbers, doublings: int) -> Ball:
        """A lost path adds at most its probability to the cdf or the sf, and little to an early cdf."""
        law = self.paths.law_at(self.paths.space(doublings), time, numbers)
        value = law.mean(law.values(self._terms[name]))
        if law.level == self.paths.top or not law.lost:
            return value
        missing = law.lost.most
        if name == "pdf":
            missing = self._density_bound(law.level, missing)
        elif name == "cdf" and value.value < 0.01:
            missing = min(missing, time * self._density_bound(law.level, missing))
        return value + law.lost.causing(missing)

    def _density_bound(self, level: int, lost: Scalar) -> Scalar:
        followed = self.customer.p_followed(32)
        return self.customer.density_bound(level, lost * followed) / followed


class _ImpatientWait(Wait):
    """A wait that abandonment may end."""

    def __init__(self, customer: _Customer) -> None:
        delay = None if customer.nobody_waits else _Stay(customer)
        super().__init__(customer.p_at_once, customer.p_followed, delay)
        self.customer = customer

    @cached_property
    def _until_served(self) -> _Stay:
        return _Stay(self.customer, until_served=True)

    def served_within(self, time: sp.Expr, bits: int) -> Scalar:
        if self.delay is None or self.customer.reachable.abandon == 0:
            return self.cdf(time, bits)
        served_later = self.p_delayed(bits + 2) * self._until_served.cdf(time, bits)
        return min(self.p_at_once(bits + 2) + served_later, mpfr(1))
