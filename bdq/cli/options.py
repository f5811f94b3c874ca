"""The options that the commands share, and how their text is read."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from bdq.core.errors import ModelError, warn
from bdq.core.parameters import number
from bdq.core.parsing.tokens import split_outside
from bdq.export.text import deliver_text
from bdq.export.writing import protect_inputs
from bdq.models.birth_death.model import BirthDeath
from bdq.models.catalog import catalog
from bdq.models.chain.model import Chain
from bdq.study.tables.points import MAX_POINTS

Command = Callable[..., None]


def _values(name: str, text: str) -> list[Any]:
    """``0.1,0.5`` or ``first:last[:step]``, with the last value included."""
    values: list[Any] = []
    for part in split_outside(text, ","):
        if values and re.match(r"0\d", part):
            warn(f"In the values of '{name}', each comma starts a new one. Write a decimal with a point, as in 0.05.")
        if ":" not in part:
            values.append(part)
            continue
        first, last, step, *more = (number(x, f"the range of '{name}'") for x in [*part.split(":"), "1"])
        if len(more) > 1 or step <= 0 or last < first or (last - first) / step > MAX_POINTS:
            most = f"at most {MAX_POINTS:,} values"
            raise ModelError(f"Write the range of '{name}' as first:last:step, rising, with {most}.")
        if first < last < first + step:
            warn(f"The range {part.strip()} of '{name}' holds one value only. Give a smaller step: first:last:step.")
        values += [first + k * step for k in range(int((last - first) / step) + 1)]
    return values


def settings(assignments: tuple[str, ...]) -> dict[str, list[Any]]:
    """The values of each ``--set name=values``."""
    found: dict[str, list[Any]] = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise ModelError(f"Cannot read --set {assignment}. Write it as --set rho=0.1,0.5,0.9.")
        if name in found:
            raise ModelError(f"--set gives '{name}' twice. List its values once, with commas.")
        if name in ("digits", "executor", "models", "measures", "model"):
            raise ModelError(f"'{name}' is no parameter of a model, so --set cannot give it.")
        found[name] = _values(name, text)
    return found


def measure_list(texts: tuple[str, ...]) -> list[str] | None:
    return [part for text in texts for part in split_outside(text, ",")] or None


def emit(text: str, output: str | None) -> None:
    if output in (None, "-"):
        click.echo(text, nl=False)
    else:
        deliver_text(text, output)


def with_model(command: Command) -> Command:
    """Turn BIRTH DEATH, --model NAME or --file FILE, and their options into the argument ``model``."""

    @click.argument("rates", nargs=-1, metavar="[BIRTH DEATH]")
    @click.option("--model", "name", metavar="NAME", help="A model from `bdq models`, in place of the two rates.")
    @click.option("--file", "path", metavar="FILE", help="A .chain file, in place of the two rates.")
    @click.option("--servers", metavar="C", help="The number of servers: a number, a name or inf.")
    @click.option("--capacity", metavar="K", help="The most customers in the system.")
    @click.option("--abandon", metavar="RATE", help="The rate at which each waiting customer gives up.")
    @functools.wraps(command)
    def wrapper(rates: tuple[str, ...], name: str | None, path: str | None, **others: Any) -> None:
        given = {key: others.pop(key) for key in ("servers", "capacity", "abandon")}
        options = {key: value for key, value in given.items() if value is not None}
        if (len(rates), name is None, path is None) not in ((2, True, True), (0, False, True), (0, True, False)):
            raise click.UsageError(
                'Give two rates, each in quotes, such as "lam/(n+1)" "n*mu"; or --model NAME alone, or --file FILE.'
            )
        if rates:
            return command(BirthDeath(*rates, **options), **others)
        model = catalog[str(name)] if path is None else Chain(Path(path))
        if isinstance(model, Chain):
            if options:
                raise ModelError(f"A chain takes no --{next(iter(options))}. Give its parameters with --set.")
            if others.get("output") not in (None, "-"):
                protect_inputs(others["output"], model._inputs)
            return command(model, **others)
        # In a named model, --servers 3 means c = 3: the death rate must follow.
        own = model._arguments()
        renamed = {own[key]: value for key, value in options.items() if own[key].is_Symbol}
        rebuilt = model._rates.at(model._read({x.name: value for x, value in renamed.items()}, numeric=False))
        arguments = dict(zip(own, rebuilt.parts, strict=True))
        return command(BirthDeath(**arguments | {k: v for k, v in options.items() if own[k] not in renamed}), **others)

    return wrapper


_SETTING = "A parameter: rho=0.5, rho=0.1,0.9 or c=1:10:1."
set_option = click.option("--set", "assignments", multiple=True, metavar="NAME=VALUES", help=_SETTING)
measures_option = click.option(
    "--measures", "-m", multiple=True, metavar="LIST", help='Measures or formulas of them: "p0,Ls,mu*Ws".'
)
decimals_option = click.option("--decimals", type=int, metavar="N", help="Digits after the point (4 by default).")
output_option = click.option("--output", "-o", metavar="FILE", help="Write to this file.")
