"""What the states of a chain show about likely mistakes in its text."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.tabulate import TRUE, States
from bdq.arithmetic.numbers.arrays import scalars
from bdq.core.errors import Error
from bdq.numeric.chain.envelope import Profile
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import Space
from bdq.rules.jumps import Signs
from bdq.rules.rules import Rules, Term


def idle_rules(rules: Rules, space: Space) -> set[int]:
    """The lines of the rules that never fire in a space, and block nobody."""
    lines = {x.line for x in rules.rules} - {x.rule.line for x in space.moves}
    with scalars(64):
        for rule in (x for x in rules.rules if x.line in lines):
            alone = replace(rules, rules=(rule,))
            if TermValues(alone, alone.blocked, space.points[:, : len(alone.coordinates)]).largest:
                lines.remove(rule.line)
    return lines


def _first_where(rules: Rules, test: sp.Basic, space: Space) -> np.ndarray | None:
    """A state in which a test holds. Those that a solver has added, for the steps of a long jump, do not count."""
    count = len(rules.coordinates)
    points = space.points[~space.points[:, count:].any(axis=1), :count]
    return next(iter(points[States.of(rules.symbols, points).truth(test) == TRUE]), None)


def negative_customers(rules: Rules, reach: Reach) -> str | None:
    """In words, a place that the chain can reach and at which ``customers`` is below 0."""
    lows = {x.symbol: x.low for x in rules.coordinates}
    if lows.get(rules.customers, -1) >= 0:
        return None
    state = _first_where(rules, sp.Lt(rules.customers, 0, evaluate=False), reach.space)
    if state is not None:
        return rules.vocabulary.show(state)
    if reach.phases:
        signs = Signs()
        with suppress(Error):
            forms = Profile(reach.far, reach.phases, (Term(rules.customers),)).piece(signs) or {}
            if any(signs(form) < 0 for form in set(forms.values())):
                return f"high values of {rules.symbols[reach.far.axis]}"
    return None


def first_excess(rules: Rules, limit: sp.Expr, space: Space) -> np.ndarray | None:
    """A state in which more are in service than the limit allows."""
    test = sp.false if limit is sp.oo else sp.Gt(rules.serving, limit, evaluate=False)
    return _first_where(rules, test, space)
