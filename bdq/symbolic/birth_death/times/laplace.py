"""The Laplace transform of a transient, as formulas.

States are counted from the start, upwards on one `Side` and downwards on the other. The start's transform is
1/(s + y + y'), with the flows of the two sides. By reversibility, another state's is that times w(n) f(n)/f(0).
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import Listed, fresh_index
from bdq.core.parameters import Values
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm, below, is_polynomial
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, WeightSums
from bdq.symbolic.birth_death.steady.layout import Piece
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbolic.birth_death.times.transforms import Side, in_each_case, is_listed
from bdq.symbols import n


def linear_moment(
    birth: sp.Expr, death: sp.Expr, start: sp.Expr, order: int, walls: dict[sp.Expr, sp.Expr] | None = None
) -> sp.Expr | None:
    """With linear rates, each moment follows from the lower ones: s M - start^k is the mean of Q n^k.

    ``walls`` holds the transforms at 0 and at a capacity, where a step with a positive rate does not happen.
    """
    walls = walls or {}
    if not all(is_polynomial(x) and sp.degree(x, n) <= 1 for x in (birth, death)):
        return None
    moments, growth = [1 / S], sp.factor(order * (birth - death).diff(n))
    if (death.xreplace({n: 0}) != 0 and ZERO not in walls) or (walls.keys() - {ZERO} and not growth.is_nonpositive):
        return None
    for k in range(1, order + 1):
        up, down = birth * ((n + 1) ** k - n**k), death * ((n - 1) ** k - n**k)
        drift = sp.Poly(up + down, n)
        known = sp.Add(*(drift.nth(j) * moments[j] for j in range(k)))
        known -= sp.Add(*((down if x == 0 else up).xreplace({n: x}) * law for x, law in walls.items()))
        moments.append((start**k + known) / (S - drift.nth(k)))
    found = moments[-1] if walls else sp.factor(moments[-1])
    return sp.Piecewise((found, below(growth, S)), (sp.oo, True))


def from_start(rates: Rates, start: sp.Expr) -> tuple[Rates, sp.Tuple]:
    """The rates from the start upwards, and the pieces below it, each with its ends and its rates."""
    birth, death = rates.birth, rates.death
    above = Rates(birth.xreplace({n: start + n}), death.xreplace({n: start + n}), ONE, rates.capacity - start, ZERO)
    away, towards = (x.xreplace({n: start - n}) for x in (death, birth))
    if start.is_Integer and start <= WRITTEN_OUT:
        own = ((k, k + 1, away.xreplace({n: k}), towards.xreplace({n: k + 1})) for k in map(sp.Integer, range(start)))
        return above, sp.Tuple(*own)
    if sp.Tuple(birth, death).has(sp.Piecewise, sp.Min, sp.Max, sp.Abs, Listed):
        raise NoClosedForm("With rates that change at thresholds, give the start as a small number.")
    if birth.xreplace({n: 0}) == 0:
        raise NoClosedForm("Where the state 0 absorbs, give the start as a small number.")
    return above, sp.Tuple((ZERO, start, away, towards))


class _TransformedRange(NamedTuple):
    """The numbers from first to last, and the transform of their probabilities."""

    first: sp.Expr
    last: sp.Expr
    law: Callable[[sp.Expr], sp.Expr]


class LaplaceFormulas(WeightSums):
    """Each measure is a method."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args[:4])
        self.start, lower, self.rate = args[4:]
        self.lower = [Piece(*x) for x in lower]
        self.index = fresh_index(*self.rates.parts, self.start, self.rate)

    def convergence(self, point: sp.Expr = ONE) -> sp.Basic:
        return sp.true

    def stability(self) -> sp.Basic:
        return sp.true

    def critical_factors(self) -> list[sp.Expr]:
        return []

    def _ranges(self, recurrence: Recurrence) -> Iterator[_TransformedRange]:
        """From the lowest number up."""
        start, lower = self.start, self.lower
        trap = lower[-1] if lower and lower[-1].death == 0 else None  # The state 0 absorbs.
        if trap:
            lower = lower[:-1]
        up, down = Side(self.pieces, recurrence), Side(lower, recurrence, trap.birth if trap else ZERO)
        centre = S * up.value * down.value + up.flow * down.value + down.flow * up.value

        def law(side: Side, other: Side, index: int, weight: sp.Expr, state: sp.Expr) -> sp.Expr:
            own = side.solutions[0](state) if index == 0 else side.ratio(index, state) * side.value
            return weight * own * other.value / centre

        def below_start(index: int, state: sp.Expr) -> sp.Expr:
            own = (
                ProductTerm(x.ratio, x.low, self.region).at(x.end if k < index else state)
                for k, x in enumerate(lower[: index + 1])
            )
            return law(down, up, index, sp.Mul(*own), state)

        if trap:
            last = below_start(len(lower) - 1, trap.low) if lower else up.value * down.value / centre
            yield _TransformedRange(ZERO, ZERO, lambda _: last * trap.birth / S)
        for k, piece in reversed(list(enumerate(lower))):
            yield _TransformedRange(start - piece.end, start - piece.low - 1, lambda x, k=k: below_start(k, start - x))  # type: ignore[misc]
        if not self.pieces:
            yield _TransformedRange(start, start, lambda _: up.value * down.value / centre)
        for k, piece in enumerate(self.pieces):
            last = start + piece.end - int(k + 1 < len(self.pieces))
            ends = (
                [(x, x) for x in (start + piece.low + j for j in range(last - start - piece.low + 1))]
                if is_listed(piece)
                else [(start + piece.low, last)]
            )
            for own in ends:
                yield _TransformedRange(*own, lambda x, k=k: law(up, down, k, self.weight(k, x - start), x - start))  # type: ignore[misc]

    def _at_rate(self, formula: Callable[[Recurrence], sp.Expr], *others: sp.Basic) -> sp.Expr:
        return in_each_case(self, formula, self.rate, self.start, *others)

    def _neat(self, value: sp.Expr) -> sp.Expr:
        return self.tidy.quotient(*value.as_numer_denom())

    def p(self, state: sp.Expr) -> sp.Expr:
        def formula(recurrence: Recurrence) -> sp.Expr:
            pairs = []
            for first, last, law in self._ranges(recurrence):
                if (test := sp.Not(self.before(last, state)) if last is not sp.oo else sp.true) is not sp.false:
                    pairs.append((self._neat(law(first if first == last else state)), test))
                if test is sp.true:
                    break
            return sp.Piecewise(*pairs, (ZERO, True))

        return self._at_rate(formula, state)

    def p0(self) -> sp.Expr:
        return self.p(ZERO)

    def _mean(self, f: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        index = fresh_index(*self.rates.parts, self.start, self.rate, f(ONE), f(sp.Integer(2)))

        def formula(recurrence: Recurrence) -> sp.Expr:
            parts = []
            for first, last, law in self._ranges(recurrence):
                factor, term = (
                    (f(index) * law(index)).as_independent(index, as_Add=False)
                    if first != last
                    else (f(first) * law(first), ONE)
                )
                if last is sp.oo and any(len(x.ap) > 1 for x in term.atoms(sp.hyper)):
                    raise NoClosedForm(
                        "bdq finds no usable form for this sum of transforms. Read p(n), or use solve()."
                    )
                if first != last:  # A finite geometric sum would have a special value.
                    term = (
                        self.sum_over(term, index, first, last) if last is sp.oo else sp.Sum(term, (index, first, last))
                    )
                parts.append(factor * term)
            total = sp.Add(*parts)
            return self._neat(total) if size(total) < 200 and not total.has(sp.Sum) else self.tidy.finish(total)

        return self._at_rate(formula, index)

    def moment(self, order: sp.Expr) -> sp.Expr:
        if not order.is_Integer:
            raise NoClosedForm("Give the order of a moment as a number, such as moment(3).")
        if order == 0:
            return 1 / self.rate
        birth, death = (sp.expand(x.xreplace({n: n - self.start})) for x in (self.rates.birth, self.rates.death))
        ends = [
            *([ZERO] if death.xreplace({n: 0}) != 0 else []),
            *([self.start + self.rates.capacity] if self.rates.capacity is not sp.oo else []),
        ]
        walls = {x: sp.Dummy() for x in ends}
        if (found := linear_moment(birth, death, self.start, int(order), walls)) is not None:
            return self.tidy.finish(found).xreplace({S: self.rate} | {key: self.p(x) for x, key in walls.items()})
        return self._mean(lambda k: k**order)

    def Ls(self) -> sp.Expr:
        return self.moment(ONE)

    def pgf(self, z: sp.Expr) -> sp.Expr:
        return self.p0() if z == 0 else 1 / self.rate if z == 1 else self._mean(lambda k: z**k)

    def tail(self, state: sp.Expr) -> sp.Expr:
        if state.is_Integer and state <= WRITTEN_OUT // 3:
            return 1 / self.rate - sp.Add(*map(self.p, map(sp.Integer, range(state))))
        index = fresh_index(self.p(state), state)
        return 1 / self.rate - sp.Sum(self.p(index), (index, 0, state - 1))


def moved_check(rates: Rates, start: sp.Expr, check: Callable[..., Any]) -> Callable[[Values], Any]:
    def validate(point: Values) -> Any:
        values = dict.fromkeys(rates.parameters, sp.Integer(2)) | point
        return check(rates.at(values), int(start.xreplace(values)), drains=False)

    return validate
