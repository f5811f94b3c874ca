"""An unlimited queue with phase-type laws, as a quasi-birth-death process (Neuts, 1981).

Levels are grouped as in `reduction`. From the first group above the threshold on, the weights of each are those of the
one before, times R. Nothing is subtracted, so floats keep their digits whatever the rates, and rounding errors grow
only with the number of powers of R that matter.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Numbers, Scalar, runs_of, scalar
from bdq.arithmetic.numbers.balls import Ball, Imprecise, rounding_of, underflow_of
from bdq.arithmetic.numbers.underflow import FAINT
from bdq.arithmetic.series.exponentials import differences
from bdq.laws.levels import Levels
from bdq.laws.occupancy import EPOCHS
from bdq.markov.quasi_birth_death import STEP_ERROR, Diverges, MatrixPowers, geometric_sum, rate_matrix
from bdq.markov.state_reduction import by_levels
from bdq.numeric.queue.phase_type import OFF, PhaseTypeChain
from bdq.numeric.queue.steady.kernels import stages
from bdq.numeric.queue.steady.measures import FiniteMeasures, Weights
from bdq.numeric.queue.steady.reduction import blocks_of, group_codes, occupancy, task_count


def _first_group(layout: Levels, threshold: int) -> int:
    return -(-threshold // max(layout.batch, 1))


def geometric_seconds(layout: Levels, threshold: int, numbers: Numbers) -> float:
    """Roughly. It is infinite unless every law is phase-type."""
    if not all(map(stages, layout.laws)):
        return math.inf
    size, groups = task_count(layout) * layout.phases * max(layout.batch, 1), _first_group(layout, threshold) + 2
    return (groups * 3 * numbers.seconds + 60 * numbers.seconds / (1 if numbers.is_big else 10)) * size**3


def _check_range(values: Array, least: float) -> None:
    """With no rate and no weight too far below the others, what underflows in floats is negligible beside them."""
    if not np.isfinite(values).all() or values.min() < least * values.max():
        raise Imprecise


class Geometric(FiniteMeasures):
    """The occupancy lumps all groups after the first that repeats. The layout must reach two groups further."""

    def __init__(self, layout: Levels, threshold: int, numbers: Numbers) -> None:
        self.markov, self.numbers, self.width = PhaseTypeChain(layout), numbers, max(layout.batch, 1)
        self.tasks, first = self.markov.tasks(), _first_group(layout, threshold)
        codes = group_codes(layout)[: first + 2]
        rates = np.array([blocks_of(self.markov, self.tasks, low) for low, _ in runs_of(codes)])
        used = np.nonzero(rates)
        blocks = numbers.zeros(*rates.shape)
        self.fastest, self.slowest = rates[used].max(), rates[used].min()
        blocks[used] = numbers.array(rates[used] / self.fastest)
        if not numbers.is_big:
            _check_range(blocks[used], math.sqrt(FAINT))
        size, places = blocks.shape[-1], np.unique(codes, return_inverse=True)[1]
        self.R = rate_matrix(blocks[-1], numbers.zeros(size), numbers)
        self.powers, (self.sum, self.terms) = MatrixPowers(self.R), self._series(self.R)

        def row_at(group: int) -> Array:
            down, local, up = blocks[places[group]]
            return np.hstack([down, local + self.R @ blocks[-1, 0] if group == first else local, up])

        vector, links = by_levels(row_at, first, size, numbers.zeros)
        groups = numbers.zeros(first + 1, size)
        for group in range(len(links), -1, -1):
            groups[group] = vector
            vector = vector @ links[group - 1] if group else vector
        if not numbers.is_big:
            _check_range(groups[groups != 0], FAINT)
        groups = groups / groups.max()
        self.head, self.next = groups.reshape(-1, len(self.tasks), layout.phases), groups[-1] @ self.R
        self.growth = 4 * size + STEP_ERROR * (first + 2)
        rest = (self.next @ self.sum).reshape(-1, *self.head.shape[1:])
        super().__init__(layout, occupancy(self.markov, Weights(np.concatenate([self.head, rest]), mpfr(1)), numbers))

    def _series(self, matrix: Array) -> tuple[Array, int]:
        try:
            return geometric_sum(matrix, self.numbers)
        except Diverges:  # The queue is stable, so this comes from rounding.
            raise Imprecise from None

    def _rows(self, low: int, high: int) -> Array:
        """The weights of the levels from low to before high, by task and phase."""
        start, end = max(low - len(self.head), 0), max(high - len(self.head), 0)
        rows = self.powers.rows(self.next, start // self.width, (end - start) // self.width + 2)
        later = rows.reshape(-1, *self.head.shape[1:])[start % self.width :][: end - start]
        return np.concatenate([self.head[low:high], later])

    def _total(self, polynomial: Callable[[int], int], degree: int, is_off: bool | None = None) -> Scalar:
        """Over the levels from 1 on. With S = Σ R^j, Σ binomial(j, d) R^j is S (R S)^d."""
        counted = np.array([is_off in (None, task.mode == OFF) for task in self.tasks])
        levels, vector = len(self.head), self.next @ self.sum
        sums = SCALARS.array(self.head[1:, counted].sum(axis=(1, 2)))
        total = sum((x * polynomial(k) for k, x in enumerate(sums, 1)), mpfr(0))
        starts = range(levels, levels + self.width)
        for factors in zip(
            *(differences([polynomial(k + j * self.width) for j in range(degree + 1)]) for k in starts), strict=True
        ):
            sums = SCALARS.array(vector.reshape(-1, *self.head.shape[1:])[:, counted].sum(axis=(1, 2)))
            total, vector = total + sum(x * y for x, y in zip(sums, factors, strict=True)), vector @ self.R @ self.sum
        return total

    def present(self) -> Scalar:
        return self._total(lambda k: k, 1)

    def waiting_busy(self) -> Scalar:
        return self._total(lambda k: k - 1, 1, is_off=False)

    def waiting_off(self) -> Scalar:
        return self._total(lambda k: k, 1, is_off=True)

    def moment(self, order: int) -> Scalar:
        return self._total(lambda k: k ** int(order), int(order)) / self.time() if order else mpfr(1)

    def tail(self, level: int) -> Scalar:
        end = max(-(-int(level) // self.width) * self.width, len(self.head))
        rest = self.powers.advanced(self.next, (end - len(self.head)) // self.width) @ self.sum
        return min(scalar(self._rows(int(level), end).sum() + rest.sum()) / self.time(), mpfr(1))

    def power_sum(self, base: Scalar, parity: int | None = None) -> Scalar:
        """Two groups at a time, so that each place in them keeps its parity."""
        levels, count = len(self.head), 2 * self.width
        total, _ = self._series(self.R @ self.R * self.numbers.cast(base**count))
        later = self.powers.rows(self.next, 0, 2) @ total
        sums = SCALARS.array([*self.head.sum(axis=(1, 2)), *later.reshape(count, -1).sum(axis=1)])
        return sum((sums[k] * base**k for k in range(levels + count) if parity in (None, k % 2)), mpfr(0)) / self.time()

    @cached_property
    def _endings(self) -> dict[str, Array]:
        """By task, the rates at which services and vacations end."""
        rates = [(self.markov.exit_rate(x), x.mode == OFF) for x in self.tasks]
        return {
            "departure": np.array([x * (not off) for x, off in rates]),
            "vacation": np.array([x * off for x, off in rates]),
        }

    def joint(self, epoch: str, low: int, high: int) -> Array:
        """The probabilities by level and phase, as scalars."""
        shift, total = int(epoch == "departure"), self.divisor(epoch)
        rows = SCALARS.array(self._rows(low + shift, high + shift))
        if epoch in self._endings:
            return self._endings[epoch] @ rows / total
        times = rows.sum(axis=1)
        if epoch == "arrival":
            flows = [kind.flow(lambda *_: 1) for kind in self.serving.kinds]
            kinds = self.serving.kind_of[np.minimum(np.arange(low, high), len(self.head))]
            times = np.array([x @ flows[kind] for x, kind in zip(times, kinds, strict=True)])
        return times / total

    def ball(self, value: Scalar, degree: int = 0, level: int = 0) -> Ball:
        """The errors of a quotient of totals, of which one is for a polynomial or reaches up to a level."""
        growth = 2 * self.growth + 2 * self.terms * (degree + 2) + STEP_ERROR * (level // self.width)
        return Ball(value, value * rounding_of(self.numbers, growth))

    def chance(self, value: Scalar, epoch: str, level: int) -> Ball:
        """Far levels may have underflowed. What a rate loses so counts for as long as the chain can stay."""
        lost = underflow_of(self.numbers) * (level + self.terms) * (self.fastest / self.slowest) ** 2
        lost *= (len(self.R) * scalar(self.sum.max())) ** 3 * (1 if epoch == "arbitrary" else self.fastest)
        return self.ball(value, 0, level) + Ball(mpfr(0), lost / self.divisor(epoch))

    def measure(self, name: str, args: tuple[Any, ...]) -> Ball:
        if name in EPOCHS:
            epoch, level = EPOCHS[name], int(args[0])
            return self.chance(self.joint(epoch, level, level + 1).sum(), epoch, level)
        if name == "tail":
            return self.chance(self.tail(args[0]), "arbitrary", int(args[0]))
        if name == "var":
            mean = self.ball(self.Ls(), 1)
            return self.ball(self.moment(2), 2) - mean * mean
        if name == "pgf":
            z: sp.Expr = args[0]
            even, odd = (self.ball(self.power_sum(value_of(abs(z)), parity)) for parity in (0, 1))
            return even + odd if z > 0 else even - odd
        if not np.isfinite(float(value := getattr(self, name)(*args))) and not self.numbers.is_big:
            raise Imprecise
        return self.ball(value, int(args[0]) if name == "moment" else 1)
