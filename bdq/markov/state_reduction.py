"""State reduction (Sheskin, 1985): a chain is watched only outside some states, which leaves a smaller chain.

Removing the state k adds q(i, k) q(k, j)/q(k) to the rate from i to j, where q(k) is the sum of the rates that leave
k. As in `gth`, nothing is subtracted. A sparse chain loses one state at a time, in an order that the caller gives.
A chain that steps down one level at a time loses a level at a time, from the bottom.
"""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.core.progress import progress
from bdq.markov import gth
from bdq.markov.finite_chain import FiniteChain

Row = dict[int, Scalar]  # The rates out of a state, by target.

_FIRST = 2  # The place of a `FiniteChain`'s first state after `LOST` and `DONE`.


class _Step(NamedTuple):
    """The removal of a state k. The ``pivot`` is q(k), and the ``multipliers`` are (i, q(i, k)/q(k)) for later i."""

    state: int
    pivot: Scalar
    multipliers: list[tuple[int, Scalar]]


def _eliminate(rows: list[Row], exits: list[Scalar], block: Sequence[int]) -> list[_Step]:
    """Remove the states of a block in order. Each row is left as it stood when its state was removed."""
    sources_of: dict[int, list[int]] = {k: [] for k in block}  # Its keys are the states that remain.
    for source in block:
        for target in rows[source]:
            sources_of[target].append(source)
    steps = []
    for k in block:
        pivot = sum(rows[k].values(), exits[k])
        multipliers = []
        for source in sources_of.pop(k):
            if source not in sources_of:
                continue
            row = rows[source]
            if not pivot:  # A trap: entering it is one more way never to be absorbed.
                exits[source] += row.pop(k)
                continue
            multiplier = row.pop(k) / pivot
            multipliers.append((source, multiplier))
            exits[source] += multiplier * exits[k]
            for target, rate in rows[k].items():
                if target in row:
                    row[target] += multiplier * rate
                elif target != source:
                    row[target] = multiplier * rate
                    sources_of[target].append(source)
        steps.append(_Step(k, pivot, multipliers))
    return steps


def stationary(chain: FiniteChain, order: Sequence[int]) -> list[Scalar]:
    """The stationary law on the first class that closes, without the moves to `LOST` and `DONE`.

    ``order`` lists the places of all other states. It decides how many new rates arise.
    """
    rows = [{target: rate for target, rate in row.items() if target >= _FIRST} for row in chain.rows]
    steps = _eliminate(rows, [mpfr(0)] * len(chain), order)
    closing = next(place for place, step in enumerate(steps) if not step.pivot)
    weights = [mpfr(0)] * len(chain)
    weights[steps[closing].state] = mpfr(1)
    for k, _, multipliers in reversed(steps[:closing]):
        weights[k] = sum((weights[source] * multiplier for source, multiplier in multipliers), mpfr(0))
    total = sum(weights)
    return [weight / total for weight in weights]


class Resolvent:
    """The LU factors of s - T, where T is the generator on the states before absorption.

    The first entry of a state never grows, so T is block triangular, and each block is factored by itself.
    """

    def __init__(self, chain: FiniteChain, s: Scalar) -> None:
        self._blocks: list[list[_Step]] = []
        self._within: list[Row] = [{}, {}]  # The rates inside a state's block.
        self._earlier: list[Row] = [{}, {}]  # Those to earlier blocks, and to absorption.
        exits = [s, s]
        for _, members in groupby(range(_FIRST, len(chain)), key=lambda k: chain.states[k][0]):
            block = list(members)
            for k in block:
                self._within.append({target: rate for target, rate in chain.rows[k].items() if target >= block[0]})
                self._earlier.append({target: rate for target, rate in chain.rows[k].items() if target < block[0]})
                exits.append(sum(self._earlier[k].values(), s))
            self._blocks.append(_eliminate(self._within, exits, block))

    def solve(self, right: list[Scalar]) -> list[Scalar]:
        """The x with (s - T) x = right. The first two entries, for `LOST` and `DONE`, are boundary values and stay."""
        x = list(right)
        for steps in self._blocks:
            for k, _, multipliers in steps:
                for target, rate in self._earlier[k].items():
                    x[k] += rate * x[target]
                for source, multiplier in multipliers:
                    x[source] += multiplier * x[k]
            for k, pivot, _ in reversed(steps):
                total = sum((rate * x[target] for target, rate in self._within[k].items()), x[k])
                x[k] = total / pivot if total else total  # A trap has the pivot 0.
        return x

    def left(self, entries: list[Scalar]) -> list[Scalar]:
        """The y with y (s - T) = entries, for s > 0. Its first two entries are the flows into `LOST` and `DONE`."""
        y = list(entries)
        for steps in reversed(self._blocks):
            for k, pivot, _ in steps:
                y[k] /= pivot
                for target, rate in self._within[k].items():
                    y[target] += y[k] * rate
            for k, _, multipliers in reversed(steps):
                y[k] = sum((multiplier * y[source] for source, multiplier in multipliers), y[k])
                for target, rate in self._earlier[k].items():
                    y[target] += y[k] * rate
        return y


def _padded_sum(left: Array, right: Array) -> Array:
    """The sum of two rows of blocks, where the shorter goes on with zeros. ``left`` may be overwritten."""
    if right.shape[1] > left.shape[1]:
        left, right = right.copy(), left
    left[:, : right.shape[1]] += right
    return left


def by_levels(
    row_at: Callable[[int], Array], last: int, size: int, zeros: Callable[..., Array]
) -> tuple[Array, list[Array]]:
    """The stationary weights of the highest level that is visited, and for each level n below it a matrix L(n).

    The weights of that level are x(n) = x(n + 1) L(n). Here L = Down · N, where N holds the mean times at the level n
    before the chain passes it. ``row_at(n)`` gives the blocks from the level n to all from n - 1 on, side by side.
    A level has ``size`` states, and moves beyond the level ``last`` are left out.
    """
    links = []
    row = row_at(0)[:, size:]  # The blocks from the lowest level that remains, to itself and to those above.
    for level in progress(range(last + 1), last + 1, "level"):
        local = row[:, :size]
        onward = row[:, size : (last - level + 1) * size]
        exits = onward.sum(axis=1) if onward.size else zeros(size)
        try:
            times = gth.fundamental_matrix(local, exits)
        except gth.Closed:
            break
        above = row_at(level + 1)
        links.append(above[:, :size] @ times)
        row = _padded_sum(links[-1] @ onward, above[:, size:])
    return gth.stationary(local, exits), links
