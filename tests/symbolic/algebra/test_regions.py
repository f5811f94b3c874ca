"""Reasoning on inequalities between whole numbers, against the enumeration of small ones."""

from itertools import product

import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st

from bdq.symbolic.algebra.conditions import condition_of, inequality
from bdq.symbolic.algebra.regions import Region, plain_sign, sign_of

KEYS = a, b, c = sp.symbols("a b c", positive=True)
LARGEST = 4
BOX = Region(frozenset(KEYS)).also(*(LARGEST - key for key in KEYS))
POINTS = [dict(zip(KEYS, map(sp.Integer, x), strict=True)) for x in product(range(1, LARGEST + 1), repeat=3)]
NONLINEAR = [0, sp.Min(a, b), sp.Max(b, c), sp.floor(a / 2), sp.ceiling((a + c) / 3), sp.floor(a / b), a * b]

small = st.integers(-3, 3)
linear_gaps = st.builds(lambda i, j, k, constant: i * a + j * b + k * c + constant, small, small, small, small)
gaps = st.builds(lambda gap, factor, term: gap + factor * term, linear_gaps, small, st.sampled_from(NONLINEAR))
comparisons = st.builds(lambda keys, constant: keys[0] - keys[1] + constant, st.permutations(KEYS), small)


def points_in(region):
    return [point for point in POINTS if all(gap.xreplace(point) >= 0 for gap in region.gaps)]


@given(st.lists(gaps, max_size=2), gaps)
def test_what_is_proven_holds_at_every_point(given_gaps, claim):
    region = BOX.also(*given_gaps)
    verdicts = {bool(claim.xreplace(point) >= 0) for point in points_in(region)}
    assert verdicts <= {holds for holds, _ in region.split(claim)}
    assert region.decide(claim) is None or verdicts <= {region.decide(claim)}
    assert not (region.is_empty and verdicts)


@given(st.lists(comparisons, max_size=4), comparisons)
def test_all_that_is_true_of_differences_is_proven(given_gaps, claim):
    """Their matrix is totally unimodular, so elimination loses nothing."""
    region = BOX.also(*given_gaps)
    points = points_in(region)
    assert region.is_empty == (not points)
    assert region.implies(claim) == all(claim.xreplace(point) >= 0 for point in points)


@given(st.lists(linear_gaps, max_size=3))
def test_the_least_point_is_the_first_in_lexical_order(given_gaps):
    region = BOX.also(*given_gaps)
    assert region.least(KEYS) == next(iter(points_in(region)), None)


@given(st.lists(comparisons | linear_gaps, max_size=4))
def test_the_printed_condition_has_the_same_points(given_gaps):
    region = BOX.also(*given_gaps)
    condition = condition_of(region, BOX)
    assert [point for point in POINTS if condition.xreplace(point)] == points_in(region)


def test_a_cycle_of_inequalities_gives_equations():
    region = BOX.also(b - a - 1, c - b, a + 1 - c)
    equalities = region.equalities()
    assert len(equalities) == 2
    assert [x for x in POINTS if all(x[key] == y.xreplace(x) for key, y in equalities.items())] == points_in(region)


def test_an_inequality_that_follows_is_not_printed():
    assert condition_of(Region(BOX.integer_symbols).also(b - a, c - b, c - a, a - 1)) == (a <= b) & (b <= c)
    assert inequality(b - a - 1) == (a + 1 <= b)


def test_whole_numbers_have_no_halves():
    assert BOX.also(2 * a - 2 * b - 1, 2 * b + 1 - 2 * a).is_empty
    assert BOX.implies(2 * sp.floor(a / 2) + 1 - a, a - sp.Min(a, b), sp.ceiling(a / b) - sp.floor(a / b))


def test_a_value_put_in_is_one_or_more():
    region = Region(BOX.integer_symbols).at({a: 3 - b})
    assert [region.decide(limit - b) for limit in (0, 1, 2)] == [False, None, True]


def test_a_wish_that_leaves_nothing_is_skipped():
    assert BOX.preferring([(a - 3,), (2 - a,), (b - a - 1,)]).least(KEYS) == {a: 3, b: 4, c: 1}


def test_a_far_bound_is_found():
    assert Region(BOX.integer_symbols).also(a - 10**9, b - 2 * a).least((a, b)) == {a: 10**9, b: 2 * 10**9}


@pytest.mark.parametrize(
    ("value", "for_reals", "for_wholes"),
    [(a + b, 1, 1), (-(a**5) - b, -1, -1), (a - b, 0, 0), (2 * a - 1, 0, 1), (a - 1, 0, 0), (1 - 2 * a * b, 0, -1)],
)
def test_a_sign_is_given_only_if_it_is_certain(value, for_reals, for_wholes):
    assert (plain_sign(value), sign_of(value, BOX.integer_symbols)) == (for_reals, for_wholes)
