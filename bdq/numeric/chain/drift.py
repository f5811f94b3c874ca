"""Whether a chain with an unlimited level is stable, and how fast it comes down.

With constant rates, the mean drift of the level decides (Neuts, 1981). Otherwise bdq looks for a function
V = z^level · v(phase) whose drift QV is negative from some level on. With z > 1 that proves stability (Foster, 1953),
and with z < 1 that the chain escapes. v is guessed in floats, and the drift is then bounded for all higher levels.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.enclosure import scaled_enclosure
from bdq.arithmetic.bounds.pieces import supremum
from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.numbers.arrays import Scalar, scalar, scalars
from bdq.arithmetic.numbers.balls import DOUBLES, Imprecise
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.series.exponentials import has_infinity
from bdq.core.errors import PrecisionError, UnstableError
from bdq.markov import gth
from bdq.markov.classes import closed_classes
from bdq.markov.nested_dissection import Dissection
from bdq.markov.regeneration import Sparse, cycle
from bdq.numeric.chain.envelope import Profile, merged
from bdq.numeric.chain.far import FarJumps
from bdq.numeric.chain.reach import graph_of
from bdq.numeric.chain.space import MAX_STATES
from bdq.rules.jumps import Jump, Phase, Signs
from bdq.rules.rules import Term
from bdq.symbols import n

_STEPS = tuple(sp.Rational(1, 2**k) for k in (1, 4, 7, 11, 15, 19))  # Of z from 1.
_MOST_FITTED = 4000  # Phases. The dense matrices of more would take gigabytes.
_SAMPLED = (1, 2, 4, 16, 2**8, 2**16)  # Multiples of the first quotient, at which v is fitted.


class Escapes(UnstableError):
    """The level has no steady state. ``is_recurrent`` says that it is still certain to come back."""

    is_recurrent = False


class DriftFunction(NamedTuple):
    """Above ``level``, QV ≤ -speed · V/level^slowing, for V = z^level · v with 1 ≤ v ≤ spread."""

    z: sp.Rational
    level: int
    speed: Scalar
    slowing: int
    spread: Scalar


@lru_cache(maxsize=4096)
def _shape_at(shape: sp.Expr, quotient: int) -> Scalar:
    with scalars(64):
        return scalar(Sequence(shape).exact_or_close(quotient, 53))


def _value_at(expression: sp.Expr, quotient: int) -> Scalar:
    """A formula at one n, to about 53 bits."""
    factor, shape = expression.as_coeff_Mul()
    return scalar(factor) * _shape_at(shape, quotient) if factor.is_finite else INFINITY


def _closed(far: FarJumps, phases: list[Phase]) -> list[list[Phase]]:
    """The classes of phases that only a reset can end."""
    labels, closed_labels = closed_classes(*graph_of(far, phases))
    members: dict[int, list[Phase]] = {label: [] for label in closed_labels}
    for phase, label in zip(phases, labels, strict=True):
        if label in members:
            members[label].append(phase)
    return list(members.values())


def _flows(
    far: FarJumps, phases: list[Phase], value: Callable[[sp.Expr], Scalar], is_exact: bool
) -> tuple[Scalar, Scalar]:
    """How many levels the chain rises and falls in a unit of time, with the phases in their own steady state."""
    places = {x: k for k, x in enumerate(phases)}
    visible = len(far.rules.vocabulary.coordinates)
    links = [(places[x], places[y], jump) for x, y, jump in far.links(phases)]
    sources = np.array([source for source, _, _ in links], np.int64)
    targets = np.array([target for _, target, _ in links], np.int64)
    rates = np.array([value(jump.total()) / len(jump.phases) for *_, jump in links], object)
    if is_exact:
        matrix = np.full((len(phases),) * 2, value(sp.S.Zero))
        np.add.at(matrix, (sources, targets), rates)
        weights = gth.stationary(matrix)
    else:
        plan = Dissection(np.array(phases), sources, targets)
        scaled_rates = DOUBLES.array(rates / max(rates, default=1))
        excursion = cycle(Sparse(plan, sources, targets, scaled_rates, DOUBLES.zeros(len(phases)), DOUBLES), 0)
        weights = np.array(list(map(scalar, excursion.weights)), object)
        if excursion.underflow > 2.0**-500 * min(rates, default=1) / max(rates, default=1):
            raise Imprecise
    time = sum(x for x, phase in zip(weights, phases, strict=True) if not any(phase[visible:]))
    steps = [weights[k] * value(jump.total(jump.step)) / len(jump.phases) / time for k, _, jump in links]
    return sum(x for x in steps if x > 0), -sum(x for x in steps if x < 0)


def _escapes(far: FarJumps, up: Scalar, down: Scalar, where: str = "At high levels") -> Escapes:
    """The error for a level that rises at least as fast as it falls."""
    name = far.rules.symbols[far.axis]
    return Escapes(
        f"{where}, {name} rises by {float(up):.8g} and falls by {float(down):.8g} in a unit of time, so its drift is "
        f"{float(up - down):+.6g}. It must be below 0: lower the load, or give {name} an end."
    )


def check_constant(far: FarJumps, phases: list[Phase]) -> None:
    """Refuse a chain with constant rates whose drift is not negative. A close call is made in fractions."""
    critical = None
    for closed_class in _closed(far, phases):
        jumps = [jump for x in closed_class for jump in far.jumps(x)]
        if any(x.is_reset for x in jumps):
            continue
        with scalars(128), np.errstate(all="ignore"):
            up = down = 0
            with suppress(Imprecise):
                up, down = _flows(far, closed_class, lambda x: _value_at(x, 0), False)
            if abs(up - down) <= 2.0**-30 * up or max(up, down) < 2.0**-400:
                up, down = _flows(far, closed_class, lambda x: exact(x, 500), True)
                if 0 < abs(up - down) < up * mpq(1, 2**500) and not all(x.rate.is_Rational for x in jumps):
                    raise PrecisionError("The drift is 0 to 150 digits, and its rates are irrational. Give fractions.")
            if up > down:
                raise _escapes(far, up, down)
            if up == down:
                critical = _escapes(far, up, down)
    if critical:
        critical.is_recurrent = True
        raise critical


class _Candidate:
    """The drift of z^level · v for one z, as a formula in the quotient for each jump."""

    def __init__(self, far: FarJumps, phases: list[Phase], z: sp.Rational) -> None:
        self.far = far
        self.z = z
        places = {x: k for k, x in enumerate(phases)}

        def parts(source: Phase, jump: Jump) -> list[tuple[list[int], sp.Expr, sp.Expr]]:
            """The phases that a jump may lead to, its rate, and that rate times z^step."""
            targets = list(places.values()) if jump.is_reset else [places[x] for x in jump.phases]
            try:  # Where z > 1, V may be taken as 0 at the low levels.
                gain = sp.S.Zero if jump.is_reset and z > 1 else merged(jump.total(z**jump.step))
                return [(targets if gain != 0 else targets[:1], merged(jump.total()), gain)]
            except PrecisionError:  # A way down only helps, so one without a known sum is left out.
                ends = (jump.step.xreplace({jump.span.symbol: x}) for x in jump.span[1:])  # type: ignore
                if z > 1 and jump.phases == (source,) and all(x.is_finite and Signs()(x) <= 0 for x in ends):
                    return []
                raise

        self.rows = [[part for jump in far.jumps(x) for part in parts(x, jump)] for x in phases]

    def _fitted(self, quotient: int) -> np.ndarray | None:
        """The least v that loses 1 with each jump, at every sampled quotient. Howard's policy iteration finds it."""
        size = len(self.rows)
        if size > _MOST_FITTED:
            return None
        steps = np.zeros((len(_SAMPLED), size, size))
        rows = np.arange(size)
        for matrix, times in zip(steps, _SAMPLED, strict=True):
            for source, row in enumerate(self.rows):
                total = sum(_value_at(rate, quotient * times) for _, rate, _ in row)
                for targets, _, gain in row:
                    matrix[source, targets[0]] += float(_value_at(gain, quotient * times) / total)
        if not (np.isfinite(steps).all() and all(self.rows)):
            return None
        policy = np.zeros(size, int)
        for _ in range(40):
            try:
                v = np.linalg.solve(np.eye(size) - steps[policy, rows], np.ones(size))
            except np.linalg.LinAlgError:
                return None
            if not ((v > 0.5) & (v < 1e300)).all():
                return None
            gains = steps @ v
            is_better = gains.max(axis=0) > gains[policy, rows] + 0.01
            if not is_better.any():
                return v / v.min()
            policy = np.where(is_better, gains.argmax(axis=0), policy)
        return None

    def _drifts(self, v: list[sp.Expr]) -> Iterator[sp.Expr]:
        """For each phase, a bound on QV/V."""
        for at_source, row in zip(v, self.rows, strict=True):
            terms = []
            for targets, rate, gain in row:
                at_target = max(v[k] for k in targets)
                terms += [gain * (at_target / at_source), -rate]
            yield sp.Add(*terms)

    def _proven(self, v: list[sp.Expr], quotient: int) -> DriftFunction | None:
        """The drift function with these values by phase, if interval bounds show its drift negative from n on."""
        drifts = []
        for drift in self._drifts(v):
            if has_infinity(drift) or not _value_at(drift, quotient) < 0:
                return None
            drifts.append(drift)
        scales = (scaled_enclosure(drift, quotient, None).scale for drift in drifts)
        decay_powers = [math.ceil(-scale.power - min(scale.logs, 0)) for scale in scales]
        slowing = max([0, *decay_powers])
        speed = -max(supremum(x * n**slowing, quotient, None) for x in drifts)
        level = self.far.period * quotient
        return DriftFunction(self.z, level, speed, slowing, scalar(max(v))) if speed > 0 else None

    def function(self, quotient: int) -> DriftFunction | None:
        """A proven drift function from n on: with v = 1 if that will do, and else with a fitted v."""
        if function := self._proven([sp.S.One] * len(self.rows), quotient):
            return function
        v = self._fitted(quotient)
        return None if v is None else self._proven([sp.Rational(float(x)) for x in v], quotient)


def _never_falls(far: FarJumps, phases: list[Phase]) -> bool:
    """Whether the mean of ``customers`` never falls, and its steps down have bounded rates.

    In a steady state, what it gains at the low levels would then have to be lost somewhere.
    """
    rules = far.rules
    level = far.rules.symbols[far.axis]
    if not all(jump.is_bounded for x in phases for jump in far.jumps(x)):
        return False
    falls = rules.flow(lambda rule: Term(-rules.gain(rule), (sp.Lt(rules.gain(rule), 0, evaluate=False),)))
    offset = (Term(rules.customers - level),)
    net_flow = rules.flow(lambda rule: Term(rules.gain(rule)))
    signs = Signs()
    forms = [Profile(far, phases, x).piece(signs) or {} for x in (offset, net_flow, falls)]
    if not all(forms):
        return False
    offsets, drifts, losses = (set(x.values()) for x in forms)
    is_bounded = all(supremum(x, signs.low, None) < INFINITY for x in losses)
    return is_bounded and all(x.is_number for x in offsets) and all(signs(x) >= 0 for x in drifts)


def drift_function(
    far: FarJumps, phases: list[Phase], level: int, growth: Scalar = 0, *, recurrent: list[Phase] | None = None
) -> DriftFunction:
    """A Foster-Lyapunov function that holds above ``level`` or a higher one, and outgrows exp(growth · level).

    ``recurrent`` lists the phases to which the chain keeps returning. From others it need only come down once.
    """
    with scalars(64), np.errstate(all="ignore"):
        least = sp.Rational(float(gmpy2.exp(mpfr(growth)))).limit_denominator(2**40)
        closed = [] if growth else _closed(far, phases)
        quotient = max(-(-level // far.period), 2)
        candidate = lru_cache(lambda phase_class, z: _Candidate(far, list(phase_class), z))

        def escapes(phase_class: list[Phase], quotient: int) -> Escapes:
            """The error for an unstable class. It quotes the drift at this quotient, unless that is negative."""
            name = far.rules.symbols[far.axis]
            up, down = _flows(far, phase_class, lambda x: _value_at(x, quotient), True)
            if down <= up < 1e300:
                return _escapes(far, up, down, f"At {name} = {quotient * far.period:,}")
            return Escapes(
                f"From some level on, {name} does not fall faster than it rises. Lower the load, or give {name} an end."
            )

        while quotient * len(phases) <= MAX_STATES:
            for step in _STEPS:
                if function := candidate(tuple(phases), least * (1 + step)).function(quotient):
                    return function
            for phase_class in closed:
                with suppress(PrecisionError):
                    if any(candidate(tuple(phase_class), 1 - step).function(quotient) for step in _STEPS):
                        raise escapes(phase_class, max(quotient, 1000))
            quotient *= 2
        for phase_class in closed:
            if (recurrent is None or phase_class[0] in recurrent) and _never_falls(far, phase_class):
                raise escapes(phase_class, quotient)
    if growth:
        raise PrecisionError(
            "This mean may be infinite: bdq cannot show that the probabilities fall fast enough for it."
        )
    raise PrecisionError(
        "bdq cannot decide whether this chain is stable, or cannot bound its tail. Its drift is too close to 0 or "
        "turns negative too late, or long jumps are too common. Give the level an end, as in 0..K."
    )


def escape_function(far: FarJumps, phases: list[Phase], level: int) -> DriftFunction:
    """A drift function with z < 1, which proves that the chain may never come back.

    From a level L above the function's level M, the chance to come back is at most spread · z^(L - M).
    """
    with scalars(64), np.errstate(all="ignore"):
        candidates = [_Candidate(far, phases, 1 - step) for step in _STEPS]
        quotient = max(-(-level // far.period), 2)
        while quotient * len(phases) <= MAX_STATES:
            for candidate in candidates:
                if function := candidate.function(quotient):
                    return function
            quotient *= 2
    raise PrecisionError("bdq finds no bound on the chance that this chain comes back. Give the level an end.")
