"""A piecewise formula in n alone: where its branches change, where it is first not positive, and how high it gets."""

from collections.abc import Iterable
from functools import cache, lru_cache, partial
from itertools import pairwise

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.bounds.enclosure import enclosure
from bdq.arithmetic.bounds.signs import fraction, sign_changes, signed_runs
from bdq.arithmetic.evaluation.evaluate import Sequence, holds, is_rational
from bdq.arithmetic.evaluation.periods import is_erratic, period_of, quotient_range, residues
from bdq.arithmetic.evaluation.probes import scan
from bdq.arithmetic.numbers.arrays import Scalar, scalar
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import real
from bdq.core.branches import branch, conditions
from bdq.core.errors import UndefinedError
from bdq.core.expressions import Called, Listed
from bdq.symbols import n

_CHECKED_ONE_BY_ONE = 2000


@lru_cache(maxsize=1024)
def cuts_of(expression: sp.Expr) -> frozenset[int]:
    """States from which on another branch of a piecewise formula may hold."""
    cuts: set[int] = set()
    for condition in conditions(expression):
        if not is_erratic(condition):
            gap = condition.lhs - condition.rhs
            inner = cuts_of(gap)
            cuts |= inner
            for low, high in spans(0, None, inner):
                cuts.update(sign_changes(smooth(gap, low), low, high))
    return frozenset(cuts)


def spans(low: int, high: int | None, cuts: Iterable[int]) -> list[tuple[int, int | None]]:
    """The states from low to high as pairs (first, last), with a new pair at each cut."""
    starts = [low, *sorted({cut for cut in cuts if cut > low and (high is None or cut <= high)})]
    return [*((first, after - 1) for first, after in pairwise(starts)), (starts[-1], high)]


def smooth(expression: sp.Expr, state: int) -> sp.Expr:
    """The branch of a piecewise formula that holds at this state."""

    def decide(condition: sp.Basic) -> bool | None:
        try:
            return None if is_erratic(condition) else holds(condition, {n: sp.Integer(state)})
        except UndefinedError:
            return False

    return branch(expression, decide)


def first_not_positive(expression: sp.Expr, low: int, high: int | None, *, zeros: bool = False) -> int | None:
    """The first state from low to high where a formula is zero, negative or without a value.

    With ``zeros``, a zero is passed over.
    """
    if high is not None and high < low:
        return None
    period = period_of(expression)
    if period > 1:
        search = cache(partial(first_not_positive, zeros=zeros))
        states = []
        for residue, formula in enumerate(residues(expression, period)):
            quotient = search(formula, *quotient_range(low, high, period, residue))
            if quotient is not None:
                states.append(period * quotient + residue)
        return min(states, default=None)
    for first, last in spans(low, high, cuts_of(expression)):
        piece = smooth(expression, first)
        sequence = Sequence(piece)
        for state in _suspects(piece, first, last, zeros):
            try:
                if sequence.sign(state) < (0 if zeros else 1):
                    return state
            except UndefinedError:
                return state
    return None


def _suspects(piece: sp.Expr, low: int, high: int | None, zeros: bool) -> Iterable[int]:
    """States, in order, among which is the first where the formula is not positive."""
    if not is_erratic(piece):
        yield from (low, *sign_changes(piece, low, high))
    elif piece.has(Called):
        for states, values in scan(piece, low, high):
            yield from states[~(values >= 0 if zeros else values > 0)].tolist()
    else:
        last = low + max([_CHECKED_ONE_BY_ONE, *(len(part.args[0]) for part in piece.atoms(Listed))])
        yield from range(low, last + 1 if high is None else min(last, high) + 1)
        if high is None or high > last:  # A later zero that is missed here ends the sums by itself.
            yield from (state for state, sign in signed_runs(piece, last, high, weak=True) if sign != 1)


@lru_cache(maxsize=1024)
def supremum(expression: sp.Expr, low: int, high: int | None) -> Scalar:
    """An upper bound, which may be infinite, on a formula over the states from low to high."""
    if high is not None and high < low:
        return -INFINITY
    if expression.has(Called):
        windows = (values for _, values in scan(expression, low, high) if len(values))
        highest = max((np.nan_to_num(values, nan=np.inf).max() for values in windows), default=np.inf)
        return mpfr(float(highest))
    if expression.has(Listed) and high is not None:
        sequence = Sequence(expression)
        return scalar(max(real(sequence.exact_or_close(state, 53)) for state in range(low, high + 1)))
    bounds = []
    for first, last in spans(low, high, cuts_of(expression)):
        piece = smooth(expression, first)
        if is_rational(piece):  # Leading terms that cancel must do so exactly.
            top, bottom = fraction(piece)
            piece = top.as_expr() / bottom.as_expr()
        bounds.append(enclosure(piece, first, last).high)
    return max(bounds)
