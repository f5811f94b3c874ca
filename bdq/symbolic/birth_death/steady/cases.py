"""One formula for a birth-death model, from its formulas for each order of thresholds and each special value.

A special value is one at which a formula divides by zero, as rho = 1 does in M/M/1/K. It is put into the rates, and
the measure is derived again. Where that fails, the general formula stands with the value excluded.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, cast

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
_TYPICAL = {z: sp.Rational(1, 2), n: sp.S.One, t: sp.S.One, s: sp.S.One}  # For the arguments of measures.
Arguments = tuple[sp.Expr, ...]


class Reached(Protocol):
    """The states that a chain with numbers for its rates can reach. ``top`` is the last, or None."""

    @property
    def top(self) -> int | None: ...


def refuse_functions(rates: Rates) -> None:
    """Raises `NoClosedForm` if a rate is a Python function."""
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
    """Whether a point may serve for a check under a condition. One that asks if a series converges rules out none."""
    try:
        point = complete_load(point) if mu in point else point
        return bool(condition.has(sp.Sum) or holds(condition, _TYPICAL | point))
    except Error:
        return False


def _either(test: sp.Basic, if_true: sp.Basic, if_false: sp.Basic) -> sp.Basic:
    """The condition that is ``if_true`` where the test holds, and ``if_false`` elsewhere."""
    return test | if_false if if_true is sp.true else (~test & if_false) | (test & if_true)


def _without_zero_powers(rates: Rates) -> Rates:
    """The rates with a threshold in place of 0^n, which is left of q^n at q = 0."""

    def as_threshold(rate: sp.Expr) -> sp.Expr:
        powers = (x for x in rate.atoms(sp.Pow) if x.base == 0 and x.has(n))
        return rate.xreplace({x: sp.Piecewise((0, x.exp > 0), (1, True)) for x in powers})

    return replace(rates, birth=as_threshold(rates.birth), service=as_threshold(rates.service))


class _Special(NamedTuple):
    """The ``change`` of a parameter that makes a divisor 0, and the case to which it leads."""

    divisor: sp.Expr
    change: Values
    case: "Case"


@dataclass
class Case:
    """One layout, with the special ``values`` that have been put into it. ``open_sums`` is that of `WeightSums`."""

    owner: "Cases"
    layout: Layout
    values: Values = field(default_factory=dict)
    open_sums: bool = False
    _specials: dict[frozenset[tuple[sp.Expr, sp.Expr]], "Case"] = field(default_factory=dict, init=False)

    def _completed(self, points: Iterable[Values]) -> list[Values]:
        """The points with the special values added, where those are positive and finite."""
        completed = []
        for point in points:
            special = {key: value.xreplace(_TYPICAL | point) for key, value in self.values.items()}
            if all(value.is_positive and value.is_finite for value in special.values()):
                completed.append(point | special)
        return completed

    @cached_property
    def _samples(self) -> Samples:
        return Samples(self.layout, tuple(x for x in self.owner.keys if x not in self.values))

    @cached_property
    def edges(self) -> list[list[Values]]:
        """Points for each shape with empty or short pieces."""
        return [points for points in map(self._completed, self._samples.edges()) if points]

    @cached_property
    def points_or_error(self) -> list[Values] | Error:
        """The points of the first shape with valid rates, from the first valid one on. Or else why there is none."""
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
        return [] if isinstance(self.points_or_error, Error) else self.points_or_error

    def _is_valid(self, point: Values) -> bool:
        return attempt(partial(self.owner.validate, point)) is not None

    def _is_crowded(self) -> bool:
        """Whether there are so many pieces and parameters that `Tidy` should try only its cheap forms."""
        pieces = len(self.layout.pieces)
        parameters = len(self.owner.keys)
        if pieces == 2 and parameters <= 5 and len(self.owner.cases) == 1:
            return False
        return pieces >= 2 and parameters > 2

    @cached_property
    def chain(self) -> WeightSums:
        """The formulas of this case, with the product form of each piece proven."""
        by_load = sorted(self.points[:6], key=lambda point: point.get(rho, 0))
        lightest = next(point for point in by_load if point is self.points[0] or self._is_valid(point))
        tidy = Tidy(_TYPICAL | lightest, self.owner.restore_lam, crowded=self._is_crowded())
        extras = (extra.xreplace(self.values) for extra in self.owner.extras)
        chain = self.owner.kind(self.owner.rates.at(self.values), self.layout, tidy, self.open_sums, *extras)
        for sums in chain.sums:
            prove_term(sums.term)
        return chain

    def _special(self, divisor: sp.Expr, domain: sp.Basic = sp.true) -> _Special | None:
        """The case again where a divisor is 0 within the domain, or None if the model makes no sense there."""
        changes = special_values(divisor, self.layout.region, self.owner.keys)
        for change in sorted(changes, key=lambda x: z not in x):  # A point can be checked only with its own z.
            key = frozenset(change.items())
            if key not in self._specials:
                values = {symbol: value.xreplace(change) for symbol, value in self.values.items()} | change
                self._specials[key] = replace(self, layout=self.layout.at(change), values=values)
            case = self._specials[key]
            points = attempt(partial(getattr, case, "points"))
            if points is None or any(is_met(domain, point) for point in points):
                return _Special(divisor, change, case)
        return None

    @cached_property
    def _stability(self) -> tuple[sp.Basic, sp.Basic]:
        """The condition, and the values for which it is known.

        Where a critical factor is 0, the rates have another degree or the chain ends, so it is worked out again.
        """
        condition = self.chain.stability()
        known = sp.true
        for _, change, case in filter(None, map(self._special, self.chain.critical_factors())):
            there = equation(change)
            special = attempt(partial(getattr, case, "_stability"))
            if special is None:
                known &= ~there
                continue
            condition_there, known_there = special
            if known_there is not sp.true:
                known &= ~there | known_there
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
        """The condition that excludes the special values at which stability could not be worked out."""
        return self._stability[1]

    @cached_property
    def _opened(self) -> "Case":
        """This case with its finite sums left open, so that they have no special values."""
        return replace(self, open_sums=True)

    def _needs_branch(self, formula: sp.Expr, needs_stability: bool) -> bool:
        """Whether a general formula has no value in this special case, although the measure has one."""
        if needs_stability and not any(is_met(self.condition, x) and self._is_valid(x) for x in self.points):
            return False
        return is_singular(formula, self.points[0])

    def _branch(self, change: Values, name: str, args: Arguments, max_branches: float, covered: Arguments) -> Derived:
        """The measure in this special case, to which the ``change`` leads."""
        args = tuple(sp.sympify(argument.xreplace(change)) for argument in args)
        covered = tuple(sp.sympify(divisor.xreplace(change)) for divisor in covered)
        return self.measure(name, args, max_branches, covered)

    def _divisors(self, chain: WeightSums, formula: sp.Expr, args: Arguments, covered: Arguments) -> list[sp.Expr]:
        """The factors at whose zeros a formula may not hold, except those of the ``covered`` divisors."""
        divisors = {factor for part in (*chain.notes.nonzero, *denominators(formula)) for factor in can_vanish(part)}
        divisors |= {x for x in chain.closing_factors() if not x.free_symbols & self.layout.region.integer_symbols}
        divisors -= {factor for divisor in covered for factor in can_vanish(divisor)}
        solvable = {*self.owner.keys, *(x for argument in args for x in argument.free_symbols if not x.is_integer)}
        kept = (x for x in divisors if x.free_symbols <= solvable and not chain.notes.signed.get(x))
        return sorted(kept, key=sp.default_sort_key)

    def _singularities(
        self, chain: WeightSums, value: sp.Expr, name: str, args: Arguments, covered: Arguments
    ) -> tuple[list[_Special], list[sp.Basic]]:
        """The special cases in which a measure's value needs a branch, and the equations of those left undecided."""
        formula = value.xreplace({lam: rho * mu}) if self.owner.restore_lam else value
        domain = chain.convergence(*args) if name == "pgf" else sp.true
        needs_stability = name not in chain.unconditional
        specials = []
        undecided = []
        for divisor in self._divisors(chain, formula, args, covered):
            if needs_stability and self._is_unstable_at(divisor, domain):
                continue
            special = self._special(divisor, domain)
            if special is None:
                continue
            is_needed = attempt(partial(special.case._needs_branch, formula, needs_stability))
            if is_needed is None:
                undecided.append(equation(special.change))
            elif is_needed:
                specials.append(special)
        return specials, undecided

    def measure(self, name: str, args: Arguments, max_branches: float, covered: Arguments = ()) -> Derived:
        """The measure, derived again wherever it divides by zero. Earlier branches have the ``covered`` divisors.

        If the special values could need more than ``max_branches``, they share one formula with open sums.
        """
        chain = self.chain.fresh()
        value = getattr(chain, name)(*args)
        is_finite = sp.And(*(below(decay + degree, -1) for decay, degree in chain.notes.decay.items()))
        general = sp.Piecewise((value, sp.true if is_finite == self.condition else is_finite), (sp.oo, True))
        specials, excluded = self._singularities(chain, value, name, args, covered)
        pairs = []
        points = [self.points]
        edges = [] if self.values else list(self.edges)
        if 2 ** len(specials) > max_branches and not self.open_sums:
            at_any = sp.Or(*(equation(special.change) for special in specials))
            opened = attempt(partial(self._opened.measure, name, args, max_branches, covered))
            if opened is None:
                excluded.append(at_any)
            else:
                pairs.append((opened.formula, at_any))
                points += opened.points[1:]
                edges += [special.case.points for special in specials]
        else:
            is_infinite_otherwise = value.is_Piecewise and value.args[-1][0] is sp.oo
            for divisor, change, case in specials:
                branch = attempt(partial(case._branch, change, name, args, max_branches, covered))
                if branch is None:
                    excluded.append(equation(change))
                elif not (branch.formula is sp.oo and is_infinite_otherwise):
                    pairs.append((branch.formula, equation(change)))
                    points += branch.points
                    covered = (*covered, divisor)
        excluded = [test for test in excluded if ~test not in sp.And.make_args(self.assumptions)]
        return Derived(joined([*pairs, (excluding(general, excluded), True)]), points, tuple(edges))

    def _is_unstable_at(self, divisor: sp.Expr, domain: sp.Basic) -> bool:
        """Whether the divisor is 0 just on the edge of convergence, as 1 - rho is."""
        tests = (x for x in (self.condition, domain) if isinstance(x, sp.StrictLessThan | sp.StrictGreaterThan))
        return any(divisor in can_vanish(x.lhs - x.rhs) for x in tests)


class Cases(Derivation):
    """Derives the measures of one ``kind`` of `WeightSums`, in a `Case` for each order of the thresholds.

    ``extras`` are the further arguments of that kind. ``validate`` refuses values at which the question makes no sense.
    Without ``in_load``, formulas stay in lam and mu. The ``states`` and the keywords are those of a `Plan`.
    """

    def __init__(
        self,
        rates: Rates,
        kind: Callable[..., WeightSums],
        validate: Callable[[Values], object],
        states: tuple[sp.Expr, ...] = (),
        extras: tuple[sp.Basic, ...] = (),
        in_load: bool = True,
        *,
        reached: sp.Expr = sp.S.Zero,
        above_zero: bool = True,
        below_capacity: bool = True,
    ) -> None:
        refuse_functions(rates)
        _refuse_long_exponents(rates)
        rates = _without_zero_powers(rates)
        parameters = rates.parameters | sp.Tuple(*extras).free_symbols
        change = in_rho(parameters) if in_load or rho in parameters else {}
        self.rates = rates.at(change)
        self.kind = kind
        self.extras = [extra.xreplace(change) for extra in extras]
        self.restore_lam = bool(change)
        self.validate = lambda point: validate(point | {key: value.xreplace(point) for key, value in change.items()})

        states = tuple(state.xreplace(change) for state in states)
        self.plan = Plan(self.rates, states, reached, above_zero=above_zero, below_capacity=below_capacity)
        self.integer_symbols = set(self.plan.integer_symbols)
        keys = self.plan.parameters | sp.Tuple(*self.extras).free_symbols | ({mu} if change else set())
        self.keys = by_role(keys - {n}, sp.Tuple(*self.rates.parts, *states))

        layouts = self.plan.layouts()
        candidates = [Case(self, layout) for layout in layouts if layout is not None]
        self.cases = [case for case in candidates if case.points]
        if not self.cases:
            raise cast(Error, candidates[0].points_or_error)
        for case in self.cases:
            prove_layout(self.rates, case.layout)
        self.points = [case.points for case in self.cases]
        self.tests = [condition_of(case.layout.region, self.plan.region) for case in self.cases]
        self._is_complete = len(self.cases) == len(layouts)

    @cached_property
    def assumptions(self) -> sp.Basic:
        """What the plan and the cases assume. A case without valid rates, or one that was not checked, is ruled out."""
        in_a_case = self._is_complete or sp.Or(*self.tests)
        return sp.And(self.plan.assumptions, in_a_case, *(case.assumptions for case in self.cases))

    @cached_property
    def condition(self) -> sp.Basic:
        conditions = [case.condition.replace(lambda x: x.is_Mul, case.chain.tidy.finish) for case in self.cases]
        if len(set(conditions)) > 1:
            return sp.Or(*map(sp.And, self.tests, conditions))
        return conditions[0]

    def common_top(self) -> sp.Expr | None:
        """The last state of the chain, if it is the same in all cases."""
        tops = {case.layout.top for case in self.cases}
        return tops.pop() if len(tops) == 1 else None

    def measure(self, name: str, args: Arguments) -> Derived:
        state = sp.Dummy("state", integer=True, nonnegative=True)  # Inside, n is the index of the sums.
        change = {n: state} | ({lam: rho * mu} if self.restore_lam else {})
        args = tuple(argument.xreplace(change) for argument in args)
        by_case = [case.measure(name, args, _MAX_BRANCHES / len(self.cases)) for case in self.cases]
        formula = joined([(derived.formula, test) for derived, test in zip(by_case, self.tests, strict=True)])
        points = [group for derived in by_case for group in derived.points]
        edges = tuple(group for derived in by_case for group in derived.edges)
        return Derived(formula.xreplace({state: n}), points, edges)
