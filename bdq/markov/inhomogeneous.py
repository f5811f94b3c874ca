"""The law of a finite chain whose rates vary in time, with every entry accurate relative to its own size.

On a step from the time c, q(x) = exp(Λx) p(c + hx) solves q' = q B(x), where B = Λ + hQ is not negative at x = 0.
Its Taylor coefficients follow from (k + 1) q_(k+1) = Σ q_(k-m) B_m. With constant rates this is uniformization.
The same recurrence with each |B_m| gives terms r_k that bound all rounding errors, and a step is accepted only if
their sum R is a small multiple of q in every entry. Since R Σ|B_m| is about Σ k r_k, no later term matters once a
whole window of them is negligible. The exact propagator is not negative, so the relative errors of the steps add up.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from itertools import count, pairwise
from typing import NamedTuple

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.taylor import GUARD, Polynomial, Singular, expanded, size_of
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, SCALARS, Array, Numbers, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.compensated import for_steps
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError
from bdq.core.progress import progress
from bdq.markov.uniformization import MAX_SECONDS, SCALE

_LONGEST = 250  # The most events of the uniformized chain that one step may expect.
_CANCELLING = 8  # The largest factor by which the terms of a step may cancel.
_DEAREST = 750 * _CANCELLING  # By this factor, one step may multiply a rounding error.
_SPARE = 30  # Further bits in big numbers, for all steps together.
_HOPELESS = 2.0 ** (SCALE - 30)  # A truncation that has lost this much answers nothing, and counts as all lost.
_SNAPSHOTS = 16
_TICKS = 200  # Of the progress bar.


class Summand(NamedTuple):
    """From the time low to high, these moves have these rates times a smooth ``function``, which is not negative."""

    low: mpq
    high: mpq
    function: sp.Expr
    sources: np.ndarray
    targets: np.ndarray
    rates: Array


class Snapshot(NamedTuple):
    """``law`` holds scalars times 2^SCALE. ``error`` is relative, and ``seconds`` the estimated work so far."""

    law: Array
    error: Scalar
    seconds: float


class _Generator:
    """Σ g_j(t) A_j on a stretch of time, in one type of number. A *pair* is a varying g_j with one of its sources."""

    def __init__(self, summands: list[Summand], size: int, numbers: Numbers, wanted: int) -> None:
        self.size = size
        self.numbers = numbers
        self.bits = min(numbers.bits, wanted + _SPARE)
        self.underflows = wanted <= MACHINE_BITS
        self.functions = list(dict.fromkeys(x.function for x in summands))
        places = {function: k for k, function in enumerate(self.functions)}
        self.which = np.concatenate([np.full(len(x.sources), places[x.function]) for x in summands])
        self.sources = np.concatenate([x.sources for x in summands])
        self.targets = np.concatenate([x.targets for x in summands])
        rates = np.concatenate([x.rates for x in summands])
        self.rates = numbers.array(rates)
        self.varies = np.array([bool(x.free_symbols) for x in self.functions])[self.which]
        keys, self.pairs = np.unique((self.which * size + self.sources)[self.varies], return_inverse=True)
        self.pair_functions, self.pair_sources = np.divmod(keys, size)
        pair_outflows = SCALARS.zeros(len(keys))
        np.add.at(pair_outflows, self.pairs, rates[self.varies])
        self.pair_outflows = numbers.array(pair_outflows)
        self.outflows = numbers.sparse(  # From the value of each function.
            np.append(self.which, np.zeros(size, int)),
            np.append(self.sources, np.arange(size)),
            numbers.joined([self.rates, numbers.zeros(size)]),
        )

    def recurrence(self, firsts: Array) -> tuple[Callable[[Array], Array], Scalar]:
        """The linear map of the Taylor recurrence, and the uniformization rate Λ.

        The map takes q_k, r_k and their pairs' sums over earlier terms to (k + 1) times the next terms.
        """
        size = self.size
        outflows = self.outflows(firsts)
        states = np.arange(self.size)
        pair_places = np.arange(len(self.pair_sources))
        pairs = self.pairs
        rate = outflows[[outflows.argmax()]]
        entries = []
        for half, sign in enumerate((-1, 1)):
            first = half * size
            later = 2 * size + half * len(pair_places)
            entries += [
                (first + self.sources, first + self.targets, self.rates * firsts[self.which]),
                (first + states, first + states, rate - outflows),
                (later + pairs, first + self.targets[self.varies], self.rates[self.varies]),
                (later + pair_places, first + self.pair_sources, self.pair_outflows * sign),
            ]
        sources, targets, values = zip(*entries, strict=True)
        step = self.numbers.sparse(np.concatenate(sources), np.concatenate(targets), self.numbers.joined(values))
        return step, scalar(rate.tolist()[0])

    def largest_outflow(self, values: list[Scalar]) -> float:
        """The largest total rate out of a state, where the functions g_j have these values."""
        outflows = self.outflows(self.numbers.array(values))
        return float(np.max(np.asarray(outflows)))

    def seconds(self, order: int) -> float:
        """Roughly what one term costs."""
        work = order * len(self.pair_sources) + 2 * (len(self.sources) + 2 * self.size)
        return 2e-5 + work * self.numbers.seconds

    def advance(self, law: Array, table: Array) -> tuple[Array, float, int]:
        """The law after a step, the factor by which terms cancelled, and their number. ``table[m, j]`` is h g_j,m."""
        numbers = self.numbers
        size = self.size
        depth = len(table) - 1
        step, rate = self.recurrence(numbers.kept(table[0], np.asarray(table[0]) > numbers.tiny))
        weights = table[1:, self.pair_functions]
        weights = numbers.joined([weights, abs(weights)])
        taps = np.concatenate([self.pair_sources, self.pair_sources + size])
        history = numbers.zeros(2 * depth, len(taps))
        small = numbers.cast(ldexp(1, -self.bits))
        floor = numbers.cast(ldexp(gmpy2.exp(rate), SCALE - NEGLIGIBLE_BITS - 40) if self.underflows else 0)
        term = numbers.joined([law, law])
        total = term * 0
        recent = term
        sums = numbers.zeros(len(taps))
        for k in count(1):
            if depth:  # The history is a ring, written twice, so that a slice holds the latest terms first.
                place = -k % depth
                sums = numbers.dot(weights, history[place + 1 : place + 1 + depth])
                history[place] = history[place + depth] = term[taps]
            term = step(numbers.joined([term, sums])) / k
            recent = recent + term
            if k % max(depth + 1, 8) == 0:
                total = total + recent
                term = numbers.flushed(term)
                if k > rate and np.all(np.asarray(recent[size:]) <= np.asarray(total[size:] + floor) * small):
                    break
                recent = recent * 0
        signed = np.asarray(total[:size])
        bound = np.asarray(total[size:])
        is_seen = bound > floor
        loss = (bound[is_seen] / np.maximum(signed[is_seen] + floor, bound[is_seen] * small)).max()
        law = numbers.kept(total[:size], signed > floor * small) * numbers.array([gmpy2.exp(-rate)])
        return law, float(loss), k


class VaryingEvolution:
    """``summands(low, high)`` gives the rates. ``known`` holds the laws at earlier times, the time 0 among them.

    The last state is where a truncation sends what it loses.
    """

    def __init__(self, summands: Callable[[mpq, mpq], list[Summand]], known: dict[mpq, Snapshot], bits: int) -> None:
        self.summands = summands
        self.known = known
        self.bits = bits
        self.is_machine = bits <= MACHINE_BITS

    @staticmethod
    def begin(size: int, start: int) -> dict[mpq, Snapshot]:
        """The laws known at first: at the time 0, the chain is in the state ``start``."""
        law = SCALARS.array([ldexp(int(k == start), SCALE) for k in range(size)])
        return {mpq(0): Snapshot(law, mpfr(0), 0)}

    def at(self, time: mpq) -> list[Scalar]:
        """The probability of each state. Under machine numbers, what lies below 1e-330 may be 0."""
        with scalars(self.bits + 96 + GUARD):
            if time not in self.known:
                times = sorted(self.known)
                self.known[time] = self._followed(times[bisect_right(times, time) - 1], time)
                if len(self.known) > _SNAPSHOTS:
                    del self.known[list(self.known)[1]]
            return [ldexp(x, -SCALE) for x in self.known[time].law]

    def _followed(self, start: mpq, end: mpq) -> Snapshot:
        """The law at the time ``end``, from the known one at ``start``."""
        summands = self.summands(start, end)
        now = self.known[start]
        switching_times = [time for summand in summands for time in (summand.low, summand.high)]
        cuts = sorted({start, end, *switching_times})
        active: list[list[Summand]] = [[] for _ in cuts]
        for summand in summands:
            for place in range(bisect_right(cuts, summand.low) - 1, bisect_right(cuts, summand.high) - 1):
                active[place].append(summand)

        def ticks() -> Iterator[None]:
            nonlocal now
            shown = 0
            for (low, high), acting in zip(pairwise(cuts), active, strict=False):
                if not acting:
                    continue
                for time, later in self._steps(acting, low, high, now, end):
                    now = later
                    if np.asarray(now.law[-1]) > _HOPELESS:
                        size = len(now.law)
                        all_lost = self.begin(size, size - 1)[mpq(0)]
                        now = now._replace(law=all_lost.law)
                        return
                    while shown < _TICKS * (time - start) / (end - start):
                        shown += 1
                        yield

        for _ in progress(ticks(), _TICKS, "step"):
            pass
        return now._replace(law=np.array([scalar(x) for x in now.law.tolist()], object))

    def _numbers(self, error: Scalar) -> Numbers:
        """The cheapest type in which one more step leaves the error within its bound."""
        if not self.is_machine:
            return for_steps(self.bits, 2 ** (_SPARE - 9))
        unspent = 1 - float(ldexp(error, self.bits))
        return for_steps(self.bits, _DEAREST / max(unspent, 2**-8))

    def _steps(
        self, summands: list[Summand], low: mpq, high: mpq, now: Snapshot, end: mpq
    ) -> Iterator[tuple[Scalar, Snapshot]]:
        """The time and the law after each step from low to high. A step is halved until its errors are in bounds."""
        law, error, seconds = now
        time = mpfr(low)
        step = mpfr(high - low)
        generator = None
        while time < mpfr(high):
            numbers = self._numbers(error)
            if generator is None or generator.numbers != numbers:
                with scalars(numbers.precision):
                    generator = _Generator(summands, len(law), numbers, self.bits)
                    law = numbers.array(law.tolist())
            step = min(step, high - time)
            time_scale = time or min(mpfr(high), 1)
            if step < min(ldexp(time_scale, -100), high - time):
                raise Singular(float(time))
            expansions = [expanded(x, time, step, generator.bits) for x in generator.functions]
            series = [x for x in expansions if x is not None]
            if len(series) < len(expansions):
                step /= 2
                continue
            with scalars(numbers.precision):
                table, headroom, events = _table(generator, series, step)
                if headroom < 1:
                    step *= max(headroom * 0.9, 2.0**-20)
                    continue
                seconds_left = events * (high - time) / step * generator.seconds(len(table)) / 2
                if seconds + seconds_left > MAX_SECONDS:
                    raise PrecisionError(
                        f"Following {len(law) - 1:,} states to t = {mpfr(end):.3g} at this accuracy would take more "
                        f"than {MAX_SECONDS} seconds. Ask for an earlier time, fewer digits or a smaller capacity."
                    )
                after, loss, terms = generator.advance(law, table)
            seconds += terms * generator.seconds(len(table)) + 1e-4 * len(series)
            if not loss <= (_CANCELLING**4 if numbers.is_big else _CANCELLING):
                step /= 2
                continue
            time = mpfr(high) if step >= high - time else time + step
            law = after
            error = error + ldexp(mpfr(loss * terms), -generator.bits)
            yield time, Snapshot(law, error, seconds)
            cancels_little = loss < (128 if numbers.is_big else 2)
            step *= min(headroom * 0.95, 2 if cancels_little else 1)


def _table(generator: _Generator, series: list[Polynomial], step: Scalar) -> tuple[Array, float, float]:
    """The coefficients times the step; by how much the step could grow; and the events that it expects."""
    numbers = generator.numbers
    firsts = [step * size_of(x[:1]) for x in series]
    changes = [step * size_of(x[1:]) for x in series]
    with np.errstate(over="ignore", invalid="ignore"):
        events = generator.largest_outflow(firsts)
        change = generator.largest_outflow(changes)
    allowed_change = 4 if numbers.is_big else 1
    headroom = min(_LONGEST / (events or 1e-9), math.sqrt(allowed_change / (change or 1e-9)))
    table = numbers.zeros(max(map(len, series)), len(series))
    for column, polynomial in enumerate(series):
        table[: len(polynomial), column] = numbers.array([step * x for x in polynomial])
    return table, headroom if headroom >= 0 else 0, events
