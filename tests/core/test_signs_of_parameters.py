"""Symbols in formulas are positive, but a parameter may be given as 0 or less."""

import pytest
from helpers import assert_close

import bdq


@pytest.mark.parametrize(
    ("birth", "a", "value"),
    [
        ("1 + abs(a)", -0.5, 1.5),
        ("1 + max(a, 0)", -0.5, 1),
        ("2 + min(a, 0)", -0.5, 1.5),
        ("1 + sqrt(a^2)", -0.5, 1.5),
        ("1 if a > 0 else 2", 0, 2),
        ("1 + (a == 0)", 0, 2),
        (r"1 + |a| \cdot 1", -0.5, 1.5),
        ("1 + abs(a)", 0.5, 1.5),
    ],
)
def test_a_choice_waits_for_the_value(birth, a, value):
    queue = bdq.BirthDeath(birth, 4)
    assert_close(queue.solve(a=a).Ls, value / (4 - value))
    assert_close(queue.derive().evaluate(a=a).Ls, value / (4 - value))
    assert_close(bdq.Queue(bdq.Poisson(birth), bdq.Exponential(4)).solve(a=a).Ls, value / (4 - value))


def test_a_formula_of_measures_waits_for_it_too():
    result = bdq.BirthDeath("1 + a", 4).solve(a=-0.5)
    assert (result["abs(a)"], result["max(a, 0)"]) == (0.5, 0)
