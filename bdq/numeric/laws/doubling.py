"""Averages of exp(At) over a random time, in a number of matrix products that grows like the logarithm of that time.

Uniformization takes a round for each event, which is hopeless if some rates are very fast or the tail is long. Here the
law is a polynomial on each of its `panels`, so a panel needs only the means of exp(At) times the powers of its
variable. Those for twice the width follow from those for one half and the other. No term exceeds the first, which is
non-negative, so small entries keep their digits.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from functools import lru_cache, partial
from itertools import count
from typing import Any, NamedTuple, TypeVar

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Scalar, ldexp, scalars
from bdq.laws.distributions import Law
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.panels import PanelRun, polynomial_terms, power_of_two_below
from bdq.numeric.laws.ticks import Arithmetic, Tick

_KEPT_WIDTHS = 6
_MAX_BYTES = 2**31

_Result = TypeVar("_Result")


class PartialSums(NamedTuple):
    """The sums for the end of the time and over the time, up to some ``rounds``, and the ``values`` just then.

    With s the time that is left, ``later(k)`` is the weight of the k-th difference of the values in the rest of the
    first sum: the mean of C(s, k) for whole rounds, or of s^k/k!. ``weight(k)`` is that with s counted from 0.
    """

    ends: Array
    times: Array
    values: Array
    rounds: Scalar
    later: Callable[[int], Scalar]
    weight: Callable[[int], Scalar]


class KeptPanels:
    """The panels of a law, with polynomials of so many correct bits. They are kept for further averages."""

    def __init__(self, law: Law, rate: Scalar, bits: int, floor: Scalar, degree: int = 0, moves: int = 1) -> None:
        """An error of ``floor`` is negligible, in a function that grows like this power of the time.

        A path that matters may have so many ``moves``, of which the series for the narrowest panel holds only a few.
        """
        self.precision = gmpy2.get_context().precision + 32
        self.bits = bits
        with scalars(self.precision):
            mean = value_of(law._moment(1)) * rate
            self.series_width = power_of_two_below(min(mean, mpfr(1)) / moves)
            self._panels = numerics_of(law).panels(
                rate, bits, self.series_width, lambda time: floor / (1 + time) ** degree
            )
        self.start = self._panels.start
        self._results: dict[Hashable, Any] = {}

    def _kept(self, compute: Callable[..., _Result], *args: Hashable) -> _Result:
        key = compute.__name__, args
        if key not in self._results:
            with scalars(self.precision):
                self._results[key] = compute(*args)
        return self._results[key]

    def run_from(self, time: Scalar) -> PanelRun:
        return self._kept(self._panels.run_from, time)

    def weight(self, time: Scalar, order: int) -> Scalar:
        """E[X^order/order!; X > time]"""
        return self._kept(self._panels.moment_above, order, time) / math.factorial(order)

    def later(self, time: Scalar, order: int) -> Scalar:
        """E[(X - time)^order/order!; X > time], by the binomial theorem."""
        with scalars(self.precision):
            return sum(self.weight(time, order - k) * (-time) ** k / math.factorial(k) for k in range(order + 1))

    def before_start(self, terms: int) -> Array:
        """The weights of the powers of the generator in both sums, up to the start of the panels."""
        return self._kept(self._before_start, terms)

    def _before_start(self, terms: int) -> Array:
        ended = np.array([self._panels.moment_before_start(k) / math.factorial(k) for k in range(terms + 1)])
        survival = self._panels.moment_above(0, self.start)
        lasting = np.cumprod([self.start / k for k in range(1, terms + 1)]) * survival
        return np.stack([ended[:-1], ended[1:] + lasting])


@lru_cache(maxsize=16)
def _power_integrals(terms: int, powers: int) -> Array:
    """By j and k, ∫ (2u - 1)^j u^k/k! du from 0 to 1, by parts."""
    integrals = np.empty((terms, powers), object)
    for j, k in np.ndindex(terms, powers):
        previous = integrals[j - 1, k] if j else 0
        integrals[j, k] = (mpq(1, math.factorial(k)) - j * previous) / (j + k + 1)
    return integrals


def _joined(first: Array, second: Array) -> Array:
    """From the means with the powers of y on two halves, those on the whole, where y is (y - 1)/2 or (y + 1)/2."""
    rows = []
    for order in range(len(first)):  # Pascal's triangle.
        rows.append((first[0] + second[0]) * ldexp(1, -order - 1))
        first = first[1:] - first[:-1]
        second = second[1:] + second[:-1]
    return np.stack(rows)


@lru_cache(maxsize=16)
def _joining_matrix(terms: int, arithmetic: Arithmetic) -> Array:
    """`_joined` as a matrix, which is quicker where products are."""
    identity = np.eye(2 * terms, dtype=int).astype(object)
    with scalars(terms + 64):
        return arithmetic.cast(_joined(identity[:terms], identity[terms:]))


class Doubling:
    """The averages of one chain over one law, with the generator A = tick - I.

    All matrices here are functions of A. Of a matrix of power series, only the first term's columns are held.
    """

    def __init__(self, tick: Tick, arithmetic: Arithmetic, panels: KeptPanels) -> None:
        self.tick = tick
        self.arithmetic = arithmetic
        self.panels = panels
        size = tick.states

        # The powers of A in Taylor's series of exp(At) for t ≤ 1, each as a flat row. The norm of A is at most 2.
        depth = (panels.bits + 8) * math.log(2) + math.log(size)
        self.power_count = next(k for k in count(2) if math.lgamma(k + 1) - k * math.log(2) > depth)
        powers = [arithmetic.cast(np.eye(size, dtype=int)[:, :: tick.terms])]
        while len(powers) < self.power_count:
            powers.append(tick.move(powers[-1]) - powers[-1])
        self.powers = np.stack(powers).reshape(self.power_count, -1)

        # For each entry of a whole matrix of series, its place in a flat row, or -1 for an entry that is 0.
        rows, columns = np.indices((size, size))
        lags = columns % tick.terms
        places = (rows - lags) * (size // tick.terms) + columns // tick.terms
        self._places = np.where(lags > rows % tick.terms, -1, places)
        self._zeros = arithmetic.cast([[0], [0]])
        self._kept_means: dict[tuple[Scalar, int], tuple[Array, Array]] = {}

    @staticmethod
    def seconds(tick: Tick, columns: int, arithmetic: Arithmetic, bits: int) -> float:
        """An estimate of the time for twenty doublings and a hundred panels. It is infinite beyond 2 GiB of memory."""
        size = tick.states
        held = size // tick.terms
        terms = polynomial_terms(bits)
        entry_bytes = 8 if arithmetic.bits == 53 else arithmetic.bits // 2
        if 12 * terms * size * held * entry_bytes > _MAX_BYTES:
            return math.inf
        product = arithmetic.seconds
        joining = product(terms, 2 * terms, size * held) / (5 if arithmetic.dtype is object else 1)
        one_doubling = product(terms * size, size, held) + joining
        one_panel = product(2, terms, size * held) + 3 * product(size, size, columns) + 1e-5 * terms
        return 20 * one_doubling + 100 * one_panel

    def _matrices(self, flat: Array) -> Array:
        """From one or two flat rows of what is held, the whole matrices, one above the other."""
        if self.tick.terms > 1:
            flat = np.concatenate([flat, self._zeros[: flat.shape[0]]], axis=1)[:, self._places]
        return flat.reshape(-1, self.tick.states)

    def _means_by_series(self, width: Scalar, terms: int) -> tuple[Array, Array]:
        """`_means` for a narrow panel, by Taylor's series."""
        width_powers = np.cumprod([mpfr(1), *[width] * (self.power_count - 1)])
        exponential_series = width_powers / [math.factorial(k) for k in range(self.power_count)]
        mean_series = _power_integrals(terms, self.power_count) * width_powers
        rows = self.arithmetic.cast([exponential_series, *mean_series]) @ self.powers
        return self.tick.normalized(self._matrices(rows[:1])), rows[1:]

    def _doubled(self, exponential: Array, means: Array, terms: int) -> tuple[Array, Array]:
        """`_means` for twice the width."""
        second_half = (exponential @ means.reshape(terms, self.tick.states, -1)).reshape(terms, -1)
        if self.arithmetic.dtype is object:
            means = _joined(means, second_half)
        else:
            means = _joining_matrix(terms, self.arithmetic) @ np.concatenate([means, second_half])
        return self.tick.normalized(exponential @ exponential), means

    def _means(self, width: Scalar, terms: int) -> tuple[Array, Array]:
        """exp(A width), and as flat rows the means of exp(At) times the powers of the panel's variable."""
        kept = self._kept_means
        halvings = 0
        while (width, terms) not in kept and width > self.panels.series_width:
            width = ldexp(width, -1)
            halvings += 1
        exponential, means = kept.get((width, terms)) or self._means_by_series(width, terms)
        for doublings_left in range(halvings, -1, -1):
            kept[width, terms] = exponential, means
            if len(kept) > _KEPT_WIDTHS:
                del kept[next(iter(kept))]
            if doublings_left:
                exponential, means = self._doubled(exponential, means, terms)
                width *= 2
        return exponential, means

    def partial_sums(self, values: Array) -> Iterator[PartialSums]:
        """The sums from these columns, after each run of panels. The caller stops when the rest is negligible."""
        panels = self.panels
        size = self.tick.states
        cast = self.arithmetic.cast
        time = panels.start
        sums = cast(np.zeros((2 * size, values.shape[1]), int))  # At the end of the time, above those over it.
        if time:
            sums = self._matrices(cast(panels.before_start(self.power_count)) @ self.powers) @ values
            exponential, _ = self._means(time, polynomial_terms(panels.bits))
            values = exponential @ values
        while True:
            run = panels.run_from(time)
            for width, polynomials, atom in run.panels:
                exponential, means = self._means(width, polynomials.shape[1])
                sums = sums + self._matrices(cast(polynomials * width) @ means) @ values
                values = exponential @ values
                if atom:
                    sums = sums + (cast([[atom], [0]]) @ values.reshape(1, -1)).reshape(2 * size, -1)
            time = run.end
            later = partial(panels.later, time)
            weight = partial(panels.weight, time)
            yield PartialSums(sums[:size], sums[size:], values, time, later, weight)
