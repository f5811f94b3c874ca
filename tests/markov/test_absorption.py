"""The time until a finite chain is absorbed, against the gamma law and a mixture with an atom."""

import mpmath
import pytest
import sympy as sp
from gmpy2 import mpfr
from helpers import assert_close

from bdq.markov.absorption import AbsorptionTime
from bdq.markov.finite_chain import DONE, FiniteChain

STAGES = 3
RATE = 2


def stage_moves(state):
    stages_left = state[0]
    yield (stages_left - 1, 0) if stages_left > 1 else DONE, mpfr(RATE)


def read(time, name, argument, bits=36):
    return time.measure(name, (sp.Rational(argument),), bits)


@pytest.mark.parametrize(("bits", "tolerance"), [(36, 1e-10), (100, 1e-29)])
def test_stages_in_a_row_have_the_gamma_law(bits, tolerance):
    time = AbsorptionTime(lambda: FiniteChain({(STAGES, 0): mpfr(1)}, stage_moves))
    with mpmath.workprec(200):
        expected = {
            ("moment", 4): mpmath.rf(STAGES, 4) / RATE**4,
            ("lst", 5): (mpmath.mpf(RATE) / (RATE + 5)) ** STAGES,
            ("pdf", 2): RATE**STAGES * 2 ** (STAGES - 1) * mpmath.exp(-2 * RATE) / mpmath.gamma(STAGES),
            ("cdf", "1e-20"): mpmath.gammainc(STAGES, 0, RATE * mpmath.mpf(10) ** -20, regularized=True),
            ("sf", 60): mpmath.gammainc(STAGES, 60 * RATE, regularized=True),
        }
        for (name, argument), true in expected.items():
            assert_close(read(time, name, argument, bits), true, tolerance)
        quantile = mpmath.mpf(read(time, "quantile", "9/10", bits))
        assert_close(mpmath.gammainc(STAGES, RATE * quantile, regularized=True), sp.Rational(1, 10), 10 * tolerance)


def test_a_start_in_the_absorbing_state_is_an_atom_at_zero():
    time = AbsorptionTime(lambda: FiniteChain({DONE: mpfr(0.75), (1, 0): mpfr(0.25)}, stage_moves))
    assert_close(read(time, "cdf", 0), 0.75)
    assert_close(read(time, "moment", 1), 0.25 / RATE)
    assert_close(read(time, "lst", RATE), 0.875)
    assert read(time, "quantile", "1/2") == 0


def test_a_tail_below_the_floats_is_zero_only_for_a_float():
    time = AbsorptionTime(lambda: FiniteChain({(1, 0): mpfr(1)}, stage_moves))
    assert read(time, "sf", 1000) == 0
    assert_close(read(time, "sf", 1000, 38), sp.exp(-1000 * RATE))
