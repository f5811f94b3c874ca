"""The worked steps of the steady state and of a wait, read off the objects that derived their formulas."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import sympy as sp

from bdq.core.expressions import Listed, fresh_index
from bdq.export.steps import Line, Step, quantity
from bdq.symbolic.algebra.terms import written_out
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, SteadyFormulas, WeightSums
from bdq.symbolic.birth_death.steady.layout import Piece
from bdq.symbolic.birth_death.steady.waiting import TIME, WaitingFormulas
from bdq.symbolic.derivation import Checked
from bdq.symbols import lam, mu, n, rho, s, t, z


def p(state: sp.Expr | int) -> sp.Expr:
    """The probability of a state, as a symbol in the steps."""
    return quantity("p0") if state == 0 else quantity("p", state)


def line_of(*sides: sp.Expr, span: tuple[sp.Expr | int, sp.Expr | int] | None = None) -> tuple[Line, ...]:
    """The equation between these sides, for the states n of the span. There is none unless two sides differ.

    A span of one state or none, or over rates from a list, is written out state by state.
    """
    has_lists = any(sp.sympify(side).has(Listed) for side in sides)
    if span is not None:
        length = sp.expand(span[1] - span[0] + 1)
        if length.is_Integer and (length <= 1 or has_lists):
            return tuple(line for k in range(length) for line in _in_state(sides, span[0] + k))
        span = sp.sympify(span[0]), sp.sympify(span[1])
    if has_lists:
        sides = tuple(map(written_out, sides))
    distinct = tuple(dict.fromkeys(map(sp.sympify, sides)))
    return (Line(distinct, span),) if len(distinct) > 1 else ()


def _in_state(sides: Iterable[sp.Expr], state: sp.Expr) -> tuple[Line, ...]:
    fixed = (side.subs(n, state).xreplace({quantity("p", ZERO): p(0)}) for side in sides)
    return line_of(*map(written_out, fixed))


def _left_open(formula: sp.Expr) -> str:
    return "A part of this sum is left as it stands." if formula.has(sp.Sum) else ""


class Writer:
    """Writes a chain's rates, weights and sums as they appear in the steps: rates in lam and mu, weights in rho."""

    def __init__(self, chain: WeightSums) -> None:
        self.chain = chain
        self.in_rates = {rho: lam / mu} if chain.tidy.restore_lam else {}

    def rate(self, expression: sp.Expr, state: sp.Expr) -> sp.Expr:
        """A rate in a state, factored if that is shorter."""
        value = expression.xreplace(self.in_rates).xreplace({n: state})
        return min(value, sp.factor(value), key=sp.count_ops)

    def weight(self, index: int, state: sp.Expr = n) -> sp.Expr:
        return self.chain.tidy.quotient(self.chain.weight(index, state), ONE)

    def summed(self, term: Callable[[int], sp.Expr], first: sp.Expr = ZERO, *, to_top: bool = True) -> sp.Expr:
        """Σ term(index of the piece) over the states from ``first`` on, with one Sum for each piece."""
        chain = self.chain
        start = 0 if first in (0, 1) else chain.index_of(first)
        parts = []
        for index, piece in enumerate(chain.pieces[start:], start):
            low = first if index == start else piece.low
            last = piece.end if to_top and piece.end == chain.top else piece.end - 1
            length = sp.expand(last - low + 1)
            body = term(index)
            if length == 1:
                parts.append(body.xreplace({n: low}))
            elif length != 0:
                parts.append(sp.Sum(body, (n, low, last)))
        return sp.Add(*parts).xreplace({quantity("p", ZERO): p(0)})

    def mean(self, f: sp.Expr, first: sp.Expr = ZERO) -> sp.Expr:
        """Σ f(n) p(n) over the states from ``first`` on, as p0 times sums of weights."""
        return p(0) * self.summed(lambda index: f * self.weight(index), first)

    def balance(self) -> Iterator[Line]:
        """The global balance equations: at the start of each piece, inside it, and at the top."""

        def flows(state: sp.Expr, below: Piece | None, above: Piece | None) -> tuple[sp.Expr, sp.Expr]:
            leaving_rate = entering = ZERO
            if below:
                leaving_rate += self.rate(below.death, state)
                entering += self.rate(below.birth, state - 1) * p(state - 1)
            if above:
                leaving_rate += self.rate(above.birth, state)
                entering += self.rate(above.death, state + 1) * p(state + 1)
            return leaving_rate * p(state), entering

        previous = None
        for piece in self.chain.pieces:
            yield from line_of(*flows(piece.low, previous, piece))
            yield from line_of(*flows(n, piece, piece), span=(piece.low + 1, piece.end - 1))
            previous = piece
        if self.chain.top is not sp.oo:
            yield from line_of(*flows(self.chain.top, previous, None))

    def cuts(self) -> Iterator[Line]:
        """The equations of detailed balance, λ(n) p(n) = μ(n + 1) p(n + 1)."""
        for piece in self.chain.pieces:
            up, down = self.rate(piece.birth, n) * p(n), self.rate(piece.death, n + 1) * p(n + 1)
            yield from line_of(up, down, span=(piece.low, piece.end - 1))

    def product_form(self) -> Iterator[Line]:
        """p(n) on each piece, as a product of ratios and in closed form."""
        for index, piece in enumerate(self.chain.pieces):
            k = fresh_index(*self.chain.rates.parts)
            ratio = self.chain.tidy.quotient(piece.birth, piece.death.xreplace({n: n + 1}))
            if any(len(x.free_symbols) > 1 for x in ratio.atoms(sp.Add)):  # The rates as given say more.
                ratio = piece.birth.xreplace(self.in_rates) / piece.death.xreplace(self.in_rates).xreplace({n: n + 1})
            product = p(piece.low) * sp.Product(ratio.xreplace({n: k}), (k, piece.low, n - 1))
            yield from line_of(p(n), product, p(0) * self.weight(index), span=(piece.low + 1, piece.end))


def step_of(title: str, prose: str, *lines: Iterable[Line], **formulas: sp.Basic) -> Step:
    """A step with these lines. Its prose may name the ``formulas``, and n, p, z_n and t."""
    usual = {"n": n, "p": p(n), "z_n": z**n, "t": t}
    return Step(title, prose, usual | formulas, tuple(itertools.chain(*lines)))


def measure_line(checked: Checked, name: str, *ways: sp.Expr, at: tuple[sp.Expr, ...] = ()) -> tuple[Line, ...]:
    """The line that equates a measure, the ways to write it, and its checked formula."""
    return line_of(quantity(name, *at), *ways, checked(name, *at))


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
    prose = "Each probability thus follows from the one before, and" + (", with {load}," if write.in_rates else "")
    yield step_of("Product form", prose + " we obtain", write.product_form(), load=sp.Eq(rho, lam / mu))


def converges(chain: SteadyFormulas, condition: sp.Basic) -> str:
    """The sentence on when the steady state exists. It is empty for a finite chain."""
    if chain.explosion() is not sp.false:
        words = "These are the steady-state probabilities if the series converges and the chain does not explode. "
        return words + ("That always holds." if condition is sp.true else "That holds if and only if {condition}.")
    if condition is not sp.true:
        return "The series converges, and a steady state exists, if and only if {condition}."
    return "The series converges for all values of the parameters." if chain.top is sp.oo else ""


def steady_steps(chain: SteadyFormulas, checked: Checked, condition: sp.Basic) -> Iterator[Step]:
    """The steps for a chain of one piece, from the balance equations to Little's law."""
    write = Writer(chain)
    measure = partial(measure_line, checked)
    pieces = chain.pieces
    Ls, Lq, throughput = map(quantity, ("Ls", "Lq", "lam_eff"))
    yield from opening_steps(write)
    p0 = checked("p0")
    pairs = p0.args if isinstance(p0, sp.Piecewise) else [(p0, True)]
    total = sp.Piecewise(*((chain.tidy.finish(1 / value), test) for value, test in pairs))
    yield step_of(
        "Normalisation", "The probabilities sum to 1, so", line_of(1 / p(0), write.summed(write.weight), total)
    )
    law = line_of(p(n), checked("p", n), span=(0, chain.top))
    prose = " ".join(filter(None, [_left_open(total), converges(chain, condition), "Hence"]))
    yield step_of("", prose, line_of(p(0), p0), law, condition=condition)

    prose = "Weighting the same terms by {z_n}, {n} and {n2} gives the generating function, the mean and the variance:"
    lines = measure("pgf", write.mean(z**n), at=(z,)) + measure("Ls", write.mean(n, ONE))
    yield step_of("Number in the system", prose, lines, measure("var", write.mean(n**2, ONE) - Ls**2), n2=n**2)

    servers = chain.rates.servers
    if servers == 1:
        prose = "The server is busy whenever the system is not empty, and all other customers wait:"
        lines = measure("utilization", 1 - p(0)) + measure("Lq", Ls - quantity("utilization"))
    elif servers is not sp.oo and checked("Lq") != 0:
        prose = "Customers beyond the first {servers} wait, and each of the others keeps a server busy:"
        lines = measure("Lq", write.mean(n - servers, servers)) + measure("utilization", (Ls - Lq) / servers)
    else:
        prose = "Every admitted customer finds a free server:"
        lines = measure("Lq")
    yield step_of("The queue", prose, lines, servers=servers)

    flow = p(0) * write.summed(lambda k: write.rate(pieces[k].birth, n) * write.weight(k), to_top=False)
    prose = "The rate of admitted customers is the mean of the arrival rate over the states that let a customer in"
    lines = measure("lam_eff", flow)
    if chain.layout.offered != 0 and chain.top is not sp.oo:
        lost = write.rate(chain.layout.offered, n) * p(chain.top)
        prose += ". The others are lost"
        lines += measure("loss", lost / (throughput + lost))
    yield step_of("Throughput", prose + ":", lines)
    prose = "The mean times in the system and in the queue are the mean numbers over the throughput:"
    yield step_of("Little's law", prose, measure("Ws", Ls / throughput), measure("Wq", Lq / throughput))


def _finds(chain: WaitingFormulas, index: int) -> sp.Expr:
    """The probability that an admitted customer finds n, on the piece with this index."""
    return chain.per(chain.pieces[index].birth * chain.weight(index, n), chain.flow())


def arrival_step(chain: WaitingFormulas) -> Step:
    """The step that gives the law of what an admitted customer finds."""
    write = Writer(chain)
    throughput = quantity("lam_eff")
    finds = quantity("p_arrival", n)
    if chain.top is not sp.oo and chain.layout.offered:
        finds /= 1 - quantity("loss")
    lines: tuple[Line, ...] = ()
    for index, piece in enumerate(chain.pieces):
        share = write.rate(piece.birth, n) * p(n) / throughput
        lines += line_of(finds, share, _finds(chain, index), span=(piece.low, piece.end - 1))
    prose = "Let {p} be the steady-state probabilities and {throughput} the throughput. "
    prose += "An admitted customer finds {n} others with the probability"
    return step_of("What an arrival finds", prose, lines, throughput=throughput)


def _mixture_steps(chain: WaitingFormulas, checked: Checked) -> Iterator[Step]:
    """The density and the transform, as mixtures of Erlang laws."""
    write = Writer(chain)
    measure = partial(measure_line, checked)
    rate = chain.rate
    first = ZERO if chain.service_is_stage else chain.servers

    def mixture(f: sp.Expr) -> sp.Expr:
        return write.summed(lambda index: _finds(chain, index) * f, first, to_top=False)

    transform = mixture((rate / (rate + s)) ** chain.stages)
    if chain.service_is_stage:
        others = n
        prose = "A customer who finds {others} others leaves"
    else:
        others = sp.Ge(n, chain.servers)
        prose = "A customer who finds {others} others starts service"
        transform += 1 - mixture(ONE)
    prose += " after {stages} completions, which come at the rate {rate}. That time has an Erlang law"
    terms = {"others": others, "stages": chain.stages, "rate": rate}
    if chain.with_service and not chain.service_is_stage:
        lines = measure("lst", transform * chain.speed / (chain.speed + s), at=(s,))
        prose += ". The customer's own service follows, so the transform is"
        yield step_of("The mixture", prose, lines, **terms)
        yield step_of("", "Inverting it term by term gives the density", measure("pdf", at=(t,)))
    else:
        erlang = rate * sp.exp(-rate * t) * chain.erlang_density.xreplace({TIME: t})
        lines = measure("pdf", mixture(erlang), at=(t,))
        yield step_of("The mixture", prose + ", and the density is the mixture of these:", lines, **terms)
        yield step_of("", "In the same way, the transform is", measure("lst", transform, at=(s,)))


def waiting_steps(chain: WaitingFormulas, checked: Checked) -> Iterator[Step]:
    """The steps for a wait or a sojourn under FCFS without abandonment."""
    measure = partial(measure_line, checked)
    yield arrival_step(chain)
    if chain.service_is_stage or (chain.has_queue and chain.top != 1):
        yield from _mixture_steps(chain, checked)
    else:
        yield step_of("The density", "Nobody waits, so", measure("pdf", at=(t,)))
    mean = measure("mean", quantity("Ls" if chain.with_service else "Lq") / quantity("lam_eff"))
    prose = "The mean agrees with Little's law, and the second moment gives the variance:"
    yield step_of("Moments", prose, mean, measure("var", quantity("moment", 2) - quantity("mean") ** 2))
