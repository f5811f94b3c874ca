"""Exact arithmetic on formulas that hold roots of polynomials, powers such as rho^N, and special functions.

Each such part is one more variable. Where a root's polynomial is linear in a parameter, that parameter is written
in terms of the root, and no relation is left. Otherwise numbers at one point tell which pivots are 0, and an
identity is proven by division by the polynomial.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple, TypeVar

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
from bdq.symbolic.chain.shapes.pade import shortest_quotient

BITS = 400
WORK = 6_000_000  # For a derivation, and for each of its measures.
MAX_DEGREE = 4  # Of a root's polynomial by which brackets are shortened.
_MAX_TERMS = 400  # Of such a bracket.
_PER_TERM = 200  # What a term costs once sympy holds it.
X = sp.Dummy("x")  # The variable of every polynomial that has a named root.
K = TypeVar("K", bound=Hashable)
Linear = dict[K, sp.Expr]  # A linear form in some unknowns.


class Relation(NamedTuple):
    """The ``symbols`` are the sum, the sum of the products in pairs, and so on, of some roots of the polynomial."""

    symbols: tuple[sp.Symbol, ...]
    polynomial: sp.Expr


@lru_cache(maxsize=1024)
def _prime_factors(base: sp.Expr) -> dict[sp.Expr, int]:
    """Its irreducible factors, primes included, with their powers."""
    masks = {x: sp.Dummy() for x in base.atoms(Radical)}  # Factoring would multiply their definitions out.
    factored = sp.factor(base.xreplace(masks)).xreplace({mask: x for x, mask in masks.items()})
    number, product = factored.as_coeff_Mul()
    pairs = (x.args if x.is_Pow and x.exp.is_Integer else (x, 1) for x in sp.Mul.make_args(product) if x != 1)
    return {sp.sympify(x): int(times) for x, times in (*sp.factorrat(number, limit=1000).items(), *pairs)}


class Algebra:
    """``point`` holds a typical value of each symbol, and ``changes`` the parameters that are written in roots."""

    def __init__(self, point: Values) -> None:
        self.point = dict(point)
        self.budget = Budget(WORK)
        self.changes: Values = {}
        self.relations: list[Relation] = []
        self.bases: dict[sp.Expr, sp.Expr] = {}
        self._names: dict[sp.Expr, sp.Symbol] = {}

    def copy(self) -> "Algebra":
        """The same algebra with a new budget."""
        other = Algebra(self.point)
        other.changes = dict(self.changes)
        other.relations = list(self.relations)
        other.bases = dict(self.bases)
        return other

    def _signed_factors(self, base: sp.Expr) -> dict[sp.Expr, int]:
        """The irreducible factors with their powers, each bracket positive at the point.

        Otherwise (-1)^N would stand in powers that do not cancel.
        """
        factors = {}
        minus_signs = 0
        for factor, times in _prime_factors(base).items():
            if factor == -1 or (factor.is_Add and factor.is_polynomial() and self.value(factor) < 0):
                factor = -factor
                minus_signs += times
            if factor != 1:
                factors[factor] = times
        if minus_signs % 2:
            factors[sp.S.NegativeOne] = 1
        return factors

    def keep_together(self, base: sp.Expr) -> None:
        """Let a power of this base stand whole, as (λ/μ)^N does, in place of that of one of its factors."""
        used = {x for whole in self.bases.values() for x in self._signed_factors(whole)}
        free = [x for x, times in self._signed_factors(base).items() if times == 1 and x not in used and x != -1]
        if free and len(self._signed_factors(base)) > 1:
            self.bases[min(free, key=lambda x: (x.is_number, sp.default_sort_key(x)))] = base

    def _whole_power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """An irreducible base to a whole symbolic exponent, in the names of powers."""
        if base not in self.bases:
            return self._name(base**exponent)
        others = (
            self._whole_power(x, exponent) ** times
            for x, times in self._signed_factors(self.bases[base]).items()
            if x != base
        )
        return self._name(sp.Pow(self.bases[base], exponent, evaluate=False)) / sp.Mul(*others)

    def value(self, expression: sp.Expr) -> Scalar:
        """The value at the point. A symbol that has no value there gets one that is nothing special."""
        others = {x: sp.Integer(7) if x.is_integer else sp.Rational(53, 127) for x in expression.free_symbols}
        with scalars(BITS):
            return scalar(evaluate(expression, leaves(others | self.point), BITS - 20, 3 * BITS))

    def _name(self, part: sp.Expr) -> sp.Symbol:
        """The variable that stands for a part which is no rational function."""
        return self._names.setdefault(part, sp.Symbol(f"~{len(self._names):03}"))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """A power as a rational function of names, so that rho^(N + 1) and rho^N share one."""
        if exponent.has(Radical):
            sign = -1 if exponent.could_extract_minus_sign() else 1
            return self._name(base ** (sign * exponent)) ** sign
        constant, rest = sp.expand(exponent).as_coeff_Add()
        terms = [x.as_coeff_Mul() for x in sp.Add.make_args(rest) if x != 0]
        whole_part = self._rational(base) ** sp.floor(constant)
        has_whole_terms = all(k.is_Integer and (x.is_integer or self.point.get(x, x).is_Integer) for k, x in terms)
        if constant.is_Integer and has_whole_terms:
            factors = self._signed_factors(base).items()
            return whole_part * sp.Mul(
                *(self._whole_power(y, x) ** (k * times) for k, x in terms for y, times in factors)
            )
        rest = sp.factor(rest + constant % 1)
        sign = -1 if rest.could_extract_minus_sign() else 1
        return whole_part * self._name(base ** (sign * rest)) ** sign

    def _rational(self, expression: sp.Expr) -> sp.Expr:
        """The expression as a rational function of symbols and names."""
        if expression.is_Atom and not expression.is_NumberSymbol:
            return expression
        if expression.is_Pow:
            base, exponent = expression.args
            return self._rational(base) ** exponent if exponent.is_Integer else self._power(base, exponent)
        if not (expression.is_Add or expression.is_Mul):
            return self._name(expression)
        args = [self._rational(x) for x in expression.args]
        return expression if all(x is y for x, y in zip(args, expression.args, strict=True)) else expression.func(*args)

    def _elements(
        self, formulas: Iterable[sp.Expr | int], values: Values | None = None, *, guess: bool
    ) -> tuple[Field, list[Factored]]:
        """The formulas as elements of one field.

        With ``guess``, whatever holds a root and is 0 at the point counts as 0.
        """
        changed = (sp.sympify(x).xreplace(self.changes).xreplace(values or {}) for x in formulas)
        rational = [self._rational(sp.sympify(x)) for x in changed]
        symbols = sp.Tuple(*rational).free_symbols
        polynomials = [x.polynomial for x in self.relations if symbols.intersection(x.symbols)]
        symbols |= sp.Tuple(*polynomials).xreplace(self.changes).free_symbols - {X}
        field = Field(symbols, self.budget)
        field.vanishes = self._zero_test(field) if guess else None
        return field, list(map(field, rational))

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

    def _cleared(self, relation: Relation) -> sp.Expr:
        """The polynomial of a relation, after the ``changes`` and without denominators."""
        return sp.numer(sp.together(relation.polynomial.xreplace(self.changes)))

    def _reduced(self, value: Factored) -> Factored:
        """The value with each bracket in its shortest form, modulo the polynomial of a single root."""
        field = value.field
        for relation in self.relations:
            root, *others = relation.symbols
            polynomial = self._cleared(relation).xreplace({X: root})
            if others or not polynomial.is_polynomial() or not polynomial.free_symbols <= set(field.symbols):
                continue
            place = field.symbols.index(root)
            degree = sp.degree(polynomial, root)
            for base, times in value.factors.items():
                if degree <= MAX_DEGREE and base.degree(place) > 1 and 1 < len(base) <= _MAX_TERMS:
                    shorter = field(shortest_quotient(base.as_expr(), root, polynomial))
                    value = value * Factored(field, mpq(1), {base: -times}) * shorter**times
        return value

    def _formula(self, value: Factored) -> sp.Expr:
        value = self._reduced(value)
        self.budget.spend(_PER_TERM * value.terms)
        return value.as_expr().xreplace({name: part for part, name in self._names.items()})

    def simplified(self, formulas: Sequence[sp.Expr | int]) -> list[sp.Expr]:
        """Each formula in lowest terms, and in factors."""
        return [self._formula(x.factored()) for x in self._elements(formulas, guess=True)[1]]

    def simple(self, formula: sp.Expr | int) -> sp.Expr:
        return self.simplified([formula])[0]

    def are_zero(self, formulas: Sequence[sp.Expr | int], values: Values | None = None) -> bool:
        """Whether each is 0 identically, with these values put in. One that divides by zero is not."""
        try:
            field, elements = self._elements(formulas, values, guess=False)
        except ZeroDivisionError:
            return False
        nonzero = [x for x in elements if x]
        if not nonzero:
            return True
        vanishes = self._zero_test(field)
        if vanishes is None:
            return False
        candidates = [[base for base, times in x.factors.items() if times > 0 and vanishes(base)] for x in nonzero]
        return all(candidates) and all(any(map(self._follows, bases)) for bases in candidates)

    def _follows(self, polynomial: PolyElement) -> bool:
        """Whether the relations make it 0. Some roots of f are those of f, of its divided difference, and so on."""
        rest = polynomial.as_expr()
        for relation in reversed(self.relations):
            if rest.has(*relation.symbols):
                rest = self._remainder(rest, relation)
        return bool(rest == 0)

    def _remainder(self, polynomial: sp.Expr, relation: Relation) -> sp.Expr:
        """The pseudo-remainder of a polynomial, written in the roots of a relation, modulo their equations."""
        count = len(relation.symbols)
        roots = [sp.Dummy() for _ in range(count)]
        moduli = [self._rational(self._cleared(relation)).xreplace({X: roots[0]})]
        for before, root in pairwise(roots):
            moduli.append(sp.cancel((moduli[-1] - moduli[-1].xreplace({before: root})) / (before - root)))
        others = sp.Tuple(polynomial, *moduli).free_symbols.difference(roots, relation.symbols)
        ring, *variables = sp.ring([*roots, *relation.symbols, *sorted(others, key=str)], sp.ZZ)
        in_roots = [(x, symmetric(variables[:count], k)) for k, x in enumerate(variables[count : 2 * count], 1)]
        remainder = ring(polynomial).compose(in_roots)
        for place in reversed(range(count)):
            modulus = ring(moduli[place])
            self.budget.spend(2 * len(remainder) * len(modulus) * max(remainder.degree(place), 1))
            remainder = remainder.prem(modulus, place)
        return remainder.as_expr()

    def _rows(self, rows: Sequence[Linear[K]]) -> tuple[Field, list[dict[K, Factored]]]:
        field, entries = self._elements((x for row in rows for x in row.values()), guess=True)
        remaining = iter(entries)
        return field, [{key: next(remaining) for key in row} for row in rows]

    def null_space(self, rows: Sequence[Linear], unknowns: Sequence[K]) -> list[Linear]:
        """A basis of the solutions. Each is scaled so that the first of the unknowns that is not 0 is 1."""
        field, matrix = self._rows(rows)
        basis = []
        for solution in null_space(matrix, unknowns, field):
            scale = next(solution[x] for x in unknowns if x in solution) ** -1
            basis.append({key: self._formula(x * scale) for key, x in solution.items()})
        return basis

    def determinant(self, rows: Sequence[Linear]) -> sp.Expr:
        """The determinant of a regular matrix, up to its sign."""
        field, matrix = self._rows(rows)
        return self._formula(determinant(matrix, field).factored())

    def projected(self, rows: Sequence[Linear], unknowns: Sequence[K], kept: Sequence[K]) -> Linear | None:
        """The kept part of the solutions, if that is the same for all of them but for a factor."""
        parts = [{key: x[key] for key in kept if key in x} for x in self.null_space(rows, [*kept, *unknowns])]
        first, *others = [x for x in parts if x] or [{}]
        gaps = [first.get(key, 0) - x.get(key, 0) for x in others for key in kept]
        return first if first and self.are_zero(gaps) else None

    def nullity(self, rows: Sequence[Linear], unknowns: Sequence[K]) -> int:
        """The dimension of the solutions at the point, by Gauss's elimination on numbers."""
        with scalars(BITS):
            numbers = [{key: self._number(x) for key, x in row.items()} for row in rows]
            rank = 0
            small = mpfr(2) ** (150 - BITS)
            while numbers := [row for row in numbers if any(row.values())]:
                pivot_row = numbers.pop()
                key = max(pivot_row, key=lambda x: abs(pivot_row[x]))
                for row in (row for row in numbers if row.get(key)):
                    factor = row[key] / pivot_row[key]
                    for other, x in pivot_row.items():
                        value = row.get(other, 0) - factor * x
                        row[other] = value if abs(value) > small * abs(factor * x) else 0
                rank += 1
        return len(unknowns) - rank

    def _number(self, expression: sp.Expr) -> Scalar:
        """The value at the point, with 0 for a sum that cancels."""
        if expression.is_Add:
            terms = list(map(self._number, expression.args))
            return sum(terms) if abs(sum(terms)) > sum(map(abs, terms)) * mpfr(2) ** (100 - BITS) else mpfr(0)
        if expression.is_Mul:
            return math.prod(map(self._number, expression.args))
        if expression.is_Pow and expression.exp.is_Integer:
            return self._number(expression.base) ** int(expression.exp)
        if expression in self.point or expression.is_Rational:
            return scalar(self.point.get(expression, expression))
        return self.value(expression)
