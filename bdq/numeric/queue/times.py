"""The wait and the sojourn in a queue with phase-type laws, as a passage of the chain with a tagged customer."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.numbers.arrays import Array, Scalar
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.core.shared import Shared
from bdq.markov.finite_chain import MAX_STATES
from bdq.markov.random_time import RandomTime
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.steady import Steady
from bdq.numeric.chain.times.passage import Passage
from bdq.numeric.chain.times.transient import Paths
from bdq.numeric.chain.times.waits import Wait, admissions, entry_flows
from bdq.rules.rules import Rule, Term
from bdq.rules.tagged import TaggedCustomer
from bdq.rules.until import until

_NEGLIGIBLE = 2.0 ** -(FLOAT_BITS + 16)


def customer_time(steady: Steady, customer: TaggedCustomer) -> RandomTime:
    """The law of the time of a customer who is served in the order of arrival. Somebody must be admitted."""
    counts = _Counts(steady, customer)
    if customer.with_service:
        return Passage(_CustomerPaths(counts))
    delay = Passage(_CustomerPaths(counts)) if counts.rate(counts.followed) else None
    return Wait(partial(counts.share, counts.served_at_once), partial(counts.share, counts.followed), delay)


@lru_cache(maxsize=256)
def _smaller(left: sp.Expr, right: sp.Expr) -> sp.Expr:
    """sympy takes long to build a min, and many rules need the same one."""
    return sp.Min(left, right, evaluate=False)


class _Counts:
    """The customers whom the arrivals bring in the steady state. Counts are formulas of the state, for one rule."""

    def __init__(self, steady: Steady, customer: TaggedCustomer) -> None:
        self.steady = steady
        self.customer = customer
        self.queue = customer.queue
        self._known = Shared()

    def admitted(self, rule: Rule) -> sp.Expr:
        return self.queue.gain(rule)

    def followed(self, rule: Rule) -> sp.Expr:
        """Those whose time is not 0: all, or for a wait those who are in the line after the move."""
        if self.customer.with_service:
            return self.admitted(rule)
        line = self.queue.after(rule, self.queue.customers - self.queue.serving)
        return _smaller(self.admitted(rule), line)

    def served_at_once(self, rule: Rule) -> sp.Expr:
        return self.admitted(rule) - self.followed(rule)

    def rate(self, count: Callable[[Rule], sp.Expr], bits: int = FLOAT_BITS + 1) -> Scalar:
        """The mean of a count per unit of time."""

        def read() -> Scalar:
            terms = self.queue.flow(lambda rule: Term(count(rule) if rule.event.batch else sp.S.Zero))
            return self.steady.read(lambda measures: measures.total(terms) / measures.time(), bits)

        return self._known.get_or_make((count, bits), read)

    def share(self, count: Callable[[Rule], sp.Expr], bits: int) -> Scalar:
        """The mean of a count per admitted customer."""
        return self.rate(count, bits + 1) / self.rate(self.admitted, bits + 1)

    def share_above(self, level: int, order: int) -> Scalar:
        """A bound on the share of the followed who begin above a level, weighted by this power of how far.

        Nobody begins higher than the level after the whole batch. The factor 2 covers the rounding.
        """

        def weighted(rule: Rule) -> sp.Expr:
            height = self.queue.after(rule, self.queue.customers) - level
            return sp.Piecewise((self.admitted(rule) * height**order, sp.Gt(height, 0, evaluate=False)), (0, True))

        return self._known.get_or_make((level, order), lambda: 2 * self.rate(weighted) / self.rate(self.followed))

    def first_top(self) -> int:
        """A level above which a negligible share of the followed begins. From there, their level never rises."""
        top = self.steady.reach.top
        while self.steady.phases and top <= MAX_STATES and self.share_above(top, 0) > _NEGLIGIBLE:
            top += top // 2
        return top


class _CustomerPaths(Paths):
    """The tagged chain from the admission of a customer whose time is not 0."""

    def __init__(self, counts: _Counts) -> None:
        self.counts = counts
        self.steady = counts.steady
        self.customer = counts.customer
        self.period = self.steady.reach.far.period if self.steady.phases else 1
        stopped = until(self.customer.rules, self.customer.is_over)
        running = stopped.from_state((*self.customer.rules.start, sp.S.Zero))
        super().__init__(Reach(running, self._seeds, self.period, counts.first_top()))

    def _seeds(self, top: int | None) -> np.ndarray:
        points = self.steady.states(top and top + self.period)
        return np.concatenate([moves.targets for moves in admissions(self.customer, points)])

    def initial(self, space: Space, bits: int) -> tuple[np.ndarray, Array]:
        points, chances = self.steady.probabilities(space.box.top, bits + 1)
        rows, flows = entry_flows(self.customer, points, chances, space)
        return rows, flows / self.counts.rate(self.counts.followed, bits + 1)

    def lost_at_start(self, top: int, order: int) -> Scalar:
        if self.rules.level is None:
            return mpfr(0)
        return self.counts.share_above(top, order)
