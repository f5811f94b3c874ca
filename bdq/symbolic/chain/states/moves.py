"""Which moves a chain can make from each range of levels, for all values of its parameters.

Only the sign of a rate matters here. It is proven on the whole range, or else the move says what it takes for granted.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import sympy as sp

from bdq.core.errors import NoClosedForm, UndefinedError
from bdq.core.parameters import Values
from bdq.rules.jumps import Jump, Phase, Sign, Undecided
from bdq.rules.rules import Rules
from bdq.symbolic.algebra.regions import sign_of
from bdq.symbolic.chain.states.layout import MAX_PASSED, ChainLayout
from bdq.symbolic.chain.states.order import Order, stretches
from bdq.symbols import n

Levels = tuple[sp.Expr, sp.Expr]  # The first and the last of a range of levels.

_SHORT = 6  # A range of so many levels is searched level by level, without loops.
_MAX_SEARCHED = 3000  # Pairs of a phase and a height, in the search for the loops of one class of phases.
_ABOVE = sp.Dummy("m", positive=True)  # How far a level lies above the first one of its range.


class Move(NamedTuple):
    """From the ``levels`` of one phase to the ``landings`` in another.

    Each level leads to the one that is a ``step`` higher. In a reset, or its reverse, each leads to every landing.
    """

    source: Phase
    levels: Levels
    target: Phase
    landings: Levels
    step: sp.Expr = sp.S.Zero
    is_reset: bool = False

    def reversed(self) -> "Move":
        return Move(self.target, self.landings, self.source, self.levels, -self.step, self.is_reset)


class SignedStretch(NamedTuple):
    """Levels of one phase, with the jumps whose rates are positive on all of them.

    The formulas in ``needs`` are taken to be positive. An ``obstacle`` says why the jumps are not known.
    """

    levels: Levels
    jumps: tuple[Jump, ...] = ()
    needs: tuple[sp.Expr, ...] = ()
    obstacle: str = ""


def shifted(levels: Levels, step: sp.Expr) -> Levels:
    """A range of levels, moved up by a step."""
    first, last = levels
    return sp.expand(first + step), last if last is sp.oo else sp.expand(last + step)


class _RateSigns:
    """The signs of rates on the stretch that begins at ``first``. ``cursor`` ends the stretch where one changes."""

    def __init__(self, order: Order, sample: Values, cursor: Sign, first: sp.Expr) -> None:
        self.order, self.sample, self.cursor = order, sample, cursor
        self.first = first
        self.needs: list[sp.Expr] = []

    def of(self, rate: sp.Expr) -> int:
        """1, 0 or -1. It raises `Undecided` if that is not known, and `UndefinedError` if the rate has no value."""
        if rate.is_positive:
            return 1
        if rate.has(sp.zoo, sp.nan):
            raise UndefinedError("The rate has no value.")
        if rate.is_Mul:
            return math.prod(self.of(factor) for factor in rate.args)
        if rate.is_Pow:
            return self._of_power(rate)
        factored = sp.factor(rate) if rate.is_rational_function() else rate
        if factored.is_Mul and factored.as_coeff_Mul()[1].is_Add:  # Only a number has come out.
            return self._of_sum(rate)
        return self.of(factored) if factored.is_Mul or factored.is_Pow else self._of_sum(rate)

    def _of_power(self, power: sp.Expr) -> int:
        base = self.of(power.base)
        if base == 1:
            return 1
        if base == 0 and power.exp.is_positive:
            return 0
        if base == -1 and power.exp.is_Integer:
            return -1 if power.exp.is_odd else 1
        raise UndefinedError("The rate has no value.")

    def _proven(self, value: sp.Expr) -> int:
        return self.order.domain.sign(value) or sign_of(value, self.order.region.integer_symbols)

    def _of_constant(self, value: sp.Expr) -> int:
        """A sign that cannot be proven is taken to be the one at the sample."""
        if sp.expand(value) == 0:
            return 0
        if sign := self._proven(value):
            return sign
        at_sample = value.xreplace(self.sample)
        sign = 1 if at_sample.is_positive else -1 if at_sample.is_negative else 0
        if not sign:
            raise Undecided(f"the sign of {value}")
        self.needs.append(sign * value)
        return sign

    def _by_terms(self, value: sp.Expr) -> int | None:
        """1 for a sum of rates that are 0 or more, one of which is positive, with nothing taken for granted."""
        if not value.is_Add:
            return None
        terms = _RateSigns(self.order, self.sample, self.cursor, self.first)
        try:
            signs = set(map(terms.of, value.args)) - {0}
        except Undecided:
            return None
        return 1 if signs == {1} and not terms.needs else None

    def _by_coefficients(self, value: sp.Expr) -> int | None:
        """The sign of a sum of positive parameters, each times a whole number such as N - n, if those agree."""
        integer_symbols = n, *self.order.region.integer_symbols
        coefficients: dict[sp.Expr, sp.Expr] = defaultdict(int)
        for term in sp.Add.make_args(sp.expand(value)):
            rest, coefficient = term.as_independent(*integer_symbols, as_Add=False)
            number, parameters = rest.as_coeff_Mul()
            coefficients[parameters] += number * coefficient
        if not all(x.is_positive for x in coefficients):
            return None
        try:
            signs = {self.cursor(sp.factor_terms(x)) for x in coefficients.values()} - {0}
        except Undecided:
            return None
        return None if len(signs) > 1 else sum(signs)

    def _of_sum(self, value: sp.Expr) -> int:
        """The sign of a formula without factors. Failing a proof, that of its coefficients is taken for granted."""
        if (sign := self._proven(value) or self._by_terms(value) or self._by_coefficients(value)) is not None:
            return sign
        if not value.has(n):
            return self._of_constant(value)
        sign = self._of_constant(value.xreplace({n: self.first}))
        if sign == 0:
            return self.cursor(n - self.first)  # The first level is a stretch of its own.
        higher = value.xreplace({n: self.first + _ABOVE})
        if self._proven(higher) == sign:
            return sign
        if value.is_polynomial(n) and all(self._of_constant(x) == sign for x in sp.Poly(higher, _ABOVE).coeffs()):
            return sign
        raise Undecided(f"the sign of {value}")


class SignedMoves:
    """The moves from every phase that can follow the start's, over the whole range of the level.

    Comparisons of thresholds go through ``order``. ``sample`` has a value for each parameter.
    """

    def __init__(self, rules: Rules, order: Order, sample: Values) -> None:
        self.order, self.sample = order, sample
        self.layout = ChainLayout(rules, {}, order)
        axis = self.layout.axis
        self.range: Levels = rules.coordinates[axis].low, rules.coordinates[axis].high
        self.start_phase = tuple(0 if k == axis else int(x) for k, x in enumerate(rules.start))
        self.start_level = sp.expand(rules.start[axis])
        self.stretches: dict[Phase, list[SignedStretch]] = {}
        pending = [self.start_phase]
        while pending:
            phase = pending.pop()
            if phase in self.stretches:
                continue
            if len(self.stretches) == MAX_PASSED:
                raise NoClosedForm(f"The chain passes through more than {MAX_PASSED} phases.")
            self.stretches[phase] = list(self._stretches(phase))
            pending += [jump.phases[0] for stretch in self.stretches[phase] for jump in stretch.jumps]

    def _stretches(self, phase: Phase) -> Iterator[SignedStretch]:
        """What cannot be told is an obstacle only if the chain gets there."""
        first, top = self.range

        def read(level: sp.Expr, cursor: Sign) -> SignedStretch:
            signs = _RateSigns(self.order, self.sample, cursor, first)
            try:
                jumps = [(jump, signs.of(jump.rate)) for jump in self.layout.jumps(phase, level, cursor)]
            except UndefinedError:
                return SignedStretch(self.range, obstacle="a rate that has no value")
            if any(sign < 0 for _, sign in jumps):
                return SignedStretch(self.range, obstacle="a negative rate")
            return SignedStretch(self.range, tuple(jump for jump, sign in jumps if sign), tuple(signs.needs))

        try:
            for low, high, stretch in stretches(read, first, top, self.order):
                yield stretch._replace(levels=(low, high))
                first = sp.expand(high + 1)
        except Undecided as error:
            yield SignedStretch((first, top), obstacle=error.args[0])

    @cached_property
    def single(self) -> list[Move]:
        """One move for each jump of each stretch."""
        moves = []
        for phase, signed in self.stretches.items():
            for stretch in signed:
                for jump in stretch.jumps:
                    start = phase, stretch.levels, jump.phases[0]
                    if jump.level.has(n):
                        moves.append(Move(*start, shifted(stretch.levels, jump.step), jump.step))
                    else:
                        moves.append(Move(*start, (jump.level, jump.level), is_reset=True))
        return moves

    def joined(self, path: list[Move]) -> Move | None:
        """Moves with steps, one after another, as one. None if there is no level from which all can be made."""
        first, last = path[0].levels
        height = sp.S.Zero
        for move in path:
            low, high = shifted(move.levels, -height)
            first = self.order.greatest(first, low)
            last = self.order.least(last, high)
            height += move.step
        if not self.order.holds(last - first):
            return None
        return Move(path[0].source, (first, last), path[-1].target, shifted((first, last), height), height)

    @cached_property
    def cycles(self) -> list[list[list[Move]]]:
        """For each class of phases on each long range: paths that return to one of its phases at another level."""
        moves = [x for x in self.single if not x.is_reset and not _is_short(x.levels)]
        cuts = (cut for x in moves for cut in (x.levels[0], x.levels[1] + 1))
        holds = self.order.holds
        cycles = []
        for low, high in self.order.spans(cuts, *self.range):
            if _is_short((low, high)):
                continue
            present = [x for x in moves if holds(low - x.levels[0]) and holds(x.levels[1] - low)]
            links = [(x.source, x.target) for x in present]
            for phases in sp.utilities.iterables.strongly_connected_components((list(self.stretches), links)):
                inner = [x for x in present if x.source in phases and x.target in phases]
                cycles.append(_cycles(min(phases), inner))
        return cycles

    @cached_property
    def period(self) -> int:
        """On a long range, the level can keep only its remainder modulo this number."""
        heights = ([sp.Add(*(x.step for x in path)) for path in paths] for paths in self.cycles)
        return math.lcm(*(math.gcd(*(int(x) for x in each if x.is_Integer)) or 1 for each in heights))


def _is_short(levels: Levels) -> bool:
    length = sp.expand(levels[1] - levels[0])
    return bool(length.is_Integer and length < _SHORT)


def _cycles(root: Phase, moves: list[Move]) -> list[list[Move]]:
    """Paths from a phase back to it, by breadth-first search. A path that is missed can only cost a proof.

    One is kept if it rises, or falls, half as much as the earlier ones, or lowers the common divisor of their heights.
    Of those whose height is a symbol, the first two are kept.
    """
    outgoing = defaultdict(list)
    for move in moves:
        outgoing[move.source].append(move)
    steps = [abs(x.step) for x in moves if x.step.is_Integer]
    highest = 2 * len(outgoing) * max(steps, default=0)
    least = {1: sp.oo, -1: sp.oo}
    divisor = symbolic = 0
    cycles = []
    seen = {(root, sp.S.Zero)}
    queue: deque[tuple[Phase, sp.Expr, list[Move]]] = deque([(root, sp.S.Zero, [])])
    while queue and len(seen) < _MAX_SEARCHED and set(least.values()) != {1}:
        phase, height, path = queue.popleft()
        for move in outgoing[phase]:
            reached = height + move.step
            is_far = abs(reached) > highest if reached.is_Integer else symbolic == 2 or len(path) >= len(outgoing)
            if is_far or (move.target, reached) in seen:
                continue
            seen.add((move.target, reached))
            queue.append((move.target, reached, [*path, move]))
            if move.target != root:
                continue
            if not reached.is_Integer:
                symbolic += 1
                cycles.append([*path, move])
            elif 2 * abs(reached) <= least[side := int(sp.sign(reached))] or reached % divisor:
                least[side] = min(abs(reached), least[side])
                divisor = math.gcd(divisor, reached)
                cycles.append([*path, move])
    return cycles
