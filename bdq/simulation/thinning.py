"""Runs of a chain whose rates vary in time, by thinning (Lewis and Shedler, 1979).

Events come at steady rates that are at least the true ones, and each is kept with the ratio of the two.
"""

from collections.abc import Callable
from functools import cache, partial

import sympy as sp
from gmpy2 import mpq
from numpy.random import Generator

from bdq.rules.rules import Rule, Rules
from bdq.rules.varying import Varying, varying
from bdq.simulation.chain import ChainSample, Walker, sample_at
from bdq.symbols import t


class _Thinned(Walker):
    def __init__(self, model: Varying) -> None:
        super().__init__(model.ceiling)
        self.model = model
        self._true = {id(x): y for x, y in zip(model.ceiling.rules, model.rules.rules, strict=True)}
        self._compiled = cache(partial(sp.lambdify, t, modules="math"))

    def _share(self, rate: sp.Expr, most: float, rule: Rule, source: int) -> Callable[[float], float]:
        def share(time: float) -> float:
            if (value := self._compiled(rate)(time) / most) < -1e-9:
                raise self.model.refusal(rule, self.rules.vocabulary.show(self.states[source]), time)
            return value

        return share

    def _outcome(self, source: int, rule: Rule, scope: dict[sp.Symbol, mpq]) -> tuple[float, int] | None:
        found, rate = super()._outcome(source, rule, scope), self._true[id(rule)].rate
        if found and rate.has(t):
            own = rate.xreplace({key: sp.Integer(int(x)) for key, x in scope.items()})
            self.shares[found[1]] = self._share(own, found[0], rule, source)
        return found


def thinned_sample(rules: Rules, rng: Generator, time: sp.Expr, runs: int) -> ChainSample:
    model = varying(rules, time)
    return sample_at(_Thinned(model), rng, partial(float, model.end.evalf()), runs)
