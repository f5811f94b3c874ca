"""Questions about time for a chain with a few states, whatever its moves.

With the generator Q and the initial law α, the law has the transform α (sI - Q)^-1. Elimination over the rational
functions gives it, and `inversion` turns it into exponentials.
"""

from collections.abc import Iterator
from functools import cached_property

import sympy as sp

from bdq.core.definitions import no_variation
from bdq.core.errors import ModelError, NoClosedForm
from bdq.core.expressions import Called
from bdq.core.measures import OF_ANY_TIME
from bdq.core.parameters import Values
from bdq.core.parsing.parser import indicator
from bdq.core.states import Index, label
from bdq.export.steps import Step
from bdq.rules.rules import ChainState, Rules, Term, Terms
from bdq.symbolic.algebra.elimination import determinant, solve
from bdq.symbolic.algebra.factored import Factored, Field
from bdq.symbolic.algebra.inversion import S, coincidences, inverse_laplace, with_symbols
from bdq.symbolic.algebra.poles import can_vanish
from bdq.symbolic.algebra.tidy import Tidy, shortest
from bdq.symbolic.algebra.truncated_series import TruncatedSeries
from bdq.symbolic.derivation import Checked, Derivation, Derived, WorkedCase, check_order, infinite_mean, no_quantile
from bdq.symbolic.draws import by_role, draws
from bdq.symbolic.results import law_step, time_steps, with_roots
from bdq.symbols import lam, mu, n, rho, s, t

State = tuple[sp.Expr, ...]
ONE, ZERO = sp.S.One, sp.S.Zero
_MOST_STATES = (31, 16, 13, 9, 7)  # By the number of symbols in the rates.


class TooLarge(NoClosedForm):
    """A chain is not small, or its size is a symbol."""


def _too_large() -> TooLarge:
    return TooLarge(
        "Here bdq's formulas about time need a chain of a known, small size: up to 31 states with numbers for rates, "
        "and 7 to 16 with symbols. Give values for its sizes and thresholds, or use solve()."
    )


def _points(over: Index | None, point: Values) -> Iterator[Values]:
    """The point with each value of an index, or alone if there is no index."""
    if over is None:
        yield point
        return
    low, high = (sp.sympify(x.xreplace(point)) for x in over[1:])
    if not (low.is_Rational and high.is_Rational and high - low < 1000):
        raise _too_large()
    yield from (point | {over.symbol: sp.Integer(k)} for k in range(sp.ceiling(low), sp.floor(high) + 1))


def _truth(tests: tuple[sp.Basic, ...], point: Values) -> sp.Basic:
    """What is left of all the tests together at a point. Those after a false one are not read."""
    conjunction = sp.true
    for test in tests:
        there = sp.sympify(test.xreplace(point))
        conjunction = sp.And(conjunction, there.func(*there.args) if there.args else there)
        if conjunction is sp.false:
            break
    return conjunction


def _decided(tests: tuple[sp.Basic, ...], point: Values) -> bool:
    if (truth := _truth(tests, point)) not in (sp.true, sp.false):
        raise _too_large()
    return bool(truth)


class SmallChain(ChainState):
    """The states that can be reached without going on from one that meets the ``target``. Totals are transforms."""

    def __init__(self, rules: Rules, target: sp.Basic = sp.false) -> None:
        if not all(x.is_Integer for x in rules.start) or any(x.rate.has(Called, t) for x in rules.rules):
            raise _too_large()
        self.rules = rules
        self.rates: set[sp.Expr] = set()  # Of each rule, in each state where it fires.
        rows = self._reachable(target)
        self.states = sorted(rows)
        self.generator = sp.ImmutableMatrix(
            [
                [-sum(rows[x].values(), ZERO) if x == y else rows[x].get(y, ZERO) for y in self.states]
                for x in self.states
            ]
        )
        self._entries, self._meanings = with_symbols(sp.Tuple(*self.generator))
        symbols = self._entries.free_symbols
        if len(rows) > _MOST_STATES[min(len(symbols), len(_MOST_STATES) - 1)]:
            raise _too_large()
        self._field = Field(symbols | {S}, longest=0)  # The pivots stay whole: only the results are factored.

    def _reachable(self, target: sp.Basic) -> dict[State, dict[State, sp.Expr]]:
        """The rates out of each state that can be reached, by a breadth-first search."""
        rows = {}
        states = [self.rules.start]
        for state in states:
            rows[state] = {} if self.meets(state, target) else self._row(state)
            states += [x for x in rows[state] if x not in states]
            if len(states) > _MOST_STATES[0]:
                raise _too_large()
        return rows

    def _point(self, state: State) -> Values:
        return dict(zip(self.rules.symbols, state, strict=True))

    def meets(self, state: State, test: sp.Basic) -> bool:
        return _decided((test,), self._point(state))

    def _row(self, state: State) -> dict[State, sp.Expr]:
        """The rate from a state to each other one."""
        row: dict[State, sp.Expr] = {}
        for rule in self.rules.rules:
            for point in _points(rule.over, self._point(state)):
                if not _decided((*self.rules.tests(rule), *self.rules.inside(rule)), point):
                    continue
                target = tuple(sp.sympify(x.xreplace(point)) for x in rule.target)
                rate = sp.sympify(rule.rate.xreplace(point))
                if not all(x.is_Integer for x in target):
                    raise _too_large()
                if rate != 0 and target != state:
                    self.rates.add(rate)
                    row[target] = row.get(target, ZERO) + rate
        return row

    @cached_property
    def _system(self) -> list[list[Factored]]:
        """The transpose of sI - Q."""
        size = len(self.states)
        matrix = S * sp.eye(size) - sp.Matrix(size, size, list(self._entries))
        return [list(map(self._field, row)) for row in matrix.T.tolist()]

    @cached_property
    def _numerators(self) -> list[sp.Expr]:
        """The Laplace transform of the probability of each state, times the `_characteristic` polynomial."""
        start = [self._field.one if x == self.rules.start else self._field.zero for x in self.states]
        fractions = ((x * self._determinant).fraction() for x in solve(self._system, start, self._field))
        return [top.as_expr() / bottom.as_expr() for top, bottom in fractions]

    @cached_property
    def _determinant(self) -> Factored:
        """det(sI - Q), up to a factor that is free of s and clears its denominators."""
        product = determinant([dict(enumerate(row)) for row in self._system], self._field)
        return product * self._field(product.fraction()[1].as_expr())

    @cached_property
    def _characteristic(self) -> sp.Poly:
        """The same as a polynomial in s."""
        return sp.Poly(self._determinant.fraction()[0].as_expr(), S)

    @property
    def determinant(self) -> sp.Expr:
        """det(sI - Q), in factors."""
        return sp.factor(self._characteristic.as_expr() / self._characteristic.LC()).xreplace(self._meanings)

    @cached_property
    def distinct_poles(self) -> sp.Basic:
        """The condition that no two eigenvalues meet. Those of a birth-death chain with positive rates never do."""
        Q, size = self.generator, len(self.states)
        pairs = [(j, k) for j in range(size) for k in range(size) if j != k]
        if all(Q[j, k].is_positive if abs(j - k) == 1 else Q[j, k] == 0 for j, k in pairs if Q[j, j] != 0):
            return sp.true
        gaps = (x.xreplace(self._meanings) for x in coincidences(self._characteristic.as_expr()))
        return sp.And(*(sp.Ne(*_sides(x)) for x in gaps))

    @property
    def is_never_stuck(self) -> sp.Basic:
        """That no rate is 0 without which some states could not be left. 0 would then be one more eigenvalue."""
        lowest = sp.cancel(self._characteristic.EC() / self._characteristic.LC()).xreplace(self._meanings)
        of_rates = {factor for rate in self.rates for factor in can_vanish(rate)}
        needed = [x for x in of_rates if sp.gcd(sp.numer(sp.together(lowest)), x).free_symbols]
        return sp.And(*(sp.Ne(*_sides(x)) for x in needed))

    def weights(self, terms: Terms) -> list[sp.Expr]:
        """The sum of the terms in each state."""

        def parts(state: State) -> Iterator[sp.Expr]:
            for value, tests, over in terms:
                for point in _points(over, self._point(state)):
                    if (truth := _truth(tests, point)) is not sp.false:
                        yield value.xreplace(point) * indicator(truth)

        return [sp.Add(*parts(state)) for state in self.states]

    def transform(self, weights: list[sp.Expr]) -> sp.Expr:
        """Σ weight · transform over the states, in lowest terms. A weight may hold symbols that no rate has."""
        plain_weights, meanings = with_symbols(sp.Tuple(*weights))
        total = sp.Add(*(weight * x for weight, x in zip(plain_weights, self._numerators, strict=True)))
        return sp.cancel(total / self._characteristic.as_expr()).xreplace(self._meanings | meanings)


def _sides(gap: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The two sides of gap = 0, without minus signs."""
    minus = sp.Add(*(x for x in sp.Add.make_args(gap) if x.could_extract_minus_sign()))
    return gap - minus, -minus


def _by_powers(transform: sp.Expr) -> sp.Expr:
    """A fraction with each side factored or collected by the powers of s, whichever is shorter."""
    top, bottom = (shortest([sp.factor(x), sp.collect(sp.expand(x), S, sp.factor)]) for x in sp.fraction(transform))
    return top / bottom


class _Small(Derivation):
    """The derivation of a question about a `SmallChain`.

    Any positive values serve for checks. One that stands in a `min` may count servers, so it is whole.
    """

    def __init__(self, rules: Rules, target: sp.Basic = sp.false) -> None:
        self.chain = SmallChain(rules, target)
        self.integer_symbols = set()
        keys = by_role(rules.parameters, sp.Tuple(*(x.rate for x in rules.rules)))
        counts = sp.Tuple(rules.servers, *self.chain.generator.atoms(sp.Min)).free_symbols & rules.parameters
        points = []
        for k, point in enumerate(draws(keys)):
            if {lam, mu} <= set(keys):
                point.pop(rho, None)
            arguments = {t: sp.Rational(k % 3 + 2, 7), s: sp.Rational(3, 7)}
            points.append(arguments | point | dict.fromkeys(counts, sp.Integer(2 + k % 2)))
        self.points = [points]
        self.tidy = Tidy(self.points[0][0], restore_lam=False)

    def covers(self, values: Values) -> bool:
        return all(rate.xreplace(values).is_positive for rate in self.chain.rates)

    def of_state(self, name: str, args: tuple[sp.Expr, ...], checked: Checked) -> Derived:
        """A `BirthDeath` calls its state n."""
        rules = self.chain.rules
        return self.measure(name, tuple(x if rules.rules[0].line else x.xreplace({n: rules.symbols[0]}) for x in args))

    def _opening(self, then: str) -> Iterator[Step]:
        chain, Q = self.chain, sp.Symbol("Q")
        states = sp.Tuple(*(x[0] if len(x) == 1 else sp.Tuple(*x) for x in map(self._labelled, chain.states)))
        prose = "The chain can reach the states {states}. In this order, its generator is"
        yield Step("The generator", prose, {"states": states}, definitions=((Q, chain.generator),))
        prose = "Transforming the forward equations gives a linear system, {system}, where {start} is the law at the "
        prose += f"time 0. By Cramer's rule, each unknown is a polynomial over its determinant. {then}"
        system = sp.Eq(sp.Symbol("p") * (s - Q), sp.Symbol("alpha"), evaluate=False)
        determinant = (sp.Function("D")(s), chain.determinant.xreplace({S: s}))
        yield Step("The transform", prose, {"system": system, "start": sp.Symbol("alpha")}, (), (determinant,))

    def _labelled(self, state: State) -> State:
        pairs = zip(self.chain.rules.coordinates, state, strict=True)
        return tuple(label(x.labels[k]) if x.labels else k for x, k in pairs)


class _SmallMeasures(ChainState):
    """The measures of a `SmallLaw`. The probabilities sum to 1, so no total is divided."""

    def __init__(self, law: "SmallLaw") -> None:
        self.rules, self.law = law.chain.rules, law

    def total(self, terms: Terms) -> sp.Expr:
        weights = self.law.chain.weights(terms)
        if not sp.Tuple(*weights).free_symbols - self.rules.parameters:
            return self.law.invert(weights)
        indicators = {x: [ONE if x == y else ZERO for y in weights] for x in weights if x != 0}
        return sp.Add(*(weight * self.law.invert(states) for weight, states in indicators.items()))

    def per(self, top: sp.Expr, bottom: sp.Expr) -> sp.Expr:
        return top

    def p(self, number: sp.Expr) -> sp.Expr:
        numbers = dict.fromkeys(self.law.chain.weights((Term(self.rules.customers),)))
        return sp.Piecewise(
            *((ChainState.p(self, k), sp.Eq(number, k)) for k in numbers if number == k or not number.is_number),
            (0, True),
        )

    def var(self) -> sp.Expr:
        return self.moment(sp.Integer(2)) - self.Ls() ** 2


class SmallLaw(_Small):
    """The law at a time, or its Laplace transform at a ``rate``."""

    def __init__(self, rules: Rules, *, time: sp.Expr | None = None, rate: sp.Expr | None = None) -> None:
        super().__init__(rules)
        self.time, self.rate = time, rate
        self._known: dict[tuple[sp.Expr, ...], sp.Expr] = {}
        self.assumptions = self.chain.distinct_poles if rate is None else sp.true
        if self.assumptions.has(sp.Min, sp.Max, sp.Piecewise):  # Then eigenvalues coincide on whole ranges.
            raise _too_large()

    def invert(self, weights: list[sp.Expr]) -> sp.Expr:
        """The mean of the weights at the time, or its transform at the rate."""
        key = tuple(weights)
        if key not in self._known:
            transform = self.chain.transform(weights)
            if self.rate is None:
                formula = inverse_laplace(transform, t)
            else:
                formula = _by_powers(transform).xreplace({S: self.rate})
            self._known[key] = self.tidy.finish(formula).xreplace({} if self.time is None else {t: self.time})
        return self._known[key]

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        return Derived(getattr(_SmallMeasures(self), name)(*args), self.points)

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        inverted = (
            "Each root of that may add an exponential term, times a polynomial if it is repeated."
            if self.rate is None
            else ""
        )
        steps = [*self._opening(inverted), law_step("Solution", "Hence", checked, ("p0",), ("p", n), ("Ls",))]
        yield WorkedCase(with_roots(steps, self.points[0][0]), self.points[0])


class SmallPassage(_Small):
    """The time until the chain meets the ``target``. Each measure is a method."""

    is_passage = True

    def __init__(self, rules: Rules, target: sp.Basic) -> None:
        super().__init__(rules, target)
        self.target = target
        if (certainty := self.p_finite()) == 0:
            raise ModelError("The target cannot be reached: no way leads from the start to a state that meets it.")
        self.condition = sp.sympify(certainty == 1)
        self.assumptions = self.chain.is_never_stuck
        self._refusal: NoClosedForm | None = None  # Why the transform cannot be inverted.
        try:
            self.assumptions &= self.chain.distinct_poles
        except NoClosedForm as error:
            self._refusal = error

    def _transform(self, test: sp.Basic = sp.true) -> sp.Expr:
        """The Laplace-Stieltjes transform of the time, on the paths whose last state meets the test."""
        chain = self.chain
        ends = (Term(ONE, (self.target, test)),)
        return sp.cancel(S * chain.transform(chain.weights(ends)))

    def measure(self, name: str, args: tuple[sp.Expr, ...]) -> Derived:
        if self.condition is sp.false and name not in OF_ANY_TIME:
            return infinite_mean(name, args)
        return Derived(self.tidy.finish(getattr(self, name)(*args)), self.points)

    def p_finite(self) -> sp.Expr:
        return self.p_end(sp.true)

    def p_end(self, test: sp.Basic) -> sp.Expr:
        return sp.factor(self._transform(test).xreplace({S: ZERO}))

    def lst(self, rate: sp.Expr) -> sp.Expr:
        return _by_powers(self._transform()).xreplace({S: rate})

    def _inverse(self, transform: sp.Expr, time: sp.Expr) -> sp.Expr:
        if self._refusal:
            raise self._refusal
        return inverse_laplace(transform, time)

    def pdf(self, time: sp.Expr) -> sp.Expr:
        return self._inverse(self._transform(), time)

    def cdf(self, time: sp.Expr) -> sp.Expr:
        return self._inverse(self._transform() / S, time)

    def sf(self, time: sp.Expr) -> sp.Expr:
        return self._inverse((1 - self._transform()) / S, time)

    def moment(self, order: sp.Expr) -> sp.Expr:
        check_order(order)
        plain, meanings = with_symbols(self._transform())
        top, bottom = (TruncatedSeries.taylor(x, S, 0, int(order) + 1) for x in sp.fraction(plain))
        coefficient = (top / bottom).coefficient(int(order))
        return sp.factor((-1) ** order * sp.factorial(order) * coefficient).xreplace(meanings)

    def mean(self) -> sp.Expr:
        return self.moment(ONE)

    def var(self) -> sp.Expr:
        return sp.factor(self.moment(sp.Integer(2)) - self.mean() ** 2)

    def std(self) -> sp.Expr:
        return sp.sqrt(self.var())

    def cv(self) -> sp.Expr:
        if self.mean() == 0:
            raise no_variation(0)
        return self.std() / self.mean()

    def quantile(self, _: sp.Expr) -> sp.Expr:
        raise no_quantile()

    def steps(self, checked: Checked) -> Iterator[WorkedCase]:
        then = "The chain stops at the target, so the transform of the passage time is that of the flow into it."
        steps = [*self._opening(then), *time_steps(checked, self.condition)]
        yield WorkedCase(with_roots(steps, self.points[0][0]), self.points[0])
