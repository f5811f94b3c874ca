"""The derivation of a `Queue`: which method applies, how its results are tidied, and where they are checked."""

import random
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import sympy as sp
from sympy.polys.rings import PolyElement

from bdq.arithmetic.evaluation.evaluate import holds
from bdq.core.errors import Error, NoClosedForm
from bdq.core.expressions import Called
from bdq.core.parameters import Values
from bdq.laws.arrivals import Renewal, renewal_of
from bdq.laws.distributions import Erlang
from bdq.laws.foreign import Chosen, Scipy
from bdq.laws.levels import Levels
from bdq.laws.system import System
from bdq.symbolic.algebra.factored import Factored
from bdq.symbolic.algebra.poles import can_vanish, denominators, is_singular, special_values
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.tidy import Tidy, shortest
from bdq.symbolic.derivation import Checked, Derivation, Derived, TimeDerivations, WorkedCase, equation, in_rho, joined
from bdq.symbolic.queue.embedded import ExactEmbeddedChain
from bdq.symbolic.queue.pollaczek_khinchine import PollaczekKhinchine
from bdq.symbolic.queue.renewal import GeometricWait, RenewalFormulas, renewals_in
from bdq.symbolic.queue.times import Busy, WaitFormulas
from bdq.symbolic.results import with_roots
from bdq.symbolic.special import attempt, excluding
from bdq.symbols import lam, mu, rho, z

_SAMPLES = [sp.Rational(x) for x in ("1/7", "2/7", "3/8", "5/9", "4/5", "6/5", "7/3", "13/4", "17/3")]
_AS_THEY_ARE = ("lst", "pdf", "cdf", "sf", "served_within", "quantile")
_FACTORED_BELOW = 30  # Terms. A longer polynomial takes too long to factor, and seldom does.


def _collected(factor: sp.Expr) -> sp.Expr:
    """A sum with its exponentials and roots gathered."""
    special = [x for x in factor.atoms(sp.exp, sp.Pow) if not (x.is_Pow and x.exp.is_Integer)]
    if not factor.is_Add or not special:
        return factor
    groups: dict[sp.Expr, list[sp.Expr]] = {}
    for term in factor.args:
        inside = sp.Mul(*(x for x in sp.Mul.make_args(term) if x in special))
        groups.setdefault(inside, []).append(term / inside)
    return sp.Add(*(sp.factor_terms(sp.Add(*terms)) * inside for inside, terms in groups.items()))


def _factored(polynomial: PolyElement, meanings: Values) -> sp.Expr:
    """The polynomial with its names written out, and in factors if it is short."""
    expanded = polynomial.as_expr()
    plain = sp.factor(expanded) if len(polynomial) < _FACTORED_BELOW else sp.factor_terms(expanded)
    has_roots = any(value.is_Pow for value in meanings.values())
    return sp.factor_terms(plain.xreplace(meanings)) if has_roots else plain.xreplace(meanings)


def _tidy(value: Factored | sp.Expr, point: Values, meanings: Values) -> sp.Expr:
    """The value in factors, with each factor positive at the point, so that 1 - rho stands and not rho - 1."""
    if isinstance(value, Factored):
        top, bottom = (_factored(x, meanings) for x in value.fraction())
        value = top / bottom
    elif value.is_finite is not False:
        value = sp.factor(sp.together(value))
    sign, factors = 1, []
    for base, power in (x.as_base_exp() for x in sp.Mul.make_args(value)):
        if base.is_Add and power.is_Integer and base.xreplace(point).evalf(30).is_negative:
            base, sign = -base, sign * (-1) ** power
        factors.append(_collected(base) ** power)
    number, rest = sp.Mul(sign, *factors).as_coeff_Mul()
    return sp.Mul(number, rest)


def _moved(point: Values, change: Values) -> Values:
    """The point, moved to a special value."""
    return point | {key: sp.sympify(value.xreplace(point)) for key, value in change.items()}


def _steady_method(system: System) -> type[ExactEmbeddedChain | RenewalFormulas | PollaczekKhinchine]:
    if system.capacity is not sp.oo:
        return ExactEmbeddedChain
    return RenewalFormulas if renewals_in(system) else PollaczekKhinchine


class QueueDerivation(Derivation):
    """``make`` gives the method, for a question other than the steady state."""

    def __init__(self, system: System, make: Callable[[System], Any] | None = None) -> None:
        if system.servers != 1:
            raise NoClosedForm(
                "bdq has no formulas for a Queue with several servers. Use solve(), or for M/M/c a BirthDeath."
            )
        renewal = renewal_of(system.arrivals)
        if renewal and not renewals_in(system):
            raise NoClosedForm("With such arrivals, bdq has formulas only for the unlimited queue GI/M/1. Use solve().")
        self.make = make
        self.has_lam = bool(in_rho(system.parameters))
        self.system = system = system.at(in_rho(system.parameters))
        parts = [system.arrivals, system.service, *filter(None, [system.vacation, renewal and renewal.law])]
        formulas = sp.Tuple(*(y for x in parts if x is not None and not isinstance(x, Chosen) for y in x._formulas))
        if formulas.has(Called) or any(isinstance(x, Scipy) for x in parts):
            raise NoClosedForm(
                "A scipy distribution, or a rate that is a Python function, gives numbers only. Use solve()."
            )
        if open_limits := system.limit._sizes:
            raise NoClosedForm(
                f"bdq has formulas for a limit on services only with a value for it, and a small capacity. "
                f"Give derive() {open_limits[0]}=..., or use solve()."
            )
        self.integer_symbols = {x for part in parts if isinstance(part, Erlang) for x in part._parts[0].free_symbols}
        if isinstance(system.arrivals, Renewal) and isinstance(law := system.arrivals._parts[0], Erlang):
            self.integer_symbols |= law._parts[0].free_symbols
        self.method: Any = (make or _steady_method(system))(system)
        self.condition = self.method.condition
        self.top = system.capacity

    @cached_property
    def points(self) -> list[list[Values]]:  # type: ignore[override]
        """Seeded samples, the stable ones first. Those at which the model makes no sense are passed over."""
        draw = random.Random(1)
        keys = sorted(self.system.parameters, key=str)

        def sample(place: int, key: sp.Symbol, decades: int) -> sp.Expr:
            """No two parameters are equal, where a formula might read 0/0."""
            if key in self.integer_symbols:
                return sp.Integer(draw.randint(2, 4))
            return draw.choice(_SAMPLES) * sp.Rational(101 + place, 101) / 10 ** draw.randint(0, decades)

        samples = [{key: sample(k, key, decades) for k, key in enumerate(keys)} for decades in (0,) * 60 + (3,) * 60]
        return [sorted(samples, key=self._is_unstable_or_invalid)]

    def _is_unstable_or_invalid(self, point: Values) -> bool:
        try:
            self.system.at(point)
            return not holds(self.condition, point)
        except Error:
            return True

    def covers(self, values: Values) -> bool:
        """The laws have checked their own values, except where these depend on n."""
        try:
            system = self.system.at(values)
            system.check_vacation()
            if system.capacity is not sp.oo:
                Levels(system, int(system.capacity))
        except Error:
            return False
        return True

    def _shortest(self, untidy: sp.Expr, point: Values) -> sp.Expr:
        """The shorter of two forms: over one denominator, or term by term with the moments left whole."""
        meanings = self.method.meanings
        point = point | {name: value.xreplace(point) for name, value in meanings.items()}
        forms = [sp.Add(*(_tidy(x, point, {}) for x in sp.Add.make_args(untidy))).xreplace(meanings)]
        whole = untidy.xreplace(meanings)
        if whole.has(z) and not whole.is_rational_function():
            return whole
        if whole.is_rational_function() or not meanings:
            forms.insert(0, _tidy(whole, point, {}))
        return min(forms, key=sp.count_ops)

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        """The measure, derived again wherever it divides by zero, as where two rates are equal."""
        formula = self._general(name, args)
        in_terms = formula.xreplace({lam: rho * mu}) if self.has_lam else formula
        keys = tuple(sorted(self.system.parameters, key=str))
        short = (x for x in denominators(sp.Tuple(in_terms, self.method.inputs)) if sp.count_ops(x) < _FACTORED_BELOW)
        divisors = {x for base in short for x in can_vanish(base) if x.free_symbols <= set(keys)}
        pairs, unsolved = [], []
        points = self.points
        for divisor in sorted(divisors, key=sp.default_sort_key):
            changes = special_values(divisor, Region(frozenset(self.integer_symbols)), keys)
            change = next((x for x in changes if self._needs_branch(x, in_terms)), None)
            if change is None:
                continue
            there = attempt(partial(self._measure_at, change, name, args))
            if there is None:
                unsolved.append(equation(change))
            else:
                pairs.append((there.formula, equation(change)))
                points = points + [[_moved(x, change) for x in group] for group in there.points]
        return Derived(joined([*pairs, (excluding(formula, unsolved), True)]), points)

    def _measure_at(self, change: Values, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        special = QueueDerivation(self.system.at(change), self.make)
        return special.measure(name, tuple(x.xreplace(change) for x in args))

    def _needs_branch(self, change: Values, formula: sp.Expr) -> bool:
        """Whether the queue can be stable at a special value, and the formula has no value there."""
        moved = (_moved(point, change) for point in self.points[0])
        point = next(
            (x for x in moved if all(x[key].is_positive for key in change) and not self._is_unstable_or_invalid(x)),
            None,
        )
        return point is not None and is_singular(formula, point)

    def _general(self, name: str, args: tuple[sp.Expr, ...]) -> sp.Expr:
        """The tidied formula for parameters in general position."""
        untidy = self.method.measure(name, *args)
        point = self.points[0][0]
        point = point | {x: sp.S.Half for arg in args for x in arg.free_symbols - point.keys()}
        if name in _AS_THEY_ARE or (isinstance(self.method, RenewalFormulas) and args):
            formula = untidy.xreplace(self.method.meanings)
            if name == "lst" and formula.is_rational_function():
                formula = shortest([formula, _tidy(formula, point, {})])
        elif isinstance(self.method, RenewalFormulas):
            formula = _tidy(untidy, point | {self.method.sigma: sp.S.Half}, {}).xreplace(self.method.meanings)
        elif isinstance(self.method, PollaczekKhinchine):
            formula = self._shortest(untidy, point)
        elif not isinstance(untidy, list):
            formula = _tidy(untidy, point, self.method.meanings)
        elif name in ("pgf", "moment"):
            formula = sp.Add(*(_tidy(value, point, self.method.meanings) * factor for value, factor in untidy))
        else:
            formula = sp.Piecewise(
                *((_tidy(value, point, self.method.meanings), test) for value, test in untidy), (0, True)
            )
        return Tidy(point, restore_lam=self.has_lam).finish(formula) if sp.count_ops(formula) < 60 else formula

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        if hasattr(self.method, "steps"):
            yield WorkedCase(with_roots(self.method.steps(checked), self.points[0][0]), self.points[0][:8])


class QueueTimeDerivations(TimeDerivations):
    def __init__(self, system: System) -> None:
        super().__init__("Queue")
        self.system = system

    def _unlimited(self, make: Callable[[System], Any]) -> Derivation:
        if self.system.capacity is not sp.oo:
            raise NoClosedForm(
                "With a buffer, bdq has formulas only for the mean times of a Queue: read Ws, Wq or busy_period from "
                "the queue's own formulas, or use solve()."
            )
        return QueueDerivation(self.system, make)

    def customer(self, discipline: str, with_service: bool) -> Derivation:
        return self._unlimited(
            partial(GeometricWait if renewals_in(self.system) else WaitFormulas, with_service=with_service)
        )

    def busy_period(self) -> Derivation:
        return self._refuse() if renewal_of(self.system.arrivals) else self._unlimited(Busy)
