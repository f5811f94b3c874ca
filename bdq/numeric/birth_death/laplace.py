"""A birth-death chain after an exponential time, which gives the Laplace transform of its transient.

That law is the steady state of the restarted chain. Where the chain grows exponentially, it falls only like a power
of n, so no drift function bounds it and a truncation loses much. But little of that comes back, and the moments of
linear rates follow from the generator Q: s E f(N) = s f(start) + E Qf(N).
"""

from functools import cached_property, partial

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.bounds.pieces import smooth
from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.arrays import SCALARS, Numbers, Scalar, scalar, scalars
from bdq.arithmetic.numbers.balls import Ball, Imprecise
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.numeric.birth_death.far_rates import FarRates
from bdq.numeric.birth_death.lost_paths import LostBeforeRestart
from bdq.numeric.birth_death.transient import WalkAtTime
from bdq.numeric.birth_death.walk import rules_between
from bdq.numeric.chain.space import explore
from bdq.numeric.chain.times.paths import LawOnTruncation
from bdq.numeric.chain.truncated import FiniteLaw, StateWeights
from bdq.rules.restarted import restarted
from bdq.symbols import n

_LISTED = 2000  # States below the last threshold, up to which the moments come from the generator.


class WalkAtExponentialTime(WalkAtTime):
    """Its ``time`` is the mean of an exponential one."""

    bounds = LostBeforeRestart

    def _first_level(self, bits: int) -> int:
        return self.walk.start + 32

    def _point_of_no_return(self, number: int, bits: int) -> None:
        """The first level is as low as any."""

    def _law(self, level: int, numbers: Numbers) -> LawOnTruncation:
        return self.walk.known.get_or_make((LawOnTruncation, level, numbers), lambda: self._restarted(level, numbers))

    def _restarted(self, level: int, numbers: Numbers) -> LawOnTruncation:
        """The steady state of the restarted chain, in which a lost path rests just above the level until a restart."""
        walk = self.walk
        rules = walk.rules if level == walk.top else rules_between(walk.reachable, walk.start, None, level + 1)
        space = explore(restarted(rules, 1 / self.time), np.array([[walk.start]]), level)
        weights = FiniteLaw(space, numbers, walk.start - walk.reachable.bottom).weights
        times = SCALARS.array(weights.values)
        total = times.sum()
        underflow = weights.absolute / total
        if not underflow * space.size < 0.25:
            raise Imprecise
        relative = 3 * weights.relative + 2 * underflow * space.size
        kept = walk.space_up_to(level)
        lost = sum(times[kept.size :], mpfr(0)) / total
        probabilities = StateWeights(kept, times[: kept.size] / total, SCALARS, relative, 2 * underflow)
        return LawOnTruncation(probabilities, Ball(lost, lost * relative + 2 * underflow))

    @cached_property
    def _linear_far_rates(self) -> FarRates | None:
        """The rates of an endless chain, if they are linear from some low state on."""
        if self.walk.top is not None:
            return None
        far = FarRates(self.walk.reachable, 0)
        is_linear = all(rate.is_polynomial(n) and sp.degree(rate, n) <= 1 for rate in (far.birth, far.death))
        return far if is_linear and far.low <= _LISTED else None

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        """With linear rates, Q n^order is a polynomial of the same degree, but for a few low states."""
        far = self._linear_far_rates
        if not order or far is None:
            return super().moment(order, bits)
        reachable = self.walk.reachable
        rate = 1 / self.time
        up = sp.expand((n + 1) ** order - n**order)
        down = sp.expand((n - 1) ** order - n**order)
        drift = sp.Poly(far.birth * up + far.death * down, n)
        if rate <= drift.nth(order):
            return INFINITY

        factors = {("moment", power): drift.nth(power) for power in range(order)}
        for state in range(reachable.bottom, far.low):
            true_drift = smooth(reachable.birth, state) * up
            if state:
                true_drift += smooth(reachable.death, state) * down
            factors["p", state] = true_drift.xreplace({n: sp.Integer(state)}) - drift.eval(state)

        terms = [rate * self.walk.start**order]
        scope = {}
        for (name, argument), factor in factors.items():
            measure = sp.Dummy()
            terms.append(factor * measure)
            scope[measure] = partial(self.measure, name, (sp.Integer(argument),))
        value = evaluate(sp.Add(*terms) / (rate - drift.nth(order)), scope, bits)
        with scalars(bits + 8):
            return scalar(value)
