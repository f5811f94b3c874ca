"""The moments of a transient whose rates are λ(n) = an + b and μ(n) = cn. They need no truncation.

The factorial moments m_k = E[N(N - 1)…(N - k + 1)] solve m_k' = k(a - c) m_k + k λ(k - 1) m_(k-1), a closed system
with no negative entry off its diagonal. Its exponential follows by scaling and squaring, without a subtraction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import gmpy2
import numpy as np
import sympy as sp
from sympy.functions.combinatorial.numbers import stirling

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Scalar, ldexp, left_range, scalars
from bdq.arithmetic.numbers.precision import GUARD, ZERO_BITS
from bdq.markov.transient import TransientSolver
from bdq.markov.truncation import Truncations
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.symbols import n


class LinearRates(NamedTuple):
    a: sp.Expr
    b: sp.Expr
    c: sp.Expr


def linear_rates(reachable: ReachableStates) -> LinearRates | None:
    """None unless the rates are linear at every state, the last one included."""
    birth, death = (x.as_poly(n) for x in (reachable.birth, reachable.death))
    if birth is None or death is None or max(birth.degree(), death.degree()) > 1 or death.nth(0) != 0:
        return None
    if reachable.top is not None and birth.eval(reachable.top) != 0:
        return None
    found = LinearRates(birth.nth(1), birth.nth(0), death.nth(1))
    return found if all(x.is_number for x in found) and found.b.is_nonnegative else None


class LinearTransient(TransientSolver):
    """What leaves the range of scalars, or cancels to 0, goes the general way."""

    def __init__(self, rates: LinearRates, truncations: Truncations, time: sp.Expr) -> None:
        super().__init__(truncations, time)
        self.rates = rates

    def _factorial_moments(self, order: int, halvings: int) -> Array:
        if (top := self.process.top) is not None and order > top:
            return np.append(self._factorial_moments(top, halvings), SCALARS.zeros(order - top))
        a, b, c, time = map(value_of, (*self.rates, self.time))
        step, k = ldexp(time, -halvings), SCALARS.array(range(order + 1))
        shift = max(c - a, 0) * order * step
        diagonal, below = k * (a - c) * step + shift, k * ((k - 1) * a + b) * step
        term = matrix = SCALARS.eye(order + 1)
        for count in range(1, order + gmpy2.get_context().precision):  # The diagonal is below 1/2.
            term = (diagonal[:, None] * term + below[:, None] * np.roll(term, 1, axis=0)) / count
            matrix = matrix + term
            if count > order and np.all(term <= matrix * ldexp(1, -gmpy2.get_context().precision)):
                break
        matrix = matrix * gmpy2.exp(-shift)
        for _ in range(halvings):
            matrix = matrix @ matrix
        return matrix @ SCALARS.array([math.perm(self.process.start, j) for j in range(order + 1)])

    def _sum(self, order: int, terms: Callable[[Array], list[Scalar]], bits: int) -> Scalar | None:
        """A sum of terms in the factorial moments up to this order."""
        with scalars(64):
            speed = value_of((abs(self.rates.a) + abs(self.rates.c)) * self.time) * order
            halvings, lost = max(gmpy2.frexp(speed)[0] + 1, 0), 0
        while lost < ZERO_BITS:
            with scalars(bits + halvings + lost + 2 * GUARD):
                found = terms(self._factorial_moments(order, halvings))
                if left_range():
                    return None
                if max(map(abs, found)) <= ldexp(abs(total := gmpy2.fsum(found)), lost + GUARD):
                    return total
            lost = 2 * lost + 64
        return None

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        weights = [int(stirling(order, k)) for k in range(order + 1)]
        found = self._sum(int(order), lambda m: list(m * weights), bits)
        return super().moment(order, bits) if found is None else found

    def var(self, bits: int) -> Scalar:
        found = self._sum(2, lambda m: [m[2], m[1], -(m[1] ** 2)], bits)
        return super().var(bits) if found is None else found
