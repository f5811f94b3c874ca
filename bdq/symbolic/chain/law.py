"""A stationary law up to a factor, piece by piece: how it is fitted to the balance equations, and how it is proven.

A solution of the balance equations with a finite sum is the stationary law. So nothing that leads to the guess needs
to be trusted, once every equation is an identity.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import sympy as sp

from bdq.core.parameters import Values
from bdq.rules.jumps import Phase
from bdq.symbolic.algebra.factored import TooLong
from bdq.symbolic.algebra.tidy import size
from bdq.symbolic.chain.shapes.algebra import Algebra, Linear
from bdq.symbolic.chain.shapes.linear_rates import Shape
from bdq.symbolic.chain.shapes.sequences import ONE, ZERO, Sequences, at_level
from bdq.symbolic.chain.states.layout import SOURCE, ChainLayout
from bdq.symbols import n

MAX_UNKNOWNS = 250

Unknown = tuple[Phase | int, sp.Expr | int]  # A phase with a level, or a segment with one of its shapes.


class LawPiece(NamedTuple):
    """While a law is being fitted, its value is linear in some unknowns. Then the only key is 1."""

    low: sp.Expr
    high: sp.Expr
    values: Linear

    @property
    def value(self) -> sp.Expr:
        return self.values[ONE]


class Segment(NamedTuple):
    """Levels on which the law is a combination of these shapes. In one that ``is_driven``, not every one will do."""

    low: sp.Expr
    high: sp.Expr
    shapes: list[Shape]
    is_driven: bool = False


class PiecewiseLaw:
    """Weights of the states: for each phase, a formula in the level n on each range of levels."""

    def __init__(self, pieces: Mapping[Phase, list[LawPiece]], family: Sequences) -> None:
        self.pieces = pieces
        self.family = family

    def at(self, values: Values) -> "PiecewiseLaw":
        """The law with values for some thresholds."""

        def put(piece: LawPiece) -> LawPiece:
            low, high, value = (sp.sympify(x.xreplace(values)) for x in (piece.low, piece.high, piece.value))
            return LawPiece(low, high, {ONE: value})

        pieces = {phase: list(map(put, parts)) for phase, parts in self.pieces.items()}
        return PiecewiseLaw(pieces, self.family)

    def _total(
        self, layout: ChainLayout, phase: Phase, rate: sp.Expr, first: sp.Expr, last: sp.Expr, low: sp.Expr
    ) -> Iterator[tuple[Hashable, sp.Expr]]:
        """Σ rate · π from the first level to the last. If they hold n, they are compared at n = low."""
        order = layout.order
        for piece in self.pieces.get(phase, ()):
            if first == last:
                if order.holds(at_level(first, low) - piece.low) and order.holds(piece.high - at_level(first, low)):
                    rate_there = rate.xreplace({SOURCE: first})
                    yield from (
                        (key, rate_there * self.family.normal(at_level(x, first))) for key, x in piece.values.items()
                    )
                    return
            elif order.holds(piece.high - first) and order.holds(last - piece.low):
                ends = order.greatest(first, piece.low), order.least(last, piece.high)
                yield from (
                    (key, self.family.summed(rate.xreplace({SOURCE: n}) * x, *ends)) for key, x in piece.values.items()
                )

    def residuals(self, layout: ChainLayout, tried: int | None) -> Iterator[Linear]:
        """The flow into each state less the flow out. Of a range of symbolic length, so many are ``tried``, or all."""
        seams = {
            phase: [x for piece in pieces for x in (piece.low, piece.high + 1)] for phase, pieces in self.pieces.items()
        }
        for phase in layout.incoming:
            for low, high in layout.regions(phase, seams):
                count = sp.expand(high - low + 1)
                if count.is_Integer and count > MAX_UNKNOWNS:
                    raise TooLong
                count = count if count.is_Integer else tried
                for at, level in [(low, n)] if count is None else [(low + k, low + k) for k in range(count)]:
                    leaving, flows = layout.balance(phase, at, level)
                    inflows = defaultdict(list)
                    for flow in (phase, -leaving, level, level), *flows:
                        for key, value in self._total(layout, *flow, at):
                            inflows[key].append(value)
                    yield {key: sp.Add(*terms) for key, terms in inflows.items()}

    def is_proven(self, layout: ChainLayout, algebra: Algebra, values: Values | None = None) -> bool:
        """Whether each balance equation is an identity. ``values`` are the thresholds that the region pins down."""
        holds = layout.order.holds
        low, high = layout.rules.coordinates[layout.axis][1:3]
        for pieces in self.pieces.values():  # The pieces follow each other within the range, and may be empty.
            edges = [low, *(x for piece in pieces for x in (piece.low, piece.high + 1)), high + 1]
            if not all(right is sp.oo or holds(right - left) for left, right in pairwise(edges)):
                return False
        return algebra.are_zero([x.get(ONE, ZERO) for x in self.residuals(layout, None)], values)

    def merged(self, algebra: Algebra) -> "PiecewiseLaw":
        """A piece takes in each neighbour on which its formula holds too."""

        def takes(piece: LawPiece, other: LawPiece) -> bool:
            level = other.low if other.low == other.high else n
            if piece.low == piece.high or not self.family.holds_at(piece.value, level):
                return False
            return algebra.are_zero([self.family.normal(at_level(piece.value - other.value, level))])

        merged: dict[Phase, list[LawPiece]] = {}
        for phase, pieces in self.pieces.items():
            joined = merged[phase] = []
            for piece in pieces:
                while joined and sp.expand(piece.low - joined[-1].high) == 1:
                    if takes(piece, joined[-1]):
                        kept = piece
                    elif takes(joined[-1], piece):
                        kept = joined[-1]
                    else:
                        break
                    piece = LawPiece(joined.pop().low, piece.high, kept.values)
                joined.append(piece)
        return PiecewiseLaw(merged, self.family)


def fitted(
    layout: ChainLayout,
    segments: list[Segment],
    family: Sequences,
    algebra: Algebra,
    is_recurrent: Callable[[Phase, sp.Expr], bool],
) -> PiecewiseLaw | None:
    """The law with these shapes, and with an unknown for each other state, if there is just one."""
    order = layout.order
    pieces = defaultdict(list)
    unknowns: list[Unknown] = []
    cuts = [x for segment in segments for x in (segment.low, segment.high + 1)]
    for phase, (first, last) in layout.ranges.items():
        for low, high in order.spans(cuts, first, last):
            place = next(
                (k for k, x in enumerate(segments) if order.holds(low - x.low) and order.holds(x.high - low)), None
            )
            if place is not None:
                shapes = enumerate(segments[place].shapes)
                pieces[phase].append(
                    LawPiece(low, high, {(place, k): x[phase] for k, x in shapes if x.get(phase, 0) != 0})
                )
                continue
            count = sp.expand(high - low + 1)
            if not count.is_Integer or count + len(unknowns) > MAX_UNKNOWNS:
                raise TooLong
            for level in (low + k for k in range(count) if is_recurrent(phase, low + k)):
                unknowns.append((phase, level))
                pieces[phase].append(LawPiece(level, level, {unknowns[-1]: ONE}))
    unknowns.sort(key=lambda state: (algebra.value(state[1]), state[0]))
    unknowns += [(place, k) for place, segment in enumerate(segments) for k in range(len(segment.shapes))]
    tried = 2 if any(x.is_driven for x in segments) else 0
    rows = [x for x in PiecewiseLaw(pieces, family).residuals(layout, tried) if x]
    if algebra.nullity(rows, unknowns) != 1:
        return None
    solutions = algebra.null_space(rows, unknowns)
    if len(solutions) != 1:
        return None
    algebra.budget.spend(len(rows) * int(sum(map(size, solutions[0].values()))) * 10)  # The proof puts it into each.

    def solved(piece: LawPiece) -> LawPiece:
        return piece._replace(values={ONE: sp.Add(*(x * solutions[0].get(key, 0) for key, x in piece.values.items()))})

    return PiecewiseLaw(
        {phase: list(map(solved, phase_pieces)) for phase, phase_pieces in pieces.items()}, family
    ).merged(algebra)
