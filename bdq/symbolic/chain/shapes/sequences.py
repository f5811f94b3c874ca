"""Sequences that a recurrence defines. They stay as symbols while a law is fitted, proven and summed."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from bdq.arithmetic.roots import Radical
from bdq.arithmetic.series.exponentials import by_base, closed_sum, differences
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index, fresh_name
from bdq.symbolic.algebra.sums import Notes, Sums
from bdq.symbolic.algebra.terms import ProductTerm, written_out
from bdq.symbols import n

ONE = sp.S.One
ZERO = sp.S.Zero
MAX_WRITTEN = 300


def at_level(expression: sp.Expr, level: sp.Expr) -> sp.Expr:
    return sp.sympify(expression.xreplace({n: level}))


def linear_form(expression: sp.Expr, atoms: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """The coefficient of each atom in an expression that is linear in them, and under the key 1 the rest."""
    zeros = dict.fromkeys(atoms, ZERO)
    rest = sp.sympify(expression.xreplace(zeros))
    return {ONE: rest} | {x: sp.sympify(expression.xreplace(zeros | {x: ONE})) - rest for x in zeros}


class BasisSequence:
    """h(index). ``lowest`` is the least index at which `formula` holds."""

    lowest: sp.Expr = -sp.oo

    def __init__(self, family: "Sequences") -> None:
        self.family = family
        self.symbol = sp.Function(f"~h{len(family.known)}")
        family.known[self.symbol] = self

    def reduced(self, index: sp.Expr) -> sp.Expr:
        """Its value at a number. At x + c, it is written in a few fixed neighbours of x."""
        raise NotImplementedError

    def tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """Σ weight(n) h(n) from first on, if that has a closed form."""
        raise NotImplementedError

    def formula(self, index: sp.Expr) -> sp.Expr:
        raise NotImplementedError


class Sequences:
    """The sequences of one law. What they call by name avoids the names of the ``taken`` symbols."""

    def __init__(self, taken: Iterable[sp.Symbol] = ()) -> None:
        self.taken = sp.Tuple(*taken)
        self.known: dict[type, BasisSequence] = {}
        self.functions: dict[type, Callable[[sp.Expr], sp.Expr]] = {}  # Generating functions that stay symbols too.

    def letter(self, *choices: str) -> str:
        """The first of these that no parameter or coordinate has for a name, even with an index."""
        return fresh_name(choices, self.taken)

    def _terms(self, expression: sp.Expr) -> set[sp.Expr]:
        return {x for x in expression.atoms(AppliedUndef) if x.func in self.known}

    def normal(self, expression: sp.Expr) -> sp.Expr:
        """With each sequence written in a few fixed terms of it, so that identities become plain algebra."""
        expression = written_out(expression)
        free = (x for x in self._terms(expression) if not any(x.has(*y.variables) for y in expression.atoms(sp.Sum)))
        return sp.sympify(expression.xreplace({x: self.known[x.func].reduced(sp.expand(x.args[0])) for x in free}))

    def written(self, expression: sp.Expr) -> sp.Expr:
        """With formulas in place of the sequences and of their generating functions."""
        while terms := self._terms(expression):
            expression = sp.sympify(expression.xreplace({x: self.known[x.func].formula(x.args[0]) for x in terms}))
        values = {
            x: self.functions[x.func](*x.args) for x in expression.atoms(AppliedUndef) if x.func in self.functions
        }
        return written_out(sp.sympify(expression.xreplace(values)))

    def holds_at(self, expression: sp.Expr, level: sp.Expr) -> bool:
        """Whether the formulas of its sequences reach down to this level."""
        return all(
            (at_level(x.args[0], level) < self.known[x.func].lowest) is not sp.true for x in self._terms(expression)
        )

    def summed(self, term: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        """Σ term over n from low to high. An endless series is taken to converge."""
        if term == 0:
            return ZERO
        count = sp.expand(high - low + 1)
        if count.is_Integer and count <= MAX_WRITTEN:
            return self.normal(sp.Add(*(at_level(term, low + k) for k in range(count))))
        total = ZERO
        for key, weight in linear_form(term, (x for x in self._terms(term) if x.has(n))).items():
            if weight == 0:
                continue
            if key == 1:
                closed = closed_sum(weight, n, low, high)
                if closed is not None and closed.atoms(sp.Sum) - weight.atoms(sp.Sum):
                    closed = None
            else:
                shift = sp.expand(key.args[0] - n)
                ends = [low] if high is sp.oo else [low, high + 1]
                parts = [self.known[key.func].tail(at_level(weight, n - shift), sp.expand(x + shift)) for x in ends]
                closed = None if None in parts else parts[0] - sp.Add(*parts[1:])
            index = fresh_index(weight * key, low, high)
            total += sp.Sum(at_level(weight * key, index), (index, low, high)) if closed is None else closed
        return total


def polynomial_parts(weight: sp.Expr) -> dict[sp.Expr, sp.Expr] | None:
    """The polynomials p such that the weight is Σ p(n)·base^n, by base. None if there are none."""
    parts = by_base(weight, n)
    return parts if all(x.is_polynomial(n) for x in parts.values()) else None


def degree_of(polynomial: sp.Expr) -> int:
    """A bound on the degree in n, found without expanding the coefficients."""
    if not polynomial.has(n):
        return 0
    if polynomial.is_Pow:
        return degree_of(polynomial.base) * int(polynomial.exp)
    if polynomial == n:
        return 1
    degrees = map(degree_of, polynomial.args)
    return max(degrees) if polynomial.is_Add else sum(degrees)


def quadratic_roots(a: sp.Expr, b: sp.Expr, c: sp.Expr) -> list[sp.Expr]:
    """The roots of a·x² - b·x + c, with the plus sign first.

    A parameter whose square divides both terms of the discriminant leaves the radical.
    """
    common = sp.Mul(*(x for x in sp.Mul.make_args(b) if x.is_Symbol and (a * c).as_powers_dict().get(x, 0) >= 2))
    root = sp.sqrt((b / common) ** 2 - 4 * a * c / common**2)
    return [sp.Mul(common, b / common + side * root, 1 / (2 * a)) for side in (1, -1)]


class RecurrentSequence(BasisSequence):
    """h(j) = Σ a_i h(j - i), with the generating function 1/(1 - Σ a_i z^i). ``names`` are for its roots."""

    def __init__(self, family: Sequences, coefficients: list[sp.Expr], names: tuple[str, str], is_simple: bool) -> None:
        super().__init__(family)
        self.a = coefficients
        self.names = names
        self.is_simple = is_simple
        self.lowest = sp.Integer(1 - len(coefficients))

    def shifted(self, steps: int) -> list[sp.Expr]:
        """h(j + steps) in h(j), h(j - 1) and so on."""
        coefficients = [ONE] + [ZERO] * (len(self.a) - 1)
        for _ in range(abs(steps)):
            if steps > 0:
                coefficients = [coefficients[0] * a + x for a, x in zip(self.a, [*coefficients[1:], ZERO], strict=True)]
            else:
                last = coefficients[-1] / self.a[-1]
                coefficients = [last, *(x - last * a for x, a in zip(coefficients[:-1], self.a, strict=False))]
        return coefficients

    def reduced(self, index: sp.Expr) -> sp.Expr:
        """The term at an index, by the recurrence from a few fixed ones."""
        steps, base = index.as_coeff_Add()
        if abs(steps) > 20:
            return self.symbol(index)
        coefficients = self.shifted(int(steps))
        return (
            coefficients[0] if base == 0 else sp.Add(*(x * self.symbol(base - k) for k, x in enumerate(coefficients)))
        )

    def tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """Σ binomial(j, d) x^j h(first + j) is x^d times a Taylor coefficient at x of a rational function."""
        if (parts := polynomial_parts(weight)) is None:
            return None
        below = [ONE, *(-x for x in self.a)]
        values = [self.reduced(first + k) for k in range(len(self.a))]
        above = [sp.Add(*(below[k - i] * values[i] for i in range(k + 1))) for k in range(len(values))]
        total = ZERO
        for base, polynomial in parts.items():

            def taylor(coefficients: list[sp.Expr], order: int, x: sp.Expr = base) -> sp.Expr:
                return sp.Add(
                    *(c * math.comb(k, order) * x ** (k - order) for k, c in enumerate(coefficients) if k >= order)
                )

            series: list[sp.Expr] = []
            steps = differences([at_level(polynomial, first + k) for k in range(degree_of(polynomial) + 1)])
            for order, step in enumerate(steps):
                known = sp.Add(*(taylor(below, order - k) * x for k, x in enumerate(series)))
                series.append((taylor(above, order) - known) / taylor(below, 0))
                total += step * base ** (first + order) * series[-1]
        return total

    def formula(self, index: sp.Expr) -> sp.Expr:
        """The term at an index: Binet's formula for two roots, and a multinomial sum for more."""
        if len(self.a) == 2:
            half = self.a[0] / 2
            lead = sp.factor(sp.lcm_list([sp.denom(sp.together(x)) for x in self.a]))
            b, c = (sp.factor(lead * x) for x in self.a)
            pairs = zip(self.names, quadratic_roots(lead, b, -c), strict=True)
            first, second = (Radical(Str(name), x, evaluate=False) for name, x in pairs)
            general = (first ** (index + 1) - second ** (index + 1)) / (first - second)
            double = (index + 1) * half**index, sp.Eq(b**2, -4 * lead * c)
            return general if self.is_simple else sp.Piecewise(double, (general, True))
        # Count the ways to write the index as a sum of steps, by how many there are of each length above 1.
        counts: list[sp.Symbol] = []
        for _ in self.a[1:]:
            counts.append(fresh_index(index, *self.a, *counts, sp.Symbol("r")))
        lengths = [(k + 2) * x for k, x in enumerate(counts)]
        left = [index - sp.Add(*lengths[place:]) for place in range(len(self.a))]
        ways = sp.factorial(left[0] + sp.Add(*counts)) / sp.Mul(*map(sp.factorial, (left[0], *counts)))
        term = ways * sp.Mul(*(a**x for a, x in zip(self.a, (left[0], *counts), strict=True)))
        limits = ((x, 0, sp.floor(left[k + 1] / (k + 2))) for k, x in enumerate(counts))
        return sp.Piecewise((ZERO, index < 0), (sp.Sum(term, *limits), True))


class Hypergeometric(BasisSequence):
    """h(n + 1)/h(n) is rational, and h is 1 at the term's lowest index."""

    def __init__(self, family: Sequences, term: ProductTerm) -> None:
        super().__init__(family)
        self.term = term
        self.lowest = term.low

    @cached_property
    def _sums(self) -> Sums:
        return Sums(self.term, sp.oo)

    def reduced(self, index: sp.Expr) -> sp.Expr:
        """The term at an index, as a product of ratios times a fixed one."""
        steps, base = index.as_coeff_Add()
        if base == 0:
            return self.term.at(index)
        ratios = sp.Mul(*(at_level(self.term.ratio, base + k) for k in range(min(steps, 0), max(steps, 0))))
        return self.symbol(base) * ratios ** sp.sign(steps)

    def tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """The weighted sum from a level on, in hypergeometric functions."""
        if not first.is_Integer:
            return None
        total = ZERO
        notes = Notes()
        for base, factor in by_base(weight, n).items():
            constant, varying = sp.factor(factor).as_independent(n, as_Add=False)
            levels = map(sp.Integer, range(self.lowest, first))
            head = sp.Add(*(at_level(varying * base**n, k) * self.term.at(k) for k in levels))
            if head.has(sp.zoo, sp.nan):
                return None
            if constant != 0:
                total += constant * (self._sums.of(varying * base**n, notes) - head)
        if notes.decay:
            raise NoClosedForm("The probabilities fall like a power of the level, so this mean may be infinite.")
        return total

    def formula(self, index: sp.Expr) -> sp.Expr:
        return self.term.at(index)
