"""One line that says what bdq is working on, and for how long. It appears after two seconds, and goes at the end.

The work itself only notes its beginning and its end. One thread, which ends when bdq is idle, draws the line.
"""

import contextvars
import functools
import inspect
import os
import secrets
import shutil
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

T = TypeVar("T")
P = ParamSpec("P")
DELAY = 2.0  # Seconds, as are the next two.
_TICK = 0.2
_IDLE = 1.0
_COLUMNS = 79


class _TerminalLine:
    def __init__(self) -> None:
        self.stream, self.width = sys.stderr, 0

    def show(self, text: str) -> None:
        """The cursor rests at the left, so that a warning overwrites the line."""
        self.stream.write(f"\r{text:<{self.width}}\r")
        self.stream.flush()
        self.width = len(text)


class _NotebookLine:
    """An output that is updated in place. Text on stderr could not be taken back, and would leave a red strip."""

    def __init__(self) -> None:
        self.publish = _kernel_shell().display_pub.publish
        self.name, self.is_open = secrets.token_hex(8), False

    def show(self, text: str) -> None:
        self.publish({"text/plain": text} if text else {}, transient={"display_id": self.name}, update=self.is_open)
        self.is_open = True


def _kernel_shell() -> Any:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return shell if hasattr(shell, "kernel") else None


def _screen() -> type[_TerminalLine | _NotebookLine] | None:
    """Where somebody is watching: not in a pipe, a pool's process, or a notebook that is run as a batch."""
    parent = getattr(sys.modules.get("multiprocessing"), "parent_process", lambda: None)()
    if parent is not None or _watcher.is_forked or "idlelib.run" in sys.modules:  # IDLE cannot redraw a line.
        return None
    if (shell := _kernel_shell()) is not None:
        if not getattr(shell, "parent_header", {}).get("content", {}).get("allow_stdin", True):
            return None
        return _TerminalLine if "spyder_kernels" in sys.modules else _NotebookLine  # Spyder updates no output.
    try:
        return _TerminalLine if sys.stderr.isatty() else None
    except (AttributeError, ValueError):  # There is no stderr, or it is closed.
        return None


@dataclass
class _Count:
    total: int
    unit: str
    done: int = 0
    start: float = field(default_factory=time.monotonic)


@dataclass
class _Work:
    """The outermost work of one thread, with its outermost counted loop."""

    label: Callable[[], str]
    screen: type[_TerminalLine | _NotebookLine] | None
    count: _Count | None = None
    start: float = field(default_factory=time.monotonic)
    context: contextvars.Context = field(default_factory=contextvars.copy_context)  # It knows the notebook's cell.

    def text(self) -> str:
        from tqdm import tqdm

        columns, now, count = min(shutil.get_terminal_size().columns - 1, _COLUMNS), time.monotonic(), self.count
        label = " ".join("".join(x if x.isprintable() else " " for x in self.label()).split())[: columns // 2]
        text = f"{label} [{tqdm.format_interval(now - self.start)}]".lstrip()
        if count is None or now - count.start < DELAY / 2:  # A short loop would only flicker.
            return text
        layout, done = " |{bar}| {n_fmt}/{total_fmt} {unit}s, {remaining} left", min(count.done, count.total)
        style = {"ncols": max(columns - len(text), 1), "ascii": " #", "unit": count.unit, "bar_format": layout}
        return text + tqdm.format_meter(done, count.total, now - count.start, **style)


class _Watcher:
    """The work in hand, by thread and oldest first. The line shows the oldest."""

    def __init__(self) -> None:
        self.works: dict[int, _Work] = {}
        self.lock = threading.RLock()
        self.thread: threading.Thread | None = None
        self.shown: tuple[_Work, _TerminalLine | _NotebookLine] | None = None
        self.is_forked = False

    def begin(self, thread: int, work: _Work) -> None:
        with self.lock:
            self.works[thread] = work
            if work.screen is not None and not (self.thread and self.thread.is_alive()):
                self.thread = threading.Thread(target=self._run, name="bdq progress", daemon=True)
                with suppress(RuntimeError):  # Python is shutting down, or has no threads.
                    self.thread.start()

    def erase_finished(self) -> None:
        with self.lock:
            if self.shown is not None and not any(x is self.shown[0] for x in list(self.works.values())):
                with suppress(OSError, ValueError):
                    self.shown[1].show("")
                self.shown = None

    def _run(self) -> None:
        active, drawn = time.monotonic(), None
        while True:
            time.sleep(_TICK)
            with self.lock:
                self.erase_finished()
                now, work = time.monotonic(), next((x for x in list(self.works.values()) if x.screen), None)
                if work is None or work.screen is None:
                    if now - active > _IDLE:
                        self.thread = None
                        return
                    continue
                active = now
                if now - work.start >= DELAY and not os.environ.get("TQDM_DISABLE"):
                    if self.shown is None:
                        self.shown, drawn = (work, work.screen()), None
                    if (text := work.text()) != drawn:
                        with suppress(OSError, ValueError):
                            work.context.run(self.shown[1].show, drawn := text)

    def after_fork(self) -> None:
        self.works, self.lock, self.shown, self.is_forked = {}, threading.RLock(), None, True


_watcher = _Watcher()
if hasattr(os, "register_at_fork"):  # A child must not inherit a line that is half drawn.
    os.register_at_fork(
        before=lambda: _watcher.lock.acquire(),
        after_in_parent=lambda: _watcher.lock.release(),
        after_in_child=_watcher.after_fork,
    )


def busy(label: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Mark a function that may take long. The label may name its arguments, as in ``"deriving {measure.name}"``.

    This is a decorator because Ctrl-C can fall between a context manager's steps, and the line would then stay.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        def filled(args: Any, named: Any) -> str:
            return label.format_map(inspect.signature(function).bind(*args, **named).arguments)

        @functools.wraps(function)
        def watched(*args: P.args, **named: P.kwargs) -> T:
            if (thread := threading.get_ident()) in _watcher.works:
                return function(*args, **named)
            work = _Work(functools.partial(filled, args, named), _screen())
            try:
                _watcher.begin(thread, work)
                return function(*args, **named)
            finally:
                _watcher.works.pop(thread, None)
                _watcher.erase_finished()

        return watched

    return decorate


def progress(items: Iterable[T], total: int, unit: str) -> Iterable[T]:
    """The items, counted in a bar on the line."""
    return items if total < 2 or _screen() is None else _counted(items, total, unit)


def _counted(items: Iterable[T], total: int, unit: str) -> Iterator[T]:
    thread, count = threading.get_ident(), _Count(total, unit)
    outer = _watcher.works.get(thread)
    work = outer or _Work(lambda: "working", _screen())
    try:
        if outer is None:
            _watcher.begin(thread, work)
        work.count = work.count or count
        for item in items:
            yield item
            count.done += 1
    finally:
        if work.count is count:
            work.count = None
        if outer is None:
            _watcher.works.pop(thread, None)
            _watcher.erase_finished()
