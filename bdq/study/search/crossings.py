"""Where a condition starts or ceases to hold: a walk up the range, and a bracket closed in on each change.

The probes are a stream of samples, which is read only as far as the answer. More samples are put in where a change
could hide between two that look alike: next to a point without an answer, in a dip of the gap, and beside a tie.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count, pairwise

import sympy as sp

from bdq.arithmetic.numbers.precision import ZERO_BITS, Real, context, real, working
from bdq.core.errors import PrecisionError
from bdq.study.search.certainty import UndecidedError
from bdq.study.search.problem import rational
from bdq.study.search.spacing import Axis, RealAxis, are_far_apart, octave, simplest
from bdq.study.search.target import Probe, Target

Bracket = tuple[Probe, Probe]

_EDGE_BITS = 64  # An edge is approached so much more closely than an answer must be right.
_LONG_WALK = 300  # Whole values, beyond which models grow slow.
_DIP_ROUNDS = 5  # Halvings of a dip before its shape is trusted.
_STEEP_BITS = 24  # A steep root differs from a jump in a bracket that is so much narrower.


def _advance(old: Probe, new: Probe) -> Real:
    """By how much the gap has moved towards 0."""
    assert old.gap is not None
    return context().fsub(old.gap, new.gap) * old.sign if old.gap != new.gap else 0


def _is_promising(trail: list[Probe]) -> bool:
    """Whether the gap is on its way to 0, and does not level off short of it; or has just passed it."""
    if len(trail) < 3 or len({sample.sign for sample in trail[-4:]}) > 1:
        return True
    first, second, third = trail[-3:]
    before, now = _advance(first, second), _advance(second, third)
    levels_off = now < before * 0.75 and now < _distance(third) / 32
    # Sides that have come so close without crossing tend to one limit, and each further step costs more.
    converges = third.sign != 0 and _distance(third) < context().ldexp(abs(third.right), -ZERO_BITS)
    return bool(now > 0 and not levels_off and not converges)


def _is_level(trail: list[Probe]) -> bool:
    """Whether the gap has moved by no more than a thousandth of itself."""
    if not all(sample.sign for sample in trail):
        return False
    return all(abs(_advance(sample, trail[-1])) <= _distance(sample) / 1000 for sample in trail)


def _is_dip(left: Probe, centre: Probe, right: Probe) -> bool:
    """Whether the gap comes closest to 0 at the centre, without reaching it."""
    if not (centre.sign and left.sign == centre.sign == right.sign):
        return False
    return bool(_advance(left, centre) > 2 * centre.noise >= _advance(centre, right))


def _distance(sample: Probe) -> Real:
    return context().inf if sample.gap is None else sample.gap * sample.sign


class Walk:
    """``obstacle`` is the solver's last refusal at a point that was passed over."""

    def __init__(self, target: Target, axis: Axis) -> None:
        self.target = target
        self.axis = axis
        self.obstacle: PrecisionError | None = None

    def samples(self, probes: Iterable[sp.Rational]) -> Iterator[Probe]:
        return self._filled(self._within_reach(self._probed(probes)))

    def _filled(self, samples: Iterable[Probe]) -> Iterator[Probe]:
        return self._with_ties(self._with_dips(self._with_edges(samples)))

    def _probed(self, probes: Iterable[sp.Rational]) -> Iterator[Probe]:
        """The extreme values next to the low end may be too hard for the solver, and must not cost the answer."""
        low, high = self.axis.low, self.axis.high
        may_pass = isinstance(self.axis, RealAxis)
        for x in probes:
            try:
                samples = self._decided(x)
            except PrecisionError as error:
                if isinstance(error, UndecidedError) or not (may_pass and low < x < low + (high - low) / 2**14):
                    raise
                self.obstacle = error
                continue
            may_pass = may_pass and (x == low or samples[0].gap is None)
            yield from samples

    def _within_reach(self, samples: Iterable[Probe]) -> Iterator[Probe]:
        """Where a count has ceased to matter, a range that is too large for the model is refused at once."""
        last: list[Probe] = []
        for sample in samples:
            yield sample
            last = [*last[-3:], sample]
            if not isinstance(self.axis, RealAxis) and sample.x - self.axis.low > _LONG_WALK and _is_level(last):
                with suppress(UndecidedError):
                    self.target.at(self.axis.high)

    def _beside(self, x: sp.Rational, distance: sp.Rational) -> list[Probe]:
        return [self.target.at(y) for y in (x - distance, x + distance) if self.axis.low <= y <= self.axis.high]

    def _decided(self, x: sp.Rational) -> list[Probe]:
        """The sample at x. If it is undecided, two close neighbours stand in, unless x alone could be an answer."""
        try:
            return [self.target.at(x)]
        except UndecidedError:
            if isinstance(self.axis, RealAxis):
                unit = (abs(x) or self.axis.smallest) * self.axis.tolerance
                for distance in (unit / 4, 2 * unit, 12 * unit):
                    with suppress(UndecidedError):
                        neighbours = self._beside(x, distance)
                        sides = {self.target.side(sample) for sample in neighbours}
                        if len(sides) > 1 or self.target.side(Probe(x, real(0))) in sides:
                            return neighbours
            raise

    def _with_edges(self, samples: Iterable[Probe]) -> Iterator[Probe]:
        previous = None
        for sample in samples:
            if previous is not None and previous.gap is None and sample.gap is not None:
                yield from reversed(self._approach(sample, previous))
            elif previous is not None and previous.gap is not None and sample.gap is None:
                yield from self._approach(previous, sample)
            yield sample
            previous = sample

    def _approach(self, inside: Probe, outside: Probe) -> list[Probe]:
        """Samples ever closer to the edge of the points with an answer, and the nearest one beyond it."""
        trail, beyond = [inside], outside
        while _is_promising(trail):
            ends = sorted([trail[-1].x, beyond.x])
            if self.axis.is_closed(ends[0], ends[1], _EDGE_BITS):
                break
            try:
                samples = self._decided(self.axis.middle(*ends))
            except PrecisionError as error:  # So close to instability that the solver gives up.
                self.obstacle = error
                break
            for sample in sorted(samples, key=lambda sample: abs(sample.x - inside.x)):
                if sample.gap is None:
                    beyond = sample
                elif ends[0] < sample.x < ends[1]:
                    trail.append(sample)
            if sorted([trail[-1].x, beyond.x]) == ends:
                break
        return trail[1:] if beyond is outside else [*trail[1:], beyond]

    def _with_dips(self, samples: Iterable[Probe]) -> Iterator[Probe]:
        """A dip shows only at its third sample. The stream then steps back to its first, which is on the same side."""
        last: list[Probe] = []
        for sample in samples:
            if len(last) == 2 and _is_dip(last[0], last[1], sample):
                inner = self._through_dip(last[0], last[1], sample)
                yield from sorted([*last, *inner], key=lambda sample: sample.x)
            yield sample
            last = [*last[-1:], sample]

    def _through_dip(self, left: Probe, centre: Probe, right: Probe) -> list[Probe]:
        """Samples at which the gap reaches 0 or passes it, or none if it stays clear."""
        depth = max(_distance(left), _distance(right))
        for rounds in count(1):
            pairs = [(a.x, b.x) for a, b in ((left, centre), (centre, right)) if not self.axis.is_closed(a.x, b.x)]
            places = [self.axis.middle(*pair) for pair in pairs]
            if isinstance(self.axis, RealAxis) and rounds > _DIP_ROUNDS:
                places.append(simplest(left.x, right.x))  # Only an exact point can show that the gap touches 0.
            inner = [sample for x in places for sample in self._decided(x) if left.x < sample.x < right.x]
            if any(sample.sign != centre.sign for sample in inner):
                return inner
            row = sorted({sample.x: sample for sample in (left, centre, right, *inner)}.values(), key=lambda s: s.x)
            best = min(range(1, len(row) - 1), key=lambda k: _distance(row[k]))
            left, centre, right = row[best - 1 : best + 2]
            rise = max(_distance(left), _distance(right)) - _distance(centre)
            if rounds >= _DIP_ROUNDS and _distance(centre) > 32 * rise:
                return []
            if not pairs:
                break
        seems_to_touch = rise < depth / 2**16 and isinstance(self.axis, RealAxis)
        if seems_to_touch and self.target.side(Probe(centre.x, real(0))) != self.target.side(centre):
            raise UndecidedError(
                f"bdq cannot decide whether {self.target.text} is met near {self.target.name} = {float(centre.x):.10g}:"
                f" the two sides come within {context().nstr(_distance(centre), 2)} of each other there, and seem to "
                "touch without crossing. Move the target a little, or ask optimize for the extreme value."
            )
        return []

    def _with_ties(self, samples: Iterable[Probe]) -> Iterator[Probe]:
        """A tie says nothing about the sign on either side of it."""
        was_tie = False
        for sample in samples:
            row = [sample]
            if sample.sign == 0 and sample.x != 0 and not was_tie and isinstance(self.axis, RealAxis):
                with suppress(UndecidedError):
                    row += self._beside(sample.x, abs(sample.x) * self.axis.tolerance / 2)
            yield from sorted(row, key=lambda sample: sample.x)
            was_tie = sample.sign == 0

    def changes(self, samples: Iterable[Probe]) -> Iterator[Bracket]:
        """Closed brackets, from low to high, whose ends are on different sides."""
        for left, right in pairwise(samples):
            if self.target.side(left) == self.target.side(right) or left.x >= right.x:
                continue
            if self.target.relation == "=" and {left.sign, right.sign} in ({None, 1}, {None, -1}):
                continue
            bracket = self.narrowed(left, right)
            yield bracket
            if bracket[1].x < right.x:
                yield from self.changes(self._filled([bracket[1], right]))

    def narrowed(self, left: Probe, right: Probe, more_bits: int = 0) -> Bracket:
        """The bracket, closed in on the change of side by the Illinois rule, with bisection as a safeguard."""
        ends, weights = [left, right], [1.0, 1.0]
        ties = (left.sign, right.sign).count(0)
        last_moved = None
        for step in count():
            if self.axis.is_closed(ends[0].x, ends[1].x, more_bits) or self._ends_in_tie_at_zero(*ends):
                break
            x = self._interpolated(ends, weights, more_bits) if step % 4 != 3 and ties < 2 else None
            before = list(ends)
            for sample in self._decided(self.axis.middle(ends[0].x, ends[1].x) if x is None else x):
                if ends[0].x < sample.x < ends[1].x:
                    moved = int(self.target.side(sample) != self.target.side(left))
                    ends[moved], weights[moved] = sample, 1.0
                    if moved == last_moved:
                        weights[1 - moved] /= 2
                    last_moved = moved
                    ties += sample.sign == 0
            if ends == before:  # All between the ends is undecided.
                break
        return ends[0], ends[1]

    def _ends_in_tie_at_zero(self, left: Probe, right: Probe) -> bool:
        """Such a bracket has no relative width, and its answer is exact."""
        has_tie = any(end.x == 0 and end.sign == 0 for end in (left, right))
        return has_tie and isinstance(self.axis, RealAxis) and self.axis.is_negligible(right.x - left.x)

    def _interpolated(self, ends: list[Probe], weights: list[float], more_bits: int) -> sp.Rational | None:
        """Where the weighted chord crosses 0, kept off the ends. None where a chord is of no use."""
        left, right = ends
        if not isinstance(self.axis, RealAxis) or are_far_apart(left.x, right.x):
            return None
        share = chord_share(left, right, weights)
        if share is None:
            return None
        margin = min(abs(left.x), abs(right.x)) * self.axis.tolerance / 2 ** (more_bits + 2)
        x = min(max(left.x + (right.x - left.x) * share, left.x + margin), right.x - margin)
        with working(self.axis.bits + more_bits + 16):
            return rational(real(x))

    def around_root(self, bracket: Bracket) -> Bracket | None:
        """A bracket within this one towards which the gap falls to 0 from both sides. At a jump or a pole, None."""
        left, right = bracket
        if self._has_small_gaps(bracket) and self._falls(bracket):
            return bracket
        assert isinstance(self.axis, RealAxis)
        spare_bits = octave(left.x * self.axis.tolerance / (right.x - left.x))
        closer = self.narrowed(left, right, max(spare_bits, 0) + _STEEP_BITS)
        return closer if self._falls(closer) else None

    @staticmethod
    def _has_small_gaps(bracket: Bracket) -> bool:
        return all(end.gap is not None and _distance(end) <= abs(end.right or 1) / 2**20 for end in bracket)

    def _falls(self, bracket: Bracket) -> bool:
        """Whether the gap at each end is well below the gap a little further out."""
        left, right = bracket
        reach = 64 * (right.x - left.x)
        for end, x in ((left, max(left.x - reach, self.axis.low)), (right, min(right.x + reach, self.axis.high))):
            if end.gap is None:
                return False
            outer = self.target.at(x)
            if end.sign != 0 and not (outer.sign == end.sign and 3 * _distance(end) < _distance(outer)):
                return False
        return True


def chord_share(left: Probe, right: Probe, weights: Iterable[float] = (1, 1)) -> sp.Rational | None:
    """How far from the left the chord between two samples crosses 0, as a share of the way."""
    if left.gap is None or right.gap is None or left.sign == right.sign:
        return None
    with working(64) as ctx:
        first, second = (real(gap) * weight for gap, weight in zip((left.gap, right.gap), weights, strict=True))
        if not ctx.isfinite(first - second):
            return None
        return sp.Rational(float(first / (first - second)))
