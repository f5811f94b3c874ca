"""The command line with the code pages and the argument handling of Windows."""

import io
import os
import runpy
import sys
from types import SimpleNamespace

import click.core
import pytest

from bdq.cli import main


class Terminal(io.BytesIO):
    def isatty(self):
        return True


def run(monkeypatch, arguments, encoding, device=io.BytesIO):
    """The status, and the bytes on stdout and stderr, where both start with this encoding and Windows's line ends."""
    streams = [io.TextIOWrapper(device(), encoding, newline="\r\n", write_through=True) for _ in range(2)]
    with monkeypatch.context() as patch, pytest.raises(SystemExit) as end:
        patch.setattr(sys, "stdout", streams[0])
        patch.setattr(sys, "stderr", streams[1])
        main(arguments)
    return end.value.code, *(x.buffer.getvalue() for x in streams)


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_redirected_output_loses_nothing(encoding, monkeypatch):
    for arguments in [["--help"], *([name, "--help"] for name in main.commands), ["models"]]:
        assert run(monkeypatch, arguments, encoding)[0] == 0
    assert "λ_n" in run(monkeypatch, ["derive", "--help"], encoding)[1].decode()
    assert run(monkeypatch, ["derive", "λ", "μ", "--set", "ρ=0.5", "-m", "Ls"], encoding)[:2] == (0, b"Ls = 1\r\n")
    status, _, complaint = run(monkeypatch, ["table", "λ", "μ", "--set", "θ=1"], encoding)
    assert status == 2
    assert "'θ'" in complaint.decode()


@pytest.mark.parametrize("kind", ["text", "csv", "markdown", "latex"])
def test_a_piped_table_with_dashes_passes_its_own_check(kind, monkeypatch, tmp_path):
    arguments = ["table", "lam", "mu", "--set", "ρ=0.5,0.7,2", "-m", "Ls,μ*Ws", "--format", kind]
    _, table, note = run(monkeypatch, arguments, "cp1252")
    assert b"stable if rho < 1" in note
    assert b"stable" not in table
    (tmp_path / "table").write_bytes(table)
    status, verdict, _ = run(monkeypatch, ["check", "lam", "mu", str(tmp_path / "table")], "cp1252")
    assert status == 0
    assert b"6 checked" in verdict


def test_a_terminal_without_greek_gets_the_names_of_the_letters(monkeypatch):
    status, table, _ = run(monkeypatch, ["table", "lam", "mu", "--set", "ρ=0.5", "-m", "Ls"], "cp1252", Terminal)
    assert (status, table.split()[:2]) == (0, [b"rho", b"Ls"])


@pytest.mark.parametrize("start", [main, lambda: runpy.run_module("bdq", run_name="__main__")])
def test_windows_takes_no_rate_for_a_pattern_of_files(start, monkeypatch, tmp_path, capsys):
    (tmp_path / "notes.bib").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**vars(os) | {"name": "nt"}))
    monkeypatch.setattr(sys, "argv", ["bdq", "derive", "a", "n*b", "-m", "Ls"])
    with pytest.raises(SystemExit):
        start()
    assert capsys.readouterr().out == "Ls = a/b\n"
