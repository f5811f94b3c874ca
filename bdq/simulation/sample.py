"""What a run has seen, in batches."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

BATCHES = 30
PIECES = 4  # Of each batch. Correlation and skewness show more clearly in many short pieces.
MAX_QUIET = 20_000_000  # Events without progress, after which a run gives up.

# Averages over time; times of customers; times to work off a queue; runs that a long service does not prolong.
Kind = Literal["steady", "customer", "descent", "short"]


class Sample(Protocol):
    """``size`` counts the customers or runs. ``memory`` is the correlation of their pieces' plain averages."""

    size: int
    kind: Kind
    memory: float

    def estimates(self, name: str, argument: Any) -> np.ndarray:
        """The estimate from the whole run, then without each piece. It raises ZeroDivisionError if there is none.

        The argument is a float or None, an exact number for a time, and for a measure of the state a tuple of formulas.
        """


Needs = Callable[[Kind, str, Any], tuple[float, float]]
"""For a measure and its argument, the customers that a run needs: by the laws' tails, and by the arrivals' phases."""


class Run(NamedTuple):
    sample: Sample
    needs: Needs | None


def ratios(tops: ArrayLike, bottoms: ArrayLike) -> np.ndarray:
    """The ratio of two totals over all pieces, then over all but each."""
    top, bottom = (np.sum(x) - np.append(0.0, x) for x in (np.asarray(tops), np.asarray(bottoms)))
    if not bottom.all():
        raise ZeroDivisionError
    return top / bottom


def split(count: int, parts: int) -> list[int]:
    return [(count + k) // parts for k in range(parts)]
