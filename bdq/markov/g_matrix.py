"""The matrix G of a chain that steps down one level at a time: the phase in which it first gets one level down.

G is the stochastic solution of G = Σ A_k G^k (Neuts, 1989). Newton's method finds it. The residual
has the full precision, and each correction is solved in floats by GMRES. A tiny imaginary step gives the
derivative without a difference (Squire and Trapp, 1998).
"""

from collections.abc import Callable

import gmpy2
import numpy as np
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.core.errors import PrecisionError

Image = Callable[[Array, Scalar], Array]
"""Σ A_k G^k, from G and a tolerance. G is of floats, complex floats or big numbers, and so is the sum."""

_MAX_STEPS = 2000
_FLOATS = 2.0**-40  # The tolerance of a sum in floats.


def _correction(G: Array, residual: Array, image: Image, share: float) -> Array:
    """It leaves this share of the residual."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def apply(direction: Array) -> Array:
        change = direction.reshape(G.shape)
        moved = image(G + 1e-60j * (change - change.mean(axis=1, keepdims=True)), _FLOATS)
        return (change - 1e60 * moved.imag).ravel()

    operator = LinearOperator((G.size, G.size), apply, dtype=float)
    return gmres(operator, residual.ravel(), rtol=share, restart=min(G.size, 80), maxiter=1)[0].reshape(G.shape)


def _improved(G: Array, image: Image, tolerance: Scalar) -> Array:
    best, is_big = gmpy2.inf(), G.dtype == object
    for _ in range(_MAX_STEPS):
        found = image(G, tolerance / 8 if is_big else _FLOATS)
        residual = found / found.sum(axis=1, keepdims=True) - G
        size = abs(residual).max()
        if size <= tolerance:
            return G + residual
        # Far from the solution, or after a step that did not help, the plain iteration is the safe one.
        if size < min(best, 0.05):
            share = float(min(max(size / 8, tolerance / size / 64, 1e-12), 1e-3))  # A Newton step gains no more.
            residual = _correction(G.astype(float), (residual / size).astype(float), image, share) * size
        best = min(best, size)
        G = np.maximum(G + residual, G * 0)
        G = G / G.sum(axis=1, keepdims=True)
    raise PrecisionError("The matrix G of this unlimited model does not converge. Give it a large buffer instead.")


def g_matrix(size: int, image: Image, tolerance: Scalar, guess: Array | None = None) -> Array:
    """G in big numbers of the present precision, with a residual below the tolerance."""
    if size == 1:
        return np.array([[mpfr(1)]])
    if guess is None:
        guess = _improved(np.full((size, size), 1 / size), image, 8 * _FLOATS)
    G = np.frompyfunc(mpfr, 1, 1)(guess)
    return _improved(G / G.sum(axis=1, keepdims=True), image, tolerance)
