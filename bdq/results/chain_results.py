"""The numbers and the formulas of a `Chain`, with the matrices of its repeating levels."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.core.errors import Error, NoClosedForm
from bdq.core.progress import busy
from bdq.results.formulas import Formulas
from bdq.results.solution import Solution
from bdq.results.verify import BITS, agree

M = TypeVar("M")


@dataclass(frozen=True)
class Blocks(Generic[M]):
    """The generator's blocks at high levels, which unpack as ``up, local, down``.

    ``phases`` holds the values of the other coordinates, for each row. A reset counts in the diagonal of ``local``.
    """

    up: M
    local: M
    down: M
    phases: tuple[tuple[Any, ...], ...]

    def __iter__(self) -> Iterator[M]:
        return iter((self.up, self.local, self.down))


class ChainSolution(Solution):
    """A `Solution` that also has ``blocks`` and ``R``."""

    @property
    @busy("working out the matrix")
    def blocks(self) -> Blocks[np.ndarray]:
        """The repeating blocks, where the level moves by one and the rates end up constant.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["Breakdowns"].solve(lam=1, mu=3, alpha=0.5, beta=2).blocks.local
        array([[-4.5,  0.5],
               [ 2. , -3. ]])
        """
        solver: Any = self._solver(self.model)
        phases, (down, local, up), _ = solver.blocks(self._bits)
        return Blocks(self._array(up), self._array(local), self._array(down), phases)

    @property
    @busy("working out the matrix")
    def R(self) -> np.ndarray:
        """Neuts's matrix: at high levels, the probabilities of one level times R are those of the next.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["Catastrophes"].solve(lam=1, mu=1, xi=0.5).R
        array([[0.5]])
        """
        solver: Any = self._solver(self.model)
        return self._array(solver.blocks(self._bits)[2])


class ChainFormulas(Formulas):
    """`Formulas` that also have ``blocks`` and ``R``."""

    @cached_property
    def condition(self) -> sp.Basic:
        """When the chain is stable: ``True``, or a condition on the parameters."""
        chain: Any = self.model
        if chain._rules.at(self._fixed).level is None:  # Finitely many states leave no way to escape.
            return sp.true
        return super().condition

    def _known_condition(self) -> sp.Basic | None:
        """A chain without one still has its balance equations."""
        try:
            return self.condition
        except NoClosedForm:
            return None

    def _checked_matrix(self, name: str, matrix: sp.MatrixBase, read: Callable[[Any], np.ndarray]) -> sp.MatrixBase:
        for point in self._derivation.points[0]:
            try:
                solution = ChainSolution(self.model, self._verifier.values(point), 20)
            except Error:
                continue
            for formula, true in zip(matrix, read(solution).flat, strict=True):
                if not agree(evaluate(formula, leaves(solution._values), BITS), true, BITS - 4):
                    raise NoClosedForm(f"The formula for {name} failed its check and is withheld. Use solve().")
            return matrix
        raise NoClosedForm(f"No values were found at which to check {name}. Use solve().")

    @cached_property
    @busy("working out the matrix")
    def blocks(self) -> Blocks[sp.MatrixBase]:
        """The repeating blocks, where the level moves by one and the rates end up constant.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["Breakdowns"].derive().blocks.down.tolist()
        [[mu, 0], [0, 0]]
        """
        derivation: Any = self._derivation
        blocks, states = derivation.blocks()
        pairs = zip(("up", "local", "down"), blocks, strict=True)
        up, local, down = (self._checked_matrix(x, own, attrgetter(f"blocks.{x}")) for x, own in pairs)
        return Blocks(up, local, down, tuple(tuple(int(x) if x.is_Integer else x.name for x in own) for own in states))

    @cached_property
    @busy("working out the matrix")
    def R(self) -> sp.MatrixBase:
        """Neuts's matrix: at high levels, the probabilities of one level times R are those of the next.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["Multiple vacations"].derive().R.tolist()
        [[lam/(lam + theta), lam/mu], [0, lam/mu]]
        """
        derivation: Any = self._derivation
        return self._checked_matrix("R", derivation.rate_matrix(), attrgetter("R"))
