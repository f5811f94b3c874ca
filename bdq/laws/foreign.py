"""Laws that come from outside: scipy.stats distributions, and functions from n to a law."""

import inspect
import math
import numbers
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from bdq.core.errors import Error, ModelError, PrecisionError, quoted
from bdq.core.expressions import Callback, Called
from bdq.core.parameters import Values, number, require
from bdq.laws.described import Names, call
from bdq.laws.distributions import Law, Samples
from bdq.laws.masses import SCALE, WHOLE, Long, Masses, Points, Unknown, is_discrete, joined, masses_of, without_shift
from bdq.symbols import n

_PROBED = 64
_ROUNDING = 2.0**-50  # The least doubt of a time or a moment.
_NO_CUTS = np.zeros(0)
_NO_FUNCTION_OF_N = (
    "A density or a sampler is no law: give samples to bdq.Empirical, or a density to a subclass of "
    "scipy.stats.rv_continuous."
)


class Scipy(Law):
    """A ``scipy.stats`` distribution, old or new. Only its density or its probabilities are taken on trust.

    A ``shaken`` one has every mass moved by its doubt, all in the direction that lowers the mean.
    """

    def __init__(self, distribution: Any, shaken: bool = False) -> None:
        self._set(_parts=(distribution, shaken))
        low = np.asarray(distribution.support()[0])
        if low.ndim or math.isnan(low):
            raise ModelError(f"The parameters of {self!r} do not give one distribution.")
        if low < 0:
            raise ModelError(f"{self!r} takes values from {low} on, and a time cannot be negative.")

    def _shaken(self) -> "Scipy":
        return Scipy(self._parts[0], shaken=True)

    @cached_property
    def _identity(self) -> Any:
        """Two calls of one of scipy's own families with the same numbers give the same law."""
        frozen = self._parts[0]
        family = getattr(frozen, "dist", None)
        name = getattr(family, "name", None)
        if name is None or type(getattr(sys.modules["scipy.stats"], name, None)) is not type(family):
            return frozen
        if not all(map(np.isscalar, [*frozen.args, *frozen.kwds.values()])):
            return frozen
        return name, frozen.args, frozenset(frozen.kwds.items()), frozen.support()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scipy) and (self._identity, self._parts[1]) == (other._identity, other._parts[1])

    def __hash__(self) -> int:
        return hash((self._identity, self._parts[1]))

    def _refusal(self, what: str, reason: object) -> PrecisionError:
        return PrecisionError(f"Cannot find {what} of {self!r} to 10 digits: {reason}. Use one of bdq's own laws.")

    @cached_property
    def _masses(self) -> list[tuple[float, Masses]]:
        try:
            return _masses_of(Scipy(self._parts[0]))
        except Unknown as reason:
            raise self._refusal("the integrals", reason) from None

    @cached_property
    def _stretch(self) -> Any:
        """The factor on every time. Mass that is missing, or too much, could lie anywhere."""
        return 1 - Long(self._parts[1]) * (_ROUNDING + max(abs(x.total() - 1) for _, x in self._masses))

    def _raw_points(self, cuts: np.ndarray, order: int) -> Points:
        """Each tail becomes one point, which has its mass and its moment of this order."""
        parts = []
        for weight, masses in self._masses:
            try:
                points = joined([masses.points(cuts), masses.tail.point(order)]) if masses.tail else masses.points(cuts)
            except Unknown as reason:
                raise self._refusal(f"the moment of order {order}", reason) from None
            parts.append(points._replace(masses=points.masses * weight))
        return joined(parts)

    @cached_property
    def _centre(self) -> Any:
        times, masses, _ = self._raw_points(_NO_CUTS, 1)
        return times @ (masses / WHOLE)

    def _points(self, cuts: np.ndarray = _NO_CUTS, order: int = 1) -> Points:
        """Masses on points, which add up to `WHOLE`. They average any function that is smooth between the ``cuts``."""
        times, masses, doubts = self._raw_points((cuts / self._stretch).astype(float), order)
        if self._parts[1]:
            masses = masses * (1 + doubts) ** np.where(times > self._centre, -1, 1)
        return Points(times * self._stretch, masses / (masses.sum() / WHOLE), doubts)

    def _integral(self, order: int) -> tuple[sp.Expr, float]:
        """A moment and its relative error."""
        if not order:
            return sp.S.One, 0
        with np.errstate(over="ignore", under="ignore", invalid="ignore"):
            if any(x.tail and x.tail.diverges(order) for _, x in self._masses):
                return sp.oo, 0
            times, masses, doubts = self._points(order=order)
            fractions, exponents = np.frexp(times)  # A high power of a far time would leave the range on its own.
            shift = int((exponents * order + np.frexp(masses)[1])[masses > 0].max())
            terms = np.ldexp(masses, exponents * order - shift) * fractions**order
            total, error = terms.sum(), terms @ doubts
        if not (np.isfinite(total) and error <= 1e-10 * total):
            raise self._refusal(f"the moment of order {order}", "scipy does not give its density well enough")
        moment = sp.Rational(*total.as_integer_ratio()) * sp.Integer(2) ** (shift - SCALE)
        return moment, _ROUNDING * order + float(error / (total or 1))

    def _moment(self, order: int) -> sp.Expr:
        return _integral(self, int(order))[0]

    @property
    def _is_instant(self) -> bool:
        return bool(self._parts[0].cdf(0) == 1)

    def _error(self, order: int) -> float:
        return _integral(self, order)[1]

    def _check_known(self, time: float) -> None:
        """Refuse if the density is not known as far as this time, unless what is left underflows."""
        for _, masses in self._masses:
            if masses.tail and masses.tail.start < time and masses.tail.mass > 1e-300 * WHOLE:
                raise self._refusal("the tail", f"scipy gives its density only up to {masses.tail.start:.3g}")

    def _survival(self, time: sp.Expr) -> sp.Expr:
        self._check_known(float(time))
        cut = np.array([float(time)])
        times, masses, _ = self._points(cut)
        return sp.Rational(*masses[times.astype(float) > cut].sum().as_integer_ratio()) / 2**SCALE

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        return _samples(self._parts[0], rng, size)

    @property
    def _is_discrete(self) -> bool:
        return is_discrete(self._parts[0])

    def _draw_exactly(self, rng: np.random.Generator, size: int) -> tuple[list[sp.Expr], np.ndarray]:
        """Of a discrete law: the distinct times that were drawn, and the index of each draw among them.

        A float stands for the decimal that it prints as, like any number that is given to bdq.
        """
        distribution, shift = self._unshifted
        times, places = np.unique(_samples(distribution, rng, size), return_inverse=True)
        what = f"a time of {self!r}"
        start = number(shift, what)
        return [start + number(time, what) for time in times.tolist()], places

    @cached_property
    def _unshifted(self) -> tuple[Any, float]:
        return without_shift(self._parts[0])

    def _latex(self, names: Names = None) -> str:
        return r"\text{a distribution from scipy}"

    def __repr__(self) -> str:
        frozen = self._parts[0]
        if not hasattr(frozen, "dist"):
            return " ".join(str(frozen).split())
        arguments = [*map(str, frozen.args), *(f"{key}={value}" for key, value in frozen.kwds.items())]
        return f"scipy.stats.{frozen.dist.name}({', '.join(arguments)})"


def _samples(source: Any, rng: np.random.Generator, size: int) -> Samples:
    drawn = source.rvs(size=size, random_state=rng) if hasattr(source, "rvs") else source.sample(size, rng=rng)
    return np.asarray(drawn, dtype=float)


@lru_cache(maxsize=64)
def _masses_of(law: Scipy) -> list[tuple[float, Masses]]:
    """A function of n hands over the same distribution at many levels."""
    return masses_of(law._parts[0])


_integral = lru_cache(maxsize=1024)(Scipy._integral)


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
        result = call(self._parts[0].function, state)
        if isinstance(result, numbers.Number | np.ndarray | str | sp.Basic):
            raise ModelError(
                f"A function in place of a law is called with n, the number in the system, and must return a law such "
                f"as bdq.Exponential(n + 1). This one returns {quoted(result)}. {_NO_FUNCTION_OF_N}"
            )
        law = read_law(result, "what the function of n returns", state)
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


def replaced(law: Law, change: Callable[[Scipy], Law]) -> Law:
    """The law, with this change to whatever comes from scipy."""
    if isinstance(law, Chosen):
        return Chosen(lambda state: replaced(law._law(state), change), *law._parts[1:])
    return change(law) if isinstance(law, Scipy) else law


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(0)
    except TypeError:
        return False
    except ValueError:  # A built-in function may have no signature.
        pass
    return True


def read_law(value: Any, what: str, first: int) -> Law:
    if isinstance(value, Law):
        return value
    if hasattr(value, "support") and (hasattr(value, "dist") or hasattr(value, "icdf")):
        if isinstance(value, type):
            raise ModelError(f"In {what}, give the scipy distribution its parameters, as in Uniform(a=0, b=1).")
        return Scipy(value)
    if hasattr(value, "rvs") and hasattr(value, "freeze"):
        return read_law(_frozen(value, what), what, first)
    if hasattr(value, "dataset") and hasattr(value, "resample"):
        raise ModelError(
            f"Cannot read {what}: a kernel density estimate is no law of a time, since it gives weight to negative "
            "times. Give the measured times themselves, as bdq.Empirical(samples), or a histogram of them, as "
            "scipy.stats.rv_histogram(numpy.histogram(samples))."
        )
    if callable(value) and not isinstance(value, type | sp.Basic):
        if not _takes_one_argument(value):
            raise ModelError(
                f"Cannot read {what}: a function in place of a law must take one argument, the number n in the "
                f"system, and return a law. {_NO_FUNCTION_OF_N}"
            )
        return Chosen(value, first)
    raise ModelError(
        f"Cannot read {what}: {quoted(value)} is no law. Give one such as bdq.Exponential(rate) or "
        "bdq.Deterministic(value), a scipy.stats distribution, or a function from n to either."
    )


def _frozen(distribution: Any, what: str) -> Any:
    """Histograms and tables of values have no parameters to freeze."""
    try:
        return distribution.freeze()
    except TypeError:
        raise ModelError(f"In {what}, give the scipy distribution its parameters, as in gamma(2.5).") from None
