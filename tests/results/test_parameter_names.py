"""A formula does not depend on the names of the parameters, even on those that derivations use for variables."""

import pytest
import sympy as sp

import bdq
from bdq.symbols import lam, mu, rho, s, t, z

u = sp.Symbol("u", positive=True)
MMS = bdq.BirthDeath("lam", "min(n, s)*mu", servers="s")


def test_a_service_time_may_be_called_s():
    """Pollaczek and Khinchine's transform, with the name in the model or in a value."""
    for name, values in ("s", {}), ("d", {"d": "s"}):
        found = bdq.Queue(bdq.Poisson("lam"), bdq.Deterministic(name)).waiting().derive(**values).lst(u)
        assert sp.simplify(found - (1 - lam * s) * u / (u - lam + lam * sp.exp(-u * s))) == 0


def test_a_rate_may_be_called_z():
    formulas = bdq.BirthDeath("z", "n").transient().derive()
    assert sp.simplify(formulas.p0 - sp.exp(z * (sp.exp(-t) - 1))) == 0
    with pytest.raises(bdq.NoClosedForm, match="has a parameter z"):
        _ = formulas.pde


def test_the_servers_are_not_the_variable_of_a_transform():
    formulas = MMS.waiting().derive(s=1)
    assert "lst(u)" in str(formulas)
    assert formulas.lst(u).subs({rho: sp.S.Half, lam: 1, mu: 2, u: 3}) == sp.Rational(5, 8)
    with pytest.warns(UserWarning, match=r"ask for lst\('u'\)"):
        formulas.lst(s)
    with pytest.raises(bdq.NoClosedForm, match="has a parameter s"):
        formulas.steps()


def test_a_special_value_of_s_is_named():
    assert "a branch of its own" in bdq.BirthDeath("lam", "s", capacity="K").derive()._repr_latex_()
