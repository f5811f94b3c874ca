"""A chain whose rates vary in time.

Its states, and the bounds on what a truncation loses, are those of a steady chain that is at least as fast. Its law
on these states comes from the true rates, each written as a sum of products f(state) g(t) that are not negative.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import sympy as sp
from gmpy2 import mpfr, mpq

from bdq.arithmetic.evaluation.exact import exact
from bdq.arithmetic.evaluation.schedules import first_negative, stretches
from bdq.arithmetic.evaluation.tabulate import distinct
from bdq.arithmetic.numbers.arrays import SCALARS, Array, Scalar, scalars
from bdq.core.errors import ModelError
from bdq.core.shared import Shared
from bdq.markov.inhomogeneous import Summand, VaryingEvolution
from bdq.numeric.chain.moves import Moves, moves_from
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.numeric.chain.times.transient import AtTime, Paths
from bdq.rules.rules import Rule, Rules
from bdq.rules.varying import Varying, in_time, varying
from bdq.symbols import t

ONE = sp.S.One


def _products(rate: sp.Expr) -> dict[sp.Expr, sp.Expr] | None:
    """The function of the time that goes with each formula of the state, if the rate is a sum of such products."""
    if not rate.has(t) or rate.free_symbols == {t}:
        return {ONE: rate} if rate.has(t) else {rate: ONE}
    if rate.is_Piecewise and not any(test.has(t) for _, test in rate.args):
        values, tests = zip(*rate.args, strict=True)
        picks = (sp.Piecewise(*((int(j == k), x) for j, x in enumerate(tests))) for k in range(len(tests)))
        return _products(sp.Add(*(pick * value for pick, value in zip(picks, values, strict=True))))
    if not (rate.is_Add or rate.is_Mul):
        return None
    left, right = map(_products, rate.as_two_terms())
    if left is None or right is None:
        return None
    products: dict[sp.Expr, sp.Expr] = defaultdict(int)
    if rate.is_Add:
        pairs = [*left.items(), *right.items()]
    else:
        pairs = [(f * k, g * h) for f, g in left.items() for k, h in right.items()]
    for form, function in pairs:
        factor, form = form.as_coeff_Mul()
        products[form] += factor * function
    return products


class _Rates:
    """The true rates on a truncation. The state after its last one is where the lost paths go."""

    def __init__(self, model: Varying, space: Space, bits: int) -> None:
        self.model = model
        self.space = space
        self.bits = bits
        self._known: dict[Rule, list[Moves] | None] = {}

    def _moves(self, rule: Rule, form: sp.Expr) -> list[Moves] | None:
        """Those of a rule with another rate, unless that is negative somewhere."""
        key = rule._replace(rate=form, spots=None)  # type: ignore[arg-type]
        if key not in self._known:
            rules = replace(self.model.rules, rules=(rule._replace(rate=form),))
            results = [x for x in moves_from(rules, self.space.points, self.space.box.top, 0) if len(x.sources)]
            moves = [x for x in results if isinstance(x, Moves)]
            self._known[key] = moves if len(moves) == len(results) else None
        return self._known[key]

    def _summand(self, low: mpq, high: mpq, function: sp.Expr, moves: Moves, rates: Array) -> Summand:
        targets = self.space.find(moves.targets)
        return Summand(low, high, function, moves.sources, np.where(targets < 0, self.space.size, targets), rates)

    def _separated(self, rule: Rule, low: mpq, high: mpq, rate: sp.Expr) -> list[Summand] | None:
        """The rule as products f(state) g(t) with no negative factor, or None if it is no sum of such."""
        products = _products(rate)
        if not products:
            return None
        summands = []
        for form, function in products.items():
            sign = 1 if first_negative(function, low, high) is None else -1
            if first_negative(sign * function, low, high) is not None:
                return None
            all_moves = self._moves(rule, sign * form)
            if all_moves is None:
                return None
            if function == 0:
                continue
            for moves in all_moves:
                rates = moves.states.values(moves.rate).array(SCALARS)
                summands.append(self._summand(low, high, sign * function, moves, rates))
        return summands

    def _state_by_state(self, rule: Rule, low: mpq, high: mpq, rate: sp.Expr) -> Iterator[Summand]:
        """The rule with one function of the time for each different state on which its rate depends."""
        if rule.over and rule.over.high is sp.oo:
            raise ModelError(
                f"Line {rule.line}: with an endless index, the rate must be a sum of products f(state)*g(t), "
                "in which no factor is negative."
            )
        for moves in self._moves(rule, ONE) or ():
            columns = {x: moves.states.columns[x] for x in rate.free_symbols - {t}}
            firsts, codes = distinct([0 * moves.sources, *columns.values()])
            for code, row in enumerate(firsts):
                rate_in_state = rate.xreplace({key: sp.Integer(int(x[row])) for key, x in columns.items()})
                alike = moves.take(np.flatnonzero(codes == code))
                for first, last, function in (x for x in stretches(rate_in_state, low, high, self.bits) if x[2] != 0):
                    if (time := first_negative(function, first, last)) is not None:
                        state = self.model.rules.vocabulary.show(self.space.points[alike.sources.min()])
                        raise self.model.refusal(rule, state, time)
                    factor, function = sp.factor_terms(function).as_independent(t, as_Add=False)
                    factor, function = (factor, function) if factor > 0 else (-factor, -function)
                    rates = np.full(len(alike.sources), mpfr(exact(factor, 2 * self.bits)))
                    yield self._summand(first, last, function, alike, rates)

    def between(self, low: mpq, high: mpq) -> list[Summand]:
        """All the rates from one time to another."""
        summands: list[Summand] = []
        for rule in self.model.rules.rules:
            for stretch in stretches(rule.rate, low, high, self.bits):
                separated = self._separated(rule, *stretch)
                summands += self._state_by_state(rule, *stretch) if separated is None else separated
        return summands


class _Evolution:
    """As `Paths` reads one: first what is lost, then what has ended, and then the states."""

    def __init__(self, inner: VaryingEvolution, power: int) -> None:
        self.inner = inner
        self.power = power

    def at(self, time: mpq) -> list[Scalar]:
        *law, lost = in_time(self.power, partial(self.inner.at, time))
        return [lost, mpfr(0), *law]


class VaryingPaths(Paths):
    """The paths under the true rates. ``snapshots`` keeps the laws between the times of one model."""

    def __init__(self, model: Varying, snapshots: Shared) -> None:
        super().__init__(Reach(model.ceiling))
        self.model = model
        self.snapshots = snapshots
        pairs = zip(model.ceiling.rules, model.rules.rules, strict=True)
        self._falling = replace(self.rules, rules=tuple(x for x, true in pairs if x.rate == true.rate))
        with scalars(64):  # A negative rate is refused at once.
            in_time(model.power, lambda: _Rates(model, self.reach.space, 64).between(mpq(0), exact(model.end, 64)))

    def _evolution(self, space: Space, bits: int) -> tuple[_Evolution, np.ndarray]:
        begin = partial(VaryingEvolution.begin, space.size + 1, int(space.find(self.reach.seeds(None))[0]))
        known = self.snapshots.get_or_make((bits, space.points.tobytes()), begin)
        evolution = VaryingEvolution(_Rates(self.model, space, max(bits, 64)).between, known, bits)
        return _Evolution(evolution, self.model.power), np.arange(space.size)


def varying_solver(rules: Rules, time: sp.Expr, snapshots: Shared) -> AtTime:
    """The measures at a time, for rules that hold t."""
    model = varying(rules, time)
    return AtTime(VaryingPaths(model, snapshots), model.end, rules.substituted({t: time}))
