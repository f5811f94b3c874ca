"""A scipy distribution as masses on points, found from its density or its probabilities alone.

scipy's moments, and often its distribution functions, are numerical integrals with no promised digits,
and many of its survival functions are 1 - cdf. So the density is integrated here, on panels that are
halved until Gauss's rule and Lobatto's agree, and every mass carries its relative doubt.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from bdq.arithmetic.numbers.arrays import SCALARS, Numbers, scalars

Array = np.ndarray
Density = Callable[[Array], Array]
Long = np.longdouble
LONG = Numbers(Long, 128)
SCALE = 300  # Masses and densities are held times 2^SCALE, so that doubles reach below their own underflow.
WHOLE = 2.0**SCALE

_EPS = 2.0**-52
_NODES = 20
_OCTAVES_DOWN, _OCTAVES_UP = 100, 400  # How far from the median the density is followed.
_NORMAL = 1e-305 * WHOLE  # Below this, a float from scipy is about to lose digits.
_DEEPEST = max(Long(10) ** -1000 * WHOLE if np.finfo(Long).minexp < -4000 else 0, np.finfo(Long).tiny * 1000)
_MAX_ROUGH = 128  # So many rough panels within one first panel mean noise, which halving does not cure.
_MIN_ATOMS, _MAX_ATOMS = 2**17, 2**21
_FAILURES = (ArithmeticError, ValueError, RuntimeError)


class Unknown(Exception):
    """What cannot be told from the values that scipy gives."""


class Points(NamedTuple):
    """Masses at times, each with a relative doubt."""

    times: Array
    masses: Array
    doubts: Array


def joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate([np.ravel(x) for x in column]).astype(Long) for column in zip(*parts, strict=True)))


_NO_POINTS = Points(np.zeros(0), np.zeros(0), np.zeros(0))


class MassPanels(NamedTuple):
    """Intervals, with a row of masses at the nodes of each, and the relative doubt of each row."""

    left: Array
    right: Array
    masses: Array
    doubts: Array

    def where(self, chosen: Array) -> "MassPanels":
        return MassPanels(*(x[chosen] for x in self))

    def points(self) -> Points:
        times = _nodes(self.left.astype(Long), self.right.astype(Long), _gauss()[0])
        return Points(times, self.masses, np.broadcast_to(self.doubts[:, None], times.shape))


class Tail(NamedTuple):
    """Beyond ``start``, where t f(t) is ``height``, the density f is taken to fall like t^-(1 + slope).

    ``bend`` is how much the slope rose from the stretch before the last to the last.
    """

    start: float
    height: Any
    slope: float
    bend: float

    def diverges(self, order: int) -> bool:
        """Whether the tail is plainly a power, and too heavy for a moment of this order."""
        noise = 3e-14 if abs(self.bend) < 1e-12 else -100 * abs(self.bend)
        return abs(self.bend) < 1e-6 and self.slope <= order + noise

    @property
    def mass(self) -> Any:
        return self.point(0).masses[0]

    def point(self, order: int) -> Points:
        """One point that has its mass, and its part of a finite moment of this order."""
        if (room := self.slope + 16 * min(self.bend, 0) - order) <= 0:
            raise Unknown("its tail does not show whether that is finite")
        doubt = (16 * abs(self.bend) + 1e-15) / room
        time = self.start * ((Long(self.slope) / (self.slope - order)) ** (1 / Long(order)) if order else 2)
        return Points(*np.array([[time], [self.height / self.slope], [min(doubt, 1) if self.bend > 0 else doubt]]))


@dataclass(frozen=True)
class Masses:
    """Atoms, panels of a density, and the tail beyond them."""

    atoms: Points
    density: Density | None = None
    panels: MassPanels | None = None
    tail: Tail | None = None

    def points(self, cuts: Array) -> Points:
        """All but the tail, with the panels split at these times."""
        if self.panels is None or self.density is None:
            return self.atoms
        panels = self.panels
        owners = np.maximum(np.searchsorted(panels.left, cuts) - 1, 0)
        margin = 64 * _EPS * cuts
        inside = (panels.left[owners] + margin < cuts) & (cuts < panels.right[owners] - margin)
        if not inside.any():
            return joined([self.atoms, panels.points()])
        is_cut = np.isin(np.arange(len(panels.left)), owners[inside])
        whole = panels.where(is_cut)
        left = np.unique([*whole.left, *cuts[inside]])
        right = np.unique([*whole.right, *cuts[inside]])
        owners = np.searchsorted(whole.left, left, side="right") - 1
        masses = _finite(_rule(self.density, left, right, *_gauss()))
        # The pieces share out their panel's mass, so that all ways of cutting describe one law.
        sums = np.add.reduceat(masses.sum(axis=1), np.searchsorted(left, whole.left))
        masses *= (whole.masses.sum(axis=1) / np.where(sums > 0, sums, 1))[owners, None]
        pieces = MassPanels(left, right, masses, whole.doubts[owners])
        return joined([self.atoms, panels.where(~is_cut).points(), pieces.points()])

    def total(self) -> Any:
        """The probability of all of it."""
        return (self.points(np.zeros(0)).masses.sum() + (self.tail.mass if self.tail else 0)) / WHOLE


@contextmanager
def _quiet() -> Iterator[None]:
    """Far out in a tail, scipy overflows and warns. What it returns there is checked instead."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _polished(series: Array, roots: Array) -> Array:
    """Roots of a Legendre series as scalars, after one step of Newton's method."""
    roots = SCALARS.array(roots)
    return roots - legendre.legval(roots, series) / legendre.legval(roots, legendre.legder(series))


@cache
def _gauss() -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]. numpy's own weights are right to about 1e-14 only."""
    with scalars(128):
        series = SCALARS.array([0] * _NODES + [1])
        nodes = _polished(series, legendre.leggauss(_NODES)[0])
        weights = 1 / ((1 - nodes**2) * legendre.legval(nodes, legendre.legder(series)) ** 2)
        return LONG.array((nodes + 1) / 2), LONG.array(weights)


@cache
def _lobatto() -> tuple[Array, Array]:
    """It includes the ends, so a jump cannot hide beside one."""
    with scalars(128):
        series = SCALARS.array([0] * (_NODES - 2) + [1])
        slope = legendre.legder(series)
        nodes = SCALARS.array([-1, *_polished(slope, legendre.legroots(slope.astype(float)).real), 1])
        weights = 1 / ((_NODES - 1) * (_NODES - 2) * legendre.legval(nodes, series) ** 2)
        return LONG.array((nodes + 1) / 2), LONG.array(weights)


def _nodes(left: Array, right: Array, nodes: Array) -> Array:
    return left[:, None] + (right - left)[:, None] * nodes


def _rule(density: Density, left: Array, right: Array, nodes: Array, weights: Array) -> Array:
    """By panel and node, the masses. The ends are taken from just inside."""
    inner = (left * (1 + 2 * _EPS))[:, None], (right * (1 - 2 * _EPS))[:, None]
    times = np.clip(_nodes(left, right, nodes).astype(float), *inner)
    return density(times.ravel()).reshape(times.shape) * weights * (right - left)[:, None]


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def _values(function: Any, points: Array) -> Array:
    """The function at each point, or NaN where it fails."""
    try:
        with _quiet():
            return np.asarray(function(points), dtype=float)
    except _FAILURES:
        if len(points) == 1:
            return np.array([math.nan])
        return np.concatenate([_values(function, half) for half in np.array_split(points, 2)])


def _extended(function: Any, logarithm: Any, points: Array) -> Array:
    """A density or a probability in the scale of masses, through its logarithm where floats underflow."""
    with np.errstate(all="ignore"):
        values = _values(function, points).astype(Long) * WHOLE
        if (faint := ~(values >= _NORMAL)).any():
            roots = np.exp(_values(logarithm, points[faint]).astype(Long) / 2)
            values[faint] = roots * WHOLE * roots
    return values


def _integrated(density: Density, edges: Array, cdf: Any = None) -> MassPanels:
    """Panels between the edges, halved until the two rules agree as far as the density's own rounding allows."""
    left, right, roots, done = edges[:-1], edges[1:], np.arange(len(edges) - 1), []
    tolerance = 8 * _EPS
    while len(left):
        found, check = _rule(density, left, right, *_gauss()), _rule(density, left, right, *_lobatto())
        masses = _finite(found)
        mass, width, heights = masses.sum(axis=1), right - left, _finite(check) / _lobatto()[1]
        is_finite = np.isfinite(found).all(axis=1) & np.isfinite(check).all(axis=1)
        error = np.where(is_finite, abs(mass - _finite(check).sum(axis=1)), mass)
        # A density is off by its slope times the rounding of t, and a small one by the rounding of its logarithm.
        noise = 2 * _EPS * right / width * np.ptp(heights, axis=1)
        noise += mass * (tolerance + _EPS * abs(np.log(np.maximum(mass, _DEEPEST)) - math.log(WHOLE))) + _DEEPEST
        rough = (error > noise) & (width > 16 * _EPS * right)
        rough &= np.bincount(roots[rough], minlength=len(edges))[roots] <= _MAX_ROUGH
        done.append(MassPanels(left, right, masses, error).where(~rough & (mass > 0)))
        middle = (left + width / 2)[rough]
        left, right = np.concatenate([left[rough], middle]), np.concatenate([middle, right[rough]])
        roots, tolerance = np.tile(roots[rough], 2), min(2 * tolerance, 1e-12)
    panels = MassPanels(*(np.concatenate(column) for column in zip(*done, strict=True)))
    left, right, masses, errors = panels.where(np.argsort(panels.left))
    if cdf is not None:
        # Beside a pole, floats are too coarse to follow the density, so the cdf gives the masses. It does so
        # for a whole run of narrow panels, within which its own errors cancel.
        share = (right - left) / right
        runs = np.cumsum(share >= 1e-3)
        coarse = (share < 1e-3) & np.isin(runs, runs[(share < 1e-12) & (errors > 16 * _EPS * WHOLE)])
        if coarse.any():
            true = np.maximum((_values(cdf, right[coarse]) - _values(cdf, left[coarse])) * WHOLE, _DEEPEST)
            gaps = errors[coarse] + abs(true - masses[coarse].sum(axis=1))
            errors[coarse] = _EPS / 4 * WHOLE + 100 * share[coarse] * gaps
            masses[coarse] *= (true / masses[coarse].sum(axis=1))[:, None]
    return MassPanels(left, right, masses, np.minimum(errors / masses.sum(axis=1), 1))


def _last_above(density: Density, start: float, floor: Any) -> float:
    """The last time, within the range that is followed, at which the density reaches the floor."""
    probes = start * 2.0 ** np.arange(min(_OCTAVES_UP, int(math.log2(1e300) - math.log2(start))) + 1)
    values = np.zeros(0, Long)
    while len(values) < len(probes) and (not len(values) or (values[-8:] >= floor).any()):
        values = np.concatenate([values, _finite(density(probes[len(values) : 2 * len(values) + 16]))])
    last = max(np.flatnonzero(values >= floor), default=0)
    if last == len(probes) - 1:
        return probes[-1]
    low, high = probes[last], probes[last + 1]
    for _ in range(4):
        grid = np.linspace(low, high, 65)
        last = max(np.flatnonzero(_finite(density(grid[:-1])) >= floor), default=0)
        low, high = grid[last], grid[last + 1]
    return low


def _tail(density: Density, start: float) -> Tail:
    """Where the density ceases to be known, and how it falls on the way there."""
    end = _last_above(density, start, _DEEPEST)
    if _NORMAL * 1e-25 < density(np.array([end]))[0] < _NORMAL and not density(np.array([1.01 * end]))[0] > 0:
        end = _last_above(density, start, _NORMAL)  # Its logarithm underflows with it.
    tail = _tail_at(density, start, end)
    for floor in (1e-100 * WHOLE, 1e-40 * WHOLE):
        # Some densities end in noise, which shows as a slope that falls back.
        if tail.bend < -0.01 and (sooner := _tail_at(density, start, _last_above(density, start, floor))).bend > -0.01:
            return sooner
    return tail


def _tail_at(density: Density, start: float, end: float) -> Tail:
    for share in (1, 1 / 16, 1 / 256):  # A shorter stretch avoids a gap before the last mode.
        times = end * (start / end) ** (np.array([0.25, 0.125, 0]) * share)
        heights = density(times) * times
        if end > start and np.isfinite(heights).all() and (heights > 0).all():
            roots = np.sqrt(heights)  # The ratio of two heights can overflow.
            earlier, slope = 2 * np.log(roots[:-1] / roots[1:]) / np.log(times[1:].astype(Long) / times[:-1])
            return Tail(end, heights[-1], float(slope), float(slope - earlier))
    raise Unknown("its density ends before its support does")


def _octaves(low: float, high: float, marks: Array) -> Array:
    edges = np.concatenate([low * 2.0 ** np.arange(math.log2(high) - math.log2(low)), marks])
    edges = np.unique(edges[(edges > low * (1 + 1e-14)) & (edges < high * (1 - 1e-14))])
    edges = edges[np.diff(edges, prepend=0) > 1e-14 * edges]
    return np.concatenate([[low], edges, [high]])


def _method(distribution: Any, *names: str) -> Any:
    """scipy's old and new classes name their methods differently."""
    return next(getattr(distribution, name) for name in names if hasattr(distribution, name))


def _continuous(distribution: Any, levels: Array) -> Masses:
    """The quantiles at these ``levels`` only show where to look."""
    low, high = map(float, distribution.support())
    density = partial(_extended, distribution.pdf, distribution.logpdf)
    marks = np.concatenate([_values(_method(distribution, *x), levels) for x in (("ppf", "icdf"), ("isf", "iccdf"))])
    median = float(marks[len(levels) - 1])
    if not low <= median <= high or median < 1e-250:
        raise Unknown("its median is out of range")
    if (bins := getattr(getattr(distribution, "dist", None), "_hbins", None)) is not None:
        marks = bins if (low, high) == (bins[0], bins[-1]) else np.interp(bins, bins[[0, -1]], [low, high])
    first, atoms = max(low, median * 2.0**-_OCTAVES_DOWN), _NO_POINTS
    if first > low:
        below = _finite(_values(distribution.cdf, np.array([first])))
        atoms = Points(np.array([first / 2]), below * WHOLE, np.array([_EPS]))
    tail = _tail(density, median) if high == math.inf else None
    panels = _integrated(density, _octaves(first, tail.start if tail else high, marks), distribution.cdf)
    return Masses(joined([atoms]), density, panels, tail)


def _interpolated(probability: Density, shift: float, times: Array) -> Array:
    """The cubic through the four nearest atoms. Its integral is their sum."""
    base = np.floor(times - shift)
    x = times - shift - base
    shares = -x * (x - 1) * (x - 2), 3 * (x * x - 1) * (x - 2), -3 * x * (x + 1) * (x - 2), x * (x * x - 1)
    return sum(share * probability(base + k) for k, share in enumerate(shares, -1)) / np.array(6)


def without_shift(distribution: Any) -> tuple[Any, float]:
    """A discrete distribution with ``loc`` set to 0, and that shift.

    With a shift that is not whole, scipy finds no atom at a time that has been rounded, and cuts its samples off.
    """
    family = getattr(distribution, "dist", None)
    if family is None:
        return distribution, 0.0
    named, given = dict(distribution.kwds), distribution.args
    shift = float(named.pop("loc", given[family.numargs] if len(given) > family.numargs else 0))
    return family(*given[: family.numargs], **named), shift


def _discrete(shifted: Any) -> Masses:
    distribution, shift = without_shift(shifted)
    family: Any = getattr(distribution, "dist", None)
    if hasattr(family, "xk"):
        return Masses(joined([Points(family.xk + shift, family.pk * WHOLE, 0 * family.pk)]))
    low, high = map(float, distribution.support())
    probability = partial(_extended, distribution.pmf, distribution.logpmf)
    masses, is_over = np.zeros(0, Long), False
    while not is_over and (len(masses) < _MIN_ATOMS or masses.sum() < 0.999 * WHOLE or high - low < _MAX_ATOMS):
        if len(masses) >= _MAX_ATOMS:
            raise Unknown(f"it is spread over more than {_MAX_ATOMS:,} values")
        more = _finite(probability(low + np.arange(len(masses), min(max(2 * len(masses), 256), high - low + 1))))
        masses = np.concatenate([masses, more])
        is_over = len(masses) > high - low or (masses.sum() > (1 - 1e-9) * WHOLE and more.max() <= _DEEPEST)
    kept = np.flatnonzero(masses > 0)
    atoms = joined([Points(Long(shift) + low + kept, masses[kept], np.full(len(kept), 4 * _EPS))])
    if is_over:
        return Masses(atoms)
    # Far out, the sum is an integral (Euler and Maclaurin), up to the square of the slope.
    first, density = shift + low + len(masses) - 0.5, partial(_interpolated, probability, shift)
    tail = _tail(density, first) if high == math.inf else None
    panels = _integrated(density, _octaves(first, tail.start if tail else shift + high + 0.5, np.zeros(0)))
    slope = float(np.log(masses[-2] / masses[-1])) if masses[-1] > 0 else 0
    return Masses(atoms, density, panels._replace(doubts=panels.doubts + slope**2 / 24), tail)


def is_discrete(distribution: Any) -> bool:
    names = {kind.__name__ for kind in type(distribution).__mro__}
    return "DiscreteDistribution" in names or not hasattr(distribution, "pdf")


def _attempts(distribution: Any) -> Iterator[Masses]:
    if is_discrete(distribution):
        yield _discrete(distribution)
        return
    rare = [1e-12, 1e-8, 1e-4]
    yield _continuous(distribution, np.array([*rare, 0.05, 0.5]))
    yield _continuous(distribution, np.array([*np.geomspace(1e-14, 1e-3, 45), *np.linspace(0.002, 0.5, 250)]))


def masses_of(distribution: Any) -> list[tuple[float, Masses]]:
    """The parts of a mixture with their weights, or else the one law. Each has the total 1."""
    if hasattr(distribution, "components"):
        parts = zip(distribution.weights, distribution.components, strict=True)
        return [(weight * share, found) for weight, part in parts if weight for share, found in masses_of(part)]
    with suppress(*_FAILURES):
        for found in _attempts(distribution):
            if abs(found.total() - 1) <= 1e-11:
                return [(1, found)]
    raise Unknown("its probabilities do not add up to 1")
