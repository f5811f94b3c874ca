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
    """The chain, with scalars of the present precision."""

    def __init__(self, layout: Levels, places: int) -> None:
        convert = np.frompyfunc(cache(value_of), 1, 1)  # Most entries repeat.
        super().__init__(layout, places, lambda rows: convert(np.array(rows, object)))

    def highest(self, levels: int) -> "PureBirth":
        """The highest levels alone, numbered from 0. The lowest kind of level goes on as far down as needed."""
        other, shift = copy(self), levels - 1 - self.top
        other.top, other.places = levels - 1, self.places + shift
        other.runs = [(max(low + shift, 0) if low else 0, max(high + shift, 0)) for low, high in self.runs]
        other.kind_of = np.repeat(np.arange(len(self.runs)), [high - low for low, high in other.runs])
        return other

    @cached_property
    def bands(self) -> list[dict[int, Array]]:
        return [kind.bands() for kind in self.kinds]

    @cached_property
    def _leaving(self) -> list[Scalar]:
        return [np.sum([x.sum(axis=1) for x in bands.values()], axis=0).max() for bands in self.bands]

    def uniformization_rate(self, low: int) -> Scalar:
        """Λ for the levels from low on. It exceeds every rate of leaving, so the uniformized chain has no period."""
        return max(self._leaving[self.kind_of[low] :]) * 9 / 8 or mpfr(1)

    @cached_property
    def rate(self) -> Scalar:
        return self.uniformization_rate(0)

    def phase_rates(self, level: int) -> Array:
        """The rates between the phases, with or without arrivals. The diagonal means nothing."""
        return sum(self.bands[self.kind_of[level]].values())

    def stiffness(self, level: int) -> Scalar:
        """In ticks of the clock, the longest mean time that the phase takes to get to its likeliest value."""
        rates = self.phase_rates(level)
        anchor = stationary(rates).argmax()
        others = np.delete(np.arange(self.phases), anchor)
        if not len(others):
            return mpfr(1)
        return self.rate * fundamental_matrix(rates[np.ix_(others, others)], rates[others, anchor]).sum(axis=1).max()

    def steps(self, kind: int, rate: Scalar) -> dict[int, Array]:
        """The bands of the uniformized chain, I + A/Λ."""
        steps = {step: matrix / rate for step, matrix in self.bands[kind].items()}
        np.fill_diagonal(steps[0], 1 - sum(x.sum(axis=1) for x in steps.values()))
        return steps

    def tick(self, numbers: Numbers, low: int, high: int, *, forward: bool) -> Tick:
        """Among the levels from low to high, whose states are indexed by (level, phase)."""
        rate = self.uniformization_rate(low)
        sources, targets, values = [], [], []
        for index in range(self.kind_of[low], self.kind_of[high] + 1):
            first, end = self.runs[index]
            for step, matrix in self.steps(index, rate).items():
                levels = np.arange(max(first, low), min(end, high + 1 - step))[:, None] - low
                rows, columns = np.nonzero(matrix)
                sources.append((levels * self.phases + rows).ravel())
                targets.append(((levels + step) * self.phases + columns).ravel())
                values.append(np.tile(numbers.array(matrix[rows, columns]), len(levels)))
        ends = np.concatenate(sources), np.concatenate(targets)
        move = numbers.sparse(ends[not forward], ends[forward], np.concatenate(values))
        return Tick(move, (high - low + 1) * self.phases, forward, 1 if high == self.top else None)

    @cached_property
    def _classes(self) -> list[list[tuple[np.ndarray, Array]]]:
        """For each kind of level, the classes of phases that are never left, with their stationary laws."""
        found = []
        for bands in self.bands:
            leaves = sum((x.any(axis=1) for step, x in bands.items() if step), np.zeros(self.phases)) > 0
            weights = [(x, stationary(bands[0][np.ix_(x, x)])) for x in closed_classes(bands[0], leaves)]
            found.append([(phases, law / law.sum()) for phases, law in weights])
        return found

    def recurrent(self, numbers: Numbers, low: int, high: int) -> "Recurrent":
        """The closed classes among the levels from low to high, which are numbered from 0."""
        classes, transient = [], np.ones((high - low + 1, self.phases), bool)
        for index in range(self.kind_of[low], self.kind_of[high] + 1):
            first, end = self.runs[index]
            levels = np.arange(max(first, low), min(end, high + 1))[:, None] - low
            for phases, law in self._classes[index]:
                classes.append((levels, phases, numbers.array(law)))
                transient[levels, phases] = False
        return Recurrent(classes, transient)


class Recurrent(NamedTuple):
    """The closed classes, as (levels, phases, stationary law), and by (level, phase) which states are transient."""

    classes: list[tuple[np.ndarray, np.ndarray, Array]]
    transient: np.ndarray

    def drift(self, rows: Array, moving: Array) -> Array:
        """How far any number of steps can move laws that are indexed by (start, level, phase).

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
        moving = np.where(self.transient, laws, laws[0, 0, 0] * 0).sum(axis=2, keepdims=True).cumsum(axis=1)
        return self.drift(laws, moving).reshape(rows.shape)
