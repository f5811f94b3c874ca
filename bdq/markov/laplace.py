"""The Laplace transform of a transient: s p*(s) is the law after an exponential time with the rate s."""

from typing import Any

import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.numbers.arrays import Scalar
from bdq.arithmetic.numbers.precision import Real, working
from bdq.arithmetic.series.means import mean_from
from bdq.core.definitions import Solver
from bdq.core.parsing.parser import indicator
from bdq.markov.finite_chain import FiniteChain
from bdq.markov.state_reduction import Resolvent


class AtExponentialTime:
    """In place of an `Evolution`. Scalars hold all the bits that are wanted."""

    def __init__(self, chain: FiniteChain, bits: int) -> None:
        self.chain = chain

    def at(self, mean: mpq) -> list[Scalar]:
        lost, done, *times = Resolvent(self.chain, mpfr(1 / mean)).left(self.chain.initial)
        return [lost, done, *(x / mean for x in times)]


class Transformed(Solver):
    """The measures of the law after an exponential time, each times the mean of that time."""

    reads_states = True

    def __init__(self, law: Solver, mean: sp.Expr) -> None:
        self.law, self.mean = law, mean

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        bits = max(bits + 2, 48)  # Then nothing underflows before it is multiplied.
        if name in ("E", "Pr") and not self.law.reads_states:
            value = mean_from(self.law.measure, args[0] if name == "E" else indicator(args[0]), bits)
        else:
            value = self.law.measure(name, args, bits)
        with working(bits + 8):
            return value * evaluate(self.mean, {}, bits + 8)
