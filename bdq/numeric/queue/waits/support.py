"""The times at which a wait for one server can end, and so where its cdf, sf and pdf are 0 by structure.

A customer waits for the rest of the present task, and then for whole services. The rest of a task has a positive
density from 0 up to the task's longest time. So each backlog that a customer can find gives one interval of times.
"""

from collections.abc import Iterable
from typing import NamedTuple

from gmpy2 import mpq

from bdq.arithmetic.numbers.arrays import Scalar
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.laws.distributions import Law
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.queue.waits.workload import Backlog


class _Interval(NamedTuple):
    """A time from ``low`` to ``high``, which has atoms only or a density. That may be positive even at ``low``."""

    low: mpq
    high: Scalar
    is_discrete: bool
    is_dense_at_low: bool

    def has_mass_by(self, time: mpq) -> bool:
        return self.low < time or (self.low == time and self.is_discrete)

    def has_density_at(self, time: mpq) -> bool:
        if self.is_discrete:
            return False
        return self.low < time < self.high or (self.low == time and self.is_dense_at_low)


def _interval(backlog: Backlog, service: Law, with_service: bool, time_bits: int) -> _Interval:
    """The support of the time that a customer who finds this backlog spends."""
    count = backlog.services + with_service
    numerics = numerics_of(service)
    _, factors = numerics.leading_parts(time_bits)
    shortest = min(factors)
    low = count * shortest
    high = count * numerics.longest(time_bits) if count else mpq(0)
    has_atoms = not count or service._atoms is not None
    if backlog.task is None:
        return _Interval(low, high, has_atoms, is_dense_at_low=count == 1 and bool(factors[shortest]))
    high = INFINITY if backlog.is_endless else high + numerics_of(backlog.task).longest(time_bits)
    return _Interval(low, high, is_discrete=False, is_dense_at_low=has_atoms)


class Support:
    """Times are fractions that `as_fraction` has made with these ``time_bits``."""

    def __init__(self, backlogs: Iterable[Backlog], service: Law, with_service: bool, time_bits: int) -> None:
        self._intervals = [_interval(backlog, service, with_service, time_bits) for backlog in backlogs]
        self.longest = max(interval.high for interval in self._intervals)

    def ends(self) -> set[mpq]:
        """The finite ends of all the intervals."""
        return {end for interval in self._intervals for end in (interval.low, interval.high) if end < INFINITY}

    def is_zero(self, name: str, time: mpq) -> bool:
        """Whether the cdf, the sf or the pdf is certainly 0 at this time. The pdf is the limit from the right."""
        if name == "sf":
            return time >= self.longest
        if name == "cdf":
            return not any(interval.has_mass_by(time) for interval in self._intervals)
        return not any(interval.has_density_at(time) for interval in self._intervals)
