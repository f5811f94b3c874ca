"""The verdict on one cell of a published table."""

import re
from collections.abc import Callable, Hashable, Iterable
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

from bdq.arithmetic.numbers.arrays import MACHINE_BITS
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real, working
from bdq.arithmetic.numbers.underflow import SAFE
from bdq.core.errors import ModelError, PrecisionError, UndefinedError, UnstableError
from bdq.core.parameters import accepted
from bdq.core.shared import Shared
from bdq.export.numbers import Rounding
from bdq.study.audit.columns import Claim, PublishedTable
from bdq.study.audit.conventions import Convention, bearing_on, point_under
from bdq.study.audit.figures import Figure, is_dash, is_endless
from bdq.study.audit.headings import folded, formula_of, is_percent
from bdq.study.tables.cells import solution_at

RIGHT, OFF, WRONG, BLANK = "right", "off in the last digits", "wrong", "not printed"
OTHERWISE = "right by another convention"
ROUGH = 0.005  # A relative error up to this is off in the last digits.


class Judgement(NamedTuple):
    """A verdict, the true value if there is one, and that value as it is shown."""

    verdict: str
    true: float | None
    shown: str


def _verdict(value: Decimal, compute: Callable[[int], Real]) -> tuple[str, float, str]:
    """Right means correctly rounded to the digits printed. The true value is shown with two more."""
    places = len(value.as_tuple().digits)
    bits = max(FLOAT_BITS, places * 10 // 3 + 8)
    while True:
        true = compute(bits)
        if bits <= MACHINE_BITS and abs(true) < SAFE:  # At so few bits, a solver may let it underflow.
            bits = MACHINE_BITS + 4
            continue
        with working(bits + 64) as ctx:
            error, unit = abs(ctx.mpf(str(value)) - real(true)), ctx.mpf(10) ** int(value.as_tuple().exponent)
            doubt = ctx.ldexp(abs(true), 2 - bits)
            if ctx.isinf(true) or abs(error - unit / 2) > doubt or bits > places * 4 + 100:
                rough = error <= max(ROUGH * abs(true), 1.5 * unit * (unit < 1))
                verdict = WRONG if ctx.isinf(true) else RIGHT if error <= unit / 2 + doubt else OFF if rough else WRONG
                break
        bits += 3 if bits + 3 <= MACHINE_BITS else 100  # A few more bits mostly decide, and floats still have them.
    try:
        shown = Rounding(significant=min(max(places + 2, 6), 60)).correctly(compute, bits)
    except PrecisionError:
        shown = Rounding(significant=min(places, 60)).correctly(compute, bits)
    return verdict, float(true), shown.text()


class Judge:
    """Judges the cells of one table, each at most once in each set of conventions."""

    def __init__(self, table: PublishedTable, **more_params: Any) -> None:
        self.table = table
        self.model = table.model
        self.params = table.params | more_params
        self.shared = Shared()
        self.judgements: dict[Hashable, Judgement] = {}

    def __call__(self, claim: Claim, conventions: Iterable[Convention] = ()) -> Judgement:
        is_scaled = claim.cell.endswith("%") or is_percent(claim.column.unit)
        chosen = frozenset(x for x in conventions if not (is_scaled and x.name == "percent"))
        key = claim.column.place, claim.cell, chosen, *claim.at.items()
        if key not in self.judgements:
            self.judgements[key] = self._judge(claim, chosen)
        return self.judgements[key]

    def candidates(self, claim: Claim) -> list[Convention]:
        """The conventions that could change the verdict, and that no stated unit excludes."""
        bearing = bearing_on(self.model, {"measure": str(claim.column.formula)}, self._given(claim))
        return [x for x in bearing if x.name != "minutes" or self.table.may_be_in_minutes(claim.column)]

    def _given(self, claim: Claim) -> dict[str, Any]:
        return self.params | {name: None if x == "inf" else x for name, x in claim.at.items()}

    def _factor(self, figure: Figure, cell: str) -> str:
        """The formula of which a figure such as 0.9498λ is a multiple."""
        unit = f"1{figure.unit}" if figure.unit.startswith("/") else figure.unit.lstrip("*·× ")
        factor = formula_of(unit, self.model, [x.name for x in accepted(self.model._symbols)], measures=False)
        if factor is None or not re.search(r"[^\W\d]", factor):
            raise ModelError(f"'{cell}' is neither a number nor a multiple of a parameter.")
        return factor

    def _judge(self, claim: Claim, conventions: frozenset[Convention]) -> Judgement:
        text, cell, figure = str(claim.column.formula), claim.cell, claim.figure
        if re.fullmatch(r"(1/)?(lam|mu)", scale := folded(claim.column.unit).lstrip("×*")):
            text = f"({text})/({scale})"
        if is_bare := figure is None and not (is_endless(cell) or is_dash(cell)):
            figure = Figure(Decimal(1), cell)  # A bare formula, such as λ or λ/2.
        texts = {"measure": text}
        if figure and figure.unit:
            if is_bare or re.match(r"\d+(?![\d.,])", cell):  # A whole factor claims to be exact.
                figure = figure._replace(value=figure.value * Decimal("1.000000"))
            texts["multiple"] = f"({text})/({self._factor(figure, cell)})"
        point = point_under(conventions, self.model, texts, self._given(claim))
        row = point.model, frozenset(point.values.items())  # The cells of a row share one solution.
        solution = self.shared.get_or_make(row, partial(solution_at, point, self.shared))
        compute = partial(solution._query, point.queries[0], extra=point.values)
        multiple = partial(solution._query, point.queries[-1], extra=point.values)
        try:
            if figure:
                verdict, true, shown = _verdict(figure.value, multiple)
                if not is_bare:
                    return Judgement(verdict, true, shown + figure.unit)
                shown = Rounding(significant=9).correctly(compute, FLOAT_BITS).text()
                return Judgement(verdict, float(compute(FLOAT_BITS)), shown)
            true = float(compute(FLOAT_BITS))
        except (UnstableError, UndefinedError) as error:
            reason = "unstable" if isinstance(error, UnstableError) else "undefined"
            return Judgement(WRONG if figure else RIGHT, None, reason)
        verdict = RIGHT if true == float("inf") else WRONG if is_endless(cell) else BLANK
        return Judgement(verdict, true, Rounding(significant=6).correctly(compute, FLOAT_BITS).text())
