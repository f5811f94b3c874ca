"""The exact clock of a simulated `Queue`.

In floats, 0.1 + 0.1 + 0.1 is not 0.3, and a short service vanishes beside a long run. So a run counts *ticks*, which it
adds and compares without rounding. The tick is so short that nearly every time is a whole number of them, which is
quick. Any other time is an exact fraction of ticks.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
import sympy as sp
from gmpy2 import mpq
from numpy.random import Generator

from bdq.arithmetic.evaluation.instants import as_fraction
from bdq.laws.described import leaves
from bdq.laws.distributions import Law
from bdq.laws.foreign import Scipy

Ticks: TypeAlias = Any  # An int or an mpq. A run without a clock has floats in their place.

_LEAST_PER_UNIT = 2**200
_MOST_PER_UNIT = 2**600  # Ticks must stay within the range of floats.
_WHOLE = 2.0**53  # Every float from here on is a whole number.
_LARGEST = 1e280
_SHORTEST = math.ulp(0.0)


def whole_numbers(floats: np.ndarray) -> np.ndarray:
    """As Python's integers, which have no bound."""
    return np.fromiter(map(int, floats.tolist()), dtype=object, count=len(floats))


def as_float(value: sp.Expr) -> float:
    """A rate or a parameter for random draws. It raises OverflowError where those would leave the range of floats."""
    rounded = float(value)
    if value != 0 and not 1 / _LARGEST < abs(rounded) < _LARGEST:
        raise OverflowError
    return rounded


class Clock:
    """``per_unit`` ticks make one unit of time. As far as possible, each of the ``atoms`` is a whole number of them."""

    def __init__(self, atoms: Iterable[sp.Expr]) -> None:
        self.per_unit = _LEAST_PER_UNIT
        for atom in atoms:
            finer = math.lcm(self.per_unit, int(as_fraction(atom).denominator))
            if finer <= _MOST_PER_UNIT:
                self.per_unit = finer

    def ticks(self, time: sp.Expr | float) -> Ticks:
        fraction = mpq(time) if isinstance(time, float) else as_fraction(time)
        count = fraction * self.per_unit
        return int(count) if count.denominator == 1 else count

    def sampler(self, law: Law, rng: Generator, speed: sp.Expr = sp.S.One) -> Callable[[int], np.ndarray]:
        """A function that draws so many times of the law, each divided by the speed, in ticks."""
        if law._atoms is not None:
            times, shares = law._atoms
            ticks = np.array([self.ticks(time / speed) for time in times], dtype=object)
            if len(ticks) == 1:
                return ticks.repeat
            chances = np.array(shares, dtype=float)
            return lambda size: rng.choice(ticks, size, p=chances)
        if isinstance(law, Scipy) and law._is_discrete:
            return lambda size: self._discrete(*law._draw_exactly(rng, size), speed)
        for parameter in leaves(law._parts):
            as_float(parameter)
        divisor = as_float(speed)
        return lambda size: self._continuous(law._draw(rng, size) / divisor)

    def _discrete(self, times: list[sp.Expr], places: np.ndarray, speed: sp.Expr) -> np.ndarray:
        ticks = [self.ticks(time / speed) for time in times]
        return np.array(ticks, dtype=object)[places]

    def _continuous(self, draws: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            counts = draws * float(self.per_unit)
        if counts.min() >= _WHOLE:
            return whole_numbers(counts)
        # A draw that has underflowed is still no time of 0.
        return np.array([self.ticks(max(time, _SHORTEST)) for time in draws.tolist()], dtype=object)
