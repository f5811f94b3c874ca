"""The moments of the time that a birth-death chain takes down to a target.

With M_k(j) the k-th moment from the state j, the differences D_k(j) = M_k(j) - M_k(j - 1) satisfy
μ(j) D_k(j) = k M_(k-1)(j) + λ(j) D_k(j + 1). Cut off at a level, this gives a lower bound. For an upper one,
the states above are bounded by powers of j: if w(i)/w(j) ≤ C (j/i)^(a+2) and M_(k-1)(i) ≤ B i^a there, then
D_k(j) = k Σ_(i≥j) w(i) M_(k-1)(i)/(μ(j) w(j)) ≤ 2k B C j^(a+1)/μ(j).
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.bounds.pieces import first_not_positive, supremum
from bdq.arithmetic.evaluation import probes
from bdq.arithmetic.evaluation.periods import period_of, quotient_range, residues
from bdq.arithmetic.numbers.arrays import Scalar
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.series.positive_series import shifted
from bdq.core.errors import PrecisionError
from bdq.core.expressions import Called
from bdq.numeric.birth_death.reachable import RateTable, ReachableStates
from bdq.symbols import n


class Envelope(NamedTuple):
    """From a state j above a level L, a moment is at most ``size`` (j/L)^``power``."""

    size: Scalar
    power: int = 0


def _decay(ratio: sp.Expr, low: int, high: int | None, power: int) -> Scalar:
    """A constant C, perhaps infinite, with w(i)/w(j) ≤ C (j/i)^power for low ≤ j ≤ i ≤ high."""
    if ratio.has(Called):
        states, heights = probes.log_weights(ratio, low, high)
        heights = heights + power * np.log(states)
        rise = (heights - np.minimum.accumulate(heights)).max()
        return mpfr(math.exp(rise + 1)) if rise < 700 and (high or probes.dies_out(heights)) else INFINITY
    slack = mpfr(1)
    last = None if high is None else high - 1
    if (period := period_of(ratio)) > 1:  # Whole periods fall fast enough, and a part of one is left at each end.
        low, last = quotient_range(low, high, period, 0)
        steps = residues(ratio, period)
        slack = math.prod(max(supremum(x, low - 1, last), 1) for x in steps) ** 2 * mpfr(4) ** power
        ratio = sp.Mul(*steps)
        last = None if last is None else last - 1
    try:
        falls = low > max(power, 2) and first_not_positive(1 - power / n - ratio, low, last) is None
    except PrecisionError:
        falls = False
    return slack if falls else INFINITY


def descent(
    reachable: ReachableStates, target: int, level: int, order: int
) -> tuple[list[Scalar], list[Scalar], Envelope]:
    """Lower and upper bounds on a moment from each state after the target up to the level, and one for those above."""
    level = level if reachable.top is None else min(level, reachable.top)
    births = RateTable(reachable.birth)
    deaths = RateTable(reachable.death)
    states = range(level, target, -1)

    def following(moments: list[Scalar], k: int, step: Scalar) -> list[Scalar]:
        """The k-th moments from the (k - 1)-th, where ``step`` is the difference D_k just above the level."""
        steps = []
        for state, moment in zip(states, reversed(moments), strict=True):
            step = (k * moment + (step and births[state] * step)) / deaths[state]
            steps.append(step)
        return list(accumulate(reversed(steps)))

    slowness = 0
    constant = mpfr(0)
    if level != reachable.top:
        for slowness in (0, 1, 2, 4, 8):  # 1/μ(j) grows at most like this power of j.
            if (constant := supremum((n / level) ** -slowness / reachable.death, level + 1, reachable.top)) < INFINITY:
                break
        power = (order - 1) * (slowness + 2) + 2
        constant *= _decay(reachable.birth / shifted(reachable.death), level + 1, reachable.top, power)
    lower = upper = [mpfr(1)] * len(states)
    above = Envelope(mpfr(1))
    for k in range(1, order + 1):
        step = 2 * k * level * constant * above.size
        power = above.power + slowness + 2
        lower = following(lower, k, 0)
        upper = following(upper, k, step * (1 + mpfr(1) / level) ** power)
        above = Envelope(upper[-1] + level * step, power)
    return lower, upper, above
