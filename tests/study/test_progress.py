"""The line that long work shows. Each test's work lasts until the line has appeared."""

import io
import multiprocessing
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

import bdq
from bdq.core import progress
from bdq.core.progress import busy


class Terminal(io.StringIO):
    def isatty(self):
        return True

    def visible(self):
        line = ""
        for part in self.getvalue().split("\r"):
            line = part + line[len(part) :]
        return line.strip()


@pytest.fixture(autouse=True)
def no_delay(monkeypatch):
    for name, seconds in ("DELAY", 0), ("_TICK", 0.002), ("_IDLE", 0.02):
        monkeypatch.setattr(progress, name, seconds)
    monkeypatch.delenv("TQDM_DISABLE", raising=False)


def terminal(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    return screen


def wait_for(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


def waiting_for(screen, words):
    """A model that cannot be solved before these words are on the screen."""
    return bdq.BirthDeath(lambda n: wait_for(lambda: words in screen.getvalue()) or 1, "mu", capacity=2)


@pytest.mark.parametrize(
    ("words", "work"),
    [
        ("solving the model [00:0", lambda model: model.solve(mu=1)),
        ("0/2 rows", lambda model: bdq.table(model, "Ls", mu=[1, 2])),
        ("finding where Ls = 1", lambda model: bdq.find(model, "Ls = 1", mu=(0.5, 2))),
        ("optimising Ls", lambda model: bdq.optimize(model, "Ls", mu=[1, 2])),
    ],
)
def test_the_outermost_work_shows_and_leaves_nothing(words, work, monkeypatch):
    screen = terminal(monkeypatch)
    work(waiting_for(screen, words))
    assert screen.visible() == ""
    assert len({line.split()[0] for line in screen.getvalue().split("\r") if line.strip()}) == 1
    wait_for(lambda: "bdq progress" not in [x.name for x in threading.enumerate()])


def test_a_derivation_names_its_measure(monkeypatch):
    formulas, screen = bdq.catalog["MM1"].derive(), terminal(monkeypatch)
    monkeypatch.setattr(type(formulas), "_read", lambda *_: wait_for(lambda: "deriving Ls" in screen.visible()))
    _ = formulas.Ls
    assert screen.visible() == ""


def test_an_interruption_erases_the_line_though_its_loop_lives_on(monkeypatch):
    screen, loop = terminal(monkeypatch), []

    @busy("counting")
    def work():
        loop.append(iter(progress.progress(range(3), 3, "step")))
        next(loop[0])
        wait_for(lambda: "0/3 steps" in screen.visible())
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert screen.visible() == ""


def test_threads_share_one_line_and_one_watcher(monkeypatch):
    screen = terminal(monkeypatch)

    @busy("task {k}")
    def work(k):
        wait_for(lambda: f"task {k}" in screen.visible())
        return sum(x.name == "bdq progress" for x in threading.enumerate())

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(3))) == [1, 1, 1]
    assert screen.visible() == ""


def kernel(monkeypatch, is_interactive):
    """The messages that a notebook would get."""
    sent = []
    publisher = SimpleNamespace(publish=lambda data, transient, update: sent.append((data, transient, update)))
    shell = SimpleNamespace(kernel=1, display_pub=publisher, parent_header={"content": {"allow_stdin": is_interactive}})
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    return sent


def test_a_notebook_gets_one_output_that_is_taken_back(monkeypatch, capsys):
    sent = kernel(monkeypatch, is_interactive=True)
    busy("deriving")(wait_for)(lambda: sent)
    (first, name, is_update), *_, last = sent
    assert first["text/plain"].startswith("deriving [00:")
    assert not is_update
    assert last == ({}, name, True)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("place", ["pipe", "batch", "pool", "disabled"])
def test_nothing_shows_where_nobody_watches(place, monkeypatch):
    screen, sent = terminal(monkeypatch), kernel(monkeypatch, is_interactive=False) if place == "batch" else []
    if place == "pipe":
        screen.isatty = lambda: False
    if place == "pool":
        monkeypatch.setattr(multiprocessing, "parent_process", object)
    if place == "disabled":
        monkeypatch.setenv("TQDM_DISABLE", "1")
    busy("sleeping")(time.sleep)(0.05)
    assert (screen.getvalue(), sent) == ("", [])
