"""Each family's numerics against mpmath's quadrature of a density that is written out here."""

import math
from collections.abc import Callable
from typing import NamedTuple

import gmpy2
import mpmath
import numpy as np
import pytest
from gmpy2 import mpc, mpfr
from mpmath import exp, log, mpf
from scipy import stats

import bdq
from bdq.arithmetic.numbers.arrays import Numbers, scalars
from bdq.laws.distributions import Law
from bdq.laws.foreign import Chosen, Scipy
from bdq.numeric.laws import mixing
from bdq.numeric.laws.families import numerics_of
from bdq.numeric.laws.ticks import Tick

INF = mpmath.inf
HALF_LINE = (0, 1, 8, INF)


class Case(NamedTuple):
    """A law with its atoms, and with a density that is smooth between the cuts."""

    law: Law
    density: Callable | None = None
    cuts: tuple = HALF_LINE
    atoms: tuple = ()

    def mean_of(self, function):
        total = sum(share * function(mpf(time)) for time, share in self.atoms)
        if self.density:
            total += mpmath.quad(lambda t: self.density(t) * function(t), self.cuts)
        return total


def log_normal_density(t):
    return exp(-2 * (log(t) + 1) ** 2) * 2 / (t * mpmath.sqrt(2 * mpmath.pi))


WITH_PANELS = [
    Case(bdq.Deterministic(0.75), atoms=((0.75, 1),)),
    Case(bdq.Empirical([0, 0.5, 0.5, 2]), atoms=((0, 0.25), (0.5, 0.5), (2, 0.25))),
    Case(bdq.Uniform(0.5, 0.5), atoms=((0.5, 1),)),
    Case(bdq.LogNormal(0, 0), atoms=((1, 1),)),
    Case(bdq.Uniform(0.25, 2.25), lambda t: 0.5, (0.25, 2.25)),
    Case(bdq.Gamma(2.5, 4), lambda t: 32 * t**1.5 * exp(-4 * t) / mpmath.gamma(2.5)),
    Case(bdq.Exponential(3), lambda t: 3 * exp(-3 * t)),
    Case(bdq.Pareto(3.5, 0.25), lambda t: 3.5 / 128 / t**4.5, (0.25, 1, 8, INF)),
    Case(bdq.LogNormal(-1, 0.5), log_normal_density),
    Case(bdq.Weibull(1.5, 0.25), lambda t: 12 * t**0.5 * exp(-8 * t**1.5), (0, 1, 8)),
]
CASES = [
    *WITH_PANELS,
    Case(bdq.PhaseType([1, 0], "[-2 1; 0 -4]"), lambda t: 3 * exp(-2 * t) - 2 * exp(-4 * t)),
    Case(bdq.HyperExponential([0.25, 0.75], [2, 8]), lambda t: exp(-2 * t) / 2 + 6 * exp(-8 * t)),
]
SCIPY = Case(Scipy(stats.lognorm(0.5, scale=math.exp(-1))), log_normal_density)


def for_each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: repr(case.law))


@pytest.fixture(autouse=True)
def precisions():
    with mpmath.workdps(24), scalars(96):
        yield


def assert_agree(value, expected, tolerance=1e-19):
    value = mpmath.mpc(str(mpfr(value.real)), str(mpfr(value.imag)))
    assert abs(value - expected) <= tolerance * abs(expected)


def test_every_family_of_laws_is_tested_here():
    families = {family for family in Law.__subclasses__() if family.__module__.startswith("bdq.")}
    assert families - {Chosen} <= {type(case.law) for case in [*CASES, SCIPY]}


@for_each([*CASES, SCIPY])
def test_counts_are_mixed_poisson_probabilities(case):
    def poisson(r, t):
        return exp(-3 * t) * (3 * t) ** r / math.factorial(r)

    def excess(t):
        return 3 * t - 4 + sum((4 - r) * poisson(r, t) for r in range(4))

    tolerance = 1e-12 if case is SCIPY else 1e-19
    weights = numerics_of(case.law).poisson_weights(mpfr(3), 70, deep=True)
    (none, _, _), _ = weights.block(0, 2)
    (_, three, at_least_four), (_, _, mean_excess) = weights.block(2, 4)
    assert_agree(none, case.mean_of(lambda t: poisson(0, t)), tolerance)
    assert_agree(three, case.mean_of(lambda t: poisson(3, t)), tolerance)
    assert_agree(at_least_four, case.mean_of(lambda t: 1 - sum(poisson(r, t) for r in range(4))), tolerance)
    assert_agree(mean_excess, case.mean_of(excess), tolerance)


def test_a_tail_far_below_floats_keeps_its_digits():
    weights = numerics_of(bdq.Exponential(1)).poisson_weights(mpfr(1), 70, deep=True)
    terms, _ = weights.block(0, 1500)
    assert_agree(terms[-1], mpf(2) ** -1500)


@for_each(CASES)
def test_the_parts_add_up_to_the_laplace_transform(case):
    points = np.array([mpc(8, 2 * k) for k in range(3)])
    parts = numerics_of(case.law).transform_parts(points, 0)
    value = sum(part[-1] * gmpy2.exp(-points[-1] * delay) for delay, part in parts.items())
    assert_agree(value, case.mean_of(lambda t: exp(-mpmath.mpc(8, 4) * t)))


@for_each([case for case in CASES if case.density])
def test_the_leading_part_is_the_first_jump_of_the_density(case):
    power, jumps = numerics_of(case.law).leading_parts(0)
    start = case.cuts[0]
    assert power == 1
    assert min(jumps) == start
    assert float(jumps[min(jumps)]) == pytest.approx(float(case.density(start + mpf(10) ** -40)), abs=1e-15)


@pytest.mark.parametrize(
    ("case", "most_rounds"), [(case, 0) for case in WITH_PANELS] + [(case, math.inf) for case in CASES]
)
def test_mixing_by_panels_and_by_rounds_averages_a_two_state_chain(case, most_rounds, monkeypatch):
    """From state 0, which is left for good at the rate 2, the chain is still there with the probability exp(-2t)."""
    monkeypatch.setattr(mixing, "most_rounds", lambda *_: most_rounds)
    numbers = Numbers(object, 96)
    step = numbers.array([[0.5, 0], [0.5, 1]])
    tick = Tick(lambda columns: step @ columns, states=2, forward=True)

    def drift(rows):
        return np.repeat(rows[:, :1], 2, axis=1)

    ((at_end, on_average),) = mixing.mix(tick, drift, numbers.array([[1, 0]]), [case.law], mpfr(4), numbers)
    still_there = case.mean_of(lambda t: exp(-2 * t))
    assert_agree(at_end[0], still_there)
    assert_agree(at_end[1], 1 - still_there)
    assert_agree(on_average[0], (1 - still_there) / 2 / case.mean_of(lambda t: t))
