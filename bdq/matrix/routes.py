"""The choice of the route and of the type of number, by their estimated cost."""

import math

from bdq.core.errors import PrecisionError
from bdq.core.shared import Shared
from bdq.laws.foreign import Scipy
from bdq.matrix.blocks import value_of
from bdq.matrix.embedded import Embedded, OutOfRange
from bdq.matrix.kernels import stages
from bdq.matrix.layout import Layout, afford
from bdq.matrix.occupancy import Occupancy
from bdq.matrix.reduction import group_codes, reduce
from bdq.numeric.arrays import MACHINE_BITS, Numbers, scalars

_EXTREME = 1e40


def _entry_bytes(numbers: Numbers) -> int:
    return 80 + numbers.precision // 8 if numbers.is_big else 16


def _reduction_cost(layout: Layout, numbers: Numbers) -> tuple[float, float]:
    """Bytes and seconds."""
    orders = [stages(law) for law in layout.laws]
    if None in orders:
        return math.inf, math.inf
    count = len(layout.service.parts)
    tasks = sum(filter(None, orders[:count])) * max(layout.modes - 1, 1) + sum(filter(None, orders[count:]))
    size, big = tasks * layout.phases * max(layout.batch, 1), Numbers(object, numbers.precision)
    distinct = int(group_codes(layout)[-1]) + 3 * math.log2(layout.top + 2)
    states = (layout.top + 1) * tasks * layout.phases
    return (
        3 * states * _entry_bytes(numbers) + 5 * distinct * size**2 * _entry_bytes(big),
        distinct * (1e-4 + 5 * size**3 * big.seconds) + 2 * states * size * numbers.seconds,
    )


def embedded_cost(layout: Layout, numbers: Numbers) -> tuple[float, float]:
    levels, m, size = layout.top + 1, layout.phases, layout.modes * layout.phases
    reach = levels / 2 if numbers.is_big else min(levels / 2, 700 * max(layout.batch, 1))
    width = min(2 * layout.batch + 1, levels)
    kernels = (300 + 2 * reach) * levels * m**3 * width * (len(layout.laws) if not layout.is_homogeneous else 2)
    speed = numbers.seconds if numbers.is_big or size < 8 else numbers.seconds / 8
    return (
        levels * (4 * size**2 + 8 * width * m**2) * _entry_bytes(numbers),
        levels * (3e-5 + 1e-5 * size + (reach + 2) * size**3 * speed)
        + min(kernels * numbers.seconds / 4, levels * reach * 1e-5 * m),
    )


def _is_extreme(layout: Layout) -> bool:
    """Whether products of the rates and the mean times could leave the range of floats."""
    rates = [x for part in layout.arrivals.parts for matrix in part._matrices.values() for row in matrix for x in row]
    sizes = [abs(value_of(x)) for x in rates if x != 0]
    sizes += [1 / value_of(mean) for law in layout.laws if (mean := law._moment(1)) != 0]
    return bool(sizes) and max(sizes) > min(sizes) * _EXTREME


def check_bits(layout: Layout, bits: int) -> bool:
    """Whether a law comes from scipy, which limits the accuracy."""
    foreign = next((law for law in layout.laws if isinstance(law, Scipy)), None)
    if foreign is not None and bits > MACHINE_BITS:
        raise PrecisionError(
            f"{foreign!r} is known to the accuracy of floats only. For more digits, use one of bdq's own laws."
        )
    return foreign is not None


def reduces(layout: Layout, numbers: Numbers, *, starts: bool = False) -> bool:
    """Whether cyclic reduction is the cheaper route. A queue that the cheaper one cannot afford is refused."""
    direct = (math.inf, math.inf) if starts else _reduction_cost(layout, numbers)
    general = embedded_cost(layout, numbers)
    afford(*min(direct, general, key=lambda cost: cost[1]))
    return direct[1] <= general[1]


def solve(layout: Layout, bits: int, shared: Shared, *, starts: bool = False) -> tuple[Occupancy, int]:
    """The occupancy, and its correct bits. With ``starts``, by the route that finds those."""
    foreign = check_bits(layout, bits)
    numbers = Numbers.for_bits(bits, 512)
    while True:
        with scalars(numbers.precision):
            if reduces(layout, numbers, starts=starts):
                return reduce(layout, numbers), _correct(numbers, 512)
            try:
                if not numbers.is_big and _is_extreme(layout):
                    raise OutOfRange
                chain = Embedded(layout, numbers, shared)
                found = chain.solve()
            except OutOfRange:
                numbers = Numbers(object, 128)
                continue
        # Rounding errors add up over the levels that hold any weight.
        correct = _correct(numbers, growth := 8 * chain.span + 512)
        if correct >= bits:
            return found, min(correct, MACHINE_BITS) if foreign else correct
        numbers = Numbers.for_bits(bits, growth)


def _correct(numbers: Numbers, growth: int) -> int:
    bits = numbers.bits - math.ceil(math.log2(growth))
    return bits - 8 if numbers.is_big else min(bits, MACHINE_BITS)
