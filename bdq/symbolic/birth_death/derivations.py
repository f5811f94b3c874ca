"""The derivations of a birth-death queue, each with its worked steps."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import sympy as sp

from bdq.core.expressions import Listed
from bdq.core.parameters import Values
from bdq.core.rates import Rates
from bdq.export.steps import Line, Step, quantity
from bdq.symbolic.birth_death.cases import Cases
from bdq.symbolic.birth_death.passage import passage_derivation
from bdq.symbolic.birth_death.steady import SUMMED, Steady
from bdq.symbolic.birth_death.steps import steady_steps, transient_meanings, transient_steps, waiting_steps
from bdq.symbolic.birth_death.transient import TransientDerivation
from bdq.symbolic.birth_death.waiting import WaitingFormulas
from bdq.symbolic.derivation import Checked, Derivation, TimeDerivations, WorkedCase
from bdq.symbolic.tidy import in_terms_of
from bdq.symbols import lam, mu, n, rho, t

Check = Callable[[Rates], Any]


class _Worked(Cases):
    def _written(self, chain: Any, checked: Checked) -> Iterator[Step]:
        raise NotImplementedError

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        for case, test in zip(self.cases, self.tests, strict=True):
            if case.chain.pieces and len(self.cases) == 1:
                yield WorkedCase(self._written(case.chain, checked), case.points, edges=case.edges)
            elif case.chain.pieces:
                steps = self._written(case.chain, partial(_of_chain, case.chain))
                yield WorkedCase(
                    [Step("Case", "Suppose that {test}.", {"test": test}), *steps], case.points, edges=case.edges
                )


def _of_chain(chain: Any, name: str, *args: sp.Expr) -> sp.Expr:
    state = sp.Dummy("state", integer=True, nonnegative=True)  # Inside, n is the index of the sums.
    return getattr(chain, name)(*(x.xreplace({n: state}) for x in args)).xreplace({state: n})


def _in_p0(line: Line, change: Values) -> Line:
    """Once a long p0 is known, later results are written in terms of it."""
    if line.sides[0] in (quantity("p0"), 1 / quantity("p0")):
        return line
    return line._replace(sides=tuple(dict.fromkeys([*line.sides[:-1], line.sides[-1].xreplace(change)])))


class SteadyDerivation(_Worked):
    def __init__(self, rates: Rates, check: Check) -> None:
        super().__init__(rates, Steady, lambda point: check(rates.at(point)))
        self.given, tops = rates, {case.layout.top for case in self.cases}
        self.top = tops.pop() if len(tops) == 1 else rates.capacity

    def _written(self, chain: Steady, checked: Checked) -> Iterator[Step]:
        change = in_terms_of(checked("p0"), quantity("p0"))
        for step in steady_steps(chain, checked, self.condition):
            yield step._replace(lines=tuple(_in_p0(line, change) for line in step.lines))

    def sum_from(self, value: sp.Expr, first: sp.Expr) -> sp.Expr:
        return self.measure("sum_from", (value.xreplace({n: SUMMED}), first)).formula

    def first_states(self, states: int) -> dict[str, Any] | None:
        rates = self.given
        top = int(min(rates.capacity, states + (rates.servers if rates.servers <= states else 0)))
        births = [rates.birth.xreplace({n: sp.Integer(k)}) for k in range(top + (top == rates.capacity))]
        births = births[: births.index(0)] if 0 in births else births
        deaths = [rates.service.xreplace({n: sp.Integer(k + 1)}) for k in range(min(top, len(births)))]
        if not deaths or any(rate.xreplace({lam: rho * mu}).xreplace({rho: 0}) != 0 for rate in births):
            return None
        lists = {"birth": Listed(sp.Tuple(*births), n), "death": Listed(sp.Tuple(*deaths), n - 1)}
        return lists | {"capacity": len(deaths), "servers": rates.servers, "abandon": rates.abandon}


class WaitingDerivation(_Worked):
    def _written(self, chain: WaitingFormulas, checked: Checked) -> Iterator[Step]:
        return waiting_steps(chain, checked)


class _WorkedTransient(TransientDerivation):
    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        if self.time == t:
            yield WorkedCase(transient_steps(self, checked), self.points[0], transient_meanings(self))


class BirthDeathTimes(TimeDerivations):
    """``check`` and ``check_passage`` refuse rates with numbers in them that make no sense."""

    def __init__(self, rates: Rates, check: Check, check_passage: Callable[[Rates, int, int], Any]) -> None:
        self.rates, self.check, self.check_passage = rates, check, check_passage

    def transient(self, start: sp.Expr, time: sp.Expr) -> Derivation:
        return _WorkedTransient(self.rates, start, time)

    def passage(self, start: sp.Expr, target: sp.Expr) -> Derivation:
        def validate(point: Values) -> None:
            values = dict.fromkeys(self.rates.parameters, sp.Integer(2)) | point
            self.check_passage(self.rates.at(values), int(start.xreplace(values)), int(target.xreplace(values)))

        return passage_derivation(self.rates, start, target, validate)

    def customer(self, discipline: str, with_service: bool) -> Derivation:
        kind = partial(WaitingFormulas, discipline=discipline, with_service=with_service)
        return WaitingDerivation(self.rates, kind, lambda point: self.check(self.rates.at(point)))
