"""The value of one parameter at which a measure meets a target. It is put back into the condition before it leaves."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import sympy as sp

from bdq.arithmetic.numbers.precision import Real, bits_for, context
from bdq.core.errors import ModelError, PrecisionError
from bdq.core.parameters import number, show
from bdq.core.progress import busy
from bdq.core.threads import exclusive
from bdq.models.base import Model
from bdq.study.search.certainty import UndecidedError
from bdq.study.search.crossings import Bracket, Walk, chord_share
from bdq.study.search.spacing import Axis, RealAxis, WholeAxis, nudges, returned, scales_of
from bdq.study.search.target import Probe, Target
from bdq.study.tables.points import is_swept
from bdq.study.tables.ranges import Between

_ROUND_DIGITS = 8  # A number with so few digits inside a closed bracket is likely to be the answer itself.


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
    The first solution of an equation; a jump or a pole is none. For an inequality, the least value that
    meets it; or, if it holds at ``low`` and fails later, the greatest. The value itself meets the
    inequality, as it is returned. An unstable point meets no condition. A buffer, a number of servers
    and the like come back as ``int``.

    Examples
    --------
    >>> import bdq
    >>> bdq.find(bdq.catalog["M/M/1/K"], "loss <= 1e-9", rho=0.5, K=(1, 10_000))
    29
    >>> round(bdq.find(bdq.catalog["II"], "utilization = 0.5", rho=(0, 100)), 10)
    0.6931471806
    """
    bits = bits_for(digits)
    name, span = _the_range(params)
    target = Target(model, condition, name, params)
    others = (value for key, value in params.items() if key != name)
    axis = _axis(target, span, bits, others)
    if isinstance(axis, RealAxis):
        target.open_ends = (axis.low, sp.S.Zero, axis.high)
        if digits is None and target.has_varying_rates(axis.high):
            # Beyond floats each solve takes seconds, and decided neighbours mostly pin the answer down without them.
            target.in_floats = True
            with suppress(PrecisionError):
                return _Search(target, axis, digits).run()
            target.in_floats = False
            target.samples.clear()
    return _Search(target, axis, digits).run()


def _the_range(params: dict[str, Any]) -> tuple[str, range | list[Any]]:
    """The name of the parameter to vary, with its whole values or its two ends."""
    names = [name for name, value in params.items() if isinstance(value, Between) or is_swept(value)]
    if len(names) == 1:
        given = params[names[0]]
        if isinstance(given, Between):
            return names[0], [given.low, given.high]
        if isinstance(given, range) and given:
            return names[0], given
        if len(ends := list(islice(given, 3))) == 2:
            return names[0], ends
    raise ModelError("Give exactly one parameter as a range (low, high), and one value for each other.")


def _axis(target: Target, span: range | list[Any], bits: int, others: Iterable[Any]) -> Axis:
    ends = (number(x, f"an end of the range of '{target.name}'") for x in (span[0], span[-1]))
    low, high = (x if x.is_Rational else sp.Rational(x.evalf(bits + 40)) for x in ends)
    if low >= high:
        raise ModelError(f"The range of '{target.name}' runs from {show(low)} to {show(high)}; it must rise.")
    real_axis = RealAxis(low, high, bits, scales_of(others))
    is_listed = isinstance(span, range)
    if not (is_listed or (low.is_Integer and high.is_Integer and target.takes_whole_values(low))):
        return real_axis
    step = span.step if isinstance(span, range) else 1
    if low == 0 and target.has_no_value_at(low):  # As with 0 servers.
        low += step
        if not (is_listed or target.takes_whole_values(low)):  # 1/2 was refused as too small, not as a fraction.
            return real_axis
    return WholeAxis(low, high, step)


class _Search:
    """Turns the first change along a `Walk` into a value to return, or says why there is none."""

    def __init__(self, target: Target, axis: Axis, digits: int | None) -> None:
        self.target = target
        self.axis = axis
        self.digits = digits
        self.walk = Walk(target, axis)
        self.jumps: list[sp.Rational] = []  # Where the sides of an equation pass each other without meeting.

    def run(self) -> Any:
        probes = self.axis.probes()
        first, answer = self._scan(probes)
        has_answers = any(sample.gap is not None for sample in self.target.samples.values())
        if answer is None and (self.axis.is_short or not has_answers):
            first, answer = self._scan(sorted({*probes, *self.axis.dense_probes()}))
        if answer is not None:
            return answer
        if self.target.is_met(first):
            return self._at_low_end(first)
        raise self._nothing_found()

    def _scan(self, probes: list[sp.Rational]) -> tuple[Probe, Any]:
        """The first sample that counts, and the answer at the first change of side, if there is one."""
        samples = self.walk.samples(probes)
        first = next(samples)
        if self._is_open(first):
            first = next(samples)
        if self.target.relation == "=" and first.sign == 0:
            return first, self._at_low_end(first)
        for bracket in self.walk.changes(chain([first], samples)):
            answer = self._root(bracket) if self.target.relation == "=" else self._edge(bracket)
            if answer is not None:
                return first, answer
        return first, None

    def _is_open(self, sample: Probe) -> bool:
        """Whether the range starts just above this point, as it does above mu = 0."""
        is_void = sample.gap is None and (sample.x == 0 or not sample.is_unstable)
        return is_void and isinstance(self.axis, RealAxis)

    def _at_low_end(self, first: Probe) -> Any:
        if isinstance(self.axis, WholeAxis):
            return int(first.x)
        if self.axis.low in self.target.samples and first.x != self.axis.low:
            raise self._no_least_value(self.axis.low)
        if self.target.relation == "=":
            return returned(first.x, self.digits)[0]
        return self._meeting(first.x, 1, first.x)

    def _edge(self, bracket: Bracket) -> Any:
        """The value at the edge of an inequality, on the side on which it holds."""
        left, right = bracket
        inside, outside = (left, right) if self.target.is_met(left) else (right, left)
        if isinstance(self.axis, WholeAxis):
            return int(inside.x)
        if outside.x == 0:
            raise self._no_least_value(outside.x)
        return self._meeting(_estimate(bracket), 1 if inside is right else -1, inside.x)

    def _root(self, bracket: Bracket) -> Any:
        """The root in a closed bracket, or None if there is none."""
        left, right = bracket
        tie = next((sample for sample in bracket if sample.sign == 0), None)
        if isinstance(self.axis, WholeAxis):
            return None if tie is None else int(tie.x)
        if tie is not None:
            if tie is right and left.x == 0:
                raise self._no_least_value(left.x)
            for value, sample in self._put_back(_estimate(bracket), 1, tie.x):
                if sample.sign == 0:
                    return value
        closer = None if 0 in (left.x, right.x) else self.walk.around_root(bracket)
        if closer is None:
            if tie is not None:
                raise self._too_fine(tie.x)
            place = _estimate(bracket)
            if self.target.at(place).sign == 0:  # The value at the jump itself may be the target.
                return returned(place, self.digits)[0]
            if None not in (left.sign, right.sign):
                self.jumps.append(place)
            return None
        estimate = _estimate(closer)
        if not self._has_value_at(estimate):
            raise self._too_fine(estimate)
        return returned(estimate, self.digits)[0]

    def _has_value_at(self, x: sp.Rational) -> bool:
        """Whether the measures have values at x once it is rounded."""
        try:
            return self.target.at(returned(x, self.digits)[1]).gap is not None
        except UndecidedError:
            return True

    def _put_back(self, start: sp.Rational, direction: int, goal: sp.Rational) -> Iterator[tuple[Any, Probe]]:
        """Values that could be returned, each with its sample: from ``start`` by growing steps, and at ``goal``."""
        places = [start * (1 + direction * sp.sign(start) * step) for step in nudges(self.digits)]
        for x in sorted({*places, goal}, key=lambda x: abs(x - start)):
            value, exact = returned(x, self.digits)
            with suppress(UndecidedError, ModelError):  # Rounding may have left the range.
                yield value, self.target.at(exact)

    def _meeting(self, start: sp.Rational, direction: int, goal: sp.Rational) -> Any:
        """The nearest value that meets the inequality; if possible, one at which the rounded measures show that."""
        values = []
        for value, sample in self._put_back(start, direction, goal):
            if self.target.is_met(sample):
                if self.digits or sample.sign == 0 or self.target.is_met_in_floats(sample):
                    return value
                values.append(value)
        if not values:
            raise self._too_fine(goal)
        return values[0]

    def _too_fine(self, x: sp.Rational) -> PrecisionError:
        return PrecisionError(
            f"{self.target.text} is met at {self.target.name} = {x.evalf(25)}, but not once that value is rounded. "
            f"{'Give more digits' if self.digits else 'Give digits=30 or more'}, or move the target a little."
        )

    def _no_least_value(self, x: sp.Rational) -> ModelError:
        name = self.target.name
        return ModelError(
            f"{self.target.text} holds as close to {name} = {show(x)} as bdq has looked, but not at that point, so no "
            f"value of {name} marks its edge. Change the target, or leave {show(x)} out of the range."
        )

    def _nothing_found(self) -> Exception:
        target = self.target
        opening = f"No {target.name} from {show(self.axis.low)} to {show(self.axis.high)} was found that gives"
        opening += f" {target.text}"
        if self.walk.obstacle is not None:
            return PrecisionError(f"{opening}, but a part of the range could not be searched. {self.walk.obstacle}")
        if self.jumps:
            return ModelError(
                f"{opening}: the two sides pass each other at {target.name} = {float(self.jumps[0]):.10g}, but by a "
                "jump or at a pole. For that place, write >= or <= instead of =."
            )
        values = [sample.left for sample in target.samples.values() if sample.gap is not None]
        if not values:
            return ModelError(f"{opening}: there, the model has no steady state, or no value. Try another range.")
        least, most = (_brief(x) for x in (min(values), max(values)))
        return ModelError(f"{opening}: there, {target.left.strip()} runs from {least} to {most}. Try another range.")


def _brief(value: Real) -> str:
    return f"{float(value):.6g}" if float(value) or not value else context().nstr(value, 6)


def _estimate(bracket: Bracket) -> sp.Rational:
    """The best guess at the change within a closed bracket: a round number in it, or where its chord crosses 0."""
    left, right = bracket
    if 0 in (left.x, right.x):
        return sp.S.Zero
    round_number = sp.Rational(str(left.x.evalf(_ROUND_DIGITS)))
    if left.x <= round_number <= right.x:
        return round_number
    share = chord_share(left, right)
    return left.x + (right.x - left.x) * (sp.S.Half if share is None else share)
