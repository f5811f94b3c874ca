"""The states of a birth-death chain with numbers for its parameters, cut into smooth stretches."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import sympy as sp

from bdq.core.branches import as_piecewise, branch, conditions
from bdq.core.errors import ModelError, UndefinedError
from bdq.core.expressions import Called, Listed
from bdq.core.rates import Rates
from bdq.numeric.evaluate import Sequence, holds
from bdq.numeric.precision import context, real, working
from bdq.numeric.signs import is_erratic, probed_changes, sign_changes
from bdq.symbols import n

_CHECKED_ONE_BY_ONE = 2000


def cuts_of(expression: sp.Expr) -> set[int]:
    """States from which on another branch of a piecewise formula may hold."""
    cuts: set[int] = set()
    for condition in conditions(expression):
        if not is_erratic(condition):
            gap = condition.lhs - condition.rhs
            inner = cuts_of(gap)
            cuts |= inner
            for low, high in spans(0, None, inner):
                cuts.update(sign_changes(smooth(gap, low), low, high))
    return cuts


def spans(low: int, high: int | None, cuts: Iterable[int]) -> list[tuple[int, int | None]]:
    """The states from low to high as pairs (first, last), with a new pair at each cut."""
    starts = [low, *sorted({cut for cut in cuts if cut > low and (high is None or cut <= high)})]
    return [*((first, after - 1) for first, after in pairwise(starts)), (starts[-1], high)]


def smooth(expression: sp.Expr, state: int) -> sp.Expr:
    """The branch of a piecewise formula that holds at this state."""

    def decide(condition: sp.Basic) -> bool | None:
        try:
            return None if is_erratic(condition) else holds(condition, {n: sp.Integer(state)})
        except UndefinedError:
            return False

    return branch(expression, decide)


def first_not_positive(expression: sp.Expr, low: int, high: int | None) -> int | None:
    """The first state from low to high where a formula is zero, negative or without a value."""
    if high is not None and high < low:
        return None
    for first, last in spans(low, high, cuts_of(expression)):
        piece = smooth(expression, first)
        sequence = Sequence(piece)
        for state in _suspects(piece, first, last):
            try:
                if sequence.sign(state) <= 0:
                    return state
            except UndefinedError:
                return state
    return None


def _suspects(piece: sp.Expr, low: int, high: int | None) -> Iterable[int]:
    if not is_erratic(piece):
        yield from (low, *sign_changes(piece, low, high))
        return
    listed = max((len(part.args[0]) for part in piece.atoms(Listed)), default=0)
    last = low + max(listed, _CHECKED_ONE_BY_ONE)
    for state in range(low, last + 1 if high is None else min(last, high) + 1):
        yield state
        if piece.has(Called) and not 1e-290 < abs(Sequence(piece).exact_or_close(state, 8)) < 1e290:
            return  # The function is about to leave the range of floats.
    if high is None or high > last:
        yield from probed_changes(piece, last, high)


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


@dataclass(frozen=True)
class Stretch:
    """States low to high, over which birth(n), death(n) and death(n + 1) are each one smooth formula."""

    low: int
    high: int | None
    ratio: sp.Expr


class Ladder:
    """The states that a chain can reach from ``start``, with its rates checked.

    ``top`` is the highest of them, or None. ``blocks`` says whether arrivals are lost there.
    Without ``drains``, a death rate may be 0, as in a pure birth process.
    """

    def __init__(self, rates: Rates, start: int = 0, *, drains: bool = True) -> None:
        self.birth, self.service, self.death = map(as_piecewise, (rates.birth, rates.service, rates.death))
        self.abandon = rates.abandon
        self.servers = None if rates.servers is sp.oo else int(rates.servers)
        capacity = None if rates.capacity is sp.oo else int(rates.capacity)
        if capacity is not None and start > capacity:
            raise ModelError(f"The start, {start}, is above the capacity, {capacity}.")
        end = self._zero_birth(start, capacity)
        self.top, self.blocks = capacity if end is None else end, end is None and capacity is not None
        self.last_stop: int | None = None  # A birth rate of 0 below the start is a trap, not an end.
        while (stop := self._zero_birth(0 if self.last_stop is None else self.last_stop + 1, start - 1)) is not None:
            self.last_stop = stop
        if drains and (bad := first_not_positive(self.death, 1, self.top)) is not None:
            raise refuse_rate(self.death, "death", bad)
        if self.abandon != 0 or not drains:
            # Abandonment may carry the whole death rate, but cannot make up for a negative service rate.
            signed = as_piecewise(sp.Piecewise((1, self.service >= 0), (self.service, True)))
            if (bad := first_not_positive(signed, 1, self.top)) is not None:
                raise refuse_rate(self.service, "death", bad)

    def _zero_birth(self, low: int, high: int | None) -> int | None:
        state = first_not_positive(self.birth, low, high)
        try:
            if state is None or Sequence(self.birth).sign(state) == 0:
                return state
        except UndefinedError:
            pass
        raise refuse_rate(self.birth, "birth", state or 0)

    def stretches(self) -> list[Stretch]:
        """The reachable states in stretches. The last one runs to ``top``."""
        deaths = cuts_of(self.death) | cuts_of(self.service)
        cuts = cuts_of(self.birth) | deaths | {cut - 1 for cut in deaths}
        if self.servers is not None:
            cuts.add(self.servers)
        result = []
        for low, high in spans(0, self.top, cuts):
            ratio = sp.S.One
            if low != self.top:
                ratio = smooth(self.birth, low) / smooth(self.death, low + 1).xreplace({n: n + 1})
            result.append(Stretch(low, high, ratio))
        return result
