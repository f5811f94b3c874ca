"""The derivations of a birth-death queue, each with its worked steps."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Generic, TypeVar, cast

import sympy as sp

from bdq.core.ends import Ends
from bdq.core.errors import Error, NoClosedForm
from bdq.core.expressions import Listed
from bdq.core.parameters import Values
from bdq.export.steps import Line, Step, quantity
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.convergence import growth_of
from bdq.symbolic.algebra.tidy import in_terms_of
from bdq.symbolic.birth_death.steady.cases import Cases, Reached, is_met
from bdq.symbolic.birth_death.steady.formulas import SUMMED, SteadyFormulas, WeightSums
from bdq.symbolic.birth_death.steady.steps import steady_steps, waiting_steps
from bdq.symbolic.birth_death.steady.threshold_steps import named_ratio, threshold_steps
from bdq.symbolic.birth_death.steady.waiting import WaitingFormulas
from bdq.symbolic.birth_death.times.disciplines import OtherOrder
from bdq.symbolic.birth_death.times.first_passage import first_passage
from bdq.symbolic.birth_death.times.impatience import Impatient
from bdq.symbolic.birth_death.times.laplace import LaplaceFormulas, from_start
from bdq.symbolic.birth_death.times.time_steps import (
    Solve,
    impatient_steps,
    laplace_steps,
    order_meanings,
    order_steps,
    step_numbers,
)
from bdq.symbolic.birth_death.times.transient import OneWayLaplace, TransientDerivation
from bdq.symbolic.birth_death.times.transient_steps import transient_meanings, transient_steps
from bdq.symbolic.derivation import Checked, Derivation, Derived, TimeDerivations, WorkedCase
from bdq.symbolic.results import with_roots
from bdq.symbolic.small_chain import SmallLaw, TooLarge
from bdq.symbols import lam, mu, n, rho, t

Check = Callable[..., Reached]  # It refuses rates that make no sense, or else gives the states that they reach.
ChainFormulas = TypeVar("ChainFormulas", bound=WeightSums)


class _WorkedCases(Cases, Generic[ChainFormulas]):
    """Cases with worked steps for each."""

    def _steps_of(self, chain: ChainFormulas, checked: Checked) -> Iterator[Step]:
        raise NotImplementedError

    def _meanings(self, chain: ChainFormulas) -> dict[sp.Expr, sp.Expr]:
        """What the names that the steps bring in stand for."""
        raise NotImplementedError

    def covers(self, values: Values) -> bool:
        """Whether the rates are valid, and no birth rate that happens to be 0 ends the chain against the condition."""
        try:
            reachable = cast(Reached, self.validate(values))
        except Error:
            return False
        return reachable.top is None or is_met(self.condition, values)

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        for case, test in zip(self.cases, self.tests, strict=True):
            chain = cast(ChainFormulas, case.chain)
            if not chain.pieces:
                continue
            if len(self.cases) == 1:
                steps = list(self._steps_of(chain, checked))
            else:
                opening = Step("Case", "Suppose that {test}.", {"test": test})
                steps = [opening, *self._steps_of(chain, partial(_unchecked, chain))]
            yield WorkedCase(steps, case.points, self._meanings(chain), edges=case.edges)


def _unchecked(chain: WeightSums, name: str, *args: sp.Expr) -> sp.Expr:
    """A measure in one case alone. It is checked with the line in which it stands."""
    state = sp.Dummy("state", integer=True, nonnegative=True)  # Inside, n is the index of the sums.
    return getattr(chain, name)(*(x.xreplace({n: state}) for x in args)).xreplace({state: n})


def _in_p0(line: Line, change: Values) -> Line:
    """A line with its result in terms of p0, unless it is the line that gives p0."""
    if line.sides[0] in (quantity("p0"), 1 / quantity("p0")):
        return line
    return line._replace(sides=tuple(dict.fromkeys([*line.sides[:-1], line.sides[-1].xreplace(change)])))


class SteadyDerivation(_WorkedCases[SteadyFormulas]):
    """The formulas of the steady state. ``given`` has the rates as they were before rho was brought in."""

    def __init__(self, rates: Rates, check: Check) -> None:
        super().__init__(rates, SteadyFormulas, lambda point: check(rates.at(point)))
        self.given = rates
        top = self.common_top()
        self.top = rates.capacity if top is None else top

    def _steps_of(self, chain: SteadyFormulas, checked: Checked) -> Iterator[Step]:
        if len(chain.pieces) > 1:
            yield from threshold_steps(chain, checked, self.condition)
            return
        change = in_terms_of(checked("p0"), quantity("p0"))
        for step in steady_steps(chain, checked, self.condition):
            yield step._replace(lines=tuple(_in_p0(line, change) for line in step.lines))

    def _meanings(self, chain: SteadyFormulas) -> dict[sp.Expr, sp.Expr]:
        return named_ratio(chain)

    def sum_from(self, value: sp.Expr, first: sp.Expr) -> sp.Expr:
        return self.measure("sum_from", (value.xreplace({n: SUMMED}), first)).formula

    def first_states(self, states: int) -> dict[str, object] | None:
        rates = self.given
        wanted = states + rates.servers if rates.servers <= states else states
        top = int(min(rates.capacity, wanted))
        birth_count = top + 1 if top == rates.capacity else top  # The rate at the capacity gives the loss.
        births = [rates.birth.xreplace({n: sp.Integer(k)}) for k in range(birth_count)]
        if 0 in births:
            births = births[: births.index(0)]
        deaths = [rates.service.xreplace({n: sp.Integer(k + 1)}) for k in range(min(top, len(births)))]
        if not deaths or any(rate.xreplace({lam: rho * mu}).xreplace({rho: 0}) != 0 for rate in births):
            return None
        lists = {"birth": Listed(sp.Tuple(*births), n), "death": Listed(sp.Tuple(*deaths), n - 1)}
        return lists | {"capacity": len(deaths), "servers": rates.servers, "abandon": rates.abandon}


class WaitingDerivation(_WorkedCases[WaitingFormulas]):
    """The formulas of a customer's wait or sojourn."""

    def _steps_of(self, chain: WaitingFormulas, checked: Checked) -> Iterator[Step]:
        if isinstance(chain, OtherOrder):
            steps = order_steps(chain, checked)
        elif isinstance(chain, Impatient) and chain.has_queue:
            steps = impatient_steps(chain, checked)
        else:
            steps = waiting_steps(chain, checked)
        return (step for step in steps if step.prose)

    def _meanings(self, chain: WaitingFormulas) -> dict[sp.Expr, sp.Expr]:
        return order_meanings(chain) if isinstance(chain, OtherOrder) else {}


class _WorkedTransient(TransientDerivation):
    """The formulas of a transient, with worked steps if its time is the symbol t."""

    def __init__(self, times: "BirthDeathTimes", start: sp.Expr, time: sp.Expr) -> None:
        super().__init__(times.rates, start, time)
        self.times = times

    def covers(self, values: Values) -> bool:
        return self.times.is_regular(self.start, values)

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        if self.time == t:
            steps = (x for x in transient_steps(self, checked) if x.prose)
            yield WorkedCase(steps, self.points[0], transient_meanings(self))


class _WorkedLaplace(Derivation):
    """The transforms of ``inner``, with worked steps. ``top`` is None where it depends on the order of thresholds."""

    inner: Derivation

    def __init__(self, inner: Derivation, times: "BirthDeathTimes", start: sp.Expr, top: sp.Expr | None) -> None:
        self.inner = inner
        self.times = times
        self.start = start
        self.last = top
        self.integer_symbols = inner.integer_symbols
        self.points = inner.points
        self.assumptions = inner.assumptions

    def covers(self, values: Values) -> bool:
        return self.times.is_regular(self.start, values)

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        return self.inner.measure(name, args)

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        """Times s, the transforms are the measures of a law."""
        rate = 1 / checked("moment", sp.S.Zero)
        derived = super().of_state(name, args, lambda *measure: rate * checked(*measure))
        return derived._replace(formula=derived.formula / rate)

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        points = self.points[0]
        rates = self.times.rates
        steps = laplace_steps(rates, self.start, self.last, points, checked)
        yield WorkedCase(with_roots(steps, points[0]), points, numbers=step_numbers(rates, Ends(), self.times.solve))


def _is_never_negative(rate: sp.Expr) -> bool:
    """Whether the terms of a rate show that it is 0 or more. A sine stands as (u - 1)/(u + 1) with u > 0."""
    waves = {wave: sp.Dummy(positive=True) for wave in rate.atoms(sp.sin, sp.cos)}
    bounded = rate.xreplace({wave: (u - 1) / (u + 1) for wave, u in waves.items()})
    return bool(sp.together(bounded).expand(numer=True).is_nonnegative)


class BirthDeathTimes(TimeDerivations):
    """Chooses the derivation for each question about time.

    ``check`` refuses rates with numbers in them that make no sense, and ``solve`` gives a passage in numbers.
    """

    def __init__(self, rates: Rates, check: Check, solve: Solve) -> None:
        self.rates = rates
        self.check = check
        self.solve = solve

    def is_regular(self, start: sp.Expr, values: Values) -> bool:
        """Whether it is proven that no rate is negative on the way from the start, and that nothing explodes."""
        try:
            rates = self.rates.at({key: value for key, value in values.items() if key != t})
            if t in rates.parameters:
                return _is_never_negative(rates.birth) and _is_never_negative(rates.service)
            reachable = self.check(rates, int(start.xreplace(values)), drains=False)
        except Error:
            return False
        return reachable.top is not None or growth_of(rates.birth) <= 1

    def transient(self, start: sp.Expr, time: sp.Expr) -> Derivation:
        try:
            return _WorkedTransient(self, start, time)
        except NoClosedForm:
            with suppress(TooLarge):
                return SmallLaw(self.rates.as_rules(start), time=time)
            raise

    def laplace(self, start: sp.Expr, rate: sp.Expr) -> Derivation:
        rates = self.rates
        with suppress(TooLarge):
            return SmallLaw(rates.as_rules(start), rate=rate)
        if 0 in (rates.birth, rates.death):
            top = start if rates.birth == 0 else rates.capacity
            return _WorkedLaplace(OneWayLaplace(rates, start, rate), self, start, top)
        above, lower = from_start(rates, start)
        states = (start,) if rates.capacity is sp.oo else (start, rates.capacity, rates.capacity - start)
        validate = partial(self._check_from, start)
        cases = Cases(above, LaplaceFormulas, validate, states, (start, lower, rate), in_load=False, above_zero=False)
        top = cases.common_top()
        return _WorkedLaplace(cases, self, start, None if top is None else start + top)

    def _check_from(self, start: sp.Expr, point: Values) -> object:
        """The check of the rates from a start. A parameter that the renumbered chain has lost may take any value."""
        values = dict.fromkeys(self.rates.parameters, sp.Integer(2)) | point
        return self.check(self.rates.at(values), int(start.xreplace(values)), drains=False)

    def passage(self, start: sp.Expr, ends: Ends) -> Derivation:
        return first_passage(self.rates, start, ends, self.solve)

    def customer(self, discipline: str, with_service: bool) -> Derivation:
        formulas: type[WaitingFormulas] = WaitingFormulas
        if discipline != "fcfs":
            formulas = OtherOrder
        elif self.rates.abandon != 0:
            formulas = Impatient
        kind = partial(formulas, discipline=discipline, with_service=with_service)
        return WaitingDerivation(self.rates, kind, lambda point: self.check(self.rates.at(point)))
