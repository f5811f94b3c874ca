"""Formulas of waits, of busy periods and of GI/M/1, against the textbooks."""

from fractions import Fraction as F

import mpmath
import sympy as sp
from helpers import assert_close, big, sparingly, value_of
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import Deterministic, Exponential, Gamma, Poisson, Queue, Renewal
from bdq.symbols import s, t

shapes = st.fractions(F(1, 2), 4, max_denominator=2)


@sparingly(5)
@given(shapes, st.fractions(0, 1, max_denominator=3), st.booleans())
def test_the_moments_of_a_wait_are_the_slopes_of_the_textbooks_transform(shape, pairs, rests):
    arrivals = Poisson("lam").batched({1: 1 - pairs, 2: pairs})
    queue = Queue(arrivals, Gamma(shape, 10), vacation=Deterministic("v") if rests else None)
    formulas, values = queue.waiting().derive(), {"lam": 1, "v": 2}

    def transform(x):
        service, mean = (1 + x / 10) ** -big(shape), 1 + big(pairs)
        batch = (1 - big(pairs)) * service + big(pairs) * service**2
        found = (1 - mean * big(shape) / 10) * x / (x - 1 + batch) * (1 - batch) / (mean * (1 - service))
        return found * ((1 - mpmath.exp(-2 * x)) / (2 * x) if rests else 1)

    with mpmath.workdps(120):
        assert_close(value_of(formulas.lst(s), s=3, **values), transform(mpmath.mpf(3)))
        for order in 1, 2, 3:
            slope = mpmath.diff(transform, mpmath.mpf("1e-20"), order, h=mpmath.mpf("1e-25"))
            assert_close(value_of(formulas.moment(order), **values), abs(slope))


def test_the_times_of_mm1_as_a_queue():
    queue = Queue(Poisson("lam"), Exponential("mu"))
    assert_close(value_of(queue.waiting().derive().sf(t), lam=1, mu=2, t=3), sp.exp(-3) / 2)
    assert_close(value_of(queue.busy_period().derive().lst(s), lam=1, mu=2, s=1), 2 - sp.sqrt(2))


def test_the_second_moment_of_a_busy_period():
    formula = Queue(Poisson("lam"), bdq.Uniform(0, "b")).busy_period().derive().moment(2)
    assert_close(value_of(formula, lam=1, b=1), F(1, 3) / F(1, 2) ** 3)


@sparingly(5)
@given(shapes)
def test_gim1_in_its_root(shape):
    formulas = Queue(Renewal(Gamma(shape, shape)), Exponential("mu")).derive()
    with mpmath.workdps(30):
        sigma = mpmath.findroot(
            lambda x: (1 + 2 * (1 - x) / big(shape)) ** -big(shape) - x, (0, 0.9), solver="anderson"
        )
        assert_close(value_of(formulas.Wq, mu=2), sigma / (2 * (1 - sigma)))
        assert_close(value_of(formulas.p(3), mu=2), (1 - sigma) * sigma**2 / 2)
