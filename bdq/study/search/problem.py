"""A cost and its constraints, as functions of the continuous parameters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sympy as sp
from mpmath import libmp

from bdq.arithmetic.numbers.precision import Real, real
from bdq.core.errors import ModelError, UndefinedError, UnstableError
from bdq.core.parameters import show
from bdq.core.shared import Shared
from bdq.study.search.certainty import MeasuredFormula, UndecidedError, difference, sign_of
from bdq.study.tables.cells import solution_at
from bdq.study.tables.points import Point, Study, is_swept
from bdq.study.tables.ranges import TESTS, sides

Place = tuple[sp.Rational, ...]  # A value for each continuous parameter.


class Constraint(NamedTuple):
    text: str
    left: str
    relation: str
    right: str

    @property
    def sign(self) -> int:
        """The factor that makes left - right negative where an inequality holds."""
        return -1 if self.relation.startswith(">") else 1

    @property
    def is_strict(self) -> bool:
        return "=" not in self.relation

    def excess(self, gap: Any) -> Any:
        """By how much a signed gap misses the constraint."""
        return abs(gap) if self.relation == "=" else max(gap, 0)


def read_constraints(given: Any) -> tuple[Constraint, ...]:
    if given is None:
        return ()
    texts = given if is_swept(given) else [given]
    found = [(text, sides(text)) for text in texts]
    return tuple(Constraint(text.strip(), *parts) for text, parts in found)


def formulas(cost: str, constraints: Sequence[Constraint]) -> dict[str, str]:
    """The columns of a study: the cost, and then both sides of each constraint."""
    found = {"cost": cost}
    for k, constraint in enumerate(constraints):
        found |= {f"left {k}": constraint.left, f"right {k}": constraint.right}
    return found


def rational(value: Real) -> sp.Rational:
    return sp.Rational(*map(int, libmp.to_rational(value._mpf_)))


def row_at(point: Point, bits: int, shared: Shared) -> list[Real] | None:
    """The formulas at a point, or None if it is unstable or one of them has no value."""
    solution = solution_at(point, shared)
    try:
        if not any(query.parts for query in point.queries):
            solution._solver(point.model)  # Formulas without a measure would not notice an unstable model.
        return [real(solution._query(query, bits, point.values)) for query in point.queries]
    except (UnstableError, UndefinedError):
        return None


def constraint_sign(point: Point, row: Sequence[Any], index: int) -> int:
    """The sign of the left side of a constraint less its right, for certain."""
    first = 1 + 2 * index
    left, right = (MeasuredFormula(point, query) for query in point.queries[first : first + 2])
    return sign_of(difference(left, right, row[first], row[first + 1]))


def is_feasible(point: Point, row: Sequence[Any] | None, constraints: Sequence[Constraint]) -> bool:
    """Whether a point meets every constraint. If none is broken and one is in doubt, `UndecidedError` is raised."""
    if row is None or any(x is None for x in row):
        return False
    doubt = None
    for index, constraint in enumerate(constraints):
        try:
            if not TESTS[constraint.relation](constraint_sign(point, row, index), 0):
                return False
        except UndecidedError as error:
            doubt = error
    if doubt is not None:
        raise doubt
    return True


@dataclass
class Problem:
    """One model at one setting of the grid, with the ``ranges`` left to search. ``sign`` is -1 for a maximum."""

    study: Study
    name: Any
    setting: dict[str, Any]
    ranges: dict[str, tuple[sp.Rational, sp.Rational]]
    constraints: tuple[Constraint, ...]
    sign: int
    shared: Shared = field(default_factory=Shared)

    def point(self, place: Sequence[sp.Rational]) -> Point:
        given = self.setting | {name: int(x) if x.is_Integer else x for name, x in zip(self.ranges, place, strict=True)}
        return self.study.point(self.name, given)

    def row(self, place: Sequence[sp.Rational], bits: int) -> list[Real] | None:
        """The cost and the sides of the constraints, or None where the model has no answer."""
        if all(x > 0 for x in place):
            return row_at(self.point(place), bits, self.shared)
        with suppress(ModelError):  # An open end, such as mu = 0.
            return row_at(self.point(place), bits, self.shared)
        return None

    def signed(self, row: Sequence[Any]) -> list[Any]:
        """The cost to be made least, and for each constraint a gap that must not be positive."""
        gaps = (x.sign * (row[1 + 2 * k] - row[2 + 2 * k]) for k, x in enumerate(self.constraints))
        return [self.sign * row[0], *gaps]

    def ends_at(self, place: Sequence[sp.Rational]) -> list[str]:
        """The ends of ranges on which a place lies, each as the inequality that it makes."""
        return [
            f"{name} {relation} {show(end)}"
            for (name, ends), x in zip(self.ranges.items(), place, strict=True)
            for relation, end in zip((">=", "<="), ends, strict=True)
            if x == end
        ]

    def describe(self, place: Sequence[Any]) -> str:
        return ", ".join(f"{name} = {float(x):.6g}" for name, x in zip(self.ranges, place, strict=True))
