"""Files, written whole or not at all."""

import errno
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from bdq.core.errors import ModelError, quoted

PathLike = str | os.PathLike[str]
_MOST_LINKS = 40


def target_of(path: PathLike) -> Path:
    """The path, with a home folder put in for ``~/`` or ``~user/``. A name such as ``~draft.csv`` stays."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise ModelError(f"Give the name of the file to write; {quoted(path)} is no path.")
    given = Path(path)
    if os.fspath(path).startswith("~") and given.parts[1:]:
        home = os.path.expanduser(given.parts[0])
        return Path(home, *given.parts[1:]) if os.path.isdir(home) else given
    return given


def _followed(target: Path) -> Path:
    """The end of the symbolic links. It stops at /dev/fd/N, which means an open stream and not the file behind it."""
    for _ in range(_MOST_LINKS):
        target = Path(os.path.realpath(target.parent), target.name)
        if _is_descriptor(target) or not target.is_symlink():
            return target
        target = target.parent / target.readlink()
    raise OSError(errno.ELOOP, "its symbolic links form a loop")


def _is_descriptor(target: Path) -> bool:
    return bool(re.fullmatch(r"/(dev|proc/[0-9]+(/task/[0-9]+)?)/fd/[0-9]+", target.as_posix()))


def is_stream(path: PathLike) -> bool:
    """Whether the path is that of a pipe, a device or an open stream."""
    with suppress(OSError):
        target = _followed(target_of(path))
        return _is_descriptor(target) or (target.exists() and not target.is_file() and not target.is_dir())
    return False


def protect_inputs(path: PathLike, inputs: Iterable[Path]) -> None:
    """Refuse a path that leads to one of the ``inputs``.

    The file system decides, so another spelling, a link, or another letter case where that is ignored, is found too.
    """
    target = target_of(path)
    for source in inputs:
        with suppress(OSError):  # There is no such file yet, or no longer.
            if source.is_file() and source.samefile(target):
                raise ModelError(f"Cannot write {path}: that would destroy the input {source}. Choose another name.")


def _pour(target: Path, content: bytes) -> None:
    """Add to a stream. One that this process holds goes on from where it stands, after all that was printed."""
    is_own = _is_descriptor(target) and target.parts[2] in ("fd", str(os.getpid()))
    for printed in filter(None, (sys.stdout, sys.stderr)):
        printed.flush()
    with open(int(target.name), "wb", closefd=False) if is_own else open(target, "ab") as stream:
        stream.write(content)


def _replace(target: Path, content: bytes) -> None:
    """Write beside the target and then rename, so that an old file is never left half overwritten."""
    if target.is_dir():
        raise OSError(errno.EISDIR, "it is a folder. Name a file in it")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "it is read-only. Choose another name, or allow writing to it")
    draft = target.with_name(f".bdq-{secrets.token_hex(6)}")
    try:
        draft.write_bytes(content)
        with suppress(OSError):  # There is no old file, or the drive keeps no permissions.
            shutil.copymode(target, draft)
        try:
            draft.replace(target)
        except PermissionError as error:  # Windows locks a file that is open in a spreadsheet or a viewer.
            raise OSError(error.errno, f"{error.strerror}. If it is open in another program, close it there") from error
    finally:
        draft.unlink(missing_ok=True)


def write(path: PathLike, content: bytes) -> None:
    try:
        (_pour if is_stream(path) else _replace)(_followed(target_of(path)), content)
    except OSError as error:
        raise ModelError(f"Cannot write {path}: {error.strerror}.") from error
