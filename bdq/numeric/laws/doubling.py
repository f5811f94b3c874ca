"""Averages of exp(At) over a random time, in a number of matrix products that grows like the logarithm of that time.

Uniformization takes a round for each event, which is hopeless if some rates are very fast or the tail is long. Here the
law is a polynomial on each of its `panels`, so a panel needs only the means of exp(At) times the powers of its
variable. Those for twice the width follow from those for one half and the other. No term exceeds the first, which is
non-negative, so small entries keep their digits.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate, count
from typing import Any, NamedTuple

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp, scalars
from bdq.arithmetic.numbers.limbs import LIMB_BITS, Limbs
from bdq.laws.distributions import Law
from bdq.numeric.laws.panels import Stretch, panelled, terms_for

Operator = Callable[[Array], Array]

_KEPT = 6  # Widths whose means are kept.
_MOST_BYTES = 2**31


class Arithmetic(NamedTuple):
    """A kind of array: ``dtype`` is float, complex, object for ``mpfr``, or `Limbs`."""

    dtype: Any
    bits: int

    @staticmethod
    def of(numbers: Numbers) -> "Arithmetic":
        return Arithmetic(numbers.dtype, numbers.bits)

    def cast(self, values: Any) -> Array:
        if self.dtype is Limbs:
            return Limbs.of(values, self.bits)
        return np.array(values, object) * mpfr(1) if self.dtype is object else np.array(values, self.dtype)

    def seconds(self, rows: int, inner: int, columns: int) -> float:
        """Roughly, of a product of two matrices."""
        if self.dtype is not Limbs:
            return 4e-6 + rows * inner * columns * (
                Numbers(object, self.bits).seconds if self.dtype is object else 1e-10
            )
        limbs = self.bits // LIMB_BITS + 2
        return limbs * (
            1.2e-5 + 4e-9 * (rows * (inner + columns) + inner * columns) + 3e-11 * limbs * rows * inner * columns
        )


@dataclass(frozen=True)
class Tick:
    """One round of uniformization: ``move`` maps any number of columns, each with an entry for each of the states.

    A ``forward`` tick moves laws, and arrays hold these as rows. Otherwise it moves functions, and if it has a
    ``width``, they stay laws over the last so many entries of a state. With several ``terms``, a state
    ends in the order of a term, and the tick multiplies by a matrix of power series.
    """

    move: Operator
    states: int
    forward: bool = False
    width: int | None = 1
    terms: int = 1

    def columns(self, values: Array) -> Array:
        return values.reshape(-1, self.states).T if self.forward else values.reshape(self.states, -1)

    def shaped(self, columns: Array, like: Array) -> Array:
        return (columns.T if self.forward else columns).reshape(*like.shape)

    def __call__(self, values: Array) -> Array:
        return self.shaped(self.move(self.columns(values)), values)

    def balanced(self, matrix: Array) -> Array:
        """A matrix of this chain with the sums that it should have. Each squaring would double their errors."""
        if self.width is None or isinstance(matrix, Limbs):
            return matrix
        blocks = matrix.reshape(2 * (self.states // self.width, self.width))
        return (blocks / blocks.sum(axis=0 if self.forward else (1, 2), keepdims=True)).reshape(matrix.shape)


class Stage(NamedTuple):
    """The sums for the end of the time and over the time, up to some ``rounds``, and the ``values`` just then.

    With s the time that is left, ``later(k)`` is the weight of the k-th difference of the values in the rest of the
    first sum: the mean of C(s, k) for whole rounds, or of s^k/k!. ``weight(k)`` is that with s counted from 0.
    """

    ends: Array
    times: Array
    values: Array
    rounds: Any
    later: Callable[[int], Scalar]
    weight: Callable[[int], Scalar]


class Panels:
    """The panels of a law, with polynomials of so many correct bits. They are kept for further averages."""

    def __init__(self, law: Law, rate: Scalar, bits: int, floor: Scalar, degree: int = 0, moves: int = 1) -> None:
        """An error of ``floor`` is negligible, in a function that grows like this power of the time.

        A path that matters may have so many ``moves``, of which the series for the narrowest panel holds only a few.
        """
        self.precision, self.bits = gmpy2.get_context().precision + 32, bits
        with scalars(self.precision):
            self.base = ldexp(1, gmpy2.frexp(min(value_of(law._moment(1)) * rate, mpfr(1)) / moves)[0] - 1)
            self.law = panelled(law, rate, bits, self.base, lambda time: floor / (1 + time) ** degree)
        self._known: dict[Any, Any] = {}

    def _kept(self, make: Callable[..., Any], *args: Any) -> Any:
        if (key := (make.__name__, *args)) not in self._known:
            with scalars(self.precision):
                self._known[key] = make(*args)
        return self._known[key]

    def stretch(self, time: Scalar) -> Stretch:
        return self._kept(self.law.stretch, time)

    def weight(self, time: Scalar, order: int) -> Scalar:
        return self._kept(self.law.partial, order, time) / math.factorial(order)

    def later(self, time: Scalar, order: int) -> Scalar:
        with scalars(self.precision):
            return sum(self.weight(time, order - k) * (-time) ** k / math.factorial(k) for k in range(order + 1))

    def first(self, terms: int) -> Array:
        """The weights of the powers of the generator in both sums, up to the start of the panels."""
        return self._kept(self._first, terms)

    def _first(self, terms: int) -> Array:
        law: Any = self.law
        ends = np.array([law.partial(k, law.start, below=True) / math.factorial(k) for k in range(terms + 1)])
        beyond = np.cumprod([law.start / k for k in range(1, terms + 1)]) * law.partial(0, law.start)
        return np.stack([ends[:-1], ends[1:] + beyond])


@lru_cache(maxsize=16)
def _moments(terms: int, powers: int) -> Array:
    """∫ (2u - 1)^j u^k/k! du from 0 to 1, by parts."""
    found = np.empty((terms, powers), object)
    for j, k in np.ndindex(terms, powers):
        found[j, k] = (mpq(1, math.factorial(k)) - (j and j * found[j - 1, k])) / (j + k + 1)
    return found


def _joined(first: Array, second: Array) -> Array:
    """From the means with the powers of y on two halves, that on the whole, where y is (y - 1)/2 or (y + 1)/2."""
    rows = []
    for order in range(len(first)):  # Pascal's triangle.
        rows.append((first[0] + second[0]) * ldexp(1, -order - 1))
        first, second = first[1:] - first[:-1], second[1:] + second[:-1]
    return np.stack(rows)


@lru_cache(maxsize=16)
def _joining(terms: int, arithmetic: Arithmetic) -> Array:
    """`_joined` as a matrix, which is quicker where products are."""
    with scalars(terms + 64):
        return arithmetic.cast(_joined(*np.eye(2 * terms, dtype=int).astype(object).reshape(2, terms, -1)))


class Doubling:
    """All matrices here are functions of the tick's. Of a matrix of series, only the first term's columns are held."""

    def __init__(self, tick: Tick, arithmetic: Arithmetic, panels: Panels) -> None:
        self.tick, self.arithmetic, self.panels, size = tick, arithmetic, panels, tick.states
        depth = (panels.bits + 8) * math.log(2) + math.log(size)
        self.count = next(k for k in count(2) if math.lgamma(k + 1) - k * math.log(2) > depth)
        first = arithmetic.cast(np.eye(size, dtype=int)[:, :: tick.terms])
        powers = accumulate(range(1, self.count), lambda x, _: tick.move(x) - x, initial=first)
        self.powers = np.stack(list(powers)).reshape(self.count, -1)
        rows, columns = np.indices((size, size))
        lags = columns % tick.terms
        places = (rows - lags) * (size // tick.terms) + columns // tick.terms
        self._places = np.where(lags > rows % tick.terms, -1, places)
        self._zeros = arithmetic.cast([[0], [0]])
        self._known: dict[tuple[Scalar, int], tuple[Array, Array]] = {}

    @staticmethod
    def seconds(tick: Tick, columns: int, arithmetic: Arithmetic, bits: int) -> float:
        """Roughly, for a time that spans twenty doublings."""
        size, held, terms, product = tick.states, tick.states // tick.terms, terms_for(bits), arithmetic.seconds
        if 12 * terms * size * held * (8 if arithmetic.bits == 53 else arithmetic.bits // 2) > _MOST_BYTES:
            return math.inf
        joining = product(terms, 2 * terms, size * held) / (5 if arithmetic.dtype is object else 1)
        scale = product(terms * size, size, held) + joining
        return 20 * scale + 100 * (product(2, terms, size * held) + 3 * product(size, size, columns) + 1e-5 * terms)

    def _matrices(self, flat: Array) -> Array:
        """From one or two flat rows of what is held, the whole matrices, one above the other."""
        if self.tick.terms > 1:
            flat = np.concatenate([flat, self._zeros[: flat.shape[0]]], axis=1)[:, self._places]
        return flat.reshape(-1, self.tick.states)

    def _means(self, width: Scalar, terms: int) -> tuple[Array, Array]:
        """exp(A width), and as flat rows the means of exp(At) times the powers of the panel's variable."""
        tick, halvings = self.tick, 0
        while (width, terms) not in self._known and width > self.panels.base:
            width, halvings = ldexp(width, -1), halvings + 1
        if (width, terms) in self._known:
            whole, parts = self._known[width, terms]
        else:
            factors = np.cumprod([mpfr(1), *[width] * (self.count - 1)])
            series = factors / [math.factorial(k) for k in range(self.count)]
            found = self.arithmetic.cast([series, *_moments(terms, self.count) * factors]) @ self.powers
            whole, parts = tick.balanced(self._matrices(found[:1])), found[1:]
        for left in range(halvings, -1, -1):
            self._known[width, terms] = whole, parts
            if len(self._known) > _KEPT:
                del self._known[next(iter(self._known))]
            if left:
                second = (whole @ parts.reshape(terms, tick.states, -1)).reshape(terms, -1)
                if self.arithmetic.dtype is object:
                    parts = _joined(parts, second)
                else:
                    parts = _joining(terms, self.arithmetic) @ np.concatenate([parts, second])
                whole, width = tick.balanced(whole @ whole), 2 * width
        return whole, parts

    def stages(self, values: Array) -> Iterator[Stage]:
        """From these columns. The caller stops when the rest is negligible."""
        panels, size, time = self.panels, self.tick.states, self.panels.law.start
        cast = self.arithmetic.cast
        sums = cast(np.zeros((2 * size, values.shape[1]), int))
        if time:
            sums = self._matrices(cast(panels.first(self.count)) @ self.powers) @ values
            values = self._means(time, terms_for(panels.bits))[0] @ values
        while True:
            stretch = panels.stretch(time)
            for width, weights, atom in stretch.panels:
                whole, parts = self._means(width, weights.shape[1])
                sums = sums + self._matrices(cast(weights * width) @ parts) @ values
                values = whole @ values
                if atom:
                    sums = sums + (cast([[atom], [0]]) @ values.reshape(1, -1)).reshape(2 * size, -1)
            time = stretch.end
            yield Stage(
                sums[:size], sums[size:], values, time, partial(panels.later, time), partial(panels.weight, time)
            )
