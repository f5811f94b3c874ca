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
from bdq.symbolic.birth_death.times.laplace import linear_moment
from bdq.symbols import n, t

ONE, ZERO = sp.S.One, sp.S.Zero
Weight = Callable[[sp.Expr], sp.Expr]


def finite_sum(term: Callable[[sp.Expr], sp.Expr], last: sp.Expr, index: sp.Symbol) -> sp.Expr:
    if last.is_Integer and last <= WRITTEN_OUT // 3:
        return sp.Add(*(term(sp.Integer(k)) for k in range(last + 1)))
    body = term(index)
    return -sp.Sum(-body, (index, 0, last)) if body.could_extract_minus_sign() else sp.Sum(body, (index, 0, last))


class TransientLaw:
    """The measures that follow from p(n) and the moments."""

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

    def _whole(self, order: sp.Expr) -> int:
        if not order.is_Integer:
            raise NoClosedForm("Give the order of a transient moment as a number, such as moment(3).")
        return int(order)


class Reflected(TransientLaw):
    """Constant rates. For the free walk X, P(N ≥ n) = P(X ≥ n - i) + ρⁿ P(X < -n - i) by reflection."""

    def __init__(self, birth: sp.Expr, death: sp.Expr, start: sp.Expr, in_rates: Values) -> None:
        self.start, self.load, self.parts = start, sp.cancel(birth / death), (birth, death, start)
        birth, death = birth.xreplace(in_rates), death.xreplace(in_rates)
        self.decay, self.argument = sp.exp(sp.Mul(-1, t, birth + death)), 2 * t * sp.sqrt(birth * death)

    def _walk(self, steps: sp.Expr) -> sp.Expr:
        """P(X = steps), without the factor ``decay``."""
        order = -steps if steps.could_extract_minus_sign() and steps.as_coeff_Add()[0] <= 0 else steps
        return self.load ** (steps / 2) * sp.besseli(order, self.argument)

    def _from(self, term: Callable[[sp.Expr], sp.Expr], first: sp.Expr) -> sp.Expr:
        index = fresh_index(first, *self.parts)
        return sp.Sum(term(index), (index, first, sp.oo))

    def p(self, state: sp.Expr) -> sp.Expr:
        edge = state + self.start + 1
        far = (1 - self.load) * self.load**state * self._from(lambda k: self._walk(-k), edge + 1)
        mirrored = sp.powsimp(self.load**state * self._walk(-edge))
        return self.decay * (self._walk(state - self.start) + mirrored + far)

    def _mean(self, f: Callable[[sp.Expr], sp.Expr]) -> sp.Expr:
        """f(0) + Σ (f(n) - f(n - 1)) P(N ≥ n), with the order of summation changed."""

        def below(k: sp.Expr) -> sp.Expr:
            j = fresh_index(k, *self.parts)
            return self._walk(-k) * sp.Sum(
                sp.factor(sp.expand_power_exp(f(j) - f(j - 1))) * self.load**j, (j, 1, k - self.start - 1)
            )

        above = self._from(lambda k: (f(k) - f(ZERO)) * self._walk(k - self.start), ONE)
        return f(ZERO) + self.decay * (above + self._from(below, self.start + 2))

    def moment(self, order: sp.Expr) -> sp.Expr:
        return self._mean(lambda k: k ** self._whole(order)) if order != 0 else ONE

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        return self._mean(lambda k: argument**k) if argument != 0 else self.p0()

    def hitting_density(self) -> sp.Expr:
        """Of the time until the free walk has fallen by the start, by the hitting time theorem."""
        return self.start / t * self.decay * self._walk(-self.start)

    def hitting_chance(self) -> sp.Expr:
        """By reflection, the walk is that low now, or it has come back from there."""
        returned = self.load**-self.start * self._from(self._walk, self.start + 1)
        return self.decay * (self._from(lambda k: self._walk(-k), self.start) + returned)


class BoundedWalk(TransientLaw):
    """Constant rates up to a capacity K. The k-th eigenvector is a sine with the angle kπ/(K + 1)."""

    def __init__(
        self, rates: tuple[sp.Expr, ...], start: sp.Expr, region: Region, tidy: Tidy, in_rates: Values
    ) -> None:
        birth, death, self.top = rates
        self.start, self.parts, self.load, self.tidy = start, (*rates, start), sp.cancel(birth / death), tidy
        self.birth, self.death = birth.xreplace(in_rates), death.xreplace(in_rates)
        self.sums = Sums(ProductTerm(self.load, ZERO, region), self.top + 1)

    def _steady(self, total: sp.Expr) -> sp.Expr:
        return self.tidy.quotient(total, self.sums.of(ONE, Notes()))

    def _modes(self, weight: Callable[[Weight, sp.Expr], sp.Expr], *others: sp.Expr) -> sp.Expr:
        """``weight`` takes a mode's share in each state, and its rate of decay."""
        k, root = fresh_index(*self.parts, *others), sp.sqrt(self.load)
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

    def _mean(self, f: Weight, steady: sp.Expr) -> sp.Expr:
        j = fresh_index(*self.parts, f(ONE))
        return self._steady(steady) + self._modes(lambda share, _: sp.Sum(f(j) * share(j), (j, 0, self.top)), j, f(ONE))

    def moment(self, order: sp.Expr) -> sp.Expr:
        steady = self.sums.of(n ** self._whole(order), Notes())
        if order != 1:
            return self._mean(lambda k: k**order, steady) if order != 0 else ONE
        # The mean grows at the rate λ (1 - p(K)) - μ (1 - p(0)).
        return self._steady(steady) + self._modes(
            lambda x, decay: (self.birth * x(self.top) - self.death * x(ZERO)) / decay
        )

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        j = fresh_index(*self.parts, argument)
        return (
            self._mean(lambda k: argument**k, sp.Sum((self.load * argument) ** j, (j, 0, self.top)))
            if argument != 0
            else self.p0()
        )


class OneWay(TransientLaw):
    """Steps of ``step`` at a ``rate`` that is constant, or differs in every state, until the state ``end``."""

    def __init__(self, rate: sp.Expr, start: sp.Expr, step: int, end: sp.Expr, region: Region) -> None:
        self.start, self.step, self.end, self.region, self.parts = start, step, end, region, (rate, start, end)
        self.rate, self.length = rate.xreplace({n: start + step * n}), step * (end - start)

    def _after(self, steps: sp.Expr) -> sp.Expr:
        """The chance of just so many steps, short of the end."""
        rate = self.rate
        if not rate.has(n):
            return (rate * t) ** steps * sp.exp(-rate * t) / sp.factorial(steps)
        if steps.is_Integer and steps <= WRITTEN_OUT // 3:
            return inverse_laplace(self._transform(steps), t)
        j = fresh_index(steps, *self.parts)
        m, own = fresh_index(j, steps, *self.parts), rate.xreplace({n: j})
        gaps = (sp.Product(rate.xreplace({n: m}) - own, (m, *x)) for x in ((0, j - 1), (j + 1, steps)))
        return ProductTerm(rate, ZERO, self.region).at(steps) * sp.Sum(sp.exp(-own * t) / sp.Mul(*gaps), (j, 0, steps))

    def _transform(self, steps: sp.Expr) -> sp.Expr:
        ratio = sp.factor(self.rate / (self.rate.xreplace({n: n + 1}) + S))
        return ProductTerm(ratio, ZERO, self.region).at(steps) / (self.rate.xreplace({n: ZERO}) + S)

    def _before_end(self, f: Weight, last: sp.Expr) -> sp.Expr:
        """Σ f(state) p(state), up to so many steps."""
        index = fresh_index(*self.parts, last, f(ONE))
        index = fresh_index(index, *self.parts, last, f(ONE)) if last.has(index) else index
        return finite_sum(lambda k: f(self.start + self.step * k) * self._after(k), last, index)

    def _mean(self, f: Weight) -> sp.Expr:
        if self.end is sp.oo:
            raise NoClosedForm(
                "bdq finds no closed form for this mean of a pure birth process. Read p(n), or use solve()."
            )
        return f(self.end) * self.whole + self._before_end(lambda x: f(x) - f(self.end), self.length - 1)

    whole = ONE  # The sum of all probabilities.

    def p(self, state: sp.Expr) -> sp.Expr:
        steps = self.step * (state - self.start)
        if (steps < 0) is sp.true:
            return ZERO
        before, short = (state < self.start, state < self.end) if self.step > 0 else (state > self.start, state > 0)
        pairs = [(ZERO, before), (self._after(steps), short)]
        if self.end is not sp.oo and pairs[-1][1] is not sp.true:
            pairs.append((self._mean(lambda x: sp.Integer(x == self.end)), sp.Eq(state, self.end)))
        return sp.Piecewise(*pairs, (ZERO, True))

    def tail(self, state: sp.Expr) -> sp.Expr:
        steps = self.step * (state - self.start)
        if self.step < 0:
            return sp.Piecewise(
                (self.whole, state <= 0), (ZERO, steps < 0), (self._before_end(lambda _: ONE, steps), True)
            )
        rest = self.whole - self._before_end(lambda _: ONE, steps - 1)
        return sp.Piecewise((self.whole, steps <= 0), (rest, state <= self.end), (ZERO, True))

    def moment(self, order: sp.Expr) -> sp.Expr:
        return self._mean(lambda x: x ** self._whole(order)) if order != 0 else self.whole

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        return self._mean(lambda x: argument**x) if argument != 0 else self.p0()


class OneWayTransform(OneWay):
    """Its Laplace transform, at `S`. The rates need not differ."""

    whole = 1 / S

    def _after(self, steps: sp.Expr) -> sp.Expr:
        return self._transform(steps)

    def moment(self, order: sp.Expr) -> sp.Expr:
        rate = self.parts[0]
        rates = (rate, ZERO) if self.step > 0 else (ZERO, rate)
        found = linear_moment(*rates, self.start, self._whole(order)) if self.end in (0, sp.oo) else None
        return super().moment(order) if found is None else found

    def pgf(self, argument: sp.Expr) -> sp.Expr:
        if self.end is not sp.oo or argument == 0:
            return super().pgf(argument)
        ratio = sp.factor(argument * self.rate / (self.rate.xreplace({n: n + 1}) + S))
        return (
            argument**self.start
            * self._after(ZERO)
            * Sums(ProductTerm(ratio, ZERO, self.region), sp.oo).of(ONE, Notes())
        )
