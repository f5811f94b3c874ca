"""The laws of service times and vacations.

Each gives its moments, survival function and transform as exact formulas, and draws samples.
"""

from collections import Counter
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.instants import as_fraction, is_before
from bdq.core.errors import ModelError, quoted
from bdq.core.parameters import check_whole, number, show
from bdq.laws.described import Described, Names, check_positive, entry, part_text, public
from bdq.symbols import s

Samples = np.ndarray

# Beyond these, the moments have too many digits to work with.
_MAX_MU = 1_000_000
_MAX_SIGMA = 300
_MIN_WEIBULL_SHAPE = sp.Rational(1, 1000)


class Atoms(NamedTuple):
    """The times that a law takes, in rising order, and their probabilities."""

    times: tuple[sp.Expr, ...]
    shares: tuple[sp.Expr, ...]


def _certain(time: sp.Expr) -> Atoms:
    return Atoms((time,), (sp.S.One,))


class Law(Described):
    """The distribution of a time."""

    _names: ClassVar[tuple[str, ...]] = ()

    def _take(self, *values: Any) -> None:
        self._adopt(*(entry(x, self._what(name)) for name, x in zip(self._names, values, strict=True)))

    def _what(self, name: str) -> str:
        return f"{name} in {type(self).__name__}"

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        for name, value in zip(self._names, parts, strict=True):
            if name != "mu":
                check_positive(value, self._what(name), zero=name in ("value", "low", "high", "sigma"))
        return parts

    @property
    def mean(self) -> Any:
        """The mean: a float, or a formula while there are parameters."""
        return public(self._moment(1))

    @property
    def var(self) -> Any:
        """The variance: a float, or a formula while there are parameters."""
        variance = self._variance
        return public(variance if variance.is_number else sp.factor(variance))

    @property
    def _variance(self) -> sp.Expr:
        second = self._moment(2)
        if second is sp.oo:
            return second
        if not self._symbols and self._atoms is not None and len(self._atoms.times) == 1:
            return sp.S.Zero
        return second - self._moment(1) ** 2

    def _moment(self, order: int) -> sp.Expr:
        raise NotImplementedError

    @property
    def _is_instant(self) -> bool:
        return self._moment(1) == 0

    @property
    def _atoms(self) -> Atoms | None:
        """None, unless the law has finitely many times that are known exactly."""
        return None

    def _error(self, order: int) -> float:
        """The relative error that `_moment` may have."""
        return 0

    def _survival(self, time: sp.Expr) -> sp.Expr:
        """P(X > time), for numbers."""
        raise NotImplementedError

    def _transform(self) -> sp.Expr | None:
        """E[exp(-sX)], if it has a closed form."""
        return None

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        """Samples in floats, of a law without `_atoms`."""
        raise NotImplementedError

    @cached_property
    def _floats(self) -> tuple[Any, ...]:
        return tuple(np.array(part, dtype=float) for part in self._parts)


class Deterministic(Law):
    """A time that is always ``value``.

    Examples
    --------
    >>> import bdq
    >>> bdq.Deterministic(0.2).mean
    0.2
    """

    _names = ("value",)

    def __init__(self, value: Any) -> None:
        self._take(value)

    def _moment(self, order: int) -> sp.Expr:
        return self._parts[0] ** order

    def _survival(self, time: sp.Expr) -> sp.Expr:
        return sp.Integer(is_before(time, self._parts[0]))

    def _transform(self) -> sp.Expr:
        return sp.exp(-s * self._parts[0])

    @property
    def _atoms(self) -> Atoms:
        return _certain(self._parts[0])


class Gamma(Law):
    """The gamma law, with the mean ``shape/rate``.

    Examples
    --------
    >>> import bdq
    >>> bdq.Gamma(2.5, rate=20).mean
    0.125
    """

    _names: ClassVar[tuple[str, ...]] = ("shape", "rate")

    def __init__(self, shape: Any, rate: Any) -> None:
        self._take(shape, rate)

    @property
    def _shape_and_rate(self) -> tuple[Any, ...]:
        return self._parts

    def _moment(self, order: int) -> sp.Expr:
        shape, rate = self._shape_and_rate
        return sp.Mul(*(shape + k for k in range(order))) / rate**order

    def _survival(self, time: sp.Expr) -> sp.Expr:
        shape, rate = self._shape_and_rate
        return sp.uppergamma(shape, rate * time, evaluate=False) / sp.gamma(shape, evaluate=False)

    def _transform(self) -> sp.Expr:
        shape, rate = self._shape_and_rate
        return rate**shape / (rate + s) ** shape

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        shape, rate = map(float, self._shape_and_rate)
        return rng.gamma(shape, 1 / rate, size)


class Erlang(Gamma):
    """The sum of ``k`` exponential stages, each of this ``rate``. Its mean is ``k/rate``.

    Examples
    --------
    >>> import bdq
    >>> bdq.Erlang(2, rate="5 + n/5").mean
    2/(n/5 + 5)
    """

    _names = ("k", "rate")

    def __init__(self, k: Any, rate: Any) -> None:
        self._take(k, rate)

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        check_whole(parts[0], self._what("k"), 1)
        return super()._checked(*parts)


class Exponential(Gamma):
    """The exponential law, with the mean ``1/rate``.

    Examples
    --------
    >>> import bdq
    >>> bdq.Exponential(4).mean
    0.25
    """

    _names = ("rate",)

    def __init__(self, rate: Any) -> None:
        self._take(rate)

    @property
    def _shape_and_rate(self) -> tuple[Any, ...]:
        return sp.S.One, self._parts[0]


class Uniform(Law):
    """The uniform law between ``low`` and ``high``.

    Examples
    --------
    >>> import bdq
    >>> bdq.Uniform(1, 4).var
    0.75
    """

    _names = ("low", "high")

    def __init__(self, low: Any, high: Any) -> None:
        self._take(low, high)

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        low, high = parts
        if low.is_number and high.is_number and is_before(high, low):
            raise ModelError(f"In Uniform, low is {show(low)} and high is {show(high)}; low cannot be the greater.")
        return super()._checked(*parts)

    def _moment(self, order: int) -> sp.Expr:
        low, high = self._parts
        return sp.Add(*(low**k * high ** (order - k) for k in range(order + 1))) / (order + 1)

    def _survival(self, time: sp.Expr) -> sp.Expr:
        low, high = self._parts
        if not is_before(time, high):
            return sp.S.Zero
        return (high - time) / (high - low) if is_before(low, time) else sp.S.One

    def _transform(self) -> sp.Expr:
        low, high = self._parts
        return sp.exp(-s * low) if low == high else (sp.exp(-s * low) - sp.exp(-s * high)) / (s * (high - low))

    @property
    def _atoms(self) -> Atoms | None:
        low, high = self._parts
        return _certain(low) if as_fraction(low) == as_fraction(high) else None

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        return rng.uniform(self._floats[0], self._floats[1], size)


class LogNormal(Law):
    """The law of exp(X), where X is normal with the mean ``mu`` and the standard deviation ``sigma``.

    Examples
    --------
    >>> import bdq
    >>> bdq.LogNormal(-2, 2).mean
    1.0
    """

    _names = ("mu", "sigma")

    def __init__(self, mu: Any, sigma: Any) -> None:
        self._take(mu, sigma)

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        for name, value, most in zip(self._names, parts, (_MAX_MU, _MAX_SIGMA), strict=True):
            if value.is_number and abs(value) > most:
                raise ModelError(
                    f"The value of {self._what(name)} is {show(value)}; its size must be at most {most:,}. "
                    "mu and sigma are the mean and the standard deviation of the time's logarithm."
                )
        return super()._checked(*parts)

    def _moment(self, order: int) -> sp.Expr:
        mu, sigma = self._parts
        return sp.exp(order * mu + (order * sigma) ** 2 / 2)

    def _survival(self, time: sp.Expr) -> sp.Expr:
        mu, sigma = self._parts
        if time == 0 or sigma == 0:
            return sp.Integer(is_before(time, sp.exp(mu)))
        return sp.erfc((sp.log(time) - mu) / (sigma * sp.sqrt(2)), evaluate=False) / 2

    @property
    def _atoms(self) -> Atoms | None:
        mu, sigma = self._parts
        return _certain(sp.exp(mu)) if sigma == 0 else None

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        return rng.lognormal(self._floats[0], self._floats[1], size)


class Weibull(Law):
    """The law with P(X > t) = exp(-(t/scale)^shape).

    Examples
    --------
    >>> import bdq
    >>> bdq.Weibull(0.5, scale=3).mean
    6.0
    """

    _names = ("shape", "scale")

    def __init__(self, shape: Any, scale: Any) -> None:
        self._take(shape, scale)

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        shape, _ = super()._checked(*parts)
        if shape.is_number and shape < _MIN_WEIBULL_SHAPE:
            raise ModelError(
                f"The value of shape in Weibull is {show(shape)}; it must be at least {show(_MIN_WEIBULL_SHAPE)}, "
                "where the mean is already over 1e2500 times the scale."
            )
        return parts

    def _moment(self, order: int) -> sp.Expr:
        shape, scale = self._parts
        return scale**order * sp.gamma(1 + order / shape)

    def _survival(self, time: sp.Expr) -> sp.Expr:
        shape, scale = self._parts
        return sp.exp(-sp.Pow(time / scale, shape, evaluate=False), evaluate=False)

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        return self._floats[1] * rng.weibull(self._floats[0], size)


class Pareto(Law):
    """The law with P(X > t) = (scale/t)^shape for t ≥ scale. Moments of order ``shape`` or more are infinite.

    Examples
    --------
    >>> import bdq
    >>> law = bdq.Pareto(1.5, scale=1)
    >>> law.mean, law.var
    (3.0, inf)
    """

    _names = ("shape", "scale")

    def __init__(self, shape: Any, scale: Any) -> None:
        self._take(shape, scale)

    def _moment(self, order: int) -> sp.Expr:
        shape, scale = self._parts
        return sp.oo if shape.is_number and shape <= order else shape * scale**order / (shape - order)

    def _survival(self, time: sp.Expr) -> sp.Expr:
        shape, scale = self._parts
        return sp.S.One if time <= scale else sp.Pow(scale / time, shape, evaluate=False)

    def _draw(self, rng: np.random.Generator, size: int) -> Samples:
        return self._floats[1] * (1 + rng.pareto(self._floats[0], size))


class Empirical(Law):
    """The law that gives each of the measured ``samples`` the same probability.

    Examples
    --------
    >>> import bdq
    >>> bdq.Empirical([0.1, 0.1, 0.4]).mean
    0.2
    """

    def __init__(self, samples: Any) -> None:
        try:
            tally = Counter(samples if not isinstance(samples, str | dict) else ())
        except TypeError:
            tally = Counter()
        if not tally:
            raise ModelError(f"Empirical needs a flat list of at least one number, not {quoted(samples)}.")
        counts: Counter[sp.Expr] = Counter()
        for sample, count in tally.items():
            value = number(sample, "a sample in Empirical")
            check_positive(value, "a sample in Empirical", zero=True)
            counts[value] += count
        values = sorted(counts, key=as_fraction)
        self._set(_parts=(tuple(values), tuple(sp.Rational(counts[x], tally.total()) for x in values)))

    def _average(self, function: Any) -> sp.Expr:
        return sp.Add(*(share * function(value) for value, share in zip(*self._parts, strict=True)))

    def _moment(self, order: int) -> sp.Expr:
        return self._average(lambda x: x**order)

    def _survival(self, time: sp.Expr) -> sp.Expr:
        return self._average(lambda x: int(is_before(time, x)))

    def _transform(self) -> sp.Expr:
        return self._average(lambda x: sp.exp(-s * x))

    @property
    def _atoms(self) -> Atoms:
        return Atoms(*self._parts)

    def _latex(self, names: Names = None) -> str:
        return rf"\text{{empirical, {len(self._parts[0])} distinct values}}"

    def __repr__(self) -> str:
        return f"Empirical(<on {part_text(self._parts[0])}>)"
