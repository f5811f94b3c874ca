"""Exact arithmetic on formulas that hold roots of polynomials, powers such as rho^N, and special functions.

Each such part is one more variable. Where a root's polynomial is linear in a parameter, that parameter is written
in terms of the root, and no relation is left. Otherwise numbers at one point tell which pivots are 0, and an
identity is proven by division by the polynomial.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import sympy as sp
from gmpy2 import mpfr, mpq
from sympy.core.function import AppliedUndef
from sympy.polys.rings import PolyElement

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.arithmetic.numbers.arrays import Scalar, scalar, scalars
from bdq.arithmetic.roots import Radical, symmetric
from bdq.core.parameters import Values
from bdq.symbolic.algebra.elimination import determinant, null_space
from bdq.symbolic.algebra.factored import Budget, Factored, Field, value_and_size
from bdq.symbolic.chain.pade import shortest_quotient

BITS = 400
WORK = 6_000_000  # For a derivation, and for each of its measures.
MAX_DEGREE, _MAX_TERMS = 4, 400  # Of a root's polynomial, and of a bracket that is shortened by it.
_PER_TERM = 200  # What a term costs once sympy holds it.
X = sp.Dummy("x")  # The variable of every polynomial that has a named root.
K = TypeVar("K", bound=Hashable)
Linear = dict[K, sp.Expr]  # A linear form in some unknowns.


class Relation(NamedTuple):
    """The ``symbols`` are the sum, the sum of the products in pairs, and so on, of some roots of the polynomial."""

    symbols: tuple[sp.Symbol, ...]
    polynomial: sp.Expr


@lru_cache(maxsize=1024)
def _parts(base: sp.Expr) -> dict[sp.Expr, int]:
    """Its irreducible factors, primes included, with their powers."""
    masks = {x: sp.Dummy() for x in base.atoms(Radical)}  # Factoring would multiply their definitions out.
    number, own = sp.factor(base.xreplace(masks)).xreplace({y: x for x, y in masks.items()}).as_coeff_Mul()
    pairs = (x.args if x.is_Pow and x.exp.is_Integer else (x, 1) for x in sp.Mul.make_args(own) if x != 1)
    return {sp.sympify(x): int(times) for x, times in (*sp.factorrat(number, limit=1000).items(), *pairs)}


class Algebra:
    """``point`` holds a typical value of each symbol, and ``changes`` the parameters that are written in roots."""

    def __init__(self, point: Values) -> None:
        self.point, self.budget = dict(point), Budget(WORK)
        self.changes: Values = {}
        self.relations: list[Relation] = []
        self.bases: dict[sp.Expr, sp.Expr] = {}
        self._names: dict[sp.Expr, sp.Symbol] = {}

    def copy(self) -> "Algebra":
        """With a new budget."""
        other = Algebra(self.point)
        other.changes, other.relations = dict(self.changes), list(self.relations)
        other.bases = dict(self.bases)
        return other

    def _signed_parts(self, base: sp.Expr) -> dict[sp.Expr, int]:
        """With each bracket positive at the point. Otherwise (-1)^N would stand in powers that do not cancel."""
        found, signs = {}, 0
        for part, times in _parts(base).items():
            is_negative = part == -1 or (part.is_Add and part.is_polynomial() and self.value(part) < 0)
            found[-part if is_negative else part], signs = times, signs + times * is_negative
        return {x: times for x, times in found.items() if x != 1} | ({-sp.S.One: 1} if signs % 2 else {})

    def keep_together(self, base: sp.Expr) -> None:
        """Let a power of this base stand whole, as (λ/μ)^N does, in place of that of one of its factors."""
        used = {x for own in self.bases.values() for x in self._signed_parts(own)}
        free = [x for x, times in self._signed_parts(base).items() if times == 1 and x not in used and x != -1]
        if free and len(self._signed_parts(base)) > 1:
            self.bases[min(free, key=lambda x: (x.is_number, sp.default_sort_key(x)))] = base

    def _whole_power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if base not in self.bases:
            return self._name(base**exponent)
        others = (
            self._whole_power(x, exponent) ** times
            for x, times in self._signed_parts(self.bases[base]).items()
            if x != base
        )
        return self._name(sp.Pow(self.bases[base], exponent, evaluate=False)) / sp.Mul(*others)

    def value(self, expression: sp.Expr) -> Scalar:
        """At the point. A symbol that has no value there gets one that is nothing special."""
        others = {x: sp.Integer(7) if x.is_integer else sp.Rational(53, 127) for x in expression.free_symbols}
        with scalars(BITS):
            return scalar(evaluate(expression, leaves(others | self.point), BITS - 20, 3 * BITS))

    def _name(self, part: sp.Expr) -> sp.Symbol:
        return self._names.setdefault(part, sp.Symbol(f"~{len(self._names):03}"))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if exponent.has(Radical):
            sign = -1 if exponent.could_extract_minus_sign() else 1
            return self._name(base ** (sign * exponent)) ** sign
        constant, rest = sp.expand(exponent).as_coeff_Add()
        terms = [x.as_coeff_Mul() for x in sp.Add.make_args(rest) if x != 0]
        found = self._opened(base) ** sp.floor(constant)
        if constant.is_Integer and all(
            k.is_Integer and (x.is_integer or self.point.get(x, x).is_Integer) for k, x in terms
        ):
            parts = self._signed_parts(base).items()
            return found * sp.Mul(*(self._whole_power(y, x) ** (k * times) for k, x in terms for y, times in parts))
        rest = sp.factor(rest + constant % 1)
        sign = -1 if rest.could_extract_minus_sign() else 1
        return found * self._name(base ** (sign * rest)) ** sign

    def _opened(self, expression: sp.Expr) -> sp.Expr:
        """As a rational function of symbols."""
        if expression.is_Atom and not expression.is_NumberSymbol:
            return expression
        if expression.is_Pow:
            base, exponent = expression.args
            return self._opened(base) ** exponent if exponent.is_Integer else self._power(base, exponent)
        if not (expression.is_Add or expression.is_Mul):
            return self._name(expression)
        args = [self._opened(x) for x in expression.args]
        return expression if all(x is y for x, y in zip(args, expression.args, strict=True)) else expression.func(*args)

    def _read(
        self, formulas: Iterable[Any], values: Values | None = None, *, guess: bool
    ) -> tuple[Field, list[Factored]]:
        """With ``guess``, whatever holds a root and is 0 at the point counts as 0."""
        opened = [
            self._opened(sp.sympify(sp.sympify(x).xreplace(self.changes).xreplace(values or {}))) for x in formulas
        ]
        symbols = sp.Tuple(*opened).free_symbols
        symbols |= {
            y
            for x in self.relations
            if symbols.intersection(x.symbols)
            for y in x.polynomial.xreplace(self.changes).free_symbols - {X}
        }
        field = Field(symbols, self.budget)
        field.vanishes = self._zero_test(field) if guess else None
        return field, list(map(field, opened))

    def _zero_test(self, field: Field) -> Callable[[PolyElement], bool] | None:
        """Whether a polynomial is 0 at the point. None if no relation could make one 0."""
        if set(field.symbols).isdisjoint(x for relation in self.relations for x in relation.symbols):
            return None
        meanings = {name: part for part, name in self._names.items()}
        parts = (meanings.get(x, x) for x in field.symbols)
        point = [mpfr(k + 3) / 7.1 if x.has(AppliedUndef) else self.value(x) for k, x in enumerate(parts)]

        def vanishes(polynomial: PolyElement) -> bool:
            with scalars(BITS):
                value, size = value_and_size(polynomial, point)
                return bool(abs(value) < size * mpfr(2) ** (100 - BITS))

        return vanishes

    def _reduced(self, value: Factored) -> Factored:
        """With each bracket in its shortest form, modulo the polynomial of a single root."""
        for (root, *others), own in self.relations:
            polynomial, field = sp.numer(sp.together(own.xreplace(self.changes))).xreplace({X: root}), value.field
            if others or not polynomial.is_polynomial() or not polynomial.free_symbols <= set(field.symbols):
                continue
            place, degree = field.symbols.index(root), sp.degree(polynomial, root)
            for base, times in value.factors.items():
                if degree <= MAX_DEGREE and base.degree(place) > 1 and 1 < len(base) <= _MAX_TERMS:
                    shorter = field(shortest_quotient(base.as_expr(), root, polynomial))
                    value = value * Factored(field, mpq(1), {base: -times}) * shorter**times
        return value

    def _written(self, value: Factored) -> sp.Expr:
        value = self._reduced(value)
        self.budget.spend(_PER_TERM * value.terms)
        return value.as_expr().xreplace({name: part for part, name in self._names.items()})

    def simplified(self, formulas: Sequence[Any]) -> list[sp.Expr]:
        """Each in lowest terms, and in factors."""
        return [self._written(x.factored()) for x in self._read(formulas, guess=True)[1]]

    def simple(self, formula: Any) -> sp.Expr:
        return self.simplified([formula])[0]

    def are_zero(self, formulas: Sequence[Any], values: Values | None = None) -> bool:
        """Whether each is 0 identically, with these values put in. One that divides by zero is not."""
        try:
            field, found = self._read(formulas, values, guess=False)
        except ZeroDivisionError:
            return False
        if not any(found) or (vanishes := self._zero_test(field)) is None:
            return not any(found)
        zeros = [[base for base, k in x.factors.items() if k > 0 and vanishes(base)] for x in found if x]
        return all(zeros) and all(any(map(self._follows, own)) for own in zeros)

    def _follows(self, polynomial: PolyElement) -> bool:
        """Whether the relations make it 0. Some roots of f are those of f, of its divided difference, and so on."""
        rest = polynomial.as_expr()
        for symbols, own in (x for x in reversed(self.relations) if rest.has(*x.symbols)):
            roots = [sp.Dummy() for _ in symbols]
            moduli = [self._opened(sp.numer(sp.together(own.xreplace(self.changes)))).xreplace({X: roots[0]})]
            for before, root in pairwise(roots):
                moduli.append(sp.cancel((moduli[-1] - moduli[-1].xreplace({before: root})) / (before - root)))
            others = sp.Tuple(rest, *moduli).free_symbols.difference(roots, symbols)
            ring, *gens = sp.ring([*roots, *symbols, *sorted(others, key=str)], sp.ZZ)
            found = ring(rest).compose(
                [(x, symmetric(gens[: len(roots)], k)) for k, x in enumerate(gens[len(roots) : 2 * len(roots)], 1)]
            )
            for place, modulus in reversed(list(enumerate(map(ring, moduli)))):
                self.budget.spend(len(found) * len(modulus) * max(found.degree(place), 1) * 2 if found else 0)
                found = found.prem(modulus, place)
            rest = found.as_expr()
        return bool(rest == 0)

    def _rows(self, rows: Sequence[Linear]) -> tuple[Field, list[dict[Any, Factored]]]:
        field, entries = self._read((x for row in rows for x in row.values()), guess=True)
        found = iter(entries)
        return field, [{key: next(found) for key in row} for row in rows]

    def null_space(self, rows: Sequence[Linear], unknowns: Sequence[K]) -> list[Linear]:
        """Each solution is scaled so that the first of the unknowns that is not 0 is 1."""
        field, own = self._rows(rows)
        found = []
        for solution in null_space(own, unknowns, field):
            scale = next(solution[x] for x in unknowns if x in solution) ** -1
            found.append({key: self._written(x * scale) for key, x in solution.items()})
        return found

    def determinant(self, rows: Sequence[Linear]) -> sp.Expr:
        """Up to its sign, of a regular matrix."""
        field, matrix = self._rows(rows)
        return self._written(determinant(matrix, field).factored())

    def projected(self, rows: Sequence[Linear], unknowns: Sequence[K], kept: Sequence[K]) -> Linear | None:
        """The kept part of the solutions, if that is the same for all of them but for a factor."""
        parts = [{key: x[key] for key in kept if key in x} for x in self.null_space(rows, [*kept, *unknowns])]
        first, *others = [x for x in parts if x] or [{}]
        gaps = [first.get(key, 0) - x.get(key, 0) for x in others for key in kept]
        return first if first and self.are_zero(gaps) else None

    def nullity(self, rows: Sequence[Linear], unknowns: Sequence[K]) -> int:
        """The dimension of the solutions at the point, which is cheap to find."""
        with scalars(BITS):
            numbers = [{key: self._number(x) for key, x in row.items()} for row in rows]
            rank, small = 0, mpfr(2) ** (150 - BITS)
            while numbers := [row for row in numbers if any(row.values())]:
                own = numbers.pop()
                key = max(own, key=lambda x: abs(own[x]))
                for row in (row for row in numbers if row.get(key)):
                    factor = row[key] / own[key]
                    for other, x in own.items():
                        value = row.get(other, 0) - factor * x
                        row[other] = value if abs(value) > small * abs(factor * x) else 0
                rank += 1
        return len(unknowns) - rank

    def _number(self, expression: sp.Expr) -> Scalar:
        if expression.is_Add:
            terms = list(map(self._number, expression.args))
            return sum(terms) if abs(sum(terms)) > sum(map(abs, terms)) * mpfr(2) ** (100 - BITS) else mpfr(0)
        if expression.is_Mul:
            return math.prod(map(self._number, expression.args))
        if expression.is_Pow and expression.exp.is_Integer:
            return self._number(expression.base) ** int(expression.exp)
        return (
            scalar(self.point.get(expression, expression))
            if expression in self.point or expression.is_Rational
            else self.value(expression)
        )
