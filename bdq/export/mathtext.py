"""Labels for matplotlib, whose mathtext knows only a part of LaTeX."""

import re
from collections.abc import Sequence

from bdq.export.grid import Words
from bdq.export.text import Latex, one_line

_FORMULA = re.compile(r"(?<!\\)\$+((?:\\.|[^$\\])+)\$+|\\\((.+?)\\\)")
_RESPELT = {
    r"\\([lgn])e(?![a-zA-Z])": r"\\\1eq",
    r"\\[dt]?frac ?(\d) ?(\d)": r"\\frac{\1}{\2}",
    r"\\tfrac": r"\\frac",
    r"\\(?:textrm|mbox)": r"\\text",
    r"\\(?:displaystyle|textstyle|[bB]igg?[lr]?)(?![a-zA-Z])": "",
}
_SIGNS = {"~": " ", "---": "—", "--": "–", "``": "“", "''": "”"}


def _drawn(formula: str) -> str | None:
    """The formula between dollar signs, or None if matplotlib cannot draw it."""
    from matplotlib.mathtext import MathTextParser

    for pattern, usual in _RESPELT.items():
        formula = re.sub(pattern, usual, formula)
    try:
        MathTextParser("path").parse(text := f"${one_line(formula)}$")
    except Exception:  # The type of its refusal varies with the formula and the version.
        return None
    return text


def _literal(text: str) -> str:
    return one_line(text).replace("$", r"\$")


def _prose(latex: str) -> str:
    """LaTeX outside of formulas, without its escapes, braces and changes of font."""

    def plain(match: re.Match[str]) -> str:
        return match["escaped"] or _SIGNS.get(match.group(), " " if match["space"] else "")

    fonts = r"\\(?:text(?:bf|it|rm|sf|tt|sc|sl)|emph|mbox|bfseries|itshape|bf|it|small|large)(?![a-zA-Z]) ?"
    markup = rf"\\(?P<escaped>[%&#_${{}}])|(?P<space>\\[\\ ,;])|{fonts}|[{{}}~]|---?|``|''"
    return _literal(re.sub(markup, plain, latex))


def _label(word: Words) -> str:
    if word.math is not None:
        return _drawn(word.math) or _literal(word.text)
    if not isinstance(word.text, Latex):
        return _literal(word.text)
    source, pieces, end = one_line(word.text), [], 0
    for match in _FORMULA.finditer(source):
        formula = match[1] or match[2]
        pieces += [_prose(source[end : match.start()]), _drawn(formula) or _literal(formula)]
        end = match.end()
    return "".join([*pieces, _prose(source[end:])])


def mathtext(words: Sequence[Words]) -> str:
    """The words in one label. A formula that matplotlib cannot draw stands as it was typed."""
    from matplotlib import rcParams
    from matplotlib.cbook import is_math_text
    from matplotlib.mathtext import MathTextParser

    if rcParams["text.usetex"]:
        return ", ".join(word.latex() for word in words)
    label = ", ".join(map(_label, words))
    try:
        if is_math_text(label):  # Pieces that can be drawn may still clash, as a backslash does before a formula.
            MathTextParser("path").parse(label)
    except Exception:
        return ", ".join(_literal(word.text) for word in words)
    return label
