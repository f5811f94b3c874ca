"""An optimum put back into its constraints: the values that are returned must meet them, rounded as they are."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import sympy as sp

from bdq.arithmetic.numbers.precision import FLOAT_BITS, bits_for, working
from bdq.core.errors import Error, ModelError, PrecisionError
from bdq.study.search.certainty import UndecidedError
from bdq.study.search.polish import Infeasible, Polished
from bdq.study.search.problem import Place, Problem, constraint_sign
from bdq.study.search.spacing import TWO, nudges, returned, simplest
from bdq.study.tables.ranges import TESTS

_STEP = TWO**-20  # The relative step of a difference quotient, which need give only a direction.


def simplest_place(place: Place, bits: int) -> Place:
    """The simplest fractions within the error of a place that was polished to ``bits`` bits."""
    errors = (abs(x) * TWO ** -(bits + 8) for x in place)
    return tuple(simplest(x - error, x + error) for x, error in zip(place, errors, strict=True))


def rounded_feasible(problem: Problem, minimum: Polished, digits: int | None) -> list[Any]:
    """The place of a minimum as it is returned, moved within its error until it meets every inequality.

    Where the constraints leave no room, as when two of them meet in one point, an exact place must meet them instead.
    Rounded values cannot meet an equation, whose sides must cross within the error of the place.
    """
    equations = (k for k, x in enumerate(problem.constraints) if x.relation == "=")
    if not all(_has_root(problem, minimum.place, k, bits_for(digits)) for k in equations):
        raise _missed(problem, minimum.place)
    doubt = None
    for place in _nudged(problem, minimum, digits):
        values, exact = zip(*(returned(x, digits) for x in place), strict=True)
        try:
            if _meets_inequalities(problem, exact):
                return list(values)
        except UndecidedError as error:
            doubt = doubt or error
        except ModelError:  # Rounding has left the range.
            continue
    for place in (minimum.place, simplest_place(minimum.place, bits_for(digits))):
        if _is_in_ranges(problem, place) and _meets_inequalities(problem, place):
            return [returned(x, digits)[0] for x in place]
    if doubt is not None:
        raise doubt
    raise _missed(problem, minimum.place)


def _missed(problem: Problem, place: Place) -> Error:
    """Only in a corner of the ranges is it plain that the valley holds no feasible point."""
    wanted = " and ".join(x.text for x in problem.constraints)
    if len(problem.ends_at(place)) == len(place):
        return Infeasible(
            f"No point was found that meets {wanted}: {problem.describe(place)} just misses it. "
            "Widen the search, or loosen a constraint."
        )
    return PrecisionError(
        f"The cost is best near {problem.describe(place)}, where {wanted} is missed by too little for the search to "
        "follow. Move the limit a little. If two inequalities leave just one value, write them as an equation."
    )


def _has_root(problem: Problem, place: Place, index: int, bits: int) -> bool:
    """Whether the sides of an equation are equal, or change their order, within the error of a place."""
    beside = [
        (*place[:k], x + sign * abs(x) * TWO ** -(bits + 2), *place[k + 1 :])
        for k, x in enumerate(place)
        for sign in (-1, 1)
    ]
    signs = set()
    for other in (*beside, place, simplest_place(place, bits)):
        if _is_in_ranges(problem, other) and (row := problem.row(other, FLOAT_BITS)):
            with suppress(UndecidedError):
                signs.add(constraint_sign(problem.point(other), row, index))
        if 0 in signs or len(signs) > 1:
            return True
    return False


def _is_in_ranges(problem: Problem, place: Place) -> bool:
    return all(low <= x <= high for x, (low, high) in zip(place, problem.ranges.values(), strict=True))


def _meets_inequalities(problem: Problem, place: Place) -> bool:
    row = problem.row(place, FLOAT_BITS)
    if row is None:
        return False
    point = problem.point(place)
    inequalities = ((k, x.relation) for k, x in enumerate(problem.constraints) if x.relation != "=")
    return all(TESTS[relation](constraint_sign(point, row, k), 0) for k, relation in inequalities)


def _nudged(problem: Problem, minimum: Polished, digits: int | None) -> Iterator[Place]:
    """The place itself, and then places ever further into the feasible region."""
    yield minimum.place
    direction = _inward(problem, minimum)
    for step in nudges(digits)[1:] if any(direction) else ():
        yield tuple(x + abs(x) * share * step for x, share in zip(minimum.place, direction, strict=True))


def _inward(problem: Problem, minimum: Polished) -> list[sp.Rational]:
    """Relative changes of the parameters, at most 1, that loosen every active inequality. Ends of ranges stay."""
    place = minimum.place
    active = [k for k in minimum.active if problem.constraints[k].relation != "="]
    slopes = np.zeros((len(active), len(place)))
    for column, (x, ends) in enumerate(zip(place, problem.ranges.values(), strict=True)):
        if x in ends or not active:
            continue
        sides = (max(x - abs(x) * _STEP, ends[0]), min(x + abs(x) * _STEP, ends[1]))
        rows = [problem.row((*place[:column], side, *place[column + 1 :]), 2 * FLOAT_BITS) for side in sides]
        rows = [row or problem.row(place, 2 * FLOAT_BITS) for row in rows]
        with working(4 * FLOAT_BITS):
            below, above = (problem.signed(row or [])[1:] for row in rows)
            slopes[:, column] = [float(above[k] - below[k]) for k in active]
    slopes = np.nan_to_num(slopes)
    sizes = np.abs(slopes).max(axis=1, initial=0)
    normals = slopes[sizes > 0] / sizes[sizes > 0, None]
    direction = np.linalg.lstsq(normals, -np.ones(len(normals)), rcond=None)[0]
    largest = np.abs(direction).max()
    return [sp.Rational(float(share / largest)) if largest > 1e-9 else sp.S.Zero for share in direction]
