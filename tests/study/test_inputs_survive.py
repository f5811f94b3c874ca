"""No command and no export writes over a file that it was made from."""

import os
from pathlib import Path

import pytest
from click.testing import CliRunner

import bdq
from bdq.cli import main

TEXT = "state n in 0..\nn -> n+1 at lam\nn -> n-1 at mu\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.chain").write_text(TEXT)
    Path("sub").mkdir()


def linked(make_link):
    try:
        make_link("m.chain", "link.txt")
    except OSError:
        pytest.skip("This system makes no such link.")
    return "link.txt"


def in_capitals():
    if not Path("M.CHAIN").exists():
        pytest.skip("This file system tells capitals from small letters.")
    return "M.CHAIN"


OTHER_PATHS = {
    "the same": lambda: "m.chain",
    "roundabout": lambda: "sub/../m.chain",
    "absolute": lambda: os.path.abspath("m.chain"),
    "symbolic link": lambda: linked(os.symlink),
    "hard link": lambda: linked(os.link),
    "capitals": in_capitals,
}


@pytest.mark.parametrize("command", [["table", "--set", "rho=0.5"], ["derive"], ["report"]], ids=lambda x: x[0])
@pytest.mark.parametrize("way", OTHER_PATHS)
def test_a_command_refuses_its_input_by_any_path(command, way):
    run = CliRunner().invoke(main, [*command, "--file", "m.chain", "-o", OTHER_PATHS[way]()])
    assert (run.exit_code, Path("m.chain").read_text()) == (2, TEXT)
    assert "destroy the input" in run.output


def test_a_copy_of_the_input_may_be_written_over():
    Path("sub/m.chain").write_text(TEXT)
    run = CliRunner().invoke(main, ["table", "--file", "m.chain", "--set", "rho=0.5", "-o", "sub/m.chain"])
    assert (run.exit_code, "Ls" in Path("sub/m.chain").read_text()) == (0, True)


@pytest.mark.parametrize(("source", "output"), [("m.tex", "m.pdf"), ("m.pdf", "m.tex")])
def test_the_second_file_of_a_report_is_no_input_either(source, output):
    Path(source).write_text(TEXT)
    with pytest.raises(bdq.ModelError, match="destroy the input"):
        bdq.report(bdq.Chain(Path(source)), output, pdf=True)
    assert (Path(source).read_text(), Path(output).exists()) == (TEXT, False)


@pytest.mark.parametrize(
    "export",
    [
        lambda chain: bdq.table(chain, ["Ls"], rho=0.5).to_csv,
        lambda chain: bdq.table({"a": lambda: chain.busy_period()}, ["mean"], rho=0.5).to_latex,
        lambda chain: bdq.compare(chain, ["Ls"], rho=0.5).to_markdown,
        lambda chain: bdq.check(chain, Ls="rho").to_text,
        lambda chain: chain.derive().steps().to_latex,
    ],
)
def test_an_export_refuses_the_file_of_its_model_even_from_another_folder(export, monkeypatch):
    write = export(bdq.Chain(Path("m.chain")))
    monkeypatch.chdir("sub")
    with pytest.raises(bdq.ModelError, match="destroy the input"):
        write("../m.chain")
    write("m.chain")
    assert Path("../m.chain").read_text() == TEXT != Path("m.chain").read_text()


def test_an_audit_does_not_replace_its_table():
    Path("t.csv").write_text("rho,Ls\n0.5,1.00\n")
    with pytest.raises(bdq.ModelError, match="destroy the input"):
        bdq.check(bdq.catalog["MM1"], table="t.csv").to_csv("./t.csv")
    assert Path("t.csv").read_text() == "rho,Ls\n0.5,1.00\n"
