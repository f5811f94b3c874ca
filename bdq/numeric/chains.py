"""Finite continuous-time Markov chains, and their linear systems solved without a subtraction.

The elimination is that of Grassmann, Taksar and Heyman (1985): each pivot is the sum of the rates
that leave a state, so every result keeps its relative accuracy, however small it is.
"""

from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from typing import Any

from gmpy2 import mpfr

from bdq.core.errors import PrecisionError
from bdq.numeric.arrays import Scalar

MAX_STATES = 1_000_000

State = tuple[int, ...]
Moves = Callable[[Any], Iterable[tuple[State, Scalar]]]

DONE: State = (-1,)
"""Absorption."""
LOST: State = (-2,)
"""Where a truncated chain sends whatever leaves it."""


def too_many_states() -> PrecisionError:
    return PrecisionError(
        f"This question needs a chain of more than {MAX_STATES:,} states. "
        "Lower the load, the time or the capacity, or use derive().evaluate() if the model has formulas."
    )


class Chain:
    """The states that ``moves`` reaches from ``initial``, in sorted order, after `LOST` and `DONE`.

    A state is a tuple of whole numbers. Its first entry never grows, and the others are ordered so
    that moves stay close in the sorted order. Rates are scalars of the present precision.
    """

    def __init__(self, initial: Mapping[State, Scalar], moves: Moves) -> None:
        found: dict[State, dict[State, Scalar]] = {LOST: {}, DONE: {}}
        pending = [state for state, weight in initial.items() if weight]
        while pending:
            state = pending.pop()
            if state not in found:
                row = found[state] = {}
                for target, rate in moves(state):
                    if rate and target != state:
                        row[target] = row[target] + rate if target in row else rate
                pending += row
                if len(found) > MAX_STATES:
                    raise too_many_states()
        self.states = sorted(found)
        index = {state: k for k, state in enumerate(self.states)}
        self.rows = [{index[target]: rate for target, rate in found[state].items()} for state in self.states]
        self.initial = [mpfr(initial.get(state, 0)) for state in self.states]

    def __len__(self) -> int:
        return len(self.states)

    def stationary(self) -> list[Scalar] | None:
        """The stationary law when moves to `LOST` are left out, or None unless all states communicate."""
        rows = [{k: rate for k, rate in row.items() if k > 1} for row in self.rows]
        steps = _eliminate(rows, [mpfr(0)] * len(self), range(2, len(self)))
        if not all(pivot for _, pivot, _ in steps[:-1]):
            return None
        law = [mpfr(0)] * (len(self) - 1) + [mpfr(1)]
        for k, _, shares in reversed(steps[:-1]):
            law[k] = sum((law[source] * share for source, share in shares), mpfr(0))
        total = sum(law)
        return [x / total for x in law] if all(law[2:]) else None


def _eliminate(
    rows: list[dict[int, Scalar]], exits: list[Scalar], block: range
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
            if source > k and pivot:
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
            elif source > k:  # A trap: entering it is one more way never to be absorbed.
                exits[source] += rows[source].pop(k)
        steps.append((k, pivot, shares))
    return steps


class Resolvent:
    """Solves (s - T) x = b, where T is the generator on the states before absorption."""

    def __init__(self, chain: Chain, s: Scalar) -> None:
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
