"""What every derivation gives, and how its cases become one formula."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.definitions import no_variation
from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.core.parsing.parser import indicator
from bdq.export.steps import Step
from bdq.symbolic.algebra.tidy import Tidy, shortest, size
from bdq.symbolic.means import mean_formula
from bdq.symbols import lam, mu, rho

Checked = Callable[..., sp.Expr]  # The checked formula of a measure, from its name and argument.


class Derived(NamedTuple):
    """A formula, with candidate points for checking it: one list for each of its cases.

    ``edges`` are further lists, such as for an empty piece. A model need not make sense at any point of those.
    """

    formula: sp.Expr
    points: list[list[Values]]
    edges: tuple[list[Values], ...] = ()


class WorkedCase(NamedTuple):
    """Worked steps, the points at which to check them, and what the functions in them stand for.

    ``edges`` are for a line whose range of states is empty at all the ``points``. ``numbers`` gives the quantities
    that are no measures, each from the values of the parameters, its arguments and the bits wanted.
    """

    steps: Iterable[Step]
    points: list[Values]
    meanings: Mapping[sp.Expr, sp.Expr] = {}
    edges: Iterable[list[Values]] = ()
    numbers: Mapping[str, Callable[..., Any]] = {}


class Derivation:
    """The formulas of a model. ``integer_symbols`` are the parameters taken to be whole.

    ``points`` are candidates for checks, by case. ``condition`` says when the model is stable.
    """

    integer_symbols: set[sp.Symbol]
    points: list[list[Values]]
    condition: sp.Basic = sp.true
    assumptions: sp.Basic = sp.true
    is_passage = False  # Then the condition is only that of a finite mean.
    top: sp.Expr = sp.oo  # No more than this are ever in the system.
    inner: "Derivation | None" = None  # The derivation whose formulas this one only translates.

    def covers(self, values: Values) -> bool:
        """Whether the rates are proven to make sense at values that meet the ``assumptions``.

        By default the assumptions say so themselves.
        """
        return self.inner is None or self.inner.covers(values)

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        raise NotImplementedError

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        """A measure of the state. By default that is the number n, and the measure follows from the others."""
        value = args[0] if name == "E" else indicator(args[0])
        formula = mean_formula(value, self.integer_symbols, checked, self.sum_from, self.top)
        if formula.is_Add and not formula.has(sp.Piecewise, sp.Sum) and size(formula) < 200:
            formula = shortest([formula, Tidy(self.points[0][0], restore_lam=False).quotient(formula)])
        return Derived(formula, self.points)

    def sum_from(self, value: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """Σ value(n) p(n) from a state on, if the model has a way of its own to it."""
        return None

    def combined(self, formula: sp.Expr, has_load: bool) -> sp.Expr:
        """A formula of measures, tidied. With ``has_load``, both lam and mu are parameters."""
        if not has_load:
            return formula
        return Tidy(self.points[0][0], restore_lam=True).finish(formula.xreplace({lam: rho * mu}))

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        return iter(())

    def pde(self) -> sp.Eq:
        raise NoClosedForm("bdq gives a PDE only for the transient of a BirthDeath with linear rates.")

    def first_states(self, states: int) -> dict[str, Any] | None:
        """Options that cut the model off after so many states, if that leaves the low powers of rho as they are."""
        return None


class TimeDerivations:
    """The derivations of a model's questions about time. By default there are none."""

    def __init__(self, kind: str) -> None:
        self.kind = kind

    def _refuse(self, *_: object) -> Derivation:
        raise NoClosedForm(f"bdq has no formulas for this question about the time of a {self.kind}. Use solve().")

    transient: Callable[..., Derivation] = _refuse
    laplace: Callable[..., Derivation] = _refuse
    passage: Callable[..., Derivation] = _refuse
    busy_period: Callable[..., Derivation] = _refuse
    customer: Callable[..., Derivation] = _refuse


def no_quantile() -> NoClosedForm:
    return NoClosedForm("bdq finds no closed form for this quantile. Use solve().")


def check_order(order: sp.Expr) -> None:
    if not order.is_Integer:
        raise NoClosedForm("Give the order of the moment as a number, such as moment(3).")


def infinite_mean(name: str, args: tuple[sp.Expr, ...]) -> Derived:
    """A moment of a time whose mean is never finite. The check of the condition covers it."""
    if name == "cv":
        raise no_variation(sp.oo)
    if name == "quantile":
        raise no_quantile()
    return Derived(sp.S.One if args == (0,) else sp.oo, [])


def in_rho(parameters: frozenset[sp.Symbol]) -> Values:
    """The substitution that brings rho into formulas, wherever it can stand."""
    return {lam: rho * mu} if lam in parameters and parameters & {mu, rho} else {}


def joined(pairs: list[tuple[sp.Expr, sp.Basic | bool]]) -> sp.Expr:
    """A Piecewise without nesting, and without cases that say the same."""
    if len({value for value, _ in pairs}) == 1:
        return pairs[0][0]
    flat = []
    for value, condition in pairs:
        inner = value.args if isinstance(value, sp.Piecewise) else [(value, True)]
        flat += [(part, sp.And(condition, test)) for part, test in inner]
    return sp.Piecewise(*flat)


def equation(change: Values) -> sp.Basic:
    return sp.And(*(sp.Eq(*pair) for pair in change.items()))
