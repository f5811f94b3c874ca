"""Queues with many phases, stiff rates and long tails, and the methods that make them quick."""

import math
from unittest.mock import patch

import mpmath
import numpy as np
import pytest
from gmpy2 import mpfr, mpq
from helpers import assert_close, sparingly
from hypothesis import given
from hypothesis import strategies as st
from queues import ARRIVALS, brute_force, matrices

import bdq
from bdq.arithmetic.numbers.arrays import scalars
from bdq.arithmetic.numbers.limbs import Limbs, largest
from bdq.numeric.laws import mixing
from bdq.numeric.queue.steady import averages

LAWS = [
    bdq.Deterministic(0.2),
    bdq.Empirical([0, 0.1, 0.1, 0.5]),
    bdq.Uniform(0.1, 0.3),
    bdq.Gamma(0.4, 2),
    bdq.LogNormal(-2, 0.7),
    bdq.Weibull(3, 0.2),
    bdq.Pareto(3.5, 0.1),
]


def switching(rate, low=1, high=3):
    return bdq.MMPP([[-rate, rate], [rate, -rate]], [low, high])


def variance_of_mg1(rate, moments):
    load, second, third = (x * rate**k for k, x in enumerate(moments, 1))
    waiting = second / (2 * (1 - load))
    return third / (3 * (1 - load)) + waiting**2 + (3 - 2 * load) * waiting + load * (1 - load)


@sparingly(5)
@given(st.lists(st.integers(-(2**130), 2**130), min_size=12, max_size=12), st.sampled_from([1, 700]))
def test_limbs_multiply_as_whole_numbers_do(entries, repeats):
    left, right = np.tile(np.array(entries, object).reshape(2, 2, 3), repeats)
    with scalars(400):
        product = Limbs.of(left / mpfr(2**100), 100) @ Limbs.of(right.T / mpfr(2**100), 100)
        true = left @ right.T / mpq(2**200)
        assert abs(product.scalars() - true).max() <= 2**-100 * repeats
        assert largest(product) / 4 <= abs(product.scalars()).max() <= largest(product)


@sparingly(5)
@given(matrices(), st.sampled_from([(None, None), (30, None), (30, {0: 0.25, 2: 0.75})]))
def test_blocks_agree_with_the_whole_chain(D, rest):
    arrivals, (speed, limit) = bdq.BMAP(D), rest
    unit = 10 * int(D.sum(axis=2)[1:].max()) * len(D)
    vacation = speed and bdq.Erlang(2, speed * unit)
    result = bdq.Queue(arrivals, bdq.Erlang(2, f"{unit}*min(n, 2)"), vacation=vacation, limit=limit).solve()
    joint, _ = brute_force(D, lambda n: unit * min(n, 2), 30, "partial", speed and (lambda n: speed * unit), limit)
    law = np.bincount([n for n, _, _ in joint], list(joint.values()))
    levels = np.arange(len(law))
    assert_close(result.Ls, law @ levels)
    assert_close(result.var, law @ levels**2 - (law @ levels) ** 2)
    assert_close(result.Lq_busy, sum((n - 1) * x for (n, _, is_busy), x in joint.items() if is_busy))
    assert_close(result.p(1), law[1])
    assert_close(result.tail(2), law[2:].sum())
    assert_close(result.pgf(-0.5), law @ (-0.5) ** levels)


@pytest.mark.parametrize(("rate", "digits"), [(16, None), ("9.9999999", None), (16, 30)])
def test_erlang_arrivals_give_a_geometric_law(rate, digits):
    stages, tolerance = 20 if rate == 16 else 10, 10.0 ** -(digits or 10)
    result = bdq.Queue(bdq.Renewal(bdq.Erlang(stages, rate)), bdq.Exponential(1)).solve(digits)
    with mpmath.workdps(80):
        rate = mpmath.mpf(rate)
        gap = mpmath.findroot(lambda x: (1 - (rate / (rate + x)) ** stages) / x - 1, (1e-12, 1), "anderson")
        assert_close(result.Ls, rate / stages / gap, tolerance)
        assert_close(result.p_arrival(1200), gap * (1 - gap) ** 1200, tolerance)
        assert_close(result.tail(40), rate / stages * (1 - gap) ** 39, tolerance)


def test_both_routes_agree_on_stiff_arrivals():
    blocks, general = (bdq.Queue(switching(10**6), x).solve() for x in (bdq.Exponential(3), bdq.Gamma(1, 3)))
    for name in ("Ls - 2", "p(9)"):
        assert_close(blocks[name], general[name])


@pytest.mark.parametrize("law", [bdq.Exponential(5), bdq.Deterministic(0.2), bdq.Uniform(0.1, 0.3)], ids=repr)
def test_very_fast_phases_are_one_poisson_stream(law):
    fast, plain = (bdq.Queue(x, law).solve() for x in (switching(10**30), bdq.Poisson(2)))
    for name in ("Wq", "p(12)"):
        assert_close(fast[name], plain[name])


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_doubling_agrees_with_rounds_in_the_smallest_entries(law):
    def measures():
        result = bdq.Queue(ARRIVALS.scaled("1e-9/(n + 1)"), law, buffer=3).solve()
        return result.loss, result.Lq

    by_rounds = measures()
    with patch.object(mixing, "most_rounds", return_value=0):
        for found, true in zip(measures(), by_rounds, strict=True):
            assert_close(found, true, 1e-12)


@sparingly(8)
@given(matrices(), st.sampled_from(LAWS[:3]), st.sampled_from([None, 2]))
def test_doubling_agrees_with_a_long_buffer(D, law, limit):
    arrivals, options = bdq.BMAP(D).scaled("0.5 if n < 2 else 0.2"), {"vacation": law, "limit": limit}
    with patch.object(averages, "most_rounds", return_value=0):
        found = bdq.Queue(arrivals, law, **options).solve().Ls
    assert_close(found, bdq.Queue(arrivals, law, buffer=60, **options).solve().Ls)


def test_phases_that_change_nothing_leave_the_heaviest_tail_as_it_is():
    true = variance_of_mg1(0.5, [math.exp(8 * k * (k - 1)) for k in (1, 2, 3)])
    for arrivals in (bdq.Poisson(0.5), switching(0.1, 0.5, 0.5)):
        assert_close(bdq.Queue(arrivals, bdq.LogNormal(-8, 4)).solve().var, true)


def test_a_refusal_advises_phase_type_laws_only_to_those_who_have_others():
    narrow, rest = bdq.Gamma(9999.5, 40000), bdq.HyperExponential([0.5, 0.5], [1, 3])
    with patch.object(mixing, "MAX_ROUNDS", 100):
        with pytest.raises(bdq.PrecisionError, match=r"phase-type laws only, which Gamma\(9999.5, 40000\) is not"):
            _ = bdq.Queue(switching(10**6), narrow).solve().p(3)
        with pytest.raises(bdq.PrecisionError, match=r"nearer to the server's\.$"):
            _ = bdq.Queue(switching(10**6), bdq.Deterministic(0.3), vacation=rest).solve().Ls


def test_a_drift_below_the_rounding_of_one_round_still_counts():
    """Phases with the same rate make a Poisson process, however fast they change."""
    stiff, law = bdq.MMPP([[-1e7, 1e7], [3e7, -3e7]], [0.6, 0.6]), bdq.Pareto(1.5, 0.3)
    assert_close(*(bdq.Queue(x, law).solve().p(15) for x in (stiff, bdq.Poisson(0.6))), 1e-12)
