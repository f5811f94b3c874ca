"""Headings that are events or means. The figures are the textbook's, at lam = 1 and mu = 2."""

import pytest

import bdq


@pytest.mark.parametrize(
    ("model", "heading", "figure"),
    [
        ("MM1", "P(N>2)", "0.125000"),
        ("MM1", "P(N>=2)", "0.250000"),
        ("MM1", "P(N ≥ 2)", "0.250000"),
        ("MM1", "E(Lq)", "0.500000"),
        ("MM1", "E[Ws]", "1.000000"),
        ("MM1", "P(Wq>1)", "0.183940"),
        ("MM1", "P(Wq>0)", "0.500000"),
        ("MM1", "P(Wq<=1)", "0.816060"),
        ("M/M/1/K", "P_K", "0.142857"),
    ],
)
def test_a_heading_is_read(tmp_path, model, heading, figure):
    (tmp_path / "t.csv").write_text(f"lam,mu,{heading}\n1,2,{figure}\n", "utf-8")
    given = {} if model == "MM1" else {"K": 2}
    assert bdq.check(bdq.catalog[model], table=tmp_path / "t.csv", **given)["verdict"] == ["right"]
