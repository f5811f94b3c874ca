"""Closed forms of chains, against those that textbooks print."""

import pickle
from fractions import Fraction as F

import pytest
import sympy as sp
from helpers import assert_close, value_of

import bdq
from bdq import Chain, catalog
from bdq.arithmetic.roots import roots_in
from bdq.core.expressions import symbol
from bdq.symbolic.birth_death.steady.formulas import SteadyFormulas
from bdq.symbols import lam, mu, n, rho, t, z

alpha, beta, theta, xi, nu, q, N, b = map(symbol, ["alpha", "beta", "theta", "xi", "nu", "q", "N", "b"])


@pytest.mark.parametrize(
    ("name", "sizes", "Ls", "condition"),
    [
        ("Retrials", {}, lam * (lam + theta) / (theta * (mu - lam)), lam < mu),
        ("Multiple vacations", {}, lam / (mu - lam) + lam / theta, lam < mu),
        ("Set-up", {}, lam / (mu - lam) + lam / alpha, lam < mu),
        ("N-policy", {}, lam / (mu - lam) + (N - 1) / 2, lam < mu),
        (
            "Breakdowns",
            {},
            lam * ((alpha + beta) ** 2 + alpha * mu) / ((alpha + beta) * (beta * mu - lam * (alpha + beta))),
            lam < mu * beta / (alpha + beta),
        ),
        ("(s, S) inventory", {"s": 1, "S": 4}, lam / (mu - lam), lam < mu),
        ("Batch arrivals", {}, lam / ((1 - q) * (mu * (1 - q) - lam)), lam < mu * (1 - q)),
    ],
)
def test_the_mean_is_the_one_in_print_and_about_as_short(name, sizes, Ls, condition):
    formulas = catalog[name].derive(**sizes)
    assert sp.cancel(formulas.Ls - Ls) == 0
    assert sp.count_ops(formulas.Ls) <= sp.count_ops(Ls) + 2
    assert formulas.condition == condition


def test_a_quadratic_root_has_a_name_and_differentiates():
    formulas = catalog["Working vacations"].derive()
    r = (lam + nu + theta - sp.sqrt((lam + nu + theta) ** 2 - 4 * lam * nu)) / (2 * nu)
    known = lam / (mu - lam) + r * (mu - nu) / ((1 - r) * (mu - nu * r))
    point = {"lam": 1, "mu": 3, "nu": F(1, 2), "theta": F(2, 7)}
    assert "sqrt" not in str(formulas.Ls) and lam / (mu - lam) in formulas.Ls.args
    assert str(formulas).count("sqrt") == 1 and list(formulas.roots) == ["r"]
    assert_close(value_of(formulas.Ls.diff(theta), **point), value_of(known.diff(theta), **point), 1e-25)
    assert pickle.loads(pickle.dumps(formulas.Ls)) == formulas.Ls


@pytest.mark.parametrize("sizes", [{}, {"b": 3}])
def test_bulk_service_has_the_root_of_its_polynomial(sizes):
    """μ(r + r² + r³) = λ has the root 1/2 at λ = 7 and μ = 8. There dr/dλ = 1/22."""
    formulas, point = catalog["Bulk service"].derive(**sizes), {"lam": 7, "mu": 8, "b": 3}
    assert "r is the root in (0, 1) of" in str(formulas) and "root in $" in bdq.latex(formulas)
    assert_close(value_of(formulas.Ls, **point), 1, 1e-25)
    assert_close(value_of(formulas.Ls.diff(lam), **point), F(4, 22), 1e-25)


def test_roots_that_coincide_have_a_branch():
    """The number is the sum of two geometric ones, here both with the ratio 1/2."""
    law = catalog["Multiple vacations"].derive().p(n)
    for k in range(4):
        assert_close(value_of(law, lam=1, mu=2, theta=1, n=k), F(k + 1, 2 ** (k + 2)), 1e-25)


@pytest.mark.parametrize("threshold", [1, 2, 5])
def test_a_symbolic_threshold_holds_down_to_one(threshold):
    formulas, r = catalog["N-policy"].derive(), F(2, 3)
    for k in range(7):
        known = sum((1 - r) * r ** (k - j) for j in range(min(k + 1, threshold))) / threshold
        assert_close(value_of(formulas.p(n), lam=2, mu=3, N=threshold, n=k), known, 1e-25)


def test_retrials_have_their_partial_generating_functions():
    formulas, point = catalog["Retrials"].derive(), {"lam": 2, "mu": 3, "theta": F(3, 7), "z": F(1, 5)}
    known = rho * ((1 - rho) / (1 - rho * z)) ** (lam / theta + 1)
    assert_close(value_of(formulas.partial_pgf(z, "busy"), **point), value_of(known, **point), 1e-25)
    assert formulas.rate("retry") == lam**2 / mu


def test_infinitely_many_servers_with_catastrophes():
    """The number is Poisson, given the time since the last catastrophe."""
    formulas = Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at n*mu\nn -> 0 at xi").derive()
    assert formulas.Ls == lam / (mu + xi)
    empty = sp.integrate(sp.exp(-2 * (1 - z)), (z, 0, 1))  # With xi = mu, exp(-mu·age) is uniform.
    assert_close(value_of(formulas.p0, lam=2, mu=1, xi=1), empty.evalf(30), 1e-25)


def test_impatience_during_vacations_agrees_with_the_solver():
    chain = Chain(f"{catalog['Multiple vacations']}\n(n, away) -> (n-1, away) at n*xi")
    point = {"lam": 2, "mu": 3, "theta": F(1, 3), "xi": F(4, 5)}
    for measure in "Ls", "p0", "state(2, busy)":
        assert_close(value_of(chain.derive()[measure], **point), chain.solve(25, **point)[measure], 1e-22)


def test_erlang_service_in_six_phases_gives_pollaczek_and_khinchine():
    chain = Chain("""
        state n in 0.., k in 0..5
        (n, k) -> (n+1, k) at lam
        (n, k) -> (n, k+1) at 6*mu if n > 0
        (n, 5) -> (n-1, 0) at 6*mu
    """)
    assert sp.cancel(chain.derive().Lq - sp.Rational(7, 12) * lam**2 / (mu * (mu - lam))) == 0


def test_erlang_arrivals_give_the_mean_of_GI_M_1():
    """L = ρ/(1 - σ), where σ = (3λ/(3λ + μ - μσ))³."""
    formulas = Chain("""
        state n in 0.., k in 0..2
        (n, k) -> (n, k+1) at 3*lam
        (n, 2) -> (n+1, 0) at 3*lam
        (n, k) -> (n-1, k) at mu
    """).derive()
    sigma = sp.nsolve((21 / (33 - 12 * z)) ** 3 - z, 0.3, prec=40)
    assert_close(value_of(formulas.Ls, lam=7, mu=12), 7 / (12 * (1 - sigma)), 1e-25)
    assert bdq.latex(formulas.Ls) == r"\frac{\lambda}{\mu \left(1 - r\right)}"


def test_a_queue_in_a_random_environment_has_a_mean_of_one_line():
    """With the same load in both states of the environment, the law is that of M/M/1."""
    formulas = Chain("""
        state n in 0.., j in 1..2
        (n, j) -> (n+1, j) at lam1 if j == 1
        (n, j) -> (n+1, j) at lam2 if j == 2
        (n, 1) -> (n-1, 1) at mu1
        (n, 2) -> (n-1, 2) at mu2
        (n, 1) -> (n, 2)   at alpha
        (n, 2) -> (n, 1)   at beta
    """).derive()
    assert len(str(formulas.Ls)) < 300
    assert_close(value_of(formulas.Ls, lam1=2, mu1=5, lam2=6, mu2=15, alpha=1, beta=3), F(2, 3), 1e-25)


def test_a_geometric_batch_with_the_ratio_0_is_one_customer():
    assert catalog["Batch arrivals"].derive().evaluate(lam=1, mu=3, q=0).Ls == 0.5


def test_retrials_with_breakdowns_give_the_mean_of_the_M_G_1_retrial_queue():
    """L = ρ + λ²E[S²]/(2(1 - ρ)) + λρ/(θ(1 - ρ)), where S is a service with its repairs."""
    chain = Chain("""
        state n in 0.., j in 0..2
        customers = n + (j > 0)
        (n, 0) -> (n, 1)   at lam
        (n, j) -> (n+1, j) at lam if j > 0
        (n, 0) -> (n-1, 1) at n*theta
        (n, 1) -> (n, 0)   at mu
        (n, 1) -> (n, 2)   at alpha
        (n, 2) -> (n, 1)   at beta
    """)
    formulas, load = chain.derive(), lam / mu * (1 + alpha / beta)
    known = load + (load**2 + lam**2 * alpha / (mu * beta**2) + lam * load / theta) / (1 - load)
    assert sp.cancel(formulas.Ls - known) == 0
    point = {"lam": 1, "mu": 3, "alpha": F(1, 2), "beta": 2, "theta": F(2, 3)}
    assert_close(value_of(formulas.p(n), n=3, **point), chain.solve(25, **point).p(3), 1e-22)


def test_service_in_batches_of_one_symbolic_size():
    """L = (b - 1)/2 + r/(1 - r), with the root r = 1/2 of μ(r + r² + r³) = λ."""
    formulas = Chain("state n in 0..\nn -> n+1 at lam\nn -> n-b at mu if n >= b").derive()
    assert_close(value_of(formulas.Ls, lam=7, mu=8, b=3), 2, 1e-25)


def test_a_slow_server_that_joins_at_a_threshold():
    chain = Chain("""
        state n in 0.., j in 0..1
        customers = n + j
        (n, j) -> (n+1, j) at lam if n < N or j == 1
        (N, 0) -> (N, 1)   at lam
        (n, j) -> (n-1, j) at mu1
        (n, 1) -> (n, 0)   at mu2 if n <= N
        (n, 1) -> (n-1, 1) at mu2 if n > N
    """)
    point = {"lam": 2, "mu1": 3, "mu2": F(1, 2), "N": 3}
    assert_close(value_of(chain.derive().p0, **point), chain.solve(25, **point).p0, 1e-22)


def test_the_steps_of_a_geometric_jump_down():
    chain = Chain("state n in 0..\nn -> n+1 at lam\nn -> max(n-k, 0) at mu*(1-q)*q^(k-1) for k in 1..")
    assert "partial_pgf(q)" in str(chain.derive().steps())


def test_the_symbol_n_is_the_level_whatever_the_coordinates_are_called():
    text = str(catalog["Retrials"]).replace("(n", "(orbit").replace("n in 0", "orbit in 0").replace("n*", "orbit*")
    renamed = Chain(text.replace("n + (", "orbit + (").replace("server", "n"))
    assert renamed.derive().state(n, "busy") == catalog["Retrials"].derive().state(n, "busy")


def test_two_jumps_that_are_one_at_some_level_add_up():
    """At n = 1, a service and a catastrophe have the same target, and here the same rate."""
    formulas = Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at mu\nn -> 0 at mu").derive()
    assert_close(value_of(formulas.Ls, lam=3, mu=2), F(1), 1e-25)  # 2r² - 7r + 3 = 0


def test_a_small_finite_chain_has_rational_formulas():
    chain = Chain("""
        state a in 0..1, b in 0..1
        customers = a + b
        (0, b) -> (1, b) at lam
        (1, 0) -> (0, 1) at mu
        (a, 1) -> (a, 0) at mu
    """)
    assert sp.cancel(chain.derive().p0 - mu**2 / (mu**2 + 2 * lam * mu + 2 * lam**2)) == 0


def test_R_solves_its_equation():
    formulas = catalog["Breakdowns"].derive()
    (up, local, down), R = formulas.blocks, formulas.R
    assert formulas.blocks.phases == (("up",), ("down",))
    assert (up + R * local + R**2 * down).applyfunc(sp.cancel).is_zero_matrix


def test_a_series_with_a_root():
    assert catalog["Bulk service"].derive(b=3).series("p0", 4) == 1 - rho + rho**2 - rho**3 + sp.O(rho**4)
    assert catalog["Catastrophes"].derive().series("Ls", 2) == rho * mu / (mu + xi) + sp.O(rho**2)


def test_a_birth_death_chain_has_all_the_formulas_of_one():
    chain = Chain("state n in 0..K\nservers = c\nn -> n+1 at lam\ndone: n -> n-1 at min(n, c)*mu")
    twin = bdq.BirthDeath("lam", "min(n, c)*mu", servers="c", capacity="K")
    for measure in "Lq", "loss", "p(n)":
        assert chain.derive(c=2)[measure] == twin.derive(c=2)[measure]
    assert chain.derive(c=2).rate("done") == twin.derive(c=2).lam_eff
    assert sp.cancel(chain.first_passage(0, "n >= 2").derive(c=1, K=5).mean - (2 * rho + 1) / (lam * rho)) == 0
    endless = Chain("state n in 0..\nn -> n+1 at lam\nn -> n-1 at n*mu")
    assert endless.transient().derive().E("n") == rho * (1 - sp.exp(-mu * t))


def test_a_birth_death_chain_may_count_down():
    """Of three machines, w work. Their number is Poisson, cut off at 3."""
    machines = Chain("state w in 0..M\ncustomers = M - w\nw -> w-1 at w*lam\nw -> w+1 at mu").derive()
    assert_close(value_of(machines.state(2), M=3, lam=1, mu=1), F(3, 16), 1e-25)
    assert_close(value_of(machines.Ls, M=3, lam=1, mu=1), 3 - F(15, 16), 1e-25)


@pytest.mark.parametrize(
    ("model", "sizes", "words"),
    [
        (catalog["Retrials, c servers"], {}, r"depend on c. Give derive\(c=...\)"),
        (catalog["Retrials, c servers"], {"c": 4}, "neither to a product form .* Use solve"),
        (catalog["(s, S) inventory"], {"s": 3, "S": 12}, r"finds no factors. Values may help, as in derive\(beta="),
        (Chain(f"{catalog['Set-up']}\n(n, on) -> (0, off) at max(a, b)"), {}, r"derive\(a=..., b=...\)"),
        (Chain("state n in 0..\nn -> n+10^5 at lam\nn -> n-1 at mu"), {}, "a jump of more than 2,000 levels"),
        (catalog["Retrials, c servers"], {"c": 10**4}, "phases or more"),
        (catalog["Breakdowns"].transient(), {}, "if a Chain is a birth-death process, or has a few states"),
    ],
)
def test_a_refusal_names_its_reason(model, sizes, words):
    with pytest.raises(bdq.NoClosedForm, match=words):
        _ = model.derive(**sizes).Ls


def test_without_a_closed_form_the_equations_are_still_there():
    formulas = catalog["Retrials, c servers"].derive(c=4)
    assert formulas.condition == (lam < 4 * mu)
    assert "(lam + n*theta)*state(n, 0) = mu*state(n, 1)   (n >= 0)" in str(formulas.steps())
    assert "Blocks" in repr(formulas.steps())
    assert "0 <= busy <= c" in str(catalog["Retrials, c servers"].derive().steps())


def test_the_steps_of_a_vacation_queue():
    steps = str(catalog["Multiple vacations"].derive().steps())
    assert "(lam + theta)*state(n, away) = lam*state(n - 1, away)   (n >= 1)" in steps
    assert "partial_pgf(z, away) = mu*state(1, busy) + theta*state(0, away)" in steps
    assert "state(0, away) = theta*(mu - lam)/(mu*(lam + theta))" in steps


def test_the_steps_count_the_zeros_that_have_no_weight():
    """The block for a move up has the rank 4, and so many zeros lie inside the disc."""
    steps = str(catalog["(s, S) inventory"].derive(s=1, S=4).steps())
    assert "Inside the disc lie lam/mu, and 3 more zeros" in steps


def test_the_steps_say_for_which_thresholds_they_hold():
    steps = str(Chain("state n in 0..\nn -> n+2 at lam\nn -> n-2 at mu if n >= N").derive().steps())
    assert "wherever Mod(N, 2) == 0" in steps


def test_the_steps_of_a_chain_with_labels_only():
    steps = str(Chain("state s in {up, down}\nfail: up -> down at a\ndown -> up at b").derive().steps())
    assert "state(up) = b/(a + b)" in steps and "rate(fail) = a*b/(a + b)" in steps and "Ls" not in steps


def test_slow_service_with_reneging_has_its_generating_function():
    chain = Chain(f"{catalog['Working vacations']}\n(n, slow) -> (n-1, slow) at n*xi")
    point = {"lam": 1, "mu": 3, "nu": F(1, 2), "theta": F(2, 3), "xi": F(4, 5)}
    assert_close(
        chain.derive().evaluate(**point).partial_pgf(0.5, "slow"), chain.solve(**point).partial_pgf(0.5, "slow")
    )


def test_the_audit_finds_the_slip_in_an_exercise_on_unequal_servers():
    load = "lam/(mu1 + mu2)"
    A = f"(mu1*mu2*(1 + 2*{load})/(lam*(lam + mu2)) + 1/(1 - {load}))"
    model = catalog["Unequal servers"]
    assert "1 checked: 1 wrong" in str(bdq.check(model, Ls=f"1/({A}*(1 - {load}))"))
    assert "1 right, 0 wrong" in str(bdq.check(model, Ls=f"1/({A}*(1 - {load})^2)"))


def test_an_error_in_a_faint_range_of_states_is_seen(monkeypatch):
    chain = Chain("state n in 0..\nn -> n+1 at lam*min(2, 42-n)\nn -> n-1 at n*mu")
    honest = SteadyFormulas.p0
    assert chain.derive().p0 is not None
    monkeypatch.setattr(SteadyFormulas, "p0", lambda self: honest(self) * (1 + self.firsts[-1] / self.total()))
    with pytest.raises(bdq.NoClosedForm, match="failed its check"):
        _ = chain.derive().p0


def test_a_partial_generating_function_is_evaluated_inside_its_radius_only():
    """On vacation the number is geometric, with the ratio lam/(lam + theta) = 1/2."""
    values = catalog["Multiple vacations"].derive().evaluate(lam=1, mu=4, theta=1)
    assert_close(values.partial_pgf(1.5, "away"), F(3, 8) / (1 - F(3, 4)))
    assert values.partial_pgf(3, "away") == float("inf")
    with pytest.raises(bdq.PrecisionError):
        catalog["Retrials"].derive().evaluate(lam=1, mu=2, theta=1).partial_pgf(3, "busy")


def test_an_abbreviation_never_takes_the_name_of_a_parameter():
    law = Chain("state n in 0..\nn -> n+2 at e1 + n*lam\nn -> n-1 at n*y1").derive().p(n)
    names = {x.symbol.name for x in roots_in(law)}
    assert len(names) == 4 and names.isdisjoint(["e1", "y1"])
