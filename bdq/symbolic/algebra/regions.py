"""Exact reasoning on inequalities between whole numbers, by Fourier-Motzkin elimination.

An inequality is kept as its gap: the expression that is 0 or more, such as K - c for c ≤ K. A set of inequalities is
contradictory if eliminating one unknown after another ends in 0 ≥ 1. Anything that is not linear, such as ⌈a/b⌉,
counts as one more whole unknown. So what is said to follow is proven, but not all that is true is proven.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product

import sympy as sp

from bdq.core.parameters import Values

Row = frozenset[tuple[sp.Expr, int]]  # Σ coefficient · unknown ≥ 0. The unknown 1 holds the constant.
ONE = sp.S.One
_TRIED_VALUES = 8  # From a lower bound on. Elimination does not see every gap between whole solutions.


def _reduced(terms: dict[sp.Expr, int]) -> Row:
    """The row of these coefficients over their common factor. The unknowns are whole, so the constant rounds down."""
    factor = math.gcd(*(coefficient for unknown, coefficient in terms.items() if unknown is not ONE)) or 1
    divided = {unknown: coefficient // factor for unknown, coefficient in terms.items()}
    return frozenset((unknown, coefficient) for unknown, coefficient in divided.items() if coefficient)


def _common_denominator(terms: dict[sp.Expr, sp.Rational]) -> int:
    return math.lcm(*(int(coefficient.q) for coefficient in terms.values()))


def _as_positive_integers(value: sp.Expr, integer_symbols: frozenset[sp.Symbol]) -> sp.Expr:
    """The value in symbols that sympy knows to be whole and positive."""
    return value.xreplace({symbol: sp.Dummy(integer=True, positive=True) for symbol in integer_symbols})


@lru_cache(maxsize=8192)
def _row(gap: sp.Expr) -> Row:
    """The inequality gap ≥ 0, with whole coefficients."""
    terms = sp.expand(gap).as_coefficients_dict()
    scale = _common_denominator(terms)
    return _reduced({sp.sympify(unknown): int(coefficient * scale) for unknown, coefficient in terms.items()})


def _rounding_gaps(rounded: sp.floor | sp.ceiling, integer_symbols: frozenset[sp.Symbol]) -> list[sp.Expr]:
    """Bounds on a floor or a ceiling: by its argument if that is linear, or else ⌊x⌋ ≤ ⌈x⌉ ≤ ⌊x⌋ + 1."""
    (argument,) = rounded.args
    terms = sp.expand(argument).as_coefficients_dict()
    if all(unknown == 1 or unknown in integer_symbols for unknown in terms):
        error = rounded - argument if isinstance(rounded, sp.ceiling) else argument - rounded
        largest_error = 1 - sp.Rational(1, _common_denominator(terms))
        return [error, largest_error - error]
    if isinstance(rounded, sp.floor):
        return [sp.ceiling(argument) - rounded, rounded + 1 - sp.ceiling(argument)]
    return []


@lru_cache(maxsize=8192)
def _inherent_gaps(unknown: sp.Expr, integer_symbols: frozenset[sp.Symbol]) -> tuple[sp.Expr, ...]:
    """The inequalities that an unknown meets by its form: its sign, and the bounds of min, max, floor and ceiling."""
    gaps = []
    typed = _as_positive_integers(unknown, integer_symbols)
    if typed.is_positive and typed.is_integer:
        gaps.append(unknown - 1)
    elif typed.is_nonnegative:
        gaps.append(unknown)
    if isinstance(unknown, sp.Min) and unknown.free_symbols <= integer_symbols:
        gaps += [argument - unknown for argument in unknown.args]
    if isinstance(unknown, sp.Max) and unknown.free_symbols <= integer_symbols:
        gaps += [unknown - argument for argument in unknown.args]
    if isinstance(unknown, sp.floor | sp.ceiling):
        gaps += _rounding_gaps(unknown, integer_symbols)
    return tuple(gaps)


@lru_cache(maxsize=32768)
def _is_contradictory(rows: frozenset[Row]) -> bool:
    """Whether elimination ends in 0 ≥ 1. Each step joins every lower bound of the rarest unknown to every upper one."""
    tables = [dict(row) for row in rows]
    if any(row.keys() == {ONE} and row[ONE] < 0 for row in tables):
        return True
    unknowns = {unknown for row in tables for unknown in row} - {ONE}
    if not unknowns:
        return False
    pivot = min(unknowns, key=lambda unknown: sum(unknown in row for row in tables))
    lower_bounds = [row for row in tables if row.get(pivot, 0) > 0]
    upper_bounds = [row for row in tables if row.get(pivot, 0) < 0]
    remaining = {frozenset(row.items()) for row in tables if pivot not in row}
    for lower, upper in product(lower_bounds, upper_bounds):
        combined = {x: upper.get(x, 0) * lower[pivot] - lower.get(x, 0) * upper[pivot] for x in lower | upper}
        remaining.add(_reduced(combined))
    return _is_contradictory(frozenset(remaining))


def plain_sign(value: sp.Expr) -> int:
    """1 or -1 where sympy's assumptions show the sign, or else 0.

    A sum of a high degree is judged term by term, since sympy would look for its roots and take seconds.
    """
    has_high_degree = value.is_Add and any(x.exp.is_Integer and x.exp > 3 for x in value.atoms(sp.Pow))
    terms = value.args if has_high_degree else [value]
    if all(term.is_positive for term in terms):
        return 1
    return -1 if all(term.is_negative for term in terms) else 0


def sign_of(value: sp.Expr, integer_symbols: frozenset[sp.Symbol]) -> int:
    """1 or -1 where that is the sign for all positive parameters and integer ones of 1 or more. Otherwise 0."""
    moved = value.xreplace({x: sp.Dummy(integer=True, nonnegative=True) + 1 for x in integer_symbols})
    return plain_sign(value) or plain_sign(moved) or plain_sign(sp.expand(moved))


@dataclass(frozen=True)
class Region:
    """The parameter values at which each of the ``gaps`` is 0 or more. The ``integer_symbols`` are 1 or more."""

    integer_symbols: frozenset[sp.Symbol]
    gaps: tuple[sp.Expr, ...] = ()

    def also(self, *gaps: sp.Expr) -> "Region":
        """The part of the region in which these gaps are 0 or more too."""
        return Region(self.integer_symbols, (*self.gaps, *map(sp.sympify, gaps)))

    def at(self, values: Values) -> "Region":
        """The region of the other parameters, once these have values or formulas."""
        gaps = [sp.sympify(gap.xreplace(values)) for gap in self.gaps]
        gaps += [value - 1 for key, value in values.items() if key in self.integer_symbols]
        return Region(self.integer_symbols.difference(values), tuple(gaps))

    @cached_property
    def is_empty(self) -> bool:
        """Whether it is proven that no values meet all the inequalities."""
        rows = set(map(_row, self.gaps))
        for _ in range(2):  # What is known of one unknown may name another.
            unknowns = {x for row in rows for x, _ in row} - {ONE}
            rows.update(_row(gap) for x in unknowns for gap in _inherent_gaps(x, self.integer_symbols))
        return _is_contradictory(frozenset(rows))

    def implies(self, *gaps: sp.Expr) -> bool:
        """Whether each of these whole numbers is proven to be 0 or more throughout."""
        for gap in map(sp.sympify, gaps):
            if gap is sp.oo:
                continue
            if gap is -sp.oo or not self.also(-gap - 1).is_empty:
                return False
        return True

    def decide(self, gap: sp.Expr) -> bool | None:
        """True if a whole number is 0 or more throughout, False if it is negative throughout, and otherwise None."""
        return _decide(self, gap)

    def split(self, gap: sp.Expr) -> Iterator[tuple[bool, "Region"]]:
        """(True, the part where a whole number is 0 or more) and (False, the rest), each unless it is empty."""
        for holds, part in (True, self.also(gap)), (False, self.also(-gap - 1)):
            if not part.is_empty:
                yield holds, part

    def is_whole(self, value: sp.Expr) -> bool:
        """Whether a value is proven to be a whole number, given that the ``integer_symbols`` are."""
        return bool(_as_positive_integers(value, self.integer_symbols).is_integer)

    def preferring(self, choices: Iterable[tuple[sp.Expr, ...]]) -> "Region":
        """The region narrowed by each choice of gaps, one after another. A choice that leaves nothing is skipped."""
        region = self
        for gaps in choices:
            narrower = region.also(*gaps)
            if not narrower.is_empty:
                region = narrower
        return region

    def beyond(self, wider: "Region") -> list[sp.Expr]:
        """The gaps that make this region out of a wider one, without any that follows from the rest."""
        needed = [x for x in dict.fromkeys(self.gaps) if x not in wider.gaps]
        for gap in needed[::-1]:
            if wider.also(*(x for x in needed if x != gap)).implies(gap):
                needed.remove(gap)
        return needed

    def equalities(self) -> Values:
        """The unknowns that the inequalities fix, in terms of the others: c = K where c ≤ K and K ≤ c."""
        solved: Values = {}
        for gap in self.gaps:
            if not self.implies(-gap):
                continue
            zero = sp.expand(gap.xreplace(solved))
            terms = zero.as_coefficients_dict()
            unknown = next((x for x in sp.ordered(terms) if x != 1 and abs(terms[x]) == 1), None)
            if unknown is not None:
                change = {unknown: unknown - zero / terms[unknown]}
                solved = {key: value.xreplace(change) for key, value in solved.items()} | change
        return solved

    def least(self, keys: tuple[sp.Symbol, ...]) -> Values | None:
        """Small values of these symbols in the region, the first as small as can be. None if the search finds none."""
        if self.is_empty:
            return None
        if not keys:
            return {}
        bound = self._lower_bound(keys[0])
        for value in map(sp.Integer, range(bound, bound + _TRIED_VALUES)):
            others = self.at({keys[0]: value}).least(keys[1:])
            if others is not None:
                return {keys[0]: value} | others
        return None

    def _lower_bound(self, key: sp.Symbol) -> int:
        """The least value of a whole that is not ruled out, by doubling and then bisection."""
        low, high = 0, 1
        while self.also(high - key).is_empty and high < 2**100:
            low, high = high, 2 * high
        while high - low > 1:
            middle = (low + high) // 2
            if self.also(middle - key).is_empty:
                low = middle
            else:
                high = middle
        return high


@lru_cache(maxsize=16384)
def _decide(region: Region, gap: sp.Expr) -> bool | None:
    if region.implies(gap):
        return True
    return False if region.implies(-gap - 1) else None
