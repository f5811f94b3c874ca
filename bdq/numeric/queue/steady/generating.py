"""An unlimited queue at one precision: its first levels, and its generating functions.

The chain is censored to the levels up to some M: a jump beyond M returns to M by a power of G, which
is the argument of Ramaswami's (1988) recursion. For the levels from the threshold h on, the
generating function X(z) of the starts solves X(z)(I - A(z)) = Σ_(n<h) x_n (φ_n(z) - z^n I), where
φ_n is the generating function of the next level. Its Taylor series at z = 1 gives the moments.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr
from sympy.functions.combinatorial.numbers import stirling

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.precision import real, working
from bdq.core.shared import Shared
from bdq.laws.distributions import Law
from bdq.laws.levels import Levels, Staircase, check_batch
from bdq.laws.occupancy import Occupancy
from bdq.laws.system import System
from bdq.markov.g_matrix import g_matrix
from bdq.markov.gth import fundamental_matrix, stationary
from bdq.numeric.laws.mixing import mix_at_end
from bdq.numeric.laws.ticks import Arithmetic
from bdq.numeric.queue.pure_birth import PureBirth
from bdq.numeric.queue.steady.averages import TaskWeights, Window, binomial, expect_damped, expect_laws, expect_series
from bdq.numeric.queue.steady.embedded import EmbeddedChain
from bdq.numeric.queue.steady.kernels import Kernel
from bdq.numeric.queue.steady.measures import FiniteMeasures, Weights
from bdq.numeric.queue.steady.routes import scipy_law

_UNLIKELY = 2.0**-40

Expectation = Callable[[Window, Array, Law, Scalar], Array]
"""The mean of a function on a window at the end of a law's time, with errors that are small beside a chance."""


def layout_to(system: System, level: int) -> Levels:
    """A layout whose top is too far above this level to be felt."""
    system = replace(system, admission="partial")
    batch = Levels(system, level + 1).batch
    check_batch(batch)
    return Levels(system, level + 2 * batch + 4)


def _next_states(changes: Array, phases: int) -> Array:
    """By the phase, the law of the next (mode, phase), in a column for each mode in which a task ends."""
    by_state = np.kron(changes, np.eye(phases, dtype=int))
    return by_state.reshape(len(changes), phases, -1).transpose(1, 2, 0)


def first_passages(window: Window, changes: Array, tasks: list[TaskWeights], tolerance: Scalar, guess: Array) -> Array:
    """G by (mode, phase), at a level from which nothing changes. The tasks are a service and perhaps a vacation."""
    next_states = _next_states(changes, window.births.phases)

    def image(G: Array, allowed: Scalar) -> Array:
        """The right side of G = Σ A_k G^k."""

        def after(task: TaskWeights, start: Array) -> Array:
            return expect_laws(window, G, start, task, allowed).transpose(2, 0, 1).reshape(-1, len(G))

        if len(tasks) == 1:
            return after(tasks[0], next_states)
        served = after(tasks[0], next_states[..., :-1])
        rested = after(tasks[1], next_states[..., -1:])
        return np.concatenate([served, rested @ G])  # A vacation takes nobody away.

    return g_matrix(next_states.shape[1], image, tolerance, guess)


def censored(
    layout: Levels, G: Array, last: int, numbers: Numbers, expect: Expectation | None = None
) -> tuple[EmbeddedChain, Occupancy]:
    """The chain censored to the levels up to ``last``, and its occupancy, which is right for those below that.

    ``expect`` is a quicker mean, whose error is absolute.
    """
    chain = EmbeddedChain(layout, numbers, Shared())
    next_states = numbers.array(_next_states(values_of(layout.mode_changes()), layout.phases))
    G = numbers.array(G)
    size = len(G)

    def least_chance(kernel: Kernel, first: int, top: int) -> Scalar:
        """Over the starts from ``first`` on, the least probability that the task ends at ``top`` or above."""
        levels = range(first, min(last, kernel.last) + 1)
        return min((kernel.row(level)[0, :, top - level :].sum(axis=(1, 2)).min() for level in levels), default=0)

    def returning(top: int, rows: Array, laws: list[Law], kernel: Kernel | None, first: int) -> Array:
        """By law and start: the state in which the chain is back at ``last``, if the task ends at ``top`` or above."""
        window = Window(chain.births, 0, top)
        start = numbers.zeros(top + 1, *rows.shape)
        start[-1] = rows
        if expect and kernel and (chance := least_chance(kernel, first, top)) > _UNLIKELY:
            means = np.stack([np.maximum(expect(window, start, law, chance), start * 0) for law in laws])
        elif laws:
            tick = window.tick(G, Arithmetic.of(numbers))
            means = mix_at_end(tick, start.reshape(1, -1), size, laws, chain.births.rate, numbers)
        else:  # An idle server is looked at after each tick.
            means = window.tick(G, Arithmetic.of(numbers))(start)
        return means.reshape(-1, *start.shape).transpose(0, 1, 4, 2, 3)

    service_modes = max(layout.modes - 1, 1)
    vacation_laws = layout.vacation.parts if layout.vacation else []
    served = returning(last + 1, next_states[..., :service_modes], layout.service.parts, chain.service, 1)
    rested = returning(last, next_states[..., -1:], vacation_laws, chain.vacation, 0)

    def row_at(level: int) -> Array:
        by_mode = [served[layout.service.index[level], level]] if level else []
        if layout.is_limited or not level:
            resting = rested[layout.vacation.index[level] if layout.vacation else 0, level]
            by_mode += [resting] if level else [resting] * layout.modes
        into_last = np.concatenate(by_mode).reshape(size, size)
        width = (last - level + 1) * size
        below_last = chain.row(level)[:, :width]
        if not into_last.any():
            return below_last
        padding = numbers.zeros(size, width - below_last.shape[1])
        return np.concatenate([below_last, padding, into_last], axis=1)

    return chain, chain.solve(row_at, last)


def _power_series(centre: Scalar, exponent: int, terms: int) -> Array:
    """The Taylor series of z^exponent about the centre."""
    return np.array([binomial(exponent, k) * centre ** (exponent - k) for k in range(terms)])


def _product(factor: Array, series: Array) -> Array:
    """The product of a series of scalars and one of arrays."""
    return np.stack([sum(factor[k - j] * series[j] for j in range(k + 1)) for k in range(len(series))])


class Generating(FiniteMeasures):
    """The measures, at the present precision. The occupancy lumps all levels from the threshold on."""

    def __init__(self, system: System, threshold: int, tolerance: Scalar, guess: Array | None = None) -> None:
        """``guess`` is G at a lower precision."""
        layout = self.layout = layout_to(system, threshold)
        self.threshold = threshold
        self.tolerance = tolerance
        self.births = PureBirth(layout, layout.capacity)
        self.changes = values_of(layout.mode_changes())
        self.tasks = {law: TaskWeights(law, self.births.rate) for law in layout.laws}
        # From this level on the arrivals stay the same, so a higher start only adds a power of z.
        last_change, _ = self.births.runs[self.births.kind_of[threshold]]
        self.window = Window(self.births, 0, last_change)

        final_tasks = [self.tasks[layout.service[threshold]]]
        if layout.is_limited and layout.vacation:
            final_tasks.append(self.tasks[layout.vacation[threshold]])
        final_level = Window(self.births, threshold, threshold)
        self.G = first_passages(final_level, self.changes, final_tasks, tolerance, guess)

        self.low_starts, low_weights = self._lowest_level() if threshold == 1 else self._lowest_levels()
        self._series_by_order: dict[int, tuple[Array, ...]] = {}
        lumped = []
        for low, series in zip(low_weights, self._taylor(0), strict=True):
            lumped.append(Weights(np.vstack([low, series[0] - low.sum(axis=0)]), mpfr(1)))
        busy, off, departures, returns = lumped
        super().__init__(layout, Occupancy(busy, off, departures, returns))

    def _lowest_levels(self) -> tuple[Array, list[Array]]:
        """Below the threshold: the starts, and the four weights of an `Occupancy`."""

        def expect(window: Window, start: Array, law: Law, chance: Scalar) -> Array:
            return expect_laws(window, self.G, start, self.tasks[law], self.tolerance * chance)

        top = self.threshold
        numbers = Numbers(object, gmpy2.get_context().precision)
        chain, occupancy = censored(self.layout, self.G, top, numbers, expect)
        weights: Array = occupancy.busy, occupancy.off, occupancy.departures, occupancy.returns
        return chain.weights[:top], [each.values[:top] * each.scale for each in weights]

    def _lowest_level(self) -> tuple[Array, list[Array]]:
        """The same if only the empty system is special. Whoever comes while the server is off is worked off by G."""
        vacation = self.layout.vacation
        m = self.layout.phases
        after_rest = _next_states(self.changes, m)[..., -1]
        start = np.stack(list(accumulate([self.G] * (self.window.levels - 1), np.matmul, initial=after_rest)))
        if vacation is None:
            next_empty = self.window.tick(self.G, Arithmetic.of(SCALARS))(start)[0]
        else:
            next_empty = expect_laws(self.window, self.G, start, self.tasks[vacation[0]], self.tolerance)[0]
        next_empty = np.maximum(next_empty, next_empty * 0)
        phases = stationary(next_empty.reshape(m, -1, m).sum(axis=1))
        phases = phases / phases.sum()
        ends, times = self._averages(vacation, mpfr(0), 1)[0]
        returns = phases @ ends
        off = phases @ times
        return (phases @ next_empty)[None], [off * 0, off, phases - returns, returns]

    def _averages(self, laws: Staircase[Law] | None, centre: Scalar, terms: int) -> list[tuple[Array, Array]]:
        """From each level up to the threshold, the series of E[z^level] at the end of a task and over its time."""
        window = self.window
        m = self.layout.phases
        top = window.levels - 1
        jordan_block = np.eye(terms, dtype=int).astype(object) * centre + np.eye(terms, k=1, dtype=int)
        identity = np.eye(m, dtype=int)
        start = np.stack([np.kron(_power_series(centre, level, terms)[None], identity) for level in range(top + 1)])
        if laws is None:
            tick = window.tick(jordan_block, Arithmetic.of(SCALARS), stochastic=False)
            by_law = [(tick(start), start / self.births.rate)]
        else:
            expect = expect_damped if terms == 1 else expect_series
            by_law = [expect(window, jordan_block, start, self.tasks[law], self.tolerance) for law in laws.parts]

        def from_level(values: Array, level: int) -> Array:
            series = values.reshape(top + 1, m, terms, m)[min(level, top)].transpose(1, 0, 2)
            return _product(_power_series(centre, max(level - top, 0), terms), series)

        averages = []
        for level in range(self.threshold + 1):
            ends, times = by_law[laws.code(level) if laws else 0]
            averages.append((from_level(ends, level), from_level(times, level)))
        return averages

    def _series(self, centre: Scalar, terms: int) -> tuple[Array, ...]:
        """By phase, the series of the time busy and off, and of the flows of ends of services and vacations."""
        layout = self.layout
        modes, m = layout.modes, layout.phases
        size = modes * m
        service = self._averages(layout.service, centre, terms)
        off = self._averages(layout.vacation, centre, terms)

        def outcome(level: int) -> Array:
            """By (term, state): φ, and then the four things asked for, side by side."""
            rows = []
            for mode in range(modes):
                rests = not level or (layout.is_limited and mode == modes - 1)
                if rests:
                    ends, times = off[level]
                    totals = [times * 0, times, ends * 0, ends]
                else:
                    ends, times = service[level]
                    ends = _product(_power_series(centre, -1, terms), ends)  # The customer leaves.
                    totals = [times, times * 0, ends, ends * 0]
                next_starts = [ends * share for share in self.changes[-1 if rests else mode]]
                rows.append(np.concatenate([*next_starts, *totals], axis=2))
            return np.concatenate(rows, axis=1)

        low_starts = list(enumerate(self.low_starts))
        from_low: Array = sum(starts @ outcome(level) for level, starts in low_starts)
        low_series = sum(np.outer(_power_series(centre, level, terms), starts) for level, starts in low_starts)
        right = from_low[:, :size] - low_series
        final = _product(_power_series(centre, -self.threshold, terms), outcome(self.threshold))
        if terms > 1:
            high_starts = _series_at_one(final[:, :, :size], right)
        else:
            high_starts = [_value_inside_disc(final[0, :, :size], right[0])]
        coefficients = [
            from_low[k] + sum(high_starts[j] @ final[k - j] for j in range(k + 1)) for k in range(len(high_starts))
        ]
        return tuple(np.stack(coefficients)[:, size:].reshape(len(coefficients), 4, m).transpose(1, 0, 2))

    def _taylor(self, order: int) -> tuple[Array, ...]:
        """`_series` about z = 1, up to this order at least."""
        if max(self._series_by_order, default=-1) < order:
            # The means cost little more than the totals. But a law from scipy may not tell the moment that they need.
            order = order if scipy_law(self.layout) else max(order, 1)
            self._series_by_order[order] = self._series(mpfr(1), order + 2)
        return self._series_by_order[max(self._series_by_order)]

    def _diverges(self, order: int, laws: list[Law] | None = None) -> bool:
        """Whether this moment of the level is infinite. It needs one moment more of each task."""
        return any(law._moment(order + 1) is sp.oo for law in laws or self.layout.laws)

    def _power_total(self, order: int) -> Scalar:
        """Σ n^order time(n), from the factorial moments."""
        if self._diverges(order):
            return gmpy2.inf()
        busy, off, *_ = self._taylor(order)
        return sum(int(stirling(order, k) * sp.factorial(k)) * (busy[k] + off[k]).sum() for k in range(order + 1))

    def moment(self, order: int) -> Scalar:
        return self._power_total(int(order)) / self.time()

    def present(self) -> Scalar:
        return self._power_total(1)

    def var(self) -> Scalar:
        return gmpy2.inf() if self._diverges(2) else self.moment(2) - self.Ls() ** 2

    def waiting_busy(self) -> Scalar:
        if self._diverges(1):
            return gmpy2.inf()
        busy, *_ = self._taylor(1)
        return busy[1].sum() - self.on()

    def waiting_off(self) -> Scalar:
        vacation = self.layout.vacation
        if vacation is None:
            return mpfr(0)
        if self._diverges(1, None if self.layout.is_limited else vacation.parts):
            return gmpy2.inf()
        _, off, *_ = self._taylor(1)
        return off[1].sum()

    def pgf(self, z: sp.Expr) -> Scalar:
        # A nudge keeps z off the roots of det(I - A(z)), where the solution is 0/0.
        busy, off, *_ = self._series(value_of(z) * (1 - gmpy2.sqrt(self.tolerance)), 1)
        return (busy + off).sum() / self.time()

    def share(self, epoch: str) -> Scalar:
        """What turns a weight, relative to the time at level 0, into a probability at this epoch."""
        return self.empty() / self.divisor(epoch)


def _series_at_one(A: Array, right: Array) -> list[Array]:
    """The series X with X (I - A) = right at z = 1. Each term's multiple of π is fixed by the next order."""
    pi = stationary(A[0])
    likeliest = pi.argmax()
    others = np.delete(np.arange(len(pi)), likeliest)
    visits = fundamental_matrix(A[0][np.ix_(others, others)], A[0][others, likeliest])
    row_sums = A.sum(axis=2)
    X: list[Array] = []
    for k in range(len(A) - 1):
        known = right[k] + sum(term @ A[k - j] for j, term in enumerate(X))
        particular = pi * 0
        particular[others] = known[others] @ visits
        residual = right[k + 1].sum() + sum(term @ row_sums[k + 1 - j] for j, term in enumerate([*X, particular]))
        X.append(particular - pi * residual / (pi @ row_sums[1]))
    return X


def _value_inside_disc(A: Array, right: Array) -> Array:
    """The X with X (I - A) = right, by Gaussian elimination with pivoting."""
    with working(gmpy2.get_context().precision) as ctx:
        matrix = ctx.eye(len(A)) - ctx.matrix([[real(entry) for entry in row] for row in A.T])
        solution = ctx.lu_solve(matrix, [real(entry) for entry in right])
        return np.array([scalar(entry) for entry in solution])
