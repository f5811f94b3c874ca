"""A printed formula, held against the model at round values and in each of its cases."""

import math
import random
from collections import Counter, deque
from collections.abc import Hashable, Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.core.errors import Error, ModelError, PrecisionError, UndefinedError, UnstableError
from bdq.core.expressions import substitute, symbol
from bdq.core.parameters import LOAD, Values, is_unlimited, number, show
from bdq.core.parsing.tokens import canonical
from bdq.core.shared import Shared
from bdq.export.numbers import Rounding
from bdq.export.printing import to_text
from bdq.models.base import Model
from bdq.results.solution import Solution
from bdq.results.verify import agree
from bdq.study.audit.cases import FormulaCase, cases_in, signs, switches_in, values_around
from bdq.study.audit.conventions import Convention, as_printed, point_under
from bdq.study.tables.cells import solution_at
from bdq.study.tables.points import Point, grid
from bdq.symbols import lam, mu, rho

Setting = dict[str, Any]

_SAMPLES = ("0.5", "0.3", "0.8", "2", "0.1", "1.5", "3", "0.7", "2.5")
_TRIED = 16
_ATTEMPTS = 400
_SMALL_ATTEMPTS = 100  # After these, whole parameters also come near those that the user gave.
_TRIED_IN_A_CASE = 3
_ATTEMPTS_IN_A_CASE = 8
_ATTEMPTS_IN_ALL_CASES = 200
_BITS = 80
_NUDGE = sp.Rational(1, 1009)
_LOAD_FORMULAS = {mu: lam / rho, lam: rho * mu, rho: lam / mu}


def _shown(value: Any, name: str) -> str:
    """A parameter's value, or an option such as admission="partial"."""
    if is_unlimited(value):
        return "inf"
    try:
        return show(number(value, name))
    except ModelError:
        return str(value)


@dataclass
class Sides:
    """The two sides at one setting. ``claimed`` is None where the formula has no value."""

    setting: Setting
    point: Point
    solution: Solution
    true: Any
    claimed: Any

    @cached_property
    def agrees(self) -> bool:
        return self.claimed is not None and agree(self.claimed, self.true, _BITS - 8)

    @property
    def is_infinite(self) -> bool:
        return bool(abs(self.true) == math.inf)

    def shown(self, side: int) -> str:
        """The true value (0) or the claimed one (1), as text."""
        if side and self.claimed is None:
            return "no value"
        read = partial(self.solution._query, self.point.queries[side], extra=self.point.values)
        return Rounding(significant=12).correctly(read, bits=64).text()

    def takes(self, case: FormulaCase) -> bool:
        query = copy(self.point.queries[1])
        query.expression = case.indicator
        try:
            return bool(self.solution._query(query, _BITS, self.point.values))
        except Error:
            return False


class TrialResult(NamedTuple):
    """A counterexample; or else the cases that no point took, and sentences on where the formula was excused."""

    counterexample: Sides | None
    unchecked: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()


@dataclass
class FormulaTrial:
    """The claim that the two ``texts``, a measure and a formula, are equal under the ``conventions``.

    Only the values in ``params`` are read in those conventions. The others are drawn as bdq means them, so a
    convention changes what the texts say, and never where they are tried.
    """

    model: Model
    texts: dict[str, str]
    argument: str | None
    params: dict[str, Any]
    conventions: tuple[Convention, ...]
    _comparisons: dict[Hashable, Sides | None] = field(default_factory=dict, init=False)
    _failure: Error | None = field(default=None, init=False)

    @cached_property
    def _given(self) -> set[sp.Symbol]:
        return {symbol(canonical(name)) for name in self.params}

    @cached_property
    def _integer_symbols(self) -> set[sp.Symbol]:
        return self.model._integer_symbols() | ({symbol(self.argument)} if self.argument in ("n", "k") else set())

    @cached_property
    def _drawn(self) -> list[sp.Symbol]:
        """The parameters whose values bdq chooses."""
        symbols = self.model._symbols
        free = set(symbols - self._given)
        if {lam, mu} <= symbols or rho in symbols:
            missing = [x for x in (rho, mu, lam) if x not in self._given]
            free = free - LOAD | set(missing[: max(0, 2 - len(LOAD & self._given))])
        return sorted(free, key=str)

    @cached_property
    def _movable(self) -> list[sp.Symbol]:
        """Those, and the measure's argument."""
        if self.argument and self.argument not in self.params:
            return [*self._drawn, symbol(self.argument)]
        return self._drawn

    def settings(self) -> Iterator[Setting]:
        """Round values, for counterexamples that are easy to verify."""
        draw = random.Random(0)
        rows = grid(self.params)[1]
        for attempt in range(_ATTEMPTS):
            for given in rows[attempt % 7 :: 7] or rows:
                setting = dict(given)
                counts = [x for x in given.values() if isinstance(x, int) and x > 0]
                for key in self._drawn:
                    if key not in self._integer_symbols:
                        usual = draw.choice(_SAMPLES)
                        setting[key.name] = usual if attempt else "0.5" if key == rho else 2
                    elif attempt < _SMALL_ATTEMPTS or not counts:
                        count = draw.randint(2, 6)
                        setting[key.name] = count if attempt else 3
                    else:
                        setting[key.name] = max(1, draw.choice(counts) + draw.randint(-2, 4))
                if self.argument and self.argument not in self.params:
                    setting[self.argument] = attempt % 8 if self.argument in "nk" else draw.choice(_SAMPLES[:3])
                yield setting

    def at(self, setting: Setting) -> Sides | None:
        """None where the measure itself has no value."""
        key = repr(setting)
        if key not in self._comparisons:
            self._comparisons[key] = self._compare(setting)
        return self._comparisons[key]

    def _compare(self, setting: Setting) -> Sides | None:
        try:
            point = point_under(self.conventions, self.model, self.texts, setting, [x.name for x in self._movable])
            solution = solution_at(point, Shared())
            true = solution._query(point.queries[0], _BITS, point.values)
        except (UnstableError, ModelError, PrecisionError) as error:
            self._failure = self._failure or error
            return None
        try:
            claimed = solution._query(point.queries[1], _BITS, point.values)
        except UndefinedError:
            claimed = None
        return Sides(setting, point, solution, true, claimed)

    def place(self, comparison: Sides) -> dict[str, str]:
        """The setting, as the formula's author would write it."""
        printed = as_printed(self.conventions, comparison.point, self._drawn)
        values = comparison.setting | printed
        return {name: _shown(value, name) for name, value in values.items()}

    def _is_beyond_capacity(self, comparison: Sides) -> bool:
        return self.argument == "n" and not comparison.true

    def _is_removable(self, comparison: Sides) -> bool:
        """Whether the formula is 0/0 here, and the same case of it is right on both sides."""
        if comparison.claimed is not None:
            return False
        cases = list(cases_in(comparison.point.queries[1].expression))

        def is_right_at(name: str, value: sp.Expr) -> bool:
            beside = self.at(comparison.setting | {name: value})
            return beside is not None and beside.agrees and all(beside.takes(x) == comparison.takes(x) for x in cases)

        for name, given in comparison.setting.items():
            key = symbol(canonical(name))
            if key not in self._integer_symbols and comparison.point.values.get(key, sp.oo) is not sp.oo:
                value = number(given, name)
                neighbours = [value * (1 - _NUDGE), value * (1 + _NUDGE)] if value else [_NUDGE, 2 * _NUDGE]
                if all(is_right_at(name, x) for x in neighbours):
                    return True
        return False

    def _excuse(self, comparison: Sides) -> str | None:
        """Why a disagreement need not count against the formula."""
        if comparison.is_infinite:
            reason = "does not hold where the true value is infinite, as"
        elif self._is_removable(comparison):
            reason = "is 0/0, and right on both sides,"
        else:
            return None
        place = ", ".join(f"{name} = {value}" for name, value in self.place(comparison).items())
        return f"{reason} at {place}"

    @cached_property
    def _domain(self) -> list[sp.Basic]:
        """What the model's own formulas assume of the whole parameters that are drawn, such as c <= K."""
        counts = self._integer_symbols.intersection(self._drawn)
        if counts:
            with suppress(Error):
                assumed = sp.And.make_args(self.model.derive().assumptions)
                comparisons = (x for x in assumed if isinstance(x, sp.Le | sp.Lt | sp.Ge | sp.Gt))
                return [x for x in comparisons if x.free_symbols <= self._integer_symbols and x.free_symbols & counts]
        return []

    @staticmethod
    def _is_within(domain: list[sp.Basic], comparison: Sides) -> bool:
        values = comparison.point.values
        return all(holds(x, values) for x in domain if x.free_symbols <= values.keys())

    def usual_points(self, domain: list[sp.Basic]) -> Iterator[Sides]:
        """The comparisons at round values, until enough of them have a finite true value."""
        tried = 0
        for setting in islice(self.settings(), _ATTEMPTS):
            comparison = self.at(setting)
            if comparison is None or self._is_beyond_capacity(comparison) or not self._is_within(domain, comparison):
                continue
            yield comparison
            tried += not comparison.is_infinite
            if tried >= _TRIED:
                return

    def _in_set_parameters(self, expression: sp.Expr, setting: Setting) -> sp.Expr:
        """Without the one of lam, mu and rho that follows from the other two."""
        missing = LOAD - {symbol(canonical(name)) for name in setting}
        return substitute(expression, {key: _LOAD_FORMULAS[key] for key in missing if len(missing) == 1})

    def _neighbours(
        self, setting: Setting, values: Values, switches: list[sp.Expr]
    ) -> Iterator[tuple[Setting, Values]]:
        """Settings with one parameter moved to where a switch is 0, or to one side of that."""
        for switch in switches:
            for key in (x for x in self._movable if switch.has(x)):
                for value in values_around(switch, key, values, is_whole=key in self._integer_symbols):
                    yield setting | {key.name: int(value) if value.is_Integer else value}, values | {key: value}

    def _case_points(self, starts: list[Sides], domain: list[sp.Basic]) -> Iterator[Sides]:
        """A few comparisons for each pattern of signs of the formula's switches that moves from the starts reach."""
        first = starts[0]
        switches = [self._in_set_parameters(x, first.setting) for x in switches_in(first.point.queries[1].expression)]
        switches = [x for x in dict.fromkeys(switches) if x.free_symbols <= first.point.values.keys()]
        waiting = deque((x.setting, x.point.values) for x in starts)
        seen = {repr(x.setting) for x in starts}
        attempts: Counter[Hashable] = Counter()
        tried: Counter[Hashable] = Counter()
        while waiting:
            for setting, values in self._neighbours(*waiting.popleft(), switches):
                pattern = signs(switches, values), self._has_zero(setting)
                is_done = tried[pattern] >= _TRIED_IN_A_CASE or attempts[pattern] >= _ATTEMPTS_IN_A_CASE
                if is_done or repr(setting) in seen:
                    continue
                if attempts.total() >= _ATTEMPTS_IN_ALL_CASES:
                    return
                seen.add(repr(setting))
                attempts[pattern] += 1
                waiting.append((setting, values))
                comparison = self.at(setting)
                if comparison is not None and self._is_within(domain, comparison):
                    tried[pattern] += comparison.agrees
                    yield comparison

    def _has_zero(self, setting: Setting) -> bool:
        return any(setting[key.name] == 0 for key in self._drawn)

    def _outcome(self, domain: list[sp.Basic]) -> TrialResult | None:
        """None if there is no point to try."""
        right: list[Sides] = []
        excused: list[tuple[Sides, str]] = []

        def refutes(comparison: Sides) -> bool:
            if comparison.agrees:
                right.append(comparison)
            elif not self._is_beyond_capacity(comparison):
                excuse = self._excuse(comparison)
                if excuse is None:
                    return True
                excused.append((comparison, excuse))
            return False

        if counterexample := next(filter(refutes, self.usual_points(domain)), None):
            return TrialResult(counterexample)
        if not right:
            return TrialResult(excused[0][0]) if excused else None
        query = right[0].point.queries[1]
        cases = list(cases_in(query.expression))

        def untaken() -> list[FormulaCase]:
            return [case for case in cases if not any(x.takes(case) for x in right)]

        # Parameters are positive, unless the formula has a case that nothing but a 0 takes.
        at_zero = []
        for comparison in self._case_points(list(right), domain):
            if self._has_zero(comparison.setting):
                at_zero.append(comparison)
            elif refutes(comparison):
                return TrialResult(comparison)
        cases = untaken()
        for comparison in at_zero:
            if any(map(comparison.takes, cases)) and refutes(comparison):
                return TrialResult(comparison)
        names = {key: sp.Symbol(part.measure.name) for key, part in query.parts.items()}
        unchecked = (to_text(x.condition.xreplace(names)) for x in untaken())
        remarks = {x.is_infinite: excuse for x, excuse in reversed(excused)}
        return TrialResult(None, tuple(dict.fromkeys(unchecked)), tuple(remarks.values()))

    def run(self) -> TrialResult:
        outcome = self._outcome([])
        if outcome is None:
            raise ModelError(
                f"No values were found at which to check {self.texts['true']}. Give some, as in rho=0.5. "
                f"{self._failure or ''}".rstrip()
            )
        if outcome.counterexample is None or self._is_within(self._domain, outcome.counterexample):
            return outcome
        within = self._outcome(self._domain)
        if within is None:
            return outcome
        remark = f"is checked only where {to_text(sp.And(*self._domain))}, as bdq assumes too, and can fail elsewhere"
        return within._replace(remarks=(remark, *within.remarks))

    def is_mended_by(self, rival: "FormulaTrial", counterexample: Sides) -> bool:
        """Whether the formula is right in the rival's conventions at all of this trial's points, and not as 0 = 0."""
        first = rival.at(counterexample.setting)
        if first is None or not (first.agrees or rival._is_removable(first)):
            return False
        has_evidence = False
        for before in (counterexample, *self.usual_points(self._domain)):
            after = rival.at(before.setting)
            if after is None or (before.true and not after.true):
                return False
            if not after.agrees and not rival._excuse(after):
                return False
            has_evidence |= after.agrees and not before.agrees and bool(after.true) and not after.is_infinite
        return has_evidence
