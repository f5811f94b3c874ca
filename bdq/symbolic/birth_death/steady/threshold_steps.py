"""The steady state of a chain with thresholds, as an author writes it.

Each piece is summed from its own first probability, a constant ratio gets a name, and each measure builds on those
before it. A formula that is written out in full follows only where it is short.
"""

from collections.abc import Iterator

import sympy as sp

from bdq.core.expressions import fresh_name
from bdq.export.steps import Line, Step, quantity
from bdq.symbolic.algebra.combinations import combination
from bdq.symbolic.algebra.tidy import READABLE, Tidy, in_terms_of, size
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO, SteadyFormulas
from bdq.symbolic.birth_death.steady.steps import Writer, converges, line_of, opening_steps, p, step_of
from bdq.symbolic.derivation import Checked
from bdq.symbols import lam, mu, n, rho, z

_SPECIAL_FUNCTIONS = sp.Sum, sp.hyper, sp.lowergamma, sp.uppergamma, sp.besseli
_LONGEST = 90  # A sum whose closed form is longer stays a sum.
Ls, Lq, THROUGHPUT = map(quantity, ("Ls", "Lq", "lam_eff"))


def named_ratio(chain: SteadyFormulas) -> dict[sp.Expr, sp.Expr]:
    """A name for the ratio of the last piece, if that is a constant multiple of rho."""
    ratio = sp.factor(chain.pieces[-1].ratio)
    unit = sp.cancel(ratio / rho)
    if len(chain.pieces) == 1 or unit == 1 or unit.has(n, rho):
        return {}
    return {sp.Symbol(fresh_name(("r", "a", "u"), *chain.rates.parts), positive=True): ratio}


def _with_one_power(weight: sp.Expr) -> sp.Expr:
    """A weight with its several powers of rho gathered into one."""
    powers = [x for x in sp.Mul.make_args(weight) if x.as_base_exp()[0].has(rho)]
    return sp.powsimp(sp.expand_power_base(weight, force=True), combine="exp") if powers[1:] else weight


class _ThresholdWriter(Writer):
    """Writes the steps of a chain of several pieces. ``names`` holds the name of the last ratio, if it has one."""

    def __init__(self, chain: SteadyFormulas, checked: Checked) -> None:
        super().__init__(chain)
        self.checked = checked
        self.pieces = chain.pieces
        self.last = len(self.pieces) - 1
        self.names = named_ratio(chain)
        self.in_name = {}
        for name, ratio in self.names.items():
            self.in_name[rho] = sp.cancel(name * rho / ratio)
        named_values = {name: ratio.xreplace(chain.tidy.values) for name, ratio in self.names.items()}
        self.tidy = Tidy(dict(chain.tidy.values) | named_values, chain.tidy.restore_lam)
        self.in_p0 = in_terms_of(checked("p0"), p(0))

    def first(self, index: int) -> sp.Expr:
        """The weight at the start of a piece."""
        return _with_one_power(self.chain.tidy.quotient(self.chain.firsts[index]))

    def weight(self, index: int, state: sp.Expr = n) -> sp.Expr:
        if self.names and index == self.last:
            return self.first(index) * next(iter(self.names)) ** (state - self.pieces[index].low)
        return _with_one_power(super().weight(index, state))

    def _piece_total(self, index: int, f: sp.Expr) -> sp.Expr:
        """Σ f(n) p(n) over a piece, in units of its first probability."""
        sums = self.chain.sums[index]
        total = sums.of(f, self.chain.fresh().notes)
        if index == self.last and self.chain.top is not sp.oo:
            total += f.xreplace({n: self.chain.top}) * sums.last
        return total

    def _tidied(self, index: int, total: sp.Expr) -> sp.Expr:
        """A piece's total in its shortest form. A polynomial in the piece's end is written by powers of its length."""
        total = self.tidy.quotient(total.xreplace(self.in_name) if index == self.last else total)
        low, end = self.pieces[index].low, self.pieces[index].end
        length = sp.Dummy(positive=True)

        def by_length(part: sp.Expr) -> sp.Expr:
            sign = -1 if part.xreplace(self.tidy.values).is_negative else 1
            terms = sp.Poly(sign * part.xreplace({end: low + length}), length).terms()
            polynomial = sp.Add(*(self.tidy.finish(sp.factor(x)) * (end - low) ** k for (k,), x in terms))
            return polynomial if sign == 1 else sp.Mul(sign, polynomial, evaluate=False)

        if not end.is_Symbol or total.has(sp.Sum):
            return total
        return total.replace(lambda x: x.is_Add and x.has(end) and x.is_polynomial() and len(x.args) > 3, by_length)

    def weighted(self, f: sp.Expr, low: sp.Expr) -> sp.Expr:
        """Σ f(n) p(n) from a state on. The weights are written out if one piece has them all."""
        if self.chain.index_of(low) == self.last:
            return self.mean(f, low)
        return sp.Sum(f * p(n), (n, low, self.chain.top))

    def factor(self, top: sp.Expr, bottom: sp.Expr = ONE) -> sp.Expr:
        """A quotient, factored and in the rates."""
        return self.tidy.finish(sp.factor(self.tidy.quotient(top, bottom).xreplace(self.in_rates)))

    def closed(self, f: sp.Expr, start: int = 0, unit: sp.Expr = ONE) -> sp.Expr:
        """Σ f(n) w(n) from a piece on. Each piece has the factor ``unit``."""
        return sp.Add(*(unit * self._part(index, f) for index in range(start, len(self.pieces))))

    def _part(self, index: int, f: sp.Expr) -> sp.Expr:
        """Σ f(n) w(n) over one piece, in closed form if there is one."""
        total = self._tidied(index, self._piece_total(index, f))
        if total.has(sp.Sum):
            end = self.pieces[index].end - int(index < self.last)
            return sp.Sum(f * self.weight(index), (n, self.pieces[index].low, end))
        return self.first(index) * total

    def _in_terms_of_tail(self, f: sp.Expr) -> sp.Expr | None:
        """Σ f(n) p(n) over the last piece, in terms of that piece's probability and of p at its ends.

        None unless the sum has no special function but the one in that probability.
        """
        low, top = self.pieces[-1].low, self.chain.top
        mass, total = (self._piece_total(self.last, x) for x in (ONE, f))
        mass_parts, total_parts = combination(mass), combination(total)
        functions = [x for x in mass_parts if x.has(*_SPECIAL_FUNCTIONS)]
        if len(functions) != 1 or any(x.has(*_SPECIAL_FUNCTIONS) for x in total_parts.keys() - mass_parts.keys()):
            return None
        share = sp.factor(total_parts.get(functions[0], ZERO) / mass_parts[functions[0]])
        rest = dict(combination(total - share * mass))
        formula = self.factor(share) * quantity("tail", low) + self.factor(rest.pop(ONE, ZERO)) * p(low)
        if not rest:
            return formula
        if top is sp.oo:
            return None
        at_top = self.factor(sp.Add(*(x * y for x, y in rest.items())), self.chain.sums[-1].last)
        return formula + at_top * p(top)

    def short_formula(self, name: str, *args: sp.Expr) -> list[sp.Expr]:
        """A list with the checked formula of a measure if that is short and elementary, or else an empty one."""
        formula = self.checked(name, *args).xreplace(self.in_p0)
        return [formula] if size(formula) <= READABLE and not formula.has(*_SPECIAL_FUNCTIONS, sp.Piecewise) else []

    def line(self, name: str, *ways: sp.Expr) -> tuple[Line, ...]:
        """The line for a measure and the ways to it. Its formula follows if that is not much longer than the last."""
        formula = [x for x in self.short_formula(name) if not ways or size(x) <= size(ways[-1]) + READABLE / 3]
        return line_of(quantity(name), *ways, *formula)

    def queue(self) -> Iterator[Step]:
        """The steps that give Lq for several servers."""
        servers = self.chain.rates.servers
        start = self.chain.index_of(servers)
        ways = [self.weighted(n - servers, servers)]
        if start <= self.last and self.pieces[start].low == servers:
            closed = self.closed(n - servers, start, p(0))
            by_tail = self._in_terms_of_tail(n - servers) if start == self.last else None
            if by_tail is not None and size(by_tail) <= _LONGEST:
                prose = "Let {tail} be the probability that all servers are busy:"
                tail = quantity("tail", servers)
                yield step_of("All servers busy", prose, line_of(tail, p(0) * self.closed(ONE, start)), tail=tail)
                ways.append(by_tail)
            elif size(closed) <= _LONGEST and not closed.has(sp.Sum):
                ways.append(closed)
        lines = line_of(Lq, *ways) if ways[1:] else self.line("Lq", *ways)
        prose = "Customers beyond the first {servers} wait" + ("." if not lines else ":")
        if any(x.has(quantity("tail", servers)) for x in ways):
            prose = prose[:-1] + ". The flows between neighbouring states reduce their sum to known probabilities:"
        yield step_of("The queue", prose, lines, servers=servers)

    def throughput(self) -> Step:
        """The step that gives the throughput and the loss. One arrival rate in all states needs no sum."""
        chain = self.chain
        births = {piece.birth for piece in self.pieces}
        offered = self.rate(chain.layout.offered, n) if chain.top is not sp.oo else ZERO
        rate = self.rate(self.pieces[0].birth, n)
        if len(births) == 1 and not rate.has(n) and offered in (0, rate):
            if chain.top is sp.oo:
                return step_of("Throughput", "Every arrival is let in, so", line_of(THROUGHPUT, rate))
            if offered != 0:
                lines = line_of(quantity("loss"), p(chain.top), p(0) * self.weight(self.last, chain.top))
                prose = "Arrivals come at one rate in all states, and only those who find the system full are lost:"
                return step_of("Throughput", prose, lines, line_of(THROUGHPUT, rate * (1 - p(chain.top))))
        flow = self.summed(lambda k: self.rate(self.pieces[k].birth, n) * p(n), to_top=False)
        prose = "The rate of admitted customers is the mean of the arrival rate over the states that let a customer in"
        lines = self.line("lam_eff", flow)
        if offered != 0:
            lost = offered * p(chain.top)
            prose += ". The others are lost"
            lines += self.line("loss", lost / (THROUGHPUT + lost))
        return step_of("Throughput", prose + ":", lines)

    def number(self, has_queue: bool) -> Step:
        """The step that gives Ls and the utilization: by Little's law for the servers, if their speed is constant."""
        rates = self.chain.rates
        speed = rates.service / sp.Min(n, rates.servers)
        served = THROUGHPUT - rates.abandon * Lq
        if has_queue and rates.servers != 1 and not speed.has(n):
            prose = "Services end at the rate {served}, and each takes the mean time {time}. "
            prose += "Their product is the mean number of busy servers, so"
            busy = served / speed
            lines = self.line("Ls", Lq + busy) + self.line("utilization", busy / rates.servers)
            return step_of("Number in the system", prose, lines, served=served, time=1 / speed)
        ways = [self.weighted(n, ONE)]
        if not self.short_formula("Ls"):
            closed = self.closed(n, 0, p(0))
            if size(closed) <= 2 * _LONGEST and not closed.has(sp.Sum):
                ways.append(closed)
        lines = self.line("Ls", *ways)
        prose = "The mean number in the system is"
        if rates.servers == 1:
            prose = "The server is busy whenever the system is not empty, and all other customers wait:"
            lines += self.line("utilization", 1 - p(0)) + self.line("Lq", Ls - quantity("utilization"))
        elif has_queue:
            prose = "Each customer who does not wait keeps a server busy:"
            lines += self.line("utilization", (Ls - Lq) / rates.servers)
        return step_of("Number in the system", prose, lines)


def threshold_steps(chain: SteadyFormulas, checked: Checked, condition: sp.Basic) -> Iterator[Step]:
    """The steps for a chain of several pieces, from the balance equations to Little's law."""
    write = _ThresholdWriter(chain, checked)
    servers = chain.rates.servers
    *opening, product = opening_steps(write)
    yield from opening
    for name, ratio in write.names.items():
        per_server = sp.cancel(ratio * servers) == rho
        words = "load per server" if per_server else "last of the ratios"
        prose = "Each probability thus follows from the one before. "
        prose += f"Write {{load}}, and {{name}} for the {words}, {{ratio}}. Then"
        formulas = {"load": sp.Eq(rho, lam / mu), "name": name, "ratio": ratio}
        product = product._replace(
            prose=prose if write.in_rates else prose.replace("{load}, and ", ""), formulas=formulas
        )
    yield product

    total = write.closed(ONE)
    ways = [1 / write.summed(write.weight)]
    if len(total.atoms(sp.Sum)) < 2:
        ways.append(1 / total)
    yield step_of("Normalisation", "The probabilities sum to 1, so", line_of(p(0), *ways))
    if words := converges(chain, condition):
        yield step_of("", words, condition=condition)
    has_queue = servers is not sp.oo and checked("Lq") != 0
    if has_queue and servers != 1:
        yield from write.queue()
    yield write.throughput()
    yield write.number(has_queue)
    prose = "The mean times in the system and in the queue are the mean numbers over the throughput:"
    yield step_of("Little's law", prose, write.line("Ws", Ls / THROUGHPUT), write.line("Wq", Lq / THROUGHPUT))
    for name, args, words in ("pgf", (z,), "generating function"), ("var", (), "variance"):
        for formula in write.short_formula(name, *args):
            yield step_of("", f"The {words} of the number is", line_of(quantity(name, *args), formula))
