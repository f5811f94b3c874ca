"""An unlimited queue at one precision: its first levels, and its generating functions.

The chain is censored to the levels up to some M: a jump beyond M returns to M by a power of G, which
is the argument of Ramaswami's (1988) recursion. For the levels from the threshold h on, the
generating function X(z) of the starts solves X(z)(I - A(z)) = Σ_(n<h) x_n (φ_n(z) - z^n I), where
φ_n is the generating function of the next level. Its Taylor series at z = 1 gives the moments.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate
from typing import Any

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


def targets(changes: Array, phases: int) -> Array:
    """By the phase, the law of the next (mode, phase), in a column for each mode in which a task ends."""
    return np.kron(changes, np.eye(phases, dtype=int)).reshape(len(changes), phases, -1).transpose(1, 2, 0)


def first_passages(window: Window, changes: Array, tasks: list[TaskWeights], tolerance: Scalar, guess: Array) -> Array:
    """G by (mode, phase), at a level from which nothing changes. The tasks are a service and perhaps a vacation."""
    onto = targets(changes, window.births.phases)
    starts = [onto] if len(tasks) == 1 else [onto[..., :-1], onto[..., -1:]]

    def image(G: Array, allowed: Scalar) -> Array:
        found = (expect_laws(window, G, x, task, allowed) for x, task in zip(starts, tasks, strict=True))
        served, *rested = (x.transpose(2, 0, 1).reshape(-1, len(G)) for x in found)
        return np.concatenate([served, *(x @ G for x in rested)])  # A vacation takes nobody away.

    return g_matrix(onto.shape[1], image, tolerance, guess)


def censored(
    layout: Levels, G: Array, last: int, numbers: Numbers, expect: Expectation | None = None
) -> tuple[EmbeddedChain, Occupancy]:
    """Right for the levels below ``last``. ``expect`` is a quicker mean, whose error is absolute."""
    chain, m, size = EmbeddedChain(layout, numbers, Shared()), layout.phases, len(G)
    onto, G = numbers.array(targets(values_of(layout.mode_changes()), m)), numbers.array(G)

    def returning(top: int, rows: Array, laws: list[Law], kernel: Kernel | None, first: int) -> Array:
        """By law and start: the state in which the chain is back at ``last``, if the task ends at ``top`` or above."""
        start, window = numbers.zeros(top + 1, *rows.shape), Window(chain.births, 0, top)
        start[-1] = rows
        levels = range(first, min(last, kernel.last) + 1) if kernel and expect else ()
        chances = (kernel.row(k)[0, :, top - k :].sum(axis=(1, 2)).min() for k in levels if kernel)
        if expect and (least := min(chances, default=0)) > _UNLIKELY:
            found = np.stack([np.maximum(expect(window, start, law, least), start * 0) for law in laws])
        elif laws:
            tick = window.tick(G, Arithmetic.of(numbers))
            found = mix_at_end(tick, start.reshape(1, -1), size, laws, chain.births.rate, numbers)
        else:
            found = window.tick(G, Arithmetic.of(numbers))(start)
        return found.reshape(-1, *start.shape).transpose(0, 1, 4, 2, 3)

    served = returning(last + 1, onto[..., : max(layout.modes - 1, 1)], layout.service.parts, chain.service, 1)
    rested = returning(last, onto[..., -1:], layout.vacation.parts if layout.vacation else [], chain.vacation, 0)

    def row_at(level: int) -> Array:
        width, row = (last - level + 1) * size, chain.row(level)
        parts = [served[layout.service.index[level], level]] if level else []
        if layout.is_limited or not level:
            resting = rested[layout.vacation.index[level] if layout.vacation else 0, level]
            parts += [resting] if level else [resting] * layout.modes
        back = np.concatenate(parts).reshape(size, size)
        if not back.any():
            return row[:, :width]
        return np.concatenate([row[:, :width], numbers.zeros(size, max(0, width - row.shape[1])), back], axis=1)

    return chain, chain.solve(row_at, last)


def _powers(centre: Scalar, exponent: int, terms: int) -> Array:
    """The Taylor series of z^exponent."""
    return np.array([binomial(exponent, k) * centre ** (exponent - k) for k in range(terms)])


def _product(factor: Array, series: Array) -> Array:
    return np.stack([sum(factor[k - j] * series[j] for j in range(k + 1)) for k in range(len(series))])


class Generating(FiniteMeasures):
    """The measures, at the present precision. The occupancy lumps all levels from the threshold on."""

    def __init__(self, system: System, threshold: int, tolerance: Scalar, guess: Array | None = None) -> None:
        """``guess`` is G at a lower precision."""
        layout = self.layout = layout_to(system, threshold)
        self.threshold, self.tolerance = threshold, tolerance
        self.births, self.changes = PureBirth(layout, layout.capacity), values_of(layout.mode_changes())
        self.clocks = {law: TaskWeights(law, self.births.rate) for law in layout.laws}
        # From this level on the arrivals stay the same, so a higher start only adds a power of z.
        self.window = Window(self.births, 0, self.births.runs[self.births.kind_of[threshold]][0])
        final = [layout.service, layout.vacation if layout.is_limited else None]
        clocks = [self.clocks[laws[threshold]] for laws in final if laws]
        self.G = first_passages(Window(self.births, threshold, threshold), self.changes, clocks, tolerance, guess)
        self.head, lowest = self._lowest_level() if threshold == 1 else self._lowest_levels()
        self._known: dict[int, tuple[Array, ...]] = {}
        pairs = zip(lowest, self._taylor(0), strict=True)
        lumped: Any = [Weights(np.vstack([x, total[0] - x.sum(axis=0)]), mpfr(1)) for x, total in pairs]
        super().__init__(layout, Occupancy(*lumped))

    def _lowest_levels(self) -> tuple[Array, list[Array]]:
        """Below the threshold: the starts, and the four weights of an `Occupancy`."""

        def expect(window: Window, start: Array, law: Law, chance: Scalar) -> Array:
            return expect_laws(window, self.G, start, self.clocks[law], self.tolerance * chance)

        top, numbers = self.threshold, Numbers(object, gmpy2.get_context().precision)
        chain, found = censored(self.layout, self.G, top, numbers, expect)
        parts: Any = found.busy, found.off, found.departures, found.returns
        return chain.weights[:top], [x.values[:top] * x.scale for x in parts]

    def _lowest_level(self) -> tuple[Array, list[Array]]:
        """The same if only the empty system is special. Whoever comes while the server is off is worked off by G."""
        vacation, m, onto = self.layout.vacation, self.layout.phases, targets(self.changes, self.layout.phases)
        start = np.stack(list(accumulate([self.G] * (self.window.levels - 1), np.matmul, initial=onto[..., -1])))
        if vacation is None:
            back = self.window.tick(self.G, Arithmetic.of(SCALARS))(start)[0]
        else:
            back = expect_laws(self.window, self.G, start, self.clocks[vacation[0]], self.tolerance)[0]
        back = np.maximum(back, back * 0)
        phases = stationary(back.reshape(m, -1, m).sum(axis=1))
        phases = phases / phases.sum()
        returns, off = (phases @ x for x in self._averages(vacation, mpfr(0), 1)[0])
        return (phases @ back)[None], [off * 0, off, phases - returns, returns]

    def _averages(self, laws: Staircase[Law] | None, centre: Scalar, terms: int) -> list[tuple[Array, Array]]:
        """From each level up to the threshold, the series of E[z^level] at the end of a task and over its time."""
        window, m, top = self.window, self.layout.phases, self.window.levels - 1
        onward = np.eye(terms, dtype=int).astype(object) * centre + np.eye(terms, k=1, dtype=int)
        start = np.stack(
            [np.kron(_powers(centre, level, terms)[None], np.eye(m, dtype=int)) for level in range(top + 1)]
        )
        if laws is None:
            found = [(window.tick(onward, Arithmetic.of(SCALARS), stochastic=False)(start), start / self.births.rate)]
        else:
            expect = expect_damped if terms == 1 else expect_series
            found = [expect(window, onward, start, self.clocks[law], self.tolerance) for law in laws.parts]
        shaped = [[x.reshape(top + 1, m, terms, m).transpose(0, 2, 1, 3) for x in pair] for pair in found]
        averages = []
        for level in range(self.threshold + 1):
            ends, times = (x[min(level, top)] for x in shaped[laws.code(level) if laws else 0])
            shift = _powers(centre, max(level - top, 0), terms)
            averages.append((_product(shift, ends), _product(shift, times)))
        return averages

    def _series(self, centre: Scalar, terms: int) -> tuple[Array, ...]:
        """By phase, the series of the time busy and off, and of the flows of ends of services and vacations."""
        layout, top, modes, m = self.layout, self.threshold, self.layout.modes, self.layout.phases
        service, off = self._averages(layout.service, centre, terms), self._averages(layout.vacation, centre, terms)

        def outcome(level: int) -> Array:
            """By (term, state): φ, and then the four things asked for, side by side."""
            rows = []
            for mode in range(modes):
                rests = not level or (layout.is_limited and mode == modes - 1)
                ends, times = (off if rests else service)[level]
                ends = ends if rests else _product(_powers(centre, -1, terms), ends)
                sides = [times * (not rests), times * rests, ends * (not rests), ends * rests]
                rows.append(np.concatenate([*(ends * x for x in self.changes[-1 if rests else mode]), *sides], axis=2))
            return np.concatenate(rows, axis=1)

        size = modes * m
        known: Array = sum(x @ outcome(level) for level, x in enumerate(self.head))
        right = known[:, :size] - sum(np.outer(_powers(centre, k, terms), x) for k, x in enumerate(self.head))
        final = _product(_powers(centre, -top, terms), outcome(top))
        starts = _balanced(final[:, :, :size], right) if terms > 1 else _solved(final[0, :, :size], right[0])
        total = [known[k] + sum(starts[j] @ final[k - j] for j in range(k + 1)) for k in range(len(starts))]
        return tuple(np.stack(total)[:, size:].reshape(len(total), 4, m).transpose(1, 0, 2))

    def _taylor(self, order: int) -> tuple[Array, ...]:
        if not any(k >= order for k in self._known):
            # The means cost little more than the totals. But a law from scipy may not tell the moment that they need.
            order = order if scipy_law(self.layout) else max(order, 1)
            self._known[order] = self._series(mpfr(1), order + 2)
        return self._known[max(self._known)]

    def _diverges(self, order: int, laws: list[Law] | None = None) -> bool:
        return any(law._moment(order + 1) is sp.oo for law in laws or self.layout.laws)

    def _power_total(self, order: int) -> Scalar:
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
        return gmpy2.inf() if self._diverges(1) else self._taylor(1)[0][1].sum() - self.on()

    def waiting_off(self) -> Scalar:
        vacation = self.layout.vacation
        if vacation is None:
            return mpfr(0)
        if self._diverges(1, None if self.layout.is_limited else vacation.parts):
            return gmpy2.inf()
        return self._taylor(1)[1][1].sum()

    def pgf(self, z: sp.Expr) -> Scalar:
        # A nudge keeps z off the roots of det(I - A(z)), where the solution is 0/0.
        busy, off, *_ = self._series(value_of(z) * (1 - gmpy2.sqrt(self.tolerance)), 1)
        return (busy + off).sum() / self.time()

    def share(self, epoch: str) -> Scalar:
        """What turns a weight, relative to the time at level 0, into a probability at this epoch."""
        return self.empty() / self.divisor(epoch)


def _balanced(moves: Array, right: Array) -> list[Array]:
    """The series X with X (I - moves) = right at z = 1. Each term's multiple of π is fixed by the next order."""
    law = stationary(moves[0])
    others = np.delete(np.arange(len(law)), anchor := law.argmax())
    times = fundamental_matrix(moves[0][np.ix_(others, others)], moves[0][others, anchor])
    sums, found = moves.sum(axis=2), []  # type: ignore[var-annotated]
    for k in range(len(moves) - 1):
        term = law * 0
        term[others] = (right[k] + sum(x @ moves[k - j] for j, x in enumerate(found)))[others] @ times
        rest = right[k + 1].sum() + sum(x @ sums[k + 1 - j] for j, x in enumerate([*found, term]))
        found.append(term - law * rest / (law @ sums[1]))
    return found


def _solved(moves: Array, right: Array) -> list[Array]:
    with working(gmpy2.get_context().precision) as ctx:
        matrix = ctx.eye(len(moves)) - ctx.matrix([[real(x) for x in row] for row in moves.T])
        return [np.array([scalar(x) for x in ctx.lu_solve(matrix, [real(x) for x in right])])]
