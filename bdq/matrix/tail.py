"""Averages over a service or vacation when the levels go on for ever.

A function of the level is held at a few levels, and beyond the last it goes on as f(n + 1) = f(n) Z.
With Z = G this gives first passages, and with a Jordan block the Taylor series of generating functions.
"""

import math
from collections.abc import Callable
from itertools import accumulate

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.laws.distributions import Law
from bdq.matrix.births import Births
from bdq.matrix.blocks import value_of
from bdq.matrix.counts import Counts
from bdq.matrix.mixing import blocks_of_rounds
from bdq.numeric.arrays import Array, Scalar

Step = Callable[[Array], Array]


def stepper(births: Births, low: int, high: int, onward: Array, cast: Step) -> Step:
    """One uniformized step backward, on arrays indexed by (level from low to high, phase, columns)."""
    powers = np.stack(list(accumulate([onward] * max(births.batch, 1), np.matmul)))
    terms = [
        (max(first, low) - low, min(end, high + 1) - low, step, cast(matrix))
        for kind, (first, end) in enumerate(births.runs)
        if first <= high and end > low
        for step, matrix in births.steps(kind, births.rate).items()
    ]

    def move(values: Array) -> Array:
        beyond = (values[-1].reshape(-1, len(onward)) @ powers).reshape(-1, *values.shape[1:])
        extended, result = np.concatenate([values, beyond]), values * 0
        for first, end, step, matrix in terms:
            result[first:end] += matrix @ extended[first + step : end + step]
        return result

    return move


def binomial(top: int, bottom: int) -> int:
    """Also for a negative top."""
    return math.comb(top, bottom) if top >= 0 else (-1) ** bottom * math.comb(bottom - top - 1, bottom)


class Clock:
    """The counts of a law, at the present precision."""

    def __init__(self, law: Law, rate: Scalar) -> None:
        self.law, self.rate = law, rate
        self._counts = Counts(law, rate, gmpy2.get_context().precision, deep=False)
        self.terms: list[Scalar] = []
        self.tails: list[Scalar] = []
        self._moments: list[Scalar] = []

    def extend(self, rounds: int) -> None:
        if rounds > len(self.terms):
            terms, tails = self._counts.block(len(self.terms), rounds)
            self.terms += terms[:-1]
            self.tails += tails[:-1]

    def beyond(self, rounds: int, order: int) -> Scalar:
        """E[C(count - rounds, order); count ≥ rounds]. An infinite moment counts as 0: the caller discards it."""
        for k in range(len(self._moments), order + 1):
            moment = self.law._moment(k)
            self._moments.append(value_of(moment) * self.rate**k / math.factorial(k) if moment.is_finite else mpfr(0))
        whole = gmpy2.fsum([binomial(-rounds, order - k) * self._moments[k] for k in range(order + 1)])
        return whole - gmpy2.fsum([x * binomial(r - rounds, order) for r, x in enumerate(self.terms[:rounds])])


def expect(
    step: Step, start: Array, clock: Clock, degree: int, tolerance: Scalar, cast: Step
) -> tuple[Array, Array, int]:
    """The mean of the function at the end of the time, its integral over the time, and the rounds used.

    After some rounds r, U^r f is a polynomial in r of this degree. The rest of the series then follows
    from the law's moments, however heavy its tail. The integral is right up to one degree less.
    """
    values, sums, before = [start], [start * 0, start * 0], None
    for low, high in blocks_of_rounds(3e-5 + start.size * start.shape[-1] * (5e-7 if start.dtype == object else 1e-9)):
        clock.extend(high)
        while len(values) <= high - low + degree:
            values.append(step(values[-1]))
        stack, values = np.stack(values[: high - low], axis=-1), values[high - low :]
        sums = [x + stack @ cast(np.array(y[low:high])) for x, y in zip(sums, (clock.terms, clock.tails), strict=True)]
        rests = cast(np.array([clock.beyond(high, k) for k in range(max(degree, 1) + 1)]))
        ends, times, differences = *sums, np.stack(values)
        for k in range(degree + 1):
            ends = ends + differences[0] * rests[k]
            times = times + differences[0] * rests[k + 1] if k < max(degree, 1) else times
            differences = np.diff(differences, axis=0)
        if before is not None and (abs(ends - before) <= tolerance * (1 + abs(ends))).all():
            break
        before = ends
    return ends, times * cast(np.array([1 / clock.rate]))[0], high
