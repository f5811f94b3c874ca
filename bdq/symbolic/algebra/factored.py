"""Rational functions of several variables as products of polynomials, with a limit on the work.

sympy's own fractions take a greatest common divisor at each step, which takes far longer than all else. Here a sum
is only divided by the factors that have stood in a denominator, and those are known.
"""

import math
import random
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

import sympy as sp
from gmpy2 import mpq
from sympy.polys.rings import PolyElement

FACTORED_UP_TO = 120  # Terms. Factoring a longer polynomial can take minutes.
K = TypeVar("K", bound=Hashable)


class TooLong(Exception):
    """The formulas outgrow the limit on work."""


class Budget:
    """Counts products of two terms, which take about a microsecond each, so that a refusal is repeatable."""

    def __init__(self, most: float) -> None:
        self.left = most

    def spend(self, work: int) -> None:
        self.left -= work
        if self.left < 0:
            raise TooLong


@lru_cache(maxsize=256)
def _ring(symbols: tuple[sp.Symbol, ...]) -> Any:
    return sp.ZZ.poly_ring(*symbols).ring


@lru_cache(maxsize=4096)
def _factor_list(polynomial: PolyElement) -> list[tuple[PolyElement, int]]:
    """sympy's own method draws at random, and may then take minutes. Most polynomials need none of it."""
    if _is_irreducible_on_a_line(polynomial):
        return [(polynomial, 1)]
    for x in (x for x in polynomial.ring.gens if polynomial.degree(x) == 1):
        content = polynomial.diff(x).gcd(polynomial - x * polynomial.diff(x))
        return [(polynomial.exquo(content), 1), *(() if content.is_ground else _factor_list(content))]
    return polynomial.factor_list()[1]


def _is_irreducible_on_a_line(polynomial: PolyElement) -> bool:
    """If it keeps its degree there, so would its factors."""
    draw, line = random.Random(0), _ring((sp.Symbol("t"),))
    point = [draw.randrange(1, 99) * line.gens[0] + draw.randrange(-99, 99) for _ in polynomial.ring.gens]
    terms = (
        math.prod((x**k for x, k in zip(point, own, strict=True) if k), start=line(c)) for own, c in polynomial.items()
    )
    factors = sum(terms, line.zero).factor_list()[1]
    return [(x.degree(), times) for x, times in factors] == [(max(map(sum, polynomial)), 1)]


def value_at(polynomial: PolyElement, point: Sequence[Any]) -> tuple[Any, Any]:
    """The value, and the sum of the sizes of the terms."""
    terms = [
        math.prod((x**k for x, k in zip(point, powers, strict=True) if k), start=int(c))
        for powers, c in polynomial.items()
    ]
    return sum(terms), sum(map(abs, terms))


def _is_plainly_irreducible(polynomial: PolyElement) -> bool:
    """It is a·x + b, where a or b is one term, and no variable divides it."""
    counts = ([powers[k] for powers in polynomial] for k in range(polynomial.ring.ngens))
    return any(max(x) == 1 and 1 in (x.count(0), x.count(1)) for x in counts)


class Field:
    """``vanishes`` may name further polynomials that count as 0. One with more terms than ``longest`` stays whole."""

    def __init__(self, symbols: Iterable[sp.Symbol], budget: Budget, *, longest: int = FACTORED_UP_TO) -> None:
        self.symbols = tuple(sorted(symbols, key=sp.default_sort_key)) or (sp.Dummy(),)
        self.ring, self.budget, self.longest = _ring(self.symbols), budget, longest
        self.vanishes: Callable[[PolyElement], bool] | None = None
        draw = random.Random(0)
        self._point = [draw.randrange(10**6, 10**7) for _ in self.symbols]
        self._divisors: dict[PolyElement, int] = {}  # With their values at that point.
        self._read: dict[sp.Expr, Factored] = {
            x: Factored(self, mpq(1), {y: 1}) for x, y in zip(self.symbols, self.ring.gens, strict=True)
        }

    def __call__(self, expression: sp.Expr) -> "Factored":
        if expression not in self._read:
            if expression.is_Rational:
                found = Factored(self, mpq(int(expression.p), int(expression.q)), {})
            elif expression.is_Pow:
                found = self(expression.base) ** int(expression.exp)
            elif expression.is_Mul:
                found = math.prod(map(self, expression.args[1:]), start=self(expression.args[0]))
            elif expression.is_Add:
                found = self.sum(list(map(self, expression.args)))
            else:
                raise ZeroDivisionError(expression)
            self._read[expression] = found
        return self._read[expression]

    def product(self, factors: Iterable[tuple[PolyElement, int]]) -> PolyElement:
        found = self.ring.one
        for factor, times in sorted(factors, key=lambda pair: len(pair[0])):
            for _ in range(times if len(factor) > 1 else 1):
                self.budget.spend(len(found) * len(factor) + 5)
                found *= factor if len(factor) > 1 else factor**times
        return found

    def sum(self, terms: list["Factored"]) -> "Factored":
        terms = [x for x in terms if x]
        if len(terms) < 2:
            return terms[0] if terms else self(sp.S.Zero)
        bases = dict.fromkeys(base for x in terms for base in x.factors)
        common = {base: times for base in bases if (times := min(x.factors.get(base, 0) for x in terms))}
        scale, total = math.lcm(*(int(x.number.denominator) for x in terms)), self.ring.zero
        for term in terms:
            rest = ((base, term.factors.get(base, 0) - common.get(base, 0)) for base in bases)
            total += self.product(x for x in rest if x[1]) * int(term.number * scale)
        return self.split(total) * Factored(self, mpq(1, scale), common)

    def split(self, polynomial: PolyElement) -> "Factored":
        """With its number, its variables and all known divisors taken out."""
        self.budget.spend(10 * len(polynomial) + 30)
        if not polynomial or (self.vanishes and self.vanishes(polynomial)):
            return self(sp.S.Zero)
        number, polynomial = polynomial.primitive()
        if polynomial.LC < 0:
            number, polynomial = -number, -polynomial
        lowest = tuple(map(min, zip(*polynomial, strict=True)))
        factors = {x: times for x, times in zip(self.ring.gens, lowest, strict=True) if times}
        polynomial = polynomial.quo_term((lowest, 1)) if factors else polynomial
        value = value_at(polynomial, self._point)[0]
        for divisor, own in self._divisors.items():
            while len(polynomial) > 1 and value % own == 0:
                self.budget.spend(len(polynomial) * (len(divisor) + len(polynomial) // 8))
                quotient, rest = polynomial.div(divisor)
                if rest:
                    break
                polynomial, value, factors[divisor] = quotient, value // own, factors.get(divisor, 0) + 1
        return Factored(self, mpq(int(number)), factors | ({} if polynomial == 1 else {polynomial: 1}))

    def factor(self, polynomial: PolyElement) -> "Factored":
        """Into irreducible factors, unless it is too long. They become known divisors."""
        if len(polynomial) == 1 or polynomial in self._divisors:
            return Factored(self, mpq(1), {polynomial: 1})
        known = self.split(polynomial)
        found = Factored(self, known.number, {})
        for base, times in known.factors.items():
            pairs = [(base, 1)]
            if not (
                base in self._divisors or len(base) > self.longest or len(base) == 1 or _is_plainly_irreducible(base)
            ):
                self.budget.spend(4000 + 8 * len(base) ** 2 * sum(map(bool, base.degrees())))
                pairs = [(x if x.LC > 0 else -x, k) for x, k in _factor_list(base)]
            self._divisors |= {x: value_at(x, self._point)[0] or 1 for x, _ in pairs if len(x) > 1}
            found *= Factored(self, mpq(1), {x: k * times for x, k in pairs})
        return found


class Factored:
    """``number`` times the product of base^times over the ``factors``."""

    __slots__ = ("factors", "field", "number")

    def __init__(self, field: Field, number: mpq, factors: Mapping[PolyElement, int]) -> None:
        self.field, self.number, self.factors = field, number, factors if number else {}

    def __bool__(self) -> bool:
        return bool(self.number)

    def __len__(self) -> int:
        """The terms in its brackets."""
        return sum(len(x) for x in self.factors if len(x) > 1)

    def __mul__(self, other: "Factored") -> "Factored":
        both = {**self.factors, **{x: k + self.factors.get(x, 0) for x, k in other.factors.items()}}
        return Factored(self.field, self.number * other.number, {x: k for x, k in both.items() if k})

    def __neg__(self) -> "Factored":
        return Factored(self.field, -self.number, self.factors)

    def __add__(self, other: "Factored") -> "Factored":
        return self.field.sum([self, other])

    def __pow__(self, times: int) -> "Factored":
        own = self.factored() if times < 0 else self
        return Factored(self.field, own.number**times, {x: k * times for x, k in own.factors.items() if times})

    def factored(self) -> "Factored":
        found = Factored(self.field, self.number, {})
        for base, times in self.factors.items():
            own = self.field.factor(base)
            found *= Factored(self.field, own.number**times, {x: k * times for x, k in own.factors.items()})
        return found

    def as_expr(self) -> sp.Expr:
        number = sp.Rational(int(self.number.numerator), int(self.number.denominator))
        return sp.Mul(*(base.as_expr() ** times for base, times in self.factors.items()), number)


Rows = list[dict[K, Factored]]


def eliminated(rows: Rows) -> list[tuple[K, Factored, dict[K, Factored]]]:
    """Gauss's elimination, with Markowitz's choice of short pivots in sparse rows and columns.

    Each step gives an unknown, its pivot, and its value in the unknowns that were left.
    """
    steps, rows = [], [{key: x for key, x in row.items() if x} for row in rows]
    while rows := [row for row in rows if row]:
        counts: dict[K, int] = {}
        for key in (key for row in rows for key in row):
            counts[key] = counts.get(key, 0) + 1
        choices = ((place, key, row) for place, row in enumerate(rows) for key in row)
        place, key, _ = min(choices, key=lambda x: ((len(x[2]) - 1) * (counts[x[1]] - 1) + 1) * (len(x[2][x[1]]) + 2))
        pivot = (own := rows.pop(place)).pop(key)
        pivot.field.budget.spend(sum(counts.values()))
        inverse = -(pivot**-1)
        steps.append((key, pivot, value := {other: x * inverse for other, x in own.items()}))
        for row in (row for row in rows if key in row):
            factor = row.pop(key)
            for other, x in value.items():
                if total := row.pop(other) + factor * x if other in row else factor * x:
                    row[other] = total
    return steps


def null_space(rows: Rows, unknowns: Sequence[K], field: Field) -> Rows:
    """A basis of the solutions, without the entries that are 0."""
    steps: list[tuple[K, Factored, dict[K, Factored]]] = eliminated(rows)
    basis: Rows = []
    for free in (x for x in unknowns if x not in {key for key, _, _ in steps}):
        found = {free: field(sp.S.One)}
        for key, _, value in reversed(steps):
            if total := field.sum([x * found[other] for other, x in value.items() if other in found]):
                found[key] = total
        basis.append(found)
    return basis
