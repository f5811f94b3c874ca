"""The result of `optimize`: its numbers, its picture and its paragraph."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

from bdq.arithmetic.numbers.precision import FLOAT_BITS, real
from bdq.core.errors import ModelError, PrecisionError, builtin
from bdq.core.parameters import is_unlimited, number
from bdq.core.progress import busy
from bdq.core.threads import exclusive_class
from bdq.export import document
from bdq.export.charts import Chart, Curve
from bdq.export.grid import Words
from bdq.export.numbers import Rounding
from bdq.export.printing import Names
from bdq.export.text import in_words
from bdq.study.search.problem import Constraint, Place, Problem, is_feasible
from bdq.study.search.scan import axis
from bdq.study.tables.points import Point
from bdq.study.tables.table import Table, label_of

_RELATIONS = {"<=": r"\le", ">=": r"\ge"}


@dataclass(frozen=True)
class Search:
    """What was asked, and the ``point`` that won, with the queries of the cost and the constraints."""

    point: Point
    constraints: tuple[Constraint, ...]
    maximize: bool
    place: Place = ()
    rivals: tuple[Problem, ...] = ()  # With continuous parameters: the best few settings of the grid, in order.


@exclusive_class
@dataclass(frozen=True)
class Optimum:
    """The result of `optimize`.

    Attributes
    ----------
    best : dict
        The best value of each parameter that was searched.
    cost : float or mpf
        The cost there.
    table : Table
        The cost at each point of the grid or the scan. An infeasible point is ``None``.
    boundary : tuple of str
        The ends of ranges and the constraints on which the optimum lies, such as ``"mu <= 5"``.
    searched : str
        The ranges, the grid and the size of the scan, in words.

    Examples
    --------
    >>> import bdq
    >>> found = bdq.optimize(bdq.catalog["MM1"], "mu + Ls", lam=1, mu=bdq.Between(1, 5), subject_to="Ws <= 0.5")
    >>> found.best, found.cost, found.boundary
    ({'mu': 3.0}, 3.5, ('Ws <= 0.5',))
    """

    best: dict[str, Any]
    cost: Any
    table: Table
    boundary: tuple[str, ...]
    searched: str
    _search: Search = field(compare=False)

    @property
    def on_boundary(self) -> bool:
        """Whether the optimum lies on the end of a range or on a constraint."""
        return bool(self.boundary)

    def __getitem__(self, name: str) -> Any:
        found = {**self._search.point.given, **self.best, "cost": self.cost}
        return builtin(found[name]) if name in found else self.table[name]  # The table refuses an unknown name.

    @busy("drawing the cost")
    def plot(self, ax: Any = None) -> Any:
        """Draw the cost where it is feasible, with a star at the optimum, and return the matplotlib axes.

        The axis is the first continuous parameter, with any others at their optimal values, and the curves
        are the four best settings of the grid. A grid alone is drawn as its table is.

        Examples
        --------
        >>> import bdq
        >>> bdq.optimize(bdq.catalog["MM1"], "mu + Ls", lam=1, mu=bdq.Between(1, 5)).plot().get_ylabel()
        'cost'
        """
        return self._chart(None).draw(ax)

    def _chart(self, names: Names) -> Chart:
        table, search = self.table, self._search
        if not search.rivals:
            chart = table._chart(names=names)
            best = self.best[chart.x.text]
            return chart if is_unlimited(best) else replace(chart, star=(float(number(best, "x")), float(self.cost)))
        ranges = search.rivals[0].ranges
        name = next(iter(ranges))
        places = sorted({*axis(*ranges[name], 96 if len(search.rivals) < 2 else 64), search.place[0]})
        keys = [key for key in self.best if key not in ranges and len(set(map(repr, table[key]))) > 1]
        curves = []
        for problem in search.rivals:
            label = [table._setting(key, problem.setting.get(key, problem.name), names) for key in keys]
            costs = [_feasible_cost(problem, (x, *search.place[1:])) for x in places]
            if problem is search.rivals[0]:  # Rounding may have put the optimum just beyond a constraint.
                costs[places.index(search.place[0])] = float(self.cost)
            curves.append(Curve(label, [float(x) for x in places], costs))
        # A cost that soars towards the edge of stability would flatten the rest of the picture.
        least = float(self.cost)
        reach = 4 * median(abs(y - least) for curve in curves for y in curve.ys if y is not None) or math.inf
        curves = [
            replace(x, ys=[y if y is not None and abs(y - least) <= reach else None for y in x.ys]) for x in curves
        ]
        curves = [x for x in curves if any(y is not None for y in x.ys)]
        star = float(search.place[0]), least
        return Chart(table._heading(name, names), [Words("cost")], curves, marks=False, star=star)

    def _equation(self, key: str, names: Names) -> str:
        heading, value = self.table._heading(key, names), _printed(self.best[key])
        return f"${heading.math} = {value}$" if heading.math else f"{heading.latex()} $= {value}$"

    def _latex(self, names: Names, label: str) -> Iterator[str]:
        """A subsection of a report."""
        table, search = self.table, self._search
        ranges = search.rivals[0].ranges if search.rivals else {}
        cost, *sides = (
            label_of(x.expression).math if x.expression.is_Rational else x.latex(names) for x in search.point.queries
        )
        limits = {
            x.text: f"${sides[2 * k]} {_RELATIONS.get(x.relation, x.relation)} {sides[2 * k + 1]}$"
            for k, x in enumerate(search.constraints)
        }
        domains, values, ends = [], [], []
        for key, value in self.best.items():
            name = table._heading(key, names).latex()
            if key in ranges:
                low, high = (label_of(x).latex() for x in ranges[key])
                domains.append(f"{name} from {low} to {high}")
                values.append(self._equation(key, names))
            else:
                taken = list(dict.fromkeys(label_of(x).latex() for x in table[key]))
                shown = taken if len(taken) < 7 else [*taken[:2], r"\dots", taken[-1]]
                domains.append(rf"{name} in $\{{${', '.join(shown)}$\}}$")
                values.append(table._setting(key, value, names).latex())
            for relation, side in ((">=", "lower"), ("<=", "upper")):
                if any(x.startswith(f"{key} {relation} ") and x not in limits for x in self.boundary):
                    ends.append(f"the {side} end of the range of {name}")
        ends += [f"the constraint {limits[x]}" for x in self.boundary if x in limits]
        fixed = [table._setting(key, x, names).latex() for key, x in search.point.given.items() if key not in self.best]
        yield "\\subsection{Optimisation}\n"
        yield f"{f'At {in_words(fixed)}, we' if fixed else 'We'} {'maximise' if search.maximize else 'minimise'}"
        yield rf"\[ {cost} \]"
        clauses = [f"over {in_words(domains)}" if domains else "at this one point"]
        if limits:
            clauses.append(f"subject to {in_words(limits.values())}")
        yield ", ".join(clauses) + "."
        where = f" is at {in_words(values)}, and" if values else ""
        yield f"The optimum{where} has the value ${_printed(self.cost)}$."
        if ends:
            yield f"It lies on {in_words(ends)}."
        elif ranges:
            yield f"It lies inside the ranges{', and no constraint is active' if limits else ''}."
        if ranges:
            yield f"It is the best of the local optima reached from a scan of {len(table)} points."
        with suppress(ModelError):  # A grid of names has no picture.
            picture = self._chart(names)
            others = [self._equation(key, names) for key in list(ranges)[1:]]
            at = f" at {in_words(others)}" if others else ""
            caption = f"The cost against {picture.x.latex()}{at}, where it is feasible. The star marks the optimum."
            yield rf"Figure~\ref{{fig:{label}:optimum}} shows the cost." + "\n"
            yield document.figure(picture.pgfplots(), caption, f"fig:{label}:optimum")

    def __repr__(self) -> str:
        ranges = self._search.rivals[0].ranges if self._search.rivals else {}
        where = ", ".join(f"{key}={float(x):.6g}" if key in ranges else f"{key}={x!r}" for key, x in self.best.items())
        is_shown = self.boundary and (ranges or self._search.constraints)
        on = f", on the boundary {' and '.join(self.boundary)}" if is_shown else ""
        return f"<Optimum{where and f' at {where}'}: cost {float(self.cost):.6g}{on}>"


def _feasible_cost(problem: Problem, place: Place) -> float | None:
    with suppress(PrecisionError):
        row = problem.row(place, FLOAT_BITS)
        if row and is_feasible(problem.point(place), row, problem.constraints) and math.isfinite(row[0]):
            return float(row[0])
    return None


def _printed(value: Any) -> str:
    """Correctly rounded, to six digits or, where the sixth is too close to call, to seven."""
    shown = (Rounding(significant=k).certain(real(value), FLOAT_BITS) for k in (6, 7, 8))
    return next(x for x in shown if x is not None).latex()
