"""A chain's equations as a paper prints them: for the probabilities, for their generating functions, and in blocks."""

from collections import defaultdict
from collections.abc import Iterator
from copy import copy
from itertools import permutations, product

import sympy as sp

from bdq.arithmetic.series.exponentials import by_base
from bdq.core.expressions import fresh_index
from bdq.core.parsing.parser import indicator
from bdq.core.states import Index, label
from bdq.export.steps import Line, Quantity, quantity
from bdq.rules.jumps import Jump, Phase, Undecided, summed
from bdq.rules.rules import Rule, Rules
from bdq.symbolic.algebra.conditions import inequality
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.algebra.terms import written_out
from bdq.symbolic.chain.forms import Forms
from bdq.symbolic.chain.shapes.sequences import ZERO, at_level, degree_of
from bdq.symbolic.chain.states.layout import SOURCE, ChainLayout, Flow, thresholds_in
from bdq.symbolic.chain.structure import Structure
from bdq.symbols import n, z

_WRITTEN_OUT = 4  # Terms of a sum.


def _over(term: sp.Expr, low: sp.Expr, high: sp.Expr, rules: Rules, index: sp.Symbol = n) -> sp.Expr:
    """The sum of a term from one level to another, written out if it has only a few terms."""
    if (count := sp.expand(high - low + 1)).is_Integer and count <= _WRITTEN_OUT:
        return sp.Add(*(term.xreplace({index: low + k}) for k in range(count)))
    k = fresh_index(*rules.parameters, *rules.symbols)
    sign = -1 if term.could_extract_minus_sign() else 1
    return sign * sp.Sum(sign * term.xreplace({index: k}), (k, low, high))


def _widened(flows: list[Flow]) -> list[Flow]:
    """A sum takes in the single terms that continue it."""
    for flow, other in permutations(flows, 2):
        below, above = (sp.expand(x - other.first) for x in (flow.first - 1, flow.last + 1))
        is_next = (
            flow.first != flow.last and other.first == other.last and flow.phase == other.phase and 0 in (below, above)
        )
        if is_next and sp.expand((flow.rate - other.rate).xreplace({SOURCE: other.first})) == 0:
            wider = flow._replace(first=other.first) if below == 0 else flow._replace(last=other.first)
            return _widened([wider if x is flow else x for x in flows if x is not other])
    return flows


class Equations:
    """``layout`` has each geometric jump whole, and no state of transit."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.rules = structure.rules
        count = len(structure.rules.coordinates)
        ranges = {x[:count]: ends for x, ends in structure.layout.ranges.items() if not any(x[count:])}
        self.layout = ChainLayout(self.rules, ranges, copy(structure.order), families=True)

    def short(self, value: sp.Expr) -> sp.Expr:
        return Forms(self.structure.sample).best(sp.factor(value)) if value.has(sp.Add) else value

    def _collected(self, total: sp.Expr) -> sp.Expr:
        """With one term for each probability or function."""
        groups = defaultdict(list)
        for factor, unknown in (x.as_independent(Quantity, as_Add=False) for x in sp.Add.make_args(total)):
            groups[unknown].append(factor)
        factors = (Forms(self.structure.sample).best(sp.factor(sp.Add(*x))) for x in groups.values())
        return sp.Add(*(factor * unknown for factor, unknown in zip(factors, groups, strict=True)))

    def pi(self, phase: Phase, level: sp.Expr) -> sp.Expr:
        return quantity("state", *self.layout.state(phase, level))

    def G(self, phase: Phase, x: sp.Expr = z) -> sp.Expr:
        return quantity("partial_pgf", x, *self.layout.state(phase))

    def _balance(self, phase: Phase, low: sp.Expr, level: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """Both sides of a state's balance equation: the flow out, and the flows in."""
        leaving, flows = self.layout.balance(phase, low, level)
        terms = (_over(x.rate * self.pi(x.phase, SOURCE), x.first, x.last, self.rules, SOURCE) for x in _widened(flows))
        return self.short(leaving) * self.pi(phase, level), self._collected(sp.Add(*terms))

    def _joined(self, lower: Line, upper: Line) -> Line | None:
        """Two neighbours as one, if the equation of one of them holds on both."""
        for kept, other in (upper, lower), (lower, upper):
            assert other.span and lower.span and upper.span
            level = n if other.sides[0].has(n) else other.span[0]
            gaps = (
                self._collected(written_out(at_level(x, level))) - self._collected(y)
                for x, y in zip(kept.sides, other.sides, strict=True)
            )
            if kept.sides[0].has(n) and not any(gaps):
                return Line(kept.sides, (lower.span[0], upper.span[1]))
        return None

    def balance(self) -> Iterator[Line]:
        """For each phase, one equation for each range of levels that needs its own."""
        for phase in self.layout.ranges:
            lines: list[Line] = []
            for low, high in (x for x in self.layout.regions(phase) if self.layout.stretch_at(phase, x[0])):
                line = Line(self._balance(phase, low, low if low == high else n), (low, high))
                while lines and (joined := self._joined(lines[-1], line)):
                    line = joined
                    lines.pop()
                lines.append(line)
            for line in lines:
                if line.sides[0].has(n):
                    yield line
                elif line.span and self.is_recurrent(phase, line.span[0]):
                    yield Line(line.sides)

    def is_recurrent(self, phase: Phase, level: sp.Expr) -> bool:
        return self.structure.is_recurrent((*phase, 0)[: len(self.structure.stepped.coordinates)], level)

    def _weights(self, phase: Phase, jumps: tuple[Jump, ...]) -> dict[Phase, sp.Expr]:
        """What one unit of probability at the level n adds to the equation of each phase."""
        weights: dict[Phase, sp.Expr] = defaultdict(int)
        for jump in jumps:
            weights[phase] -= jump.total() * z**n
            weights[jump.phases[0]] += summed(jump.rate * z**jump.level, jump.span)
        return weights

    def _transform(self, phase: Phase, weight: sp.Expr) -> sp.Expr:
        """Σ weight(n) π(n, phase), in the generating function and its derivatives."""
        total = ZERO
        low = self.layout.ranges[phase][0]
        parts = by_base(weight, n)
        if not parts or not all(x.is_polynomial(n) for x in parts.values()):
            raise Undecided("a rate that is no polynomial in the level")
        for base, polynomial in parts.items():
            for order in range(degree_of(polynomial) + 1):
                factor = at_level(polynomial, ZERO) / sp.factorial(order)
                polynomial = sp.expand(at_level(polynomial, n + 1) - polynomial)
                if not order:
                    total += factor * self.G(phase, base)
                elif base == z:
                    total += factor * z**order * sp.Derivative(self.G(phase), (z, order))
                else:
                    total += factor * _over(sp.ff(n, order) * base**n * self.pi(phase, n), low, sp.oo, self.rules)
        return total

    def generating(self) -> Iterator[Line]:
        """The formulas of the last stretch are used at all levels, and the lower stretches correct that."""
        terms: dict[Phase, list[sp.Expr]] = defaultdict(list)
        endless = [x for x, (_, high) in self.layout.ranges.items() if high is sp.oo]
        for phase, stretches in self.layout.stretches.items():
            far = self._weights(phase, stretches[-1].jumps) if phase in endless else {}
            for target, weight in far.items():
                terms[target].append(self._transform(phase, weight))
            for low, high, jumps in stretches[:-1] if far else stretches:
                near = self._weights(phase, jumps)
                for target in near.keys() | far.keys():
                    gap = near.get(target, ZERO) - far.get(target, ZERO)
                    gap = self.short(at_level(gap, low) if low == high else gap)
                    if gap != 0:
                        terms[target].append(_over(gap * self.pi(phase, n), low, high, self.rules))
        for phase in endless:
            parts = sp.Add.make_args(self._collected(sp.Add(*terms[phase])))
            factors = [sp.denom(sp.together(x.as_independent(Quantity, as_Add=False)[0])) for x in parts]
            scale = sp.lcm_list([x for x in factors if x.is_polynomial(z)]).as_independent(z, as_Add=False)[1]
            left = [x for x in parts if x.has(self.G(phase))]
            right = [x for x in parts if x not in left]
            if self._collected(sp.Add(*(-scale * x for x in left))).could_extract_minus_sign():
                scale *= -1
            left_side = self._collected(sp.Add(*(-scale * x for x in left)))
            right_side = self._collected(sp.Add(*(scale * x for x in right)))
            yield Line((left_side, right_side))

    def blocks(self) -> tuple[list[Phase], sp.Expr, sp.Expr, dict[int, sp.Matrix]] | None:
        """On the last long range of levels: its phases, its ends, and the rates of the moves by each step."""
        layout = self.layout
        order = self.layout.order
        cuts = (x for parts in layout.stretches.values() for stretch in parts for x in (stretch.low, stretch.high + 1))
        spans = order.spans(cuts, *self.rules.coordinates[layout.axis][1:3])
        low, high = max(reversed(spans), key=lambda x: (x[1] - x[0]).xreplace(self.structure.instance))
        stretches = {x: part for x in layout.ranges if (part := layout.stretch_at(x, low))}
        phases = list(stretches)
        blocks: dict[int, sp.Matrix] = defaultdict(lambda: sp.zeros(len(phases)))
        for row, jump in ((k, jump) for k, part in enumerate(stretches.values()) for jump in part.jumps):
            blocks[0][row, row] -= jump.total()
            if jump.level.has(n) and (jump.span or not jump.step.is_Integer or jump.phases[0] not in phases):
                return None
            if jump.level.has(n):
                blocks[int(jump.step)][row, phases.index(jump.phases[0])] += jump.rate
        return None if low == high else (phases, low, high, dict(sorted(blocks.items(), reverse=True)))


def _written(rules: Rules, state: tuple[sp.Expr, ...]) -> sp.Expr:
    """The probability of a state, with labels in place of their numbers."""
    pairs = zip(rules.coordinates, state, strict=True)
    return quantity("state", *(label(x.labels[value]) if x.labels else value for x, value in pairs))


def _where(rules: Rules, *tests: sp.Basic) -> sp.Expr:
    """The indicator of the tests, without the inequalities that the ranges or the others imply."""
    integer_symbols = frozenset(thresholds_in(rules))
    gaps = []
    others = []
    for test in sp.And.make_args(sp.And(*(x.func(*x.args) for x in tests))):
        is_inequality = getattr(test, "rel_op", "=")[0] in "<>"
        gap = test.gts - test.lts - int(test.rel_op in "<>") if is_inequality else sp.S.Half
        if Region(integer_symbols).is_whole(gap):
            gaps.append(gap)
        else:
            others.append(test)
    ranges = (y for x, low, high, _ in rules.coordinates for y in (x - low, high - x) if not y.has(sp.oo))
    inside = Region(integer_symbols).also(*ranges)
    return indicator(sp.And(*others, *map(inequality, inside.also(*gaps).beyond(inside))))


def _inflow(rules: Rules, rule: Rule, state: tuple[sp.Expr, ...]) -> sp.Expr:
    """The flow into a state by one rule. Each coordinate moves by a fixed step, or else is summed over."""
    options = []
    tests = []
    limits = [rule.over] if rule.over else []
    for x, source, target, value in zip(rules.coordinates, rule.source, rule.target, state, strict=True):
        if source == x.symbol and not sp.expand(target - source).has(*rules.symbols) and not x.labels:
            options.append([value - (target - source)])
            continue
        tests.append((target, value))
        if source != x.symbol:
            options.append([source])
        elif x.labels:
            options.append(list(map(sp.Integer, range(len(x.labels)))))
        else:
            limits.append(Index(fresh_index(*rules.parameters, *rules.symbols, *(y.symbol for y in limits)), *x[1:3]))
            options.append([limits[-1].symbol])
    if any(x.high is sp.oo for x in limits):
        raise Undecided("an endless sum")
    total = ZERO
    for source in product(*options):
        at = dict(zip(rules.symbols, source, strict=True))
        matches = (sp.Eq(value, sp.sympify(target.xreplace(at))) for target, value in tests)
        weight = _where(rules, *matches, *(x.xreplace(at) for x in rule.guard)) * rule.rate.xreplace(at)
        if weight != 0:
            term = weight * _written(rules, source)
            total += sp.Sum(term, *(sp.Tuple(*x).xreplace(at) for x in limits)) if limits else term
    return total


def balance_by_rules(rules: Rules) -> Iterator[Line]:
    """One equation for each choice of labels, in which indicators stand for the regions. It needs no sizes."""
    choices = (map(sp.Integer, range(len(x.labels))) if x.labels else [x.symbol] for x in rules.coordinates)
    for state in product(*choices):
        at = dict(zip(rules.symbols, state, strict=True))
        leaving = ZERO
        for rule in rules.rules:
            tests = (x.xreplace(at) for x in (*rules.tests(rule), *rules.inside(rule)))
            rate = rule.rate.xreplace(at) * _where(rules, *tests)
            leaving += sp.Sum(rate, sp.Tuple(*rule.over).xreplace(at)) if rule.over and rate != 0 else rate
        entering = sp.Add(*(_inflow(rules, rule, state) for rule in rules.rules))
        ranges = tuple(x[:3] for x in rules.coordinates if not x.labels)
        yield Line((leaving * _written(rules, state), entering), ranges=ranges)
