"""Large tables whose rates are not rational, and whole listings of formulas, beside the yardstick U of `chains`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import mpmath
import numpy as np
from chains import unit
from timing import Line, digits, timed

import bdq

LOADS = np.linspace(0.1, 5, 10_000)
# The model, the grid, and λ(n)/μ(n + 1) written out again.
TABLES: dict[str, tuple[bdq.BirthDeath, dict[str, Any], Callable[..., Any]]] = {
    "λ/√(n+1)": (bdq.BirthDeath("lam/sqrt(n+1)", "mu"), {"rho": LOADS}, lambda n, rho: rho / mpmath.sqrt(n + 1)),
    "λ/(n+1)ᵃ over ρ and a": (
        bdq.BirthDeath("lam/(n+1)^a", "mu"),
        {"rho": np.linspace(0.1, 3, 100), "a": np.linspace(0.3, 2, 100)},
        lambda n, rho, a: rho / (n + 1) ** a,
    ),
    "λ exp(−an) with c servers, abandonment and a capacity": (
        bdq.BirthDeath("lam*exp(-a*n)", "mu*min(n,c)", servers="c", abandon=0.25, capacity=60),
        {"rho": np.linspace(0.1, 9, 100), "a": np.linspace(0.01, 1, 20), "c": range(1, 6)},
        lambda n, rho, a, c: (n < 60) * rho * mpmath.exp(-a * n) / (min(n + 1, c) + max(n + 1 - c, 0) / 4),
    ),
    "μ log(n+2)": (bdq.BirthDeath("lam", "mu*log(n+2)"), {"rho": LOADS * 0.8}, lambda n, rho: rho / mpmath.log(n + 3)),
}


def _mean(ratio: Callable[..., Any], **values: Any) -> Any:
    """L_s from a plain sum over 600 states."""
    with mpmath.workdps(30):
        exact, weights = {name: mpmath.mpf(str(x)) for name, x in values.items()}, [mpmath.mpf(1)]
        for state in range(600):
            weights.append(weights[-1] * ratio(mpmath.mpf(state), **exact))
        return mpmath.fdot(range(601), weights) / mpmath.fsum(weights)


def tables() -> Iterator[Line]:
    rows = range(0, 10_000, 1111)
    for name, (model, grid, ratio) in TABLES.items():
        own, table = timed(partial(bdq.table, model, **grid))
        agree = min(digits(table["Ls"][k], _mean(ratio, **{x: table[x][k] for x in grid})) for k in rows)
        answers = f"fewest digits of L_s at 10 points: {agree}"
        yield Line(f"10,000 points, {name}", own, "U", unit(), 4, answers, agree >= 10, at_most=True)
    model, grid, ratio = TABLES["λ/√(n+1)"]
    table = bdq.table(model, **grid)
    true = [_mean(ratio, rho=LOADS[k]) for k in rows]
    exports = {
        "CSV": (table.to_csv, [f",{mpmath.nstr(x, 10, strip_zeros=False)}," for x in true]),
        "LaTeX": (table.to_latex, [f"{float(x):.4f}" for x in true]),
    }
    for name, (export, cells) in exports.items():
        own, text = timed(export)
        answers, is_right = "it holds L_s from plain sums at 10 points", all(cell in text for cell in cells)
        yield Line(f"the first of these as {name}", own, "U", unit(), 8, answers, is_right, at_most=True)


def _listing(model: bdq.BirthDeath) -> Any:
    formulas = model.derive()
    return bdq.latex(formulas) and formulas


def listings() -> Iterator[Line]:
    model = bdq.catalog["M/M/c/K"]
    true = _mean(lambda n, rho: (n < 10) * rho / min(n + 1, 3), rho=2.5)
    own, formulas = timed(partial(_listing, model), 5)
    agree = digits(formulas.evaluate(rho=2.5, c=3, K=10).Ls, true)
    answers = f"digits of L_s: {agree}"
    yield Line("all formulas of M/M/c/K in LaTeX", own, "U", unit(), 6, answers, agree >= 10, at_most=True)
    own, text = timed(partial(bdq.report, model, rho=[0.5, 1.5, 2.5], c=3, K=10), 5)
    is_right = f"{float(true):.4f}" in text
    yield Line("its whole report", own, "U", unit(), 12, "its table holds L_s from a plain sum", is_right, at_most=True)


STUDIES = [tables, listings]
