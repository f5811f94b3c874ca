"""An unlimited queue with phase-type laws, as a quasi-birth-death process (Neuts, 1981).

Levels are grouped as in `reduction`. From the first group above the threshold on, the weights of each are those of the
one before, times R. Nothing is subtracted, so floats keep their digits whatever the rates, and rounding errors grow
only with the number of powers of R that matter.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Numbers, Scalar, runs_of, scalar
from bdq.arithmetic.numbers.balls import Ball, Imprecise, rounding_of, underflow_of
from bdq.arithmetic.numbers.underflow import SAFE_FACTOR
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
    """The first group that lies wholly at or above the threshold."""
    return -(-threshold // max(layout.batch, 1))


def geometric_seconds(layout: Levels, threshold: int, numbers: Numbers) -> float:
    """An estimate of the time that `Geometric` takes. It is infinite unless every law is phase-type."""
    if not all(map(stages, layout.laws)):
        return math.inf
    size = task_count(layout) * layout.phases * max(layout.batch, 1)
    groups = _first_group(layout, threshold) + 2
    return (groups * 3 * numbers.seconds + 60 * numbers.seconds / (1 if numbers.is_big else 10)) * size**3


def _check_range(values: Array, least: float) -> None:
    """With no rate and no weight too far below the others, what underflows in floats is negligible beside them."""
    if not np.isfinite(values).all() or values.min() < least * values.max():
        raise Imprecise


class Geometric(FiniteMeasures):
    """The occupancy lumps all groups after the first that repeats. The layout must reach two groups further.

    ``head`` holds the weights by (level, task, phase) up to that group, and ``next_group`` those of the one after it.
    """

    def __init__(self, layout: Levels, threshold: int, numbers: Numbers) -> None:
        self.markov = PhaseTypeChain(layout)
        self.numbers = numbers
        self.width = max(layout.batch, 1)
        self.tasks = self.markov.tasks()
        first = _first_group(layout, threshold)
        codes = group_codes(layout)[: first + 2]

        rates = np.array([blocks_of(self.markov, self.tasks, low) for low, _ in runs_of(codes)])
        used = np.nonzero(rates)
        self.fastest = rates[used].max()
        self.slowest = rates[used].min()
        blocks = numbers.zeros(*rates.shape)
        blocks[used] = numbers.array(rates[used] / self.fastest)
        if not numbers.is_big:
            _check_range(blocks[used], math.sqrt(SAFE_FACTOR))
        size = blocks.shape[-1]

        self.R = rate_matrix(blocks[-1], numbers.zeros(size), numbers)
        self.powers = MatrixPowers(self.R)
        self.sum_of_powers, self.power_count = self._geometric_sum(self.R)
        groups = self._first_groups(blocks, codes, first)
        self.head = groups.reshape(-1, len(self.tasks), layout.phases)
        self.next_group = groups[-1] @ self.R
        self.growth = 4 * size + STEP_ERROR * (first + 2)  # Of the rounding errors in these.

        lumped = self._by_level(self.next_group @ self.sum_of_powers)
        weights = Weights(np.concatenate([self.head, lumped]), mpfr(1))
        super().__init__(layout, occupancy(self.markov, weights, numbers))

    def _first_groups(self, blocks: Array, codes: np.ndarray, last: int) -> Array:
        """The weights of the groups up to the last, from the chain censored to them. The largest is 1."""
        numbers = self.numbers
        size = blocks.shape[-1]
        _, block_of_group = np.unique(codes, return_inverse=True)

        def row_at(group: int) -> Array:
            down, local, up = blocks[block_of_group[group]]
            if group == last:
                local = local + self.R @ blocks[-1, 0]
            return np.hstack([down, local, up])

        vector, links = by_levels(row_at, last, size, numbers.zeros)
        groups = numbers.zeros(last + 1, size)
        for group in range(len(links), -1, -1):
            groups[group] = vector
            if group:
                vector = vector @ links[group - 1]
        if not numbers.is_big:
            _check_range(groups[groups != 0], SAFE_FACTOR)
        return groups / groups.max()

    def _geometric_sum(self, matrix: Array) -> tuple[Array, int]:
        try:
            return geometric_sum(matrix, self.numbers)
        except Diverges:  # The queue is stable, so this comes from rounding.
            raise Imprecise from None

    def _by_level(self, groups: Array) -> Array:
        """The weights of groups, indexed by (level, task, phase)."""
        return groups.reshape(-1, *self.head.shape[1:])

    def _rows(self, low: int, high: int) -> Array:
        """The weights of the levels from low to before high, by task and phase."""
        start = max(low - len(self.head), 0)
        count = max(high - len(self.head), 0) - start
        groups = self.powers.rows(self.next_group, start // self.width, count // self.width + 2)
        beyond_head = self._by_level(groups)[start % self.width :][:count]
        return np.concatenate([self.head[low:high], beyond_head])

    def _total(self, polynomial: Callable[[int], int], degree: int, is_off: bool | None = None) -> Scalar:
        """Σ polynomial(n) weight(n) over the levels from 1 on, for all tasks, or those that are off or not.

        Beyond the head it takes forward differences: with S = Σ R^j, Σ binomial(j, d) R^j is S (R S)^d.
        """
        counted = np.array([is_off in (None, task.mode == OFF) for task in self.tasks])
        head_weights = SCALARS.array(self.head[1:, counted].sum(axis=(1, 2)))
        total = sum((weight * polynomial(level) for level, weight in enumerate(head_weights, 1)), mpfr(0))
        differences_by_level = [
            differences([polynomial(level + j * self.width) for j in range(degree + 1)])
            for level in range(len(self.head), len(self.head) + self.width)
        ]
        vector = self.next_group @ self.sum_of_powers
        for factors in zip(*differences_by_level, strict=True):
            weights = SCALARS.array(self._by_level(vector)[:, counted].sum(axis=(1, 2)))
            total += sum(weight * factor for weight, factor in zip(weights, factors, strict=True))
            vector = vector @ self.R @ self.sum_of_powers
        return total

    def present(self) -> Scalar:
        return self._total(lambda level: level, 1)

    def waiting_busy(self) -> Scalar:
        return self._total(lambda level: level - 1, 1, is_off=False)

    def waiting_off(self) -> Scalar:
        return self._total(lambda level: level, 1, is_off=True)

    def moment(self, order: int) -> Scalar:
        power = int(order)
        return self._total(lambda level: level**power, power) / self.time() if power else mpfr(1)

    def tail(self, level: int) -> Scalar:
        next_boundary = -(-int(level) // self.width) * self.width
        end = max(next_boundary, len(self.head))
        at_end = self.powers.advanced(self.next_group, (end - len(self.head)) // self.width)
        weight = self._rows(int(level), end).sum() + (at_end @ self.sum_of_powers).sum()
        return min(scalar(weight) / self.time(), mpfr(1))

    def power_sum(self, base: Scalar, parity: int | None = None) -> Scalar:
        """Σ p_n base^n. It takes two groups at a time, so that each place in them keeps its parity."""
        period = 2 * self.width
        discounted, _ = self._geometric_sum(self.R @ self.R * self.numbers.cast(base**period))
        lumped = self.powers.rows(self.next_group, 0, 2) @ discounted
        weights = SCALARS.array([*self.head.sum(axis=(1, 2)), *lumped.reshape(period, -1).sum(axis=1)])
        terms = (weight * base**level for level, weight in enumerate(weights) if parity in (None, level % 2))
        return sum(terms, mpfr(0)) / self.time()

    @cached_property
    def _ending_rates(self) -> dict[str, Array]:
        """By task, the rates at which services and vacations end."""
        rates = np.array([self.markov.exit_rate(task) for task in self.tasks])
        is_off = np.array([task.mode == OFF for task in self.tasks])
        return {"departure": np.where(is_off, mpfr(0), rates), "vacation": np.where(is_off, rates, mpfr(0))}

    def joint(self, epoch: str, low: int, high: int) -> Array:
        """The probabilities by level and phase, as scalars."""
        total = self.divisor(epoch)
        shift = 1 if epoch == "departure" else 0
        rows = SCALARS.array(self._rows(low + shift, high + shift))
        if epoch in self._ending_rates:
            return self._ending_rates[epoch] @ rows / total
        weights = rows.sum(axis=1)
        if epoch == "arrival":
            flows = [kind.flow(lambda *_: 1) for kind in self.serving.kinds]
            kinds = self.serving.kind_of[np.minimum(np.arange(low, high), len(self.head))]
            weights = np.array([times @ flows[kind] for times, kind in zip(weights, kinds, strict=True)])
        return weights / total

    def ball(self, value: Scalar, degree: int = 0, level: int = 0) -> Ball:
        """A quotient of totals with its rounding error. One is for a polynomial, or reaches up to a level."""
        growth = 2 * self.growth + 2 * self.power_count * (degree + 2) + STEP_ERROR * (level // self.width)
        return Ball(value, value * rounding_of(self.numbers, growth))

    def probability_ball(self, value: Scalar, epoch: str, level: int) -> Ball:
        """`ball`, and the error from underflow. What a rate loses so counts for as long as the chain can stay."""
        lost = underflow_of(self.numbers) * (level + self.power_count) * (self.fastest / self.slowest) ** 2
        lost *= (len(self.R) * scalar(self.sum_of_powers.max())) ** 3
        if epoch != "arbitrary":
            lost *= self.fastest
        return self.ball(value, 0, level) + Ball(mpfr(0), lost / self.divisor(epoch))

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Ball:
        """A measure, with a bound on its error."""
        if name in EPOCHS:
            epoch = EPOCHS[name]
            level = int(args[0])
            return self.probability_ball(self.joint(epoch, level, level + 1).sum(), epoch, level)
        if name == "tail":
            return self.probability_ball(self.tail(args[0]), "arbitrary", int(args[0]))
        if name == "var":
            mean = self.ball(self.Ls(), 1)
            return self.ball(self.moment(2), 2) - mean * mean
        if name == "pgf":
            (z,) = args
            even, odd = (self.ball(self.power_sum(value_of(abs(z)), parity)) for parity in (0, 1))
            return even + odd if z > 0 else even - odd
        value = getattr(self, name)(*args)
        if not np.isfinite(float(value)) and not self.numbers.is_big:
            raise Imprecise
        return self.ball(value, int(args[0]) if name == "moment" else 1)
