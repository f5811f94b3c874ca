"""Geometric jumps as steps of one size, for the steady state.

A geometric jump goes on to the next level with a fixed chance, whatever its length so far. So it can be taken in
steps, through states of *transit* that one more coordinate tells apart. Watched outside these, the chain is as it was.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import sympy as sp

from bdq.arithmetic.series.exponentials import by_base
from bdq.core.states import Coordinate, Index, Variable, variable
from bdq.rules.rules import Rule, Rules

TRANSIT = variable("~transit")
Entry: TypeAlias = sp.Expr | int


class _GeometricJump(NamedTuple):
    """A rule whose rate is ``scale`` · ``ratio``^k, for each ``index`` k from ``first`` on."""

    rule: Rule
    index: Variable
    first: sp.Expr
    scale: sp.Expr
    ratio: sp.Expr

    def rate_from(self, first: sp.Expr) -> sp.Expr:
        """The total rate of the jumps with k ≥ first."""
        return self.scale * self.ratio**first / (1 - self.ratio)

    def step(self, source: Sequence[Entry], target: Sequence[Entry], rate: sp.Expr, *guard: sp.Basic) -> Rule:
        """A rule without an index, which keeps the name and the line of the jump."""
        return self.rule._replace(source=_state(source), target=_state(target), rate=rate, guard=guard, over=None)


def _state(entries: Sequence[Entry]) -> tuple[sp.Expr, ...]:
    return tuple(map(sp.sympify, entries))


def _with_level(state: Sequence[sp.Expr], axis: int, level: sp.Expr) -> tuple[sp.Expr, ...]:
    return *state[:axis], level, *state[axis + 1 :]


def _as_geometric(rule: Rule) -> _GeometricJump | None:
    """The rule as a geometric jump, if it is one. Its ratio must be the same in every state."""
    if rule.over is None or rule.over.high is not sp.oo or not rule.over.low.is_Integer:
        return None
    index = rule.over.symbol
    (ratio, scale), *other_terms = by_base(rule.rate, index).items()
    if other_terms or scale.has(index) or any(x.has(index) for x in rule.guard + rule.source):
        return None
    if ratio.has(Variable) or (ratio.is_number and not 0 < ratio < 1):
        return None
    return _GeometricJump(rule, index, rule.over.low, scale, ratio)


def _steps_up(rules: Rules, axis: int, jump: _GeometricJump, transit: int) -> list[Rule] | None:
    """The rules that enter, continue and end a transit, if the jump leads to the level base + stride · k."""
    rule = jump.rule
    base, varying = sp.expand(rule.target[axis]).as_independent(jump.index, as_Add=True)
    stride = varying / jump.index
    if not (stride.is_Integer and stride > 0) or any(x.has(jump.index) for x in _with_level(rule.target, axis, base)):
        return None
    level = rules.symbols[axis]
    lowest = rules.coordinates[axis].low
    first = jump.first
    if not any(gap.is_Integer and gap + stride * first >= 0 for gap in (base - level, base - lowest)):
        first = sp.Max(first, sp.ceiling((lowest - base) / stride))  # Shorter jumps would end below the range.
    entry = (*_with_level(rule.target, axis, base + stride * first), transit)
    in_transit = (*rules.symbols, sp.Integer(transit))
    return [
        jump.step((*rule.source, 0), entry, jump.rate_from(first), *rule.guard),
        jump.step(in_transit, _with_level(in_transit, axis, level + stride), jump.ratio),
        jump.step(in_transit, (*rules.symbols, 0), 1 - jump.ratio),
    ]


def _steps_down(rules: Rules, axis: int, jump: _GeometricJump, transit: int) -> list[Rule] | None:
    """The same, if the target depends on the level and k through their difference alone.

    The transit lowers the level from which the shortest jump is then made. At the lowest level it cannot go on, so
    the longer jumps are made from there at once.
    """
    rule, index, first, _, ratio = jump
    level = rules.symbols[axis]
    for entry in rule.target:
        shifted = entry.xreplace({level: level + 1, index: index + 1})
        if sp.expand(shifted) != sp.expand(entry) and _normal_form(shifted) != _normal_form(entry):
            return None
    in_transit = (*rules.symbols, sp.Integer(transit))
    shortest = [entry.xreplace({index: first}) for entry in rule.target]
    is_lowest = sp.Eq(level, rules.coordinates[axis].low)
    longer = jump.step(in_transit, (*rule.target, 0), (1 - ratio) * ratio ** (index - first), is_lowest)
    return [
        jump.step((*rule.source, 0), in_transit, jump.rate_from(first), *rule.guard),
        jump.step(in_transit, _with_level(in_transit, axis, level - 1), ratio),
        jump.step(in_transit, (*shortest, 0), 1 - ratio),
        longer._replace(over=Index(index, first + 1, sp.oo)),
    ]


def _normal_form(formula: sp.Expr) -> sp.Expr:
    """The formula in which each comparison has all its terms on one side."""
    one_sided = formula.replace(lambda x: x.is_Relational, lambda x: x.func(sp.expand(x.lhs - x.rhs), 0))
    return one_sided.replace(lambda x: x.is_Relational, lambda x: x.canonical)


def with_transits(rules: Rules) -> Rules | None:
    """The same chain with its geometric jumps in steps, if it has any. `TRANSIT` numbers them from 1."""
    axis = rules.level
    if axis is None:
        return None
    transits = 0
    rewritten = []
    for rule in rules.rules:
        jump = _as_geometric(rule)
        steps = jump and (_steps_up(rules, axis, jump, transits + 1) or _steps_down(rules, axis, jump, transits + 1))
        if steps:
            transits += 1
            rewritten += steps
        else:
            rewritten.append(rule._replace(source=_state((*rule.source, 0)), target=_state((*rule.target, 0))))
    if not transits:
        return None
    coordinates = (*rules.coordinates, Coordinate(TRANSIT, sp.S.Zero, sp.Integer(transits)))
    return replace(rules, coordinates=coordinates, rules=tuple(rewritten), start=(*rules.start, sp.S.Zero))


def stranded(rules: Rules) -> Rules:
    """The rules that end a transit. If one is ever blocked, the jump should not have begun, and the steps are wrong."""
    return replace(rules, rules=tuple(rule for rule in rules.rules if rule.source[-1] != 0 and rule.target[-1] == 0))
