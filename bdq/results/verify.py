"""No unchecked formula: each is compared with the numeric solver before anyone sees it."""

from collections.abc import Iterable, Iterator

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, holds, leaves
from bdq.arithmetic.numbers.precision import CancellationError, Real, context, real, working
from bdq.arithmetic.numbers.zeros import NearZero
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
MAX_SURPRISAL = 6000  # The most bits that are added, so that an error in an unlikely piece shows.
_EDGE_TRIES = 12
_CONDITION_TRIES = 6  # Points on one side that the solver may refuse.
_ONE_SIDED = 4  # Points for a condition that has only one side.
_HALVINGS = 5
_FACTORS = (sp.Integer(7), sp.Rational(1, 7), sp.Integer(301), sp.Rational(1, 301))
_SAMPLES = {"n": (0, 1, 2, 5), "k": (2,), "q": (sp.Rational(9, 10),)}


def agree(left: Real, right: Real, bits: int) -> bool:
    with working(bits + 16) as ctx:
        left, right = real(left), real(right)
        return left == right or (ctx.isfinite(right) and abs(left - right) <= ctx.ldexp(abs(right), -bits))


def _scaled(point: Values) -> Iterator[Values]:
    """Points with one parameter made much larger or smaller, of which some may lie on the other side of a condition."""
    keys = sorted((key for key, value in point.items() if not value.is_Integer), key=str)
    for factor in _FACTORS:
        yield from (point | {key: point[key] * factor} for key in keys)


class Verifier:
    """Holds the formulas of one model, with ``fixed`` put in, against its solver."""

    def __init__(self, model: Solvable, fixed: Values) -> None:
        self.model, self.fixed = model, fixed
        self._solutions: dict[frozenset[tuple[sp.Symbol, sp.Expr]], Solution | Error] = {}
        self._known_surprisals: dict[frozenset[tuple[sp.Symbol, sp.Expr]], dict[int, int]] = {}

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
        """The solver must agree on each side of the condition on which a point is found, and close to its boundary.

        A condition with a series only says that the series converges, which is the definition of stability.
        """
        if condition.has(sp.Sum):
            return
        sides: dict[bool, list[Values]] = {True: [], False: []}
        scaled = _scaled(points[0]) if points and condition.free_symbols else ()
        for point in {frozenset(x.items()): x for x in (*points, *scaled)}.values():
            if (claimed := self._claim(condition, point)) is not None:
                sides[claimed].append(point)
        wanted = 1 if all(sides.values()) else _ONE_SIDED
        verdicts = {claimed: self._confirms(candidates, claimed, wanted) for claimed, candidates in sides.items()}
        if None in verdicts.values() or not any(verdicts.values()):
            raise self._failure("the stability condition", "the solver could not confirm it at the values tried")
        if all(sides.values()):
            for point in self._beside_boundary(condition, sides[True][0], sides[False][0]):
                if (claimed := self._claim(condition, point)) is not None:
                    self._confirms([point], claimed, 1)

    def _claim(self, condition: sp.Basic, point: Values) -> bool | None:
        try:
            return holds(condition, self.values(point))
        except Error:
            return None

    def _confirms(self, points: list[Values], claimed: bool, wanted: int) -> bool | None:
        """False if the model makes sense at no point, and None if the solver decides none. A wrong claim raises."""
        confirmed = refused = 0
        for point in points:
            try:
                is_stable = self._is_stable(point)
            except ModelError:
                continue
            except PrecisionError:
                refused += 1
            else:
                if is_stable != claimed:
                    raise self._failure("the stability condition", f"it is wrong at {describe(point)}")
                confirmed += 1
            if confirmed == wanted or refused == _CONDITION_TRIES:
                break
        return True if confirmed else None if refused else False

    def _beside_boundary(self, condition: sp.Basic, inside: Values, outside: Values) -> list[Values]:
        """On the line between two points, one a short step before the condition ends, and one a short step after."""

        def between(share: sp.Rational) -> Values:
            rates = (key for key, value in inside.items() if not value.is_Integer and key in outside)
            return inside | {key: inside[key] + share * (outside[key] - inside[key]) for key in rates}

        share, step = sp.S.Zero, sp.S.One
        for _ in range(_HALVINGS):
            step /= 2
            if self._claim(condition, between(share + step)):
                share += step
        return [between(x) for x in (share - step, share + 2 * step) if 0 < x < 1]

    def _is_stable(self, point: Values) -> bool:
        try:
            return self.solution(point)._solver(self.model).is_stable
        except UnstableError:
            return False

    def formula(self, part: Part, derived: Derived) -> None:
        """Each case is checked at two points, and at more until each range of states has carried weight in one."""
        for points in derived.points:
            passes, unseen = 0, None
            for point in {frozenset(point.items()): point for point in points}.values():
                if passes >= POINTS_PER_CASE and not unseen:
                    break
                surprisals = list(self._surprisals(point).values())
                left = set(range(len(surprisals))) if unseen is None else unseen
                seen = {k for k in left if k >= len(surprisals) or surprisals[k] <= MAX_SURPRISAL}
                bits = BITS + max((surprisals[k] for k in seen if k < len(surprisals)), default=0)
                if (seen or passes < POINTS_PER_CASE) and self._passes(part, derived.formula, point, bits):
                    passes, unseen = passes + 1, left - seen
            if not passes:
                raise self._failure(part.measure.name, "the solver gave no value against which to check it")
            if unseen and points[0]:
                raise self._failure(
                    part.measure.name,
                    "at no values does every piece carry enough weight to check it. Put a symbol for a large threshold",
                )
        for points in derived.edges:
            self._edge(part, derived.formula, points[:_EDGE_TRIES])

    def _edge(self, part: Part, formula: sp.Expr, points: list[Values]) -> None:
        """One point is enough. None is needed if the model has no answer at any of them."""
        verdicts = []
        for point in points:
            verdicts.append(self._passes(part, formula, point, BITS))
            if verdicts[-1]:
                return
        if None in verdicts:
            raise self._failure(part.measure.name, f"the solver could not confirm it at {describe(points[0])}")

    def _surprisals(self, point: Values) -> dict[int, int]:
        if (key := frozenset(point.items())) not in self._known_surprisals:
            try:
                solution, steady = self.solution(point), self.model._steady
                solver = solution._solver(steady) if steady is self.model else solution._make_solver(steady)
                self._known_surprisals[key] = solver.surprisals()
            except Error:
                self._known_surprisals[key] = {}
        return self._known_surprisals[key]

    def _passes(self, part: Part, formula: sp.Expr, point: Values, bits: int) -> bool | None:
        """False where the model has no answer, and None where the solver finds none. A wrong formula raises."""
        try:
            solution = self.solution(point)
            if not solution._solver(self.model).is_stable and part.measure.name not in OF_ANY_TIME:
                return False
            arguments = list(self._arguments(part, solution._values, self._surprisals(point)))
            for values in arguments:
                self._compare(part, formula, solution, values, bits)
        except (UnstableError, ModelError):
            return False
        except PrecisionError:
            return None
        return bool(arguments)

    def _compare(self, part: Part, formula: sp.Expr, solution: Solution, values: Values, bits: int) -> None:
        try:
            true = solution._part(part, values, bits)
        except NearZero:  # The formula must then cancel too.
            true = context().zero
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
