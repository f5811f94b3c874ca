"""The examples in the docstrings and the manual run in an empty folder, and draw without a screen."""

import os
from collections.abc import Iterator

import matplotlib
import numpy as np
import pytest
from sympy.external.gmpy import GROUND_TYPES

matplotlib.use("agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For the workers of pytest -n, which already fill the cores.


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--no-long-doubles", action="store_true", help="Compute as on Windows and on Apple silicon.")
    parser.addoption("--python-flint", action="store_true", help="Fail unless sympy builds on python-flint.")


def pytest_configure(config: pytest.Config) -> None:
    if config.getoption("--no-long-doubles"):
        np.longdouble = np.float64
    if config.getoption("--python-flint") and GROUND_TYPES != "flint":
        raise pytest.UsageError(f"sympy builds on {GROUND_TYPES}. Install a version of python-flint that it accepts.")


@pytest.fixture(autouse=True)
def scratch_folder(request: pytest.FixtureRequest) -> Iterator[None]:
    from matplotlib import pyplot

    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
    yield
    pyplot.close("all")
