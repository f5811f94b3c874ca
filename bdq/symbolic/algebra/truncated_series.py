"""The first terms of a Laurent series in one variable x, with formulas for coefficients.

Each operation returns just the terms that its operands determine, so a coefficient is either exact or absent.
"""

from collections.abc import Callable, Iterable
from typing import Self

import sympy as sp

Simplifier = Callable[[sp.Expr], sp.Expr]


class TruncatedSeries:
    """Σ coefficients[k] x^(order + k) + O(x^end). The first coefficients may be 0."""

    def __init__(self, coefficients: Iterable[sp.Expr | int], order: int = 0) -> None:
        self.coefficients: list[sp.Expr] = [sp.sympify(x) for x in coefficients]
        self.order = order

    @classmethod
    def taylor(cls, formula: sp.Expr, symbol: sp.Symbol, centre: sp.Expr | int, length: int) -> Self:
        """The first ``length`` terms of a formula in x = symbol - centre, from its derivatives."""
        coefficients = []
        derivative = formula
        for k in range(length):
            if k:  # sympy writes the derivative of x^a as a·x^a/x, which has no value at 0.
                derivative = sp.powsimp(derivative.diff(symbol), combine="exp")
            coefficients.append(derivative.subs(symbol, centre) / sp.factorial(k))
        return cls(coefficients)

    @property
    def end(self) -> int:
        """The lowest power whose coefficient is unknown."""
        return self.order + len(self.coefficients)

    def coefficient(self, power: int) -> sp.Expr:
        """The coefficient of x^power. It is an IndexError to ask for one that is unknown."""
        return self.coefficients[power - self.order] if power >= self.order else sp.S.Zero

    def from_power(self, power: int) -> "TruncatedSeries":
        """The series without its terms below x^power."""
        return TruncatedSeries(map(self.coefficient, range(power, self.end)), min(power, self.end))

    def shifted(self, power: int) -> "TruncatedSeries":
        """The series times x^power."""
        return TruncatedSeries(self.coefficients, self.order + power)

    def without_leading_zeros(self, simplify: Simplifier) -> "TruncatedSeries":
        """The same series, from the first coefficient that does not simplify to 0. That one is simplified."""
        for k, coefficient in enumerate(self.coefficients):
            leading = simplify(coefficient)
            if leading != 0:
                return TruncatedSeries([leading, *self.coefficients[k + 1 :]], self.order + k)
        return TruncatedSeries([], self.end)

    def __add__(self, other: "TruncatedSeries | sp.Expr | int") -> "TruncatedSeries":
        if not isinstance(other, TruncatedSeries):
            other = TruncatedSeries([other] + [0] * self.end)
        powers = range(min(self.order, other.order), min(self.end, other.end))
        return TruncatedSeries((self.coefficient(k) + other.coefficient(k) for k in powers), powers.start)

    def __neg__(self) -> "TruncatedSeries":
        return self * -1

    def __sub__(self, other: "TruncatedSeries | sp.Expr | int") -> "TruncatedSeries":
        return self + -other

    def __rsub__(self, other: sp.Expr | int) -> "TruncatedSeries":
        return -self + other

    def __mul__(self, other: "TruncatedSeries | sp.Expr | int") -> "TruncatedSeries":
        if not isinstance(other, TruncatedSeries):
            return TruncatedSeries((x * other for x in self.coefficients), self.order)
        left, right = self.coefficients, other.coefficients
        length = min(len(left), len(right))
        product = (sp.Add(*(left[j] * right[k - j] for j in range(k + 1))) for k in range(length))
        return TruncatedSeries(product, self.order + other.order)

    def __truediv__(self, other: "TruncatedSeries | sp.Expr") -> "TruncatedSeries":
        """Long division, with each coefficient factored. The first coefficient of the divisor must not be 0."""
        if not isinstance(other, TruncatedSeries):
            return TruncatedSeries((x / other for x in self.coefficients), self.order)
        leading, divisor = other._leading(), other.coefficients
        quotient: list[sp.Expr] = []
        for k, coefficient in enumerate(self.coefficients[: len(divisor)]):
            remainder = coefficient - sp.Add(*(quotient[j] * divisor[k - j] for j in range(k)))
            quotient.append(sp.factor(remainder / leading))
        return TruncatedSeries(quotient, self.order - other.order)

    def __pow__(self, exponent: int) -> "TruncatedSeries":
        """f^e by the recurrence that follows from f·(f^e)' = e·f'·f^e. The first coefficient must not be 0."""
        leading, base = self._leading(), self.coefficients
        power = [leading**exponent]
        for k in range(1, len(base)):
            terms = ((exponent * j - k + j) * base[j] * power[k - j] / (k * leading) for j in range(1, k + 1))
            power.append(sp.Add(*terms))
        return TruncatedSeries(power, self.order * exponent)

    def _leading(self) -> sp.Expr:
        if not self.coefficients or self.coefficients[0] == 0:
            raise ZeroDivisionError("The first term of the series is 0 or unknown.")
        return self.coefficients[0]

    def of_increment(self, inner: "TruncatedSeries") -> "TruncatedSeries":
        """f(g(x) - g(0)) for this power series f and the power series g, by Horner's rule."""
        increment = inner.from_power(1)
        total = TruncatedSeries([])
        for power in reversed(range(self.end)):
            total = total * increment + self.coefficient(power)
        return total
