"""The shapes of the law on a stretch with constant rates: powers of the roots of a determinant.

With π(n) = u xⁿ, the balance equations read u A(x) = 0. On an endless stretch only the roots inside the unit disc
count. No root of a stable chain crosses the circle (Neuts, 1981), so if the stable values of the parameters are
connected, each factor of det A has the same number of roots inside at all of them as at one.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.numbers.precision import real, working
from bdq.arithmetic.roots import Radical, Root, by_size, symmetric
from bdq.arithmetic.series.hypergeometric import rational
from bdq.core.errors import NoClosedForm
from bdq.core.parameters import LOAD, Values
from bdq.rules.jumps import Phase
from bdq.symbolic.algebra.factored import TooLong
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.chain.shapes.algebra import BITS, MAX_DEGREE, Algebra, Linear, Relation, X
from bdq.symbolic.chain.shapes.linear_rates import Jumps, Shape, each_jump
from bdq.symbolic.chain.shapes.sequences import ONE, ZERO, RecurrentSequence, Sequences, quadratic_roots
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbols import n

_LETTERS = ("r", "sigma", "omega", "zeta", "y", "w", "u", "v", "eta", "chi", "psi", *(f"x{k}x" for k in range(99)))
_LONGEST_JUMP = 120  # Levels. Its polynomial has that degree.
MAX_NAMED = 3  # Roots of one polynomial, on the side of the circle that has fewer.


def classes_of(jumps: Jumps) -> list[list[Phase]]:
    """The phases that lead to each other without a reset."""
    links = [
        (x, jump.phases[0])
        for x, leaving in jumps.items()
        for jump in leaving
        if jump.level.has(n) and jump.phases[0] in jumps
    ]
    return [sorted(x) for x in sp.utilities.iterables.strongly_connected_components((list(jumps), links))]


def has_symbolic_steps(jumps: Jumps) -> bool:
    return any(not x.step.is_number for leaving in jumps.values() for x in leaving if x.level.has(n))


def matrix_of(jumps: Jumps, x: sp.Expr) -> dict[Phase, Linear]:
    """A(x), by target and source."""
    matrix: dict[Phase, Linear] = {phase: defaultdict(int) for phase in jumps}
    for phase, jump in each_jump(jumps):
        matrix[phase][phase] -= jump.rate
        if jump.level.has(n) and jump.phases[0] in jumps:
            matrix[jump.phases[0]][phase] += jump.rate * x**-jump.step
    return matrix


def terms_of(polynomial: sp.Expr) -> sp.Tuple:
    """The pairs (coefficient, exponent) of a sum of powers of X. An exponent may be a symbol."""
    pairs: dict[sp.Expr, sp.Expr] = defaultdict(int)
    for term in sp.Add.make_args(sp.expand(polynomial)):
        factor, power = term.as_independent(X, as_Add=False)
        pairs[sp.Add(*(x.as_base_exp()[1] for x in sp.Mul.make_args(power) if x != 1))] += factor
    return sp.Tuple(*(sp.Tuple(sp.factor(pairs[x]), x) for x in sorted(pairs, key=sp.default_sort_key)))


class Named(NamedTuple):
    """The symbols for some roots of a polynomial, and the parameters that can be written in terms of them."""

    symbols: tuple[sp.Symbol, ...]
    polynomial: sp.Expr
    options: Values


class Roots:
    """Gives symbols to irrational roots, and teaches the algebra what they satisfy. ``taken`` names are avoided."""

    def __init__(self, algebra: Algebra, domain: Domain, taken: Collection[str]) -> None:
        self.algebra = algebra
        self.domain = domain
        self.named: dict[sp.Expr, Named] = {}
        self.letters = [x for x in _LETTERS if not any(name.rstrip("0123456789_") == x for name in taken)]

    def values(self, polynomial: sp.Expr, point: Values | None = None) -> list:
        """Its roots at the algebra's point, or roughly at another, the smallest first."""
        coefficients = sp.Poly(polynomial.xreplace(point or self.algebra.point), X).all_coeffs()[::-1]
        with working(30 if point else BITS):
            return by_size([real(self.algebra.value(x)) for x in coefficients])

    def _options(self, root: sp.Symbol, polynomial: sp.Expr) -> Values:
        """The parameters that can be written in the root, the best first: those with a coefficient that is never 0."""
        options = {}
        is_fraction = 0 < self.algebra.point[root] < 1
        for x in (x for x in self.domain.symbols if polynomial.has(x) and not polynomial.diff(x).has(x)):
            slope = sp.factor(polynomial.diff(x).xreplace({X: root}))
            rest = sp.factor(polynomial.xreplace({x: ZERO}).xreplace({X: root}))
            domain = self.domain.with_fraction(root) if is_fraction else self.domain
            factors = (y.as_base_exp()[0] for y in sp.Mul.make_args(slope))
            if all(y in (root, root - 1) or domain.sign(y) for y in factors) or not polynomial.is_polynomial(X):
                options[x] = -rest / slope
        return dict(sorted(options.items(), key=lambda pair: (pair[0] in LOAD, size(pair[1]), pair[0].name)))

    def name(self, polynomial: sp.Expr, number: int, *, is_alone: bool = False) -> tuple[sp.Symbol, ...]:
        """Symbols for the sum, the sum of the products in pairs, and so on, of so many of its smallest roots.

        A root that ``is_alone`` can meet no other. Its formulas are shorter if it takes no parameter's place.
        """
        algebra = self.algebra
        polynomial = sp.expand(polynomial)
        if polynomial not in self.named:
            symbols = tuple(sp.Symbol(f"~r{len(self.named)}_{k}", real=True) for k in range(number))
            with working(BITS) as ctx:
                roots = self.values(polynomial)[:number]
                values = [symmetric(roots, k) for k in range(1, number + 1)]
                if any(abs(x) < symmetric(list(map(abs, roots)), k) * 2.0**-100 for k, x in enumerate(values, 1)):
                    raise NoClosedForm(
                        "The roots of the characteristic equation cancel in their sum, as when all jumps are even, "
                        "and bdq cannot name such roots. Count the level in units of a jump, or use solve()."
                    )
                if any(abs(ctx.im(x)) > abs(x) * 2.0**-100 for x in values):
                    raise NoClosedForm(
                        "The roots of the characteristic equation are complex on a stretch of symbolic length."
                    )
                algebra.point |= {x: rational(ctx.re(y)) for x, y in zip(symbols, values, strict=True)}
            options = self._options(symbols[0], polynomial) if number == 1 else {}
            self.named[polynomial] = Named(symbols, polynomial, options)
            used = sp.Tuple(*algebra.changes.values(), *(x.polynomial for x in algebra.relations)).free_symbols
            free = [
                x for x in options if x not in algebra.changes and not (x in used and options[x].has(*algebra.changes))
            ]
            if free and not is_alone and not any(x.polynomial.has(free[0]) for x in algebra.relations):
                change = {free[0]: options[free[0]].xreplace(algebra.changes)}
                algebra.changes = {key: x.xreplace(change) for key, x in algebra.changes.items()} | change
            else:
                algebra.relations.append(Relation(symbols, polynomial))
        return self.named[polynomial].symbols

    @property
    def meanings(self) -> Values:
        """What stands for each symbol in a finished formula."""
        meanings = {}
        for letter, (symbols, polynomial, _) in zip(self.letters, self.named.values(), strict=False):
            if polynomial.is_polynomial(X) and sp.degree(polynomial, X) == 2:
                a, b, c = sp.Poly(polynomial, X).all_coeffs()
                signed = (a, -b, c) if self.algebra.value(b) < 0 else (-a, b, -c)
                a, b, c = map(sp.factor, signed)
                forms = {1: quadratic_roots(a, b, c)[1], -1: quadratic_roots(-a, -b, -c)[0]}
                forms[0] = 1 / quadratic_roots(c, b, a)[0]
                meanings[symbols[0]] = Radical(Str(letter), forms[self.domain.sign(a)], evaluate=False)
            else:
                names = [letter] if len(symbols) == 1 else [f"{letter}_{k + 1}" for k in range(len(symbols))]
                constant = polynomial.xreplace({X: ZERO}) if polynomial.is_polynomial(X) else -ONE
                terms = terms_of(polynomial if self.algebra.value(constant) < 0 else -polynomial)
                meanings |= {
                    x: Root(Str(name), len(symbols), k, terms)
                    for k, (x, name) in enumerate(zip(symbols, names, strict=True), 1)
                }
        return meanings


class Factor(NamedTuple):
    """An irreducible factor of the determinant."""

    polynomial: sp.Expr
    times: int
    degree: int
    inside: int


class Spectrum:
    """The jumps of one stretch. ``roots`` and ``family`` are shared with the others."""

    def __init__(self, jumps: Jumps, roots: Roots, family: Sequences) -> None:
        self.jumps = jumps
        self.roots = roots
        self.family = family
        self.algebra = roots.algebra
        self.ratios: list[sp.Expr] = []

    @cached_property
    def _determinants(self) -> list[Counter[sp.Expr]]:
        """The irreducible factors for each class of phases, with their powers."""
        if any(x.step.is_Integer and abs(x.step) > _LONGEST_JUMP for leaving in self.jumps.values() for x in leaving):
            raise TooLong
        plain = Algebra(self.algebra.point)
        matrix = matrix_of(self.jumps, X)
        determinants = []
        plain.budget = self.algebra.budget
        for phases in classes_of(self.jumps):
            determinant = plain.determinant([{x: y for x, y in matrix[row].items() if x in phases} for row in phases])
            pairs = (x.as_base_exp() for x in sp.Mul.make_args(determinant))
            determinants.append(+Counter({base: int(times) for base, times in pairs if base.is_Add and base.has(X)}))
        return determinants

    @cached_property
    def factors(self) -> list[Factor]:
        """The factors of the determinant, each with the number of its roots inside the disc at the algebra's point."""
        counts = sum(self._determinants, Counter[sp.Expr]())
        factors = []
        for base in sorted(counts, key=lambda x: (size(x), sp.default_sort_key(x))):
            values = self.roots.values(base)
            factors.append(Factor(base, counts[base], len(values), sum(abs(x) < 1 - 2.0**-50 for x in values)))
        return factors

    @property
    def inside(self) -> int:
        """The number of different zeros of the determinant in the open unit disc."""
        return 1 if has_symbolic_steps(self.jumps) else sum(x.inside for x in self.factors)

    def characteristic(self) -> list[tuple[sp.Expr, int]]:
        """The factors of the determinant, with their powers."""
        if has_symbolic_steps(self.jumps):
            return [(X * row[phase], 1) for phase, row in matrix_of(self.jumps, X).items()]
        return [(x.polynomial, x.times) for x in self.factors]

    def _solutions(self, basis: list[sp.Expr], shifted: Callable[[int, sp.Expr], list[sp.Expr]]) -> list[Shape]:
        """``shifted(i, d)`` writes the member i of the basis, d levels higher, in the basis."""
        rows: dict[tuple[Phase, int], Linear] = defaultdict(lambda: defaultdict(int))
        for phase, jump in each_jump(self.jumps):
            for i in range(len(basis)):
                rows[phase, i][phase, i] -= jump.rate
                for k, x in enumerate(shifted(i, -jump.step) if jump.level.has(n) else ()):
                    rows[jump.phases[0], k][phase, i] += jump.rate * x
        unknowns = [(phase, i) for phase in self.jumps for i in range(len(basis))]
        solutions = self.algebra.null_space(list(rows.values()), unknowns)
        return [
            {x: sp.Add(*(solution.get((x, i), 0) * y for i, y in enumerate(basis))) for x in self.jumps}
            for solution in solutions
        ]

    def _powers(self, ratio: sp.Expr, times: int, origin: sp.Expr) -> list[Shape]:
        """The solutions n^i·ratio^n, for a root of this multiplicity."""

        def shifted(i: int, steps: sp.Expr) -> list[sp.Expr]:
            return [ratio**steps * sp.binomial(i, k) * steps ** (i - k) for k in range(i + 1)]

        self.ratios.append(ratio)
        self.algebra.keep_together(ratio)
        return self._solutions([(n - origin) ** i * ratio ** (n - origin) for i in range(times)], shifted)

    def _of_polynomial(self, coefficients: list[sp.Expr], times: int, origin: sp.Expr) -> list[Shape]:
        """The solutions that belong to the roots of a polynomial, given by its coefficients from the highest power."""
        monic = self.algebra.simplified([x / coefficients[0] for x in coefficients])
        if len(monic) == 2:
            return self._powers(-monic[1], times, origin)
        stand_ins = [ONE, *(sp.Dummy() for _ in monic[1:])]
        power = (sp.Poly(stand_ins, X) ** times).all_coeffs()[1:]
        a = [-x.xreplace(dict(zip(stand_ins[1:], monic[1:], strict=True))) for x in power]
        letter = self.roots.letters[-1 if len(self.family.known) > 3 else 4 + len(self.family.known)]
        discriminant = ZERO
        if len(a) == 2:
            discriminant = sp.numer(sp.factor(coefficients[1] ** 2 - 4 * coefficients[0] * coefficients[2]))
        is_simple = bool(discriminant.is_number and discriminant != 0) or self.roots.domain.is_positive(discriminant)
        sequence = RecurrentSequence(self.family, a, (f"{letter}1", f"{letter}2"), is_simple)
        basis = [sequence.symbol(n - origin - i) for i in range(len(a))]
        return self._solutions(basis, lambda i, steps: sequence.shifted(int(steps) - i))

    def _inner(self, factor: Factor) -> list[sp.Expr]:
        """The coefficients of the part of a factor that has its roots inside the disc."""
        coefficients = sp.Poly(factor.polynomial, X).all_coeffs()
        outside = factor.degree - factor.inside
        if not outside:
            return coefficients
        if min(factor.inside, outside) > MAX_NAMED:
            raise NoClosedForm(
                f"bdq would have to name {factor.inside} of the roots of a polynomial of degree {factor.degree}, "
                "for which it finds no factors."
            )
        is_alone = factor.degree <= MAX_DEGREE and sum(x.inside > 0 for x in self.factors) == 1
        name = partial(self.roots.name, is_alone=is_alone)
        if factor.inside <= outside:
            return [ONE, *((-1) ** k * x for k, x in enumerate(name(factor.polynomial, factor.inside), 1))]
        # Fewer lie outside. In z = 1/x they lie inside, and are divided out.
        rest = coefficients[::-1]
        symbols = name(sp.Poly(coefficients[::-1], X).as_expr(), outside)
        for place in range(factor.inside + 1):
            for k, x in enumerate(symbols, 1):
                rest[place + k] -= (-1) ** k * x * rest[place]
        return rest[factor.inside :: -1]

    def _are_counts_fixed(self) -> bool:
        """The number of roots inside is the same for each class of phases (Gail, Hantler and Taylor, 1996).

        So it is the same for each factor too, if a class has at most one whose roots could lie on either side.
        """

        def is_settled(polynomial: sp.Expr) -> bool:
            ends = (sp.factor(polynomial.xreplace({X: sp.Integer(x)})) for x in (1, -1))
            return polynomial.free_symbols == {X} or (sp.degree(polynomial, X) == 1 and all(map(domain.sign, ends)))

        domain = self.roots.domain
        return domain.is_connected or all(
            sum(not is_settled(x) for x in determinant) < 2 for determinant in self._determinants
        )

    def endless(self, origin: sp.Expr) -> Iterator[list[Shape]]:
        """First the shapes that need no named root, and then all."""
        if has_symbolic_steps(self.jumps):
            yield self._with_symbolic_steps(origin)
            return
        if not self._are_counts_fixed():
            raise NoClosedForm(
                "bdq cannot show that the same roots lie inside the unit disc wherever the chain is stable."
            )
        shapes: list[Shape] = []
        wholly_inside = [x for x in self.factors if x.inside == x.degree]
        partly_inside = [x for x in self.factors if 0 < x.inside < x.degree]
        for factors in (wholly_inside, partly_inside):
            polynomials = [(self._inner(x), x.times) for x in factors]
            for coefficients, times in polynomials:
                shapes = shapes + self._of_polynomial(coefficients, times, origin)
            if factors:
                yield shapes

    def _with_symbolic_steps(self, origin: sp.Expr) -> list[Shape]:
        """One phase that rises in single steps has one root in (0, 1), since x·A(x) is convex."""
        (phase, leaving), *others = self.jumps.items()
        if others or not all(x.step == 1 or self.algebra.value(x.step) < 0 for x in leaving if x.level.has(n)):
            raise NoClosedForm("The size of a jump is a symbol.")
        return self._powers(self.roots.name(X * matrix_of(self.jumps, X)[phase][phase], 1)[0], 1, origin)

    def finite(self, origin: sp.Expr) -> list[Shape]:
        """The solutions on a stretch of symbolic length, where every root counts."""
        shapes = []
        for polynomial, times, degree, _ in self.factors:
            if degree > 2:
                raise NoClosedForm(f"A stretch of symbolic length needs all roots of a polynomial of degree {degree}.")
            lead, *_, last = sp.Poly(polynomial, X).all_coeffs()
            root = -last / lead if degree == 1 else self.roots.name(polynomial, 1)[0]
            for ratio in self.algebra.simplified([root, last / (lead * root)][:degree]):
                shapes += self._powers(ratio, times, origin)
        return shapes

    def _at_level(self, shape: Shape, level: sp.Expr) -> Shape:
        return {phase: self.family.normal(sp.sympify(x.xreplace({n: level}))) for phase, x in shape.items()}

    def rate_matrix(self) -> sp.Matrix:
        """Neuts's matrix R, which takes each solution that dies out, and each that ends, from a level to the next."""
        phases = list(self.jumps)
        stages = list(self.endless(ZERO))
        shapes = stages[-1] if stages else []
        pairs = [[self._at_level(shape, ZERO), self._at_level(shape, ONE)] for shape in shapes]
        rows: dict[tuple[Phase, int], Linear] = defaultdict(lambda: defaultdict(int))
        unknowns = [(phase, level) for level in range(len(phases) - len(pairs)) for phase in phases]
        for phase, level in unknowns:
            for jump in self.jumps[phase]:
                rows[phase, level][phase, level] -= jump.rate
                if jump.level.has(n):
                    rows[jump.phases[0], level + int(jump.step)][phase, level] += jump.rate
        for ending in self.algebra.null_space([row for (_, level), row in rows.items() if level > 0], unknowns):
            pairs.append([{x: ending.get((x, k), ZERO) for x in phases} for k in (0, 1)])
        columns = []
        for target in phases:
            equations = [{None: -after[target], **before} for before, after in pairs]
            (column,) = self.algebra.null_space(equations, [None, *phases])
            columns.append([column.get(x, ZERO) for x in phases])
        return sp.Matrix(columns).T
