"""The steady state of a `Chain`: which method applies, and the measures from its weights."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq
from sympy.core.relational import Relational

from bdq.arithmetic.evaluation.tabulate import Inexact, States, distinct
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, SCALARS, Array, Numbers, Scalar, scalars
from bdq.arithmetic.numbers.balls import DOUBLES, Ball, Imprecise, refined, rounding_of
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real
from bdq.core.definitions import Solver, no_blocks
from bdq.core.errors import UndefinedError
from bdq.core.shared import Shared
from bdq.numeric.chain.drift import DriftFunction, Escapes, check_constant, drift_function
from bdq.numeric.chain.exact_law import ExactLaw
from bdq.numeric.chain.matrix_geometric import Groups, MatrixGeometricLaw
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import MAX_STATES, Box, Space
from bdq.numeric.chain.truncated import EVERYWHERE, FiniteLaw, TruncatedLaw
from bdq.rules.rules import ChainState, Rules, Term, Terms
from bdq.rules.transits import TRANSIT, stranded, with_transits
from bdq.symbols import n

StationaryLaw = FiniteLaw | MatrixGeometricLaw
_MOST_PHASES = 5000  # For more, the estimate of the time that R takes is far beyond its limit.


class Measures(ChainState):
    """Each measure as a `Ball`."""

    infinity = Ball(INFINITY)

    def __init__(self, rules: Rules, total: Callable[[Terms], Ball]) -> None:
        self.rules = rules
        self.total = total  # type: ignore[method-assign,assignment]

    def quotient(self, top: Ball, bottom: Ball) -> Ball:
        if gmpy2.is_infinite(bottom.value):
            raise UndefinedError("The mean arrival rate is infinite, so this measure has no value.")
        return top / bottom

    def var(self) -> Ball:
        # About the whole number nearest to the mean, little cancels.
        gap = self.rules.customers - int(gmpy2.rint(self.Ls().value))
        mean = self.E(gap)
        return self.E(gap**2) - mean * mean


class ChainSolver(Solver):
    """Reads the measures from ever better laws. A subclass gives the `total` of terms under one of them."""

    rules: Rules
    reads_states = True
    measures = Measures
    is_truncated = False  # Whether its laws leave out the high levels.

    def total(self, terms: Terms, numbers: Numbers, doublings: int) -> Ball:
        raise NotImplementedError

    def exact_total(self, terms: Terms) -> Ball:
        """The same as a fraction. Raises `Inexact` where there is none."""
        raise Inexact

    def read(self, measure: Callable[[Measures], Ball], bits: int) -> Scalar:
        """A measure with this many correct bits, from wider numbers and longer truncations as its errors demand."""

        def reading(numbers: Numbers, doublings: int) -> Ball:
            return measure(self.measures(self.rules, lambda terms: self.total(terms, numbers, doublings)))

        def exactly() -> mpq | None:
            try:
                return measure(self.measures(self.rules, self.exact_total)).value
            except Inexact:
                return None

        return refined(reading, bits, exactly)

    def _refuse_far_number(self, number: sp.Expr) -> None:
        """No truncation holds this many customers, so none would give a digit of their probability."""
        level = self.rules.level
        counts_levels = level is not None and self.rules.customers == self.rules.symbols[level]
        if self.is_truncated and counts_levels and number > MAX_STATES:
            raise Box(self.rules, int(min(number, 10**17))).too_large()

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        if name in ("p", "tail") and bits > MACHINE_BITS:
            self._refuse_far_number(args[0])
        arguments = [x.xreplace({n: self.rules.symbols[0]}) for x in args]  # A BirthDeath calls its state n.
        value = self.read(lambda measures: getattr(measures, name)(*arguments), bits)
        return real(min(value, mpfr(1)) if name in ("p", "p0", "tail", "Pr", "state", "loss") else value)


def _is_level_free(rules: Rules) -> bool:
    """Whether the rules show at a glance that only the end of the range tells one level from another."""
    if rules.level is None:
        return False
    level = rules.symbols[rules.level]
    for rule in rules.rules:
        steps = (target - coordinate for target, coordinate in zip(rule.target, rules.symbols, strict=True))
        if rule.source[rules.level] == level and sp.Tuple(rule.rate, *rule.guard, *steps).has(level):
            return False
    return True


def stepped_reach(rules: Rules) -> Reach:
    """With geometric jumps taken in steps, where that is possible."""
    if (stepped := with_transits(rules)) is not None:
        reach = Reach(stepped)
        ends = stranded(stepped)
        with scalars(64):
            if not TermValues(ends, ends.flow(lambda _: Term(sp.S.One), blocked=True), reach.space.points).largest:
                return reach
    return Reach(rules, most_phases=_MOST_PHASES) if _is_level_free(rules) else Reach(rules)


class Steady(ChainSolver):
    """The steady state: by state reduction if finite, by R if the rates end up constant, and else by truncation."""

    def __init__(self, rules: Rules, inspect: Callable[[Reach], None]) -> None:
        """``inspect`` sees the states before any refusal, since a warning about them may name its cause."""
        self.rules = rules
        self.reach = stepped_reach(rules)
        self._known = Shared()
        self._totals = Shared()
        inspect(self.reach)
        self._real = (sp.Eq(TRANSIT, 0),) if TRANSIT in self.reach.rules.symbols else ()
        reach = self.reach
        self.space, self.phases = self.reach.recurrent()
        self.is_constant = bool(reach.phases) and reach.far.is_constant(reach.phases)
        self.is_truncated = bool(self.phases) and not self.is_constant
        if reach.phases:
            self._check_stable()
        if not self.phases:
            self.space.plan.afford(DOUBLES)

    def _check_stable(self) -> None:
        """Phases that the chain leaves for good do no harm, if it is certain to come down from them."""
        far = self.reach.far
        if not self.is_constant:
            self._function(0)
            return
        try:
            check_constant(far, self.reach.phases)
        except Escapes as error:
            if not error.is_recurrent:
                raise
            if self.phases:
                check_constant(far, self.phases)

    def _function(self, growth: Scalar) -> DriftFunction:
        """A drift function that rises faster than exp(growth · level)."""
        far = self.reach.far
        phases = self.phases if growth else self.reach.phases
        search = partial(drift_function, far, phases, self.reach.top, growth, recurrent=self.phases)
        return self._known.get_or_make(growth, search)

    def _truncation(self, doublings: int) -> Space:
        top = self._function(0).level << doublings + 1
        return self._known.get_or_make((Space, top), lambda: self.reach.window(top, self.phases, self.space.points))

    def _guess(self, space: Space, numbers: Numbers, doublings: int) -> int:
        """A likely state, from the cheaper law that comes before this one."""
        if numbers == DOUBLES and not doublings:
            return 0
        try:
            before = self.law(DOUBLES, doublings - (numbers == DOUBLES))
        except Imprecise:
            return 0
        assert isinstance(before, FiniteLaw)  # Only such a law starts from a guess.
        return int(space.find(before.space.points[[before.cycle.mode]])[0])

    def _make_law(self, numbers: Numbers, doublings: int) -> StationaryLaw:
        if not self.phases:
            if rounding_of(numbers, self.space.growth) > 2.0 ** -(FLOAT_BITS + 1):
                raise Imprecise
            return FiniteLaw(self.space, numbers, self._guess(self.space, numbers, 0))
        if self.is_constant:
            return MatrixGeometricLaw(Groups(self.reach, self.space, self.phases), numbers)
        space = self._truncation(doublings)
        guess = self._guess(space, numbers, doublings)
        return TruncatedLaw(space, numbers, guess, self.reach.far, self.phases, self._function)

    def law(self, numbers: Numbers, doublings: int) -> StationaryLaw:
        """The stationary weights in one type of number, on a truncation that has been doubled so many times."""
        doublings = doublings if self.is_truncated else 0
        return self._known.get_or_make((numbers, doublings), lambda: self._make_law(numbers, doublings))

    def total(self, terms: Terms, numbers: Numbers, doublings: int) -> Ball:
        def total() -> Ball:
            on_real_states = tuple(x._replace(tests=(*self._real, *x.tests)) for x in terms)
            return self.law(numbers, doublings).total(on_real_states, doublings)

        return self._totals.get_or_make((terms, numbers, doublings), total)

    def exact_total(self, terms: Terms) -> Ball:
        if self.phases or self._real:
            raise Inexact
        return self._known.get_or_make(ExactLaw, lambda: ExactLaw(self.space)).total(terms)

    def _real_states(self, points: np.ndarray) -> np.ndarray:
        """Which of these states are the user's, and no steps of a long jump."""
        return points[:, len(self.rules.coordinates) :].sum(axis=1) == 0

    def states(self, top: int | None) -> np.ndarray:
        """The states to which the chain keeps returning, up to a level."""
        points = self.space.points
        if self.phases and top is not None:
            points = np.concatenate([points, self.reach.band(self.phases, self.reach.top + 1, top)])
        return points[self._real_states(points), : len(self.rules.coordinates)]

    def probabilities(self, top: int | None, bits: int) -> tuple[np.ndarray, Array]:
        """The states up to a level, and their probabilities as scalars, each with this many correct bits."""
        best: list[Array] = []

        def reading(numbers: Numbers, doublings: int) -> Ball:
            points, values, least = self.law(numbers, doublings).up_to(top)
            time = self.total(EVERYWHERE, numbers, doublings)
            best[:] = points, values, time.value
            return least / time

        refined(reading, max(bits, FLOAT_BITS + 1))
        points, values, time = best
        kept = self._real_states(points)
        return points[kept, : len(self.rules.coordinates)], SCALARS.array(values[kept]) / time

    def surprisals(self) -> dict[int, int]:
        """-log₂ of the probability of each range of states, by the least number of customers in it.

        States belong to one range if they agree in every comparison that the rules make.
        """
        rules = self.rules
        top = self.reach.top if self.phases else None
        points, chances = self.probabilities(top, FLOAT_BITS + 1)
        formulas = (x for rule in rules.rules for x in (*rule.formulas, *rules.tests(rule), *rules.inside(rule)))
        together = sp.Tuple(*formulas, rules.customers, rules.serving)
        states = States.of(rules.symbols, points)
        tests = together.atoms(Relational)
        tests |= {sp.Eq(x, y, evaluate=False) for x in together.atoms(sp.Min, sp.Max) for y in x.args}
        truths = [states.truth(x) for x in tests if x.free_symbols <= set(rules.symbols)]
        ranges = distinct([np.zeros(len(points)), *truths])[1]
        numbers = states.integers(rules.customers)[0]
        bits_below_one: dict[int, int] = {}
        for rows in (ranges == k for k in range(ranges.max() + 1)):
            first = int(numbers[rows].min())
            mass = chances[rows].sum()
            bits_below_one[first] = max(bits_below_one.get(first, 0), -gmpy2.frexp(mass)[0])
        return dict(sorted(bits_below_one.items()))

    def blocks(self, bits: int) -> tuple[tuple[tuple[sp.Basic | int, ...], ...], Array, Array]:
        """The phases, the blocks (down, local, up) of the generator, and R, as scalars."""
        far = self.reach.far if self.phases else None
        if not (far and self.is_constant and self.reach.group(self.phases) == 1 and not self._real):
            raise no_blocks()
        numbers = Numbers(object, bits // 64 * 64 + 128)
        with scalars(numbers.precision):
            law = self.law(numbers, 0)
            assert isinstance(law, MatrixGeometricLaw)
            blocks = law.blocks * law.unit
            np.fill_diagonal(blocks[1], mpfr(0))
            np.fill_diagonal(blocks[1], -blocks.sum(axis=(0, 2)) - law.resets.sum(axis=1) * law.unit)
        others = [(k, x.labels) for k, x in enumerate(self.rules.coordinates) if k != far.axis]
        phases = tuple(tuple(labels[x[k]] if labels else x[k] for k, labels in others) for x in self.phases)
        return phases, blocks, law.R
