"""Birth-death chains as processes in time: from a start, and on their way to a target."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.core.errors import Error, ModelError
from bdq.core.expressions import Called
from bdq.core.rates import Rates
from bdq.numeric.arrays import Scalar, scalar, scalars
from bdq.numeric.chains import DONE, LOST, MAX_STATES, Chain, State
from bdq.numeric.duration import Duration
from bdq.numeric.evaluate import Sequence
from bdq.numeric.ladder import Ladder, cuts_of, smooth
from bdq.numeric.powers import Powers
from bdq.numeric.precision import working
from bdq.numeric.series import Series, shifted


class Table(dict[int, Scalar]):
    """A rate by state, at the precision of the scalars at the time of making."""

    def __init__(self, rate: sp.Expr) -> None:
        self.sequence, self.bits = Sequence(rate), gmpy2.get_context().precision
        self._is_constant = rate.is_number

    def __missing__(self, state: int) -> Scalar:
        if self._is_constant and self:
            return next(iter(self.values()))
        self[state] = scalar(self.sequence.exact_or_close(state, self.bits))
        return self[state]


class Far:
    """How an endless chain behaves beyond its last threshold."""

    def __init__(self, ladder: Ladder, start: int) -> None:
        self.low = max(start, 1, *cuts_of(ladder.birth), *cuts_of(ladder.death))
        self.birth, self.death = smooth(ladder.birth, self.low), smooth(ladder.death, self.low)
        self.ratio = self.birth / shifted(self.death)

    def _converges(self, ratio: sp.Expr) -> bool:
        with working(64):
            return Series(ratio, self.low, None).converges()

    @cached_property
    def is_stable(self) -> bool:
        return self._converges(self.ratio)

    @cached_property
    def escapes(self) -> bool:
        """Whether the chain may never come back: Σ 1/(λ(n) w(n)) < ∞."""
        return self.death == 0 or self._converges(shifted(self.death / self.birth))

    @property
    def moments(self) -> float:
        """How many moments of a passage downwards are finite."""
        if self.escapes or not self.is_stable:
            return 0
        ratio, speed = Powers.of(self.ratio), Powers.of(self.birth)
        if not (ratio and speed) or (ratio.base, ratio.degree, ratio.scale, speed.base) != (1, 0, 1, 1):
            return math.inf
        # w(n) falls like n^drift, and the way down from n takes about n²/λ(n).
        cost = 2 - speed.degree
        return math.inf if cost <= 0 else int(sp.ceiling((-ratio.drift - 1) / cost))

    def refuse_explosion(self) -> None:
        """Reuter's criterion: the chain explodes if the mean times of its steps upwards have a finite sum."""
        near = self.low + (1000 if self.death.has(Called) or self.birth.has(Called, sp.factorial) else 10**12)
        try:
            with working(120) as ctx:
                times = []
                for state in (near, 30 * near):
                    back = Sequence(shifted(self.death) / self.birth)(state)
                    tries = min(state, 1 / (1 - back)) if back < 1 else state
                    times.append(ctx.log(state * tries / Sequence(self.birth)(state)))
            explodes = times[1] < times[0] - 0.02 and self.escapes
        except Error:
            explodes = False  # The rates cannot be followed that far; the limit on work will tell.
        if explodes:
            raise ModelError(
                "The chain is explosive: the birth rate grows so fast that infinitely many customers can "
                "arrive in a finite time. Give a capacity."
            )


class Walk:
    """The number in the system from ``start``, until it reaches ``target`` if there is one.

    A truncation loses what passes it, unless the walk ``returns``: then it is held at the last level.
    """

    def __init__(self, ladder: Ladder, start: int, target: int | None = None, *, returns: bool = False) -> None:
        self.ladder, self.start, self.target, self.returns = ladder, start, target, returns
        self.top = target if target is not None and target >= start else ladder.top
        self._levels: dict[tuple[int, mpq], int] = {}

    def level(self, bits: int, time: mpq) -> int:
        if (bits, time) not in self._levels:
            with scalars(53):
                self._levels[bits, time] = self._level(bits, time)
        return self._levels[bits, time]

    def _level(self, bits: int, time: mpq) -> int:
        """Climb while the drift can, within the time, and then until the odds against going on are long."""
        if self.top is not None and (self.target is not None or self.top - self.start < 50):
            return self.top
        if self.target is None and not time:
            return self.start + 1
        births, deaths = Table(self.ladder.birth), Table(self.ladder.death)
        state, clock, odds, last = self.start, mpfr(0), mpfr(0), self.top or MAX_STATES + 1
        if self.returns:
            state = max(state, *cuts_of(self.ladder.birth), *cuts_of(self.ladder.death), 0)
        while odds < (bits + 12) * math.log(2) and state < last:
            birth, death, stride = births[state], deaths[state + 1], 1 + (state - self.start) // 128
            slope = gmpy2.log(death / birth)
            if self.target is None:  # The pace of the drift, and of a diffusion.
                clock += stride / (max(birth - death, 0) + gmpy2.sqrt(birth / time))
                slope = max(slope, gmpy2.log(clock / time))
            elif not self.returns:
                slope = max(abs(slope), 0.3)
            state, odds = state + stride, odds + stride * max(slope, 0)
        return min(state, last)

    def chain(self, level: int) -> Chain:
        births, deaths = Table(self.ladder.birth), Table(self.ladder.death)

        def place(number: int) -> State:
            return DONE if number == self.target else LOST if number > level else (0, number)

        def moves(state: State) -> Iterator[tuple[State, Scalar]]:
            number = state[1]
            if number != self.top and not (self.returns and number == level):
                yield place(number + 1), births[number]
            if number:
                yield place(number - 1), deaths[number]

        return Chain({place(self.start): mpfr(1)}, moves)


def from_start(rates: Rates, start: int) -> Walk:
    ladder = Ladder(rates, start, drains=False)
    if ladder.top is None:
        Far(ladder, start).refuse_explosion()
    return Walk(ladder, start)


def passage(rates: Rates, start: int, target: int) -> Duration:
    """The time from start to target."""
    if target > start:
        if target > rates.capacity:
            raise ModelError(f"The target, {target}, is above the capacity, {rates.capacity}.")
        ladder = Ladder(replace(rates, capacity=sp.Integer(target)), start, drains=False)
        if ladder.top != target:
            raise ModelError(f"The target, {target}, cannot be reached: the birth rate is 0 at n = {ladder.top}.")
        trapped = ladder.last_stop is not None
        return Duration(Walk(ladder, start, target), moments=0 if trapped else math.inf, ends=not trapped)
    ladder = Ladder(rates, start)
    if ladder.top is not None or target == start:
        return Duration(Walk(ladder, start, target))
    far = Far(ladder, start)
    return Duration(Walk(ladder, start, target, returns=far.moments > 0), moments=far.moments, ends=not far.escapes)
