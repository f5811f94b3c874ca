"""The numbers of a `Chain`, with the matrices of its repeating levels."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from bdq.results.solution import Solution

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
