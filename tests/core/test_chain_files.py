"""A chain's text as people type it, paste it and save it."""

from pathlib import Path

import pytest

import bdq
from bdq import Chain

PLAIN = """state n in 0..K, mode in {off, on}
serving = (mode == on)
(n, mode) -> (n+1, mode) at lam/2
(n, on) -> (n-1, on) at 0.001*mu if n >= 2
(n, off) -> (n+k, on) at theta if n != 0 for k in 0..1
"""


def meaning(chain):
    return (
        chain._rules.coordinates,
        chain._source.formulas,
        [x[:6] for x in chain._rules.rules],
    )


TYPED = [
    *({"->": x} for x in ("⇒", "=>", "-->", "—>", "➔", "\uf0e0", r"\to", r"$\rightarrow$")),
    *({"n-1": f"n{x}1"} for x in "−–—‑"),
    *({"0.001*": x} for x in ("1×10^-3 ", "10⁻³∙", "1E-3 ∗ ")),
    *({"\n": x} for x in ("\r", "\v", "\u2028", ";\n", "\n• ", "\n- ", "\n% a comment\n", "\n// a comment\n")),
    {" ": "\u00a0"},
    {"serving": "ser\u00adving\u200e", ">=": "⩾", "!=": "<>", " = ": " := "},
    {"lam": "\uf06c", "mu": "𝜇", "theta": "ϑ"},
    {"state": "State:", " at ": " AT ", " if ": " If ", " for ": " FOR ", " in ": " IN "},
    {" at ": " @ ", "0..K": "0 . . . K"},
    {"state": "```text\n1. state", "\nserving": "\n2) serving", "0..1\n": "0..1\n```"},
    {"state": '"state', "on}": 'on}"'},
]


@pytest.mark.parametrize("changes", TYPED)
def test_a_chain_means_the_same_however_it_was_typed(changes):
    text = PLAIN.rstrip() if "\n" in changes else PLAIN
    for old, new in changes.items():
        text = text.replace(old, new)
    assert meaning(Chain(text)) == meaning(Chain(PLAIN))


@pytest.mark.parametrize(
    ("changes", "encoding"),
    [
        ({"lam": "λ", "mu": "μ", "theta": "θ", "state": "# Ουρά με διακοπές\nstate"}, "cp1253"),
        ({"theta": "θ"}, "cp1253"),
        ({"*mu": "×µ", "lam/2": "lam ÷ 2", "n-1": "n–1", "..K": "…K"}, "cp1252"),
        ({"*mu": " × mu", "state": "# Il servente è in ferie, à côté\nstate"}, "cp1252"),
        ({"state": "# Очередь\nstate"}, "cp1251"),
    ],
)
def test_a_file_in_a_windows_code_page_is_read(changes, encoding, tmp_path):
    text = PLAIN
    for old, new in changes.items():
        text = text.replace(old, new)
    (path := tmp_path / "saved.chain.txt").write_bytes(text.encode(encoding))
    assert meaning(Chain(path)) == meaning(Chain(PLAIN))


def test_words_that_look_like_keywords_stay_names():
    chain = Chain("state n in 0..1\nStart = 2\nServers = 3\nState: 0 -> 1 at Start At\n1 -> 0 at Servers")
    assert chain.solve(At=3).Ls == pytest.approx(2 / 3, rel=1e-14)


def test_curly_quotes_are_quotes():
    assert Chain(PLAIN).solve(lam=1, mu=1, theta=1, K=2)["state(0, “off”)"] == 0


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("serving", "Serving").encode(), "Line 2: Write 'serving' in small letters"),
        (PLAIN.replace("lam", "λ").encode("cp1252", "replace"), "Line 3: .*UTF-8"),
        (b"{\\rtf1\\ansi state n in 0..}", "rich text"),
        (b"PK\x03\x04", "plain text"),
    ],
)
def test_what_an_editor_has_spoilt_is_named(content, message, tmp_path):
    (path := tmp_path / "saved.chain").write_bytes(content)
    with pytest.raises(bdq.ModelError, match=message):
        Chain(path)


def test_a_hidden_ending_is_pointed_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("~draft.chain.txt").write_text(PLAIN)
    assert meaning(Chain(Path("~draft.chain.txt"))) == meaning(Chain(PLAIN))
    with pytest.raises(bdq.ModelError, match=r"There is a file ~draft\.chain\.txt"):
        Chain(Path("~draft.chain"))
