"""Worked derivations. No step is shown before each of its equalities has held at sample values."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import product

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.arithmetic.numbers.precision import CancellationError, Real, context
from bdq.core.errors import ModelError, NoClosedForm, PrecisionError, UnstableError
from bdq.core.measures import STEADY, Measure, notation
from bdq.core.parameters import Values, describe
from bdq.core.parsing.parser import indicator
from bdq.core.states import Vocabulary
from bdq.export.glossary import with_glossary
from bdq.export.printing import to_text
from bdq.export.steps import Continued, Line, Quantity, Step, Steps, quantity
from bdq.results.overview import general_case
from bdq.results.query import Part
from bdq.results.solution import Solution
from bdq.results.verify import BITS, Verifier, agree
from bdq.symbolic.derivation import Derivation, WorkedCase
from bdq.symbols import n, s, t, z

Read = Callable[[Measure, tuple[sp.Expr, ...]], sp.Expr]

_POINTS = 2
_ARGUMENTS = {z: sp.Rational(2, 5), s: sp.Rational(3, 7), t: sp.Rational(5, 9)}


def _as_means(side: sp.Expr, vocabulary: Vocabulary, values: Values) -> sp.Expr:
    """Sums over states, and derivatives of generating functions, as the means that a solver knows."""

    def mean(weight: sp.Expr, state: Iterable[sp.Expr], *tests: sp.Basic) -> sp.Expr:
        pairs = zip(vocabulary.coordinates, state, strict=True)
        return quantity("E", weight * indicator(sp.And(*tests, *(sp.Eq(x.symbol, value) for x, value in pairs))))

    def replaced(part: sp.Basic) -> sp.Basic:
        level = vocabulary.level.symbol
        if isinstance(part, sp.Derivative):
            state = list(part.expr.args[2:])
            state.insert(vocabulary.coordinates.index(vocabulary.level), level)
            return mean(
                sp.expand_func(sp.ff(level, part.derivative_count)) * z ** (level - part.derivative_count), state
            )
        k, low, high = part.limits[-1]
        if high is not sp.oo:
            low, high = (int(x.xreplace(values)) for x in (low, high))
            inner = sp.Sum(part.function, *part.limits[:-1]) if part.limits[:-1] else part.function
            return sp.Add(
                *(_as_means(inner.xreplace({k: sp.Integer(j)}), vocabulary, values) for j in range(low, high + 1))
            )
        (own,) = part.atoms(Quantity)
        return mean(
            (part.function / own).xreplace({k: level}), [x.xreplace({k: level}) for x in own.args[1:]], level >= low
        )

    parts = (
        x
        for x in side.atoms(sp.Sum, sp.Derivative)
        if any(y.name in ("state", "partial_pgf") or (y.name == "p" and y.has(n)) for y in x.atoms(Quantity))
    )
    return side.xreplace({x: replaced(x) for x in parts})


class _Checker:
    def __init__(self, verifier: Verifier, read: Read, case: WorkedCase) -> None:
        self.verifier, self.read, self.meanings, self.numbers = verifier, read, case.meanings, case.numbers

    def _value(self, side: sp.Expr, solution: Solution, values: Values) -> Real:
        """Measures come from the numeric solver, and sums and functions are evaluated as they stand."""
        model, scope, keys = self.verifier.model, leaves(values), {}
        for function, formula in self.meanings.items():
            if function.is_Symbol:
                side = side.xreplace({function: formula})
            else:
                side = side.replace(function.func, sp.Lambda(function.args, formula))
        side = _as_means(side.replace(Continued, Continued.written), model._vocabulary, values)
        side = side.replace(lambda x: isinstance(x, sp.Derivative), lambda x: x.expr.diff(*x.variables))
        for item in side.atoms(Quantity):
            name, args = item.name, tuple(x.xreplace(values) for x in item.args[1:])
            if name == "slope":
                keys[item] = self.read(model._measures["p"], args).diff(t)
                continue
            keys[item] = sp.Dummy()
            if name in self.numbers:
                scope[keys[item]] = partial(self.numbers[name], values, args)
                continue
            owner = model if name in model._measures else model._steady
            scope[keys[item]] = partial(solution._part, Part(owner, owner._measures[name], args), values)
        try:
            return evaluate(side.xreplace(keys), scope, BITS, most=600)
        except CancellationError:
            return context().zero

    def _holds(self, line: Line, point: Values) -> bool:
        """False where the line speaks of no state. One that fails raises."""
        solution = self.verifier.solution(point)
        values, choices = _ARGUMENTS | solution._values, []
        for symbol, *ends in line.limits:
            low, high = (sp.sympify(x.xreplace(values)) for x in ends)
            own = sorted({k for k in (low, low + 1, low + 2, min(high, low + 5)) if low <= k <= high})
            choices.append([(symbol, k) for k in own])
        for state in (states := list(product(*choices))):
            at = values | dict(state)
            first, *others = (self._value(side, solution, at) for side in line.sides)
            if not all(agree(other, first, BITS - 8) for other in others):
                raise NoClosedForm(f"The step for {to_text(line.sides[0])} fails at {describe(at)}, and is withheld.")
        return bool(states)

    def _passes(self, line: Line, points: Iterable[Values]) -> bool:
        """Whether the line has held in some state at some point. One that fails anywhere raises."""
        passes = 0
        for point in {frozenset(x.items()): x for x in points}.values():
            with suppress(UnstableError, ModelError, PrecisionError):
                passes += self._holds(line, point)
            if passes == _POINTS:
                break
        return passes > 0

    def checked(self, case: WorkedCase) -> Iterator[Step]:
        for step in case.steps:
            for line in step.lines:
                at_edges = (point for edge in case.edges for point in edge[:2])
                if not (self._passes(line, case.points) or self._passes(line, at_edges)):
                    raise NoClosedForm(f"The step for {to_text(line.sides[0])} could not be checked, and is withheld.")
            yield step


def _names(measures: Mapping[str, Measure], given: Mapping[str, str] | None) -> dict[str, str]:
    """A measure's key ends in brackets, since a parameter may be called p too."""
    return {f"{name}()": latex for name, latex in notation(measures, given).items()} | dict(given or {})


def worked(verifier: Verifier, derivation: Derivation, read: Read) -> Steps:
    model = verifier.model
    for name in model._taken_variables():
        raise NoClosedForm(f"The steps use {name} as a variable, and this model has a parameter {name}. Rename that.")

    def result(name: str, *args: sp.Expr) -> sp.Expr:
        """The general formula. Its branches for special values, such as rho = 1, would crowd the argument."""
        return general_case(read(model._measures[name], args), specials, args)

    specials: set[sp.Basic] = set()
    steps: list[Step] = []
    for case in derivation.steps(result):
        steps += _Checker(verifier, read, case).checked(case)
    if not steps:
        raise NoClosedForm(
            "bdq has no worked steps for this question. They need a queue that customers can enter, and in a "
            "transient a symbolic t. A Queue has them only for GI/M/1, and for its times. "
            "Use bdq.latex for the results alone."
        )
    with suppress(NoClosedForm):  # Several cases have not yet told their special values.
        result("Ls" if "Ls" in model._measures else "mean")
    if specials:
        prose = (
            "Where {special}, a formula may divide by zero. There the same steps apply with that value put in first."
        )
        steps.append(Step("Special values", prose, {"special": sp.Or(*specials)}))
    return Steps(
        tuple(with_glossary(steps)), partial(_names, STEADY | dict(model._measures)), getattr(model, "_inputs", ())
    )
