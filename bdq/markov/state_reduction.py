"""State reduction (Sheskin, 1985): a chain is watched only outside some states, which leaves a smaller chain.

Removing the state k adds q(i, k) q(k, j)/q(k) to the rate from i to j, where q(k) is the sum of the rates that leave
k. As in `gth`, nothing is subtracted. A sparse chain loses one state at a time, in an order that the caller gives.
A chain that steps down one level at a time loses a level at a time, from the bottom.
"""

from collections.abc import Callable, Sequence
from itertools import groupby

from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.core.progress import progress
from bdq.markov import gth
from bdq.markov.finite_chain import FiniteChain


def _eliminate(
    rows: list[dict[int, Scalar]], exits: list[Scalar], block: Sequence[int]
) -> list[tuple[int, Scalar, list[tuple[int, Scalar]]]]:
    """Remove the states of a block in order. Each gives its pivot, and the later states' shares in it."""
    entering: dict[int, list[int]] = {k: [] for k in block}
    for source in block:
        for target in rows[source]:
            entering[target].append(source)
    steps = []
    for k in block:
        row = rows[k]
        pivot, shares = sum(row.values(), exits[k]), []
        for source in entering.pop(k):
            if source in entering and pivot:
                other = rows[source]
                share = other.pop(k) / pivot
                shares.append((source, share))
                exits[source] += share * exits[k]
                for target, rate in row.items():
                    if target in other:
                        other[target] += share * rate
                    elif target != source:
                        other[target] = share * rate
                        entering[target].append(source)
            elif source in entering:  # A trap: entering it is one more way never to be absorbed.
                exits[source] += rows[source].pop(k)
        steps.append((k, pivot, shares))
    return steps


def stationary(chain: FiniteChain, order: Sequence[int]) -> list[Scalar]:
    """The stationary law on the first class that closes, without the moves to `LOST`.

    ``order`` lists the places of all states but `LOST` and `DONE`. It decides how many new rates arise.
    """
    rows = [{k: rate for k, rate in row.items() if k > 1} for row in chain.rows]
    steps = _eliminate(rows, [mpfr(0)] * len(chain), order)
    last = next(place for place, (_, pivot, _) in enumerate(steps) if not pivot)
    law = [mpfr(k == order[last]) for k in range(len(chain))]
    for k, _, shares in reversed(steps[:last]):
        law[k] = sum((law[source] * share for source, share in shares), mpfr(0))
    total = sum(law)
    return [x / total for x in law]


class Resolvent:
    """Solves (s - T) x = b, where T is the generator on the states before absorption, removed in their order."""

    def __init__(self, chain: FiniteChain, s: Scalar) -> None:
        self.blocks = []
        self.inner: list[dict[int, Scalar]] = [{}, {}]
        self.outer: list[list[tuple[int, Scalar]]] = [[], []]
        exits = [s, s]
        for _, members in groupby(range(2, len(chain)), key=lambda k: chain.states[k][0]):
            first = len(self.inner)
            for k in members:
                self.inner.append({j: rate for j, rate in chain.rows[k].items() if j >= first})
                self.outer.append([(j, rate) for j, rate in chain.rows[k].items() if j < first])
                exits.append(sum((rate for _, rate in self.outer[k]), s))
            self.blocks.append(_eliminate(self.inner, exits, range(first, len(self.inner))))

    def solve(self, right: list[Scalar]) -> list[Scalar]:
        """The first two entries, for `LOST` and `DONE`, are boundary values and stay as they are."""
        x = list(right)
        for steps in self.blocks:
            for k, _, shares in steps:
                for target, rate in self.outer[k]:
                    x[k] += rate * x[target]
                for source, share in shares:
                    x[source] += share * x[k]
            for k, pivot, _ in reversed(steps):
                total = sum((rate * x[target] for target, rate in self.inner[k].items()), x[k])
                x[k] = total and total / pivot
        return x

    def left(self, entries: list[Scalar]) -> list[Scalar]:
        """Solves y (s - T) = entries, for s > 0. The first two entries of y are the flows into `LOST` and `DONE`."""
        y = list(entries)
        for steps in reversed(self.blocks):
            for k, pivot, _ in steps:
                y[k] /= pivot
                for target, rate in self.inner[k].items():
                    y[target] += y[k] * rate
            for k, _, shares in reversed(steps):
                y[k] = sum((share * y[source] for source, share in shares), y[k])
                for target, rate in self.outer[k]:
                    y[target] += y[k] * rate
        return y


def by_levels(
    row_at: Callable[[int], Array], last: int, size: int, zeros: Callable[..., Array]
) -> tuple[Array, list[Array]]:
    """The weights of the highest level that is visited, and for each level below it, Down · N.

    ``row_at(n)`` holds the blocks from the level n to all from n - 1 on, side by side. With the levels below n
    gone, x(n) = x(n + 1) · Down · N, where N counts the visits to the level n before the chain passes it.
    """
    links, row = [], row_at(0)[:, size:]
    for level in progress(range(last + 1), last + 1, "level"):
        local, onward = row[:, :size], row[:, size : (last - level + 1) * size]
        exits = onward.sum(axis=1) if onward.size else zeros(size)
        try:
            visits = gth.fundamental_matrix(local, exits)
        except gth.Closed:
            break
        above = row_at(level + 1)
        links.append(above[:, :size] @ visits)
        row, own = links[-1] @ onward, above[:, size:]
        if own.shape[1] > row.shape[1]:
            row, own = own.copy(), row
        row[:, : own.shape[1]] += own
    return gth.stationary(local, exits), links
