"""Bounds on what the paths of a birth-death chain do after they have passed the last level of a truncation.

They need the values of the rates below the level, and suprema above it. Few paths come back from far above a low
state, so a question about low states may be answered although most of the probability has run away.
"""

from collections.abc import Callable

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.pieces import supremum
from bdq.arithmetic.numbers.arrays import Scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.core.errors import PrecisionError
from bdq.core.shared import Shared
from bdq.numeric.birth_death.walk import BirthDeathWalk
from bdq.symbols import n

_LINEAR_FROM = 2000  # Below this state at least, the rates are compared one by one with linear ones.


class LostPaths:
    """Bounds that hold up to a fixed time."""

    def __init__(self, walk: BirthDeathWalk, time: mpq) -> None:
        self.walk = walk
        self.time = time
        self.birth = walk.reachable.birth
        self.death = walk.reachable.death
        self.known_chances = Shared()

    def _chernoff_factors(self, level: int) -> list[tuple[Scalar, Scalar]]:
        """Values of s, each with the factor that turns the transform of a passage into a bound on its probability."""
        points = (level / self.time / 4**k for k in range(6))
        return [(s, 2 * gmpy2.exp(s * self.time)) for s in points]

    def _growth(self, exponent: Scalar) -> Scalar:
        """The factor by which a mean can grow whose rate of growth, times the time, is this."""
        return gmpy2.exp(exponent)

    def return_chances(self, level: int) -> list[Scalar]:
        """For each state up to the level, a bound on the probability of getting there in time from just above it.

        By Chernoff, that is at most exp(st) times the product of the transforms φ(j) of the steps down, for any s.
        A last entry, 1, stands for all the states above the level.
        """
        return self.known_chances.get_or_make(level, lambda: self._chernoff_bounds(level))

    def _chernoff_bounds(self, level: int) -> list[Scalar]:
        walk, bottom = self.walk, self.walk.reachable.bottom
        with scalars(64):
            rates = [(walk.births[state], walk.deaths[state]) for state in range(level + 1, bottom, -1)]
            one = mpfr(1)
            chances = [one] * len(rates)
            for s, bound in self._chernoff_factors(level):
                transform = one
                for place, (birth, death) in enumerate(rates):
                    transform = death / (death + s + birth * (one - transform))
                    bound *= transform
                    if bound < chances[place]:
                        chances[place] = bound
        return [mpfr(0)] * bottom + chances[::-1] + [one]

    def return_chance(self, state: int, level: int) -> Scalar:
        """A bound on the probability that a lost path is in this state or a lower one at the time."""
        return self.return_chances(level)[state] if state <= level else mpfr(1)

    def power_bound(self, order: int, level: int) -> Scalar:
        """A bound on E[N^order] at any time up to this one, from just above the level."""
        birth, death = self.birth, self.death
        drift = order * (birth - death) / n + order**2 * (birth + death) / n**2  # It holds from n = order on.
        return self._drift_bound(max(level, order), lambda state: mpfr(state) ** order, drift)

    def exponential_bound(self, base: mpq, lost: Scalar, level: int) -> Scalar:
        """A bound on what paths of the probability ``lost`` add to E[base^N], with a base above 1."""
        z = sp.Rational(int(base.numerator), int(base.denominator))
        drift = (z - 1) * (self.birth - self.death / z)
        by_drift = lost * self._drift_bound(level, lambda state: mpfr(base) ** state, drift)
        # Those that end above the level add at most E[y^N] (base/y)^level, for any larger y.
        generating = self._generating_bound(max(level, _LINEAR_FROM))
        factors = (1 + mpfr(2) ** k for k in range(-12, 4))
        above = min(generating(base * factor) / factor**level for factor in factors)
        bound = min(by_drift, lost * mpfr(base) ** level + above)
        if bound == INFINITY:
            raise PrecisionError(
                f"The generating function may diverge at |z| = {float(base):g} by this time: bdq finds no bound on it. "
                "Take a z nearer to 1, or give a capacity."
            )
        return bound

    def _generating_bound(self, far: int) -> Callable[[Scalar], Scalar]:
        """A bound on E[y^N] for y > 1, from λ(n) ≤ an + b and μ(n) ≥ cn - d, along y' = (y - 1)(ay - c)."""
        walk, time = self.walk, self.time
        a = supremum(self.birth / n, far, walk.top)
        c = max(-supremum(-self.death / n, far, walk.top), 0)
        if not (0 <= a < INFINITY and c < INFINITY):
            return lambda y: INFINITY

        def excess(state: int) -> Scalar:
            death = walk.deaths[state] if state else 0
            return max(walk.births[state] - a * state, 0) + max(c * state - death, 0)

        b_plus_d = max(map(excess, range(walk.reachable.bottom, min(far, walk.top or far))), default=0)
        span = gmpy2.expm1((a - c) * time) / (a - c) if a != c else time

        def bound(y: Scalar) -> Scalar:
            denominator = 1 - a * span * (y - 1)
            if not denominator > 0:
                return INFINITY
            foot = 1 + (y - 1) * gmpy2.exp((a - c) * time) / denominator  # Of the characteristic through y.
            return foot**walk.start * gmpy2.exp(b_plus_d * time * (max(y, foot) - 1))

        return bound

    def _drift_bound(self, level: int, V: Callable[[int], Scalar], drift: sp.Expr) -> Scalar:
        """A bound on the mean of V from just above the level, where ``drift`` bounds QV/V.

        If QV ≤ cV above a state M, then E[V] ≤ (V(M) + λ(M) V(M + 1) t) exp(ct) from any state up to M.
        """
        top = self.walk.top
        best = INFINITY
        for state in ((level + 1) * 4**k for k in range(12)):
            if top is not None and state >= top:
                break
            growth = self._growth(max(supremum(drift, state + 1, top), 0) * self.time)
            best = min(best, (V(state) + self.walk.births[state] * V(state + 1) * self.time) * growth)
            if growth < 8 or best < V(4 * state):
                break
        return best if top is None else min(best, V(top))


class LostBeforeRestart(LostPaths):
    """The same up to an exponential time, whose mean is ``time``."""

    def _chernoff_factors(self, level: int) -> list[tuple[Scalar, Scalar]]:
        return [(mpfr(1 / self.time), mpfr(2))]

    def _growth(self, exponent: Scalar) -> Scalar:
        return 1 / (1 - exponent) ** 2 if exponent < 1 else INFINITY

    def _generating_bound(self, far: int) -> Callable[[Scalar], Scalar]:
        return lambda y: INFINITY

    def power_bound(self, order: int, level: int) -> Scalar:
        bound = super().power_bound(order, level)
        if bound == INFINITY:
            raise PrecisionError(
                f"This transform may diverge at s = {float(1 / self.time):g}: bdq finds no bound on the growth of the "
                "moment. Take a larger s, or give a capacity."
            )
        return bound
