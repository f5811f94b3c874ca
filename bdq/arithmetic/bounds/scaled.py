"""Bounds on a formula in n over a range of states, by interval arithmetic with scales.

Plain intervals would put (n + 1)/(n + 2) anywhere in (0, ∞) on an endless range. So a value is held as an interval
times a scale, such as exp(gn) n^p log(n)^l. Scales cancel exactly in a quotient, and a sum takes the largest of its
terms' scales.

`StateRange` holds the rules, for any kind of interval. `enclosure` applies them to one formula in big numbers, and
`far_bounds` to many values of the parameters at once, in floats.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import sympy as sp

from bdq.arithmetic.bounds.gammas import GAMMA_LIKE
from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.arithmetic.numbers.intervals import Unbounded
from bdq.symbols import n

_RISING = (sp.erf, sp.tanh, sp.sinh, sp.atan, sp.atanh)
_FEW_VALUES = 8  # A floor whose values span no more than this is bounded better without its scale.


class IntervalArithmetic(Protocol):
    """What the rules need of an interval. ``|`` gives the smallest interval that holds two others."""

    @property
    def low(self) -> Scalar | Array: ...
    @property
    def high(self) -> Scalar | Array: ...
    def __add__(self, other: Self) -> Self: ...
    def __mul__(self, other: Self) -> Self: ...
    def __or__(self, other: Self) -> Self: ...
    def __neg__(self) -> Self: ...
    def __abs__(self) -> Self: ...
    def minimum(self, other: Self) -> Self: ...
    def maximum(self, other: Self) -> Self: ...
    def log(self) -> Self: ...
    def power(self, exponent: Self) -> Self: ...
    def remainder(self, modulus: Self) -> Self: ...
    def rising(self, name: str) -> Self: ...
    def wave(self, name: str) -> Self: ...


class ScaleArithmetic(Protocol):
    """What the rules need of a scale, which is a positive function of n."""

    def times(self, other: Self, exponent: int = 1) -> Self: ...


IntervalT = TypeVar("IntervalT", bound=IntervalArithmetic)
ScaleT = TypeVar("ScaleT", bound=ScaleArithmetic)


class Scaled(NamedTuple, Generic[IntervalT, ScaleT]):
    """In each state, the value divided by the scale lies in the interval ``factor``."""

    factor: IntervalT
    scale: ScaleT


def _absolute(interval: IntervalT) -> IntervalT:
    """As ``abs``, through which mypy loses the kind of interval."""
    return interval.__abs__()


@lru_cache(maxsize=4096)
def varies(expression: sp.Expr) -> bool:
    """Whether the expression holds n."""
    return bool(expression.has(n))


@lru_cache(maxsize=1024)
def slope_in_n(expression: sp.Expr) -> sp.Expr | None:
    """The slope of an expression that is linear in n, and None for any other."""
    if not expression.is_polynomial(n):
        return None
    slope = expression.diff(n)
    return None if varies(slope) else slope


class StateRange(ABC, Generic[IntervalT, ScaleT]):
    """Bounds that hold in all states of a range. `Unbounded` is raised for a formula that has none.

    A subclass says how its intervals and scales are made. ``unit`` is the scale 1, and ``state`` the bounds on n.
    """

    def __init__(self, unit: ScaleT, state: Scaled[IntervalT, ScaleT]) -> None:
        self.unit = unit
        self._known = {n: state}

    @abstractmethod
    def between(self, low: int, high: int) -> IntervalT:
        """The interval with these ends."""

    @abstractmethod
    def constant(self, expression: sp.Expr) -> IntervalT:
        """An interval that holds a formula without n."""

    @abstractmethod
    def decide(self, comparison: bool | np.ndarray) -> bool:
        """The outcome of a comparison of intervals' ends, as one truth value."""

    @abstractmethod
    def over(self, scale: ScaleT) -> IntervalT:
        """An interval that holds the scale's value in each state."""

    @abstractmethod
    def grows(self, scale: ScaleT) -> bool:
        """Whether to treat the scale as larger than 1. A wrong answer only makes the bounds wider."""

    @abstractmethod
    def log_of_scale(self, scale: ScaleT) -> tuple[IntervalT, list[Scaled[IntervalT, ScaleT]]]:
        """The logarithm of a scale as a sum: the term without a scale, and the others."""

    @abstractmethod
    def scaled_power(self, base: sp.Expr, exponent: sp.Expr) -> Scaled[IntervalT, ScaleT] | None:
        """Bounds on a power, or None if no scale describes its growth."""

    @abstractmethod
    def gamma_like(self, function: sp.Expr) -> Scaled[IntervalT, ScaleT]:
        """Bounds on a factorial, a binomial coefficient or their like."""

    def scaled(self, expression: sp.Expr) -> Scaled[IntervalT, ScaleT]:
        """An interval and a scale whose product holds the value in each state."""
        if expression not in self._known:
            self._known[expression] = self._by_operation(expression)
        return self._known[expression]

    def plain(self, expression: sp.Expr) -> IntervalT:
        """An interval that holds the value in each state."""
        return self.flattened(self.scaled(expression))

    def flattened(self, value: Scaled[IntervalT, ScaleT]) -> IntervalT:
        """The same bounds, with the scale taken into the interval."""
        if value.scale == self.unit:
            return value.factor
        return value.factor * self.over(value.scale)

    def unscaled(self, interval: IntervalT) -> Scaled[IntervalT, ScaleT]:
        """The interval with the scale 1."""
        return Scaled(interval, self.unit)

    def _by_operation(self, expression: sp.Expr) -> Scaled[IntervalT, ScaleT]:
        if not varies(expression):
            return self.unscaled(self.constant(expression))
        if expression.is_Add:
            return self._combined([self.scaled(term) for term in expression.args], operator.add)
        if expression.is_Mul:
            return self._product(expression.args)
        if expression.is_Pow or isinstance(expression, sp.exp):
            return self.power(*expression.as_base_exp())
        if isinstance(expression, sp.Piecewise):
            return self._branches(expression)
        if isinstance(expression, sp.Min | sp.Max):
            return self.extreme(expression)
        if isinstance(expression, GAMMA_LIKE):
            return self.gamma_like(expression)
        return self._function(expression)

    def _combined(
        self, parts: list[Scaled[IntervalT, ScaleT]], combine: Callable[[IntervalT, IntervalT], IntervalT]
    ) -> Scaled[IntervalT, ScaleT]:
        """The sum or the union of the parts. Any common scale would be right; the largest keeps the factor finite."""
        largest = parts[0].scale
        for _, scale in parts[1:]:
            if scale != largest and self.grows(scale.times(largest, -1)):
                largest = scale
        factors = [self.flattened(Scaled(factor, scale.times(largest, -1))) for factor, scale in parts]
        return Scaled(reduce(combine, factors), largest)

    def _product(self, factors: tuple[sp.Expr, ...]) -> Scaled[IntervalT, ScaleT]:
        is_negated = factors[0] == -1  # A change of sign needs no rounding.
        first, *others = factors[1:] if is_negated else factors
        factor, scale = self.scaled(first)
        for other in map(self.scaled, others):
            factor = factor * other.factor
            scale = scale.times(other.scale)
        return Scaled(-factor if is_negated else factor, scale)

    def power(self, base: sp.Expr, exponent: sp.Expr) -> Scaled[IntervalT, ScaleT]:
        """Bounds on base^exponent, where at least one of the two holds n."""
        if base == -1 and exponent.is_integer:
            return self.unscaled(self.between(-1, 1))
        if base.is_number and base.is_negative and exponent.is_integer:
            size = self.scaled((-base) ** exponent)
            return Scaled(size.factor * self.between(-1, 1), size.scale)
        value = self.scaled_power(base, exponent)
        if value is not None:
            return value
        return self.unscaled(self.plain(base).power(self.plain(exponent)))

    def _branches(self, expression: sp.Piecewise) -> Scaled[IntervalT, ScaleT]:
        """The union of the branches that may hold, up to the first that holds in all states."""
        possible = []
        for value, condition in expression.args:
            verdict = self._holds(condition)
            if verdict is not False:
                possible.append(self.scaled(value))
            if verdict:
                return self._combined(possible, operator.or_)
        raise Unbounded

    def _holds(self, condition: sp.Basic) -> bool | None:
        """Whether a condition holds in all states, in none, or (None) perhaps in some."""
        if condition in (sp.true, sp.false):
            return bool(condition)
        if isinstance(condition, sp.And | sp.Or):
            verdicts = {self._holds(part) for part in condition.args}
            decisive = isinstance(condition, sp.Or)  # One true part decides an Or, and one false part an And.
            if decisive in verdicts:
                return decisive
            return None if None in verdicts else not decisive
        if not condition.is_Relational:
            return None
        sign = self.sign(condition.lhs - condition.rhs)
        return None if sign is None else bool(condition.func(sign, 0))

    def sign(self, expression: sp.Expr) -> int | None:
        """1 or -1 if the value has that sign in all states, else None."""
        try:
            factor = self.scaled(expression).factor
        except Unbounded:
            return None
        if self.decide(factor.low > 0):
            return 1
        if self.decide(factor.high < 0):
            return -1
        return None

    def extreme(self, expression: sp.Min | sp.Max) -> Scaled[IntervalT, ScaleT]:
        """Bounds on a minimum or a maximum."""
        is_maximum = isinstance(expression, sp.Max)
        extreme, *others = map(self.plain, expression.args)
        for other in others:
            extreme = extreme.maximum(other) if is_maximum else extreme.minimum(other)
        return self.unscaled(extreme)

    def _function(self, expression: sp.Expr) -> Scaled[IntervalT, ScaleT]:
        argument = expression.args[0]
        name = type(expression).__name__
        if isinstance(expression, sp.Abs):
            factor, scale = self.scaled(argument)
            return Scaled(_absolute(factor), scale)
        if isinstance(expression, sp.log):
            return self._logarithm(self.scaled(argument))
        if isinstance(expression, sp.floor | sp.ceiling):
            return self._rounded(self.scaled(argument), is_floor=isinstance(expression, sp.floor))
        if isinstance(expression, sp.Mod):
            return self.unscaled(self.plain(argument).remainder(self.plain(expression.args[1])))
        if isinstance(expression, _RISING):
            return self.unscaled(self.plain(argument).rising(name))
        if isinstance(expression, sp.cosh):
            return self.unscaled(_absolute(self.plain(argument)).rising(name))
        if isinstance(expression, sp.sin | sp.cos):
            return self.unscaled(self.plain(argument).wave(name))
        raise Unbounded

    def _logarithm(self, value: Scaled[IntervalT, ScaleT]) -> Scaled[IntervalT, ScaleT]:
        offset, terms = self.log_of_scale(value.scale)
        return self._combined([*terms, self.unscaled(value.factor.log() + offset)], operator.add)

    def _rounded(self, value: Scaled[IntervalT, ScaleT], *, is_floor: bool) -> Scaled[IntervalT, ScaleT]:
        """A floor or a ceiling. One that takes many values is the argument plus less than 1, and keeps its scale."""
        integers = self.flattened(value).rising("rint_floor" if is_floor else "rint_ceil")
        if self.grows(value.scale) and self.decide(integers.high - integers.low > _FEW_VALUES):
            rounding = self.between(-1, 0) if is_floor else self.between(0, 1)
            return self._combined([value, self.unscaled(rounding)], operator.add)
        return self.unscaled(integers)
