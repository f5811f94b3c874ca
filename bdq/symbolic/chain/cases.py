"""One formula for a measure of a chain, from its formulas for each order of the levels and each special value."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress, product

import sympy as sp

from bdq.core.parameters import Values
from bdq.rules.rules import Terms
from bdq.symbolic.algebra.factored import TooLong
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.tidy import shortest, size
from bdq.symbolic.chain.forms import Forms
from bdq.symbolic.chain.limits import Branch, Limits
from bdq.symbolic.chain.measures import LawMeasures
from bdq.symbolic.chain.states.order import Order, branches, by_cases
from bdq.symbolic.chain.stationary import Stationary
from bdq.symbolic.derivation import Derived, equation, joined
from bdq.symbols import n

_PLAIN_QUEUE = {"Ls": (1, 1), "Lq": (2, 1), "Ws": (1, 1), "Wq": (2, 1), "var": (1, 2)}  # Of r^a/(1 - r)^b.
_ASKED = sp.Dummy("n", integer=True, nonnegative=True)  # The n of a question. Inside, n is the index of the sums.


class ChainCases:
    """``totals`` is shared between the measures."""

    def __init__(self, stationary: Stationary, totals: dict[Terms, sp.Expr], name: str) -> None:
        self.stationary = stationary
        self.totals = totals
        self.name = name
        self.family = stationary.family
        self.algebra = stationary.algebra.copy()
        self.forms = Forms(self.algebra.point, stationary.roots)
        self.limits = Limits(stationary, self.algebra)

    def _measures(self, order: Order) -> LawMeasures:
        return LawMeasures(self.stationary, order, self.algebra, self.totals)

    def _agree(self, left: sp.Expr, right: sp.Expr, region: Region) -> bool:
        """Whether two formulas are identical throughout a region of the thresholds."""
        if left == right or left.is_infinite or right.is_infinite:
            return bool(left == right)
        values = region.equalities()
        if not self.family.holds_at(left.xreplace({_ASKED: n}), values.get(_ASKED, _ASKED)):
            return False
        return self.algebra.are_zero([self.family.normal((left - right).xreplace(values))], values)

    def _points_in(self, region: Region, *, is_general: bool) -> list[Values]:
        """Sample points in a region. A state that a question names is left for the check to choose."""
        stationary = self.stationary
        wishes = []
        if is_general:
            above_one = [x - 1 for x in stationary.structure.integer_symbols]
            wishes = [(x - 2,) for x in (*stationary.region.gaps, *above_one)]
        return stationary.scope.points(stationary.domain, region.preferring(wishes))

    def _splits(self, formula: sp.Expr) -> Iterator[sp.Expr]:
        """The formula as the term of an M/M/1 queue plus an extra one, for each ratio that allows it."""
        stationary = self.stationary
        above, below = _PLAIN_QUEUE[self.name]
        for ratio in stationary.spectra[0].ratios if stationary.kind == "constant" else ():
            pole = sp.numer(sp.factor(1 - ratio))
            if (
                ratio.free_symbols <= stationary.structure.rules.parameters
                and pole.is_Add
                and not stationary.valid.sign(pole)
            ):
                throughput = 1
                if self.name[0] == "W":
                    order = Order(stationary.region, stationary.domain, stationary.structure.instance)
                    throughput = self._measures(order).lam_eff()
                plain = ratio**above / (1 - ratio) ** below / throughput
                split = self.forms.split(formula, plain, pole, self.algebra)
                if split is not None:
                    yield split

    def _finished(self, branch: Branch) -> sp.Expr:
        """The shortest form of a branch's formula."""
        best = self.forms.best(branch.formula, _ASKED)
        if self.name in _PLAIN_QUEUE and not branch.where:
            with suppress(TooLong):
                short_splits = [x for x in self._splits(branch.formula) if size(x) < 1.5 * size(best) + 3]
                best = shortest(short_splits or [best])
        return best

    def _written(self, value: sp.Expr, test: sp.Basic, region: Region) -> Iterator[tuple[sp.Expr, sp.Basic, Region]]:
        """With what the region pins down put in, and with formulas for the sequences. A double root is a case."""
        if value.is_finite is False:
            yield value, test, region
            return
        given = value
        value = self.family.written(self.family.normal(value.xreplace(region.equalities())))
        forks = [x for x in value.atoms(sp.Piecewise) if isinstance(x.args[0][1], sp.Eq)]
        doubles = list(sp.ordered({x.args[0][1] for x in forks}))
        for choice in product((True, False), repeat=len(doubles)):
            holding = list(compress(doubles, choice))
            chosen = value.xreplace({x: x.args[0 if x.args[0][1] in holding else 1][0] for x in forks})
            is_simple = chosen == given and chosen.is_Mul
            formula = chosen if is_simple else self.algebra.simple(chosen)
            yield formula, sp.And(test, *holding), region

    def derived(self, args: tuple[sp.Expr, ...]) -> Derived:
        """The measure as one formula, with a branch for each order of the levels and for each special value."""
        stationary = self.stationary
        limits = self.limits
        args = tuple(x.xreplace({n: _ASKED}) for x in args)
        tree = by_cases(
            lambda x: getattr(self._measures(x), self.name)(*args),
            Order(stationary.region, stationary.domain),
            self._agree,
        )
        pairs = []
        points = [self._points_in(stationary.region, is_general=True)]
        edges = []
        meanings = stationary.roots.meanings | {_ASKED: n}
        for value, test, region in (x for case in branches(tree, stationary.region) for x in self._written(*case)):
            samples = self._points_in(region, is_general=True)
            edges += [samples, self._points_in(region, is_general=False)]
            starts = list(map(limits.with_roots, samples[:10])) if limits.may_split(value) else []
            for branch in limits.branches(Branch(value, {}, starts)):
                pairs.append((self._finished(branch), test & equation(branch.where)))
                if branch.where:
                    points.append([{key: x[key] for key in x.keys() - meanings.keys()} for x in branch.points])
        distinct = {frozenset(x[0].items()): x for x in edges if x and x[0] != points[0][0]}
        return Derived(sp.sympify(joined(pairs).xreplace(meanings)), points, tuple(distinct.values()))
