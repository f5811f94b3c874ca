"""The examples in the docstrings and the manual run in an empty folder, and draw without a screen."""

from collections.abc import Iterator

import matplotlib
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def scratch_folder(request: pytest.FixtureRequest) -> Iterator[None]:
    from matplotlib import pyplot

    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    pyplot.close("all")
