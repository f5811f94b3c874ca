"""The proof that a product form solves the balance equations λ(n) w(n) = μ(n + 1) w(n + 1) of the model itself.

On each piece, w(n + 1)/w(n) is the piece's ratio identically, and w starts from the last value of the piece
before. Each branch of the model's rates that can hold somewhere on the piece equals the piece's rate there.
"""

from collections.abc import Iterator

import sympy as sp

from bdq.arithmetic.series.majorants import split_term
from bdq.core.branches import as_piecewise
from bdq.core.errors import NoClosedForm
from bdq.rules.rates import Rates
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.terms import ProductTerm, factorial, polynomial_factors
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.birth_death.steady.thresholds import Thresholds
from bdq.symbols import n


def _failure(what: str) -> NoClosedForm:
    return NoClosedForm(f"The formulas failed their proof and are withheld: {what}. Use solve().")


def _possible_branches(rate: sp.Expr, region: Region, thresholds: Thresholds) -> Iterator[tuple[sp.Expr, Region]]:
    """Each branch of a rate that may hold for some step n of the region, and where."""
    if region.is_empty:
        return
    cuts = thresholds.cuts_in(rate)
    if not cuts:
        yield rate, region
        return
    for is_passed, part in region.split(n - cuts[0]):
        branch = rate.xreplace({thresholds.passed[cuts[0]]: sp.sympify(is_passed)})
        yield from _possible_branches(branch, part, thresholds)


def prove_layout(rates: Rates, layout: Layout) -> None:
    """Raises `NoClosedForm` unless the pieces hold the model's rates, and the chain ends where it must."""
    thresholds = Thresholds(layout.region.integer_symbols, tidy=False)
    model_rates = [thresholds.rewritten(as_piecewise(rate), lag) for lag, rate in enumerate((rates.birth, rates.death))]

    def require(claim: sp.Expr, lag: int, low: sp.Expr, high: sp.Expr) -> None:
        """The birth rate (lag 0) or the death rate (lag 1) is the claim at each step from low to high."""
        steps = layout.region.also(n - low, *([] if high is sp.oo else [high - n]))
        for rate, region in _possible_branches(model_rates[lag], steps, thresholds):
            if rate == claim:
                continue
            left, right = (x.xreplace({n: n + lag}).xreplace(region.equalities()) for x in (rate, claim))
            if left != right and sp.simplify(left - right) != 0:
                raise _failure(f"the rate {rate} holds somewhere from n = {low + lag} on, in place of {claim}")

    reached = sp.S.Zero
    for piece in layout.pieces:
        if not layout.region.implies(piece.low - reached, reached - piece.low, piece.end - piece.low):
            raise _failure(f"the pieces do not meet at n = {reached}")
        require(piece.birth, 0, piece.low, piece.end - 1)
        require(piece.death, 1, piece.low, piece.end - 1)
        reached = piece.end
    if layout.top is sp.oo:
        ends_at_top = reached is sp.oo and rates.capacity is sp.oo
    else:
        require(layout.offered, 0, layout.top, layout.top)
        room = rates.capacity - layout.top
        ends_at_top = layout.region.implies(layout.top - reached, reached - layout.top, room)
        ends_at_top = ends_at_top and (layout.offered == 0 or layout.region.implies(-room))
    if not ends_at_top:
        raise _failure(f"the chain does not end at n = {layout.top}")


def _is_one(value: sp.Expr) -> bool:
    """Whether a product simplifies to 1. The cheap tests come first."""
    if value == 1:
        return True
    value = sp.Mul(*(base**exponent for base, exponent in polynomial_factors(value)))
    value = sp.powsimp(sp.expand_power_base(sp.expand_power_exp(value), force=True), force=True)
    return bool(value == 1 or sp.cancel(value) == 1 or sp.simplify(value) == 1)


def prove_term(term: ProductTerm) -> None:
    """Raises `NoClosedForm` unless the closed form starts from 1 and has the right ratio at every step."""
    if term.ratio == 0:
        return
    form = term.at(n)
    _, others, ratio = split_term(form)
    first = form.replace(sp.factorial, lambda x: factorial(x.xreplace({n: term.low})))  # It may be that of 10⁹.
    first = first.xreplace({n: term.low}).replace(lambda x: isinstance(x, sp.Product), lambda x: x.doit(deep=False))
    if not _is_one(first) or not _is_one(ratio * others.xreplace({n: n + 1}) / others / term.ratio):
        raise _failure(f"{form} does not solve the balance equations from n = {term.low} on")
