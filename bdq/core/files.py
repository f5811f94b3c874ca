"""Reading a user's text file, in whichever encoding an editor has saved it."""

import re
from pathlib import Path
from typing import Any

from bdq.core.errors import ModelError

MAX_BYTES = 20_000_000


def read_bytes(path: Any, what: str) -> bytes:
    try:
        file = Path(path).expanduser()
        data = None if file.stat().st_size > MAX_BYTES else file.read_bytes()
    except (OSError, ValueError, TypeError) as error:
        reason = getattr(error, "strerror", "it is no path")
        raise ModelError(f"Cannot read the {what} {path!s:.200}: {reason}.") from None
    if data is None:
        raise ModelError(f"{path} is larger than 20 MB, too large for a {what}.")
    return data


def decoded(data: bytes, path: Any) -> str:
    """The text, with plain line ends."""
    encodings = ["utf-8-sig", "cp1253", "latin-1"]  # Of the old code pages, only the Greek one can hold ρ and λ.
    if data.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        encodings = ["utf-32"]
    elif data.startswith((b"\xff\xfe", b"\xfe\xff")):
        encodings = ["utf-16"]
    elif data.count(0) > len(data) / 4:
        encodings = ["utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"]
    for encoding in encodings:
        try:
            return re.sub(r"\r\n?", "\n", data.decode(encoding)).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
    raise ModelError(f"{path} is cut short, or is no text file.")
