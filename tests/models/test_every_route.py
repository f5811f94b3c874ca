"""The less usual measures of each kind of model: formulas and solvers against each other, and against a simulation."""

import pytest
from helpers import assert_close

import bdq
from bdq import BirthDeath, Chain, Erlang, Exponential, Poisson, Queue, Renewal, catalog

RENEWAL = Queue(Renewal(Erlang(2, 2)), Exponential(2))
GENERAL = Queue(Poisson(1), Erlang(2, 6))
SMALL = Chain("state n in 0..3\nn -> n+1 at 2\nn -> 0 at 3 if n == 3\nn -> n-1 at 1 if n == 1")
SHIFTED = Chain("state n in 0..\ncustomers = n + 1\nn -> n+1 at 1\nn -> n-1 at 3")
LOGISTIC = Chain("state n in 0..\nstart 5\nn -> n+1 at 2*n\nn -> n-1 at n*(n-1)")
PAIRS = Chain("state n in 0..\ncustomers = 2*n\nn -> n+1 at 1\nn -> n-1 at 3")
OF_A_LAW = ("tail(2)", "pgf(0.5)", "moment(2)", "var")
OF_A_TIME = ("var", "std", "cv", "cdf(0.7)", "sf(0.7)", "pdf(0.7)")

CASES = {
    "GI/M/1": (RENEWAL, {}, (*OF_A_LAW, "p_wait", "busy_period", "utilization", "loss")),
    "its wait": (RENEWAL.waiting(), {}, (*OF_A_TIME, "lst(0.5)", "quantile(0.9)")),
    "M/G/1": (GENERAL, {}, ("var",)),
    "its sojourn": (GENERAL.sojourn(), {}, OF_A_TIME),
    "a passage on a few states": (SMALL.first_passage(0, 2), {}, OF_A_TIME),
    "a transient on a few states": (SMALL.transient(0).laplace(), {"s": 2}, ("p0", "Ls")),
    "births alone": (BirthDeath(2, 0).transient(1), {"t": 0.7}, OF_A_LAW),
    "their transform": (BirthDeath(2, 0).transient(1).laplace(), {"s": 3}, OF_A_LAW[:3]),
    "the transform of M/M/1": (BirthDeath(1, 2).transient(1).laplace(), {"s": 3}, ("tail(2)", "E(n^2)")),
    "M/M/1 in time": (BirthDeath(1, 2).transient(1), {"t": 0.7}, ("pgf(0.5)", "var")),
    "logistic growth": (LOGISTIC, {}, (*OF_A_LAW, "p0", "Lq", "Ws", "utilization")),
    "two customers for each level": (PAIRS, {}, OF_A_LAW[2:]),
    "one customer more than the level": (SHIFTED, {}, OF_A_LAW),
}


@pytest.mark.parametrize(("model", "values", "measures"), CASES.values(), ids=CASES)
def test_a_formula_has_the_value_of_the_solver(model, values, measures):
    formulas = model.derive().evaluate(**values)
    numbers = model.solve(**values)
    for measure in measures:
        assert_close(formulas[measure], numbers[measure], 1e-9)


@pytest.mark.parametrize("model", [RENEWAL, GENERAL.waiting(), GENERAL.busy_period(), SMALL.first_passage(0, 2)])
def test_the_checked_steps_reach_the_mean(model):
    steps = str(model.derive().steps())
    assert "mean" in steps or "Ls" in steps


def test_several_servers_by_stage_agree_with_a_birth_death_queue():
    """Both stages end at the rate 2, so the law is exponential."""
    service = bdq.PhaseType([0.5, 0.5], "[-3 1; 1 -3]")
    staged = Queue(Poisson(3), service, servers=2, capacity=5).solve()
    plain = BirthDeath(3, "2*min(n, 2)", servers=2, capacity=5).solve()
    for measure in "mu_eff", "utilization", "Lq":
        assert_close(staged[measure], plain[measure])
    for measure in "loss_first", "loss_last":
        assert_close(staged[measure], plain.loss)


def test_renewal_arrivals_that_are_poisson_give_m_m_2():
    renewal = Queue(Renewal(bdq.Weibull(1, 1)), Exponential(1), servers=2).solve()
    for measure, value in ("utilization", 0.5), ("mu_eff", 1), ("pgf(0.5)", 5 / 9), ("Ls", 4 / 3):
        assert_close(renewal[measure], value, 1e-9)


def test_a_phase_type_time_is_drawn_with_its_mean():
    queue = Queue(Poisson(0.5), bdq.PhaseType([1, 0], "[-2 1; 0 -1]"))  # A service takes 1/2 + 1/2.
    low, high = queue.simulate(20_000, rng=1).utilization.interval
    assert low - 0.01 < 0.5 < high + 0.01


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (catalog["Set-up"], r"\alpha"),
        (catalog["Set-up"].first_passage((0, "off"), "n >= 2"), r"\alpha"),
        (catalog["Set-up"].transient(), "X(0)"),
        (catalog["MM1"].first_passage(2, 0), r"\lambda"),
        (catalog["MM1"].busy_period(), r"\lambda"),
        (BirthDeath("1 + abs(a)", 4), r"\left|{a}\right|"),
    ],
)
def test_a_model_shows_itself_in_latex_and_as_its_own_call(model, words):
    assert words in model._repr_latex_()
    assert eval(repr(model), {"Chain": Chain, "BirthDeath": BirthDeath}) == model
