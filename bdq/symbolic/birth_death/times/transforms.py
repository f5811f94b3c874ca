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
from bdq.symbolic.algebra.tidy import Tidy, size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, WeightSums
from bdq.symbolic.birth_death.steady.layout import Piece
from bdq.symbolic.birth_death.times.recurrence import Recurrence, Solution, UnknownSign
from bdq.symbols import n

_LONGEST = 6000  # The size of a formula, as `size` counts it.


def step_back(value: sp.Expr, flow: sp.Expr, death: sp.Expr, birth: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """f and y in the state before, from the death rate in this state and the birth rate in that."""
    gap = flat((S * value + flow) / death)
    if size(gap) > _LONGEST:
        raise NoClosedForm("This transform is too long to be of use. Give values for the rates, or use solve().")
    return flat(value + gap), flat(birth * gap)


def is_listed(piece: Piece) -> bool:
    """Whether a piece has so few states that they are written out one by one."""
    length = sp.expand(piece.end - piece.low)
    return bool(length.is_Integer and length <= WRITTEN_OUT)


class Side:
    """The solution f on the states to one side of the state 0, found from the last piece back to the first.

    ``value`` and ``flow`` are f(0) and y(0). ``solutions`` has f on each piece, up to a factor for each.
    From the last state, the chain leaves for good at the ``exit_rate``.
    """

    def __init__(self, pieces: Sequence[Piece], recurrence: Recurrence, exit_rate: sp.Expr = ZERO) -> None:
        self.pieces = pieces
        self.recurrence = recurrence
        self.value = ONE
        self.flow = exit_rate
        self.solutions: list[Solution] = []
        for piece in reversed(pieces):
            self.solutions.insert(0, self._listed(piece) if is_listed(piece) else self._closed(piece))

    def _listed(self, piece: Piece) -> Solution:
        """f on a short piece, state by state. It moves ``value`` and ``flow`` to the piece's start."""
        values = [self.value]
        for state in (piece.end - k for k in range(sp.expand(piece.end - piece.low))):
            rates = piece.death.xreplace({n: state}), piece.birth.xreplace({n: state - 1})
            self.value, self.flow = step_back(self.value, self.flow, *rates)
            values.insert(0, self.value)

        def solution(state: sp.Expr) -> sp.Expr:
            offset = sp.expand(state - piece.low)
            pairs = [(value, sp.Eq(offset, k)) for k, value in enumerate(values[:-1])]
            return sp.Piecewise(*pairs, (values[-1], True))

        return solution

    def _closed(self, piece: Piece) -> Solution:
        """f on a long piece: the combination of two solutions that meets ``value`` and ``flow`` at the piece's end.

        It moves those two to the piece's start.
        """
        low, end = piece.low, piece.end
        first, second = self.recurrence.solutions(piece.birth, piece.death, low, end)
        first_suffices = end is sp.oo or (self.flow == 0 and sp.expand(piece.birth.xreplace({n: end})) == 0)
        if first is None or (second is None and not first_suffices):
            raise NoClosedForm(
                "bdq finds no closed form for this transform. It finds one on a few states, and where the rates are "
                "linear in n once a common denominator is cleared. Use solve()."
            )
        value, flow = self.value, self.flow

        def residual(f: Solution) -> sp.Expr:
            """By how much f misses the condition at the end.

            The two forms agree by the recurrence. The first is shorter, but fails where the birth rate is 0.
            """
            if piece.birth.is_positive and not piece.birth.has(n) and not piece.death.has(n):
                return value * piece.birth * (f(end) - f(end + 1)) - flow * f(end)
            return value * piece.death.xreplace({n: end}) * (f(end - 1) - f(end)) - (S * value + flow) * f(end)

        def solution(j: sp.Expr) -> sp.Expr:
            return (
                first(j)
                if first_suffices or second is None
                else first(j) * residual(second) - second(j) * residual(first)
            )

        self.value = solution(low)
        self.flow = piece.birth.xreplace({n: low}) * (self.value - solution(low + 1))
        return solution

    def ratio(self, index: int, state: sp.Expr) -> sp.Expr:
        """f(state)/f(0), for a state of this piece or its end."""
        earlier = zip(self.pieces[:index], self.solutions, strict=False)
        factor = sp.Mul(*(f(piece.end) / f(piece.low) for piece, f in earlier))
        return factor * self.solutions[index](state) / self.solutions[index](self.pieces[index].low)


def _has_sign(divisor: sp.Expr, signs: dict[sp.Expr, int]) -> bool:
    """Whether these signs keep a divisor from 0, unless it is one of their gaps itself.

    Each gap is solved for a parameter, so that it becomes a positive or a negative symbol in the divisor.
    """
    for gap, sign in signs.items():
        length = sp.Dummy(positive=True)
        for key in (x for x in gap.free_symbols if gap.diff(x).is_Number and gap.diff(x) * sign > 0):
            moved = sp.expand(divisor.xreplace({key: key - (gap - sign * length) / gap.diff(key)}))
            if moved.is_Add and plain_sign(moved):
                return True
    return False


def _with_named_roots(formula: sp.Expr, roots: dict[sp.Symbol, sp.Expr], tidy: Tidy, name: str) -> sp.Expr:
    """The formula with a named `Radical` for each symbol of a root. A root that stands only once is written out."""
    values = {symbol: tidy.finish(value) for symbol, value in roots.items() if formula.has(symbol)}
    if len(values) != 1:
        numbered = enumerate(values.items(), 1)
        return formula.xreplace({symbol: Radical(Str(f"{name}_{k}"), value) for k, (symbol, value) in numbered})
    ((symbol, value),) = values.items()
    if formula.count(symbol) > 1:
        return formula.xreplace({symbol: Radical(Str(name), value)})
    powers = value.atoms(sp.Pow)
    return formula.xreplace(values).replace(lambda x: x.is_Add and x.has(*powers), sp.together)


def for_each_sign(
    chain: WeightSums, transform: Callable[[Recurrence], sp.Expr], rate: sp.Expr, *others: sp.Basic
) -> sp.Expr:
    """A transform at S = rate, as a Piecewise over the signs on which the recurrence's solutions depend.

    New names avoid those in the chain and in the ``others``. The chain's notes gain the divisors that have a sign.
    """
    taken = sp.Tuple(*chain.rates.parts, rate, *others)
    index = fresh_index(taken, fresh_index(taken))

    def case(signs: dict[sp.Expr, int]) -> sp.Expr:
        recurrence = Recurrence(chain.region, signs, index, chain.tidy.point)
        try:
            formula = transform(recurrence)
        except UnknownSign as error:
            gap = error.args[0]
            if_positive = case(signs | {gap: 1})
            if_negative = case(signs | {gap: -1})
            return sp.Piecewise((if_positive, below(-gap, 0)), (if_negative, sp.true))
        for divisor in {x for base in denominators(formula.xreplace({S: rate})) for x in can_vanish(base)}:
            chain.notes.signed[divisor] = chain.notes.signed.get(divisor, True) and _has_sign(divisor, signs)
        name = fresh_name(("r", "zeta", "x"), taken)
        return _with_named_roots(formula, recurrence.roots, chain.tidy, name).xreplace({S: rate})

    return case({})
