"""The manual says what the product does. Its Python examples run as doctests."""

import re
from pathlib import Path

import bdq
from bdq.cli import main
from bdq.core import measures
from bdq.core.parsing import parser

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def test_every_link_leads_to_a_file():
    pattern = r'(?:\]\(|src=")([^)#"]+)'
    links = [path.parent / link for path, text in PAGES.items() for link in re.findall(pattern, text)]
    assert [link for link in links if not link.exists()] == []


def test_the_commands_for_windows_are_those_for_other_systems():
    posix, windows = (re.search(f"```{kind}\n(.*?)```", PAGES[ROOT / "README.md"], re.S)[1] for kind in ("sh", "bat"))
    steps = dict.fromkeys(re.split(" && |\n", posix.strip().replace("python3", "py")))
    assert [x.replace(".venv/bin/", ".venv\\Scripts\\") for x in steps] == [x for x in windows.splitlines() if x]


def test_the_reference_is_complete():
    for measure in [
        *measures.QUEUE.values(),
        *measures.CHAIN.values(),
        *measures.time_measures("T", "passage", "end", "wait").values(),
    ]:
        assert f"| {measure.definition} |" in PAGES[ROOT / "docs/measures.md"]
    assert set(parser.FUNCTIONS) - {"ceiling"} <= set(re.findall(r"\w+", PAGES[ROOT / "docs/syntax.md"]))
    options = {x.opts[0] for command in main.commands.values() for x in command.params if x.opts[0].startswith("--")}
    assert options - {"--output"} <= set(re.findall(r"--\w+", PAGES[ROOT / "docs/command-line.md"]))
    assert set(bdq.__all__) <= set(re.findall(r"\w+", " ".join(PAGES.values())))
