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
    """The n at which an expression is 0, or None unless it is linear in n."""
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
    """Rewrites comparisons. ``passed[cut]`` is a symbol for the statement that the step is ``cut`` or a later one.

    ``integer_symbols`` are taken to be whole, and ``ordered`` the pairs of cuts whose order an author has
    implied. With ``tidy``, a cut moves by one where both branches agree there, so that min(n, c) is cut at c.
    """

    def __init__(self, integer_symbols: frozenset[sp.Symbol], *, tidy: bool) -> None:
        self.integer_symbols = integer_symbols
        self.tidy = tidy
        self.passed: dict[sp.Expr, sp.Symbol] = {}
        self.ordered: list[tuple[sp.Expr, sp.Expr]] = []

    def declare_whole(self, value: sp.Expr) -> bool:
        """Whether a value that stands for a state is whole. If it is a sum of parameters, these are taken to be."""
        terms = value.as_coefficients_dict()
        if all((x == 1 or (x.is_Symbol and x not in LOAD)) and c.is_Integer for x, c in terms.items()):
            self.integer_symbols |= value.free_symbols
        return Region(self.integer_symbols).is_whole(value)

    def cuts_in(self, rate: sp.Basic) -> list[sp.Expr]:
        """The cuts on which a rewritten rate depends."""
        return [cut for cut, name in self.passed.items() if rate.has(name)]

    def _passed_symbol(self, cut: sp.Expr) -> sp.Symbol:
        return self.passed.setdefault(sp.expand(cut), sp.Dummy("passed"))

    def rewritten(self, rate: sp.Basic, lag: int) -> sp.Basic:
        """The rate with symbols of ``passed`` for its comparisons. Those that keep changing with n stay as they are.

        ``lag`` is 0 for a birth rate and 1 for a death rate.
        """
        if not rate.has(sp.Piecewise, Relational) or not rate.has(n):
            return rate
        if isinstance(rate, sp.Piecewise):
            return self._branches(rate, lag)
        if isinstance(rate, Relational):
            return self._comparison(rate, lag)
        return rate.func(*(self.rewritten(x, lag) for x in rate.args))

    def _branches(self, rate: sp.Piecewise, lag: int) -> sp.Expr:
        """A Piecewise rewritten. The order of its branches may imply an order of their cuts."""
        pairs = []
        cuts = []
        holds_below = set()  # For each test of one cut, whether it holds below that.
        for index, (value, test) in enumerate(rate.args):
            statement = self.rewritten(test, lag)
            symbol = statement.args[0] if isinstance(statement, sp.Not) else statement
            if symbol in self.passed.values():
                (cut,) = self.cuts_in(symbol)
                meeting = self._meeting(test, value, rate.args[index + 1 :]) if self.tidy else None
                if meeting is not None:
                    cut = meeting
                    statement = statement.xreplace({symbol: self._passed_symbol(cut)})
                cuts.append(cut)
                holds_below.add(isinstance(statement, sp.Not))
            pairs.append((self.rewritten(value, lag), statement))
        # In "a if n < T else b if n < U else c" the author means T ≤ U, or b would never hold.
        if len(cuts) == len(pairs) - 1 and len(holds_below) == 1:
            self.ordered += pairwise(cuts if True in holds_below else reversed(cuts))
        return sp.Piecewise(*pairs)

    def _meeting(self, test: sp.Basic, value: sp.Expr, others: tuple[sp.Basic, ...]) -> sp.Expr | None:
        """The state at which the two sides of a test are equal, if both branches give the same rate there."""
        if not isinstance(test, Relational) or (root := linear_root(test.lhs - test.rhs)) is None:
            return None
        jump = (value - sp.Piecewise(*others)).xreplace({n: root})
        return root if Region(self.integer_symbols).is_whole(root) and sp.expand(jump) == 0 else None

    def _comparison(self, test: Relational, lag: int) -> sp.Basic:
        """A comparison as the union of the runs of steps on which it holds."""
        gap = test.lhs - test.rhs
        if is_erratic(gap):
            return test
        if inner := [x for x in gap.atoms(sp.Piecewise) if x.has(n)]:
            (value, condition), *others = inner[0].args
            if_true = test.func(gap.xreplace({inner[0]: value}), 0)
            if_false = test.func(gap.xreplace({inner[0]: sp.Piecewise(*others)}), 0)
            return sp.ITE(*(self.rewritten(part, lag) for part in (condition, if_true, if_false)))
        verdicts = ((state, bool(test.func(sign, 0))) for state, sign in self._signs(gap, lag))
        runs = [next(group) for _, group in groupby(verdicts, key=lambda verdict: verdict[1])]
        has_begun = [sp.true, *(self._passed_symbol(state - lag) for state, _ in runs[1:]), sp.false]
        return sp.Or(*(sp.And(has_begun[k], sp.Not(has_begun[k + 1])) for k, (_, holds) in enumerate(runs) if holds))

    def _signs(self, gap: sp.Expr, first: int) -> Runs:
        """The runs of one sign of the gap, in the states from ``first`` on. Factors of one sign are taken out first."""
        sign = 1
        factors = []
        for base, exponent in polynomial_factors(sp.factor_terms(sp.together(gap))):
            base_sign = sign_of(base.xreplace({n: n + first}), self.integer_symbols)
            if base_sign == -1 and exponent.is_Integer:
                sign *= 1 if exponent.is_even else -1
            elif base_sign != 1:
                factors.append(base**exponent)
        changing = sp.Mul(*factors)
        if changing.free_symbols <= {n} and linear_root(changing) is None:
            states = [first, *sign_changes(changing, first, None)]
            return [(sp.Integer(state), sign * Sequence(changing).sign(state)) for state in states]
        root, direction = self._only_root(changing, gap)
        if self.declare_whole(root):
            from_root, after_root = root, root + 1
        else:
            from_root, after_root = sp.ceiling(root), sp.floor(root) + 1
        return [(-sp.oo, -sign * direction), (from_root, 0), (after_root, sign * direction)]

    def _only_root(self, factor: sp.Expr, gap: sp.Expr) -> tuple[sp.Expr, int]:
        """The root of a factor of the gap that is proven monotone in n, and 1 if it rises or -1 if it falls."""
        x = sp.Dummy(positive=True)
        function = factor.xreplace({n: x})
        if not (direction := sign_of(function.diff(x), self.integer_symbols)):
            raise _undecided(gap)
        if (root := linear_root(factor)) is not None:
            return root, direction
        try:
            (root,) = sp.solve(function, x)
        except (NotImplementedError, ValueError):
            raise _undecided(gap) from None
        direction_on_all_reals = sign_of(function.diff(x).xreplace({x: sp.Dummy(real=True)}), self.integer_symbols)
        if (
            not (root.is_positive or (root.is_real and direction_on_all_reals))
            or sp.simplify(function.xreplace({x: root})) != 0
        ):
            raise _undecided(gap)
        return root, direction
