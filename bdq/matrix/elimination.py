"""A chain that steps down one level at a time, solved by removing its levels from the bottom.

With the levels below n gone, x_n = x_(n+1) · Down · N_n, where N_n counts the visits to level n
before the chain passes it. The entries may be floats, big numbers or exact formulas.
"""

from collections.abc import Callable

import numpy as np

from bdq.core.progress import progress
from bdq.matrix.blocks import Closed, inverse, stationary
from bdq.numeric.arrays import Array

Zeros = Callable[..., Array]


def assembled(served: Array | None, rested: Array | None, changes: Array, zeros: Zeros) -> Array:
    """From the (mode, phase) of a level to those of all levels from the one below on, side by side.

    ``served`` and ``rested`` say where a service and a vacation end. At level 0 there is no service.
    """
    modes = len(changes)
    if served is not None and modes == 1:
        return served.reshape(len(served), -1)
    assert rested is not None
    m = len(rested)
    row = zeros(modes, m, max(0 if served is None else served.shape[1], rested.shape[1] + 1), modes, m)
    for mode, after in zip(*np.nonzero(changes), strict=True):
        if mode == modes - 1:
            row[slice(None) if served is None else mode, :, 1 : rested.shape[1] + 1, after] = (
                rested * changes[mode, after : after + 1]
            )
        elif served is not None:
            row[mode, :, : served.shape[1], after] = served * changes[mode, after : after + 1]
    return row.reshape(modes * m, -1)


def links_of(row_at: Callable[[int], Array], last: int, size: int, zeros: Zeros) -> tuple[Array, list[Array]]:
    """The weights of the highest level that is visited, and for each level below it, Down · N."""
    links, row = [], row_at(0)[:, size:]
    for level in progress(range(last + 1), last + 1, "level"):
        local, onward = row[:, :size], row[:, size : (last - level + 1) * size]
        exits = onward.sum(axis=1) if onward.size else zeros(size)
        try:
            visits = inverse(local, exits)
        except Closed:
            break
        above = row_at(level + 1)
        links.append(above[:, :size] @ visits)
        row, own = links[-1] @ onward, above[:, size:]
        if own.shape[1] > row.shape[1]:
            row, own = own.copy(), row
        row[:, : own.shape[1]] += own
    return stationary(local, exits), links
