"""Sequences of the form c · bⁿ · Π Pᵢ(n)^eᵢ, with polynomials Pᵢ: their growth, products and far sums.

Rational rates, √n, nᵃ, qⁿ and exp(-an) all have this form.
"""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp
from gmpy2 import fsum, mpfr
from mpmath import MPContext
from sympy.polys.rings import PolyElement

from bdq.arithmetic.bounds.signs import fraction, root_bound
from bdq.arithmetic.evaluation.evaluate import evaluate, holds, is_rational
from bdq.arithmetic.numbers.arrays import Scalar, scalar, scalars
from bdq.arithmetic.numbers.precision import GUARD, Real, context, real, until_accurate, working
from bdq.core.errors import PrecisionError
from bdq.symbols import n


def _value(constant: sp.Expr) -> Real:
    return evaluate(constant, {}, context().prec)


@lru_cache(maxsize=256)
def _roots(polynomial: PolyElement, ctx: MPContext, precision: int) -> list[Real]:
    """The complex roots, each as often as it occurs."""
    roots = []
    for factor, multiplicity in polynomial.factor_list()[1]:
        coefficients = [real(c) for c in factor.monic().to_dense()]
        if len(coefficients) == 2:
            roots += multiplicity * [-coefficients[1]]
        else:
            roots += multiplicity * ctx.polyroots(coefficients, 2000, extraprec=precision)
    return roots


@dataclass(frozen=True)
class Powers:
    """The absolute value of ``scale * base**n * prod(P(n)**e)``, with monic polynomials P."""

    scale: sp.Expr
    base: sp.Expr
    factors: dict[PolyElement, sp.Expr]

    @staticmethod
    @lru_cache(maxsize=256)
    def of(expression: sp.Expr) -> "Powers | None":
        """The expression in this form, if it has it."""
        scale, base = sp.S.One, sp.S.One
        factors: dict[PolyElement, sp.Expr] = {}
        for factor in sp.Mul.make_args(expression):
            inner, exponent = factor.as_base_exp()
            if not factor.has(n):
                scale *= abs(factor)
            elif inner.is_positive and not inner.has(n) and not exponent.diff(n).has(n):
                scale *= inner ** exponent.subs(n, 0)
                base *= inner ** exponent.diff(n)
            elif is_rational(inner) and not exponent.has(n):
                for part, times in zip(fraction(inner), (exponent, -exponent), strict=True):
                    scale *= abs(sp.QQ.to_sympy(part.LC)) ** times
                    if part.degree() > 0:
                        factors[part.monic()] = factors.get(part.monic(), 0) + times
            else:
                return None
        return Powers(scale, base, {part: times for part, times in factors.items() if times != 0})

    @property
    def degree(self) -> sp.Expr:
        return sp.Add(*(part.degree() * times for part, times in self.factors.items()))

    @property
    def drift(self) -> sp.Expr:
        """The coefficient s in Π P(n)^e = n^degree (1 + s/n + ...)."""
        return sp.Add(*(sp.QQ.to_sympy(part.to_dense()[1]) * times for part, times in self.factors.items()))

    @property
    def reach(self) -> int:
        """A bound on the roots."""
        return max(map(root_bound, self.factors), default=0)

    def converges(self) -> bool:
        """Whether a series with this ratio of terms converges: the ratio test, then Gauss's."""
        for excess in (self.base - 1, self.degree, self.scale - 1):
            if holds(sp.Ne(excess, 0), {}):
                return holds(excess < 0, {})
        return holds(self.drift < -1, {})

    def product(self, low: int, high: int) -> Real:
        """The product over low ≤ n < high, through gamma functions of the roots."""
        count = high - low
        lost = 2 * (high + self.reach).bit_length() // 32 * 32  # Rounded, so that the roots can be used again.
        with working(context().prec + lost + 2 * GUARD) as ctx:
            result = _value(self.scale) ** count * _value(self.base) ** (count * (low + high - 1) // 2)
            for part, times in self.factors.items():
                rising = ctx.fprod(abs(ctx.rf(low - root, count)) for root in _roots(part, ctx, ctx.prec))
                result *= rising ** _value(times)
            return result

    def logarithm(self, terms: int) -> list[Scalar]:
        """Coefficients l[k] of n^-k in log(Π P(n)^e / n^degree), by Newton's identities."""
        total = [mpfr(0)] * terms
        for part, times in self.factors.items():
            a = [scalar(real(c)) for c in part.to_dense()]
            exponent = scalar(_value(times))
            logs = [mpfr(0)]
            for k in range(1, terms):
                known = fsum((k - j) * logs[k - j] * a[j] for j in range(1, min(k, len(a))))
                logs.append((a[k] if k < len(a) else 0) - known / k)
                total[k] += exponent * logs[k]
        return total


def _expansion(ratio: Powers, terms: int) -> list[Real]:
    """Coefficients c[k] such that scaleⁿ n^drift Σ c[k] n^-k has the given ratio of neighbours."""
    left = ratio.logarithm(terms + 1)
    drift = scalar(_value(ratio.drift))
    for k in range(1, terms + 1):
        left[k] += drift * (-1) ** k / k
    logs = [mpfr(0)]
    for k in range(1, terms):  # (n + 1)^-k - n^-k starts with -k n^-(k+1), so the system is triangular.
        logs.append(-left[k + 1] / k)
        binomial = 1
        for j in range(1, terms + 1 - k):
            binomial = -binomial * (k + j - 1) // j
            left[k + j] -= logs[k] * binomial
    series = [mpfr(1)]
    for k in range(1, terms):
        series.append(fsum(j * logs[j] * series[k - j] for j in range(1, k + 1)) / k)
    return list(map(real, series))


def far_sum(ratio: Powers, low: int, high: int | None) -> Real:
    """The sum from low to high of the series with this ratio and the first term 1.

    This is the Euler-Maclaurin formula, applied to the expansion of the term in powers of 1/n. It
    needs a ratio that tends to a limit close to 1, and ``low`` well beyond the ratio's roots.
    """
    bits = context().prec

    def attempt(precision: int) -> tuple[Real, float]:
        with working(precision + GUARD + 2 * (high or 0).bit_length()) as ctx, scalars(ctx.prec):
            rate = _value(sp.log(ratio.scale))
            drift = _value(ratio.drift)
            terms = 16
            while True:
                series = _expansion(ratio, terms)
                sizes = [c / ctx.mpf(low) ** k for k, c in enumerate(series)]
                if max(map(abs, sizes[-3:])) < ctx.ldexp(abs(ctx.fsum(sizes)), -precision - 8):
                    break
                if terms > 1000:
                    raise PrecisionError("The tail of this series converges too slowly for so many digits.")
                terms *= 2
            parts = _remainder(series, rate, drift, low)
            if high is not None:
                parts += [-part for part in _remainder(series, rate, drift, high + 1)]
            total = ctx.fsum(parts)
            first = ctx.fsum(sizes)
            lost = max(map(ctx.mag, parts)) - ctx.mag(total) + max(map(ctx.mag, sizes)) - ctx.mag(first)
            return total / (first * ctx.exp(rate * low) * ctx.mpf(low) ** drift), precision + 8 - lost

    return until_accurate(attempt, bits)


def _remainder(series: list[Real], rate: Real, drift: Real, start: int) -> list[Real]:
    """The parts of Σ_{n ≥ start} exp(rate n) n^drift Σ c[k] n^-k, continued analytically if it diverges."""
    ctx = context()
    x = ctx.mpf(start)
    envelope = ctx.exp(rate * x) * x**drift

    def integral(exponent: Real) -> Real:
        if rate:
            return ctx.re(x ** (exponent + 1) * ctx.expint(-exponent, -rate * x))
        return -ctx.log(x) if exponent == -1 else -(x ** (exponent + 1)) / (exponent + 1)

    parts: list[Real] = [c * integral(drift - k) for k, c in enumerate(series) if c]
    sizes = [scalar(c / x**k) for k, c in enumerate(series)]  # Of the terms of each derivative, over the envelope.
    growth = scalar(rate)
    power = scalar(drift)
    parts.append(envelope * real(fsum(sizes)) / 2)
    for order in range(1, ctx.prec):
        pairs = enumerate(zip([*sizes, 0], [0, *sizes], strict=True))
        sizes = [growth * now + (power - k + 1) / start * before for k, (now, before) in pairs]
        if order % 2:
            weight = ctx.bernoulli(order + 1) / ctx.factorial(order + 1)
            parts.append(-weight * envelope * real(fsum(sizes)))
            if abs(weight) * real(fsum(map(abs, sizes))) < ctx.eps:
                return parts
    raise PrecisionError("The tail of this series converges too slowly for so many digits.")
