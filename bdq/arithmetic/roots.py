"""Roots that a formula calls by name. They evaluate and differentiate like any other sympy expression."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

import sympy as sp
from gmpy2 import mpq
from sympy.core.symbol import Str

from bdq.arithmetic.evaluation.evaluate import EXTENSIONS, Approximate, Node, apply, compiled, evaluate, leaves
from bdq.arithmetic.numbers.agreement import fixed_point
from bdq.arithmetic.numbers.arrays import scalar, scalars
from bdq.arithmetic.numbers.precision import Real, context, portable, real, working
from bdq.arithmetic.series.sums import evalf_of, numbers_in
from bdq.core.errors import Error


class _Known(sp.Function):
    """Its first argument is its name."""

    is_commutative = True

    @property
    def symbol(self) -> sp.Symbol:
        return sp.Symbol(self.args[0].name)

    @property
    def is_number(self) -> bool:
        return not self.free_symbols

    def _sympystr(self, printer: Any) -> str:
        return printer._print(self.symbol)

    def _pretty(self, printer: Any) -> Any:
        return printer._print(self.symbol)

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return printer._print(self.symbol) + (f"^{{{exp}}}" if exp else "")


class Radical(_Known):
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
        return (
            self.args[1]._eval_evalf(prec) if self.free_symbols else self.args[1].evalf(prec * 3 // 10 + 5, maxn=5000)
        )

    def _eval_derivative(self, x: sp.Symbol) -> sp.Expr:
        return self.args[1].diff(x)


def by_size(coefficients: Sequence[Real]) -> list[Any]:
    """The roots of a polynomial, the smallest first, at the working precision. The constant term comes first."""
    ctx, own = context(), list(coefficients)
    while not own[-1]:
        own.pop()
    sizes = [ctx.mag(x) for x in own if x]
    with working(ctx.prec + 2 * (max(sizes) - min(sizes))):  # The iteration stops on an absolute error.
        found = ctx.polyroots(own[::-1], maxsteps=8 * ctx.prec, extraprec=2 * ctx.prec, cleanup=False)
    return sorted(found, key=abs)


def symmetric(values: Sequence[Any], order: int) -> Any:
    """The sum of all products of this many of the values."""
    sums = [1] + [0] * order
    for value in values:
        sums = [1, *(sums[k] + value * sums[k - 1] for k in range(1, order + 1))]
    return sums[order]


def polynomial_of(terms: sp.Tuple, x: sp.Expr) -> sp.Expr:
    """From the pairs (c, e) for c·x^e, with each minus sign outside its bracket."""
    return sp.Add(*(-(x**power * -factor) if factor.is_negative else factor * x**power for factor, power in terms))


class Root(_Known):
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
        stem, count = self.args[0].name.partition("_")[0], self.args[1]
        return [self] if count == 1 else [Root(Str(f"{stem}_{k}"), count, k, self.args[3]) for k in range(1, count + 1)]

    def factor(self, x: sp.Expr) -> sp.Expr:
        """The monic polynomial that has just these roots."""
        return sp.Add(*((-1) ** k * c * x ** (self.args[1] - k) for k, c in enumerate([1, *self.siblings])))

    @classmethod
    def eval(cls, name: Str, count: sp.Integer, order: sp.Integer, terms: sp.Tuple) -> sp.Expr | None:
        """A rational root is written out, so that a comparison with it can be decided."""
        if count != 1 or not all(factor.is_Rational and power.is_Integer for factor, power in terms):
            return None
        x = sp.Dummy()
        polynomial = sp.Poly(sp.Add(*(factor * x**power for factor, power in terms)), x)
        if not 0 < polynomial.degree() < 12 or not (rational := polynomial.ground_roots()):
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
        x, count = sp.Dummy(positive=True), int(self.args[1])
        f = self.polynomial(x)
        if count == 1:
            return (-f.diff(parameter) / f.diff(x)).xreplace({x: self})
        stand_ins = {root: sp.Dummy() for root in self.siblings}
        D = self.factor(x).xreplace(stand_ins)
        parts = [*((-1) ** k * x ** (count - k) * sp.quo(f, D, x) for k in range(1, count + 1)), f.diff(parameter)]
        rests = [sp.Poly(sp.rem(sp.expand(part), D, x), x) for part in parts]
        system = sp.Matrix(count, count + 1, lambda row, column: rests[column].nth(row))
        slopes = system[:, :count].adjugate() * system[:, count] / system[:, :count].det(method="berkowitz")
        return slopes[self.args[2] - 1].xreplace({dummy: root for root, dummy in stand_ins.items()})


class IndexedRoot(_Known):
    """``IndexedRoot(name, k, terms)`` is the k-th root of a polynomial, by real parts. It stands in a sum over k."""

    def polynomial(self, x: sp.Expr) -> sp.Expr:
        return polynomial_of(self.args[2], x)

    @property
    def equation(self) -> sp.Eq:
        return sp.Eq(self.polynomial(self.symbol), 0, evaluate=False)

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.symbol)}[{printer._print(self.args[1])}]"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        return f"{printer._print(self.symbol)}_{{{printer._print(self.args[1])}}}" + (f"^{{{exp}}}" if exp else "")

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        if self.free_symbols:
            return None
        with working(prec + 32):
            coefficients = {
                int(power): evaluate(sp.nsimplify(x, rational=True), {}, prec + 32) for x, power in self.args[2]
            }
            root = _in_order(tuple(coefficients.items()), context(), prec + 32)[int(self.args[1]) - 1]
            along, across = (sp.Float(portable(x), precision=prec) for x in (root.real, root.imag))
            return along + sp.I * across if abs(root.imag) > context().ldexp(abs(root), -prec) else along

    def _eval_derivative(self, parameter: sp.Symbol) -> sp.Expr:
        x = sp.Dummy()
        return (-self.polynomial(x).diff(parameter) / self.polynomial(x).diff(x)).xreplace({x: self})


class FixedPoint(_Known):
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
        bits, values = context().prec, leaves(numbers_in(expression.free_symbols, scope))
        with scalars(3 * bits):  # Near a load of 1, the equation tells the root to half of its own digits.
            root = fixed_point(lambda y: scalar(evaluate(f, values | {x: mpq(y)}, 3 * bits)), bits + 8)
            return Approximate(real(root), bits - 8)

    return node


def _dense(terms: Sequence[tuple[int, Real]]) -> list[Real]:
    coefficients = [context().zero] * (max(power for power, _ in terms) + 1)
    for power, factor in terms:
        coefficients[power] += factor
    return coefficients


@lru_cache(maxsize=64)
def _in_order(terms: tuple[tuple[int, Real], ...], *precision: object) -> list[Any]:
    """The slight slant keeps the order of a conjugate pair, whose real parts differ by rounding alone."""
    return sorted(by_size(_dense(terms)), key=lambda x: x.real + x.imag / 4099)


def _indexed_root(expression: IndexedRoot) -> Node:
    place, powers = compiled(expression.args[1]), [int(power) for _, power in expression.args[2]]
    parts = [compiled(factor) for factor, _ in expression.args[2]]

    def node(scope: Any) -> Any:
        def function(*factors: Real) -> Any:
            return _in_order(tuple(zip(powers, factors, strict=True)), context(), context().prec)[int(place(scope)) - 1]

        return apply(function, [part(scope) for part in parts])

    return node


@lru_cache(maxsize=256)
def _value(root: Root, bits: int) -> sp.Float | None:
    """sympy asks again at each place where the root stands."""
    terms = root.args[3].xreplace({x: sp.Rational(x) for x in root.atoms(sp.Float)})
    try:
        return sp.Float(portable(evaluate(Root(*root.args[:3], terms, evaluate=False), {}, bits)), precision=bits)
    except Error:  # It also asks at values that make no sense.
        return None


def _root(expression: Root) -> Node:
    count, order = map(int, expression.args[1:3])
    parts = [(compiled(factor), compiled(power)) for factor, power in expression.args[3]]

    def node(scope: Any) -> Any:
        powers = [int(power(scope)) for _, power in parts]

        def function(*factors: Real) -> Real:
            coefficients = _dense(list(zip(powers, factors, strict=True)))
            return context().re(symmetric(by_size(coefficients)[:count], order))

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

    def visit(formula: sp.Basic) -> Iterator[_Known]:
        for root in sorted(
            formula.atoms(Radical, Root, FixedPoint), key=lambda x: (len(x.atoms(_Known)), x.args[0].name)
        ):
            yield from root.siblings if isinstance(root, Root) else [root]
        indexed = sorted(formula.atoms(IndexedRoot), key=lambda x: x.args[0].name)
        yield from (IndexedRoot(x.args[0], sp.Symbol("k"), x.args[2]) for x in indexed)

    return list(dict.fromkeys(visit(sp.Tuple(*formulas))))
