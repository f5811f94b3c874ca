import pytest
import sympy as sp
from helpers import article, assert_close, compile_tex, needs_tex, value_of
from queues import ARRIVALS

import bdq
from bdq.symbols import lam, n, rho, z

d, v = sp.symbols("d v", positive=True)
STREAM = bdq.Poisson("lam")


def same(left, right):
    return sp.simplify(left - right) == 0


def test_pollaczek_and_khinchine():
    formulas = bdq.Queue(STREAM, bdq.Deterministic("d")).derive()
    assert formulas.condition == (lam * d < 1)
    assert same(formulas.Wq, lam * d**2 / (2 * (1 - lam * d)))
    assert same(formulas.pgf(z), (1 - lam * d) * (1 - z) / (1 - z * sp.exp(lam * d * (1 - z))))
    assert same(formulas.p(1), (1 - lam * d) * (sp.exp(lam * d) - 1))


def test_batches_and_vacations_add_their_textbook_terms():
    formulas = bdq.Queue(STREAM.batched({3: 1}), bdq.Deterministic("d"), vacation=bdq.Deterministic("v")).derive()
    assert same(formulas.Wq, (3 * lam * d**2 + 2 * d) / (2 * (1 - 3 * lam * d)) + v / 2)


def test_m_d_1_3_in_exponentials():
    x = lam * d
    formulas = bdq.Queue(STREAM, bdq.Deterministic("d"), capacity=3).derive()
    assert same(formulas.p0, 1 / (1 + x * (sp.exp(2 * x) - x * sp.exp(x))))
    assert same(formulas.p(n).subs(n, 3), formulas.loss)


def test_hyperexponential_service_and_an_empty_stream():
    formulas = bdq.Queue(STREAM, bdq.HyperExponential([0.5, 0.5], [1, "1/d"])).derive()
    assert same(formulas.Wq, lam * (1 + d**2) / (2 - lam * (1 + d)))
    assert bdq.Queue(STREAM, bdq.Deterministic(1), capacity=3).derive().evaluate(lam=0).p0 == 1


def test_exponential_service_gives_the_geometric_law():
    assert same(bdq.Queue(STREAM, bdq.Exponential("mu"), capacity=4).derive().loss, rho**4 * (1 - rho) / (1 - rho**5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("queue", "values"),
    [
        (bdq.Queue(ARRIVALS, bdq.Erlang(2, "mu"), capacity=3), {"mu": 9}),
        (bdq.Queue(bdq.MMPP("[-1 1; 2 -2]", ["a", 3]), bdq.Exponential("b"), capacity=2), {"a": 1, "b": 4}),
        (bdq.Queue(bdq.Poisson("lam/(n+1)"), bdq.Deterministic("d"), capacity=3), {"lam": 2, "d": 0.7}),
        (
            bdq.Queue(STREAM.batched({1: 0.5, 2: 0.5}), bdq.Gamma(1.5, "n"), capacity=2, admission="complete"),
            {"lam": 2},
        ),
        (bdq.Queue(STREAM, bdq.Uniform(0, 1), capacity=3, vacation=bdq.Exponential(2), limit=1), {"lam": 2}),
        (
            bdq.Queue(STREAM.batched({1: "q", 2: "1 - q"}), bdq.Gamma(2.5, 20), vacation=bdq.Uniform(0, 1)),
            {"lam": 2, "q": 0.3},
        ),
    ],
)
def test_every_measure_agrees_with_the_solver(queue, values):
    formulas, solution = queue.derive(), queue.solve(30, **values)
    for name in ["p0", "p(2)", "p_departure(1)", "Ls", "Wq", "loss", "p_wait", "busy_period", "pgf(1/3)", "Lq_busy"]:
        assert not formulas[name].has(sp.Float)
        assert_close(value_of(formulas[name], **values), solution[name], 1e-25)
    assert_close(formulas.evaluate(**values).p(1), solution.p(1))


@pytest.mark.parametrize(
    "queue",
    [
        bdq.Queue(STREAM, bdq.Deterministic("d"), capacity=100),
        bdq.Queue(STREAM, bdq.Deterministic("d"), capacity="K"),
        bdq.Queue(ARRIVALS, bdq.Erlang(5, "mu"), capacity=20),
        bdq.Queue(ARRIVALS, bdq.Deterministic(0.1), capacity=2),
        bdq.Queue(ARRIVALS, bdq.Exponential(9)),
        bdq.Queue(STREAM, bdq.LogNormal(0, 1), capacity=2),
    ],
)
def test_what_is_beyond_reach_points_to_solve(queue):
    with pytest.raises(bdq.NoClosedForm, match=r"solve\(\)"):
        queue.derive()


@needs_tex
def test_the_formulas_and_the_model_fit_the_page(tmp_path):
    queue = bdq.Queue(STREAM, bdq.Deterministic("d"), capacity=4)
    items = [
        queue,
        queue.derive(),
        bdq.Queue(ARRIVALS, bdq.Erlang(2, "mu"), capacity=2).derive(),
        bdq.Queue(ARRIVALS, bdq.Erlang(2, 9)),
    ]
    assert "Overfull" not in compile_tex(tmp_path, article("".join(map(bdq.latex, items))))
