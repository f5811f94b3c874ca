"""The names that LaTeX symbols stand for, and LaTeX among plain text."""

import re
from collections.abc import Collection

from bdq.core.parsing.latex_tokens import names_in
from bdq.core.parsing.tokens import Token, tokenize

MEASURES = {
    **{"L_s": "Ls", "L_S": "Ls", "L_q": "Lq", "L_Q": "Lq", "W_s": "Ws", "W_S": "Ws", "W_q": "Wq", "W_Q": "Wq"},
    **{"p_0": "p0", "P_0": "p0", "lam^*": "lam_eff", "mu^*": "mu_eff", "rho^*": "utilization"},
    **{"P_loss": "loss", "P_wait": "p_wait", "P_ab": "p_abandon", "P_first": "loss_first", "P_last": "loss_last"},
    **{"lam_lost": "loss_rate", "L_q_busy": "Lq_busy", "L_q_vac": "Lq_vacation"},
    **{"E[N]": "Ls", "Var[N]": "var", "E[B]": "busy_period", "E[I]": "idle_period", "E[C]": "cycle"},
}


def twin(name: str) -> str:
    """``mu1`` for ``mu_1``: the two are typeset alike."""
    return re.sub(r"^([A-Za-z]+)_([0-9]+)$", r"\1\2", name)


def respelled(text: str, known: Collection[str]) -> str:
    r"""The text with each subscripted LaTeX symbol, such as ``\mu_1``, tied to the known name that is typeset so."""
    found = [name for x in tokenize(text) if x.kind == "latex" for name in names_in(text, x)]
    for name in reversed(found):
        if name.text not in known and twin(name.text) in known and name.text not in MEASURES:
            text = rf"{text[: name.start]}\mathit{{{twin(name.text)}}}{text[name.end :]}"
    return text


def words_of(text: str, token: Token) -> list[str]:
    """The plain words that a token may stand for. In LaTeX, a name that may be a call is followed by a bracket."""
    if token.kind != "latex":
        return [token.text]
    words = [token.text]
    for name in names_in(text, token):
        after = re.match(r"\s*(?:(\^\{?\*)|(?:\\left)?([(\[]))?", text[name.end :])
        written = name.text + ("^*" if after and after[1] else "")
        words += [MEASURES.get(written, name.text), "(" if after and after[2] else "", twin(name.text)]
        words += ["p", "("] if name.text.startswith("p_") else []
    return words


def with_dollars(line: str) -> str:
    """A line of a chain, with dollar signs around each rate, condition or definition that holds a backslash."""
    if "\\" not in line or "$" in line:
        return line
    head = re.match(r".*?(?:[-−–]>|[→⟶]).*?\bat\b\s*|[^\s=\\]+\s*=\s*", line)
    if head is None or "\\" in head[0]:
        return line
    # A word within braces, as in \text{ if }, belongs to the LaTeX.
    parts = re.split(r"(\s+(?:if|else|for|and|or)\s+(?![^{]*\}))", line[head.end() :])
    return head[0] + "".join(f"${x}$" if "\\" in x else x for x in parts)
