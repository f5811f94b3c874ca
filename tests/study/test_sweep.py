"""Tables in one pass: their values and bounds against plain sums and against single solutions."""

import random
from itertools import accumulate
from operator import mul

import mpmath
import numpy as np
import pytest
import sympy as sp
from gmpy2 import mpq
from helpers import assert_close, sparingly
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath
from bdq.arithmetic.bounds.far_bounds import far_bounds
from bdq.arithmetic.evaluation.floats import Bounded, bounded
from bdq.core.expressions import symbol
from bdq.core.parameters import formula
from bdq.export.numbers import Rounding
from bdq.study.tables import sweep
from bdq.study.tables.points import Study, grid
from bdq.symbols import n

a = symbol("a")
MODULES = [{"remainder": lambda x, y: x % y, "Min": min, "Max": max}, "mpmath"]


def points_of(model, measures, **params):
    return Study(model, measures).points(grid(params)[1])


def function_of(text, *names):
    """lambdify would print -2(n % 3) as -2*n % 3."""
    expression = formula(text, "a formula").replace(sp.Mod, sp.Function("remainder"))
    return sp.lambdify([symbol(x) for x in names], expression, MODULES)


def decimal(value):
    return mpmath.mpf(repr(float(value)))


OPERATIONS = ["{}+{}", "{}-{}", "{}*{}", "{}/(1+{}^2)", "log(2+{}^2)", "exp(-{}^2)", "sqrt(abs({}))", "(1+{}^2)^a"]
OPERATIONS += ["sin({})", "tanh({})", "atan({})", "erf({})", "min({},{})", "max({},{})", "{} if n < 30a else {}"]
LEAVES = ["n", "(n+1)", "a", "1/7", "(n-40)", "0.9^n", "a^n", "n^a", "exp(-a*n)", "log(n+a)", "(n%3)", "floor(n/4)"]
formulas = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: st.builds(str.format, st.sampled_from(OPERATIONS), *[inner.map("({})".format)] * 2),
    max_leaves=5,
)


@given(formulas, st.integers(3, 60))
def test_the_bounds_on_a_formula_hold_its_values(text, first):
    expression, true, values = formula(text, "a formula"), function_of(text, "n", "a"), [0.13, 1, 1.71]
    scope = {a: Bounded.rounded(np.array(values)[:, None])}
    with np.errstate(all="ignore"), mpmath.workdps(120):
        far = far_bounds(lambda x: x.quotient(expression, (n + 1) ** a), scope, 3, first)
        for state in (first + step for step in (0, 1, 17, 90)):
            near = bounded(expression, scope | {n: Bounded.rounded(np.float64(state))})
            for row, value in enumerate(map(decimal, values)):
                exact = true(mpmath.mpf(state), value)
                found, error = (float(np.broadcast_to(x, (3, 1))[row, 0]) for x in near)
                assert not abs(found - exact) > error * 1.001 + 1e-100
                assert not far.low[row, 0] > exact / (state + 1) ** value + 1e-100
                assert not far.high[row, 0] < exact / (state + 1) ** value - 1e-100


BIRTHS = ["1/sqrt(n+1)", "1/(n+1)^a", "exp(-a*n)", "(a/2)^n", "1/log(n+3)^2", "1 - tanh(a*n/9)", "1/(1+exp(n-9a))"]
BIRTHS += ["1 if n < 6 else (n-5)^-a", "sqrt(max(1 - n/20, 0))", "(2 + sin(n))/(n+2)^a"]
DEATHS = [
    "1",
    "n^a",
    "min(n,3)",
    "log(n+2)",
    "tanh(a*n) + 1",
    "min(sqrt(n), 3)",
    "2 - exp(-a*n)",
    "1 if n < 4 else n^a",
]
MEASURES = ["p0", "p(2)", "tail(5)", "Ls", "Lq", "var", "moment(3)", "Ws", "loss", "p_wait", "p_abandon", "mu_eff"]
MEASURES += ["utilization", "busy_period", "p_arrival(1)"]


def plain_sums(birth, service, servers, capacity, abandon):
    """The measures, from 250 states."""
    states, weights = range((capacity or 250) + 1), [mpmath.mpf(1)]
    births, services = [birth(mpmath.mpf(k)) for k in states], [k and service(mpmath.mpf(k)) for k in states]
    for k in states[1:]:
        weights.append(weights[-1] * births[k - 1] / (services[k] + abandon * max(k - servers, 0)))
    total = mpmath.fsum(weights)

    def mean(f):
        return mpmath.fsum(f(k) * weights[k] for k in states) / total

    size, queue, work = mean(lambda k: k), mean(lambda k: max(k - servers, 0)), mean(lambda k: min(k, servers))
    offered, admitted = mean(births.__getitem__), mean(lambda k: births[k] * (k != capacity))
    return [
        *(1 / total, weights[2] / total, mean(lambda k: k >= 5), size, queue, mean(lambda k: (k - size) ** 2)),
        *(mean(lambda k: k**3), size / admitted, mean(lambda k: births[k] * (k == capacity)) / offered),
        *(mean(lambda k: births[k] * (servers <= k != capacity)) / admitted, abandon * queue / admitted),
        *(mean(services.__getitem__) / work, work / servers, (total - 1) / births[0]),
        births[1] * weights[1] / total / offered,
    ]


@sparingly(3)
@given(st.integers(0, 10**6))
def test_a_sweep_agrees_with_plain_sums_and_single_solutions(seed):
    draw = random.Random(seed)
    birth, death = f"lam*({draw.choice(BIRTHS)})", draw.choice(DEATHS)
    options = {
        "servers": draw.choice([1, 3]),
        "capacity": draw.choice([None, None, 6]),
        "abandon": draw.choice([0, 0.25]),
    }
    model = BirthDeath(birth, death, **options)
    params = {"lam": np.geomspace(0.01, 3, 100)} | ({"a": [0.6, 1, 1.7]} if "a" in model.parameters else {})
    points = points_of(model, MEASURES, **params)
    (block,) = sweep._blocks(points)
    assert np.isnan(block.values).any(axis=1).mean() < 0.1
    row = draw.choice(np.flatnonzero(~np.isnan(block.values).any(axis=1)).tolist())
    given = points[row].given
    with mpmath.workdps(60):
        values = decimal(given["lam"]), decimal(given.get("a", 1))
        rates = (partial_rate(function_of(x, "n", "lam", "a"), values) for x in (birth, death))
        for found, error, true in zip(block.values[row], block.errors[row], plain_sums(*rates, **options), strict=True):
            assert abs(float(found) - true) <= error <= 1e-10 * true
    assert_close(block.values[row, MEASURES.index("Ws")], model.solve(**given).Ws)


def partial_rate(function, values):
    return lambda state: function(state, *values)


def test_a_second_mode_far_out_is_not_missed():
    birth, loads = "lam*(1/sqrt(n+9) + 9exp(-((n-300)/200)^8))", np.linspace(0.2, 0.5, 100)
    found, rate = sweep.swept(points_of(BirthDeath(birth, 1), "Ls", lam=loads)), function_of(birth, "n", "lam")
    for row in 0, 99:
        weights = list(accumulate((rate(k, decimal(loads[row])) for k in range(700)), mul, initial=1))
        assert_close(found[row][0], mpmath.fdot(range(701), weights) / mpmath.fsum(weights))


def test_a_long_sum_keeps_its_bound():
    loads = [sp.Rational(999, 1000)] + [sp.Rational(1, 2)] * 99
    (block,) = sweep._blocks(points_of(bdq.catalog["MM1"], "Ls", rho=loads))
    assert abs(block.values[0, 0] - 999) <= block.errors[0, 0] < 1e-8


def test_a_rate_that_cancels_goes_row_by_row():
    rows = sweep.swept(points_of(BirthDeath("(exp(a) - 1)/a/sqrt(n+1)", 1), "p0", a=[1e-12] + [0.5] * 99))
    assert rows[0] is None
    assert rows[1] is not None


@pytest.mark.parametrize(("name", "rest"), [("tanh", lambda x: 2 / (1 + mpmath.exp(2 * x))), ("erf", mpmath.erfc)])
def test_a_single_solution_knows_that_a_function_stays_below_1(name, rest):
    true = plain_sums(lambda k: 2 * rest(k / 10), lambda k: 1, 1, None, 0)[MEASURES.index("Ls")]
    assert_close(BirthDeath(f"2(1 - {name}(n/10))", 1).solve().Ls, true)


def test_a_rate_that_turns_negative_far_out_is_still_refused():
    with pytest.raises(bdq.ModelError, match="negative"):
        bdq.table(BirthDeath("lam*(1/sqrt(n+1) - 0.0123)", 1), "p0", lam=np.linspace(0.1, 0.2, 100))


def test_unstable_points_are_dashes():
    loads = [k / 50 for k in range(1, 121) if k != 50]
    found = bdq.table(BirthDeath("lam", "mu*tanh(n/2)"), ["p0", "idle_period"], rho=loads)
    assert [x is None for x in found["p0"]] == [x is None for x in found["idle_period"]] == [x > 1 for x in loads]


def test_a_loss_that_underflows_is_not_printed_as_0():
    points = points_of(BirthDeath("lam/sqrt(n+1)", 1, capacity=400), ["loss", "Lq"], lam=np.linspace(0.5, 3, 100))
    assert sweep.swept(points)[0][0] == 0
    loss, queue = next(sweep.printed(points, Rounding(significant=10)))
    assert loss is None
    assert queue is not None


@pytest.mark.parametrize("rounding", [Rounding(decimals=2), Rounding(decimals=4), Rounding(significant=10)])
def test_the_digits_of_a_sweep_are_those_of_exact_fractions(rounding):
    loads = [sp.Rational(k, 400) for k in range(1, 300)]
    cells = list(sweep.printed(points_of(bdq.catalog["MM1"], ["p0", "p(9)"], rho=loads), rounding))
    assert sum(row.count(None) for row in cells) < 120  # Ties are left open.
    for load, row in zip(loads, cells, strict=True):
        for cell, true in zip(row, (1 - load, (1 - load) * load**9), strict=True):
            assert cell in (None, rounding.exactly(mpq(true.p, true.q)))


def test_a_swept_table_exports_as_one_solved_row_by_row(monkeypatch):
    def exports():
        table = bdq.table(BirthDeath("lam/(n+1)^a", 1, capacity=4), ["loss", "Ls"], lam=loads, a=[0, 0.5])
        return table.to_csv(), table.to_latex(), table.to_text(decimals=0)

    loads = np.geomspace(1e-7, 30, 50)
    swept = exports()
    monkeypatch.setattr(sweep, "LEAST", 1000)
    assert swept == exports()
