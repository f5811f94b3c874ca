"""Column headings as people write them, such as L_S, μW_S or λ*/λ, turned into formulas of measures."""

import re
from collections.abc import Collection

from bdq.core.errors import ModelError, nearest
from bdq.core.expressions import symbol
from bdq.core.measures import time_measures
from bdq.core.states import Variable
from bdq.core.tokens import canonical
from bdq.models.base import Model
from bdq.results.query import Query
from bdq.study.sheets import plain

_ALIASES = {
    "p0": "pi0 po pidle",
    "p(#)": "pi# p# p(#)",
    "Ls": "l lsys lsystem e[n] e(n) mean",
    "Lq": "lqueue e[nq] e(nq) e[q]",
    "Ws": "w wsys wsystem",
    "Wq": "wqueue",
    "var": "v(n) var[n] v[n] variance sigma^2 v",
    "lam_eff": "lam' lame barlam throughput",
    "mu_eff": "mu' mue barmu",
    "utilization": "rho' rhoeff rhoe u utilisation",
    "loss": "pb pblock pblocking pl blocking lossprobability blockingprobability",
    "p_wait": "pw pdelay",
}


def _compact(text: str) -> str:
    text = re.sub(r"\blamb?da", "lam", canonical(plain(text).translate(str.maketrans("ΡΜ", "ρμ"))))
    return re.sub(r"[\s_]|\^(?=[*'+-])", "", text)


def _spellings(model: Model) -> dict[str, str]:
    """Each compact lower-case spelling, with # for an argument, and the formula that it stands for."""
    found: dict[str, str] = {}
    for name, words in _ALIASES.items():
        if name.removesuffix("(#)") in model._measures:
            found |= dict.fromkeys(words.split(), name)
    families = [("", model._measures)]
    questions = (("sojourn", "T"), ("waiting", "W"))
    families += [(f"{x}.", time_measures(letter)) for x, letter in questions if x in model._questions]
    for prefix, measures in reversed(families):
        for measure in (x for x in measures.values() if not x.of_state):
            call = prefix + measure.name + ("(#)" if measure.argument else "")
            found |= {_compact(x).lower(): call for x in (call, measure.latex, measure.latex.replace("(t)", ""))}
    return found


def formula_of(heading: str, model: Model, parameters: Collection[str], *, measures: bool = True) -> str:
    """The formula that a heading stands for. ``parameters`` are the names that have values."""
    try:
        query = Query(heading, model, [symbol(x) for x in parameters])
        means = (x.args[0] for x in query.parts.values() if x.measure.name in ("E", "Pr"))
        is_known = {x.name for x in query.symbols} <= set(parameters) and (measures or not query.parts)
        if is_known and all(x.has(Variable) for x in means):  # E(N) is Ls, even where N is a parameter.
            return heading
    except ModelError:
        pass
    patterns = [(re.escape(_compact(name)), name) for name in parameters]
    for spelling, formula in _spellings(model).items() if measures else ():
        pattern = re.escape(spelling).replace(r"\#", r"(\d+(?:\.\d+)?)")
        pattern += r"(?![\w(])" if spelling.endswith("*") else ""
        patterns.append((f"(?i:{pattern})", formula))
    text, parts = _compact(heading), []
    while text:
        matches = [(match, formula) for pattern, formula in patterns if (match := re.match(pattern, text))]
        if matches:
            match, formula = max(matches, key=lambda pair: pair[0].end())
            parts.append(f"({formula.replace('#', ''.join(match.groups()))})")
        elif match := re.match(r"\d+(\.\d+)?|[-+*/^()·×]", text):
            parts.append(match.group())
        else:
            hint = nearest(heading, [*model._measures, *parameters])
            known = ", ".join([*parameters, *model._headline])
            raise ModelError(
                f"The heading '{heading}' is no parameter or measure of this model.{hint} Some that are: {known}."
            )
        text = text[match.end() :]
    return "".join(parts).replace(")(", ")*(")


def parameter_of(heading: str, names: Collection[str]) -> str | None:
    """The parameter that a heading names, also in the form ρ = λ/μ."""
    text = _compact(heading.partition("=")[0])
    text = "rho" if text in ("lam/mu", "(lam)/(mu)", "rho(lam/mu)") else text
    return next((x for fold in (str, str.lower) for x in names if fold(_compact(x)) == fold(text)), None)
