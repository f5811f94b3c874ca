"""Where a function of the whole number n changes its sign."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import sympy as sp
from sympy.polys.rings import PolyElement

from bdq.arithmetic.bounds.enclosure import ANYTHING, enclosure, sign_enclosure
from bdq.arithmetic.bounds.gammas import GAMMA_LIKE, as_gammas
from bdq.arithmetic.evaluation.evaluate import Sequence, is_rational
from bdq.core.errors import PrecisionError, UndefinedError
from bdq.symbols import n

FARTHEST = 10**30  # Beyond this state, a sign that intervals leave open is taken to stay as it was.
UNDEFINED = 2
_LONGEST_SUM = 100  # Intervals say nothing of a sum or product up to n, so each state costs all its terms.
_MAX_RANGES = 50_000
_MAX_ENDLESS_RANGES = 8000  # A sign that is still open after so many is unlikely to settle.
_FIELD = sp.QQ.frac_field(n).field


def fraction(expression: sp.Expr) -> tuple[PolyElement, PolyElement]:
    """Numerator and denominator, in lowest terms, of an expression that `is_rational`."""
    ratio = _FIELD.from_expr(expression)
    return ratio.numer, ratio.denom


def root_bound(polynomial: PolyElement) -> int:
    """No root is larger than this in size (Fujiwara's bound, rounded up to a power of two)."""
    leading, *others = polynomial.to_dense()
    bound = 0
    for k, coefficient in enumerate(others, 1):
        bits = int(abs(coefficient / leading) + 1).bit_length()
        bound = max(bound, 2 << math.ceil(bits / k))
    return bound


def _bisect(sign: Callable[[int], int], low: int, high: int) -> Iterator[int]:
    """The states in (low, high] where a monotone function takes a new sign."""
    current = sign(low)
    final = sign(high)
    while current != final:
        above = high
        while above - low > 1:
            middle = (low + above) // 2
            if sign(middle) == current:
                low = middle
            else:
                above = middle
        yield above
        low = above
        current = sign(above)


def _polynomial_changes(polynomial: PolyElement, low: int, high: int | None) -> list[int]:
    """The states in (low, high] with a new sign. A polynomial is monotone between those of its forward difference."""
    coefficients = polynomial.to_dense()
    if all(c >= 0 for c in coefficients) or all(c <= 0 for c in coefficients):
        has_root_at_zero = polynomial and not coefficients[-1]
        return [1] if has_root_at_zero and low == 0 and high != 0 else []
    last = root_bound(polynomial) + 1
    if high is not None:
        last = min(last, high)
    if last <= low:
        return []

    def sign(state: int) -> int:
        value = 0
        for coefficient in coefficients:
            value = value * state + coefficient
        return (value > 0) - (value < 0)

    extrema = _polynomial_changes(polynomial.shift(1) - polynomial, low, last)
    return [state for a, b in pairwise([low, *extrema, last]) for state in _bisect(sign, a, b)]


def _has_one_sign(expression: sp.Expr) -> bool:
    """Whether sympy proves one sign. It is slow, and is asked only where intervals fail, as for 1 - tanh(n)."""
    if abs(sign_enclosure(expression, FARTHEST, None)).low > 0:
        return False
    below_one = {x: 1 - sp.Dummy(positive=True) for x in expression.atoms(sp.tanh, sp.erf) if x.is_real}
    forms = {expression, sp.expand_mul(expression.xreplace(below_one)) if below_one else expression}
    return any(x.is_positive or x.is_negative for x in forms)


def _is_positive_gamma(expression: sp.Expr, low: int, high: int | None) -> bool:
    """Whether this is a factorial or its like, all of whose gamma functions have positive arguments."""
    if not isinstance(expression, GAMMA_LIKE):
        return False
    return all(enclosure(argument, low, high).low > 0 for argument, _ in as_gammas(expression))


def _changes_by_intervals(expression: sp.Expr, low: int, high: int | None) -> set[int]:
    runs = signed_runs(expression, low, high)
    return {state for (_, before), (state, sign) in pairwise(runs) if sign != before}


def _pole_changes(expression: sp.Expr, low: int, high: int | None) -> set[int]:
    """States in (low, high] that include all at which a part of the formula becomes, or stops being, infinite.

    There a power can become 0 while its base keeps its sign, as 1/(n - 2)! does. `evaluate` takes as infinite the
    factorial of a negative integer, log(0) and atanh(±1).
    """
    states: set[int] = set()
    for part in expression.atoms(sp.factorial, sp.log, sp.atanh):
        x = part.args[0]
        if isinstance(part, sp.log):
            distances = [x]
        elif isinstance(part, sp.atanh):
            distances = [1 + x, 1 - x]
        else:
            distances = [x + 1]
        for distance in distances:  # From the pole, or from the last of them.
            if not distance.has(n) or enclosure(distance, low, high).low > 0:
                continue
            if isinstance(part, sp.factorial) and not x.is_integer:  # It has finite values between its poles.
                states |= _changes_by_intervals(1 / part, low, high)
            else:
                states.update(sign_changes(distance, low, high))
    return states


def _deciding_parts(expression: sp.Expr) -> tuple[sp.Expr, ...] | None:
    """The parts whose signs give the formula's as long as all in it is finite, or None if it has no such parts."""
    if expression.is_Mul:
        return expression.args
    if expression.is_Pow and (not expression.exp.has(n) or expression.base.is_positive):
        return (expression.base,)
    if isinstance(expression, sp.exp) or (isinstance(expression, sp.factorial) and expression.args[0].is_integer):
        return ()
    return None


def sign_changes(expression: sp.Expr, low: int, high: int | None) -> list[int]:
    """States in (low, high] that include every one whose sign differs from the sign of the one before.

    Rational functions and products of their powers are analysed exactly, and others by interval arithmetic.
    """
    if not expression.has(n):
        return []
    parts = _deciding_parts(expression)
    if parts is not None:
        states = {state for part in parts for state in sign_changes(part, low, high)}
        states |= _pole_changes(expression, low, high)
    elif is_rational(expression):
        states = {state for part in fraction(expression) for state in _polynomial_changes(part, low, high)}
    elif _is_positive_gamma(expression, low, high) or _has_one_sign(expression):
        states = set()
    else:
        states = _changes_by_intervals(expression, low, high)
    return sorted(states)


def _middle(first: int, last: int | None) -> int:
    """Where to cut a range of states. A wide one is halved on a logarithmic scale."""
    if last is None:
        return max(first + 1, first**2)
    if last > 8 * first:
        return math.isqrt(first * last)
    return (first + last) // 2


def signed_runs(expression: sp.Expr, low: int, high: int | None, *, weak: bool = False) -> Iterator[tuple[int, int]]:
    """In order, the first state of each run of states with one sign, and that sign, by bisection of intervals.

    Having no value counts as the sign `UNDEFINED`. With ``weak``, a run of the sign 1 may hold zeros.
    """
    sequence = Sequence(expression)
    pending = [(low, high)]
    is_written_out = any(sp.Tuple(*x.limits).has(n) for x in expression.atoms(sp.Sum, sp.Product))
    for _ in range(_MAX_ENDLESS_RANGES if high is None else _MAX_RANGES):
        if not pending:
            return
        first, last = pending.pop()
        if first > _LONGEST_SUM and high is None and is_written_out:
            break
        if first == last:
            try:
                yield first, sequence.sign(first)
            except UndefinedError:
                yield first, UNDEFINED
            continue
        value = ANYTHING if first < 2 else sign_enclosure(expression, first, last)
        if value.low > 0 or value.high < 0 or value.low == value.high or (weak and value.low == 0):
            yield first, (value.high > 0) - (value.low < 0)
        elif first < FARTHEST:
            middle = _middle(first, last)
            pending += [(middle + 1, last), (first, middle)]
    raise PrecisionError(
        f"bdq cannot tell where {expression} changes its sign. Give a small capacity, or write the rate more simply."
    )
