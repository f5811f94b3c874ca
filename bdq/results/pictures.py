"""What ``plot`` shows of one result: the law of the number in the system, or of a time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bdq.core.measures import notation
from bdq.export.charts import Chart, Curve
from bdq.export.grid import Words
from bdq.export.printing import Names, to_latex
from bdq.symbols import n, t

_MOST = 200


def _states(result: Any) -> list[int]:
    """The states that hold all but a sliver of the probability, or for a heavy tail the first ones."""
    mean, spread = float(result.Ls), math.sqrt(float(result.var))
    if not math.isfinite(spread):
        return list(range(40))
    low, high = max(0, math.floor(mean - 5 * spread)), math.ceil(mean + 7 * spread) + 3
    states = list(range(low, high + 1, (high - low) // _MOST + 1))
    law = [float(x) for x in result.p(states)]
    return states[: max(k for k, x in enumerate(law) if x >= max(law) / 1000) + 2]


def chart_of(results: Sequence[tuple[Sequence[Words], Any]], names: Names = None) -> Chart:
    """One curve for each labelled solution or simulation of one model."""
    measures = results[0][1].model._measures
    is_simulated = not hasattr(results[0][1], "digits")
    name = "p" if "p" in measures else "cdf" if is_simulated else "pdf"
    if name == "p":
        xs: list[Any] = sorted({k for _, result in results for k in _states(result)})
    else:
        end = max(float(result.quantile(0.995)) for _, result in results)
        end = end if 0 < end < math.inf else 1.0
        xs = [float(f"{x:.4g}") for x in end * np.linspace(0, 1, 81) ** 2]  # Closer near 0, where densities bend.
    curves = []
    for label, result in results:
        found = getattr(result, name)(xs)
        if name == "p":  # The law ends at the capacity, which may differ from curve to curve.
            found = found[: max((k for k, x in enumerate(found) if float(x) > 0), default=0) + 1]
        errors = [[abs(x.interval[k] - x.value) * x.observed for x in found] for k in (0, 1)] if is_simulated else None
        curves.append(Curve(label, xs[: len(found)], [float(x) for x in found], errors=errors))
    variable = to_latex(n if name == "p" else t, names)
    heading = notation(measures, names)[name].replace("#", variable)
    return Chart(Words(variable, variable), [Words(name, heading)], curves, whole=name == "p", marks=name == "p")
