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
    lead, *rest = polynomial.to_dense()
    return max((2 << -(-int(abs(c / lead) + 1).bit_length() // k) for k, c in enumerate(rest, 1)), default=0)


def _bisect(sign: Callable[[int], int], low: int, high: int) -> Iterator[int]:
    """The states in (low, high] where a monotone function takes a new sign."""
    first, last = sign(low), sign(high)
    while first != last:
        above = high
        while above - low > 1:
            middle = (low + above) // 2
            low, above = (middle, above) if sign(middle) == first else (low, middle)
        yield above
        low, first = above, sign(above)


def _polynomial_changes(polynomial: PolyElement, low: int, high: int | None) -> list[int]:
    """Exact: a polynomial is monotone between the changes of sign of its forward difference."""
    coefficients = polynomial.to_dense()
    if all(c >= 0 for c in coefficients) or all(c <= 0 for c in coefficients):
        return [1] if low == 0 and polynomial and not coefficients[-1] and high != 0 else []
    last = root_bound(polynomial) + 1 if high is None else min(high, root_bound(polynomial) + 1)
    if last <= low:
        return []

    def sign(state: int) -> int:
        value = 0
        for coefficient in coefficients:
            value = value * state + coefficient
        return (value > 0) - (value < 0)

    turns = _polynomial_changes(polynomial.shift(1) - polynomial, low, last)
    return [state for a, b in pairwise([low, *turns, last]) for state in _bisect(sign, a, b)]


def _has_one_sign(expression: sp.Expr) -> bool:
    """sympy is slow to say so, and is asked only where intervals fail far out, as they do for 1 - tanh(n)."""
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


def sign_changes(expression: sp.Expr, low: int, high: int | None) -> list[int]:
    """States in (low, high] that include every one whose sign differs from the sign of the one before.

    Rational functions and products of their powers are analysed exactly, and others by interval arithmetic.
    """
    if not expression.has(n) or isinstance(expression, sp.exp):
        return []
    if expression.is_Mul:
        found = [state for factor in expression.args for state in sign_changes(factor, low, high)]
    elif expression.is_Pow and (not expression.exp.has(n) or expression.base.is_positive):
        found = sign_changes(expression.base, low, high)
    elif is_rational(expression):
        found = [state for part in fraction(expression) for state in _polynomial_changes(part, low, high)]
    elif _is_positive_gamma(expression, low, high) or _has_one_sign(expression):
        found = []
    else:
        found = [after for (_, sign), (after, new) in pairwise(signed_runs(expression, low, high)) if new != sign]
    return sorted(set(found))


def signed_runs(expression: sp.Expr, low: int, high: int | None, *, weak: bool = False) -> Iterator[tuple[int, int]]:
    """In order, the first state of each run of states with one sign, and that sign.

    Having no value counts as the sign `UNDEFINED`. With ``weak``, a run of the sign 1 may hold zeros.
    """
    sequence, pending = Sequence(expression), [(low, high)]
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
            middle = max(first + 1, first**2) if last is None else (first + last) // 2
            if last is not None and last > 8 * first:
                middle = math.isqrt(first * last)
            pending += [(middle + 1, last), (first, middle)]
    raise PrecisionError(
        f"bdq cannot tell where {expression} changes its sign. Give a small capacity, or write the rate more simply."
    )
