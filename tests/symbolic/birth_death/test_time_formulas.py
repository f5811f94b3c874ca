"""Formulas about time, against textbooks and against dense linear algebra."""

from fractions import Fraction as F

import mpmath
import plain_time
import pytest
import sympy as sp
from helpers import article, assert_close, compile_tex, needs_tex, sparingly, value_of
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import BirthDeath, Chain, catalog
from bdq.symbols import i, lam, mu, n, rho, s, t, z

MM1, LINEAR = catalog["MM1"], BirthDeath("lam*n", "mu*n")
rates = st.fractions(F(1, 2), 4, max_denominator=3)
FAMILIES = {
    ("lam", "mu"): (lambda k: 1, lambda k: 1),
    ("lam", "n*mu"): (lambda k: 1, lambda k: k),
    ("lam/(n+1)", "mu"): (lambda k: F(1, k + 1), lambda k: 1),
    ("lam*(n+2)", "n*mu"): (lambda k: k + 2, lambda k: k),
    ("lam", "(n+2)*mu"): (lambda k: 1, lambda k: k + 2),
    ("lam", "min(n,3)*mu"): (lambda k: 1, lambda k: min(k, 3)),
}


@pytest.mark.slow
@sparingly(4)
@given(st.sampled_from(list(FAMILIES)), rates, rates, st.integers(1, 3), st.integers(0, 4))
def test_endless_transforms_agree_with_a_long_truncation(family, speed, rate, start, state):
    (birth, death), values = FAMILIES[family], {"lam": speed / 9, "mu": speed, "s": rate, "n": state}
    queue = BirthDeath(*family)
    with mpmath.workdps(30):
        Q = plain_time.generator([speed / 9 * birth(k) for k in range(28)], [speed * death(k + 1) for k in range(28)])
        passage, law = plain_time.Passage(Q, start, [0]), plain_time.transform(Q, start, rate)
        assert_close(value_of(queue.first_passage(start, 0).derive().lst(s), **values), passage.lst(rate), 1e-15)
        later = queue.transient(start).laplace()
        assert_close(value_of(later.derive().p(n), **values), law[state], 1e-15)
        numbers = later.solve(20, lam=speed / 9, mu=speed, s=rate)
        assert_close(numbers.Ls, sum(k * x for k, x in enumerate(law)), 1e-15)
        assert_close(numbers.tail(state), sum(law[state:]), 1e-15)


@pytest.mark.slow
@sparingly(2)
@given(st.lists(st.tuples(rates, rates), min_size=2, max_size=4), rates, st.data())
def test_small_chains_agree_with_the_matrix_exponential(pairs, time, data):
    queue, top = BirthDeath(*map(list, zip(*pairs, strict=True))), len(pairs)
    start = data.draw(st.integers(1, top - 1))
    targets = data.draw(st.sampled_from([[0], [top], [0, top]]))
    with mpmath.workdps(30):
        Q = plain_time.generator(*zip(*pairs, strict=True))
        law, passage = plain_time.law(Q, start, time), plain_time.Passage(Q, start, targets)
        assert_close(value_of(queue.transient(start).derive().p(top), t=time), law[top], 1e-20)
        asked = [("moment", 3), ("pdf", time), ("lst", time), ("p_end", targets[-1])]
        for result in queue.first_passage(start, targets).derive(), queue.first_passage(start, targets).solve(22):
            for name, argument in data.draw(st.permutations(asked)):
                assert_close(getattr(result, name)(argument), getattr(passage, name)(argument), 1e-20)


def test_the_busy_period_of_mm1_is_the_textbooks():
    formulas = MM1.busy_period().derive()
    assert formulas.lst(s) == (lam + mu + s - sp.sqrt((lam + mu + s) ** 2 - 4 * lam * mu)) / (2 * lam)
    assert sp.cancel(formulas.moment(3) - 6 * (1 + rho) / (mu**3 * (1 - rho) ** 5)) == 0
    assert_close(value_of(formulas.pdf(t), lam=4, mu=1, t=2), sp.exp(-10) * sp.besseli(1, 8) / 4, 1e-25)
    assert formulas.cdf("inf") == formulas.p_finite == sp.Piecewise((1 / rho, rho > 1), (1, True))


def test_a_third_moment_of_the_infinite_server_busy_period():
    with mpmath.workdps(30):
        passage = plain_time.Passage(plain_time.generator([1] * 30, [2 * k for k in range(1, 31)]), 1, [0])
        assert_close(value_of(catalog["I"].busy_period().derive().moment(3), lam=1, mu=2), passage.moment(3), 1e-20)


def test_extinction_holds_below_at_and_above_the_critical_point():
    formulas = LINEAR.first_passage("i", 0).derive()
    assert formulas.p_finite == sp.Piecewise((rho**-i, rho > 1), (1, True))
    assert_close(value_of(formulas.cdf(t), lam=2, mu=2, t=1, i=2), F(4, 9), 1e-25)
    assert_close(value_of(formulas.cdf(t), lam=2, mu=1, t=1, i=1), (sp.E - 1) / (2 * sp.E - 1), 1e-25)
    laws = {1: lambda x: 2 * mpmath.expm1(x) / (2 * mpmath.exp(x) - 1), 2: lambda x: 2 * x / (1 + 2 * x)}
    laws[3] = lambda x: 2 * mpmath.expm1(x) / (3 * mpmath.exp(x) - 2)
    for birth, cdf in laws.items():  # At s = 1 = |λ - μ|, the formula of the other side has a pole.
        expected = mpmath.quad(lambda x, cdf=cdf: mpmath.exp(-x) * cdf(x), [0, 1, 10, 60])
        assert_close(value_of(formulas.lst(s), lam=birth, mu=2, s=1, i=1), expected, 1e-12)
    assert BirthDeath("2n", "n").first_passage(1, 0).derive().mean == sp.oo


def test_the_gamblers_ruin_with_symbols():
    formulas = MM1.first_passage("i", [0, "K"]).derive()
    assert_close(value_of(formulas["p_end(K)"], lam=1, mu=2, i=3, K=7), F(7, 127), 1e-25)
    assert_close(value_of(formulas.mean, lam=1, mu=1, i=3, K=7), 6, 1e-25)
    with mpmath.workdps(30):
        passage, values = plain_time.Passage(plain_time.generator([1] * 7, [2] * 7), 3, [0, 7]), {"i": 3, "K": 7}
        assert_close(value_of(formulas.pdf(t), lam=1, mu=2, t=2, **values), passage.pdf(2), 1e-20)
        assert_close(value_of(formulas.moment(2), lam=1, mu=2, **values), passage.moment(2), 1e-20)


def test_a_population_may_die_out_before_it_reaches_its_target():
    formulas = LINEAR.first_passage(1, "K").derive()
    assert_close(value_of(formulas.p_finite, lam=1, mu=2, K=5), F(1, 31), 1e-25)
    assert formulas.mean == sp.oo


def test_pure_birth_and_pure_death():
    assert_close(value_of(BirthDeath(0, "mu").transient("i").derive().p(n), mu=1, t=2, i=5, n=0), 1 - 7 * sp.exp(-2))
    two = BirthDeath(["a", "b"], [0, 0]).first_passage(0, 2).derive().pdf(t)
    assert_close(value_of(two, a=2, b=2, t=1), 4 * sp.exp(-2), 1e-25)
    coalescent = BirthDeath(0, "n*(n-1)/2").first_passage("i", 1).derive().pdf(t)
    assert_close(value_of(coalescent, i=3, t=1), (sp.exp(-1) - sp.exp(-3)) * 3 / 2, 1e-25)


@pytest.mark.parametrize("birth", [1, 2])
def test_mm1k_in_time_with_a_symbolic_capacity(birth):
    formulas, values = catalog["M/M/1/K"].transient("i").derive(), {"lam": birth, "mu": 2, "K": 5, "i": 2, "t": 1}
    with mpmath.workdps(30):
        law = plain_time.law(plain_time.generator([birth] * 5, [2] * 5), 2, 1)
        assert_close(value_of(formulas.p(n), n=4, **values), law[4], 1e-20)
        assert_close(value_of(formulas.Ls, **values), sum(k * x for k, x in enumerate(law)), 1e-20)


def test_a_small_chain_with_phases_and_waves():
    ring = Chain("state j in 0..2\n0 -> 1 at a\n1 -> 2 at a\n2 -> 0 at a").transient().derive()
    expected = (1 + 2 * sp.exp(-sp.Rational(3, 2)) * sp.cos(sp.sqrt(3) / 2)) / 3
    assert_close(value_of(ring.state(0), a=1, t=1), expected, 1e-25)
    stages = Chain("state j in 0..2, k in 0..0\n(0, 0) -> (1, 0) at a\n(1, 0) -> (2, 0) at b").transient().derive()
    assert stages.assumptions != sp.true
    assert_close(stages.evaluate(a=2, b=2, t=1).state(1, 0), 2 * sp.exp(-2))


def test_linear_rates_that_vary_in_time():
    fading = BirthDeath("lam*exp(-k*t)", "n*mu").transient(0).derive().Ls
    assert_close(value_of(fading, lam=3, mu=1, k=1, t=2), 6 * sp.exp(-2), 1e-25)
    rush = BirthDeath("lam if t < T else 0", "n*mu").transient(0).derive().Ls
    assert_close(value_of(rush, lam=3, mu=1, T=1, t=2), 3 * (sp.exp(-1) - sp.exp(-2)), 1e-25)
    bell = BirthDeath("exp(-t^2)", 0).transient(0).derive().pgf(z)
    assert bell.has(sp.Integral)
    assert_close(value_of(bell, t=2, z=0.5), sp.exp(-sp.sqrt(sp.pi) * sp.erf(2) / 4), 1e-25)
    waves = BirthDeath("3 if t % 2 < 1 else 1", 0).transient(0).derive().Ls
    assert_close(value_of(waves, t=20.5), F(83, 2), 1e-25)


def test_erlang_a_with_patience_like_service_is_an_infinite_server_queue():
    """Then each stay is exponential, and the number in the system is Poisson."""
    values = {"lam": 3, "mu": 1, "theta": 1, "c": 2, "t": 2}
    assert_close(value_of(catalog["Erlang A"].sojourn().derive().sf(t), **values), sp.exp(-2), 1e-25)
    assert_close(value_of(catalog["Erlang A"].sojourn().derive().var, **values), 1, 1e-25)
    wait = catalog["Erlang A"].waiting().derive()
    assert_close(value_of(wait.served_within("inf"), **values), (2 - 5 * sp.exp(-3)) / 3, 1e-25)
    assert_close(value_of(wait.served_within(t), **values | {"t": 0}), 4 * sp.exp(-3), 1e-25)


def test_the_variances_of_the_other_disciplines():
    second = 2 * rho / (mu * (1 - rho)) ** 2
    assert sp.simplify(MM1.waiting("siro").derive().moment(2) - second / (1 - rho / 2)) == 0
    assert sp.simplify(MM1.waiting("lcfs").derive().moment(2) - second / (1 - rho)) == 0
    assert sp.simplify(MM1.sojourn("ps").derive().var - (2 + rho) / (2 - rho) / (mu * (1 - rho)) ** 2) == 0


@pytest.mark.slow
@needs_tex
def test_each_derivation_has_steps_that_compile(tmp_path):
    questions = {
        r"\cfrac": catalog["II"].busy_period(),
        "Which end": MM1.first_passage("i", [0, "K"]),
        "Excursions": MM1.transient(1).laplace(),
        "The generator": BirthDeath("lam", "mu", capacity=2).transient(0),
        "eigenvectors": catalog["M/M/1/K"].transient(0),
        "Characteristics": BirthDeath("lam*(1 + sin(t))", "n*mu").transient(0),
        "The service level": catalog["Erlang A"].waiting(),
        "polynomials": MM1.waiting("siro"),
    }
    texts = {words: question.derive().steps().to_latex() for words, question in questions.items()}
    assert [words for words, text in texts.items() if words not in text] == []
    compile_tex(tmp_path, article("\n".join(texts.values())))


def test_a_transform_without_a_closed_form_is_refused():
    with pytest.raises(bdq.NoClosedForm, match="linear in n"):
        catalog["III"].busy_period().derive().lst(s)


def test_weibull_rates_give_their_cumulative_hazard():
    assert_close(value_of(BirthDeath("(k/a)*(t/a)^(k-1)", 0).transient(0).derive().Ls, k=3, a=2, t=5), F(125, 8))
    assert_close(value_of(BirthDeath(0, "n*k*t^(k-1)").transient(3).derive().Ls, k=2, t=2), 3 * sp.exp(-4))


def test_formulas_hold_at_the_time_zero():
    busy = MM1.busy_period().derive()
    assert (busy.cdf(0), busy.sf(0), busy.pdf(0)) == (0, 1, mu)
    assert value_of(busy.cdf(t), lam=1, mu=2, t=0) == 0
    assert MM1.transient(3).derive().evaluate(lam=1, mu=2, t=0).Ls == 3
    density = LINEAR.first_passage("i", 0).derive().pdf(0)
    assert [density.subs(i, k) for k in (1, 2)] == [mu, 0]


def test_a_small_chain_keeps_its_servers_as_a_symbol():
    formula = catalog["M/M/c/K"].transient(0).derive(K=2).p0
    generator = mpmath.matrix([[-1, 1, 0], [2, -3, 1], [0, 4, -4]])
    assert_close(value_of(formula, lam=1, mu=2, c=2, t=1), mpmath.expm(generator)[0, 0])


def test_a_list_of_ends_gives_a_list():
    assert BirthDeath(1, 1).first_passage(2, [0, 6]).derive().p_end([0, 6]) == [F(2, 3), F(1, 3)]
