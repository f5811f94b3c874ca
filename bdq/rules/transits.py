"""Geometric jumps as steps of one size, for the steady state.

A geometric jump goes on to the next level with a fixed chance, whatever its length so far. So it can be taken in
steps, through states of *transit* that one more coordinate marks. Watched outside these, the chain is as it was.
"""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from bdq.arithmetic.series.exponentials import by_base
from bdq.core.states import Coordinate, Variable, variable
from bdq.rules.rules import Rule, Rules

TRANSIT = variable("~transit")


def _in_steps(rules: Rules, rule: Rule, number: int) -> list[Rule] | None:
    """The rules that enter, continue and end the transit with this number, if the rule is a geometric jump."""
    if rules.level is None or rule.over is None or rule.over.high is not sp.oo or not rule.over.low.is_Integer:
        return None
    (k, first, _), axis = rule.over, rules.level
    (ratio, rate), *others = by_base(rule.rate, k).items()
    if (
        others
        or rate.has(k)
        or (ratio.is_number and not 0 < ratio < 1)
        or ratio.has(Variable)
        or any(x.has(k) for x in rule.guard + rule.source)
    ):
        return None
    level, low, here = rules.symbols[axis], rules.coordinates[axis].low, (*rules.symbols, sp.Integer(number))

    def moved(state: tuple[sp.Expr, ...], new: sp.Expr) -> tuple[sp.Expr, ...]:
        return *state[:axis], new, *state[axis + 1 :]

    def new(source: tuple[sp.Expr, ...], target: tuple[sp.Expr, ...], rate: sp.Expr, *guard: sp.Basic) -> Rule:
        return rule._replace(source=source, target=target, rate=rate, guard=guard, over=None)

    base, own = sp.expand(rule.target[axis]).as_independent(k, as_Add=True)
    if (step := own / k).is_Integer and step > 0 and not any(x.has(k) for x in moved(rule.target, base)):
        if not any(x.is_Integer and x + step * first >= 0 for x in (base - level, base - low)):
            first = sp.Max(first, sp.ceiling((low - base) / step))
        entry = (*moved(rule.target, base + step * first), number)
        return [
            new((*rule.source, 0), entry, rate * ratio**first / (1 - ratio), *rule.guard),
            new(here, moved(here, level + step), ratio),
            new(here, (*rules.symbols, 0), 1 - ratio),
        ]
    # On the way down, the transit lowers the level from which the shortest jump is then made.
    shifted = [x.xreplace({level: level + 1, k: k + 1}) for x in rule.target]
    if any(sp.expand(x) != sp.expand(y) and not _is_same(x, y) for x, y in zip(shifted, rule.target, strict=True)):
        return None
    rest = new(here, (*rule.target, 0), (1 - ratio) * ratio ** (k - first), sp.Eq(level, low))
    return [
        new((*rule.source, 0), here, rate * ratio**first / (1 - ratio), *rule.guard),
        new(here, moved(here, level - 1), ratio),
        new(here, (*(x.xreplace({k: first}) for x in rule.target), 0), 1 - ratio),
        rest._replace(over=rule.over._replace(low=first + 1)),
    ]


def _is_same(left: sp.Expr, right: sp.Expr) -> bool:
    """Whether two formulas are the same once each comparison has all its terms on one side."""
    normal = (
        x.replace(lambda y: y.is_Relational, lambda y: y.func(sp.expand(y.lhs - y.rhs), 0)) for x in (left, right)
    )
    return len({x.replace(lambda y: y.is_Relational, lambda y: y.canonical) for x in normal}) == 1


def with_transits(rules: Rules) -> Rules | None:
    """The same chain with its geometric jumps in steps, if it has any."""
    count = 0

    def rewritten() -> Iterator[Rule]:
        nonlocal count
        for rule in rules.rules:
            steps = _in_steps(rules, rule, count + 1)
            count += steps is not None
            for own in steps or [rule._replace(source=(*rule.source, 0), target=(*rule.target, 0))]:
                yield own._replace(source=tuple(map(sp.sympify, own.source)), target=tuple(map(sp.sympify, own.target)))

    new = tuple(rewritten())
    coordinates = (*rules.coordinates, Coordinate(TRANSIT, sp.S.Zero, sp.Integer(count)))
    return replace(rules, coordinates=coordinates, rules=new, start=(*rules.start, sp.S.Zero)) if count else None


def stranded(rules: Rules) -> Rules:
    """The rules that end a transit. If one is ever blocked, the jump should not have begun, and the steps are wrong."""
    return replace(rules, rules=tuple(x for x in rules.rules if x.source[-1] != 0 and x.target[-1] == 0))
