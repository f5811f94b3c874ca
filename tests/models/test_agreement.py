"""One queue, written as a BirthDeath, a Chain and a Queue, gives the same answers and the same refusals."""

import pickle

import numpy as np
import pytest

import bdq

RULES = "state n in 0..K\nn -> n+1 at lam\nn -> n-1 at mu"
MODELS = [
    bdq.BirthDeath("lam", "mu", capacity="K"),
    bdq.Chain(RULES),
    bdq.Queue(bdq.Poisson("lam"), bdq.Exponential("mu"), capacity="K"),
]
AT = {"lam": 1, "mu": 2, "K": 2}  # The law is 4/7, 2/7, 1/7.
ENDLESS = {"lam": 1, "mu": 2, "K": None}
BROKEN = np.float64(2.5)

pytestmark = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)

ANSWERS = {
    "loss": (lambda m: m.solve(**AT).loss, 1 / 7),
    "Little's law": (lambda m: m.solve(**AT)["mu*W"], 4 / 3),
    "a mean of the state": (lambda m: m.solve(**AT).E("n^2"), 6 / 7),
    "nested lists": (lambda m: m.solve(**AT).p([[0], [1, 2]])[1][1], 1 / 7),
    "no limit": (lambda m: m.solve(rho=0.5, K=np.float32("inf")).var, 2),
    "a formula": (lambda m: m.derive(K=2).evaluate(rho=0.5).Ls, 4 / 7),
    "a transient": (lambda m: m.transient(start=1).solve(lam=1, mu=2, K=1, t=1).p0, 2 / 3 * (1 - np.exp(-3))),
    "a passage": (lambda m: m.first_passage(start=0, target=2).solve(**AT).mean, 4),
    "ruin": (lambda m: m.first_passage(1, [0, 2]).solve(**AT).p_end(2), 1 / 3),
    "a busy period": (lambda m: m.busy_period().solve(**ENDLESS).var, 3),
    "a table": (lambda m: bdq.table(m, "p0", rho=0.5, K=[2, None])["p0"][1], 0.5),
    "a search": (lambda m: bdq.find(m, "loss < 0.1", rho=0.5, K=bdq.Between(1, 9)), 3),
    "an optimum": (lambda m: bdq.optimize(m, "mu + Ls", lam=1, mu=[1.5, 2, 3], K=None).cost, 3),
    "a pickle": (lambda m: pickle.loads(pickle.dumps(m.solve(**AT))).p0, 4 / 7),
}

MISTAKES = [
    (lambda m: m.solve(**AT, mue=1), "There is no parameter 'mue'. Did you mean 'mu'"),
    (lambda m: m.solve(rho=0.5), "The parameter 'K' has no value"),
    (lambda m: m.solve(rho=[BROKEN], K=2), r"'rho': \[2.5\] is neither"),
    (lambda m: m.solve(rho=-1, K=2), "is -1"),
    (lambda m: m.derive(lam=-1, K=2), "is -1"),
    (lambda m: m.solve(rho=1, K=BROKEN), "2.5.*whole"),
    (lambda m: m.solve(**AT).Lss, "There is no measure 'Lss'. Did you mean 'Ls'"),
    (lambda m: m.solve(**AT).cdf, "There is no measure 'cdf'. That measure belongs to a time"),
    (lambda m: m.transient().solve(**AT, t=1)["Ws"], "belongs to the steady state of a model"),
    (lambda m: m.solve(**AT).p(BROKEN), "is 2.5; it must be a whole number"),
    (lambda m: m.solve(**AT)["first_passage(0).mean"], "for first_passage: missing a required argument"),
    (lambda m: m.simulate(BROKEN, **AT), "customers is 2.5;"),
    (lambda m: m.simulate(rng=BROKEN, **AT), "rng is 2.5;"),
    (lambda m: m.transient(BROKEN), "the start.*whole"),
    (lambda m: m.transient(3).solve(**AT, t=1), "The start.*3"),
    (lambda m: m.transient().solve(**AT, t=-1), "a time must be 0 or more"),
    (lambda m: m.transient().derive(K=2, t=-1), "a time must be 0 or more"),
    (lambda m: m.first_passage(0, 3).solve(**AT), "The target"),
    (lambda m: m.first_passage(0, 3).simulate(**AT), "The target"),
    (lambda m: m.waiting(BROKEN), "There is no discipline 2.5. Choose from 'fcfs'"),
    (lambda m: bdq.table(m, "Ls", **AT).to_text(decimals=BROKEN), "decimals is 2.5;"),
    (lambda m: bdq.optimize(m, BROKEN, **AT), "not 2.5"),
]


@pytest.mark.parametrize("question", ANSWERS)
def test_the_models_give_the_textbook_answers(model, question):
    ask, true = ANSWERS[question]
    assert ask(model) == pytest.approx(true, rel=1e-10, abs=0)


@pytest.mark.parametrize(("ask", "words"), MISTAKES, ids=[words for _, words in MISTAKES])
def test_the_models_refuse_a_mistake_in_the_same_words(model, ask, words):
    with pytest.raises(bdq.ModelError, match=words):
        ask(model)


def test_an_unstable_load_is_refused_with_its_values(model):
    for verb in (model.solve, model.derive, model.simulate):
        with pytest.raises(bdq.UnstableError, match="no steady state at K = oo, lam = 2, mu = 1, rho = 2"):
            verb(rho=2, K=None)


def test_no_formula_is_derived_for_a_target_above_the_capacity(model):
    with pytest.raises(bdq.NoClosedForm if isinstance(model, bdq.Queue) else bdq.ModelError):
        model.first_passage(0, 3).derive(K=2)


def test_a_question_prints_as_it_was_asked(model):
    assert repr(model.transient(1).laplace()) == f"{model!r}.transient(start=1).laplace()"


def test_a_plot_refuses_what_is_no_axes(model):
    pytest.importorskip("matplotlib")
    with pytest.raises(bdq.ModelError, match="axes, not 'label'"):
        model.solve(**AT).plot("label")
