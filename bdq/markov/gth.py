"""The elimination of Grassmann, Taksar and Heyman (1985), on a dense block of rates.

Gauss's elimination on -Q finds each pivot by a subtraction. Here it is the sum of the rates that leave the state,
so only non-negative numbers are added, and each result keeps its relative accuracy (O'Cinneide, 1993).
States are eliminated in the order of the rows.
"""

import numpy as np

from bdq.arithmetic.numbers.arrays import Array

_SPARSE_FROM = 9  # From this size on, a block of big numbers skips its zeros, whose products are as dear as any.


class Closed(Exception):
    """The states up to ``state`` hold a class that is never left, and ``state`` is the last of that class."""

    def __init__(self, state: int) -> None:
        super().__init__(state)
        self.state = state


def fundamental_matrix(rates: Array, exits: Array) -> Array:
    """N = (-T)^-1: from each state, the mean time in each state before an exit, by Gauss-Jordan elimination.

    T has the ``rates`` off its diagonal, and its rows sum to -``exits``. The diagonal of ``rates`` is ignored.
    Further axes, after those of the states, hold independent problems. Raises `Closed` if T has no inverse.
    """
    size = len(rates)
    skips_zeros = size >= _SPARSE_FROM and rates.ndim == 2 and rates.dtype == object
    table = np.concatenate([rates, exits[:, None], rates * 0], axis=1)  # Its last part turns from I into N.
    for k in range(size):
        table[k, size + 1 + k] += 1
        columns = slice(k + 1, size + 2 + k)  # The later states, the exit, and the columns of N up to the k-th.
        pivot = table[k, k + 1 : size + 1].sum(axis=0)
        if not (pivot if rates.ndim == 2 else pivot.all()):
            raise Closed(k)
        row = table[k, columns] / pivot
        if skips_zeros:
            sources = np.flatnonzero(table[:, k])
            targets = np.flatnonzero(row)
            table[sources[:, None], targets + k + 1] += table[sources, k, None] * row[targets]
        else:
            table[:, columns] += table[:, k, None] * row
        table[k, columns] = row
    return table[:, size + 1 :]


def fundamental_matrices(rates: Array, exits: Array) -> Array:
    """`fundamental_matrix` for a stack of problems along the first axis.

    The first half of the states is eliminated as one block, and so on, so that matrix products do most of the work.
    """
    size = rates.shape[-1]
    if len(rates) == 1 and size <= 24:
        return fundamental_matrix(rates[0], exits[0])[None]
    if size <= 8:
        stacked_last = fundamental_matrix(np.moveaxis(rates, 0, -1).copy(), exits.T.copy())
        return np.moveaxis(stacked_last, -1, 0).copy()
    half = size // 2
    onward = rates[:, :half, half:]
    back = rates[:, half:, :half]
    first = fundamental_matrices(rates[:, :half, :half], exits[:, :half] + onward.sum(axis=2))
    time_ratios = back @ first  # The time in the first half, per unit of time in a state of the second.
    entrances = first @ onward  # The probability that the second half is entered in each of its states.
    censored_rates = rates[:, half:, half:] + time_ratios @ onward
    censored_exits = exits[:, half:] + (time_ratios @ exits[:, :half, None])[:, :, 0]
    second = fundamental_matrices(censored_rates, censored_exits)
    lower_left = second @ time_ratios
    return np.block([[first + entrances @ lower_left, entrances @ second], [lower_left, second]])


def stationary(rates: Array, exits: Array | None = None) -> Array:
    """Stationary weights on the closed class whose last state comes first. That state has the weight 1.

    The others are the mean times between two visits to it. All are 0 if every state leads to an exit.
    """
    if exits is None:
        exits = rates[:, 0] * 0
    weights = exits * 0
    try:
        fundamental_matrix(rates, exits)
    except Closed as closed:
        k = closed.state
        leaving = rates[:k, k:].sum(axis=1) + exits[:k]
        weights[:k] = rates[k, :k] @ fundamental_matrix(rates[:k, :k], leaving)
        weights[k] += 1
    return weights


def closed_classes(rates: Array, has_exit: np.ndarray) -> list[np.ndarray]:
    """The states of each class that is never left, from the transitive closure of a small dense block."""
    if has_exit.all():
        return []
    reaches = (rates != 0) | np.eye(len(rates), dtype=bool)
    for _ in range(len(rates).bit_length()):
        reaches = reaches @ reaches
    always_returns = (reaches <= reaches.T).all(axis=1)
    is_recurrent = always_returns & ~(reaches @ has_exit)
    is_first_of_class = reaches.argmax(axis=1) == np.arange(len(rates))
    return [np.flatnonzero(row) for row in reaches[is_recurrent & is_first_of_class]]
