"""Reading a user's text file, in whichever encoding an editor has saved it."""

import os
import re
from pathlib import Path
from typing import Any

from bdq.core.errors import ModelError

MAX_BYTES = 20_000_000
LINE_END = re.compile(r"\r\n?|[\n\v\f\x85\u2028\u2029]")
ZIP, OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_DOCUMENTS = {ZIP: "an office document", OLD_OFFICE: "an office document", b"%PDF": "a PDF", b"{\\rtf": "rich text"}

# The bytes from C0 on are accented letters, × and ÷ in the Western code page, and Greek letters in the Greek one.
# An accent stands inside a Latin word, and × between two factors. Greek letters stand alone or together, and
# no Western word begins with the bytes of λ, μ or ρ.
_LETTER = rb"[\xc0-\xd6\xd8-\xf6\xf8-\xfe]"
_WESTERN = re.compile(
    rb"[A-Za-z][a-z]%b|%b(?<![\xeb\xec\xf1])[a-z]{3}|[\w)] ?[\xd7\xf7] ?[\w(]|[Nn][\xba\xb0]" % (_LETTER, _LETTER)
)
_GREEK = re.compile(rb"%b{3}|(?<![A-Za-z\xc0-\xfe])(?:[\xeb\xec\xf1]|(?![\xe0\xe9])%b(?![a-z]))" % (_LETTER, _LETTER))


def located(path: Any) -> Path:
    """The file of this very name, such as ``~draft.csv``; failing that, ``~`` is the home folder."""
    return Path(path if os.path.lexists(Path(path)) else os.path.expanduser(path))


def resolved(path: Any) -> Path:
    """The file that is read under this name, by a path that still leads to it after a change of folder."""
    return Path(os.path.realpath(located(path)))


def read_bytes(path: Any, what: str) -> bytes:
    try:
        file = located(path)
        data = None if file.stat().st_size > MAX_BYTES else file.read_bytes()
    except (OSError, ValueError, TypeError) as error:
        reason = getattr(error, "strerror", "it is no path")
        if isinstance(error, FileNotFoundError) and os.path.isfile(f"{file}.txt"):
            reason += f". There is a file {file.name}.txt, whose ending your system may hide"
        raise ModelError(f"Cannot read the {what} {path!s:.200}: {reason}.") from None
    if data is None:
        raise ModelError(f"{path} is larger than 20 MB, too large for a {what}.")
    return data


def _from_bytes(data: bytes) -> str:
    """UTF-8, a Windows code page, or UTF-8 with a few letters pasted from one."""
    text = data.decode("utf-8-sig", "surrogateescape")
    stray = len(re.findall("[\udc80-\udcff]", text))
    if not stray:
        return text
    if data.startswith(b"\xef\xbb\xbf") or 2 * stray <= sum(not x.isascii() for x in text):
        return re.sub("[\udc80-\udcff]", lambda x: bytes([ord(x[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    meant = re.sub(rb"# [^\r\n]*", b"", data)  # Comments may be in any language, so they speak last.
    meant = data if meant.isascii() else meant
    is_greek = len(_GREEK.findall(meant)) >= max(1, len(_WESTERN.findall(meant)))
    return data.decode("cp1253" if is_greek else "cp1252", "replace")


def decoded(data: bytes, path: Any) -> str:
    """The text, with plain line ends."""
    for mark, kind in _DOCUMENTS.items():
        if data.startswith(mark):
            raise ModelError(f"{path} is {kind}. Save its contents as plain text.")
    try:
        if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
            text = data.decode("utf-32")
        elif data.startswith((b"\xff\xfe", b"\xfe\xff")):
            text = data.decode("utf-16")
        elif data.count(0) > len(data) / 4:
            text = data.decode("utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le")
        else:
            text = _from_bytes(data)
    except UnicodeDecodeError:
        raise ModelError(f"{path} is cut short, or is no text file.") from None
    return LINE_END.sub("\n", text).rstrip("\x1a\0")
