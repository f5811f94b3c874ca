"""A rule or a sum with an index, spelled out in many states at once.

An endless index is followed until every comparison in it has switched for good. All later values then act alike, and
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
        kept = np.flatnonzero(truth == TRUE)
        if len(kept) < len(rows):
            rows, states = rows[kept], states.take(kept)
    return rows, states, np.concatenate(undefined)


def for_large_index(formulas: tuple[sp.Basic, ...], k: sp.Symbol) -> tuple[tuple[sp.Basic, ...], list[sp.Expr]]:
    """The formulas as they are for all large k, and the values of k at which their comparisons switch."""
    thresholds = []

    def sign(gap: sp.Expr) -> int | None:
        constant, varying = sp.expand_mul(gap).as_independent(k, as_Add=True)
        if varying == 0:
            return int(sp.sign(gap)) if gap.is_Number else None
        slope = varying / k
        if not slope.is_number:
            raise ModelError(f"An endless index may be compared only in a plain way, not as in {gap}. Give {k} an end.")
        thresholds.append(-constant / slope)
        return int(sp.sign(slope))

    return tuple(resolved(x, {}, sign) for x in formulas), thresholds


def series_from(value: sp.Expr, k: sp.Symbol, first: int) -> sp.Expr:
    """Σ value(k) from first on, with all that is free of k outside the sums."""
    sums = []
    for term, factor in separated(value, k).items():
        if factor != 0:
            sums.append(factor * (Sum(term, (k, first, sp.oo)) if term.has(k) else sp.oo))
    return sp.Add(*sums)


def change_of_sign(value: sp.Expr, k: sp.Symbol, first: int) -> int:
    """A k by which each factor that depends on k alone has shown both signs, if it has both."""
    last = first
    for factor in (x.xreplace({k: n}) for x in sp.Mul.make_args(value) if x.free_symbols == {k} and x.is_Add):
        negative, positive = (first_not_positive(side * factor, first, None, zeros=True) for side in (1, -1))
        if negative is not None and positive is not None:
            last = max(last, negative, positive)
    return last


def instances(
    formulas: tuple[sp.Basic, ...], tests: Tests, index: Index | None, states: States, spare: int = 0
) -> Iterator[Instances]:
    """The states in which the tests hold, with each value of the index. The rest of an endless index comes first.

    The first of the formulas is what is summed. An endless index goes ``spare`` values further than it must.
    """
    index_tests = () if index is None else tuple(x for x in tests if x.has(index.symbol))
    state_tests = tuple(x for x in tests if x not in index_tests)
    rows, states, undefined = passing(state_tests, states, np.arange(states.size))
    if index is None or not len(rows):
        yield Instances(rows, states, formulas, undefined)
        return
    k = index.symbol
    low, has_limits = states.integers(sp.ceiling(index.low))
    if index.high is sp.oo:
        (*later, holds), thresholds = for_large_index((*formulas, sp.And(*index_tests)), k)
        last = int(low.max())
        with scalars(64):
            for threshold in thresholds:
                highest = max(states.values(threshold).coded().values, key=_nan_first)
                last = max(last, int(highest) + 1)
        last = change_of_sign(later[0], k, last) + spare
        rest_rows, rest_states, rest_undefined = passing((holds,), states.also(k, np.full(len(rows), last + 1)), rows)
        yield Instances(rest_rows, rest_states, tuple(later), rest_undefined, last + 1)
        high = np.full(len(rows), last)
    else:
        high, has_upper_limit = states.integers(sp.floor(index.high))
        has_limits = has_limits & has_upper_limit
    counts = np.where(has_limits, np.maximum(high - low + 1, 0), 0)
    if counts.sum(dtype=float) > MAX_MOVES:
        raise PrecisionError(f"The rule with the index {k} makes more than {MAX_MOVES:,} moves. Narrow the ranges.")
    each = np.repeat(np.arange(len(rows)), counts)
    starts = np.cumsum(counts) - counts
    values = np.arange(len(each)) - (starts - low)[each]
    kept, states, more = passing(index_tests, states.take(each).also(k, values), rows[each])
    yield Instances(kept, states, formulas, np.concatenate([undefined, rows[~has_limits], more]))


def _nan_first(value: float) -> float:
    """A key that sorts NaN below all numbers."""
    return value if value == value else -np.inf
