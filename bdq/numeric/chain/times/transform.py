"""The Laplace transform of a transient: s p*(s) is the law after an exponential time with the rate s."""

from typing import Any

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.precision import Real, working
from bdq.arithmetic.series.means import mean_from
from bdq.core.definitions import Solver
from bdq.core.parsing.parser import indicator

_LEAST_BITS = 48  # With so many, nothing underflows before it is multiplied by the mean.


class Transformed(Solver):
    """The measures of the law after an exponential time, each times the mean of that time."""

    reads_states = True

    def __init__(self, law: Solver, mean: sp.Expr) -> None:
        self.law = law
        self.mean = mean

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        bits = max(bits + 2, _LEAST_BITS)
        if name in ("E", "Pr") and not self.law.reads_states:
            formula = args[0] if name == "E" else indicator(args[0])
            value = mean_from(self.law.measure, formula, bits)
        else:
            value = self.law.measure(name, args, bits)
        with working(bits + 8):
            return value * evaluate(self.mean, {}, bits + 8)
