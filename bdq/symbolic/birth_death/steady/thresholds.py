"""Each comparison in a rate, rewritten exactly as a statement on which thresholds a step has passed.

The step n leads from n to n + 1, so it has the birth rate of n and the death rate of n + 1.
"""

from itertools import groupby, pairwise

import sympy as sp
from sympy.core.relational import Relational

from bdq.arithmetic.bounds.signs import sign_changes
from bdq.arithmetic.evaluation.evaluate import Sequence
from bdq.arithmetic.evaluation.periods import is_erratic
from bdq.core.errors import NoClosedForm
from bdq.core.parameters import LOAD
from bdq.symbolic.algebra.regions import Region, sign_of
from bdq.symbolic.algebra.terms import is_polynomial, polynomial_factors
from bdq.symbols import n

Runs = list[tuple[sp.Expr, int]]  # The first state of each run of one sign, and that sign.


def linear_root(expression: sp.Expr) -> sp.Expr | None:
    if not (is_polynomial(expression) and sp.degree(expression, n) == 1):
        return None
    slope, constant = sp.Poly(expression, n).all_coeffs()
    return sp.expand(sp.cancel(-constant / slope))


def _undecided(gap: sp.Expr) -> NoClosedForm:
    return NoClosedForm(
        f"bdq cannot tell at which n the rates change where {gap} = 0. "
        "Give values for its parameters to derive(), or use solve()."
    )


class Thresholds:
    """``passed[cut]`` is a name for the statement that the step is ``cut`` or a later one.

    ``wholes`` are the parameters taken to be whole, and ``ordered`` the pairs of cuts whose order an author has
    implied. With ``tidy``, a cut moves by one where both branches agree there, so that min(n, c) is cut at c.
    """

    def __init__(self, wholes: frozenset[sp.Symbol], *, tidy: bool) -> None:
        self.wholes, self.tidy = wholes, tidy
        self.passed: dict[sp.Expr, sp.Symbol] = {}
        self.ordered: list[tuple[sp.Expr, sp.Expr]] = []

    def declare_whole(self, value: sp.Expr) -> bool:
        """A sum of parameters that stands for a state is taken to be a sum of whole numbers."""
        terms = value.as_coefficients_dict()
        if all((x == 1 or (x.is_Symbol and x not in LOAD)) and c.is_Integer for x, c in terms.items()):
            self.wholes |= value.free_symbols
        return Region(self.wholes).is_whole(value)

    def cuts_in(self, rate: sp.Basic) -> list[sp.Expr]:
        return [cut for cut, name in self.passed.items() if rate.has(name)]

    def _from(self, cut: sp.Expr) -> sp.Symbol:
        return self.passed.setdefault(sp.expand(cut), sp.Dummy("passed"))

    def rewritten(self, rate: sp.Basic, lag: int) -> sp.Basic:
        """``lag`` is 0 for a birth rate and 1 for a death rate. Comparisons that jump about stay as they are."""
        if not rate.has(sp.Piecewise, Relational) or not rate.has(n):
            return rate
        if isinstance(rate, sp.Piecewise):
            return self._branches(rate, lag)
        if isinstance(rate, Relational):
            return self._comparison(rate, lag)
        return rate.func(*(self.rewritten(x, lag) for x in rate.args))

    def _branches(self, rate: sp.Piecewise, lag: int) -> sp.Expr:
        pairs, cuts = [], []
        for k, (value, test) in enumerate(rate.args):
            new = self.rewritten(test, lag)
            name = new.args[0] if isinstance(new, sp.Not) else new
            if name in self.passed.values():
                (cut,) = self.cuts_in(name)
                if self.tidy and (root := self._meeting(test, value, rate.args[k + 1 :])) is not None:
                    new, cut = new.xreplace({name: self._from(root)}), root
                cuts.append((cut, isinstance(new, sp.Not)))
            pairs.append((self.rewritten(value, lag), new))
        # In "a if n < T else b if n < U else c" the author means T ≤ U, or b would never hold.
        if len(cuts) == len(pairs) - 1 and len({is_upper for _, is_upper in cuts}) == 1:
            self.ordered += pairwise([cut for cut, _ in cuts][:: 1 if cuts[0][1] else -1])
        return sp.Piecewise(*pairs)

    def _meeting(self, test: sp.Basic, value: sp.Expr, others: tuple[sp.Basic, ...]) -> sp.Expr | None:
        """The state at which a test turns, if the rate is the same there either way."""
        if not isinstance(test, Relational) or (root := linear_root(test.lhs - test.rhs)) is None:
            return None
        jump = (value - sp.Piecewise(*others)).xreplace({n: root})
        return root if Region(self.wholes).is_whole(root) and sp.expand(jump) == 0 else None

    def _comparison(self, test: Relational, lag: int) -> sp.Basic:
        gap = test.lhs - test.rhs
        if is_erratic(gap):
            return test
        if inner := [x for x in gap.atoms(sp.Piecewise) if x.has(n)]:
            (value, condition), *others = inner[0].args
            either = (test.func(gap.xreplace({inner[0]: x}), 0) for x in (value, sp.Piecewise(*others)))
            return sp.ITE(*(self.rewritten(x, lag) for x in (condition, *either)))
        runs = ((state, bool(test.func(sign, 0))) for state, sign in self._signs(gap, lag))
        starts = [next(group) for _, group in groupby(runs, key=lambda run: run[1])]
        edges = [sp.true, *(self._from(state - lag) for state, _ in starts[1:]), sp.false]
        return sp.Or(*(sp.And(edges[k], sp.Not(edges[k + 1])) for k, (_, holds) in enumerate(starts) if holds))

    def _signs(self, gap: sp.Expr, first: int) -> Runs:
        """The sign of the gap in the states from ``first`` on."""
        sign, turning = 1, []
        for base, times in polynomial_factors(sp.factor_terms(sp.together(gap))):
            known = sign_of(base.xreplace({n: n + first}), self.wholes)
            if known == 1 or (known and times.is_Integer):
                sign *= 1 if known == 1 or times.is_even else -1
            else:
                turning.append(base**times)
        rest = sp.Mul(*turning)
        if rest.free_symbols <= {n} and linear_root(rest) is None:
            states = [first, *sign_changes(rest, first, None)]
            return [(sp.Integer(x), sign * Sequence(rest).sign(x)) for x in states]
        root, direction = self._only_root(rest, gap)
        at, after = (root, root + 1) if self.declare_whole(root) else (sp.ceiling(root), sp.floor(root) + 1)
        return [(-sp.oo, -sign * direction), (at, 0), (after, sign * direction)]

    def _only_root(self, factor: sp.Expr, gap: sp.Expr) -> tuple[sp.Expr, int]:
        """Where a monotone function is 0, and whether it rises."""
        x = sp.Dummy(positive=True)
        function = factor.xreplace({n: x})
        if not (direction := sign_of(function.diff(x), self.wholes)):
            raise _undecided(gap)
        if (root := linear_root(factor)) is not None:
            return root, direction
        try:
            (root,) = sp.solve(function, x)
        except (NotImplementedError, ValueError):
            raise _undecided(gap) from None
        everywhere = sign_of(function.diff(x).xreplace({x: sp.Dummy(real=True)}), self.wholes)
        if not (root.is_positive or (root.is_real and everywhere)) or sp.simplify(function.xreplace({x: root})) != 0:
            raise _undecided(gap)
        return root, direction
