"""GI/M/c, with or without a capacity, from the chain of the numbers that arrivals find.

Between two arrivals only services end. With the clock cμ, the chance of r ticks is a weight of the law between
arrivals. The chain rises by one at most, so the flows across each level give the weight of one state from those above
it. Without a capacity, the weights from c - 1 on fall by the factor σ = A*(cμ(1 - σ)). At an arbitrary time, the flow
λ π(n - 1) into a level equals the flow min(n, c) μ p(n) out of it.
"""

import math
from itertools import accumulate

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr
from sympy.functions.combinatorial.numbers import stirling

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.agreement import agreed, fixed_point
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array, Scalar, below_range, ldexp, left_range, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import Real, real
from bdq.core.definitions import Solver, SteadyState
from bdq.core.errors import ModelError, PrecisionError
from bdq.laws.distributions import Law
from bdq.laws.system import no_vacations, overloaded
from bdq.markov.absorption import AbsorptionTime
from bdq.markov.finite_chain import DONE, FiniteChain, State
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.mixing import blocks_of_rounds

MAX_PLACES = 20_000
MAX_SERVERS = 600  # The work grows with their cube, and takes about a quarter of an hour here.
_ROUGH_BITS = 64


class _Ticks:
    """The number of ticks of a Poisson clock between two arrivals."""

    def __init__(self, law: Law, rate: Scalar, bits: int) -> None:
        self._weights = numerics_of(law).poisson_weights(rate, bits, deep=True)
        self._at_least = [mpfr(1)]

    def at_least(self, last: int) -> list[Scalar]:
        """By r, up to the last or further, the probability of r or more ticks."""
        low = len(self._at_least) - 1
        if low < last:
            _, tails = self._weights.block(low, max(last, low + 16))
            self._at_least += tails[:-1]
        return self._at_least


def _falls(ticks: _Ticks, servers: int, bits: int) -> tuple[Array, list[Array]]:
    """By a ≤ c and j < c - 1, the chance to fall from a to j or below; and from c, to get there at each tick."""
    speeds = np.array([[mpfr(a) / servers] for a in range(servers + 1)])
    # The chance to get from a to j at this very tick, and that not to have got there yet.
    at_tick = (np.eye(servers + 1, servers - 1, -1, dtype=int) * speeds).astype(object)
    not_yet = mpfr(1) * np.tri(servers + 1, servers - 1, -1, dtype=int).astype(object)
    falls = not_yet * 0
    from_c = []
    for low, high in blocks_of_rounds(1e-6 * servers**2):
        at_least = ticks.at_least(high + 1)
        for r in range(low + 1, high + 1):
            falls = falls + at_least[r] * at_tick
            not_yet = not_yet - at_tick
            from_c.append(at_tick[-1])
            at_tick = np.concatenate([at_tick[:1], speeds[1:] * at_tick[:-1] + (1 - speeds[1:]) * at_tick[1:]])
        if np.all(at_least[high + 1] * not_yet <= falls * ldexp(1, -bits)):
            break
    return falls, from_c


def _discounted(ticks: _Ticks, ratio: Scalar, last: int, bits: int) -> list[Scalar]:
    """Σ ratio^(d-1) at_least[r + d] over d ≥ 1, for each r up to the last. The first is 1, since the ratio is σ."""
    for far in (last + 16, 2 * last + bits, 8 * last + 4 * bits):
        at_least = ticks.at_least(far + 1)
        if at_least[far + 1] * ratio ** (far - last) <= ldexp(at_least[last + 1] * (1 - ratio), -bits):
            downward = list(accumulate(at_least[far:0:-1], lambda total, term: term + ratio * total))
            return downward[::-1][: last + 1]
    # The terms fall so slowly that the recursion upwards, which subtracts, loses only a small share of the bits.
    return list(accumulate(at_least[1 : last + 1], lambda total, term: (total - term) / ratio, initial=mpfr(1)))


class _RenewalState(SteadyState):
    """The steady state at one precision.

    ``at_arrivals`` and ``times`` are the probabilities at arrivals and at any time. Beyond its last entry, each goes on
    by the factor ``ratio``, which is σ, or 0 with a capacity.
    """

    infinity = INFINITY

    def __init__(self, queue: "RenewalQueue", bits: int) -> None:
        c = self.c = queue.servers
        top = self.top = queue.top
        self.mu = value_of(queue.mu)
        self.rate = value_of(queue.rate)
        clock = c * self.mu / value_of(queue.speed)
        transform = numerics_of(queue.law).transform
        no_tick = transform(clock, bits)
        if not no_tick:
            raise below_range()
        ticks = _Ticks(queue.law, clock, bits)

        if top is None:
            self.ratio = fixed_point(lambda x: transform(clock * (1 - x), bits), bits)
            weights = np.full(c + 1, mpfr(1))
            weights[c - 1] = 1 / self.ratio
        else:
            self.ratio = mpfr(0)
            weights = np.full(top + 1, mpfr(1))
            at_least = np.array(ticks.at_least(top + 1))
            for j in range(top - 1, c - 2, -1):  # An arrival that finds i leaves min(i + 1, K).
                weights[j] = (weights[j + 1 : top] @ at_least[2 : top - j + 1] + at_least[top - j]) / no_tick
        if c > 1:
            self._fill_low_states(weights, ticks, queue.law, clock, bits)
        self.at_arrivals = weights / (weights[:-1].sum() + weights[-1] / (1 - self.ratio))

        highest = c + 1 if top is None else top
        busy_servers = np.minimum(np.arange(1, highest + 1), c)
        self.times = np.append(mpfr(0), self.at_arrivals[:highest] * self.rate / (busy_servers * self.mu))
        self.times[0] = 1 - self._sum(self.times, [1])

    def _fill_low_states(self, weights: Array, ticks: _Ticks, law: Law, clock: Scalar, bits: int) -> None:
        """Set the weights below c - 1. The flow down to j or below equals that up from j, where no service ends."""
        c, top = self.c, self.top
        falls, from_c = _falls(ticks, c, bits)
        at_least = np.array(ticks.at_least(len(from_c) + (top or 0) + 1))
        flows = falls[c] * (weights[c - 1] + (weights[c] if top == c else 0))
        # An arrival that leaves c + d needs d ticks more.
        if top is None:
            discounted = _discounted(ticks, self.ratio, len(from_c), bits)
            for r, chances in enumerate(from_c, 1):
                flows = flows + chances * (weights[c] * discounted[r])
        elif top > c:
            for r, chances in enumerate(from_c, 1):
                from_above = weights[c:top] @ at_least[r + 1 : r + 1 + top - c] + weights[top] * at_least[r + top - c]
                flows = flows + chances * from_above
        for j in range(c - 2, -1, -1):
            weights[j] = flows[j] / numerics_of(law).transform(clock * (j + 1) / c, bits)
            flows = flows + weights[j] * falls[j + 1]

    def _sum(self, weights: Array, polynomial: list[int], low: int = 0) -> Scalar:
        """Σ polynomial(n) weights(n) from a state on. The constant comes first."""
        last = len(weights) - 1
        ratio = self.ratio
        coefficients = list(enumerate(polynomial))
        total = gmpy2.fsum([weights[n] * sum(a * n**k for k, a in coefficients) for n in range(low, last)])
        first = max(low, last)
        for j in range(len(polynomial)):  # With n = first + i: the coefficient of i^j, and Σ i^j σ^i by Stirling.
            factor = sum(a * math.comb(k, j) * first ** (k - j) for k, a in coefficients[j:])
            terms = [int(stirling(j, k)) * math.factorial(k) * ratio**k / (1 - ratio) ** (k + 1) for k in range(j + 1)]
            total += factor * self._weight(weights, first) * gmpy2.fsum(terms)
        return total

    def _weight(self, weights: Array, state: int) -> Scalar:
        last = len(weights) - 1
        return weights[min(state, last)] * self.ratio ** max(state - last, 0)

    def time(self) -> Scalar:
        return mpfr(1)

    def empty(self) -> Scalar:
        return self.times[0]

    off = empty

    def on(self) -> Scalar:
        return self.tail(1)

    def present(self) -> Scalar:
        return self._sum(self.times, [0, 1])

    def waiting(self) -> Scalar:
        return self._sum(self.times, [-self.c, 1], self.c + 1)

    def _let_in(self, low: int = 0) -> Scalar:
        """The probability that an arrival finds at least so many, and is admitted."""
        return self._sum(self.at_arrivals, [1], low) if self.top is None else gmpy2.fsum(list(self.at_arrivals[low:-1]))

    def admitted(self) -> Scalar:
        return self.rate * self._let_in()

    served = admitted

    def work(self) -> Scalar:
        return self.admitted() / self.mu

    def used(self) -> Scalar:
        return self.work() / self.c

    def blocked(self) -> Scalar:
        return mpfr(0) if self.top is None else self.rate * self.at_arrivals[-1]

    def delayed(self) -> Scalar:
        return self.rate * self._let_in(self.c)

    def abandoned(self) -> Scalar:
        return mpfr(0)

    Lq_vacation = abandoned
    Lq_busy = SteadyState.Lq
    loss_first = loss_last = SteadyState.loss

    def cycles(self) -> Scalar:
        return self.rate * self.at_arrivals[0]

    def p(self, state: sp.Integer | int) -> Scalar:
        return self._weight(self.times, int(state))

    def p_arrival(self, state: sp.Integer | int) -> Scalar:
        return self._weight(self.at_arrivals, int(state))

    def p_departure(self, state: sp.Integer | int) -> Scalar:
        return mpfr(0) if state == self.top else self.p_arrival(state) / self._let_in()

    def p_vacation_end(self, state: sp.Integer | int) -> Scalar:
        raise no_vacations()

    def tail(self, state: sp.Integer | int) -> Scalar:
        return min(self._sum(self.times, [1], int(state)), mpfr(1))

    def moment(self, order: sp.Integer | int) -> Scalar:
        return self._sum(self.times, [0] * int(order) + [1])

    def var(self) -> Scalar:
        return self.moment(2) - self.present() ** 2

    def pgf(self, z: sp.Expr) -> Scalar:
        x = value_of(z)
        if abs(x) * self.ratio >= 1:
            if x < 0:
                raise ModelError(f"The generating function does not converge at z = {z}.")
            return INFINITY
        *head, last = (p * x**n for n, p in enumerate(self.times))
        return gmpy2.fsum(head) + last / (1 - x * self.ratio)

    def decay(self) -> Scalar:
        """The rate at which a wait ends, without a capacity."""
        return self.c * self.mu * (1 - self.ratio)


class RenewalQueue(Solver):
    """The times between arrivals are those of the ``law``, over the ``speed``."""

    def __init__(self, law: Law, speed: sp.Expr, mu: sp.Expr, servers: int, top: int | None) -> None:
        self.law = law
        self.speed = speed
        self.mu = mu
        self.servers = servers
        self.top = top
        self.rate = speed / law._moment(1)
        self._states: dict[int, _RenewalState] = {}
        with scalars(256):
            load = self.rate / (servers * mu)
            if top is None and (load == 1 or value_of(load - 1) >= -law._error(1)):
                raise overloaded(load)
        if servers > MAX_SERVERS:
            raise PrecisionError(
                f"With such arrivals, a queue has at most {MAX_SERVERS} servers, and this has {servers:,}. "
                "Use fewer, or a phase-type law between arrivals, or simulate()."
            )
        if (top or 0) > MAX_PLACES:
            raise PrecisionError(
                f"With such arrivals, a queue has at most {MAX_PLACES:,} places. Or leave the buffer out."
            )

    def _state_at(self, accuracy: int) -> _RenewalState:
        if accuracy not in self._states:
            with scalars(accuracy + 32):
                self._states[accuracy] = _RenewalState(self, accuracy)
        return self._states[accuracy]

    def _scale(self, name: str, args: tuple[sp.Expr, ...]) -> Scalar:
        """The size of the terms that a measure is a difference of, or 0. Only p0 is found by subtraction."""
        if name in ("p0", "pgf") or (name == "p" and args[0] == 0):
            return 1
        if name not in ("idle_period", "var"):
            return 0
        with scalars(128):
            rough = self._state_at(_ROUGH_BITS)
            return rough.moment(2) if name == "var" else 1 / rough.cycles()

    def measure(self, name: str, args: tuple[sp.Expr, ...], bits: int) -> Real:
        def read(accuracy: int) -> Scalar:
            with scalars(accuracy + 32):
                value = getattr(self._state_at(accuracy), name)(*args)
                if bits > MACHINE_BITS and not value and left_range():
                    raise below_range()
                return value

        return real(agreed(read, bits, self._scale(name, args)))

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        name = {"arbitrary": "p", "vacation": "p_vacation_end"}.get(epoch, f"p_{epoch}")
        return [[self.measure(name, (k,), bits)] for k in range(last + 1)]

    def customer(self, with_service: bool) -> AbsorptionTime:
        """A wait is one exponential stage, or with a capacity one for each customer ahead in the line."""

        def build() -> FiniteChain:
            def read(name: str, *args: int) -> Scalar:
                return scalar(self.measure(name, args, gmpy2.get_context().precision - 88))

            c, mu, served = self.servers, value_of(self.mu), (0, 0) if with_service else DONE
            initial: dict[State, Scalar] = {served: gmpy2.fsum([read("p_departure", k) for k in range(c)])}
            initial |= {(1, 0): read("p_wait")} if self.top is None else {}
            initial |= {(k - c + 1, 0): read("p_departure", k) for k in range(c, self.top or 0)}
            rate = read("decay") if self.top is None else c * mu
            return FiniteChain(
                initial, lambda x: [(DONE, mu) if not x[0] else (served if x[0] == 1 else (x[0] - 1, 0), rate)]
            )

        return AbsorptionTime(build)
