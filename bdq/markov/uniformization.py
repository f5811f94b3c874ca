"""The law of a finite chain at a time t, with every entry accurate relative to its own size.

With P = I + Q/Λ, exp(Qt) = Σ e^(-Λt) (Λt)^k/k! P^k is a sum of non-negative terms (Jensen, 1953).
A long time is reached by squaring, or skipped once the spectral gap shows that the chain has settled, or its mean
time to absorption that it has drained.
"""

import itertools
import math
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property

import gmpy2
import numpy as np
from gmpy2 import mpfr, mpq

from bdq.arithmetic.numbers.arrays import MACHINE_BITS, Array, Numbers, Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.compensated import Compensated, for_steps
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS
from bdq.core.errors import PrecisionError
from bdq.core.progress import progress
from bdq.markov.finite_chain import FiniteChain
from bdq.markov.state_reduction import Resolvent, stationary

MAX_SECONDS = 120  # By estimate, not by the clock, so that a refusal is immediate and repeatable.
SCALE = 480  # Laws and weights are held times 2^SCALE, so that doubles reach below their own underflow.
UNDERFLOW_BITS = 10**9  # A probability that underflows even big numbers is held as 2 to minus this, and never as 0.
_MAX_DENSE = 4000
_DRAINS_AFTER = 100_000  # Steps. Fewer are taken sooner than it is shown that none are needed.
_DRAINED_BITS = 2 * NEGLIGIBLE_BITS  # So little is left of a drained chain that no machine number could show it.
_MAX_ELIMINATION = 5_000_000  # Operations on scalars.
_MAX_SINKS = 6
_SNAPSHOTS = 16
_STRIDE = 8


def weighted_powers(step: Callable[[Array], Array], vector: Array, weights: Array) -> tuple[Array, Array]:
    """Σ weights[..., r] step^r(vector), and the vector after these rounds. Every uniformization runs through here.

    The weights' rows make the last axis but one of the sum.
    """
    total = 0
    rounds = weights.shape[-1]
    batch = max(1, min(64, 2**21 // vector.size))
    for first in progress(range(0, rounds, batch), -(-rounds // batch), "step"):
        stack = []
        for _ in range(min(batch, rounds - first)):
            stack.append(vector)
            vector = step(vector)
        part = weights[..., first : first + batch]
        if part.any() or not first:
            total = total + part @ np.stack(stack, axis=-2)
    return total, vector


class Uniformized:
    """A chain's step matrix P in one type of number."""

    def __init__(self, chain: FiniteChain, numbers: Numbers, bits: int) -> None:
        self.numbers = numbers
        self.size = len(chain)
        self.bits = bits
        outflows = [sum(row.values(), mpfr(0)) for row in chain.rows]
        self.rate = max(outflows) or mpfr(1)
        sources = [k for k, row in enumerate(chain.rows) for _ in row]
        targets = [k for row in chain.rows for k in row]
        values = [rate / self.rate for row in chain.rows for rate in row.values()]
        values += [1 - outflow / self.rate for outflow in outflows]
        sources = [*sources, *range(self.size)]
        targets = [*targets, *range(self.size)]
        self._entries = np.array(sources), np.array(targets), numbers.array(values)
        self.step = numbers.sparse(*self._entries)

    @cached_property
    def _leap(self) -> Callable[[Array], Array] | None:
        """`_STRIDE` steps at once, for a chain so narrow that this is cheaper."""
        sources, targets, values = self._entries
        if self.numbers.is_big or self.numbers == Compensated() or (abs(sources - targets) > 1)[targets > 1].any():
            return None
        from scipy.sparse import csr_array, linalg

        power = linalg.matrix_power(csr_array((values, (targets, sources))), _STRIDE)
        return power.__matmul__ if values[values > 0].min() > 2.0**-100 else None

    def series(self, law: Array, mean: Scalar) -> Array:
        """The law after a Poisson number of steps with this mean.

        Past the Poisson peak, once some terms are below δ times the sum in every entry, so are all later ones:
        multiply both sides by P. That is where the sum stops.

        In strides of s steps, Σ w_k P^k is Σ_j P^j Σ_i w_(si+j) P^(si), and Horner's rule does the outer sum.
        """
        cast = self.numbers.cast
        small = self.numbers.cast(ldexp(mpfr(1), -self.bits - 16))
        leap = self._leap if mean > 200 and law.ndim == 1 else None
        stride, step = (_STRIDE, leap) if leap else (1, self.step)
        weight = ldexp(gmpy2.exp(-mean), SCALE)
        peak = int(mean)
        rounds = 8 if self.numbers.is_big or law.ndim > 1 else 16
        totals = self.numbers.zeros(1)
        for count in progress(itertools.count(0, stride * rounds), peak // (stride * rounds), "step"):
            factors = []
            for k in range(count + 1, count + stride * rounds + 1):
                factors.append(weight)
                weight = weight * mean / k
            terms, law = weighted_powers(step, law, np.asarray(self.numbers.array(factors)).reshape(rounds, stride).T)
            totals = totals + terms
            if count > peak and np.all(terms <= np.asarray(totals) * small):
                break
        total, *earlier = (totals[..., k, :] for k in reversed(range(stride)))
        for part in earlier:
            total = self.step(total) + part
        return total * cast(ldexp(mpfr(1), -SCALE))

    def squaring(self, law: Array, mean: Scalar) -> Array:
        """The same by repeated squaring. Keeping the matrix stochastic stops errors from doubling."""
        halvings = max(0, gmpy2.frexp(mean)[0])
        scale = self.numbers.cast(ldexp(mpfr(1), SCALE))
        matrix = self.series(self.numbers.eye(self.size) * scale, ldexp(mean, -halvings))
        for _ in progress(range(halvings), halvings, "squaring"):
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=0) / scale
        return matrix @ law / scale


class Evolution:
    """The law of one chain as time goes on. Each time starts from the latest earlier one that is known."""

    def __init__(self, chain: FiniteChain, bits: int, *, settles: bool = False) -> None:
        self.chain = chain
        self.bits = bits
        self.settles = settles
        self.rate = max(sum(row.values(), mpfr(0)) for row in chain.rows)
        self.entries = len(chain) + sum(map(len, chain.rows))
        self._steppers: dict[Numbers, tuple[Uniformized, dict[mpq, Array]]] = {}

    def at(self, time: mpq) -> list[Scalar]:
        """The probability of each state. Under machine numbers, what lies below 1e-330 may be 0."""
        mean = float(min(self.rate * time, 1e300))
        if mean > 2000 + len(self.chain) and (law := self._late(time, mean)):
            return law
        size = len(self.chain)
        stepping = for_steps(self.bits, 2 * mean + 40 * math.sqrt(mean) + 200)
        squaring = Numbers.for_bits(self.bits, 2 * size + 2000 + (mean if min(stepping.bits, self.bits) > 64 else 0))
        known_times = self._steppers[stepping][1] if stepping in self._steppers else {}
        latest = max((x for x in known_times if x <= time), default=0)
        ahead = float(min(self.rate * (time - latest), 1e300))
        by_steps = self._seconds_of_steps(ahead, stepping)
        by_squaring = self._seconds_of_squaring(ahead, squaring)
        if min(by_steps, by_squaring) > MAX_SECONDS:
            raise PrecisionError(
                f"Following {size - 2:,} states to t = {mpfr(time):.3g} at this accuracy would take more than "
                f"{MAX_SECONDS} seconds. Ask for an earlier time, fewer digits or a smaller capacity."
            )
        if by_steps <= by_squaring:
            return self._advance(time, stepping, square=False)
        return self._advance(time, squaring, square=True)

    def _seconds_of_steps(self, mean: float, numbers: Numbers) -> float:
        """An estimate of the work for the series, over a Poisson number of steps with this mean."""
        size = len(self.chain)
        steps = mean + 10 * math.sqrt(mean * self.bits / 36) + (size if numbers.is_big else 200)
        return steps * (1e-5 + (self.entries + size) * numbers.seconds)

    def _seconds_of_squaring(self, mean: float, numbers: Numbers) -> float:
        """The same for repeated squaring, with the series for its first matrix."""
        size = len(self.chain)
        if size > _MAX_DENSE:
            return math.inf
        squarings = size**3 * numbers.seconds * (0.05 if numbers.bits == 53 else 0.5) * math.log2(mean + 2)
        terms = size if numbers.is_big else 250
        return squarings + terms * (1e-5 + size * (self.entries + size) * numbers.seconds)

    def _late(self, time: mpq, mean: float) -> list[Scalar] | None:
        """The law without any step, if the chain has settled or drained. ``mean`` counts the steps that this saves."""
        settled = self._settled(time) if self.settles else None
        if settled and settled[0] < 1:
            return settled
        if self.bits <= MACHINE_BITS and mean > _DRAINS_AFTER and (drained := self._drained(time)):
            return drained
        return settled

    @cached_property
    def _band(self) -> int:
        """How far apart the places of two states can be that a move joins."""
        return max((abs(k - j) for k, row in enumerate(self.chain.rows) for j in row if j > 1), default=0)

    @cached_property
    def _absorption(self) -> tuple[Scalar, list[Scalar]]:
        """The longest mean time until a state that is never left, and the law in the end. Where the work for these
        would be long, the time is infinite.
        """
        chain = self.chain
        size = len(self.chain)
        sinks = [k for k, row in enumerate(chain.rows) if not row]
        if len(sinks) > _MAX_SINKS or size * self._band**2 > _MAX_ELIMINATION:
            return INFINITY, []
        resolvent = Resolvent(chain, mpfr(0))
        longest = max(resolvent.solve([mpfr(bool(row)) for row in chain.rows]))
        if not longest < INFINITY:
            return INFINITY, []
        law = [mpfr(0)] * size
        for sink in sinks:
            chances = resolvent.solve([row.get(sink, mpfr(0)) for row in chain.rows])
            entering = (weight * chance for weight, chance in zip(chain.initial, chances, strict=True) if weight)
            law[sink] = sum(entering, chain.initial[sink])
        return longest, law

    def _drained(self, time: mpq) -> list[Scalar] | None:
        """The law in the end, if nothing that a machine number could show is still on its way; else None.

        By Markov's inequality, each stretch of twice the longest mean time absorbs at least half of what is left.
        """
        longest, law = self._absorption
        return list(law) if time > 2 * longest * _DRAINED_BITS else None

    def _advance(self, time: mpq, numbers: Numbers, *, square: bool) -> list[Scalar]:
        """The law at a time, from the latest earlier one that is known in this type of number."""
        with scalars(numbers.precision):
            if numbers not in self._steppers:
                first = numbers.array([ldexp(x, SCALE) for x in self.chain.initial])
                self._steppers[numbers] = Uniformized(self.chain, numbers, self.bits), {mpq(0): first}
            stepper, known = self._steppers[numbers]
            if time not in known:
                times = sorted(known)
                before = times[bisect_right(times, time) - 1]
                method = stepper.squaring if square else stepper.series
                known[time] = method(known[before], stepper.rate * (time - before))
                if len(known) > _SNAPSHOTS:
                    del known[list(known)[1]]
            law = [ldexp(scalar(x), -SCALE) for x in known[time].tolist()]
            if numbers.is_big and time:  # Each state of a chain can be reached.
                law[2:] = [x or ldexp(1, -UNDERFLOW_BITS) for x in law[2:]]
            return law

    @cached_property
    def _spectrum(self) -> tuple[list[Scalar], float] | None:
        """The stationary law, and a lower bound on the gap of the symmetrised generator."""
        from scipy.linalg import eig_banded

        rows = self.chain.rows
        size = len(self.chain) - 2
        width = self._band
        if not width or (width > 1 and width * size**2 >= 1e10):
            return None
        law = stationary(self.chain, range(2, size + 2))
        if not all(law[2:]):
            return None
        bands = np.zeros((width + 1, size))
        for k, row in enumerate(rows):
            for j, rate in row.items():
                if j > 1:
                    bands[0, k - 2] += float(rate / self.rate)
                    bands[abs(k - j), min(k, j) - 2] -= float(rate / self.rate * gmpy2.sqrt(law[k] / law[j])) / 2
        eigenvalues = eig_banded(bands, lower=True, eigvals_only=True, select="i", select_range=(1, 1))
        return law, eigenvalues[0] - 1e-13

    def _settled(self, time: mpq) -> list[Scalar] | None:
        """The stationary law, with a bound in place of the lost mass, if the time has reached it; else None.

        |p(t)/π - 1| ≤ exp(-gap t)/√(π(start) π) by Poincaré's inequality, which needs no reversibility.
        """
        if self._spectrum is None:
            return None
        law, gap = self._spectrum
        start = min(x for x, weight in zip(law, self.chain.initial, strict=True) if weight)
        if gap * self.rate * time < (self.bits + 8) * math.log(2) - gmpy2.log(start * min(law[2:])) / 2:
            return None
        # What would have been lost by the time of settling, and since, is at most this.
        edge = sum(x * row.get(0, 0) for x, row in zip(law, self.chain.rows, strict=True))
        return [edge * min(time / start, time + 1 / (gap * self.rate * start)), *law[1:]]
