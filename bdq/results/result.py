"""What formulas and numbers have in common: measures as attributes, worked out when first read."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import sympy as sp

from bdq.core.errors import Error, ModelError, UndefinedError
from bdq.core.frozen import Frozen
from bdq.core.measures import OTHER_NAMES, Measure, Measured
from bdq.core.parameters import Values, at, is_list, parameter_hint
from bdq.core.progress import busy
from bdq.core.threads import exclusive
from bdq.export.equations import Equation, Verbatim, display
from bdq.export.grid import Words
from bdq.results.pictures import chart_of
from bdq.results.protocol import Solvable
from bdq.results.query import Query, check_arguments, find_measure, vanished_in

V = TypeVar("V")
MAX_ARGUMENTS = 1_000_000


class Result(Frozen, Measured[V]):
    model: Solvable
    _doing = "deriving"  # What the line of progress says.

    def _read(self, measure: Measure, args: tuple[sp.Expr, ...]) -> Any:
        raise NotImplementedError

    def __getitem__(self, text: str) -> Any:
        raise NotImplementedError

    @busy("{self._doing} {measure.name}")
    @exclusive
    def _call(self, measure: Measure, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
        """A measure with its arguments as the user gives them, which may be lists."""
        if measure.argument is None:
            return self._read(measure, ())
        if named.keys() - {measure.argument}:
            check_arguments(measure, ())
        args += tuple(named.values())
        if any(isinstance(x, range | list | tuple) and x[MAX_ARGUMENTS:] for x in args):
            raise ModelError(f"{measure.name} takes at most {MAX_ARGUMENTS:,} arguments at once. Ask for fewer.")
        if measure.of_state:
            if len(args) != 1 or not self.model._are_several(measure.name, args[0]):
                return self._read(measure, self.model._state_arguments(measure.name, args))
        elif len(args) != 1 or not is_list(args[0]):
            return self._read(measure, check_arguments(measure, args))
        elif measure.argument == "n" and len(args[0]):
            self._call(measure, (list(args[0])[-1],), {})  # The work for the highest state serves all below it.
        values = [self._call(measure, (x,), {}) for x in args[0]]
        return np.array(values) if isinstance(args[0], np.ndarray) else values

    def _attribute(self, name: str) -> Any:
        if name not in self.model._measures and (name in self.model._definitions or name in self.model._headline):
            return self[name]
        measure = find_measure(self.model, name)
        if measure.argument is None:
            return self._call(measure, (), {})

        def method(*args: Any, **named: Any) -> Any:
            return self._call(measure, args, named)

        method.__name__, method.__doc__ = name, measure.definition
        return method

    if not TYPE_CHECKING:  # A type checker must not take any name for a measure.

        def __getattr__(self, name: str) -> Any:
            if name.startswith("_") or "model" not in self.__dict__:
                raise AttributeError(name)
            return self._attribute(OTHER_NAMES.get(name, name))

    def __dir__(self) -> Iterable[str]:
        foreign = {x for x in vars(Measured) if x[0] != "_" and OTHER_NAMES.get(x, x) not in self.model._measures}
        return set(super().__dir__()) - foreign | self.model._definitions.keys()

    __iter__ = None  # Indexing takes a formula of measures; a result is no sequence.


class PointResult(Result[V]):
    """A result at one point."""

    _values: Values
    _doing = "working out"
    _few = 4  # The measures in its repr.

    def _call(self, measure: Measure, args: tuple[Any, ...], named: dict[str, Any]) -> Any:
        given = (*args, *named.values())
        if len(given) != 1 or type(given[0]) is not int:  # A loop over p(n) is spared the search for names.
            vanished = vanished_in(self.model, measure.name, given)
            if unknown := sorted(map(str, vanished - self._values.keys())):
                raise ModelError(f"There is no parameter '{unknown[0]}'.{parameter_hint(unknown[0], self._values)}")
        return super()._call(measure, args, named)

    def _asked(self, text: str) -> Query:
        query = Query(text, self.model, self._values)
        query.require(self._values)
        return query

    def _show(self, query: Query, brief: bool) -> tuple[str, str]:
        """A value as text and as LaTeX."""
        raise NotImplementedError

    def _shown(self, texts: tuple[str, ...], brief: bool) -> Iterator[tuple[Query, str, str]]:
        for query in map(self._asked, texts):
            with suppress(UndefinedError):
                yield query, *self._show(query, brief)

    @busy("working out the measures")
    def _equations(self, measures: tuple[str, ...] | None = None, names: Any = None) -> list[Equation]:
        shown = self._shown(measures or self.model._headline, brief=False)
        return [Equation(query.latex(names), Verbatim(latex)) for query, _, latex in shown]

    @busy("working out the measures")
    def __repr__(self) -> str:
        try:
            shown = ", ".join(f"{x.text}={text}" for x, text, _ in self._shown(self.model._headline[: self._few], True))
        except Error as error:
            shown = str(error)
        return f"<{type(self).__name__}{at(self._values)}: {shown or 'no measure has a value'}>"

    def _repr_latex_(self) -> str:
        return display(self._equations(), notebook=True)

    @busy("drawing the distribution")
    def plot(self, ax: Any = None, *, label: str = "") -> Any:
        """Draw the law of the number in the system, or of a time, and return the matplotlib axes.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["III"].solve(rho=4).plot().get_ylabel()
        '$p_{n}$'
        """
        return chart_of([([Words(label if isinstance(label, str) else str(label))], self)]).draw(ax)
