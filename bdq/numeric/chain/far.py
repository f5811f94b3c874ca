"""What a chain does at high levels, found from its rules by exact reasoning on their comparisons.

A *phase* is a state whose level is replaced by its residue modulo a period. In formulas, the level is then
period · n + residue, and n is called the *turn*.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.evaluate import Sequence
from bdq.arithmetic.exponentials import closed_sum
from bdq.arithmetic.periods import period_of
from bdq.arithmetic.signs import sign_changes
from bdq.core.branches import Sign, resolved
from bdq.core.errors import PrecisionError, UndefinedError
from bdq.core.rules import Index, Rules, Tests
from bdq.symbols import n

Phase = tuple[int, ...]
_MAX_UNROLLED = 10_000


class TooLow(Exception):
    """At this turn, the two ends of an index's range still meet. Only numbers can tell."""


def undecided(what: object) -> PrecisionError:
    return PrecisionError(
        f"bdq cannot tell what the chain does at high levels, because of {what}. Give the level an end, as in 0..K."
    )


@lru_cache(maxsize=4096)
def _cuts(gap: sp.Expr) -> list[int]:
    constant, own = gap.as_coeff_Add()
    slope, rest = own.as_coeff_Mul()
    if rest != n:
        return sign_changes(gap, 0, None)
    root = -constant / slope
    return sorted({x for x in (int(sp.ceiling(root)), int(sp.floor(root)) + 1) if x > 0})


@lru_cache(maxsize=4096)
def _sign_at(gap: sp.Expr, turn: int) -> int:
    return Sequence(gap).sign(turn)


class Signs:
    """Decides comparisons at the turn ``start``, and notes the ``end`` at which the first of them changes.

    Without a start it decides them for all high turns, and notes from which one on, ``low``, that holds.
    """

    def __init__(self, start: int | None = None) -> None:
        self.start, self.low = start, 2
        self.end: int | None = None

    def __call__(self, gap: sp.Expr) -> int:
        if gap.is_Rational:
            return (gap.p > 0) - (gap.p < 0)
        cuts = _cuts(gap)
        if self.start is None:
            self.low = max([self.low, *cuts])
            return _sign_at(gap, max([2, *cuts]))
        self.end = min((x for x in (self.end, *cuts) if x is not None and x > self.start), default=None)
        return _sign_at(gap, self.start)


class _Ranges:
    """Comparisons in an index k hold alike from ``head`` on, except within ``margin`` of k = level."""

    def __init__(self, k: sp.Symbol, level: sp.Expr, signs: Signs, head: int) -> None:
        self.k, self.level, self.signs, self.head = k, level, signs, head
        self.margin: int | None = None

    def sign(self, side: int) -> Sign:
        """For k far below the level (-1), or far above it (1)."""

        def sign(gap: sp.Expr) -> int:
            rest, own = sp.expand(gap).as_independent(self.k, as_Add=True)
            if own == 0:
                return self.signs(rest)
            if not (slope := own / self.k).is_number:
                raise undecided(f"the comparison of {gap} with 0")
            direction, turn = self.signs(slope), sp.expand(-rest / slope)
            if turn.is_number:
                self.head = max(self.head, int(sp.floor(turn)) + 1)
            elif (offset := turn - self.level).is_number:
                self.margin = max(self.margin or 0, int(abs(offset)))
                return direction * side
            elif Signs()(turn) > 0:
                raise undecided(f"the comparison of {self.k} with {turn}")
            elif self.signs(turn) > 0:
                raise TooLow
            return direction

        return sign


Case = tuple[tuple[sp.Expr, ...], Index | None]


def cases(
    formulas: tuple[sp.Expr, ...], tests: Tests, index: Index | None, point: dict, level: sp.Expr, signs: Signs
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
    if (count := high - low + 1).is_Integer:
        if count > _MAX_UNROLLED:
            raise undecided(f"the {count} values of {k}")
        singles = [low + j for j in range(count)]
    else:
        if not low.is_Integer and signs(low) < 0:
            raise undecided(f"the lower end of {k}")
        first = int(low) if low.is_Integer else 0
        tests = sp.Ge(k, low), *([] if high is sp.oo else [sp.Le(k, high, evaluate=False)]), *tests
        ranges = _Ranges(k, level, signs, max(first, 1))
        below, above = (case(tests, point, ranges.sign(side)) for side in (-1, 1))
        head, margin = sp.Integer(ranges.head), ranges.margin
        singles = list(map(sp.Integer, range(first, head)))
        if margin is None:
            yield from ((own, Index(k, head, sp.oo)) for own, _ in below)
        elif signs(level - head - margin - 1) <= 0:
            raise TooLow
        else:
            singles += [level + j for j in range(-margin, margin + 1)]
            yield from ((own, Index(k, head, level - margin - 1)) for own, _ in below)
            yield from ((own, Index(k, level + margin + 1, sp.oo)) for own, _ in above)
    for value in singles:
        yield from case(tests, point | {k: value}, signs)


def summed(value: sp.Expr, span: Index | None) -> sp.Expr:
    if span is None or value == 0:
        return value
    if (total := closed_sum(value, *span)) is None:
        raise undecided(f"the sum of {value} over {span.symbol}")
    return total


def period_in(rules: Rules, formulas: Iterable[sp.Basic]) -> int:
    """The period with which these formulas of the state repeat in the level."""
    every = sp.Tuple(*formulas)
    parts = every.atoms(sp.Mod, sp.floor, sp.ceiling, sp.sin, sp.cos)
    parts |= {sp.Mod(x.exp, 2) for x in every.atoms(sp.Pow) if x.base.is_negative}
    return math.lcm(*(period_of(x.xreplace({rules.symbols[rules.level or 0]: n})) for x in parts))


def point_of(rules: Rules, phase: Phase, period: int) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr]:
    """The values of the coordinates in a phase, and that of the level."""
    point = dict(zip(rules.symbols, map(sp.Integer, phase), strict=True))
    point[rules.symbols[rules.level or 0]] += period * n
    return point, point[rules.symbols[rules.level or 0]]


class Jump(NamedTuple):
    """A move to ``level``, which is ``step`` higher, in one of the ``phases``. With a ``span``, a range of such."""

    rate: sp.Expr
    level: sp.Expr
    step: sp.Expr
    phases: tuple[Phase, ...]
    span: Index | None

    @property
    def is_reset(self) -> bool:
        return bool(self.level.is_number)

    @property
    def is_bounded(self) -> bool:
        return bool(self.step.is_number)

    def total(self, weight: sp.Expr = sp.S.One) -> sp.Expr:
        return summed(self.rate * weight, self.span)


class Far:
    """The jumps from each phase. They hold from the level ``threshold`` on, for all phases looked at so far."""

    def __init__(self, rules: Rules, period: int = 1) -> None:
        self.rules, self.axis, self._signs = rules, rules.level or 0, Signs()
        self.period = math.lcm(period, period_in(rules, (x for rule in rules.rules for x in rule.formulas)))
        self._tests = [(*rules.tests(rule), *rules.inside(rule)) for rule in rules.rules]
        self._jumps: dict[Phase, list[Jump]] = {}
        self._highest_reset = 0

    @property
    def threshold(self) -> int:
        return max(self.period * self._signs.low, self._highest_reset + 1)

    def phase(self, state: Iterable[int]) -> Phase:
        return tuple(int(x) % self.period if k == self.axis else int(x) for k, x in enumerate(state))

    def jumps(self, phase: Phase) -> list[Jump]:
        if phase not in self._jumps:
            self._jumps[phase] = list(self._jumps_from(phase))
        return self._jumps[phase]

    def _jumps_from(self, phase: Phase) -> Iterator[Jump]:
        point, level = point_of(self.rules, phase, self.period)
        for rule, tests in zip(self.rules.rules, self._tests, strict=True):
            for (rate, *target), span in cases((rule.rate, *rule.target), tests, rule.over, point, level, self._signs):
                landing = sp.expand(target[self.axis])
                if span and not landing.has(span.symbol):
                    rate, span = summed(rate, span), None
                try:  # A rate that makes no sense is met, and refused, below the threshold.
                    if self._signs(resolved(rate, {span.symbol: span.low}, self._signs) if span else rate) <= 0:
                        continue
                except UndefinedError:
                    continue
                step = sp.expand(landing - level)
                known = phase[self.axis] + step if step.is_number else landing if landing.is_number else None
                target[self.axis] = known or sp.S.Zero
                if not all(x.is_number for x in target):
                    raise undecided(f"the target on line {rule.line}")
                if all(x.is_Integer for x in target):
                    residues = range(self.period) if known is None else [known]
                    phases = (self.phase([*target[: self.axis], x, *target[self.axis + 1 :]]) for x in residues)
                    self._highest_reset = max(self._highest_reset, int(landing) if landing.is_number else 0)
                    yield Jump(rate, landing, step, tuple(phases), span)

    def links(self, phases: Iterable[Phase]) -> Iterator[tuple[Phase, Phase, Jump]]:
        """The jumps that stay at high levels, each with its source and its target."""
        return ((x, y, jump) for x in phases for jump in self.jumps(x) if not jump.is_reset for y in jump.phases)

    def closure(self, phases: Iterable[Phase]) -> list[Phase]:
        found, new = set(), set(phases)
        while new:
            found |= new
            new = {target for _, target, _ in self.links(new)} - found
        return sorted(found)

    def longest_step(self, phases: Iterable[Phase]) -> int:
        return max((abs(int(x.step)) for *_, x in self.links(phases) if x.is_bounded), default=0) or 1

    def is_constant(self, phases: Iterable[Phase]) -> bool:
        jumps = (jump for x in phases for jump in self.jumps(x))
        return all((x.is_bounded or x.is_reset) and not x.rate.has(n) for x in jumps)
