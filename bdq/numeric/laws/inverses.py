"""Inverses of small matrices of real or complex big numbers, as the transforms need them at many points."""

import numpy as np

from bdq.arithmetic.numbers.arrays import Array


def inverses(matrices: Array) -> Array:
    """The inverse of each matrix in a stack, by Gauss–Jordan elimination without pivoting.

    The points s of a transform are never special, so no pivot is 0.
    """
    size = matrices.shape[-1]
    identities = matrices * 0 + np.eye(size, dtype=int)
    augmented = np.concatenate([matrices, identities], axis=-1)
    for k in range(size):
        pivot_row = augmented[..., k, :] / augmented[..., k, k, None]
        augmented = augmented - augmented[..., k, None] * pivot_row[..., None, :]
        augmented[..., k, :] = pivot_row
    return augmented[..., size:]
