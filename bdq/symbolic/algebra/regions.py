"""Exact reasoning on inequalities between whole numbers, by Fourier and Motzkin's elimination.

A set of inequalities is contradictory if eliminating one unknown after another ends in 0 ≥ 1. Anything that is
not linear, such as ⌈a/b⌉, counts as one more unknown. So what is said to follow is proven, and no more.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from bdq.core.parameters import Values

Row = frozenset[tuple[sp.Expr, int]]  # Σ coefficient · unknown ≥ 0. The unknown 1 holds the constant.
ONE = sp.S.One


def _reduced(terms: dict[sp.Expr, int]) -> Row:
    """Divided by the common factor. The unknowns are whole, so the constant rounds down."""
    factor = math.gcd(*(c for x, c in terms.items() if x is not ONE)) or 1
    return frozenset((x, c // factor) for x, c in terms.items() if c // factor)


@lru_cache(maxsize=8192)
def _row(gap: sp.Expr) -> Row:
    terms = sp.expand(gap).as_coefficients_dict()
    scale = math.lcm(*(int(c.q) for c in terms.values()))
    return _reduced({sp.sympify(x): int(c * scale) for x, c in terms.items()})


@lru_cache(maxsize=8192)
def _known(unknown: sp.Expr, wholes: frozenset[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """What holds of an unknown by its nature, as gaps that are 0 or more."""
    positive = unknown.xreplace({x: sp.Dummy(integer=True, positive=True) for x in wholes})
    gaps = (
        [unknown - 1] if positive.is_positive and positive.is_integer else [unknown] if positive.is_nonnegative else []
    )
    if isinstance(unknown, sp.Min | sp.Max) and unknown.free_symbols <= wholes:
        gaps += [x - unknown if isinstance(unknown, sp.Min) else unknown - x for x in unknown.args]
    if isinstance(unknown, sp.floor | sp.ceiling):
        terms = sp.expand(unknown.args[0]).as_coefficients_dict()
        if all(x == 1 or x in wholes for x in terms):
            excess = (unknown - unknown.args[0]) * (1 if isinstance(unknown, sp.ceiling) else -1)
            gaps += [excess, 1 - sp.Rational(1, math.lcm(*(int(c.q) for c in terms.values()))) - excess]
        elif isinstance(unknown, sp.floor):
            gaps += [sp.ceiling(*unknown.args) - unknown, unknown + 1 - sp.ceiling(*unknown.args)]
    return tuple(gaps)


@lru_cache(maxsize=32768)
def _is_contradictory(rows: frozenset[Row]) -> bool:
    tables = [dict(row) for row in rows]
    if any(row.keys() == {ONE} and row[ONE] < 0 for row in tables):
        return True
    unknowns = {x for row in tables for x in row} - {ONE}
    if not unknowns:
        return False
    x = min(unknowns, key=lambda x: sum(x in row for row in tables))
    kept = {frozenset(row.items()) for row in tables if x not in row}
    for lower in (row for row in tables if row.get(x, 0) > 0):
        for upper in (row for row in tables if row.get(x, 0) < 0):
            kept.add(_reduced({y: lower.get(y, 0) * -upper[x] + upper.get(y, 0) * lower[x] for y in lower | upper}))
    return _is_contradictory(frozenset(kept))


def plain_sign(value: sp.Expr) -> int:
    """1 or -1 where the terms show it, or else 0. At a high degree, sympy would look for roots and take seconds."""
    is_high = value.is_Add and any(x.exp.is_Integer and x.exp > 3 for x in value.atoms(sp.Pow))
    signs = {1 if x.is_positive else -1 if x.is_negative else 0 for x in (value.args if is_high else [value])}
    return signs.pop() if len(signs) == 1 else 0


def sign_of(value: sp.Expr, wholes: frozenset[sp.Symbol]) -> int:
    """1 or -1 where that is the sign for all positive parameters and wholes of 1 or more. Otherwise 0."""
    moved = value.xreplace({x: sp.Dummy(integer=True, nonnegative=True) + 1 for x in wholes})
    return plain_sign(value) or plain_sign(moved) or plain_sign(sp.expand(moved))


@dataclass(frozen=True)
class Region:
    """The values of the parameters at which each of the ``gaps`` is 0 or more. The ``wholes`` are 1 or more."""

    wholes: frozenset[sp.Symbol]
    gaps: tuple[sp.Expr, ...] = ()

    def also(self, *gaps: sp.Expr) -> "Region":
        return Region(self.wholes, (*self.gaps, *map(sp.sympify, gaps)))

    def at(self, values: Values) -> "Region":
        least = [value - 1 for key, value in values.items() if key in self.wholes]
        return Region(self.wholes.difference(values), (*(sp.sympify(x.xreplace(values)) for x in self.gaps), *least))

    @cached_property
    def is_empty(self) -> bool:
        rows = set(map(_row, self.gaps))
        for _ in range(2):  # What is known of one unknown may name another.
            unknowns = {x for row in rows for x, _ in row} - {ONE}
            rows.update(_row(gap) for x in unknowns for gap in _known(x, self.wholes))
        return _is_contradictory(frozenset(rows))

    def implies(self, *gaps: sp.Expr) -> bool:
        """Whether each of these whole numbers is 0 or more throughout."""
        return all(x is sp.oo or (x is not -sp.oo and self.also(-x - 1).is_empty) for x in map(sp.sympify, gaps))

    def is_whole(self, value: sp.Expr) -> bool:
        return bool(value.xreplace({x: sp.Dummy(integer=True, positive=True) for x in self.wholes}).is_integer)

    def preferring(self, choices: Iterable[tuple[sp.Expr, ...]]) -> "Region":
        """With each choice of gaps in turn, unless it leaves nothing."""
        region = self
        for gaps in choices:
            region = region if region.also(*gaps).is_empty else region.also(*gaps)
        return region

    def beyond(self, wider: "Region") -> list[sp.Expr]:
        """The fewest of the gaps that make this region out of a wider one."""
        needed = [x for x in dict.fromkeys(self.gaps) if x not in wider.gaps]
        for gap in needed[::-1]:
            if wider.also(*(x for x in needed if x != gap)).implies(gap):
                needed.remove(gap)
        return needed

    def equalities(self) -> Values:
        """Unknowns that the inequalities pin down, in terms of the others."""
        found: Values = {}
        for gap in (x for x in self.gaps if self.implies(-x)):
            gap = sp.expand(gap.xreplace(found))
            terms = gap.as_coefficients_dict()
            if (x := next((x for x in sp.ordered(terms) if x != 1 and abs(terms[x]) == 1), None)) is not None:
                change = {x: x - gap / terms[x]}
                found = {key: value.xreplace(change) for key, value in found.items()} | change
        return found

    def least(self, keys: tuple[sp.Symbol, ...]) -> Values | None:
        """Small values of these wholes at which every gap is a number, 0 or more; None if none are found."""
        if self.is_empty or not keys:
            return None if self.is_empty else {}
        for value in self._smallest(keys[0]):
            if (others := self.at({keys[0]: value}).least(keys[1:])) is not None:
                return {keys[0]: value} | others
        return None

    def _smallest(self, key: sp.Symbol) -> Iterator[sp.Integer]:
        low, high = 0, 1
        while self.also(high - key).is_empty and high < 2**100:
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.also(middle - key).is_empty else (low, middle)
        return map(sp.Integer, range(high, high + 8))
