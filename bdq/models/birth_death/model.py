"""Queues with state-dependent exponential rates."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import sympy as sp

from bdq.core.errors import Error, ModelError, UnstableError, quoted
from bdq.core.expressions import Called, Listed, substitute
from bdq.core.measures import HEADLINE, STEADY
from bdq.core.parameters import Values, at, constant, formula, is_list, is_unlimited, number
from bdq.core.shared import Shared
from bdq.export.printing import to_text
from bdq.laws.arrivals import Poisson
from bdq.laws.distributions import Exponential
from bdq.models.birth_death.description import BirthDeathDescription
from bdq.models.queue.model import Queue
from bdq.models.queue_model import QueueModel
from bdq.models.transients import refuse_time
from bdq.numeric.birth_death.batch import Batch
from bdq.numeric.birth_death.dynamics import NO_ABANDONMENT, BirthDeathDynamics
from bdq.numeric.birth_death.passage import passage
from bdq.numeric.birth_death.product_form import Explodes, ProductForm
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.numeric.chain.times.dynamics import Dynamics
from bdq.results.protocol import Description, Route
from bdq.rules.rates import Rates
from bdq.rules.rules import Rules
from bdq.simulation.traces import Trace, birth_death_trace
from bdq.symbolic.birth_death.derivations import BirthDeathTimes, SteadyDerivation
from bdq.symbolic.birth_death.steady.layout import Plan
from bdq.symbolic.derivation import Derivation, TimeDerivations
from bdq.symbols import n, t

_MAX_LISTED = 200  # The most states at which a Python function is read exactly.


class BirthDeath(QueueModel):
    """A queue in which customers come and go one at a time, at rates that depend on their number n.

    Parameters
    ----------
    birth : formula
        The arrival rate λ_n, for n ≥ 0. The chain ends where it reaches zero.
    death : formula
        The total service rate μ_n, for n ≥ 1. Those in service share it equally.
    servers : formula, default 1
        How many customers are in service at most; the others wait. ``None`` is unlimited.
    capacity : formula, optional
        The most customers in the system.
    abandon : formula, default 0
        The rate at which each waiting customer gives up.

    A formula is a string, a number or a sympy expression. For numbers only, a rate may also be a
    function of n. Two lists are read as by `from_rates`.

    Examples
    --------
    >>> import bdq
    >>> queue = bdq.BirthDeath("lam/(n+1)", "n*mu")
    >>> queue.derive().Ls
    sqrt(rho)*besseli(1, 2*sqrt(rho))/besseli(0, 2*sqrt(rho))
    >>> round(queue.solve(rho=0.9).Ls, 6)
    0.645274
    """

    _cheap_bits = 60
    _rates: Rates

    def __init__(self, birth: Any, death: Any, *, servers: Any = 1, capacity: Any = None, abandon: Any = 0) -> None:
        if is_list(birth) or is_list(death):
            birth, death, last = _listed(birth, death)
            if capacity is not None and (is_unlimited(capacity) or constant(capacity, "capacity") != last):
                raise ModelError(f"These lists of rates end at n = {last}, so the capacity cannot be {capacity}.")
            capacity = last
        rates = Rates(
            formula(birth, "the birth rate", functions=True),
            formula(death, "the death rate", functions=True),
            sp.oo if is_unlimited(servers) else constant(servers, "servers"),
            sp.oo if is_unlimited(capacity) else constant(capacity, "capacity"),
            constant(abandon, "abandon"),
        )
        applies = {"loss": rates.capacity is not sp.oo, "p_abandon": rates.abandon != 0}
        applies["p_wait"] = rates.servers not in (1, sp.oo, rates.capacity)
        more = [name for name in applies if applies[name]]
        is_free = rates.capacity.is_Symbol and not sp.Tuple(rates.birth, rates.death).has(rates.capacity)
        self._declare(
            rates.parameters,
            STEADY,
            headline=(*HEADLINE, *more),
            listed=("p0", "p(n)", "Ls", "Lq", "var", "lam_eff", "Ws", "Wq", "utilization", *more, "pgf(z)"),
            options=("servers", "capacity", "abandon"),
            sizes=frozenset([rates.capacity] if is_free else []),
        )
        self._set(_rates=rates, _refusals={"ps": NO_ABANDONMENT} if rates.abandon.is_number and rates.abandon else {})

    @classmethod
    def from_rates(
        cls, births: Iterable[Any], deaths: Iterable[Any], *, servers: Any = 1, abandon: Any = 0
    ) -> "BirthDeath":
        """A finite chain from the lists λ_0 ... λ_(K-1) and μ_1 ... μ_K.

        One more birth rate, λ_K, is the rate of the arrivals that are lost at the capacity K.

        Examples
        --------
        >>> import bdq
        >>> bdq.BirthDeath.from_rates([2, 1], [1, 2]).solve().p([0, 1, 2])
        [0.25, 0.5, 0.25]
        """
        birth, death, capacity = _listed(births, deaths)
        return cls(birth, death, servers=servers, capacity=capacity, abandon=abandon)

    def _arguments(self) -> dict[str, Any]:
        return dict(zip(("birth", "death", "servers", "capacity", "abandon"), self._rates.parts, strict=True))

    def _at(self, values: Values) -> Rates:
        return self._rates.at(values)

    def _solver(self, values: Values, shared: Shared) -> ProductForm:
        try:
            return ProductForm(ReachableStates(self._rates.at(values)))
        except Explodes as error:
            raise UnstableError(f"There is no steady state{at(values)}. {error}") from None
        except UnstableError:
            raise UnstableError(
                f"There is no steady state{at(values)}: the queue grows without bound. {_stability(self._rates)}"
            ) from None

    def _derivation(self, values: Values) -> Derivation:
        return SteadyDerivation(self._rates.at(values), ReachableStates)

    def _derivation_at_point(self, values: Values, measure: str) -> Derivation:
        """In a short chain, a Python function is as good as the list of its values."""
        rates = self._rates.at(values)
        top = ReachableStates(rates).top if sp.Tuple(*rates.parts).has(Called) else None
        if top is not None and top <= _MAX_LISTED:
            births = sp.Tuple(*(_exact_rate(rates.birth, state) for state in range(top + 1)))
            deaths = sp.Tuple(*(_exact_rate(rates.service, state) for state in range(1, top + 1)))
            rates = replace(rates, birth=Listed(births, n), service=Listed(deaths, n - 1))
        return SteadyDerivation(rates, ReachableStates)

    def _dynamics(self, values: Values) -> Dynamics:
        return BirthDeathDynamics(self._rates.at(values), partial(self._solver, values, Shared()))

    def _check_time(self) -> None:
        refuse_time(self._rates.capacity.free_symbols, "the capacity")
        if t in self._symbols and sp.Tuple(*self._rates.parts).has(Called):
            raise ModelError("Where a rate depends on t, write both rates as formulas, not as Python functions.")

    def _as_rules(self, values: Values, start: sp.Expr) -> Rules:
        return self._rates.at(values).as_rules(start)

    def _time_derivations(self, values: Values) -> TimeDerivations:
        return BirthDeathTimes(self._rates.at(values), ReachableStates, passage)

    def _trace(self, values: Values) -> Trace:
        reachable = ReachableStates(rates := self._rates.at(values), drains=False)
        return birth_death_trace(reachable.floats_at, float(rates.servers), float(rates.capacity), float(rates.abandon))

    def _description(self) -> Description:
        return BirthDeathDescription(self._rates, self._unusual())

    def _integer_symbols(self) -> set[sp.Symbol]:
        try:
            return set(Plan(self._rates).integer_symbols)
        except Error:
            return self._rates.servers.free_symbols | self._rates.capacity.free_symbols

    def _routes(self, values: Values, is_negligible: Callable[[int], bool]) -> list[Route]:
        """With one server of constant speed, the same queue also goes to the matrix-analytic solver."""
        routes = [Route("closed form", self, {}), Route("direct sum", self)]
        rates = self._rates.at(values)
        if rates.servers != 1 or rates.abandon != 0 or rates.service.has(n) or rates.capacity == 0:
            return routes
        capacity = rates.capacity
        if capacity is sp.oo and rates.birth.has(n):
            capacity = next(filter(is_negligible, (2**k for k in range(4, 12))), None)
        if capacity is not None:
            twin = Queue(Poisson(rates.birth), Exponential(rates.service), capacity=capacity)
            routes.append(Route(twin._method, twin))
        return routes

    def _batch(self) -> Batch:
        return Batch(self._rates)

    def _unusual(self) -> dict[str, sp.Expr]:
        usual = {"servers": 1, "capacity": sp.oo, "abandon": 0}
        return {name: value for name, value in self._arguments().items() if name in usual and value != usual[name]}

    def __repr__(self) -> str:
        def shown(value: sp.Expr) -> str:
            return "None" if value is sp.oo else str(value) if value.is_Integer else repr(to_text(value))

        options = "".join(f", {name}={shown(value)}" for name, value in self._unusual().items())
        return f"BirthDeath({shown(self._rates.birth)}, {shown(self._rates.service)}{options})"


def _exact_rate(rate: sp.Expr, state: int) -> sp.Expr:
    """A rate in one state, with what its Python function returns read as an exact number."""
    results = {call: number(call.args[0].function(state), "the rate function") for call in rate.atoms(Called)}
    return substitute(rate.xreplace(results), {n: sp.Integer(state)})


def _listed(births: Any, deaths: Any) -> tuple[sp.Expr, sp.Expr, int]:
    """The two rates, and the capacity."""
    lists = []
    for rates, name, first in ((births, "birth", 0), (deaths, "death", 1)):
        if isinstance(rates, str | dict) or not isinstance(rates, Iterable):
            raise ModelError(f"Give the {name} rates as a list, not as {quoted(rates)}.")
        entries = (formula(x, f"the {name} rate at n = {k}").xreplace({n: k}) for k, x in enumerate(rates, first))
        lists.append(sp.Tuple(*entries))
    capacity = len(lists[1])
    if len(lists[0]) - capacity not in (0, 1) or not capacity:
        raise ModelError(
            f"There are {len(lists[0])} birth rates and {capacity} death rates. For the states 0 to K, "
            "give the births from n = 0 to K - 1 (or K) and the deaths from n = 1 to K."
        )
    return Listed(lists[0], n), Listed(lists[1], n - 1), capacity


@lru_cache(maxsize=64)
def _stability(rates: Rates) -> str:
    """A sentence on when these rates are stable."""
    try:
        condition = SteadyDerivation(rates, ReachableStates).condition
    except Error:
        condition = sp.false
    if condition in (sp.true, sp.false) or condition.has(sp.Sum):
        return "For large n, the birth rate must stay below the death rate (λ_n/μ_(n+1) < 1); or give a capacity."
    return f"It is stable if {to_text(condition)}."
