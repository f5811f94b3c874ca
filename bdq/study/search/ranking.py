"""The best of several costs. Those that agree as floats are told apart for certain, or the question is refused."""

from collections.abc import Mapping
from typing import Any

from bdq.arithmetic.numbers.precision import FLOAT_BITS, real, working
from bdq.core.errors import builtin
from bdq.study.search.certainty import UNDERFLOW, MeasuredFormula, UndecidedError, difference, may_jump, sign_of
from bdq.study.tables.points import Point


def cheapest(costs: Mapping[int, tuple[Point, Any]], sign: int) -> int:
    """The key of the least cost, or with ``sign`` -1 the greatest. Of costs that are proven equal, the first wins."""
    if any(may_jump(point.queries[0]) for point, _ in costs.values()):
        contenders = list(costs)
    else:
        contenders = _contenders({key: cost for key, (_, cost) in costs.items()}, sign)

    def quantity(key: int) -> MeasuredFormula:
        point = costs[key][0]
        return MeasuredFormula(point, point.queries[0])

    best, *challengers = contenders
    best_quantity = quantity(best)
    undecided: list[int] = []
    while challengers:
        key = challengers.pop(0)
        challenger = quantity(key)
        try:
            order = sign * sign_of(difference(challenger, best_quantity, costs[key][1], costs[best][1]))
        except UndecidedError:
            undecided.append(key)
            continue
        if order < 0:
            best, best_quantity = key, challenger
            challengers, undecided = undecided + challengers, []
    if undecided:
        raise undecided_costs(costs[best][0], costs[undecided[0]][0])
    return best


def _contenders(costs: dict[int, Any], sign: int) -> list[int]:
    """The keys of the costs that may be the best, given that they are rounded, or have underflowed or cancelled."""
    with working(FLOAT_BITS + 64) as ctx:
        signed = {key: sign * real(cost) for key, cost in costs.items()}
        least = min(signed.values())
        if ctx.isinf(least):
            return [key for key, cost in signed.items() if cost == least][:1]
        slack = ctx.ldexp(abs(least), 4 - FLOAT_BITS) + UNDERFLOW
        return [key for key, cost in signed.items() if cost - least <= slack or not cost]


def undecided_costs(first: Point, second: Point) -> UndecidedError:
    """The refusal to choose between two points. It names the parameters in which they differ."""
    names = [name for name, value in first.given.items() if repr(value) != repr(second.given[name])]

    def describe(point: Point) -> str:
        words = [f"{name} = {_brief(point.given[name])}" for name in names]
        return ", ".join(words if first.name == second.name else [f"the model {point.name!r}", *words])

    return UndecidedError(
        f"bdq cannot decide which is better, {describe(first)} or {describe(second)}: their costs agree in all the "
        "digits that it can work out, and it finds no closed form that proves them equal. Leave one of the two out "
        "of the search, or put a price on the parameter in which they differ."
    )


def _brief(value: Any) -> str:
    return f"{float(value):.10g}" if getattr(value, "is_Rational", False) else repr(builtin(value))
