"""bdq beside its peers. Each time runs from building the model to reading the measure."""

import math
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import mpmath
import numpy as np
import peers
import sympy as sp
from timing import Line, digits, timed

import bdq
from bdq.symbols import n


def queue(service: Any, capacity: int) -> Any:
    return bdq.Queue(bdq.MAP(peers.D0, peers.D1), service, capacity=capacity)


def _beside(work: str, own: Any, name: str, peer: Any, target: float, what: str, true: Any) -> Line:
    (mine, found), (theirs, other) = timed(own), timed(peer)
    right = digits(found, true), digits(other, true)
    return Line(work, mine, name, theirs, target, f"digits of {what}: {right[0]} and {right[1]}", right[0] >= 10)


def erlang() -> Iterator[Line]:
    """The true values come by the other route, for general laws."""
    yield _beside(
        "MAP/E₂/1/3001",
        lambda: queue(bdq.Erlang(2, 10), 3001).solve().Ls,
        "line-solver's `ldqbd`",
        lambda: peers.ldqbd_mean(10, 3001),
        3,
        "L_s",
        queue(bdq.Gamma(2, 10), 3001).solve().Ls,
    )
    yield _beside(
        "MAP/E₂/1/100001",
        lambda: queue(bdq.Erlang(2, 8.01), 100_001).solve().loss,
        "scipy's `spsolve`",
        lambda: peers.sparse_loss(8.01, 100_001),
        2,
        "the loss",
        queue(bdq.Gamma(2, 8.01), 100_001).solve().loss,
    )


def general() -> Iterator[Line]:
    yield _beside(
        "MAP/D/1/301",
        lambda: queue(bdq.Deterministic(0.2), 301).solve().loss,
        "line-solver's `qsys_mapg1k`",
        lambda: peers.general({"type": "det", "d": 0.2}, 301)["lossProbability"],
        5,
        "the loss",
        queue(bdq.Deterministic(0.2), 301).solve(30).loss,
    )
    yield _beside(
        "MAP/Gamma/1/3001",
        lambda: queue(bdq.Gamma(2.5, 12.5), 3001).solve().Ls,
        "line-solver's `qsys_mapg1k`",
        lambda: peers.general({"type": "gamma", "alpha": 2.5, "theta": 0.08}, 3001)["meanQueueLength"],
        50,
        "L_s",
        queue(bdq.Gamma(2.5, 12.5), None).solve(20).Ls,
    )


def banerjee() -> Iterator[Line]:
    def table() -> list[Any]:
        result = queue(bdq.Erlang(2, "5 + n/5"), 31).solve(50)
        return [result.joint(epoch) for epoch in ("departure", "arbitrary", "arrival")]

    (mine, found), (theirs, other) = timed(table), timed(lambda: peers.banerjee_departures(50))
    with mpmath.workdps(70):
        agree = min(digits(row.sum(), x, 50) for row, x in zip(found[0], other, strict=False))
    yield Line(
        "Banerjee's table, 50 digits", mine, "`mpmath.lu_solve`", theirs, 50, f"agree to {agree} digits", agree >= 50
    )


def formulas() -> Iterator[Line]:
    """The peer is handed the product form, and has its four sums to do."""
    mine, theirs, is_right, closed = [], [], True, 0
    models = [model for name, model in bdq.catalog.items() if name.isupper() and "/" not in name]
    for model in models:

        def derive(model: Any = model) -> Any:
            found = bdq.BirthDeath(*model._rates.parts[:2]).derive()
            return found, found.p0, found.Ls, found.var, found.Ws

        time, (found, first, *_) = timed(derive, 1)
        weight = sp.simplify(found.p(n) / first)
        terms = [weight * f for f in (1, n, n**2, model._rates.birth)]
        other, sums = timed(lambda terms=terms: [sp.simplify(sp.Sum(x, (n, 0, sp.oo)).doit()) for x in terms], 1)
        values = {"rho": 0.4} | {name: 2 for name in model.parameters if name not in ("lam", "mu")}
        is_right &= digits(found.evaluate(**values).Ws, model.solve(**values).Ws) >= 10
        closed += not any(x.replace(sp.Piecewise, lambda *pairs: pairs[0][0]).has(sp.Sum) for x in sums)
        mine.append(time)
        theirs.append(other)
    answers = f"all checked; sympy closes the sums of {closed}"
    yield Line(
        f"formulas of {len(models)} thesis models",
        sum(mine),
        "`simplify(Sum(…).doit())`",
        sum(theirs),
        2,
        answers,
        is_right,
    )
    yield Line("the slowest of those", max(mine), "the limit", 2, 1, "", True, at_most=True)


def imports() -> Iterator[Line]:
    """In a new interpreter, with bytecode. Names load on first use, so loading them all is timed too."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        run = partial(subprocess.run, check=True, env=environment)
        run([sys.executable, "-c", "from bdq import *"])
        times = dict.fromkeys(["import bdq", "from bdq import *", "import sympy"], math.inf)
        for statement in [*times] * 12:  # In turns, so that a busy moment does not fall on one of them.
            times[statement] = min(times[statement], timed(partial(run, [sys.executable, "-c", statement]), 1e-9)[0])
    for statement in list(times)[:2]:
        yield Line(
            f"`{statement}`", times[statement], "`import sympy`", times["import sympy"], 1.5, "", True, at_most=True
        )


def table() -> Iterator[Line]:
    loads = np.linspace(0.01, 10, 10_000)
    mine, found = timed(lambda: bdq.table(bdq.BirthDeath("lam/(n+1)", "n*mu"), ["p0", "Ls", "Ws"], rho=loads)["Ls"])
    theirs, rows = timed(lambda: peers.numpy_table(loads))
    agree = min(digits(x, row[1]) for x, row in zip(found, rows, strict=True))
    yield Line(
        "table of 10,000 points", mine, "a numpy loop", theirs, 3, f"agree to {agree} digits", agree >= 10, at_most=True
    )


def simulation() -> Iterator[Line]:
    mine, found = timed(lambda: queue(bdq.Erlang(2, 10), 31).simulate(100_000, rng=1, warmup=0).Wq)
    theirs, other = timed(lambda: peers.ciw_wait(100_000))
    true = queue(bdq.Erlang(2, 10), 31).solve().Wq
    answers = f"W_q is {true:.3f}; {found} and {other:.3f}"
    is_right = abs(found.value - true) < found.interval[1] - found.interval[0]
    yield Line("100,000 customers of MAP/E₂/1/31", mine, "Ciw", theirs, 10, answers, is_right)


CASES = [erlang, general, banerjee, formulas, imports, table, simulation]
