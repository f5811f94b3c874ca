"""Transients with linear rates, λ(n) = an + b and μ(n) = cn, where a, b and c may depend on the time.

The forward equations give a first-order PDE for the generating function G(z, t), which is solved along its
characteristics (Kendall, 1948).
"""

from collections import defaultdict
from collections.abc import Callable
from copy import copy
from functools import cached_property

import sympy as sp
from sympy.functions.combinatorial.numbers import stirling

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index
from bdq.core.parameters import Values
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.inversion import with_symbols
from bdq.symbolic.algebra.poles import denominators
from bdq.symbolic.algebra.primitives import integral, primitive
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.terms import WRITTEN_OUT
from bdq.symbolic.algebra.tidy import Tidy, shortest
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.times.walks import TransientLaw, finite_sum
from bdq.symbols import n, t, z

G = sp.Function("G")(z, t)
GROWTH = sp.Dummy("E", positive=True)  # exp ∫ (a - c) dt
_D = sp.Dummy("D", real=True)  # It solves D' = (a - c) D + a from 0.
_M = sp.Dummy("M", positive=True)  # It solves M' = (a - c) M + b from 0, and is the mean from an empty start.


def _power(top: sp.Expr, bottom: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """(top/bottom)^exponent, written with no minus sign in the exponent."""
    return (bottom / top) ** -exponent if exponent.could_extract_minus_sign() else (top / bottom) ** exponent


class Linear(TransientLaw):
    """The law for λ(n) = an + b and μ(n) = cn with constant a, b and c: G = foot^start · exp(log_factor).

    ``foot`` is where the characteristic through (z, t) meets the time 0. ``in_rates`` writes rates in lam and mu,
    while ratios stay in rho.
    """

    def __init__(
        self, birth: sp.Expr, death: sp.Expr, start: sp.Expr, region: Region, tidy: Tidy, in_rates: Values
    ) -> None:
        self.a = birth.diff(n)
        self.b = birth.xreplace({n: 0})
        self.c = death.diff(n)
        self.start = start
        self.region = region
        self.tidy = tidy
        self.in_rates = in_rates
        self.parts = (birth, death, start)
        # Σ zⁿ f(n) p(n) is f(z ∂/∂z) G, and a birth or a death shifts the power of z by one.
        self.speed = (z - 1) * (self.a * z - self.c)
        self.source = (z - 1) * self.b
        self.growth = self.a - self.c if birth.has(t) or death.has(t) else sp.factor(self.a - self.c)
        self._solve()
        # Along a characteristic y' = speed(y), 1/(1 - y) solves a linear equation.
        self.spread = 1 + self.D * (1 - z)
        self.foot = 1 - self.E * (1 - z) / self.spread
        self.log_factor = -self.M * (1 - z) if self.a == 0 else -sp.cancel(self.b / self.a) * sp.log(self.spread)
        self._verify()

    def _solve(self) -> None:
        """Sets E = exp(growth t), its integral F, D and M. ``derivatives`` has those of the symbols for functions."""
        self.E = ONE if self.growth == 0 else GROWTH
        self.F = t if self.growth == 0 else (GROWTH - 1) / self.growth
        self.D = self.a * self.F
        self.M = self.b * self.F
        self.derivatives = {GROWTH: self.growth * GROWTH}

    @property
    def divisors(self) -> list[sp.Expr]:
        """The expressions at whose zeros the solution has another form."""
        return [self.growth, self.a]

    def _verify(self) -> None:
        """Raises `NoClosedForm` unless G solves the PDE and starts from z^start, identically."""

        def residual(f: sp.Expr) -> sp.Expr:
            by_chain_rule = sp.Add(*(slope * f.diff(key) for key, slope in self.derivatives.items()))
            return f.diff(t) + by_chain_rule - self.speed * f.diff(z)

        at_start = {GROWTH: ONE, _D: ZERO, _M: ZERO, t: ZERO}
        residuals = [residual(self.foot), residual(self.log_factor) - self.source]
        residuals += [self.foot.xreplace(at_start) - z, self.log_factor.xreplace(at_start)]
        if any(sp.cancel(sp.together(with_symbols(x)[0])) != 0 for x in residuals):
            raise NoClosedForm("The solution failed its check against the PDE and is withheld. Use solve().")

    def rate(self, expression: sp.Expr) -> sp.Expr:
        """A rate as it is printed."""
        return sp.factor_terms(sp.expand(expression.xreplace(self.in_rates)))

    def pde(self) -> sp.Eq:
        drift = self.rate(self.a * z - self.c)
        return sp.Eq(G.diff(t), (z - 1) * (drift * G.diff(z) + self.rate(self.b) * G))

    def in_time(self, expression: sp.Expr) -> sp.Expr:
        """An expression with the functions of t in place of their symbols."""
        decay = self.rate(-self.growth)
        return expression.xreplace({GROWTH: sp.exp(sp.Mul(-1, t, decay))})

    def _factored(self, expression: sp.Expr) -> sp.Expr:
        return self.tidy.finish(sp.factor(expression))

    @cached_property
    def _mobius(self) -> tuple[sp.Expr, ...]:
        """(unit, A, B, C, D), where foot = (A + Bz)/(C - Dz) and spread = (C - Dz)/unit."""
        if 0 in (self.a, self.growth):
            unit = ONE
        elif self.c == 0:
            unit = 1 / GROWTH
        else:
            unit = sp.cancel(-self.growth / self.c)
        if sp.denom(unit).is_Add:
            unit = sp.numer(unit)
        parts = (ONE, self.c * self.F, 1 - self.c * self.F, 1 + self.a * self.F, self.a * self.F)
        forms = [sp.cancel(unit * part) for part in parts]
        return tuple(shortest([self._factored(x), self.tidy.finish(sp.expand(x))]) for x in forms)

    def solution(self, argument: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The foot of the characteristic, and the factor gathered along it."""
        unit, A, B, C, D = self._mobius
        if self.a == 0:
            factor = sp.exp(self._factored(self.M) * (argument - 1))
        else:
            factor = _power(unit, C - D * argument, sp.cancel(self.b / self.a))
        return self.in_time((A + B * argument) / (C - D * argument)), self.in_time(factor)

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        foot, factor = self.solution(argument)
        return factor * foot**self.start

    def p(self, state: sp.Expr) -> sp.Expr:
        """The coefficient of zⁿ: a binomial series times a Poisson or a negative binomial one."""
        unit, A, B, C, D = self._mobius
        start = self.start
        mean = self._factored(self.M)
        power = ZERO if self.a == 0 else sp.cancel(self.b / self.a)

        def newcomers(count: sp.Expr) -> sp.Expr:
            if self.a == 0:
                return mean**count / sp.factorial(count)
            if power.could_extract_minus_sign():  # A finite source.
                return sp.binomial(-power - start, count) * (-D / C) ** count
            if self.region.is_whole(power) and power.is_positive:
                return sp.binomial(count + start + power - 1, start + power - 1) * (D / C) ** count
            return sp.rf(start + power, count) / sp.factorial(count) * (D / C) ** count

        def term(k: sp.Expr) -> sp.Expr:
            return sp.binomial(start, k) * A ** (start - k) * B**k * newcomers(state - k)

        if self.c == 0:
            total = sp.Piecewise((B**start * newcomers(state - start), state >= start), (0, True))
        elif self.a == 0 and self.b == 0:
            total = sp.Piecewise((term(state), state <= start), (0, True))
        else:
            total = finite_sum(term, sp.Min(state, start), fresh_index(state, *self.parts))
        factor = sp.exp(-mean) if self.a == 0 else _power(unit, C, power)
        return self.in_time(factor * total / C**start)

    def _log_derivative(self, order: int) -> sp.Expr:
        """A derivative of log G at z = 1, which is a factorial cumulant."""
        return (self.start * sp.log(self.foot) + self.log_factor).diff(z, order).xreplace({z: ONE})

    def _factorial_moment(self, order: int) -> sp.Expr:
        """The derivative of G at z = 1, from those of log G."""
        cumulants = []
        moments = [ONE]
        for k in range(order):
            cumulants.append(self._log_derivative(k + 1))
            moments.append(sp.Add(*(sp.binomial(k, j) * cumulants[j] * moments[k - j] for j in range(k + 1))))
        return moments[-1]

    def _raw_moment(self, order: int) -> sp.Expr:
        """A moment, from the factorial moments by Stirling's numbers of the second kind."""
        return sp.Add(*(stirling(order, k) * self._factorial_moment(k) for k in range(order + 1)))

    def _collected(self, polynomial: Callable[["Linear"], sp.Expr]) -> sp.Expr:
        """A measure that is a polynomial in the start, written by its powers with factored coefficients."""
        general = copy(self)
        general.start = sp.Dummy()
        terms = sp.Poly(polynomial(general), general.start).terms()
        return self.in_time(sp.Add(*(self.start**k * self._factored(coefficient) for (k,), coefficient in terms)))

    def moment(self, order: sp.Expr) -> sp.Expr:
        return self._collected(lambda law: law._raw_moment(self._integer_order(order)))

    def var(self) -> sp.Expr:
        return self._collected(lambda law: law._raw_moment(2) - law._raw_moment(1) ** 2)


class VaryingLinear(Linear):
    """The law for linear rates whose factors depend on the time.

    With g = a - c, three functions carry the solution: E' = gE from 1, and D' = gD + a and M' = gM + b from 0. Unless
    b/a is constant, G has an integral over the times of arrival, and ``is_closed`` is false.
    """

    def _solve(self) -> None:
        exponent = primitive(self.a - self.c)
        self.functions = {GROWTH: sp.exp(exponent)}
        self.integrals = [exponent]
        for key, source in ((_D, self.a), (_M, self.b)):
            discounted = primitive(source * sp.exp(-exponent))
            self.integrals.append(discounted)
            self.functions[key] = self._times_growth(discounted, exponent)
        self.derivatives = {GROWTH: self.growth * GROWTH, _D: self.growth * _D + self.a, _M: self.growth * _M + self.b}
        self.E = ONE if self.growth == 0 else GROWTH
        if self.a == 0:
            self.D = ZERO
        else:
            self.D = self.E - 1 if self.c == 0 else _D
        self.M = ZERO if self.b == 0 else _M
        self.is_closed = self.a == 0 or not sp.cancel(self.b / self.a).has(t)

    def _times_growth(self, formula: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        """formula · exp(exponent), multiplied out on each branch unless an integral is left."""
        if formula.has(sp.Integral):
            return sp.exp(exponent) * formula
        folded = sp.piecewise_fold(sp.exp(exponent) * formula)
        pairs = folded.args if folded.is_Piecewise else [(folded, True)]
        return sp.Piecewise(*((self._gathered(value), test) for value, test in pairs))

    def _gathered(self, value: sp.Expr) -> sp.Expr:
        """A sum, with the terms that decay alike put together."""
        groups: dict[sp.Expr, sp.Expr] = defaultdict(int)
        for key, factor in combination(value).items():
            growth = sp.Mul(*(x for x in sp.Mul.make_args(key) if isinstance(x, sp.exp) and x.has(t)))
            groups[growth] += factor * key / growth
        return sp.Add(*(self.tidy.finish(growth) * self.tidy.quotient(x) for growth, x in groups.items()))

    @property
    def divisors(self) -> list[sp.Expr]:
        return sorted((x for x in denominators(sp.Tuple(*self.integrals)) if not x.has(t)), key=sp.default_sort_key)

    def rate(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self.in_rates)

    def in_time(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self.functions).xreplace(self.in_rates)

    def _verify(self) -> None:
        if self.is_closed:
            super()._verify()

    @cached_property
    def _mobius(self) -> tuple[sp.Expr, ...]:
        return ONE, 1 + self.D - self.E, self.E - self.D, 1 + self.D, self.D

    def _arrivals(self, term: Callable[[sp.Expr, sp.Expr], sp.Expr]) -> sp.Expr:
        """∫ b(u) term(E, D) du up to the time t, with the E and D of a family that began at the time u."""
        now = {key: sp.Dummy() for key in self.functions}
        E = self.E.xreplace(now) / self.E
        D = self.D.xreplace(now) - self.E.xreplace(now) * self.D / self.E
        total = integral(self.in_time(self.b * term(E, D)))
        return total.xreplace({now[key]: self.in_time(key) for key in now})

    def solution(self, argument: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        if self.is_closed:
            return super().solution(argument)
        gap = 1 - argument
        foot = self.in_time(self.foot.xreplace({z: argument}))
        return foot, sp.exp(-gap * self._arrivals(lambda E, D: E / (1 + D * gap)))

    def _log_coefficient(self, power: int) -> sp.Expr:
        """The coefficient of z^power in the logarithm of the factor."""
        return self._arrivals(lambda E, D: E * D ** (power - 1) / (1 + D) ** (power + 1))

    def p(self, state: sp.Expr) -> sp.Expr:
        if self.is_closed:
            return super().p(state)
        if not (state.is_Integer and state <= WRITTEN_OUT // 6):
            raise NoClosedForm(
                "With these rates, bdq has a formula for p(n) for n up to 5 only. Read pgf(z), or use solve()."
            )
        keys = {k: sp.Dummy() for k in range(1, state + 1)}
        series = self.foot**self.start * sp.exp(sp.Add(*(key * z**k for k, key in keys.items())))
        integrals = {key: self._log_coefficient(k) for k, key in keys.items()}
        coefficient = sp.factor(series.diff(z, state).xreplace({z: ZERO})) / sp.factorial(state)
        return self.solution(ZERO)[1] * self.in_time(coefficient).xreplace(integrals)

    def _log_derivative(self, order: int) -> sp.Expr:
        if self.is_closed:
            return super()._log_derivative(order)
        of_arrivals = _M if order == 1 else sp.Symbol(f"~{order}")
        if order > 1:
            self.cumulant_integrals[of_arrivals] = sp.factorial(order) * self._arrivals(
                lambda E, D: E * D ** (order - 1)
            )
        return self.start * sp.log(self.foot).diff(z, order).xreplace({z: ONE}) + of_arrivals

    def _collected(self, polynomial: Callable[["Linear"], sp.Expr]) -> sp.Expr:
        """The integrals stand as symbols while the coefficients are factored."""
        self.cumulant_integrals: dict[sp.Symbol, sp.Expr] = {}
        return super()._collected(polynomial).xreplace(self.cumulant_integrals)
