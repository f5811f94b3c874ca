"""The steady state of a birth-death chain, by summing its product form.

With w(0) = 1 and w(n+1) = w(n) λ(n)/μ(n+1), every measure is a ratio of sums of positive terms.
"""

from functools import partial
from typing import Any

import sympy as sp

from bdq.arithmetic.bounds.pieces import first_not_positive, smooth, spans
from bdq.arithmetic.bounds.signs import sign_changes
from bdq.arithmetic.evaluation.evaluate import Sequence, evaluate
from bdq.arithmetic.evaluation.exact import variance
from bdq.arithmetic.evaluation.periods import is_erratic
from bdq.arithmetic.numbers.precision import GUARD, CancellationError, Real, context, real, until_accurate, working
from bdq.arithmetic.numbers.zeros import NearZero, depth_for, near_zero
from bdq.arithmetic.series.means import mean_from, pieces_of
from bdq.arithmetic.series.positive_series import Series
from bdq.core.definitions import Solver, SteadyState
from bdq.core.errors import ModelError, UndefinedError, UnstableError
from bdq.core.parsing.parser import indicator
from bdq.numeric.birth_death.exact_mean import mean_is_zero
from bdq.numeric.birth_death.far_rates import FarRates
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.symbols import n

ONE = sp.S.One
_DEEPER = 30_000  # Bits, for a mean that is known not to be 0.
_ABSORBS = (
    "The birth rate is 0 at n = 0, so a chain that starts there never leaves, and p0 is 1. That is not the chance of "
    "extinction: ask for first_passage(start, 0), and read p_finite."
)
_EXPLODES = (
    "The queue explodes: its rates grow so fast that infinitely many customers can arrive in a finite time. "
    "For large n, the birth rate must stay below the death rate of the same state; or give a capacity."
)


class Explodes(UnstableError):
    """The weights of the product form have a finite sum, and still they are no steady state."""


class ProductForm(SteadyState, Solver):
    """Each measure is a method, to be called through `measure`.

    Without ``is_queue``, the weights are only a law to sum over, and no chain need have them as its steady state.
    """

    infinity = real(float("inf"))
    reads_states = True

    def __init__(self, reachable: ReachableStates, *, is_queue: bool = True) -> None:
        self.reachable = reachable
        self.top = reachable.top
        self.servers = reachable.servers
        self.stretches = reachable.stretches()
        ends = (x.high if x.high is None or x.high == self.top else x.high + 1 for x in self.stretches)
        self.series = [Series(x.ratio, x.low, end) for x, end in zip(self.stretches, ends, strict=True)]
        self._sums: dict[tuple[object, ...], Real] = {}
        if self.top == 0 and not reachable.blocks and first_not_positive(reachable.birth, 1, 1) is None:
            self.warning = _ABSORBS
        with working(64):
            if not self.series[-1].converges():
                raise UnstableError("The queue grows without bound.")
        if is_queue and self.top is None and FarRates(reachable, 0).explodes_with_finite_weights:
            raise Explodes(_EXPLODES)

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        # Rounding the precision up lets requests for nearly the same accuracy share their sums.
        with working(max(bits + 31, 64) // 32 * 32 + GUARD):
            try:
                return getattr(self, name)(*args)
            except NearZero:
                return real(near_zero(bits))

    def _first(self, index: int) -> Real:
        """w at the start of a stretch."""
        key = index, context().prec
        if key not in self._sums:
            first = context().one
            for k in range(1, len(self.series)):
                self._sums[k - 1, key[1]] = first
                first *= self.series[k - 1].term(self.stretches[k].low)
            self._sums[len(self.series) - 1, key[1]] = first
        return self._sums[key]

    def weight(self, state: int) -> Real:
        """w(n)"""
        if self.top is not None and state > self.top:
            return context().zero
        index = max(k for k, part in enumerate(self.stretches) if part.low <= state)
        return self._first(index) * self.series[index].term(state)

    def total(self, f: sp.Expr = ONE, low: int = 0, high: int | None = None, alternate: bool = False) -> Real:
        """Σ f(n) w(n) over the reachable states from low to high."""
        ctx = context()
        key = f, low, high, alternate, ctx.prec
        if key not in self._sums:
            total = ctx.zero
            for index, part in enumerate(self.stretches):
                first = max(low, part.low)
                last = min((x for x in (high, part.high) if x is not None), default=None)
                if last is None or first <= last:
                    partial_sum = self.series[index].sum(smooth(f, first), first, last, alternate=alternate)
                    total += self._first(index) * partial_sum
            self._sums[key] = total
        return self._sums[key]

    def surprisals(self) -> dict[int, int]:
        """-log₂ of the probability of each smooth range of states, and of the last state, by their first state."""
        with working(64 + GUARD) as ctx:
            masses = {part.low: self.total(ONE, part.low, part.high) for part in self.stretches}
            if self.top is not None:
                masses[self.top] = self.weight(self.top)
            return {state: max(0, -ctx.mag(x / self.total())) if x else 0 for state, x in masses.items()}

    def admitted(self, low: int = 0) -> Real:
        """Σ λ(n) w(n) over the states from low on in which an arrival is let in."""
        return self.total(self.reachable.birth, low, None if self.top is None else self.top - 1)

    def _flow(self, state: int) -> Real:
        """λ(n) w(n)"""
        weight = self.weight(state)
        return weight and weight * Sequence(self.reachable.birth)(state)

    def blocked(self) -> Real:
        return self._flow(self.top or 0) if self.reachable.blocks else context().zero

    def waiting(self) -> Real:
        return context().zero if self.servers is None else self.total(n - self.servers, self.servers + 1)

    def work(self) -> Real:
        if self.servers is None:
            return self.total(n, 1)
        return self.total(n, 1, self.servers - 1) + self.servers * self.total(ONE, self.servers)

    def time(self) -> Real:
        return self.total()

    def empty(self) -> Real:
        return context().one

    off = empty

    def on(self) -> Real:
        return self.total(ONE, 1)

    def present(self) -> Real:
        return self.total(n, 1)

    def used(self) -> Real:
        return context().zero if self.servers is None else self.work() / self.servers

    def served(self) -> Real:
        return self.admitted() if self.reachable.abandon == 0 else self.total(self.reachable.service, 1)

    def delayed(self) -> Real:
        return context().zero if self.servers is None else self.admitted(self.servers)

    def abandoned(self) -> Real:
        rate = Sequence(self.reachable.abandon)(0)
        return rate and rate * self.waiting()

    def cycles(self) -> Real:
        return context().zero if self.top == 0 else self._flow(0)

    def quotient(self, top: Real, bottom: Real) -> Real:
        if context().isinf(bottom):
            raise UndefinedError("The mean arrival rate is infinite, so this measure has no value.")
        return top / bottom

    def p(self, state: sp.Integer) -> Real:
        return self.weight(int(state)) / self.total()

    def tail(self, state: sp.Integer) -> Real:
        return self.total(ONE, int(state)) / self.total()

    def pgf(self, z: sp.Expr) -> Real:
        if z == 0:
            return self.p0()
        if z > 0:
            return self.total(z**n) / self.total()

        def attempt(precision: int) -> tuple[Real, float]:
            with working(precision + GUARD) as ctx:
                size = self.total((-z) ** n)
                if ctx.isinf(size):
                    raise ModelError(f"The generating function does not converge at z = {z}.")
                value = self.total((-z) ** n, alternate=True)
                return value / self.total(), precision + 8 + ctx.mag(value) - ctx.mag(size)

        return until_accurate(attempt, context().prec - GUARD, 16 * context().prec + 4000)

    def moment(self, order: sp.Integer) -> Real:
        return self.total(n**order, 1 if order else 0) / self.total()

    def E(self, value: sp.Expr) -> Real:
        try:
            return self._mean(value)
        except NearZero:
            is_zero = mean_is_zero(value, self.stretches)
            if is_zero is None:
                raise
        return context().zero if is_zero else self._mean(value, _DEEPER)

    def _mean(self, value: sp.Expr, deeper: int = 0) -> Real:
        """The parts of each sign are sums of positive terms. They may cancel ``deeper`` bits further than usual."""
        bits = context().prec - GUARD
        alternates = any(x.base.is_negative and x.exp.has(n) for x in value.atoms(sp.Pow))
        if alternates or is_erratic(value):
            return mean_from(self.measure, value, bits, is_endless=self.top is None)
        parts = []
        for piece, first, last in pieces_of(value):
            last = min((x for x in (last, self.top) if x is not None), default=None)
            if last is not None and last < first:
                break
            for low, high in spans(first, last, sign_changes(piece, first, last)):
                try:
                    sign = Sequence(piece).sign(low)
                except UndefinedError:
                    raise UndefinedError(f"The formula has no finite value at n = {low}.") from None
                if sign:
                    parts.append((sign, sign * piece, low, high))
        keys = [sp.Dummy() for _ in parts]
        scope = {key: partial(self.measure, "_share", x[1:]) for key, x in zip(keys, parts, strict=True)}
        signed = sp.Add(*(x[0] * key for key, x in zip(keys, parts, strict=True)))
        depth = depth_for(evaluate(sp.Add(*keys), scope, bits), bits)
        try:
            return evaluate(signed, scope, bits, depth + deeper)
        except CancellationError:
            raise NearZero from None

    def _share(self, f: sp.Expr, low: int, high: int | None) -> Real:
        """The mean of f(n), in which the states outside low to high count as 0."""
        return self.total(f, low, high) / self.total()

    def Pr(self, condition: sp.Basic) -> Real:
        return self.E(indicator(condition))

    def var(self) -> Real:
        return variance(lambda k, bits: self.measure("moment", (sp.Integer(k),), bits), context().prec - GUARD - 8)

    def p_arrival(self, state: sp.Integer) -> Real:
        return self.per(self._flow(int(state)), self.admitted() + self.blocked())

    def p_departure(self, state: sp.Integer) -> Real:
        return self.per(context().zero if state == self.top else self._flow(int(state)), self.admitted())
