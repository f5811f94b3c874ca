"""The shape of the law at high levels, where the rates grow with the level.

Either the balance equations of neighbouring levels leave one solution, and the ratio between levels is rational.
Or one phase stands alone, with linear rates and a constant rate of leaving. Its generating function then solves a
first-order differential equation, and the integrating factor gives Kummer's or Gauss's function.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import sympy as sp

from bdq.arithmetic.series.exponentials import closed_sum
from bdq.core.expressions import fresh_index
from bdq.rules.jumps import Jump, Phase
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.terms import ProductTerm
from bdq.symbolic.chain.shapes.algebra import Algebra, Linear
from bdq.symbolic.chain.shapes.sequences import (
    ONE,
    ZERO,
    BasisSequence,
    Hypergeometric,
    Sequences,
    at_level,
    degree_of,
    polynomial_parts,
)
from bdq.symbols import n

Jumps = Mapping[Phase, tuple[Jump, ...]]
Shape = dict[Phase, sp.Expr]  # A solution of the equations of a stretch: for each phase, a formula in n.


def each_jump(jumps: Jumps) -> Iterator[tuple[Phase, Jump]]:
    """Every jump, with the phase that it leaves."""
    for phase, leaving in jumps.items():
        for jump in leaving:
            yield phase, jump


def _window(jumps: Jumps, height: int) -> list[Linear]:
    """The equations that hold only the levels n - height to n + height + 1: balances of states, and of cuts."""
    offsets = range(-height, height + 2)
    rows: dict[tuple[int, Phase | None], Linear] = defaultdict(lambda: defaultdict(int))
    for offset in range(-height - 1, height + 3):
        for phase, jump in each_jump(jumps):
            rate = at_level(jump.rate, n + offset)
            step = int(jump.step)
            rows[offset, phase][offset, phase] -= rate
            rows[offset + step, jump.phases[0]][offset, phase] += rate
            if step:
                rows[offset + min(step, 0), None][offset, phase] += step * rate
    cuts = offsets[:-1]
    inner = (row for (offset, phase), row in rows.items() if offset in (offsets if phase else cuts))
    return [dict(row) for row in inner if all(offset in offsets for offset, _ in row)]


def product_form(jumps: Jumps, algebra: Algebra, family: Sequences, low: sp.Expr) -> Shape | None:
    """The shape whose ratio from level to level is rational in n, if the equations of a few levels force one."""
    if not all(x.step in (-1, 0, 1) and x.rate.is_rational_function(n) for leaving in jumps.values() for x in leaving):
        return None
    kept = [(offset, phase) for offset in (0, 1) for phase in jumps]
    others = [(offset, phase) for offset in (-1, 2) for phase in jumps]
    weights = algebra.projected(_window(jumps, 1), others, kept)
    if weights is None or not all((offset, phase) in weights for offset, phase in kept):
        return None
    # With polynomials beside it, all sums of the one term reduce to the same few functions.
    shares = algebra.simplified([weights[0, x] for x in jumps])
    scale = sp.lcm_list([sp.denom(x).as_independent(n, as_Add=False)[1] for x in shares])
    ratio, *shares = algebra.simplified(
        [weights[kept[len(jumps)]] * scale / at_level(scale, n + 1), *(x * scale for x in shares)]
    )
    edges = [
        x
        for part in sp.fraction(ratio)
        for base in sp.Mul.make_args(part)
        for x in sp.roots(base, n, filter="Z")
        if x.is_Integer
    ]
    sequence = Hypergeometric(family, ProductTerm(ratio, max([low, *(x + 1 for x in edges)]), Region(frozenset())))
    return {phase: x * sequence.symbol(n) for phase, x in zip(jumps, shares, strict=True)}


class Killed(BasisSequence):
    """The solution that falls fastest, for the rates ``up`` and ``down`` of steps and the rate ``leaving``.

    With up = νn + λ and down = μ(n + b), it is Π up/down times the chance to get down before leaving, which is
    ∫ x^(n + b) (1 - x)^(a - 1) w(x) dx over (0, 1). Here a = leaving/(μ - ν), and w is exp(-λx/μ) or a power of μ - νx.
    """

    def __init__(self, family: Sequences, up: sp.Expr, down: sp.Expr, leaving: sp.Expr, first: sp.Expr) -> None:
        super().__init__(family)
        self.up = up
        self.down = down
        self.leaving = leaving
        self.nu = up.diff(n)
        self.mu = down.diff(n)
        self.a = leaving / (self.mu - self.nu)
        self.b = sp.cancel(at_level(down, ZERO) / self.mu)
        self.is_whole = bool(self.b.is_Integer and -self.b <= first and (self.b <= 0 or self.nu == 0))
        self.lowest = -self.b if self.is_whole else first - 1
        self.lam = at_level(up, -self.b)  # The rate up, where the rate down would be 0.
        self.term = ProductTerm(sp.factor(up / (self.mu * (n + 1 + self.a + self.b))), self.lowest, Region(frozenset()))

    def _function(self, index: sp.Expr) -> sp.Expr:
        """Euler's integral at an index, up to a factor: Kummer's function, or Gauss's if the rate up grows."""
        top = sp.expand(index + self.b + 1)
        if self.nu == 0:
            return sp.hyper([top], [top + self.a], -self.lam / self.mu)
        return sp.hyper([1 + self.a - self.lam / self.nu, top], [top + self.a], self.nu / self.mu)

    def formula(self, index: sp.Expr) -> sp.Expr:
        return self.term.at(index) * self._function(index)

    def _first_two(self) -> list[sp.Expr]:
        """Where the rate down starts from 0, the sum of all terms is known, and one function is enough."""
        first = self._function(self.lowest)
        if not self.is_whole:
            return [first, self.formula(self.lowest + 1)]
        return [first, (self.lam * first - self.leaving * (self.mu / (self.mu - self.nu) - first)) / self.mu]

    def reduced(self, index: sp.Expr) -> sp.Expr:
        """The term at an index, by the three-term recurrence from two neighbouring ones."""
        steps, base = index.as_coeff_Add()
        if base == 0:
            steps = steps - self.lowest
            base = self.lowest
            pair = self._first_two()
        else:
            pair = [self.symbol(base), self.symbol(base + 1)]
        if abs(steps) > 12:
            return self.symbol(index)
        is_upward = bool(steps > 0)
        for k in range(0, steps, 1 if is_upward else -1):
            middle = base + k + 1 if is_upward else base + k
            up = at_level(self.up, middle - 1)
            down = at_level(self.down, middle + 1)
            total = at_level(self.up + self.down + self.leaving, middle)
            if is_upward:
                pair = [pair[1], (total * pair[1] - up * pair[0]) / down]
            else:
                pair = [(total * pair[0] - down * pair[1]) / up, pair[0]]
        return pair[0]

    def _adjoint(self, g: sp.Expr) -> sp.Expr:
        """Minus the generator of the phase, with its rate of leaving, applied to a function g of the level."""
        return sp.expand(
            (self.up + self.down + self.leaving) * g - self.up * at_level(g, n + 1) - self.down * at_level(g, n - 1)
        )

    def _polynomial_tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr:
        """Find a polynomial g whose mean loss in a unit of time is the weight. The sum is what flows in, in g."""
        if first == self.lowest:
            return at_level(weight, first) * self.reduced(first) + self._polynomial_tail(weight, first + 1)
        rest = [sp.diff(weight, n, k).xreplace({n: ZERO}) / sp.factorial(k) for k in range(degree_of(weight) + 1)]
        g = ZERO
        while rest:
            *lower, lead = sp.Poly(self._adjoint(n ** (len(rest) - 1)), n).all_coeffs()[::-1]
            factor = rest.pop() / lead
            g = g + factor * n ** len(rest)
            rest = [x - factor * y for x, y in zip(rest, lower, strict=True)]
        entering = at_level(g, first) * at_level(self.up, first - 1) * self.reduced(first - 1)
        return entering - at_level(g, first - 1) * at_level(self.down, first) * self.reduced(first)

    def _generating(self, x: sp.Symbol) -> sp.Expr:
        """The generating function, from the factorial moments: each is a rational multiple of the one before."""
        if self.nu == 0:
            return x**self.lowest * sp.hyper([1], [1 + self.a], self.lam * (x - 1) / self.mu)
        room = self.mu - self.nu * x
        return (
            x**self.lowest
            * self.mu
            / room
            * sp.hyper([1, 1 + self.a - self.lam / self.nu], [1 + self.a], self.nu * (1 - x) / room)
        )

    def tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """The weighted sum from a level on: by the adjoint for a polynomial, else by the generating function."""
        parts = polynomial_parts(weight)
        x = sp.Dummy()
        total = ZERO
        if parts is None or (set(parts) != {1} and not (self.is_whole and first.is_Integer)):
            return None
        for base, polynomial in parts.items():
            if base == 1:
                total += self._polynomial_tail(polynomial, first)
                continue
            function = self._generating(x)
            for k in range(degree_of(polynomial) + 1):
                total += sp.diff(polynomial, n, k).xreplace({n: ZERO}) / sp.factorial(k) * function.xreplace({x: base})
                function = x * function.diff(x)
            head = map(sp.Integer, range(self.lowest, first))
            total -= sp.Add(*(at_level(polynomial * base**n, k) * self.reduced(k) for k in head))
        return total


class Driven(BasisSequence):
    """h(n + 1) = ratio · h(n) + source(n), with h = 0 at the index ``lowest``."""

    def __init__(self, family: Sequences, ratio: sp.Expr, source: sp.Expr, lowest: sp.Expr) -> None:
        super().__init__(family)
        self.ratio = ratio
        self.source = source
        self.lowest = lowest

    def reduced(self, index: sp.Expr) -> sp.Expr:
        """The term at an index, by the recurrence from a nearby one."""
        steps, base = index.as_coeff_Add()
        if base == 0:
            steps -= self.lowest
            base = self.lowest
            value = ZERO
        else:
            value = self.symbol(base)
        if abs(steps) > 12:
            return self.symbol(index)
        for k in range(steps):
            value = self.ratio * value + self.family.normal(at_level(self.source, base + k))
        for k in range(-1, steps - 1, -1):
            value = (value - self.family.normal(at_level(self.source, base + k))) / self.ratio
        return value

    def tail(self, weight: sp.Expr, first: sp.Expr) -> sp.Expr | None:
        """The weighted sum from a level on, by adding up what each unit of the source brings later."""
        if polynomial_parts(weight) is None:
            return None
        k = sp.Dummy(integer=True)
        later = closed_sum(at_level(weight, n + k) * self.ratio**k, k, ZERO, sp.oo)  # What one unit at n adds in all.
        if later is None:
            return None
        return at_level(later, first) * self.reduced(first) + self.family.summed(
            at_level(later, n + 1) * self.source, first, sp.oo
        )

    def formula(self, index: sp.Expr) -> sp.Expr:
        """The term at an index, as a convolution of the source with the powers of the ratio."""
        k = fresh_index(index, self.ratio, self.source)
        return sp.Sum(self.ratio ** (index - 1 - k) * at_level(self.source, k), (k, self.lowest, index - 1))


def _steps(phase: Phase, leaving: tuple[Jump, ...]) -> tuple[sp.Expr, sp.Expr, list[Jump]]:
    """The rates of one step up and down within a phase, and its other jumps."""
    inner = [x for x in leaving if x.phases == (phase,) and x.step in (1, -1)]
    up, down = (sp.expand(sp.Add(*(x.rate for x in inner if x.step == step))) for step in (1, -1))
    return up, down, [x for x in leaving if x not in inner]


def first_order(jumps: Jumps, family: Sequences, first: sp.Expr) -> tuple[list[Shape], sp.Expr] | None:
    """The shapes, and what they need to be positive. The phase may feed one more, which has constant rates."""
    linear = [x for x, leaving in jumps.items() if any(jump.rate.has(n) for jump in leaving)]
    if len(linear) != 1 or len(jumps) > 2:
        return None
    phase = linear[0]
    up, down, others = _steps(phase, jumps[phase])
    feeding = [x for x in others if x.level.has(n)]
    if not (down.has(n) and up != 0 and others):
        return None
    if any(x.has(n) for x in (up.diff(n), down.diff(n), *(x.rate for x in others))):
        return None
    killed = Killed(family, up, down, sp.Add(*(x.rate for x in others)), first)
    shapes = [{phase: killed.symbol(n)}]
    room = killed.mu - killed.nu
    if len(jumps) == 1:
        return None if feeding else (shapes, room)
    (fed,) = set(jumps) - {phase}
    up, down, others = _steps(fed, jumps[fed])
    if others or down == 0 or up == 0 or any(x.phases != (fed,) for x in feeding):
        return None
    # Whatever enters the phase above a level must come down over it.
    source = sp.Add(*(x.rate * killed._polynomial_tail(ONE, n + 1 - x.step) for x in feeding)) / down
    driven = Driven(family, up / down, source, first + max([0, *(x.step for x in feeding)]))
    return [shapes[0] | {fed: driven.symbol(n)}, {fed: (up / down) ** n}], room
