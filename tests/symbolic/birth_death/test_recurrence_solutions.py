"""Each kind of solution of the first-step recurrence, put back into the recurrence."""

import pytest
import sympy as sp

from bdq.symbolic.algebra.inversion import S
from bdq.symbolic.algebra.regions import Region
from bdq.symbolic.birth_death.times.recurrence import Recurrence
from bdq.symbols import n

RATE = sp.Rational(3, 7)


@pytest.mark.parametrize(
    ("birth", "death", "end"),
    [
        (2, 3, sp.oo),
        (2, 3 * n, sp.oo),
        (2 / (n + 1), 3, sp.oo),
        (n + 2, 3 * n, sp.oo),
        (3 * n, 2 * n, sp.oo),
        (n + 1, n, sp.oo),
        (n / (n + 2), 3, sp.oo),
        (9 - n, 2 * n, 9),
        (9 - n, 2, 9),
    ],
    ids=str,
)
def test_the_solutions_meet_the_recurrence(birth, death, end):
    birth, death, end = map(sp.sympify, (birth, death, end))
    recurrence = Recurrence(Region(frozenset()), {}, sp.Symbol("k", integer=True), {})
    solutions = [f for f in recurrence.solutions(birth, death, sp.S.One, end) if f is not None]
    assert solutions
    state = sp.Integer(3)
    up, down = birth.subs(n, state), death.subs(n, state)
    for f in solutions:
        below, here, above = (f(state + k).xreplace(recurrence.roots).subs(S, RATE).evalf(25) for k in (-1, 0, 1))
        assert abs((up * above + down * below) / ((up + down + RATE) * here) - 1) < 1e-15
