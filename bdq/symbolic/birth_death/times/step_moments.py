"""The moments of a passage beyond the second, from the power series of its steps.

Let 1 + e(n) be the moment generating function of the step from n towards the target. The first-step equation reads
μ(n) e(n) - λ(n) e(n + 1) = s + μ(n) e(n)²/(1 + e(n)). So each coefficient of e is a sum, over the states from n on,
of the lower ones. On an endless piece with rates that vary, the series comes from the transform itself.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.roots import Radical
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index, fresh_name
from bdq.symbolic.algebra.combinations import flat
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.times.recurrence import Recurrence, UnknownSign
from bdq.symbolic.birth_death.times.transforms import Side, is_listed
from bdq.symbols import n

MAX_ORDER = 8
Series = Callable[[int], sp.Expr]  # The coefficient of each power from the first on.


@cache
def _pattern(function: Callable[[sp.Expr], sp.Expr], order: int) -> tuple[sp.Expr, tuple[sp.Symbol, ...]]:
    keys = sp.symbols(f"e1:{order + 1}", cls=sp.Dummy)
    inner = sp.Add(*(key * S**k for k, key in enumerate(keys, 1)))
    return sp.expand(function(inner).diff(S, order).xreplace({S: ZERO}) / sp.factorial(order)), keys


def coefficient(function: Callable[[sp.Expr], sp.Expr], series: Series, order: int) -> sp.Expr:
    """Of a function of a series without a constant term."""
    pattern, keys = _pattern(function, order)
    return pattern.xreplace({key: series(k) for k, key in enumerate(keys, 1) if pattern.has(key)})


def _square(e: sp.Expr) -> sp.Expr:
    return e**2 / (1 + e)


def _logarithm(e: sp.Expr) -> sp.Expr:
    return sp.log(1 + e)


def _expanded(function: sp.hyper, order: int, index: sp.Symbol) -> sp.Expr:
    """Up to this power of s. One upper parameter p is 0 at s = 0, and the lower one is p + β."""
    (p,) = (x for x in function.ap if x.has(S))
    gap, inner = sp.simplify(function.bq[0] - p), fresh_index(index, function)
    rest = sp.Mul(*(sp.rf(x, index) for x in function.ap if x != p)) / sp.factorial(index)
    growth = (function.argument / function.argument.xreplace({S: ZERO})) ** index
    if gap.is_Integer:
        term = p * sp.rf(p + 1, gap - 1) / sp.Mul(*(p + index + k for k in range(gap))) * growth
    else:  # The logarithm of (p + 1)_(m-1)/(p + β)_m is a series in p, whose coefficients are harmonic sums.
        rest *= sp.factorial(index - 1) / sp.rf(gap, index)
        sums = (
            sp.Sum((inner + 1) ** -k, (inner, 0, index - 1))
            - index**-k
            - sp.Sum((inner + gap) ** -k, (inner, 0, index - 1))
            for k in range(1, order)
        )
        keys = {sp.Dummy(): x for x in sums}
        term = p * growth * sp.exp(-sp.Add(*((-p) ** k * key / k for k, key in enumerate(keys, 1))))
    total, body = ONE, rest * function.argument.xreplace({S: ZERO}) ** index
    for k in range(1, order + 1):
        term = term.diff(S) / k
        own = sp.factor(term.xreplace({S: ZERO})).xreplace({} if gap.is_Integer else keys)
        factor, own = own.as_independent(index, as_Add=False)
        total += S**k * factor * sp.Sum(body * own, (index, 1, sp.oo))
    return total


class StepMoments:
    """``chain`` is the `PassageFormulas`."""

    def __init__(self, chain: Any, order: int) -> None:
        if order > MAX_ORDER:
            raise NoClosedForm(
                f"bdq has formulas for the moments of a passage up to the order {MAX_ORDER}. Use solve()."
            )
        self.chain, self.order = chain, order
        self.indices = [chain.index]
        while len(self.indices) <= order:
            self.indices.append(fresh_index(*self.indices, *chain.rates.parts, chain.distance))
        self.step, self.flow, self.near = cache(self._step), cache(self._flow), cache(self._near)

    def _own(self, order: int, death: sp.Expr, series: Series) -> sp.Expr:
        return ONE if order == 1 else death * coefficient(_square, series, order)

    def _beyond(self, place: int, order: int, first: sp.Expr) -> sp.Expr:
        """Σ w(n) times the right side of the equation, from a state of a piece on."""
        chain, index = self.chain, self.indices[order]
        piece, later = chain.pieces[place], self.flow(place + 1, order)

        def term(state: sp.Expr) -> sp.Expr:
            own = self._own(order, piece.death.xreplace({n: state}), lambda k: self.step(place, k, state))
            return chain.weight(place, state) * own

        if is_listed(piece) and (count := sp.expand(piece.end - first)).is_Integer:
            return later + (term(first) + self._beyond(place, order, first + 1) - later if count >= 0 else 0)
        return later + chain.sum_over(term(index), index, first, piece.end + 1)

    def _step(self, place: int, order: int, state: sp.Expr) -> sp.Expr:
        flow = self.chain.pieces[place].death.xreplace({n: state}) * self.chain.weight(place, state)
        return flat(self._beyond(place, order, state) / flow)

    def _flow(self, place: int, order: int) -> sp.Expr:
        """w(n) λ(n) e(n + 1), at the first state of a piece."""
        if place == len(self.chain.pieces):
            return ZERO
        piece = self.chain.pieces[place]
        if piece.end is not sp.oo or not (piece.birth.has(n) or piece.death.has(n)):
            return self._beyond(place, order, piece.low + 1)
        slope = self._far[0].diff(S, order).xreplace({S: ZERO})
        return -self.chain.firsts[place] * (-1) ** order * sp.expand(slope) / sp.factorial(order)

    @cached_property
    def _far(self) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr]]:
        """y/f at the start of the endless piece, with a polynomial in s for each hypergeometric function."""
        chain, signs = self.chain, dict[sp.Expr, int]()
        refusal = NoClosedForm("With these rates, bdq has formulas for two moments of a passage only. Use solve().")
        while True:
            try:
                side = Side(chain.pieces[-1:], recurrence := Recurrence(chain.region, signs, self.indices[1], {}))
                break
            except UnknownSign as error:  # The mean is finite, so deaths outweigh births.
                signs[error.args[0]] = 1
            except NoClosedForm:
                raise refusal from None
        ratio = side.flow / side.value
        if recurrence.roots or not all(len(x.bq) == 1 for x in ratio.atoms(sp.hyper)):
            raise refusal
        ratio = ratio.replace(lambda x: isinstance(x, sp.hyper), lambda x: _expanded(x, self.order, self.indices[1]))
        sums = {x: sp.Dummy() for x in ratio.atoms(sp.Sum) if x.limits[0][2] is sp.oo}
        return ratio.xreplace(sums), {key: x for x, key in sums.items()}

    def _near(self, state: int, order: int) -> sp.Expr:
        """In the state 0, and in those on the way of a short passage."""
        birth, death = self.chain.rates_at(state)
        onward = self.flow(0, order) if state == 0 else birth * self.near(state + 1, order)
        return flat((self._own(order, death, lambda k: self.near(state, k)) + onward) / death)

    def _cumulant(self, order: int) -> sp.Expr:
        """Over its factorial."""
        chain, index = self.chain, self.chain.index
        if chain.is_short:
            return sp.Add(*(coefficient(_logarithm, partial(self.near, -j), order) for j in range(chain.distance)))
        if chain.rates.birth == 0:
            return chain.sum_over(chain.rates_at(index)[1] ** -order / order, index, ZERO, chain.distance)
        chain.require_one_piece()
        piece = chain.pieces[0]
        if piece.end is sp.oo and (piece.birth.has(n) or piece.death.has(n)):
            raise NoClosedForm(
                "bdq cannot close the sums in this moment. Give the start and the target as small numbers."
            )
        return chain.sum_over(
            coefficient(_logarithm, lambda k: self.step(0, k, index), order), index, ZERO, chain.distance
        )

    def moment(self) -> sp.Expr:
        found = sp.factorial(self.order) * coefficient(sp.exp, cache(self._cumulant), self.order)
        if "_far" not in vars(self):
            return self.chain.tidy.quotient(found)
        sums, stem = self._far[1], fresh_name(("S", "U"), *self.chain.rates.parts)
        used = sorted(found.free_symbols & sums.keys(), key=lambda key: (size(sums[key]), str(sums[key])))
        found = sp.factor_terms(sp.expand(found)) if len(self.chain.pieces) == 1 else found
        return found.xreplace({key: Radical(Str(f"{stem}_{k}"), sums[key]) for k, key in enumerate(used, 1)})
