"""Rational functions of several variables as products of polynomials, with a limit on the work.

sympy's own fractions take a greatest common divisor at each step, which takes far longer than all else. Here a sum
is only divided by the factors that have stood in a denominator, and those are known.
"""

import math
import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from numbers import Integral

import sympy as sp
from gmpy2 import mpq
from sympy.polys.rings import PolyElement, PolyRing

from bdq.arithmetic.numbers.arrays import Scalar

FACTORED_UP_TO = 120  # Terms. Factoring a longer polynomial can take minutes.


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
def _ring(symbols: tuple[sp.Symbol, ...]) -> PolyRing:
    return sp.ZZ.poly_ring(*symbols).ring


def _terms_at(polynomial: PolyElement, point: Sequence[Scalar]) -> list[Scalar]:
    """The value of each term at a point."""
    return [
        math.prod((x**k for x, k in zip(point, powers, strict=True) if k), start=int(coefficient))
        for powers, coefficient in polynomial.items()
    ]


def value_and_size(polynomial: PolyElement, point: Sequence[Scalar]) -> tuple[Scalar, Scalar]:
    """The value at a point, and the sum of the absolute values of the terms there."""
    terms = _terms_at(polynomial, point)
    return sum(terms), sum(map(abs, terms))


@lru_cache(maxsize=4096)
def _factor_list(polynomial: PolyElement) -> list[tuple[PolyElement, int]]:
    """The irreducible factors with their multiplicities.

    sympy's own method draws at random, and may then take minutes. Most polynomials need none of it.
    """
    if _is_irreducible_on_a_line(polynomial):
        return [(polynomial, 1)]
    for x in polynomial.ring.gens:
        if polynomial.degree(x) == 1:  # Then a·x + b is irreducible but for gcd(a, b).
            slope = polynomial.diff(x)
            content = slope.gcd(polynomial - x * slope)
            others = [] if content.is_ground else _factor_list(content)
            return [(polynomial.exquo(content), 1), *others]
    return polynomial.factor_list()[1]


def _is_irreducible_on_a_line(polynomial: PolyElement) -> bool:
    """Whether it keeps its degree on one fixed line and is irreducible there. Any factors would show on that line."""
    generator = random.Random(0)
    ring = _ring((sp.Symbol("t"),))
    line = [generator.randrange(1, 99) * ring.gens[0] + generator.randrange(-99, 99) for _ in polynomial.ring.gens]
    factors = sum(_terms_at(polynomial, line), ring.zero).factor_list()[1]
    total_degree = max(map(sum, polynomial))
    return [(x.degree(), times) for x, times in factors] == [(total_degree, 1)]


def _is_plainly_irreducible(polynomial: PolyElement) -> bool:
    """Whether a polynomial that no variable divides is a·x + b, where a or b is one term."""
    for k in range(polynomial.ring.ngens):
        exponents = [powers[k] for powers in polynomial]
        if max(exponents) == 1 and 1 in (exponents.count(0), exponents.count(1)):
            return True
    return False


class Field:
    """The rational functions of some symbols. Calling it turns a formula into a `Factored`.

    ``vanishes`` may name further polynomials that count as 0. One with more terms than ``longest`` stays whole.
    """

    def __init__(
        self, symbols: Iterable[sp.Symbol], budget: Budget | None = None, *, longest: int = FACTORED_UP_TO
    ) -> None:
        self.symbols = tuple(sorted(symbols, key=sp.default_sort_key)) or (sp.Dummy(),)
        self.ring = _ring(self.symbols)
        self.budget = budget or Budget(math.inf)
        self.longest = longest
        self.vanishes: Callable[[PolyElement], bool] | None = None
        self.zero = Factored(self, mpq(0), {})
        self.one = Factored(self, mpq(1), {})
        generator = random.Random(0)
        self._point = [generator.randrange(10**6, 10**7) for _ in self.symbols]
        self._divisors: dict[PolyElement, int] = {}  # With their values at that point.
        self._elements: dict[sp.Expr, Factored] = {
            symbol: Factored(self, mpq(1), {x: 1}) for symbol, x in zip(self.symbols, self.ring.gens, strict=True)
        }

    def __call__(self, expression: sp.Expr) -> "Factored":
        if expression not in self._elements:
            self._elements[expression] = self._converted(expression)
        return self._elements[expression]

    def _converted(self, expression: sp.Expr) -> "Factored":
        if expression.is_Rational:
            return Factored(self, mpq(int(expression.p), int(expression.q)), {})
        if expression.is_Pow:
            return self(expression.base) ** int(expression.exp)
        if expression.is_Mul:
            return math.prod(map(self, expression.args), start=self.one)
        if expression.is_Add:
            return self.sum(list(map(self, expression.args)))
        raise ZeroDivisionError(expression)  # It is nan or an infinity.

    def expanded(self, factors: Iterable[tuple[PolyElement, int]]) -> PolyElement:
        """The product of base^times over the pairs, multiplied out from the shortest base on."""
        product = self.ring.one
        for base, times in sorted(factors, key=lambda pair: len(pair[0])):
            for factor in [base] * times if len(base) > 1 else [base**times]:
                self.budget.spend(len(product) * len(factor) + 5)
                product *= factor
        return product

    def sum(self, terms: Iterable["Factored"]) -> "Factored":
        """The sum, with the factors and denominators that the terms share left outside."""
        terms = [x for x in terms if x]
        if len(terms) < 2:
            return terms[0] if terms else self.zero
        bases = dict.fromkeys(base for x in terms for base in x.factors)
        lowest = {base: min(x.factors.get(base, 0) for x in terms) for base in bases}
        scale = math.lcm(*(int(x.number.denominator) for x in terms))
        total = self.ring.zero
        for term in terms:
            rest = ((base, term.factors.get(base, 0) - lowest[base]) for base in bases)
            total += self.expanded((base, times) for base, times in rest if times) * int(term.number * scale)
        return self._split(total) * Factored(self, mpq(1, scale), {base: k for base, k in lowest.items() if k})

    def _split(self, polynomial: PolyElement) -> "Factored":
        """The polynomial with its number, its variables and all known divisors taken out.

        A division is tried only if it leaves no remainder at one whole point.
        """
        self.budget.spend(10 * len(polynomial) + 30)
        if not polynomial or (self.vanishes and self.vanishes(polynomial)):
            return self.zero
        number, polynomial = polynomial.primitive()
        if polynomial.LC < 0:
            number, polynomial = -number, -polynomial
        lowest = tuple(map(min, zip(*polynomial, strict=True)))
        factors = {x: times for x, times in zip(self.ring.gens, lowest, strict=True) if times}
        if factors:
            polynomial = polynomial.quo_term((lowest, 1))
        value = sum(_terms_at(polynomial, self._point))
        for divisor, divisor_value in self._divisors.items():
            while len(polynomial) > 1 and value % divisor_value == 0:
                self.budget.spend(len(polynomial) * (len(divisor) + len(polynomial) // 8))
                quotient, remainder = polynomial.div(divisor)
                if remainder:
                    break
                polynomial = quotient
                value //= divisor_value
                factors[divisor] = factors.get(divisor, 0) + 1
        if polynomial != 1:
            factors[polynomial] = 1
        return Factored(self, mpq(int(number)), factors)

    def factor(self, polynomial: PolyElement) -> "Factored":
        """The polynomial in irreducible factors, unless it is too long. They become known divisors."""
        if len(polynomial) == 1 or polynomial in self._divisors:
            return Factored(self, mpq(1), {polynomial: 1})
        split = self._split(polynomial)
        product = Factored(self, split.number, {})
        for base, times in split.factors.items():
            for factor, multiplicity in self._irreducible_factors(base):
                if len(factor) > 1:
                    self._divisors[factor] = sum(_terms_at(factor, self._point)) or 1
                product *= Factored(self, mpq(1), {factor: multiplicity * times})
        return product

    def _irreducible_factors(self, base: PolyElement) -> list[tuple[PolyElement, int]]:
        if base in self._divisors or not 1 < len(base) <= self.longest or _is_plainly_irreducible(base):
            return [(base, 1)]
        variables = sum(map(bool, base.degrees()))
        self.budget.spend(4000 + 8 * len(base) ** 2 * variables)
        return [(x if x.LC > 0 else -x, times) for x, times in _factor_list(base)]


class Factored:
    """``number`` times the product of base^times over the ``factors``. It mixes with whole numbers, also in arrays."""

    __slots__ = ("factors", "field", "number")

    def __init__(self, field: Field, number: mpq, factors: Mapping[PolyElement, int]) -> None:
        self.field = field
        self.number = number
        self.factors = factors if number else {}

    @property
    def terms(self) -> int:
        """The number of terms in its brackets."""
        return sum(len(x) for x in self.factors if len(x) > 1)

    def __bool__(self) -> bool:
        return bool(self.number)

    def __mul__(self, other: "Factored | int") -> "Factored":
        if isinstance(other, Factored):
            factors = dict(self.factors)
            for base, times in other.factors.items():
                factors[base] = factors.get(base, 0) + times
            return Factored(self.field, self.number * other.number, {x: k for x, k in factors.items() if k})
        if isinstance(other, Integral):
            return Factored(self.field, self.number * int(other), self.factors)
        return NotImplemented

    def __add__(self, other: "Factored | int") -> "Factored":
        if isinstance(other, Factored):
            return self.field.sum([self, other])
        if isinstance(other, Integral):
            return self + self.field.one * other
        return NotImplemented

    __rmul__ = __mul__
    __radd__ = __add__

    def __neg__(self) -> "Factored":
        return Factored(self.field, -self.number, self.factors)

    def __sub__(self, other: "Factored | int") -> "Factored":
        return self + -other

    def __rsub__(self, other: int) -> "Factored":
        return -self + other

    def __truediv__(self, other: "Factored") -> "Factored":
        return self * other**-1

    def __pow__(self, exponent: int) -> "Factored":
        """What goes into a denominator is factored first, so that later sums can be divided by its factors."""
        return (self.factored() if exponent < 0 else self)._raised(exponent)

    def _raised(self, exponent: int) -> "Factored":
        factors = {base: times * exponent for base, times in self.factors.items() if exponent}
        return Factored(self.field, self.number**exponent, factors)

    def factored(self) -> "Factored":
        """The same function, with each base that is not too long in irreducible factors."""
        product = Factored(self.field, self.number, {})
        for base, times in self.factors.items():
            product *= self.field.factor(base)._raised(times)
        return product

    def fraction(self) -> tuple[PolyElement, PolyElement]:
        """The numerator and the denominator in lowest terms, multiplied out. This takes a greatest common divisor."""
        top = self.field.expanded((base, times) for base, times in self.factors.items() if times > 0)
        bottom = self.field.expanded((base, -times) for base, times in self.factors.items() if times < 0)
        return (top * int(self.number.numerator)).cancel(bottom * int(self.number.denominator))

    def as_expr(self) -> sp.Expr:
        number = sp.Rational(int(self.number.numerator), int(self.number.denominator))
        return sp.Mul(*(base.as_expr() ** times for base, times in self.factors.items()), number)
