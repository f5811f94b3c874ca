import csv
import io
import pickle
from decimal import ROUND_HALF_UP, Decimal, localcontext
from fractions import Fraction

import numpy as np
import pytest
from helpers import article, compile_tex, needs_tex
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import catalog

MM1 = catalog["MM1"]
HOSTILE = r"50% & $x_1$ #{~}^ \input{a} <b>|ρ"


def cells(text):
    return list(csv.reader(io.StringIO(text)))


def test_sequences_span_the_grid_and_an_unstable_point_is_a_dash():
    table = bdq.table(MM1, ["Ls"], lam=np.array([1, 3]), mu=(2, 4))
    assert (table["lam"], table["mu"], table["Ls"]) == ([1, 1, 3, 3], [2, 4, 2, 4], [1, 1 / 3, None, 3])
    assert cells(table.to_csv())[3] == ["3", "2", "-"]
    assert table.to_pandas().shape == (4, 3)


def test_models_may_be_named_or_built_and_options_may_be_swept():
    named = bdq.table({"one": MM1, "many": catalog["M/M/c"]}, {"cost": "h*utilization"}, rho=0.5, c=2, h=4)
    assert (named["model"], named["cost"]) == (["one", "many"], [2, 1])
    built = bdq.table(lambda k: bdq.BirthDeath("lam", f"{k}*mu"), "p0", k=[2, 4], rho=1)
    assert built["p0"] == [0.5, 0.75]
    assert bdq.table(MM1, "p0", capacity=[1, None], rho=0.25)["p0"] == [0.8, 0.75]


@given(st.fractions(Fraction(1, 50), Fraction(99, 100), max_denominator=2000), st.integers(3, 40))
def test_every_digit_is_correctly_rounded(rho, decimals):
    mean = rho / (1 - rho)
    with localcontext(prec=100):
        expected = (Decimal(mean.numerator) / mean.denominator).quantize(Decimal(10) ** -decimals, ROUND_HALF_UP)
    assert cells(bdq.table(MM1, "Ls", rho=rho).to_csv(decimals=decimals))[1] == [str(expected)]


def test_a_value_a_hair_from_a_tie_rounds_to_its_own_side():
    table = bdq.table(MM1, "p0", rho=["0.875", "0.875 + 1e-40", "0.875 - 1e-40"])
    assert [row[1] for row in cells(table.to_csv(decimals=2))[1:]] == ["0.13", "0.12", "0.13"]


def test_a_value_that_is_not_zero_never_prints_as_zero():
    table = bdq.table(catalog["M/M/1/K"], ["loss", "p_abandon", "Ws - Wq - 1/mu"], rho=0.1, K=[2, 9, 5000])
    assert [row[1:] for row in cells(table.to_csv(decimals=4))[1:]] == [
        ["0.0090", "0.0000", "0.0000"],
        ["9.000e-10", "0.0000", "0.0000"],
        ["9.000e-5001", "0.0000", "0.0000"],
    ]
    assert r"9.00 \times 10^{-10}" in table.to_latex(significant=3)


def test_headings_are_mathematical():
    text = bdq.table(MM1, ["p(3)", "Ls", "mu*Ws", "lam_eff/lam"], rho=[0.5]).to_latex(symbols={"Ls": "L"})
    assert r"$\rho$ & $p_{3}$ & $L$ & $\mu W_s$ & $\lambda^{*}/\lambda$ \\" in text


def test_users_text_stays_text():
    table = bdq.table({"=1+1": MM1, HOSTILE: MM1}, {"@cmd": "p0"}, rho=0.5)
    assert [row[0] for row in cells(table.to_csv())] == ["model", "'=1+1", HOSTILE]
    assert "<b>" not in table._repr_html_()
    assert r"\<b\>\|" in table.to_markdown()
    assert r"\input" not in table.to_latex(caption=HOSTILE)
    with pytest.raises(bdq.ModelError, match="label"):
        table.to_latex(label=r"a}\input{b")


def test_a_failed_export_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.tex"
    table = bdq.table(MM1, "p0", rho=[0.5])
    table.to_latex(path)
    with pytest.raises(bdq.ModelError, match="decimals"):
        table.to_latex(path, decimals=-1)
    with pytest.raises(bdq.ModelError, match="Cannot write"):
        table.to_csv(tmp_path / "missing" / "table.csv")
    assert path.read_text() == table.to_latex()
    assert list(tmp_path.iterdir()) == [path]


def test_a_pickled_table_can_still_give_more_digits():
    table = pickle.loads(pickle.dumps(bdq.table(MM1, "Ls", rho=0.25)))
    assert cells(table.to_csv(decimals=30))[1] == ["0." + "3" * 30]


@pytest.mark.parametrize(
    ("measures", "params", "message"),
    [
        (["Lss"], {"rho": 0.5}, "Did you mean 'Ls'"),
        (["Ls"], {"roh": [0.5]}, "Did you mean 'rho'"),
        (["Ls"], {"rho": []}, "empty"),
        (["Ls"], {"rho": range(10**12)}, "points"),
        ([3], {"rho": 0.5}, "list of strings"),
    ],
)
def test_bad_tables_are_refused(measures, params, message):
    with pytest.raises(bdq.ModelError, match=message):
        bdq.table(MM1, measures, **params)


@needs_tex
def test_tables_and_formulas_compile_within_the_margins(tmp_path):
    short = bdq.table({HOSTILE: catalog["M/M/1/K"]}, ["loss"], rho=[0.1, 5], K=[3, 400])
    parts = [
        short.to_latex(caption=HOSTILE, label="tab:a_b"),
        bdq.table(MM1, "Ls", mu=range(1, 70), lam=1).to_latex(),
    ]
    parts += [bdq.latex(item) for item in (catalog["Erlang A"].derive(), catalog["Engset"], MM1.solve(rho=0.5))]
    assert "Overfull" not in compile_tex(tmp_path, article("\n".join(parts)))


def test_dashes_are_explained_in_the_display_and_not_in_the_exports():
    table = bdq.table({"<b>": MM1, "two": catalog["M/M/c"]}, ["Ls"], rho=[0.5, 3], c=2)
    for shown in (repr(table), str(table), repr(bdq.compare(MM1, "Ls", rho=[0.5, 3]))):
        assert "It is stable if rho < 1." in shown
    assert "two: There is no steady state at c = 2" in repr(table)
    assert "&lt;b&gt;: There is no steady state" in table._repr_html_()
    assert "stable" not in table.to_text() + table.to_csv() + table.to_markdown() + table.to_latex()
    assert "No customer ever enters" in repr(bdq.table(MM1, "Ws", lam=0, mu=1))
    assert "misses a constraint" in repr(bdq.optimize(MM1, "mu", lam=1, mu=[2, 4], subject_to="Ls < 1").table)
    assert "dash" not in repr(bdq.table(MM1, "Ls", rho=0.5))


def test_no_numpy_scalar_comes_back():
    best = bdq.optimize(MM1, "mu + Ls", lam=np.float64(1), mu=np.linspace(1.1, 5, 5))
    assert repr(best).startswith("<Optimum at mu=2.075:")
    mixed = bdq.optimize(catalog["M/M/c"], "c*mu + Ls", lam=1, mu=bdq.Between(1.5, 5), c=np.arange(1, 2))
    table = bdq.table(MM1, np.array(["Ls"]), rho=np.array([0.1], dtype=np.float32), digits=np.int64(20))
    values = [best.best, best["lam"], best.table["mu"], mixed.best, table.columns, table.digits]
    assert "np." not in repr([*values, bdq.compare(MM1, "Ls", rho=np.array([0.5]))["rho"]])
    assert table["rho"] == [0.1]
