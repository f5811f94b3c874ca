"""The time until a chain meets a condition, and its busy period. Drift functions bound what a truncation loses."""

from dataclasses import replace
from functools import cached_property

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import SCALARS, Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Ball, refined
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.errors import ModelError, PrecisionError, UndefinedError
from bdq.markov.classes import distances
from bdq.markov.random_time import RandomTime
from bdq.numeric.chain.drift import DriftFunction, Escapes, check_constant, drift_function, escape_function
from bdq.numeric.chain.moves import Moves, TermValues, moves_from
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.steady import Steady
from bdq.numeric.chain.times.absorption import Absorbed, Absorption
from bdq.numeric.chain.times.transient import Paths, PathsFrom
from bdq.numeric.chain.truncated import StateWeights, crossing
from bdq.rules.restarted import StartLaw
from bdq.rules.rules import Rule, Rules, Term, Terms
from bdq.rules.until import meets, until
from bdq.symbols import n


def _running(points: np.ndarray) -> np.ndarray:
    """The same states in the chain from `until`, before it has ended."""
    return np.column_stack([points, np.zeros(len(points), np.int64)])


def _starts_of_work(rules: Rules) -> Rules:
    """Only the moves from an idle state to a busy one."""

    def restricted(rule: Rule) -> Rule:
        ends_busy = sp.Not(rules.after(rule, rules.is_idle))
        return rule._replace(guard=(*rule.guard, rules.is_idle, *rules.inside(rule), ends_busy))

    return replace(rules, rules=tuple(map(restricted, rules.rules)))


class BusyPaths(Paths):
    """The chain until it is idle, from where a busy period starts in the steady state."""

    def __init__(self, steady: Steady) -> None:
        rules = steady.rules
        self.steady = steady
        self.rate = self._flow(rules.busy_starts, FLOAT_BITS + 1)
        if not self.rate:
            raise UndefinedError("In the steady state, 'serving' never rises from 0, so no busy period ever starts.")
        period = steady.reach.far.period if steady.phases else 1

        def seeds(top: int | None) -> np.ndarray:
            points = steady.states(top and top + period)
            return _running(points[~meets(rules, rules.is_idle, points)])

        super().__init__(Reach(until(rules, rules.is_idle), seeds, period, steady.reach.top))
        self.starts = _starts_of_work(rules)

    def _flow(self, terms: Terms, bits: int) -> Scalar:
        """The steady mean of these terms."""
        return self.steady.read(lambda measures: measures.total(terms) / measures.time(), bits)

    def mean(self, bits: int) -> Scalar:
        """The mean busy period, as the share of busy time over the rate at which busy periods start."""
        return self.steady.read(lambda measures: measures.busy_period(), bits)

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        points, chances = self.steady.probabilities(space.box.top, bits + 1)
        flows = np.full(space.size + 1, mpfr(0))  # The last entry takes what lands outside.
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
        from_above = self.starts.flow(lambda _: Term(sp.S.One, (is_above,)))
        terms = from_above + crossing(self.starts, top, lambda overshoot: overshoot**order)
        return self.known.get_or_make((Term, top, order), lambda: 2 * self._flow(terms, FLOAT_BITS + 1) / self.rate)


class OutOfReach(ModelError):
    """No way leads to the target."""


class Never(RandomTime):
    """The time until a target that no way leads to."""

    ends = False
    is_stable = False

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        return INFINITY if order else mpfr(1)

    def lst(self, s: sp.Expr, bits: int) -> Scalar:
        return mpfr(0)

    def _at(self, name: str, time: mpq, bits: int) -> Scalar:
        return mpfr(name == "sf")

    def typical(self) -> Scalar:
        return mpfr(1)

    def p_end(self, test: sp.Basic, bits: int) -> Scalar:
        return mpfr(0)


class Passage(Absorption):
    """The time until these paths end. Their rules come from `until`."""

    paths: Paths

    def __init__(self, paths: Paths) -> None:
        self.reach = paths.reach
        ended = np.flatnonzero(self.reach.space.points[:, -1])
        if not len(ended):
            raise OutOfReach("The target cannot be reached: no way leads from the start to a state that meets it.")
        size, sources, targets = self.reach.graph
        can_end = bool((distances(size, targets, sources, ended) < np.inf).all())
        super().__init__(paths, can_end=can_end, is_instant=self.reach.space.size == 1)

    @cached_property
    def _escape(self) -> Escapes | None:
        """Why the level has no steady state, if so."""
        try:
            if self.reach.phases and self.reach.far.is_constant(self.reach.phases):
                check_constant(self.reach.far, self.reach.phases)
            elif self.reach.phases:
                _ = self._drift_function
        except Escapes as error:
            return error
        return None

    @cached_property
    def _drift_function(self) -> DriftFunction:
        return drift_function(self.reach.far, self.reach.phases, self.reach.top)

    @cached_property
    def _escape_function(self) -> DriftFunction:
        return escape_function(self.reach.far, self.reach.phases, self.reach.top)

    @property
    def is_stable(self) -> bool:  # type: ignore[override]
        return self.can_end and self._escape is None

    @property
    def ends(self) -> bool:  # type: ignore[override]
        return self.is_instant or (self.can_end and (self._escape is None or self._escape.is_recurrent))

    def _return_chance(self, top: int, s: sp.Expr) -> Scalar:
        if s != 0 or self._escape is None or self._escape.is_recurrent:
            return mpfr(1)
        function = self._escape_function
        return min(function.spread * scalar(function.z) ** (top - function.level), mpfr(1))

    def _distribution(self, name: str, time: mpq, numbers: Numbers, doublings: int) -> Ball:
        return self.paths.total(self._terms[name], time, numbers, doublings)

    def _missing(self, truncation: Absorbed, order: int) -> Scalar:
        """A bound on what the paths that pass the top add to a moment.

        A drift function V bounds the time τ back to the low levels: P(τ > t) ≤ V exp(-speed · t). From a low level,
        the rest is shorter than the truncation's longest stay, unless the top is passed again.
        """
        function = self._drift_function
        space, numbers = truncation.space, truncation.numbers
        top = space.box.top or 0
        if function.slowing:
            raise PrecisionError(
                "The rates fall towards 0, and bdq finds no bound on this moment. Give the level an end."
            )
        escape = scalar(truncation.escapes[space.levels <= function.level].max()) + truncation.underflow
        if top < function.level or escape > 0.5:
            return INFINITY

        # The moment of the time after passing the top.
        overshoots = TermValues(space.rules, crossing(space.rules, top, lambda x: x**order), space.points)
        descent = ((top + 1) * gmpy2.log(scalar(function.z)) + gmpy2.log(function.spread) + order) / function.speed
        longest = truncation.longest / truncation.unit
        again = order * longest + descent * gmpy2.root(longest * overshoots.largest, order)
        remaining = (descent + again / (1 - gmpy2.root(escape, order))) ** order

        # The probability of passing it, weighted by the overshoot.
        entries = numbers.zeros(space.size)
        entries[truncation.rows] = numbers.array(truncation.chances)
        times = StateWeights(space, truncation.matrix.left(entries), numbers, truncation.relative, truncation.underflow)
        lost = times.of(overshoots).most / truncation.unit + self.paths.lost_at_start(top, order)

        # The moment of the time before passing it.
        elapsed = truncation.escapes
        for _ in range(order):
            elapsed = truncation.matrix.right(elapsed)
        return 2**order * (truncation.mean(elapsed, order).most + lost * remaining)

    def moment(self, order: int | sp.Integer, bits: int) -> Scalar:
        power = int(order)
        if not power:
            return mpfr(1)
        if self.is_instant:
            return mpfr(0)
        if not self.is_stable:
            return INFINITY
        if power == 1 and isinstance(self.paths, BusyPaths):  # This way costs no more as the load nears 1.
            return self.paths.mean(bits)

        def reading(numbers: Numbers, doublings: int) -> Ball:
            truncation = self._absorbed(numbers, doublings)
            moment = truncation.mean(truncation.power(power), power)
            if not self.reach.phases:
                return moment
            return moment + self._lost(truncation).causing(self._missing(truncation, power))

        return refined(reading, bits)


class FirstPassage(Passage):
    """The time until a target is met, from the start or from a ``law`` on states that all meet it, or none."""

    def __init__(self, rules: Rules, target: sp.Basic, law: StartLaw | None = None) -> None:
        self.rules = rules
        self.target = target
        self.law = law
        if law:
            rules = rules.from_state(tuple(map(sp.Integer, next(iter(law)))))
        stopped = until(rules, target)
        has_ended = stopped.start[-1]
        if law and not has_ended:
            super().__init__(PathsFrom(stopped, {(*state, 0): chance for state, chance in law.items()}))
        else:
            super().__init__(Paths(Reach(stopped)))

    def p_end(self, test: sp.Basic, bits: int) -> Scalar:
        """The probability of ending in a state that meets the test. In the target's other states the chain rests."""
        resting = tuple(rule._replace(guard=(sp.Not(self.target), *rule.guard)) for rule in self.rules.rules)
        target = sp.And(self.target, test.xreplace({n: self.rules.symbols[0]}))  # A Queue calls its number n.
        try:
            return FirstPassage(replace(self.rules, rules=resting), target, self.law).p_finite(bits)
        except OutOfReach:
            return mpfr(0)
