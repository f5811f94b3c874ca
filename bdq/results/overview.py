"""Formulas at a glance: the general case alone, and a long formula by way of the others."""

from collections.abc import Iterable

import sympy as sp

from bdq.export.equations import Verbatim
from bdq.export.printing import to_latex
from bdq.results.query import Query
from bdq.symbolic.algebra.tidy import READABLE, size
from bdq.symbols import n

Rows = list[tuple[Query, sp.Expr]]
_LITTLE = {"Ws": "Ls", "Wq": "Lq"}


def general_case(formula: sp.Expr, specials: set[sp.Basic], args: Iterable[sp.Basic]) -> sp.Expr:
    """Without its branches for special values, such as rho = 1. Those that are not of the ``args`` are noted."""
    if not isinstance(formula, sp.Piecewise):
        return formula
    found = [{x for x in test.atoms(sp.Eq) if not x.has(n)} for _, test in formula.args]
    specials.update(x for equations in found for x in equations if not x.has(*(y for y in args if y.is_Symbol)))
    pairs = [pair for pair, equations in zip(formula.args, found, strict=True) if not equations]
    return sp.Piecewise(*pairs) if pairs else formula


def at_a_glance(rows: Rows) -> tuple[Rows, str]:
    """The rows to show, and remarks on what was left out."""
    specials: set[sp.Basic] = set()
    symbols = {query.text: Verbatim(query.latex()) for query, _ in rows}
    shown, omitted = [], []
    for query, whole in rows:
        formula = general_case(whole, specials, [x for part in query.parts.values() for x in part.args])
        is_long = size(formula) > READABLE
        if is_long and {_LITTLE.get(query.text), "lam_eff"} <= symbols.keys():
            formula = symbols[_LITTLE[query.text]] / symbols["lam_eff"]
        if size(formula) > 1.5 * READABLE and query.text.startswith(("var", "pgf(")) and "Ls" in symbols:
            omitted.append(query.text)
        else:
            shown.append((query, formula))
    remarks = []
    if specials:
        remarks.append(
            f"Where ${to_latex(sp.Or(*specials))}$, a measure has a branch of its own, shown when it is read."
        )
    if omitted:
        remarks.append(f"Left out for length: {', '.join(omitted)}.")
    return shown, "".join(f"\n\n{x}" for x in remarks)
