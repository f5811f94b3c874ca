"""The states of a birth-death chain with numbers for its parameters, cut into smooth stretches."""

from dataclasses import dataclass

import gmpy2
import sympy as sp

from bdq.arithmetic.bounds.pieces import cuts_of, first_not_positive, smooth, spans
from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.numbers.arrays import Scalar, scalar
from bdq.arithmetic.numbers.precision import context, real, working
from bdq.core.branches import as_piecewise
from bdq.core.errors import ModelError, UndefinedError
from bdq.rules.rates import Rates
from bdq.symbols import n


def refuse_rate(expression: sp.Expr, what: str, state: int) -> ModelError:
    """The error for a rate that is not positive in a reachable state."""
    try:
        with working(53):
            value = real(Sequence(expression)(state))
    except UndefinedError:
        return ModelError(f"The {what} rate has no value at n = {state}: it divides by zero or is not real.")
    if value:
        cure = "Rates cannot be negative: end the chain before that state with capacity=, or use max(..., 0)."
        return ModelError(f"The {what} rate is {context().nstr(value, 6)} at n = {state}. {cure}")
    return ModelError(
        f"The {what} rate is 0 at n = {state}, a state that can be reached, so the queue could never "
        "drain from there. The death rate must be positive from n = 1 on."
    )


class RateTable(dict[int, Scalar]):
    """A rate by state, at the precision of the scalars at the time of making."""

    def __init__(self, rate: sp.Expr) -> None:
        self.sequence = Sequence(rate)
        self.bits = gmpy2.get_context().precision
        self._is_constant = rate.is_number

    def __missing__(self, state: int) -> Scalar:
        if self._is_constant and self:
            return next(iter(self.values()))
        self[state] = scalar(self.sequence.exact_or_close(state, self.bits))
        return self[state]


@dataclass(frozen=True)
class SmoothRange:
    """States low to high, over which birth(n), death(n) and death(n + 1) are each one smooth formula."""

    low: int
    high: int | None
    ratio: sp.Expr


class ReachableStates:
    """The states that a chain can reach from ``start``, with its rates checked in these alone.

    ``top`` is the highest of them, or None, and ``blocks`` says whether arrivals are lost there.
    ``bottom`` is the lowest, and the chain stops at a ``target`` below the start. Without ``drains``, a rate
    may be 0 on the way back to the start, as in a pure birth process.
    """

    def __init__(self, rates: Rates, start: int = 0, *, drains: bool = True, target: int | None = None) -> None:
        self.birth, self.service, self.death = map(as_piecewise, (rates.birth, rates.service, rates.death))
        self.abandon = rates.abandon
        self.servers = None if rates.servers is sp.oo else int(rates.servers)
        capacity = None if rates.capacity is sp.oo else int(rates.capacity)
        if capacity is not None and start > capacity:
            raise ModelError(f"The start, {start}, is above the capacity, {capacity}.")
        end = first_not_positive(self.birth, start, capacity)
        self.top = capacity if end is None else end
        self.blocks = end is None and capacity is not None
        floor = target or 0
        steps = first_not_positive(self.death.xreplace({n: start - n}), 0, start - floor - 1)
        self.bottom = floor if steps is None else start - steps
        lowest = self.bottom + (self.bottom == target)
        self._refuse_negative(self.birth, "birth", lowest, start - 1)
        if end is not None:
            self._refuse_negative(self.birth, "birth", end, end)
        if drains and (bad := first_not_positive(self.death, start + 1, self.top)) is not None:
            raise refuse_rate(self.death, "death", bad)
        if self.abandon != 0 or not drains:
            # Abandonment may carry the whole death rate, but cannot make up for a negative service rate.
            self._refuse_negative(self.service, "death", max(self.bottom, floor + 1), self.top)

    @staticmethod
    def _refuse_negative(rate: sp.Expr, what: str, low: int, high: int | None) -> None:
        if (bad := first_not_positive(rate, low, high, zeros=True)) is not None:
            raise refuse_rate(rate, what, bad)

    def floats_at(self, state: int) -> tuple[float, float]:
        """The birth rate and the service rate, for a run that may start in any state."""
        birth = float(Sequence(self.birth).exact_or_close(state, 53))
        death = float(state and Sequence(self.service).exact_or_close(state, 53))
        if min(birth, death) < 0:
            raise refuse_rate(*((self.birth, "birth") if birth < 0 else (self.service, "death")), state)
        return birth, death

    def stretches(self) -> list[SmoothRange]:
        """The reachable states in stretches. The last one runs to ``top``."""
        deaths = cuts_of(self.death) | cuts_of(self.service)
        cuts = cuts_of(self.birth) | deaths | {cut - 1 for cut in deaths}
        if self.servers is not None:
            cuts |= {self.servers}
        ranges = []
        for low, high in spans(0, self.top, cuts):
            ratio = sp.S.One
            if low != self.top:
                ratio = smooth(self.birth, low) / smooth(self.death, low + 1).xreplace({n: n + 1})
            ranges.append(SmoothRange(low, high, ratio))
        return ranges
