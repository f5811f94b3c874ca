"""A `Chain` at a time t, by uniformization on ever higher truncations.

A truncation gives each probability up to the mass that it has lost (Munsky and Khammash, 2006). For an unbounded
formula, Hölder's inequality bounds what the lost paths add, from that mass and a higher moment of the level.
"""

import math
from collections.abc import Callable, Mapping

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import exact, values_of
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, SCALARS, Array, Numbers, Scalar, below_range, ldexp, scalar
from bdq.arithmetic.numbers.balls import DOUBLES, Ball
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError, UnstableError
from bdq.core.shared import Shared
from bdq.markov.finite_chain import LOST, MAX_STATES, FiniteChain, too_many_states
from bdq.markov.uniformization import FAINTEST, MAX_SECONDS, Evolution
from bdq.numeric.chain.drift import check_constant, drift_function
from bdq.numeric.chain.envelope import Profile, TermBounds
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.steady import ChainSolver
from bdq.numeric.chain.truncated import EVERYWHERE, StateWeights
from bdq.rules.rules import Rule, Rules, Term, Terms

_DRAINED_STATES = 4000  # Once so many have drained, a truncation that holds the chain is too long to step through.


def accuracy_of(numbers: Numbers) -> int:
    """The correct bits to ask for at this stage of a search."""
    return FLOAT_BITS + 4 if numbers == DOUBLES else numbers.bits - 32 if numbers.is_big else MACHINE_BITS


class Paths:
    """The chain from its start, at any time. A subclass may start it from a law."""

    def __init__(self, reach: Reach, *, settles: bool = False) -> None:
        self.reach, self.rules, self.settles, self.known = reach, reach.rules, settles, Shared()
        self._falling = self.rules  # Those whose ways down can be relied on.

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        """Rows of the space, and the chances to start there."""
        return space.find(self.reach.seeds(None)), np.array([mpfr(1)])

    def lost_at_start(self, top: int, order: int) -> Scalar:
        """The chance of any other start, weighted by this power of how far it lies above the top."""
        return mpfr(0)

    def space(self, doublings: int) -> Space:
        reach, top = self.reach, self.reach.top << doublings
        if not (reach.phases and doublings):
            return reach.space
        return self.known.get_or_make((Space, top), lambda: reach.window(top, reach.phases, reach.seeds(top)))

    def _evolution(self, space: Space, bits: int) -> tuple[Evolution, np.ndarray]:
        rates, unit = space.rates(SCALARS)
        # States are numbered along the longest coordinate, so that the generator is a narrow band.
        ranks = np.argsort(np.lexsort(space.points.T[np.argsort(np.ptp(space.points, axis=0), kind="stable")]))
        names = [*((0, x) for x in ranks.tolist()), LOST]
        moves: dict[tuple[int, ...], list] = {name: [] for name in names}
        for source, target, rate in zip(space.sources.tolist(), space.targets.tolist(), rates * unit, strict=True):
            moves[names[source]].append((names[target], rate))
        rows, chances = self.initial(space, bits + 4)
        initial = {names[row]: chance for row, chance in zip(rows.tolist(), chances, strict=True)}
        chain = FiniteChain(initial | {LOST: self.lost_at_start(space.box.top or 0, 0)}, moves.__getitem__)
        return Evolution(chain, bits, settles=self.settles), np.argsort(ranks)[[x[1] for x in chain.states[2:]]]

    def _law(self, time: mpq, bits: int, doublings: int) -> tuple[StateWeights, Ball]:
        space = self.space(doublings)
        if space.size > MAX_STATES:
            raise too_many_states()
        evolution, rows = self.known.get_or_make((Evolution, bits, doublings), lambda: self._evolution(space, bits))
        lost, _, *masses = evolution.at(time)
        if space.size > _DRAINED_STATES and not any(masses) and not self._may_settle():
            raise PrecisionError(
                f"Long before t = {mpfr(time):.3g}, the chain has passed the level {space.box.top:,}. Following it "
                f"on would take more than {MAX_SECONDS} seconds. Ask for an earlier time, or give the level an end."
            )
        values, hidden = SCALARS.zeros(space.size), ldexp(1, -NEGLIGIBLE_BITS) if bits <= MACHINE_BITS and time else 0
        values[rows] = masses
        return StateWeights(space, values, SCALARS, ldexp(1, -bits), hidden), Ball(lost, hidden)

    def _may_settle(self) -> bool:
        """Whether a higher truncation can be shown to hold the chain for good."""
        far, phases = self.reach.far, self.reach.phases
        try:
            if far.is_constant(phases):
                check_constant(far, phases)
            else:
                drift_function(far, phases, self.reach.top)
        except (UnstableError, PrecisionError):
            return False
        return True

    def total(self, terms: Terms, time: mpq, numbers: Numbers, doublings: int) -> Ball:
        reach, bits = self.reach, accuracy_of(numbers)
        weights, lost = self.known.get_or_make((time, bits, doublings), lambda: self._law(time, bits, doublings))
        spread = TermValues(self.rules, terms, weights.space.points)
        found = weights.of(spread)
        if 0 < found.most < ldexp(1, -FAINTEST * 9 // 10):
            raise below_range()
        if not (reach.phases and lost):
            return found
        if lost.value > 2.0**-20 and doublings > 3:
            self._moment(1, time)  # It refuses a chain that may explode.
        envelope = TermBounds(Profile(reach.far, reach.phases, terms), weights.space.box.top or 0)
        nearby = TermValues(self.rules, terms, reach.band(reach.phases, weights.space.box.top or 0, envelope.start))
        bounded = (spread.largest + nearby.largest) * lost.most
        return found + lost.causing(bounded + self._beyond(envelope, lost.most, time))

    def _beyond(self, envelope: TermBounds, lost: Scalar, time: mpq) -> Scalar:
        """What the lost paths add where they end above the top."""
        if growth := envelope.growth:
            base = sp.Rational(float(gmpy2.exp(growth * 1.25))).limit_denominator(2**40)
            return envelope.peak(0, growth * 1.125) * lost**0.09 * self._exponential(base, time) ** 0.91
        if degree := envelope.degree:
            return envelope.peak(degree, 0) * lost**0.75 * self._moment(4 * degree, time) ** 0.25
        return envelope.peak(0, 0) * lost

    def _step(self, rule: Rule) -> sp.Expr:
        return rule.target[self.reach.far.axis] - self.rules.symbols[self.reach.far.axis]

    def _growth(self, up: Terms, down: Terms, time: mpq, scale: int = 0) -> Scalar:
        """If QV ≤ cV, then the mean of V grows by at most exp(ct). The terms bound QV/V."""
        reach = self.reach
        if self.lost_at_start(reach.top, 0):
            raise PrecisionError("The rate at which this time ends has no bound, and bdq needs one for its density.")
        envelope = TermBounds(Profile(reach.far, reach.phases, up + down), reach.top)
        points = np.concatenate([reach.space.points, reach.band(reach.phases, reach.top, envelope.start)])
        return gmpy2.exp(max(TermValues(self.rules, up, points).largest, envelope.highest(scale)) * time)

    def _ups(self, weight: Callable[[sp.Expr], sp.Expr]) -> Terms:
        return self.rules.flow(lambda x: Term(weight(self._step(x)), (sp.Gt(self._step(x), 0, evaluate=False),)))

    def _downs(self, weight: Callable[[sp.Expr], sp.Expr]) -> Terms:
        """A way down may be left out, so only the plain ones are counted."""
        return self._falling.flow(
            lambda x: Term(weight(step) if (step := self._step(x)).is_Integer and step < 0 else 0)
        )

    def _moment(self, order: int, time: mpq) -> Scalar:
        """A bound on the mean of level^order, from V = (level + a)^order. A large a keeps the growth of V slow."""

        def bound() -> Scalar:
            reach, name, low = self.reach, *self.rules.coordinates[self.reach.far.axis][:2]
            speed = TermValues(self.rules, self._ups(lambda step: step), reach.space.points).largest
            shift = sp.Integer(2) ** math.ceil(gmpy2.log2(64 * order * (reach.top + speed * time)))
            height = name + shift - min(low, 0)
            up = self._ups(lambda step: shift * ((1 + step / shift) ** order - 1) / height)
            down = self._downs(lambda step: order * step / height + (order * step / height) ** 2 / 2)
            if (growth := self._growth(up, down, time, 8 * int(shift))) == INFINITY:
                raise PrecisionError(
                    f"The chain may explode: {name} rises so fast that bdq finds no bound on it. Give it an end."
                )
            return scalar(height.xreplace({name: reach.top})) ** order * growth

        return self.known.get_or_make((order, time), bound)

    def _exponential(self, base: sp.Rational, time: mpq) -> Scalar:
        """A bound on the mean of base^level."""
        up, down = (terms(lambda step: base**step - 1) for terms in (self._ups, self._downs))
        if (growth := self._growth(up, down, time)) == INFINITY:
            raise PrecisionError(
                "This mean may be infinite by this time: bdq finds no bound on it. Give the level an end."
            )
        return scalar(base) ** self.reach.top * growth


class PathsFrom(Paths):
    """From a law on the states of one level."""

    def __init__(self, rules: Rules, law: Mapping[tuple[int, ...], sp.Expr], *, settles: bool = False) -> None:
        self.law, points = law, np.array(list(law), np.int64)
        super().__init__(
            Reach(rules.from_state(tuple(map(sp.Integer, points[0]))), lambda top: points), settles=settles
        )

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        return space.find(self.reach.seeds(None)), values_of(list(self.law.values()))


class AtTime(ChainSolver):
    """``rules`` are those at this time, if they vary."""

    def __init__(self, paths: Paths, time: sp.Expr, rules: Rules | None = None) -> None:
        self.paths, self.rules, self.time = paths, rules or paths.rules, time
        self.is_truncated = bool(paths.reach.phases) and time != 0

    def total(self, terms: Terms, numbers: Numbers, doublings: int) -> Ball:
        if terms == EVERYWHERE:
            return Ball(mpfr(1))
        return self.paths.total(terms, exact(self.time, numbers.bits), numbers, doublings)
