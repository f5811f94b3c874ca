"""How many customers the server takes between two vacations."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from bdq.core.errors import ModelError
from bdq.core.parameters import constant, show
from bdq.laws.checks import checked_weights, read_weights
from bdq.laws.described import Described, Names, part_latex, part_text
from bdq.symbols import n

MAX_LIMIT = 10_000


class Mode(NamedTuple):
    """After a service in this mode, the server goes on in the mode ``after``, or stops."""

    after: int
    go_on: sp.Expr
    stop: sp.Expr


class LimitRule(Described):
    """``_skip`` is the probability that a vacation is followed by another although somebody waits."""

    _skip: sp.Expr = sp.S.Zero

    @property
    def _sizes(self) -> tuple[sp.Symbol, ...]:
        """The parameters that may be unlimited."""
        return ()

    @property
    def _modes(self) -> tuple[Mode, ...]:
        """Service starts in the first mode."""
        raise NotImplementedError

    @property
    def _is_exhaustive(self) -> bool:
        return self._skip == 0 and all(mode.stop == 0 for mode in self._modes)

    @property
    def _mean(self) -> sp.Expr:
        """The mean number of services per vacation, when somebody always waits."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Limits, of which some may be infinite."""
        raise NotImplementedError


class Bernoulli(LimitRule):
    """A ``limit``: after each service the server goes on with probability ``p``, or else takes a vacation.

    Examples
    --------
    >>> import bdq
    >>> rest = bdq.Deterministic(1)
    >>> queue = bdq.Queue(bdq.Poisson(1), bdq.Exponential(4), buffer=5, vacation=rest, limit=bdq.Bernoulli(0.5))
    >>> round(queue.solve().idle_period, 2)
    1.25
    """

    def __init__(self, p: Any) -> None:
        self._adopt(constant(p, "p in Bernoulli"))

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        if parts[0].is_number and not 0 <= parts[0] <= 1:
            raise ModelError(f"The value of p in Bernoulli is {show(parts[0])}; it must be from 0 to 1.")
        return parts

    @property
    def _modes(self) -> tuple[Mode, ...]:
        return (Mode(0, self._parts[0], 1 - self._parts[0]),)

    @property
    def _mean(self) -> sp.Expr:
        return sp.oo if self._parts[0] == 1 else 1 / (1 - self._parts[0])

    def _draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        return np.full(size, np.inf) if self._parts[0] == 1 else rng.geometric(float(1 - self._parts[0]), size)


class Limit(LimitRule):
    """A limit that is drawn as each vacation ends. The mode is the number served so far."""

    def __init__(self, law: Any) -> None:
        self._adopt(read_weights(law, "limit"))
        if n in self._symbols:
            raise ModelError("The limit cannot depend on n.")

    def _checked(self, *parts: Any) -> tuple[Any, ...]:
        pairs = checked_weights(parts[0], "limit")
        if all(limit == 0 or share == 0 for limit, share in pairs):
            raise ModelError("The limit is always 0, so nobody would ever be served. Give a limit of 1 or more.")
        if any(limit.is_Integer and limit > MAX_LIMIT for limit, _ in pairs):
            raise ModelError(f"A limit above {MAX_LIMIT:,} is too large. For exhaustive service, give limit=None.")
        return (pairs,)

    @property
    def _sizes(self) -> tuple[sp.Symbol, ...]:
        return tuple(limit for limit, _ in self._parts[0] if limit.is_Symbol)

    def _share(self, low: Any, high: Any) -> sp.Expr:
        return sp.Add(*(share for limit, share in self._parts[0] if low <= limit <= high))

    @cached_property
    def _skip(self) -> sp.Expr:
        return self._share(0, 0)

    @cached_property
    def _modes(self) -> tuple[Mode, ...]:
        limits = [limit for limit, share in self._parts[0] if share != 0]
        last = int(max((x for x in limits if x is not sp.oo), default=0)) + (sp.oo in limits)
        modes = []
        for served in range(1, last + 1):
            left = self._share(served, sp.oo)
            go_on, stop = self._share(served + 1, sp.oo) / left, self._share(served, served) / left
            modes.append(Mode(min(served, last - 1), go_on, stop))
        return tuple(modes)

    @property
    def _mean(self) -> sp.Expr:
        return sp.Add(*(limit * share for limit, share in self._parts[0] if share != 0))

    def _draw(self, rng: np.random.Generator, size: int) -> np.ndarray:
        limits, shares = np.array(self._parts[0], dtype=float).T
        return rng.choice(limits, size, p=shares)

    def _latex(self, names: Names = None) -> str:
        pairs = self._parts[0]
        if len(pairs) == 1:
            return part_latex(pairs[0][0], names)
        return r"\{" + r",\ ".join(rf"{part_latex(x, names)}\colon {part_latex(y, names)}" for x, y in pairs) + r"\}"

    def __repr__(self) -> str:
        pairs = self._parts[0]
        if len(pairs) == 1:
            return part_text(pairs[0][0])
        return "{" + ", ".join(f"{part_text(limit)}: {part_text(share)}" for limit, share in pairs) + "}"


EXHAUSTIVE = Bernoulli(1)
