"""Where exports go, and what becomes of a user's text in them."""

import csv
import io
import os
import pathlib
import shutil
import sys
import unicodedata

import pytest
from helpers import article, compile_tex, needs_tex
from matplotlib.figure import Figure

import bdq
from bdq.export.text import latex_text

MM1 = bdq.catalog["MM1"]
TABLE = bdq.table(MM1, "p0", rho=[0.5])
CSV = "rho,p0\n0.5,0.5000000000\n"
posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no such files")


def test_a_read_only_file_is_refused_even_for_root(tmp_path):
    path = tmp_path / "final.csv"
    path.write_text("old")
    path.chmod(0o444)
    with pytest.raises(bdq.ModelError, match="read-only"):
        TABLE.to_csv(path)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_a_file_that_windows_has_locked_is_kept_and_a_drive_needs_no_permissions(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Access is denied")

    path = tmp_path / "open.csv"
    path.write_text("old")
    monkeypatch.setattr(shutil, "copymode", refuse)
    TABLE.to_csv(path)
    monkeypatch.setattr(pathlib.Path, "replace", refuse)
    with pytest.raises(bdq.ModelError, match="open in another program"):
        TABLE.to_text(path)
    assert [x.read_bytes() for x in tmp_path.iterdir()] == [CSV.encode()]


@posix
@pytest.mark.parametrize("mode", ["a", "w"])
def test_an_open_stream_is_added_to(mode, tmp_path):
    with open(tmp_path / "log", mode) as log:
        (tmp_path / "link").symlink_to(f"/dev/fd/{log.fileno()}")
        print("first", file=log, flush=True)
        TABLE.to_csv(f"/dev/fd/{log.fileno()}")
        TABLE.to_csv(tmp_path / "link")
        print("last", file=log)
    assert (tmp_path / "log").read_text() == f"first\n{CSV}{CSV}last\n"


@posix
def test_stdout_keeps_what_it_holds(capfd):
    print("first")
    TABLE.to_csv("/dev/stdout")
    assert capfd.readouterr().out == f"first\n{CSV}"


@posix
def test_pipes_and_links_stay_what_they_are(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        TABLE.to_csv(pipe)
        assert reader.read() == CSV
    with pytest.raises(bdq.ModelError, match="give that a name"):
        bdq.report(MM1, pipe, pdf=True)
    (tmp_path / "link").symlink_to("real")
    TABLE.to_csv(tmp_path / "link")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_text() == CSV
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(bdq.ModelError, match="form a loop"):
        TABLE.to_csv(tmp_path / "loop")


def test_a_tilde_means_home_only_as_a_folder(tmp_path, monkeypatch):
    (tmp_path / "home").mkdir()
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    TABLE.to_csv("~draft.csv")
    TABLE.to_csv("~/draft.csv")
    assert (tmp_path / "~draft.csv").read_text() == (tmp_path / "home" / "draft.csv").read_text() == CSV


def test_no_character_breaks_a_row_or_starts_a_formula():
    marks = [*map(chr, [*range(32), *range(127, 161)]), *"\u2028\u2029\u202e\u200b\ufeff\udc80;", ';"']
    names = [name for x in marks for name in (f"a{x}=1+1", f"{x}=1+1")] + ["＝1+1", "-1+1", "-e1"]
    table = bdq.table(dict.fromkeys(names, MM1), {"b\r@x": "p0"}, rho=0.5)
    for text, more in (table.to_csv(), 1), (table.to_text(), 2), (table.to_markdown(), 2):
        assert len(text.splitlines()) == len(names) + more
    for text in (table.to_csv(), table.to_text(), table.to_markdown(), table.to_latex(), table._repr_html_()):
        assert text.replace("\n", "").isprintable()
    for delimiter in ",;":
        cells = [cell for row in csv.reader(io.StringIO(table.to_csv()), delimiter=delimiter) for cell in row]
        assert not [x for x in cells if x.lstrip(' "').startswith(tuple("=＝+-@"))]


def test_signs_keep_their_meaning_in_latex():
    assert latex_text("𝜌′ ₹5 café") == r"$\rho$${}'$ Rs.5 café"
    assert latex_text("ροή") == r"$\rho o \acute{\eta}$"
    assert latex_text("1⅓ ≮ p₀") == r"1$\frac{1}{3}$ $\not <$ p${}_{0}$"
    assert "क" in latex_text("क")
    assert "[U+0915]" in latex_text("क")


@needs_tex
def test_every_kind_of_character_compiles(tmp_path):
    codes = [*range(0x530), *range(0x1E00, 0x2300), *range(0x2300, sys.maxunicode, 997), *range(0x1D6A8, 0x1D720)]
    words = [f"{x}{x}a{x}\u0323\u0302\u0303" if unicodedata.category(x) != "Cn" else x for x in map(chr, codes)]
    assert "Missing character" not in compile_tex(tmp_path, article("\n\n".join(map(latex_text, words))))


@needs_tex
def test_a_report_compiles_with_unicode_in_plain_text_and_in_latex(tmp_path):
    measures = {"Μέσος 𝜌′ очередь": "Ls", bdq.Latex("$𝜌 L_q$ «₹» 队"): "Lq"}
    bdq.report(MM1, tmp_path / "ουρά.pdf", title="Ουρά «₹» 😀", measures=measures, symbols={"mu": "ϑ"}, rho=[0.1, 0.5])
    assert (tmp_path / "ουρά.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("heading", "label"),
    [
        ("Ls if rho<0.3 else Lq", "Ls if rho<0.3 else Lq"),
        ("$5 or $6", r"\$5 or \$6"),
        (bdq.Latex(r"\textbf{Mean}~$L_s \le \tfrac12$, 50\%"), r"Mean $L_s \leq \frac{1}{2}$, 50%"),
        (bdq.Latex(r"$\unknown{x}$ and \(y\)"), r"\unknown{x} and $y$"),
        (bdq.Latex("$x^$ $"), r"x^ \$"),
    ],
)
def test_any_heading_can_be_drawn(heading, label):
    ax = bdq.table(MM1, {heading: "Ls if rho<0.3 else Lq"}, rho=[0.1, 0.5]).plot(Figure().subplots())
    ax.figure.savefig(io.BytesIO(), format="svg")
    assert ax.get_ylabel() == label
