"""Where a passage of the number in the system ends."""

from typing import Any, NamedTuple


class Ends(NamedTuple):
    """The nearest target below the start, and the nearest above it. Either may be None, and both may be the start."""

    low: Any = None
    high: Any = None

    @staticmethod
    def among(start: int, targets: list[int]) -> "Ends":
        low = max((x for x in targets if x <= start), default=None)
        return Ends(low, min((x for x in targets if x >= start), default=None))

    def holds(self, number: int) -> bool:
        """Whether a number has reached a target, or has jumped over one."""
        return (self.low is not None and number <= self.low) or (self.high is not None and number >= self.high)
