import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from bdq import catalog
from bdq.cli import main

ROOT = Path(__file__).parents[2]
SHOWN = [
    match.groups()
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for match in re.finditer(r"^\$ bdq (.*)\n((?:(?!\$ |```).*\n)*)", page.read_text(encoding="utf-8"), re.MULTILINE)
]


def run(command):
    return CliRunner().invoke(main, shlex.split(command))


@pytest.mark.parametrize(("command", "shown"), SHOWN, ids=[command for command, _ in SHOWN])
def test_the_manual_shows_what_the_commands_print(command, shown, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert re.fullmatch(re.escape(shown).replace(r"\.\.\.", ".*"), run(command).output, re.DOTALL)


def test_derive_prints_the_bessel_forms():
    assert "sqrt(rho)*besseli(1, 2*sqrt(rho))/besseli(0, 2*sqrt(rho))" in run('derive "lam/(n+1)" n*mu').stdout
    assert r"W_s &= \frac{1}{\mu}" in run("derive --model III --latex").stdout


def test_options_reach_the_model():
    erlang_b = "table lam n*mu --servers 2 --capacity 2 --set rho=1 --measures loss,p(1) --format csv --decimals 2"
    assert run(erlang_b).stdout == "rho,loss,p(1)\n1,0.20,0.40\n"
    assert run("table --model M/M/c --servers 2 --set rho=1 -m p0 --format csv --decimals 3").stdout.endswith("0.333\n")
    assert run("table lam mu --abandon mu --set rho=1 -m Ls --format csv --decimals 3").stdout.endswith("1.000\n")


def test_a_range_includes_its_end_and_the_file_ending_picks_the_format(tmp_path):
    path = tmp_path / "out.csv"
    assert run(f"table lam mu --set rho=0.1:0.3:0.1 -m p0 --decimals 1 -o {path.as_posix()}").exit_code == 0
    assert path.read_text() == "rho,p0\n0.1,0.9\n0.2,0.8\n0.3,0.7\n"


def test_models_lists_the_catalog():
    lines = run("models").stdout.splitlines()[2:]
    assert [line.split("  ")[0] for line in lines] == list(catalog)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("derive lam/2n mu", "ambiguous"),
        ("derive lam", "two rates"),
        ("derive lam mu --model I", "two rates"),
        ("derive --model IIII", "Did you mean"),
        ("derive lam*n^2+1 mu", "no steady state"),
        ("table lam mu", "no values"),
        ("table lam mu --set rho", "rho=0.1"),
        ("table lam mu --set rho=0.5 -m Lz", "Did you mean"),
        ("table lam mu --set rho=0.5 --decimals 1000000000", "decimals"),
        ("table lam mu --set rho=0.5 -o .", "Cannot write"),
    ],
)
def test_an_error_is_a_short_message_on_stderr(command, message):
    result = run(command)
    assert result.exit_code == 2
    assert message in result.stderr
    assert not result.stdout


@pytest.mark.parametrize(("values", "message"), [("0.1:0.9", "one value only"), ("0,05", "each comma starts")])
def test_a_likely_slip_in_a_list_of_values_is_named(values, message):
    assert message in run(f"table lam mu --set rho={values} --measures p0").stderr


def test_text_never_replaces_a_workbook(tmp_path):
    (book := tmp_path / "book.xlsx").write_bytes(b"PK")
    assert "write a .csv" in run(f"table lam mu --set rho=0.5 -o '{book}'").stderr
    assert book.read_bytes() == b"PK"
