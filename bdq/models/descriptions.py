"""Each model in print: in words, formulas and a diagram."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import sympy as sp

from bdq.core.branches import as_piecewise
from bdq.core.errors import Error
from bdq.core.parameters import Values
from bdq.core.rates import Rates
from bdq.export.document import chain_diagram, figure, fitted
from bdq.export.equations import Equation, Verbatim, display
from bdq.export.printing import Names, to_latex
from bdq.laws.arrivals import Poisson
from bdq.laws.described import part_latex
from bdq.laws.system import System
from bdq.numeric.birth_death.reachable import ReachableStates
from bdq.results.protocol import Description
from bdq.symbolic.birth_death.derivations import SteadyDerivation
from bdq.symbolic.birth_death.layout import Piece
from bdq.symbols import lam, mu, n, rho

_ADMISSIONS = {
    "partial": "A batch that does not fit fills the free places, and the rest of it is lost.",
    "complete": "A batch is admitted whole if at least one place is free.",
    "reject": "A batch that does not fit is lost whole.",
}


def _drawn_states(anchors: list[sp.Expr], top: sp.Expr) -> list[sp.Expr | None]:
    """The first states and those around each anchor. None stands for a gap."""
    shown = [sp.Integer(k) for k in range(3 if len(anchors) == 1 else 2) if not (top.is_Integer and k > top)]
    for anchor in anchors:
        steps = (-1, 0) if anchor == top else (-1, 0, 1) if len(anchors) == 1 else (0,)
        near = (anchor + step for step in steps)
        shown += [x for x in near if not (x.is_Integer and shown[-1].is_Integer and x <= shown[-1]) and x not in shown]
    states = shown[:1]
    for left, right in pairwise(shown):
        states += [right] if sp.expand(right - left) == 1 else [None, right]
    return [*states, None] if top is sp.oo else states


def _piece_at(pieces: tuple[Piece, ...], state: sp.Expr) -> Piece:
    after = [k for k, piece in enumerate(pieces) if (gap := sp.expand(state - piece.low)).is_Integer and gap >= 0]
    before = [k for k, piece in enumerate(pieces) if (gap := sp.expand(piece.end - state)).is_Integer and gap > 0]
    return pieces[max(before[:1] + after[-1:], default=-1)]


def _diagram(rates: Rates, names: Names) -> str:
    """The first states, a general one or those around each threshold, and the last."""
    pieces: tuple[Piece, ...] = ()
    top, back = rates.capacity, {}
    with suppress(Error):
        chain, *others = (case.chain for case in SteadyDerivation(rates, ReachableStates).cases)
        top = chain.top if all(x.top == chain.top for x in others) else top
        if not others:  # With several orders of the thresholds, only the model's own rates hold in all.
            pieces, back = chain.pieces, {rho: lam / mu} if chain.tidy.restore_lam else {}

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
    title, is_unitless = "A queue with state-dependent rates", True

    def __init__(self, rates: Rates, options: Mapping[str, sp.Expr]) -> None:
        self.rates, self.options = rates, options

    def equations(self) -> list[Equation]:
        rates = [Equation(r"\lambda_n", self.rates.birth), Equation(r"\mu_n", self.rates.service)]
        return rates + [Equation(rf"\text{{{name}}}", value) for name, value in self.options.items()]

    def examples(self, missing: Collection[sp.Symbol], wholes: Collection[sp.Symbol]) -> Values:
        rates = self.rates
        sizes = {x for x in wholes if not rates.servers.has(x) and (rates.capacity.has(x) or rates.birth.has(x - n))}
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


class QueueDescription(Description):
    title = "A queue with one server"

    def __init__(self, system: System, options: Mapping[str, Any]) -> None:
        self.system, self.options = system, options
        self.longest_formulas = 2500 if system.parameters else 0

    def equations(self) -> list[Equation]:
        def typeset(part: Any) -> sp.Expr:
            if isinstance(part, sp.Expr):
                return part
            return Verbatim(rf"\text{{{part}}}" if isinstance(part, str) else part._latex())

        parts = {"arrivals": self.system.arrivals, "service": self.system.service, **self.options}
        return [Equation(rf"\text{{{name}}}", typeset(part)) for name, part in parts.items()]

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        system = self.system

        def shown(*parts: str) -> str:
            return "\\[\n" + fitted(r"$\displaystyle " + r",\quad ".join(parts) + "$") + "\n\\]"

        typeset = partial(part_latex, names=names)
        is_endless = system.capacity is sp.oo
        places = "an unlimited buffer" if is_endless else f"${typeset(system.capacity - 1)}$ waiting places"
        yield f"The system has one server and {places}. Below, ${typeset(n)}$ is the number of customers present."
        matrices = {}
        with suppress(Error):
            matrices = system.arrivals._matrices
        if isinstance(system.arrivals, Poisson):
            yield f"Customers arrive in a Poisson stream of the rate ${typeset(system.arrivals._parts[0])}$."
        elif 0 < len(matrices) <= 12:
            yield "Customers arrive in a batch Markovian process."
            yield "The matrix $D_k$ holds the rates of the changes of phase that bring $k$ customers:"
            parts = [f"D_{{{k}}} = {typeset(x)}" for k, x in matrices.items()]
            together = 2 if len(matrices[0]) <= 3 else 1
            yield from (shown(*parts[k : k + together]) for k in range(0, len(parts), together))
        else:
            yield from ("Customers arrive in the process", shown(typeset(system.arrivals)))
        if not is_endless and max(matrices, default=2) > 1:
            yield _ADMISSIONS[system.admission]
        yield from ("The service time, whose law is fixed as the service starts, is", shown(typeset(system.service)))
        if system.vacation is not None:
            limit = f", or when it has reached its limit of services, ${typeset(system.limit)}$"
            yield f"The server takes a vacation when the system is empty{'' if system.limit._is_exhaustive else limit}."
            yield "It takes another if it cannot start on its return. A vacation lasts"
            yield shown(typeset(system.vacation))


class Asked(Description):
    """A queue, and a question about it in ``words``, which have a place for each of the ``states``."""

    def __init__(
        self, queue: Description, words: str, *states: sp.Expr, more: Iterable[Equation] = (), draws_law: bool = True
    ) -> None:
        self.queue, self.words, self.states, self.more = queue, words, states, more
        self.title, self.draws_law = queue.title, draws_law

    def latex(self, names: Names = None, *, notebook: bool = False, more: Iterable[Equation] = ()) -> str:
        return self.queue.latex(names, notebook=notebook, more=[*self.more, *more])

    def examples(self, missing: Collection[sp.Symbol], wholes: Collection[sp.Symbol]) -> Values | None:
        return self.queue.examples(missing, wholes)

    def sizes(self, values: Values) -> list[Values]:
        return self.queue.sizes(values)

    def figures(self, names: Names, label: str, choices: list[Values]) -> Iterator[str]:
        return self.queue.figures(names, label, choices)

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        yield from self.queue.paragraphs(names, label)
        yield self.words.format(*(f"${to_latex(x, names)}$" for x in self.states))
