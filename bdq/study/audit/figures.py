"""The cells of a table as numbers, with the digits that were printed and the decimal mark that was meant."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Context, Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from bdq.core.errors import ModelError
from bdq.core.parsing.tokens import LOOKALIKES

BRACED = r"\{(?:[^{}]|\{(?:[^{}]|\{[^{}]*\})*\})*\}"
_DASH = re.compile(r"[-―]+|#?n/?a|nan|undefined|\.\.\.?|#(?:div/0|num)!", re.IGNORECASE)
_STYLES = "operatorname|boldsymbol|bm|bf|it|rm|emph|num|underline|left|right|displaystyle|q?quad"
_SIGNS = {"times": "×", "cdot": "·", "infty": "∞", "ast|star": "*", "prime": "'", "%": "%", "leq?": "≤", "geq?": "≥"}
_NUMBER = re.compile(
    r"""(?P<sign>[-+]?)(?=[.,]?\d)
    (?P<whole>[1-9]\d{0,2}(?P<group>[ '.,])(?:\d\d(?P=group))*\d{3}(?:(?P=group)\d{3})*(?!\d)|\d*)
    (?:(?!(?P=group))(?P<mark>[.,])(?P<decimals>(?:\d{3}[ ])+\d{1,4}|\d*))?
    (?:\s*(?:[eEdD]|[×xXΧ*·]\s*10\s*\^?|(?=\([-+]\d+\)))\s*\(?(?P<exponent>[-+]?\s?\d{1,6})\)?)?
    \s*(?P<unit>%|/.+|(?![\s\d.,+-]).*[^\W\d].*|)""",
    re.VERBOSE,
)
_FRACTION = re.compile(r"(-?) ?(?:(\d{1,99})(?: |(?=\()))?\(?(0|[1-9]\d{0,99})\)? ?/ ?\(?([1-9]\d{0,99})\)?")
_OTHER = {".": ",", ",": "."}


class Figure(NamedTuple):
    """A number as printed, with all its digits, and the formula that follows it, as in 0.9498λ."""

    value: Decimal
    unit: str


class Stored(str):
    """A workbook's number as its format shows it, with a decimal point. ``value`` is the number behind it.

    A ``doubt`` says why the number may not be what the author saw. It must then decide no verdict but "right".
    """

    value: Decimal
    doubt = ""


class Unreadable(str):
    """A workbook's cell that stands for a number and gives none. The text says why."""


def plain(cell: str) -> str:
    """A cell without the markup of LaTeX or Markdown, and with ordinary letters and signs."""
    if not cell or isinstance(cell, Stored | Unreadable) or re.fullmatch(r"[\w.,]*", cell, re.ASCII):
        return cell
    unseen = r"[hv]?phantom|[hv]space\*?|cellcolor|color|textcolor|footnote|tnote"
    cell = re.sub(rf"\\(?:{unseen})(?:\[\w+\])?{BRACED}|\\footnotemark(?:\[\d+\])?", "", cell)
    # Raised digits in text are a footnote's mark, unless they follow 10.
    cell = re.sub(r"(?<!10)(?:\\textsuperscript\{(\d+)\}|<sup>(\d+)</sup>)", r" [\1\2]", cell)
    cell = re.sub(r"(?<=\d)(?=[¼-¾⅐-⅞])", " ", cell.replace(r"\textsuperscript", "^"))
    cell = re.sub(r"(?<=[\w})\]]) \\left\((?=[^=<>]* [-+] )", "·(", cell)  # A product, as bdq writes it.
    cell = re.sub(rf"\\multirow{BRACED}(?:{BRACED}|\*)", "", cell)
    cell = re.sub(rf"\\[dt]?frac\s*({BRACED})\s*({BRACED})", r"(\1)/(\2)", cell)
    cell = re.sub(rf"\\sqrt({BRACED})", r" sqrt(\1)", cell)
    cell = re.sub(rf"\\(?:math|text)[a-z]*|\\(?:{_STYLES})(?![a-z])", "", cell)
    for command, sign in _SIGNS.items():
        cell = re.sub(rf"\\(?:{command})(?![a-z])", sign, cell)
    cell = re.sub(r"\\[,;:! ()]|[${}]", "", re.sub(r"\\([a-zA-Z]+)", r" \1 ", cell)).replace("\\", "").replace("~", " ")
    cell = re.sub(r"[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", r"^\g<0>", re.sub(r"</?(?:b|i|sub)>|</sup>", "", cell).replace("<sup>", "^"))
    cell = "".join(x for x in unicodedata.normalize("NFKC", cell) if unicodedata.category(x) != "Cf" and x != "\0")
    cell = " ".join(cell.translate(LOOKALIKES).replace("′", "'").split()).removeprefix("# ")
    return re.sub(r"""^(\*\*|`)(.+)\1$|^=?"(.+)"$|^'([^']+)'?$""", lambda x: x[x.lastindex or 0], cell)


def is_dash(cell: str) -> bool:
    return bool(_DASH.fullmatch(cell))


def is_endless(cell: str) -> bool:
    return cell.lower() in ("∞", "inf", "infinity", "unstable")


@lru_cache(maxsize=4096)
def _match(cell: str) -> re.Match[str] | None:
    cell = re.sub(r"^≈\s*|(?<=\d)\s*\^?[*†‡]+$", "", cell)  # A star points to a footnote.
    cell = re.sub(r"^\(\s*([\d.,]+)\s*\)(?=\s*\S)", r"\1", re.sub(r"^(?=10\s*\^)", "1×", cell))
    return _NUMBER.fullmatch(re.sub(r"^(-?\d+)·(?=\d)(?!10\s*[-^])", r"\1.", cell))


def fraction_of(cell: str) -> Fraction | None:
    """The value of a fraction such as 3/7, or of a mixed number such as 1 1/2."""
    match = _FRACTION.fullmatch(cell)
    if match is None or (match[2] and int(match[3]) >= int(match[4])):
        return None
    return (int(match[2] or 0) + Fraction(int(match[3]), int(match[4]))) * (-1 if match[1] else 1)


def is_number(cell: str) -> bool:
    """Whether a cell begins as a number does. A unit such as 1/s does not."""
    if isinstance(cell, Stored | Unreadable) or is_endless(cell) or _FRACTION.fullmatch(cell):
        return True
    return _match(cell) is not None and not re.match(r"1\s*/\s*[^\W\d]", cell)


def _is_open(match: re.Match[str]) -> bool:
    """Whether the one mark may stand for thousands or for decimals, as in 2.500."""
    return not match["mark"] and bool(re.fullmatch(r"\d+[.,]\d{3}", match["whole"]))


def proven_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove. 0,5 and 1.234.567 prove the comma, and 2.500 proves nothing."""
    found = set()
    for match in filter(None, (_match(x) for x in cells if not isinstance(x, Stored))):
        if _is_open(match):
            found |= {match["group"]} if match["exponent"] else set()
        elif match["decimals"]:
            found.add(match["mark"])
        elif match["group"] in _OTHER:
            found.add(_OTHER[match["group"]])
    return found


def figure_of(cell: str, marks: set[str], usual: str = ".") -> Figure | None:
    """``marks`` are those proven for the cell's column. If there is none, only the ``usual`` one is taken on trust."""
    if isinstance(cell, Unreadable):
        raise ModelError(cell)
    if (exact := fraction_of(cell)) is not None:  # It claims to be exact, and is held to seven digits.
        value = Context(prec=7).divide(exact.numerator, exact.denominator)
        return Figure(Decimal(f"{value:.6e}" if value else "0.000000"), "")
    if (match := _match(cell)) is None:
        return None
    whole, decimals, group = match["whole"], match["decimals"] or "", match["group"]
    if _is_open(match):
        if match["exponent"] or isinstance(cell, Stored):
            marks = {group if match["exponent"] else "."}
        if len(marks) > 1 or (not marks and group != usual):
            raise ModelError(
                f"The mark in '{cell}' may stand for thousands or for decimals, and the other cells do not settle it. "
                f"Write {whole.replace(group, '')}, or {whole}e0 if it is a decimal mark."
            )
        if group in (marks or {usual}):
            whole, decimals = whole.split(group)
    digits = ".".join(re.sub(r"\D", "", x) for x in (whole, decimals))
    unit, exponent = match["unit"], int((match["exponent"] or "0").replace(" ", ""))
    return Figure(Decimal(f"{match['sign']}{digits}e{exponent - 2 * (unit == '%')}"), "" if unit == "%" else unit)
