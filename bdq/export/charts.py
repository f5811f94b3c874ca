"""Charts for matplotlib and for pgfplots. Curves differ by dashes and marks, so they need no colour."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from bdq.core.errors import Error, ModelError, quoted
from bdq.export.grid import Words
from bdq.export.mathtext import mathtext

_DASHES = (("-", "solid"), ("--", "dashed"), (":", "densely dotted"), ("-.", "dashdotted"))
_MARKS = (("o", "o"), ("s", "square"), ("^", "triangle"), ("D", "diamond"), ("x", "x"))
_COLOURS = ("#000000", "#0b5394", "#a61c00", "#38761d", "#674ea7")
_LONGEST_LABEL = 50  # In letters, beside the vertical axis.
_MARKED = 14  # About this many marks on a long curve.


@dataclass(frozen=True)
class Curve:
    """A ``None`` leaves a gap. ``log`` asks for a logarithmic axis."""

    label: Sequence[Words]
    xs: Sequence[float]
    ys: Sequence[float | None]
    log: bool = False
    errors: Sequence[Sequence[float]] | None = None  # The reach of each interval downwards, and then upwards.
    marked: Sequence[int] | None = None  # The points that get a mark, where others only shape the line.

    def shown(self) -> list[float]:
        return [y if y is not None and math.isfinite(y) and (y > 0 or not self.log) else math.nan for y in self.ys]


def _ticks(axis: str, values: Sequence[float]) -> str:
    """One notation for all ticks of an axis: decimals, unless every value is tiny or one is huge."""
    size = max(map(abs, values), default=0) or 1
    span = max(values, default=0) - min(values, default=0) or size
    is_plain = 1e-4 <= size < 1e7
    places = min(max(2 + math.ceil(math.log10((1 if is_plain else size) / span)), 2), 9)
    style = f"{'fixed' if is_plain else 'sci'}, precision={places}"
    return f"scaled {axis} ticks=false, {axis}ticklabel style={{/pgf/number format/.cd, {style}}}"


def _plot(style: str, points: Sequence[tuple[float, float]]) -> list[str]:
    """The lines of one plot, which breaks off where there is no value."""
    runs = [list(run) for is_gap, run in groupby(points, lambda point: math.isnan(point[1])) if not is_gap]
    lines = [rf"\addplot[{style}{', unbounded coords=jump' if runs[1:] else ''}] coordinates {{"]
    for k, run in enumerate(runs):
        texts = [f"({x:.8g},{y:.8g})" for x, y in run]
        if k:
            texts.insert(0, f"({run[0][0]:.8g},nan)")
        lines += ["  " + " ".join(texts[first : first + 4]) for first in range(0, len(texts), 4)]
    return [*lines, "};"]


@dataclass(frozen=True)
class Chart:
    """``whole`` says that x takes whole values. With ``marks``, the points are shown. ``star`` singles one out."""

    x: Words
    y: Sequence[Words]
    curves: Sequence[Curve]
    whole: bool = False
    marks: bool = True
    star: tuple[float, float] | None = None

    def _spacing(self, curve: Curve) -> int:
        return 1 if len(curve.xs) <= 3 * _MARKED else len(curve.xs) // _MARKED

    def draw(self, ax: Any = None) -> Any:
        """Draw on matplotlib axes, new ones by default. Beside other curves, logarithmic ones go on the right."""
        try:
            from matplotlib.ticker import MaxNLocator

            if ax is None:
                from matplotlib import pyplot

                ax = pyplot.subplots(figsize=(5.6, 3.6), layout="constrained")[1]
        except ImportError:
            raise Error("plot needs matplotlib. Install it with: pip install matplotlib") from None
        if not hasattr(ax, "twinx"):
            raise ModelError(f"The first argument of plot is one set of matplotlib axes, not {quoted(ax)}.")
        right = ax.twinx() if len({curve.log for curve in self.curves}) > 1 else ax
        for k, curve in enumerate(self.curves, sum(x.get_gid() == "curve" for x in ax.lines)):
            own, colour = right if curve.log else ax, _COLOURS[k % 5]
            marker = _MARKS[k % 5][0] if self.marks else None
            style = {"linestyle": _DASHES[k % 4][0], "markersize": 4, "fillstyle": "none", "linewidth": 1.2}
            label = mathtext(curve.label).lstrip("_")
            style |= {"color": colour, "marker": marker, "markevery": curve.marked or self._spacing(curve)}
            own.plot(curve.xs, curve.shown(), label=label, gid="curve", **style)
            if curve.errors:
                own.errorbar(curve.xs, curve.shown(), curve.errors, fmt="none", ecolor=colour, capsize=2)
            if curve.log:
                own.set_yscale("log")
        if self.star:
            ax.plot(*self.star, marker="*", markersize=11, color=_COLOURS[2], linestyle="none", zorder=3)
        ax.set_xlabel(mathtext([self.x]))
        for own, log in ((ax, False), (right, True)) if right is not ax else ((ax, None),):
            named = dict.fromkeys(x.label[0] for x in self.curves if x.log is log and x.label)
            words = self.y if log is None else list(named)
            is_long = len(words) > 1 and sum(len(x.text) + 2 for x in words) > _LONGEST_LABEL  # The legend has them.
            own.set_ylabel("" if is_long else mathtext(words))
        if self.whole:
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
        ax.grid(alpha=0.25)
        lines = [x for own in dict.fromkeys([ax, right]) for x in own.lines if not x.get_label().startswith("_")]
        if len(lines) > 1:
            right.legend(lines, [x.get_label() for x in lines], framealpha=0.9)
        return ax

    def pgfplots(self) -> str:
        """A ``tikzpicture``, with the legend beneath. All curves share the first one's kind of axis."""

        def text(words: Sequence[Words]) -> str:
            return "{" + ", ".join(word.latex() for word in words) + "}"

        values = [y for curve in self.curves for y in curve.shown() if not math.isnan(y)]
        options = [
            r"width=0.85\linewidth, height=0.48\linewidth, grid=major, grid style={black!10}",
            f"xlabel={text([self.x])}, ylabel={text(self.y)}",
            "legend style={at={(0.5,-0.25)}, anchor=north, draw=none, column sep=0.5em}",
            f"legend columns={1 + 2 * all(len(x.label) < 2 for x in self.curves)}, legend cell align=left",
            "ymode=log"
            if self.curves[0].log and max(values, default=0) > 100 * min(values, default=0)
            else _ticks("y", values),
        ]
        xs = [x for curve in self.curves for x in curve.xs]
        options.append(_ticks("x", xs))
        if self.whole and max(xs) - min(xs) < 8:
            options.append("xtick distance=1")
        lines = [r"\begin{tikzpicture}", r"\begin{axis}[" + ",\n  ".join(options) + "]"]
        for k, curve in enumerate(self.curves):
            line, mark = f"black, {_DASHES[k % 4][1]}", f"mark={_MARKS[k % 5][1]}, mark options={{solid}}"
            points = list(zip(curve.xs, curve.shown(), strict=True))
            if all(math.isnan(y) for _, y in points):
                continue
            if curve.marked is None:
                style = f"{mark}, mark repeat={self._spacing(curve)}" if self.marks else "no marks"
                lines += _plot(f"{line}, {style}", points)
            else:
                marked = [points[index] for index in curve.marked if not math.isnan(points[index][1])]
                lines += _plot(f"{line}, no marks, forget plot", points)
                lines += _plot(f"black, only marks, {mark}, forget plot", marked)
                lines.append(rf"\addlegendimage{{{line}, {mark}}}")
            if len(self.curves) > 1:
                lines.append(rf"\addlegendentry{text(curve.label)}")
        if self.star:
            lines += _plot("black, only marks, mark=star, mark size=5pt, thick, forget plot", [self.star])
        return "\n".join([*lines, r"\end{axis}", r"\end{tikzpicture}"]) + "\n"
