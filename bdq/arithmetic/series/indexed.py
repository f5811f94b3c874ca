"""A rule or a sum with an index, spelled out in many states at once.

An endless index is followed until every comparison in it has turned for good. All later values then act alike, and
make one *rest*, whose rate is a series.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

from bdq.arithmetic.bounds.pieces import first_not_positive
from bdq.arithmetic.evaluation.tabulate import TRUE, UNDEFINED, States
from bdq.arithmetic.numbers.arrays import scalars
from bdq.arithmetic.series.exponentials import separated
from bdq.arithmetic.series.sums import Sum
from bdq.core.branches import resolved
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.states import Index, Tests
from bdq.symbols import n

MAX_MOVES = 30_000_000


class Instances(NamedTuple):
    """``rows`` are the states in which the tests hold, once for each value of the index, which ``states`` holds too.

    In a ``rest``, that is the first of all its values. ``undefined`` are the rows where a test has no value.
    """

    rows: np.ndarray
    states: States
    formulas: tuple[sp.Basic, ...]
    undefined: np.ndarray
    rest: int | None = None


def passing(tests: Tests, states: States, rows: np.ndarray) -> tuple[np.ndarray, States, np.ndarray]:
    """The rows and the states in which all tests hold, and the rows where one has no value."""
    undefined = [rows[:0]]
    for test in tests:
        truth = states.truth(test)
        undefined.append(rows[truth == UNDEFINED])
        if len(kept := np.flatnonzero(truth == TRUE)) < len(rows):
            rows, states = rows[kept], states.take(kept)
    return rows, states, np.concatenate(undefined)


def for_large_index(formulas: tuple[sp.Basic, ...], k: sp.Symbol) -> tuple[tuple[sp.Basic, ...], list[sp.Expr]]:
    """The formulas as they are for all large k, and the values of k at which their comparisons turn."""
    turns = []

    def sign(gap: sp.Expr) -> int | None:
        rest, own = sp.expand_mul(gap).as_independent(k, as_Add=True)
        if own == 0:
            return int(sp.sign(gap)) if gap.is_Number else None
        if not (slope := own / k).is_number:
            raise ModelError(f"An endless index may be compared only in a plain way, not as in {gap}. Give {k} an end.")
        turns.append(-rest / slope)
        return int(sp.sign(slope))

    return tuple(resolved(x, {}, sign) for x in formulas), turns


def series_from(value: sp.Expr, k: sp.Symbol, first: int) -> sp.Expr:
    """Σ value(k) from first on, with all that is free of k outside the sums."""
    parts = ((own, factor) for own, factor in separated(value, k).items() if factor != 0)
    return sp.Add(*(factor * (Sum(own, (k, first, sp.oo)) if own.has(k) else sp.oo) for own, factor in parts))


def change_of_sign(value: sp.Expr, k: sp.Symbol, first: int) -> int:
    """A k by which each factor that depends on k alone has shown both signs, if it has both."""
    last = first
    for factor in (x.xreplace({k: n}) for x in sp.Mul.make_args(value) if x.free_symbols == {k} and x.is_Add):
        negative, positive = (first_not_positive(side * factor, first, None, zeros=True) for side in (1, -1))
        last = last if negative is None or positive is None else max(last, negative, positive)
    return last


def instances(
    formulas: tuple[sp.Basic, ...], tests: Tests, index: Index | None, states: States, spare: int = 0
) -> Iterator[Instances]:
    """The first of the formulas is what is summed. An endless index goes ``spare`` values further than it must."""
    own = () if index is None else tuple(x for x in tests if x.has(index.symbol))
    rows, states, undefined = passing(tuple(x for x in tests if x not in own), states, np.arange(states.size))
    if index is None or not len(rows):
        yield Instances(rows, states, formulas, undefined)
        return
    k, (low, is_sound) = index.symbol, states.integers(sp.ceiling(index.low))
    if index.high is sp.oo:
        (*later, holds), turns = for_large_index((*formulas, sp.And(*own)), k)
        with scalars(64):
            last = max([int(low.max()), *(int(max(states.values(x).coded().values, key=_or_zero)) + 1 for x in turns)])
        last = change_of_sign(later[0], k, last) + spare
        kept, further, more = passing((holds,), states.also(k, np.full(len(rows), last + 1)), rows)
        yield Instances(kept, further, tuple(later), more, last + 1)
        high = np.full(len(rows), last)
    else:
        high, fits = states.integers(sp.floor(index.high))
        is_sound = is_sound & fits
    counts = np.where(is_sound, np.maximum(high - low + 1, 0), 0)
    if counts.sum(dtype=float) > MAX_MOVES:
        raise PrecisionError(f"The rule with the index {k} makes more than {MAX_MOVES:,} moves. Narrow the ranges.")
    each = np.repeat(np.arange(len(rows)), counts)
    values = np.arange(len(each)) - (np.cumsum(counts) - counts - low)[each]
    kept, states, more = passing(own, states.take(each).also(k, values), rows[each])
    yield Instances(kept, states, formulas, np.concatenate([undefined, rows[~is_sound], more]))


def _or_zero(value: float) -> float:
    return value if value == value else -np.inf
