"""The law where one phase has rates in proportion to the level, as the idle server of a retrial queue has.

The generating functions of the other phases are rational multiples of that phase's, which solves one homogeneous
differential equation of first order. So each is a polynomial times one function W, with Q·W' = P·W.
"""

from collections import defaultdict

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.roots import Radical
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index
from bdq.rules.jumps import Phase
from bdq.symbolic.chain.shapes.algebra import Algebra, Linear, X
from bdq.symbolic.chain.shapes.linear_rates import Jumps, Shape, each_jump
from bdq.symbolic.chain.shapes.sequences import (
    ONE,
    ZERO,
    BasisSequence,
    Sequences,
    at_level,
    degree_of,
    polynomial_parts,
    quadratic_roots,
)
from bdq.symbols import n

_MAX_STEPS = 12


class Orbit(BasisSequence):
    """The coefficients of W, which is 1 at 0. ``slope`` is W'/W, in X."""

    lowest = -sp.oo

    def __init__(self, family: Sequences, slope: sp.Expr, algebra: Algebra) -> None:
        super().__init__(family)
        self.slope = slope
        self.algebra = algebra
        self.W = sp.Function(f"~W{len(family.known)}")
        self.P, self.Q = (sp.Poly(x, X) for x in sp.fraction(slope))
        self.order = max(self.P.degree() + 1, self.Q.degree())
        family.functions[self.W] = self.generating

    def _factor(self, index: sp.Expr, back: int) -> sp.Expr:
        """The sum of factor(index, back) · h(index - back) is 0."""
        return self.Q.nth(back) * (index - back) - (self.P.nth(back - 1) if back else 0)

    def reduced(self, index: sp.Expr) -> sp.Expr:
        """The coefficient at an index, by the recurrence that Q·W' = P·W gives."""
        steps, base = index.as_coeff_Add()
        if abs(steps) > _MAX_STEPS:
            return self.symbol(index)
        if base == 0:
            known = {-k: ONE if k == 0 else ZERO for k in range(self.order)}
        else:
            known = {-k: self.symbol(base - k) for k in range(self.order)}
        if base == 0 and steps < 0:
            return ZERO
        for k in range(1, steps + 1):
            rest = sp.Add(*(self._factor(base + k, j) * known[k - j] for j in range(1, self.order + 1)))
            known[k] = self.algebra.simple(-rest / self._factor(base + k, 0))
        for k in range(-self.order, steps - 1, -1):
            top = k + self.order
            rest = sp.Add(*(self._factor(base + top, j) * known[top - j] for j in range(self.order)))
            known[k] = -rest / self._factor(base + top, self.order)
        return known[int(steps)]

    def tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """The weighted sum from a level on, from W and its derivatives."""
        if (parts := polynomial_parts(weight)) is None:
            return None
        total = ZERO
        k = fresh_index(weight, first, self.slope)
        for base, polynomial in parts.items():
            multiple = ONE  # Of W, after X·d/dX has been applied so many times.
            for power in range(degree_of(polynomial) + 1):
                if power:
                    multiple = self.algebra.simple(X * (multiple.diff(X) + multiple * self.slope))
                factor = sp.diff(polynomial, n, power).xreplace({n: ZERO}) / sp.factorial(power)
                total += factor * multiple.xreplace({X: base}) * self.W(base)
        if first.is_Integer and first <= _MAX_STEPS:
            return total - sp.Add(*(at_level(weight, j) * self.reduced(j) for j in map(sp.Integer, range(first))))
        return total - sp.Sum(at_level(weight, k) * self.symbol(k), (k, 0, first - 1))

    def _powers(self) -> list[tuple[sp.Expr, sp.Expr]]:
        """W is the product of (1 - yX)^-a over these pairs (y, a), times the exponential of a polynomial."""
        ratio_name = self.family.letter("y", "w", "u")
        exponent_name = self.family.letter("e", "g", "h")
        ratios: list[sp.Expr] = []
        for base, times in sp.factor_list(self.Q.as_expr())[1]:
            coefficients = [sp.factor(x) for x in sp.Poly(base, X).all_coeffs()[::-1]]
            if coefficients[1:] and (times > 1 or len(coefficients) > 3):
                raise NoClosedForm("This measure needs the integral of a rational function. The means have formulas.")
            if len(coefficients) == 3:
                for root in quadratic_roots(coefficients[0], -coefficients[1], coefficients[2]):
                    ratios.append(Radical(Str(f"{ratio_name}{len(ratios) + 1}"), root, evaluate=False))
            elif len(coefficients) == 2:
                ratios.append(-coefficients[1] / coefficients[0])
        residue = self.P.as_expr() / self.Q.diff(X).as_expr()
        exponents = [sp.factor(-residue.xreplace({X: 1 / X})).xreplace({X: y}) for y in ratios]
        names = (
            Radical(Str(f"{exponent_name}{k}"), x, evaluate=False) if x.has(Radical) else x
            for k, x in enumerate(exponents, 1)
        )
        return list(zip(ratios, names, strict=True))

    def generating(self, x: sp.Expr) -> sp.Expr:
        """W(x), by partial fractions of W'/W."""
        whole = sp.quo(self.P.as_expr(), self.Q.as_expr(), X).integrate(X)
        return sp.exp(whole.xreplace({X: x})) * sp.Mul(*((1 - y * x) ** -a for y, a in self._powers()))

    def formula(self, index: sp.Expr) -> sp.Expr:
        """The coefficient at an index: a negative binomial term, or the convolution of two."""
        if self.P.degree() >= self.Q.degree() or len(powers := self._powers()) > 2:
            raise NoClosedForm("These probabilities have formulas only for n up to 12, and through pgf(z).")
        k = fresh_index(index, self.slope)
        terms = [sp.rf(a, j) * y**j / sp.factorial(j) for (y, a), j in zip(powers, (index - k, k), strict=False)]
        total = sp.Sum(sp.Mul(*terms), (k, 0, index)) if terms[1:] else terms[0].xreplace({k: ZERO})
        return sp.Piecewise((ZERO, index < 0), (total, True))


def orbit(jumps: Jumps, algebra: Algebra, family: Sequences) -> Shape | None:
    """The shape of the law, from the balance equations in generating functions. None if the rates do not fit.

    The jumps must hold from the level 0 on. Then the equations have no boundary terms, and just one solution.
    """
    rows: dict[Phase, Linear] = {phase: defaultdict(int) for phase in jumps}
    linear = {phase for phase, leaving in jumps.items() if any(x.rate.has(n) for x in leaving)}
    for phase, jump in each_jump(jumps):
        slope = jump.rate.diff(n)
        if len(linear) != 1 or slope.has(n) or not jump.step.is_Integer or jump.phases[0] not in rows:
            return None
        for key, rate in (phase, at_level(jump.rate, ZERO)), (None, slope * X):  # None stands for the derivative.
            rows[phase][key] -= rate
            rows[jump.phases[0]][key] += rate * X**jump.step
    solutions = algebra.null_space(list(rows.values()), [*linear, None, *(x for x in jumps if x not in linear)])
    if len(solutions) != 1 or len(solutions[0]) <= len(jumps):
        return None
    shares = algebra.simplified([solutions[0][x] for x in jumps])
    scale = sp.lcm_list([sp.denom(x).as_independent(X, as_Add=False)[1] for x in shares])
    slope, *shares = algebra.simplified([solutions[0][None] - scale.diff(X) / scale, *(x * scale for x in shares)])
    if algebra.are_zero([sp.denom(slope).xreplace({X: ZERO})]) or not slope.has(X):
        return None
    symbol = Orbit(family, slope, algebra).symbol
    return {
        phase: sp.Add(*(factor * symbol(n - k) for (k,), factor in sp.Poly(x, X).terms()))
        for phase, x in zip(jumps, shares, strict=True)
    }
