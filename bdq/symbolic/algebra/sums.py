"""Sums Σ f(n) u(n) of a `ProductTerm` u.

Let u(n+1)/u(n) = P(n)/Q(n). For any polynomial g, [g(n+1)P(n) - g(n)Q(n-1)] u(n) is the forward
difference of g(n)Q(n-1)u(n), so its sum telescopes. Subtracting such differences lowers the degree
of f until only a few basic sums are left: none for a geometric series, one for a Poisson series,
two for a Bessel series. Every measure is then written in the same few functions.
"""

from functools import cached_property

import sympy as sp

from bdq.arithmetic.series.majorants import SPECIAL, split_term
from bdq.core.errors import NoClosedForm
from bdq.core.expressions import Listed, fresh_index
from bdq.symbolic.algebra.convergence import convergence
from bdq.symbolic.algebra.naming import named
from bdq.symbolic.algebra.poles import can_vanish
from bdq.symbolic.algebra.terms import WRITTEN_OUT, ProductTerm, is_polynomial, polynomial_factors
from bdq.symbols import n

_SHORT = 6
_MAX_LISTED = 200


class Notes:
    """What the sums of one formula took for granted."""

    def __init__(self) -> None:
        self.nonzero: set[sp.Expr] = set()
        self.signed: dict[sp.Expr, bool] = {}  # Whether the case in which a divisor stands keeps it from 0.
        self.decay: dict[sp.Expr, int] = {}  # Terms like n^key were summed with weights up to n^value.

    def take(self, other: "Notes") -> None:
        self.nonzero |= other.nonzero
        self.decay |= {key: max(degree, self.decay.get(key, 0)) for key, degree in other.decay.items()}


class Sums:
    """The sums of one term over low ≤ n < end. ``end`` may be ``oo``.

    With ``closed``, ``end`` is the last state of the chain, and an unevaluated sum is written to include it.
    With ``open_sums``, a finite sum stays unevaluated if its closed form would have a special value.
    """

    def __init__(self, term: ProductTerm, end: sp.Expr, *, closed: bool = False, open_sums: bool = False) -> None:
        self.open_sums = open_sums
        self.closed = closed
        self.term = term
        self.low, self.end = term.low, end
        self.length = sp.expand(end - self.low)
        self._basics: dict[int, sp.Expr] = {}
        self._known: dict[sp.Expr, tuple[sp.Expr, Notes]] = {}

    @cached_property
    def last(self) -> sp.Expr:
        """u(end)"""
        return self.term.at(self.end)

    def of(self, weight: sp.Expr, notes: Notes) -> sp.Expr:
        """Σ weight(n) u(n). What the closed form takes for granted is added to the ``notes``."""
        if weight not in self._known:
            assumed = Notes()
            self._known[weight] = self._summed(weight, assumed), assumed
        total, assumed = self._known[weight]
        notes.take(assumed)
        return total

    def _summed(self, weight: sp.Expr, notes: Notes) -> sp.Expr:
        """The sum, after any factor of the weight that is no polynomial has been moved into the term."""
        if weight == 0 or self.length == 0:
            return sp.S.Zero
        if self.length.is_Integer and (self.length <= _SHORT or weight.has(Listed) or self.term.rest.has(Listed)):
            return self._written_out(weight)
        polynomial = sp.Mul(*(x for x in sp.Mul.make_args(weight) if is_polynomial(x)))
        if polynomial != weight:
            other = weight / polynomial
            first = other.xreplace({n: self.low})
            if first == 0 or other.has(*SPECIAL) or not self.term.is_hypergeometric:
                return self._unevaluated(weight)
            step = sp.powsimp(other.xreplace({n: n + 1}) / other, combine="exp")
            if other.has(sp.rf) and (parts := split_term(other))[1] == 1:
                step = parts[2]
            ratio = self.term.ratio * (sp.combsimp(step) if step.has(sp.factorial) else step)
            term = ProductTerm(ratio, self.low, self.term.region, self.term.origin)
            if not term.is_hypergeometric:
                return self._unevaluated(weight)
            return first * self._times(term, other).of(polynomial, notes)
        if not self.term.is_hypergeometric:
            return sp.Add(*(c * self._unevaluated(n**k) for (k,), c in sp.Poly(weight, n).terms()))
        factor, _ = self.term.telescoped(upward_only=True)
        if factor != 1:
            ratio = self.term.ratio * factor / factor.xreplace({n: n + 1})
            simpler = self._times(
                ProductTerm(sp.factor(ratio), self.low, self.term.region, self.term.origin), 1 / factor
            )
            return simpler.of(weight * factor, notes) / factor.xreplace({n: self.low})
        return self._reduced(weight, notes)

    def _times(self, term: ProductTerm, factor: sp.Expr) -> "Sums":
        """The sums of ``term``, which is u(n) factor(n)/factor(low), with its last value spelled like u's."""
        sums = Sums(term, self.end, closed=self.closed and not factor.has(sp.factorial), open_sums=self.open_sums)
        if self.end is not sp.oo:
            sums.last = self.last * factor.xreplace({n: self.end}) / factor.xreplace({n: self.low})
        return sums

    def _written_out(self, weight: sp.Expr) -> sp.Expr:
        if self.length > _MAX_LISTED:
            raise NoClosedForm(f"A formula for more than {_MAX_LISTED} listed rates is too long. Use solve().")
        terms, value = [], sp.S.One
        for step in range(self.length):
            terms.append(weight.xreplace({n: self.low + step}) * value)
            value *= self.term.ratio.xreplace({n: self.low + step})
        return sp.Add(*terms)

    def _unevaluated(self, weight: sp.Expr) -> sp.Expr:
        if self.length.is_Integer and self.length <= WRITTEN_OUT:
            return self._written_out(weight)
        index = fresh_index(self.term.ratio, weight, self.low, self.end)
        constant, body = (weight.xreplace({n: index}) * self.term.at(index)).as_independent(index, as_Add=False)
        if self.closed:
            return constant * sp.Sum(body, (index, self.low, self.end)) - weight.xreplace({n: self.end}) * self.last
        return constant * sp.Sum(body, (index, self.low, self.end - 1))

    @cached_property
    def _polynomials(self) -> tuple[sp.Poly, sp.Poly]:
        """P(n) and Q(n - 1)"""
        top, bottom = sp.fraction(sp.cancel(self.term.ratio))
        (P, Q), _ = sp.parallel_poly_from_expr((top, bottom.xreplace({n: n - 1})), n, field=True)
        return P, Q

    def _reduced(self, weight: sp.Expr, notes: Notes) -> sp.Expr:
        """The sum for a polynomial weight: what telescopes, and the basic sums of the remainder."""
        P, Q = self._polynomials
        rank = max(P.degree(), Q.degree())
        if P.degree() == Q.degree() and sp.cancel(P.LC() - Q.LC()) == 0:
            rank -= 1
            if self.end is sp.oo:  # The terms fall like a power of n, and high moments are infinite.
                decay = sp.cancel((P - Q.shift(1)).nth(rank) / P.LC())
                notes.decay[decay] = max(notes.decay.get(decay, 0), sp.degree(weight, n))
        left = sp.Poly(weight, n, field=True)
        g = sp.S.Zero
        kept = sp.S.Zero  # The terms that no difference can remove.
        divisors = []
        while not left.is_zero and left.degree() >= rank:
            order = left.degree() - rank
            difference = sp.Poly((n + 1) ** order, n) * P - sp.Poly(n**order, n) * Q
            if difference.degree() < left.degree():
                leading = left.LC() * n ** left.degree()
                kept += leading
                left -= sp.Poly(leading, n)
                continue
            multiple = sp.cancel(left.LC() / difference.LC())
            left -= difference * sp.Poly(multiple, n)
            g += multiple * n**order
            divisors += can_vanish(difference.LC())
        remainder = left.as_expr() + kept
        if divisors and self.end is not sp.oo and (remainder != 0 or self.open_sums):
            return self._unevaluated(weight)  # Better one sum than a sum and a special case.
        if self.end is not sp.oo or (rank == Q.degree() and convergence(self.term).has(sp.Eq)):
            notes.nonzero.update(divisors)
        edge = g * Q.as_expr()
        total = -edge.xreplace({n: self.low})
        if self.end is not sp.oo:
            total += edge.xreplace({n: self.end}) * self.last
        # In falling factorials of n - low, the basic sums are the derivatives of one pFq.
        for order in range(sp.degree(remainder, n) + 1 if remainder != 0 else 0):
            coefficient = sp.cancel(remainder.xreplace({n: self.low + order}) / sp.factorial(order))
            if coefficient != 0:
                total += coefficient * self._basic(order)
                remainder -= coefficient * sp.ff(n - self.low, order)
        return total

    def _basic(self, order: int) -> sp.Expr:
        """Σ (n - low)(n - low - 1)... u(n), with ``order`` factors."""
        if order not in self._basics:
            form = self._hypergeometric(order)
            self._basics[order] = self._unevaluated(sp.ff(n - self.low, order)) if form is None else form
        return self._basics[order]

    def _hypergeometric(self, order: int) -> sp.Expr | None:
        """A basic sum as a derivative of a pFq. None if the series is cut off, or has no such form."""
        term = self.term
        ends_itself = self.closed and self.end in term.falling
        if self.end is not sp.oo and not ends_itself:
            return None
        x = term.scale
        offsets = list(term.rising.items())
        for b, times in term.falling.items():
            x *= (-1) ** times
            offsets.append((-b, times))
        for base, times in polynomial_factors(term.rest) if term.rest != 1 else ():
            if sp.degree(base, n) != 2:
                return None
            x *= sp.LC(base, n) ** times
            offsets += [(-root, times) for root in sp.roots(base, n, multiple=True)]
        above = [sp.S.One, *(sp.expand(a + self.low) for a, times in offsets for _ in range(times))]
        below = [sp.expand(a + self.low) for a, times in offsets for _ in range(-times)]
        if 1 in below:
            above.remove(1)
            below.remove(1)
        scale = sp.Mul(*(sp.rf(a, order) for a in above)) / sp.Mul(*(sp.rf(b, order) for b in below))
        if ends_itself and x == 1 and (len(above), len(below), order) == (2, 1, 0):
            a, c = sp.Add(*above) + self.length, below[0]  # Chu and Vandermonde's sum.
            firsts = [c - a, c]
            if not c.is_positive:  # Each rising factorial is read from its other end.
                firsts = [1 - first - self.length for first in firsts]
            total = sp.rf(sp.expand(firsts[0]), self.length) / sp.rf(sp.expand(firsts[1]), self.length)
        elif ends_itself and (below or len(above) > 1):
            return None
        else:
            total = x**order * sp.expand(scale) * named([a + order for a in above], [b + order for b in below], x)
        return total - sp.ff(self.length, order) * self.last if ends_itself else total
