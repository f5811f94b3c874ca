"""A study passes over an infinite mean service time, and over 0 servers."""

import pytest

import bdq

PARETO = bdq.Queue(bdq.Poisson(0.1), bdq.Pareto("a", 1))


def pollaczek_khinchine(shape):
    return 0.1 * shape / (shape - 2) / (2 * (1 - 0.1 * shape / (shape - 1)))


@pytest.mark.parametrize("low", [0, 0.1])
def test_find_counts_an_infinite_mean_as_unstable(low):
    assert pollaczek_khinchine(bdq.find(PARETO, "Wq <= 1", a=(low, 100))) == pytest.approx(1, rel=1e-8)


def test_optimize_counts_an_infinite_mean_as_unstable():
    assert bdq.optimize(PARETO, "a + Wq", a=[0.5, 1, 3, 4]).cost == pytest.approx(3 + pollaczek_khinchine(3))


def test_a_table_has_a_dash_and_its_reason():
    table = bdq.table(PARETO, "Wq", a=[1, 1.05, 3])
    assert table["Wq"] == [None, None, pytest.approx(pollaczek_khinchine(3))]
    assert "infinite" in str(table)
    table = bdq.table(bdq.catalog["Erlang B"], "loss", rho=1, c=[0, 1])
    assert table["loss"] == [None, 0.5]
    assert "servers is 0" in str(table)
