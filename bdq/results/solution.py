"""The numbers that ``solve`` returns."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate_assuming_zeros, leaves
from bdq.arithmetic.numbers.arrays import MACHINE_BITS
from bdq.arithmetic.numbers.precision import Real, bits_for, context, deliver, portable, real
from bdq.arithmetic.series.means import mean_from
from bdq.core.definitions import Solver
from bdq.core.errors import PrecisionError, UndefinedError, warn
from bdq.core.expressions import substitute
from bdq.core.measures import Measure
from bdq.core.parameters import Values
from bdq.core.parsing.parser import indicator
from bdq.core.progress import busy
from bdq.core.shared import Shared
from bdq.export.numbers import Rounding
from bdq.results.protocol import Solvable
from bdq.results.query import Part, Query, Slope
from bdq.results.result import PointResult
from bdq.results.slopes import slope_at


class Solution(PointResult[float]):
    """The measures of a model at one point, as floats or, with ``digits``, as mpmath numbers.

    Read a measure as an attribute, or index by a formula of measures and parameters.

    Examples
    --------
    >>> import bdq
    >>> result = bdq.BirthDeath("lam", "mu").solve(lam=1, mu=2)
    >>> result.Ls, result.p(2), result["mu*Ws"]
    (1.0, 0.125, 2.0)
    """

    digits: int | None
    _known: dict[Any, tuple[Real, int]]
    _bits: int
    _shared: Shared | None
    _solvers: dict[Any, Solver]
    _formulas: Any = None  # Where the numbers come from, if not from the solver.
    _warns = True

    def __init__(self, model: Solvable, values: Values, digits: int | None, shared: Shared | None = None) -> None:
        self._set(model=model, _bits=bits_for(digits), _values=values, _known={}, _solvers={})
        self._set(digits=digits and int(digits), _shared=shared)
        if shared is None:  # A bad or unstable model is refused at once. In a study, each cell speaks for itself.
            self._solver(model)

    @busy("solving the model")
    def _make_solver(self, model: Solvable) -> Solver:
        return model._solver(self._values, Shared() if self._shared is None else self._shared)

    def _solver(self, model: Solvable) -> Solver:
        key = model, context()  # A solver's numbers belong to the thread that made them.
        if key not in self._solvers:
            if (solver := self._make_solver(model)).warning and self._warns:
                warn(solver.warning)
            self._solvers[key] = solver
        return self._solvers[key]

    def _part(self, part: Part, values: Values, bits: int) -> Real:
        args = part.numbers(values)
        key, bits = (part.model, part.measure.name, args), max(bits, part.model._cheap_bits)
        if key not in self._known or self._known[key][1] < bits:
            self._known[key] = portable(self._value(part, args, values, bits)), bits
        return self._known[key][0]

    def _value(self, part: Part, args: tuple[sp.Expr, ...], values: Values, bits: int) -> Real:
        solver, name = self._solver(part.model), part.measure.name
        if name in ("E", "Pr") and not solver.reads_states:
            return mean_from(solver.measure, args[0] if name == "E" else indicator(args[0]), bits)
        return solver.measure(name, args, bits)

    def _near(self, values: Values) -> "Solution":
        """The same model at neighbouring values. Formulas serve there too, unless they were derived for these alone."""
        own = {key: values[key] for key in self._values}
        if own == self._values:
            return self
        fixed = self._formulas._fixed if self._formulas else {}
        is_general = all(own.get(key) == substitute(x, own) for key, x in fixed.items())
        near = copy(self) if is_general else Solution(self.model, own, None, Shared())
        near._set(_values=own, _known={}, _solvers={}, _warns=False)
        return near

    def _slope(self, slope: Slope, values: Values, bits: int) -> Real:
        def read(point: Values, wanted: int) -> Real:
            return self._near(point)._query(slope.query, wanted, point)

        key = "diff", slope.query.text, slope.by, frozenset(values.items())
        if key not in self._known or self._known[key][1] < bits:
            self._known[key] = slope_at(slope, values, read, bits), bits
        return self._known[key][0]

    def _readers(self, query: Query, values: Values) -> dict[sp.Symbol, Callable[[int], Real]]:
        """For each measure and derivative in a formula, a function from the bits wanted to its value."""
        measures = {key: partial(self._part, part, values) for key, part in query.parts.items()}
        slopes = {key: partial(self._slope, slope, values) for key, slope in query.slopes.items()}
        return {**measures, **slopes}

    @busy("working out {query.text}")
    def _query(self, query: Query, bits: int, extra: Values | None = None) -> Real:
        """A formula of measures, with this many correct bits. ``extra`` holds parameters of the formula alone.

        Terms that cancel beyond `ZERO_BITS` read as 0, as an identity should. No decision may rest on that 0.
        """
        values = {**(extra or {}), **self._values}
        if query.expression in query.parts:
            return self._part(query.parts[query.expression], values, bits)
        if query.expression in query.slopes:
            return self._slope(query.slopes[query.expression], values, bits)

        scope = leaves(values) | self._readers(query, values)
        return portable(evaluate_assuming_zeros(query.expression, scope, bits))

    def _delivered(self, compute: Callable[[int], Real], bits: int) -> Any:
        """A value prints its digits, so the last of them is decided by further bits where it is in doubt."""
        value = compute(bits)
        if bits > MACHINE_BITS and self.digits and Rounding(significant=self.digits).certain(value, bits) is None:
            with suppress(PrecisionError):
                value = compute(bits + 64)
        return deliver(value, self.digits)

    def _read(self, measure: Measure, args: tuple[sp.Expr, ...]) -> Any:
        return self._delivered(partial(self._part, Part(self.model, measure, args), self._values), self._bits)

    def _array(self, values: Any) -> np.ndarray:
        entries = np.frompyfunc(lambda x: deliver(real(x), self.digits), 1, 1)(np.array(values, dtype=object))
        return entries if self.digits else entries.astype(float)

    def __getitem__(self, text: str) -> Any:
        return self._delivered(partial(self._query, self._asked(text)), max(self._bits, self.model._cheap_bits - 8))

    @busy("working out the measures")
    def to_dict(self) -> dict[str, float | None]:
        """Every measure that takes no argument, by name. One that has no value here is None.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath("lam", "mu").solve(lam=1, mu=2).to_dict()
        {'p0': 0.5, 'Ls': 1.0, 'var': 2.0, 'Lq': 0.5, 'lam_eff': 1.0, 'Ws': 1.0, 'Wq': 0.5, ...}
        """
        names = [*(x.name for x in self.model._measures.values() if not x.argument), *self.model._headline]
        found: dict[str, float | None] = dict.fromkeys(names)
        for name in found:
            with suppress(UndefinedError):
                found[name] = self._attribute(name)
        return found

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solvers": {}, "_shared": None}

    def _show(self, query: Query, brief: bool) -> tuple[str, str]:
        rounding = Rounding(significant=6 if brief else min(self.digits or 6, 40))
        value = rounding.correctly(partial(self._query, query), self._bits)
        return value.text(), value.latex()
