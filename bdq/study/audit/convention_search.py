"""Finding the convention in which a column or a formula that disagrees is right, and telling a fit from chance."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

from bdq.core.errors import Error, ModelError, nearest
from bdq.core.parsing.tokens import canonical
from bdq.export.text import in_words
from bdq.study.audit.columns import Claim
from bdq.study.audit.conventions import CONVENTIONS, Convention, Declaration, bearing_on, read_declarations, redefined
from bdq.study.audit.formula_trial import FormulaTrial, Sides, TrialResult
from bdq.study.audit.headings import folded
from bdq.study.audit.verdicts import OFF, RIGHT, WRONG, Judge, Judgement

Conventions = tuple[Convention, ...]

ENOUGH_DIGITS = 3  # A convention must explain this many digits, which chance does about once in a thousand times.
_MOST_MISSES = 3  # A convention that leaves so few figures wrong, and half at most, is still worth a mention.


class Fit(NamedTuple):
    """Under the ``conventions``, a column keeps ``misses`` wrong figures, and so many ``digits`` are explained."""

    conventions: Conventions
    misses: int
    digits: float
    is_ruled_out: bool

    @property
    def is_whole(self) -> bool:
        return not self.misses and not self.is_ruled_out


def _explained_digits(claim: Claim, before: Judgement) -> float:
    """How many digits of a figure are explained, if it was not right ``before`` and is so under a convention.

    Those that it shares with bdq's own value do not count. Zeros at the end count half, since round numbers coincide.
    """
    if claim.figure is None:
        return 0
    _, digits, exponent = claim.figure.value.as_tuple()
    count = (len(digits) + len("".join(map(str, digits)).rstrip("0"))) / 2
    if before.true is None or not math.isfinite(before.true):
        return count
    distance = abs(float(claim.figure.value) - before.true)
    # So many figures lie as near to bdq's value, on either side, and chance could have given any of them.
    return max(0, min(count, math.log10(2 * distance) - int(exponent))) if distance else 0


def _is_ruled_out(conventions: Conventions, heading: str) -> bool:
    """Whether a heading excludes one of the conventions."""
    return any(x.ruled_out_by is not None and re.search(x.ruled_out_by, heading, re.IGNORECASE) for x in conventions)


def _combinations(candidates: list[Convention]) -> Iterator[Conventions]:
    """None of the conventions, each alone, and each with a scale."""
    yield ()
    yield from ((x,) for x in candidates)
    yield from ((x, y) for x, y in combinations(candidates, 2) if x.scale != 1 and y.scale == 1)


def _table_wide(candidates: list[Convention]) -> Iterator[Conventions]:
    """The sets of conventions on parameters, the smaller first."""
    wide = [x for x in candidates if x.values]
    for size in range(1, len(wide) + 1):
        yield from combinations(wide, size)


class _ColumnTrial:
    """One column, judged under one set of conventions after another. ``others`` are the other columns' formulas."""

    def __init__(self, claims: list[Claim], judge: Judge, declared: Conventions, others: list[str]) -> None:
        self.claims = list({(x.cell, *x.at.items()): x for x in claims}.values())  # A repeated row proves nothing.
        self.judge = judge
        self.declared = declared
        self.others = others
        self.heading = claims[0].column.label
        self.is_load = claims[0].column.formula == "rho"
        self.near_fits: list[Fit] = []

    def judgements(self, assumed: Conventions) -> list[Judgement]:
        return [self.judge(x, (*self.declared, *assumed)) for x in self.claims]

    def count_wrong(self, assumed: Conventions) -> int:
        return sum(x.verdict == WRONG for x in self.judgements(assumed))

    def candidates(self) -> list[Convention]:
        """Those that bear on some row. Rows differ in that only by which of their parameters are unlimited."""
        rows = {frozenset(name for name, value in x.at.items() if value == "inf"): x for x in self.claims}
        bearing = dict.fromkeys(convention for row in rows.values() for convention in self.judge.candidates(row))
        return [x for x in bearing if x not in self.declared]

    def fit(self, assumed: Conventions, more: Conventions) -> Fit | None:
        """What ``more`` conventions make of the column, unless they leave it no better or clearly wrong."""
        before = self.judgements(assumed)
        most_misses = min(_MOST_MISSES, sum(x.verdict == WRONG for x in before) // 2)
        misses, gain = 0, 0
        digits: dict[str, float] = {}  # A figure that is printed twice is explained once.
        for claim, old in sorted(zip(self.claims, before, strict=True), key=lambda pair: pair[1].verdict != WRONG):
            try:
                new = self.judge(claim, (*self.declared, *assumed, *more))
            except Error:
                return None
            misses += new.verdict == WRONG
            if misses > most_misses:
                return None
            gain += (new.verdict == RIGHT) - (old.verdict == RIGHT)
            if new.verdict == RIGHT and old.verdict != RIGHT:
                digits[claim.cell] = _explained_digits(claim, old)
            elif new.verdict == OFF and new != old:  # It may be truncated, or the convention may be the wrong one.
                digits[claim.cell] = -1
        if gain <= 0:
            return None
        explained = sum(digits.values())
        # A column of rho only states its definition, so a single digit of it is telling.
        if self.is_load and explained > 0 and all(x.values for x in more):
            explained += ENOUGH_DIGITS
        fit = Fit(more, misses, explained, any(map(self.rules_out, more)))
        self.near_fits.append(fit)
        return fit

    def rules_out(self, convention: Convention) -> bool:
        """Whether a heading excludes a convention: that of a parameter which it concerns, or else the column's own."""
        if convention.values:
            table = self.judge.table
            is_load = "rho" in convention.values
            columns = [x for x in table.columns if x.parameter or x.formula == "rho"]
            headings = [x.label for x in columns if ("rho" in (x.parameter, x.formula)) == is_load]
            return any(_is_ruled_out((convention,), heading) for heading in headings)
        has_twin = convention.name == "queue-only" and any(re.search("[LW]q", x) for x in self.others)
        return has_twin or _is_ruled_out((convention,), self.heading)

    def fits(self, assumed: Conventions, wide: Conventions = ()) -> Iterator[Fit]:
        """The fits of the whole column, by the ``wide`` conventions together with any of its own."""
        for own in _combinations([x for x in self.candidates() if not x.values]):
            if (wide or own) and (fit := self.fit(assumed, (*wide, *own))) and fit.is_whole:
                yield fit

    def best(self, wide: Conventions) -> Conventions:
        """The ``wide`` conventions, and any of the column's own that fit it beyond chance."""
        if all(x.verdict == RIGHT for x in self.judgements(wide)):
            return wide
        return wide + next((x.conventions for x in self.fits(wide) if x.digits >= ENOUGH_DIGITS), ())


class ConventionSearch:
    """The conventions of one audit: those that are declared, those that are assumed, and those that nearly fit."""

    def __init__(self, given: Any) -> None:
        self.declared, self.may_assume = read_declarations(given)
        self.assumed: list[Declaration] = []
        self.mentions: list[str] = []

    def check_headings(self, headings: list[str]) -> None:
        for declaration in self.declared:
            if declaration.heading is not None and folded(declaration.heading) not in map(folded, headings):
                hint = nearest(declaration.heading, headings)
                raise ModelError(f"The convention '{declaration}' names no column or formula that is checked.{hint}")

    def declared_for(self, heading: str) -> Conventions:
        return tuple(x.convention for x in self.declared if x.heading is None or folded(x.heading) == folded(heading))

    def for_table(self, claims: list[Claim], judge: Judge) -> dict[int, Conventions]:
        """The conventions to assume for each column, by its place."""
        columns: dict[int, list[Claim]] = {}
        for claim in claims:
            columns.setdefault(claim.column.place, []).append(claim)
        trials = {}
        for place, cells in columns.items():
            others = [str(x[0].column.formula) for other, x in columns.items() if other != place]
            trials[place] = _ColumnTrial(cells, judge, self.declared_for(cells[0].column.label), others)
        chosen = self._choose(trials)
        if not self.may_assume:
            chosen = dict.fromkeys(trials, ())
        for place, trial in trials.items():
            self.assumed += _declarations(chosen[place], trial.heading)
            if trial.count_wrong(chosen[place]):
                self._mention(trial, chosen[place])
        return chosen

    @staticmethod
    def _choose(trials: dict[int, _ColumnTrial]) -> dict[int, Conventions]:
        """A convention on parameters must fit some wrong columns wholly, and make no column worse."""
        # In a column of rho, the load per server often equals the utilization. It is the likelier, so it goes first.
        chosen = {place: () if trial.is_load else trial.best(()) for place, trial in trials.items()}
        wrong = {place: trial.count_wrong(chosen[place]) for place, trial in trials.items()}
        failing = [trial for place, trial in trials.items() if wrong[place]]
        candidates = list(dict.fromkeys(x for trial in failing for x in trial.candidates()))
        for wide in _table_wide(candidates):
            fits = [next(trial.fits((), wide), None) for trial in failing]
            if sum(x.digits for x in fits if x) < ENOUGH_DIGITS:
                continue
            try:
                rival = {place: trial.best(wide) for place, trial in trials.items()}
                left = {place: trial.count_wrong(rival[place]) for place, trial in trials.items()}
            except Error:
                continue
            if left != wrong and all(left[place] <= wrong[place] for place in trials):
                chosen, wrong = rival, left
            if not any(wrong.values()):
                break
        return {place: chosen[place] or trial.best(()) for place, trial in trials.items()}

    def _mention(self, trial: _ColumnTrial, assumed: Conventions) -> None:
        """Name the convention that comes nearest to fitting a column which is left wrong."""
        wrong = trial.count_wrong(assumed)
        fits = [x for x in trial.near_fits if x.misses < wrong and not set(x.conventions) <= set(assumed)]
        fits = [x for x in fits if x.digits >= ENOUGH_DIGITS or (x.is_whole and x.digits > 0)]
        if not fits:
            return
        fit = min(fits, key=lambda x: (x.misses, x.is_ruled_out, len(x.conventions)))
        if fit.misses:
            doubt = f"But {fit.misses} of its figures would still be wrong."
        elif fit.is_ruled_out:
            doubt = "But the headings say otherwise."
        elif fit.digits < ENOUGH_DIGITS:
            doubt = "But it has too few digits to rule out chance."
        else:
            doubt = "But other columns speak against that." if self.may_assume else ""
        self._suggest(fit.conventions, trial.heading, doubt)

    def _suggest(self, conventions: Conventions, heading: str, doubt: str) -> None:
        declarations = _declarations(conventions, heading)
        sentences = [f"'{heading}' would fit {_described(conventions)}.", doubt, _how_to_declare(declarations)]
        self.mentions.append(" ".join(filter(None, sentences)))

    def for_formula(self, heading: str, trial: FormulaTrial, counterexample: Sides) -> TrialResult | None:
        """The outcome of a wrong formula under conventions that mend it and may be assumed, if there are any."""
        candidates = bearing_on(trial.model, trial.texts, counterexample.setting)
        candidates = [x for x in candidates if x not in trial.conventions]
        narrow = list(_combinations([x for x in candidates if not x.values]))
        sets = [wide + own for wide in (*_table_wide(candidates), ()) for own in narrow if wide or own]
        for conventions in sorted(sets, key=len):
            rival = replace(trial, conventions=(*trial.conventions, *conventions))
            try:
                if not trial.is_mended_by(rival, counterexample):
                    continue
                outcome = rival.run()
            except Error:
                continue
            if outcome.counterexample:
                continue
            doubt = _doubt_about(conventions, heading, trial)
            if self.may_assume and not doubt:
                self.assumed += _declarations(conventions, heading)
                return outcome
            self._suggest(conventions, heading, doubt if self.may_assume else "")
            break
        return None

    def assumed_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(map(str, self.assumed)))

    def advice(self) -> tuple[str, ...]:
        """The lines that follow the summary of the audit."""
        assumed = list(dict.fromkeys(self.assumed))
        lines = []
        for convention in dict.fromkeys(x.convention for x in assumed):
            headings = [f"'{x.heading}'" for x in assumed if x.convention is convention and x.heading is not None]
            scope = f" for {in_words(headings)}" if headings else ""
            lines.append(f"Assumed{scope}: {_described((convention,))}.")
        if assumed:
            lines.append(_how_to_declare(assumed))
        return (*lines, *self.mentions)


def _doubt_about(conventions: Conventions, heading: str, trial: FormulaTrial) -> str:
    """The reason not to assume conventions that mend a formula, or nothing."""
    if _is_ruled_out(conventions, heading):
        return "But its name says otherwise."
    given = set(map(canonical, trial.params))
    for convention in conventions:
        if names := sorted(given & redefined(convention, trial.model)):
            return f"But that changes the meaning of the value that is given for {names[0]}."
        if convention.name == "carried-load":  # With it, p0 = 1 - rho holds in every queue with one server.
            return "But a formula for another model often fits so."
        if convention.name == "queue-only" and re.search(
            r"[LW][_{ ]*[qQsS]", " ".join([heading, trial.texts["claim"]])
        ):
            return "But the names in it say otherwise."
    return ""


def rescue(claim: Claim, judge: Judge) -> str:
    """For a cell whose parameters the model refuses, sentences on a convention in which it is right, if any."""
    for convention in (x for x in CONVENTIONS if x.values):
        with suppress(Error):
            if judge(claim, [convention]).verdict == RIGHT:
                return (
                    f" The figure would fit {_described((convention,))}. {_how_to_declare([Declaration(convention)])}"
                )
    return ""


def _declarations(conventions: Conventions, heading: str) -> list[Declaration]:
    return [Declaration(x, None if x.values else heading) for x in conventions]


def _described(conventions: Conventions) -> str:
    return in_words(f"the convention '{x.name}', in which {x.words}" for x in conventions)


def _how_to_declare(declarations: list[Declaration]) -> str:
    names = [str(x) for x in declarations]
    return f"If that is meant, declare it by conventions={names}, or by --convention on the command line."
