"""The time until a `Chain` meets a condition, and its busy period.

Every move into the target is turned to one absorbing state, which one more coordinate marks. With the mean times N
before absorption and the initial law α, the k-th moment is k! α N^k 1 (Neuts, 1981).
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import value_of
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Numbers, Scalar, ldexp, scalar
from bdq.arithmetic.numbers.balls import Ball, refined, rounding_of
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.markov.classes import distances
from bdq.markov.nested_dissection import FundamentalMatrix
from bdq.markov.random_time import RandomTime
from bdq.markov.regeneration import Sparse, underflow_in
from bdq.numeric.chain.drift import DriftFunction, Escapes, check_constant, drift_function, escape_function
from bdq.numeric.chain.moves import Moves, TermValues, moves_from
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.steady import Steady
from bdq.numeric.chain.transient import Paths, PathsFrom
from bdq.numeric.chain.truncated import StateWeights, crossing
from bdq.rules.rules import Rules, Term, Terms
from bdq.rules.until import ENDED, meets, until
from bdq.symbols import n

ZERO, ONE = sp.S.Zero, sp.S.One


class BusyPaths(Paths):
    """From where a busy period starts, in the steady state."""

    def __init__(self, steady: Steady) -> None:
        self.steady, rules = steady, steady.rules
        self.rate = self._flow(rules.busy_starts, FLOAT_BITS + 1)
        if not self.rate:
            raise UndefinedError("In the steady state, 'serving' never rises from 0, so no busy period ever starts.")
        period = steady.reach.far.period if steady.phases else 1

        def seeds(top: int | None) -> np.ndarray:
            points = steady.states(top and top + period)
            return _running(points[~meets(rules, rules.is_idle, points)])

        super().__init__(Reach(until(rules, rules.is_idle), seeds, period, steady.reach.top))
        starts = (x._replace(guard=(*x.guard, rules.is_idle, *rules.inside(x))) for x in rules.rules)
        self.starts = replace(
            rules, rules=tuple(x._replace(guard=(*x.guard, sp.Not(rules.after(x, rules.is_idle)))) for x in starts)
        )

    def _flow(self, terms: Terms, bits: int) -> Scalar:
        return self.steady.read(lambda measures: measures.total(terms) / measures.time(), bits)

    def mean(self, bits: int) -> Scalar:
        return self.steady.read(lambda measures: measures.busy_period(), bits)

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        points, chances = self.steady.probabilities(space.box.top, bits + 1)
        flows = np.full(space.size + 1, mpfr(0))
        for moves in moves_from(self.starts, points, space.box.top, 0):
            if isinstance(moves, Moves):
                rates = moves.states.values(moves.rate).array(SCALARS)
                np.add.at(flows, space.find(_running(moves.targets)), chances[moves.sources] * rates)
        rows = np.flatnonzero(flows[:-1])
        return rows, flows[rows] / self._flow(self.steady.rules.busy_starts, bits + 1)

    def lost_at_start(self, top: int, order: int) -> Scalar:
        if (axis := self.rules.level) is None:
            return mpfr(0)
        is_above = sp.Gt(self.rules.symbols[axis], top, evaluate=False)
        terms = self.starts.flow(lambda _: Term(ONE, (is_above,))) + crossing(self.starts, top, lambda x: x**order)
        return self.known.get_or_make((Term, top, order), lambda: 2 * self._flow(terms, FLOAT_BITS + 1) / self.rate)


def _running(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.zeros(len(points), np.int64)])


class _Absorbed:
    """One truncation in one type of number, with a further exit at the rate ``s`` from every state."""

    def __init__(self, passage: "Passage", numbers: Numbers, doublings: int, s: sp.Expr) -> None:
        self.space = space = passage.paths.space(doublings)
        self.numbers, self.is_running = numbers, space.points[:, -1] == 0
        chain, self.unit = space.chain(numbers)
        self.losses, self.endings, done = chain.losses, numbers.zeros(space.size), int(np.argmin(self.is_running))
        np.add.at(self.endings, chain.sources[chain.targets == done], chain.rates[chain.targets == done])
        exits = chain.losses + numbers.cast(value_of(s) / self.unit)
        if not s and not passage.can_end:  # A state from which no way leads out might as well be an exit.
            ways_out = np.append(space.sources[~space.is_inner], done)
            exits[distances(space.size, *space.edges[::-1], ways_out) == np.inf] += 1
        self.matrix: FundamentalMatrix = Sparse(*chain[:4], exits, numbers).until(done)
        self.powers = [numbers.zeros(space.size) + self.is_running.astype(int)]
        self.longest = scalar(self.power(1).max())
        bits = numbers.bits - 9
        self.rows, self.chances = passage.paths.initial(space, bits)
        self.relative = rounding_of(numbers, space.growth) + (ldexp(1, -bits) if self.chances[0] != 1 else 0)
        self.underflow = underflow_in(numbers, space.size, self.longest)
        self.escapes = self.matrix.right(self.losses)

    def power(self, order: int) -> Array:
        while len(self.powers) <= order:
            self.powers.append(self.matrix.right(self.powers[-1]))
        return self.powers[order]

    def mean(self, values: Array, order: int = 0) -> Ball:
        """Over the initial law, for values that took this many further products with N."""
        total = gmpy2.fsum([scalar(x) * chance for x, chance in zip(values[self.rows], self.chances, strict=True)])
        error = total * self.relative * (order + 1) + self.underflow * (order + 1) * max(self.longest, 1) ** order
        return Ball(total, error) * (math.factorial(order) / self.unit**order)


class OutOfReach(ModelError):
    """No way leads to the target."""


class Passage(RandomTime):
    def __init__(self, paths: Paths) -> None:
        self.paths, self.reach, space = paths, paths.reach, paths.reach.space
        if not len(done := np.flatnonzero(space.points[:, -1])):
            raise OutOfReach("The target cannot be reached: no way leads from the start to a state that meets it.")
        size, sources, targets = self.reach.graph
        self.can_end = bool((distances(size, targets, sources, done) < np.inf).all())
        self.is_instant = space.size == 1

    @cached_property
    def _escape(self) -> Escapes | None:
        """Why the level has no steady state, if so."""
        try:
            if self.reach.phases and self.reach.far.is_constant(self.reach.phases):
                check_constant(self.reach.far, self.reach.phases)
            elif self.reach.phases:
                _ = self._function
        except Escapes as error:
            return error
        return None

    @cached_property
    def _function(self) -> DriftFunction:
        return drift_function(self.reach.far, self.reach.phases, self.reach.top)

    @property
    def is_stable(self) -> bool:  # type: ignore[override]
        return self.can_end and self._escape is None

    @property
    def ends(self) -> bool:  # type: ignore[override]
        return self.is_instant or (self.can_end and (self._escape is None or self._escape.is_recurrent))

    def _absorbed(self, numbers: Numbers, doublings: int, s: sp.Expr = ZERO) -> _Absorbed:
        return self.paths.known.get_or_make((numbers, doublings, s), lambda: _Absorbed(self, numbers, doublings, s))

    def _lost(self, cut: _Absorbed) -> Ball:
        return cut.mean(cut.escapes) + Ball(self.paths.lost_at_start(cut.space.box.top or 0, 0))

    def _missing(self, cut: _Absorbed, order: int) -> Scalar:
        """A bound on what the paths that pass the top add to a moment.

        A drift function V bounds the time τ back to the low levels: P(τ > t) ≤ V exp(-speed · t). From a low level,
        the rest is shorter than the truncation's longest stay, unless the top is passed again.
        """
        function, space, top = self._function, cut.space, cut.space.box.top or 0
        if function.slowing:
            raise PrecisionError(
                "The rates fall towards 0, and bdq finds no bound on this moment. Give the level an end."
            )
        escape = scalar(cut.escapes[space.levels <= function.level].max()) + cut.underflow
        if top < function.level or escape > 0.5:
            return INFINITY
        overshoots = TermValues(space.rules, crossing(space.rules, top, lambda x: x**order), space.points)
        descent = ((top + 1) * gmpy2.log(scalar(function.z)) + gmpy2.log(function.spread) + order) / function.speed
        longest = cut.longest / cut.unit
        again = order * longest + descent * gmpy2.root(longest * overshoots.largest, order)
        remaining = (descent + again / (1 - gmpy2.root(escape, order))) ** order
        entries, elapsed = cut.numbers.zeros(space.size), cut.escapes
        entries[cut.rows] = cut.numbers.array(cut.chances)
        times = StateWeights(space, cut.matrix.left(entries), cut.numbers, cut.relative, cut.underflow)
        for _ in range(order):
            elapsed = cut.matrix.right(elapsed)
        lost = times.of(overshoots).most / cut.unit + self.paths.lost_at_start(top, order)
        return 2**order * (cut.mean(elapsed, order).most + lost * remaining)

    def moment(self, order: Any, bits: int) -> Scalar:
        if not order or self.is_instant or not self.is_stable:
            return mpfr(1) if not order else mpfr(0) if self.is_instant else INFINITY

        if order == 1 and isinstance(self.paths, BusyPaths):  # This way costs no more as the load nears 1.
            return self.paths.mean(bits)

        def reading(numbers: Numbers, doublings: int) -> Ball:
            cut = self._absorbed(numbers, doublings)
            found = cut.mean(cut.power(int(order)), int(order))
            return found + self._lost(cut).causing(self._missing(cut, int(order))) if self.reach.phases else found

        return refined(reading, bits)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        if self.is_instant or (s == 0 and self.ends):
            return mpfr(1)
        escapes = s == 0 and self._escape is not None and not self._escape.is_recurrent
        function = escape_function(self.reach.far, self.reach.phases, self.reach.top) if escapes else None

        def reading(numbers: Numbers, doublings: int) -> Ball:
            cut = self._absorbed(numbers, doublings, s)
            found, top = cut.mean(cut.matrix.right(cut.endings)), cut.space.box.top or 0
            if not self.reach.phases:
                return found
            lost = self._lost(cut)
            back = min(function.spread * scalar(function.z) ** (top - function.level), 1) if function else 1
            return found + lost.causing(lost.most * back)

        return refined(reading, bits)

    @cached_property
    def _terms(self) -> dict[str, Terms]:
        ending = self.reach.rules.flow(lambda rule: Term(rule.target[-1]))
        return {"cdf": (Term(ENDED),), "sf": (Term(1 - ENDED),), "pdf": ending}

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        if (self.is_instant or not time) and name != "pdf":
            return mpfr(self.is_instant == (name == "cdf"))
        found = refined(lambda *way: self.paths.total(self._terms[name], time, *way), bits)
        return found if name == "pdf" else min(found, mpfr(1))

    def typical(self) -> Scalar:
        with suppress(PrecisionError):
            if self.is_stable:
                return self.mean(8)
        return mpfr(1)


class FirstPassage(Passage):
    """From the start, or from a ``law`` on states that all meet the target, or none."""

    def __init__(self, rules: Rules, target: sp.Basic, law: Mapping[tuple[int, ...], sp.Expr] | None = None) -> None:
        self.rules, self.target, self.law = rules, target, law
        stopped = until(rules.from_state(tuple(map(sp.Integer, next(iter(law))))) if law else rules, target)
        is_plain = not law or stopped.start[-1]
        super().__init__(
            Paths(Reach(stopped)) if is_plain else PathsFrom(stopped, {(*x, 0): y for x, y in (law or {}).items()})
        )

    def p_end(self, test: sp.Basic, bits: int) -> Scalar:
        """The chain stops at the target in any case, but only where the test holds has it ended."""
        stopped = tuple(x._replace(guard=(sp.Not(self.target), *x.guard)) for x in self.rules.rules)
        target = sp.And(self.target, test.xreplace({n: self.rules.symbols[0]}))  # A Queue calls its number n.
        try:
            return FirstPassage(replace(self.rules, rules=stopped), target, self.law).p_finite(bits)
        except OutOfReach:
            return mpfr(0)
