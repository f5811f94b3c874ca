"""A chain's rules over a range of levels, with each of their comparisons decided.

In these formulas the level is written in n, as period · n + residue, and n runs over the range.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.bounds.signs import sign_changes
from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.series.exponentials import closed_sum
from bdq.core.branches import resolved
from bdq.core.errors import PrecisionError
from bdq.core.states import Index, Tests
from bdq.symbols import n

Sign = Callable[[sp.Expr], int]
Phase = tuple[int, ...]
_MAX_UNROLLED = 10_000


class TooLow(Exception):
    """At this n, the two ends of an index's range still meet. Only numbers can tell."""


class Undecided(PrecisionError):
    """The argument is the part of a rule that is in the way."""

    def __str__(self) -> str:
        return f"bdq cannot tell what the chain does at high levels, because of {self.args[0]}. Give the level an end."


@lru_cache(maxsize=4096)
def turns_of(gap: sp.Expr) -> list[int]:
    """The whole numbers n > 0 at which the sign of a formula in n may differ from that at n - 1, in order."""
    constant, varying = gap.as_coeff_Add()
    slope, rest = varying.as_coeff_Mul()
    if rest != n:
        return sign_changes(gap, 0, None)
    root = -constant / slope
    return sorted({x for x in (int(sp.ceiling(root)), int(sp.floor(root)) + 1) if x > 0})


@lru_cache(maxsize=4096)
def _sign_at(gap: sp.Expr, number: int) -> int:
    return Sequence(gap).sign(number)


class Signs:
    """Decides comparisons at n = ``start``, and notes the ``end`` at which the first of them changes.

    Without a start it decides them for all large n, and notes from which one on, ``low``, that holds.
    """

    def __init__(self, start: int | None = None) -> None:
        self.start = start
        self.low = 2
        self.end: int | None = None

    def __call__(self, gap: sp.Expr) -> int:
        if gap.is_Rational:
            return (gap.p > 0) - (gap.p < 0)
        cuts = turns_of(gap)
        if self.start is None:
            self.low = max([self.low, *cuts])
            return _sign_at(gap, max([2, *cuts]))
        later = [cut for cut in (self.end, *cuts) if cut is not None and cut > self.start]
        self.end = min(later, default=None)
        return _sign_at(gap, self.start)


class _Ranges:
    """Comparisons in an index k hold alike from ``head`` on, except within ``margin`` of k = level."""

    def __init__(self, k: sp.Symbol, level: sp.Expr, signs: Sign, head: int) -> None:
        self.k = k
        self.level = level
        self.signs = signs
        self.head = head
        self.margin: int | None = None

    def sign(self, side: int) -> Sign:
        """The sign of a gap for k far below the level (-1), or far above it (1)."""

        def sign(gap: sp.Expr) -> int:
            rest, varying = sp.expand(gap).as_independent(self.k, as_Add=True)
            if varying == 0:
                return self.signs(rest)
            slope = varying / self.k
            if not slope.is_number:
                raise Undecided(f"the comparison of {gap} with 0")
            direction = self.signs(slope)
            root = sp.expand(-rest / slope)  # The k at which the gap is 0.
            offset = root - self.level
            if root.is_number:
                self.head = max(self.head, int(sp.floor(root)) + 1)
            elif offset.is_number:
                self.margin = max(self.margin or 0, int(abs(offset)))
                return direction * side
            elif root.free_symbols != {n} or Signs()(root) > 0:
                raise Undecided(f"the comparison of {self.k} with {root}")
            elif self.signs(root) > 0:
                raise TooLow
            return direction

        return sign


Case = tuple[tuple[sp.Expr, ...], Index | None]


def cases(
    formulas: tuple[sp.Expr, ...], tests: Tests, index: Index | None, point: dict, level: sp.Expr, signs: Sign
) -> Iterator[Case]:
    """Where the tests hold, the formulas without their branches: for single values of the index, and for ranges."""

    def case(tests: Tests, values: dict, sign: Sign, span: Index | None = None) -> list[Case]:
        if all(resolved(x, values, sign) is sp.true for x in tests):
            return [(tuple(resolved(x, values, sign) for x in formulas), span)]
        return []

    if index is None:
        yield from case(tests, point, signs)
        return
    k = index.symbol
    if not all(resolved(x, point, signs) is sp.true for x in tests if not x.has(k)):
        return
    low, high = (resolved(x, point, signs) for x in (sp.ceiling(index.low), sp.floor(index.high)))
    tests = tuple(x for x in tests if x.has(k))
    count = high - low + 1
    if count.is_Integer:
        if count > _MAX_UNROLLED:
            raise Undecided(f"the {count} values of {k}")
        singles = [low + j for j in range(count)]
    else:
        if not low.is_Integer and signs(low) < 0:
            raise Undecided(f"the lower end of {k}")
        first = int(low) if low.is_Integer else 0
        up_to_high = [] if high is sp.oo else [sp.Le(k, high, evaluate=False)]
        tests = sp.Ge(k, low), *up_to_high, *tests
        ranges = _Ranges(k, level, signs, max(first, 1))
        below, above = (case(tests, point, ranges.sign(side)) for side in (-1, 1))
        head = sp.Integer(ranges.head)
        margin = ranges.margin
        singles = list(map(sp.Integer, range(first, head)))
        if margin is None:
            yield from ((plain, Index(k, head, sp.oo)) for plain, _ in below)
        elif signs(level - head - margin - 1) <= 0:
            raise TooLow
        else:
            singles += [level + j for j in range(-margin, margin + 1)]
            yield from ((plain, Index(k, head, level - margin - 1)) for plain, _ in below)
            yield from ((plain, Index(k, level + margin + 1, sp.oo)) for plain, _ in above)
    for value in singles:
        yield from case(tests, point | {k: value}, signs)


def summed(value: sp.Expr, span: Index | None) -> sp.Expr:
    """The sum of a value over the range of an index, in closed form."""
    if span is None or value == 0:
        return value
    if (total := closed_sum(value, *span)) is None:
        raise Undecided(f"the sum of {value} over {span.symbol}")
    return total


class Jump(NamedTuple):
    """A move to ``level``, which is ``step`` higher, in one of the ``phases``. With a ``span``, a range of such."""

    rate: sp.Expr
    level: sp.Expr
    step: sp.Expr
    phases: tuple[Phase, ...]
    span: Index | None

    @property
    def is_reset(self) -> bool:
        """Whether it leads to one level, from wherever it starts."""
        return bool(self.level.is_number)

    @property
    def is_bounded(self) -> bool:
        """Whether its length is the same at all levels."""
        return bool(self.step.is_number)

    def total(self, weight: sp.Expr = sp.S.One) -> sp.Expr:
        """The rate times a weight, summed over the span."""
        return summed(self.rate * weight, self.span)
