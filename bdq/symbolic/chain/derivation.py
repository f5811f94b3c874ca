"""The derivation of a `Chain`. Each part is worked out when it is first needed, and a refusal is kept."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.rules.rules import Rules, Terms
from bdq.symbolic.algebra.factored import TooLong
from bdq.symbolic.algebra.tidy import shortest, size
from bdq.symbolic.chain.cases import ChainCases
from bdq.symbolic.chain.forms import Forms
from bdq.symbolic.chain.shapes.algebra import Algebra
from bdq.symbolic.chain.shapes.sequences import Sequences
from bdq.symbolic.chain.shapes.spectrum import Roots, Spectrum
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbolic.chain.states.layout import Survey, thresholds_in
from bdq.symbolic.chain.stationary import Stationary
from bdq.symbolic.chain.steps import general_steps, numeric_steps, solved_steps
from bdq.symbolic.chain.structure import Structure
from bdq.symbolic.derivation import Checked, Derivation, Derived, WorkedCase
from bdq.symbolic.means import refuse_growth
from bdq.symbols import lam, rho


class ChainDerivation(Derivation):
    """The formulas of a chain's steady state. ``survey`` lists its states at given values."""

    def __init__(self, rules: Rules, survey: Survey) -> None:
        self.rules = rules
        self.survey = survey
        self.integer_symbols = set(thresholds_in(rules))
        self._parts: dict[str, Any] = {}
        self._totals: dict[Terms, sp.Expr] = {}

    def _part(self, name: str, make: Callable[[], Any]) -> Any:
        """The result of ``make``, which is worked out once. A refusal is raised again each time."""
        if name not in self._parts:
            try:
                self._parts[name] = make()
            except NoClosedForm as error:
                self._parts[name] = error
        if isinstance(part := self._parts[name], NoClosedForm):
            raise NoClosedForm(*part.args)
        return part

    @property
    def structure(self) -> Structure:
        return self._part("structure", lambda: Structure(self.rules, self.survey))

    @property
    def stationary(self) -> Stationary:
        """The stationary law, fitted and proven."""
        # Fitting a law narrows the order of the thresholds, so it gets a structure of its own.
        return self._part("law", lambda: Stationary(self.structure.copy()))

    @property
    def condition(self) -> sp.Basic:
        return sp.true if self.rules.level is None else self.structure.condition

    @cached_property
    def assumptions(self) -> sp.Basic:
        """Where the law is proven or, if there is none, the condition and the equations."""
        with suppress(NoClosedForm):
            return self.stationary.assumptions
        structure = self.structure
        return structure.assumptions(structure.widest_scope)

    @cached_property
    def points(self) -> list[list[Values]]:  # type: ignore[override]
        """Stable points, with unstable ones early among them for the check of the condition."""
        try:
            structure = self.structure
        except NoClosedForm:
            sizes = {x: sp.Integer(3 + 2 * k) for k, x in enumerate(thresholds_in(self.rules))}
            reals = Domain(tuple(sorted(self.rules.parameters - self.integer_symbols, key=str)))
            light = ({x: y / (9 if x in (lam, rho) else 3) for x, y in point.items()} for point in reals.points({}, 12))
            return [[x | sizes for x in light]]
        scope = structure.unproven_scope
        with suppress(NoClosedForm):
            scope = structure.scope
        region = structure.inner_region(scope.region)
        stable = valid = scope.points(scope.domain, region)
        with suppress(NoClosedForm):
            stable = scope.points(structure.stable, region)
            valid = [x for x in valid if not structure.stable.holds_at(x)]
        return [[*stable[:2], *valid[:2], *stable[2:], *valid[2:]] or [structure.sample]]

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        """The formula of a measure, summed over the stationary law."""
        with (stationary := self.stationary).structure.refusing():
            return ChainCases(stationary, self._totals, name).derived(args)

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        """The worked derivation of the law, or else the equations with the numerical method."""
        try:
            structure = self.structure
            scope = structure.widest_scope if structure.integer_symbols else structure.unproven_scope
        except NoClosedForm as error:
            yield WorkedCase(general_steps(self.rules, error), self.points[0])
            return
        try:
            stationary = self.stationary
        except NoClosedForm:
            yield WorkedCase(numeric_steps(structure.copy(), scope), self.points[0])
            return
        region = stationary.region.also(*stationary.order.region.gaps)
        points = stationary.scope.points(stationary.domain, structure.inner_region(region))
        yield WorkedCase(solved_steps(structure.copy(), stationary, checked), points)

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        """The formula of a measure of the state. A mean that may diverge is refused."""
        if name == "E" and self.rules.level is not None:
            refuse_growth(args[0], self.rules.symbols[self.rules.level])
        return self.measure(name, args)

    def combined(self, formula: sp.Expr, has_load: bool) -> sp.Expr:
        """A formula of measures in lowest terms, if that is shorter."""
        if formula.has(sp.Piecewise, sp.oo) or size(formula) > 400:
            return formula
        try:
            return shortest([formula, Forms(self.points[0][0]).best(Algebra(self.points[0][0]).simple(formula))])
        except (TooLong, ZeroDivisionError):
            return formula

    def blocks(self) -> tuple[list[sp.ImmutableMatrix], list[tuple[sp.Expr, ...]]]:
        """Up, local and down, and the phases of their rows."""
        return self.structure.blocks(), list(map(self.structure.layout.state, self.structure.tail))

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
