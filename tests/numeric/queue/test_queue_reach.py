"""Passages of a queue whose target no way leads to, and long ways through few states."""

import math

import pytest

import bdq
from bdq.numeric.chain import space


def test_a_target_within_the_capacity_that_no_way_leads_to_takes_for_ever():
    pairs = bdq.Poisson(1).batched({2: 1})
    passage = bdq.Queue(pairs, bdq.Erlang(2, 3), capacity=1, admission="reject").first_passage(0, 1).solve()
    assert (passage.mean, passage.var, passage.quantile(0.5)) == (math.inf,) * 3
    assert (passage.p_finite, passage.cdf(1), passage.pdf(1), passage.lst(1)) == (0,) * 4
    assert (passage.sf(1), passage.sf(math.inf), passage.moment(0)) == (1,) * 3


def test_a_finite_queue_is_searched_through_any_number_of_moves(monkeypatch):
    monkeypatch.setattr(space, "MAX_STATES", 10)
    monkeypatch.setattr(space, "_WAVES", 10)
    queue = bdq.Queue(bdq.Poisson(1), bdq.Erlang(2, 4), capacity=80)
    busy_period = 0.5 / (1 - 0.5)  # E[S] / (1 - load), on which so large a capacity has no effect in floats.
    assert queue.first_passage(1, 0).solve().mean == pytest.approx(busy_period, rel=1e-14)


def test_the_points_of_a_table_share_their_states_but_not_their_rates():
    waiting = bdq.Queue(bdq.Poisson(1), bdq.Exponential("mu"), capacity=2).waiting()
    for mu in (1, 2, 3):
        p_delayed = 1 / (1 + mu)  # An admitted customer finds 0 or 1, with weights 1 and 1/mu.
        assert waiting.solve(mu=mu).sf(1) == pytest.approx(p_delayed * math.exp(-mu), rel=1e-14)
