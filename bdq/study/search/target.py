"""The condition that `find` is to meet, as a function of the one parameter that it varies."""

from contextlib import suppress
from typing import Any, NamedTuple

import sympy as sp

from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real
from bdq.core.errors import Error, ModelError, PrecisionError, UndefinedError, UnstableError
from bdq.core.expressions import symbol
from bdq.core.parsing.tokens import canonical
from bdq.core.shared import Shared
from bdq.models.base import Model
from bdq.study.search.certainty import GAP_BITS, MeasuredFormula, difference, sign_of
from bdq.study.tables.cells import solution_at
from bdq.study.tables.points import Models, Point, Study
from bdq.study.tables.ranges import TESTS, sides
from bdq.symbols import t


class Probe(NamedTuple):
    """The condition at x. ``gap`` is the left side less the right, and None where the model has no answer."""

    x: sp.Rational
    gap: Real | None = None
    left: Real = None
    right: Real = None
    noise: Real = 0  # By how much the gap may be off.
    is_unstable: bool = False

    @property
    def sign(self) -> int | None:
        return None if self.gap is None else sign_of(self.gap)


class Target:
    """``params`` are the fixed parameters. At one of the ``open_ends``, such as mu = 0, the model may make no sense.

    With ``in_floats``, a gap that floats cannot show is left undecided.
    """

    def __init__(self, model: Models, condition: str, name: str, params: dict[str, Any]) -> None:
        self.left, self.relation, self.right = sides(condition)
        self.text = condition.strip()
        self.name = name
        self.open_ends: tuple[sp.Rational, ...] = ()
        self.in_floats = False
        self.samples: dict[sp.Rational, Probe] = {}
        self._params = params
        self._study = Study(model, {"left": self.left, "right": self.right})
        self._shared = Shared()

    def _point(self, x: sp.Rational) -> Point:
        return self._study.points([self._params | {self.name: int(x) if x.is_Integer else x}])[0]

    def _quantities(self, point: Point) -> list[MeasuredFormula]:
        solution = solution_at(point, self._shared)
        if not any(query.parts for query in point.queries):
            solution._solver(point.model)  # Formulas without a measure would not notice an unstable model.
        return [MeasuredFormula(point, query, solution) for query in point.queries]

    def takes_whole_values(self, low: sp.Integer) -> bool:
        """Whether the parameter counts something, or the model refuses a fraction."""
        try:
            point = self._point(low + sp.S.Half)
        except UnstableError:
            return False
        except (ModelError, TypeError):  # The user's function may call range().
            return True
        if symbol(canonical(self.name)) in point.model._integer_symbols():
            return True
        try:
            with suppress(UnstableError, UndefinedError, PrecisionError):
                for quantity in self._quantities(point):
                    quantity.read()
        except ModelError:
            return True
        return False

    def has_varying_rates(self, x: sp.Rational) -> bool:
        """Whether a measure is that of a queue whose rates depend on the time."""
        try:
            models = [part.model for query in self._point(x).queries for part in query.parts.values()]
        except (Error, ZeroDivisionError):
            return False
        queues = (inner for model in models for inner in model._arguments().values() if isinstance(inner, Model))
        return any(t in queue._symbols for queue in queues)

    def has_no_value_at(self, x: sp.Rational) -> bool:
        """Whether the model makes no sense at x, or a measure is undefined. An unstable model does make sense."""
        try:
            sample = self.at(x)
        except PrecisionError:
            return False
        except (ModelError, ZeroDivisionError):
            return True
        return sample.gap is None and not sample.is_unstable

    def at(self, x: sp.Rational) -> Probe:
        """Where the sign of the gap is in doubt, `UndecidedError` is raised."""
        if x not in self.samples:
            try:
                self.samples[x] = self._sample(x)
            except UnstableError:
                self.samples[x] = Probe(x, is_unstable=True)
            except UndefinedError:
                self.samples[x] = Probe(x)
            except (ModelError, ZeroDivisionError) as error:
                if x not in self.open_ends or isinstance(error, PrecisionError):
                    raise
                self.samples[x] = Probe(x)
        return self.samples[x]

    def _sample(self, x: sp.Rational) -> Probe:
        first, second = self._quantities(self._point(x))
        left, right = first.read(), second.read()
        gap = difference(first, second, left, right, in_floats=self.in_floats)
        rounded = sum(
            abs(value) for side, value in ((first, left), (second, right)) if side.query.expression.free_symbols
        )
        noise = min(real(rounded) / 2 ** (FLOAT_BITS - 2), abs(gap) / 2 ** (GAP_BITS - 2))
        return Probe(x, gap, left, right, noise)

    def is_met(self, sample: Probe) -> bool:
        sign = sample.sign
        return sign is not None and TESTS[self.relation](sign, 0)

    def is_met_in_floats(self, sample: Probe) -> bool:
        """Whether the two sides still meet the condition when they are rounded, as `solve` gives them."""
        return TESTS[self.relation](float(sample.left), float(sample.right))

    def side(self, sample: Probe) -> int | None:
        """What changes at an answer: the sign of the gap for an equation, and the truth of an inequality."""
        return sample.sign if self.relation == "=" else self.is_met(sample)
