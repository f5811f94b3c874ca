"""One formula for a birth-death model, from its formulas for each order of thresholds and each special value."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.core.errors import Error, NoClosedForm
from bdq.core.expressions import Called
from bdq.core.parameters import Values, complete_load
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.conditions import condition_of
from bdq.symbolic.algebra.poles import can_vanish, denominators, is_singular, special_values
from bdq.symbolic.algebra.terms import below
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.formulas import WeightSums
from bdq.symbolic.birth_death.steady.layout import Layout, Plan
from bdq.symbolic.birth_death.steady.proof import prove_layout, prove_term
from bdq.symbolic.birth_death.steady.samples import Samples
from bdq.symbolic.derivation import Derivation, Derived, equation, in_rho, joined
from bdq.symbolic.draws import by_role
from bdq.symbolic.special import attempt, excluding
from bdq.symbols import lam, mu, n, rho, s, t, z

_MAX_BRANCHES = 16  # Beyond these, the special values of a case share one formula, with its finite sums left open.
_MAX_NUMERATOR = 5000  # Of a fraction in an exponent.
_TYPICAL = {z: sp.Rational(1, 2), n: sp.S.One, t: sp.S.One, s: sp.S.One}


def refuse_functions(rates: Rates) -> None:
    if any(part.has(Called) for part in rates.parts):
        raise NoClosedForm(
            "A rate that is a Python function gives numbers only. Use solve(), or write the rate as a formula."
        )


def _refuse_long_exponents(rates: Rates) -> None:
    """sympy writes exp(p/q) as a polynomial of the degree p in exp(1/q), and would not finish."""
    for power in sp.Tuple(*rates.parts).atoms(sp.exp, sp.Pow):
        exponent = power.as_base_exp()[1]
        if exponent.is_Rational and exponent.q > 1 and abs(exponent.p) > _MAX_NUMERATOR and not power.has(n):
            raise NoClosedForm(
                f"The algebra would take too long with {power} in a rate. "
                "Derive with a symbol in place of its exponent and then evaluate, or use solve()."
            )


def is_met(condition: sp.Basic, point: Values) -> bool:
    try:
        point = complete_load(point) if mu in point else point
        return bool(condition.has(sp.Sum) or holds(condition, _TYPICAL | point))
    except Error:
        return False


def _either(test: sp.Basic, if_true: sp.Basic, if_false: sp.Basic) -> sp.Basic:
    return test | if_false if if_true is sp.true else (~test & if_false) | (test & if_true)


def _without_zero_powers(rates: Rates) -> Rates:
    """0^n, which is left of q^n at q = 0, is a threshold."""

    def as_threshold(rate: sp.Expr) -> sp.Expr:
        powers = (x for x in rate.atoms(sp.Pow) if x.base == 0 and x.has(n))
        return rate.xreplace({x: sp.Piecewise((0, x.exp > 0), (1, True)) for x in powers})

    return replace(rates, birth=as_threshold(rates.birth), service=as_threshold(rates.service))


@dataclass
class Case:
    """One layout, with the special ``values`` that have been put into it."""

    owner: "Cases"
    layout: Layout
    values: Values = field(default_factory=dict)
    open_sums: bool = False
    _specials: dict[Any, "Case"] = field(default_factory=dict, init=False)

    def _completed(self, points: Iterable[Values]) -> list[Values]:
        whole = ({**point, **{key: x.xreplace(_TYPICAL | point) for key, x in self.values.items()}} for point in points)
        return [point for point in whole if all(point[key].is_positive and point[key].is_finite for key in self.values)]

    @cached_property
    def _samples(self) -> Samples:
        return Samples(self.layout, tuple(x for x in self.owner.keys if x not in self.values))

    @cached_property
    def edges(self) -> list[list[Values]]:
        return [points for points in map(self._completed, self._samples.edges()) if points]

    @cached_property
    def _search(self) -> list[Values] | Error:
        failure: Error | None = None
        for points in (self._completed(self._samples.general()), *(x[:4] for x in self.edges)):
            for index, point in enumerate(points):
                try:
                    self.owner.validate(point)
                except Error as error:
                    failure = failure or error
                else:
                    return points[index:]
        return failure or NoClosedForm(
            f"bdq finds no values of the parameters that satisfy {self.owner.plan.assumptions}. "
            "Give values for the thresholds to derive(), or use solve()."
        )

    @property
    def points(self) -> list[Values]:
        """Points with long pieces, from the first at which the rates are valid. Perhaps there is none."""
        return [] if isinstance(self._search, Error) else self._search

    def _is_valid(self, point: Values) -> bool:
        return attempt(partial(self.owner.validate, point)) is not None

    @cached_property
    def chain(self) -> WeightSums:
        first = self.points[0]
        by_load = sorted(self.points[:6], key=lambda point: point.get(rho, 0))
        light = next(point for point in by_load if point is first or self._is_valid(point))
        pieces, parameters = len(self.layout.pieces), len(self.owner.keys)
        crowded = parameters > 2 and (pieces > 2 or (pieces == 2 and (parameters > 5 or len(self.owner.cases) > 1)))
        tidy = Tidy(_TYPICAL | light, self.owner.restore_lam, crowded=crowded)
        extras = (x.xreplace(self.values) for x in self.owner.extras)
        chain = self.owner.kind(self.owner.rates.at(self.values), self.layout, tidy, self.open_sums, *extras)
        for sums in chain.sums:
            prove_term(sums.term)
        return chain

    def _special(self, divisor: sp.Expr, domain: sp.Basic = sp.true) -> tuple[Values, "Case"] | None:
        """The case again where a divisor is 0, unless the model makes no sense there."""
        changes = special_values(divisor, self.layout.region, self.owner.keys)
        for change in sorted(changes, key=lambda x: z not in x):  # A point can be checked only with its own z.
            if (key := frozenset(change.items())) not in self._specials:
                values = {x: y.xreplace(change) for x, y in self.values.items()} | change
                self._specials[key] = replace(self, layout=self.layout.at(change), values=values)
            case = self._specials[key]
            points = attempt(partial(getattr, case, "points"))
            if points is None or any(is_met(domain, point) for point in points):
                return change, case
        return None

    @cached_property
    def _stability(self) -> tuple[sp.Basic, sp.Basic]:
        """The condition, and the values for which it is known.

        Where a critical factor is 0, the rates have another degree or the chain ends, so it is worked out again.
        """
        condition, known = self.chain.stability(), sp.true
        for change, case in filter(None, map(self._special, self.chain.critical_factors())):
            there = equation(change)
            special = attempt(partial(getattr, case, "_stability"))
            if special is None:
                known &= ~there
                continue
            condition_there, known_there = special
            known &= known_there is sp.true or ~there | known_there
            if condition is sp.true:
                condition = ~there | condition_there
            elif is_singular(condition, case.points[0]) or not case._has_condition(condition, change):
                condition = _either(there, condition_there, condition)
        return condition, known

    def _has_condition(self, general: sp.Basic, change: Values) -> bool:
        """Whether the general condition is that of this special case too, given that its death rates are positive."""
        special = general if general.has(sp.Sum) else general.xreplace(change)
        if self.condition is sp.true and isinstance(special, sp.StrictLessThan):
            margin = special.rhs - special.lhs
            return any(sp.cancel(margin / x.death).is_positive for x in self.layout.pieces[:1] if x.end == 1)
        return bool(special == self.condition)

    @property
    def condition(self) -> sp.Basic:
        return self._stability[0]

    @property
    def assumptions(self) -> sp.Basic:
        """It excludes the special values at which the condition could not be worked out."""
        return self._stability[1]

    @cached_property
    def _opened(self) -> "Case":
        return replace(self, open_sums=True)

    def _needs_branch(self, formula: sp.Expr, needs_stability: bool) -> bool:
        """Whether a general formula has no value in this special case, although the measure has one."""
        if needs_stability and not any(is_met(self.condition, x) and self._is_valid(x) for x in self.points):
            return False
        return is_singular(formula, self.points[0])

    def _branch(
        self, change: Values, name: str, args: tuple[sp.Expr, ...], room: float, covered: tuple[sp.Expr, ...]
    ) -> Derived:
        """The measure in this special case, to which the ``change`` leads."""
        args, covered = (tuple(sp.sympify(x.xreplace(change)) for x in part) for part in (args, covered))
        return self.measure(name, args, room, covered)

    def measure(self, name: str, args: tuple[sp.Expr, ...], room: float, covered: tuple[sp.Expr, ...] = ()) -> Derived:
        """The measure, derived again wherever it divides by zero. The ``covered`` divisors have had their turn."""
        chain = self.chain.fresh()
        value = getattr(chain, name)(*args)
        finite = sp.And(*(below(decay + degree, -1) for decay, degree in chain.notes.decay.items()))
        general = sp.Piecewise((value, sp.true if finite == self.condition else finite), (sp.oo, True))
        in_terms = value.xreplace({lam: rho * mu}) if self.owner.restore_lam else value
        allowed = {*self.owner.keys, *(x for arg in args for x in arg.free_symbols if not x.is_integer)}
        divisors = {x for part in (*chain.notes.nonzero, *denominators(in_terms)) for x in can_vanish(part)}
        divisors |= {x for x in chain.closing_factors() if not x.free_symbols & self.layout.region.wholes}
        divisors = {x for x in divisors if not chain.notes.signed.get(x)}
        domain = sp.And(chain.convergence(*args) if name == "pgf" else True)
        specials, unsolved, needs_stability = [], [], name not in chain.unconditional
        for divisor in sorted(divisors - {x for part in covered for x in can_vanish(part)}, key=sp.default_sort_key):
            if not divisor.free_symbols <= allowed or (needs_stability and self._is_unstable_at(divisor, domain)):
                continue
            if special := self._special(divisor, domain):
                change, case = special
                is_needed = attempt(partial(case._needs_branch, in_terms, needs_stability))
                if is_needed is None:
                    unsolved.append(equation(change))
                elif is_needed:
                    specials.append((divisor, change, case))
        pairs, points, edges = [], [self.points], [] if self.values else list(self.edges)
        if 2 ** len(specials) > room and not self.open_sums:
            anywhere = sp.Or(*(equation(change) for _, change, _ in specials))
            opened = attempt(partial(self._opened.measure, name, args, room, covered))
            if opened is None:
                unsolved.append(anywhere)
            else:
                pairs.append((opened.formula, anywhere))
                points, edges = points + opened.points[1:], edges + [case.points for *_, case in specials]
            specials = []
        for divisor, change, case in specials:
            branch = attempt(partial(case._branch, change, name, args, room, covered))
            if branch is None:
                unsolved.append(equation(change))
            elif not (branch.formula is sp.oo and value.is_Piecewise and value.args[-1][0] is sp.oo):
                pairs.append((branch.formula, equation(change)))
                points, covered = points + branch.points, (*covered, divisor)
        unsolved = [x for x in unsolved if ~x not in sp.And.make_args(self.assumptions)]
        return Derived(joined([*pairs, (excluding(general, unsolved), True)]), points, tuple(edges))

    def _is_unstable_at(self, divisor: sp.Expr, domain: sp.Basic) -> bool:
        """Whether the divisor is 0 just on the edge of convergence, as 1 - rho is."""
        tests = (x for x in (self.condition, domain) if isinstance(x, sp.StrictLessThan | sp.StrictGreaterThan))
        return any(divisor in can_vanish(x.lhs - x.rhs) for x in tests)


class Cases(Derivation):
    """Derives the measures of one kind of `WeightSums`.

    ``extras`` are further formulas for the chain. ``validate`` refuses values at which the question makes no sense.
    Without ``in_load``, formulas stay in lam and mu. ``options`` are those of a `Plan`.
    """

    def __init__(
        self,
        rates: Rates,
        kind: Callable[..., WeightSums],
        validate: Callable[[Values], Any],
        states: tuple[sp.Expr, ...] = (),
        extras: tuple[sp.Basic, ...] = (),
        in_load: bool = True,
        **options: Any,
    ) -> None:
        refuse_functions(rates)
        _refuse_long_exponents(rates)
        rates = _without_zero_powers(rates)
        others = sp.Tuple(*extras).free_symbols
        change = in_rho(rates.parameters | others) if in_load or rho in rates.parameters | others else {}
        self.extras = [x.xreplace(change) for x in extras]
        self.rates, self.kind, self.restore_lam = rates.at(change), kind, bool(change)
        self.validate = lambda point: validate(point | {key: x.xreplace(point) for key, x in change.items()})
        self.plan = Plan(self.rates, tuple(state.xreplace(change) for state in states), **options)
        self.wholes = set(self.plan.wholes)
        keys = self.plan.parameters | sp.Tuple(*self.extras).free_symbols | ({mu} if change else set())
        self.keys = by_role(keys - {n}, sp.Tuple(*self.rates.parts, *self.plan.states))
        layouts = self.plan.layouts()
        every = [Case(self, layout) for layout in layouts if layout is not None]
        self.cases = [case for case in every if case.points]
        if not self.cases:
            raise every[0]._search  # type: ignore[misc]
        for case in self.cases:
            prove_layout(self.rates, case.layout)
        self.points = [case.points for case in self.cases]
        self.tests = [condition_of(case.layout.region, self.plan.region) for case in self.cases]
        self._is_complete = len(self.cases) == len(layouts)

    @cached_property
    def assumptions(self) -> sp.Basic:
        """A case without valid rates, or one that could not be checked, is ruled out."""
        in_a_case = self._is_complete or sp.Or(*self.tests)
        return sp.And(self.plan.assumptions, in_a_case, *(case.assumptions for case in self.cases))

    @cached_property
    def condition(self) -> sp.Basic:
        conditions = [x.condition.replace(lambda x: x.is_Mul, x.chain.tidy.finish) for x in self.cases]
        if len(set(conditions)) > 1:
            return sp.Or(*map(sp.And, self.tests, conditions))
        return conditions[0]

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        state = sp.Dummy("state", integer=True, nonnegative=True)  # Inside, n is the index of the sums.
        change = {n: state} | ({lam: rho * mu} if self.restore_lam else {})
        args = tuple(arg.xreplace(change) for arg in args)
        found = [case.measure(name, args, _MAX_BRANCHES / len(self.cases)) for case in self.cases]
        formula = joined([(x.formula, test) for x, test in zip(found, self.tests, strict=True)])
        points, edges = [group for x in found for group in x.points], tuple(group for x in found for group in x.edges)
        return Derived(formula.xreplace({state: n}), points, edges)
