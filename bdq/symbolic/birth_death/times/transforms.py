"""The transforms of the steps of a chain towards its state 0, from the far end inwards.

The step from n to n - 1 has the transform φ(n) = f(n)/f(n - 1), where f solves the `recurrence` and the condition at
the last state, or is minimal if there is none (Pincherle's theorem). From piece to piece, f and the flow
y(n) = λ(n) (f(n) - f(n + 1)) are handed on.
"""

from collections.abc import Callable, Sequence

import sympy as sp
from sympy.core.symbol import Str

from bdq.arithmetic.roots import Radical
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index, fresh_name
from bdq.symbolic.algebra.combinations import flat
from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.poles import can_vanish, denominators
from bdq.symbolic.algebra.regions import plain_sign
from bdq.symbolic.algebra.terms import WRITTEN_OUT, below
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, WeightSums
from bdq.symbolic.birth_death.steady.layout import Piece
from bdq.symbolic.birth_death.times.recurrence import Recurrence, Solution, UnknownSign
from bdq.symbols import n

_LONGEST = 6000


def step_back(value: sp.Expr, flow: sp.Expr, death: sp.Expr, birth: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """f and y in the state before, from the death rate in this state and the birth rate in that."""
    gap = flat((S * value + flow) / death)
    if size(gap) > _LONGEST:
        raise NoClosedForm("This transform is too long to be of use. Give values for the rates, or use solve().")
    return flat(value + gap), flat(birth * gap)


def is_listed(piece: Piece) -> bool:
    length = sp.expand(piece.end - piece.low)
    return bool(length.is_Integer and length <= WRITTEN_OUT)


class Side:
    """``value`` and ``flow`` are f(0) and y(0). Each piece has its solution, up to a factor of its own."""

    def __init__(self, pieces: Sequence[Piece], recurrence: Recurrence, exit: sp.Expr = ZERO) -> None:
        """From the last state, the chain leaves for good at the rate ``exit``."""
        self.pieces, self.recurrence, self.value, self.flow = pieces, recurrence, ONE, exit
        self.solutions: list[Solution] = []
        for piece in reversed(pieces):
            self.solutions.insert(0, self._listed(piece) if is_listed(piece) else self._closed(piece))

    def _listed(self, piece: Piece) -> Solution:
        values = [self.value]
        for state in (piece.end - k for k in range(sp.expand(piece.end - piece.low))):
            rates = piece.death.xreplace({n: state}), piece.birth.xreplace({n: state - 1})
            self.value, self.flow = step_back(self.value, self.flow, *rates)
            values.insert(0, self.value)
        return lambda j: sp.Piecewise(
            *((x, sp.Eq(sp.expand(j - piece.low), k)) for k, x in enumerate(values[:-1])), (values[-1], True)
        )

    def _closed(self, piece: Piece) -> Solution:
        low, end = piece.low, piece.end
        first, second = self.recurrence.solutions(piece.birth, piece.death, low, end)
        is_free = end is sp.oo or (self.flow == 0 and sp.expand(piece.birth.xreplace({n: end})) == 0)
        if first is None or (second is None and not is_free):
            raise NoClosedForm(
                "bdq finds no closed form for this transform. It finds one on a few states, and where the rates are "
                "linear in n "
                "once a common denominator is cleared. Use solve()."
            )
        value, flow = self.value, self.flow

        def miss(f: Solution) -> sp.Expr:
            """By the recurrence the two forms agree. The first is shorter, but fails where the birth rate is 0."""
            if piece.birth.is_positive and not piece.birth.has(n) and not piece.death.has(n):
                return value * piece.birth * (f(end) - f(end + 1)) - flow * f(end)
            return value * piece.death.xreplace({n: end}) * (f(end - 1) - f(end)) - (S * value + flow) * f(end)

        def solution(j: sp.Expr) -> sp.Expr:
            return first(j) if is_free or second is None else first(j) * miss(second) - second(j) * miss(first)

        self.value = solution(low)
        self.flow = piece.birth.xreplace({n: low}) * (self.value - solution(low + 1))
        return solution

    def ratio(self, index: int, state: sp.Expr) -> sp.Expr:
        """f(state)/f(0), for a state of this piece or its end."""
        own = zip(self.pieces[:index], self.solutions, strict=False)
        factor = sp.Mul(*(f(piece.end) / f(piece.low) for piece, f in own))
        return factor * self.solutions[index](state) / self.solutions[index](self.pieces[index].low)


def _has_sign(divisor: sp.Expr, signs: dict[sp.Expr, int]) -> bool:
    """Whether these signs keep a divisor from 0, unless it is one of their gaps itself."""
    for gap, sign in signs.items():
        length = sp.Dummy(positive=True)
        for key in (x for x in gap.free_symbols if gap.diff(x).is_Number and gap.diff(x) * sign > 0):
            moved = sp.expand(divisor.xreplace({key: key - (gap - sign * length) / gap.diff(key)}))
            if moved.is_Add and plain_sign(moved):
                return True
    return False


def in_each_case(
    chain: WeightSums, formula: Callable[[Recurrence], sp.Expr], rate: sp.Expr, *others: sp.Basic
) -> sp.Expr:
    """A formula in `S` and the roots, at this rate, for each sign on which its solutions depend."""
    taken = sp.Tuple(*chain.rates.parts, rate, *others)
    index = fresh_index(taken, fresh_index(taken))

    def case(signs: dict[sp.Expr, int]) -> sp.Expr:
        recurrence = Recurrence(chain.region, signs, index, chain.tidy.point)
        try:
            found = formula(recurrence)
        except UnknownSign as error:
            gap = error.args[0]
            pairs = [(case(signs | {gap: 1}), below(-gap, 0)), (case(signs | {gap: -1}), sp.true)]
            return sp.Piecewise(*pairs)
        for divisor in {x for base in denominators(found.xreplace({S: rate})) for x in can_vanish(base)}:
            chain.notes.signed[divisor] = chain.notes.signed.get(divisor, True) and _has_sign(divisor, signs)
        used, name = [x for x in recurrence.roots if found.has(x)], fresh_name(("r", "zeta", "x"), taken)
        values = {key: chain.tidy.finish(recurrence.roots[key]) for key in used}
        if len(used) == 1 and found.count(used[0]) == 1:
            found = found.xreplace(values).replace(
                lambda x: x.is_Add and x.has(*values[used[0]].atoms(sp.Pow)), sp.together
            )
        names = (name if len(used) == 1 else f"{name}_{k}" for k in range(1, len(used) + 1))
        return found.xreplace({key: Radical(Str(next(names)), x) for key, x in values.items()}).xreplace({S: rate})

    return case({})
