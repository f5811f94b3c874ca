"""A queue past a limit, or one that was misunderstood, is refused with advice that applies."""

import warnings

import pytest
from scipy import stats

import bdq
from bdq import Deterministic, Erlang, Exponential, LogNormal, Poisson, Queue, Renewal

ONE, TICKS = Poisson(1), Renewal(Deterministic(1))
FLICKERING = bdq.MMPP([[-1e9, 1e9], [1e9, -1e9]], [0.1, 0.5])


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (lambda: LogNormal(0, 1e6), "sigma in LogNormal is 1000000"),
        (lambda: Queue(ONE, LogNormal("m", 1)).solve(m=-1e12), "mu in LogNormal"),
        (lambda: bdq.Weibull(1e-9, 1), "at least 0.001"),
        (lambda: Queue(ONE, LogNormal(0, 100), buffer=3).solve().Ls, "less extreme"),
        (lambda: Queue(ONE, bdq.Weibull(0.02, 1), buffer=3).solve().Ls, "too widely spread"),
        (lambda: Queue(ONE, bdq.Pareto(1e12, 1), buffer=3).solve().Ls, "less extreme"),
        (lambda: Queue(TICKS, Exponential(1), servers=10**6).solve(), "at most 600 servers"),
        (lambda: Queue(TICKS, Exponential(1e10), servers=3, buffer=3).solve().Ls, "range of gmpy2"),
        (lambda: Queue(ONE, Erlang(50, 100), servers=50).solve(), "50 servers and 50 stages"),
        (lambda: Queue(ONE, Erlang(30, 100), servers=3).solve(), "4,960 ways"),
        (lambda: Queue(Poisson(0.5), Deterministic(1)).waiting().solve().sf("1e400"), "earlier time"),
        (lambda: Queue(ONE.batched(100_001), Deterministic(1e-6)).solve(), "100,001 customers"),
        (lambda: Queue(ONE.batched(10**12), Exponential(1e13)).simulate(300), "at most 100,000"),
        (lambda: bdq.BMAP({0: [[-1]], 100_001: [[1]]}), "at most 100,000"),
        (lambda: Queue(FLICKERING, Deterministic(1)).simulate(300), "would not end"),
        (lambda: Queue(Poisson(1e-9), Deterministic(1), vacation=Deterministic(1)).simulate(300), "would not end"),
        (lambda: Queue(Poisson("1e-400"), Deterministic(1)).simulate(300), "unit of time"),
        (lambda: Renewal(stats.lognorm(1e-4)).scv, "too narrow"),
        (lambda: Queue(ONE, stats.gaussian_kde([1, 2, 3])), r"bdq\.Empirical\(samples\)"),
        (lambda: Queue(ONE, stats.expon().pdf).solve(), "density or a sampler"),
        (lambda: Renewal(stats.expon().rvs), "density or a sampler"),
        (lambda: Queue(ONE, lambda: 3), "must take one argument"),
        (lambda: ONE.batched("(1-q)*q^(n-1)"), "{batch size: probability}"),
    ],
)
def test_the_refusal_names_the_cause(work, words):
    with pytest.raises(bdq.Error, match=words):
        work()


def test_a_buffer_cuts_a_huge_batch_off():
    huge, enough = (Queue(ONE.batched(size), Deterministic(0.1), buffer=4).solve() for size in (10**12, 5))
    assert huge.Ls == pytest.approx(enough.Ls, rel=1e-10)


def test_a_queue_with_too_many_states_is_still_simulated():
    assert Queue(ONE, Erlang(50, 100), servers=50).simulate(3000, rng=1).Ws.value == pytest.approx(0.5, rel=0.02)


@pytest.mark.parametrize("formula", ["(1-q)*q^(k-1)", "1/2^k", "exp(-a)*a^j/j!", "1/(k*(k+1))"])
def test_a_law_of_sizes_is_said_to_be_taken_for_one_size(formula):
    with pytest.warns(UserWarning, match="one fixed batch size"):
        ONE.batched(formula)


@pytest.mark.parametrize(("formula", "size"), [("b", 3), ("k", 3), ("2*k + 1", 7), ("2^k", 8), ("(k + 1)/2", 2)])
def test_a_formula_for_one_size_is_taken_in_silence(formula, size):
    with warnings.catch_warnings(action="error"):
        queue = Queue(ONE.batched(formula), Exponential(100))
    assert queue.solve(**{"b" if formula == "b" else "k": 3}).lam_eff == pytest.approx(size)


def test_the_advised_way_to_write_geometric_batches_has_their_mean():
    batches = ONE.batched({k: f"(1-q)*q^{k - 1}" for k in range(1, 100)})
    assert Queue(batches, Deterministic(0.1)).solve(q=0.5).lam_eff == pytest.approx(2, rel=1e-10)
