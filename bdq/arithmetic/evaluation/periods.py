"""Formulas that repeat, such as n % 5 or (-1)^n. On each residue of the period they are smooth."""

import math
from functools import lru_cache

import sympy as sp

from bdq.core.expressions import Called, Listed, substitute
from bdq.symbols import n

MAX_PERIOD = 2000


def _repeating(expression: sp.Basic) -> list[tuple[sp.Expr, sp.Expr]]:
    """For each part that may jump about, its argument and the shift of it after which the part repeats."""
    parts = [x.args for x in expression.atoms(sp.Mod)]
    parts += [(x.args[0], 2 * sp.pi) for x in expression.atoms(sp.sin, sp.cos)]
    parts += [(x.args[0], sp.S.One) for x in expression.atoms(sp.floor, sp.ceiling)]
    parts += [(x.exp, sp.Integer(2)) for x in expression.atoms(sp.Pow) if x.base.is_negative]
    return [part for part in parts if any(x.has(n) for x in part)]


@lru_cache(maxsize=4096)
def is_erratic(expression: sp.Basic) -> bool:
    """Whether neighbouring states may say nothing about each other."""
    return expression.has(Called, Listed) or bool(_repeating(expression))


@lru_cache(maxsize=1024)
def period_of(expression: sp.Basic) -> int:
    """A period on whose residues no part jumps about, or 1 if there is no short one."""
    if expression.has(Called, Listed):
        return 1
    slopes = [(x / shift).diff(n) for x, shift in _repeating(expression) if x.is_polynomial(n)]
    period = math.lcm(*(int(x.q) for x in slopes if x.is_Rational))
    if not 1 < period <= MAX_PERIOD or is_erratic(residues(expression, period)[-1]):
        return 1
    return period


@lru_cache(maxsize=256)
def residues(expression: sp.Expr, period: int) -> list[sp.Expr]:
    """The formula at the states period·n + r, for each r below the period."""

    def reduced(part: sp.Expr) -> sp.Expr:
        return part.func(*map(sp.expand, part.args))

    def is_repeating(part: sp.Basic) -> bool:
        if part.is_Pow:
            return bool(part.base.is_negative)
        return isinstance(part, sp.Mod | sp.floor | sp.ceiling | sp.sin | sp.cos)

    return [substitute(expression, {n: period * n + r}).replace(is_repeating, reduced) for r in range(period)]


def quotient_range(low: int, high: int | None, period: int, residue: int) -> tuple[int, int | None]:
    """The least and the greatest n with low ≤ period·n + residue ≤ high."""
    least = -((residue - low) // period)
    greatest = None if high is None else (high - residue) // period
    return least, greatest
