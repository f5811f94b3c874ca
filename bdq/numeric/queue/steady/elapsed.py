"""The joint density of the level and the elapsed time of the present activity (Lee and Jeon, 1999).

An activity that began x ago at level k still lasts with the probability 1 - H_k(x), and in the
meantime the pure-birth chain has moved by exp(Ax).
"""

from typing import Any

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.laws.distributions import Deterministic, Law
from bdq.laws.phases import PhaseType
from bdq.numeric.laws.mixing import mix
from bdq.numeric.queue.steady.measures import FiniteMeasures


def _survival(law: Law, time: sp.Expr, numbers: Numbers) -> Scalar:
    if not isinstance(law, PhaseType):
        return value_of(law._survival(time))
    alpha, S = map(values_of, law._stages)
    rate = -2 * S.diagonal().min()
    step = numbers.eye(len(S)) + S / rate

    def drift(row: Array) -> Array:
        return np.full_like(row, row.sum())  # No stage ever holds more than is left.

    return mix(lambda x: x @ step, drift, alpha[None], [Deterministic(time)], rate, numbers)[0, 0].sum()


def _moved(start: Array, births: Any, time: sp.Expr, numbers: Numbers) -> Array:
    """The weights, by phase, at the last of these levels after the time."""
    size = start.sum()
    if not size:
        return start[-1]
    tick = births.tick(numbers, 0, len(start) - 1, forward=True)
    drift = births.recurrent(numbers, 0, len(start) - 1).forward_drift
    found = mix(tick, drift, start.reshape(1, -1) / size, [Deterministic(time)], births.rate, numbers)
    return found[0, 0, -births.phases :] * size


def elapsed_density(measures: FiniteMeasures, level: int, time: sp.Expr, precision: int) -> Array:
    layout, found, numbers = measures.layout, measures.found, Numbers(object, precision)
    total = np.full(layout.phases, mpfr(0))
    if level > layout.top:
        return total
    assert found.starts is not None
    if layout.vacation is None and not level:
        total = _moved(found.departures.between(0, 1)[None], measures.resting, time, numbers)
    activities = zip(found.starts, (layout.service, layout.vacation), (measures.serving, measures.resting), strict=True)
    for starts, laws, births in activities:
        if laws is not None:
            lasting = {law: _survival(law, time, numbers) for law in {laws[k] for k in range(level + 1)}}
            start = numbers.zeros(level + 1, layout.phases)
            for k, row in enumerate(starts.values[: level + 1]):
                start[k] = [scalar(x) * starts.scale * lasting[laws[k]] for x in row]
            total = total + _moved(start, births, time, numbers)
    return total / measures.time()
