"""Values of the parameters at which to hold one case's formulas against the numbers. They decide nothing else."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise, product

import sympy as sp

from bdq.core.parameters import Values
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.draws import DRAWS, draws
from bdq.symbols import n, rho

_FAR = 30  # A piece beyond this state may weigh too little at a random point for an error in it to show.
Wish = tuple[sp.Expr, ...]  # Gaps that should be 0 or more, if the region allows it.


@lru_cache(maxsize=4096)
def _least(region: Region, keys: tuple[sp.Symbol, ...]) -> Values | None:
    return region.least(keys)


class Samples:
    """Points in the region of a layout. ``keys`` are the parameters, in the order of `by_role`."""

    def __init__(self, layout: Layout, keys: tuple[sp.Symbol, ...]) -> None:
        self.layout = layout
        self.integer_symbols = tuple(x for x in keys if x in layout.region.integer_symbols)
        self.reals = [x for x in keys if x not in layout.region.integer_symbols]
        lengths = (high - low for low, high in pairwise(layout.order))
        self.lengths = [length for length in lengths if length.free_symbols and not length.has(sp.oo)]

    def _shaped(self, *wishes: Wish) -> Region:
        """The region narrowed to these wishes, then to pieces of three states, then to integers of 2 or more."""
        long_pieces = [(length - least,) for least in (1, 2, 3) for length in self.lengths]
        large_integers = [(key - 2,) for key in self.integer_symbols]
        return self.layout.region.preferring([*wishes, *long_pieces, *large_integers])

    def _points(self, region: Region) -> list[Values]:
        """Draws of the real parameters, each with the least integer parameters that the region allows."""
        depends_on_reals = any(gap.free_symbols & set(self.reals) for gap in region.gaps)  # As with a cut at ⌈a/b⌉.
        tries = 10 * DRAWS if depends_on_reals else DRAWS
        points = []
        for reals in draws(self.reals, tries if self.reals else 1):
            integers = _least(region.at(reals if depends_on_reals else {}), self.integer_symbols)
            if integers is not None:
                points.append(reals | integers)
            if len(points) == DRAWS:
                break
        return points

    def general(self) -> list[Values]:
        """Points at which every piece is long, if there are any. Some give weight to the pieces far out."""
        points = self._points(self._shaped()) or self._points(self.layout.region)
        balanced = [moved for point in points[:2] for moved in self._balanced(point)]
        return [*points[:4], *balanced, *points[4:]]

    def edges(self) -> list[list[Values]]:
        """For each shape, some points: one piece is empty, or all have one state, or all are as short as can be."""
        shapes: list[list[Wish]] = [[(-length,)] for length in self.lengths]
        shapes.append([(length - 1, 1 - length) for length in self.lengths])
        shapes.append([(most - size,) for most in (0, 1) for size in (*self.lengths, *self.integer_symbols)])
        points_by_sizes = {}
        for wishes in filter(None, shapes):
            if points := self._points(self._shaped(*wishes)):
                sizes = tuple(size.xreplace(points[0]) for size in (*self.integer_symbols, *self.lengths))
                points_by_sizes[sizes] = points
        return list(points_by_sizes.values())

    def _balanced(self, point: Values) -> Iterator[Values]:
        """Variants of a point at which the ratio of a far piece is 0.9 or 1.1, so that the piece carries weight."""
        for piece in self.layout.pieces:
            low, end = (sp.sympify(x.xreplace(point)) for x in (piece.low, piece.end))
            for state in low, end - 1:
                if not (state.is_Integer and state > _FAR):
                    continue
                ratio = piece.ratio.xreplace(point | {n: state})
                if ratio.is_Rational and ratio > 0:
                    yield from (x for x in self._rescaled(point, ratio) if not self.layout.region.at(x).is_empty)

    def _rescaled(self, point: Values, ratio: sp.Expr) -> Iterator[Values]:
        """The point with one parameter scaled to bring a ratio near 1. Any but rho may stand in its denominator."""
        keys, powers = ([rho], [1]) if rho in self.reals else (self.reals, [1, -1])
        for key, target, power in product(keys, (sp.Rational(9, 10), sp.Rational(11, 10)), powers):
            yield point | {key: point[key] * (target / ratio) ** power}
