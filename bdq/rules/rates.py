"""The description of a birth-death queue that every solver starts from."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp

from bdq.core.definitions import above_capacity
from bdq.core.errors import ModelError
from bdq.core.expressions import substitute
from bdq.core.parameters import check_whole, show
from bdq.core.states import NUMBER
from bdq.rules.rules import Rules, new_rule
from bdq.symbols import n


@dataclass(frozen=True)
class Rates:
    """``servers`` and ``capacity`` may be ``oo``. ``service`` leaves abandonment out."""

    birth: sp.Expr
    service: sp.Expr
    servers: sp.Expr
    capacity: sp.Expr
    abandon: sp.Expr

    def __post_init__(self) -> None:
        for value, what, least in ((self.servers, "servers", 1), (self.capacity, "capacity", 0)):
            if value is not sp.oo:
                check_whole(value, what, least)
        if self.abandon.is_negative or self.abandon.has(sp.zoo, sp.nan):
            raise ModelError(f"The value of abandon is {show(self.abandon)}; a rate must be 0 or more.")

    @property
    def parts(self) -> tuple[sp.Expr, ...]:
        return self.birth, self.service, self.servers, self.capacity, self.abandon

    @property
    def parameters(self) -> frozenset[sp.Symbol]:
        return frozenset().union(*(part.free_symbols for part in self.parts)) - {n}

    @property
    def death(self) -> sp.Expr:
        """The total rate from n to n - 1."""
        if self.abandon == 0 or self.servers is sp.oo:
            return self.service
        return self.service + self.abandon * sp.Max(n - self.servers, 0)

    def as_rules(self, start: sp.Expr) -> Rules:
        """The same queue as a table of transitions. The rules are named for their rates, and stand on no line."""
        if start.is_number and self.capacity.is_number and start > self.capacity:
            raise above_capacity("start", start, self.capacity)
        number = NUMBER.level.symbol
        birth = new_rule([number], [number + 1], self.birth.xreplace({n: number}))._replace(name="birth")
        death = new_rule([number], [number - 1], self.death.xreplace({n: number}))._replace(name="death")
        coordinates = (NUMBER.level._replace(high=self.capacity),)
        return Rules(NUMBER, coordinates, (birth, death), (start,), customers=number, serving=number, servers=sp.oo)

    def at(self, values: Mapping[sp.Symbol, sp.Expr]) -> "Rates":
        return Rates(*(substitute(part, values) for part in self.parts))
