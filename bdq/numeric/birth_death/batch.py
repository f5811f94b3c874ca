"""The product form of one birth-death model at many points at once, in floats.

Each value comes with a bound on its rounding and on the states left out. A point without such a bound
goes to the general solver.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from bdq.arithmetic.bounds.far_bounds import Far, far_bounds
from bdq.arithmetic.bounds.float_intervals import Intervals
from bdq.arithmetic.evaluation.floats import EPS, Bounded, FloatScope, bounded, chosen, multiply
from bdq.arithmetic.numbers.arrays import Array
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS, SAFE_FACTOR, SMALLEST
from bdq.core.definitions import SteadyState
from bdq.core.measures import STEADY
from bdq.rules.rates import Rates
from bdq.symbols import n

Request = tuple[str, tuple[int, ...]]  # A measure, and its arguments.

_LENGTHS = [length << k for k in range(16) for length in (4, 6)]
_RUN = 256  # A longer sum is added in runs of this length, so that each term meets few roundings.
_CELLS = 30_000  # Small enough to stay in the processor's cache.
_PEAK = 600  # The largest weight is about 2 to this power, so that one which underflows is far below any result.
_FLOOR = 2.0**-560  # The least error of a weight that is not exactly 0. Times a rate, it is still no 0.
_DENORMAL = 4 * EPS * SMALLEST  # The rounding of a value that underflows.


class _Total(NamedTuple):
    """A column of sums of positive terms, with their errors."""

    value: Array
    error: Array

    def __add__(self, other: "_Total") -> "_Total":  # type: ignore[override]
        value = self.value + other.value
        return _Total(value, self.error + other.error + EPS * value)

    def __truediv__(self, other: "_Total") -> "_Total":
        value = self.value / other.value
        error = (self.error + value * other.error) / np.maximum(other.value - other.error, 0)
        return _Total(value, error + EPS * value + _DENORMAL * (self.error != 0))

    def times(self, factor: Bounded) -> "_Total":
        return _Total(*multiply(Bounded(*self), factor))


def _weights(ratios: Array) -> tuple[Array, Array]:
    """The running products along each row, and where the largest stands. Their powers of 2 are kept apart."""
    heights = np.zeros((len(ratios), ratios.shape[1] + 1), np.int32)
    heights[:, 1:] = np.cumsum(np.log2(ratios), axis=1)
    weights = np.ones(heights.shape)
    np.cumprod(np.ldexp(ratios, heights[:, :-1] - heights[:, 1:]), axis=1, out=weights[:, 1:])
    mode = heights.argmax(axis=1, keepdims=True)
    return np.ldexp(weights, heights + (_PEAK - np.take_along_axis(heights, mode, axis=1))), mode


class _Totals(SteadyState):
    """The totals from the first states. Beyond these, weights and flows fall at least by the factor ``ratio``.

    ``is_sound`` says in which rows the rates are valid and known well enough, and ``is_enough`` in which the totals
    that have been read so far have left out nothing that matters.
    """

    infinity = _Total(np.inf, np.inf)

    def __init__(self, rates: Rates, scope: FloatScope, ratio: Array, length: int) -> None:
        states = self.states = np.arange(length, dtype=float)
        at = {**scope, n: Bounded(states, np.zeros(length))}
        shape = (len(ratio), length)
        self.birth, death, self.service = (bounded(x, at) for x in (rates.birth, rates.death, rates.service))
        unlimited = Bounded(np.float64(np.inf), np.float64(0))
        servers, capacity = (unlimited if x is sp.oo else bounded(x, at) for x in (rates.servers, rates.capacity))
        self.servers = servers.value
        self.capacity = capacity.value
        self.abandon = bounded(rates.abandon, at)
        ends = np.broadcast_to(self.birth.is_zero | (states >= self.capacity), shape)
        self.top = np.where(ends.any(axis=1), ends.argmax(axis=1), np.inf)[:, None]
        self.reached = states <= self.top
        self.admits = states < self.top

        birth_error = np.where(self.reached, _relative(self.birth), 0)
        serves = self.reached & (states > 0)
        steps = np.where(serves, np.where(death.value > 0, _relative(death), np.inf) + 2 * EPS, 0)
        steps[:, 1:] += birth_error[:, :-1]
        accumulated = np.cumsum(steps, axis=1)  # The relative error of each weight, against that of the state 0.
        worst = accumulated[:, -1:] + birth_error[:, -1:]
        self.is_sound = (worst < 0.25) & (servers.error + capacity.error == 0) & (self.servers >= 1)
        self.is_sound &= (self.capacity >= 1) & (self.abandon.value >= self.abandon.error)
        if rates.abandon != 0:
            self.is_sound &= ((self.service.value >= self.service.error) | ~serves).all(axis=1, keepdims=True)

        ratios = np.broadcast_to(self.birth.value, shape)[:, :-1] / np.broadcast_to(death.value, shape)[:, 1:]
        weights, mode = _weights(np.where(serves[:, 1:] & self.is_sound, ratios, 1))
        self.weights = weights * self.reached
        # Every measure is a quotient of totals, so only the steps between a state and the mode count.
        from_mode = abs(accumulated - np.take_along_axis(accumulated, mode, axis=1)) + length * EPS * worst
        relative_errors = (from_mode + (_additions(length) + 4) * EPS) / (1 - 2 * worst)
        self.errors = self.weights * relative_errors + _FLOOR * self.reached
        self.ratio = np.where(np.isinf(self.top), ratio, 0)
        self.is_enough = self.ratio < 1
        self._known: dict[int, _Total] = {}

    def _left_out(self, total: _Total, first: Array, factor: Array) -> _Total:
        """The total, with a geometric bound on the states beyond the last added to its error.

        They count from ``first`` on, and ``factor`` bounds their mean f(n).
        """
        fall = np.maximum(self.ratio ** np.maximum(first - self.states[-1], 0), SMALLEST)
        rest = 2 * (self.weights[:, -1:] + self.errors[:, -1:]) * factor / (1 - self.ratio) * fall + _FLOOR
        rest = np.where(np.isinf(self.top) & np.isfinite(first) & (first <= self.capacity), rest, 0)
        self.is_enough &= (rest <= EPS * total.value) | (rest <= 2.0 ** (_PEAK - NEGLIGIBLE_BITS))
        return _Total(total.value, total.error + rest)

    def _sum(self, factors: Array, first: Array = 0, degree: int = 0) -> _Total:
        """Σ f(n) w(n), where the f(n) that are left out are 0 before the state ``first``, and at most n^degree."""
        total = _Total(_dot(self.weights, factors), _dot(self.errors, factors))
        reach = np.maximum(first, len(self.states)) / (1 - self.ratio)  # Σ (m + i)ʲ rⁱ ≤ j! mʲ/(1 - r)^(j + 1)
        return self._left_out(total, first, float(math.factorial(degree)) * reach**degree)

    def _flow(self, rate: Bounded, counts: Array, first: Array = 0) -> _Total:
        """Σ rate(n) w(n) over the states that count. Beyond the last, no more customers leave than enter."""
        value, error = (np.where(counts, x, 0) for x in rate)
        total = _Total(_dot(self.weights, value), _dot(self.errors, value + error) + _dot(self.weights, error))
        return self._left_out(total, first, np.broadcast_to(self.birth.value, self.weights.shape)[:, -1:])

    def _power_sum(self, order: int) -> _Total:
        if order not in self._known:
            self._known[order] = self._sum(self.states**order, 0, order)
        return self._known[order]

    @cached_property
    def _waiting(self) -> _Total:
        return self._sum(np.maximum(self.states - self.servers, 0), self.servers + 1, 1)

    @cached_property
    def _admitted(self) -> _Total:
        return self._flow(self.birth, self.admits)

    def _state(self, state: int) -> _Total:
        if state >= len(self.states):
            return self._sum(self.states == state, state)
        return _Total(self.weights[:, state, None], self.errors[:, state, None])

    def vanishes(self, total: _Total) -> bool:
        return False  # A row that divides by zero gets no finite value, and goes to the general solver.

    def time(self) -> _Total:
        return self._power_sum(0)

    def empty(self) -> _Total:
        return self._state(0)

    off = empty

    def on(self) -> _Total:
        return self._sum(self.states > 0)

    def present(self) -> _Total:
        return self._power_sum(1)

    def waiting(self) -> _Total:
        return self._waiting

    def work(self) -> _Total:
        return self._sum(np.minimum(self.states, self.servers), 0, 1)

    def used(self) -> _Total:
        return self.work().times(Bounded(1 / self.servers, EPS / self.servers))

    def admitted(self) -> _Total:
        return self._admitted

    def blocked(self) -> _Total:
        return self._flow(self.birth, self.reached & (self.states == self.capacity), self.capacity)

    def delayed(self) -> _Total:
        first = np.where(self.servers < self.capacity, self.servers, np.inf)
        return self._flow(self.birth, self.admits & (self.states >= first), first)

    def cycles(self) -> _Total:
        return self._flow(self.birth, self.states == 0, np.inf)

    def served(self) -> _Total:
        return self._flow(self.service, self.reached & (self.states > 0))

    def abandoned(self) -> _Total:
        return self.waiting().times(self.abandon)

    def p(self, state: int) -> _Total:
        return self._state(state) / self.time()

    def tail(self, state: int) -> _Total:
        return self._sum(self.states >= state, state) / self.time()

    def moment(self, order: int) -> _Total:
        value, error = self._power_sum(order) / self.time()
        return _Total(value, error + 8 * EPS * value)

    def var(self) -> _Total:
        mean = self.Ls()
        value, error = self._sum((self.states - mean.value) ** 2, 0, 2) / self.time()
        return _Total(value, error + mean.error**2)

    def p_arrival(self, state: int) -> _Total:
        return self._flow(self.birth, self.reached & (self.states == state), state) / (self.admitted() + self.blocked())

    def p_departure(self, state: int) -> _Total:
        return self._flow(self.birth, self.admits & (self.states == state), state) / self.admitted()


def _relative(rate: Bounded) -> Array:
    """The relative error. It is infinite for a rate that is negative, or so extreme that a flow could underflow."""
    is_safe = (rate.value > SAFE_FACTOR) & (rate.value < 1 / SAFE_FACTOR)
    return np.where(is_safe, rate.error / rate.value, np.where(rate.is_zero, 0, np.inf))


def _additions(length: int) -> int:
    """The most roundings that a term meets in `_dot`."""
    return length if length % _RUN else _RUN + length // _RUN


def _dot(rows: Array, factors: Array) -> Array:
    """The sum of each row times the factors, as a column."""
    if not rows.shape[1] % _RUN:
        return (rows * factors).reshape(len(rows), -1, _RUN).sum(axis=2).sum(axis=1, keepdims=True)
    if factors.ndim == 1:
        return (rows @ factors.astype(float))[:, None]
    return np.einsum("ij,ij->i", rows, factors)[:, None]


class Batch:
    """The solver for many points at once. It raises `Unsupported` for rates that it cannot bound."""

    measures = frozenset(STEADY) - {"pgf", "E", "Pr"}

    def __init__(self, rates: Rates) -> None:
        self.rates = rates
        self.next_death = rates.death.xreplace({n: n + 1})

    def _ratio(self, far: Far) -> Intervals:
        """Bounds on the ratio λ(n)/μ(n + 1) of far weights, or NaN where a rate may be negative.

        The upper bound also holds for the ratio λ(n)/μ(n) of far flows.
        """
        weights = far.quotient(self.rates.birth, self.next_death)
        flows = far.quotient(self.rates.birth, self.rates.death)
        is_valid = (weights.low >= 0) & (far.scaled(self.rates.service).factor.low >= 0)
        low = np.where(is_valid, weights.low, np.nan)
        high = np.where(is_valid, (weights | flows).high, np.nan)
        return Intervals(low, high)

    def solve(self, scope: FloatScope, count: int, requests: list[Request]) -> tuple[list[Bounded], Array]:
        """A column for each request, and one that says which points are unstable.

        ``scope`` holds a number, or a column of ``count`` values, for each parameter.
        """
        values, errors = np.full((2, len(requests), count, 1), np.nan)
        pending = np.arange(count)
        unstable = np.zeros((count, 1), bool)
        for length in _LENGTHS:
            pending_scope = chosen(scope, pending)
            done = np.zeros((len(pending), 1), bool)
            ratio = far_bounds(self._ratio, pending_scope, len(pending), length - 1)
            capacity = np.inf if self.rates.capacity is sp.oo else bounded(self.rates.capacity, pending_scope).value
            grows = (ratio.low >= 1) & np.isinf(capacity)
            last_state = Bounded.rounded(np.float64(length - 1))
            may_end = ~(bounded(self.rates.birth, {**pending_scope, n: last_state}).value > 0)
            ready = np.flatnonzero((ratio.high**length < 2.0**-30) | grows | may_end | (capacity < length))
            chunk_count = min(len(ready), len(ready) * length // _CELLS + 1)
            chunks = np.array_split(ready, chunk_count) if chunk_count else []
            for rows in chunks:
                totals = _Totals(self.rates, chosen(pending_scope, rows), ratio.high[rows], length)
                columns = [getattr(totals, name)(*args) for name, args in requests]
                is_known = totals.is_sound & totals.is_enough
                values[:, pending[rows]] = [np.where(is_known, x.value, np.nan) for x in columns]
                errors[:, pending[rows]] = [x.error for x in columns]
                unstable[pending[rows]] = totals.is_sound & grows[rows] & np.isinf(totals.top)
                done[rows] = is_known | ~totals.is_sound | grows[rows]
            pending = pending[~done[:, 0]]
            if not len(pending):
                break
        return list(map(Bounded, values, errors)), unstable
