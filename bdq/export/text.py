"""Users' text, made safe for each format."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from bdq.core.errors import ModelError, quoted
from bdq.export.letters import latex_letters
from bdq.export.writing import PathLike, protect_inputs, target_of, write

# Marks without a shape: they could hide the start of a formula, or turn the digits of a row round.
_UNSEEN = re.compile(r"[\xad\u061c\u200b\u200e\u200f\u202a-\u202e\u2060-\u206f\ufe00-\ufe0f\ufeff]")


class Latex(str):
    r"""Text that is LaTeX already, and is passed on without escaping.

    Examples
    --------
    >>> import bdq
    >>> table = bdq.table(bdq.catalog["MM1"], ["Ls"], rho=[0.5])
    >>> r"\caption{Mean $L_s$}" in table.to_latex(caption=bdq.Latex("Mean $L_s$"))
    True
    >>> r"\caption{50\% load}" in table.to_latex(caption="50% load")
    True
    """


def encoded(text: str) -> bytes:
    """UTF-8 on every platform. A stray byte from the command line is spelt out."""
    return text.encode("utf-8", "backslashreplace")


def one_line(text: str) -> str:
    """Each run of spaces, line breaks and control characters becomes one space."""
    seen = re.sub(r"[\ud800-\udfff]", "\ufffd", _UNSEEN.sub("", text))
    return re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", seen)


def in_words(items: Iterable[str]) -> str:
    """``"a, b and c"``"""
    *first, last = [*items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def latex_text(text: str) -> str:
    return text if isinstance(text, Latex) else latex_letters(one_line(str(text)))


def latex_label(label: str) -> str:
    if not re.fullmatch(r"[\w:./+ -]+", str(label), re.ASCII):
        raise ModelError(f"The label {quoted(label)} cannot stand in LaTeX. Use letters, digits and : . _ - only.")
    return label


def markdown_text(text: str) -> str:
    """Marks that could start emphasis, a link, mathematics, HTML or a new cell are escaped."""
    return re.sub(r"[\\|`*_\[\]<>$&~]", r"\\\g<0>", one_line(text))


def csv_text(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula; a leading apostrophe keeps it text.

    Where the decimal mark is a comma, a spreadsheet also starts a cell after each semicolon.
    """

    def guarded(cell: str) -> str:
        return "'" + cell if re.match(r'[ "]*[-=+@]', unicodedata.normalize("NFKC", cell)) else cell

    return ";".join(map(guarded, one_line(text).split(";")))


def deliver_text(text: str, path: PathLike | None, inputs: Iterable[Path] = ()) -> str | None:
    """The text itself, or nothing once it is written to the path. ``inputs`` are the files that it was made from."""
    if path is None:
        return text
    protect_inputs(path, inputs)
    if (ending := target_of(path).suffix.lower()) in (".xlsx", ".xls", ".ods", ".docx", ".pdf"):
        raise ModelError(f"This is plain text, and no {ending} file. For a spreadsheet, write a .csv file.")
    write(path, encoded(text))
    return None
