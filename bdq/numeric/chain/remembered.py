"""Small sets of states that remember their tests and their whole-number formulas.

On a few states, numpy's time goes into the calls and not into the arithmetic. The rules of one chain share most of
their tests, and the points of a table share their states and differ only in the rates. So each is worked out once.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.tabulate import Fractions, Inexact, States, Tabulated
from bdq.arithmetic.numbers.arrays import scalar
from bdq.arithmetic.numbers.precision import Real
from bdq.arithmetic.series.indexed import Instances, instances, passing
from bdq.core.expressions import Listed
from bdq.core.states import Index, Tests

_FEW = 512  # States. With more, remembering would take much memory and save little.
_remembered = lru_cache(maxsize=2048)


class _FewStates(States):
    """Equal requests give the same object, so none of the arrays may be changed."""

    def take(self, rows: np.ndarray) -> States:
        if len(rows) > _FEW or rows.dtype == bool:
            return super().take(rows)
        return _taken(self, rows.astype(np.int64, copy=False).tobytes())

    def also(self, key: sp.Symbol, column: np.ndarray) -> States:
        if column.dtype != np.int64:
            return super().also(key, column)
        return _extended(self, key, column.tobytes())

    def truth(self, test: sp.Basic) -> np.ndarray:
        return _truth(self, test)

    def integers(self, expression: sp.Expr) -> tuple[np.ndarray, np.ndarray]:
        return _integers(self, expression)

    def _fractions(self, expression: sp.Expr) -> Fractions:
        return _fractions(self, expression)

    def _one_by_one(self, expression: sp.Basic, bits: int) -> tuple[np.ndarray, list[Real]]:
        if isinstance(expression, Listed):
            return _entries(self, expression, bits)
        return super()._one_by_one(expression, bits)

    def values(self, expression: sp.Expr) -> Tabulated:
        """Most rates are a fraction that changes from point to point, times a formula that does not."""
        factor, formula = expression.as_coeff_Mul(rational=True)
        codes = np.zeros(self.size, np.int8)
        if self.size and formula is sp.S.One:
            return Tabulated(codes, np.array([scalar(factor)], object))
        if self.size and formula.free_symbols:
            with suppress(Inexact):
                numerators, denominator = self._fractions(formula)
                return Tabulated(codes, np.array([scalar(factor) / denominator], object), numerators)
        return super().values(expression)


_truth = _remembered(States.truth)
_integers = _remembered(States.integers)
_fractions = _remembered(States._fractions)
_entries = _remembered(States._one_by_one)


@_remembered
def _taken(states: States, rows: bytes) -> States:
    part = States.take(states, np.frombuffer(rows, np.int64))
    return _FewStates(part.columns, part.size)


@_remembered
def _extended(states: States, key: sp.Symbol, column: bytes) -> States:
    return _FewStates({**states.columns, key: np.frombuffer(column, np.int64)}, states.size)


@_remembered
def _passing(tests: Tests, states: States) -> tuple[np.ndarray, States, np.ndarray]:
    return passing(tests, states, np.arange(states.size))


def instances_of(
    formulas: tuple[sp.Basic, ...], tests: Tests, index: Index | None, states: States, spare: int = 0
) -> Iterable[Instances]:
    """The same as `instances`. Few states remember in which of them all the tests hold."""
    if index is not None or not isinstance(states, _FewStates):
        return instances(formulas, tests, index, states, spare)
    rows, chosen, undefined = _passing(tests, states)
    return [Instances(rows, chosen, formulas, undefined)]


@lru_cache(maxsize=64)
def _listed(symbols: tuple[sp.Symbol, ...], points: bytes) -> States:
    states = States.of(symbols, np.frombuffer(points, np.int64).reshape(-1, len(symbols)))
    return _FewStates(states.columns, states.size)


def states_of(symbols: tuple[sp.Symbol, ...], points: np.ndarray) -> States:
    """The states in the rows of ``points``."""
    if len(points) > _FEW or points.dtype != np.int64:
        return States.of(symbols, points)
    return _listed(symbols, points.tobytes())
