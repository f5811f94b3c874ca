"""Chains without a last state: a question is answered on longer truncations until a bound on the error is small.

What passes the last level of a truncation goes to the state `LOST`. The error is at most the probability of that,
times the most that such a path could add. This is the finite state projection of Munsky and Khammash (2006).
"""

from collections.abc import Callable
from typing import Any, Protocol

from gmpy2 import mpq

from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Scalar, below_range, ldexp, scalars
from bdq.arithmetic.numbers.precision import FLOAT_BITS
from bdq.arithmetic.numbers.underflow import SMALLEST
from bdq.markov.finite_chain import MAX_STATES, FiniteChain, too_many_states
from bdq.markov.uniformization import FAINTEST, Evolution

_SHORT = 2000  # Up to this level, setting a truncation up costs about as much as following it.


class Process(Protocol):
    """``top`` is a level from which on nothing is cut off, or None."""

    @property
    def top(self) -> int | None: ...

    def level(self, bits: int, time: mpq) -> int:
        """A first guess at a level above which less than 2^-bits of the probability lies."""

    def chain(self, level: int) -> FiniteChain:
        """The chain up to this level, with rates at the present precision."""


Evolve = Callable[[FiniteChain, int], Any]
"""From a chain and the bits wanted, something whose ``at(time)`` is the law."""


class Truncation:
    """One level of a process, with all that has been worked out on it."""

    def __init__(self, process: Process, level: int, bits: int, evolve: Evolve) -> None:
        self.level, self.is_whole, self.underflows = level, level == process.top, bits <= MACHINE_BITS
        self.chain = process.chain(level)
        self.evolution = evolve(self.chain, bits)
        self.memo: dict[str, Any] = {}
        self._latest: tuple[mpq, list[Scalar]] | None = None

    def law(self, time: mpq) -> list[Scalar]:
        if self._latest is None or self._latest[0] != time:
            self._latest = time, self.evolution.at(time)
        return self._latest[1]


Reading = Callable[[Truncation], tuple[Scalar, Scalar]]
"""A value, and a bound on what the truncation took from it."""


class Underflowed(Exception):
    """A reading depends on probabilities that machine numbers cannot hold."""


class Truncations:
    def __init__(self, process: Any, evolve: Evolve = Evolution) -> None:
        self.process, self.evolve = process, evolve
        self._known: dict[int, list[Truncation]] = {}

    def read(self, reading: Reading, bits: int, time: mpq, least: int = 0, guess: int | None = None) -> Scalar:
        """The value with ``bits`` correct bits.

        ``least`` is the lowest level that can tell, and ``guess`` one to try in place of the process's own.
        """
        wanted = FLOAT_BITS + 4 if bits <= FLOAT_BITS + 4 else (bits + 31) // 32 * 32
        with scalars(wanted + 96):
            try:
                value = self._converged(reading, bits, wanted, time, least, guess)
            except Underflowed:
                return self.read(reading, MACHINE_BITS + 1, time, least, guess)
            if wanted > MACHINE_BITS or abs(value) > SMALLEST:
                return value
        return value * 0 if bits <= FLOAT_BITS else self.read(reading, MACHINE_BITS + 1, time, least, guess)

    def _converged(self, reading: Reading, bits: int, wanted: int, time: mpq, least: int, guess: int | None) -> Scalar:
        known = self._known.setdefault(wanted, [])
        floor = ldexp(SMALLEST, -FLOAT_BITS - 2) if wanted <= MACHINE_BITS else 0
        level = guess or self.process.level(wanted, time)
        if known:  # Later questions tend to need the levels that earlier ones did.
            level = max(level, known[-1].level)
        while True:
            cut = self._at_least(max(level, min(least, 4 * level + 2000)), wanted)
            value, missing = reading(cut)
            if value and max(abs(value), missing) < ldexp(1, -FAINTEST * 9 // 10):
                raise below_range()
            if missing <= max(ldexp(abs(value), -bits - 2), floor):
                return value
            level = cut.level + cut.level // 2 + 8

    def _at_least(self, level: int, wanted: int) -> Truncation:
        known, top = self._known[wanted], self.process.top
        level = level if top is None or level < top * 2 // 3 else top
        for cut in known:
            if cut.level >= level:
                return cut
        if known and level != top:  # A table over t asks for a little more each time.
            level = max(level, known[-1].level * 3 // 2, min(known[-1].level * 2, _SHORT))
            level = level if top is None else min(level, top)
        if level > MAX_STATES:
            raise too_many_states()
        known[:] = [*known[-2:], Truncation(self.process, level, wanted, self.evolve)]
        return known[-1]
