"""The measures of a law in formulas, for one order of the levels that a question names."""

from functools import partial

import sympy as sp

from bdq.core.errors import UndefinedError
from bdq.rules.jumps import Phase, Sign, cases, summed
from bdq.rules.rules import ChainState, Terms
from bdq.symbolic.chain.shapes.algebra import Algebra
from bdq.symbolic.chain.states.order import Order, stretches
from bdq.symbolic.chain.stationary import Stationary
from bdq.symbolic.derivation import check_order


class LawMeasures(ChainState):
    """``known`` holds the totals that needed no comparison to be settled, and is shared between the cases."""

    infinity = sp.oo

    def __init__(self, stationary: Stationary, order: Order, algebra: Algebra, known: dict[Terms, sp.Expr]) -> None:
        self.stationary = stationary
        self.order = order
        self.algebra = algebra
        self.known = known
        self.rules = stationary.structure.rules

    def _weight(self, terms: Terms, phase: Phase, level: sp.Expr, sign: Sign) -> sp.Expr:
        """The sum of the terms in one phase, as a formula of the level."""
        point = self.stationary.layout.point(phase, level)
        values = (x for value, tests, over in terms for x in cases((value,), tests, over, point, level, sign))
        return sp.Add(*(summed(value, span) for (value,), span in values))

    def total(self, terms: Terms) -> sp.Expr:
        """The sum of the terms times the weights, over all pieces of the law."""
        if terms in self.known:
            return self.known[terms]
        law = self.stationary.law
        parts = []
        is_geometric = self.stationary.kind in ("", "constant")
        for phase, pieces in law.pieces.items():
            for piece in () if any(phase[len(self.rules.coordinates) :]) else pieces:
                read = partial(self._weight, terms, phase)
                for low, high, weight in stretches(read, piece.low, piece.high, self.order, may_be_empty=is_geometric):
                    parts.append(law.family.summed(weight * piece.value, low, high))
        try:
            total = self.algebra.simple(sp.Add(*parts))
        except ZeroDivisionError:
            raise UndefinedError("The formula has no finite value in some state, or its mean is infinite.") from None
        if self.order.region == self.stationary.region:
            self.known[terms] = total
        return total

    def vanishes(self, total: sp.Expr) -> bool:
        return bool(total == 0)

    def quotient(self, top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
        return self.algebra.simple(top / bottom)

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        return super().moment(order)

    def var(self) -> sp.Expr:
        return self.algebra.simple(self.moment(sp.Integer(2)) - self.Ls() ** 2)
