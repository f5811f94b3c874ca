"""Cutting the states into pieces, on each of which the rates are one smooth formula.

Thresholds may be symbols, and the formulas depend on their order. The orders are found by walking up from the
state 0: whichever threshold, zero of the birth rate or capacity can come next opens a case of its own. The
cases cover all values that meet the assumptions, and a piece may be empty.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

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
        """With these rates up to one more cut."""
        low, pieces = self.order[-1], self.pieces
        if pieces and ((pieces[-1].birth, pieces[-1].death) == (birth, death) or self.region.implies(low - end)):
            pieces = (*pieces[:-1], replace(pieces[-1], end=end))
        elif pieces and pieces[-1].is_first_step_of(birth, death):
            pieces = (*pieces[:-1], Piece(pieces[-1].low, end, birth, death))
        elif not self.region.implies(low - end):
            pieces = (*pieces, Piece(low, end, birth, death))
        return replace(self, order=tuple(dict.fromkeys([*self.order, end])), pieces=pieces)

    def at(self, values: Values) -> "Layout":
        """At special values. If these close a piece, the chain ends there."""

        def put(*parts: sp.Expr) -> Iterator[sp.Expr]:
            return (sp.sympify(x.xreplace(values)) for x in parts)

        pieces = tuple(Piece(*put(x.low, x.end, x.birth, x.death)) for x in self.pieces)
        region, order = self.region.at(values), tuple(dict.fromkeys(put(*self.order)))
        for index, piece in enumerate(pieces):
            if piece.is_closed and region.implies(piece.end - piece.low - 1):
                return Layout(region, order[: order.index(piece.low) + 1], pieces[:index], piece.low)
        return Layout(region, order, pieces, *put(self.top, self.offered))


def _falling_roots(birth: sp.Expr) -> list[sp.Expr]:
    """The states at which a factor such as M - n brings a smooth birth rate down to 0."""
    written = (base for base, times in map(sp.Expr.as_base_exp, sp.Mul.make_args(birth)) if times.is_positive)
    roots = [root for base in written if (root := linear_root(base)) is not None and base.diff(n).is_negative]
    if roots or not birth.is_rational_function(n):
        return roots
    if not sp.Mul(*(sp.LC(part, n) for part in sp.fraction(sp.together(birth)))).is_negative:
        return []
    factors = (linear_root(base) for base, times in polynomial_factors(birth) if times.is_positive)
    return [root for root in factors if root is not None and not root.is_nonpositive]


class Plan:
    """The thresholds of a model, what is assumed about them, and their possible orders.

    ``states`` are further whole numbers that a question names, and ``reached`` is a state that the chain must
    get to. Thresholds are taken to lie ``above_zero`` and ``below_capacity``, where they can.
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
        self.rates, self.states = rates, states
        self.parameters = rates.parameters.union(*(state.free_symbols for state in states))
        birth, death = as_piecewise(rates.birth), as_piecewise(rates.death)
        self.wholes = self._wholes(birth, death)
        self.thresholds = Thresholds(self.wholes, tidy=True)
        self.birth, self.death = self.thresholds.rewritten(birth, 0), self.thresholds.rewritten(death, 1)
        self.servers = [] if rates.servers in (1, sp.oo) else [sp.expand(rates.servers)]
        cuts, ends = [*self.thresholds.cuts_in(sp.Tuple(self.birth, self.death)), *self.servers], self._ends()
        self.capacity = [] if rates.capacity is sp.oo else [sp.expand(rates.capacity)]
        limits = [high - low for low, high in self.thresholds.ordered] + (cuts if above_zero else [])
        limits += [end - cut for end in ends + (self.capacity if below_capacity else []) for cut in cuts]
        if not birth.has(sp.Piecewise):  # As in Engset's model, where the sources outnumber the places.
            limits += [end - capacity for end in ends for capacity in self.capacity if end.free_symbols]
        region = Region(self.wholes).also(*(x - 1 for x in self.servers), *self.capacity, *states)
        self.given = region = region.preferring((x - reached,) for x in self.capacity)
        for gap in limits:
            region = region if region.also(gap - 1).is_empty else region.also(gap)
        self.region = region.preferring((end - reached,) for end in ends)

    def _wholes(self, birth: sp.Expr, death: sp.Expr) -> frozenset[sp.Symbol]:
        finder = Thresholds(frozenset(), tidy=False)
        for size in (self.rates.servers, self.rates.capacity, *self.states):
            finder.declare_whole(size)
        finder.rewritten(death, 1)
        for value in _branches(finder.rewritten(birth, 0)):
            for root in _falling_roots(value):
                finder.declare_whole(root)
        return finder.wholes

    def _ends(self) -> list[sp.Expr]:
        """The states at which the birth rate falls to 0 for good."""
        last = self.birth.xreplace(dict.fromkeys(self.thresholds.passed.values(), sp.true))
        roots = _falling_roots(last)
        if last == 0:
            roots = [x for value in _branches(self.birth) for x in _falling_roots(value) if x in self.thresholds.passed]
        return [root for root in roots if Region(self.wholes).is_whole(root)]

    @property
    def assumptions(self) -> sp.Basic:
        """What is taken for granted. That servers, capacities and states are whole goes without saying."""
        counts = {x.as_coeff_Add()[1] for x in (self.rates.servers, self.rates.capacity, *self.states)}
        wholes = (sp.Contains(x, sp.S.Integers) for x in self.wholes - counts)
        return sp.And(*wholes, condition_of(self.region))

    def layouts(self) -> list[Layout | None]:
        """The cases. A None stands for values at which a rate would be negative."""
        found = list(islice(self._starts(self.region, sp.Tuple(self.birth, self.death)), 2 * MAX_LAYOUTS))
        if sum(x is not None for x in found) > MAX_LAYOUTS or len(found) == 2 * MAX_LAYOUTS:
            raise NoClosedForm(
                f"The thresholds {', '.join(sorted(map(str, self.wholes)))} can lie in too many orders for "
                "one formula. Give values for some of them to derive(), or use solve()."
            )
        return found

    def _starts(self, region: Region, rates: sp.Tuple) -> Iterator[Layout | None]:
        """A cut at or below 0 has been passed from the start."""
        for cut in self.thresholds.cuts_in(rates):
            if not region.implies(cut):
                yield from self._starts(region.also(-cut), self._after(rates, cut))
                if not region.implies(-cut):
                    yield from self._starts(region.also(cut - 1), rates)
                return
        yield from self._walk(Layout(region), rates)

    def _after(self, rates: sp.Tuple, cut: sp.Expr) -> sp.Tuple:
        return rates.xreplace({self.thresholds.passed[cut]: sp.true}) if cut in self.thresholds.passed else rates

    def _walk(self, layout: Layout, rates: sp.Tuple) -> Iterator[Layout | None]:
        """All ways to go on from the last cut of a layout. The cuts that are left in the rates lie at or above it."""
        low, region = layout.order[-1], layout.region
        birth, death = rates.xreplace(dict.fromkeys(self.thresholds.passed.values(), sp.false))
        cuts = list(
            dict.fromkeys([*self.thresholds.cuts_in(rates), *(x for x in self.servers if x not in layout.order)])
        )
        for root in _falling_roots(birth):
            if not region.is_whole(root):
                if root.free_symbols and not cuts and not self.capacity:
                    raise NoClosedForm(
                        f"The birth rate turns negative after n = {root}, unless that is a whole number. "
                        "Write it as max(..., 0), or give a capacity."
                    )
            elif not region.implies(root - low) and not region.implies(low - root - 1):
                region = region.also(root - low)
                yield None
        ends = list(dict.fromkeys([*self.capacity, *_zeros(birth, low, region)]))
        if not cuts and not ends:
            yield replace(layout, region=region).until(sp.oo, birth, death)
        changes = self.thresholds.cuts_in(rates[0])  # The chain ends by this birth rate only before these.
        options = {(x, True): [y - x - int(y in changes) for y in cuts] + [y - x for y in ends] for x in ends}
        options |= {(x, False): [y - x for y in cuts + ends] for x in cuts}
        for option in list(options):
            own = region.also(*options[option])
            if own.is_empty or any(own.implies(*gaps) for other, gaps in options.items() if other != option):
                del options[option]
        for (state, is_end), gaps in options.items():
            longer = replace(layout, region=region.also(*gaps)).until(state, birth, death)
            if is_end:
                yield replace(longer, top=state, offered=_vanishing(birth.xreplace({n: state})))
            else:
                yield from self._walk(longer, self._after(rates, state))


def _vanishing(value: sp.Expr) -> sp.Expr:
    return ZERO if sp.expand(value) == 0 else value


def _branches(rate: sp.Expr) -> list[sp.Expr]:
    folded = sp.piecewise_fold(rate)
    return [value for value, _ in folded.args] if isinstance(folded, sp.Piecewise) else [rate]


def _zeros(birth: sp.Expr, low: sp.Expr, region: Region) -> Iterator[sp.Expr]:
    """States from low on at which a smooth birth rate is 0. One that is missed only makes the later weights 0."""
    if birth == 0:
        yield low
    for base, times in polynomial_factors(birth):
        if not times.is_positive or not base.has(n) or sign_of(base, region.wholes):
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
