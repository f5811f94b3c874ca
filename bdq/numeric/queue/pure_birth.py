"""The pure-birth chain of (level, phase) while one service or vacation lasts."""

from copy import copy
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar
from bdq.laws.admission import Admitting
from bdq.laws.levels import Levels
from bdq.markov.gth import closed_classes, fundamental_matrix, stationary
from bdq.numeric.laws.ticks import Tick


class PureBirth(Admitting):
    """The chain with this many ``places``, in scalars of the present precision.

    Levels at which the arrivals do the same are of one *kind*. A *band* is the matrix of the rates of one step size.
    """

    def __init__(self, layout: Levels, places: int) -> None:
        convert = np.frompyfunc(cache(value_of), 1, 1)  # Most entries repeat.
        super().__init__(layout, places, lambda rows: convert(np.array(rows, object)))

    def highest(self, levels: int) -> "PureBirth":
        """The highest levels alone, numbered from 0. The lowest kind of level goes on as far down as needed."""
        shift = levels - 1 - self.top
        shifted = copy(self)
        shifted.top = levels - 1
        shifted.places = self.places + shift
        shifted.runs = [(max(low + shift, 0) if low else 0, max(high + shift, 0)) for low, high in self.runs]
        shifted.kind_of = np.repeat(np.arange(len(self.runs)), [high - low for low, high in shifted.runs])
        return shifted

    @cached_property
    def bands(self) -> list[dict[int, Array]]:
        """For each kind of level, its bands by the number admitted."""
        return [kind.bands() for kind in self.kinds]

    @cached_property
    def _fastest_exit(self) -> list[Scalar]:
        """For each kind of level, the highest total rate out of one of its states."""
        return [np.sum([band.sum(axis=1) for band in bands.values()], axis=0).max() for bands in self.bands]

    def uniformization_rate(self, low: int) -> Scalar:
        """Λ for the levels from low on. It exceeds every rate of leaving, so the uniformized chain has no period."""
        return max(self._fastest_exit[self.kind_of[low] :]) * 9 / 8 or mpfr(1)

    @cached_property
    def rate(self) -> Scalar:
        """Λ for all levels."""
        return self.uniformization_rate(0)

    def phase_rates(self, level: int) -> Array:
        """The rates between the phases, with or without arrivals. The diagonal means nothing."""
        return sum(self.bands[self.kind_of[level]].values())

    def stiffness(self, level: int) -> Scalar:
        """In ticks of the clock, the longest mean time that the phase takes to get to its likeliest value."""
        rates = self.phase_rates(level)
        likeliest = stationary(rates).argmax()
        others = np.delete(np.arange(self.phases), likeliest)
        if not len(others):
            return mpfr(1)
        times = fundamental_matrix(rates[np.ix_(others, others)], rates[others, likeliest])
        return self.rate * times.sum(axis=1).max()

    def steps(self, kind: int, rate: Scalar) -> dict[int, Array]:
        """The bands of the uniformized chain, I + A/Λ."""
        steps = {step: band / rate for step, band in self.bands[kind].items()}
        np.fill_diagonal(steps[0], 1 - sum(band.sum(axis=1) for band in steps.values()))
        return steps

    def tick(self, numbers: Numbers, low: int, high: int, *, forward: bool) -> Tick:
        """One round among the levels from low to high, as a sparse map. States are indexed by (level, phase)."""
        rate = self.uniformization_rate(low)
        sources, targets, probabilities = [], [], []
        for kind in range(self.kind_of[low], self.kind_of[high] + 1):
            first, end = self.runs[kind]
            for step, band in self.steps(kind, rate).items():
                levels = np.arange(max(first, low), min(end, high + 1 - step))[:, None] - low
                rows, columns = np.nonzero(band)
                sources.append((levels * self.phases + rows).ravel())
                targets.append(((levels + step) * self.phases + columns).ravel())
                probabilities.append(np.tile(numbers.array(band[rows, columns]), len(levels)))
        if not forward:
            sources, targets = targets, sources
        move = numbers.sparse(np.concatenate(sources), np.concatenate(targets), np.concatenate(probabilities))
        keeps_mass = high == self.top
        return Tick(move, (high - low + 1) * self.phases, forward, width=1 if keeps_mass else None)

    @cached_property
    def _closed_classes(self) -> list[list[tuple[np.ndarray, Array]]]:
        """For each kind of level, the classes of phases that are never left, with their stationary laws."""
        by_kind = []
        for bands in self.bands:
            can_rise = sum((band.any(axis=1) for step, band in bands.items() if step), np.zeros(self.phases)) > 0
            classes = []
            for phases in closed_classes(bands[0], can_rise):
                weights = stationary(bands[0][np.ix_(phases, phases)])
                classes.append((phases, weights / weights.sum()))
            by_kind.append(classes)
        return by_kind

    def recurrent(self, numbers: Numbers, low: int, high: int) -> "Recurrent":
        """The closed classes among the levels from low to high, which are numbered from 0."""
        classes = []
        transient = np.ones((high - low + 1, self.phases), bool)
        for kind in range(self.kind_of[low], self.kind_of[high] + 1):
            first, end = self.runs[kind]
            levels = np.arange(max(first, low), min(end, high + 1))[:, None] - low
            for phases, law in self._closed_classes[kind]:
                classes.append((levels, phases, numbers.array(law)))
                transient[levels, phases] = False
        return Recurrent(classes, transient)


class Recurrent(NamedTuple):
    """The closed classes, as (levels, phases, stationary law), and by (level, phase) which states are transient."""

    classes: list[tuple[np.ndarray, np.ndarray, Array]]
    transient: np.ndarray

    def drift(self, rows: Array, moving: Array) -> Array:
        """A bound on how far any number of steps can move laws that are indexed by (start, level, phase).

        ``moving`` bounds, by (start, level, 1), the mass in transient states that can still get to a level.
        Within a closed class, what lies between two multiples of the stationary law stays between them.
        """
        bound = np.repeat(moving, rows.shape[2], axis=2)
        for levels, phases, law in self.classes:
            ratios = rows[:, levels, phases] / law
            bound[:, levels, phases] += (ratios.max(axis=2) - ratios.min(axis=2))[:, :, None] * law
        return bound

    def forward_drift(self, rows: Array) -> Array:
        """`drift` for flat rows that hold all of their mass."""
        laws = rows.reshape(-1, *self.transient.shape)
        transient_mass = np.where(self.transient, laws, laws[0, 0, 0] * 0).sum(axis=2, keepdims=True)
        return self.drift(laws, transient_mass.cumsum(axis=1)).reshape(rows.shape)
