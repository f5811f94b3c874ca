"""A spreadsheet's number as its format shows it."""

import operator
import re
from decimal import ROUND_HALF_UP, Context, Decimal

from bdq.study.audit.figures import Stored

_GENERAL_WIDTH = 11  # Excel's General format shows this many characters at most.
_PIECE = re.compile(r'"[^"]*"|\[[^]]*\]|[\\_*].|(?i:general)|[0#?.,]*[0#?][0#?.,]*(?:[eE][-+][0#]+)?|.')
_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq, "<>": operator.ne}


def _fixed(value: Decimal, most: int, least: int) -> str:
    """Rounded as Excel rounds, to ``most`` decimals, of which trailing zeros beyond the ``least`` are dropped."""
    rounded = value.quantize(Decimal(1).scaleb(-most), ROUND_HALF_UP, Context(prec=most + 400))
    whole, _, decimals = f"{rounded:f}".partition(".")
    return f"{whole}.{decimals.rstrip('0').ljust(least, '0')}".rstrip(".")


def _scientific(value: Decimal, most: int, least: int, step: int = 1) -> str:
    power = value.adjusted() // step * step if value else 0
    if Decimal(_fixed(value.scaleb(-power), most, least)) >= 10**step:
        power += step
    return f"{_fixed(value.scaleb(-power), most, least)}E{power:+03}"


def _general(value: Decimal) -> str:
    if len(text := f"{value.normalize():f}") <= _GENERAL_WIDTH:
        return text
    if -4 <= value.adjusted() < _GENERAL_WIDTH:
        return _fixed(value, max(0, _GENERAL_WIDTH - 2 - max(0, value.adjusted())), 0)
    return _scientific(value, 5, 0)


def _digits(value: Decimal, pattern: str) -> str:
    """A value by a pattern such as ``#,##0.00`` or ``0.0E+00``. Each comma at the end divides by a thousand."""
    mantissa, is_scientific, _ = pattern.upper().partition("E")
    whole, _, decimals = mantissa.replace(",", "").partition(".")
    places = len(decimals), decimals.rfind("0") + 1
    if is_scientific:
        return _scientific(value, *places, step=max(1, len(whole)))
    power = 3 * (len(mantissa) - len(mantissa.rstrip(",")))
    return _fixed(value.scaleb(-power), *places) + (f"E+{power:02}" if power else "")


def _section(value: Decimal, code: str) -> list[str]:
    """The part of a format that holds for this value: by its condition, or for positive, negative and zero in turn."""
    sections: list[list[str]] = [[]]
    for piece in _PIECE.findall(code):
        if piece == ";":
            sections.append([])
        else:
            sections[-1].append(piece)
    tests = [re.search(r"\[([<>]?=|<>|[<>])\s*(-?\d*\.?\d+(?:[eE][-+]?\d+)?)\]", "".join(x)) for x in sections]
    if any(tests):
        pairs = zip(sections, tests, strict=True)
        return next((x for x, test in pairs if not test or _TESTS[test[1]](value, Decimal(test[2]))), ["General"])
    place = 0 if value > 0 else 1 if value < 0 else 2
    return sections[place if place < len(sections) else 0]


def shown(value: Decimal, code: str) -> str:
    """A number as this format shows it, without thousands marks, currency signs and padding."""
    pieces = _section(value, code)
    places = [k for k, x in enumerate(pieces) if re.match(r"[.,]*[0#]|(?i:general)|\?+\.", x)]
    sign, size = "-" * (value < 0), abs(value)
    if len(places) > 1 or "/" in pieces or "@" in pieces:  # A fraction or a pattern of digits claims no decimals.
        return sign + _general(size)
    words = (x.strip('"\\') for x in pieces[places[0] + 1 if places else 0 :] if x[0] not in "[_*?")
    after = re.sub(r"[$€£¥₹()]", "", "".join(words)).strip()
    if not places:
        return after
    size, pattern = size * 100 ** pieces.count("%"), pieces[places[0]]
    return sign + (_general(size) if pattern.lower() == "general" else _digits(size, pattern)) + after


def formatted(number: Decimal, code: str) -> str:
    """The cell that a number makes in this format. One such as ``"c = "0`` makes a setting."""
    if name := re.match(r'([^0#?;[]+=)[ "\\]*(?:[0#]|(?i:general))', code):
        return re.sub(r'["\\]', "", name[1]) + f" {number:f}"
    text = Stored(shown(number, code) or shown(number, "General"))
    text.value = number / 100 if text.endswith("%") and "%" not in _section(number, code) else number
    return text
