"""The words that say what a named root stands for."""

from collections.abc import Iterable, Iterator

import sympy as sp

from bdq.arithmetic.evaluation.evaluate import evaluate, leaves
from bdq.arithmetic.roots import FixedPoint, IndexedRoot, Radical, Root
from bdq.core.parameters import Values

Phrase = tuple[str, dict[str, sp.Basic]]  # The words name their formulas in braces.


def unknown_beside(formula: sp.Basic) -> sp.Symbol:
    """x, unless the formula uses that name."""
    return sp.Symbol("x_0" if any(x.name == "x" for x in formula.free_symbols) else "x")


def _interval(root: Root, point: Values) -> sp.Tuple:
    """A root keeps its sign as long as the constant term does."""
    constant = sp.Add(*(factor for factor, power in root.args[3] if power == 0))
    is_positive = constant.is_nonzero and root.free_symbols <= point.keys() and evaluate(root, leaves(point), 20) > 0
    return sp.Tuple(0 if is_positive else -1, 1)


def defined(roots: Iterable[Radical | Root | IndexedRoot | FixedPoint], point: Values) -> Iterator[Phrase]:
    """``point`` is one at which the model is stable."""
    for root in roots:
        x = unknown_beside(root)
        if isinstance(root, Radical):
            yield "{root} = {value}", {"root": root, "value": root.args[1]}
        elif isinstance(root, FixedPoint):
            yield "{root} is the root in {span} of {f}", {"root": root, "span": sp.Tuple(0, 1), "f": root.equation}
        elif isinstance(root, IndexedRoot):
            yield "the {root} are the roots of {f}", {"root": root, "f": root.polynomial(x)}
        elif root.args[1] == 1:
            span = _interval(root, point)
            yield "{root} is the root in {span} of {f}", {"root": root, "span": span, "f": root.polynomial(x)}
        elif root.args[2] == 1:
            words = "{part} is the factor of {f} whose roots lie inside the unit disc"
            yield words, {"part": root.factor(x), "f": root.polynomial(x)}
