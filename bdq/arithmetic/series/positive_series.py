"""Sums Σ f(n) w(n) of positive terms, where w(n+1)/w(n) is a given formula in n.

Only the terms that matter are visited, and a sum stops only on a bound for all that is left. A geometric
series has a closed form. A periodic one is summed a period at a time. A series whose ratio is a product of
`Powers` is walked outwards from each of its peaks, and a slow tail of it is summed by `far_sum`. Any other
is walked from its start, until interval arithmetic bounds the rest.
"""

import math
from collections.abc import Iterator
from functools import cache, cached_property, lru_cache
from itertools import accumulate, count, pairwise
from operator import mul

import numpy as np
import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.bounds.enclosure import enclosure
from bdq.arithmetic.bounds.gammas import split_gammas
from bdq.arithmetic.bounds.pieces import spans
from bdq.arithmetic.bounds.signs import fraction, sign_changes
from bdq.arithmetic.bounds.tails import ratio_test, rest
from bdq.arithmetic.evaluation import probes
from bdq.arithmetic.evaluation.evaluate import Sequence, evaluate, holds, is_rational
from bdq.arithmetic.evaluation.periods import is_erratic, period_of, quotient_range, residues
from bdq.arithmetic.numbers.arrays import scalar, scalars
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.numbers.precision import Real, context, real
from bdq.arithmetic.series.powers import Powers, far_sum
from bdq.core.errors import PrecisionError
from bdq.core.expressions import Called
from bdq.symbols import n

MAX_TERMS = 1_000_000
_SHORT = 200
_FOLDED = 64  # The longest period over which ratios that vary with n are multiplied out.


def shifted(expression: sp.Expr) -> sp.Expr:
    return expression.xreplace({n: n + 1})


@lru_cache(maxsize=1024)
def _step_of(weight: sp.Expr) -> sp.Expr:
    return sp.powsimp(shifted(weight) / weight, combine="exp")


def _too_long(state: int) -> PrecisionError:
    return PrecisionError(
        f"The sum needs terms out to n = {state:.3g} or further, and bdq adds at most {MAX_TERMS:,}. "
        "Rates that are products of powers of polynomials in n reach much further."
    )


def _no_bound(ratio: sp.Expr) -> PrecisionError:
    return PrecisionError(
        f"bdq finds no bound on a sum whose terms have the ratio {ratio}, so it cannot tell whether the sum "
        "converges or where it may stop. Give a capacity."
    )


def _monotone_runs(excess: Sequence, low: int, high: int | None) -> list[tuple[int, int | None]]:
    """The first and last states of the runs on which terms are monotone, where ``excess`` is their ratio minus 1."""
    starts = [low]
    if high != low:
        crossings = sign_changes(excess.expression, low, None if high is None else high - 1)
        for before, state in pairwise([low, *crossings]):
            if (excess.sign(before) > 0) != (excess.sign(state) > 0):
                starts.append(state)
    return spans(low, high, starts)


class Series:
    """The terms w(n) for low ≤ n ≤ high, with w(low) = 1. Results have the thread's working precision."""

    def __init__(self, ratio: sp.Expr, low: int, high: int | None) -> None:
        self.ratio = Sequence(ratio)
        self.low = low
        self.high = high
        self._ratios: dict[tuple[int, int], Real] = {}
        self._terms: dict[int, list[Real]] = {}
        self._folds: dict[int, tuple[Series, list[sp.Expr]]] = {}

    @cached_property
    def powers(self) -> Powers | None:
        return Powers.of(self.ratio.expression)

    def _step(self, state: int) -> Real:
        key = state, context().prec
        if key not in self._ratios:
            self._ratios[key] = self.ratio(state)
        return self._ratios[key]

    def _period(self, weight: sp.Expr = sp.S.One) -> int:
        """The period by which to fold the series, or 1."""
        period = period_of(sp.Tuple(self.ratio.expression, weight))
        is_long = period > _FOLDED and any(x.has(n) for x in residues(self.ratio.expression, period))
        return 1 if is_long else period

    def _fold(self, period: int) -> tuple["Series", list[sp.Expr]]:
        """The series of the terms w(period·n), and for each residue r the factor from there to w(period·n + r)."""
        if period not in self._folds:
            *factors, ratio = accumulate(residues(self.ratio.expression, period), mul, initial=sp.S.One)
            self._folds[period] = Series(ratio, *quotient_range(self.low, self.high, period, 0)), factors
        return self._folds[period]

    def term(self, state: int) -> Real:
        """w(n) in one state."""
        terms = self._terms.setdefault(context().prec, [context().one])
        offset = state - self.low
        if offset > len(terms) + _SHORT:
            if self.powers:
                return self.powers.product(self.low, state)
            period = self._period()
            if 1 < period < offset // 2:
                folded, factors = self._fold(period)
                quotient, residue = divmod(state, period)
                return self.term(period * folded.low) * folded.term(quotient) * Sequence(factors[residue])(quotient)
        if offset > MAX_TERMS:
            raise _too_long(state)
        while len(terms) <= offset:
            terms.append(terms[-1] * self._step(self.low + len(terms) - 1))
        return terms[offset]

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
        return self.ratio.expression * _step_of(weight.as_coeff_Mul()[1])

    def converges(self, weight: sp.Expr = sp.S.One) -> bool:
        """Whether Σ f(n) w(n) is finite."""
        if self.high is not None:
            return True
        powers = Powers.of(self._combined(weight))
        if powers:
            return powers.converges()
        period = self._period(weight)
        if period > 1:
            folded, factors = self._fold(period)
            weights = map(mul, residues(weight, period), factors)
            return all(map(folded.converges, {x.as_coeff_Mul()[1] for x in weights if x != 0}))
        if self._is_probed(weight):
            return probes.dies_out(self._survey(weight)[1])
        verdict = ratio_test(self.ratio.expression, weight, self.low)
        if verdict is None:
            raise _no_bound(self.ratio.expression)
        _, bound = verdict
        return bool(bound < INFINITY)

    def sum(self, weight: sp.Expr, low: int, high: int | None, *, alternate: bool = False) -> Real:
        """Σ f(n) w(n) from low to high. With ``alternate``, odd n count negatively."""
        ctx = context()
        f = Sequence(weight)
        if weight == 0 or (high is not None and high < low):
            return ctx.zero
        period = self._period(weight) if high is None or high - low >= _SHORT else 1
        if high is not None and high - low < max(_SHORT, 3 * period):
            terms = self._walk(f, low, high, 1)
            return ctx.fsum(-term if alternate and state % 2 else term for state, term in terms)
        if not is_erratic(weight) and not f(low):
            return self.sum(weight, low + 1, high, alternate=alternate)
        gammas, others, gamma_step = split_gammas(weight, low, high)
        if gammas != 1:  # Their ratio is rational, so they join the terms of a new series.
            joined = Series(self.ratio.expression * gamma_step, low, high)
            return self.term(low) * Sequence(gammas)(low) * joined.sum(others, low, high, alternate=alternate)
        if high is None and not self.converges(weight):
            return ctx.inf
        if period > 1:
            if alternate and period % 2:
                period *= 2
            return self._by_periods(weight, low, high, period, alternate)
        closed = self._geometric(weight, low, high, -1 if alternate else 1)
        if closed is not None:
            return closed
        powers = Powers.of(self._combined(weight)) if self.powers else None
        if powers is None:
            return self._from_start(f, low, high, alternate)
        far = max(low, 4 * powers.reach + 2 * ctx.prec)
        is_slow = powers.base == 1 and powers.degree == 0 and holds(abs(powers.scale - 1) < sp.Rational(1, 50), {})
        if is_slow and not alternate and (high is None or high > far + 5000):
            tail = self.term(far) * f(far) * far_sum(powers, far, high)
            return tail + self._from_peaks(f, low, far - 1, alternate) if far > low else tail
        return self._from_peaks(f, low, high, alternate)

    def _from_peaks(self, weight: Sequence, low: int, high: int | None, alternate: bool) -> Real:
        """The sum by its runs of monotone terms. A run that rises and the next make a hump."""
        excess = Sequence(self._combined(weight.expression) - 1)
        runs = _monotone_runs(excess, low, high)
        total = context().zero
        while runs:
            first, last = runs.pop(0)
            if runs and not alternate and excess.sign(first) > 0:
                hump = self._wide_hump(weight, first, *runs[0])
                if hump is not None:
                    total += hump
                    runs.pop(0)
                    continue
            total += self._monotone(weight, excess, first, last, alternate)
        return total

    def _by_periods(self, weight: sp.Expr, low: int, high: int | None, period: int, alternate: bool) -> Real:
        """The states before the first whole period one by one, and then each residue as a series of its own."""
        folded, factors = self._fold(period)
        first = period * quotient_range(low, high, period, 0)[0]
        folded_sum = cache(folded.sum)
        total = context().zero
        for residue, (f, factor) in enumerate(zip(residues(weight, period), factors, strict=True)):
            constant, varying = sp.expand_power_exp(f * factor).as_independent(n, as_Add=False)
            if constant != 0:
                part = folded_sum(varying, *quotient_range(first, high, period, residue)) * Sequence(constant)(0)
                total += -part if alternate and residue % 2 else part
        return self.sum(weight, low, first - 1, alternate=alternate) + self.term(period * folded.low) * total

    def _span(self, weight: sp.Expr, low: int, high: int | None) -> Real:
        """Where the terms fall from low to high, those from any state on sum to at most this many times the first."""
        if high is not None:
            return high - low + 1
        verdict = ratio_test(self._combined(weight), sp.S.One, low)
        if verdict is None:
            raise _no_bound(self.ratio.expression)
        state, bound = verdict
        return state - low + real(bound)

    def _wide_hump(self, weight: Sequence, low: int, peak: int, high: int | None) -> Real | None:
        """The sum of a smooth hump that dies out on both sides, from every h-th term. None if it is too narrow.

        By Poisson's summation formula the error falls like exp(-2π²σ²/h²) for a hump of width σ.
        """
        ctx = context()

        def term(state: int) -> Real:
            return self.term(state) * weight(state)

        reach = 8 * ctx.prec
        if peak - low < 2 * reach:
            return None
        small = ctx.ldexp(term(peak), -ctx.prec) / (peak - low + self._span(weight.expression, peak, high))
        while (high is not None and peak + reach > high) or max(term(peak - reach), term(peak + reach)) > small:
            reach += reach // 2
            if reach > (peak - low) * 3 // 4:
                return None
        stride = reach // (ctx.prec + 24)
        terms = [term(state) for state in range(peak - reach, peak + reach + 1, stride)]
        even, odd = ctx.fsum(terms[::2]), ctx.fsum(terms[1::2])
        # Half the stride gives four times the bits.
        return stride * (even + odd) if abs(even - odd) < ctx.ldexp(even, -ctx.prec // 3) else None

    def _monotone(self, weight: Sequence, excess: Sequence, low: int, high: int | None, alternate: bool) -> Real:
        """The sum of a run of monotone terms, from its larger end until the rest is negligible."""
        ctx = context()
        rising = high is not None and high > low and excess.sign(low) > 0
        start, stop, step = (high or 0, low, -1) if rising else (low, high, 1)
        ahead = start + step * MAX_TERMS
        first = self.term(start) * weight(start)
        small = ctx.ldexp(first, -ctx.prec) / self._span(weight.expression, low, high)
        if (high is None or high - low > MAX_TERMS) and self.term(ahead) * weight(ahead) > small:
            raise _too_long(ahead)
        total = ctx.zero
        for state, term in self._walk(weight, start, stop, step):
            total += -term if alternate and state % 2 else term
            if term < small:
                break
        return total

    def _geometric(self, weight: sp.Expr, low: int, high: int | None, sign: int) -> Real | None:
        """Σ P(n) xⁿ, from the forward differences of the polynomial P. None if the sum has another form."""
        pairs = ((x, *x.as_base_exp()) for x in sp.Mul.make_args(weight))
        growth = sp.Mul(*(x for x, base, times in pairs if not base.has(n) and (times / n).is_Integer))
        constant, varying = (weight / growth).as_independent(n, as_Add=False)
        if not (self.powers and self.powers.base == 1 and not self.powers.factors and is_rational(varying)):
            return None
        polynomial, below = fraction(varying)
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
        return first * evaluate(total, {n: mpq((high or 0) - low + 1)}, bits)

    def _from_start(self, weight: Sequence, low: int, high: int | None, alternate: bool) -> Real:
        """Term by term. Where the terms have become small, a bound on the rest says whether they stay so."""
        ctx, ratio = context(), self.ratio.expression
        probed = self._is_probed(weight.expression)
        check = self._last_that_matters(weight.expression, low, high) if probed else max(low, 2)
        if high is None or high - low > MAX_TERMS:
            is_slow = enclosure(ratio, low + MAX_TERMS // 100, low + MAX_TERMS).low > 1 - 1e-5
            if check - low > 0.9 * MAX_TERMS or (is_slow and not weight.expression.has(sp.Pow)):
                raise _too_long(low + MAX_TERMS)
            if high is not None and ratio.has(sp.sin, sp.cos) and enclosure(ratio, high - 1000, high).high > 1:
                raise _too_long(high)  # Intervals never see that the waves make up for each other.
        total = size = ctx.zero
        term = self.term(low)
        for state in count(low):
            added = term * weight(state)
            total += -added if alternate and state % 2 else added
            size += abs(added)
            if state == high:
                break
            term *= self._step(state)
            if not term:
                break
            goal = ctx.ldexp(size, -ctx.prec)
            if state >= check and abs(added) <= goal:
                with scalars(64):
                    if probed or rest(ratio, weight.expression, state + 1, high, scalar(goal / term)) < INFINITY:
                        break
                check = state + (state - low) // 4 + 8
            if state - low > MAX_TERMS:
                raise _too_long(state)
        return total

    def _is_probed(self, weight: sp.Expr) -> bool:
        return bool(self.ratio.expression.has(Called) or weight.has(Called))

    @cached_property
    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """For a Python function: states, and an estimate of log w(n) in each."""
        return probes.log_weights(self.ratio.expression, self.low, self.high)

    def _survey(self, weight: sp.Expr) -> tuple[np.ndarray, np.ndarray]:
        """States, and an estimate of log(n f(n) w(n)), the size of the sum around n."""
        states, heights = self.profile
        return states, heights + np.log(states + 1) + probes.logarithms(weight, states)

    def _last_that_matters(self, weight: sp.Expr, low: int, high: int | None) -> int:
        """By estimate, the last state whose term shows at the working precision."""
        states, heights = self._survey(weight)
        inside = (states >= low) & (states <= (math.inf if high is None else high))
        floor = heights[inside].max(initial=-np.inf) - 0.7 * context().prec - 16
        return int(states[inside & (heights > floor)].max(initial=low))
