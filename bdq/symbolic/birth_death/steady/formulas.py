"""The steady state of a birth-death chain as formulas, for one `Layout` of its thresholds."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import sympy as sp

from bdq.core.definitions import SteadyState
from bdq.core.expressions import fresh_index
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.convergence import are_exclusive, convergence, growth_of, leading_coefficients
from bdq.symbolic.algebra.poles import can_vanish, denominators
from bdq.symbolic.algebra.sums import Notes, Sums
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm, is_polynomial, polynomial_factors, sides
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.layout import Layout, Piece
from bdq.symbolic.birth_death.steady.thresholds import linear_root
from bdq.symbols import n, z

ONE, ZERO = sp.S.One, sp.S.Zero
SUMMED = sp.Dummy("n", integer=True, nonnegative=True)  # In an argument, the state that is summed over.


def _may_divide_by_zero(test: sp.Basic) -> bool:
    return any(map(can_vanish, denominators(test)))


class WeightSums(SteadyState):
    """Sums of the weights w(n), where w(0) = 1 and w(n+1) = w(n) λ(n)/μ(n+1), piece by piece.

    ``sums`` has the closed forms for each piece. With ``open_sums``, finite sums stay as they are, and so have no
    special values. ``notes`` gathers what the closed forms take for granted. A subclass has a method for each measure.
    """

    infinity = sp.oo
    unconditional: tuple[str, ...] = ()  # The measures whose formulas hold also where the weights have no finite sum.

    def __init__(self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool) -> None:
        self.rates = rates
        self.layout = layout
        self.region = layout.region
        self.pieces = layout.pieces
        self.top = layout.top
        self.tidy = tidy
        self.open_sums = open_sums
        self.sums = [self._sums(piece, piece.low) for piece in self.pieces]
        self.notes = Notes()

    def fresh(self) -> Self:
        """A copy with empty notes, for one measure."""
        other = copy(self)
        other.notes = Notes()
        return other

    def _sums(self, piece: Piece, low: sp.Expr) -> Sums:
        """The sums over a piece from the state ``low`` on, with the weight 1 there."""
        term = ProductTerm(piece.ratio, low, self.region, piece.low)
        ends_at_top = piece.end == self.top and self.top is not sp.oo
        return Sums(term, piece.end, closed=ends_at_top, open_sums=self.open_sums)

    @cached_property
    def firsts(self) -> list[sp.Expr]:
        """w at the start of each piece, and at the top of a finite chain."""
        firsts = [ONE]
        for sums in self.sums:
            if sums.end is not sp.oo:
                firsts.append(firsts[-1] * sums.last)
        return firsts

    def convergence(self, point: sp.Expr = ONE) -> sp.Basic:
        """The condition under which Σ w(n) point^n converges. Only the last piece can be endless."""
        if self.top is not sp.oo:
            return sp.true
        piece = self.pieces[-1]
        term = self.sums[-1].term if point == 1 else ProductTerm(piece.ratio * abs(point), piece.low, self.region)
        condition = convergence(term)
        if not is_polynomial(piece.death):
            return condition

        def cleared(test: sp.Basic) -> sp.Basic:
            """The leading coefficient of a death rate is positive, so a comparison may be multiplied by it."""
            left, right = (sp.cancel(side * sp.LC(piece.death, n)) for side in test.args)
            multiplied = test.func(*sides(left, right))
            return test if _may_divide_by_zero(multiplied) else multiplied

        return condition.replace(lambda x: x.is_Relational and _may_divide_by_zero(x), cleared)

    def explosion(self) -> sp.Basic:
        """The condition under which the chain runs off in a finite time although its weights have a finite sum.

        It returns for certain if and only if Σ 1/(λ(n) w(n)) diverges (Karlin and McGregor). If either rate is O(n²),
        that follows from Σ w(n) < ∞ by the Cauchy-Schwarz inequality.
        """
        if self.top is not sp.oo:
            return sp.false
        piece = self.pieces[-1]
        if min(growth_of(piece.birth), growth_of(piece.death)) <= 2:
            return sp.false
        odds = (piece.death / piece.birth).xreplace({n: n + 1})
        escapes = convergence(ProductTerm(odds, piece.low, self.region))
        return sp.false if are_exclusive(escapes, self.convergence()) else escapes

    def _ends_early(self) -> sp.Basic:
        """The condition under which a birth rate of 0 ends an endless chain.

        That happens in a closed piece unless it is empty, and at a whole root of a factor such as (n - a)².
        """
        tests = []
        for piece in self.pieces:
            if piece.is_closed:
                tests.append(self.before(piece.low, piece.end))
            for base, exponent in polynomial_factors(piece.birth):
                root = linear_root(base) if exponent.is_positive and exponent.is_even else None
                if root is not None and root.free_symbols and not (piece.low - root).is_positive:
                    is_whole = self.region.is_whole(root) or sp.Contains(root, sp.S.Integers)
                    tests.append(sp.And(is_whole, piece.low <= root, self.before(root, piece.end)))
        return sp.Or(*tests)

    def stability(self) -> sp.Basic:
        """The condition under which the chain has a steady state."""
        if self.top is not sp.oo:
            return sp.true
        return (self.convergence() & ~self.explosion()) | self._ends_early()

    def critical_factors(self) -> list[sp.Expr]:
        """The factors at whose zeros an endless chain's rates grow in another way, or no birth leaves some state."""
        if self.top is not sp.oo:
            return []
        leading = (factor for value in leading_coefficients(self.pieces[-1].ratio) for factor in can_vanish(value))
        return list(dict.fromkeys([*leading, *self.closing_factors()]))

    def closing_factors(self) -> list[sp.Expr]:
        """The factors at whose zeros no birth leads into some piece."""
        return [factor for piece in self.pieces for factor in can_vanish(piece.first_birth)]

    def weight(self, index: int, state: sp.Expr) -> sp.Expr:
        """w at a state of the piece with this index. The index after the last piece is the top."""
        if index == len(self.pieces):
            return self.firsts[-1]
        return self.firsts[index] * self.sums[index].term.at(state)

    def before(self, left: sp.Expr, right: sp.Expr) -> sp.Basic:
        """The condition left < right, which is true or false where the region decides it."""
        if right is sp.oo:
            return sp.true
        verdict = self.region.decide(right - left - 1)
        return sp.Lt(left, right) if verdict is None else sp.sympify(verdict)

    def precedes(self, left: sp.Expr, right: sp.Expr) -> bool:
        """Whether one cut comes before another in the layout. They may still coincide at some values."""
        order = self.layout.order
        first, second = (order.index(x) if x in order else len(order) for x in map(sp.expand, (left, right)))
        return first < second

    def by_piece(self, state: sp.Expr, form: Callable[[int], sp.Expr], *, smooth: bool = False) -> sp.Expr:
        """A Piecewise that is ``form(index)`` for whichever piece holds the state, and 0 beyond the top.

        With ``smooth``, the form of a piece also holds at its end, so the top needs no branch.
        """
        tests = [self.before(state, piece.end) for piece in self.pieces]
        if self.top is not sp.oo:
            if smooth and tests:
                tests.pop()
            tests.append(sp.Not(self.before(self.top, state)))
        pairs = []
        for index, test in enumerate(tests):
            if test is not sp.false:
                pairs.append((form(index), test))
            if test is sp.true:
                break
        return sp.Piecewise(*pairs, (ZERO, True))

    def index_of(self, state: sp.Expr) -> int:
        """The index of the piece that holds a cut of the layout."""
        for index, piece in enumerate(self.pieces):
            if self.precedes(state, piece.end):
                return index
        return len(self.pieces)

    def _within(self, index: int, f: sp.Expr, low: sp.Expr) -> sp.Expr:
        """Σ f(n) w(n) from low to just before the end of a piece. A few skipped terms are subtracted from the whole."""
        piece, sums = self.pieces[index], self.sums[index]
        skipped = sp.expand(low - piece.low)
        if skipped == 0 or (skipped.is_Integer and skipped <= WRITTEN_OUT and not f.has(sp.factorial)):
            head = sp.Add(*(f.xreplace({n: piece.low + k}) * sums.term.at(piece.low + k) for k in range(skipped)))
            if not head.has(sp.zoo, sp.nan):
                return self.firsts[index] * (sums.of(f, self.notes) - head)
        return self.weight(index, low) * self._sums(piece, low).of(f, self.notes)

    def _pieces_from(self, first: int, low: sp.Expr) -> list[tuple[int, sp.Expr]]:
        """(index, first state to sum) for the pieces from ``first`` on."""
        return [(k, low if k == first else self.pieces[k].low) for k in range(first, len(self.pieces))]

    def total(self, f: sp.Expr = ONE, low: sp.Expr = ZERO, first: int = 0) -> sp.Expr:
        """Σ f(n) w(n) for n ≥ low, where low lies in the piece ``first``."""
        total = sp.Add(*(self._within(index, f, start) for index, start in self._pieces_from(first, low)))
        return total if self.top is sp.oo else total + f.xreplace({n: self.top}) * self.firsts[-1]

    def flow(self, f: sp.Expr = ONE, low: sp.Expr = ZERO, first: int = 0) -> sp.Expr:
        """Σ f(n) λ(n) w(n) over the states n ≥ low in which an arrival is let in."""
        total = ZERO
        for index, start in self._pieces_from(first, low):
            piece = self.pieces[index]
            if is_polynomial(f * piece.birth) or not is_polynomial(f * piece.death):
                total += self._within(index, f * piece.birth, start)
                continue
            # λ(n) w(n) = μ(n+1) w(n+1), and a polynomial weight needs no new function.
            shifted = f.xreplace({n: n - 1}) * piece.death
            total += self._within(index, shifted, start) - shifted.xreplace({n: start}) * self.weight(index, start)
            if piece.end is not sp.oo:
                total += shifted.xreplace({n: piece.end}) * self.firsts[index + 1]
        return total

    def sum_over(self, term: sp.Expr, index: sp.Symbol, low: sp.Expr, end: sp.Expr) -> sp.Expr:
        """Σ term for low ≤ index < end: in closed form if it is a sum of polynomials times powers, or else a Sum."""
        parts = combination(term)
        functions = term.atoms(sp.Function, sp.Min, sp.Max, sp.Product, sp.Sum) - term.atoms(sp.exp)
        if any(x.has(index) for x in functions) or not all(x.is_polynomial(index) for x in parts.values()):
            return sp.Sum(self.tidy.quotient(term), (index, low, end - 1))
        total = ZERO
        for power, polynomial in parts.items():
            ratio = sp.powsimp(sp.expand_power_exp(power.xreplace({index: index + 1}) / power))
            sums = Sums(ProductTerm(ratio.xreplace({index: n}), low, self.region), end, open_sums=self.open_sums)
            total += power.xreplace({index: low}) * sums.of(polynomial.xreplace({index: n}), self.notes)
        return total

    def vanishes(self, total: sp.Expr) -> bool:
        return not combination(total)

    def quotient(self, top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
        return self.tidy.quotient(top, bottom)

    def birth(self, index: int, state: sp.Expr) -> sp.Expr:
        """λ at a state of the piece with this index. After the last piece, it is the rate offered at the top."""
        return self.pieces[index].birth.xreplace({n: state}) if index < len(self.pieces) else self.layout.offered

    def all_busy(self, add: Callable[..., sp.Expr], f: sp.Expr) -> sp.Expr:
        """``add``, which is `total` or `flow`, of f over the states in which every server is busy."""
        servers = self.rates.servers
        if servers == 1:
            weight_of_empty = self.first_birth if add == self.flow else ONE
            return add(f) - f.xreplace({n: ZERO}) * weight_of_empty
        if servers is sp.oo or self.precedes(self.top, servers):
            return ZERO
        return add(f, servers, self.index_of(servers))

    @cached_property
    def first_birth(self) -> sp.Expr:
        """λ(0), or 0 if nobody is let in. It is that of the first piece that is not empty."""
        pairs = [(piece.birth.xreplace({n: ZERO}), self.before(ZERO, piece.end)) for piece in self.pieces]
        return sp.Piecewise(*pairs, (ZERO, True))


class SteadyFormulas(WeightSums):
    """The measures of the steady state.

    `SteadyState` defines most of them as quotients of the totals from ``time`` to ``blocked``, which are sums of w.
    """

    time = WeightSums.total
    admitted = WeightSums.flow

    def empty(self) -> sp.Expr:
        return ONE

    off = empty

    def on(self) -> sp.Expr:
        return self.total() - 1

    def present(self) -> sp.Expr:
        return self.total(n)

    def work(self) -> sp.Expr:
        return self.present() - self.waiting()

    def used(self) -> sp.Expr:
        return ZERO if self.rates.servers is sp.oo else self.work() / self.rates.servers

    def delayed(self) -> sp.Expr:
        return self.all_busy(self.flow, ONE)

    def abandoned(self) -> sp.Expr:
        return self.rates.abandon * self.waiting()

    def served(self) -> sp.Expr:
        return self.flow() - self.abandoned()

    def cycles(self) -> sp.Expr:
        return self.first_birth

    def waiting(self) -> sp.Expr:
        return self.all_busy(self.total, n - self.rates.servers)

    def blocked(self) -> sp.Expr:
        return self.layout.offered * self.firsts[-1]

    def p(self, state: sp.Expr) -> sp.Expr:
        def form(index: int) -> sp.Expr:
            is_first_alone = index == 0 and len(self.pieces) > 1 and self.pieces[0].end == 1
            return self.per(ONE if is_first_alone else self.weight(index, state), self.total())

        return self.by_piece(state, form, smooth=True)

    def tail(self, state: sp.Expr) -> sp.Expr:
        return self.by_piece(state, lambda k: self.per(self.total(ONE, state, k), self.total()), smooth=True)

    def sum_from(self, value: sp.Expr, state: sp.Expr) -> sp.Expr:
        """Σ value p(n) over n ≥ state, where the value has `SUMMED` for n."""
        value = value.xreplace({SUMMED: n})
        parts = [value] if is_polynomial(value) else sp.Add.make_args(sp.expand_mul(value))

        def form(index: int) -> sp.Expr:
            return self.per(sp.Add(*(self.total(x, state, index) for x in parts)), self.total())

        return self.by_piece(state, form, smooth=True)

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        if argument == 0:
            return self.p0()
        if not argument.xreplace(self.tidy.values if argument.args else {}).is_positive:
            return self.pgf(z).xreplace({z: argument})
        return self.per(self.total(argument**n), self.total())

    def moment(self, order: sp.Expr) -> sp.Expr:
        if order.is_Integer:
            return self.per(self.total(n**order), self.total())
        index = fresh_index(order, *self.rates.parts)
        return sp.Sum(index**order * self.p(index), (index, 1, self.top))

    def var(self) -> sp.Expr:
        return self.tidy.variance(self.total(n**2), self.total(n), self.total())

    def _arrivals(self, state: sp.Expr, at_top: sp.Expr) -> sp.Expr:
        """The share of the arrivals that find this state. ``at_top`` is the flow that counts at the top."""

        def form(index: int) -> sp.Expr:
            flow = self.birth(index, state) * self.weight(index, state) if index < len(self.pieces) else at_top
            return self.per(flow, self.flow() + at_top)

        return self.by_piece(state, form)

    def p_arrival(self, state: sp.Expr) -> sp.Expr:
        return self._arrivals(state, self.blocked())

    def p_departure(self, state: sp.Expr) -> sp.Expr:
        return self._arrivals(state, ZERO)
