"""Published tables in the forms in which people save and type them.

The figures are those of M/M/1 and M/M/2 by hand, and of model III from p0 = 1/I0(2√ρ) and Ls = √ρ I1(2√ρ) p0.
"""

from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bdq
from bdq.study.audit.figures import figure_of, proven_marks

MM1, MMC, III = bdq.BirthDeath("lam", "mu"), bdq.catalog["M/M/c"], bdq.catalog["III"]


@pytest.fixture
def audit(tmp_path):
    def check(content, model=MM1, **params):
        (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
        return bdq.check(model, table=tmp_path / "table", **params)

    return check


def all_right(count):
    return f"{count} checked: {count} right, 0 wrong."


@pytest.mark.parametrize(
    "content",
    [
        "rho;p0;Ls\r\n0,5;0,6385;0,4060\r\n2000;3,387 × 10^-38;44,4707\r\n".encode("cp1252"),
        "ρ;p0;Ls\r\n0,5;0,6385;0,4060\r\n2000;3,387 Χ 10^-38;44,4707\r\n".encode("cp1253"),
        "Résumé\n".encode("cp1252") + "ρ,p₀,Ls\n0.5,0.6385,0.4060\n2000,3.387×10⁻³⁸,44.4707".encode(),
        "RHO,P0,LS\n0.5,0.6385,0.4060\n2000,3.387e-38,44.4707\n",
        "rho;p0;Ls\n0,5;0.6385;0,4060\n2.000;3.387e-38;44,4707\n",
        'rho,p0,Ls\n0.5,"0,6385",0.4060\n"2,000","3,387e-38",44.4707\n',
        "# rho p0 Ls\n5.0e-01 6.385e-01 4.060e-01\n2.000e+03 3.387e-38 4.44707e+01\n",
        "# rho,p0,Ls\n0.5,0.6385,0.4060\n2000,3.387e-38,44.4707\n",
        "rho,p0,Ls\n-,,-\n0.5,0.6385,0.4060\n2000,3.387e-38,44.4707\n",
        "rho,p0,Ls\n[-],(%),customers\n0.5,63.85,0.4060\n2000,3.387e-36,44.4707\n",
        "Table 3: Ls and Wq against rho and mu\nρ p0 Ls\n0.5 0.6385 0.4060\n2000 3.387 × 10−38 44.4707\n",
        "\uf072\tp0\tLs\v0·5\t0.638 536\t0.4060*\v2\u00a0000\t3.387E‐38\t44.4707†",
        "```\n| ρ | p0 | Ls |\n|--:|:-:|:--|\n| 0.5 | **0.6385** | 0.4060 |\n| 2000 | 3.387e-38 | 44.4707 |\n```",
        "┌───┐\n│ rho │ p0 │ Ls │\n├───┤\n│ 0.5 │ 0.6385 │ 0.4060 │\n│ 2000 │ 3.387e-38 │ 44.4707 │\n└───┘",
        'Traffic intensity (ρ),p0,Mean number (L)\n0.5,="0.6385",\'0.4060\n2000,3.387e-38,44.4707\n',
        "rho,p0,Ls\n0.5,0.6385,0.4060\nrho,p0,Ls\n2000,3.387e-38,44.4707\n",
    ],
)
def test_model_iii_is_right_in_every_form(audit, content):
    found = audit(content, III)
    assert str(found) == all_right(4)
    assert found["rho"] == ["0.5", "0.5", "2000", "2000"]


@pytest.mark.parametrize(
    ("content", "rho"),
    [
        ("rho;Ls\n2.000;44,47\n", "2000"),
        ("rho;Ls\n2.000;1.1264\n", "2"),
        ("rho;Ls\n2,000;1,126\n", "2"),
        ("rho,Ls\n2.000,1.126\n", "2"),
        ("rho;Ls\n2.000;1,1264\n0.5;0,4060\n", "2"),
    ],
)
def test_the_column_decides_the_decimal_mark_and_then_the_file(audit, content, rho):
    found = audit(content, III)
    assert (found["rho"][0], set(found["verdict"])) == (rho, {"right"})


@pytest.mark.parametrize(
    "content", ["rho;Ls\n2.000;44\n", "rho;p0;Ls\n2.000;3.387e-38;44,47\n", "rho;Ls\n2.000;44\n0,5;0\n0.1;0\n"]
)
def test_a_mark_that_nothing_settles_is_refused_with_its_line_and_cure(audit, content):
    with pytest.raises(bdq.ModelError, match=r"row 2, column 'rho'.*'2\.000'.*Write 2000, or 2\.000e0"):
        audit(content, III)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(0, 10**8), st.integers(0, 5)), min_size=1, max_size=3),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_a_column_with_a_proven_mark_is_read_to_the_digit(numbers, marks):
    values = [Decimal("0.5"), *(Decimal(digits).scaleb(-places) for digits, places in numbers)]
    cells = [f"{x:,f}".translate(str.maketrans(",.", marks)) for x in values]
    assert [figure_of(x, proven_marks(cells)).value.as_tuple() for x in cells] == [x.as_tuple() for x in values]


def test_the_code_pages_are_told_apart(audit):
    western = audit("rho;µWs;Qualité;p0\n0,5;2,0;très bon;5,0×10^-1\n".encode("cp1252"))
    greek = audit("ρ;μWs;Σχόλια;λ*\n0,5;2,0;καλό;λ\n".encode("cp1253"))
    assert [str(western), str(greek)] == [f"{all_right(2)} Not checked: '{x}'." for x in ("Qualité", "Σχόλια")]


@pytest.mark.parametrize(
    ("model", "content", "count"),
    [
        (MM1, "Λ,Μ,LAMBDA*WS,MU*WQ,SOJOURN.VAR,P(1)\n1,2,1.00,1.00,1.00,0.25\n", 4),
        (MM1, "rho,muWs,muW,MUWS\n0.5,2.00,2.00,2.00\n", 3),
        (bdq.BirthDeath("a", "A*n"), "A,a,LS\n1,2,2.00\n", 1),
        (bdq.BirthDeath("lam", "w*n"), "lam,w,W\n1,2,0.50\n", 1),
        (bdq.BirthDeath("lam", "w*n"), "LAM,W,L\n1,2,0.50\n", 1),
        (bdq.Chain("state n in 0..1\nup: n -> 1 at a\n1 -> 0 at 1\ncost = 2Ls"), "A,PR(N == 1),COST\n3,0.75,1.50\n", 2),
        (MM1, "Arrival rate,Service rate (μ),Ws (min),p0 (%)\n1,2,1.00,50.0\n", 2),
        (MM1, "rho,mu,Ws\n1,1/s,s\n0.5,2,1.00\n", 1),
        (MM1, "rho,mu,Ws\n-,-,1/μ\n0.5,2,2.00\n", 1),
        (MM1, "rho,n,p(n),P_n\n0.5,1,0.25,0.25\n", 2),
        (MM1, "lam,mu,rho,Ls\n1,3,0.33,0.500\n1,2,0.50,1.000\n", 4),
        (MM1, "lam,mu,rho,Ls\n1,2,0.50,1.000\n", 1),
        (MM1, "rho = 0.5\nλ*,Ws\n1.00λ,2.00/μ\n1.0λ,2.0/μ\n", 4),
        (MM1, "rho   Ls\n0.5   1.00\n0.875 7.00\n", 2),
        (MM1, "mu,2\n\nrho,Ws\n0.5,1.00\n", 1),
        (MM1, "μ = 2\nrho,0.5,0.75\nWs,1.00,2.00\n", 2),
        (MM1, "mu  rho   Ws\n2   0.5   1.00\n    0.75  2.00\n", 2),
        (MM1, 'rho\tmu\tWs\n0.5\t2\t1.00\n"\t4\t0.50\n', 2),
        (MM1, "rho,p0,Ls\n0.999,10^-3,999\n1,NaN,#DIV/0!\n", 4),
        (MMC, ",c=1,,c=2,\nrho,Ls,Lq,Ls,Lq\n0.5,1.000,0.500,0.533,0.033\n", 4),
        (MMC, "rho,c=1,,c=2,\n,Ls,Lq,Ls,Lq\n0.5,1.000,0.500,0.533,0.033\n", 4),
        (MMC, "rho,Ls,\n,c=1,c=2\n0.5,1.000,0.533\n", 2),
        (MMC, "rho,Ls (c=1),Ls [c = 2]\n0.5,1.000,0.533\n", 2),
        (MMC, ",c = 1,c = 2\n,Ls,Ls\nrho = 0.5,1.000,0.533\nrho = 0.8,4.000,0.952\n", 4),
        (MMC, r"c & $\rho$ & L \\ 1 & 0.8 & 4.000 \\ & 0.5 & 0.533 \\ \multirow{-2}{*}{2} & 0.8 & 0.952 \\", 3),
        (MM1, "(a) mu = 2\nrho,Ws\n0.5,1.00\nCase 2: mu = 4\n0.5,0.50\n", 2),
        (MM1, "rho,Ws\n0.5,1.00\n0.8,2.50\n\nmu = 2\n", 2),
        (MM1, r"$\lambda$ & $\mu$ & L \\ $\frac{\sqrt{2}}{2}$ & $\sqrt{2}$ & 1.000 \\", 1),
        (MM1, "rho,2 Ls\n0.5,2.00\nrho,2 Ls\n0.8,8.00\n", 2),
        (bdq.BirthDeath("p*lam", "mu"), "p,lam,mu,p(2)\n0.5,1,1,0.125\n", 1),
        (MM1, "lam,mu,Ls\n1½,6,1/3\n3,5,1 1/2\n2 1/3,3 1/3,2⅓\n", 3),
        (MM1, r"$\lambda$ & $\mu$ & L \\ $1\frac{1}{2}$ & 6 & $\frac{1}{3}$ \\ 3 & 5 & $1\frac{1}{2}$ \\", 2),
        (MM1, r"$\rho$ & L \\ \rowcolor[gray]{0.9} 0.5\footnotemark[2] & \cellcolor[gray]{0.9} 1.00 \\", 1),
        (MM1, "rho,p0 (in %),Ws (µs)\n0.5,50.0,2.00\n", 2),
        (MMC, "rho,Ls\nc = 1\n0.5,1.000\nc = 2\n0.5,0.533\n", 2),
        (MMC, r"$\rho$ & \multicolumn{2}{c}{$L_s$} \\ & $c=1$ & $c=2$ \\ 0.5 & 1.000 & 0.533 \\", 2),
    ],
)
def test_headings_units_and_settings_are_understood(audit, model, content, count):
    assert str(audit(content, model)) == all_right(count)


def test_other_columns_and_totals_are_named_and_the_rest_is_audited(audit):
    found = audit(",S.No,rho,Ls,<b Remarks\n0,1,0.5,1.00,seen\n1,2,0.75,5.00,\nTotal,,1.25,6.00,\n")
    assert found["verdict"] == ["right", "wrong"]
    assert (found.unchecked, found.unchecked_rows) == (("column 1", "S.No", "<b Remarks"), (4,))
    assert str(found).endswith("2 checked: 1 right, 1 wrong. Not checked: column 1, 'S.No', '<b Remarks', row 4.")
    assert "&lt;b Remarks" in found._repr_html_()
    assert audit("rho,0.5,0.75\nLs,1.0,3.0\nRemarks,ok,ok\n").unchecked == ("Remarks",)
    assert audit("rho,Ls\n0.5,1.00\n1 See the text\n").unchecked_rows == (3,)


@pytest.mark.parametrize("heading", ["Ls (2)", "Ls(3.12)", "Ls/rho (2019)", "p0 (1-rho)", "p0 (10⁻³)", "p0 × 10^-3"])
def test_a_label_or_a_scale_in_a_heading_is_no_factor(audit, heading):
    found = audit(f"rho,p(2),{heading}\n0.8,0.128,4.000\n")
    assert (found["verdict"], len(found.unchecked)) == (["right"], 1)


@pytest.mark.parametrize("row", ["Max,,5.00", ",,5.00", "Σύνολο,1.3,5.00", "Std. dev.,0.15,1.50"])
def test_a_total_in_any_words_is_not_data(audit, row):
    found = audit(f"No,rho,Ls\n1,0.5,1.00\n2,0.8,4.00\n{row}\n")
    assert (found["verdict"], found.unchecked_rows) == (["right"] * 2, (4,))


def test_numbers_of_columns_and_pages_and_words_among_the_data_are_named(audit):
    found = audit("rho Ls Lq\n1 2 3\n0.5 1.00 0.50\nHeavy load\n0.8 4.00 3.20\n17\n")
    assert (found["verdict"], found.unchecked_rows) == (["right"] * 4, (2, 4, 6))


def test_the_true_value_is_that_of_the_measure_or_says_its_unit(audit):
    found = audit("lam,mu,Ls,λ*,Ws\n3,10,2/5,λ/2,1.30/μ\n")
    assert found["true"] == pytest.approx([3 / 7, 3, 10 / 7], rel=1e-12)
    assert [x.split()[-2] for x in str(found).splitlines()[2:5]] == ["0.428571429", "3.00000000", "1.42857/μ"]


@pytest.mark.parametrize(
    "content",
    [
        "Table 1: Ws for μ = 2\nrho,Ws\n0.5,1.00\n",
        "rho,Ws,,\n0.5,1.00,,mu = 2\n",
        "rho,Ws,,,\n0.5,1.00,,mu,2\n",
        "rho,Ws\n0.5,1.00\nAll with mu: 2\n",
        r"\caption{Times at $\mu = 2$} \begin{tabular}{cc} $\rho$ & $W_s$ \\ 0.5 & 1.00 \end{tabular}",
    ],
)
def test_a_value_that_is_not_read_never_makes_a_figure_wrong(audit, content):
    with pytest.raises(bdq.ModelError, match="may give 'mu' a value"):
        audit(content)
    assert audit(content, mu=2)["verdict"] == ["right"]


def test_a_figure_below_the_range_of_floats_is_judged_by_its_digits(audit):
    """With no waiting room, the sojourn is one service: exp(-760) is 8.634e-331."""
    found = audit("lam,mu,sojourn.sf(1)\n1,760,8.63e-331\n2,760,9.63e-331\n", bdq.BirthDeath("lam", "mu", capacity=1))
    assert found["verdict"] == ["right", "wrong"]


@pytest.mark.parametrize("content", ["Sizes for μ = 2\nrho,Ls\n0.5,3.00\n", "Times for μ = 1\nrho,Ws\n0.5,3.00\n"])
def test_a_title_that_cannot_matter_leaves_a_wrong_figure_wrong(audit, content):
    assert audit(content)["verdict"] == ["wrong"]


def test_a_value_that_is_not_read_is_said(audit):
    assert str(audit("Ls for μ = 2\nrho,Ls\n0.5,1.00\n")) == f"{all_right(1)} The value of 'mu' in row 1 is not used."
    with pytest.raises(bdq.ModelError, match=r"In row 4.*row 3 may give 'mu'"):
        audit("rho,Ws\n0.5,1.00\nA faster server with mu = 4\n0.5,0.50\n", mu=2)


def test_a_default_beside_an_unknown_column_of_numbers_is_said(audit):
    assert str(audit("rho,speed,Ls\n0.5,2,1.00\n")).endswith("Not checked: 'speed'. It is assumed that mu = 1.")
    assert str(audit("rho,Ws\n0.5,1.00\n")).endswith("1 wrong. It is assumed that mu = 1.")
    assert str(audit("rho,Ls\n0.5,2.00\n")).endswith("1 wrong.")
    assert str(audit("rho,c,Ls\n0.5,7,1.00\n", servers=1, mu=1)) == f"{all_right(1)} Not checked: 'c'."


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rho,sevrers,Ls\n0.5,2,0.533\n", "'sevrers'.*may mean 'servers'"),
        ("rho,K,Ls\n0.5,2,0.571\n", "'K'.*may mean 'capacity'"),
        ("rho,muu,Ws\n0.5,2,1\n", "'muu'.*may mean 'mu'"),
        ("rho,servce rate,Ws\n0.5,2,1\n", "may mean 'mu'"),
        ("rho,tellers,Ls\n0.5,1,1.000\n0.5,2,0.533\n", "row 3.*'tellers'"),
        ("lam,muu,Ws\n1,2,1\n", "'mu' has no value.*'muu'"),
        ("?,Ls\n0.5,1\n", "UTF-8"),
        ("rho,RHO,Ls\n0.5,0.5,1\n", "given twice"),
        ("rho,Ls,Remarks\n0.5,,3\n", "no column of a measure|nothing to check"),
        ("lam,mu,Ws\n1/h,1/h,min\n1,2,60\n", "hours and minutes"),
        ("rho,p0\n,×10^-3\n0.5,500\n", "two ways"),
        ("mu rho Ws\n2 0.5 1.00\n0.75 2.00\n", "Row 3 has 2 cells"),
        ("rho,Ls\n0.5,1\n\nlam,Ws\n1,1\n", "second table begins in row 4"),
        ("rho,Ls\n0.5,1.00\n0.75;3.00\n", "row 3"),
        ("rho,p0\n0.5,0.500(3)\n", "neither a number"),
        ("rho,Ls\n0.5,1.00\n\nrho,Cost\n0.6,12.00\n", "second table begins in row 4"),
        ("rho,Ls\n0.5,1.00\nLq\n0.5,0.50\n", "second table begins in row 3"),
        ("rho,Ls\n0.5,1.00\nload,cost\n0.6,12.00\n", "second table begins in row 3"),
        ("rho,1/μ,Ws\n0.5,2,4.00\n", "a formula cannot set a rate"),
        ("rho,mu (kbps),Ws\n0.5,2,1.00\n", "may mean 'mu'"),
        ("rho,mu,Ws (mu=4)\n0.5,2,0.50\n", "'mu' is given twice"),
        ("rho,Ws\n0.5,1.00\nmu = 2\n0.5,0.50\nmu = 4\n", "unclear where the 'mu' of row 5"),
        ("rho,p0 (10^-3)\n0.5,500\n", "a label or a scale"),
        ("rho,Ls\n0.8²,4.00\n", "not one number"),
        ("rho,Ls\n0.5 (2),1.00\n", "not one number"),
        (r"$\rho$ & L \\ 0.8\textsuperscript{2} & 4.00 \\", "not one number"),
        (r"$\rho$ & L \\ 0.6 & 1.5\textsuperscript{2} \\", "neither a number"),
        (r"\begin{tabular}{cr@{.}l} $\rho$ & \multicolumn{2}{c}{L} \\ 0.6 & 1 & 5 \end{tabular}", "decimal mark"),
        (b"{\\rtf1 rho", "rich text"),
        (b"<html><table>", "HTML"),
    ],
)
def test_what_could_be_misread_is_refused(audit, content, message):
    with pytest.raises(bdq.ModelError, match=message):
        audit(content)


def test_a_heading_between_two_names_is_refused(audit):
    with pytest.raises(bdq.ModelError, match="'NU' may mean Nu or nu"):
        audit("NU,Ls\n1,2\n", bdq.BirthDeath("nu", "Nu*n"))


@pytest.mark.parametrize("export", ["to_csv", "to_text", "to_markdown", "to_latex"])
def test_an_exported_table_is_read_whole(audit, export):
    table = bdq.table(MM1, ["Ls*(1 + rho)", "2*Ls + 5*Lq", "-Wq"], lam=[1, 1200, 2400], mu=2000, capacity=[3, None])
    assert str(audit(getattr(table, export)(decimals=3), mu=2000)) == all_right(18)
    assert str(audit(getattr(bdq.table(MM1, ["Ls", "Lq"], rho=2), export)(), rho=2)) == all_right(2)


def test_the_bars_of_markdown_are_no_columns(audit):
    queue = bdq.Queue(bdq.Poisson(1), bdq.Exponential(2), buffer=0)
    assert str(audit("| admission | loss |\n| --- | --: |\n| reject | 0.333 |\n", queue)) == all_right(1)


def test_a_name_that_begins_with_a_tilde_is_a_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    (tmp_path / "~draft.csv").write_text("rho,Ls\n0.5,1.00\n")
    assert [str(bdq.check(MM1, table=x)) for x in ("~draft.csv", "~/~draft.csv")] == [all_right(1)] * 2
    with pytest.raises(bdq.ModelError, match="Cannot read the table ~other"):
        bdq.check(MM1, table="~other.csv")
