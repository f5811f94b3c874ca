"""Rates that vary in time, against laws in closed form and against mpmath's solver of differential equations."""

import mpmath
import numpy as np
import pytest
import sympy as sp
from gmpy2 import mpq

from bdq.arithmetic.numbers.arrays import SCALARS, scalars
from bdq.core.errors import PrecisionError
from bdq.markov.inhomogeneous import Summand, VaryingEvolution
from bdq.symbols import t


def evolution_of(size, moves, bits):
    """Each move is (function, sources, targets, first time, last time). One more state takes what is lost."""

    def summands(low, high):
        parts = []
        for function, sources, targets, first, last in moves:
            if max(low, first) < min(high, last):
                stretch = mpq(max(low, first)), mpq(min(high, last))
                ones = SCALARS.array([1] * len(sources))
                parts.append(Summand(*stretch, sp.sympify(function), np.array(sources), np.array(targets), ones))
        return parts

    with scalars(bits + 96):
        return VaryingEvolution(summands, VaryingEvolution.begin(size + 1, 0), bits)


def assert_entries(law, expected, bits):
    for value, true in zip(law, expected, strict=True):
        assert abs(mpmath.mpf(str(value)) - true) <= mpmath.ldexp(true, -bits)


@pytest.mark.parametrize(("bits", "times"), [(40, [7]), (40, [2, 9, 7]), (64, [1])])
def test_births_at_a_varying_rate_have_poissons_law_down_to_its_far_tail(bits, times):
    evolution = evolution_of(60, [(1 + sp.sin(t), range(60), range(1, 61), 0, 100)], bits)
    for time in times:
        law = evolution.at(mpq(time))
    with mpmath.workprec(200):
        mean = time + 1 - mpmath.cos(time)
        expected = [mpmath.exp(-mean) * mean**k / mpmath.factorial(k) for k in range(60)]
        assert_entries(law, [*expected, mpmath.gammainc(60, 0, mean, regularized=True)], bits)


def test_generators_that_do_not_commute_follow_the_forward_equations():
    moves = [(t**2, [0], [1], 0, 9), (sp.exp(-t), [1], [2], 0, 9), (2, [1, 2], [0, 0], 0, 9)]
    law = evolution_of(3, moves, 40).at(mpq(3, 2))

    def forward(time, p):
        first, second = time**2 * p[0], mpmath.exp(-time) * p[1]
        return [2 * (p[1] + p[2]) - first, first - second - 2 * p[1], second - 2 * p[2]]

    with mpmath.workprec(60):
        assert_entries(law, [*mpmath.odefun(forward, 0, [1, 0, 0])(1.5), 0], 40)


def test_a_rate_acts_only_on_its_own_stretch_of_time():
    law = evolution_of(2, [(t, [0], [1], 1, 2), (3, [0], [1], 4, 5)], 40).at(mpq(9, 2))
    with mpmath.workprec(100):
        assert_entries(law, [mpmath.exp(-3), 1 - mpmath.exp(-3), 0], 40)


def test_work_that_would_take_too_long_is_refused():
    with pytest.raises(PrecisionError, match="seconds"):
        evolution_of(2, [(10**9 + t, [0, 1], [1, 0], 0, 100)], 40).at(mpq(50))
