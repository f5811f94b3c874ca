"""A condition of stability is exact where it is given, also on its boundary, and is withheld elsewhere."""

from fractions import Fraction as F

import numpy as np
import pytest
import sympy as sp
from chains import closed_classes, generator
from helpers import sparingly
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

import bdq
from bdq import Chain, catalog
from bdq.core.expressions import symbol
from bdq.numeric.chain.steady import Steady
from bdq.symbolic.chain.stability import Stability
from bdq.symbols import lam, mu

pytestmark = pytest.mark.filterwarnings("ignore:The rule on line")

RETRIALS = """state n in 0.., s in 0..1
(n, 0) -> (n, 1) at lam
(n, 1) -> (n+1, 1) at lam
(n, 0) -> (n-1, 1) at n*theta
(n, 1) -> (n, 0) at mu
"""
SLEEPY = """state n in 0.., s in {off, on}
(n, s) -> (n+1, s) at lam
(n, on) -> (n-1, on) at mu if n > 1
(1, on) -> (0, off) at mu
(n, off) -> (n, on) at theta/n if n > 0"""


def two_phases(up, down):
    """The phase does nothing, so the level is a birth-death process with a known law."""
    rules = f"(n, s) -> (n+1, s) at {up}\n(n, s) -> (n-1, s) at {down} if n > 0\n(n, s) -> (n, 1-s) at 1"
    return Chain(f"state n in 0.., s in 0..1\n{rules}")


def holds(condition, **values):
    return bool(condition.subs({x: sp.Rational(str(values[x.name])) for x in condition.free_symbols}))


@pytest.mark.parametrize(
    "text",
    [RETRIALS + "(n, 0) -> (0, 0) at xi", SLEEPY, "state n in 0..\nn -> n+1 at lam*(n+1)^2\nn -> 0 at xi"],
    ids=["a reset from a rare phase", "a phase left ever more slowly", "explosion"],
)
def test_a_rare_way_out_gives_no_condition(text):
    formulas = Chain(text).derive()
    with pytest.raises(bdq.NoClosedForm, match="no exact condition of stability"):
        _ = formulas.condition


def test_the_steps_call_a_sufficient_condition_sufficient():
    steps = str(Chain(RETRIALS + "(n, 0) -> (0, 0) at xi").derive().steps())
    assert "lam < mu. That is sufficient" in steps and "only if" not in steps


@pytest.mark.parametrize(
    "text",
    [RETRIALS + "(n, 1) -> (0, 0) at xi", "state n in 0..\nn -> n+1 at a + lam*n\nn -> n-1 at mu*n\nn -> 0 at xi"],
)
def test_a_reset_that_comes_in_a_bounded_time_needs_no_condition(text):
    assert Chain(text).derive().condition is sp.true


@pytest.mark.parametrize(("extra", "is_stable"), [("1/2", False), ("1", False), ("5/4", True), ("5", True)])
def test_the_next_order_decides_at_a_drift_of_0(extra, is_stable):
    """At lam = mu, the probabilities fall like n^-a."""
    condition = two_phases("lam", "mu*(n + a)/n").derive().condition
    assert holds(condition, lam=1, mu=1, a=extra) == is_stable
    assert holds(condition, lam=1, mu=2, a=extra) and not holds(condition, lam=2, mu=1, a=extra)
    assert two_phases("lam", f"mu*(n + {extra})/n").derive().condition == (lam <= mu if is_stable else lam < mu)


def test_retrials_are_not_stable_at_full_load():
    assert catalog["Retrials, c servers"].derive(c=3).condition == (lam < 3 * mu)


def test_persistence_decides_for_retrials():
    """If customers may give up after a failed retrial, the orbit empties at a rate in proportion to its size."""
    assert Chain(RETRIALS + "(n, 1) -> (n-1, 1) at n*theta*(1-q)").derive().condition is sp.true


def test_a_law_says_where_it_holds_if_the_condition_is_not_known():
    """In the first phase the population may grow exponentially for a time, and the second must work that off."""
    formulas = Chain("""
        state n in 0.., s in 0..1
        (n, s) -> (n+1, s) at lam
        (n, 0) -> (n+1, 0) at a*n
        (n, 0) -> (n-1, 0) at b*n
        (n, 0) -> (n, 1)   at theta if n > 0
        (n, 1) -> (n-1, 1) at mu if n > 1
        (1, 1) -> (0, 0)   at mu
    """).derive()
    assert formulas.assumptions == (lam < mu) & (symbol("a") < symbol("b"))
    shown = formulas._text(("Ls",))
    assert "assuming" in shown and "stable if" not in shown


def test_a_chain_runs_off_for_any_values_only_if_it_does_for_all_thresholds():
    with pytest.raises(bdq.UnstableError):
        Chain("state n in 0..\nstart N+1\nn -> n+1 at lam\nn -> 0 at mu if n == N").derive()
    stopped = Chain("state n in 0..\nn -> n+3 at lam if n != N\nn -> 0 at mu if n <= 2")  # It stops at a multiple of 3.
    with pytest.raises(bdq.NoClosedForm, match=r"no steady state where .*Mod\(N, 3\)"):
        _ = stopped.derive().condition


def test_a_wrong_condition_is_seen(monkeypatch):
    monkeypatch.setattr(Stability, "condition", 4 * lam < 5 * mu)
    with pytest.raises(bdq.NoClosedForm, match="it is wrong at"):
        _ = catalog["Set-up"].derive().condition


def test_a_check_that_tried_nothing_has_failed(monkeypatch):
    def refuse(*_):
        raise bdq.PrecisionError("No digits.")

    monkeypatch.setattr(Steady, "__init__", refuse)
    with pytest.raises(bdq.NoClosedForm, match="could not confirm"):
        _ = catalog["Set-up"].derive().condition


SHAPES = {"1": lambda n: 1, "(n+1)": lambda n: n + 1, "1/(n+1)": lambda n: 1 / (n + 1)}
SHAPES |= {"(n+3)/(n+1)": lambda n: (n + 3) / (n + 1)}
LEVELS = {"n+1": lambda n: n + 1, "n+2": lambda n: n + 2, "n": lambda n: n, "n-1": lambda n: n - 1, "0": lambda n: 0}


@st.composite
def tables(draw):
    """Rules as (phase, new level, new phase, rate, shape). Both phases lead to each other, and one of them down."""
    shapes, phases = st.sampled_from(["1", "1", *SHAPES]), st.integers(0, 1)
    rules = [(draw(phases), draw(st.sampled_from(["n+1", "n+2"])), draw(phases), "lam", draw(shapes))]
    rules += [(draw(phases), "n-1", draw(phases), "mu", draw(shapes))]
    rules += [(j, draw(st.sampled_from(["n", "n", "n+1", "n-1"])), 1 - j, "1", draw(shapes)) for j in (0, 1)]
    extra = st.tuples(phases, st.sampled_from(list(LEVELS)), phases, st.sampled_from(["lam", "mu"]), shapes)
    return rules + draw(st.lists(extra, max_size=2))


def factor(shape, level):
    if shape in SHAPES:
        return SHAPES[shape](level)
    return factor(shape.removesuffix("/(n+1)"), level) / (level + 1)


def truncation(rules, values, top):
    def moves(state):
        for phase, level, target, rate, shape in rules:
            if state[1] == phase and LEVELS[level](state[0]) >= 0:
                yield (min(LEVELS[level](state[0]), top), target), float(values.get(rate, 1)) * factor(shape, state[0])

    return generator(moves, (0, 0))


def level_law(rules, values, top):
    """The probabilities of the levels in the truncation at one of them."""
    rows = truncation(rules, values, top)
    places = {state: k for k, state in enumerate(sorted(rows))}
    entries = [(0, place, 1.0) for place in places.values()]  # The sum takes the place of the first equation.
    for state, row in rows.items():
        flows = [*row.items(), (state, -sum(row.values()))]
        entries += [(places[target], places[state], rate) for target, rate in flows if places[target]]
    targets, sources, rates = zip(*entries, strict=True)
    weights = spsolve(csc_array((rates, (targets, sources))), np.eye(1, len(rows))[0])
    return np.bincount([state[0] for state in places], weights)


def text_of(rules):
    lines = (f"(n, {j}) -> ({level}, {k}) at {rate}*{shape}" for j, level, k, rate, shape in rules)
    return "\n".join(["state n in 0.., j in 0..1", *lines])


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["1", "(n+1)", "1/(n+1)"])
def test_on_the_boundary_the_condition_follows_the_power_with_which_the_law_falls(shape):
    """The phases and the level move together here, and both have terms in 1/n. The drift is 0 at lam = mu."""
    rules = [(0, "n+1", 1, "lam", shape), (1, "n-1", 0, "mu", shape), (0, "n", 1, "1", shape), (1, "n", 0, "1", shape)]
    rules += [(1, "n", 0, "a", f"{shape}/(n+1)"), (0, "n-1", 0, "b", f"{shape}/(n+1)")]
    condition = Chain(text_of(rules)).derive().condition
    verdicts = set()
    for a, b in (1, F(1, 100)), (1, F(1, 2)), (1, 2), (5, 1), (5, 4):
        values = {"lam": 1, "mu": 1, "a": a, "b": b}
        law = level_law(rules, values, 1600)
        power = np.log2(law[800] / law[400])
        if abs(power + 1) > 0.05:
            assert holds(condition, **values) == (power < -1)
            verdicts.add(power < -1)
    assert verdicts == {True, False}


def upper_share(rules, values, top):
    """In the truncation at a level, L_s over that level. It tends to 0 if the chain is stable."""
    law = level_law(rules, values, top)
    return law @ np.arange(len(law)) / top


@pytest.mark.slow
@sparingly(4)
@given(tables())
def test_the_condition_agrees_with_the_growth_of_the_mean_over_truncations(rules):
    (states, *others) = closed_classes(truncation(rules, {}, 12))
    assume(not others and max(states)[0] == 12)  # A truncation cannot show a chance to escape a low class for good.
    try:
        condition = Chain(text_of(rules)).derive().condition
    except bdq.NoClosedForm:
        return
    except bdq.UnstableError:
        condition = sp.false
    for load in F(1, 11), F(5, 7), F(13):
        near = {holds(condition, lam=load * ratio, mu=1) for ratio in (F(4, 5), 1, F(5, 4))}
        assume(len(near) == 1)
        low, high = (upper_share(rules, {"lam": load, "mu": 1}, top) for top in (400, 1600))
        assert (high < 0.6 * low or high < 1e-9) == near.pop()


@pytest.mark.parametrize("size", ["1", "n"])
def test_a_fair_walk_is_sure_to_come_down(size):
    """A symmetric walk returns to 0, and a critical branching process dies out."""
    rules = f"(n, 0) -> (n+1, 0) at lam*{size} if n > 0\n(n, 0) -> (n-1, 0) at mu*{size}\n(0, 0) -> (0, 1) at 1"
    formulas = Chain(f"state n in 0.., s in 0..1\nstart (3, 0)\n{rules}\n(0, 1) -> (0, 0) at 2").derive()
    assert formulas.condition == (lam <= mu)
    assert formulas.evaluate(lam=1, mu=1).Pr("s == 1") == pytest.approx(1 / 3, rel=1e-10)
