"""Comparisons of levels that hold symbols, such as N - 1 and n. Where one is open, the answer splits into cases."""

from collections.abc import Callable, Iterable, Iterator
from functools import cmp_to_key, lru_cache
from itertools import permutations
from typing import Any, NamedTuple, TypeVar

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.evaluation.periods import is_erratic
from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.rules.jumps import Sign, TooLow, Undecided, turns_of
from bdq.symbolic.algebra.conditions import inequality
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.chain.domain import Domain
from bdq.symbols import n

T = TypeVar("T")
MAX_CASES = 60
_MAX_SINGLES = 300


class Split(Exception):
    """The argument is a whole number that may be 0 or more, or else below 0."""


@lru_cache(maxsize=16384)
def _verdict(region: Region, gap: sp.Expr) -> bool | None:
    """Whether a whole number is 0 or more throughout a region. None if that is open."""
    if region.implies(gap):
        return True
    return False if region.implies(-gap - 1) else None


class Order:
    """With a ``generic`` point, an open comparison is taken to come out as it does there, and joins the region."""

    def __init__(self, region: Region, domain: Domain, generic: Values | None = None) -> None:
        self.region, self.domain, self.generic = region, domain, generic

    def holds(self, gap: sp.Expr) -> bool:
        """Whether a whole number is 0 or more."""
        if (gap := sp.expand(gap)).is_number or gap.has(sp.oo, -sp.oo):
            return bool(gap >= 0) if gap.is_number else gap.has(sp.oo)
        if (verdict := _verdict(self.region, gap)) is not None:
            return verdict
        if self.generic is None:
            raise Split(gap)
        if not (value := sp.sympify(gap.xreplace(self.generic))).is_number:
            raise Undecided(f"the comparison of {gap} with 0")
        self.region = self.region.also(gap if value >= 0 else -gap - 1)
        return bool(value >= 0)

    def compare(self, left: sp.Expr, right: sp.Expr) -> int:
        return 0 if left == right else -1 if not self.holds(left - right) else int(self.holds(left - right - 1))

    def least(self, *levels: sp.Expr) -> sp.Expr:
        found, *others = levels
        for other in others:
            found = found if other is sp.oo or self.holds(other - found) else other
        return found

    def greatest(self, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        return left if self.holds(left - right) else right

    def spans(self, cuts: Iterable[sp.Expr], low: sp.Expr, high: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
        """The levels from low to high as pairs (first, last), with a new pair at each cut."""
        own = sorted({sp.expand(x) for x in cuts if not x.has(sp.oo)}, key=sp.default_sort_key)
        starts = [low]
        for cut in sorted((x for x in own if high is sp.oo or self.holds(high - x)), key=cmp_to_key(self.compare)):
            starts += [cut] if self.holds(cut - starts[-1] - 1) else []
        return list(zip(starts, [*(x - 1 for x in starts[1:]), high], strict=True))


class _Cursor:
    """Decides comparisons at one level, and notes the ``ends`` at which they change."""

    def __init__(self, order: Order, level: sp.Expr) -> None:
        self.order, self.level, self.ends = order, level, [sp.oo]

    def _constant(self, gap: sp.Expr) -> int:
        if gap.is_number:
            return Sequence(gap).sign(0)
        scaled = gap * sp.denom(sp.together(gap)).as_coeff_Mul()[0]
        if self.order.region.is_whole(scaled):
            return self.order.compare(sp.expand(scaled), sp.S.Zero)
        if sign := self.order.domain.sign(gap):
            return sign
        raise Undecided(f"the sign of {gap}")

    def _has_passed(self, cut: sp.Expr) -> bool:
        if not (found := self.order.holds(self.level - cut)):
            self.ends.append(cut)
        return found

    def __call__(self, gap: sp.Expr) -> int:
        if not (gap := sp.expand(gap)).has(n):
            return self._constant(gap)
        if is_erratic(gap) or (gap.free_symbols != {n} and gap.diff(n).has(n)):
            raise Undecided(f"the comparison of {gap} with 0")
        if gap.diff(n).has(n):
            passed = [x for x in turns_of(gap) if self._has_passed(sp.Integer(x))]
            return Sequence(gap).sign(max(passed, default=0))
        side, root = self._constant(gap.diff(n)), sp.expand(n - gap / gap.diff(n))
        first, after = (root, root + 1) if self.order.region.is_whole(root) else (sp.ceiling(root), sp.floor(root) + 1)
        return -side if not self._has_passed(first) else side if self._has_passed(after) else 0


def stretches(
    read: Callable[[sp.Expr, Sign], T], low: sp.Expr, high: sp.Expr, order: Order, *, may_be_empty: bool = False
) -> Iterator[tuple[sp.Expr, sp.Expr, T]]:
    """What ``read(level, sign)`` gives on each range of levels where it is one formula in n, or else level by level.

    With ``may_be_empty``, the first range need not hold a level. That saves a case where only its sum matters.
    """
    singles, may_be_empty = 0, may_be_empty and not sp.expand(high - low).is_Integer
    while may_be_empty or order.holds(high - low):
        cursor, last, may_be_empty = _Cursor(order, low), low, False
        try:
            found = read(low if low == high else n, cursor)
            last = order.least(*(x - 1 for x in cursor.ends), high)
        except (TooLow, Undecided) as error:
            is_short = any(sp.expand(x - low).is_Integer for x in (*cursor.ends, high) if x is not sp.oo)
            if (singles := singles + 1) > _MAX_SINGLES or not (
                is_short or (isinstance(error, TooLow) and low.is_Integer)
            ):
                raise error if isinstance(error, Undecided) else Undecided("the range of an index") from None
            if not order.holds(high - low):
                return
            found = read(low, cursor)
        yield low, last, found
        if last is sp.oo:
            return
        low = sp.expand(last + 1)


class Fork(NamedTuple):
    """One answer where the gap is 0 or more, and another where it is below."""

    gap: sp.Expr
    above: Any
    below: Any


def leaves_of(tree: Any, region: Region) -> Iterator[tuple[Any, Region]]:
    if isinstance(tree, Fork):
        for part, own in (tree.above, region.also(tree.gap)), (tree.below, region.also(-tree.gap - 1)):
            yield from () if own.is_empty else leaves_of(part, own)
    else:
        yield tree, region


def _sides(fork: Fork) -> list[tuple[Any, sp.Expr]]:
    return [(fork.above, fork.gap), (fork.below, -fork.gap - 1)]


def by_cases(compute: Callable[[Order], T], order: Order, agree: Callable[[T, T, Region], bool]) -> Any:
    """A tree of forks. A case goes where the answer of its neighbour serves for it too."""
    count = 0

    def serves(kept: Any, other: Any, region: Region) -> bool:
        pairs = ((x, y, where) for y, inner in leaves_of(other, region) for x, where in leaves_of(kept, inner))
        return all(agree(*pair) for pair in pairs)

    def pruned(fork: Fork, region: Region) -> Any:
        sides = sorted(_sides(fork), key=lambda side: len(region.also(side[1]).equalities()))
        for (kept, _), (other, gap) in permutations(sides):
            if serves(kept, other, region.also(gap)):
                return kept
        for (kept, _), (other, gap) in permutations(sides):
            for (far, own), (near, rest) in permutations(_sides(other)) if isinstance(other, Fork) else ():
                if region.also(own).implies(gap) and serves(kept, near, region.also(gap, rest)):
                    return pruned(Fork(own, far, kept), region)
        return fork

    def visit(region: Region) -> Any:
        nonlocal count
        if (count := count + 1) > MAX_CASES * 2:
            raise NoClosedForm("The thresholds can lie in too many orders for one formula. Give derive() some values.")
        try:
            return compute(Order(region, order.domain))
        except Split as split:
            gap = split.args[0]
        return pruned(Fork(gap, visit(region.also(gap)), visit(region.also(-gap - 1))), region)

    return visit(order.region)


def branches(tree: Any, region: Region, tests: tuple[sp.Expr, ...] = ()) -> Iterator[tuple[Any, sp.Basic, Region]]:
    """The leaves for a Piecewise, the lower levels first. Each condition takes the earlier ones to have failed."""
    if not isinstance(tree, Fork):
        anywhere = Region(region.wholes)
        yield tree, sp.And(*map(inequality, anywhere.also(*tests).beyond(anywhere))), region
        return
    leading = min(tree.gap.free_symbols, key=lambda x: (not x.is_Dummy, x.name))
    (first, gap), (second, other) = _sides(tree)[:: 1 if tree.gap.coeff(leading).is_negative else -1]
    if region.also(gap).is_empty or region.also(other).is_empty:
        yield from branches(second if region.also(gap).is_empty else first, region, tests)
        return
    yield from branches(first, region.also(gap), (*tests, gap))
    yield from branches(second, region.also(other), tests)
