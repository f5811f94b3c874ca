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
from bdq.symbolic.algebra.terms import WRITTEN_OUT
from bdq.symbolic.algebra.tidy import Tidy, shortest
from bdq.symbolic.birth_death.steady.layout import Plan
from bdq.symbolic.birth_death.times.walks import ONE, ZERO, TransientLaw, finite_sum
from bdq.symbols import n, t, z

G = sp.Function("G")(z, t)
GROWTH = sp.Dummy("E", positive=True)  # exp ∫ (a - c) dt
_D, _M = sp.Dummy("D", real=True), sp.Dummy("M", positive=True)


def _power(top: sp.Expr, bottom: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    return (bottom / top) ** -exponent if exponent.could_extract_minus_sign() else (top / bottom) ** exponent


class Linear(TransientLaw):
    """λ(n) = an + b and μ(n) = cn. ``in_rates`` writes rates in lam and mu, while ratios stay in rho."""

    def __init__(
        self, birth: sp.Expr, death: sp.Expr, start: sp.Expr, plan: Plan, tidy: Tidy, in_rates: Values
    ) -> None:
        self.a, self.b, self.c = birth.diff(n), birth.xreplace({n: 0}), death.diff(n)
        self.start, self.region, self.tidy, self.in_rates = start, plan.region, tidy, in_rates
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
        """F is ∫ exp(growth t) dt. ``slopes`` are the derivatives of the symbols that stand for functions."""
        self.E, self.F = (ONE, t) if self.growth == 0 else (GROWTH, (GROWTH - 1) / self.growth)
        self.D, self.M, self.slopes = self.a * self.F, self.b * self.F, {GROWTH: self.growth * GROWTH}

    @property
    def divisors(self) -> list[sp.Expr]:
        """Where one of these is 0, the solution has another form."""
        return [self.growth, self.a]

    def _verify(self) -> None:
        """G = foot^start exp(log_factor) solves the PDE and starts from z^start, identically."""

        def residual(f: sp.Expr) -> sp.Expr:
            through = sp.Add(*(slope * f.diff(key) for key, slope in self.slopes.items()))
            return f.diff(t) + through - self.speed * f.diff(z)

        at_start = {GROWTH: ONE, _D: ZERO, _M: ZERO, t: ZERO}
        rests = [residual(self.foot), residual(self.log_factor) - self.source]
        rests += [self.foot.xreplace(at_start) - z, self.log_factor.xreplace(at_start)]
        if any(sp.cancel(sp.together(with_symbols(rest)[0])) != 0 for rest in rests):
            raise NoClosedForm("The solution failed its check against the PDE and is withheld. Use solve().")

    def rate(self, expression: sp.Expr) -> sp.Expr:
        return sp.factor_terms(sp.expand(expression.xreplace(self.in_rates)))

    def pde(self) -> sp.Eq:
        drift = self.rate(self.a * z - self.c)
        return sp.Eq(G.diff(t), (z - 1) * (drift * G.diff(z) + self.rate(self.b) * G))

    def shown(self, expression: sp.Expr) -> sp.Expr:
        decay = self.rate(-self.growth)
        return expression.xreplace({GROWTH: sp.exp(sp.Mul(-1, t, decay))})

    def _neat(self, expression: sp.Expr) -> sp.Expr:
        return self.tidy.finish(sp.factor(expression))

    @cached_property
    def _mobius(self) -> tuple[sp.Expr, ...]:
        """(unit, A, B, C, D), where foot = (A + Bz)/(C - Dz) and spread = (C - Dz)/unit."""
        unit = ONE if 0 in (self.a, self.growth) else sp.cancel(-self.growth / self.c) if self.c != 0 else 1 / GROWTH
        unit = sp.numer(unit) if sp.denom(unit).is_Add else unit
        parts = (ONE, self.c * self.F, 1 - self.c * self.F, 1 + self.a * self.F, self.a * self.F)
        forms = [sp.cancel(unit * part) for part in parts]
        return tuple(shortest([self._neat(x), self.tidy.finish(sp.expand(x))]) for x in forms)

    def solution(self, argument: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """The foot of the characteristic, and the factor gathered along it."""
        unit, A, B, C, D = self._mobius
        if self.a == 0:
            factor = sp.exp(self._neat(self.M) * (argument - 1))
        else:
            factor = _power(unit, C - D * argument, sp.cancel(self.b / self.a))
        return self.shown((A + B * argument) / (C - D * argument)), self.shown(factor)

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        foot, factor = self.solution(argument)
        return factor * foot**self.start

    def p(self, state: sp.Expr) -> sp.Expr:
        """The coefficient of zⁿ: a binomial series times a Poisson or a negative binomial one."""
        unit, A, B, C, D = self._mobius
        start, mean = self.start, self._neat(self.M)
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
        return self.shown(factor * total / C**start)

    def _slope(self, order: int) -> sp.Expr:
        return (self.start * sp.log(self.foot) + self.log_factor).diff(z, order).xreplace({z: ONE})

    def _factorial_moment(self, order: int) -> sp.Expr:
        """The derivative of G at z = 1, from those of log G."""
        slopes, moments = [], [ONE]
        for k in range(order):
            slopes.append(self._slope(k + 1))
            moments.append(sp.Add(*(sp.binomial(k, j) * slopes[j] * moments[k - j] for j in range(k + 1))))
        return moments[-1]

    def _raw(self, order: int) -> sp.Expr:
        return sp.Add(*(stirling(order, k) * self._factorial_moment(k) for k in range(order + 1)))

    def _collected(self, polynomial: Callable[["Linear"], sp.Expr]) -> sp.Expr:
        """By powers of the start, each with a factored coefficient."""
        general = copy(self)
        general.start = sp.Dummy()
        terms = sp.Poly(polynomial(general), general.start).terms()
        return self.shown(sp.Add(*(self.start**k * self._neat(coefficient) for (k,), coefficient in terms)))

    def moment(self, order: sp.Expr) -> sp.Expr:
        return self._collected(lambda law: law._raw(self._whole(order)))

    def var(self) -> sp.Expr:
        return self._collected(lambda law: law._raw(2) - law._raw(1) ** 2)


class VaryingLinear(Linear):
    """With g = a - c, three functions carry the solution: E' = gE from 1, and D' = gD + a and M' = gM + b from 0."""

    def _solve(self) -> None:
        exponent = primitive(self.a - self.c)
        self.functions = {GROWTH: sp.exp(exponent)}
        self.integrals = [exponent]
        for key, source in ((_D, self.a), (_M, self.b)):
            self.integrals.append(own := primitive(source * sp.exp(-exponent)))
            self.functions[key] = self._times_growth(own, exponent)
        self.slopes = {GROWTH: self.growth * GROWTH, _D: self.growth * _D + self.a, _M: self.growth * _M + self.b}
        self.E = ONE if self.growth == 0 else GROWTH
        self.D, self.M = ZERO if self.a == 0 else self.E - 1 if self.c == 0 else _D, ZERO if self.b == 0 else _M
        self.is_closed = self.a == 0 or not sp.cancel(self.b / self.a).has(t)

    def _times_growth(self, formula: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        if formula.has(sp.Integral):
            return sp.exp(exponent) * formula
        folded = sp.piecewise_fold(sp.exp(exponent) * formula)
        pairs = folded.args if folded.is_Piecewise else [(folded, True)]
        return sp.Piecewise(*((self._gathered(value), test) for value, test in pairs))

    def _gathered(self, value: sp.Expr) -> sp.Expr:
        """The terms that decay alike stand together."""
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

    def shown(self, expression: sp.Expr) -> sp.Expr:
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
        E, D = self.E.xreplace(now) / self.E, self.D.xreplace(now) - self.E.xreplace(now) * self.D / self.E
        found = integral(self.shown(self.b * term(E, D)))
        return found.xreplace({now[key]: self.shown(key) for key in now})

    def solution(self, argument: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        if self.is_closed:
            return super().solution(argument)
        gap = 1 - argument
        return self.shown(self.foot.xreplace({z: argument})), sp.exp(
            -gap * self._arrivals(lambda E, D: E / (1 + D * gap))
        )

    def p(self, state: sp.Expr) -> sp.Expr:
        if self.is_closed:
            return super().p(state)
        if not (state.is_Integer and state <= WRITTEN_OUT // 6):
            raise NoClosedForm(
                "With these rates, bdq has a formula for p(n) for n up to 5 only. Read pgf(z), or use solve()."
            )
        # The logarithm of the factor has the coefficient ∫ b E D^(k-1)/(1 + D)^(k+1) at z^k.
        keys = {k: sp.Dummy() for k in range(1, state + 1)}
        series = self.foot**self.start * sp.exp(sp.Add(*(key * z**k for k, key in keys.items())))
        own = {key: self._arrivals(lambda E, D, k=k: E * D ** (k - 1) / (1 + D) ** (k + 1)) for k, key in keys.items()}  # type: ignore[misc]
        coefficient = sp.factor(series.diff(z, state).xreplace({z: ZERO})) / sp.factorial(state)
        return self.solution(ZERO)[1] * self.shown(coefficient).xreplace(own)

    def _slope(self, order: int) -> sp.Expr:
        if self.is_closed:
            return super()._slope(order)
        own = _M if order == 1 else sp.Symbol(f"~{order}")
        if order > 1:
            self.late[own] = sp.factorial(order) * self._arrivals(lambda E, D: E * D ** (order - 1))
        return self.start * sp.log(self.foot).diff(z, order).xreplace({z: ONE}) + own

    def _collected(self, polynomial: Callable[["Linear"], sp.Expr]) -> sp.Expr:
        self.late: dict[sp.Symbol, sp.Expr] = {}
        return super()._collected(polynomial).xreplace(self.late)
