"""The value of one parameter at which a measure meets a target."""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import sympy as sp

from bdq.arithmetic.precision import FLOAT_BITS, bits_for, deliver, real, working
from bdq.core.errors import ModelError, PrecisionError, UndefinedError, UnstableError
from bdq.core.expressions import symbol
from bdq.core.parameters import number, show
from bdq.core.progress import busy
from bdq.core.shared import Shared
from bdq.core.threads import exclusive
from bdq.core.tokens import canonical
from bdq.models.base import Model
from bdq.study.cells import solution_at
from bdq.study.points import Study, is_swept
from bdq.study.ranges import Between, sides

Gap = Callable[[sp.Rational], sp.Expr | None]

_TESTS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "=": operator.eq}


class _Search:
    def __init__(self, model: Any, left: str, right: str, name: str, params: dict[str, Any]) -> None:
        self.study = Study(model, {"left": left, "right": right, "gap": f"({left}) - ({right})"})
        self.name, self.params, self.shared = name, params, Shared()
        self.values: dict[sp.Rational, Any] = {}

    def point(self, x: sp.Rational) -> Any:
        return self.study.points([self.params | {self.name: int(x) if x.is_Integer else x}])[0]

    def gap(self, x: sp.Rational, bits: int = 12) -> sp.Expr | None:
        """The left side less the right, with its sign certain. None where the model has no answer."""
        point = self.point(x)
        solution = solution_at(point, self.shared)
        try:
            left, right = (solution._query(query, FLOAT_BITS, point.values) for query in point.queries[:2])
            self.values[x] = left
            with working(200) as ctx:
                gap = real(left) - real(right)
                if abs(gap) <= ctx.ldexp(abs(left), 4 - FLOAT_BITS) and ctx.isfinite(gap):
                    gap = real(0)
                    with suppress(PrecisionError):
                        gap = real(solution._query(point.queries[2], bits, point.values))
                if ctx.isinf(gap):
                    return sp.oo * int(ctx.sign(gap))
                return sp.Float(gap, 60)
        except (UnstableError, UndefinedError):
            return None

    def counts(self, low: sp.Rational) -> bool:
        """Whether the parameter takes whole values only."""
        model: Model = self.point(low).model
        if symbol(canonical(self.name)) in model._wholes():
            return True
        try:
            self.gap(low + sp.S.Half)
        except (ModelError, TypeError):
            return True
        return False


def _probes(low: sp.Rational, high: sp.Rational, whole: bool) -> list[sp.Rational]:
    """From the low end in growing steps, since small queues are the cheap ones."""
    if whole:
        return sorted({low, high, *(min(high, low + int(1.5**k)) for k in range(2 * int(high - low).bit_length()))})
    shares = {sp.Rational(1, 4**k) for k in range(2, 8)} | {sp.Rational(k, 16) for k in range(17)}
    return [low + (high - low) * share for share in sorted(shares)]


def _narrowed(
    gap: Gap, side: Callable[[Any], Any], ends: list[tuple[Any, Any]], whole: bool, bits: int
) -> list[tuple[Any, Any]]:
    """The bracket, closed in on the change of ``side`` by the Illinois rule, with bisection as a safeguard."""
    weights, last = [sp.S.One, sp.S.One], None
    for step in range(20 * bits + 2000):
        (low, left), (high, right) = ends
        if high - low <= (1 if whole else min(abs(low), abs(high)) / 2 ** (bits + 2)) or (
            not whole and 0 in (left, right)
        ):
            break
        share = sp.S.Half
        if not whole and step % 4 != 3 and all(x is not None and x.is_finite for x in (left, right)):
            share = sp.Rational(left * weights[0] / (left * weights[0] - right * weights[1]))
            least = min(sp.S.Half, max(abs(low), abs(high)) / (high - low) / 2 ** (bits + 4))
            share = min(max(share, least), 1 - least)
        x = (low + high) // 2 if whole else sp.Rational(sp.Float(low + (high - low) * share, bits // 3 + 12))
        value = gap(x)
        moved = int(side(value) != side(left))
        ends[moved], weights[moved] = (x, value), sp.S.One
        weights[1 - moved] /= 1 + (moved == last)
        last = moved
    return ends


@busy("finding where {condition}")
@exclusive
def find(model: Model | Callable[..., Model], condition: str, *, digits: int | None = None, **params: Any) -> Any:
    """The value of one parameter at which a condition on the measures starts or ceases to hold.

    Parameters
    ----------
    model : model or function
        A model, or a function from parameters to one.
    condition : str
        One comparison, such as ``"loss <= 1e-9"`` or ``"utilization = 0.5"``.
    digits : int, optional
        The number of correct digits of a value that is not whole. By default, a float.
    **params
        One parameter as a range, ``Between(low, high)`` or ``(low, high)``, and a value for each other.

    Returns
    -------
    The first solution of an equation. For an inequality, the least value that meets it; or, if it holds
    at ``low`` and fails later, the greatest. An unstable point meets no condition. A buffer, a number
    of servers and the like come back as ``int``.

    Examples
    --------
    >>> import bdq
    >>> bdq.find(bdq.catalog["M/M/1/K"], "loss <= 1e-9", rho=0.5, K=(1, 10_000))
    29
    >>> round(bdq.find(bdq.catalog["II"], "utilization = 0.5", rho=(0, 100)), 10)
    0.6931471806
    """
    left, relation, right = sides(condition)
    params = {name: (x.low, x.high) if isinstance(x, Between) else x for name, x in params.items()}
    bits, ranges = bits_for(digits), [name for name, value in params.items() if is_swept(value)]
    span: Any = params[ranges[0]] if len(ranges) == 1 else ()
    if not (len(span) if isinstance(span, range) else len(span := list(span)) == 2):
        raise ModelError("Give exactly one parameter as a range (low, high), and one value for each other.")
    name = ranges[0]
    low, high = (number(x, f"an end of the range of '{name}'") for x in (span[0], span[-1]))
    low, high = (x if x.is_Rational else sp.Rational(x.evalf(40)) for x in (low, high))
    if low >= high:
        raise ModelError(f"The range of '{name}' runs from {show(low)} to {show(high)}; it must rise.")
    search = _Search(model, left, right, name, params)
    whole = isinstance(span, range) or (low.is_Integer and high.is_Integer and search.counts(low))
    seen: list[tuple[Any, Any]] = []

    def meets(gap: Any) -> bool:
        return gap is not None and bool(_TESTS[relation](sp.sign(gap), 0))

    def side(gap: Any) -> Any:
        return meets(gap) if relation != "=" else None if gap is None else sp.sign(gap)

    def answer(x: sp.Rational) -> Any:
        with working(bits + 32):
            return int(x) if whole else deliver(real(x), digits)

    def gap_at(x: sp.Rational) -> Any:
        try:
            return search.gap(x, min(bits, 60))
        except ModelError:
            if x == 0 and not whole:  # An open end, such as mu = 0.
                return None
            raise

    pending = _probes(low, high, whole)
    while pending:
        x = pending.pop(0)
        gap = gap_at(x)
        if relation == "=" and meets(gap):
            return answer(x)
        if not seen and gap is None and x == 0 and not whole:
            continue
        if seen and side(gap) != side(seen[-1][1]):
            ends = _narrowed(gap_at, side, [seen[-1], (x, gap)], whole, bits)
            if not whole and all(value is not None for _, value in ends):
                (a, first), (b, second) = ends
                return answer(a + (b - a) * sp.Rational(first / (first - second)) if (first - second).is_finite else a)
            for place, value in ends:
                if meets(value):
                    return answer(place)
            if ends[1][0] != x:  # The edge of stability, or a whole number that skips the target: go on from there.
                pending.insert(0, x)
                x, gap = ends[1]
        seen.append((x, gap))
    if meets(seen[0][1]):
        return answer(low)
    found = [float(value) for value in search.values.values()]
    reach = (
        f"{left.strip()} runs from {min(found):.6g} to {max(found):.6g}" if found else "the model has no steady state"
    )
    raise ModelError(
        f"No {name} from {show(low)} to {show(high)} gives {condition.strip()}: there, {reach}. Try another range."
    )
