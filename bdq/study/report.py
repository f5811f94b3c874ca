"""A chapter in LaTeX: the model, its derivation, tables and figures."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

import sympy as sp

from bdq.core.errors import Error, ModelError, NoClosedForm, UndefinedError, UnstableError
from bdq.core.expressions import symbol
from bdq.core.measures import notation
from bdq.core.parameters import LOAD
from bdq.core.shared import Shared
from bdq.core.tokens import canonical
from bdq.export import document
from bdq.export.grid import Grid
from bdq.export.printing import to_latex
from bdq.export.text import Latex, PathLike, deliver_text, latex_label, latex_text, write
from bdq.models.base import Model
from bdq.models.birth_death import BirthDeath
from bdq.models.pictures import chart_of
from bdq.models.questions import Busy, Passage, Stay, Transient
from bdq.models.queue import Queue
from bdq.study.cells import solution_at
from bdq.study.points import Measures, is_swept
from bdq.study.portrait import Names, of_birth_death, of_queue
from bdq.study.table import Table, table
from bdq.study.typeset import latex
from bdq.symbols import lam, mu, n, rho, t

_TENTHS = [sp.Rational(k, 10) for k in range(1, 10)]
_LISTED = 2500  # Characters of LaTeX. A Queue's longer formulas would tell a reader nothing.


def _defaults(model: Model, queue: Model, params: dict[str, Any]) -> dict[str, Any]:
    """Values for what a `BirthDeath` has been given none for, so that every model has a table."""
    given = {symbol(canonical(name)) for name in params}
    found: dict[str, Any] = {}
    if t in model._symbols - given:
        found["t"] = [sp.Rational(k, 2) for k in range(11)]
    if not isinstance(queue, BirthDeath):
        return found
    wholes, rates = model._wholes(), queue._rates
    if model._symbols & LOAD and len(LOAD & given) < min(2, len(LOAD & model._symbols)) and rho not in given:
        key = (
            "rho" if len(model._symbols & LOAD) > 1 or rho in model._symbols else str(next(iter(model._symbols & LOAD)))
        )
        found[key] = "0.5" if found or any(map(is_swept, params.values())) else _TENTHS
    for key_symbol in sorted(model._symbols - given - LOAD - {t}, key=str):
        large = key_symbol in wholes and not rates.servers.has(key_symbol) and key_symbol in queue._symbols
        found[key_symbol.name] = (
            10 if large and (rates.capacity.has(key_symbol) or rates.birth.has(key_symbol - n)) else 2
        )
    return found


def _question(model: Model, names: Names) -> str:
    if isinstance(model, Transient):
        return f"We follow the number in the system from ${to_latex(model.start, names)}$ customers at the time 0."
    if isinstance(model, Passage):
        return (
            f"We study the time from ${to_latex(model.start, names)}$ "
            f"customers until there are ${to_latex(model.target, names)}$."
        )
    if isinstance(model, Stay):
        return (
            f"We study the {'sojourn' if model.with_service else 'waiting'} "
            f"time of an admitted customer under {model.discipline.upper()}."
        )
    return "We study the busy period." if isinstance(model, Busy) else ""


def _derivation(model: Model, names: Names) -> Iterator[str]:
    with suppress(NoClosedForm, UnstableError):
        formulas = model.derive()
        try:
            yield f"\\subsection{{Derivation}}\n\n{formulas.steps().to_latex(symbols=names)}"
        except NoClosedForm:
            text = latex(formulas, symbols=names)
            if not isinstance(model, Queue) or (model._symbols and len(text) < _LISTED):
                yield (
                    f"\\subsection{{Formulas}}\n\nThe measures "
                    f"are\n{text.replace('stable if', 'The queue is stable if')}"
                )


def _split(grid: Grid, keys: int, room: int) -> Iterator[Grid]:
    """The grid in as few parts as fit the line, each with the key columns."""
    widths, parts = grid.widths(), [[keys]]
    for index in range(keys + 1, len(widths)):
        if sum(widths[k] for k in (*range(keys), *parts[-1], index)) > room:
            parts.append([])
        parts[-1].append(index)
    for part in parts:
        chosen = [*range(keys), *part]
        yield Grid([grid.headings[k] for k in chosen], [[row[k] for k in chosen] for row in grid.rows])


def _numbers(results: Table, names: Names, decimals: int | None, label: str, room: int) -> Iterator[str]:
    first = results._points[0]
    fixed = [results._setting(key, x, names).latex() for key, x in first.given.items() if key not in results._keys]
    scale = f" Rates are in units of ${to_latex(mu, names)}$." * (
        {lam, mu} <= first.model._symbols and not {"lam", "mu"} & first.given.keys()
    )
    at = " at " * bool(fixed) + ", ".join(fixed)
    pictures = []
    if any(len(set(map(repr, results[key]))) > 1 for key in results._keys):
        losses = [name for name, text in results._formulas.items() if text.startswith("loss") and any(results[name])]
        means = [name for name in results._formulas if name in ("Ls", "Lq")] or [
            x for x in results._formulas if x not in losses
        ][:1]
        for chosen in filter(None, (means, losses)):
            with suppress(ModelError):
                chart = results._chart(chosen, names=names)
                pictures.append((chart, f"{' and '.join(x.latex() for x in chart.y)} against {chart.x.latex()}{at}."))
    rows = [k for k, row in enumerate(results._rows) if any(x is not None for x in row)]
    with suppress(UndefinedError, UnstableError):
        laws = [
            ([results._setting(key, point.given[key], names) for key in results._keys], solution_at(point, Shared()))
            for point in (results._points[k] for k in sorted({rows[0], rows[len(rows) // 2], rows[-1]} if rows else ()))
        ]
        if laws and (isinstance(first.model, Stay) or "p" in first.model._measures):
            what = "distribution of the number in the system" if "p" in first.model._measures else "density"
            pictures.append((chart_of(laws, names), f"The {what}{at}."))
    references = [rf"\ref{{fig:{label}:{k}}}" for k in range(1, len(pictures) + 1)]
    listing = " and ".join(filter(None, [", ".join(references[:-1]), *references[-1:]]))
    yield "\\subsection{Numerical results}\n"
    shown = f" Figure{'s' * (len(pictures) > 1)}~{listing} illustrate{'s' * (len(pictures) == 1)} them." * bool(
        pictures
    )
    dash = " A dash marks a point without a steady state." * any(None in row for row in results._rows)
    yield (
        rf"Table~\ref{{tab:{label}:1}} gives the measures, correctly rounded to the digits shown.{shown}{scale}{dash}"
        + "\n"
    )
    for k, part in enumerate(_split(results._grid(decimals, None, names), len(results._keys), room), 1):
        yield part.latex(Latex(f"{'Further measures' if k > 1 else 'Measures'}{at}."), f"tab:{label}:{k}")
    for k, (chart, caption) in enumerate(pictures, 1):
        yield document.figure(chart.pgfplots(), caption, f"fig:{label}:{k}")


def report(
    model: Model,
    path: PathLike | None = None,
    *,
    measures: Measures = None,
    title: str | None = None,
    label: str | None = None,
    symbols: Mapping[str, str] | None = None,
    decimals: int | None = None,
    fragment: bool = False,
    pdf: bool = False,
    **params: Any,
) -> Any:
    r"""A section of a thesis in LaTeX: the model, its diagram or matrices, the derivation, a table and figures.

    Parameters
    ----------
    model : model
    path : path, optional
        The file to write. Without it, the text is returned.
    measures : list or dict, optional
        The columns of the table, as for `table`.
    title, label : str, optional
        The heading, and the stem of the labels of the section, the tables and the figures.
    symbols : dict, optional
        Your own LaTeX for parameters and measures, by name.
    decimals : int, default 4
    fragment : bool
        Leave the preamble out, for ``\input``. The first line names the packages needed.
    pdf : bool
        Also write a PDF beside ``path``. This needs pdflatex.
    **params
        Values for the table and the figures, as for `table`. A `BirthDeath` gets ρ = 0.1 ... 0.9 and
        small round values for whatever is left out. The derivation stays symbolic.

    Examples
    --------
    >>> import bdq
    >>> r"\paragraph{Little's law.}" in bdq.report(bdq.catalog["III"], title="Model III")
    True
    """
    if not isinstance(model, Model):
        raise ModelError(f"The first argument of report is a model, not {model!r:.40}.")
    if pdf and path is None:
        raise ModelError("A PDF is written beside the LaTeX file, so give that a name, such as chapter.tex.")
    notation(model._measures, symbols)
    names = dict(symbols or {})
    queue: Any = getattr(model, "queue", model)
    label = latex_label(label or "bdq-" + sha256(repr((model, title, sorted(params))).encode()).hexdigest()[:6])
    values = params | _defaults(model, queue, params)
    if (
        measures is None
        and isinstance(model, BirthDeath)
        and {lam, mu} <= model._symbols
        and "mu" not in values
        and "lam" not in values
    ):
        measures = [{"Ws": "mu*Ws", "Wq": "mu*Wq", "lam_eff": "lam_eff/lam"}.get(x, x) for x in model._headline]
    results = table(model, measures, **values)
    options = {
        x: params[x]
        for x in queue._options
        if x in params and symbol(x) not in model._symbols and not is_swept(params[x])
    }
    model = model._with(**options) if options else model
    queue = getattr(model, "queue", model)
    if isinstance(queue, BirthDeath):
        portrait, heading = of_birth_death(queue._rates, names, label), "A queue with state-dependent rates"
    else:
        portrait, heading = of_queue(queue._system, names), "A queue with one server"
    parts = [
        rf"\section{{{latex_text(title or heading)}}}\label{{sec:{label}}}",
        "\\begingroup\\allowdisplaybreaks\\setlength{\\emergencystretch}{3em}\n",
        "\\subsection{The model}\n",
        *portrait,
        _question(model, names) + "\n",
        *_derivation(model, names),
        *_numbers(results, names, decimals, label, 66 if fragment else 78),
        r"\endgroup",
    ]
    body = "\n".join(parts)
    text = document.fragment(body) if fragment else document.standalone(body)
    if not pdf or path is None:
        return deliver_text(text, path)
    is_pdf = Path(path).suffix.lower() == ".pdf"
    deliver_text(text, Path(path).with_suffix(".tex") if is_pdf else path)
    try:
        return write(Path(path).with_suffix(".pdf"), document.compiled(document.standalone(body)))
    except Error as error:
        raise type(error)(f"The LaTeX is written, but no PDF. {error}") from None
