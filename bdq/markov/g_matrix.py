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
_FLOAT_TOLERANCE = 2.0**-40  # Of a sum in floats.
_NEWTON_FROM = 0.05  # The largest residual at which a step of Newton's method is tried.


def _newton_step(G: Array, residual: Array, image: Image, tolerance: float) -> Array:
    """The change X with X - image'(G) X = residual, up to this relative tolerance. All is in floats."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def left_side(direction: Array) -> Array:
        change = direction.reshape(G.shape)
        balanced = change - change.mean(axis=1, keepdims=True)  # G stays stochastic.
        derivative = 1e60 * image(G + 1e-60j * balanced, _FLOAT_TOLERANCE).imag
        return (change - derivative).ravel()

    operator = LinearOperator((G.size, G.size), left_side, dtype=float)
    change, _ = gmres(operator, residual.ravel(), rtol=tolerance, restart=min(G.size, 80), maxiter=1)
    return change.reshape(G.shape)


def _stochastic(matrix: Array) -> Array:
    return matrix / matrix.sum(axis=1, keepdims=True)


def _improved(G: Array, image: Image, tolerance: Scalar) -> Array:
    """G after as many steps as bring its residual below the tolerance, in the same type of number."""
    image_tolerance = tolerance / 8 if G.dtype == object else _FLOAT_TOLERANCE
    least_error = gmpy2.inf()
    for _ in range(_MAX_STEPS):
        residual = _stochastic(image(G, image_tolerance)) - G
        error = abs(residual).max()
        if error <= tolerance:
            return G + residual
        if error < min(least_error, _NEWTON_FROM):
            gain = max(error / 8, tolerance / error / 64, 1e-12)  # No more is possible in one step, or needed.
            direction = (residual / error).astype(float)
            change = _newton_step(G.astype(float), direction, image, float(min(gain, 1e-3))) * error
        else:  # Far from the solution, or after a step that did not help, the plain iteration is the safe one.
            change = residual
        least_error = min(least_error, error)
        G = _stochastic(np.maximum(G + change, G * 0))
    raise PrecisionError("The matrix G of this unlimited model does not converge. Give it a large buffer instead.")


def g_matrix(size: int, image: Image, tolerance: Scalar, guess: Array | None = None) -> Array:
    """G in big numbers of the present precision, with a residual below the tolerance."""
    if size == 1:
        return np.array([[mpfr(1)]])
    if guess is None:
        guess = _improved(np.full((size, size), 1 / size), image, 8 * _FLOAT_TOLERANCE)
    G = np.frompyfunc(mpfr, 1, 1)(guess)
    return _improved(_stochastic(G), image, tolerance)
