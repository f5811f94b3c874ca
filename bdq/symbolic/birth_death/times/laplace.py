"""The Laplace transform of a transient, as formulas.

States are counted from the start, upwards on one `Side` and downwards on the other. The start's transform is
1/(s + y + y'), with the flows of the two sides. By reversibility, another state's is that times w(n) f(n)/f(0).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import Listed, fresh_index
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm, below, is_polynomial
from bdq.symbolic.algebra.tidy import Tidy, size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, WeightSums
from bdq.symbolic.birth_death.steady.layout import Layout, Piece
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbolic.birth_death.times.transforms import Side, for_each_sign, is_listed
from bdq.symbols import n


def linear_moment(
    birth: sp.Expr, death: sp.Expr, start: sp.Expr, order: int, walls: dict[sp.Expr, sp.Expr] | None = None
) -> sp.Expr | None:
    """The transform of a moment, or None unless the rates are linear.

    Each moment M follows from the lower ones, since s M - start^k is the mean of Q n^k. ``walls`` holds the transforms
    of the probabilities of 0 and of a capacity, where a step with a positive rate does not happen.
    """
    walls = walls or {}
    if not all(is_polynomial(x) and sp.degree(x, n) <= 1 for x in (birth, death)):
        return None
    growth = sp.factor(order * (birth - death).diff(n))
    if death.xreplace({n: 0}) != 0 and ZERO not in walls:
        return None
    if walls.keys() - {ZERO} and not growth.is_nonpositive:  # The pole at s = growth would be a false one.
        return None
    moments = [1 / S]
    for k in range(1, order + 1):
        up, down = birth * ((n + 1) ** k - n**k), death * ((n - 1) ** k - n**k)
        drift = sp.Poly(up + down, n)
        lower_terms = sp.Add(*(drift.nth(j) * moments[j] for j in range(k)))
        lower_terms -= sp.Add(
            *((down if x == 0 else up).xreplace({n: x}) * transform for x, transform in walls.items())
        )
        moments.append((start**k + lower_terms) / (S - drift.nth(k)))
    moment = moments[-1] if walls else sp.factor(moments[-1])
    return sp.Piecewise((moment, below(growth, S)), (sp.oo, True))


def from_start(rates: Rates, start: sp.Expr) -> tuple[Rates, sp.Tuple]:
    """The rates from the start upwards, and the pieces below it, each with its ends and its rates."""
    birth, death = rates.birth, rates.death
    above = Rates(birth.xreplace({n: start + n}), death.xreplace({n: start + n}), ONE, rates.capacity - start, ZERO)
    away, towards = (x.xreplace({n: start - n}) for x in (death, birth))
    if start.is_Integer and start <= WRITTEN_OUT:
        steps = ((k, k + 1, away.xreplace({n: k}), towards.xreplace({n: k + 1})) for k in map(sp.Integer, range(start)))
        return above, sp.Tuple(*steps)
    if sp.Tuple(birth, death).has(sp.Piecewise, sp.Min, sp.Max, sp.Abs, Listed):
        raise NoClosedForm("With rates that change at thresholds, give the start as a small number.")
    if birth.xreplace({n: 0}) == 0:
        raise NoClosedForm("Where the state 0 absorbs, give the start as a small number.")
    return above, sp.Tuple((ZERO, start, away, towards))


class _TransformedRange(NamedTuple):
    """The numbers from first to last, and the transform of their probabilities."""

    first: sp.Expr
    last: sp.Expr
    transform: Callable[[sp.Expr], sp.Expr]


class LaplaceFormulas(WeightSums):
    """The transforms of a transient's measures at s = ``rate``.

    The layout is that of the states from the start upwards. ``lower`` has the pieces below it, from `from_start`.
    """

    def __init__(
        self, rates: Rates, layout: Layout, tidy: Tidy, open_sums: bool, start: sp.Expr, lower: sp.Tuple, rate: sp.Expr
    ) -> None:
        super().__init__(rates, layout, tidy, open_sums)
        self.start = start
        self.lower = [Piece(*parts) for parts in lower]
        self.rate = rate

    def convergence(self, point: sp.Expr = ONE) -> sp.Basic:
        return sp.true

    def stability(self) -> sp.Basic:
        return sp.true

    def critical_factors(self) -> list[sp.Expr]:
        return []

    def _ranges(self, recurrence: Recurrence) -> Iterator[_TransformedRange]:
        """The ranges of numbers on which the transform is one formula, from the lowest up."""
        start = self.start
        zero_absorbs = bool(self.lower) and self.lower[-1].death == 0
        lower = self.lower[:-1] if zero_absorbs else self.lower
        absorption_rate = self.lower[-1].birth if zero_absorbs else ZERO
        up = Side(self.pieces, recurrence)
        down = Side(lower, recurrence, absorption_rate)
        denominator = S * up.value * down.value + up.flow * down.value + down.flow * up.value
        at_start = up.value * down.value / denominator

        def on_side(side: Side, other: Side, index: int, weight: sp.Expr, distance: sp.Expr) -> sp.Expr:
            solution = side.solutions[0](distance) if index == 0 else side.ratio(index, distance) * side.value
            return weight * solution * other.value / denominator

        def below_start(index: int, number: sp.Expr) -> sp.Expr:
            distance = start - number
            terms = [ProductTerm(piece.ratio, piece.low, self.region) for piece in lower[: index + 1]]
            passed = (term.at(piece.end) for term, piece in zip(terms[:-1], lower, strict=False))
            return on_side(down, up, index, sp.Mul(*passed, terms[-1].at(distance)), distance)

        def above_start(index: int, number: sp.Expr) -> sp.Expr:
            return on_side(up, down, index, self.weight(index, number - start), number - start)

        if zero_absorbs:
            at_one = below_start(len(lower) - 1, ONE) if lower else at_start
            yield _TransformedRange(ZERO, ZERO, lambda _: at_one * absorption_rate / S)
        for index, piece in reversed(list(enumerate(lower))):
            yield _TransformedRange(start - piece.end, start - piece.low - 1, partial(below_start, index))
        if not self.pieces:
            yield _TransformedRange(start, start, lambda _: at_start)
        for index, piece in enumerate(self.pieces):
            first = start + piece.low
            last = start + piece.end if index == len(self.pieces) - 1 else start + piece.end - 1
            if is_listed(piece):
                for offset in range(last - first + 1):
                    yield _TransformedRange(first + offset, first + offset, partial(above_start, index))
            else:
                yield _TransformedRange(first, last, partial(above_start, index))

    def _at_rate(self, formula: Callable[[Recurrence], sp.Expr], *others: sp.Basic) -> sp.Expr:
        return for_each_sign(self, formula, self.rate, self.start, *others)

    def _tidied(self, value: sp.Expr) -> sp.Expr:
        return self.tidy.quotient(*value.as_numer_denom())

    def p(self, state: sp.Expr) -> sp.Expr:
        def formula(recurrence: Recurrence) -> sp.Expr:
            pairs = []
            for first, last, transform in self._ranges(recurrence):
                test = sp.true if last is sp.oo else sp.Not(self.before(last, state))
                if test is not sp.false:
                    pairs.append((self._tidied(transform(first if first == last else state)), test))
                if test is sp.true:
                    break
            return sp.Piecewise(*pairs, (ZERO, True))

        return self._at_rate(formula, state)

    def p0(self) -> sp.Expr:
        return self.p(ZERO)

    def _mean(self, f: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        """The transform of the mean of f(n), summed range by range."""
        index = fresh_index(*self.rates.parts, self.start, self.rate, f(ONE), f(sp.Integer(2)))

        def over_range(first: sp.Expr, last: sp.Expr, transform: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
            if first == last:
                return f(first) * transform(first)
            factor, term = (f(index) * transform(index)).as_independent(index, as_Add=False)
            if last is not sp.oo:  # The closed form of a finite geometric sum would have a special value.
                return factor * sp.Sum(term, (index, first, last))
            if any(len(function.ap) > 1 for function in term.atoms(sp.hyper)):
                raise NoClosedForm("bdq finds no usable form for this sum of transforms. Read p(n), or use solve().")
            return factor * self.sum_over(term, index, first, last)

        def formula(recurrence: Recurrence) -> sp.Expr:
            total = sp.Add(*(over_range(*numbers) for numbers in self._ranges(recurrence)))
            return self._tidied(total) if size(total) < 200 and not total.has(sp.Sum) else self.tidy.finish(total)

        return self._at_rate(formula, index)

    def moment(self, order: sp.Expr) -> sp.Expr:
        if not order.is_Integer:
            raise NoClosedForm("Give the order of a moment as a number, such as moment(3).")
        if order == 0:
            return 1 / self.rate
        birth, death = (sp.expand(x.xreplace({n: n - self.start})) for x in (self.rates.birth, self.rates.death))
        walls = {}
        if death.xreplace({n: 0}) != 0:
            walls[ZERO] = sp.Dummy()
        if self.rates.capacity is not sp.oo:
            walls[self.start + self.rates.capacity] = sp.Dummy()
        moment = linear_moment(birth, death, self.start, int(order), walls)
        if moment is None:
            return self._mean(lambda k: k**order)
        at_walls = {symbol: self.p(state) for state, symbol in walls.items()}
        return self.tidy.finish(moment).xreplace({S: self.rate} | at_walls)

    def Ls(self) -> sp.Expr:
        return self.moment(ONE)

    def pgf(self, z: sp.Expr) -> sp.Expr:
        if z == 0:
            return self.p0()
        return 1 / self.rate if z == 1 else self._mean(lambda k: z**k)

    def tail(self, state: sp.Expr) -> sp.Expr:
        if state.is_Integer and state <= WRITTEN_OUT // 3:
            return 1 / self.rate - sp.Add(*map(self.p, map(sp.Integer, range(state))))
        index = fresh_index(self.p(state), state)
        return 1 / self.rate - sp.Sum(self.p(index), (index, 0, state - 1))
