"""The derivation of a `Chain`. Each part is worked out when it is first needed, and a refusal is kept."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.core.rules import Rules, Terms
from bdq.symbolic.chain.algebra import Algebra
from bdq.symbolic.chain.forms import Forms
from bdq.symbolic.chain.layout import Survey, thresholds_in
from bdq.symbolic.chain.limits import Branch, Limits
from bdq.symbolic.chain.measures import LawMeasures
from bdq.symbolic.chain.order import Order, branches, by_cases
from bdq.symbolic.chain.sequences import Sequences
from bdq.symbolic.chain.spectrum import Roots, Spectrum
from bdq.symbolic.chain.stationary import Stationary
from bdq.symbolic.chain.structure import Structure
from bdq.symbolic.derivation import Checked, Derivation, Derived, equation, joined
from bdq.symbolic.factored import TooLong
from bdq.symbolic.means import refuse_growth
from bdq.symbolic.regions import Region
from bdq.symbolic.tidy import shortest, size
from bdq.symbols import n

_PLAIN_QUEUE = {"Ls": (1, 1), "Lq": (2, 1), "Ws": (1, 1), "Wq": (2, 1), "var": (1, 2)}  # Of r^a/(1 - r)^b.


class ChainDerivation(Derivation):
    def __init__(self, rules: Rules, survey: Survey) -> None:
        self.rules, self.survey, self.wholes = rules, survey, set(thresholds_in(rules))
        self._parts: dict[str, Any] = {}
        self._totals: dict[Terms, sp.Expr] = {}

    def _part(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._parts:
            try:
                self._parts[name] = make()
            except NoClosedForm as error:
                self._parts[name] = error
        if isinstance(found := self._parts[name], NoClosedForm):
            raise NoClosedForm(*found.args)
        return found

    @property
    def structure(self) -> Structure:
        return self._part("structure", lambda: Structure(self.rules, self.survey))

    @property
    def stationary(self) -> Stationary:
        # Fitting a law narrows the order of the thresholds, so it gets a structure of its own.
        return self._part("law", lambda: Stationary(self.structure.copy()))

    @property
    def condition(self) -> sp.Basic:  # type: ignore[override]
        return sp.true if self.rules.level is None else self.structure.condition

    @cached_property
    def assumptions(self) -> sp.Basic:  # type: ignore[override]
        with suppress(NoClosedForm):
            return self.structure.assumptions(self.stationary.region, self.stationary.valid)
        return self.structure.assumptions(self.structure.order.region, self.structure.valid)

    @cached_property
    def points(self) -> list[list[Values]]:  # type: ignore[override]
        """Stable points, with unstable ones early among them for the check of the condition."""
        try:
            structure = self.structure
        except NoClosedForm:
            return [[{x: sp.Integer(3) if x in self.wholes else sp.Rational(1, 2) for x in self.rules.parameters}]]
        region = structure.roomy(structure.order.region)
        stable = valid = structure.points(structure.valid, region)
        with suppress(NoClosedForm):
            stable = structure.points(structure.stable, region)
            valid = [x for x in valid if not structure.stable.holds_at(x)]
        return [[*stable[:2], *valid[:2], *stable[2:]] or [structure.sample]]

    def _points_in(self, region: Region, *, roomy: bool) -> list[Values]:
        """A state that a question names is left for the check to choose."""
        own = self.stationary
        wishes = [(x - 2,) for x in (*own.region.gaps, *(x - 1 for x in own.structure.wholes))] if roomy else []
        return own.structure.points(own.domain, region.preferring(wishes))

    def _splits(self, name: str, formula: sp.Expr, forms: Forms, algebra: Algebra) -> Iterator[sp.Expr]:
        own, (above, below) = self.stationary, _PLAIN_QUEUE[name]
        measures = LawMeasures(own, Order(own.region, own.domain), algebra, self._totals)
        for ratio in own.spectra[0].ratios if own.kind == "constant" else ():
            pole = sp.numer(sp.factor(1 - ratio))
            if ratio.free_symbols <= self.rules.parameters and pole.is_Add and not own.valid.sign(pole):
                plain = ratio**above / (1 - ratio) ** below / (measures.lam_eff() if name[0] == "W" else 1)
                if (found := forms.split(formula, plain, pole, algebra)) is not None:
                    yield found

    def _finished(self, name: str, branch: Branch, algebra: Algebra) -> sp.Expr:
        own = self.stationary
        forms = Forms(algebra.point, own.roots)
        found = forms.best(branch.formula)
        if name in _PLAIN_QUEUE and not branch.where and len(own.spectra) and not own.region.gaps[1:]:
            with suppress(TooLong):
                found = shortest(
                    [x for x in self._splits(name, branch.formula, forms, algebra) if size(x) < 1.5 * size(found) + 3]
                    or [found]
                )
        return found

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        own, state = (
            self.stationary,
            sp.Dummy("n", integer=True, nonnegative=True),
        )  # Inside, n is the index of the sums.
        args, algebra = tuple(x.xreplace({n: state}) for x in args), own.algebra.copy()

        def compute(order: Order) -> sp.Expr:
            return getattr(LawMeasures(own, order, algebra, self._totals), name)(*args)

        def agree(left: sp.Expr, right: sp.Expr, region: Region) -> bool:
            values = region.equalities()
            if left == right or left.is_infinite or right.is_infinite:
                return bool(left == right)
            level = values.get(state, state)
            return own.family.holds_at(left.xreplace({state: n}), level) and algebra.are_zero(
                [own.family.normal((left - right).xreplace(values))], values
            )

        pairs, points, edges, meanings = [], [], [], own.roots.meanings
        limits = Limits(own, algebra)
        with own.structure.refusing():
            for value, test, region in branches(by_cases(compute, Order(own.region, own.domain), agree), own.region):
                values = {x: y for x, y in region.equalities().items() if not x.is_Dummy or y.is_number}
                value = (
                    algebra.simple(own.family.written(own.family.normal(value.xreplace(values))))
                    if value.is_finite is not False
                    else value
                )
                samples = self._points_in(region, roomy=True)
                edges += [samples, self._points_in(region, roomy=False)]
                for branch in limits.branches(
                    Branch(value, {}, list(map(limits.with_roots, samples[:10])) if limits.may_split(value) else [])
                ):
                    pairs.append((self._finished(name, branch, algebra), test & equation(branch.where)))
                    points += (
                        [
                            [
                                {x: y for x, y in own_point.items() if x not in meanings and not x.is_Dummy}
                                for own_point in branch.points
                            ]
                        ]
                        if branch.where
                        else []
                    )
        formula = joined(
            [
                (sp.piecewise_fold(value) if value.has(sp.Piecewise) and not value.has(sp.Sum) else value, test)
                for value, test in pairs
            ]
        )
        general = self._points_in(own.region, roomy=True)
        distinct = {frozenset(x[0].items()): x for x in edges if x and x[0] != general[0]}
        return Derived(
            sp.sympify(formula.xreplace(meanings | {state: n})), [general, *points], tuple(distinct.values())
        )

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        if name == "E" and self.rules.level is not None:
            refuse_growth(args[0], self.rules.symbols[self.rules.level])
        return self.measure(name, args)

    def combined(self, formula: sp.Expr, has_load: bool) -> sp.Expr:
        if formula.has(sp.Piecewise, sp.oo) or size(formula) > 400:
            return formula
        try:
            return shortest([formula, Forms(self.points[0][0]).best(Algebra(self.points[0][0]).simple(formula))])
        except (TooLong, ZeroDivisionError):
            return formula

    def rate_matrix(self) -> sp.ImmutableMatrix:
        """It is put back into up + R·local + R²·down = 0."""
        structure = self.structure
        up, local, down = structure.blocks()
        algebra = Algebra(self.points[0][0])
        roots = Roots(algebra, structure.stable, [x.name for x in (*self.rules.parameters, *self.rules.symbols)])
        with structure.refusing():
            R = Spectrum(structure.tail, roots, Sequences()).rate_matrix()
            if not algebra.are_zero(list(up + R * local + R * (R * down))):
                raise NoClosedForm("The matrix R failed its proof, and is withheld.")
            forms = Forms(algebra.point, roots)
            return sp.ImmutableMatrix(
                *R.shape, [forms.best(x).xreplace(roots.meanings) for x in algebra.simplified(list(R))]
            )
