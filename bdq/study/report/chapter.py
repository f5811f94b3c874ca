"""A chapter in LaTeX: the model, its derivation, tables and figures."""

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from hashlib import sha256
from typing import Any

import sympy as sp

from bdq.core.errors import Error, ModelError, NoClosedForm, UndefinedError, UnstableError, quoted
from bdq.core.expressions import symbol
from bdq.core.measures import notation
from bdq.core.parameters import LOAD, Values
from bdq.core.parsing.tokens import canonical
from bdq.core.progress import busy
from bdq.core.shared import Shared
from bdq.core.threads import exclusive
from bdq.export import document
from bdq.export.grid import Grid
from bdq.export.printing import Names, to_latex
from bdq.export.text import Latex, deliver_text, in_words, latex_label, latex_text
from bdq.export.writing import PathLike, is_stream, protect_inputs, target_of, write
from bdq.models.base import Model
from bdq.results.formulas import Formulas
from bdq.results.pictures import chart_of
from bdq.results.query import Query
from bdq.study.report.smooth import denser, smoothed
from bdq.study.report.typeset import latex
from bdq.study.search.optimum import Optimum
from bdq.study.tables.cells import solution_at
from bdq.study.tables.points import Measures, is_swept
from bdq.study.tables.table import Table, table
from bdq.symbols import lam, mu, rho, t

_TENTHS = [sp.Rational(k, 10) for k in range(1, 10)]


def _defaults(model: Model, params: dict[str, Any]) -> dict[str, Any]:
    """Values for what has been given none, as far as the model has examples, so that it gets a table."""
    given, load = {symbol(canonical(name)) for name in params}, model._symbols & LOAD
    found: dict[str, Any] = {}
    if t in model._symbols - given:
        found["t"] = [sp.Rational(k, 2) for k in range(11)]
    examples = model._description().examples(
        sorted(model._symbols - given - LOAD - {t}, key=str), model._integer_symbols()
    )
    if examples is None:
        return found
    if len(LOAD & given) < min(2, len(load)) and rho not in given:
        key = "rho" if len(load) > 1 else str(*load)
        found[key] = "0.5" if found or any(map(is_swept, params.values())) else _TENTHS
    return found | {key.name: value for key, value in examples.items()}


def _formulas(model: Model, choices: list[Values]) -> tuple[Formulas, Values]:
    """With the first choice of values that gives a closed form, or else with the fewest."""
    found = []
    for sizes in choices:
        found.append((model.derive(**{key.name: x for key, x in sizes.items()}), sizes))
        with suppress(NoClosedForm):
            if choices[1:] and found[-1][0][model._headline[0]] is not None:
                return found[-1]
    return found[0]


def _derivation(model: Model, names: Names, choices: list[Values], asked: Collection[str]) -> Iterator[str]:
    with suppress(NoClosedForm, UnstableError):
        formulas, sizes = _formulas(model, choices)
        given = ", ".join(f"${to_latex(sp.Eq(*pair), names)}$" for pair in sizes.items())
        given = given and f"We take {given}.\n\n"
        try:
            steps = formulas.steps().to_latex(symbols=names)
        except NoClosedForm:
            text = latex(formulas, symbols=names).replace("\nstable if", "\nThe queue is stable if")
            if len(text) < model._description().longest_formulas:
                yield f"\\subsection{{Formulas}}\n\n{given}The measures are\n{text}"
            return
        yield f"\\subsection{{Derivation}}\n\n{given}{steps}"
        for name, text in ("var", "var"), ("pgf", "pgf(z)"):  # The steps leave these out if they are long.
            if any(x.partition("(")[0] == name for x in asked) and Query(text, model).latex(names) not in steps:
                yield f"Written out in full,\n{latex(formulas, text, symbols=names)}"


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


def _numbers(results: Table, dense: Table, names: Names, decimals: int | None, label: str, room: int) -> Iterator[str]:
    first = results._points[0]
    fixed = [results._setting(key, x, names).latex() for key, x in first.given.items() if key not in results._keys]
    at = f" at {', '.join(fixed)}" if fixed else ""
    pictures = []
    if any(len(set(map(repr, results[key]))) > 1 for key in results._keys):
        losses = [name for name, text in results._formulas.items() if text.startswith("loss") and any(results[name])]
        means = [name for name in results._formulas if name in ("Ls", "Lq")] or [
            x for x in results._formulas if x not in losses
        ][:1]
        for chosen in filter(None, (means, losses)):
            with suppress(ModelError):
                chart = smoothed(results._chart(chosen, names=names), dense, chosen, names)
                pictures.append((chart, f"{' and '.join(x.latex() for x in chart.y)} against {chart.x.latex()}{at}."))
    rows = [k for k, row in enumerate(results._rows) if any(x is not None for x in row)]
    with suppress(UndefinedError, UnstableError):
        laws = [
            ([results._setting(key, point.given[key], names) for key in results._keys], solution_at(point, Shared()))
            for point in (results._points[k] for k in sorted({rows[0], rows[len(rows) // 2], rows[-1]} if rows else ()))
        ]
        if laws and first.model._description().draws_law:
            what = "distribution of the number in the system" if "p" in first.model._measures else "density"
            pictures.append((chart_of(laws, names), f"The {what}{at}."))
    references = [rf"\ref{{fig:{label}:{k}}}" for k in range(1, len(pictures) + 1)]
    listing = in_words(references)
    yield "\\subsection{Numerical results}\n"
    sentences = [rf"Table~\ref{{tab:{label}:1}} gives the measures, correctly rounded to the digits shown."]
    if pictures:
        sentences.append(
            f"Figures~{listing} illustrate them." if len(pictures) > 1 else f"Figure~{listing} illustrates them."
        )
    if {lam, mu} <= first.model._symbols and not {"lam", "mu"} & first.given.keys():
        sentences.append(f"Rates are in units of ${to_latex(mu, names)}$.")
    if any(None in row for row in results._rows):
        sentences.append("A dash marks a point without a steady state.")
    yield " ".join(sentences) + "\n"
    for k, part in enumerate(_split(results._grid(decimals, None, names), len(results._keys), room), 1):
        yield part.latex(Latex(f"{'Further measures' if k > 1 else 'Measures'}{at}."), f"tab:{label}:{k}")
    for k, (chart, caption) in enumerate(pictures, 1):
        yield document.figure(chart.pgfplots(), caption, f"fig:{label}:{k}")


@busy("writing the report")
@exclusive
def report(
    model: Model,
    path: PathLike | None = None,
    *,
    measures: Measures = None,
    title: str | None = None,
    label: str | None = None,
    symbols: Mapping[str, str] | None = None,
    decimals: int | None = None,
    optimum: Optimum | None = None,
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
    optimum : Optimum, optional
        A result of `optimize`, for a subsection with the cost, the constraints, the optimum and a figure.
    fragment : bool
        Leave the preamble out, for ``\input``. The first line names the packages needed.
    pdf : bool
        Also write a PDF beside ``path``, as a path that ends in .pdf does. This needs pdflatex.
    **params
        Values for the table and the figures, as for `table`. A `BirthDeath` or a `Chain` gets ρ = 0.1 ... 0.9
        and small round values for whatever is left out. The derivation stays symbolic wherever it can.

    Examples
    --------
    >>> import bdq
    >>> r"\paragraph{Little's law.}" in bdq.report(bdq.catalog["III"], title="Model III")
    True
    """
    if not isinstance(model, Model):
        raise ModelError(f"The first argument of report is a model, not {quoted(model)}.")
    if optimum is not None and not isinstance(optimum, Optimum):
        raise ModelError(f"optimum is {quoted(optimum)}; give the result of bdq.optimize.")
    target = None if path is None else target_of(path)
    if pdf and (target is None or is_stream(target)):
        raise ModelError("A PDF is written beside the LaTeX file, so give that a name, such as chapter.tex.")
    is_pdf = target is not None and target.suffix.lower() == ".pdf"
    if target is not None:
        protect_inputs(target, model._inputs)
        if pdf or is_pdf:
            protect_inputs(target.parent / (target.stem + (".tex" if is_pdf else ".pdf")), model._inputs)
    notation(model._measures, symbols)
    names = dict(symbols or {})
    label = latex_label(label or "bdq-" + sha256(repr((model, title, sorted(params))).encode()).hexdigest()[:6])
    values = params | _defaults(model, params)
    is_in_rho = {lam, mu} <= model._symbols and values.keys().isdisjoint(["lam", "mu"])
    if measures is None and is_in_rho and model._description().is_unitless:
        measures = [{"Ws": "mu*Ws", "Wq": "mu*Wq", "lam_eff": "lam_eff/lam"}.get(x, x) for x in model._headline]
    began = time.thread_time()
    results = dense = table(model, measures, **values)
    seconds = time.thread_time() - began
    with suppress(ModelError):  # Nothing is swept over numbers.
        dense = denser(model, results, results._chart().x.text, seconds)
    given = (x for x in model._options if x in params and symbol(x) not in model._symbols)
    options = {x: params[x] for x in given if not is_swept(params[x])}
    model = model._with(**options) if options else model
    description = model._description()
    sizes = description.sizes(results._points[0].values)
    method = list(description.method(results._points[0].values, names))
    parts = [
        rf"\section{{{latex_text(title or description.title)}}}\label{{sec:{label}}}",
        "\\begingroup\\allowdisplaybreaks\\setlength{\\emergencystretch}{3em}\n",
        "\\subsection{The model}\n",
        *description.paragraphs(names, label),
        *description.figures(names, label, sizes),
        "",
        *(["\\subsection{Method}\n", *method, ""] if method else []),
        *_derivation(model, names, sizes, results._formulas.values()),
        *_numbers(results, dense, names, decimals, label, 66 if fragment else 78),
        *(optimum._latex(names, label) if optimum else []),
        r"\endgroup",
    ]
    body = "\n".join(parts)
    text = document.fragment(body) if fragment else document.standalone(body)
    if not (pdf or is_pdf) or target is None:
        return deliver_text(text, path)
    deliver_text(text, target.with_suffix(".tex") if is_pdf else path)
    try:
        return write(target if is_pdf else target.with_suffix(".pdf"), document.compiled(document.standalone(body)))
    except Error as error:
        raise type(error)(f"The LaTeX is written, but no PDF. {error}") from None
