"""Audits of published tables and formulas."""

import html
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bdq.core.errors import Error, ModelError, quoted
from bdq.core.expressions import symbol
from bdq.core.files import resolved
from bdq.core.measures import OTHER_NAMES
from bdq.core.parameters import accepted, formula
from bdq.core.parsing.latex_names import respelled
from bdq.core.progress import busy
from bdq.core.threads import exclusive
from bdq.export.grid import Cell, Grid, Words
from bdq.export.numbers import Rounding
from bdq.export.printing import Names, to_text
from bdq.export.tabular import Tabular
from bdq.export.text import PathLike
from bdq.models.base import Model
from bdq.results.query import Query
from bdq.study.audit.columns import Claim, PublishedTable
from bdq.study.audit.convention_search import Conventions, ConventionSearch, rescue
from bdq.study.audit.formula_trial import FormulaTrial, TrialResult
from bdq.study.audit.headings import folded, formula_of
from bdq.study.audit.sheets import file_and_sheet
from bdq.study.audit.verdicts import BLANK, OFF, OTHERWISE, RIGHT, WRONG, Judge, Judgement
from bdq.study.tables.points import is_swept
from bdq.symbols import mu

_BESSEL = re.compile(r"(?<![A-Za-z_])(I_?([0-9₀-₉]))\s*\(")


@dataclass(frozen=True)
class Finding:
    """One cell, or one formula. For a wrong formula, ``at`` is a counterexample and ``printed`` its value there."""

    at: dict[str, Any]
    measure: str
    printed: str
    true: float | None
    verdict: str
    _shown: str = "-"


class Audit(Tabular):
    """The result of `check`. ``findings`` lists all, ``wrong`` the wrong ones, and ``ok`` says that there is none.

    ``unchecked`` names the columns that are no parameter or measure, and the cases of a formula that no point took.
    ``unchecked_rows`` has the numbers of rows such as totals.
    ``conventions`` names those that were found to fit, in the form in which `check` takes them.
    """

    findings: tuple[Finding, ...]
    unchecked: tuple[str, ...]
    unchecked_rows: tuple[int, ...]
    conventions: tuple[str, ...] = ()
    _remark: str
    _advice: tuple[str, ...] = ()  # Lines on formulas and on conventions.

    def __init__(self, findings: tuple[Finding, ...], table: PublishedTable | None = None) -> None:
        self._set(findings=findings, unchecked=(), unchecked_rows=(), _remark="")
        if table and (table.unchecked or table.unchecked_rows):
            across, down = ("row", "column") if table.layout.lines else ("column", "row")
            numbers = table.layout.lines or range(1, len(table.columns) + 1)
            labels = tuple(x.label or f"{across} {numbers[x.place]}" for x in table.unchecked)
            rows = tuple(sorted(table.unchecked_rows))
            names = [f"'{x}'" if column.label else x for x, column in zip(labels, table.unchecked, strict=True)]
            remark = f" Not checked: {', '.join([*names, *(f'{down} {x}' for x in rows)])}."
            self._set(unchecked=labels, unchecked_rows=rows, _remark=remark)
        if table and (table.assumed or table.needs_mu):
            self._set(_remark=f"{self._remark} It is assumed that mu = 1.")
        if table and table.mentions and (doubt := next(filter(None, map(table.doubt, table.claims())), None)):
            self._set(_remark=f"{self._remark} The value of '{doubt.name}' in {doubt.place} is not used.")

    @property
    def wrong(self) -> tuple[Finding, ...]:
        return tuple(x for x in self.findings if x.verdict == WRONG)

    @property
    def ok(self) -> bool:
        return not self.wrong

    def __bool__(self) -> bool:
        return self.ok

    @property
    def columns(self) -> list[str]:
        return [*dict.fromkeys(name for x in self.findings for name in x.at), "measure", "printed", "true", "verdict"]

    def __len__(self) -> int:
        return len(self.findings)

    def _column(self, name: str) -> list[Any] | None:
        if name in self.columns[-4:]:
            return [getattr(x, name) for x in self.findings]
        return [x.at.get(name) for x in self.findings] if name in self.columns else None

    def _cells(self, rounding: Rounding, names: Names, most: int | None) -> Grid:
        keys, shown = self.columns[:-4], self.findings[:most]
        texts = ([*(x.at.get(key, "") for key in keys), x.measure, x.printed, x._shown, x.verdict] for x in shown)
        rows: list[list[Cell]] = [[Words(str(text)) for text in row] for row in texts]
        return Grid(list(map(Words, self.columns)), rows)

    def _summary(self) -> str:
        counts = Counter(x.verdict for x in self.findings)
        parts = (f"{counts[x]} {x}" for x in (RIGHT, OTHERWISE, OFF, WRONG, BLANK) if counts[x] or x == WRONG)
        return "\n".join([f"{len(self)} checked: {', '.join(parts)}.{self._remark}", *self._advice])

    def __str__(self) -> str:
        flagged = Audit(tuple(x for x in self.findings if x.verdict not in (RIGHT, OTHERWISE)))
        return (flagged.to_text() if len(flagged) else "") + self._summary()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p class='tex2jax_ignore mathjax_ignore'>{html.escape(self._summary())}</p>"


def _refuse_if_assumed(table: PublishedTable, claim: Claim) -> None:
    """A figure that disagrees is not to blame if the file may hold a value that was not read."""
    if claim.doubt:
        raise ModelError(f"{claim.place}: {claim.doubt}")
    is_scale_free = bool(table.doubt(claim) and table.has_only_rho(claim)) and not _depends_on_mu(table, claim)
    if doubt := table.doubt(claim, is_scale_free=is_scale_free):
        raise ModelError(
            f"{claim.place}: the figure disagrees, but {doubt.place} may give '{doubt.name}' a value that is not used. "
            f"Put '{doubt.name} = ...' in a row of its own, above the rows for which it holds, or give it as a value."
        )
    if table.has_only_rho(claim):
        rates = formula_of(str(claim.column.formula), table.model, table.headings.symbols, measures=False)
        if rates and re.search(r"\b(lam|mu)\b", " ".join(map(folded, re.findall(r"\w+", rates)))):
            raise ModelError(f"{claim.place}: a formula cannot set a rate. Give 'lam' or 'mu' a column or a value.")


def _depends_on_mu(table: PublishedTable, claim: Claim) -> bool:
    """Whether mu is taken to be 1, and another value would change what the figure is compared with."""
    if not (table.has_only_rho(claim) and mu in table.model._symbols):
        return False
    try:
        true = Judge(table)(claim).true
        other = Judge(table, mu=2)(claim).true
    except Error:
        return True
    return other != true if other is None or true is None else not math.isclose(other, true)


def _findings(table: PublishedTable, search: ConventionSearch) -> Iterator[Finding]:
    judge = Judge(table)
    claims = list(table.claims())
    if not claims:
        raise ModelError("The table has no figure under a measure, so there is nothing to check.")

    def judged(claim: Claim, assumed: Conventions) -> Judgement:
        try:
            return judge(claim, (*search.declared_for(claim.column.label), *assumed))
        except ModelError as error:
            hint = table.hint() if "no value" in str(error) else rescue(claim, judge)
            raise ModelError(f"{claim.place}: {error}{hint}") from None

    first_judgements = [judged(claim, ()) for claim in claims]
    assumed = search.for_table(claims, judge)
    earlier: dict[Any, Claim] = {}
    tried: set[int] = set()
    cleared: set[Hashable] = set()
    strangers = ", ".join(f"'{x.label}'" for x in table.strangers)
    for claim, first in zip(claims, first_judgements, strict=True):
        twin = earlier.setdefault((claim.column.place, *claim.at.items()), claim)
        verdict, true, shown = judged(claim, assumed[claim.column.place])
        if strangers and twin.cell != claim.cell and verdict == WRONG:
            raise ModelError(
                f"{claim.place}: the parameters are those of an earlier row, and the figure is not. If {strangers} "
                "holds a parameter, head it by the model's name for it; if not, remove it."
            )
        if verdict == RIGHT and first.verdict != RIGHT:
            verdict = OTHERWISE
        if verdict != RIGHT:
            circumstances = claim.column.place, claim.doubt, table.doubt(claim), claim.cell, *claim.at.items()
            if circumstances not in cleared:
                _refuse_if_assumed(table, claim)
                cleared.add(circumstances)
        if verdict in (WRONG, OTHERWISE) and claim.column.place not in tried:
            tried.add(claim.column.place)
            table.needs_mu = table.needs_mu or _depends_on_mu(table, claim)
        yield Finding(claim.at, claim.column.label, claim.cell, true, verdict, shown)


def _formula(
    model: Model, heading: str, name: str, claim: Any, params: dict[str, Any], search: ConventionSearch
) -> tuple[Finding, TrialResult]:
    """The finding on a formula for the measure ``name``, which the user has called ``heading``."""
    argument = model._measures[name].argument if name in model._measures else None
    claim = claim if isinstance(claim, str) else to_text(formula(claim, f"the formula for {name}"))
    if "\\" in claim or "$" in claim:
        claim = respelled(claim, model.parameters)
    else:
        claim = _BESSEL.sub(lambda x: x[0] if x[1] in model.parameters else f"besseli({x[2]}, ", claim)
    measure = f"{name}({argument})" if argument else name
    known = accepted(model._symbols) | {symbol(x) for x in [*params, argument or "rho"]}
    Query(claim, model, known).require(known)
    trial = FormulaTrial(model, {"true": measure, "claim": claim}, argument, params, search.declared_for(heading))
    outcome = trial.run()
    wrong = outcome.counterexample
    if wrong is None:
        return Finding({}, measure, claim, None, RIGHT), outcome
    if mended := search.for_formula(heading, trial, wrong):
        return Finding({}, measure, claim, None, OTHERWISE), mended
    return Finding(trial.place(wrong), measure, wrong.shown(1), float(wrong.true), WRONG, wrong.shown(0)), TrialResult(
        wrong
    )


@busy("checking")
@exclusive
def check(
    model: Model, table: PathLike | None = None, *, conventions: str | Sequence[str] | None = None, **claims: Any
) -> Audit:
    """Audit a published table, or printed formulas, against the model.

    Parameters
    ----------
    model : model
    table : path, optional
        CSV, TSV, Markdown, a LaTeX tabular or an .xlsx workbook (``"book.xlsx#name"`` for one sheet), with
        columns headed by parameters and measures. Any other column is named as not checked. A cell is
        right if it is correctly rounded; off in the last digits if within 0.5%, or 1.5 units of its
        last decimal; and otherwise wrong.
    conventions : str or list of str, optional
        The source's own conventions, such as ``"per-server"`` for rho = lam/(c*mu), or ``"percent:U"`` for the
        column U alone. Before a column or a formula is called wrong, the usual ones are tried, and one that fits
        is named. ``"none"`` keeps to those that are declared.
    **claims
        A formula for a measure, such as ``Ls="rho/(1-rho)"`` or ``p="rho^n p0"``; or the value of a
        parameter. A name with brackets goes in a dict, as in ``**{"E(n^2)": "..."}``.
        A formula is tried at 16 points and in each of its cases, to 21 digits.

    Examples
    --------
    >>> import bdq
    >>> bdq.check(bdq.catalog["MM1"], Ls="rho/(1-rho)", Wq="rho/(1-rho)")
    mu   rho  measure  printed        true            verdict
    ---  ---  -------  -------------  --------------  -------
    2    0.5  Wq       1.00000000000  0.500000000000  wrong
    2 checked: 1 right, 1 wrong.
    """
    if not isinstance(model, Model):
        raise ModelError(f"The first argument of check is a model, not {quoted(model)}.")
    if conventions is not None and symbol("conventions") in model._symbols:
        claims["conventions"], conventions = conventions, None
    search = ConventionSearch(conventions)
    measures = {name: OTHER_NAMES.get(name, name) for name in claims if symbol(name) not in model._symbols}
    known = {*model._definitions, *(x.name for x in model._measures.values() if not x.of_state)}
    measures = {name: x for name, x in measures.items() if x in known or "(" in x}
    formulas = [(name, measure, claims[name]) for name, measure in measures.items()]
    params = {name: x for name, x in claims.items() if name not in measures}
    if table is None and not formulas:
        for name in params:
            Query(name, model).require(accepted(model._symbols))
        raise ModelError("There is nothing to check. Give table=path, or a formula such as Ls='rho/(1-rho)'.")
    if table is not None and (swept := [name for name, value in params.items() if is_swept(value)]):
        raise ModelError(f"Give one value for '{swept[0]}': the table itself says what varies.")
    published = None if table is None else PublishedTable(model, table, params)
    search.check_headings([*(x.label for x in (published.measures if published else ())), *measures])
    findings = list(_findings(published, search)) if published else []
    unchecked, remarks = [], []
    for heading, name, claim in formulas:
        finding, outcome = _formula(model, heading, name, claim, params, search)
        findings.append(finding)
        unchecked += [f"{heading} where {condition}" for condition in outcome.unchecked]
        remarks += [f"The formula for {heading} {remark}." for remark in outcome.remarks]
    remarks += [f"Not checked: {case}. No point that was tried takes that case." for case in unchecked]
    audit = Audit(tuple(findings), published)
    audit._set(unchecked=(*audit.unchecked, *unchecked))
    audit._set(conventions=search.assumed_names(), _advice=(*remarks, *search.advice()))
    table_files = [] if table is None else [resolved(file_and_sheet(table)[0])]
    audit._set(_inputs=(*model._inputs, *table_files))
    return audit
