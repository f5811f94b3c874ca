"""What all questions about time share. Each is a model of its own, with the same verbs as its queue."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import sympy as sp

from bdq.core.expressions import substitute
from bdq.core.measures import Measure
from bdq.core.parameters import Values, check_whole, constant
from bdq.models.base import Model
from bdq.results.protocol import Solvable


class Question(Model):
    """A question about time. Its parameters are those of its ``queue``, and any that the question adds."""

    queue: Any  # A QueueModel, which imports this file.
    _shown: ClassVar[Any] = ("mean", "var", "std", "cv"), ("pdf(t)", "lst(s)", "mean", "var", "cv")

    def _ask(self, queue: Any, measures: Mapping[str, Measure], *formulas: sp.Expr) -> None:
        symbols = queue._symbols.union(*(x.free_symbols for x in formulas))
        headline, listed = self._shown
        self._declare(symbols, measures, headline=headline, listed=listed, options=queue._options, sizes=queue._sizes)
        self._set(queue=queue, _method=queue._method)

    def _with(self, **options: Any) -> Self:
        return type(self)(**self._arguments() | {"queue": self.queue._with(**options)})

    def _integer_symbols(self) -> set[sp.Symbol]:
        states = (x for x in self._arguments().values() if isinstance(x, sp.Expr))
        return self.queue._integer_symbols().union(*(x.free_symbols for x in states))

    def _check_values(self, values: Values) -> None:
        self.queue._check_values(values)

    @property
    def _steady(self) -> Solvable:
        return self.queue


def whole(value: Any, what: str, values: Values | None = None) -> sp.Expr:
    """A number of customers as the user gave it, or with ``values`` put in. It must be whole."""
    return check_whole(constant(value, what) if values is None else substitute(value, values), what)


def as_argument(state: sp.Expr) -> str:
    """A state as it is written in a call."""
    return str(state) if state.is_Integer else repr(str(state))
