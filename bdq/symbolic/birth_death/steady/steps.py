"""The steps of a derivation, read off the objects that carried it out."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import sympy as sp

from bdq.core.expressions import Listed, fresh_index
from bdq.export.steps import Line, Step, quantity
from bdq.symbolic.algebra.terms import written_out
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, SteadyFormulas, WeightSums
from bdq.symbolic.birth_death.steady.waiting import TIME, WaitingFormulas
from bdq.symbolic.derivation import Checked
from bdq.symbols import lam, mu, n, rho, s, t, z


def p(state: Any) -> sp.Expr:
    return quantity("p0") if state == 0 else quantity("p", state)


def line_of(*sides: sp.Expr, span: tuple[Any, Any] | None = None) -> tuple[Line, ...]:
    """No side twice. A span of one state or none, or over rates from a list, is written out state by state."""
    listed = any(sp.sympify(side).has(Listed) for side in sides)
    if span is not None and (gap := sp.expand(span[1] - span[0])).is_Integer and (gap <= 0 or listed):
        states = (span[0] + k for k in range(gap + 1))
        at = ([side.subs(n, k).xreplace({quantity("p", ZERO): p(0)}) for side in sides] for k in states)
        return sum((line_of(*map(written_out, fixed)) for fixed in at), ())
    sides = tuple(map(written_out, sides)) if listed else sides
    distinct = tuple(dict.fromkeys(map(sp.sympify, sides)))
    return (Line(distinct, span and (sp.sympify(span[0]), sp.sympify(span[1]))),) if len(distinct) > 1 else ()


def _left_open(formula: sp.Expr) -> str:
    return "A part of this sum is left as it stands." if formula.has(sp.Sum) else ""


class Writer:
    def __init__(self, chain: WeightSums) -> None:
        self.chain = chain
        self.back = {rho: lam / mu} if chain.tidy.restore_lam else {}

    def rate(self, expression: sp.Expr, state: sp.Expr) -> sp.Expr:
        value = expression.xreplace(self.back).xreplace({n: state})
        return min(value, sp.factor(value), key=sp.count_ops)

    def weight(self, index: int, state: sp.Expr = n) -> sp.Expr:
        return self.chain.tidy.quotient(self.chain.weight(index, state), ONE)

    def summed(self, term: Callable[[int], sp.Expr], first: sp.Expr = ZERO, *, to_top: bool = True) -> sp.Expr:
        """Σ term(piece) over the states from ``first`` on, piece by piece."""
        chain, parts = self.chain, []
        start = 0 if first in (0, 1) else chain.index_of(first)
        for index, piece in enumerate(chain.pieces):
            last = piece.end - int(not (to_top and piece.end == chain.top))
            if index < start:
                continue
            low = first if index == start else piece.low
            body, gap = term(index), sp.expand(last - low)
            if gap != -1:
                parts.append(body.xreplace({n: low}) if gap == 0 else sp.Sum(body, (n, low, last)))
        return sp.Add(*parts).xreplace({quantity("p", ZERO): p(0)})

    def mean(self, f: sp.Expr, first: sp.Expr = ZERO) -> sp.Expr:
        return p(0) * self.summed(lambda index: f * self.weight(index), first)

    def balance(self) -> Iterator[Line]:
        pieces, top = self.chain.pieces, self.chain.top

        def equation(state: sp.Expr, below: Any, above: Any) -> tuple[sp.Expr, sp.Expr]:
            leaving = (self.rate(above.birth, state) if above else 0) + (self.rate(below.death, state) if below else 0)
            entering = self.rate(below.birth, state - 1) * p(state - 1) if below else 0
            return leaving * p(state), entering + (self.rate(above.death, state + 1) * p(state + 1) if above else 0)

        for below, piece in itertools.pairwise([None, *pieces]):
            assert piece is not None
            yield from line_of(*equation(piece.low, below, piece))
            yield from line_of(*equation(n, piece, piece), span=(piece.low + 1, piece.end - 1))
        if top is not sp.oo:
            yield from line_of(*equation(top, pieces[-1], None))

    def cuts(self) -> Iterator[Line]:
        for piece in self.chain.pieces:
            up, down = self.rate(piece.birth, n) * p(n), self.rate(piece.death, n + 1) * p(n + 1)
            yield from line_of(up, down, span=(piece.low, piece.end - 1))

    def product_form(self) -> Iterator[Line]:
        for index, piece in enumerate(self.chain.pieces):
            k = fresh_index(*self.chain.rates.parts)
            ratio = self.chain.tidy.quotient(piece.birth, piece.death.xreplace({n: n + 1}))
            if any(len(x.free_symbols) > 1 for x in ratio.atoms(sp.Add)):  # The rates as given say more.
                ratio = piece.birth.xreplace(self.back) / piece.death.xreplace(self.back).xreplace({n: n + 1})
            product = p(piece.low) * sp.Product(ratio.xreplace({n: k}), (k, piece.low, n - 1))
            yield from line_of(p(n), product, p(0) * self.weight(index), span=(piece.low + 1, piece.end))


def step_of(title: str, prose: str, *lines: Iterable[Line], **formulas: sp.Basic) -> Step:
    usual = {"n": n, "p": p(n), "z_n": z**n, "t": t}
    return Step(title, prose, usual | formulas, tuple(itertools.chain(*lines)))


def found_as(result: Checked, name: str, *ways: sp.Expr, at: tuple[sp.Expr, ...] = ()) -> tuple[Line, ...]:
    """A measure, the ways to write it, and its formula."""
    return line_of(quantity(name, *at), *ways, result(name, *at))


def opening_steps(write: Writer) -> Iterator[Step]:
    """From the balance equations to the product form."""
    chain, pieces = write.chain, write.chain.pieces
    prose = "Let {p} be the probability of {n} customers in the system. "
    prose += "In the steady state, probability flows out of each state as fast as it flows in:"
    yield step_of("Balance equations", prose, write.balance())
    if not chain.region.implies(*(piece.end - piece.low - 1 for piece in pieces)) and len(pieces) > 1:
        yield step_of(
            "", "Where two thresholds coincide, their equations merge into one. What follows holds there too."
        )
    prose = "Adding these up to the state {n} leaves only the flows between {n} and {above}:"
    yield step_of("", prose, write.cuts(), above=n + 1)
    prose = "Each probability thus follows from the one before, and" + (", with {load}," if write.back else "")
    yield step_of("Product form", prose + " we obtain", write.product_form(), load=sp.Eq(rho, lam / mu))


def converges(chain: SteadyFormulas, condition: sp.Basic) -> str:
    if chain.explosion() is not sp.false:
        words = "These are the steady-state probabilities if the series converges and the chain does not explode. "
        return words + ("That always holds." if condition is sp.true else "That holds if and only if {condition}.")
    if condition is not sp.true:
        return "The series converges, and a steady state exists, if and only if {condition}."
    return "The series converges for all values of the parameters." if chain.top is sp.oo else ""


def steady_steps(chain: SteadyFormulas, result: Checked, condition: sp.Basic) -> Iterator[Step]:
    write, found, pieces = Writer(chain), partial(found_as, result), chain.pieces
    Ls, Lq, throughput = map(quantity, ("Ls", "Lq", "lam_eff"))
    yield from opening_steps(write)
    first = result("p0")
    pairs = first.args if isinstance(first, sp.Piecewise) else [(first, True)]
    total = sp.Piecewise(*((chain.tidy.finish(1 / value), test) for value, test in pairs))
    yield step_of(
        "Normalisation", "The probabilities sum to 1, so", line_of(1 / p(0), write.summed(write.weight), total)
    )
    law = line_of(p(n), result("p", n), span=(0, chain.top))
    prose = " ".join(filter(None, [_left_open(total), converges(chain, condition), "Hence"]))
    yield step_of("", prose, line_of(p(0), first), law, condition=condition)

    prose = "Weighting the same terms by {z_n}, {n} and {n2} gives the generating function, the mean and the variance:"
    lines = found("pgf", write.mean(z**n), at=(z,)) + found("Ls", write.mean(n, ONE))
    yield step_of("Number in the system", prose, lines, found("var", write.mean(n**2, ONE) - Ls**2), n2=n**2)

    servers = chain.rates.servers
    if servers == 1:
        prose = "The server is busy whenever the system is not empty, and all other customers wait:"
        lines = found("utilization", 1 - p(0)) + found("Lq", Ls - quantity("utilization"))
    elif servers is not sp.oo and result("Lq") != 0:
        prose = "Customers beyond the first {servers} wait, and each of the others keeps a server busy:"
        lines = found("Lq", write.mean(n - servers, servers)) + found("utilization", (Ls - Lq) / servers)
    else:
        prose, lines = "Every admitted customer finds a free server:", found("Lq")
    yield step_of("The queue", prose, lines, servers=servers)

    flow = p(0) * write.summed(lambda k: write.rate(pieces[k].birth, n) * write.weight(k), to_top=False)
    prose = "The rate of admitted customers is the mean of the arrival rate over the states that let a customer in"
    lines = found("lam_eff", flow)
    if chain.layout.offered != 0 and chain.top is not sp.oo:
        lost = write.rate(chain.layout.offered, n) * p(chain.top)
        prose, lines = prose + ". The others are lost", lines + found("loss", lost / (throughput + lost))
    yield step_of("Throughput", prose + ":", lines)
    prose = "The mean times in the system and in the queue are the mean numbers over the throughput:"
    yield step_of("Little's law", prose, found("Ws", Ls / throughput), found("Wq", Lq / throughput))


def _finds(chain: WaitingFormulas, index: int) -> sp.Expr:
    return chain.per(chain.pieces[index].birth * chain.weight(index, n), chain.flow())


def arrival_step(chain: WaitingFormulas) -> Step:
    write, throughput = Writer(chain), quantity("lam_eff")
    lines: tuple[Line, ...] = ()
    finds = quantity("p_arrival", n) / (1 - quantity("loss") if chain.top is not sp.oo and chain.layout.offered else 1)
    for index, piece in enumerate(chain.pieces):
        share = write.rate(piece.birth, n) * p(n) / throughput
        lines += line_of(finds, share, _finds(chain, index), span=(piece.low, piece.end - 1))
    prose = "Let {p} be the steady-state probabilities and {throughput} the throughput. "
    prose += "An admitted customer finds {n} others with the probability"
    return step_of("What an arrival finds", prose, lines, throughput=throughput)


def waiting_steps(chain: WaitingFormulas, result: Checked) -> Iterator[Step]:
    write, found, rate, throughput = Writer(chain), partial(found_as, result), chain.rate, quantity("lam_eff")

    def mixed(f: sp.Expr) -> sp.Expr:
        return write.summed(lambda k: _finds(chain, k) * f, ZERO if chain.single else chain.servers, to_top=False)

    yield arrival_step(chain)
    if chain.single or (chain.has_queue and chain.top != 1):
        prose = "A customer who finds {others} others " + ("leaves" if chain.single else "starts service")
        prose += " after {stages} completions, which come at the rate {rate}. That time has an Erlang law"
        terms = {"others": n if chain.single else sp.Ge(n, chain.servers), "stages": chain.stages, "rate": rate}
        transform = mixed((rate / (rate + s)) ** chain.stages) + (0 if chain.single else 1 - mixed(ONE))
        if chain.with_service and not chain.single:
            lines = found("lst", transform * chain.speed / (chain.speed + s), at=(s,))
            prose += ". The customer's own service follows, so the transform is"
            yield step_of("The mixture", prose, lines, **terms)
            yield step_of("", "Inverting it term by term gives the density", found("pdf", at=(t,)))
        else:
            lines = found("pdf", mixed(rate * sp.exp(-rate * t) * chain.erlang_density.xreplace({TIME: t})), at=(t,))
            yield step_of("The mixture", prose + ", and the density is the mixture of these:", lines, **terms)
            yield step_of("", "In the same way, the transform is", found("lst", transform, at=(s,)))
    else:
        yield step_of("The density", "Nobody waits, so", found("pdf", at=(t,)))
    mean = found("mean", quantity("Ls" if chain.with_service else "Lq") / throughput)
    prose = "The mean agrees with Little's law, and the second moment gives the variance:"
    yield step_of("Moments", prose, mean, found("var", quantity("moment", 2) - quantity("mean") ** 2))
