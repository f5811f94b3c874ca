"""The best values of parameters, and a cost to judge vacations by."""

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from numbers import Number
from typing import Any

import sympy as sp

from bdq.arithmetic.numbers.precision import FLOAT_BITS, bits_for, deliver, working
from bdq.core.errors import ModelError, PrecisionError, UnstableError, builtin, quoted, warn
from bdq.core.parameters import constant, is_unlimited, number, show
from bdq.core.progress import busy
from bdq.core.shared import Shared
from bdq.core.threads import exclusive
from bdq.export.printing import to_text
from bdq.study.search.certainty import UndecidedError
from bdq.study.search.continuous import best_of, scanned
from bdq.study.search.optimum import Optimum, Search
from bdq.study.search.problem import (
    Constraint,
    Problem,
    constraint_sign,
    formulas,
    is_feasible,
    read_constraints,
    row_at,
)
from bdq.study.search.ranking import cheapest
from bdq.study.tables.cells import compute, solution_at
from bdq.study.tables.points import Models, Point, Study, grid
from bdq.study.tables.ranges import Between
from bdq.study.tables.table import Costs, Table, label_of


@busy("optimising {cost}")
@exclusive
def optimize(
    model: Models,
    cost: str,
    *,
    subject_to: str | list[str] | None = None,
    maximize: bool = False,
    digits: int | None = None,
    executor: Executor | None = None,
    **params: Any,
) -> Optimum:
    """The values of the parameters at which a formula of measures is least.

    Parameters
    ----------
    model : model, dict or function
        As for `table`.
    cost : str
        A formula of measures and parameters.
    subject_to : str or list of str, optional
        Comparisons that must hold, such as ``"Wq <= 0.5"``.
    maximize : bool
        Look for the greatest value instead.
    digits : int, optional
        The number of correct digits of the cost and of continuous parameters. By default, floats right to 10.
    executor : concurrent.futures.Executor, optional
        Where to work out the grid or the scan.
    **params
        For each parameter a value, a sequence of values to try, or a range `Between` two ends.

    Returns
    -------
    Optimum
        Unstable points are passed over, and of points with provably equal costs the first wins. The values
        in ``best`` meet the inequalities as they are returned. Ranges are scanned and each valley is
        followed down, so one that is narrower than the scan's steps can be missed.

    Examples
    --------
    >>> import bdq
    >>> queue = bdq.catalog["M/M/c"]
    >>> bdq.optimize(queue, "c + 2*Ls", rho=3, c=range(1, 10))
    <Optimum at c=5: cost 11.7085>
    >>> bdq.optimize(queue, "c*mu + Ls", lam=1, mu=bdq.Between(0.1, 5), c=[1, 2], subject_to="Ws <= 0.5")
    <Optimum at mu=3, c=1: cost 3.5, on the boundary c >= 1 and Ws <= 0.5>
    """
    if not isinstance(cost, str):
        raise ModelError(f"Give the cost as a formula of measures, such as '2*Ls + 50*loss', not {quoted(cost)}.")
    bits, constraints = bits_for(digits), read_constraints(subject_to)
    for name, value in params.items():
        if isinstance(value, tuple) and len(value) == 2 and all(label_of(x).math for x in value):
            low, high = map(builtin, value)
            warn(
                f"{name}={low, high} tries these two values only. To search all between them, write "
                f"{name}=bdq.Between({low!r}, {high!r}). For the two alone, write {name}=[{low!r}, {high!r}]."
            )
    study = Study(model, formulas(cost, constraints))
    ranges = {name: x._ends(bits + 40) for name, x in params.items() if isinstance(x, Between)}
    corner = {name: int(high) if high.is_Integer else high for name, (_, high) in ranges.items()}
    swept, settings = grid(params | corner)
    if integer_symbols := [name for name, ends in ranges.items() if _counts(study, settings[0], name, *ends)]:
        taken = {key: list({repr(x[key]): x[key] for x in settings}.values()) for key in swept}
        params = params | taken  # An iterator can be read only once.
        for name in integer_symbols:
            params[name] = range(int(ranges.pop(name)[0]), int(corner.pop(name)) + 1)
        swept, settings = grid(params | corner)
    points = study.points(_without_refused_zeros(study, swept, settings))
    keys = [*(["model"] if study.named else []), *(name for name in params if name in swept or name in ranges)]
    sign = -1 if maximize else 1
    if ranges:
        problems = [Problem(study, x.name, dict(x.given), ranges, constraints, sign) for x in points]
        return _over_ranges(problems, keys, digits, executor)
    rows: list[Any] = compute(points, bits, executor)
    if constraints and not any(query.parts for query in points[0].queries):
        rows = [row_at(point, bits, Shared()) for point in points]
    costs, doubts = _feasible_costs(points, rows, constraints)
    table = _table(keys, points, costs, digits)
    feasible = [k for k, cost in enumerate(costs) if cost is not None]
    if not feasible and not doubts:
        raise _infeasible(rows, constraints, "grid")
    winner = cheapest({k: (points[k], rows[k][0]) for k in sorted([*feasible, *doubts])}, sign)
    if winner in doubts:
        raise doubts[winner]
    point = points[winner]
    best = {name: table[name][winner] for name in keys}
    tight = (x.text for k, x in enumerate(constraints) if constraint_sign(point, rows[winner], k) == 0)
    boundary = (*_grid_ends(table, best), *tight)
    searched = f"{_grid_words(table, keys) or 'one point'}: every point of the grid"
    return Optimum(best, table["cost"][winner], table, boundary, searched, Search(point, constraints, maximize))


def _over_ranges(problems: list[Problem], keys: list[str], digits: int | None, executor: Executor | None) -> Optimum:
    ranges, constraints, bits = problems[0].ranges, problems[0].constraints, bits_for(digits)
    scan = scanned(problems, executor)
    if not scan.minima:
        raise _infeasible(scan.rows, constraints, "scan")
    winner, found, rounded = best_of(scan.minima, digits)
    table = _table(keys, scan.points, _feasible_costs(scan.points, scan.rows, constraints)[0], None)
    values = dict(zip(ranges, rounded, strict=True))
    with working(bits + 64):
        cost = deliver(winner.sign * found.cost, digits)
    chosen = {key: builtin(winner.setting.get(key, winner.name)) for key in keys if key not in ranges}
    boundary = (*winner.ends_at(found.place), *_grid_ends(table, chosen), *(constraints[k].text for k in found.active))
    spans = ", ".join(f"{name} from {float(low):.10g} to {float(high):.10g}" for name, (low, high) in ranges.items())
    searched = ", ".join(filter(None, [spans, _grid_words(table, list(chosen))]))
    searched += f": a scan of {len(table)} points, and a descent into each valley"
    ranked = [winner, *(x.problem for x in sorted(scan.minima, key=lambda x: x.cost))]
    rivals = tuple({id(x): x for x in ranked}.values())[:4]
    for problem in problems:
        problem.shared.clear()
    search = Search(winner.point(found.place), constraints, winner.sign < 0, found.place, rivals)
    best = {key: (values | chosen)[key] for key in keys}
    return Optimum(best, cost, table, tuple(dict.fromkeys(boundary)), searched, search)


def _without_refused_zeros(study: Study, swept: list[str], settings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The settings of a grid, less those with a 0 that every model refuses, as it does 0 servers."""

    def has_zero(setting: dict[str, Any]) -> bool:
        return any(isinstance(setting[name], Number) and setting[name] == 0 for name in swept)

    def is_refused(model_name: Any, setting: dict[str, Any]) -> bool:
        try:
            with suppress(PrecisionError):
                point = study.point(model_name, setting)
                solution = solution_at(point, Shared())
                solution._set(_warns=False)
                solution._solver(point.model)
        except UnstableError:
            return False
        except ModelError:
            return True
        return False

    usual = next((setting for setting in settings if not has_zero(setting)), None)
    if usual is None:
        return settings
    study.points([usual])  # A parameter that nothing takes is refused here.
    return [x for x in settings if not (has_zero(x) and all(is_refused(name, x) for name in study.sources))]


def _counts(study: Study, setting: dict[str, Any], name: str, low: sp.Rational, high: sp.Rational) -> bool:
    """Whether the model takes whole values only of a parameter that is given as a range."""

    def is_refused(value: Any) -> bool:
        try:
            points = study.points([setting | {name: value}])
        except (ModelError, TypeError):  # The user's function may call range().
            return True
        try:
            with suppress(PrecisionError):
                for point in points:
                    row_at(point, FLOAT_BITS, Shared())
        except ModelError:
            return True
        return False

    if not (low.is_Integer and high.is_Integer):
        return False
    return is_refused(low + sp.S.Half) and is_refused(high - sp.S.Half) and not is_refused(int(low) + 1)


def _feasible_costs(
    points: list[Point], rows: list[Any], constraints: tuple[Constraint, ...]
) -> tuple[list[Any], dict[int, UndecidedError]]:
    """The cost at each point that is certainly feasible, and None at others. Also the points that are in doubt."""
    costs: list[Any] = [None] * len(points)
    doubts = {}
    for index, (point, row) in enumerate(zip(points, rows, strict=True)):
        try:
            if is_feasible(point, row, constraints):
                costs[index] = row[0]
        except UndecidedError as error:
            doubts[index] = error
    return costs, doubts


def _table(keys: list[str], points: list[Point], costs: list[Any], digits: int | None) -> Table:
    if len(points[0].queries) > 1:
        points = [replace(point, queries=point.queries[:1]) for point in points]
    return Costs(keys, {"cost": points[0].queries[0].text}, points, [[cost] for cost in costs], digits)


def _grid_ends(table: Table, best: dict[str, Any]) -> list[str]:
    """Where the best value is the least or the greatest of several numbers."""
    found = []
    for name, value in best.items():
        taken = {repr(x): x for x in table[name]}
        if name != "model" and len(taken) > 1 and all(label_of(x).math for x in taken.values()):
            exact = {key: sp.oo if is_unlimited(x) else number(x, name) for key, x in taken.items()}
            for relation, end in ((">=", min(exact.values())), ("<=", max(exact.values()))):
                if exact[repr(value)] == end != sp.oo:
                    found.append(f"{name} {relation} {show(end)}")
    return found


def _grid_words(table: Table, keys: list[str]) -> str:
    words = []
    for name in keys:
        taken = [label_of(x).text for x in {repr(x): x for x in table[name]}.values()]
        words.append(f"{name} in {{{', '.join(taken if len(taken) < 7 else [*taken[:2], '...', taken[-1]])}}}")
    return ", ".join(words)


def _infeasible(rows: list[Any], constraints: tuple[Constraint, ...], what: str) -> Exception:
    valued = [row for row in rows if row is not None and all(x is not None for x in row)]
    if not valued or not constraints:
        return UnstableError(f"The cost has no value at any point of the {what}: each is unstable, or admits nobody.")
    lefts = [[float(row[1 + 2 * k]) for row in valued] for k in range(len(constraints))]
    reach = (
        f"{x.left.strip()} runs from {min(v):.6g} to {max(v):.6g}" for x, v in zip(constraints, lefts, strict=True)
    )
    return ModelError(
        f"No point was found that meets {' and '.join(x.text for x in constraints)}: over the {what}, "
        f"{' and '.join(reach)}. Widen the search, or loosen a constraint."
    )


def vacation_cost(
    *, holding: Any = 0, off: Any = 0, on: Any = 0, startup: Any = 0, shutdown: Any = 0, lost: Any = 0
) -> str:
    """Banik's (2013) cost per unit time of a `Queue`, as a formula of measures.

    Parameters
    ----------
    holding, off, on : formula
        Per unit time: for each customer present, while the server is off, and while it works.
    startup, shutdown, lost : formula
        Each time that the server starts, that it stops, and that a customer is lost.

    Examples
    --------
    >>> import bdq
    >>> bdq.vacation_cost(holding=2, on=5, startup=10, shutdown=4, lost="c")
    '2*Ls + 5*utilization + 14/cycle + c*loss_rate'
    """
    given = {"holding": holding, "off": off, "on": on, "startup": startup, "shutdown": shutdown, "lost": lost}
    price = {name: constant(value, f"the cost '{name}'") for name, value in given.items()}
    terms = {"*Ls": price["holding"], "*(1 - utilization)": price["off"], "*utilization": price["on"]}
    terms |= {"/cycle": price["startup"] + price["shutdown"], "*loss_rate": price["lost"]}

    def factor(value: Any) -> str:
        text = show(value) if value.is_Rational else to_text(value)
        return text if value.is_Atom and not set(text) & set("/-") else f"({text})"

    return " + ".join(factor(value) + measure for measure, value in terms.items() if value != 0) or "0"
