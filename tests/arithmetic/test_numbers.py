"""The type of number allows for the growth of rounding errors, and what is delivered keeps its digits."""

import pickle
from concurrent.futures import ProcessPoolExecutor

import mpmath
import pytest
from gmpy2 import mpfr
from helpers import assert_close

import bdq
from bdq.arithmetic.numbers.arrays import Numbers, scalar, scalars
from bdq.arithmetic.numbers.precision import FLOAT_BITS, real


@pytest.mark.parametrize("steps", [3 * 10**7, 3 * 10**12])
def test_a_rounded_ratio_keeps_ten_digits_over_many_steps(steps):
    numbers = Numbers.for_bits(FLOAT_BITS, steps)
    with scalars(numbers.precision), mpmath.workdps(50):
        power = numbers.cast(1 - mpfr(1) / steps) ** steps
        assert_close(mpmath.mpf(real(scalar(power))), (1 - mpmath.mpf(1) / steps) ** steps)


@pytest.mark.parametrize(
    ("read", "steps"),
    [
        (lambda: bdq.Queue(bdq.Poisson(1), bdq.Deterministic(1), buffer=18_000).solve().Ls, 18_000),
        (lambda: bdq.BirthDeath(1, 1, capacity=400).transient().solve(t=2000).Ls, 4000),
    ],
)
def test_solvers_allow_for_an_error_at_each_step(monkeypatch, read, steps):
    asked, honest = [], Numbers.for_bits

    def noted(bits, growth=1, **options):
        asked.append(growth)
        return honest(bits, growth, **options)

    monkeypatch.setattr(Numbers, "for_bits", noted)
    read()
    assert max(asked) >= steps


def test_a_long_value_is_rounded_and_typeset_by_its_own_digits():
    value = bdq.catalog["MM1"].solve(rho=0.3, digits=40).Ls
    assert (round(value, 4), str(round(value, 30))) == (0.4286, "0." + "428571" * 5)
    assert bdq.latex(value) == "0." + "428571" * 6 + "4286"


def test_a_value_shows_the_digits_that_were_asked_for():
    value = bdq.BirthDeath(1, 7).solve(digits=40).Ls
    sixth = "0.1" + "6" * 38 + "7"
    assert isinstance(value, mpmath.mpf)
    assert (repr(value), str(value), f"{value}", f"{value:>44}") == (f"mpf('{sixth}')", sixth, sixth, "  " + sixth)
    assert (f"{value:.30f}", f"{value:.3e}", f"{value:.1%}") == ("0.1" + "6" * 28 + "7", "1.667e-1", "16.7%")
    assert type(value * 6) is mpmath.mpf
    assert f"{bdq.BirthDeath(1, 2).solve(digits=20).p(10**9):.3e}" == "1.084e-301029996"  # 2^-(10^9 + 1)


def test_numbers_cross_between_processes_exactly(monkeypatch):
    # This is how mpmath 1.4 pickles.
    monkeypatch.setattr(mpmath.mpf, "__reduce__", lambda self: (mpmath.mpf, (self._mpf_,)), raising=False)
    model = bdq.BirthDeath("lam", "mu")
    with ProcessPoolExecutor(1) as pool:
        found = bdq.table(model, "Ls", rho=[0.25], digits=30, executor=pool)
    assert "0." + "3" * 30 in found.to_csv(decimals=30)
    result = model.solve(rho=0.25, digits=30)
    copies = pickle.loads(pickle.dumps((result.Ls, result, found)))
    assert str(copies[0]) == str(copies[1].Ls) == str(copies[2]["Ls"][0]) == "0." + "3" * 30
