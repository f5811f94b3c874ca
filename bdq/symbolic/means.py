"""The mean of a formula of the number n, as a formula in the measures that a model has derived."""

from collections import defaultdict
from collections.abc import Callable, Collection
from itertools import product

import sympy as sp

from bdq.arithmetic.evaluation.periods import is_erratic
from bdq.arithmetic.series.exponentials import by_base
from bdq.arithmetic.series.means import combination, listed, pieces_of
from bdq.core.branches import as_piecewise, conditions
from bdq.core.errors import NoClosedForm, UndefinedError
from bdq.core.expressions import fresh_index
from bdq.symbolic.algebra.terms import WRITTEN_OUT
from bdq.symbols import n

_MAX_COMPARISONS = 5


def _steps(value: sp.Expr, integer_symbols: Collection[sp.Symbol]) -> dict[sp.Expr, sp.Expr] | None:
    """The value as a sum of smooth formulas, each of which counts from some state on."""
    tests = conditions(value)
    if any(map(is_erratic, tests)):
        return None
    if all(x.free_symbols == {n} for x in tests):
        pieces = pieces_of(value)
        return {sp.Integer(low): smooth - (pieces[k - 1][0] if k else 0) for k, (smooth, low, _) in enumerate(pieces)}
    counts = {x: sp.Dummy(integer=True, positive=True) for x in integer_symbols}
    options = []
    for test in tests:
        gap = (test.lhs - test.rhs).xreplace(counts)
        slope = gap.diff(n)
        if not slope.is_number or len(tests) > _MAX_COMPARISONS:
            return None
        root = sp.expand(n - gap / slope)
        side = sp.sign(slope)
        # Each comparison is below, at or above its root, and each of these is a difference of steps.
        at, after = sp.ceiling(root), sp.floor(root) + 1
        zones = (-side, sp.S.Zero, 1), (-side, at, -1), (0, at, 1), (0, after, -1), (side, after, 1)
        options.append([(test.func(sp.sympify(sign), sp.S.Zero), state, times) for sign, state, times in zones])
    steps: dict[sp.Expr, sp.Expr] = defaultdict(int)
    for choice in product(*options):
        verdicts, states, signs = zip(*choice, strict=True)
        state = sp.Max(0, *states).xreplace({dummy: x for x, dummy in counts.items()})
        steps[state] += sp.Mul(*signs) * value.xreplace(dict(zip(tests, verdicts, strict=True)))
    return steps


def refuse_growth(value: sp.Expr, level: sp.Symbol) -> None:
    for part in (x for x in value.atoms(sp.Pow, sp.exp) if x.as_base_exp()[1].has(level)):
        if not all(base.is_number and abs(base) <= 1 for base in by_base(part, level)):
            raise NoClosedForm(f"The mean of {part} may be infinite. Ask for pgf(z), which holds inside its radius.")


def mean_formula(
    value: sp.Expr,
    integer_symbols: Collection[sp.Symbol],
    checked: Callable[..., sp.Expr],
    sum_from: Callable[[sp.Expr, sp.Expr], sp.Expr | None],
    top: sp.Expr,
) -> sp.Expr:
    """Σ value(n) p(n) over the states up to ``top``, as a sum of smooth formulas that each count from a state on.

    ``checked`` gives the model's measures, and ``sum_from`` its closed sum from a state on, if it has one.
    """
    value = as_piecewise(value)
    if top is sp.oo:
        refuse_growth(value, n)

    def direct_sum(smooth: sp.Expr, first: sp.Expr, last: sp.Expr = top) -> sp.Expr:
        if first.is_Integer and last.is_Integer and last - first <= WRITTEN_OUT:
            return listed(smooth, int(first), int(last) + 1, checked)
        index = fresh_index(smooth, first, last, checked("p", n))
        return sp.Sum((smooth * checked("p", n)).xreplace({n: index}), (index, first, last))

    def from_state(smooth: sp.Expr, first: sp.Expr) -> sp.Expr:
        if not smooth.has(n):
            return smooth * (checked("tail", first) if first != 0 else 1)
        if (closed := sum_from(smooth, first)) is not None:
            return closed
        if top.is_Integer and first.is_Integer:
            return direct_sum(smooth, first)
        if first.is_Integer and (by_measures := combination([(smooth, int(first), None)], checked)) is not None:
            return by_measures
        if smooth.is_polynomial(n):
            return from_state(smooth, sp.S.Zero) - direct_sum(smooth, sp.S.Zero, first - 1)
        return direct_sum(smooth, first)

    if all(x.free_symbols == {n} and not is_erratic(x) for x in conditions(value)):
        pieces = pieces_of(value)
        *lower, (last, low, _) = pieces
        if not all(
            smooth.is_polynomial(n) for smooth, _, _ in pieces
        ):  # A formula need have no value beyond its piece.
            parts = (
                direct_sum(smooth, sp.Integer(first), sp.Min(high, top if top.is_number else high))
                for smooth, first, high in lower
                if smooth != 0
            )
            return sp.Add(*parts, from_state(last, sp.Integer(low)))
    if (steps := _steps(value, integer_symbols)) is None:
        return direct_sum(value, sp.S.Zero)
    steps = {state: smooth for state, smooth in steps.items() if sp.expand(smooth) != 0}
    total = sp.S.Zero
    for state in sorted(steps, key=lambda x: (sp.default_sort_key(x.as_coeff_Add()[1]), x.as_coeff_Add()[0])):
        if state + 1 in steps:  # Of two steps in a row, the first leaves one state behind.
            single = sp.sympify(steps[state].xreplace({n: state}))
            if single.has(sp.nan, sp.zoo):
                raise UndefinedError(f"The formula has no finite value at n = {state}.")
            if single != 0:
                total += single * checked("p", state)
            steps[state + 1] = sp.expand(steps[state + 1] + steps[state])
        elif steps[state] != 0:
            total += from_state(steps[state], state)
    return total
