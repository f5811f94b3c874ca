"""The one loop that raises the precision: compute, test the result, and compute again with more effort.

The *effort* is a number of bits, a type of number, or that and the size of a truncation. There are three tests:

- `precision.until_accurate`: the computation knows how many of its bits are correct.
- `balls.refined`: it bounds its rounding and its truncation apart, and the larger error says which to improve.
- `agreement.Agreement`: it knows neither, and two accuracies must agree.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

Effort = TypeVar("Effort")
Result = TypeVar("Result")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Retry(Generic[Effort]):
    """The verdict that a result is not good enough, with the effort to try next."""

    effort: Effort


def until_accepted(
    compute: Callable[[Effort], Result], test: Callable[[Effort, Result], Value | Retry[Effort]], effort: Effort
) -> Value:
    """The first value that ``test`` accepts, from this effort on. The test raises an error to give up."""
    while True:
        verdict = test(effort, compute(effort))
        if not isinstance(verdict, Retry):
            return verdict
        effort = verdict.effort
