"""What a birth-death chain without a last state does in the long run, from its rates at high states."""

import math
from functools import cached_property

import sympy as sp

from bdq.arithmetic.bounds.enclosure import scaled_enclosure
from bdq.arithmetic.bounds.pieces import cuts_of, smooth
from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import working
from bdq.arithmetic.series.positive_series import Series, shifted
from bdq.arithmetic.series.powers import Powers
from bdq.core.errors import Error, ModelError
from bdq.core.expressions import Called
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.symbols import n


class FarRates:
    """How an endless chain behaves beyond its last threshold."""

    def __init__(self, reachable: ReachableStates, start: int) -> None:
        self.low = max(start, 1, *cuts_of(reachable.birth), *cuts_of(reachable.death))
        self.birth = smooth(reachable.birth, self.low)
        self.death = smooth(reachable.death, self.low)
        self.ratio = self.birth / shifted(self.death)

    def _converges(self, ratio: sp.Expr) -> bool:
        """Whether the series converges whose neighbouring terms have this ratio."""
        with working(64):
            return Series(ratio, self.low, None).converges()

    @cached_property
    def is_stable(self) -> bool:
        """Whether the weights w(n) of the product form have a finite sum."""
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
        ratio = Powers.of(self.ratio)
        speed = Powers.of(self.birth)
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
