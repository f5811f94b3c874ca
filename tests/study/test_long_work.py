"""Executors, sweeps in one pass, and interruptions."""

import math
import multiprocessing
import pathlib
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from fractions import Fraction

import gmpy2
import mpmath
import numpy as np
import pytest
from helpers import assert_close
from queues import ARRIVALS

import bdq
from bdq.study.tables import cells

MM1K = {"chain": bdq.catalog["M/M/1/K"], "queue": bdq.Queue(bdq.Poisson("rho"), bdq.Gamma(1, 1), capacity="K")}
SIZES = range(1, 13)


def assert_right(digits, executor):
    losses = bdq.table(MM1K, "loss", rho=0.5, K=SIZES, digits=digits, executor=executor)["loss"]
    for loss, size in zip(losses, [*SIZES, *SIZES], strict=True):
        assert_close(loss, Fraction(1, 2 ** (size + 1) - 1), 10.0 ** -(digits or 10))


def test_threads_at_mixed_precisions_do_not_disturb_each_other():
    with ThreadPoolExecutor(4) as workers, ThreadPoolExecutor(4) as callers:
        tables = list(
            callers.map(
                lambda d: bdq.table(MM1K, "loss", rho=0.5, K=SIZES, digits=d, executor=workers), [None, 20, 90, 45]
            )
        )
    for table in tables:
        for loss, size in zip(table["loss"], [*SIZES, *SIZES], strict=True):
            assert_close(loss, Fraction(1, 2 ** (size + 1) - 1), 10.0 ** -(table.digits or 10))


def test_processes_return_every_digit():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        assert_right(60, executor)


@pytest.mark.slow
def test_a_local_dask_cluster_returns_every_digit():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_right(40, client.get_executor())


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (bdq.catalog["III"], {}),
        (bdq.catalog["MM1"], {}),
        (bdq.catalog["M/M/c/K"], {"c": 3, "K": 20}),
        (bdq.catalog["Erlang A"], {"c": 4, "theta": 0.3}),
        (bdq.catalog["Machine repair"], {"c": 2, "M": 9}),
        (bdq.BirthDeath("lam/9 if n < 30 else 20lam if n < 90 else lam/9", "mu"), {}),
        (bdq.BirthDeath("lam*(1 + (n - 60)^2/900)/5", "mu*(1 + n^3/1e5)"), {}),
    ],
)
def test_a_sweep_in_one_pass_agrees_with_single_solutions(model, params, monkeypatch):
    measures = [
        "p0",
        "p(3)",
        "tail(6)",
        "var",
        "mu*Wq",
        "utilization",
        "mu_eff",
        "loss",
        "p_wait",
        "busy_period",
        "Ls - Lq",
    ]
    loads, single, honest = np.geomspace(1e-3, 1.5, 120), [], cells.rows
    monkeypatch.setattr(cells, "rows", lambda points, bits: single.extend(points) or honest(points, bits))
    table = bdq.table(model, measures, rho=loads, **params)
    assert len(single) < 60
    for row in range(0, 120, 17):
        if table["p0"][row] is None:
            assert loads[row] >= 1
            continue
        true = model.solve(rho=loads[row], **params)
        for name in measures:
            assert_close(table[name][row], true[name])


def test_a_sweep_still_rounds_ties_and_refuses_bad_points():
    assert bdq.table(bdq.catalog["MM1"], "p0", rho=[0.125] * 100).to_csv(decimals=2).endswith("0.125,0.88\n")
    with pytest.raises(bdq.ModelError, match="n = 5"):
        bdq.table(bdq.BirthDeath("a - n", 1), "Ls", a=[4] * 100 + [4.5])


def test_an_interruption_changes_no_precision_and_leaves_no_partial_file(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    before = mpmath.mp.prec, gmpy2.get_context().precision, np.geterr()
    monkeypatch.setattr("bdq.numeric.queue.steady.embedded.by_levels", interrupt)
    with pytest.raises(KeyboardInterrupt):
        _ = bdq.Queue(ARRIVALS, bdq.Deterministic(0.2), buffer=5).solve(200).loss
    assert (mpmath.mp.prec, gmpy2.get_context().precision, np.geterr()) == before
    (tmp_path / "table.csv").write_text("old")
    monkeypatch.setattr(pathlib.Path, "replace", interrupt)
    with pytest.raises(KeyboardInterrupt):
        bdq.table(bdq.catalog["MM1"], rho=[0.5]).to_csv(tmp_path / "table.csv")
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("table.csv", "old")]


def test_every_public_name_loads_without_the_extras():
    script = "import sys; from bdq import *; print({'matplotlib', 'pandas', 'scipy', 'tqdm'} & sys.modules.keys())"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "set()\n"
    )


def test_threads_leave_the_global_precision_alone():
    """sympy sets it whenever it asks for the sign of log(2 + k)."""
    model, interval = bdq.Queue(bdq.Poisson(0.5), bdq.Exponential("log(2+k)"), capacity=3), sys.getswitchinterval()
    inside, crowds = set(), []

    def watch(frame, event, _):
        if event == "call" and type(frame.f_locals.get("self")).__name__ == "PrecisionManager":
            {"__enter__": inside.add, "__exit__": inside.discard}.get(frame.f_code.co_name, id)(threading.get_ident())
            crowds.append(len(inside))
            time.sleep(1e-4)

    def own(k):
        return bdq.Queue(bdq.Poisson(0.5), bdq.Exponential(f"log({k})"), capacity=1).solve().loss

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4, initializer=sys.settrace, initargs=(watch,)) as pool:
            others = pool.map(own, range(5000, 5008))
            found = bdq.table(model, "p0", k=range(4000, 4008), executor=pool)["p0"]
            assert list(others) == pytest.approx([0.5 / (0.5 + math.log(k)) for k in range(5000, 5008)], rel=1e-10)
    finally:
        sys.setswitchinterval(interval)
    loads = [0.5 / math.log(2 + k) for k in range(4000, 4008)]
    assert list(found) == pytest.approx([(1 - x) / (1 - x**4) for x in loads], rel=1e-10)
    assert (max(crowds), mpmath.mp.dps) == (1, 15)
