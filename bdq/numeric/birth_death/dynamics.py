"""A birth-death queue in time."""

from collections.abc import Callable
from functools import partial

import sympy as sp

from bdq.core.definitions import Solver
from bdq.core.ends import Ends
from bdq.core.errors import ModelError
from bdq.markov.random_time import RandomTime
from bdq.numeric.birth_death.far_rates import FarRates
from bdq.numeric.birth_death.laplace import WalkAtExponentialTime
from bdq.numeric.birth_death.linear import LinearTransient, linear_rates
from bdq.numeric.birth_death.passage import passage
from bdq.numeric.birth_death.product_form import ProductForm
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.numeric.birth_death.transient import WalkAtTime
from bdq.numeric.birth_death.waiting import customer_time
from bdq.numeric.birth_death.walk import BirthDeathWalk
from bdq.numeric.chain.times.dynamics import Dynamics
from bdq.rules.rates import Rates

NO_ABANDONMENT = "Under processor sharing ('ps') nobody waits, so nobody can abandon. Set abandon=0."


class BirthDeathDynamics(Dynamics):
    """The chain's engine, with the truncations and the bounds that two rates allow."""

    def __init__(self, rates: Rates, steady: Callable[[], ProductForm]) -> None:
        self.rates = rates
        self.steady = steady

    def _walk(self, start: int) -> BirthDeathWalk:
        reachable = ReachableStates(self.rates, start, drains=False)
        if reachable.top is None:
            FarRates(reachable, start).refuse_explosion()
        return BirthDeathWalk(reachable, start)

    def in_time(self, start: int) -> Callable[[sp.Expr], Solver]:
        walk = self._walk(start)
        rates = linear_rates(walk.reachable)
        return partial(WalkAtTime, walk) if rates is None else partial(LinearTransient, rates, walk)

    def at_exponential_time(self, start: int, mean: sp.Expr) -> Solver:
        return WalkAtExponentialTime(self._walk(start), mean)

    def passage(self, start: int, ends: Ends) -> RandomTime:
        return passage(self.rates, start, ends)

    def customer(self, discipline: str, with_service: bool) -> RandomTime:
        if discipline == "ps" and self.rates.abandon != 0:
            raise ModelError(NO_ABANDONMENT)
        return customer_time(self.steady(), discipline, with_service)
