"""What a chain does at high levels, found from its rules by exact reasoning on their comparisons.

A *phase* is a state whose level is replaced by its residue modulo a period. In formulas, the level is then
period · n + residue, and n is called the *quotient*.
"""

import math
from collections.abc import Iterable, Iterator

import sympy as sp

from bdq.arithmetic.evaluation.periods import period_of
from bdq.core.branches import resolved
from bdq.core.errors import UndefinedError
from bdq.rules.jumps import Jump, Phase, Signs, Undecided, cases, summed
from bdq.rules.rules import Rules
from bdq.symbols import n


def period_in(rules: Rules, formulas: Iterable[sp.Basic]) -> int:
    """The period with which these formulas of the state repeat in the level."""
    together = sp.Tuple(*formulas)
    level = rules.symbols[rules.level or 0]
    period = 1
    parts = together.atoms(sp.Mod, sp.floor, sp.ceiling, sp.sin, sp.cos)
    parts |= {sp.Mod(x.exp, 2) for x in together.atoms(sp.Pow) if x.base.is_negative}
    for part in sorted(parts, key=sp.count_ops):  # The period of an inner part comes first.
        period *= period_of(resolved(part, {level: period * n}, lambda gap: None))
    return period


def point_of(rules: Rules, phase: Phase, period: int) -> tuple[dict[sp.Symbol, sp.Expr], sp.Expr]:
    """The values of the coordinates in a phase, and that of the level."""
    point = dict(zip(rules.symbols, map(sp.Integer, phase), strict=True))
    point[rules.symbols[rules.level or 0]] += period * n
    return point, point[rules.symbols[rules.level or 0]]


class FarJumps:
    """The jumps from each phase. They hold from the level ``threshold`` on, for all phases looked at so far."""

    def __init__(self, rules: Rules, period: int = 1) -> None:
        self.rules = rules
        self.axis = rules.level or 0
        self._signs = Signs()
        self.period = math.lcm(period, period_in(rules, (x for rule in rules.rules for x in rule.formulas)))
        self._tests = [(*rules.tests(rule), *rules.inside(rule)) for rule in rules.rules]
        self._jumps: dict[Phase, list[Jump]] = {}
        self._highest_reset = 0

    @property
    def threshold(self) -> int:
        """The level from which the jumps hold."""
        return max(self.period * self._signs.low, self._highest_reset + 1)

    def phase(self, state: Iterable[int]) -> Phase:
        """The state with its level replaced by the residue."""
        return tuple(int(x) % self.period if k == self.axis else int(x) for k, x in enumerate(state))

    def jumps(self, phase: Phase) -> list[Jump]:
        """The jumps with a positive rate from a phase, as formulas in n."""
        if phase not in self._jumps:
            self._jumps[phase] = list(self._jumps_from(phase))
        return self._jumps[phase]

    def _jumps_from(self, phase: Phase) -> Iterator[Jump]:
        point, level = point_of(self.rules, phase, self.period)
        for rule, tests in zip(self.rules.rules, self._tests, strict=True):
            for (rate, *target), span in cases((rule.rate, *rule.target), tests, rule.over, point, level, self._signs):
                landing = sp.expand(target[self.axis])
                if span and not landing.has(span.symbol):
                    rate = summed(rate, span)
                    span = None
                try:  # A rate that makes no sense is met, and refused, below the threshold.
                    if self._signs(resolved(rate, {span.symbol: span.low}, self._signs) if span else rate) <= 0:
                        continue
                except UndefinedError:
                    continue
                step = sp.expand(landing - level)
                known = phase[self.axis] + step if step.is_number else landing if landing.is_number else None
                target[self.axis] = known or sp.S.Zero
                if not all(x.is_number for x in target):
                    raise Undecided(f"the target on line {rule.line}")
                if all(x.is_Integer for x in target):
                    residues = range(self.period) if known is None else [known]
                    phases = (self.phase([*target[: self.axis], x, *target[self.axis + 1 :]]) for x in residues)
                    self._highest_reset = max(self._highest_reset, int(landing) if landing.is_number else 0)
                    yield Jump(rate, landing, step, tuple(phases), span)

    def links(self, phases: Iterable[Phase]) -> Iterator[tuple[Phase, Phase, Jump]]:
        """The jumps that stay at high levels, each with its source and its target."""
        return ((x, y, jump) for x in phases for jump in self.jumps(x) if not jump.is_reset for y in jump.phases)

    def closure(self, phases: Iterable[Phase]) -> list[Phase]:
        """All the phases that these lead to at high levels, themselves included."""
        reached = set()
        new = set(phases)
        while new:
            reached |= new
            new = {target for _, target, _ in self.links(new)} - reached
        return sorted(reached)

    def longest_step(self, phases: Iterable[Phase]) -> int:
        """The most levels that a bounded jump passes, and at least 1."""
        return max((abs(int(x.step)) for *_, x in self.links(phases) if x.is_bounded), default=0) or 1

    def is_constant(self, phases: Iterable[Phase]) -> bool:
        """Whether the rates and the steps are the same at all high levels, but for resets to a fixed level."""
        jumps = (jump for x in phases for jump in self.jumps(x))
        return all((x.is_bounded or x.is_reset) and not x.rate.has(n) for x in jumps)
