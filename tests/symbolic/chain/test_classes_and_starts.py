"""Formulas hold for the class of states that the start reaches, for every order and remainder of the thresholds."""

import math
from fractions import Fraction as F

import mpmath
import pytest
import sympy as sp
from chains import closed_classes, dense_law, generator, long_law
from helpers import assert_close, sparingly, value_of
from hypothesis import given
from hypothesis import strategies as st

import bdq
from bdq import Chain
from bdq.core.expressions import symbol
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.chain.states.domain import Domain
from bdq.symbolic.chain.states.moves import SignedMoves
from bdq.symbolic.chain.states.order import Order
from bdq.symbolic.chain.states.reachability import Reachability
from bdq.symbols import lam, mu

pytestmark = pytest.mark.filterwarnings("ignore:The rule on line")

N, K = symbol("N"), symbol("K")
PAIRS = "state n in 0..\nn -> n+2 at lam\nn -> n-2 at mu if n >= N"
TWO_CLASSES = "state n in 0..K\nstart N\nn -> n+1 at lam if n != 3\nn -> n-1 at mu if n != 4"


def meets(assumptions, **values):
    return bool(assumptions.subs({x: values[x.name] for x in assumptions.free_symbols}))


@pytest.mark.parametrize(("threshold", "lowest"), [(2, 0), (3, 2), (4, 2), (7, 6)])
def test_the_remainder_of_a_threshold_counts(threshold, lowest):
    """The chain is twice an M/M/1 queue, above the lowest even level from which it cannot fall."""
    formulas = Chain(PAIRS).derive()
    assert meets(formulas.assumptions, N=threshold) == (threshold % 2 == 0)
    assert_close(formulas.evaluate(lam=1, mu=3, N=threshold).Ls, lowest + 1)


def test_an_odd_threshold_may_be_written_as_one():
    assert_close(value_of(Chain(PAIRS).derive(N="2*M + 1").Ls, lam=1, mu=3, M=3), 7)


@pytest.mark.parametrize(("start", "mean"), [(6, F(542, 121)), (4, F(542, 121)), (3, F(9, 20)), (1, F(9, 20))])
def test_the_start_chooses_the_class(start, mean):
    formulas = Chain(TWO_CLASSES).derive()
    assert_close(formulas.evaluate(lam=1, mu=3, N=start, K=8).Ls, mean)
    if meets(formulas.assumptions, N=start, K=8):
        assert_close(value_of(formulas.Ls, lam=1, mu=3, N=start, K=8), mean)


def test_the_steps_are_checked_where_the_start_reaches_their_class():
    assert "N >= 4" in str(Chain(TWO_CLASSES).derive().steps())


def test_logistic_growth_has_a_poisson_law_without_its_zero():
    formulas = Chain("state n in 0..\nstart 5\nn -> n+1 at lam*n\nn -> n-1 at mu*n*(n-1)").derive()
    assert_close(value_of(formulas.Ls, lam=2, mu=1), 2 / (1 - math.exp(-2)))
    assert_close(value_of(formulas.p(3), lam=2, mu=1), 8 / 6 / (math.exp(2) - 1))
    assert formulas.p0 == 0


def test_a_start_above_the_class_must_come_down():
    formulas = Chain("state n in 0..\nstart 9\nn -> n+1 at lam if n != 3\nn -> n-1 at mu").derive()
    assert formulas.condition == (lam <= mu)
    assert_close(value_of(formulas.Ls, lam=1, mu=3), F(9, 20))


def test_a_start_that_does_not_matter_costs_no_formula():
    text = "state n in 0..K\nservers = c\nn -> n+1 at lam\nn -> n-1 at min(n, c)*mu"
    plain, started = Chain(text).derive(), Chain(f"{text}\nstart N").derive()
    assert (started.Lq, started.assumptions) == (plain.Lq, plain.assumptions)


def test_a_long_jump_up_from_a_high_start():
    """M^X/M/1 with batches of 3 has L = 2·load/(1 - load)."""
    formulas = Chain("state n in 0..\nstart 5\nn -> n+3 at lam\nn -> n-1 at mu").derive()
    assert_close(value_of(formulas.Ls, lam=1, mu=6), 2)


def test_a_busy_period_is_not_that_of_another_class():
    with pytest.raises(bdq.NoClosedForm):
        _ = Chain(TWO_CLASSES).busy_period().derive().mean


GUARDS = {
    "": lambda n, N: True,
    "n >= N": lambda n, N: n >= N,
    "n > N": lambda n, N: n > N,
    "n < N": lambda n, N: n < N,
    "n != N": lambda n, N: n != N,
    "n > 2": lambda n, N: n > 2,
}
STARTS = {"0": lambda N: 0, "1": lambda N: 1, "3": lambda N: 3, "N": lambda N: N, "N+1": lambda N: N + 1}


def text_of(rules, start, top=""):
    """A rule is (phase, step, new phase, rate, guard). A step of None goes to the level N."""
    lines = [f"state n in 0..{top}, j in 0..1", f"start ({start}, 0)"]
    for phase, step, target, rate, guard in rules:
        level = "N" if step is None else f"n + ({step})"
        lines.append(f"(n, {phase}) -> ({level}, {target}) at {rate}" + (guard and f" if {guard}"))
    return "\n".join(lines)


def rows_of(rules, start, values, top):
    def moves(state):
        for phase, step, target, rate, guard in rules:
            level = values["N"] if step is None else state[0] + step
            if state[1] == phase and GUARDS[guard](state[0], values["N"]) and level >= 0:
                yield (level, target), values[rate]

    return generator(moves, (STARTS[start](values["N"]), 0), top)


PHASES = st.integers(0, 1)
ANY_RULE = st.tuples(
    PHASES,
    st.sampled_from([-4, -3, -2, -1, 0, 2, 3, 4, None]),
    PHASES,
    st.just("lam"),
    st.sampled_from(list(GUARDS)),
)


@given(
    st.lists(ANY_RULE, min_size=2, max_size=5), st.sampled_from(list(STARTS)), st.integers(1, 14), st.integers(1, 14)
)
def test_the_reached_states_are_those_of_a_plain_search_throughout_their_region(rules, start, threshold, room):
    """The search is made for one order of the thresholds. Its result must hold at all others that it allows."""
    instance = {N: sp.Integer(threshold), K: sp.Integer(threshold + room)}
    text = text_of(rules, start, "K") + "\nunused = N"
    order = Order(Region(frozenset(instance)), Domain((lam,)), instance)
    moves = SignedMoves(Chain(text)._symbolic({}), order, instance | {lam: sp.S.One})
    period = moves.period
    reached = Reachability(moves, period, {x: y % period for x, y in instance.items()}).reached
    for more, higher in (0, 0), (1, 1), (0, 2), (3, 7), (-1, -1):
        values = {N: instance[N] + more * period, K: instance[K] + higher * period}
        if 0 < values[N] < values[K] and all(gap.subs(values) >= 0 for gap in order.region.gaps):
            states = {
                (level, phase[1])
                for (phase, _), (first, last) in reached
                for level in range(first.subs(values), last.subs(values) + 1, period)
            }
            assert states == set(rows_of(rules, start, {"N": int(values[N]), "lam": 1}, values[K]))


@st.composite
def jumping_chains(draw):
    """Jumps of 2 to 4 that keep a remainder of the level, except perhaps on the way to the second phase."""
    size = draw(st.integers(2, 4))
    rules = [(0, size, 0, "lam", ""), (0, -size, 0, "mu", draw(st.sampled_from(["", "n >= N", "n > N", "n != N"])))]
    if draw(st.booleans()):
        step = draw(st.sampled_from([0, 1, size, None]))
        rules += [(0, step, 1, "lam", draw(st.sampled_from(["n < N", "n > 2"]))), (1, 0, 0, "mu", "")]
    return rules


@sparingly(8)
@given(jumping_chains(), st.sampled_from(list(STARTS)))
def test_a_formula_holds_at_every_threshold_that_meets_its_assumptions(rules, start):
    chain = Chain(text_of(rules, start) + "\nunused = N")
    try:
        formulas = chain.derive()
        mean = formulas.Ls
    except bdq.NoClosedForm:
        return
    for threshold in range(1, 10):
        values = {"lam": F(1, 50), "mu": F(2), "N": threshold}
        if meets(formulas.assumptions, **values):
            rows = rows_of(rules, start, values, 60)
            (states,) = closed_classes(rows)
            with mpmath.workdps(40):
                law = dense_law(rows, states) if len(states) < 10 else long_law(rows, states)
                assert_close(value_of(mean, **values), sum(n * x for (n, _), x in law.items()), 1e-12)
