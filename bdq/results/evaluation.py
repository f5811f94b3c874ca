"""Numbers from formulas.

Where values meet all that a derivation takes for granted, its ``condition`` decides stability and no solver is built.
So a formula can be read at a load or a size that is beyond the solver. Elsewhere the solver decides, and refuses
senseless values in its own words.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any, Protocol, runtime_checkable

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, holds, leaves
from bdq.arithmetic.numbers.precision import CancellationError, Real, real
from bdq.core.definitions import Solver
from bdq.core.errors import Error, NoClosedForm, PrecisionError, UndefinedError, UnstableError
from bdq.core.measures import OF_ANY_TIME
from bdq.core.parameters import LOAD, Values, at
from bdq.export.printing import to_text
from bdq.results.protocol import Solvable
from bdq.results.query import Part
from bdq.results.solution import Solution
from bdq.symbols import n

Formulas = Any  # The class stands above this file.


@runtime_checkable
class _ChecksValues(Protocol):
    """A model that can refuse senseless sizes and laws without being solved."""

    def _check_values(self, values: Values) -> None: ...


class Evaluation(Solution):
    """A `Solution` whose numbers come from the formulas."""

    def __init__(self, formulas: Formulas, values: Values, digits: int | None) -> None:
        self._set(_formulas=formulas)
        super().__init__(formulas.model, values, digits)

    def _make_solver(self, model: Solvable) -> Solver:
        numeric = cache(partial(super()._make_solver, model))
        if isinstance(model, _ChecksValues):
            model._check_values(self._values)
        return _FormulaSolver(self._formulas._other(model), self._values, numeric)

    def _value(self, part: Part, args: tuple[sp.Expr, ...], values: Values, bits: int) -> Real:
        solver = self._solver(part.model)
        if not (part.measure.of_state and isinstance(solver, _FormulaSolver)):
            return super()._value(part, args, values, bits)

        def solved(wanted: int) -> Real:
            return Solution(part.model, self._values, None)._part(part, values, wanted)

        if part.measure.name == "partial_pgf" and abs(args[0]) > 1:
            # The closed form goes on beyond the radius of convergence, which only the solver knows.
            absolute = part._replace(args=(abs(args[0]), *part.args[1:]))
            if Solution(part.model, self._values, None)._part(absolute, values, 8) == float("inf"):
                return solved(bits)
        try:
            return _evaluated(solver.formulas._read(part.measure, part.args), values, bits, solved)
        except (UndefinedError, CancellationError):  # 0/0 at a special value
            special = solver.formulas._other(part.model, solver.free)
            return _evaluated(special._read(part.measure, part.args), values, bits, solved)


class _FormulaSolver(Solver):
    """``numeric`` builds the model's own solver, for what the formulas leave open."""

    def __init__(self, general: Formulas, values: Values, numeric: Callable[[], Solver]) -> None:
        self.values, self.numeric = values, numeric
        self.free = {key: value for key, value in values.items() if key not in general._fixed}
        if any(value.is_negative for value in values.values()):
            numeric()
        try:
            self.formulas = _derived_for(general, values, self.free)
        except Error:
            with suppress(PrecisionError):
                numeric()  # If the values are at fault, it names them.
            raise
        verdict = _verdict(self.formulas, values)
        if verdict is None or not _is_covered(self.formulas, values):
            self.is_stable, self.warning = numeric().is_stable, numeric().warning
            if verdict is not None and verdict != self.is_stable:  # A rate is 0 here, and the chain is another one.
                self.formulas = general._other(general.model, self.free)
        elif verdict or self.formulas._derivation.is_passage:
            self.is_stable = verdict
        else:
            raise UnstableError(
                f"There is no steady state{at(values)}: the queue grows without bound. "
                f"It is stable if {to_text(self.formulas.condition)}."
            )

    def _solved(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        return self.numeric().measure(name, args, bits)

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        if not self.is_stable and name not in OF_ANY_TIME:
            return real(float("inf")) if name in ("mean", "var", "std") else self._solved(name, args, bits)
        model = self.formulas.model
        measure, values = model._measures[name], self.values
        general, solved = args, partial(self._solved, name, args)
        if args and measure.argument != "k" and args[0] not in (0, sp.oo):
            general = (n if measure.argument == "n" else sp.Symbol(f"~{measure.argument}", positive=True),)
            values = values | {general[0]: args[0]}
        if measure.argument == "z" and abs(args[0]) > 1:
            size = self._solved(name, (abs(args[0]),), 8)
            if size == float("inf"):  # The closed form goes on beyond the radius of convergence.
                return solved(bits)
        try:
            return _evaluated(self.formulas._read(measure, general), values, bits, solved)
        except (UndefinedError, CancellationError, NoClosedForm):  # 0/0 here, or no formula for a general n
            return _evaluated(self.formulas._other(model, self.free)._read(measure, args), {}, bits, solved)


def _is_true(test: sp.Basic, values: Values) -> bool:
    try:
        return holds(test, values)
    except Error:
        return False


def _derived_for(general: Formulas, values: Values, free: Values) -> Formulas:
    """Formulas are for positive parameters that meet their assumptions. Other values are put in, and they are derived
    again. The rest stay symbols, since a formula with a huge number in it could not be checked.
    """
    formulas = general
    fixed: set[sp.Symbol] = set()
    unusual = {key for key, value in free.items() if not value.is_positive or value is sp.oo}
    while True:
        integer_symbols = formulas._derivation.integer_symbols & free.keys()
        unusual |= {key for key in integer_symbols if not free[key].is_Integer}
        if unusual == fixed:
            unmet = [x for x in sp.And.make_args(formulas.assumptions) if not _is_true(x, values)]
            unusual |= sp.Tuple(*unmet).free_symbols & free.keys()
        if unusual == fixed:
            return formulas
        if unusual & LOAD:
            unusual |= LOAD & free.keys()
        fixed = set(unusual)
        formulas = general._other(general.model, {key: free[key] for key in fixed})


def _verdict(formulas: Formulas, values: Values) -> bool | None:
    """Whether the condition holds. None if there is none, or if it asks whether a series converges."""
    try:
        condition = formulas.condition
        return None if condition.has(sp.Sum) else holds(condition, values)
    except Error:
        return None


def _is_covered(formulas: Formulas, values: Values) -> bool:
    """Whether the values are proven to meet all that the derivation takes for granted."""
    model: Solvable = formulas.model
    if not isinstance(model, _ChecksValues) or not _is_true(formulas.assumptions, values):
        return False
    given_as_formulas = {key for key, value in formulas._fixed.items() if value.free_symbols} - LOAD
    if given_as_formulas and not all(values[key].is_Integer for key in given_as_formulas & model._integer_symbols()):
        return False
    return bool(formulas._derivation.covers(values))


def _evaluated(formula: sp.Expr, values: Values, bits: int, solved: Callable[[int], Real]) -> Real:
    try:
        return evaluate(formula, leaves(values), max(bits, 60), bits + 4000)
    except CancellationError:  # Rounded terms never show an exact 0, but the solver knows one.
        return solved(60) and evaluate(formula, leaves(values), max(bits, 60))
