"""Whether there is a steady state, and whether a mean is 0: each is proven, or refused."""

from fractions import Fraction

import mpmath
import pytest

import bdq
from bdq import BirthDeath, PrecisionError, UnstableError


def chain(text):
    return bdq.Chain(text.replace(";", "\n"))


RETRIALS_FLUSHED = (
    "state n in 0.., s in 0..1; (n, 0) -> (n, 1) at 3; (n, 1) -> (n+1, 1) at 3; (n, 0) -> (n-1, 1) at n;"
    "(n, 1) -> (n, 0) at 1; (n, 0) -> (0, 0) at 0.1"
)
SLOW_TO_WAKE = (
    "state n in 0.., s in {off, on}; (n, s) -> (n+1, s) at 1; (n, on) -> (n-1, on) at 2 if n > 1;"
    "(1, on) -> (0, off) at 2; (n, off) -> (n, on) at 0.5/n if n > 0"
)
HALF_LOADED = "state n in 0..; n -> n+1 at 1; n -> n-1 at 2"


@pytest.mark.parametrize(
    "text",
    [
        RETRIALS_FLUSHED,
        SLOW_TO_WAKE,
        "state n in 0..; n -> n+1 at (n+1)^2; n -> 0 at 1",
        "state n in 0..; n -> n+1 at 1; n -> 0 at 1/2^n",
        "state n in 0..; n -> n+1 at 2*4^n; n -> n-1 at 4^n",
        "state n in 0..; n -> n+1 at 1; n -> n-1 at (n+0.5)/n if n > 0",
    ],
)
def test_a_chain_without_a_steady_state_gets_no_answer(text):
    with pytest.raises((UnstableError, PrecisionError)):
        chain(text).solve()


@pytest.mark.parametrize(
    "text",
    [
        "state n in 0..; n -> n+1 at 1; n -> n-1 at (n+5)/n if n > 0",
        "state n in 0..; n -> n+1 at 2; n -> n-1 at 1 + n/10^40",
        "state n in 0..; start 3; n -> n+1 at n/(n+1); n -> n-1 at n/(n+1)",
    ],
)
def test_a_chain_whose_stability_is_hard_to_show_is_not_called_unstable(text):
    with pytest.raises(PrecisionError, match="cannot decide"):
        chain(text).solve()


def test_a_fair_walk_that_is_absorbed_ends_there():
    assert chain("state n in 0..; start 5; n -> n+1 at 1 if n > 0; n -> n-1 at 1").solve().p0 == 1


def test_a_late_instability_is_not_illustrated_by_a_negative_drift():
    with pytest.raises(UnstableError, match="From some level on"):
        chain("state n in 0..; n -> n+1 at 1 + n/10^9; n -> n-1 at 2").solve()


@pytest.mark.parametrize("rates", [("2*4^n", "4^n"), ("(n+1)^4", "n^2*(n+1)^2")])
def test_an_explosive_queue_has_no_steady_state_although_its_weights_have_a_sum(rates):
    with pytest.raises(UnstableError):
        BirthDeath(*rates).solve()


def test_fast_rates_that_lead_down_have_a_steady_state():
    assert BirthDeath("4^n", "2*4^n").solve().p0 == pytest.approx(7 / 8, rel=1e-10)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (BirthDeath(1, 2), "n - 1"),
        (BirthDeath(2, "min(n, 3)"), "min(n, 3) - 2"),
        (BirthDeath(1, 1, capacity=6), "n - 3"),
        (chain("state n in 0..6; n -> n+1 at 1/3; n -> n-1 at 1/3"), "n - 3"),
    ],
)
def test_a_mean_of_exactly_zero_is_told_from_a_tiny_one(model, formula):
    result = model.solve(digits=20)
    assert result.E(formula) == 0
    assert abs(result.E(f"{formula} + 10^-600") * mpmath.mpf(10) ** 600 - 1) < 1e-14


def test_a_poisson_moment_is_met_exactly():
    assert BirthDeath(1, "n").solve(digits=20).E("n^2 - 2") == 0


def test_a_long_buffer_moves_the_mean_by_its_textbook_amount():
    gap = Fraction(-2001, 2**2001 - 1)
    mean = BirthDeath(1, 2, capacity=2000).solve(digits=20).E("n - 1")
    assert abs(mean * gap.denominator / gap.numerator - 1) < 1e-14


@pytest.mark.parametrize("model", [BirthDeath(1, 2), chain(HALF_LOADED), bdq.Queue(bdq.Poisson(1), bdq.Exponential(2))])
def test_huge_terms_that_cancel_leave_their_rest(model):
    assert model.solve().E("10^600*(n - 1) + 1") == pytest.approx(1, rel=1e-10)


def test_a_zero_without_proof_is_a_float_but_has_no_digits():
    assert chain(HALF_LOADED).solve().E("n - 1") == 0
    assert "0.0000" in str(bdq.table(chain(HALF_LOADED), "E(n - 1)"))
    with pytest.raises(PrecisionError, match="cannot show that it is exactly 0"):
        BirthDeath(1, 2, capacity=20_000).solve(digits=20).E("n - 1")
