"""The chain that stops at a target. The time until it stops is a first passage."""

from dataclasses import replace

import numpy as np
import sympy as sp

from bdq.arithmetic.evaluation.tabulate import TRUE, States
from bdq.core.ends import Ends
from bdq.core.states import Coordinate, variable
from bdq.rules.rules import Rules

ENDED = variable("~ended")  # No user can write this name.


def meets(rules: Rules, condition: sp.Basic, points: np.ndarray) -> np.ndarray:
    """Whether a condition holds, for the state in each row of ``points``."""
    return States.of(rules.symbols, points).truth(condition) == TRUE


def reaching(ends: Ends, number: sp.Expr) -> sp.Basic:
    """The condition that a number has reached one of the ends, or has jumped over it."""
    is_below = sp.false if ends.low is None else number <= ends.low
    is_above = sp.false if ends.high is None else number >= ends.high
    return sp.Or(is_below, is_above)


def until(rules: Rules, target: sp.Basic) -> Rules:
    """The rules with a last coordinate `ENDED`, which is 0 until a move leads to a state that meets the target.

    All such moves lead to one absorbing state, in which `ENDED` is 1 and the other coordinates are at their lowest.
    """
    running, ended = sp.S.Zero, sp.S.One
    absorbing = (*(x.low for x in rules.coordinates), ended)
    stopped = []
    for rule in rules.rules:
        arrives = rules.after(rule, target)
        guard = (*rule.guard, *rules.inside(rule))
        source = (*rule.source, running)
        stopped.append(rule._replace(source=source, target=(*rule.target, running), guard=(*guard, sp.Not(arrives))))
        stopped.append(rule._replace(source=source, target=absorbing, guard=(*guard, arrives)))
    starts_at_target = meets(rules, target, np.array([rules.start], np.int64))[0]
    start = absorbing if starts_at_target else (*rules.start, running)
    coordinates = (*rules.coordinates, Coordinate(ENDED, running, ended))
    return replace(rules, coordinates=coordinates, rules=tuple(stopped), start=start)
