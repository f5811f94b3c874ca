"""A birth-death queue in print: in words, formulas and a diagram."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from itertools import pairwise

import sympy as sp

from bdq.core.branches import as_piecewise
from bdq.core.errors import Error
from bdq.core.parameters import Values
from bdq.export.document import chain_diagram, figure
from bdq.export.equations import Equation, display
from bdq.export.printing import Names, to_latex
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.results.protocol import Description
from bdq.rules.rates import Rates
from bdq.symbolic.birth_death.derivations import SteadyDerivation
from bdq.symbolic.birth_death.steady.layout import Piece
from bdq.symbols import lam, mu, n, rho


def _drawn_states(anchors: list[sp.Expr], top: sp.Expr) -> list[sp.Expr | None]:
    """The first states and those around each anchor. None stands for a gap."""
    shown = [sp.Integer(k) for k in range(3 if len(anchors) == 1 else 2) if not (top.is_Integer and k > top)]
    for anchor in anchors:
        if anchor == top:
            steps = [-1, 0]
        elif len(anchors) == 1:
            steps = [-1, 0, 1]
        else:
            steps = [0]
        near = (anchor + step for step in steps)
        shown += [x for x in near if not (x.is_Integer and shown[-1].is_Integer and x <= shown[-1]) and x not in shown]
    states = shown[:1]
    for left, right in pairwise(shown):
        states += [right] if sp.expand(right - left) == 1 else [None, right]
    return [*states, None] if top is sp.oo else states


def _piece_at(pieces: tuple[Piece, ...], state: sp.Expr) -> Piece:
    """The piece that holds a state, which may be a formula. Where that is not clear, the last one."""
    after = [k for k, piece in enumerate(pieces) if (gap := sp.expand(state - piece.low)).is_Integer and gap >= 0]
    before = [k for k, piece in enumerate(pieces) if (gap := sp.expand(piece.end - state)).is_Integer and gap > 0]
    return pieces[max(before[:1] + after[-1:], default=-1)]


def _diagram(rates: Rates, names: Names) -> str:
    """The first states, a general one or those around each threshold, and the last."""
    pieces: tuple[Piece, ...] = ()
    top = rates.capacity
    back = {}
    with suppress(Error):
        chain, *others = (case.chain for case in SteadyDerivation(rates, ReachableStates).cases)
        is_caught = chain.top == 0  # The state 0 absorbs, and a question about time starts elsewhere.
        top = chain.top if all(x.top == chain.top for x in others) and not is_caught else top
        # With several orders of the thresholds, only the model's own rates hold in all.
        if not others and not is_caught:
            pieces = chain.pieces
            back = {rho: lam / mu} if chain.tidy.restore_lam else {}

    def rate(below: sp.Expr, up: bool) -> str:
        source = _piece_at(pieces, below) if pieces else rates
        value = (source.birth if up else source.death).xreplace(back).xreplace({n: below if up else below + 1})
        return to_latex(min(value, sp.factor(value), key=sp.count_ops), names)

    cuts = [piece.low for piece in pieces[1:3]]
    states = _drawn_states([*cuts, top] if top is not sp.oo else cuts or [n], top)
    lower = [right - 1 if left is None else left for left, right in pairwise(states)]  # type: ignore[operator]
    labels = [None if x is None else (r"\scriptstyle " if x.is_Add else "") + to_latex(x, names) for x in states]
    return chain_diagram(labels, [rate(x, True) for x in lower], [rate(x, False) for x in lower])


class BirthDeathDescription(Description):
    title = "A queue with state-dependent rates"
    is_unitless = True

    def __init__(self, rates: Rates, options: Mapping[str, sp.Expr]) -> None:
        self.rates = rates
        self.options = options

    def equations(self) -> list[Equation]:
        rates = [Equation(r"\lambda_n", self.rates.birth), Equation(r"\mu_n", self.rates.service)]
        return rates + [Equation(rf"\text{{{name}}}", value) for name, value in self.options.items()]

    def examples(self, missing: Collection[sp.Symbol], integer_symbols: Collection[sp.Symbol]) -> Values:
        rates = self.rates
        sizes = {
            x for x in integer_symbols if not rates.servers.has(x) and (rates.capacity.has(x) or rates.birth.has(x - n))
        }
        return {key: 10 if key in sizes else 2 for key in missing}

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        rates = self.rates

        def math(value: sp.Expr) -> str:
            return f"${to_latex(value, names)}$"

        usual = {1: "one server", sp.oo: "a server for every customer"}
        servers = usual.get(rates.servers) or f"{math(rates.servers)} servers"
        room = "unlimited room" if rates.capacity is sp.oo else f"room for {math(rates.capacity)} customers"
        birth, death = (f"{{{to_latex(x, names)}}}_{{{to_latex(n, names)}}}" for x in (lam, mu))
        yield f"The system has {servers} and {room}."
        yield f"With {math(n)} customers present, arrivals come at the rate ${birth}$"
        yield f"and services end at the total rate ${death}$:"
        sides = (as_piecewise(x) if x.has(sp.Piecewise) else x for x in (rates.birth, rates.service))
        yield display(list(map(Equation, (birth, death), sides)), names).rstrip()
        if rates.abandon != 0:
            yield f"Each waiting customer gives up at the rate {math(rates.abandon)}."
        yield "All times are exponential, so the number in the system is"
        yield rf"a birth--death process (Figure~\ref{{fig:{label}:states}})."
        yield "\n" + figure(_diagram(rates, names), "The states and the rates between them.", f"fig:{label}:states")
