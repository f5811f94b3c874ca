"""Averages over a service or vacation when the levels go on for ever.

A function of the level is held at a few levels, and beyond the last it goes on as f(n + 1) = f(n) Z.
With Z = G this gives first passages, and with a Jordan block the Taylor series of generating functions.
An average is taken round by round or by `doubling`, in the kind of array that is the cheapest for its size.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property, partial
from itertools import accumulate, islice
from operator import matmul
from typing import NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp
from bdq.arithmetic.numbers.limbs import Limbs, largest
from bdq.laws.distributions import Law
from bdq.markov.uniformization import weighted_powers
from bdq.numeric.laws.doubling import Doubling, KeptPanels, PartialSums
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.mixing import blocks_of_rounds, doubled, most_rounds
from bdq.numeric.laws.poisson_weights import PoissonWeights
from bdq.numeric.laws.ticks import Arithmetic, Tick
from bdq.numeric.queue.pure_birth import PureBirth


class Window:
    """The pure-birth chain's levels from low to high. A function on them is indexed by (level, phase, row of Z)."""

    def __init__(self, births: PureBirth, low: int, high: int) -> None:
        self.births = births
        self.levels = high - low + 1
        kinds, self._kind_of = np.unique(births.kind_of[low : high + 1], return_inverse=True)
        shape = len(kinds), births.phases, births.phases
        self.bands: dict[int, Array] = {}
        for place, kind in enumerate(kinds):
            for step, matrix in births.steps(kind, births.rate).items():
                self.bands.setdefault(step, np.full(shape, mpfr(0)))[place] = matrix
        self._cast_bands: dict[Arithmetic, dict[int, Array]] = {}

    @cached_property
    def least_probability(self) -> Scalar:
        """The probability of the rarest move in one round."""
        return min(band[band != 0].min(initial=mpfr(1)) for band in self.bands.values())

    def _bands_by_level(self, arithmetic: Arithmetic) -> dict[int, Array]:
        """If all levels are of one kind, a single matrix stands for them."""
        if arithmetic not in self._cast_bands:
            places = self._kind_of if self._kind_of.any() else slice(None)
            self._cast_bands[arithmetic] = {step: arithmetic.cast(band)[places] for step, band in self.bands.items()}
        return self._cast_bands[arithmetic]

    def tick(self, Z: Array, arithmetic: Arithmetic, *, stochastic: bool = True) -> Tick:
        """One round backward. A stochastic Z with a row for each phase is G, which commutes with all that it meets.

        So it may act on the phase instead, and the function needs no further index.
        """
        bands = self._bands_by_level(arithmetic)
        levels, m = self.levels, self.births.phases
        size = len(Z)
        commutes = stochastic and size == m
        factor = arithmetic.cast(Z if commutes else Z.T)
        powers = np.stack(list(accumulate([factor] * max(1, *bands), matmul)))

        def move(columns: Array) -> Array:
            values = columns.reshape(levels, m, -1)
            beyond = powers @ values[-1] if commutes else powers[:, None] @ values[-1].reshape(m, size, -1)
            extended = np.concatenate([values, beyond.reshape(-1, *values.shape[1:])])
            moved: Array = sum(band @ extended[step : step + levels] for step, band in bands.items())
            return moved.reshape(*columns.shape)

        if not stochastic:
            return Tick(move, levels * m * size, width=None, terms=size)
        width = 1 if commutes else size
        return Tick(move, levels * m * width, width=width)

    def seconds(self, arithmetic: Arithmetic, entries: int, size: int) -> float:
        """An estimate of the time for one round of a function with so many entries, where Z has this size."""
        m = self.births.phases
        product = arithmetic.seconds
        beyond = product(entries // (size * self.levels) * max(self.bands), size, size)
        return len(self.bands) * product(entries // m, m, m) + beyond + product(2, 1, entries)


def binomial(top: int, bottom: int) -> int:
    """The binomial coefficient, also for a negative top."""
    return math.comb(top, bottom) if top >= 0 else (-1) ** bottom * math.comb(bottom - top - 1, bottom)


class CountBlock(NamedTuple):
    """γ_r and P(count > r) for the rounds r of a block, with P(count ≥ high) and E[(count - high)+] for the rest."""

    terms: list[Scalar]
    tails: list[Scalar]
    rest: Scalar
    excess: Scalar


class TaskWeights:
    """The counts and the panels of a law, at the present precision. Both are kept for further averages."""

    def __init__(self, law: Law, rate: Scalar) -> None:
        self.law = law
        self.rate = rate
        self.last_rounds = 0  # The last average took so many.
        weights = numerics_of(law).poisson_weights(rate, gmpy2.get_context().precision, deep=False)
        self.block = cache(partial(self._block, weights))
        self.panels = cache(partial(KeptPanels, law, rate))
        self.moment = cache(self._moment)

    @staticmethod
    def _block(weights: PoissonWeights, low: int, high: int) -> CountBlock:
        terms, tails = weights.block(low, high)
        return CountBlock(terms[:-1], tails[:-1], terms[-1], tails[-1])

    def _moment(self, order: int) -> Scalar:
        """E[C(count, order)]"""
        moment = self.law._moment(order)
        return value_of(moment) * self.rate**order / math.factorial(order) if moment.is_finite else gmpy2.inf()

    def _beyond(self, terms: list[Scalar], order: int, shift: int) -> Scalar:
        """E[C(count - shift, order)] over the counts that come after these first terms, by Vandermonde's identity."""
        over_all = gmpy2.fsum([binomial(-shift, order - k) * self.moment(k) for k in range(order + 1)])
        return over_all - gmpy2.fsum([term * binomial(r - shift, order) for r, term in enumerate(terms)])

    def later(self, terms: list[Scalar], block: CountBlock, order: int) -> Scalar:
        """`PartialSums.later` after these terms, of which the block holds the last."""
        if order == 0:
            return block.rest
        if order == 1:
            return block.excess
        return self._beyond(terms, order, len(terms))

    def weight(self, terms: list[Scalar], block: CountBlock, order: int) -> Scalar:
        """`PartialSums.weight` likewise. It is a difference, so what the law does not resolve is left out."""
        if order == 0:
            return block.rest
        if order == 1:
            return block.rest * len(terms) + block.excess
        resolved = self._beyond(terms, order, 0) - self.moment(order) * self.law._error(order)
        return max(resolved, block.rest * math.comb(len(terms), order))


class _Progress(NamedTuple):
    """The sums so far, with the tick and the arithmetic of their arrays."""

    sums: PartialSums
    tick: Tick
    arithmetic: Arithmetic

    def differences(self) -> Iterator[Array]:
        """The values, and their differences of all orders from round to round."""
        difference = self.sums.values
        while True:
            yield difference
            difference = self.tick.move(difference) - difference

    def beyond_rounding(self, difference: Array, values: Array, order: int) -> Scalar:
        """The size of a difference of these values, less what their rounding explains."""
        size = largest(values)
        if self.arithmetic.dtype is Limbs:  # A fixed point has absolute errors.
            size += 1
        rounding = ldexp(16 * (self.tick.states + 4) * size, order - self.arithmetic.bits)
        return max(largest(difference) - rounding, 0)


def _plain(values: Array) -> Array:
    return values.scalars() if isinstance(values, Limbs) else values


class _Average:
    """One average of a function over a task. ``degree`` is None for a stochastic Z, and else that of the series."""

    def __init__(self, window: Window, Z: Array, task: TaskWeights, tolerance: Scalar, degree: int | None) -> None:
        self.window = window
        self.Z = Z
        self.task = task
        self.degree = degree
        self.bits = 8 - gmpy2.frexp(mpfr(tolerance))[0]
        self.mean_rounds = task.moment(1) or mpfr(1)
        self.tick = cache(partial(window.tick, Z, stochastic=degree is None))

    def _arithmetics(self) -> list[Arithmetic]:
        """The kinds of array that are accurate enough. Floats stay floats."""
        if self.Z.dtype != object:
            return [Arithmetic(complex if np.iscomplexobj(self.Z) else float, 53)]
        # With a fixed point, the rarest move must show, and so must the powers of the mean number of rounds.
        degree = self.degree or 0
        span = (1 + degree) * abs(gmpy2.log2(self.mean_rounds)) - gmpy2.log2(self.window.least_probability)
        limb_bits = self.bits + int(span) + 16 + 10 * degree
        return [Arithmetic(object, gmpy2.get_context().precision), Arithmetic(Limbs, limb_bits)]

    def progress(self, start: Array) -> Iterator[_Progress]:
        """Ever more complete sums: round by round while that is cheaper, and then afresh by doubling."""
        task = self.task
        arithmetics = self._arithmetics()
        round_seconds = partial(self.window.seconds, entries=start.size, size=len(self.Z))
        for_rounds = min(arithmetics, key=round_seconds)
        tick = self.tick(for_rounds)
        columns = tick.columns(start)
        doubling_seconds = partial(Doubling.seconds, tick, columns.shape[1], bits=self.bits)
        for_doubling = min(arithmetics, key=doubling_seconds)
        most = most_rounds([task.law], task.rate, round_seconds(for_rounds), doubling_seconds(for_doubling) / 4)
        if task.last_rounds > most:
            most = 0
        yield from self._by_rounds(columns, for_rounds, blocks_of_rounds(round_seconds(for_rounds), [task.law], most))
        yield from self._by_doubling(columns, for_doubling)

    def _by_rounds(
        self, start: Array, arithmetic: Arithmetic, blocks: Iterator[tuple[int, int]]
    ) -> Iterator[_Progress]:
        task = self.task
        tick = self.tick(arithmetic)
        values = arithmetic.cast(start)
        sums = arithmetic.cast(np.zeros((2, *start.shape), int))
        if self.degree:  # The series of a single phase is a polynomial from the start.
            yield _Progress(PartialSums(sums[0], sums[1], values, 0, task.moment, task.moment), tick, arithmetic)
        terms: list[Scalar] = []
        for low, high in blocks:
            block = task.block(low, high)
            block_sums, values = weighted_powers(tick, values.reshape(-1), arithmetic.cast([block.terms, block.tails]))
            sums = sums + block_sums.reshape(*sums.shape)
            values = tick.columns(values)
            terms = terms + block.terms
            task.last_rounds = high
            later = cache(partial(task.later, terms, block))
            weight = cache(partial(task.weight, terms, block))
            yield _Progress(PartialSums(sums[0], sums[1], values, high, later, weight), tick, arithmetic)

    def _by_doubling(self, start: Array, arithmetic: Arithmetic) -> Iterator[_Progress]:
        power = 0 if self.degree is None else self.degree + 1
        floor = ldexp(min(self.mean_rounds, 1) ** power, -self.bits - 8)
        panels = self.task.panels(self.bits, floor, power)
        while True:
            for sums in doubled(self.tick(arithmetic), arithmetic, panels, arithmetic.cast(start)):
                if arithmetic.dtype is Limbs:
                    # A fixed point loses a tiny weight, which counts for as much as the time and the values have grown.
                    growth, _ = gmpy2.frexp(sums.rounds * (1 + largest(sums.values)))
                    if growth and self.bits + growth > arithmetic.bits:
                        arithmetic = Arithmetic(Limbs, self.bits + 2 * growth)
                        break
                self.task.last_rounds = sums.rounds
                yield _Progress(sums, self.tick(arithmetic), arithmetic)


def expect_laws(window: Window, G: Array, start: Array, task: TaskWeights, tolerance: Scalar) -> Array:
    """The mean, at the end of the time, of a function whose values are laws.

    A step averages the laws and moves them by a stochastic matrix, so it never widens a total
    variation. Hence k steps move an entry by at most k times what the first does.
    """
    for progress in _Average(window, G, task, tolerance, None).progress(start):
        sums = progress.sums
        rest = sums.later(0)
        if rest <= tolerance:
            break
        values, change = islice(progress.differences(), 2)
        speed = progress.beyond_rounding(change, values, 1)
        if G.dtype == complex and (step := largest(G.imag)):  # The imaginary part is a derivative, and must settle too.
            speed = max(speed, progress.beyond_rounding(change.imag / float(step), values, 1))
        if sums.later(1) * len(G) * speed <= tolerance:
            break
    if G.dtype != object:
        rest = float(rest)
    return (_plain(sums.ends) + _plain(sums.values) * rest).reshape(start.shape)


def expect_damped(window: Window, z: Array, start: Array, task: TaskWeights, tolerance: Scalar) -> tuple[Array, Array]:
    """The mean at the end of the time, and the integral over the time, of a function whose largest size only falls."""
    for progress in _Average(window, z, task, tolerance, 0).progress(start):
        sums = progress.sums
        size = progress.beyond_rounding(sums.values, sums.values, 0)
        if size * (sums.later(0) + sums.later(1)) <= tolerance:
            break
    return _plain(sums.ends), _plain(sums.times) / task.rate


def _mixing_rounds(window: Window) -> int | None:
    """A number of rounds after which any two starts have laws within 1/4 in total variation.

    The levels from the last on count as one. The test is Doeblin's: what all the laws have in common.
    """
    tick = window.tick(np.eye(window.births.phases), Arithmetic(float, 53))
    laws = tick.move(np.eye(tick.states))
    for doublings in range(1100):
        if laws.min(axis=0).sum() >= 0.76:
            return 2**doublings
        laws = tick.normalized(laws @ laws)
    return None


def _remaining_change(sizes: list[Scalar], mixing: int, batch: int) -> Scalar:
    """A bound on Σ_r |U^r y| for the last coefficient of a series y that dies out, from the sizes of its coefficients.

    Coefficient t moves by y_t ↦ U y_t + Σ_j K_j y_(t-j), with |K_j| ≤ C(batch, j). Summing with the
    weights 2^(r/mixing) gives S_t ≤ 20 mixing (|y_t| + Σ_j C(batch, j) S_(t-j)).
    """
    bounds: list[Scalar] = []
    for t, size in enumerate(sizes):
        from_lower = sum(math.comb(batch, t - k) * bound for k, bound in enumerate(bounds))
        bounds.append(20 * mixing * (size + from_lower))
    return bounds[-1]


def expect_series(window: Window, Z: Array, start: Array, task: TaskWeights, tolerance: Scalar) -> tuple[Array, Array]:
    """The mean at the end of the time, and the integral over it, of the Taylor series of z^level at z = 1.

    Coefficient t of U^r f tends to a polynomial in r of degree t, so the rest of the sum follows from
    the law's moments, however heavy its tail. The ends are right as far as the moments are finite,
    and the integral to one degree less. The arrivals must not change beyond the window.
    """
    batch = max(window.births.batch, 1)
    mixing_rounds = cache(partial(_mixing_rounds, window))
    degree = max(k for k in range(len(Z)) if gmpy2.is_finite(task.moment(k)))
    orders = range(degree + 1)

    def by_term(values: Array) -> Array:
        return values.reshape(-1, len(Z), window.births.phases)

    def is_polynomial(progress: _Progress, weights: list[Scalar], allowed: list[Scalar]) -> bool:
        """Whether each coefficient is so near to its polynomial in r that the rest of the sum cannot tell."""
        mixing = mixing_rounds()
        if not mixing:
            return False
        differences = map(by_term, progress.differences())
        values = next(differences)
        for t, change in zip(orders, differences, strict=False):
            sizes = [progress.beyond_rounding(change[:, k], values[:, : k + 1], t + 1) for k in range(t + 1)]
            if weights[t] * _remaining_change(sizes, mixing, batch) > allowed[t]:
                return False
        return True

    for progress in _Average(window, Z, task, tolerance, max(degree, 1)).progress(start):
        sums = progress.sums
        weights = [sums.weight(t) + sums.weight(min(t + 1, degree)) for t in orders]
        allowed = [tolerance * (1 + largest(by_term(sums.ends)[:, t])) for t in orders]
        # After r rounds the level is at most top + batch r, and C(top + batch r, t) ≤ growth^t C(r, t).
        growth = mpfr(window.levels + batch * sums.rounds) / max(sums.rounds - degree, 1)
        is_negligible = all(growth**t * weights[t] <= allowed[t] for t in orders)
        if not weights[0] or (sums.rounds > 2 * degree and is_negligible):
            rest_degree = 0
            break
        if window.levels <= max(sums.rounds, 1) and is_polynomial(progress, weights, allowed):
            rest_degree = degree
            break

    # The rest of the sum, by Newton's forward differences.
    ends = by_term(_plain(sums.ends)).copy()
    times = by_term(_plain(sums.times)).copy()
    for k, difference in zip(range(rest_degree + 1), progress.differences(), strict=False):
        # In lower coefficients the difference is rounding, and its weight may be huge.
        significant = by_term(_plain(difference))[:, k:]
        ends[:, k:] += significant * sums.later(k)
        if k < degree:
            times[:, k:] += significant * sums.later(k + 1)
    return ends, times / task.rate
