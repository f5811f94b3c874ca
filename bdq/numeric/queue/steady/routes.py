"""The choice between cyclic reduction and the embedded chain, and of the type of number, by their estimated cost."""

import math
from typing import NamedTuple

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.acceptance import Retry, until_accepted
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Numbers, scalars
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.shared import Shared
from bdq.laws.foreign import Scipy
from bdq.laws.levels import Levels
from bdq.laws.occupancy import Occupancy
from bdq.numeric.laws.mixing import MAX_SECONDS
from bdq.numeric.queue.steady.embedded import EmbeddedChain, OutOfRange
from bdq.numeric.queue.steady.kernels import stages
from bdq.numeric.queue.steady.reduction import group_codes, reduce, task_count

MAX_BYTES = 8 * 2**30
_MAX_RATE_RATIO = 1e40  # Beyond it, products of rates and mean times could leave the range of floats.
_LEAST_GROWTH = 512  # The factor by which rounding errors may grow in either route, however few the levels.


class Cost(NamedTuple):
    """An estimate of the bytes and the time that a route takes."""

    memory: float
    seconds: float


_IMPOSSIBLE = Cost(math.inf, math.inf)


def afford(cost: Cost) -> None:
    """Refuse work that is beyond the limits, before it starts."""
    cure = "Lower the buffer, the number of phases or the digits."
    if cost.memory > MAX_BYTES:
        raise ModelError(f"This queue needs about {cost.memory / 2**30:,.0f} GiB of memory, and the limit is 8. {cure}")
    if cost.seconds > MAX_SECONDS:
        raise PrecisionError(f"This queue needs about {cost.seconds / 60:,.0f} minutes, and the limit is 15. {cure}")


def _entry_bytes(numbers: Numbers) -> int:
    return 80 + numbers.precision // 8 if numbers.is_big else 16


def _reduction_cost(layout: Levels, numbers: Numbers) -> Cost:
    if not all(map(stages, layout.laws)):
        return _IMPOSSIBLE
    tasks = task_count(layout)
    block_size = tasks * layout.phases * max(layout.batch, 1)
    block_numbers = Numbers(object, numbers.precision)
    distinct_blocks = int(group_codes(layout)[-1]) + 3 * math.log2(layout.top + 2)
    states = (layout.top + 1) * tasks * layout.phases
    memory = 3 * states * _entry_bytes(numbers) + 5 * distinct_blocks * block_size**2 * _entry_bytes(block_numbers)
    elimination = distinct_blocks * (1e-4 + 5 * block_size**3 * block_numbers.seconds)
    substitution = 2 * states * block_size * numbers.seconds
    return Cost(memory, elimination + substitution)


def embedded_cost(layout: Levels, numbers: Numbers) -> Cost:
    levels = layout.top + 1
    phases = layout.phases
    block_size = layout.modes * phases
    # The levels that a task can gain, on average over its starts. In floats the rest underflows.
    reach = levels / 2 if numbers.is_deep else min(levels / 2, 700 * max(layout.batch, 1))
    width = min(2 * layout.batch + 1, levels)
    memory = levels * (4 * block_size**2 + 8 * width * phases**2) * _entry_bytes(numbers)

    product_seconds = numbers.seconds if numbers.is_big or block_size < 8 else numbers.seconds / 8
    sweep = levels * (3e-5 + 1e-5 * block_size + (reach + 2) * block_size**3 * product_seconds)
    laws = 2 if layout.is_homogeneous else len(layout.laws)
    kernel_products = (300 + 2 * reach) * levels * phases**3 * width * laws
    kernels = min(kernel_products * numbers.seconds / 4, levels * reach * 1e-5 * phases)
    return Cost(memory, sweep + kernels)


def _has_extreme_rates(layout: Levels) -> bool:
    """Whether the rates of the arrivals and of the tasks lie too far apart for floats."""
    matrices = [matrix for process in layout.arrivals.parts for matrix in process._matrices.values()]
    rates = [abs(value_of(rate)) for matrix in matrices for row in matrix for rate in row if rate != 0]
    rates += [1 / value_of(mean) for law in layout.laws if (mean := law._moment(1)) != 0]
    return bool(rates) and max(rates) > min(rates) * _MAX_RATE_RATIO


def check_scipy_bits(law: Scipy, bits: int) -> None:
    """Refuse more bits than floats have."""
    if bits > MACHINE_BITS:
        raise PrecisionError(
            f"{law!r} is known to the accuracy of floats only. For more digits, use one of bdq's own laws."
        )


def scipy_law(layout: Levels) -> Scipy | None:
    """The first law that comes from scipy, and so limits the accuracy, or None."""
    return next((law for law in layout.laws if isinstance(law, Scipy)), None)


def prefers_reduction(layout: Levels, numbers: Numbers, *, starts: bool = False) -> bool:
    """Whether cyclic reduction is the cheaper route. A queue that the cheaper one cannot afford is refused."""
    by_reduction = _IMPOSSIBLE if starts else _reduction_cost(layout, numbers)
    by_embedding = embedded_cost(layout, numbers)
    is_cheaper = by_reduction.seconds <= by_embedding.seconds
    afford(by_reduction if is_cheaper else by_embedding)
    return is_cheaper


def solve(layout: Levels, bits: int, shared: Shared, *, starts: bool = False) -> tuple[Occupancy, int]:
    """The occupancy, and its correct bits. With ``starts``, by the embedded chain, which finds the flows of starts."""
    foreign = scipy_law(layout)
    if foreign is not None:
        check_scipy_bits(foreign, bits)

    def attempt(numbers: Numbers) -> tuple[Occupancy, int] | None:
        """The occupancy and the growth of its rounding errors, or None if it is beyond the range of the numbers."""
        with scalars(numbers.precision):
            if prefers_reduction(layout, numbers, starts=starts):
                return reduce(layout, numbers), _LEAST_GROWTH
            if not numbers.is_deep and _has_extreme_rates(layout):
                return None
            try:
                chain = EmbeddedChain(layout, numbers, shared)
                occupancy = chain.solve()
            except OutOfRange:
                return None
        # Rounding errors add up over the levels that hold any weight.
        return occupancy, 8 * chain.span + _LEAST_GROWTH

    def test(numbers: Numbers, result: tuple[Occupancy, int] | None) -> tuple[Occupancy, int] | Retry[Numbers]:
        if result is None:
            return Retry(Numbers(object, 128))
        occupancy, growth = result
        correct = _correct_bits(numbers, growth)
        if correct < bits:
            return Retry(Numbers.for_bits(bits, growth, shallow=True))
        return occupancy, correct if foreign is None else min(correct, MACHINE_BITS)

    return until_accepted(attempt, test, Numbers.for_bits(bits, _LEAST_GROWTH))


def _correct_bits(numbers: Numbers, growth: int) -> int:
    """What is left of these numbers' bits when their rounding errors grow by this factor."""
    bits = numbers.bits - math.ceil(math.log2(growth))
    return bits - 8 if numbers.is_deep else min(bits, MACHINE_BITS)
