"""What a run cannot show about itself: the long service that never came, and the phase that never changed."""

import math
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bdq.core.errors import Error, ModelError, PrecisionError
from bdq.laws.arrivals import renewal_of
from bdq.laws.system import System, at_level
from bdq.simulation.sample import Kind
from bdq.symbols import n

_DRAWS = 10  # Of the long times that dominate a total, that a run must expect.
_MAX_EVENTS = 1_000_000  # For each arrival.
_RELAXATIONS = 20  # Of the arrivals' phase, that a run must span.
_DEGREES = dict.fromkeys(("Ls", "Lq", "Lq_busy", "Lq_vacation", "Ws", "Wq", "mean"), 1) | {"var": 2, "std": 2, "cv": 2}


def weight(system: System, kind: Kind, name: str, argument: Any) -> int:
    """The power of its length with which one long service or vacation enters the total behind a measure.

    A service of length x lasts x, and with unlimited room it also gathers a queue of the order of x.
    """
    degree = int(argument or 0) if name == "moment" else _DEGREES.get(name, 0)
    if name == "E":
        degree = int(sp.degree(argument[0], n)) if argument[0].is_polynomial(n) and argument[0].has(n) else 1
    if kind == "short":
        return 0
    if kind != "descent" and system.capacity is sp.oo:
        return degree + 1
    return 1 if kind == "steady" else degree


@lru_cache(maxsize=64)
def customers_for_tails(system: System, power: int) -> float:
    """The customers that a run needs to see the long services and vacations. It is infinite if no number will do.

    About one draw of Y in E[Y²]/E[Y]² is of the size that makes up its variance. Here Y is this power of the
    time, whose law is taken at the lowest level that uses it.
    """
    needed = 0.0
    for law, level, what in (system.service, 1, "service time"), (system.vacation, 0, "vacation"):
        if law is None or not power:
            continue
        with suppress(Error):  # Without the moments, the batches alone must tell.
            own = at_level(law, level, what)
            square = own._moment(2 * power)
            if square is sp.oo:
                return math.inf
            if square != 0:
                needed = max(needed, _DRAWS * float(square / own._moment(power) ** 2))
    return needed


def customers_to_mix(system: System) -> float:
    """The customers that a run needs to see every phase of the arrivals in its due share."""
    if renewal := renewal_of(system.arrivals):  # Its long gaps must be seen instead.
        with suppress(Error):
            return _DRAWS * float(renewal.law._moment(2) / renewal.law._moment(1) ** 2)
        return 0.0
    arrivals = at_level(system.arrivals, 0, "arrival process")
    generator = np.sum([np.array(matrix, float) for matrix in arrivals._matrices.values()], axis=0)
    if len(generator) == 1:
        return 0.0
    gap = np.sort(np.abs(np.linalg.eigvals(generator).real))[1]
    return _RELAXATIONS * float(arrivals._rate) / max(float(gap), 1e-100)


def check_pace(system: System) -> None:
    """Refuse a long run in which each arrival takes too many other events: changes of phase, or idle vacations."""
    arrivals = at_level(system.arrivals, 0, "arrival process")
    renewal = renewal_of(arrivals)
    if system.vacation is None and (renewal or len(arrivals._matrices[0]) == 1):
        return
    with suppress(PrecisionError):  # A law from scipy may not tell its mean.
        if not (batch_rate := arrivals.batch_rate):
            return
        others = 0.0 if renewal else min(float(-row[k]) for k, row in enumerate(arrivals._matrices[0]))
        if system.vacation is not None:
            others += 1 / max(at_level(system.vacation, 0, "vacation").mean, math.ulp(0.0))
        if others > _MAX_EVENTS * batch_rate:
            raise ModelError(
                f"Each arrival would take more than {_MAX_EVENTS:,} other events, changes of phase or vacations, "
                "so a simulation would not end. Use solve()."
            )


def needs(system: System, kind: Kind, name: str, argument: Any) -> tuple[float, float]:
    phases = customers_to_mix(system) if kind in ("steady", "customer") else 0
    return customers_for_tails(system, weight(system, kind, name, argument)), phases
