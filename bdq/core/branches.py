"""Where a piecewise formula changes, and which branch holds where."""

from collections.abc import Callable, Mapping

import sympy as sp
from sympy.core.relational import Relational

from bdq.symbols import n

Decide = Callable[[Relational], bool | None]
Sign = Callable[[sp.Expr], int | None]


def as_piecewise(expression: sp.Expr) -> sp.Expr:
    """``min``, ``max`` and ``abs`` of something in n, spelled as branches."""

    def spell(part: sp.Expr) -> sp.Expr:
        first, *others = part.args
        if len(others) > 1:  # What is free of n stays together.
            first, *others = *(x for x in part.args if x.has(n)), part.func(*(x for x in part.args if not x.has(n)))
            others = [x for x in others if x.is_finite is not False]
        if isinstance(part, sp.Abs):
            return sp.Piecewise((first, first >= 0), (-first, True))
        rest = others[0] if len(others) == 1 else spell(part.func(*others))
        return sp.Piecewise((first, first <= rest if isinstance(part, sp.Min) else first >= rest), (rest, True))

    return expression.replace(lambda x: isinstance(x, sp.Min | sp.Max | sp.Abs) and x.has(n), spell)


def conditions(expression: sp.Expr) -> list[Relational]:
    """The comparisons in n that choose between the branches of ``as_piecewise(expression)``."""
    found = (x for x in sp.preorder_traversal(expression) if isinstance(x, Relational) and x.has(n))
    return list(dict.fromkeys(found))


def branch(expression: sp.Expr, decide: Decide) -> sp.Expr:
    """The formula that is left once comparisons are decided. ``None`` leaves one open."""
    verdicts = {condition: decide(condition) for condition in conditions(expression)}
    known = {key: sp.true if verdict else sp.false for key, verdict in verdicts.items() if verdict is not None}
    return expression.xreplace(known)


def resolved(expression: sp.Basic, values: Mapping[sp.Symbol, sp.Expr], sign: Sign) -> sp.Basic:
    """With the values put in, and without each choice that the ``sign`` of a difference decides.

    A branch that is not taken is never looked at, so it need not make sense.
    """

    def visit(part: sp.Basic) -> sp.Basic:
        if not part.args:
            return values.get(part, part)
        if isinstance(part, sp.Piecewise):
            pairs = []
            for value, test in part.args:
                if (verdict := visit(test)) is not sp.false:
                    pairs.append((visit(value), verdict))
                if verdict is sp.true:
                    break
            return pairs[0][0] if pairs and pairs[0][1] is sp.true else sp.Piecewise(*pairs)
        if isinstance(part, sp.And | sp.Or):
            decisive, verdicts = sp.sympify(isinstance(part, sp.Or)), []
            for test in sorted(part.args, key=sp.count_ops):  # A short test often guards a long one.
                verdicts.append(visit(test))
                if verdicts[-1] is decisive:
                    return decisive
            return part.func(*verdicts)
        return _chosen(part, [visit(x) for x in part.args], sign)

    return visit(expression)


def _chosen(part: sp.Basic, args: list[sp.Expr], sign: Sign) -> sp.Basic:
    if isinstance(part, Relational):
        side = sign(args[0] - args[1])
        return part.func(*args, evaluate=False) if side is None else part.func(sp.Integer(side), sp.S.Zero)
    if isinstance(part, sp.Min | sp.Max):
        kept = args[:1]
        for other in args[1:]:
            sides = [sign((other - x) * (1 if isinstance(part, sp.Max) else -1)) for x in kept]
            if all(side in (None, 1) for side in sides):
                kept = [*(x for x, side in zip(kept, sides, strict=True) if side is None), other]
        return kept[0] if len(kept) == 1 else part.func(*kept, evaluate=False)
    if isinstance(part, sp.Abs) and (side := sign(args[0])) is not None:
        return side * args[0]
    if part.is_Pow and args[0] == 0 and (side := sign(args[1])) is not None:
        return sp.S.Zero**side
    if part.is_Pow and args[0].is_Number and args[0] < 0 and args[1].is_integer:
        return sp.S.NegativeOne ** sp.expand(args[1]) * (-args[0]) ** args[1]
    if isinstance(part, sp.binomial):
        for chosen in (x for x in (args[1], sp.expand(args[0] - args[1])) if x.is_Integer):
            return sp.expand_func(sp.binomial(args[0], chosen))
    if isinstance(part, sp.Mod | sp.floor | sp.ceiling | sp.sin | sp.cos):
        args = [sp.expand(x) for x in args]
    return part if all(x is y for x, y in zip(args, part.args, strict=True)) else part.func(*args)
