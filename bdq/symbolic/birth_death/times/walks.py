"""Transients of walks whose steps have constant rates, or lead one way only.

Reflected at 0, the law is a series of Bessel functions (Bailey, 1954). Between two walls, the generator's
eigenvectors are sines. On a one-way walk, each state is reached after a sum of exponential times.
"""

from collections.abc import Callable

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.expressions import fresh_index
from bdq.core.parameters import Values
from bdq.symbolic.algebra.inversion import S, inverse_laplace
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.sums import Notes, Sums
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm
from bdq.symbolic.algebra.tidy import Tidy
from bdq.symbolic.birth_death.steady.formulas import ONE, ZERO
from bdq.symbolic.birth_death.times.laplace import linear_moment
from bdq.symbols import n, t

OfState = Callable[[sp.Expr], sp.Expr]


def finite_sum(term: Callable[[sp.Expr], sp.Expr], last: sp.Expr, index: sp.Symbol) -> sp.Expr:
    """Σ term(k) for k from 0 to last: written out if it is short, or else a Sum with its sign in front."""
    if last.is_Integer and last <= WRITTEN_OUT // 3:
        return sp.Add(*(term(sp.Integer(k)) for k in range(last + 1)))
    body = term(index)
    return -sp.Sum(-body, (index, 0, last)) if body.could_extract_minus_sign() else sp.Sum(body, (index, 0, last))


class TransientLaw:
    """The law of the number at the time t. A subclass gives p(n) and the moments, and the other measures follow.

    ``parts`` are the formulas whose names a new index must avoid.
    """

    start: sp.Expr
    parts: tuple[sp.Expr, ...]

    def p(self, state: sp.Expr) -> sp.Expr:
        raise NotImplementedError

    def moment(self, order: sp.Expr) -> sp.Expr:
        raise NotImplementedError

    def p0(self) -> sp.Expr:
        return self.p(ZERO)

    def Ls(self) -> sp.Expr:
        return self.moment(ONE)

    def var(self) -> sp.Expr:
        return self.moment(sp.Integer(2)) - self.Ls() ** 2

    def tail(self, state: sp.Expr) -> sp.Expr:
        return 1 - finite_sum(self.p, state - 1, fresh_index(self.p(state), state))

    def _integer_order(self, order: sp.Expr) -> int:
        if not order.is_Integer:
            raise NoClosedForm("Give the order of a transient moment as a number, such as moment(3).")
        return int(order)


class Reflected(TransientLaw):
    """The walk with constant rates that is reflected at 0, from the start i.

    For the free walk X, P(N ≥ n) = P(X ≥ n - i) + ρⁿ P(X < -n - i) by reflection. ``in_rates`` writes rho as lam/mu.
    """

    def __init__(self, birth: sp.Expr, death: sp.Expr, start: sp.Expr, in_rates: Values) -> None:
        self.start = start
        self.load = sp.cancel(birth / death)
        self.parts = (birth, death, start)
        birth, death = birth.xreplace(in_rates), death.xreplace(in_rates)
        self.decay = sp.exp(sp.Mul(-1, t, birth + death))
        self.argument = 2 * t * sp.sqrt(birth * death)

    def _free_walk(self, steps: sp.Expr) -> sp.Expr:
        """P(X = steps), without the factor ``decay``."""
        order = -steps if steps.could_extract_minus_sign() and steps.as_coeff_Add()[0] <= 0 else steps
        return self.load ** (steps / 2) * sp.besseli(order, self.argument)

    def _sum_from(self, term: Callable[[sp.Expr], sp.Expr], first: sp.Expr) -> sp.Expr:
        index = fresh_index(first, *self.parts)
        return sp.Sum(term(index), (index, first, sp.oo))

    def p(self, state: sp.Expr) -> sp.Expr:
        edge = state + self.start + 1
        far = (1 - self.load) * self.load**state * self._sum_from(lambda k: self._free_walk(-k), edge + 1)
        mirrored = sp.powsimp(self.load**state * self._free_walk(-edge))
        return self.decay * (self._free_walk(state - self.start) + mirrored + far)

    def _mean(self, f: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        """The mean of f(N), as f(0) + Σ (f(n) - f(n - 1)) P(N ≥ n) with the order of summation changed."""

        def below(k: sp.Expr) -> sp.Expr:
            j = fresh_index(k, *self.parts)
            difference = sp.factor(sp.expand_power_exp(f(j) - f(j - 1)))
            return self._free_walk(-k) * sp.Sum(difference * self.load**j, (j, 1, k - self.start - 1))

        above = self._sum_from(lambda k: (f(k) - f(ZERO)) * self._free_walk(k - self.start), ONE)
        return f(ZERO) + self.decay * (above + self._sum_from(below, self.start + 2))

    def moment(self, order: sp.Expr) -> sp.Expr:
        return self._mean(lambda k: k ** self._integer_order(order)) if order != 0 else ONE

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        return self._mean(lambda k: argument**k) if argument != 0 else self.p0()

    def hitting_density(self) -> sp.Expr:
        """The density of the time until the walk first reaches 0, by the hitting time theorem."""
        return self.start / t * self.decay * self._free_walk(-self.start)

    def hitting_chance(self) -> sp.Expr:
        """The probability that the walk has reached 0: the free walk is that low now, or has come back from there."""
        returned = self.load**-self.start * self._sum_from(self._free_walk, self.start + 1)
        return self.decay * (self._sum_from(lambda k: self._free_walk(-k), self.start) + returned)


class BoundedWalk(TransientLaw):
    """Constant rates up to a capacity K. The k-th eigenvector is a sine with the angle kπ/(K + 1)."""

    def __init__(
        self, birth: sp.Expr, death: sp.Expr, top: sp.Expr, start: sp.Expr, region: Region, tidy: Tidy, in_rates: Values
    ) -> None:
        self.top = top
        self.start = start
        self.parts = (birth, death, top, start)
        self.load = sp.cancel(birth / death)
        self.tidy = tidy
        self.birth = birth.xreplace(in_rates)
        self.death = death.xreplace(in_rates)
        self.sums = Sums(ProductTerm(self.load, ZERO, region), top + 1)

    def _steady(self, total: sp.Expr) -> sp.Expr:
        """A sum of the weights ρⁿ, over their total."""
        return self.tidy.quotient(total, self.sums.of(ONE, Notes()))

    def _modes(self, weight: Callable[[OfState, sp.Expr], sp.Expr], *others: sp.Expr) -> sp.Expr:
        """The part of a measure that decays, as a sum over the eigenvectors.

        ``weight`` gives the measure of one eigenvector, from its value in each state and its rate of decay.
        """
        k = fresh_index(*self.parts, *others)
        root = sp.sqrt(self.load)
        angle = sp.pi * k / (self.top + 1)
        decay = self.birth + self.death - 2 * sp.sqrt(self.birth * self.death) * sp.cos(angle)

        def shape(state: sp.Expr) -> sp.Expr:
            return root * sp.sin(angle * (state + 1)) - sp.sin(angle * state)

        term = weight(lambda x: root ** (x - self.start) * shape(x), decay) * shape(self.start) * sp.exp(-decay * t)
        factor, term = (term / decay).as_independent(k, as_Add=False)
        return 2 * self.death * factor / (self.top + 1) * sp.Sum(term, (k, 1, self.top))

    def p(self, state: sp.Expr) -> sp.Expr:
        law = self._steady(self.load**state) + self._modes(lambda share, _: share(state), state)
        return sp.Piecewise((law, state <= self.top), (0, True))

    def _mean(self, f: OfState, steady_total: sp.Expr) -> sp.Expr:
        """The mean of f(N), where ``steady_total`` is Σ f(n) ρⁿ."""
        j = fresh_index(*self.parts, f(ONE))
        decaying = self._modes(lambda share, _: sp.Sum(f(j) * share(j), (j, 0, self.top)), j, f(ONE))
        return self._steady(steady_total) + decaying

    def moment(self, order: sp.Expr) -> sp.Expr:
        steady = self.sums.of(n ** self._integer_order(order), Notes())
        if order != 1:
            return self._mean(lambda k: k**order, steady) if order != 0 else ONE
        # The mean grows at the rate λ (1 - p(K)) - μ (1 - p(0)).
        decaying = self._modes(lambda share, decay: (self.birth * share(self.top) - self.death * share(ZERO)) / decay)
        return self._steady(steady) + decaying

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        if argument == 0:
            return self.p0()
        j = fresh_index(*self.parts, argument)
        return self._mean(lambda k: argument**k, sp.Sum((self.load * argument) ** j, (j, 0, self.top)))


class OneWay(TransientLaw):
    """Steps of ``step`` at a ``rate`` that is constant, or differs in every state, until the state ``end``."""

    total_mass = ONE  # The sum of all probabilities.

    def __init__(self, rate: sp.Expr, start: sp.Expr, step: int, end: sp.Expr, region: Region) -> None:
        self.start = start
        self.step = step
        self.end = end
        self.region = region
        self.parts = (rate, start, end)
        self.rate_in_state = rate
        self.rate = rate.xreplace({n: start + step * n})  # After n steps.
        self.length = step * (end - start)

    def _after_steps(self, steps: sp.Expr) -> sp.Expr:
        """The probability of just so many steps, short of the end: Poisson's law, or a sum of exponentials."""
        rate = self.rate
        if not rate.has(n):
            return (rate * t) ** steps * sp.exp(-rate * t) / sp.factorial(steps)
        if steps.is_Integer and steps <= WRITTEN_OUT // 3:
            return inverse_laplace(self._transform(steps), t)
        j = fresh_index(steps, *self.parts)
        m = fresh_index(j, steps, *self.parts)
        decay = rate.xreplace({n: j})
        gap = rate.xreplace({n: m}) - decay
        gaps = sp.Product(gap, (m, 0, j - 1)) * sp.Product(gap, (m, j + 1, steps))
        return ProductTerm(rate, ZERO, self.region).at(steps) * sp.Sum(sp.exp(-decay * t) / gaps, (j, 0, steps))

    def _transform(self, steps: sp.Expr) -> sp.Expr:
        """The Laplace transform of the probability of just so many steps."""
        ratio = sp.factor(self.rate / (self.rate.xreplace({n: n + 1}) + S))
        return ProductTerm(ratio, ZERO, self.region).at(steps) / (self.rate.xreplace({n: ZERO}) + S)

    def _before_end(self, f: OfState, last: sp.Expr) -> sp.Expr:
        """Σ f(state) p(state), up to so many steps."""
        index = fresh_index(*self.parts, last, f(ONE))
        if last.has(index):
            index = fresh_index(index, *self.parts, last, f(ONE))
        return finite_sum(lambda k: f(self.start + self.step * k) * self._after_steps(k), last, index)

    def _mean(self, f: OfState) -> sp.Expr:
        """The mean of f(N). The end has the probability that the other states leave."""
        if self.end is sp.oo:
            raise NoClosedForm(
                "bdq finds no closed form for this mean of a pure birth process. Read p(n), or use solve()."
            )
        return f(self.end) * self.total_mass + self._before_end(lambda x: f(x) - f(self.end), self.length - 1)

    def p(self, state: sp.Expr) -> sp.Expr:
        steps = self.step * (state - self.start)
        if (steps < 0) is sp.true:
            return ZERO
        is_behind_start = state < self.start if self.step > 0 else state > self.start
        is_short_of_end = state < self.end if self.step > 0 else state > 0
        pairs = [(ZERO, is_behind_start), (self._after_steps(steps), is_short_of_end)]
        if self.end is not sp.oo and is_short_of_end is not sp.true:
            pairs.append((self._mean(lambda x: sp.Integer(x == self.end)), sp.Eq(state, self.end)))
        return sp.Piecewise(*pairs, (ZERO, True))

    def tail(self, state: sp.Expr) -> sp.Expr:
        steps = self.step * (state - self.start)
        if self.step < 0:
            return sp.Piecewise(
                (self.total_mass, state <= 0), (ZERO, steps < 0), (self._before_end(lambda _: ONE, steps), True)
            )
        rest = self.total_mass - self._before_end(lambda _: ONE, steps - 1)
        return sp.Piecewise((self.total_mass, steps <= 0), (rest, state <= self.end), (ZERO, True))

    def moment(self, order: sp.Expr) -> sp.Expr:
        return self._mean(lambda x: x ** self._integer_order(order)) if order != 0 else self.total_mass

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        return self._mean(lambda x: argument**x) if argument != 0 else self.p0()


class OneWayTransform(OneWay):
    """The Laplace transform of a one-way walk, at `S`. The rates need not differ."""

    total_mass = 1 / S

    def _after_steps(self, steps: sp.Expr) -> sp.Expr:
        return self._transform(steps)

    def moment(self, order: sp.Expr) -> sp.Expr:
        rate = self.rate_in_state
        rates = (rate, ZERO) if self.step > 0 else (ZERO, rate)
        moment = linear_moment(*rates, self.start, self._integer_order(order)) if self.end in (0, sp.oo) else None
        return super().moment(order) if moment is None else moment

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        if self.end is not sp.oo or argument == 0:
            return super().pgf(argument)
        ratio = sp.factor(argument * self.rate / (self.rate.xreplace({n: n + 1}) + S))
        series = Sums(ProductTerm(ratio, ZERO, self.region), sp.oo).of(ONE, Notes())
        return argument**self.start * self._after_steps(ZERO) * series
