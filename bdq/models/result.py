"""What formulas and numbers have in common: measures as attributes, worked out when first read."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy as sp

from bdq.core.frozen import Frozen
from bdq.core.measures import Measure
from bdq.export.grid import Words
from bdq.models.base import Model
from bdq.models.pictures import chart_of
from bdq.models.query import check_arguments, find_measure


class Result(Frozen):
    model: Model

    def _read(self, measure: Measure, args: tuple[sp.Expr, ...]) -> Any:
        raise NotImplementedError

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "model" not in self.__dict__:
            raise AttributeError(name)
        measure = find_measure(self.model, name)
        if measure.argument is None:
            return self._read(measure, ())

        def method(*args: Any, **named: Any) -> Any:
            args += (named.pop(measure.argument),) if measure.argument in named else ()
            args += tuple(named.values()) * 2  # A keyword of another name is a wrong call.
            if len(args) == 1 and isinstance(args[0], list | tuple | range | np.ndarray) and np.ndim(args[0]):
                if measure.argument == "n" and len(args[0]):
                    method(args[0][-1])  # The work for the highest state serves all below it.
                values = [method(x) for x in args[0]]
                return np.array(values) if isinstance(args[0], np.ndarray) else values
            return self._read(measure, check_arguments(measure, args))

        method.__name__, method.__doc__ = name, measure.definition
        return method

    def __dir__(self) -> Iterable[str]:
        return [*super().__dir__(), *self.model._measures]

    __iter__ = None  # Indexing takes a formula of measures; a result is no sequence.


class PointResult(Result):
    """A result at one point."""

    def plot(self, ax: Any = None, *, label: str = "") -> Any:
        """Draw the law of the number in the system, or of a time, and return the matplotlib axes.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["III"].solve(rho=4).plot().get_ylabel()
        '$p_{n}$'
        """
        return chart_of([([Words(label)], self)]).draw(ax)
