"""Each measure's name, LaTeX symbol and definition."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache

from bdq.core.errors import ModelError
from bdq.core.tokens import canonical


@dataclass(frozen=True)
class Measure:
    """``argument`` names what a measure such as ``p(n)`` takes; ``#`` marks its place in ``latex``."""

    name: str
    latex: str
    definition: str
    argument: str | None = None


def notation(measures: Mapping[str, Measure], names: Mapping[str, str] | None = None) -> dict[str, str]:
    """The LaTeX of each measure, with the user's ``names`` put in, and those of the parameters."""
    if not isinstance(names or {}, Mapping) or not all(
        isinstance(x, str) for pair in (names or {}).items() for x in pair
    ):
        raise ModelError(f"Give symbols as a dict from names to LaTeX, such as {{'rho': 'a'}}, not {names!r:.40}.")
    given = {canonical(name): latex for name, latex in (names or {}).items()}
    found = dict(given)
    for name, measure in measures.items():
        if name not in found:
            # A renamed letter carries over to the measures that are built on it, as p does to p0.
            stem = re.match(r"(p|\\lambda|\\mu|\\rho)(?=[_^])", measure.latex)
            own = stem and given.get(canonical(stem[1].lstrip("\\")))
            found[name] = f"{{{own}}}{measure.latex[stem.end() :]}" if stem and own else measure.latex
        elif measure.argument and "#" not in found[name]:
            found[name] = f"{{{found[name]}}}{measure.latex[1:]}" if name == "p" else rf"{found[name]}\left(#\right)"
    return found | {"slope": r"\frac{d}{dt} " + found.get("p", "")}


def _family(*measures: Measure) -> dict[str, Measure]:
    return {measure.name: measure for measure in measures}


NUMBER = _family(
    Measure("p", "p_{#}", "Probability of n in the system.", "n"),
    Measure("p0", "p_{0}", "Probability that the system is empty."),
    Measure("tail", r"\Pr(N \ge #)", "Probability of n or more in the system.", "n"),
    Measure("pgf", "G(#)", "Probability generating function of the number in the system.", "z"),
    Measure("moment", r"\operatorname{E}[N^{#}]", "The k-th moment of the number in the system.", "k"),
    Measure("Ls", "L_s", "Mean number in the system."),
    Measure("var", r"\operatorname{Var}(N)", "Variance of the number in the system."),
)

STEADY = NUMBER | _family(
    Measure("p_arrival", "p^{-}_{#}", "Probability that an arrival, blocked or not, finds n.", "n"),
    Measure("p_departure", "p^{+}_{#}", "Probability that a leaving customer leaves n behind.", "n"),
    Measure("Lq", "L_q", "Mean number not in service."),
    Measure("lam_eff", r"\lambda^{*}", "Rate of admitted customers."),
    Measure("Ws", "W_s", "Mean time in the system: Ls/lam_eff."),
    Measure("Wq", "W_q", "Mean time before service: Lq/lam_eff."),
    Measure("utilization", r"\rho^{*}", "Mean number of busy servers over the number of servers."),
    Measure("mu_eff", r"\mu^{*}", "Service completions per unit of busy server time."),
    Measure("loss", r"P_{\mathrm{loss}}", "Share of offered customers that are blocked."),
    Measure("p_wait", r"P_{\mathrm{wait}}", "Share of admitted customers that wait."),
    Measure("p_abandon", r"P_{\mathrm{ab}}", "Share of admitted customers that abandon."),
    Measure("busy_period", r"\operatorname{E}[B]", "Mean unbroken time with some service going on."),
    Measure("idle_period", r"\operatorname{E}[I]", "Mean unbroken time with no service going on."),
)

QUEUE = STEADY | _family(
    Measure("loss_first", r"P_{\mathrm{first}}", "Share of batches whose first customer is blocked."),
    Measure("loss_last", r"P_{\mathrm{last}}", "Share of batches whose last customer is blocked."),
    Measure("loss_rate", r"\lambda_{\mathrm{lost}}", "Rate of blocked customers."),
    Measure("p_vacation_end", r"p^{\mathrm{v}}_{#}", "Probability of n in the system as a vacation ends.", "n"),
    Measure("Lq_busy", r"L_{q,\mathrm{busy}}", "The part of Lq that accrues while the server works."),
    Measure("Lq_vacation", r"L_{q,\mathrm{vac}}", "The part of Lq that accrues during vacations."),
    Measure("cycle", r"\operatorname{E}[C]", "Mean time between the starts of busy periods."),
)

TRANSIENT = _family(
    *(
        replace(NUMBER[name], latex=latex)
        for name, latex in {
            "p": "p_{#}(t)",
            "p0": "p_{0}(t)",
            "tail": r"\Pr(N(t) \ge #)",
            "pgf": "G(#, t)",
            "moment": r"\operatorname{E}[N(t)^{#}]",
            "Ls": "L_s(t)",
            "var": r"\operatorname{Var}(N(t))",
        }.items()
    )
)


@cache
def time_measures(time: str) -> dict[str, Measure]:
    """The measures of a random time with this LaTeX symbol."""
    return _family(
        Measure("mean", rf"\operatorname{{E}}[{time}]", "The mean."),
        Measure("var", rf"\operatorname{{Var}}({time})", "The variance."),
        Measure("std", rf"\sigma({time})", "The standard deviation."),
        Measure("cv", rf"\operatorname{{CV}}({time})", "The coefficient of variation: std/mean."),
        Measure("moment", rf"\operatorname{{E}}[{time}^{{#}}]", "The k-th moment.", "k"),
        Measure("pdf", rf"f_{{{time}}}(#)", "The density, without any atom at zero.", "t"),
        Measure("cdf", rf"\Pr({time} \le #)", "Probability that the time is t or less.", "t"),
        Measure("sf", rf"\Pr({time} > #)", "Probability that the time exceeds t.", "t"),
        Measure("quantile", rf"F_{{{time}}}^{{-1}}(#)", "The least time at which cdf reaches q.", "q"),
        Measure("lst", rf"f_{{{time}}}^{{*}}(#)", "The Laplace-Stieltjes transform.", "s"),
    )
