"""Comparisons of levels that hold symbols, such as N - 1 and n. Where one is open, the answer splits into cases.

Which levels a formula compares shows only while it is derived. So the derivation asks an `Order`, which raises `Split`
at an open comparison, and `by_cases` starts it again on each side. The cases are disjoint.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cmp_to_key
from itertools import permutations
from typing import TypeAlias, TypeVar

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.evaluation.periods import is_erratic
from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.rules.jumps import Sign, TooLow, Undecided, turns_of
from bdq.symbolic.algebra.conditions import condition_of
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbols import n

T = TypeVar("T")
MAX_CASES = 60
_MAX_SINGLES = 300  # Levels that `stretches` reads one by one.


class Split(Exception):
    """A comparison is open. The argument is a whole number that may be 0 or more, or else below 0."""


class Order:
    """Decides comparisons of levels on a region of the integer parameters and a domain of the real ones.

    With a ``generic`` point, an open comparison is taken to come out as it does there, and joins the region.
    """

    def __init__(self, region: Region, domain: Domain, generic: Values | None = None) -> None:
        self.region = region
        self.domain = domain
        self.generic = generic

    def holds(self, gap: sp.Expr) -> bool:
        """Whether a whole number is 0 or more. Raises `Split` if that is open and there is no generic point."""
        gap = sp.expand(gap)
        if gap.is_number:
            return bool(gap >= 0)
        if gap.has(sp.oo, -sp.oo):
            return gap.has(sp.oo)
        verdict = self.region.decide(gap)
        if verdict is not None:
            return verdict
        if self.generic is None:
            raise Split(gap)
        value = sp.sympify(gap.xreplace(self.generic))
        if not value.is_number:
            raise Undecided(f"the comparison of {gap} with 0")
        self.region = self.region.also(gap if value >= 0 else -gap - 1)
        return bool(value >= 0)

    def compare(self, left: sp.Expr, right: sp.Expr) -> int:
        """The sign of left - right."""
        if left == right:
            return 0
        if not self.holds(left - right):
            return -1
        return 1 if self.holds(left - right - 1) else 0

    def least(self, *levels: sp.Expr) -> sp.Expr:
        lowest, *others = levels
        for level in others:
            if level is not sp.oo and not self.holds(level - lowest):
                lowest = level
        return lowest

    def greatest(self, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        return left if self.holds(left - right) else right

    def spans(self, cuts: Iterable[sp.Expr], low: sp.Expr, high: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """The levels from low to high as pairs (first, last), with a new pair at each cut."""
        finite = sorted({sp.expand(cut) for cut in cuts if not cut.has(sp.oo)}, key=sp.default_sort_key)
        reached = [cut for cut in finite if high is sp.oo or self.holds(high - cut)]
        firsts = [low]
        for cut in sorted(reached, key=cmp_to_key(self.compare)):
            if self.holds(cut - firsts[-1] - 1):
                firsts.append(cut)
        lasts = [first - 1 for first in firsts[1:]] + [high]
        return list(zip(firsts, lasts, strict=True))


class _SignAtLevel:
    """Gives the sign of a formula in n at one level. It notes as ``changes`` the higher levels with another sign."""

    def __init__(self, order: Order, level: sp.Expr) -> None:
        self.order = order
        self.level = level
        self.changes = [sp.oo]

    def _sign_of_constant(self, gap: sp.Expr) -> int:
        if gap.is_number:
            return Sequence(gap).sign(0)
        scaled = gap * sp.denom(sp.together(gap)).as_coeff_Mul()[0]
        if self.order.region.is_whole(scaled):
            return self.order.compare(sp.expand(scaled), sp.S.Zero)
        if sign := self.order.domain.sign(gap):
            return sign
        raise Undecided(f"the sign of {gap}")

    def _has_passed(self, cut: sp.Expr) -> bool:
        if self.order.holds(self.level - cut):
            return True
        self.changes.append(cut)
        return False

    def __call__(self, gap: sp.Expr) -> int:
        gap = sp.expand(gap)
        if not gap.has(n):
            return self._sign_of_constant(gap)
        if is_erratic(gap) or (gap.free_symbols != {n} and gap.diff(n).has(n)):
            raise Undecided(f"the comparison of {gap} with 0")
        slope = gap.diff(n)
        if slope.has(n):
            passed = [level for level in turns_of(gap) if self._has_passed(sp.Integer(level))]
            return Sequence(gap).sign(max(passed, default=0))
        direction = self._sign_of_constant(slope)
        root = sp.expand(n - gap / slope)
        if self.order.region.is_whole(root):
            from_root, after_root = root, root + 1
        else:
            from_root, after_root = sp.ceiling(root), sp.floor(root) + 1
        if not self._has_passed(from_root):
            return -direction
        return direction if self._has_passed(after_root) else 0


def stretches(
    read: Callable[[sp.Expr, Sign], T], low: sp.Expr, high: sp.Expr, order: Order, *, may_be_empty: bool = False
) -> Iterator[tuple[sp.Expr, sp.Expr, T]]:
    """(first, last, ``read(n, sign)``) for each range of levels on which that is one formula in n.

    Where there is no such formula, the levels are read one by one. With ``may_be_empty``, the first range need not
    hold a level. That saves a case where only its sum matters.
    """
    singles = 0
    may_be_empty = may_be_empty and not sp.expand(high - low).is_Integer
    while may_be_empty or order.holds(high - low):
        may_be_empty = False
        sign = _SignAtLevel(order, low)
        try:
            value = read(low if low == high else n, sign)
            last = order.least(*(change - 1 for change in sign.changes), high)
        except (TooLow, Undecided) as error:
            singles += 1
            ends_soon = any(sp.expand(end - low).is_Integer for end in (*sign.changes, high) if end is not sp.oo)
            is_low_number = isinstance(error, TooLow) and low.is_Integer
            if singles > _MAX_SINGLES or not (ends_soon or is_low_number):
                raise error if isinstance(error, Undecided) else Undecided("the range of an index") from None
            if not order.holds(high - low):
                return
            value = read(low, sign)
            last = low
        yield low, last, value
        if last is sp.oo:
            return
        low = sp.expand(last + 1)


@dataclass(frozen=True)
class Fork:
    """A node of a decision tree: the answer ``above`` where the gap is 0 or more, and ``below`` elsewhere."""

    gap: sp.Expr
    above: "Tree"
    below: "Tree"

    def sides(self) -> "list[tuple[Tree, sp.Expr]]":
        """Each subtree, with the gap that is 0 or more on it."""
        return [(self.above, self.gap), (self.below, -self.gap - 1)]


Tree: TypeAlias = Fork | sp.Basic  # A leaf is an answer.


def _leaves(tree: Tree, region: Region) -> Iterator[tuple[sp.Basic, Region]]:
    """Each answer that holds somewhere in a region, and where."""
    if not isinstance(tree, Fork):
        yield tree, region
        return
    for holds, part in region.split(tree.gap):
        yield from _leaves(tree.above if holds else tree.below, part)


def by_cases(
    compute: Callable[[Order], sp.Basic], order: Order, agree: Callable[[sp.Basic, sp.Basic, Region], bool]
) -> Tree:
    """The answers of ``compute`` throughout the order's region, as a decision tree on the comparisons that it makes.

    ``agree`` tells whether two answers are equal on a region. A case is dropped if its neighbour's answer holds in it.
    """
    visits = 0

    def serves(kept: Tree, dropped: Tree, region: Region) -> bool:
        return all(
            agree(kept_answer, dropped_answer, overlap)
            for dropped_answer, part in _leaves(dropped, region)
            for kept_answer, overlap in _leaves(kept, part)
        )

    def pruned(fork: Fork, region: Region) -> Tree:
        # The side that fixes fewer unknowns has the more general answer, so it is the first to be kept.
        sides = sorted(fork.sides(), key=lambda side: len(region.also(side[1]).equalities()))
        for (kept, _), (other, gap) in permutations(sides):
            if serves(kept, other, region.also(gap)):
                return kept
        # If one side's answer holds in the adjoining case of the other side, the boundary moves past that case.
        for (kept, _), (other, gap) in permutations(sides):
            if not isinstance(other, Fork):
                continue
            for (far, far_gap), (near, near_gap) in permutations(other.sides()):
                if region.also(far_gap).implies(gap) and serves(kept, near, region.also(gap, near_gap)):
                    return pruned(Fork(far_gap, far, kept), region)
        return fork

    def visit(region: Region) -> Tree:
        nonlocal visits
        visits += 1
        if visits > MAX_CASES * 2:
            raise NoClosedForm("The thresholds can lie in too many orders for one formula. Give derive() some values.")
        try:
            return compute(Order(region, order.domain))
        except Split as split:
            gap = split.args[0]
        above = visit(region.also(gap))
        below = visit(region.also(-gap - 1))
        return pruned(Fork(gap, above, below), region)

    return visit(order.region)


def branches(
    tree: Tree, region: Region, tests: tuple[sp.Expr, ...] = ()
) -> Iterator[tuple[sp.Basic, sp.Basic, Region]]:
    """(answer, condition, region) for each branch of a Piecewise, the lower levels first.

    Each condition takes the earlier ones to have failed. ``tests`` are the gaps that lead to this subtree.
    """
    if not isinstance(tree, Fork):
        yield tree, condition_of(Region(region.integer_symbols).also(*tests)), region
        return
    level = min(tree.gap.free_symbols, key=lambda x: (not x.is_Dummy, x.name))  # The state asked for, if there is one.
    sides = tree.sides()
    if not tree.gap.coeff(level).is_negative:
        sides.reverse()
    (lower, lower_gap), (upper, upper_gap) = sides
    if region.also(lower_gap).is_empty:
        yield from branches(upper, region, tests)
    elif region.also(upper_gap).is_empty:
        yield from branches(lower, region, tests)
    else:
        yield from branches(lower, region.also(lower_gap), (*tests, lower_gap))
        yield from branches(upper, region.also(upper_gap), tests)
