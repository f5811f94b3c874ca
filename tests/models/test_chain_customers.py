"""Chains in which ``customers`` is not defined, or can be negative."""

import warnings

import pytest
import sympy as sp

import bdq

MACHINE = "state s in {up, down}\nup -> down at a\ndown -> up at b"


def test_a_chain_with_labels_only_shows_its_law():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        shown = repr(bdq.Chain(MACHINE).solve(a=1, b=3))
    assert "Pr(s == up)=0.750000, Pr(s == down)=0.250000" in shown
    assert "Ls" not in shown


def test_with_customers_defined_it_shows_the_usual_measures():
    assert "Ls=0.250000" in repr(bdq.Chain(MACHINE + "\ncustomers = (s == down)").solve(a=1, b=3))


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("state n in -2..3\nn -> n+1 at 1\nn -> n-1 at 2", "n = -2"),
        ("state n in 0..\ncustomers = 100 - n\nn -> n+1 at 1\nn -> n-1 at 2", "high values of n"),
    ],
)
def test_negative_customers_are_warned_of(text, place):
    with pytest.warns(UserWarning, match=f"At {place}, 'customers' is negative"):
        bdq.Chain(text).solve()


def test_negative_values_that_are_never_reached_bring_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = bdq.Chain("state n in -2..1\nstart 0\nn -> n+1 at 1\nn -> n-1 at 1 if n > 0").solve()
    assert result.Ls == pytest.approx(0.5)


def test_a_measure_of_customers_warns_where_there_are_none():
    result = bdq.Chain(MACHINE).solve(a=1, b=3)
    with pytest.warns(UserWarning, match="'customers' is not defined"):
        assert result.Ls == 0
    with pytest.warns(UserWarning, match="'customers' is not defined"):
        assert result.to_dict()["Pr(s == up)"] == pytest.approx(0.75)


def test_a_finite_chain_is_stable_whatever_its_rates():
    assert bdq.Chain(MACHINE).derive().condition is sp.true
