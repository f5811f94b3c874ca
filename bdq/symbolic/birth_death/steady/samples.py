"""Values of the parameters at which to hold one case's formulas against the numbers. They decide nothing else."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import islice, pairwise

import sympy as sp

from bdq.core.parameters import Values
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.birth_death.steady.layout import Layout
from bdq.symbolic.draws import DRAWS, draws
from bdq.symbols import n, rho

_FAR = 30


@lru_cache(maxsize=4096)
def _least(region: Region, keys: tuple[sp.Symbol, ...]) -> Values | None:
    return region.least(keys)


class Samples:
    """``keys`` are the parameters, `by_role`."""

    def __init__(self, layout: Layout, keys: tuple[sp.Symbol, ...]) -> None:
        self.layout = layout
        self.wholes = tuple(x for x in keys if x in layout.region.wholes)
        self.reals = [x for x in keys if x not in layout.region.wholes]
        self.lengths = [high - low for low, high in pairwise(layout.order) if (high - low).free_symbols]
        self.lengths = [x for x in self.lengths if not x.has(sp.oo)]

    def _shaped(self, *first: tuple[sp.Expr, ...]) -> Region:
        """With these wishes met first, and then with long pieces and large counts."""
        longer = [(x - least,) for least in (1, 2, 3) for x in self.lengths]
        return self.layout.region.preferring([*first, *longer, *((x - 2,) for x in self.wholes)])

    def _points(self, region: Region) -> list[Values]:
        moves = any(gap.free_symbols & set(self.reals) for gap in region.gaps)  # As a threshold ⌈a/b⌉ does.
        drawn = draws(self.reals, DRAWS * (10 if moves else 1) if self.reals else 1)
        pairs = ((reals, _least(region.at(reals if moves else {}), self.wholes)) for reals in drawn)
        return list(islice((reals | wholes for reals, wholes in pairs if wholes is not None), DRAWS))

    def general(self) -> list[Values]:
        """Every piece is long. Where rates turn negative far out, the shorter shapes that follow may still serve."""
        points = self._points(self._shaped()) or self._points(self.layout.region)
        return [*points[:4], *(x for point in points[:2] for x in self._balanced(point)), *points[4:]]

    def edges(self) -> list[list[Values]]:
        """For each shape, some points: one piece is empty, or all have one state, or all are as short as can be."""
        wishes = [[(-x,)] for x in self.lengths] + [[(x - 1, 1 - x) for x in self.lengths]]
        wishes.append([(most - x,) for most in (0, 1) for x in (*self.lengths, *self.wholes)])
        shapes = (self._points(self._shaped(*wish)) for wish in wishes if wish)
        found = {
            tuple(x.xreplace(points[0]) for x in (*self.wholes, *self.lengths)): points for points in shapes if points
        }
        return list(found.values())

    def _balanced(self, point: Values) -> Iterator[Values]:
        """A piece that lies far out carries weight only at a load that keeps its terms nearly level."""
        for piece in self.layout.pieces:
            low, end = (sp.sympify(x.xreplace(point)) for x in (piece.low, piece.end))
            for state in (x for x in (low, end - 1) if x.is_Integer and x > _FAR):
                ratio = piece.ratio.xreplace(point | {n: state})
                if ratio.is_Rational and ratio > 0:
                    factors = [(sp.Rational(k, 10) / ratio) ** sign for k in (9, 11) for sign in (1, -1)]
                    keys = [rho] if rho in self.reals else self.reals
                    changed = (point | {key: point[key] * x} for key in keys for x in factors[:: 1 + (key == rho)])
                    yield from (x for x in changed if not self.layout.region.at(x).is_empty)
