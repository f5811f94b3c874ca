"""A progress bar for long work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")
DELAY = 2


def progress(items: Iterable[T], total: int, unit: str) -> Iterable[T]:
    """A bar that appears after two seconds, in a terminal or a notebook but never in a pipe."""
    if total < 2 or not ("ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())):
        return items
    from tqdm import tqdm

    return tqdm(items, total=total, delay=DELAY, leave=False, unit=unit)
