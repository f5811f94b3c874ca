"""The joint density of the level and the elapsed time of the present activity (Lee and Jeon, 1999).

An activity that began x ago at level k still lasts with the probability 1 - H_k(x), and in the
meantime the pure-birth chain has moved by exp(Ax).
"""

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.laws.distributions import Deterministic, Law
from bdq.laws.phases import PhaseType
from bdq.numeric.laws.mixing import mix
from bdq.numeric.queue.pure_birth import PureBirth
from bdq.numeric.queue.steady.measures import FiniteMeasures


def _survival(law: Law, time: sp.Expr, numbers: Numbers) -> Scalar:
    """P(X > time). A phase-type law has no formula for it, and is uniformized."""
    if not isinstance(law, PhaseType):
        return value_of(law._survival(time))
    alpha, S = map(values_of, law._stages)
    rate = -2 * S.diagonal().min()
    step = numbers.eye(len(S)) + S / rate

    def drift(row: Array) -> Array:
        return np.full_like(row, row.sum())  # No stage ever holds more than is left.

    averages = mix(lambda row: row @ step, drift, alpha[None], [Deterministic(time)], rate, numbers)
    return averages[0, 0].sum()


def _moved(start: Array, births: PureBirth, time: sp.Expr, numbers: Numbers) -> Array:
    """From weights by level and phase, those by phase at the last of these levels after the time."""
    total = start.sum()
    if not total:
        return start[-1]
    last = len(start) - 1
    tick = births.tick(numbers, 0, last, forward=True)
    drift = births.recurrent(numbers, 0, last).forward_drift
    averages = mix(tick, drift, start.reshape(1, -1) / total, [Deterministic(time)], births.rate, numbers)
    return averages[0, 0, -births.phases :] * total


def elapsed_density(measures: FiniteMeasures, level: int, time: sp.Expr, precision: int) -> Array:
    """By phase, the density of being at this level, this long into a service, a vacation or an idle period."""
    layout, occupancy = measures.layout, measures.occupancy
    numbers = Numbers(object, precision)
    total = np.full(layout.phases, mpfr(0))
    if level > layout.top:
        return total
    if layout.vacation is None and not level:
        total = _moved(occupancy.departures.between(0, 1)[None], measures.resting, time, numbers)
    service_starts, vacation_starts = occupancy.starts
    activities = [
        (service_starts, layout.service, measures.serving),
        (vacation_starts, layout.vacation, measures.resting),
    ]
    for starts, laws, births in activities:
        if laws is None:
            continue
        survivals = {law: _survival(law, time, numbers) for law in {laws[k] for k in range(level + 1)}}
        lasting = numbers.zeros(level + 1, layout.phases)
        for k, row in enumerate(starts.values[: level + 1]):
            lasting[k] = [scalar(flow) * starts.scale * survivals[laws[k]] for flow in row]
        total = total + _moved(lasting, births, time, numbers)
    return total / measures.time()
