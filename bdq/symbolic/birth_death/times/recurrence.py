"""Solutions of λ(n) (f(n+1) - f(n)) + μ(n) (f(n-1) - f(n)) = s f(n), on which all transforms of a chain rest.

Clear the denominators. If the coefficients are then linear in n, as in (an + b) f(n+1) - (en + g) f(n) +
(cn + d) f(n-1) = 0, Laplace's method applies: f(n) = ∫ xⁿ u(x)/P(x) dx, where P = ax² - ex + c, Q = bx² - gx + d
and u'/u = Q/(xP). The integral from 0 to the smaller root of P is the minimal solution, and that from there on is a
second one. Both are Euler's integrals for hypergeometric functions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.evaluation.evaluate import Leaf, evaluate
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.regions import Region, sign_of
from bdq.symbolic.algebra.terms import is_polynomial
from bdq.symbols import n

Solution = Callable[[sp.Expr], sp.Expr]
ONE = sp.S.One


class Solutions(NamedTuple):
    """Two independent solutions, each None if it is unknown.

    ``first`` is minimal as n grows, or holds where the birth rate falls to 0.
    """

    first: Solution | None = None
    second: Solution | None = None


class _Coefficients(NamedTuple):
    """Those of (an + b) f(n+1) - (en + g) f(n) + (cn + d) f(n-1) = 0."""

    a: sp.Expr
    b: sp.Expr
    c: sp.Expr
    d: sp.Expr
    e: sp.Expr
    g: sp.Expr


def _mirrored(solution: Solution | None) -> Solution | None:
    return None if solution is None else lambda state: solution(-state)


class UnknownSign(Exception):
    """The solutions depend on the sign of ``args[0]``."""


def _rising(base: sp.Expr, count: sp.Expr) -> sp.Expr:
    """The rising factorial, as a quotient of factorials if its base is a whole number."""
    base, count = sp.expand(base), sp.expand(count)
    return sp.factorial(base + count - 1) / sp.factorial(base - 1) if base.is_Integer else sp.rf(base, count)


def _hyper(upper: list[sp.Expr], lower: list[sp.Expr], argument: sp.Expr) -> sp.Expr:
    """The hypergeometric function with these parameters."""
    upper = [sp.expand(parameter) for parameter in upper]
    lower = [sp.expand(parameter) for parameter in lower]
    return ONE if 0 in upper else sp.hyper(upper, lower, sp.factor(argument))


class Recurrence:
    """Solves the recurrence piece by piece.

    ``signs`` settles those that the parameters leave open. ``roots`` says what each symbol for a root stands for.
    ``point`` holds typical values, as `Tidy` has them, and gains those of s and the roots.
    """

    def __init__(
        self, region: Region, signs: dict[sp.Expr, int], index: sp.Symbol, point: dict[sp.Symbol, Leaf]
    ) -> None:
        self.region = region
        self.signs = signs
        self.index = index
        self.point = point
        self.point[S] = mpq(1)
        self.roots: dict[sp.Symbol, sp.Expr] = {}

    def _sign(self, value: sp.Expr) -> int:
        """The sign of a value. Raises `UnknownSign` if neither the region nor ``signs`` gives it."""
        value = sp.factor(value)
        if value == 0:
            return 0
        sign = sign_of(value, self.region.integer_symbols) or self.signs.get(value)
        if not sign:
            raise UnknownSign(value)
        return sign

    def _roots(self, a: sp.Expr, e: sp.Expr, c: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Symbols for the roots of ax² - ex + c, the one nearer to 0 first."""
        radical = sp.sqrt(e**2 - 4 * a * c)
        values = [(e - radical) / (2 * a), (e + radical) / (2 * a)]
        reciprocals = [(e + radical) / (2 * c), (e - radical) / (2 * c)]
        symbols = {value: symbol for symbol, value in self.roots.items()}
        if reciprocals[1] in symbols and a != c:  # The same rates, from the other side.
            return 1 / symbols[reciprocals[0]], 1 / symbols[reciprocals[1]]
        small, large = (symbols.get(value) or sp.Dummy(positive=True) for value in values)
        self.roots |= {small: values[0], large: values[1]}
        self.point |= {symbol: partial(evaluate, value, self.point) for symbol, value in self.roots.items()}
        return small, large

    def solutions(self, birth: sp.Expr, death: sp.Expr, low: sp.Expr, end: sp.Expr) -> Solutions:
        """The solutions on the states from low to end: powers for constant rates, or else by Laplace's method."""
        if not birth.has(n) and not death.has(n):
            small, large = self._roots(birth, birth + death + S, death)
            return Solutions(lambda j: small**j, lambda j: large**j)
        if not (birth.is_rational_function(n) and death.is_rational_function(n)):
            return Solutions()
        common = sp.lcm(*(sp.denom(sp.cancel(x)).as_independent(n, as_Add=False)[1] for x in (birth, death)))
        common *= sign_of(sp.expand(common.xreplace({n: low})), self.region.integer_symbols) or 1
        parts = [sp.cancel(x * common) for x in (birth, death, birth + death + S)]
        if not all(is_polynomial(x) and sp.degree(x, n) <= 1 for x in parts):
            return Solutions()
        (a, b), (c, d), (e, g) = ((sp.factor(x.diff(n)), x.xreplace({n: 0})) for x in parts)
        if self._sign(c if c != 0 else a if a != 0 else e) > 0:
            return self._by_laplace(_Coefficients(a, b, c, d, e, g), low)
        if end is sp.oo:
            return Solutions()
        # The coefficients fall with n, so the states are counted from the other end.
        first, second = self._by_laplace(_Coefficients(-c, d, -a, b, -e, g), -end)
        return Solutions(_mirrored(second), _mirrored(first))

    def _by_laplace(self, coefficients: _Coefficients, low: sp.Expr) -> Solutions:
        """The hypergeometric solutions from the state ``low`` on. The second is given only if it is a finite sum."""
        a, b, c, d, e, g = coefficients
        if c == 0:  # The smaller root is 0, and the path goes round it.
            shift = sp.cancel(g / e + 1 - a * d / e**2)
            upper = [shift - b / a] if a != 0 else []
            argument = sp.cancel(a * d / e**2) if a != 0 else -b * d / e**2
            return Solutions(
                lambda j: (d / e) ** (j - low) / _rising(low + shift, j - low) * _hyper(upper, [j + shift], argument)
            )
        shift = sp.cancel(d / c) + 1
        if sp.expand(e**2 - 4 * a * c) == 0:  # A double root, at 1. The series is that of Tricomi's function.
            x = a / S
            return Solutions(
                lambda j: x ** (j - low) * _rising(low + shift, j - low) * _hyper([j + shift, j + b / a], [], -x)
            )
        # The smaller root of P, and its ratio to the larger.
        if a == 0:
            root, ratio = sp.cancel(c / e), sp.S.Zero
        elif sp.expand(a + c - e) == 0:
            root, ratio = (ONE, a / c) if self._sign(c - a) > 0 else (c / a, c / a)
        else:
            root = self._roots(a, e, c)[0]
            ratio = a * root**2 / c
        power = sp.factor((b * root**2 - g * root + d) / (root * (2 * a * root - e)))
        scale = b * root / e if a == 0 else ratio

        def minimal(j: sp.Expr) -> sp.Expr:
            series = _hyper([power, *([] if a == 0 else [j + b / a])], [j + shift + power], scale)
            return root ** (j - low) * _rising(low + shift, j - low) / sp.rf(low + shift + power, j - low) * series

        def polynomial(j: sp.Expr) -> sp.Expr:
            k = self.index
            count = sp.expand(j + shift - 1)
            step = scale**-k if a == 0 else sp.factor(1 / ratio - 1) ** k / sp.rf(sp.expand(b / a - shift + 1), k)
            terms = sp.binomial(count, k) * sp.rf(power, k) * step
            return root ** (j - low) * (ONE if count == 0 else sp.Sum(terms, (k, 0, count)))

        is_regular = a == 0 or sp.cancel(b / a - shift + 1).is_positive or self._sign(a) < 0
        return Solutions(minimal, polynomial if is_regular and self.region.is_whole(shift) else None)
