"""No answer depends on what was read before, or on an interruption."""

import itertools
import linecache
import random
import sys
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import sympy as sp
from helpers import assert_close, sparingly
from hypothesis import given
from hypothesis import strategies as st
from queues import ARRIVALS

import bdq
from bdq.numeric.queue.steady.kernels import Kernel

SOURCE = str(Path(bdq.__file__).parent)
ARGUMENTS = {"n": (2, 4), "k": (3,), "z": ("1/2",), "t": ("1/2", 3), "q": ("9/10",), "s": (1,)}
OF_STATE = {"E": ("n^2",), "Pr": ("n > 1",), "state": (1, "busy"), "rate": ("leave",), "partial_pgf": (0.5, "busy")}
OF_STATE |= {"p_end": ("n > 2",)}
ARRAYS = {"joint": ("departure", 4), "elapsed_density": (2, 0.05)}


def numbers(model, digits=None, **params):
    return lambda: model.solve(digits, **params)


def formulas(model):
    return model.derive


def values(model, **params):
    derived = cache(model.derive)  # The history of formulas has cases of its own.
    return lambda: derived().evaluate(**params)


DISCOURAGED = bdq.BirthDeath("lam/(n + 1)", "mu")
SHOP = bdq.BirthDeath("lam", "min(n, 2)*mu", servers=2, capacity=6)
SINGLE = bdq.BirthDeath("lam", "mu")
LINEAR = bdq.BirthDeath("lam", "n*mu").transient(start=2)
PAIRS = bdq.Poisson(2).batched({1: 0.5, 2: 0.5})
STAGES = bdq.Queue(PAIRS, bdq.Erlang(2, 9), buffer=4, vacation=bdq.Exponential(5), limit=2)
VACATIONS = bdq.catalog["Multiple vacations"]
SMALL = bdq.Queue(bdq.Poisson("lam"), bdq.Exponential(2), capacity=3)

RESULTS = {
    "steady": numbers(DISCOURAGED, lam=3, mu=2),
    "steady, digits": numbers(SHOP, 30, lam=3, mu=2),
    "transient": numbers(DISCOURAGED.transient(1), lam=3, mu=2, t=1),
    "transient, digits": numbers(SHOP.transient(1), 30, lam=3, mu=2, t=1),
    "transform": numbers(DISCOURAGED.transient(1).laplace(), lam=3, mu=2, s=1),
    "varying rates": numbers(bdq.BirthDeath("2 + sin(t)", 2, capacity=5).transient(1), t=1),
    "waiting": numbers(SHOP.waiting("siro"), lam=3, mu=2),
    "sojourn": numbers(DISCOURAGED.sojourn(), lam=1, mu=2),
    "busy period": numbers(DISCOURAGED.busy_period(), lam=1, mu=2),
    "passage, digits": numbers(SHOP.first_passage(1, 4), 20, lam=3, mu=2),
    "steady formulas": formulas(SINGLE),
    "transient formulas": formulas(LINEAR),
    "waiting formulas": formulas(SINGLE.waiting()),
    "busy period formulas": formulas(SINGLE.busy_period()),
    "steady, evaluated": values(SINGLE, lam=1, mu=2),
    "transient, evaluated": values(LINEAR, digits=20, lam=1, mu=2, t=1),
    "passage, evaluated": values(SINGLE.first_passage(1, 3), lam=1, mu=2),
    "finite, stages": numbers(STAGES),
    "finite, heavy tail": numbers(bdq.Queue(bdq.Poisson(1), bdq.Pareto(1.5, 0.2), buffer=12)),
    "finite, vacations, digits": numbers(
        bdq.Queue(ARRIVALS, bdq.Gamma(1.5, "20 + n"), buffer=3, vacation=bdq.Deterministic(0.1), limit=2), 20
    ),
    "finite, scipy": numbers(bdq.Queue(PAIRS, scipy.stats.uniform(0, 0.4), buffer=5)),
    "unlimited": numbers(bdq.Queue(PAIRS, bdq.Uniform(0, 0.2), vacation=bdq.Deterministic(0.2))),
    "unlimited, digits": numbers(bdq.Queue(bdq.Poisson(1), bdq.Deterministic(0.5)), 20),
    "queue transient": numbers(STAGES.transient(1), t=1),
    "queue waiting": numbers(SMALL.waiting(), lam=1),
    "queue sojourn, digits": numbers(SMALL.sojourn(), 20, lam=1),
    "queue busy period": numbers(STAGES.busy_period()),
    "queue passage": numbers(SMALL.first_passage(0, 3), lam=1),
    "chain, constant": numbers(VACATIONS, rho=0.5, theta=1),
    "chain, truncated": numbers(bdq.Chain(str(VACATIONS).replace("at theta", "at n*theta")), 20, rho=0.5, theta=1),
    "chain, transient": numbers(VACATIONS.transient(), rho=0.5, theta=1, t=1),
    "chain, busy period": numbers(VACATIONS.busy_period(), rho=0.2, theta=1),
    "queue formulas": formulas(SMALL),
    "queue, evaluated": values(SMALL, lam=0.5),
}
# Of these, an example compares the last two reads only.
DEAR = {kind for kind in RESULTS if kind.startswith(("unlimited", "finite, ", "chain")) or kind.endswith("formulas")}


def read(result, key):
    """The value, or the kind of refusal."""
    name, args = key
    try:
        found = getattr(result, name)
        return found(*args) if args else found
    except bdq.Error as error:
        return type(error)


def traced(action, stop=None):
    """How many lines of bdq the action runs. Ctrl-C comes at the line ``stop``."""
    lines = 0

    def on_line(frame, event, _):
        nonlocal lines
        if event == "line" and not leaves_block(frame):
            lines += 1
            if lines == stop:
                raise KeyboardInterrupt
        return on_line

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: on_line if frame.f_code.co_filename.startswith(SOURCE) else None)
    try:
        action()
    except KeyboardInterrupt:
        if lines != stop:
            raise
    finally:
        sys.settrace(before)
    return lines


def leaves_block(frame):
    """The line of a with statement comes up again just before its exit, which a tracer's exception would skip."""
    return linecache.getline(frame.f_code.co_filename, frame.f_lineno).lstrip().startswith("with ")


@cache
def keys_of(kind):
    result, keys = RESULTS[kind](), []
    for name, measure in result.model._measures.items():
        points = ARGUMENTS.get(measure.argument)
        keys += [(name, (sp.Rational(x),)) for x in points] if points else [(name, OF_STATE.get(name, ()))]
    return [*keys, *(x for x in ARRAYS.items() if hasattr(type(result), x[0]))]


@cache
def fresh(kind, key):
    """The first thing read from a new result."""
    return read(RESULTS[kind](), key)


def assert_same(result, kind, key):
    found, expected = read(result, key), fresh(kind, key)
    if isinstance(found, type | sp.Basic) or isinstance(expected, type):
        assert found == expected, key
        return
    for one, other in zip(np.ravel(found), np.ravel(expected), strict=True):
        assert_close(one, other, 2 * 10.0 ** -(result.digits or 10))


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS)
@sparingly(25)
@given(seed=st.integers(0, 2**32))
def test_a_read_after_all_others_equals_a_fresh_one(kind, seed):
    keys, result = list(keys_of(kind)), RESULTS[kind]()
    random.Random(f"{kind} {seed}").shuffle(keys)
    for key in keys:
        read(result, key)
    for key in keys[-2:] if kind in DEAR else keys:
        assert_same(result, kind, key)


@pytest.mark.slow
@pytest.mark.parametrize("kind", RESULTS)
@sparingly(25)
@given(seed=st.integers(0, 2**32))
def test_a_read_after_an_interruption_equals_a_fresh_one(kind, seed):
    source, result, twin = random.Random(f"{kind} {seed}"), RESULTS[kind](), RESULTS[kind]()
    for key in source.sample(keys_of(kind), 2):
        fresh(kind, key)  # What sympy caches is then the same for the twin and for the result.
        lines = traced(partial(read, twin, key))
        traced(partial(read, result, key), stop=source.randint(1, max(lines, 1)))
        assert_same(result, kind, key)


@pytest.mark.parametrize("call", [1, 2])
def test_an_interruption_while_the_shared_columns_grow_leaves_the_loss_right(call, monkeypatch):
    queue = bdq.Queue(bdq.Poisson(1), bdq.Pareto(1.5, 0.2), buffer=1500)
    result, calls, columns = queue.solve(), itertools.count(1), Kernel._columns

    def interrupted(*args):
        if next(calls) == call:
            raise KeyboardInterrupt
        return columns(*args)

    monkeypatch.setattr(Kernel, "_columns", interrupted)
    with pytest.raises(KeyboardInterrupt):
        _ = result.loss
    # The admitted work is all that is done: 1 - p0 = load (1 - loss).
    assert_close(result.loss, 1 - (1 - result.p0) / 0.6, 1e-8)
    assert round(result.loss, 5) == 0.00465
