"""A birth-death chain in time, with bounds on what a truncation of it loses."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property, partial

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.enclosure import scaled_enclosure
from bdq.arithmetic.bounds.pieces import cuts_of, smooth, supremum
from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Scalar, ldexp, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import working
from bdq.arithmetic.series.positive_series import Series, shifted
from bdq.arithmetic.series.powers import Powers
from bdq.core.ends import ENDLESS, Ends
from bdq.core.errors import Error, ModelError, PrecisionError
from bdq.core.expressions import Called
from bdq.core.shared import Shared
from bdq.markov.finite_chain import MAX_STATES, State
from bdq.numeric.birth_death.reachable import RateTable, ReachableStates
from bdq.numeric.dynamics import Trajectory
from bdq.symbols import n

_QUICK = 2e7  # So many states times steps take a tenth of a second, and then serve every later question.


class Far:
    """How an endless chain behaves beyond its last threshold."""

    def __init__(self, reachable: ReachableStates, start: int) -> None:
        self.low = max(start, 1, *cuts_of(reachable.birth), *cuts_of(reachable.death))
        self.birth, self.death = smooth(reachable.birth, self.low), smooth(reachable.death, self.low)
        self.ratio = self.birth / shifted(self.death)

    def _converges(self, ratio: sp.Expr) -> bool:
        with working(64):
            return Series(ratio, self.low, None).converges()

    @cached_property
    def is_stable(self) -> bool:
        return self._converges(self.ratio)

    @cached_property
    def escapes(self) -> bool:
        """Whether the chain may never come back: Σ 1/(λ(n) w(n)) < ∞."""
        return self.death == 0 or self._converges(shifted(self.death / self.birth))

    @property
    def explodes_with_finite_weights(self) -> bool:
        """Whether a chain with Σ w(n) < ∞ still has no steady state, because it `escapes` (Karlin and McGregor).

        Were both sums finite, Σ 1/√λ(n) would be too, by Cauchy and Schwarz. So a rate of the order n² rules it out.
        """
        factor, scale = scaled_enclosure(self.birth / n**2, max(self.low, 2), None)
        if abs(factor).high < INFINITY and not scale.grows:
            return False
        return self.escapes

    @property
    def moments(self) -> float:
        """How many moments of a passage downwards are finite."""
        if self.escapes or not self.is_stable:
            return 0
        ratio, speed = Powers.of(self.ratio), Powers.of(self.birth)
        if not (ratio and speed) or (ratio.base, ratio.degree, ratio.scale, speed.base) != (1, 0, 1, 1):
            return math.inf
        # w(n) falls like n^drift, and the way down from n takes about n²/λ(n).
        cost = 2 - speed.degree
        return math.inf if cost <= 0 else int(sp.ceiling((-ratio.drift - 1) / cost))

    def refuse_explosion(self) -> None:
        """Reuter's criterion: the chain explodes if the mean times of its steps upwards have a finite sum."""
        near = self.low + (1000 if self.death.has(Called) or self.birth.has(Called, sp.factorial) else 10**12)
        try:
            with working(120) as ctx:
                times = []
                for state in (near, 30 * near):
                    back = Sequence(shifted(self.death) / self.birth)(state)
                    tries = min(state, 1 / (1 - back)) if back < 1 else state
                    times.append(ctx.log(state * tries / Sequence(self.birth)(state)))
            # Deaths only delay, so the births must explode on their own.
            explodes = times[1] < times[0] - 0.02 and self.escapes and self._converges(self.birth / shifted(self.birth))
        except Error:
            explodes = False  # The rates cannot be followed that far; the limit on work will tell.
        if explodes:
            raise ModelError(
                "The chain is explosive: the birth rate grows so fast that infinitely many customers can "
                "arrive in a finite time. Give a capacity."
            )


class UnitMoves:
    """The moves of the chain, with scalars of the present precision."""

    def __init__(self, reachable: ReachableStates, top: int | None) -> None:
        self.births, self.deaths, self.top = RateTable(reachable.birth), RateTable(reachable.death), top

    def begin(self, level: int) -> dict[State, Scalar]:
        return {(0, level): mpfr(1)}

    def moves(self, state: State) -> Iterator[tuple[State, Scalar]]:
        number = state[1]
        if number != self.top:
            yield (0, number + 1), self.births[number]
        if number:
            yield (0, number - 1), self.deaths[number]


class Walk(Trajectory):
    """A trajectory that can be truncated."""

    def __init__(self, reachable: ReachableStates, start: int, ends: Ends = ENDLESS, top: int | None = None) -> None:
        top = reachable.top if top is None else top
        super().__init__(self._moves, start, ends, top)
        self.reachable, self._known = reachable, Shared()

    def _moves(self) -> UnitMoves:
        """One for each precision, so that no rate is worked out twice."""
        key = UnitMoves, gmpy2.get_context().precision
        return self._known.get_or_make(key, partial(UnitMoves, self.reachable, self.top))

    def _rates(self) -> tuple[RateTable, RateTable]:
        return (moves := self._moves()).births, moves.deaths

    def level(self, bits: int, time: mpq) -> int:
        return self._known.get_or_make(("level", bits, time), lambda: self._level(bits, time))

    @scalars(64)
    def _level(self, bits: int, time: mpq) -> int:
        """Climb while the drift can, within the time, and then until the odds against going on are long."""
        if self.top is not None and (self.top == self.ends.high or self.top - self.start < 50):
            return self.top
        if self.ends == ENDLESS and not time:
            return self.start + 1
        births, deaths = self._rates()
        state, clock, odds, last = self.start, mpfr(0), mpfr(0), self.top or MAX_STATES + 1
        while odds < (bits + 24) * math.log(2) and state < last:
            birth, death, stride = births[state], deaths[state + 1], 1 + (state - self.start) // 128
            slope = gmpy2.log(death / birth)
            if self.ends == ENDLESS:  # The pace of the drift, and of a diffusion.
                clock += stride / (max(birth - death, 0) + gmpy2.sqrt(birth / time))
                slope = max(slope, gmpy2.log(clock / time))
            else:
                slope = max(abs(slope), 0.3)
            state, odds = state + stride, odds + stride * max(slope, 0)
        return min(state, last)

    def _worthwhile(self, bits: int, time: mpq) -> int:
        """The highest level that is much quicker than the one which holds nearly all the probability."""
        if (whole := self.level(bits, time)) < self.start + 64:
            return 0
        with scalars(64):
            births, deaths = self._rates()
            high, middle = whole - 1, (whole + 3 * self.start) // 4
            if self.top is None and births[high] - deaths[high] > 2 * (births[middle] - deaths[middle]) > 0:
                return 4 * whole  # Where the drift grows, the law has a long tail, which `level` falls far short of.
            work = whole * (births[high] + deaths[high]) * time * (1 if bits <= MACHINE_BITS else 100)
            return whole // 3 if work > _QUICK else 0

    def point_of_no_return(self, number: int, bits: int, time: mpq) -> int | None:
        most = self._known.get_or_make(("worthwhile", bits, time), lambda: self._worthwhile(bits, time))
        number = max(number, self.reachable.bottom)
        gap = max(self.start - number, 0) + 32
        while number <= most - gap:
            if self.chances(number + gap, time)[number] < ldexp(1, -bits - 16):
                return number + gap
            gap += gap // 2
        return None

    def chances(self, level: int, time: mpq) -> list[Scalar]:
        """For each state up to the level, a bound on the chance of getting there within the time from just above it.

        By Chernoff, that is at most exp(st) times the product of the transforms φ(j) of the steps down, for any s.
        """
        with scalars(64):
            births, deaths = self._rates()
            rates = [(births[k], deaths[k]) for k in range(level + 1, self.reachable.bottom, -1)]
            bounds = [one := mpfr(1)] * len(rates)
            for s, bound in self._chernoff(level, time):
                step = one
                for k, (birth, death) in enumerate(rates):
                    step = death / (death + s + birth * (one - step))
                    if (bound := bound * step) < bounds[k]:
                        bounds[k] = bound
        return [mpfr(0)] * self.reachable.bottom + bounds[::-1]

    def _chernoff(self, level: int, time: mpq) -> list[tuple[Scalar, Scalar]]:
        """Values of s, each with the factor that turns a transform into a bound on a chance."""
        return [(s, 2 * gmpy2.exp(s * time)) for s in (level / time / 4**k for k in range(6))]

    def _growth(self, exponent: Scalar) -> Scalar:
        """How far a mean grows whose rate of growth, times the time, is this."""
        return gmpy2.exp(exponent)

    def power_bound(self, level: int, time: mpq, order: int) -> Scalar:
        """A bound on E[N^order] at any time up to this one, from just above the level."""
        birth, death = self.reachable.birth, self.reachable.death
        drift = order * (birth - death) / n + order**2 * (birth + death) / n**2  # It holds from n = order on.
        return self._drift_bound(max(level, order), time, lambda state: mpfr(state) ** order, drift)

    def exponential_bound(self, base: mpq, lost: Scalar, level: int, time: mpq) -> Scalar:
        """A bound on what the paths that pass the level add to E[base^N], with a base above 1."""
        z = sp.Rational(int(base.numerator), int(base.denominator))
        drift = (z - 1) * (self.reachable.birth - self.reachable.death / z)
        bound = lost * self._drift_bound(level, time, lambda state: mpfr(base) ** state, drift)
        # Those that end above the level add at most E[y^N] (base/y)^level, for any larger y.
        linear, larger = self._linear_bound(max(level, 2000), time), (1 + mpfr(2) ** k for k in range(-12, 4))
        above = min(linear(base * factor) / factor**level for factor in larger)
        if (bound := min(bound, lost * mpfr(base) ** level + above)) == INFINITY:
            raise PrecisionError(
                f"The generating function may diverge at |z| = {float(base):g} by this time: bdq finds no bound on it. "
                "Take a z nearer to 1, or give a capacity."
            )
        return bound

    def _linear_bound(self, far: int, time: mpq) -> Callable[[Scalar], Scalar]:
        """A bound on E[y^N] for y > 1, from λ(n) ≤ an + b and μ(n) ≥ cn - d, along y' = (y - 1)(ay - c)."""
        birth, death = self.reachable.birth, self.reachable.death
        a, c = supremum(birth / n, far, self.top), max(-supremum(-death / n, far, self.top), 0)
        if not (0 <= a < INFINITY and c < INFINITY):
            return lambda y: INFINITY
        births, deaths = RateTable(birth), RateTable(death)
        states = range(self.reachable.bottom, min(far, self.top or far))
        extra = max((max(births[k] - a * k, 0) + max(c * k - (k and deaths[k]), 0) for k in states), default=0)
        span = gmpy2.expm1((a - c) * time) / (a - c) if a != c else time

        def bound(y: Scalar) -> Scalar:
            if not (room := 1 - a * span * (y - 1)) > 0:
                return INFINITY
            foot = 1 + (y - 1) * gmpy2.exp((a - c) * time) / room
            return foot**self.start * gmpy2.exp(extra * time * (max(y, foot) - 1))

        return bound

    def _drift_bound(self, level: int, time: mpq, V: Callable[[int], Scalar], drift: sp.Expr) -> Scalar:
        """If QV ≤ cV above a state M, then E[V] ≤ (V(M) + λ(M) V(M + 1) t) exp(ct) from any state up to M."""
        births, best = RateTable(self.reachable.birth), INFINITY
        for state in ((level + 1) * 4**k for k in range(12)):
            if self.top is not None and state >= self.top:
                break
            growth = self._growth(max(supremum(drift, state + 1, self.top), 0) * time)
            best = min(best, (V(state) + births[state] * V(state + 1) * time) * growth)
            if growth < 8 or best < V(4 * state):
                break
        return best if self.top is None else min(best, V(self.top))
