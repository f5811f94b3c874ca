"""A state diagram on a grid, in TikZ. Arrows bend round the states, and each rate goes where it covers nothing."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bdq.export.equations import width

Cell = tuple[int, int]  # A column, and a row from the top.
_DIGIT = 0.175  # Centimetres, as all lengths here, at 9 pt.
_BENDS = (0.0, 0.45, -0.45, 0.9, -0.9, 1.5, -1.5, 2.1, -2.1, 2.8, -2.8, 3.6, -3.6, 4.5, -4.5)
_PLACES = (0.5, 0.4, 0.6, 0.3, 0.7, 0.22, 0.78, 0.15, 0.85)
_TIMES = np.linspace(0, 1, 120)


class Arrow(NamedTuple):
    source: Cell
    target: Cell
    rate: str


class Rectangle(NamedTuple):
    """A centre, and half the width and the height, each as a complex number."""

    centre: complex
    half: complex

    def covers(self, points: np.ndarray, margin: complex = 0j) -> np.ndarray:
        gaps, reach = points - self.centre, self.half + margin
        return (abs(gaps.real) < reach.real) & (abs(gaps.imag) < reach.imag)

    def meets(self, other: "Rectangle") -> bool:
        return bool(self.covers(np.array(other.centre), other.half))

    def border(self, towards: complex) -> complex:
        """Of the rectangle with round ends that fills it."""
        way, radius = (towards - self.centre) / abs(towards - self.centre), self.half.imag
        steps = way * np.linspace(0, abs(self.half), 80)
        outside = np.hypot(np.maximum(abs(steps.real) - self.half.real + radius, 0), steps.imag) >= radius + 0.02
        return self.centre + steps[outside.argmax()]


def _half(latex: str) -> complex:
    return complex(width(latex) * _DIGIT / 2 + 0.04, 0.25 if r"\frac" in latex else 0.19 if "^" in latex else 0.16)


class Bezier(NamedTuple):
    """A quadratic Bézier curve."""

    start: complex
    control: complex
    end: complex

    def at(self, t: np.ndarray) -> np.ndarray:
        return (1 - t) ** 2 * self.start + 2 * t * (1 - t) * self.control + t**2 * self.end

    @property
    def outside(self) -> int:
        """1 for the left, and -1 for the right."""
        return -1 if ((self.control - self.start) / (self.end - self.start)).imag < -1e-9 else 1

    def beside(self, t: float, side: int, half: complex) -> Rectangle:
        way = (1 - t) * (self.control - self.start) + t * (self.end - self.control)
        normal = side * 1j * way / abs(way)
        clearance = abs(normal.real) * half.real + abs(normal.imag) * half.imag + 0.03
        return Rectangle(complex(self.at(np.array(t))) + normal * clearance, half)


class Drawing:
    """``flaws`` counts the rates that an arrow runs through. One that lies on a state or a rate counts a thousand."""

    def __init__(self, states: Mapping[Cell, str], arrows: Sequence[Arrow], pitch: complex) -> None:
        self.nodes = {
            (column, row): Rectangle(
                complex(column * pitch.real, -row * pitch.imag), complex(max(_half(x).real, 0.34), 0.34)
            )
            for (column, row), x in states.items()
        }
        self.arrows = sorted(arrows, key=lambda x: (math.dist(x.source, x.target), x))
        self.curves: list[Bezier] = []
        self.labels: list[Rectangle] = []
        self.flaws, self._traces = 0, np.empty((0, len(_TIMES)), complex)
        self._wished: list[Rectangle] = []  # The best place for each rate, which later arrows avoid.
        for arrow in self.arrows:
            self.curves.append(min((self._curve(arrow, x) for x in _BENDS), key=lambda pair: pair[0])[1])
            self._traces = np.vstack([self._traces, self.curves[-1].at(_TIMES)])
            self._wished.append(self.curves[-1].beside(0.5, self.curves[-1].outside, _half(arrow.rate)))
        for arrow, curve in zip(self.arrows, self.curves, strict=True):
            boxes = [
                curve.beside(t, side, _half(arrow.rate)) for side in (curve.outside, -curve.outside) for t in _PLACES
            ]
            self.labels.append(box := min(boxes, key=lambda x: (self._flaws(x), self._flaws(x, 0.12 + 0.12j))))
            self.flaws += self._flaws(box, count=len(self.labels) - 1)

    def _curve(self, arrow: Arrow, bend: float) -> tuple[float, Bezier]:
        """With what speaks against it."""
        source, target = self.nodes[arrow.source], self.nodes[arrow.target]
        way = target.centre - source.centre
        control = source.centre + way / 2 + 1j * bend * way / abs(way)
        curve = Bezier(source.border(control), control, target.border(control))
        points = curve.at(_TIMES)
        others = (box for cell, box in self.nodes.items() if cell not in arrow[:2])
        hits = sum(box.covers(points, 0.1 + 0.1j).any() for box in others)
        near = (abs(self._traces[:, :, None] - points[None, None, 6:-6:3]) < 0.14).any(axis=1).sum()
        near += 9 * sum(box.covers(points, 0.15 + 0.15j).any() for box in self._wished)
        is_mutual = any(x[:2] == (arrow.target, arrow.source) for x in self.arrows)
        return 1000 * hits + near + 2 * abs(bend) + (bend < 0) / 2 + 50 * (is_mutual and bend <= 0), curve

    def _flaws(self, box: Rectangle, margin: complex = 0j, count: int | None = None) -> int:
        own = len(self.labels) if count is None else count
        covered = sum(map(box._replace(half=box.half + margin).meets, (*self.nodes.values(), *self.labels[:own])))
        return 1000 * covered + int(np.delete(box.covers(self._traces, margin).any(axis=1), own).sum())


def laid_out(states: Mapping[Cell, str], arrows: Sequence[Arrow]) -> Drawing:
    """The grid grows until each rate has room."""
    level = [2 * _half(x.rate).real for x in arrows if x.source[0] != x.target[0]]
    pitch = complex(max(2.0, max(level, default=0) + 1.0), 1.9)
    tries: list[Drawing] = []
    while len(tries) < 4 or (len(tries) < 12 and min(x.flaws for x in tries) >= 1000):
        tries.append(Drawing(states, arrows, pitch * 1.2 ** len(tries)))
        if not tries[-1].flaws:
            break
    return min(tries, key=lambda x: x.flaws)


def _at(point: complex) -> str:
    return f"({point.real:.2f},{point.imag:.2f})"


def grid_diagram(states: Mapping[Cell, str], arrows: Sequence[Arrow], headings: Mapping[int, str]) -> str:
    """All texts are mathematics. A state that is written as dots stands for those left out. Rows have headings."""
    drawing = laid_out(states, arrows)
    lines = [r"\begin{tikzpicture}[>=stealth, inner sep=0pt, font=\fontsize{9}{10}\selectfont]"]
    for cell, box in drawing.nodes.items():
        shape = f"draw, rounded corners=3.4mm, minimum width={2 * box.half.real:.2f}cm, minimum height=6.8mm"
        lines.append(rf"\node[{'' if 'dots' in states[cell] else shape}] at {_at(box.centre)} {{${states[cell]}$}};")
    edges = [x.centre.real - x.half.real for x in (*drawing.nodes.values(), *drawing.labels)]
    left = min(edges + [x.at(_TIMES).real.min() for x in drawing.curves]) - 0.4
    for row, heading in headings.items():
        height = next(box.centre.imag for cell, box in drawing.nodes.items() if cell[1] == row)
        lines.append(rf"\node[anchor=east] at {_at(complex(left, height))} {{${heading}$}};")
    for arrow, (start, control, end), box in zip(drawing.arrows, drawing.curves, drawing.labels, strict=True):
        first, second = ((x + 2 * control) / 3 for x in (start, end))
        lines.append(rf"\draw[->] {_at(start)} .. controls {_at(first)} and {_at(second)} .. {_at(end)};")
        lines.append(rf"\node at {_at(box.centre)} {{${arrow.rate}$}};")
    return "\n".join([*lines, r"\end{tikzpicture}"])
