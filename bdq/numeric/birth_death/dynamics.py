"""A birth-death queue in time."""

from collections.abc import Callable
from functools import partial

import sympy as sp

from bdq.core.definitions import Solver
from bdq.core.ends import ENDLESS, Ends
from bdq.core.errors import ModelError
from bdq.markov.absorption import AbsorptionTime
from bdq.markov.truncation import Truncations
from bdq.numeric.birth_death.laplace import KilledLaw, KilledWalk
from bdq.numeric.birth_death.linear import LinearTransient, linear_rates
from bdq.numeric.birth_death.passage import passage
from bdq.numeric.birth_death.product_form import ProductForm
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.numeric.birth_death.waiting import TaggedCustomer, WaitingTime
from bdq.numeric.birth_death.walk import Far, Walk
from bdq.numeric.dynamics import Dynamics
from bdq.rules.rates import Rates

NO_ABANDONMENT = "Under processor sharing ('ps') nobody waits, so nobody can abandon. Set abandon=0."


class BirthDeathDynamics(Dynamics):
    def __init__(self, rates: Rates, steady: Callable[[], ProductForm]) -> None:
        self.rates, self.steady = rates, steady

    def _reachable(self, start: int) -> ReachableStates:
        reachable = ReachableStates(self.rates, start, drains=False)
        if reachable.top is None:
            Far(reachable, start).refuse_explosion()
        return reachable

    def trajectory(self, start: int, ends: Ends = ENDLESS) -> Walk:
        return Walk(self._reachable(start), start, ends)

    def _transient(self, truncations: Truncations) -> Callable[[sp.Expr], Solver]:
        rates = linear_rates(truncations.process.reachable)
        return super()._transient(truncations) if rates is None else partial(LinearTransient, rates, truncations)

    def at_exponential_time(self, start: int, mean: sp.Expr) -> Solver:
        return KilledLaw(KilledWalk(self._reachable(start), start), mean)

    def passage(self, start: int, ends: Ends) -> AbsorptionTime:
        return passage(self.rates, start, ends)

    def customer(self, discipline: str, with_service: bool) -> AbsorptionTime:
        if discipline == "ps" and self.rates.abandon != 0:
            raise ModelError(NO_ABANDONMENT)
        return WaitingTime(TaggedCustomer(self.steady(), discipline, with_service=with_service))
