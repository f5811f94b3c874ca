"""A birth-death chain after an exponential time, which gives the Laplace transform of its transient.

Where the chain grows exponentially, that law falls only like a power of n, and a truncation loses much. But little
of that comes back, and the moments of linear rates follow from the generator Q: s E f(N) = s f(start) + E Qf(N).
"""

from collections.abc import Callable
from functools import cached_property, partial

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.bounds.pieces import smooth
from bdq.arithmetic.evaluation.evaluate import evaluate
from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.numbers.arrays import Scalar, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.core.errors import PrecisionError
from bdq.markov.laplace import AtExponentialTime
from bdq.markov.transient import TransientSolver
from bdq.markov.truncation import Truncation, Truncations
from bdq.numeric.birth_death.walk import Far, Walk
from bdq.symbols import n

_LISTED = 2000  # States below the last threshold, up to which the moments come from the generator.


class KilledWalk(Walk):
    """Its ``time`` is the mean of an exponential one."""

    def level(self, bits: int, time: mpq) -> int:
        return self.start + 32

    def _chernoff(self, level: int, time: mpq) -> list[tuple[Scalar, Scalar]]:
        return [(mpfr(1 / time), mpfr(2))]

    def _growth(self, exponent: Scalar) -> Scalar:
        return 1 / (1 - exponent) ** 2 if exponent < 1 else INFINITY

    def _linear_bound(self, far: int, time: mpq) -> Callable[[Scalar], Scalar]:
        return lambda y: INFINITY

    def power_bound(self, level: int, time: mpq, order: int) -> Scalar:
        if (bound := super().power_bound(level, time, order)) == INFINITY:
            raise PrecisionError(
                f"This transform may diverge at s = {float(1 / time):g}: bdq finds no bound on the growth of the "
                "moment. Take a larger s, or give a capacity."
            )
        return bound


class KilledLaw(TransientSolver):
    def __init__(self, walk: KilledWalk, mean: sp.Expr) -> None:
        super().__init__(Truncations(walk, AtExponentialTime), mean)

    def pgf(self, z: sp.Expr, bits: int) -> Scalar:
        return mpfr(1) if z == 1 else super().pgf(z, bits)

    def tail(self, state: sp.Integer, bits: int) -> Scalar:
        first, time, top = int(state), exact(self.time, bits), self.process.top
        if not first or (top is not None and first > top):
            return mpfr(not first)

        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            law, lost = self._law(cut, time)
            total = gmpy2.fsum([lost, *(x for k, x in law.items() if k >= first)])
            return total, lost and self._returning(first - 1, lost, cut.level, time)

        return self.truncations.read(reading, bits, time, first + 8)

    @cached_property
    def _linear(self) -> Far | None:
        if self.process.top is not None:
            return None
        far = Far(self.process.reachable, 0)
        is_linear = all(x.is_polynomial(n) and sp.degree(x, n) <= 1 for x in (far.birth, far.death))
        return far if is_linear and far.low <= _LISTED else None

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        if not order or (far := self._linear) is None:
            return super().moment(order, bits) if order else mpfr(1)
        reachable, rate = self.process.reachable, 1 / self.time
        up, down = sp.expand((n + 1) ** order - n**order), sp.expand((n - 1) ** order - n**order)
        drift = sp.Poly(far.birth * up + far.death * down, n)
        if rate <= drift.nth(order):
            return INFINITY
        factors = {("moment", k): drift.nth(k) for k in range(order)}
        for k in range(reachable.bottom, far.low):  # Here the rates may be others.
            own = smooth(reachable.birth, k) * up + (smooth(reachable.death, k) * down if k else 0)
            factors["p", k] = own.xreplace({n: sp.Integer(k)}) - drift.eval(k)
        keys = {sp.Dummy(): key for key in factors}
        total = rate * self.process.start**order + sp.Add(*(x * factors[key] for x, key in keys.items()))
        scope = {x: partial(self.measure, name, (sp.Integer(k),)) for x, (name, k) in keys.items()}
        value = evaluate(total / (rate - drift.nth(order)), scope, bits)
        with scalars(bits + 8):
            return scalar(value)
