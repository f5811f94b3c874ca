import csv
import io

import pytest
from click.testing import CliRunner
from helpers import DATA, rows

import bdq
from bdq.cli import main

MODEL = bdq.catalog["III"]
PRINTED = DATA / "narayanan_2_III.tsv"
CLEAN = [
    ["ρ", "p_0", "L_S", "μW_S", "λ*"],
    ["0.1", "0.9070", "0.0950", "1", "0.9531λ"],
    ["0.5", "0.6385", "0.5060", "–", "0.8120λ"],
]
VERDICTS = ["right", "off in the last digits", "right", "right", "right", "wrong", "not printed", "right"]


def separated(table, delimiter=",", **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=delimiter, **options).writerows(table)
    return buffer.getvalue()


def audit(tmp_path, content, model=MODEL, **params):
    (tmp_path / "table").write_bytes(content if isinstance(content, bytes) else content.encode())
    return bdq.check(model, table=tmp_path / "table", **params)


def test_the_printed_table_2_iii_has_the_known_wrong_cells():
    known = [row for row in rows("narayanan_tables.csv") if row["table"] == "2.III"]
    found = bdq.check(MODEL, table=PRINTED)
    assert [x == "wrong" for x in found["verdict"]] == [row["agrees"] == "no" for row in known]
    assert all(row["agrees"] == "yes" for x, row in zip(found["verdict"], known, strict=True) if x == "right")
    assert found["true"] == pytest.approx([float(row["value"]) for row in known], rel=1e-10)


def test_the_command_fails_on_the_printed_table_and_passes_the_corrected_one(tmp_path):
    run = CliRunner().invoke(main, ["check", "lam/(n+1)", "n*mu", str(PRINTED)])
    assert run.exit_code == 1
    assert "0.0929935" in run.output
    table = bdq.table(
        MODEL, ["p0", "Ls", "mu*Ws", "lam_eff/lam", "mu_eff/mu", "utilization", "p(9)", "sojourn.var"], rho=[0.1, 0.99]
    )
    for text in (
        table.to_csv(),
        table.to_text(),
        table.to_markdown(),
        table.to_latex(caption="A & B"),
        table.to_latex(long=True),
    ):
        (tmp_path / "right").write_text(text)
        run = CliRunner().invoke(main, ["check", "--model", "III", str(tmp_path / "right")])
        assert (run.exit_code, run.output) == (0, "16 checked: 16 right, 0 wrong.\n")


@pytest.mark.parametrize(
    "content",
    [
        separated(CLEAN),
        separated(CLEAN).encode("utf-8-sig"),
        separated(CLEAN, "\t").encode("utf-16"),
        separated(CLEAN, "\t").encode("utf-16-le"),
        separated(CLEAN, ";").replace(".", ","),
        "sep=;\n" + separated(CLEAN, ";").replace(".", ","),
        separated([[x.replace(".", ",") for x in row] for row in CLEAN]),
        separated(
            [["Table 3, model III", "", "", "", ""], [""] * 5, *CLEAN[:2], [""] * 5, CLEAN[2], [], ["Source: a thesis"]]
        ),
        "Table 3: results for rho = 0.1, 0.5\n\n" + separated(CLEAN, lineterminator="\r"),
        separated([["", *row, ""] for row in CLEAN], quoting=csv.QUOTE_ALL),
        separated(zip(*CLEAN, strict=True)),
        r"""\begin{tabular}{|c|c|c|c|c|} \hline % a comment & more
        $\rho$ & $p_{0}$ & $L_{\mathrm{S}}$ & $\mu W_S$ & $\lambda^{*}$ \\ \hline
        0.1 & \textbf{0.9070} & $9.50 \times 10^{-2}$ & 1 & $0.9531\lambda$ \\
        0.5 & .6385 & 0.5060 & -- & $0.8120\,\lambda$ \\ \hline \end{tabular}""",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert audit(tmp_path, content)["verdict"] == VERDICTS


def test_a_thousands_mark_is_told_from_a_decimal_one(tmp_path):
    for text in ("rho;Ls\n2.500;49,75\n", 'rho,Ls\n"2,500",49.75\n', "rho;Ls\n2 500;49,75\n"):
        assert audit(tmp_path, text)["verdict"] == ["right"]


def test_a_dash_is_right_where_the_queue_is_unstable(tmp_path):
    assert audit(tmp_path, "rho,Ls\n1.5,-\n2,∞\n3,1.5\n", bdq.catalog["MM1"])["verdict"] == ["right", "right", "wrong"]


def test_a_queues_table_with_a_parameter_given_beside_it(tmp_path):
    queue = bdq.Queue(bdq.Poisson("a"), bdq.Exponential(2))
    assert audit(tmp_path, "buffer;P_loss\n0;33,3%\n1;1,43E-01\n", queue, a=1)["verdict"] == ["right", "right"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("rho,Foo\n0.1,1\n", "no column of a measure.*'Foo'"),
        ("rho,p0\n0,1,0,9\n", "Row 2 has 4 cells under 2 headings"),
        ("rho,p0,Ls\n0.1,0.9,1\n0.2,oops,1\n", "row 3, column 'p0'"),
        ("rho,p0\n0.1,oops\n0.2,0.8\n", "oops"),
        ("p0,Ls\n0.9,0.1\n", "no value"),
        ("", "no table"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(bdq.ModelError, match=message):
        audit(tmp_path, content)


def test_a_wrong_formula_gets_a_counterexample():
    assert bdq.check(MODEL, Ls="sqrt(rho)*besseli(1, 2sqrt(rho))/besseli(0, 2sqrt(rho))", p="p0*rho^n/n!^2").ok
    assert bdq.check(MODEL, Ls="√ρ I₁(2√ρ)/I_0(2√ρ)").ok
    (finding,) = bdq.check(bdq.catalog["MM1"], Ws="1/(1 - rho)").wrong
    assert finding.true == pytest.approx(1 / (float(finding.at["mu"]) * (1 - float(finding.at["rho"]))), rel=1e-12)
    assert not bdq.check(bdq.catalog["MM1"], Ls="rho/(1 - rho) + 1e-15").ok
