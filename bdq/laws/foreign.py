"""Laws that come from outside: frozen scipy.stats distributions, and functions from n to a law."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from bdq.core.errors import Error, ModelError
from bdq.core.expressions import Callback, Called
from bdq.core.parameters import Values, require
from bdq.laws.described import Names, call
from bdq.laws.distributions import Law, Samples
from bdq.symbols import n

_PROBED = 64


class Scipy(Law):
    """A frozen ``scipy.stats`` distribution. It is known to the accuracy of floats only."""

    def __init__(self, distribution: Any) -> None:
        self._set(_parts=(distribution,))
        low = np.asarray(distribution.support()[0])
        if low.ndim or math.isnan(low):
            raise ModelError(f"The parameters of {self!r} do not give one distribution.")
        if low < 0:
            raise ModelError(f"{self!r} takes values from {low} on, and a time cannot be negative.")

    def _moment(self, order: int) -> sp.Expr:
        value = float(self._parts[0].mean() if order == 1 else self._parts[0].moment(order))
        return sp.Rational(value) if 0 <= value < math.inf else sp.oo

    def _survival(self, time: sp.Expr) -> sp.Expr:
        return sp.Rational(float(self._parts[0].sf(float(time))))

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        return np.asarray(self._parts[0].rvs(size=size, random_state=rng), dtype=float)

    def _latex(self, names: Names = None) -> str:
        return r"\text{a distribution from scipy}"

    def __repr__(self) -> str:
        frozen = self._parts[0]
        arguments = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
        return f"scipy.stats.{frozen.dist.name}({', '.join(arguments)})"


class Chosen(Law):
    """A function from n, which is ``first`` or more, to a law. Its parts end with the values given so far."""

    def __init__(self, function: Any, first: int, values: tuple[tuple[sp.Symbol, sp.Expr], ...] = ()) -> None:
        self._set(_parts=(Callback(function), first, values))

    @cached_property
    def _formulas(self) -> tuple[sp.Expr, ...]:
        """The parameters are those of the laws that the function returns for small n."""
        callback, first, given = self._parts
        found: set[sp.Symbol] = set()
        for state in range(first, first + _PROBED):
            with suppress(Error):  # The function need not be defined beyond the capacity.
                found |= self._law(state)._at(dict(given))._symbols
        return Called(callback, n), *found

    def _law(self, state: int) -> Law:
        law = read_law(call(self._parts[0].function, state), "what the function of n returns", state)
        if isinstance(law, Chosen):
            raise ModelError("The function of n must return a law, and it returned another function.")
        return law

    def _at(self, values: Values) -> Any:
        callback, first, given = self._parts
        if n not in values:
            return Chosen(callback.function, first, (*given, *values.items())) if values else self
        law = self._law(int(values[n]))._at(dict(given))._at(values)
        require({}, law._symbols - self._symbols)
        return law

    def _latex(self, names: Names = None) -> str:
        return r"\text{a function of } n"

    def __repr__(self) -> str:
        return str(self._parts[0])


def read_law(value: Any, what: str, first: int) -> Law:
    if isinstance(value, Law):
        return value
    if hasattr(value, "dist") and hasattr(value, "support"):
        return Scipy(value)
    if hasattr(value, "rvs") and hasattr(value, "freeze"):
        return read_law(_frozen(value, what), what, first)
    if callable(value) and not isinstance(value, type | sp.Basic):
        return Chosen(value, first)
    raise ModelError(
        f"Cannot read {what}: {value!r:.40} is no law. Give one such as bdq.Exponential(rate) or "
        "bdq.Deterministic(value), a frozen scipy.stats distribution, or a function from n to either."
    )


def _frozen(distribution: Any, what: str) -> Any:
    """Histograms and tables of values have no parameters to freeze."""
    try:
        return distribution.freeze()
    except TypeError:
        raise ModelError(f"In {what}, give the scipy distribution its parameters, as in gamma(2.5).") from None
