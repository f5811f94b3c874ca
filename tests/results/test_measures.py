"""Measures are visible to people and to tools."""

import pydoc
from pathlib import Path

import pytest
from helpers import value_of

import bdq

MM1 = bdq.BirthDeath("lam", "mu")


def test_help_and_completion_name_the_measures():
    result = MM1.solve(rho=0.5)
    assert "Mean time before service" in pydoc.render_doc(result)
    assert {"Wq", "L", "p", "to_dict"} <= set(dir(result))
    assert "loss_first" not in dir(result)


def test_l_and_w_are_other_names_unless_a_parameter_has_them():
    result = MM1.solve(lam=1, mu=4)
    assert (result.L, result.W, result["L/W"]) == pytest.approx((1 / 3, 1 / 3, 1), rel=1e-12)
    assert MM1.derive().Ls == MM1.derive().L
    assert [x.verdict for x in bdq.check(MM1, W="1/(mu-lam)", L="rho").findings] == ["right", "wrong"]
    finite = bdq.BirthDeath(1, 1, capacity="L").solve(L=6)
    assert (finite["L"], finite.L) == (6, 3)


def test_to_dict_has_none_for_what_has_no_value():
    found = bdq.BirthDeath(0, 1).solve().to_dict()
    assert (found["p0"], found["Ws"], "p" in found) == (1, None, False)
    assert MM1.waiting().solve(lam=1, mu=2).to_dict()["mean"] == pytest.approx(0.5, rel=1e-10)


@pytest.mark.slow
def test_mypy_knows_the_names(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(Path(bdq.__file__).parents[1])
    lines = ["import bdq", "r: bdq.Solution = bdq.BirthDeath(1, 2).solve()", "x: float = r.Wq + r.p(3) + r.L"]
    (tmp_path / "use.py").write_text("\n".join([*lines, "r.Lss", "bdq.BirthDeth", "y: str = r.Ls"]))
    report, *_ = mypy.run([str(tmp_path / "use.py")])
    assert [line.split(":")[1] for line in report.splitlines() if ": error:" in line] == ["4", "5", "6"]


FORMULAS = {
    "n^2 - 3n": lambda n: n * n - 3 * n,
    "max(n - c, 0)": lambda n: max(n - 3, 0),
    "(n == c) + 2(n > 5)": lambda n: (n == 3) + 2 * (n > 5),
    "1/(n + 1)": lambda n: 1 / (n + 1),
    "sqrt(n)*(n < 100)": lambda n: n**0.5 * (n < 100),
    "(n % 3 == 1)": lambda n: n % 3 == 1,
    "0.5^n if n > 1 else 7": lambda n: 0.5**n if n > 1 else 7,
}
MODELS = [
    bdq.BirthDeath("lam", "min(n, c)*mu", servers="c"),
    bdq.BirthDeath("lam", "n*mu*c", capacity=7),
    bdq.BirthDeath("lam*c", "n*mu").transient(2),
    bdq.Queue(bdq.Poisson("lam/c"), bdq.Deterministic("1/mu")),
    bdq.Queue(bdq.Poisson("lam*c"), bdq.Exponential("mu"), buffer=3),
]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS, ids=["M/M/c", "finite", "transient", "M/D/1", "finite Queue"])
def test_a_mean_is_the_sum_over_the_law(model):
    params = {"lam": 1, "mu": 2, "c": 3} | ({"t": 0.5} if "t" in model.parameters else {})
    law, run = model.solve(**params).p(range(60)), model.simulate(rng=1, customers=20_000, **params)
    for text, function in FORMULAS.items():
        expected = sum(function(k) * chance for k, chance in enumerate(law))
        assert model.solve(**params).E(text) == pytest.approx(expected, rel=1e-9)
    assert run["E(1/(n + 1))"].value == pytest.approx(sum(x / (k + 1) for k, x in enumerate(law)), rel=0.02)
    assert run.Pr("n > 0").value == pytest.approx(1 - law[0], rel=0.05)
    evaluated = model.derive().evaluate(**params)
    assert evaluated["E(n*(n - 1))"] == pytest.approx(sum(k * (k - 1) * x for k, x in enumerate(law)), rel=1e-9)
    assert evaluated.Pr("1 < n <= 3") == pytest.approx(law[2] + law[3], rel=1e-9)


def test_means_with_symbolic_thresholds_are_the_textbooks():
    formulas, values = MODELS[0].derive(), {"rho": 2, "c": 3}
    assert value_of(formulas.Pr("n >= c"), **values) == pytest.approx(4 / 9, rel=1e-15)  # Erlang's C formula
    assert value_of(formulas["E(max(n - c, 0))"], **values) == pytest.approx(8 / 9, rel=1e-15)
    assert float(value_of(MM1.derive().Pr("n > a"), rho=0.5, a=2.5)) == 0.125
    with pytest.raises(bdq.NoClosedForm, match="may be infinite"):
        MM1.derive().E("2^n")


def test_a_parameter_wins_over_the_mean():
    assert bdq.BirthDeath("E", "mu").solve(E=1, mu=4)["E(mu + 1)"] == 5
    assert bdq.table(MM1, "E(1 + Ls)", rho=0.5, E=3)["E(1 + Ls)"] == [6]
