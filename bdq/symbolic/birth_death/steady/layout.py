"""Cutting the states into pieces, on each of which the rates are one smooth formula.

A cut is a state at which a rate changes its formula. Cuts may be symbols, and the formulas depend on their order.
The orders come from a walk up from the state 0: whichever cut, zero of the birth rate or capacity can come next opens
a case. The cases cover all values that meet the assumptions. A piece may be empty, so cuts that coincide need no case
of their own, and neighbouring cases overlap there.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import sympy as sp

from bdq.arithmetic.bounds.pieces import first_not_positive
from bdq.arithmetic.evaluation.periods import is_erratic, period_of
from bdq.core.branches import as_piecewise
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import Listed
from bdq.core.parameters import Values
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.conditions import condition_of
from bdq.symbolic.algebra.regions import Region, sign_of
from bdq.symbolic.algebra.terms import polynomial_factors
from bdq.symbolic.birth_death.steady.thresholds import Thresholds, linear_root
from bdq.symbols import n

MAX_LAYOUTS = 24
ZERO = sp.S.Zero


@dataclass(frozen=True)
class Piece:
    """``birth`` holds for low ≤ n < end, and ``death`` for low < n ≤ end."""

    low: sp.Expr
    end: sp.Expr
    birth: sp.Expr
    death: sp.Expr

    @property
    def ratio(self) -> sp.Expr:
        """w(n + 1)/w(n) = λ(n)/μ(n + 1)"""
        return self.birth / self.death.xreplace({n: n + 1})

    @property
    def first_birth(self) -> sp.Expr:
        return self.birth.xreplace({n: self.low})

    @property
    def is_closed(self) -> bool:
        """Whether no birth leads into it, as happens at a special value."""
        return bool(_vanishing(self.first_birth) == 0)

    def is_first_step_of(self, birth: sp.Expr, death: sp.Expr) -> bool:
        """Whether it is the step from 0 to 1, and these smooth rates hold there too, as mu + (n - 1) theta does."""
        if (self.low, self.end) != (0, 1) or birth == 0 or not all(x.is_rational_function(n) for x in (birth, death)):
            return False
        gaps = (birth - self.birth).xreplace({n: self.low}), (death - self.death).xreplace({n: self.end})
        return all(sp.expand(x) == 0 for x in gaps)


@dataclass(frozen=True)
class Layout:
    """One case, which holds on ``region``.

    ``order`` lists 0, the cuts that the chain reaches and its last state ``top``, lowest first. Neighbours may
    coincide. ``offered`` is the birth rate at the top.
    """

    region: Region
    order: tuple[sp.Expr, ...] = (ZERO,)
    pieces: tuple[Piece, ...] = ()
    top: sp.Expr = sp.oo
    offered: sp.Expr = ZERO

    def until(self, end: sp.Expr, birth: sp.Expr, death: sp.Expr) -> "Layout":
        """The layout continued with these rates up to one more cut. The last piece grows if it can."""
        low = self.order[-1]
        pieces = list(self.pieces)
        is_empty = self.region.implies(low - end)
        if pieces and (is_empty or (pieces[-1].birth, pieces[-1].death) == (birth, death)):
            pieces[-1] = replace(pieces[-1], end=end)
        elif pieces and pieces[-1].is_first_step_of(birth, death):
            pieces[-1] = Piece(pieces[-1].low, end, birth, death)
        elif not is_empty:
            pieces.append(Piece(low, end, birth, death))
        return replace(self, order=tuple(dict.fromkeys([*self.order, end])), pieces=tuple(pieces))

    def at(self, values: Values) -> "Layout":
        """The layout at special values of parameters. If these close a piece, the chain ends there."""

        def put(*parts: sp.Expr) -> Iterator[sp.Expr]:
            return (sp.sympify(x.xreplace(values)) for x in parts)

        pieces = tuple(Piece(*put(x.low, x.end, x.birth, x.death)) for x in self.pieces)
        region = self.region.at(values)
        order = tuple(dict.fromkeys(put(*self.order)))
        for index, piece in enumerate(pieces):
            if piece.is_closed and region.implies(piece.end - piece.low - 1):
                return Layout(region, order[: order.index(piece.low) + 1], pieces[:index], piece.low)
        return Layout(region, order, pieces, *put(self.top, self.offered))


def _falling_roots(birth: sp.Expr) -> list[sp.Expr]:
    """The states at which a factor such as M - n brings a smooth birth rate down to 0."""
    roots = []
    for factor in sp.Mul.make_args(birth):
        base, exponent = sp.Expr.as_base_exp(factor)
        root = linear_root(base) if exponent.is_positive else None
        if root is not None and base.diff(n).is_negative:
            roots.append(root)
    if roots or not birth.is_rational_function(n):
        return roots
    # No factor is written that way. A rate that ends below 0 may still have one.
    numerator, denominator = sp.fraction(sp.together(birth))
    if not (sp.LC(numerator, n) * sp.LC(denominator, n)).is_negative:
        return []
    candidates = (linear_root(base) for base, exponent in polynomial_factors(birth) if exponent.is_positive)
    return [root for root in candidates if root is not None and not root.is_nonpositive]


class _Stop(NamedTuple):
    """A state up to which the present rates may hold: a cut, or the end of the chain."""

    state: sp.Expr
    is_end: bool


class Plan:
    """The thresholds of a model, the ``region`` in which they are assumed to lie, and their possible orders.

    ``states`` are further whole numbers that a question names, and ``reached`` is a state that the chain must get to.
    Thresholds are taken to lie ``above_zero`` and ``below_capacity``, where they can.
    """

    def __init__(
        self,
        rates: Rates,
        states: tuple[sp.Expr, ...] = (),
        reached: sp.Expr = ZERO,
        *,
        above_zero: bool = True,
        below_capacity: bool = True,
    ) -> None:
        self.rates = rates
        self.states = states
        self.parameters = rates.parameters.union(*(state.free_symbols for state in states))
        birth, death = as_piecewise(rates.birth), as_piecewise(rates.death)
        self.integer_symbols = self._integer_parameters(birth, death)
        self.thresholds = Thresholds(self.integer_symbols, tidy=True)
        self.birth = self.thresholds.rewritten(birth, 0)
        self.death = self.thresholds.rewritten(death, 1)
        self.servers = [] if rates.servers in (1, sp.oo) else [sp.expand(rates.servers)]
        self.capacity = [] if rates.capacity is sp.oo else [sp.expand(rates.capacity)]

        cuts = [*self.thresholds.cuts_in(sp.Tuple(self.birth, self.death)), *self.servers]
        ends = self._ends()
        usual_gaps = [high - low for low, high in self.thresholds.ordered]
        if above_zero:
            usual_gaps += cuts
        upper_limits = ends + self.capacity if below_capacity else ends
        usual_gaps += [limit - cut for limit in upper_limits for cut in cuts]
        if not birth.has(sp.Piecewise):  # As in Engset's model, where the sources outnumber the places.
            usual_gaps += [end - capacity for end in ends for capacity in self.capacity if end.free_symbols]

        region = Region(self.integer_symbols).also(*(count - 1 for count in self.servers), *self.capacity, *states)
        region = region.preferring((capacity - reached,) for capacity in self.capacity)
        for gap in usual_gaps:
            if not region.also(gap - 1).is_empty:  # An inequality that could hold only as an equation is not assumed.
                region = region.also(gap)
        self.region = region.preferring((end - reached,) for end in ends)

    def _integer_parameters(self, birth: sp.Expr, death: sp.Expr) -> frozenset[sp.Symbol]:
        """The parameters that stand for states: in sizes, thresholds and zeros of the birth rate."""
        finder = Thresholds(frozenset(), tidy=False)
        for size in (self.rates.servers, self.rates.capacity, *self.states):
            finder.declare_whole(size)
        finder.rewritten(death, 1)
        for value in _branches(finder.rewritten(birth, 0)):
            for root in _falling_roots(value):
                finder.declare_whole(root)
        return finder.integer_symbols

    def _ends(self) -> list[sp.Expr]:
        """The states at which the birth rate falls to 0 for good."""
        last = self.birth.xreplace(dict.fromkeys(self.thresholds.passed.values(), sp.true))
        roots = _falling_roots(last)
        if last == 0:
            roots = [x for value in _branches(self.birth) for x in _falling_roots(value) if x in self.thresholds.passed]
        return [root for root in roots if Region(self.integer_symbols).is_whole(root)]

    @property
    def assumptions(self) -> sp.Basic:
        """The condition that is taken for granted. That servers, capacities and states are whole is left unsaid."""
        counts = {x.as_coeff_Add()[1] for x in (self.rates.servers, self.rates.capacity, *self.states)}
        integer_symbols = (sp.Contains(x, sp.S.Integers) for x in self.integer_symbols - counts)
        return sp.And(*integer_symbols, condition_of(self.region))

    def layouts(self) -> list[Layout | None]:
        """A layout for each order of the cuts. A None stands for values at which a rate would be negative."""
        layouts = list(islice(self._starts(self.region, sp.Tuple(self.birth, self.death)), 2 * MAX_LAYOUTS))
        if sum(x is not None for x in layouts) > MAX_LAYOUTS or len(layouts) == 2 * MAX_LAYOUTS:
            raise NoClosedForm(
                f"The thresholds {', '.join(sorted(map(str, self.integer_symbols)))} can lie in too many orders for "
                "one formula. Give values for some of them to derive(), or use solve()."
            )
        return layouts

    def _starts(self, region: Region, rates: sp.Tuple) -> Iterator[Layout | None]:
        """The layouts on a region, split first by which cuts lie at or below 0 and are thus passed from the start."""
        for cut in self.thresholds.cuts_in(rates):
            if not region.implies(cut):
                for is_passed, part in region.split(-cut):
                    yield from self._starts(part, self._after(rates, cut) if is_passed else rates)
                return
        yield from self._walk(Layout(region), rates)

    def _after(self, rates: sp.Tuple, cut: sp.Expr) -> sp.Tuple:
        """The birth and death rates once a cut has been passed."""
        return rates.xreplace({self.thresholds.passed[cut]: sp.true}) if cut in self.thresholds.passed else rates

    def _walk(self, layout: Layout, rates: sp.Tuple) -> Iterator[Layout | None]:
        """All ways to go on from the last cut of a layout. The cuts that are left in the rates lie at or above it."""
        low = layout.order[-1]
        region = layout.region
        birth, death = rates.xreplace(dict.fromkeys(self.thresholds.passed.values(), sp.false))
        servers_ahead = [count for count in self.servers if count not in layout.order]
        cuts = list(dict.fromkeys([*self.thresholds.cuts_in(rates), *servers_ahead]))
        for root in _falling_roots(birth):
            if not region.is_whole(root):
                if root.free_symbols and not cuts and not self.capacity:
                    raise NoClosedForm(
                        f"The birth rate turns negative after n = {root}, unless that is a whole number. "
                        "Write it as max(..., 0), or give a capacity."
                    )
            elif region.decide(root - low) is None:
                region = region.also(root - low)
                yield None  # For the values at which the piece would start beyond the root.
        ends = list(dict.fromkeys([*self.capacity, *_zeros(birth, low, region)]))
        if not cuts and not ends:
            yield replace(layout, region=region).until(sp.oo, birth, death)
        for stop, gaps in _next_stops(region, cuts, ends, self.thresholds.cuts_in(rates[0])).items():
            longer = replace(layout, region=region.also(*gaps)).until(stop.state, birth, death)
            if stop.is_end:
                yield replace(longer, top=stop.state, offered=_vanishing(birth.xreplace({n: stop.state})))
            else:
                yield from self._walk(longer, self._after(rates, stop.state))


def _next_stops(
    region: Region, cuts: list[sp.Expr], ends: list[sp.Expr], birth_cuts: list[sp.Expr]
) -> dict[_Stop, list[sp.Expr]]:
    """The cuts and ends that can come first, each with the gaps that say so. None lies within another's case.

    The present birth rate ends the chain only strictly before the ``birth_cuts``, at which it changes.
    """
    stops = {}
    for end in ends:
        before_cuts = [cut - end - 1 if cut in birth_cuts else cut - end for cut in cuts]
        stops[_Stop(end, is_end=True)] = before_cuts + [other - end for other in ends]
    for cut in cuts:
        stops[_Stop(cut, is_end=False)] = [other - cut for other in cuts + ends]
    for stop in list(stops):
        case = region.also(*stops[stop])
        if case.is_empty or any(case.implies(*gaps) for other, gaps in stops.items() if other != stop):
            del stops[stop]
    return stops


def _vanishing(value: sp.Expr) -> sp.Expr:
    """The value, written as 0 if it expands to 0."""
    return ZERO if sp.expand(value) == 0 else value


def _branches(rate: sp.Expr) -> list[sp.Expr]:
    """The formulas that a rate takes, without their conditions."""
    folded = sp.piecewise_fold(rate)
    return [value for value, _ in folded.args] if isinstance(folded, sp.Piecewise) else [rate]


def _zeros(birth: sp.Expr, low: sp.Expr, region: Region) -> Iterator[sp.Expr]:
    """States from low on at which a smooth birth rate is 0. One that is missed only makes the later weights 0."""
    if birth == 0:
        yield low
    for base, exponent in polynomial_factors(birth):
        if not exponent.is_positive or not base.has(n) or sign_of(base, region.integer_symbols):
            continue
        states: list[sp.Expr] = []
        if (root := linear_root(base)) is not None:
            states = [root] if region.is_whole(root) else []
        elif low.is_Integer and is_erratic(base):
            count = max([period_of(base), *(len(x.args[0]) + 1 for x in base.atoms(Listed))])
            states = [low + k for k in range(count)]
        elif low.is_Integer and base.free_symbols == {n}:
            firsts = (first_not_positive(sign * base, int(low), None) for sign in (1, -1))
            states = [sp.Integer(x) for x in firsts if x is not None]
        zeros = (x for x in states if _vanishing(base.xreplace({n: x})) == 0 and region.implies(x - low))
        yield from islice(zeros, 1)
