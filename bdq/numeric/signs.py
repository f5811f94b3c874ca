"""Where a function of the whole number n changes its sign."""

from collections.abc import Callable, Iterator
from itertools import pairwise

import sympy as sp
from sympy.polys.rings import PolyElement

from bdq.core.errors import PrecisionError, UndefinedError
from bdq.core.expressions import Called, Listed
from bdq.numeric.evaluate import Sequence, is_rational
from bdq.symbols import n

FUNCTION_HORIZON = 10**6  # A Python function is never called beyond this state.
_FIELD = sp.QQ.frac_field(n).field


def fraction(expression: sp.Expr) -> tuple[PolyElement, PolyElement]:
    """Numerator and denominator, in lowest terms, of an expression that `is_rational`."""
    ratio = _FIELD.from_expr(expression)
    return ratio.numer, ratio.denom


def root_bound(polynomial: PolyElement) -> int:
    """No root is larger than this in size (Fujiwara's bound, rounded up to a power of two)."""
    lead, *rest = polynomial.to_dense()
    return max((2 << -(-int(abs(c / lead) + 1).bit_length() // k) for k, c in enumerate(rest, 1)), default=0)


def is_erratic(expression: sp.Expr) -> bool:
    """Whether neighbouring states may say nothing about each other."""
    return expression.has(Called, Listed, sp.Mod, sp.sin, sp.cos, sp.floor, sp.ceiling) or any(
        part.base.is_negative for part in expression.atoms(sp.Pow) if part.exp.has(n)
    )


def probes(expression: sp.Expr, low: int, high: int | None) -> Iterator[int]:
    """States at which to look at a function that algebra cannot analyse: close at first, then sparser."""
    reach = FUNCTION_HORIZON if expression.has(Called) else 10**40
    last = low + reach if high is None else min(high, low + reach)
    state = low
    while state < last:
        yield state
        gone = state - low
        state += max(1, gone // 12 if gone < 10**7 else gone if gone < 10**18 else 100 * gone)
    yield last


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


def sign_changes(expression: sp.Expr, low: int, high: int | None) -> list[int]:
    """States in (low, high] that include every one whose sign differs from the sign of the one before.

    The answer is exact for rational functions and for products of their powers. Other functions are
    looked at in `probes`, and bisected between them.
    """
    if not expression.has(n) or isinstance(expression, sp.exp):
        return []
    if expression.is_Mul:
        found = [state for factor in expression.args for state in sign_changes(factor, low, high)]
    elif expression.is_Pow and (not expression.exp.has(n) or expression.base.is_positive):
        found = sign_changes(expression.base, low, high)
    elif is_rational(expression):
        found = [state for part in fraction(expression) for state in _polynomial_changes(part, low, high)]
    else:
        found = list(probed_changes(expression, low, high))
    return sorted(set(found))


def probed_changes(expression: sp.Expr, low: int, high: int | None) -> Iterator[int]:
    """The changes of sign that `probes` reveal, in order. Having no value counts as a sign of its own."""
    sequence = Sequence(expression)

    def sign(state: int) -> int:
        try:
            return sequence.sign(state)
        except UndefinedError:
            return 2

    previous, before = low, sign(low)
    for state in probes(expression, low, high):
        try:
            now = sign(state)
            if expression.has(Called) and now == 1 and not 1e-290 < sequence.exact_or_close(state, 8) < 1e290:
                return  # The function is about to overflow, or to take minutes over a factorial.
        except PrecisionError:
            return
        if now != before:
            yield from _bisect(sign, previous, state)
        previous, before = state, now
