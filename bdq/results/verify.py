"""No unchecked formula: each is compared with the numeric solver before anyone sees it."""

from collections.abc import Iterable, Iterator

import sympy as sp

from bdq.arithmetic.evaluate import evaluate, holds, leaves
from bdq.arithmetic.precision import CancellationError, Real, context, real, working
from bdq.core.errors import Error, ModelError, NoClosedForm, PrecisionError, UndefinedError, UnstableError
from bdq.core.expressions import substitute
from bdq.core.measures import OF_ANY_TIME
from bdq.core.parameters import LOAD, Values, complete_load, describe
from bdq.results.protocol import Solvable
from bdq.results.query import Part
from bdq.results.solution import Solution
from bdq.symbolic.derivation import Derived

BITS = 64
POINTS_PER_CASE = 2
MAX_FAINTNESS = 6000  # The most bits that are added, so that an error in a faint piece shows.
_EDGE_TRIES = 12
_SAMPLES = {"n": (0, 1, 2, 5), "k": (2,), "q": (sp.Rational(9, 10),)}


def agree(left: Real, right: Real, bits: int) -> bool:
    with working(bits + 16) as ctx:
        left, right = real(left), real(right)
        return left == right or (ctx.isfinite(right) and abs(left - right) <= ctx.ldexp(abs(right), -bits))


class Verifier:
    """Holds the formulas of one model, with ``fixed`` put in, against its solver."""

    def __init__(self, model: Solvable, fixed: Values) -> None:
        self.model, self.fixed = model, fixed
        self._solutions: dict[frozenset[tuple[sp.Symbol, sp.Expr]], Solution | Error] = {}
        self._faint: dict[frozenset[tuple[sp.Symbol, sp.Expr]], dict[int, int]] = {}

    def values(self, point: Values) -> Values:
        """A sample point, completed to a value for every parameter of the model."""
        needed = set(self.model._symbols).union(*(x.free_symbols for x in self.fixed.values()))
        spare = {key: sp.Integer(2) for key in needed - LOAD - point.keys() - self.fixed.keys()}
        values = spare | point
        values |= {key: substitute(value, dict.fromkeys(LOAD, sp.S.One) | values) for key, value in self.fixed.items()}
        for key in sorted(LOAD & needed, key=str, reverse=True):
            values = complete_load(values) if len(LOAD & values.keys()) > 1 else values
            values.setdefault(key, sp.S.One)
        return complete_load(values) if len(LOAD & values.keys()) > 1 else values

    def solution(self, point: Values) -> Solution:
        values = self.values(point)
        key = frozenset(values.items())
        if key not in self._solutions:
            try:
                self._solutions[key] = Solution(self.model, values, None)
            except Error as error:
                self._solutions[key] = error
        found = self._solutions[key]
        if isinstance(found, Error):
            raise found
        return found

    def condition(self, condition: sp.Basic, points: list[Values]) -> None:
        for point in () if condition.has(sp.Sum) else points[:4]:
            try:
                stable = self.solution(point)._solver(self.model).is_stable
            except UnstableError:
                stable = False
            except (ModelError, PrecisionError):
                continue
            if holds(condition, self.values(point)) != stable:
                raise self._failure("the stability condition", f"it is wrong at {describe(point)}")

    def formula(self, part: Part, derived: Derived) -> None:
        """Each case is checked at two points, and at more until each range of states has carried weight in one."""
        for points in derived.points:
            passes, unseen = 0, None
            for point in {frozenset(point.items()): point for point in points}.values():
                if passes >= POINTS_PER_CASE and not unseen:
                    break
                faintness = list(self._faintness(point).values())
                left = set(range(len(faintness))) if unseen is None else unseen
                seen = {k for k in left if k >= len(faintness) or faintness[k] <= MAX_FAINTNESS}
                bits = BITS + max((faintness[k] for k in seen if k < len(faintness)), default=0)
                if (seen or passes < POINTS_PER_CASE) and self._passes(part, derived.formula, point, bits):
                    passes, unseen = passes + 1, left - seen
            if not passes:
                raise self._failure(part.measure.name, "no values of the parameters were found at which to check it")
            if unseen and points[0]:
                raise self._failure(
                    part.measure.name,
                    "at no values does every piece carry enough weight to check it. Put a symbol for a large threshold",
                )
        for points in derived.edges:
            any(self._passes(part, derived.formula, point, BITS) for point in points[:_EDGE_TRIES])

    def _faintness(self, point: Values) -> dict[int, int]:
        if (key := frozenset(point.items())) not in self._faint:
            try:
                solution, steady = self.solution(point), self.model._steady
                solver = solution._solver(steady) if steady is self.model else solution._make_solver(steady)
                self._faint[key] = solver.faintness()
            except Error:
                self._faint[key] = {}
        return self._faint[key]

    def _passes(self, part: Part, formula: sp.Expr, point: Values, bits: int) -> bool:
        """False where the model has no answer. A formula that disagrees with one raises."""
        try:
            solution = self.solution(point)
            if not solution._solver(self.model).is_stable and part.measure.name not in OF_ANY_TIME:
                return False
            for values in self._arguments(part, solution._values, self._faintness(point)):
                self._compare(part, formula, solution, values, bits)
        except (UnstableError, ModelError, PrecisionError):
            return False
        return True

    def _compare(self, part: Part, formula: sp.Expr, solution: Solution, values: Values, bits: int) -> None:
        true = solution._part(part, values, bits)
        if context().isinf(true) and part.args and part.measure.argument != "k":
            raise UnstableError("A transform is checked only where it converges.")
        try:
            found = evaluate(formula, leaves(values), bits, most=bits + (400 if not true else 20_000))
        except CancellationError:
            if not true:
                return
            found = context().zero
        except UndefinedError:
            found = context().nan
        if not agree(found, true, bits - 4):
            numbers = f"it gives {context().nstr(found, 12)} for {context().nstr(true, 12)}"
            raise self._failure(part.measure.name, f"{numbers} at {describe(values)}")

    def _arguments(self, part: Part, values: Values, seams: Iterable[int]) -> Iterator[Values]:
        """The values, extended to a symbolic argument. States are tried on each side of the thresholds."""
        free = part.symbols - values.keys()
        kind = "n" if any(x.is_integer for x in free) and part.measure.of_state else part.measure.argument
        samples = set(_SAMPLES.get(kind or "", (sp.Rational(2, 5),)) if free else (0,))
        if free and kind == "n":
            samples |= {x + step for x in seams for step in (-1, 0, 1) if x + step >= 0}
        for sample in sorted(samples):
            extended = values | dict.fromkeys(free, sp.sympify(sample))
            try:
                part.arguments(extended)
            except ModelError:
                continue
            yield extended

    def _failure(self, what: str, why: str) -> NoClosedForm:
        return NoClosedForm(f"The formula for {what} failed its check and is withheld: {why}. Use solve().")
