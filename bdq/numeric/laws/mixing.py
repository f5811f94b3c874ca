"""Uniformization over a random time: ∫ exp(At) dH(t) = Σ γ_r U^r, with U = I + A/Λ.

The time spent, ∫ exp(At) (1 - H(t)) dt, has the weights P(count > r)/Λ instead. Once U^r has settled,
all later weights are lumped, so a heavy tail costs no more than a light one. A sum stops only when
the weight of the rest, times a bound on how far U^r can still move, is negligible in every entry.
Where the rounds would cost more than `doubling` the time, that takes over.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, ldexp
from bdq.core.errors import PrecisionError
from bdq.laws.distributions import Law
from bdq.laws.phases import order_of
from bdq.markov.uniformization import weighted_powers
from bdq.numeric.laws.doubling import Doubling, KeptPanels, PartialSums
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.ticks import Arithmetic, Operator, Tick

MAX_SECONDS = 900
MAX_ROUNDS = 1_000_000
_MAX_PANEL_RUNS = 20_000


def _too_long(rounds: float, laws: Sequence[Law]) -> PrecisionError:
    general = next((law for law in laws if not order_of(law)), None)
    return PrecisionError(
        f"One service or vacation spans more than {rounds:,.0f} events of the arrival process that matter, which is "
        "beyond the limit on work. Bring the fastest and the slowest rates of the arrivals nearer to the server's"
        + (f", or use phase-type laws only, which {general!r} is not." if general else ".")
    )


def blocks_of_rounds(cost: float, laws: Sequence[Law] = (), most: float = math.inf) -> Iterator[tuple[int, int]]:
    """Ever longer spans (low, high) of rounds of ``cost`` seconds each, up to ``most``. Too much work is refused."""
    low = 0
    while (high := low + max(16, low // 3)) <= most:
        if high > MAX_ROUNDS or high * cost > MAX_SECONDS:
            raise _too_long(low, laws)
        yield low, high
        low = high


def most_rounds(laws: list[Law], rate: Scalar, round_seconds: float, doubling_seconds: float) -> float:
    """How many rounds to try before doubling, so that they cost no more than it. Infinite if it cannot be done."""
    numerics = [numerics_of(law) for law in laws]
    if doubling_seconds > MAX_SECONDS or any(each.narrowness() == math.inf for each in numerics):
        return math.inf
    rounds = doubling_seconds / (round_seconds + sum(each.seconds_per_term() for each in numerics))
    longest_mean = max(value_of(law._moment(1)) for law in laws)
    if longest_mean * rate > rounds:  # Only powers that settle could end them in time.
        rounds /= 8
    return min(rounds, MAX_ROUNDS // 2)


def doubled(tick: Tick, arithmetic: Arithmetic, panels: KeptPanels, start: Array) -> Iterator[PartialSums]:
    """`Doubling.partial_sums`, with a refusal at the limit on work."""
    for sums in islice(Doubling(tick, arithmetic, panels).partial_sums(start), _MAX_PANEL_RUNS):
        yield sums
    raise _too_long(float(sums.rounds), ())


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


def _doubling_seconds(tick: Tick, start: Array, laws: list[Law], numbers: Numbers) -> float:
    """An estimate of the time that `_by_doubling` takes for all of these laws."""
    seconds = Doubling.seconds(tick, start.size // tick.states, Arithmetic.of(numbers), numbers.bits)
    # The smallest entries need more panels, and only underflow ends those far below a narrow law's mean.
    most_extra = math.inf if numbers.is_deep else 8
    return seconds * sum(4 + min(2 * numerics_of(law).narrowness(), most_extra) for law in laws)


def _by_rounds(step: Operator, start: Array, laws: list[Law], rate: Scalar, numbers: Numbers) -> Iterator[_Lumped]:
    """The sums after each block of rounds. The iterator ends where doubling is the cheaper way."""
    places = {law: place for place, law in enumerate(dict.fromkeys(laws))}
    distinct = list(places)
    place_of_row = [places[law] for law in laws]
    counts = [numerics_of(law).poisson_weights(rate, numbers.bits, deep=numbers.is_deep) for law in distinct]
    mean_counts = [value_of(law._moment(1)) * rate or 1 for law in distinct]

    totals = numbers.zeros(len(laws), 2, start.shape[1])
    round_seconds = 2e-5 + numbers.seconds * (6 * start.size + totals.size)
    most = math.inf
    if isinstance(step, Tick):
        most = most_rounds(distinct, rate, round_seconds, _doubling_seconds(step, start, distinct, numbers))

    vector = start
    for low, high in blocks_of_rounds(round_seconds, laws, most):
        weights_by_law, excess_by_law = [], []
        for count, mean in zip(counts, mean_counts, strict=True):
            terms, tails = count.block(low, high)
            weights_by_law.append([terms, [tail / mean for tail in tails]])
            excess_by_law.append([tails[-1]])
        weights = numbers.array(weights_by_law)[place_of_row]
        block_sums, vector = weighted_powers(step, vector, weights[:, :, :-1])
        totals = totals + block_sums
        vector = numbers.flushed(vector)
        rest = weights[:, :, -1:]
        sums = totals + rest * vector[:, None]
        # The rounds themselves round, so no bound on the vector can fall below their number.
        roundings = max(256 if numbers.is_deep else 8, high // 8)
        tolerance = numbers.cast(ldexp(roundings, -numbers.bits))
        excess = numbers.array(excess_by_law)[place_of_row]
        yield _Lumped(sums, vector, rest, excess, tolerance * sums + numbers.tiny)


def _by_doubling(tick: Tick, start: Array, law: Law, rate: Scalar, numbers: Numbers) -> Iterator[_Lumped]:
    """The sums for one law after each run of panels."""
    panels = KeptPanels(law, rate, numbers.bits, ldexp(numbers.tiny, -16), moves=4 * tick.states)
    mean = value_of(law._moment(1)) * rate
    tolerance = numbers.cast(ldexp(256, -numbers.bits))
    for partial in doubled(tick, Arithmetic.of(numbers), panels, tick.columns(start)):
        ends = tick.shaped(partial.ends, start)
        averages = tick.shaped(partial.times, start) / numbers.cast(mean)
        vector = tick.shaped(partial.values, start)
        rest = numbers.array([[[partial.later(0)], [partial.later(1) / mean]]])
        sums = np.stack([ends, averages], axis=1) + rest * vector[:, None]
        sums = np.maximum(numbers.flushed(sums), sums * 0)
        yield _Lumped(sums, numbers.flushed(vector), rest, None, tolerance * sums + numbers.tiny)


def _mixed(
    step: Operator, start: Array, laws: list[Law], rate: Scalar, numbers: Numbers, is_done: Callable[[_Lumped], bool]
) -> Array:
    """The first sums that pass the test, by rounds or else by doubling."""
    for lumped in _by_rounds(step, start, laws, rate, numbers):
        if is_done(lumped):
            return numbers.flushed(lumped.sums)
    assert isinstance(step, Tick)
    sums = numbers.zeros(len(laws), 2, start.shape[1])
    for law in dict.fromkeys(laws):
        rows = [row for row, other in enumerate(laws) if other == law]
        law_start = start[rows] if len(start) > 1 else start
        sums[rows] = next(filter(is_done, _by_doubling(step, law_start, law, rate, numbers))).sums
    return sums


def _is_negligible(lumped: _Lumped, error: Array, allowed: Array, step: Operator, numbers: Numbers) -> bool:
    """Whether the error is allowed in every entry that can ever be positive."""
    fails = error > allowed
    if not fails.any():
        return True
    reached = (lumped.sums != 0).any(axis=1)
    if len(lumped.vector) == 1:
        reached = reached.any(axis=0, keepdims=True)
    reached |= lumped.vector != 0
    if (fails & reached[:, None]).any():
        return False
    # The entries that are still 0 stay so if one more step from all the others does not reach them.
    after_one_step = step(np.where(reached, numbers.cast(1), numbers.cast(0)))
    return not after_one_step[~reached].any()


def mix(step: Operator, drift: Operator, start: Array, laws: list[Law], rate: Scalar, numbers: Numbers) -> Array:
    """For each law: the mean of the vector at the end of the time, and its average over the time.

    ``step`` is one round at this ``rate``; only a `Tick` can be doubled. ``start`` has one row of probabilities for
    each law, or one for all. ``drift`` bounds, entry by entry, how far any number of steps can move a vector.
    The result is indexed by law, then by 0 for the end and 1 for the average, then like a row.
    """

    def is_done(lumped: _Lumped) -> bool:
        error = lumped.rest * drift(lumped.vector)[:, None]
        return _is_negligible(lumped, error, lumped.allowed, step, numbers)

    return _mixed(step, start, laws, rate, numbers, is_done)


def mix_at_end(step: Operator, start: Array, width: int, laws: list[Law], rate: Scalar, numbers: Numbers) -> Array:
    """For each law, the mean at the end of the time of one row made of laws with ``width`` entries each.

    No step may widen the largest total variation between the laws of two such rows. Then k steps
    move an entry by at most k times what the first does, and the mean of k is known.
    """

    def is_done(lumped: _Lumped) -> bool:
        error = lumped.rest[:, 0]
        if lumped.excess is not None:
            speed = _change(lumped.vector, step(lumped.vector), numbers.bits, width).max() * width
            error = np.minimum(error, lumped.excess * speed)
        return _is_negligible(lumped, error[:, None], lumped.allowed[:, :1], step, numbers)

    return _mixed(step, start, laws, rate, numbers, is_done)[:, 0]


def _change(before: Array, after: Array, bits: int, terms: int) -> Array:
    """By entry, the size of a change beyond the rounding error of a step that adds so many terms."""
    rounding = ldexp(4 * terms + 16, -bits)
    if after.dtype != object:
        rounding = float(rounding)
    size = abs(after - before) - abs(after) * rounding
    return np.maximum(size, size * 0)
