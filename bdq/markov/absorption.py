"""The time until a chain is absorbed, which has a phase-type law (Neuts, 1981).

With the initial law α and the generator T before absorption, the k-th moment is k! α (-T)^-k 1, and
the survival function is α exp(Tt) 1.
"""

import math
from collections.abc import Callable
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.numbers.arrays import Scalar
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.markov.finite_chain import FiniteChain
from bdq.markov.random_time import RandomTime
from bdq.markov.state_reduction import Resolvent
from bdq.markov.truncation import Truncation, Truncations

_NOW = mpq(0)


def _dot(left: list[Scalar], right: list[Scalar]) -> Scalar:
    return gmpy2.fsum([a * b for a, b in zip(left, right, strict=True) if a])


class Whole:
    """A process that needs no truncation."""

    top: int | None = 0

    def __init__(self, build: Callable[[], FiniteChain]) -> None:
        self.build = build

    def level(self, bits: int, time: mpq) -> int:
        return 0

    def chain(self, level: int) -> FiniteChain:
        return self.build()


class AbsorptionTime(RandomTime):
    """``moments`` is how many of them are finite, and ``ends`` says whether absorption is certain. Of the paths that
    pass a level, a process that can be truncated bounds the chance of ``ending``, the ``density`` that they add
    and the moments of the time ``remaining``.
    """

    def __init__(self, process: Any, *, moments: float = math.inf, ends: bool = True) -> None:
        self.process = process
        self.truncations, self.moments, self.ends = Truncations(process), moments, ends
        self.is_stable = moments > 0

    def moment(self, order: Any, bits: int) -> Scalar:
        if not order or order > self.moments:
            return gmpy2.inf() if order else mpfr(1)
        order = int(order)

        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            chain = cut.chain
            if "moments" not in cut.memo:
                cut.memo["moments"] = Resolvent(chain, mpfr(0)), [[mpfr(k > 1) for k in range(len(chain))]]
            resolvent, powers = cut.memo["moments"]
            while len(powers) <= order:
                powers.append(resolvent.solve(powers[-1]))
            missing = [mpfr(0)] * len(chain)
            if not cut.is_whole:  # The same equations, with bounds on the moments as their values at LOST.
                remaining = self.process.remaining(cut.level, order)
                for k in range(1, order + 1):
                    missing = resolvent.solve([gmpy2.root(remaining, order) ** k / math.factorial(k), *missing[1:]])
            return tuple(math.factorial(order) * _dot(chain.initial, x) for x in (powers[order], missing))

        return self.truncations.read(reading, max(bits, 64), _NOW)  # Scalars cost the same, and var can share them.

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            resolvent = Resolvent(cut.chain, mpfr(exact(s, bits)))

            def until(end: int) -> Scalar:
                return _dot(cut.chain.initial, resolvent.solve([mpfr(k == end) for k in range(len(cut.chain))]))

            return until(1), mpfr(0) if cut.is_whole else until(0) * self.process.ending(cut.level)

        return mpfr(1) if s == 0 and self.ends else self.truncations.read(reading, max(bits, 64), _NOW)

    def p_end(self, test: sp.Basic, bits: int) -> Scalar:
        """Of a process that can tell its ends apart."""
        return AbsorptionTime(self.process.ending_with(test), moments=0, ends=False).p_finite(bits)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            lost, done, *others = law = cut.law(time)
            if name == "pdf":
                density = _dot([row.get(1, 0) for row in cut.chain.rows], law)
                return density, lost and self.process.density(cut.level, lost)
            missing = lost and lost * self.process.ending(cut.level)
            if lost and name == "cdf" and done < 0.01:  # Little time is left to end in.
                missing = min(missing, time and time * self.process.density(cut.level, lost))
            return done if name == "cdf" else gmpy2.fsum([lost, *others]), missing

        found = self.truncations.read(reading, bits, time)
        return found if name == "pdf" else min(found, mpfr(1))

    def typical(self) -> Scalar:
        return self.mean(FLOAT_BITS) if self.moments else mpfr(1)
