"""Any Unicode letter or sign, as LaTeX that pdflatex sets without a package."""

import re
import unicodedata
from itertools import groupby

from bdq.core.parsing.tokens import GREEK


def _commands(listing: str) -> dict[str, str]:
    return {entry[0]: "\\" + entry[1:] for entry in listing.split()}


_SPELT = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater", "|": "bar"}
_TEXT = {x: rf"\text{name}{{}}" for x, name in _SPELT.items()} | {x: "\\" + x for x in "&%$#_{}"}
_TEXT |= {x: f"{{{x}}}" for x in "[]*"} | {"₹": "Rs.", "⁄": "/", "∕": "/", "ʼ": "'", "‐": "-", "‒": "--", "―": "---"}
_TEXT |= {x: x for x in "¡¢£¤¥¦§¨©ª¬®¯°±´¶·¸º¼½¾¿Æ×Øßæ÷øıŁłŒœ–—‘’“”†‡•…‰€₦₩₫₱№™"}  # LaTeX knows these as they are.
_T1 = _commands(  # These are missing from the default font encoding.
    """«guillemotleft »guillemotright ‹guilsinglleft ›guilsinglright ‚quotesinglbase „quotedblbase ÐDH ðdh ÞTH þth ĐDJ
    đdj ŊNG ŋng Ąk{A} ąk{a} Ęk{E} ęk{e} Įk{I} įk{i} Ųk{U} ųk{u}"""
)
_TEXT |= {x: rf"{{\fontencoding{{T1}}\selectfont{command}}}" for x, command in _T1.items()}

_LETTERS = {letter: "\\" + ("lambda" if name == "lam" else name) for letter, name in GREEK.items()}
_LETTERS |= _commands("µmu ΠPi ΥUpsilon ςvarsigma ϕphi ϑvartheta ϱvarrho ϖvarpi ϵepsilon") | {"ο": "o"}
_LETTERS |= {greek: rf"\mathrm{{{latin}}}" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
_MATH = _LETTERS | {"−": "-", "′": "{}'", "″": "{}''", "‴": "{}'''", "∶": ":"}
_MATH |= _commands(
    """≤le ≥ge ⩽le ⩾ge ≦le ≧ge ≠ne ≈approx ≃simeq ≅cong ≡equiv ∼sim ∝propto ≪ll ≫gg ≺prec ≻succ ∞infty √surd ∑sum ∏prod
    ∫int ∂partial ∇nabla ∆Delta ∓mp ⋅cdot ∙cdot ∗ast ∘circ ⋆star ★star ⊕oplus ⊗otimes ∈in ∉notin ∋ni ⊂subset ⊃supset
    ⊆subseteq ⊇supseteq ∪cup ∩cap ∖setminus ∅emptyset ∀forall ∃exists ∧wedge ∨vee ⊥perp ∣mid ∥parallel ‖Vert ⋯cdots
    →to ←leftarrow ↔leftrightarrow ↑uparrow ↓downarrow ↦mapsto ⇒Rightarrow ⇐Leftarrow ⇔Leftrightarrow ⟶longrightarrow
    ⟹Longrightarrow ⟨langle ⟩rangle ⌊lfloor ⌋rfloor ⌈lceil ⌉rceil ℓell ℏhbar ℵaleph"""
)
_MATH_ACCENTS = _commands(
    "\u0300grave \u0301acute \u0302hat \u0303tilde \u0304bar \u0305bar \u0306breve \u0307dot \u0308ddot \u030ccheck "
    "\u0342tilde"
)
_TEXT_ACCENTS = _commands(
    "\u0300` \u0301' \u0302^ \u0303~ \u0304= \u0305= \u0306u \u0307. \u0308\" \u030ar \u030bH \u030cv \u0323d \u0326c "
    "\u0327c \u0331b"
)
_STROKE = "\u0338"  # It negates a sign.
_ABOVE = 230  # Unicode's class of the accents above a letter.
_CLUSTER = re.compile(r".[\u0300-\u036f]*", re.DOTALL)  # A letter with its accents.


def _accented(body: str, marks: str, accents: dict[str, str]) -> str:
    """An accent that TeX lacks is left out."""
    for mark in marks:
        body = f"{accents[mark]}{{{body}}}" if mark in accents else body
    return body


def _latin(letter: str, marks: str) -> str:
    """Accents are piled up as in a formula, since in text TeX puts a second one beside the first."""
    above = "".join(x for x in marks if x in _TEXT_ACCENTS and unicodedata.combining(x) == _ABOVE)
    below = "".join(x for x in marks if x in _TEXT_ACCENTS and x not in above)
    if len(above) > 1:
        return _accented("$" + _accented(rf"\mathrm{{{letter}}}", above, _MATH_ACCENTS) + "$", below, _TEXT_ACCENTS)
    return _accented("\\" + letter if above and letter in "ij" else letter, above + below[:1], _TEXT_ACCENTS)


def _set(cluster: str) -> str | None:
    """The LaTeX of one letter with its accents, or None if TeX's own fonts have nothing like it."""
    if cluster in _MATH:
        return f"${_MATH[cluster]}$"
    if cluster in _TEXT or cluster.isascii():
        return _TEXT.get(cluster, cluster)
    parts, usual = unicodedata.normalize("NFD", cluster), unicodedata.normalize("NFKC", cluster)
    base, marks = parts[0], parts[1:]
    if marks == _STROKE and (base in _MATH or base in "<>="):
        return rf"$\not {_MATH.get(base, base)}$"
    if marks and base in _MATH:
        return f"${_accented(_MATH[base], marks, _MATH_ACCENTS)}$"
    if marks and base.isascii() and base.isalpha():
        return cluster if len(cluster) == 1 and cluster < "\u0100" else _latin(base, marks)
    if marks and _STROKE not in marks and (sign := _set(base)) is not None:
        return sign
    kind = unicodedata.decomposition(cluster[0]).partition(" ")[0]
    if kind == "<fraction>" and (fraction := re.fullmatch(r"(\d+)⁄(\d+)", usual)):
        return rf"$\frac{{{fraction[1]}}}{{{fraction[2]}}}$"
    if usual == cluster or None in map(_set, _CLUSTER.findall(usual)):
        return None
    if kind in ("<sub>", "<super>"):
        body = _MATH.get(usual) or (usual if usual.isascii() else rf"\mbox{{\scriptsize {latex_letters(usual)}}}")
        return f"${{}}{'_' if kind == '<sub>' else '^'}{{{body}}}$"
    return latex_letters(usual)


def _numbered(word: str) -> str:
    return r"\allowbreak".join(f"{{[U+{ord(letter):04X}]}}" for letter in word)


def _foreign(word: str, script: str) -> str:
    """The word, under XeLaTeX or LuaLaTeX or once a Cyrillic font is loaded; otherwise the numbers of its letters."""
    if not word.isprintable() or any(map(str.isascii, word)):
        return _numbered(word)
    cyrillic = rf"\ifcsname u8:\detokenize{{{word[0]}}}\endcsname1\fi" if script == "CYRILLIC" else ""
    return rf"\ifnum0\ifdefined\Umathcode1\fi{cyrillic}>0 {word}\else{_numbered(word)}\fi{{}}"


def _run(cluster: str) -> str:
    """Neighbours of one kind are set together: Greek letters, or the letters of one foreign script."""
    if unicodedata.normalize("NFD", cluster)[0] in _LETTERS:
        return "$"
    return "" if _set(cluster) is not None else unicodedata.name(cluster[0], "?").split()[0]


def latex_letters(line: str) -> str:
    """One line of text, in which no character keeps a meaning for TeX."""
    pieces = []
    for kind, clusters in groupby(_CLUSTER.findall(unicodedata.normalize("NFC", line)), _run):
        if kind == "$":
            pieces.append("$" + " ".join(str(_set(x))[1:-1] for x in clusters) + "$")
        elif not kind:
            pieces += [str(_set(x)) for x in clusters]
        else:
            pieces.append(_foreign("".join(clusters), kind))
    return "".join(pieces)


def declarations(source: str) -> list[str]:
    """Lines for a preamble, so that pdflatex also gets past the Unicode in LaTeX that the user wrote."""
    own = re.sub(r"\\ifnum0\\ifdefined\\Umathcode.*?\\else", "", source)
    found = {x: _set(x) or _numbered(x) for x in sorted(set(own)) if not x.isascii()}
    lines = [rf"\DeclareUnicodeCharacter{{{ord(x):04X}}}{{\text{{{to}}}}}" for x, to in found.items() if x not in to]
    return lines and [r"\ifdefined\DeclareUnicodeCharacter", *lines, r"\fi"]
