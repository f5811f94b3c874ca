"""The manual says what the product does. Its Python examples run as doctests."""

import re
from pathlib import Path

import bdq
from bdq.cli import main
from bdq.core import measures, parser

ROOT = Path(__file__).parent.parent
PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def test_every_link_leads_to_a_file():
    links = [path.parent / link for path, text in PAGES.items() for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text)]
    assert [link for link in links if not link.exists()] == []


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
