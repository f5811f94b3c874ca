"""The elimination of Grassmann, Taksar and Heyman (1985), on a dense block of rates.

Gauss's elimination on -Q finds each pivot by a subtraction. Here it is the sum of the rates that leave the state,
so only non-negative numbers are added, and each result keeps its relative accuracy (O'Cinneide, 1993).
States are eliminated in the order of the rows.
"""

import numpy as np

from bdq.arithmetic.numbers.arrays import Array


class Closed(Exception):
    """The states up to ``args[0]`` hold a class that is never left."""


def fundamental_matrix(rates: Array, exits: Array) -> Array:
    """The mean time in each state before an exit. The diagonal of ``rates`` is ignored.

    Further axes, after those of the states, hold independent problems.
    """
    size = len(rates)
    skips = size > 8 and rates.ndim == 2 and rates.dtype == object  # A product of big numbers is dear even if it is 0.
    work = np.concatenate([rates, exits[:, None], rates * 0], axis=1)
    for k in range(size):
        work[k, size + 1 + k] += 1
        row = work[k, k + 1 : size + 2 + k]
        pivot = row[: size - k].sum(axis=0)
        if not (pivot if rates.ndim == 2 else pivot.all()):
            raise Closed(k)
        row = row / pivot
        if skips:
            sources, targets = np.flatnonzero(work[:, k]), np.flatnonzero(row)
            work[sources[:, None], targets + k + 1] += work[sources, k, None] * row[targets]
        else:
            work[:, k + 1 : size + 2 + k] += work[:, k, None] * row
        work[k, k + 1 : size + 2 + k] = row
    return work[:, size + 1 :]


def stationary(rates: Array, exits: Array | None = None) -> Array:
    """Stationary weights on the first class that is never left."""
    exits = rates[:, 0] * 0 if exits is None else exits
    weights = exits * 0
    try:
        fundamental_matrix(rates, exits)
    except Closed as closed:
        k = closed.args[0]
        weights[k] += 1
        weights[:k] = rates[k, :k] @ fundamental_matrix(rates[:k, :k], rates[:k, k:].sum(axis=1) + exits[:k])
    return weights


def closed_classes(rates: Array, leaves: np.ndarray) -> list[np.ndarray]:
    """The states of each class that is never left. ``leaves`` marks the states with an exit."""
    if leaves.all():
        return []
    reach = (rates != 0) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates).bit_length()):
        reach = reach @ reach
    is_closed = ~(reach @ leaves) & (reach <= reach.T).all(axis=1)
    return [np.flatnonzero(row) for k, row in enumerate(reach) if is_closed[k] and row.argmax() == k]


def fundamental_matrices(rates: Array, exits: Array) -> Array:
    """`fundamental_matrix` for a stack of problems along the first axis, by halves, so that products do the work."""
    size = rates.shape[-1]
    if len(rates) == 1 and size <= 24:
        return fundamental_matrix(rates[0], exits[0])[None]
    if size <= 8:
        return np.moveaxis(fundamental_matrix(np.moveaxis(rates, 0, -1).copy(), exits.T.copy()), -1, 0).copy()
    half = size // 2
    onward, back = rates[:, :half, half:], rates[:, half:, :half]
    first = fundamental_matrices(rates[:, :half, :half], exits[:, :half] + onward.sum(axis=2))
    shares, ends = back @ first, first @ onward
    leaving = exits[:, half:] + (shares @ exits[:, :half, None])[:, :, 0]
    second = fundamental_matrices(rates[:, half:, half:] + shares @ onward, leaving)
    lower = second @ shares
    return np.block([[first + ends @ lower, ends @ second], [lower, second]])
