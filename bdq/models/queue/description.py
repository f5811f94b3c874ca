"""A `Queue` in print: the model, and the method that solves it."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import sympy as sp

from bdq.core.errors import Error
from bdq.core.measures import QUEUE, notation
from bdq.core.parameters import Values
from bdq.export.document import fitted
from bdq.export.equations import Equation, Verbatim, display
from bdq.export.printing import Names
from bdq.laws.arrivals import Poisson, Renewal, renewal_of
from bdq.laws.described import part_latex
from bdq.laws.system import System
from bdq.results.protocol import Description
from bdq.symbols import n

_ADMISSIONS = {
    "partial": "A batch that does not fit fills the free places, and the rest of it is lost.",
    "complete": "A batch is admitted whole if at least one place is free.",
    "reject": "A batch that does not fit is lost whole.",
}
# In these paragraphs, <name> is a measure's symbol, and <name:x> that at an argument.
_EMBEDDED = r"""\paragraph{The embedded chain.} The number of customers is no Markov chain by itself, since the future
depends on how long the present task has lasted. It is one at the moments at which a task starts, together with the
phase of the arrivals. While a task lasts, the pair of the number and the phase can only rise. Let $A$ be the generator
of that pure birth process, which holds the arrival rates and the admission rule, and let $H$ be the law of the task.
The state at its end, and the mean time that it spends in each state on the way, are
\[
P = \int_0^\infty e^{Ax}\,dH(x) \qquad\text{and}\qquad T = \int_0^\infty e^{Ax}\,\bigl(1 - H(x)\bigr)\,dx .
\]
With a rate $\Lambda$ that no rate in $A$ exceeds, both are sums of the powers of $I + A/\Lambda$, so no term is
negative. A service then takes one customer away. So the chain falls by at most one level in a step."""
_FINITE = r"""Its stationary vector $x$ is found level by level, by an elimination that never subtracts."""
_UNLIMITED = r"""At high levels its blocks $P_k$, for a rise by $k - 1$, no longer change. The phase in which it first
gets one level down has the matrix $G = \sum_k P_k G^k$. With $G$, the levels above any given one can be left out, and
the stationary vector $x$ of the rest is found by elimination. The means come from the derivatives at $z = 1$ of the
equation for the generating function of $x$, so no sum is cut off."""
_ANY_TIME = r"""\paragraph{An arbitrary time.} The time spent in each state is proportional to $xT$. Let $\pi_n$ be its
part at the level $n$, by phase, once all parts add up to 1."""
_BLOCKS = r"""\paragraph{The blocks.} All times are made of exponential stages, so the queue is a Markov chain. Its
state is the number $n$, the phase of the arrivals, and how many servers are in each stage. Let service have the
initial law $\alpha$ and the generator $S$, and end from the stage $i$ at the rate $s_i$. With $k_i$ servers in that
stage, one of them moves on to $j$ at the rate $k_i S_{ij}$, and one finishes at the rate $k_i s_i$. If somebody waits,
that server starts again in a stage drawn from $\alpha$. Let $\pi_n$ be the stationary law at the level $n$."""
_REDUCED = r"""They are found by state reduction, which never subtracts."""
_GEOMETRIC = r"""Once all servers are busy, the generator has the same blocks $A_+$, $A_0$ and $A_-$ for a move up,
within and down, where as many levels count as one as a batch can rise by. From there on $\pi_{n+1} = \pi_n R$, where
$R$ is the least solution of $A_+ + R A_0 + R^2 A_- = 0$ that is not negative. The levels below are found by state
reduction, and all sums over the powers of $R$ are closed."""
_FLOWS = r"""\paragraph{The measures.} With $D_k$ for the rates at which batches of $k$ come, let $a_{nk}$ be how many
of such a batch are let in at the level $n$. Then
\[
<p:n> = \pi_n \mathbf{1}, \qquad <lam_eff> = \sum_{n,k} a_{nk}\, \pi_n D_k \mathbf{1}, \qquad
<Ls> = \sum_n n\, <p:n> .
\]"""
_RENEWAL = r"""\paragraph{The embedded chain.} Between two arrivals only services end, and these have no memory. So the
numbers that arrivals find form a Markov chain. With $c$ servers of the rate $\mu$, services end at the rate
$\min(n, c)\,\mu$. Let $A$ be the law of the time between arrivals. While all servers stay busy, $r$ services end in it
with the probability
\[
\gamma_r = \int_0^\infty e^{-c\mu x}\, \frac{(c\mu x)^r}{r!}\,dA(x) .
\]
The chain rises by at most one in a step. So the balance of its flows across each level gives the probability
$<p_arrival:n>$ from those of the states above."""
_ROOT = r"""From $n = c - 1$ on these fall by the factor $\sigma$, which is the root in $(0, 1)$ of
$\sigma = \sum_r \gamma_r \sigma^r$."""
_CROSSINGS = r"""\paragraph{The measures.} Each level is entered from below as often as it is left downwards. With the
arrival rate $\lambda$, that gives the law at an arbitrary time and its mean:
\[
\min(n, c)\,\mu\, <p:n> = \lambda\, <p_arrival:n-1>, \qquad <Ls> = \sum_n n\, <p:n> .
\]
The throughput $<lam_eff>$ counts the arrivals that find room."""
_LITTLE = r"""The mean number in service is $<lam_eff>$ times the mean service time, and the others make up $<Lq>$.
By Little's law, $<Ws> = <Ls>/<lam_eff>$ and $<Wq> = <Lq>/<lam_eff>$."""
_LOSS = r"""The loss $<loss>$ is the flow of the customers who find no room, over that of all."""


class QueueDescription(Description):
    def __init__(self, system: System, options: Mapping[str, Any]) -> None:
        self.system = system
        self.options = options
        self.title = "A queue with one server" if system.servers == 1 else "A queue with several servers"
        self.longest_formulas = 2500 if system.parameters else 0

    def latex(self, names: Names = None, *, notebook: bool = False, more: Iterable[Equation] = ()) -> str:
        return display([*self.equations(names), *more], names, notebook=notebook)

    def equations(self, names: Names = None) -> list[Equation]:
        def typeset(part: Any) -> sp.Expr:
            if isinstance(part, sp.Expr):
                return part
            return Verbatim(rf"\text{{{part}}}" if isinstance(part, str) else part._latex(names))

        parts = {"arrivals": self.system.arrivals, "service": self.system.service, **self.options}
        return [Equation(rf"\text{{{name}}}", typeset(part)) for name, part in parts.items()]

    def paragraphs(self, names: Names, label: str) -> Iterator[str]:
        """The assumptions of the model, in LaTeX."""
        system = self.system

        def shown(*parts: str) -> str:
            return "\\[\n" + fitted(r"$\displaystyle " + r",\quad ".join(parts) + "$") + "\n\\]"

        typeset = partial(part_latex, names=names)
        is_endless = system.capacity is sp.oo
        places = (
            "an unlimited buffer" if is_endless else f"${typeset(system.capacity - system.servers)}$ waiting places"
        )
        servers = "one server" if system.servers == 1 else f"${typeset(system.servers)}$ servers"
        yield f"The system has {servers} and {places}. Below, ${typeset(n)}$ is the number of customers present."
        matrices = {}
        with suppress(Error):
            matrices = system.arrivals._matrices
        if isinstance(system.arrivals, Poisson):
            yield f"Customers arrive in a Poisson stream of the rate ${typeset(system.arrivals._parts[0])}$."
        elif isinstance(system.arrivals, Renewal) and renewal_of(system.arrivals):
            yield from (
                "The times between arrivals are independent, with the law",
                shown(typeset(system.arrivals._parts[0])),
            )
        elif 0 < len(matrices) <= 12:
            yield "Customers arrive in a batch Markovian process."
            yield "The matrix $D_k$ holds the rates of the changes of phase that bring $k$ customers:"
            parts = [f"D_{{{k}}} = {typeset(x)}" for k, x in matrices.items()]
            together = 2 if len(matrices[0]) <= 3 else 1
            yield from (shown(*parts[k : k + together]) for k in range(0, len(parts), together))
        else:
            yield from ("Customers arrive in the process", shown(typeset(system.arrivals)))
        may_have_batches = max(matrices) > 1 if matrices else not isinstance(system.arrivals, Renewal)
        if may_have_batches and not is_endless:
            yield _ADMISSIONS[system.admission]
        yield from ("The service time, whose law is fixed as the service starts, is", shown(typeset(system.service)))
        if system.vacation is not None:
            limit = f", or when it has reached its limit of services, ${typeset(system.limit)}$"
            yield f"The server takes a vacation when the system is empty{'' if system.limit._is_exhaustive else limit}."
            yield "It takes another if it cannot start on its return. A vacation lasts"
            yield shown(typeset(system.vacation))

    def method(self, values: Values, names: Names) -> Iterator[str]:
        """The paragraphs on the method that solves the queue at these values."""
        system = self.system.at(values)
        symbols = notation(QUEUE, names)
        is_endless = system.capacity is sp.oo
        if renewal_of(system.arrivals):
            parts = [_RENEWAL, *([_ROOT] if is_endless else []), "", _CROSSINGS]
        elif system.servers != 1:
            parts = [_BLOCKS, _GEOMETRIC if is_endless else _REDUCED, "", _FLOWS]
        else:
            parts = [_EMBEDDED, _UNLIMITED if is_endless else _FINITE]
            if system.vacation is not None:
                parts.append("A vacation is a task too, which takes nobody away.")
                if not system.limit._is_exhaustive:
                    parts.append("The state also counts the services since the last one.")
            parts += ["", _ANY_TIME, "", _FLOWS]
        for part in (*parts, _LITTLE, *([] if is_endless else [_LOSS])):
            yield re.sub(r"<(\w+)(?::([\w-]+))?>", lambda x: symbols[x[1]].replace("#", x[2] or ""), part)
