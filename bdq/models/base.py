"""The verbs that every model has."""

from functools import cached_property
from pathlib import Path
from typing import Any

from bdq.results.formulas import Formulas
from bdq.results.protocol import Solvable
from bdq.results.simulation import Simulation
from bdq.results.solution import Solution


class Model(Solvable):
    """A queue, or a question about one.

    Examples
    --------
    >>> import bdq
    >>> isinstance(bdq.catalog["MM1"].waiting(), bdq.Model)
    True
    """

    def solve(self, /, digits: int | None = None, **params: Any) -> Solution:
        """The measures as numbers.

        Parameters
        ----------
        digits : int, optional
            The number of correct digits, as mpmath numbers. By default, floats.
        **params
            A value for each parameter. ``rho`` alone means ``mu=1``.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath("lam", "mu").solve(rho=0.9).Ls
        9.0
        """
        return Solution(self, self._values(params), digits)

    def derive(self, /, **params: Any) -> Formulas:
        """The measures as formulas, each checked against `solve` when it is first read.

        Parameters
        ----------
        **params
            Values, or formulas in other parameters, to put in first.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath("lam/(2n+1)", "2n mu").derive().p0
        1/cosh(sqrt(rho))
        """
        return Formulas(self, self._read(params, numeric=False))

    def simulate(
        self, /, customers: int = 100_000, rng: Any = None, *, warmup: int | None = None, **params: Any
    ) -> Simulation:
        """The measures as estimates, each with a ``value`` and a 95% ``interval``.

        Parameters
        ----------
        customers : int
            The customers offered. For a transient, a passage or a busy period, the number of runs.
        rng : int or numpy.random.Generator, optional
            The source of random numbers, as in numpy.
        warmup : int, optional
            The customers that come first and are left out: by default a tenth of ``customers``.
        **params
            A value for each parameter.

        Examples
        --------
        >>> import bdq
        >>> low, high = bdq.BirthDeath("lam", "mu").simulate(rho=0.5, rng=1).Ls.interval
        >>> 0.9 < low < high < 1.1
        True
        """
        return Simulation(self, self._values(params), customers, rng, warmup)

    @cached_property
    def _inputs(self) -> tuple[Path, ...]:
        """The files behind the models that this one is built on. A constructor that reads a file sets it instead."""
        inner_models = [x for x in self._arguments().values() if isinstance(x, Model)]
        return tuple(file for model in inner_models for file in model._inputs)

    def _repr_latex_(self) -> str:
        return self._description().latex(notebook=True)
