"""What the states of a chain show about likely mistakes in its text."""

from dataclasses import replace

import numpy as np
import sympy as sp

from bdq.arithmetic.arrays import scalars
from bdq.arithmetic.tabulate import TRUE, States
from bdq.core.rules import Rules
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.space import Space


def idle_rules(rules: Rules, space: Space) -> set[int]:
    """The lines of the rules that never fire in a space, and block nobody."""
    lines = {x.line for x in rules.rules} - {x.rule.line for x in space.moves}
    with scalars(64):
        for rule in (x for x in rules.rules if x.line in lines):
            own = replace(rules, rules=(rule,))
            if TermValues(own, own.blocked, space.points[:, : len(own.coordinates)]).largest:
                lines.remove(rule.line)
    return lines


def first_excess(rules: Rules, limit: sp.Expr, space: Space) -> np.ndarray | None:
    """A state in which more are in service than the limit allows."""
    points = space.points[~space.points[:, len(rules.coordinates) :].any(axis=1), : len(rules.coordinates)]
    test = sp.false if limit is sp.oo else sp.Gt(rules.serving, limit, evaluate=False)
    return next(iter(points[States.of(rules.symbols, points).truth(test) == TRUE]), None)
