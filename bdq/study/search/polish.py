"""From a minimum in floats to one with every digit right.

Newton's method solves the Karush-Kuhn-Tucker equations, with difference quotients of values that have
three times the digits wanted. Its answer stands only if the second-order sufficient conditions hold, and
quotients over twice the step give the same equations. A single parameter needs no derivatives: a point
whose two close neighbours are both worse brackets a minimum, at a kink too.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import sympy as sp

from bdq.arithmetic.numbers.precision import Real, context, real, working
from bdq.core.errors import ModelError, PrecisionError
from bdq.study.search.problem import Place, Problem, rational
from bdq.study.search.scan import Rough


class Polished(NamedTuple):
    """``cost`` is signed as in `Problem.signed`, and is off by ``error`` at most."""

    place: Place
    cost: Real
    error: Real
    active: tuple[int, ...]


class Infeasible(ModelError):
    """A constraint that seemed to hold in floats is just missed."""


class _NoAnswer(Exception):
    """A step left the points at which the model has an answer."""


class _Values:
    """The signed cost and gaps with ``bits`` correct bits in each formula, and bounds on their errors."""

    def __init__(self, problem: Problem, bits: int) -> None:
        self.problem, self.bits = problem, bits
        self.known: dict[Place, tuple[list[Real], list[Real]]] = {}

    def with_noise(self, place: Place) -> tuple[list[Real], list[Real]]:
        if place not in self.known:
            row = self.problem.row(place, self.bits)
            if row is None or not context().isfinite(row[0]):
                raise _NoAnswer
            row = [x if context().isfinite(x) else context().sign(x) * real(1e300) for x in row]
            sizes = [abs(row[0]), *(abs(a) + abs(b) for a, b in zip(row[1::2], row[2::2], strict=True))]
            self.known[place] = self.problem.signed(row), [context().ldexp(x, 2 - self.bits) for x in sizes]
        return self.known[place]

    def near(self, place: Place, moves: dict[int, sp.Rational]) -> Any:
        return context().matrix(self.with_noise(tuple(x + moves.get(k, 0) for k, x in enumerate(place)))[0])


def _quotients(values: _Values, place: Place, free: list[int], step: sp.Rational) -> tuple[list[Any], dict[Any, Any]]:
    """The first and second derivatives of the cost and the gaps, by relative changes of the free parameters."""
    moves, size, middle = [{k: step * abs(place[k])} for k in free], real(step), values.near(place, {})

    def both(move: dict[int, sp.Rational]) -> tuple[Any, Any]:
        return values.near(place, move), values.near(place, {k: -x for k, x in move.items()})

    pairs = [both(move) for move in moves]
    second = {(i, i): (up + down - 2 * middle) / size**2 for i, (up, down) in enumerate(pairs)}
    for i, j in combinations(range(len(free)), 2):
        up, down = both(moves[i] | moves[j])
        second[i, j] = second[j, i] = ((up + down - 2 * middle) / size**2 - second[i, i] - second[j, j]) / 2
    return [(up - down) / (2 * size) for up, down in pairs], second


class _System:
    """The KKT equations at a place: ``move`` is Newton's relative step, ``weights`` are 1 and the multipliers."""

    def __init__(
        self, values: _Values, place: Place, free: list[int], active: Sequence[int], step: sp.Rational
    ) -> None:
        ctx, size = context(), len(free)
        self.first, second = _quotients(values, place, free, step)
        here = values.near(place, {})
        self.weights = ctx.matrix([1] + [0] * (len(here) - 1))
        self.move: list[Real] = []
        self.curvature = self.reduced = ctx.zeros(0)
        if not free:
            return
        gradient = ctx.matrix([x[0] for x in self.first])
        move, basis = ctx.zeros(size, 1), ctx.eye(size)
        if active:  # The null-space method: meet the constraints, then descend along them.
            normals = ctx.matrix([[x[1 + k] for k in active] for x in self.first])
            lengths = [ctx.norm(normals[:, j]) for j in range(len(active))]
            normals *= ctx.diag([1 / x for x in lengths])
            gram = normals.T * normals
            if ctx.det(gram) < real(step):
                raise _NoAnswer
            inverse = ctx.inverse(gram)
            for k, length, weight in zip(active, lengths, -inverse * (normals.T * gradient), strict=True):
                self.weights[1 + k] = weight / length
            move = -normals * inverse * ctx.matrix([here[1 + k] / x for k, x in zip(active, lengths, strict=True)])
            basis = ctx.eigsy(normals * normals.T)[1][:, : size - len(active)] if size > len(active) else None
        self.curvature = ctx.matrix([[ctx.fdot(self.weights, second[i, j]) for j in range(size)] for i in range(size)])
        if basis is not None:
            self.reduced = basis.T * self.curvature * basis
            move -= basis * (ctx.inverse(self.reduced) * (basis.T * (gradient + self.curvature * move)))
        self.move = list(move)

    def least_curvature(self) -> Real:
        return min(context().eigsy(self.reduced, eigvals_only=True)) if self.reduced.rows else context().inf


def _newton(
    rough: Rough, values: _Values, fixed: dict[int, sp.Rational], active: Sequence[int], depth: int
) -> Polished | None:
    """The strict local minimum on these bounds and constraints, if there is one near the rough place."""
    ctx, problem, step = context(), rough.problem, sp.Rational(1, 2**depth)
    place = tuple(fixed.get(k, x) for k, x in enumerate(rough.place))
    free, ends = [k for k in range(len(place)) if k not in fixed], list(problem.ranges.values())
    tolerance = real(step) / 2**16
    if any(place[k] == 0 for k in free):
        return None
    for _ in range(12 + depth.bit_length()):
        system = _System(values, place, free, active, step)
        if all(abs(x) < tolerance / 16 for x in system.move):
            break
        moved = {k: rational(real(place[k]) + x * abs(real(place[k]))) for k, x in zip(free, system.move, strict=True)}
        place = tuple(min(max(moved.get(k, x), ends[k][0]), ends[k][1]) for k, x in enumerate(place))
        if any(abs(place[k] - rough.place[k]) > rough.cell[k] or place[k] == 0 for k in free):
            return None
    else:
        return None
    wider = _System(values, place, free, active, 2 * step)
    here, noise = values.with_noise(place)
    blur = ctx.fdot(map(abs, system.weights), noise) / real(step) ** 2  # Of a second quotient.
    least, bend = system.least_curvature(), ctx.mnorm(system.curvature, 1) if free else 0
    if any(abs(x) > tolerance for x in wider.move) or least <= blur * 2**20:
        return None
    if free and ctx.mnorm(wider.curvature - system.curvature, 1) > min(least, bend) / 100 + 2**10 * blur:
        return None  # At a kink, twice the step halves the second quotient.
    slopes = [sum(abs(x[k]) for x in system.first) for k in range(len(here))]
    touched = []
    for k, constraint in enumerate(problem.constraints):
        margin = slopes[1 + k] * tolerance + noise[1 + k]
        if constraint.excess(here[1 + k]) > margin:
            return None
        is_flat = slopes[1 + k] * real(step) <= 4 * noise[1 + k]  # Then no step shows on which side the place lies.
        if abs(here[1 + k]) <= margin and not (is_flat and constraint.is_strict):
            touched.append(k)
        pull = system.weights[1 + k] * slopes[1 + k]
        if k in active and constraint.relation != "=" and pull <= (bend + blur + slopes[0]) * real(step):
            return None
    for k, end in fixed.items():  # The Lagrangian must rise into the range, and at first order.
        inward = (step if end == ends[k][0] else -step) * min(abs(end) or sp.oo, sp.Rational(rough.cell[k]))
        one, two = (ctx.fdot(system.weights, values.near(place, {k: x * inward}) - ctx.matrix(here)) for x in (1, 2))
        if one <= blur * real(step) ** 2 * 2**10 or abs(two - 2 * one) > one / 100:
            return None
    for k in free:
        if end := [x for x in ends[k] if abs(real(place[k] - x)) <= tolerance * abs(real(x))]:
            place = (*place[:k], end[0], *place[k + 1 :])
    return Polished(place, here[0], slopes[0] * tolerance + bend * tolerance**2 + noise[0], tuple(touched))


def _active_sets(rough: Rough) -> Iterator[tuple[dict[int, sp.Rational], list[int]]]:
    """Each choice among the bounds and constraints that are close, the largest first."""
    bounds = [
        (k, end)
        for k, ends in enumerate(rough.problem.ranges.values())
        for end in ends
        if abs(rough.place[k] - end) <= 1e-3 * rough.cell[k]
    ]
    close: list[Any] = [*bounds, *rough.near]
    for count in range(min(len(close), len(rough.place)), -1, -1):
        for chosen in combinations(close, count):
            yield dict(x for x in chosen if x in bounds), [x for x in chosen if x not in bounds]


def _bracketed(rough: Rough, depth: int) -> Polished | None:
    """For one parameter: halve the step around the best point until its neighbours pin it down."""
    problem, values = rough.problem, _Values(rough.problem, 5 * depth)
    ((low, high),) = problem.ranges.values()

    def excesses(x: sp.Rational) -> list[Real]:
        here, noise = values.with_noise((x,))
        return [
            c.excess(gap) * (abs(gap) > e) for c, gap, e in zip(problem.constraints, here[1:], noise[1:], strict=True)
        ]

    def order(x: sp.Rational, y: sp.Rational) -> int:
        """-1 if x is certainly better than y, 1 if it is certainly worse, and otherwise 0."""
        with suppress(_NoAnswer):
            if difference := sum(excesses(x)) - sum(excesses(y)):
                return 1 if difference > 0 else -1
            (first, noise), (second, more) = values.with_noise((x,)), values.with_noise((y,))
            return 0 if abs(first[0] - second[0]) <= noise[0] + more[0] else 1 if first[0] > second[0] else -1
        return 1

    best, step = rough.place[0], sp.Rational(rough.cell[0]) / 2**12
    if low <= 0 <= high and abs(best) < step:  # No relative error pins down a 0, so it must be hit exactly.
        with suppress(_NoAnswer):
            if not all(values.with_noise((sp.S.Zero,))[0][1:]):  # A constraint ends there.
                best = sp.S.Zero
    for _ in range(8 * depth):
        beside = [x for x in (max(best - step, low), min(best + step, high)) if x != best]
        orders = [order(x, best) for x in beside]
        if -1 in orders:
            best, step = beside[orders.index(-1)], min(2 * step, sp.Rational(rough.cell[0]))
        elif not any(orders):
            return None
        elif step > (abs(best) or sp.Rational(rough.cell[0])) / 2**depth:
            step /= 3
        elif all(orders) and not any(excesses(best)):
            here, noise = values.with_noise((best,))
            error = max(abs(values.with_noise((x,))[0][0] - here[0]) for x in beside) + noise[0]
            active = (k for k in range(len(problem.constraints)) if any(excesses(x)[k] for x in beside))
            return Polished((best,), here[0], error, tuple(active))
        else:
            missed = [x for x, excess in zip(problem.constraints, excesses(best), strict=True) if excess]
            if missed and all(orders) and best in (low, high):
                raise Infeasible(
                    f"No point was found that meets {missed[0].text}: {problem.describe([best])} just misses it. "
                    "Widen the search, or loosen the constraint."
                )
            return None
    return None


def _at_depth(rough: Rough, depth: int) -> Polished | None:
    values = _Values(rough.problem, 3 * depth + 32)
    for fixed, active in _active_sets(rough):
        with suppress(_NoAnswer, ZeroDivisionError):
            if found := _newton(rough, values, fixed, active, depth):
                return found
    with suppress(_NoAnswer):
        if len(rough.place) == 1:
            return _bracketed(rough, depth)
    return None


def polish(rough: Rough, bits: int) -> Polished:
    """The minimum near a rough one, with this many correct bits in its place and in its cost."""
    problem, where = rough.problem, rough.problem.describe(rough.place)
    first = None
    for depth in (bits + 12, 2 * bits + 24, 4 * bits + 48):
        with working(5 * depth + 64) as ctx:
            found = None
            with suppress(*([PrecisionError] if rough.at_edge else [])):
                found = _at_depth(rough, depth)
            if found is None:
                break
            if strict := [problem.constraints[k] for k in found.active if problem.constraints[k].is_strict]:
                raise ModelError(
                    f"The cost is best at {where}, which '{strict[0].text}' just excludes, so no point attains it. "
                    f"Write {strict[0].relation}= in its place."
                )
            if found.error <= ctx.ldexp(abs(found.cost), -bits - 2):
                return found
            if found.error > rough.doubt:  # Neighbours this close differ this much only across a jump.
                break
            first = first or found.error
            if depth > 4 * bits and abs(found.cost) <= found.error <= ctx.ldexp(first, -2 * bits):
                return found._replace(cost=ctx.zero)  # It vanishes at every precision, as (Wq - 1)^2 does.
    if rough.at_edge:
        raise ModelError(
            f"The cost keeps improving towards {where}, where the model ceases to be stable or to have an answer, so "
            "no point attains the optimum. Put a price on waiting, add a constraint such as 'Wq <= 10', or narrow "
            "the range."
        )
    raise PrecisionError(
        f"The best cost is about {problem.sign * rough.cost:.6g}, near {where}, but the digits of that point cannot "
        "be guaranteed: the cost or a constraint is flat there, or has a kink or a jump. Fix a parameter that makes "
        "no difference, give one that counts something as range(...), or end a range at the kink."
    )
