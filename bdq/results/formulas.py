"""The formulas that ``derive`` returns, and their evaluation."""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import sympy as sp

from bdq.arithmetic.roots import roots_in
from bdq.arithmetic.series.sums import Sum
from bdq.core.errors import ModelError, NoClosedForm, UndefinedError, UnstableError, warn
from bdq.core.expressions import substitute, symbol
from bdq.core.measures import Measure
from bdq.core.parameters import LOAD, Values, accepted, at, complete_load, read_values, require, show
from bdq.core.progress import busy
from bdq.export.equations import Equation, display
from bdq.export.printing import to_latex, to_text
from bdq.export.roots import defined
from bdq.export.steps import Steps, filled
from bdq.export.text import latex_text
from bdq.results.evaluation import Evaluation
from bdq.results.expansion import expansion
from bdq.results.overview import at_a_glance
from bdq.results.protocol import Solvable
from bdq.results.query import Part, Query
from bdq.results.result import Result
from bdq.results.slope_formulas import slope_formula
from bdq.results.verify import Verifier
from bdq.results.worked import worked
from bdq.symbolic.algebra.tidy import in_terms_of
from bdq.symbolic.derivation import Derivation, Derived
from bdq.symbolic.special import without_branches
from bdq.symbols import lam, mu, rho, s, t, z


class Formulas(Result[sp.Expr]):
    """The measures of a model as sympy expressions.

    Read a measure as an attribute, or index by a formula of measures and parameters.

    Examples
    --------
    >>> import bdq
    >>> from bdq.symbols import n
    >>> formulas = bdq.BirthDeath("lam", "mu").derive()
    >>> formulas.p(n), formulas["mu*Ws"], formulas.condition
    (rho**n*(1 - rho), 1/(1 - rho), rho < 1)
    """

    _given: Values
    _fixed: Values
    _known: dict[Any, sp.Expr]
    _others: dict[Any, "Formulas"]

    @busy("deriving the formulas")
    def __init__(self, model: Solvable, given: Values) -> None:
        fixed = complete_load(given)
        if rho in model._symbols and LOAD & fixed.keys() in ({mu}, {lam}):
            fixed |= {lam: rho * fixed[mu]} if mu in fixed else {mu: fixed[lam] / rho}
        if looped := fixed.keys() & {x for value in fixed.values() for x in value.free_symbols}:
            raise ModelError(f"The parameter '{looped.pop()}' is given a value and also stands in one.")
        self._set(model=model, _given=given, _fixed=fixed, _known={}, _others={})
        _ = self._derivation
        if self._known_condition() is sp.false and not self._derivation.is_passage:
            if fixed or not model._symbols:
                self._verifier.solution(self._derivation.points[0][0])  # Its error states the general condition.
            raise UnstableError(f"{model!r} has no steady state for any values: the queue grows without bound.")

    @cached_property
    def _derivation(self) -> Derivation:
        return self.model._derivation(self._fixed)

    @cached_property
    def _aliases(self) -> Values:
        """Derivations use s, t and z as variables, so parameters of these names go through them under others."""
        free = (self.model._symbols - self._fixed.keys()).union(*(x.free_symbols for x in self._fixed.values()))
        return {x: symbol(f"{x}'") for x in free & {s, t, z} - {self.model._variable}}

    @cached_property
    def _aliased(self) -> "Formulas":
        own = {x: alias for x, alias in self._aliases.items() if x in self.model._symbols}
        return Formulas(self.model, own | {x: value.xreplace(self._aliases) for x, value in self._given.items()})

    @cached_property
    def _verifier(self) -> Verifier:
        return Verifier(self.model, self._fixed)

    @cached_property
    @busy("deriving the formulas")
    def condition(self) -> sp.Basic:
        """When the model is stable: ``True``, or a condition on the parameters."""
        self._verifier.condition(self._derivation.condition, self._derivation.points[0])
        return self._derivation.condition

    def _known_condition(self) -> sp.Basic | None:
        return self.condition

    @property
    def assumptions(self) -> sp.Basic:
        """What the formulas take for granted about thresholds, such as ``c <= K``."""
        return self._derivation.assumptions

    @property
    def pde(self) -> sp.Eq:
        """For a transient with linear rates: the equation that the generating function G(z, t) solves."""
        if z in self._aliases:
            raise NoClosedForm("This equation uses z as a variable, and the model has a parameter z. Rename that.")
        return self._derivation.pde()

    @property
    def roots(self) -> dict[str, sp.Eq]:
        """The equation behind each root that ``Ls``, or a formula that has been read so far, calls by name.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["Bulk service"].derive(b=2).roots
        {'r': Eq(r, (-mu + sqrt(4*lam*mu + mu**2))/(2*mu))}
        """
        first = [self.Ls] if "Ls" in self.model._measures else []
        return {x.symbol.name: x.equation for x in roots_in(*first, *self._known.values())}

    def _read(self, measure: Measure, args: tuple[sp.Expr, ...]) -> sp.Expr:
        if (name := measure.argument) in self.model._taken_variables() and args == (symbol(name),):
            warn(
                f"{name} is a parameter of this model, so {measure.name}({name}) is the value at that one point. "
                f"For the whole function, ask for {measure.name}({self.model._spare_variable()!r})."
            )
        part = Part(self.model, measure, args)
        args = part.arguments(self._fixed)
        key = measure.name, args
        if args == (sp.oo,) and measure.name in ("pdf", "cdf", "sf"):
            ends = self.p_finite if "p_finite" in self.model._measures else sp.S.One
            return {"pdf": sp.S.Zero, "cdf": ends, "sf": 1 - ends}[measure.name]
        if key not in self._known and (aliases := self._aliases):
            found = self._aliased._read(measure, tuple(x.xreplace(aliases) for x in part.args))
            self._known[key] = found.xreplace({alias: x for x, alias in aliases.items()})
        if key not in self._known:
            if measure.of_state:
                derived = self._derivation.of_state(measure.name, args, self._checked)
            else:
                derived, part = self._derivation.measure(measure.name, args), part._replace(args=args)
            self._known[key] = self._verified(part, derived).replace(sp.Sum, Sum)
        return self._known[key]

    def _verified(self, part: Part, derived: Derived) -> sp.Expr:
        """The formula, once it has passed its check. If only its special values fail, it excludes these."""
        try:
            self._verifier.formula(part, derived)
        except NoClosedForm:
            general = without_branches(derived, self._verifier.values)
            if general is None:
                raise
            self._verifier.formula(part, general)
            return general.formula
        return derived.formula

    def _checked(self, name: str, *args: sp.Expr) -> sp.Expr:
        return self._read(self.model._measures[name], args)

    def _other(self, model: Solvable, more: Values | None = None) -> "Formulas":
        """The formulas of a question about the model, or of the model with more values put in."""
        if model == self.model and not more:
            return self
        more = more or {}
        key = model, frozenset(more.items())
        if key not in self._others:
            self._others[key] = Formulas(model, {x: substitute(y, more) for x, y in self._given.items()} | more)
        return self._others[key]

    @busy("deriving {query.text}")
    def _query(self, query: Query) -> sp.Expr:
        inner = {x for part in query.parts.values() for x in part.symbols}
        query.require(accepted(self.model._symbols).union(inner, *(x.model._symbols for x in query.parts.values())))
        parts = {key: self._other(x.model)._read(x.measure, x.args) for key, x in query.parts.items()}
        parts |= {key: slope_formula(self, x) for key, x in query.slopes.items()}
        if query.expression in parts:
            return parts[query.expression]
        result = substitute(query.expression, self._fixed).xreplace(parts)
        return self._derivation.combined(result, {lam, mu} <= self.model._symbols - self._fixed.keys())

    def __getitem__(self, text: str) -> sp.Expr:
        return self._query(Query(text, self.model))

    def evaluate(self, /, digits: int | None = None, **params: Any) -> Evaluation:
        """The values of the formulas, with the accuracy that `solve` has, also at loads and sizes beyond its reach.

        Examples
        --------
        >>> import bdq, mpmath
        >>> formulas = bdq.catalog["III"].derive()
        >>> mpmath.nstr(formulas.evaluate(rho=0.9, digits=30).Ls, 30)
        '0.645274019363243833304565258522'
        """
        outer = frozenset(x for value in self._fixed.values() for x in value.free_symbols) - self.model._symbols
        own = {name: value for name, value in params.items() if symbol(name) not in outer}
        new = self.model._read(own) | read_values({k: v for k, v in params.items() if k not in own}, outer)
        given = {key: substitute(value, new) for key, value in self._given.items()}
        require(new, {x for value in given.values() for x in value.free_symbols})
        values = complete_load(given | new)
        for key, value in self._fixed.items():
            if key in values and substitute(value, values) != values[key]:
                raise ModelError(f"These formulas were derived with {key} = {show(value)}; it cannot change now.")
        require(values, self.model._symbols)
        return Evaluation(self, values, digits)

    @busy("expanding {measure}")
    def series(self, measure: str, order: int = 3) -> sp.Expr:
        """The expansion of a measure, or of a formula of measures, for small rho, up to ``O(rho**order)``.

        Examples
        --------
        >>> import bdq
        >>> bdq.catalog["II"].derive().series("mu*Ws", order=3)
        1 + rho/2 + rho**2/12 + O(rho**3)
        """
        return expansion(self._verifier, self._derivation, Query(measure, self.model), order, self._query)

    @busy("deriving the steps")
    def steps(self) -> Steps:
        """The worked derivation, from the balance equations to Little's law. Each equality in it is checked.

        Examples
        --------
        >>> import bdq
        >>> print(bdq.catalog["MM1"].derive().steps())
        Balance equations. Let p(n) be the probability of n customers in the system. ...
            lam*p0 = mu*p(1)
        ...
        """
        return worked(self._verifier, self._derivation, self._read)

    @busy("deriving the formulas")
    def _listing(self, measures: tuple[str, ...] | None) -> list[tuple[Query, sp.Expr]]:
        """Formulas to show. Once a long p0 has been shown, the later ones are written in terms of it."""
        rows, refusals = [], []
        change: Values = {}
        for query in (Query(text, self.model) for text in measures or self.model._listed):
            try:
                formula = self._query(query)
            except (UndefinedError, NoClosedForm) as error:
                if measures:
                    raise
                refusals.append(error)
                continue
            rows.append((query, formula.xreplace(change)))
            if query.text == "p0":
                change |= in_terms_of(formula, sp.Symbol("p0"))
        if not rows:
            raise NoClosedForm(f"bdq finds no formula to show. {refusals[-1]}")
        return rows

    def _equations(self, measures: tuple[str, ...] | None = None, names: Any = None) -> list[Equation]:
        return [Equation(query.latex(names), formula) for query, formula in self._listing(measures)]

    def _provisos(self, formulas: Iterable[sp.Basic], show: Callable[[sp.Basic], str]) -> list[str]:
        """What the roots in these formulas stand for, and when the formulas hold."""
        phrases = defined(roots_in(*formulas), self._derivation.points[0][0])
        meaning = "with a finite mean if" if self._derivation.is_passage else "stable if"
        tests = ((meaning, self._known_condition()), ("assuming", self.assumptions))
        found = [f"where {filled(*phrase, show)}" for phrase in phrases]
        return found + [f"{words} {show(test)}" for words, test in tests if test not in (None, sp.true, sp.false)]

    @busy("deriving the formulas")
    def _text(self, measures: tuple[str, ...] | None = None) -> str:
        rows = self._listing(measures)
        width = max(len(query.text) for query, _ in rows)
        lines = [f"{query.text:<{width}} = {to_text(formula)}" for query, formula in rows]
        return "\n".join([*lines, *self._provisos((formula for _, formula in rows), to_text)])

    def __str__(self) -> str:
        try:
            return self._text()
        except NoClosedForm as error:
            return str(error)

    def __repr__(self) -> str:
        return f"<Formulas of {self.model!r}{at(self._given, 'with')}>"

    @busy("deriving the formulas")
    def _repr_latex_(self) -> str:
        try:
            rows, remarks = at_a_glance(self._listing(None))
            provisos = self._provisos((x for _, x in rows), lambda x: f"${to_latex(x)}$")
            shown = display([Equation(query.latex(), x) for query, x in rows], notebook=True)
            return " ".join([shown, *provisos]) + remarks
        except NoClosedForm as error:
            return rf"$\text{{{latex_text(str(error))}}}$"

    def __getstate__(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("model", "_given", "_fixed")} | {"_known": {}, "_others": {}}
