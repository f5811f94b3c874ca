"""Sums Σ f(n) w(n) of positive terms, where w(n+1)/w(n) is a given formula in n.

Only the terms that matter are visited. A geometric series has a closed form. A series whose ratio
is a product of `Powers` is walked outwards from each of its peaks, and a slow tail of it is summed
by `far_sum`. Any other series is surveyed at `probes`, then walked from its start.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import count, pairwise

import sympy as sp

from bdq.core.errors import PrecisionError, UndefinedError
from bdq.core.expressions import Called
from bdq.numeric.evaluate import Sequence, evaluate, holds, is_rational
from bdq.numeric.powers import Powers, far_sum
from bdq.numeric.precision import Real, context, real, working
from bdq.numeric.signs import fraction, is_erratic, probes, sign_changes
from bdq.symbols import n

MAX_TERMS = 1_000_000
_SHORT = 200
_MARGIN = 24  # Bits by which a term must be negligible, to cover all the terms after it.


def shifted(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({n: n + 1})


def _too_long(state: int) -> PrecisionError:
    return PrecisionError(
        f"The sum needs terms out to n = {state:.3g} or further, and bdq adds at most {MAX_TERMS:,}. "
        "Rates that are products of powers of polynomials in n reach much further."
    )


class Series:
    """The terms w(n) for low ≤ n ≤ high, with w(low) = 1. Results have the thread's working precision."""

    def __init__(self, ratio: sp.Expr, low: int, high: int | None) -> None:
        self.ratio, self.low, self.high = Sequence(ratio), low, high
        self._ratios: dict[int, Real] = {}
        self._terms: list[Real] = []
        self._precision = 0

    @cached_property
    def powers(self) -> Powers | None:
        return Powers.of(self.ratio.expression)

    def _step(self, state: int) -> Real:
        if state not in self._ratios:
            self._ratios[state] = self.ratio(state)
        return self._ratios[state]

    def term(self, state: int) -> Real:
        ctx = context()
        if ctx.prec != self._precision:
            self._ratios, self._terms, self._precision = {}, [ctx.one], ctx.prec
        offset = state - self.low
        if offset > len(self._terms) + _SHORT and self.powers:
            return self.powers.product(self.low, state)
        if offset > MAX_TERMS:
            raise _too_long(state)
        while len(self._terms) <= offset:
            self._terms.append(self._terms[-1] * self._step(self.low + len(self._terms) - 1))
        return self._terms[offset]

    def _walk(self, weight: Sequence, start: int, stop: int | None, step: int) -> Iterator[tuple[int, Real]]:
        """States from start to stop, both included, each with f(n) w(n)."""
        term = self.term(start)
        for state in count(start, step):
            yield state, term if weight.expression == 1 else term * weight(state)
            if state == stop:
                return
            if abs(state - start) > MAX_TERMS:
                raise _too_long(state)
            term = term * self._step(state) if step > 0 else term / self._step(state - 1)

    def _combined(self, weight: sp.Expr) -> sp.Expr:
        """The ratio of neighbouring weighted terms."""
        return self.ratio.expression * sp.powsimp(shifted(weight) / weight, combine="exp")

    def converges(self, weight: sp.Expr = sp.S.One) -> bool:
        if self.high is not None:
            return True
        powers = Powers.of(self._combined(weight))
        if powers:
            return powers.converges()
        *_, (_, before), (_, last) = self._survey(weight, self.low, None)
        return last < before - 1e-3

    def sum(self, weight: sp.Expr, low: int, high: int | None, *, alternate: bool = False) -> Real:
        """Σ f(n) w(n) from low to high. With ``alternate``, odd n count negatively."""
        ctx = context()
        f = Sequence(weight)
        if weight == 0:
            return ctx.zero
        if high is not None and high - low < _SHORT:
            terms = self._walk(f, low, high, 1)
            return ctx.fsum(-term if alternate and state % 2 else term for state, term in terms)
        if not is_erratic(weight) and not f(low):
            return self.sum(weight, low + 1, high, alternate=alternate)
        if high is None and not self.converges(weight):
            return ctx.inf
        closed = self._geometric(weight, low, high, -1 if alternate else 1)
        if closed is not None:
            return closed
        ratio = self._combined(weight)
        powers = Powers.of(ratio) if self.powers else None
        if powers is None:
            return self._surveyed(f, low, high, alternate)
        total = ctx.zero
        far = max(low, 4 * powers.reach + 2 * ctx.prec)
        slow = powers.base == 1 and powers.degree == 0 and holds(abs(powers.scale - 1) < sp.Rational(1, 50), {})
        if slow and not alternate and (high is None or high > far + 5000):
            total, high = self.term(far) * f(far) * far_sum(powers, far, high), far - 1
        if high is not None and high < low:
            return total
        # The terms are monotone between the states where their ratio crosses 1.
        turns = sign_changes(ratio - 1, low, None if high is None else high - 1) if high != low else []
        excess = Sequence(ratio - 1)
        starts = [
            low,
            *(x for before, x in pairwise([low, *turns]) if (excess.sign(before) > 0) != (excess.sign(x) > 0)),
        ]
        stretches = list(zip(starts, [*(start - 1 for start in starts[1:]), high], strict=True))
        while stretches:
            first, last = stretches.pop(0)
            if stretches and not alternate and excess.sign(first) > 0:
                hump = self._wide_hump(f, first, *stretches[0])
                if hump is not None:
                    total, stretches = total + hump, stretches[1:]
                    continue
            total += self._monotone(f, excess, first, last, alternate)
        return total

    def _wide_hump(self, weight: Sequence, low: int, peak: int, high: int | None) -> Real | None:
        """A smooth hump that dies out on both sides, from every h-th term.

        By Poisson's summation formula the error falls like exp(-2π²σ²/h²) for a hump of width σ.
        """
        ctx = context()

        def term(state: int) -> Real:
            return self.term(state) * weight(state)

        reach = 8 * ctx.prec
        if peak - low < 2 * reach:
            return None
        small = ctx.ldexp(term(peak), -ctx.prec - _MARGIN - peak.bit_length())
        while max(term(peak - reach), term(peak + reach) if high is None or peak + reach <= high else ctx.inf) > small:
            reach += reach // 2
            if reach > (peak - low) * 3 // 4:
                return None
        stride = reach // (ctx.prec + _MARGIN)
        terms = [term(state) for state in range(peak - reach, peak + reach + 1, stride)]
        even, odd = ctx.fsum(terms[::2]), ctx.fsum(terms[1::2])
        # Half the stride gives four times the bits.
        return stride * (even + odd) if abs(even - odd) < ctx.ldexp(even, -ctx.prec // 3) else None

    def _monotone(self, weight: Sequence, excess: Sequence, low: int, high: int | None, alternate: bool) -> Real:
        """A stretch of monotone terms, from its larger end until the rest is negligible."""
        ctx = context()
        rising = high is not None and high > low and excess.sign(low) > 0
        start, stop, step = (high or 0, low, -1) if rising else (low, high, 1)
        ahead = start + step * MAX_TERMS
        first = self.term(start) * weight(start)
        small = ctx.ldexp(first, -ctx.prec - _MARGIN)
        if (high is None or high - low > MAX_TERMS) and self.term(ahead) * weight(ahead) > small:
            raise _too_long(ahead)
        total = ctx.zero
        for state, term in self._walk(weight, start, stop, step):
            total += -term if alternate and state % 2 else term
            if term < small:
                break
        return total

    def _geometric(self, weight: sp.Expr, low: int, high: int | None, sign: int) -> Real | None:
        """Σ P(n) xⁿ, from the forward differences of the polynomial P."""
        growth = sp.Mul(*(x for x in sp.Mul.make_args(weight) if x.is_Pow and x.exp == n and not x.base.has(n)))
        constant, rest = (weight / growth).as_independent(n, as_Add=False)
        if not (self.powers and self.powers.base == 1 and not self.powers.factors and is_rational(rest)):
            return None
        polynomial, below = fraction(rest)
        if below.degree() > 0:
            return None
        x = sign * self.powers.scale * growth.subs(n, 1)
        differences = [polynomial.quo_ground(below.LC)]
        while differences[-1].degree() > 0:
            differences.append(differences[-1].shift(1) - differences[-1])

        def at(state: int) -> Iterator[tuple[int, sp.Rational]]:
            return enumerate(sp.QQ.to_sympy(difference(state)) for difference in differences)

        def remainder(state: int) -> sp.Expr:
            return sp.Add(*(value * x**k / (1 - x) ** (k + 1) for k, value in at(state)))

        if high is None:
            total = remainder(low)
        elif x == 1:
            total = sp.Add(*(value * math.comb(high - low + 1, k + 1) for k, value in at(low)))
        else:
            total = remainder(low) - x**n * remainder(high + 1)
        bits = context().prec
        first = self.term(low) * Sequence(constant * growth)(low) * sign**low
        return first * evaluate(total, {n: sp.QQ((high or 0) - low + 1)}, bits)

    @cached_property
    def _profile(self) -> list[tuple[int, float]]:
        """An estimate of log w(n) at the probes, by the trapezoid rule on the logarithm of the ratio."""
        ctx, expression = context(), self.ratio.expression
        window = 12 if is_erratic(expression) else 1
        profile: list[tuple[int, float]] = []
        height = peak = before = 0.0
        for state in probes(expression, self.low, None if self.high is None else max(self.low, self.high - window)):
            try:
                with working(24 + state.bit_length()):
                    states = range(state, state + window if self.high is None else min(state + window, self.high))
                    slope = float(ctx.log(ctx.fprod(map(self.ratio, states)))) / max(1, len(states))
            except (PrecisionError, UndefinedError):
                break
            if profile:
                gap = state - profile[-1][0]
                height += before if gap == 1 else gap * (before + slope) / 2
            profile.append((state, height))
            before, peak = slope, max(peak, height)
            if not abs(height) < 1e300 or (expression.has(Called) and abs(slope) > 600):
                break
        return profile

    def _survey(self, weight: sp.Expr, low: int, high: int | None) -> list[tuple[int, float]]:
        """An estimate of log(n f(n) w(n)), the size of the sum around n, at the probes from low to high."""
        ctx, f = context(), Sequence(weight)
        survey = []
        with working(24):
            for state, height in self._profile:
                if state >= low and (high is None or state <= high):
                    try:
                        survey.append((state, height + float(ctx.log(abs(f(state)) * (state + 1)))))
                    except (PrecisionError, UndefinedError):
                        break
        return survey

    def _surveyed(self, weight: Sequence, low: int, high: int | None, alternate: bool) -> Real:
        ctx = context()
        survey = self._survey(weight.expression, low, high)
        floor = max((height for _, height in survey), default=0) - 0.7 * ctx.prec
        needed = max((state for state, height in survey if height >= floor), default=low)
        if needed - self.low > MAX_TERMS or (needed - self.low > 0.9 * MAX_TERMS and high is None):
            raise _too_long(needed)
        total, size, quiet = ctx.zero, ctx.zero, 0
        for state, term in self._walk(weight, low, high, 1):
            total += -term if alternate and state % 2 else term
            size += term
            quiet = quiet + 1 if term <= ctx.ldexp(size, -ctx.prec - _MARGIN) else 0
            if quiet >= 12 and state >= needed:
                break
        return real(total)
