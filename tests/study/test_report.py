import pytest
import sympy as sp
from click.testing import CliRunner
from helpers import compile_tex, needs_tex
from matplotlib.figure import Figure
from queues import BATCHES

import bdq
from bdq.cli import main
from bdq.symbolic.birth_death.steady import steps as writing


def test_the_steps_run_from_balance_to_littles_law():
    run = CliRunner().invoke(main, ["derive", "lam/(n+1)", "n*mu", "--steps"])
    expected = ["lam*p0 = mu*p(1)", "Product form", "Sum(rho**n/factorial(n)**2", "Bessel", "Little's law", "= 1/mu"]
    places = [run.output.index(x) for x in expected[:-1]] + [run.output.rindex(expected[-1])]
    assert places == sorted(places)


@pytest.mark.slow
def test_steps_for_times_show_their_own_argument():
    assert "y(z, 0) = z" in str(bdq.BirthDeath("lam*n + a", "mu*n").transient("i").derive().steps())
    assert "mixture" in str(bdq.catalog["II"].sojourn().derive().steps())


def test_a_false_step_is_withheld(monkeypatch):
    honest = writing.Writer.mean
    monkeypatch.setattr(writing.Writer, "mean", lambda *args: honest(*args) * (1 + sp.Rational(1, 10**9)))
    with pytest.raises(bdq.NoClosedForm, match="withheld"):
        bdq.catalog["II"].derive().steps()


@pytest.mark.slow
@needs_tex
@pytest.mark.parametrize("name", [x for x in bdq.catalog if x not in ("M/M/1", "Erlang C", "BV")])
def test_no_catalog_model_overflows_a_line(name, tmp_path, monkeypatch):
    monkeypatch.setattr("bdq.study.report.smooth._SECONDS", 0)  # Further points of a curve take time, and no width.
    source = bdq.report(bdq.catalog[name])
    assert "Little's law" in source
    assert "Overfull" not in compile_tex(tmp_path, source)


@pytest.mark.slow
@needs_tex
@pytest.mark.parametrize(
    ("model", "params"),
    [
        (
            bdq.Queue(BATCHES, bdq.Gamma(2.5, "20 + n"), buffer="N", vacation=bdq.Deterministic(0.1), limit=2),
            {"N": range(60)},
        ),
        (bdq.catalog["I"].transient("i"), {}),
        (bdq.catalog["M/M/c"].waiting(), {}),
        (bdq.BirthDeath.from_rates([1, 2, 3], [3, 2, 1]), {}),
        (bdq.catalog["M/M/c/K"], {"symbols": {"p": r"\pi", "λ": r"\alpha", "n": "j"}, "title": r"50% \input{x} & $"}),
    ],
)
def test_a_fragment_compiles_inside_a_thesis(model, params, tmp_path, monkeypatch):
    monkeypatch.setattr("bdq.study.report.smooth._SECONDS", 0.5)
    bdq.report(model, tmp_path / "part.tex", fragment=True, **params)
    preamble = (tmp_path / "part.tex").read_text().splitlines()[0].partition(":")[2]
    source = rf"\documentclass[12pt]{{report}}{preamble}\begin{{document}}\input{{part}}\end{{document}}"
    assert "Overfull" not in compile_tex(tmp_path, source)


def test_renamed_symbols_replace_the_usual_ones_everywhere():
    source = bdq.report(bdq.catalog["II"], symbols={"p": r"\pi", "lam": r"\alpha", "Ls": "L"})
    assert not any(old in source for old in (r"\lambda", "p_{", "L_s"))


@pytest.mark.slow
@needs_tex
def test_the_command_writes_a_chapter_and_its_pdf(tmp_path):
    run = CliRunner().invoke(main, ["report", "lam/(n+1)", "n*mu", "-o", str(tmp_path / "chapter.tex"), "--pdf"])
    assert run.exit_code == 0
    assert sorted(x.name for x in tmp_path.iterdir()) == ["chapter.pdf", "chapter.tex"]
    assert (tmp_path / "chapter.pdf").read_bytes().startswith(b"%PDF")


def test_without_tex_the_error_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(bdq.Error, match="needs pdflatex"):
        bdq.report(bdq.catalog["MM1"], tmp_path / "chapter.tex", pdf=True)


@needs_tex
def test_a_parameter_may_have_the_name_of_a_measure(tmp_path):
    bdq.report(bdq.BirthDeath("p*lam", "mu+loss"), tmp_path / "chapter.pdf", rho=0.5, p=0.5, loss=1)
    assert (tmp_path / "chapter.pdf").read_bytes().startswith(b"%PDF")
    assert r"\lambda p p_{0} &= \left(\mathit{loss} + \mu\right) p_{1}" in (tmp_path / "chapter.tex").read_text()


def test_steps_and_diagram_hold_for_each_order_of_the_thresholds():
    shop = bdq.BirthDeath("lam*min(2,M-n)", "min(n,2)*mu", servers=2)
    assert str(shop.derive().steps()).count("Suppose that") == 2
    assert r"\lambda \min\left(2, M - 1\right)" in "".join(shop._description().paragraphs({}, "shop"))


def drawn(ax):
    ax.figure.canvas.draw()
    return ax


def test_a_sweep_of_losses_is_logarithmic_and_needs_no_colour():
    ax = drawn(bdq.table(bdq.catalog["M/M/1/K"], "loss", K=range(1, 9), rho=[0.5, 1, 2]).plot())
    assert (ax.get_yscale(), ax.get_xlabel()) == ("log", "$K$")
    assert len({(line.get_linestyle(), line.get_marker()) for line in ax.lines}) == 3
    assert list(ax.lines[1].get_ydata()) == pytest.approx([1 / (k + 1) for k in range(1, 9)], rel=1e-10)


def test_results_draw_their_distribution():
    (line,) = drawn(bdq.catalog["MM1"].solve(rho=0.5).plot()).lines
    assert list(line.get_ydata()[:3]) == [0.5, 0.25, 0.125]
    (line,) = drawn(bdq.catalog["MM1"].sojourn().solve(lam=1, mu=3).plot()).lines
    assert line.get_ydata()[0] == pytest.approx(2, rel=1e-10)
    assert drawn(bdq.catalog["MM1"].sojourn().simulate(1000, 1, rho=0.5).plot()).get_ylabel() == r"$\Pr(T \leq t)$"


def test_every_measures_label_can_be_drawn():
    queue = bdq.Queue(bdq.Poisson("a"), bdq.Exponential(2), buffer=2, vacation=bdq.Exponential(1))
    measures = [
        x.name + ("(n > 1)" if x.name == "Pr" else "(1)" if x.argument else "") for x in queue._measures.values()
    ]
    table = bdq.table({"$5 _and_ $": queue, "b": queue}, [*measures, "waiting.cv", "sojourn.lst(1)"], a=[1, 2])
    assert len(drawn(table.plot(Figure().subplots())).lines) > 40
