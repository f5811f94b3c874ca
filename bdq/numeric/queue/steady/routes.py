"""The choice of the route and of the type of number, by their estimated cost."""

import math

from bdq.arithmetic.evaluation.exact import value_of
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

_EXTREME = 1e40
MAX_BYTES = 8 * 2**30


def afford(size: float, seconds: float) -> None:
    """Refuse work by its estimated bytes and time, before it starts."""
    cure = "Lower the buffer, the number of phases or the digits."
    if size > MAX_BYTES:
        raise ModelError(f"This queue needs about {size / 2**30:,.0f} GiB of memory, and the limit is 8. {cure}")
    if seconds > MAX_SECONDS:
        raise PrecisionError(f"This queue needs about {seconds / 60:,.0f} minutes, and the limit is 15. {cure}")


def _entry_bytes(numbers: Numbers) -> int:
    return 80 + numbers.precision // 8 if numbers.is_big else 16


def _reduction_cost(layout: Levels, numbers: Numbers) -> tuple[float, float]:
    """Bytes and seconds."""
    if not all(map(stages, layout.laws)):
        return math.inf, math.inf
    tasks = task_count(layout)
    size, big = tasks * layout.phases * max(layout.batch, 1), Numbers(object, numbers.precision)
    distinct = int(group_codes(layout)[-1]) + 3 * math.log2(layout.top + 2)
    states = (layout.top + 1) * tasks * layout.phases
    memory = 3 * states * _entry_bytes(numbers) + 5 * distinct * size**2 * _entry_bytes(big)
    return memory, distinct * (1e-4 + 5 * size**3 * big.seconds) + 2 * states * size * numbers.seconds


def embedded_cost(layout: Levels, numbers: Numbers) -> tuple[float, float]:
    levels, m, size = layout.top + 1, layout.phases, layout.modes * layout.phases
    reach = levels / 2 if numbers.is_deep else min(levels / 2, 700 * max(layout.batch, 1))
    width = min(2 * layout.batch + 1, levels)
    kernels = (300 + 2 * reach) * levels * m**3 * width * (len(layout.laws) if not layout.is_homogeneous else 2)
    speed = numbers.seconds if numbers.is_big or size < 8 else numbers.seconds / 8
    memory = levels * (4 * size**2 + 8 * width * m**2) * _entry_bytes(numbers)
    sweep = levels * (3e-5 + 1e-5 * size + (reach + 2) * size**3 * speed)
    return memory, sweep + min(kernels * numbers.seconds / 4, levels * reach * 1e-5 * m)


def _is_extreme(layout: Levels) -> bool:
    """Whether products of the rates and the mean times could leave the range of floats."""
    rates = [x for part in layout.arrivals.parts for matrix in part._matrices.values() for row in matrix for x in row]
    sizes = [abs(value_of(x)) for x in rates if x != 0]
    sizes += [1 / value_of(mean) for law in layout.laws if (mean := law._moment(1)) != 0]
    return bool(sizes) and max(sizes) > min(sizes) * _EXTREME


def check_foreign(law: Scipy, bits: int) -> None:
    if bits > MACHINE_BITS:
        raise PrecisionError(
            f"{law!r} is known to the accuracy of floats only. For more digits, use one of bdq's own laws."
        )


def check_bits(layout: Levels, bits: int) -> bool:
    """Whether a law comes from scipy, which limits the accuracy."""
    foreign = next((law for law in layout.laws if isinstance(law, Scipy)), None)
    if foreign is not None:
        check_foreign(foreign, bits)
    return foreign is not None


def reduces(layout: Levels, numbers: Numbers, *, starts: bool = False) -> bool:
    """Whether cyclic reduction is the cheaper route. A queue that the cheaper one cannot afford is refused."""
    direct = (math.inf, math.inf) if starts else _reduction_cost(layout, numbers)
    general = embedded_cost(layout, numbers)
    afford(*min(direct, general, key=lambda cost: cost[1]))
    return direct[1] <= general[1]


def solve(layout: Levels, bits: int, shared: Shared, *, starts: bool = False) -> tuple[Occupancy, int]:
    """The occupancy, and its correct bits. With ``starts``, by the route that finds those."""
    foreign = check_bits(layout, bits)
    numbers = Numbers.for_bits(bits, 512)
    while True:
        with scalars(numbers.precision):
            if reduces(layout, numbers, starts=starts):
                return reduce(layout, numbers), _correct(numbers, 512)
            try:
                if not numbers.is_deep and _is_extreme(layout):
                    raise OutOfRange
                chain = EmbeddedChain(layout, numbers, shared)
                found = chain.solve()
            except OutOfRange:
                numbers = Numbers(object, 128)
                continue
        # Rounding errors add up over the levels that hold any weight.
        correct = _correct(numbers, growth := 8 * chain.span + 512)
        if correct >= bits:
            return found, min(correct, MACHINE_BITS) if foreign else correct
        numbers = Numbers.for_bits(bits, growth, shallow=True)


def _correct(numbers: Numbers, growth: int) -> int:
    bits = numbers.bits - math.ceil(math.log2(growth))
    return bits - 8 if numbers.is_deep else min(bits, MACHINE_BITS)
