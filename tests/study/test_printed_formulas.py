"""Audits of formulas: conventions, cases, and the values for which a formula is not meant.

The right formulas are those of any textbook on M/M/1, M/M/1/K, M/M/c/K and M/G/1.
"""

import pytest

import bdq

MM1, MM1K, MMC, MMCK, MMINF = (bdq.catalog[x] for x in ("MM1", "M/M/1/K", "M/M/c", "M/M/c/K", "M/M/inf"))
P0 = "(1-rho)/(1-rho^(K+1))"
LOSS = r"\frac{\rho^K}{c!c^{K-c}}p_0"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "claims"),
    [
        (MMINF, {"Wq": "rho/(mu*(1-rho))"}),
        (MMINF, {"loss": "rho/(1+rho)"}),
        (MMINF, {"L": "0"}),
        (MM1K, {"p0": "1-rho", "rho": 2, "K": 3}),
        (MM1K, {"p0": "1-rho"}),
        (MM1K, {"p0": "(1-rho)/(1-rho^(K+2))", "K": 3}),
        (MMC, {"utilization": "rho", "rho": 0.5}),
        (MM1, {"Wq": "Ws"}),
        (MM1, {"Lq": "L"}),
        (bdq.BirthDeath("lam*n", "mu*n").first_passage("i", 0), {"p_finite": "1"}),
        (bdq.BirthDeath("lam*n", "mu*n").first_passage("i", 0), {"p_finite": "1", "rho": 2}),
    ],
)
def test_no_convention_is_assumed_that_moves_a_point_or_empties_a_claim(model, claims):
    audit = bdq.check(model, **claims)
    assert (audit["verdict"], audit.conventions) == (["wrong"], ())


def test_a_convention_against_a_given_value_is_named_and_may_be_declared():
    claims = {"p0": "(1-rho)/(1-rho^(K+2))", "K": 3}
    assert "'waiting-places'" in str(bdq.check(MM1K, **claims))
    assert bdq.check(MM1K, conventions="waiting-places", **claims).ok
    assert bdq.check(MM1K, p0=claims["p0"]).conventions == ("waiting-places",)


def test_a_declared_convention_is_tried_at_the_usual_loads_and_reported_in_its_own_terms():
    extinction = bdq.BirthDeath("lam*n", "mu*n").first_passage("i", 0)
    (finding,) = bdq.check(extinction, p_finite="1", conventions="load-percent").wrong
    assert finding.true == pytest.approx((100 / float(finding.at["rho"])) ** int(finding.at["i"]), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "template", "right", "wrong"),
    [
        (MM1K, "p0", P0 + " if rho!=1 else @", "1/(K+1)", "1/K"),
        (MM1K, "p0", "@ if lam==mu else " + P0, "1/(K+1)", "1/4"),
        (MM1K, "p0", P0 + " if rho!=1 else @", "1/(K+1)", "1/(1-rho)"),
        (MM1K, "p0", P0 + " if rho!=1 else (1/(K+1) if K<20 else @)", "1/(K+1)", "0"),
        (MM1K, "p0", P0 + " if K>0 else @", "1", "0"),
        (MM1K, "p", "p0*rho^n if n @ K else 0", "<=", "<"),
        (MM1K, "p0", r"\begin{cases}\frac{1-\rho}{1-\rho^{K+1}}&\rho\ne1\\ @&\rho=1\end{cases}", "1/(K+1)", "42"),
        (MM1, "p", "(1-rho)*rho^n if n<30 else @", "p0*rho^n", "0"),
        (MM1, "p", "(1-rho)*rho^@", "max(n,0)", "min(n,30)"),
        (MM1, "Ls", "rho/(1-rho) if rho^2<0.9 else @", "rho/p0", "20"),
        (MMC, "p", "p0*rho^n/n! if n<c else p0*rho^n/(c!*c^(@))", "n-c", "n"),
    ],
)
def test_each_case_of_a_formula_is_tried(model, name, template, right, wrong):
    audit = bdq.check(model, **{name: template.replace("@", right)})
    assert (audit["verdict"], audit.unchecked) == (["right"], ())
    assert not bdq.check(model, **{name: template.replace("@", wrong)}).ok


def test_the_cases_are_tried_under_a_convention_too():
    template = "(1-rho)/(1-rho^(K+2)) if rho!=1 else 1/(K+@)"
    assert bdq.check(MM1K, p0=template.replace("@", "2")).conventions == ("waiting-places",)
    assert not bdq.check(MM1K, p0=template.replace("@", "1")).ok


@pytest.mark.parametrize(
    ("model", "claims"),
    [
        (MM1K, {"p0": P0 + " if rho!=1 else 42", "rho": 0.5}),
        (MM1, {"Ls": "rho/(1-rho) if rho<1 else 42"}),
        (MM1, {"Ls": "rho/(1-rho) if Lq<1000 else 42"}),
        (MM1, {"p": "p0*rho^n if n<10^9 else 42"}),
    ],
)
def test_a_case_that_no_point_takes_is_named(model, claims):
    audit = bdq.check(model, **claims)
    assert len(audit.unchecked) == 1
    assert f"Not checked: {audit.unchecked[0]}" in str(audit)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{}, {"c": 8}])
def test_a_formula_may_assume_what_the_model_does(given):
    audit = bdq.check(MMCK, loss=LOSS, **given)
    assert audit["verdict"] == ["right"]
    assert "c <= K" in str(audit)
    assert not bdq.check(MMCK, loss=LOSS.replace("K-c", "K"), **given).ok


def test_values_that_the_user_gives_are_never_excused_altogether():
    assert not bdq.check(MMCK, loss=LOSS, c=6, K=2).ok
    assert not bdq.check(MM1.busy_period(), mean="1/(mu-lam)", rho=1.5).ok
    assert bdq.check(MM1K, p0=P0, rho=1)["printed"] == ["no value"]


def test_a_formula_is_not_meant_where_the_measure_is_infinite():
    audit = bdq.check(MM1.busy_period(), mean="1/(mu-lam)", var="(1+rho)/(mu^2*(1-rho)^3)")
    assert audit["verdict"] == ["right", "right"]
    assert "infinite" in str(audit)
    assert not bdq.check(MM1.busy_period(), mean="rho/(mu-lam)").ok
    pareto = bdq.Queue(bdq.Poisson("lam"), bdq.Pareto("a", "b"))
    assert bdq.check(pareto, Wq="lam*a*b^2/(a-2)/(2*(1-lam*a*b/(a-1)))")["verdict"] == ["right"]


def test_a_formula_may_be_0_over_0_at_a_point_but_not_on_a_stretch():
    p0 = r"\left[\sum_{k=0}^{c-1}\frac{\rho^k}{k!}+\frac{\rho^c(1-(\rho/c)^{K-c+1})}{c!(1-\rho/c)}\right]^{-1}"
    audit = bdq.check(MMCK, p0=p0, c=3, K=7)
    assert audit["verdict"] == ["right"]
    assert "0/0" in str(audit)
    assert not bdq.check(MM1K, p0="p0*max(1-rho,0)/min(max(1-rho,0),1)").ok
