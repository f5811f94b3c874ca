"""What a run has seen, in batches that are nearly independent."""

from typing import Protocol

BATCHES = 30
MAX_QUIET = 20_000_000  # Events without progress, after which a run gives up.


class Sample(Protocol):
    """``size`` counts the customers or runs."""

    size: int

    def measure(self, name: str, argument: float | None, without: int | None) -> float:
        """The estimate from all batches but one, or from all. It raises ZeroDivisionError if there is none."""
