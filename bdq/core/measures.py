"""The one list of measures. Each is declared with its family, its LaTeX symbol and its definition."""

# mypy: disable-error-code="empty-body"
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, Generic, Protocol, TypeVar, overload

import numpy as np

from bdq.core.errors import ModelError, quoted
from bdq.core.parsing.tokens import canonical

V = TypeVar("V")
_OF_STATE = ("state", "chain", "end")


@dataclass(frozen=True)
class Measure:
    """``argument`` names what a measure such as ``p(n)`` takes; ``#`` marks its place in ``latex``.

    The arguments of a measure ``of_state`` speak of the model's coordinates, so the model reads them.
    """

    name: str
    latex: str
    definition: str
    argument: str | None
    is_probability: bool
    of_state: bool


class Function(Protocol[V]):
    """A measure with an argument. A list of arguments gives a list, and an array an array."""

    @overload
    def __call__(self, arguments: list[Any] | tuple[Any, ...] | range, /) -> list[V]: ...
    @overload
    def __call__(self, arguments: np.ndarray, /) -> Any: ...
    @overload
    def __call__(self, argument: Any = ..., /, **named: Any) -> V: ...


class Declared(Generic[V]):
    """A measure as an attribute of a result."""

    def __init__(self, family: str, latex: str, function: Callable[..., Any], is_probability: bool = False) -> None:
        _, argument, *_ = *inspect.signature(function).parameters, None
        self.family, self.__doc__ = family, function.__doc__
        self.measure = Measure(
            function.__name__, latex, self.__doc__ or "", argument, is_probability, family in _OF_STATE
        )

    def __get__(self, result: Any, owner: type | None = None) -> V:
        return self if result is None else result._attribute(self.measure.name)  # type: ignore[return-value]


def _plain(family: str, latex: str, **kind: Any) -> Callable[[Callable[[Any], V]], Declared[V]]:
    return partial(Declared, family, latex, **kind)


def _called(family: str, latex: str, **kind: Any) -> Callable[[Callable[..., V]], Declared[Function[V]]]:
    return partial(Declared, family, latex, **kind)


def _of_state(family: str, latex: str, **kind: Any) -> Callable[[Callable[..., V]], Declared[Callable[..., V]]]:
    return partial(Declared, family, latex, **kind)


class Measured(Generic[V]):
    """Every measure, as a value of the type V. A result has those of its model's family."""

    @_called("number", "p_{#}", is_probability=True)
    def p(self, n: Any) -> V:
        """Probability of n in the system."""

    @_plain("number", "p_{0}", is_probability=True)
    def p0(self) -> V:
        """Probability that the system is empty."""

    @_called("number", r"\Pr(N \ge #)", is_probability=True)
    def tail(self, n: Any) -> V:
        """Probability of n or more in the system."""

    @_called("number", "G(#)")
    def pgf(self, z: Any) -> V:
        """Probability generating function of the number in the system."""

    @_called("number", r"\operatorname{E}[N^{#}]")
    def moment(self, k: Any) -> V:
        """The k-th moment of the number in the system, or of a time."""

    @_plain("number", "L_s")
    def Ls(self) -> V:
        """Mean number in the system."""

    @_plain("number", r"\operatorname{Var}(N)")
    def var(self) -> V:
        """Variance of the number in the system, or of a time."""

    @_of_state("state", r"\operatorname{E}[#]")
    def E(self, formula: Any) -> V:
        """Mean of a formula of the state."""

    @_of_state("state", r"\Pr(#)", is_probability=True)
    def Pr(self, condition: Any) -> V:
        """Probability of a condition on the state."""

    @_of_state("chain", r"\pi(#)", is_probability=True)
    def state(self, *coordinates: Any) -> V:
        """Probability of one state."""

    @_of_state("chain", r"\operatorname{rate}(#)")
    def rate(self, name: Any) -> V:
        """Rate at which the rules of this name fire."""

    @_of_state("chain", "G(#)")
    def partial_pgf(self, z: Any, *others: Any) -> V:
        """Generating function of the level, jointly with these values of the other coordinates."""

    @_called("steady", "p^{-}_{#}", is_probability=True)
    def p_arrival(self, n: Any) -> V:
        """Probability that an arrival, blocked or not, finds n."""

    @_called("steady", "p^{+}_{#}", is_probability=True)
    def p_departure(self, n: Any) -> V:
        """Probability that a leaving customer leaves n behind."""

    @_plain("steady", "L_q")
    def Lq(self) -> V:
        """Mean number not in service."""

    @_plain("steady", r"\lambda^{*}")
    def lam_eff(self) -> V:
        """Rate of admitted customers."""

    @_plain("steady", "W_s")
    def Ws(self) -> V:
        """Mean time in the system: Ls/lam_eff."""

    @_plain("steady", "W_q")
    def Wq(self) -> V:
        """Mean time before service: Lq/lam_eff."""

    @_plain("steady", r"\rho^{*}")
    def utilization(self) -> V:
        """Mean number of busy servers over the number of servers."""

    @_plain("steady", r"\mu^{*}")
    def mu_eff(self) -> V:
        """Service completions per unit of busy server time."""

    @_plain("steady", r"P_{\mathrm{loss}}", is_probability=True)
    def loss(self) -> V:
        """Share of offered customers that are blocked."""

    @_plain("steady", r"P_{\mathrm{wait}}", is_probability=True)
    def p_wait(self) -> V:
        """Share of admitted customers that wait."""

    @_plain("steady", r"P_{\mathrm{ab}}", is_probability=True)
    def p_abandon(self) -> V:
        """Share of admitted customers that abandon."""

    @_plain("steady", r"\operatorname{E}[B]")
    def busy_period(self) -> V:
        """Mean unbroken time with some service going on."""

    @_plain("steady", r"\operatorname{E}[I]")
    def idle_period(self) -> V:
        """Mean unbroken time with no service going on."""

    @_plain("queue", r"P_{\mathrm{first}}", is_probability=True)
    def loss_first(self) -> V:
        """Share of batches whose first customer is blocked."""

    @_plain("queue", r"P_{\mathrm{last}}", is_probability=True)
    def loss_last(self) -> V:
        """Share of batches whose last customer is blocked."""

    @_plain("queue", r"\lambda_{\mathrm{lost}}")
    def loss_rate(self) -> V:
        """Rate of blocked customers."""

    @_called("queue", r"p^{\mathrm{v}}_{#}", is_probability=True)
    def p_vacation_end(self, n: Any) -> V:
        """Probability of n in the system as a vacation ends."""

    @_plain("queue", r"L_{q,\mathrm{busy}}")
    def Lq_busy(self) -> V:
        """The part of Lq that accrues while the server works."""

    @_plain("queue", r"L_{q,\mathrm{vac}}")
    def Lq_vacation(self) -> V:
        """The part of Lq that accrues during vacations."""

    @_plain("queue", r"\operatorname{E}[C]")
    def cycle(self) -> V:
        """Mean time between the starts of busy periods."""

    @_plain("time", r"\operatorname{E}[@]")
    def mean(self) -> V:
        """The mean."""

    @_plain("time", r"\sigma(@)")
    def std(self) -> V:
        """The standard deviation."""

    @_plain("time", r"\operatorname{CV}(@)")
    def cv(self) -> V:
        """The coefficient of variation: std/mean."""

    @_called("time", "f_{@}(#)")
    def pdf(self, t: Any) -> V:
        """The density, without any atom at zero."""

    @_called("time", r"\Pr(@ \le #)", is_probability=True)
    def cdf(self, t: Any) -> V:
        """Probability that the time is t or less."""

    @_called("time", r"\Pr(@ > #)", is_probability=True)
    def sf(self, t: Any) -> V:
        """Probability that the time exceeds t."""

    @_called("time", "F_{@}^{-1}(#)")
    def quantile(self, q: Any) -> V:
        """The least time at which cdf reaches q."""

    @_called("time", "f_{@}^{*}(#)")
    def lst(self, s: Any) -> V:
        """The Laplace-Stieltjes transform."""

    @_plain("passage", r"\Pr(@ < \infty)", is_probability=True)
    def p_finite(self) -> V:
        """Probability that the passage ever ends."""

    @_of_state("end", r"\Pr(# \text{ at } @)", is_probability=True)
    def p_end(self, *state: Any) -> V:
        """Probability that the passage ends in this state."""

    @_called("wait", r"\Pr(@ \le #, \text{ served})", is_probability=True)
    def served_within(self, t: Any) -> V:
        """Share of admitted customers whose service starts within t."""

    L, W = Ls, Ws


_DECLARED = {name: x for name, x in vars(Measured).items() if isinstance(x, Declared)}
OTHER_NAMES = {name: x.measure.name for name, x in _DECLARED.items() if name != x.measure.name}


def _family(*families: str) -> dict[str, Measure]:
    return {x.measure.name: x.measure for x in _DECLARED.values() if x.family in families}


def _renamed(measures: Mapping[str, Measure], **latex: str) -> dict[str, Measure]:
    return {name: replace(measures[name], latex=symbol) for name, symbol in latex.items()}


STEADY, QUEUE = _family("number", "state", "steady"), _family("number", "state", "steady", "queue")
_CHAIN_MEANS = ("Lq", "lam_eff", "Ws", "Wq", "utilization", "loss", "busy_period", "idle_period")
CHAIN = _family("number", "state", "chain") | {name: STEADY[name] for name in _CHAIN_MEANS}
TRANSIENT = _renamed(STEADY, p="p_{#}(t)", p0="p_{0}(t)", tail=r"\Pr(N(t) \ge #)", pgf="G(#, t)")
TRANSIENT |= _renamed(STEADY, moment=r"\operatorname{E}[N(t)^{#}]", Ls="L_s(t)", var=r"\operatorname{Var}(N(t))")
TRANSIENT |= _family("state")
CHAIN_TRANSIENT = TRANSIENT | _family("chain")
HEADLINE = ("p0", "Ls", "Lq", "Ws", "Wq", "lam_eff", "utilization")  # What every queue shows unasked.
OF_ANY_TIME = ("lst", "pdf", "cdf", "sf", "p_finite", "p_end")  # These have a value also where the mean is infinite.


def home_of(name: str) -> str | None:
    """Where a measure of this name is found, in words."""
    if (declared := _DECLARED.get(name)) is None:
        return None
    tables = {"a BirthDeath": STEADY, "a Chain": CHAIN, "a Queue": QUEUE}
    if models := [x for x in tables if declared.measure.name in tables[x]]:
        return f"the steady state of {' or '.join(models) if len(models) < len(tables) else 'a model'}"
    times = {"wait": "model.waiting()", "end": "model.first_passage(start, target)"}
    return f"a time, such as {times.get(declared.family, 'model.busy_period()')}"


def transformed(measures: Mapping[str, Measure]) -> dict[str, Measure]:
    """The Laplace transforms of those measures of a transient that are linear in its law."""
    own = {"p": "p^{*}_{#}(s)", "p0": "p^{*}_{0}(s)", "pgf": "G^{*}(#, s)", "Ls": "L^{*}_s(s)"}
    return {
        name: replace(x, latex=own.get(name, rf"\mathcal{{L}}\{{{x.latex}\}}(s)"), is_probability=False)
        for name, x in measures.items()
        if name != "var"
    }


@cache
def time_measures(time: str, *more: str) -> dict[str, Measure]:
    """The measures of a random time with this LaTeX symbol, for which @ stands in their own, and further families."""
    found = _family("time", *more) | _renamed(STEADY, var=r"\operatorname{Var}(@)", moment=r"\operatorname{E}[@^{#}]")
    return _renamed(found, **{name: x.latex.replace("@", time) for name, x in found.items()})


def notation(measures: Mapping[str, Measure], names: Mapping[str, str] | None = None) -> dict[str, str]:
    """The LaTeX of each measure, with the user's ``names`` put in, and those of the parameters."""
    names = names or {}
    if not isinstance(names, Mapping) or not all(isinstance(x, str) for pair in names.items() for x in pair):
        raise ModelError(f"Give symbols as a dict from names to LaTeX, such as {{'rho': 'a'}}, not {quoted(names)}.")
    given = {canonical(name): latex for name, latex in names.items()}
    found = dict(given)
    for name, measure in measures.items():
        if name not in found:
            # A renamed letter carries over to the measures that are built on it, as p does to p0.
            stem = re.match(r"(p|\\lambda|\\mu|\\rho)(?=[_^])", measure.latex)
            own = stem and given.get(canonical(stem[1].lstrip("\\")))
            found[name] = f"{{{own}}}{measure.latex[stem.end() :]}" if stem and own else measure.latex
        elif measure.argument and "#" not in found[name]:
            found[name] = f"{{{found[name]}}}{measure.latex[1:]}" if name == "p" else rf"{found[name]}\left(#\right)"
    helpers = {"phi": r"\varphi_{#}(s)", "psi": r"\psi_{#}(s)", "u": "u_{#}"}  # In worked steps.
    return found | {"slope": r"\frac{d}{dt} " + found.get("p", "")} | {f"~{name}": x for name, x in helpers.items()}
