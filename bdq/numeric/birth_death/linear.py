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
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.numeric.birth_death.transient import WalkAtTime
from bdq.numeric.birth_death.walk import BirthDeathWalk
from bdq.symbols import n


class LinearRates(NamedTuple):
    """λ(n) = an + b and μ(n) = cn."""

    a: sp.Expr
    b: sp.Expr
    c: sp.Expr


def linear_rates(reachable: ReachableStates) -> LinearRates | None:
    """None unless the rates are linear at every state, the last one included."""
    birth = reachable.birth.as_poly(n)
    death = reachable.death.as_poly(n)
    if birth is None or death is None or max(birth.degree(), death.degree()) > 1 or death.nth(0) != 0:
        return None
    if reachable.top is not None and birth.eval(reachable.top) != 0:
        return None
    rates = LinearRates(birth.nth(1), birth.nth(0), death.nth(1))
    return rates if all(x.is_number for x in rates) and rates.b.is_nonnegative else None


class LinearTransient(WalkAtTime):
    """A moment that leaves the range of scalars, or cancels to 0, is left to the truncations."""

    def __init__(self, rates: LinearRates, walk: BirthDeathWalk, time: sp.Expr) -> None:
        super().__init__(walk, time)
        self.rates = rates

    def _factorial_moments(self, order: int, halvings: int) -> Array:
        """m_0 to m_order at the time, from the Taylor series of a step that is then squared so many times."""
        top = self.walk.top
        if top is not None and order > top:
            return np.append(self._factorial_moments(top, halvings), SCALARS.zeros(order - top))
        a, b, c = map(value_of, self.rates)
        step = ldexp(value_of(self.time), -halvings)
        precision = gmpy2.get_context().precision
        k = SCALARS.array(range(order + 1))
        shift = max(c - a, 0) * order * step  # It keeps the diagonal from being negative.
        diagonal = k * (a - c) * step + shift
        below = k * ((k - 1) * a + b) * step
        term = matrix = SCALARS.eye(order + 1)
        for count in range(1, order + precision):  # The diagonal is below 1/2.
            term = (diagonal[:, None] * term + below[:, None] * np.roll(term, 1, axis=0)) / count
            matrix = matrix + term
            if count > order and np.all(term <= matrix * ldexp(1, -precision)):
                break
        matrix = matrix * gmpy2.exp(-shift)
        for _ in range(halvings):
            matrix = matrix @ matrix
        return matrix @ SCALARS.array([math.perm(self.walk.start, j) for j in range(order + 1)])

    def _sum(self, order: int, terms_of: Callable[[Array], list[Scalar]], bits: int) -> Scalar | None:
        """A sum of terms in the factorial moments up to this order, with enough bits for what cancels."""
        with scalars(64):
            norm = value_of((abs(self.rates.a) + abs(self.rates.c)) * self.time) * order
            halvings = max(gmpy2.frexp(norm)[0] + 1, 0)
        cancelled_bits = 0
        while cancelled_bits < ZERO_BITS:
            with scalars(bits + halvings + cancelled_bits + 2 * GUARD):
                terms = terms_of(self._factorial_moments(order, halvings))
                if left_range():
                    return None
                total = gmpy2.fsum(terms)
                if max(map(abs, terms)) <= ldexp(abs(total), cancelled_bits + GUARD):
                    return total
            cancelled_bits = 2 * cancelled_bits + 64
        return None

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        weights = [int(stirling(order, k)) for k in range(order + 1)]
        moment = self._sum(int(order), lambda m: list(m * weights), bits)
        return super().moment(order, bits) if moment is None else moment

    def var(self, bits: int) -> Scalar:
        variance = self._sum(2, lambda m: [m[2], m[1], -(m[1] ** 2)], bits)
        return super().var(bits) if variance is None else variance
