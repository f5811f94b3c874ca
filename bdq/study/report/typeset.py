"""LaTeX for anything that bdq returns."""

from collections.abc import Iterable, Mapping
from typing import Any

import sympy as sp

from bdq.arithmetic.numbers.portable import Portable
from bdq.core.errors import ModelError
from bdq.core.parameters import formula
from bdq.core.progress import busy
from bdq.core.threads import exclusive
from bdq.export.equations import display
from bdq.export.numbers import Rounding
from bdq.export.printing import to_latex
from bdq.export.steps import Steps
from bdq.export.tabular import Tabular
from bdq.laws.described import Described
from bdq.models.base import Model
from bdq.results.formulas import Formulas
from bdq.results.simulation import Estimate, Simulation
from bdq.results.solution import Solution


@busy("typesetting")
@exclusive
def latex(item: Any, measures: str | Iterable[str] | None = None, *, symbols: Mapping[str, str] | None = None) -> str:
    r"""LaTeX for a model, a law, any result, or one expression.

    An expression comes without delimiters. Formulas, solutions and models come as an ``align*``
    (from ``amsmath``), in which long formulas are broken or have their parts named.

    Parameters
    ----------
    item
        What to typeset.
    measures : list of str, optional
        For formulas and solutions: which measures, or formulas of measures, to show.
    symbols : dict, optional
        Your own LaTeX for parameters and measures, by name.

    Examples
    --------
    >>> import bdq
    >>> formulas = bdq.catalog["MM1"].derive()
    >>> print(bdq.latex(formulas.Ls))
    \frac{\rho}{1 - \rho}
    >>> print(bdq.latex(formulas, ["p0"], symbols={"rho": "a"}))
    \begin{align*}
    p_{0} &= 1 - a
    \end{align*}
    stable if $a < 1$.
    """
    chosen = None if measures is None else (measures,) if isinstance(measures, str) else tuple(measures)
    if isinstance(item, Formulas | Solution | Simulation):
        equations, words = item._equations(chosen, symbols), ""
        if isinstance(item, Formulas):
            words = ", ".join(item._provisos((x.right for x in equations), lambda x: f"${to_latex(x, symbols)}$"))
        return display(equations, symbols) + (words and words + ".\n")
    if chosen is not None:
        raise ModelError(f"Only formulas and solutions have measures to choose from; this is a {type(item).__name__}.")
    if isinstance(item, Tabular | Steps):
        return item.to_latex(symbols=symbols)
    if isinstance(item, Model):
        return item._description().latex(symbols)
    if isinstance(item, Estimate):
        return item._latex()
    if isinstance(item, Described):
        return item._latex(symbols)
    if isinstance(item, Portable) and item.digits:
        return Rounding(significant=item.digits).correctly(lambda _: item, 4 * item.digits + 2000).latex()
    if isinstance(item, sp.Basic | sp.MatrixBase):
        return to_latex(item, symbols)
    return to_latex(formula(item, "the item to typeset"), symbols)
