"""The stationary law of a chain in formulas: its shapes are tried in turn, and the one that fits is proven."""

from collections.abc import Iterator
from contextlib import suppress

import sympy as sp

from bdq.core.errors import NoClosedForm
from bdq.core.parameters import Values
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.chain.law import PiecewiseLaw, Segment, fitted
from bdq.symbolic.chain.shapes.algebra import Algebra
from bdq.symbolic.chain.shapes.linear_rates import Jumps, Shape, first_order, product_form
from bdq.symbolic.chain.shapes.orbit import orbit
from bdq.symbolic.chain.shapes.sequences import Sequences, at_level
from bdq.symbolic.chain.shapes.spectrum import Roots, Spectrum, has_symbolic_steps
from bdq.symbolic.chain.states.layout import ChainLayout
from bdq.symbolic.chain.states.order import Order
from bdq.symbolic.chain.states.reachability import Reachability, State
from bdq.symbolic.chain.states.scope import ProvenScope, in_multiples
from bdq.symbolic.chain.structure import Structure
from bdq.symbols import n

_MAX_PROBES = 4  # Rounds of states at which a law is shown to be 0.


def is_constant(jumps: Jumps) -> bool:
    return not any(x.rate.has(n) for leaving in jumps.values() for x in leaving)


class Stationary:
    """``law`` holds in ``scope``, and in ``domain``, where the chain is stable too.

    ``kind`` names the method for the high levels, if there are any.
    """

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.layout = structure.layout
        self.order = structure.order
        self.valid = structure.scope.domain
        self.domain = structure.stable
        self.kind = ""
        self.inner_roots: list[sp.Symbol] = []  # Those that lie inside the unit disc.
        self._require_linear_room()
        points = structure.scope.points(self.domain, structure.inner_region(structure.scope.region))
        if not points:
            raise NoClosedForm("bdq finds no values at which it can show this chain to be stable. Use solve().")
        self.algebra = Algebra(points[0])
        self.family = Sequences([*structure.rules.parameters, *structure.rules.symbols])
        rules = structure.rules
        names = [x.name for x in (*rules.parameters, *rules.symbols)]
        self.roots = Roots(self.algebra, self.domain, names)
        self.spectra: list[Spectrum] = []
        with structure.refusing():
            self.law = self._fitted()
            if not self.law.is_proven(self.layout, self.algebra):
                raise NoClosedForm("The law failed its proof, and is withheld.")
            self.scope = self._widest()

    @property
    def region(self) -> Region:
        return self.scope.region

    @property
    def assumptions(self) -> sp.Basic:
        """The law needs a drift downwards. That goes without saying only if the condition of stability is just that."""
        structure = self.structure
        stability = self.structure.stability
        with suppress(NoClosedForm):
            if structure.condition == stability.sufficient:
                return structure.assumptions(self.scope)
        return structure.assumptions(self.scope) & stability.sufficient

    def _require_linear_room(self) -> None:
        """Linear rates up and down give Gauss's function only where those down grow faster."""
        tail = self.structure.tail
        if not is_constant(tail) and (shapes_and_room := first_order(tail, Sequences(), sp.S.One)):
            self.valid = self.valid.where_positive(shapes_and_room[1])
            self.domain = self.domain.where_positive(shapes_and_room[1])

    def _long_ranges(self) -> Iterator[tuple[sp.Expr, sp.Expr, Jumps]]:
        """The ranges of symbolic or endless length on which no phase changes its jumps, with those jumps."""
        layout = self.layout
        cuts = (x for parts in layout.stretches.values() for stretch in parts for x in (stretch.low, stretch.high + 1))
        for low, high in self.order.spans(cuts, *layout.rules.coordinates[layout.axis][1:3]):
            present = {phase: layout.stretch_at(phase, low) for phase in layout.ranges}
            if any(present.values()) and not sp.expand(high - low).is_Integer:
                yield low, high, {phase: x.jumps for phase, x in present.items() if x}

    def _spectrum(self, jumps: Jumps) -> Spectrum:
        """The roots for a range with constant rates. They are kept for the worked steps."""
        self.spectra.append(Spectrum(jumps, self.roots, self.family))
        return self.spectra[-1]

    def _tails(self, jumps: Jumps, low: sp.Expr) -> Iterator[list[Shape]]:
        """The sets of shapes to try at the high levels, by each method that applies. Then it refuses."""
        if is_constant(jumps):
            self.kind = "constant"
            yield from self._spectrum(jumps).endless(low)
            return
        if low.is_Integer:
            lowest = self.layout.rules.coordinates[self.layout.axis].low
            if shape := product_form(jumps, self.algebra, self.family, lowest):
                self.kind = "product"
                yield [shape]
            if shapes_and_room := first_order(jumps, self.family, low):
                self.kind = "first order"
                yield shapes_and_room[0]
            is_uniform = lowest == 0 and all(len(x) == 1 for x in self.layout.stretches.values())
            if is_uniform and (shape := orbit(jumps, self.algebra, self.family)):
                self.kind = "orbit"
                yield [shape]
        advice = "" if self.structure.integer_symbols else " Use solve()."
        raise NoClosedForm(
            "The rates change with the level for ever, and bdq can reduce the balance equations neither to a product "
            f"form nor to one differential equation of first order.{advice}"
        )

    def _candidates(self) -> Iterator[list[Segment]]:
        """The choices of shapes for all long ranges, the simplest first."""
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
        """The shapes on ranges of symbolic length, whose rates must be constant."""
        if not all(is_constant(jumps) for *_, jumps in ranges):
            raise NoClosedForm("The rates change with the level on a stretch of symbolic length.")
        if any(has_symbolic_steps(jumps) for *_, jumps in ranges):
            raise NoClosedForm("The size of a jump is a symbol, on a stretch of symbolic length.")
        return [Segment(low, high, self._spectrum(jumps).finite(low)) for low, high, jumps in ranges]

    def _fitted(self) -> PiecewiseLaw:
        """Where a block is singular, the shapes hold only from a few levels inside their ranges."""
        steps = (
            x.step for parts in self.layout.stretches.values() for part in parts if part.is_long for x in part.jumps
        )
        deepest = len(self.layout.ranges) * max([1, *(abs(x) for x in steps if x.is_Integer)])
        for segments in self._candidates():
            for pad in range(deepest + 1 if segments else 1):
                padded = [x._replace(low=x.low + pad, high=x.high - pad) for x in segments]
                if not all(self.order.holds(x.high - x.low) for x in padded):
                    break
                if law := fitted(self.layout, padded, self.family, self.algebra, self.structure.is_recurrent):
                    return law
        raise NoClosedForm("None of the shapes of law that bdq tries solves the balance equations.")

    def _balances_in(self, order: Order) -> bool:
        """Whether the law solves the balance equations for thresholds in another order."""
        values: Values = order.region.equalities()
        ranges = {x: (low.xreplace(values), high.xreplace(values)) for x, (low, high) in self.layout.ranges.items()}
        layout = ChainLayout(self.layout.rules.substituted(values), ranges, order)
        return self.law.at(values).is_proven(layout, self.algebra.copy(), values)

    def _is_zero_at(self, state: State, states: Reachability) -> bool:
        """Whether the weight of a state is identically 0."""
        phase, level = state
        holds = states.order.holds
        values = in_multiples(states.remainders, states.period)
        for piece in self.law.pieces.get(phase, ()):
            if holds(level - piece.low) and holds(piece.high - level):
                value = self.family.normal(at_level(piece.value, level))
                return self.algebra.copy().are_zero([value], values)
        return True

    def _is_law_of_the_start(self, states: Reachability) -> bool:
        """Whether the law has all its weight on the one closed class that the start reaches.

        A solution of the balance equations may also have weight on other closed classes. It has none on one that holds
        a state without weight, or on a state that leads to such a one.
        """
        basin = self.structure.basin(states)
        if basin is None:
            return False
        pieces = ((phase, piece) for phase, pieces in self.law.pieces.items() for piece in pieces)
        weighted = [run for phase, piece in pieces for run in states.runs(phase, (piece.low, piece.high))]
        if not set(states.needs(weighted)) <= set(self.valid.positives):
            return False
        doubtful = states.without(weighted, basin)
        for _ in range(_MAX_PROBES):
            outside = states.without(states.after(doubtful), weighted)
            zeros = [run for x in states.ends(doubtful) if self._is_zero_at(x, states) for run in states.single(x)]
            doubtful = states.without(doubtful, states.before([*outside, *zeros]))
        return not doubtful

    def _widest(self) -> ProvenScope:
        """The law was fitted, and balances, for thresholds that lie far apart."""
        structure = self.structure
        fitted_for = self.order.region
        scope = structure.proven(self._is_law_of_the_start, Order(fitted_for, self.valid, structure.instance))

        def holds(order: Order) -> bool:
            balances = order.region.implies(*fitted_for.gaps) or self._balances_in(order)
            return balances and structure.holds_in(self._is_law_of_the_start, scope, order)

        return scope.widened(holds)
