"""The stationary law of a chain in formulas: its shapes are tried in turn, and the one that fits is proven."""

from collections.abc import Iterator
from dataclasses import replace

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.laws.jumps import Undecided
from bdq.symbolic.chain.algebra import Algebra
from bdq.symbolic.chain.law import PiecewiseLaw, Segment, fitted
from bdq.symbolic.chain.layout import ChainLayout
from bdq.symbolic.chain.linear_rates import Jumps, Shape, first_order, product_form
from bdq.symbolic.chain.orbit import orbit
from bdq.symbolic.chain.order import Order, by_cases, leaves_of
from bdq.symbolic.chain.sequences import Sequences
from bdq.symbolic.chain.spectrum import Roots, Spectrum, has_symbolic_steps
from bdq.symbolic.chain.structure import Structure
from bdq.symbolic.regions import Region
from bdq.symbols import n

_MAX_RELAXED = 8


def is_constant(jumps: Jumps) -> bool:
    return not any(x.rate.has(n) for own in jumps.values() for x in own)


class Stationary:
    """``law`` holds on ``region`` and ``domain``. ``kind`` names the method for the high levels, if there are any."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.layout, self.order = structure, structure.layout, structure.order
        self.valid, self.domain, self.kind = structure.valid, structure.stable, ""
        self.inner_roots: list[sp.Symbol] = []  # Those that lie inside the unit disc.
        self._require_linear_room()
        points = structure.points(self.domain, structure.roomy(self.order.region))
        if not points:
            raise NoClosedForm("bdq finds no values at which this chain is stable.")
        self.algebra, self.family = Algebra(points[0]), Sequences()
        rules = structure.rules
        names = [x.name for x in (*rules.parameters, *rules.symbols)]
        self.roots = Roots(self.algebra, self.domain, names)
        self.spectra: list[Spectrum] = []
        with structure.refusing():
            self.law = self._fitted()
            if not self.law.is_proven(self.layout, self.algebra):
                raise NoClosedForm("The law failed its proof, and is withheld.")
            self.region = self._widest()

    def _require_linear_room(self) -> None:
        """Linear rates up and down give Gauss's function only where those down grow faster."""
        tail = self.structure.tail
        if not is_constant(tail) and (found := first_order(tail, Sequences(), sp.S.One)):
            self.valid, self.domain = self.valid.where_positive(found[1]), self.domain.where_positive(found[1])

    def _long_ranges(self) -> Iterator[tuple[sp.Expr, sp.Expr, Jumps]]:
        layout = self.layout
        cuts = (x for own in layout.stretches.values() for stretch in own for x in (stretch.low, stretch.high + 1))
        for low, high in self.order.spans(cuts, *layout.rules.coordinates[layout.axis][1:3]):
            found = {phase: layout.stretch_at(phase, low) for phase in layout.ranges}
            if any(found.values()) and not sp.expand(high - low).is_Integer:
                yield low, high, {phase: x.jumps for phase, x in found.items() if x}

    def _spectrum(self, jumps: Jumps) -> Spectrum:
        self.spectra.append(Spectrum(jumps, self.roots, self.family))
        return self.spectra[-1]

    def _tails(self, jumps: Jumps, low: sp.Expr) -> Iterator[list[Shape]]:
        if is_constant(jumps):
            self.kind = "constant"
            yield from self._spectrum(jumps).endless(low)
            return
        if low.is_Integer:
            if shape := product_form(
                jumps, self.algebra, self.family, self.layout.rules.coordinates[self.layout.axis].low
            ):
                self.kind = "product"
                yield [shape]
            if found := first_order(jumps, self.family, low):
                self.kind = "first order"
                yield found[0]
            is_uniform = self.layout.rules.coordinates[self.layout.axis].low == 0 and all(
                len(x) == 1 for x in self.layout.stretches.values()
            )
            if is_uniform and (shape := orbit(jumps, self.algebra, self.family)):
                self.kind = "orbit"
                yield [shape]
        raise NoClosedForm(
            "The rates change with the level for ever, and the balance equations reduce neither to a product form "
            "nor to one differential equation of first order."
        )

    def _candidates(self) -> Iterator[list[Segment]]:
        ranges = list(self._long_ranges())
        if not ranges or ranges[-1][1] is not sp.oo:
            yield self._finite(ranges)
            return
        *lower, (low, _, jumps) = ranges
        is_linked = bool(lower) and has_symbolic_steps(jumps)  # Such a jump brings its shapes to the lower ranges.
        for shapes in self._tails(jumps, ranges[0][0] if is_linked else low):
            self.inner_roots = [x.symbols[0] for x in self.roots.named.values()]
            if is_linked:
                yield [Segment(ranges[0][0], sp.oo, shapes)]
            below = self._finite(lower)
            if is_linked:
                below = [x._replace(shapes=[*shapes, *x.shapes], is_driven=True) for x in below]
            yield [*below, Segment(low, sp.oo, shapes)]

    def _finite(self, ranges: list[tuple[sp.Expr, sp.Expr, Jumps]]) -> list[Segment]:
        if not all(is_constant(jumps) for *_, jumps in ranges):
            raise NoClosedForm("The rates change with the level on a stretch of symbolic length.")
        return [Segment(low, high, self._spectrum(jumps).finite(low)) for low, high, jumps in ranges]

    def _fitted(self) -> PiecewiseLaw:
        """Where a block is singular, the shapes hold only from a few levels inside their ranges."""
        steps = (x.step for own in self.layout.stretches.values() for part in own if part.is_long for x in part.jumps)
        deepest = len(self.layout.ranges) * max([1, *(abs(x) for x in steps if x.is_Integer)])
        for segments in self._candidates():
            for pad in range(deepest + 1 if segments else 1):
                own = [x._replace(low=x.low + pad, high=x.high - pad) for x in segments]
                if not all(self.order.holds(x.high - x.low) for x in own):
                    break
                if law := fitted(self.layout, own, self.family, self.algebra, self.structure.is_recurrent):
                    return law
        raise NoClosedForm("No law of a known shape solves the balance equations.")

    def _is_proven_in(self, order: Order) -> bool:
        values: Values = order.region.equalities()
        ranges = {x: (low.xreplace(values), high.xreplace(values)) for x, (low, high) in self.layout.ranges.items()}
        try:
            layout = ChainLayout(self.layout.rules.substituted(values), ranges, order)
            return self.law.at(values).is_proven(layout, self.algebra.copy(), values)
        except Undecided:
            return False

    def _widest(self) -> Region:
        """The law was fitted for thresholds that lie far apart. Each bound on them is lowered while the proof holds."""
        base = Region(self.order.region.wholes)
        gaps = self.order.region.beyond(base)
        for k in range(len(gaps)):
            for _ in range(_MAX_RELAXED):
                edge = base.also(*gaps[:k], gaps[k] + 1, -gaps[k] - 1, *gaps[k + 1 :])
                if edge.is_empty:
                    break
                tree = by_cases(self._is_proven_in, Order(edge, self.valid), lambda x, y, _: x == y)
                if not all(x for x, _ in leaves_of(tree, edge)):
                    break
                gaps[k] += 1
        return replace(base, gaps=tuple(base.also(*gaps).beyond(base)))
