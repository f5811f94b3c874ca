"""Uniformization over a random time: ∫ exp(At) dH(t) = Σ γ_r U^r, with U = I + A/Λ.

The time spent, ∫ exp(At) (1 - H(t)) dt, has the weights P(count > r)/Λ instead. Once U^r has settled,
all later weights are lumped, so a heavy tail costs no more than a light one. A sum stops only when
the weight of the rest, times a bound on how far U^r can still move, is negligible in every entry.
Where the rounds would cost more than `doubling` the time, that takes over.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Law
from bdq.laws.phases import order_of
from bdq.markov.uniformization import weighted_powers
from bdq.numeric.laws.doubling import Arithmetic, Doubling, Operator, Panels, Stage, Tick
from bdq.numeric.laws.panels import narrowness
from bdq.numeric.laws.poisson_weights import PoissonWeights, seconds_per_weight

MAX_SECONDS = 900
MAX_ROUNDS = 1_000_000
_MAX_STAGES = 20_000


def _too_long(rounds: float, laws: Sequence[Law]) -> PrecisionError:
    other = next((x for x in laws if not order_of(x)), None)
    return PrecisionError(
        f"One service or vacation spans more than {rounds:,.0f} events of the arrival process that matter, which is "
        "beyond the limit on work. Bring the fastest and the slowest rates of the arrivals nearer to the server's"
        + (f", or use phase-type laws only, which {other!r} is not." if other else ".")
    )


def blocks_of_rounds(cost: float, laws: Sequence[Law] = (), most: float = math.inf) -> Iterator[tuple[int, int]]:
    """Ever longer spans of rounds of ``cost`` seconds each, up to ``most`` or as far as the limits allow."""
    low = 0
    for _ in count():
        if (high := low + max(16, low // 3)) > most:
            return
        if high > MAX_ROUNDS or high * cost > MAX_SECONDS:
            raise _too_long(low, laws)
        yield low, high
        low = high


def most_rounds(laws: list[Law], rate: Scalar, cost: float, doubling: float) -> float:
    """How many rounds to try before doubling, from the seconds of one round and of all the doubling."""
    rounds = doubling / (cost + sum(map(seconds_per_weight, laws)))
    if doubling > MAX_SECONDS or math.inf in map(narrowness, laws):
        return math.inf
    if max(value_of(x._moment(1)) for x in laws) * rate > rounds:  # Only powers that settle could end them in time.
        rounds /= 8
    return min(rounds, MAX_ROUNDS // 2)


def doubled(tick: Tick, arithmetic: Arithmetic, panels: Panels, start: Array) -> Iterator[Stage]:
    for stage in islice(Doubling(tick, arithmetic, panels).stages(start), _MAX_STAGES):
        yield stage
    raise _too_long(float(stage.rounds), ())


class _Lumped(NamedTuple):
    """The sums after some rounds, with the weights ``rest`` of all later rounds lumped on ``vector``.

    ``allowed`` is the error that each sum may have, and ``excess`` the mean number of later rounds. Doubling gives
    none, since a change below the rounding of one round would add up over the many that it skips.
    """

    sums: Array
    vector: Array
    rest: Array
    excess: Array | None
    allowed: Array


def _by_rounds(step: Operator, start: Array, laws: list[Law], rate: Scalar, numbers: Numbers) -> Iterator[_Lumped]:
    """It ends where doubling is the cheaper way."""
    places = {law: k for k, law in enumerate(dict.fromkeys(laws))}
    order = [places[law] for law in laws]
    counts = [PoissonWeights(law, rate, numbers.bits, deep=numbers.is_deep) for law in places]
    means = [value_of(law._moment(1)) * rate or 1 for law in places]
    totals, vector = numbers.zeros(len(laws), 2, start.shape[1]), start
    cost, most = 2e-5 + numbers.seconds * (6 * start.size + totals.size), math.inf
    if isinstance(step, Tick):
        each = Doubling.seconds(step, start.size // step.states, Arithmetic.of(numbers), numbers.bits)
        # The smallest entries need more panels, and only underflow ends those far below a narrow law's mean.
        more = sum(4 + min(2 * narrowness(law), math.inf if numbers.is_deep else 8) for law in places)
        most = most_rounds(list(places), rate, cost, each * more)
    for low, high in blocks_of_rounds(cost, laws, most):
        blocks = [x.block(low, high) for x in counts]
        weights = numbers.array(
            [[ends, [x / mean for x in times]] for (ends, times), mean in zip(blocks, means, strict=True)]
        )[order]
        terms, vector = weighted_powers(step, vector, weights[:, :, :-1])
        totals, vector = totals + terms, numbers.flushed(vector)
        rest = weights[:, :, -1:]
        sums = totals + rest * vector[:, None]
        # The rounds themselves round, so no bound on the vector can fall below their number.
        tolerance = numbers.cast(ldexp(max(256 if numbers.is_deep else 8, high // 8), -numbers.bits))
        excess = numbers.array([[times[-1]] for _, times in blocks])[order]
        yield _Lumped(sums, vector, rest, excess, tolerance * sums + numbers.tiny)


def _by_doubling(tick: Tick, start: Array, law: Law, rate: Scalar, numbers: Numbers) -> Iterator[_Lumped]:
    panels = Panels(law, rate, numbers.bits, ldexp(numbers.tiny, -16), moves=4 * tick.states)
    mean, tolerance = value_of(law._moment(1)) * rate, numbers.cast(ldexp(256, -numbers.bits))
    for stage in doubled(tick, Arithmetic.of(numbers), panels, tick.columns(start)):
        ends, times, vector = (tick.shaped(x, start) for x in stage[:3])
        rest = numbers.array([[[stage.later(0)], [stage.later(1) / mean]]])
        sums = np.stack([ends, times / numbers.cast(mean)], axis=1) + rest * vector[:, None]
        sums, vector = np.maximum(numbers.flushed(sums), sums * 0), numbers.flushed(vector)
        yield _Lumped(sums, vector, rest, None, tolerance * sums + numbers.tiny)


def _mixed(
    step: Operator, start: Array, laws: list[Law], rate: Scalar, numbers: Numbers, is_done: Callable[[_Lumped], bool]
) -> Array:
    if (found := next(filter(is_done, _by_rounds(step, start, laws, rate, numbers)), None)) is not None:
        return numbers.flushed(found.sums)
    assert isinstance(step, Tick)
    sums = numbers.zeros(len(laws), 2, start.shape[1])
    for law in dict.fromkeys(laws):
        rows = [k for k, x in enumerate(laws) if x == law]
        own = start[rows] if len(start) > 1 else start
        sums[rows] = next(filter(is_done, _by_doubling(step, own, law, rate, numbers))).sums
    return sums


def _is_negligible(found: _Lumped, error: Array, allowed: Array, step: Operator, numbers: Numbers) -> bool:
    """Whether the error is allowed in every entry that can ever be positive."""
    fails = error > allowed
    if not fails.any():
        return True
    reached = (found.sums != 0).any(axis=1)
    if len(found.vector) == 1:
        reached = reached.any(axis=0, keepdims=True)
    reached |= found.vector != 0
    if (fails & reached[:, None]).any():
        return False
    # The entries that are still 0 stay so if one more step from all the others does not reach them.
    return not step(np.where(reached, numbers.cast(1), numbers.cast(0)))[~reached].any()


def mix(step: Operator, drift: Operator, start: Array, laws: list[Law], rate: Scalar, numbers: Numbers) -> Array:
    """For each law: the mean of the vector at the end of the time, and its average over the time.

    ``start`` has one row of probabilities for each law, or one for all. ``drift`` bounds, entry by
    entry, how far any number of steps can move a vector. The result is indexed by law, then by 0
    for the end and 1 for the average, then like a row.
    """

    def is_done(found: _Lumped) -> bool:
        return _is_negligible(found, found.rest * drift(found.vector)[:, None], found.allowed, step, numbers)

    return _mixed(step, start, laws, rate, numbers, is_done)


def mix_at_end(step: Operator, start: Array, width: int, laws: list[Law], rate: Scalar, numbers: Numbers) -> Array:
    """For each law, the mean at the end of the time of one row made of laws with ``width`` entries each.

    No step may widen the largest total variation between the laws of two such rows. Then k steps
    move an entry by at most k times what the first does, and the mean of k is known.
    """

    def is_done(found: _Lumped) -> bool:
        error = found.rest[:, 0]
        if found.excess is not None:
            speed = _change(found.vector, step(found.vector), numbers.bits, width).max() * width
            error = np.minimum(error, found.excess * speed)
        return _is_negligible(found, error[:, None], found.allowed[:, :1], step, numbers)

    return _mixed(step, start, laws, rate, numbers, is_done)[:, 0]


def _change(before: Array, after: Array, bits: int, terms: int) -> Array:
    """By entry, the size of a change beyond the rounding error of a step that adds so many terms."""
    rounding = ldexp(4 * terms + 16, -bits)
    size = abs(after - before) - abs(after) * (rounding if after.dtype == object else float(rounding))
    return np.maximum(size, size * 0)
