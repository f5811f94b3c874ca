"""The numbers of a `Queue`, with its laws by arrival phase."""

from typing import Any

import numpy as np

from bdq.core.errors import ModelError, check_choice
from bdq.core.parameters import check_whole, is_list, number, show
from bdq.core.progress import busy
from bdq.results.solution import Solution

EPOCHS = ("arbitrary", "arrival", "departure", "vacation")


class QueueSolution(Solution):
    """A `Solution` that also has the laws by arrival phase."""

    @busy("working out the matrix")
    def joint(self, epoch: str = "arbitrary", last: int | None = None) -> np.ndarray:
        """The joint law of the number in the system (rows, from 0) and the arrival phase (columns).

        Parameters
        ----------
        epoch : {"arbitrary", "arrival", "departure", "vacation"}
            Any time; as a batch arrives, with the phase after it; just after a service; as a vacation ends.
        last : int, optional
            The last row. By default the highest number, so an unlimited queue needs it.

        Examples
        --------
        >>> import bdq
        >>> bdq.Queue(bdq.Poisson(1), bdq.Exponential(3), buffer=0).solve().joint("arbitrary")
        array([[0.75],
               [0.25]])
        """
        check_choice(epoch, "epoch", EPOCHS)
        solver: Any = self._solver(self.model)
        if last is None and solver.top is None:
            raise ModelError("An unlimited queue has no last row. Say where to stop, as in joint('arrival', last=50).")
        rows = solver.top if last is None else int(check_whole(number(last, "last"), "last"))
        if rows > max(solver.top or 0, 10**6):
            raise ModelError(f"The value of last is {rows}; it must be at most 1000000.")
        return self._array(solver.joint(epoch, rows, self._bits))

    @busy("working out the matrix")
    def elapsed_density(self, n: Any, x: Any) -> np.ndarray:
        """By phase, the joint density of n in the system and of x, the time since the service began.

        While the server is idle or on vacation, x is the time since that began. Over x, the density
        integrates to ``joint("arbitrary")[n]``. A sequence of times gives one row for each.

        Examples
        --------
        >>> import bdq
        >>> bdq.Queue(bdq.Poisson(1), bdq.Deterministic(1), buffer=0).solve().elapsed_density(1, 0.3)
        array([0.5])
        """
        if is_list(x):
            return np.array([self.elapsed_density(n, one) for one in x])
        level, time = int(check_whole(number(n, "n"), "n")), number(x, "x")
        if time < 0:
            raise ModelError(f"The value of x is {show(time)}; a time must be 0 or more.")
        solver: Any = self._solver(self.model)
        if not hasattr(getattr(solver, "solver", solver), "elapsed_density"):
            raise ModelError("elapsed_density needs one server and Markovian arrivals.")
        return self._array(solver.elapsed_density(level, time, self._bits))
