"""Rates that are Python functions. Nothing can be proven about them, so they are looked at, in floats."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import SupportsFloat

import numpy as np
import sympy as sp

from bdq.arithmetic.numbers.arrays import Array
from bdq.arithmetic.numbers.underflow import SAFE
from bdq.core.expressions import Called
from bdq.symbols import n

HORIZON = 10**6  # A finite chain is looked at in every state, as far as this.
DENSE = 20_000  # An endless one in so many states, and then in windows as far as the horizon.
WINDOW = 1000


def windows(low: int, high: int | None) -> Iterator[np.ndarray]:
    """Runs of neighbouring states, in order."""
    last = low + HORIZON if high is None else min(high, low + HORIZON)
    first = low
    while first <= last:
        yield np.arange(first, min(first + WINDOW, last + 1))
        first += WINDOW
        if high is None and low + DENSE <= first < last - WINDOW:
            first = min(first + (first - low) // 4, last + 1 - WINDOW)


@lru_cache(maxsize=256)
def _vectorised(expression: sp.Expr) -> tuple[list[Called], Callable[..., Array], Callable[..., Array]]:
    """The calls in a formula, their arguments from n, and the formula from n and the values of the calls."""
    calls = list(expression.atoms(Called))
    names = [sp.Dummy(real=True) for _ in calls]
    outer = expression.xreplace(dict(zip(calls, names, strict=True)))
    return calls, sp.lambdify(n, [x.args[1] for x in calls]), sp.lambdify([n, *names], outer)


def _call(function: Callable[[int], SupportsFloat], states: np.ndarray) -> list[float]:
    """The values in these states, up to the first that is extreme or missing."""
    values = []
    try:
        for state in states.tolist():
            value = float(function(state))
            values.append(value)
            if value and (abs(value) < SAFE or abs(value) > 1 / SAFE):
                break
    except OverflowError:
        pass
    except Exception:  # The exact evaluation words the error.
        values.append(np.nan)
    return values


def _values(expression: sp.Expr, states: np.ndarray) -> np.ndarray:
    calls, arguments, outer = _vectorised(expression)
    inputs = (np.broadcast_to(x, states.shape) for x in arguments(states))
    columns = [_call(call.args[0].function, x) for call, x in zip(calls, inputs, strict=True)]
    count = min(map(len, columns), default=len(states))
    with np.errstate(all="ignore"):
        values = outer(states[:count].astype(float), *(np.array(x[:count]) for x in columns))
    return np.broadcast_to(np.asarray(values, dtype=float), count)


def scan(expression: sp.Expr, low: int, high: int | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """States and values, window by window. They end where a function fails (NaN) or leaves the range of floats."""
    for states in windows(low, high):
        values = _values(expression, states)
        yield states[: len(values)], values
        if len(values) < len(states):
            return


def logarithms(expression: sp.Expr, states: np.ndarray) -> np.ndarray:
    """log |expression| in each state, or -inf where floats cannot tell."""
    total = np.zeros(len(states))
    with np.errstate(all="ignore"):
        for base, exponent in (x.as_base_exp() for x in sp.Mul.make_args(expression)):
            sizes = np.log(abs(_values(base, states)))
            total[: len(sizes)] += sizes * _values(exponent, states[: len(sizes)])
            total[len(sizes) :] = -np.inf
    return np.where(total < np.inf, total, -np.inf)


def log_weights(ratio: sp.Expr, low: int, high: int | None) -> tuple[np.ndarray, np.ndarray]:
    """States, and log w(n) in each, where w(low) = 1 and w(n + 1)/w(n) is the ratio.

    Between two windows, log(ratio) is taken at its mean over them, tapered so that a period does not bias it.
    """
    seen = [np.array([low])]
    heights = [np.zeros(1)]
    earlier_mean = 0.0
    for states, values in scan(ratio, low, None if high is None else high - 1):
        with np.errstate(all="ignore"):
            slopes = np.log(values)
        count = int(np.argmin(np.append(np.isfinite(slopes), False)))  # Of the first finite ones.
        if count:
            mean = float(np.average(slopes[:count], weights=np.hanning(count + 2)[1:-1] ** 2))
            skipped = states[0] - seen[-1][-1]
            start = heights[-1][-1] + skipped * (earlier_mean + mean) / 2
            seen.append(states[:count] + 1)
            heights.append(start + np.cumsum(slopes[:count]))
            earlier_mean = mean
        if count < len(states):
            break
    return np.concatenate(seen), np.concatenate(heights)


def dies_out(heights: np.ndarray) -> bool:
    """Whether the last heights lie below those a little earlier."""
    heights = heights[np.isfinite(heights)]
    width = max(1, min(WINDOW, len(heights) // 8))
    return len(heights) < 2 or bool(heights[-width:].max() < heights[-2 * width : -width].max() - 1e-3)
