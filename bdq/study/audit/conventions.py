"""The other meanings that textbooks give to bdq's names, such as rho for the load per server."""

from collections.abc import Callable, Collection, Iterable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import ModelError, check_choice, quoted
from bdq.core.expressions import substitute, symbol
from bdq.core.measures import Measure
from bdq.core.parameters import formula, is_unlimited, number
from bdq.core.parsing.tokens import canonical
from bdq.export.printing import to_text
from bdq.models.base import Model
from bdq.results.query import Query
from bdq.study.tables.points import Point, Study

NONE = "none"  # Declared, it keeps bdq from taking any convention for granted.
_MEAN_TIMES = ("Ws", "Wq", "busy_period", "idle_period", "cycle", "mean")


@dataclass(frozen=True, eq=False)
class Convention:
    """In its formulas, {c} is the model's number of servers and {K} its capacity.

    ``meanings`` gives, for a name in print, the formula in bdq's names that it stands for. ``values`` gives, for a
    parameter with the printed value {x}, the value that bdq's parameter has. Such a convention holds for a whole
    table. The measures that ``is_scaled`` picks are printed times ``scale``.

    A heading that matches ``ruled_out_by`` says in so many words that the convention is not meant.
    """

    name: str
    words: str
    meanings: Mapping[str, str] = field(default_factory=dict)
    values: Mapping[str, str] = field(default_factory=dict)
    scale: int = 1
    is_scaled: Callable[[Measure], bool] = lambda _: False
    ruled_out_by: str | None = None


# Conventions are applied in this order. The scales come first, so that they spare the measures within a meaning.
CONVENTIONS = (
    Convention(
        "percent",
        "probabilities and utilizations are percentages",
        scale=100,
        is_scaled=lambda measure: measure.is_probability or measure.name == "utilization",
    ),
    Convention(
        "minutes",
        "mean times are in minutes for rates per hour, or in seconds for rates per minute",
        scale=60,
        is_scaled=lambda measure: measure.name in _MEAN_TIMES,
    ),
    Convention(
        "per-server",
        "rho is the load per server, lam/(c*mu)",
        meanings={"rho": "rho/({c})"},
        values={"rho": "({x})*({c})"},
        ruled_out_by=r"offered load|(?:λ|lam|lambda)\)? ?/ ?\(? ?(?:μ|mu)[ )]*$",
    ),
    Convention("load-percent", "rho is a percentage", meanings={"rho": "100*rho"}, values={"rho": "({x})/100"}),
    Convention(
        "waiting-places",
        "the capacity counts only the waiting places",
        meanings={"{K}": "{K} - ({c})"},
        values={"{K}": "({x}) + ({c})", "capacity": "({x}) + ({c})"},
        ruled_out_by="system",
    ),
    Convention("all-places", "the buffer counts the places in service too", values={"buffer": "({x}) - ({c})"}),
    Convention(
        "queue-only",
        "L and W leave out the service, as Lq and Wq do",
        meanings={"Ls": "Lq", "Ws": "Wq"},
        ruled_out_by=r"[LW][_ ]?S|system|sojourn|response|E ?[(\[]N",
    ),
    Convention(
        "with-service",
        "Lq and Wq include the service, as Ls and Ws do",
        meanings={"Lq": "Ls", "Wq": "Ws"},
        ruled_out_by="",
    ),
    Convention(
        "all-arrivals",
        "the shares that wait or abandon are those of all arrivals, not of the admitted ones",
        meanings={"p_wait": "p_wait*(1 - loss)", "p_abandon": "p_abandon*(1 - loss)"},
    ),
    Convention(
        "all-busy",
        "P_w is the share of all arrivals, admitted or blocked, that find every server busy",
        meanings={"p_wait": "p_wait*(1 - loss) + loss"},
    ),
    Convention(
        "time-congestion",
        "the probabilities of loss and of waiting are shares of time, not of arrivals",
        meanings={"loss": "p({K})", "p_wait": "tail({c})"},
    ),
    Convention(
        "offered-rate",
        "Little's law divides by the offered rate, not by the admitted one",
        meanings={"Ws": "Ws*(1 - loss)", "Wq": "Wq*(1 - loss)"},
    ),
    Convention(
        "delayed-only",
        "Wq is the mean wait of those who have to wait",
        meanings={"Wq": "Wq/p_wait"},
        ruled_out_by="",
    ),
    Convention(
        "offered-utilization",
        "the utilization counts the blocked customers too",
        meanings={"utilization": "utilization/(1 - loss)"},
        ruled_out_by=r"[*']|eff",
    ),
    Convention("carried-load", "a printed rho is the utilization", meanings={"rho": "utilization"}),
)
_BY_NAME = {x.name: x for x in CONVENTIONS}


class Declaration(NamedTuple):
    """A convention for the column or the formula with this ``heading``, or else for all."""

    convention: Convention
    heading: str | None = None

    def __str__(self) -> str:
        return self.convention.name if self.heading is None else f"{self.convention.name}:{self.heading}"


def read_declarations(given: Any) -> tuple[list[Declaration], bool]:
    """The declarations in texts such as ``"per-server"`` or ``"percent:U"``, and whether others may be assumed."""
    texts = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(texts, list | tuple) or not all(isinstance(x, str) for x in texts):
        raise ModelError(f"Give conventions as a name or a list of names, such as 'per-server', not {quoted(given)}.")
    declarations = []
    for text in texts:
        name, _, heading = (part.strip() for part in text.partition(":"))
        check_choice(name, "convention", (*_BY_NAME, NONE))
        if heading and (name == NONE or _BY_NAME[name].values):
            raise ModelError(f"The convention '{name}' holds for the whole table. Leave ':{heading}' out.")
        if name != NONE:
            declarations.append(Declaration(_BY_NAME[name], heading or None))
    return declarations, NONE not in map(str.strip, texts)


def _sizes(model: Model) -> dict[str, str]:
    """The formulas for {c} and {K}, as far as the model has them and they are finite."""
    arguments = model._arguments()
    for name in ("queue", "transient"):  # A question about time has those of its queue.
        if isinstance(arguments.get(name), Model):
            return _sizes(arguments[name])
    servers = arguments.get("servers")
    if "servers" in model._definitions:
        servers = Query("servers", model).expression
    sizes = {"c": servers, "K": arguments.get("capacity")}
    return {key: to_text(size) for key, size in sizes.items() if not is_unlimited(size)}


def _filled(templates: Mapping[str, str], model: Model) -> dict[str, str]:
    """The formulas with the model's sizes put in. One that needs a size which the model lacks is left out."""
    sizes = _sizes(model)
    formulas = {}
    for name, template in templates.items():
        if any(f"{{{key}}}" in name + template and key not in sizes for key in "cK"):
            continue
        if name != "{K}" or sizes["K"] != sizes["c"]:  # In a loss system, one parameter is both.
            formulas[name.format(**sizes)] = template.format(x="{x}", **sizes)
    return formulas


def _own_values(convention: Convention, model: Model, given: dict[str, Any]) -> dict[str, Any]:
    """Values that are given in this convention, as bdq means them."""
    given = {canonical(name): value for name, value in given.items()}
    own_values = dict(given)
    for name, template in _filled(convention.values, model).items():
        if name in given and not is_unlimited(given[name]):
            printed = to_text(number(given[name], f"the parameter '{name}'"))
            value = formula(template.format(x=printed), name)
            sizes = {x: number(given[x.name], x.name) for x in value.free_symbols if x.name in given}
            own_values[name] = substitute(value, sizes) if sizes.keys() == value.free_symbols else given[name]
    return own_values


def _own_query(convention: Convention, query: Query, model: Model) -> Query:
    """A formula that was printed in this convention, in bdq's measures and parameters."""
    meanings = _filled(convention.meanings, model)
    replacements = {key: convention.scale * key for key, x in query.parts.items() if convention.is_scaled(x.measure)}
    named = {key: x.measure.name for key, x in query.parts.items() if x.model == model}
    named |= {key: key.name for key in query.symbols}
    parts = dict(query.parts)
    for key, name in named.items():
        if name not in meanings:
            continue
        meaning = Query(meanings[name], model)
        if meaning.symbols - model._symbols - {symbol("rho")}:  # It names a measure that this model lacks.
            continue
        keys = {old: sp.Symbol(f"{key}~{convention.name}{old}", real=True) for old in meaning.parts}
        parts |= {keys[old]: part for old, part in meaning.parts.items()}
        replacements[key] = meaning.expression.xreplace(keys)
    if not replacements:
        return query
    if query.slopes or any(x.symbols & replacements.keys() for x in query.parts.values()):
        raise ModelError(f"The convention '{convention.name}' cannot be applied to a derivative or an argument.")
    own_query = copy(query)
    own_query.expression = query.expression.xreplace(replacements)
    own_query.parts = parts
    return own_query


def point_under(
    conventions: Iterable[Convention],
    model: Model,
    texts: Mapping[str, str],
    given: dict[str, Any],
    unprinted: Collection[str] = (),
) -> Point:
    """The point at which to work out formulas that are printed, like the given values, in these conventions.

    The parameters named as ``unprinted`` have their values in bdq's meaning already.
    """
    chosen = set(conventions)
    ordered = [x for x in CONVENTIONS if x in chosen]
    if "servers" in given and "servers" in model._options and any(x.values for x in ordered):
        with_servers = model._with(servers=given["servers"])
    else:
        with_servers = model
    for convention in (x for x in ordered if x.values):
        given = _own_values(convention, with_servers, given) | {name: given[name] for name in unprinted}
    point = Study(model, texts).points([given])[0]
    for convention in ordered:
        point = replace(point, queries=tuple(_own_query(convention, x, point.model) for x in point.queries))
    return point


def as_printed(conventions: Collection[Convention], point: Point, keys: Iterable[sp.Symbol]) -> dict[str, sp.Expr]:
    """The values of these parameters at a point, as they would be printed in the conventions."""
    values = dict(point.values)
    for convention in (x for x in CONVENTIONS if x in conventions and x.values):
        for name, meaning in _filled(convention.meanings, point.model).items():
            if symbol(name) in values:
                values[symbol(name)] = substitute(formula(meaning, name), values)
    return {key.name: values[key] for key in keys if values[key].is_number}


def redefined(convention: Convention, model: Model) -> set[str]:
    """The names to which the convention gives another meaning or value."""
    return {*_filled(convention.meanings, model), *_filled(convention.values, model)}


def bearing_on(model: Model, texts: Mapping[str, str], given: dict[str, Any]) -> list[Convention]:
    """The conventions that speak of a name in these formulas, or of a given parameter."""
    point = Study(model, texts).points([given])[0]
    if any(query.slopes for query in point.queries):
        return []
    names = {*map(canonical, given)}
    measures = [part.measure for query in point.queries for part in query.parts.values()]
    printed = {x.name for x in measures} | {x.name for query in point.queries for x in query.symbols}
    return [
        x
        for x in CONVENTIONS
        if names & _filled(x.values, point.model).keys()
        or printed & _filled(x.meanings, point.model).keys()
        or any(map(x.is_scaled, measures))
    ]
