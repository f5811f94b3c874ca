"""Formulas for a small finite `Queue`: the embedded chain, solved exactly over a field of rational functions."""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
import sympy as sp

from bdq.arithmetic.numbers.arrays import Array
from bdq.core.errors import NoClosedForm
from bdq.laws.admission import Admitting
from bdq.laws.levels import Levels
from bdq.laws.occupancy import EPOCHS, Occupancy, QueueState
from bdq.laws.phases import order_of, stage_parts
from bdq.laws.system import System
from bdq.symbolic.algebra.elimination import null_space
from bdq.symbolic.algebra.factored import Factored, Field
from bdq.symbolic.algebra.inversion import with_symbols
from bdq.symbolic.queue.kernels import Bands, by_stages, by_transform
from bdq.symbolic.queue.pollaczek_khinchine import transform_of

MAX_CAPACITY = 30
_REACH = (400, 48, 20, 12, 11, 10, 9, 7, 6)  # The highest degree, by the number of variables.

Task = tuple[bool, int]  # Whether the server is off, and the level at which that service or rest starts.


def _refuse_large(layout: Levels) -> None:
    """The formulas have about degree^variables terms. The bound is a rough guide to the time that they take."""
    system, m = layout.system, layout.phases
    orders = [order_of(law) for law in layout.laws]
    if m > 1 and None in orders:
        raise NoClosedForm("bdq has formulas for arrivals with phases only if every law is phase-type. Use solve().")
    transforms = sp.Tuple(*(transform_of(law) for law in layout.laws if not order_of(law)))
    atoms = {x for x in transforms.atoms(sp.exp, sp.Pow) if not (x.is_Pow and x.exp.is_Integer)}
    names = {x.name for x in system.parameters}
    variables = len(names) - ({"rho", "mu"} <= names) + len(atoms) * len(layout.arrivals.parts)
    order = max(x or 1 for x in orders)
    degree: float = layout.top * m * order * layout.modes * (2 if system.vacation else 1)
    degree *= 1 + layout.top * (not layout.is_homogeneous) / 8
    if degree > _REACH[min(variables, len(_REACH) - 1)] or m * order > 12 or variables > 10:
        raise NoClosedForm(
            f"With a capacity of {layout.capacity}, the formulas of this queue would fill pages. "
            "Lower the capacity, give more parameters a value, or use solve()."
        )


def _rational(entry: sp.Expr, meanings: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """The entry with a symbol for each exponential and root, which is added to the ``meanings``.

    As powers of one another, they would have high degrees.
    """

    def named(atom: sp.Expr) -> sp.Expr:
        base, exponent = atom.as_base_exp()
        whole = sp.floor(exponent.as_coeff_Add()[0]) if atom.is_Pow else 0
        sign = -1 if (exponent - whole).could_extract_minus_sign() else 1
        value = base ** (sign * (exponent - whole))
        name = next((key for key, known in meanings.items() if known == value), sp.Dummy(positive=True))
        meanings[name] = value
        return base**whole * name**sign

    def is_root(x: sp.Expr) -> bool:
        return x.is_Pow and not x.exp.is_Integer

    entry = entry.replace(is_root, lambda x: sp.expand_power_base(sp.factor(x.base) ** x.exp))
    return entry.replace(lambda x: isinstance(x, sp.exp) or is_root(x), named)


class LevelWeights(NamedTuple):
    """Rational functions by level and phase."""

    values: Array

    def total(self, factors: Array | None = None) -> Factored:
        return (self.values.sum(axis=1) * (1 if factors is None else factors.astype(object))).sum()

    def between(self, low: int, high: int | None = None) -> Array:
        return self.values[low:high].sum(axis=0) + self.values[0] * 0


class ExactEmbeddedChain(QueueState):
    """Each measure is a method, whose value lies in a field of rational functions.

    The balance equations are eliminated as they stand, so nothing is shared with the numeric solver.
    """

    condition, infinity = sp.true, sp.oo

    def __init__(self, system: System) -> None:
        if not system.capacity.is_Integer or system.capacity > MAX_CAPACITY:
            raise NoClosedForm(
                f"bdq has formulas for a finite Queue with a whole capacity of at most {MAX_CAPACITY}, and here it is "
                f"{system.capacity}. Give derive() a small value for it, or use solve()."
            )
        layout = self.layout = Levels(system, int(system.capacity))
        formulas = (x for part in [*layout.laws, *layout.arrivals.parts] for x in part._formulas)
        if any(x.has(sp.Piecewise, sp.Min, sp.Max) for x in formulas):
            raise NoClosedForm(
                "bdq has formulas for a Queue only if no branch of a rate depends on a parameter. Give values to "
                "derive() for those in its conditions, min and max, or use solve()."
            )
        _refuse_large(layout)
        tasks = {(False, level): layout.service[level] for level in range(1, layout.last + 1)}
        if layout.vacation is not None:
            tasks |= {(True, level): layout.vacation[level] for level in range(layout.last * layout.is_limited + 1)}
        plain = self._arrivals(partial(np.array, dtype=object))
        stages, general = {}, {}  # The matrices of each phase-type law, and the row of each other law.
        for (off, level), law in tasks.items():
            if order_of(law):
                stages[off, level] = [np.array(x, dtype=object) for x in stage_parts(law)]
            else:
                general[off, level] = by_transform(_bands(plain[off], level), law)
        changes = np.array(layout.mode_changes(), dtype=object)
        resumes = 1 - system.limit._skip
        arrival_rates = (x for kind in plain[0].kinds for x in kind.matrices.values())
        arrays = [changes, *chain(*stages.values()), *general.values(), *arrival_rates]
        self.inputs = sp.Tuple(*dict.fromkeys([resumes, *(x for array in arrays for x in array.flat)]))
        self.meanings: dict[sp.Symbol, sp.Expr] = {}
        cast = np.frompyfunc(self._elements().__getitem__, 1, 1)
        arrivals = self._arrivals(lambda matrix: cast(np.array(matrix, dtype=object)))
        rows = {task: cast(row) for task, row in general.items()}
        for (off, level), (alpha, S, exits) in stages.items():
            bands = _bands(arrivals[off], level)
            rows[off, level] = by_stages(bands, cast(alpha), cast(S), cast(exits), self.field)
        if layout.vacation is None:
            rows[True, 0] = self._idle_row(arrivals[0])
        super().__init__(layout, self._occupancy(rows, cast(changes)), *arrivals, cast(resumes))

    def _elements(self) -> dict[sp.Expr, Factored]:
        """Each of the ``inputs`` as a rational function. This sets the ``field``, and fills the ``meanings``."""
        plain, functions = with_symbols(sp.Tuple(*(_rational(x, self.meanings) for x in self.inputs)))
        self.meanings |= {name: x.xreplace(self.meanings) for name, x in functions.items()}
        self.field = Field(plain.free_symbols)
        return dict(zip(self.inputs, map(self.field, plain), strict=True))

    def _idle_row(self, arrivals: Admitting) -> Array:
        """The row of an idle server. Rates and a unit of time serve as well as chances and a mean time."""
        layout = self.layout
        row = np.full((2, layout.phases, layout.top + 1, layout.phases), self.field.zero)
        for phase in range(layout.phases):
            row[1, phase, 0, phase] = self.field.one
        for step, matrix in _bands(arrivals, 0)[0].items():
            row[0, :, step] = matrix
        return row

    def _arrivals(self, convert: Callable[..., Array]) -> tuple[Admitting, Admitting]:
        """During a service, and otherwise."""
        places, resting = self.layout.capacity, int(self.layout.vacation is not None)
        return Admitting(self.layout, places, convert), Admitting(self.layout, places - resting, convert)

    def _occupancy(self, rows: dict[Task, Array], changes: Array) -> Occupancy:
        """The times and flows by level, from the law of (level, mode, phase) at the starts of tasks.

        At the level 0 there is one mode.
        """
        layout, m = self.layout, self.layout.phases
        states = [x for x in np.ndindex(layout.last + 1, layout.modes, m) if x[0] or not x[1]]
        place = {state: k for k, state in enumerate(states)}
        is_off = [not level or (layout.is_limited and mode == layout.modes - 1) for level, mode, _ in states]
        balance: list[dict[int, Factored]] = [defaultdict(lambda: self.field.zero) for _ in states]
        for source, (level, mode, phase) in enumerate(states):
            off = is_off[source]
            for (gained, new_phase), flow in np.ndenumerate(rows[off, level][0, phase]):
                if not flow:
                    continue
                left = level + gained - (not off)
                for new_mode, chance in enumerate(changes[-1 if off else mode]):
                    target = place[left, new_mode if left else 0, new_phase]
                    balance[target][source] += flow * chance
                    balance[source][source] -= flow * chance
        weights = min(null_space(balance, range(len(states)), self.field), key=max)  # The first class that closes.
        totals = np.full((2, 2, layout.top + 1, m), self.field.zero)
        for source, weight in sorted(weights.items()):
            level, _, phase = states[source]
            off = is_off[source]
            totals[int(off), :, level:] += rows[off, level][:, phase] * weight
        (ends, busy), (returns, rest) = totals
        departures = np.roll(ends, -1, axis=0)
        return Occupancy(LevelWeights(busy), LevelWeights(rest), LevelWeights(departures), LevelWeights(returns))

    def measure(self, name: str, *args: sp.Expr) -> Factored | list[tuple[Factored, sp.Basic]] | sp.Expr:
        """An element of the field; or, for a sum or branches in a symbol, pairs of one and a factor or a test."""
        levels = range(self.layout.top + 1)
        if name == "pgf" or (name == "moment" and not args[0].is_Integer):
            factors = (args[0] ** k if name == "pgf" else k ** args[0] for k in levels)
            pairs = zip(levels, factors, strict=True)
            return [(self.probability("arbitrary", k), x) for k, x in pairs if k or name == "pgf"]
        method = partial(self.probability, EPOCHS[name]) if name in EPOCHS else getattr(self, name)
        if args and not args[0].is_Integer:
            return [(method(k), sp.Eq(args[0], k)) for k in levels]
        return method(*map(int, args))

    def var(self) -> Factored:
        return self.moment(2) - self.Ls() ** 2


def _bands(arrivals: Admitting, low: int) -> Bands:
    return [arrivals.kinds[kind].bands() for kind in arrivals.kind_of[low:]]
