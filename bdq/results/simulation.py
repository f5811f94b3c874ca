"""The estimates that ``simulate`` returns."""

import math
import numbers
from bisect import bisect_left
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.arithmetic.numbers.precision import real
from bdq.core.errors import ModelError, PrecisionError, UndefinedError, quoted, warn
from bdq.core.measures import Measure
from bdq.core.parameters import Values
from bdq.core.progress import busy
from bdq.export.numbers import Printed
from bdq.results.protocol import Solvable
from bdq.results.query import Part, Query
from bdq.results.result import PointResult
from bdq.simulation.intervals import MAX_CORRELATION, MAX_SKEWNESS, spread
from bdq.simulation.runs import Observed
from bdq.simulation.sample import BATCHES, PIECES, Run

MAX_CUSTOMERS = 10**10
_MORE = "Simulate ten times the customers, or more."
_CORRELATED = f"the queue changes too slowly for a run of this length. {_MORE}"
_SKEWED = f"it rests on a few rare events. {_MORE}"
_SIGNED = ("pgf", "partial_pgf", "E")
_OF_EXACT_TIME = ("cdf", "sf", "served_within")  # The time may be that of an atom.
_NEARLY_EVEN = 1.25  # Up to this ratio of an interval's sides, the longer is printed for both.


@dataclass(frozen=True)
class Estimate:
    """A ``value`` with its 95% ``interval``, which may reach further on one side.

    If the event behind it never happened in ``size`` customers or runs, ``observed`` is False. For a
    probability the interval then ends at 3/size, the bound that independent customers would give.
    """

    value: float
    interval: tuple[float, float]
    observed: bool
    size: int

    def __float__(self) -> float:
        return self.value

    def _digits(self) -> list[Printed]:
        """The value, then the reach up and down, or the longer alone if they are nearly equal."""
        sides = [self.interval[1] - self.value, self.value - self.interval[0]]
        if max(sides) <= _NEARLY_EVEN * min(sides):
            sides = [max(sides)]
        shortest = min((x for x in sides if 0 < x < math.inf), default=0)
        power = math.floor(math.log10(abs(self.value) or shortest or 1))
        exponent = power if not -4 <= power < 7 else None
        places = max(0, min(1 - math.floor(math.log10(shortest)) if shortest else 5, 9 - power) + (exponent or 0))
        return [
            Printed("inf") if x == math.inf else Printed(f"{x / 10.0 ** (exponent or 0):.{places}f}", exponent)
            for x in (self.value, *sides)
        ]

    def _latex(self) -> str:
        if not self.observed:
            return r"\text{never observed}"
        value, *sides = (x.latex() for x in self._digits())
        return rf"{value} \pm {sides[0]}" if len(sides) == 1 else rf"{value}\,{{}}^{{+{sides[0]}}}_{{-{sides[1]}}}"

    def __repr__(self) -> str:
        if not self.observed:
            return f"never observed in {self.size:,}"
        value, *sides = (x.text() for x in self._digits())
        return f"{value} ± {sides[0]}" if len(sides) == 1 else f"{value} +{sides[0]}/-{sides[1]}"


def _is_share(measure: Measure | None) -> bool:
    return measure is not None and measure.is_probability


def _estimate(estimates: np.ndarray, measure: Measure | None, size: int) -> Estimate:
    """The interval of a measure, within its range, or with None that of a formula."""
    if not estimates.any():
        return Estimate(0.0, (0.0, 3 / size if _is_share(measure) else math.inf), False, size)
    least = -math.inf if measure is None or measure.name in _SIGNED or estimates[0] < 0 else 0.0
    most = 1.0 if _is_share(measure) or (measure and measure.name in ("utilization", "lst")) else math.inf
    value, reach = min(float(estimates[0]), most), spread(estimates)
    below = 3 / size if _is_share(measure) and value == 1 else reach.below
    return Estimate(value, (max(value - below, least), min(value + reach.above, most)), True, size)


def _quantile(sample: Observed, level: float, value: float, cdf: Measure) -> Estimate:
    """The interval holds the times at which that of the cdf holds the level."""
    times = np.unique(np.append(sample.values, 0.0))

    def share(time: float) -> Estimate:
        return _estimate(sample.estimates("cdf", time), cdf, sample.size)

    def first_to_reach(end: int) -> float:
        index = bisect_left(times, level, key=lambda time: share(time).interval[end])
        return float(times[index]) if index < len(times) else math.inf

    # Near the largest time seen, the cdf's interval shrinks for want of data. So its error at the value counts too.
    reach = spread(sample.estimates("cdf", value))
    top = level + min(reach.below, reach.above)
    high = max(first_to_reach(0), float(np.quantile(sample.values, top))) if top < 1 else math.inf
    return Estimate(value, (min(first_to_reach(1), value), high), True, sample.size)


def _argument(part: Part, values: Values) -> Any:
    args = part.numbers(values)
    if part.measure.of_state:
        return args
    if not args:
        return None
    return args[0] if part.measure.name in _OF_EXACT_TIME else float(args[0])


def _count(value: Any, what: str, least: int) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not least <= float(value) <= MAX_CUSTOMERS or value % 1:
        raise ModelError(f"The value of {what} is {quoted(value)}; give a whole number from {least} to 10**10.")
    return int(float(value))


def generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ModelError(
            f"The value of rng is {quoted(rng)}; give a seed of 0 or more, or a numpy Generator."
        ) from None


class Simulation(PointResult[Estimate]):
    """The measures of a model as estimates. Read one as an attribute, or index by a formula of measures.

    An interval comes from batch means. It is widened where the batches are correlated or skewed, and
    reading an estimate warns where that may not be enough.
    """

    _few = 3
    _runs: dict[Solvable, Run]
    _plan: tuple[int, int, int]

    def __init__(self, model: Solvable, values: Values, customers: Any, rng: Any, warmup: Any) -> None:
        count = _count(customers, "customers", 10 * BATCHES)
        seed = int(generator(rng).integers(2**63))
        plan = seed, count, count // 10 if warmup is None else _count(warmup, "warmup", 0)
        self._set(model=model, _values=values, _plan=plan, _runs={})
        self._run(model)

    @busy("simulating")
    def _run(self, model: Solvable) -> Run:
        if model not in self._runs:
            seed, count, warmup = self._plan
            try:
                self._runs[model] = model._run(self._values, np.random.default_rng(seed), count, warmup)
            except OverflowError:
                raise PrecisionError(
                    "A time or a rate in this run is beyond the range of floats. Choose another unit of time."
                ) from None
        return self._runs[model]

    def _part(self, part: Part, values: Values) -> np.ndarray:
        """The estimate from the whole run, and then from the run without each piece."""
        name = part.measure.name
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                estimates = self._run(part.model).sample.estimates(name, _argument(part, values))
        except ZeroDivisionError:
            raise UndefinedError(f"The run saw too few of the events that {name} counts.") from None
        if not np.isfinite(estimates).all():
            raise PrecisionError(f"The estimate of {name} is beyond the range of floats. Use solve() with digits=.")
        return estimates

    def _hazard(self, part: Part, values: Values) -> str | None:
        """Why the run as a whole may mislead about this measure."""
        sample, needs = self._run(part.model)
        tails, phases = needs(sample.kind, part.measure.name, _argument(part, values)) if needs else (0, 0)
        if tails > MAX_CUSTOMERS:
            return "the service times or vacations have too heavy a tail for any run. Use solve()."
        if sample.size < tails:
            return f"long services or vacations come too seldom. Simulate about {tails:.1e} customers, or more."
        if phases > MAX_CUSTOMERS:
            return "long gaps between arrivals, or changes of their phase, come too seldom for any run. Use solve()."
        if sample.size < phases:
            return f"the arrivals change phase too seldom. Simulate about {phases:.1e} customers, or more."
        if sample.memory > MAX_CORRELATION:
            return _CORRELATED
        return None

    def _warn(self, text: str, estimates: np.ndarray, parts: list[Part], values: Values) -> None:
        reasons = [self._hazard(part, values) for part in parts]
        reach = spread(estimates)
        if reach.correlation > MAX_CORRELATION:
            reasons.append(_CORRELATED)
        if abs(reach.skewness) > MAX_SKEWNESS:
            reasons.append(_SKEWED)
        if reason := next(filter(None, reasons), None):
            warn(f"The 95% interval of {text} may be too narrow: {reason}")

    def _measure(self, part: Part, values: Values) -> Estimate:
        sample, name, argument = self._run(part.model).sample, part.measure.name, _argument(part, values)
        estimates = self._part(part, values)
        if name == "quantile" and isinstance(sample, Observed):
            value = float(estimates[0])
            self._warn(name, sample.estimates("cdf", value), [part], values)
            return _quantile(sample, argument or 0, value, part.model._measures["cdf"])
        self._warn(name, estimates, [part], values)
        return _estimate(estimates, part.measure, sample.size)

    def _read(self, measure: Measure, args: tuple[sp.Expr, ...]) -> Estimate:
        return self._measure(Part(self.model, measure, args), self._values)

    @busy("estimating {query.text}")
    def _query(self, query: Query, extra: Values | None = None) -> Estimate:
        values = {**(extra or {}), **self._values}
        if query.slopes:
            raise ModelError(f"A simulation gives no derivatives, as in '{query.text}'. Use solve() or derive().")
        if query.expression in query.parts:
            return self._measure(query.parts[query.expression], values)
        parts = {key: self._part(part, values) for key, part in query.parts.items()}

        def formula(point: dict[Any, float]) -> float:
            scope = {key: sp.Rational(float(x)) for key, x in point.items()}
            return float(real(evaluate(query.expression, leaves(values | scope), 53)))

        scopes = [{key: x[k] for key, x in parts.items()} for k in range(BATCHES * PIECES + 1)]
        estimates, size = np.array([formula(x) for x in scopes]), self._run(self.model).sample.size
        if not np.isfinite(estimates).all():
            raise UndefinedError(f"The run gives no finite estimate of {query.text}. Use solve().")
        self._warn(query.text, estimates, list(query.parts.values()), values)
        found = _estimate(estimates, None, size)
        low, high = found.interval
        for key, part in query.parts.items():
            if parts[key].any() or not found.observed:
                continue
            if _is_share(part.measure):  # It was never observed, so the batches say nothing of its error.
                shift = formula(scopes[0] | {key: 3 / size}) - found.value
                low, high = low + min(shift, 0), high + max(shift, 0)
            else:
                warn(f"The 95% interval of {query.text} takes {part.measure.name} as 0, since it was never observed.")
        return replace(found, interval=(low, high))

    def __getitem__(self, text: str) -> Estimate:
        return self._query(self._asked(text))

    def _show(self, query: Query, brief: bool) -> tuple[str, str]:
        estimate = self._query(query)
        return repr(estimate), estimate._latex()
