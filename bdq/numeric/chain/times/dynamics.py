"""Questions about time for a model whose start is a number in the system. Each is a rewrite of the model's rules."""

from collections.abc import Callable
from functools import partial

import sympy as sp

from bdq.core.definitions import Solver
from bdq.core.ends import Ends
from bdq.core.errors import ModelError
from bdq.markov.random_time import RandomTime
from bdq.numeric.chain.steady import Steady
from bdq.numeric.chain.times.passage import FirstPassage
from bdq.numeric.chain.times.transient import AtTime, PathsFrom
from bdq.rules.restarted import StartLaw, restarted
from bdq.rules.rules import Rules
from bdq.rules.until import reaching


class Dynamics:
    """A model at one point, in time. A subclass gives `started`; transients, transforms and passages follow."""

    def started(self, start: int) -> tuple[Rules, StartLaw]:
        """The rules, whose first coordinate is the number in the system, and the law of the state at this number."""
        raise NotImplementedError

    def in_time(self, start: int) -> Callable[[sp.Expr], Solver]:
        """The solver for each time, by uniformization. The solvers share their work."""
        rules, law = self.started(start)
        return partial(AtTime, PathsFrom(rules, law, settles=True))

    def at_exponential_time(self, start: int, mean: sp.Expr) -> Solver:
        """The law after an exponential time with this mean, as the steady state of the restarted chain."""
        rules, law = self.started(start)
        return Steady(restarted(rules, 1 / mean, law), lambda reach: None)

    def passage(self, start: int, ends: Ends) -> RandomTime:
        """The time until the number reaches or jumps over one of the ends."""
        rules, law = self.started(start)
        return FirstPassage(rules, reaching(ends, rules.symbols[0]), law)

    def busy_period(self) -> RandomTime:
        """The passage from one customer to none."""
        return self.passage(1, Ends(0))

    def customer(self, discipline: str, with_service: bool) -> RandomTime:
        """An admitted customer's wait, or with the service the sojourn."""
        raise ModelError("This model does not say in which order customers are served. Read Ws and Wq instead.")
