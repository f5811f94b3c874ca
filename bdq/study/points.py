"""Which model, at which values, each row of a study stands for."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import sympy as sp

from bdq.core.errors import ModelError, nearest
from bdq.core.expressions import symbol
from bdq.core.parameters import Values, accepted, complete_load, number, require
from bdq.core.tokens import canonical
from bdq.models.base import Model, is_unlimited
from bdq.models.query import Query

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
        raise ModelError(f"Give the measures as a list of strings, such as ['p0', 'mu*Ws'], not {measures!r:.60}.")
    if not found:
        raise ModelError("The list of measures is empty.")
    return found


@dataclass(frozen=True)
class Point:
    """One row: ``given`` as the user wrote it, ``values`` exact and complete."""

    name: Any
    model: Model
    given: Mapping[str, Any]
    values: Values
    queries: tuple[Query, ...]


class Study:
    """Matches parameters to the models, functions and formulas that take them."""

    def __init__(self, models: Models, measures: Measures) -> None:
        self.named = isinstance(models, Mapping)
        self.sources = dict(models) if isinstance(models, Mapping) else {None: models}
        if not self.sources or not all(isinstance(x, Model) or callable(x) for x in self.sources.values()):
            raise ModelError(
                f"Give a model, a dict of named models or a function that returns one, not {models!r:.60}."
            )
        self.measures = list(measures) if is_swept(measures) else measures  # type: ignore[arg-type]
        self.columns: dict[str, str] = {}
        self._queries: dict[Model, tuple[Query, ...]] = {}
        self._variants: dict[Any, Model] = {}
        self._numbers: dict[Any, sp.Expr] = {}

    def points(self, settings: list[dict[str, Any]]) -> list[Point]:
        """Each model at each setting. A parameter that nothing takes is refused."""
        built = [
            (name, *self._model(source, given), given) for name, source in self.sources.items() for given in settings
        ]
        taken = {name for _, _, used, _ in built for name in used}
        for model in dict.fromkeys(model for _, model, _, _ in built):
            taken |= {x.name for x in self.symbols(model)}
        for name in settings[0]:
            if name not in taken and canonical(name) not in taken:
                listing = f" The parameters are {', '.join(sorted(taken))}." if taken else " The model has none."
                raise ModelError(f"There is no parameter '{name}'.{nearest(name, taken)}{listing}")
        return [
            Point(name, model, given, self._values(model, given), self.queries(model))
            for name, model, _, given in built
        ]

    def queries(self, model: Model) -> tuple[Query, ...]:
        if model not in self._queries:
            self.columns = self.columns or columns(self.measures, model)
            self._queries[model] = tuple(Query(text, model) for text in self.columns.values())
        return self._queries[model]

    def symbols(self, model: Model) -> set[sp.Symbol]:
        return accepted(model._symbols.union(*(query.symbols for query in self.queries(model))))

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
                raise ModelError(f"The function must return a model, and it returned {source!r:.60}.")
        options = {
            x: given[x] for x in source._options if x in given and x not in used and symbol(x) not in source._symbols
        }
        if options:
            key = source, repr(options)
            if key not in self._variants:
                self._variants[key] = source._with(**options)
            source = self._variants[key]
        return source, [*used, *options]

    def _values(self, model: Model, given: Mapping[str, Any]) -> Values:
        known, values = self.symbols(model), {}
        for name, value in given.items():
            if (key := symbol(canonical(name))) in known:
                if key in values:
                    raise ModelError(f"The parameter '{key}' is given twice, once as '{name}'.")
                values[key] = (
                    sp.oo if key in model._sizes and is_unlimited(value) else number(value, f"the parameter '{name}'")
                )
        values = complete_load(values)
        require(values, model._symbols)
        for query in self.queries(model):
            query.require(values)
        return values
