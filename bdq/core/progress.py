"""A progress bar for long work."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")
DELAY = 2


def progress(items: Iterable[T], total: int, unit: str) -> Iterable[T]:
    """A bar that appears after two seconds, in a terminal or a notebook but never in a pipe."""
    if total < 2 or not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return items
    return _watched(iter(items), total, unit)


def _watched(items: Iterator[T], total: int, unit: str) -> Iterator[T]:
    start = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        if time.monotonic() - start >= DELAY:
            from tqdm import tqdm

            yield from tqdm(items, total=total, initial=done, leave=False, unit=unit)
