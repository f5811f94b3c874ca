"""The description of a `Queue` that every solver starts from."""

from dataclasses import dataclass
from typing import TypeVar

import sympy as sp

from bdq.core.errors import InfiniteMeanError, ModelError, PrecisionError, UnstableError
from bdq.core.expressions import substitute
from bdq.core.parameters import Values, check_whole
from bdq.laws.arrivals import Arrivals, renewal_of
from bdq.laws.described import Described
from bdq.laws.distributions import Deterministic, Law, Pareto
from bdq.laws.foreign import Scipy
from bdq.laws.limits import LimitRule
from bdq.laws.phases import order_of
from bdq.symbols import n

ADMISSIONS = ("partial", "complete", "reject")
D = TypeVar("D", bound=Described)


@dataclass(frozen=True)
class System:
    """``capacity`` may be ``oo``."""

    arrivals: Arrivals
    service: Law
    capacity: sp.Expr
    admission: str
    vacation: Law | None
    limit: LimitRule
    servers: sp.Expr = sp.S.One

    def __post_init__(self) -> None:
        check_whole(self.servers, "servers", 1)
        _check_mean(self.service, "service time")
        if self.vacation is not None:
            _check_mean(self.vacation, "vacation")

    @property
    def kendall(self) -> str:
        """Its name in Kendall's notation, once its parameters have values."""

        def letter(law: Law, general: str) -> str:
            return "D" if isinstance(law, Deterministic) else {None: general, 1: "M"}.get(order_of(law), "PH")

        if renewal := renewal_of(self.arrivals):
            first = letter(renewal.law, "GI") + "^X" * bool(renewal.sizes)
        else:
            matrices = self.arrivals._matrices
            first = [["M", "M^X"], ["MAP", "BMAP"]][len(matrices[0]) > 1][max(matrices) > 1]
        parts = [first, letter(self.service, "G"), self.servers, *([] if self.capacity is sp.oo else [self.capacity])]
        return "/".join(map(str, parts)) + " with vacations" * (self.vacation is not None)

    @property
    def parameters(self) -> frozenset[sp.Symbol]:
        parts = [self.arrivals, self.service, self.limit, self.vacation or self.service]
        return frozenset(self.capacity.free_symbols | self.servers.free_symbols).union(
            *(part._symbols for part in parts)
        ) - {n}

    def check_vacation(self) -> None:
        if self.vacation is None:
            return
        first = at_level(self.vacation, 0, "vacation")
        if first._is_instant:
            raise ModelError("The vacation at n = 0 takes no time, so the server would never rest. Leave it out.")

    def at(self, values: Values) -> "System":
        arrivals = self.arrivals._at(values)
        if arrivals is not self.arrivals and not any(x.free_symbols - {n} for x in arrivals._formulas):
            arrivals._check_phases()
        service, capacity = self.service._at(values), substitute(self.capacity, values)
        vacation = self.vacation and self.vacation._at(values)
        return System(
            arrivals,
            service,
            capacity,
            self.admission,
            vacation,
            self.limit._at(values),
            substitute(self.servers, values),
        )


def overloaded(load: sp.Expr) -> UnstableError:
    return UnstableError(
        f"There is no steady state: the load per server is {float(load):.8g}, and it must be below 1. "
        "Lower the arrival rate, add a server, or give a buffer."
    )


def no_vacations() -> ModelError:
    return ModelError("This queue has no vacations, so none ever ends. Give it vacation=...")


def _check_mean(law: Described, what: str) -> None:
    try:
        is_infinite = isinstance(law, Pareto | Scipy) and law._moment(1) is sp.oo
    except PrecisionError:  # A law that cannot be integrated can still be simulated.
        return
    if is_infinite:
        raise InfiniteMeanError(
            f"The mean {what} of {law!r} is infinite, so there is no steady state. Choose a lighter tail."
        )


def at_level(part: D, level: int, what: str) -> D:
    """The arrival process or law that holds with this number in the system."""
    if n not in part._symbols:
        return part
    try:
        found = part._at({n: sp.Integer(level)})
        _check_mean(found, what)
    except ModelError as error:
        raise ModelError(f"The {what} makes no sense at n = {level}. {error}") from error
    return found
