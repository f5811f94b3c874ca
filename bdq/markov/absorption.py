"""The time until a finite chain is absorbed, which has a phase-type law (Neuts, 1981).

With the initial law α and the generator T before absorption, the k-th moment is k! α (-T)^-k 1, and the survival
function is α exp(Tt) 1. This serves a chain whose rates are themselves computed, such as the root of an equation,
and so cannot be written as exact rules.
"""

import math
from collections.abc import Callable

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Scalar, below_range, ldexp, scalars
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.core.shared import Shared
from bdq.markov.finite_chain import FiniteChain
from bdq.markov.random_time import RandomTime
from bdq.markov.state_reduction import Resolvent
from bdq.markov.uniformization import UNDERFLOW_BITS, Evolution

_GUARD = 96  # Scalars have so many more bits than the answer.
_DONE = 1  # The place of the absorbing state in a `FiniteChain`.


def _dot(left: list[Scalar], right: list[Scalar]) -> Scalar:
    return gmpy2.fsum([a * b for a, b in zip(left, right, strict=True) if a])


def _rounded(bits: int) -> int:
    """The bits with which to work. Questions that ask for about as many share their chain."""
    return FLOAT_BITS + 4 if bits <= FLOAT_BITS + 4 else (bits + 31) // 32 * 32


class AbsorptionTime(RandomTime):
    """``build()`` gives the chain at the present precision. It must be certain to end in `DONE`."""

    def __init__(self, build: Callable[[], FiniteChain]) -> None:
        self.build = build
        self._known = Shared()

    def _chain(self, bits: int) -> FiniteChain:
        return self._known.get_or_make((FiniteChain, bits), self.build)

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        if not order:
            return mpfr(1)
        bits = _rounded(max(bits, 64))  # Scalars cost the same, and the variance can share them.
        with scalars(bits + _GUARD):
            chain = self._chain(bits)
            resolvent = self._known.get_or_make((Resolvent, bits), lambda: Resolvent(chain, mpfr(0)))
            powers = [mpfr(place > _DONE) for place in range(len(chain))]
            for _ in range(int(order)):
                powers = resolvent.solve(powers)
            return math.factorial(order) * _dot(chain.initial, powers)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if s == 0:
            return mpfr(1)
        bits = _rounded(max(bits, 64))
        with scalars(bits + _GUARD):
            chain = self._chain(bits)
            is_done = [mpfr(place == _DONE) for place in range(len(chain))]
            return _dot(chain.initial, Resolvent(chain, value_of(s)).solve(is_done))

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        wanted = _rounded(bits)
        with scalars(wanted + _GUARD):
            chain = self._chain(wanted)
            law = self._known.get_or_make((Evolution, wanted), lambda: Evolution(chain, wanted)).at(time)
            if name == "pdf":
                value = _dot([row.get(_DONE, 0) for row in chain.rows], law)
            else:
                value = min(law[_DONE] if name == "cdf" else gmpy2.fsum(law[_DONE + 1 :]), mpfr(1))
            if 0 < value < ldexp(1, -UNDERFLOW_BITS * 9 // 10):
                raise below_range()
        if wanted > MACHINE_BITS or value > SMALLEST:
            return value
        # Machine numbers may have underflowed, which only a float can afford.
        return mpfr(0) if bits <= FLOAT_BITS else self._at(name, time, MACHINE_BITS + 1)

    def typical(self) -> Scalar:
        return self.mean(FLOAT_BITS)
