"""The closing steps of a derivation about time: those of its measures that have formulas."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import sympy as sp

from bdq.arithmetic.roots import roots_in
from bdq.core.errors import NoClosedForm, UndefinedError
from bdq.core.parameters import Values
from bdq.export.roots import defined
from bdq.export.steps import Line, Step, quantity
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.derivation import Checked
from bdq.symbols import n, s, t

LONGEST = 700  # The `size` of a formula. A longer formula tells a reader nothing.


def law_step(title: str, prose: str, checked: Checked, *measures: tuple, **formulas: sp.Basic) -> Step:
    """A step with a line for each measure, given as its name and arguments, that has a short formula.

    A step without lines is left out by `with_roots`.
    """
    lines = []
    for name, *args in measures:
        with suppress(NoClosedForm, UndefinedError):
            formula = checked(name, *args)
            if size(formula) < LONGEST:
                lines.append(Line((quantity(name, *args), formula), (sp.S.Zero, sp.oo) if n in args else None))
    return Step(title, prose if lines else "", formulas, tuple(lines))


def time_steps(checked: Checked, condition: sp.Basic, way: str = "Hence") -> Iterator[Step]:
    """The steps from the transform of a time to its moments and its law. The words ``way`` open them."""
    yield law_step("", way, checked, ("lst", s))
    if condition is not sp.true:
        yield law_step("Certainty", "As {s} falls to 0, the transform tends to", checked, ("p_finite",), s=s)
    if condition is not sp.false:
        prose = "The derivatives of the transform at {zero} give the moments"
        prose += ":" if condition is sp.true else ". The mean is finite if {condition}, and then"
        yield law_step(
            "Moments", prose, checked, ("mean",), ("var",), zero=sp.Eq(s, 0, evaluate=False), condition=condition
        )
    yield law_step("The distribution", "Inverting the transform gives", checked, ("pdf", t), ("cdf", t))


def with_roots(steps: Iterable[Step], point: Values) -> Iterator[Step]:
    """After each step, what the roots stand for that it is the first to name."""
    seen: set[sp.Expr] = set()
    for step in (x for x in steps if x.prose):
        yield step
        roots = [x for x in roots_in(*(side for line in step.lines for side in line.sides)) if x not in seen]
        seen.update(roots)
        for words, formulas in defined(roots, point):
            yield Step("", f"Here {words}.", formulas)
