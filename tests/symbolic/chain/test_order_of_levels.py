"""Cases for the orders of symbolic levels, against the same work on small whole numbers."""

from itertools import permutations, product

import pytest
import sympy as sp
from helpers import sparingly
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq.rules.jumps import Undecided
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.birth_death.steady.layout import Plan
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbolic.chain.states.order import Order, Split, branches, by_cases, stretches
from bdq.symbols import lam, n

KEYS = a, b, c = sp.symbols("a b c", positive=True)
REGION = Region(frozenset(KEYS))
DOMAIN = Domain((lam,))
POINTS = [dict(zip(KEYS, map(sp.Integer, x), strict=True)) for x in product(range(1, 5), repeat=3)]
levels = st.builds(lambda key, shift: key + shift, st.sampled_from([*KEYS, sp.Integer(2)]), st.integers(-1, 2))


def cases_of(compute, agree=lambda left, right, _: left == right):
    return list(branches(by_cases(compute, Order(REGION, DOMAIN), agree), REGION))


def answer_at(cases, point):
    """That of the first condition that holds, as in a Piecewise. No other case may claim the point."""
    answer, _, region = next(case for case in cases if case[1].xreplace(point))
    assert [other for *_, other in cases if not other.at(point).is_empty] == [region]
    return sp.sympify(answer).xreplace(point)


def are_equal(left, right, region):
    return region.implies(left - right, right - left)


@sparingly(2)
@given(st.lists(levels, min_size=2, max_size=4))
def test_the_least_level_is_the_minimum(candidates):
    cases = cases_of(lambda order: order.least(*candidates), are_equal)
    for point in POINTS:
        assert answer_at(cases, point) == min(level.xreplace(point) for level in candidates)


@sparingly(2)
@given(st.lists(levels, max_size=3))
def test_spans_start_at_the_cuts_in_their_range(cuts):
    cases = cases_of(lambda order: tuple(order.spans(cuts, sp.S.Zero, c)))
    for point in POINTS:
        firsts = sorted({0} | {x for x in (cut.xreplace(point) for cut in cuts) if x <= point[c]})
        lasts = [first - 1 for first in firsts[1:]] + [point[c]]
        assert answer_at(cases, point) == tuple(zip(firsts, lasts, strict=True))


@pytest.mark.parametrize("gaps", [(n - a, b - n), (2 * n - a,), (n**2 - 5, n - a), (lam * (n - b), a - b)], ids=str)
def test_each_level_lies_in_one_stretch_with_its_own_signs(gaps):
    def read(_, sign):
        return tuple(map(sign, gaps))

    cases = cases_of(lambda order: tuple(stretches(read, sp.S.Zero, c, order)))
    for point in POINTS:
        signs = [(k, value) for first, last, value in answer_at(cases, point) for k in range(first, last + 1)]
        expected = [(k, tuple(sp.sign(gap.xreplace(point | {n: k})) for gap in gaps)) for k in range(point[c] + 1)]
        assert signs == expected


def test_a_tie_needs_no_case_where_a_neighbour_serves():
    cases = cases_of(lambda order: {-1: b - a, 0: sp.S.Zero, 1: a - b}[order.compare(a, b)], are_equal)
    assert [answer for answer, *_ in cases] == [b - a, a - b]
    assert all(answer_at(cases, point) == abs(point[a] - point[b]) for point in POINTS)


def test_an_open_comparison_splits_or_follows_the_generic_point():
    with pytest.raises(Split):
        Order(REGION, DOMAIN).holds(a - b)
    order = Order(REGION, DOMAIN, {a: 5, b: 9})
    assert order.greatest(a, b) == b
    assert order.region.implies(b - a - 1)
    with pytest.raises(Undecided):
        order.holds(c - a)


def test_too_many_orders_are_refused(monkeypatch):
    monkeypatch.setattr("bdq.symbolic.chain.states.order.MAX_CASES", 5)
    with pytest.raises(bdq.NoClosedForm, match="too many orders"):
        cases_of(lambda order: next((k for k in range(20) if order.holds(k - a)), None))


def test_the_layouts_of_a_birth_death_queue_are_the_permutations_of_its_cuts():
    queue = bdq.BirthDeath("lam if n < a else lam/2", "mu if n <= b else 2*mu", servers="c")
    layouts = Plan(queue._rates).layouts()
    assert len(layouts) == 6
    assert {layout.order[1:-1] for layout in layouts} == set(permutations(KEYS))
    for layout, point in product(layouts, POINTS):
        order = [cut.xreplace(point) for cut in layout.order]
        assert layout.region.at(point).is_empty == (order != sorted(order))
