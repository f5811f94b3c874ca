"""Which of two formulas of measures is the greater: decided for certain, or not at all.

Rounded values can show that two numbers differ, but never that they are equal. A tie is therefore accepted only if
the two formulas are the same, or if closed forms with the exact parameters put in are.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.precision import FLOAT_BITS, ZERO_BITS, Real, context, real, working
from bdq.core.errors import Error, ModelError, PrecisionError
from bdq.core.expressions import substitute
from bdq.core.parameters import at
from bdq.core.shared import Shared
from bdq.results.exact_values import exact_measure, exact_slope, written_out
from bdq.results.query import Query
from bdq.results.solution import Solution
from bdq.study.tables.cells import solution_at
from bdq.study.tables.points import Point

GAP_BITS = 16  # The correct bits of a difference.
UNDERFLOW = 2.0**-900  # A measure that reads as 0 in floats is smaller than this.
_QUICK_BITS = 512  # Closed forms are asked before numbers with more bits than these.
_SPAN_BITS = 2200  # With these, the difference of any two floats is exact.
_FOREIGN_BITS = 40  # The most that a law from scipy allows.
_MOST_IN_FLOATS = FLOAT_BITS + 2  # The most at which the solvers still work in floats.
_SIGNED = ("E", "pgf", "partial_pgf")  # Their terms have both signs, so a 0 may come from cancellation.
_JUMPS = (sp.Piecewise, sp.floor, sp.ceiling, sp.Mod, sp.sign)


class UndecidedError(PrecisionError):
    """Two values agree in every digit that can be had, and nothing proves them equal."""


@lru_cache(maxsize=64)
def may_jump(query: Query) -> bool:
    """Whether a formula jumps with a measure. Its value in a table may then rest on a tie that was only assumed."""
    measures = query.parts.keys() | query.slopes.keys()
    return any(jump.free_symbols & measures for jump in query.expression.atoms(*_JUMPS))


class _Leaf(NamedTuple):
    """A measure, a derivative or a parameter. Leaves with the same ``identity`` have the same value."""

    identity: Hashable
    read: Callable[[int], Real]
    exact: Callable[[], sp.Expr]
    may_cancel: bool = False


class MeasuredFormula:
    """A formula of measures at one point."""

    def __init__(self, point: Point, query: Query, solution: Solution | None = None) -> None:
        self.point = point
        self.query = query
        self._solution = solution

    @cached_property
    def solution(self) -> Solution:
        return solution_at(self.point, Shared()) if self._solution is None else self._solution

    def read(self) -> Real:
        """The value as a table would show it, with `FLOAT_BITS` correct bits unless it is 0."""
        return real(self.solution._query(self.query, FLOAT_BITS, self.point.values))

    @cached_property
    def _leaves(self) -> dict[sp.Symbol, _Leaf]:
        values = self.point.values
        model_values = self.solution._values
        readers = self.solution._readers(self.query, values)
        leaves = {}
        for key in self.query.expression.free_symbols:
            if part := self.query.parts.get(key):
                setting = frozenset((name, values[name]) for name in part.model._symbols)
                identity = part.model, part.measure.name, part.numbers(values), setting
                exact = cache(partial(exact_measure, part, model_values, values))
                leaves[key] = _Leaf(identity, readers[key], exact, part.measure.name in _SIGNED)
            elif slope := self.query.slopes.get(key):
                identity = slope.query.model, slope.query.text, slope.by, frozenset(values.items())
                exact = cache(partial(exact_slope, slope, model_values, values))
                leaves[key] = _Leaf(identity, readers[key], exact, may_cancel=True)
        return leaves

    def expression(self, named: dict[sp.Symbol, _Leaf]) -> sp.Expr:
        """The formula with its parameters put in, and symbols for the rest. New ones are added to ``named``."""

        def symbol_for(leaf: _Leaf) -> sp.Symbol:
            known = (key for key, other in named.items() if other.identity == leaf.identity)
            key = next(known, sp.Symbol(f"~leaf{len(named)}", real=True))
            named.setdefault(key, leaf)
            return key

        expression = self.query.expression.xreplace({key: symbol_for(leaf) for key, leaf in self._leaves.items()})
        values = {key: value for key, value in self.point.values.items() if expression.has(key)}
        try:
            return substitute(expression, values)
        except ModelError:  # A power such as 2^K is too long to write out.
            leaves = {key: _Leaf(x, partial(evaluate, x, {}), partial(sp.sympify, x)) for key, x in values.items()}
            return expression.xreplace({key: symbol_for(leaf) for key, leaf in leaves.items()})


def _in_numbers(expression: sp.Expr, leaves: dict[sp.Symbol, _Leaf], bits: int, most: int) -> Real:
    """The value, from measures with at most ``most`` bits."""
    readers = {key: leaf.read for key, leaf in leaves.items()}
    value = evaluate(expression, readers, bits, most)
    if not value:
        present = [leaves[key] for key in expression.free_symbols]
        if any(leaf.may_cancel and not leaf.read(bits) for leaf in present):
            raise UndecidedError("This 0 may have come from cancellation.")
    return value


def _from_closed_forms(expression: sp.Expr, leaves: dict[sp.Symbol, _Leaf]) -> Real:
    closed_forms = {key: leaves[key].exact() for key in expression.free_symbols}
    return evaluate(written_out(substitute(expression, closed_forms)), {}, GAP_BITS, ZERO_BITS)


def difference(
    first: MeasuredFormula, second: MeasuredFormula, first_value: Real, second_value: Real, *, in_floats: bool = False
) -> Real:
    """The first less the second, with the right sign, and 0 only if they are proven equal.

    The two values are those that their formulas give. The result has `GAP_BITS` correct bits, or with a law from
    scipy at least two. It also has two with ``in_floats``, which leaves undecided what floats cannot tell apart.
    """
    with working(_SPAN_BITS) as ctx:
        first_value, second_value = real(first_value), real(second_value)
        if ctx.isinf(first_value) and first_value == second_value:
            return ctx.zero
        gap = first_value - second_value
        size = abs(first_value) + abs(second_value)
        is_clear = ctx.isinf(gap) or abs(gap) > ctx.ldexp(size, GAP_BITS - FLOAT_BITS)
    pairs = (first, first_value), (second, second_value)
    zeros = [quantity for quantity, value in pairs if not value]
    is_clear = is_clear and not may_jump(first.query) and not may_jump(second.query)
    if is_clear and all(_is_negligible(quantity, gap) for quantity in zeros):
        return gap
    if in_floats and not zeros:
        return _difference_in_floats(first, second)
    return _close_difference(first, second, FLOAT_BITS + 1 if zeros else GAP_BITS)  # Floats may have underflowed.


def _is_negligible(zero: MeasuredFormula, gap: Real) -> bool:
    """Whether a quantity that reads as 0 cannot be as large as the gap. A formula can magnify what it has lost."""
    expression = zero.query.expression
    return expression == 0 or (expression.is_Symbol and abs(gap) > UNDERFLOW)


def _difference_in_floats(first: MeasuredFormula, second: MeasuredFormula) -> Real:
    leaves: dict[sp.Symbol, _Leaf] = {}
    expression = first.expression(leaves) - second.expression(leaves)
    with suppress(PrecisionError):
        if value := _in_numbers(expression, leaves, 2, _MOST_IN_FLOATS):
            return value
    raise UndecidedError("Floats cannot tell the two sides apart.")


def _close_difference(first: MeasuredFormula, second: MeasuredFormula, bits: int) -> Real:
    leaves: dict[sp.Symbol, _Leaf] = {}
    expression = first.expression(leaves) - second.expression(leaves)
    with suppress(PrecisionError):
        return _in_numbers(expression, leaves, bits, _QUICK_BITS)
    with suppress(Error):
        return _from_closed_forms(expression, leaves)
    with suppress(PrecisionError):
        return _in_numbers(expression, leaves, bits, ZERO_BITS)
    with suppress(PrecisionError):
        if value := _in_numbers(expression, leaves, 2, _FOREIGN_BITS):
            return value
    left, right = (quantity.query.text.strip() for quantity in (first, second))
    places = at(first.point.values) if first.point is second.point else ""
    raise UndecidedError(
        f"bdq cannot decide which of {left} and {right} is the greater{places}: they agree in all the digits that "
        "it can work out, and it finds no closed form that proves them equal. Move the target a little, or leave "
        "this point out."
    )


def sign_of(value: Real) -> int:
    return int(context().sign(value))
