"""Random chains with symbolic rates, at values that their derivation never saw."""

from fractions import Fraction as F

import mpmath
import pytest
from chains import generator, long_law
from helpers import assert_close, big, sparingly, value_of
from hypothesis import assume, given
from hypothesis import strategies as st

import bdq

pytestmark = pytest.mark.filterwarnings("ignore:The rule on line")

GUARDS = {
    "": lambda n, N: True,
    "n > 0": lambda n, N: n > 0,
    "n > 1": lambda n, N: n > 1,
    "n == 0": lambda n, N: n == 0,
}
THRESHOLD = {"n >= N": lambda n, N: n >= N}
LEVELS = {"n+1": lambda n: n + 1, "n": lambda n: n, "n-1": lambda n: n - 1, "0": lambda n: 0}
VALUES = st.sampled_from([F(1), F(2), F(3), F(5, 2)])  # They repeat, so that roots coincide.


@st.composite
def tables(draw):
    """Rules as (phase, new level, new phase, rate, guard). The phases form a ring, and the last one serves."""
    count = draw(st.integers(2, 3))
    last, rates = count - 1, st.sampled_from(["mu", "theta"] if count == 2 else ["mu", "2"])
    rules = [(j, "n+1", j, "lam", "") for j in range(count) if j in (0, last) or draw(st.booleans())]
    rules += [(last, "n-1", draw(st.sampled_from([last, last, 0])), "mu", "")]
    rules += [(j, "n", j + 1, draw(rates), draw(st.sampled_from(["", "n > 0", "n > 1"]))) for j in range(last)]
    kind = draw(st.sampled_from(["ring", "empty", "reset", "slow", "threshold"]))
    rules += [(last, "0" if kind == "reset" else "n", 0, draw(rates), "" if kind in ("ring", "reset") else "n == 0")]
    if kind == "slow":
        rules += [(0, "n-1", 0, draw(rates), "")]
    if kind == "threshold":
        rules = [(*x[:4], "n >= N") if x[:3] == (0, "n", 1) else x for x in rules if x[2] != 0 or x[1] != "n-1"]
        rules += [(last, "n-1", last, "mu", "")]
    return count, rules


def text_of(count, rules):
    lines = (f"(n, {j}) -> ({n}, {k}) at {rate}" + (guard and f" if {guard}") for j, n, k, rate, guard in rules)
    return "\n".join([f"state n in 0.., j in 0..{count - 1}", *lines])


def law_of(rules, values):
    def moves(state):
        for j, level, k, rate, guard in rules:
            if state[1] == j and (GUARDS | THRESHOLD)[guard](state[0], values["N"]) and LEVELS[level](state[0]) >= 0:
                yield (LEVELS[level](state[0]), k), values.get(rate) or F(rate)

    rows = generator(moves, (0, 0), 70)
    return long_law(rows, generator(moves, (70, rules[0][2] + max(x[0] for x in rules)), 70))


@pytest.mark.slow
@sparingly(4)
@given(tables(), VALUES, VALUES, st.integers(1, 4), st.integers(0, 5), st.randoms())
def test_two_and_three_phases_agree_with_solve_and_with_a_truncation(table, mu, theta, N, level, order):
    chain = bdq.Chain(text_of(*table))
    values = {"lam": F(1, 7), "mu": mu, "theta": theta, "N": N}
    own = {name: values[name] for name in chain.parameters}
    try:
        solution = chain.solve(25, **own)
    except bdq.ModelError as error:
        assume("closed classes" not in str(error))
        raise
    assume(solution.lam_eff)  # Otherwise the chain gets stuck, and there is no wait.
    formulas = chain.derive()
    assume(formulas.assumptions.subs({x: own[x.name] for x in formulas.assumptions.free_symbols}))
    asked = [("Ls", "Ls"), ("p0", "p0"), ("Wq", "Wq"), ("pgf(z)", "pgf(1/3)"), ("E(n*j)", "E(n*j)")]
    asked += [("p(n)", f"p({level})"), ("state(n, 1)", f"state({level}, 1)")]
    order.shuffle(asked)
    for general, special in asked:
        found = value_of(formulas[general], n=level, z=F(1, 3), **own)
        # Where terms cancel exactly, sympy's evalf leaves a speck.
        assert_close(found if abs(found) > 1e-100 else 0, solution[special], 1e-22)
    with mpmath.workdps(40):
        law = law_of(table[1], values)
        assume(sum(x for (n, _), x in law.items() if n > 65) < 1e-18)  # The truncation must be long enough.
        assert_close(value_of(formulas.Ls, **own), big(sum(n * x for (n, _), x in law.items())), 1e-15)
