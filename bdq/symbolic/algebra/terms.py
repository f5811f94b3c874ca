"""Closed forms of the product r(low) r(low+1) ... r(n-1)."""

from collections import Counter
from collections.abc import Iterable

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import MAX_FACTORIAL, Listed, fresh_index, too_large
from bdq.symbolic.algebra.regions import Region
from bdq.symbols import n

WRITTEN_OUT = 30  # Products and sums with at most this many terms are written term by term.
_MAX_SHIFT = 8
_MAX_DEGREE = 40


def factorial(value: sp.Expr) -> sp.Expr:
    """A factorial that is not worked out if it is long."""
    return sp.factorial(value, evaluate=not (value.is_Integer and value > WRITTEN_OUT))


def written_out(formula: sp.Basic) -> sp.Basic:
    """Its sums and products over a known number of terms, term by term."""
    if not formula.has(sp.Sum, sp.Product):
        return formula
    if not isinstance(formula, sp.Sum | sp.Product):
        return formula.func(*map(written_out, formula.args))
    (index, low, high), *others = formula.limits
    if others:
        return formula
    count = sp.expand(high - low + 1)
    if not count.is_Integer or count < 0:
        return formula
    terms = (written_out(formula.function.subs(index, low + k)) for k in range(count))
    return (sp.Add if isinstance(formula, sp.Sum) else sp.Mul)(*terms)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """base^exponent, unless that is a number too long to write."""
    if too_large(base, exponent):
        raise NoClosedForm(
            f"The formula would hold ({base})^{exponent} written out in full. "
            "Derive with a symbol in place of the large number and then evaluate, or use solve()."
        )
    return base**exponent


def degree_in_n(expression: sp.Expr) -> sp.Expr | int:
    """A bound on the degree of a rational function, found without expanding it."""
    if not expression.has(n):
        return 0
    if expression.is_Pow:
        return degree_in_n(expression.base) * abs(expression.exp) if expression.exp.is_Integer else sp.oo
    if expression.is_Add or expression.is_Mul:
        degrees = map(degree_in_n, expression.args)
        return max(degrees) if expression.is_Add else sum(degrees)
    return 1 if expression == n else sp.oo


def is_polynomial(expression: sp.Expr) -> bool:
    return bool(degree_in_n(expression) <= _MAX_DEGREE and expression.is_polynomial(n))


def polynomial_factors(expression: sp.Expr) -> Iterable[tuple[sp.Expr, sp.Expr]]:
    """The expression as (base, exponent) pairs, with rational functions of n split into factors."""
    for factor in sp.Mul.make_args(expression):
        base, exponent = factor.as_base_exp()
        if base.has(n) and base != n and not exponent.has(n) and degree_in_n(base) <= _MAX_DEGREE:
            for part in sp.Mul.make_args(sp.factor(base)):
                inner, times = part.as_base_exp()
                yield inner, times * exponent
        else:
            yield base, exponent


class ProductTerm:
    """u(n), where u(low) = 1 and u(n+1)/u(n) = ``ratio``.

    The ratio is held as ``scale`` · Π (n + a)^``rising[a]`` · Π (b - n)^``falling[b]`` ·
    Π base^``growth[base]`` · ``rest``.
    """

    def __init__(self, ratio: sp.Expr, low: sp.Expr, region: Region, origin: sp.Expr | None = None) -> None:
        self.ratio = ratio
        self.low = low
        self.region = region
        self.origin = low if origin is None else origin  # The state from which the ratio holds.
        self.scale = sp.S.One
        self.rest = sp.S.One
        rising: Counter[sp.Expr] = Counter()
        falling: Counter[sp.Expr] = Counter()
        growth: Counter[sp.Expr] = Counter()
        signs = sp.S.Zero
        for base, exponent in polynomial_factors(ratio):
            if not base.has(n) and is_polynomial(exponent):
                constant, varying = sp.expand(exponent).as_independent(n, as_Add=True)
                if base == -1 or (base.is_negative and base.is_Number):
                    signs += constant
                    base = -base
                self.scale *= base**constant
                growth[base] += varying
            elif not exponent.has(n) and is_polynomial(base) and sp.degree(base, n) == 1:
                lead, constant = sp.Poly(base, n).all_coeffs()
                if lead.could_extract_minus_sign():
                    lead, constant = -lead, -constant
                    signs += exponent
                offset = sp.expand(constant / lead)
                self.scale *= lead**exponent
                rising[offset] += exponent
            else:
                self.rest *= base**exponent
        for offset in list(rising):
            if rising[offset] != 0 and self._is_falling(offset):
                falling[-offset] = rising.pop(offset)
                signs -= falling[-offset]
        self.scale = sp.factor(self.scale * (-1) ** sp.expand(signs))
        doubtful = [
            b for b, times in falling.items() if b.free_symbols - region.integer_symbols and sp.sympify(times).is_odd
        ]
        if self.scale.is_negative and len(doubtful) == 1:  # The ratio is positive, so this factor is, as n + 1 - a.
            rising[-doubtful[0]] = falling.pop(doubtful[0])
            self.scale = -self.scale
        self.rising, self.falling, self.growth = (
            {key: sp.sympify(times) for key, times in part.items() if times != 0} for part in (rising, falling, growth)
        )

    def _is_falling(self, offset: sp.Expr) -> bool:
        """Whether n + offset starts out negative, as in (M - n)λ. A parameter may exceed any number."""
        start = sp.expand(self.origin + offset)
        if start.is_number:
            return bool(start < 0)
        if self.region.is_whole(start) and (self.region.implies(start - 1) or self.region.implies(-start)):
            return self.region.implies(-start)
        if start.is_positive:
            return False
        parameter_terms = [x for x in sp.Add.make_args(start) if x.free_symbols - self.origin.free_symbols]
        return bool(parameter_terms) and all(x.could_extract_minus_sign() for x in parameter_terms)

    def _is_count(self, value: sp.Expr) -> bool:
        """Whether a value is whole and never negative, so that its factorial is finite."""
        return self.region.is_whole(value) and self.region.implies(value)

    @property
    def is_hypergeometric(self) -> bool:
        times = [*self.rising.values(), *self.falling.values()]
        whole = all(x.is_Integer for x in times) and sum(map(abs, times)) <= _MAX_DEGREE
        return bool(whole and not self.growth and degree_in_n(self.rest) <= _MAX_DEGREE)

    def telescoped(self, *, upward_only: bool = False) -> tuple[sp.Expr, dict[sp.Expr, sp.Expr]]:
        """Γ(n + a + k)/Γ(n + a) is rational for whole k. Returns that factor, and the rising factors left."""
        factor = sp.S.One
        left = dict(self.rising)
        pairs = [(a, b) for a in left for b in left if (a - b).is_Integer and 0 < abs(a - b) <= _MAX_SHIFT]
        for a, b in sorted(pairs, key=lambda pair: abs(pair[0] - pair[1])):
            if left[a].is_positive and left[b].is_negative and (a > b or not upward_only):
                times = -left[b] if (left[a] + left[b]).is_positive else left[a]
                low, gap = (b, int(a - b)) if a > b else (a, int(b - a))
                for step in range(gap):
                    factor *= (n + low + step) ** (times if a > b else -times)
                left[a] -= times
                left[b] += times
        return factor, {a: times for a, times in left.items() if times != 0}

    def at(self, state: sp.Expr) -> sp.Expr:
        """u(state), in powers and factorials as far as the ratio allows, times a `Product` of the rest."""
        count = sp.expand(state - self.low)
        if count.is_Integer and (0 <= count <= WRITTEN_OUT or self.rest.has(Listed)):
            return sp.Mul(*(self.ratio.xreplace({n: self.low + k}) for k in range(count)))
        rational, rising = self.telescoped()
        scale = self.scale
        result = rational.xreplace({n: state}) / rational.xreplace({n: self.low})
        for b, times in self.falling.items():
            if self.low == 0 and rising.get(sp.S.One, 0) + times == 0:
                result *= sp.binomial(b, state, evaluate=not count.is_Integer) ** times
                del rising[sp.S.One]
            elif self._is_count(b - self.origin):
                result *= (factorial(b - self.low) / factorial(b - state)) ** times
            else:
                result *= sp.ff(b - self.low, count, evaluate=not count.is_Integer) ** times
        for a, times in rising.items():
            if self._is_count(self.origin + a - 1):
                result *= (factorial(state + a - 1) / factorial(self.low + a - 1)) ** times
            elif a.is_Rational and a.q == 2 and self.low.is_Integer and 0 < self.low + a < MAX_FACTORIAL:
                scale /= 4**times
                result *= (_duplicated(state, a) / _duplicated(self.low, a)) ** times
            else:
                result *= sp.rf(self.low + a, count, evaluate=not count.is_Integer) ** times
        index = fresh_index(self.ratio, state, self.low)
        for base, exponent in self.growth.items():
            total = sp.summation(exponent.xreplace({n: index}), (index, self.low, state - 1))
            result *= power(base, sp.factor(total))
        if self.rest != 1:
            result *= sp.Product(self.rest.xreplace({n: index}), (index, self.low, state - 1))
        return power(scale, count) * result


def _duplicated(state: sp.Expr, a: sp.Rational) -> sp.Expr:
    """4^state Γ(state + a) for a half-integer a, up to a constant (Legendre's duplication formula)."""
    if a > 1:
        return factorial(2 * state + 2 * a - 2) / factorial(state + a - sp.Rational(3, 2))
    return factorial(2 * state + 2 * a - 1) / factorial(state + a - sp.S.Half)


def sides(left: sp.Expr, right: sp.Expr | int) -> tuple[sp.Expr, sp.Expr]:
    """The two sides of a comparison as one would print them: rho < c for rho/c < 1, k < r for k - r < 0."""
    top, bottom = sp.fraction(sp.together(left - right))
    if not bottom.is_positive:
        return left, sp.sympify(right)
    terms = sp.Add.make_args(sp.expand(top))
    minus = -sp.Add(*(term for term in terms if term.could_extract_minus_sign()))
    plus = sp.Add(*(term for term in terms if not term.could_extract_minus_sign()))
    if plus.is_number and not minus.is_number:
        return plus, minus
    coefficient = plus.as_coeff_Mul()[0] or 1
    return plus / coefficient, minus / coefficient


def below(left: sp.Expr, right: sp.Expr | int) -> sp.Basic:
    """left < right, as one would print it."""
    return sp.Lt(*sides(left, right))
