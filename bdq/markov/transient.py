"""The law of a chain's level at a time t. The level is the second entry of each state.

A truncation gives each probability up to the mass that it has lost (Munsky and Khammash, 2006). For a mean, the
process bounds what the lost paths could add. A question about low levels needs only the paths that can still return
to them, however much of the mass has run away.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import gmpy2
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import by_parity, exact
from bdq.arithmetic.numbers.arrays import Scalar, ldexp, scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import FLOAT_BITS, Real, real
from bdq.arithmetic.numbers.underflow import NEGLIGIBLE_BITS, SMALLEST
from bdq.arithmetic.series.means import mean_from
from bdq.core.definitions import Solver
from bdq.core.parsing.parser import indicator
from bdq.markov.truncation import Truncation, Truncations, Underflowed

Law = dict[int, Scalar]
Weight = Callable[[int], Any]
Bound = Callable[[Scalar, int, mpq], Scalar]  # What the lost probability could add, from it, the level and the time.

_ONE_BY_ONE = 8  # After so many probabilities from one truncation, all the others are read too.


class TransientSolver(Solver):
    """Each measure is a method, to be called through `measure`."""

    reads_states = True

    def __init__(self, truncations: Truncations, time: sp.Expr) -> None:
        self.truncations, self.process, self.time = truncations, truncations.process, time
        self._floats: Law = {}
        self._beyond: Scalar | None = None  # 0, once no other number has a probability that a float could show.
        self._reads: Counter[int] = Counter()
        self._returns: tuple[tuple[int, mpq], list[Scalar]] | None = None

    def measure(self, name: str, args: tuple[Any, ...], bits: int) -> Real:
        return real(getattr(self, name)(*args, bits))

    def _law(self, cut: Truncation, time: mpq) -> tuple[Law, Scalar]:
        """The law of the number, and the probability that the truncation has lost."""
        known = cut.memo.get("law")
        if known is None or known[0] != time:
            law: Law = {}
            lost, _, *masses = cut.law(time)
            for state, mass in zip(cut.chain.states[2:], masses, strict=True):
                law[state[1]] = law[state[1]] + mass if state[1] in law else mass
            known = cut.memo["law"] = time, (law, lost)
        return known[1]

    def _read(
        self,
        value: Callable[[Law], Scalar],
        size: Weight,
        error: Bound,
        bits: int,
        least: int = 0,
        guess: int | None = None,
    ) -> Scalar:
        """``size(level)`` is the largest weight that the value gives to a probability up to that level."""
        time = exact(self.time, bits)

        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            law, lost = self._law(cut, time)
            found, hidden = value(law), ldexp(1, -NEGLIGIBLE_BITS) if cut.underflows and time else 0
            if hidden * size(cut.level) > ldexp(max(abs(found), SMALLEST), -bits - 4):
                raise Underflowed
            has_underflowed = lost < hidden and not cut.is_whole
            lost = hidden if has_underflowed else lost
            missing = lost and error(lost, cut.level, time)
            if has_underflowed and max(abs(found), SMALLEST) < missing < INFINITY:  # No higher level would lose less.
                raise Underflowed
            return found, missing

        return self.truncations.read(reading, bits, time, least, guess)

    def _mean(self, f: Weight, size: Weight, error: Bound, bits: int, guess: int | None = None) -> Scalar:
        return self._read(lambda law: gmpy2.fsum([f(k) * x for k, x in law.items()]), size, error, bits, 0, guess)

    def _guess(self, number: int, bits: int) -> int | None:
        """A low level that may do for a question about the numbers up to this one."""
        return self.process.point_of_no_return(number, bits, exact(self.time, bits))

    def _chances(self, level: int, time: mpq) -> list[Scalar]:
        """For each number, and last for all above the level, a bound on the chance that a lost path gets there."""
        known = self._returns
        if known is None or known[0] != (level, time):
            known = self._returns = (level, time), [*self.process.chances(level, time), mpfr(1)]
        return known[1]

    def _returning(self, number: int, lost: Scalar, level: int, time: mpq) -> Scalar:
        return lost * self._chances(level, time)[min(number, level + 1)]

    def _power(self, order: int, lost: Scalar, level: int, time: mpq) -> Scalar:
        return lost * self.process.power_bound(level, time, order)

    def _exponential(self, base: mpq, lost: Scalar, level: int, time: mpq) -> Scalar:
        return self.process.exponential_bound(base, lost, level, time)

    def _damped(self, base: mpq, lost: Scalar, level: int, time: mpq) -> Scalar:
        """What the lost paths add to a generating function inside the unit disc."""
        return lost * max(scalar(base) ** k * chance for k, chance in enumerate(self._chances(level, time)))

    def p(self, state: sp.Integer, bits: int) -> Scalar:
        number = int(state)
        if bits <= FLOAT_BITS and (known := self._floats.get(number, self._beyond)) is not None:
            return known
        time = exact(self.time, bits)

        def reading(cut: Truncation) -> tuple[Scalar, Scalar]:
            law, lost = self._law(cut, time)
            if cut.underflows:
                self._reads[cut.level] += 1
                if self._reads[cut.level] == _ONE_BY_ONE:
                    self._keep_floats(law, lost, cut.level, time)
            value = law.get(number, mpfr(0))
            if lost <= ldexp(value, -bits - 2) or number > cut.level:
                return value, lost if self.process.top is None or number <= self.process.top else mpfr(0)
            return value, self._returning(number, lost, cut.level, time)

        return self.truncations.read(reading, bits, time, number + number // 4 + 8, self._guess(number, bits))

    def _keep_floats(self, law: Law, lost: Scalar, level: int, time: mpq) -> None:
        """All the probabilities that this truncation gives to the accuracy of floats."""
        floats, floor = {}, ldexp(1, -NEGLIGIBLE_BITS)
        has_chances = self._returns is not None and self._returns[0] == (level, time)
        for k, value in law.items():
            allowed = max(ldexp(value, -FLOAT_BITS - 2), floor)
            if lost <= allowed or (has_chances and self._returning(k, lost, level, time) <= allowed):
                floats[k] = value if value > SMALLEST else mpfr(0)
        self._floats, self._beyond = floats, mpfr(0) if lost <= floor else None

    def p0(self, bits: int) -> Scalar:
        return self.p(sp.S.Zero, bits)

    def tail(self, state: sp.Integer, bits: int) -> Scalar:
        first = int(state)
        if first > 0 and (guess := self._guess(first - 1, bits)):
            back, more = partial(self._returning, first - 1), 4  # The bits that the subtraction may cost.
            while more < 32:
                below = self._mean(lambda k: k < first, lambda _: 1, back, bits + more, guess)
                with scalars(bits + 64):
                    if 1 - below >= ldexp(1, -more):
                        return 1 - below
                    more = 3 - gmpy2.frexp(max(1 - below, ldexp(1, -32)))[0]

        def error(lost: Scalar, *_: Any) -> Scalar:
            return lost if self.process.top is None or first <= self.process.top else mpfr(0)

        def total(law: Law) -> Scalar:
            return gmpy2.fsum([x for k, x in law.items() if k >= first])

        return min(self._read(total, lambda _: 1, error, bits, first + first // 4 + 8), mpfr(1))

    def moment(self, order: sp.Integer, bits: int) -> Scalar:
        power = int(order)
        return self._mean(lambda k: k**power, lambda k: k**power, partial(self._power, power), bits)

    def E(self, value: sp.Expr, bits: int) -> Real:
        is_endless = self.process.top is None and self.time != 0
        return mean_from(self.measure, value, bits, is_endless=is_endless)

    def Pr(self, condition: sp.Basic, bits: int) -> Real:
        return self.E(indicator(condition), bits)

    def Ls(self, bits: int) -> Scalar:
        return self.moment(sp.S.One, bits)

    def var(self, bits: int) -> Scalar:
        def spread(law: Law) -> Scalar:
            # About the mode, the square of the mean is never much larger than the variance.
            mode = max(law, key=law.__getitem__)
            mean = gmpy2.fsum([(k - mode) * mass for k, mass in law.items()])
            return gmpy2.fsum([(k - mode - mean) ** 2 * mass for k, mass in law.items()])

        return self._read(spread, lambda k: k**2, lambda lost, *where: self._power(2, 4 * lost, *where), bits)

    def pgf(self, z: sp.Expr, bits: int) -> Scalar:
        def part(parity: int | None, wanted: int) -> Scalar:
            x = abs(exact(z, wanted + 32))

            def weight(level: int) -> Scalar:
                return scalar(x) ** level if parity in (None, level % 2) else 0

            if x <= 1:
                guess = self._guess(int(wanted / (1 - x)), wanted) if x < 1 else None
                return self._mean(weight, lambda _: 1, partial(self._damped, x), wanted, guess)
            return self._mean(weight, lambda k: scalar(x) ** k, partial(self._exponential, x), wanted)

        return by_parity(part, z, bits) if z else self.p0(bits)
