"""The clock, and one line of the result."""

import gc
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import _lru_cache_wrapper
from typing import Any

import mpmath


def forget() -> None:
    """Empty every cache of bdq and sympy. Modules stay imported."""
    for item in gc.get_objects():
        if isinstance(item, _lru_cache_wrapper) and str(item.__module__).startswith(("bdq", "sympy")):
            item.cache_clear()
    gc.collect()


def timed(work: Callable[[], Any], budget: float = 3) -> tuple[float, Any]:
    """The best of up to 15 runs, as many as fit the budget in seconds, and the result.

    The first run may load modules, so there is a second unless it took three times the budget.
    """
    times: list[float] = []
    while len(times) < 15 and sum(times) < (budget if len(times) > 1 else 3 * budget):
        forget()
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def digits(found: Any, true: Any, most: int = 15) -> int:
    with mpmath.workdps(most + 20):
        error = abs(mpmath.mpf(found) / true - 1)
        return max(0, min(most, int(-mpmath.log10(error)))) if error else most


@dataclass
class Line:
    """With ``at_most``, the target bounds bdq's figure over the other; otherwise it is the speed-up asked for."""

    work: str
    own: float
    peer: str
    other: float
    target: float
    answers: str
    is_right: bool
    at_most: bool = False
    unit: str = "s"

    def __str__(self) -> str:
        ratio = self.own / self.other if self.at_most else self.other / self.own
        met = ratio <= self.target if self.at_most else ratio >= self.target
        target = f"{'≤' if self.at_most else '≥'} {self.target:g}{'' if met else ', missed'}"
        times = [f"{x:.3g} {self.unit}" for x in (self.own, self.other)]
        answers = self.answers + ("" if self.is_right else "; WRONG")
        return f"| {self.work} | {times[0]} | {self.peer} | {times[1]} | {ratio:.3g} | {target} | {answers} |"
