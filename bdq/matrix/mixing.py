"""Uniformization over a random time: ∫ exp(At) dH(t) = Σ γ_r U^r, with U = I + A/Λ.

The time spent, ∫ exp(At) (1 - H(t)) dt, has the weights P(count > r)/Λ instead. Once U^r has settled,
all later weights are lumped, so a heavy tail costs no more than a light one.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from bdq.core.errors import PrecisionError
from bdq.core.progress import progress
from bdq.laws.distributions import Law
from bdq.matrix.blocks import value_of
from bdq.matrix.counts import Counts
from bdq.matrix.layout import MAX_SECONDS
from bdq.numeric.arrays import Array, Numbers, Scalar, ldexp

MAX_ROUNDS = 1_000_000


def blocks_of_rounds(cost: float) -> Iterator[tuple[int, int]]:
    """Ever longer spans of rounds, each of which takes ``cost`` seconds, as far as the limits allow."""
    low = 0
    for _ in count():
        high = low + max(16, low // 3)
        if high > MAX_ROUNDS or high * cost > MAX_SECONDS:
            raise PrecisionError(
                f"One service or vacation spans more than {low:,} events of the arrival process that matter, "
                "which is beyond the limit on work. Lower the buffer, or use a phase-type law."
            )
        yield low, high
        low = high


def mix(step: Callable[[Array], Array], start: Array, laws: list[Law], rate: Scalar, numbers: Numbers) -> Array:
    """For each law: the mean of the vector at the end of the time, and its average over the time.

    ``start`` has one row of probabilities for each law, or one for all. The result is indexed by
    law, then by 0 for the end and 1 for the average, then like a row.
    """
    places = {law: k for k, law in enumerate(dict.fromkeys(laws))}
    counts = [Counts(law, rate, numbers.bits, deep=numbers.is_big) for law in places]
    means = [value_of(law._moment(1)) * rate or 1 for law in places]
    tolerance = numbers.cast(ldexp(1, -(numbers.bits - 8 if numbers.is_big else numbers.bits - 3)))
    totals, vector = numbers.zeros(len(laws), 2, start.shape[1]), start
    batch = max(1, min(64, 2**21 // start.size))
    for low, high in blocks_of_rounds(2e-5 + numbers.seconds * (6 * start.size + totals.size)):
        blocks = [x.block(low, high) for x in counts]
        weights = numbers.array(
            [[ends, [x / mean for x in times]] for (ends, times), mean in zip(blocks, means, strict=True)]
        )
        weights, before = weights[[places[law] for law in laws]], vector
        for first in progress(range(0, high - low, batch), -((low - high) // batch), "step"):
            stack = []
            for _ in range(min(batch, high - low - first)):
                stack.append(vector)
                vector = step(vector)
            totals += weights[:, :, first : first + len(stack)] @ np.stack(stack, axis=1)
            vector = numbers.flushed(vector)
        # An entry that still rises may yet reach 1. Any other moves on by little more than it just did.
        doubt = np.where(100 * vector > 101 * before, 1, 4 * abs(vector - before))[:, None]
        rest = weights[:, :, -1:]
        lumped = totals + rest * vector[:, None]
        if (rest * doubt <= tolerance * lumped + numbers.tiny).all():
            break
    return numbers.flushed(lumped)
