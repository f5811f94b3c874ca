"""A finite continuous-time Markov chain, built from its moves."""

from collections.abc import Callable, Iterable, Mapping

from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Scalar
from bdq.core.errors import PrecisionError

MAX_STATES = 1_000_000

State = tuple[int, ...]
Moves = Callable[[State], Iterable[tuple[State, Scalar]]]

DONE: State = (-1,)
"""Absorption."""
LOST: State = (-2,)
"""Where a truncated chain sends whatever leaves it."""


def too_many_states() -> PrecisionError:
    return PrecisionError(
        f"This question needs a chain of more than {MAX_STATES:,} states. "
        "Lower the load, the time or the capacity, or use derive().evaluate() if the model has formulas."
    )


class FiniteChain:
    """The states that ``moves`` reaches from ``initial``, in sorted order, after `LOST` and `DONE`.

    A state is a tuple of whole numbers. Its first entry never grows, and the others are ordered so
    that moves stay close in the sorted order. Rates are scalars of the present precision.
    """

    def __init__(self, initial: Mapping[State, Scalar], moves: Moves) -> None:
        rates_from: dict[State, dict[State, Scalar]] = {LOST: {}, DONE: {}}
        pending = [state for state, weight in initial.items() if weight]
        while pending:
            state = pending.pop()
            if state not in rates_from:
                row = rates_from[state] = {}
                for target, rate in moves(state):
                    if rate and target != state:
                        row[target] = row[target] + rate if target in row else rate
                pending += row
                if len(rates_from) > MAX_STATES:
                    raise too_many_states()
        self.states = sorted(rates_from)
        index = {state: k for k, state in enumerate(self.states)}
        self.rows = [{index[target]: rate for target, rate in rates_from[state].items()} for state in self.states]
        self.initial = [mpfr(initial.get(state, 0)) for state in self.states]

    def __len__(self) -> int:
        return len(self.states)
