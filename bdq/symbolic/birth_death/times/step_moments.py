"""The moments of a passage beyond the second, from the power series of its steps.

Let 1 + e(n) be the moment generating function of the step from n towards the target. The first-step equation reads
μ(n) e(n) - λ(n) e(n + 1) = s + μ(n) e(n)²/(1 + e(n)). So each coefficient of e is a sum, over the states from n on,
of the lower ones. On an endless piece with rates that vary, the series comes from the transform itself.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import Protocol

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.roots import Radical
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index, fresh_name
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.combinations import flat
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.tidy import Tidy, size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.steady.layout import Piece
from bdq.symbolic.birth_death.times.recurrence import Recurrence, UnknownSign
from bdq.symbolic.birth_death.times.transforms import Side, is_listed
from bdq.symbols import n

MAX_ORDER = 8
Coefficients = Callable[[int], sp.Expr]  # The coefficient of each power from the first on.


@cache
def _general_coefficient(function: Callable[[sp.Expr], sp.Expr], order: int) -> tuple[sp.Expr, tuple[sp.Symbol, ...]]:
    """The coefficient of s^order in function(e₁ s + e₂ s² + ...), and the symbols e₁, e₂, ... in it."""
    keys = sp.symbols(f"e1:{order + 1}", cls=sp.Dummy)
    inner = sp.Add(*(key * S**k for k, key in enumerate(keys, 1)))
    return sp.expand(function(inner).diff(S, order).xreplace({S: ZERO}) / sp.factorial(order)), keys


def coefficient(function: Callable[[sp.Expr], sp.Expr], series: Coefficients, order: int) -> sp.Expr:
    """The coefficient of s^order in function(e), where the power series e has no constant term."""
    pattern, keys = _general_coefficient(function, order)
    return pattern.xreplace({key: series(k) for k, key in enumerate(keys, 1) if pattern.has(key)})


def _quadratic_part(e: sp.Expr) -> sp.Expr:
    return e**2 / (1 + e)


def _logarithm(e: sp.Expr) -> sp.Expr:
    return sp.log(1 + e)


def _taylor_polynomial(function: sp.hyper, order: int, index: sp.Symbol) -> sp.Expr:
    """A hypergeometric function up to this power of s, with a Sum in each coefficient.

    One upper parameter p is 0 at s = 0, and the lower one is p + β.
    """
    (p,) = (parameter for parameter in function.ap if parameter.has(S))
    beta = sp.simplify(function.bq[0] - p)
    argument = function.argument.xreplace({S: ZERO})
    growth = (function.argument / argument) ** index
    # The series' term is a constant part times a part that varies with s.
    constant = sp.Mul(*(sp.rf(x, index) for x in function.ap if x != p)) / sp.factorial(index)
    harmonic_sums = {}
    if beta.is_Integer:
        varying = p * sp.rf(p + 1, beta - 1) / sp.Mul(*(p + index + k for k in range(beta))) * growth
    else:  # The logarithm of (p + 1)_(m-1)/(p + β)_m is a series in p, whose coefficients are harmonic sums.
        constant *= sp.factorial(index - 1) / sp.rf(beta, index)
        j = fresh_index(index, function)
        for k in range(1, order):
            from_one, from_beta = (sp.Sum((j + first) ** -k, (j, 0, index - 1)) for first in (1, beta))
            harmonic_sums[sp.Dummy()] = from_one - index**-k - from_beta
        logarithm = -sp.Add(*((-p) ** k * symbol / k for k, symbol in enumerate(harmonic_sums, 1)))
        varying = p * growth * sp.exp(logarithm)
    constant *= argument**index
    total = ONE
    for k in range(1, order + 1):
        varying = varying.diff(S) / k
        at_zero = sp.factor(varying.xreplace({S: ZERO})).xreplace(harmonic_sums)
        factor, term = at_zero.as_independent(index, as_Add=False)
        total += S**k * factor * sp.Sum(constant * term, (index, 1, sp.oo))
    return total


class RenumberedChain(Protocol):
    """What the moments need of `PassageFormulas`."""

    rates: Rates
    region: Region
    pieces: tuple[Piece, ...]
    tidy: Tidy
    distance: sp.Expr
    index: sp.Symbol
    is_short: bool

    @property
    def firsts(self) -> list[sp.Expr]: ...
    def weight(self, index: int, state: sp.Expr) -> sp.Expr: ...
    def rates_at(self, state: sp.Expr | int) -> tuple[sp.Expr, sp.Expr]: ...
    def sum_over(self, term: sp.Expr, index: sp.Symbol, low: sp.Expr, end: sp.Expr) -> sp.Expr: ...
    def require_one_piece(self) -> None: ...


class StepMoments:
    """The moment of one order, from the cumulants of the passage, which are the sums of those of its steps."""

    def __init__(self, chain: RenumberedChain, order: int) -> None:
        if order > MAX_ORDER:
            raise NoClosedForm(
                f"bdq has formulas for the moments of a passage up to the order {MAX_ORDER}. Use solve()."
            )
        self.chain = chain
        self.order = order
        self.endless_sums: dict[sp.Symbol, sp.Expr] | None = None  # For the symbols in `_endless_flow`, once used.
        self.indices = [chain.index]
        while len(self.indices) <= order:
            self.indices.append(fresh_index(*self.indices, *chain.rates.parts, chain.distance))
        self.step = cache(self._step)
        self.flow = cache(self._flow)
        self.near = cache(self._near)

    def _right_side(self, order: int, death: sp.Expr, series: Coefficients) -> sp.Expr:
        """The coefficient of s^order in s + μ e²/(1 + e). It needs only the lower ones of e."""
        return ONE if order == 1 else death * coefficient(_quadratic_part, series, order)

    def _sum_from(self, piece_index: int, order: int, first: sp.Expr) -> sp.Expr:
        """Σ w(n) times the right side of the equation, from a state of a piece on."""
        piece = self.chain.pieces[piece_index]
        later = self.flow(piece_index + 1, order)

        def term(state: sp.Expr) -> sp.Expr:
            death = piece.death.xreplace({n: state})
            right_side = self._right_side(order, death, lambda k: self.step(piece_index, k, state))
            return self.chain.weight(piece_index, state) * right_side

        remaining = sp.expand(piece.end - first)
        if is_listed(piece) and remaining.is_Integer:
            return later + sp.Add(*(term(first + k) for k in range(remaining + 1)))
        index = self.indices[order]
        return later + self.chain.sum_over(term(index), index, first, piece.end + 1)

    def _step(self, piece_index: int, order: int, state: sp.Expr) -> sp.Expr:
        """The coefficient of s^order in e, at a state of a piece."""
        flow = self.chain.pieces[piece_index].death.xreplace({n: state}) * self.chain.weight(piece_index, state)
        return flat(self._sum_from(piece_index, order, state) / flow)

    def _flow(self, piece_index: int, order: int) -> sp.Expr:
        """The coefficient of s^order in w(n) λ(n) e(n + 1), at the first state of a piece."""
        if piece_index == len(self.chain.pieces):
            return ZERO
        piece = self.chain.pieces[piece_index]
        if piece.end is not sp.oo or not (piece.birth.has(n) or piece.death.has(n)):
            return self._sum_from(piece_index, order, piece.low + 1)
        slope = self._endless_flow.diff(S, order).xreplace({S: ZERO})
        return -self.chain.firsts[piece_index] * (-1) ** order * sp.expand(slope) / sp.factorial(order)

    @cached_property
    def _endless_flow(self) -> sp.Expr:
        """y/f at the start of the endless piece, with a Taylor polynomial for each hypergeometric function."""
        refusal = NoClosedForm("With these rates, bdq has formulas for two moments of a passage only. Use solve().")
        index = self.indices[1]
        signs: dict[sp.Expr, int] = {}
        while True:
            recurrence = Recurrence(self.chain.region, signs, index, {})
            try:
                side = Side(self.chain.pieces[-1:], recurrence)
                break
            except UnknownSign as error:  # The mean is finite, so deaths outweigh births.
                signs[error.args[0]] = 1
            except NoClosedForm:
                raise refusal from None
        ratio = side.flow / side.value
        if recurrence.roots or not all(len(function.bq) == 1 for function in ratio.atoms(sp.hyper)):
            raise refusal
        ratio = ratio.replace(lambda x: isinstance(x, sp.hyper), lambda x: _taylor_polynomial(x, self.order, index))
        symbols = {total: sp.Dummy() for total in ratio.atoms(sp.Sum) if total.limits[0][2] is sp.oo}
        self.endless_sums = {symbol: total for total, symbol in symbols.items()}
        return ratio.xreplace(symbols)

    def _near(self, state: int, order: int) -> sp.Expr:
        """The coefficient of s^order in e, in the state 0 and in those on the way of a short passage."""
        birth, death = self.chain.rates_at(state)
        onward = self.flow(0, order) if state == 0 else birth * self.near(state + 1, order)
        return flat((self._right_side(order, death, lambda k: self.near(state, k)) + onward) / death)

    def _cumulant(self, order: int) -> sp.Expr:
        """The cumulant of the passage over order!, which is the coefficient of s^order in Σ log(1 + e)."""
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
        """The moment, in which each endless sum has a name."""
        moment = sp.factorial(self.order) * coefficient(sp.exp, cache(self._cumulant), self.order)
        sums = self.endless_sums
        if sums is None:
            return self.chain.tidy.quotient(moment)
        used = sorted(moment.free_symbols & sums.keys(), key=lambda symbol: (size(sums[symbol]), str(sums[symbol])))
        if len(self.chain.pieces) == 1:
            moment = sp.factor_terms(sp.expand(moment))
        name = fresh_name(("S", "U"), *self.chain.rates.parts)
        return moment.xreplace({symbol: Radical(Str(f"{name}_{k}"), sums[symbol]) for k, symbol in enumerate(used, 1)})
