"""Roots that a formula calls by name. They evaluate and differentiate like any other sympy expression."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import dropwhile
from typing import Any

import sympy as sp
from gmpy2 import mpq
from sympy.core.symbol import Str
from sympy.printing.printer import Printer

from bdq.arithmetic.evaluation.approximate import Approximate, apply, index_of
from bdq.arithmetic.evaluation.evaluate import EXTENSIONS, Node, compiled, evaluate, leaves
from bdq.arithmetic.numbers.agreement import fixed_point
from bdq.arithmetic.numbers.arrays import scalar, scalars
from bdq.arithmetic.numbers.precision import Real, context, portable, real, working
from bdq.arithmetic.series.sums import evalf_of, numbers_in
from bdq.core.errors import Error, PrecisionError

Complex = Any  # An mpf or an mpc. mpmath has no types.
SparsePolynomial = Sequence[tuple[int, Real]]  # The pairs (e, c) of its terms c·x^e.
_MAX_DEGREE = 150  # Of a polynomial of which all roots are computed.


class _NamedRoot(sp.Function):
    """It prints as its name, which is its first argument."""

    is_commutative = True

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.args[0].name)

    @property
    def is_number(self) -> bool:
        return not self.free_symbols

    def _sympystr(self, printer: Printer) -> str:
        return printer._print(self.symbol)

    def _pretty(self, printer: Printer) -> Any:
        return printer._print(self.symbol)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return printer._print(self.symbol) + (f"^{{{exp}}}" if exp else "")


class Radical(_NamedRoot):
    """``Radical(Str("r"), formula)`` prints as r, and ``doit()`` writes the formula out."""

    @classmethod
    def eval(cls, name: Str, value: sp.Expr) -> sp.Expr | None:
        """A number is written out, so that a comparison with it can be decided."""
        return None if value.free_symbols else value

    @property
    def equation(self) -> sp.Eq:
        return sp.Eq(self.symbol, self.args[1], evaluate=False)

    def doit(self, **hints: Any) -> sp.Expr:
        return self.args[1].doit(**hints)

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if self.free_symbols:
            return self.args[1]._eval_evalf(prec)
        return self.args[1].evalf(prec * 3 // 10 + 5, maxn=5000)

    def _eval_derivative(self, x: sp.Symbol) -> sp.Expr:
        return self.args[1].diff(x)


def by_size(coefficients: Sequence[Real]) -> list[Complex]:
    """The roots of a polynomial, the smallest first, by mpmath's Durand-Kerner iteration at the working precision.

    The constant term comes first.
    """
    ctx = context()
    descending = list(dropwhile(lambda x: not x, reversed(coefficients)))
    sizes = [ctx.mag(x) for x in descending if x]
    with working(ctx.prec + 2 * (max(sizes) - min(sizes))):  # The iteration stops on an absolute error.
        roots = ctx.polyroots(descending, maxsteps=8 * ctx.prec, extraprec=2 * ctx.prec, cleanup=False)
    return sorted(roots, key=abs)


def _smallest_positive_root(terms: SparsePolynomial) -> Real | None:
    """The root of least modulus, if the signs of the terms prove it to be positive. The degree may be huge.

    Let c(k) >= 0 for k >= 2, so that the polynomial is convex for x > 0. If c(0) < 0 <= c(1), no root is smaller than
    its one positive root (Cauchy). If c(1) < 0 < c(0), none is smaller than the first of its two (Pellet). Newton's
    method reaches the former from above, and the latter from 0, without ever passing it.
    """
    ctx = context()
    if any(power < 0 or ctx.im(c) for power, c in terms):
        return None
    constant, linear = (ctx.fsum(c for power, c in terms if power == k) for k in (0, 1))
    higher = [(power, c) for power, c in terms if power > 1 and c]
    if not higher or any(c < 0 for _, c in higher):
        return None
    varying = [(1, linear), *higher]
    tolerance = ctx.ldexp(1, -ctx.prec - 16)
    with working(3 * ctx.prec + max(power for power, _ in higher).bit_length()):  # A double root halves the digits.
        if constant < 0 <= linear:
            x, slope_sign = min((-constant / c) ** (ctx.one / power) for power, c in varying if c), 1
        elif linear < 0 < constant:
            x, slope_sign = ctx.zero, -1
        else:
            return None
        for _ in range(ctx.prec):
            slope = ctx.fsum(power * c * x ** (power - 1) for power, c in varying)
            if slope * slope_sign <= 0:  # The minimum is passed, so there is no positive root.
                return None
            step = (constant + ctx.fsum(c * x**power for power, c in varying)) / slope
            x -= step
            if abs(step) * max(power for power, _ in higher) <= tolerance * x:
                return x
    return None


def symmetric(values: Sequence[Any], order: int) -> Any:
    """The sum of all products of this many of the values, which may be numbers or polynomials."""
    sums = [1] + [0] * order
    for value in values:
        sums = [1, *(sums[k] + value * sums[k - 1] for k in range(1, order + 1))]
    return sums[order]


def polynomial_of(terms: sp.Tuple, x: sp.Expr) -> sp.Expr:
    """From the pairs (c, e) for c·x^e, with each minus sign outside its bracket."""
    return sp.Add(*(-(x**power * -factor) if factor.is_negative else factor * x**power for factor, power in terms))


class Root(_NamedRoot):
    """``Root(name, count, order, terms)`` is a symmetric function of the ``count`` smallest roots of a polynomial.

    It is the sum of all products of ``order`` of them, and with a count of 1 the smallest root itself. The polynomial
    is the sum of c·x^e over its ``terms`` (c, e).
    """

    is_real = True

    def polynomial(self, x: sp.Expr) -> sp.Expr:
        return polynomial_of(self.args[3], x)

    @property
    def equation(self) -> sp.Eq:
        """For several roots: the polynomial, in x, whose small roots they are."""
        return sp.Eq(self.polynomial(self.symbol if self.args[1] == 1 else sp.Symbol("x")), 0, evaluate=False)

    @property
    def siblings(self) -> list["Root"]:
        """The symmetric functions of all orders of the same roots."""
        stem = self.args[0].name.partition("_")[0]
        count = self.args[1]
        return [self] if count == 1 else [Root(Str(f"{stem}_{k}"), count, k, self.args[3]) for k in range(1, count + 1)]

    def factor(self, x: sp.Expr) -> sp.Expr:
        """The monic polynomial that has just these roots."""
        return sp.Add(*((-1) ** k * c * x ** (self.args[1] - k) for k, c in enumerate([1, *self.siblings])))

    @classmethod
    def eval(cls, name: Str, count: sp.Integer, order: sp.Integer, terms: sp.Tuple) -> sp.Expr | None:
        """A rational root is written out, so that a comparison with it can be decided."""
        if count != 1 or not all(factor.is_Rational and power.is_Integer for factor, power in terms):
            return None
        if not 0 < max((power for factor, power in terms if factor), default=0) < 12:
            return None
        x = sp.Dummy()
        rational = sp.Poly(polynomial_of(terms, x), x).ground_roots()
        if not rational:
            return None
        least = min(rational, key=abs)
        value = cls(name, count, order, terms, evaluate=False)._eval_evalf(200)
        return least if value is not None and abs(value - least) <= abs(least) / 2**150 else None

    def doit(self, **hints: Any) -> sp.Expr:
        return self

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return None if self.free_symbols else _value(self, -(-prec // 256) * 256)

    def _eval_derivative(self, parameter: sp.Symbol) -> sp.Expr:
        """If f = D·E, where D holds the small roots, then f' = D'·E modulo D."""
        x = sp.Dummy(positive=True)
        count = int(self.args[1])
        f = self.polynomial(x)
        if count == 1:
            return (-f.diff(parameter) / f.diff(x)).xreplace({x: self})
        stand_ins = {root: sp.Dummy() for root in self.siblings}
        D = self.factor(x).xreplace(stand_ins)
        E = sp.quo(f, D, x)
        columns = [(-1) ** k * x ** (count - k) * E for k in range(1, count + 1)] + [f.diff(parameter)]
        remainders = [sp.Poly(sp.rem(sp.expand(column), D, x), x) for column in columns]
        system = sp.Matrix(count, count + 1, lambda row, column: remainders[column].nth(row))
        slopes = system[:, :count].adjugate() * system[:, count] / system[:, :count].det(method="berkowitz")
        return slopes[self.args[2] - 1].xreplace({dummy: root for root, dummy in stand_ins.items()})


class IndexedRoot(_NamedRoot):
    """``IndexedRoot(name, k, terms)`` is the k-th root of a polynomial, by real parts. It stands in a sum over k."""

    def polynomial(self, x: sp.Expr) -> sp.Expr:
        return polynomial_of(self.args[2], x)

    @property
    def equation(self) -> sp.Eq:
        return sp.Eq(self.polynomial(self.symbol), 0, evaluate=False)

    def _sympystr(self, printer: Printer) -> str:
        return f"{printer._print(self.symbol)}[{printer._print(self.args[1])}]"

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        return f"{printer._print(self.symbol)}_{{{printer._print(self.args[1])}}}" + (f"^{{{exp}}}" if exp else "")

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if self.free_symbols:
            return None
        with working(prec + 32):
            coefficients = {
                int(power): evaluate(sp.nsimplify(x, rational=True), {}, prec + 32) for x, power in self.args[2]
            }
            root = _in_order(tuple(coefficients.items()), context(), prec + 32)[int(self.args[1]) - 1]
            real_part, imaginary_part = (sp.Float(portable(x), precision=prec) for x in (root.real, root.imag))
            is_real = abs(root.imag) <= context().ldexp(abs(root), -prec)
            return real_part if is_real else real_part + sp.I * imaginary_part

    def _eval_derivative(self, parameter: sp.Symbol) -> sp.Expr:
        x = sp.Dummy()
        return (-self.polynomial(x).diff(parameter) / self.polynomial(x).diff(x)).xreplace({x: self})


class FixedPoint(_NamedRoot):
    """``FixedPoint(name, Lambda(x, f))`` is the x in (0, 1) with f = x, for a generating function f."""

    is_positive = True

    @property
    def equation(self) -> sp.Eq:
        return sp.Eq(self.symbol, self.args[1](self.symbol), evaluate=False)

    def doit(self, **hints: Any) -> sp.Expr:
        return self

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return evalf_of(self, prec)

    def _eval_derivative(self, parameter: sp.Symbol) -> sp.Expr:
        (x,), f = self.args[1].args
        return (f.diff(parameter) / (1 - f.diff(x))).xreplace({x: self})


def _fixed_point(expression: FixedPoint) -> Node:
    (x,), f = expression.args[1].args

    def node(scope: Any) -> Any:
        bits = context().prec
        values = leaves(numbers_in(expression.free_symbols, scope))
        with scalars(3 * bits):  # Near a load of 1, the equation tells the root to half of its own digits.
            root = fixed_point(lambda y: scalar(evaluate(f, values | {x: mpq(y)}, 3 * bits)), bits + 8)
            return Approximate(real(root), bits - 8)

    return node


def _dense(terms: SparsePolynomial) -> list[Real]:
    """All coefficients, from the constant term on."""
    coefficients = [context().zero] * (max(power for power, _ in terms) + 1)
    for power, factor in terms:
        coefficients[power] += factor
    return coefficients


@lru_cache(maxsize=64)
def _in_order(terms: tuple[tuple[int, Real], ...], *precision: object) -> list[Complex]:
    """The roots by their real parts. The ``precision`` is a key for the cache.

    The slight slant keeps the order of a conjugate pair, whose real parts differ by rounding alone.
    """
    return sorted(by_size(_dense(terms)), key=lambda x: x.real + x.imag / 4099)


def _indexed_root(expression: IndexedRoot) -> Node:
    place = compiled(expression.args[1])
    powers = [int(power) for _, power in expression.args[2]]
    parts = [compiled(factor) for factor, _ in expression.args[2]]

    def node(scope: Any) -> Any:
        def function(*factors: Real) -> Complex:
            roots = _in_order(tuple(zip(powers, factors, strict=True)), context(), context().prec)
            return roots[index_of(place(scope)) - 1]

        return apply(function, [part(scope) for part in parts])

    return node


@lru_cache(maxsize=256)
def _value(root: Root, bits: int) -> sp.Float | None:
    """The value of a root without symbols. It is cached, since sympy asks at each place where the root stands."""
    terms = root.args[3].xreplace({x: sp.Rational(x) for x in root.atoms(sp.Float)})
    try:
        return sp.Float(portable(evaluate(Root(*root.args[:3], terms, evaluate=False), {}, bits)), precision=bits)
    except Error:  # It also asks at values that make no sense.
        return None


def _of_smallest_roots(terms: SparsePolynomial, count: int, order: int) -> Real:
    """The sum of all products of ``order`` of the ``count`` smallest roots."""
    if count == 1 and (root := _smallest_positive_root(terms)) is not None:
        return root
    degree = max(power for power, _ in terms)
    if degree > _MAX_DEGREE:
        raise PrecisionError(
            f"This formula needs all the roots of a polynomial of the degree {degree}, and bdq finds them up to the "
            f"degree {_MAX_DEGREE}. Use solve()."
        )
    return context().re(symmetric(by_size(_dense(terms))[:count], order))


def _root(expression: Root) -> Node:
    count, order = map(int, expression.args[1:3])
    parts = [(compiled(factor), compiled(power)) for factor, power in expression.args[3]]

    def node(scope: Any) -> Any:
        powers = [index_of(power(scope)) for _, power in parts]

        def function(*factors: Real) -> Real:
            return _of_smallest_roots(list(zip(powers, factors, strict=True)), count, order)

        return apply(function, [factor(scope) for factor, _ in parts])

    return node


EXTENSIONS.update(
    {
        Root: _root,
        IndexedRoot: _indexed_root,
        FixedPoint: _fixed_point,
        Radical: lambda expression: compiled(expression.args[1]),
    }
)


def roots_in(*formulas: sp.Basic) -> list[Any]:
    """Each named root once, with those first that others are made of."""

    def visit(formula: sp.Basic) -> Iterator[_NamedRoot]:
        roots = formula.atoms(Radical, Root, FixedPoint)
        for root in sorted(roots, key=lambda x: (len(x.atoms(_NamedRoot)), x.args[0].name)):
            yield from root.siblings if isinstance(root, Root) else [root]
        indexed = sorted(formula.atoms(IndexedRoot), key=lambda x: x.args[0].name)
        yield from (IndexedRoot(x.args[0], sp.Symbol("k"), x.args[2]) for x in indexed)

    return list(dict.fromkeys(visit(sp.Tuple(*formulas))))
