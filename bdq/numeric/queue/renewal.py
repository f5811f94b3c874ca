"""GI/M/c, with or without a capacity, from the chain of the numbers that arrivals find.

Between two arrivals only services end. With the clock cμ, the chance of r ticks is a weight of the law between
arrivals. The chain rises by one at most, so the flows across each level give the weight of one state from those above
it. Without a capacity, the weights from c - 1 on fall by the factor σ = A*(cμ(1 - σ)). At an arbitrary time, the flow
λ π(n - 1) into a level equals the flow min(n, c) μ p(n) out of it.
"""

import math
from itertools import accumulate
from typing import Any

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
    """``at_least[r]`` is the chance of r or more ticks between two arrivals."""

    def __init__(self, law: Law, rate: Scalar, bits: int) -> None:
        self.weights, self.at_least = numerics_of(law).poisson_weights(rate, bits, deep=True), [mpfr(1)]

    def up_to(self, last: int) -> list[Scalar]:
        if (low := len(self.at_least) - 1) < last:
            self.at_least += self.weights.block(low, max(last, low + 16))[1][:-1]
        return self.at_least


def _falls(ticks: _Ticks, servers: int, bits: int) -> tuple[Array, list[Array]]:
    """By a ≤ c and j < c - 1, the chance to fall from a to j or below; and from c, to get there at each tick."""
    speeds = np.array([[mpfr(a) / servers] for a in range(servers + 1)])
    below = np.tri(servers + 1, servers - 1, -1, dtype=int).astype(object)  # 1 where a > j
    first = (np.eye(servers + 1, servers - 1, -1, dtype=int) * speeds).astype(object)
    total, left, hits = mpfr(0) * below, mpfr(1) * below, []
    for low, high in blocks_of_rounds(1e-6 * servers**2):
        chances = ticks.up_to(high + 1)
        for r in range(low + 1, high + 1):
            total, left = total + chances[r] * first, left - first
            hits.append(first[-1])
            first = np.concatenate([first[:1], speeds[1:] * first[:-1] + (1 - speeds[1:]) * first[1:]])
        if np.all(chances[high + 1] * left <= total * ldexp(1, -bits)):
            break
    return total, hits


def _discounted(ticks: _Ticks, ratio: Scalar, last: int, bits: int) -> list[Scalar]:
    """Σ ratio^(d-1) at_least[r + d] over d ≥ 1, for each r up to the last. The first is 1, since the ratio is σ."""
    for far in (last + 16, 2 * last + bits, 8 * last + 4 * bits):
        chances = ticks.up_to(far + 1)
        if chances[far + 1] * ratio ** (far - last) <= ldexp(chances[last + 1] * (1 - ratio), -bits):
            return list(accumulate(chances[far:0:-1], lambda total, x: x + ratio * total))[::-1][: last + 1]
    # The terms fall so slowly that the recursion upwards, which subtracts, loses only a small share of the bits.
    return list(accumulate(chances[1 : last + 1], lambda total, x: (total - x) / ratio, initial=mpfr(1)))


class _Law(SteadyState):
    """At one precision. ``found`` are the weights at arrivals, whose last goes on by the factor ``ratio``."""

    infinity = INFINITY

    def __init__(self, queue: "RenewalQueue", bits: int) -> None:
        c, top, law = queue.servers, queue.top, queue.law
        self.c, self.top, self.mu, self.rate = c, top, value_of(queue.mu), value_of(queue.rate)
        clock = c * self.mu / value_of(queue.speed)
        stays = numerics_of(law).transform(clock, bits)  # The chance that no service ends between two arrivals.
        if not stays:
            raise below_range()
        ticks = _Ticks(law, clock, bits)
        self.ratio = (
            mpfr(0)
            if top is not None
            else fixed_point(lambda x: numerics_of(law).transform(clock * (1 - x), bits), bits)
        )
        last = c if top is None else top
        found = np.full(last + 1, mpfr(1))
        if top is None:
            found[c - 1] = 1 / self.ratio
        else:
            chances = np.array(ticks.up_to(top + 1))
            for j in range(top - 1, c - 2, -1):  # An arrival that finds i leaves min(i + 1, K).
                found[j] = (found[j + 1 : top] @ chances[2 : top - j + 1] + chances[top - j]) / stays
        if c > 1:
            self._low_states(found, ticks, queue, clock, bits)
        self.found = found / (found[:-1].sum() + found[-1] / (1 - self.ratio))
        busy = np.minimum(np.arange(1, last + 1 + (top is None)), c)
        self.times = np.append(mpfr(0), self.found[: len(busy)] * self.rate / (busy * self.mu))
        self.times[0] = 1 - self._sum(self.times, [1])

    def _low_states(self, found: Array, ticks: _Ticks, queue: "RenewalQueue", clock: Scalar, bits: int) -> None:
        c, top = self.c, self.top
        falls, hits = _falls(ticks, c, bits)
        # An arrival that leaves c + d needs d ticks more. ``later`` sums that over all such arrivals.
        chances = np.array(ticks.up_to(len(hits) + (top or 0) + 1))
        later = _discounted(ticks, self.ratio, len(hits), bits) if top is None else []
        flows = falls[c] * (found[c - 1] + (found[c] if top == c else 0))
        for r, hit in enumerate(hits, 1):
            if top is None:
                flows = flows + hit * (found[c] * later[r])
            elif top > c:
                flows = flows + hit * (
                    found[c:top] @ chances[r + 1 : r + 1 + top - c] + found[top] * chances[r + top - c]
                )
        for j in range(c - 2, -1, -1):
            found[j] = flows[j] / numerics_of(queue.law).transform(clock * (j + 1) / c, bits)
            flows = flows + found[j] * falls[j + 1]

    def _sum(self, weights: Array, polynomial: list[int], low: int = 0) -> Scalar:
        """Σ polynomial(n) weights(n) from a state on. The constant comes first."""
        last, ratio = len(weights) - 1, self.ratio
        first = max(low, last)
        total = gmpy2.fsum([weights[k] * sum(c * k**j for j, c in enumerate(polynomial)) for k in range(low, last)])
        for j in range(len(polynomial)):  # Σ i^j σ^i, by Stirling's numbers.
            factor = sum(c * math.comb(k, j) * first ** (k - j) for k, c in enumerate(polynomial) if k >= j)
            terms = (int(stirling(j, k)) * math.factorial(k) * ratio**k / (1 - ratio) ** (k + 1) for k in range(j + 1))
            total += factor * self._weight(weights, first) * gmpy2.fsum(list(terms))
        return total

    def _weight(self, weights: Array, state: int) -> Scalar:
        return weights[min(state, len(weights) - 1)] * self.ratio ** max(state - len(weights) + 1, 0)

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
        return self._sum(self.found, [1], low) if self.top is None else gmpy2.fsum(list(self.found[low:-1]))

    def admitted(self) -> Scalar:
        return self.rate * self._let_in()

    served = admitted

    def work(self) -> Scalar:
        return self.admitted() / self.mu

    def used(self) -> Scalar:
        return self.work() / self.c

    def blocked(self) -> Scalar:
        return mpfr(0) if self.top is None else self.rate * self.found[-1]

    def delayed(self) -> Scalar:
        return self.rate * self._let_in(self.c)

    def abandoned(self) -> Scalar:
        return mpfr(0)

    Lq_vacation = abandoned
    Lq_busy, loss_first, loss_last = SteadyState.Lq, SteadyState.loss, SteadyState.loss

    def cycles(self) -> Scalar:
        return self.rate * self.found[0]

    def p(self, state: Any) -> Scalar:
        return self._weight(self.times, int(state))

    def p_arrival(self, state: Any) -> Scalar:
        return self._weight(self.found, int(state))

    def p_departure(self, state: Any) -> Scalar:
        return mpfr(0) if state == self.top else self.p_arrival(state) / self._let_in()

    def p_vacation_end(self, state: Any) -> Scalar:
        raise no_vacations()

    def tail(self, state: Any) -> Scalar:
        return min(self._sum(self.times, [1], int(state)), mpfr(1))

    def moment(self, order: Any) -> Scalar:
        return self._sum(self.times, [0] * int(order) + [1])

    def var(self) -> Scalar:
        return self.moment(2) - self.present() ** 2

    def pgf(self, z: sp.Expr) -> Scalar:
        x, last = value_of(z), len(self.times) - 1
        if abs(x) * self.ratio >= 1:
            if x < 0:
                raise ModelError(f"The generating function does not converge at z = {z}.")
            return INFINITY
        return gmpy2.fsum([p * x**k for k, p in enumerate(self.times[:-1])]) + self.times[-1] * x**last / (
            1 - x * self.ratio
        )

    def decay(self) -> Scalar:
        """The rate at which a wait ends, without a capacity."""
        return self.c * self.mu * (1 - self.ratio)


class RenewalQueue(Solver):
    """The times between arrivals are those of the ``law``, over the ``speed``."""

    def __init__(self, law: Law, speed: sp.Expr, mu: sp.Expr, servers: int, top: int | None) -> None:
        self.law, self.speed, self.mu, self.servers, self.top = law, speed, mu, servers, top
        self.rate, self._laws = speed / law._moment(1), dict[int, _Law]()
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

    def _law_at(self, accuracy: int) -> _Law:
        if accuracy not in self._laws:
            with scalars(accuracy + 32):
                self._laws[accuracy] = _Law(self, accuracy)
        return self._laws[accuracy]

    def _scale(self, name: str, args: tuple[Any, ...]) -> Scalar:
        """The size of the terms that a measure is a difference of, or 0. Only p0 is found by subtraction."""
        if name in ("p0", "pgf") or (name == "p" and args[0] == 0):
            return 1
        if name not in ("idle_period", "var"):
            return 0
        with scalars(128):
            law = self._law_at(_ROUGH_BITS)
            return law.moment(2) if name == "var" else 1 / law.cycles()

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        def read(accuracy: int) -> Scalar:
            with scalars(accuracy + 32):
                value = getattr(self._law_at(accuracy), name)(*args)
                if bits > MACHINE_BITS and not value and left_range():
                    raise below_range()
                return value

        return real(agreed(read, bits, self._scale(name, args)))

    def joint(self, epoch: str, last: int, bits: int) -> list[Any]:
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
