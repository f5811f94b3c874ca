"""The steady state of a chain whose rates end up constant (Neuts, 1981).

Levels are taken in groups, so that no jump passes over one. From some group on, the weights of each are those of
the one before, times R. The chain watched up to that group is finite, and sums over all higher ones are closed forms.
"""

import math
from collections.abc import Iterator

import gmpy2
import numpy as np
import sympy as sp
from gmpy2 import mpfr

from bdq.arithmetic.evaluation.exact import exact, value_of
from bdq.arithmetic.evaluation.tabulate import LARGEST
from bdq.arithmetic.numbers.arrays import Array, Numbers, Scalar, scalar
from bdq.arithmetic.numbers.balls import Ball, Imprecise, rounding_of
from bdq.arithmetic.numbers.intervals import INFINITY
from bdq.arithmetic.series.exponentials import by_base, differences, has_infinity
from bdq.core.errors import PrecisionError
from bdq.markov.classes import distances
from bdq.markov.nested_dissection import Dissection
from bdq.markov.quasi_birth_death import STEP_ERROR, Diverges, MatrixPowers, geometric_sum, rate_matrix
from bdq.markov.regeneration import Sparse, cycle
from bdq.numeric.chain.envelope import Profile, TermBounds
from bdq.numeric.chain.moves import TermValues
from bdq.numeric.chain.reach import Reach
from bdq.numeric.chain.space import MAX_STATES, Space
from bdq.numeric.chain.truncated import StateWeights
from bdq.rules.jumps import Phase, Signs
from bdq.rules.rules import Terms
from bdq.symbols import n

MAX_SECONDS = 600
_SHORT = 256  # A piece of a formula over fewer groups is summed state by state.

Polynomials = dict[sp.Expr, dict[Phase, sp.Expr]]  # For each base, by phase, the polynomial in n beside base^n.


class Groups:
    """The lowest groups of levels, in ``space``. The last of them, with the rows ``last``, repeats for ever."""

    def __init__(self, reach: Reach, space: Space, phases: list[Phase]) -> None:
        self.far = reach.far
        self.phases = phases
        self.height = reach.group(reach.phases)
        far = reach.far
        low = reach.far.threshold
        # Below the repeating group lies a whole one that holds the states of these phases, and from there no others.
        pattern = reach.band(phases, low, reach.top)
        rows = space.find(pattern)
        is_irregular = space.levels >= low
        is_irregular[rows[rows >= 0]] = False
        irregular_levels = np.concatenate([space.levels[is_irregular], pattern[rows < 0, far.axis]])
        entry_levels = space.landings[space.levels[space.sources] < low, far.axis]
        regular_from = int(irregular_levels.max(initial=0)) + 1
        highest_entry = int(entry_levels.max(initial=0))
        self.first = max(regular_from, low, highest_entry - self.height) + self.height
        self.end = self.first + self.height
        if self.end > reach.top + 1:
            raise PrecisionError("bdq finds no level from which this chain's states repeat. Give the level an end.")
        self.space = space.only(space.levels < self.end)
        self.last = np.flatnonzero(self.space.levels >= self.first)

    def blocks(self, rates: Array, numbers: Numbers) -> tuple[Array, Array, np.ndarray]:
        """The blocks (down, local, up); the rates of the resets; and the rows of their targets."""
        space = self.space
        axis = self.far.axis
        size = len(self.last)
        moves = np.flatnonzero(space.levels[space.sources] >= self.first)
        sources = np.searchsorted(self.last, space.sources[moves])
        landings = space.landings[moves]
        sides = (landings[:, axis] - self.first) // self.height
        is_reset = sides < -1
        landings[:, axis] -= sides * self.height
        targets, columns = np.unique(space.targets[moves[is_reset]], return_inverse=True)
        blocks = numbers.zeros(3, size, size)
        resets = numbers.zeros(size, len(targets))
        places = np.searchsorted(self.last, space.find(landings[~is_reset]))
        np.add.at(blocks, (sides[~is_reset] + 1, sources[~is_reset], places), rates[moves[~is_reset]])
        np.add.at(resets, (sources[is_reset], columns), rates[moves[is_reset]])
        return blocks, resets, targets

    def points(self, first: int, count: int) -> np.ndarray:
        """The states of so many groups, from that which lies ``first`` above the last."""
        if self.end + self.height * (first + count) >= LARGEST:
            raise PrecisionError(
                "This question needs levels beyond 10^18. Ask for a less extreme value, or use derive()."
            )
        points = np.tile(self.space.points[self.last], (count, 1))
        points[:, self.far.axis] += self.height * np.repeat(np.arange(first, first + count), len(self.last))
        return points


class MatrixGeometricLaw:
    """Stationary weights: those of the lowest groups by state reduction, and the others from the powers of R."""

    def __init__(self, groups: Groups, numbers: Numbers) -> None:
        self.groups = groups
        self.numbers = numbers
        space = groups.space
        last = groups.last
        seconds = 100 * len(last) ** 3 * numbers.seconds * (0.1 if numbers.bits == 53 else 1)
        if seconds > MAX_SECONDS:
            raise PrecisionError(
                f"The blocks of this chain have {len(last):,} phases, and at this accuracy R would take about "
                f"{seconds:.2g} seconds. Narrow the ranges, shorten the jumps, or ask for fewer digits."
            )
        rates, self.unit = space.rates(numbers)
        self.blocks, self.resets, hubs = groups.blocks(rates, numbers)
        self.R = rate_matrix(self.blocks, self.resets.sum(axis=1), numbers)
        self._powers = MatrixPowers(self.R)
        self._sums: dict[object, tuple[Array, Array, int]] = {}
        _, total, count = self._series(sp.S.One, 1, np.arange(len(last)))
        # An excursion above the last group ends by a step down or by a reset.
        returns = np.concatenate([self.R @ self.blocks[0], self.R @ total @ self.resets], axis=1)
        rows, columns = np.nonzero(returns)
        sources = np.concatenate([space.edges[0], last[rows]])
        targets = np.concatenate([space.edges[1], np.concatenate([last, hubs])[columns]])
        censored_rates = np.concatenate([rates[space.is_inner], returns[rows, columns]])
        plan = Dissection(space.points, sources, targets)
        excursion = cycle(Sparse(plan, sources, targets, censored_rates, numbers.zeros(space.size), numbers), 0)
        self.growth = space.growth + (count if len(hubs) else 0)
        self.underflow = excursion.underflow * max(scalar(total.max()), 1) ** 3 * count
        self.weights = StateWeights(
            space, excursion.weights, numbers, rounding_of(numbers, self.growth), self.underflow
        )

    def _rows(self, first: int, count: int) -> Array:
        """The weights of so many groups, one in each row."""
        return self._powers.rows(self.weights.values[self.groups.last], first, count)

    def _series(self, ratio: sp.Expr, steps: int, states: np.ndarray) -> tuple[Array, Array, int]:
        """M = ratio · R^steps on these states, with the sum of its powers and the number of terms."""
        key = (ratio, steps, states.tobytes())
        if key not in self._sums:
            power = self._powers.advanced(self.R, steps - 1)[np.ix_(states, states)]
            matrix = power * self.numbers.cast(value_of(ratio))
            try:
                self._sums[key] = matrix, *geometric_sum(matrix, self.numbers)
            except Diverges:
                if ratio <= 1:
                    raise Imprecise from None
                raise
        return self._sums[key]

    def _direct(self, terms: Terms, first: int, count: int) -> Ball:
        """The sum of the terms over so many groups, state by state."""
        groups = self.groups
        if count * len(groups.last) > MAX_STATES:
            raise PrecisionError(f"bdq finds no closed form for this mean, and it needs over {MAX_STATES:,} states.")
        values = TermValues(groups.space.rules, terms, groups.points(first, count))
        if not values.largest:
            return Ball(mpfr(0))
        signed, size = values.total(self._rows(first, count).ravel(), self.numbers)
        relative = rounding_of(self.numbers, self.growth + STEP_ERROR * (first + count))
        return Ball(signed, size * relative + self.underflow * values.largest * (first + count) * count)

    def _differences(self, forms: dict[Phase, sp.Expr], base: sp.Expr, period: int, first: int, steps: int) -> Array:
        """By group, state and order: the forward differences of the polynomials, times the power of the base."""
        groups = self.groups
        axis = groups.far.axis
        coefficients = {x: sp.Poly(x, n).all_coeffs() for x in set(forms.values())}
        precision = gmpy2.get_context().precision
        orders = max(map(len, coefficients.values()))
        fractions = {}
        for form, listed in coefficients.items():
            fractions[form] = [exact(c, precision) for c in listed]
        rows = []
        for state in groups.points(first, steps).tolist():
            quotient, state[axis] = divmod(state[axis], period)
            phase = tuple(state)
            polynomial = fractions[forms[phase]] if phase in forms else [0]
            quotients = (quotient + j * steps * groups.height // period for j in range(orders))
            values = [_polynomial_at(polynomial, x) for x in quotients]
            rows.append([x * value_of(base) ** quotient for x in differences(values)])
        return np.array(rows, object).reshape(steps, len(groups.last), orders)

    def _closed(self, polynomials: Polynomials, period: int, first: int) -> Ball:
        """The sum over all groups from ``first`` on. With S = Σ M^j, Σ binomial(j, d) M^j is S (M S)^d."""
        groups = self.groups
        numbers = self.numbers
        whole_sum = Ball(mpfr(0))
        steps = math.lcm(groups.height, period) // groups.height
        for base, forms in polynomials.items():
            factors = self._differences(forms, base, period, first, steps)
            unit = abs(factors).max()
            ratio = base ** (steps * groups.height // period)
            if not unit:
                continue
            states = np.arange(len(self.R))
            if ratio > 1:  # Only phases that lead to a term can make the sum diverge.
                sources, targets = np.nonzero(self.R)
                counted = np.flatnonzero((factors != 0).any(axis=(0, 2)))
                states = np.flatnonzero(distances(len(self.R), targets, sources, counted) < np.inf)
            try:
                matrix, total, count = self._series(ratio, steps, states)
            except Diverges:
                leading = {gmpy2.sign(value_of(sp.LC(x, n))) for x in forms.values()}
                whole_sum += Ball(INFINITY * leading.pop() if len(leading) == 1 else gmpy2.nan())
                continue
            vectors = self._rows(first, steps)[:, states] @ total
            columns = numbers.array(factors[:, states] / unit)
            signed = size = mpfr(0)
            for order in range(columns.shape[2]):
                products = vectors * columns[:, :, order]
                signed = signed + scalar(products.sum())
                size = size + scalar(abs(products).sum())
                vectors = vectors @ matrix @ total
            if not gmpy2.is_finite(size):
                raise Imprecise
            growth = self.growth + STEP_ERROR * first + 2 * steps * count * columns.shape[2]
            lost = self.underflow * (first + count) * (len(states) * scalar(total.max())) ** (columns.shape[2] + 1)
            whole_sum += Ball(signed, size * rounding_of(numbers, growth) + lost) * unit
        return whole_sum

    def _bounded_rest(self, profile: Profile, first: int) -> Scalar:
        """A bound on the sum from this group on, where the terms have no closed form."""
        period = profile.period
        envelope = TermBounds(profile, self.groups.first + first * self.groups.height - period)
        growth = envelope.growth and envelope.growth * (1 + mpfr(2) ** -20)
        degree = envelope.degree
        base = sp.S.One
        if growth:
            base = sp.Rational(float(gmpy2.exp(growth * period))) * (1 + sp.Rational(1, 2**40))
        majorant = dict.fromkeys(profile.phases, sp.expand(base * (period * (n + 1)) ** degree))
        bound = self._closed({base: majorant}, period, first).most
        if bound == INFINITY:
            raise PrecisionError("This mean may be infinite: its terms grow as fast as the probabilities fall.")
        return envelope.peak(degree, growth) * bound

    def _parts(self, terms: Terms, doublings: int) -> Iterator[Ball]:
        """The sums over the pieces on which the terms are one formula, above the repeating group."""
        groups = self.groups
        profile = Profile(self.groups.far, self.groups.phases, terms)
        first = 1
        least = 1
        most_direct = _SHORT << doublings
        period = profile.period
        while True:
            level = groups.first + first * groups.height
            signs = Signs(level // period)
            forms = profile.piece(signs)
            count = None if signs.end is None else (signs.end * period - level) // groups.height
            polynomials = None if forms is None else _polynomials(forms)
            if polynomials is not None and count is None:
                yield self._closed(polynomials, period, first)
                return
            if polynomials is not None and count and count > _SHORT and all(x <= 1 for x in polynomials):
                yield self._closed(polynomials, period, first) - self._closed(polynomials, period, first + count)
            elif forms is None or (count is not None and count <= most_direct):
                count = max((count or 0) + 1, least)
                least = 2 * least
                yield self._direct(terms, first, count)
            else:
                yield self._direct(terms, first, most_direct)
                yield Ball(mpfr(0), 0, self._bounded_rest(profile, first + most_direct))
                return
            first += count

    def total(self, terms: Terms, doublings: int) -> Ball:
        """Σ weight(state) terms(state). Without a closed form, each doubling sums twice as many groups directly."""
        return sum(self._parts(terms, doublings), self.weights.total(terms))

    def up_to(self, level: int | None) -> tuple[np.ndarray, Array, Ball]:
        """The states up to a level, their weights, and the least of these weights with its error."""
        groups = self.groups
        count = max(((level or 0) - groups.first) // groups.height, 1)
        points = np.concatenate([groups.space.points, groups.points(1, count)])
        kept = points[:, groups.far.axis] <= level
        values = np.concatenate([self.weights.values, self._rows(1, count).ravel()])[kept]
        least = scalar(values.min())
        relative = rounding_of(self.numbers, self.growth + STEP_ERROR * count)
        return points[kept], values, Ball(least, least * relative + self.underflow * count)


def _polynomial_at(coefficients: list[Scalar], x: int) -> Scalar:
    """The value of the polynomial with these coefficients, the leading one first."""
    return sum(c * x**k for k, c in enumerate(coefficients[::-1]))


def _polynomials(forms: dict[Phase, sp.Expr]) -> Polynomials | None:
    """The forms as sums of polynomials times powers base^n, or None if they are not such sums."""
    polynomials: Polynomials = {}
    for phase, form in forms.items():
        for base, factor in by_base(form, n).items():
            if not (base.is_positive and factor.is_polynomial(n)) or has_infinity(factor):
                return None
            if factor != 0:
                polynomials.setdefault(base, {})[phase] = factor
    return polynomials
