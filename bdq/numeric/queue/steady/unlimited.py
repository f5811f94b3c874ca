"""The solver of a queue without a buffer limit.

With phase-type laws it is `Geometric`. The formulas for other laws subtract, so each of their values is worked out at
rising precisions until two of them agree.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple, TypeVar

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import value_of, values_of
from bdq.arithmetic.numbers.agreement import Agreement
from bdq.arithmetic.numbers.arrays import MACHINE_BITS, SCALARS, Array, Numbers, Scalar, ldexp, scalars
from bdq.arithmetic.numbers.balls import DOUBLES, Ball, refined
from bdq.arithmetic.numbers.precision import FLOAT_BITS, ZERO_BITS, Real, real, until_accurate
from bdq.arithmetic.numbers.underflow import FLUSHED, SMALLEST
from bdq.core.definitions import Solver
from bdq.core.errors import ModelError, PrecisionError, UnstableError
from bdq.core.parameters import show
from bdq.core.shared import Shared
from bdq.laws.described import Described
from bdq.laws.levels import MAX_LEVELS, Levels, arrival_runs, settling_level
from bdq.laws.occupancy import EPOCHS, Occupancy
from bdq.laws.system import System, at_level
from bdq.markov.gth import stationary
from bdq.numeric.laws.mixing import MAX_SECONDS
from bdq.numeric.queue.pure_birth import PureBirth
from bdq.numeric.queue.steady.elapsed import elapsed_density
from bdq.numeric.queue.steady.embedded import OutOfRange
from bdq.numeric.queue.steady.finite import Finite
from bdq.numeric.queue.steady.generating import Generating, censored, layout_to
from bdq.numeric.queue.steady.geometric import Geometric, geometric_seconds
from bdq.numeric.queue.steady.measures import FiniteMeasures
from bdq.numeric.queue.steady.routes import afford, embedded_cost, scipy_law

MAX_ORDER = 20
MAX_PAIRS = 200
MAX_STATE = 1_000_000

_Result = TypeVar("_Result")


def natural_top(system: System) -> int | None:
    """The level at which arrivals cease, if there is one."""
    runs, top = arrival_runs(system, MAX_LEVELS)
    return top if top < MAX_LEVELS and runs[-1][0] >= top else None


def load_of(system: System, level: int) -> sp.Expr:
    """The time that the server needs per unit time at a high level, forced vacations included."""
    time = at_level(system.service, level, "service time")._moment(1)
    if system.vacation is not None and system.limit._mean is not sp.oo:
        time += at_level(system.vacation, level, "vacation")._moment(1) / system.limit._mean
    return at_level(system.arrivals, level, "arrival process")._rate * time


def threshold_of(system: System) -> int:
    """The least level, from 1 on, from which the arrivals and the tasks no longer change."""
    parts: list[tuple[Described, int, str]] = [
        (system.arrivals, 0, "arrival process"),
        (system.service, 1, "service time"),
    ]
    if system.vacation is not None and not system.limit._is_exhaustive:
        parts.append((system.vacation, 0, "vacation"))
    levels = [1]
    for part, first, what in parts:
        level = settling_level(part, first, what)
        if level is None or level > 1000:
            raise ModelError(
                f"The {what} never stops changing with n, or only beyond n = 1000, and an unlimited queue needs that. "
                "Give a buffer, or let the dependence end, as in min(n, 20)."
            )
        levels.append(level)
    return max(levels)


def _spare_bits(layout: Levels, level: int, load: sp.Expr) -> int:
    """The bits that G must have beyond those wanted.

    A load near 1, slow phases and fast ones magnify what its iteration leaves. And that is an absolute error,
    which must be small even beside the rarest phase and mode, and beside the chance of an arrival in a vacation.
    """
    with scalars(256):
        births = PureBirth(layout, layout.capacity)
        factor = births.stiffness(level) / value_of(1 - load)
        factor *= max(1, births.rate * max(value_of(law._moment(1)) for law in layout.laws))
        for rates in (births.phase_rates(level), values_of(layout.mode_changes())):
            weights = stationary(rates)
            factor *= weights.max() / min(weight for weight in weights if weight)
        if layout.vacation and (arrivals := value_of(layout.arrivals[0]._rate * layout.vacation[0]._moment(1))):
            factor /= min(arrivals, 1)
        return int(gmpy2.log2(factor))


def _checked_level(level: sp.Expr | int) -> int:
    if level > MAX_STATE:
        raise ModelError(f"The value of n is {int(level):,}; for an unlimited queue it must be at most {MAX_STATE:,}.")
    return int(level)


def _raised(accuracy: int) -> int:
    """The next accuracy: about half as many bits again."""
    return max(accuracy + 16, (accuracy - 16) * 3 // 2 // 16 * 16)


class _GeneratingAgreement(Agreement):
    """The test for a value of `Generating`. Each accuracy is dear, so they rise slowly at first."""

    def __init__(self, bits: int, first: int, is_foreign: bool, largest_unit: Callable[[], Scalar]) -> None:
        super().__init__(bits, scale=1, first=first)
        self.is_foreign = is_foreign
        self.largest_unit = largest_unit

    def raised(self, accuracy: int) -> int:
        return _raised(accuracy)

    def underflow_scale(self) -> Scalar:
        return self.largest_unit()

    def check_progress(self, accuracy: int, is_resolved: bool) -> None:
        if is_resolved and self.is_foreign and accuracy > self.first + 200:
            raise PrecisionError("This value cancels beyond the digits that a scipy distribution has.")
        if accuracy > 4 * (self.first + ZERO_BITS):
            raise PrecisionError("The formulas of this unlimited queue cancel too far. Give it a buffer.")


class _BlocksTooLarge(Exception):
    """The blocks of phase-type laws are so large that the route for any laws is the cheaper one."""


class _Head(NamedTuple):
    """Measures that have ``bits`` correct, up to a factor, below the level ``last``."""

    measures: FiniteMeasures
    last: int
    bits: int


class Unlimited(Solver):
    top = None

    def __init__(self, system: System) -> None:
        self.system = system
        self.threshold = threshold_of(system)
        at_level(system.arrivals, self.threshold, "arrival process")._check_phases()
        self.layout = layout_to(system, self.threshold)
        self.load = load_of(system, self.threshold)
        self.is_foreign = scipy_law(self.layout) is not None
        with scalars(256):
            # With a law from scipy, a load of 1 comes out a rounding error to either side.
            if self.load == 1 or value_of(self.load - 1) >= (-1e-15 if self.is_foreign else 0):
                forced = "" if system.limit._mean is sp.oo else ", with the vacations that the limit forces,"
                raise UnstableError(
                    f"There is no steady state: the load{forced} is {float(self.load):.8g}, "
                    "and it must be below 1. Lower the arrival rate, or give a buffer."
                )
        self._generating: dict[tuple[int, int], Generating] = {}
        self._best_head: _Head | None = None
        self._geometric = Shared()
        if geometric_seconds(self.layout, self.threshold, DOUBLES) > self._block_budget:
            self._check_size()

    def _check_size(self) -> None:
        pairs = self.layout.modes * self.layout.phases
        if pairs > MAX_PAIRS:
            raise PrecisionError(
                f"This unlimited queue has {pairs:,} pairs of a phase and a number "
                f"served so far, and bdq can take {MAX_PAIRS}. Give it a buffer, or use fewer phases or a lower limit."
            )

    @cached_property
    def _spare(self) -> int:
        self._check_size()
        return _spare_bits(self.layout, self.threshold, self.load)

    @property
    def _block_budget(self) -> float:
        """The seconds that the blocks may take: about what the route for any laws would."""
        pairs = self.layout.modes * self.layout.phases
        if pairs > MAX_PAIRS:
            return MAX_SECONDS
        return 0.3 + 1e-5 * self.threshold * pairs**3 + 5e-3 * self.layout.phases**2

    def _by_blocks(self, read: Callable[[Geometric], Ball], bits: int, level: int = 0) -> Scalar:
        """A value of `Geometric` with ``bits`` correct. It raises `_BlocksTooLarge` if the other route is cheaper."""
        # That one pays for each level up to the one that is asked for, and this one does not.
        budget = min(self._block_budget * (1 + level / 4), MAX_SECONDS)

        def compute(numbers: Numbers, _: int) -> Ball:
            # Both routes slow down alike with more digits.
            if geometric_seconds(self.layout, self.threshold, SCALARS if numbers.is_big else numbers) > budget:
                raise _BlocksTooLarge
            return read(self._geometric.get_or_make(numbers, lambda: make(numbers)))

        def make(numbers: Numbers) -> Geometric:
            return Geometric(layout_to(self.system, self.threshold + 3 * self.layout.batch), self.threshold, numbers)

        return refined(compute, bits)

    def _at(self, accuracy: int, read: Callable[[Generating], _Result], order: int = 2) -> _Result:
        """What is read from `Generating` with the tolerance 2^-accuracy, for moments up to this order."""
        precision = accuracy + 32 + 16 * max(order, 2)  # The moment of an order cancels like rounds^(order + 1).
        with scalars(precision):
            if (accuracy, precision) not in self._generating:
                guess = self._generating[max(self._generating)].G if self._generating else None
                self._generating[accuracy, precision] = Generating(
                    self.system, self.threshold, ldexp(1, -accuracy), guess
                )
            return read(self._generating[accuracy, precision])

    def generating(self, bits: int) -> Generating:
        """G and the first levels, with this many correct bits."""
        return self._at(self._first_accuracy(bits), lambda generating: generating)

    def boundary(self, bits: int) -> Array:
        """By phase and up to a factor: the time idle, or with vacations the flow of their starts."""
        best: list[Occupancy] = []

        def read(blocks: Geometric) -> Ball:
            best[:] = [blocks.occupancy]
            return blocks.ball(mpfr(1))

        try:
            self._by_blocks(read, bits)
        except _BlocksTooLarge:
            best[:] = [self.generating(bits).occupancy]
        (occupancy,) = best
        if self.system.vacation is None:
            return occupancy.off.between(0, 1)
        return occupancy.departures.between(0, 1) + occupancy.returns.between(0, 1)

    def _first_accuracy(self, bits: int) -> int:
        return (bits + self._spare + 27) // 16 * 16

    def _agreed(self, read: Callable[[Generating], Scalar], bits: int, order: int = 2) -> Scalar:
        """A value of `Generating` with ``bits`` correct. ``order`` is that of the moment which it needs."""

        def read_at(accuracy: int) -> Scalar:
            value = self._at(accuracy, read, order)
            # With light tails, an infinite value comes from a divisor that has cancelled.
            is_spurious = gmpy2.is_infinite(value) and self._has_moment(order + 1)
            return gmpy2.nan() if is_spurious else value

        agreement = _GeneratingAgreement(bits, self._first_accuracy(bits), self.is_foreign, lambda: self._largest_unit)
        return agreement.value(read_at)

    @cached_property
    def _largest_unit(self) -> Scalar:
        """The most that a measure magnifies a probability or a mean number by: it may be a time or a rate."""
        with scalars(64):
            sizes = [law._moment(1) for law in self.layout.laws] + [
                process._rate for process in self.layout.arrivals.parts
            ]
            return max([mpfr(1), *(value_of(size) ** power for size in sizes if size != 0 for power in (1, -1))])

    def _is_zero(self, name: str, args: tuple[sp.Expr, ...]) -> bool:
        """Whether a mean is 0 by structure, which takes tasks that last no time.

        The same queue with a buffer that cannot be felt has the same zeros, and its solver subtracts nothing.
        """
        if name == "pgf" or self.is_foreign or not any(law._is_instant for law in self.layout.laws):
            return False
        if name == "tail":
            args = (min(args[0], self.threshold + self.layout.batch + 1),)
        return not Finite(self.layout, Shared()).measure(name, args, MACHINE_BITS + 1)

    def _head(self, level: int, bits: int) -> tuple[FiniteMeasures, int]:
        """Measures that are right, up to a factor, as far as this level, and their precision."""
        head = self._best_head
        if head is None or head.last <= level or head.bits < bits:
            last = max(level + 1, self.threshold + 1, 16 if bits <= MACHINE_BITS else 4)
            if head and head.last <= level:  # A table over the levels asks for a few more each time.
                last = max(last, head.last * 3 // 2)
            numbers = Numbers.for_bits(bits, 8 * last + 512, shallow=True)
            G = self._at(_raised(self._first_accuracy(bits)), lambda generating: generating.G)
            with scalars(numbers.precision):
                layout = layout_to(self.system, last)
                afford(embedded_cost(layout, numbers))
                try:
                    _, occupancy = censored(layout, G, last, numbers)
                except OutOfRange:
                    return self._head(level, MACHINE_BITS + 1)
                head = self._best_head = _Head(FiniteMeasures(layout, occupancy), last, bits)
        return head.measures, head.bits + 64

    def _scaled(self, epoch: str, level: int, bits: int, read: Callable[[FiniteMeasures, int], Array]) -> Array:
        """Weights up to this level, read from `_head` and its precision, as probabilities at an epoch."""
        share = self._agreed(lambda generating: generating.share(epoch), bits)
        head, precision = self._head(level, bits)
        with scalars(precision):
            return read(head, precision) * (share / head.empty())

    def joint(self, epoch: str, last: int, bits: int) -> list[Array]:
        best_rows: list[Array] = []

        def least_entry(blocks: Geometric) -> Ball:
            rows = blocks.joint(epoch, 0, last + 1)
            best_rows[:] = rows
            counted = rows[rows != 0] if blocks.numbers.is_big else rows  # In floats, a 0 may have underflowed.
            return blocks.probability_ball(counted.min(initial=mpfr(1)), epoch, last)

        def weights(head: FiniteMeasures, _: int) -> Array:
            return np.stack([head.weights_at(epoch, level) for level in range(last + 1)])

        with suppress(_BlocksTooLarge):
            self._by_blocks(least_entry, max(bits, FLOAT_BITS + 1), last)
            return best_rows
        return list(self._scaled(epoch, last, bits, weights))

    def elapsed_density(self, level: int, time: sp.Expr, bits: int) -> list[Scalar]:
        def weights(head: FiniteMeasures, precision: int) -> Array:
            return elapsed_density(head, level, time, precision) * head.time()

        return list(self._scaled("arbitrary", _checked_level(level), bits, weights))

    def _between(self, low: int, end: int, bits: int) -> Scalar:
        """The probability of the levels from ``low`` to before ``end``."""
        return self._scaled("arbitrary", end, bits, lambda head, _: head.time_between(low, end).sum())

    def _has_moment(self, order: int) -> bool:
        try:
            return all(law._moment(order) is not sp.oo for law in self.layout.laws)
        except PrecisionError:  # A law from scipy may not tell so high a moment.
            return False

    def _is_negligible_from(self, level: int, allowed: Scalar, bits: int) -> bool:
        """Whether a bound on the probability of this level or more, above the threshold, is at most ``allowed``.

        Each stay up there begins with a task that crosses the level, and lasts no longer than the task
        and the descent of all who arrive in it. Wald's identity bounds the mean descent. Hölder's
        inequality then gives a bound from the rate of crossings and one high moment of the tasks.
        """
        layout = self.layout
        share = self._scaled("departure", level, bits, lambda head, _: head.weights_at("departure", level - 1).sum())
        flow = self._agreed(lambda generating: generating.lam_eff(), bits)
        with scalars(128):
            births = PureBirth(layout, layout.capacity)
            batch = layout.batch
            crossings = 2 * flow * max(share, 32 * FLUSHED)  # What has underflowed is less than this.
            arrival_rate = layout.arrivals[self.threshold]._rate
            spare = value_of(1 - self.load)
            one_descent = value_of(self.load / arrival_rate) / spare if value_of(arrival_rate) else gmpy2.inf()
            vacation_means = [value_of(law._moment(1)) for law in layout.vacation.parts] if layout.vacation else [0]
            extra_customers = batch * (2 * births.stiffness(self.threshold) + 1) + layout.modes
            fixed_stay = one_descent * extra_customers + 3 * max(vacation_means) / spare
            for order in filter(self._has_moment, (4, 16, 64)):
                bound = crossings * fixed_stay
                for law in layout.laws:
                    if mean := value_of(law._moment(1)):
                        norm = gmpy2.root(value_of(law._moment(order)), order)
                        stay = norm + one_descent * batch * (births.rate * norm + order) + fixed_stay
                        bound += crossings * stay / gmpy2.root(crossings * mean, order)
                if bound <= allowed:
                    return True
        return False

    def _tail(self, level: int, bits: int) -> Real:
        """The probability of this level or more: 1 less the lower ones, or a sum with a bound on its rest."""

        def by_difference(precision: int) -> tuple[Real, float]:
            below = self._between(0, level, precision)
            with scalars(precision + 32):
                value = max(1 - below, ldexp(1, -precision))
                return real(value), precision + gmpy2.frexp(value)[0] - 2

        if bits <= MACHINE_BITS:  # Machine numbers do for a large tail, and for one that falls off fast.
            value, correct = by_difference(max(bits, MACHINE_BITS - 1))  # Doubles still have so many.
            if correct >= bits:
                return value
            windows = (64 + level // 8, 512 + level // 4, 4096) if self._has_moment(4) else ()
            for window in windows:
                end = min(max(level, self.threshold) + window, max(level, MAX_STATE))
                total = self._between(level, end, bits)
                underflows = total <= SMALLEST
                allowed = SMALLEST if underflows else ldexp(total, -bits - 2)
                if self._is_negligible_from(end, allowed, bits):
                    return real(0 if underflows else total)
                if level <= 64:
                    break  # The exact difference is cheaper than a longer window.
        return until_accurate(by_difference, bits + 4, 400 if self.is_foreign else 10_000 + bits)

    def measure(self, name: str, args: tuple[sp.Expr, ...], bits: int) -> Real:
        if name.startswith("loss") or name == "p_abandon" or (name == "Lq_vacation" and self.system.vacation is None):
            return real(0)
        level = _checked_level(args[0]) if name in EPOCHS or name == "tail" else 0
        if name == "moment" and args[0] > MAX_ORDER:
            raise ModelError(f"For an unlimited queue, the order of a moment must be at most {MAX_ORDER}.")
        if name == "pgf":
            if abs(args[0]) > 1:
                raise ModelError(f"The value of z is {show(args[0])}; for an unlimited queue it must be from -1 to 1.")
            if args[0] == 0:
                return self.measure("p0", (), bits)
            if args[0] == 1:
                return self.measure("moment", (sp.S.Zero,), bits)
        with suppress(_BlocksTooLarge):
            return real(self._by_blocks(lambda blocks: blocks.measure(name, args), bits, level))
        if name in EPOCHS:
            epoch = EPOCHS[name]
            value = self._scaled(epoch, level, bits, lambda head, _: head.weights_at(epoch, level).sum())
            return real(value * 0 if bits <= MACHINE_BITS and value < SMALLEST else value)
        if self._is_zero(name, args):
            return real(0)
        if name == "tail":
            return self._tail(level, bits)
        order = int(args[0]) if name == "moment" else 2
        return real(self._agreed(lambda generating: getattr(generating, name)(*args), bits, order))
