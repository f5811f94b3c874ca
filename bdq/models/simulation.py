"""The estimates that ``simulate`` returns."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from bdq.core.errors import ModelError, UndefinedError
from bdq.core.measures import Measure
from bdq.core.parameters import Values, describe
from bdq.export.equations import Equation, Verbatim, display
from bdq.export.numbers import Printed
from bdq.models.base import Model
from bdq.models.query import Part, Query
from bdq.models.result import PointResult
from bdq.numeric.evaluate import evaluate, leaves
from bdq.numeric.precision import real
from bdq.simulation.sample import BATCHES, Sample

MAX_CUSTOMERS = 10**10


@dataclass(frozen=True)
class Estimate:
    """A ``value`` with its 95% ``interval``.

    If the event behind it never happened in ``size`` customers or runs, ``observed`` is False. For a
    probability the interval then ends at 3/size, the bound that independent customers would give.
    """

    value: float
    interval: tuple[float, float]
    observed: bool
    size: int

    def __float__(self) -> float:
        return self.value

    def _digits(self) -> tuple[Printed, Printed]:
        """The value and the half-width, to the second digit of that."""
        half = self.interval[1] - self.value
        power = math.floor(math.log10(abs(self.value) or half))
        exponent = power if not -4 <= power < 7 else None
        places = max(0, min(1 - math.floor(math.log10(half)) if half else 5, 9 - power) + (exponent or 0))
        value, error = (Printed(f"{x / 10.0 ** (exponent or 0):.{places}f}", exponent) for x in (self.value, half))
        return value, error

    def _latex(self) -> str:
        return r" \pm ".join(x.latex() for x in self._digits()) if self.observed else r"\text{never observed}"

    def __repr__(self) -> str:
        return " ± ".join(x.text() for x in self._digits()) if self.observed else f"never observed in {self.size:,}"


def _count(value: Any, what: str, least: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not least <= float(value) <= MAX_CUSTOMERS
        or value % 1
    ):
        raise ModelError(f"The value of {what} is {value!r:.40}; give a whole number from {least} to 10**10.")
    return int(float(value))


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(f"The value of rng is {rng!r:.40}; give a seed of 0 or more, or a numpy Generator.") from None


class Simulation(PointResult):
    """The measures of a model as estimates. Read one as an attribute, or index by a formula of measures.

    The run is cut into 30 batches. Leaving out one at a time gives the standard error (the jackknife),
    which for a plain average is the method of batch means.
    """

    _values: Values
    _samples: dict[Model, Sample]
    _plan: tuple[int, int, int]

    def __init__(self, model: Model, values: Values, customers: Any, rng: Any, warmup: Any) -> None:
        count = _count(customers, "customers", 10 * BATCHES)
        plan = (
            int(generator(rng).integers(2**63)),
            count,
            count // 10 if warmup is None else _count(warmup, "warmup", 0),
        )
        self._set(model=model, _values=values, _plan=plan, _samples={})
        self._sample(model)

    def _sample(self, model: Model) -> Sample:
        if model not in self._samples:
            seed, count, warmup = self._plan
            self._samples[model] = model._sample(self._values, np.random.default_rng(seed), count, warmup)
        return self._samples[model]

    def _part(self, part: Part, values: Values) -> list[float]:
        """The estimate from the whole run, and then from the run without each batch."""
        args = part.numbers(values)
        sample, argument = self._sample(part.model), float(args[0]) if args else None
        try:
            return [sample.measure(part.measure.name, argument, k) for k in (None, *range(BATCHES))]
        except ZeroDivisionError:
            raise UndefinedError(f"The run saw too few of the events that {part.measure.name} counts.") from None

    def _estimate(self, estimates: list[float], measure: Measure | None) -> Estimate:
        from scipy.special import stdtrit

        (value, *others), size = estimates, self._sample(self.model).size
        if not any(estimates):
            is_share = measure is not None and measure.definition.startswith(("Probability", "Share"))
            return Estimate(0.0, (0.0, 3 / size if is_share else math.inf), False, size)
        half = float(stdtrit(BATCHES - 1, 0.975) * np.std(others) * math.sqrt(BATCHES - 1))
        low = value - half if measure is None or value < 0 else max(value - half, 0.0)
        return Estimate(value, (low, value + half), True, size)

    def _read(self, measure: Measure, args: tuple[sp.Expr, ...]) -> Estimate:
        return self._estimate(self._part(Part(self.model, measure, args), self._values), measure)

    def _query(self, query: Query, extra: Values | None = None) -> Estimate:
        values = {**(extra or {}), **self._values}
        parts = {key: self._part(part, values) for key, part in query.parts.items()}
        if query.expression in parts:
            return self._estimate(parts[query.expression], query.parts[query.expression].measure)
        scopes = ({key: sp.Rational(x[k]) for key, x in parts.items()} for k in range(BATCHES + 1))
        return self._estimate([float(real(evaluate(query.expression, leaves(values | x), 53))) for x in scopes], None)

    def __getitem__(self, text: str) -> Estimate:
        query = Query(text, self.model)
        query.require(self._values)
        return self._query(query)

    def _estimates(self, texts: tuple[str, ...]) -> list[tuple[Query, Estimate]]:
        found = []
        for text in texts:
            try:
                found.append((Query(text, self.model), self[text]))
            except UndefinedError:
                continue
        return found

    def _equations(self, measures: tuple[str, ...] | None = None, names: Any = None) -> list[Equation]:
        return [
            Equation(x.latex(names), Verbatim(y._latex())) for x, y in self._estimates(measures or self.model._headline)
        ]

    def __repr__(self) -> str:
        shown = ", ".join(f"{query.text}={value}" for query, value in self._estimates(self.model._headline[:3]))
        return f"<Simulation{' at ' * bool(self._values)}{describe(self._values)}: {shown}>"

    def _repr_latex_(self) -> str:
        return display(self._equations(), notebook=True)
