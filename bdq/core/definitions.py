"""The measures that follow from others, each defined once, for numbers and formulas alike.

A solver or a derivation supplies totals over the steady state, up to one common factor, in any type that can
be added and divided. Only the simulator keeps definitions of its own.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from bdq.core.errors import ModelError, UndefinedError


class Solver:
    """What gives the numbers of a model at one point."""

    is_stable = True  # False where there are answers, such as an infinite mean, although no formula holds.
    warning = ""  # What a user who gets this solver's answers should know.
    reads_states = False  # Whether `measure` takes E and Pr. Otherwise they follow from p, tail, moment and pgf.

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Any:
        """A measure as an mpf, with this many correct bits."""
        raise NotImplementedError

    def surprisals(self) -> dict[int, int]:
        """For the first state of each range with rates of its own, -log₂ of the range's probability."""
        return {}


def ratio(top: str, bottom: str) -> Callable[[Any], Any]:
    return lambda self: self.per(getattr(self, top)(), getattr(self, bottom)())


class SteadyState:
    """A subclass has its ``infinity``, and a method for each of these totals:

    ``time``, and of it the parts ``empty``, ``on`` (with some service) and ``off``; the customer time ``present``
    and ``waiting``; the server time ``work``, and that over the number of servers, ``used``; the customers
    ``admitted``, ``blocked``, ``delayed``, ``served`` and ``abandoned``; and the busy periods begun, ``cycles``.
    """

    if TYPE_CHECKING:

        def __getattr__(self, total: str) -> Any: ...

    def vanishes(self, total: Any) -> bool:
        return not total

    def quotient(self, top: Any, bottom: Any) -> Any:
        return top / bottom

    def per(self, top: Any, bottom: Any) -> Any:
        if self.vanishes(bottom):
            raise nobody_enters()
        return self.quotient(top, bottom)

    p0 = ratio("empty", "time")
    Ls = ratio("present", "time")
    Lq = ratio("waiting", "time")
    lam_eff = ratio("admitted", "time")
    Ws = ratio("present", "admitted")
    Wq = ratio("waiting", "admitted")
    utilization = ratio("used", "time")
    mu_eff = ratio("served", "work")
    loss_rate = ratio("blocked", "time")
    p_wait = ratio("delayed", "admitted")
    p_abandon = ratio("abandoned", "admitted")
    busy_period = ratio("on", "cycles")

    def loss(self) -> Any:
        blocked = self.blocked()
        return blocked if self.vanishes(blocked) else self.per(blocked, self.admitted() + blocked)

    def idle_period(self) -> Any:
        return self.infinity if self.vanishes(self.cycles()) else self.per(self.off(), self.cycles())

    def cycle(self) -> Any:
        return self.infinity if self.vanishes(self.cycles()) else self.per(self.time(), self.cycles())


def nobody_enters() -> UndefinedError:
    return UndefinedError("No customer ever enters the queue, so this measure has no value.")


def above_capacity(what: str, state: Any, capacity: Any) -> ModelError:
    return ModelError(f"The {what}, {state}, is above the capacity, {capacity}.")


def no_blocks() -> ModelError:
    return ModelError(
        "This chain has no repeating blocks. They need an unlimited level that moves by one, or is reset, "
        "at rates that end up constant."
    )


def no_variation(mean: Any) -> UndefinedError:
    return UndefinedError(f"The mean is {mean}, so the coefficient of variation has no value.")
