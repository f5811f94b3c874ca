"""The tests of acceptance, on differences whose values are known from their series."""

import gmpy2
import mpmath
import pytest
from gmpy2 import mpfr

import bdq
from bdq.arithmetic.numbers.agreement import agreed, fixed_point
from bdq.arithmetic.numbers.arrays import ldexp, scalars
from bdq.arithmetic.numbers.balls import Ball, Imprecise, refined, rounding_of
from bdq.arithmetic.numbers.precision import CancellationError, until_accurate, working


def is_close(value, expected, bits):
    with scalars(bits + 64):
        return abs(value - expected) <= ldexp(abs(expected), -bits)


def test_the_precision_rises_until_enough_bits_are_reported():
    def expm1(precision):
        with working(precision) as ctx:
            return ctx.exp(ctx.ldexp(1, -300)) - 1, precision - 302

    assert float(until_accurate(expm1, 60)) == 2.0**-300
    with pytest.raises(CancellationError):
        until_accurate(expm1, 60, most=200)


def test_two_accuracies_that_lose_a_value_whole_do_not_agree_on_it():
    def expm1(accuracy):
        with scalars(accuracy):
            return gmpy2.exp(ldexp(1, -300)) - 1

    assert is_close(agreed(expm1, 60, scale=1), ldexp(1, -300), 60)


def test_agreement_takes_a_value_below_all_floats_for_0_only_if_floats_are_wanted():
    assert agreed(lambda accuracy: ldexp(1, -2000), 36, scale=1) == 0
    assert agreed(lambda accuracy: ldexp(1, -2000), 60, scale=1) == ldexp(1, -2000)


@pytest.mark.parametrize("read", [lambda accuracy: 1 + mpfr(1) / accuracy, lambda accuracy: gmpy2.nan()])
def test_a_value_that_does_not_settle_is_refused(read):
    with pytest.raises(bdq.PrecisionError, match="No two working precisions agree"):
        agreed(read, 36, scale=1)


def test_a_ball_is_refined_in_both_its_truncation_and_its_numbers():
    def geometric_series(numbers, doublings):
        terms = 2**doublings
        total = numbers.array([mpfr(3) ** -k for k in range(terms)]).sum()
        return Ball(mpfr(total if numbers.is_big else float(total)), rounding_of(numbers, 4096), 2 * mpfr(3) ** -terms)

    assert is_close(refined(geometric_series, 200), mpfr(1.5), 200)


def test_a_ball_that_never_shrinks_is_refused():
    def imprecise(numbers, doublings):
        raise Imprecise

    with pytest.raises(bdq.PrecisionError, match="No working precision"):
        refined(imprecise, 36)


def test_the_fixed_point_of_a_poisson_law_is_lamberts():
    with scalars(128):
        root = fixed_point(lambda x: gmpy2.exp(1.25 * (x - 1)), 100)
    with mpmath.workdps(40):
        expected = -mpmath.lambertw(-1.25 * mpmath.exp(-1.25)) / 1.25
        assert abs(mpmath.mpf(str(root)) - expected) < 1e-29
