"""The target of a passage as users write it: a state, a list of states, or a condition."""

from itertools import accumulate
from typing import Any

import sympy as sp

from bdq.arithmetic.bounds.pieces import first_not_positive
from bdq.core.branches import as_piecewise
from bdq.core.ends import Ends
from bdq.core.errors import ModelError, NoClosedForm
from bdq.core.parameters import is_list
from bdq.core.parsing.parser import indicator
from bdq.core.parsing.tokens import plain_relations, split_outside
from bdq.core.states import Vocabulary, is_test
from bdq.symbolic.algebra.regions import Region
from bdq.symbols import n


def is_condition(target: Any) -> bool:
    return is_test(target) or (isinstance(target, str) and any(x in plain_relations(target) for x in "<>=≤≥≠"))


def entries(target: Any) -> list[Any] | None:
    """Of a list, which may be written as text."""
    if isinstance(target, str):
        text = target.strip()
        depths = list(accumulate((x in "([{") - (x in ")]}") for x in text))
        is_one_bracket = len(text) > 2 and all(depths[:-1]) and not depths[-1]
        parts = split_outside(text[1:-1], ",") if is_one_bracket else []
        return [x.strip() for x in parts] if len(parts) > 1 or (parts and text[0] != "(") else None
    if not (is_list(target) or isinstance(target, set | frozenset)):
        return None
    if not len(target):
        raise ModelError("The list of targets is empty. Give at least one state.")
    return sorted(target, key=str) if isinstance(target, set | frozenset) else list(target)


def is_one_state(vocabulary: Vocabulary, target: Any) -> bool:
    """Whether a list holds the coordinates of a state."""
    parts, count = entries(target) or [], len(vocabulary.coordinates)
    if count == 1 or isinstance(target, set | frozenset | range) or any(entries(x) or is_condition(x) for x in parts):
        return False
    return isinstance(target, tuple | sp.Tuple) or str(target).strip()[0] == "(" or len(parts) == count


def condition_of(vocabulary: Vocabulary, target: Any, what: str = "the target") -> sp.Basic:
    """A state stands for itself, and in a chain of several coordinates a number for the customers."""
    if is_condition(target) and (isinstance(target, sp.Basic) or entries(target) is None):
        return vocabulary.formula(target, what, condition=True)
    parts, count = entries(target), len(vocabulary.coordinates)
    if parts is not None and not is_one_state(vocabulary, target):
        return sp.Or(*(condition_of(vocabulary, x, what) for x in parts))
    if parts is not None or (count == 1 and str(target).strip() not in vocabulary.definitions):
        pairs = zip(vocabulary.coordinates, vocabulary.state(target, what), strict=True)
        return sp.And(*(sp.Eq(x.symbol, value) for x, value in pairs))
    if isinstance(target, str) and not target.strip().isdigit():
        return vocabulary.formula(target, what, condition=True)
    return sp.Eq(vocabulary.formula("customers", "customers"), vocabulary.formula(target, what))


def nearest_ends(start: int, test: sp.Basic) -> Ends:
    """The nearest numbers on each side of the start that meet a condition on n alone."""
    misses = as_piecewise(1 - indicator(test))
    steps = first_not_positive(misses.xreplace({n: start - n}), 0, start)
    ends = Ends(None if steps is None else start - steps, first_not_positive(misses, start, None))
    if ends == Ends():
        raise ModelError("The target cannot be reached: no number in the system meets it.")
    return ends


def lapses(test: sp.Basic, first: int) -> bool:
    """Whether a condition on n fails at some number from this one on."""
    return first_not_positive(as_piecewise(indicator(test)), first, None) is not None


def _edge(test: sp.Basic) -> tuple[sp.Expr, int]:
    """The first number that meets a comparison, and 1 or -1 if all above or all below it do too."""
    if test.is_Relational and (slope := (gap := sp.expand(test.lhs - test.rhs)).diff(n)) in (1, -1):
        side = 0 if test.rel_op == "==" else slope * (1 if test.rel_op[0] == ">" else -1)
        edge = n - gap / slope + side * int(test.rel_op in "<>")
        if test.rel_op != "!=" and Region(frozenset(edge.free_symbols)).is_whole(edge):
            return edge, side
    raise NoClosedForm("For formulas with symbols in the passage, give its target as states, or as n >= K. Or solve().")


def symbolic_ends(start: sp.Expr, target: sp.Basic) -> Ends:
    """The same with symbols, for a list or a condition. Of two targets in no known order, one lies on each side."""
    if isinstance(target, sp.Tuple):
        edges = [(x, 0) for x in target]
    elif start.is_Integer and target.free_symbols <= {n}:
        return Ends(*(x if x is None else sp.Integer(x) for x in nearest_ends(int(start), target)))
    else:
        edges = [_edge(x) for x in sp.Or.make_args(target)]
    region = Region(frozenset(sp.Tuple(start, target).free_symbols - {n}))
    if any(x == start or (side and region.implies(side * (start - x))) for x, side in edges):
        return Ends(start, start)
    lows = [x for x, side in edges if side < 0 or (not side and region.implies(start - x))]
    highs = [x for x, side in edges if x not in lows and (side > 0 or region.implies(x - start))]
    unplaced = [x for x, _ in edges if x not in lows + highs]
    for own in (lows, highs) if len(edges) == 2 else ():
        own += [unplaced.pop(0)] if unplaced and not own else []
    low = next((x for x in lows if region.implies(*(x - y for y in lows))), None)
    high = next((x for x in highs if region.implies(*(y - x for y in highs))), None)
    if unplaced or (lows and low is None) or (highs and high is None):
        listing = ", ".join(str(x) for x, _ in edges)
        raise NoClosedForm(
            f"It is not clear whether {start} lies below or above {listing}. "
            f"Write the target as a condition, such as 'n >= {edges[-1][0]}', or give values."
        )
    return Ends(low, high)
