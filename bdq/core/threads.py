"""Threads take turns inside bdq.

Whenever sympy decides a sign or sorts a sum, it may set mpmath's global precision for a moment. Two threads that do
so at once compute at each other's precision, and leave it changed. So every public entry holds one lock.
"""

import functools
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FunctionType
from typing import Any, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")

_ENTRIES = ("__init__", "__repr__", "__str__", "__getitem__", "__getattr__", "_repr_")
_lock = threading.RLock()


def _new_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # The thread that holds the lock may not exist in a child.
    os.register_at_fork(after_in_child=_new_lock)


def exclusive(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def locked(*args: P.args, **named: P.kwargs) -> T:
        with _lock:
            return function(*args, **named)

    return locked


class _CachedProperty(functools.cached_property):
    """Python 3.11 has a lock of its own here, which must not be taken first."""

    __get__ = exclusive(functools.cached_property.__get__)  # type: ignore[assignment]


def exclusive_class(kind: type[T]) -> type[T]:
    """Make the constructor, the displays and all public members `exclusive`."""
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and not name.startswith(_ENTRIES):
            continue
        locked: Any
        if isinstance(member, FunctionType):
            locked = exclusive(member)
        elif isinstance(member, classmethod | staticmethod):
            locked = type(member)(exclusive(member.__func__))
        elif isinstance(member, property) and member.fget:
            locked = member.getter(exclusive(member.fget))
        elif isinstance(member, functools.cached_property):
            locked = _CachedProperty(member.func)
            locked.__set_name__(kind, name)
        else:
            continue
        setattr(kind, name, locked)
    return kind


@contextmanager
def waiting() -> Iterator[None]:
    """Let other threads in, while this one only waits for them."""
    depth = 0
    try:
        with suppress(RuntimeError):  # It says that the lock is no longer held.
            while True:
                _lock.release()
                depth += 1
        yield
    finally:
        for _ in range(depth):
            _lock.acquire()
