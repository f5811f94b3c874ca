"""Random rule sets, against references that never see their text."""

import mpmath
import numpy as np
import pytest
import scipy.linalg
from chains import RATES, closed_classes, dense_law, endless_chains, finite_chains, generator, long_law
from helpers import assert_close, sparingly
from hypothesis import given
from hypothesis import strategies as st

import bdq

pytestmark = pytest.mark.filterwarnings("ignore:The rule on line")
DIGITS = st.sampled_from([None, None, 20])


def holds(case, law_of, top, digits, order):
    rows = generator(case.moves, (0, 0), top)
    classes = closed_classes(generator(case.moves, (0, 0), top and 14))
    if len(classes) > 1:
        with pytest.raises(bdq.ModelError, match="closed classes"):
            bdq.Chain(case.text).solve()
        return
    with mpmath.workdps(50):
        expected = list(case.means(law_of(rows, generator(case.moves, min(classes.pop()), top))).items())
    result = bdq.Chain(case.text).solve(digits)
    order.shuffle(expected)
    for measure, value in expected:
        assert_close(result[measure], value, 1e-19 if digits else 1e-10)


@given(finite_chains(), DIGITS, st.randoms())
def test_a_finite_chain_agrees_with_a_dense_solve_in_fractions(case, digits, order):
    holds(case, dense_law, None, digits, order)


@pytest.mark.slow
@sparingly(2)
@given(endless_chains(is_constant=True), DIGITS, st.randoms())
def test_constant_rates_agree_with_a_long_truncation(case, digits, order):
    holds(case, long_law, 90, digits, order)


@sparingly(4)
@given(endless_chains(is_constant=False), st.randoms())
def test_changing_rates_agree_with_a_long_truncation(case, order):
    holds(case, long_law, 70, None, order)


BIRTHS = ["a", "a/(n+1)", "a*(n+1)/(n+3)", "a*max(6-n, 0)", "a if n < 3 else a/4", "a*0.9^n", "a/sqrt(n+1)"]
DEATHS = ["4b", "b*n", "2b*min(n, 3)", "4b + (n % 2)", "b*n^2/(n+1)", "b*max(n-2, 0) + 1"]


@pytest.mark.slow
@given(st.sampled_from(BIRTHS), st.sampled_from(DEATHS), RATES, st.sampled_from([None, 1, 30]), st.integers(1, 3))
def test_a_birth_death_process_agrees_with_birth_death(birth, death, rate, capacity, servers):
    text = f"state n in 0..{capacity or ''}\nservers = {servers}\nn -> n+1 at {birth}\nn -> n-1 at {death}"
    models = bdq.Chain(text), bdq.BirthDeath(birth, death, servers=servers, capacity=capacity)
    measures = ["p0", "p(4)", "tail(20)", "var", "Wq", "Ws", "utilization", "loss", "busy_period", "E(sqrt(n))"]
    measures += ["pgf(-0.7)", "Pr(n > 1)", "transient(1).Ls", "first_passage(0, 1).mean", "busy_period().var"]
    found, expected = (bdq.table(x, measures, a=rate, b=1, t=0.7) for x in models)
    for measure in measures:
        assert_close(found[measure][0], expected[measure][0])


def matrix_of(rows):
    states = sorted(rows)
    Q = np.array([[float(rows[x].get(y, 0)) for y in states] for x in states])
    return states, Q - np.diag(Q.sum(axis=1))


@pytest.mark.slow
@sparingly(3)
@given(finite_chains() | endless_chains(is_constant=False), st.sampled_from([0.3, 2]))
def test_a_transient_agrees_with_the_matrix_exponential(case, time):
    states, Q = matrix_of(generator(case.moves, (1, 0), 60))
    law = dict(zip(states, scipy.linalg.expm(Q * time)[states.index((1, 0))].tolist(), strict=True))
    result, expected = bdq.Chain(case.text).transient((1, 0)).solve(t=time), case.means(law)
    for measure in ("Ls", "p0", "moment(3)", "pgf(0.4)", "rate(r0)", "Pr(n % 3 == 1 and j < 2)"):
        assert result[measure] == pytest.approx(float(expected[measure]), rel=1e-9, abs=1e-13)


@sparingly(3)
@given(endless_chains(is_constant=False), st.booleans())
def test_a_passage_agrees_with_the_inverse_of_its_generator(case, is_upward):
    start, target, ends = ((0, 0), "n >= 4", lambda n: n >= 4) if is_upward else ((5, 0), "n <= 2", lambda n: n <= 2)
    states, Q = matrix_of(generator(lambda x: () if ends(x[0]) else case.moves(x), start, 60))
    running = [k for k, x in enumerate(states) if not ends(x[0])]
    T, first = Q[np.ix_(running, running)], running.index(states.index(start))
    result, ones = bdq.Chain(case.text).first_passage(start, target).solve(), np.ones(len(running))
    means = np.linalg.solve(-T, ones)
    assert_close(result.mean, means[first], 1e-7)
    assert_close(result.moment(2), 2 * np.linalg.solve(-T, means)[first], 1e-7)
    assert_close(result.sf(0.2), (scipy.linalg.expm(0.2 * T) @ ones)[first], 1e-7)
    assert_close(result.lst(2), np.linalg.solve(2 * np.eye(len(T)) - T, -T @ ones)[first], 1e-7)
