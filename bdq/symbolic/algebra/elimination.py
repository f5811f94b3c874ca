"""Gauss's elimination over rational functions. A row maps each unknown to its coefficient, and stands for "= 0"."""

import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from bdq.symbolic.algebra.factored import Factored, Field

K = TypeVar("K", bound=Hashable)
_CONSTANT = object()  # The key of a row's constant term. It is never eliminated.


class _Substitution(NamedTuple):
    """One step of the elimination: the ``value`` of an unknown, as a row in the unknowns that were left."""

    unknown: Hashable
    pivot: Factored
    value: dict[Hashable, Factored]


def _best_pivot(rows: list[dict[Hashable, Factored]], field: Field) -> tuple[int, Hashable]:
    """The row and the unknown of a short pivot in a sparse row and column, after Markowitz."""
    column_lengths = Counter(unknown for row in rows for unknown in row)
    field.budget.spend(column_lengths.total())

    def cost(choice: tuple[int, Hashable]) -> int:
        place, unknown = choice
        fill_in = (len(rows[place]) - 1) * (column_lengths[unknown] - 1)
        return (fill_in + 1) * (rows[place][unknown].terms + 2)

    choices = ((place, unknown) for place, row in enumerate(rows) for unknown in row if unknown is not _CONSTANT)
    return min(choices, key=cost)


def _eliminate(equations: Sequence[Mapping[K, Factored]], field: Field) -> list[_Substitution]:
    """The steps of the elimination, one for each independent row."""
    rows: list[dict[Hashable, Factored]] = [{key: x for key, x in row.items() if x} for row in equations]
    steps = []
    while rows := [row for row in rows if row]:
        place, unknown = _best_pivot(rows, field)
        pivot_row = rows.pop(place)
        pivot = pivot_row.pop(unknown)
        scale = -(pivot**-1)
        value = {other: x * scale for other, x in pivot_row.items()}
        steps.append(_Substitution(unknown, pivot, value))
        for row in rows:
            if unknown not in row:
                continue
            factor = row.pop(unknown)
            for other, x in value.items():
                entry = row.pop(other, field.zero) + factor * x
                if entry:
                    row[other] = entry
    return steps


def _substitute_back(steps: list[_Substitution], free: Hashable, field: Field) -> dict:
    """The solution in which this free unknown is 1 and all other free ones are 0, without its entries that are 0."""
    solution = {free: field.one}
    for unknown, _, value in reversed(steps):
        entry = field.sum([x * solution[other] for other, x in value.items() if other in solution])
        if entry:
            solution[unknown] = entry
    return solution


def null_space(rows: Sequence[Mapping[K, Factored]], unknowns: Sequence[K], field: Field) -> list[dict[K, Factored]]:
    """A basis of the solutions, without the entries that are 0."""
    steps = _eliminate(rows, field)
    bound = {step.unknown for step in steps}
    return [_substitute_back(steps, free, field) for free in unknowns if free not in bound]


def determinant(rows: Sequence[Mapping[K, Factored]], field: Field) -> Factored:
    """The determinant of a regular matrix, up to its sign: the product of the pivots."""
    return math.prod((step.pivot for step in _eliminate(rows, field)), start=field.one)


def solve(matrix: Sequence[Sequence[Factored]], right: Sequence[Factored], field: Field) -> list[Factored]:
    """The x with matrix · x = right, for a regular matrix."""
    rows = [{**dict(enumerate(row)), _CONSTANT: -value} for row, value in zip(matrix, right, strict=True)]
    solution = _substitute_back(_eliminate(rows, field), _CONSTANT, field)
    return [solution.get(k, field.zero) for k in range(len(rows))]
