import pickle
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy as sp
from helpers import assert_close, rows, sparingly, value_of
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

import bdq
from bdq import BirthDeath, catalog
from bdq.symbols import i, lam, mu, n, t, z

rates = st.fractions(Fraction(1, 10), 5, max_denominator=10)


def test_the_transient_tables_of_the_thesis_have_their_true_values():
    cells = rows("narayanan_transient.csv")
    assert len(cells) == 10
    for row in cells:
        result = catalog[row["model"]].transient().solve(lam=2, mu=4, t=row["t"], digits=20)
        assert_close(result.p(int(row["n"])), row["value"], 1e-18)


@pytest.mark.slow
@pytest.mark.parametrize(
    "row", [x for x in rows("narayanan_formulas.csv") if "." in x["quantity"]], ids=lambda x: x["model"] + x["quantity"]
)
def test_the_corrected_formulas_of_the_thesis_are_derived(row):
    point = {"lam": "0.7", "mu": "1.7", "t": "0.8", "z": "0.4", "i": 3, "n": 2}
    expected = sp.sympify(row["formula"].replace("oo", "60"), {"i": i, "n": n})
    assert_close(
        value_of(catalog[row["model"]].derive()[row["quantity"]].replace(sp.oo, 60), **point),
        value_of(expected, **point),
        1e-25,
    )


@pytest.mark.parametrize("birth", ["lam", "(n+1)*lam", "n*lam", "lam*n + b", "(5-n)*lam"])
def test_the_generating_function_solves_its_pde(birth):
    formulas = BirthDeath(birth, "n*mu").transient(start=2).derive()
    pgf = formulas.pgf(z).subs(bdq.symbols.rho, lam / mu)
    pde = formulas.pde.replace(sp.Function("G"), lambda *_: pgf).doit(simplify=False)
    point = {"lam": 3, "mu": 2, "b": "1.5", "t": "0.3", "z": "0.4"}
    assert_close(value_of(pde.lhs, **point), value_of(pde.rhs, **point), 1e-25)
    assert_close(value_of(pgf.subs(t, 0), **point), Fraction(4, 25), 1e-25)


def test_equal_rates_overload_and_extinction_follow_kendall():
    formulas = BirthDeath("n*lam", "n*mu").transient(start=1).derive()
    assert_close(value_of(formulas.p0, lam=2, mu=2, t=3), Fraction(6, 7), 1e-25)
    assert_close(formulas.evaluate(lam=4, mu=1, t=50).p0, 0.25)
    assert_close(formulas.evaluate(lam=4, mu=1, t=2).Ls, mpmath.exp(6))


@given(st.lists(st.tuples(rates, rates), min_size=1, max_size=6), rates)
def test_a_finite_chain_agrees_with_the_matrix_exponential(pairs, time):
    births, deaths = np.array(pairs, dtype=float).T
    generator = np.diag(births, 1) + np.diag(deaths, -1)
    expected = expm((generator - np.diag(generator.sum(axis=1))) * float(time))[1]
    result = BirthDeath.from_rates(*zip(*pairs, strict=True)).transient(start=1).solve(t=time)
    np.testing.assert_allclose(result.p(range(len(expected))), expected, rtol=1e-8, atol=1e-15)


@pytest.mark.parametrize(("digits", "load", "states"), [(None, 1000, [0, 600, 1500]), (40, 3, [0, 5, 400])])
def test_far_tails_keep_their_relative_accuracy(digits, load, states):
    result = catalog["I"].transient().solve(digits, lam=load, mu=1, t=1)
    with mpmath.workdps(60):
        mean = load * (1 - mpmath.exp(-1))
        for k in states:
            assert_close(result.p(k), mpmath.exp(-mean) * mean**k / mpmath.factorial(k), 10.0 ** -(digits or 10))


def test_a_very_late_time_gives_the_steady_state():
    assert_close(catalog["MM1"].transient(7).solve(rho="0.99", t=1e12).Ls, 99)
    assert_close(catalog["MM1"].transient(3).solve(40, rho="0.5", t=1e30).p(7), Fraction(1, 256), 1e-40)
    assert_close(BirthDeath("n*lam", "n*mu").transient(3).solve(rho=0.5, t=1000).Ls, 3 * mpmath.exp(-500))


def test_a_table_over_time_has_rows_where_there_is_no_steady_state():
    table = bdq.table(catalog["IV"], ["transient(0).Ls", "Ls"], lam=3, mu=2, t=[0, 1, 0.5])
    assert table["Ls"] == [None] * 3
    np.testing.assert_allclose(table["transient(0).Ls"], 3 * np.expm1([0, 1, 0.5]), rtol=1e-10, atol=0)


def test_a_value_below_the_floats_is_not_printed_as_zero():
    assert "e-4" in bdq.table(BirthDeath("lam", 0).transient(), ["p0"], lam=1000, t=[1]).to_text()


@pytest.mark.parametrize("birth", ["n^2 + 1", "2^n", lambda k: k**3 + 1])
def test_an_explosive_chain_is_refused(birth):
    with pytest.raises(bdq.ModelError, match="explosive"):
        BirthDeath(birth, "n").transient().solve(t=1)


def test_bad_questions_name_their_cause():
    with pytest.raises(bdq.NoClosedForm, match="solve"):
        catalog["III"].transient().derive()
    with pytest.raises(bdq.ModelError, match="capacity"):
        BirthDeath(1, 1, capacity=2).transient(3).solve(t=1)
    with pytest.raises(bdq.ModelError, match="time"):
        BirthDeath(1, 1).transient().solve(t=-1)
    with pytest.raises(bdq.PrecisionError, match="states"):
        _ = BirthDeath(2, 1).transient().solve(t=1e9).Ls


def test_questions_and_their_results_can_be_pickled():
    result = catalog["I"].transient(2).solve(rho=2, t=1)
    assert result.p(1) == pickle.loads(pickle.dumps(result)).p(1)


@sparingly(3)
@given(st.sampled_from([-1, 0, 1]), rates, rates, rates, st.integers(0, 3), rates)
def test_linear_moments_agree_with_a_truncation(sign, a, b, c, start, time):
    birth = sp.sympify(a / 4 * (4 - n) if sign < 0 else sign * a / 8 * n + b)
    own = BirthDeath(birth, c * n).transient(start).solve(t=time / 4)
    other = BirthDeath(birth, c * sp.Min(n, 10**4)).transient(start).solve(t=time / 4)
    for measure in ("Ls", "var", "moment(6)"):
        assert_close(own[measure], other[measure])


@pytest.mark.parametrize(("birth", "death"), [("n + 1", 10**11), ("n*log(n+2)", 0)])
def test_births_whose_times_add_up_to_infinity_do_not_explode(birth, death):
    assert BirthDeath(birth, death).transient(1).solve(t=0).Ls == 1


def test_a_population_that_runs_away_has_kendalls_law():
    result = BirthDeath("2n", "n").transient(1).solve(t=20)
    growth = sp.exp(20)
    empty = (growth - 1) / (2 * growth - 1)
    ratio, z = 2 * empty, sp.Rational(1, 2)
    assert_close(result.p0, empty)
    assert_close(result.p(7), (1 - empty) * (1 - ratio) * ratio**6)
    assert_close(result.Pr("n > 4"), (1 - empty) * ratio**4)
    assert_close(result.pgf(z), empty + (1 - empty) * (1 - ratio) * z / (1 - ratio * z))
    assert_close(result.Ls, growth)
    assert_close(result.var, 3 * growth * (growth - 1))
    assert_close(BirthDeath(0, "n").transient(5).solve(t=1e-30).var, 5e-30)


def test_probabilities_that_are_read_one_by_one_keep_their_digits():
    result = BirthDeath(200, "n").transient().solve(t=1)
    with mpmath.workdps(30):
        mean = 200 * (1 - mpmath.exp(-1))
        for k in range(900):
            true = mpmath.exp(-mean) * mean**k / mpmath.factorial(k)
            assert_close(result.p(k), true if true > 2.0**-1022 else 0)
