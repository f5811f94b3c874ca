"""Splitting a formula, as people write it, into tokens."""

import re
import unicodedata
from typing import NamedTuple

from bdq.core.errors import ModelError, warn

_NAMES = "alpha beta gamma delta epsilon zeta eta theta iota kappa lam mu nu xi pi rho sigma tau upsilon phi chi psi"
_NAMES += " omega Gamma Delta Theta Lambda Xi Sigma Phi Psi Omega"
GREEK = dict(zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΣΦΨΩ", _NAMES.split(), strict=True))
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ⁻"
_OPERATORS = {"**": "^", "·": "*", "×": "*", "÷": "/", "<>": "!=", ":=": "==", "≔": "=="}
_OPERATORS |= {"≤": "<=", "≥": ">=", "≠": "!=", "=": "==", "[": "(", "]": ")", "{": "(", "}": ")"}
_OPERATORS |= dict.fromkeys(("→", "-->", "=>", "==>"), "->") | {"...": "..", "…": "..", "∈": "in", "∞": "inf"}
# Signs as word processors and PDFs have them. Word keeps its arrows and its Symbol font in Unicode's private area.
_SIGNS = {"-": "−–—‐‑‒\uf02d", "·": "⋅∙•", "*": "∗", "×": "✕⨯\uf0b4", "/": "⁄∕", "^": "ˆ", "'": "‘’", '"': "“”„"}
_SIGNS |= {"≤": "⩽≦\uf0a3", "≥": "⩾≧\uf0b3", "∞": "\uf0a5", "∈": "∊\uf0ce", "→": "⟶⇒⟹↦⇾➔➜➝➞⭢🡒🡪\uf0e0\uf0e8\uf0ae"}
LOOKALIKES = {ord(x): sign for sign, others in _SIGNS.items() for x in others}
LOOKALIKES |= dict(enumerate("αβχδεφγηιφκλμνοπθρστυπωξψζ", 0xF061))
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_RAISED_POINT = re.compile(r"(?<![\w.^/])[0-9]+·[0-9]+(?![\w.]*[!^⁰¹²³⁴⁵⁶⁷⁸⁹ⁿ⁻]|[0-9]*(?:\.[0-9]|\*\*))")
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+(?:\.(?!\.))?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{{1,12}})?)
    |(?P<name>[A-Za-z][A-Za-z0-9_]*|[{"".join(GREEK)}](?:_[A-Za-z0-9]+|[0-9]*))
    |(?P<superscript>[{_SUPERSCRIPTS}]+)
    |(?P<text>'[^']*'|"[^"]*")
    |(?P<latex>\$\$[^$]+\$\$|\$[^$]+\$)
    |(?P<operator>\*\*|(?:--?|==?)>|<[=>]|[>=!:]=|\.\.\.?|[-+*/^%!<>=(),.:\[\]{{}}√·×÷≤≥≠≔→…∈∞])
    |(?P<space>\s+)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


def underline(text: str, start: int, end: int, message: str) -> ModelError:
    """An error that shows the formula with the bad part marked."""
    left = max(0, start - 50)
    shown = re.sub(r"\s|[\x00-\x1f\x7f]", " ", text[left : left + 100])
    return ModelError(f"{message}\n    {shown}\n    {' ' * (start - left)}{'^' * min(max(1, end - start), 50)}")


def _plain(text: str) -> str:
    """Variant signs and letters (the micro sign, mathematical italics, subscripts) as ordinary ones, one for one."""
    text = text.translate(LOOKALIKES)
    forms = (unicodedata.normalize("NFKC", letter) for letter in text)
    pairs = zip(text, forms, strict=True)
    return "".join(form if len(form) == 1 and letter not in _SUPERSCRIPTS else letter for letter, form in pairs)


def canonical(name: str) -> str:
    """The usual spelling of a name: ``λ`` and ``lambda`` are ``lam``."""
    spelled = "".join(GREEK.get(letter, letter) for letter in _plain(name))
    return re.sub(r"^lamb?da(?=$|[_0-9])", "lam", spelled)


def tokenize(text: str) -> list[Token]:
    """The tokens of a formula, with a last one of the kind ``"end"``.

    LaTeX stays one token: what stands between dollar signs, or the whole text if a backslash stands outside them.
    """
    if "\\" in re.sub(r"""'[^']*'|"[^"]*"|\$\$[^$]+\$\$|\$[^$]+\$""", "", text):
        return [Token("latex", text, 0, len(text)), Token("end", "", len(text), len(text))]
    plain = _plain(text)
    tokens: list[Token] = []
    opened: list[int] = []
    position = 0
    while position < len(plain):
        match = _TOKEN.match(plain, position)
        if match is None:
            cure = " Put LaTeX between two dollar signs." if text[position] in "$_|" else ""
            if text[position] in "?\ufffd":
                cure = " If a Greek letter or an arrow stood here, type it again and save the file as UTF-8."
            raise underline(text, position, position + 1, f"A formula cannot hold {text[position]!r}.{cure}")
        kind, word, (start, position) = str(match.lastgroup), match.group(), match.span()
        if plain[start - 1 : position] == "_{":
            cure = "Write p_0 for p_{0}, or put LaTeX between two dollar signs."
            raise underline(text, start - 1, position, f"Plain text has no subscripts in braces. {cure}")
        if kind == "number" and (point := _RAISED_POINT.match(plain, start)):
            warn(f"{point[0]} is read as a product. If it is a decimal, write {point[0].replace('·', '.')}.")
        if word in _CLOSERS:
            opened.append(start)
        elif word in _CLOSERS.values() and (not opened or _CLOSERS[plain[opened.pop()]] != word):
            raise underline(text, start, position, "This bracket closes nothing.")
        if kind == "superscript":
            exponent = tokenize(f"^({unicodedata.normalize('NFKC', word)})")[:-1]
            tokens += [token._replace(start=start, end=position) for token in exponent]
        elif kind != "space":
            word = canonical(word) if kind == "name" else _OPERATORS.get(word, word)
            tokens.append(Token(kind, word, start, position))
    if opened:
        raise underline(text, opened[-1], opened[-1] + 1, "This bracket is never closed.")
    return [*tokens, Token("end", "", len(text), len(text))]


def plain_relations(text: str) -> str:
    r"""With <= for \le, and >= for \ge."""
    signs = {"l": "<=", "g": ">="}
    return re.sub(r"\\([lg])eq?(?:slant)?(?![a-zA-Z])", lambda x: signs[x[1]], text)


def split_outside(text: str, marks: str, opening: str = "([{") -> list[str]:
    """Split at the marks that stand outside these kinds of bracket, and are no part of LaTeX."""
    parts, depth, closing = [""], 0, [_CLOSERS[x] for x in opening]
    for letter in text:
        depth += (letter in opening) - (letter in closing)
        if letter in marks and not depth and not parts[-1].endswith("\\") and parts[-1].count("$") % 2 == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return [part.strip() for part in parts]
