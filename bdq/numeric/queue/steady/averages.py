"""Averages over a service or vacation when the levels go on for ever.

A function of the level is held at a few levels, and beyond the last it goes on as f(n + 1) = f(n) Z.
With Z = G this gives first passages, and with a Jordan block the Taylor series of generating functions.
An average is taken round by round or by `doubling`, in the kind of array that is the cheapest for its size.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property, partial
from itertools import accumulate, count, islice
from operator import matmul
from typing import Any, NamedTuple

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
        self.births, self.levels, m = births, high - low + 1, births.phases
        kinds, self._places = np.unique(births.kind_of[low : high + 1], return_inverse=True)
        self.bands: dict[int, Array] = {}
        for place, kind in enumerate(kinds):
            for step, matrix in births.steps(kind, births.rate).items():
                self.bands.setdefault(step, np.full((len(kinds), m, m), mpfr(0)))[place] = matrix
        self._cast: dict[Arithmetic, dict[int, Array]] = {}

    @cached_property
    def least(self) -> Scalar:
        return min(x[x != 0].min(initial=mpfr(1)) for x in self.bands.values())

    def tick(self, onward: Array, arithmetic: Arithmetic, *, stochastic: bool = True) -> Tick:
        """One round backward. A stochastic Z with a row for each phase is G, which commutes with all that it meets.

        So it may act on the phase instead, and the function needs no further index.
        """
        if arithmetic not in self._cast:
            places = self._places if self._places.any() else slice(None)
            self._cast[arithmetic] = {step: arithmetic.cast(x)[places] for step, x in self.bands.items()}
        bands, levels, m, size = self._cast[arithmetic], self.levels, self.births.phases, len(onward)
        commutes = stochastic and size == m
        powers = np.stack(
            list(accumulate([arithmetic.cast(onward if commutes else onward.T)] * max(1, *bands), matmul))
        )

        def move(columns: Array) -> Array:
            values = columns.reshape(levels, m, -1)
            beyond = powers @ values[-1] if commutes else powers[:, None] @ values[-1].reshape(m, size, -1)
            extended = np.concatenate([values, beyond.reshape(-1, *values.shape[1:])])
            moved: Array = sum(x @ extended[step : step + levels] for step, x in bands.items())
            return moved.reshape(*columns.shape)

        width = 1 if commutes else size
        return Tick(move, levels * m * width, width=width if stochastic else None, terms=1 if stochastic else size)

    def seconds(self, arithmetic: Arithmetic, entries: int, size: int) -> float:
        """Of a round for a function with so many entries, and its share in the sums."""
        m, product = self.births.phases, arithmetic.seconds
        beyond = product(entries // (size * self.levels) * max(self.bands), size, size)
        return len(self.bands) * product(entries // m, m, m) + beyond + product(2, 1, entries)


def binomial(top: int, bottom: int) -> int:
    """Also for a negative top."""
    return math.comb(top, bottom) if top >= 0 else (-1) ** bottom * math.comb(bottom - top - 1, bottom)


class Block(NamedTuple):
    """γ_r and P(count > r) for the rounds r of a block, with P(count ≥ high) and E[(count - high)+] for the rest."""

    terms: list[Scalar]
    tails: list[Scalar]
    rest: Scalar
    excess: Scalar


class TaskWeights:
    """The counts and the panels of a law, at the present precision."""

    def __init__(self, law: Law, rate: Scalar) -> None:
        self.law, self.rate, self.spanned = law, rate, 0  # The last average took so many rounds.
        weights = numerics_of(law).poisson_weights(rate, gmpy2.get_context().precision, deep=False)
        self.block = cache(partial(self._block, weights))
        self.panels, self.moment = cache(partial(KeptPanels, law, rate)), cache(self._moment)

    @staticmethod
    def _block(counts: PoissonWeights, low: int, high: int) -> Block:
        terms, tails = counts.block(low, high)
        return Block(terms[:-1], tails[:-1], terms[-1], tails[-1])

    def _moment(self, order: int) -> Scalar:
        """E[C(count, order)]"""
        moment = self.law._moment(order)
        return value_of(moment) * self.rate**order / math.factorial(order) if moment.is_finite else gmpy2.inf()

    def _beyond(self, terms: list[Scalar], order: int, shift: int) -> Scalar:
        """E[C(count - shift, order)] over the counts that come after these first terms."""
        whole = gmpy2.fsum([binomial(-shift, order - k) * self.moment(k) for k in range(order + 1)])
        return whole - gmpy2.fsum([x * binomial(r - shift, order) for r, x in enumerate(terms)])

    def later(self, terms: list[Scalar], block: Block, order: int) -> Scalar:
        return (block.rest, block.excess)[order] if order < 2 else self._beyond(terms, order, len(terms))

    def weight(self, terms: list[Scalar], block: Block, order: int) -> Scalar:
        """It is a difference, so what the law does not resolve is left out."""
        if order < 2:
            return block.rest * len(terms) + block.excess if order else block.rest
        found = self._beyond(terms, order, 0) - self.moment(order) * self.law._error(order)
        return max(found, block.rest * math.comb(len(terms), order))


class _Progress(NamedTuple):
    """A stage, with the tick and the arithmetic of its arrays."""

    stage: PartialSums
    tick: Tick
    arithmetic: Arithmetic

    def differences(self) -> Iterator[Array]:
        """The values, and their differences of all orders from round to round."""
        return accumulate(count(), lambda x, _: self.tick.move(x) - x, initial=self.stage.values)

    def beyond_rounding(self, difference: Array, values: Array, order: int) -> Scalar:
        """The size of a difference of these values, less what their rounding explains."""
        size = largest(values) + (self.arithmetic.dtype is Limbs)
        return max(largest(difference) - ldexp(16 * (self.tick.states + 4) * size, order - self.arithmetic.bits), 0)


def _plain(values: Array) -> Array:
    return values.scalars() if isinstance(values, Limbs) else values


def _stages(
    window: Window, onward: Array, start: Array, clock: TaskWeights, tolerance: Scalar, degree: int | None
) -> Iterator[_Progress]:
    """``degree`` is None for a stochastic Z, and otherwise that of the series. Floats stay floats."""
    bits, mean = 8 - gmpy2.frexp(mpfr(tolerance))[0], clock.moment(1) or mpfr(1)
    # With a fixed point, the rarest move must show, and so must the powers of the mean number of rounds.
    extra = int((1 + (degree or 0)) * abs(gmpy2.log2(mean)) - gmpy2.log2(window.least)) + 16 + 10 * (degree or 0)
    kinds = [Arithmetic(object, gmpy2.get_context().precision), Arithmetic(Limbs, bits + extra)]
    if onward.dtype != object:
        kinds = [Arithmetic(complex if np.iscomplexobj(onward) else float, 53)]
    make = cache(partial(window.tick, onward, stochastic=degree is None))
    own = min(kinds, key=lambda x: window.seconds(x, start.size, len(onward)))
    tick, cost = make(own), window.seconds(own, start.size, len(onward))
    start = tick.columns(start)
    dense = min(kinds, key=lambda x: Doubling.seconds(tick, start.shape[1], x, bits))
    most = most_rounds([clock.law], clock.rate, cost, Doubling.seconds(tick, start.shape[1], dense, bits) / 4)
    most = most if clock.spanned <= most else 0
    values, sums, terms = own.cast(start), own.cast(np.zeros((2, *start.shape), int)), list[Scalar]()
    if degree:  # The series of a single phase is a polynomial from the start.
        yield _Progress(PartialSums(sums[0], sums[1], values, 0, clock.moment, clock.moment), tick, own)
    for low, high in blocks_of_rounds(cost, [clock.law], most):
        block = clock.block(low, high)
        more, values = weighted_powers(tick, values.reshape(-1), own.cast([block.terms, block.tails]))
        sums, values, terms = sums + more.reshape(*sums.shape), tick.columns(values), terms + block.terms
        clock.spanned = high
        rests = (cache(partial(x, terms, block)) for x in (clock.later, clock.weight))
        yield _Progress(PartialSums(sums[0], sums[1], values, high, *rests), tick, own)
    power = 0 if degree is None else degree + 1
    panels = clock.panels(bits, ldexp(min(mean, 1) ** power, -bits - 8), power)
    while True:
        for stage in doubled(make(dense), dense, panels, dense.cast(start)):
            # A fixed point loses a faint weight, which counts for as much as the time and the values have grown.
            growth = gmpy2.frexp(stage.rounds * (1 + largest(stage.values)))[0] if dense.dtype is Limbs else 0
            if growth and bits + growth > dense.bits:
                dense = dense._replace(bits=bits + 2 * growth)
                break
            clock.spanned = stage.rounds
            yield _Progress(stage, make(dense), dense)


def expect_laws(window: Window, G: Array, start: Array, clock: TaskWeights, tolerance: Scalar) -> Array:
    """The mean, at the end of the time, of a function whose values are laws.

    A step averages the laws and moves them by a stochastic matrix, so it never widens a total
    variation. Hence k steps move an entry by at most k times what the first does.
    """
    for found in _stages(window, G, start, clock, tolerance, None):
        if (rest := found.stage.later(0)) <= tolerance:
            break
        values, change = islice(found.differences(), 2)
        speed = found.beyond_rounding(change, values, 1)
        if G.dtype == complex and (step := largest(G.imag)):  # The imaginary part is a derivative, and must settle too.
            speed = max(speed, found.beyond_rounding(change.imag / float(step), values, 1))
        if found.stage.later(1) * len(G) * speed <= tolerance:
            break
    ends, values = _plain(found.stage.ends), _plain(found.stage.values)
    return (ends + values * (rest if G.dtype == object else float(rest))).reshape(start.shape)


def expect_damped(window: Window, z: Array, start: Array, clock: TaskWeights, tolerance: Scalar) -> tuple[Array, Array]:
    """The mean at the end of the time, and the integral over the time, of a function whose largest size only falls."""
    for found in _stages(window, z, start, clock, tolerance, 0):
        stage = found.stage
        if found.beyond_rounding(stage.values, stage.values, 0) * (stage.later(0) + stage.later(1)) <= tolerance:
            break
    return _plain(stage.ends), _plain(stage.times) / clock.rate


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


def _unsettled(sizes: list[Scalar], mixing: int, batch: int) -> Scalar:
    """A bound on Σ_r |U^r y| for the last coefficient of a series y that dies out, from the sizes of its coefficients.

    Coefficient t moves by y_t ↦ U y_t + Σ_j K_j y_(t-j), with |K_j| ≤ C(batch, j). Summing with the
    weights 2^(r/mixing) gives S_t ≤ 20 mixing (|y_t| + Σ_j C(batch, j) S_(t-j)).
    """
    found: list[Scalar] = []
    for t, size in enumerate(sizes):
        found.append(20 * mixing * (size + sum(math.comb(batch, t - k) * x for k, x in enumerate(found))))
    return found[-1]


def expect_series(window: Window, Z: Array, start: Array, clock: TaskWeights, tolerance: Scalar) -> tuple[Array, Array]:
    """The mean at the end of the time, and the integral over it, of the Taylor series of z^level at z = 1.

    Coefficient t of U^r f tends to a polynomial in r of degree t, so the rest of the sum follows from
    the law's moments, however heavy its tail. The ends are right as far as the moments are finite,
    and the integral to one degree less. The arrivals must not change beyond the window.
    """
    m, batch, mixing = window.births.phases, max(window.births.batch, 1), cache(partial(_mixing_rounds, window))
    degree = max(k for k in range(len(Z)) if gmpy2.is_finite(clock.moment(k)))

    def by_term(values: Array) -> Any:
        return values.reshape(-1, len(Z), m)

    def is_settled(found: _Progress, errors: list[tuple[Scalar, Scalar]]) -> bool:
        later = map(by_term, found.differences())
        values = next(later)
        for t, ((weight, allowed), change) in enumerate(zip(errors, later, strict=False)):
            sizes = [found.beyond_rounding(change[:, k], values[:, : k + 1], t + 1) for k in range(t + 1)]
            if weight * _unsettled(sizes, mixing() or 0, batch) > allowed:
                return False
        return True

    for found in _stages(window, Z, start, clock, tolerance, max(degree, 1)):
        stage, orders = found.stage, range(degree + 1)
        weights = [stage.weight(t) + stage.weight(min(t + 1, degree)) for t in orders]
        errors = [(x, tolerance * (1 + largest(by_term(stage.ends)[:, t]))) for t, x in enumerate(weights)]
        # After r rounds the level is at most top + batch r, and C(top + batch r, t) ≤ growth^t C(r, t).
        growth = mpfr(window.levels + batch * stage.rounds) / max(stage.rounds - degree, 1)
        is_negligible = all(growth**t * x <= allowed for t, (x, allowed) in enumerate(errors))
        if not weights[0] or (stage.rounds > 2 * degree and is_negligible):
            orders = range(1)
            break
        if window.levels <= max(stage.rounds, 1) and mixing() and is_settled(found, errors):
            break
    ends, times = by_term(_plain(stage.ends)).copy(), by_term(_plain(stage.times)).copy()
    for k, difference in zip(orders, found.differences(), strict=False):
        felt = by_term(_plain(difference))[:, k:]  # In lower coefficients it is rounding, and the weight may be huge.
        ends[:, k:] += felt * stage.later(k)
        if k < degree:
            times[:, k:] += felt * stage.later(k + 1)
    return ends, times / clock.rate
