"""The commands of ``bdq``."""

import codecs
import io
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from bdq.cli.options import (
    decimals_option,
    emit,
    measure_list,
    measures_option,
    output_option,
    set_option,
    settings,
    with_model,
)
from bdq.core.errors import Error, ModelError
from bdq.core.parsing.tokens import canonical
from bdq.core.progress import busy
from bdq.export.grid import Cell, Grid, Words
from bdq.export.printing import to_text
from bdq.models.base import Model
from bdq.models.birth_death.model import BirthDeath
from bdq.models.catalog import catalog
from bdq.study.audit.check import check
from bdq.study.audit.conventions import CONVENTIONS
from bdq.study.report.chapter import report
from bdq.study.report.typeset import latex
from bdq.study.tables.table import table

Texts = tuple[str, ...]  # The values of an option that may be repeated.
_FORMATS = {".tex": "latex", ".csv": "csv", ".md": "markdown"}
_CONVENTION_NAMES = ", ".join(x.name for x in CONVENTIONS)


class _Failure(click.ClickException):
    exit_code = 2  # As for a wrong option.


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    """What a terminal cannot show: ρ as rho, and a letter without a name by its number."""
    assert isinstance(error, UnicodeEncodeError)
    return canonical(error.object[error.start : error.end]).encode("ascii", "backslashreplace").decode(), error.end


def _prepare_streams() -> None:
    """A file or a pipe gets UTF-8, as with -o. Windows would give it a code page that has no Greek."""
    codecs.register_error("bdq.spelt", _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors="bdq.spelt")


class _Group(click.Group):
    def main(self, *args: Any, **options: Any) -> Any:
        _prepare_streams()
        options["windows_expand_args"] = False  # n*b is a rate, not a pattern of files.
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Error as error:
            raise _Failure(str(error)) from error
        except Exception as error:
            raise _Failure(f"bdq failed unexpectedly ({type(error).__name__}: {error}). Please report it.") from error


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="bdq")
def main() -> None:
    """Closed forms, exact numbers and LaTeX tables for state-dependent queues.

    \b
    bdq derive "lam/(n+1)" "n*mu"
    bdq table --file retrial.chain --set rho=0.3,0.6 --set theta=0.5
    bdq table --model M/M/c --set rho=1,2 --set c=3 --format latex
    """


@main.command()
@with_model
@set_option
@measures_option
@click.option("--steps", is_flag=True, help="Show the worked derivation.")
@click.option("--latex", "as_latex", is_flag=True, help="Print LaTeX.")
@output_option
def derive(model: Model, assignments: Texts, measures: Texts, steps: bool, as_latex: bool, output: str | None) -> None:
    """Print the closed forms for the birth rate λ_n and the death rate μ_n, or for a chain."""
    values = settings(assignments)
    if several := [name for name in values if len(values[name]) > 1]:
        raise ModelError(f"derive takes one value for '{several[0]}'. For several, use bdq table.")
    chosen = measure_list(measures)
    if steps and chosen:
        raise ModelError("--steps derives all the usual measures. Leave --measures out.")
    emit(_derived(model, {name: value for name, (value,) in values.items()}, chosen, steps, as_latex), output)


@busy("deriving the formulas")
def _derived(model: Model, params: dict[str, Any], chosen: list[str] | None, steps: bool, as_latex: bool) -> str:
    formulas = model.derive(**params)
    if steps:
        return formulas.steps().to_latex() if as_latex else f"{formulas.steps()}\n"
    return latex(formulas, chosen) if as_latex else formulas._text((chosen and tuple(chosen)) or None) + "\n"


@main.command("table")
@with_model
@set_option
@measures_option
@click.option(
    "--format",
    "kind",
    type=click.Choice(["text", "latex", "csv", "markdown"]),
    help="By default text, or what the file's ending says.",
)
@decimals_option
@click.option("--significant", type=int, metavar="N", help="Significant digits, in place of --decimals.")
@click.option("--caption", help="The caption of a LaTeX table.")
@click.option("--label", help="The label of a LaTeX table.")
@output_option
def table_command(
    model: Model, assignments: Texts, measures: Texts, kind: str | None, output: str | None, **style: Any
) -> None:
    """Print a table of measures, with every digit correctly rounded."""
    kind = kind or _FORMATS.get(Path(output or "").suffix.lower(), "text")
    style = {key: value for key, value in style.items() if value is not None}
    if kind != "latex" and style.keys() & {"caption", "label"}:
        raise ModelError("Only a LaTeX table has a caption and a label. Add --format latex.")
    params: dict[str, Any] = settings(assignments)
    found = table(model, measure_list(measures), **params)
    emit(getattr(found, f"to_{kind}")(**style), output)
    for line in found._note:
        click.echo(line, err=True)


@main.command("report")
@with_model
@set_option
@measures_option
@click.option("--title", help="The heading of the section.")
@click.option("--symbol", "symbols", multiple=True, metavar="NAME=LATEX", help=r"Your own notation, as in rho=a.")
@decimals_option
@click.option("--fragment", is_flag=True, help=r"Leave the preamble out, for \input.")
@click.option("--pdf", is_flag=True, help="Also write a PDF beside the file. It needs pdflatex.")
@output_option
def report_command(
    model: Model, assignments: Texts, measures: Texts, symbols: Texts, output: str | None, **style: Any
) -> None:
    """Write a chapter in LaTeX: the model, its diagram, the derivation, a table and figures."""
    if bad := [x for x in symbols if "=" not in x]:
        raise ModelError(f"Cannot read --symbol {bad[0]}. Write it as --symbol rho=a.")
    names = {name.strip(): text for name, _, text in (x.partition("=") for x in symbols)}
    params: dict[str, Any] = settings(assignments)
    path = None if output == "-" else output
    if text := report(model, path, measures=measure_list(measures), symbols=names, **style, **params):
        emit(text, None)


@main.command("check")
@with_model
@set_option
@click.option("--all", "everything", is_flag=True, help="List the right cells too.")
@click.option(
    "--convention",
    "conventions",
    multiple=True,
    metavar="NAME[:HEADING]",
    help=f"A convention of the table, or of one column: {_CONVENTION_NAMES}. With none, no other is assumed.",
)
@click.argument("file")
def check_command(model: Model, assignments: Texts, everything: bool, conventions: Texts, file: str) -> None:
    """Audit a published table. The status is 1 if a cell is wrong.

    FILE may be CSV, TSV, Markdown, LaTeX or an .xlsx workbook. Write book.xlsx#Sheet for one sheet.
    """
    params: dict[str, Any] = {name: x if len(x) > 1 else x[0] for name, x in settings(assignments).items()}
    if conventions:
        if "conventions" in params:
            raise ModelError("--convention cannot be used beside a parameter called 'conventions'. Rename that.")
        params["conventions"] = conventions
    audit = check(model, table=file, **params)
    emit((audit.to_text() + audit._summary() if everything else str(audit)) + "\n", None)
    if not audit.ok:
        raise click.exceptions.Exit(1)


@main.command()
@click.argument("name", required=False)
def models(name: str | None) -> None:
    """List the models that --model takes, or print one. A chain's text can be saved as a .chain file."""
    if name is not None:
        return emit(f"{catalog[name]}\n", None)
    rows: list[list[Cell]] = []
    for key, model in catalog.items():
        if isinstance(model, BirthDeath):
            options = ", ".join(f"{x} = {value}" for x, value in model._unusual().items()).replace("oo", "inf")
            texts = [to_text(model._rates.birth), to_text(model._rates.service), options]
        else:
            texts = ["", "", f"a chain in {', '.join(model.parameters)}"]
        rows.append([Words(x) for x in (key, *texts)])
    emit(Grid([Words(x) for x in ("name", "birth", "death", "options")], rows).text(), None)
