"""Which model, at which values, each row of a study stands for."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError, quoted
from bdq.core.expressions import symbol
from bdq.core.parameters import Values, accepted, complete_load, is_unlimited, number, parameter_hint, require
from bdq.core.parsing.tokens import canonical
from bdq.models.base import Model
from bdq.results.query import Query
from bdq.study.tables.ranges import Between

MAX_POINTS = 1_000_000

Models = Model | Mapping[Any, Model | Callable[..., Model]] | Callable[..., Model]
Measures = str | Iterable[str] | Mapping[str, str] | None


def is_swept(value: Any) -> bool:
    return (
        isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping) and getattr(value, "ndim", 1) > 0
    )


def grid(params: Mapping[str, Any]) -> tuple[list[str], list[dict[str, Any]]]:
    """The names of the swept parameters, and every combination of values. The last name varies fastest."""
    axes: dict[str, Any] = {}
    for name, value in params.items():
        if isinstance(value, Between):
            raise ModelError(f"{name}={value} is a range for optimize or find to search. Here, list the values.")
        if is_swept(value):
            axes[name] = (
                value if isinstance(value, range) else [x for _, x in zip(range(MAX_POINTS + 1), value, strict=False)]
            )
            if not axes[name]:
                raise ModelError(f"The parameter '{name}' has no values: its sequence is empty.")
    if math.prod(len(axis[: MAX_POINTS + 1]) for axis in axes.values()) > MAX_POINTS:
        raise ModelError(f"This grid has more than {MAX_POINTS:,} points. Sweep fewer values.")
    return list(axes), [{**params, **dict(zip(axes, choice, strict=True))} for choice in product(*axes.values())]


def columns(measures: Measures, model: Model) -> dict[str, str]:
    """``{heading: formula}``"""
    if isinstance(measures, Mapping):
        found = dict(measures)
    elif isinstance(measures, str) or measures is None:
        found = {text: text for text in (model._headline if measures is None else [measures])}
    elif isinstance(measures, list) and all(isinstance(x, str) for x in measures):
        found = {text: text for text in measures}
    else:
        raise ModelError(f"Give the measures as a list of strings, such as ['p0', 'mu*Ws'], not {quoted(measures)}.")
    if not found:
        raise ModelError("The list of measures is empty.")
    return found


@dataclass
class Point:
    """One row, with its parameters ``given`` as the user wrote them."""

    name: Any
    model: Model
    given: Mapping[str, Any]
    queries: tuple[Query, ...]

    @cached_property
    def values(self) -> Values:
        """The parameters, exact and complete."""
        known, values = _symbols(self.model, self.queries), {}
        for name, value in self.given.items():
            if (key := symbol(canonical(name))) in known:
                if key in values:
                    raise ModelError(f"The parameter '{key}' is given twice, once as '{name}'.")
                endless = key in self.model._sizes and is_unlimited(value)
                values[key] = sp.oo if endless else number(value, f"the parameter '{name}'")
        values = complete_load(values)
        require(values, self.model._symbols)
        for query in self.queries:
            query.require(values)
        return values


def _symbols(model: Model, queries: tuple[Query, ...]) -> set[sp.Symbol]:
    return accepted(model._symbols.union(*(query.symbols for query in queries)))


class Study:
    """Matches parameters to the models, functions and formulas that take them."""

    def __init__(self, models: Models, measures: Measures) -> None:
        self.named = isinstance(models, Mapping)
        self.sources = dict(models) if isinstance(models, Mapping) else {None: models}
        if not self.sources or not all(isinstance(x, Model) or callable(x) for x in self.sources.values()):
            raise ModelError(
                f"Give a model, a dict of named models or a function that returns one, not {quoted(models)}."
            )
        self.measures = list(measures) if is_swept(measures) else measures  # type: ignore[arg-type]
        self.columns: dict[str, str] = {}
        self._queries: dict[Model, tuple[Query, ...]] = {}
        self._given: set[sp.Symbol] = set()
        self._variants: dict[Any, Model] = {}

    def points(self, settings: list[dict[str, Any]]) -> list[Point]:
        """Each model at each setting. A parameter that nothing takes is refused."""
        points: list[Point] = []
        taken: set[str] = set()
        self._given = {symbol(canonical(name)) for name in settings[0]}
        for name, source in self.sources.items():
            previous = None
            for given in settings:
                model, used = self._model(source, given)
                if model is not previous:
                    queries, previous = self.queries(model), model
                    taken.update(used, (x.name for x in _symbols(model, queries)))
                points.append(Point(name, model, given, queries))
        for name in settings[0]:
            if name not in taken and canonical(name) not in taken:
                raise ModelError(f"There is no parameter '{name}'.{parameter_hint(name, taken)}")
        return points

    def point(self, name: Any, given: dict[str, Any]) -> Point:
        """One model at one more setting of the parameters that `points` has accepted."""
        model = self._model(self.sources[name], given)[0]
        return Point(name, model, given, self.queries(model))

    def queries(self, model: Model) -> tuple[Query, ...]:
        if model not in self._queries:
            self.columns = self.columns or columns(self.measures, model)
            self._queries[model] = tuple(Query(text, model, self._given) for text in self.columns.values())
        return self._queries[model]

    def _model(self, source: Any, given: Mapping[str, Any]) -> tuple[Model, list[str]]:
        """The model for one setting, and the names that went into building it."""
        used: list[str] = []
        if not isinstance(source, Model):
            signature = inspect.signature(source)
            everything = any(x.kind is x.VAR_KEYWORD for x in signature.parameters.values())
            used = [name for name in given if everything or name in signature.parameters]
            try:
                signature.bind(**{name: given[name] for name in used})
            except TypeError as error:
                raise ModelError(f"The function that builds the model cannot be called: {error}.") from None
            source = source(**{name: given[name] for name in used})
            if not isinstance(source, Model):
                raise ModelError(f"The function must return a model, and it returned {quoted(source)}.")
        options = {
            x: given[x] for x in source._options if x in given and x not in used and symbol(x) not in source._symbols
        }
        if options:
            key = source, repr(options)
            if key not in self._variants:
                self._variants[key] = source._with(**options)
            source = self._variants[key]
        return source, [*used, *options]
