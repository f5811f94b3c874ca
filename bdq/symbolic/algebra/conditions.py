"""Regions of the integer parameters, written as the conditions that a formula prints."""

import sympy as sp

from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.terms import sides


def inequality(gap: sp.Expr) -> sp.Basic:
    """The condition gap ≥ 0 with no minus sign on either side: c ≤ K for K - c."""
    return sp.Le(*sides(-gap, 0))


def condition_of(region: Region, within: Region | None = None) -> sp.Basic:
    """The inequalities that define a region, without those that follow from the others or from ``within``."""
    if within is None:
        within = Region(region.integer_symbols)
    return sp.And(*map(inequality, region.beyond(within)))
