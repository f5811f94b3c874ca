"""Times until absorption, on whole and on truncated chains, against textbook laws."""

import math

import mpmath
import pytest
import sympy as sp
from gmpy2 import mpfr, mpq
from helpers import assert_close

from bdq.core.errors import PrecisionError
from bdq.markov.absorption import AbsorptionTime, Whole
from bdq.markov.finite_chain import DONE, LOST, MAX_STATES, MISSED, FiniteChain
from bdq.markov.truncation import Truncations


def erlang(stages, rate):
    def moves(state):
        yield (state[0] - 1, 0) if state[0] > 1 else DONE, mpfr(rate)

    return AbsorptionTime(Whole(lambda: FiniteChain({(stages, 0): mpfr(1)}, moves)))


class GeometricStages:
    """After each stage of the rate 2, a fair coin ends the time. So it is exponential with the rate 1.

    The first guess at a level is far too low, so that only the bounds lead to a right answer.
    """

    top = None

    def level(self, bits, time):
        return 1

    def chain(self, level):
        def moves(state):
            yield DONE, mpfr(1)
            yield (0, state[1] + 1) if state[1] < level else LOST, mpfr(1)

        return FiniteChain({(0, 0): mpfr(1)}, moves)

    def ending(self, level):
        return mpfr(1)

    def density(self, level, lost):
        return lost

    def remaining(self, level, order):
        return mpfr(math.factorial(order))


def read(time, name, argument, bits):
    return time.measure(name, (sp.Rational(argument),), bits)


@pytest.mark.parametrize(("bits", "tolerance"), [(36, 1e-10), (64, 1e-18)])
@pytest.mark.parametrize(
    ("make", "stages", "rate"), [(erlang, 3, 2), (lambda *_: AbsorptionTime(GeometricStages()), 1, 1)]
)
def test_the_measures_are_those_of_the_gamma_law(make, stages, rate, bits, tolerance):
    time = make(stages, rate)
    with mpmath.workprec(200):
        tiny = mpmath.mpf(10) ** -20
        expected = {
            ("moment", 4): mpmath.rf(stages, 4) / rate**4,
            ("lst", 5): (mpmath.mpf(rate) / (rate + 5)) ** stages,
            ("pdf", 2): rate**stages * 2 ** (stages - 1) * mpmath.exp(-2 * rate) / mpmath.gamma(stages),
            ("cdf", "1e-20"): mpmath.gammainc(stages, 0, rate * tiny, regularized=True),
            ("sf", 60): mpmath.gammainc(stages, 60 * rate, regularized=True),
        }
        for (name, argument), true in expected.items():
            assert_close(read(time, name, argument, bits), true, tolerance)
        quantile = mpmath.mpf(read(time, "quantile", "9/10", bits))
        assert_close(mpmath.gammainc(stages, rate * quantile, regularized=True), sp.Rational(1, 10), 10 * tolerance)


def test_a_time_that_may_never_end_has_a_defective_law():
    def build():
        return FiniteChain({(1, 0): mpfr(1)}, lambda state: [(DONE, mpfr(1)), (MISSED, mpfr(3))])

    time = AbsorptionTime(Whole(build), moments=0, ends=False)
    assert_close(time.measure("p_finite", (), 36), 0.25)
    assert_close(read(time, "cdf", 1, 36), (1 - math.exp(-4)) / 4)
    assert time.measure("mean", (), 36) == read(time, "quantile", "1/2", 36) == math.inf


def lost_mass(truncation):
    """The probability 1 of having started, less what the truncation has lost by the time 30."""
    lost, *others = truncation.law(mpq(30))
    return sum(others), lost


@pytest.mark.parametrize("bits", [36, 90])
def test_a_truncation_grows_until_its_bound_is_below_the_bits_asked_for(bits):
    assert abs(Truncations(GeometricStages()).read(lost_mass, bits, mpq(30)) - 1) < 2.0**-bits


def test_a_truncation_beyond_the_limit_on_states_is_refused():
    process = GeometricStages()
    process.level = lambda bits, time: MAX_STATES + 1
    with pytest.raises(PrecisionError, match="1,000,000 states"):
        Truncations(process).read(lost_mass, 36, mpq(30))
